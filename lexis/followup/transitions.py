"""The one reading of `from_state=`, `to_state=` and `transitions=`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lexis.core.arrays import Bools, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import Layout, State

Arrows: TypeAlias = Sequence[tuple[State, State]]


@dataclass(frozen=True, eq=False)
class Transitions:
    """The transitions that an analysis counts. `counts` holds records by state and next state.

    They are all moves from `from_states` to `to_states`, unless the user has listed `arrows`.
    `by_default` says that the user named no destination.
    """

    layout: Layout
    counts: Ints
    from_states: tuple[State, ...]
    to_states: tuple[State, ...]
    arrows: tuple[tuple[State, State], ...] = ()
    by_default: bool = False

    def includes(self, origin: State, destination: State) -> bool:
        """Whether this move is chosen, be it seen or not."""
        if self.arrows:
            return (origin, destination) in self.arrows
        return origin in self.from_states and destination in self.to_states

    @property
    def pairs(self) -> tuple[tuple[State, State], ...]:
        """The chosen transitions that occur in the data."""
        return tuple(
            (origin, destination)
            for origin in self.from_states
            for destination in self.exits(origin)
            if self.includes(origin, destination)
        )

    def stacked(self, by_state: bool) -> tuple[tuple[State, State], ...]:
        """The transitions at risk in a model with `lex_to`, and if `by_state` with `lex_state`.

        Where states are pooled, those that share a destination are at risk of all each other's,
        since having no event of one kind is information. States that share none, as when each has
        its own death, are not. A state that leads nowhere joins the others, if they are one group.
        Moves among `from_states` count only where they are seen.
        """
        seen = self.pairs
        if self.arrows or by_state:
            return self.arrows or seen
        groups: list[set[State]] = []
        for origin in self.from_states:
            if own := {to for state, to in seen if state == origin}:
                linked = [group for group in groups if group & own]
                groups = [group for group in groups if not group & own] + [own.union(*linked)]
        possible = set(seen)
        for origin in self.from_states:
            for group in groups:
                if len(groups) == 1 or any((origin, to) in seen for to in group):
                    possible |= {(origin, to) for to in group if to not in self.from_states}
        return tuple((a, b) for a in self.from_states for b in self.to_states if (a, b) in possible)

    def exits(self, state: State) -> tuple[State, ...]:
        """Every state or recurrent event that `state` is seen to lead to."""
        row = self.counts[self.layout.states.index(state)]
        return tuple(s for s, n in zip(self.layout.states, row, strict=True) if n and s != state)

    def competing(self, state: State = None) -> tuple[State, ...]:
        """The exits that end time at risk uncounted: from `state`, or from `from_states` pooled."""
        origins = self.from_states if state is None else (state,)
        harmless = origins + self.layout.recurrent
        reached = {s for a in origins for s in self.exits(a) if not self.includes(a, s)}
        return tuple(s for s in self.layout.states if s in reached and s not in harmless)

    @property
    def until_first(self) -> str:
        """The call that keeps the time until each person's first event, for a message."""
        events = [s for s in self.to_states if s not in self.layout.absorbing]
        return f"lx.add_count('n', of={events!r}).query('n == 0')"

    def at_risk(self, follow_up: FollowUp) -> Bools:
        """Marks the records in one of `from_states`."""
        return self.layout.among(self.from_states)[follow_up.state]

    def events(self, follow_up: FollowUp) -> Bools:
        """Marks the records that end in a chosen transition."""
        if self.arrows:
            is_chosen = pair_table(self.layout, self.arrows)
            return np.asarray(is_chosen[follow_up.state, follow_up.next_state])
        arrives = self.layout.among(self.to_states)[follow_up.next_state]
        return self.at_risk(follow_up) & arrives & follow_up.is_event

    def require_events(self) -> None:
        """Refuse to estimate from follow-up in which none of these transitions occurs."""
        if self.arrows and not self.pairs:
            raise LexisError(
                f"There are no events: nobody makes {self}. Check lx.summary(), and that each "
                "pair in transitions= is (from, to)."
            )
        if not self.pairs:
            to = listing(self.to_states) or "an absorbing state"
            raise LexisError(
                f"There are no events: nobody goes from {listing(self.from_states) or 'any state'} "
                f"to {to}. Check lx.summary(), and from_state and to_state."
            )

    def describe(self) -> str:
        """For a summary, which says if time at risk is counted for a move that nobody makes."""
        unseen = [pair for pair in self.arrows if pair not in self.pairs]
        return f"{self} (nobody makes {_spelled(unseen)})" if unseen else str(self)

    def __str__(self) -> str:
        return _spelled(self.arrows or self.pairs)


