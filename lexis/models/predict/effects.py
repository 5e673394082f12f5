"""The rows that show the effect of one variable: its values, and a reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, unknown
from lexis.models.data.setting import Setting

_POINTS = 101


def rows_along(
    setting: Setting, variable: str, values: Any, reference: Any, held: Mapping[str, Any]
) -> tuple[pd.DataFrame, Any, bool]:
    """Every combination of values with what is held; the reference; and if it is a factor."""
    design = setting.design
    for name in (variable, *held):
        if name not in design.types:
            raise unknown("variable", name, design.types, "in the model")
    if np.ndim(reference):
        raise LexisError(f"reference must be one value of {variable}, not {reference!r}.")
    if reference is None:
        chosen = (b.reference for n, b in design.bands if n == variable and b.reference is not None)
        reference = next((edge for edge in chosen if np.isfinite(edge)), None)
    levels = levels_of(setting, variable)
    if levels is None:
        low, high = setting.account.ranges.get(variable) or design.ranges[variable]
        if values is None:
            values = np.linspace(low, high, _POINTS)
            if any(k.steep and variable in k.argument.variables for k in design.kinks):
                values = values[values != 0]  # where log(t) has no value
        knots = [
            margin.basis.knots
            for factor in design.factors.values()
            for margin in factor.margins
            if margin.basis and margin.argument.bare_column == variable
        ]
        if reference is None:
            middle = np.median(knots[0]) if knots else (low + high) / 2
            middle = design.middles.get(variable, middle)
            reach = float(2 * min(middle - low, high - middle) or high - low or 1)
            reference = float(np.round(middle, 1 - int(np.floor(np.log10(abs(reach))))))
    else:
        values, reference = (
            levels if values is None else values,
            levels[0] if reference is None else reference,
        )
    given = {**{name: as_list(value) for name, value in held.items()}, variable: as_list(values)}
    rows = pd.MultiIndex.from_product(list(given.values()), names=list(given)).to_frame(index=False)
    return rows[[variable, *held]], reference, levels is not None


def levels_of(setting: Setting, variable: str) -> list[Any] | None:
    """The levels of a variable that is a factor, or has two values."""
    design = setting.design
    for factor in design.factors.values():
        if factor.levels is not None and factor.expression.bare_column == variable:
            return list(factor.levels)
    kind = design.types[variable]
    if kind.labels is not None:
        return list(kind.labels.categories)
    if kind.kind == "b":
        return [False, True]
    return [0, 1] if kind.kind == "i" and design.ranges[variable] == (0, 1) else None
