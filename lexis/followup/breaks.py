"""From what a user asks for in a split to the breaks, and from breaks to the edges of bands.

A year of 365.25 days puts a birthday some hours to either side of the whole age, and a study that
ends on 1 January has part of a day in that year. Where a band would hold nothing more than such a
sliver, its edge gives way by a day, so that the sliver counts in the neighbouring band. Edges keep
their names, and the records keep their times. A band in which anybody is followed further from the
edges is left exactly as it is. So is a calendar year with an event of its own.
"""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError
from lexis.core.times import Times, count_before, count_up_to, distinct_times, read_times
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import Layout, Split
from lexis.followup.positions import (
    as_breaks,
    has_calendar_days,
    is_new_year,
    read_positions,
    refuse_time_as_dose,
    refuse_years,
    turn_of_year,
)
from lexis.followup.transitions import Transitions

MOST_BREAKS = 20_000_000
# Whoever asks for bands of a few days means each day of them.
NARROWEST_DAYS = 10


def resolve_breaks(cohort: Cohort, request: Any) -> dict[str, Floats]:
    """Sorted, distinct, finite breaks for each scale of `{scale: breaks, width or keyword}`."""
    if request is None:
        return {}
    if not isinstance(request, Mapping):
        raise LexisError(
            "A split is a mapping from time scales to breaks, such as {'age': 5} or "
            f"{{'age': [50, 60, 70]}}, not {type(request).__name__}."
        )
    for scale in request:
        if scale not in cohort.layout.accruing:
            cohort.layout.scale(scale)
    return {scale: _breaks_for(cohort, scale, asked) for scale, asked in request.items()}


def splits_at(
    breaks: Mapping[str, Floats], request: Mapping[str, Any] | None = None, chosen: bool = True
) -> dict[str, Split]:
    """The splits at `breaks`: those of a user's `request`, or else a reference table's."""
    splits = {}
    for scale, grid in breaks.items():
        asked = (request or {}).get(scale, ())
        own = grid if chosen else None
        splits[scale] = Split(grid, own, _asks_for_times(asked), _is_width(asked))
    return splits


def further_split(layout: Layout, new: Mapping[str, Split]) -> Layout:
    """The layout of follow-up once it is also split at `new`."""
    splits = dict(layout.splits)
    for scale, split in new.items():
        both = [split, splits.get(scale, split)]
        chosen = [each.chosen for each in both if each.chosen is not None]
        splits[scale] = Split(
            distinct_times(np.concatenate([each.breaks for each in both]), layout.tolerance),
            distinct_times(np.concatenate(chosen), layout.tolerance) if chosen else None,
            any(each.at_times for each in both),
            any(each.by_width for each in both),
        )
    return replace(layout, splits=splits)


def band_breaks(layout: Layout) -> dict[str, Floats]:
    """The bands of each split scale: the user's own, or failing those a reference table's."""
    return {
        scale: split.breaks if split.chosen is None else split.chosen
        for scale, split in layout.splits.items()
    }


def _asks_for_times(asked: Any) -> bool:
    return isinstance(asked, str) and asked in ("events", "all")


def _is_width(asked: Any) -> bool:
    return not (pd.api.types.is_list_like(asked) or _asks_for_times(asked) or _is_date(asked))


def scale_range(cohort: Cohort, scale: str) -> tuple[float, float]:
    """The first entry and last exit on a scale; (inf, -inf) if it never runs."""
    ranges = np.array(cohort.map_parts(partial(_range_in_part, scale)))
    return float(ranges[:, 0].min()), float(ranges[:, 1].max())


def _range_in_part(scale: str, part: FollowUp) -> tuple[float, float]:
    return (
        np.fmin.reduce(part.start(scale), initial=np.inf),
        np.fmax.reduce(part.end(scale), initial=-np.inf),
    )


