"""Directly standardised rates, and the standard populations.

With D_k events in the person-time Y_k of band k, and weights w_k that add up to 1, the rate is
sum(a_k D_k) with a_k = w_k / Y_k. Its variance is sum(a_k^2 var D_k), plus any covariances.

The rate is for the ages that the table says it covers, so a standard's bands beyond them have no
part. A band of the standard that the table merely lacks is refused.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.clusters import Clustering
from lexis.core.columns import column, non_negative
from lexis.core.contrasts import CONTRASTS, contrast_words, contrasts, read_reference_groups
from lexis.core.errors import (
    LexisError,
    check_choice,
    count,
    listing,
    name_ids,
    positive_number,
    unknown,
)
from lexis.core.estimates import (
    Degrees,
    Estimate,
    estimate_frame,
    known_errors,
    normal_quantile,
    t_quantile,
    tail_probability,
)
from lexis.core.labels import described, names_in_table
from lexis.core.options import Incomplete, Standard, Unit
from lexis.core.times import asked_times
from lexis.core.weights import EVENT_VARIANCE
from lexis.followup.lexis import carried_by
from lexis.followup.units import year_in
from lexis.rates.bands import Bands, end_column, in_table_unit
from lexis.rates.cells import group_rows, key_columns, key_names, name_cells, pool, rows_in
from lexis.rates.counts import CORRELATED, SUMS, correlated_rows, read_counts, refuse_correlated
from lexis.rates.rate_errors import rate_source
from lexis.rates.table_columns import add_ends, unit_of

# fmt: off
# {left edge of the age band: weight}. The last band is open.
STANDARDS: dict[str, dict[int, float]] = {
    # WHO world standard 2000-2025, per cent as published (they add to 100.035); Ahmad et al. 2001.
    "who": dict(zip(
        range(0, 101, 5),
        (8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37,
         4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04, 0.005),
        strict=True,
    )),
    # European standard population 2013, per 100,000; Eurostat 2013.
    "europe2013": dict(zip(
        (0, 1, *range(5, 96, 5)),
        (1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000,
         7000, 6500, 6000, 5500, 5000, 4000, 2500, 1500, 800, 200),
        strict=True,
    )),
}
# fmt: on
_OLDEST = 150
# The bands 0, 60 and 120 cut none of a standard's, but are five years each if they are months.
_FIVE_YEARS_IN_MONTHS = 60
_DECIMALS = 8
_LEAVE_OUT = "Give them a weight of 0, and add theirs to any wider band that holds them"
_GIVE_BREAKS = "Give the breaks that made the bands with breaks=; the band from the last is open."


@dataclass(frozen=True, eq=False)
class _Weighting:
    """Each row's band, each band's weight, and the two ends of the bands used if they are known."""

    band: Any
    weights: Mapping[Any, float]
    span: tuple[float, float] | None = None


def standardize(
    table: Any,
    weights: "Standard | Mapping[Any, float] | pd.Series[Any]",
    *,
    over: str,
    by: Any = None,
    reference: Any = None,
    per: float = 1,
    breaks: Any = None,
    unit: Unit | None = None,
    incomplete: Incomplete = "error",
    split: Mapping[str, Any] | None = None,
    from_state: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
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
    reference
        One of the groups, as for `kaplan_meier`. The others get the difference and the ratio of
        their standardised rates against it.
    per
        Rates are per this much person-time, in the table's unit, such as 100_000.
    breaks
        For a table without ends, the breaks that made its bands; the band from the last is open.
    unit
        That of the ages, for a named standard; by default years, unless the table tells another.
    incomplete
        What becomes of a group with no person-time in a band that others have: ``"error"``, or
        ``"missing"``, which makes its rate and confidence limits NaN.
    split, from_state, to_state, frequency_weights, sampling_weights
        For follow-up, as in `tabulate`.
    cluster, small_sample
        For follow-up, as for `kaplan_meier`.
    robust
        As in `tabulate`. False takes the events as Poisson counts, though they recur.
    level
        The confidence level.

    Returns
    -------
    The `by` columns; the range that the rate is for, as `over` and ``<over>_end``, if the bands
    have ends; the ``events`` and ``person_time`` used; and the standardised rate as ``estimate``,
    ``se``, ``lower`` and ``upper``, with Fay and Feuer's gamma confidence limits.
    `reference` adds ``contrast``; its differences and ratios have no counts, and confidence
    intervals that are symmetric, the ratios' on the log scale.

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
    counted = {"from_state": from_state, "to_state": to_state}
    counted |= {"frequency_weights": frequency_weights, "sampling_weights": sampling_weights}
    clusters = Clustering.of(cluster, carried_by(table), small_sample, robust)
    source = rate_source(table, [*by, over], split, robust, counted, clusters)
    table = source.table

    # Pool the table's rows within each group and each band of the standard.
    rows = _read_rows(table, over, by)
    weighting = _weighting(table, over, weights, breaks, unit, rows["person_time"].to_numpy() > 0)
    cells = rows.assign(lex_band=weighting.band, **{CORRELATED: correlated_rows(table)})
    rows = pool([cells], [*by, "lex_band"], [*SUMS, EVENT_VARIANCE, CORRELATED])
    place = rows_in(cells, rows, [*by, "lex_band"])
    weight = np.array([weighting.weights[band] for band in rows["lex_band"].tolist()])
    group, labels = group_rows(rows, by)
    shared = np.bincount(group, rows[CORRELATED] * (weight > 0))
    remedy = (
        f"Give standardize the follow-up itself, as in standardize(lx, weights, over={over!r}, "
        f"split={{{over!r}: 5}}, to_state=...)."
    )
    refuse_correlated(shared.max(), remedy)
    of_cells, references = group[place], read_reference_groups(labels, reference)
    for pair in references.items():
        refuse_correlated(shared[list(pair)].sum(), remedy)
    used = (weight > 0) & (rows["person_time"].to_numpy() > 0)
    rows, weight, group = rows[used], weight[used], group[used]
    bands = rows["lex_band"].rename(over)
    short = _groups_lacking_bands(bands, group, labels, refuse=incomplete == "error")
    keys = labels.copy()
    add_ends(labels, table)
    if weighting.span is not None:
        labels[over], labels[end_column(over)] = weighting.span

    # Each event adds `per_event` to its group's rate.
    events, person_time = (rows[name].to_numpy() for name in SUMS)
    sums = np.array([events, person_time, weight])
    total_events, total_time, total_weight = sum_by(group, sums, len(labels))
    per_event = per * weight / total_weight[group] / person_time
    labels["events"] = total_events.astype("int64") if all(events % 1 == 0) else total_events
    labels["person_time"] = total_time
    variance = rows[EVENT_VARIANCE].to_numpy()
    loadings = np.zeros(len(used))
    loadings[used] = per_event
    apart = sum_by(group, variance * per_event**2, len(labels))
    errors = source.errors(loadings[place], of_cells, apart, references)
    if clusters is not None:
        lone = np.flatnonzero(np.isnan(errors.df))
        clusters.warn_of_lone([name_cells(keys.take([k])) for k in lone])
    limits = _gamma_limits(events, variance, per_event, group, errors.variance, errors.df, level)
    for values in limits.values():
        values[short] = np.nan
    names, frame = names_in_table(table), estimate_frame(labels, limits)
    quantity = f"standardised rate {names.per(per)}"
    if not references:
        return described(frame, quantity, names)
    own, base = (
        {c: v[list(k)] for c, v in limits.items()} for k in (references, references.values())
    )
    found = contrasts(own, base, errors.covariance, level, errors.pair_df)
    frame = _with_contrasts(frame, list(references), found)
    return described(frame, contrast_words(quantity), names, by="contrast")


def _with_contrasts(
    rates: pd.DataFrame, rows: list[int], found: dict[str, Estimate]
) -> pd.DataFrame:
    """The rates, and then the contrasts of some of their rows, which have no counts."""
    rates.insert(list(rates.columns).index("events"), "contrast", CONTRASTS[0])
    if rates["events"].dtype.kind == "i":
        rates = rates.astype({"events": "Int64"})
    keys = rates.drop(columns=list(SUMS)).take(rows)
    more = [keys.assign(contrast=kind, **limits) for kind, limits in found.items()]
    return pd.concat([rates, *more], ignore_index=True)


def _read_rows(table: pd.DataFrame, over: Any, by: list[Any]) -> pd.DataFrame:
    keys, bands = key_columns(table, by, "by"), column(table, over, "over")
    if over in by or end_column(over) in by or over in SUMS:
        raise LexisError(f"over must be the column of bands, and not also in by; it is {over!r}.")
    events, time, variance = read_counts(table, SUMS, apart=by)
    if (absent := bands.isna().to_numpy()).any():
        raise LexisError(
            f"The table has no band of {over!r} in {name_ids(table.index[absent], 'row')}. "
            "Correct or drop these rows."
        )
    if not time.any():
        raise LexisError("The table has no person-time to standardise.")
    return keys.assign(events=events, person_time=time, **{EVENT_VARIANCE: variance})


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
    variances: Floats,
    per_event: Floats,
    group: Ints,
    variance: Floats,
    df: Degrees,
    level: float,
) -> Estimate:
    """The sum of `events * per_event` in each group, with Fay and Feuer's confidence limits.

    The lower limit is a quantile of the gamma distribution with the rate's mean and `variance`.
    The upper one has one more event, in the band where it would weigh most. With few clusters,
    the variance is multiplied by the squared ratio of the t quantile to the normal one.
    """
    size, tail = len(variance), tail_probability(level)
    widened = variance * (t_quantile(level, df) / normal_quantile(level)) ** 2
    sums = np.array([events * per_event, events, variances])
    (rate, all_events, all_variance), largest = sum_by(group, sums, size), np.zeros(size)
    np.maximum.at(largest, group, per_event)
    # Under sampling weights, one more event has the weight of a typical one.
    largest *= np.divide(all_variance, all_events, out=np.ones(size), where=all_events > 0)

    def quantile(mean: Floats, spread: Floats, probability: float) -> Floats:
        with np.errstate(invalid="ignore"):
            point = scipy.special.gammaincinv(mean**2 / spread, probability) * spread / mean
        return np.where(mean > 0, point, 0.0)

    return {
        "estimate": rate,
        "se": known_errors(np.sqrt(variance), df),
        "lower": quantile(rate, widened, tail),
        "upper": quantile(rate + largest, widened + largest**2, 1 - tail),
    }


def _weighting(
    table: pd.DataFrame, over: Any, weights: Any, breaks: Any, unit: Unit | None, has_time: Any
) -> _Weighting:
    unit = unit_of(table, [over], unit)
    if isinstance(weights, str):
        return _named_weights(weights, _bands(table, over, breaks, unit, True), has_time, unit)
    own = _read_weights(weights)
    if not _are_edges(own, table[over]):
        return _weights_of_labels(own, table[over], has_time)
    return _weights_of_edges(own, _bands(table, over, breaks, unit, False), has_time, unit)


def _bands(table: pd.DataFrame, over: Any, breaks: Any, unit: Unit | None, start: bool) -> Bands:
    """The table's bands, as any `breaks` end them; with `start`, they may begin one from -inf."""
    place = in_table_unit(unit)
    if breaks is None:
        return Bands.read(table, over, place)
    bands, given = Bands.of(table[over], None, place), place(breaks, "breaks")
    grid = np.unique(asked_times(given[~np.isinf(given)], "breaks").round(_DECIMALS))
    left = bands.left.round(_DECIMALS)
    if len(strange := np.unique(left[~np.isin(left, grid) & (left > -np.inf)])):
        raise LexisError(f"breaks lacks {listing(strange)}, where bands of {over!r} start.")
    right = np.append(grid, np.inf)[np.searchsorted(grid, left, side="right")]
    if start and grid[0] not in left:
        is_first = left == -np.inf
        left, right = np.where(is_first, grid[0], left), np.where(is_first, bands.right, right)
    is_labelled = bands.stated & ~bands.lacks_end
    return replace(bands, left=left, right=np.where(is_labelled, bands.right, right), stated=True)


