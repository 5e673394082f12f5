"""Rubin's rules, for the estimates from m imputed data sets: of numbers, tests and frames.

The pooled estimate is the mean. With the mean variance U, and the variance B of the m estimates, it
has the variance T = U + (1 + 1/m) B. The share L = (1 + 1/m) B / T is due to missing values. Its
t distribution has (m - 1) / L^2 degrees of freedom. If complete data would have had c, their
reciprocal gains (c + 3) / ((c + 1) c (1 - L)) (Barnard and Rubin 1999).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.estimates import (
    COUNT_COLUMNS,
    ESTIMATE_COLUMNS,
    Degrees,
    Estimate,
    TestResult,
    normal_quantile,
    plain_limits,
    tail_probability,
)
from lexis.core.labels import Label, described
from lexis.core.weights import VARIANCES

# The columns of results that may differ between imputations. All others say which row it is.
_RESULTS = (
    *(*COUNT_COLUMNS, *VARIANCES, "correlated", "conditional", "hazard", "hazard_se"),
    *("mc_se", "method", "left_out", "reason"),
)


class Pooled(NamedTuple):
    """Pooled estimates, with their standard errors and degrees of freedom, and the share L."""

    estimate: Floats
    se: Floats
    df: Floats
    missing: Floats


def rubins_rules(estimates: Floats, errors: Floats, complete: Degrees = np.inf) -> Pooled:
    """From (m, n) estimates and standard errors. One that is infinite must be so in all."""
    m, is_same = len(estimates), (estimates == estimates[0]).all(axis=0)
    with np.errstate(all="ignore"):
        mean = np.where(np.isfinite(estimates).all(axis=0), estimates.mean(axis=0), np.nan)
        added = (1 + 1 / m) * np.where(is_same, 0.0, estimates.var(axis=0, ddof=1))
        total = (errors**2).mean(axis=0) + added
        share = np.where(total > 0, added / total, 0.0)
        df = 1 / (share**2 / (m - 1) + _inverse_observed(complete, share))
    return Pooled(np.where(is_same, estimates[0], mean), np.sqrt(total), df, share)


def _inverse_observed(complete: Degrees, share: Degrees) -> Floats:
    complete = np.asarray(complete)
    with np.errstate(all="ignore"):
        inverse = (complete + 3) / ((complete + 1) * complete * (1 - share))
    return np.where(np.isinf(complete), 0.0, inverse)


@dataclass(frozen=True, repr=False)
class PooledTest(TestResult):
    """An F test: its `statistic` is on `df` and `df_denominator` degrees of freedom."""

    df_denominator: float

    def __repr__(self) -> str:
        shown = f"statistic={self.statistic:.5g}, df={self.df}, {self._shown_pvalue}"
        return f"TestResult({shown}; F with df_denominator={self.df_denominator:.4g})"


def pooled_test(estimates: Floats, covariances: Floats, complete: float = np.inf) -> PooledTest:
    """The test D1 that k quantities are 0, from (m, k) estimates and (m, k, k) covariances.

    With r = (1 + 1/m) trace(B inverse(U)) / k, the statistic is q' inverse(U) q / (k (1 + r)) for
    the mean q (Li, Raghunathan and Rubin 1991).
    """
    m, k = estimates.shape
    within = covariances.mean(axis=0)
    unit = np.sqrt(np.diag(within))
    scaled, inverse = estimates / unit, np.linalg.inv(within / np.outer(unit, unit))
    mean, spread = scaled.mean(axis=0), scaled - scaled[0]
    rise = (1 + 1 / m) * np.sum(np.atleast_2d(np.cov(spread.T)) * inverse) / k
    statistic, df = float(mean @ inverse @ mean / (k * (1 + rise))), _test_df(k, m, rise, complete)
    if df > 1e12:
        return PooledTest(statistic, k, float(scipy.special.chdtrc(k, k * statistic)), np.inf)
    return PooledTest(statistic, k, float(scipy.special.fdtrc(k, df, statistic)), df)


def _test_df(k: int, m: int, rise: float, complete: float) -> float:
    """Li's denominator degrees of freedom; with finite `complete` ones, Reiter's (2007).

    Where his expansion does not hold, Li's are combined with `complete` as for one estimate.
    """
    t, inverse = k * (m - 1), np.inf if rise <= 0 else 1 / rise
    if t <= 4:
        large = t * (1 + 1 / k) * (1 + inverse) ** 2 / 2
    else:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
    if np.isinf(complete):
        return float(large)
    a, observed = rise * t / max(t - 2, 1), complete * (complete + 1) / (complete + 3)
    two, four = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or four <= 0:
        return float(1 / (1 / large + _inverse_observed(complete, rise / (1 + rise))))
    terms = two / ((1 + a) ** 2 * four) + (8 * two / four + 4) / ((1 + a) * four)
    terms += 4 / (four * two) + 16 * two / four**3 + 8 / four**2
    return float(4 + 1 / (1 / four + a**2 * terms / (t - 4)))


class _Scale(NamedTuple):
    """A link, its inverse, the size of its slope, and the greatest value that it takes."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    most: float


