"""The function `poisson`: reads its arguments, and puts the fit together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.caller import caller_variables
from lexis.core.columns import as_frame, as_list, column, non_negative
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids, warn
from lexis.core.progress import progress_bar
from lexis.core.tolerance import distinct_times
from lexis.followup.breaks import further_split, resolve_breaks, splits_at
from lexis.followup.partitioned import cohort_of
from lexis.followup.records import Layout
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.formula.columns import take_rows
from lexis.formula.design import Design
from lexis.formula.learn import learn_design
from lexis.formula.parse import Formula, parse_formula
from lexis.models.clusters import warn_of_shrunken_errors
from lexis.models.poisson.coarseness import (
    Coarseness,
    coarseness_of_split,
    coarseness_of_table,
    table_bands,
    warn_of_uncut_bands,
    warn_of_uncut_rows,
)
from lexis.models.poisson.estimate import Maximum, estimate
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.parameters import PoissonParameters
from lexis.models.poisson.rules import AtStart, Exact, Rule, modelling_splits
from lexis.models.poisson.sandwich import cases_of, meat_of
from lexis.models.poisson.source import FirstLook, Source, open_cohort
from lexis.models.readings import is_constant_between
from lexis.models.selection import Needs, formula_for, select_table
from lexis.models.setting import Setting
from lexis.models.survey import RecordSurvey

_FEW_SLOTS = 100
_TOO_MANY_EXPECTED = 10


def poisson(
    data: Any,
    formula: str,
    *,
    from_state: Any = None,
    to_state: Any = None,
    split: Any = None,
    at: str = "auto",
    weights: Any = None,
    cluster: str | None = None,
    expected: str | None = None,
    events: str | None = None,
    exposure: str | None = None,
    scales: Any = None,
    progress: bool = True,
) -> PoissonFit:
    """Fit a log-linear model for a rate, on any number of time scales, by maximum likelihood.

    Parameters
    ----------
    data
        A `Lexis`, a `Partitioned` cohort, or a table of counts and person-time.
    formula
        A patsy right-hand side, such as ``"ns(age, df=4) + band(period) + C(sex)"``. It may use
        ``lex_state``, and ``lex_to`` for the destination, which stacks competing transitions. A
        time-since-state scale is 0 until the state is entered. A formula is Python code: never
        take one from a source that you do not trust.
    from_state, to_state
        A state or a list. By default the events are the moves to absorbing states, and the time
        at risk is that in every other state. Other exits are censorings.
    split
        As for `Lexis.split`, such as ``{"age": 1}``: the fit of the split follow-up, which is
        never held in memory.
    at
        ``"exact"`` integrates the rate along each record, and needs no split. ``"start"`` reads
        each scale at the record's start, as R's ``glm`` would, which shifts a smooth rate by half
        a record. ``"auto"`` is ``"start"`` where you have split at ``"all"`` or ``"events"``, or
        on a scale in a smooth term, and warns if that changes the effects materially. Otherwise
        it gives the exact fit.
    weights
        A column of frequencies. Weights that are not whole numbers get sandwich errors by person.
    cluster
        A column, such as ``"lex_id"``, for sandwich errors with no small-sample factor.
    expected
        A column of reference rates, which makes this a model for the SMR. In a table without
        `exposure`, a column of expected counts.
    events, exposure
        For a table: its columns of counts and of person-time.
    scales
        For a table: the columns that run with time, which `cumulative` and `survival` need.
    progress
        Show a progress bar if the work is long.

    Examples
    --------
    >>> fit = lexis.poisson(lx, "band(tfe) + age + C(sex)", split={"tfe": "all"})
    >>> fit.ratios(["age", "sex"])["estimate"].round(6).to_dict()
    {'age': 1.017158, 'C(sex)[T.2]': 0.598957}
    """
    check_choice("at", at, ("auto", "start", "exact"))
    if pd.api.types.is_list_like(expected):
        raise LexisError(f"expected must be the name of a column, not {type(expected).__name__}.")
    asked = _Asked(formula, weights, cluster, expected, at)
    with progress_bar("Poisson model", progress):
        if events is None and not _is_table(data):
            _refuse("follow-up", exposure=exposure, scales=scales)
            return _fit(_from_cohort(data, asked, from_state, to_state, split), asked, True)
        _refuse("a table", from_state=from_state, to_state=to_state, split=split)
        if at == "exact":
            raise LexisError("A table has no records to integrate along. Leave out at='exact'.")
        return _fit(_from_table(data, asked, events, exposure, scales), asked, scales is not None)


@dataclass(frozen=True)
class _Asked:
    formula: str
    weights: Any
    cluster: str | None
    expected: str | None
    at: str

    def needs(self, parsed: Formula, *more: str) -> Needs:
        columns = dict.fromkeys([*parsed.columns, *as_list(self.expected), *more])
        return Needs(tuple(columns), parsed.label_columns, self.weights, self.cluster)


@dataclass(frozen=True)
class _Data:
    formula: Formula
    source: Source
    look: FirstLook
    rule: Rule
    transitions: Transitions | None = None
    layout: Layout | None = None
    table_attributes: Mapping[str, Any] = field(default_factory=dict)


def _is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def _refuse(kind: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise LexisError(f"{name}= does not apply to {kind}. Leave it out.")


def _from_cohort(data: Any, asked: _Asked, from_state: Any, to_state: Any, split: Any) -> _Data:
    cohort = cohort_of(data)
    layout = cohort.layout
    parsed = formula_for(asked.formula, cohort.columns, layout)
    transitions = choose_transitions(cohort, from_state, to_state)
    transitions.require_events()
    new_breaks = resolve_breaks(cohort, split)
    layout = further_split(layout, splits_at(new_breaks, split))
    source, look = open_cohort(cohort, transitions, asked.needs(parsed, *new_breaks))
    rule: Rule = Exact(new_breaks, layout.tolerance)
    if asked.at == "start" or (
        asked.at == "auto" and modelling_splits(parsed, layout, look.examples.at(0.0))
    ):
        rule = AtStart(new_breaks, layout.tolerance)
    return _Data(parsed, source, look, rule, transitions, layout)


def _from_table(
    data: Any, asked: _Asked, events: str | None, exposure: str | None, scales: Any
) -> _Data:
    if not _is_table(data):
        raise LexisError("events= is for a table. In follow-up, choose the events with to_state=.")
    table = as_frame(data)
    if events is None or (exposure is None and asked.expected is None):
        raise LexisError(
            "For a table, name its columns, as in events='events', exposure='person_time'. "
            "For one row a person, make a Lexis object first."
        )
    counts = non_negative(column(table, events, "events"), f"The events column {events!r}")
    time: Floats = np.ones(len(table))
    if exposure is not None:
        time = non_negative(column(table, exposure, "exposure"), f"The exposure {exposure!r}")
    if (impossible := (counts > 0) & (time == 0)).any():
        raise LexisError(
            f"There are events but no person-time in {count(int(impossible.sum()), 'row')} "
            f"({name_ids(table.index[impossible], 'row')}). Merge these cells with others."
        )
    scales = as_list(scales)
    for scale in scales:
        column(table, scale, "scales")
    parsed = parse_formula(asked.formula, table.columns, scales, caller_variables())
    selection = select_table(table, counts, time, scales, asked.needs(parsed))
    source, look = Source(held=selection), FirstLook.at(selection)
    if asked.expected is not None and exposure is not None:
        _check_reference_rates(table, asked.expected, counts, time)
    attributes = getattr(data, "attrs", {})
    return _Data(parsed, source, look, AtStart({}, 0.0), table_attributes=attributes)


def _check_reference_rates(table: pd.DataFrame, name: str, events: Floats, time: Floats) -> None:
    """With person-time, `expected` must hold rates, and `smr` gives counts."""
    remedy = "If it holds expected counts, leave out exposure=."
    if name == "expected" and {"observed", "person_time"} <= set(table.columns):
        raise LexisError(f"With exposure=, 'expected' would be taken for rates. {remedy}")
    if table[name].dtype.kind in "if":
        expected = float((table[name] * time).sum())
        if expected > _TOO_MANY_EXPECTED * (events.sum() + 3):
            warn(
                f"With exposure=, {name!r} is taken for rates per unit of it, which lead one to "
                f"expect {expected:,.4g} events; the table has {events.sum():,.0f}. {remedy}"
            )


def _fit(data: _Data, asked: _Asked, knows_scales: bool) -> PoissonFit:
    source, look, rule = data.source, data.look, data.rule
    look.account.report()
    if asked.expected is not None:
        rates = look.examples.columns.get(asked.expected)
        if rates is None or rates.dtype.kind not in "if":
            raise LexisError(
                f"The reference rates {asked.expected!r} must be numbers, and no time scale."
            )
    is_table = data.transitions is None
    survey = RecordSurvey(source.batches, look.examples, rule.survey, is_table)
    design = learn_design(data.formula, survey, "baseline", data.layout)
    if design.baseline is None and not design.names:
        raise LexisError("The formula has no terms. For one constant rate, write '1'.")
    if asked.at == "auto" and data.layout and _readings_agree(design, data.layout):
        rule = AtStart(rule.breaks, rule.tolerance)

    maximum = estimate(source, look, design, rule, asked.expected)
    maximum.solution.warn_of_faults(design.names)
    cluster = asked.cluster
    if cluster is None and not look.account.whole_weights:
        cluster = "row" if is_table else "lex_id"
    by_person = asked.cluster is None or (asked.cluster == "lex_id" and not is_table)
    parameters = PoissonParameters(maximum)
    if cluster is not None:
        parameters = _with_sandwich(source, maximum, cluster, by_person, look.account.whole_weights)

    example = take_rows(survey.examples(), slice(0, 1))
    unit = data.table_attributes.get("unit")
    setting = Setting(design, look.account, data.transitions, example, cluster, unit)
    setting.warn_of_pooled_clocks()
    coarseness = _coarseness(data, maximum, asked.at)
    return PoissonFit(setting, parameters, maximum, source.kept(), coarseness, knows_scales)


def _readings_agree(design: Design, layout: Layout) -> bool:
    chosen = {s: split.chosen for s, split in layout.splits.items() if split.chosen is not None}
    return is_constant_between(design, chosen, layout.tolerance)


def _coarseness(data: _Data, maximum: Maximum, at: str) -> Coarseness:
    """Measure what the reading of time does to the fit, and warn of what cannot wait."""
    design, rule, examples = maximum.model.design, maximum.model.rule, data.look.examples
    if data.layout is None:
        assert data.source.held is not None
        records = data.source.held.records()
        declared = {scale: distinct_times(at, 0.0) for scale, at in records.starts.items()}
        bands = table_bands(records, data.table_attributes.get("breaks", {}))
        warn_of_uncut_rows(data.formula, design, declared | bands)
        return coarseness_of_table(maximum, records, bands)
    if isinstance(rule, Exact) or _readings_agree(design, data.layout):
        return Coarseness(design.formula)
    coarseness = coarseness_of_split(data.source, data.look, maximum)
    coarseness.is_told = warn_of_uncut_bands(design, examples, rule)
    if at == "auto":
        split = modelling_splits(data.formula, data.layout, examples.at(0.0))
        coarseness.warn_of_effects(listing(split))
    return coarseness


def _with_sandwich(
    source: Source, maximum: Maximum, cluster: str, by_person: bool, whole_weights: bool
) -> PoissonParameters:
    slots = len(maximum.baseline.log_rates)
    meat = meat_of(source, maximum, by_person, jointly=slots <= _FEW_SLOTS)
    later = partial(meat_of, source, maximum, by_person, True) if slots > _FEW_SLOTS else None
    parameters = PoissonParameters(maximum, meat, later)
    if meat.clusters <= maximum.solution.rank + 1:
        warn(
            f"Sandwich errors from {count(meat.clusters, 'cluster')} of {cluster!r} are far too "
            "small for this many coefficients. Use more clusters, or make it a covariate."
        )
    else:
        model_based, sandwich = maximum.solution.covariance, parameters.solution.covariance
        names, cases = maximum.model.design.names, partial(cases_of, source, maximum)
        warn_of_shrunken_errors(model_based, sandwich, names, whole_weights, cases)
    return parameters
