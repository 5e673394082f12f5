"""Weights that run with time, as a step function of each person's own past.

With the fitted rate r of starting treatment and a numerator's rate r* (or 0), the log weight is

    L(t) = integral of (r - r*) over the time at risk  +  sum over starts of log(r* / r).

While it moves, it is rounded to fixed levels 0.05 apart (closer near 0), and a record is cut
wherever the level changes. The weight at t is then a function of L(t) alone: how a record ends,
or where the user has split it, changes nothing. Where L stands still it is exact.

To find the cuts, r - r* is interpolated by a polynomial on each piece where it is smooth. Pieces
are halved until that is accurate, and divided where it changes sign, so that L is monotone.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre, polynomial

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, starts_of_runs, sum_by
from lexis.core.chunks import map_chunks, slices_by_cost
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.designs.treatment import TreatmentRate, smooth_pieces
from lexis.fitting.records import clock_readings
from lexis.followup.accrual import gain, running_in
from lexis.followup.cutter import Pieces
from lexis.followup.follow_up import FollowUp
from lexis.formula.columns import take_rows
from lexis.predict.paths import ELAPSED, gauss_legendre
from lexis.predict.rate_model import LARGEST_RATE, Continuous

# Beyond a weight of 400 the steps grow, so that a wild model cannot make endless records.
_UPWARDS = np.concatenate(
    [[0.005, 0.02, 0.045, 0.08], np.arange(0.125, 6, 0.05), np.geomspace(6.025, 300, 80)]
)
_EDGES = np.append(-_UPWARDS[::-1], _UPWARDS)
_LEVELS = np.concatenate([_EDGES[:1], (_EDGES[1:] + _EDGES[:-1]) / 2, _EDGES[-1:]])
_NODES = 6
_ROUGHNESS = 1e-5  # the integral of the highest term; the error in L is about a hundredth of it
_MOST_HALVINGS = _MOST_STEPS = 50
_SHORTEST = 8  # tolerances of time, in a step
_RECORDS_AT_ONCE = 20_000
_COLUMNS_AT_ONCE = 20  # in a chunk of that many records


@dataclass(frozen=True)
class Steps:
    """The log weight along every record.

    Attributes
    ----------
    record, offset, log_weight
        Each step's record, the time into it at which the step begins, and its value.
    rise
        For each record, the integral of r - r* over it.
    log_ratio
        For each record, log(r* / r) if treatment starts at its end, and otherwise 0. Without a
        numerator it is -log(r), and is not in `log_weight`.
    barred, barred_from
        For each record, the integral of r* (without a numerator, of 1) where r is 0, and the time
        into it at which that begins.
    """

    record: Ints
    offset: Floats
    log_weight: Floats
    rise: Floats
    log_ratio: Floats
    barred: Floats
    barred_from: Floats

    def pieces(self, whole: Pieces) -> Pieces:
        """The `whole` records, cut into their steps."""
        record, last = self.record, np.roll(starts_of_runs(self.record), -1)
        starts = take_rows(whole.starts, record)
        for name in running_in(starts):
            starts[name] = starts[name] + gain(starts, name, self.offset)
        end = np.where(last, whole.duration[record], np.roll(self.offset, -1))
        return Pieces(record, starts, end - self.offset, last)


def earlier_sums(values: Floats, first: Bools) -> Floats:
    """The sum of the earlier values in each run, with not even a rounding error from the others."""
    earlier = pd.Series(np.where(first, 0.0, np.roll(values, 1)))
    return earlier.groupby(np.cumsum(first), sort=False).cumsum().to_numpy()


def running_steps(
    follow_up: FollowUp, rate: TreatmentRate, numerator: TreatmentRate | None, exposure: Floats
) -> Steps:
    """The steps, where the weight runs for the first `exposure` of each record."""
    rates = [rate] if numerator is None else [rate, numerator]
    for each in rates:
        each.check_reach(follow_up, exposure > 0, exposure)
    widest = max(len(each.model.setting.design.names) for each in rates)
    size = _RECORDS_AT_ONCE * _COLUMNS_AT_ONCE // max(widest, _COLUMNS_AT_ONCE) + 1
    chunks = slices_by_cost(np.ones(len(follow_up), dtype=int), size, follow_up.first_of_person)
    parts = list(map_chunks(partial(_steps_of_persons, follow_up, rates, exposure), chunks))
    return Steps(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Steps)))


def _steps_of_persons(
    whole: FollowUp, rates: list[TreatmentRate], exposure: Floats, some: slice
) -> Steps:
    follow_up, exposure = whole.with_frame(whole.frame.iloc[some]), exposure[some]
    size, rows = len(follow_up), np.flatnonzero(exposure > 0)
    log_ratio, barred_from = np.zeros((2, size))
    if not len(rows):
        return Steps(np.arange(some.start, some.stop), *np.zeros((6, size)))
    along = _Along(follow_up, rates, rows, exposure[rows])
    is_whole = exposure[rows] >= follow_up.duration[rows] - follow_up.layout.tolerance
    starts = np.flatnonzero(rates[0].starts(follow_up)[rows] & is_whole)
    log_ratio[rows[starts]] = along.log_ratios(starts)
    curves = along.curves()
    of_curve = rows[curves.record]
    barred = sum_by(of_curve, curves.barred, size)
    idle = np.flatnonzero(curves.barred)[::-1]
    barred_from[of_curve[idle]] = curves.offset[idle]

    rise = curves.slope.T @ (1 / np.arange(1, len(curves.slope) + 1))
    total = sum_by(of_curve, rise, size)
    at_start = earlier_sums(total + log_ratio * (len(rates) > 1), follow_up.first_of_person)
    curve, offset, level = curves.crossings(
        at_start[of_curve] + earlier_sums(rise, starts_of_runs(of_curve))
    )

    # Each record begins with a step, and the crossings are already in order.
    first = np.clip(at_start, _EDGES[0], _EDGES[-1])
    first[rows] = _LEVELS[np.searchsorted(_EDGES, at_start[rows])]
    record = np.append(np.arange(size), of_curve[curve])
    order = np.argsort(record, kind="stable")
    steps = record[order], np.append(np.zeros(size), offset)[order], np.append(first, level)[order]
    record, offset, value = _without_slivers(follow_up, *steps)
    return Steps(record + some.start, offset, value, total, log_ratio, barred, barred_from)


def _without_slivers(
    follow_up: FollowUp, record: Ints, offset: Floats, value: Floats
) -> tuple[Ints, Floats, Floats]:
    """A step too short to tell its ends apart goes to the next one, or else to the one before."""
    shortest, opens = _SHORTEST * follow_up.layout.tolerance, starts_of_runs(record)
    inside = opens | (offset < follow_up.duration[record] - shortest)
    record, offset, value, opens = record[inside], offset[inside], value[inside], opens[inside]
    begins = opens | (offset - np.roll(offset, 1) > shortest)
    return record[begins], offset[begins], value[np.roll(begins, -1)]


@dataclass(frozen=True)
class _Curves:
    """Pieces of records, on each of which dL/dx has the (powers, n) `slope`, for x in (0, 1)."""

    record: Ints
    offset: Floats
    length: Floats
    barred: Floats
    slope: Floats

    def crossings(self, start: Floats) -> tuple[Ints, Floats, Floats]:
        """Each piece and offset at which L, from `start`, passes to another level; and that."""
        path = polynomial.polyint(self.slope)
        path[0] = start
        piece, low, high = self._monotone()
        ends = (_value(path[:, piece], x) for x in (low, high))
        begin, end = (np.searchsorted(_EDGES, value) for value in ends)
        part, k = expand_ranges(np.zeros_like(begin), np.abs(end - begin))
        rises = (end > begin)[part]
        level = begin[part] + np.where(rises, k + 1, -k - 1)
        piece, shifted = piece[part], path[:, piece[part]]
        shifted[0] -= _EDGES[level - rises]
        x = _root(shifted, low[part], high[part])
        return piece, self.offset[piece] + x * self.length[piece], _LEVELS[level]

    def _monotone(self) -> tuple[Ints, Floats, Floats]:
        """The stretches of x between the points at which L turns."""
        size, probes = len(self.record), np.linspace(0, 1, 2 * len(self.slope) - 1)
        rises = self.slope.T @ np.vander(probes, len(self.slope), increasing=True).T > 0
        turning, probe = np.nonzero(rises[:, 1:] != rises[:, :-1])
        turns = _root(self.slope[:, turning], probes[probe], probes[probe + 1])
        piece = np.append(np.arange(size), turning)
        order = np.argsort(piece, kind="stable")
        piece, low = piece[order], np.append(np.zeros(size), turns)[order]
        return piece, low, np.where(np.roll(starts_of_runs(piece), -1), 1.0, np.roll(low, -1))


def _value(coefficients: Floats, x: Floats) -> Floats:
    value: Floats = polynomial.polyval(x, coefficients, tensor=False)
    return value


def _root(coefficients: Floats, low: Floats, high: Floats) -> Floats:
    """Those of polynomials that change sign between two points, by Newton's method or halving."""
    at_low, at_high = _value(coefficients, low), _value(coefficients, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        x = low + (high - low) * np.clip(np.nan_to_num(at_low / (at_low - at_high)), 0, 1)
        roots, rises = x.copy(), at_high > at_low
        which: Ints = np.arange(len(x))
        for _ in range(_MOST_STEPS if len(coefficients) > 2 and len(x) else 0):
            value = _value(coefficients, x)
            is_past = (value > 0) == rises
            low, high = np.where(is_past, low, x), np.where(is_past, x, high)
            step = x - value / _value(polynomial.polyder(coefficients), x)
            step = np.where((step >= low) & (step <= high), step, (low + high) / 2)
            roots[which], on = step, np.flatnonzero(np.abs(step - x) > 1e-7)
            if not len(on):
                break
            which, x, low, high, rises = which[on], step[on], low[on], high[on], rises[on]
            coefficients = coefficients[:, on]
    return roots


class _Along:
    """The rates along the first `exposure` of some `rows` of follow-up."""

    def __init__(
        self, follow_up: FollowUp, fits: list[TreatmentRate], rows: Ints, exposure: Floats
    ) -> None:
        frame = follow_up.frame.iloc[rows]
        self._fits, self._ids, self._tolerance = fits, frame["lex_id"], follow_up.layout.tolerance
        self._rates: list[Continuous] = [fit.on(frame) for fit in fits]
        starts = take_rows(follow_up.starts({s for r in self._rates for s in r.scales}), rows)
        self._whole = Pieces.whole({**starts, ELAPSED: np.zeros(len(rows))}, exposure)

    def log_ratios(self, starters: Ints) -> Floats:
        """log(r* / r) as time rises to the end of these records."""
        if not len(starters):
            return np.zeros(0)
        pieces = self._whole.select(starters)
        back = np.minimum(3 * self._tolerance, pieces.duration / 3)
        rates = self._at(pieces, (pieces.duration - back)[:, None])[..., 0]
        for fit, rate in zip(self._fits, rates, strict=True):
            if not rate.all():
                raise LexisError(
                    f"By {fit.argument}, the rate of entering {listing([fit.state])} is 0 where "
                    f"somebody does ({name_ids(self._ids.iloc[starters[rate == 0]])}). Fit it to "
                    "this follow-up, with wider bands or fewer levels."
                )
        logs: Floats = np.log(rates)
        return np.asarray(logs[1:].sum(axis=0) - logs[0])

    def curves(self) -> _Curves:
        """r - r* as polynomials, in the order of the records and of time."""
        pieces = self._whole
        for rate in self._rates:
            pieces = smooth_pieces(rate, pieces, self._tolerance)
        nodes = 1 if all(rate.is_stepwise for rate in self._rates) else _NODES
        place, weight = gauss_legendre(nodes)
        to_powers = np.linalg.inv(np.vander(place, increasing=True))
        highest = np.linalg.inv(legendre.legvander(2 * place - 1, nodes - 1))[-1] * (nodes > 1)
        parts: list[tuple[Any, ...]] = []
        for halvings in range(_MOST_HALVINGS + 1):
            length = pieces.duration
            own, *other = self._at(pieces, length[:, None] * place) * length[:, None]
            slope = own - sum(other)
            barred = (other[0] @ weight if other else length) * ~own.any(axis=1)
            is_rough = np.abs(slope @ highest) > _ROUGHNESS * np.maximum(np.abs(slope @ weight), 1)
            is_rough &= halvings < _MOST_HALVINGS
            found = pieces.record, pieces.starts[ELAPSED], length, barred, slope @ to_powers.T
            parts.append(tuple(values[~is_rough] for values in found))
            if not is_rough.any():
                break
            pieces = _halved(pieces.select(is_rough))
        record, offset, length, barred, slope = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((offset, record)) if halvings else slice(None)
        return _Curves(record[order], offset[order], length[order], barred[order], slope[order].T)

    def _at(self, pieces: Pieces, elapsed: Floats) -> Floats:
        """(fits, pieces, k) The rates at k times into each piece."""
        starts = {name: v[:, None] for name, v in pieces.starts.items() if name != ELAPSED}
        times = {name: t.ravel() for name, t in clock_readings(starts, elapsed).items()}
        record, found = np.repeat(pieces.record, elapsed.shape[1]), []
        for fit, rate in zip(self._fits, self._rates, strict=True):
            found.append(rate.at(record, take_rows(times, slice(None), rate.scales))[0])
            if (unknown := ~((found[-1] >= 0) & (found[-1] < LARGEST_RATE / 2))).any():
                rows = np.unique(record[unknown])
                raise LexisError(
                    f"{fit.argument} gives no finite rate in at least {count(len(rows), 'record')} "
                    f"({name_ids(self._ids.iloc[rows])}), as for a band or level that it has not "
                    "seen. Fit it to this follow-up, with wider bands or fewer terms."
                )
        return np.reshape(found, (len(found), *elapsed.shape))


def _halved(pieces: Pieces) -> Pieces:
    twice = pieces.select(np.repeat(np.arange(len(pieces)), 2))
    half, starts = twice.duration / 2, dict(twice.starts)
    for name in running_in(starts):
        starts[name] = starts[name] + gain(starts, name, half * (np.arange(len(half)) % 2))
    return replace(twice, starts=starts, duration=half)