def _breaks_for(cohort: Cohort, scale: str, asked: Any) -> Floats:
    layout, tolerance = cohort.layout, cohort.layout.tolerance
    what = f"The breaks for {scale!r}"
    if _asks_for_times(asked):
        times = cohort.map_parts(partial(_observed_times, scale, asked))
        return distinct_times(np.concatenate(times), tolerance)
    if _is_width(asked):
        if isinstance(asked, str) or asked is None:
            raise LexisError(
                f"{what} must be a list of numbers or dates, a width, 'events' or 'all', "
                f"not {asked!r}."
            )
        refuse_time_as_dose(layout, scale, asked)
        width = layout.span(asked, f"The width for {scale!r}")
        return as_breaks(Times(_multiples(cohort, scale, width)), scale, layout)

    extent = partial(scale_range, cohort, scale)
    breaks = read_positions(asked, what, scale, layout, extent)
    if not len(breaks) or np.isnan(breaks).any():
        raise LexisError(f"{what} are empty or have a missing value. Give at least one break.")
    refuse_years(breaks, what, scale, layout, extent)
    return distinct_times(breaks[np.isfinite(breaks)], tolerance)


def _is_date(value: Any) -> bool:
    try:
        return read_times(value, "").days is not None
    except LexisError:
        return False


def _observed_times(scale: str, which: str, part: FollowUp) -> Floats:
    if which == "events":
        return np.unique(part.end(scale)[part.is_event])
    return np.union1d(np.unique(part.start(scale)), np.unique(part.end(scale)))


def _multiples(cohort: Cohort, scale: str, width: float) -> Floats:
    low, high = scale_range(cohort, scale)
    if low > high:
        return np.empty(0)
    tolerance = cohort.layout.tolerance
    if (high - low) / width > MOST_BREAKS or width <= 2 * tolerance:
        raise LexisError(
            f"A width of {width:g} on {scale!r}, which runs from {low:.6g} to {high:.6g}, makes "
            f"{(high - low) / width:,.0f} breaks; the limit is {MOST_BREAKS:,}. Use a wider "
            "band, in the unit of the scale, or fit without a split, which poisson does not need."
        )
    steps = np.arange(np.floor((low + tolerance) / width), np.ceil((high - tolerance) / width) + 1)
    # 3 * 1 / 10 is the number written 0.3, and 3 * 0.1 is not.
    ratio = Fraction(width).limit_denominator(100_000)
    return steps * ratio.numerator / ratio.denominator if float(ratio) == width else steps * width


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges of a scale's bands.

    Attributes
    ----------
    names
        The breaks, which label the bands.
    positions
        Where follow-up passes from band to band: the same, but a day away beside a sliver.
    day
        How far below an edge a position to predict at is on it, since a date means nothing finer.
    extent
        The first entry and last exit of the follow-up that the edges were fitted to.
    slivers
        For each edge, -1 if the band below it holds only a sliver, 1 if the band above does, or 0.
    """

    names: Floats
    positions: Floats
    day: float = 0.0
    extent: tuple[float, float] = (-np.inf, np.inf)
    slivers: Ints | None = None

    def named(self, left_edges: Floats) -> Floats:
        """The names of the bands that start at these positions; -inf and NaN stay."""
        band = np.searchsorted(self.positions, left_edges, side="right")
        return np.where(np.isnan(left_edges), np.nan, np.append(-np.inf, self.names)[band])

    def snap(self, asked: Floats, tolerance: float) -> Floats:
        """The positions to predict at: an edge's name, or its date, is in the band from there."""
        if not len(self.names):
            return asked
        starts = np.maximum(self.names, self.positions)
        edge = np.minimum(count_up_to(starts, asked, tolerance), len(starts) - 1)
        name = self.names[edge]
        near = name - asked < max(self.day - tolerance, tolerance)
        if self.day:
            near &= _are_wide(self.names, self.day)[edge]
        near |= is_new_year(name) & is_new_year(asked) & (np.round(name) == np.round(asked))
        near &= asked < starts[edge]
        return np.where(near, starts[edge], asked) if near.any() else asked


