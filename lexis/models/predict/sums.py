"""Cumulative rates over many stays, kept so that any weighted sum of them has a cheap gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, sum_by


@dataclass(frozen=True)
class Sums:
    """The cumulative rate over m stays.

    Attributes
    ----------
    total
        (m,) Its value. The gradients leave out whatever makes it infinite or NaN.
    of_parts
        Sparse (parts, m): its gradient in the parts that its `Summation` makes of the baseline.
    of_coefficients
        (p, m) Its gradient in the coefficients, with those parts held.
    """

    total: Floats
    of_parts: Any
    of_coefficients: Floats

    @classmethod
    def of(
        cls, stay: Ints, part: Ints, size: Floats, columns: Floats, shape: tuple[int, int]
    ) -> "Sums":
        """From increments and the gradients of their logs. `shape` is (parts, stays)."""
        total = sum_by(stay, size, shape[1])
        if not np.isfinite(total).all():
            total[stay[size == np.inf]] = np.inf  # whatever is unknown after a certain event
            size = np.where(np.isfinite(size), size, 0.0)
        of_parts = scipy.sparse.coo_array((size, (part, stay)), shape=shape)
        return cls(total, of_parts, sum_by(stay, columns * size, shape[1]))

    def gradient(self, weights: Floats) -> Floats:
        """(k, parts + p) That of k sums of the totals, with these (k, m) weights."""
        return np.hstack([(self.of_parts @ weights.T).T, weights @ self.of_coefficients.T])
