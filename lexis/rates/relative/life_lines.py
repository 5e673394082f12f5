"""Life lines through a table of rates, a few of them at a time."""

from collections.abc import Mapping

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import slices_by_cost
from lexis.followup.cutter import count_pieces

_PIECES_AT_ONCE = 150_000


def chunks_of_lines(
    breaks: Mapping[str, Floats], starts: Mapping[str, Floats], duration: Floats, first: Bools
) -> list[slice]:
    """Runs of lines that make a bounded number of pieces. Each begins at one marked `first`."""
    return slices_by_cost(count_pieces(starts, duration, breaks, 0.0), _PIECES_AT_ONCE, first)
