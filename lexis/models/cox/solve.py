"""Maximising a partial likelihood by Newton's method: as it is, or penalised, or with a frailty.

A table with panels (see `panels.py`) is accurate only near the coefficients that they were chosen
at. So a pilot fit to a few records gives a start; panels are chosen there; and after each maximum
those that are not accurate at it are chosen anew, until none is. So they are on the way, if the
likelihood is not finite somewhere: a polynomial far from its use can lead the climb astray.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.errors import LexisError, listing
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import (
    PRECISE,
    SUFFICIENT,
    Evaluation,
    Solution,
    aliased_at,
    maximize,
)
from lexis.fitting.penalised.groups import GroupSums, pools_for, with_frailty
from lexis.fitting.penalised.smoother import Smoother, for_a_pilot
from lexis.fitting.penalised.solution import warn_of_absorbed
from lexis.fitting.set_up import ModelData
from lexis.formula.effects import Term
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.leverages import trace_gradient
from lexis.models.cox.likelihood import Likelihood, RiskSums, RowRanges
from lexis.models.cox.risk_table import RiskTable
from lexis.models.terms import lent_margins

_LARGE = 200_000  # rows, from which a pass is worth saving
_THINNING = 23  # a prime, so that regularly split or stacked records are sampled evenly
_PILOT_RECORDS, _SHRINKAGE, _BLUR = 400, 0.5, 1e-6
_MOST_REFINEMENTS = 12
_RUNAWAY = 5.0  # a log rate ratio over a column's spread that no finite estimate is likely to have


def solve(table: RiskTable, data: ModelData) -> tuple[RiskTable, Solution]:
    """The maximum, with the model-based covariance; and the table, with any panels that suit it."""
    if (frailty := table.design.frailty) and table.at_risk.strata.separate(table.frailty_groups):
        warn_of_absorbed(frailty.name)
    with table.keeping_blocks():
        if table.panels:
            with suppress(LexisError):  # a wild estimate is beyond panels, but not beyond pairs
                start, blur = _pilot(table, data)
                fitted = table.with_panels(start)
                for _ in range(_MOST_REFINEMENTS):
                    try:
                        solution = _maximum(fitted, data, start, blur * fitted.has_panels)
                    except _Outgrown as reached:
                        fitted, start = reached.args
                        continue
                    if (finer := fitted.refined(solution.beta)) is fitted:
                        return fitted, solution
                    fitted, start = finer, solution.beta
        return table, _maximum(table, data, table.design.null_coefficients())


class _Outgrown(Exception):
    """The climb has left the panels behind. It holds a finer table, and where to go on from."""


def _watched(table: RiskTable) -> Likelihood:
    """The likelihood, which checks the panels at its last finite value whenever it is not."""
    last: list[Floats] = []

    def evaluate(beta: Floats) -> Evaluation:
        reached = table.evaluate(beta)
        if np.isfinite(reached.loglik + reached.information.sum()):
            last[:] = [beta]
        elif last and (finer := table.refined(start := last.pop())) is not table:
            raise _Outgrown(finer, start)
        return reached

    return evaluate


def _maximum(
    table: RiskTable, data: ModelData, start: Floats, blur: Floats | float = 0.0
) -> Solution:
    if table.design.is_penalised:
        return _penalised(table, data, start, blur)
    # The solver judges convergence in standard errors, so it must not see the weights' unit.
    cases = table.at_risk.risk.event_rows
    unit = float(table.at_risk.records.weights[cases].mean())
    tolerance = SUFFICIENT if table.size >= _LARGE else PRECISE
    evaluate = _watched(table)
    found = maximize_or_explain(
        lambda beta: evaluate(beta).over(unit),
        start,
        len(cases),
        table.design.names,
        tolerance,
        blur,
        table.design.offsets,
    )
    return replace(found, loglik=found.loglik * unit, covariance=found.covariance / unit)


def _penalised(table: RiskTable, data: ModelData, start: Floats, blur: Floats | float) -> Solution:
    design, at_risk, unit = table.design, table.at_risk, data.weight_unit
    smoother = Smoother(
        design.penalties,
        data.account.used.events / unit,
        unit,
        table.size >= _LARGE,
        blur,
        design.offsets,
    )
    if design.frailty is None:
        evaluate = _watched(table)
        start = smoother.search(evaluate, start, partial(trace_gradient, table))
        return smoother.solution(evaluate, start)
    records, group, groups = at_risk.records, table.frailty_groups, len(design.frailty.labels())
    sums = partial(
        _group_sums, table, group, pools_for(at_risk.risk.size, groups, len(at_risk.strata.labels))
    )
    observed = sum_by(group, records.events * records.weights, groups)
    return with_frailty(design.frailty, sums, observed, at_risk.risk.size, smoother, start)


def _group_sums(
    table: RiskTable, group: Ints, pools: int, beta: Floats, effects: Floats
) -> GroupSums:
    """What a frailty needs at its log `effects`, with the event times in so many pools."""
    size, pool = len(effects), np.arange(table.at_risk.risk.size) * pools // table.at_risk.risk.size

    def of_block(sums: RiskSums) -> tuple[Evaluation, Ints, Floats, Floats]:
        block = sums.block
        own = group if block.record is None else group[block.record]
        scores = sums.scores()
        scores[:, block.event_rows] -= sums.schoenfeld()
        moments = sum_by(own, np.vstack([sums.expected(), -scores]) * block.weights, size)
        own_pool, levels = pool[block.span], block.row_ranges(sums.relative * block.weights)
        by_pool = reduce(np.add, (_by_pool(r, sums.hazard, own, size, own_pool) for r in levels))
        return sums.evaluation(), own_pool, by_pool, moments

    evaluations, expected, moments = [], np.zeros((pools, size)), np.zeros((len(beta) + 1, size))
    blocks = table.with_offset(effects[group]).map(of_block, beta)
    for evaluation, own, by_pool, own_moments in blocks:
        evaluations.append(evaluation)
        expected[own[0] : own[-1] + 1] += by_pool
        moments += own_moments
    # Under Efron's method, tied events count for a little less than being at risk throughout.
    total = expected.sum(axis=0)
    expected *= np.divide(moments[0], total, out=np.zeros(size), where=total > 0)
    return GroupSums(sum(evaluations[1:], evaluations[0]), expected, moments[1:])


def _by_pool(rows: RowRanges, hazard: Floats, group: Ints, size: int, pool: Ints) -> Floats:
    """(pools, groups) The expected events, in time linear in the rows plus the cells.

    With K the running sum of the jumps, a row adds r (K(stop) - K(first)). Each of those two ends
    gives its own pool the part of K within it, and every earlier pool the whole of that pool's.
    """
    row, first, stop, rate, pool = rows.row, rows.first, rows.stop, rows.values, pool - pool[0]
    pools, jumps = int(pool[-1]) + 1, rows.basis * hazard
    whole = sum_by(pool, jumps, pools)
    within = np.cumsum(jumps, axis=1) - (np.cumsum(whole, axis=1) - whole)[:, pool]
    expected = np.zeros((pools, size))
    for end, sign in ((stop, 1.0), (first, -1.0)):
        if len(met := np.flatnonzero(end)):
            last, own = end[met] - 1, sign * rate[:, met]
            cell = pool[last] * size + group[row[met]]
            in_own_pool = sum_by(cell, (own * within[:, last]).sum(axis=0), pools * size)
            expected += in_own_pool.reshape(pools, size)
            for of_node, of_pools in zip(own, whole, strict=True):
                ending = sum_by(cell, of_node, pools * size).reshape(pools, size)
                for later in range(pools - 2, -1, -1):
                    ending[later] += ending[later + 1]
                expected[:-1] += of_pools[:-1, None] * ending[1:]
    return expected


def _pilot(table: RiskTable, data: ModelData) -> tuple[Floats, Floats]:
    """The estimate from a few records, and a blur for the columns aliased in their exact pairs.

    A function of the baseline's scale has no information, but interpolation leaves it a trace.
    """
    if table.factor and table.rest:  # a few records say nothing of many levels
        found = np.zeros((2, len(table.centre)))
        found[:, table.factor.others] = _pilot(table.rest, data)
        return found[0], found[1]
    design, size = table.design, max(_PILOT_RECORDS, 30 * len(table.centre))

    def rough_fit(pilot: RiskTable, events: float, start: Floats) -> Floats:
        steadied = for_a_pilot(_watched(pilot), design.penalties, events, _SHRINKAGE)
        try:
            return maximize(steadied, start, events, 1.0, offsets=design.offsets).beta
        except _Outgrown:
            return start

    start = design.null_coefficients()
    pilot, events = _thinned(table, data, size)
    with pilot.keeping_blocks():
        aliased = aliased_at(pilot.evaluate(start), events, offsets=design.offsets)
        start = rough_fit(pilot, events, start)
    if (larger := data.account.size // _THINNING) > 8 * size:
        pilot, events = _thinned(table, data, larger)
        with pilot.keeping_blocks():
            pilot = pilot.with_panels(start) if pilot.panels else pilot
            start = rough_fit(pilot, events, start)
    return start * ~aliased, _BLUR * aliased


def _thinned(table: RiskTable, data: ModelData, size: int) -> tuple[RiskTable, float]:
    """The table of about `size` records, and their events."""
    few = AtRisk.of(data.thinned(size), table.at_risk.scale, table.at_risk.strata.names)
    few = replace(few, records=few.records.reweighted(1 / few.records.weights.mean()))
    events = float(few.records.events @ few.records.weights)
    return RiskTable(few, table.formula, table.design, "event", "breslow", False), events


def maximize_or_explain(
    evaluate: Likelihood,
    start: Floats,
    events: float,
    names: Sequence[str],
    tolerance: float = PRECISE,
    blur: Floats | float = 0.0,
    offsets: int = 0,
) -> Solution:
    """`maximize`, naming the coefficients that outgrow the floating-point numbers on the way."""
    trials: list[tuple[Floats, Evaluation]] = []

    def noting(beta: Floats) -> Evaluation:
        reached = evaluate(beta)
        if np.isfinite(reached.loglik + reached.information.sum()):
            trials.append((beta, reached))
        return reached

    try:
        return maximize(noting, start, events, tolerance, blur, offsets)
    except LexisError as error:
        if not trials:
            raise
        best = max(trials, key=lambda trial: trial[1].loglik)[0]
        size = np.abs(best) * np.sqrt(trials[0][1].spread / events)
        size[len(size) - offsets :] = 0.0
        if not size.max(initial=0.0) > _RUNAWAY:
            raise
        running = np.array(names, dtype=object)[size > max(_RUNAWAY, size.max() / 10)]
        raise LexisError(
            f"The fit did not converge: the estimate of {listing(running, 8)} heads for infinity, "
            "as happens when each event has the highest, or the lowest, value in its risk set. "
            "Check that it is not derived from the outcome or the exit time, or leave it out."
        ) from error


def refit_without(
    likelihood: Likelihood,
    setting: ModelInfo,
    solution: Solution,
    term: Term,
    conditioned_on: Collection[str],
) -> tuple[float, float]:
    """The maximum over the combinations of columns that a term leaves, and their number."""
    design, null = setting.design, setting.design.null_coefficients()
    margins = [own for _, own in lent_margins(design, term, conditioned_on)]
    kept = np.hstack([*margins, np.delete(np.eye(len(null)), design.terms[term], axis=1)])

    def evaluate(some: Floats) -> Evaluation:
        full = likelihood(kept @ some)
        information = kept.T @ full.information @ kept
        return Evaluation(full.loglik, full.score @ kept, information, full.spread @ kept**2)

    events = setting.account.used.events
    blur = _BLUR * (solution.aliased @ (kept != 0))
    smaller = maximize(evaluate, null @ kept, events, SUFFICIENT, blur, design.offsets)
    return smaller.loglik, smaller.df
