"""What `min_count` hides in a frame of estimates: a table of rates, a life table or a curve.

A row's estimate and confidence interval give its count back, since se / estimate is about
1 / sqrt(events). So a row is hidden whole. A curve has no column of events, but its steps and their
variances tell them in the same way; `_events_between` reads them as a reader could.

That reading depends on how the curve was made, which its `attrs` tell: "curve" is "plain", "net",
"crude" or "count", and "clustered" marks variances that can be of any size. pandas drops `attrs` in
silence, so a curve without them is refused. Where a design has copied persons, "persons" pairs the
numbers at risk with the persons behind them, or "copies" says that these are not known.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list, column
from lexis.core.disclosure import Relation, hidden_counts, is_small
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import COUNT_COLUMNS, ESTIMATE_COLUMNS
from lexis.core.groups import number_groups
from lexis.core.weights import EVENT_VARIANCE, VARIANCES

_EVENTS, _LIFE_TABLE = ("events", "observed"), ("entering", "censored", "events")
_OF_A_LIFE_TABLE = ("conditional", "hazard", "hazard_se")
_MARKS = ("is_total", "correlated", "contrast")
_COST_OF_A_TOTAL = 10.0
_MOST_STEPS = 12


def hidden_rows(frame: pd.DataFrame, min_count: int, counts: Any = None) -> dict[Any, Bools]:
    """The rows to hide in each column of results. `counts` names the user's columns of counts."""
    if frame.attrs.get("copies"):
        raise LexisError(
            "This result counts each copy that a design has made of a person, so min_count cannot "
            "tell how many persons a count is of. Use kaplan_meier with times=, or tabulate."
        )
    own = [column(frame, name, "counts").name for name in as_list(counts)]
    keys, values = _keys_and_values(frame, own)
    is_plain = np.ones(len(frame), dtype=bool)
    if "contrast" in frame.columns:
        is_plain = (frame["contrast"] == "none").to_numpy()
    masks = np.zeros((3, len(frame)), dtype=bool)
    masks[:, is_plain] = _of_plain(frame[is_plain], keys[is_plain], own, min_count)
    if not is_plain.all():
        masks[:, ~is_plain] = _of_contrasts(keys, is_plain, masks)
    rows, estimates, at_risk = masks
    partly = {"estimate": rows | estimates, "at_risk": rows | at_risk}
    return {name: partly.get(name, rows) for name in values}


def _keys_and_values(frame: pd.DataFrame, own: list[Any]) -> tuple[pd.DataFrame, list[Any]]:
    """What identifies a row, from the index and the first columns; and the columns of results."""
    known = {*COUNT_COLUMNS, *ESTIMATE_COLUMNS, *VARIANCES, *_OF_A_LIFE_TABLE, *own}
    names = [name for name in frame.columns if name not in _MARKS]
    first = next(k for k, name in enumerate(names) if name in known)
    if others := [name for name in names[first:] if name not in known]:
        raise LexisError(
            f"min_count cannot tell whether {listing(others)} would give a hidden count back. "
            "Drop it; or name it in counts=, if it is a count; or, if it says which group a row "
            "is, put it before the results."
        )
    for name in names[first:]:
        if frame[name].dtype.kind not in "iuf":
            raise LexisError(f"The column {name!r} must hold numbers. Is it formatted already?")
    # A band's end and its year only repeat its edge.
    repeats = {f"{name}_{suffix}" for name in names for suffix in ("end", "year")}
    keys = frame[[name for name in names[:first] if name not in repeats]]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        keys = keys.reset_index(allow_duplicates=True)
    return keys.reset_index(drop=True), names[first:]


