"""Each person's influence on a curve: the infinitesimal jackknife, and the exact one.

A person's influence u is the derivative of the estimate x with respect to the person's weight. Put
beside it the person's number of spells at risk in each pool, r. Then y = (u, r) moves from one
event time to the next by a matrix that is the same for everybody:

    y[j] = y[j - 1] @ | I + increments[j]              0 |
                      | -leverage[j] * increments[j]   I |

where a pool's leverage is the probability of its state over its size. Only an entry or an exit is
personal: it adds an impulse to y, which changes r by one and, at an event, u by leverage * jump.
Weights enter the matrices through the estimate, and scale each impulse by its spell's factor.

The variance is a corner of G, the sum of y'y over persons. G moves by the same matrices, and needs
correcting only at the impulses, for which y is needed only there. So the work grows with spells
plus event times (times a logarithm, see `Products`), and never with their product.

A cluster's y is the sum of its persons', and so moves in the same way. Two groups side by side
are one integral, whose G holds their covariance.

For a few estimates it is quicker to go backwards, and find what an impulse at each position adds
to the estimate. A spell's influence is then read off at its two ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.chunks import report_progress
from lexis.core.memory import require_peak
from lexis.core.times import count_up_to
from lexis.nonparametric.integral import Integral, Products
from lexis.nonparametric.product_limit import product_limit, running_sums
from lexis.nonparametric.spells import Spells

_FEW_ESTIMATES, _MANY_SPELLS = 8, 20_000


@dataclass(frozen=True, eq=False)
class _Impulses:
    """What is added to y, sorted by person (or cluster) and position; at most one for each pair."""

    person: Ints
    position: Ints
    size: Floats


def variances(integral: Integral, times: Floats, damping: Floats | None = None) -> Floats:
    """(times, k) The sum over persons, or clusters, of their squared influences.

    `damping` (m, k) scales what each event time adds to each component's influence.
    """
    if _goes_backwards(times, integral):
        squares: Floats = (_backwards(integral, times, damping)[1] ** 2).sum(axis=-1)
        return squares
    return np.maximum(_products(integral, times, damping, 0), 0)


def covariances(
    pair: tuple[Integral, Integral], times: Floats, dampings: tuple[Floats | None, Floats | None]
) -> Floats:
    """(times, k) That of each component between two groups, which may share persons or clusters."""
    one, other = pair
    k = len(one.start)
    if _goes_backwards(times, *pair):
        (a, of_a), (b, of_b) = map(_backwards, pair, (times, times), dampings)
        _, in_a, in_b = np.intersect1d(a, b, assume_unique=True, return_indices=True)
        shared: Floats = (of_a[..., in_a] * of_b[..., in_b]).sum(axis=-1)
        return shared
    if not np.isin(one.spells.units, other.spells.units).any():
        return np.zeros((len(times), k))
    both, places = one.beside(other)
    damping = np.ones((both.risk.size, 2, k))
    for half, own in enumerate(dampings):
        damping[places[half], half] = 1.0 if own is None else own
    return _products(both, times, damping.reshape(-1, 2 * k), k)


def _goes_backwards(times: Floats, *integrals: Integral) -> bool:
    """Only where it pays, since the two ways round differently in the last digit."""
    are_few = len(times) * len(integrals[0].start) <= _FEW_ESTIMATES
    return are_few and sum(len(own.spells) for own in integrals) >= _MANY_SPELLS


def _backwards(integral: Integral, times: Floats, damping: Floats | None) -> tuple[Ints, Floats]:
    """The persons or clusters, and their (times, k, units) influences."""
    risk, spells, k = integral.risk, integral.spells, len(integral.start)
    pools, rows, factor = len(integral.sources), risk.event_rows, spells.influence_factor
    integral.require_matrices(k + pools, copies=3)
    leverage = integral.values[:-1, integral.sources] / integral.divisors
    jumps = integral.jumps * leverage[risk.event_time_index, integral.pool[rows], None]
    jumps *= 1.0 if damping is None else damping[risk.event_time_index]
    entry, exit = (end * pools + integral.pool for end in (risk.ranges.first, risk.ranges.stop))
    heads = np.flatnonzero(starts_of_runs(spells.units))
    unit, labels = pd.factorize(spells.units[heads])
    found, (position, lag) = np.empty((len(times), k, len(labels))), integral.locate(times)
    for time, component in np.ndindex(len(times), k):
        worth, last = np.zeros((risk.size + 1, k + pools)), position[time]
        worth[last, component] = 1.0
        if integral.drift is not None:
            worth[last, :k] += lag[time] * integral.drift[:, component]
        for chunk in reversed([own for own in integral.chunks() if own.start < last]):
            chunk = slice(chunk.start, min(chunk.stop, last))
            steps = _steps(integral, chunk, leverage, damping)[::-1].transpose(0, 2, 1)
            worth[chunk] = Products(steps).running_vector(worth[chunk.stop])[::-1]
        at_risk = worth[:, k:].ravel()
        own = at_risk.take(entry) - at_risk.take(exit)
        own[rows] += (jumps * worth[risk.event_time_index + 1, :k]).sum(axis=1)
        if integral.start_influence is not None:
            own += (integral.start_influence * worth[risk.ranges.first, :k]).sum(axis=1)
        found[time, component] = sum_by(unit, np.add.reduceat(own * factor, heads), len(labels))
    return labels, found


def _products(integral: Integral, times: Floats, damping: Floats | None, offset: int) -> Floats:
    """The sums of products of the influences on each component and on that `offset` further on."""
    position, lag = integral.locate(times)
    k = len(integral.start)
    integral.require_matrices(k + len(integral.sources), copies=6)
    # The times that fall in one chunk are read off together.
    stops = [0, *(chunk.stop for chunk in integral.chunks())]
    together = int(np.bincount(np.searchsorted(stops, position)).max(initial=0))
    require_peak(
        8 * together * k**2 * (1 if integral.drift is None else 4),
        f"The standard errors at {len(times):,} times",
        "Ask for fewer times.",
    )
    result = np.zeros((len(times), k - offset))
    order = np.argsort(position, kind="stable")
    ordered = position[order]
    for first, moments in _moments(integral, damping):
        low, high = np.searchsorted(ordered, [first, first + len(moments)])
        rows = order[low:high]
        covariance = moments[position[rows] - first, :k, :k]
        if integral.drift is not None:
            onward = np.eye(k) + lag[rows, None, None] * integral.drift
            covariance = onward.transpose(0, 2, 1) @ covariance @ onward
        result[rows] = np.diagonal(covariance, offset, axis1=1, axis2=2)
        if high == len(times):
            break
    return result


def influences(integral: Integral, times: Floats, combination: Floats) -> Floats:
    """(persons, times) Each person's influence on x @ combination.

    Each column sums to 0, and its squares to the variance.
    """
    position, lag = integral.locate(times)
    k = len(integral.start)
    edges = np.union1d([chunk.start for chunk in integral.chunks()], position)
    held, stretches = _stretches(integral, edges[edges <= position.max(initial=0)], None)
    drift = np.zeros((k, k)) if integral.drift is None else integral.drift
    result = np.empty((len(times), len(held)))

    def read_off(reached: int) -> None:
        for row in np.flatnonzero(position == reached):
            result[row] = held[:, :k] @ (combination + lag[row] * drift @ combination)

    read_off(0)
    for chunk, products, impulses in stretches:
        arrived = products.carry(impulses.size, impulses.position, chunk.stop - chunk.start)
        held = held @ products.total() + sum_by(impulses.person, arrived.T, len(held)).T
        read_off(chunk.stop)
    return result.T


def leave_one_out(persons: Spells, gain: Floats, times: Floats, area: bool) -> Floats:
    """(n, times) Exact pseudo-values, n x - (n - 1) x without the person, with no refitting.

    The n `persons` have a spell each, and start together. One who moves receives a `gain`, and x is
    the mean gain by each time, or the `area` under that. So gains of 1 for one cause and 0 for the
    others give its cumulative incidence. Of a person's copies, one is left out.

    Leaving a person out takes one from each risk set until that person's exit, and nothing after
    it. So every leave-one-out curve follows the same thinned curve up to the exit, takes one step
    of its own there, and from then on has the increments of the full curve.
    """
    risk, copies = persons.risk_sets(persons.moves), persons.mass
    at_risk, total = risk.ranges.sum_covering(copies), copies.sum()
    events, gains = risk.sum_events(copies), risk.sum_events(gain * copies)
    others = np.maximum(at_risk - 1, 1)
    survival, thinned = product_limit(events / at_risk), product_limit(events / others)

    rows, own, stop = risk.event_rows, risk.event_time_index, risk.ranges.stop
    survived = stop - persons.moves
    own_step = thinned[own] * (gains[own] - gain[rows]) / others[own]
    left = thinned[survived]
    left[rows] *= 1 - (events - 1)[own] / others[own]
    share = np.divide(left, survival[stop], out=np.zeros(len(left)), where=survival[stop] > 0)

    values = np.empty((len(persons), len(times)))
    passed = count_up_to(risk.times, times, persons.tolerance)
    for k, time in enumerate(times):
        worth = np.maximum(time - risk.times, 0) if area else np.arange(risk.size) < passed[k]
        onward = running_sums((survival[:-1] * gains / at_risk * worth)[::-1])[::-1]
        without = running_sums(thinned[:-1] * gains / others * worth)[survived]
        without[rows] += own_step * worth[own]
        without += share * onward[stop]
        values[:, k] = onward[0] + (total - 1) * (onward[0] - without)
    return values


def _moments(integral: Integral, damping: Floats | None) -> Iterator[tuple[int, Floats]]:
    """G at runs of positions, each with the first of its positions."""
    edges = np.unique([0, *(chunk.stop for chunk in integral.chunks())])
    held, stretches = _stretches(integral, edges, damping)
    moments: Floats = (held.T @ held)[None]
    yield 0, moments
    for chunk, products, impulses in stretches:
        length = chunk.stop - chunk.start
        after = _after_impulses(products, impulses, held)
        moments = products.running_moments(moments[-1], _corrections(impulses, after, length))
        yield chunk.start + 1, moments
        last = np.roll(starts_of_runs(impulses.person), -1)
        held = held @ products.total()
        held[impulses.person[last]] = products.carry(after[last], impulses.position[last], length)


def _after_impulses(products: Products, impulses: _Impulses, held: Floats) -> Floats:
    """y just after each impulse, given everybody's y at the start of the chunk."""
    position = impulses.position
    opens = starts_of_runs(impulses.person)
    firsts = np.flatnonzero(opens)
    after = impulses.size.copy()
    after[firsts] += products.carry(held[impulses.person[firsts]], 0, position[firsts])
    # A running sum within persons, by Brent and Kung's scan: few passes even for long histories.
    rank = np.arange(1, len(opens) + 1) - firsts[np.cumsum(opens) - 1]
    strides = [1 << power for power in range(int(rank.max(initial=1)).bit_length() - 1)]
    for stride, phase in [(s, 0) for s in strides] + [(s, s) for s in reversed(strides)]:
        rows = np.flatnonzero((rank % (2 * stride) == phase) & (rank > stride))
        earlier = rows - stride
        after[rows] += products.carry(after[earlier], position[earlier], position[rows])
    return after


