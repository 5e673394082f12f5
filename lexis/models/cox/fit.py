"""A fitted Cox model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.dates import asked_times
from lexis.core.errors import LexisError, check_choice, count, listing, name_ids, warn
from lexis.core.limits import Estimate, log_limits, survival_limits
from lexis.core.progress import progress_bar
from lexis.models.clusters import Cases, warn_of_shrunken_errors
from lexis.models.cox import proportionality, residuals
from lexis.models.cox.baseline import Baseline
from lexis.models.cox.curves import baseline_curves, profile_curves
from lexis.models.cox.influence import cluster_scores
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.partial_fit import PartialFit
from lexis.models.cox.risk_table import RiskTable
from lexis.models.fit import Reading
from lexis.models.newton import Evaluation, Solution
from lexis.models.parameters import Parameters
from lexis.models.readings import is_constant_between
from lexis.models.setting import Profiles, Setting


class CoxFit(PartialFit):
    """A fitted Cox model, as `lexis.cox` returns it.

    It keeps the records that it was fitted to, and computes curves and residuals when asked.
    """

    _title = "Cox model"
    _ratio_name = "rate ratio"

    def __init__(
        self,
        setting: Setting,
        table: RiskTable,
        solution: Solution,
        breaks: Mapping[str, Floats] | None,
    ) -> None:
        self._table, self._sample, self._model_based = table, table.sample, solution
        bread = None
        if setting.cluster:
            scores, bread = cluster_scores(table, solution.beta), solution.covariance
            solution = solution.with_meat(scores @ scores.T)
            names, whole_weights = setting.design.names, setting.account.whole_weights
            warn_of_shrunken_errors(bread, solution.covariance, names, whole_weights, self._cases)
        super().__init__(setting, Parameters(setting.design.names, solution))
        self._baseline = Baseline(table, solution, bread, breaks)

    def baseline(
        self, times: Any = None, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Breslow's cumulative rate where every column of the model is 0, for each stratum.

        Parameters
        ----------
        times
            Positions on the scale. By default: the first entry, each event time and the last exit.
        level
            The level of the limits, which are symmetric on the log scale.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        The columns ``time``, those of the strata, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> lexis.cox(lx, "C(sex)").baseline([180, 365])["estimate"].round(3).tolist()
        [0.393, 1.091]
        """
        with progress_bar("Cox baseline", progress):
            asked = None if times is None else asked_times(self._setting.times(times, "times"))
            return baseline_curves(self._baseline, asked, level)

    def cumulative(
        self, start: Any = None, times: Any = None, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """The cumulative rate from each row of `start`, with all scales running together.

        Parameters
        ----------
        start
            A frame, or a dict whose single values broadcast: the covariates, the strata, and the
            position on each scale of the model. A time-since-state scale, or one on which
            everybody enters at 0, is 0 if left out.
        times
            Time elapsed since the start. By default: 0, each event time and the last exit. Past
            the stratum's last exit the estimate is missing, with a warning.
        level
            The level of the limits, which are symmetric on the log scale.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        The columns ``profile`` (the row of `start`), ``time``, each scale's position, the other
        columns of `start`, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> lexis.cox(lx, "C(sex)").cumulative({"sex": [1, 2]}, [365])["estimate"].round(3).tolist()
        [1.091, 0.642]
        """
        elapsed = None if times is None else self._setting.elapsed(times)
        limits = partial(log_limits, level=level)
        with progress_bar("Cox curves", progress):
            profiles = self._profiles(start)
            return profile_curves(self._baseline, self._setting, profiles, elapsed, limits)

    def survival(
        self,
        start: Any = None,
        times: Any = None,
        *,
        method: str = "breslow",
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The probability of no event, from each row of `start`.

        It warns if people also leave in ways that the model ignores, or are at risk again after
        the event: it is then no probability.

        Parameters
        ----------
        start, times, progress
            As for `cumulative`, which also describes the result.
        method
            "breslow" gives exp(-cumulative rate). "kalbfleisch-prentice" gives the product-limit
            form, which is Kaplan-Meier in a model without covariates.
        level
            The level of the limits, which are symmetric on the log(-log) scale.

        Examples
        --------
        >>> fit = lexis.cox(lx, "age + C(sex)")
        >>> fit.survival({"age": 60, "sex": 2}, [200, 400])["estimate"].round(3).tolist()
        [0.768, 0.509]
        """
        check_choice("method", method, ("breslow", "kalbfleisch-prentice"))
        elapsed = None if times is None else self._setting.elapsed(times)
        profiles = self._profiles(start)
        with progress_bar("Cox curves", progress):
            curves = self._survival_curves(profiles, elapsed, method, level)
        by_state = bool({"lex_state", "lex_to"} & set(self._sample.strata.names))
        self._setting.warn_of_competing_exits(profiles, by_state)
        if len(again := self._sample.at_risk_again()):
            warn(
                f"People are at risk again after the event ({name_ids(again)}), so this curve is "
                "not the probability of being free of a first event. Use cumulative(), or give "
                "each episode its own baseline (see lx.add_count)."
            )
        return curves

    def residuals(self, kind: str = "martingale", *, progress: bool = True) -> Any:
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
        [0.006, -0.503, -3.127]
        """
        check_choice("kind", kind, residuals.KINDS)
        with progress_bar("Cox residuals", progress):
            return residuals.residuals(self._table, self._model_based, kind)

    def check_ph(
        self, transform: Any = "km", *, robust: bool | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """Test proportional hazards: the score test for each term times a function of time.

        Parameters
        ----------
        transform
            The function of the baseline's scale: "km" (one minus Kaplan-Meier), "rank",
            "identity", "log", or a function of an array of times.
        robust
            Whether the variance is a sandwich, which allows for the fit's clusters. By default it
            is the model's, as in R's ``cox.zph``, except under sampling weights (weights with
            sandwich errors), whose unit would then decide the result.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        A row for each term, then ``global``, with the columns ``statistic``, ``df`` and
        ``pvalue`` (Grambsch and Therneau 1994).

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)", ties="efron").check_ph().round(3)
                statistic  df  pvalue
        C(sex)      2.608   1   0.106
        age         0.209   1   0.647
        global      2.771   2   0.250
        """
        if robust not in (None, True, False):
            raise LexisError(f"robust must be True, False or None, not {robust!r}.")
        if robust is None:
            robust = bool(self._setting.cluster and (self._sample.records.weights != 1).any())
        with progress_bar("Proportional hazards", progress), self._table.keeping_blocks():
            return proportionality.check_ph(self._table, self._model_based, transform, robust)

    def _cases(self) -> Cases:
        def of_block(sums: RiskSums) -> Cases:
            block = sums.block
            clusters = self._sample.clusters[block.records_of(block.event_rows)]
            return sums.schoenfeld() * np.sqrt(block.event_weights), clusters

        columns, clusters = zip(*self._table.map(of_block, self._model_based.beta), strict=True)
        return np.hstack(columns), np.concatenate(clusters)

    def _profiles(self, start: Any) -> Profiles:
        return self._setting.read_start(start, [self._sample.scale])

    def _survival_curves(
        self, profiles: Profiles, elapsed: Floats | None, method: str, level: float
    ) -> pd.DataFrame:
        limits, product_limit = partial(_survival_limits, level=level), method != "breslow"
        return profile_curves(
            self._baseline, self._setting, profiles, elapsed, limits, product_limit
        )

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return (self._sample.scale, *self._sample.strata.names)

    def _evaluate(self, beta: Floats) -> Evaluation:
        return self._table.evaluate(beta)

    def _null_variance(self) -> Floats:
        if not self._setting.cluster:
            return super()._null_variance()
        scores = cluster_scores(self._table, np.zeros(len(self._design.names)))
        return scores @ scores.T

    @property
    def _ties(self) -> str:
        return "Breslow" if self._table.ties == "breslow" else "Efron"

    def _facts(self) -> dict[str, str]:
        facts, strata = super()._facts(), self._sample.strata
        baseline = f"on {self._sample.scale}, with {self._ties} ties"
        if strata.names:
            baseline += f"; {count(len(strata.labels), 'level')} of {listing(strata.names, 15)}"
        own = {"Baseline": baseline}
        if self._design.scales:
            where = "each event time" if self._baseline.breaks is None else "each record's start"
            own["Time terms"] = f"at {where}"
        return {name: facts.pop(name) for name in ("Formula",) if name in facts} | own | facts

    @property
    def _reading(self) -> Reading | None:
        design, breaks = self._design, self._baseline.breaks
        if breaks is None:
            return None if design.is_stepwise else Reading("event")
        if is_constant_between(design, breaks, self._sample.tolerance):
            return None
        return Reading("start", len(self._sample.records))

    def _likelihood_terms(self) -> dict[str, Any]:
        return super()._likelihood_terms() | {
            "baseline scales": self._sample.scale,
            "strata": frozenset(self._sample.strata.names),
            "methods for ties": self._table.ties,
            "uses of lex_to": "lex_to" in self._sample.records.columns,
            "transitions at risk (lex_state keeps only those seen)": self._setting.account.stacked,
        }


def _survival_limits(cumulative: Floats, se: Floats, level: float) -> Estimate:
    limits = survival_limits(cumulative, se, level)
    # A curve that has reached 0 has no spread left, as in Kaplan-Meier's.
    return {name: np.where(np.isinf(cumulative), 0.0, values) for name, values in limits.items()}
