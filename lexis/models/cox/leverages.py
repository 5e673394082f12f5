"""How the information changes with the coefficients, which the search for a smoothness needs.

The information H sums the covariances of x in the risk sets, so its derivative sums their third
central moments. For a fixed V, with a = x' V x and the mean m, each event (or step of Efron's) adds

    E[(x - m) a] - 2 E[x x'] V m + 2 m (m' V m)

to the gradient of trace(V H). The first two are sums over rows, from their expected events and
scores. So one pass serves any number of smooths, where differences would take a pass for each.
"""

from functools import partial

import numpy as np

from lexis.core.arrays import Floats
from lexis.fitting.newton import Evaluation
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable


def trace_gradient(table: RiskTable, beta: Floats, _: Evaluation, covariance: Floats) -> Floats:
    """The formula above."""
    return np.asarray(sum(table.map(partial(_of_block, covariance), beta)))


def _of_block(covariance: Floats, sums: RiskSums) -> Floats:
    block = sums.block
    centred = -sums.scores()  # each row's sum of x - m, over its expected events
    centred[:, block.event_rows] += sums.schoenfeld()
    spread = covariance @ block.x
    own = np.einsum("jn,jn->n", spread, block.x)
    with_means = own * sums.expected() - np.einsum("jn,jn->n", spread, centred)
    of_rows = centred @ (own * block.weights) - 2 * block.x @ (with_means * block.weights)
    return np.asarray(of_rows + 2 * _of_means(covariance, sums))


def _of_means(covariance: Floats, sums: RiskSums) -> Floats:
    """The sum of m (m' V m), where Efron's m is u (M - f E) as in `likelihood.py`."""
    block, mean, steps = sums.block, sums.mean, sums.block.tied_steps
    square = np.einsum("jt,jt->t", covariance @ mean, mean)
    if steps is None:
        return np.asarray(mean @ (square * block.events))
    rates, f = block.event_weights * sums.relative[block.event_rows], steps.fraction
    tied = block.sum_events(block.event_x * rates) / sums.total
    mixed, last = (np.einsum("jt,jt->t", covariance @ tied, x) for x in (mean, tied))
    share, square, mixed, last = np.repeat(
        [block.sum_events(rates) / sums.total, square, mixed, last], steps.counts, axis=1
    )
    cubed = (square - 2 * f * mixed + f**2 * last) / (1 - f * share) ** 3
    return np.asarray(mean @ steps.sum(cubed) - tied @ steps.sum(f * cubed))
