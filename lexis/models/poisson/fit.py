"""A fitted Poisson model, and its predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, positive_number
from lexis.core.limits import estimate_frame, exp_limits, log_limits, plain_limits, survival_limits
from lexis.core.progress import progress_bar
from lexis.core.tolerance import time_tolerance
from lexis.followup.breaks import further_split, splits_at
from lexis.models.fit import LikelihoodFit, Reading
from lexis.models.parameters import with_errors
from lexis.models.poisson.coarseness import Coarseness
from lexis.models.poisson.cumulative import cumulative_rates
from lexis.models.poisson.estimate import Maximum
from lexis.models.poisson.handover import to_glm
from lexis.models.poisson.parameters import LogRates, PoissonParameters
from lexis.models.poisson.rules import Exact
from lexis.models.poisson.source import Source
from lexis.models.readings import is_constant_between
from lexis.models.records import clock_readings
from lexis.models.setting import Profiles, Setting


class PoissonFit(LikelihoodFit):
    """A fitted rate model, as `poisson` returns it.

    It pickles. It keeps the columns that it was fitted to, so treat a stored fit as you treat the
    data.
    """

    _title = "Poisson rate model"
    _ratio_name = "exp(coef)"
    _parameters: PoissonParameters

    def __init__(
        self,
        setting: Setting,
        parameters: PoissonParameters,
        maximum: Maximum,
        source: Source,
        coarseness: Coarseness,
        knows_scales: bool,
    ) -> None:
        super().__init__(setting, parameters)
        self._maximum, self._source = maximum, source
        self._coarseness, self._knows_scales = coarseness, knows_scales

    @property
    def at(self) -> str:
        """How the formula saw time along a record: ``"start"`` or ``"exact"``."""
        return "exact" if isinstance(self._maximum.model.rule, Exact) else "start"

    @property
    def deviance(self) -> float:
        """The deviance over the split records or the table's rows.

        It is -2 `llf` plus a constant of the records, under either reading of time.
        """
        census = self._maximum.census
        return 2 * (census.saturated - float(census.events.sum()) - self.llf)

    def rate(self, new: Any = None, per: float = 1, *, level: float = 0.95) -> pd.DataFrame:
        """The rate at each row of `new`; the SMR, if the model has `expected`.

        Parameters
        ----------
        new
            A frame, or a dict whose single values broadcast, with every variable of the formula.
            A band holds its left edge.
        per
            The amount of person-time that the rate is given for.
        level
            The confidence level.

        Returns
        -------
        The columns of `new`, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")
        >>> fit.rate({"tfe": [100, 500], "sex": 2}, per=365.25)["estimate"].round(2).tolist()
        [0.48, 0.87]
        """
        shown, rows = self._setting.read({} if new is None else new)
        self._warn_of_range(rows)
        self._coarseness.warn_of_shift()
        value, se = self._parameters.with_errors(self._log_rates(rows, len(shown)))
        return estimate_frame(
            shown, exp_limits(value + np.log(positive_number("per", per)), se, level)
        )

    def difference(
        self, new: Any, reference: Any, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The rate at each row of `new`, less that at the same row of `reference`.

        The arguments and the result are as for `ratio` and `rate`, but no variable cancels.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "C(sex)")
        >>> fit.difference({"sex": 1}, {"sex": 2}, per=365.25)["estimate"].round(3).tolist()
        [0.412]
        """
        shown, rows, reference_rows, _ = self._setting.read_pair(new, reference, cancel=False)
        self._warn_of_range(rows, reference_rows)
        self._coarseness.warn_of_shift()
        a, b = self._log_rates(rows, len(shown)), self._log_rates(reference_rows, len(shown))
        with np.errstate(invalid="ignore", over="ignore"):
            of_a, of_b = (positive_number("per", per) * np.exp(side.value) for side in (a, b))
            variance = self._parameters.variance_of_difference(a, b, of_a, of_b)
            # A rate of 0 has no Wald error, so neither has a difference from it.
            variance[np.isinf(a.value) | np.isinf(b.value)] = np.nan
            return estimate_frame(shown, plain_limits(*with_errors(of_a - of_b, variance), level))

    def cumulative(
        self, start: Any, times: Any, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """The cumulative rate from each row of `start`, with all time scales running together.

        Parameters
        ----------
        start
            A frame or dict with the covariates, and the position on each scale that the model
            uses. A time-since-state scale, or one on which everybody enters at 0, is 0 if left
            out. A time-since-state scale stays at 0 where it is missing, or where ``lex_state``
            is a state before it.
        times
            The time elapsed since the start, in any order.
        level
            The confidence level. The limits are delta-method ones, on the log scale.
        progress
            Show a progress bar if the work is long.

        Returns
        -------
        ``profile`` (the position of the row in `start`), ``time``, the position on each scale (as
        ``time_position`` for a scale named ``time``), the other columns of `start`, then
        ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")
        >>> fit.cumulative({"sex": 2}, times=[365, 730])["estimate"].round(2).tolist()
        [0.61, 1.51]
        """
        _, identifiers, value, se = self._integrate(start, times, progress)
        return estimate_frame(identifiers, log_limits(value, se, level))

    def survival(
        self, start: Any, times: Any, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """``exp(-cumulative)``, with the same arguments and columns.

        It is a probability only if the model covers every way out, and warns if it does not.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")
        >>> fit.survival({"sex": [1, 2]}, times=365)["estimate"].round(2).tolist()
        [0.35, 0.54]
        """
        profiles, identifiers, value, se = self._integrate(start, times, progress)
        self._setting.warn_of_competing_exits(profiles)
        with np.errstate(invalid="ignore"):
            return estimate_frame(identifiers, survival_limits(value, se, level))

    def to_statsmodels(self) -> Any:
        """The same model as a fitted statsmodels GLM, with a row for each split record.

        Aliased columns, and bands without events, are left out of it. Its own `predict` drops the
        person-time. A smooth exact fit has a row for each quadrature node and each event instead:
        the coefficients and errors hold, the deviance differs by a constant, and residuals mean
        nothing.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "band(tfe) + age", split={"tfe": 365})
        >>> bool(np.isclose(fit.to_statsmodels().deviance, fit.deviance))
        True
        """
        return to_glm(self._source, self._maximum, robust=self._setting.cluster is not None)

    def _integrate(
        self, start: Any, times: Any, progress: bool
    ) -> tuple[Profiles, pd.DataFrame, Floats, Floats]:
        self._require_rate_in_time()
        profiles, elapsed = self._setting.read_start(start), self._setting.elapsed(times)
        ends = [clock_readings(profiles.starts, time) for time in (0.0, elapsed.max())]
        self._warn_of_range(*ends)
        self._coarseness.warn_of_shift()
        tolerance = self._maximum.model.rule.tolerance or time_tolerance(elapsed, *ends[1].values())
        with progress_bar("Integrating", progress):
            value, se = cumulative_rates(
                self._design, self._parameters, profiles, elapsed, tolerance
            )
        return profiles, profiles.identify(elapsed), value, se

    def _require_rate_in_time(self) -> None:
        """Refuse to run the clocks of a fit that does not give the rate along them."""
        if self._maximum.model.expected is not None:
            raise LexisError(
                "This is a model for the SMR, not for the rate, so it gives no cumulative rate or "
                "probability. Fit it without expected=."
            )
        numbers = [name for name, fitted in self._design.types.items() if fitted.kind in "if"]
        if numbers and not self._knows_scales:
            raise LexisError(
                f"A table does not say which of {listing(numbers)} run with time. Name them in "
                "the fit, as in poisson(table, ..., scales=['age']); scales=[] means none."
            )

    def _log_rates(self, rows: Mapping[str, Any], size: int) -> LogRates:
        return self._parameters.log_rates(self._design.on(rows, size))

    def _log_ratio(
        self, rows: Mapping[str, Any], reference: Mapping[str, Any], size: int, cancelled: set[str]
    ) -> tuple[Floats, Floats]:
        cells = [self._design.on(side, size).cells() for side in (rows, reference)]
        differences = self._column_differences(rows, reference, size, cancelled)
        return self._parameters.log_ratios(cells[0], cells[1], differences)

    def _likelihood_terms(self) -> dict[str, Any]:
        return super()._likelihood_terms() | {
            "uses of lex_to (one pools the destinations)": "lex_to" in self._design.types,
            "transitions at risk (lex_state keeps only those seen)": self._setting.account.stacked,
        }

    @property
    def _reading(self) -> Reading | None:
        design, layout = self._design, self._setting.layout
        if layout is None or (self.at == "exact" and design.is_stepwise):
            return None
        if self.at == "exact":
            return Reading("exact")
        split = further_split(layout, splits_at(self._maximum.model.rule.breaks))
        if is_constant_between(design, split.breaks, layout.tolerance):
            return None
        return Reading("start", self._maximum.census.saturated)

    def _facts(self) -> dict[str, str]:
        model, facts = self._maximum.model, super()._facts()
        if self._setting.transitions is not None:
            how = "the rate is integrated along each record"
            if self.at == "start":
                how = "each scale is read at the start of each record"
            facts["Time"] = f'at="{self.at}": {how}'
        if model.expected is not None:
            facts["Reference"] = f"{model.expected}; exp(coef) are SMRs and ratios of SMRs"
        return facts
