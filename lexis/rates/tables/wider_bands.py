"""Putting the bands of a table's rows into wider ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import DAYS_PER_YEAR
from lexis.core.errors import LexisError, positive_number
from lexis.core.options import Unit
from lexis.core.tolerance import distinct_times
from lexis.followup.breaks import MOST_BREAKS
from lexis.followup.positions import check_kind
from lexis.followup.slivers import NARROWEST_DAYS
from lexis.followup.units import read_in_unit, year_in
from lexis.rates.bands import Bands, in_table_unit
from lexis.rates.cells import band_edges, band_of
from lexis.rates.tables.columns import BandEnds, end_of_open_ages

# 1 January as Epi's decimal year is at most half a day from its whole year; no other date is.
_SAME_DAY = 0.55


def widened(bands: Bands, asked: Any, unit: Unit | None) -> tuple[Floats, BandEnds]:
    """Each row's left edge among the breaks that were `asked` for, and where those bands end."""
    breaks = _breaks(bands, asked, unit)
    bands = aligned(bands, breaks, unit)
    bands.refuse_cuts(breaks, "split=", "Choose breaks among the table's own")
    left = band_edges(breaks)[band_of(breaks, bands.left, bands.tolerance)]
    top = np.nan if bands.lacks_end.any() else np.fmax.reduce(bands.right)
    if np.isfinite(top):
        top = end_of_open_ages(breaks.max(initial=-np.inf), top, year_in(unit))
    return left, BandEnds(np.append(-np.inf, breaks), np.append(breaks, top), unit)


def aligned(bands: Bands, breaks: Floats, unit: Unit | None) -> Bands:
    """With each edge that lies some hours from a break moved onto it."""
    day = year_in(unit) / DAYS_PER_YEAR
    if not len(breaks) or (bands.right - bands.left < NARROWEST_DAYS * day).any():
        return bands
    edges, slack = np.array([bands.left, bands.right]), _SAME_DAY * day
    near = breaks.take(np.searchsorted(breaks, edges - slack), mode="clip")
    left, right = np.where(np.abs(near - edges) < slack, near, edges)
    return replace(bands, left=left, right=right)


def _breaks(bands: Bands, asked: Any, unit: Unit | None) -> Floats:
    """A user's list of breaks, or the multiples of a width."""
    what, year = f"The breaks for {bands.name!r}", year_in(unit)
    if asked is None or (isinstance(asked, str) and asked in ("events", "all")):
        raise LexisError(f"{what} of a table must be a list or a width, not {asked!r}.")
    times = read_in_unit(asked, what, unit)
    if not pd.api.types.is_list_like(asked) and times.days is None:
        return _multiples(bands, positive_number(f"The width for {bands.name!r}", times.values[0]))
    if not len(times.values) or np.isnan(times.values).any():
        raise LexisError(f"{what} are empty or have a missing value. Give at least one break.")
    low, high = bands.extent
    check_kind(times, what, bands.name, None, (low / year, high / year))
    breaks = in_table_unit(unit)(asked, what)
    breaks = distinct_times(breaks[np.isfinite(breaks)], bands.tolerance)
    if len(breaks) and breaks[-1] < low < breaks[-1] * year:
        raise LexisError(
            f"{what} look like years, but the table is in {unit}. Multiply them by "
            f"{year:.10g}, or give dates for calendar time."
        )
    return breaks


def _multiples(bands: Bands, width: float) -> Floats:
    """Over the table's range, and not into a band that is open or has no known end."""
    (low, high), slack = bands.extent, bands.tolerance
    if low > high:
        return np.empty(0)
    if (high - low) / width > MOST_BREAKS:
        raise LexisError(f"A width of {width:g} makes too many bands of {bands.name!r}.")
    first, last = np.floor((low + slack) / width), np.ceil((high - slack) / width)
    breaks: Floats = (np.arange(first, last + 1) * width).round(12)
    if (bands.left == -np.inf).any():
        breaks = breaks[breaks >= low - slack]
    is_open = (bands.right == np.inf) | bands.lacks_end
    return breaks[breaks <= high + slack] if is_open.any() else breaks
