"""The counts of a table, their weights, and the limits of events over a denominator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import column, non_negative
from lexis.core.errors import LexisError
from lexis.core.limits import estimate_frame, log_limits, poisson_limits
from lexis.core.weights import EVENT_VARIANCE
from lexis.rates.tables.walk import CellSums

SUMS = ("events", "person_time")
# Over a cell's persons, each with d weighted events and the denominator y: dd, dy, yy and 1.
PERSON_SUMS = ("lex_dd", "lex_dy", "lex_yy", "lex_persons")
# The column that marks a weighted table in which somebody has several events.
CORRELATED = "correlated"


def sum_over_persons(cells: Ints, person: Ints, sums: Floats) -> CellSums:
    """The sums in each cell, then the `PERSON_SUMS` of the first two."""
    distinct, cell = np.unique(cells, return_inverse=True)
    pairs, pair = np.unique(person * len(distinct) + cell, return_inverse=True)
    own = sum_by(pair, sums, len(pairs))
    d, y = own[:2]
    rows = np.vstack([own, d * d, d * y, y * y, np.ones(len(pairs))])
    return CellSums.of(distinct[pairs % max(len(distinct), 1)], rows)


def with_limits(table: pd.DataFrame, sums: Sequence[str], per: float, level: float) -> pd.DataFrame:
    """Add the ratio of the first two sums: with sandwich limits if the events are weighted."""
    events, denominator = (table[name].to_numpy() for name in sums[:2])
    if PERSON_SUMS[0] in table.columns:
        dd, dy, yy, persons = (table[name].to_numpy() for name in PERSON_SUMS)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = events / denominator
            residuals = np.maximum(dd - 2 * ratio * dy + ratio**2 * yy, 0)
        # One person's residual is 0 whatever happened, so such a cell counts as Poisson.
        variance = np.where(persons > 1, residuals, dd)
        table = table.drop(columns=list(PERSON_SUMS)).assign(**{EVENT_VARIANCE: variance})
    if EVENT_VARIANCE in table.columns:
        with np.errstate(divide="ignore", invalid="ignore"):
            se = per * np.sqrt(table[EVENT_VARIANCE].to_numpy()) / denominator
            limits = log_limits(per * (events / denominator), se, level)
        limits["upper"] = np.where(events > 0, limits["upper"], np.nan)
    else:
        limits = poisson_limits(events, denominator / per, level)
        if (events % 1 == 0).all():
            table = table.astype({sums[0]: "int64"})
    return estimate_frame(table, limits)


def are_correlated(table: pd.DataFrame) -> bool:
    """Whether the variances in a table's rows do not add."""
    return {EVENT_VARIANCE, CORRELATED} <= set(table.columns) and bool(table[CORRELATED].any())


def refuse_correlated_rows(table: pd.DataFrame, groups: int) -> None:
    """Refuse to add up the rows of a table within groups, if they are not independent."""
    # A count in the mark's place shows that pandas has added them up already.
    if are_correlated(table) and (len(table) > groups or table[CORRELATED].max() > 1):
        raise LexisError(
            f"Events recur within persons, so the table's rows are {CORRELATED}, and the standard "
            "errors of their sums are unknown. Tabulate the follow-up itself in the groups that "
            "you want, or fit it by lexis.poisson, with the same sampling_weights=."
        )


def read_counts(table: pd.DataFrame, names: Sequence[Any]) -> list[Floats]:
    """The named columns of a user's table, then the variance of the first."""
    variance = EVENT_VARIANCE if EVENT_VARIANCE in table.columns else names[0]
    return [
        non_negative(column(table, name, "part of the table"), f"The column {name!r}")
        for name in (*names, variance)
    ]
