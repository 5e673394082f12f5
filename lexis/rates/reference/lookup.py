"""Reading a table of reference rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.dates import read_times, to_dates
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.options import Outside
from lexis.core.tolerance import distinct_times
from lexis.followup.breaks import scale_range
from lexis.followup.positions import look_like_years, read_positions
from lexis.followup.records import Cohort, FollowUp, Layout
from lexis.followup.slivers import Edges, edges_in_cohort
from lexis.followup.transitions import Transitions
from lexis.rates.band_labels import read_labels
from lexis.rates.cells import band_of, level_codes, name_cells
from lexis.rates.reference.table import check_outside, read_rates, unpack

_MOST_CELLS = 50_000_000
_NAMES_OF_TIME = ("age", "agegroup", "age_group", "year", "period")


@dataclass(frozen=True, eq=False)
class Reference:
    """Reference rates, ready to be looked up.

    Attributes
    ----------
    levels
        For each covariate, the position of each of its levels.
    breaks
        For each scale, the edges of the table's bands, with the end of the last.
    rates
        Per unit of time, NaN where there is none. An axis for each covariate, which ends in a
        place for unknown levels; then an axis for each scale's bands.
    outside
        What to do with follow-up that has no rate.
    beyond
        For each scale, what to do with follow-up beyond the table on it.
    open_ended
        The scales whose last band has no end, as "85+" has none.
    per
        The person-time that the user's rates were per, as it was given.
    """

    levels: Mapping[Any, Mapping[Any, int]]
    breaks: Mapping[str, Floats]
    rates: Floats
    outside: str
    beyond: Mapping[str, str]
    open_ended: frozenset[str]
    per: Any

    def strata(self, frame: pd.DataFrame) -> Ints:
        """Number each row's combination of covariates."""
        stratum = np.zeros(len(frame), dtype=np.intp)
        for name, places in self.levels.items():
            codes, levels = level_codes(frame[name])
            place = [places.get(level, len(places)) for level in levels] + [len(places)]
            stratum = stratum * (len(places) + 1) + np.array(place)[codes]
        return stratum

    def cells(self, stratum: Ints, starts: Mapping[str, Floats], tolerance: float) -> Ints:
        """The position in `rates.flat` for follow-up that crosses none of the breaks."""
        cell = stratum
        for scale, grid in self.breaks.items():
            cell = cell * (len(grid) + 2) + band_of(grid, starts[scale], tolerance)
        return cell


def read_reference(
    cohort: Cohort,
    reference: Any,
    rate: Any = "rate",
    reference_per: float = 1,
    outside: Outside = "error",
    transitions: Transitions | None = None,
) -> Reference:
    """Check a table or `ReferenceRates`, and match its columns to a cohort's."""
    table, rate, reference_per, outside = unpack(reference, rate, reference_per, outside)
    rates = read_rates(table, rate) / cohort.layout.span(reference_per, "reference_per")
    scales, covariates = _matched_columns(cohort, table, rate)
    check_outside(outside, scales)
    overall, by_scale = (outside, {}) if isinstance(outside, str) else ("error", outside)
    beyond = {scale: by_scale.get(scale, overall) for scale in scales}

    levels, breaks, places, open_ended = {}, {}, [], set()
    for name in covariates:
        codes, found = level_codes(table[name])
        _refuse_missing(table, name, codes < 0)
        levels[name] = {level: place for place, level in enumerate(found)}
        places.append(codes)
    for scale in scales:
        edges, bounds = _read_bands(cohort, table, scale)
        breaks[scale] = bounds[np.isfinite(bounds)]
        if bounds[-1] == np.inf:
            open_ended.add(scale)
        places.append(band_of(breaks[scale], edges, cohort.layout.tolerance))

    shape = [len(found) + 1 for found in levels.values()] + [len(b) + 2 for b in breaks.values()]
    if math.prod(shape) > _MOST_CELLS:
        raise LexisError(
            f"The columns {listing(covariates + scales, 15)} of the reference table span "
            f"{math.prod(shape):,} cells. Keep only the rate and the columns to match on."
        )
    cell = np.ravel_multi_index(places, shape) if shape else np.zeros(len(table), dtype=np.intp)
    _refuse_duplicates(cohort, table, cell, covariates + scales, rate)
    dense = np.full(shape, np.nan)
    dense.put(cell, rates)
    bounded = {scale: grid for scale, grid in breaks.items() if beyond[scale] != "nearest"}
    fitted = edges_in_cohort(cohort, bounded, transitions)
    for axis, scale in enumerate(scales, start=len(covariates)):
        if scale in bounded:
            _lend_to_slivers(np.moveaxis(dense, axis, 0), fitted[scale])
        else:
            nearest = np.clip(np.arange(shape[axis] - 1), places[axis].min(), places[axis].max())
            dense = dense.take(np.append(nearest, -1), axis=axis)
    return Reference(levels, breaks, dense, overall, beyond, frozenset(open_ended), reference_per)


