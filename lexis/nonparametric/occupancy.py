"""The probability of being in each state, and the time spent there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import progress_bar
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.report import Curve, CurveReport, read_flag
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, from_origin, read_study, warn_of_lost_groups


def aalen_johansen(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    times: Any = None,
    origin: Any = None,
    start_state: State = None,
    markov: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the probability of being in each state (Aalen and Johansen 1978).

    With competing risks these are the cumulative incidences. Standard errors are by person (the
    infinitesimal jackknife), and hold without the Markov assumption.

    Parameters
    ----------
    lx, scale, by, times, origin, frequency_weights, sampling_weights, level, progress
        As for `kaplan_meier`. On a scale that restarts, such as gap time, the curves show how a
        stay in one state ends, and `start_state` chooses the state.
    reference, cluster, small_sample
        As for `kaplan_meier`. Each state has its own differences and ratios.
    start_state
        Give the transition probabilities from this state, among those who are in it at `origin`
        (the landmark estimator of Putter and Spitoni 2018). By default the curves start from the
        shares of the states among those at risk at the first transition.
    markov
        With `start_state`, use everybody's transitions after `origin`, as R's survfit does. That
        is more precise, but right only if no rate depends on the earlier path or on the time in
        the state.

    Returns
    -------
    The columns ``time``, ``state``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and
    ``at_risk``, which counts everybody who is followed, in any state. `reference` adds
    ``contrast``.

    See Also
    --------
    length_of_stay : The area under these curves.
    gray_test : Compares groups.
    fine_gray, MultiState : With covariates.

    References
    ----------
    .. [1] Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
       Markov chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    .. [2] Putter, H. and Spitoni, C. (2018). Non-parametric estimation of transition probabilities
       in non-Markov multi-state models: the landmark Aalen-Johansen estimator. Statistical Methods
       in Medical Research 27, 2081-2092.

    Examples
    --------
    >>> lexis.aalen_johansen(lx, times=[365]).round(3)
        time  state  estimate     se  lower  upper  at_risk
    0  365.0  Alive     0.409  0.036  0.339  0.478       65
    1  365.0   Dead     0.591  0.036  0.517  0.657       65
    """
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    follow_up, clusters = follow_up_of(lx), Clustering.of(cluster, carried_by(lx), small_sample)
    model = read_states(follow_up, scale, by, origin, start_state, weighting, markov, clusters)
    study, report = model.study, model.report(times, level, "times", reference)
    with progress_bar("Aalen-Johansen", progress):
        curves = (model.occupancy(spells, study.origin_of(spells)) for spells in study.groups())
        frame = report.frame(curves, state=model.states)
    words = _state_words(study, model.states, is_time=False)
    return study.axis.described(frame, words, reference is not None)


