"""Confidence limits, the columns of an estimate, and the result of a test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError

ESTIMATE_COLUMNS = ("estimate", "se", "lower", "upper")
# The columns of a result that count persons, events or time.
COUNT_COLUMNS = (
    *("events", "observed", "expected", "person_time", "person_years"),
    *("at_risk", "entering", "censored", "effective"),
)
SMALLEST_P = 1e-300  # stands for all that are smaller, which would round to 0
Estimate: TypeAlias = dict[str, Floats]
# The degrees of freedom of standard errors: infinite for normal limits, and NaN for none.
Degrees: TypeAlias = Floats | float


@dataclass(frozen=True)
class TestResult:
    """A chi-squared test: its `statistic`, degrees of freedom `df`, and `pvalue`.

    With few clusters the p-value is from Hotelling's distribution, which allows for the error of
    the covariance. A p-value is never 0: one below 1e-300 is given as 1e-300.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

    statistic: float
    df: float
    pvalue: float

    def __repr__(self) -> str:
        return f"TestResult(statistic={self.statistic:.5g}, df={self.df}, {self._shown_pvalue})"

    def __post_init__(self) -> None:
        if self.pvalue < SMALLEST_P:
            object.__setattr__(self, "pvalue", SMALLEST_P)

    @property
    def _shown_pvalue(self) -> str:
        return f"pvalue{'<' if self.pvalue == SMALLEST_P else '='}{self.pvalue:.3g}"


class ApproximateTest(TestResult):
    """A test on effective degrees of freedom, which leaves out that the smoothness was chosen."""

    def __repr__(self) -> str:
        shown = f"statistic={self.statistic:.5g}, df={self.df:.3g}, {self._shown_pvalue}"
        return f"TestResult({shown}; approximate)"


def chi_squared_test(statistic: float, df: int, of_variance: float = np.inf) -> TestResult:
    """Refer `statistic` to the chi-squared distribution, or to Hotelling's."""
    return TestResult(float(statistic), int(df), upper_tail(statistic, df, of_variance))


def upper_tail(statistic: float, df: float, of_variance: float = np.inf) -> float:
    """The p-value of a Wald statistic whose covariance has `of_variance` degrees of freedom."""
    statistic, left = max(statistic, 0.0), of_variance - df + 1
    if not (df and left > 0):
        return np.nan
    if np.isinf(of_variance):
        return float(scipy.special.chdtrc(df, statistic))
    return float(scipy.special.fdtrc(df, left, statistic * left / (of_variance * df)))


def frame_of_tests(tests: Mapping[str, TestResult]) -> pd.DataFrame:
    """One row for each named test."""
    rows = [vars(test) for test in tests.values()]
    return pd.DataFrame(rows, index=list(tests), columns=["statistic", "df", "pvalue"])


def two_sided_pvalues(estimate: Floats, se: Floats, df: Degrees = np.inf) -> Floats:
    """Those of Wald tests that each estimate is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(estimate / se)
    pvalues = 2 * np.where(np.isinf(df), scipy.special.ndtr(below), scipy.special.stdtr(df, below))
    return np.asarray(np.maximum(pvalues, SMALLEST_P))


def tail_probability(level: float) -> float:
    """The probability beyond each limit of a two-sided interval."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise LexisError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def normal_quantile(level: float) -> float:
    """1.96 for a level of 0.95."""
    return float(-scipy.special.ndtri(tail_probability(level)))


def t_quantile(level: float, df: Degrees) -> Degrees:
    """The same for t distributions."""
    if np.isinf(df).all():
        return normal_quantile(level)
    distinct, each = np.unique(df, return_inverse=True)
    quantiles = -scipy.special.stdtrit(distinct, tail_probability(level))
    quantiles[np.isinf(distinct)] = normal_quantile(level)
    return np.asarray(quantiles[each].reshape(np.shape(df)))


def known_errors(se: Floats, df: Degrees) -> Floats:
    """Standard errors, missing where they have no degrees of freedom."""
    return np.where(np.isnan(df), np.nan, se)


def plain_limits(estimate: Floats, se: Floats, level: float, df: Degrees = np.inf) -> Estimate:
    """Limits symmetric about the estimate."""
    se = known_errors(se, df)
    margin = t_quantile(level, df) * se
    return {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}


