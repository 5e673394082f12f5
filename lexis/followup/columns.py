"""The user's columns on the records.

Series, arrays and ids are matched to the records, or refused where the match is in doubt.
`value_changes` is the one rule for whether a column changes between a person's records, and
`check_grouping` says which columns may divide follow-up into groups.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.columns import as_list, per_row
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.groups import number_groups, small_strata
from lexis.core.times import RELATIVE_TOLERANCE
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS

_LARGEST_EXACT_FLOAT = 2**53
_MANY_IN_SMALL_STRATA = 0.2  # of the persons


def per_record(follow_up: FollowUp, value: Any, what: str) -> "pd.Series[Any]":
    """A value for each record. One made for the user's rows must not reach other persons."""
    frame, source = follow_up.frame, follow_up.source
    # pandas hands an index on to every Series computed from a frame, so `is_` tells its origin.
    is_own = isinstance(value, pd.Series) and value.index.is_(frame.index)
    if is_own or not pd.api.types.is_list_like(value):
        return per_row(frame, value, what)
    remedy = (
        "Compute it as a Series from this Lexis object's own columns, make it a column of the "
        "data before the object is built, or attach it by id with merge."
    )
    if hasattr(value, "__len__") and len(value) != len(frame):
        raise LexisError(
            f"{what} has {count(len(value), 'value')} for {count(len(frame), 'record')}. {remedy}"
        )
    if source is None or not (source.reordered or len(source.labels) == len(frame)):
        return per_row(frame, value, what)
    if source.in_order and isinstance(value, pd.Series) and value.index.equals(source.labels):
        aligned: pd.Series[Any] = value.set_axis(frame.index)
        return aligned
    if source.in_order and (not isinstance(value, pd.Series) or source.labels.equals(frame.index)):
        return per_row(frame, value, what)
    kind = "a Series" if isinstance(value, pd.Series) else "an array"
    raise LexisError(
        f"{what} is {kind}, but the records have been sorted and renumbered, so it could match the "
        f"wrong people ({name_ids(follow_up.ids)}). {remedy}"
    )


def weights_of(follow_up: FollowUp, weights: Weights) -> Floats:
    """Each record's weight."""
    if pd.api.types.is_list_like(weights.given):
        weights = replace(weights, given=per_record(follow_up, weights.given, weights.argument))
    return weights.read(follow_up.frame, follow_up.ids)


def has_copies_in_small_strata(follow_up: FollowUp, strata: Any, cluster: Any) -> bool:
    """Whether the sandwich is by carried clusters that cut across small strata, as matched sets.

    A stratum's residuals add up to 0, so the usual one would miss 1 / m of the variance in strata
    of m. The score is also a sum over the events alone, whose terms are uncorrelated unless they
    are copies of one event. So these terms are added up by cluster instead.
    """
    frame, own = follow_up.frame, follow_up.carried.cluster
    names = [name for name in as_list(strata) if isinstance(name, str) and name in frame.columns]
    if own is None or cluster not in (None, own) or not names or own in names:
        return False
    stratum = number_groups([frame[name] for name in names], len(frame))[0]
    sets = small_strata(follow_up.person, stratum)
    return sets is not None and bool((np.bincount(sets)[sets] > 1).mean() > _MANY_IN_SMALL_STRATA)


def refuse_copies_in_small_strata(follow_up: FollowUp, strata: Any, cluster: Any) -> None:
    """For a model whose sandwich cannot allow for `has_copies_in_small_strata`."""
    if has_copies_in_small_strata(follow_up, strata, cluster):
        raise LexisError(
            f"The strata of {listing(as_list(strata))} are small, and one person may be in "
            "several, so this model's standard errors would be too small. Use lexis.cox; or leave "
            "out strata=, since the arms of a matched cohort are alike without."
        )


def check_new_columns(follow_up: FollowUp, name: Any, suffixes: Iterable[str] = ()) -> None:
    """Refuse a name for a new column, and for its companions `name_suffix`, that is taken."""
    if not isinstance(name, str) or not name:
        raise LexisError(f"name must be text that names the new column, not {name!r}.")
    made = [name, *(f"{name}_{suffix}" for suffix in suffixes)]
    if taken := [new for new in made if new in (*follow_up.columns, *RESERVED_COLUMNS)]:
        raise LexisError(f"The follow-up already has {listing(taken)}. Choose another name.")


def check_same_numbering(follow_up: FollowUp, id: Any, key: str = "lex_id") -> None:
    """Refuse a table's ids where the records hold them in a column that is not their `key`."""
    frame, cluster = follow_up.frame, follow_up.layout.cluster
    if cluster not in (None, key) and id != key and not frame[cluster].equals(frame[key]):
        raise LexisError(
            f"The table's column {id!r} is matched to lex_id, but the persons here are copies with "
            "new ids, so rows would reach the wrong people. Take this step before the design, or "
            f"attach fixed values with merge on {cluster!r}. If the table does hold lex_id, give "
            "its column that name."
        )
    if id not in frame.columns or frame[key].dtype.kind not in "iu":
        return
    ours, theirs = (frame[name][follow_up.first_of_person] for name in (key, id))
    if ours.equals(theirs):
        return
    if not ours.astype(float).equals(pd.to_numeric(theirs.astype(object), "coerce").astype(float)):
        raise LexisError(
            f"The table's column {id!r} is matched to {key}, which differs from the follow-up's "
            f"own column {id!r}, so rows would reach the wrong people. Build the follow-up with "
            f"id={id!r}, and resample only after this step. If the table does hold {key}, give "
            "its column that name."
        )


