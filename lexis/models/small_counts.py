"""What `min_count` hides in a fit's table.

Each variable's levels add up to the same total, and the cells of an interaction to the same levels.
The total counts as known, since a paper states it. A row's ratio goes with its own count and with
its reference's, because its standard error is about sqrt(1 / one + 1 / other).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.disclosure import HIDDEN, Relation, hidden_counts, read_min_count
from lexis.core.errors import LexisError
from lexis.fitting.level_counts import SUMS
from lexis.models.table import REFERENCE, Cell, Report

_COST_OF_A_REFERENCE, _COST_OF_THE_TOTAL = 3.0, 1000.0
_TOTAL: Cell = ((), ())


def without_small_counts(report: Report, min_count: int, is_sampled: bool) -> Report:
    """The report with NaN for each hidden sum. Under sampling weights, unweighted counts decide."""
    if report.has_copies:
        raise LexisError(
            "This fit counts the events of each copy that a design has made of a person, so "
            "min_count cannot tell how many persons a count is of. Give the counts with "
            "lexis.format_estimates(lexis.tabulate(lx, by=...), min_count=...), and fit.ratios() "
            "for the levels that it shows."
        )
    min_count, cells = read_min_count(min_count), _cells(report)
    place = {cell: k for k, cell in enumerate(cells)}
    sums = dict(zip(SUMS, np.array(list(cells.values())).T, strict=True))
    events, rows = (sums[f"unweighted_{n}" if is_sampled else n] for n in ("events", "rows"))
    counts = [events]
    if "rows" in report.counts:  # of persons, whose risks would tell their events
        counts = [rows, sums["unweighted_events"], rows - sums["unweighted_events"]]
    if "controls" in report.counts:
        counts.append(rows - events)

    references = {row.variable: place[row.cell] for row in report.rows if row.remark == REFERENCE}
    cost = np.zeros(len(cells))
    cost[[place[row.cell] for row in report.rows]] = 1.0
    cost[list(references.values())] = _COST_OF_A_REFERENCE
    cost[place[_TOTAL]] = _COST_OF_THE_TOTAL
    relations = list(_relations(cells))
    hidden = np.any([hidden_counts(own, relations, min_count, cost) for own in counts], axis=0)

    shown = []
    for row in report.rows:
        own = place[row.cell]
        if row.limits and (hidden[own] or hidden[references.get(row.variable, own)]):
            row = replace(row, limits=(), remark=HIDDEN)
        shown.append(replace(row, sums=dict.fromkeys(row.sums, np.nan)) if hidden[own] else row)
    return replace(report, rows=shown)


def _cells(report: Report) -> dict[Cell, Floats]:
    """The `SUMS` of all cells with follow-up, whether or not they have a row, and of the total."""
    cells, totals = {}, []
    for grouping, sums in report.by_level.sums.items():
        for at in np.argwhere(sums.any(axis=0)).tolist() if grouping else ():
            cells[grouping, tuple(at)] = np.moveaxis(sums, 0, -1)[tuple(at)]
        totals.append(sums.reshape(len(sums), -1).sum(axis=1))
    if not totals:
        totals = [np.array([row.sums.get(name, 0.0) for name in SUMS]) for row in report.rows]
    return cells | {_TOTAL: np.min(totals, axis=0) if totals else np.zeros(len(SUMS))}


def _relations(cells: dict[Cell, Floats]) -> Iterator[Relation]:
    levels = defaultdict(list)
    alike = defaultdict(list)
    for k, ((grouping, at), sums) in enumerate(cells.items()):
        levels[grouping].append((k, dict(zip(grouping, at, strict=True))))
        alike[tuple(f"{value:.9g}" for value in sums[1:3])].append((k, grouping))
    for one, other in combinations(levels, 2):
        shared = [name for name in one if name in other]
        if not shared and one and other:  # each is tied to the total
            continue
        margins: dict[tuple[int, ...], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        for side, grouping in enumerate((one, other)):
            for k, codes in levels[grouping]:
                margins[tuple(codes[name] for name in shared)][side].append(k)
        yield from (sides for sides in margins.values() if all(sides))
    # Levels of two variables that have the very same sums are the same persons.
    for (first, grouping), *rest in alike.values():
        yield from (([first], [k]) for k, own in rest if own != grouping)
