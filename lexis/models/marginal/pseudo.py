"""Pseudo-values: each person's share in a non-parametric estimate x from n persons.

The exact value is n x - (n - 1) x without the person. Where that would need refitting, it is
x + n u, with the person's influence u.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, count, listing, warn
from lexis.core.memory import require_peak
from lexis.core.options import PseudoMeasure
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.models.marginal.censoring import CensoringGroups, read_censoring
from lexis.models.marginal.persons import (
    common_origin,
    person_weights,
    records_behind,
    require_fixed,
    weigh_persons,
)
from lexis.nonparametric.cumulative import MeanCountCurve
from lexis.nonparametric.jackknife import leave_one_out
from lexis.nonparametric.occupancy import read_states
from lexis.nonparametric.report import Curve, CurveReport
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_counts, read_study

EXACT, APPROXIMATE = "jackknife", "infinitesimal jackknife"
_BYTES_PER_ROW = 42
_OUTCOMES = {
    "risk": "risk of entering {states} by {times}",
    "occupancy": "probability of being in {states} at {times}",
    "length_of_stay": "mean time in {states} until {times}",
    "mean_count": "mean count of {states} until {times}",
}


@dataclass(frozen=True, eq=False)
class Estimand:
    """What the pseudo-values are of. The `study`'s follow-up has no other records or persons.

    The `persons` have a spell each from the origin, with their weights. `censored` marks those to
    whom more can happen after their follow-up.
    """

    study: Study
    states: list[State]
    measure: str
    times: Floats
    weighting: Weights | None
    persons: Spells
    censored: Bools

    @property
    def origin(self) -> float:
        """Where everybody starts."""
        return float(self.persons.entry[0])

    @property
    def method(self) -> str:
        """Exact for survival and competing risks: everybody is followed in one state.

        Sampling weights are no count of copies, so that none could be left out.
        """
        state = self.study.spells.state
        is_simple = self.measure != "mean_count" and (state == state[0]).all()
        return EXACT if is_simple and not self.persons.sampled else APPROXIMATE

    @property
    def is_risk(self) -> bool:
        """Whether this is the occupancy of states at which follow-up ends."""
        followed = np.isin(self.study.spells.state, self.study.codes(tuple(self.states)))
        return self.measure == "occupancy" and not followed.any()

    @property
    def _unfollowed(self) -> list[int]:
        """The other transient states that people enter, and in which nobody is followed."""
        spells, layout = self.study.spells, self.study.follow_up.layout
        entered = np.intersect1d(spells.next_state, self.study.codes(layout.transient))
        known = [*np.unique(spells.state), *self.study.codes(tuple(self.states))]
        return [int(code) for code in np.setdiff1d(entered, known)]

    @property
    def is_incidence(self) -> bool:
        """Whether it is a risk that is not simply the probability of being in the states."""
        can_leave = set(self.states) & set(self.study.follow_up.layout.transient)
        return self.is_risk and bool(can_leave or self._unfollowed)

    @property
    def bound(self) -> Floats:
        """The most that it can be at each time."""
        if self.measure == "length_of_stay":
            return self.times - self.origin
        return np.full(len(self.times), 1.0 if self.measure == "occupancy" else np.inf)

    def describe(self) -> str:
        """What it is, in words."""
        outcome = _OUTCOMES["risk" if self.is_risk else self.measure].format(
            states=" or ".join(listing([state]) for state in self.states),
            times=f"{self.study.scale} = " + ", ".join(f"{time:.10g}" for time in self.times),
        )
        if self.measure != "mean_count" and (unfollowed := self._unfollowed):
            outcome += f", before any entry to {self.study.names(unfollowed)}"
        return outcome

    def seen(self) -> list[Bools]:
        """(persons, times) Who is seen to have the outcome; then, but for counts, to lack it."""
        spells, layout = self.study.spells, self.study.follow_up.layout
        inside = layout.among(tuple(self.states))
        firsts = np.flatnonzero(spells.is_first)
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

    def censoring(self, marked: Bools) -> Spells:
        """That of the marked persons."""
        return censoring_before(self.persons, self.censored, self.times).take(marked)

    def values(self, groups: CensoringGroups, marked: Bools) -> Floats:
        """(marked, times) The pseudo-values of the marked persons, each within their group."""
        parts = groups.parts(self.censoring(marked), marked, self.times.max(), self.study.scale)
        values = np.zeros((len(marked), len(self.times)))
        of_part = self._exact if self.method == EXACT else self._approximate(len(parts) == 1)
        for rows in parts:
            values[rows] = of_part(rows)
        return values if marked.all() else values[marked]

    def _exact(self, rows: Ints | slice) -> Floats:
        persons, layout = self.persons.take(rows), self.study.follow_up.layout
        inside = layout.among(tuple(self.states)).astype(float)
        moved = persons.moves & ~layout.among(layout.recurrent)[persons.next_state]
        at_start, area = inside[persons.state[0]], self.measure == "length_of_stay"
        gain = inside[persons.next_state] - at_start
        values = leave_one_out(persons.with_events(moved), gain, self.times, area)
        values += at_start * (self.times - self.origin if area else 1.0)
        return values

    def _approximate(self, is_one_group: bool) -> Callable[[Ints | slice], Floats]:
        """Check everybody's curve, as its estimator would; then give the values of any persons."""
        weighting = self.weighting and replace(self.weighting, is_sampling=True)
        study, curve_of, combination = read_measure(
            self.study.follow_up, self.states, self.measure, self.study.scale, weighting
        )
        report, whole = CurveReport(study, self.times), curve_of(study.spells)
        unknown = whole.check(report, self.times)
        report.warn()
        if is_one_group and unknown.any():
            raise LexisError("There are no pseudo-values after follow-up ends. Give earlier times.")

        def values(rows: Ints | slice) -> Floats:
            own, spells = self.persons.take(rows), study.spells
            curve = (
                whole if is_one_group else curve_of(spells.take(np.isin(spells.person, own.person)))
            )
            estimate, influence = curve.influence(self.times, combination)
            # Under sampling weights an influence is a derivative times its person's weight.
            return np.asarray(estimate + influence * (own.mass.sum() / own.mass[:, None]))

        return values


