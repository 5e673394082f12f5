"""What the fits of this package share in their curves."""

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import warn


def past_the_end(times: Floats, end: float, tolerance: float, reason: str) -> Bools:
    """Marks the times after `end`, and warns of them. `reason` says what happens there."""
    past: Bools = np.asarray(times > end + tolerance)
    if past.any():
        warn(
            f"{reason} at {end:g}, before some of the times asked for. Nothing is known beyond, "
            "so those estimates are missing. Ask for earlier times."
        )
    return past
