"""The population's rate along life lines, a few of them at a time."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs

_PIECES_AT_ONCE = 150_000


def chunks_of_lines(
    breaks: Mapping[str, Floats], starts: Mapping[str, Floats], duration: Floats, first: Bools
) -> list[slice]:
    """Runs of lines that make a bounded number of pieces. Each begins at one marked `first`."""
    pieces = np.ones(len(duration))
    for scale, grid in breaks.items():
        pieces += np.searchsorted(grid, starts[scale] + duration)
        pieces -= np.searchsorted(grid, starts[scale])
    allowed = np.flatnonzero(first)
    cuts = allowed[starts_of_runs(np.cumsum(pieces)[allowed] // _PIECES_AT_ONCE)]
    return [slice(a, b) for a, b in pairwise([*cuts, len(duration)])]


def sums_before(values: Floats, owner: Ints) -> Floats:
    """The sum of the earlier values of the same owner. Owners come in runs."""
    before = np.cumsum(values) - values
    first = np.flatnonzero(starts_of_runs(owner))
    sums: Floats = before - np.repeat(before[first], np.diff(first, append=len(owner)))
    return sums
