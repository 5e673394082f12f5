"""Standard populations, and fitting their age bands to those of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import DAYS_PER_YEAR
from lexis.core.errors import LexisError, listing, unknown, warn
from lexis.followup.records import Layout
from lexis.followup.slivers import Edges

# fmt: off
# {left edge of the age band: weight}. The last band is open.
STANDARDS: dict[str, dict[int, float]] = {
    # WHO world standard 2000-2025, per cent as published (they add to 100.035); Ahmad et al. 2001.
    "who": dict(zip(
        range(0, 101, 5),
        (8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37,
         4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04, 0.005),
        strict=True,
    )),
    # European standard population 2013, per 100,000; Eurostat 2013.
    "europe2013": dict(zip(
        (0, 1, *range(5, 96, 5)),
        (1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000,
         7000, 6500, 6000, 5500, 5000, 4000, 2500, 1500, 800, 200),
        strict=True,
    )),
}
# fmt: on
_USUALLY_OPEN_FROM = 85
_OLDEST = 150
DECIMALS = 9


def fit_standard(
    name: str, ages: "pd.Series[Any]", breaks: Floats | None
) -> tuple[Floats, dict[Any, float]]:
    """The band of each row, and the weights, in the finest bands that table and standard share."""
    standard = _standard(name)
    edges = np.array(list(standard), dtype=float)
    left, right = _bands(ages, breaks)

    straddles = np.searchsorted(edges, right) > np.searchsorted(edges, left, side="right")
    is_union = np.isin(left, edges) & (np.isin(right, edges) | (right > edges[-1]))
    if (bad := straddles & ~is_union).any():
        spans = dict.fromkeys(f"{a:g} to {b:g}" for a, b in zip(left[bad], right[bad], strict=True))
        raise LexisError(
            f"The bands {listing(spans)} of {ages.name!r} cut through those of the standard "
            f"{name!r}. Split at multiples of 5 years, or give the weights as {{band: weight}}."
        )
    # Each of the standard's bands joins the table's band that spans its left edge, if one does.
    joined = np.array([left[(left < edge) & (edge < right)].min(initial=edge) for edge in edges])
    weights = pd.Series(list(standard.values()), dtype=float).groupby(joined).sum()
    return joined[np.searchsorted(edges, left, side="right") - 1], dict(weights.items())


def reach_of_open_bands(edges: Edges, year: float) -> list[float]:
    """The ages, in years and at the standards' edges, beyond which nobody is in an open band.

    Where that changes no weight they are the extremes, since `pd.concat` keeps only equal `attrs`.
    The very old stay in the last band, as is the custom.
    """
    grid = np.unique([edge for standard in STANDARDS.values() for edge in standard])
    youngest = edges.extent[0] / year + 1 / DAYS_PER_YEAR
    oldest = edges.extent[1] / year - 1 / DAYS_PER_YEAR
    breaks, first, last = edges.names / year, 0, _OLDEST
    if len(breaks) and youngest < breaks[0] < _OLDEST:
        first = grid[grid <= youngest].max(initial=0)
    if len(breaks) and breaks[-1] < oldest <= _USUALLY_OPEN_FROM:
        last = grid[grid >= oldest].min()
    return [float(first), float(last)]


def chosen_ages(layout: Layout, scale: str, listed: bool) -> dict[str, Any]:
    """The user's window on a scale, in years, and whether the breaks were listed.

    Calendar time is left out, since `pd.concat` keeps only equal `attrs`.
    """
    low, high = (limit / layout.year for limit in layout.limits.get(scale, (0, np.inf)))
    return {
        "low": low if 0 < low < _OLDEST else None,
        "high": high if high < _OLDEST else None,
        "listed": listed,
    }


def close_open_bands(
    name: str, ages: "pd.Series[Any]", breaks: Floats, reach: Sequence[float]
) -> "tuple[pd.Series[Any], Floats]":
    """The bands and breaks, with the open bands ending where the ages in the follow-up do."""
    edges = np.array(list(_standard(name)), dtype=float)
    first = edges[edges <= reach[0]].max()
    last = edges[edges >= reach[1]].min(initial=np.inf)
    if 0 < first < breaks[0]:
        ages, breaks = ages.replace(-np.inf, first), np.append(first, breaks)
    if breaks[-1] < last < np.inf:
        breaks = np.append(breaks, last)
    return ages, breaks


def _standard(name: str) -> dict[int, float]:
    if name.casefold() not in STANDARDS:
        raise unknown("standard population", name, STANDARDS)
    return STANDARDS[name.casefold()]


def _bands(ages: "pd.Series[Any]", breaks: Floats | None) -> tuple[Floats, Floats]:
    """Each row's youngest and oldest age."""
    if ages.dtype.kind not in "iuf":
        raise LexisError(
            f"A named standard needs the left edges of age bands in {ages.name!r}, as numbers."
        )
    left = ages.to_numpy(dtype=float).round(DECIMALS)
    grid = np.unique(left) if breaks is None else breaks
    right = np.append(grid, np.inf)[np.searchsorted(grid, left, side="right")]
    if (strange := (right <= 0) | (left > _OLDEST)).any():
        raise LexisError(
            f"A named standard needs ages in years, but {ages.name!r} has bands from "
            f"{listing(np.unique(left[strange]))}. Check over=, and the unit of the scale."
        )
    if breaks is None and grid[-1] < _USUALLY_OPEN_FROM:
        warn(
            f"The table does not say where its last band of {ages.name!r} ends, so it gets the "
            f"weight of all ages from {grid[-1]:g}. Give the breaks that made it with breaks=."
        )
    return np.maximum(left, 0), right
