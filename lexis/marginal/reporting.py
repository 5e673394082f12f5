"""What the fits of this package share in their curves and summaries."""

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import count, warn
from lexis.core.memory import require_peak

_BYTES_PER_ROW = 120
_BYTES_PER_COLUMN = 24


def require_curves(curves: int, times: Floats, columns: float = 0) -> None:
    """Refuse more rows of estimates than can be held, each with `columns` of covariates."""
    require_peak(
        curves * len(times) * (_BYTES_PER_ROW + _BYTES_PER_COLUMN * columns),
        f"{count(curves, 'curve')} at {count(len(times), 'time')}",
        "Ask for fewer times, or for fewer curves at once.",
    )


def past_the_end(times: Floats, end: float, tolerance: float, reason: str) -> Bools:
    """Marks the times after `end`, and warns of them. `reason` says what happens there."""
    past: Bools = np.asarray(times > end + tolerance)
    if past.any():
        warn(
            f"{reason} at {end:g}, before some of the times asked for. Nothing is known beyond, "
            "so those estimates are missing. Ask for earlier times."
        )
    return past
