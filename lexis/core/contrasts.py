"""`reference=`: which group each is compared with, and the difference and ratio of two estimates.

With the estimates a and b, the difference has the variance var a + var b - 2 cov, and the ratio
r = a / b has (var a + r^2 var b - 2 r cov) / b^2. The covariance is the sum, over the persons or
clusters that are in both groups, of the products of their influences.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, listing, unknown
from lexis.core.estimates import Degrees, Estimate, known_errors, t_quantile
from lexis.core.groups import number_groups

CONTRASTS = ("none", "difference", "ratio")


def read_reference_groups(
    labels: pd.DataFrame, reference: Any, present: Bools | None = None
) -> dict[int, int]:
    """The row of `labels` that each other row is compared with; empty without a `reference`.

    Columns that a dict does not name make strata, each of which has its own reference group.
    """
    if reference is None:
        return {}
    if "contrast" in labels:
        raise LexisError("The column 'contrast' in by= clashes with one of the result. Rename it.")
    values = _named_values(list(labels.columns), reference)
    rows = np.arange(len(labels)) if present is None else np.flatnonzero(present)
    groups, is_reference = labels.take(rows), np.ones(len(rows), dtype=bool)
    for name, value in values.items():
        if not (matches := groups[name].isin([value]).to_numpy()).any():
            known = groups[name].drop_duplicates().tolist()
            raise unknown("group", value, known, f"of {name!r} (given as reference)")
        is_reference &= matches
    others = [name for name in groups if name not in values]
    stratum, first = number_groups((groups[name] for name in others), len(rows))
    own: Ints = np.full(len(first), -1)
    own[stratum[is_reference]] = rows[is_reference]
    if (own < 0).any():
        lacking = values | {name: groups[name].tolist()[first[own.argmin()]] for name in others}
        named = ", ".join(f"{name} = {listing([value])}" for name, value in lacking.items())
        raise LexisError(
            f"There is no reference group with {named}. Choose another reference=, or leave out "
            "the groups that have none."
        )
    if is_reference.all():
        raise LexisError(
            f"reference= needs another group to compare with, but {listing(values)} makes only one."
        )
    return dict(
        zip(rows[~is_reference].tolist(), own[stratum[~is_reference]].tolist(), strict=True)
    )


def _named_values(by: list[Any], reference: Any) -> dict[Any, Any]:
    if not by:
        raise LexisError("reference= names one of the groups of by=, so give by= too.")
    if isinstance(reference, Mapping):
        values = dict(reference)
    else:
        given = list(reference) if pd.api.types.is_list_like(reference) else [reference]
        values = dict(zip(by, given, strict=True)) if len(given) == len(by) else {}
    if not values or any(isinstance(v, list | set | np.ndarray) for v in values.values()):
        raise LexisError(
            f"reference must name one group, by a value for each of {listing(by)}, not "
            f"{reference!r}. A dict, as in reference={{{by[0]!r}: ...}}, compares within the "
            "groups of the columns that it leaves out."
        )
    for name in values:
        if name not in by:
            raise unknown("column", name, by, "in by= (given in reference)")
    return values


def contrasts(
    own: Estimate,
    base: Estimate,
    covariance: Floats | float,
    level: float,
    df: Degrees = np.inf,
    most: Floats | float = np.inf,
) -> dict[str, Estimate]:
    """The difference and the ratio of two estimates that lie between 0 and `most`.

    The confidence intervals are symmetric, the ratio's on the log scale. But a standard error of 0,
    as before the first event, does not mean that an estimate is certain. The distances to its own
    confidence limits are then added in quadrature (Zou and Donner 2008). A ratio to 0 is missing.
    """
    a, b, quantile = own["estimate"], base["estimate"], t_quantile(level, df)
    # This also clears rounding from the covariance with an estimate that has no variance.
    largest = own["se"] * base["se"]
    covariance = np.clip(covariance, -largest, largest)

    def error(of_own: Floats | float, of_base: Floats) -> Floats:
        variance = (of_own * own["se"]) ** 2 + (of_base * base["se"]) ** 2
        return known_errors(
            np.sqrt(np.maximum(variance - 2 * of_own * of_base * covariance, 0)), df
        )

    def margins(se: Floats, scale: Any) -> tuple[Floats, Floats]:
        """The distances down and up to the confidence limits, on this scale."""

        def unseen(one: Estimate, side: str) -> Floats:
            is_open = (one["se"] == 0) & (one[side] != one["estimate"])
            return np.where(is_open, scale(one[side]) - scale(one["estimate"]), 0.0) ** 2

        seen = (quantile * se) ** 2
        down = np.sqrt(seen + unseen(own, "lower") + unseen(base, "upper"))
        return down, np.sqrt(seen + unseen(own, "upper") + unseen(base, "lower"))

    se = error(1.0, np.ones(len(b)))
    down, up = margins(se, np.asarray)
    lower, upper = np.clip([a - b - down, a - b + up], -most, most)
    difference = {"estimate": a - b, "se": se, "lower": lower, "upper": upper}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = a / np.where(b > 0, b, np.nan)
        se = error(1 / b, ratio / b)
        down, up = margins(se / ratio, np.log)
        lower, upper = np.where(ratio == 0, 0 * se, ratio / np.exp(down)), ratio * np.exp(up)
    return {
        "difference": difference,
        "ratio": {"estimate": ratio, "se": se, "lower": lower, "upper": upper},
    }


def contrast_column(codes: Ints) -> Any:
    """The column ``contrast``, from positions in `CONTRASTS`."""
    return pd.Index(CONTRASTS).take(codes)


def counts_column(counts: Ints) -> Any:
    """Whole numbers, which are missing where negative: a contrast has no count of its own."""
    absent = counts < 0
    return pd.arrays.IntegerArray(counts.astype(np.int64), absent) if absent.any() else counts


def contrast_words(quantity: str) -> dict[str, str]:
    """What the rows of each contrast estimate, for a plot."""
    if quantity == "cumulative risk":
        return {"none": quantity, "difference": "risk difference", "ratio": "risk ratio"}
    ratio = f"ratio of {quantity.split(' per ')[0]}"
    return {"none": quantity, "difference": f"difference in {quantity}", "ratio": ratio}


def different_starts(scale: str, late: str, start: float, early: str, remedy: str) -> LexisError:
    """For a contrast of two curves, of which one has moved before the other begins."""
    return LexisError(
        f"Nobody is followed in {late} until {start:g} on {scale!r}, when {early} has had events "
        f"already. So their curves start from different points, and do not compare. {remedy}"
    )
