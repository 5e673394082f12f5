"""Curves that count events: the cumulative rate, and the mean number in the face of death."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, check_choice
from lexis.core.estimates import log_limits
from lexis.core.options import CountVariance
from lexis.core.times import count_up_to
from lexis.core.weights import Weights, by_person
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import variances
from lexis.nonparametric.report import CurveReport, read_flag
from lexis.nonparametric.spells import Spells, count_integral
from lexis.nonparametric.study import Study, from_origin, read_study


def nelson_aalen(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    times: Any = None,
    origin: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    pool: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the cumulative rate of each transition (Aalen 1978).

    Parameters
    ----------
    lx, scale, by, times, origin, frequency_weights, sampling_weights, progress
        As for `kaplan_meier`. The groups of `by` may change during follow-up.
    from_state, to_state
        Only the transitions from and to these states; by default every one that occurs.
    pool
        Give one curve: the rate of entering any of `to_state` among all in `from_state`, which is
        the rate that `logrank` compares. The two then default as in `kaplan_meier`.
    robust
        Whether errors are by person (the infinitesimal jackknife) or from the sum of events over
        squared numbers at risk. By default they are by person for a transition that anybody makes
        more than once, and where times are so coarse that the sum would be too large.
    level
        The level of the limits, which are symmetric on the log scale.

    Returns
    -------
    The columns ``time``, ``transition`` (such as "Alive -> Dead", or pooled "Well + Ill -> Dead"),
    those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.

    See Also
    --------
    kaplan_meier, aalen_johansen : Probabilities, which a cumulative hazard is not.
    logrank : Compares groups.

    References
    ----------
    Aalen, O. (1978). Nonparametric inference for a family of counting processes. Annals of
    Statistics 6, 701-726.

    Examples
    --------
    >>> lexis.nelson_aalen(lx, times=[365]).round(3)
        time     transition  estimate     se  lower  upper  at_risk
    0  365.0  Alive -> Dead     0.888  0.087  0.733  1.076       65
    """
    follow_up = follow_up_of(lx)
    if read_flag("pool", pool):
        chosen = choose_transitions(follow_up, from_state, to_state)
        chosen.require_events()
        moves = [(chosen.from_states, chosen.to_states)]
    else:
        chosen = _each_transition(follow_up, from_state, to_state)
        moves = [((a,), (b,)) for a, b in chosen.pairs]
    weighting = Weights.of(frequency_weights, sampling_weights)
    study = read_study(
        follow_up, scale, by, origin, keep=chosen.at_risk(follow_up), weights=weighting
    )
    everyone = study.spells
    names = [" -> ".join(" + ".join(map(str, states)) for states in move) for move in moves]
    pairs = [(study.codes(a), study.codes(b)) for a, b in moves]
    present = sum(len(pd.unique(everyone.group[np.isin(everyone.state, a)])) for a, _ in pairs)
    report = CurveReport(study, times, level, curves=present / len(pd.unique(everyone.group)))
    events = (everyone.ending_in(b) & np.isin(everyone.state, a) for a, b in pairs)
    robust_for = [
        by_person(robust, bool(everyone.repeats(event).any()), everyone.sampled) for event in events
    ]
    with progress_bar("Nelson-Aalen", progress):
        for group in study.groups():
            report.check_coverage(group, report.origin(group))
            for k, (a, b) in enumerate(pairs):
                if len(spells := group.take(np.isin(group.state, a))):
                    at = report.times(spells)
                    unknown = report.unknown(spells, at, finished=False, name=names[k])
                    is_robust = robust_for[k] or (robust is None and _is_coarse(spells, b))
                    rate, variance = _cumulative_rate(spells, b, at, is_robust)
                    limits = log_limits(rate + unknown, np.sqrt(variance) + unknown, level)
                    limits = report.widened(spells, at, limits, np.inf)
                    report.add(spells, at, limits, transition=k, at_risk=spells.count_at(at))
    return report.described(report.frame(transition=names), "cumulative hazard")


def _each_transition(follow_up: FollowUp, from_state: Any, to_state: Any) -> Transitions:
    layout = follow_up.layout
    chosen = choose_transitions(
        follow_up,
        layout.transient if from_state is None else from_state,
        layout.states if to_state is None else to_state,
    )
    chosen.require_events()
    leading = [origin for origin, _ in chosen.pairs]
    return choose_transitions(follow_up, leading, chosen.to_states)


def _is_coarse(spells: Spells, destinations: list[int]) -> bool:
    """Whether most events are among ten or more at one time, and a tenth of those then at risk.

    Such a count is binomial, with the variance d (1 - d / Y), not Poisson.
    """
    risk = spells.risk_sets(spells.ending_in(destinations))
    events = risk.event_counts()
    heavy = (events >= 10) & (events >= risk.ranges.count() / 10)
    return bool(events[heavy].sum() > events.sum() / 2)


def _cumulative_rate(
    spells: Spells, destinations: list[int], times: Floats, robust: bool
) -> tuple[Floats, Floats]:
    events = spells.ending_in(destinations)
    if robust:
        integral = count_integral(spells, events, np.zeros_like(events), spells.entry.min())
        return integral.at(times)[:, 1], variances(integral, times)[:, 1]
    risk = spells.risk_sets(events)
    position = count_up_to(risk.times, times, spells.tolerance)
    at_risk = risk.ranges.sum_covering(spells.mass)
    steps = risk.sum_events(spells.mass) / at_risk
    rate, variance = (np.append(0, np.cumsum(terms)) for terms in (steps, steps / at_risk))
    return rate[position], variance[position]


