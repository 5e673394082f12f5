"""The weights that make a mean of curves age-standardised, as in `relative_survival`.

Each group of age at the origin has its weight in the standard, which its rows share equally.
"""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.core.times import time_tolerance
from lexis.fitting.model_info import ModelInfo
from lexis.followup.units import is_named_as_time, year_in
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.rate_model import RateModel
from lexis.rates.bands import read_labels
from lexis.rates.relative_survival import read_standard


def standard_weights(model: RateModel, start: Profiles, standard: Any, age: str | None) -> Floats:
    """Each row's weight. They add up to 1."""
    setting, rows = model.setting, start.frame
    weights, left, right = read_standard(standard)
    if age is None:
        kinds = setting.layout.kinds if setting.layout else {}
        ages = [scale for scale, kind in kinds.items() if kind == "age"]
        age = ages[0] if len(ages) == 1 else "age"
    if age not in rows.columns:
        raise unknown("column", age, rows.columns, "of start, for the standard (given as age)")
    low, high = _ages(model, start, age)
    group = np.searchsorted(left, low, side="right") - 1
    if (outside := (group < 0) | ~(low < right[group]) | (high > right[group])).any():
        raise LexisError(
            f"The standard has no group for {name_ids(np.flatnonzero(outside), 'row')} of start, "
            f"where {age!r} is {listing(rows[age][outside].round(2).unique())}; its groups begin "
            f"at {listing(left)} years. Leave these rows out, or give {{age: weight}}."
        )
    shares, sizes = np.array(list(weights.values())), np.bincount(group, minlength=len(left))
    if empty := [
        name for name, size in zip(weights, sizes, strict=True) if weights[name] > size == 0
    ]:
        raise LexisError(
            f"No row of start is in the standard's age group {listing(empty)}, so there is no "
            "standardised estimate. Give wider groups, as in standard={15: 19, 55: 52, 75: 29}."
        )
    each: Floats = shares[group] / sizes[group]
    return each


def _ages(model: RateModel, start: Profiles, age: str) -> tuple[Floats, Floats]:
    """The least and the greatest age at the origin, in years. They differ for labels of bands."""
    setting, rows = model.setting, start.frame
    if age in (setting.layout.scales if setting.layout else model.scales):
        at_start = Reader.of(setting).positions(rows, age)
        slack = 4 * max(time_tolerance(at_start), setting.layout.tolerance if setting.layout else 0)
        since = [at for s, at in start.starts.items() if s != age and _is_duration(setting, s)]
        if any(not np.allclose(own, since[0], rtol=0, atol=slack) for own in since):
            raise LexisError(
                "Several of the model's time scales may count from the origin, so the age then is "
                "unknown. Add a column with that age in years, and name it in age=."
            )
        years = (at_start - (since[0] if since else 0.0) + slack) / year_in(setting.unit)
    elif rows[age].dtype.kind in "iuf":
        years = rows[age].to_numpy(float, na_value=np.nan)
    elif bands := read_labels(rows[age], f"The values of {age!r}"):
        return bands[0], bands[1]
    else:
        years = pd.to_numeric(rows[age].astype(object), errors="coerce").to_numpy(float)
    return years, years


def _is_duration(setting: ModelInfo, scale: str) -> bool:
    """Whether it is a time since an origin, which runs from the start."""
    kind = setting.layout.kinds.get(scale) if setting.layout else None
    is_duration = not is_named_as_time(scale) if kind is None else kind == "duration"
    return is_duration and scale not in setting.since
