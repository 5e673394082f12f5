"""The g-formula: set the exposure for everybody, predict, and average."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, check_choice, listing, unknown
from lexis.core.estimates import ESTIMATE_COLUMNS, tail_probability
from lexis.core.options import Variance
from lexis.core.weights import Weights
from lexis.fitting.derived import Derived, derived_from, numbers_of
from lexis.predict.g_report import described_contrasts, read_cohort, report
from lexis.predict.g_routes import Route, route_for

# MERGED The values that the exposure is set to.

_RESULT_COLUMNS = ("time", "state", "contrast", *ESTIMATE_COLUMNS)
_MARGIN = 0.1  # of a variable's range, so that a round number just outside it may be used


def read_exposure(given: Any, route: Route) -> pd.DataFrame:
    """A row for each scenario, and a column for each variable that is set."""
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise LexisError("exposure must name a column and its values, as in {'treated': [0, 1]}.")
    values = as_frame(given, "exposure").reset_index(drop=True)
    for name in values.columns:
        if name in route.scales:
            raise LexisError(
                f"{name!r} is a time scale, which runs and cannot be set. Give the positions to "
                "start from in cohort."
            )
        if name in route.tracked:
            raise LexisError(
                f"{name!r} follows the history, so it cannot be held at a value. To compare "
                "starting values, use MultiState.contrast."
            )
        if name not in route.variables and not route.reads_any_column:
            where = "in the model, so setting it would change nothing"
            raise unknown("variable", name, sorted(route.variables - route.scales), where)
        if name in _RESULT_COLUMNS:
            raise LexisError(
                f"The exposure {name!r} clashes with a column of the result. Rename it."
            )
        if not len(values) or values[name].isna().any():
            raise LexisError(f"The exposure {name!r} needs values, and none may be missing.")
    if values.duplicated().any():
        raise LexisError("exposure has the same value twice. Give each once, the reference first.")
    return values


def require_effect(values: pd.DataFrame, route: Route, persons: Floats) -> None:
    """Refuse an exposure that only a function could have read, if none did."""
    is_unknown = route.variables.isdisjoint(values.columns)
    if is_unknown and len(persons) > 1 and (persons == persons[0]).all():
        raise LexisError(
            f"No fit in the model uses {listing(values.columns)}, and setting it changes no "
            "prediction. Check its name, and the rates that are functions."
        )


def require_none_left_behind(values: pd.DataFrame, route: Route, cohort: pd.DataFrame) -> None:
    """Refuse to set a column while the model keeps one that was made from it.

    A part of the cohort, such as the unexposed, may hide that, so the fits' own data count too.
    """
    groups = {name for s in route.settings for name in s.design.group_variables}
    rows = numbers_of(cohort, sorted(route.variables - groups - {"lex_state"}))
    columns = [name for name in rows if name not in route.scales]
    asked = numbers_of(values, values.columns)
    for source in values.columns:
        fitted = (tie for setting in route.settings for tie in setting.derived_from(source))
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
                if np.allclose(rows[name][:99], (x[:99] * z[:99])) and _is_product(
                    x, z, rows[name]
                ):
                    yield Derived("product", name, source, other)


def _is_product(x: Floats, z: Floats, c: Floats) -> bool:
    return bool(np.count_nonzero(c != z) >= 5 and c.any() and np.allclose(c, x * z))


def require_seen(values: pd.DataFrame, route: Route, cohort: pd.DataFrame) -> None:
    """Refuse numbers that a fit has not seen. A factor's levels are checked by its formula."""
    for name in (name for name in values.columns if values[name].dtype.kind in "biuf"):
        asked = values[name].to_numpy(dtype=float)
        for design in (s.design for s in route.settings if name in s.design.ranges):
            low, high = design.ranges[name]
            unseen = (asked < low - _MARGIN * (high - low)) | (
                asked > high + _MARGIN * (high - low)
            )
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
