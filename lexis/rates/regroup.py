"""`tabulate` and `smr` for data that are a table already, perhaps in narrower bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError, name_ids, positive_number
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.options import Unit
from lexis.core.times import DAYS_PER_YEAR, distinct_times
from lexis.followup.breaks import MOST_BREAKS, NARROWEST_DAYS
from lexis.followup.positions import check_kind
from lexis.followup.units import OLDEST, is_named_as_time, read_in_unit, year_in
from lexis.rates.bands import Bands, has_ends, in_table_unit
from lexis.rates.cells import (
    band_edges,
    band_of,
    key_columns,
    key_names,
    pool,
    refuse_outcomes,
    warn_of_lookalike_groups,
    with_margins,
)
from lexis.rates.counts import (
    CORRELATED,
    SUMS,
    correlated_rows,
    read_counts,
    refuse_correlated,
    variance_column,
    with_chosen_variance,
)
from lexis.rates.reference import RateTarget, with_index_as_columns
from lexis.rates.reference_axes import Reference
from lexis.rates.reference_lookup import cells_at
from lexis.rates.table_columns import (
    PERSON_YEARS,
    BandEnds,
    end_of_open_ages,
    unit_of,
    with_band_columns,
    without_band_columns,
)

# 1 January as Epi's decimal year is at most half a day from its whole year; no other date is.
_SAME_DAY = 0.55
# More distinct numbers than this in a column may be ages or years; fewer are codes, as of sex.
_FEW_CODES = 5
_PERSONS_IN_A_CELL = 5


@dataclass(frozen=True, eq=False)
class CountTable:
    """The rows of a user's table that have person-time.

    Attributes
    ----------
    labels
        The columns other than the counts.
    events, time, variance
        Each row's events and person-time, and the events' variance.
    keys
        The result's identifying columns, for each row.
    ends
        Where the bands end, for the keys that hold left edges.
    unit
        That of the person-time, if the table tells it.
    """

    labels: pd.DataFrame
    events: Floats
    time: Floats
    variance: Floats
    keys: pd.DataFrame
    ends: Mapping[Any, BandEnds]
    unit: Unit | None

    @classmethod
    def read(
        cls,
        data: Any,
        events: Any,
        exposure: Any,
        by: Any,
        split: Any,
        reserved: Sequence[str],
        robust: Any,
    ) -> "CountTable":
        """Check a table. The result needs the names in `reserved` for itself."""
        table = with_chosen_variance(with_index_as_columns(as_frame(data)), robust)
        events, exposure = _count_columns(table, events, exposure)
        counts, time, variance = read_counts(table, (events, exposure))
        if not isinstance(split := {} if split is None else split, Mapping):
            raise LexisError("split maps columns to their new breaks, as in {'age': [50, 60, 70]}.")
        names = key_names([*key_names(by, reserved), *split], reserved)
        banded = [name for name in names if name in split or has_ends(table, name)]
        names = without_band_columns(names, banded)  # the result gets these anew
        refuse_outcomes(names, "by")
        if "lex_to" in table.columns and "lex_to" not in names and table["lex_to"].nunique() > 1:
            raise LexisError(
                "The table repeats its person-time for each destination in 'lex_to', so a sum "
                "would count it several times. Add 'lex_to' to by=, or keep one destination."
            )
        if not (used := time > 0).any():
            raise LexisError(f"The table has no person-time in {exposure!r}.")
        labels = table[used].drop(columns=[events, exposure, *ESTIMATE_COLUMNS], errors="ignore")
        keys = key_columns(labels, names, "by or split")
        ends = {}
        for name in banded:
            unit = unit_of(labels, [name])
            bands = Bands.read(labels, name, in_table_unit(unit))
            if name in split:
                keys[name], ends[name] = _widened(bands, split[name], unit)
            else:
                keys[name] = keys[name] if keys[name].dtype.kind in "iuf" else bands.left
                ends[name] = BandEnds(*bands.distinct, unit)
        unit = unit_of(table, [exposure])
        return cls(labels, counts[used], time[used], variance[used], keys, ends, unit)

    def pooled(self, sums: Mapping[str, Floats], keep: Bools | slice = slice(None)) -> pd.DataFrame:
        """The sums of the kept rows within the keys."""
        if variance := variance_column(self.labels):
            sums = {**sums, variance: self.variance}
        if (shared := correlated_rows(self.labels)).any():
            sums = {**sums, CORRELATED: shared}
        table = pool([self.keys.assign(**sums).loc[keep]], list(self.keys.columns), list(sums))
        warn_of_lookalike_groups(table, list(self.keys.columns))
        return table

    def finished(self, table: pd.DataFrame, margins: bool) -> pd.DataFrame:
        """A `pooled` table with any margins, and the columns that tell its bands and unit."""
        if margins:
            cells, keys = table, list(self.keys.columns)
            sums = [name for name in cells.columns if name not in keys]
            table = with_margins(cells, keys, lambda some: pool([cells], some, sums))
        if correlated_rows(self.labels).any():
            remedy = "Tabulate the follow-up itself in the groups that you want."
            refuse_correlated(table[CORRELATED].max(), remedy)
            table[CORRELATED] = table[CORRELATED] > 0
        return with_band_columns(table, self.ends, self.unit)

    def bands_shared_with(self, reference: pd.DataFrame, scales: Any) -> dict[str, Bands]:
        """The bands of the columns that are matched with a reference table's as time scales."""
        for name in as_list(scales):
            column(self.labels, name, "scales")
        shared = [name for name in reference.columns if name in self._own_columns]
        declared = [n for n in shared if n in as_list(scales) or has_ends(self.labels, n)]
        # Where bands and codes would give other numbers, a column of any other name is refused.
        named = [n for n in shared if is_named_as_time(n) and _have_digits(self.labels[n])]
        timed = [name for name in shared if name in (*declared, *self.ends, *named)]
        # One unit for the bands and the person-time, by which the reference table is read.
        if year_in(unit := unit_of(self.labels, timed, self.unit)) != year_in(self.unit):
            raise LexisError(
                f"The table's bands are in {unit}, but nothing says so of its person-time. Keep "
                f"the column {PERSON_YEARS!r}, or convert the table to years."
            )
        bands = {name: Bands.read(self.labels, name, in_table_unit(unit)) for name in timed}
        codes = [name for name in shared if name not in timed] if scales is None else []
        self._refuse_persons(
            [bands[name] for name in timed if name not in declared]
            + [Bands.of(self.labels[name]) for name in codes if _are_many(self.labels[name])]
        )
        for name in codes:
            _refuse_doubtful_codes(self.labels[name], reference[name])
        return bands

    @property
    def _own_columns(self) -> list[Any]:
        """The labels, but for those that only describe another column."""
        names = list(self.labels.columns)
        return [name for name in without_band_columns(names, names) if name != PERSON_YEARS]

    def _refuse_persons(self, undeclared: list[Bands]) -> None:
        """A person who outstays a band would keep the rate at entry for the whole follow-up."""
        events, time = self.events, self.time
        if not undeclared or time.max() > OLDEST * year_in(self.unit):
            return
        cells = np.unique([bands.left for bands in undeclared], axis=1).shape[1]
        if events.max() > 1 and len(events) < _PERSONS_IN_A_CELL * cells:
            return
        for bands in undeclared:
            if (outstay := time > bands.right - bands.left + bands.tolerance).any():
                raise LexisError(
                    "The rows seem to be persons and not cells, and some are followed for longer "
                    f"than their band of {bands.name!r} ({name_ids(bands.rows[outstay], 'row')}), "
                    "whose reference rate they would keep. Make a Lexis object with that time "
                    f"scale; or, if the rows are cells, give scales=[{bands.name!r}]."
                )

    def as_target(self, bands: Mapping[str, Bands]) -> RateTarget:
        """The table's columns and ranges, by which to read a reference table."""
        extents = {name: rows.extent for name, rows in bands.items()}
        tolerance = max((rows.tolerance for rows in bands.values()), default=0.0)
        return RateTarget(self._own_columns, extents, self.unit, tolerance)

    def rates_in(
        self, reference: Reference, bands: Mapping[str, Bands]
    ) -> tuple[Floats, pd.DataFrame]:
        """Each row's reference rate, NaN if it has none, and its cell in the reference table."""
        starts = {name: rows.left for name, rows in bands.items()}
        for axis, (name, grid) in enumerate(reference.breaks.items(), len(reference.levels)):
            rates = np.moveaxis(reference.rates, axis, 0)
            same = [np.array_equal(a, b, equal_nan=True) for a, b in pairwise(rates[:-1])]
            rows, changes = (
                _aligned(bands[name], grid, self.unit),
                grid[~np.array(same, dtype=bool)],
            )
            # A last band without an end is the reference table's last, if it starts in that.
            rows = rows.with_last_end(_end_of_rates(rates, grid, changes, rows))
            remedy = "Use reference rates for bands at least as wide as the table's"
            rows.refuse_cuts(changes, "the reference table", remedy)
            starts[name] = rows.left
        found = reference.at(reference.strata(self.labels), starts)
        return found, cells_at(reference, self.labels, starts)