def exp_limits(
    log_estimate: Floats, log_se: Floats, level: float, df: Degrees = np.inf
) -> Estimate:
    """A rate or ratio, from its logarithm and the standard error of that."""
    with np.errstate(over="ignore", invalid="ignore"):
        limits = {k: np.exp(v) for k, v in plain_limits(log_estimate, log_se, level, df).items()}
        limits["se"] = limits["estimate"] * known_errors(log_se, df)
    return limits


def log_limits(estimate: Floats, se: Floats, level: float, df: Degrees = np.inf) -> Estimate:
    """Limits of a positive quantity, symmetric on the log scale. Zero has the limits 0 and 0."""
    se = known_errors(se, df)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = np.exp(t_quantile(level, df) * np.where(se == 0, 0.0, se / estimate))
        lower, upper = estimate / factor, estimate * factor
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def probability_limits(
    estimate: Floats, se: Floats, level: float, df: Degrees = np.inf
) -> Estimate:
    """Limits of a probability, symmetric on the log(-log) scale and so within [0, 1]."""
    se, inside = known_errors(se, df), (estimate > 0) & (estimate < 1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.where(inside, se / (estimate * -np.log(estimate)), 0 * se)
        power = np.exp(t_quantile(level, df) * spread)
        bounded = np.clip(estimate, 0, 1)
        lower, upper = bounded**power, bounded ** (1 / power)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def survival_limits(limits: Estimate) -> Estimate:
    """exp(-cumulative rate), with the `limits` of the cumulative rate carried over."""
    survival = np.exp(-limits["estimate"])
    return {
        "estimate": survival,
        "se": survival * limits["se"],
        "lower": np.exp(-limits["upper"]),
        "upper": np.exp(-limits["lower"]),
    }


def none_in(persons: Floats | Ints | float, level: float) -> Floats:
    """The exact upper limit of a risk after no event in so many persons; missing for nobody."""
    with np.errstate(divide="ignore"):
        bound = -np.expm1(np.log(tail_probability(level)) / np.asarray(persons, dtype=float))
    return np.where(np.asarray(persons) > 0, bound, np.nan)


def with_width(
    limits: Estimate, is_open: Any, most: Floats | float = np.inf, reach: Floats | float = np.nan
) -> Estimate:
    """Mend limits of no width, as before the first event, where the value `is_open` to doubt.

    An estimate of 0 gets the upper limit `reach`, and one of `most` a lower limit so far below. Any
    other gets none.
    """
    estimate, lower, upper = (limits[name] for name in ("estimate", "lower", "upper"))
    flat, is_least, is_most = (lower == upper) & is_open, estimate == 0, estimate >= most
    with np.errstate(invalid="ignore"):
        lower = np.where(flat & ~is_least, np.where(is_most, most - reach, np.nan), lower)
    upper = np.where(flat & ~is_most, np.where(is_least, reach, np.nan), upper)
    return limits | {"lower": lower, "upper": upper}


def poisson_limits(events: Floats, denominator: Floats, level: float) -> Estimate:
    """events / denominator, with the exact (Garwood) limits of a Poisson count."""
    tail = tail_probability(level)
    lower = np.where(events > 0, scipy.special.gammaincinv(events, tail), 0.0)
    upper = scipy.special.gammaincinv(events + 1.0, 1 - tail)
    counts = {"estimate": events, "se": np.sqrt(events), "lower": lower, "upper": upper}
    with np.errstate(divide="ignore", invalid="ignore"):
        return {name: value / denominator for name, value in counts.items()}


def estimate_frame(identifiers: pd.DataFrame | Mapping[str, Any], limits: Estimate) -> pd.DataFrame:
    """The tidy form of every estimate: what identifies a row, then the four estimate columns."""
    frame = pd.DataFrame(identifiers).reset_index(drop=True)
    for name in ESTIMATE_COLUMNS:
        if name in frame.columns:
            raise LexisError(f"The column {name!r} clashes with a column of the result. Rename it.")
    return frame.assign(**{name: limits[name] for name in ESTIMATE_COLUMNS})
