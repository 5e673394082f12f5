"""The verbs that choose records and columns: those like pandas' own, and the bootstrap sample.

They refuse whatever would corrupt follow-up.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints, expand_ranges, starts_of_runs
from lexis.core.clusters import Clustering
from lexis.core.columns import as_frame, as_list, column, non_negative, per_row
from lexis.core.errors import LexisError, check_choice, count, generator_of, listing, name_ids, warn
from lexis.core.groups import number_groups
from lexis.core.options import Join
from lexis.followup.columns import (
    check_exact_keys,
    check_same_numbering,
    is_inexact_as_float,
    per_record,
    value_codes,
)
from lexis.followup.cutter import take_columns
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, Source
from lexis.followup.layout import RESERVED_COLUMNS, State


def select(follow_up: FollowUp, key: Any) -> FollowUp:
    """Keep the records that a mask marks, or the user's columns that a list names."""
    frame = follow_up.frame
    if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
        for name in key:
            column(frame, name, "a column to keep")
        return _with_columns(follow_up, key)
    mask = per_record(follow_up, key, "The mask") if pd.api.types.is_list_like(key) else None
    if mask is None or mask.dtype.kind != "b":
        raise LexisError(
            "Index a Lexis object with a column name, a list of them, or True or False for each "
            "record. For rows by position, use lx.data."
        )
    if (undecided := mask.isna().to_numpy()).any():
        raise LexisError(
            f"The mask is missing for {follow_up.describe(undecided)}. "
            "Say what to do with them, as in mask.fillna(False)."
        )
    keep = mask.to_numpy(dtype=bool)
    return follow_up.subset(keep).noting_removed(follow_up, keep, "not in a chosen subset")


def _with_columns(follow_up: FollowUp, names: list[str]) -> FollowUp:
    """An accruing column keeps the dose that it runs by. Carried weights and clusters stay."""
    layout = follow_up.layout
    accruing = {name: accrual for name, accrual in layout.accruing.items() if name in names}
    doses = [accrual.dose for accrual in accruing.values()]
    kept = list(dict.fromkeys([*layout.own_columns, *names, *doses, *layout.carried]))
    return follow_up.with_frame(
        follow_up.frame[kept],
        counts=_counts_among(follow_up, kept),
        accruing=accruing,
        rates=tuple(name for name in layout.rates if name in kept),
        frozen=tuple(name for name in layout.frozen if name in kept),
        windows=tuple(name for name in layout.windows if name in kept),
        splits={scale: split for scale, split in layout.splits.items() if scale in kept},
    )


def query(follow_up: FollowUp, expression: str, variables: Mapping[str, Any]) -> FollowUp:
    """Keep the records for which a pandas expression is true."""
    variables = query_variables(follow_up, expression, variables)
    try:
        mask = follow_up.frame.eval(
            expression, engine="python", local_dict=variables, global_dict={}
        )
    except (NameError, SyntaxError, TypeError, ValueError, AttributeError) as error:
        raise LexisError(
            f"The query {expression!r} failed: {error}. The columns are "
            f"{listing(follow_up.frame.columns, 15)}."
        ) from None
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b":
        raise LexisError(f"The query {expression!r} must be true or false for each record.")
    return select(follow_up, mask.set_axis(follow_up.frame.index))


def query_variables(
    follow_up: FollowUp, expression: Any, variables: Mapping[str, Any], rows: Any = slice(None)
) -> dict[str, Any]:
    """The variables of a query. One with a value for each record has those of the `rows`."""
    variables = dict(variables)
    for is_member, name in set(re.findall(r"(\bin\s*|isin\(\s*)?@(\w+)", str(expression))):
        if not is_member and name in variables:
            variables[name] = _aligned(follow_up, variables[name], f"@{name}", rows)
    return variables


def _aligned(follow_up: FollowUp, value: Any, what: str, rows: Any) -> Any:
    shape = getattr(value, "shape", ())  # that of the module in `@np.nan` is a function
    if not isinstance(shape, tuple) or shape[:1] != (len(follow_up),):
        return value
    if isinstance(value, pd.DataFrame):
        order = per_record(follow_up, pd.Series(range(len(value)), value.index), what).iloc[rows]
        return value.iloc[order.to_numpy()].set_axis(order.index)
    return per_record(follow_up, value, what).iloc[rows] if value.ndim == 1 else value


