"""What a fit keeps of its data: the design, the totals, and its kind of standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, warn
from lexis.core.labels import ScaleNames
from lexis.core.options import Unit
from lexis.core.pickling import Holder
from lexis.fitting.data_summary import DataSummary
from lexis.fitting.derived import Derived, derived_from, numbers_of
from lexis.fitting.level_counts import LevelCounts
from lexis.followup.layout import Layout
from lexis.followup.transitions import Transitions
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design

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

    @property
    def layout(self) -> Layout | None:
        """That of the follow-up; None for a table."""
        return self.transitions.layout if self.transitions else None

    @property
    def unit(self) -> Unit | None:
        """The unit of time, if it is known."""
        return self.layout.unit if self.layout else self.table_unit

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
