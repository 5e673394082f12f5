"""The g-formula: set the exposure for everybody, predict, and average.

With the exposure set to a, the standardised mean is m(a) = sum of w_i f(a, x_i) over the persons i,
for the model's prediction f and weights w that add up to 1. Its variance has a part from the fitted
parameters, which the model gives, and one from the sampling of the covariates x. Given these, a
right model's parameters have errors of mean 0. So the two parts are uncorrelated, and add.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import even_slices, progress_bar, report_progress
from lexis.core.clusters import FEW_CLUSTERS
from lexis.core.columns import as_frame, refuse_lazy, require_one_row_each
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids, unknown
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    estimate_frame,
    tail_probability,
    with_width,
)
from lexis.core.labels import ScaleNames, described
from lexis.core.memory import require_curves
from lexis.core.options import Variance
from lexis.core.weights import Weights
from lexis.fitting.derived import Derived, derived_from, numbers_of
from lexis.followup.columns import weights_of
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.partitions import Partitioned
from lexis.predict.delta_method import contrast_limits, standard_error
from lexis.predict.standardised import Standardised, Standardiser, standardiser_of

_FUTURE = ["lex_dur", "lex_next"]
_RESULT_COLUMNS = ("time", "state", "contrast", *ESTIMATE_COLUMNS)
_MARGIN = 0.1  # of a variable's range, so that a round number just outside it may be used
_MOST_VALUES, _VALUES_AT_ONCE = 1000, 6  # a model gives the covariance of every two at once
_QUICK_LOOK = 99  # rows, which rule out most of a wide table's pairs of columns


@dataclass(frozen=True)
class _TargetPopulation:
    """The persons to average over, a row for each, with `weights` that add up to 1.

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
        made from the exposure, such as its square, and that would be left behind. There may be up
        to 1,000 values.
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
        which may be ``frequency_weights=1``, unless the cohort carries weights of its own.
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
    standardiser, weights = (
        standardiser_of(model),
        Weights.of(frequency_weights, sampling_weights, carried_by(cohort)),
    )
    values = _read_exposure(exposure, standardiser)
    persons = _read_cohort(cohort, weights, standardiser, values.columns)
    _require_seen(values, standardiser, persons.frame)
    _require_none_left_behind(values, standardiser, persons.frame)
    asked = times, measure, states
    with progress_bar("G-formula", progress):
        found, means = _standardise(standardiser, persons, values, asked, variance == "full")
    frame = _contrasts(found, means, values, measure is not None, level)
    return _described(frame, standardiser, found, measure is not None, states)


def _read_exposure(given: Any, model: Standardiser) -> pd.DataFrame:
    """A row for each scenario, and a column for each variable that is set."""
    refuse_lazy(given, "exposure")
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise LexisError("exposure must name a column and its values, as in {'treated': [0, 1]}.")
    values = as_frame(given, "exposure").reset_index(drop=True)
    if len(values) > _MOST_VALUES:
        raise LexisError(
            f"exposure has {len(values):,} values, and the whole cohort is predicted for each; the "
            f"limit is {_MOST_VALUES:,}. Give the few values to compare, not a column of the data. "
            "For a dose-response curve, 50 from np.linspace are enough."
        )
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


