"""Maximising the Poisson likelihood: a pilot fit to a sample, then a few passes over everything.

The pilot gives the full fit its start, and shows how many quadrature nodes an exact fit needs.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.errors import warn
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.newton import (
    PRECISE,
    SUFFICIENT,
    Evaluation,
    NoConvergence,
    Solution,
    aliased_at,
    maximize,
    typical_values,
)
from lexis.fitting.penalised.groups import GroupSums, pools_for, with_frailty
from lexis.fitting.penalised.smoother import Evaluate, Smoother, for_a_pilot
from lexis.fitting.penalised.solution import PenalisedSolution, frailty_of
from lexis.fitting.readings import jumps_of
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.models.poisson.excess import Deaths, ExcessLikelihood, require_excess, where_in_excess
from lexis.models.poisson.likelihood import (
    BestBaseline,
    Likelihood,
    Passes,
    Profiled,
    batch_size,
    census_size,
)
from lexis.models.poisson.model import EventSums, PoissonModel, band_grid
from lexis.models.poisson.rules import Exact, Rule
from lexis.models.poisson.sums import RegionBatch, margins_of

# MERGED The events and person-time by level, as a Poisson fit reads time.


@dataclass(frozen=True)
class CountedEventSums(EventSums):
    """A census of partitions. Their records cannot be counted later, as those in memory are."""

    counts: LevelCounts

    def __add__(self, other: EventSums) -> "CountedEventSums":
        assert isinstance(other, CountedEventSums)
        return CountedEventSums(**vars(super().__add__(other)), counts=self.counts + other.counts)


def census_of(model: PoissonModel, data: ModelData, batch: int) -> EventSums:
    """The census of all records, in one pass."""
    if data.held is not None:
        return data.total(model.census, batch)
    return data.total(partial(_counted_census, model), batch, whole_persons=True)


def counts_of(model: PoissonModel, records: Records) -> LevelCounts:
    """The counts in the records of some whole persons."""
    return count_levels(model.design, records, (), partial(_cut, model.rule), model.expected)


def _counted_census(model: PoissonModel, records: Records) -> CountedEventSums:
    census = model.census(records)
    with records.naming_ids():
        return CountedEventSums(**vars(census), counts=counts_of(model, records))


def _cut(rule: Rule, records: Records) -> tuple[Ints, Rows, Floats]:
    if isinstance(rule, Exact):
        rule = replace(rule, nodes=1, kinks=[kink for kink in rule.kinks if not kink.steep])
    moments = rule.moments(records)
    return moments.record, moments.times, moments.exposure


# MERGED The expected events of a Poisson model by group, for a frailty.


def group_events(model: PoissonModel, size: int, records: Records) -> Floats:
    """The weighted events in each of `size` groups."""
    group = model.design.on(records.columns, len(records)).groups()
    assert group is not None
    return sum_by(group, records.events * records.weights, size)


def group_sums(
    likelihood: Likelihood, passes: Passes, pools: int, beta: Floats, effects: Floats
) -> GroupSums:
    """One pass for the likelihood and its baseline, and one for the groups at that baseline."""
    model = replace(passes.model, effects=effects)
    likelihood.sums = passes = replace(passes, model=model)
    evaluation, has_levels = likelihood(beta), model.design.baseline is not None
    baseline = evaluation.baseline
    means = np.pad(baseline.means[model.order], ((0, 0), (0, 1)))
    sums = passes.total(
        partial(_by_group, beta[model.order], baseline.at(beta), means, pools, len(effects))
    )
    return GroupSums(evaluation, sums[:pools], sums[pools:][np.argsort(model.order)], has_levels)


def _by_group(
    beta: Floats, log_rates: Floats, means: Floats, pools: int, size: int, batch: Any
) -> Floats:
    """(pools + p, groups) The expected events by pool, and times the centred columns."""
    record, slot, mu, varying = batch.by_record(beta, log_rates)
    group, slots = batch.group[record], len(log_rates) - 1
    fixed = batch.fixed.T if isinstance(batch, RegionBatch) else batch.fixed
    columns = np.vstack([fixed * sum_by(record, mu, len(batch.group)), varying])
    pool = np.minimum(slot * pools // slots, pools - 1)
    expected = sum_by(pool * size + group, mu, pools * size).reshape(pools, size)
    if pools == slots:
        centres = means[:, :-1] @ expected
    else:
        centres = means @ scipy.sparse.coo_array((mu, (slot, group)), shape=(slots + 1, size))
    return np.vstack([expected, sum_by(batch.group, columns, size) - centres])


_NODES = (3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_INTEGRATION_ERROR = 2e-9  # in the log rate
_TOLERABLE_ERROR = 1e-5
_SUFFICIENT_A_CASE = 5e-14  # a last step of 2e-7 in the log rate, however small the errors are
_WORTH_A_PILOT = 300_000  # moments
_PILOT_SHARE = 16
_LARGEST_PILOT = 1_500_000  # moments
_KEPT_SAMPLE = 3_500_000  # pieces
_WORTH_A_GRID = 4  # pieces to a record
_EVENTS_BATCH = 500_000
_ROUGH_PROBE = 0.3  # standard errors: a step that rounding in single precision does not drown
_NEAR_ENOUGH = 1e-5  # a decrement that is small beside what steadies an excess rate
_LONG = 0.98  # the quantile of the pieces' lengths


@dataclass(frozen=True)
class Maximum:
    """A fitted model. `cost` is its mean number of moments to a record.

    For an excess rate, `population` tells apart the rates that it adds to, and `without_excess` has
    the baseline cells whose events these account for.
    """

    model: PoissonModel
    census: EventSums
    solution: Solution
    baseline: BestBaseline
    cost: float
    population: str | None = None
    without_excess: tuple[int, ...] = ()


def estimate(
    data: ModelData, design: Design, rule: Rule, expected: str | None, excess: str | None = None
) -> Maximum:
    """Fit the design to the records."""
    model = replace(_first_model(data, design, rule, expected), excess=excess)
    cost = model.rule.cost(data.examples)
    is_large = model.grid is None and data.account.size * cost > _WORTH_A_PILOT
    tolerance = max(SUFFICIENT, _SUFFICIENT_A_CASE * data.account.cases) if is_large else PRECISE
    needs_nodes = isinstance(model.rule, Exact) and not design.is_stepwise
    if design.names and (is_large or (needs_nodes and data.held is None)):
        # A sample may hold too little of a rare level to have a maximum, where all the data do.
        with suppress(NoConvergence):
            size = min(max(data.account.size // _PILOT_SHARE, 2000), int(_LARGEST_PILOT / cost) + 2)
            pilot = data.thinned(size)
            if not needs_nodes:
                start = Problem(model, pilot).pilot_fit(design.null_coefficients()).beta
                return Problem(model, data).maximum(start, tolerance)
            refined, start, error = _with_enough_nodes(model, pilot)
            if error < _TOLERABLE_ERROR:
                problem = Problem(refined, data)
                return problem.maximum(problem.approach(start), tolerance)

    start, error = design.null_coefficients(), 0.0
    if needs_nodes:
        model, start, error = _with_enough_nodes(model, data)
    maximum = Problem(model, data).maximum(start, tolerance)
    if not error < _TOLERABLE_ERROR:
        warn(
            f"The rate could be integrated only to about {error:.0e} on the log scale. Some term "
            "jumps in time, or is very steep, in a way that the formula does not show. Write "
            "jumps with band() or a comparison, or split the follow-up at them."
        )
    return maximum


def _first_model(data: ModelData, design: Design, rule: Rule, expected: str | None) -> PoissonModel:
    examples = data.examples
    if isinstance(rule, Exact):
        rule = replace(rule, kinks=design.kinks, nodes=1 if design.is_stepwise else _NODES[1])
    elif rule.at_end:
        rule = replace(rule, jumps=jumps_of(design))
    else:  # a band holds its left edge as it is
        bands = [basis.breaks for _, basis in design.bands]
        jumps = [kink for kink in jumps_of(design) if not any(kink.points is b for b in bands)]
        rule = replace(rule, jumps=jumps if rule.tolerance else ())
    centre: Floats = np.zeros(len(design.names))
    if design.baseline is not None:
        with examples.naming_ids():
            centre = typical_values(
                rule.at_events(examples, design.on(examples.columns, len(examples))).columns
            )
    grid = (
        band_grid(design, rule)
        if rule.cost(examples) > _WORTH_A_GRID and not design.frailty
        else None
    )
    margins = None if grid else margins_of(design)
    if not (lines := margins and rule.lines(examples, margins)):
        margins = None
    elif isinstance(rule, Exact):
        rule = replace(rule, long=float(np.quantile(lines[0].exposure, _LONG)))
    return PoissonModel(design, rule, centre, expected, grid, margins)


class Problem:
    """A model on some records, once their events have been counted."""

    def __init__(self, model: PoissonModel, data: ModelData) -> None:
        self.cost = model.rule.cost(data.examples)
        self.census = census_of(model, data, census_size(model, self.cost))
        self.model = model.after(self.census)
        self.events = float(self.census.events.sum())
        self.passes = Passes(data, self.model, batch_size(self.model, self.cost))
        self.deaths = None if model.excess is None else Deaths.of(self.model, data)

    def with_nodes(self, nodes: int, precision: Any = np.float64) -> "Problem":
        """The same problem, integrated with another number of nodes."""
        other, rule = copy.copy(self), replace(self.model.rule, nodes=nodes)
        other.model = replace(self.model, rule=rule, precision=precision)
        other.cost = self.cost * nodes / self.model.rule.nodes
        other.passes = replace(self.passes, model=other.model)
        if not self.model.margins:
            other.passes = Passes(
                self.passes.data, other.model, batch_size(other.model, other.cost)
            )
        return other

    def approach(self, start: Floats) -> Floats:
        """A better start, from passes by region that cost a fraction of an accurate one."""
        if self.model.margins and not self.model.design.is_penalised:
            with suppress(NoConvergence):
                start = self._kept_sample().rough(2).pilot_fit(start).beta
                return self._maximize(self.rough().likelihood(start), start, 1.0).beta
        return start

    def likelihood(self, start: Floats, steadied: bool = False) -> Likelihood:
        if self.deaths is not None:
            return ExcessLikelihood(
                self.model, self.census, self.passes, start, self.deaths, steadied
            )
        return Likelihood(self.model, self.census, self.passes, start)

    def maximum(self, start: Floats, tolerance: float) -> Maximum:
        """The fit. At a wild start sound columns look aliased, so that is checked at zero."""
        model, zero = self.model, self.model.design.null_coefficients()
        is_warm, start = (start != zero).any(), self._with_excess(start)
        if model.design.is_penalised:
            solution: Solution = self._penalised(start, tolerance > PRECISE)
            if model.design.frailty:
                model = replace(
                    model,
                    effects=np.asarray(
                        frailty_of(solution).effect(np.arange(len(model.design.frailty.labels())))
                    ),
                )
        else:
            solution = self._maximize(self.likelihood(start), start, tolerance)
        if solution.aliased.any() and is_warm:
            at_zero = aliased_at(self.evaluate(zero), self.events, offsets=solution.offsets)
            if at_zero.sum() < solution.aliased.sum():
                return self.maximum(zero, tolerance)
        assert isinstance(solution.last, Profiled)
        if self.deaths is not None:
            model, census, baseline = where_in_excess(model, self.census, solution.last.baseline)
            none = tuple(census.cells[census.events < self.census.events].tolist())
            signature = self.deaths.signature
            return Maximum(model, census, solution, baseline, self.cost, signature, none)
        return Maximum(model, self.census, solution, solution.last.baseline, self.cost)

    def _with_excess(self, start: Floats) -> Floats:
        """A slot without an excess at `start` may have one in some group. Start from there."""
        if self.deaths is None:
            return start
        with np.errstate(all="ignore"):
            if not np.isfinite(self.likelihood(start)(start).baseline.log_rates).all():
                start = self.pilot_fit(start, _NEAR_ENOUGH).beta
                require_excess(self.likelihood(start)(start).baseline)
        return start

    def pilot_fit(self, start: Floats, tolerance: float = 1.0) -> Solution:
        """A rough fit, which stays finite where a sample lacks a level's events."""
        steadied, penalties = self.likelihood(start, steadied=True), self.model.design.penalties
        return self._maximize(for_a_pilot(steadied, penalties, self.events), start, tolerance)

    def log_rates(self, beta: Floats) -> Floats:
        """The best log rates of the slots."""
        return self.likelihood(beta, steadied=True)(beta).baseline.at(beta)

    def _maximize(self, likelihood: Evaluate, start: Floats, tolerance: float) -> Solution:
        offsets = self.model.design.offsets
        return maximize(likelihood, start, self.events, tolerance, offsets=offsets)

    def _kept_sample(self) -> "Problem":
        """The problem on a sample, where most pieces would have to be cut anew in every pass."""
        data = self.passes.data
        size = int(_KEPT_SAMPLE * self.model.rule.nodes / self.cost)
        if data.held is None or data.account.size < 4 * size:
            return self
        return Problem(self.model, data.thinned(size))

    def rough(self, nodes: int | None = None) -> "Problem":
        """The same problem with fewer nodes, in single precision."""
        nodes = nodes or max(self.model.rule.nodes - 2, 4)
        return self.with_nodes(min(nodes, self.model.rule.nodes), np.float32)

    def _penalised(self, start: Floats, is_large: bool) -> PenalisedSolution:
        design, data = self.model.design, self.passes.data
        unit = data.weight_unit
        smoother = Smoother(
            design.penalties, self.events / unit, unit, is_large, offsets=design.offsets
        )
        if design.frailty is not None:
            groups, slots = len(design.frailty.labels()), int((self.census.events > 0).sum())
            observed = data.total(partial(group_events, self.model, groups), _EVENTS_BATCH)
            sums = partial(
                group_sums, self.likelihood(start), self.passes, pools_for(slots, groups)
            )
            return with_frailty(design.frailty, sums, observed, slots, smoother, start)
        if is_large and self.model.margins:
            with suppress(NoConvergence):
                start = smoother.search(self.rough(2).likelihood(start), start, _ROUGH_PROBE)
                start = smoother.search(self.rough().likelihood(start), start, probe=None)
                return smoother.solution(self.likelihood(start), start)
        smoother, likelihood = replace(smoother, model=None), self.likelihood(start)
        return smoother.solution(likelihood, smoother.search(likelihood, start))

    def evaluate(self, beta: Floats) -> Evaluation:
        """The likelihood, score and information."""
        with np.errstate(all="ignore"):
            return self.likelihood(beta)(beta)


