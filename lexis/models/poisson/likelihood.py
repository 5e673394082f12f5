"""The Poisson log-likelihood, with the baseline's log rates maximised out.

With D events in a baseline cell, and a log rate of a + x'b there, the log-likelihood is

    sum over events of (a + x'b)  -  sum over person-time of exp(a + x'b).

Given b, each a has a closed form: the one that makes the cell's expected events equal D. What is
left is a function of b alone, whose information is the Schur complement of the baseline's diagonal
block. Its value and score are exact whatever a the sums were taken at; its information is exact at
the best a, so each pass uses the a that the pass before predicts. One pass serves each iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.chunks import sum_chunks
from lexis.models.data.set_up import ModelData
from lexis.models.newton import Evaluation
from lexis.models.poisson.model import Census, PoissonModel
from lexis.models.poisson.sums import Sums

_MOMENTS_IN_A_BATCH = 40_000
_NUMBERS_IN_A_BATCH = 4_000_000
_RECORDS_IN_A_BAND_BATCH = 60_000
_MOST_BYTES_KEPT = 250e6


@dataclass(frozen=True)
class BestBaseline:
    """The best log rates of the slots at `beta`, and the (p, slots) mean of each column there."""

    beta: Floats
    log_rates: Floats
    means: Floats

    def at(self, beta: Floats) -> Floats:
        """The best log rates at other coefficients, to first order; then -inf for no slot."""
        return np.append(self.log_rates - (beta - self.beta) @ self.means, -np.inf)


class Likelihood:
    """Evaluates the likelihood. `best` is the baseline at the last point that was no step down."""

    def __init__(
        self,
        model: PoissonModel,
        census: Census,
        sums: Callable[[Floats, Floats], Sums],
        start: Floats,
    ) -> None:
        self._model, self._census, self._sums = model, census, sums
        self._events = census.events[census.events > 0]
        self._highest = -np.inf
        slots = len(self._events)
        self.best = BestBaseline(start, np.zeros(slots), np.zeros((len(start), slots)))
        if slots > 1:
            with np.errstate(all="ignore"):
                self(start)  # so that the solver's first information weighs the slots rightly

    def __call__(self, beta: Floats) -> Evaluation:
        census, events, order = self._census, self._events, self._model.order
        guess = self.best.at(beta)
        sums = self._sums(beta[order], guess)
        back = np.argsort(order)
        expected, first = sums.expected[:-1], sums.first[back, :-1]
        second = sums.second[np.ix_(back, back)]
        at_events = census.columns @ beta + census.log_expected
        if self._model.design.baseline is None:
            score = census.columns - first[:, 0]
            return Evaluation(at_events - expected[0], score, second, np.diag(second))

        log_rates, means = guess[:-1] + np.log(events / expected), first / expected
        loglik = at_events + events @ log_rates - events.sum()
        if np.isfinite(loglik) and loglik >= self._highest - 1e-9 * (abs(loglik) + events.sum()):
            self._highest, self.best = loglik, BestBaseline(beta, log_rates, means)
        rescale = events.sum() / expected.sum()
        information = rescale * (second - first @ means.T)
        return Evaluation(
            loglik, census.columns - means @ events, information, rescale * np.diag(second)
        )


def batch_size(model: PoissonModel, cost: float) -> int:
    """The records in a batch that stays near the cache, at `cost` moments to a record."""
    if model.grid is not None:
        return _RECORDS_IN_A_BAND_BATCH
    moments = min(_MOMENTS_IN_A_BATCH, _NUMBERS_IN_A_BATCH // (len(model.centre) + 1))
    slots = 0 if model.live is None else len(model.live)
    return max(int(max(moments, slots) / cost), 1)


def passes_over(
    data: ModelData, model: PoissonModel, cost: float
) -> Callable[[Floats, Floats], Sums]:
    """The sums over all records. Their arrays are kept if small, or else made on each pass."""
    size = batch_size(model, cost)
    per_record = len(model.design.fixed_columns) + 3
    per_record += (len(model.design.varying_columns) + 3) * (2 if model.grid else int(cost + 0.5))
    if data.held is None or 8 * per_record * len(data.held) > _MOST_BYTES_KEPT:
        return lambda beta, log_rates: data.total(partial(model.sums, beta, log_rates), size)
    kept = data.batches(model.batch, size)
    return lambda beta, log_rates: sum_chunks(lambda batch: batch.sums(beta, log_rates), kept)