@dataclass(frozen=True, eq=False)
class SpanCoverage:
    """Where some records lie around the breaks of one scale. Those of several batches add up.

    Attributes
    ----------
    below, above
        For each break, whether anybody is followed in the day before it, and in the day after.
    inside
        For each band, from -inf, whether anybody is followed a day or more from its edges.
    events
        For each band, from -inf, whether it holds an event.
    """

    below: Bools
    above: Bools
    inside: Bools
    events: Bools
    extent: tuple[float, float]

    @classmethod
    def of(
        cls, start: Floats, duration: Floats, events: Bools, breaks: Floats, layout: Layout
    ) -> "SpanCoverage":
        """Look at records. One whose start is missing is not on the scale."""
        if (waiting := np.isnan(start)).any():
            start, duration, events = start[~waiting], duration[~waiting], events[~waiting]
        end, day, tolerance = start + duration, layout.day, layout.tolerance
        entries, exits = np.sort(start), np.sort(end)

        def followed(low: Floats, high: Floats) -> Bools:
            return count_before(entries, high, tolerance) > count_up_to(exits, low, tolerance)

        margin = day - 2 * tolerance  # a whole day is no sliver
        return cls(
            followed(breaks - day, breaks),
            followed(breaks, breaks + day),
            followed(np.append(-np.inf, breaks + margin), np.append(breaks - margin, np.inf)),
            np.bincount(count_before(breaks, end[events], tolerance), None, len(breaks) + 1) > 0,
            (float(start.min(initial=np.inf)), float(end.max(initial=-np.inf))),
        )

    def __add__(self, other: "SpanCoverage") -> "SpanCoverage":
        return SpanCoverage(
            self.below | other.below,
            self.above | other.above,
            self.inside | other.inside,
            self.events | other.events,
            (min(self.extent[0], other.extent[0]), max(self.extent[1], other.extent[1])),
        )


def edges_for(seen: Iterable[SpanCoverage], scale: str, breaks: Floats, layout: Layout) -> Edges:
    """The edges at `breaks`, given what each batch of the follow-up covers."""
    if scale in layout.accruing:
        return Edges(breaks, breaks)
    coverage, is_calendar = reduce(operator.add, seen), layout.kinds.get(scale) == "calendar"
    if scale not in layout.dated and layout.kinds.get(scale) not in ("calendar", "age"):
        return Edges(breaks, breaks, extent=coverage.extent)
    day, names, positions = layout.day, breaks, breaks.copy()
    wide = _are_wide(breaks, day)
    empty, filled = wide & ~coverage.inside, wide & coverage.inside
    below = coverage.below & empty[:-1] & filled[1:]
    slivers = (coverage.above & empty[1:] & filled[:-1]).astype(np.intp) - below
    if has_calendar_days(scale, layout):
        has_event = np.where(below, coverage.events[:-1], coverage.events[1:])
        positions += day * slivers * ~has_event
        years = np.round(breaks / layout.year)
        turn = turn_of_year(years, layout.timed) * layout.year
        names = np.where(np.abs(turn - breaks) <= layout.tolerance, years * layout.year, breaks)
        return Edges(names, positions, 0.0, coverage.extent, slivers)
    positions += day * slivers
    # A whole year and its 1 January, from two splits, are one edge.
    twins = (np.diff(breaks) < day - layout.tolerance) & filled[:-2] & filled[2:]
    positions[1:][twins] = positions[:-1][twins]
    # 31 December can be 18 hours short of the whole year, and 1 January only 12.
    reach = day / 2 + 2 * layout.tolerance if is_calendar else day
    return Edges(names, positions, reach, coverage.extent, slivers)


def edges_in_cohort(
    cohort: Cohort, breaks: Mapping[str, Floats], transitions: Transitions | None = None
) -> dict[str, Edges]:
    """The edges on each scale, for the follow-up at risk of `transitions`, or else for all."""
    if not breaks:
        return {}
    parts = cohort.map_parts(partial(_cover_part, breaks, transitions))
    return {
        scale: edges_for((part[scale] for part in parts), scale, grid, cohort.layout)
        for scale, grid in breaks.items()
    }


def _cover_part(
    breaks: Mapping[str, Floats], transitions: Transitions | None, part: FollowUp
) -> dict[str, SpanCoverage]:
    rows = slice(None) if transitions is None else transitions.at_risk(part)
    events = part.is_event if transitions is None else transitions.events(part)
    duration, layout = part.duration[rows], part.layout
    return {
        scale: SpanCoverage.of(part.start(scale)[rows], duration, events[rows], grid, layout)
        for scale, grid in breaks.items()
    }


def _are_wide(breaks: Floats, day: float) -> Bools:
    """Marks the bands, from -inf, beside which a day is a sliver. Durations begin at 0."""
    first = 0.0 if len(breaks) and breaks[0] > 0 else -np.inf
    return np.diff(breaks, prepend=first, append=np.inf) >= NARROWEST_DAYS * day
