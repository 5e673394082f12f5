"""What Fine-Gray, Ghosh-Lin and pseudo-value fits hand to `g_formula`.

Times are positions on the fit's scale, as in its own predictions.
"""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, count, listing
from lexis.core.memory import require_peak
from lexis.models.marginal.proportional_fit import (
    WeightedFit,
    by_then,
    means_over,
    time_after,
    weighted_model_of,
)
from lexis.models.marginal.pseudo_fit import PseudoFit, PseudoModel, pseudo_model_of
from lexis.models.marginal.weighted_model import WeightedModel
from lexis.predict.standardised import Standardised

_FOR_TIME = "use lexis.pseudo_regression(measure='length_of_stay'), or lexis.MultiState"


def variables(model: WeightedFit | PseudoFit) -> set[str]:
    """The columns that the model's predictions depend on."""
    if isinstance(model, PseudoFit):
        return set(pseudo_model_of(model).variables)
    return set(weighted_model_of(model).variables)


def standardised(
    model: WeightedFit | PseudoFit,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    """Each person's prediction in each scenario, and the covariance of their weighted means.

    Without a `measure` it is what the model is of. The `weights` add up to 1.
    """
    if times is None:
        raise LexisError("Give times: one or more positions on the model's scale.")
    require_peak(
        16 * len(scenarios) * len(weights) * np.size(times),
        f"Standardising {count(len(weights), 'person')} at {count(np.size(times), 'time')}",
        "Ask for fewer times.",
    )
    if isinstance(model, PseudoFit):
        return _of_pseudo_values(pseudo_model_of(model), scenarios, weights, times, measure, states)
    return _of_weighted(weighted_model_of(model), scenarios, weights, times, measure, states)


def _of_weighted(
    model: WeightedModel,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    _check_measure(model, measure, states)
    at, baseline = model.times(times), model.baseline
    people = [model.read(scenario, "cohort") for scenario in scenarios]
    if not baseline.has_late_entry:  # with it, the cohort's positions are its entries
        for each in people:
            model.refuse_later_starts(each.frame, "cohort")
    is_time = measure == "length_of_stay"
    found = means_over(model, people, weights, at, time_after if is_time else by_then)
    values, covariance, df = map(np.array, zip(*found, strict=True))
    if is_time and states is None:
        values = np.maximum(at - baseline.origin, 0.0)[:, None, None] - values
    return Standardised(
        pd.DataFrame({"time": at}),
        values.swapaxes(0, 1),
        covariance,
        model.is_risk and not is_time,
        df=df,
    )


def _check_measure(model: WeightedModel, measure: str | None, states: Any) -> None:
    assert model.setting.transitions is not None
    events, layout = model.setting.transitions.to_states, model.setting.transitions.layout
    _require_states(states, events)
    if measure is None:
        return
    check_choice("measure", measure, ("length_of_stay",))
    if not model.is_risk:
        raise LexisError(
            "A Ghosh-Lin model gives a mean count, which says nothing of the time free of the "
            f"event. Leave measure out; or {_FOR_TIME}."
        )
    is_final = set(events) <= set(layout.absorbing)
    if states is not None and not is_final:
        raise LexisError(
            f"People go on from {listing(events)}, and a Fine-Gray model does not say how long "
            f"they stay there. For that, {_FOR_TIME}."
        )
    if states is None and model.baseline.deaths:
        lost = f" For the time lost to the event, give states={list(events)!r}." if is_final else ""
        raise LexisError(
            "A Fine-Gray model does not say when competing events happen, so its time free of the "
            f"event would include the time after them. For that time, {_FOR_TIME}.{lost}"
        )


def _of_pseudo_values(
    model: PseudoModel,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    _require_states(states, model.states)
    if measure not in (None, model.measure):
        raise LexisError(
            f"The fit is of the {model.outcome}, and so gives no measure={measure!r}. Leave "
            "measure out, or give it to lexis.pseudo_regression."
        )
    which = model.find(times)
    found = [model.averaged(model.read(each, "cohort")[1], weights, which) for each in scenarios]
    values, gradients = map(np.array, zip(*found, strict=True))
    covariance = np.einsum(
        "apt,pq,bqt->tab", gradients, model.parameters.solution.covariance, gradients
    )
    is_within = model.check_bounds((values @ weights).ravel(), np.tile(which, len(scenarios)))
    outputs = pd.DataFrame({"time": model.times[which]})
    return Standardised(outputs, values, covariance, is_within and model.measure == "occupancy")


def _require_states(states: Any, own: Any) -> None:
    if states is not None and set(as_list(states)) != set(own):
        raise LexisError(
            f"The fit is of {listing(own)} alone, so it says nothing of "
            f"states={as_list(states)!r}. Leave states out, or fit a model for them."
        )
