"""Regression on pseudo-values."""

import keyword
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.columns import caller_variables
from lexis.core.errors import LexisError, check_choice, collected_warnings, listing
from lexis.core.options import LinkName, PseudoMeasure
from lexis.core.times import distinct_times
from lexis.core.weights import Weights
from lexis.fitting.level_counts import count_levels
from lexis.fitting.newton import typical_values
from lexis.fitting.records import Needs
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.formula.parse import Formula, parse_formula
from lexis.models.marginal.censoring import CensoringGroups, Covariates, read_censoring
from lexis.models.marginal.gee import LINKS, Equations
from lexis.models.marginal.persons import (
    Sampling,
    Support,
    columns_of,
    read_persons,
    refuse_running_terms,
)
from lexis.models.marginal.pseudo import Estimand, read_estimand, require_rows
from lexis.models.marginal.pseudo_fit import PseudoFit

_ROUNDING = 1e-11
_DESIGN_COPIES = 5


def pseudo_regression(
    lx: Lexis,
    formula: str,
    times: Any,
    *,
    state: Any,
    measure: PseudoMeasure = "occupancy",
    link: LinkName = "identity",
    scale: str | None = None,
    censoring: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    progress: bool = True,
) -> PseudoFit:
    """Relate a risk, a mean time or a mean count to covariates (Andersen et al. 2003).

    The outcome is the `pseudo_values`. It is fitted by statsmodels' GEE, with constant variance,
    independence as the working correlation, and sandwich errors by person.

    Parameters
    ----------
    lx, state, measure, scale, frequency_weights, sampling_weights, progress
        As for `pseudo_values`. Weights count in the pseudo-values and in the regression.
    formula
        A patsy right-hand side, of covariates that are fixed for each person. The name of the
        scale stands for the time of the pseudo-value, so ``C(t):x`` gives an effect at each time.
        ``offset(x)`` adds x on the scale of the link.
    times
        One position on the scale, or several. Each has its own intercept, and they share the
        effects.
    link
        "identity" gives differences, and "log" ratios. For an occupancy, "logit" gives odds ratios
        and "cloglog" ratios of -log(1 - p), as in `fine_gray`.
    censoring
        By default, where censoring depends on the covariates, the pseudo-values are made within
        groups that are censored alike; the summary says so. Or name the columns of such groups.
        ``[]`` makes them from everybody, as R does, persons with missing covariates included.

    See Also
    --------
    pseudo_values : The outcomes that it fits.
    fine_gray, ghosh_lin : Models for all times at once.

    References
    ----------
    Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. Biometrika 90, 15-27.

    Examples
    --------
    >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Alive", measure="length_of_stay")
    >>> fit.conf_int().round(1)
                 lower  upper
    Intercept    220.8  261.7
    C(sex)[T.2]   26.5   85.0
    """
    check_choice("link", link, LinkName)
    weighting = Weights.of(frequency_weights, sampling_weights)
    estimand = read_estimand(follow_up_of(lx), times, state, measure, scale, weighting)
    if link in ("logit", "cloglog") and measure != "occupancy":
        raise LexisError(
            f"link={link!r} is for probabilities, and measure={measure!r} is not one. Use "
            "'identity' or 'log'."
        )
    study, layout = estimand.study, estimand.study.follow_up.layout
    estimand = replace(estimand, times=distinct_times(estimand.times, layout.tolerance))
    require_rows(study, estimand.times, 8 * _DESIGN_COPIES * len(estimand.times))  # the intercepts
    parsed = _with_intercepts(formula, estimand)
    covariates = [name for name in parsed.columns if name != study.scale]
    moves = estimand.states if measure == "mean_count" else layout.states
    apart = read_censoring(study.follow_up, censoring)
    needs = Needs.of(parsed, groups=apart or (), weights=estimand.weighting)
    needs = replace(needs, columns=tuple(dict.fromkeys([*covariates, *(apart or ())])))
    data, records, complete = read_persons(study, moves, needs)
    sample = Sampling.of(records.weights, not estimand.persons.sampled)
    size, each, rows = len(records), len(estimand.times), records.columns
    records = records.select(np.repeat(np.arange(size), each))
    columns = {**records.columns, study.scale: np.tile(estimand.times, size)}
    records = replace(records, columns=columns)
    setting, x = columns_of(data, parsed, records, "column", _DESIGN_COPIES)
    design = setting.design
    with progress_bar("Pseudo-values", progress):
        if apart is None:
            own = x[:, each - 1 :: each]  # at the last time, every term has a column that is not 0
            candidates = Covariates.of_design(design, own - typical_values(own)[:, None])
            groups = CensoringGroups.found(estimand.censoring(complete), candidates, rows)
        else:
            groups = CensoringGroups.given(rows, apart, size)
        y = estimand.values(groups, complete)
    _require_variation(y, estimand)

    equations = Equations(x, y, LINKS[link], sample, design.offsets)
    solution = equations.solve()
    solution.warn_of_faults(design.names)
    free = np.flatnonzero(solution.estimated)
    support = Support(x[free], [design.names[j] for j in free], y.shape[1])
    support.require_events(
        [seen[complete].ravel() for seen in estimand.seen()],
        "in some level nobody, or everybody, is seen to have the outcome",
    )
    support.refuse_lone_persons(y.shape[1])
    if sample.size <= solution.rank + 1:
        raise LexisError(
            f"{sample.size} persons are too few for the standard errors of {solution.rank} "
            "coefficients. Use fewer terms, or fewer times."
        )
    counts = count_levels(design, records, [study.scale], repeated_for=study.scale)
    return PseudoFit(replace(setting, counts=counts), solution, estimand, equations, groups.words)


def _with_intercepts(text: str, estimand: Estimand) -> Formula:
    """The formula, led by an intercept for each time. To it the scale is a plain column."""
    follow_up, scale = estimand.study.follow_up, estimand.study.scale
    columns, variables = [*follow_up.columns, "lex_to"], caller_variables()
    parsed = parse_formula(text, columns, (), variables)
    refuse_running_terms(
        parsed,
        set(follow_up.layout.scales) - {scale},
        f"Only {scale!r} may be used as it is: it stands for the time of the pseudo-value.",
    )
    if not parsed.has_intercept:
        raise LexisError("Each time needs its intercept. Remove '0 +' or '- 1' from the formula.")
    if len(estimand.times) == 1:
        return parsed
    name = scale if scale.isidentifier() and not keyword.iskeyword(scale) else f"Q({scale!r})"
    # In brackets, a minus sign cannot take the intercepts away.
    terms = text.strip().removeprefix("~").strip() or "1"
    with collected_warnings():  # they were given above
        led = parse_formula(f"C({name}) + ({terms})", columns, (), variables)
    return replace(led, text=text, has_intercept=False)


def _require_variation(y: Floats, estimand: Estimand) -> None:
    times = estimand.times
    unit = times - estimand.origin if estimand.measure == "length_of_stay" else 1.0
    # A pseudo-value has the rounding of the estimate, times the number of persons.
    size = max(len(estimand.study.spells), estimand.persons.copies.sum())
    if (flat := np.ptp(y, axis=0) <= _ROUNDING * size * unit).any():
        raise LexisError(
            f"Everybody has the same pseudo-value at {listing(times[flat].tolist())}, as before "
            "the first event or after the last, so there is nothing to explain. Choose other "
            "times, or check state."
        )
