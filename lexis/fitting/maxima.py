"""The search for the highest maximum of a likelihood that may have several.

Short climbs from other starts tell only how high they got, since the highest point may lie where
estimates are infinite, or where there is no maximum at all. If one got higher than the first fit, a
full climb goes on from there. It must end in a maximum at least as high, or the fit is refused.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lexis.core.arrays import Floats
from lexis.fitting.newton import Evaluation, NoConvergence, Solution

HIGHER = 1e-3  # in the log-likelihood
ROUGH = 1e-4  # a decrement
_MOST_EVALUATIONS = 60
_MOST_RIVALS = 8

Evaluate = Callable[[Floats], Evaluation]


def highest_point(evaluate: Evaluate, climb: Callable[[Evaluate], object]) -> Floats | None:
    """The highest point that a short `climb` visits, however that ends."""
    heights: list[float] = []
    points: list[Floats] = []

    def watched(beta: Floats) -> Evaluation:
        if len(points) == _MOST_EVALUATIONS:
            raise NoConvergence("it was still climbing")
        there = evaluate(beta)
        heights.append(there.loglik if np.isfinite(there.loglik) else -np.inf)
        points.append(beta)
        return there

    with suppress(NoConvergence, np.linalg.LinAlgError), np.errstate(all="ignore"):
        climb(watched)
    return points[np.argmax(heights)] if np.isfinite(max(heights, default=-np.inf)) else None


def highest(
    first: Solution | None,
    reached: Iterable[tuple[float, Floats]],
    finish: Callable[[Floats], Solution],
    unit: float,
) -> Solution:
    """The `first` maximum, or that which `finish` finds from a higher point that was `reached`.

    `first` is None if that climb failed. The other points become the `rivals`.
    `unit` is the weight that counts as one person.
    """
    points = [] if first is None else [(first.loglik, first.beta)]
    points += [own for own in reached if np.isfinite(own[0])]
    if not points:
        raise NoConvergence("no start leads to a maximum")
    points.sort(key=lambda own: -own[0])
    best, (height, beta) = first, points[0]
    if best is None or height > best.loglik + HIGHER * unit:
        best = finish(beta)
        if best.loglik < height - HIGHER * unit:
            raise NoConvergence("the likelihood is highest where it has no maximum")
    rivals, last = [], best.loglik
    for height, beta in points:
        if height < last - HIGHER * unit:
            rivals.append(beta)
            last = height
    return replace(best, rivals=tuple(rivals[:_MOST_RIVALS]))


def scattered(size: int, count: int) -> Floats:
    """(count, size) Directions of length 1, in opposite pairs. They are the same in every run."""
    half = np.random.default_rng(0).normal(size=(-(-count // 2), size))
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.stack([half, -half], axis=1).reshape(-1, size)[:count]
