"""The persons that predictions are averaged over, and the variance that their sampling adds."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.adjusted.routes import Route
from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import as_frame, require_one_row_each
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.weights import Weights
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.partitioned import Partitioned
from lexis.models.small_sample import FEW_CLUSTERS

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