def _corrections(impulses: _Impulses, after: Floats, length: int) -> Floats:
    """What the impulses add to G at each position: after'after - before'before."""
    middle = np.ascontiguousarray((after - impulses.size / 2).T)
    step = impulses.position - 1
    half = np.array([sum_by(step, middle * part, length) for part in impulses.size.T])
    return np.ascontiguousarray((half + half.transpose(1, 0, 2)).transpose(2, 0, 1))


def _stretches(
    integral: Integral, edges: Ints, damping: Floats | None
) -> tuple[Floats, Iterator[tuple[slice, Products, _Impulses]]]:
    """Everybody's y at the origin; and the matrices and impulses between each pair of `edges`."""
    leverage = integral.values[:-1, integral.sources] / integral.divisors
    impulses = _impulses(integral, leverage, damping)
    stretch = np.searchsorted(edges, np.arange(integral.risk.size + 1))[impulses.position]
    order = np.argsort(stretch.astype(np.min_scalar_type(len(edges))), kind="stable")
    initial, *later = np.split(order, np.cumsum(np.bincount(stretch, minlength=len(edges))))
    held = np.zeros((int(impulses.person[-1]) + 1, impulses.size.shape[1]))
    held[impulses.person[initial]] = impulses.size[initial]

    def walk() -> Iterator[tuple[slice, Products, _Impulses]]:
        for done, (start, stop) in enumerate(pairwise(edges.tolist())):
            chunk, rows = slice(start, stop), later[done]
            inside = _Impulses(
                impulses.person[rows], impulses.position[rows] - start, impulses.size[rows]
            )
            yield chunk, Products(_steps(integral, chunk, leverage, damping)), inside
            report_progress(done + 1, len(edges) - 1)

    return held, walk()


