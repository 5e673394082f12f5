"""Matching a table of reference rates to follow-up, to a table of counts or to profiles.

Also which exits the rates stand for, and the one report of time for which they have no rate.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing, unknown, warn
from lexis.core.times import DAYS_PER_UNIT, is_time_difference, read_times
from lexis.followup.breaks import Edges, edges_in_cohort
from lexis.followup.follow_up import Cohort
from lexis.followup.layout import Layout, State
from lexis.followup.transitions import Transitions
from lexis.rates.bands import end_column
from lexis.rates.cells import band_edges, band_of, level_codes, name_cells, refuse_outcomes
from lexis.rates.reference import RateTarget, ReferenceRates, check_outside, read_values
from lexis.rates.reference_axes import RateAxis, Reference, refuse_missing
from lexis.rates.reference_checks import refuse_frozen

_MOST_CELLS = 50_000_000


def read_reference(
    cohort: Cohort, rates: ReferenceRates, transitions: Transitions | None = None
) -> Reference:
    """Match reference rates to follow-up, or to the part of it that is at risk of `transitions`."""
    if transitions is not None:
        require_one_kind(transitions)
    reference = match_reference(rates, RateTarget.of(cohort))
    refuse_frozen(cohort, rates, list(reference.levels), list(reference.axes))
    bounded = {s: grid for s, grid in reference.breaks.items() if reference.beyond[s] != "nearest"}
    fitted, dense = edges_in_cohort(cohort, bounded, transitions), reference.rates.copy()
    for axis, scale in enumerate(reference.axes, start=len(reference.levels)):
        if scale in bounded:
            _lend_to_slivers(np.moveaxis(dense, axis, 0), fitted[scale])
    return replace(reference, rates=dense)


def match_reference(rates: ReferenceRates, target: RateTarget) -> Reference:
    """Match the columns of a table to those of a target, and put the rates in its unit."""
    table, outside = rates.table, rates.outside
    scales, covariates = _matched_columns(table, rates.rate, target)
    check_outside(outside, scales)
    overall, by_scale = (outside, {}) if isinstance(outside, str) else ("error", outside)
    beyond = {scale: by_scale.get(scale, overall) for scale in scales}

    axes = {scale: RateAxis.read(table, scale, rates.unit, target) for scale in scales}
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


def _matched_columns(
    table: pd.DataFrame, rate: Any, target: RateTarget
) -> tuple[list[str], list[Any]]:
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


def _person_time(rates: ReferenceRates, target: RateTarget) -> float:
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


def _axis_of_age(rates: ReferenceRates, axes: Mapping[str, RateAxis]) -> RateAxis:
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


def _from_probabilities(values: Floats, rates: ReferenceRates, age: RateAxis) -> Floats:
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


def _refuse_duplicates(
    table: pd.DataFrame, cell: Ints, matched: list[Any], target: RateTarget
) -> None:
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


def describe_loss(person_time: float, events: float) -> str:
    """An amount of follow-up, for a message."""
    return f"{person_time:,.6g} of person-time with {count(events, 'event')}"


def cells_at(
    reference: Reference, frame: pd.DataFrame, starts: Mapping[str, Floats]
) -> pd.DataFrame:
    """The table's cell for each row of `frame` at a moment, with edges as the table has them."""
    cells = frame[list(reference.levels)].reset_index(drop=True)
    for scale, grid in reference.breaks.items():
        band = band_of(grid, starts[scale], reference.target.tolerance)
        cells[scale] = band_edges(reference.axes[scale].edges)[band]
    return cells


def report_uncovered(
    reference: Reference, cells: pd.DataFrame, amount: str, cannot_drop: str | None = None
) -> None:
    """Refuse the time in `cells`, which have no rate; or warn that it is left out, as was asked.

    `cannot_drop` is a sentence, perhaps empty, for where leaving it out is no way forward.
    """
    cells, given = cells.drop_duplicates(), reference.given
    problem = f"The reference table has no rate for {amount}, in the cells {name_cells(cells)}."
    dropped, extends = np.full(len(cells), given.outside == "drop"), False
    for scale, axis in reference.axes.items():
        left, (first, last) = cells[scale].to_numpy(dtype=float), axis.span
        if (past := (left < first) | (left >= last)).any():
            problem += f" {axis.compared()}"
            dropped |= past & (reference.beyond[scale] == "drop")
            extends = True
    for name, levels in reference.levels.items():
        if any(value not in levels for value in cells[name].drop_duplicates().tolist()):
            problem += f" Its levels of {name!r} are {listing(levels)}."
    has_all = np.count_nonzero(~np.isnan(reference.values)) == len(given.table)
    if given.measure != "rate" and not has_all:
        problem += " A probability gives no rate for a band that has no end, or no survivors."
    if dropped.all() and cannot_drop is None:
        warn(f"{problem} This follow-up is left out.")
        return
    remedy = "Check that both use the same units and codes, and add the missing rates"
    if cannot_drop is None:
        remedy += "; or leave this follow-up out with outside='drop'"
    if extends:
        remedy += "; or extend the table's outer bands with outside='nearest'"
    raise LexisError(f"{problem} {remedy}. {cannot_drop or ''}".strip())


def require_one_kind(transitions: Transitions) -> None:
    """Refuse to pool, unasked, exits of which some may be losses to follow-up."""
    reached = list(dict.fromkeys(to for _, to in transitions.pairs))
    if transitions.by_default and are_several_kinds(reached, transitions.layout):
        raise several_kinds(reached)


def are_several_kinds(exits: Iterable[State], layout: Layout) -> bool:
    """Whether exits differ in more than the state before them, as "Dead" and "Dead(Ill)" do not."""
    kinds = set(map(str, exits))
    for _ in layout.transient:  # each cut may have added a suffix
        for state in layout.transient:
            kinds = {kind.removesuffix(f"({state})") for kind in kinds}
    return len(kinds) > 1


def several_kinds(exits: list[State]) -> LexisError:
    """The error for exits among which the user has to choose."""
    return LexisError(
        f"Follow-up ends in {listing(exits, 15)}, and it is unclear which of these the reference "
        f"rates stand for. Name those, as in to_state={exits[0]!r}, or to_state={exits!r} for all "
        "of them. Or make an exit that is no event a censoring, with lx.censor(state=...)."
    )
