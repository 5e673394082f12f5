"""From a Lexis object and a call's arguments to groups of spells: who is at risk, and when.

`read_study` takes all the time in the chosen records. `read_first_event`, `read_competing` and
`read_counts` take the time at risk for one kind of outcome, and refuse follow-up on which its curve
would mean nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list, column, warn_of_lookalikes
from lexis.core.contrasts import contrast_words
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.groups import number_groups
from lexis.core.labels import described
from lexis.core.requests import require_times
from lexis.core.times import asked_times
from lexis.core.weights import Weights, by_person
from lexis.followup.breaks import scale_range
from lexis.followup.columns import check_grouping, value_changes, weights_of
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout, State
from lexis.followup.positions import as_moments, check_kind
from lexis.followup.transitions import Transitions, choose_transitions, competing_exits_error
from lexis.followup.verbs.clocks import not_yet_begun
from lexis.nonparametric.spells import Spells, members

_MOST_COPIES = 2.0**62


@dataclass(frozen=True, eq=False)
class ScaleReader:
    """Reads a user's numbers, dates and time differences as positions on a scale.

    A fit keeps this, and not the follow-up.
    """

    layout: Layout
    scale: str
    low: float
    high: float

    @classmethod
    def of(cls, follow_up: FollowUp, scale: str) -> "ScaleReader":
        """That of one of the follow-up's scales."""
        return cls(follow_up.layout, scale, *scale_range(follow_up, scale))

    def asked(self, given: Any, argument: str = "times") -> Floats:
        """The positions at which an estimate is wanted: at least one, and all finite."""
        return asked_times(self.read(given, argument), argument)

    def read(self, given: Any, what: str) -> Floats:
        """Positions in the unit of the follow-up; NaN where missing."""
        require_times(given)
        times = self.layout.times(given, what)
        check_kind(times, f"The values of {what}", self.scale, self.layout, (self.low, self.high))
        return as_moments(times, self.scale, self.layout).values

    def described(
        self, frame: pd.DataFrame, quantity: str | Mapping[Any, str], has_contrasts: bool = False
    ) -> pd.DataFrame:
        """Curves on this scale, labelled with their quantity, or with one for each state."""
        names = self.layout.scale_names
        by: tuple[str, ...] | str | None = None if isinstance(quantity, str) else "state"
        if has_contrasts and isinstance(quantity, str):
            quantity, by = contrast_words(quantity), "contrast"
        elif has_contrasts and not isinstance(quantity, str):
            each = {state: contrast_words(words) for state, words in quantity.items()}
            quantity = {(s, kind): words for s in each for kind, words in each[s].items()}
            by = ("state", "contrast")
        return described(frame, quantity, names, names.name(self.scale), by)


