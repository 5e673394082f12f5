"""A fit's table for a paper: a row for each level of each variable, with its counts and effect.

`RowMaker` turns the effects of a design into rows, which `Words` names by the user's labels or else
in plain words. They make a `Report`, which `table_of` writes as text and `plot.forest` draws.
"""

import ast
import difflib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import collected_warnings, warn
from lexis.core.estimates import Estimate
from lexis.core.text import (
    DASH,
    Labels,
    estimates_as_text,
    inert_frame,
    level_in_words,
    read_labels,
    sums_as_text,
    warn_of_other_levels,
)
from lexis.fitting.level_counts import SUMS, LevelCounts
from lexis.fitting.model_info import ModelInfo
from lexis.formula.bases import BandBasis
from lexis.formula.design import Design, Values
from lexis.formula.effects import Effect, Outline, Term
from lexis.formula.expression import Step
from lexis.models.parameters import Estimates
from lexis.models.profile_limits import Combination

# A grouping of the design's factors, and a level of each.
Cell: TypeAlias = tuple[Term, tuple[int, ...]]
# From the columns' (p, m) differences, and the baseline cells of the two sides.
Difference = Callable[[Floats, Ints, Ints], Estimates]
# From these, and what each is a combination of: the measure with its confidence limits.
Intervals = Callable[[Estimates, Callable[[int], Combination]], Estimate]

REFERENCE = "reference"
ADJUSTED = "Adjusted for"
_TIMES = " \N{MULTIPLICATION SIGN} "
_OUR_COLUMNS = {"lex_state": "State", "lex_to": "Destination", "lex_id": "Person"}
_CURVES = ("ns", "bs", "fp", "s", "re", "band")
_NEARLY = 0.85


@dataclass(frozen=True)
class Row:
    """A line. `limits` has its estimate and confidence limits; without them it has a `remark`.

    `linear` is the estimate as a coefficient, with its standard error and degrees of freedom.
    """

    variable: str
    level: str
    sums: Mapping[str, float] = field(default_factory=dict)
    limits: tuple[float, ...] = ()
    remark: str = ""
    linear: tuple[float, ...] = ()
    cell: Cell = ((), ())


@dataclass(frozen=True)
class Report:
    """What a table and a forest plot both show.

    `counts` has the heading of each of the rows' sums that is shown. `adjusted` has the terms
    without rows, in words. `by_level` has the sums of every cell, with a row or without.
    `has_copies` says that these may count a person several times, as a design has copied them.
    """

    measure: str
    is_ratio: bool
    level: float
    counts: Mapping[str, str]
    rows: Sequence[Row]
    adjusted: Sequence[str]
    by_level: LevelCounts
    has_copies: bool = False

    @property
    def heading(self) -> str:
        """The measure and the confidence level."""
        return f"{self.measure[0].upper()}{self.measure[1:]} ({100 * self.level:g}% CI)"


def count_headings(setting: ModelInfo, **others: str) -> dict[str, str]:
    """The headings of the events and the person-time, or of the `others` in their place."""
    time = f"Person-{setting.unit or 'time'}"
    headings = others or {"events": "Events", "person_time": time}
    if setting.account.are_copies:
        return headings
    return {name: f"{heading} (weighted)" for name, heading in headings.items()}


def table_of(report: Report, digits: int) -> pd.DataFrame:
    """The rows, then a line for each term that has none."""
    rows, blank = report.rows, [""] * len(report.adjusted)
    columns = {
        heading: sums_as_text([row.sums[name] for row in rows]) + blank
        for name, heading in report.counts.items()
    }
    columns[report.heading] = estimate_texts(report, digits) + blank
    names = [(row.variable, row.level) for row in rows] + [(ADJUSTED, t) for t in report.adjusted]
    index = pd.MultiIndex.from_tuples(names, names=["Variable", "Level"])
    return inert_frame(pd.DataFrame(columns, index=index, dtype=str))