def _end_of_rates(rates: Floats, grid: Floats, changes: Floats, rows: Bands) -> float:
    """Where the reference rates stop, if that is their only change after the last left edge."""
    later = changes[changes > np.nanmax(rows.left) + rows.tolerance]
    stop = len(later) == 1 and np.isnan(rates[np.searchsorted(grid, later[0]) + 1]).all()
    return float(later[0]) if stop else np.nan


def _have_digits(values: "pd.Series[Any]") -> bool:
    return any(letter.isdigit() for value in values.unique() for letter in str(value))


def _are_many(values: "pd.Series[Any]") -> bool:
    return values.dtype.kind in "iuf" and values.nunique() > _FEW_CODES


def _count_columns(table: pd.DataFrame, events: Any, exposure: Any) -> tuple[Any, Any]:
    """Those of `tabulate`, unless others are named."""
    if (events is None and SUMS[0] not in table) or (exposure is None and SUMS[1] not in table):
        raise LexisError(
            "For a table, name its columns, as in events='D', exposure='Y'. For one row a person, "
            "make a Lexis object first."
        )
    return SUMS[0] if events is None else events, SUMS[1] if exposure is None else exposure


def _refuse_doubtful_codes(own: "pd.Series[Any]", theirs: "pd.Series[Any]") -> None:
    """Matched as a code, the band 50-54 would get the rate of age 50."""
    numbers, others = (pd.to_numeric(s.astype(object), errors="coerce") for s in (own, theirs))
    are_finer = others.nunique() > 2 and ((others > numbers.min()) & ~others.isin(numbers)).any()
    lie_between = (numbers.between(others.min(), others.max()) & ~numbers.isin(others)).any()
    if are_finer or lie_between:
        raise LexisError(
            f"The table and the reference table differ in their values of {own.name!r}, so it "
            f"matters whether they are codes or the edges of bands. Give scales=[{own.name!r}] for "
            "bands, or scales=[] for codes."
        )


def _widened(bands: Bands, asked: Any, unit: Unit | None) -> tuple[Floats, BandEnds]:
    """Each row's left edge among the breaks that were `asked` for, and where those bands end."""
    breaks = _breaks(bands, asked, unit)
    bands = _aligned(bands, breaks, unit)
    bands.refuse_cuts(breaks, "split=", "Choose breaks among the table's own")
    left = band_edges(breaks)[band_of(breaks, bands.left, bands.tolerance)]
    top = np.nan if bands.lacks_end.any() else np.fmax.reduce(bands.right)
    if np.isfinite(top):
        top = end_of_open_ages(breaks.max(initial=-np.inf), top, year_in(unit))
    return left, BandEnds(np.append(-np.inf, breaks), np.append(breaks, top), unit)


def _aligned(bands: Bands, breaks: Floats, unit: Unit | None) -> Bands:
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
