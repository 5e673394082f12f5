"""Directly standardised rates."""

from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import as_frame, column, non_negative
from lexis.core.count_tables import refuse_totals
from lexis.core.dates import asked_times, read_times
from lexis.core.errors import (
    LexisError,
    check_choice,
    count,
    listing,
    name_ids,
    positive_number,
    warn,
)
from lexis.core.limits import Estimate, estimate_frame, tail_probability
from lexis.core.meaning import clocks_of_table, described
from lexis.core.options import Incomplete, Standard
from lexis.core.weights import EVENT_VARIANCE
from lexis.followup.units import in_unit, year_in
from lexis.rates.cells import group_rows, name_cells
from lexis.rates.tables.counts import SUMS, read_counts, warn_of_correlated_rows
from lexis.rates.tables.plan import key_names, pool
from lexis.rates.tables.standards import DECIMALS, close_open_bands, fit_standard


def standardize(
    table: Any,
    weights: "Standard | Mapping[Any, float] | pd.Series[Any]",
    *,
    over: str,
    by: Any = None,
    per: float = 1,
    breaks: Any = None,
    incomplete: Incomplete = "error",
    level: float = 0.95,
) -> pd.DataFrame:
    """Average the rates of a table's bands with the weights of a standard population.

    If the table lacks some of the standard's bands, the weights are rescaled to those present.
    That draws a warning, unless the bands lie outside your own window or list of breaks. Groups
    that differ in their bands are refused, unless `incomplete` says otherwise: their rates would
    not compare.

    Parameters
    ----------
    table
        A result of `tabulate`, or any table with ``events`` and ``person_time``. Rows that differ
        only in columns other than `over` and `by` are added up. A column
        ``event_variance``, which sampling weights give, takes the place of the Poisson variance.
    weights
        ``{band: weight}`` or a Series, on any scale; a weight of 0 leaves a band out. Or a name:
        ``"who"``, the WHO world standard 2000-2025, or ``"europe2013"``, the 2013 European
        standard. Each of the table's age bands must then be a union of the standard's, whose
        weights are added, or lie inside one, where the table's bands are pooled. An open band of
        a result of `tabulate` takes no weight for ages below 85 that nobody has.
    over
        The column of bands, usually age.
    by
        A column or several, for a rate in each group.
    per
        Rates are per this much person-time, in the table's unit, such as 100_000.
    breaks
        The breaks that made the bands; the band from the last one is open. A result of `tabulate`
        remembers them. For other tables they default to the left edges in `over`.
    incomplete
        What becomes of a group with no person-time in a band that others have: ``"error"``, or
        ``"missing"``, which makes its rate and limits NaN.
    level
        The confidence level.

    Returns
    -------
    The `by` columns, the ``events`` and ``person_time`` used, and the standardised rate as
    ``estimate``, ``se``, ``lower`` and ``upper``, with Fay and Feuer's gamma limits. For bands
    that are numbers, ``attrs["range"]`` has the ends of those used, in the table's unit.

    See Also
    --------
    tabulate : Makes the table.
    smr : Indirect standardisation.

    References
    ----------
    Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly standardized rates: a
    method based on the gamma distribution. Statistics in Medicine 16, 791-801.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [40, 60], "events": [10, 20], "person_time": [1000, 500]})
    >>> lexis.standardize(table, {40: 3, 60: 1}, over="age", per=1000).round(2)
       events  person_time  estimate    se  lower  upper
    0      30       1500.0      17.5  3.26   11.7  25.37
    """
    table, per = as_frame(table, "table"), positive_number("per", per)
    check_choice("incomplete", incomplete, Incomplete)
    by = key_names(by, SUMS)
    rows = _read_rows(table, over, by)
    unit = _unit_of(table, rows[over])
    chosen = table.attrs.get("chosen_ages", {}).get(over, {})
    listed = breaks is not None or chosen.get("listed")
    breaks = _known_breaks(table, rows[over], breaks)
    year = year_in(unit) if isinstance(weights, str) else 1  # a named standard is in years
    own_breaks = breaks / year if listed and breaks is not None else None
    if named := isinstance(weights, str):
        if year != 1:
            rows[over] = rows[over] / year
            breaks = None if breaks is None else (breaks / year).round(DECIMALS)
        if breaks is not None and (ages := table.attrs.get("open_bands", {}).get(over)):
            rows[over], breaks = close_open_bands(weights, rows[over], breaks, ages)
        rows[over], weights = fit_standard(weights, rows[over], breaks)
    else:
        rows[over], weights = _match_weights(weights, rows[over], breaks, unit)

    rows = pool([rows], [*by, over], [*SUMS, EVENT_VARIANCE])
    weight = np.array([weights[band] for band in rows[over].tolist()])
    group, labels = group_rows(rows, by)
    warn_of_correlated_rows(table, len(labels))
    used = (weight > 0) & (rows["person_time"].to_numpy() > 0)
    rows, weight, group = rows[used], weight[used], group[used]
    short = _groups_lacking_bands(rows[over], group, labels, refuse=incomplete == "error")
    reach = None
    if rows[over].dtype.kind in "iuf" and all(isinstance(band, Real) for band in weights):
        window = np.array([chosen.get("low") or -np.inf, chosen.get("high") or np.inf])
        chosen_range = _chosen_range(rows[over], window * year_in(unit) / year, own_breaks)
        weights, reach = _within(chosen_range, rows[over], weights, None if named else breaks)
    _warn_of_rescaling(rows[over], weights, breaks)

    events, person_time = (rows[name].to_numpy() for name in SUMS)
    total_events, total_time, total_weight = sum_by(
        group, np.array([events, person_time, weight]), len(labels)
    )
    per_event = per * weight / total_weight[group] / person_time
    labels["events"] = total_events.astype("int64") if all(events % 1 == 0) else total_events
    labels["person_time"] = total_time
    variance = rows[EVENT_VARIANCE].to_numpy()
    limits = _gamma_limits(events, variance, per_event, group, len(labels), level)
    for values in limits.values():
        values[short] = np.nan
    result = estimate_frame(labels, limits)
    if reach is not None:
        result.attrs["range"] = (reach * year).tolist()
    clocks = clocks_of_table(table)
    return described(result, f"standardised rate {clocks.per(per)}", clocks)


