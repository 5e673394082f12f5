"""The bands in a column of a table, with both edges.

A band's end comes from its label, as published tables write them: "<1", "5-9", "85+", "1990-94",
"Y_GE85". Else it comes from the column `<name>_end`; else from the next left edge, which leaves the
last end unknown. Nothing is guessed in its place: whoever needs that end asks for it, or refuses.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.times import (
    DAYS_PER_UNIT,
    as_written,
    count_before,
    count_up_to,
    distinct_times,
    read_times,
    time_tolerance,
    to_dates,
    years_of,
)
from lexis.followup.positions import DATE_SHIFT, start_of_day
from lexis.followup.units import read_in_unit, year_in

# Puts a column of numbers, dates or time differences on a scale; the text names it in an error.
Place: TypeAlias = Callable[[Any, str], Floats]

_NUMBER = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}(?:-|to){_NUMBER}")
_INTERVAL = re.compile(rf"[\[(]{_NUMBER},(\d+(?:\.\d+)?|inf)[\])]|{_NUMBER}(?:-|to)<{_NUMBER}")
_FROM = re.compile(
    rf"{_NUMBER}(?:\+|plus|(?:and|or|&)(?:over|older|above|more))|(?:>=|ge){_NUMBER}"
)
_BELOW = re.compile(rf"(?:<|lt|under|lessthan){_NUMBER}")
_UP_TO = re.compile(rf"(?:<=|le){_NUMBER}|{_NUMBER}(?:and|or|&)(?:under|younger|below|less)")
_ABOVE = re.compile(rf"(?:>|gt|over){_NUMBER}")
_ONWARD = re.compile(rf"{_NUMBER}-")
# Spaces, and words that say only what the numbers are; Eurostat writes "Y5-9" and "Y_GE85".
_FILLERS = re.compile(r"\s|years?|yrs?|^age[ds]?|^y_?(?=\d|[lg][te])")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_SPELLINGS = str.maketrans(
    {"\u2013": "-", "\u2014": "-", "\u2212": "-", "\u2264": "<=", "\u2265": ">="}
)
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
    return np.where(dates.is_year_start, dates.year, years_of(days))


def in_table_unit(unit: str | None) -> Place:
    """The same for a table in a unit, in which its dates and time differences are put."""

    def place(values: Any, what: str) -> Floats:
        times = read_times(values, what)
        if times.elapsed is not None:
            return read_in_unit(values, what, unit).values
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


class _Label(NamedTuple):
    """What a label says, before its neighbours are known.

    The kinds are "exact"; "range", whose end may be its last whole unit, as in "5-9"; "above",
    whose start may be the unit before its first, as in ">14"; "onward", as in "5-", which runs up
    to the next band; and "single", a bare left edge.
    """

    left: float
    end: float
    kind: str


def read_labels(values: "pd.Series[Any]", what: str) -> tuple[Floats, Floats] | None:
    """Each row's left and right edge; None if the column holds no labels.

    A missing label has NaN for both, and a bare number that comes last has NaN for its end.
    """
    if values.dtype.kind not in "OUS":
        return None
    codes, levels = pd.factorize(values)
    labels = [str(level) for level in levels]
    parsed = [_parse(label) for label in labels]
    if all(b is None or re.fullmatch(_NUMBER, t) for b, t in zip(parsed, labels, strict=True)):
        return None
    bands = [band for band in parsed if band is not None]
    if all(_MONTH.fullmatch(label) for label in labels) and not _are_periods(bands):
        return None
    if len(bands) < len(labels):
        strange = [label for label, band in zip(labels, parsed, strict=True) if band is None]
        raise LexisError(
            f"{what} include {listing(strange)}, which cannot be read as bands. Write them like "
            "'<1', '5-9' or '85+', and drop any rows of totals or of unknown values."
        )
    edges = _edges(bands)
    _refuse_overlaps(edges, labels, what)
    left, right = np.column_stack([edges, [np.nan, np.nan]])[:, codes]
    return left, right


def band_named(label: Any, breaks: Floats) -> int | None:
    """The band that a label such as "50-59" names, from 0 below the breaks; None for no label."""
    band = _parse(label) if isinstance(label, str) else None
    if band is None or band.kind == "single":
        return None
    left, right = np.append(-np.inf, breaks), np.append(breaks, np.inf)
    starts = np.isclose(left, band.left) | ((left == -np.inf) & (band.left == 0))
    starts |= (band.kind == "above") & np.isclose(left, band.left + 1)
    ends = np.isclose(right, band.end) | ((band.kind == "range") & np.isclose(right, band.end + 1))
    ends |= band.kind == "onward"
    if not (starts & ends).any():
        raise LexisError(
            f"No band is {label!r}: the breaks are {listing(breaks.tolist(), 15)}. Name one of "
            "their bands, or give a value in it."
        )
    return int((starts & ends).argmax())


def _parse(label: str) -> _Label | None:
    text = _FILLERS.sub("", label.strip().casefold().translate(_SPELLINGS))
    if re.fullmatch(_NUMBER, text):
        return _Label(float(text), np.nan, "single")
    if found := _RANGE.fullmatch(text):
        first, last = found.groups()
        end = float(last)
        if len(first) == 4 and len(last) == 2:  # "1990-94", "1998-02"
            end = float(first) + (end - float(first)) % 100
        return _Label(float(first), end, "range")
    kinds = {_UP_TO: "range", _ABOVE: "above", _ONWARD: "onward"}
    for pattern in (_INTERVAL, _FROM, _BELOW, *kinds):
        if found := pattern.fullmatch(text):
            numbers = [float(number) for number in found.groups() if number is not None]
            left, end = ([0.0, *numbers] if pattern in (_BELOW, _UP_TO) else [*numbers, np.inf])[:2]
            return _Label(left, end, kinds.get(pattern, "exact"))
    return None


def _are_periods(bands: list[_Label]) -> bool:
    """Whether "2000-04" and "2005-09" are runs of years, and not April and September."""
    return all(a.end <= b.left for a, b in pairwise(sorted(bands))) and all(
        band.end - band.left < 20 for band in bands
    )


def _edges(bands: list[_Label]) -> Floats:
    """Ranges include their last unit, unless each ends where another band begins: "5-10"."""
    lefts = {band.left for band in bands if band.kind != "above"}
    ranges = [band for band in bands if band.kind == "range"]
    inner = [band for band in ranges if band.left < max(lefts)]
    touch = [band.end in lefts and band.end > band.left for band in inner]
    share_ends = sum(touch) > sum(band.end + 1 in lefts for band in inner) or any(
        band.end % 1 for band in ranges
    )
    right = np.array([band.end + (band.kind == "range" and not share_ends) for band in bands])
    # ">14" follows "10-14" at 15, and "<14" at 14.
    left = np.array(
        [b.left + (b.kind == "above" and b.left % 1 == 0 and b.left not in right) for b in bands]
    )
    for place, band in enumerate(bands):
        if band.kind in ("single", "onward") and (later := left[left > band.left]).size:
            right[place] = later.min()
    return np.array([left, right])


def _refuse_overlaps(edges: Floats, labels: list[str], what: str) -> None:
    left, right = edges
    if (empty := np.flatnonzero(right <= left)).size:
        raise LexisError(f"{what} include {labels[empty[0]]!r}, which ends before it begins.")
    for a, b in pairwise(np.lexsort((right, left))):
        are_same = np.array_equal(edges[:, a], edges[:, b], equal_nan=True)
        if left[b] < right[a] and not are_same:
            raise LexisError(
                f"{what} overlap: {labels[a]!r} and {labels[b]!r}. Keep one set of bands, and drop "
                "any rows of totals."
            )
