"""Follow-up at reference rates: standardised mortality and incidence ratios, and `add_rates`.

The expected events are the integral of the reference rate over the time at risk. The rates are
constant within a cell, so that is the sum over cells of rate times person-time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.chunks import map_chunks, progress_bar
from lexis.core.columns import is_table
from lexis.core.errors import LexisError, count, name_ids, warn
from lexis.core.estimates import tail_probability
from lexis.core.labels import described, names_in_table
from lexis.core.options import Outside
from lexis.core.weights import VARIANCES
from lexis.followup.breaks import further_split, splits_at
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.layout import RESERVED_COLUMNS
from lexis.followup.partitions import cohort_of
from lexis.followup.transitions import Arrows
from lexis.followup.verbs.split import apply_splits
from lexis.rates.cells import name_cells, pool
from lexis.rates.counts import PERSON_SUMS, refuse_arguments, with_limits
from lexis.rates.plan import PartWalk, TablePlan, plan_table
from lexis.rates.reference import ReferenceRates, as_rates
from lexis.rates.reference_axes import Reference
from lexis.rates.reference_checks import check_sizes
from lexis.rates.reference_lookup import (
    cells_at,
    describe_loss,
    match_reference,
    read_reference,
    report_uncovered,
)
from lexis.rates.regroup import CountTable
from lexis.rates.walk import CellSums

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
    Poisson confidence limits that take the reference rates as known.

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
    counted = {"from_state": from_state, "to_state": to_state, "transitions": transitions}
    counted |= {"frequency_weights": frequency_weights, "sampling_weights": sampling_weights}
    if is_table(lx):
        refuse_arguments("a table", **counted)
        rows = CountTable.read(lx, events, exposure, by, split, _SUMS, robust)
        table, names = _of_table(rows, given, scales, margins), names_in_table(lx, exposure)
    else:
        cohort = cohort_of(lx)
        refuse_arguments("follow-up", events=events, exposure=exposure, scales=scales)
        with progress_bar("Expected events", progress):
            plan = plan_table(cohort, by, split, _SUMS, robust, counted)
            table, names = _of_follow_up(cohort, plan, given, margins), cohort.layout.scale_names
    return described(with_limits(table, _SUMS, 1, level), "SMR", names)


def _of_table(rows: CountTable, given: ReferenceRates, scales: Any, margins: bool) -> pd.DataFrame:
    bands = rows.bands_shared_with(given.table.drop(columns=given.rate), scales)
    reference = match_reference(given, rows.as_target(bands))
    rate, cells = rows.rates_in(reference, bands)
    lacking = np.isnan(rate)
    lost = cells.assign(lex_next=rows.events, lex_dur=rows.time).loc[lacking]
    _report_lost(reference, [lost], everything=bool(lacking.all()))
    sums = dict(zip(_SUMS, (rows.events, rate * rows.time, rows.time), strict=True))
    table = rows.pooled(sums, ~lacking)
    _check_expected(reference, table, list(rows.keys.columns))
    return rows.finished(table, margins)


def _of_follow_up(
    cohort: Cohort, plan: TablePlan, given: ReferenceRates, margins: bool
) -> pd.DataFrame:
    reference = read_reference(cohort, given, plan.transitions)

    def walk(own: TablePlan) -> Sequence[pd.DataFrame]:
        covered, lost = zip(*cohort.map_parts(partial(_sum_part, own, reference)), strict=True)
        if own is plan:  # and not a further pass, as for a margin
            everything = all(cells.empty for cells in covered)
            _report_lost(reference, [cells for part in lost for cells in part], everything)
        return covered

    cells = plan.pooled(walk)
    _check_expected(reference, cells, plan.keys)
    return plan.finished(cells, walk, margins)


def _sum_part(
    plan: TablePlan, reference: Reference, part: FollowUp
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The sums in the result's cells, and in the reference table's cells that have no rate."""
    planned = replace(part.layout, splits=splits_at(plan.breaks))
    both = further_split(planned, splits_at(reference.breaks)).breaks
    walk = PartWalk(part, plan, list(reference.levels), both)
    stratum = reference.strata(walk.labels)
    lookup = walk.rate_lookup(lambda label, edges: reference.at(stratum[label], edges))

    def sum_chunk(chunk: slice) -> tuple[CellSums, list[pd.DataFrame]]:
        if lookup and (found := walk.expected_in_chunk(chunk, lookup)):
            return found, []
        fine = walk.sum_chunk(chunk)
        (group, edges), (events, time) = walk.grid.corners(fine.cells), fine.sums
        rate = reference.at(stratum[walk.label[group]], edges)
        sums, lacking = np.array([events, rate * time, time]), np.isnan(rate)
        covered = walk.in_rows(CellSums(fine.cells[~lacking], sums[:, ~lacking]))
        if not lacking.any():
            return covered, []
        starts = {scale: left[lacking] for scale, left in edges.items()}
        cells = cells_at(reference, walk.labels.take(walk.label[group[lacking]]), starts)
        lost = cells.assign(lex_next=events[lacking], lex_dur=time[lacking])
        return covered, [pool([lost], list(cells.columns), _LOST)]

    covered, lost = reduce(
        lambda a, b: (a[0] + b[0], a[1] + b[1]), map_chunks(sum_chunk, walk.chunks)
    )
    return walk.frame(covered), lost


def _report_lost(rates: Reference, parts: list[pd.DataFrame], everything: bool) -> None:
    matched = [*rates.levels, *rates.breaks]
    if parts and len(lost := pool(parts, matched, _LOST)):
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


def add_rates(
    follow_up: FollowUp,
    reference: Any,
    rate: Any = "rate",
    reference_per: Any = None,
    outside: Outside = "error",
    name: str = "expected_rate",
) -> FollowUp:
    """Split at the bands of a reference table, and attach its rates, per unit of time."""
    if not isinstance(name, str) or name in (*follow_up.frame.columns, *RESERVED_COLUMNS):
        raise LexisError(f"The rates need a new column, which {name!r} is not. Choose with name=.")
    table = read_reference(follow_up, as_rates(reference, rate, reference_per, outside))
    if breaks := {scale: grid for scale, grid in table.breaks.items() if len(grid)}:
        follow_up = apply_splits(follow_up, splits_at(breaks, chosen=False))
    starts = follow_up.starts(table.breaks)
    rates = table.at(table.strata(follow_up.frame), starts)
    frame = follow_up.frame.assign(**{name: rates})
    follow_up = follow_up.with_frame(frame, rates=(*follow_up.layout.rates, name))

    ended = follow_up.is_event
    if (lacking := np.isnan(rates)).any():
        amount = describe_loss(follow_up.duration[lacking].sum(), ended[lacking].sum())
        amount += f" ({name_ids(follow_up.ids[lacking])})"
        cells = cells_at(table, follow_up.frame, starts).loc[lacking]
        report_uncovered(table, cells, amount, "" if lacking.all() else None)
        follow_up = follow_up.subset(~lacking).noting_lost(follow_up, "no reference rate")
        follow_up = follow_up.noting("no reference rate", lacking.sum(), ended[lacking].sum())
    # The event of interest is not known here: it is at most all events, and at least the rarest.
    events = np.bincount(follow_up.next_state[ended[~lacking]])
    expected = float(rates[~lacking] @ follow_up.duration)
    observed = events.sum() or follow_up.n_persons / 30
    check_sizes(table, observed, expected, fewest=min(events[events > 0], default=0))
    return follow_up
