"""Maximising the Poisson likelihood: a pilot fit to a sample, then a few passes over everything.

1. Large data get a pilot fit to a sample: of whole strata, or with as many cases as others.
2. An exact fit of a smooth rate adds quadrature nodes until more would not move the pilot fit.
3. Where the sums are by region, passes with few nodes come within a standard error of the maximum.
4. Newton's method ends with accurate passes. Penalised terms and a frailty have their own searches.
5. An excess rate that the events say little about may have several maxima, and gets more starts.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, sum_by
from lexis.core.errors import LexisError, listing
from lexis.fitting.maxima import ROUGH, highest, highest_point
from lexis.fitting.newton import (
    PRECISE,
    SUFFICIENT,
    NoConvergence,
    Solution,
    aliased_at,
    maximize,
)
from lexis.fitting.penalised.groups import pools_for, with_frailty
from lexis.fitting.penalised.smoother import PROBE, Smoother, TraceGradient, for_a_pilot
from lexis.fitting.penalised.solution import PenalisedSolution, frailty_of
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.design import Design
from lexis.models.poisson.excess import ExcessLikelihood, require_excess
from lexis.models.poisson.likelihood import Likelihood
from lexis.models.poisson.many_levels import WideFactor, WideLikelihood
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.pilot import (
    INTEGRATION_ERROR,
    NODES,
    TOLERABLE_ERROR,
    difference_between,
    sample_of,
    warn_of_integration,
)
from lexis.models.poisson.rules import Exact, Rule

_SUFFICIENT_A_CASE = 5e-14  # a last step of 2e-7 in the log rate, however precise the fit is
_WORTH_A_PILOT = 300_000  # moments
_PILOT_SHARE = 16
_LARGEST_PILOT = 1_500_000  # moments
_KEPT_SAMPLE = 3_500_000  # pieces
_EVENTS_BATCH = 500_000
_ROUGH_PROBE = 0.3  # standard errors: a step that rounding in single precision does not drown
_RUNAWAY = 10.0  # a log ratio for a column's typical size
_NEAR_ENOUGH = 1e-5  # a decrement that is small beside what steadies an excess rate
_CLEAR_GAIN, _CLEAR_GAIN_EACH = 10.0, 2.0  # in the log-likelihood, over no excess; for a column
_OVERFLOW = 100.0  # a log ratio for a column's typical size
_UNSURE = 0.2  # a standard error, for a column's typical size

Fitted = tuple[PoissonModel, Solution]


def estimate(
    data: ModelData, design: Design, rule: Rule, expected: str | None, excess: str | None
) -> Fitted:
    """Fit the design to the records."""
    model, wide = _model(data, design, rule, expected, excess)
    try:
        return _search(model, data, partial(_maximum_with_levels, wide) if wide else _maximum)
    except NoConvergence as failure:
        size = np.zeros(0) if failure.reached is None else np.abs(failure.reached)
        if design.is_stepwise or len(size) != len(design.names) or size.max(initial=0) < _RUNAWAY:
            raise
        names = [design.names[k] for k in np.flatnonzero(size > size.max() / 10)]
        raise NoConvergence(
            f"The fit did not converge: the estimate of {listing(names, 4)} grows without end. "
            "That happens when a group with only one or two events has its own curve in time, "
            "which peaks ever more sharply at them. Count each group's events with lexis.tabulate; "
            "then merge groups, or use fewer knots or interactions."
        ) from None


def likelihood_of(fitted: PoissonModel, design: Design, data: ModelData) -> Likelihood:
    """The likelihood that a fit maximised, made again. The `design` has any strata."""
    model, wide = _model(data, design, fitted.rule, fitted.expected, fitted.excess)
    kind = Likelihood if model.excess is None else ExcessLikelihood
    likelihood = kind(model, data).with_nodes(fitted.rule.nodes)
    return WideLikelihood(wide, likelihood) if wide else likelihood


def _model(
    data: ModelData, design: Design, rule: Rule, expected: str | None, excess: str | None
) -> tuple[PoissonModel, WideFactor | None]:
    """The model for the passes over the records, and any factor that joins its baseline."""
    if excess is None and (wide := WideFactor.of(design)):
        model = PoissonModel.of(wide.absorbed, rule, data.examples, expected, None)
        if design.baseline is None:  # nothing would take up the centre
            model = replace(model, centre=0 * model.centre)
        return model, wide
    return PoissonModel.of(design, rule, data.examples, expected, excess), None


def _search(
    model: PoissonModel, data: ModelData, finish: Callable[[Likelihood, Floats, float], Fitted]
) -> Fitted:
    """Find a start, the nodes and a tolerance, with which to `finish`."""
    design, kind = model.design, Likelihood if model.excess is None else ExcessLikelihood
    records, cases, zero = data.account.size, data.account.cases, design.null_coefficients()
    is_large = model.grid is None and records * model.cost > _WORTH_A_PILOT
    tolerance = max(SUFFICIENT, _SUFFICIENT_A_CASE * cases) if is_large else PRECISE
    needs_nodes = isinstance(model.rule, Exact) and not design.is_stepwise
    if design.names and (is_large or (needs_nodes and data.held is None)):
        # A sample may hold too little of a rare level to have a maximum, where all the data do.
        with suppress(NoConvergence):
            size = min(max(records // _PILOT_SHARE, 2000), int(_LARGEST_PILOT / model.cost) + 2)
            if not needs_nodes:
                start = _pilot_fit(kind(model, sample_of(data, design, size)), zero).beta
                return finish(kind(model, data), start, tolerance)
            nodes, start, error = _enough_nodes(kind(model, sample_of(data, design, size)))
            if error < TOLERABLE_ERROR:
                likelihood = kind(model, data).with_nodes(nodes)
                return finish(likelihood, _approach(likelihood, start), tolerance)

    likelihood, start, error = kind(model, data), zero, 0.0
    if needs_nodes:
        nodes, start, error = _enough_nodes(likelihood)
        likelihood = likelihood.with_nodes(nodes)
    fitted = finish(likelihood, start, tolerance)
    warn_of_integration(error)
    return fitted


def _maximum_with_levels(
    wide: WideFactor, absorbed: Likelihood, start: Floats, tolerance: float
) -> Fitted:
    """The fit with the factor's own coefficients, from a start for the other columns."""
    likelihood, baseline, known = WideLikelihood(wide, absorbed), wide.design.baseline, None
    if wide.design.penalties and baseline is not None and baseline.size == 1:
        # With the levels as strata, the smoothness has the same criterion and far smaller matrices.
        within = _penalised(absorbed, start, tolerance > PRECISE)
        start, known = within.beta, within.log_smoothing
    return _maximum(likelihood, likelihood.start_from(start), tolerance, known)


