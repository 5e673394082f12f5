"""The estimators of Pohar Perme and Ederer II, in continuous time, for one group of persons.

Let L_i(t) be the population's cumulative rate along person i's life line since the origin. Pohar
Perme weights the person by w_i = exp(L_i); Ederer II by 1. With W the sum of the weights at risk
and D that of those who die, the estimate is the product of (1 - D / W) over the times of death,
times exp(P), where P integrates the weighted mean of the population's rates among those at risk.

Between two entries or exits the risk set is fixed, so P rises by exactly the change in log W
(Pohar Perme), or in the mean of L_i (Ederer II). All that is needed is therefore the sum of
exp(L_i) or of L_i at every such time. L_i is linear within a cell of the table. So each piece of a
life line adds a power series in time to a run of those times, and running sums of the coefficients
give all the sums at once: the work goes with the pieces, and not with persons times times.

A frequency or sampling weight multiplies a record's part of every sum.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lexis.core.arrays import (
    Bools,
    Floats,
    Ints,
    expand_ranges,
    starts_of_runs,
    sum_by,
    sums_before,
    take_fields,
)
from lexis.core.chunks import map_chunks, slices_by_cost
from lexis.core.errors import LexisError, name_ids
from lexis.core.times import count_up_to, distinct_times
from lexis.core.weights import Weights
from lexis.followup.columns import weights_of
from lexis.followup.cutter import Pieces, count_pieces
from lexis.followup.follow_up import FollowUp
from lexis.rates.reference_axes import Reference
from lexis.rates.reference_lookup import cells_at, report_uncovered

_PIECES_AT_ONCE = 150_000
_TIME = "lex_dur"  # the position on the scale of analysis, under a name that no scale can have
_LARGEST_CUMULATIVE = 20  # beyond it, one weight would round the others away
# Within a block of time |rate * (t - centre)| <= 1/2, so the series is off by less than 1e-12.
TERMS = 12


def chunks_of_lines(
    breaks: Mapping[str, Floats], starts: Mapping[str, Floats], duration: Floats, more: int = 0
) -> list[slice]:
    """Runs of lines that make a bounded number of pieces, with `more` for each line."""
    return slices_by_cost(count_pieces(starts, duration, breaks, 0.0) + more, _PIECES_AT_ONCE)


class _RatePieces(NamedTuple):
    """Pieces at risk within one cell of the table, and the cumulative rate at records' ends."""

    record: Ints
    start: Floats
    cumulative: Floats
    rate: Floats
    at_entry: Floats
    at_exit: Floats