def _lend_to_slivers(rates: Floats, edges: Edges) -> None:
    """Where a band of slivers has no rate of its own, fill in that of the band they count in."""
    for edge in np.flatnonzero(edges.positions != edges.names):
        below, above = rates[edge : edge + 1], rates[edge + 1 : edge + 2]
        moved_down = edges.positions[edge] < edges.names[edge]
        slivers, lender = (below, above) if moved_down else (above, below)
        np.copyto(slivers, lender, where=np.isnan(slivers))


def columns_of(cohort: Cohort) -> list[Any]:
    """The columns that every part of a cohort has."""
    first, *others = cohort.map_parts(_column_names)
    return [name for name in first if all(name in names for names in others)]


def refuse_outcomes(names: list[Any], where: str) -> None:
    """Refuse to sort person-time by what is known only at the end of a record."""
    if future := [name for name in names if name in ("lex_next", "lex_dur")]:
        raise LexisError(
            f"{listing(future)} in {where} would sort person-time by how it ends, which conditions "
            "on the future. Choose the event with to_state=, or group by 'lex_state'."
        )


def is_named_as_time(name: Any) -> bool:
    """Whether a column's name says that it is age or calendar time."""
    return str(name).casefold() in _NAMES_OF_TIME


def _column_names(part: FollowUp) -> list[Any]:
    return list(part.frame.columns)


def _matched_columns(cohort: Cohort, table: pd.DataFrame, rate: Any) -> tuple[list[str], list[Any]]:
    ours = columns_of(cohort)
    shared = [name for name in table.columns if name != rate and name in ours]
    refuse_outcomes(shared, "the reference table")
    if accruing := [name for name in shared if name in cohort.layout.accruing]:
        raise LexisError(
            f"The reference table cannot be matched on {listing(accruing)}, which accrues during "
            "a record. Split at its thresholds, and match on a column of groups from lx.assign."
        )
    scales = [name for name in shared if name in cohort.layout.scales]
    covariates = [name for name in shared if name not in scales]
    if frozen := [name for name in covariates if is_named_as_time(name)]:
        warn(
            f"The reference table is matched on {listing(frozen)}, which is a fixed column of the "
            f"follow-up, not a time scale ({listing(cohort.layout.scales, 15)}), so the rates do "
            "not advance with it. If they should, give the table's column the name of the scale."
        )
    return scales, covariates


def _refuse_missing(table: pd.DataFrame, name: Any, missing: Any) -> None:
    if missing.any():
        raise LexisError(
            f"The column {name!r} of the reference table has no usable value in "
            f"{name_ids(table.index[missing], 'row')}. Correct or drop these rows."
        )