@dataclass(frozen=True, eq=False)
class Study:
    """The spells that an analysis uses. `labels` has the `by` columns, with a row per group."""

    follow_up: FollowUp
    scale: str
    spells: Spells
    labels: pd.DataFrame
    origin: float | None
    clusters: Clustering | None = None

    @property
    def axis(self) -> ScaleReader:
        """Reads a user's positions on the scale."""
        return ScaleReader.of(self.follow_up, self.scale)

    @property
    def slack(self) -> float:
        """Less time than this without anybody at risk is none: dates mean nothing finer."""
        layout = self.follow_up.layout
        return layout.day - layout.tolerance if self.scale in layout.dated else layout.tolerance

    def codes(self, states: tuple[State, ...]) -> list[int]:
        """The positions of these states."""
        return [self.follow_up.layout.states.index(state) for state in states]

    def names(self, codes: Any) -> str:
        """The distinct states among `codes`, for a message."""
        return listing(self.follow_up.layout.states[code] for code in np.unique(codes))

    def ids(self, marked: Bools) -> str:
        """The persons of the marked spells, for a message."""
        return name_ids(self.follow_up.ids[self.spells.row[marked]])

    def with_spells(self, spells: Spells) -> "Study":
        """The same study with other spells."""
        return replace(self, spells=spells)

    def groups(self) -> list[Spells]:
        """The spells of each group that has any, in the order of `labels`."""
        if len(self.labels) == 1:
            return [self.spells]
        return [
            self.spells.take(_without_copy(rows))
            for rows in members(self.spells.group)
            if len(rows)
        ]

    def origin_of(self, spells: Spells) -> float:
        """Where the curve of these spells starts."""
        return float(spells.entry.min()) if self.origin is None else self.origin

    def group_name(self, group: int) -> str:
        """A group, for a message: "sex = 1"; empty without `by`."""
        return ", ".join(f"{c} = {listing([self.labels[c].iloc[group]])}" for c in self.labels)

    def is_robust(self, robust: Any, event: Bools) -> bool:
        """Read `robust=`: whether standard errors are by person or by cluster."""
        spells = self.spells
        return by_person(robust, self.clusters is not None or spells.recurs(event), spells.sampled)

    def final_events(self) -> list[int]:
        """The recurrent events after which nobody is followed, and that so are ways out."""
        follow_up = self.follow_up
        counts, goes_on = follow_up.transition_counts, ~np.roll(follow_up.first_of_person, -1)
        return [
            code
            for code in self.codes(follow_up.layout.recurrent)
            if counts[:, code].any() and not (goes_on & (follow_up.next_state == code)).any()
        ]

    def switches(self) -> Bools:
        """Marks the spells at which a person changes group while the clock runs on."""
        return starts_of_runs(self.spells.group) & ~starts_of_runs(self.spells.run)

    def require_fixed_groups(self) -> None:
        """Refuse groups that people join and leave: the curve of one is nobody's prognosis."""
        if (switches := self.switches()).any():
            raise LexisError(
                f"{listing(self.labels.columns)} changes during follow-up ({self.ids(switches)}), "
                "so a group's curve would describe no real people. Group by the value at entry, "
                "made by lx.assign(g=lambda d: d.groupby('lex_id')[column].transform('first')); "
                f"for a landmark, do so after lx.window({self.scale}=(landmark, None)). To compare "
                "the rates, use nelson_aalen or logrank."
            )

    def require_running_clock(self, what: str) -> None:
        """Refuse a scale that is set back during follow-up."""
        if self.spells.restarts.any():
            raise LexisError(
                f"The scale {self.scale!r} restarts during follow-up "
                f"({self.ids(self.spells.restarts)}), so {what} has no meaning on it. "
                "Give scale= one that runs on, such as time since entry."
            )


def read_study(
    follow_up: FollowUp,
    scale: str | None,
    by: Any = None,
    origin: Any = None,
    *,
    keep: Bools | None = None,
    strata: Any = None,
    complete: bool = False,
    weights: Weights | None = None,
    clusters: Clustering | None = None,
) -> Study:
    """The spells of the records in `keep`. Missing groups count as one, unless `complete`.

    A record of weight 0 is as if it were not there.
    """
    scale = follow_up.layout.scale(scale)
    group, labels = _read_groups(follow_up, by, "by")
    stratum, stratum_labels = _read_groups(follow_up, strata, "strata")
    keep = np.ones(len(follow_up), dtype=bool) if keep is None else keep
    weight = None
    if weights is not None:
        weight = weights_of(follow_up, weights)
        if keep.any() and not weight[keep].any():
            raise LexisError(
                f"{weights.argument} is 0 in every record at risk. Give some a positive weight."
            )
        keep = keep & (weight > 0)
    keep = keep & ~not_yet_begun(follow_up, scale)  # no time on the scale, so none at risk
    unknown = np.isnan(follow_up.start(scale))
    keep = _without(follow_up, keep, unknown, scale)
    for codes, table in [(group, labels), (stratum, stratum_labels)] if complete else []:
        for name in table:
            missing = table[name].isna().to_numpy()[codes]
            keep = _without(follow_up, keep, missing, name)
    if not keep.any():
        raise LexisError(
            f"Nobody is at risk on the scale {scale!r}. Check lx.summary(), and the states chosen."
        )
    cluster = None if clusters is None else clusters.read(follow_up.frame, follow_up.ids, keep)
    spells = _spells(follow_up, scale, keep, group, stratum, [weight, cluster])
    if clusters is not None and cluster is not None:
        spells = replace(spells, cluster=cluster[spells.row], small_sample=clusters.small_sample)
    if weights is not None and weight is not None:
        spells = _weighted(spells, weights, weight[spells.row])
    return from_origin(Study(follow_up, scale, spells, labels, None, clusters), origin)


def _weighted(spells: Spells, weights: Weights, weight: Floats) -> Spells:
    if not weights.are_copies:
        relative = weight / weight.max()  # first, so that the mean cannot overflow
        return replace(spells, weight=relative / relative.mean(), sampled=True)
    if weight.max() > _MOST_COPIES / len(weight):
        raise LexisError(
            f"frequency_weights count copies, but {weight.max():g} copies are "
            "too many to count. Give them as sampling_weights."
        )
    return spells.as_copies(weight)


