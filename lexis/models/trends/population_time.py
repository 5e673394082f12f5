"""Person-time from counts of a population.

With N(a, p) persons in the age class a on the date p, and steps of 1, each cohort is followed from
one count to the next. If birthdays, deaths and migration are spread evenly, the triangles hold

    upper (those of age a at p)         N(a, p) / 3 + N(a + 1, p + 1) / 6
    lower (those who reach a after p)   N(a - 1, p) / 6 + N(a, p + 1) / 3

The first class has no count below it, nor the last above. Their squares get the mean of their two
counts, and the triangle without a formula gets what the other leaves (Carstensen 2007).
"""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list, column, non_negative
from lexis.core.errors import LexisError, listing, name_ids, warn
from lexis.rates.bands import end_column
from lexis.rates.table_columns import mean_column

_SAME_STEP = 1e-6
# The mean age and period in a cell, as shares of a step beyond its left edges.
_CENTRES = {"lower": (1 / 3, 2 / 3), "upper": (2 / 3, 1 / 3), "square": (1 / 2, 1 / 2)}


def population_time(
    counts: Any, *, age: str, period: str, count: str, by: Any = None, triangles: bool = False
) -> pd.DataFrame:
    """Estimate person-years by age and period from counts of a population at regular dates.

    Parameters
    ----------
    counts
        A table with a row for each age class at each date, in each group. The classes must be as
        wide as the dates are apart, so drop an open last class such as 100+.
    age, period, count
        Its columns: the left edge of the class and the date, both in years, and the persons.
    by
        A column or several, such as sex.
    triangles
        Divide each square of the Lexis diagram between its two birth cohorts.

    Returns
    -------
    A row for each cell between the first and the last date: the `by` columns; the left edges of
    age and period, under their own names, to merge events on, and their ends in ``<name>_end``; for
    triangles, ``cohort`` (the left edge of the time of birth) and ``triangle`` (``"lower"`` for the
    later-born, or ``"upper"``); the mean age and period in ``mean_<name>``, which
    `age_period_cohort` uses; and ``person_time``, in years. A square is the sum of its triangles.

    See Also
    --------
    age_period_cohort

    References
    ----------
    Carstensen, B. (2007). Age-period-cohort models for the Lexis diagram. Statistics in Medicine
    26, 3018-3045.

    Examples
    --------
    >>> counts = {"age": [0, 1, 0, 1], "year": [2000, 2000, 2001, 2001], "n": [60, 54, 66, 60]}
    >>> lexis.population_time(counts, age="age", period="year", count="n")
       age  age_end  year  year_end  mean_age  mean_year  person_time
    0    0      1.0  2000    2001.0       0.5     2000.5         63.0
    1    1      2.0  2000    2001.0       1.5     2000.5         57.0
    """
    table, groups = as_frame(counts, "counts"), list(dict.fromkeys(as_list(by)))
    if not isinstance(triangles, bool | np.bool_):
        raise LexisError(f"triangles must be True or False, not {triangles!r}.")
    _check_columns(table, groups, age, period, count, triangles)
    parts = []
    grouped = table.groupby(groups, dropna=False, observed=True) if groups else [((), table)]
    for labels, rows in grouped:
        named = ", ".join(f"{n} = {listing([v])}" for n, v in zip(groups, labels, strict=True))
        where = f" where {named}" if groups else ""
        grid = rows.pivot(index=age, columns=period, values=count).sort_index().sort_index(axis=1)
        cells = _cells(grid, _step(grid, where), triangles, where)
        keys = rows[groups].iloc[np.zeros(len(cells), dtype=int)].reset_index(drop=True)
        parts.append(pd.concat([keys, cells], axis=1))
    return pd.concat(parts, ignore_index=True)


def _check_columns(
    table: pd.DataFrame, groups: list[Any], age: str, period: str, count: str, triangles: bool
) -> None:
    for name in groups:
        column(table, name, "by")
    non_negative(column(table, count, "count"), f"The count {count!r}")
    for argument, name, example in (("age", age, "5 for '5-9'"), ("period", period, "2001.0")):
        if column(table, name, argument).dtype.kind not in "iuf":
            raise LexisError(
                f"The column {name!r} must hold years as numbers, such as {example}, but has the "
                f"type {table[name].dtype}."
            )
        non_negative(table[name], f"The column {name!r}")
    keys = [*groups, age, period]
    if len({*keys, count}) <= len(keys):
        raise LexisError("age, period, count and by must name different columns.")
    made = ["person_time", *(of(n) for n in (age, period) for of in (end_column, mean_column))]
    if triangles:
        made += ["cohort", "triangle"]
    if clashes := [name for name in keys if name in made]:
        raise LexisError(f"{listing(clashes)} clashes with a column of the result. Rename it.")
    if table.empty:
        raise LexisError("counts has no rows.")
    if (repeated := table.duplicated(keys, keep=False)).any():
        raise LexisError(
            f"Several rows have the same {listing(keys)} ({name_ids(table.index[repeated], 'row')}"
            "). Name the columns that tell them apart in by=, or add up their counts."
        )


