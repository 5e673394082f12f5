"""Which columns may divide follow-up into groups."""

from collections.abc import Hashable

from lexis.core.errors import LexisError
from lexis.followup.records import FollowUp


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