def assign(follow_up: FollowUp, columns: Mapping[str, Any]) -> FollowUp:
    """Add or replace the user's columns."""
    _refuse_own_columns(follow_up, columns)
    frame = follow_up.frame.copy(deep=False)
    for name, value in columns.items():
        align = partial(per_record, follow_up)
        if callable(value):
            value, align = value(frame.copy(deep=False)), partial(per_row, frame)
        if pd.api.types.is_list_like(value):
            value = align(value, f"The new column {name!r}").copy()
        frame[name] = value
    _check_carried(follow_up, frame, columns)
    untouched = [name for name in frame.columns if name not in columns]
    frozen = tuple(name for name in follow_up.layout.frozen if name in untouched)
    return follow_up.with_frame(frame, counts=_counts_among(follow_up, untouched), frozen=frozen)


def _check_carried(follow_up: FollowUp, frame: pd.DataFrame, changed: Iterable[Any]) -> None:
    """New values for the carried columns must still be weights, and clusters of whole persons."""
    weights, cluster, ids = (
        follow_up.layout.sampling_weights,
        follow_up.layout.cluster,
        follow_up.ids,
    )
    if weights is not None and weights in changed:
        non_negative(frame[weights], f"The column {weights!r}, of the carried weights,", ids)
    if cluster is not None and cluster in changed:
        before, after = (value_codes(own[cluster]) for own in (follow_up.frame, frame))
        first = np.unique(before, return_index=True)[1]
        if (parted := (after < 0) | (after != after[first][before])).any():
            raise LexisError(
                f"The column {cluster!r} holds the carried clusters, which keep all records and "
                f"copies of a person together. The new values are missing or part them "
                f"({name_ids(ids[parted])}). Use another name, or give larger clusters."
            )


def _counts_among(follow_up: FollowUp, names: list[Any]) -> dict[str, tuple[State, ...]]:
    """A column that the user drops or overwrites is no longer a count to keep up."""
    return {name: states for name, states in follow_up.layout.counts.items() if name in names}


def merge(
    follow_up: FollowUp, right: Any, how: str, on: Any, left_on: Any, right_on: Any
) -> FollowUp:
    """Attach the columns of a table that has at most one row for each key."""
    check_choice("how", how, Join)
    frame, table = follow_up.frame, as_frame(right, "The table")
    left_keys, right_keys = _keys(frame, table, on, left_on, right_on)
    for ours, theirs in zip(left_keys, right_keys, strict=True):
        if ours in ("lex_id", follow_up.layout.cluster):
            check_same_numbering(follow_up, theirs, ours)
    shared = [b for a, b in zip(left_keys, right_keys, strict=True) if a == b]
    added = [name for name in table.columns if name not in shared]
    added = [name for name in added if name not in right_keys or name not in frame.columns]
    _refuse_own_columns(follow_up, added)
    if clashes := [name for name in added if name in frame.columns]:
        raise LexisError(
            f"The follow-up and the table both have the column {listing(clashes)}. "
            "Drop or rename it in the table, or match on it too."
        )
    row = _matching_rows(frame, table, left_keys, right_keys)
    unmatched = row < 0
    if unmatched.any():
        fate = "They are left out" if how == "inner" else "Their new columns are missing"
        warn(f"The table has no row for {follow_up.describe(unmatched)}. {fate}.")
    if how == "inner":
        events = (unmatched & follow_up.is_event).sum()
        reason = "no row in a merged table"
        kept = follow_up.subset(~unmatched).noting(reason, unmatched.sum(), events)
        follow_up, row = kept.noting_lost(follow_up, reason), row[~unmatched]
    new = table[added].reset_index(drop=True)
    if (row < 0).any():
        new = new.astype(
            {n: new[n].convert_dtypes().dtype for n in new if is_inexact_as_float(new[n])}
        )
    new = new.reindex(row).reset_index(drop=True)
    return follow_up.with_frame(pd.concat([follow_up.frame, new], axis=1))


def _keys(
    frame: pd.DataFrame, table: pd.DataFrame, on: Any, left_on: Any, right_on: Any
) -> tuple[list[Any], list[Any]]:
    if on is None and left_on is None and right_on is None:
        on = [name for name in table.columns if name in frame.columns]
    left, right = (as_list(on if keys is None else keys) for keys in (left_on, right_on))
    if not left or len(left) != len(right):
        raise LexisError("Name the columns to match with on=, or with left_on= and right_on=.")
    for left_key, right_key in zip(left, right, strict=True):
        ours = column(frame, left_key, "a key of the follow-up")
        theirs = column(table, right_key, "a key of the table")
        check_exact_keys(ours, theirs, f"The key {right_key!r}")
    return left, right