def _step(grid: pd.DataFrame, where: str) -> float:
    """The one step of ages (the rows) and dates (the columns), if the grid is complete."""
    steps = []
    for axis in grid.axes:
        values = axis.to_numpy(dtype=float)
        if len(values) < 2:
            raise LexisError(
                f"{axis.name!r} has only the value {values[0]:g}{where}. Person-time needs two or "
                "more dates, and two or more age classes."
            )
        gaps = np.diff(values)
        if (uneven := np.flatnonzero(gaps > gaps.min() * (1 + _SAME_STEP))).size:
            low, high = values[uneven[0] : uneven[0] + 2]
            raise LexisError(
                f"{axis.name!r} has unequal steps{where}: its smallest is {gaps.min():g}, but it "
                f"goes from {low:g} to {high:g}. Add the counts that are missing, or keep to "
                "evenly spaced ones."
            )
        steps.append(float(gaps.mean()))
    age, period = grid.index.name, grid.columns.name
    if not np.isclose(steps[0], steps[1], rtol=_SAME_STEP, atol=0):
        raise LexisError(
            f"The classes of {age!r} are {steps[0]:g} wide{where}, but the dates in {period!r} are "
            f"{steps[1]:g} apart, so no cohort can be followed from one count to the next. Make "
            "them equal: add up age classes, or keep fewer dates."
        )
    if len(absent := np.argwhere(grid.isna().to_numpy())):
        cells = [f"{grid.index[i]:g} in {grid.columns[j]:g}" for i, j in absent[:6]]
        raise LexisError(
            f"There is no count{where} for the {age!r} {listing(cells)}. Add these rows, with 0 "
            "if there was nobody, or keep to ages and dates that are complete."
        )
    return steps[0]


def _triangles(n: Floats) -> tuple[Floats, Floats]:
    """(ages, dates - 1): the person-time in the lower and the upper triangles, for steps of 1."""
    before, after = n[:, :-1], n[:, 1:]
    lower, upper = np.empty_like(before), np.empty_like(before)
    lower[1:] = before[:-1] / 6 + after[1:] / 3
    upper[:-1] = before[:-1] / 3 + after[1:] / 6
    lower[0] = (before[0] + after[0]) / 2 - upper[0]
    upper[-1] = (before[-1] + after[-1]) / 2 - lower[-1]
    return lower, upper


def _cells(grid: pd.DataFrame, step: float, triangles: bool, where: str) -> pd.DataFrame:
    age, period = grid.index.name, grid.columns.name
    lower, upper = (step * time for time in _triangles(grid.to_numpy(dtype=float)))
    square = np.maximum(lower + upper, 0.0)
    if triangles and (negative := (np.minimum(lower, upper) < 0).any(axis=1)).any():
        warn(
            f"At {age!r} {listing(grid.index[negative])}{where}, the counts change too steeply to "
            "divide the square: one triangle would be negative. It gets 0, and the other the whole "
            "square. Drop this age from the result, or use squares."
        )
    times = {"lower": lower, "upper": upper} if triangles else {"square": square}
    edges = pd.MultiIndex.from_product([grid.index, grid.columns[:-1]]).to_frame(index=False)
    ages, periods = (edges[name].astype(float) for name in (age, period))
    edges.insert(1, end_column(age), ages + step)
    edges[end_column(period)] = periods + step
    parts = []
    for shape, time in times.items():
        cells = edges.copy()
        if triangles:
            cells["cohort"] = periods - ages - (step if shape == "upper" else 0.0)
            cells["triangle"] = shape
        cells[mean_column(age)] = ages + _CENTRES[shape][0] * step
        cells[mean_column(period)] = periods + _CENTRES[shape][1] * step
        parts.append(cells.assign(person_time=np.clip(time, 0.0, square).ravel()))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
