"""The Poisson log-likelihood, with the baseline's log rates maximised out.

With D events in a baseline cell, and a log rate of a + x'b there, the log-likelihood is

    sum over events of (a + x'b)  -  sum over person-time of exp(a + x'b).

Given b, each a has a closed form: the one that makes the cell's expected events equal D. What is
left is a function of b alone, whose information is the Schur complement of the baseline's diagonal
block. Its value and score are exact whatever a the sums were taken at; its information is exact at
the best a, so each pass uses the a that the pass before predicts. One pass serves each iteration.

Another form of the rate is a subclass with its own `__call__`, as in excess.py and forms/.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import scipy

from lexis.core.arrays import Floats, sum_by
from lexis.core.chunks import even_slices, sum_chunks
from lexis.core.memory import memory_limit
from lexis.fitting.newton import Evaluation, Solution
from lexis.fitting.penalised.groups import GroupSums
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.models.poisson.leverages import third_moments
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.regions import RegionBatch, has_cells_by_piece
from lexis.models.poisson.sums import ExpectedSums

Answer = TypeVar("Answer")

_MOMENTS_IN_A_BATCH = 40_000
_NUMBERS_IN_A_BATCH = 4_000_000
_RECORDS_IN_A_BATCH = 60_000
_PIECES_IN_A_REGION_BATCH = 420_000
_MOST_BYTES_KEPT = 450e6


@dataclass(frozen=True)
class BestBaseline:
    """The best log rates at `beta` of the cells with events, and the columns' (p, cells) means.

    `information` is that of each cell's log rate, where that is not its number of events.
    """

    beta: Floats
    log_rates: Floats
    means: Floats
    information: Floats | None = None

    def at(self, beta: Floats) -> Floats:
        """The best log rates at other coefficients, to first order; then -inf for other cells."""
        return np.append(self.log_rates - (beta - self.beta) @ self.means, -np.inf)


@dataclass(frozen=True)
class ProfileEvaluation(Evaluation):
    """An evaluation with the baseline that goes with it."""

    baseline: BestBaseline = field(kw_only=True)


def baseline_of(solution: Solution) -> BestBaseline:
    """The baseline at a maximum of the likelihood."""
    assert isinstance(solution.last, ProfileEvaluation)
    return solution.last.baseline


class Likelihood:
    """The likelihood of a model on some data, whose events it counts when it is made.

    It evaluates from the baseline that the nearest earlier point predicts, so each climb takes its
    own copy from `starting_at`. The copies share the arrays of as many batches as fit in memory;
    the other batches are remade in each pass.
    """

    def __init__(self, model: PoissonModel, data: ModelData) -> None:
        model = replace(model, pieces=model.rule.mean_pieces(data.examples))
        size, baseline = _batch_size(model), model.design.baseline
        if not model.has_bands:  # no record need be cut, but every column is written at the events
            size = max(
                min(_RECORDS_IN_A_BATCH, _most_rows(model)), baseline.size if baseline else 0
            )
        by_level = data.held is None and not (baseline and baseline.is_hidden)
        observed = data.total(partial(model.event_sums, by_level=by_level), size, by_level)
        with_events = observed.cells[observed.events > 0]
        self.model, self.data = replace(model, observed=observed, event_cells=with_events), data
        self.n_events = float(observed.events.sum())
        self._kept: dict[int, tuple[Any, int, int]] = {}  # by first record: batch, nodes, bytes

    def with_nodes(self, nodes: int, precision: Any = np.float64) -> Self:
        """The same, integrated with another number of nodes."""
        other, rule = copy.copy(self), replace(self.model.rule, nodes=nodes)
        other.model = replace(self.model, rule=rule, precision=precision)
        if not self.model.margins:  # only regions serve any nodes, in batches of one size
            other._kept = {}  # noqa: SLF001
        return other

    def with_all_cells(self) -> Self:
        """A copy whose `sums_at` are for every cell with follow-up, even one without events."""
        other, cells = copy.copy(self), self.model.observed.cells
        if len(cells) > len(self.model.event_cells):
            other.model, other._kept = replace(self.model, event_cells=cells), {}  # noqa: SLF001
        return other

    def starting_at(self, start: Floats, for_a_start: bool = False) -> Self:
        """A copy to climb from `start`. It need only be nearly right `for_a_start`."""
        other = copy.copy(self)
        other._begin(start, for_a_start)  # noqa: SLF001
        return other

    def _begin(self, start: Floats, for_a_start: bool) -> None:
        cells = len(self.model.event_cells)
        flat = BestBaseline(start, np.zeros(cells), np.zeros((len(start), cells)))
        self._known = [(-np.inf, flat)]
        self._spread: Floats = np.ones(len(start))
        if cells > 1:
            with np.errstate(all="ignore"):
                self(start)  # so that the solver's first information weighs the cells rightly

    def at(self, beta: Floats) -> ProfileEvaluation:
        """A single evaluation."""
        with np.errstate(all="ignore"):
            return self.starting_at(beta)(beta)

    def __call__(self, beta: Floats) -> ProfileEvaluation:
        observed, events, guess = self.model.observed, self.model.n_events, self._guess(beta)
        sums = self.sums_at(beta, guess)
        expected, first, second = sums.expected, sums.first, sums.second
        at_events = observed.columns @ beta + observed.log_expected
        if self.model.design.baseline is None:
            score, none = observed.columns - first[:, 0], self._known[0][1]
            return ProfileEvaluation(
                at_events - expected[0], score, second, np.diag(second), baseline=none
            )

        log_rates, means = guess[:-1] + np.log(events / expected), first / expected
        loglik = at_events + events @ log_rates - events.sum()
        best = BestBaseline(beta, log_rates, means)
        rescale = events.sum() / expected.sum()
        spread, information = rescale * np.diag(second), rescale * (second - first @ means.T)
        if np.isfinite(loglik + means.sum()):
            self._remember(loglik, best, spread)
        score = observed.columns - means @ events
        return ProfileEvaluation(loglik, score, information, spread, baseline=best)

    def by_group(self, pools: int, beta: Floats, effects: Floats) -> GroupSums:
        """At these effects of a frailty: one pass for the likelihood, and one for the groups."""
        self.model = model = replace(self.model, effects=effects)
        evaluation = self(beta)
        sums = self._total(partial(_by_group, model, beta, evaluation.baseline, pools))
        return GroupSums(evaluation, sums[:pools], sums[pools:], model.design.baseline is not None)

    def _guess(self, beta: Floats) -> Floats:
        self._known.sort(key=lambda known: self._spread @ (known[1].beta - beta) ** 2)
        return self._known[0][1].at(beta)

    def _remember(self, loglik: float, best: BestBaseline, spread: Floats) -> None:
        # The best so far stays, as a sound point to come back to after wild steps.
        highest = max(self._known, key=lambda known: known[0])
        self._spread = spread if loglik >= highest[0] else self._spread
        self._known = [(loglik, best), *([highest] if highest[0] > -np.inf else [])]

    def sums_at(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """One pass, at these log rates of the cells with events and then of all others."""
        return self._total(partial(self.model.sums, beta, log_rates))

    def sums_once(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """The same, keeping no batch for another pass."""
        work = partial(_on_records, self.model, partial(self.model.sums, beta, log_rates))
        return self.data.total(work, _batch_size(self.model))

    @property
    def has_third_moments(self) -> bool:
        """Whether `trace_gradient` serves: not for an excess rate, whole bands, or many strata."""
        model = self.model
        by_piece = model.margins and has_cells_by_piece(model.design)
        return model.excess is None and model.grid is None and not by_piece

    def trace_gradient(self, beta: Floats, there: Evaluation, covariance: Floats) -> Floats:
        """The gradient of trace(covariance @ information), in one pass."""
        assert isinstance(there, ProfileEvaluation)
        means = np.pad(there.baseline.means, ((0, 0), (0, 1)))
        return self.third_moments(beta, there.baseline.at(beta), means, covariance)

    def third_moments(
        self, beta: Floats, log_rates: Floats, means: Floats, covariance: Floats
    ) -> Floats:
        """The sum in leverages.py, about the cells' `means`. Any columns beyond `beta` are 0."""
        own = self.model.order
        order = np.append(own, np.arange(len(own), len(means)))
        given = beta[own], log_rates, means[order], covariance[np.ix_(order, order)]
        return self._total(partial(third_moments, *given))[np.argsort(order)]

    def _total(self, work: Callable[[Any], Answer]) -> Answer:
        """One pass: the sum of `work` over the batches' arrays."""
        model, held, size = self.model, self.data.held, _batch_size(self.model)
        if held is None:
            return self.data.total(partial(_on_records, model, work), size)
        room = min(_MOST_BYTES_KEPT, memory_limit() / 2)

        def of_part(part: slice) -> Answer:
            batch, nodes, _ = self._kept.get(part.start, (None, 0, 0))
            if nodes != model.rule.nodes and not isinstance(batch, RegionBatch):
                batch = model.batch(held.records(part))
                if sum(taken for *_, taken in list(self._kept.values())) < room:
                    self._kept[part.start] = batch, model.rule.nodes, _bytes(batch)
            return work(model.ready(batch))

        parts = _balanced(len(held) / size)
        return sum_chunks(of_part, even_slices(len(held), -(-len(held) // parts)))


def _by_group(
    model: PoissonModel, beta: Floats, baseline: BestBaseline, pools: int, batch: Any
) -> Floats:
    """(pools + p, groups) The expected events by pool of cells, and times the centred columns."""
    assert model.effects is not None
    record, cell_index, mu, columns = model.by_record(beta, baseline.at(beta), batch)
    group, size, cells = batch.group[record], len(model.effects), len(baseline.log_rates)
    pool = np.minimum(cell_index * pools // cells, pools - 1)
    expected = sum_by(pool * size + group, mu, pools * size).reshape(pools, size)
    if pools == cells:
        centres = baseline.means @ expected
    else:
        by_cell = scipy.sparse.coo_array((mu, (cell_index, group)), shape=(cells + 1, size))
        centres = np.pad(baseline.means, ((0, 0), (0, 1))) @ by_cell
    return np.vstack([expected, sum_by(batch.group, columns, size) - centres])


def _batch_size(model: PoissonModel) -> int:
    """The records in a batch that stays near the cache."""
    if model.grid is not None:
        return _RECORDS_IN_A_BATCH
    if model.margins:
        return max(int(max(_PIECES_IN_A_REGION_BATCH, len(model.event_cells)) / model.pieces), 1)
    moments = max(min(_MOMENTS_IN_A_BATCH, _most_rows(model)), len(model.event_cells))
    return max(int(moments / model.cost), 1)


def _most_rows(model: PoissonModel) -> int:
    return _NUMBERS_IN_A_BATCH // (len(model.centre) + 1)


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
