"""Integrals along time: all clocks run forward together, from a record's or a profile's start.

A path is first cut wherever the formula jumps or bends: at knots, band edges and comparisons. On
each piece the rate is then smooth, and Gauss-Legendre quadrature converges geometrically. Towards a
point where a term is infinitely steep, such as log(t) at 0, the pieces shrink geometrically, and
the one that touches the point is integrated in u, where t = u^8, which flattens it.

`Paths` makes the pieces and their nodes, for fits and predictions alike. `invert` finds when the
cumulative rate along them reaches a level, for simulations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges
from lexis.core.chunks import even_slices
from lexis.core.errors import LexisError
from lexis.core.times import count_before, count_up_to
from lexis.fitting.records import clock_readings
from lexis.followup.accrual import only
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.kinks import Kink

ELAPSED = "lex_dur"  # the time along the path: a name that no scale can have
_POWERS_OF_FOUR = 4.0 ** np.arange(-25, 26)
_DEEPEST_GRADING = 4.0**-5
_FLATTENING_POWER = 8
_BISECTIONS = 50
# Unevenly spaced, so that they cannot fall in step with the seasons.
_PROBES = np.sort(np.append(np.arange(8) * (np.sqrt(5) - 1) / 2 % 1, 1.0))
_MOST_SEARCHES = 12

# For `invert`.
_NODES = 7
_NODES_AT_ONCE = (50_000, 5000)  # few calls of a function; a spline's work within the cache
_NEGLIGIBLE = 1e-6  # in expected events; the error of the integral is far smaller
_CERTAIN = 100.0  # more than any exponential draw
_PLUNGE = 30.0  # a rate that falls this fast may have been high before the first node
_TOWARDS_A_POLE = 1 / 3
_MOST_DIVISIONS = 60
_MOST_STEPS = 50

RateAt = Callable[[Ints, Mapping[str, Floats]], Floats]


@dataclass(frozen=True)
class Moments:
    """Points along records, in order, each standing for some person-time.

    `times` holds the scales as a formula sees them.
    """

    record: Ints
    times: Mapping[str, Floats]
    exposure: Floats


@dataclass(frozen=True)
class Paths:
    """Paths with constant `columns`, cut into pieces. Their starts include `ELAPSED`."""

    columns: Rows
    pieces: Pieces
    kinks: Sequence[Kink]
    tolerance: float

    @classmethod
    def smooth(
        cls,
        columns: Rows,
        starts: Mapping[str, Floats],
        duration: Floats,
        kinks: Sequence[Kink],
        tolerance: float,
    ) -> "Paths":
        """Paths cut so that the formula is smooth on each piece. A NaN start does not run."""
        whole = Pieces.whole({**starts, ELAPSED: np.zeros(len(duration))}, duration)
        paths = cls(columns, whole, kinks, tolerance)
        for kink in kinks:
            paths = replace(paths, pieces=paths._cut_at(kink))
        return paths

    def also_cut(self, elapsed: Floats) -> "Paths":
        """The paths, cut at these sorted elapsed times too."""
        return replace(self, pieces=self.pieces.split({ELAPSED: elapsed}, self.tolerance))

    def nodes(self, n: int) -> Moments:
        """n quadrature nodes on each piece, piece by piece."""
        pieces = self.pieces
        place, weight = gauss_legendre(n)
        offset = pieces.duration[:, None] * place
        exposure = pieces.duration[:, None] * weight
        for kink in self.kinks:
            if kink.steep and (touching := self._touching(kink)).any():
                length, power = pieces.duration[touching, None], _FLATTENING_POWER
                # Only a scale that is itself 0 can tell a tiny offset from none.
                exact = kink.argument.bare_column is not None and kink.points[0] == 0
                offset[touching] = np.maximum(length * place**power, 0 if exact else self.tolerance)
                exposure[touching] = length * weight * power * place ** (power - 1)
        starts = {
            scale: start[:, None] for scale, start in pieces.starts.items() if scale != ELAPSED
        }
        times = {scale: t.ravel() for scale, t in clock_readings(starts, offset).items()}
        return Moments(np.repeat(pieces.record, n), times, exposure.ravel())

    def _argument(
        self, kink: Kink, offset: Floats | float, which: Ints | slice = slice(None)
    ) -> Floats:
        """The kink's argument, `offset` into each of some pieces."""
        variables, starts = set(kink.argument.variables), self.pieces.starts
        rows = take_rows(self.columns, self.pieces.record[which], variables - set(starts))
        rows |= clock_readings(take_rows(only(starts, variables), which), offset)
        return np.asarray(kink.argument(rows), dtype=float)

    def _touching(self, kink: Kink) -> Bools:
        touching: Bools = np.abs(self._argument(kink, 0.0) - kink.points[0]) <= self.tolerance
        return touching

    def _cut_at(self, kink: Kink) -> Pieces:
        pieces, scale = self.pieces, kink.argument.bare_column
        if scale is not None and not kink.steep and kink.every is None:
            return pieces.split({scale: kink.points}, self.tolerance)
        if kink.hidden:
            return self._cut_at_changes(kink)
        # At a piece's very ends an argument such as period % 1 may already have jumped.
        margin = np.zeros(len(pieces)) if kink.steep else self._margin()
        begin, end = self._argument(kink, margin), self._argument(kink, pieces.duration - margin)
        piece, target = self._crossings(kink, np.minimum(begin, end), np.maximum(begin, end))
        if not len(piece):
            return pieces
        offset = self._solve(kink, piece, target, begin[piece], end[piece], margin[piece])
        return self._cut(piece, offset)

    def _margin(self) -> Floats:
        return np.minimum(3 * self.tolerance, self.pieces.duration / 3)

    def _cut(self, piece: Ints, offset: Floats) -> Pieces:
        elapsed = self.pieces.starts[ELAPSED][piece] + offset
        return self.pieces.cut_at(ELAPSED, piece, elapsed, self.tolerance)

    def _cut_at_changes(self, kink: Kink) -> Pieces:
        """Cut wherever the argument differs between probes, until it does so on no piece."""
        paths = self
        for _ in range(_MOST_SEARCHES):
            pieces = paths._cut(*paths._changes(kink))
            if len(pieces) == len(paths.pieces):
                return pieces
            paths = replace(paths, pieces=pieces)
        raise LexisError(
            f"{kink.argument.text} changes its level too often along the follow-up to be "
            "integrated. Use band() for a factor of time."
        )

    def _changes(self, kink: Kink) -> tuple[Ints, Floats]:
        """A piece and offset for each pair of neighbouring probes that differ."""
        margin = self._margin()
        probes = margin + _PROBES[:, None] * (self.pieces.duration - 2 * margin)
        values = np.array([self._argument(kink, offset) for offset in probes])
        probe, piece = np.nonzero(values[1:] != values[:-1])
        low, high, before = probes[probe, piece], probes[probe + 1, piece], values[probe, piece]
        return piece, _bisect(lambda at: self._argument(kink, at, piece) != before, low, high)

    def _crossings(self, kink: Kink, low: Floats, high: Floats) -> tuple[Ints, Floats]:
        """Each piece and value at which the argument, taken to be monotone, passes a kink."""
        if kink.every is not None:
            finite = np.isfinite(low + high)
            first = np.floor(np.where(finite, low, 0) / kink.every).astype(int) + 1
            stop = np.ceil(np.where(finite, high, 0) / kink.every).astype(int)
            piece, multiple = expand_ranges(first, stop)
            return piece, multiple * kink.every
        points = kink.points
        if kink.steep:
            pole = points[0]
            low = np.where(
                low - pole > self.tolerance, low, pole + (high - pole) * _DEEPEST_GRADING
            )
            points = pole + _POWERS_OF_FOUR
        piece, point = expand_ranges(count_up_to(points, low, 0.0), count_before(points, high, 0.0))
        return piece, points[point]

    def _solve(
        self, kink: Kink, piece: Ints, target: Floats, begin: Floats, end: Floats, margin: Floats
    ) -> Floats:
        """The offsets at which the argument equals `target`: at once if it is linear in time."""
        length = self.pieces.duration[piece] - 2 * margin
        with np.errstate(invalid="ignore"):
            offset = margin + length * (target - begin) / (end - begin)
            miss = (self._argument(kink, offset, piece) - target) * length / (end - begin)
        curved = np.flatnonzero(~(np.abs(miss) <= self.tolerance) | ~np.isfinite(end - begin))
        rising = end[curved] > begin[curved]
        offset[curved] = _bisect(
            lambda at: (self._argument(kink, at, piece[curved]) > target[curved]) == rising,
            margin[curved],
            (margin + length)[curved],
        )
        return offset


