"""The scenarios of the g-formula: the persons to average over, and the exposure that they get."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.columns import as_frame, refuse_lazy, require_one_row_each
from lexis.core.errors import LexisError, count, listing, name_ids, unknown
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
)
from lexis.core.weights import Weights
from lexis.fitting.derived import Derived, derived_from, numbers_of
from lexis.fitting.small_sample import FEW_CLUSTERS
from lexis.followup.columns import weights_of
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.partitions import Partitioned
from lexis.predict.standardised import Standardiser

_FUTURE = ["lex_dur", "lex_next"]
_RESULT_COLUMNS = ("time", "state", "contrast", *ESTIMATE_COLUMNS)
_MARGIN = 0.1  # of a variable's range, so that a round number just outside it may be used
_QUICK_LOOK = 99  # rows, which rule out most of a wide table's pairs of columns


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
        """(k, k) That of k weighted means, from the (k, persons) deviations d from them.

        It is the sum of u u' over independent units, where u is a unit's sum of weight times d.
        """
        influence: Floats = deviations * self.weights
        if self.clusters is None:
            return (influence / self.copies) @ influence.T
        influence = sum_by(self.clusters, influence, int(self.clusters.max()) + 1)
        size = influence.shape[1]
        return influence @ influence.T * (size / (size - 1) if 1 < size < FEW_CLUSTERS else 1)


def read_cohort(
    given: Any, weights: Weights | None, model: Standardiser, exposures: Collection[str]
) -> Cohort:
    """Each person's first record, or the rows of a frame; those of weight 0 are nobody."""
    if isinstance(given, Lexis | Partitioned):
        follow_up = follow_up_of(given)
        frame, kept = follow_up.frame, follow_up.first_of_person
        values = weights_of(follow_up, weights) if weights else np.ones(len(frame))
    else:
        frame = as_frame(given, "cohort")
        kept = np.ones(len(frame), dtype=bool)
        require_one_row_each(frame, "cohort")
        ids = frame.get("lex_id", frame.index)
        values = weights.read(frame, ids) if weights else np.ones(len(frame))
    if (
        not weights
        and kept.sum() > 1
        and any(setting.account.is_weighted for setting in model.settings)
    ):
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
    covariates = model.variables - {*exposures, *model.scales}
    # Only the model knows whether it can do without a value that comes later.
    later = {name for setting in model.settings for name in setting.account.course.set_on_arrival}
    _require_complete(frame, covariates - later)
    if frozen := sorted(model.frozen & covariates):
        raise LexisError(
            f"{listing(frozen)} changes during follow-up, but each person would keep their first "
            "value, which gives nobody's risk. Fit with the values at entry; or make the change a "
            "state of a lexis.MultiState; or, to hold it at a value for all, add it to exposure."
        )
    are_copies = weights is not None and weights.are_copies
    clusters = _clusters(frame, model)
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


def _clusters(frame: pd.DataFrame, model: Standardiser) -> Ints | None:
    """Those of the fits' robust standard errors or random effects, if the cohort has them."""
    names = {setting.cluster for setting in model.settings}
    for design in (setting.design for setting in model.settings):
        names |= design.variables_of([name for name, f in design.factors.items() if f.random])
    names &= set(frame.columns) - {"lex_id"}
    if not names:
        return None
    _require_complete(frame, [str(name) for name in names])
    coarsest = min(sorted(map(str, names)), key=lambda name: frame[name].nunique())
    return pd.factorize(frame[coarsest])[0]


def read_exposure(given: Any, model: Standardiser) -> pd.DataFrame:
    """A row for each scenario, and a column for each variable that is set."""
    refuse_lazy(given, "exposure")
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise LexisError("exposure must name a column and its values, as in {'treated': [0, 1]}.")
    values = as_frame(given, "exposure").reset_index(drop=True)
    for name in values.columns:
        if name in model.scales:
            raise LexisError(
                f"{name!r} is a time scale, which runs and cannot be set. Give the positions to "
                "start from in cohort."
            )
        if name in model.tracked:
            raise LexisError(
                f"{name!r} follows the history, so it cannot be held at a value. To compare "
                "starting values, use MultiState.contrast."
            )
        if name not in model.variables and not model.reads_any_column:
            where = "in the model, so setting it would change nothing"
            raise unknown("variable", name, sorted(model.variables - model.scales), where)
        if name in _RESULT_COLUMNS:
            raise LexisError(
                f"The exposure {name!r} clashes with a column of the result. Rename it."
            )
        if not len(values) or values[name].isna().any():
            raise LexisError(f"The exposure {name!r} needs values, and none may be missing.")
    if values.duplicated().any():
        raise LexisError("exposure has the same value twice. Give each once, the reference first.")
    return values


