"""Rates that the user gives, as a number or a function, and whose uncertainty is not known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing
from lexis.formula.columns import Rows
from lexis.formula.kinks import Kink
from lexis.models.predict.profiles import Profiles
from lexis.models.predict.rate import (
    LARGEST_RATE,
    Continuous,
    Increments,
    Length,
    Rate,
    Stays,
    place_of,
)

_PROBES = (np.nan, 0.0, 1.0, 10.0, 100.0, 1e4)  # times after the start, in whatever unit


class Constant(Rate):
    """A known rate that never changes."""

    def __init__(self, value: float) -> None:
        self._value = value

    def increments(self, stays: Stays, length: Length = "short") -> Increments:
        """The rate times each duration."""
        return Increments(np.arange(len(stays)), self._value * stays.duration)

    def waits(self, stays: Stays, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """Each target over the rate."""
        wait = target / self._value if self._value else np.full(len(stay), np.inf)
        return np.where(wait <= stays.duration[stay], wait, np.inf), np.zeros(len(stay))


@dataclass(frozen=True)
class Clock:
    """A scale as the argument of a kink."""

    bare_column: str

    @property
    def variables(self) -> tuple[str]:
        return (self.bare_column,)

    def __call__(self, rows: Rows) -> Any:
        return rows[self.bare_column]


class Function(Continuous):
    """A user's function from a frame to rates. It may be infinite where a clock is 0."""

    is_opaque = True

    def __init__(
        self, name: str, function: Callable[[pd.DataFrame], Any], profiles: Profiles
    ) -> None:
        self.name, self._function, self.columns, starts = name, function, {}, profiles.starts
        self._frame = profiles.frame.drop(columns=list(starts), errors="ignore")
        self.scales = tuple(scale for scale in starts if self._reads(scale, starts))
        clocks: list[Any] = [Clock(scale) for scale in self.scales]
        self.kinks = [Kink(clock, np.zeros(1), steep=True) for clock in clocks]

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, None]:
        """Calls the function, and checks its answer."""
        frame = self._moments(profile, times)
        given = listing(frame.columns, 20)
        try:
            answer = self._function(frame)
        except (KeyError, AttributeError, LexisError) as error:
            raise LexisError(
                f"The function for {self.name} failed on a frame with the columns {given}: "
                f"{error!r}. Add any missing covariate to start; name a time scale in scales= too."
            ) from error
        except (TypeError, ValueError) as error:
            raise LexisError(
                f"The function for {self.name} failed: {error!r}. It gets a frame of many rows, so "
                "it must work on whole columns, as np.exp and np.where do, and math.exp and if "
                "do not."
            ) from error
        rate = self._numbers(answer, len(frame))
        for fault, bad in (("missing", np.isnan(rate)), ("negative", rate < 0)):
            if bad.any():
                why = "Its function must give a rate from 0 up, for all of the time asked for."
                raise LexisError(f"The rate of {self.name} is {fault}{place_of(bad, times)}. {why}")
        return np.minimum(rate, LARGEST_RATE), None

    def _moments(self, profile: Ints, times: Mapping[str, Floats]) -> pd.DataFrame:
        return self._frame.take(profile).reset_index(drop=True).assign(**times)

    def _numbers(self, answer: Any, size: int) -> Floats:
        if _is_reordered(answer, size):
            answer = answer.sort_index()
        try:
            return np.broadcast_to(np.asarray(answer, dtype=float), size)
        except (TypeError, ValueError):
            raise LexisError(
                f"The function for {self.name} must return one number for each row of its frame. "
                f"For {count(size, 'row')} it gave {type(answer).__name__} of shape "
                f"{getattr(answer, 'shape', 'unknown')}."
            ) from None

    def _reads(self, scale: str, starts: Mapping[str, Floats]) -> bool:
        """Whether the function fails, or answers otherwise, without a scale."""
        rows = np.arange(len(self._frame))
        times = {name: np.nan_to_num(start) + 0.1 for name, start in starts.items()}
        others = {name: values for name, values in times.items() if name != scale}
        without = self._moments(rows, others)
        try:
            with np.errstate(all="ignore"):
                answer = self._function(without.copy())
                # One with a default for the column gives itself away at some other value.
                return not all(
                    np.array_equal(answer, self._function(without.assign(**{scale: value})))
                    for value in (times[scale] + later for later in _PROBES)
                )
        except Exception:  # a fault that is not about this scale comes back at the first real call
            return True


def _is_reordered(answer: Any, size: int) -> bool:
    """Whether an answer is labelled with the rows of its frame, in another order."""
    return (
        isinstance(answer, pd.Series)
        and answer.index.dtype.kind == "i"
        and not answer.index.is_monotonic_increasing
        and np.array_equal(np.sort(answer.index), np.arange(size))
    )
