"""Cox's model beside the two Poisson models that reproduce and smooth it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import check_choice, warn
from lexis.core.options import SplineReading
from lexis.fitting.records import formula_for
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.followup.verbs.clocks import not_yet_begun
from lexis.formula.terms import band
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.model import cox
from lexis.models.poisson.api import poisson
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.rate import PoissonRateModel
from lexis.models.terms import quoted
from lexis.predict.rate_model import rate_model_of

_DEFAULT_DF = 4


@dataclass(frozen=True)
class ThreeFits:
    """The same covariates, with the baseline on `scale` free, a factor, and a spline."""

    scale: str
    cox: CoxFit
    factor: PoissonFit
    spline: PoissonFit

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' rate ratios in each model."""
        terms = list(self.cox.params.index)
        fits = {"Cox": self.cox, "Poisson-factor": self.factor, "Poisson-spline": self.spline}
        ratios = {name: fit.ratios(level=level).reindex(terms) for name, fit in fits.items()}
        return pd.concat(ratios, names=["model", "term"]).reset_index()

    def typical_profile(self) -> dict[str, Any]:
        """The covariates at their median, or commonest level, over the records in the fit."""
        model = rate_model_of(self.spline)
        assert isinstance(model, PoissonRateModel) and model.held is not None
        profile = {}
        for name, values in model.held.records().columns.items():
            series: Any = pd.Series(values)
            is_number = series.dtype.kind in "if"
            profile[name] = series.quantile(0.5, "lower") if is_number else series.mode().iloc[0]
        return profile


def fit_three(
    lx: Lexis,
    formula: str,
    scale: str | None = None,
    knots: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    progress: bool = True,
    transitions: Arrows | None = None,
    at: SplineReading = "exact",
) -> ThreeFits:
    """The fits behind `reproduce_cox`."""
    check_choice("at", at, SplineReading)
    follow_up = follow_up_of(lx)
    scale = follow_up.layout.scale(scale)
    parsed = formula_for(formula, follow_up.frame.columns, follow_up.layout)
    chosen = choose_transitions(follow_up, from_state, to_state, transitions)
    not_begun = np.isnan(follow_up.start(scale)) & chosen.at_risk(follow_up)
    if (unknown := not_begun & ~not_yet_begun(follow_up, scale)).any():
        warn(f"Left out, as {scale!r} is missing: {follow_up.describe(unknown)}.")
    if not_begun.any():
        lx = lx[~not_begun]

    shared: dict[str, Any] = {"from_state": from_state, "to_state": to_state, "progress": progress}
    shared["transitions"] = transitions
    split = {scale: "all"}
    # The first two models agree only if they read a term in time at the same moments.
    if parsed.scales and at == "start":
        free = cox(lx.split(split), formula, scale=scale, ties="breslow", at="start", **shared)
    else:
        free = cox(lx, formula, scale=scale, ties="breslow", **shared)
    edge: Any = "end" if parsed.scales and at == "exact" else at
    time = quoted(scale)
    placed = (
        f"df={_DEFAULT_DF}"
        if knots is None
        else f"knots={follow_up.layout.times(knots, 'knots').values.tolist()}"
    )
    smooth = f"ns({time}, {placed})"
    if any(step.function is band for step in parsed.steps):
        smooth = f"band({time}, []) + {smooth}"  # or a covariate's bands would be rates, not ratios
    covariates = [":".join(term) for term in parsed.terms]
    factor = poisson(lx, " + ".join([f"band({time})", *covariates]), split=split, at=edge, **shared)
    fine = split if at == "start" else None
    spline = poisson(lx, " + ".join([smooth, *covariates]), split=fine, at=at, **shared)
    return ThreeFits(scale, free, factor, spline)


def reproduce_cox(
    lx: Lexis,
    formula: str,
    *,
    scale: str | None = None,
    knots: Any = None,
    at: SplineReading = "exact",
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Rate ratios from Cox's model, and from Poisson models with a factor and a spline for time.

    The factor has a level between every two distinct times. Maximising its rates out leaves Cox's
    partial likelihood with Breslow's ties, so the Cox model here has ``ties="breslow"``.

    Parameters
    ----------
    lx
        The follow-up.
    formula
        The covariates, without a term for the baseline.
    scale
        The time scale of the baseline; it may be left out if there is only one. On a time since a
        state, the time before that state is left out.
    knots
        The spline's knots; by default five, at quantiles of the event times.
    at
        ``"exact"`` integrates the spline along each record. ``"start"`` splits at every distinct
        time, and all three models read time at each record's start, as R would.
    from_state, to_state, transitions, progress
        As for `poisson`.
    level
        The confidence level.

    Returns
    -------
    ``model`` (``Cox``, ``Poisson-factor``, ``Poisson-spline``), ``term``, and the rate ratio as
    ``estimate``, ``se``, ``lower`` and ``upper``.

    See Also
    --------
    cox, poisson : The models that it fits.

    References
    ----------
    Whitehead, J. (1980). Fitting Cox's regression model to survival data using GLIM. Applied
    Statistics 29, 268-275.

    Examples
    --------
    >>> table = lexis.reproduce_cox(lx, "age + C(sex)", knots=[0, 25, 100, 500, 1000], at="start")
    >>> table.query("term == 'age'")[["model", "estimate"]]
                model  estimate
    1             Cox  1.017158
    3  Poisson-factor  1.017158
    5  Poisson-spline  1.016189
    """
    fits = fit_three(lx, formula, scale, knots, from_state, to_state, progress, transitions, at)
    return fits.table(level)