def estimate_texts(report: Report, digits: int) -> list[str]:
    """Each row's estimate with its confidence interval, or what stands in its place."""
    limits = np.array([row.limits or (np.nan,) * 3 for row in report.rows]).reshape(-1, 3)
    texts = estimates_as_text(limits.T, digits)
    reference = f"{report.is_ratio:.{digits}f} ({REFERENCE})"
    return [
        reference if row.remark == REFERENCE else row.remark or text
        for row, text in zip(report.rows, texts, strict=True)
    ]


class Words:
    """Names for the factors of a design. Labels for other variables are allowed, and unused.

    `limits` has the (low, high) that some columns are confined to, which end their outer bands.
    """

    def __init__(
        self, design: Design, labels: Labels | None, limits: Mapping[str, tuple[float, float]]
    ) -> None:
        names, self._levels = read_labels(labels)
        self._design, self._names, self._limits = design, _OUR_COLUMNS | names, limits
        self._warn_of_slips(labels or {})
        for name, factor in design.factors.items():
            if factor.levels is not None or name in design.indicators:
                levels = [0, 1] if factor.levels is None else factor.labels()
                warn_of_other_levels(name, self._given_levels(name), levels)

    def variable(self, name: str) -> str:
        """A column."""
        return self._names.get(name, name)

    def variables(self, factors: Iterable[str], between: str = ", ") -> str:
        """What some factors are functions of: columns, or a compound such as "period - age"."""
        return between.join(dict.fromkeys(x for name in factors for x in self._arguments(name)))

    def factor(self, name: str) -> str:
        """A factor, or a column: "C(sex)" is "sex", and "I(age > 60)" is "age > 60"."""
        if name in self._names or name not in self._design.factors:
            return self.variable(name)
        if (column := self._column(name)) is not None:
            return self.variable(column)
        return self._in_words(name, _inside(name, {"I", "C", "band"}))

    def offset(self, name: str) -> str:
        """An offset, which keeps its call."""
        return self._in_words(name, name)

    def term(self, factors: Iterable[str]) -> str:
        """A product of factors."""
        return _TIMES.join(map(self.factor, factors))

    def level(self, name: str, code: int) -> str:
        """The level of a factor or an indicator at this position."""
        factor = self._design.factors[name]
        value = (0, 1, "other")[code] if factor.levels is None else factor.labels()[code]
        given = self._given_levels(name)
        if (step := self._band(name)) is not None and not {value, str(value)} & given.keys():
            limits = self._limits.get(self._column(name) or "", (-np.inf, np.inf))
            return _band_in_words(step.basis.breaks, factor.levels[code], limits)  # type: ignore[index]
        return level_in_words(value, given)

    def unit(self, name: str) -> str:
        """What a number's effect is for."""
        return str(self._given_levels(name).get("per unit", "per unit"))

    def _arguments(self, name: str) -> list[str]:
        expression = self._design.factors[name].expression
        steps = [step for step in expression.values.values() if isinstance(step, Step)]
        parts = [part for step in steps for part in step.arguments] or [expression]
        if len(parts) == 1 and len(expression.variables) > 1:
            return [self._in_words(name, _inside(name, {"I", "C", *_CURVES}))]
        return [self.variable(variable) for variable in expression.variables]

    def _in_words(self, name: str, code: str) -> str:
        """Some of a factor's code, with labels for its columns."""
        used = sorted(self._design.factors[name].expression.variables, key=len, reverse=True)
        pattern = rf"(?<![\w.'\"])({'|'.join(map(re.escape, used))})(?![\w('\"])"
        code = re.sub(r"(?<![\w.])np\.", "", code)
        return re.sub(pattern, lambda found: self.variable(found[0]), code)

    def _given_levels(self, name: str) -> Mapping[Any, str]:
        return self._levels.get(name, self._levels.get(self._column(name) or "", {}))

    def _column(self, name: str) -> str | None:
        """The column of which the factor is the values or the bands."""
        step = self._band(name)
        return (step.arguments[0] if step else self._design.factors[name].expression).bare_column

    def _band(self, name: str) -> Step | None:
        factor = self._design.factors[name]
        steps = [step for step in factor.expression.values.values() if isinstance(step, Step)]
        bands = [step for step in steps if isinstance(step.basis, BandBasis)]
        return bands[-1] if factor.is_band else None

    def _warn_of_slips(self, labels: Labels) -> None:
        known = [*self._design.types, *self._design.factors]
        without = {name.casefold(): name for name in known if name not in labels}
        for key in (key for key in labels if key not in known):
            if near := difflib.get_close_matches(str(key).casefold(), without, 1, _NEARLY):
                warn(
                    f"labels has {key!r}, which is not in the model. "
                    f"Did you mean {without[near[0]]!r}?"
                )


