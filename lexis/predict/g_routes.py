"""Which package predicts for which kind of model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.fitting.model_info import ModelInfo
from lexis.models.marginal import standardised as marginal
from lexis.models.marginal.proportional_fit import FineGrayFit, GhoshLinFit
from lexis.models.marginal.pseudo_fit import PseudoFit
from lexis.models.rate_fit import rate_model_of
from lexis.predict.averages import standardised
from lexis.predict.multistate import standardised as multistate
from lexis.predict.multistate.assembly import frozen_covariates
from lexis.predict.multistate.model import MultiState
from lexis.predict.rate_model import is_excess
from lexis.predict.standardised import Standardised


@dataclass(frozen=True)
class Route:
    """A model as `g_formula` sees it: the columns that it uses, and the facts of its fits.

    Attributes
    ----------
    frozen
        The variables that changed during follow-up, and that the model holds fixed.
    reads_any_column
        Whether it may use more than its `variables`, as a rate that is a function does.
    tracked
        The columns that the model itself changes at transitions.
    """

    standardised: Callable[[list[pd.DataFrame], Floats, Any, str | None, Any], Standardised]
    variables: set[str]
    settings: Sequence[ModelInfo]
    frozen: frozenset[str] = frozenset()
    reads_any_column: bool = False
    tracked: Sequence[str] = ()

    @property
    def scales(self) -> set[str]:
        """The time scales of the data behind the fits."""
        return {scale for setting in self.settings for scale in setting.account.ranges}


def route_for(model: Any) -> Route:
    """The route for anything that predicts a risk, an occupancy or a mean."""
    if (rate := rate_model_of(model)) is not None:
        if is_excess(rate):
            raise LexisError(
                "An excess rate leaves out the population's deaths, so it gives no risk. Put it in "
                "a MultiState with the ReferenceRates; or, for standardised net survival, use "
                "fit.survival(rows, times, average=True)."
            )
        return Route(
            partial(standardised, rate),
            set(rate.variables),
            [rate.setting],
            frozen=rate.setting.account.course.changing,
        )
    if isinstance(model, MultiState):
        return Route(
            partial(multistate.standardised, model),
            multistate.variables(model),
            multistate.settings(model),
            frozen=frozen_covariates(*multistate.scheme_and_sources(model)),
            reads_any_column=multistate.reads_any_column(model),
            tracked=multistate.tracked(model),
        )
    if isinstance(model, FineGrayFit | GhoshLinFit | PseudoFit):
        settings = [model._setting]  # noqa: SLF001
        return Route(partial(marginal.standardised, model), marginal.variables(model), settings)
    raise LexisError(
        "g_formula needs a fit from poisson, cox, fine_gray, ghosh_lin or pseudo_regression, or a "
        f"MultiState, not {type(model).__name__}."
    )
