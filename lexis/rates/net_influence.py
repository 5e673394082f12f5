"""Each person's influence on relative survival, for standard errors by person or by cluster.

In the terms of `net_survival`, let f(t) be a record's part of the sums: its weight times exp(L), or
times L for Ederer II. The derivative of log S by the log of that weight gains, at each time j of
the record's stay,

    f(t[j]) closing[j] - f(t[j - 1]) opening[j - 1] + weight * flat[j],

and loses a term at a death. So it is a sum of f (closing - opening) over the stay, plus terms at
its two ends. Within a piece of a life line f is a power series in time, so running sums give all
that the piece adds between two of the asked times. The work goes with the pieces, plus the persons
times the asked times.
"""

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges, starts_of_runs
from lexis.core.chunks import map_chunks
from lexis.rates.net_survival import TERMS, LifeLines, NetCurve, Runs, Slopes, blocks_of_time


def add_influences(
    total: Floats, unit: Ints, factor: Floats, lines: LifeLines, curve: NetCurve
) -> None:
    """Add each record's influence on the curve, times its `factor`, to its unit's `total`."""
    slopes = curve.slopes
    asked, back = np.unique(slopes.asked, return_inverse=True)
    width = len(asked) + 1
    # What holds from each asked time on, and what holds at that time alone.
    lasting, passing = np.zeros((2, len(total) * width))

    def of_chunk(chunk: slice) -> tuple[Ints, Floats, Floats]:
        runs, _, _ = lines.runs(chunk, slopes.grid, slopes.enters, slopes.leaves, slopes.weighted)
        record, stop, sums, last = _sums_in_blocks(runs, slopes, asked)
        record += chunk.start
        slot = np.searchsorted(asked, stop - 1)
        last *= slopes.opening[stop - 1] * (np.append(asked, -1)[slot] == stop - 1)
        return unit[record] * width + slot, sums * factor[record], last * factor[record]

    spanned = np.searchsorted(asked, slopes.leaves) - np.searchsorted(asked, slopes.enters)
    for cells, sums, last in map_chunks(of_chunk, lines.chunks(spanned)):
        np.add.at(lasting, cells, sums)
        np.add.at(passing, cells, last)
    for position, values in [
        (slopes.enters + 1, -slopes.at_entry * slopes.opening[slopes.enters]),
        (slopes.leaves + 1, slopes.at_exit * slopes.opening[slopes.leaves]),
        (slopes.leaves, -slopes.of_death),
    ]:
        np.add.at(lasting, unit * width + np.searchsorted(asked, position), values * factor)
    of_log = np.cumsum(lasting.reshape(-1, width), axis=1) + passing.reshape(-1, width)
    total += of_log[:, back] * curve.estimate


def _sums_in_blocks(runs: Runs, slopes: Slopes, asked: Ints) -> tuple[Ints, Ints, Floats, Floats]:
    """Cut the runs after each asked time. For each part: its record, stop, sum and last f."""
    grid, cuts = slopes.grid, np.zeros(len(slopes.grid) + 1, dtype=bool)
    cuts[asked + 1] = True
    pace = runs.rate.max(initial=0.0) if slopes.weighted else 0.0
    block, edges, centre = blocks_of_time(grid, cuts[:-1] | starts_of_runs(np.floor(grid * pace)))
    run, own = expand_ranges(block[runs.first], block[runs.stop - 1] + 1)
    first, stop = (
        np.maximum(runs.first[run], edges[own]),
        np.minimum(runs.stop[run], edges[own + 1]),
    )
    rate, at_zero, weight = runs.rate[run], runs.at_zero[run], runs.weight[run]

    def within(values: Floats) -> Floats:
        running = np.append(0.0, np.cumsum(values))
        return np.asarray(running[stop] - running[first])

    power, offset = slopes.closing - slopes.opening, grid - centre[block]
    middle, last = at_zero + rate * centre[own], at_zero + rate * grid[stop - 1]
    if not slopes.weighted:
        sums = middle * within(power) + rate * within(power * offset) + within(slopes.flat)
        return runs.record[run], stop, weight * sums, weight * last
    sums, term = np.zeros(len(run)), weight * np.exp(middle)
    for order in range(1, TERMS + 1):
        sums += term * within(power)
        term *= rate
        power = power * offset / order
    return runs.record[run], stop, sums, weight * np.exp(last)
