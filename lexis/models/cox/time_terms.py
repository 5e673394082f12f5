"""Coding a formula beside a baseline that is free in time and in each stratum."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.kinks import Kink
from lexis.formula.learn import Term
from lexis.formula.parse import Formula
from lexis.formula.penalties import penalties_of
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.pieces import rows_at_starts, rows_met
from lexis.models.data.batches import RecordBatch
from lexis.models.data.set_up import ModelData
from lexis.models.data.setting import Setting


def cox_setting(data: ModelData, formula: Formula, at_risk: AtRisk, at: str) -> Setting:
    """The columns of a Cox model.

    The baseline holds every function of its scale and strata. So in `C(sex):log(t)`, sex is coded
    as if `log(t)` were in the model: against its reference level, with no aliased column.
    """

    def moments(records: RecordBatch, kinks: Sequence[Kink]) -> Iterable[Rows]:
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
