"""What the fits of partial and conditional likelihoods share: the null model and its tests."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing
from lexis.core.limits import TestResult, chi_squared_test, frame_of_tests
from lexis.formula.columns import Rows
from lexis.formula.effects import Term
from lexis.models.cox.concordance import concordance
from lexis.models.cox.proportionality import score_test
from lexis.models.deletions import lent_margins
from lexis.models.fit import Fit
from lexis.models.likelihood_fit import LikelihoodFit
from lexis.models.newton import SUFFICIENT, Evaluation, maximize
from lexis.models.parameters import Estimates
from lexis.models.penalised.solution import PenalisedSolution, approximate_test
from lexis.models.readings import require_seen_bands

_BLUR = 1e-6  # the trace of information that interpolation may leave in an aliased column


class RelativeFit(Fit):
    """A fit whose baseline is conditioned away, and so has ratios only within one baseline."""

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        for name in self._conditioned_on:
            if all(name in frame.columns for frame in pair) and _differ(*(f[name] for f in pair)):
                raise LexisError(
                    f"new and reference differ in {name!r}, whose effect is part of the baseline, "
                    "so this model has no ratio for it. Give both the same value, or fit a model "
                    "that estimates its effect, such as lexis.poisson."
                )

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        for given in (rows, reference):
            require_seen_bands(self._design, given, cancelled)
        return super()._log_ratio(rows, reference, size, cancelled)


class PartialFit(RelativeFit, LikelihoodFit, ABC):
    """Such a fit with a likelihood, which subclasses give."""

    _SUMS = ("_counts", "_headings", "_at_null", "_null_variance")

    @property
    def llnull(self) -> float:
        """The log-likelihood where all coefficients are 0. Any offset stays."""
        return self._at_null.loglik

    def loglik(self, beta: Any) -> float:
        """The log-likelihood at any coefficients.

        Parameters
        ----------
        beta
            A value for each of `params`, in their order; or by name, as a dict or a Series.

        Examples
        --------
        >>> fit = lexis.cox(lx, "age + C(sex)")
        >>> round(fit.loglik({"age": 0.02, "C(sex)[T.2]": -0.5}), 3), round(fit.llf, 3)
        (-742.901, -742.848)
        """
        with np.errstate(all="ignore"):
            loglik = self._evaluate(self._read_coefficients(beta)).loglik
        if not np.isfinite(loglik):
            raise LexisError("The rate ratios overflow at these coefficients. Try smaller ones.")
        return loglik

    def tests(self) -> pd.DataFrame:
        """Test that all coefficients are 0.

        With sandwich errors, the Wald and score tests use them, and the likelihood-ratio test,
        which cannot, is missing. The Wald test is missing if a coefficient is infinite. With
        penalised terms there is one approximate test: the first, or with sandwich errors Wald's.

        Returns
        -------
        The rows ``likelihood ratio``, ``wald`` and ``score``, with the columns ``statistic``,
        ``df`` and ``pvalue``.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").tests().round(3)
                          statistic  df  pvalue
        likelihood ratio     14.123   2   0.001
        wald                 13.473   2   0.001
        score                13.722   2   0.001
        """
        solution, setting = self._parameters.solution, self._setting
        free, columns = solution.estimated, list(range(len(solution.beta)))
        ratio = chi_squared_test(max(2 * (self.llf - self.llnull), 0.0), solution.rank)
        wald = missing = TestResult(np.nan, solution.rank, np.nan)
        if setting.design.is_penalised:
            ratio = approximate_test(ratio.statistic, max(solution.df, 1.0))
            if setting.cluster and isinstance(solution, PenalisedSolution):
                return frame_of_tests({"wald": solution.test(np.flatnonzero(free))})
            return frame_of_tests({"likelihood ratio": ratio})
        if setting.cluster:
            ratio = missing
        if not solution.escapes.size:
            of_variance = solution.joint_degrees(np.eye(len(free))[:, free]) if free.any() else 0
            wald = score_test(solution.beta, solution.covariance, free, columns, of_variance)
        score = score_test(self._at_null.score, self._null_variance, free, columns)
        return frame_of_tests({"likelihood ratio": ratio, "wald": wald, "score": score})

    @abstractmethod
    def _evaluate(self, beta: Floats) -> Evaluation:
        """The likelihood, score and information at `beta`."""

    @cached_property
    def _at_null(self) -> Evaluation:
        return self._evaluate(self._design.null_coefficients())

    def _without(self, term: Term) -> tuple[float, float]:
        """The same likelihood, maximised over the combinations of columns that are left."""
        design, null = self._design, self._design.null_coefficients()
        margins = [own for _, own in lent_margins(design, term, self._conditioned_on)]
        kept = np.hstack([*margins, np.delete(np.eye(len(null)), design.terms[term], axis=1)])

        def evaluate(some: Floats) -> Evaluation:
            full = self._evaluate(kept @ some)
            information = kept.T @ full.information @ kept
            return Evaluation(full.loglik, full.score @ kept, information, full.spread @ kept**2)

        events = self._setting.account.used.events
        blur = _BLUR * (self._parameters.solution.aliased @ (kept != 0))
        smaller = maximize(evaluate, null @ kept, events, SUFFICIENT, blur, design.offsets)
        return smaller.loglik, smaller.df

    @cached_property
    def _null_variance(self) -> Floats:
        """The variance of the score where all coefficients are 0."""
        return self._at_null.information

    def _concordance(self) -> tuple[float, float, float]:
        if (table := getattr(self, "_table", None)) is None:  # matched sets have no follow-up
            return super()._concordance()
        solution, setting = self._parameters.solution, self._setting
        estimate, se = concordance(
            table, solution.beta, setting.copies_apart or not setting.cluster
        )
        if (clusters := solution.clusters) is None or not clusters.are_few:
            return estimate, se, np.inf
        # C is a mean over pairs, whose leverage is that of the overall level.
        df = float(
            solution.degrees(np.zeros((len(solution.beta), 1)), np.ones((1, clusters.pools.size)))[
                0
            ]
        )
        df = df if df >= 1 else clusters.count - 1
        return estimate, se * np.sqrt(1 + 1 / df), df

    def _read_coefficients(self, beta: Any) -> Floats:
        names = list(self._design.coefficient_names)
        if isinstance(beta, Mapping | pd.Series):
            given = dict(beta.items())
            beta = [given[name] for name in names] if set(given) == set(names) else None
        values = np.ravel(beta)
        if values.dtype.kind in "iuf" and len(values) == len(names):
            values = np.append(values, np.ones(self._design.offsets))
            solution = self._parameters.solution
            values = np.where(solution.missing & np.isnan(values), solution.beta, values)
            if np.isfinite(values).all():
                return values
        raise LexisError(f"beta needs one finite number for each of: {listing(names, 15)}.")


def _differ(new: "pd.Series[Any]", reference: "pd.Series[Any]") -> bool:
    """Whether any row differs; a single row serves all."""
    a, b = (values.to_numpy(dtype=object, na_value="") for values in (new, reference))
    return bool((a != b).any())
