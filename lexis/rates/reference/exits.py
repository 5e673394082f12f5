"""Which exits a population's rates stand for."""

from collections.abc import Iterable

from lexis.core.errors import LexisError, listing
from lexis.followup.records import Layout, State
from lexis.followup.transitions import Transitions


def require_one_kind(transitions: Transitions) -> None:
    """Refuse to pool, unasked, exits of which some may be losses to follow-up."""
    reached = list(dict.fromkeys(to for _, to in transitions.pairs))
    if transitions.by_default and are_several_kinds(reached, transitions.layout):
        raise several_kinds(reached)


def are_several_kinds(exits: Iterable[State], layout: Layout) -> bool:
    """Whether exits differ in more than the state before them, as "Dead" and "Dead(Ill)" do not."""
    kinds = set(map(str, exits))
    for _ in layout.transient:  # each cut may have added a suffix
        for state in layout.transient:
            kinds = {kind.removesuffix(f"({state})") for kind in kinds}
    return len(kinds) > 1


def several_kinds(exits: list[State]) -> LexisError:
    """The error for exits among which the user has to choose."""
    return LexisError(
        f"Follow-up ends in {listing(exits, 15)}, and it is unclear which of these the reference "
        f"rates stand for. Name those, as in to_state={exits[0]!r}, or to_state={exits!r} for all "
        "of them. Or make an exit that is no event a censoring, with lx.censor(state=...)."
    )