class Runs(NamedTuple):
    """Pieces that hold the times `first:stop` of a grid, where L is `at_zero` + `rate` * t."""

    record: Ints
    first: Ints
    stop: Ints
    at_zero: Floats
    rate: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class LifeLines:
    """Records at risk from `entry` to `exit`, with the life lines that lead there from the origin.

    Attributes
    ----------
    rows
        Their places in `follow_up`.
    since
        Where the line that leads to each begins: at the origin, or at the person's last exit.
    starts
        The position there on each of the table's scales.
    weight, copies
        What each counts for in an estimate, and the number of persons that it is.
    """

    follow_up: FollowUp
    reference: Reference
    rows: Ints
    person: Ints
    stratum: Ints
    since: Floats
    entry: Floats
    exit: Floats
    died: Bools
    starts: Mapping[str, Floats]
    weight: Floats
    copies: Floats

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        reference: Reference,
        scale: str,
        died: Bools,
        weighted: bool,
        weights: Weights | None = None,
    ) -> "LifeLines":
        """The records on which `scale` runs. Only weights need the time before an entry."""
        weight = np.ones(len(follow_up)) if weights is None else weights_of(follow_up, weights)
        if weights is not None and not weight.any():
            raise LexisError(f"{weights.argument} is 0 in every record. Give some a positive one.")
        rows = np.flatnonzero(~np.isnan(follow_up.start(scale)) & (weight > 0))
        weight = copies = weight[rows]
        if weights is not None and weights.is_sampling and len(rows):
            weight, copies = weight / weight.max(), np.ones(len(rows))
            weight /= weight.mean()
        entry, leave = follow_up.start(scale)[rows], follow_up.end(scale)[rows]
        person, tolerance = follow_up.person[rows], follow_up.layout.tolerance
        since = np.where(starts_of_runs(person), 0.0, np.roll(leave, 1))
        if (back := entry < since - tolerance).any():
            raise LexisError(
                f"The scale {scale!r} is negative or restarts for "
                f"{name_ids(follow_up.ids[rows[back]])}. Relative survival needs the time since "
                "one origin, such as the diagnosis."
            )
        since = np.where(weighted & (entry > since + tolerance), since, entry)
        starts = {s: follow_up.start(s)[rows] - (entry - since) for s in reference.breaks}
        stratum, died = reference.strata(follow_up.frame)[rows], died[rows]
        return cls(
            follow_up,
            reference,
            rows,
            person,
            stratum,
            since,
            entry,
            leave,
            died,
            starts,
            weight,
            copies,
        )

    @property
    def tolerance(self) -> float:
        """Two times closer than this are the same."""
        return self.follow_up.layout.tolerance

    def select(self, which: Any) -> "LifeLines":
        """Some of the records: whole persons, or their earliest records."""
        return take_fields(self, which, "follow_up", "reference")

    def until(self, time: float) -> "LifeLines":
        """Censored at a time, so that the table need not reach further."""
        kept = self.select(self.entry < time - self.tolerance)
        later = kept.exit > time + self.tolerance
        return replace(kept, exit=np.where(later, time, kept.exit), died=kept.died & ~later)

    def chunks(self, more: Ints | int = 0) -> list[slice]:
        """Runs of whole persons that make a bounded number of pieces, with `more` for a record."""
        cost = count_pieces(self.starts, self.exit - self.since, self.reference.breaks, 0.0) + more
        return slices_by_cost(cost, _PIECES_AT_ONCE, starts_of_runs(self.person))

    def runs(
        self, chunk: slice, grid: Floats, enters: Ints, leaves: Ints, weighted: bool
    ) -> tuple[Runs, Floats, Floats]:
        """The pieces of a chunk that hold any of the times; and L at each entry and exit."""
        record, start, cumulative, rate, at_entry, at_exit = self.walk(chunk, weighted)
        # Each piece holds the times in first:stop, and a record's pieces hold each time once.
        low, high = enters[chunk][record] + 1, leaves[chunk][record] + 1
        new = starts_of_runs(record)
        first = np.where(new, low, count_up_to(grid, start, 0.0).clip(low, high))
        stop = np.where(np.roll(new, -1), high, np.roll(first, -1))
        each = record, first, stop, cumulative - rate * start, rate, self.weight[chunk][record]
        holds = np.flatnonzero(stop > first)
        kept: list[Any] = [values[holds] for values in each]
        return Runs(*kept), at_entry, at_exit

    def walk(self, chunk: slice, weighted: bool) -> _RatePieces:
        """Follow whole persons through the table."""
        own, reference = self.select(chunk), self.reference
        size, late = len(own.rows), np.flatnonzero(own.since < own.entry)
        # A record that is entered late is two lines: one not at risk, and then its own.
        record = np.insert(np.arange(size), late, late)
        at_risk = np.insert(np.ones(size, dtype=bool), late, False)
        begin = np.where(at_risk, own.entry[record], own.since[record])
        end = np.where(at_risk, own.exit[record], own.entry[record])
        starts = {s: at[record] + (begin - own.since[record]) for s, at in own.starts.items()}
        whole = Pieces.whole({**starts, _TIME: begin}, end - begin)
        pieces = whole.split(reference.breaks, self.tolerance)
        record, at_risk = record[pieces.record], at_risk[pieces.record]
        rate = reference.at(own.stratum[record], pieces.starts)
        if (lacking := np.isnan(rate)).any():
            own.refuse_uncovered(pieces.select(lacking), record[lacking], at_risk[lacking])

        steps = rate * pieces.duration
        cumulative = sums_before(steps, starts_of_runs(own.person[record]))
        time = pieces.starts[_TIME]
        if len(late):
            record, time, cumulative, rate, steps = (
                values[at_risk] for values in (record, time, cumulative, rate, steps)
            )
        at_entry = cumulative[starts_of_runs(record)]
        at_exit = at_entry + sum_by(record, steps, size)
        if weighted and (ancient := at_exit > _LARGEST_CUMULATIVE).any():
            raise LexisError(
                f"At the reference rates, {name_ids(self.follow_up.ids[own.rows[ancient]])} had "
                "less than one chance in 400 million of living so long. Check for deaths that were "
                "not recorded, and what the rates are per: those per 100,000 need "
                "ReferenceRates(..., per=100_000), and yearly ones, beside follow-up in days that "
                "has no unit, per=365.25."
            )
        return _RatePieces(record, time, cumulative, rate, at_entry, at_exit)

    def refuse_uncovered(self, pieces: Pieces, record: Ints, at_risk: Bools) -> None:
        """Name the persons and cells of pieces that have no rate."""
        rows = self.rows[record]
        covariates = self.follow_up.frame[list(self.reference.levels)].take(rows)
        cells = cells_at(self.reference, covariates, pieces.starts)
        earlier = "" if at_risk.all() else "The weights need rates from the origin, before entry. "
        note = f"{earlier}outside='drop' does not apply here: to leave time out, use lx.window."
        report_uncovered(self.reference, cells, name_ids(self.follow_up.ids[rows]), note)


