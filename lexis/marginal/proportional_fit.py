"""Fitted models with censoring weights, and the curves that they predict."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count
from lexis.core.limits import Estimate, estimate_frame, log_limits
from lexis.core.memory import require_curves
from lexis.core.tolerance import count_up_to, distinct_times
from lexis.marginal.influence import MarginalBaseline, baseline_of, person_scores
from lexis.marginal.reporting import past_the_end
from lexis.marginal.weights import WeightedRisk
from lexis.models.cox.blocks import RiskBlock
from lexis.models.cox.likelihood import RiskSums
from lexis.models.data.setting import Setting
from lexis.models.fit import Fit
from lexis.models.newton import Solution
from lexis.models.parameters import Parameters
from lexis.models.predict.profiles import Profiles
from lexis.nonparametric.positions import Axis


class WeightedFit(Fit):
    """A proportional model with censoring weights. It has no likelihood to compare fits by."""

    _meaning = ""
    _end_name = ""

    def __init__(
        self,
        setting: Setting,
        risk: WeightedRisk,
        block: RiskBlock,
        centre: Floats,
        solution: Solution,
        axis: Axis,
        ends: str,
    ) -> None:
        self._risk, self._centre, self._ends = risk, centre, ends
        self._axis, self._scale = axis, axis.scale
        self._sums = RiskSums(block, solution.beta)
        scores = person_scores(risk, self._sums)
        self._dfbeta = solution.covariance @ scores
        sandwich = solution.with_meat(scores @ scores.T)
        super().__init__(setting, Parameters(setting.design.names, sandwich))

    @cached_property
    def _baseline(self) -> MarginalBaseline:
        return baseline_of(self._risk, self._sums, self._dfbeta)

    def _curves(
        self, new: Any, times: Any, limits: Callable[[Floats, Floats], Estimate]
    ) -> pd.DataFrame:
        """exp(beta x) times the baseline, for each row of `new` and each time within it."""
        outcomes = self._risk.outcomes
        shown, rows = self._reader.new(new)
        profiles = Profiles(shown)
        end, tolerance = float(outcomes.exit.max()), outcomes.tolerance
        self._refuse_later_starts(profiles.frame)
        if times is None:
            at = distinct_times(np.append(self._risk.times, [outcomes.origin, end]), tolerance)
        elif (at := self._axis.asked(times)).min() < outcomes.origin - tolerance:
            raise LexisError(
                f"times has {at.min():g}, which is before follow-up starts, at "
                f"{outcomes.origin:g}. Give positions on the scale {self._scale!r}."
            )
        require_curves(
            len(profiles), len(at), profiles.frame.shape[1] + len(self._centre) / len(at)
        )
        x = self._design.matrix(rows, len(profiles)) - self._centre[:, None]
        value, se = self._cumulative(x, at)
        past = past_the_end(at, end, tolerance, f"Follow-up on {self._scale!r} ends")
        value[:, past] = se[:, past] = np.nan
        frame = estimate_frame(profiles.identify(at), limits(value.ravel(), se.ravel()))
        if times is None:
            frame.attrs["steps"] = True
        return frame

    def _refuse_later_starts(self, new: pd.DataFrame) -> None:
        """To a rate model's curves, a position on the scale is where they start. Not to these."""
        if self._scale not in new.columns:
            return
        outcomes = self._risk.outcomes
        starts = self._axis.read(new[self._scale], f"new[{self._scale!r}]")
        if (later := np.abs(starts - outcomes.origin) > outcomes.tolerance).any():
            raise LexisError(
                f"new has {self._scale} = {starts[later][0]:g}, but every curve of this model "
                f"starts at {outcomes.origin:g}. Leave that column out, and give times=. For a "
                "later start, fit the model to lx.window from there."
            )

    def _cumulative(self, x: Floats, times: Floats) -> tuple[Floats, Floats]:
        """(profiles, times) values and standard errors, for centred columns."""
        solution, baseline = self._parameters.solution, self._baseline
        if solution.escapes.size:
            raise LexisError(
                "A coefficient is infinite, so the fit predicts nothing. Merge the levels that "
                "have no event with others, or leave their persons out."
            )
        # What the fit determines is the comparison with somebody in it.
        somebody = self._sums.block.x[:, :1]
        predictor = self._parameters.linear_predictor(x - somebody) + solution.beta @ somebody
        steps = count_up_to(self._risk.times, times, self._risk.outcomes.tolerance)
        at, each = np.unique(steps, return_inverse=True)
        value, slope = baseline.value[at], baseline.slope[:, at]
        shared = baseline.covariance[:, at]
        variance = (
            baseline.variance[at]
            + solution.variance(slope)
            - 2 * (slope * shared).sum(axis=0)
            + 2 * value * (x.T @ (shared - solution.covariance @ slope))
            + value**2 * solution.variance(x)[:, None]
        )
        if (predictor > np.log(np.finfo(float).max) / 2).any():
            raise LexisError("The covariates in new are far beyond the data. Check their units.")
        relative = np.exp(predictor)[:, None]
        se = relative * np.sqrt(np.maximum(variance, 0.0)) * (value > 0)
        return relative * value[each], se[:, each]

    def _facts(self) -> dict[str, str]:
        dead = count(int(self._risk.outcomes.dead.sum()), "person")
        return super()._facts() | {
            self._end_name: f"{dead}, to {self._ends}" if self._ends else "none",
            "Scale": f"{self._scale}, from {self._risk.outcomes.origin:g}",
            "Errors": "sandwich, by lex_id, allowing for the estimated censoring weights",
            "Meaning": self._meaning,
        }


