"""Standardised rates and ratios of follow-up in which events recur.

A person who is prone to events raises the counts of every cell that they pass through. With r a
person's events in a cell less its rate times their time there, two cells have the covariance sum of
r r' over persons. A table has no room for these, so they are taken from the follow-up.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import map_chunks
from lexis.core.columns import as_frame
from lexis.core.count_tables import refuse_arguments
from lexis.core.weights import Weights
from lexis.followup.lexis import Lexis
from lexis.followup.partitioned import Partitioned, cohort_of
from lexis.followup.records import Cohort, FollowUp
from lexis.followup.transitions import choose_transitions
from lexis.rates.tables.counts import CORRELATED, SUMS, with_chosen_errors
from lexis.rates.tables.person_time import table_of_plan
from lexis.rates.tables.plan import PartWalk, TablePlan, plan_table, rows_in


@dataclass(frozen=True)
class Counted:
    """A table, and the sparse covariances `between` its different rows, if they are known."""

    table: pd.DataFrame
    between: Any = None

    def added_variance(self, loadings: Floats, group: Ints, size: int) -> Floats:
        """What the covariances add to the variance of each group's sum of events times loadings."""
        if self.between is None:
            return np.zeros(size)
        row, column = self.between.row, self.between.col
        terms = self.between.data * loadings[row] * loadings[column] * (group[row] == group[column])
        return np.bincount(group[row], terms, size).astype(float)


def counted(data: Any, by: list[Any], robust: bool | None, options: Mapping[str, Any]) -> Counted:
    """A user's table, or that of follow-up by these columns. `options` are those of `tabulate`."""
    if not isinstance(data, Lexis | Partitioned):
        refuse_arguments("a table", **options)
        return Counted(with_chosen_errors(as_frame(data, "table"), robust))
    cohort = cohort_of(data)
    chosen = choose_transitions(cohort, options["from_state"], options["to_state"])
    weights = Weights.of(options["frequency_weights"], options["sampling_weights"])
    plan = plan_table(cohort, by, options["split"], chosen, SUMS, weights, robust)
    table = table_of_plan(cohort, plan)
    if CORRELATED not in table.columns:
        return Counted(table)
    between = _between(cohort, replace(plan, robust=True), table)
    return Counted(table.drop(columns=CORRELATED), between)


def _between(cohort: Cohort, plan: TablePlan, table: pd.DataFrame) -> Any:
    rates, size = (table[SUMS[0]] / table[SUMS[1]]).to_numpy(), len(table)
    total = scipy.sparse.csr_array((size, size))
    for chunks in cohort.map_parts(partial(_products, plan)):
        for cells, products in chunks:
            row = rows_in(plan.named(cells), table, plan.keys)
            entries = np.append(np.ones(len(row)), -rates[row])
            places = np.tile(row, 2), np.arange(2 * len(row))
            residuals = scipy.sparse.coo_array(
                (entries, places), shape=(size, 2 * len(row))
            ).tocsr()
            total += residuals @ products @ residuals.T
    between = total.tocoo()
    between.data[between.row == between.col] = 0.0
    return between


def _products(plan: TablePlan, part: FollowUp) -> list[tuple[pd.DataFrame, Any]]:
    """For each chunk: its cells, and the sums over persons of the products of events and times."""
    walk = PartWalk(part, plan)

    def of_chunk(chunk: slice) -> tuple[pd.DataFrame, Any]:
        fine = walk.sum_chunk(chunk)
        own = walk.by_person(fine.cells, fine.sums)
        cells, cell = np.unique(own.cell, return_inverse=True)
        places = np.tile(own.person, 2), np.append(cell, cell + len(cells))
        shape = (int(own.person.max(initial=0)) + 1, 2 * len(cells))
        sums = scipy.sparse.coo_array(
            ((own.sums / np.sqrt(own.copies)).ravel(), places), shape=shape
        )
        return walk.keys(cells), sums.tocsc().T @ sums.tocsr()

    return list(map_chunks(of_chunk, walk.chunks))
