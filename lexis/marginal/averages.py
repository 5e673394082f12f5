"""Means over many people of what a fit with censoring weights predicts, with their errors.

A mean is a function of the baseline's steps and of the coefficients. Its derivatives are sums over
the people, and give its error in one pass over the fitted persons.

The time spent after the event is an integral over the steps for each person, which would take
people x steps. It is a smooth function of the linear predictor, so it is found at Chebyshev nodes
and interpolated, to rounding.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from lexis.core.arrays import Floats, sum_by
from lexis.core.progress import report_progress
from lexis.marginal.censoring import running_sums
from lexis.marginal.weighted_model import People, WeightedModel

# Each person's value; and the derivatives of their mean by each step and by each coefficient.
Outcome = tuple[Floats, Floats, Floats]
Measure = Callable[[WeightedModel, People, Floats, float], Outcome]

_LOG_PRECISION = 34.0
_LEAST_WIDTH = 1e-3


def means_over(
    model: WeightedModel,
    scenarios: Sequence[People],
    weights: Floats,
    times: Floats,
    measure: Measure,
    is_asked: bool = True,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each time: the (scenarios, people) values, and the covariance of their weighted means.

    Also its degrees of freedom, as in `Standardised`.
    """
    unknown = model.unknown(np.unique([p.stratum for p in scenarios]), times, is_asked)
    is_open = np.array([np.isnan(people.relative).any() for people in scenarios])
    for k, time in enumerate(times.tolist()):
        values = np.full((len(scenarios), len(weights)), np.nan)
        covariance, derivatives = np.full((len(scenarios),) * 2, np.nan), []
        for s in (known := np.flatnonzero(~is_open & ~unknown[:, k].any()).tolist()):
            values[s], by_step, by_coefficient = measure(model, scenarios[s], weights, time)
            derivatives.append((by_step, by_coefficient))
        df = np.full(covariance.shape, np.inf)
        if known:
            df[np.ix_(known, known)] = model.degrees(derivatives)
            covariance[np.ix_(known, known)] = model.covariance(derivatives)
        report_progress(k + 1, len(times))
        yield values, covariance, df


def by_then(model: WeightedModel, people: People, weights: Floats, time: float) -> Outcome:
    """The risk, or the mean count."""
    strata = np.arange(len(model.strata.labels))
    steps = model.steps(strata, np.full(len(strata), time))
    values = cumulative = people.relative * steps.sum_within(model.baseline.hazard)[people.stratum]
    if model.is_risk:
        values, weights = -np.expm1(-cumulative), weights * np.exp(-cumulative)
    by_stratum = sum_by(people.stratum, weights * people.relative, len(strata))
    by_step = by_stratum[model.baseline.slots.strata] * steps.count()
    return values, by_step, people.x @ (weights * cumulative)


def time_after(model: WeightedModel, people: People, weights: Floats, time: float) -> Outcome:
    """The time that has passed since the event: the area under the risk."""
    values, slopes = np.zeros((2, len(weights)))
    by_step = np.zeros(model.baseline.slots.size)
    order = np.argsort(people.stratum, kind="stable")
    strata, starts = np.unique(people.stratum[order], return_index=True)
    steps = model.steps(strata, np.full(len(strata), time))
    for rows, first, stop in zip(np.split(order, starts[1:]), steps.first, steps.stop, strict=True):
        baseline = np.cumsum(model.baseline.hazard[first:stop])
        widths = np.maximum(np.diff(model.baseline.slots.times[first:stop], append=time), 0.0)
        nodes = _Nodes(np.log(np.maximum(people.relative[rows], np.finfo(float).tiny)))
        at_nodes, by_level = np.empty((2, len(nodes.at))), np.zeros(len(widths))
        for k, (rate, share) in enumerate(
            zip(np.exp(nodes.at), nodes.gather(weights[rows]), strict=True)
        ):
            risk = -np.expm1(-rate * baseline)
            free = rate * widths * (1 - risk)
            at_nodes[:, k] = widths @ risk, free @ baseline
            by_level += share * free
        values[rows], slopes[rows] = nodes.spread(at_nodes[0]), nodes.spread(at_nodes[1])
        by_step[first:stop] = running_sums(by_level[::-1])[:0:-1]
    return values, by_step, people.x @ (weights * slopes)


class _Nodes:
    """The points `at` which to find a mixture of exp(-c exp(z)), to know it at all the `z`."""

    def __init__(self, z: Floats) -> None:
        middle, half = (z.max() + z.min()) / 2, max(float(np.ptp(z)) / 2, _LEAST_WIDTH)
        # The functions are bounded within pi / 2 of the real line, which sets the convergence.
        size = int(_LOG_PRECISION / np.arcsinh(np.pi / 2 / half)) + 2
        self.at, self._each = np.unique(z, return_inverse=True)
        self._to_series: Floats | None = None
        if len(self.at) > size:
            points = chebyshev.chebpts1(size)
            self._to_series = chebyshev.chebvander(points, size - 1).T * 2 / size
            self._to_series[0] /= 2
            self.at, self._scaled = middle + half * points, (z - middle) / half

    def spread(self, at_nodes: Floats) -> Floats:
        """The function at each z."""
        if self._to_series is None:
            return at_nodes[self._each]
        return np.asarray(chebyshev.chebval(self._scaled, self._to_series @ at_nodes))

    def gather(self, weights: Floats) -> Floats:
        """The nodes' weights that give the same sums as these weights of the z."""
        if self._to_series is None:
            return sum_by(self._each, weights, len(self.at))
        moments, earlier, term = np.empty(len(self.at)), weights * self._scaled, weights
        for k in range(len(moments)):
            moments[k] = term.sum()
            earlier, term = term, 2 * self._scaled * term - earlier
        return moments @ self._to_series
