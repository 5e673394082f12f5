"""A fitted age-period-cohort model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, positive_number, unknown, warn
from lexis.core.limits import Estimate, estimate_frame, exp_limits
from lexis.core.meaning import Clocks, described
from lexis.followup.units import read_in_unit, year_in
from lexis.models.poisson import PoissonFit
from lexis.models.report.rows import Report, Row
from lexis.models.report.words import Labels
from lexis.trends.diagram import SCALES
from lexis.trends.drift import Decomposition

_FAR = 0.1  # of a scale's range, as for other predictions


class AgePeriodCohortFit(PoissonFit):
    """A Poisson fit with effects of age, period and cohort, as `age_period_cohort` returns it.

    Its rates and other predictions are identified. Its single coefficients are not, and are
    missing: read `effects` and `drift` instead. The one row of its `table` is the drift.
    """

    def __init__(
        self,
        full: PoissonFit,
        decomposition: Decomposition,
        positions: Mapping[str, Floats],
        models: pd.DataFrame,
    ) -> None:
        super().__init__(full._rate_model, full._maximum, full.at)  # noqa: SLF001
        self._title = "Age-period-cohort model"
        self._decomposition, self._shown, self._models = decomposition, positions, models

    def effects(
        self, at: Mapping[str, Any] | None = None, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The three effects, whose product is the fitted rate.

        The age effect is the rate in the reference cohort. The cohort effect is the rate ratio
        against that cohort, and holds all the drift. The period effect is the ratio that is left:
        its logarithm has mean 0 and no slope, over the person-time. That the drift goes to the
        cohorts is a convention, and not a finding.

        Parameters
        ----------
        at
            Positions for any of ``"age"``, ``"period"`` and ``"cohort"``, in the unit of the data.
            By default all three, at a table's own values or at 101 points across the data.
        per
            The amount of person-time that the rates by age are given for.
        level
            The confidence level.

        Returns
        -------
        The columns ``effect``, ``at``, ``estimate``, ``se``, ``lower`` and ``upper``. The reference
        is in ``attrs["reference_cohort"]``.

        Examples
        --------
        >>> us = lexis.datasets.load("us_mortality").query("sex == 'male' and 40 <= age < 90")
        >>> table = us.assign(events=(us["rate"] * 1e4).round(), person_time=1e4)
        >>> table = table.assign(age_end=table["age"] + 1, year_end=table["year"] + 1)
        >>> fit = lexis.age_period_cohort(table, period="year", reference_cohort=1920)
        >>> fit.effects({"cohort": [1900, 1920, 1940]})["estimate"].round(2).tolist()
        [1.25, 1.0, 0.69]
        """
        log_per, parts = np.log(positive_number("per", per)), []
        for scale, x in (self._shown if at is None else self._read_positions(at)).items():
            weights = self._decomposition.effect(scale, x)
            limits = self._limits(weights, level, log_per if scale == "age" else 0.0)
            parts.append(estimate_frame({"effect": scale, "at": x}, limits))
        effects = pd.concat(parts, ignore_index=True)
        effects.attrs["reference_cohort"] = self._decomposition.reference
        effects.attrs["unit"] = self._setting.unit
        clocks = Clocks(self._setting.unit)
        words = dict.fromkeys(SCALES, "rate ratio") | {"age": f"rate {clocks.per(per)}"}
        return described(effects, words, clocks, by="effect")

    def drift(self, *, level: float = 0.95) -> pd.DataFrame:
        """The rate ratio from one year to the next at a fixed age: period's and cohort's together.

        It is the sum of the slopes of the two effects, by least squares weighted by person-time.
        It is for a year whatever the unit of the data.

        Returns
        -------
        One row of ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        weights = self._decomposition.drift() * year_in(self._setting.unit)
        return pd.DataFrame(self._limits(weights, level))

    def models(self) -> pd.DataFrame:
        """The age, age-drift, age-period, age-cohort and full models, on the same knots.

        Returns
        -------
        A row for each: the ``deviance``, its residual degrees of freedom ``df``, the ``aic``, and
        the ``pvalue`` of the likelihood-ratio test against the full model. So that of age-period
        tests the curvature of the cohort effect, and that of age-cohort the curvature of the
        period effect. For follow-up, only differences in deviance and in ``df`` mean anything.
        With sandwich errors, as for recurrent events, the tests are Wald's.
        """
        return self._models.copy()

    def _limits(self, weights: Floats, level: float, shift: float = 0.0) -> Estimate:
        estimate, se, df = self._parameters.combine(weights.T.round(13))  # 0 at the reference
        return exp_limits(estimate + shift, se, level, df)

    def _read_positions(self, at: Any) -> dict[str, Floats]:
        if not isinstance(at, Mapping) or not at:
            raise LexisError(
                f"at must be a dict with any of the keys {listing(SCALES)}, such as "
                "{'age': [40, 60]}."
            )
        positions = {}
        for scale, values in at.items():
            if scale not in SCALES:
                raise unknown("effect", scale, SCALES, "(given in at)")
            x = read_in_unit(values, f"The positions of {scale}", self._setting.unit).values
            if not np.isfinite(x).all():
                raise LexisError(f"A position of {scale} is missing or infinite. Remove it.")
            low, high = self._shown[scale][[0, -1]]
            if (far := np.abs(x - np.clip(x, low, high)) > _FAR * (high - low)).any():
                warn(
                    f"The {scale} effect at {listing(x[far])} is far outside the data, which run "
                    f"from {low:.7g} to {high:.7g}. It rests on the model's form alone."
                )
            positions[scale] = x
        return positions

    def _report(self, labels: Labels | None, level: float) -> Report:
        report, used = super()._report(labels, level), self._setting.account.used
        drift = self.drift(level=level).iloc[0][["estimate", "lower", "upper"]]
        sums = {"events": used.events, "person_time": used.person_time}
        return replace(report, rows=[Row("Drift", "per year", sums, tuple(drift)), *report.rows])

    def _likelihood_terms(self) -> dict[str, Any]:
        return super()._likelihood_terms() | {"kinds of model": PoissonFit}

    def _facts(self) -> dict[str, str]:
        drift = self.drift().iloc[0]
        return super()._facts() | {
            "Drift": "{estimate:.4f} a year (95% limits {lower:.4f} to {upper:.4f})".format(
                **drift
            ),
            "Effects": f"see .effects(), for the cohort {self._decomposition.reference:.7g}; "
            "single coefficients are not identified",
        }