def _of_plain(frame: pd.DataFrame, keys: pd.DataFrame, own: list[Any], min_count: int) -> Bools:
    """(3, n) The rows to hide whole; and those that lose the estimate, or the number at risk."""
    masks = np.zeros((3, len(frame)), dtype=bool)
    counted = [*(name for name in _EVENTS if name in frame.columns), *own]
    if {*_LIFE_TABLE} <= {*frame} and "time" in keys:
        masks[0], counted = _of_life_table(frame, keys, min_count), own
    elif {"at_risk", "se"} <= {*frame} and "time" in keys:
        masks[0], masks[2] = _of_curves(frame, keys, min_count)
    elif not counted or {"at_risk", "entering", "censored"} & {*frame} - {*own}:
        raise LexisError(
            "min_count needs the counts behind the estimates: a column events or observed, or a "
            "curve with time, se and at_risk. Keep all the columns of the result, or name yours "
            "in counts=. For a fit, use fit.table(min_count=)."
        )
    for name in counted:
        masks[0] |= _of_table(frame, keys, name, min_count)
    if counted and {"se", "estimate"} <= {*frame}:
        masks[1] = _against_small_reference(frame, _floats(frame, counted[0]), masks[0], min_count)
    return masks


def _floats(frame: pd.DataFrame, name: Any) -> Floats:
    return np.asarray(frame[name].to_numpy(dtype=float, na_value=np.nan))


def _groups(keys: pd.DataFrame, but: Any = ()) -> list[Ints]:
    """The rows that agree in all the keys but some."""
    group = number_groups((v for name, v in keys.items() if name not in but), len(keys))[0]
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group)))[:-1]


def _of_table(frame: pd.DataFrame, keys: pd.DataFrame, name: Any, min_count: int) -> Bools:
    counts = np.nan_to_num(_floats(frame, name))
    relations = list(_totals(frame, keys, counts)) if counts.any() else []
    if name in _EVENTS and EVENT_VARIANCE in frame.columns:
        # A weighted sum of events is as precise as so many unweighted ones, and no more.
        variance = np.maximum(_floats(frame, EVENT_VARIANCE), 1e-300)
        counts = np.where(counts > 0, np.maximum(np.fmin(counts, counts**2 / variance), 1), 0.0)
    cost = np.ones(len(frame))
    for _, (total,) in relations:
        cost[total] *= _COST_OF_A_TOTAL
    return hidden_counts(counts, relations, min_count, cost)


def _totals(frame: pd.DataFrame, keys: pd.DataFrame, counts: Floats) -> Iterator[Relation]:
    """Each row that is the sum of those that differ from it in one key, whatever it is called."""
    time = np.nan_to_num(_floats(frame, "person_time")) if "person_time" in frame else 0 * counts
    unexplained = np.zeros(len(frame), dtype=bool)
    if "is_total" in frame.columns:
        unexplained |= frame["is_total"].to_numpy(dtype=bool)
    sums = np.array([counts, time])
    for key in keys.columns:
        for rows in (rows for rows in _groups(keys, [key]) if len(rows) > 1):
            total = rows[np.lexsort(sums[::-1, rows])[-1]]
            if np.allclose(sums[:, rows].sum(axis=1), 2 * sums[:, total], rtol=1e-9, atol=0):
                # A total of one row has that row's sums, so either may have been taken for it.
                unexplained[rows if len(rows) == 2 else total] = False
                yield rows[rows != total].tolist(), [int(total)]
    if unexplained.any():
        raise LexisError(
            "Some totals are not the sums of the rows beside them, so min_count cannot tell what "
            "they give back. Format the whole table, and select rows afterwards."
        )


def _against_small_reference(
    frame: pd.DataFrame, events: Floats, hidden: Bools, min_count: int
) -> Bools:
    """A log ratio has the variance 1 / events + 1 / (those of the reference)."""
    estimate, se = _floats(frame, "estimate"), _floats(frame, "se")
    is_reference = (estimate == 1) & (se == 0)
    if (is_reference & hidden).any():
        return np.asarray(~is_reference)
    if is_reference.any() or {*VARIANCES} & {*frame}:
        return np.zeros(len(frame), dtype=bool)
    with np.errstate(all="ignore"):  # the reference's row may have been left out
        return is_small(1 / ((se / estimate) ** 2 - 1 / events), min_count)


