"""From each person's predictions to their means and contrasts, with limits."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.adjusted.cohort import Cohort
from lexis.adjusted.routes import Route
from lexis.core.arrays import Floats
from lexis.core.limits import (
    Estimate,
    estimate_frame,
    log_limits,
    plain_limits,
    probability_limits,
    with_width,
)
from lexis.core.meaning import SINCE_START, described
from lexis.marginal.proportional_fit import WeightedFit, weighted_model_of
from lexis.marginal.pseudo_fit import PseudoFit, pseudo_model_of
from lexis.models.predict.standardised import Standardised
from lexis.models.predict.wording import clocks_behind

_ROUNDING = 1e-12


def report(
    found: Standardised,
    cohort: Cohort,
    exposure: pd.DataFrame,
    is_full: bool,
    is_time: bool,
    level: float,
) -> pd.DataFrame:
    """The means in each scenario, then their differences from the first, then their ratios.

    Given the covariates, a right model's parameters have errors of mean 0. So these are
    uncorrelated with the sampling of the covariates, and the two variances add.
    """
    means = found.persons @ cohort.weights
    covariance = found.covariance.copy()
    if is_full:
        for output, own in enumerate(covariance):
            own += cohort.sampling_covariance(found.persons[:, output] - means[:, output, None])
    variance, shared = np.einsum("oss->so", covariance), covariance[:, 0].T
    df = np.broadcast_to(found.df, covariance.shape)
    most = np.full(len(found.outputs), 1.0 if found.is_probability else np.inf)
    if is_time:
        most = found.outputs["time"].to_numpy(dtype=float)

    def rows(contrast: str, scenario: int, limits: Estimate) -> pd.DataFrame:
        labels = exposure.iloc[np.full(len(found.outputs), scenario)].reset_index(drop=True)
        if found.quantity is None:  # one fit, which has yet to see an event
            is_open = (found.outputs["time"].to_numpy() > 0) & ((means == 0) | (means >= most)).all(
                axis=0
            )
            limits = (
                with_width(limits, is_open, most)
                if contrast == "none"
                else limits
                | {end: np.where(is_open, np.nan, limits[end]) for end in ("lower", "upper")}
            )
        named = found.outputs.reset_index(drop=True).join(labels).assign(contrast=contrast)
        return estimate_frame(named, limits)

    parts = [
        rows("none", k, _mean_limits(means[k], _root(variance[k]), most, level, df[:, k, k]))
        for k in range(len(means))
    ]
    for k in range(1, len(means)):
        se = _root(variance[k] + variance[0] - 2 * shared[k])
        limits = plain_limits(means[k] - means[0], se, level, df[:, 0, k])
        limits |= {end: np.clip(limits[end], -most, most) for end in ("lower", "upper")}
        parts.append(rows("difference", k, limits))
    reference = np.where(means[0] > 0, means[0], np.nan)
    for k in range(1, len(means)):
        ratio = np.where(means[k] >= 0, means[k], np.nan) / reference
        se = _root(variance[k] + ratio**2 * variance[0] - 2 * ratio * shared[k]) / reference
        parts.append(rows("ratio", k, log_limits(ratio, se, level, df[:, 0, k])))
    return pd.concat(parts, ignore_index=True)


def described_contrasts(
    frame: pd.DataFrame, model: Any, route: Route, found: Standardised, is_time: bool, states: Any
) -> pd.DataFrame:
    """The report, with the words for its means, its differences and its ratios."""
    clocks, time = clocks_behind(route.settings), SINCE_START
    if isinstance(model, PseudoFit):
        own = pseudo_model_of(model)
        mean, time = own.quantity(found.is_probability), clocks.name(own.axis.scale)
    elif found.quantity is not None:
        mean = found.quantity
    elif is_time:
        mean = clocks.amount("free of the event" if states is None else "lost to the event")
    else:
        mean = "risk" if found.is_probability else "mean number of events"
    if isinstance(model, WeightedFit):
        time = clocks.name(weighted_model_of(model).axis.scale)
    words = {"difference": f"difference in {mean}", "ratio": f"ratio of {mean}"}
    if mean == "risk":
        words = {"difference": "risk difference", "ratio": "risk ratio"}
    return described(frame, {"none": f"standardised {mean}", **words}, clocks, time, "contrast")


def _root(variance: Floats) -> Floats:
    return np.sqrt(np.maximum(variance, 0.0))


def _mean_limits(mean: Floats, se: Floats, most: Floats, level: float, df: Floats) -> Estimate:
    """Limits that stay between 0 and `most`, unless the estimate itself does not."""
    unit = np.where((most > 0) & (most < np.inf), most, 1.0)
    # Rounding in a mean that is everything would be magnified on the log(-log) scale.
    whole = (np.abs(mean - most) <= _ROUNDING * unit) & (se <= _ROUNDING * unit)
    mean, se = np.where(whole, most, mean), np.where(whole, 0.0, se)
    bounded = probability_limits(mean / unit, se / unit, level, df)
    positive, plain = log_limits(mean, se, level, df), plain_limits(mean, se, level, df)
    kinds = [(mean < 0) | (mean > most), np.isinf(most)]
    return plain | {
        end: np.select(kinds, [plain[end], positive[end]], unit * bounded[end])
        for end in ("lower", "upper")
    }
