"""A Poisson fit's coefficients and its rate model, with a baseline that may have very many cells.

A log rate is kept as `level[cell] + (x - means[cell]) @ beta`, where `level` is the cell's log rate
at its mean covariates. Under the model the levels are then uncorrelated, with each other and with
`beta`, and have variance 1 / events. No matrix over the cells is needed unless a user asks for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import even_slices
from lexis.core.errors import LexisError, listing
from lexis.core.pickling import Holder
from lexis.fitting.data_summary import at_risk_again
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Selection, clock_readings
from lexis.fitting.set_up import ModelData
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Values
from lexis.models.parameters import Estimates, Parameters, with_errors
from lexis.models.poisson.likelihood import baseline_of
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.sandwich import Sandwich
from lexis.predict.curves import warning_of_gaps
from lexis.predict.rate_model import (
    LARGEST_RATE,
    Continuous,
    Gap,
    Increments,
    OnGap,
    RateModel,
    Slopes,
    Sojourns,
    place_of,
    running_sums,
)

_FEW_CELLS = 100
_MOST_COEFFICIENTS_JOINTLY = 15_000
_MOST_LEVELS_PICKLED = 2000


@dataclass(frozen=True)
class LogRates:
    """m log rates, each with its cell index and its (p, m) gradient in `beta` at a fixed level.

    A cell without events has the last index and the value -inf; one without follow-up has NaN.
    """

    value: Floats
    cell_index: Ints
    gradient: Floats


class PoissonParameters(Parameters, Holder):
    """The coefficients at a `solution` for the `data`, with the covariance that `setting` asks for.

    A sandwich correlates the levels. If they are many, that block waits until it is needed.
    """

    _RECORDS = ("_among_cells",)

    def __init__(
        self, setting: ModelInfo, data: ModelData, model: PoissonModel, solution: Solution
    ) -> None:
        own, self._products, self._among_cells = solution, None, None
        if setting.cluster is not None:
            sandwich = Sandwich(setting, model, solution)
            are_few = len(model.event_cells) <= _FEW_CELLS
            self._products, clusters = sandwich.of(data, jointly=are_few)
            self._among_cells = None if are_few else partial(sandwich.among_cells, data)
            own = solution.with_sandwich(self._products.columns, clusters)
        super().__init__(model.design.names, own)
        self.model, self._baseline = model, model.design.baseline
        self._cells = model.observed.cells[: None if self._baseline else 0]
        self._index = model.index_of(self._cells)
        best, free = baseline_of(solution), float(self._baseline is not None)
        # An excess rate is known as well as it would be from fewer events.
        self._events = model.n_events if best.information is None else best.information
        # One more entry, of zeros, stands for the cells without events.
        self.level = np.append(best.log_rates + best.beta @ best.means, 0.0)
        self._means = np.hstack([best.means, np.zeros((len(best.beta), 1))]) + model.centre[:, None]
        self._variance = np.append(free / self._events, 0.0)
        self.cross = np.zeros((len(self.level), len(self.widened.covariance)))
        if (products := self._products) is not None:
            squares = products.cells if products.cells.ndim == 1 else np.diag(products.cells)
            self._variance[:-1] *= squares / self._events
            self.cross[:-1, : len(best.beta)] = (
                free * products.cross @ solution.covariance / self._events[:, None]
            )

    @property
    def baseline_size(self) -> int:
        """The number of baseline cells with follow-up."""
        return len(self._cells)

    @property
    def cells(self) -> Ints:
        """The baseline's cells, in the order of their coefficients."""
        return self._cells

    def names(self) -> list[str]:
        """The baseline's names, then the columns'."""
        return [*(self._baseline.names(self._cells) if self._baseline else []), *self.column_names]

    def estimates(self) -> Estimates:
        """All coefficients and their standard errors."""
        cell_index = self._index
        gradient, value = -self._means[:, cell_index], self.working_estimates()[: len(cell_index)]
        value[
            self.solution.unidentified(gradient, floor=1.0) & (cell_index < len(self._events))
        ] = np.nan
        cells = self.with_errors(
            LogRates(value, cell_index, self.frailty.gradient(gradient, cell_index))
        )
        if not self.solution.has_normal_limits:
            cells = *cells[:2], self.frailty.level_degrees(cells[2], cells[1])
        value, se, df = np.hstack([cells, super().estimates()])
        return value, se, df

    def working_estimates(self) -> Floats:
        """All coefficients, in the model without the aliased columns."""
        cell_index, solution = self._index, self.solution
        gradient = -self._means[:, cell_index]
        value = self.level[cell_index] + solution.beta @ gradient + solution.escape(gradient)
        value[cell_index == len(self._events)] = -np.inf
        return np.append(value, super().working_estimates())

    def joint_degrees(self, weights: Floats) -> float:
        """Those of the covariance of some combinations, for weights (coefficients, m)."""
        return self.solution.joint_degrees(*self._gradients(weights))

    def _gradients(self, weights: Floats) -> tuple[Floats, Floats]:
        """The (p, m) gradients of combinations in `beta`, and the (m, cells + 1) in the levels."""
        of_cells, of_columns = np.split(weights, [self.baseline_size])
        cell_index = self._index
        of_levels = np.zeros((weights.shape[1], len(self.level)))
        of_levels[:, cell_index] = of_cells.T
        return of_columns - self._means[:, cell_index] @ of_cells, of_levels

    def working_covariance(self) -> Floats:
        """The covariance of all coefficients, with zeros where there is no finite estimate."""
        if self.baseline_size > _MOST_COEFFICIENTS_JOINTLY:
            raise LexisError(
                f"The covariance matrix of {self.baseline_size:,} baseline rates is too large; the "
                f"limit is {_MOST_COEFFICIENTS_JOINTLY:,}. bse, contrast and predictions need none."
            )
        cell_index, inner = self._index, self.widened.covariance
        means, cross = (
            -self.frailty.gradient(-self._means[:, cell_index], cell_index).T,
            self.cross[cell_index],
        )
        with_columns = cross - means @ inner
        among = -with_columns @ means.T - means @ cross.T
        if (joint := self.level_covariance).ndim == 1:
            among[np.diag_indices_from(among)] += joint[cell_index]
        else:
            among += joint[np.ix_(cell_index, cell_index)]
        with_columns = with_columns[:, : len(self._means)]
        return np.block([[among, with_columns], [with_columns.T, self.solution.covariance]])

    def combine(self, weights: Floats) -> Estimates:
        """The estimate and standard error of each combination, for weights (coefficients, m)."""
        of_cells, cell_index = weights[: self.baseline_size], self._index
        gradient, of_levels = self._gradients(weights)
        escape = self.solution.escape(gradient, floor=np.abs(of_cells).sum(axis=0))
        escape[self.solution.unidentified(gradient, np.abs(of_cells).sum(axis=0))] = np.nan
        empty = of_cells[cell_index == len(self._events)]
        with np.errstate(invalid="ignore"):
            escape += np.where(empty == 0, 0.0, empty * -np.inf).sum(axis=0)
        estimate = of_levels @ self.level + self.solution.beta @ gradient + escape
        through_frailty = (
            self.frailty.gradient(0 * self._means[:, cell_index], cell_index) @ of_cells
        )
        variance = self.variance(of_levels, self.frailty.gradient(gradient) + through_frailty)
        return with_errors(estimate, variance, self.solution.degrees(gradient, of_levels, variance))

    def log_ratios(
        self,
        cells: Ints,
        reference: Ints,
        differences: Floats,
        group: Ints | None,
        other_group: Ints | None,
    ) -> Estimates:
        """Log rate ratios and their standard errors, from two rows' cells and columns."""
        if np.array_equal(cells, reference):
            return self.predict(differences, group, other_group)
        # Within one cell the baseline cancels, even if it has no events: any other can stand in.
        same = cells == reference
        cells, reference = (
            np.where(same, self.model.event_cells[0], side) for side in (cells, reference)
        )
        other = self.model.index_of(reference)
        with warning_of_gaps() as on_gap:
            a = self.log_rates(cells, differences + self._means[:, other], on_gap, {}, group)
            b = self.log_rates(reference, self._means[:, other], on_gap, {}, other_group, group)
        ones = np.ones(len(cells))
        with np.errstate(invalid="ignore"):
            return with_errors(a.value - b.value, *self.variance_of_difference(a, b, ones, ones))

    def log_rates_at(
        self, values: Values, on_gap: OnGap, times: Rows, *others: Ints | None
    ) -> LogRates:
        """The log rate at some values of the design, to compare with the groups of any `others`."""
        columns = values.matrix()
        rest = self.model.linearise(self.solution.beta, columns, times)
        found = self.log_rates(values.cells(), columns, on_gap, times, values.groups(), *others)
        return found if self.model.is_log_linear else replace(found, value=found.value + rest)

    def log_rates(
        self, cells: Ints, columns: Floats, on_gap: OnGap, times: Rows, *groups: Ints | None
    ) -> LogRates:
        """The log rate in some cells. The `columns` are overwritten; `times` name any gap.

        `groups` are those of a frailty, and any others that these will be compared with.
        """
        cell_index, solution = self.model.index_of(cells), self.solution
        columns -= (
            self._means.take(cell_index, axis=1) if self.model.has_cells else self._means[:, :1]
        )
        value = self.level[cell_index] + solution.beta @ columns
        empty, unseen = cell_index == len(self._events), np.isnan(value)
        gaps = {"unseen": unseen}
        if empty.any() or unseen.any():
            unseen[empty] |= ~np.isin(cells[empty], self._cells)
            columns[:, unseen | empty] = 0.0
        if solution.escapes.size or solution.idle.size:
            value += solution.escape(columns)
            value[solution.undetermined(columns)] = np.nan
            gaps |= {"open": np.isnan(value) & ~unseen, "infinite": value == np.inf}
        value[empty], value[unseen] = -np.inf, np.nan
        for kind in (kind for kind in gaps if gaps[kind].any()):
            on_gap(Gap(kind, place_of(gaps[kind], times), values=int(gaps[kind].sum())))
        value += self.frailty.effect(groups[0])
        return LogRates(value, cell_index, self.frailty.gradient(columns, cell_index, *groups))

    def with_errors(self, rates: LogRates) -> Estimates:
        """The log rates and their standard errors."""
        variance = self._variance[rates.cell_index] + self.widened.variance(rates.gradient)
        variance += 2 * np.einsum("mj,jm->m", self.cross[rates.cell_index], rates.gradient)
        size = len(rates.cell_index)
        entries = np.ones(size), rates.cell_index, np.arange(size + 1)
        of_levels = scipy.sparse.csr_array(entries, shape=(size, len(self.level)))
        df = self.solution.degrees(rates.gradient, of_levels, variance)
        return with_errors(rates.value, variance, df)

    def variance_of_difference(
        self, a: LogRates, b: LogRates, of_a: Floats, of_b: Floats
    ) -> tuple[Floats, Floats]:
        """The variance of `of_a * a - of_b * b`, row by row, and its degrees of freedom."""
        rows = np.tile(np.arange(len(of_a)), 2)
        entries = (
            np.concatenate([of_a, -of_b]),
            (rows, np.concatenate([a.cell_index, b.cell_index])),
        )
        of_levels = scipy.sparse.coo_array(entries, shape=(len(of_a), len(self.level))).tocsr()
        gradient = of_a * a.gradient - of_b * b.gradient
        variance = self.variance(of_levels, gradient)
        return variance, self.solution.degrees(gradient, of_levels, variance)

    def variance(self, of_levels: Any, gradient: Floats) -> Floats:
        """The variance of m quantities, from gradients in the levels (m, cells + 1) and in beta."""
        joint = self.level_covariance
        if joint.ndim == 1:
            variance: Floats = (of_levels * of_levels) @ joint
        else:
            variance = np.asarray((of_levels * (of_levels @ joint)).sum(axis=1)).ravel()
        return self.variance_beyond_levels(of_levels @ self.cross, gradient) + variance

    def variance_beyond_levels(self, cross: Floats, gradient: Floats) -> Floats:
        """What beta adds to the levels' own variance; `cross` is their gradient @ `self.cross`."""
        mixed: Floats = np.einsum("mj,jm->m", cross, gradient)
        return self.widened.variance(gradient) + 2 * mixed

    def _in_pickle(self) -> dict[str, Any]:
        if self._among_cells is None or len(self.level) > _MOST_LEVELS_PICKLED:
            return super()._in_pickle()
        return super()._in_pickle() | {"level_covariance": self.level_covariance}

    @cached_property
    def level_covariance(self) -> Floats:
        """The covariance of `level`: a matrix, or its diagonal where that is all of it."""
        if self._products is None or len(self._events) == 1:
            return self._variance
        joint = self._products.cells
        if joint.ndim == 1:
            assert self._among_cells is not None
            joint = self._among_cells()
        return np.pad(joint / np.outer(self._events, self._events), (0, 1))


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
        self.unshared = parameters.model.unshared_variables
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

    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> "PoissonRate":
        """The rate for the profiles in `frame`."""
        return PoissonRate(self, frame, on_gap)

    def variance(self, gradient: Floats) -> Floats:
        """The variance of m quantities with these (m, width) gradients."""
        return self.parameters.variance(gradient[:, : self.levels], gradient[:, self.levels :].T)

    def running_variance(self, parts: Increments, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """A path may come back to a cell, as to a season."""
        assert parts.slopes is not None
        parameters, cell_index = self.parameters, parts.slopes.slot
        cross = running_sums(parts.stay, parameters.cross[cell_index].T * parts.size, shape)
        variance = _level_variance(parameters.level_covariance, parts, cell_index, shape)
        # A band without events adds a sure 0; a 0 from an infinite coefficient has no variance.
        escaped = (parts.size == 0) & (cell_index < self.levels - 1)
        return np.where(running_sums(parts.stay, 1.0 * escaped, shape) > 0, np.nan, variance), cross


class PoissonRate(Continuous):
    """A fit's rate for some profiles."""

    def __init__(self, model: PoissonRateModel, frame: pd.DataFrame, on_gap: OnGap) -> None:
        design = model.setting.design
        self.columns = design.read(frame, leave_out=model.scales)
        self._parameters, self._on_gap = model.parameters, on_gap
        self.refuses_no_excess = model.is_excess
        self._values = design.on(self.columns, len(frame))
        self.scales, self.kinks, self.is_stepwise = design.scales, design.kinks, design.is_stepwise
        self.has_bands = any(f.varies and f.levels is not None for f in design.factors.values())
        self.levels, self.coefficients = model.levels, model.width - model.levels

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes]:
        """The rate at some moments, with the gradient of its logarithm."""
        values = self._values.along(profile, times)
        rates = self._parameters.log_rates_at(values, self._on_gap, times)
        if self.refuses_no_excess and np.isneginf(rates.value).any():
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

    def slopes_at_ends(self, stays: Sojourns) -> Slopes:
        """That gradient where each stay ends."""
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
    for some in even_slices(shape[0], _NUMBERS_AT_ONCE // (shape[1] * len(touched) + 1) + 1):
        own = steps_by_row[some.start * shape[1] : some.stop * shape[1]].toarray()
        so_far = own.reshape(some.stop - some.start, shape[1], -1).cumsum(axis=1).reshape(own.shape)
        variance[some] = ((so_far @ among) * so_far).sum(axis=1).reshape(-1, shape[1])
    return variance
