"""The Kaplan-Meier estimator."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import warn
from lexis.core.limits import probability_limits
from lexis.core.progress import progress_bar
from lexis.core.weights import Weights
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import variances
from lexis.nonparametric.report import (
    CurveReport,
    by_person,
    product_limit_words,
    read_flag,
    warn_of_switches,
)
from lexis.nonparametric.spells import pooled_integral
from lexis.nonparametric.study import Study, read_study

_NO_SURVIVAL = "this curve is not a probability, and 1 minus it overstates the risk"
_NO_RISK = "this curve is not a probability, and overstates the risk"


def kaplan_meier(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    times: Any = None,
    origin: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    failure: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the probability of not yet having had the event (Kaplan and Meier 1958).

    Parameters
    ----------
    lx
        The follow-up. Late entry, gaps and split records are all fine.
    scale
        The time scale; it may be left out when there is only one.
    by
        A column or several, for a curve per group. Missing values form a group.
    times
        Positions on the scale. By default: the start, and every entry and exit. Past the last
        follow-up the estimate is missing, with a warning, unless it has reached 0.
    origin
        Start the curve here, among those who are free of the event just after this position. By
        default each curve starts at its first entry.
    from_state, to_state
        The states at risk, and those whose entry is the event; by default every transient state
        and every absorbing one. Any other exit counts as censoring, with a warning.
    failure
        Give 1 minus the curve: the risk of having had the event, if nothing competes with it.
    frequency_weights
        A column, or a value for each record. These whole numbers count copies of a record, in the
        errors and in ``at_risk`` too.
    sampling_weights
        Survey or inverse-probability weights, which may change from record to record. Errors are
        by person, with the weights taken as known; ``at_risk`` counts people, not their weights.
    robust
        Whether errors are by person (the infinitesimal jackknife) or by Greenwood's formula. By
        default they are by person if anybody has several events, as on a gap-time scale.
    level
        The level of the limits, which are symmetric on the log(-log) scale.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.

    See Also
    --------
    aalen_johansen : Probabilities under competing risks.
    quantiles, logrank : The median, and the test between groups.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
    Journal of the American Statistical Association 53, 457-481.

    Examples
    --------
    >>> lexis.kaplan_meier(lx, by="sex", times=[365]).round(3)
        time  sex  estimate     se  lower  upper  at_risk
    0  365.0    1     0.336  0.043  0.253  0.421       35
    1  365.0    2     0.526  0.060  0.404  0.635       30
    """
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    failure = read_flag("failure", failure)
    weighting = Weights.of(frequency_weights, sampling_weights)
    study = read_study(
        follow_up, scale, by, origin, keep=chosen.at_risk(follow_up), weights=weighting
    )
    report = CurveReport(study, times, level)
    is_survival = warn_unless_survival(study, chosen, _NO_RISK if failure else _NO_SURVIVAL)
    switches = warn_of_switches(study)
    curves = product_limit(study, chosen, report, robust, level, progress)
    if failure:
        mirrored = 1 - curves[["estimate", "upper", "lower"]].to_numpy()
        curves[["estimate", "lower", "upper"]] = mirrored
    return report.described(
        curves, product_limit_words(chosen, is_survival and not switches, failure)
    )


def product_limit(
    study: Study,
    chosen: Transitions,
    report: CurveReport,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """The frame of `kaplan_meier`, with no claim that its estimate is a probability."""
    ends, everyone = study.codes(chosen.to_states), study.spells
    repeated = bool(everyone.repeats(everyone.ending_in(ends)).any())
    robust = by_person(robust, repeated, everyone.sampled)
    with progress_bar("Kaplan-Meier", progress):
        for spells in study.groups():
            jumps = -1.0 * spells.ending_in(ends)[:, None]
            integral = pooled_integral(spells, jumps, report.origin(spells))
            report.check_pools(spells, integral)
            at = report.times(spells)
            unknown = report.unknown(spells, at, finished=integral.values[-1, 0] == 0)
            survival, se = survival_at(integral, at, robust)
            limits = probability_limits(survival + unknown, se + unknown, level)
            report.add(spells, at, limits, at_risk=spells.count_at(at))
    return report.frame()


def survival_at(integral: Integral, times: Floats, robust: bool) -> tuple[Floats, Floats]:
    """The curve of one pool, and its standard error."""
    survival = integral.at(times)[:, 0]
    variance = variances(integral, times)[:, 0] if robust else _greenwood(integral, times)
    return survival, np.sqrt(variance) * (survival > 0)


def _greenwood(integral: Integral, times: Floats) -> Floats:
    risk, weight = integral.risk, integral.weight
    at_risk = integral.at_risk[:, 0]
    events = risk.event_counts() if weight is None else risk.sum_events(weight)
    terms = events / at_risk / np.maximum(at_risk - events, 1)
    variance: Floats = integral.values[:, 0] ** 2 * np.append(0, np.cumsum(terms))
    return variance[integral.locate(times)[0]]


def warn_unless_survival(study: Study, chosen: Transitions, consequence: str) -> bool:
    """Warn of repeated events, and of competing exits with their `consequence` for the result."""
    spells = study.spells
    events = spells.ending_in(study.codes(chosen.to_states))
    others = spells.moves & ~events
    competing = spells.ending_in(study.codes(chosen.competing()))
    competing |= others & spells.restarts
    if competing.any():
        warn(
            f"Exits to {study.names(spells.next_state[competing])} ({competing.sum():,}; "
            f"{study.ids(competing)}) compete with the event but count as censoring, so "
            f"{consequence}. Use aalen_johansen, or add them to to_state."
        )
    again = np.append(False, events[:-1]) & ~starts_of_runs(spells.run)
    if again.any():
        warn(
            f"People are at risk again after the event ({study.ids(again)}), so the curve is not "
            "the probability of being free of a first event. Keep only the time up to the first "
            "(see lx.add_count), or use mean_count."
        )
    return not (competing.any() or again.any())
