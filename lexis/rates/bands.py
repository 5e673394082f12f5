"""The bands in a column of a table, with both edges.

A band's end comes from its label, as in "50-54"; else from the column `<name>_end`; else from the
next left edge, which leaves the last end unknown. Nothing is guessed in its place: whoever needs
that end asks for it, or refuses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.dates import (
    DAYS_PER_UNIT,
    DAYS_PER_YEAR,
    EPOCH_YEAR,
    as_written,
    read_times,
    to_dates,
)
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.tolerance import count_before, count_up_to, distinct_times, time_tolerance
from lexis.followup.calendar_days import DATE_SHIFT, start_of_day
from lexis.followup.units import in_unit, year_in
from lexis.rates.band_labels import read_labels

# Puts a column of numbers, dates or time differences on a scale; the text names it in an error.
Place: TypeAlias = Callable[[Any, str], Floats]

_UNIT_RATIOS = np.divide.outer(*2 * [np.array(list(DAYS_PER_UNIT.values()))])


def end_column(name: Any) -> str:
    """The column that holds the ends of the bands in the column `name`."""
    return f"{name}_end"


def has_ends(table: pd.DataFrame, name: Any) -> bool:
    """Whether a column holds left edges as numbers, with their ends beside them."""
    ends = table.get(end_column(name))
    if ends is None or ends.dtype.kind not in "iuf" or name not in table.columns:
        return False
    # Edges that stood beside "Total" are categories, and text once they have been in a file.
    values = pd.Series(table[name].dropna().unique().tolist(), dtype=object)
    are_numbers = bool(pd.to_numeric(values, errors="coerce").notna().all())
    return are_numbers and table[name].dtype.kind != "b"


def in_years(values: Any, what: str) -> Floats:
    """Numbers as they stand, and dates where their days begin: 1 January at the whole year."""
    times = read_times(values, what)
    if times.days is None:
        return as_written(times.values)
    dates = to_dates(times.values)
    days = start_of_day(times.days, timed=False) + DATE_SHIFT
    return np.where(dates.is_year_start, dates.year, EPOCH_YEAR + days / DAYS_PER_YEAR)


def in_table_unit(unit: str | None) -> Place:
    """The same for a table in a unit, in which its dates and time differences are put."""

    def place(values: Any, what: str) -> Floats:
        times = read_times(values, what)
        if times.elapsed is not None:
            return in_unit(times, unit).values
        return in_years(values, what) * (1 if times.days is None else year_in(unit))

    return place


@dataclass(frozen=True, eq=False)
class Bands:
    """Each row's band, from `left` up to `right`.

    Attributes
    ----------
    left, right
        Infinite where a band is open. Both are NaN in a row that has no band, and `right` alone
        where nothing says where the last band ends.
    rows
        The table's index, for messages.
    stated
        Whether labels or a column gave the ends, and not the next edges.
    dated
        Whether the edges were dates.
    """

    name: Any
    left: Floats
    right: Floats
    rows: "pd.Index[Any]"
    stated: bool = True
    dated: bool = False

    @classmethod
    def read(cls, table: pd.DataFrame, name: Any, place: Place = in_years) -> "Bands":
        """From the column `name` of a table, and its column of ends if it has one."""
        return cls.of(table[name], table.get(end_column(name)), place)

    @classmethod
    def of(
        cls, values: "pd.Series[Any]", ends: "pd.Series[Any] | None" = None, place: Place = in_years
    ) -> "Bands":
        """From labels or left edges. Labels are plain numbers, and do not go through `place`."""
        name, what = values.name, f"The bands in the column {values.name!r}"
        if (labelled := read_labels(values, what)) is not None:
            bands = cls(name, *labelled, values.index)
            return bands._holding(ends)
        left, dated = place(values, what), read_times(values, what).days is not None
        bands = cls(name, left, _next_edges(left), values.index, False, dated)
        if ends is None:
            return bands
        return bands._ending_at(place(ends, f"The ends in the column {ends.name!r}"))

    def _holding(self, ends: "pd.Series[Any] | None") -> "Bands":
        """Labels that were made of left edges, as by pd.cut, must hold those rows' ends too."""
        if ends is not None and ends.dtype.kind in "iuf":
            over = ends.to_numpy(dtype=float, na_value=np.nan) > self.right + self.tolerance
            if over.any():
                raise LexisError(
                    f"The ends in {ends.name!r} lie beyond the labels in {self.name!r} "
                    f"({name_ids(self.rows[over], 'row')}). Correct the labels, as with "
                    f"pd.cut(..., right=False), or drop {ends.name!r}."
                )
        return self

    def _ending_at(self, ends: Floats) -> "Bands":
        """With ends from a column, which the user may have left behind in changing the edges."""
        # Rows that were pooled by their left edge, as with clip(upper=85), reach the furthest end.
        pooled = pd.Series(ends).groupby(self.left).transform("max").to_numpy()
        right = np.where(np.isnan(pooled), self.right, pooled / _stale_unit(pooled, self.right))
        bands = replace(self, right=right, stated=True)
        (left, right), slack = bands.distinct, bands.tolerance
        gaps, widths = left[1:] - right[:-1], right - left
        # Edges moved to the midpoints leave gaps as wide as the bands, and no two bands that meet.
        are_moved = (gaps > slack).all() & (gaps <= np.fmax(widths[1:], widths[:-1]) + slack).any()
        if (widths <= slack).any() or (gaps < -slack).any() or are_moved:
            spans = [f"{a:.8g} to {b:.8g}" for a, b in zip(left[:4], right[:4], strict=True)]
            raise LexisError(
                f"The ends in {end_column(self.name)!r} do not fit the left edges in "
                f"{self.name!r}: the bands would be {', '.join(spans)}{', ...' * (len(left) > 4)}. "
                "Each band ends where the next begins, so change both columns alike, or drop "
                f"{end_column(self.name)!r}."
            )
        return bands

    @property
    def tolerance(self) -> float:
        """When two edges are the same."""
        return time_tolerance(self.left, self.right)

    @property
    def distinct(self) -> tuple[Floats, Floats]:
        """The left and right edges of the distinct bands, in order."""
        left, first = np.unique(self.left, return_index=True)
        with np.errstate(invalid="ignore"):
            keep = ~np.isnan(left) & ~(np.diff(left, prepend=np.nan) <= self.tolerance)
        return left[keep], self.right[first[keep]]

    @property
    def edges(self) -> Floats:
        """Every edge that is known, in order, with -inf and inf for open bands."""
        return distinct_times(np.concatenate(self.distinct), self.tolerance)

    @property
    def extent(self) -> tuple[float, float]:
        """The first and last finite edge; (inf, -inf) if there is none."""
        edges = self.edges[np.isfinite(self.edges)]
        return float(edges.min(initial=np.inf)), float(edges.max(initial=-np.inf))

    @property
    def lacks_end(self) -> Bools:
        """Marks the rows of a last band whose end nothing tells."""
        return np.isnan(self.right) & ~np.isnan(self.left)

    def with_last_end(self, end: float) -> "Bands":
        """With this end in place of an unknown one."""
        return replace(self, right=np.where(self.lacks_end, end, self.right))

    def times(self, factor: float) -> "Bands":
        """In another unit."""
        return replace(self, left=self.left * factor, right=self.right * factor)

    def take(self, rows: Bools) -> "Bands":
        """The bands of some rows."""
        return replace(self, left=self.left[rows], right=self.right[rows], rows=self.rows[rows])

    def unknown_end(self, consequence: str, remedy: str = "") -> LexisError:
        """The error for a last band whose end is unknown and matters, as `consequence` says."""
        start = f"{self.left[self.lacks_end][0]:.10g}"
        remedy = remedy or (
            f"Give the ends in a column {end_column(self.name)!r}, with inf for an open band, or "
            f"use labels such as '50-54' and '85+'."
        )
        return LexisError(
            f"The table does not say where its last band of {self.name!r}, from {start}, ends "
            f"({name_ids(self.rows[self.lacks_end], 'row')}), {consequence}. {remedy}"
        )

    def refuse_cuts(self, breaks: Floats, whose: str, remedy: str) -> None:
        """Refuse a break inside a band: nobody knows how its events and time divide there.

        Any break beyond the start of a band without an end may be inside it.
        """
        above = count_up_to(breaks, self.left, self.tolerance)
        cut: Bools = count_before(breaks, self.right, self.tolerance) > above
        if (known := cut & ~self.lacks_end).any():
            row = int(known.argmax())
            inside = (float(f"{edge:.10g}") for edge in np.unique(breaks[above[known]]))
            raise LexisError(
                f"The breaks of {whose} at {self.name} = {listing(inside)} lie inside the bands of "
                f"{count(int(known.sum()), 'row')} of the table "
                f"({name_ids(self.rows[known], 'row')}), such as that from {self.left[row]:.10g} "
                f"to {self.right[row]:.10g}, which cannot be divided. {remedy}, or start from the "
                "follow-up."
            )
        if cut.any():
            first = breaks[above[cut][0]]
            raise self.unknown_end(f"so the break of {whose} at {first:.10g} may lie inside it")


def _next_edges(left: Floats) -> Floats:
    tolerance = time_tolerance(left)
    edges = distinct_times(left, tolerance)
    return np.append(edges, np.nan)[count_up_to(edges, left, tolerance)]


def _stale_unit(ends: Floats, next_edges: Floats) -> float:
    """The factor of a change of unit, if the ends are just the next edges before it; else 1."""
    inner = np.isfinite(ends) & np.isfinite(next_edges) & (next_edges != 0)
    ratios = ends[inner] / next_edges[inner]
    if len(np.unique(next_edges[inner])) < 2 or not np.allclose(ratios, ratios[0], 1e-9, 0):
        return 1.0
    is_unit = np.isclose(ratios[0], _UNIT_RATIOS[_UNIT_RATIOS != 1], rtol=1e-3, atol=0).any()
    return float(ratios[0]) if is_unit else 1.0