def competing_exits_error(chosen: Transitions, exits: Sequence[State], who: str = "") -> LexisError:
    """The refusal of a survival curve, or 1 minus it, beside these other ways out."""
    layout, first = chosen.layout, ""
    if any(s in layout.recurrent for s in chosen.to_states):
        first = f" of {chosen.until_first}"
    ignoring = f"lx.censor(state={exits[0] if len(exits) == 1 else list(exits)!r})"
    advice = f"If such an exit is only a loss to follow-up, say so first with {ignoring}."
    if set(exits) <= set(layout.transient) and set(chosen.to_states) <= set(layout.absorbing):
        advice = (
            "For overall survival, have all living states at risk, and no term that tells them "
            f"apart. To end follow-up at such a move, use {ignoring}."
        )
    return LexisError(
        f"People also leave for {listing(exits)}{who}, which competes with the event, so this "
        "curve would be no probability, and would overstate the risk. "
        f"For risks, use lexis.aalen_johansen{first}, or lexis.MultiState with a fit for "
        f"each transition; for being free of all, put all in to_state. {advice}"
    )


def pair_table(layout: Layout, pairs: Arrows) -> Bools:
    """Marks these pairs; index it with the codes of states and of next states."""
    table = np.zeros((len(layout.states),) * 2, dtype=bool)
    for origin, destination in pairs:
        table[layout.states.index(origin), layout.states.index(destination)] = True
    return table


def choose_transitions(
    cohort: Cohort, from_state: Any = None, to_state: Any = None, transitions: Arrows | None = None
) -> Transitions:
    """Check the arguments and fill in their defaults."""
    layout, counts = cohort.layout, cohort.transition_counts
    if transitions is not None:
        if from_state is not None or to_state is not None:
            raise LexisError("Give transitions=, or from_state= and to_state=, but not both.")
        return _listed(layout, counts, transitions)
    if to_state is not None:
        to_states = _named(layout, to_state, "to_state")
    else:
        to_states = layout.absorbing or layout.recurrent
        if not to_states and counts.sum() > np.trace(counts):
            raise LexisError(
                "No state is absorbing, so there is no default event. Name it with to_state=, "
                f"from {listing(layout.states, 15)}."
            )
    if from_state is not None:
        from_states = _named(layout, from_state, "from_state")
        if final := [s for s in from_states if s not in layout.transient]:
            raise LexisError(
                f"Nobody is followed in {listing(final)}, so it cannot be from_state. "
                f"Choose from {listing(layout.transient, 15)}."
            )
        return Transitions(layout, counts, from_states, to_states, (), to_state is None)

    occupied = [s for s in layout.transient if counts[layout.states.index(s)].any()]
    from_states = tuple(s for s in occupied if s not in to_states)
    chosen = Transitions(layout, counts, from_states, to_states, (), to_state is None)
    leading = list(dict.fromkeys(origin for origin, _ in chosen.pairs))
    idle = [s for s in chosen.from_states if s not in leading]
    if to_state is not None and leading and idle:
        raise LexisError(
            f"Nobody goes from {listing(idle)} to {listing(to_states)}, so it is unclear whether "
            f"time there is time at risk. Say so with from_state=, such as from_state={leading!r}."
        )
    return chosen


def _listed(layout: Layout, counts: Ints, given: Any) -> Transitions:
    pairs = [] if isinstance(given, Mapping) else as_list(given)
    if isinstance(given, tuple) and not any(isinstance(item, tuple | list) for item in given):
        pairs = [given]
    if not pairs or any(len(as_list(pair)) != 2 or isinstance(pair, set) for pair in pairs):
        raise LexisError(
            "transitions must be a list of (from, to) pairs, as in [('Well', 'Ill'), "
            f"('Ill', 'Dead')]; not {given!r}."
        )
    codes = {(layout.code(a, "transitions"), layout.code(b, "transitions")) for a, b in pairs}
    arrows = tuple((layout.states[a], layout.states[b]) for a, b in sorted(codes))
    if impossible := [(a, b) for a, b in arrows if a == b or a not in layout.transient]:
        raise LexisError(
            f"transitions has {_spelled(impossible)}, which nobody can make. Each pair leads from "
            f"one of {listing(layout.transient, 15)} to another state."
        )
    origins, destinations = (
        _named(layout, side, "transitions") for side in zip(*arrows, strict=True)
    )
    return Transitions(layout, counts, origins, destinations, arrows)


def _spelled(pairs: Arrows) -> str:
    return ", ".join(f"{origin} -> {destination}" for origin, destination in pairs)


def _named(layout: Layout, states: Any, argument: str) -> tuple[State, ...]:
    codes = sorted({layout.code(state, argument) for state in as_list(states)})
    if not codes:
        raise LexisError(f"{argument} is empty. Choose from {listing(layout.states, 15)}.")
    return tuple(layout.states[code] for code in codes)


def has_repeats(follow_up: FollowUp, events: Bools, by_destination: bool) -> bool:
    """Whether anybody has two of the marked events, or two that lead to the same state."""
    rows = np.flatnonzero(events & np.append(~follow_up.first_of_person[1:], False))
    if not len(rows):  # every event ends its person's follow-up
        return False
    keys = follow_up.person[events].astype(np.int64)
    if by_destination:
        keys = np.sort(keys * len(follow_up.layout.states) + follow_up.next_state[events])
    return bool((keys[1:] == keys[:-1]).any())