def _without(follow_up: FollowUp, keep: Bools, unusable: Bools, name: Any) -> Bools:
    if (lost := keep & unusable).any():
        warn(f"Left out {follow_up.describe(lost)}, where {name!r} is missing.")
    return keep & ~unusable


def _read_groups(follow_up: FollowUp, names: Any, argument: str) -> tuple[Ints, pd.DataFrame]:
    if isinstance(names, pd.Series | np.ndarray) and len(names) == len(follow_up):
        raise LexisError(f"{argument} takes the names of columns. Add one with lx.assign(...).")
    keys = pd.DataFrame({name: column(follow_up.frame, name, argument) for name in as_list(names)})
    for name in keys:
        check_grouping(follow_up, name, argument)
        if keys[name].dtype == np.float64:
            keys[name] = _without_rounding(keys[name].to_numpy())
    codes, first = number_groups((keys[name] for name in keys), len(follow_up))
    labels = keys.reindex(first).reset_index(drop=True)
    for name in labels:
        if labels[name].dtype.kind == "O":
            warn_of_lookalikes(labels[name].unique(), f"The column {name!r}")
    return codes, labels


def _without_rounding(values: Floats) -> Floats:
    """Values that differ only by rounding all become the commonest of them."""
    codes, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    group = np.cumsum(value_changes(distinct))
    order = np.lexsort((-np.bincount(codes), group))
    commonest: Floats = distinct[order[starts_of_runs(group)]]
    return commonest[group[codes]]


def _spells(
    follow_up: FollowUp, scale: str, keep: Bools, group: Ints, stratum: Ints, others: list[Any]
) -> Spells:
    """Records are joined unless they differ in group or stratum, or in any of the `others`."""
    tolerance = follow_up.layout.tolerance
    entry, exit, person = follow_up.start(scale), follow_up.end(scale), follow_up.person
    state, next_state = follow_up.state, follow_up.next_state

    timed = np.flatnonzero(~np.isnan(entry))
    earlier, later = _without_copy(timed[:-1]), _without_copy(timed[1:])
    restarts = np.zeros(len(entry), dtype=bool)
    set_back = entry[later] < exit[earlier] - tolerance
    restarts[earlier] = set_back & (person[earlier] == person[later])
    run = person + np.cumsum(restarts) - restarts

    # Whether a record merely carries on the one before it.
    joined = keep[1:] & keep[:-1] & (state == next_state)[:-1]
    joined &= np.abs(entry[1:] - exit[:-1]) <= tolerance
    for values in (person, state, group, stratum, *others):
        if values is not None:
            joined &= values[1:] == values[:-1]
    row = np.flatnonzero(keep & ~np.append(joined, False))
    first, last = map(_without_copy, (np.flatnonzero(keep & ~np.append(False, joined)), row))
    return Spells(
        entry=entry[first],
        exit=exit[last],
        state=state[last],
        next_state=next_state[last],
        person=person[last],
        group=group[last],
        stratum=stratum[last],
        row=row,
        restarts=restarts[last],
        run=run[last],
        tolerance=tolerance,
    )


def _without_copy(rows: Ints) -> Ints | slice:
    """Rising row numbers; as a slice, if none is skipped."""
    is_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return slice(rows[0], rows[-1] + 1) if is_run else rows


def from_origin(study: Study, origin: Any) -> Study:
    """Only the time after `origin`, if one is given."""
    if origin is None:
        return study
    start, *others = study.axis.asked(origin, "origin").tolist()
    if others:
        raise LexisError(f"origin must be one position on the scale {study.scale!r}.")
    spells = study.spells.after(start)
    if not len(spells):
        raise LexisError(
            f"Nobody is followed after origin={start:g}: follow-up on {study.scale!r} ends at "
            f"{study.spells.exit.max():g}. Choose an earlier origin."
        )
    warn_of_lost_groups(study, spells, f"is followed after origin={start:g}")
    return replace(study, spells=spells, origin=start)


def warn_of_lost_groups(study: Study, kept: Spells, reason: str) -> None:
    """Name the groups of the study that have none of the `kept` spells."""
    before, after = (
        np.bincount(s.group, minlength=len(study.labels)) for s in (study.spells, kept)
    )
    if len(gone := np.flatnonzero((before > 0) & (after == 0))):
        warn(
            f"There is no estimate for {'; '.join(map(study.group_name, gone[:5]))}"
            f"{'; ...' * (len(gone) > 5)}: nobody there {reason}."
        )


