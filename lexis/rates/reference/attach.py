"""Attaching reference rates to follow-up, and judging how well a table of them fits it."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.options import Outside
from lexis.followup.breaks import scale_range, splits_at
from lexis.followup.records import RESERVED_COLUMNS, Cohort, FollowUp, Layout
from lexis.followup.split import apply_splits
from lexis.rates.cells import band_edges, band_of, name_cells
from lexis.rates.reference.lookup import Reference, read_reference

# A slip of unit is a factor of at least 100 (per cent) one way, or 365 (per day) the other.
_TOO_MANY_EXPECTED = 30
_TOO_FEW_EXPECTED = 200
_FAR_APART = 6
_MOST_YEARS = 150
_OLD_AGE = 60


def add_rates(
    follow_up: FollowUp,
    reference: Any,
    *,
    rate: Any = "rate",
    reference_per: float = 1,
    outside: Outside = "error",
    name: str = "expected_rate",
) -> FollowUp:
    """Split at the bands of a reference table, and attach its rates, per unit of time."""
    if not isinstance(name, str) or name in (*follow_up.frame.columns, *RESERVED_COLUMNS):
        raise LexisError(f"The rates need a new column, which {name!r} is not. Choose with name=.")
    table = read_reference(follow_up, reference, rate, reference_per, outside)
    if breaks := {scale: grid for scale, grid in table.breaks.items() if len(grid)}:
        follow_up = apply_splits(follow_up, splits_at(breaks, chosen=False))
    starts = {scale: follow_up.start(scale) for scale in table.breaks}
    cells = table.cells(table.strata(follow_up.frame), starts, follow_up.layout.tolerance)
    rates = table.rates.take(cells)
    follow_up = follow_up.with_frame(follow_up.frame.assign(**{name: rates}))

    lacking = np.isnan(rates)
    if lacking.any():
        ended = follow_up.state != follow_up.next_state
        amount = describe_loss(follow_up.duration[lacking].sum(), ended[lacking].sum())
        amount += f" ({name_ids(follow_up.ids[lacking])})"
        report_uncovered(follow_up, table, _cells(follow_up, table, lacking), amount, lacking.all())
        follow_up = follow_up.subset(~lacking)
    warn_of_scale_units(follow_up, table)
    # The event of interest is not known here, so only too many expected events are suspect.
    events = int((follow_up.state != follow_up.next_state).sum())
    expected = float(rates[~lacking] @ follow_up.duration)
    doubt = None
    if events or expected > follow_up.first_of_person.sum():
        doubt = doubt_of_expected(events, expected, either_way=False)
    warn_of_rate_unit(follow_up.layout, table.per, doubt)
    return follow_up


def describe_loss(person_time: float, events: float) -> str:
    """An amount of follow-up, for a message."""
    return f"{person_time:,.6g} of person-time with {count(events, 'event')}"


def report_uncovered(
    cohort: Cohort, reference: Reference, cells: pd.DataFrame, amount: str, everything: Any
) -> None:
    """Refuse follow-up in `cells`, which have no rate, or warn that it is dropped."""
    problem = f"The reference table has no rate for {amount}, in the cells {name_cells(cells)}."
    past = {scale: _beyond(reference, scale, cells[scale]) for scale in reference.breaks}
    beyond = [scale for scale, marked in past.items() if marked.any()]
    dropped = [marked for scale, marked in past.items() if reference.beyond[scale] == "drop"]
    for scale in beyond:
        problem += " " + _compare_ranges(cohort, reference, scale)
    for name, levels in reference.levels.items():
        if any(value not in levels for value in cells[name].drop_duplicates().tolist()):
            problem += f" Its levels of {name!r} are {listing(levels)}."
    if (reference.outside == "drop" or np.any(dropped, axis=0).all()) and not everything:
        warn(f"{problem} This follow-up is left out.")
        return
    remedy = "Check that both use the same units and codes, and add the missing rates"
    if not everything:
        remedy += "; or leave this follow-up out with outside='drop'"
    if any(reference.beyond[scale] != "nearest" for scale in beyond):
        remedy += "; or extend the table's outer bands with outside='nearest'"
    raise LexisError(f"{problem} {remedy}.")


def warn_of_scale_units(cohort: Cohort, reference: Reference) -> None:
    """Warn of a scale in another unit, where no lack of rates gives that away."""
    for scale, grid in reference.breaks.items():
        nearest = reference.beyond[scale] == "nearest"
        is_lifetime = "age" in scale.casefold() and _OLD_AGE < grid.max(initial=0) < _MOST_YEARS
        if is_lifetime and cohort.layout.year != 1:
            warn(_compare_ranges(cohort, reference, scale))
            continue
        if len(grid) < 2 or not (nearest or grid[0] < _MOST_YEARS < grid[-1]):
            continue
        high = scale_range(cohort, scale)[1]
        far_outside = nearest and not grid[0] / _FAR_APART < high < grid[-1] * _FAR_APART
        # Follow-up in years fits inside the first few bands of a table in months or days.
        years_in_days = high < _MOST_YEARS < grid[-1] and high < grid[-1] / _FAR_APART
        if high > 0 and (far_outside or years_in_days):
            warn(f"{_compare_ranges(cohort, reference, scale)} Check that both use the same unit.")


def warn_of_rate_unit(layout: Layout, reference_per: Any, doubt: str | None) -> None:
    """Ask which person-time the rates are per, if they could be yearly. Else voice any `doubt`."""
    if _could_be_yearly(layout, reference_per):
        warn(
            f"The follow-up is in {layout.unit}, so the reference rates were taken to be per "
            f"{reference_per:,.0f} person-{layout.unit}. If they are per person-years, give "
            f"reference_per={reference_per * layout.year:_.10g}; if not, confirm it with "
            f"reference_per=datetime.timedelta(days={reference_per / layout.day:_.10g}). In a "
            "ReferenceRates, that argument is per=."
        )
    elif doubt:
        warn(doubt)


def doubt_of_expected(observed: float, expected: float, *, either_way: bool) -> str | None:
    """What to say if the expected events are so far from those seen that the unit must be wrong."""
    too_many = expected > _TOO_MANY_EXPECTED * (observed + 3)
    too_few = either_way and observed - 3 > _TOO_FEW_EXPECTED * expected > 0
    if not too_many and not too_few:
        return None
    return (
        f"The reference rates lead one to expect {expected:,.4g} events, but the follow-up has "
        f"{observed:,.0f}. Are they in another unit? Rates per 100,000 need "
        "reference_per=100_000, and yearly rates for follow-up in days reference_per=365.25. "
        "In a ReferenceRates, that argument is per=."
    )


def _could_be_yearly(layout: Layout, reference_per: Any) -> bool:
    """Whether rates that were taken per day, week or month could be per person-years.

    The events cannot tell: true ratios of 12, 52 and even 365 occur, as after a transplant.
    """
    if layout.year == 1 or isinstance(reference_per, dt.timedelta | np.timedelta64):
        return False
    return not np.log10(float(reference_per)) % 1


def _cells(follow_up: FollowUp, reference: Reference, marked: Bools) -> pd.DataFrame:
    """The distinct cells of the marked records."""
    cells = follow_up.frame.loc[marked, [*reference.levels, *reference.breaks]].copy()
    for scale, grid in reference.breaks.items():
        band = band_of(grid, follow_up.start(scale)[marked], follow_up.layout.tolerance)
        cells[scale] = band_edges(grid)[band]
    return cells.drop_duplicates()


def _beyond(reference: Reference, scale: str, edges: "pd.Series[Any]") -> Bools:
    grid, left = reference.breaks[scale], edges.to_numpy(dtype=float)
    if not len(grid):
        return np.zeros(len(left), dtype=bool)
    end = np.inf if scale in reference.open_ended else grid[-1]
    marked: Bools = (left < grid[0]) | (left >= end)
    return marked


def _compare_ranges(cohort: Cohort, reference: Reference, scale: str) -> str:
    grid, (low, high) = reference.breaks[scale], scale_range(cohort, scale)
    end = np.inf if scale in reference.open_ended else grid[-1]
    text = (
        f"On {scale!r} the table covers {grid[0]:.6g} to {end:.6g}, and follow-up runs from "
        f"{low:.6g} to {high:.6g}."
    )
    if (layout := cohort.layout).year != 1 and grid[-1] < _MOST_YEARS:
        text += (
            f" The follow-up is in {layout.unit}: if the table's edges are years, multiply them by "
            f"{layout.year:.10g}."
        )
    return text
