"""What a pickle has in place of the parts of a fit that name persons.

These are the ids of those left out, the example row, and the levels of a factor whose groups are
persons, pairs or families. Such a factor's variables can no longer be given to a prediction.
"""

import re
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.core.pickling import RECORDS, Absent
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import Frailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.formula.columns import ColumnType, Rows
from lexis.formula.design import Design, Factor
from lexis.formula.expression import Expression

# The mean number of persons up to which groups identify them: as strata or random effects, which
# are made for families and matched sets; and as the levels of a covariate, such as year of birth.
_IN_A_SET, _AT_A_LEVEL = 12, 2


def identifies(groups: int, persons: int, each: int = _IN_A_SET) -> bool:
    """Whether groups are as good as ids: many and small. The two sexes of 20 persons are not."""
    return groups > 1 and persons <= groups * min(groups / 2, each)


def substitutes(setting: ModelInfo, solution: Solution | None = None) -> Iterator[tuple[Any, Any]]:
    """Each such part of a fit, with what stands for it."""
    if not setting.has_records:
        return
    design, hidden = setting.design, _personal_variables(setting)
    factors = {
        name: _hidden_factor(factor, setting)
        for name, factor in design.factors.items()
        if hidden.intersection(factor.expression.variables)
    }
    yield setting.example, _example(setting, hidden)
    for totals in (setting.account.left_out, setting.account.unstacked):
        yield totals, replace(totals, some_ids=())
    if not hidden:
        return
    for name, factor in factors.items():
        yield design.factors[name], factor
    for kink in design.kinks:
        if hidden.intersection(kink.argument.variables):
            yield kink, RECORDS
    yield design.types, {**design.types} | {n: _HiddenType(design.types[n].kind, n) for n in hidden}
    for values in (design.ranges, design.middles):
        yield values, {name: value for name, value in values.items() if name not in hidden}
    if design.names:
        yield design.names, _hidden_names(design, factors)
    frailty = frailty_of(solution) if solution else None
    if isinstance(frailty, Frailty) and frailty.name in factors:
        yield frailty, frailty.without_groups()


def has_personal_terms(setting: ModelInfo) -> bool:
    """Whether a table of the fit would have rows for single persons."""
    return not _personal_variables(setting).issubset(setting.design.group_variables)


def _personal_variables(setting: ModelInfo) -> set[str]:
    """Those that stand for persons. The rows of a table may be cells, with a level for each."""
    design, persons = setting.design, setting.account.used.persons
    has_persons = setting.account.unit == "person"
    hidden = {"lex_id"} & design.types.keys()
    for name, kind in design.types.items():
        labels = 0 if kind.labels is None else len(kind.labels.categories)
        if has_persons and identifies(labels, persons, _AT_A_LEVEL):
            hidden.add(name)
    for factor in design.factors.values():
        levels = 0 if factor.levels is None or factor.is_band else len(factor.levels)
        if factor.random:
            is_personal = identifies(levels, persons)
        else:
            # The caller's own list or mapping, as in I(id.isin(exposed)), is part of the code.
            lists = (v for v in factor.expression.values.values() if _is_list(v))
            longest = max([levels, *map(len, lists)])
            is_personal = has_persons and identifies(longest, persons, _AT_A_LEVEL)
        if is_personal:
            hidden |= set(factor.expression.variables)
    return hidden - {
        *(setting.layout.running if setting.layout else design.scales),
        "lex_state",
        "lex_to",
    }


def _is_list(value: Any) -> bool:
    return isinstance(value, Sized) and pd.api.types.is_list_like(value)


class _HiddenType(ColumnType):
    """Refuses whatever would read a value of its column."""

    def __init__(self, kind: str, name: str) -> None:
        vars(self).update(kind=kind, name=name)

    @property
    def labels(self) -> Any:
        Absent(f"the persons' values of {vars(self)['name']!r}").refuse()


@dataclass(frozen=True, eq=False)
class _Constant(Expression):
    """The same `value` in every row, for a factor that is only evaluated where it cancels."""

    value: Any = None

    def __call__(self, rows: Rows) -> Any:
        return self.value[np.zeros(len(rows[self.variables[0]]), dtype=np.intp)]


def _hidden_factor(factor: Factor, setting: ModelInfo) -> Factor:
    levels, own, value = factor.levels, factor.expression, np.ones((1, factor.width))
    if levels is not None and (
        own.bare_column or identifies(len(levels), setting.account.used.persons)
    ):
        size = 1 if factor is setting.design.frailty else len(levels)
        levels = pd.Index([f"#{k + 1}" for k in range(size)])
    first = value if levels is None else pd.Categorical(levels[:1], levels)
    constant = _Constant(own.text, own.source, own.columns, {}, value=first)
    return replace(
        factor,
        expression=constant,
        levels=levels,
        is_band=factor.is_band and levels is factor.levels,
        margins=(),
    )


def _hidden_names(design: Design, factors: Mapping[str, Factor]) -> tuple[str, ...]:
    """The columns' names, with a level's number in place of its label."""
    names = design.names
    for name, factor in factors.items():
        old = design.factors[name]
        if factor.levels is None or factor.levels is old.levels or old is design.frailty:
            continue
        numbers = dict(zip(map(str, old.labels()), factor.levels, strict=True))
        labels = "|".join(map(re.escape, numbers))
        pattern = re.compile(rf"({re.escape(name)}\[(?:[A-Za-z]+\.)??)({labels})(?=\](?::|$))")
        names = tuple(pattern.sub(partial(_numbered, numbers), column) for column in names)
    return names


def _numbered(numbers: Mapping[str, str], found: re.Match[str]) -> str:
    return found[1] + numbers[found[2]]


def _example(setting: ModelInfo, hidden: set[str]) -> dict[str, Any]:
    """A row that is nobody's: each variable at its first level or least value, where it can be."""
    design = setting.design
    row = {name: setting.example[name] for name in design.types}
    for name, kind in design.types.items():
        if kind.labels is not None:
            row[name] = pd.Categorical(row[name].tolist(), dtype=kind.labels)
            least: Any = pd.Categorical.from_codes([0], dtype=kind.labels)
        else:
            least = np.array([design.ranges.get(name, [False])[0]], dtype=row[name].dtype)
        with suppress(LexisError):  # as in log(exit - entry), where the least need not go together
            for factor in design.factors.values():
                if name in factor.expression.variables and name not in hidden:
                    design.on(row | {name: least}, 1).of(factor)
            row[name] = least
    return row | {name: np.zeros(1) for name in hidden}
