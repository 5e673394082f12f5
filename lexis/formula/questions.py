"""The questions that a formula asks of a whole cohort before anything is fitted.

The cohort may lie in partitions, so each question is a small function that is sent to the rows, and
whose answers are merged.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import sorted_labels
from lexis.core.errors import LexisError
from lexis.core.times import time_tolerance
from lexis.followup.breaks import Edges, SpanCoverage, band_breaks, edges_for
from lexis.followup.layout import Layout
from lexis.followup.positions import read_positions, refuse_years
from lexis.formula.columns import Rows
from lexis.formula.design import NotFinite, coded
from lexis.formula.expression import Expression
from lexis.formula.kinks import Kink

Answer = TypeVar("Answer")


class Spans(Protocol):
    """Where a batch of records lies in time."""

    @property
    def starts(self) -> Mapping[str, Floats]:
        """Each record's entry on each scale."""

    @property
    def duration(self) -> Floats:
        """Each record's length."""

    @property
    def events(self) -> Floats:
        """The events at each record's end."""


class SpanBatches(Protocol):
    """Sends a question to every batch of records."""

    def __call__(self, ask: Callable[[Spans], Answer], /) -> list[Answer]:
        """The answer from each batch."""


class FittedRows(Protocol):
    """The rows that a model is fitted to. Each method returns an answer for each batch of them."""

    @property
    def batches(self) -> SpanBatches:
        """Asks where the records lie in time."""

    def examples(self) -> Rows:
        """Some rows with every variable, among them each variable's extremes."""

    def at_events(self, ask: Callable[[Rows, Floats], Answer]) -> list[Answer]:
        """Ask about the rows at the events, given with their weights."""

    def in_records(self, ask: Callable[[Rows], Answer]) -> list[Answer]:
        """Ask about the records, for what does not change along them."""

    def along_records(self, ask: Callable[[Rows], Answer], kinks: Sequence[Kink]) -> list[Answer]:
        """Ask about moments that show every value or level that the model will meet."""

    def in_spells(self, evaluate: Callable[[Rows], list[Any]], varies: bool) -> list[list[Any]]:
        """Evaluate where the values begin and end to run on, which no split changes."""


@dataclass(frozen=True)
class CohortValues:
    """The `ArgumentValues` of a model's rows. `layout` is None for a table."""

    fitted: FittedRows
    argument: Expression
    varies: bool
    layout: Layout | None
    time_tolerance: float

    @property
    def tolerance(self) -> float:
        """The follow-up's own for what runs with time; otherwise relative to the values."""
        if self.varies and self.layout is not None:
            return self.time_tolerance
        return time_tolerance(np.array(self.extent()))

    def at_events(self) -> tuple[Floats, Floats]:
        """The sorted distinct values at the events, and the number of events at each."""
        answers = self.fitted.at_events(partial(_tally, self.argument))
        return _merged_tally(*map(np.concatenate, zip(*answers, strict=True)))

    def typical(self) -> tuple[Floats, Floats]:
        """Values with weights, to centre by: a table's rows, or else the events."""
        if self.layout is not None:
            return self.at_events()
        values = np.concatenate(self.ask(partial(_numbers, self.argument)))
        return _merged_tally(values, np.ones(len(values)))

    def extent(self) -> tuple[float, float]:
        """The smallest and largest finite value."""
        ends = np.array(self.ask(partial(_extent, self.argument)))
        return float(ends[:, 0].min()), float(ends[:, 1].max())

    def positions(self, given: Any, what: str) -> Floats:
        """A user's numbers, dates or time differences, as values of the argument."""
        name = self.argument.bare_column or self.argument.text
        values = read_positions(
            given, what, name, self.layout, self.extent, self.argument.variables
        )
        if what in ("knots", "breaks", "ref"):
            refuse_years(values, f"The {what} for {name!r}", name, self.layout, self.extent)
        return values

    def default_breaks(self) -> Floats:
        """Where the scale was split, or a table's distinct values."""
        if self.layout is None:
            return np.concatenate(self.ask(partial(_distinct, self.argument)))
        name = self.argument.bare_column
        if name is None or name not in self.layout.splits:
            remedy = f"Split first, as in lx.split({name}=5); or g" if name and self.varies else "G"
            raise LexisError(
                f"There are no breaks to make bands of. {remedy}ive the breaks, as in "
                f"band({name or 'x'}, [0, 10, 20])."
            )
        return band_breaks(self.layout)[name]

    def edges_at(self, breaks: Floats) -> Edges:
        """The edges of bands. Those of a time scale leave no band of slivers."""
        scale, layout = self.argument.bare_column, self.layout
        if layout is None:
            return Edges(breaks, breaks)
        if scale is None or not self.varies or self._are_observed_times(scale, breaks):
            return Edges(breaks, breaks)
        seen = self.fitted.batches(partial(_coverage, scale, breaks, layout))
        return edges_for(seen, scale, breaks, layout)

    def _are_observed_times(self, scale: str, breaks: Floats) -> bool:
        split = self.layout.splits.get(scale) if self.layout else None
        return bool(split and split.at_times and np.array_equal(breaks, self.default_breaks()))

    def ask(self, question: Callable[[Rows], Answer]) -> list[Answer]:
        """Put a question to the rows that the argument is evaluated on."""
        if self.varies:
            return self.fitted.along_records(question, ())
        return self.fitted.in_records(question)


