"""Means over many persons of what a Fine-Gray or Ghosh-Lin fit predicts.

A mean is a function of the baseline's steps and of the coefficients. Its derivatives are sums over
the persons, and give its standard error in one pass over the fitted persons. Times are positions on
the fit's scale, as in its own predictions.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, sum_by
from lexis.core.chunks import report_progress
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, listing
from lexis.models.marginal.weighted_model import NewRows, WeightedModel
from lexis.predict.averages import cases_of
from lexis.predict.standardised import Standardised, require_room

# Each person's value; and the derivatives of their mean by each step and by each coefficient.
Outcome = tuple[Floats, Floats, Floats]
Predict = Callable[[WeightedModel, NewRows, Floats, float], Outcome]

_FOR_TIME = "use lexis.pseudo_regression(measure='length_of_stay'), or lexis.MultiState"


def means_over(
    model: WeightedModel,
    scenarios: Sequence[NewRows],
    weights: Floats,
    times: Floats,
    measure: Predict,
    is_asked: bool = True,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each time: the (scenarios, people) values, and the covariance of their weighted means.

    Also its degrees of freedom, as in `Standardised`.
    """
    unknown = model.unknown(np.unique([p.stratum for p in scenarios]), times, is_asked)
    is_open = np.array([np.isnan(people.relative).any() for people in scenarios])
    for k, time in enumerate(times.tolist()):
        values = np.full((len(scenarios), len(weights)), np.nan)
        covariance, derivatives = np.full((len(scenarios),) * 2, np.nan), []
        for s in (known := np.flatnonzero(~is_open & ~unknown[:, k].any()).tolist()):
            values[s], by_step, by_coefficient = measure(model, scenarios[s], weights, time)
            derivatives.append((by_step, by_coefficient))
        df = np.full(covariance.shape, np.inf)
        if known:
            df[np.ix_(known, known)] = model.degrees(derivatives)
            covariance[np.ix_(known, known)] = model.covariance(derivatives)
        report_progress(k + 1, len(times))
        yield values, covariance, df


def risk_or_count(model: WeightedModel, people: NewRows, weights: Floats, time: float) -> Outcome:
    """The risk 1 - exp(-r A), or the mean count r A, for the baseline A and r = exp(beta x)."""
    strata = np.arange(len(model.strata.labels))
    steps = model.steps(strata, np.full(len(strata), time))
    values = cumulative = people.relative * steps.sum_within(model.hazard)[people.stratum]
    if model.is_risk:
        values, weights = -np.expm1(-cumulative), weights * np.exp(-cumulative)
    by_stratum = sum_by(people.stratum, weights * people.relative, len(strata))
    by_step = by_stratum[model.events.strata] * steps.count()
    return values, by_step, people.x @ (weights * cumulative)


def _time_after(model: WeightedModel, people: NewRows, weights: Floats, time: float) -> Outcome:
    """The time that has passed since the event: the area under the risk.

    It is a sum over the baseline's steps, and smooth in the linear predictor. So it is found for
    some values of that, and interpolated.
    """
    predictor = np.log(np.maximum(people.relative, np.finfo(float).tiny))
    stratum, predictor, to_persons = cases_of(people.stratum, predictor, interpolate=True)
    shares, by_step = weights @ to_persons, np.zeros(model.events.size)
    areas = np.empty((len(stratum), 2))  # and their derivatives by the linear predictor
    strata, starts = np.unique(stratum, return_index=True)
    steps = model.steps(strata, np.full(len(strata), time))
    members = np.split(np.arange(len(stratum)), starts[1:])
    for cases, first, stop in zip(members, steps.first, steps.stop, strict=True):
        baseline = np.cumsum(model.hazard[first:stop])
        widths = np.maximum(np.diff(model.events.times[first:stop], append=time), 0.0)
        by_baseline = np.zeros(len(widths))
        for case, relative in zip(cases, np.exp(predictor[cases]), strict=True):
            risk = -np.expm1(-relative * baseline)
            slope = relative * widths * (1 - risk)
            areas[case] = widths @ risk, slope @ baseline
            by_baseline += shares[case] * slope
        by_step[first:stop] = np.cumsum(by_baseline[::-1])[::-1]  # a step raises all that follows
    values, slopes = (to_persons @ areas).T
    return values, by_step, people.x @ (weights * slopes)


def standardise(
    model: WeightedModel,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    """Each person's prediction in each scenario, and the covariance of their weighted means."""
    assert model.setting.transitions is not None
    check_request(scenarios, times, states, model.setting.transitions.to_states)
    if measure is not None:
        _check_measure(model, measure, states)
    at = model.times(times)
    people = [model.read(scenario, "cohort") for scenario in scenarios]
    if not model.has_late_entry:  # with it, the cohort's positions are its entries
        for each in people:
            model.refuse_later_starts(each.frame, "cohort")
    is_time = measure == "length_of_stay"
    found = means_over(model, people, weights, at, _time_after if is_time else risk_or_count)
    values, covariance, df = map(np.array, zip(*found, strict=True))
    if is_time and states is None:
        values = np.maximum(at - model.origin, 0.0)[:, None, None] - values
    return Standardised(
        pd.DataFrame({"time": at}),
        values.swapaxes(0, 1),
        covariance,
        df,
        is_probability=model.is_risk and not is_time,
        scale=model.axis.scale,
    )


def _check_measure(model: WeightedModel, measure: str, states: Any) -> None:
    assert model.setting.transitions is not None
    events, layout = model.setting.transitions.to_states, model.setting.transitions.layout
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
    if states is None and model.deaths:
        lost = f" For the time lost to the event, give states={list(events)!r}." if is_final else ""
        raise LexisError(
            "A Fine-Gray model does not say when competing events happen, so its time free of the "
            f"event would include the time after them. For that time, {_FOR_TIME}.{lost}"
        )


def check_request(scenarios: list[pd.DataFrame], times: Any, states: Any, own: Any) -> None:
    """Refuse what `g_formula` cannot ask of a marginal model of the states `own`."""
    if times is None:
        raise LexisError("Give times: one or more positions on the model's scale.")
    require_room(len(scenarios), len(scenarios[0]), np.size(times))
    if states is not None and set(as_list(states)) != set(own):
        raise LexisError(
            f"The fit is of {listing(own)} alone, so it says nothing of "
            f"states={as_list(states)!r}. Leave states out, or fit a model for them."
        )
