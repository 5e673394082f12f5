"""Rate ratios between the groups of a table: crude, or by Mantel and Haenszel."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, unknown, warn
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    Estimate,
    estimate_frame,
    exp_limits,
    tail_probability,
)
from lexis.core.groups import refuse_sets_in_table
from lexis.core.labels import ScaleNames, described
from lexis.core.times import time_tolerance
from lexis.core.weights import EVENT_VARIANCE
from lexis.rates.bands import end_column, has_ends
from lexis.rates.cells import group_rows, key_columns, key_names, name_cells, pool
from lexis.rates.counts import correlated_rows, read_counts, refuse_correlated, variance_column
from lexis.rates.table_columns import add_ends, without_band_columns
from lexis.rates.tabulate import rate_table

_SAME_RATE = 1e-6
# The variance of the events in each cell, and what their covariances add to that of a sum.
_Covariances = tuple[Floats, Callable[[Floats, Floats], Floats]]


def rate_ratios(
    table: Any,
    by: str,
    *,
    reference: Any = None,
    over: Any = None,
    split: Mapping[str, Any] | None = None,
    from_state: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each group's rate over that of a reference group: crude, or adjusted for strata.

    Parameters
    ----------
    table
        A result of `tabulate`, or any table with ``events`` and ``person_time``. Rows that differ
        only in columns other than `by` and `over` are added up. A result of `smr` gives the ratios
        of its SMRs; one of `standardize` is refused. Or the follow-up itself, which is needed if
        events recur and persons pass from row to row.
    by
        The column of groups.
    reference
        The group with the ratio 1; by default the first.
    over
        A column or several, such as age, whose strata the Mantel-Haenszel ratio is adjusted for.
    split, from_state, to_state, frequency_weights, sampling_weights
        For follow-up, as in `tabulate`.
    robust
        As in `tabulate`. False takes the events as Poisson counts, though they recur, or though
        the strata of `over` look like matched sets.
    level
        The confidence level.

    Returns
    -------
    A row for each group, with any end of its band, its counts, and the ratio as ``estimate``,
    ``se``, ``lower`` and ``upper``. Crude confidence intervals are exact, given the events of the
    two groups together. Adjusted ones, and those with standard errors by person, are symmetric on
    the log scale.

    See Also
    --------
    tabulate : Makes the table.
    poisson : Adjusts for more, and smoothly.

    References
    ----------
    Greenland, S. and Robins, J. M. (1985). Estimation of a common effect parameter from sparse
    follow-up data. Biometrics 41, 55-68.

    Examples
    --------
    >>> lexis.rate_ratios(lexis.tabulate(lx, by="sex"), "sex").round(2)
       sex  events  person_time  estimate   se  lower  upper
    0    1     112      39086.0      1.00  0.0   1.00   1.00
    1    2      53      30507.0      0.61  0.1   0.43   0.85
    """
    counted = {"from_state": from_state, "to_state": to_state}
    counted |= {"frequency_weights": frequency_weights, "sampling_weights": sampling_weights}
    source = rate_table(table, [*key_names(by, ()), *key_names(over, ())], split, robust, counted)
    table = source.table
    is_smr = "events" not in table.columns and "expected" in table.columns
    counts = ["observed", "expected"] if is_smr else ["events", "person_time"]
    sums = [*counts, EVENT_VARIANCE]
    groups, strata = key_names(by, sums), key_names(over, sums)
    banded = [name for name in (*groups, *strata) if has_ends(table, name)]
    groups, strata = (without_band_columns(names, banded) for names in (groups, strata))
    if len(groups) != 1 or groups[0] in strata:
        raise LexisError(f"by must be one column, and not also in over; it is {by!r}.")
    keys = key_columns(table, [*groups, *strata], "by or over")
    for name in banded:
        _refuse_unlike_bands(table, name, [key for key in keys if key != name])
    found, at_risk, spread = read_counts(table, counts, amount=counts[1])
    _refuse_other_estimates(table, found, at_risk)
    rows = keys.assign(**dict(zip(sums, (found, at_risk, spread), strict=True)))
    totals = pool([rows], groups, sums)
    refuse_correlated(
        correlated_rows(table).sum(),
        "Fit the follow-up by lexis.poisson with expected=."
        if is_smr
        else f"Give rate_ratios the follow-up itself, as in rate_ratios(lx, {by!r}, over=..., "
        "split=..., to_state=...).",
    )
    if robust is not False:
        unit = spread.sum() / found.sum() if EVENT_VARIANCE in table.columns and spread.any() else 1
        suspects = [name for name in strata if name not in banded]
        refuse_sets_in_table(
            {name: keys[name].array for name in keys}, suspects, found / unit, at_risk
        )
    first = _reference_row(totals[groups[0]], reference)

    stratum, labels = group_rows(rows, strata)
    cells = np.zeros((len(totals), len(labels), len(sums)))
    group = pd.Index(totals[groups[0]]).get_indexer(pd.Index(rows[groups[0]]))
    np.add.at(cells, (group, stratum), rows[sums].to_numpy())
    events, time, variance = cells.transpose(2, 0, 1)

    def added(own: Floats, of_reference: Floats) -> Floats:
        """What covariances add, for each group's (groups, strata) loadings and the reference's."""
        each = (
            (group == k) * own[k, stratum] + (group == first) * of_reference[k, stratum]
            for k in range(len(own))
        )
        return np.concatenate([source.added_variance(row, 0 * group, 1) for row in each])

    covariances = (variance, added) if variance_column(table) else None
    limits = _mantel_haenszel(events, time, first, level, covariances)
    if covariances is None and not strata:
        limits |= _exact_limits(events[:, 0], time[:, 0], first, level)
    for name, values in limits.items():
        values[first] = float(name != "se")
    if (lost := np.isnan(limits["estimate"])).any():
        warn(
            f"There is no ratio for {name_cells(totals.loc[lost, groups])}: no event happened "
            "where both that group and the reference have follow-up."
        )
    if EVENT_VARIANCE not in table.columns and (totals[counts[0]] % 1 == 0).all():
        totals = totals.astype({counts[0]: "int64"})
    quantity = "ratio of SMRs" if is_smr else "rate ratio"
    add_ends(shown := totals[groups].copy(), table)
    return described(estimate_frame(shown.join(totals[counts]), limits), quantity, ScaleNames())


