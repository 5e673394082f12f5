"""The states, the transitions between them, and what each does to the clocks and covariates.

`Scheme` is the structure of a model, and `Tracked` its covariates that follow the history: counts
of entries, and a scale's value at the last move. `plan_from` decides whether the solver can take
the model. It can if each rate depends only on clocks that run from the start or from entry to the
present state, and on no covariate that has changed.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.followup.layout import RESERVED_COLUMNS, Layout, State

Pair = tuple[State, State]


@dataclass(frozen=True)
class Tracked:
    """The states or events that each of `counts` counts, and the scale of each of `at_entry`.

    The `fixed` columns followed the history in the data, but are not to in the model.
    """

    counts: Mapping[str, tuple[State, ...]]
    at_entry: Mapping[str, str]
    fixed: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """All the columns."""
        return [*self.counts, *self.at_entry]

    def changes(self, name: str, destination: State) -> bool:
        """Whether a transition to this state or event changes a column."""
        return name in self.at_entry or destination in self.counts[name]

    def after(
        self, name: str, values: Floats, changed: Bools, clocks: Mapping[str, Floats]
    ) -> Floats:
        """A column after transitions, at which the `clocks` have not yet restarted."""
        new = values + 1 if name in self.counts else np.nan_to_num(clocks[self.at_entry[name]])
        return np.where(changed, new, values)

    def at_start(
        self,
        frame: pd.DataFrame,
        argument: str,
        state: Sequence[State],
        clocks: Mapping[str, Floats],
        unknowable: Mapping[str, Bools],
    ) -> pd.DataFrame:
        """The rows with every column filled in, but for an error where that is `unknowable`."""
        columns = {}
        for name in self.names:
            values = _numbers(frame, name, argument)
            missing = np.isnan(values)
            if name in self.counts:
                first = np.array([own in self.counts[name] for own in state], dtype=float)
                # A count that is given and missing may be anything.
                lacking = missing & (unknowable[name] | (name in frame.columns))
                lacking |= (values < first) | (np.nan_to_num(values, posinf=0.5) % 1 > 0)
                what = (
                    f"the number of entries to {listing(self.counts[name])}, with the present one"
                )
            else:
                first = np.nan_to_num(clocks[self.at_entry[name]])
                lacking = (missing & unknowable[name]) | np.isinf(values)
                what = f"the value of {self.at_entry[name]!r} when the present stay began"
            if lacking.any():
                rows: Ints = np.flatnonzero(lacking)
                raise LexisError(
                    f"{name!r} is missing or impossible in {name_ids(rows, 'row')} of {argument}. "
                    f"Give {what}."
                )
            values = np.where(missing, first, values)
            columns[name] = values.astype(int) if name in self.counts else values
        return frame.assign(**columns)


@dataclass(frozen=True, eq=False)
class Scheme:
    """The structure of a model.

    Attributes
    ----------
    states
        The states that people can be in. `recurrent` holds the events that change none.
    pairs
        Each transition's origin, and its destination or recurrent event.
    since
        The state, tuple of states or recurrent event whose entry starts each such scale.
    gap
        The scales that restart at every transition.
    tracked
        The covariates that follow the history.
    is_product
        Whether the jumps of a cumulative rate are probabilities, as in Aalen-Johansen's product.
    as_made
        The states in their order before any `reorder`.
    """

    states: tuple[State, ...]
    recurrent: tuple[State, ...]
    pairs: tuple[Pair, ...]
    scales: tuple[str, ...]
    since: Mapping[str, State]
    gap: tuple[str, ...]
    tracked: Tracked
    is_product: bool
    as_made: tuple[State, ...]

    @property
    def first_state(self) -> State:
        """Where people start, unless they are said to be elsewhere."""
        return next(s for s in self.as_made if s in self.transient)

    @cached_property
    def transient(self) -> tuple[State, ...]:
        """The states with a way out, or with a recurrent event."""
        return tuple(s for s in self.states if any(origin == s for origin, _ in self.pairs))

    @cached_property
    def absorbing(self) -> tuple[State, ...]:
        """The other states."""
        return tuple(s for s in self.states if s not in self.transient)

    @cached_property
    def is_transient(self) -> Bools:
        """Marks the transient ones among `states`."""
        return np.array([state not in self.absorbing for state in self.states])

    @property
    def steady(self) -> list[str]:
        """The scales that run from the start and never restart."""
        return [scale for scale in self.scales if scale not in (*self.since, *self.gap)]

    @cached_property
    def origins(self) -> list[int]:
        """The position in `states` of the state before each transition."""
        return [self.states.index(origin) for origin, _ in self.pairs]

    @cached_property
    def arrivals(self) -> list[int]:
        """The position in `states` of the state after each transition."""
        return [self.states.index(a if b in self.recurrent else b) for a, b in self.pairs]

    def starters(self, scale: str) -> tuple[State, ...]:
        """The states or events that start a time-since-state scale."""
        since = self.since[scale]
        return since if isinstance(since, tuple) else (since,)

    def restarts(self, scale: str, transition: int) -> bool:
        """Whether a transition sets a scale to 0."""
        if scale not in self.since:
            return scale in self.gap
        origin, destination = self.pairs[transition]
        return destination in self.starters(scale) and origin not in self.starters(scale)

    def reach(self, first: Iterable[int], using: Iterable[int] | None = None) -> set[int]:
        """The states that can be reached from `first`, by all transitions or by some."""
        moves = list(range(len(self.pairs)) if using is None else using)
        reached = set(first)
        for _ in self.states:
            reached |= {self.arrivals[k] for k in moves if self.origins[k] in reached}
        return reached

    def after(self, scale: str) -> set[int]:
        """The states in which a time-since-state scale can be running."""
        inside = [s for s, state in enumerate(self.states) if state in self.starters(scale)]
        started = [s for k, s in enumerate(self.arrivals) if self.restarts(scale, k)]
        return self.reach(inside + started)

    def can_restart(self, scale: str) -> bool:
        """Whether a scale can go back to 0 once it runs."""
        running = self.after(scale) if scale in self.since else range(len(self.states))
        return any(self.restarts(scale, k) for k, s in enumerate(self.origins) if s in running)

    @cached_property
    def entrances(self) -> list[int]:
        """The states that a history can begin in: each leads back to all that lead to it."""
        reach = [self.reach([s]) for s in range(len(self.states))]
        return [
            s
            for s, onward in enumerate(reach)
            if all(other in onward for other, own in enumerate(reach) if s in own)
        ]

    def is_sure_to_run(self, scale: str, state: int, first: Iterable[int]) -> bool:
        """Whether everybody who comes to a state from one of `first` has started a scale."""
        others = [k for k in range(len(self.pairs)) if not self.restarts(scale, k)]
        without = [s for s in first if self.states[s] not in self.starters(scale)]
        return state in self.after(scale) - self.reach(without, others)

    def require_an_end(self, first: Iterable[int]) -> None:
        """Refuse an infinite horizon where people can be followed for ever."""
        ends = {self.states.index(state) for state in self.absorbing}
        if endless := [s for s in sorted(self.reach(first)) if not self.reach([s]) & ends]:
            raise LexisError(
                f"No absorbing state can be reached from {listing(self.states[s] for s in endless)}"
                ", so the model goes on without end. Give a finite horizon."
            )


@dataclass(frozen=True)
class SolvingPlan:
    """How to solve a model from one starting state.

    Attributes
    ----------
    exits
        For each transient state that can be reached, the transitions that bear on occupancy.
    own
        For each of these states, the clocks of its rates that start on entry to it.
    obstacle
        Why the model cannot be solved, or nothing.
    """

    exits: Mapping[int, Sequence[int]]
    own: Mapping[int, Collection[str]]
    obstacle: str = ""


def plan_from(scheme: Scheme, first: int, uses: Sequence[Collection[str]]) -> SolvingPlan:
    """Sort out the clocks, given the scales and tracked columns that each transition `uses`."""
    reached = scheme.reach([first])
    moves = _bearing(scheme, [k for k, s in enumerate(scheme.origins) if s in reached], uses)
    exits = {s: [k for k in moves if scheme.origins[k] == s] for s in sorted(reached)}
    exits = {s: own for s, own in exits.items() if own}
    own: dict[int, set[str]] = {s: set() for s in exits}
    for name in scheme.tracked.names:
        changing = [
            k
            for k, (_, to) in enumerate(scheme.pairs)
            if scheme.origins[k] in reached and scheme.tracked.changes(name, to)
        ]
        changed = scheme.reach(scheme.arrivals[k] for k in changing)
        if using := [s for s in exits if s in changed and any(name in uses[k] for k in exits[s])]:
            origin = listing([scheme.states[using[0]]])
            obstacle = f"a rate out of {origin} depends on {name!r}, which follows the history"
            return SolvingPlan(exits, own, obstacle)
    for scale in scheme.scales:
        restarting = [k for k in moves if scheme.restarts(scale, k)]
        unsettled = scheme.reach(scheme.arrivals[k] for k in restarting)
        for s in exits:
            if s not in unsettled or not any(scale in uses[k] for k in exits[s]):
                continue
            if any(scheme.arrivals[k] == s and k not in restarting for k in moves):
                obstacle = (
                    f"a rate out of {listing([scheme.states[s]])} depends on {scale!r}, which can "
                    "have started before the stay there"
                )
                return SolvingPlan(exits, own, obstacle)
            own[s].add(scale)
    return SolvingPlan(exits, own)


def _bearing(scheme: Scheme, moves: list[int], uses: Sequence[Collection[str]]) -> list[int]:
    """The changes of state, and the recurrent events that restart a clock that matters."""
    kept = {k for k in moves if scheme.pairs[k][1] not in scheme.recurrent}
    for _ in moves:
        clocks = {scale for k in kept for scale in uses[k] if scale in scheme.scales}
        kept |= {k for k in moves if any(scheme.restarts(scale, k) for scale in clocks)}
    return sorted(kept)


def read_tracked(
    counts: Any,
    at_entry: Any,
    fixed: Any,
    labels: Collection[State],
    scales: Collection[str],
    layouts: Sequence[Layout],
) -> Tracked:
    """Check the arguments `counts`, `at_entry` and `fixed`."""
    for argument, given, example in (
        ("counts", counts, "{'episodes': 'Ill'}"),
        ("at_entry", at_entry, "{'age_at_entry': 'age'}"),
    ):
        if given is not None and not isinstance(given, Mapping):
            raise LexisError(f"{argument} is a mapping from columns, as in {argument}={example}.")
    counted = {name: tuple(as_list(states)) for name, states in (counts or {}).items()}
    tracked = Tracked(counted, dict(at_entry or {}), tuple(as_list(fixed)))
    for name in tracked.names:
        taken = name in (*scales, *RESERVED_COLUMNS, "lex_to") or tracked.names.count(name) > 1
        if taken or not isinstance(name, str):
            raise LexisError(
                f"{name!r} cannot follow the history: it must name a covariate, once, and not a "
                "time scale or a column of the follow-up's own. Choose another name."
            )
    for name, states in counted.items():
        for state in states or (None,):
            if state not in labels:
                raise unknown("state", state, labels, "(given in counts)")
        for theirs in (layout.counts.get(name, states) for layout in layouts):
            if set(theirs) != set(states):
                raise LexisError(
                    f"{name!r} counts entries to {listing(theirs)} in the data of a fit, and to "
                    f"{listing(states)} in counts. Give the same states."
                )
    for scale in tracked.at_entry.values():
        if not isinstance(scale, str) or scale not in scales:
            raise unknown("time scale", scale, scales, "(given in at_entry; see scales=)")
    return tracked


def _numbers(frame: pd.DataFrame, name: str, argument: str) -> Floats:
    if name not in frame.columns:
        return np.full(len(frame), np.nan)
    column = frame[name]
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (numbers.isna() & column.notna()).any():
        raise LexisError(f"{name!r} follows the history, so {argument} must give it as numbers.")
    return numbers.to_numpy(float, na_value=np.nan)
