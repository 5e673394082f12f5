"""Pseudo-values: each person's share in a non-parametric estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, count, listing, warn
from lexis.core.memory import require_peak
from lexis.core.options import PseudoMeasure
from lexis.core.risksets import sweep
from lexis.core.times import count_up_to
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.models.marginal.censoring import running_sums
from lexis.models.marginal.dependence import CensoringGroups, Process, read_censoring
from lexis.models.marginal.persons import (
    Sample,
    common_origin,
    last_spells,
    person_weights,
    records_behind,
    require_fixed,
    weigh_persons,
)
from lexis.nonparametric.influence import person_influence
from lexis.nonparametric.study import Study, read_study

# MERGED Exact jackknife pseudo-values for survival and competing risks, without refitting.
#
# Leaving a person out takes one from each risk set until that person's exit, and nothing after it.
# So every leave-one-out curve follows one and the same thinned curve up to the exit, takes one step
# of its own there, and from then on has the increments of the full curve.


def jackknife(
    origin: float,
    exit: Floats,
    event: Bools,
    gain: Floats,
    times: Floats,
    area: bool,
    tolerance: float,
    copies: Floats,
) -> Floats:
    """(n, times) Pseudo-values of the mean gain by each time, or of the `area` under it.

    All n persons start at `origin`. Those with an `event` receive their `gain` at `exit`, so gains
    of 1 for one cause and 0 for the others give its cumulative incidence. Each person stands
    for a whole number of `copies`, of which one is left out.
    """
    n = len(exit)
    risk = sweep(np.full(n, origin), exit, event, tolerance=tolerance)
    at_risk, total = risk.ranges.sum_covering(copies), copies.sum()
    events, gains = risk.sum_events(copies), risk.sum_events(gain * copies)
    others = np.maximum(at_risk - 1, 1)
    survival = _product(events / at_risk)
    thinned = _product(np.minimum(events / others, 1))

    rows, slots, stop = risk.event_rows, risk.event_time_index, risk.ranges.stop
    survived = stop - event
    own_step = thinned[slots] * (gains[slots] - gain[rows]) / others[slots]
    left = thinned[survived]
    left[rows] *= 1 - (events - 1)[slots] / others[slots]
    share = np.divide(left, survival[stop], out=np.zeros(n), where=survival[stop] > 0)

    values = np.empty((n, len(times)))
    for k, (time, passed) in enumerate(
        zip(times, count_up_to(risk.times, times, tolerance), strict=True)
    ):
        worth = np.maximum(time - risk.times, 0) if area else 1.0 * (np.arange(risk.size) < passed)
        steps = survival[:-1] * gains / at_risk * worth
        onward = np.append(np.cumsum(steps[::-1])[::-1], 0.0)
        without = running_sums(thinned[:-1] * gains / others * worth)[survived]
        without[rows] += own_step * worth[slots]
        without += share * onward[stop]
        values[:, k] = onward[0] + (total - 1) * (onward[0] - without)
    return values


def _product(shares: Floats) -> Floats:
    # Pseudo-values multiply rounding by n, and 1 - share would lose the digits of a small share.
    with np.errstate(divide="ignore"):
        return np.exp(running_sums(np.log1p(-shares)))


EXACT, APPROXIMATE = "jackknife", "infinitesimal jackknife"
_BYTES_PER_ROW = 42
_ALL: Any = slice(None)


@dataclass(frozen=True, eq=False)
class Target:
    """What the pseudo-values are of. The `study`'s follow-up has no other records or persons.

    `censored` marks the persons to whom more can happen after their follow-up.
    """

    study: Study
    states: list[State]
    measure: str
    origin: float
    times: Floats
    weighting: Weights | None
    censored: Bools

    @property
    def weights(self) -> Floats:
        """Each person's weight."""
        return person_weights(self.study.follow_up, self.weighting)

    @property
    def is_sampled(self) -> bool:
        """Whether the weights are no count of copies, so that none can be left out."""
        return self.weighting is not None and not self.weighting.are_copies

    @property
    def method(self) -> str:
        """Exact for survival and competing risks: everybody is followed in one state."""
        state = self.study.spells.state
        is_simple = self.measure != "mean_count" and (state == state[0]).all()
        return EXACT if is_simple and not self.is_sampled else APPROXIMATE

    @property
    def is_risk(self) -> bool:
        """Whether this is the occupancy of states at which follow-up ends."""
        followed = np.isin(self.study.spells.state, self.study.codes(tuple(self.states)))
        return self.measure == "occupancy" and not followed.any()

    @property
    def unfollowed(self) -> list[int]:
        """The other transient states that people enter, and in which nobody is followed."""
        spells, layout = self.study.spells, self.study.follow_up.layout
        entered = np.intersect1d(spells.next_state, self.study.codes(layout.transient))
        known = [*np.unique(spells.state), *self.study.codes(tuple(self.states))]
        return [int(code) for code in np.setdiff1d(entered, known)]

    def seen(self) -> list[Bools]:
        """(persons, times) Who is seen to have the outcome; then, but for counts, to lack it."""
        spells, layout = self.study.spells, self.study.follow_up.layout
        inside = layout.among(tuple(self.states))
        firsts = np.flatnonzero(starts_of_runs(spells.person))
        slack = -spells.tolerance if self.measure == "length_of_stay" else spells.tolerance
        passed = spells.exit[:, None] <= self.times + slack

        def how_often(marked: Bools) -> Ints:
            return np.add.reduceat(passed & marked[:, None], firsts, dtype=np.intp)

        if self.measure == "mean_count":
            return [how_often(spells.moves & inside[spells.next_state]) > 0]
        moves = ~layout.among(layout.recurrent)[spells.next_state]
        crosses = moves & (inside[spells.state] != inside[spells.next_state])
        began, crossings = inside[spells.state[firsts], None], how_often(crosses)
        if self.measure == "length_of_stay":
            return [began | (crossings > 0), ~began | (crossings > 0)]
        last_seen_inside = began ^ (crossings % 2 == 1)
        return [last_seen_inside, ~last_seen_inside]

    def censoring(self, persons: Bools) -> Process:
        """That of the marked persons. What happens after the last time has no bearing."""
        spells = self.study.spells
        exit = spells.exit[last_spells(spells)][persons]
        early = self.censored[persons] & (exit < self.times.max() - spells.tolerance)
        sample = Sample.of(self.weights[persons], not self.is_sampled)
        return Process(np.full(len(exit), self.origin), exit, early, spells.tolerance, sample)

    def values(self, groups: CensoringGroups, persons: Bools) -> Floats:
        """(marked, times) The pseudo-values of the marked persons, each within their group.

        If there is only one group, the other persons count in it too.
        """
        parts = None
        if groups.codes.any():
            groups.require_followed(self.censoring(persons), self.times.max(), self.study.scale)
            marked = np.flatnonzero(persons)
            parts = [marked[rows] for rows in groups.members()]
        values = self._exact(parts) if self.method == EXACT else self._approximate(parts)
        return values if persons.all() else values[persons]

    def _approximate(self, parts: list[Ints] | None) -> Floats:
        influence = person_influence(
            self.study.follow_up,
            self.times,
            state=self.states,
            measure=self.measure,
            scale=self.study.scale,
            weights=self.weighting and replace(self.weighting, is_sampling=True),
            groups=parts,
        )
        if np.isnan(influence.estimate).any():
            raise LexisError("There are no pseudo-values after follow-up ends. Give earlier times.")
        weights, values = self.weights, influence.values
        for rows, estimate in zip(parts or [_ALL], np.atleast_2d(influence.estimate), strict=True):
            values[rows] = estimate + values[rows] * (weights[rows].sum() / weights[rows, None])
        return values

    def _exact(self, parts: list[Ints] | None) -> Floats:
        spells, layout = self.study.spells, self.study.follow_up.layout
        ends = spells.take(last_spells(spells))
        inside = layout.among(tuple(self.states)).astype(float)
        moved = ends.moves & ~layout.among(layout.recurrent)[ends.next_state]
        at_start, area = inside[ends.state[0]], self.measure == "length_of_stay"
        gain, weights = inside[ends.next_state] - at_start, self.weights
        values = np.zeros((len(ends), len(self.times)))
        for rows in parts or [_ALL]:
            own = ends.exit[rows], moved[rows], gain[rows]
            values[rows] = jackknife(
                self.origin, *own, self.times, area, ends.tolerance, weights[rows]
            )
        values += at_start * (self.times - self.origin if area else 1.0)
        return values


