"""A coefficient as a smooth function of time, from the scaled Schoenfeld residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, positive_number
from lexis.core.estimates import Estimate, plain_limits
from lexis.formula.terms import ns
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.proportionality import schoenfeld, transformed_times
from lexis.models.cox.rate import CoxRateModel
from lexis.predict.rate_model import rate_model_of

_GRID_POINTS = 100


@dataclass(frozen=True, eq=False)
class Effect:
    """Each event's time, transformed time and scaled residual; and their smooth along `grid`."""

    name: str
    scale: str
    times: Floats
    positions: Floats
    residuals: Floats
    grid: Floats
    smooth: Estimate


def effect_in_time(fit: CoxFit, term: Any, transform: Any, df: int, level: float) -> Effect:
    """Regress one coefficient's scaled residuals on a natural spline in transformed time."""
    model = rate_model_of(fit)
    assert isinstance(model, CoxRateModel)
    name, at_risk, model_based = _coefficient(fit, term), model.at_risk, model.model_based
    j = model.setting.design.names.index(name)
    record, time_index, plain = schoenfeld(model.table, model_based.beta)
    weights = at_risk.records.weights[record]
    residuals = model_based.beta[j] + weights.sum() * model_based.covariance[j] @ plain
    positions = transformed_times(at_risk, transform)[time_index]
    distinct = np.unique(positions)
    if positive_number("df", df) % 1 or not 2 <= df <= len(distinct):
        raise LexisError(
            f"df must be a whole number from 2 to the number of distinct event times, which is "
            f"{len(distinct)}, not {df!r}."
        )
    knots = np.quantile(distinct, np.linspace(0, 1, int(df)))
    grid = np.linspace(distinct[0], distinct[-1], _GRID_POINTS)
    basis, along = (np.column_stack([np.ones(len(g)), ns(g, knots)]) for g in (positions, grid))
    solver = along @ np.linalg.pinv((basis.T * weights) @ basis)
    # Each residual has the variance of the coefficient, times the number of events.
    variance = (solver * along).sum(axis=1) * weights.sum() * fit.bse[name] ** 2
    smooth = plain_limits(solver @ (basis.T @ (weights * residuals)), np.sqrt(variance), level)
    return Effect(
        name, at_risk.scale, at_risk.risk.times[time_index], positions, residuals, grid, smooth
    )


def _coefficient(fit: CoxFit, term: Any) -> str:
    names = [str(name) for name in fit.ratios(term).index]
    if not names:
        raise LexisError("The model has no coefficient to draw.")
    name = term if isinstance(term, str) and term in names else names[0]
    if len(names) > 1 and name != term:
        raise LexisError(f"Name one coefficient with term=. Choose from {listing(names, 15)}.")
    if not np.isfinite(fit.params[name]):
        raise LexisError(f"{name} has no finite estimate, and so no residuals to draw.")
    return name
