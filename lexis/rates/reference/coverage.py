"""The one report of time for which a reference table has no rate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count, listing, warn
from lexis.rates.cells import band_edges, band_of, name_cells
from lexis.rates.reference.lookup import Reference


def describe_loss(person_time: float, events: float) -> str:
    """An amount of follow-up, for a message."""
    return f"{person_time:,.6g} of person-time with {count(events, 'event')}"


def cells_at(
    reference: Reference, frame: pd.DataFrame, starts: Mapping[str, Floats]
) -> pd.DataFrame:
    """The table's cell for each row of `frame` at a moment, with edges as the table has them."""
    cells = frame[list(reference.levels)].reset_index(drop=True)
    for scale, grid in reference.breaks.items():
        band = band_of(grid, starts[scale], reference.target.tolerance)
        cells[scale] = band_edges(reference.axes[scale].edges)[band]
    return cells


def report_uncovered(
    reference: Reference, cells: pd.DataFrame, amount: str, cannot_drop: str | None = None
) -> None:
    """Refuse the time in `cells`, which have no rate; or warn that it is left out, as was asked.

    `cannot_drop` is a sentence, perhaps empty, for where leaving it out is no way forward.
    """
    cells, given = cells.drop_duplicates(), reference.given
    problem = f"The reference table has no rate for {amount}, in the cells {name_cells(cells)}."
    dropped, extends = np.full(len(cells), given.outside == "drop"), False
    for scale, axis in reference.axes.items():
        left, (first, last) = cells[scale].to_numpy(dtype=float), axis.span
        if (past := (left < first) | (left >= last)).any():
            problem += f" {axis.compared()}"
            dropped |= past & (reference.beyond[scale] == "drop")
            extends = True
    for name, levels in reference.levels.items():
        if any(value not in levels for value in cells[name].drop_duplicates().tolist()):
            problem += f" Its levels of {name!r} are {listing(levels)}."
    has_all = np.count_nonzero(~np.isnan(reference.values)) == len(given.table)
    if given.measure != "rate" and not has_all:
        problem += " A probability gives no rate for a band that has no end, or no survivors."
    if dropped.all() and cannot_drop is None:
        warn(f"{problem} This follow-up is left out.")
        return
    remedy = "Check that both use the same units and codes, and add the missing rates"
    if cannot_drop is None:
        remedy += "; or leave this follow-up out with outside='drop'"
    if extends:
        remedy += "; or extend the table's outer bands with outside='nearest'"
    raise LexisError(f"{problem} {remedy}. {cannot_drop or ''}".strip())
