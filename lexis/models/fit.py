"""What every regression fit offers: coefficients, ratios, contrasts and tests."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import (
    TestResult,
    estimate_frame,
    exp_limits,
    plain_limits,
    two_sided_pvalues,
)
from lexis.core.meaning import described
from lexis.fitting.model_info import ModelInfo
from lexis.formula.columns import Rows
from lexis.models.parameters import (
    Estimates,
    Parameters,
    require_clusters,
    wald_test_at,
    wald_test_of_related,
)
from lexis.models.reported import Reported, contrast_weights, positions_of
from lexis.predict.profiles import Reader, rows_along
from lexis.predict.wording import clocks_behind

_ROUNDING = 1e-10


class Fit(Reported):
    """A fitted regression. Subclasses give `_title`, and may add to `_facts`."""

    def __init__(self, setting: ModelInfo, parameters: Parameters) -> None:
        super().__init__(setting, parameters)
        self._reader = Reader.of(setting)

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

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Wald limits of the coefficients, as the columns ``lower`` and ``upper``.

        Their level is `level`, or ``1 - alpha`` as in statsmodels.
        """
        if level is None and not 0 < alpha < 0.5:
            raise LexisError(f"alpha is 1 - level, such as 0.05, not {alpha!r}. Or give level=.")
        estimate, se, df = self._coefficients.to_numpy().T
        limits = plain_limits(estimate, se, level or 1 - alpha, df)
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
        estimate, se, df = table.to_numpy().T
        return pd.DataFrame(exp_limits(estimate, se, level, df), index=table.index)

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
        return described(ratios, self._ratio_name, clocks_behind([self._setting]))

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
        factors = [f for f in self._design.factors.values() if f.random]
        if random := [
            f.name for f in factors if {f.name, *f.expression.variables} & {*as_list(term)}
        ]:
            raise LexisError(f"{random[0]} has no Wald test. smooths() tests its variance.")
        start = self._parameters.baseline_size
        solution = self._parameters.solution
        chosen = sorted({k for name in as_list(term) for k in self._positions(name, widely=False)})
        columns = [k - start for k in chosen if k >= start]
        related = wald_test_of_related(solution, columns) if len(columns) == len(chosen) else None
        if related and related.df:
            return require_clusters(related)
        chosen = [k for k in chosen if k < start or not solution.aliased[k - start]]
        if related or not chosen:
            raise LexisError(f"{term!r} is aliased, and has no estimate to test.")
        estimate = self._coefficients_at(chosen, working=True)["estimate"]
        if (infinite := ~np.isfinite(estimate)).any():
            raise LexisError(
                f"{listing(estimate.index[infinite])} is infinite or aliased, so there is no Wald "
                "test. Merge levels; or use lexis.compare on Poisson or Cox fits with and without."
            )
        bands = sum(k < start for k in chosen)
        return require_clusters(wald_test_at(self._parameters, chosen, estimate.to_numpy(), bands))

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

        References
        ----------
        Harrell, F. E., Califf, R. M., Pryor, D. B., Lee, K. L. and Rosati, R. A. (1982). Evaluating
        the yield of medical tests. JAMA 247, 2543-2546.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").concordance().round(3)
           estimate     se  lower  upper
        0     0.603  0.025  0.552  0.652
        """
        found, error, df = self._concordance()
        estimate, se = np.clip([found], 0.0, 1.0), np.array([error])
        slope = np.maximum(estimate * (1 - estimate), _ROUNDING)
        logits = plain_limits(np.asarray(scipy.special.logit(estimate)), se / slope, level, df)
        limits = {side: scipy.special.expit(logits[side]) for side in ("lower", "upper")}
        return pd.DataFrame({"estimate": estimate, "se": se, **limits})

    def _concordance(self) -> tuple[float, float, float]:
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

    def _positions(self, name: Any, widely: bool) -> list[int]:
        return positions_of(self._design, self._parameters, name, widely)
