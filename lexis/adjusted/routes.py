"""Which package predicts for which kind of model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.models.data.setting import Setting
from lexis.models.predict import cohorts
from lexis.models.predict.standardised import Standardised
from lexis.models.rate_fit import rate_model_of


@dataclass(frozen=True)
class Route:
    """A model as `g_formula` sees it: the columns that it uses, and the facts of its fits."""

    standardised: Callable[[list[pd.DataFrame], Floats, Any, str | None, Any], Standardised]
    variables: set[str]
    settings: Sequence[Setting]

    @property
    def scales(self) -> set[str]:
        """The time scales of the data behind the fits."""
        return {scale for setting in self.settings for scale in setting.account.ranges}


def route_for(model: Any) -> Route:
    """The route for anything that predicts a risk, an occupancy or a mean."""
    if (rate := rate_model_of(model)) is not None:
        return Route(partial(cohorts.standardised, rate), cohorts.variables(rate), [rate.setting])
    raise LexisError(
        "g_formula needs a fit from poisson, cox, fine_gray, ghosh_lin or pseudo_regression, or a "
        f"MultiState, not {type(model).__name__}."
    )