def _maximum(
    likelihood: Likelihood, start: Floats, tolerance: float, log_smoothing: Floats | None = None
) -> Fitted:
    """The fit. At a wild start sound columns look aliased, so that is checked at zero."""
    model, design, events = likelihood.model, likelihood.model.design, likelihood.n_events
    zero = design.null_coefficients()
    is_warm = (start != zero).any()
    if model.excess is not None and not np.isfinite(likelihood.at(start).baseline.log_rates).all():
        # A cell without an excess at `start` may have one in some group. Start from there.
        start = _pilot_fit(likelihood, start, _NEAR_ENOUGH).beta
        require_excess(likelihood.at(start).baseline)
    if design.is_penalised:
        solution: Solution = _penalised(likelihood, start, tolerance > PRECISE, log_smoothing)
    else:
        climbing = likelihood.starting_at(start)
        try:
            solution = maximize(climbing, start, events, tolerance, offsets=design.offsets)
        except NoConvergence:
            if not isinstance(likelihood, ExcessLikelihood):
                raise
            if is_warm:  # one more climb costs far less than the search
                return _maximum(likelihood, zero, tolerance)
            return likelihood.fitted(*_highest(likelihood, None, tolerance))
    if solution.aliased.any() and is_warm:
        at_zero = aliased_at(likelihood.at(zero), events, offsets=design.offsets)
        if at_zero.sum() < solution.aliased.sum():
            return _maximum(likelihood, zero, tolerance)
    if design.frailty:
        groups = np.arange(len(design.frailty.labels()))
        model = replace(model, effects=np.asarray(frailty_of(solution).effect(groups)))
    if isinstance(likelihood, ExcessLikelihood):
        if not design.is_penalised and _may_be_lesser(likelihood, solution, tolerance > PRECISE):
            model, solution = _highest(likelihood, solution, tolerance)
        return likelihood.fitted(model, solution)
    return model, solution


