"""The function `age_period_cohort`: reads its arguments, and fits the five models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import (
    LexisError,
    check_choice,
    collected_warnings,
    count,
    listing,
    warn,
)
from lexis.core.estimates import chi_squared_test
from lexis.core.options import TableReading, Unit
from lexis.core.times import distinct_times, time_tolerance
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records
from lexis.followup.units import read_in_unit, year_in
from lexis.formula.bases import whole_number
from lexis.models.comparison import compare
from lexis.models.poisson.api import poisson
from lexis.models.poisson.fit import PoissonFit
from lexis.models.terms import quoted
from lexis.models.trends.diagram import SCALES, Diagram, read_by_scale, read_diagram
from lexis.models.trends.fit import AgePeriodCohortFit, Decomposition
from lexis.predict.rate_model import rate_model_of

_BEYOND_ANY_AGE = 150
_GRID_POINTS = 101
_MOST_POSITIONS = 500


def age_period_cohort(
    data: Any,
    *,
    age: str = "age",
    period: str = "period",
    from_state: Any = None,
    to_state: Any = None,
    robust: bool | None = None,
    events: str | None = None,
    exposure: str | None = None,
    knots: Mapping[str, Any] | None = None,
    df: int = 5,
    reference_cohort: Any = None,
    at: TableReading = "midpoint",
    unit: Unit | None = None,
) -> AgePeriodCohortFit:
    """Fit an age-period-cohort model: a rate with a natural spline in each of the three.

    The cohort is period less age, so no data can say whether a steady trend belongs to period or
    to cohort. The fitted rates and the curvature of each effect are identified. `effects` gives
    the trend, or drift, to the cohorts by convention.

    Parameters
    ----------
    data
        A table of events and person-time; or a `Lexis` or `Partitioned` cohort. Follow-up is
        fitted exactly, and needs no split.
    age, period
        The time scales. In a table they are columns of bands: labels, or left edges with their
        ends in ``<column>_end``. Or they hold each row's mean age and date, as may columns of the
        same names after ``mean_``, which `population_time` gives.
    from_state, to_state, robust
        As in `poisson`. By default the events are the moves to absorbing states.
    events, exposure
        For a table: its columns of counts and of person-time, by default ``"events"`` and
        ``"person_time"``.
    knots
        ``{"age": [...], "period": [...], "cohort": [...]}``, or some of them, in the unit of the
        data. The outer two of each are its boundary.
    df
        The coefficients of each spline that has no `knots`. It gets ``df + 1`` knots, at quantiles
        of the events.
    reference_cohort
        The time of birth that the age effect is for, in the unit of the data or as a date. By
        default it is the median among the events, to the nearest year.
    at
        For a table: ``"midpoint"`` reads each band at its middle, or at its mean if that is given.
        ``"start"`` reads the columns as they stand, as R does.
    unit
        For a table that does not tell it: the unit of its times, if that is not years.

    See Also
    --------
    population_time, plot.age_period_cohort

    References
    ----------
    Carstensen, B. (2007). Age-period-cohort models for the Lexis diagram. Statistics in Medicine
    26, 3018-3045.

    Examples
    --------
    >>> us = lexis.datasets.load("us_mortality").query("sex == 'male' and 40 <= age < 90")
    >>> table = us.assign(events=(us["rate"] * 1e4).round(), person_time=1e4)
    >>> table = table.assign(age_end=table["age"] + 1, year_end=table["year"] + 1)
    >>> fit = lexis.age_period_cohort(table, period="year", reference_cohort=1920)
    >>> fit.drift()["estimate"].round(3).item()
    0.988
    """
    check_choice("at", at, TableReading)
    states = {"from_state": from_state, "to_state": to_state}
    diagram = read_diagram(data, age, period, events, exposure, at, unit, states)
    diagram = replace(diagram, options={**diagram.options, "robust": robust})
    given, df = _read_knots(knots, diagram.unit), whole_number("df", df, least=1)
    positions = _positions(diagram)
    _require_years(positions["age"], age, diagram.unit)
    for scale in SCALES:
        _require_support(scale, positions[scale], given.get(scale), df)
    reference = _reference(reference_cohort, diagram, positions["cohort"])

    variables = {"age": quoted(age), "period": quoted(period)}
    variables["cohort"] = f"{variables['period']} - {variables['age']}"
    terms = {
        scale: f"ns({x}, knots={given[scale].tolist()})" if scale in given else f"ns({x}, df={df})"
        for scale, x in variables.items()
    }
    full = _fit(diagram, *terms.values())
    _require_estimates(full)
    placed = dict(zip(SCALES, full.knots.values(), strict=True))
    # The drift is centred, since calendar time is far from 0.
    fits = {
        "age": _fit(diagram, terms["age"]),
        "age-drift": _fit(diagram, terms["age"], f"I({variables['cohort']} - {reference!r})"),
        "age-period": _fit(diagram, terms["age"], terms["period"]),
        "age-cohort": _fit(diagram, terms["age"], terms["cohort"]),
        "age-period-cohort": full,
    }
    models = _comparison(fits, full, sum(diagram.map(len)))
    return AgePeriodCohortFit(full, Decomposition.of(diagram, placed, reference), positions, models)


def _read_knots(knots: Any, unit: str | None) -> dict[str, Floats]:
    read = read_by_scale({} if knots is None else knots, "knots", "knots", unit)
    given = {scale: np.sort(at) for scale, at in read.items()}
    for scale, at in given.items():
        if len(at) < 2 or not np.isfinite(at).all() or (np.diff(at) == 0).any():
            raise LexisError(
                f"The knots of {scale} must be two or more distinct, finite positions, not "
                f"{listing(at)}. For automatic knots, use df=."
            )
    return given


def _positions(diagram: Diagram) -> dict[str, Floats]:
    """Where to show each effect: at the data's own values if they are few, or else on a grid."""
    batches, positions = diagram.map(_batch_positions), {}
    for scale in SCALES:
        positions[scale] = _distinct_or_grid(np.concatenate([batch[scale] for batch in batches]))
        if len(batches) > 1 and any(len(batch[scale]) == _GRID_POINTS for batch in batches):
            positions[scale] = _grid(positions[scale])
    return positions


