"""`tabulate` and `smr` for data that are a table already."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import as_frame, as_list, column
from lexis.core.count_tables import read_events_and_time, refuse_totals
from lexis.core.errors import LexisError, warn
from lexis.core.limits import ESTIMATE_COLUMNS
from lexis.core.meaning import Clocks, clocks_of_table
from lexis.core.options import Unit
from lexis.core.weights import EVENT_VARIANCE
from lexis.followup.records import RESERVED_COLUMNS, FollowUp, Layout
from lexis.followup.slivers import Edges
from lexis.followup.units import year_in
from lexis.rates.cells import band_edges, band_of
from lexis.rates.reference.lookup import Reference, is_named_as_time, refuse_outcomes
from lexis.rates.reference.table import with_index_as_columns
from lexis.rates.tables.counts import CORRELATED, SUMS, read_counts, warn_of_correlated_rows
from lexis.rates.tables.margins import with_margins
from lexis.rates.tables.plan import key_names, pool, warn_of_lookalike_groups
from lexis.rates.tables.row_bands import RowBands
from lexis.rates.tables.standards import reach_of_open_bands

_BY_SCALE = ("breaks", "open_bands", "chosen_ages")
# n cells that share d events would have d² / 2n or more with two; none has once in e^5 times.
_EXPECTED_PAIRS = 5


class _Split(NamedTuple):
    """A column's own bands, its new breaks, and whether the user listed those."""

    bands: RowBands
    breaks: Floats
    is_listed: bool


@dataclass(frozen=True, eq=False)
class CountTable:
    """The rows of a user's table that have person-time.

    Attributes
    ----------
    labels
        The columns other than the counts.
    sums
        Each row's events and person-time, and the events' variance if they are weighted.
    keys
        The result's identifying columns, for each row; `splits` made those that were regrouped.
    """

    labels: pd.DataFrame
    sums: list[Floats]
    keys: pd.DataFrame
    splits: Mapping[Any, _Split]

    @classmethod
    def read(
        cls, data: Any, events: Any, exposure: Any, by: Any, split: Any, reserved: Sequence[str]
    ) -> "CountTable":
        """Check a table. The result needs the names in `reserved` for itself."""
        table = with_index_as_columns(as_frame(data))
        events, exposure = _count_columns(table, events, exposure)
        sums = list(read_events_and_time(table, events, exposure))
        if split is not None and not isinstance(split, Mapping):
            raise LexisError("split maps columns to their new breaks, as in {'age': [50, 60, 70]}.")
        names = key_names([*key_names(by, reserved), *(split or {})], reserved)
        refuse_outcomes(names, "by")
        refuse_totals(table, *sums)
        if "lex_to" in table.columns and "lex_to" not in names and table["lex_to"].nunique() > 1:
            raise LexisError(
                "The table repeats its person-time for each destination in 'lex_to', so a sum "
                "would count it several times. Add 'lex_to' to by=, or keep one destination."
            )
        if EVENT_VARIANCE in table.columns:
            sums.append(read_counts(table, [events])[1])
        if not (used := sums[1] > 0).any():
            raise LexisError(f"The table has no person-time in {exposure!r}.")
        labels = table.loc[used].drop(
            columns=[events, exposure, *ESTIMATE_COLUMNS], errors="ignore"
        )
        keys = pd.DataFrame(
            {name: column(labels, name, "by or split").array for name in names},
            index=pd.RangeIndex(len(labels)),
        )
        splits = {}
        for name, asked in (split or {}).items():
            bands = _bands_of(labels, name)
            splits[name] = _Split(bands, bands.breaks(asked), pd.api.types.is_list_like(asked))
            keys[name] = bands.regrouped(splits[name].breaks)
            if splits[name].is_listed:
                bands.warn_if_last_is_open(splits[name].breaks, sums[1][used])
        return cls(labels, [values[used] for values in sums], keys, splits)

    @property
    def unit(self) -> Unit | None:
        """The unit of time, if the table says."""
        unit: Unit | None = self.labels.attrs.get("unit")
        return unit

    def pooled(self, sums: Mapping[str, Floats], keep: Bools | slice = slice(None)) -> pd.DataFrame:
        """The sums of the kept rows within the keys."""
        if len(self.sums) > len(SUMS):
            sums = {**sums, EVENT_VARIANCE: self.sums[-1]}
        table = pool([self.keys.assign(**sums).loc[keep]], list(self.keys.columns), list(sums))
        warn_of_lookalike_groups(table, list(self.keys.columns))
        return table

    def finished(self, table: pd.DataFrame, margins: bool) -> pd.DataFrame:
        """A `pooled` table with any margins, and with what is known of its bands."""
        warn_of_correlated_rows(self.labels, 1 if margins else len(table))
        if margins:
            cells, keys = table, list(self.keys.columns)
            sums = [name for name in cells.columns if name not in keys]
            table = with_margins(cells, keys, lambda some: pool([cells], some, sums))
        table.attrs |= self._attributes()
        return table

    def _attributes(self) -> dict[str, Any]:
        """What the table knew of the scales that remain, with what the new breaks change."""
        known, year = self.labels.attrs, year_in(self.unit)
        kept: dict[str, Any] = {
            key: {name: value for name, value in known.get(key, {}).items() if name in self.keys}
            for key in _BY_SCALE
        }
        for name, (bands, breaks, is_listed) in self.splits.items():
            youngest, oldest = np.multiply(kept["open_bands"].get(name, (0, np.inf)), year)
            low = np.fmin.reduce(bands.left) if -np.inf not in bands.left else youngest
            high = np.fmax.reduce(bands.right) if np.inf not in bands.right else oldest
            edges = Edges(breaks, breaks, extent=(low, high))
            kept["breaks"][name] = breaks.tolist()
            kept["open_bands"][name] = reach_of_open_bands(edges, year)
            kept["chosen_ages"][name] = kept["chosen_ages"].get(name, {}) | {"listed": is_listed}
        return kept | {key: known[key] for key in ("unit", CORRELATED) if key in known}

    def bands_shared_with(self, reference: pd.DataFrame, scales: Any) -> dict[str, RowBands]:
        """The bands of the columns that are matched with a reference table's as time scales."""
        for name in as_list(scales):
            column(self.labels, name, "scales")
        known = {*as_list(scales), *self.splits, *self.labels.attrs.get("breaks", {})}
        shared = [name for name in reference.columns if name in self.labels.columns]
        timed = [name for name in shared if name in known or is_named_as_time(name)]
        if scales is None:
            for name in (name for name in shared if name not in timed):
                _refuse_doubtful_codes(self.labels[name], reference[name])
        return {name: _bands_of(self.labels, name) for name in timed}

    def as_cohort(self, bands: Mapping[str, RowBands]) -> FollowUp:
        """A stand-in with the table's columns and ranges, by which to read a reference table."""
        own = [name for name in RESERVED_COLUMNS if name not in ("lex_state", "lex_to")]
        frame = self.labels.drop(columns=own, errors="ignore").assign(
            **{name: np.clip(rows.left, *rows.extent) for name, rows in bands.items()}, lex_dur=0.0
        )
        layout = Layout(tuple(bands), "", (), (), _tolerance(bands), unit=self.unit)
        return FollowUp(frame, layout, pd.DataFrame())

    def rates_in(
        self, reference: Reference, bands: Mapping[str, RowBands]
    ) -> tuple[Floats, pd.DataFrame]:
        """Each row's reference rate, NaN if it has none, and its cell in the reference table."""
        cells, tolerance = self.labels[list(reference.levels)].copy(), _tolerance(bands)
        starts = {name: rows.left for name, rows in bands.items()}
        for axis, (name, grid) in enumerate(reference.breaks.items(), len(reference.levels)):
            rates = np.moveaxis(reference.rates, axis, 0)
            same = [
                np.array_equal(rates[k], rates[k + 1], equal_nan=True) for k in range(len(grid))
            ]
            rows, changes = bands[name].aligned_with(grid), grid[~np.array(same, dtype=bool)]
            rows.refuse_cuts(
                changes,
                "the reference table",
                "Use reference rates for bands at least as wide as the table's",
            )
            rows.warn_if_last_is_open(changes, self.sums[1])
            starts[name] = rows.left
            cells[name] = band_edges(grid)[band_of(grid, rows.left, tolerance)]
        self._warn_if_rows_are_persons(bands)
        cell = reference.cells(reference.strata(self.labels), starts, tolerance)
        return reference.rates.take(cell), cells

    def _warn_if_rows_are_persons(self, bands: Mapping[str, RowBands]) -> None:
        """A person who outstays a band would keep the rate at entry for the whole follow-up."""
        events, time = self.sums[:2]
        if events.max() > 1 or events.sum() ** 2 < 2 * _EXPECTED_PAIRS * len(events):
            return
        for name, rows in bands.items():
            if (time > rows.right - rows.left + rows.tolerance).any():
                warn(
                    "No row has more than one event, so the rows seem to be persons and not cells. "
                    f"Each keeps the reference rate of its {name!r} for all its time. For rates "
                    f"that advance, make a Lexis object with {name!r} as a time scale."
                )
                return