class FineGrayFit(WeightedFit):
    """A fitted model for a cumulative incidence, as `lexis.fine_gray` returns it."""

    _title = "Fine-Gray model"
    _ratio_name = "subdistribution hazard ratio"
    _end_name = "Competing"
    _meaning = "a ratio of -log(1 - risk): above 1 is a higher risk. It is not a rate ratio."

    def cumulative_incidence(
        self, new: Any = None, times: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The risk of having had the event, for each row of `new`.

        Parameters
        ----------
        new
            The covariates: a frame, or a dict whose single values broadcast.
        times
            Positions on the scale. By default: the start, each event time and the last exit. Past
            that the estimate is missing, with a warning.
        level
            The level of the limits, which are symmetric in log(-log(1 - risk)).

        Returns
        -------
        The columns ``profile`` (the row of `new`), ``time``, those of `new`, ``estimate``, ``se``,
        ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.fine_gray(lx, "C(sex)", to_state="Dead")
        >>> fit.cumulative_incidence({"sex": [1, 2]}, [365])["estimate"].round(3).tolist()
        [0.664, 0.474]
        """
        return self._curves(new, times, partial(_risk_limits, level=level))


class GhoshLinFit(WeightedFit):
    """A fitted model for a mean count, as `lexis.ghosh_lin` returns it."""

    _title = "Ghosh-Lin model"
    _ratio_name = "mean ratio"
    _end_name = "Deaths"
    _meaning = "a ratio of mean counts, which death lowers too. It is not a rate ratio."

    def mean_count(
        self, new: Any = None, times: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean number of events per person, for each row of `new`.

        Parameters
        ----------
        new, times
            As for `FineGrayFit.cumulative_incidence`, which also describes the result.
        level
            The level of the limits, which are symmetric on the log scale.

        Examples
        --------
        >>> fit = lexis.ghosh_lin(lx, "C(sex)", to_state="Dead")
        >>> fit.mean_count({"sex": [1, 2]}, [365])["estimate"].round(2).tolist()
        [0.65, 0.5]
        """
        return self._curves(new, times, partial(log_limits, level=level))


def _risk_limits(cumulative: Floats, se: Floats, level: float) -> Estimate:
    limits = log_limits(cumulative, se, level)
    return {name: -np.expm1(-v) for name, v in limits.items()} | {"se": np.exp(-cumulative) * se}