def _require_none_left_behind(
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


def _require_seen(values: pd.DataFrame, model: Standardiser, cohort: pd.DataFrame) -> None:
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


def _read_cohort(
    given: Any, weights: Weights | None, model: Standardiser, exposures: Collection[str]
) -> _TargetPopulation:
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
    clusters = _clusters(frame, model, carried_by(given).cluster)
    frame = frame.reset_index(drop=True)
    return _TargetPopulation(frame, values / values.sum(), values if are_copies else 1.0, clusters)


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


def _clusters(frame: pd.DataFrame, model: Standardiser, carried: str | None) -> Ints | None:
    """The cohort's own, or those of the fits' sandwiches or random effects if it has them."""
    names = {carried, *(setting.cluster for setting in model.settings)}
    for design in (setting.design for setting in model.settings):
        names |= design.variables_of([name for name, f in design.factors.items() if f.random])
    names &= set(frame.columns) - {"lex_id"}
    if not names:
        return None
    _require_complete(frame, [str(name) for name in names])
    coarsest = min(sorted(map(str, names)), key=lambda name: frame[name].nunique())
    return pd.factorize(frame[coarsest])[0]


def _standardise(
    model: Standardiser,
    cohort: _TargetPopulation,
    values: pd.DataFrame,
    asked: tuple[Any, str | None, Any],
    is_full: bool,
) -> tuple[Standardised, Floats]:
    """What the model says of its outputs, and `_means` for all scenarios.

    A few are taken at a time beside the reference, so the work grows no faster than their number.
    """
    parts, has_effect = [], len(values) == 1
    chunks = even_slices(len(values) - 1, _VALUES_AT_ONCE)
    for done, chunk in enumerate(chunks, start=1):
        scenarios = [
            cohort.frame.assign(**{name: values[name].iloc[k] for name in values.columns})
            for k in (0, *range(1 + chunk.start, 1 + chunk.stop))
        ]
        with progress_bar("", False) if len(chunks) > 1 else nullcontext():
            found = model.standardise(scenarios, cohort.weights, *asked)
        require_curves(3 * len(values), len(found.outputs), values.shape[1] + 3)
        has_effect |= not (found.persons == found.persons[0]).all()
        parts.append(_means(found, cohort, is_full)[:, int(done > 1) :])
        report_progress(done, len(chunks))
    if (
        model.variables.isdisjoint(values.columns) and not has_effect
    ):  # only a function could read it
        raise LexisError(
            f"No fit in the model uses {listing(values.columns)}, and setting it changes no "
            "prediction. Check its name, and the rates that are functions."
        )
    return found, np.concatenate(parts, axis=1)


def _means(found: Standardised, cohort: _TargetPopulation, is_full: bool) -> Floats:
    """(5, scenarios, outputs) The means, their variances and covariances with the first.

    Then the degrees of freedom of each, and of its difference from the first.
    """
    means, covariance = found.persons @ cohort.weights, found.covariance.copy()
    if is_full:
        for output, own in enumerate(covariance):
            own += cohort.sampling_covariance(found.persons[:, output] - means[:, output, None])
    df = np.broadcast_to(found.df, covariance.shape)
    rows = [row for own in (covariance, df) for row in (np.einsum("oss->so", own), own[:, 0].T)]
    return np.array([means, *rows])


def _contrasts(
    found: Standardised, of_means: Floats, exposure: pd.DataFrame, is_time: bool, level: float
) -> pd.DataFrame:
    """The means in each scenario, then their differences from the first, then their ratios."""
    means, variance, shared, own_df, df = of_means
    time = found.outputs["time"].to_numpy(float)
    most = time if is_time else np.full(len(time), 1.0 if found.is_probability else np.inf)
    # Where a single fit has yet to see an event, a confidence interval of no width would mislead.
    is_open = (time > 0) & ((means == 0) | (means >= most)).all(axis=0)
    is_open &= "state" not in found.outputs

    def rows(contrast: str, value: Floats, variance: Floats, df: Floats) -> pd.DataFrame:
        scenario, output = np.indices(value.shape).reshape(2, -1)
        se, top = standard_error(variance).ravel(), most[output]
        limits = contrast_limits(contrast, value.ravel(), se, top, level, df.ravel())
        if contrast == "none":
            limits = with_width(limits, is_open[output], top)
        else:
            limits |= {e: np.where(is_open[output], np.nan, limits[e]) for e in ("lower", "upper")}
        labels = exposure.iloc[scenario + (contrast != "none")].reset_index(drop=True)
        named = found.outputs.iloc[output].reset_index(drop=True).join(labels)
        return estimate_frame(named.assign(contrast=contrast), limits)

    parts = [rows("none", means, variance, own_df)]
    if len(means) > 1:
        of_difference = variance + variance[0] - 2 * shared
        parts.append(rows("difference", means[1:] - means[0], of_difference[1:], df[1:]))
        reference = np.where(means[0] > 0, means[0], np.nan)
        ratio = np.where(means >= 0, means, np.nan) / reference
        of_ratio = (variance + ratio**2 * variance[0] - 2 * ratio * shared) / reference**2
        parts.append(rows("ratio", ratio[1:], of_ratio[1:], df[1:]))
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