def length_of_stay(
    lx: Lexis,
    horizon: Any,
    *,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    origin: Any = None,
    start_state: State = None,
    markov: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the mean time spent in each state: the area under its `aalen_johansen` curve.

    For the state alive this is the restricted mean lifetime, and for a cause of death the time
    lost to that cause. Standard errors are by person.

    Parameters
    ----------
    lx, scale, by, start_state, markov, frequency_weights, sampling_weights, progress
        As for `aalen_johansen`.
    reference, cluster, small_sample
        As for `kaplan_meier`. Each state has its own differences and ratios.
    horizon
        The position on the scale up to which time is counted, or several.
    origin
        The position from which time is counted. By default the first entry, for all groups alike.
    level
        The level of the confidence interval, which stays between 0 and the time from `origin` to
        `horizon`.

    Returns
    -------
    The columns ``time`` (the horizon), ``state``, those of `by`, ``estimate``, ``se``, ``lower``
    and ``upper``. `reference` adds ``contrast``.

    See Also
    --------
    pseudo_regression, MultiState : With covariates.

    References
    ----------
    .. [1] Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
       Markov chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
    .. [2] Andersen, P. K. (2013). Decomposition of number of life years lost according to causes of
       death. Statistics in Medicine 32, 5278-5285.

    Examples
    --------
    >>> lexis.length_of_stay(lx, 365).round(1)
        time  state  estimate   se  lower  upper
    0  365.0  Alive     263.2  7.8  247.0  277.6
    1  365.0   Dead     101.8  7.8   86.8  117.3
    """
    if horizon is None:
        raise LexisError("Give horizon: the position on the scale up to which time is counted.")
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    follow_up, clusters = follow_up_of(lx), Clustering.of(cluster, carried_by(lx), small_sample)
    model = read_states(follow_up, scale, by, origin, start_state, weighting, markov, clusters)
    study, report = model.study, model.report(horizon, level, "horizon", reference)
    start, earliest = study.origin_of(study.spells), report.times(study.spells).min()
    if earliest < start - study.spells.tolerance:
        raise LexisError(
            f"The horizon {earliest:g} is before follow-up starts, at {start:g}. Give a "
            f"position on the scale {study.scale!r}, not a length of time."
        )
    with progress_bar("Length of stay", progress):
        curves = (model.stays(spells, start) for spells in study.groups())
        frame = report.frame(curves, at_risk=False, state=model.states)
    words = _state_words(study, model.states, is_time=True)
    return study.axis.described(frame, words, reference is not None)


@dataclass(frozen=True, eq=False)
class OccupancyCurve(Curve):
    """The probability of each state. People can leave those in `followed`, named by their codes."""

    followed: dict[int, State]

    def estimate(self, times: Floats) -> tuple[Floats, Floats]:
        """Clear rounding from states that hold nothing or all: the interval would magnify it."""
        values, se = super().estimate(times)
        held = values > 0
        alone = held & (held.sum(axis=1, keepdims=True) == 1)
        return np.where(alone, self.bound(times)[:, None], values * held), se * (held & ~alone)

    def check(self, report: CurveReport, times: Floats) -> Bools:
        """The curve is finished once no probability is left in a state that can be left."""
        report.check_pools(self.integral)
        report.check_stranded(self.integral, self.followed)
        finished = not self.integral.values[-1, list(self.followed)].any()
        return report.unknown(self.integral.spells, times, finished)


class StayCurve(OccupancyCurve):
    """The time spent in each state: the integral of its probability from the origin."""

    def bound(self, times: Floats) -> Floats:
        """The time since the origin."""
        return np.asarray(np.maximum(times - self.integral.origin, 0))

    def is_unmoved(self, values: Floats) -> Bools:
        """All: a stay of none or all of the time means that nobody has moved in or out."""
        return np.ones(values.shape, dtype=bool)


@dataclass(frozen=True, eq=False)
class StateModel:
    """Spells whose states are positions in `states`. People can leave those in `followed`."""

    study: Study
    states: list[State]
    followed: list[int]
    start: int | None
    is_landmark: bool

    def report(self, times: Any, level: float, argument: str, reference: Any = None) -> CurveReport:
        """An empty report for its curves."""
        advice = " Only those in start_state at the origin count; see markov=." * self.is_landmark
        return CurveReport(
            self.study,
            times,
            level,
            argument,
            curves=len(self.states),
            advice=advice,
            reference=reference,
        )

    def occupancy(self, spells: Spells, origin: float) -> OccupancyCurve:
        """The probabilities of the states, from some of the study's spells."""
        k = len(self.states)
        followed = {code: self.states[code] for code in self.followed}
        return OccupancyCurve(
            Integral.of_states(spells, k, origin, self.start), slice(0, k), followed
        )

    def stays(self, spells: Spells, origin: float) -> StayCurve:
        """The areas under those."""
        k, shares = len(self.states), self.occupancy(spells, origin)
        return StayCurve(shares.integral.with_stays(), slice(k, 2 * k), shares.followed)


def read_states(
    follow_up: FollowUp,
    scale: str | None,
    by: Any = None,
    origin: Any = None,
    start_state: State = None,
    weights: Weights | None = None,
    markov: bool = False,
    clusters: Clustering | None = None,
) -> StateModel:
    """The multi-state model that the follow-up shows on a scale."""
    layout, keep, start = follow_up.layout, None, None
    scale, markov = layout.scale(scale), read_flag("markov", markov)
    if start_state is not None:
        start = layout.code(start_state, "start_state")
        if not follow_up.transition_counts[start].any():
            raise LexisError(
                f"Nobody is followed in {listing([start_state])}, so it cannot be start_state. "
                "Choose a state that has a row in lx.summary()."
            )
        if start_state in as_list(layout.since.get(scale)):
            keep = (follow_up.state == start) | ~np.isnan(follow_up.start(scale))
    study = read_study(follow_up, scale, by, keep=keep, weights=weights, clusters=clusters)
    if study.spells.restarts.any():
        study = _single_stays(study, start)

    # A recurrent event changes no state, unless it ends a stay or the follow-up.
    spells = study.spells
    is_state = np.array([state not in layout.recurrent for state in layout.states])
    is_state[spells.next_state[spells.restarts]] = True
    is_state[study.final_events()] = True
    next_state = np.where(is_state[spells.next_state], spells.next_state, spells.state)
    code = np.cumsum(is_state) - 1
    timed = ~np.isnan(follow_up.start(scale))
    followed = spells.state if spells.restarts.any() else follow_up.state[timed]
    is_landmark = start is not None and not markov and _path_matters(study, start)
    spells = replace(spells, state=code[spells.state], next_state=code[next_state])
    study = from_origin(study.with_spells(spells), origin)
    if start is not None and is_landmark:
        study = _landmark(study, int(code[start]), start_state)
    study.require_fixed_groups()
    return StateModel(
        study,
        [state for state, kept in zip(layout.states, is_state, strict=True) if kept],
        code[np.flatnonzero(np.bincount(followed))].tolist(),
        None if start is None else int(code[start]),
        is_landmark,
    )


def _path_matters(study: Study, start: int) -> bool:
    """Whether some of those at risk later may not have been in the state at the origin.

    They all were if it is the only living state, or if the scale is the time in it.
    """
    layout, spells = study.follow_up.layout, study.spells
    is_own_clock = as_list(layout.since.get(study.scale)) == [layout.states[start]]
    if spells.restarts.any() or len(layout.transient) == 1:
        return False
    return not (is_own_clock and (spells.state == start).all())


def _landmark(study: Study, start: int, name: State) -> Study:
    """The later spells of those who are in the state just after the origin.

    A late entrant's state at the origin is unknown. But if no origin is given and
    everybody enters in the state, this is the cohort's own curve, and all of them count.
    """
    spells, origin = study.spells, study.origin
    opens = spells.is_first
    inside, first = spells.state[opens] == start, spells.entry.min()
    present = spells.entry[opens] <= (first if origin is None else origin) + study.slack
    markov = "If no rate depends on the earlier path, markov=True uses everybody's transitions."
    if origin is None and inside.all():
        return study
    if origin is None and not present.all():
        raise LexisError(
            f"People enter at different positions on {study.scale!r}, so say with origin= when "
            f"they are to be in {listing([name])}. {markov}"
        )
    when = f"is in {listing([name])} at {first if origin is None else origin:g}"
    if not (inside & present).any():
        raise LexisError(
            f"Nobody {when} on {study.scale!r}. Give an origin= at which enough people are. "
            f"{markov}"
        )
    kept = spells.take((inside & present)[spells.person_numbers()])
    warn_of_lost_groups(study, kept, when)
    return study.with_spells(kept)


def _single_stays(study: Study, start: int | None) -> Study:
    """Where the clock restarts, times in different states cannot be chained into one history."""
    spells = study.spells
    inside = spells.state == (spells.state[0] if start is None else start)
    if inside.all():
        return study
    if start is None or not inside.any():
        raise LexisError(
            f"The scale {study.scale!r} restarts during follow-up "
            f"({study.ids(spells.restarts)}), so it cannot follow people through several states. "
            "Give scale= one that runs on; or, to see how a stay ends, give start_state= a state "
            "that people are followed in."
        )
    # Leaving the state ends the stay, whether or not that is what restarts the clock.
    stays = spells.take(inside)
    left = stays.ending_in(study.codes(study.follow_up.layout.transient))
    return study.with_spells(replace(stays, restarts=stays.restarts | left))


def _state_words(study: Study, states: list[Any], is_time: bool) -> str | dict[Any, str]:
    """What the probability of each state, or the time in it, is called.

    If people enter a state that they can leave, and are not followed there, it is an exit. The
    curve keeps them in it for ever. So neither it nor death holds those who are really there.
    """
    layout, spells = study.follow_up.layout, study.spells
    counts = study.follow_up.transition_counts
    codes = np.flatnonzero(counts.any(axis=1))
    if spells.restarts.any():  # the curve is of single stays in one state
        codes = np.unique(study.follow_up.state[spells.row])
    followed = {layout.states[k] for k in codes}
    entered = {layout.states[k] for k in np.flatnonzero(counts.any(axis=0))}
    if (entered & set(states)) <= followed | set(layout.absorbing):
        return layout.scale_names.of_state(is_time)
    return {state: layout.scale_names.of_state(is_time, state not in followed) for state in states}
