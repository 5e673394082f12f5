"""The contract between a model and `g_formula`.

A model offers a `Standardiser` by a method `_standardiser`. That predicts for a cohort under each
scenario, and gives `Standardised`. The g-formula knows nothing else of the model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count
from lexis.core.memory import require_peak
from lexis.core.rubin import refuse_pooled
from lexis.fitting.model_info import ModelInfo


@dataclass(frozen=True)
class Standardised:
    """A cohort's predictions under each of several scenarios.

    Attributes
    ----------
    outputs
        A row for each thing predicted: its ``time``, and in a multi-state model its ``state``.
    persons
        (scenarios, outputs, persons) Each person's prediction.
    covariance
        (outputs, scenarios, scenarios) That of the weighted means over persons, from the fitted
        parameters alone.
    df
        Like `covariance`: the degrees of freedom of each mean, and of each two's difference.
    is_probability
        Whether the predictions lie between 0 and 1.
    quantity
        The predictions in words, unless they are a risk, a mean count or a time before or after the
        event.
    scale
        That on which the times are positions; None if they are the time since the start.
    """

    outputs: pd.DataFrame
    persons: Floats
    covariance: Floats
    df: Floats | float = np.inf
    is_probability: bool = False
    quantity: str | None = None
    scale: str | None = None


@dataclass(frozen=True)
class Standardiser:
    """A model as `g_formula` sees it.

    Attributes
    ----------
    standardise
        Takes a frame of the cohort for each scenario, the persons' weights, which add up to 1, and
        the user's `times`, `measure` and `states`.
    variables, settings
        The columns that it uses, and what its fits know of their data.
    frozen
        The variables that changed during follow-up, and that the model holds fixed.
    reads_any_column
        Whether it may use more than its `variables`, as a rate that is a function does.
    tracked
        The columns that the model itself changes at transitions.
    """

    standardise: Callable[[list[pd.DataFrame], Floats, Any, str | None, Any], Standardised]
    variables: set[str]
    settings: Sequence[ModelInfo]
    frozen: frozenset[str] = frozenset()
    reads_any_column: bool = False
    tracked: Sequence[str] = ()

    @property
    def scales(self) -> set[str]:
        """The time scales of the data behind the fits."""
        return {scale for setting in self.settings for scale in setting.account.ranges}


def standardiser_of(model: Any) -> Standardiser:
    """That of anything that predicts a risk, an occupancy or a mean."""
    refuse_pooled(model, "g_formula")
    if not hasattr(type(model), "_standardiser"):
        raise LexisError(
            "g_formula needs a fit from poisson, cox, fine_gray, ghosh_lin or pseudo_regression, "
            f"or a MultiState, not {type(model).__name__}."
        )
    standardiser: Standardiser = model._standardiser()  # noqa: SLF001
    return standardiser


def require_room(scenarios: int, persons: int, times: int) -> None:
    """Refuse more of `Standardised.persons` than there is memory for, with its working copies."""
    require_peak(
        32 * scenarios * persons * times,
        f"Standardising {count(persons, 'person')} at {count(times, 'time')}",
        "Ask for fewer times.",
    )


def wants_average(average: Any) -> bool:
    """Read `average=`."""
    if not isinstance(average, bool | np.bool_):
        raise LexisError(
            "average must be True or False. To standardise within groups, call once for each."
        )
    return bool(average)