@dataclass(frozen=True, eq=False)
class Slopes:
    """What `net_influence` needs: the derivatives of log S by the sums at each time of the `grid`.

    `enters`, `leaves` and `asked` are places in it. The last three arrays are by record.
    """

    weighted: bool
    grid: Floats
    enters: Ints
    leaves: Ints
    asked: Ints
    closing: Floats
    opening: Floats
    flat: Floats
    at_entry: Floats
    at_exit: Floats
    of_death: Floats


@dataclass(frozen=True)
class NetCurve:
    """The estimate at some times; NaN from where nobody is at risk, unless it has reached 0.

    Attributes
    ----------
    begins, ends
        The first entry, and where the risk set is first empty.
    expected
        The deaths expected at the population's rates.
    heavy
        (3, m) The time, share of the risk set's weight and size of the risk set, at each exit.
    """

    estimate: Floats
    variance: Floats
    at_risk: Ints
    begins: float
    ends: float
    expected: float
    heavy: Floats
    slopes: Slopes


def net_curve(lines: LifeLines, times: Floats, weighted: bool) -> NetCurve:
    """The curve S at sorted `times`.

    Its variance is Greenwood's with squared weights: S^2 times the sum over the times of death of
    sum(w_i^2) / (W (W - D)), where i runs over those who die.
    """
    tolerance = lines.tolerance
    grid = distinct_times(np.concatenate([lines.entry, lines.exit, times]), tolerance)
    enters, leaves, asked = (
        count_up_to(grid, at, tolerance) - 1 for at in (lines.entry, lines.exit, times)
    )
    before, at_entry, at_exit = _sums_at_risk(lines, grid, enters, leaves, weighted)
    expected, size = float((at_exit - at_entry).sum()), len(grid)
    if weighted:
        at_entry, at_exit = np.exp(at_entry), np.exp(at_exit)
    at_entry, at_exit = at_entry * lines.weight, at_exit * lines.weight
    after = before - sum_by(leaves, at_exit, size) + sum_by(enters, at_entry, size)
    sizes = np.array([lines.copies, lines.weight])
    persons, mass = np.cumsum(sum_by(enters, sizes, size) - sum_by(leaves, sizes, size), axis=1)
    staying = persons.astype(np.int64)
    at_risk = np.append(0, staying[:-1])
    total = np.where(at_risk > 0, before if weighted else np.roll(mass, 1), 1.0)

    # The rise in P from each time to the next, then the factor for the deaths.
    live = np.flatnonzero(at_risk)
    population = np.zeros(size)
    if weighted:
        population[live] = np.log(before[live] / after[live - 1])
    else:
        population[live] = (before[live] - after[live - 1]) / total[live]
    weight = at_exit if weighted else lines.weight
    died, terms = lines.died, np.array([weight, weight**2 / lines.copies, lines.copies])
    deaths, squares, number = sum_by(leaves[died], terms[:, died], size)
    all_die = (number == at_risk) & (number > 0)
    surviving = np.where(all_die, 0.0, total - deaths)
    estimate = np.cumprod(surviving / total * np.exp(population))
    per_survivor = 1 / np.where(all_die, np.inf, surviving)
    variance = estimate**2 * np.cumsum(squares / total * per_survivor)
    closing = per_survivor if weighted else 1 / total
    opening = 1 / np.where(staying > 0, after if weighted else mass, np.inf)
    flat = per_survivor - (1 + population) / total
    ends_of_records = at_entry, at_exit, died * weight * per_survivor[leaves]
    slopes = Slopes(weighted, grid, enters, leaves, asked, closing, opening, flat, *ends_of_records)

    # The curve is unknown before a late first entry, and after the risk set is first empty.
    end = live[0] + np.argmax(staying[live[0] :] == 0)
    if estimate[end] > 0:
        estimate[end + 1 :] = variance[end + 1 :] = np.nan
    if live[0] > 1 and lines.entry.min() > tolerance:
        estimate[: live[0] - 1] = variance[: live[0] - 1] = np.nan
    heavy = np.array([grid[leaves], weight / lines.weight / total[leaves], at_risk[leaves]])
    # At the first entry, those who enter are the ones at risk.
    at_risk[live[0] - 1] = staying[live[0] - 1]
    begins, ends = float(grid[live[0] - 1]), float(grid[end])
    return NetCurve(
        estimate[asked], variance[asked], at_risk[asked], begins, ends, expected, heavy, slopes
    )


