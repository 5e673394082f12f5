"""The jumps of a Cox baseline: Breslow's or Efron's, and Kalbfleisch and Prentice's.

With r = exp(beta x), S the sum of w r over a risk set and M its mean of x, the last is the h for
which exp(-h r) is each member's chance to stay. With z = h r and psi(z) = z / (1 - exp(-z)),

    sum of w psi(z) over those who leave = h S.

Its variance, were beta known, is d / (S (S - D)), where d is their number and D their part of S.
Without covariates these give Kaplan-Meier's estimate and Greenwood's variance. Differentiating
the equation gives the slope of log h in beta,

    -(h S M - sum of w z psi'(z) x) / (h S - sum of w z psi'(z)).

Where people leave in several ways at one time, each way has the share of h that it has of d. Rates
that compete with these sizes give Aalen and Johansen's estimate. The shares of h are uncorrelated
to the fourth order in d / n, so each has its share of the variance too.

With covariates the ways out differ between profiles, which one share cannot show. So where such
ties are many, each fit gives a profile the chance p = 1 - exp(-h r) from its own events alone, and
`shared_jump` turns the chances of all the ways into jumps that compete.

The two summations at the end add up jumps over many stays, without a visit to each in each stay.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, sum_by
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable
from lexis.predict.rate_model import RangesOfStays, Slopes, Sojourns, Summation, Sums

CERTAIN = 1e3  # a jump that nobody gets past
_MOST_ROOT_STEPS = 500
_MANY_TIES = 0.01  # by which tied exits of other kinds raise the jump at the average event


@dataclass(frozen=True, eq=False)
class Jumps:
    """The baseline at the centre of the columns, at every event time.

    Attributes
    ----------
    hazard, variance
        The increments, and their variances were the coefficients known. They are uncorrelated
        with each other and with the coefficients, unless the fit has sandwich standard errors.
    mean
        (p, times) Minus the derivative of the log of `breslow` by the coefficients.
    breslow
        The increments that the gradient is taken from; the fit's own in the product-limit form.
    gain
        What turns a cluster's influence on the fit's own increments into that on these.
    alone, has_tied_rivals
        The part of each increment that is left if the other exits are censorings, and whether
        that is materially less.
    """

    hazard: Floats
    variance: Floats
    mean: Floats
    breslow: Floats
    gain: Floats | float = 1.0
    alone: Floats | None = None
    has_tied_rivals: bool = False


def fitted_jumps(table: RiskTable, beta: Floats) -> Jumps:
    """Breslow's increments, or Efron's."""
    parts = table.map(lambda sums: (sums.hazard, sums.hazard_variance, sums.hazard_slope), beta)
    hazard, variance, slope = (np.concatenate(p, axis=-1) for p in zip(*parts, strict=True))
    return Jumps(hazard, variance, slope / hazard, hazard)


def product_limit(table: RiskTable, beta: Floats, fitted: Jumps) -> Jumps:
    """The increments whose exp(-sum) is the survival if other exits are censorings."""
    jumps, stay = _leaving(table, beta, table.at_risk.records.events > 0)
    return Jumps(np.where(stay, jumps.hazard, np.inf), jumps.variance, fitted.mean, fitted.hazard)


def competing_jumps(table: RiskTable, beta: Floats, moves: Bools) -> Jumps:
    """The events' share of the jump out of a state. `moves` marks the records that leave it."""
    at_risk = table.at_risk
    ranges, times = at_risk.risk.ranges, at_risk.risk.times
    is_tied = np.abs(times[ranges.stop - 1] - at_risk.exit) <= at_risk.tolerance
    events = at_risk.records.events > 0
    leaves = moves & is_tied & (ranges.stop > ranges.first) | events
    jumps, stay = _leaving(table, beta, leaves)
    if (leaves == events).all():
        return jumps
    alone = _leaving(table, beta, events)[0].hazard / jumps.hazard
    counts = at_risk.risk.sum_events(at_risk.records.weights)
    raised = counts[stay] @ (1 - alone[stay]) / counts.sum()
    return replace(jumps, alone=alone, has_tied_rivals=bool(raised > _MANY_TIES))


