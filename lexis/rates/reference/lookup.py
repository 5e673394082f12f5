"""The one look-up in a table of reference rates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.dates import DAYS_PER_UNIT, read_times
from lexis.core.errors import LexisError, count, listing, unknown
from lexis.followup.records import Cohort
from lexis.followup.slivers import Edges, edges_in_cohort
from lexis.followup.transitions import Transitions
from lexis.rates.bands import end_column
from lexis.rates.cells import band_of, level_codes, name_cells
from lexis.rates.reference.axes import Axis, refuse_missing
from lexis.rates.reference.exits import require_one_kind
from lexis.rates.reference.fixed import refuse_frozen
from lexis.rates.reference.table import (
    ReferenceRates,
    check_outside,
    is_time_difference,
    read_values,
)
from lexis.rates.reference.target import Target, refuse_outcomes

_MOST_CELLS = 50_000_000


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
    target: Target
    levels: Mapping[Any, Mapping[Any, int]]
    axes: Mapping[str, Axis]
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
        cell = stratum
        for scale, grid in self.breaks.items():
            cell = cell * (len(grid) + 2) + band_of(grid, starts[scale], self.target.tolerance)
        rates: Floats = self.rates.take(cell)
        return rates


def read_reference(
    cohort: Cohort, rates: ReferenceRates, transitions: Transitions | None = None
) -> Reference:
    """Match reference rates to follow-up, or to the part of it that is at risk of `transitions`."""
    if transitions is not None:
        require_one_kind(transitions)
    reference = match_reference(rates, Target.of(cohort))
    refuse_frozen(cohort, rates, list(reference.levels), list(reference.axes))
    bounded = {s: grid for s, grid in reference.breaks.items() if reference.beyond[s] != "nearest"}
    fitted, dense = edges_in_cohort(cohort, bounded, transitions), reference.rates.copy()
    for axis, scale in enumerate(reference.axes, start=len(reference.levels)):
        if scale in bounded:
            _lend_to_slivers(np.moveaxis(dense, axis, 0), fitted[scale])
    return replace(reference, rates=dense)


def match_reference(rates: ReferenceRates, target: Target) -> Reference:
    """Match the columns of a table to those of a target, and put the rates in its unit."""
    table, outside = rates.table, rates.outside
    scales, covariates = _matched_columns(table, rates.rate, target)
    check_outside(outside, scales)
    overall, by_scale = (outside, {}) if isinstance(outside, str) else ("error", outside)
    beyond = {scale: by_scale.get(scale, overall) for scale in scales}

    axes = {scale: Axis.read(table, scale, rates.unit, target) for scale in scales}
    values = read_values(table, rates.rate, rates.measure)
    if rates.measure == "rate":
        values = values / _person_time(rates, target)
    else:
        age = _axis_of_age(rates, axes)
        values = _from_probabilities(values, rates, age)
        # The table ends with its last band that has a rate, which "nearest" can then extend.
        kept = age.bands.left <= age.bands.left[~np.isnan(values)].max()
        table, values = table[kept], values[kept]
        axes = {scale: axis.take(kept) for scale, axis in axes.items()}

    levels, places = {}, []
    for name in covariates:
        codes, found = level_codes(table[name])
        refuse_missing(table, name, codes < 0)
        levels[name] = {level: place for place, level in enumerate(found)}
        places.append(codes)
    places += [axis.places for axis in axes.values()]
    shape = [len(found) + 1 for found in levels.values()]
    shape += [len(axis.edges) + 2 for axis in axes.values()]
    if math.prod(shape) > _MOST_CELLS:
        raise LexisError(
            f"The columns {listing(covariates + scales, 15)} of the reference table span "
            f"{math.prod(shape):,} cells. Keep only the rate and the columns to match on."
        )
    cell = np.ravel_multi_index(places, shape) if shape else np.zeros(len(table), dtype=np.intp)
    _refuse_duplicates(table.drop(columns=rates.rate), cell, covariates + scales, target)
    dense = np.full(shape, np.nan)
    dense.put(cell, values)
    for k, (scale, axis) in enumerate(axes.items(), start=len(covariates)):
        axis.check(rates, values, beyond[scale])
        if beyond[scale] == "nearest":
            nearest = np.clip(np.arange(shape[k] - 1), places[k].min(), places[k].max())
            dense = dense.take(np.append(nearest, -1), axis=k)
    return Reference(rates, target, levels, axes, values, dense, beyond)


def _matched_columns(table: pd.DataFrame, rate: Any, target: Target) -> tuple[list[str], list[Any]]:
    shared = [name for name in table.columns if name != rate and name in target.columns]
    refuse_outcomes(shared, "the reference table")
    if accruing := [name for name in shared if target.layout and name in target.layout.accruing]:
        raise LexisError(
            f"The reference table cannot be matched on {listing(accruing)}, which accrues during "
            "a record. Split at its thresholds, and match on a column of groups from lx.assign."
        )
    ends = [end_column(name) for name in shared if name in target.extents]
    shared = [name for name in shared if name not in ends]
    scales = [name for name in shared if name in target.extents]
    return scales, [name for name in shared if name not in scales]


def _person_time(rates: ReferenceRates, target: Target) -> float:
    """What the rates are per, in the unit of the target."""
    per, unit, year = rates.per, target.unit, target.year
    if per is None:
        # `tabulate` gives both of these only for follow-up that is not in years.
        if unit and {"person_time", "person_years"} <= set(rates.table.columns):
            raise LexisError(
                "The reference table has its person-time in another unit than years, so its rates "
                "are hardly per year. Say what they are per, as in ReferenceRates(table, per=1) "
                "for one unit of the follow-up's time; any edges need their unit= too."
            )
        return year
    if is_time_difference(per):
        if unit is None:
            raise LexisError(
                "per is a time difference, but the times that it meets have no unit. Give the "
                "follow-up one, as in lexis.Lexis(..., unit='years'), or give per as a number in "
                "the unit of those times, such as 1 / 365.25 for a day where they are years."
            )
        days = read_times(per, "per").elapsed
        assert days is not None
        return float(days[0]) / DAYS_PER_UNIT[unit]
    if year != 1 and per > 1 and not np.log10(float(per)) % 1 and rates.unit != unit:
        raise LexisError(
            f"The follow-up is in {unit}, so per={per:_.0f} would mean person-{unit}. For "
            f"person-years, give per={per:_.0f} * {year:.10g}; for person-{unit}, give "
            f"per=datetime.timedelta(days={per * DAYS_PER_UNIT[unit or 'years']:_.10g}). Beside a "
            "plain table, that argument is reference_per=."
        )
    return float(per)


def _axis_of_age(rates: ReferenceRates, axes: Mapping[str, Axis]) -> Axis:
    """The scale whose bands a life table's probabilities are over."""
    if rates.age is not None:
        if rates.age not in axes:
            raise unknown("time scale", rates.age, axes, "to match on (given as age)")
        return axes[rates.age]
    possible = [axis for axis in axes.values() if axis.target.kind(axis.scale) == "age"] or [
        axis
        for axis in axes.values()
        if axis.target.kind(axis.scale) != "calendar" and not axis.bands.dated
    ]
    if not possible:
        raise LexisError(
            f"The probabilities in {rates.rate!r} are over bands of age, but no column of the "
            "reference table is matched with a scale of age. Give that column the scale's name."
        )
    # Where all the bands are equally wide, it makes no difference which scale is age.
    widths = np.array([axis.widths for axis in possible])
    is_open = np.isnan(widths).any(axis=1)
    if len(possible) > 1 and (is_open.any() or not np.allclose(widths, widths[0])):
        raise LexisError(
            f"The probabilities in {rates.rate!r} are over bands of age, but the follow-up does "
            f"not say which of {listing(axis.scale for axis in possible)} is age, and their bands "
            "differ in width. Name it, as in ReferenceRates(table, ..., age='age')."
        )
    return possible[0]


