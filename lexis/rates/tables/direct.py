"""Directly standardised rates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import column
from lexis.core.count_tables import refuse_totals
from lexis.core.dates import asked_times
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids, positive_number
from lexis.core.limits import Estimate, estimate_frame, tail_probability
from lexis.core.meaning import clocks_of_table, described
from lexis.core.options import Incomplete, Standard, Unit
from lexis.core.weights import EVENT_VARIANCE
from lexis.rates.bands import Bands, end_column, has_ends, in_table_unit
from lexis.rates.cells import group_rows, name_cells
from lexis.rates.tables.columns import unit_of
from lexis.rates.tables.counts import (
    CORRELATED,
    SUMS,
    correlated_rows,
    read_counts,
    refuse_correlated,
)
from lexis.rates.tables.covariance import counted
from lexis.rates.tables.plan import key_names, pool, rows_in
from lexis.rates.tables.standards import (
    DECIMALS,
    Weighting,
    are_edges,
    named_weights,
    read_weights,
    weights_of_edges,
    weights_of_labels,
)


def standardize(
    table: Any,
    weights: "Standard | Mapping[Any, float] | pd.Series[Any]",
    *,
    over: str,
    by: Any = None,
    per: float = 1,
    breaks: Any = None,
    unit: Unit | None = None,
    incomplete: Incomplete = "error",
    split: Mapping[str, Any] | None = None,
    from_state: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Average the rates of a table's bands with the weights of a standard population.

    The rate is for the ages that the table's bands cover, and the result says which. A band that
    is lacking between others is refused. So are groups that differ in their bands, unless
    `incomplete` says otherwise: their rates would not compare.

    Parameters
    ----------
    table
        A result of `tabulate`, or any table with ``events`` and ``person_time``. Rows that differ
        only in columns other than `over` and `by` are added up. A column
        ``event_variance`` or ``robust_variance`` takes the place of the Poisson variance. Or the
        follow-up itself, which is needed if events recur and persons pass from band to band.
    weights
        ``{band: weight}`` or a Series, on any scale; a weight of 0 leaves a band out. Or a name:
        ``"who"``, the WHO world standard 2000-2025, or ``"europe2013"``, the 2013 European
        standard. Each of the table's age bands must then be a union of the standard's, whose
        weights are added, or lie inside one, where the table's bands are pooled.
    over
        The column of bands, usually age: labels, or left edges with their ends in ``<over>_end``.
    by
        A column or several, for a rate in each group.
    per
        Rates are per this much person-time, in the table's unit, such as 100_000.
    breaks
        For a table without ends, the breaks that made its bands; the band from the last is open.
    unit
        That of the ages, for a named standard; by default years, unless the table tells another.
    incomplete
        What becomes of a group with no person-time in a band that others have: ``"error"``, or
        ``"missing"``, which makes its rate and limits NaN.
    split, from_state, to_state, frequency_weights, sampling_weights
        For follow-up, as in `tabulate`.
    robust
        As in `tabulate`. False takes the events as Poisson counts, though they recur.
    level
        The confidence level.

    Returns
    -------
    The `by` columns; the range that the rate is for, as `over` and ``<over>_end``, if the bands
    have ends; the ``events`` and ``person_time`` used; and the standardised rate as ``estimate``,
    ``se``, ``lower`` and ``upper``, with Fay and Feuer's gamma limits.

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
    per = positive_number("per", per)
    check_choice("incomplete", incomplete, Incomplete)
    by = key_names(by, SUMS)
    options = {"split": split, "from_state": from_state, "to_state": to_state}
    options |= {"frequency_weights": frequency_weights, "sampling_weights": sampling_weights}
    source = counted(table, [*by, over], robust, options)
    table = source.table
    rows = _read_rows(table, over, by)
    weighting = _weighting(table, over, weights, breaks, unit, rows["person_time"].to_numpy() > 0)
    cells = rows.assign(lex_band=weighting.band, **{CORRELATED: correlated_rows(table)})
    rows = pool([cells], [*by, "lex_band"], [*SUMS, EVENT_VARIANCE, CORRELATED])
    place = rows_in(cells, rows, [*by, "lex_band"])
    weight = np.array([weighting.weights[band] for band in rows["lex_band"].tolist()])
    group, labels = group_rows(rows, by)
    refuse_correlated(
        np.bincount(group, rows[CORRELATED] * (weight > 0)).max(),
        f"Give standardize the follow-up itself, as in standardize(lx, weights, over={over!r}, "
        f"split={{{over!r}: 5}}, to_state=...).",
    )
    of_cells = group[place]
    used = (weight > 0) & (rows["person_time"].to_numpy() > 0)
    rows, weight, group = rows[used], weight[used], group[used]
    bands = rows["lex_band"].rename(over)
    short = _groups_lacking_bands(bands, group, labels, refuse=incomplete == "error")
    _add_ends(labels, table)
    if weighting.span is not None:
        labels[over], labels[end_column(over)] = weighting.span

    events, person_time = (rows[name].to_numpy() for name in SUMS)
    total_events, total_time, total_weight = sum_by(
        group, np.array([events, person_time, weight]), len(labels)
    )
    per_event = per * weight / total_weight[group] / person_time
    labels["events"] = total_events.astype("int64") if all(events % 1 == 0) else total_events
    labels["person_time"] = total_time
    variance = rows[EVENT_VARIANCE].to_numpy()
    loadings = np.zeros(len(used))
    loadings[used] = per_event
    added = source.added_variance(loadings[place], of_cells, len(labels))
    limits = _gamma_limits(events, variance, per_event, group, added, level)
    for values in limits.values():
        values[short] = np.nan
    result = estimate_frame(labels, limits)
    clocks = clocks_of_table(table)
    return described(result, f"standardised rate {clocks.per(per)}", clocks)


def _read_rows(table: pd.DataFrame, over: Any, by: list[Any]) -> pd.DataFrame:
    keys = {name: column(table, name, "by") for name in by}
    bands = column(table, over, "over")
    if over in by or end_column(over) in by or over in SUMS:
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
    columns = {name: values.array for name, values in keys.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table))).assign(
        events=events, person_time=time, **{EVENT_VARIANCE: variance}
    )


def _add_ends(groups: pd.DataFrame, table: pd.DataFrame) -> None:
    """Groups that are bands, as of calendar time, keep their ends."""
    for name in list(groups.columns):
        if has_ends(table, name) and (end := end_column(name)) not in groups.columns:
            ends = table[end].groupby(table[name].to_numpy(), sort=False).max()
            place = list(groups.columns).index(name) + 1
            groups.insert(place, end, ends.reindex(groups[name].to_numpy()).to_numpy())


def _weighting(
    table: pd.DataFrame, over: Any, weights: Any, breaks: Any, unit: Unit | None, has_time: Any
) -> Weighting:
    unit = unit_of(table, [over], unit)
    if isinstance(weights, str):
        return named_weights(weights, _bands(table, over, breaks, unit, True), has_time, unit)
    own = read_weights(weights)
    if not are_edges(own, table[over]):
        return weights_of_labels(own, table[over], has_time)
    return weights_of_edges(own, _bands(table, over, breaks, unit, False), has_time, unit)


def _bands(table: pd.DataFrame, over: Any, breaks: Any, unit: Unit | None, start: bool) -> Bands:
    """The table's bands, as any `breaks` end them; with `start`, they may begin one from -inf."""
    place = in_table_unit(unit)
    if breaks is None:
        return Bands.read(table, over, place)
    bands, given = Bands.of(table[over], None, place), place(breaks, "breaks")
    grid = np.unique(asked_times(given[~np.isinf(given)], "breaks").round(DECIMALS))
    left = bands.left.round(DECIMALS)
    if len(strange := np.unique(left[~np.isin(left, grid) & (left > -np.inf)])):
        raise LexisError(f"breaks lacks {listing(strange)}, where bands of {over!r} start.")
    right = np.append(grid, np.inf)[np.searchsorted(grid, left, side="right")]
    if start and grid[0] not in left:
        is_first = left == -np.inf
        left, right = np.where(is_first, grid[0], left), np.where(is_first, bands.right, right)
    is_labelled = bands.stated & ~bands.lacks_end
    return replace(bands, left=left, right=np.where(is_labelled, bands.right, right), stated=True)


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


def _gamma_limits(
    events: Floats,
    event_variance: Floats,
    per_event: Floats,
    group: Ints,
    added: Floats,
    level: float,
) -> Estimate:
    """The sum of `events * per_event` in each group, with Fay and Feuer's limits.

    Covariances have `added` to its variance.
    """
    tail, size = tail_probability(level), len(added)
    sums = np.array([events * per_event, event_variance * per_event**2, events, event_variance])
    rate, variance, all_events, all_variance = sum_by(group, sums, size)
    variance, largest = np.maximum(variance + added, 0.0), np.zeros(size)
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
