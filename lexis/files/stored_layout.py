"""The layout in a file: as values of JSON, and inferred where the file lacks a part.

Saved formats 1 and 2, and the objects of R's Epi, do not give each scale's kind and unit, or the
origin of its breaks. These are worked out from the records here, and nowhere else. What the user
declares comes first.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_YEAR, EPOCH_YEAR
from lexis.files.own_only import among
from lexis.followup.accrual import Accrual
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout, Split
from lexis.followup.positions import DATE_SHIFT
from lexis.followup.units import CALENDAR_YEARS, check_unit


def as_json(label: Any) -> Any:
    """A state, a name or a cell as a value of JSON; TypeError if that would change it."""
    if isinstance(label, np.bool_ | np.number | np.str_):
        label = label.item()
    if isinstance(label, list):
        return [as_json(item) for item in label]
    if label is None or isinstance(label, str | int | float):
        return label
    raise TypeError(f"{label!r} is a {type(label).__name__}")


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
        "by_width": [scale for scale, split in splits if split.by_width],
        "unit": layout.unit,
        "kinds": dict(layout.kinds),
        "date_shift": layout.date_shift,
        "dated": sorted(layout.dated),
        "timed": layout.timed,
        "limits": {
            scale: [limit if np.isfinite(limit) else None for limit in pair]
            for scale, pair in layout.limits.items()
        },
        "counts": {name: as_json(list(counted)) for name, counted in layout.counts.items()},
        "accruing": {name: accrual._asdict() for name, accrual in layout.accruing.items()},
        "first_order": as_json(list(layout.first_order)),
        "sampling_weights": layout.sampling_weights,
        "cluster": layout.cluster,
        "rates": list(layout.rates),
        "frozen": list(layout.frozen),
        "incident": as_json(list(layout.incident)),
        "weighted_for": as_json(list(layout.weighted_for)),
        "windows": list(layout.windows),
    }


def read_layout(described: Mapping[str, Any]) -> Layout:
    """The layout that `describe_layout` was given; for an older version, the part that it holds."""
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
        kinds=described.get("kinds", {}),
        date_shift=described.get("date_shift", 0.0),
        dated=frozenset(described.get("dated", ())),
        timed=described.get("timed", False),
        limits={
            scale: (-np.inf if low is None else low, np.inf if high is None else high)
            for scale, (low, high) in described.get("limits", {}).items()
        },
        counts={name: tuple(states) for name, states in described.get("counts", {}).items()},
        accruing={name: Accrual(**how) for name, how in described.get("accruing", {}).items()},
        first_order=tuple(described.get("first_order", ())),
        sampling_weights=described.get("sampling_weights"),
        cluster=described.get("cluster"),
        rates=tuple(described.get("rates", ())),
        frozen=tuple(described.get("frozen", ())),
        incident=tuple(described.get("incident", ())),
        weighted_for=tuple(described.get("weighted_for", ())),
        windows=tuple(described.get("windows", ())),
    )


def _split(described: Mapping[str, Any], scale: str) -> Split:
    chosen = described.get("chosen", described["breaks"]).get(scale)
    return Split(
        np.array(described["breaks"][scale], dtype=float),
        None if chosen is None else np.array(chosen, dtype=float),
        scale in described.get("at_times", ()),
        scale in described.get("by_width", ()),
    )


def declared(follow_up: FollowUp, unit: Unit | None, kinds: Any) -> FollowUp:
    """Follow-up from a file, with the `unit=` and `kinds=` that the user gave on reading it."""
    layout = follow_up.layout
    check_unit(unit)
    if unit and layout.unit and unit != layout.unit:
        raise LexisError(
            f"The follow-up in the file is in {layout.unit}, and unit={unit!r} converts no "
            "numbers. Leave it out."
        )
    if not isinstance(kinds, Mapping | None):
        raise LexisError("kinds must be {scale: kind}, as in kinds={'per': 'calendar'}.")
    for scale, kind in (kinds or {}).items():
        check_choice(f"kinds[{layout.scale(scale)!r}]", kind, ScaleKind)
    has_calendar = "calendar" in (kinds or {}).values()
    return follow_up.with_frame(
        follow_up.frame,
        unit=layout.unit or unit or ("years" if has_calendar else None),
        kinds={**layout.kinds, **(kinds or {})},
    )


def with_inferred_layout(follow_up: FollowUp) -> FollowUp:
    """The same follow-up, with its unit, its dated scales and the kinds of its splits."""
    layout = follow_up.layout
    splits = {s: inferred_split(follow_up, s, grid) for s, grid in layout.breaks.items()}
    # Our own calendar scale comes back from R without the attribute that holds its shift.
    for shift in (0.0, DATE_SHIFT):
        if dated := _dated_scales(follow_up, shift):
            unit = layout.unit or "years"
            layout = replace(layout, unit=unit, dated=dated, date_shift=shift)
            break
    return replace(follow_up, layout=replace(layout, splits=splits))


def with_inferred_kinds(follow_up: FollowUp) -> FollowUp:
    """The same follow-up, with the kinds of scale that its records show. No name is read."""
    layout, first = follow_up.layout, follow_up.first_of_person
    kinds: dict[str, ScaleKind] = dict.fromkeys(layout.since, "duration")
    if layout.unit:
        kinds |= dict.fromkeys(_calendars(follow_up), "calendar")
    if len(layout.scales) >= 3 and layout.dated.issuperset(layout.scales[:2]):
        age, period, since_entry = layout.scales[:3]
        # from_dates makes these three in this order, and nobody enters before their birth.
        entered = follow_up.start(since_entry)[first]
        in_order = kinds.get(period) == "calendar" and not kinds.keys() & {age, since_entry}
        if in_order and (follow_up.start(age)[first] > entered).any() and (entered == 0).any():
            kinds |= {age: "age", since_entry: "duration"}
    return follow_up.with_frame(follow_up.frame, kinds=kinds | dict(layout.kinds))


def inferred_split(follow_up: FollowUp, scale: str, breaks: Floats) -> Split:
    """Breaks of unknown origin are chosen; at times, if they hold every event and are all seen."""
    start, end, tolerance = follow_up.start(scale), follow_up.end(scale), follow_up.layout.tolerance
    moves, enters = follow_up.state != follow_up.next_state, ~follow_up.continues
    events = end[moves & ~np.isnan(end)]
    clock_starts = np.roll(moves, 1) & (scale in follow_up.layout.since)
    seen = np.concatenate([events, start[enters | clock_starts], end[np.roll(enters, -1)]])

    def all_among(times: Floats, grid: Floats) -> bool:
        return bool(len(times) and among(grid, times, tolerance).all())

    return Split(breaks, breaks, all_among(events, breaks) and all_among(breaks, np.unique(seen)))


def _calendars(follow_up: FollowUp) -> list[str]:
    """The scales that are declared as calendar time, or else lie within its years."""
    layout, (low, high) = follow_up.layout, CALENDAR_YEARS

    def is_calendar(scale: str) -> bool:
        if scale in layout.kinds:
            return layout.kinds[scale] == "calendar"
        years = follow_up.start(scale) / layout.year
        return bool(len(years) and ((years > low) & (years < high)).all())

    return list(filter(is_calendar, layout.scales))


def _dated_scales(follow_up: FollowUp, shift: float) -> frozenset[str]:
    """The scales on which most people enter and leave at whole days, if one is calendar time."""
    layout, enters, calendars = follow_up.layout, ~follow_up.continues, _calendars(follow_up)

    def whole_days(scale: str) -> bool:
        times = follow_up.end(scale)[np.roll(enters, -1)]
        if not shift:  # with it, a study starts at a midnight, which is no whole day
            times = np.append(follow_up.start(scale)[enters], times)
        days = times[~np.isnan(times)] / layout.day
        if scale in calendars:
            days -= EPOCH_YEAR * DAYS_PER_YEAR + shift
        whole = np.abs(days - days.round()) <= layout.tolerance / layout.day
        return bool(len(days) and whole.mean() > 0.5)

    dated = frozenset(filter(whole_days, layout.scales))
    return dated if dated.intersection(calendars) else frozenset()
