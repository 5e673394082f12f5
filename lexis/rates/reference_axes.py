"""A reference table once it is matched: its bands on each time scale, and its rates by cell.

`Reference.at` is the one look-up. A `RateAxis` puts one scale's edges in the unit of the follow-up,
and refuses edges that seem to be in another unit, to be midpoints, or to skip a band.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, name_ids
from lexis.core.times import (
    DAYS_PER_YEAR,
    Times,
    as_written,
    count_up_to,
    is_time_difference,
    read_times,
    to_dates,
)
from lexis.followup.positions import as_breaks, read_positions
from lexis.followup.units import are_calendar_years, year_in
from lexis.rates.bands import Bands, end_column, in_table_unit
from lexis.rates.cells import level_codes
from lexis.rates.reference import RateTarget, ReferenceRates
from lexis.rates.walk import CellGrid

MOST_YEARS = 150
_OLD_AGE = 60
_FAR_APART = 6


@dataclass(frozen=True, eq=False)
class RateAxis:
    """One time scale of a reference table.

    Attributes
    ----------
    bands
        Each row's band, in the table's own numbers.
    factor
        What puts those in the unit of the follow-up.
    are_numbers
        Whether they were plain numbers, as against dates or time differences.
    """

    bands: Bands
    factor: float
    are_numbers: bool
    target: RateTarget

    @classmethod
    def read(
        cls, table: pd.DataFrame, scale: str, unit: str | None, target: RateTarget
    ) -> "RateAxis":
        """From a table whose numbers are in `unit`."""
        bands = Bands.read(table, scale, partial(_place, scale, target))
        refuse_missing(table, scale, ~(bands.left < np.inf))
        are_numbers = not bands.dated and not is_time_difference(table[scale].iloc[0])
        factor = target.year / year_in(unit) if are_numbers and target.unit else 1.0
        if bands.lacks_end.any():
            bands = bands.with_last_end(_end_of_last_band(bands, table[scale], target))
        return cls(bands, factor, are_numbers, target)

    @property
    def scale(self) -> str:
        """The name of the scale."""
        return str(self.bands.name)

    @property
    def edges(self) -> Floats:
        """The finite edges, in the table's own numbers."""
        edges: Floats = self.bands.edges[np.isfinite(self.bands.edges)]
        return edges

    @property
    def breaks(self) -> Floats:
        """Those edges on the scale."""
        breaks, layout = self.edges * self.factor, self.target.layout
        if layout is None or not self.are_numbers:
            return breaks
        return as_breaks(Times(breaks), self.scale, layout)

    @property
    def span(self) -> tuple[float, float]:
        """Where the table begins and ends, in its own numbers."""
        return float(self.bands.left.min()), float(self.bands.right.max())

    @property
    def places(self) -> Ints:
        """Each row's band, from 0 below the breaks."""
        return count_up_to(self.edges, self.bands.left, self.bands.tolerance)

    @property
    def widths(self) -> Floats:
        """The width of each row's band on the scale; NaN where it is open, or is not determined."""
        bands, steps = self.bands, np.diff(self.edges)
        widths = np.where(np.isfinite(bands.right - bands.left), bands.right - bands.left, np.nan)
        if not bands.stated and len(steps) > 2 and not np.isclose(steps[-3], steps[-2], rtol=0.1):
            widths[bands.left == bands.left.max()] = np.nan
        return widths * self.factor

    def take(self, rows: Bools) -> "RateAxis":
        """That of some rows."""
        return replace(self, bands=self.bands.take(rows))

    def compared(self) -> str:
        """The ranges of the table and of the follow-up, for a message."""
        (first, last), (low, high) = self.span, self.target.extents[self.scale]
        unit = f" ({low:.6g} to {high:.6g} in {self.target.unit})" * (self.factor != 1)
        whose = "the profiles start" if self.target.are_starts else "follow-up runs"
        return (
            f"On {self.scale!r} the table covers {first:.6g} to {last:.6g}, and {whose} "
            f"from {low / self.factor:.6g} to {high / self.factor:.6g}{unit}."
        )

    def check(self, rates: ReferenceRates, values: Floats, beyond: str) -> None:
        """Refuse edges that are hardly what they are read as; `values` are the rows' rates."""
        low, high = self.target.extents[self.scale]
        if low > high or not len(self.edges):
            return
        if self.target.unit is None:
            self._refuse_years_among_days(rates)
        # Beside times that have no unit, the table's own unit converts nothing.
        is_declared = rates.unit and (self.target.unit or rates.per is not None)
        if self.are_numbers and not is_declared:
            self._refuse_other_unit(beyond)
            if self.target.year != 1:
                self._refuse_unit_of_follow_up(values, beyond)
        if not self.bands.stated:
            self._refuse_midpoints()
            self._refuse_skipped_bands()

    def _refuse_years_among_days(self, rates: ReferenceRates) -> None:
        """All scales advance alike, so calendar years cannot run beside ages in days."""
        is_daily = rates.per is not None and not float(rates.per) % DAYS_PER_YEAR
        in_years = not self.are_numbers or are_calendar_years(self.edges)
        if in_years and (is_daily or year_in(rates.unit) != 1):
            declared = f"per={rates.per:g}" if is_daily else f"unit={rates.unit!r}"
            raise LexisError(
                f"{declared} is for time in {'days' if is_daily else rates.unit}, but "
                f"{self.scale!r} runs in years here. Give ages, times and per in years; or start "
                "from a Lexis object or a fit that has a unit."
            )

    def _refuse_other_unit(self, beyond: str) -> None:
        """Where the ranges are far apart, and yet no lack of rates gives that away."""
        edges, high = self.edges, self.target.extents[self.scale][1] / self.factor
        if len(edges) < 2 or high <= 0:
            return
        is_near = edges[0] / _FAR_APART < high < edges[-1] * _FAR_APART
        # Follow-up in years fits inside the first few bands of a table in months or days.
        is_finer = high < MOST_YEARS < np.median(edges) and high < edges[-1] / _FAR_APART
        if is_finer or (beyond == "nearest" and not is_near):
            raise self._unit_error("These are hardly in the same unit.")

    def _refuse_unit_of_follow_up(self, values: Floats, beyond: str) -> None:
        """Where the edges fit follow-up in days, weeks or months as they stand, too."""
        (low, high), kind = self.target.extents[self.scale], self.target.kind(self.scale)
        last, year = self.edges[-1], self.target.year
        if kind != "duration" and last < MOST_YEARS:
            oldest = values[self.bands.left >= np.quantile(self.bands.left, 0.9)]
            rises = np.nansum(oldest) / len(oldest) > 10 * np.nanmin(values)
            if (last > _OLD_AGE and rises) or (kind == "age" and high > 20 * last):
                return
        overlaps = low < last or kind == "duration"
        fits = high <= self.span[1] + self.target.tolerance or beyond != "error"
        inner = self.edges[self.edges > self.span[0]]
        # As years, they would give everybody the first band's rate.
        is_idle = len(inner) > 1 and inner[0] < high <= inner[0] * year
        if overlaps and (fits or is_idle):
            raise self._unit_error(f"The edges could be in years or in {self.target.unit}.")

    def _unit_error(self, doubt: str) -> LexisError:
        other = self.target.unit if self.target.year != 1 else "days"
        remedy = (
            "Give the unit of the reference table's edges, as in ReferenceRates(table, "
            f"unit='years') or unit={other!r}; rates that are not per year need per= too."
        )
        if self.target.unit is None:
            remedy = (
                "Times without a unit meet the table's as they stand, so convert one of them, or "
                "give the follow-up its unit, as in lexis.Lexis(..., unit='days'). If both are in "
                "one unit, say so, as in ReferenceRates(table, unit='days', per=1)."
            )
        return LexisError(f"{self.compared()} {doubt} {remedy}")

    def _refuse_midpoints(self) -> None:
        left = self.bands.distinct[0]
        if not self.are_numbers or not left[0] > 0:
            return
        halves = np.mean(left % 1 == 0.5) >= 0.75
        whole = len(left) > 2 and left[-1] < MOST_YEARS and (left % 5 == 2).all()
        if halves or whole:
            raise LexisError(
                f"The column {self.scale!r} of the reference table holds {left[0]:g}, "
                f"{left[1]:g}, ..., which look like the midpoints of bands. Give their left edges. "
                f"If these are edges, give the ends too, in a column {end_column(self.scale)!r}."
            )

    def _refuse_skipped_bands(self) -> None:
        """A band that is absent from the whole table would pass for a wider band before it."""
        edges = self.edges[:-1]
        if len(widths := np.diff(edges)) < 3:
            return
        usual = np.sort(widths)[(len(widths) - 1) // 2]
        regular = np.abs(widths - usual) < 0.15 * usual
        # Tables often begin with a wide band or widen with age; a hole lies between regular bands.
        between = (np.cumsum(regular) > 0) & (np.cumsum(regular[::-1])[::-1] > 0)
        between[-1] = len(widths) > 4 and regular[:-1].all()
        low, high = np.divide(self.target.extents[self.scale], self.factor)
        high = np.inf if self.target.are_starts else high
        ends = np.append(edges[1:-1], np.inf)  # the last band takes its width from the one before
        met = between & (widths > 1.8 * usual) & (edges[:-1] + usual < high) & (ends > low)
        if jumps := [f"from {edges[k]:.6g} to {edges[k + 1]:.6g}" for k in np.flatnonzero(met)[:5]]:
            raise LexisError(
                f"The bands of {self.scale!r} in the reference table are {usual:.3g} wide, but "
                f"jump {' and '.join(jumps)}. Add the missing rows; or, if the wide band is meant, "
                f"give the ends in a column {end_column(self.scale)!r}."
            )


def refuse_missing(table: pd.DataFrame, name: Any, missing: Bools) -> None:
    """Refuse the rows of a reference table that belong to no cell."""
    if missing.any():
        raise LexisError(
            f"The column {name!r} of the reference table has no usable value in "
            f"{name_ids(table.index[missing], 'row')}. Correct or drop these rows."
        )


def _place(scale: str, target: RateTarget, values: Any, what: str) -> Floats:
    """Dates and time differences go on the scale; numbers stay as they are."""
    what = f"{what} of the reference table"
    times, layout = read_times(values, what), target.layout
    if layout is None or scale not in layout.scales:
        return in_table_unit(target.unit)(values, what)
    placed = read_positions(values, what, scale, layout, lambda: target.extents[scale])
    return as_written(times.values) if times.are_numbers else placed


def _end_of_last_band(bands: Bands, values: "pd.Series[Any]", target: RateTarget) -> float:
    """The last band is as wide as the one before. Follow-up beyond that has no rate."""
    left = bands.distinct[0]
    if len(left) < 2:
        raise LexisError(
            f"The reference table has only one band of {bands.name!r}, so its width is unknown. "
            f"Give its end in a column {end_column(bands.name)!r}, or drop the column to use these "
            f"rates at every {bands.name!r}."
        )
    if bands.dated:
        before, last = to_dates(np.unique(read_times(values, "").values)[-2:])
        if before.day == last.day:  # whole months or years, which differ in length
            months = 12 * (last.year - before.year) + last.month - before.month
            end = pd.Series([last + pd.DateOffset(months=months)])
            return float(_place(bands.name, target, end, "The last band")[0])
    return float(2 * left[-1] - left[-2])


@dataclass(frozen=True, eq=False)
class Reference:
    """Reference rates, matched to a target and ready to be looked up.

    Attributes
    ----------
    levels
        For each covariate, the position of each of its levels.
    values
        The rate in each row of the table, per unit of time.
    rates
        The same by cell, NaN where there is none. An axis for each covariate, which ends in a
        place for unknown levels; then an axis for each scale's bands.
    beyond
        For each scale, what to do with follow-up beyond the table on it.
    """

    given: ReferenceRates
    target: RateTarget
    levels: Mapping[Any, Mapping[Any, int]]
    axes: Mapping[str, RateAxis]
    values: Floats
    rates: Floats
    beyond: Mapping[str, str]

    @cached_property
    def breaks(self) -> dict[str, Floats]:
        """For each scale, the edges of the table's bands, with the end of the last."""
        return {scale: axis.breaks for scale, axis in self.axes.items()}

    def strata(self, frame: pd.DataFrame) -> Ints:
        """Number each row's combination of covariates."""
        stratum = np.zeros(len(frame), dtype=np.intp)
        for name, places in self.levels.items():
            codes, levels = level_codes(frame[name])
            place = [places.get(level, len(places)) for level in levels] + [len(places)]
            stratum = stratum * (len(places) + 1) + np.array(place)[codes]
        return stratum

    def at(self, stratum: Ints, starts: Mapping[str, Floats]) -> Floats:
        """The rate just after each of some moments; NaN where there is none."""
        cell = CellGrid(1, self.breaks, self.target.tolerance).locate(stratum, starts)
        rates: Floats = self.rates.take(cell)
        return rates