def shared_jump(own: Floats, total: Floats) -> Floats:
    """The jump of a way out with the chance `own`, where all ways have `total`."""
    is_sure = total > 1 - 1e-12
    whole = np.where(is_sure, CERTAIN, -np.log1p(-np.where(is_sure, 0.0, total)))
    jump: Floats = np.divide(own * whole, total, out=0 * own, where=total > 0)
    return jump


def _leaving(table: RiskTable, beta: Floats, leaves: Bools) -> tuple[Jumps, Bools]:
    """The events' shares of the jumps, and whether anybody stays at each event time."""
    risk, records = table.at_risk.risk, table.at_risk.records
    total, mean, events, fitted, spread = (
        np.concatenate(part, axis=-1) for part in zip(*table.map(_of_block, beta), strict=True)
    )
    rows = np.flatnonzero(leaves)
    time_index, weights = risk.ranges.stop[rows] - 1, records.weights[rows]
    x = table.columns_at(rows, time_index)
    offset = 0.0 if table.offset is None else table.offset[rows]
    share = np.exp(beta @ x + offset) / total[time_index]

    def summed(values: Floats) -> Floats:
        return sum_by(time_index, weights * values, risk.size)

    gone, left = summed(np.ones(len(rows))), 1 - summed(share)
    stay = (risk.ranges.count() > np.bincount(time_index, minlength=risk.size)) & (left > 0)
    # The sum of w psi(z) / h is convex and falls in h, so Newton's method rises to the root.
    h = gone.copy()  # in units of 1 / S
    for _ in range(_MOST_ROOT_STEPS):
        z = np.maximum(h[time_index] * share, np.finfo(float).tiny)
        psi = z / -np.expm1(-z)
        rest = summed(psi * psi * np.exp(-z))  # of w (psi - z psi')
        step = np.divide(summed(psi) / h - 1, rest, out=0 * h, where=stay & (rest > 0))
        h += h * h * step
        if (h * step <= 1e-13).all():
            break
    pulled = h * mean - summed(x * (psi - psi * psi * np.exp(-z)))
    mean = np.divide(pulled, rest, out=mean, where=stay & (rest > 0))
    hazard = np.where(stay, h, CERTAIN * risk.ranges.sum_covering(records.weights)) / total
    hazard *= events / gone
    variance = np.where(stay, events / total / total / np.where(stay, left, 1), hazard**2 / events)
    gain = np.sqrt(np.divide(variance, spread, out=(hazard / fitted) ** 2, where=stay))
    return Jumps(hazard, variance, mean, hazard, gain), stay


def _of_block(sums: RiskSums) -> tuple[Floats, ...]:
    """S, M, the events, the fit's increment, and the sandwich variance to be expected of that."""
    block = sums.block
    leaving = block.sum_events(block.event_weights * sums.relative[block.event_rows]) / sums.total
    steps = 1 if block.tied_steps is None else block.tied_steps.counts
    spread = sums.hazard_variance * np.maximum(1 - leaving / steps, np.finfo(float).eps)
    return sums.total, sums.mean, block.events, sums.hazard, spread


@dataclass(frozen=True)
class JumpGradients:
    """The event times, their jumps, and the baseline's (p, times) part of a log jump's gradient."""

    times: Floats
    hazard: Floats
    slopes: Floats

    def gradient(self, of_times: Floats, of_coefficients: Floats) -> Floats:
        """The whole gradient, from one that leaves `slopes` out."""
        return np.hstack([of_times, of_coefficients + of_times @ self.slopes.T])


