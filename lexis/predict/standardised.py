"""What any model hands to `g_formula`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats


@dataclass(frozen=True)
class Standardised:
    """A cohort's predictions under each of several scenarios.

    Attributes
    ----------
    outputs
        A row for each thing predicted: its ``time``, and in a multi-state model its ``state``.
    persons
        Each person's prediction, as (scenarios, outputs, persons).
    covariance
        That of the weighted means over persons, from the fitted parameters alone, as
        (outputs, scenarios, scenarios).
    is_probability
        Whether the predictions lie between 0 and 1.
    quantity
        A multi-state model's predictions, in words.
    df
        Like `covariance`: the degrees of freedom of each mean, and of each two's difference.
    """

    outputs: pd.DataFrame
    persons: Floats
    covariance: Floats
    is_probability: bool
    quantity: str | None = None
    df: Floats | float = np.inf


def degrees_of_pairs(degrees: Callable[[Floats], Floats], gradients: Floats) -> Floats:
    """A `Standardised.df`, from (scenarios, outputs, parameters) gradients."""
    df = np.empty((gradients.shape[1], len(gradients), len(gradients)))
    for a, b in combinations_with_replacement(range(len(gradients)), 2):
        df[:, a, b] = df[:, b, a] = degrees(gradients[a] - (a != b) * gradients[b])
    return df