def _named_weights(name: str, bands: Bands, has_time: Bools, unit: Unit | None) -> _Weighting:
    """A named standard, in the finest bands that it shares with the table."""
    if name.casefold() not in STANDARDS:
        raise unknown("standard population", name, STANDARDS)
    standard, year = STANDARDS[name.casefold()], year_in(unit)
    edges = np.array(list(standard), dtype=float)
    left, right = ((ages / year).round(_DECIMALS) for ages in (bands.left, bands.right))
    _require_ages(bands.name, left, right, unit)
    if (left[bands.lacks_end] < edges[-1]).any():
        raise bands.unknown_end("so its weight in the standard is unknown", _GIVE_BREAKS)
    if (unbounded := (left == -np.inf) & (right > edges[1])).any():
        raise LexisError(
            f"The first band of {bands.name!r}, up to {right[unbounded][0]:g} years, has no start "
            f"({name_ids(bands.rows[unbounded], 'row')}), so its weight in the standard is "
            "unknown. Tabulate with a break at or below the youngest age, or add one in breaks=."
        )
    left, right = np.maximum(left, 0), np.where(bands.lacks_end, np.inf, right)
    # Follow-up may stop inside one of the standard's bands, which then counts whole.
    top = np.append(edges, np.inf)[np.searchsorted(edges, right.max())]
    right = np.where(right == right.max(), top, right)

    straddles = np.searchsorted(edges, right) > np.searchsorted(edges, left, side="right")
    is_union = np.isin(left, edges) & (np.isin(right, edges) | (right > edges[-1]))
    if (bad := straddles & ~is_union).any():
        spans = dict.fromkeys(f"{a:g} to {b:g}" for a, b in zip(left[bad], right[bad], strict=True))
        raise LexisError(
            f"The bands {listing(spans)} of {bands.name!r} cut through those of the standard "
            f"{name!r}. Split at multiples of 5 years, or give the weights as {{band: weight}}."
        )
    # Each of the standard's bands joins the table's band that spans its left edge, if one does.
    joined = np.array([left[(left < edge) & (edge < right)].min(initial=edge) for edge in edges])
    weights = pd.Series(list(standard.values()), dtype=float).groupby(joined).sum()
    band, starts = joined[np.searchsorted(edges, left, side="right") - 1], weights.index.to_numpy()
    low, high = band[has_time].min(), band[has_time].max()
    if holes := [edge for edge in starts if low < edge < high and edge not in band[has_time]]:
        raise _lacking(bands.name, holes, "Use wider bands")
    end = starts[starts > high].min(initial=np.inf)
    return _Weighting(band, dict(weights.items()), (low * year, end * year))


