"""Fitted models with censoring weights, and the curves that they predict."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.columns import require_one_row_each
from lexis.core.errors import LexisError, count, listing
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    Estimate,
    estimate_frame,
    log_limits,
    tail_probability,
    with_width,
)
from lexis.core.memory import require_curves
from lexis.fitting.clusters import describe_errors
from lexis.models.cox.at_risk import Strata
from lexis.models.fit import Fit
from lexis.models.marginal.standardised import means_over, risk_or_count, standardise
from lexis.models.marginal.weighted_model import NewRows, WeightedModel
from lexis.predict.profiles import Profiles
from lexis.predict.standardised import Standardiser, wants_average


class WeightedFit(Fit):
    """A proportional model with censoring weights. It has no likelihood to compare fits by."""

    _meaning = ""
    _end_name = ""

    def __init__(self, model: WeightedModel, censoring: str, ends: str, ties: str) -> None:
        super().__init__(model.setting, model.parameters)
        self._ties = ties.capitalize() if model.is_risk else ""
        self._model, self._censoring, self._ends = model, censoring, ends

    def _standardiser(self) -> Standardiser:
        model = self._model
        return Standardiser(partial(standardise, model), set(model.variables), [model.setting])

    def _curves(
        self, new: Any, times: Any, average: Any, level: float, progress: bool
    ) -> pd.DataFrame:
        """The curve for each row of `new`, or their mean."""
        model, is_asked = self._model, times is not None
        tail_probability(level)
        people, average = model.read(new, "new"), wants_average(average)
        model.refuse_later_starts(people.frame, "new")
        if average:
            model.setting.refuse_left_behind(people.frame, "new")
        at = model.times(times) if is_asked else model.own_times(people.stratum, average)
        with progress_bar(self._title, progress):
            frame = (self._mean if average else self._each)(people, at, is_asked, level)
        is_open = frame["time"].to_numpy() > model.origin + model.tolerance
        limits = {name: frame[name].to_numpy() for name in ESTIMATE_COLUMNS}
        limits = with_width(limits, is_open, 1.0 if model.is_risk else np.inf)
        frame["lower"], frame["upper"] = limits["lower"], limits["upper"]
        if not is_asked:
            frame.attrs["steps"] = True
        quantity = "cumulative incidence" if model.is_risk else "mean number of events"
        return model.axis.described(frame, quantity)

    def _each(self, people: NewRows, at: Floats, is_asked: bool, level: float) -> pd.DataFrame:
        model, (size, columns) = self._model, people.frame.shape
        require_curves(size, len(at), columns + len(model.centre) / len(at))
        value, se, df = model.cumulative(people, at)
        past = model.unknown(people.stratum, at, is_asked)
        value[past] = se[past] = np.nan
        limits = self._limits(value.ravel(), se.ravel(), level, df.ravel())
        frame = estimate_frame(Profiles(people.frame).identify(at), limits)
        return frame if is_asked or not past.any() else frame[~past.ravel()].reset_index(drop=True)

    def _mean(self, people: NewRows, at: Floats, is_asked: bool, level: float) -> pd.DataFrame:
        require_one_row_each(people.frame, "new")
        weights = np.full(len(people.frame), 1 / len(people.frame))
        found = means_over(self._model, [people], weights, at, risk_or_count, is_asked)
        value, se, df = np.array([(each.mean(), v[0, 0] ** 0.5, n[0, 0]) for each, v, n in found]).T
        if self._model.is_risk:
            value = np.minimum(value, 1 - np.finfo(float).epsneg)
            value, se = -np.log1p(-value), se / (1 - value)
        return estimate_frame({"time": at}, self._limits(value, se, level, df))

    def _limits(self, cumulative: Floats, se: Floats, level: float, df: Floats) -> Estimate:
        limits = log_limits(cumulative, se, level, df)
        if not self._model.is_risk:
            return limits
        risks = {name: -np.expm1(-values) for name, values in limits.items()}
        return risks | {"se": np.exp(-cumulative) * limits["se"]}

    @property
    def _strata(self) -> tuple[str, ...]:
        return tuple(self._model.strata.names)

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return self._strata

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        for name in self._model.strata.names:
            if all(name in frame.columns for frame in pair):
                new, reference = (frame[name].to_numpy(dtype=object) for frame in pair)
                if (new != reference).any():
                    raise LexisError(
                        f"new and reference differ in {name!r}, whose effect is part of the "
                        "baseline, so this model has no ratio for it. Give both the same value, "
                        "or compare the strata with lexis.g_formula."
                    )

    def _facts(self) -> dict[str, str]:
        model = self._model
        errors = describe_errors(model.setting, model.parameters.solution)
        dead = count(model.deaths, "person")
        late = ", with late entry and Geskus's weights" if model.has_late_entry else ""
        return super()._facts() | {
            self._end_name: f"{dead}, to {self._ends}" if self._ends else "none",
            "Scale": f"{model.axis.scale}, from {model.origin:g}{late}",
            "Ties": self._ties,
            "Strata": _levels(model.strata),
            "Censoring": self._censoring,
            "Errors": f"{errors}, allowing for the estimated censoring weights",
            "Meaning": self._meaning,
        }


class FineGrayFit(WeightedFit):
    """A fitted model for a cumulative incidence, as `lexis.fine_gray` returns it."""

    _title = "Fine-Gray model"
    _ratio_name = "subdistribution hazard ratio"
    _end_name = "Competing"
    _meaning = "a ratio of -log(1 - risk): above 1 is a higher risk. It is not a rate ratio."

    def cumulative_incidence(
        self,
        new: Any = None,
        times: Any = None,
        *,
        average: bool = False,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The risk of having had the event, for each row of `new`.

        Parameters
        ----------
        new
            The covariates and strata: a frame, or a dict whose single values broadcast.
        times
            Positions on the scale. By default: the start, each event time and the last exit. Past
            that the estimate is missing, with a warning. The default is at most 500 times for an
            average, and for a fit with strata, clusters or late entry.
        average
            Standardise: give the mean over the rows of `new`. Its standard error takes those rows
            as fixed; `lexis.g_formula` allows for their sampling too.
        level
            The level of the confidence interval, which is symmetric in log(-log(1 - risk)).
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        The columns ``profile`` (the row of `new`), ``time``, those of `new`, ``estimate``, ``se``,
        ``lower`` and ``upper``. An average has no ``profile`` or covariates.

        Examples
        --------
        >>> fit = lexis.fine_gray(lx, "C(sex)", to_state="Dead")
        >>> fit.cumulative_incidence({"sex": [1, 2]}, [365])["estimate"].round(3).tolist()
        [0.665, 0.474]
        """
        return self._curves(new, times, average, level, progress)


