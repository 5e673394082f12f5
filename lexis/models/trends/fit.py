"""A fitted age-period-cohort model, and how its linear trend is shared out.

The fit gives log rate = m + f(a) + g(p) + h(c), with c = p - a. Let u + v p be the least-squares
line through g, weighted by person-time. Since v p = v a + v c, the same log rate is the sum of

    age      m + f(a) + h(c0) + u + v (a + c0)     the rate in the reference cohort c0
    period   g(p) - u - v p                        0 on average, with no slope
    cohort   h(c) - h(c0) + v (c - c0)             0 at c0

and the drift is the slope of the last: v plus that of h. Each is linear in the coefficients, and
none changes when a linear trend is moved between f, g and h (Carstensen 2007).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, positive_number, warn
from lexis.core.estimates import Estimate, estimate_frame, exp_limits
from lexis.core.labels import ScaleNames, described
from lexis.core.options import IntervalMethod
from lexis.core.text import Labels
from lexis.fitting.records import Records
from lexis.followup.units import year_in
from lexis.formula.bases import SplineBasis, natural_splines
from lexis.models.poisson.fit import PoissonFit
from lexis.models.profile_limits import Combination
from lexis.models.table import Report, Row
from lexis.models.trends.diagram import SCALES, Diagram, read_by_scale

# Three nodes are exact for a cubic times a line.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_FAR = 0.1  # of a scale's range, as for other predictions


@dataclass(frozen=True, eq=False)
class LeastSquaresLine:
    """The least-squares line through each of k basis functions: (k,) `level` at `centre`."""

    centre: float
    level: Floats
    slope: Floats

    def __call__(self, x: Floats) -> Floats:
        return self.level + np.outer(x - self.centre, self.slope)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Weights on the coefficients: the intercept, then the splines of age, period and cohort."""

    bases: Mapping[str, SplineBasis]
    period_line: LeastSquaresLine
    cohort_line: LeastSquaresLine
    reference: float

    @classmethod
    def of(cls, diagram: Diagram, knots: Mapping[str, Floats], reference: float) -> "Decomposition":
        """Weigh by the person-time of `diagram`."""
        bases = {scale: natural_splines(knots[scale]) for scale in SCALES}
        lines = (_line(diagram, scale, bases[scale]) for scale in ("period", "cohort"))
        return cls(bases, next(lines), next(lines), reference)

    def effect(self, scale: str, x: Floats) -> Floats:
        """(n, coefficients): the log effect at n positions on a scale."""
        own, line = self.bases[scale](x), self.period_line
        at_reference = self.bases["cohort"]([self.reference])
        if scale == "age":
            return self._weights(1.0, age=own, period=line(x + self.reference), cohort=at_reference)
        if scale == "period":
            return self._weights(0.0, period=own - line(x))
        trend = np.outer(x - self.reference, line.slope)
        return self._weights(0.0, period=trend, cohort=own - at_reference)

    def drift(self) -> Floats:
        """(1, coefficients): the change in the log rate for a unit of time."""
        period, cohort = self.period_line.slope[None], self.cohort_line.slope[None]
        return self._weights(0.0, period=period, cohort=cohort)

    def _weights(self, intercept: float, **blocks: Floats) -> Floats:
        rows = len(blocks["period"])
        parts = [
            np.broadcast_to(blocks.get(scale, 0.0), (rows, len(basis.knots) - 1))
            for scale, basis in self.bases.items()
        ]
        return np.hstack([np.full((rows, 1), intercept), *parts])


def _line(diagram: Diagram, scale: str, basis: SplineBasis) -> LeastSquaresLine:
    centre = float(basis.knots.mean())
    moments = np.sum(diagram.map(partial(_moments, scale, basis, centre)), axis=0)
    level, slope = np.linalg.solve(moments[:, :2], moments[:, 2:])
    return LeastSquaresLine(centre, level, slope)


def _moments(scale: str, basis: SplineBasis, centre: float, records: Records) -> Floats:
    """(2, 2 + k): the integrals over person-time of (1, x) times (1, x, the basis)."""
    total = np.zeros((2, len(basis.knots) + 1))
    for x, time in _points(records, scale, basis.knots):
        columns = np.column_stack([np.ones(len(x)), x - centre, basis(x)])
        total += (columns[:, :2].T * time) @ columns
    return total


def _points(records: Records, scale: str, knots: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Positions, with the person-time that each stands for."""
    if scale in records.columns:
        yield records.columns[scale], records.duration
        return
    # Along a record, by Gauss-Legendre quadrature between each two knots.
    start, end = records.starts[scale], records.starts[scale] + records.duration
    for low, high in pairwise([-np.inf, *knots, np.inf]):
        inside = (start < high) & (end > low)
        first = np.maximum(start[inside], low)
        half = (np.minimum(end[inside], high) - first) / 2
        yield (first + np.outer(1 + _NODES, half)).ravel(), np.outer(_NODE_WEIGHTS, half).ravel()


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
        super().__init__(full._rate_model, full.at)  # noqa: SLF001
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
        scale_names = ScaleNames(self._setting.unit)
        words = dict.fromkeys(SCALES, "rate ratio") | {"age": f"rate {scale_names.per(per)}"}
        return described(effects, words, scale_names, by="effect")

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
        With sandwich standard errors, as for recurrent events, the tests are Wald's.
        """
        return self._models.copy()

    def _limits(self, weights: Floats, level: float, shift: float = 0.0) -> Estimate:
        estimate, se, df = self._parameters.combine(weights.T.round(13))  # 0 at the reference
        return exp_limits(estimate + shift, se, level, df)

    def _read_positions(self, at: Any) -> dict[str, Floats]:
        if not (positions := read_by_scale(at, "at", "positions", self._setting.unit)):
            raise LexisError(f"at must be a dict with one or more of the keys {listing(SCALES)}.")
        for scale, x in positions.items():
            if not np.isfinite(x).all():
                raise LexisError(f"A position of {scale} is missing or infinite. Remove it.")
            low, high = self._shown[scale][[0, -1]]
            if (far := np.abs(x - np.clip(x, low, high)) > _FAR * (high - low)).any():
                warn(
                    f"The {scale} effect at {listing(x[far])} is far outside the data, which run "
                    f"from {low:.7g} to {high:.7g}. It rests on the model's form alone."
                )
        return positions

    def _report(
        self, labels: Labels | None, level: float, method: IntervalMethod | None = None
    ) -> Report:
        report, used = super()._report(labels, level, method), self._setting.account.used
        weights = (self._decomposition.drift() * year_in(self._setting.unit)).T.round(13)
        own = Combination.of_difference(weights[self._parameters.baseline_size :, 0], 0, 0)
        limits = self._intervals(
            self._parameters.combine(weights), lambda _: own, level, method, True
        )
        drift = (float(limits[name][0]) for name in ("estimate", "lower", "upper"))
        sums = {"events": used.events, "person_time": used.person_time}
        return replace(report, rows=[Row("Drift", "per year", sums, tuple(drift)), *report.rows])

    def _facts(self) -> dict[str, str]:
        drift, lower, upper = self.drift().iloc[0][["estimate", "lower", "upper"]]
        return super()._facts() | {
            "Drift": f"{drift:.4f} a year (95% confidence interval {lower:.4f} to {upper:.4f})",
            "Effects": f"see .effects(), for the cohort {self._decomposition.reference:.7g}; "
            "single coefficients are not identified",
        }