def _inside(code: str, functions: Collection[str]) -> str:
    """The code without any outer calls of these functions, and their options."""
    node = ast.parse(code, mode="eval").body
    while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in functions:
        node = node.args[0]
    return ast.unparse(node)


def _number(value: float) -> str:
    return level_in_words(value, {})


def _band_in_words(breaks: Any, edge: float, limits: tuple[float, float]) -> str:
    low, high = float(edge), float(breaks[breaks > edge].min(initial=np.inf))
    # A limit that was a date has more digits than anybody wants to read.
    least, most = (round(x, 2) if abs(x) >= 100 else float(f"{x:.4g}") for x in limits)
    low = least if low < min(least, limits[0]) and least < high else low
    high = most if high > max(most, limits[1]) and most > low else high
    if np.isinf(low):
        return "all" if np.isinf(high) else f"under {_number(high)}"
    if np.isinf(high):
        return f"{_number(low)}+"
    return (DASH if low >= 0 else " to ").join(map(_number, (low, high)))


@dataclass(frozen=True, eq=False)
class RowMaker:
    """Turns the effects of an outline into rows. `has_rates` if the model is of the rate itself."""

    outline: Outline
    words: Words
    counts: LevelCounts
    difference: Difference
    intervals: Intervals
    is_ratio: bool
    has_rates: bool

    def rows_and_rest(self) -> tuple[list[Row], list[str]]:
        """The rows, and in words the terms that these say nothing of."""
        rows, shown = [], []
        for effect in self.outline.effects:
            if own := list(self._rows(effect)):
                rows += own
                shown.append(effect)
        _warn_of_repeats(rows)
        design = self.outline.design
        rest = [t for t in design.terms_as_written if t and not self._is_told(t, shown)]
        offsets = design.names[len(design.coefficient_names) :]
        described = [*map(self._describe, rest), *map(self.words.offset, offsets)]
        return rows, list(dict.fromkeys(described))

    def _is_told(self, term: Term, shown: Sequence[Effect]) -> bool:
        factors = self.outline.design.factors
        if any(name in self.outline.curves or factors[name].random for name in term):
            return False
        return any(
            effect.factors == term or ({*effect.factors} <= {*term} and not effect.varies_with)
            for effect in shown
        )

    def _describe(self, term: Term) -> str:
        design, words = self.outline.design, self.words
        if any(design.factors[name].random for name in term):
            return f"{words.variables(term, _TIMES)} (random effect)"
        if self.outline.curves.intersection(term):
            return f"{words.variables(term, _TIMES)} (curve)"
        if any(design.factors[name].is_band for name in term):
            return f"{words.term(term)} (bands)"
        return words.term(term)

    def _rows(self, effect: Effect) -> Iterator[Row]:
        sums = self.counts.sums[effect.grouping]
        for group in np.ndindex(sums.shape[1 : 1 + len(effect.within)]):
            own = sums[(slice(None), *group)]
            present = [at for at in np.ndindex(own.shape[1:]) if own[(0, *at)] > 0]
            if len(present) <= bool(effect.levels) or self._is_stray(effect.within, group):
                continue
            variable = self._variable(effect, group)
            results = self._results(effect, group, present)
            for at, result in zip(present, results, strict=True):
                counts = dict(zip(SUMS, own[(slice(None), *at)].tolist(), strict=True))
                counts["controls"] = counts["rows"] - counts["events"]
                cell = effect.grouping, (*group, *at)
                yield Row(variable, self._level(effect, at), counts, cell=cell, **result)

    def _is_stray(self, names: Term, codes: tuple[int, ...]) -> bool:
        """Whether these are the rare values of an indicator that are neither 0 nor 1."""
        indicators = self.outline.design.indicators
        return any(name in indicators and k == 2 for name, k in zip(names, codes, strict=True))

    def _results(
        self, effect: Effect, group: tuple[int, ...], present: list[tuple[int, ...]]
    ) -> list[dict[str, Any]]:
        """The `limits` or `remark` of each level that is present in a group.

        An estimate is (x - x0)'b, for the design's columns at the level and at its reference.
        """
        if effect.varies_with:
            remark = f"varies with {self.words.variables(effect.varies_with)}"
            return [{"remark": remark}] * len(present)
        if self.has_rates and self.outline.may_be_level(effect.factors):
            return [{"remark": "no ratio without an intercept"}] * len(present)
        references = self.outline.design.references
        reference = tuple(references.get(name, 0) for name in effect.levels)
        reference = reference if reference in present else present[0]
        one = self._values(effect, [(*group, *at) for at in present])
        other = self._values(effect, [(*group, *reference)] * len(present))
        columns = one.matrix() - other.matrix() if effect.levels else one.matrix()
        for block in self.outline.design.blocks:
            if not set(effect.per) <= set(block.term):
                columns[block.columns] = 0.0
        cells = one.cells()
        others = cells if effect.per else other.cells()
        with collected_warnings():  # the rows say what has no estimate
            estimate, se, df = self.difference(columns, cells, others)
        limits = self.intervals(
            (estimate, se, df),
            lambda k: Combination.of_difference(columns[:, k], cells[k], others[k]),
        )
        values = np.array([limits[name] for name in ("estimate", "lower", "upper")]).T.tolist()
        results: list[dict[str, Any]] = []
        for at, own, *linear in zip(present, values, estimate, se, df, strict=True):
            if effect.levels and at == reference:
                results.append({"remark": REFERENCE})
            elif self._is_stray(effect.levels, at):
                results.append({"limits": (np.nan,) * 3})
            else:
                results.append({"limits": tuple(own), "linear": tuple(linear)})
        return results

    def _values(self, effect: Effect, codes: list[tuple[int, ...]]) -> Values:
        """The design at these levels. The numbers of `per` are 1, and all others 0."""
        design, size = self.outline.design, len(codes)
        given = dict(zip(effect.grouping, np.array(codes, dtype=np.intp).T, strict=True))
        known: dict[str, Any] = {}
        for name, factor in design.factors.items():
            if factor.levels is None:
                known[name] = np.zeros((factor.width, size)) + given.get(name, name in effect.per)
            else:
                known[name] = given.get(name, np.full(size, -1 if factor.random else 0))
        return Values(design, {}, size, known=known)

    def _variable(self, effect: Effect, group: tuple[int, ...]) -> str:
        words = self.words
        conditions = [
            f"{words.factor(name)}: {words.level(name, code)}"
            for name, code in zip(effect.within, group, strict=True)
        ]
        conditions += [f"at {words.factor(name)} = 0" for name in dict.fromkeys(effect.at_zero)]
        conditions += [f"{self._describe(term)} held fixed" for term in effect.fixed]
        name = words.term(effect.factors)
        if not effect.per:
            name = " and ".join(map(words.factor, effect.levels))
        if effect.is_product:
            conditions.insert(0, "ratio of ratios" if self.is_ratio else "change in the difference")
        return f"{name} ({'; '.join(conditions)})" if conditions else name

    def _level(self, effect: Effect, at: tuple[int, ...]) -> str:
        parts = list(map(self.words.level, effect.levels, at))
        measured = [name for name in effect.per if not self.outline.size(name)]
        if effect.per:
            parts.append(self.words.unit(measured[0]) if len(measured) == 1 else "per unit")
        return ", ".join(parts)


def _warn_of_repeats(rows: Sequence[Row]) -> None:
    for (variable, level), times in Counter((row.variable, row.level) for row in rows).items():
        if times > 1:
            warn(
                f"{times} rows are called {variable!r}, {level!r}. Give each a label of its own. "
                "Labels merge nothing: to merge levels, recode the column and fit again."
            )
            return