def _may_be_lesser(likelihood: ExcessLikelihood, solution: Solution, is_large: bool) -> bool:
    """Whether the excess is so faint, or rests on so few events, that other maxima compete."""
    unit = likelihood.data.weight_unit
    if not solution.rank:
        return False
    gain = (solution.loglik - likelihood.without_excess) / unit
    variance = (np.diag(solution.covariance) * solution.scale**2).max() * unit
    is_faint = gain < _CLEAR_GAIN + _CLEAR_GAIN_EACH * solution.rank
    return is_faint or (not is_large and variance > _UNSURE**2)


def _highest(likelihood: ExcessLikelihood, first: Solution | None, tolerance: float) -> Fitted:
    """The highest maximum of an excess rate's likelihood. `first` is None if that climb failed."""
    design, events, unit = likelihood.model.design, likelihood.n_events, likelihood.data.weight_unit
    zero, to_beat = design.null_coefficients(), first.loglik if first else -np.inf
    # One step tells the columns' scales, and which are aliased.
    known = first or maximize(likelihood.starting_at(zero), zero, events, np.inf, 0, design.offsets)
    is_smooth = isinstance(likelihood.model.rule, Exact) and not design.is_stepwise
    # A steep rate can gain by peaking between the nodes.
    fine = likelihood.with_nodes(NODES[-1]) if is_smooth else likelihood

    def reach(start: Floats) -> tuple[float, Floats]:
        climb = partial(maximize, start=start, events=events, tolerance=ROUGH * unit)
        beta = highest_point(likelihood.starting_at(start), partial(climb, offsets=design.offsets))
        if beta is None:
            return -np.inf, start
        height = likelihood.at(beta).loglik
        return (fine.at(beta).loglik if height > to_beat else height), beta

    def finish(start: Floats) -> Solution:
        found = maximize(fine.starting_at(start), start, events, tolerance, offsets=design.offsets)
        overflows = np.abs(found.beta * known.scale).max() > _OVERFLOW
        if overflows or (found.aliased != known.aliased).any():
            raise NoConvergence("the likelihood is flat there")
        return found

    try:
        starts = likelihood.starts(known, tolerance > PRECISE)
        best = highest(first, map(reach, starts), finish, unit)
        if likelihood.is_in_a_corner(best):
            raise NoConvergence("no estimate is finite")
    except NoConvergence:
        raise LexisError(
            "The excess rate has no estimate: the likelihood is highest where all the excess falls "
            "on a few events, and the coefficients grow without end. There are too few events "
            "beyond those expected for this formula. Use fewer terms; or link='identity' or "
            "expected=, which allow a rate below the population's."
        ) from None
    return (likelihood if best.loglik == to_beat else fine).model, best


def _pilot_fit(likelihood: Likelihood, start: Floats, tolerance: float = 1.0) -> Solution:
    """A rough fit, which stays finite where a sample lacks a level's events."""
    design, events = likelihood.model.design, likelihood.n_events
    steadied = likelihood.starting_at(start, for_a_start=True)
    evaluate = for_a_pilot(steadied, design.penalties, events)
    return maximize(evaluate, start, events, tolerance, offsets=design.offsets)


