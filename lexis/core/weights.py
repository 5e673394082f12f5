"""The one reader of `frequency_weights=` and `sampling_weights=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import non_negative, per_row
from lexis.core.errors import LexisError

# The column of a table whose events are weighted sums, and so not Poisson counts.
EVENT_VARIANCE = "event_variance"
# That of a table whose events are counts, but have a sandwich variance by person.
ROBUST_VARIANCE = "robust_variance"
VARIANCES = (EVENT_VARIANCE, ROBUST_VARIANCE)


@dataclass(frozen=True)
class Weights:
    """What the user gave as weights: a column's name, or a value for each row.

    Frequency weights count copies of a record. Sampling weights give sandwich errors by person.
    """

    given: Any
    is_sampling: bool = False

    @classmethod
    def of(cls, frequency_weights: Any, sampling_weights: Any) -> "Weights | None":
        if frequency_weights is not None and sampling_weights is not None:
            raise LexisError(
                "Give frequency_weights or sampling_weights, not both. To use both, give their "
                "product as sampling_weights."
            )
        if sampling_weights is not None:
            return cls(sampling_weights, is_sampling=True)
        return None if frequency_weights is None else cls(frequency_weights)

    @property
    def argument(self) -> str:
        return "sampling_weights" if self.is_sampling else "frequency_weights"

    @property
    def are_copies(self) -> bool:
        return not self.is_sampling

    def read(self, frame: pd.DataFrame, ids: Any) -> Floats:
        """Each row's weight, which must be finite and not negative, and whole if it counts."""
        given, argument = self.given, self.argument
        if isinstance(given, pd.Series) and len(given) != len(frame):
            given = given.to_numpy()  # so that the mismatch is reported
        what = f"The {argument} column {given!r}" if isinstance(given, str) else argument
        values = non_negative(per_row(frame, given, argument), what, ids)
        if isinstance(given, pd.Series) and given.name in frame.columns:
            own = pd.to_numeric(frame[given.name], errors="coerce").to_numpy(float, na_value=np.nan)
            if np.array_equal(np.sort(own), np.sort(values)) and (own != values).any():
                raise LexisError(
                    f"{argument} holds the column {given.name!r} in another order than the "
                    f"records. Name it: "
                    f"{argument}={given.name!r}."
                )
        if self.is_sampling:
            return values
        whole = np.round(values)  # 0.29 * 100 is a count
        if (broken := np.abs(values - whole) > 1e-12 * whole).any():
            raise LexisError(
                f"{what} must hold whole numbers, which count copies of a record, but has "
                f"{values[broken][0]:.12g}. Give survey or inverse-probability weights as "
                "sampling_weights."
            )
        return whole


def by_person(robust: Any, repeated: bool, sampled: bool = False) -> bool:
    """Read `robust=`, whose default depends on whether anybody has several events."""
    if robust is not None and not isinstance(robust, bool | np.bool_):
        raise LexisError(f"robust must be True, False or None, not {robust!r}.")
    if sampled and robust is not None and not robust:
        raise LexisError(
            "robust=False takes weights as counts of people, which sampling_weights are not. "
            "Leave robust out, for errors by person."
        )
    return repeated or sampled if robust is None else bool(robust)


def changing_copies(who: str) -> LexisError:
    """For errors by person, under frequency weights that change in the follow-up of `who`."""
    return LexisError(
        "Standard errors by person need to know which copies are the same person, but "
        f"frequency_weights change during follow-up ({who}). Repeat the rows under new ids; or "
        "give sampling_weights, if a row is one person; or robust=False."
    )