def _of_contrasts(keys: pd.DataFrame, is_plain: Bools, masks: Bools) -> Bools:
    """A difference or a ratio goes with its own group's row, and with its reference's."""
    row = number_groups((values for _, values in keys.items()), len(keys))[0]
    plain = np.full(len(keys), -1)
    plain[row[is_plain]] = np.flatnonzero(is_plain)
    own = plain[row[~is_plain]]
    is_reference = is_plain & ~np.isin(row, row[~is_plain])
    if (own < 0).any() or not is_reference.any():
        raise LexisError(
            "min_count needs the rows of both groups of each contrast. Format the whole frame, "
            "and select rows afterwards."
        )
    # The keys in which references and contrasts have no value in common are those of the groups.
    shared = [v for _, v in keys.items() if v[is_reference].isin(v[~is_plain]).all()]
    shared = [v for v in shared if v[~is_plain].isin(v[is_reference]).all()]
    place = number_groups(shared, len(keys))[0]
    found = masks[:, own]
    lost = place[is_reference & (masks[0] | masks[1])]
    found[1] |= np.isin(place[~is_plain], lost)
    return found


def _of_life_table(frame: pd.DataFrame, keys: pd.DataFrame, min_count: int) -> Bools:
    """Each row gives the number who enter the next, so all from the first small count go."""
    entering, censored, events = (is_small(_floats(frame, n), min_count) for n in _LIFE_TABLE)
    hidden, time = np.zeros(len(frame), dtype=bool), keys["time"].to_numpy()
    left = _floats(frame, "entering") - _floats(frame, "censored") - _floats(frame, "events")
    small = entering | censored | events | is_small(left, min_count)
    for rows in _groups(keys, ["start", "time"]):
        in_order = rows[np.argsort(time[rows])]
        hidden[in_order] = np.logical_or.accumulate(small[in_order])
    return hidden


def _of_curves(frame: pd.DataFrame, keys: pd.DataFrame, min_count: int) -> Bools:
    """(2, n) The rows to hide whole, and the numbers at risk. A group's states go together."""
    parts = [name for name in ("state", "transition") if name in keys]
    time, part = (
        number_groups((keys[name] for name in names), len(keys))[0] for names in (["time"], parts)
    )
    numbers = np.array([_floats(frame, name) for name in ("estimate", "se", "at_risk")])
    fewest = dict(sorted(frame.attrs.get("persons", []), reverse=True))
    numbers = np.vstack([numbers, [fewest.get(copies, copies) for copies in numbers[2]]])
    masks = np.zeros((2, len(frame)), dtype=bool)
    kind, is_clustered = frame.attrs.get("curve"), bool(frame.attrs.get("clustered"))
    for rows in _groups(keys, ["time", *parts]):
        at, of = (np.unique(codes[rows], return_inverse=True)[1] for codes in (time, part))
        curves = np.full((4, at.max() + 1, of.max() + 1), np.nan)
        curves[:, at, of] = numbers[:, rows]
        changes = np.abs(np.diff(curves[2], axis=0))
        are_steps = len(changes) > _MOST_STEPS and is_small(changes, 3).mean() > 0.8
        if are_steps or frame.attrs.get("steps"):
            raise LexisError(
                "The rows of a whole curve are the times of single persons' events and exits, so "
                "min_count cannot make it safe. Estimate it at a few round times, with times=."
            )
        if kind is None:
            raise LexisError(
                "min_count cannot tell how this curve's standard errors were made, as after a "
                "merge, a join of unlike curves or a CSV file. Format each curve as it comes, and "
                "join or save afterwards."
            )
        with np.errstate(all="ignore"):
            masks[:, rows] = _along(curves, parts, kind, is_clustered, min_count)[:, at]
    return masks