def pseudo_values(
    lx: Lexis,
    times: Any,
    *,
    state: Any,
    measure: PseudoMeasure = "occupancy",
    scale: str | None = None,
    censoring: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Give each person an outcome that censoring does not hide (Andersen et al. 2003).

    With n persons, a pseudo-value is n times the estimate less n - 1 times the estimate without
    that person. Without censoring it is the person's own outcome; otherwise it may lie outside
    the outcome's range. To relate them to covariates on which censoring depends, name those in
    `censoring`, or use `pseudo_regression`, which finds them.

    Parameters
    ----------
    lx
        Follow-up in which everybody starts at one position on the scale, and has no gaps.
    times
        Positions on the scale, within the follow-up.
    state
        A state, or a list of states to add up. For a mean count, the event or state whose entries
        are counted.
    measure
        "occupancy" is the probability of being in the state, as in `aalen_johansen`.
        "length_of_stay" and "mean_count" are as in the functions of those names.
    scale
        The time scale; it may be left out when there is only one.
    censoring
        Columns, fixed for each person, within whose combinations the values are made (Andersen and
        Pohar Perme 2010). Each combination must be followed until the last of the times.
    frequency_weights
        A column or array of whole numbers, fixed for each person, which count copies of the
        person. A person of weight 0 gets no row.
    sampling_weights
        Inverse-probability or survey weights, fixed for each person. Their unit changes nothing.
        Whatever is done with the values must then be weighted in the same way.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    A row for each person and time, with the columns ``lex_id``, ``time``, ``value`` and
    ``method``. That is "jackknife" for the exact values, which survival and competing risks get;
    mean counts, follow-up in several states and sampling weights get the approximate
    "infinitesimal jackknife".

    See Also
    --------
    pseudo_regression : Makes them and fits a model to them.

    References
    ----------
    Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. Biometrika 90, 15-27.

    Andersen, P. K. and Pohar Perme, M. (2010). Pseudo-observations in survival analysis.
    Statistical Methods in Medical Research 19, 71-99.

    Examples
    --------
    >>> lexis.pseudo_values(lx, [365], state="Alive").head(3).round(2)
       lex_id   time  value     method
    0       1  365.0  -0.24  jackknife
    1       2  365.0   1.13  jackknife
    2       3  365.0   1.13  jackknife
    """
    weighting = Weights.of(frequency_weights, sampling_weights)
    target = read_target(follow_up_of(lx), times, state, measure, scale, weighting)
    require_rows(target.study, target.times, _BYTES_PER_ROW)
    follow_up = target.study.follow_up
    names = read_censoring(follow_up, censoring) or ()
    require_fixed(follow_up, names)
    rows = {name: follow_up.frame[name].array[follow_up.first_of_person] for name in names}
    for name in (name for name in names if pd.isna(rows[name]).any()):
        raise LexisError(
            f"The censoring column {name!r} has missing values. Give them a level of their own, or "
            "leave those persons out."
        )
    groups = CensoringGroups.given(rows, names, len(target.censored))
    with progress_bar("Pseudo-values", progress):
        values = target.values(groups, np.ones(len(target.censored), dtype=bool))
    frame = by_person_and_time(follow_up, target.times)
    method = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), pd.Index([target.method]))
    return frame.assign(value=values.ravel(), method=method)


def require_rows(study: Study, times: Floats, bytes_each: float) -> None:
    """Refuse more pseudo-values than can be held, if the work takes `bytes_each` for each."""
    persons = int(last_spells(study.spells).sum())
    require_peak(
        persons * len(times) * bytes_each,
        f"Pseudo-values for {count(persons, 'person')} at {count(len(times), 'time')}",
        "Ask for fewer times; five to ten are usually enough.",
    )


def by_person_and_time(follow_up: FollowUp, times: Floats) -> pd.DataFrame:
    """The columns that identify pseudo-values."""
    ids = follow_up.ids[follow_up.first_of_person]
    return pd.DataFrame({"lex_id": ids.repeat(len(times)), "time": np.tile(times, len(ids))})


def read_target(
    follow_up: FollowUp,
    times: Any,
    state: Any,
    measure: str,
    scale: str | None,
    weighting: Weights | None,
) -> Target:
    """Check the arguments, and that pseudo-values hold for this follow-up."""
    check_choice("measure", measure, PseudoMeasure)
    layout = follow_up.layout
    codes = sorted({layout.code(name, "state") for name in as_list(state)})
    if not (states := [layout.states[code] for code in codes]):
        raise LexisError(f"Give state=, from {listing(layout.states, 15)}.")
    if measure != "mean_count" and (events := [s for s in states if s in layout.recurrent]):
        raise LexisError(
            f"{listing(events)} is a recurrent event, in which nobody stays. Use "
            "measure='mean_count'."
        )
    follow_up, weighting = weigh_persons(follow_up, weighting, "a pseudo-value")
    study = read_study(follow_up, scale)
    origin = common_origin(study, "a pseudo-value")
    if (used := records_behind(study)) is not follow_up:
        study = read_study(used, scale)
    spells, alive = study.spells, study.codes(layout.transient + layout.recurrent)
    if measure != "mean_count":
        alive = [*np.unique(spells.state), *study.codes(layout.recurrent)]
    weights = person_weights(study.follow_up, weighting)
    copies = weights if weighting is not None and weighting.are_copies else 1.0
    goes_on = np.isin(spells.next_state, alive)
    at = times_within(study, times, origin, goes_on, copies)
    return Target(study, states, measure, origin, at, weighting, goes_on[last_spells(spells)])


def times_within(
    study: Study, times: Any, origin: float, goes_on: Bools, copies: Floats | float = 1.0
) -> Floats:
    """Check the times. `goes_on` marks the spells after which more can happen to the person."""
    if times is None:
        raise LexisError(f"Give times: one or more positions on the scale {study.scale!r}.")
    at = study.axis.asked(times)
    spells, end = study.spells, study.spells.exit.max()
    # Even if the last to leave has the event, nothing is known of those censored earlier.
    is_open = goes_on[last_spells(spells)].any()
    early, late = at < origin - spells.tolerance, (at > end + spells.tolerance) & is_open
    if (outside := early | late).any():
        raise LexisError(
            f"times has {listing(at[outside].tolist())}, outside the follow-up, which runs from "
            f"{origin:g} to {end:g} on {study.scale!r}. Give positions within it; only a model, "
            "such as lexis.poisson, reaches further."
        )
    reach = spells.exit[last_spells(spells)] >= at.max() - spells.tolerance
    if (reach * copies).sum() < 2 and is_open:
        warn(
            f"Only one person is followed until {at.max():g}, so the pseudo-values there are "
            "unreliable. Ask for earlier times."
        )
    return at
