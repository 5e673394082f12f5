"""What every regression fit offers: coefficients, ratios, contrasts, tests and a summary."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list
from lexis.core.errors import LexisError, listing
from lexis.core.limits import (
    TestResult,
    chi_squared_test,
    estimate_frame,
    exp_limits,
    plain_limits,
)
from lexis.formula.columns import Rows
from lexis.models.coefficients import contrast_weights, positions_of, shown_names
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution
from lexis.models.parameters import Estimates, Parameters
from lexis.models.penalised.solution import PenalisedSolution
from lexis.models.predict.effects import rows_along
from lexis.models.predict.profiles import Reader
from lexis.models.summary import Summary, coefficient_table, summary_of, table_of_smooths

_MOST_SHOWN = 40
_ROUNDING = 1e-10


class Fit:
    """A fitted regression. Subclasses give `_title`, and may add to `_facts`."""

    _title = "Regression"
    _ratio_name = "ratio"

    def __init__(self, setting: Setting, parameters: Parameters) -> None:
        self._setting = setting
        self._design, self._reader = setting.design, Reader.of(setting)
        self._parameters = parameters

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._design.formula

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients: NaN if aliased, and infinite if the likelihood has no maximum."""
        return self._coefficients["estimate"].copy().rename(None)

    @property
    def bse(self) -> "pd.Series[float]":
        """The coefficients' standard errors."""
        return self._coefficients["se"].copy().rename(None)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided Wald p-values."""
        z = self.params / self.bse
        return pd.Series(2 * scipy.special.ndtr(-np.abs(z.to_numpy())), index=z.index)

    @property
    def knots(self) -> dict[str, Floats]:
        """The knots of each spline in the formula, its ends included."""
        return {term: knots.copy() for term, knots in self._design.knots.items()}

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN for those without a finite estimate."""
        known = np.where(np.isfinite(self.params.to_numpy()), 1.0, np.nan)
        shown = slice(len(known))
        covariance = self._parameters.working_covariance()[shown, shown] * known * known[:, None]
        names = self._coefficients.index
        return pd.DataFrame(covariance, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Wald limits of the coefficients, as the columns ``lower`` and ``upper``.

        Their level is `level`, or ``1 - alpha`` as in statsmodels.
        """
        if level is None and not 0 < alpha < 0.5:
            raise LexisError(f"alpha is 1 - level, such as 0.05, not {alpha!r}. Or give level=.")
        limits = plain_limits(self.params.to_numpy(), self.bse.to_numpy(), level or 1 - alpha)
        return pd.DataFrame(limits, index=self._coefficients.index)[["lower", "upper"]]

    def ratios(self, terms: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """``exp(params)`` with limits, indexed by coefficient.

        Parameters
        ----------
        terms
            One name or several, each of a variable (for all terms that use it), a term or a
            coefficient. By default all that have no penalty. An intercept and bands are rates.
        level
            The confidence level.

        Examples
        --------
        >>> lexis.poisson(lx, "age + C(sex)").ratios("sex").round(3)
                     estimate     se  lower  upper
        C(sex)[T.2]     0.618  0.103  0.446  0.858
        """
        if terms is None:
            table = self._coefficients.drop(
                [self._design.names[j] for j in self._design.penalised_columns]
            )
        else:
            chosen = [k for name in as_list(terms) for k in self._positions(name, widely=True)]
            table = self._coefficients_at(list(dict.fromkeys(chosen)))
        limits = exp_limits(table["estimate"].to_numpy(), table["se"].to_numpy(), level)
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
        estimate, se = self._log_ratio(rows, reference_rows, len(shown), cancelled)
        return estimate_frame(shown, exp_limits(estimate, se, level))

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
        ratios = self.ratio(rows, rows.assign(**{variable: reference}), level=level)
        ratios.attrs |= {"reference": reference, "is_factor": is_factor}
        return ratios

    def contrast(self, matrix: Any, *, level: float = 0.95, exp: bool = False) -> pd.DataFrame:
        """Linear combinations of the coefficients, with Wald limits.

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
        estimate, se = self._parameters.combine(padded.T)
        start = self._parameters.baseline_size
        aliased = padded[:, start:][:, self._parameters.solution.aliased]
        estimate[aliased.any(axis=1)] = se[aliased.any(axis=1)] = np.nan
        limits = (exp_limits if exp else plain_limits)(estimate, se, level)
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
        factors = [f for f in self._design.factors.values() if f.random]
        if random := [
            f.name for f in factors if {f.name, *f.expression.variables} & {*as_list(term)}
        ]:
            raise LexisError(f"{random[0]} has no Wald test. smooths() tests its variance.")
        start = self._parameters.baseline_size
        solution = self._parameters.solution
        chosen = sorted({k for name in as_list(term) for k in self._positions(name, widely=False)})
        chosen = [k for k in chosen if k < start or not solution.aliased[k - start]]
        if not chosen:
            raise LexisError(f"{term!r} is aliased, and has no estimate to test.")
        estimate = self._coefficients_at(chosen)["estimate"]
        if (infinite := ~np.isfinite(estimate)).any():
            raise LexisError(
                f"{listing(estimate.index[infinite])} is infinite, so there is no Wald test. "
                "Merge levels; or use lexis.compare on Poisson or Cox fits with and without it."
            )
        columns = np.subtract(chosen, start)
        if (
            isinstance(solution, PenalisedSolution)
            and columns[0] >= 0
            and solution.penalty[columns].any()
        ):
            return solution.test(columns)
        hypothesis = np.eye(len(chosen))
        if (bands := sum(k < start for k in chosen)) > 1:
            hypothesis[1:bands, 0] = -1.0
            hypothesis = hypothesis[1:]
        if bands:
            covariance = self._parameters.working_covariance()[np.ix_(chosen, chosen)]
        else:
            covariance = solution.covariance[np.ix_(columns, columns)]
        return wald_test(hypothesis @ estimate.to_numpy(), hypothesis @ covariance @ hypothesis.T)

    def concordance(self, *, level: float = 0.95) -> pd.DataFrame:
        """Harrell's C for a Cox fit: how often an event outranks another member of its risk set.

        The rank is by the fitted rate at that time, and ties count half. So late entry, strata and
        changing covariates are allowed for, and splitting changes nothing. C depends on the
        censoring, and flatters a model on the data that it was fitted to. Other fits refuse.

        Returns
        -------
        One row of ``estimate``, ``se``, ``lower`` and ``upper``. The error is the infinitesimal
        jackknife's, by person or by the fit's clusters, with the coefficients taken as known. The
        limits are symmetric on the logit scale.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").concordance().round(3)
           estimate     se  lower  upper
        0     0.603  0.025  0.552  0.652
        """
        found, error = self._concordance()
        estimate, se = np.clip([found], 0.0, 1.0), np.array([error])
        slope = np.maximum(estimate * (1 - estimate), _ROUNDING)
        logits = plain_limits(np.asarray(scipy.special.logit(estimate)), se / slope, level)
        limits = {side: scipy.special.expit(logits[side]) for side in ("lower", "upper")}
        return pd.DataFrame({"estimate": estimate, "se": se, **limits})

    def summary(self, *, level: float = 0.95) -> Summary:
        """The model, what it was fitted to, anything left out, and the coefficients, as text."""
        start, lines = self._parameters.baseline_size, []
        if start > _MOST_SHOWN:
            stop = start + len(self._design.coefficient_names)
            table = self._coefficients_at(list(range(start, stop)))
            lines.append(f"The {start:,} log rates of the baseline are in .params.")
        else:
            table = self._coefficients
        table = table.drop([self._design.names[j] for j in self._design.penalised_columns])
        if isinstance(solution := self._parameters.solution, PenalisedSolution):
            lines.append(table_of_smooths(solution.table()))
        if len(table):
            lines.insert(0, coefficient_table(table, self._ratio_name, level))
        return summary_of(self._title, self._facts(), "\n".join(lines))

    def __repr__(self) -> str:
        used = self._setting.account.used.describe(self._setting.account.unit)
        return f"<{self._title}: {self.formula}; {used}. See .summary()>"

    def _facts(self) -> dict[str, str]:
        """The lines above the coefficients in the summary."""
        setting, solution = self._setting, self._parameters.solution
        return {
            "Formula": self.formula,
            "Transitions": str(setting.transitions or ""),
            "Fitted to": setting.account.used.describe(setting.account.unit),
            "Left out": setting.account.omission,
            "Aliased": ", ".join(np.array(self._design.names, dtype=object)[solution.aliased]),
            "Weights": setting.account.kind_of_weights,
            "Errors": f"sandwich, by {setting.cluster}" if setting.cluster else "",
        }

    def _concordance(self) -> tuple[float, float]:
        raise LexisError(
            f"concordance() is for fits of lexis.cox, and this is a {type(self).__name__}. Fit the "
            "same covariates with lexis.cox."
        )

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        """Refuse rows and references that have no ratio in this kind of model."""

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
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

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        names = shown_names(self._design, self._parameters)
        estimate, se = (values[: len(names)] for values in self._parameters.estimates())
        return pd.DataFrame({"estimate": estimate, "se": se}, index=names)

    def _positions(self, name: Any, widely: bool) -> list[int]:
        return positions_of(self._design, self._parameters, name, widely)

    def _coefficients_at(self, positions: list[int]) -> pd.DataFrame:
        """Some coefficients, without the cost of the baseline's unless they are asked for."""
        columns = np.array(positions, dtype=int) - self._parameters.baseline_size
        if (columns < 0).any():
            return self._coefficients.iloc[positions]
        estimate, se = self._parameters.solution.estimates()
        names = [self._design.names[j] for j in columns]
        return pd.DataFrame({"estimate": estimate[columns], "se": se[columns]}, index=names)


class TimeReading(NamedTuple):
    """How a fit read time. Under "start", `pieces` is a number that tells splits apart."""

    at: str
    pieces: float = 0.0


class Comparable(NamedTuple):
    """What decides whether two likelihoods compare.

    `terms` must be equal. `reading` is None for a step function that every reading can give.
    """

    setting: Setting
    df: float
    terms: dict[str, Any]
    reading: TimeReading | None
    solution: Solution


class LikelihoodFit(Fit):
    """A fit that maximises a likelihood, and so can be compared with another."""

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._parameters.solution.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: -2 `llf` plus twice the number of coefficients not aliased.

        With penalised terms it is approximate, and counts the effective degrees of freedom.
        """
        return -2 * self.llf + 2 * self._df

    @property
    def _df(self) -> float:
        return self._parameters.baseline_size + self._parameters.solution.df

    @property
    def _reading(self) -> TimeReading | None:
        return None

    def _likelihood_terms(self) -> dict[str, Any]:
        return {}

    def _comparable(self) -> Comparable:
        terms = {"kinds of model": type(self), **self._likelihood_terms()}
        terms["transitions at risk (lex_state keeps only those seen)"] = (
            self._setting.account.stacked
        )
        return Comparable(self._setting, self._df, terms, self._reading, self._parameters.solution)

    def _facts(self) -> dict[str, str]:
        facts, aic = super()._facts(), f"AIC {self.aic:,.2f}"
        if self._design.is_penalised:
            aic += f", approximate, on {self._df:,.1f} effective degrees of freedom"
        if random := [name for name, factor in self._design.factors.items() if factor.random]:
            facts["Frailty"] = f"ratios and rates are conditional on {', '.join(random)}"
        if (marginal := getattr(self._parameters.frailty, "marginal", None)) is not None:
            facts["Frailty"] += f"; the marginal log-likelihood is {marginal:,.4f}"
        return facts | {"Log-likelihood": f"{self.llf:,.4f} ({aic})"}


def wald_test(estimate: Floats, covariance: Floats) -> TestResult:
    """The test that all of `estimate` are zero, on the rank of its covariance."""
    se = np.sqrt(np.diag(covariance))
    se = np.where(se > 0, se, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(se, se))
    kept = variances > 1e-13 * variances.max(initial=0.0)
    along = directions[:, kept].T @ (estimate / se)
    return chi_squared_test(float(np.sum(along**2 / variances[kept])), int(kept.sum()))
