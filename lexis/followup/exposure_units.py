"""The unit of an exposure's durations, doses and delays, and when it must be declared.

Dates do not say whether `duration=5` is days or years, so beside them a number needs `unit=`,
unless the follow-up was declared to be in days, as dates are. Beside numbers it is in their unit.
"""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.dates import DAYS_PER_UNIT
from lexis.core.errors import LexisError
from lexis.core.options import Unit
from lexis.followup.records import Layout
from lexis.followup.units import check_unit

# Without `unit=`, no purchase or grace lasts longer than so many years.
LONGEST_SUPPLY = 5.0


@dataclass(frozen=True)
class TimeUnit:
    """`declared` is the user's `unit=`, which numbers must have if it `is_needed`."""

    layout: Layout
    declared: Unit | None
    is_needed: bool

    @classmethod
    def of(cls, layout: Layout, scale: str, unit: Unit | None, has_dates: bool) -> "TimeUnit":
        """For a table whose times are on `scale`, and are dates if it `has_dates`."""
        check_unit(unit)
        if unit is not None:
            require_unit(layout, f"unit={unit!r}")
        known = layout.scale_of(scale)
        from_dates = has_dates or layout.timed or known.dated or known.kind == "calendar"
        return cls(layout, unit, from_dates and layout.unit not in (None, "days"))

    @property
    def length(self) -> float:
        """The length of one such unit on the scales."""
        if self.declared is None or self.layout.unit is None:
            return 1.0
        return DAYS_PER_UNIT[self.declared] / DAYS_PER_UNIT[self.layout.unit]

    @property
    def is_assumed(self) -> bool:
        """Whether numbers take the follow-up's unit, so that their size may refute it."""
        return self.declared is None and self.layout.unit is not None

    def require(self, doubt: str) -> None:
        """Refuse a number that needs the unit and lacks it. `doubt` says what is unknown."""
        if self.is_needed and self.declared is None:
            raise self.refusal(f"The times come from dates, which do not say {doubt}.")

    def refusal(self, fault: str) -> LexisError:
        """The error for a fault that `unit=` settles."""
        other = "years" if self.layout.unit == "days" else self.layout.unit
        return LexisError(
            f"{fault} Give add_exposure the unit of the numbers in duration, dose, grace and lag, "
            f"as in unit='days' or unit={other!r}."
        )

    def delay(self, given: Any, argument: str) -> float:
        """A number or a time difference, which may be 0, as a length on the scales."""
        length = self.layout.delay(given, argument)
        if not length or _is_time_difference(given):
            return length
        self.require(f"the unit of {argument}={given:g}")
        return length * self.length

    def grace(self, given: Any) -> float:
        """The same for a grace, which is seldom years long."""
        grace = self.delay(given, "grace")
        is_long = grace > LONGEST_SUPPLY * self.layout.year
        if is_long and self.is_assumed and not _is_time_difference(given):
            raise self.refusal(f"grace={given:g} would be {self.layout.unit}, as the follow-up is.")
        return grace


def require_unit(layout: Layout, what: str) -> None:
    """Refuse `what` beside follow-up from bare numbers."""
    if layout.unit is None:
        raise LexisError(
            f"{what} has no meaning on scales without a unit. Say which they are in, as in "
            "lexis.Lexis(..., unit='days') or unit='years'."
        )


def _is_time_difference(value: Any) -> bool:
    return isinstance(value, dt.timedelta | np.timedelta64)