def _require_ages(name: Any, left: Floats, right: Floats, unit: Unit | None) -> None:
    strange = (right <= 0) | (left > _OLDEST)
    if unit is None:
        strange |= (left == _FIVE_YEARS_IN_MONTHS) & (right == 2 * _FIVE_YEARS_IN_MONTHS)
    if strange.any():
        raise LexisError(
            f"A named standard needs ages in years, but {name!r} has bands from "
            f"{listing(np.unique(left[strange]))}. Check over=, or give the table's unit=."
        )


def _read_weights(given: Any) -> dict[Any, float]:
    """The user's own weights."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise LexisError("weights must be {band: weight}, or 'who' or 'europe2013'.")
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given))
    return _by_band(series.index.tolist(), non_negative(series, "weights").tolist())


def _by_band(keys: list[Any], values: Any) -> dict[Any, float]:
    weights = dict(zip(keys, values, strict=True))
    if len(weights) < len(keys):
        raise LexisError("weights names a band more than once. Give one weight for each band.")
    return weights


def _are_edges(weights: Mapping[Any, float], values: "pd.Series[Any]") -> bool:
    """Whether the bands of a table and its weights are to be matched as positions."""
    if values.dtype.kind in "iuf":
        return values.dtype.kind == "f" or all(isinstance(key, Real) for key in weights)
    # Edges that stood beside "Total" are categories, and text once they have been in a file.
    are_numbers = pd.to_numeric(values.astype(object), errors="coerce").notna().all()
    return bool(are_numbers) and all(isinstance(key, Real) for key in weights)


def _weights_of_labels(
    weights: Mapping[Any, float], labels: "pd.Series[Any]", has_time: Bools
) -> _Weighting:
    """The user's weights for bands that are matched by name."""
    _require_weights(weights, labels.unique().tolist(), labels.name)
    present = set(labels[has_time].tolist())
    if unused := [band for band, weight in weights.items() if weight and band not in present]:
        raise _lacking(labels.name, unused, _LEAVE_OUT)
    return _Weighting(labels.array, weights)


