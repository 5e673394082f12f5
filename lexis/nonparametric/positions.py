"""A user's numbers, dates and time differences as positions on a time scale."""

from dataclasses import dataclass
from operator import length_hint
from typing import Any

import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import asked_times
from lexis.core.memory import require_peak
from lexis.followup.breaks import scale_range
from lexis.followup.positions import as_moments, check_kind
from lexis.followup.records import FollowUp, Layout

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
        if pd.api.types.is_list_like(given) and (n := length_hint(given)) > _SURELY_FEW:
            require_peak(_BYTES_TO_READ * n, f"Reading {n:,} times", "Ask for fewer times.")
        times = self.layout.times(given, what)
        check_kind(times, f"The values of {what}", self.scale, self.layout, (self.low, self.high))
        return as_moments(times, self.scale, self.layout).values
