"""A fitted regression on pseudo-values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_frame, require_one_row_each
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.estimates import Estimate, estimate_frame, plain_limits
from lexis.core.memory import require_curves
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.followup.layout import State
from lexis.formula.columns import Rows, take_rows
from lexis.models.fit import Fit
from lexis.models.marginal.gee import Equations, Link
from lexis.models.marginal.pseudo import Estimand
from lexis.models.marginal.reporting import described_on, wants_average
from lexis.models.marginal.standardised import check_request
from lexis.models.parameters import Estimates, Parameters
from lexis.models.table import count_headings
from lexis.nonparametric.study import ScaleReader
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.standardised import Standardised, Standardiser

# MERGED What a regression on pseudo-values predicts from.

_OUTCOMES = {
    "risk": "risk of entering {states} by {times}",
    "occupancy": "probability of being in {states} at {times}",
    "length_of_stay": "mean time in {states} until {times}",
    "mean_count": "mean count of {states} until {times}",
}
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class PseudoModel:
    """A fitted model of the `outcome`, which is in words. `most` is its bound at each time."""

    setting: ModelInfo
    parameters: Parameters
    link: Link
    axis: ScaleReader
    times: Floats
    states: list[State]
    measure: str
    outcome: str
    most: Floats
    is_incidence: bool = False

    @classmethod
    def of(
        cls, setting: ModelInfo, parameters: Parameters, link: Link, estimand: Estimand
    ) -> "PseudoModel":
        """The model of an estimand, without its follow-up."""
        study, times, measure = estimand.study, estimand.times, estimand.measure
        outcome = _OUTCOMES["risk" if estimand.is_risk else measure].format(
            states=" or ".join(listing([state]) for state in estimand.states),
            times=f"{study.scale} = " + ", ".join(f"{time:.10g}" for time in times),
        )
        if measure != "mean_count" and (unfollowed := estimand.unfollowed):
            outcome += f", before any entry to {study.names(unfollowed)}"
        most = times - estimand.origin
        if measure != "length_of_stay":
            most[:] = 1.0 if measure == "occupancy" else np.inf
        model = cls(
            setting, parameters, link, study.axis, times, estimand.states, measure, outcome, most
        )
        can_leave = set(estimand.states) & set(study.follow_up.layout.transient)
        return replace(
            model, is_incidence=estimand.is_risk and bool(can_leave or estimand.unfollowed)
        )

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        return [name for name in self.setting.design.types if name != self.axis.scale]

    def read(self, new: Any, argument: str) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The rows to predict for, as given and as the formula sees them, without the time."""
        given = as_frame({} if new is None else new, argument)
        given = given.drop(columns=self.axis.scale, errors="ignore")
        return Reader.of(self.setting).new(given, argument, leave_out=[self.axis.scale])

    def find(self, times: Any) -> Ints:
        """Which of the fit's times these are."""
        at = self.axis.asked(times)
        which: Ints = np.abs(at[:, None] - self.times).argmin(axis=1)
        if (other := np.abs(at - self.times[which]) > self.axis.layout.tolerance).any():
            raise LexisError(
                f"The fit is of the {self.outcome}, and says nothing of "
                f"{listing(at[other].tolist())}. Ask for its times, or fit it at these."
            )
        return which

    def averaged(self, rows: dict[str, Any], weights: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The (times, rows) fitted values, and the (p, times) gradient of their weighted mean."""
        size, design = len(weights), self.setting.design
        values, gradient = np.empty((len(which), size)), np.empty((len(design.names), len(which)))
        for k, time in enumerate(self.times[which]):
            x = design.matrix(rows | {self.axis.scale: np.full(size, time)}, size)
            with np.errstate(over="ignore", invalid="ignore"):
                values[k], slope, _ = self.link.inverse(self.parameters.linear_predictor(x))
            gradient[:, k] = x @ (weights * slope + 0 * values[k])  # missing where a value is
        return values, gradient

    def standardise(
        self,
        scenarios: list[pd.DataFrame],
        weights: Floats,
        times: Any,
        measure: str | None,
        states: Any,
    ) -> Standardised:
        """Each person's prediction in each scenario, and the covariance of their weighted means."""
        check_request(scenarios, times, states, self.states)
        if measure not in (None, self.measure):
            raise LexisError(
                f"The fit is of the {self.outcome}, and so gives no measure={measure!r}. Leave "
                "measure out, or give it to lexis.pseudo_regression."
            )
        which = self.find(times)
        found = [self.averaged(self.read(each, "cohort")[1], weights, which) for each in scenarios]
        values, gradients = map(np.array, zip(*found, strict=True))
        covariance = np.einsum(
            "apt,pq,bqt->tab", gradients, self.parameters.solution.covariance, gradients
        )
        is_within = self.check_bounds((values @ weights).ravel(), np.tile(which, len(scenarios)))
        is_probability = is_within and self.measure == "occupancy"
        return Standardised(
            pd.DataFrame({"time": self.times[which]}),
            values,
            covariance,
            is_probability=is_probability,
            quantity=self.quantity(is_probability),
            scale=self.axis.scale,
        )

    def quantity(self, is_within_bounds: bool) -> str:
        """The outcome in words for an axis. Some links can predict more than 1, or less than 0."""
        states = " or ".join(map(str, self.states))
        if self.is_incidence and is_within_bounds:
            return f"cumulative incidence of {states}"
        if self.measure == "occupancy":
            kind = "probability" if is_within_bounds else "mean pseudo-value"
            return f"{kind} of being in {states}"
        if self.measure == "mean_count":
            return "mean number of events"
        return self.setting.scale_names.amount(f"in {states}")

    def described(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Predictions, with the words for their axes."""
        quantity = self.quantity(bool(frame["estimate"].dropna().between(0, 1).all()))
        return described_on(frame, quantity, self.setting, self.axis.scale)

    def check_bounds(self, mean: Floats, which: Ints) -> bool:
        """Whether the outcome can have these values, each at one of the times. If not, it warns."""
        if (beyond := (mean < -_ROUNDING) | (mean > self.most[which] + _ROUNDING)).any():
            warn(
                f"The {self.link.name} link gives {count(int(beyond.sum()), 'value')}, such as "
                f"{mean[beyond][0]:.3g}, that a {self.outcome} cannot have. The model does not "
                "hold for these covariates; try another link."
            )
        return not beyond.any()


class PseudoFit(Fit):
    """A fitted regression on pseudo-values, as `lexis.pseudo_regression` returns it."""

    _title = "Pseudo-value regression"
    _RECORDS = ("_equations",)

    def __init__(
        self,
        setting: ModelInfo,
        solution: Solution,
        estimand: Estimand,
        equations: Equations,
        censoring: str,
    ) -> None:
        super().__init__(setting, Parameters(setting.design.names, solution))
        self._equations, self._link = equations, equations.link
        self._times, self._scale, self._method = (
            estimand.times,
            estimand.study.scale,
            estimand.method,
        )
        self._censoring = censoring
        self._ratio_name = _effect_name(estimand, self._link.name)
        self._has_ratios = self._link.name != "identity"
        self._model = PseudoModel.of(setting, self._parameters, self._link, estimand)

    def ratios(self, terms: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """``exp(params)`` with limits; `summary` names the ratio. The identity link has none.

        Parameters
        ----------
        terms
            One name or several, each of a variable, a term or a coefficient. By default all but
            the intercepts.
        level
            The confidence level.

        Examples
        --------
        >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Dead", link="log")
        >>> fit.ratios().round(2)
                     estimate    se  lower  upper
        C(sex)[T.2]      0.72  0.1   0.55   0.94
        """
        self._require_ratios()
        intercepts = list(self._design.names[: len(self._times)])
        return super().ratios(terms, level=level).drop(intercepts, errors="ignore")

    def predict(
        self, new: Any = None, *, average: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The fitted probability, mean time or mean count, at each of the fit's times.

        The identity and log links can pass the bounds of the outcome, which is warned of.

        Parameters
        ----------
        new
            The covariates: a frame, or a dict whose single values broadcast.
        average
            Standardise: give the mean over the rows of `new`. Its error takes those rows as fixed;
            `lexis.g_formula` allows for their sampling too.
        level
            The level of the limits, which are symmetric on the scale of the link, and cut off at
            the bounds of the outcome.

        Returns
        -------
        The columns ``profile`` (the row of `new`), ``time``, those of `new`, ``estimate``, ``se``,
        ``lower`` and ``upper``. An average has no ``profile`` or covariates.

        Examples
        --------
        >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Dead", link="logit")
        >>> fit.predict({"sex": [1, 2]})["estimate"].round(2).tolist()
        [0.67, 0.48]
        """
        if wants_average(average):
            return self._mean(new, level)
        frame, columns = self._model.read(new, "new")
        require_curves(len(frame), len(self._times), frame.shape[1] + len(self._design.names))
        identifiers = Profiles(frame).identify(self._times)
        rows = take_rows(columns, identifiers["profile"].to_numpy())
        rows[self._scale] = identifiers["time"].to_numpy()
        predictor, se, _ = self._parameters.predict(self._design.matrix(rows, len(identifiers)))
        which = np.tile(np.arange(len(self._times)), len(frame))
        with np.errstate(over="ignore", invalid="ignore"):
            mean, slope, _ = self._link.inverse(predictor)
            limits = self._limits(predictor, se, which, level) | {
                "estimate": mean,
                "se": slope * se,
            }
        self._model.check_bounds(mean, which)
        return self._model.described(estimate_frame(identifiers, limits))

    def to_statsmodels(self) -> Any:
        """The ``GEEResults`` of this model, without any aliased columns.

        Persons are repeated as often as `frequency_weights` say.

        Examples
        --------
        >>> lexis.pseudo_regression(lx, "age", 365, state="Dead").to_statsmodels().cov_type
        'robust'
        """
        solution = self._parameters.solution
        kept, names = ~solution.aliased, np.array(self._design.names)[solution.estimated].tolist()
        equations = replace(self._equations, x=self._equations.x[kept]).with_copies()
        return equations.by_gee(solution.beta[kept], names)

    def _standardiser(self) -> Standardiser:
        return Standardiser(self._model.standardise, set(self._model.variables), [self._setting])

    def _mean(self, new: Any, level: float) -> pd.DataFrame:
        model, which = self._model, np.arange(len(self._times))
        frame, rows = model.read(new, "new")
        require_one_row_each(frame, "new")
        self._setting.refuse_left_behind(frame, "new")
        values, gradient = model.averaged(rows, np.full(len(frame), 1 / len(frame)), which)
        mean, se = values.mean(axis=1), np.sqrt(self._parameters.solution.variance(gradient))
        model.check_bounds(mean, which)
        with np.errstate(all="ignore"):
            predictor = self._link.forward(mean)
            limits = self._limits(predictor, se / self._link.inverse(predictor)[1], which, level)
        limits |= {"estimate": mean, "se": se}
        return model.described(estimate_frame({"time": self._times}, limits))

    def _limits(self, predictor: Floats, se: Floats, which: Ints, level: float) -> Estimate:
        linear, most = plain_limits(predictor, se, level), self._model.most[which]
        return {k: np.clip(self._link.inverse(linear[k])[0], 0, most) for k in ("lower", "upper")}

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return (self._scale,)

    def _count_headings(self) -> Mapping[str, str]:
        """A pseudo-value uses everybody's events, so those of a level are not behind its row."""
        return count_headings(self._setting, rows="Persons")

    def _facts(self) -> dict[str, str]:
        kind = "each coefficient" if self._link.name == "identity" else "each exp(coef)"
        article = "an" if self._ratio_name.startswith("o") else "a"
        meaning = f"{kind} of a covariate is {article} {self._ratio_name}, not a rate ratio."
        if self._link.name == "cloglog" and "probability" in self._ratio_name:
            meaning += " For a hazard ratio, model the risk of leaving."
        return super()._facts() | {
            "Outcome": self._model.outcome,
            "Pseudo-values": self._method,
            "Censoring": self._censoring,
            "Link": self._link.name,
            "Meaning": meaning,
        }

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        self._require_ratios()
        return super()._log_ratio(rows, reference, size, cancelled)

    def _require_ratios(self) -> None:
        if not self._has_ratios:
            raise LexisError(
                f"With the identity link a coefficient is a {self._ratio_name}, and its "
                "exponential means nothing. Use params, conf_int() or contrast(), or link='log'."
            )


def _effect_name(estimand: Estimand, link: str) -> str:
    """What a coefficient, or its exponential, is."""
    noun = {"length_of_stay": "mean time", "mean_count": "mean count"}.get(
        estimand.measure, "risk" if estimand.is_risk else "probability"
    )
    return {
        "identity": f"{noun} difference",
        "log": f"{noun} ratio",
        "logit": "odds ratio",
        "cloglog": f"ratio of -log(1 - {noun})",
    }[link]
