"""Tables of events, person-time and rates, and the covariances between their rows.

A person who is prone to events raises the counts of every cell that they pass through. With e_j a
person's events in cell j less its rate times their time there, the events of cells j and k have the
covariance sum(e_j e_k) over persons. A table has no room for these, so `standardize` and
`rate_ratios` take them from the follow-up, through `rate_table`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import map_chunks, progress_bar, sum_chunks
from lexis.core.columns import as_frame, is_table
from lexis.core.errors import positive_number
from lexis.core.estimates import tail_probability
from lexis.core.labels import ScaleNames, described, names_in_table
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.lexis import Lexis
from lexis.followup.partitions import Partitioned, cohort_of
from lexis.followup.transitions import Arrows
from lexis.rates.cells import rows_in
from lexis.rates.counts import CORRELATED, SUMS, refuse_arguments, with_chosen_variance, with_limits
from lexis.rates.plan import PartWalk, TablePlan, plan_table
from lexis.rates.regroup import CountTable


def tabulate(
    lx: Any,
    *,
    by: Any = None,
    split: Mapping[str, Any] | None = None,
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    events: str | None = None,
    exposure: str | None = None,
    margins: bool = False,
    per: float = 1,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Count events and person-time by groups and time bands, and give the rates.

    The split records are never made, so memory follows the number of persons and of cells.

    Parameters
    ----------
    lx
        A Lexis object, split or not, or a partitioned cohort; or a table of events and
        person-time, whose rows are added up.
    by
        A column or several; ``"lex_state"`` is allowed. Missing values form a group. A time scale
        that the follow-up is already split on gives those bands.
    split
        ``{scale: breaks}``, with breaks as in `Lexis.split`. An accruing column of
        `Lexis.add_exposure` may stand for a scale. In a table, the column holds labels such as
        ``"50-54"``, or left edges with their ends in ``<scale>_end``; no break may lie inside a
        row's band.
    from_state, to_state
        The states at risk, and the events counted. By default all absorbing states are events.
    transitions
        In their place, a list of ``(from, to)`` pairs. Time in a state counts once.
    frequency_weights, sampling_weights
        A column, or a value for each record. Frequency weights count copies. Sampling
        weights give robust standard errors, and the column ``event_variance``.
    robust
        Whether the standard errors are by person. By default they are if anybody has the event
        twice. The table then has the column ``robust_variance``, and the confidence interval is
        that of a Poisson count with the same relative standard error. Rows that share persons are
        ``correlated``.
    events, exposure
        For a table: its columns of counts and of person-time; by default those of this result.
    margins
        Add rows of totals after the cells, with ``"Total"`` in each column that is summed over,
        and ``is_total`` true. Such a table is for reading: its keys are text, and functions that
        add up rows refuse it.
    per
        Rates are per this much person-time, such as 1000.
    level
        The confidence level.
    progress
        Show a progress bar for long work.

    Returns
    -------
    A sorted row for each cell with follow-up: the `by` columns; for each split scale the band's
    left edge (``-inf`` below the first break, and missing where a time-since-state scale has not
    begun) and its end as ``<scale>_end`` (``inf`` for an open band); ``events`` and
    ``person_time``; and the rate as ``estimate``, ``se``, ``lower`` and ``upper``, with exact
    Poisson confidence limits. A table in days, weeks or months also has ``<scale>_year`` and
    ``person_years``.

    See Also
    --------
    smr, standardize, rate_ratios : Comparisons of rates.
    poisson : A model for them.

    References
    ----------
    Garwood, F. (1936). Fiducial limits for the Poisson distribution. Biometrika 28, 437-442.

    Examples
    --------
    >>> lexis.tabulate(lx, by="sex", split={"tfe": [0, 365]}, per=365.25).round(2)
       sex    tfe  tfe_end  events  person_time  estimate    se  lower  upper
    0    1    0.0    365.0      85      31497.0      0.99  0.11   0.79   1.22
    1    1  365.0      inf      27       7589.0      1.30  0.25   0.86   1.89
    2    2    0.0    365.0      36      24160.0      0.54  0.09   0.38   0.75
    3    2  365.0      inf      17       6347.0      0.98  0.24   0.57   1.57
    >>> lexis.tabulate(lx, by="sex", margins=True)[["sex", "events", "person_time"]]
         sex  events  person_time
    0      1     112      39086.0
    1      2      53      30507.0
    2  Total     165      69593.0
    """
    per = positive_number("per", per)
    tail_probability(level)
    counted = {"from_state": from_state, "to_state": to_state, "transitions": transitions}
    counted |= {"frequency_weights": frequency_weights, "sampling_weights": sampling_weights}
    if is_table(lx):
        refuse_arguments("a table", **counted)
        rows = CountTable.read(lx, events, exposure, by, split, SUMS, robust)
        table = rows.finished(rows.pooled({SUMS[0]: rows.events, SUMS[1]: rows.time}), margins)
        return _with_rates(table, names_in_table(lx, exposure), per, level)
    cohort = cohort_of(lx)
    refuse_arguments("follow-up", events=events, exposure=exposure)
    with progress_bar("Tabulating", progress):
        table = _of_follow_up(cohort, plan_table(cohort, by, split, SUMS, robust, counted), margins)
    return _with_rates(table, cohort.layout.scale_names, per, level)


