"""Persons' weights and clusters: how their influences add up to a variance."""

from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.errors import LexisError, name_ids
from lexis.core.weights import Weights
from lexis.followup.alignment import weights_of
from lexis.followup.constancy import value_changes
from lexis.followup.records import FollowUp

_COLUMN = "lex_weight"


@dataclass(frozen=True, eq=False)
class Sample:
    """n persons, with `weights` whose mean is 1, and each one's cluster if there are any.

    `unit` is the number of independent copies that a weight of 1 stands for, and is None where a
    person is one draw whatever the weight. `inflation` reduces the bias of a sandwich.
    """

    weights: Floats
    unit: float | None
    clusters: Ints | None = None
    inflation: Floats | float = 1.0

    @classmethod
    def of(cls, weights: Floats, are_copies: bool, clusters: Ints | None = None) -> "Sample":
        """The sample with these weights. Copies of a person are all in that person's cluster."""
        mean = float(weights.mean())
        return cls(weights / mean, mean if are_copies and clusters is None else None, clusters)

    @property
    def size(self) -> int:
        """The number of independent draws."""
        if self.clusters is not None:
            return int(self.clusters.max()) + 1
        return round(len(self.weights) * (self.unit or 1))

    @property
    def copies(self) -> Floats:
        """(n,) The number of draws that each person is."""
        return np.rint(self.weights * self.unit) if self.unit else np.ones(len(self.weights))

    @property
    def shares(self) -> Floats:
        """(n,) What turns a derivative by a person's weight into a part of the error."""
        plain = self.weights if self.unit is None else np.sqrt(self.weights / self.unit)
        return plain * self.inflation

    def parts(self, influence: Floats) -> Floats:
        """Independent parts, whose cross products are the covariance, from (k, n) derivatives."""
        parts = influence * self.shares
        return parts if self.clusters is None else sum_by(self.clusters, parts, self.size)


def weigh_persons(
    follow_up: FollowUp, weighting: Weights | None, method: str
) -> tuple[FollowUp, Weights | None]:
    """The persons with a weight above 0. The weights become a column, and so follow any subset."""
    if weighting is None:
        return follow_up, None
    values = weights_of(follow_up, weighting)
    follow_up = follow_up.with_frame(follow_up.frame.assign(**{_COLUMN: values}))
    if (changed := value_changes(follow_up.frame[_COLUMN], ~follow_up.first_of_person)).any():
        raise LexisError(
            f"The {weighting.argument} change during follow-up "
            f"({name_ids(follow_up.ids[changed])}). In {method} a person counts as a whole, even "
            "after the last record, and so has one weight. Use the weight at entry; or give the "
            "changing weights to lexis.cox, lexis.poisson or lexis.aalen_johansen."
        )
    if not (counts := person_weights(follow_up, weighting)[follow_up.person] > 0).any():
        raise LexisError(f"All {weighting.argument} are 0, so nobody is left. Check them.")
    return follow_up if counts.all() else follow_up.subset(counts), replace(
        weighting, given=_COLUMN
    )


def person_weights(follow_up: FollowUp, weighting: Weights | None) -> Floats:
    """Each person's weight, in follow-up that comes from `weigh_persons`."""
    if weighting is None:
        return np.ones(np.count_nonzero(follow_up.first_of_person))
    weights: Floats = follow_up.frame[_COLUMN].to_numpy()[follow_up.first_of_person]
    return weights
