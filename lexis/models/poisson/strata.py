"""Strata with a free log rate each, which the likelihood maximises out as a hidden baseline.

Given a stratum's number of events, their times are multinomial, and that conditional likelihood has
the same maximum and information as the profile likelihood (Farrington 1995). So strata may be as
small as one person, provided that the events have no say in the time observed. Where they end it, a
rate for each small stratum biases the other estimates (see `fitting/clusters.py`).
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.chunks import positions_in
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, unknown, warn
from lexis.core.groups import are_small_sets, number_groups, refuse_sets_in_table, small_strata
from lexis.fitting.clusters import NEARLY_ALL, ends_time_at_risk
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.followup.layout import Layout
from lexis.formula.columns import Rows
from lexis.formula.design import BaselineCells, Design, Factor
from lexis.formula.effects import Term
from lexis.formula.expression import Expression

_BATCH = 200_000
_FEW_PERSONS, _FEW_SETS = 10, 10


def read_strata(given: Any, columns: Collection[Any], layout: Layout | None) -> tuple[str, ...]:
    """The names in strata=. `layout` is None for a table."""
    names, known = as_list(given), [*columns, *(["lex_to"] if layout else [])]
    if not all(isinstance(name, str) for name in names):
        raise LexisError("strata takes names of columns. Add the values to the data first.")
    for name in names:
        if name not in known:
            raise unknown("column", name, known, "for strata")
        if layout and name in layout.running:
            raise LexisError(
                f"strata has {name!r}, which runs during a record. Put band({name}) in the "
                "formula; or split, and make a column of groups with lx.assign."
            )
        if layout and name in ("lex_dur", "lex_next"):
            raise LexisError(
                f"{name} is known only when a record ends, so using it in strata conditions on the "
                "future. Use lex_state, or choose the event with to_state=."
            )
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class _StrataFactor(Factor):
    """Its levels are the combinations of some columns that occur."""

    def codes(self, rows: Rows) -> Ints:
        assert self.levels is not None
        columns = [rows[name] for name in self.expression.variables]
        group, first = number_groups(columns, len(columns[0]), sort=False)
        return positions_in(self.levels, _labels([values[first] for values in columns]))[group]


def _labels(columns: list[Any]) -> "pd.Index[Any]":
    arrays = [np.asarray(values) for values in columns]
    return pd.MultiIndex.from_arrays(arrays) if len(arrays) > 1 else pd.Index(arrays[0])


@dataclass(frozen=True, eq=False)
class Strata:
    """The strata of some data.

    Attributes
    ----------
    constant
        The columns that are constant within every stratum, those of the strata among them.
    persons, members
        Each stratum's persons or table rows, and the same with their copies by frequency weights.
    events, last_events
        Each stratum's events, and those among them that end a person's time at risk.
    """

    names: tuple[str, ...]
    factor: Factor
    constant: tuple[str, ...]
    persons: Floats
    members: Floats
    events: Floats
    last_events: Floats

    @classmethod
    def of(cls, data: ModelData, names: tuple[str, ...]) -> "Strata":
        """Find them, in one pass."""
        survey = partial(_survey, names, data.account.are_copies)
        heads, varying, sums = zip(*data.batches(survey, _BATCH, whole_persons=True), strict=True)
        joined = Records.joined(heads)
        stratum, first, more = _grouped(names, joined)
        levels = _labels([joined.columns[name][first] for name in names])
        text = ", ".join(names)
        expression = Expression(text, text, {name: name for name in names}, {})
        return cls(
            names,
            _StrataFactor(f"strata({text})", expression, False, levels),
            tuple(name for name in joined.columns if name not in more.union(*varying)),
            *sum_by(stratum, np.hstack(sums), len(first)),
        )

    @property
    def are_persons(self) -> bool:
        """Whether no two persons share one."""
        return bool((self.persons == 1).all())

    @property
    def are_small(self) -> bool:
        """Whether a rate for each would bias the other estimates, if events ended follow-up."""
        few = self.members <= _FEW_PERSONS
        most_events = self.events[few].sum() > self.events.sum() / 2
        return (
            self.are_persons
            or are_small_sets(len(self.members), self.members.sum())
            or bool(most_events and are_small_sets(int(few.sum()), self.members[few].sum()))
        )

    def added_to(self, design: Design) -> Design:
        """A design without a constant, with the strata as its baseline."""
        return replace(design, baseline=BaselineCells((self.factor,), is_hidden=True))

    def refuse_ending_events(self) -> None:
        """Refuse small strata of follow-up, unless that goes on after the events."""
        if not self.are_small or self.last_events.sum() <= NEARLY_ALL * self.events.sum():
            return
        given = self.names[0] if len(self.names) == 1 else list(self.names)
        if self.are_persons:
            raise LexisError(
                f"Each stratum of {listing(self.names)} is one person, and the events end their "
                "time at risk. A case series needs each person's whole period of observation, "
                "after the event too.",
                "Follow each person to the planned end, and add the events with lx.cut_events. To "
                "compare persons, leave out strata=; for matched sets, use lexis.cox(strata=).",
            )
        raise LexisError(
            f"The {len(self.members):,} strata of {listing(self.names)} hold a few persons each, "
            "whose events end their follow-up. A rate for each stratum then biases the ratios away "
            "from 1.",
            f"Use lexis.cox(..., strata={given!r}).",
        )

    def refuse_sets_in_rows(self, data: ModelData, design: Design, expected: str | None) -> None:
        """The same for a table, which does not count its persons."""
        rows, name = data.selection.records(), ", ".join(self.names)
        columns, time = rows.at(0.0), rows.duration * rows.weights
        if expected in columns and columns[expected].dtype.kind in "if":
            time = time * columns[expected]
        used = {n: columns[n] for n in design.types} | {name: self.factor.codes(columns)}
        refuse_sets_in_table(used, [name], rows.events * rows.weights, time)

    def as_clusters(self, data: ModelData, setting: ModelInfo) -> tuple[ModelData, ModelInfo]:
        """For a sandwich by person: with small strata as the clusters, whose residuals add to 0."""
        if data.held is None or (setting.copies_apart and data.account.is_weighted):
            if ((self.persons > 1) & (self.members <= _FEW_PERSONS)).sum() >= _FEW_SETS:
                raise LexisError(
                    f"Many strata of {listing(self.names)} are small, so standard errors by "
                    f"{data.account.unit} would be too small.",
                    "Give a column of the strata as cluster=.",
                )
            return data, setting
        records = data.held.records()
        sets = small_strata(records.person, self.factor.codes(records.columns))
        if sets is None:
            return data, setting
        clusters = np.zeros(len(data.held.source), dtype=np.intp)
        clusters[records.row] = sets[np.cumsum(starts_of_runs(records.person)) - 1]
        held = replace(data.held, source=replace(data.held.source, clusters=clusters))
        return replace(data, held=held), replace(setting, small_strata=self.names)

    def warn_of_faults(self, design: Design, solution: Solution, besides: Collection[Term]) -> None:
        """Name the terms that the strata absorb, unless they are there to modify an effect."""
        terms = [t for t in design.terms if design.variables_of(t) <= set(self.constant)]
        terms = [t for t in terms if t not in besides]
        alone = [t for t in terms if not any({*t} < {*other} for other in design.terms)]
        # A penalised term is named by its solution.
        alone = [
            t
            for t in alone
            if not any(design.factors[n].smooth or design.factors[n].random for n in t)
        ]
        if alone:
            warn(
                f"{listing(map(':'.join, alone), 8)} is constant within the strata of "
                f"{listing(self.names)}, which already adjust for it. So it has no estimate, and "
                "the others hold. Leave it out, or use it in an interaction."
            )
        aliased = solution.aliased.copy()
        aliased[[j for term in terms for j in design.terms[term]]] = False
        replace(solution, aliased=aliased).warn_of_faults(design.names)


def _grouped(names: tuple[str, ...], records: Records) -> tuple[Ints, Ints, set[str]]:
    """Each record's stratum, each stratum's first record, and the columns that vary within some."""
    stratum, first = number_groups([records.columns[n] for n in names], len(records), sort=False)
    head, varying = first[stratum], set()
    for name, values in records.columns.items():
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        if (numbers != numbers[head]).any():
            varying.add(name)
    return stratum, first, varying


def _survey(
    names: tuple[str, ...], are_copies: bool, records: Records
) -> tuple[Records, set[str], Floats]:
    """Of whole persons: a record of each stratum, the varying columns, and the sums of `Strata`."""
    stratum, first, varying = _grouped(names, records)
    is_new = np.zeros(len(records))
    is_new[number_groups([stratum, records.person], len(records), sort=False)[1]] = 1.0
    copies = records.weights if are_copies else 1.0
    events = records.events * copies
    counts = np.array([is_new, is_new * copies, events, events * ends_time_at_risk(records)])
    return records.select(first).detached(), varying, sum_by(stratum, counts, len(first))
