"""From each person's predictions to their means and contrasts, with limits."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import as_frame, require_one_row_each
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.estimates import (
    Estimate,
    estimate_frame,
    log_limits,
    plain_limits,
    probability_limits,
    with_width,
)
from lexis.core.labels import ScaleNames, described
from lexis.core.weights import Weights
from lexis.fitting.small_sample import FEW_CLUSTERS
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.partitions.partitioned import Partitioned
from lexis.models.marginal.proportional_fit import WeightedFit, weighted_model_of
from lexis.models.marginal.pseudo_fit import PseudoFit, pseudo_model_of
from lexis.predict.g_routes import Route
from lexis.predict.standardised import Standardised

# MERGED The persons that predictions are averaged over, and the variance that their sampling adds.

_FUTURE = ["lex_dur", "lex_next"]


@dataclass(frozen=True)
class Cohort:
    """A row for each person, with `weights` that add up to 1.

    A row stands for so many independent `copies`, unless rows were sampled together in `clusters`.
    """

    frame: pd.DataFrame
    weights: Floats
    copies: Floats | float
    clusters: Ints | None

    def sampling_covariance(self, deviations: Floats) -> Floats:
        """(k, k) That of k weighted means, from the (k, persons) deviations from them."""
        influence: Floats = deviations * self.weights
        if self.clusters is None:
            return (influence / self.copies) @ influence.T
        influence = sum_by(self.clusters, influence, int(self.clusters.max()) + 1)
        size = influence.shape[1]
        return influence @ influence.T * (size / (size - 1) if 1 < size < FEW_CLUSTERS else 1)


def read_cohort(
    given: Any, weights: Weights | None, route: Route, exposures: Collection[str]
) -> Cohort:
    """Each person's first record, or the rows of a frame; those of weight 0 are nobody."""
    if isinstance(given, Lexis | Partitioned):
        follow_up = follow_up_of(given)
        frame, kept = follow_up.frame, follow_up.first_of_person
    else:
        frame = as_frame(given, "cohort")
        kept = np.ones(len(frame), dtype=bool)
        require_one_row_each(frame, "cohort")
    values: Floats = np.ones(len(frame))
    if weights is not None:
        values = weights.read(frame, frame.get("lex_id", frame.index))
    elif kept.sum() > 1 and any(setting.account.is_weighted for setting in route.settings):
        raise LexisError(
            "The model was fitted with weights, but the cohort has none. If it is the weighted "
            "sample, give the same frequency_weights= or sampling_weights= here. If each of its "
            "persons should count once, as after weighting for treatment, say so with "
            "frequency_weights=1."
        )
    kept = kept & (values > 0)
    if not kept.any():
        raise LexisError("cohort has nobody to average over: no rows, or none with a weight.")
    frame, values = frame[kept].drop(columns=_FUTURE, errors="ignore"), values[kept]
    covariates = route.variables - {*exposures, *route.scales}
    # Only the model knows whether it can do without a value that comes later.
    later = {name for setting in route.settings for name in setting.account.course.set_on_arrival}
    _require_complete(frame, covariates - later)
    _require_fixed(route, covariates)
    are_copies = weights is not None and weights.are_copies
    clusters = _clusters(frame, route)
    frame = frame.reset_index(drop=True)
    return Cohort(frame, values / values.sum(), values if are_copies else 1.0, clusters)


def _require_complete(frame: pd.DataFrame, names: Collection[str]) -> None:
    for name in (name for name in frame.columns if name in names):
        if (missing := frame[name].isna().to_numpy()).any():
            who = name_ids(frame.index[missing], "row")
            if "lex_id" in frame.columns:
                who = name_ids(frame["lex_id"][missing])
            raise LexisError(
                f"The column {name!r} is missing for {count(missing.sum(), 'person')} of the "
                f"cohort ({who}). Fill it in, or average over the others, as in "
                f'cohort.query("{name}.notna()").'
            )


def _require_fixed(route: Route, covariates: set[str]) -> None:
    if frozen := sorted(route.frozen & covariates):
        raise LexisError(
            f"{listing(frozen)} changes during follow-up, but each person would keep their first "
            "value, which gives nobody's risk. Fit with the values at entry; or make the change a "
            "state of a lexis.MultiState; or, to hold it at a value for all, add it to exposure."
        )


def _clusters(frame: pd.DataFrame, route: Route) -> Ints | None:
    """Those of the fits' sandwich errors or random effects, if the cohort has them."""
    names = {setting.cluster for setting in route.settings}
    for design in (setting.design for setting in route.settings):
        names |= design.variables_of([name for name, f in design.factors.items() if f.random])
    names &= set(frame.columns) - {"lex_id"}
    if not names:
        return None
    _require_complete(frame, [str(name) for name in names])
    coarsest = min(sorted(map(str, names)), key=lambda name: frame[name].nunique())
    return pd.factorize(frame[coarsest])[0]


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
    scale_names, time = ScaleNames.union(s.scale_names for s in route.settings), "Time since start"
    if isinstance(model, PseudoFit):
        own = pseudo_model_of(model)
        mean, time = own.quantity(found.is_probability), scale_names.name(own.axis.scale)
    elif found.quantity is not None:
        mean = found.quantity
    elif is_time:
        mean = scale_names.amount("free of the event" if states is None else "lost to the event")
    else:
        mean = "risk" if found.is_probability else "mean number of events"
    if isinstance(model, WeightedFit):
        time = scale_names.name(weighted_model_of(model).axis.scale)
    words = {"difference": f"difference in {mean}", "ratio": f"ratio of {mean}"}
    if mean == "risk":
        words = {"difference": "risk difference", "ratio": "risk ratio"}
    return described(
        frame, {"none": f"standardised {mean}", **words}, scale_names, time, "contrast"
    )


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
