"""A user's numbers, dates and time differences as positions on a time scale."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import asked_times
from lexis.core.errors import LexisError
from lexis.core.memory import require_peak
from lexis.followup.breaks import scale_range
from lexis.followup.records import FollowUp, Layout

_FIRST_CALENDAR_YEAR = 1000
_BYTES_TO_READ = 60
_SURELY_FEW = 100_000


@dataclass(frozen=True, eq=False)
class Axis:
    """A scale with its unit and range. A fit keeps this, and not the follow-up."""

    layout: Layout
    scale: str
    low: float
    high: float

    @classmethod
    def of(cls, follow_up: FollowUp, scale: str) -> "Axis":
        """The axis of one of the follow-up's scales."""
        return cls(follow_up.layout, scale, *scale_range(follow_up, scale))

    def asked(self, given: Any, argument: str = "times") -> Floats:
        """The positions at which an estimate is wanted: at least one, and all finite."""
        return asked_times(self.read(given, argument), argument)

    def read(self, given: Any, what: str) -> Floats:
        """Positions in the unit of the follow-up; NaN where missing."""
        if pd.api.types.is_list_like(given) and isinstance(given, Sized):
            _require_room(len(given))
        layout = self.layout
        times = layout.times(given, what)
        is_calendar = self.low >= _FIRST_CALENDAR_YEAR * layout.year
        if times.days is not None and not is_calendar:
            raise LexisError(
                f"The values of {what} are dates, but {self.scale!r} runs from {self.low:.6g} to "
                f"{self.high:.6g} and so is not calendar time. Give numbers on that scale, or name "
                "the calendar scale."
            )
        has_unit = layout.unit or layout.plainly_years
        if times.elapsed is not None and is_calendar and has_unit:
            raise LexisError(
                f"The values of {what} are lengths of time, but {self.scale!r} is calendar time. "
                "Give dates, or name a scale such as time since entry."
            )
        return times.values


def _require_room(size: int) -> None:
    if size > _SURELY_FEW:
        require_peak(_BYTES_TO_READ * size, f"Reading {size:,} times", "Ask for fewer times.")