def _with_rates(table: pd.DataFrame, names: ScaleNames, per: float, level: float) -> pd.DataFrame:
    return described(with_limits(table, SUMS, per, level), f"rate {names.per(per)}", names)


def _of_follow_up(cohort: Cohort, plan: TablePlan, margins: bool) -> pd.DataFrame:
    def walk(own: TablePlan) -> list[pd.DataFrame]:
        return cohort.map_parts(partial(_sum_part, own))

    return plan.finished(plan.pooled(walk), walk, margins)


def _sum_part(plan: TablePlan, part: FollowUp) -> pd.DataFrame:
    walk = PartWalk(part, plan)
    return walk.frame(sum_chunks(lambda chunk: walk.in_rows(walk.sum_chunk(chunk)), walk.chunks))


@dataclass(frozen=True)
class RateTable:
    """A table, and the sparse covariances `between` its different rows, if they are known."""

    table: pd.DataFrame
    between: Any = None

    def added_variance(self, loadings: Floats, group: Ints, size: int) -> Floats:
        """What the covariances add to the variance of each group's sum of events times loadings."""
        if self.between is None:
            return np.zeros(size)
        row, column = self.between.row, self.between.col
        terms = self.between.data * loadings[row] * loadings[column] * (group[row] == group[column])
        return sum_by(group[row], terms, size)


def rate_table(
    data: Any, by: list[Any], split: Any, robust: bool | None, counted: Mapping[str, Any]
) -> RateTable:
    """A user's table, or that of follow-up by these columns. `counted` is as in `plan_table`."""
    if not isinstance(data, Lexis | Partitioned):
        refuse_arguments("a table", split=split, **counted)
        return RateTable(with_chosen_variance(as_frame(data, "table"), robust))
    cohort = cohort_of(data)
    plan = plan_table(cohort, by, split, SUMS, robust, counted)
    table = _with_rates(_of_follow_up(cohort, plan, False), cohort.layout.scale_names, 1, 0.95)
    # Where weights go with the risk, cells covary even if the event comes once.
    if CORRELATED not in table.columns and not plan.is_sampled:
        return RateTable(table)
    between = _covariances(cohort, replace(plan, robust=True), table)
    return RateTable(table.drop(columns=CORRELATED, errors="ignore"), between)


def _covariances(cohort: Cohort, plan: TablePlan, table: pd.DataFrame) -> Any:
    """R P R' off its diagonal: P is from `_products`, and R = [I, -diag(rates)] makes residuals."""
    rates, size = (table[SUMS[0]] / table[SUMS[1]]).to_numpy(), len(table)
    total = scipy.sparse.csr_array((size, size))
    for chunks in cohort.map_parts(partial(_products, plan)):
        for cells, products in chunks:
            row = rows_in(plan.named(cells), table, plan.keys)
            entries = np.append(np.ones(len(row)), -rates[row])
            places = np.tile(row, 2), np.arange(2 * len(row))
            residuals = scipy.sparse.csr_array((entries, places), shape=(size, 2 * len(row)))
            total += residuals @ products @ residuals.T
    between = total.tocoo()
    between.data[between.row == between.col] = 0.0
    return between


def _products(plan: TablePlan, part: FollowUp) -> list[tuple[pd.DataFrame, Any]]:
    """For each chunk: its cells, and the sums over persons of the products of events and times."""
    walk = PartWalk(part, plan)

    def of_chunk(chunk: slice) -> tuple[pd.DataFrame, Any]:
        own = walk.by_person(walk.sum_chunk(chunk))
        cells, cell = np.unique(own.cell, return_inverse=True)
        places = np.tile(own.person, 2), np.append(cell, cell + len(cells))
        shape = (int(own.person.max(initial=0)) + 1, 2 * len(cells))
        entries = (own.sums / np.sqrt(own.copies)).ravel()
        sums = scipy.sparse.coo_array((entries, places), shape=shape)
        return walk.keys(cells), sums.tocsc().T @ sums.tocsr()

    return list(map_chunks(of_chunk, walk.chunks))
