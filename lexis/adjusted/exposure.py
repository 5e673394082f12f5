"""The values that the exposure is set to."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.adjusted.routes import Route
from lexis.core.arrays import Floats
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, listing, unknown
from lexis.core.limits import ESTIMATE_COLUMNS
from lexis.models.data.derived import Derived, derived_from, numbers_of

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