def _with_enough_nodes(model: PoissonModel, pilot: ModelData) -> tuple[PoissonModel, Floats, float]:
    """Add nodes until more would not move the pilot's estimates; give those, and the error left."""
    fitted, level = Problem(model, pilot), 0
    problem = fitted.with_nodes
    solution = fitted.pilot_fit(model.design.null_coefficients())
    for _ in _NODES:
        first_level, coarse = level, problem(_NODES[level])
        here = coarse.evaluate(solution.beta)
        for level in range(first_level, len(_NODES) - 1):
            fine = problem(_NODES[level + 1])
            there = fine.evaluate(solution.beta)
            error = _difference(here, there, solution.covariance, fitted.events)
            if error < _INTEGRATION_ERROR:
                break
            coarse, here = fine, there
        # Estimates from far fewer nodes may have hidden how steep the rate is.
        earlier, solution = solution, coarse.pilot_fit(solution.beta)
        if np.abs((solution.beta - earlier.beta) * solution.scale).max(initial=0.0) < 0.01:
            break
    return replace(model, rule=coarse.model.rule), solution.beta, error


def _difference(one: Evaluation, other: Evaluation, covariance: Floats, events: float) -> float:
    """About how far the fitted log rate would move between two evaluations of one point."""
    with np.errstate(all="ignore"):
        score = one.score - other.score
        shape = np.sqrt(abs(score @ covariance @ score) / events)
        return float(np.maximum(abs(one.loglik - other.loglik) / events, shape))
