"""A factor with a level for each of many small sets, whose estimates bias all the others.

With m persons a level whose events end their follow-up, the bias is of order 1 / m however many
levels there are (Neyman and Scott 1948). Counts over a fixed time, as in a case series, have none:
there the levels' rates cancel exactly, as they do beside a band for each event time.
"""

from collections.abc import Collection

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import LexisError
from lexis.core.matched import are_small_sets, refuse_sets_in_table
from lexis.formula.design import Design
from lexis.formula.factors import Factor
from lexis.models.data.batches import RecordBatch
from lexis.models.data.selection import Selection

_FINE_BANDS = 50
_NEARLY_ALL = 0.9


def factor_of_small_sets(
    design: Design, persons: int, even_with_bands: bool = False
) -> Factor | None:
    """The first such factor. In the baseline, fine bands excuse it."""
    factors = _fixed_factors(design, even_with_bands or not _has_fine_bands(design))
    return next((f for f in factors if are_small_sets(len(f.labels()), persons)), None)


def _fixed_factors(design: Design, with_baseline: bool) -> list[Factor]:
    """Those with levels that do not run with time, if the model has other effects to estimate."""
    baseline = design.baseline.factors if design.baseline and with_baseline else ()
    in_columns = [factor for block in design.blocks for factor in block.factors]
    return [
        factor
        for factor in (*in_columns, *baseline)
        if factor.levels is not None
        and not (factor.varies or factor.random)
        and any(other is not factor for other in in_columns)
    ]


def refuse_small_sets_in_rows(
    design: Design, table: Selection, suspects: Collection[str], expected: str | None
) -> None:
    """Refuse such a factor in a table, among those of the columns in `suspects`."""
    factors = [f for f in _fixed_factors(design, True) if are_small_sets(len(f.labels()), 0)]
    if names := [n for f in factors for n in f.expression.variables[:1] if n in suspects]:
        rows = table.records()
        columns, time = rows.at(0.0), rows.duration * rows.weights
        if expected in columns and columns[expected].dtype.kind in "if":
            time = time * columns[expected]
        used = {name: columns[name] for name in design.types}
        refuse_sets_in_table(used, names, rows.events * rows.weights, time)


def _has_fine_bands(design: Design) -> bool:
    """Whether the baseline is as free in time as Cox's."""
    splits = design.layout.splits if design.layout else {}
    for factor in design.baseline.factors if design.baseline else ():
        if factor.varies and factor.levels is not None:
            split = splits.get(factor.expression.variables[0])
            if len(factor.levels) >= _FINE_BANDS or (split and split.at_times):
                return True
    return False


def last_events(records: RecordBatch) -> Floats:
    """The events that end a person's time at risk, and all events."""
    person = np.cumsum(starts_of_runs(records.person)) - 1
    ends = np.full(len(records), -1)
    np.maximum.at(ends, person, records.row)
    return np.array([records.events[records.row == ends[person]].sum(), records.events.sum()])


def refuse_small_sets(factor: Factor, events: Floats) -> None:
    """Refuse the factor, unless follow-up goes on after the `events` of `last_events`."""
    if events[0] > _NEARLY_ALL * events[1]:
        assert factor.levels is not None
        column = factor.expression.variables[0]
        raise LexisError(
            f"{factor.name} has {len(factor.levels):,} levels of a few persons each, whose events "
            "end their follow-up. A rate for each level then biases the other ratios away from 1. "
            f"Use lexis.cox(..., strata={column!r}), or re({column}). If the rows are one "
            "person's episodes, give id= to lexis.Lexis."
        )


def refuse_small_sets_of_persons(design: Design, persons: int) -> None:
    """Refuse such a factor in a marginal model, whose sandwich by person it always shrinks."""
    if (factor := factor_of_small_sets(design, persons)) is not None:
        column = factor.expression.variables[0]
        raise LexisError(
            f"{factor.name} has {len(factor.labels()):,} levels of a few persons each. An effect "
            "for each level biases the other estimates or their errors. Use "
            f"lexis.cox(..., strata={column!r}), or the same in lexis.fine_gray or lexis.ghosh_lin."
        )
