"""The Poisson log-likelihood, with the baseline's log rates maximised out.

With D events in a baseline cell, and a log rate of a + x'b there, the log-likelihood is

    sum over events of (a + x'b)  -  sum over person-time of exp(a + x'b).

Given b, each a has a closed form: the one that makes the cell's expected events equal D. What is
left is a function of b alone, whose information is the Schur complement of the baseline's diagonal
block. Its value and score are exact whatever a the sums were taken at; its information is exact at
the best a, so each pass uses the a that the pass before predicts. One pass serves each iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.chunks import even_slices, sum_chunks
from lexis.core.memory import memory_limit
from lexis.fitting.newton import Evaluation
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.models.poisson.model import EventSums, PoissonModel
from lexis.models.poisson.sums import RegionBatch, Sums

Answer = TypeVar("Answer")

_MOMENTS_IN_A_BATCH = 40_000
_NUMBERS_IN_A_BATCH = 4_000_000
_RECORDS_IN_A_BAND_BATCH = 60_000
_PIECES_IN_A_REGION_BATCH = 420_000
_MOST_BYTES_KEPT = 550e6


@dataclass(frozen=True)
class BestBaseline:
    """The best log rates of the slots at `beta`, and the (p, slots) mean of each column there.

    `information` is that of each slot's log rate, where that is not its number of events.
    """

    beta: Floats
    log_rates: Floats
    means: Floats
    information: Floats | None = None

    def at(self, beta: Floats) -> Floats:
        """The best log rates at other coefficients, to first order; then -inf for no slot."""
        return np.append(self.log_rates - (beta - self.beta) @ self.means, -np.inf)


@dataclass(frozen=True)
class Profiled(Evaluation):
    """An evaluation with the baseline that goes with it."""

    baseline: BestBaseline = field(kw_only=True)


class Likelihood:
    """Evaluates the likelihood, from the baseline that the nearest earlier point predicts."""

    def __init__(
        self,
        model: PoissonModel,
        census: EventSums,
        sums: Callable[[Floats, Floats], Sums],
        start: Floats,
    ) -> None:
        self._model, self._census, self.sums = model, census, sums
        self._events = census.events[census.events > 0]
        slots = len(self._events)
        self._known = [
            (-np.inf, BestBaseline(start, np.zeros(slots), np.zeros((len(start), slots))))
        ]
        self._spread: Floats = np.ones(len(start))
        if slots > 1:
            with np.errstate(all="ignore"):
                self(start)  # so that the solver's first information weighs the slots rightly

    def __call__(self, beta: Floats) -> Profiled:
        census, events, guess = self._census, self._events, self._guess(beta)
        sums = self._sums_at(beta, guess)
        expected, first, second = sums.expected, sums.first, sums.second
        at_events = census.columns @ beta + census.log_expected
        if self._model.design.baseline is None:
            score, none = census.columns - first[:, 0], self._known[0][1]
            return Profiled(at_events - expected[0], score, second, np.diag(second), baseline=none)

        log_rates, means = guess[:-1] + np.log(events / expected), first / expected
        loglik, best = (
            at_events + events @ log_rates - events.sum(),
            BestBaseline(beta, log_rates, means),
        )
        rescale = events.sum() / expected.sum()
        spread, information = rescale * np.diag(second), rescale * (second - first @ means.T)
        if np.isfinite(loglik + means.sum()):
            self._remember(loglik, best, spread)
        return Profiled(loglik, census.columns - means @ events, information, spread, baseline=best)

    def _guess(self, beta: Floats) -> Floats:
        self._known.sort(key=lambda known: self._spread @ (known[1].beta - beta) ** 2)
        return self._known[0][1].at(beta)

    def _sums_at(self, beta: Floats, log_rates: Floats) -> Sums:
        """One pass: the sums in the design's order of columns, for the slots with events."""
        sums, back = self.sums(beta[self._model.order], log_rates), np.argsort(self._model.order)
        return Sums(sums.expected[:-1], sums.first[back, :-1], sums.second[np.ix_(back, back)])

    def _remember(self, loglik: float, best: BestBaseline, spread: Floats) -> None:
        # The best so far stays, as a sound point to come back to after wild steps.
        highest = max(self._known, key=lambda known: known[0])
        self._spread = spread if loglik >= highest[0] else self._spread
        self._known = [(loglik, best), *([highest] if highest[0] > -np.inf else [])]


def batch_size(model: PoissonModel, cost: float) -> int:
    """The records in a batch that stays near the cache, at `cost` moments to a record."""
    if model.grid is not None:
        return _RECORDS_IN_A_BAND_BATCH
    if model.margins:
        return max(int(_PIECES_IN_A_REGION_BATCH * model.rule.nodes / cost), 1)
    moments = min(_MOMENTS_IN_A_BATCH, _NUMBERS_IN_A_BATCH // (len(model.centre) + 1))
    slots = 0 if model.live is None else len(model.live)
    return max(int(max(moments, slots) / cost), 1)


def census_size(model: PoissonModel, cost: float) -> int:
    """The records in a batch of the census, which writes out every column at the events."""
    if model.has_cells:
        return batch_size(model, cost)
    return min(batch_size(model, 1.0), _NUMBERS_IN_A_BATCH // (len(model.centre) + 1))


@dataclass(frozen=True)
class Passes:
    """The sums over all records. As many batches' arrays are kept as fit; the rest are remade.

    `kept` has each batch by its first record, with its nodes and bytes. Regions serve any nodes.
    """

    data: ModelData
    model: PoissonModel
    size: int
    kept: dict[int, tuple[Any, int, int]] = field(default_factory=dict)

    def __call__(self, beta: Floats, log_rates: Floats) -> Sums:
        return self.total(partial(_sums, beta, log_rates))

    def total(self, work: Callable[[Any], Answer]) -> Answer:
        """The sum of `work` over the batches' arrays."""
        size, held = self.size, self.data.held
        if held is None:
            return self.data.total(partial(_on_records, self.model, work), size)
        room = min(_MOST_BYTES_KEPT, memory_limit() / 2)

        def of_part(part: slice) -> Answer:
            batch, nodes, _ = self.kept.get(part.start, (None, 0, 0))
            if nodes != self.model.rule.nodes and not isinstance(batch, RegionBatch):
                batch = self.model.batch(held.records(part))
                if sum(taken for *_, taken in list(self.kept.values())) < room:
                    self.kept[part.start] = batch, self.model.rule.nodes, _bytes(batch)
            return work(self.model.ready(batch))

        return sum_chunks(
            of_part, even_slices(len(held), -(-len(held) // _balanced(len(held) / size)))
        )


def _sums(beta: Floats, log_rates: Floats, batch: Any) -> Sums:
    sums: Sums = batch.sums(beta, log_rates)
    return sums


def _on_records(model: PoissonModel, work: Callable[[Any], Answer], records: Records) -> Answer:
    with np.errstate(all="ignore"):
        return work(model.ready(model.batch(records)))


def _balanced(parts: float) -> int:
    """A whole number of parts that two or four threads can share evenly."""
    return 1 if parts <= 0.25 else 2 if parts <= 2 else 4 * int(np.ceil(parts / 4))


def _bytes(batch: Any) -> int:
    arrays, waiting = {}, [batch]
    while waiting:
        if isinstance(value := waiting.pop(), np.ndarray):
            arrays[id(value)] = value.nbytes
        elif isinstance(value, dict | tuple):
            waiting += value.values() if isinstance(value, dict) else value
        elif hasattr(value, "__dict__"):
            waiting += vars(value).values()
    return sum(arrays.values())
