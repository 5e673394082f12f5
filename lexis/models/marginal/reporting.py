"""What the fits of this package share in their curves."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, warn
from lexis.core.labels import described
from lexis.fitting.model_info import ModelInfo

_MOST_TIMES = 500


def past_the_end(times: Floats, end: float, tolerance: float, reason: str) -> Bools:
    """Marks the times after `end`, and warns of them. `reason` says what happens there."""
    past: Bools = np.asarray(times > end + tolerance)
    if past.any():
        warn(
            f"{reason} at {end:g}, before some of the times asked for. Nothing is known beyond, "
            "so those estimates are missing. Ask for earlier times."
        )
    return past


def thinned_times(times: Floats) -> Floats:
    """At most 500 of these, for a curve whose error takes a pass over the persons at each."""
    if len(times) <= _MOST_TIMES:
        return times
    kept: Floats = times[np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)]
    return kept


def wants_average(average: Any) -> bool:
    """Read `average=`."""
    if not isinstance(average, bool | np.bool_):
        raise LexisError(
            "average must be True or False. To standardise within groups, call once for each."
        )
    return bool(average)


def described_on(
    frame: pd.DataFrame, quantity: str, setting: ModelInfo, scale: str
) -> pd.DataFrame:
    """Curves whose times are positions on a scale, with the words for their axes."""
    scale_names = setting.scale_names
    return described(frame, quantity, scale_names, scale_names.name(scale))