def _matching_rows(
    frame: pd.DataFrame, table: pd.DataFrame, left_keys: list[Any], right_keys: list[Any]
) -> Any:
    """Each record's row in the table, or -1. A missing key matches nothing."""
    names = list(range(len(left_keys)))
    keys = table[right_keys].set_axis(names, axis=1).assign(row=np.arange(len(table))).dropna()
    try:
        pairs = (
            frame[left_keys]
            .set_axis(names, axis=1)
            .merge(keys.drop_duplicates(names), how="left", on=names)
        )
    except ValueError:
        raise LexisError(
            f"The keys {listing(left_keys)} and {listing(right_keys)} have different types, "
            "such as numbers and text. Convert one to the type of the other."
        ) from None
    row = pairs["row"].fillna(-1).to_numpy(dtype=int)
    repeated = np.isin(row, keys["row"][keys.duplicated(names, keep=False)])
    if repeated.any():
        raise LexisError(
            f"The table has several rows for the same {listing(right_keys)}, which would multiply "
            f"{count(int(repeated.sum()), 'record')} ({name_ids(frame['lex_id'][repeated])}). "
            "Keep one row for each key; for values that change over time, use add_covariates."
        )
    return row


def _refuse_own_columns(follow_up: FollowUp, names: Iterable[Any]) -> None:
    own = (*RESERVED_COLUMNS, *follow_up.layout.scales)
    if protected := [name for name in names if name in own]:
        raise LexisError(
            f"{listing(protected)} belongs to the follow-up itself and cannot be overwritten. Use "
            "another name; to change times or states, use window, cut or relabel."
        )
    if protected := [name for name in names if name in follow_up.layout.exposure_columns]:
        raise LexisError(
            f"{listing(protected)} belongs to an exposure that accrues along the records, and "
            "cannot be overwritten. Use another name, or transform it in the formula."
        )


def _draw_clusters(follow_up: FollowUp, name: Any, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The persons of the clusters that are drawn, and the draw that each came with."""
    first = follow_up.first_of_person
    codes = Clustering(name).read(follow_up.frame, follow_up.ids, np.ones_like(first))
    if name in (*RESERVED_COLUMNS, *follow_up.layout.running):
        raise LexisError(
            f"cluster cannot be {name!r}, which belongs to the follow-up itself. Make a column of "
            "clusters with lx.assign."
        )
    if (moves := starts_of_runs(codes) & ~first).any():
        raise LexisError(
            f"The cluster {name!r} changes during follow-up ({name_ids(follow_up.ids[moves])}), "
            "but persons are drawn whole. Use each person's first, or clusters that hold both."
        )
    sizes = np.bincount(codes[first])
    ends, drawn = np.cumsum(sizes), np.sort(rng.integers(len(sizes), size=len(sizes)))
    draw, place = expand_ranges((ends - sizes)[drawn], ends[drawn])
    return np.argsort(codes[first], kind="stable")[place], draw


def resample(follow_up: FollowUp, seed: Any, cluster: Any = None) -> FollowUp:
    """Draw as many persons or clusters as there are, with replacement. Each draw is a new one."""
    rng, labels, follow_up = generator_of(seed), follow_up.frame.index, follow_up.in_order_of_ids()
    bounds = np.append(np.flatnonzero(follow_up.first_of_person), len(follow_up))
    cluster, carried = follow_up.carried.cluster_or(cluster), follow_up.layout.cluster
    if cluster is None or (isinstance(cluster, str) and cluster == "lex_id"):
        drawn, of_cluster = np.sort(rng.integers(len(bounds) - 1, size=len(bounds) - 1)), None
    else:
        drawn, of_cluster = _draw_clusters(follow_up, cluster, rng)
    draw, record = expand_ranges(bounds[drawn], bounds[drawn + 1])
    columns = take_columns(follow_up.frame, follow_up.frame.columns[1:], record)
    if carried is not None:  # a carried cluster that is drawn twice is two
        within = draw if of_cluster is None else of_cluster[draw]
        columns[carried] = number_groups([within, columns[carried]], len(draw))[0] + 1
    if of_cluster is not None:
        columns[cluster] = of_cluster[draw] + 1
    frame = pd.DataFrame({"lex_id": draw + 1, **columns}, copy=False)
    # A Series of the records drawn from is now as foreign as one of the user's rows.
    source = Source(labels, in_order=False)
    return replace(
        follow_up, frame=frame, source=source, removed=None, flow=Flow(), window_changes={}
    )