def _along(
    curves: Floats, parts: list[str], kind: Any, is_clustered: bool, min_count: int
) -> Bools:
    """(2, times) For (4, times, parts) curves. Each time is held against the last one shown."""
    value, se, copies, at_risk = curves
    is_rate, has_states = "transition" in parts, "state" in parts
    # Those on the rarer side of a probability p number about p (1 - p) / se^2 times its share.
    is_sum = is_rate or kind == "count"
    rarer = value if is_sum else np.minimum(value, np.abs(1 - value))
    so_far = np.where(se > 0, (rarer / se) ** 2 * (1 if is_sum else 1 - rarer * (value < 1)), 0.0)
    if is_clustered:
        so_far = np.minimum(so_far, np.maximum(np.abs(rarer) * at_risk, 1.0) * (rarer != 0))
    # Whichever of these is the share still at risk tells the censored from the events.
    rising = np.nansum(value[:, value[-1] >= value[0]], axis=1, keepdims=True)
    shares = np.stack(np.broadcast_arrays(value, 1 - value, 1 - rising), axis=1)
    shares = np.exp(-value)[:, None] if is_rate else shares
    hidden = np.zeros((2, len(value)), dtype=bool)
    last = counted = -1
    for k in range(len(value)):
        found = [at_risk[k]]
        if last < 0 or has_states:
            found.append(so_far[k])
        if last >= 0:
            pair = [last, k]
            found.append(
                _events_between(value[pair], se[pair], at_risk[pair], not parts, is_clustered)
            )
        if kind in ("net", "crude"):
            deaths = _deaths_below_expected(curves, last, k, kind == "net")
            found.append(np.minimum(deaths, 1.0) if is_clustered else deaths)
        if counted < 0:
            gone = (value[k] * (1 - value[k]) / se[k] ** 2 * shares[k] - copies[k]).ravel()
        else:
            censored = copies[counted] * shares[k] / shares[counted] - copies[k]
            gone = np.append(censored, curves[2:, counted] - curves[2:, k])
        hidden[1, k] = is_small(np.abs(gone), min_count).any()
        # Before the first event, the confidence interval is a function of the number at risk.
        tells_number = hidden[1, k] and (se[k] == 0).any()
        hidden[0, k] = tells_number or is_small(found, min_count).any()
        if not hidden[0, k]:
            last = last if np.isnan(value[k]).all() else k
            counted = counted if hidden[1, k] else k
    return hidden


def _deaths_below_expected(curves: Floats, last: int, k: int, is_survival: bool) -> Floats:
    """Where fewer died than expected, the step is no guide. Each adds 1 / n^2 to the variance."""
    value, se, at_risk = curves[:3, k]
    before, earlier_se = curves[:2, last] if last >= 0 else (float(is_survival), 0.0)
    if is_survival:
        se, earlier_se = se / value, earlier_se / before
    deaths = np.maximum((se**2 - earlier_se**2) * at_risk**2, 1.0)
    return np.where((value > before if is_survival else value < before) & (se > 0), deaths, 0.0)


def _events_between(
    value: Floats, se: Floats, at_risk: Floats, is_single: bool, is_clustered: bool
) -> Floats:
    """About the fewest events that can lie between two times, for (2, parts) curves.

    If d events each add about 1 / n to a cumulative rate, they add d / n^2 to its variance. So the
    step squared, over the rise in the variance, is at most d; with equal n and weights it is d.
    Survival that falls gives that rate. No event moves any other curve by more than 1 / n.
    """
    step = np.abs(value[1] - value[0])
    falls = is_single & (value[1] < value[0]) & (value[1] > 0)
    scaled = np.where(falls, np.log(value[0] / value[1]), step)
    rise = np.diff(np.where(falls, se / value, se) ** 2, axis=0)[0]
    by_variance = np.where(rise > 0, scaled**2 / rise, np.inf)
    by_size = np.where(falls & (rise > 0) & (not is_clustered), np.inf, step * at_risk.min(axis=0))
    return np.where(step > 1e-12, np.maximum(np.minimum(by_variance, by_size), 1.0), 0.0)