def match_persons(follow_up: FollowUp, ids: "pd.Series[Any]", what: str) -> tuple[Ints, int]:
    """Each id's person, numbered from 0, or -1; and how many rows are of unknown persons."""
    known = ids.notna().to_numpy()
    persons = pd.Series(follow_up.person_ids)
    check_exact_keys(persons, ids, what)
    ours, theirs = _plain_index(persons), _plain_index(ids[known])
    if len(ours) and len(theirs) and _is_text(ours) != _is_text(theirs):
        raise LexisError(
            f"{what} has ids such as {listing(theirs, 2)}, but the follow-up has "
            f"{listing(ours, 2)}. Convert one to the type of the other, and mind leading zeros."
        )
    person = np.full(len(ids), -1)
    person[known] = ours.get_indexer(theirs)
    strangers = person < 0
    if strangers.any() and follow_up.removed is not None:
        strangers[known] &= ~theirs.isin(_plain_index(follow_up.removed))
    if strangers.any() and _is_text(ours):
        _refuse_other_spellings(ours, theirs, strangers[known], what)
    if len(ids) and strangers.all():
        warn(
            f"{what} matches nobody in the follow-up in any of its {count(len(ids), 'row')} "
            f"({name_ids(ids)}). Check the ids, unless these people were never in the cohort."
        )
    return person, int(strangers.sum())


def _refuse_other_spellings(
    ours: "pd.Index[Any]", theirs: "pd.Index[Any]", strangers: Bools, what: str
) -> None:
    """Refuse ids that are those of persons without rows, but for spaces, case or leading zeros."""

    def bare(ids: "pd.Index[Any]") -> "pd.Index[Any]":
        return ids.astype(str).str.strip().str.lstrip("0").str.removesuffix(".0").str.upper()

    unmatched, others = ours[~ours.isin(theirs[~strangers])], theirs[strangers].unique()
    if (alike := bare(others).isin(bare(unmatched))).any():
        meant = unmatched[bare(unmatched) == bare(others[alike][:1])[0]]
        raise LexisError(
            f"{what} has {name_ids(others[alike])}, which the follow-up spells otherwise, as in "
            f"{listing(meant, 1)}. Spell them alike; or, if they are other people, drop their rows."
        )


def check_exact_keys(left: "pd.Series[Any]", right: "pd.Series[Any]", what: str) -> None:
    """Refuse keys that are floats too large to tell neighbouring whole numbers apart."""
    for keys in (left, right):
        if keys.dtype.kind != "f":
            continue
        exact = 2**24 if str(keys.dtype).lower().startswith("float32") else _LARGEST_EXACT_FLOAT
        if (keys.abs() >= exact).any():
            raise LexisError(
                f"{what} cannot be matched: ids such as {keys.abs().max():.0f} are stored as "
                "floats, which lose their last digits. Read them as text, or as the type 'Int64'."
            )


def is_inexact_as_float(values: "pd.Series[Any]") -> bool:
    """Whether these are whole numbers, such as ids, whose last digits a float would lose."""
    return values.dtype.kind in "iu" and bool((values.abs() >= _LARGEST_EXACT_FLOAT).any())


def _plain_index(ids: "pd.Series[Any]") -> "pd.Index[Any]":
    values = ids.to_numpy()
    if values.dtype.kind == "f" and (values == values.round()).all():
        values = values.astype(np.int64)
    return pd.Index(values)


def _is_text(ids: "pd.Index[Any]") -> bool:
    return bool(ids.inferred_type == "string")


def value_changes(values: Any, follows: Bools | bool = True) -> Bools:
    """Mark the rows, of those in `follows`, whose value differs from that of the row before.

    For a person's records, `follows` is `~first_of_person`. Going missing is a change. Rounding is
    none: `period - age` differs in its last digits from one record to the next.
    """
    column = pd.Series(values, copy=False)
    if column.dtype.kind == "f":
        changed = _beyond_rounding(column.to_numpy(dtype=float, na_value=np.nan))
    else:
        changed = starts_of_runs(value_codes(column))
    changed[:1] = False
    return changed & follows


def value_codes(column: "pd.Series[Any]") -> Ints:
    """A number for each row, which is the same where the values are exactly the same."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists, say, are the same if they are copies of one cell
        return np.array([id(cell) for cell in column])


def _beyond_rounding(values: Floats) -> Bools:
    changed = starts_of_runs(values) & ~(np.isnan(values) & np.roll(np.isnan(values), 1))
    finite = np.isfinite(values)
    rows = np.flatnonzero(changed & finite & np.roll(finite, 1))
    sizes = np.abs(values[finite & (values != 0)])
    if len(rows) and len(sizes):
        now, before = values[rows], values[rows - 1]
        # A value near 0 has the rounding of the larger ones that it was computed from. The median
        # stands for those, since one huge value must not hide the changes among the others.
        size = np.maximum(np.abs(now), np.median(sizes))
        are_codes = (now == np.round(now)) & (before == np.round(before))
        changed[rows] = are_codes | (np.abs(now - before) > RELATIVE_TOLERANCE * size)
    return changed


def check_grouping(follow_up: FollowUp, name: Hashable, argument: str) -> None:
    """Refuse a column whose groups would depend on the split, or on how each record ends."""
    if name in follow_up.layout.scales:
        raise LexisError(
            f"{argument} has the time scale {name!r}, which runs during a record. Make a "
            "column of groups with lx.assign, after lx.split if people should move between "
            "them."
        )
    if name in follow_up.layout.accruing:
        raise LexisError(
            f"{argument} has {name!r}, which accrues during a record. Split at its thresholds, as "
            f"in lx.split({name}=[...]), and then make a column of groups with lx.assign."
        )
    if name in ("lex_dur", "lex_next"):
        raise LexisError(
            f"{name} is known only when a record ends, so using it in {argument} conditions "
            "on the future. Use lex_state, or choose the event with to_state=."
        )
