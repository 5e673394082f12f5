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
class Carried:
    """The columns that a design has made the defaults of every analysis of some follow-up.

    `cluster` is None where each cluster is one id, since sampling weights give errors by id anyway.
    `frozen` has the columns that sequential trials have stopped from changing.
    """

    weights: str | None = None
    cluster: str | None = None
    frozen: tuple[str, ...] = ()

    def cluster_or(self, given: Any, robust: Any = None) -> Any:
        """The user's `cluster`, or else the carried one."""
        if given is None and self.weights is not None and robust is not None and not robust:
            raise LexisError(
                "robust=False takes the records as independent and unweighted, but this follow-up "
                f"carries the weights {self.weights!r} and its clusters. Leave robust out."
            )
        return self.cluster if given is None else given

    def refuse_frozen(self, given: Any, argument: str) -> None:
        """For an `argument` whose column must be right at every moment, as rates and weights."""
        name = given.name if isinstance(given, pd.Series) else given
        if isinstance(name, str) and name in self.frozen:
            raise LexisError(
                f"{name!r}, in {argument}, must follow each person over time, but "
                "sequential_trials froze that column at each trial's start. Give it "
                f"running={name!r}. If the frozen value is meant, copy it with lx.assign."
            )

    def refuse_weights(self, method: str, remedy: str) -> None:
        """For a `method` that can take neither weights nor clusters."""
        if self.weights is not None:
            raise LexisError(
                f"{method} cannot use the weights {self.weights!r} and the clusters that this "
                f"follow-up carries. {remedy}"
            )

    def refuse_clusters(self, method: str, remedy: str) -> None:
        """For a `method` whose standard errors can only be by id."""
        if self.cluster is not None:
            raise LexisError(
                f"{method} takes the ids as independent, but this follow-up carries the clusters "
                f"{self.cluster!r}, in which several ids are one person. {remedy}"
            )


@dataclass(frozen=True)
class Weights:
    """What the user gave as weights: a column's name, or a value for each row.

    Frequency weights count copies of a record. Sampling weights give sandwich errors by person.
    """

    given: Any
    is_sampling: bool = False

    @classmethod
    def of(
        cls, frequency_weights: Any, sampling_weights: Any, carried: Carried
    ) -> "Weights | None":
        """Those given, or else those that are `carried`. A weight of 1 for all sets these aside."""
        if frequency_weights is not None and sampling_weights is not None:
            raise LexisError(
                "Give frequency_weights or sampling_weights, not both. To use both, give their "
                "product as sampling_weights."
            )
        if sampling_weights is False or frequency_weights is False:
            raise LexisError(
                "False would be a weight of 0 for everybody. Leave the weights out; or, to set "
                "aside those that the follow-up carries, give sampling_weights=1."
            )
        if sampling_weights is not None:
            carried.refuse_frozen(sampling_weights, "sampling_weights")
            return cls(sampling_weights, is_sampling=True)
        if carried.weights is None:
            return None if frequency_weights is None else cls(frequency_weights)
        if frequency_weights is None:
            return cls(carried.weights, is_sampling=True)
        if isinstance(frequency_weights, int | float) and frequency_weights == 1:
            return cls(1.0, is_sampling=True)
        raise LexisError(
            f"This follow-up carries the sampling weights {carried.weights!r}, which "
            "frequency_weights would set aside. Repeat the rows under new ids before the design; "
            "or, for an unweighted analysis, give sampling_weights=1."
        )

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