def _read_rows(table: pd.DataFrame, over: Any, by: list[Any]) -> pd.DataFrame:
    keys = {name: column(table, name, "by") for name in by}
    bands = column(table, over, "over")
    if over in by or over in SUMS:
        raise LexisError(f"over must be the column of bands, and not also in by; it is {over!r}.")
    events, time, variance = read_counts(table, SUMS)
    refuse_totals(table, events, time, apart=by)
    for fault, bad in (
        (f"has no band of {over!r}", bands.isna().to_numpy()),
        ("has events but no person-time", (events > 0) & (time == 0)),
    ):
        if bad.any():
            raise LexisError(
                f"The table {fault} in {name_ids(table.index[bad], 'row')}. "
                "Correct or drop these rows."
            )
    if not time.any():
        raise LexisError("The table has no person-time to standardise.")
    columns = {name: values.array for name, values in (keys | {over: bands}).items()}
    return pd.DataFrame(columns).assign(
        events=events, person_time=time, **{EVENT_VARIANCE: variance}
    )


def _unit_of(table: pd.DataFrame, bands: "pd.Series[Any]") -> str | None:
    """The unit that `tabulate` left the bands in; None if the user has since made other bands."""
    if bands.name not in table.attrs.get("open_bands", {}) or bands.dtype.kind not in "iuf":
        return None
    breaks = table.attrs.get("breaks", {}).get(bands.name)
    unit: str | None = table.attrs.get("unit")
    return unit if breaks is None or bands.isin([-np.inf, *breaks]).all() else None


def _known_breaks(table: pd.DataFrame, bands: "pd.Series[Any]", given: Any) -> Floats | None:
    """The breaks behind the bands, if they are given or remembered."""
    breaks = table.attrs.get("breaks", {}).get(bands.name) if given is None else given
    if breaks is None or (given is None and not len(breaks)) or bands.dtype.kind not in "iuf":
        return None
    values = in_unit(read_times(breaks, "breaks"), _unit_of(table, bands)).values
    grid = np.unique(asked_times(values[~np.isinf(values)], "breaks").round(DECIMALS))
    edges = np.unique(bands.to_numpy(dtype=float).round(DECIMALS))
    strange = edges[~np.isin(edges, grid) & (edges > -np.inf)]
    if len(strange) and given is not None:
        raise LexisError(f"breaks lacks {listing(strange)}, where bands of {bands.name!r} start.")
    return None if len(strange) else grid