class GhoshLinFit(WeightedFit):
    """A fitted model for a mean count, as `lexis.ghosh_lin` returns it."""

    _title = "Ghosh-Lin model"
    _ratio_name = "mean ratio"
    _end_name = "Deaths"
    _meaning = "a ratio of mean counts, which death lowers too. It is not a rate ratio."

    def mean_count(
        self,
        new: Any = None,
        times: Any = None,
        *,
        average: bool = False,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The mean number of events per person, for each row of `new`.

        Parameters
        ----------
        new, times, average, progress
            As for `FineGrayFit.cumulative_incidence`, which also describes the result.
        level
            The level of the confidence interval, which is symmetric on the log scale.

        Examples
        --------
        >>> fit = lexis.ghosh_lin(lx, "C(sex)", to_state="Dead")
        >>> fit.mean_count({"sex": [1, 2]}, [365])["estimate"].round(2).tolist()
        [0.65, 0.5]
        """
        return self._curves(new, times, average, level, progress)


def weighted_model_of(fit: WeightedFit) -> WeightedModel:
    """What a fit predicts from."""
    return fit._model  # noqa: SLF001


def _levels(strata: Strata) -> str:
    if not strata.names:
        return ""
    return f"{count(strata.size, 'level')} of {listing(strata.names, 15)}"
