"""What all designs share: their new columns, copies of persons, and the merged treated state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, run_heads
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.core.memory import require_memory
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, Source
from lexis.followup.layout import RESERVED_COLUMNS, State
from lexis.followup.verbs.states import with_merged_states

Names = Mapping[str, str]

_WORKING_BYTES_PER_RECORD = 120  # the design's own columns, and the pieces that they come from


def new_names(follow_up: FollowUp, columns: Sequence[str], names: Any) -> Names:
    """The name of "weight", "person" and each of a design's other new `columns`.

    `names` is the user's `{usual name: other name}`. A name that is taken is refused, since a
    later `by="arm"` would otherwise read the wrong column. Carried columns are used again.
    """
    layout, frame = follow_up.layout, follow_up.frame
    usual = ["weight", "person", *columns]
    if not isinstance(names, Mapping | None):
        raise LexisError("names must be {usual name: other name}, as in names={'weight': 'ipw'}.")
    carried = {"weight": layout.sampling_weights, "person": layout.cluster}
    chosen = {name: carried.get(name) or name for name in usual}
    for name, other in (names or {}).items():
        if name not in usual:
            raise unknown("new column", name, usual, "(a key of names)")
        if not isinstance(other, str) or not other:
            raise LexisError(f"names must give {name!r} a name that is text, not {other!r}.")
        chosen[name] = other
    if len(set(chosen.values())) < len(chosen):
        raise LexisError(f"names would give two new columns one name: {chosen!r}.")

    def is_taken(name: str, other: str) -> bool:
        if other == carried.get(name) or other not in frame.columns:
            return other in RESERVED_COLUMNS
        holds_ids = other not in layout.own_columns and frame[other].equals(frame["lex_id"])
        return not (name == "person" and holds_ids)

    if taken := [name for name, other in chosen.items() if is_taken(name, other)]:
        example = {name: f"{chosen[name]}_2" for name in taken}
        raise LexisError(
            f"This design makes the column {listing(chosen[name] for name in taken)}, which the "
            f"follow-up already has. Name the new one otherwise, as in names={example!r}."
        )
    return chosen


def require_records(follow_up: FollowUp, records: float, request: str, remedy: str) -> None:
    """Refuse a `request`, such as "Cloning for 3 strategies", that makes too many records."""
    each = follow_up.frame.memory_usage(index=False).sum() / max(len(follow_up), 1)
    require_memory(
        records * (each + _WORKING_BYTES_PER_RECORD),
        f"{request} would make about {records:,.0f} records, which",
        f"{remedy} Keeping only the columns that are needed, as in lx[['age', 'sex']], helps too.",
    )


def with_columns(follow_up: FollowUp, columns: Mapping[str, Any], **layout: Any) -> FollowUp:
    """The follow-up with more columns, and any changes to its layout."""
    frame = follow_up.frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return follow_up.with_frame(frame, **layout)


def carrying(follow_up: FollowUp, names: Names, factor: Floats | float = 1.0) -> FollowUp:
    """Carry `factor` times the weights carried so far; and the clusters so far, or the persons."""
    columns = {
        names["weight"]: follow_up.carried_weights * factor,
        names["person"]: follow_up.frame[follow_up.layout.cluster or "lex_id"],
    }
    return with_columns(
        follow_up, columns, sampling_weights=names["weight"], cluster=names["person"]
    )


def copy_persons(follow_up: FollowUp, pieces: Pieces, copy: Ints, names: Names) -> FollowUp:
    """Make new persons of some `pieces`, which are from `Pieces.of(follow_up)` and may repeat.

    `copy` numbers each piece's new person from 0, and must not fall. Within a copy the pieces are
    of one person, in order. The result carries weights and clusters.
    """
    follow_up = carrying(follow_up, names)
    frame = frame_of_pieces(follow_up, pieces)
    frame["lex_id"] = copy + 1
    # An array made for the records before is now as foreign as one of the user's rows.
    source = Source(follow_up.frame.index, in_order=False)
    return replace(
        follow_up, frame=frame, source=source, removed=None, flow=Flow(), window_changes={}
    )


def merge_treated(follow_up: FollowUp, state: State, column: str) -> FollowUp:
    """Merge `state` with the one that each person came to it from. `column` tells them apart.

    The column stays true in later states, such as illness, until the person is back in a state
    that leads to treatment. A time since `state` is dropped.
    """
    layout, now, then = follow_up.layout, follow_up.state, follow_up.next_state
    code = layout.code(state, "state")
    leads: Bools = follow_up.transition_counts[:, code] > 0
    leads[code] = False
    inside, first = now == code, follow_up.first_of_person
    merged = now[run_heads(first | ~inside)]
    if (unseen := merged == code).any():
        if leads.sum() != 1:
            raise LexisError(
                f"Some persons are first seen in {listing([state])} "
                f"({name_ids(follow_up.ids[unseen])}), so the state before it is unknown. "
                "Leave them out with lx.exclude."
            )
        merged[unseen] = np.argmax(leads)
    treated = pd.Series(inside[run_heads(first | inside | leads[now])])
    plain = with_merged_states(follow_up, merged, np.where(then == code, merged, then), state)
    return with_columns(plain, {column: treated})
