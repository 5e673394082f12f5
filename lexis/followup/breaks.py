"""From what a user asks for in a split to the breaks themselves."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import Times, read_times
from lexis.core.errors import LexisError
from lexis.core.tolerance import distinct_times
from lexis.followup.positions import as_breaks, read_positions, refuse_time_as_dose, refuse_years
from lexis.followup.records import Cohort, FollowUp, Layout, Split

MOST_BREAKS = 20_000_000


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
        splits[scale] = Split(
            grid, grid if chosen else None, _asks_for_times(asked), _is_width(asked)
        )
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
        return np.unique(part.end(scale)[part.state != part.next_state])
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
