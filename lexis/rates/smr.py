"""Standardised mortality and incidence ratios."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.chunks import map_chunks, progress_bar
from lexis.core.columns import is_table
from lexis.core.errors import count, warn
from lexis.core.estimates import tail_probability
from lexis.core.labels import described, names_in_table
from lexis.core.options import Outside
from lexis.core.weights import VARIANCES, Weights
from lexis.followup.breaks import further_split, splits_at
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.partitions.partitioned import cohort_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.rates.cells import group_rows, name_cells
from lexis.rates.counts import PERSON_SUMS, refuse_arguments, with_limits
from lexis.rates.plan import (
    PartWalk,
    TablePlan,
    frame_of_cells,
    plan_table,
    pool,
    warn_of_lookalike_groups,
)
from lexis.rates.reference import ReferenceRates, as_rates
from lexis.rates.reference_checks import check_sizes
from lexis.rates.reference_lookup import (
    Reference,
    cells_at,
    describe_loss,
    match_reference,
    read_reference,
    report_uncovered,
)
from lexis.rates.regroup import CountTable
from lexis.rates.walk import CellGrid, CellSums

_SUMS = ("observed", "expected", "person_time")
# Named so as not to clash with any covariate of a reference table.
_LOST = ("lex_next", "lex_dur")


def smr(
    lx: Any,
    reference: Any,
    *,
    rate: str = "rate",
    reference_per: Any = None,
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
    scales: Any = None,
    margins: bool = False,
    outside: Outside = "error",
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare the events observed with those expected at reference rates: the SMR, or SIR.

    Parameters
    ----------
    lx
        A Lexis object, split or not, or a partitioned cohort; or a table of events and
        person-time, each of whose rows must lie within one cell of `reference`.
    reference
        A `ReferenceRates`, which brings its own `rate`, `reference_per` and `outside`; or a table
        for one, with a rate for each cell. It is matched on every column that has the name of a
        time scale or of a column of the follow-up.
    rate
        The table's column of rates.
    reference_per
        The person-time that those rates are per: a number in the unit of the follow-up, such as
        100_000, or a time difference. By default a year, or 1 if the follow-up has no unit.
    by, split, from_state, to_state, transitions, frequency_weights, sampling_weights, robust
        As in `tabulate`. The bands of `split` need not be those of `reference`. Several kinds
        of exit need `to_state`, since some may be losses to follow-up.
    events, exposure, margins
        As in `tabulate`.
    scales
        For a table: the columns that hold bands, and not codes. Those with a column of ends, those
        in `split`, and ``age``, ``agegroup``, ``period`` and ``year`` need not be named.
    outside
        What to do with follow-up that has no rate. ``"error"`` refuses it. ``"drop"`` leaves out
        its time and events, with a warning. ``"nearest"`` extends the first and last band of each
        scale, and still refuses holes and unknown levels. It may be given by scale, as in
        ``{"age": "nearest"}``.
    level
        The confidence level.
    progress
        Show a progress bar for long work.

    Returns
    -------
    A row for each group and band, as in `tabulate`; ``observed``, ``expected`` and
    ``person_time``; and the ratio as ``estimate``, ``se``, ``lower`` and ``upper``, with exact
    Poisson limits that take the reference rates as known.

    See Also
    --------
    standardize : Direct standardisation.
    poisson : With `expected`, a model for the SMR.

    References
    ----------
    Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II,
    chapter 2. IARC.

    Examples
    --------
    >>> yearly = pd.DataFrame({"sex": [1, 2], "rate": [0.5, 0.4]})
    >>> lexis.smr(lx, yearly, reference_per=365.25)[["observed", "expected", "estimate"]].round(2)
       observed  expected  estimate
    0       165     86.92       1.9
    """
    tail_probability(level)
    given = as_rates(reference, rate, reference_per, outside)
    if is_table(lx):
        refuse_arguments(
            "a table",
            from_state=from_state,
            to_state=to_state,
            transitions=transitions,
            frequency_weights=frequency_weights,
            sampling_weights=sampling_weights,
        )
        rows = CountTable.read(lx, events, exposure, by, split, _SUMS, robust)
        table = _of_table(rows, given, scales, margins)
        scale_names = names_in_table(lx, exposure)
    else:
        cohort = cohort_of(lx)
        refuse_arguments("follow-up", events=events, exposure=exposure, scales=scales)
        chosen = choose_transitions(cohort, from_state, to_state, transitions)
        with progress_bar("Expected events", progress):
            plan = plan_table(
                cohort,
                by,
                split,
                chosen,
                _SUMS,
                Weights.of(frequency_weights, sampling_weights),
                robust,
            )
            table = _of_follow_up(cohort, plan, read_reference(cohort, given, chosen), margins)
        scale_names = cohort.layout.scale_names
    return described(with_limits(table, _SUMS, 1, level), "SMR", scale_names)