def _read_bands(cohort: Cohort, table: pd.DataFrame, scale: str) -> tuple[Floats, Floats]:
    """Each row's left edge, and the breaks that bound the bands."""
    what = f"The left edges in the column {scale!r} of the reference table"
    layout, extent = cohort.layout, partial(scale_range, cohort, scale)
    labels = f"The left edges or labels in the column {scale!r} of the reference table"
    if (labelled := read_labels(table[scale], labels)) is not None:
        left = labelled[0]
        _refuse_missing(table, scale, np.isnan(left))
        breaks = np.unique(labelled)
        in_years = layout.year != 1 and look_like_years(breaks, scale, extent(), layout.year)
        return (left * layout.year, breaks * layout.year) if in_years else (left, breaks)
    written = read_times(table[scale], what)
    left = read_positions(table[scale], what, scale, layout, extent)
    _refuse_missing(table, scale, ~(left < np.inf))
    edges = distinct_times(left, layout.tolerance)
    if len(edges) < 2:
        raise LexisError(
            f"The reference table has only one band of {scale!r}, so its width is unknown. Add the "
            f"next band, or drop the column to use these rates at every {scale!r}."
        )
    breaks = np.append(edges, _end_of_last_band(edges, written.days is not None, layout))
    # Published tables are in years, whatever the follow-up is in.
    could_be_years = layout.year != 1 and written.days is None and written.elapsed is None
    if could_be_years and look_like_years(breaks, scale, extent(), layout.year):
        left, edges, breaks = left * layout.year, edges * layout.year, breaks * layout.year
    _warn_of_skipped_bands(cohort, scale, edges[np.isfinite(edges)])
    return left, breaks


def _end_of_last_band(edges: Floats, are_dates: bool, layout: Layout) -> float:
    if are_dates and np.isfinite(edges[-2]):
        before, last = to_dates(edges[-2:] / layout.year)
        if before.day == last.day:  # whole months or years, which differ in length
            months = 12 * (last.year - before.year) + last.month - before.month
            end = last + pd.DateOffset(months=months)
            return float(layout.times(end, "The last band").values[0])
    return float(2 * edges[-1] - edges[-2])


def _warn_of_skipped_bands(cohort: Cohort, scale: str, edges: Floats) -> None:
    """A band that is absent from the whole table would pass for a wider band before it."""
    widths = np.diff(edges)
    if len(widths) < 3:
        return
    usual = np.sort(widths)[(len(widths) - 1) // 2]
    regular = np.abs(widths - usual) < 0.15 * usual
    # Tables often begin with a wide band or widen with age; a hole is wide between regular bands.
    between = (np.cumsum(regular) > 0) & (np.cumsum(regular[::-1])[::-1] > 0)
    between[-1] = len(widths) > 4 and regular[:-1].all()
    skips = between & (widths > 1.8 * usual)
    if skips.any():
        low, high = scale_range(cohort, scale)
        ends = edges[1:].copy()
        ends[-1] = np.inf  # the last band takes its width from the one before
        met = np.flatnonzero(skips & (edges[:-1] + usual < high) & (ends > low))
        if jumps := [f"from {edges[k]:.6g} to {edges[k + 1]:.6g}" for k in met[:5]]:
            warn(
                f"The bands of {scale!r} in the reference table are {usual:.3g} wide, but jump "
                f"{' and '.join(jumps)}. The rate before a jump is used throughout it. Add the "
                "missing rows, repeating that rate if the wide band is meant."
            )


def _refuse_duplicates(
    cohort: Cohort, table: pd.DataFrame, cell: Ints, matched: list[Any], rate: Any
) -> None:
    repeated = pd.Series(cell).duplicated().to_numpy()
    if not repeated.any():
        return
    remedy = "Keep one row for each cell."
    if unused := [name for name in table.columns if name != rate and name not in matched]:
        remedy += (
            f" The follow-up has no {listing(unused, 15)} to match on: give such a column the name "
            f"of a covariate or of a time scale ({listing(cohort.layout.scales, 15)})."
        )
    cells = name_cells(table.loc[repeated, matched].drop_duplicates())
    raise LexisError(
        f"The reference table has duplicates: several rates for "
        f"{count(len(np.unique(cell[repeated])), 'cell')}, {cells}. {remedy}"
    )
