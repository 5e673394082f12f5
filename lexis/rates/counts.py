"""The counts of a table: reading a user's, their variance, and the confidence limits of a rate.

Events are Poisson counts unless the table has a column of their variance: `event_variance` under
sampling weights, or `robust_variance` where standard errors are by person.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import column, non_negative
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.estimates import estimate_frame, log_limits, poisson_limits
from lexis.core.weights import EVENT_VARIANCE, ROBUST_VARIANCE, VARIANCES, by_person

# The label of a row of totals, and the column that marks such rows.
TOTAL = "Total"
IS_TOTAL = "is_total"
_NAMES_OF_TOTALS = ("total", "totals", "all", "all ages", "both", "both sexes", "overall", "sum")
_ROUNDING = 1e-3  # of the person-time in a printed table
SUMS = ("events", "person_time")
# Over a cell's persons, each with d weighted events and the denominator y: dd, dy, yy and 1; and
# whether they are in another cell too, in follow-up where somebody has an event twice.
PERSON_SUMS = ("lex_dd", "lex_dy", "lex_yy", "lex_persons", "lex_shared")
# The column that marks the rows which share persons with others, where events recur.
CORRELATED = "correlated"
_FEW_PERSONS = 50


def refuse_arguments(kind: str, **arguments: Any) -> None:
    """Refuse any of these that is given, since it is not for this kind of data."""
    for name, value in arguments.items():
        if value is not None:
            raise LexisError(f"{name}= does not apply to {kind}. Leave it out.")


def read_events_and_time(
    table: pd.DataFrame, events: Any, exposure: Any, amount: str = "person-time"
) -> tuple[Floats, Floats]:
    """The counts and their denominator, which is 1 a row if there is no `exposure`."""
    counts = non_negative(column(table, events, "events"), f"The events column {events!r}")
    time: Floats = np.ones(len(table))
    if exposure is not None:
        time = non_negative(column(table, exposure, "exposure"), f"The exposure {exposure!r}")
    if (impossible := (counts > 0) & (time == 0)).any():
        raise LexisError(
            f"There are events but no {amount} in {count(int(impossible.sum()), 'row')} "
            f"({name_ids(table.index[impossible], 'row')}). Merge these cells with others."
        )
    return counts, time


def read_counts(
    table: pd.DataFrame,
    names: Sequence[Any],
    apart: Collection[Any] = (),
    amount: str = "person-time",
) -> tuple[Floats, Floats, Floats]:
    """The two named columns of a table that has no totals, and the variance of the first."""
    for name in names:
        column(table, name, "a column of counts")
    events, time = read_events_and_time(table, names[0], names[1], amount)
    refuse_totals(table, events, time, apart)
    name = variance_column(table) or names[0]
    return events, time, non_negative(table[name], f"The column {name!r}")


def refuse_totals(
    table: pd.DataFrame, events: Floats, time: Floats, apart: Collection[Any] = ()
) -> None:
    """Refuse a table that has totals beside their parts, except in columns that are kept `apart`.

    "Total" can name a real group, as of gastrectomies. So in a table without the mark of
    `margins=True`, a row counts as a total only if the numbers add up.
    """
    rows = table.index
    levels = [rows.get_level_values(k).to_series() for k in range(rows.nlevels)]
    for name, values in [*table.items(), *((level.name or "index", level) for level in levels)]:
        if name in apart or values.dtype.kind not in "OUS":
            continue
        for label in _names_of_totals(values):
            total = values.isin([label]).to_numpy()
            is_marked = label == TOTAL and IS_TOTAL in table.columns
            adds_up = np.isclose(events[total].sum(), events[~total].sum()) and np.isclose(
                time[total].sum(), time[~total].sum(), rtol=_ROUNDING, atol=0
            )
            if (is_marked or adds_up) and not total.all():
                named = name_ids(rows[total].to_flat_index(), "row")
                raise LexisError(
                    f"The table has totals over {name!r} ({named}), so its events and person-time "
                    "would count twice. Tabulate without margins=True, or drop these rows."
                )


def _names_of_totals(values: "pd.Series[Any]") -> list[str]:
    try:
        labels = values.unique()
    except TypeError:  # lists or the like, which name no group
        return []
    return [v for v in labels if isinstance(v, str) and v.strip().casefold() in _NAMES_OF_TOTALS]


def with_variances(table: pd.DataFrame, sums: Sequence[str], is_sampled: bool) -> pd.DataFrame:
    """The table with the variance of its events, in place of any `PERSON_SUMS`.

    With r = sum(d) / sum(y) in a cell, it is the sandwich sum((d - r y)^2) over the cell's persons.
    """
    if PERSON_SUMS[0] not in table.columns:
        return table
    events, denominator = (table[name].to_numpy() for name in sums[:2])
    dd, dy, yy, persons, shared = (table[name].to_numpy() for name in PERSON_SUMS)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = events / denominator
        residuals = np.maximum(dd - 2 * ratio * dy + ratio**2 * yy, 0)
    if not is_sampled:  # few persons cannot show that they vary less than Poisson counts do
        unbiased = residuals * persons / np.maximum(persons - 1, 1)
        residuals = np.where(persons < _FEW_PERSONS, np.fmax(unbiased, events), residuals)
    # One person's residual is 0 whatever happened, so such a cell counts as Poisson.
    variance = np.where(persons > 1, residuals, dd if is_sampled else events)
    table = table.drop(columns=list(PERSON_SUMS))
    table[EVENT_VARIANCE if is_sampled else ROBUST_VARIANCE] = variance
    return table.assign(**{CORRELATED: shared > 0}) if shared.any() else table


def with_limits(table: pd.DataFrame, sums: Sequence[str], per: float, level: float) -> pd.DataFrame:
    """Add the ratio of the first two sums, with its standard error and confidence limits.

    Under sampling weights the interval is symmetric on the log scale. Otherwise it is the exact
    one for a Poisson count of D / c, where the dispersion c is the variance of D over D.
    """
    events, denominator = (table[name].to_numpy() for name in sums[:2])
    if EVENT_VARIANCE in table.columns:
        with np.errstate(divide="ignore", invalid="ignore"):
            se = per * np.sqrt(table[EVENT_VARIANCE].to_numpy()) / denominator
            limits = log_limits(per * (events / denominator), se, level)
        limits["upper"] = np.where(events > 0, limits["upper"], np.nan)
        return estimate_frame(table, limits)
    variance = table[variance_column(table) or sums[0]].to_numpy()
    dispersion = np.divide(variance, events, out=np.ones(len(events)), where=events > 0).clip(1e-9)
    limits = poisson_limits(events / dispersion, denominator / per / dispersion, level)
    if (events % 1 == 0).all():
        table = table.astype({sums[0]: "int64"})
    return estimate_frame(table, limits)


def variance_column(table: pd.DataFrame) -> str | None:
    """The column of the events' variance, unless they are Poisson counts."""
    return next((name for name in VARIANCES if name in table.columns), None)


def with_chosen_variance(table: pd.DataFrame, robust: Any) -> pd.DataFrame:
    """A user's table, without the variances that `robust` does not want."""
    if not by_person(robust, ROBUST_VARIANCE in table.columns, EVENT_VARIANCE in table.columns):
        own = [ROBUST_VARIANCE, CORRELATED] if ROBUST_VARIANCE in table.columns else []
        return table.drop(columns=own, errors="ignore")
    if variance_column(table) is None:
        raise LexisError(
            "A table has no persons. Give robust=True to tabulate, with the follow-up."
        )
    return table


def correlated_rows(table: pd.DataFrame) -> Floats:
    """1 for the rows that share persons with others; more where pandas has added such rows up."""
    if variance_column(table) is None or CORRELATED not in table.columns:
        return np.zeros(len(table))
    return table[CORRELATED].astype(float).fillna(0.0).to_numpy()


def refuse_correlated(most: float, remedy: str) -> None:
    """Refuse an estimate from several of the `correlated_rows`."""
    if most > 1:
        raise LexisError(
            "Events recur within persons, or a design has copied or weighted them, and the same "
            f"persons are in several of the table's rows. So these are {CORRELATED}, and the table "
            f"does not say how much. {remedy}"
        )