class ProportionalSummation(Summation):
    """For profiles with these `relative` rates and (p, profiles) `columns`.

    Its parts are the running sums of the baseline, so it needs only the two ends of a stay.
    """

    def __init__(
        self, baseline: JumpGradients, relative: Floats, columns: Floats, ranges: RangesOfStays
    ):
        self._baseline, self._relative, self._columns = baseline, relative, columns
        self._ranges, self._running = ranges, np.append(0.0, np.cumsum(baseline.hazard))
        self.parts = len(self._running)

    def sums(self, stays: Sojourns) -> Sums:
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


class InterpolatedSummation(Summation):
    """For a rate whose `jumps` are a smooth multiple of the baseline on each of some `pieces`.

    A piece's range of event times is made of a few aligned blocks, whose sizes are powers of two.
    In a block the multiple is read at a few event times, its nodes, and a polynomial through these
    stands for the rest. So a stay costs the logarithm of its jumps. The parts are the event times
    themselves, and then the nodes of all blocks, size by size.
    """

    def __init__(
        self,
        baseline: JumpGradients,
        nodes: int,
        pieces: Callable[[Sojourns], tuple[Ints, Sojourns]],
        ranges: RangesOfStays,
        jumps: Callable[[Sojourns, Ints, Ints], tuple[Floats, Slopes]],
    ) -> None:
        self._baseline, self._nodes = baseline, nodes
        self._pieces, self._ranges, self._jumps = pieces, ranges, jumps
        n_times = len(baseline.times)
        self._sizes = 2 ** np.arange(nodes.bit_length(), n_times.bit_length())
        levels = [_interpolation(baseline.times, int(size), nodes) for size in self._sizes]
        self._time_index = np.concatenate(
            [np.arange(n_times), *(time_index for time_index, _ in levels)]
        )
        self._first_part = np.cumsum([n_times, *(len(time_index) for time_index, _ in levels)])
        shares = scipy.sparse.vstack([scipy.sparse.identity(n_times), *(own for _, own in levels)])
        # (parts, times) Each jump as the parts count it, for a jump of 1 at the part's node.
        self._spread = (
            scipy.sparse.csr_array(shares)
            * baseline.hazard
            * (1 / baseline.hazard[self._time_index, None])
        ).tocsr()
        self._mass, self.parts = self._spread @ np.ones(n_times), len(self._time_index)

    def sums(self, stays: Sojourns) -> Sums:
        """The jumps at the nodes, each times the mass that it stands for."""
        owner, pieces = self._pieces(stays)
        first, stop, past = self._ranges(pieces)
        piece, part = self._cover(first, stop)
        stay, time_index = owner[piece], self._time_index[part]
        size, slopes = self._jumps(stays, stay, time_index)
        columns = slopes.columns - self._baseline.slopes.take(time_index, axis=1)
        shape = self.parts, len(stays)
        sums = Sums.of(stay, part, size * self._mass[part], columns, shape)
        sums.total[owner[past > 0]] = np.nan
        of_parts = scipy.sparse.coo_array((np.nan_to_num(size, posinf=0.0), (part, stay)), shape)
        return Sums(sums.total, of_parts, sums.of_coefficients)

    def by_slot(self, gradient: Floats) -> Floats:
        """A node stands for all event times of its block."""
        of_times = gradient[:, : self.parts] @ self._spread
        return self._baseline.gradient(of_times, gradient[:, self.parts :])

    def _cover(self, first: Ints, stop: Ints) -> tuple[Ints, Ints]:
        """Each range as parts: single event times at its ends, then ever larger blocks."""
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
    """The time indices of each whole block's nodes, and Lagrange's (all nodes, times) weights.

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
    columns = np.broadcast_to(np.arange(blocks * size).reshape(blocks, 1, size), shares.shape)
    entries = shares.ravel(), columns.ravel(), np.arange(blocks * nodes + 1) * size
    weights = scipy.sparse.csr_array(entries, shape=(blocks * nodes, len(times)))
    return (chosen + size * block[:, None]).ravel(), weights
