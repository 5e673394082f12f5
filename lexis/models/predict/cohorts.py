"""What a rate model says of a whole cohort: its average curve, and its risks under scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import require_one_row_each
from lexis.core.errors import LexisError, listing
from lexis.core.groups import number_groups
from lexis.core.limits import estimate_frame, log_limits, probability_limits, with_width
from lexis.core.memory import require_memory
from lexis.core.progress import progress_bar
from lexis.core.tolerance import distinct_times, time_tolerance
from lexis.models.predict.averages import Measure, averages
from lexis.models.predict.curves import (
    described_curves,
    read_start,
    require_survival,
    warning_of_gaps,
)
from lexis.models.predict.mixture import over_all_groups, require_known_effects
from lexis.models.predict.profiles import Profiles, Reader
from lexis.models.predict.rate import RateModel
from lexis.models.predict.standardised import Standardised
from lexis.models.predict.wording import cumulative_words, survival_words


def average_frame(
    model: RateModel, start: Any, times: Any, measure: Measure, level: float, progress: bool
) -> pd.DataFrame:
    """The mean of the curves from the rows of `start`, which count as fixed."""
    profiles = read_start(model, start)
    require_one_row_each(profiles.frame, "start")
    require_known_effects(model, profiles.frame, "Leave out {} to average over the frailty.")
    model.setting.refuse_left_behind(profiles.frame, "start")
    if measure == "survival":
        require_survival(model, profiles)
    shared = {s: at[:1] for s, at in profiles.starts.items() if (at == at[0]).all()}
    if times is None:
        elapsed = _own_times(model, profiles, shared)
    else:
        elapsed = Reader.of(model.setting).elapsed(times)
    with progress_bar("Curves", progress):
        weights = np.full(len(profiles), 1 / len(profiles))
        found = averages(model, [profiles], weights, elapsed, measure)
    value, se = found.means[0], np.sqrt(np.maximum(found.covariance[:, 0, 0], 0.0))
    rows = Profiles(pd.DataFrame(index=[0]), shared).identify(elapsed).drop(columns="profile")
    if measure == "survival":
        quantity, most = survival_words(model), 1.0
        limits = probability_limits(value.clip(0, 1), se, level, found.df[:, 0, 0])
    else:
        quantity, most = cumulative_words(model), np.inf
        limits = log_limits(value, se, level, found.df[:, 0, 0])
    frame = estimate_frame(rows, with_width(limits, elapsed > 0, most))
    if times is None:
        frame.attrs["steps"] = True
    return described_curves(frame, model, quantity)


def _own_times(model: RateModel, profiles: Profiles, shared: dict[str, Floats]) -> Floats:
    """The jumps of all strata, until the first of them runs out of follow-up."""
    _, first = number_groups((profiles.frame[name] for name in model.strata), len(profiles))
    with warning_of_gaps() as on_gap:
        rate = model.rate(profiles.frame.take(first), on_gap)
    if not rate.jumps(1) or rate.scales[0] not in shared:
        raise LexisError(
            "An average has no times of its own, unless the rows start from one position on a Cox "
            "model's scale. Give times=."
        )
    origin = shared[rate.scales[0]]
    each = [rate.own_times(k, origin[0]) for k in range(len(first))]
    times = np.concatenate(each)
    return distinct_times(
        times[times <= min(own[-1] for own in each)], time_tolerance(times, origin)
    )


def standardised(
    model: RateModel,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    """Each person's risk of the event, or time free of it, in each scenario."""
    if states is not None:
        raise LexisError("states= is for a MultiState. A single fit has only its own event.")
    scenarios = [over_all_groups(model, scenario) for scenario in scenarios]
    profiles = [read_start(model, scenario, "cohort") for scenario in scenarios]
    _require_a_risk(model, profiles)
    elapsed = Reader.of(model.setting).elapsed(times)
    require_memory(
        32 * len(scenarios) * len(elapsed) * len(weights),
        f"Predicting for {len(weights):,} persons at {len(elapsed):,} times",
        "Ask for fewer times.",
    )
    found = averages(model, profiles, weights, elapsed, "area" if measure else "survival")
    persons = found.persons() if measure else (1 - found.persons()).clip(min=0.0)
    return Standardised(
        pd.DataFrame({"time": elapsed}), persons, found.covariance, not measure, df=found.df
    )


def _require_a_risk(model: RateModel, scenarios: Sequence[Profiles]) -> None:
    """Refuse a fit whose exp(-cumulative rate) is no probability for these persons."""
    transitions = model.setting.transitions
    for profiles in scenarios:
        frame = profiles.frame
        if transitions is not None and "lex_state" in frame.columns:
            outside = ~frame["lex_state"].isin(list(transitions.from_states))
            if outside.any():
                raise LexisError(
                    f"The fit is for those in {listing(transitions.from_states)}, but some of the "
                    f"cohort start in {listing(frame['lex_state'][outside].unique())}. Keep the "
                    f'records at risk, as in lx.query("lex_state == '
                    f'{listing(transitions.from_states[:1])}"), or use a lexis.MultiState.'
                )
        require_survival(model, profiles)