def _coverage(scale: str, breaks: Floats, layout: Layout, spans: Spans) -> SpanCoverage:
    return SpanCoverage.of(spans.starts[scale], spans.duration, spans.events > 0, breaks, layout)


def _numbers(argument: Expression, rows: Rows) -> Floats:
    values = argument(rows)
    if not hasattr(values, "dtype") or values.dtype.kind not in "biuf":
        raise LexisError("It needs numbers, but is given text or categories.")
    if values.ndim > 1:
        raise LexisError("It takes plain variables, and is given a basis of several columns.")
    return np.asarray(values, dtype=float)


def _tally(argument: Expression, rows: Rows, weights: Floats) -> tuple[Floats, Floats]:
    values = _numbers(argument, rows)
    if not np.isfinite(values).all():
        raise NotFinite(argument.text, ~np.isfinite(values))
    return _merged_tally(values, weights)


def _merged_tally(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    distinct, index = np.unique(values, return_inverse=True)
    return distinct, np.bincount(index, weights, len(distinct)).astype(float)


def _extent(argument: Expression, rows: Rows) -> tuple[float, float]:
    return finite_range(_numbers(argument, rows))


def finite_range(values: Any) -> tuple[float, float]:
    """The smallest and largest finite value; (inf, -inf) if there is none."""
    finite = values[np.isfinite(values)].astype(float, copy=False)
    return float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))


def _distinct(argument: Expression, rows: Rows) -> Floats:
    return np.unique(_numbers(argument, rows))


@dataclass(frozen=True)
class SeenLevels:
    """The levels in use among some rows, and the categories that came with them, if any."""

    used: "pd.Index[Any]"
    categories: "pd.Index[Any] | None"


def see_levels(expressions: Sequence[Expression], rows: Rows) -> list[SeenLevels]:
    """The question whose answers `merge_levels` takes."""
    seen = []
    for expression in expressions:
        values = expression(rows)
        codes, found = coded(expression.text, values)
        used = found[np.bincount(codes, minlength=len(found)) > 0]
        seen.append(SeenLevels(used, found if isinstance(values, pd.Categorical) else None))
    return seen


def merge_levels(answers: Sequence[SeenLevels]) -> "pd.Index[Any]":
    """The levels in use: in the order of categories that list them all, or else sorted."""
    used = answers[0].used.append([answer.used for answer in answers[1:]]).unique()
    complete = (a.categories for a in answers if a.categories is not None)
    order = next((listed for listed in complete if used.isin(listed).all()), None)
    levels: pd.Index[Any]
    levels = pd.Index(sorted_labels(used.tolist())) if order is None else order[order.isin(used)]
    return levels
