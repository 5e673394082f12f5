"""A Poisson fit as a rate model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import even_slices
from lexis.core.errors import LexisError, listing
from lexis.fitting.data_summary import at_risk_again
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.records import Selection, clock_readings
from lexis.formula.columns import take_rows
from lexis.models.poisson.parameters import PoissonParameters
from lexis.predict.rate_model import (
    LARGEST_RATE,
    Continuous,
    Increments,
    OnGap,
    RateModel,
    Slopes,
    Stays,
    place_of,
    running_sums,
)

_NUMBERS_AT_ONCE = 4_000_000


class PoissonRateModel(RateModel):
    """Its levels are the cells' log rates. `held` has its records, if they were in memory."""

    title = "Poisson rate model"
    _RECORDS = ("held",)

    def __init__(
        self,
        setting: ModelInfo,
        parameters: PoissonParameters,
        held: Selection | None,
        knows_scales: bool,
    ) -> None:
        super().__init__(setting, parameters.solution, (), ())
        self.covariance = parameters.widened
        self.parameters, self.held = parameters, held
        self.levels, self._knows_scales = len(parameters.level), knows_scales
        self.is_excess = parameters.model.excess is not None
        if self.is_excess:
            self.title = "Poisson excess rate model"

    @property
    def has_infinite_estimates(self) -> bool:
        """Bands without events count too."""
        return self.parameters.baseline_size >= self.levels or super().has_infinite_estimates

    def check_for_paths(self) -> None:
        """An SMR is no rate, and a table may not say what runs with time."""
        super().check_for_paths()
        if self.parameters.model.expected is not None:
            raise LexisError(
                "This is a model for the SMR, not for the rate, so it gives no cumulative rate or "
                "probability. Fit it without expected=."
            )
        numbers = [name for name, kept in self.setting.design.types.items() if kept.kind in "if"]
        if numbers and not self._knows_scales:
            raise LexisError(
                f"A table does not say which of {listing(numbers)} run with time. Name them in "
                "the fit, as in poisson(table, ..., scales=['age']); scales=[] means none."
            )

    def _ids_at_risk_again(self) -> Any:
        held, transitions = self.held, self.setting.transitions
        if held is None or transitions is None:
            return ()
        excess = self.parameters.model.excess
        return held.source.ids[at_risk_again(held, transitions.layout.tolerance, excess)]

    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> "_PoissonRate":
        """The rate for the profiles in `frame`."""
        return _PoissonRate(self, frame, on_gap)

    def variance(self, gradient: Floats) -> Floats:
        """The variance of m quantities with these (m, width) gradients."""
        return self.parameters.variance(gradient[:, : self.levels], gradient[:, self.levels :].T)

    def running_variance(self, parts: Increments, gradient: Floats) -> Floats:
        """A path may come back to a cell, as to a season."""
        assert parts.slopes is not None
        parameters, cell_index, shape = self.parameters, parts.slopes.slot, gradient.shape[1:]
        cross = running_sums(parts.stay, parameters.cross[cell_index].T * parts.size, shape)
        flat = (a.reshape(len(a), shape[0] * shape[1]) for a in (cross, gradient))
        variance = parameters.variance_beyond_levels(next(flat).T, next(flat)).reshape(shape)
        variance += _level_variance(parameters.level_covariance, parts, cell_index, shape)
        # A band without events adds a sure 0; a 0 from an infinite coefficient has no variance.
        escaped = (parts.size == 0) & (cell_index < self.levels - 1)
        return np.where(running_sums(parts.stay, 1.0 * escaped, shape) > 0, np.nan, variance)


class _PoissonRate(Continuous):
    def __init__(self, model: PoissonRateModel, frame: pd.DataFrame, on_gap: OnGap) -> None:
        design = model.setting.design
        self.columns = design.read(frame, leave_out=model.scales)
        self._parameters, self._on_gap = model.parameters, on_gap
        self._values = design.on(self.columns, len(frame))
        self.scales, self.kinks, self.is_stepwise = design.scales, design.kinks, design.is_stepwise
        self.has_bands = any(f.varies and f.levels is not None for f in design.factors.values())
        self.levels, self.coefficients = model.levels, model.width - model.levels

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes]:
        values = self._values.along(profile, times)
        rates = self._parameters.log_rates(
            values.cells(), values.matrix(), self._on_gap, times, values.groups()
        )
        if self._parameters.model.excess is not None and np.isneginf(rates.value).any():
            raise LexisError(
                f"The excess rate is held at 0{place_of(np.isneginf(rates.value), times)}, where "
                "there are fewer events than expected. A sum that keeps chance excesses and drops "
                "chance deficits is too high. Ask for earlier times, use wider bands or a spline, "
                "or use lexis.relative_survival, whose excess may be negative."
            )
        rate = np.exp(np.minimum(rates.value, np.log(LARGEST_RATE)))
        return np.where(rates.value == np.inf, np.inf, rate), Slopes(
            rates.cell_index, rates.gradient
        )

    def slopes_at_ends(self, stays: Stays) -> Slopes:
        starts = take_rows(stays.starts, slice(None), self.scales)
        return self.at(stays.profile, clock_readings(starts, stays.duration))[1]


def _level_variance(
    covariance: Floats, parts: Increments, cell_index: Ints, shape: tuple[int, ...]
) -> Floats:
    """The variance that the cells' levels give each running sum."""
    size, entries = shape[0] * shape[1], (parts.size, (parts.stay, cell_index))
    steps = scipy.sparse.coo_array(entries, shape=(size, len(covariance))).tocsc()
    touched = np.flatnonzero(np.diff(steps.indptr))
    variance = np.zeros(shape)
    if covariance.ndim == 1:
        for some in even_slices(len(touched), max(_NUMBERS_AT_ONCE // size, 1)):
            so_far = steps[:, touched[some]].toarray().reshape(*shape, -1).cumsum(axis=1)
            variance += so_far**2 @ covariance[touched[some]]
        return variance
    steps_by_row, among = steps[:, touched].tocsr(), covariance[np.ix_(touched, touched)]
    for path in range(shape[0]):
        so_far = steps_by_row[path * shape[1] : (path + 1) * shape[1]].toarray().cumsum(axis=0)
        variance[path] = ((so_far @ among) * so_far).sum(axis=1)
    return variance
