"""Standard distributions of the age at diagnosis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import non_negative
from lexis.core.errors import LexisError, name_ids, unknown
from lexis.rates.band_labels import read_labels
from lexis.rates.relative.patients import Patients

_ICSS_AGES = (15, 45, 55, 65, 75)
# The International Cancer Survival Standards, per cent; Corazziari, Quinn and Capocaccia 2004.
ICSS = {
    "icss1": dict(zip(_ICSS_AGES, (7, 12, 23, 29, 29), strict=True)),
    "icss2": dict(zip(_ICSS_AGES, (28, 17, 21, 20, 14), strict=True)),
    "icss3": dict(zip(_ICSS_AGES, (60, 10, 10, 10, 10), strict=True)),
}


def age_groups(standard: Any, patients: Patients, age: str | None) -> tuple[Ints, dict[Any, float]]:
    """Each record's group by the age at the origin, and the groups' weights, which add up to 1."""
    weights, left, right = _read_standard(standard)
    follow_up = patients.follow_up
    if age is None:
        ages = [scale for scale, kind in follow_up.layout.kinds.items() if kind == "age"]
        age = ages[0] if len(ages) == 1 else "age"
    if age not in follow_up.layout.scales:
        raise unknown("time scale", age, follow_up.layout.scales, "for the standard (given as age)")
    at_origin = follow_up.start(age)[patients.rows] - patients.entry + 4 * patients.tolerance
    years = at_origin / follow_up.layout.year
    group = np.searchsorted(left, years, side="right") - 1
    if (outside := (group < 0) | ~(years < right[group])).any():
        raise LexisError(
            f"The standard has no group for {name_ids(follow_up.ids[patients.rows[outside]])}, "
            f"aged {years[outside].min():.3g} to {years[outside].max():.3g} at the origin; it "
            f"covers {left[0]:g} to {right[-1]:g} years. Leave them out, or give {{age: weight}}."
        )
    return group, weights


def _read_standard(standard: Any) -> tuple[dict[Any, float], Floats, Floats]:
    """The weights, and the edges of their groups, youngest first."""
    if isinstance(standard, str):
        if standard.casefold() not in ICSS:
            raise unknown("standard", standard, ICSS)
        standard = ICSS[standard.casefold()]
    if not isinstance(standard, Mapping | pd.Series) or not len(standard):
        raise LexisError("standard must be {age: weight}, or 'icss1', 'icss2' or 'icss3'.")
    given = standard if isinstance(standard, pd.Series) else pd.Series(dict(standard))
    weights, keys = non_negative(given, "standard"), given.index.to_series()
    labelled = read_labels(keys, "The ages of standard")
    left = labelled[0] if labelled else non_negative(keys, "The ages of standard")
    if not weights.any() or len(np.unique(left)) < len(left):
        raise LexisError("standard needs one weight for each age, and some weight above 0.")
    order = np.argsort(left)
    right = labelled[1][order] if labelled else np.append(left[order][1:], np.inf)
    shares = (weights / weights.sum())[order].tolist()
    return dict(zip(keys.iloc[order].tolist(), shares, strict=True)), left[order], right
