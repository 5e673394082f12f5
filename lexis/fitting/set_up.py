"""The one set-up before a fit: the records in use, in memory or in partitions, and their design.

`set_up` gives a `ModelData`, which hands the records out in batches wherever they are. Its
method `learn` has a formula take its knots and levels from them, and refuses unsound terms.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices, slices_by_cost, sum_chunks
from lexis.core.errors import LexisError
from lexis.core.weights import Carried
from lexis.fitting.clusters import factor_of_small_sets, last_events, refuse_small_sets
from lexis.fitting.data_summary import DataSummary, at_risk_again, summarise
from lexis.fitting.derived import numbers_of
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.records import Needs, Records, Selection, select_follow_up
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import Layout
from lexis.followup.transitions import Transitions
from lexis.formula.coding import free_margins
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Block, Design
from lexis.formula.kinks import Kink
from lexis.formula.learn import Intercept, learn_design
from lexis.formula.parse import Formula, counted_twice

Answer = TypeVar("Answer")
# The rows along a batch at which a model evaluates what changes with time.
RowsAlong = Callable[[Records, Sequence[Kink]], Iterable[Rows]]
# For which variables patsy's transforms, such as center(), learn from spells and not those rows.
Spells = Literal["all", "fixed", "none"]

_BATCH, _SAMPLED = 100_000, 2000
_LEAST_EVENTS_A_GROUP, _LEAST_CASES_SAMPLED = 50, 1000
# Shares of an offset's variance that the log of person-time may leave. Among few rows a rough
# match could be chance; among many it is person-time that was rounded.
_EXACT, _ROUGH = 1e-10, 1e-2
_MANY_ROWS = 10


def both_ends(records: Records, _: Sequence[Kink]) -> list[Rows]:
    """The rows at each record's start, and those at its end."""
    return [records.at(0.0), records.at(records.duration)]


