"""A fitted regression on pseudo-values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import require_one_row_each
from lexis.core.errors import LexisError
from lexis.core.limits import Estimate, estimate_frame, plain_limits
from lexis.core.memory import require_curves
from lexis.formula.columns import Rows, take_rows
from lexis.marginal.gee import Equations
from lexis.marginal.pseudo import Target
from lexis.marginal.pseudo_model import PseudoModel
from lexis.marginal.reporting import wants_average
from lexis.models.data.setting import Setting
from lexis.models.fit import Fit
from lexis.models.newton import Solution
from lexis.models.parameters import Estimates, Parameters
from lexis.models.predict.profiles import Profiles
from lexis.models.report.table import count_headings


class PseudoFit(Fit):
    """A fitted regression on pseudo-values, as `lexis.pseudo_regression` returns it."""

    _title = "Pseudo-value regression"
    _RECORDS = ("_equations",)

    def __init__(
        self,
        setting: Setting,
        solution: Solution,
        target: Target,
        equations: Equations,
        censoring: str,
    ) -> None:
        super().__init__(setting, Parameters(setting.design.names, solution))
        self._equations, self._link = equations, equations.link
        self._times, self._scale, self._method = target.times, target.study.scale, target.method
        self._censoring = censoring
        self._ratio_name = _effect_name(target, self._link.name)
        self._has_ratios = self._link.name != "identity"
        self._model = PseudoModel.of(setting, self._parameters, self._link, target)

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


def pseudo_model_of(fit: PseudoFit) -> PseudoModel:
    """What a fit predicts from."""
    return fit._model  # noqa: SLF001


def _effect_name(target: Target, link: str) -> str:
    """What a coefficient, or its exponential, is."""
    noun = {"length_of_stay": "mean time", "mean_count": "mean count"}.get(
        target.measure, "risk" if target.is_risk else "probability"
    )
    return {
        "identity": f"{noun} difference",
        "log": f"{noun} ratio",
        "logit": "odds ratio",
        "cloglog": f"ratio of -log(1 - {noun})",
    }[link]
