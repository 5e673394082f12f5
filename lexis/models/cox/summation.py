"""Sums of a Cox model's jumps over many stays, without a visit to each jump in each stay.

A rate that is proportional to the baseline needs only the two ends of a stay. Any other is a smooth
multiple of it between the formula's kinks. Such a stretch of slots is made of a few *blocks*, whose
sizes are powers of two. In a block the multiple is read at a few of the slots, its *nodes*, and a
polynomial through these stands for the rest. So a stay costs the logarithm of its jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.models.predict.rate import Slopes, Stays, Summation
from lexis.models.predict.sums import Sums

Ranges = Callable[[Stays], tuple[Ints, Ints, Ints]]


@dataclass(frozen=True)
class Baseline:
    """Each slot's time and jump, and the (p, slots) part of a log jump's gradient that it sets."""

    times: Floats
    hazard: Floats
    slopes: Floats

    def gradient(self, of_slots: Floats, of_coefficients: Floats) -> Floats:
        """The whole gradient, from one that leaves `slopes` out."""
        return np.hstack([of_slots, of_coefficients + of_slots @ self.slopes.T])


class Proportional(Summation):
    """For profiles with these `relative` rates and (p, profiles) `columns`.

    Its parts are the running sums of the baseline. `ranges` gives each stay's first slot, the one
    after its last, and 1 if it goes past the follow-up.
    """

    def __init__(self, baseline: Baseline, relative: Floats, columns: Floats, ranges: Ranges):
        self._baseline, self._relative, self._columns = baseline, relative, columns
        self._ranges, self._running = ranges, np.append(0.0, np.cumsum(baseline.hazard))
        self.parts = len(self._running)

    def sums(self, stays: Stays) -> Sums:
        """The difference of two running sums."""
        (first, stop, past), relative = self._ranges(stays), self._relative[stays.profile]
        total = relative * (self._running[stop] - self._running[first])
        places = np.append(stop, first), np.tile(np.arange(len(stays)), 2)
        of_parts = scipy.sparse.coo_array(
            (np.append(relative, -relative), places), shape=(self.parts, len(stays))
        )
        of_coefficients = self._columns.take(stays.profile, axis=1) * total
        return Sums(np.where(past, np.nan, total), of_parts, of_coefficients)

    def by_slot(self, gradient: Floats) -> Floats:
        """A jump is in all later running sums."""
        later = np.cumsum(gradient[:, self.parts - 1 : 0 : -1], axis=1)[:, ::-1]
        return self._baseline.gradient(later * self._baseline.hazard, gradient[:, self.parts :])


class Condensed(Summation):
    """For a rate whose `jumps` are a smooth multiple of the baseline on each of some `pieces`.

    Its parts are the slots themselves, and then the nodes of all blocks, size by size.
    """

    def __init__(
        self,
        baseline: Baseline,
        nodes: int,
        pieces: Callable[[Stays], tuple[Ints, Stays]],
        ranges: Ranges,
        jumps: Callable[[Stays, Ints, Ints], tuple[Floats, Slopes]],
    ) -> None:
        self._baseline, self._nodes = baseline, nodes
        self._pieces, self._ranges, self._jumps = pieces, ranges, jumps
        slots = len(baseline.times)
        self._sizes = 2 ** np.arange(nodes.bit_length(), slots.bit_length())
        levels = [_interpolation(baseline.times, int(size), nodes) for size in self._sizes]
        self._slot = np.concatenate([np.arange(slots), *(slot for slot, _ in levels)])
        self._first_part = np.cumsum([slots, *(len(slot) for slot, _ in levels)])
        shares = scipy.sparse.vstack([scipy.sparse.identity(slots), *(own for _, own in levels)])
        # (parts, slots) Each slot's jump as the parts count it, for a jump of 1 at the part's node.
        self._spread = (
            scipy.sparse.csr_array(shares)
            * baseline.hazard
            * (1 / baseline.hazard[self._slot, None])
        ).tocsr()
        self._mass, self.parts = self._spread @ np.ones(slots), len(self._slot)

    def sums(self, stays: Stays) -> Sums:
        """The jumps at the nodes, each times the mass that it stands for."""
        owner, pieces = self._pieces(stays)
        first, stop, past = self._ranges(pieces)
        piece, part = self._cover(first, stop)
        stay, slot = owner[piece], self._slot[part]
        size, slopes = self._jumps(stays, stay, slot)
        columns = slopes.columns - self._baseline.slopes.take(slot, axis=1)
        shape = self.parts, len(stays)
        sums = Sums.of(stay, part, size * self._mass[part], columns, shape)
        sums.total[owner[past > 0]] = np.nan
        of_parts = scipy.sparse.coo_array((np.nan_to_num(size, posinf=0.0), (part, stay)), shape)
        return Sums(sums.total, of_parts, sums.of_coefficients)

    def by_slot(self, gradient: Floats) -> Floats:
        """A node stands for all slots of its block."""
        of_slots = gradient[:, : self.parts] @ self._spread
        return self._baseline.gradient(of_slots, gradient[:, self.parts :])

    def _cover(self, first: Ints, stop: Ints) -> tuple[Ints, Ints]:
        """Each range of slots as parts: single slots at its ends, then ever larger blocks."""
        found, first_part, each = [], 0, 1
        size: Any = 1
        for larger, next_part in zip([*self._sizes, None], self._first_part, strict=True):
            low = high = stop
            if larger is not None:
                low = np.minimum(-(-first // larger) * larger, stop)
                high = np.maximum(stop // larger * larger, low)
            for begin, end in ((first, low), (high, stop)):
                found.append(
                    expand_ranges(
                        first_part + begin // size * each, first_part + end // size * each
                    )
                )
            first, stop, size, first_part, each = low, high, larger, next_part, self._nodes
        piece, part = map(np.concatenate, zip(*found, strict=True))
        return piece, part


def _interpolation(times: Floats, size: int, nodes: int) -> tuple[Ints, Any]:
    """The slots that are the nodes of each whole block, and Lagrange's (all nodes, slots) weights.

    Each node is as far as can be from those before it (Leja's points), which keeps the weights
    small however the times bunch. A block that spans two strata is never used.
    """
    blocks = len(times) // size
    at, block = times[: blocks * size].reshape(blocks, size), np.arange(blocks)
    at = (at - at[:, :1]) / np.maximum(np.ptp(at, axis=1, keepdims=True), np.finfo(float).tiny)
    chosen, distance = np.zeros((blocks, nodes), dtype=int), np.ones_like(at)
    for k in range(1, nodes):
        distance *= np.abs(at - at[block, chosen[:, k - 1], None])
        chosen[:, k] = distance.argmax(axis=1)
    node, shares = at[block[:, None], chosen], np.ones((blocks, nodes, size))
    for k in range(nodes):
        gap = (node - node[:, k, None])[:, :, None]
        away = (at - node[:, k, None])[:, None, :]
        shares *= np.divide(away, gap, out=np.ones_like(shares), where=gap != 0)
    slots = np.broadcast_to(np.arange(blocks * size).reshape(blocks, 1, size), shares.shape)
    entries = shares.ravel(), slots.ravel(), np.arange(blocks * nodes + 1) * size
    weights = scipy.sparse.csr_array(entries, shape=(blocks * nodes, len(times)))
    return (chosen + size * block[:, None]).ravel(), weights
