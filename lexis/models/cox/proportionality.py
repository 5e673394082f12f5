"""Whether effects are constant in time: a score test, and a smooth of scaled residuals.

Both are Grambsch and Therneau's (1994). With a function g of time, the test is of the columns
x g(t), at coefficients of 0. Let U(g) and I(g) be the score and information with each event time's
part multiplied by g. Then the added columns have the score U(g), with the variance

    I(g^2) - I(g) I(1)^-1 I(g),

or else the sum of squares of the clusters' U(g) - I(g) I(1)^-1 U(1).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, starts_of_runs, sum_by
from lexis.core.clusters import FEW_CLUSTERS
from lexis.core.errors import LexisError, check_choice, listing, positive_number
from lexis.core.estimates import Estimate, TestResult, frame_of_tests, plain_limits
from lexis.core.groups import copies_in_sets
from lexis.core.risksets import sweep
from lexis.core.times import count_before, count_up_to
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.formula.terms import ns
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.influence import cluster_copies, cluster_scores, cluster_sets, schoenfeld
from lexis.models.cox.rate import CoxRateModel
from lexis.models.cox.risk_table import RiskTable
from lexis.models.parameters import score_test
from lexis.models.rate_fit import RateFit
from lexis.models.terms import shrunken_columns
from lexis.predict.rate_model import rate_model_of

_EXPLAINED = 1e-9
_GRID_POINTS = 100


def check_ph(
    setting: ModelInfo, table: RiskTable, solution: Solution, transform: Any, is_robust: bool
) -> pd.DataFrame:
    """Test each term, then all. `solution` has the model-based covariance."""
    finite = np.isfinite(solution.estimates()[0]) & solution.estimated
    shrunken = shrunken_columns(table.design)
    finite[shrunken] = False  # which leaves each smooth its straight line
    if not finite.any():
        raise LexisError(
            "The model has no finite, unpenalised coefficient whose constancy could be tested."
        )
    g = transformed_times(table.at_risk, transform)
    if not np.ptp(g) > 0:
        raise LexisError(
            "The transformed time is the same at all events, so no change in time can be seen. "
            "If the events are at several times, try transform='rank'."
        )
    g = (g - g.min()) / np.ptp(g)
    once, twice = table.evaluate(solution.beta, g), table.evaluate(solution.beta, g * g)
    covariance = solution.covariance
    if table.offset is not None:  # the test is conditional on the frailties
        plain = table.evaluate(solution.beta).information + np.diag(getattr(solution, "penalty", 0))
        free = np.arange(len(plain)) < len(table.design.coefficient_names)
        covariance = np.linalg.pinv(plain * np.outer(free, free), hermitian=True)
    explained = once.information @ covariance
    variance = twice.information - explained @ once.information
    # A product that is already in the model, as x:log(t) is for x, leaves nothing to test.
    testable = finite & (np.diag(variance) > _EXPLAINED * twice.spread)
    clusters = np.inf
    if is_robust:
        own = setting if setting.cluster else replace(setting, copies_apart=True)
        copies = cluster_copies(own, table)
        parts = cluster_scores(table, solution.beta, g)
        parts -= explained @ cluster_scores(table, solution.beta)
        if (sets := cluster_sets(setting, table)) is not None:
            copies = copies_in_sets(sets, copies)
            parts = sum_by(sets, parts, len(copies))
        variance, clusters = (parts / copies) @ parts.T, copies.sum()
    penalised = set(shrunken)
    terms = {
        ":".join(t): at for t, at in table.design.terms.items() if not penalised.issuperset(at)
    }
    terms["global"] = list(range(len(finite)))
    tests = {name: score_test(once.score, variance, testable, at) for name, at in terms.items()}
    if setting.small_sample and clusters < FEW_CLUSTERS:
        tests = {name: _of_few_clusters(test, clusters) for name, test in tests.items()}
    return frame_of_tests(tests)


def _of_few_clusters(test: TestResult, clusters: float) -> TestResult:
    """The statistic over the number of clusters is like an R squared, with a beta distribution."""
    left, pvalue = clusters - 1 - test.df, np.nan
    if test.df and left > 0:
        unexplained = max(1 - test.statistic / clusters, 0)
        pvalue = float(scipy.special.betainc(left / 2, test.df / 2, unexplained))
    return TestResult(test.statistic, test.df, pvalue)


def transformed_times(at_risk: AtRisk, transform: Any) -> Floats:
    """The function of time, at each event time."""
    times = at_risk.risk.times
    if not callable(transform):
        check_choice("transform", transform, list(_TRANSFORMS))
    with np.errstate(all="ignore"):
        g = transform(times.copy()) if callable(transform) else _TRANSFORMS[transform](at_risk)
    g = np.asarray(g)
    if g.shape != times.shape or g.dtype.kind not in "biuf" or not np.isfinite(g).all():
        raise LexisError(
            "transform must give a finite number at each event time; these run from "
            f"{times.min():g} to {times.max():g} on {at_risk.scale!r}. Try 'km' or 'rank'."
        )
    return np.asarray(g, dtype=float)


def _kaplan_meier(at_risk: AtRisk) -> Floats:
    """One minus the pooled product-limit estimate, just before each event time."""
    records = at_risk.records
    pooled = sweep(at_risk.entry, at_risk.exit, records.events > 0, tolerance=at_risk.tolerance)
    surviving = 1 - pooled.sum_events(records.weights) / pooled.ranges.sum_covering(records.weights)
    # A risk set that dies out before others enter would hide every later change of the curve.
    surviving[pooled.ranges.count() == pooled.event_counts()] = np.exp(-1)
    before: Floats = np.cumprod(np.append(1.0, surviving))
    return 1 - before[count_up_to(pooled.times, at_risk.risk.times, at_risk.tolerance) - 1]


def _rank(at_risk: AtRisk) -> Floats:
    """The mid-rank among all events and censorings; the end of a split record is neither."""
    records, tolerance, exit = at_risk.records, at_risk.tolerance, at_risk.exit
    is_first = starts_of_runs(records.row)
    once = np.flatnonzero(is_first)
    goes_on = records.person[once[1:]] == records.person[once[:-1]]
    goes_on &= np.abs(at_risk.entry[once[1:]] - exit[once[:-1]]) <= tolerance
    ends = ~np.append(goes_on, False)[np.cumsum(is_first) - 1] | (records.events > 0)
    order = np.argsort(exit[ends])
    exits, passed = exit[ends][order], np.append(0.0, np.cumsum(records.weights[ends][order]))
    below: Floats = passed[count_before(exits, at_risk.risk.times, tolerance)]
    through: Floats = passed[count_up_to(exits, at_risk.risk.times, tolerance)]
    return (below + through + 1) / 2


_TRANSFORMS: dict[str, Callable[[AtRisk], Floats]] = {
    "km": _kaplan_meier,
    "rank": _rank,
    "identity": lambda at_risk: at_risk.risk.times,
    "log": lambda at_risk: np.log(at_risk.risk.times),
}


@dataclass(frozen=True, eq=False)
class EffectInTime:
    """Each event's time, transformed time and scaled residual; and their smooth along `grid`."""

    name: str
    scale: str
    times: Floats
    positions: Floats
    residuals: Floats
    grid: Floats
    smooth: Estimate


def effect_in_time(fit: RateFit, term: Any, transform: Any, df: int, level: float) -> EffectInTime:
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
    return EffectInTime(
        name, at_risk.scale, at_risk.risk.times[time_index], positions, residuals, grid, smooth
    )


def _coefficient(fit: RateFit, term: Any) -> str:
    names = [str(name) for name in fit.ratios(term).index]
    if not names:
        raise LexisError("The model has no coefficient to draw.")
    name = term if isinstance(term, str) and term in names else names[0]
    if len(names) > 1 and name != term:
        raise LexisError(f"Name one coefficient with term=. Choose from {listing(names, 15)}.")
    if not np.isfinite(fit.params[name]):
        raise LexisError(f"{name} has no finite estimate, and so no residuals to draw.")
    return name