def _approach(likelihood: Likelihood, start: Floats) -> Floats:
    """A better start, from passes by region that cost a fraction of an accurate one."""
    model, data, sample = likelihood.model, likelihood.data, likelihood
    if not model.margins or model.design.is_penalised:
        return start
    size = int(_KEPT_SAMPLE / model.pieces)
    if data.held is not None and data.account.size >= 4 * size:
        # Most pieces would have to be cut anew in every pass, but those of a sample are kept.
        sample = type(likelihood)(model, sample_of(data, model.design, size))
    with suppress(NoConvergence):
        start = _pilot_fit(_rough(sample, 2), start).beta
        rough, offsets = _rough(likelihood).starting_at(start), model.design.offsets
        start = maximize(rough, start, likelihood.n_events, 1.0, offsets=offsets).beta
    return start


def _rough(likelihood: Likelihood, nodes: int | None = None) -> Likelihood:
    """The likelihood with fewer nodes, in single precision."""
    most = likelihood.model.rule.nodes
    return likelihood.with_nodes(min(nodes or max(most - 2, 4), most), np.float32)


def _penalised(
    likelihood: Likelihood, start: Floats, is_large: bool, log_smoothing: Floats | None = None
) -> PenalisedSolution:
    model, design, unit = likelihood.model, likelihood.model.design, likelihood.data.weight_unit
    events = likelihood.n_events / unit
    smoother = Smoother(design.penalties, events, unit, is_large, offsets=design.offsets)
    if design.frailty is not None:
        groups, cells = len(design.frailty.labels()), len(model.event_cells)
        observed = likelihood.data.total(partial(_group_events, design, groups), _EVENTS_BATCH)
        sums = partial(likelihood.starting_at(start).by_group, pools_for(cells, groups))
        return with_frailty(design.frailty, sums, observed, cells, smoother, start)
    if log_smoothing is not None:
        return smoother.solution(likelihood.starting_at(start), start, log_smoothing=log_smoothing)
    if is_large and model.margins:
        with suppress(NoConvergence):
            rough = _rough(likelihood, 2).starting_at(start)
            start = smoother.search(rough, start, _probe(rough, _ROUGH_PROBE))
            start = smoother.search(_rough(likelihood).starting_at(start), start, probe=None)
            return smoother.solution(likelihood.starting_at(start), start)
    smoother, likelihood = replace(smoother, model=None), likelihood.starting_at(start)
    return smoother.solution(likelihood, smoother.search(likelihood, start, _probe(likelihood)))


def _probe(likelihood: Likelihood, step: float = PROBE) -> TraceGradient | float:
    return likelihood.trace_gradient if likelihood.has_third_moments else step


def _group_events(design: Design, size: int, records: Records) -> Floats:
    """The weighted events in each of a frailty's `size` groups."""
    group = design.on(records.columns, len(records)).groups()
    assert group is not None
    return sum_by(group, records.events * records.weights, size)


def _enough_nodes(pilot: Likelihood) -> tuple[int, Floats, float]:
    """So many nodes that more would not move the pilot's estimates; those; and the error left."""
    solution, level = _pilot_fit(pilot, pilot.model.design.null_coefficients()), 0
    for _ in NODES:
        first_level, coarse = level, pilot.with_nodes(NODES[level])
        here = coarse.at(solution.beta)
        for level in range(first_level, len(NODES) - 1):
            fine = pilot.with_nodes(NODES[level + 1])
            there = fine.at(solution.beta)
            error = difference_between(here, there, solution.covariance, pilot.n_events)
            if error < INTEGRATION_ERROR:
                break
            coarse, here = fine, there
        # Estimates from far fewer nodes may have hidden how steep the rate is.
        earlier, solution = solution, _pilot_fit(coarse, solution.beta)
        if np.abs((solution.beta - earlier.beta) * solution.scale).max(initial=0.0) < 0.01:
            break
    return coarse.model.rule.nodes, solution.beta, error