def require_none_left_behind(
    values: pd.DataFrame, model: Standardiser, cohort: pd.DataFrame
) -> None:
    """Refuse to set a column while the model keeps one that was made from it.

    A part of the cohort, such as the unexposed, may hide that, so the fits' own data count too.
    """
    groups = {name for s in model.settings for name in s.design.group_variables}
    rows = numbers_of(cohort, sorted(model.variables - groups - {"lex_state"}))
    columns = [name for name in rows if name not in model.scales]
    asked = numbers_of(values, values.columns)
    for source in values.columns:
        fitted = (tie for setting in model.settings for tie in setting.derived_from(source))
        ties = [*derived_from(source, rows, columns), *(t for t in fitted if t.holds_in(rows))]
        for tie in (*ties, *_products_with_unused(source, rows, columns, cohort)):
            if tie.kind == "product":  # no one value of it serves everybody
                if not {tie.column, tie.other} <= set(values.columns):
                    raise tie.refusal("")
            elif tie.column not in values.columns and not _is_harmless(tie, rows, asked[source]):
                both = f"{{{source!r}: [...], {tie.column!r}: [...]}}"
                raise tie.refusal(f"Or set both columns, value by value, as in {both}.")


def _is_harmless(tie: Derived, rows: Mapping[str, Floats], asked: Floats) -> bool:
    """Whether the column is already what it would become, for everybody in the cohort."""
    if not {tie.column, tie.source} <= rows.keys():
        return True  # the model says what is lacking
    if tie.kind == "dummy":
        return not (tie.level in asked and rows[tie.column].any())
    return not tie.changes_between(np.unique(rows[tie.source])[:, None], asked)


def _products_with_unused(
    source: str, rows: Mapping[str, Floats], columns: list[str], cohort: pd.DataFrame
) -> Iterator[Derived]:
    """The columns that are the source times one of the cohort's that the model does not use."""
    if source not in rows or np.ptp(np.abs(x := rows[source])) == 0:
        return
    unused = [n for n, own in cohort.items() if n not in rows and own.dtype.kind in "biuf"]
    for other, z in numbers_of(cohort, unused).items():
        # One that is itself constant where the source is 0 may be a mere copy.
        if x.all() or np.ptp(z[x == 0]) > 0:
            for name in (name for name in columns if name != source):
                if _is_product(x, z, rows[name]):
                    yield Derived("product", name, source, other)


def _is_product(x: Floats, z: Floats, column: Floats) -> bool:
    if not np.allclose(column[:_QUICK_LOOK], x[:_QUICK_LOOK] * z[:_QUICK_LOOK]):
        return False
    return bool(np.count_nonzero(column != z) >= 5 and column.any() and np.allclose(column, x * z))


def require_seen(values: pd.DataFrame, model: Standardiser, cohort: pd.DataFrame) -> None:
    """Refuse numbers that a fit has not seen. A factor's levels are checked by its formula."""
    for name in (name for name in values.columns if values[name].dtype.kind in "biuf"):
        asked = values[name].to_numpy(dtype=float)
        for design in (s.design for s in model.settings if name in s.design.ranges):
            low, high = design.ranges[name]
            margin = _MARGIN * (high - low)
            unseen = (asked < low - margin) | (asked > high + margin)
            seen = f"runs from {low:.6g} to {high:.6g}"
            is_whole = design.types[name].kind in "bi" or (
                name in cohort.columns and set(cohort[name].dropna()) == {0, 1}
            )
            if (low, high) == (0, 1) and is_whole:
                unseen, seen = ~np.isin(asked, [0, 1]), "is 0 or 1"
            if unseen.any():
                raise LexisError(
                    f"The exposure {name!r} was never {listing(values[name][unseen])} in the "
                    f"fitted data, where it {seen}. Choose values that were seen."
                )