def _batch_positions(records: Records) -> dict[str, Floats]:
    running = {s: _grid(np.append(at, at + records.duration)) for s, at in records.starts.items()}
    return running | {scale: _distinct_or_grid(at) for scale, at in records.columns.items()}


def _distinct_or_grid(values: Floats) -> Floats:
    distinct = distinct_times(values, time_tolerance(values))
    return distinct if len(distinct) <= _MOST_POSITIONS else _grid(distinct)


def _grid(values: Floats) -> Floats:
    return np.linspace(values.min(), values.max(), _GRID_POINTS)


def _require_years(ages: Floats, name: str, unit: str | None) -> None:
    if ages[-1] / year_in(unit) > _BEYOND_ANY_AGE:
        raise LexisError(
            f"{name!r} reaches {ages[-1]:,.6g}, which is no age in {unit or 'years'}. Check age= "
            "and period=. If the times are in another unit, give unit= here for a table, and "
            "for follow-up as in lexis.Lexis(..., unit='days')."
        )


def _require_support(scale: str, positions: Floats, knots: Floats | None, df: int) -> None:
    needed = df + 1 if knots is None else len(knots)
    if len(positions) < needed:
        fewer = f"df={len(positions) - 1} or less" if knots is None else "fewer knots"
        remedy = f"Give {fewer}, or use narrower bands."
        if len(positions) < 2:
            remedy = "An age-period-cohort model needs several of each; use lexis.poisson."
        raise LexisError(
            f"The data have {count(len(positions), f'distinct {scale}')} "
            f"({listing(positions.round(6))}), too few for a spline with {needed} knots. {remedy}"
        )
    if knots is not None and (knots[1] <= positions[0] or knots[-2] >= positions[-1]):
        raise LexisError(
            f"The knots of {scale} ({listing(knots, 10)}) lie outside the data, which run from "
            f"{positions[0]:.7g} to {positions[-1]:.7g}. Only the outer two may."
        )


def _reference(given: Any, diagram: Diagram, cohorts: Floats) -> float:
    low, high, year = cohorts[0], cohorts[-1], year_in(diagram.unit)
    if given is None:
        born, events = np.concatenate(diagram.map(_cohorts_of_events), axis=1)
        order = np.argsort(born)
        median = born[order][np.searchsorted(np.cumsum(events[order]), events.sum() / 2)]
        whole = np.round(median / year) * year
        return float(whole if low <= whole <= high else median)
    if pd.api.types.is_list_like(given):
        raise LexisError(f"reference_cohort must be one time of birth, not {type(given).__name__}.")
    reference = float(read_in_unit(given, "reference_cohort", diagram.unit).values[0])
    slack = time_tolerance(cohorts)
    if not low - slack <= reference <= high + slack:
        unit = f" {diagram.unit} (years times {year:g})" if year != 1 else ""
        raise LexisError(
            f"reference_cohort={given!r} is outside the cohorts of the data, which run from "
            f"{low:.7g} to {high:.7g}{unit}. Choose one among them, or leave it out."
        )
    return reference


def _cohorts_of_events(records: Records) -> Floats:
    return np.stack([records.columns["cohort"], records.events])[:, records.events > 0]


def _fit(diagram: Diagram, *terms: str) -> PoissonFit:
    with collected_warnings() as messages:
        fit = poisson(diagram.data, " + ".join(terms), **diagram.options)
    for message in messages:
        # The trend that the three effects share is aliased by design.
        if "aliased" not in message:
            warn(message)
    return fit


def _solution(fit: PoissonFit) -> Solution:
    model = rate_model_of(fit)
    assert model is not None
    return model.solution


def _require_estimates(full: PoissonFit) -> None:
    """One coefficient is aliased by design. Any more would leave the effects arbitrary."""
    solution = _solution(full)
    if solution.aliased.sum() != 1 or solution.escapes.size:
        knots = "; ".join(
            f"{scale} {listing(at.round(2), 10)}"
            for scale, at in zip(SCALES, full.knots.values(), strict=True)
        )
        raise LexisError(
            f"The data cannot estimate splines with these knots ({knots}): some lie where there "
            "are too few events, or too few distinct values. Give a smaller df, or other knots."
        )


def _pvalue(smaller: PoissonFit, full: PoissonFit) -> float:
    if _solution(full).clusters is None:
        df = _solution(full).rank - _solution(smaller).rank
        return chi_squared_test(2 * (full.llf - smaller.llf), df).pvalue
    try:
        return compare(smaller, full).pvalue
    except LexisError:  # the full model itself, or a test that few persons cannot give
        return np.nan


def _comparison(fits: Mapping[str, PoissonFit], full: PoissonFit, rows: int) -> pd.DataFrame:
    table = pd.DataFrame(
        [(fit.deviance, rows - 1 - _solution(fit).rank, fit.aic) for fit in fits.values()],
        index=pd.Index(list(fits), name="model"),
        columns=["deviance", "df", "aic"],
    )
    return table.assign(pvalue=[_pvalue(fit, full) for fit in fits.values()])
