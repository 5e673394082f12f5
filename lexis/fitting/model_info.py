"""What a fit keeps of its data: the design, the totals, and its kind of standard errors.

A pickle has substitutes for the parts that name persons: the ids of those left out, the example
row, and the levels of a factor whose groups are persons, pairs or families. Such a factor's
variables can then no longer be given to a prediction.
"""

import re
from collections.abc import Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, warn
from lexis.core.labels import ScaleNames
from lexis.core.options import Unit
from lexis.core.pickling import RECORDS, Absent, Holder
from lexis.fitting.data_summary import DataSummary
from lexis.fitting.derived import Derived, derived_from, numbers_of
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import Frailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.followup.layout import Layout
from lexis.followup.transitions import Transitions
from lexis.formula.columns import ColumnType, Rows, take_rows
from lexis.formula.design import Design, Factor
from lexis.formula.expression import Expression

# A prediction is far outside a scale's observed range when it passes it by this share of it.
_FAR = 0.1
_AT_ONCE = 1e-3  # of a clock's range


@dataclass(frozen=True, eq=False)
class ModelInfo(Holder):
    """A design with the facts of the data behind it, and no records but a few examples.

    Attributes
    ----------
    transitions
        None for a table.
    example
        One row of the data, which stands in for variables that cancel.
    cluster
        What the sandwich standard errors are by, or None for model-based ones.
    table_unit
        The unit of time of a table, if its columns or the user say.
    counts
        The events and person-time by level, for a fit that cannot count them when asked.
    sample
        Some persons' covariates, in which to look for columns that were made from others. A pickle
        has only what was found, in `derived`.
    small_sample
        Whether the sandwich is bias-reduced if the clusters are few.
    copies_apart
        Whether each copy of a person, by frequency weights, is a cluster.
    small_strata
        The columns of the strata, if the small ones replace persons as the clusters.
    table_limits
        Where the first band of each of a table's banded columns begins, and where the last ends.
    """

    design: Design
    account: DataSummary
    transitions: Transitions | None
    example: Rows
    cluster: str | None = None
    table_unit: Unit | None = None
    counts: LevelCounts | None = None
    sample: Mapping[str, Floats] = field(default_factory=dict)
    derived: dict[str, tuple[Derived, ...]] = field(default_factory=dict)
    small_sample: bool = True
    copies_apart: bool = False
    small_strata: tuple[str, ...] = ()
    table_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout | None:
        """That of the follow-up; None for a table."""
        return self.transitions.layout if self.transitions else None

    @property
    def unit(self) -> Unit | None:
        """The unit of time, if it is known."""
        return self.layout.unit if self.layout else self.table_unit

    @property
    def limits(self) -> Mapping[str, tuple[float, float]]:
        """The (low, high) that the user has confined some scales to."""
        return self.layout.limits if self.layout else self.table_limits

    @property
    def scale_names(self) -> ScaleNames:
        """The words for the scales, on a plot."""
        if self.layout:
            return self.layout.scale_names
        return ScaleNames(self.table_unit, tuple(self.design.scales))

    @property
    def since(self) -> Mapping[str, Any]:
        """The time-since-state scales, and their states."""
        return self.layout.since if self.layout else {}

    def starts_at_zero(self, scale: str) -> bool:
        """Whether everybody enters an ordinary scale at 0."""
        return self.transitions is not None and scale not in self.account.course.late

    @property
    def common_entries(self) -> dict[str, float]:
        """The scales on which everybody comes under risk at one position, and that position."""
        entries, slack = self.account.course.entries, self.layout.tolerance if self.layout else 0
        found = {scale: [at for name, at in entries if name == scale] for scale, _ in entries}
        return {s: max(at) for s, at in sorted(found.items()) if max(at) - min(at) <= 2 * slack}

    @property
    def covariates(self) -> list[str]:
        """The formula's variables that a user can have computed, or can set."""
        others = {"lex_state", "lex_to", *self.design.scales, *self.design.group_variables}
        return [name for name in self.design.types if name not in others]

    def derived_from(self, source: str) -> tuple[Derived, ...]:
        """The covariates that the data show to be tied to this one."""
        if source not in self.derived and source in (names := self.covariates):
            rows = {n: v for n, v in self.sample.items() if n in (*names, *self.design.scales)}
            self.derived[source] = tuple(derived_from(source, rows, names))
        return self.derived.get(source, ())

    def refuse_left_behind(self, frame: Any, argument: str) -> None:
        """Refuse rows to average in which one covariate was set, but not one made from it."""
        rows = numbers_of(frame, self.design.types)
        for source in (name for name, values in rows.items() if (values == values[:1]).all()):
            for tie in self.derived_from(source) if len(frame) > 1 else ():
                if not tie.holds_in(rows):
                    raise tie.refusal(f"Or make it again in {argument}, after setting {source!r}.")

    def _in_pickle(self) -> dict[str, Any]:
        return {"sample": {}, "derived": {n: self.derived_from(n) for n in self.covariates}}

    def refuse_accruing(self) -> None:
        """Refuse to run the clocks of a model whose columns would need a future of exposure."""
        accruing = self.layout.accruing if self.layout else {}
        if names := [name for name in self.design.scales if name in accruing]:
            raise LexisError(
                f"The model uses {listing(names)}, which accrues with exposure, so a prediction "
                "along time would need each person's future doses. Use rate, ratio or effect, "
                "which take it as a plain value."
            )

    def warn_of_extrapolation(self, *rows: Mapping[str, Any]) -> None:
        """Warn where these rows lie far outside the follow-up, on a scale of the formula."""
        for scale in self.design.scales:
            low, high = self.account.ranges[scale]
            values = np.concatenate([np.empty(0), *(at[scale] for at in rows if scale in at)])
            if scale in self.since:
                values = values[values != 0]
            margin = _FAR * (high - low)
            if (far := (values < low - margin) | (values > high + margin)).any():
                reach = values[far][np.argmax(np.abs(values[far] - (low + high) / 2))]
                warn(
                    f"The prediction reaches {scale} = {reach:.6g}, far outside the follow-up, "
                    f"which runs from {low:.6g} to {high:.6g}. It rests on the model's form alone."
                )

    def _starting_with(self, scale: str) -> set[str]:
        """A clock, and the model's columns that leave 0 as its exposure begins."""
        accruing = self.layout.accruing if self.layout else {}
        if scale not in accruing:
            return {scale}
        family = {
            n
            for n, how in accruing.items()
            if how.dose == accruing[scale].dose and how.kind != "off"
        }
        return {scale, *family.intersection(self.design.scales)}

    def refuse_pooled_clocks(self) -> None:
        """Refuse a formula that takes those whose clock has not begun for those just beginning."""
        for scale in sorted(self.account.course.partly_begun):
            if not self._reads_as_zero(scale) or self._tells_apart(scale):
                continue
            meant = f"If 0 is what you mean, write np.nan_to_num({scale})."
            if scale not in self.since:
                raise LexisError(
                    f"{scale!r} is 0 until the first exposure, so this model pools those never "
                    f"exposed with those exposed now. Add {scale.rpartition('_')[0]}_ever to the "
                    f"formula. {meant}"
                )
            remedy = f"Add I({scale} > 0) to the formula"
            course = self.account.course
            if not any(name == scale for name, _ in course.running & course.waiting):
                remedy = "Add lex_state to the formula, or keep to the time after with from_state="
            raise LexisError(
                f"{scale!r} is 0 until {listing(as_list(self.since[scale]))}, so this model pools "
                f"the time before that with the time just after. {remedy}. {meant}"
            )

    def _reads_as_zero(self, scale: str) -> bool:
        """Whether a term with a coefficient uses the clock, without saying that it is 0 before."""
        return any(
            scale in factor.expression.variables
            and not name.startswith("offset(")
            and f"nan_to_num({scale})" not in name
            for name, factor in self.design.factors.items()
        )

    def _tells_apart(self, scale: str) -> bool:
        """Whether the model lets the rate jump as the clock begins."""
        design, course = self.design, self.account.course
        marks = {name for clock, name in course.marks - course.false_marks if clock == scale}
        vanishing = {
            name
            for name, factor in design.factors.items()
            if factor.levels is None and set(factor.expression.variables) == {scale}
        }
        terms = [term for term in design.terms if vanishing.isdisjoint(term)]
        if design.baseline is not None:
            terms.append(tuple(factor.name for factor in design.baseline.factors))
        strata = marks - design.types.keys()
        if strata or any(marks & design.variables_of(term) for term in terms):
            return True
        rows = take_rows(self.example, np.zeros(3, dtype=int))
        for name in self._starting_with(scale):
            rows[name] = np.arange(3) * _AT_ONCE * self.account.ranges[name][1]
        values = design.on(rows, 3)
        first, second = np.abs(np.diff(np.vstack([values.matrix(), values.cells()]))).T
        return bool((first > 100 * second).any())  # as I(tfi > 0) does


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
