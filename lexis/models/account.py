"""What a model was fitted to, and what was left out, summed over the parts of a cohort."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.records import FollowUp, State
from lexis.models.selection import Selection


@dataclass(frozen=True)
class Totals:
    """Sums over source rows, each counted once even if it is stacked. Events and time are weighted.

    `signature` tells apart sets of persons that happen to have the same totals.
    """

    records: int = 0
    persons: int = 0
    events: float = 0.0
    person_time: float = 0.0
    signature: float = 0.0
    some_ids: tuple[Any, ...] = ()

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.records + other.records,
            self.persons + other.persons,
            self.events + other.events,
            self.person_time + other.person_time,
            self.signature + other.signature,
            (self.some_ids + other.some_ids)[:6],
        )

    def describe(self, unit: str) -> str:
        """In words; `unit` is "person", or "row" for a table."""
        return (
            f"{count(self.persons, unit)}, {count(self.events, 'event')}, "
            f"person-time {self.person_time:,.10g}"
        )


@dataclass(frozen=True)
class Account:
    """The data behind a fit.

    Attributes
    ----------
    lacking
        The columns whose missing values caused `left_out`.
    ranges
        The first entry and last exit in use, on each scale of the model.
    late_scales
        The scales on which somebody's follow-up begins elsewhere than at 0.
    running
        For each time-since-state scale, the states in which it is seen to run.
    pooled
        Those that have begun in some records and not in others, with no column to tell which.
    stacked
        The transitions whose time at risk a model with `lex_to` counts.
    unstacked, dead_ends
        What such a model leaves out for want of a destination, and the states that it is in.
    """

    used: Totals
    left_out: Totals
    lacking: tuple[str, ...]
    whole_weights: bool
    ranges: Mapping[str, tuple[float, float]]
    unit: str = "row"
    late_scales: frozenset[str] = frozenset()
    running: Mapping[str, frozenset[State]] = field(default_factory=dict)
    pooled: frozenset[str] = frozenset()
    stacked: tuple[tuple[State, State], ...] = ()
    unstacked: Totals = Totals()
    dead_ends: tuple[State, ...] = ()

    def __add__(self, other: "Account") -> "Account":
        return Account(
            self.used + other.used,
            self.left_out + other.left_out,
            tuple(dict.fromkeys(self.lacking + other.lacking)),
            self.whole_weights and other.whole_weights,
            {
                scale: (min(low, other.ranges[scale][0]), max(high, other.ranges[scale][1]))
                for scale, (low, high) in self.ranges.items()
            },
            self.unit,
            self.late_scales | other.late_scales,
            {scale: states | other.running[scale] for scale, states in self.running.items()},
            self.pooled | other.pooled,
            self.stacked,
            self.unstacked + other.unstacked,
            tuple(dict.fromkeys(self.dead_ends + other.dead_ends)),
        )

    @property
    def omission(self) -> str:
        """What was left out and why, or nothing."""
        reasons = (
            (self.left_out, f"for missing {listing(self.lacking)}"),
            (self.unstacked, f"in {listing(self.dead_ends)}, where lex_to has no destination"),
        )
        label = "id" if self.unit == "person" else "row"
        return "; and ".join(
            f"{lost.describe(self.unit)}, {why} ({name_ids(list(lost.some_ids), label)})"
            for lost, why in reasons
            if lost.records
        )

    def report(self) -> None:
        """Warn of what was left out, and refuse to go on without events."""
        if not self.used.events:
            why = f" once {self.omission} are left out" if self.omission else ""
            raise LexisError(f"There are no events to fit a model to{why}. Check the data.")
        if self.omission:
            remedy = " Leave such states out of from_state=, or fit each to_state= by itself."
            warn(f"Left out of the fit: {self.omission}.{remedy if self.dead_ends else ''}")


def account_for(selection: Selection, follow_up: FollowUp | None = None) -> Account:
    """The account of one part of a cohort, or of a table."""
    used = None
    if selection.rows is not None:
        used = np.zeros(len(selection.duration), dtype=bool)
        used[selection.rows] = True
    left_out = Totals()
    if selection.incomplete:
        left_out = _lost(selection, np.logical_or.reduce(list(selection.incomplete.values())))
    where = True if used is None else used
    ranges = {}
    for scale, start in selection.starts.items():
        end = start + (_last_width(start) if follow_up is None else selection.duration)
        ranges[scale] = (
            float(np.fmin.reduce(start, initial=np.inf, where=where)),
            float(np.fmax.reduce(end, initial=-np.inf, where=where)),
        )
    weights = selection.weights
    whole = weights is None or bool(np.all(weights == np.round(weights), where=where))
    account = Account(
        _totals(selection, used), left_out, tuple(selection.incomplete), whole, ranges
    )
    if follow_up is None:
        return account
    if (lost := selection.unstacked) is not None:
        states = tuple(follow_up.layout.states[k] for k in np.unique(follow_up.state[lost]))
        account = replace(
            account, stacked=selection.stacked, unstacked=_lost(selection, lost), dead_ends=states
        )
    since = selection.starts.keys() & follow_up.layout.since.keys()
    pooled = frozenset(scale for scale in since if _is_pooled(selection, scale, where))
    return _with_clocks(replace(account, pooled=pooled), follow_up)


def _is_pooled(selection: Selection, scale: str, used: Bools | bool) -> bool:
    if "lex_state" in selection.columns:
        return False
    unbegun = np.isnan(selection.starts[scale])
    waiting, begun = unbegun & used, ~unbegun & used
    if not (waiting.any() and begun.any()):
        return False
    for values in selection.columns.values():
        codes = values.codes if isinstance(values, pd.Categorical) else values
        if np.ptp(codes[waiting].astype(float)) == 0 and (codes[begun] != codes[waiting][0]).all():
            return False
    return True


def _lost(selection: Selection, marked: Bools) -> Totals:
    return replace(_totals(selection, marked), some_ids=tuple(selection.ids[marked].unique()[:6]))


def _last_width(edges: Floats) -> float:
    """The width of a table's last band, taken to be that of the one before."""
    return float(np.diff(np.unique(edges[np.isfinite(edges)])[-2:]).sum())


