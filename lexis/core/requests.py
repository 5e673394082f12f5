"""Refusing, before any work, a request for more curves or times than can be served."""

from operator import length_hint
from typing import Any

import pandas as pd

from lexis.core.errors import LexisError, count, listing
from lexis.core.memory import require_peak

_BYTES_TO_READ = 60
_BYTES_PER_ROW = 170
_SURELY_FEW = 100_000
_MOST_LONE_GROUPS = 10_000


def require_times(given: Any) -> None:
    """Refuse more times than can be read, such as a vast `range`."""
    if pd.api.types.is_list_like(given) and (n := length_hint(given)) > _SURELY_FEW:
        require_peak(_BYTES_TO_READ * n, f"Reading {n:,} times", "Ask for fewer times.")


def require_groups(by: Any, groups: int, persons: int) -> None:
    """Refuse a curve for each of very many persons."""
    if groups > _MOST_LONE_GROUPS and 2 * groups > persons:
        raise LexisError(
            f"{listing(by)} makes {groups:,} groups of {persons:,} persons, too many for a curve "
            "each. Leave an id out of by=, and band a continuous variable with pd.cut."
        )


def require_rows(curves: int, times: int, working: int = 0) -> None:
    """Refuse a row for each of these curves and times, beside the room of `working` curves."""
    require_peak(
        (curves + working) * times * _BYTES_PER_ROW,
        f"{count(curves, 'curve')} at {count(times, 'time')}",
        "Ask for fewer times with times=, or for fewer groups in by=.",
    )