_SCALES = {
    "identity": _Scale(np.positive, np.positive, np.ones_like, np.inf),
    "log": _Scale(np.log, np.exp, np.reciprocal, np.inf),
    "logit": _Scale(
        lambda p: np.log(p) - np.log1p(-p),
        lambda x: 1 / (1 + np.exp(-x)),
        lambda p: 1 / (p * (1 - p)),
        1.0,
    ),
    "cloglog": _Scale(
        lambda p: np.log(-np.log1p(-p)),
        lambda x: -np.expm1(-np.exp(x)),
        lambda p: -1 / ((1 - p) * np.log1p(-p)),
        1.0,
    ),
    "loglog": _Scale(
        lambda p: -np.log(-np.log(p)),
        lambda x: np.exp(-np.exp(-x)),
        lambda p: -1 / (p * np.log(p)),
        1.0,
    ),
}


def pooled_frame(
    frames: Sequence[pd.DataFrame], link: str, level: float, complete: Degrees = np.inf
) -> pd.DataFrame:
    """The first frame, with pooled estimates and the means of its other results."""
    tail_probability(level)
    first, results = frames[0], _require_same_rows(frames)
    numbers = _numbers(frames)
    links = np.full(len(first), link, dtype=object)
    if link != "identity" and "contrast" in first.columns:
        links[(first["contrast"] == "difference").to_numpy()] = "identity"
        links[(first["contrast"] == "ratio").to_numpy()] = "log"
    limits, degrees = np.full((4, len(first)), np.nan), np.broadcast_to(complete, len(first))
    for name in dict.fromkeys(links):
        rows = links == name
        found = _on_scale(numbers[:, :, rows], name, level, degrees[rows])
        limits[:, rows] = [found[name] for name in ESTIMATE_COLUMNS]
    if (lost := np.isnan(limits[0]) & ~np.isnan(numbers[0]).any(axis=0)).any():
        warn(
            f"{count(int(lost.sum()), 'estimate')} ({name_ids(first.index[lost], 'row')}) cannot "
            f"be pooled on the scale {link!r}, being infinite there in some imputations, as a "
            'risk of 0 is. They are missing. Pool frames with link="identity", or merge groups.'
        )
    pooled = first.copy()
    for name in results:
        each = pd.concat([frame[name].reset_index(drop=True) for frame in frames], axis=1)
        if (differs := (each.nunique(axis=1, dropna=False) > 1).to_numpy()).any():
            is_number = first[name].dtype.kind in "iuf"
            mean = each.mean(axis=1, skipna=False).to_numpy() if is_number else None
            pooled[name] = mean if is_number else first[name].mask(differs)
    pooled = pooled.assign(**dict(zip(ESTIMATE_COLUMNS, limits, strict=True)))
    label = pooled.attrs.pop("label", None)
    if isinstance(label, Label) and label.quantities(first) != ["estimate"]:
        time = label.time if label.is_unchanged(first, "time") else None
        names = replace(
            label.names, scales=tuple(s for s in label.names.scales if label.is_unchanged(first, s))
        )
        return described(pooled, label.quantity, names, time, label.by, label.running)
    return pooled