def _match_weights(
    given: Any, bands: "pd.Series[Any]", breaks: Floats | None, unit: str | None
) -> tuple[Any, dict[Any, float]]:
    """The bands and the user's weights, spelled alike."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise LexisError("weights must be {band: weight}, or 'who' or 'europe2013'.")
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given))
    values = non_negative(series, "weights")
    keys, spelled = series.index.tolist(), bands.array
    if bands.dtype.kind == "f":
        edges = in_unit(read_times(keys, "The bands of weights"), unit).values
        keys = edges.round(DECIMALS).tolist()
        spelled = bands.round(DECIMALS).array
    weights = dict(zip(keys, values.tolist(), strict=True))
    if len(weights) < len(keys):
        raise LexisError("weights names a band more than once. Give one weight for each band.")
    present = pd.Series(spelled).unique().tolist()
    if lacking := [band for band in present if band not in weights]:
        raise LexisError(
            f"weights has no weight for {listing(lacking)} of {bands.name!r}; it has "
            f"{listing(weights)}. Add these bands, with a weight of 0 to leave them out."
        )
    if breaks is not None and bands.dtype.kind == "f":
        _refuse_finer_weights(np.array(keys), present, breaks)
    return spelled, weights


def _refuse_finer_weights(keys: Floats, present: list[float], breaks: Floats) -> None:
    within = keys[(keys > breaks[0]) & (keys < breaks[-1]) & ~np.isin(keys, breaks)]
    finer = within[np.isin(breaks[np.searchsorted(breaks, within) - 1], present)]
    if len(finer):
        raise LexisError(
            f"weights has bands from {listing(finer)}, which lie inside bands of the table. Add "
            "up the weights within each of the table's bands, or tabulate with finer ones."
        )


def _groups_lacking_bands(
    bands: "pd.Series[Any]", group: Ints, labels: pd.DataFrame, refuse: bool
) -> Ints:
    present = bands.unique().tolist()
    if not present:
        raise LexisError(f"No band of {bands.name!r} has both person-time and a weight above 0.")
    short = np.flatnonzero(np.bincount(group, minlength=len(labels)) < len(present))
    if refuse and len(short):
        own = set(bands[group == short[0]].tolist())
        raise LexisError(
            f"The groups differ in their bands of {bands.name!r}, so their rates would "
            f"not compare. Bands are lacking in {count(len(short), 'group')}, "
            f"{name_cells(labels.take(short))}; the first has no person-time in "
            f"{listing(band for band in present if band not in own)}. Use wider bands, or keep "
            "only those that all groups have; or give incomplete='missing' for no rate in these."
        )
    return short


def _chosen_range(bands: "pd.Series[Any]", window: Floats, breaks: Floats | None) -> Floats:
    """The user's window, narrowed to each outer break beyond which the table has no band."""
    low, high = window.round(DECIMALS)
    if breaks is not None:
        first, last = breaks[[0, -1]].round(DECIMALS)
        low = max(low, first) if bands.min() >= first else low
        high = min(high, last) if bands.max() < last else high
    return np.array([low, high])


def _within(
    limits: Floats, bands: "pd.Series[Any]", weights: Mapping[Any, float], breaks: Floats | None
) -> tuple[dict[Any, float], Floats]:
    """The weights of bands that reach inside `limits`, and the range that `bands` cover there."""
    ends = dict(pairwise(np.unique([*weights, *([] if breaks is None else breaks), np.inf])))
    inside = {b: w for b, w in weights.items() if ends.get(b, b) > limits[0] and b < limits[1]}
    return inside, np.clip([bands.min(), ends.get(bands.max(), np.inf)], *limits)


def _warn_of_rescaling(
    bands: "pd.Series[Any]", weights: Mapping[Any, float], breaks: Floats | None
) -> None:
    present = set(bands.tolist())
    unused = {band: w for band, w in weights.items() if w > 0 and band not in present}
    last = np.inf if breaks is None else breaks[-1]
    if last in present and (
        hidden := [band for band in unused if isinstance(band, int | float) and band > last]
    ):
        warn(
            f"The table's last band of {bands.name!r} is open from {last:g}, so it also holds any "
            f"person-time in the bands {listing(hidden, 12)}. Their weights were left out, and "
            f"the others rescaled. To use them, add them to the weight of {last:g}, or tabulate "
            "with these breaks too."
        )
        present |= set(hidden)
    if unused := {band: w for band, w in unused.items() if band not in present}:
        share = 100 * sum(unused.values()) / sum(weights.values())
        warn(
            f"The table has no person-time in the bands {listing(unused, 12)} of {bands.name!r}, "
            f"which hold {share:.3g}% of the standard. The weights were rescaled to the bands "
            "present, so the rate compares only with rates over the same bands. To choose that "
            "range, use lx.window. If you have regrouped the table's bands, give the new ones "
            "with breaks=."
        )


def _gamma_limits(
    events: Floats, event_variance: Floats, per_event: Floats, group: Ints, size: int, level: float
) -> Estimate:
    """The sum of `events * per_event` in each group, with Fay and Feuer's limits."""
    tail = tail_probability(level)
    sums = np.array([events * per_event, event_variance * per_event**2, events, event_variance])
    rate, variance, all_events, all_variance = sum_by(group, sums, size)
    largest = np.zeros(size)
    np.maximum.at(largest, group, per_event)
    # Under sampling weights, one more event has the weight of a typical one.
    largest *= np.divide(all_variance, all_events, out=np.ones(size), where=all_events > 0)

    def quantile(mean: Floats, spread: Floats, probability: float) -> Floats:
        with np.errstate(invalid="ignore"):
            point = scipy.special.gammaincinv(mean**2 / spread, probability) * spread / mean
        return np.where(mean > 0, point, 0.0)

    return {
        "estimate": rate,
        "se": np.sqrt(variance),
        "lower": quantile(rate, variance, tail),
        "upper": quantile(rate + largest, variance + largest**2, 1 - tail),
    }
