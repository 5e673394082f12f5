"""Where in its band a model reads a row of a table."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, name_ids
from lexis.core.tolerance import distinct_times, time_tolerance
from lexis.rates.bands import Bands, end_column

_FEW_BANDS = 3
_AS_THEY_STAND = "or give at='start' to read the values as they stand"


def mean_column(name: Any) -> str:
    """The column that holds the mean position within each band, as `population_time` gives it."""
    return f"mean_{name}"


def midpoints(table: pd.DataFrame, bands: Bands) -> Floats:
    """Each row's mean position if the table has it, and else the middle of its band."""
    name, mean = bands.name, mean_column(bands.name)
    if mean in table.columns:
        means = pd.to_numeric(table[mean], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        slack = bands.tolerance
        outside = (means < bands.left - slack) | (means > bands.right + slack)
        if bands.stated and outside.any():
            raise LexisError(
                f"{mean!r} lies outside the band of {name!r} in "
                f"{name_ids(bands.rows[outside], 'row')}. Change both columns alike, or drop it."
            )
        return means
    if bands.lacks_end.any():
        raise bands.unknown_end("so it has no midpoint")
    if (is_open := np.isinf(bands.right - bands.left)).any():
        row = is_open.argmax()
        raise LexisError(
            f"The band of {name!r} from {bands.left[row]:.8g} to {bands.right[row]:.8g} is open "
            f"({name_ids(bands.rows[is_open], 'row')}), so it has no midpoint. Tabulate with a "
            "width or with breaks that cover all the follow-up, drop these rows, or give each "
            f"row's mean in a column {mean!r}."
        )
    return (bands.left + bands.right) / 2


def look_like_left_edges(values: Floats) -> bool:
    """Whether a column has only round numbers, or multiples of a step, as midpoints do not."""
    edges = distinct_times(values[np.isfinite(values)], time_tolerance(values))
    if len(edges) < 3:
        return False
    steps = (1.0, 365.25, 365.25 / 7, np.diff(edges).min())
    return any(np.allclose(edges / s, np.round(edges / s), rtol=0, atol=1e-6) for s in steps)


def lost_ends(name: Any, values: Floats) -> LexisError:
    """The error for a column that seems to hold left edges, and has no ends."""
    return LexisError(
        f"{name!r} has no column of ends, but its values ({listing(np.unique(values), 4)}) look "
        "like the left edges of bands, which would shift the rates by half a band. Give the ends "
        f"in a column {end_column(name)!r}, {_AS_THEY_STAND}."
    )


def refuse_renamed_ends(table: pd.DataFrame, name: Any) -> None:
    """Refuse a column of left edges whose ends are there, but under a name that is not its own."""
    bands = Bands.of(table[name])
    inner = np.isfinite(bands.right)
    # With few bands, any column may hold the next edges by chance.
    are_many = len(bands.distinct[0]) > _FEW_BANDS
    for other in table.columns if inner.any() else ():
        if table[other].dtype.kind not in "iuf" or not (are_many or "_end" in str(other)):
            continue
        ends = table[other].to_numpy(dtype=float, na_value=np.nan)
        if np.allclose(ends[inner], bands.right[inner], rtol=1e-9, atol=0) and other != name:
            raise LexisError(
                f"The ends of the bands of {name!r} seem to be in {other!r}. Rename that column "
                f"{end_column(name)!r}, {_AS_THEY_STAND}."
            )