def refuse_pooled(model: Any, what: str) -> None:
    """A pooled fit cannot stand in for its fits, since each goes with its own data set."""
    if hasattr(type(model), "missing_information"):
        raise LexisError(
            f"{what} cannot take a pooled fit. Use each of its .fits, with that fit's own imputed "
            "data set, and give the list of resulting frames to lexis.pool."
        )


def degrees_in(frames: Sequence[pd.DataFrame], link: str, level: float, otherwise: float) -> Floats:
    """The mean degrees of freedom of each row, from t limits that are symmetric on this scale."""
    scale, (value, se, lower, upper) = _SCALES[link], _numbers(frames)
    with np.errstate(all="ignore"):
        below, above = (
            np.abs(scale.forward(end) - scale.forward(value)) / (se * scale.slope(value))
            for end in (lower, upper)
        )
        df = scipy.special.stdtridf(1 - tail_probability(level), above)
    df[above <= normal_quantile(level) * (1 + 1e-8)] = np.inf
    return np.asarray(np.where(np.isclose(below, above), df, otherwise).mean(axis=0))


def _numbers(frames: Sequence[pd.DataFrame]) -> Floats:
    """(4, m, n) The estimates, standard errors and any limits."""
    names = list(ESTIMATE_COLUMNS)
    each = [frame.reindex(columns=names).to_numpy(float, na_value=np.nan) for frame in frames]
    return np.array(each).transpose(2, 0, 1)


def _on_scale(numbers: Floats, link: str, level: float, complete: Floats) -> Estimate:
    scale, (value, se, lower, upper) = _SCALES[link], numbers
    least = -np.inf if link == "identity" else 0.0
    if (outside := (value < least - 1e-12) | (value > scale.most + 1e-12)).any():
        raise LexisError(
            f"link={link!r} is for estimates from 0 to {scale.most:g}, but one is "
            f'{value[outside][0]:.6g}. Use link="identity", or "log" for rates and ratios.'
        )
    with np.errstate(all="ignore"):
        value = value.clip(least, scale.most)
        errors = np.where(se == 0, 0.0, se * scale.slope(value))
        estimate, error, df, _ = rubins_rules(scale.forward(value), errors, complete)
        found = {k: scale.inverse(v) for k, v in plain_limits(estimate, error, level, df).items()}
        found["se"] = error / scale.slope(found["estimate"])
    # What has no spread, as a curve before its first event, keeps its widest exact interval.
    fixed: Bools = (value == value[0]).all(axis=0) & ~(se > 0).any(axis=0)
    kept = (value[0], se.max(axis=0), lower.min(axis=0), upper.max(axis=0))
    return {
        n: np.where(fixed, own, found[n]) for n, own in zip(ESTIMATE_COLUMNS, kept, strict=True)
    }


def _require_same_rows(frames: Sequence[pd.DataFrame]) -> list[Any]:
    """Returns the columns that may differ, beside the estimates."""
    first = frames[0]
    for frame, name in ((frame, name) for frame in frames for name in ("estimate", "se")):
        if column(frame, name, "a frame to pool").dtype.kind not in "iuf":
            raise LexisError(f"The column {name!r} must hold numbers. Pool first, and then format.")
    names = [name for name in first.columns if name not in ESTIMATE_COLUMNS]
    results = [name for name in names if name in _RESULTS]
    has_names = any(first.index.names) or first.index.dtype.kind not in "iu"
    for k, frame in enumerate(frames[1:], start=2):
        if others := set(first.columns) ^ set(frame.columns):
            problem = f"only one has the column {listing(sorted(others, key=str))}"
        elif len(frame) != len(first):
            problem = f"they have {len(first):,} and {count(len(frame), 'row')}"
        elif has_names and not frame.index.equals(first.index):
            problem = "their indexes differ"
        elif keys := [n for n in names if n not in results and not _same(first[n], frame[n])]:
            problem = f"they differ in {listing(keys)}"
        else:
            continue
        raise LexisError(
            f"The rows of frames 1 and {k} do not match: {problem}. Ask each imputation for the "
            "same times= and groups, in one order, and drop any other column that differs."
        )
    return results


def _same(one: "pd.Series[Any]", other: "pd.Series[Any]") -> bool:
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)
    a, b = (values.astype(object).where(values.notna(), None).tolist() for values in (one, other))
    return a == b
