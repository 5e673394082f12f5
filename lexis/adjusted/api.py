"""The g-formula: set the exposure for everybody, predict, and average."""

from typing import Any, Literal

import pandas as pd

from lexis.adjusted.cohort import read_cohort
from lexis.adjusted.exposure import (
    read_exposure,
    require_effect,
    require_none_left_behind,
    require_seen,
)
from lexis.adjusted.report import described_contrasts, report
from lexis.adjusted.routes import route_for
from lexis.core.errors import LexisError, check_choice
from lexis.core.limits import tail_probability
from lexis.core.options import Variance
from lexis.core.progress import progress_bar
from lexis.core.weights import Weights


def g_formula(
    model: Any,
    cohort: Any,
    exposure: Any,
    times: Any,
    *,
    measure: Literal["length_of_stay"] | None = None,
    states: Any = None,
    variance: Variance = "full",
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Adjusted (standardised) risks with and without an exposure, their difference and ratio.

    Everybody in the cohort is given each value of the exposure in turn, from their start onwards,
    and keeps their other covariates. The model's predictions are then averaged. A contrast is
    causal only if the model is right and holds all confounders.

    Parameters
    ----------
    model
        A Poisson, Cox or Fine-Gray fit, for a risk; a Ghosh-Lin fit, for a mean count; a
        pseudo-value fit, for its own outcome; or a `MultiState`, for the occupancy of its states.
        A Poisson or Cox fit must cover every way out of the state.
    cohort
        A Lexis object, of which each person's first record is used; or a frame with a row for each
        person, which has the covariates and the positions on the model's scales.
    exposure
        A column and its values, the reference first, as in ``{"treated": [0, 1]}``. Several
        columns are set together, value by value. It is refused if the model has a column that was
        made from the exposure, such as its square, and that would be left behind.
    times
        The time elapsed since each person's own start. For a Fine-Gray, Ghosh-Lin or pseudo-value
        fit they are positions on its scale, as in its own predictions.
    measure
        "length_of_stay" gives the time free of the event, or in `states`, up to each time.
    states
        For a `MultiState`: those to report, or a dict of named groups of them.
    variance
        "full" includes the sampling of the cohort's covariates. "model" takes the cohort as fixed.
    frequency_weights, sampling_weights
        Each person's weight in the average: a column's name, or a value for each record.
        Frequency weights count copies. A model that was fitted with weights needs one of these,
        which may be ``frequency_weights=1``.
    level
        The confidence level.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    ``time``, any ``state``, the exposure, ``contrast``, ``estimate``, ``se``, ``lower`` and
    ``upper``. The contrast is "none" for each value in turn, then "difference" and "ratio" against
    the first. A ratio to 0 is missing.

    See Also
    --------
    MultiState : Competing risks, from a fit for each cause.

    References
    ----------
    Robins (1986), Mathematical Modelling 7, 1393-1512. Ozenne, Scheike, Staerk and Gerds (2020),
    Biometrical Journal 62, 751-763.

    Examples
    --------
    >>> fit = lexis.cox(lx, "age + C(sex)")
    >>> lexis.g_formula(fit, lx, {"sex": [1, 2]}, 365)["contrast"].tolist()
    ['none', 'none', 'difference', 'ratio']
    """
    check_choice("variance", variance, Variance)
    if measure not in (None, "length_of_stay"):
        raise LexisError(f"measure must be None or 'length_of_stay', not {measure!r}.")
    tail_probability(level)
    route = route_for(model)
    values = read_exposure(exposure, route)
    persons = read_cohort(
        cohort, Weights.of(frequency_weights, sampling_weights), route, values.columns
    )
    require_seen(values, route, persons.frame)
    require_none_left_behind(values, route, persons.frame)
    scenarios = [
        persons.frame.assign(**{name: values[name].iloc[k] for name in values.columns})
        for k in range(len(values))
    ]
    with progress_bar("G-formula", progress):
        found = route.standardised(scenarios, persons.weights, times, measure, states)
    require_effect(values, route, found.persons)
    frame = report(found, persons, values, variance == "full", measure is not None, level)
    return described_contrasts(frame, model, route, found, measure is not None, states)
