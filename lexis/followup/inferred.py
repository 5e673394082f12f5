"""The part of the layout that release 0.1 and R's Epi do not store, worked out from the records."""

from dataclasses import replace

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.dates import DAYS_PER_YEAR, EPOCH_YEAR
from lexis.core.tolerance import count_before, count_up_to
from lexis.followup.records import FollowUp, Split
from lexis.followup.units import are_calendar_years, plainly_years


def with_inferred_layout(follow_up: FollowUp) -> FollowUp:
    """The same follow-up, with its unit, its dated scales and the kinds of its splits."""
    layout, dated = follow_up.layout, _dated_scales(follow_up)
    starts = {scale: follow_up.start(scale) for scale in layout.scales if scale not in layout.since}
    inferred = replace(
        layout,
        splits={s: inferred_split(follow_up, s, grid) for s, grid in layout.breaks.items()},
        unit="years" if dated else None,
        dated=dated,
        plainly_years=not dated and plainly_years(starts, follow_up.duration),
    )
    return replace(follow_up, layout=inferred)


def inferred_split(follow_up: FollowUp, scale: str, breaks: Floats) -> Split:
    """Breaks of unknown origin are chosen; at times, if they hold every event and are all seen."""
    start, end, tolerance = follow_up.start(scale), follow_up.end(scale), follow_up.layout.tolerance
    moves, enters = follow_up.state != follow_up.next_state, ~follow_up.continues
    events = end[moves & ~np.isnan(end)]
    clock_starts = np.roll(moves, 1) & (scale in follow_up.layout.since)
    seen = np.concatenate([events, start[enters | clock_starts], end[np.roll(enters, -1)]])

    def all_among(times: Floats, grid: Floats) -> bool:
        found = count_up_to(grid, times, tolerance) > count_before(grid, times, tolerance)
        return bool(len(times) and found.all())

    return Split(breaks, breaks, all_among(events, breaks) and all_among(breaks, np.unique(seen)))


def _dated_scales(follow_up: FollowUp) -> frozenset[str]:
    """The scales on which most people enter and leave at whole days, if one is calendar time."""
    layout, enters = follow_up.layout, ~follow_up.continues

    def whole_days(scale: str, origin: float) -> bool:
        years = np.append(follow_up.start(scale)[enters], follow_up.end(scale)[np.roll(enters, -1)])
        days = (years[~np.isnan(years)] - origin) * DAYS_PER_YEAR
        whole = np.abs(days - days.round()) <= layout.tolerance * DAYS_PER_YEAR
        return bool(len(days) and whole.mean() > 0.5)

    calendars = {s for s in layout.scales if are_calendar_years(follow_up.start(s))}
    dated = {s for s in layout.scales if whole_days(s, EPOCH_YEAR if s in calendars else 0.0)}
    return frozenset(dated if dated & calendars else ())