def read_measure(
    follow_up: FollowUp,
    states: list[State],
    measure: str,
    scale: str | None = None,
    weights: Weights | None = None,
) -> tuple[Study, Callable[[Spells], Curve], Floats]:
    """A measure's study, the curve of any of its spells, and the combination for the `states`."""
    if measure == "mean_count":
        study, counted = read_counts(follow_up, states, scale, weights=weights)
        return study, lambda spells: MeanCountCurve.of(study, spells, counted), np.ones(1)
    model = read_states(follow_up, scale, weights=weights)
    curve = model.stays if measure == "length_of_stay" else model.occupancy
    origin = model.study.origin_of(model.study.spells)
    combination = np.array([state in states for state in model.states], dtype=float)
    return model.study, lambda spells: curve(spells, origin), combination


def censoring_before(persons: Spells, censored: Bools, times: Floats) -> Spells:
    """The persons with censoring as their event. That after the last time has no bearing."""
    return persons.with_events(censored & (persons.exit < times.max() - persons.tolerance))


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
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    estimand = read_estimand(follow_up_of(lx), times, state, measure, scale, weighting)
    require_rows(estimand.study, estimand.times, _BYTES_PER_ROW)
    follow_up = estimand.study.follow_up
    names = read_censoring(follow_up, censoring) or ()
    require_fixed(follow_up, names)
    rows = {name: follow_up.frame[name].array[follow_up.first_of_person] for name in names}
    for name in (name for name in names if pd.isna(rows[name]).any()):
        raise LexisError(
            f"The censoring column {name!r} has missing values. Give them a level of their own, or "
            "leave those persons out."
        )
    groups = CensoringGroups.given(rows, names, len(estimand.persons))
    with progress_bar("Pseudo-values", progress):
        values = estimand.values(groups, np.ones(len(estimand.persons), dtype=bool))
    frame = by_person_and_time(follow_up, estimand.times)
    method = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), pd.Index([estimand.method]))
    return frame.assign(value=values.ravel(), method=method)


def require_rows(study: Study, times: Floats, bytes_each: float) -> None:
    """Refuse more pseudo-values than can be held, if the work takes `bytes_each` for each."""
    persons = int(study.spells.is_last.sum())
    require_peak(
        persons * len(times) * bytes_each,
        f"Pseudo-values for {count(persons, 'person')} at {count(len(times), 'time')}",
        "Ask for fewer times; five to ten are usually enough.",
    )


def by_person_and_time(follow_up: FollowUp, times: Floats) -> pd.DataFrame:
    """The columns that identify pseudo-values."""
    ids = follow_up.ids[follow_up.first_of_person]
    return pd.DataFrame({"lex_id": ids.repeat(len(times)), "time": np.tile(times, len(ids))})


def read_estimand(
    follow_up: FollowUp,
    times: Any,
    state: Any,
    measure: str,
    scale: str | None,
    weighting: Weights | None,
) -> Estimand:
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
    persons = persons_from(spells, origin)
    if weighting is not None:
        weights = person_weights(study.follow_up, weighting)
        persons = replace(persons, weight=weights, sampled=weighting.is_sampling)
    censored = np.isin(persons.next_state, alive)
    at = times_within(study, times, persons, censored)
    return Estimand(study, states, measure, at, weighting, persons, censored)


def persons_from(spells: Spells, origin: float) -> Spells:
    """A spell for each person, which begins at the very origin."""
    persons = spells.per_person()
    return replace(persons, entry=np.full(len(persons), origin))


def times_within(study: Study, times: Any, persons: Spells, censored: Bools) -> Floats:
    """Check the times. `censored` marks the persons to whom more can happen afterwards."""
    if times is None:
        raise LexisError(f"Give times: one or more positions on the scale {study.scale!r}.")
    at = study.axis.asked(times)
    origin, end, tolerance = persons.entry[0], persons.exit.max(), persons.tolerance
    # Even if the last to leave has the event, nothing is known of those censored earlier.
    is_open = censored.any()
    early, late = at < origin - tolerance, (at > end + tolerance) & is_open
    if (outside := early | late).any():
        raise LexisError(
            f"times has {listing(at[outside].tolist())}, outside the follow-up, which runs from "
            f"{origin:g} to {end:g} on {study.scale!r}. Give positions within it; only a model, "
            "such as lexis.poisson, reaches further."
        )
    if persons.copies[persons.exit >= at.max() - tolerance].sum() < 2 and is_open:
        warn(
            f"Only one person is followed until {at.max():g}, so the pseudo-values there are "
            "unreliable. Ask for earlier times."
        )
    return at