def _bisect(is_beyond: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    for _ in range(_BISECTIONS if len(low) else 0):
        middle = (low + high) / 2
        beyond = is_beyond(middle)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return high


@cache
def gauss_legendre(n: int) -> tuple[Floats, Floats]:
    """Nodes and weights on (0, 1)."""
    place, weight = np.polynomial.legendre.leggauss(n)
    return (place + 1) / 2, weight / 2


def invert(paths: Paths, rate_at: RateAt, path: Ints, target: Floats, smooth: bool) -> Floats:
    """The elapsed time at which the cumulative rate on `path[i]` is `target[i]`, or infinity.

    On each piece the rate is the polynomial through its quadrature nodes. Pieces are divided until
    that polynomial's last Legendre coefficients are negligible, which also closes in on poles and
    on jumps that nobody declared. Its integral is then inverted by Newton's method.

    `smooth` promises that the rate has no pole or jump within a piece.
    """
    pieces, at_once = paths.pieces, _NODES_AT_ONCE[smooth]
    events = _expected(paths, pieces, rate_at, at_once)
    for divisions in range(_MOST_DIVISIONS + 1):
        # The cap keeps one path's enormous rate from costing the later paths their digits.
        running = np.append(0.0, np.cumsum(np.minimum(events @ np.ones(_NODES), _CERTAIN)))
        # Find the piece in which each target is reached, and divide the rough ones up to there.
        bounds = np.append(0, np.cumsum(np.bincount(pieces.record)))
        first, stop = bounds[path], bounds[path + 1]
        level = running[first] + target
        reached = np.flatnonzero(level < running[stop])
        piece = np.searchsorted(running, level[reached], side="right") - 1
        stop[reached] = piece + 1
        edges = np.bincount(first, minlength=len(running)) - np.bincount(stop, None, len(running))
        rough = _rough(events, np.diff(running), piece if smooth else slice(None))
        rough &= np.cumsum(edges)[:-1] > 0  # what lies beyond every target is of no account
        if not rough.any() or divisions == _MOST_DIVISIONS:
            break
        each, begin = np.arange(len(pieces)), pieces.starts[ELAPSED]
        share = 0.5 if smooth else np.where(begin == 0, _TOWARDS_A_POLE, 0.5)
        pieces = pieces.cut(ELAPSED, begin + share * pieces.duration, each, each + rough)
        events = np.repeat(events, 1 + rough, axis=0)
        new = np.flatnonzero(np.repeat(rough, 1 + rough))
        events[new] = _expected(paths, pieces.select(new), rate_at, at_once)
    way = _root(_to_powers() @ events[piece].T, level[reached] - running[piece])
    wait = np.full(len(path), np.inf)
    wait[reached] = pieces.starts[ELAPSED][piece] + way * pieces.duration[piece]
    return wait


def _expected(paths: Paths, pieces: Pieces, rate_at: RateAt, at_once: int) -> Floats:
    """(pieces, nodes) The events that each quadrature node stands for."""
    events = np.empty((len(pieces), _NODES))
    for part in even_slices(len(pieces), at_once // _NODES):
        moments = replace(paths, pieces=pieces.select(part)).nodes(_NODES)
        rate = rate_at(moments.record, moments.times)
        events[part] = (rate * moments.exposure).reshape(-1, _NODES)
    return events


def _rough(events: Floats, total: Floats, inside: Ints | slice) -> Bools:
    """Marks the pieces to divide. Those at `inside` must be right all along, not just in sum."""
    before_last, last = np.abs(_to_legendre()[-2:] @ events.T)
    tail = last + before_last / 10
    # Gauss's rule has twice the order of the polynomial, and so about the square of its error.
    rough: Bools = (tail * tail > _NEGLIGIBLE * total / 10) & (tail > _NEGLIGIBLE)
    rough[inside] |= tail[inside] > _NEGLIGIBLE
    return rough | (total > _CERTAIN / 2) | (events[:, 0] > _PLUNGE * events[:, 1])


@cache
def _to_legendre() -> Floats:
    """From the expected events at the nodes to the Legendre coefficients of rate times length."""
    place = np.polynomial.legendre.leggauss(_NODES)[0]
    basis: Floats = np.polynomial.legendre.legvander(place, _NODES - 1).T
    return basis * (2.0 * np.arange(_NODES)[:, None] + 1)


@cache
def _to_powers() -> Floats:
    """From the same to the cumulative rate's coefficients of x, x^2, ..., for x in (0, 1)."""
    place, weight = gauss_legendre(_NODES)
    powers: Floats = np.linalg.inv(np.vander(place, increasing=True)) / weight
    return powers / np.arange(1.0, _NODES + 1)[:, None]


def _root(powers: Floats, level: Floats) -> Floats:
    """The x in (0, 1) at which each polynomial is at its level; Newton's steps, kept in bounds."""
    low, high = np.zeros(len(level)), np.ones(len(level))
    x: Floats = np.clip(level / powers.sum(axis=0), 0, 1)
    for _ in range(_MOST_STEPS):
        value, slope = powers[-1].copy(), np.zeros(len(x))
        for coefficient in (*powers[-2::-1], -level):
            slope *= x
            slope += value
            value *= x
            value += coefficient
        open_ = np.abs(value) > 1e-11
        if not open_.any():
            break
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = x - value / slope
        x = np.where(open_, np.where((step >= low) & (step <= high), step, (low + high) / 2), x)
    return x
