"""The g-formula: set the exposure for everybody, predict, and average.

With the exposure set to a, the standardised mean is m(a) = sum of w_i f(a, x_i) over the persons i,
for the model's prediction f and weights w that add up to 1. Its variance has a part from the fitted
parameters, which the model gives, and one from the sampling of the covariates x. Given these, a
right model's parameters have errors of mean 0. So the two parts are uncorrelated, and add.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, check_choice, listing
from lexis.core.estimates import estimate_frame, tail_probability, with_width
from lexis.core.labels import ScaleNames, described
from lexis.core.options import Variance
from lexis.core.weights import Weights
from lexis.predict.delta_method import contrast_limits, standard_error
from lexis.predict.scenarios import (
    Cohort,
    read_cohort,
    read_exposure,
    require_none_left_behind,
    require_seen,
)
from lexis.predict.standardised import Standardised, Standardiser, standardiser_of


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
    standardiser, weights = standardiser_of(model), Weights.of(frequency_weights, sampling_weights)
    values = read_exposure(exposure, standardiser)
    persons = read_cohort(cohort, weights, standardiser, values.columns)
    require_seen(values, standardiser, persons.frame)
    require_none_left_behind(values, standardiser, persons.frame)
    scenarios = [
        persons.frame.assign(**{name: values[name].iloc[k] for name in values.columns})
        for k in range(len(values))
    ]
    with progress_bar("G-formula", progress):
        found = standardiser.standardise(scenarios, persons.weights, times, measure, states)
    _require_effect(values, standardiser, found.persons)
    frame = _contrasts(found, persons, values, variance == "full", measure is not None, level)
    return _described(frame, standardiser, found, measure is not None, states)


def _require_effect(values: pd.DataFrame, model: Standardiser, persons: Floats) -> None:
    """Refuse an exposure that only a function could have read, if none did."""
    is_unknown = model.variables.isdisjoint(values.columns)
    if is_unknown and len(persons) > 1 and (persons == persons[0]).all():
        raise LexisError(
            f"No fit in the model uses {listing(values.columns)}, and setting it changes no "
            "prediction. Check its name, and the rates that are functions."
        )


def _contrasts(
    found: Standardised,
    cohort: Cohort,
    exposure: pd.DataFrame,
    is_full: bool,
    is_time: bool,
    level: float,
) -> pd.DataFrame:
    """The means in each scenario, then their differences from the first, then their ratios."""
    means, covariance = found.persons @ cohort.weights, found.covariance.copy()
    if is_full:
        for output, own in enumerate(covariance):
            own += cohort.sampling_covariance(found.persons[:, output] - means[:, output, None])
    variance, shared = np.einsum("oss->so", covariance), covariance[:, 0].T
    df, time = np.broadcast_to(found.df, covariance.shape), found.outputs["time"].to_numpy(float)
    most = time if is_time else np.full(len(time), 1.0 if found.is_probability else np.inf)
    # Where a single fit has yet to see an event, a confidence interval of no width would mislead.
    is_open = (time > 0) & ((means == 0) | (means >= most)).all(axis=0)
    is_open &= "state" not in found.outputs

    def rows(contrast: str, k: int, value: Floats, se: Floats) -> pd.DataFrame:
        own_df = df[:, k if contrast == "none" else 0, k]
        limits = contrast_limits(contrast, value, se, most, level, own_df)
        if contrast == "none":
            limits = with_width(limits, is_open, most)
        else:
            limits |= {end: np.where(is_open, np.nan, limits[end]) for end in ("lower", "upper")}
        labels = exposure.iloc[np.full(len(time), k)].reset_index(drop=True)
        named = found.outputs.reset_index(drop=True).join(labels).assign(contrast=contrast)
        return estimate_frame(named, limits)

    parts = [rows("none", k, means[k], standard_error(variance[k])) for k in range(len(means))]
    for k in range(1, len(means)):
        se = standard_error(variance[k] + variance[0] - 2 * shared[k])
        parts.append(rows("difference", k, means[k] - means[0], se))
    reference = np.where(means[0] > 0, means[0], np.nan)
    for k in range(1, len(means)):
        ratio = np.where(means[k] >= 0, means[k], np.nan) / reference
        se = standard_error(variance[k] + ratio**2 * variance[0] - 2 * ratio * shared[k])
        parts.append(rows("ratio", k, ratio, se / reference))
    return pd.concat(parts, ignore_index=True)


def _described(
    frame: pd.DataFrame, model: Standardiser, found: Standardised, is_time: bool, states: Any
) -> pd.DataFrame:
    """The result, with the words for its means, its differences and its ratios."""
    scale_names = ScaleNames.union(setting.scale_names for setting in model.settings)
    time = "Time since start" if found.scale is None else scale_names.name(found.scale)
    if found.quantity is not None:
        mean = found.quantity
    elif is_time:
        mean = scale_names.amount("free of the event" if states is None else "lost to the event")
    else:
        mean = "risk" if found.is_probability else "mean number of events"
    words = {"difference": f"difference in {mean}", "ratio": f"ratio of {mean}"}
    if mean == "risk":
        words = {"difference": "risk difference", "ratio": "risk ratio"}
    return described(
        frame, {"none": f"standardised {mean}", **words}, scale_names, time, "contrast"
    )
