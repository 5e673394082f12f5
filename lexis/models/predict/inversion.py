"""The times at which cumulative rates reach given levels, without a grid.

On each piece of a path the rate is the polynomial through its quadrature nodes. Pieces are divided
until that polynomial's last Legendre coefficients are negligible, which also closes in on poles and
on jumps that nobody declared. Its integral is then inverted by Newton's method.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import even_slices
from lexis.followup.cutter import Pieces
from lexis.models.predict.paths import ELAPSED, Paths

RateAt = Callable[[Ints, Mapping[str, Floats]], Floats]

_NODES = 7
_NODES_AT_ONCE = (50_000, 5000)  # few calls of a function; a spline's work within the cache
_NEGLIGIBLE = 1e-6  # in expected events; the error of the integral is far smaller
_CERTAIN = 100.0  # more than any exponential draw
_PLUNGE = 30.0  # a rate that falls this fast may have been high before the first node
_TOWARDS_A_POLE = 1 / 3
_MOST_DIVISIONS = 60
_MOST_STEPS = 50


def invert(paths: Paths, rate_at: RateAt, path: Ints, target: Floats, smooth: bool) -> Floats:
    """The elapsed time at which the cumulative rate on `path[i]` is `target[i]`, or infinity.

    `smooth` promises that the rate has no pole or jump within a piece.
    """
    pieces, at_once = paths.pieces, _NODES_AT_ONCE[smooth]
    events = _expected(paths, pieces, rate_at, at_once)
    for divisions in range(_MOST_DIVISIONS + 1):
        # The cap keeps one path's enormous rate from costing the later paths their digits.
        running = np.append(0.0, np.cumsum(np.minimum(events @ np.ones(_NODES), _CERTAIN)))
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
        events, new = (
            np.repeat(events, 1 + rough, axis=0),
            np.flatnonzero(np.repeat(rough, 1 + rough)),
        )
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
        events[part] = (rate_at(moments.record, moments.times) * moments.exposure).reshape(
            -1, _NODES
        )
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
    place, weight = np.polynomial.legendre.leggauss(_NODES)
    powers: Floats = np.linalg.inv(np.vander((place + 1) / 2, increasing=True)) / (weight / 2)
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
