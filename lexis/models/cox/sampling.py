"""Risk sets as a table, whole or as a nested case-control sample.

Members are drawn without listing the sets. A record's range of event times is a union of aligned
runs of 1, 2, 4, ... times, at most two of each length. So a risk set is a union of one list of
records for each length, and its k-th member is found by going through the lengths and counting.
"""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints, expand_ranges, starts_of_runs
from lexis.core.errors import LexisError, generator_of, positive_number
from lexis.core.memory import require_memory
from lexis.core.ranges import Ranges
from lexis.fitting.records import Needs
from lexis.fitting.set_up import set_up
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.models.cox.at_risk import AtRisk, read_grouping


def distinct_ranks(available: Ints, wanted: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """At each event time, `wanted` random numbers below `available`: (time index, number)."""
    zeros, is_dense = np.zeros_like(wanted), 2 * wanted >= available
    time_index, rank = expand_ranges(zeros, np.where(is_dense, available, 0))
    if (wanted < available)[is_dense].any():
        shuffled = rank[np.lexsort((rng.random(len(time_index)), time_index))]
        time_index, rank = (
            time_index[rank < wanted[time_index]],
            shuffled[rank < wanted[time_index]],
        )

    sparse = expand_ranges(zeros, np.where(is_dense, 0, wanted))[0]
    drawn, width = rng.integers(available[sparse]), int(available.max())
    while True:
        drawn = np.sort(sparse * width + drawn) - sparse * width
        repeated = ~starts_of_runs(sparse * width + drawn)
        if not repeated.any():
            return np.concatenate([time_index, sparse]), np.concatenate([rank, drawn])
        drawn[repeated] = rng.integers(available[sparse[repeated]])


def members(ranges: Ranges, time_index: Ints, rank: Ints) -> Ints:
    """The record that is number `rank`, in some fixed order, of those that cover `time_index`."""
    found, waiting = np.empty(len(time_index), dtype=np.intp), np.arange(len(time_index))
    record, first, stop = np.arange(len(ranges.first)), ranges.first, ranges.stop
    while len(waiting):
        left = first < stop
        record, first, stop = record[left], first[left], stop[left]
        at_first, at_stop = first % 2 == 1, stop % 2 == 1
        run = np.concatenate([first[at_first], stop[at_stop] - 1])
        listed = np.concatenate([record[at_first], record[at_stop]])[np.argsort(run, kind="stable")]
        counts = np.bincount(run, minlength=ranges.size + 1)
        here = rank < counts[time_index]
        found[waiting[here]] = listed[(np.cumsum(counts) - counts)[time_index[here]] + rank[here]]
        waiting, rank, time_index = (
            waiting[~here],
            (rank - counts[time_index])[~here],
            time_index[~here] // 2,
        )
        first, stop = (first + 1) // 2, stop // 2
    return found


def risk_sets(
    lx: Lexis,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    controls: int | None = None,
    match: Any = None,
    seed: Any = None,
    max_rows: int = 20_000_000,
) -> pd.DataFrame:
    """List who is at risk at each event time, or sample a nested case-control study.

    Events at the same time, and with the same values of `match`, share one set. On a scale that
    restarts, such as gap time, each of a person's stays is a member of its own, as in `cox`.

    Parameters
    ----------
    lx
        The follow-up.
    scale
        The time scale; it may be left out when there is only one.
    from_state, to_state
        The states at risk, and those whose entry makes a case, as in `cox`.
    controls
        The number of controls for each case, drawn without replacement from the others in its
        set; by default all, as also where there are too few. A control may serve again, or
        become a case later.
    match
        A column or several, in which controls must equal their case at the time.
    seed
        The same seed and follow-up give the same sample.
    max_rows
        A larger result is refused before it is built.

    Returns
    -------
    A row for each person in each set, cases first: ``set`` (from 1, in order of time), ``time``,
    ``case`` (1 or 0), ``lex_id``, each scale at that moment, ``lex_state`` and the other columns.
    One of these that is itself named set, time or case gets the suffix ``_original``.

    See Also
    --------
    clogit : Fits the sets.
    case_cohort : For a subcohort drawn at entry.

    References
    ----------
    Borgan, Ø., Goldstein, L. and Langholz, B. (1995). Methods for the analysis of sampled cohort
    data in the Cox proportional hazards model. Annals of Statistics 23, 1749-1778.

    Examples
    --------
    >>> sample = lexis.risk_sets(lx, controls=2, seed=1)
    >>> sample[["set", "time", "case"]].head(3)
       set  time  case
    0    1   5.0     1
    1    1   5.0     0
    2    1   5.0     0
    """
    carried_by(lx).refuse_weights("risk_sets", "Fit all of it with lexis.cox.")
    follow_up = follow_up_of(lx).in_order_of_ids()
    max_rows = int(positive_number("max_rows", max_rows))
    if controls is not None and positive_number("controls", controls) % 1:
        raise LexisError(f"controls must be a whole number, not {controls!r}.")
    at_risk = _read_at_risk(follow_up, scale, from_state, to_state, match)
    risk = at_risk.risk
    stop = risk.ranges.stop.copy()
    stop[risk.event_rows] -= 1  # a case is no control in its own set
    others = Ranges(risk.ranges.first, stop, risk.size)
    wanted = available = others.count()
    if controls is not None:
        wanted = np.minimum(available, min(int(controls), len(stop)) * risk.event_counts())
    if (rows := int(wanted.sum()) + len(risk.event_rows)) > max_rows:
        raise LexisError(
            f"The risk sets would have {rows:,} rows; the limit is {max_rows:,}. Sample them with "
            "controls=, fit lexis.cox to the follow-up itself, or raise max_rows."
        )
    require_memory(
        rows * (48 + float(follow_up.frame.memory_usage(False).sum()) / len(follow_up)),
        f"Listing {rows:,} members of risk sets",
        "Draw fewer with controls=, keep fewer columns, or fit lexis.cox to the follow-up itself.",
    )
    time_index, rank = distinct_ranks(available, wanted, generator_of(seed))
    record = np.concatenate([risk.event_rows, members(others, time_index, rank)])
    return _table(follow_up, at_risk, record, np.concatenate([risk.event_time_index, time_index]))


def _read_at_risk(
    follow_up: FollowUp, scale: str | None, from_state: Any, to_state: Any, match: Any
) -> AtRisk:
    layout = follow_up.layout
    scale = layout.scale(scale)
    transitions = choose_transitions(follow_up, from_state, to_state)
    groups = read_grouping(follow_up, match, "match")
    if "lex_to" in groups:
        raise LexisError("match cannot hold lex_to. Draw a sample for each to_state instead.")
    needs = Needs((*groups, scale), groups, scale=scale)
    return AtRisk.of(set_up(follow_up, transitions, needs, "the risk sets"), scale, groups)


def _table(follow_up: FollowUp, at_risk: AtRisk, record: Ints, time_index: Ints) -> pd.DataFrame:
    """The frame of records in event times, the cases coming first among them."""
    risk = at_risk.risk
    number = np.empty(risk.size, dtype=np.int64)
    number[np.argsort(risk.times, kind="stable")] = np.arange(1, risk.size + 1)
    case = (np.arange(len(record)) < len(risk.event_rows)).astype(np.int64)
    order = np.argsort((2 * number[time_index] - case) * len(at_risk.records) + record)
    record, time_index = record[order], time_index[order]
    leading = pd.DataFrame(
        {"set": number[time_index], "time": risk.times[time_index], "case": case[order]}
    )
    rest = follow_up.frame.drop(columns=["lex_dur", "lex_next"])
    rest = rest.take(at_risk.records.row[record]).reset_index(drop=True)
    elapsed = risk.times[time_index] - at_risk.entry[record]
    for scale in follow_up.layout.scales:
        rest[scale] = leading["time"] if scale == at_risk.scale else rest[scale] + elapsed
    for name in follow_up.layout.accruing:
        rest[name] += follow_up.speed(name)[at_risk.records.row[record]] * elapsed
    if at_risk.scale == "time":
        rest = rest.drop(columns="time")
    for name in leading.columns:
        free = name
        while name in rest.columns and free in rest.columns:
            free += "_original"
        rest = rest.rename(columns={name: free})
    return pd.concat([leading, rest], axis=1)
