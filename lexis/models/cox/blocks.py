"""What the partial likelihood is summed over: the whole risk sets of a run of slots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, sum_by
from lexis.core.chunks import even_slices
from lexis.core.errors import LexisError
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets

CHUNK_ROWS = 2**17
_MOST_EFRON_STEPS = 50_000_000


class SlotCoverage(Protocol):
    """How much each row counts in each slot. `Ranges` is one; censoring weights make another."""

    def sum_covering(self, values: Floats) -> Floats:
        """For each slot, the sum over rows: (n,) or (k, n) to (..., slots)."""

    def sum_within(self, values: Floats) -> Floats:
        """For each row, the sum over slots: (slots,) or (k, slots) to (..., n)."""


@dataclass(frozen=True, eq=False)
class OneSlotEach:
    """The coverage of rows that are each at risk in a single slot."""

    slot: Ints
    size: int

    def sum_covering(self, values: Floats) -> Floats:
        """For each slot, the sum over its rows."""
        return sum_by(self.slot, values, self.size)

    def sum_within(self, values: Floats) -> Floats:
        """For each row, the value of its slot."""
        return values.take(self.slot, axis=-1)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The coverage of n pieces at J nodes, node by node: each counts by its (J, slots) `basis`."""

    ranges: Ranges
    basis: Floats

    @cached_property
    def _is_whole(self) -> bool:
        return bool(self.ranges.count().min() == len(self.ranges.first))

    def sum_covering(self, values: Floats) -> Floats:
        """For each slot, the polynomial through the nodes' sums."""
        by_node = values.reshape(*values.shape[:-1], len(self.basis), -1)
        if self._is_whole:
            return np.asarray(by_node.sum(axis=-1) @ self.basis)
        sums = self.ranges.sum_covering(by_node.reshape(-1, by_node.shape[-1]))
        return np.asarray(
            np.einsum("...js,js->...s", sums.reshape(*by_node.shape[:-1], -1), self.basis)
        )

    def sum_within(self, values: Floats) -> Floats:
        """For each piece and node, the sum over its slots."""
        if self._is_whole:
            return np.repeat(values @ self.basis.T, len(self.ranges.first), axis=-1)
        by_node = (values[..., None, :] * self.basis).reshape(-1, values.shape[-1])
        sums = self.ranges.sum_within(np.vstack([np.atleast_2d(values)[:1], by_node]))
        return sums[1:].reshape(*values.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class TiedSteps:
    """Efron's steps: `counts` a slot, each of `weight` events, after a `fraction` has left."""

    counts: Ints
    fraction: Floats
    weight: Floats

    def sum(self, values: Floats) -> Floats:
        """For each slot, the weighted sum over its steps."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts) * self.weight


@dataclass(frozen=True, eq=False)
class RiskBlock:
    """Rows with constant covariates, and all who are at risk in `slots` among them.

    Attributes
    ----------
    x, weights
        (p, n) centred columns, and (n,) weights.
    parts
        Runs of rows, each with its coverage of the slots. Threads share them out.
    event_rows, event_slots
        (d,) The rows that end in an event, and their slots counted from `slots.start`. Every slot
        has an event.
    ties
        "breslow"; "efron", with a step for each tied row; or "efron-frequencies", with one for each
        unit of weight.
    record
        (n,) The record that each row is a piece of; None if the rows are the records.
    copies
        How many copies of a row a weight of 1 stands for, if "efron" is to take a step for each.
    """

    x: Floats
    weights: Floats
    parts: Sequence[tuple[slice, SlotCoverage]]
    event_rows: Ints
    event_slots: Ints
    slots: slice
    ties: str = "breslow"
    record: Ints | None = None
    copies: float | None = None

    @classmethod
    def of(
        cls, x: Floats, weights: Floats, risk: RiskSets, ties: str, record: Ints | None = None
    ) -> "RiskBlock":
        """The block of all slots, for the rows that `risk` was swept from."""
        # Each part pays for a pass over the slots, so it must have several times as many rows.
        runs = even_slices(len(weights), max(CHUNK_ROWS, 4 * risk.size))
        ranges = risk.ranges
        parts = [
            (run, Ranges(ranges.first[run], ranges.stop[run], risk.size) if runs[1:] else ranges)
            for run in runs
        ]
        slots = slice(0, risk.size)
        return cls(x, weights, parts, risk.event_rows, risk.event_slots, slots, ties, record)

    @property
    def size(self) -> int:
        """The number of slots."""
        return int(self.slots.stop - self.slots.start)

    @cached_property
    def event_x(self) -> Floats:
        """(p, d) The columns at the events."""
        return self.x.take(self.event_rows, axis=1)

    @cached_property
    def event_weights(self) -> Floats:
        """(d,) The weights of the events."""
        return self.weights[self.event_rows]

    @cached_property
    def events(self) -> Floats:
        """The weighted number of events in each slot."""
        return self.sum_events(self.event_weights)

    @cached_property
    def observed(self) -> Floats:
        """(p,) The weighted sum of the columns at the events."""
        return self.event_x @ self.event_weights

    @cached_property
    def tied_steps(self) -> TiedSteps | None:
        """Efron's steps, or None where Breslow's formulas hold."""
        if self.ties == "breslow":
            return None
        if self.ties == "efron" and self.copies is None:
            counts = np.bincount(self.event_slots, minlength=self.size)
        else:
            counts = np.rint(self.events * (self.copies or 1.0)).astype(np.intp)
        if counts.sum() > max(_MOST_EFRON_STEPS, len(self.event_rows)):
            raise LexisError(
                f"Efron's method takes a step for each of the {counts.sum():,} events that the "
                f"weights stand for; the limit is {_MOST_EFRON_STEPS:,}. Use ties='breslow'."
            )
        if counts.max() == 1:
            return None
        slot, step = expand_ranges(np.zeros_like(counts), counts)
        return TiedSteps(counts, step / counts[slot], self.events / counts)

    def sum_events(self, values: Floats) -> Floats:
        """For each slot, the sum over its events: (d,) or (k, d) to (..., slots)."""
        return sum_by(self.event_slots, values, self.size)

    def records_of(self, rows: Ints) -> Ints:
        """The records that these rows are pieces of."""
        return rows if self.record is None else self.record[rows]

    def spans(self, values: Floats) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Of n rows or pieces: a row, the first slot, and the one after the last.

        Also their (J, n) `values` at the nodes, and the (J, slots) basis; J is 1 without nodes.
        """
        found = []
        basis: Floats = np.ones((1, self.size))
        for rows, coverage in self.parts:
            if isinstance(coverage, Interpolated):
                basis, coverage = coverage.basis, coverage.ranges
            elif len(basis) > 1:  # a panel's events, which are at risk through their pieces
                continue
            assert isinstance(coverage, Ranges | OneSlotEach)
            first = coverage.first if isinstance(coverage, Ranges) else coverage.slot
            stop = coverage.stop if isinstance(coverage, Ranges) else coverage.slot + 1
            row = (rows.start or 0) + np.arange(len(first))
            found.append((row, first, stop, values[rows].reshape(len(basis), -1)))
        row, first, stop, values = (np.concatenate(p, axis=-1) for p in zip(*found, strict=True))
        return row, first, stop, values, basis
