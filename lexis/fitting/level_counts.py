"""The events and person-time behind each row of a fit's table."""

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import slices_by_cost
from lexis.fitting.records import Records
from lexis.formula.columns import Rows
from lexis.formula.design import Design, Values
from lexis.formula.effects import Outline, Term

SUMS = ("rows", "events", "person_time", "expected", "unweighted_rows", "unweighted_events")
# Cuts records where a factor of time changes: each piece's record, scales and length, in order.
Cut = Callable[[Records], tuple[Ints, Rows, Floats]]

_RECORDS_AT_ONCE = 200_000
_RECORDS_CUT_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class LevelCounts:
    """For each grouping of an outline, the `SUMS` by the levels of its factors."""

    sums: Mapping[Term, Floats]

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        return LevelCounts({key: sums + other.sums[key] for key, sums in self.sums.items()})


def count_levels(
    design: Design,
    records: Records,
    conditioned: Collection[str] = (),
    cut: Cut | None = None,
    expected: str | None = None,
    repeated_for: str = "lex_to",
) -> LevelCounts:
    """The counts in the records of some whole persons.

    Records repeat for each value of `repeated_for`. Their time counts once, except by its levels.
    `expected` names the column of reference rates.
    """
    outline = Outline(design, conditioned)
    groupings = dict.fromkeys(effect.grouping for effect in outline.effects)
    varies = any(design.factors[name].varies for grouping in groupings for name in grouping)
    is_first = starts_of_runs(records.row)
    at_once = _RECORDS_CUT_AT_ONCE if varies else _RECORDS_AT_ONCE

    def of_part(part: slice) -> LevelCounts:
        some, first = records.select(part), is_first[part]
        values = design.on(some.columns, len(some))
        rates = 0.0 if expected is None else some.columns[expected]
        whole = some.weights * np.array(
            [np.ones(len(some)), some.events, some.duration, some.duration * rates]
        )
        cases = some.events * (first | (repeated_for == "lex_to"))
        whole = np.vstack([whole, (some.weights > 0) * np.array([np.ones(len(some)), cases])])
        fixed = pieces = _Counted(values, whole, first)
        if varies:
            assert cut is not None
            pieces = fixed.cut(*cut(some))
        sums = {}
        for grouping in groupings:
            source = pieces if any(design.factors[name].varies for name in grouping) else fixed
            once = repeated_for not in design.variables_of(grouping)
            sums[grouping] = source.by(outline, grouping, once)
        return LevelCounts(sums)

    parts = slices_by_cost(np.ones(len(records), dtype=np.int8), at_once) if groupings else []
    return reduce(operator.add, map(of_part, parts)) if parts else LevelCounts({})


@dataclass(frozen=True, eq=False)
class _Counted:
    """Records or pieces, with their (6, n) `SUMS`. `is_first` marks those that repeat none."""

    values: Values
    sums: Floats
    is_first: Any

    def cut(self, record: Ints, times: Rows, length: Floats) -> "_Counted":
        sums = self.sums[:, record]
        sums[[1, 5]] *= np.append(record[1:] != record[:-1], True)  # an event ends the last piece
        sums[2:4] *= length / np.bincount(record, length)[record]
        along = self.values.along(record, times)
        return replace(self, values=along, sums=sums, is_first=self.is_first[record])

    def by(self, outline: Outline, grouping: Term, once: bool) -> Floats:
        """(6, levels of each factor...) The sums."""
        shape = [outline.size(name) for name in grouping]
        cell, known = np.zeros(self.values.size, dtype=np.intp), np.ones(self.values.size, bool)
        for name, size in zip(grouping, shape, strict=True):
            factor = outline.design.factors[name]
            codes = self.values.of(factor)
            if factor.levels is None:
                codes = np.where(codes[0] == 0, 0, np.where(codes[0] == 1, 1, 2))
            cell, known = cell * size + codes, known & (codes >= 0)
        size = int(np.prod(shape))
        cell[~known] = size  # a band that no risk set reached
        counted = np.where(self.is_first, cell, size) if once else cell
        totals = [
            np.bincount(cell if "events" in name else counted, values, size + 1)[:size]
            for name, values in zip(SUMS, self.sums, strict=True)
        ]
        return np.reshape(totals, (len(SUMS), *shape))
