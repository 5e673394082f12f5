"""The bands that the rows of a user's table span, and their place among other breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.dates import DAYS_PER_YEAR
from lexis.core.errors import LexisError, count, listing, name_ids, positive_number, warn
from lexis.core.tolerance import count_before, count_up_to, distinct_times, time_tolerance
from lexis.followup.breaks import MOST_BREAKS
from lexis.followup.positions import check_kind, is_calendar, look_like_years
from lexis.followup.slivers import NARROWEST_DAYS
from lexis.followup.units import read_in_unit, year_in
from lexis.rates.band_labels import read_labels
from lexis.rates.cells import band_edges, band_of

# A band with this many times the person-time of any other is hardly as narrow as they are.
_TIMES_FULLER = 2


@dataclass(frozen=True, eq=False)
class RowBands:
    """Each row's band on one scale. Both edges are NaN where it has none.

    `guessed_end` is where the last band is taken to end, or inf if nothing is guessed.
    """

    name: Any
    left: Floats
    right: Floats
    rows: "pd.Index[Any]"
    unit: str | None
    guessed_end: float = np.inf

    @classmethod
    def of(
        cls, values: "pd.Series[Any]", remembered: Sequence[float], unit: str | None
    ) -> "RowBands":
        """From labels such as "50-54"; or from left edges, and any breaks that made them."""
        what = f"The bands in the column {values.name!r}"
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = pd.Series(values.tolist(), index=values.index, name=values.name)
        labelled = read_labels(values, what)
        left = read_in_unit(values, what, unit).values if labelled is None else labelled[0]
        tolerance = time_tolerance(left)
        edges = distinct_times(left, tolerance)
        ends, guessed_end = _ends(edges, np.array(remembered, dtype=float))
        band = np.where(np.isnan(left), -1, count_up_to(edges, left, tolerance) - 1)
        right = np.append(ends, np.nan)[band]
        if labelled is not None:
            # Among labels too a plain number is a left edge, as in 75, 80, "85+".
            is_edge = pd.to_numeric(values, errors="coerce").notna().to_numpy()
            right = np.where(is_edge, right, labelled[1])
            if not is_edge[band == len(edges) - 1].any():
                guessed_end = np.inf
        return cls(values.name, left, right, values.index, unit, guessed_end)

    @property
    def tolerance(self) -> float:
        """When two edges are the same."""
        return time_tolerance(self.left, self.right)

    @property
    def extent(self) -> tuple[float, float]:
        """The first and last finite edge; (inf, -inf) if there is none."""
        edges = np.append(self.left, self.right)
        edges = edges[np.isfinite(edges)]
        return float(edges.min(initial=np.inf)), float(edges.max(initial=-np.inf))

    def breaks(self, asked: Any) -> Floats:
        """A user's list of breaks, or the multiples of a width."""
        what, year = f"The breaks for {self.name!r}", year_in(self.unit)
        if asked is None or (isinstance(asked, str) and asked in ("events", "all")):
            raise LexisError(f"{what} of a table must be a list or a width, not {asked!r}.")
        times = read_in_unit(asked, what, self.unit)
        if not pd.api.types.is_list_like(asked) and times.days is None:
            return self._multiples(positive_number(f"The width for {self.name!r}", times.values[0]))
        if not len(times.values) or np.isnan(times.values).any():
            raise LexisError(f"{what} are empty or have a missing value. Give at least one break.")
        if year == 1:
            check_kind(times, what, self.name, None, self.extent)
        elif look_like_years(times.values, str(self.name), self.extent, year):
            raise LexisError(
                f"{what} look like years, but the table is in {self.unit}. Multiply them by "
                f"{year:.10g}, or give dates for calendar time."
            )
        return distinct_times(times.values[np.isfinite(times.values)], self.tolerance)

    def _multiples(self, width: float) -> Floats:
        """Over the table's range, and not into a band that is open."""
        (low, high), slack = self.extent, self.tolerance
        if low > high:
            return np.empty(0)
        if (high - low) / width > MOST_BREAKS:
            raise LexisError(f"A width of {width:g} makes too many bands of {self.name!r}.")
        first, last = np.floor((low + slack) / width), np.ceil((high - slack) / width)
        breaks: Floats = (np.arange(first, last + 1) * width).round(12)
        if (self.left == -np.inf).any():
            breaks = breaks[breaks >= low - slack]
        return breaks[breaks <= high + slack] if (self.right == np.inf).any() else breaks

    def regrouped(self, breaks: Floats) -> Floats:
        """Each row's left edge among `breaks`."""
        bands = self.aligned_with(breaks)
        bands.refuse_cuts(breaks, "split=", "Choose breaks among the table's own")
        return band_edges(breaks)[band_of(breaks, bands.left, self.tolerance)]

    def aligned_with(self, breaks: Floats) -> "RowBands":
        """On calendar time, an edge under a day from a break is on it, as 1 January is its year."""
        year = year_in(self.unit)
        day = year / DAYS_PER_YEAR
        is_narrow = (self.right - self.left < NARROWEST_DAYS * day).any()
        if is_narrow or not len(breaks) or not is_calendar(self.extent, year):
            return self
        edges, slack = np.array([self.left, self.right]), day - self.tolerance
        near = breaks.take(np.searchsorted(breaks, edges - slack), mode="clip")
        left, right = np.where(np.abs(near - edges) < slack, near, edges)
        return replace(self, left=left, right=right)

    def warn_if_last_is_open(self, breaks: Floats, time: Floats) -> None:
        """Warn if there are breaks past the guessed end, and the last band seems to run on."""
        if not (breaks >= self.guessed_end - self.tolerance).any():
            return
        totals = pd.Series(time).groupby(self.left).sum()
        if totals.iloc[-1] > _TIMES_FULLER * totals.iloc[:-1].max():
            start = f"{totals.index[-1]:.10g}"
            warn(
                f"The last band of {self.name!r}, from {start}, is taken to end at "
                f"{self.guessed_end:.10g}, but has far more person-time than any other. If it runs "
                "on, the result is wrong: start from the follow-up or a finer table. If not, label "
                f"it '{start}-<{self.guessed_end:.10g}'."
            )

    def refuse_cuts(self, breaks: Floats, whose: str, remedy: str) -> None:
        """Nobody knows how a row's events and time divide at a break inside its band."""
        above = count_up_to(breaks, self.left, self.tolerance)
        cut: Bools = count_before(breaks, self.right, self.tolerance) > above
        if cut.any():
            row = int(cut.argmax())
            inside = (float(f"{edge:.10g}") for edge in np.unique(breaks[above[cut]]))
            raise LexisError(
                f"The breaks of {whose} at {self.name} = {listing(inside)} lie inside the bands of "
                f"{count(int(cut.sum()), 'row')} of the table ({name_ids(self.rows[cut], 'row')}), "
                f"such as that from {self.left[row]:.10g} to {self.right[row]:.10g}, which cannot "
                f"be divided. {remedy}, or start from the follow-up. If the band is misread, give "
                "the column left edges, or labels such as '50-54'."
            )


def _ends(edges: Floats, remembered: Floats) -> tuple[Floats, float]:
    """Where the bands from these distinct left edges end; and the last end if it is a guess."""
    grid = np.concatenate([[-np.inf], remembered, [np.inf]])
    if len(remembered) and np.isin(edges, grid).all():
        place = np.searchsorted(grid, edges)
        # If no two are neighbours, the user has probably made wider bands since.
        if len(edges) < 2 or (np.diff(place) == 1).any():
            return grid.take(place + 1, mode="clip"), np.inf
    # Only a list of breaks leaves a band from -inf, and its last band is open too.
    is_open = len(edges) < 2 or edges[0] == -np.inf
    last = np.inf if is_open else float(2 * edges[-1] - edges[-2])
    return np.append(edges[1:], last)[: len(edges)], last