def _weights_of_edges(
    given: Mapping[Any, float], bands: Bands, has_time: Bools, unit: Unit | None
) -> _Weighting:
    """The user's weights by left edge. Those inside the table's last band add up to its weight."""
    keys = in_table_unit(unit)(list(given), "The bands of weights").round(_DECIMALS)
    weights = _by_band(keys.tolist(), given.values())
    left, right = bands.left.round(_DECIMALS), bands.right.round(_DECIMALS)
    _require_weights(weights, np.unique(left).tolist(), bands.name)
    used = has_time & np.array([weights[edge] > 0 for edge in left.tolist()])
    if not used.any():
        return _Weighting(left, weights)
    start, last = left[used].min(), left[used].max()
    end = right[left == last][0]
    others = [edge for edge, weight in weights.items() if weight and edge not in left[used]]
    if np.isnan(end) and any(edge > last for edge in others):
        raise bands.unknown_end("so the weights of later bands may be its own", _GIVE_BREAKS)

    inner = used & (left < last)
    finer = [edge for edge in keys if ((left[inner] < edge) & (edge < right[inner])).any()]
    if bands.stated and finer:
        raise LexisError(
            f"weights has bands from {listing(finer)}, which lie inside bands of the table. Add "
            "up the weights within each of the table's bands, or tabulate with finer ones."
        )
    if lacking := [edge for edge in others if start < edge < last or not bands.stated]:
        raise _lacking(bands.name, lacking, _LEAVE_OUT)
    weights[last] += sum(weights[edge] for edge in others if last < edge < end)
    return _Weighting(left, weights, (start, end) if bands.stated else None)


def _require_weights(weights: Mapping[Any, float], present: list[Any], name: Any) -> None:
    if lacking := [band for band in present if band not in weights]:
        raise LexisError(
            f"weights has no weight for {listing(lacking)} of {name!r}; it has "
            f"{listing(weights)}. Add these bands, with a weight of 0 to leave them out."
        )


def _lacking(name: Any, bands: list[Any], remedy: str) -> LexisError:
    return LexisError(
        f"The table has no person-time in the bands {listing(bands, 12)} of {name!r}, which have "
        f"weight in the standard, so the standardised rate is unknown. {remedy}."
    )