@dataclass(frozen=True, eq=False)
class ModelData:
    """What a model is fitted to.

    Attributes
    ----------
    transitions
        None for a table.
    cluster
        What the sandwich must be by, as the user or the weights say; or None.
    held, parts
        The records in memory; or else the way to select them from each part of a cohort.
    """

    account: DataSummary
    transitions: Transitions | None
    cluster: str | None
    held: Selection | None = None
    parts: tuple[Cohort, Needs, Records] | None = None

    @cached_property
    def examples(self) -> Records:
        """Records from all over, and those with the extremes of each variable."""
        return self.parts[2] if self.parts else self.selection.examples().detached()

    @property
    def selection(self) -> Selection:
        """The records, which must be in memory."""
        assert self.held is not None
        return self.held

    @property
    def by_person(self) -> bool:
        """Whether the clusters are the persons, or a table's rows."""
        if self.held is None:
            return self.cluster in (None, "lex_id")
        return self.held.source.clusters is None

    @property
    def weight_unit(self) -> float:
        """The sampling weight that counts as one person, by the events' effective number."""
        account = self.account
        return 1.0 if account.are_copies else account.squared_weights / account.used.events

    def setting(
        self,
        formula: Formula,
        intercept: Intercept,
        along: RowsAlong = both_ends,
        *,
        records: Records | None = None,
        layout: Layout | None = None,
        can_penalise: bool = False,
        can_offset: bool = False,
        spells: Spells = "all",
        free: Collection[str] = (),
    ) -> ModelInfo:
        """Show a formula the data, or `records` made from them. `layout` may have more breaks.

        The model's baseline holds every function of the variables in `free`.
        """
        if formula.penalised and not can_penalise:
            raise LexisError(
                f"{formula.penalised[0]} is a penalised term, which only lexis.poisson and "
                "lexis.cox fit. Here, use ns() for a curve and C() for groups."
            )
        if formula.offsets and not can_offset:
            raise LexisError(
                f"{formula.offsets[0]} is an offset, which this model does not take. Leave it out, "
                "or make it a covariate."
            )
        is_table = self.transitions is None
        data = self if records is None else replace(self, held=Selection.of(records), parts=None)
        rows = _FormulaRows(data, along, "none" if is_table else spells)
        layout = layout or (self.transitions.layout if self.transitions else None)
        events = self.account.used.events / self.weight_unit if formula.penalised else 0.0
        margins = free_margins(formula, free)
        fuller = replace(formula, terms=(*formula.terms, *margins))
        design = learn_design(fuller, rows, intercept, layout, events)
        design = design.without(margins) if margins else design
        refuse_weighted_effects(design, self.account)
        sets = factor_of_small_sets(design, self.account.used.persons)
        if sets and can_penalise and not is_table:
            refuse_small_sets(sets, self.total(last_events, _BATCH, True))
        if design.offsets:
            _refuse_offset_of_person_time(design, self)
            carried = Carried(frozen=layout.frozen if layout else ())
            for offset in formula.offsets:
                for name in formula.factors[offset].expression.variables:
                    carried.refuse_frozen(name, offset)
        example = take_rows(rows.examples(), slice(0, 1))
        sample = numbers_of(data.some_persons(), design.types)
        setting = ModelInfo(
            design, self.account, self.transitions, example, self.cluster, sample=sample
        )
        setting.refuse_pooled_clocks()
        return setting

    def some_persons(self) -> Rows:
        """The scales at their entry and their last covariates, which no split changes."""
        if (selection := self.held) is None:
            return self.examples.at(0.0)
        first = np.flatnonzero(selection.person_starts())
        last, step = np.append(first[1:], len(selection)) - 1, max(len(first) // _SAMPLED, 1)
        entry, exit = (selection.scattered(rows[::step]) for rows in (first, last))
        return {**entry.at(0.0), **exit.columns}

    def total(
        self, work: Callable[[Records], Answer], batch: int, whole_persons: bool = False
    ) -> Answer:
        """The sum of `work` over batches of about `batch` records."""
        sums = self.map(partial(_sum_batches, work, batch, whole_persons))
        return reduce(operator.add, [part for part in sums if part is not None])

    def batches(
        self,
        work: Callable[[Records], Answer],
        batch: int = _BATCH,
        whole_persons: bool = False,
    ) -> list[Answer]:
        """The answer from each batch."""
        return self.total(partial(_listed, work), batch, whole_persons)

    def map(self, work: Callable[[Selection], Answer]) -> list[Answer]:
        """The answer from each part."""
        if self.parts is None or self.transitions is None:
            return [work(self.selection)]
        cohort, needs, _ = self.parts
        return cohort.map_parts(partial(_on_part, work, self.transitions, needs))

    def thinned(self, size: int) -> "ModelData":
        """About `size` records, as many with an event as without, weighted to stand for all."""
        cases, half = self.account.cases, size // 2
        steps = max(cases // half, 1), max((self.account.size - cases) // half, 1)
        records = Records.joined(self.map(partial(_thinned, *steps)))
        return replace(self, held=Selection.of(records), parts=None)

    def some_groups(self, size: int, groups: Callable[[Records], Ints]) -> "ModelData":
        """About `size` records, in whole groups, weighted to stand for all."""
        step = min(self.account.size // size, self.account.cases // _LEAST_CASES_SAMPLED)
        if step <= 1 and self.held is not None:
            return self
        records = Records.joined(self.batches(partial(_some_groups, groups, max(step, 1))))
        if not records.events.any():
            return self
        return replace(self, held=Selection.of(records), parts=None)


def set_up(
    cohort: Cohort, transitions: Transitions, needs: Needs, purpose: str = "the fit"
) -> ModelData:
    """Select the records of a cohort, and tell of those that are left out."""
    transitions.require_events()
    if isinstance(cohort, FollowUp):
        held = select_follow_up(cohort, transitions, needs)
        account, parts = summarise(held, cohort), None
    else:
        accounts, examples = zip(*cohort.map_parts(partial(_look, transitions, needs)), strict=True)
        account, held = reduce(operator.add, accounts), None
        parts = cohort, needs, Records.joined(examples)
    account.report(purpose)
    cluster = needs.cluster or (None if account.are_copies else "lex_id")
    return ModelData(account, transitions, cluster, held, parts)


def set_up_table(selection: Selection, cluster: str | None = None) -> ModelData:
    """The same for the rows of a table. Whoever calls tells of those that are left out."""
    account = summarise(selection)
    return ModelData(account, None, cluster or (None if account.are_copies else "row"), selection)


@dataclass(frozen=True)
class _FormulaRows:
    """Records as a formula's `FittedRows`. Events are at a record's end; a table's row has none."""

    data: ModelData
    along: RowsAlong
    spells: Spells

    @property
    def batches(self) -> Callable[..., list[Any]]:
        return self.data.batches

    def examples(self) -> Rows:
        examples = self.data.examples
        return examples.at(examples.duration / 2 if self.data.transitions else 0.0)

    def at_events(self, ask: Callable[[Rows, Floats], Answer]) -> list[Answer]:
        return self.batches(partial(_at_events, ask, self.data.transitions is None))

    def in_records(self, ask: Callable[[Rows], Answer]) -> list[Answer]:
        return self.batches(partial(_in_records, ask))

    def along_records(self, ask: Callable[[Rows], Answer], kinks: Sequence[Kink]) -> list[Answer]:
        answers = self.batches(partial(_along_records, ask, self.along, kinks))
        return [answer for batch in answers for answer in batch]

    def in_spells(self, evaluate: Callable[[Rows], list[Any]], varies: bool) -> list[list[Any]]:
        if self.spells == "none" or (varies and self.spells == "fixed"):
            return self.along_records(evaluate, ())
        return self.batches(partial(_in_spells, evaluate), whole_persons=True)


def _in_spells(evaluate: Callable[[Rows], list[Any]], records: Records) -> list[Any]:
    """The values at the ends of records, but for those from which a person's next one goes on."""
    records = records.select(starts_of_runs(records.row))
    first, last = (evaluate(rows) for rows in both_ends(records, ()))
    begins = starts_of_runs(records.person)
    for start, end in zip(first, last, strict=True):
        if np.ndim(start):
            same = np.isclose(start[1:], end[:-1], rtol=1e-9, atol=1e-9)
            begins[1:] |= ~same.reshape(len(same), int(np.prod(same.shape[1:]))).all(axis=1)
    return [
        np.concatenate([start[begins], end[np.roll(begins, -1)]]) if np.ndim(start) else start
        for start, end in zip(first, last, strict=True)
    ]


def _at_events(ask: Callable[..., Answer], is_table: bool, records: Records) -> Answer:
    cases = records.cases()
    with cases.naming_ids():
        return ask(cases.at(0.0 if is_table else cases.duration), cases.events * cases.weights)


def _in_records(ask: Callable[[Rows], Answer], records: Records) -> Answer:
    with records.naming_ids():
        return ask(records.columns)


def _along_records(
    ask: Callable[[Rows], Answer], along: RowsAlong, kinks: Sequence[Kink], records: Records
) -> list[Answer]:
    return [ask(rows) for rows in along(records, kinks)]


def _look(transitions: Transitions, needs: Needs, part: FollowUp) -> tuple[DataSummary, Records]:
    selection = select_follow_up(part, transitions, needs)
    account, ids = summarise(selection, part), selection.source.ids
    again = len(set(ids[at_risk_again(selection, part.layout.tolerance)]))
    account = replace(account, course=replace(account.course, again=again))
    return account, selection.examples().detached()


def _on_part(
    work: Callable[[Selection], Answer], transitions: Transitions, needs: Needs, part: FollowUp
) -> Answer:
    return work(select_follow_up(part, transitions, needs))


def _sum_batches(
    work: Callable[[Records], Answer], batch: int, whole_persons: bool, selection: Selection
) -> Answer | None:
    if not (size := len(selection)):
        return None
    if whole_persons:
        parts = slices_by_cost(np.ones(size, dtype=np.int8), batch, selection.person_starts())
    else:
        parts = even_slices(size, batch)
    return sum_chunks(lambda part: work(selection.records(part)), parts)


def _listed(work: Callable[[Records], Answer], records: Records) -> list[Answer]:
    return [work(records)]


def _thinned(case_step: int, other_step: int, selection: Selection) -> Records:
    is_case = selection.events > 0
    cases, others = np.flatnonzero(is_case), np.flatnonzero(~is_case)
    # Fixed draws, not every k-th record, which could fall in step with the pieces of a split.
    rng = np.random.default_rng(0)
    picked = []
    for rows, step in ((cases, case_step), (others, other_step)):
        starts = np.arange(0, len(rows), step)
        picked.append(rows.take(starts + rng.integers(0, step, len(starts)), mode="clip"))
    records = selection.scattered(np.sort(np.concatenate(picked))).detached()
    return records.reweighted(np.where(records.events > 0, case_step, other_step))


def _some_groups(groups: Callable[[Records], Ints], step: int, records: Records) -> Records:
    some = records.select(np.flatnonzero(pd.util.hash_array(groups(records)) % step == 0))
    return some.detached().reweighted(np.full(len(some), float(step)))


def refuse_weighted_effects(design: Design, account: DataSummary) -> None:
    """Refuse weights beside an effect for each person, and sampling weights in small groups.

    A weight of 5 stands for five persons, each with an effect of their own. The likelihood would
    give them one effect and five times the events, which inflates the variance. Sampling weights
    likewise misstate how far to shrink each group: a bias of up to 2 / d with d effective events a
    group, which must be small beside the standard error, about 1 / root(groups).
    """
    if not account.is_weighted:
        return
    for factor in (factor for factor in design.factors.values() if factor.random):
        groups = len(factor.labels())
        if groups >= account.used.persons:
            unit = account.unit
            raise LexisError(
                f"{factor.name} has an effect for each {unit}, which {account.weights_argument}= "
                f"does not support: the {unit}s that a weight stands for would share one effect, "
                f"and its variance would be too large. Leave out the term, and use cluster= or "
                f"sampling_weights= for robust standard errors; or repeat the {unit}s, each in a "
                "new group."
            )
        events = account.used.events**2 / account.squared_weights / groups
        needed = max(_LEAST_EVENTS_A_GROUP, 10 * groups**0.5)
        if not account.are_copies and events < needed:
            raise LexisError(
                f"The groups of {factor.name} are too small for sampling_weights=, which would "
                f"bias its variance and the ratios: they average {events:.2g} effective events, "
                f"and need {needed:.0f}. Leave out the term, and give the groups as cluster= for "
                "the population's ratios; for ratios within groups, also as strata= of lexis.cox."
            )


def refuse_used_twice(formula: Formula, **arguments: str | None) -> None:
    """Refuse an offset of a column that one of the `arguments` names."""
    for offset in formula.offsets:
        for argument, name in arguments.items():
            if name in formula.factors[offset].expression.variables:
                raise LexisError(
                    f"{argument}={name!r} already multiplies the expected events, so with {offset} "
                    "it would count twice. Leave the offset out."
                )


def _refuse_offset_of_person_time(design: Design, data: ModelData) -> None:
    """Refuse an offset that varies as the log of person-time does, whatever its name."""
    blocks = [block for block in design.blocks[-design.offsets :] if not block.varies]
    moments = data.total(partial(_offset_moments, design, blocks), _BATCH, whole_persons=True)
    for block, (size, total, squares) in zip(blocks, moments, strict=True):
        own, *left = squares - total**2 / size
        share = _ROUGH if size[0] >= _MANY_ROWS else _EXACT
        if own > _EXACT * squares[0] and min(left) < share * own:
            raise counted_twice(block.term[0])


def _offset_moments(design: Design, blocks: list[Block], records: Records) -> Floats:
    """(offsets, 3, 3) The sums of the powers 0 to 2 of three things, over whole persons.

    These are each offset, the same less the log of the record's time, and the same less the log of
    the person's. The unit of time changes none of their variances.
    """
    with records.naming_ids():
        offsets = design.on(records.columns, len(records)).stack(blocks)
    person = np.cumsum(starts_of_runs(records.person)) - 1
    followed = np.bincount(person, records.duration)[person]
    rest = offsets[:, None] - np.log([np.ones(len(records)), records.duration, followed])
    return np.stack([(rest**power).sum(axis=-1) for power in range(3)], axis=1)
