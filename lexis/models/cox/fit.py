"""A fitted Cox model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, check_choice, count, listing
from lexis.core.estimates import ESTIMATE_COLUMNS, estimate_frame, log_limits, with_width
from lexis.core.labels import described
from lexis.core.memory import require_curves
from lexis.core.options import AgeStandard, Residual, SurvivalMethod, TimeTransform
from lexis.core.times import asked_times
from lexis.core.weights import by_person
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.newton import Evaluation
from lexis.fitting.profile import Profile
from lexis.fitting.readings import is_constant_between
from lexis.fitting.records import Records
from lexis.formula.effects import Term
from lexis.models.cox.at_risk import counts_of
from lexis.models.cox.diagnostics import concordance, global_tests, loglik_at, residuals
from lexis.models.cox.influence import cluster_copies, cluster_scores
from lexis.models.cox.proportionality import check_ph
from lexis.models.cox.rate import CoxRate, CoxRateModel
from lexis.models.cox.solve import refit_without
from lexis.models.nesting import Comparable, DesignAtPoints, TimeReading, within_risk_sets
from lexis.models.parameters import Parameters
from lexis.models.profile_limits import ProfileOf
from lexis.models.rate_fit import RateFit
from lexis.predict.curves import cumulative_rates, warning_of_gaps
from lexis.predict.profiles import Profiles


class CoxFit(RateFit):
    """A fitted Cox model, as `lexis.cox` returns it.

    It keeps the records that it was fitted to, and computes curves and residuals when asked. A
    pickle of it holds none of them.
    """

    _ratio_name = "hazard ratio"
    _rate_model: CoxRateModel
    _is_conditional = _can_profile = True
    _RECORDS, _SUMS = ("_table",), ("_counts", "_headings", "_at_null", "_null_variance")

    def __init__(self, model: CoxRateModel) -> None:
        super().__init__(model, Parameters(model.setting.design.names, model.solution))
        self._table, self._at_risk = model.table, model.at_risk
        self._method, self._size = model.table.ties, len(model.at_risk.records)
        self._is_stacked = "lex_to" in model.at_risk.records.columns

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
        return loglik_at(self._evaluate, self._design, self._parameters.solution, beta)

    def tests(self) -> pd.DataFrame:
        """Test that all coefficients are 0.

        With sandwich standard errors, the Wald and score tests use them, and the likelihood-ratio
        test, which cannot, is missing. The Wald test is missing if a coefficient is infinite. With
        penalised terms there is one approximate test: the first, or with sandwich standard errors
        Wald's.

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
        solution = self._parameters.solution
        return global_tests(self._setting, solution, self._at_null, lambda: self._null_variance)

    def baseline(
        self, times: Any = None, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """The cumulative rate where every column of the model is 0, for each stratum.

        Parameters
        ----------
        times
            Positions on the scale. By default: the first entry, each event time and the last exit.
        level
            The level of the confidence limits, which are symmetric on the log scale.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        The columns ``time``, those of the strata, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> lexis.cox(lx, "C(sex)").baseline([180, 365])["estimate"].round(3).tolist()
        [0.394, 1.093]
        """
        model, labels = self._rate_model, self._at_risk.strata.labels
        if clashes := [name for name in labels if name in ("time", *ESTIMATE_COLUMNS)]:
            raise LexisError(f"The stratum {listing(clashes)} clashes with a column of the result.")
        strata = np.arange(len(labels))
        entry = np.array([self._at_risk.followed(stratum)[0][0] for stratum in strata.tolist()])
        starts = {
            scale: entry if scale == model.scales[0] else np.nan * entry for scale in model.scales
        }
        with warning_of_gaps() as on_gap, progress_bar("Cox baseline", progress):
            rate, profiles = CoxRate(model, strata, None, on_gap), Profiles(labels, starts)
            if times is None:
                at = [first + rate.own_times(k, first) for k, first in enumerate(entry)]
            else:
                at = [asked_times(self._reader.times(times, "times"))] * len(labels)
            require_curves(len(labels), len(at[0]), 0, len(at[0]) * (4 * rate.coefficients + 16))
            elapsed = [np.maximum(own - first, 0.0) for own, first in zip(at, entry, strict=True)]
            value, se, df = cumulative_rates(model, rate, profiles, elapsed, on_gap)
        rows = Profiles(labels).identify(at)[["time", *labels]]
        limits = with_width(log_limits(value, se, level, df), np.concatenate(elapsed) > 0)
        frame = estimate_frame(rows, limits)
        if times is None:
            frame.attrs["steps"] = True
        scale_names = model.setting.scale_names
        return described(
            frame, "baseline cumulative hazard", scale_names, scale_names.name(model.scales[0])
        )

    def survival(
        self,
        start: Any = None,
        times: Any = None,
        *,
        method: SurvivalMethod = "breslow",
        average: bool = False,
        standard: AgeStandard | Mapping[Any, float] | None = None,
        age: str | None = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The probability of no event, from each row of `start`.

        It is refused if people also leave in ways that the model ignores, or are at risk again
        after the event: it would then be no probability.

        Parameters
        ----------
        start, times, average, progress
            As for `cumulative`, which also describes the result.
        method
            "breslow" gives exp(-cumulative rate). "kalbfleisch-prentice" gives the product-limit
            form, which is Kaplan-Meier in a model without covariates.
        standard, age
            Standardise the `average` by age, as in `PoissonFit.survival`.
        level
            The level of the confidence limits, which are symmetric on the log(-log) scale.

        Examples
        --------
        >>> fit = lexis.cox(lx, "age + C(sex)")
        >>> fit.survival({"age": 60, "sex": 2}, [200, 400])["estimate"].round(3).tolist()
        [0.767, 0.509]
        """
        check_choice("method", method, SurvivalMethod)
        model = self._rate_model if method == "breslow" else self._rate_model.as_product_limit
        return self._survival(model, start, times, average, standard, age, level, progress)

    def residuals(self, kind: Residual = "martingale", *, progress: bool = True) -> Any:
        """Residuals by record, in the order of `lx.data`; or by event.

        Records that were not in the fit get NaN. With `lex_to`, a record's residual is the sum
        over its destinations. Only "dfbeta" is multiplied by the weights.

        Parameters
        ----------
        kind
            "martingale" (events less expected events) and "deviance" give a Series. "score" and
            "dfbeta" (about how much the record moves each coefficient) give a frame with a column
            for each coefficient. So does "schoenfeld", with a row for each event, indexed by its
            time and sorted by stratum and time.
        progress
            Whether long work shows a progress bar.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").residuals("martingale").head(3).round(3).tolist()
        [0.004, -0.506, -3.13]
        """
        check_choice("kind", kind, Residual)
        with progress_bar("Cox residuals", progress):
            return residuals(self._table, self._rate_model.model_based, kind)

    def check_ph(
        self, transform: TimeTransform = "km", *, robust: bool | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """Test proportional hazards: the score test for each term times a function of time.

        Parameters
        ----------
        transform
            The function of the baseline's scale: "km" (one minus Kaplan-Meier), "rank",
            "identity", "log", or a function of an array of times.
        robust
            Whether the variance is a sandwich, which allows for the fit's clusters. By default it
            is if the fit's standard errors are. False gives the model's, as in R's ``cox.zph``.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        A row for each term, then ``global``, with the columns ``statistic``, ``df`` and
        ``pvalue`` (Grambsch and Therneau 1994).

        See Also
        --------
        plot.schoenfeld : The effect over time, as a picture.

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
        on weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").check_ph().round(3)
                statistic  df  pvalue
        C(sex)      2.608   1   0.106
        age         0.209   1   0.647
        global      2.771   2   0.250
        """
        is_robust = by_person(robust, self._setting.cluster is not None)
        with progress_bar("Proportional hazards", progress), self._table.keeping_blocks():
            solution = self._rate_model.model_based
            return check_ph(self._setting, self._table, solution, transform, is_robust)

    def concordance(self, *, level: float = 0.95) -> pd.DataFrame:
        """Harrell's C: how often an event outranks another member of its risk set.

        The rank is by the fitted rate at that time, and ties count half. So late entry, strata and
        changing covariates are allowed for, and splitting changes nothing. C depends on the
        censoring, and flatters a model on the data that it was fitted to.

        Returns
        -------
        One row of ``estimate``, ``se``, ``lower`` and ``upper``. The standard error is the
        infinitesimal jackknife's, by person or by the fit's clusters, with the coefficients taken
        as known. The confidence limits are symmetric on the logit scale.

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
        return concordance(self._setting, self._table, self._parameters.solution, level)

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return (self._at_risk.scale, *self._strata)

    @property
    def _strata(self) -> tuple[str, ...]:
        return tuple(self._at_risk.strata.names)

    def _level_counts(self) -> LevelCounts:
        return counts_of(self._design, self._at_risk, self._rate_model.breaks is not None)

    def _evaluate(self, beta: Floats) -> Evaluation:
        evaluation, records = self._table.refined(beta).evaluate(beta), self._at_risk.records
        if self._table.offset is None:
            return evaluation
        at_events = float(self._table.offset @ (records.events * records.weights))
        return replace(evaluation, loglik=evaluation.loglik + at_events)

    @cached_property
    def _at_null(self) -> Evaluation:
        return self._table.with_offset(None).evaluate(self._design.null_coefficients())

    @cached_property
    def _null_variance(self) -> Floats:
        if not self._setting.cluster:
            return self._at_null.information
        scores = cluster_scores(self._table, self._design.null_coefficients())
        return (scores / cluster_copies(self._setting, self._table)) @ scores.T

    def _facts(self) -> dict[str, str]:
        facts, strata = super()._facts(), self._at_risk.strata
        ties = "Breslow" if self._method == "breslow" else "Efron"
        baseline = f"on {self._at_risk.scale}, with {ties} ties"
        if strata.names:
            baseline += f"; {count(strata.size, 'level')} of {listing(strata.names, 15)}"
        own = {"Baseline": baseline}
        if self._design.scales:
            where = "each event time" if self._rate_model.breaks is None else "each record's start"
            own["Time terms"] = f"at {where}"
        return {"Formula": self.formula} | own | facts

    @property
    def _reading(self) -> TimeReading | None:
        design, breaks = self._design, self._rate_model.breaks
        if breaks is None:
            return None if design.is_stepwise else TimeReading("event")
        if is_constant_between(design, breaks, self._at_risk.tolerance):
            return None
        return TimeReading("start", self._size)

    def _without(self, term: Term) -> tuple[float, float]:
        solution = self._parameters.solution
        return refit_without(self._evaluate, self._setting, solution, term, self._conditioned_on)

    @contextmanager
    def _profiles(self) -> Iterator[ProfileOf]:
        solution = self._parameters.solution
        with self._table.keeping_blocks():
            yield lambda _: Profile(self._evaluate, solution.beta, solution.estimated)

    def _comparable(self) -> Comparable:
        at_risk, model = self._at_risk, self._rate_model

        def seen(records: Records, elapsed: Floats) -> DesignAtPoints:
            along = elapsed if model.breaks is None else None
            rows = at_risk.variables(records, model.time_jumps, along)
            return DesignAtPoints(self._design.matrix(rows, len(records)))

        records = at_risk.records if at_risk.has_records else None
        shared = {
            "kinds of model": "Cox",
            "baseline scales": at_risk.scale,
            "strata": frozenset(at_risk.strata.names),
            "methods for ties": self._method,
            "uses of lex_to": self._is_stacked,
        }
        return Comparable(
            self._setting,
            self._parameters,
            shared,
            records,
            lambda own: within_risk_sets(at_risk.risk, at_risk.scale, own),
            seen,
            self._conditioned_on,
            self._reading,
            model.breaks,
        )
