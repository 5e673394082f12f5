"""Cox's partial likelihood, its derivatives and its residuals, for one block of event times.

With r = exp(beta x) and weights w, an event time has the total S = sum of w r over its risk set,
the mean M = sum of w r x / S, and d events, weighted. With Breslow's ties,

    log L = sum over events of w beta x - sum over event times of d log S,
    score = sum over events of w (x - M).

The information is one Gram matrix of the rows, weighted by their expected events, less one of the
means M, weighted by d. So no sum of x x' is taken over each risk set.

Efron's (1977) method lets tied events leave in steps. Let them have the share D of S, and
contribute E to M. Once the fraction f has left, the total is S / u and the mean is u (M - f E),
with u = 1 / (1 - f D). All that follows needs only five sums over the steps: of u, f u, u^2, f u^2
and f^2 u^2. Breslow's method is the case of one step, with f = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lexis.core.arrays import Floats, Ints, cross_products, expand_ranges, starts_of_runs, sum_by
from lexis.core.chunks import even_slices, sum_chunks
from lexis.core.errors import LexisError
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.fitting.newton import Evaluation

# The log-likelihood, score and information at some coefficients.
Likelihood = Callable[[Floats], Evaluation]

CHUNK_ROWS = 2**17
_MOST_EFRON_STEPS = 50_000_000


class Coverage(Protocol):
    """How much each row counts in each risk set: by `Ranges`, or by censoring weights."""

    def sum_covering(self, values: Floats) -> Floats:
        """For each event time, the sum over rows: (n,) or (k, n) to (..., times)."""

    def sum_within(self, values: Floats) -> Floats:
        """For each row, the sum over event times: (times,) or (k, times) to (..., n)."""


@dataclass(frozen=True, eq=False)
class OneTimeEach:
    """The coverage of rows that are each at risk at a single event time."""

    time_index: Ints
    size: int

    def sum_covering(self, values: Floats) -> Floats:
        """For each event time, the sum over its rows."""
        return sum_by(self.time_index, values, self.size)

    def sum_within(self, values: Floats) -> Floats:
        """For each row, the value of its event time."""
        return values.take(self.time_index, axis=-1)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The coverage of n pieces at J nodes, node by node: each counts by its (J, times) `basis`.

    If they `are_whole`, the ranges are sorted, and any two are the same or do not overlap.
    """

    ranges: Ranges
    basis: Floats
    are_whole: bool = False

    @cached_property
    def _alike(self) -> tuple[Ints, Ints, Ints]:
        """The first piece of each run with one range; and each run beside each of its times."""
        heads = np.flatnonzero(starts_of_runs(self.ranges.first))
        return heads, *expand_ranges(self.ranges.first[heads], self.ranges.stop[heads])

    @property
    def _covers_all(self) -> bool:
        ranges = self.ranges
        return bool(self.are_whole and ranges.first[-1] == 0 and ranges.stop[0] == ranges.size)

    def sum_covering(self, values: Floats) -> Floats:
        """For each event time, the polynomial through the nodes' sums."""
        by_node = values.reshape(*values.shape[:-1], len(self.basis), -1)
        if self._covers_all:
            return np.asarray(by_node.sum(axis=-1) @ self.basis)
        if self.are_whole:
            (heads, run, times), size = self._alike, self.ranges.size
            by_run = np.zeros((*by_node.shape[:-1], len(heads) + 1))
            np.add.reduceat(by_node, heads, axis=-1, out=by_run[..., :-1])
            run_at = np.full(size, len(heads))
            run_at[times] = run
            sums: Floats = by_run.take(run_at, axis=-1)
        else:
            sums = self.ranges.sum_covering(by_node.reshape(-1, by_node.shape[-1]))
        return np.asarray(
            np.einsum("...js,js->...s", sums.reshape(*by_node.shape[:-1], -1), self.basis)
        )

    def sum_within(self, values: Floats) -> Floats:
        """For each piece and node, the sum over its event times."""
        pieces = len(self.ranges.first)
        if self._covers_all:
            return np.repeat(values @ self.basis.T, pieces, axis=-1)
        by_node = (values[..., None, :] * self.basis).reshape(-1, values.shape[-1])
        if self.are_whole:
            heads, run, times = self._alike
            starts = np.flatnonzero(starts_of_runs(run))
            by_run = np.add.reduceat(by_node.take(times, axis=1), starts, axis=1)
            sums: Floats = np.repeat(by_run, np.diff(heads, append=pieces), axis=1)
        else:
            sums = self.ranges.sum_within(np.vstack([np.atleast_2d(values)[:1], by_node]))[1:]
        return sums.reshape(*values.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class RowRanges:
    """Rows or pieces that share a (J, times) `basis`; J is 1 without nodes.

    Each has a `row` of its block, is at risk at the times `first:stop`, and has (J, n) `values`.
    """

    row: Ints
    first: Ints
    stop: Ints
    values: Floats
    basis: Floats


@dataclass(frozen=True, eq=False)
class TiedSteps:
    """Efron's steps: `counts` at each time, each of `weight` events after a `fraction` has left."""

    counts: Ints
    fraction: Floats
    weight: Floats

    def sum(self, values: Floats) -> Floats:
        """For each event time, the weighted sum over its steps."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts) * self.weight


@dataclass(frozen=True, eq=False)
class RiskBlock:
    """Rows with constant covariates, and all who are at risk in `span` among them.

    Attributes
    ----------
    x, weights
        (p, n) centred columns, and (n,) weights.
    parts
        Runs of rows, each with its coverage of the event times. Threads share them out.
    event_rows, event_time_index
        (d,) The rows that end in an event, and their event times counted from `span.start`. Every
        event time has an event.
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
    parts: Sequence[tuple[slice, Coverage]]
    event_rows: Ints
    event_time_index: Ints
    span: slice
    ties: str = "breslow"
    record: Ints | None = None
    copies: float | None = None

    @classmethod
    def of(
        cls, x: Floats, weights: Floats, risk: RiskSets, ties: str, record: Ints | None = None
    ) -> "RiskBlock":
        """The block of all event times, for the rows that `risk` was swept from."""
        # Each part pays for a pass over the event times, so it must have many more rows than that.
        runs = even_slices(len(weights), max(CHUNK_ROWS, 4 * risk.size))
        ranges = risk.ranges
        parts = [
            (run, Ranges(ranges.first[run], ranges.stop[run], risk.size) if runs[1:] else ranges)
            for run in runs
        ]
        span = slice(0, risk.size)
        return cls(x, weights, parts, risk.event_rows, risk.event_time_index, span, ties, record)

    @property
    def size(self) -> int:
        """The number of event times."""
        return int(self.span.stop - self.span.start)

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
        """The weighted number of events at each event time."""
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
            counts = np.bincount(self.event_time_index, minlength=self.size)
        else:
            counts = np.rint(self.events * (self.copies or 1.0)).astype(np.intp)
        if counts.sum() > max(_MOST_EFRON_STEPS, len(self.event_rows)):
            raise LexisError(
                f"Efron's method takes a step for each of the {counts.sum():,} events that the "
                f"weights stand for; the limit is {_MOST_EFRON_STEPS:,}. Use ties='breslow'."
            )
        if counts.max() == 1:
            return None
        time_index, step = expand_ranges(np.zeros_like(counts), counts)
        return TiedSteps(counts, step / counts[time_index], self.events / counts)

    def sum_events(self, values: Floats) -> Floats:
        """For each event time, the sum over its events: (d,) or (k, d) to (..., times)."""
        return sum_by(self.event_time_index, values, self.size)

    def records_of(self, rows: Ints) -> Ints:
        """The records that these rows are pieces of."""
        return rows if self.record is None else self.record[rows]

    def row_ranges(self, values: Floats) -> list[RowRanges]:
        """The rows with these (n,) values: those without nodes, and those of each level."""
        plain = np.ones((1, self.size))
        by_basis: dict[int, tuple[Floats, list[tuple[Ints, Ints, Ints, Floats]]]] = {}
        for rows, coverage in self.parts:
            basis: Floats = plain
            if isinstance(coverage, Interpolated):
                basis, coverage = coverage.basis, coverage.ranges
            assert isinstance(coverage, Ranges | OneTimeEach)
            first = coverage.first if isinstance(coverage, Ranges) else coverage.time_index
            stop = coverage.stop if isinstance(coverage, Ranges) else coverage.time_index + 1
            row = (rows.start or 0) + np.arange(len(first))
            found = by_basis.setdefault(id(basis), (basis, []))[1]
            found.append((row, first, stop, values[rows].reshape(len(basis), -1)))
        groups = []
        for basis, found in by_basis.values():
            row, first, stop, own = (np.concatenate(p, axis=-1) for p in zip(*found, strict=True))
            groups.append(RowRanges(row, first, stop, own, basis))
        return groups


@dataclass(frozen=True, eq=False)
class TiedSums:
    """Each event's w r; E; and the sums over Efron's steps that vanish under Breslow's method."""

    rates: Floats
    mean: Floats
    fu: Floats
    fuu: Floats
    ffuu: Floats


class RiskSums:
    """The sums over a block's risk sets at some coefficients.

    An `offset` for each record adds to its log rate in the risk sets, but not at its event.

    Attributes
    ----------
    relative
        (n,) Each row's rate relative to that at the centre, exp(beta x).
    total, mean
        (times,) S and (p, times) M.
    loglik
        The log partial likelihood.
    uu, ties
        (times,) The sum of u^2 over Efron's steps, and the other sums if they do not vanish.
    """

    def __init__(self, block: RiskBlock, beta: Floats, offset: Floats | None = None) -> None:
        self.block, self._beta = block, beta
        self._offset = offset if offset is None or block.record is None else offset[block.record]
        self.relative = np.empty(len(block.weights))
        sums = sum_chunks(self._sum_part, block.parts)
        self.total: Floats = sums[0]
        self.mean: Floats = sums[1:] / sums[0]
        self.loglik = float(beta @ block.observed - block.events @ np.log(self.total))
        self._u = self.uu = block.events
        self.ties = self._allow_for_ties()

    @property
    def hazard(self) -> Floats:
        """The increment of the cumulative rate at the centre, at each event time."""
        return self._u / self.total

    @property
    def hazard_variance(self) -> Floats:
        """The variance of `hazard`, were the coefficients known."""
        return self.uu / self.total / self.total

    @property
    def hazard_slope(self) -> Floats:
        """(p, times) Minus the derivative of `hazard` by the coefficients."""
        slope = self.uu * self.mean
        if self.ties is not None:
            slope -= self.ties.fuu * self.ties.mean
        return slope / self.total

    @property
    def event_mean(self) -> Floats:
        """(p, times) The columns to be expected of each of an event time's events."""
        if self.ties is None:
            return self.mean
        return (self._u * self.mean - self.ties.fu * self.ties.mean) / self.block.events

    def evaluation(self, emphasis: Floats | None = None) -> Evaluation:
        """The score and information, with each event time's part times an `emphasis` >= 0."""
        block, ties, mean = self.block, self.ties, self.mean
        g = np.ones(block.size) if emphasis is None else emphasis
        hazard = self.hazard * g

        def gram_of(part: tuple[slice, Coverage]) -> Floats:
            rows, coverage = part
            expected = coverage.sum_within(hazard) * self.relative[rows] * block.weights[rows]
            return _gram(block.x[:, rows], expected)

        gram = sum_chunks(gram_of, block.parts)
        between = _gram(mean, self.uu * g)
        if ties is not None:
            spared = ties.rates * (ties.fu * g / self.total)[block.event_time_index]
            gram -= _gram(block.event_x, spared)
            cross = (mean * (ties.fuu * g)) @ ties.mean.T
            between += _gram(ties.mean, ties.ffuu * g) - cross - cross.T
        observed = block.observed
        if emphasis is not None:
            observed = block.event_x @ (block.event_weights * g[block.event_time_index])
        score = observed - self.event_mean @ (block.events * g)
        return Evaluation(self.loglik, score, gram - between, np.diag(gram).copy())

    def expected(self) -> Floats:
        """(n,) Each row's expected events, not weighted."""
        expected = self._within(self.hazard)
        if self.ties is not None:
            expected[self.block.event_rows] -= (self.ties.fu / self.total)[
                self.block.event_time_index
            ]
        return expected * self.relative

    def expected_in(self, shares: Floats) -> Floats:
        """(k, n) The same without ties, counting these (k, times) shares of each event time."""
        return self._within(np.vstack([self.hazard, shares * self.hazard]))[1:] * self.relative

    def residual_sums(self, values: Floats) -> Floats:
        """(k, n) Each row's sum of the (k, times) `values` times its events less those expected."""
        rows, time_index = self.block.event_rows, self.block.event_time_index
        collected = self._within(np.vstack([self.hazard, values * self.hazard]))
        sums: Floats = -collected[1:] * self.relative
        sums[:, rows] += values[:, time_index]
        if self.ties is not None:
            sums[:, rows] += (values * self.ties.fu / self.total)[:, time_index] * self.relative[
                rows
            ]
        return sums

    def schoenfeld(self) -> Floats:
        """(p, d) Each event's columns, less those to be expected."""
        return self.block.event_x - self.event_mean[:, self.block.event_time_index]

    def scores(self, emphasis: Floats | None = None) -> Floats:
        """(p, n) Each row's part of the score, not weighted."""
        block = self.block
        g = np.ones(block.size) if emphasis is None else emphasis
        collected = self._within(np.vstack([self.hazard, self.hazard_slope]) * g)
        scores: Floats = (collected[1:] - block.x * collected[0]) * self.relative
        scores[:, block.event_rows] += self.event_scores() * g[block.event_time_index]
        return scores

    def event_scores(self) -> Floats:
        """(p, d) What each event adds to the score, beyond being at risk there; not weighted."""
        block, ties, time_index = self.block, self.ties, self.block.event_time_index
        at_event = self.schoenfeld()
        if ties is not None:
            slope = ties.fuu * self.mean - ties.ffuu * ties.mean
            share = self.relative[block.event_rows] / self.total[time_index]
            at_event += share * (block.event_x * ties.fu[time_index] - slope[:, time_index])
        return at_event

    def event_influence(self) -> Floats:
        """(d,) What each event adds to the `hazard` then, beyond being at risk; not weighted."""
        block = self.block
        added = (self.hazard / block.events)[block.event_time_index]
        if self.ties is not None:
            per_rate = self.ties.fuu / self.total / self.total
            added += self.relative[block.event_rows] * per_rate[block.event_time_index]
        return added

    def _sum_part(self, part: tuple[slice, Coverage]) -> Floats:
        rows, coverage = part
        x, relative = self.block.x[:, rows], self.relative[rows]
        np.exp(self._beta @ x, out=relative)
        if self._offset is not None:
            relative *= np.exp(self._offset[rows])
        values = np.empty((len(x) + 1, len(relative)))
        np.multiply(relative, self.block.weights[rows], out=values[0])
        np.multiply(x, values[0], out=values[1:])
        return coverage.sum_covering(values)

    def _allow_for_ties(self) -> TiedSums | None:
        block, steps = self.block, self.block.tied_steps
        if steps is None:
            return None
        rates, f = block.event_weights * self.relative[block.event_rows], steps.fraction
        u = 1 / (1 - f * np.repeat(block.sum_events(rates) / self.total, steps.counts))
        self.loglik += float(steps.sum(np.log(u)).sum())
        v = f * u
        self._u, self.uu, fu, fuu, ffuu = map(steps.sum, (u, u * u, v, v * u, v * v))
        return TiedSums(rates, block.sum_events(block.event_x * rates) / self.total, fu, fuu, ffuu)

    def _within(self, values: Floats) -> Floats:
        return np.concatenate([part.sum_within(values) for _, part in self.block.parts], axis=-1)


def _gram(x: Floats, weights: Floats) -> Floats:
    return cross_products(x * weights, x)
