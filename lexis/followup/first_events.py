"""Which of a row's dated events comes first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count, listing, name_ids, unknown
from lexis.followup.given_times import GivenTimes, within_day
from lexis.followup.records import State


@dataclass(frozen=True)
class FirstEvents:
    """Each row's first event.

    Attributes
    ----------
    time
        In decimal years; infinite if there is none.
    state, rival
        Its position among the events, from 1; and that of one which ties with it, and which
        `priority` does not put after it. 0 for none.
    """

    time: Floats
    state: Ints
    rival: Ints
    events: Sequence[GivenTimes]
    states: Sequence[State]

    def refuse_ties(self, counted: Bools, ids: Any) -> None:
        """Refuse the `counted` rows that could end in either of two events."""
        if (tied := counted & (self.rival > 0)).any():
            pair = [int(codes[tied][0]) - 1 for codes in (self.state, self.rival)]
            names = [self.states[k] for k in pair]
            raise LexisError(
                f"{' and '.join(self.events[k].source for k in pair)} have the same date in "
                f"{count(int(tied.sum()), 'row')} ({name_ids(ids[tied])}), and follow-up can end "
                f"in only one event. Say which counts by listing it first in priority=, as in "
                f"priority=[{listing(names)}] or priority=[{listing(names[::-1])}]."
            )


def first_events(
    events: Sequence[GivenTimes],
    states: Sequence[State],
    priority: Any,
    tolerance: float,
    size: int,
) -> FirstEvents:
    """The earliest event of each of `size` rows. A date with no hour ties with any hour of it."""
    ranked = as_list(priority)
    if isinstance(priority, set | frozenset | dict):
        raise LexisError(f"priority must be a list of events, the strongest first: {priority!r}.")
    for state in ranked:
        if state not in states:
            raise unknown("event", state, states, "(given as priority)")
    time, day = np.full(size, np.inf), np.full(size, np.nan)
    state, rival = np.zeros(size, dtype=int), np.zeros(size, dtype=int)
    is_ranked = np.array([False, *(label in ranked for label in states)])
    for label in dict.fromkeys([*ranked, *states]):
        code = states.index(label) + 1
        values, days = events[code - 1].times.values, events[code - 1].times.days
        with np.errstate(invalid="ignore"):
            tied = np.abs(values - time) <= tolerance
        tied |= within_day(day, days) | within_day(days, day)
        earlier = (values < time) & ~tied
        rival[tied & ~is_ranked[state]] = code
        time[earlier], state[earlier], rival[earlier] = values[earlier], code, 0
        day[earlier] = np.nan if days is None else days[earlier]
    return FirstEvents(time, state, rival, events, states)
