"""The rows of a fit's table, with their estimates and counts."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import collected_warnings, warn
from lexis.core.limits import exp_limits, plain_limits
from lexis.formula.design import Values
from lexis.formula.effects import Effect, Outline, Term
from lexis.models.data.level_counts import SUMS, LevelCounts
from lexis.models.parameters import Estimates
from lexis.models.report.words import TIMES, Words

# From the columns' (p, m) differences, and the baseline cells of the two sides.
Difference = Callable[[Floats, Ints, Ints], Estimates]
REFERENCE = "reference"
ADJUSTED = "Adjusted for"


@dataclass(frozen=True)
class Row:
    """A line. It has the `limits` of an estimate (it, lower and upper), or else a `remark`."""

    variable: str
    level: str
    sums: Mapping[str, float] = field(default_factory=dict)
    limits: tuple[float, ...] = ()
    remark: str = ""


@dataclass(frozen=True)
class Report:
    """What a table and a forest plot both show.

    `counts` has the heading of each of the rows' sums that is shown. `adjusted` has the terms
    without rows, in words.
    """

    measure: str
    is_ratio: bool
    level: float
    counts: Mapping[str, str]
    rows: Sequence[Row]
    adjusted: Sequence[str]

    @property
    def heading(self) -> str:
        """The measure and the confidence level."""
        return f"{self.measure[0].upper()}{self.measure[1:]} ({100 * self.level:g}% CI)"


@dataclass(frozen=True, eq=False)
class RowMaker:
    """Turns the effects of an outline into rows. `has_rates` if the model is of the rate itself."""

    outline: Outline
    words: Words
    counts: LevelCounts
    difference: Difference
    is_ratio: bool
    level: float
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
            return f"{words.variables(term, TIMES)} (random effect)"
        if self.outline.curves.intersection(term):
            return f"{words.variables(term, TIMES)} (curve)"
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
                yield Row(variable, self._level(effect, at), counts, **result)

    def _is_stray(self, names: Term, codes: tuple[int, ...]) -> bool:
        """Whether these are the rare values of an indicator that are neither 0 nor 1."""
        indicators = self.outline.design.indicators
        return any(name in indicators and k == 2 for name, k in zip(names, codes, strict=True))

    def _results(
        self, effect: Effect, group: tuple[int, ...], present: list[tuple[int, ...]]
    ) -> list[dict[str, Any]]:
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
        with collected_warnings():  # the rows say what has no estimate
            estimate, se, df = self.difference(
                columns, cells, cells if effect.per else other.cells()
            )
        limits = (exp_limits if self.is_ratio else plain_limits)(estimate, se, self.level, df)
        values = np.array([limits[name] for name in ("estimate", "lower", "upper")]).T.tolist()
        results: list[dict[str, Any]] = []
        for at, own in zip(present, values, strict=True):
            if effect.levels and at == reference:
                results.append({"remark": REFERENCE})
            else:
                is_stray = self._is_stray(effect.levels, at)
                results.append({"limits": (np.nan,) * 3 if is_stray else tuple(own)})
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
