"""Years of life lost: the time alive in the population, less that under a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.core.meaning import SINCE_START, clocks_in, described
from lexis.followup.records import Layout, State
from lexis.followup.units import read_in_unit
from lexis.models.predict.curves import competing_exits
from lexis.models.predict.profiles import Profiles
from lexis.models.predict.rate import is_excess
from lexis.models.rate_fit import rate_model_of
from lexis.multistate.expected import Members
from lexis.multistate.model import MultiState
from lexis.multistate.sources import fits_among, layout_of, unit_of
from lexis.multistate.standardised import scheme_and_sources
from lexis.rates.reference.exits import are_several_kinds, require_one_kind, several_kinds
from lexis.rates.reference.table import ReferenceRates, as_rates


def years_lost(
    model: Any,
    rates: Any,
    start: Any,
    *,
    until: Any,
    to_state: Any = None,
    average: bool = False,
    step: float | None = None,
    seed: Any = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """The life expected in the population up to some age, less that expected under a model.

    It compares people of the same age, sex and date, and is no effect of the disease: patients
    differ from others in more than that. It is negative where they live longer.

    Parameters
    ----------
    model
        A Poisson or Cox fit of death from all causes, or a `MultiState` whose absorbing states
        are all deaths. The rate of a fit with ``excess=`` is added to `rates`.
    rates
        The population's death rates: a `ReferenceRates`, or a table for one.
    start
        As for `MultiState.occupancy`, with the table's scales and covariates too.
    until
        Where to stop counting: one position or several on a scale, as in ``{"age": 90}``.
    to_state
        The states that are deaths, where the follow-up behind `model` has several kinds of exit.
        The model must have a rate for each of them, and for no other absorbing state.
    average
        Standardise: give the mean over the rows of `start`.
    step, seed
        As for `MultiState.occupancy`. The solver aims at an error of 1e-4 of the time alive.
    level
        The level of the limits, which take the population's rates as known.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    The rows and columns of `MultiState.length_of_stay`, without ``state``. ``alive_population``
    and ``alive_model`` are the expected times alive, and ``estimate`` is their difference, all in
    the unit of the follow-up.

    See Also
    --------
    expected_survival : The population's curve.
    MultiState.length_of_stay : The model's expected years.

    References
    ----------
    Andersen, P. K. (2017). Life years lost among patients with a given disease. Statistics in
    Medicine 36, 3573-3582.

    Examples
    --------
    >>> model = lexis.MultiState({("Ill", "Dead"): 0.1}, scales="age")
    >>> rates = pd.DataFrame({"age": ["<70", "70+"], "rate": [0.01, 0.05]})
    >>> lexis.years_lost(model, rates, {"age": [60, 70]}, until={"age": 90})["estimate"].round(1)
    0    11.5
    1     4.0
    Name: estimate, dtype: float64
    """
    rates = as_rates(rates)
    given_model, model = model, _as_model(model, rates, to_state)
    if not isinstance(until, Mapping) or len(until) != 1:
        raise LexisError("until maps one scale to its positions, as in until={'age': 90}.")
    scheme, sources = scheme_and_sources(model)
    unit, layout = unit_of(fits_among(sources)), layout_of(fits_among(sources))
    exits = list(zip(scheme.pairs, sources, strict=True))
    whole = {a for (a, to), s in exits if to in scheme.absorbing and not is_excess(s) and s != 0}
    for (origin, to), source in exits:
        if is_excess(source) and to in scheme.absorbing and origin not in whole:
            raise LexisError(
                f"In this model people in {origin!r} die only at an excess rate. Add the "
                f"population's, as in MultiState({{..., ({origin!r}, 'Other causes'): rates}})."
            )
    if not scheme.absorbing:
        raise LexisError(
            "Nobody dies in this model: it has no absorbing state. Add a rate of death."
        )
    if model is given_model:
        _check_deaths(list(scheme.absorbing), to_state, layout)
    members = Members.of(rates, start, scheme.scales, unit, layout)
    _refuse_ignored_exits(given_model, members.profiles, to_state)
    if restarting := [scale for scale in members.rate.scales if scheme.can_restart(scale)]:
        raise LexisError(
            f"The reference rates depend on {restarting[0]!r}, which starts with an event that the "
            "population does not have. Give rates by age and calendar time."
        )
    frame: pd.DataFrame = model.length_of_stay(
        start,
        until=until,
        average=average,
        states={"alive": list(scheme.transient)},
        step=step,
        seed=seed,
        level=level,
        progress=progress,
    ).drop(columns="state")

    [(scale, given)] = until.items()
    begin = members.profiles.starts.get(scale, np.zeros(len(members.profiles)))
    ends = (layout.times(given, "until") if layout else read_in_unit(given, "until", unit)).values
    alive = np.column_stack([members.time_alive((end - begin).clip(min=0)) for end in ends])
    expected = alive.mean(axis=0) if average else alive.ravel()
    place = list(frame.columns).index("estimate")
    frame.insert(place, "alive_model", frame["estimate"])
    frame.insert(place, "alive_population", expected)
    frame = frame.assign(
        estimate=expected - frame["estimate"],
        lower=expected - frame["upper"],
        upper=expected - frame["lower"],
    )
    clocks = clocks_in(frame)
    return described(frame, clocks.amount("of life lost"), clocks, SINCE_START)


def _as_model(model: Any, rates: ReferenceRates, to_state: Any) -> MultiState:
    if isinstance(model, MultiState):
        return model
    if (fit := rate_model_of(model)) is None:
        raise LexisError(
            f"model must be a Poisson fit, a Cox fit or a MultiState, not {type(model).__name__}."
        )
    origins: tuple[Any, ...] = ("Alive",)
    if transitions := fit.setting.transitions:
        if living := [s for s in transitions.to_states if s not in transitions.layout.absorbing]:
            raise LexisError(
                f"The fit is of entry to {living[0]!r}, in which people live on. Give a fit of "
                "death, or a MultiState with all the rates."
            )
        origins = transitions.from_states
        if to_state is None:
            require_one_kind(transitions)
        else:
            _check_deaths([to for _, to in transitions.pairs], to_state, transitions.layout)
    if "lex_to" in fit.variables:
        return MultiState([model])
    # The fit may pool causes of death, and the states that people die from.
    deaths = {"all deaths": model}
    if is_excess(fit):
        deaths = {"excess deaths": model, "other deaths": rates}
    return MultiState({(origin, to): rate for origin in origins for to, rate in deaths.items()})


def _check_deaths(exits: list[State], to_state: Any, layout: Layout | None) -> None:
    """All the `exits` of a model count as deaths, which those seen in follow-up need not be."""
    if layout is None:
        return
    exits, deaths = [s for s in dict.fromkeys(exits) if s in layout.states], as_list(to_state)
    if to_state is None and are_several_kinds(exits, layout):
        raise several_kinds(exits)
    if to_state is not None and set(exits) != set(deaths).intersection(layout.states):
        raise LexisError(
            f"The model ends in {listing(exits, 15)}, but the deaths in to_state are "
            f"{listing(deaths, 15)}. Fit the model to those deaths, and to no other exit."
        )


def _refuse_ignored_exits(given: Any, profiles: Profiles, to_state: Any) -> None:
    """Of a single fit; a `MultiState`, and so a fit with `lex_to`, checks for itself."""
    fit = rate_model_of(given)
    if fit is None or fit.setting.transitions is None or "lex_to" in fit.variables:
        return
    starts = {s: profiles.starts.get(s, np.full(len(profiles), np.nan)) for s in fit.scales}
    ignored, chosen = (
        competing_exits(fit, Profiles(profiles.frame, starts)),
        fit.setting.transitions,
    )
    if to_state is not None:  # then the other absorbing states are losses to follow-up
        ignored = [state for state in ignored if state not in chosen.layout.absorbing]
    if not ignored:
        return
    remedy = "Give a MultiState with a rate for each transition."
    if all(state in chosen.layout.absorbing for state in ignored):
        remedy += (
            " If these are only losses to follow-up, name the deaths here too, as in "
            f"to_state={list(chosen.to_states)!r}."
        )
    raise LexisError(f"People also leave for {listing(ignored)}, which this fit ignores. {remedy}")