def mean_count(
    lx: Lexis,
    *,
    to_state: Any,
    scale: str | None = None,
    by: Any = None,
    times: Any = None,
    origin: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    variance: CountVariance = "ghosh-lin",
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the mean number of events per person, allowing for death (Cook and Lawless 1997).

    Everybody who is alive and followed is at risk, in whatever state. Every absorbing state ends
    the counting. Errors are by person, and assume nothing of how one person's events depend on
    each other.

    Parameters
    ----------
    lx, scale, by, times, origin, frequency_weights, sampling_weights, progress
        As for `kaplan_meier`. The scale must not restart.
    to_state
        The recurrent event, or the state whose entries are counted; or a list of them.
    variance
        ``"ghosh-lin"`` is the formula of Ghosh and Lin (2000), as in R's mets. ``"jackknife"`` is
        the infinitesimal jackknife. They are equal if nobody dies, and otherwise differ little
        until few people are left at risk.
    level
        The level of the limits, which are symmetric on the log scale.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.

    See Also
    --------
    ghosh_lin_test, ghosh_lin : The test between groups, and the regression.

    References
    ----------
    .. [1] Cook, R. J. and Lawless, J. F. (1997). Marginal analysis of recurrent events and a
       terminating event. Statistics in Medicine 16, 911-924.
    .. [2] Ghosh, D. and Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
       Biometrics 56, 554-562.

    Examples
    --------
    >>> bladder = lexis.Lexis(
    ...     lexis.datasets.load("bladder1").query("stop > start"),
    ...     entry={"t": "start"}, exit={"t": "stop"}, exit_state="status", id="id",
    ...     states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"}, recurrent="Recurrence",
    ... )
    >>> lexis.mean_count(bladder, to_state="Recurrence", times=[24]).round(2)
       time  estimate    se  lower  upper  at_risk
    0  24.0      1.17  0.15   0.91    1.5       81
    """
    check_choice("variance", variance, CountVariance)
    weighting = Weights.of(frequency_weights, sampling_weights)
    study, counted = read_counts(follow_up_of(lx), to_state, scale, by, origin, weights=weighting)
    report = CurveReport(study, times, level)
    study.require_fixed_groups()
    with progress_bar("Mean count", progress):
        for spells in study.groups():
            at = report.times(spells)
            integral, unknown = mean_count_curve(study, spells, counted, report)
            damping = _martingale_damping(spells, integral) if variance == "ghosh-lin" else None
            se = np.sqrt(variances(integral, at, damping)[:, 1])
            limits = log_limits(integral.at(at)[:, 1] + unknown, se + unknown, level)
            # No event says nothing of how many those who have one would have.
            limits = report.widened(spells, at, limits, np.inf, is_unmoved=False)
            report.add(spells, at, limits, at_risk=spells.count_at(at))
    return report.described(report.frame(), "mean number of events")


def _martingale_damping(spells: Spells, integral: Integral) -> Floats:
    """The martingale form scales a death's effect by survival after it, not before.

    Tied deaths count singly here: all of them at once would bias the error in any size. In a
    weighted sample, a single death has the mean weight of those tied.
    """
    one_death = np.ones_like(integral.at_risk)
    if spells.sampled:
        fatal = -integral.jumps[:, 0]
        weight = integral.sum_events(fatal * spells.mass[integral.risk.event_rows])
        one_death = weight / np.maximum(integral.sum_events(fatal), 1)
    damping: Floats = 1 - np.array([1, 0]) * one_death / integral.at_risk
    return damping


def read_counts(
    follow_up: FollowUp,
    to_state: Any,
    scale: str | None,
    by: Any = None,
    origin: Any = None,
    complete: bool = False,
    weights: Weights | None = None,
) -> tuple[Study, list[int]]:
    """Everybody alive, and the codes of the destinations to count."""
    layout = follow_up.layout
    if to_state is None:
        raise LexisError("Name the event to count with to_state=.")
    chosen = choose_transitions(follow_up, layout.transient, to_state)
    study = read_study(follow_up, scale, by, complete=complete, weights=weights)
    study.require_running_clock("a mean count")
    study = from_origin(study, origin)
    unfollowed = [s for s in study.codes(layout.transient) if not chosen.counts[s].any()]
    if (lost := study.spells.ending_in(unfollowed)).any():
        names = study.names(study.spells.next_state[lost])
        raise LexisError(
            f"Nobody is followed in {names} ({study.ids(lost)}), but a mean count needs everybody "
            "who is alive. Keep the records of all states. If moving there is a loss to "
            f"follow-up, say so with lx.censor(state=[{names}]); for the risk of a first entry, "
            "use aalen_johansen."
        )
    return study, study.codes(chosen.to_states)


def mean_count_curve(
    study: Study, spells: Spells, counted: list[int], report: CurveReport
) -> tuple[Integral, Floats]:
    """One group's checked integral, and NaN at each of the report's times that it cannot reach."""
    fatal = spells.ending_in(study.codes(study.follow_up.layout.absorbing))
    integral = count_integral(spells, spells.ending_in(counted), fatal, report.origin(spells))
    report.check_pools(spells, integral)
    return integral, report.unknown(spells, report.times(spells), integral.values[-1, 0] == 0)
