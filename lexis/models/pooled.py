"""`pool`, and the fit that it makes of the fits to several imputed data sets.

A pooled fit keeps those fits. Whatever it is asked, each of them answers, and Rubin's rules combine
the answers. So a curve has the error in its baseline, and its spread between imputations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list, is_table
from lexis.core.errors import (
    LexisError,
    check_choice,
    collected_warnings,
    count,
    listing,
    positive_number,
    warn,
)
from lexis.core.estimates import Degrees, TestResult, exp_limits, plain_limits, two_sided_pvalues
from lexis.core.options import PoolingLink
from lexis.core.rubin import degrees_in, pooled_frame, pooled_test, rubins_rules
from lexis.core.text import Labels
from lexis.fitting.level_counts import LevelCounts
from lexis.models.fit import Fit
from lexis.models.parameters import hypothesis_covariance
from lexis.models.same_model import require_same_model
from lexis.models.small_counts import without_small_counts
from lexis.models.summary import Summary, summary_of
from lexis.models.table import Report, Row, table_of
from lexis.models.terms import (
    NO_TEST,
    WALD,
    droppable,
    frame_of_named_tests,
    positions_of,
    wald_test_of_dropping,
)
from lexis.predict.rate_model import rate_model_of

Result = TypeVar("Result")


@overload
def pool(results: Sequence[Fit], *, df_complete: float | None = None) -> "PooledFit": ...
@overload
def pool(
    results: Any,
    *,
    link: PoolingLink = "identity",
    level: float | None = None,
    df_complete: float | None = None,
) -> pd.DataFrame: ...
def pool(
    results: Any,
    *,
    link: PoolingLink = "identity",
    level: float | None = None,
    df_complete: float | None = None,
) -> "PooledFit | pd.DataFrame":
    """Combine the results from multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results
        One for each imputation, and at least two: fits of one model, with the same knots; or frames
        with ``estimate`` and ``se``, and the same rows.
    link
        For frames, the scale on which they are pooled: "identity"; "log" for rates and ratios;
        "logit" or "cloglog", log(-log(1 - p)), for risks; or "loglog", log(-log(p)), for survival.
        With any but the first, rows whose ``contrast`` is a difference are pooled as they are, and
        ratios as logarithms.
    level
        For frames, the confidence level; by default 0.95.
    df_complete
        The degrees of freedom without missing values, for Barnard and Rubin's correction. By
        default they are infinite, as in R's mitools, unless the fits have t limits of their own.
        R's mice takes a model's residual degrees of freedom.

    Returns
    -------
    Of fits, a `PooledFit`. Of frames, a frame with t limits, whose counts are the means.

    References
    ----------
    .. [1] Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.
    .. [2] Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
       imputation. Biometrika 86, 948-955.

    Examples
    --------
    >>> frames = [pd.DataFrame({"estimate": [q], "se": [0.1]}) for q in (0.5, 0.6, 0.7)]
    >>> lexis.pool(frames).round(3)
       estimate     se  lower  upper
    0       0.6  0.153  0.228  0.972
    """
    check_choice("link", link, PoolingLink)
    if df_complete is not None and df_complete != np.inf:
        df_complete = positive_number("df_complete", df_complete)
    if isinstance(results, Mapping):
        results = results.values()
    each = [results] if is_table(results) else as_list(results)
    if len(each) < 2:
        raise LexisError(
            f"pool needs a list of results from at least 2 imputations, and has {len(each)}. One "
            "imputation cannot show the error due to the missing values: impute 20 times or more, "
            "with random draws, and analyse each data set."
        )
    if all(isinstance(result, Fit) for result in each):
        if link != "identity" or level is not None:
            raise LexisError(
                "link= and level= are for frames. Fits are pooled on the scale of their "
                "coefficients, and their methods take level=."
            )
        fit = PooledFit(each, df_complete)
        _refuse_copies([one.params for one in each])
        return fit
    if not all(map(is_table, each)):
        kinds = listing(dict.fromkeys(type(result).__name__ for result in each))
        raise LexisError(
            f"pool takes regression fits, or frames of estimates, not {kinds}. For an additive or "
            "multi-state model, pool the frames that it gives; for interval_censored, each rate."
        )
    frames = [as_frame(result, "results") for result in each]
    pooled = pooled_frame(frames, link, 0.95 if level is None else level, df_complete or np.inf)
    _refuse_copies([frame[["estimate", "se"]] for frame in frames])
    return pooled


def _refuse_copies(results: Sequence[Any]) -> None:
    """Copies of one result are one imputation, which cannot show the error of imputing."""
    numbers = np.array([result.to_numpy(dtype=float, na_value=np.nan) for result in results])
    if np.allclose(numbers, numbers[0], rtol=1e-12, atol=0, equal_nan=True):
        raise LexisError(
            f"All {len(results)} results are the same, so pooling would give the standard errors "
            "of complete data. Impute with random draws and a seed for each data set, as with "
            "scikit-learn's sample_posterior=True. If this analysis uses no imputed value, report "
            "any one of the results."
        )


class PooledFit:
    """A regression pooled over imputations, as `pool` returns it.

    Its methods take the arguments of the fits' own, and give t limits. A prediction is pooled on
    the scale of its confidence interval. There is no pooled likelihood, so test terms with `wald`.
    For residuals, checks and `g_formula`, use each of `fits`.

    Examples
    --------
    >>> known = lx.data["wt.loss"].dropna()
    >>> draws = [known.sample(228, replace=True, random_state=k).to_numpy() for k in range(5)]
    >>> sets = [lx.assign(loss=lx.data["wt.loss"].fillna(pd.Series(draw))) for draw in draws]
    >>> fit = lexis.pool([lexis.cox(one, "C(sex) + loss") for one in sets])
    >>> fit.ratios("sex")["estimate"].round(1).tolist()
    [0.6]
    """

    def __init__(self, fits: Sequence[Fit], df_complete: float | None = None) -> None:
        self._fits, self._first, self._df_complete = tuple(fits), fits[0], df_complete
        self._shared_facts = require_same_model(fits)
        self._design = self._first._design
        if (lost := self.params.isna() & ~np.isnan(self._stacked[0]).all(axis=0)).any():
            warn(
                f"{listing(self.params.index[lost])} is infinite or aliased in some imputations, "
                "so it has no pooled estimate. Merge levels that have few events."
            )

    @property
    def fits(self) -> tuple[Any, ...]:
        """The fit to each imputed data set."""
        return self._fits

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._first.formula

    @property
    def knots(self) -> dict[str, Floats]:
        """The knots of each spline, which all the fits share."""
        return self._first.knots

    @property
    def params(self) -> "pd.Series[float]":
        """The means of the coefficients."""
        return self._coefficients["estimate"].copy().rename(None)

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors, from the variance within and between imputations."""
        return self._coefficients["se"].copy().rename(None)

    @property
    def df(self) -> "pd.Series[float]":
        """The degrees of freedom of each coefficient's t distribution."""
        return self._coefficients["df"].copy().rename(None)

    @property
    def missing_information(self) -> "pd.Series[float]":
        """Each coefficient's fraction of missing information."""
        share = self._coefficients["missing"]
        return (share + (1 - share) * 2 / (self.df + 3)).rename(None)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values from the t distribution."""
        pvalues = two_sided_pvalues(*self._coefficients.to_numpy().T[:3])
        return pd.Series(pvalues, index=self._coefficients.index)

    def cov_params(self) -> pd.DataFrame:
        """The total covariance of the coefficients."""
        m = len(self._fits)
        with np.errstate(invalid="ignore"):
            between = np.atleast_2d(np.cov(self._stacked[0].T))
        within = reduce(add, (fit.cov_params() for fit in self._fits)) / m
        return pd.DataFrame(within + (1 + 1 / m) * between)

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Confidence limits of the coefficients, at `level` or else ``1 - alpha``."""
        if level is None and not 0 < alpha < 0.5:
            raise LexisError(f"alpha is 1 - level, such as 0.05, not {alpha!r}. Or give level=.")
        estimate, se, df, _ = self._coefficients.to_numpy().T
        limits = plain_limits(estimate, se, level or 1 - alpha, df)
        return pd.DataFrame(limits, index=self._coefficients.index)[["lower", "upper"]]

    def ratios(self, terms: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """``exp(params)`` with confidence limits, as `PoissonFit.ratios`."""
        first = self._first.ratios(terms, method="wald")
        found = self._intervals(first.index, level, True)
        found.columns = found.columns.rename(first.columns.name)
        found.attrs = first.attrs
        return found

    def differences(
        self, terms: Any = None, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The pooled `PoissonFit.differences`."""
        first: Any = self._require("differences")
        names = first.differences(terms, method="wald").index
        found: pd.DataFrame = first._per(self._intervals(names, level, False), per)
        return found

    def ratio(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PoissonFit.ratio`."""
        return self._predicted("ratio", "log", arguments, options)

    def effect(
        self, variable: str, values: Any = None, reference: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The pooled `PoissonFit.effect`. The default values and reference are the first fit's."""
        with collected_warnings():
            first = self._first.effect(variable, values, reference, **options)
        values = first[variable].drop_duplicates().tolist() if values is None else values
        reference = first.attrs["reference"] if reference is None else reference
        link = "log" if self._first._has_ratios else "identity"
        return self._predicted("effect", link, (variable, values, reference), options)

    def contrast(self, matrix: Any, *, level: float = 0.95, exp: bool = False) -> pd.DataFrame:
        """The pooled `PoissonFit.contrast`."""
        link = "log" if exp else "identity"
        return self._predicted("contrast", link, (matrix,), {"level": level, "exp": exp})

    def rate(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PoissonFit.rate`."""
        link = "log" if self._first._has_ratios else "identity"
        return self._predicted("rate", link, arguments, options)

    def difference(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PoissonFit.difference`."""
        return self._predicted("difference", "identity", arguments, options)

    def cumulative(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PoissonFit.cumulative`, of Poisson or Cox fits."""
        link = "log" if self._first._has_ratios else "identity"
        return self._predicted("cumulative", link, arguments, options)

    def survival(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PoissonFit.survival` or `CoxFit.survival`."""
        link = "loglog" if self._first._has_ratios else "log"
        return self._predicted("survival", link, arguments, options)

    def baseline(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `CoxFit.baseline`."""
        return self._predicted("baseline", "log", arguments, options)

    def cumulative_incidence(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `FineGrayFit.cumulative_incidence`."""
        return self._predicted("cumulative_incidence", "cloglog", arguments, options)

    def mean_count(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `GhoshLinFit.mean_count`."""
        return self._predicted("mean_count", "log", arguments, options)

    def predict(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The pooled `PseudoFit.predict`."""
        first: Any = self._require("predict")
        frame = self._predicted("predict", first._link.name, arguments, options)
        most = first._most[first._find(frame["time"].to_numpy())]
        return frame.assign(**{end: frame[end].clip(0, most) for end in ("lower", "upper")})

    def wald(self, term: Any) -> TestResult:
        """The pooled test of `PoissonFit.wald`: D1, of Li, Raghunathan and Rubin (1991).

        Its ``statistic`` is an F, on ``df`` and ``df_denominator`` degrees of freedom.
        """
        sizes = {test.df for test in self._each(lambda fit: fit.wald(term))}
        design, parameters = self._design, self._first._parameters
        start = parameters.baseline_size
        named = {k for name in as_list(term) for k in positions_of(design, parameters, name, False)}
        if named & {start + j for j in design.penalised_columns}:
            raise LexisError(f"{term!r} is penalised, and has no pooled test. Fit it with ns().")
        chosen = sorted(k for k in named if np.isfinite(self._coefficients["se"].iloc[k]))
        hypothesis = np.eye(len(chosen))
        bands = sum(k < start + design.baseline_columns for k in chosen)
        if bands > 1:  # they are tested for being equal
            hypothesis[1:bands, 0] = -1.0
            hypothesis = hypothesis[1:]
        if sizes != {len(hypothesis)}:
            raise LexisError(
                f"{term!r} is partly aliased, and has no pooled test. Leave out what repeats it."
            )
        each = [hypothesis_covariance(fit._parameters, chosen, hypothesis) for fit in self._fits]
        covariances, degrees = map(np.array, zip(*each, strict=True))
        estimates = self._stacked[0][:, chosen] @ hypothesis.T
        complete = float(degrees.mean()) - len(hypothesis) + 1  # as in Hotelling's test
        return pooled_test(estimates, covariances, self._df_complete or complete)

    def drop1(self) -> pd.DataFrame:
        """`wald` for each term that is in no interaction; "none" where that is not its removal."""
        first, tests = self._first, {}
        for term in droppable(self._design, first._conditioned_on):
            name = ":".join(term)
            own = wald_test_of_dropping(
                first._setting, first._parameters, term, first._conditioned_on
            )
            try:
                test = self.wald(name)
                tests[name] = (WALD, test) if test.df == own[1].df else NO_TEST
            except LexisError:
                tests[name] = NO_TEST
        frame = frame_of_named_tests(tests, "term")
        below = [getattr(test, "df_denominator", np.nan) for _, test in tests.values()]
        frame.insert(2, "df_denominator", below)
        return frame

    def table(
        self,
        labels: Labels | None = None,
        digits: int = 2,
        *,
        level: float = 0.95,
        min_count: int | None = None,
        per: float | None = None,
    ) -> pd.DataFrame:
        """The pooled `PoissonFit.table`. Its counts are the means over the imputations."""
        report = self._report(labels, level)
        if hasattr(self._first, "_report_per"):
            report = self._first._report_per(report, 1 if per is None else per)
        elif per is not None:
            raise LexisError("per= is for the rate differences of fits with link='identity'.")
        if min_count is not None:
            is_sampled = not self._first._setting.account.are_copies
            report = without_small_counts(report, min_count, is_sampled)
        return table_of(report, digits)

    def summary(self, *, level: float = 0.95) -> Summary:
        """The model and the pooled coefficients, as text."""
        first, table = self._first, self._coefficients[["estimate", "se", "df"]]
        most = self.missing_information.fillna(0.0)
        pooled = f"{count(len(self._fits), 'imputation')}, by Rubin's rules"
        if most.any():
            pooled += f"; the most missing information is {most.max():.0%}, for {most.idxmax()}"
        tables = first._tables(level, table, lambda *_: {})
        return summary_of(first._title, self._shared_facts | {"Pooled": pooled}, *tables)

    def __repr__(self) -> str:
        pooled = count(len(self._fits), "imputation")
        return f"<{self._first._title}: {self.formula}; pooled over {pooled}. See .summary()>"

    @cached_property
    def _stacked(self) -> Floats:
        """(3, m, p) Each fit's coefficients, standard errors and degrees of freedom."""
        return np.array([fit._coefficients.to_numpy() for fit in self._fits]).transpose(2, 0, 1)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        estimates, errors, degrees = self._stacked
        pooled = rubins_rules(estimates, errors, self._df_complete or degrees.mean(axis=0))
        return pd.DataFrame(pooled._asdict(), index=self._first._coefficients.index)

    def _intervals(self, names: "pd.Index[Any]", level: float, is_ratio: bool) -> pd.DataFrame:
        positions = self._coefficients.index.get_indexer(names).tolist()
        table = self._coefficients.iloc[positions, :3]
        limits = self._first._intervals_at(table, positions, level, "wald", is_ratio)
        return pd.DataFrame(limits, index=names)

    def _each(self, work: Callable[[Any], Result]) -> list[Result]:
        """The answer of each fit. A warning that they share is given once."""
        with collected_warnings() as messages:
            found = [work(fit) for fit in self._fits]
        for message in dict.fromkeys(messages):
            warn(message)
        return found

    def _require(self, method: str) -> Fit:
        if not hasattr(self._first, method):
            raise LexisError(f"These fits ({self._first._title}) have no {method}() to pool.")
        return self._first

    def _predicted(
        self, method: str, link: str, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> pd.DataFrame:
        self._require(method)
        if options.get("method") == "profile":
            raise LexisError("Rubin's rules pool standard errors, and give no profile limits.")
        frames = self._each(lambda fit: getattr(fit, method)(*arguments, **options))
        level = options.get("level", 0.95)
        complete: Degrees = self._df_complete or np.inf
        if not self._df_complete and np.isfinite(degrees := self._stacked[2]).any():
            complete = degrees_in(frames, link, level, np.nanmin(degrees))
        pooled, model = pooled_frame(frames, link, level, complete), rate_model_of(self._first)
        if model is not None and model.is_additive and not model.is_excess:
            # Their limits are symmetric, and so must be kept to what a rate can give.
            if method in ("rate", "cumulative"):
                pooled["lower"] = pooled["lower"].clip(lower=0.0)
            elif method == "survival":
                pooled["upper"] = pooled["upper"].clip(upper=1.0)
        return pooled

    def _report(self, labels: Labels | None, level: float) -> Report:
        reports: list[Report] = self._each(lambda fit: fit._report(labels, level, "wald"))
        first = reports[0]
        if len({tuple((row.cell, row.remark) for row in own.rows) for own in reports}) > 1:
            raise LexisError(
                "Some levels or combinations occur in only some imputations, so the tables have "
                "different rows. Merge rare levels."
            )
        rows = zip(*(own.rows for own in reports), strict=True)
        sums = reduce(add, (own.by_level for own in reports)).sums
        return replace(
            first,
            rows=[self._row(each, first.is_ratio, level) for each in rows],
            by_level=LevelCounts({key: own / len(reports) for key, own in sums.items()}),
        )

    def _row(self, rows: Sequence[Row], is_ratio: bool, level: float) -> Row:
        sums = {name: float(np.mean([row.sums[name] for row in rows])) for name in rows[0].sums}
        if not rows[0].linear:
            return replace(rows[0], sums=sums, limits=(np.nan,) * len(rows[0].limits))
        estimates, errors, degrees = np.array([row.linear for row in rows]).T[..., None]
        estimate, se, df, _ = rubins_rules(estimates, errors, self._df_complete or degrees.mean())
        found = (exp_limits if is_ratio else plain_limits)(estimate, se, level, df)
        limits = tuple(float(found[name][0]) for name in ("estimate", "lower", "upper"))
        return replace(rows[0], sums=sums, limits=limits)