def _totals(selection: Selection, marked: Bools | None) -> Totals:
    """The totals of the marked source rows, or of all."""
    index = slice(None) if marked is None else np.flatnonzero(marked)
    duration, events = selection.duration[index], selection.event_rows[index]
    if marked is None:
        persons = int(selection.first_of_person.sum())
    else:
        person = np.cumsum(selection.first_of_person)[index]
        persons = int(np.count_nonzero(np.diff(person))) + bool(len(person))
    if selection.weights is not None:
        duration, events = duration * selection.weights[index], events * selection.weights[index]
    with_event = selection.ids[index][events > 0]
    return Totals(
        len(duration), persons, float(events.sum()), float(duration.sum()), _signature(with_event)
    )


def _signature(ids: Any) -> float:
    # Hashes cut to 24 bits add up exactly, in any order.
    hashes = pd.util.hash_pandas_object(pd.Series(ids), index=False, categorize=False)
    return float((hashes.to_numpy() >> np.uint64(40)).sum())


def _with_clocks(account: Account, follow_up: FollowUp) -> Account:
    layout = follow_up.layout
    first = follow_up.first_of_person
    late = {
        scale
        for scale in account.ranges
        if scale not in layout.since
        and np.any(np.abs(follow_up.start(scale)) > layout.tolerance, where=first)
    }
    running = {
        scale: frozenset(
            [*as_list(state), *(layout.states[k] for k in _states_seen(follow_up, scale))]
        )
        for scale, state in layout.since.items()
    }
    return replace(account, unit="person", late_scales=frozenset(late), running=running)


def _states_seen(follow_up: FollowUp, scale: str) -> list[int]:
    begun = follow_up.state[~np.isnan(follow_up.start(scale))]
    codes: list[int] = np.flatnonzero(np.bincount(begun)).tolist()
    return codes
