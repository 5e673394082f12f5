"""What every regression fit offers: coefficients, ratios, contrasts, tests and reports."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_frame, as_list
from lexis.core.errors import LexisError, check_choice, collected_warnings
from lexis.core.estimates import (
    Estimate,
    TestResult,
    chi_squared_test,
    estimate_frame,
    exp_limits,
    plain_limits,
    tail_probability,
    two_sided_pvalues,
)
from lexis.core.labels import described
from lexis.core.options import IntervalMethod
from lexis.core.pickling import RECORDS, Absent, NeedsRecords, Pickled
from lexis.core.text import Labels
from lexis.fitting.clusters import describe_errors
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.model_info import ModelInfo, has_personal_terms, substitutes
from lexis.fitting.readings import require_seen_bands
from lexis.formula.columns import Rows
from lexis.formula.effects import Outline, Term
from lexis.models.nesting import Comparable
from lexis.models.parameters import Estimates, Parameters
from lexis.models.profile_limits import (
    MOST_INFINITE,
    Combination,
    Limits,
    Profiles,
    find_limits,
    why_no_profile,
    with_limits,
)
from lexis.models.small_counts import without_small_counts
from lexis.models.summary import Profiled, Summary, coefficient_tables, summary_of
from lexis.models.table import Report, RowMaker, Words, count_headings, table_of
from lexis.models.terms import (
    LIKELIHOOD_RATIO,
    NamedTest,
    coefficient_frame,
    coefficients_at,
    contrast_weights,
    droppable,
    frame_of_named_tests,
    positions_of,
    wald_test_of_dropping,
    wald_test_of_named,
)
from lexis.predict.profiles import Reader, rows_along


class Fit(Pickled):
    """A fitted regression.

    A subclass gives its `_title`, names an effect in `_ratio_name` and the exponential of an
    intercept in `_rate_name`, and may add to `_facts`. It `_is_conditional` if its baseline is
    conditioned away, so that it has ratios only between rows that share one.

    One that `_can_profile` gives `_profiles`. Its `_profiled_columns` have profile limits by
    default, and it `_has_boundary` if some coefficients are impossible.
    """

    _title = "Regression"
    _ratio_name = "ratio"
    _rate_name: str | None = None
    _has_ratios = True
    _is_conditional = False
    _can_profile = _has_boundary = False
    _profiled_columns: Collection[int] = ()
    _SUMS: ClassVar[tuple[str, ...]] = ("_counts", "_headings")

    def __init__(self, setting: ModelInfo, parameters: Parameters) -> None:
        self._setting, self._design, self._parameters = setting, setting.design, parameters
        self._reader = Reader.of(setting)
        self._profiled: dict[tuple[Combination, float], Limits] = {}

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._design.formula

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients: NaN if not identified; infinite if the likelihood has no maximum."""
        return self._coefficients["estimate"].copy().rename(None)

    @property
    def bse(self) -> "pd.Series[float]":
        """The coefficients' standard errors."""
        return self._coefficients["se"].copy().rename(None)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided Wald p-values."""
        pvalues = two_sided_pvalues(*self._coefficients.to_numpy().T)
        return pd.Series(pvalues, index=self._coefficients.index)

    @property
    def iterations(self) -> int:
        """The number of Newton steps, after any start from a sample or search for smoothness."""
        return self._parameters.solution.iterations

    @property
    def knots(self) -> dict[str, Floats]:
        """The knots of each spline in the formula, its ends included."""
        return {term: knots.copy() for term, knots in self._design.knots.items()}

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN for those without a standard error."""
        known = np.where(np.isfinite(self.bse.to_numpy()), 1.0, np.nan)
        shown = slice(len(known))
        covariance = self._parameters.working_covariance()[shown, shown] * known * known[:, None]
        names = self._coefficients.index
        return pd.DataFrame(covariance, index=names, columns=names)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        level: float | None = None,
        method: IntervalMethod | None = None,
    ) -> pd.DataFrame:
        """Confidence limits of the coefficients, as the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha, level
            The confidence level is `level`, or ``1 - alpha`` as in statsmodels.
        method
            ``"wald"``, or ``"profile"`` for those of the profile likelihood, which are better with
            few events. By default they are Wald's, except for an infinite estimate. A profile
            limit is infinite where the likelihood never falls far enough. It needs a Poisson, Cox
            or conditional logistic fit without sandwich standard errors or penalised terms.

        Examples
        --------
        >>> lexis.cox(lx, "C(sex)").conf_int(method="profile").round(3)
                     lower  upper
        C(sex)[T.2] -0.866 -0.209
        """
        if level is None and not 0 < alpha < 0.5:
            raise LexisError(f"alpha is 1 - level, such as 0.05, not {alpha!r}. Or give level=.")
        table = self._coefficients
        limits = self._intervals_at(table, range(len(table)), level or 1 - alpha, method, False)
        return pd.DataFrame(limits, index=table.index)[["lower", "upper"]]

    def ratios(
        self, terms: Any = None, *, level: float = 0.95, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """``exp(params)`` with confidence limits, indexed by coefficient.

        Parameters
        ----------
        terms
            One name or several, each of a variable (for all terms that use it), a term or a
            coefficient. By default all that have no penalty. An intercept and bands are rates.
        level
            The confidence level.
        method
            ``"wald"`` or ``"profile"``, as in `conf_int`.

        Examples
        --------
        >>> lexis.poisson(lx, "age + C(sex)").ratios("sex").round(3)
                     estimate     se  lower  upper
        C(sex)[T.2]     0.618  0.103  0.446  0.858
        """
        if terms is None:
            hidden = {self._parameters.baseline_size + j for j in self._design.penalised_columns}
            chosen = [k for k in range(len(self._coefficients)) if k not in hidden]
            table = self._coefficients.iloc[chosen]
        else:
            model = self._design, self._parameters
            named = (k for name in as_list(terms) for k in positions_of(*model, name, widely=True))
            table = coefficients_at(*model, chosen := list(dict.fromkeys(named)))
        limits = self._intervals_at(table, chosen, level, method, True)
        return pd.DataFrame(limits, index=table.index)

    def ratio(self, new: Any, reference: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The ratio for each row of `new` against the same row of `reference`.

        In a Cox model the two must share the baseline: its stratum, and the position on its scale.

        Parameters
        ----------
        new, reference
            Frames, or dicts whose single values broadcast. One reference row serves all. A
            variable may be left out of both where it cancels.
        level
            The confidence level.

        Returns
        -------
        The columns of `new`, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + age + C(sex)")
        >>> fit.ratio({"age": [70, 80]}, {"age": 60})["estimate"].round(2).tolist()
        [1.17, 1.38]
        """
        shown, rows, reference_rows, cancelled = self._reader.pair(new, reference, cancel=True)
        self._check_pair(shown, as_frame(reference, "reference"))
        self._setting.warn_of_extrapolation(rows, reference_rows)
        estimate, se, df = self._log_ratio(rows, reference_rows, len(shown), cancelled)
        ratios = estimate_frame(shown, exp_limits(estimate, se, level, df))
        return described(ratios, self._ratio_name, self._setting.scale_names)

    def effect(
        self,
        variable: str,
        values: Any = None,
        reference: Any = None,
        *,
        level: float = 0.95,
        **held: Any,
    ) -> pd.DataFrame:
        """The ratio along one variable, through all the terms that it is in.

        Parameters
        ----------
        variable
            A covariate or a time scale.
        values
            By default a factor's levels, or 101 points across the data.
        reference
            The value with the ratio 1: by default the first level, or a round median. It is
            in the result's ``attrs["reference"]``.
        level
            The confidence level.
        **held
            The variables that it interacts with. Several values give a row for each combination.

        Returns
        -------
        The variable, those held, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.cox(lx, "s(age) + C(sex)")
        >>> fit.effect("age", [50, 70], reference=60)["estimate"].round(2).tolist()
        [0.84, 1.19]
        """
        rows, reference, is_factor = rows_along(self._setting, variable, values, reference, held)
        ratios = self._effects(rows, rows.assign(**{variable: reference}), level)
        # `to_parquet` writes attrs as JSON, which has neither numpy's numbers nor dates.
        plain = reference.item() if isinstance(reference, np.number | np.bool_) else reference
        plain = plain if isinstance(plain, str | int | float) else str(plain)
        ratios.attrs |= {"reference": plain, "is_factor": is_factor}
        return ratios

    def contrast(self, matrix: Any, *, level: float = 0.95, exp: bool = False) -> pd.DataFrame:
        """Linear combinations of the coefficients, with Wald confidence limits.

        Parameters
        ----------
        matrix
            A row for each combination and a column for each of `params`. A frame, a Series or a
            dict names the coefficients instead, and may leave out those of weight 0.
        level
            The confidence level.
        exp
            Give the exponential of each combination: a ratio or a rate.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "age + C(sex)")
        >>> fit.contrast({"age": 10}, exp=True)["estimate"].round(3).tolist()
        [1.169]
        """
        weights = contrast_weights(matrix, self._coefficients.index)
        padded = np.pad(weights.to_numpy(), ((0, 0), (0, self._design.offsets)))
        estimate, se, df = self._parameters.combine(padded.T)
        start = self._parameters.baseline_size
        solution = self._parameters.solution
        alone = solution.aliased & ~solution.unidentified(np.eye(len(solution.beta)))
        aliased = padded[:, start:][:, alone]
        estimate[aliased.any(axis=1)] = se[aliased.any(axis=1)] = np.nan
        limits = (exp_limits if exp else plain_limits)(estimate, se, level, df)
        return pd.DataFrame(limits, index=weights.index)

    def wald(self, term: Any) -> TestResult:
        """The joint Wald test that coefficients are zero; for baseline bands, that they are equal.

        For a penalised term it is approximate, on the effective degrees of freedom.

        Parameters
        ----------
        term
            A term as the formula has it, a variable (for all terms that use it), a coefficient,
            or a list of these.

        Examples
        --------
        >>> test = lexis.poisson(lx, "ns(tfe, df=3) * C(sex)").wald("ns(tfe, df=3):C(sex)")
        >>> test.df, round(test.pvalue, 2)
        (3, 0.29)
        """
        return wald_test_of_named(self._design, self._parameters, term)

    def table(
        self,
        labels: Labels | None = None,
        digits: int = 2,
        *,
        level: float = 0.95,
        min_count: int | None = None,
        method: IntervalMethod | None = None,
    ) -> pd.DataFrame:
        """The effects with confidence intervals, as a frame of text for a paper.

        Each row compares a level with its reference, whatever the coding, or gives the effect of
        one unit. In an interaction it does so within each level of the other factor, or where the
        other number is 0, and says so. Curves, baselines and random effects have no such rows,
        and are listed under "Adjusted for". Write LaTeX with ``to_latex(escape=True)``.

        Parameters
        ----------
        labels
            For a variable, or a factor as the formula has it: its name in words, a dict of words
            for its levels, or the pair of both. A band's level is its left edge, and a number's is
            ``"per unit"``. Entries for other variables are unused, so one dict serves many fits.
        digits
            The least number of decimals, as in `format_estimates`.
        level
            The confidence level.
        min_count
            Write "hidden" for each count from 1 to under this, and for the counts, person-time and
            estimates from which it could be worked out, even by a reader who knows the total.
        method
            ``"wald"`` or ``"profile"``, as in `conf_int`.

        Returns
        -------
        A frame indexed by ``Variable`` and ``Level``. It has the events and person-time in the
        records that were fitted, weighted as they were, and a column named after the measure.
        Text that a spreadsheet would run gets an apostrophe in front.

        See Also
        --------
        plot.forest : The same rows as a picture.

        Examples
        --------
        >>> labels = {"sex": ("Sex", {1: "Men", 2: "Women"}), "age": "Age"}
        >>> lexis.cox(lx, "C(sex) + ns(age, df=3)").table(labels)
                                 Events Person-time Hazard ratio (95% CI)
        Variable     Level
        Sex          Men            112      39,086      1.00 (reference)
                     Women           53      30,507      0.60 (0.43–0.84)
        Adjusted for Age (curve)
        """
        report = self._report(labels, level, method)
        if min_count is not None:
            report = without_small_counts(report, min_count, not self._setting.account.are_copies)
        return table_of(report, digits)

    def drop1(self, *, progress: bool = True) -> pd.DataFrame:
        """Test each term that is in no interaction of the model, against the model without it.

        A Poisson, Cox or conditional logistic model is refitted, with the same records, knots and
        reading of time, for a likelihood-ratio test. The test is Wald's with sandwich standard
        errors or penalised terms, for partitions, and in models without a likelihood. Dropping the
        baseline's bands, or the first factor of a formula without intercept, leaves an intercept;
        dropping either term of ``C(a):x + C(b):x`` leaves the slope of ``x``.

        Parameters
        ----------
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        A row for each term, with ``statistic``, ``df``, ``pvalue`` and the kind of ``test``. That
        is "variance" for a random effect, and "none" where a Wald test is impossible, as for an
        infinite estimate.

        See Also
        --------
        compare : Tests between models of your choice.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").drop1().round(3)
                statistic  df  pvalue              test
        term
        age         3.490   1   0.062  likelihood ratio
        C(sex)      9.882   1   0.002  likelihood ratio
        """
        terms = droppable(self._design, self._conditioned_on)
        with progress_bar("Dropping terms", progress):
            tests = {":".join(term): self._test_of_term(term) for term in terms}
        return frame_of_named_tests(tests, "term")

    def summary(self, *, level: float = 0.95) -> Summary:
        """The model, what it was fitted to, anything left out, and the coefficients, as text."""
        tail_probability(level)
        tables = self._tables(level, None, partial(self._profiled_at, level=level))
        return summary_of(self._title, self._facts(), *tables)

    def __repr__(self) -> str:
        used = self._setting.account.used.describe(self._setting.account.unit)
        return f"<{self._title}: {self.formula}; {used}. See .summary()>"

    def _tables(self, level: float, pooled: pd.DataFrame | None, profiled: Profiled) -> list[str]:
        """The summary's tables, with the last arguments of `coefficient_tables`."""
        model, names = (self._design, self._parameters), (self._ratio_name, self._rate_name)
        return coefficient_tables(*model, names, self._has_ratios, level, pooled, profiled)

    def _effects(self, rows: pd.DataFrame, reference: pd.DataFrame, level: float) -> pd.DataFrame:
        """What `effect` gives."""
        return self.ratio(rows, reference, level=level)

    def _outline(self) -> Outline:
        """The effects that a table shows."""
        return Outline(self._design, self._conditioned_on)

    def _facts(self) -> dict[str, str]:
        """The lines above the coefficients in the summary."""
        setting, solution = self._setting, self._parameters.solution
        return {
            "Formula": self.formula,
            "Transitions": setting.transitions.describe() if setting.transitions else "",
            "Fitted to": setting.account.used.describe(setting.account.unit),
            "Left out": setting.account.omission,
            "Aliased": ", ".join(np.array(self._design.names, dtype=object)[solution.missing]),
            "Weights": setting.account.kind_of_weights,
            "Errors": describe_errors(setting, solution),
        }

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        yield from substitutes(self._setting, self._parameters.solution)
        if self.has_records and has_personal_terms(self._setting):
            yield self._counts, RECORDS

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        """The columns on which a baseline without coefficients depends."""
        return self._strata

    @property
    def _strata(self) -> tuple[str, ...]:
        """Those among them that are not time."""
        return ()

    @cached_property
    def _counts(self) -> LevelCounts:
        return self._level_counts()

    @cached_property
    def _headings(self) -> Mapping[str, str]:
        return self._count_headings()

    def _level_counts(self) -> LevelCounts:
        assert self._setting.counts is not None
        return self._setting.counts

    def _count_headings(self) -> Mapping[str, str]:
        return count_headings(self._setting)

    def _difference(self, columns: Floats, cells: Ints, reference: Ints) -> Estimates:
        """Differences of the linear predictor, from those of the columns and two baseline cells."""
        # At a size of 1, a column's unit cannot hide that it is aliased or escapes.
        size = (1 / self._parameters.solution.scale) @ np.abs(columns)
        size[size == 0] = 1.0
        estimate, se, df = self._parameters.predict(columns / size)
        return estimate * size, se * size, df

    def _profiles(self) -> Profiles:
        """Its likelihood, ready for many evaluations."""
        raise NotImplementedError

    def _why_no_profile(self) -> str | None:
        if not self._can_profile:
            return "They are for Poisson, Cox and conditional logistic fits."
        return why_no_profile(self._setting)

    def _profile_limits(
        self,
        estimate: Floats,
        combination: Callable[[int], Combination],
        level: float,
        method: IntervalMethod | None,
    ) -> dict[int, Limits]:
        """The limits of those estimates that have profile ones under this `method`, by position."""
        if method is not None:
            check_choice("method", method, IntervalMethod)
        if (reason := self._why_no_profile()) and method == "profile":
            raise LexisError(
                f"This fit has no profile-likelihood limits. {reason} Leave out method= for Wald's."
            )
        if reason or method == "wald":
            return {}
        known, columns = np.flatnonzero(~np.isnan(estimate)).tolist(), self._profiled_columns
        wanted = {k: combination(k) for k in known if method or columns}
        wanted = {k: own for k, own in wanted.items() if method or own.has_any(columns)}
        needed, infinite = set(wanted.values()), np.flatnonzero(np.isinf(estimate)).tolist()
        if len(infinite) <= MOST_INFINITE:
            wanted |= {k: combination(k) for k in infinite}
        kept, level = self._profiled, round(float(level), 15)
        new = {own: estimate[k] for k, own in wanted.items() if (own, level) not in kept}
        if new and (self.has_records or not needed.isdisjoint(new)):
            if not self.has_records:
                Absent("the records, for profile-likelihood limits").refuse()
            found = find_limits(self._profiles(), new, level, self._has_boundary, needed)
            kept |= {(own, level): pair for own, pair in found.items() if not np.isnan(pair[0])}
        return {k: kept[own, level] for k, own in wanted.items() if (own, level) in kept}

    def _intervals(
        self,
        estimates: Estimates,
        combination: Callable[[int], Combination],
        level: float,
        method: IntervalMethod | None,
        is_ratio: bool,
    ) -> Estimate:
        """Combinations of the coefficients, or their exponentials, with confidence limits."""
        estimate, se, df = estimates
        limits = (exp_limits if is_ratio else plain_limits)(estimate, se, level, df)
        profiled = self._profile_limits(estimate, combination, level, method)
        return with_limits(limits, profiled, is_ratio)

    def _intervals_at(
        self,
        table: pd.DataFrame,
        positions: Sequence[int],
        level: float,
        method: IntervalMethod | None,
        is_ratio: bool,
    ) -> Estimate:
        """The same for the coefficients at these positions, which the `table` holds."""
        estimate, se, df = table.to_numpy().T
        combination = partial(self._coefficient, positions)
        return self._intervals((estimate, se, df), combination, level, method, is_ratio)

    def _profiled_at(
        self, estimate: Floats, positions: Sequence[int], level: float
    ) -> dict[int, Limits]:
        return self._profile_limits(estimate, partial(self._coefficient, positions), level, None)

    def _coefficient(self, positions: Sequence[int], k: int) -> Combination:
        if (column := positions[k] - self._parameters.baseline_size) < 0:
            return Combination(cells=((int(self._parameters.cells[positions[k]]), 1.0),))
        return Combination(columns=((int(column), 1.0),))

    def _in_pickle(self) -> dict[str, Any]:
        """It keeps the profile limits that it shows by default, unless they are a person's own."""
        if has_personal_terms(self._setting) and not self._profiled_columns:
            return super()._in_pickle() | {"_profiled": {}}
        if self._why_no_profile() is None:
            with suppress(LexisError), collected_warnings():
                if self._profiled_columns or np.isinf(self.params).any():
                    for show in (self.conf_int, self.summary, self.table):
                        show()
        return super()._in_pickle()

    def _report(
        self, labels: Labels | None, level: float, method: IntervalMethod | None = None
    ) -> Report:
        tail_probability(level)
        outline, words = self._outline(), Words(self._design, labels, self._setting.limits)
        counts, is_ratio = self._counts, self._has_ratios
        has_rates = self._rate_name is not None
        intervals = partial(self._intervals, level=level, method=method, is_ratio=is_ratio)
        intervals((np.zeros(0),) * 3, lambda _: Combination())  # refuses even if there is no row
        maker = RowMaker(outline, words, counts, self._difference, intervals, is_ratio, has_rates)
        rows, adjusted = maker.rows_and_rest()
        adjusted += [f"{words.variable(name)} (strata)" for name in self._strata]
        layout, name, headings = self._setting.layout, self._ratio_name, self._headings
        has_copies = bool(layout and layout.cluster and self._setting.cluster != "lex_id")
        return Report(name, is_ratio, level, headings, rows, adjusted, counts, has_copies)

    def _comparable(self) -> Comparable | None:
        """What `compare` needs of its likelihood; None if it has none."""
        return None

    def _without(self, term: Term) -> tuple[float, float] | None:
        """The log-likelihood and degrees of freedom of a refit; None if there can be none."""
        return None

    def _test_of_term(self, term: Term) -> NamedTest:
        setting, parameters, smaller = self._setting, self._parameters, None
        if setting.account.are_copies and not (setting.cluster or self._design.is_penalised):
            try:
                with collected_warnings():
                    smaller = self._without(term)
            except NeedsRecords:
                raise
            except LexisError:  # the smaller may have no maximum
                pass
        if smaller is None:
            return wald_test_of_dropping(setting, parameters, term, self._conditioned_on)
        loglik, df = smaller[0], int(parameters.df - smaller[1])
        statistic = max(2 * (parameters.solution.loglik - loglik), 0.0) if df else 0
        return LIKELIHOOD_RATIO, chi_squared_test(statistic, df)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return coefficient_frame(self._design, self._parameters)

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        """Refuse rows and references that have no ratio in this kind of model."""
        for name in self._conditioned_on if self._is_conditional else ():
            if all(name in frame.columns for frame in pair):
                new, reference = (f[name].to_numpy(dtype=object, na_value="") for f in pair)
                if (new != reference).any():
                    raise LexisError(
                        f"new and reference differ in {name!r}, whose effect is part of the "
                        "baseline, so this model has no ratio for it. Give both the same value, "
                        "or fit a model that estimates its effect, such as lexis.poisson."
                    )

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        for side in (rows, reference) if self._is_conditional else ():
            require_seen_bands(self._design, side, cancelled)
        groups = (self._design.on(side, size).groups() for side in (rows, reference))
        return self._parameters.predict(
            self._column_differences(rows, reference, size, cancelled), *groups
        )

    def _column_differences(
        self, rows: Rows, reference: Rows, size: int, cancelled: set[str]
    ) -> Floats:
        difference = self._design.matrix(rows, size) - self._design.matrix(reference, size)
        for block in self._design.blocks:
            if self._design.variables_of(block.term) & cancelled:
                difference[block.columns] = 0.0
        return difference


def report_of(fit: Any, labels: Labels | None, level: float) -> Report | None:
    """The rows of a fit's table; None for anything that has none."""
    return fit._report(labels, level) if hasattr(type(fit), "_report") else None  # noqa: SLF001
