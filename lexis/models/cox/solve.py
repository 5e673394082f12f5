"""Maximising a partial likelihood, from a start that is cheap to find."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, sum_by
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
from lexis.fitting.penalised.groups import pools_for, with_frailty
from lexis.fitting.penalised.smoother import Smoother, for_a_pilot
from lexis.fitting.penalised.solution import warn_of_absorbed
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.coding import penalties_of
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.kinks import Kink
from lexis.formula.learn import Term
from lexis.formula.parse import Formula
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.influence import group_sums, groups_of, is_within_strata
from lexis.models.cox.panels import rows_at_starts, rows_met
from lexis.models.cox.risk_table import RiskTable

_LARGE = 200_000  # rows, from which a pass is worth saving
_THINNING = 23  # a prime, so that regularly split or stacked records are sampled evenly
_PILOT_RECORDS, _SHRINKAGE, _BLUR = 400, 0.5, 1e-6
_MOST_REFINEMENTS = 6
_RUNAWAY = 5.0  # a log rate ratio over a column's spread that no finite estimate is likely to have


def solve(table: RiskTable, data: ModelData) -> tuple[RiskTable, Solution]:
    """The maximum, with the model-based covariance; and the table, with any panels that suit it."""
    if (frailty := table.design.frailty) and is_within_strata(table):
        warn_of_absorbed(frailty.name)
    with table.keeping_blocks():
        if table.panels:
            with suppress(LexisError):  # a wild estimate is beyond panels, but not beyond pairs
                start, blur = _pilot(table, data)
                fitted = table.with_panels(start)
                for _ in range(_MOST_REFINEMENTS):
                    solution = _maximum(fitted, data, start, blur * fitted.has_panels)
                    if (finer := fitted.refined(solution.beta)) is fitted:
                        return fitted, solution
                    fitted, start = finer, solution.beta
        return table, _maximum(table, data, table.design.null_coefficients())


def _maximum(
    table: RiskTable, data: ModelData, start: Floats, blur: Floats | float = 0.0
) -> Solution:
    if table.design.is_penalised:
        return _penalised(table, data, start, blur)
    # The solver judges convergence in standard errors, so it must not see the weights' unit.
    cases = table.at_risk.risk.event_rows
    unit = float(table.at_risk.records.weights[cases].mean())
    tolerance = SUFFICIENT if table.size >= _LARGE else PRECISE
    found = maximize_or_explain(
        lambda beta: table.evaluate(beta).over(unit),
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
        return smoother.solution(table.evaluate, smoother.search(table.evaluate, start))
    records, group, groups = at_risk.records, groups_of(table), len(design.frailty.labels())
    sums = partial(
        group_sums, table, group, pools_for(at_risk.risk.size, groups, len(at_risk.strata.labels))
    )
    observed = sum_by(group, records.events * records.weights, groups)
    return with_frailty(design.frailty, sums, observed, at_risk.risk.size, smoother, start)


def _pilot(table: RiskTable, data: ModelData) -> tuple[Floats, Floats]:
    """The estimate from a few records, and a blur for the columns aliased in their exact pairs.

    A function of the baseline's scale has no information, but interpolation leaves it a trace.
    """
    design, size = table.design, max(_PILOT_RECORDS, 30 * len(table.centre))

    def rough_fit(pilot: RiskTable, events: float, start: Floats) -> Floats:
        steadied = for_a_pilot(pilot.evaluate, design.penalties, events, _SHRINKAGE)
        return maximize(steadied, start, events, 1.0, offsets=design.offsets).beta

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
    return RiskTable(few, table.formula, table.design, "event", "breslow"), events


def maximize_or_explain(
    evaluate: Callable[[Floats], Evaluation],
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


# MERGED Coding a formula beside a baseline that is free in time and in each stratum.


def cox_setting(data: ModelData, formula: Formula, at_risk: AtRisk, at: str) -> ModelInfo:
    """The columns of a Cox model.

    The baseline holds every function of its scale and strata. So in `C(sex):log(t)`, sex is coded
    as if `log(t)` were in the model: against its reference level, with no aliased column.
    """

    def moments(records: Records, kinks: Sequence[Kink]) -> Iterable[Rows]:
        if at == "event":
            return rows_met(at_risk, formula, kinks)
        return [rows_at_starts(at_risk, [k for k in kinks if not (k.steep or k.hidden)])]

    free = {*at_risk.strata.names, *([at_risk.scale] if at == "event" else [])}
    margins = _margins(formula, free)
    with at_risk.records.naming_ids():
        fuller = replace(formula, terms=(*formula.terms, *margins))
        setting = data.setting(
            fuller,
            "none",
            moments,
            records=at_risk.records,
            can_penalise=True,
            can_offset=True,
            spells="fixed" if at == "event" else "none",
        )
    return replace(setting, design=_without(setting.design, margins))


def _margins(formula: Formula, free: set[str]) -> list[Term]:
    """The parts of interactions that use only `free` variables, unless they are terms already."""
    seen, margins = {frozenset(term) for term in formula.terms}, []
    for term in formula.terms:
        part = tuple(f for f in term if free.issuperset(formula.factors[f].expression.variables))
        if part and frozenset(part) not in seen:
            seen.add(frozenset(part))
            margins.append(part)
    return margins


def _without(design: Design, terms: list[Term]) -> Design:
    design = design.without(terms)
    penalties = penalties_of(design.blocks, design.names, list(design.factors))
    return replace(design, penalties=penalties)