def _steps(integral: Integral, chunk: slice, leverage: Floats, damping: Floats | None) -> Floats:
    k = len(integral.start)
    steps = np.tile(np.eye(k + len(integral.sources)), (chunk.stop - chunk.start, 1, 1))
    steps[:, :k, :k] = integral.steps(chunk)
    steps[:, k:, :k] = -leverage[chunk, :, None] * integral.increments[chunk]
    if damping is not None:
        steps[:, k:, :k] *= damping[chunk, None, :]
    return steps


def _impulses(integral: Integral, leverage: Floats, damping: Floats | None) -> _Impulses:
    risk, pool, k = integral.risk, integral.pool, len(integral.start)
    width = risk.size + 1
    # One impulse for each person and position at which any of the person's spells begins or ends.
    ends = np.column_stack([risk.ranges.first, risk.ranges.stop])
    keys = pd.factorize(integral.spells.units)[0][:, None] * width + ends
    order = np.argsort(keys.ravel(), kind="stable")
    ordered = keys.ravel()[order]
    fresh = starts_of_runs(ordered)
    index = np.empty(keys.size, dtype=np.intp)
    index[order] = np.cumsum(fresh) - 1
    entries, exits = index.reshape(-1, 2).T
    person, position = np.divmod(ordered[fresh], width)

    size = np.empty((len(person), k + len(integral.sources)))
    pools = len(integral.sources)
    cells = len(person) * pools
    factor = integral.spells.influence_factor
    joined = sum_by(entries * pools + pool, factor, cells)
    size[:, k:] = (joined - sum_by(exits * pools + pool, factor, cells)).reshape(-1, pools)
    jumps = integral.jumps * leverage[risk.event_time_index, pool[risk.event_rows], None]
    jumps *= factor[risk.event_rows, None]
    if damping is not None:
        jumps *= damping[risk.event_time_index]
    size[:, :k] = sum_by(exits[risk.event_rows], jumps.T, len(person)).T
    if integral.start_influence is not None:
        size[:, :k] += sum_by(entries, integral.start_influence.T * factor, len(person)).T
    return _Impulses(person, position, size)
