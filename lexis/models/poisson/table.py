"""A table of counts and person-time, and where in their bands a formula reads its rows."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import as_frame, is_table
from lexis.core.errors import LexisError, listing
from lexis.core.times import count_before, count_up_to
from lexis.core.weights import EVENT_VARIANCE
from lexis.followup.units import are_calendar_years, is_named_as_age, is_named_as_time, year_in
from lexis.formula.design import Design
from lexis.formula.expression import Step
from lexis.formula.kinks import kinks_of_step
from lexis.formula.parse import Formula, ParsedFactor
from lexis.formula.terms import band
from lexis.models.poisson.population import refuse_counts_as_rates
from lexis.rates.bands import Bands, end_column, has_ends
from lexis.rates.counts import read_events_and_time, refuse_totals
from lexis.rates.reference import ReferenceRates
from lexis.rates.table_columns import (
    look_like_left_edges,
    lost_ends,
    mean_column,
    midpoints,
    refuse_renamed_ends,
)

_TOO_MANY_EXPECTED = 10  # times the events
# With so few bands, any column may follow them by chance.
_FEW_BANDS = 3
# What people compute from an age, apart from a shift and a factor.
_FORMS = (np.asarray, np.square, lambda x: np.log(np.maximum(x, 1e-9)))


def read_table(
    data: Any, events: str | None, exposure: str | None, expected: Any, excess: Any
) -> tuple[pd.DataFrame, Floats, Floats]:
    """The table, its counts and its person-time."""
    for name, given in (("expected", expected), ("excess", excess)):
        if isinstance(given, ReferenceRates):
            raise LexisError(
                f"{name}=ReferenceRates is for follow-up, not a table. Make the table with "
                "lexis.smr, and name a column of its expected / person_time."
            )
    if excess is not None and exposure is None:
        raise LexisError("excess= needs the table's person-time. Name it with exposure=.")
    if not is_table(data):
        raise LexisError("events= is for a table. In follow-up, choose the events with to_state=.")
    table = as_frame(data)
    if events is None or (exposure is None and expected is None):
        raise LexisError(
            "For a table, name its columns, as in events='events', exposure='person_time'. "
            "For one row a person, make a Lexis object first."
        )
    counts, time = read_events_and_time(table, events, exposure)
    if EVENT_VARIANCE in table.columns:
        raise LexisError(
            "The table's events are sums of sampling weights, not Poisson counts, so its standard "
            "errors would be wrong. Fit the follow-up itself, with the same sampling_weights= and "
            "split=."
        )
    if exposure is None and expected in table.columns and table[expected].dtype.kind in "if":
        refuse_totals(table, counts, table[expected].to_numpy(dtype=float, na_value=np.nan))
    else:
        refuse_totals(table, counts, time)
    if exposure is not None:
        _check_column_of_rates(table, expected, excess, counts, time)
    return table, counts, time


def _check_column_of_rates(
    table: pd.DataFrame, expected: Any, excess: Any, events: Floats, time: Floats
) -> None:
    """Beside person-time, a table's column must hold rates, and `smr` gives counts."""
    name = excess if expected is None else expected
    if name not in table.columns or table[name].dtype.kind not in "if":
        return
    remedy = "If it holds expected counts, name a column of those over the person-time."
    if expected is not None:
        remedy = (
            "If it holds expected counts, leave out exposure=. If it does hold rates, multiply it "
            "by the person-time, and then leave out exposure=."
        )
    if name == "expected" and {"observed", "person_time"} <= set(table.columns):
        raise LexisError(f"With exposure=, 'expected' would be taken for rates. {remedy}")
    rates = table[name].to_numpy(dtype=float, na_value=np.nan)
    if (total := np.nansum(rates * time)) > _TOO_MANY_EXPECTED * (events.sum() + 3):
        raise LexisError(
            f"With exposure=, {name!r} is taken for rates per unit of it, which lead one to "
            f"expect {total:,.4g} events; the table has {events.sum():,.0f}. {remedy}"
        )
    refuse_counts_as_rates(name, rates, events, time, remedy)


def at_midpoints(
    table: pd.DataFrame, formula: Formula, used: Bools, scales: Collection[str], is_ours: bool
) -> tuple[pd.DataFrame, dict[str, Bands]]:
    """The table with midpoints in the columns that a term uses as numbers; and all its bands.

    `used` marks the rows with person-time. `is_ours` says that the table has been made from a
    result of `tabulate` or `smr`, whose ends it may have lost.
    """
    rows, found, moved = table.loc[used], {}, {}
    numbers = _used_as_numbers(formula, rows)
    beside_edges = {f(name) for name in rows.columns for f in (end_column, mean_column)}
    for name in formula.columns:
        if has_ends(rows, name):
            found[name] = Bands.read(rows, name)
            # A formula that uses the ends itself, as for (age + age_end) / 2, means the edges.
            if name in numbers and end_column(name) not in formula.columns:
                _refuse_half_bands(formula, found[name])
                moved[name] = np.full(len(table), np.nan)
                moved[name][used] = midpoints(rows, found[name])
        elif rows[name].dtype.kind in "iuf" and name not in beside_edges:
            values = rows[name].to_numpy(dtype=float, na_value=np.nan)
            are_edges = (name in scales or is_ours) and look_like_left_edges(values)
            if name in numbers and (middle := _follow_edges(rows, name, values)) is not None:
                moved[name] = np.full(len(table), np.nan)
                moved[name][used] = middle
            elif name in numbers:
                refuse_renamed_ends(rows, name)
                if are_edges and (name in scales or _may_be_bands(name, values)):
                    raise lost_ends(name, values)
            elif name in scales and are_edges:
                found[name] = Bands.of(rows[name])
    for step in formula.steps:
        # By default the breaks are a column's values, which must stay the bands' edges.
        name = step.arguments[0].bare_column or ""
        if step.function is band and name in moved and step.options.get("breaks") is None:
            step.options["breaks"] = (
                np.unique(rows[name].dropna()) if name not in found else found[name].distinct[0]
            )
    return table.assign(**moved), found