def _sums_at_risk(
    lines: LifeLines, grid: Floats, enters: Ints, leaves: Ints, weighted: bool
) -> tuple[Floats, Floats, Floats]:
    """The sum of exp(L) or L over those at risk at each time; and L at each entry and exit."""

    def of_chunk(chunk: slice) -> tuple[Floats, Floats, Floats]:
        runs, at_entry, at_exit = lines.runs(chunk, grid, enters, leaves, weighted)
        if weighted:
            return sum_exponentials(grid, runs), at_entry, at_exit
        each = runs.at_zero * runs.weight, runs.rate * runs.weight
        level, slope = (_sum_runs(runs.first, runs.stop, values, len(grid)) for values in each)
        return level + slope * grid, at_entry, at_exit

    total, entries, exits = np.zeros(len(grid)), [], []
    for sums, at_entry, at_exit in map_chunks(of_chunk, lines.chunks()):
        total += sums
        entries.append(at_entry)
        exits.append(at_exit)
    return total, np.concatenate(entries), np.concatenate(exits)


def _sum_runs(first: Ints, stop: Ints, values: Floats, size: int) -> Floats:
    """At each of `size` places, the sum of the values whose run `first:stop` holds it."""
    return np.cumsum(sum_by(first, values, size + 1) - sum_by(stop, values, size + 1))[:-1]


def blocks_of_time(grid: Floats, new: Bools) -> tuple[Ints, Ints, Floats]:
    """Each time's block, where `new` marks their starts; and the blocks' edges and centres."""
    edges = np.append(np.flatnonzero(new), len(grid))
    return np.cumsum(new) - 1, edges, (grid[edges[:-1]] + grid[edges[1:] - 1]) / 2


def sum_exponentials(grid: Floats, runs: Runs) -> Floats:
    """At each time t, the sum of weight * exp(at_zero + rate * t) over the runs that hold it."""
    _, first, stop, at_zero, rate, weight = runs
    new = starts_of_runs(np.floor(grid * np.abs(rate).max(initial=0.0)))
    block, edges, centre = blocks_of_time(grid, new)
    run, own = expand_ranges(block[first], block[stop - 1] + 1)
    first, stop = np.maximum(first[run], edges[own]), np.minimum(stop[run], edges[own + 1])
    rate, offset = rate[run], grid - centre[block]
    term = weight[run] * np.exp(at_zero[run] + rate * centre[own])
    total, power = np.zeros(len(grid)), np.ones(len(grid))
    for order in range(1, TERMS + 1):
        total += power * _sum_runs(first, stop, term, len(grid))
        term *= rate
        power *= offset / order
    return total