def read_first_event(
    follow_up: FollowUp,
    chosen: Transitions,
    scale: str | None,
    by: Any,
    origin: Any,
    weights: Weights | None,
    clusters: Clustering | None = None,
) -> Study:
    """The time at risk of a first event, if the product limit is a probability there."""
    keep = chosen.at_risk(follow_up)
    study = read_study(follow_up, scale, by, keep=keep, weights=weights, clusters=clusters)
    study = from_origin(_before_first(study, chosen), origin)
    spells = study.spells
    competing = spells.ending_in(study.codes(chosen.competing()) + study.final_events())
    competing |= spells.moves & spells.restarts
    competing &= ~spells.ending_in(study.codes(chosen.to_states))
    if competing.any():
        states = [follow_up.layout.states[k] for k in np.unique(spells.next_state[competing])]
        raise competing_exits_error(chosen, states, f" ({study.ids(competing)})")
    study.require_fixed_groups()
    return study


def _before_first(study: Study, chosen: Transitions) -> Study:
    """Without the time after each person's first event; a clock that restarts counts anew."""
    spells = study.spells
    after = spells.after_any(spells.ending_in(study.codes(chosen.to_states)))
    if not after.any():
        return study
    first = spells.take(~after)
    # Time before a late entry, or in a gap, may hold the true first event. A competing exit
    # leaves a gap too, and has a refusal of its own.
    opens = starts_of_runs(first.run)
    seen_until = np.where(opens, first.entry.min(), np.roll(first.exit, 1))
    was_away = np.roll(first.ending_in(study.codes(chosen.competing())), 1) & ~opens
    if (late := (first.entry > seen_until + study.slack) & ~was_away).any():
        raise LexisError(
            f"People are at risk again after {listing(chosen.to_states)} ({study.ids(after)}), and "
            f"some come to be at risk late ({study.with_spells(first).ids(late)}), so their first "
            "event may be unseen. If the first one seen is meant, keep the time until it, with "
            f"{chosen.until_first}. For the number of events, use mean_count."
        )
    return study.with_spells(first)


def read_competing(
    follow_up: FollowUp,
    to_state: Any,
    scale: str | None,
    by: Any = None,
    weights: Weights | None = None,
    clusters: Clustering | None = None,
) -> tuple[Study, list[int], list[int]]:
    """The time until a first entry to `to_state` or a competing state; and the codes of each."""
    if to_state is None:
        raise LexisError("Name the event with to_state=.")
    chosen = choose_transitions(follow_up, follow_up.layout.transient, to_state)
    chosen.require_events()
    study = read_study(follow_up, scale, by, complete=True, weights=weights, clusters=clusters)
    spells, causes = study.spells, study.codes(chosen.to_states)
    rivals = _dead_ends(study, causes)
    begun_there = np.isin(spells.state, causes + rivals)
    keep = ~spells.after_any(begun_there | spells.ending_in(causes + rivals)) & ~begun_there
    if (lost := ~np.isin(spells.person, spells.person[keep])).any():
        starts = spells.state[lost & starts_of_runs(spells.run)]
        warn(
            f"Left out {count(len(np.unique(spells.person[lost])), 'person')} ({study.ids(lost)}) "
            f"never at risk, having started in {study.names(starts)}."
        )
    if not keep.any():
        raise LexisError("Nobody is at risk of a first event. Check lx.summary(), and to_state.")
    return study.with_spells(spells.take(keep)), causes, rivals


def _dead_ends(study: Study, causes: list[int]) -> list[int]:
    """The states from which nobody is seen to get to one of `causes`, by any path."""
    counts = study.follow_up.transition_counts
    leads = np.isin(np.arange(len(counts)), causes)
    for _ in counts:
        leads |= (counts[:, leads] > 0).any(axis=1)
    spells = study.spells
    passing = np.setdiff1d(
        study.codes(study.follow_up.layout.recurrent), spells.next_state[spells.restarts]
    )
    return [int(code) for code in np.setdiff1d(np.flatnonzero(~leads), passing)]


def read_counts(
    follow_up: FollowUp,
    to_state: Any,
    scale: str | None,
    by: Any = None,
    origin: Any = None,
    complete: bool = False,
    weights: Weights | None = None,
    clusters: Clustering | None = None,
) -> tuple[Study, list[int]]:
    """Everybody alive, and the codes of the destinations to count."""
    layout = follow_up.layout
    if to_state is None:
        raise LexisError("Name the event to count with to_state=.")
    chosen = choose_transitions(follow_up, layout.transient, to_state)
    study = read_study(follow_up, scale, by, complete=complete, weights=weights, clusters=clusters)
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
