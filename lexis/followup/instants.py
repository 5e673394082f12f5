"""Records of length zero, which need some time if their events are to count."""

from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.errors import LexisError, name_ids
from lexis.core.tolerance import distinct_times
from lexis.followup.plausibility import refuse_days_as_years
from lexis.followup.positions import has_calendar_days
from lexis.followup.records import Layout

# Even among the closest times, a shift must stay well above the tolerance.
_TOLERANCES_IN_A_SHIFT = 1000


def read_step(layout: Layout, given: Any, argument: str) -> float | None:
    """A user's `min_duration` or `tie_shift` on the scales; None for the default."""
    refuse_days_as_years(layout, given, argument, longest=0.1)
    return None if given is None else layout.delay(given, argument)


def time_at_entry(layout: Layout, lengths: Floats) -> float:
    """The time given to an event at entry: half a day, or with no unit half the shortest time."""
    if layout.unit is not None:
        return layout.day / 2
    positive = lengths[lengths > layout.tolerance]
    if not len(positive):
        raise LexisError(
            "Everybody leaves at entry, so there is no follow-up. Check entry and exit, or give "
            "these records a length with min_duration=."
        )
    return float(positive.min()) / 2


def just_before(layout: Layout, times: Floats) -> float:
    """How far a tied event moves: a tenth of a day, or with no unit of the finest step in `times`.

    A tenth keeps an event of 1 January in its year.
    """
    if layout.unit is not None:
        return layout.day / 10
    steps = np.diff(distinct_times(times, layout.tolerance))
    return max(float(steps.min(initial=np.inf)) / 10, _TOLERANCES_IN_A_SHIFT * layout.tolerance)


def give_time(
    starts: dict[str, Floats],
    duration: Floats,
    length: float | None,
    person: Ints,
    ids: Any,
    layout: Layout,
) -> None:
    """Give the empty ones among sorted records a `length`, or by default what each needs."""
    if not (duration == 0).any():
        return
    lengths: Any = length
    if length is None:
        half = time_at_entry(layout, duration)
        _put_before_ties(starts, duration, person, layout)
        # However short the person's next record is, it must outlast them.
        shortest = np.full(person.max() + 1, np.inf)
        np.minimum.at(shortest, person, np.where(duration > 0, duration, np.inf))
        empty = np.bincount(person, duration == 0).clip(min=1)
        lengths = np.minimum(half, shortest / (2 * empty))[person]
    instant = duration == 0
    np.copyto(duration, lengths, where=instant)
    _delay_later_records(starts, duration, instant, person, ids, layout)
    alone = instant & (np.bincount(person)[person] == 1) & (duration <= layout.day / 2)
    for scale, start in starts.items():
        if has_calendar_days(scale, layout) and not layout.timed:
            # The half day of 31 December must not reach into the next year.
            new_year = np.ceil(start[alone] / layout.year) * layout.year
            start[alone] = np.minimum(start[alone], new_year - duration[alone])


def _put_before_ties(
    starts: dict[str, Floats], duration: Floats, person: Ints, layout: Layout
) -> None:
    """Empty records at the end of another take their time from it, so the last event stays put."""
    clock, tolerance = starts[layout.ordering_scale], layout.tolerance
    end = clock + duration
    follows = (duration == 0) & ~starts_of_runs(person) & (clock - np.roll(end, 1) <= tolerance)
    head = np.flatnonzero(~follows)[np.cumsum(~follows) - 1]
    rows = np.flatnonzero(follows & (duration[head] > 0))
    if not len(rows):
        return
    head = head[rows]
    size = np.bincount(head)[head]
    taken = np.minimum(just_before(layout, np.append(clock, end)), duration[head] / 2)
    earlier = taken * (size - (rows - head - 1)) / size
    for start in starts.values():
        runs_on = np.abs(start[head] + duration[head] - start[rows]) <= tolerance
        start[rows] -= earlier * runs_on
    duration[rows] = taken / size
    duration[head] -= taken


def _delay_later_records(
    starts: dict[str, Floats],
    duration: Floats,
    instant: Bools,
    person: Ints,
    ids: Any,
    layout: Layout,
) -> None:
    clock = starts[layout.ordering_scale]
    same_person = person[1:] == person[:-1]
    while True:
        excess = np.where(same_person, clock[:-1] + duration[:-1] - clock[1:], 0.0)
        delayed = np.flatnonzero(excess > layout.tolerance) + 1
        if not len(delayed):
            return
        delay = excess[delayed - 1]
        for values in starts.values():
            values[delayed] += delay
        duration[delayed] -= delay * ~instant[delayed]
        if (swallowed := duration <= layout.tolerance).any():
            raise LexisError(
                "min_duration is longer than the record that follows an empty one "
                f"({name_ids(ids[swallowed])}). Choose a smaller min_duration."
            )
