"""What Poisson and Cox fits share: a rate model, and what comes from it."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.core.estimates import (
    estimate_frame,
    exp_limits,
)
from lexis.fitting.penalised.solution import COLUMNS, PenalisedSolution
from lexis.models.fit import Fit
from lexis.models.parameters import Parameters
from lexis.models.summary import likelihood_facts
from lexis.predict.averages import average_frame, rate_standardiser
from lexis.predict.curves import curves_frame
from lexis.predict.rate_model import RateModel
from lexis.predict.standardised import Standardiser


class RateFit(Fit):
    """A solution plus a rate model, which makes all its curves."""

    def __init__(self, rate_model: RateModel, parameters: Parameters) -> None:
        super().__init__(rate_model.setting, parameters)
        self._rate_model, self._title = rate_model, rate_model.title

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._parameters.solution.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: -2 `llf` plus twice the number of coefficients not aliased.

        With penalised terms it is approximate, and counts the effective degrees of freedom.
        """
        return self._parameters.aic

    def _standardiser(self) -> Standardiser:
        return rate_standardiser(self._rate_model)

    def smooths(self) -> pd.DataFrame:
        """A row for each penalised term: each curve, surface and random effect.

        Returns
        -------
        ``edf``, the effective degrees of freedom; ``smoothing``, which is infinite for a straight
        line; the ``variance`` of a random effect; and an approximate test of no effect, as
        ``statistic``, ``df`` and ``pvalue``. A surface adds ``smoothing_2``, along its second
        variable.

        Examples
        --------
        >>> lexis.poisson(lx, "s(tfe) + s(age) + C(sex)").smooths()["edf"].round(1).to_dict()
        {'s(tfe)': 2.1, 's(age)': 1.0}
        """
        solution = self._parameters.solution
        return (
            solution.table()
            if isinstance(solution, PenalisedSolution)
            else pd.DataFrame(columns=COLUMNS)
        )

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's rate ratio against an effect of 0, shrunken towards 1.

        Returns
        -------
        The columns ``term``, ``group``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> lexis.cox(lx.query("inst > 0"), "age + re(inst)").random_effects().shape
        (18, 6)
        """
        design, parts = self._design, []
        for factor in (factor for factor in design.factors.values() if factor.random):
            for name in factor.expression.variables:
                design.types[name].labels  # noqa: B018  (refuses if a pickle has hidden them)
            groups, size = factor.labels(), len(design.names)
            own = {
                p.name: p.columns for p in design.penalties if p.is_random and factor.name in p.name
            }
            found = {
                name: self._parameters.predict(np.eye(size)[:, at]) for name, at in own.items()
            }
            if factor is design.frailty:
                found[factor.name] = self._parameters.predict(
                    np.zeros((size, len(groups))), np.arange(len(groups))
                )
            for name, (estimate, se, df) in found.items():
                parts.append(
                    estimate_frame(
                        {"term": [name] * len(groups), "group": groups},
                        exp_limits(estimate, se, level, df),
                    )
                )
        if not parts:
            raise LexisError("The model has no random effect. Add one with re(group).")
        # Groups of several kinds become text, since a Parquet file cannot mix them in a column.
        if len({part["group"].dtype for part in parts}) > 1:
            parts = [part.astype({"group": str}) for part in parts]
        return pd.concat(parts, ignore_index=True)

    def cumulative(
        self,
        start: Any = None,
        times: Any = None,
        *,
        average: bool = False,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The cumulative rate from each row of `start`, with all time scales running together.

        Parameters
        ----------
        start
            A frame, or a dict whose single values broadcast: the covariates, any strata, and the
            position on each scale of the model. A scale on which everybody enters at 0 is 0 if left
            out. So is a time since a state, which stays at 0 where ``lex_state`` is before it.
            Without a random effect's group, the curve is the mean over groups; the group
            ``"none (effect 0)"`` has an effect of 0.
        times
            The time elapsed since the start, in any order. For a Cox fit they are by default 0,
            each event time and the last exit; past that the estimate is missing, with a warning.
        average
            Give one curve, the mean of those of the rows. Its standard errors take the rows as
            fixed; `lexis.g_formula` adds their sampling, and takes weights.
        level
            The confidence level. The confidence limits are delta-method ones, on the log scale.
        progress
            Show a progress bar if the work is long.

        Returns
        -------
        ``profile`` (the position of the row in `start`), ``time``, the position on each scale (as
        ``time_position`` for a scale named ``time``), the other columns of `start`, then
        ``estimate``, ``se``, ``lower`` and ``upper``. An average has only ``time``, the scales on
        which all rows start together, and the last four.

        Examples
        --------
        >>> fits = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)"), lexis.cox(lx, "C(sex)")
        >>> [fit.cumulative({"sex": 2}, 365)["estimate"].round(2).item() for fit in fits]
        [0.61, 0.64]
        """
        curves = average_frame if average else curves_frame
        return curves(self._rate_model, start, times, "cumulative", level, progress)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | likelihood_facts(self._design, self._parameters)

    @staticmethod
    def _survival(
        model: RateModel,
        start: Any,
        times: Any,
        average: bool,
        standard: Any,
        age: str | None,
        level: float,
        progress: bool,
    ) -> pd.DataFrame:
        if standard is None and age is not None:
            raise LexisError("age names the column for a standard. Give standard= too.")
        if average:
            return average_frame(model, start, times, "survival", level, progress, standard, age)
        if standard is not None:
            raise LexisError("A standard weights a mean over the rows. Add average=True.")
        return curves_frame(model, start, times, "survival", level, progress)
