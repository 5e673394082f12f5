"""A factor with a level for each of many small sets, whose estimates bias all the others.

With m persons a level whose events end their follow-up, the bias is of order 1 / m however many
levels there are (Neyman and Scott 1948). Counts over a fixed time, as in a case series, have none:
there the levels' rates cancel exactly, as they do beside a band for each event time.
"""

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.errors import LexisError
from lexis.formula.design import Design
from lexis.formula.factors import Factor
from lexis.models.data.batches import RecordBatch

# The bias, in standard errors, goes with the root of levels / m.
_MOST_PERSONS_A_LEVEL, _LEVELS_A_PERSON, _FEWEST_LEVELS = 10, 10, 20
_FINE_BANDS = 50
_NEARLY_ALL = 0.9


def factor_of_small_sets(design: Design, persons: int) -> Factor | None:
    """The first such factor, if the model has other effects to estimate."""
    baseline = design.baseline.factors if design.baseline else ()
    in_columns = [factor for block in design.blocks for factor in block.factors]
    for factor in (*in_columns, *(() if _has_fine_bands(design) else baseline)):
        if factor.levels is None or factor.varies or factor.random:
            continue
        levels = len(factor.levels)
        each = persons / levels
        is_small = each <= _MOST_PERSONS_A_LEVEL
        is_many = levels >= max(_FEWEST_LEVELS, _LEVELS_A_PERSON * each)
        if is_small and is_many and any(other is not factor for other in in_columns):
            return factor
    return None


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
