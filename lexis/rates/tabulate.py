"""Tables of events, person-time and rates."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from lexis.core.chunks import progress_bar, sum_chunks
from lexis.core.columns import is_table
from lexis.core.errors import positive_number
from lexis.core.estimates import tail_probability
from lexis.core.labels import ScaleNames, described, names_in_table
from lexis.core.weights import Weights
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.partitions.partitioned import cohort_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.rates.counts import SUMS, refuse_arguments, with_limits
from lexis.rates.plan import PartWalk, TablePlan, plan_table, warn_of_lookalike_groups
from lexis.rates.regroup import CountTable
from lexis.rates.walk import CellSums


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
        weights give sandwich errors by person, and the column ``event_variance``.
    robust
        Whether the standard errors are by person. By default they are if anybody has the event
        twice. The table then has the column ``robust_variance``, and the limits are those of a
        Poisson count with the same relative error. Rows that share persons are ``correlated``.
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
    Poisson limits. A table in days, weeks or months also has ``<scale>_year`` and ``person_years``.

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
    if is_table(lx):
        refuse_arguments(
            "a table",
            from_state=from_state,
            to_state=to_state,
            transitions=transitions,
            frequency_weights=frequency_weights,
            sampling_weights=sampling_weights,
        )
        rows = CountTable.read(lx, events, exposure, by, split, SUMS, robust)
        table = rows.finished(rows.pooled(dict(zip(SUMS, rows.sums, strict=False))), margins)
        scale_names = names_in_table(lx, exposure)
    else:
        cohort = cohort_of(lx)
        refuse_arguments("follow-up", events=events, exposure=exposure)
        chosen = choose_transitions(cohort, from_state, to_state, transitions)
        with progress_bar("Tabulating", progress):
            weighting = Weights.of(frequency_weights, sampling_weights)
            plan = plan_table(cohort, by, split, chosen, SUMS, weighting, robust)
            return table_of_plan(cohort, plan, margins, per, level)
    return _with_rates(table, scale_names, per, level)


def _with_rates(
    table: pd.DataFrame, scale_names: ScaleNames, per: float, level: float
) -> pd.DataFrame:
    return described(
        with_limits(table, SUMS, per, level), f"rate {scale_names.per(per)}", scale_names
    )


def table_of_plan(
    cohort: Cohort, plan: TablePlan, margins: bool = False, per: float = 1, level: float = 0.95
) -> pd.DataFrame:
    """What `tabulate` gives for follow-up."""

    def walk(own: TablePlan) -> list[pd.DataFrame]:
        return cohort.map_parts(partial(_sum_part, own))

    plan = plan.settled(parts := walk(plan))
    table = plan.table(walk(plan) if plan.lack_sums(parts) else parts)
    warn_of_lookalike_groups(table, plan.by)
    if margins:
        table = plan.with_totals(table, walk)
    return _with_rates(plan.with_bands(table, cohort.layout), cohort.layout.scale_names, per, level)


def _sum_part(plan: TablePlan, part: FollowUp) -> pd.DataFrame:
    walk = PartWalk(part, plan)

    def sum_chunk(chunk: slice) -> CellSums:
        fine = walk.sum_chunk(chunk)
        return walk.in_rows(fine.cells, fine.sums)

    return walk.frame(sum_chunks(sum_chunk, walk.chunks))
