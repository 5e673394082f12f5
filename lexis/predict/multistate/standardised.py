"""What a multi-state model hands to `g_formula`."""

# ruff: noqa: SLF001  (this is a part of MultiState that users do not see)

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.fitting.model_info import ModelInfo
from lexis.predict.multistate.model import MultiState
from lexis.predict.multistate.prediction import model_degrees, model_variance
from lexis.predict.multistate.rates import RateSource
from lexis.predict.multistate.report import Prediction, report_unresolved
from lexis.predict.multistate.scheme import Scheme
from lexis.predict.multistate.starts import Curves
from lexis.predict.rate_model import RateModel
from lexis.predict.standardised import Standardised

_FEWEST_SIMULATED, _SIMULATED_FOR_EACH = 100_000, 50


def variables(model: MultiState) -> set[str]:
    """The columns that the model is known to use. A rate that is a function may read others."""
    fits = [source for source in model._sources if isinstance(source, RateModel)]
    used = {name for fit in fits for name in (*fit.variables, *fit.scales)}
    return (used | {*model._declared, *model._scheme.tracked.at_entry.values(), "lex_state"}) - {
        "lex_to"
    }


def settings(model: MultiState) -> Sequence[ModelInfo]:
    """What its fits know of their data."""
    return model._reader.settings


def scheme_and_sources(model: MultiState) -> tuple[Scheme, Sequence[RateSource]]:
    """Its transitions, and what each one's rate comes from."""
    return model._scheme, model._sources


def tracked(model: MultiState) -> list[str]:
    """The columns that follow the history."""
    return model._scheme.tracked.names


def reads_any_column(model: MultiState) -> bool:
    """Whether some rate is a function, which may read columns that `variables` lacks."""
    return any(map(callable, model._sources))


def standardised(
    model: MultiState,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    """Each person's occupancy or length of stay in each scenario, and the means' covariance.

    A model that cannot be solved is simulated from a fixed seed, with the same random numbers in
    every scenario. Each person's prediction is then a mean of at least 50 histories, so the spread
    between persons holds the simulation's error too.
    """
    n = max(_FEWEST_SIMULATED, _SIMULATED_FOR_EACH * len(weights))
    starts = [("cohort", frame) for frame in scenarios]
    report = model._prepare(starts, times, measure or "occupancy", states=states, n=n, seed=0)
    alike = [replace(scenario, seed=report.scenarios[0].seed) for scenario in report.scenarios]
    means, persons = zip(*(scenario.weighted(weights) for scenario in alike), strict=True)
    report_unresolved(max(mean.unresolved for mean in means))
    place = np.searchsorted(report.scenarios[0].request.times, report.times)
    time, group = np.indices((len(place), len(report.names))).reshape(2, -1)
    shown = report.is_finite(report.times[time], group)
    time, group = time[shown], group[shown]
    outputs = pd.DataFrame({"time": report.times[time], "state": report.labels(group)})
    covariance, df = _covariance(means, report)
    return Standardised(
        outputs,
        np.stack([own[:, place[time], group].T for own in persons]),
        covariance[place[time], group],
        is_probability=measure != "length_of_stay",
        quantity=" or ".join(dict.fromkeys(report.quantities().values())),
        df=df[place[time], group],
    )


def _covariance(means: tuple[Curves, ...], report: Prediction) -> tuple[Floats, Floats]:
    """(times, groups, scenarios, scenarios), from the variances of the means and differences.

    Also the degrees of freedom of these.
    """
    own = [model_variance(mean, report.blocks)[0] for mean in means]
    covariance: Floats = np.stack(own, axis=-1)[..., None] * np.eye(len(means))
    df = np.stack([model_degrees(mean, report.blocks)[0] for mean in means], axis=-1)
    df = np.repeat(df[..., None], len(means), axis=-1)
    for a, b in combinations(range(len(means)), 2):
        difference = means[a].combined(means[b], means[a].value, np.ones(1), -np.ones(1))
        apart = model_variance(difference, report.blocks)[0]
        covariance[..., a, b] = covariance[..., b, a] = (own[a] + own[b] - apart) / 2
        df[..., a, b] = df[..., b, a] = model_degrees(difference, report.blocks)[0]
    return covariance, df