def _from_probabilities(values: Floats, rates: ReferenceRates, age: Axis) -> Floats:
    """The constant rate that gives each probability over its band."""
    with np.errstate(divide="ignore"):
        cumulative = -np.log1p(-values) if rates.measure == "risk" else -np.log(values)
    found: Floats = np.where(np.isfinite(cumulative), cumulative, np.nan) / age.widths
    if np.isnan(found).all():
        raise LexisError(
            f"The probabilities in {rates.rate!r} give no rate: each band of {age.scale!r} has no "
            "end, or nobody survives it. Give the table's rates, with rate=."
        )
    return found


def _lend_to_slivers(rates: Floats, edges: Edges) -> None:
    """Where a band of slivers has no rate of its own, fill in that of the band they count in."""
    sides = np.zeros(0) if edges.slivers is None else edges.slivers
    for edge in np.flatnonzero(sides):
        below, above = rates[edge : edge + 1], rates[edge + 1 : edge + 2]
        slivers, lender = (below, above) if sides[edge] < 0 else (above, below)
        np.copyto(slivers, lender, where=np.isnan(slivers))


def _refuse_duplicates(table: pd.DataFrame, cell: Ints, matched: list[Any], target: Target) -> None:
    repeated = pd.Series(cell).duplicated().to_numpy()
    if not repeated.any():
        return
    remedy = "Keep one row for each cell."
    used = [*matched, *map(end_column, table.columns)]
    if unused := [name for name in table.columns if name not in used]:
        remedy += (
            f" The follow-up has no {listing(unused, 15)} to match on: give such a column the name "
            f"of a covariate or of a time scale ({listing(target.extents, 15)})."
        )
    cells = name_cells(table.loc[repeated, matched].drop_duplicates())
    raise LexisError(
        f"The reference table has duplicates: several rates for "
        f"{count(len(np.unique(cell[repeated])), 'cell')}, {cells}. {remedy}"
    )