def _tolerance(bands: Mapping[str, RowBands]) -> float:
    return max((rows.tolerance for rows in bands.values()), default=0.0)


def _bands_of(labels: pd.DataFrame, name: Any) -> RowBands:
    remembered = labels.attrs.get("breaks", {}).get(name, [])
    return RowBands.of(labels[name], remembered, labels.attrs.get("unit"))


def _count_columns(table: pd.DataFrame, events: Any, exposure: Any) -> tuple[Any, Any]:
    """Those of `tabulate`, unless others are named."""
    given = (events, exposure)
    if any(
        name is None and own not in table.columns for name, own in zip(given, SUMS, strict=True)
    ):
        raise LexisError(
            "For a table, name its columns, as in events='D', exposure='Y'. For one row a person, "
            "make a Lexis object first."
        )
    return SUMS[0] if events is None else events, SUMS[1] if exposure is None else exposure


def _refuse_doubtful_codes(own: "pd.Series[Any]", theirs: "pd.Series[Any]") -> None:
    """Matched as a code, the band 50-54 would get the rate of age 50."""
    numbers, others = (pd.to_numeric(s.astype(object), errors="coerce") for s in (own, theirs))
    if others.nunique() > 2 and ((others > numbers.min()) & ~others.isin(numbers)).any():
        raise LexisError(
            f"The reference table has values of {own.name!r} that the table lacks, so it matters "
            f"whether they are codes or the edges of bands. Give scales=[{own.name!r}] for bands, "
            "or scales=[] for codes."
        )


def clocks_of_rows(table: Any, exposure: Any) -> Clocks:
    """What is known of the unit and scales of a table whose person-time is in `exposure`."""
    if isinstance(table, pd.DataFrame) and exposure in (None, "person_time"):
        return clocks_of_table(table)
    return Clocks()