def _refuse_unlike_bands(table: pd.DataFrame, name: Any, others: list[Any]) -> None:
    """Rows are matched by their left edges, which is wrong if some groups have wider bands."""
    left, ends = pd.to_numeric(table[name].astype(object)), table[end_column(name)]
    keys = [left.to_numpy(), *(table[other].to_numpy() for other in others)]
    reach = ends.groupby(keys, sort=False).max().groupby(level=0).agg(["min", "max"])
    edges, (least, most) = reach.index.to_numpy(), reach.to_numpy(dtype=float).T[:, :-1]
    slack = time_tolerance(edges)
    if (wider := (most > least + slack) & (most > edges[1:] + slack)).any():
        k = int(wider.argmax())
        raise LexisError(
            f"The band of {name!r} from {edges[k]:.8g} ends at {least[k]:.8g} in some rows and at "
            f"{most[k]:.8g} in others, so their rates do not compare. Tabulate all groups with "
            "the same breaks."
        )


def _refuse_other_estimates(table: pd.DataFrame, events: Floats, time: Floats) -> None:
    """Standardised rates stand beside counts, whose ratio would be the crude one."""
    if not set(ESTIMATE_COLUMNS) <= set(table.columns) or table["estimate"].dtype.kind != "f":
        return
    estimates = table["estimate"].to_numpy(dtype=float, na_value=np.nan)
    known = (estimates > 0) & (events > 0)
    if not known.any():
        return
    estimates, crude = estimates[known], events[known] / time[known]
    # Crude rates are one multiple of events / time, but for the rounding of a printed table.
    slack = _rounding(estimates) / estimates + _SAME_RATE
    if _rounding(estimates):
        slack += _rounding(time) / time[known]
    per = estimates / crude
    if (per * (1 - slack)).max() > (per * (1 + slack)).min():
        raise LexisError(
            "The table's 'estimate' is not its events over its person-time, as in a result of "
            "standardize, so its counts would give the crude ratios. Give the table by age with "
            "over= for adjusted ratios, or drop 'estimate' for crude ones."
        )


def _rounding(values: Floats) -> float:
    """Half a unit of the last decimal, if there are few."""
    return next((0.5 / 10**k for k in range(7) if (values.round(k) == values).all()), 0.0)


def _reference_row(groups: "pd.Series[Any]", reference: Any) -> int:
    known = groups.tolist()
    if len(known) < 2:
        raise LexisError(f"A ratio needs two groups of {groups.name!r}; the table has {known}.")
    found = [0] if reference is None else np.flatnonzero(groups.isin([reference])).tolist()
    if not found:
        raise unknown("group", reference, known, "(given as reference)")
    return int(found[0])


def _mantel_haenszel(
    events: Floats, time: Floats, first: int, level: float, covariances: _Covariances | None
) -> Estimate:
    """Each group's ratio to the group `first`, from (groups, strata) events D and person-time Y.

    With s = Y / (Y + Y_0) in each stratum, it is A / B, where A = sum(D (1 - s)) and
    B = sum(D_0 s). For Poisson counts, its logarithm has Greenland and Robins's variance,
    sum((D + D_0) s (1 - s)) / (A B). For others, the delta method takes their `covariances`.
    """
    together = time + time[first]
    share = np.divide(time, together, out=np.zeros_like(time), where=together > 0)
    above, below = (events * (1 - share)).sum(axis=1), (events[first] * share).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        if covariances is None:
            spread = ((events + events[first]) * share * (1 - share)).sum(axis=1) / (above * below)
        else:
            variance, added = covariances
            spread = (variance * (1 - share) ** 2).sum(axis=1) / above**2
            spread += (variance[first] * share**2).sum(axis=1) / below**2
            spread += added((1 - share) / above[:, None], -share / below[:, None])
        spread[(above == 0) | (below == 0)] = np.nan
        return exp_limits(np.log(above / below), np.sqrt(spread), level)


def _exact_limits(events: Floats, time: Floats, first: int, level: float) -> Estimate:
    """Clopper and Pearson's interval for a group's share of the events, as a ratio of rates."""
    tail, others = tail_probability(level), events[first]
    lower = np.where(events > 0, scipy.special.betaincinv(events, others + 1, tail), 0.0)
    upper = scipy.special.betaincinv(events + 1, others, 1 - tail) if others else np.ones_like(time)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: share / (1 - share) * time[first] / time
            for name, share in (("lower", lower), ("upper", upper))
        }
