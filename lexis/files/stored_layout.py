"""The layout as values of JSON, and what can be worked out where a file says less."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.dates import DAYS_PER_YEAR, EPOCH_YEAR
from lexis.core.errors import LexisError
from lexis.core.tolerance import count_before, count_up_to
from lexis.files.stored_columns import as_json
from lexis.followup.records import FollowUp, Layout, Split
from lexis.followup.units import CALENDAR_YEARS, plainly_years


def describe_layout(layout: Layout) -> dict[str, Any]:
    """The layout as values of JSON, which keep 1, 1.5, "1" and True apart."""
    try:
        states = as_json(list(layout.states))
        since = {scale: as_json(as_list(state)) for scale, state in layout.since.items()}
    except TypeError as error:
        raise LexisError(
            f"Only states that are text, numbers or booleans can be saved, and {error}. Rename "
            "the states with relabel."
        ) from None
    splits = layout.splits.items()
    return {
        "scales": list(layout.scales),
        "ordering_scale": layout.ordering_scale,
        "states": states,
        "absorbing": as_json(list(layout.absorbing)),
        "recurrent": as_json(list(layout.recurrent)),
        "since": since,
        "breaks": {scale: split.breaks.tolist() for scale, split in splits},
        "tolerance": float(layout.tolerance),
        "chosen": {s: split.chosen.tolist() for s, split in splits if split.chosen is not None},
        "at_times": [scale for scale, split in splits if split.at_times],
        "unit": layout.unit,
        "dated": sorted(layout.dated),
        "timed": layout.timed,
        "plainly_years": layout.plainly_years,
        "limits": {
            scale: [limit if np.isfinite(limit) else None for limit in pair]
            for scale, pair in layout.limits.items()
        },
        "counts": {name: as_json(list(counted)) for name, counted in layout.counts.items()},
    }


def read_layout(described: Mapping[str, Any]) -> Layout:
    """The layout that `describe_layout` was given; for version 1, the part that it holds."""
    return Layout(
        scales=tuple(described["scales"]),
        ordering_scale=described["ordering_scale"],
        states=tuple(described["states"]),
        absorbing=tuple(described["absorbing"]),
        tolerance=described["tolerance"],
        recurrent=tuple(described["recurrent"]),
        since={scale: s[0] if len(s) == 1 else tuple(s) for scale, s in described["since"].items()},
        splits={scale: _split(described, scale) for scale in described["breaks"]},
        unit=described.get("unit"),
        dated=frozenset(described.get("dated", ())),
        timed=described.get("timed", False),
        plainly_years=described.get("plainly_years", False),
        limits={
            scale: (-np.inf if low is None else low, np.inf if high is None else high)
            for scale, (low, high) in described.get("limits", {}).items()
        },
        counts={name: tuple(states) for name, states in described.get("counts", {}).items()},
    )


def _split(described: Mapping[str, Any], scale: str) -> Split:
    chosen = described.get("chosen", described["breaks"]).get(scale)
    return Split(
        np.array(described["breaks"][scale], dtype=float),
        None if chosen is None else np.array(chosen, dtype=float),
        scale in described.get("at_times", ()),
    )


def with_inferred_layout(follow_up: FollowUp) -> FollowUp:
    """Work out from the records what version 1, like R's Epi, does not store."""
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

    calendars = {
        scale
        for scale in layout.scales
        if (follow_up.start(scale) > CALENDAR_YEARS[0]).all()
        and (follow_up.start(scale) < CALENDAR_YEARS[1]).all()
    }
    dated = {s for s in layout.scales if whole_days(s, EPOCH_YEAR if s in calendars else 0.0)}
    return frozenset(dated if dated & calendars else ())