def _of_follow_up(cohort: Cohort, plan: TablePlan, rates: Reference, margins: bool) -> pd.DataFrame:
    def walk(own: TablePlan) -> list[pd.DataFrame]:
        return [covered for covered, _ in cohort.map_parts(partial(_sum_part, own, rates))]

    parts = cohort.map_parts(partial(_sum_part, plan, rates))
    plan = plan.settled(cells := [covered for covered, _ in parts])
    table = plan.table(walk(plan) if plan.lack_sums(cells) else cells)
    _report_lost(rates, [lost for _, lost in parts], everything=table.empty)
    warn_of_lookalike_groups(table, plan.by)
    _check_expected(rates, table, plan.keys)
    if margins:
        table = plan.with_totals(table, walk)
    return plan.with_bands(table, cohort.layout)


def _of_table(rows: CountTable, given: ReferenceRates, scales: Any, margins: bool) -> pd.DataFrame:
    bands = rows.bands_shared_with(given.table.drop(columns=given.rate), scales)
    rates = match_reference(given, rows.as_target(bands))
    (rate, cells), (events, time) = rows.rates_in(rates, bands), rows.sums[:2]
    lacking = np.isnan(rate)
    lost = cells.assign(**dict(zip(_LOST, (events, time), strict=True))).loc[lacking]
    _report_lost(rates, [lost], everything=bool(lacking.all()))
    table = rows.pooled(dict(zip(_SUMS, (events, rate * time, time), strict=True)), ~lacking)
    _check_expected(rates, table, list(rows.keys.columns))
    return rows.finished(table, margins)


def _report_lost(rates: Reference, parts: list[pd.DataFrame], everything: bool) -> None:
    matched = [*rates.levels, *rates.breaks]
    if len(lost := pool(parts, matched, _LOST)):
        amount = describe_loss(lost["lex_dur"].sum(), lost["lex_next"].sum())
        report_uncovered(rates, lost[matched], amount, "" if everything else None)


def _check_expected(rates: Reference, table: pd.DataFrame, keys: list[Any]) -> None:
    """Refuse reference rates that seem to be in another unit, and warn of those that are 0."""
    observed, expected = table["observed"].to_numpy(), table["expected"].to_numpy()
    # Weights must not make a handful of events look like many.
    variance = sum(table[n].sum() for n in (PERSON_SUMS[0], *VARIANCES) if n in table)
    unit = variance / observed.sum() if variance else 1
    check_sizes(rates, observed.sum() / unit, expected.sum() / unit)
    if (none := expected == 0).any():
        warn(
            f"The reference rates are 0 throughout {count(int(none.sum()), 'row')} of the result, "
            f"{name_cells(table.loc[none, keys])}, so the ratio is infinite or missing there."
        )


def _sum_part(
    plan: TablePlan, reference: Reference, part: FollowUp
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sums in the result's cells, and in the reference table's cells that have no rate."""
    tolerance = part.layout.tolerance
    planned = replace(part.layout, splits=splits_at(plan.breaks))
    both = further_split(planned, splits_at(reference.breaks)).breaks
    walk = PartWalk(part, plan, list(reference.levels), both)
    stratum = reference.strata(walk.labels)
    gap_group, gap_labels = group_rows(walk.labels, list(reference.levels))
    gaps = CellGrid(len(gap_labels), reference.breaks, tolerance)
    lookup = walk.rate_lookup(lambda label, edges: reference.at(stratum[label], edges))

    def sum_chunk(chunk: slice) -> tuple[CellSums, CellSums]:
        if lookup and (found := walk.expected_in_chunk(chunk, lookup)):
            return found, CellSums(np.empty(0, dtype=np.intp), np.empty((2, 0)))
        fine = walk.sum_chunk(chunk)
        group, edges = walk.grid.corners(fine.cells)
        group = walk.label_of(group)
        rate = reference.at(stratum[group], edges)
        events, time = fine.sums
        sums, lacking = np.array([events, rate * time, time]), np.isnan(rate)
        return (
            walk.in_rows(fine.cells[~lacking], sums[:, ~lacking]),
            CellSums.of(gaps.locate(gap_group[group], edges)[lacking], fine.sums[:, lacking]),
        )

    parts = map_chunks(sum_chunk, walk.chunks)
    covered, lost = reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)
    holes = frame_of_cells(gaps, gap_labels, lost, _LOST)
    starts = {scale: holes[scale].to_numpy() for scale in reference.breaks}
    return walk.frame(covered), cells_at(reference, holes, starts).join(holes[list(_LOST)])