def _refuse_half_bands(formula: Formula, bands: Bands) -> None:
    """R's users move to the midpoints in the formula, which would move them twice."""
    pattern = rf"(?<![\w.]){re.escape(bands.name)}\s*\+\s*(\d*\.?\d+)"
    for added in re.finditer(pattern, formula.text):
        if np.allclose((bands.right - bands.left)[~np.isnan(bands.left)], 2 * float(added[1])):
            raise LexisError(
                f"The formula adds half a band in {added[0]!r}, but {bands.name!r} is read at the "
                "midpoints already. Leave that out, or give at='start'."
            )


def _may_be_bands(name: Any, values: Floats) -> bool:
    """Whether these look like ages or years in bands. A single year is its own label."""
    distinct = np.unique(values[np.isfinite(values)])
    is_time = is_named_as_time(name) or is_named_as_age(name) or are_calendar_years(distinct)
    return is_time and bool(np.diff(distinct).min() > 1)


def _follow_edges(rows: pd.DataFrame, name: Any, values: Floats) -> Floats | None:
    """The midpoints of a column that is a band's left edge in years; an error for its other kin."""
    for banded in (other for other in rows.columns if has_ends(rows, other)):
        bands = Bands.read(rows, banded)
        known = np.isfinite(bands.left) & np.isfinite(values)
        pairs = np.unique(np.column_stack([bands.left, values])[known], axis=0)
        rises = np.diff(pairs[:, 1])
        if len(pairs) <= _FEW_BANDS or (np.diff(pairs[:, 0]) == 0).any() or (rises <= 0).any():
            continue
        for year in (year_in(unit) for unit in ("days", "weeks", "months")):
            if np.allclose(values[known] * year, bands.left[known], rtol=1e-9):
                return midpoints(rows, bands) / year
        left, right = bands.left[known], bands.right[known]
        are_edges = any(
            np.allclose(
                np.diff(form(pairs[:, 0]), 1) / rises, np.diff(form(pairs[:2, 0])) / rises[0]
            )
            for form in _FORMS
        )
        is_inside = any(
            ((form(left) < values[known]) & (values[known] < form(right))).all() for form in _FORMS
        )
        if are_edges and not is_inside:
            raise LexisError(
                f"{name!r} seems to be computed from the left edges of {banded!r}, which would "
                f"shift the rates by half a band. Write that in the formula, which reads the "
                f"midpoints, as in I({banded} - 50); or give at='start' to read it as it stands."
            )
    return None


def _used_as_numbers(formula: Formula, rows: pd.DataFrame) -> set[str]:
    factors = (f for f in formula.factors.values() if not _is_categorical(f, rows))
    return {name for factor in factors for name in factor.expression.variables}


def _is_categorical(factor: ParsedFactor, rows: pd.DataFrame) -> bool:
    """Known before the formula has learned from the data, since that depends on it."""
    steps = [value for value in factor.expression.values.values() if isinstance(value, Step)]
    if factor.categorical or steps:
        return factor.categorical or all(step.function is band for step in steps)
    with suppress(LexisError):  # the fit cleans the columns first, and reports what remains
        values: Any = factor.expression({name: rows[name] for name in factor.expression.variables})
        return getattr(values, "dtype", np.dtype(float)).kind not in "iuf"
    return False


def refuse_uncut_rows(formula: Formula, design: Design, bands: dict[str, Bands]) -> None:
    """Refuse a factor that changes inside a table's band, whose row goes whole to one level."""
    for name, parsed in formula.factors.items():
        column, *others = parsed.expression.variables
        if others or column not in bands or design.factors[name].levels is None:
            continue
        (left, right), tolerance = bands[column].distinct, bands[column].tolerance
        found = [
            k for f in parsed.kinks for k in (kinks_of_step(f) if isinstance(f, Step) else [f])
        ]
        points = np.unique(
            np.concatenate([[], *(k.points for k in found if k.argument.bare_column)])
        )
        passed = count_up_to(points, left, tolerance)
        # Breaks may run on beyond an open band, which is then the last level.
        inside = np.isfinite(right - left) & (count_before(points, right, tolerance) > passed)
        if inside.any():
            raise LexisError(
                f"{name} changes at {listing(points[passed[inside]])}, inside the table's bands of "
                f"{column!r}, whose rows cannot be divided. Tabulate at these breaks too, or keep "
                f"to the table's: {listing(left, 8)}. at='start' reads each row at its left edge."
            )
        if len(on := left[count_before(points, left, tolerance) < passed]):
            at, after = (
                np.asarray(parsed.expression({column: on + t * tolerance})) for t in (0, 3)
            )
            if (at != after).any():
                raise LexisError(
                    f"{name} is true of only the left edge of the table's band of {column!r} from "
                    f"{listing(on[at != after])}, or of all but that edge. Write >= for >, and < "
                    "for <=; or use band(). at='start' reads each row at its left edge."
                )
