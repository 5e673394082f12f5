"""A Cox fit as a rate model: a cumulative rate that jumps at the event times."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import (
    Bools,
    Floats,
    Ints,
    expand_ranges,
    members_of,
    starts_of_runs,
    sum_by,
    sums_before,
)
from lexis.core.chunks import slices_by_cost
from lexis.core.pickling import RECORDS
from lexis.core.times import count_up_to
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import Frailty
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.readings import Readings, require_seen_bands
from lexis.formula.columns import Rows, take_rows
from lexis.models.cox.influence import BaselineSandwich, RunningSandwich, sandwich_of
from lexis.models.cox.jumps import (
    CERTAIN,
    InterpolatedSummation,
    JumpGradients,
    Jumps,
    ProportionalSummation,
    competing_jumps,
    fitted_jumps,
    product_limit,
    shared_jump,
)
from lexis.models.cox.range_sandwich import RangeSandwich
from lexis.models.cox.risk_table import RiskTable
from lexis.predict.rate_model import (
    Gap,
    Increments,
    Length,
    Multiples,
    OneByOne,
    OnGap,
    Rate,
    RateModel,
    Running,
    Slopes,
    Sojourns,
    Summation,
    paths_of,
    place_of,
    running_sums,
)

_MOST_LEVELS = 2000
_JUMPS_AT_ONCE = 200_000
_FEW_STARTS = 3  # each may have a pass over the records to itself
_FEW_STRATA = 30  # and so may each of these


class CoxRateModel(RateModel):
    """Its levels are the log jumps of the baseline. Beyond 2,000, neighbours share one.

    `model_based` is the solution without any sandwich. `breaks` is None if the formula sees the
    scales at event times, and otherwise holds where the records were split. `moves` marks the rows
    of the follow-up that end in any transition.
    """

    title = "Cox model"
    _RECORDS, _SUMS = (
        ("table", "_baseline_sandwich", "_by_ranges", "_moves"),
        ("jumps", "_competing"),
    )
    _baseline_sandwich: RunningSandwich | None = None
    _by_ranges: RangeSandwich | None = None
    _is_derived = False

    def __init__(
        self,
        setting: ModelInfo,
        table: RiskTable,
        model_based: Solution,
        breaks: Mapping[str, Floats] | None,
        moves: Bools,
    ) -> None:
        frailty = frailty_of(model_based)
        if isinstance(frailty, Frailty):
            table = table.with_offset(frailty.effects[table.frailty_groups])
        self.table, self.at_risk, self.model_based = table, table.at_risk, model_based
        solution, self.breaks, self._moves = model_based, breaks, moves
        self.centre, self.time_jumps = table.centre, table.jumps
        if setting.cluster:
            found = sandwich_of(setting, table, solution)
            solution, dfbeta = found.solution, np.pad(found.dfbeta, ((0, frailty.extra), (0, 0)))
            self._baseline_sandwich = BaselineSandwich(table, solution.beta, dfbeta, found.factors)
            self._by_ranges = RangeSandwich(self._baseline_sandwich)
        super().__init__(setting, solution, [self.at_risk.scale], self.at_risk.strata.names)
        self.levels = min(self.at_risk.risk.size, _MOST_LEVELS)

    @cached_property
    def jumps(self) -> Jumps:
        """The increments at the centre."""
        return fitted_jumps(self.table, self.solution.beta)

    @cached_property
    def as_product_limit(self) -> "CoxRateModel":
        """The model whose exp(-cumulative rate) is Kalbfleisch and Prentice's survival."""
        return self._with(product_limit(self.table, self.solution.beta, self.jumps))

    def in_competition(self) -> "CoxRateModel":
        """With its share of Kalbfleisch and Prentice's jumps out of the states."""
        return self._with(self._competing)

    @cached_property
    def _competing(self) -> Jumps:
        moves = self._moves[self.at_risk.records.row]
        return competing_jumps(self.table, self.solution.beta, moves)

    def _with(self, jumps: Jumps) -> "CoxRateModel":
        other = copy.copy(self)
        vars(other).update(jumps=jumps, _competing=jumps, _is_derived=True)
        return other

    def level_of(self, time_index: Ints) -> Ints:
        """The level of each event time."""
        return time_index * self.levels // self.at_risk.risk.size

    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> "CoxRate":
        """The rate for the profiles in `frame`."""
        rows = self.setting.design.read(frame, leave_out=self.scales)
        return CoxRate(self, self.at_risk.strata.find(frame), rows, on_gap)

    @property
    def slots(self) -> int:
        """One for each jump."""
        return self.at_risk.risk.size

    def _ids_at_risk_again(self) -> Any:
        """The ids of those who go on after an event, with the clock running and no column changed.

        A model that knows of earlier events, by a stratum or a covariate, has none.
        """
        at_risk, records = self.at_risk, self.at_risk.records
        ended = np.flatnonzero(records.events > 0)
        after = np.searchsorted(records.row, records.row[ended], side="right")
        ended, after = ended[after < len(records)], after[after < len(records)]
        again = records.person[ended] == records.person[after]
        again &= at_risk.entry[after] >= at_risk.exit[ended] - at_risk.tolerance
        for name, values in records.columns.items():
            if name != "lex_to":
                again &= np.asarray(values[ended] == values[after], dtype=bool)
        return records.ids[records.row[ended[again]]]

    def _in_pickle(self) -> dict[str, Any]:
        if self.at_risk.has_small_sets:
            return super()._in_pickle() | dict.fromkeys(self._SUMS, RECORDS)
        kept = super()._in_pickle()
        if not self._is_derived:
            kept["as_product_limit"] = self.as_product_limit
        if isinstance(self._baseline_sandwich, BaselineSandwich):
            kept["_baseline_sandwich"] = self._baseline_sandwich.without_records()
        return kept

    def variance(self, gradient: Floats) -> Floats:
        """A level moves all its jumps in proportion, so its log has the variance of their sum."""
        return self._variance(gradient, self.level_of(np.arange(self.slots)))

    def variance_by_slot(self, gradient: Floats) -> Floats:
        """Each jump is a level."""
        return self._variance(gradient, np.arange(self.slots))

    def _variance(self, gradient: Floats, level: Ints) -> Floats:
        of_levels, of_coefficients = np.split(gradient, [level[-1] + 1], axis=1)
        multipliers = of_levels / np.bincount(level, self.jumps.hazard)
        variance = self.covariance.variance(of_coefficients.T)
        if not self.setting.cluster:
            return variance + multipliers**2 @ np.bincount(level, self.jumps.variance)
        for k in np.flatnonzero(multipliers.any(axis=1)):
            own, shared = self._sandwich(multipliers[k, level])
            variance[k] += own[-1] + 2 * of_coefficients[k] @ shared[:, -1]
        return variance

    def running(self, rate: Rate, stays: Sojourns, shape: tuple[int, int]) -> Running:
        """A proportional rate needs only the baseline's sums from each path's start."""
        assert isinstance(rate, CoxRate)
        if (own := rate.multiples()) is None:
            return super().running(rate, stays, shape)
        first, stop, past = (ends.reshape(shape) for ends in own.ranges(stays))
        first, profile = first[:, :1], stays.profile[:: shape[1]]
        # Only the strata that the paths are in, for there may be thousands.
        risk, jumps, met = self.at_risk.risk, self.jumps, (stop > first).any(axis=1)
        low = risk.span_of(risk.strata[first[met].min(initial=self.slots - 1)]).start
        span = slice(low, int(stop[met].max(initial=low + 1)))
        is_certain, by_slope = (
            np.isinf(jumps.hazard[span]),
            own.slopes[:, span] * jumps.breslow[span],
        )
        hazard, pools = (
            np.where(is_certain, 0.0, jumps.hazard[span]),
            np.empty((0, span.stop - low)),
        )
        if (clusters := self.pooling) is not None:
            pool = clusters.pools.take(np.arange(low, span.stop), mode="clip")
            pools = hazard * (pool == np.arange(clusters.size)[:, None])
        terms = [hazard, is_certain, jumps.breslow[span], jumps.variance[span], by_slope, pools]
        sums = self._sums(np.vstack(terms), risk.strata[span], first - low, stop - low)
        (value, certain, breslow, variance), slopes, by_pool = np.split(
            sums, [4, 4 + len(own.slopes)]
        )
        gradient = slopes + own.columns[:, profile, None] * breslow
        cross = np.zeros_like(gradient)
        if self.setting.cluster:
            variance, cross = self._sandwich_between(first, stop)
        ratio = np.where(stop > first, own.relative[profile, None], 0.0)
        value = np.where((certain > 0) & (ratio > 0), np.inf, ratio * value)
        value[(past > 0) & ~np.isinf(value)] = np.nan
        variance = np.where((stop > first) & (ratio == 0), np.nan, ratio**2 * variance)
        return Running(
            value, ratio * breslow, ratio * gradient, variance, ratio * cross, ratio * by_pool
        )

    def _by_shift(self, parts: Increments) -> Floats:
        assert parts.slopes is not None
        return parts.size * (self.jumps.breslow / self.jumps.hazard)[parts.slopes.slot]

    @staticmethod
    def _sums(values: Floats, strata: Ints, first: Ints, stop: Ints) -> Floats:
        """Those of (k, times) values over ranges, of which none leaves its stratum."""
        opens = starts_of_runs(strata)
        before = np.array([sums_before(own, opens) for own in values])
        sums = (before + values).take(stop - 1, axis=1, mode="clip")
        sums -= before.take(first, axis=1, mode="clip")
        return np.where(stop > first, sums, 0.0)

    def _sandwich_between(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        """That of the baseline's sums from each path's `first` event time to its `stop`s."""
        variance = np.zeros(stop.shape)
        cross = np.zeros((len(self.covariance.covariance), *stop.shape))
        first, met, sandwich = first + 0 * stop, stop > first, self._baseline_sandwich
        first, stop = first[met], stop[met]
        are_many = len(np.unique(first)) > _FEW_STARTS or self.at_risk.strata.size > _FEW_STRATA
        if are_many and not self.setting.design.scales and isinstance(sandwich, BaselineSandwich):
            assert self._by_ranges is not None
            multiplier = np.broadcast_to(self.jumps.gain, self.slots)
            variance[met], cross[:, met] = self._by_ranges(multiplier, first, stop)
            return variance, cross
        found, each = np.empty((1 + len(cross), len(first))), np.arange(self.slots)
        for start, own in members_of(first):
            running = self._sandwich(1.0 * ((each >= start) & (each < stop[own].max())))
            found[:, own] = np.vstack(running)[:, stop[own] - 1]
        variance[met], cross[:, met] = found[0], found[1:]
        return variance, cross

    def running_variance(self, parts: Increments, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """A path meets each event time once."""
        assert parts.slopes is not None
        time_index, (paths, steps) = parts.slopes.slot, shape
        relative = parts.size / self.jumps.hazard[time_index]
        variance: Floats = np.zeros(shape)
        cross = np.zeros((len(parts.slopes.columns), *shape))
        if self.setting.cluster:
            bounds = np.searchsorted(parts.stay, np.arange(paths * steps + 1))
            for path in range(paths):
                edges = bounds[path * steps : (path + 1) * steps + 1]
                own = slice(edges[0], edges[-1])
                variance[path], cross[:, path] = self._running_sandwich(
                    time_index[own], relative[own], edges[1:] - edges[0]
                )
        else:
            squares = relative**2 * self.jumps.variance[time_index]
            variance = running_sums(parts.stay, squares, shape)
        # A rate of 0 from an infinite coefficient has no standard error.
        met, risen = running_sums(parts.stay, np.stack([time_index >= 0, relative]), shape)
        return np.where((met > 0) & (risen == 0), np.nan, variance), cross

    def _running_sandwich(
        self, time_index: Ints, relative: Floats, met: Ints
    ) -> tuple[Floats, Floats]:
        """The baseline's part on one path, which has `met` so many jumps at each step."""
        multiplier = sum_by(time_index, np.nan_to_num(relative, posinf=0.0), len(self.jumps.hazard))
        own, shared = self._sandwich(multiplier)
        last = np.append(0, time_index)[met]
        return np.where(met > 0, own[last], 0.0), np.where(met > 0, shared[:, last], 0.0)

    def _sandwich(self, multiplier: Floats) -> tuple[Floats, Floats]:
        assert self._baseline_sandwich is not None
        return self._baseline_sandwich(multiplier * self.jumps.gain)


class CoxRate(Rate):
    """The jumps for profiles in these strata. Without `rows`, every column is 0."""

    def __init__(
        self, model: CoxRateModel, stratum: Ints, rows: Rows | None, on_gap: OnGap
    ) -> None:
        self._model, self._stratum, self._rows, self._on_gap = model, stratum, rows, on_gap
        self._at_risk, self._design = model.at_risk, model.setting.design
        self._followed = {int(s): model.at_risk.followed(s) for s in np.unique(stratum)}
        self.scales, self.levels = model.scales, model.levels
        self.coefficients, centre = model.width - model.levels, model.centre[:, None]
        self._group = None if rows is None else self._design.on(rows, len(stratum)).groups()
        self._fixed = self._relative = None
        self._rivals: Sequence[CoxRate] = ()
        if rows is None:
            self._fixed = np.zeros(len(stratum)) - centre
        elif not self._design.scales:
            require_seen_bands(self._design, rows)
            self._fixed = self._design.matrix(rows, len(stratum)) - centre
        if self._fixed is not None and not (
            model.solution.escapes.size or model.solution.idle.size
        ):
            with np.errstate(over="ignore"):
                self._relative = np.exp(
                    model.solution.beta @ self._fixed + model.frailty.effect(self._group)
                )
        self._running = np.append(0.0, np.cumsum(model.jumps.hazard))

    def among(self, rivals: Callable[[], Sequence[Rate]]) -> Rate:
        """Where ties are many, each profile's jumps depend on its other Cox rates on this scale."""
        if not self._model.jumps.has_tied_rivals:
            return self
        tied = [r for r in rivals() if isinstance(r, CoxRate) and r.scales[0] == self.scales[0]]
        other = copy.copy(self)
        if tied:
            vars(other).update(_rivals=tied, _relative=None)
        return other

    def chances(self, stays: Sojourns, stay: Ints, times: Floats) -> Floats:
        """The chance of this event at some times in stays, from its own jumps alone."""
        risk, tolerance = self._at_risk.risk, self._at_risk.tolerance
        stratum, time_index = self._stratum[stays.profile[stay]], np.zeros_like(stay)
        for s in np.unique(stratum).tolist():
            span, own = risk.span_of(s), stratum == s
            time_index[own] = span.start + count_up_to(risk.times[span], times[own], tolerance) - 1
        met = (
            (time_index >= 0)
            & (risk.strata[time_index] == stratum)
            & (risk.times[time_index] >= times - tolerance)
        )
        size, alone = np.zeros(len(stay)), self._model.jumps.alone
        size[met] = self._own_jumps(stays, stay[met], time_index[met])[0]
        return -np.expm1(-size * (1.0 if alone is None else alone[time_index]))

    def increments(self, stays: Sojourns, length: Length = "short") -> Increments:
        """Each jump within each stay. One that goes past the follow-up ends in a missing one."""
        first, stop, past = self._ranges(stays)
        stay, time_index = expand_ranges(first, stop + past)
        beyond = time_index == stop[stay]
        time_index[beyond] = np.maximum(time_index[beyond] - 1, 0)
        size, slopes = self._jumps(stays, stay[~beyond], time_index[~beyond])
        if past.any():
            at = np.flatnonzero(beyond) - np.arange(past.sum())
            size = np.insert(size, at, np.nan)
            slopes = Slopes(time_index, np.insert(slopes.columns, at, 0.0, axis=1))
        return Increments(stay, size, slopes)

    def totals(self, stays: Sojourns) -> Floats:
        """Proportional rates need no look at each jump."""
        if self._relative is None:
            return super().totals(stays)
        first, stop, past = self._ranges(stays)
        total = self._relative[stays.profile] * (self._running[stop] - self._running[first])
        return np.where(past, np.nan, total)

    def multiples(self) -> Multiples | None:
        """Unless a term changes with time, a coefficient is not finite, or rivals are tied."""
        if self._relative is None or self._fixed is None:
            return None
        model, at_risk = self._model, self._at_risk
        return Multiples(
            at_risk.risk.times,
            at_risk.tolerance,
            model.jumps.hazard,
            self._baseline_slopes(),
            self._stratum,
            self._relative,
            model.frailty.gradient(self._fixed, None, self._group),
            self._ranges,
        )

    def _baseline_slopes(self) -> Floats:
        return self._model.frailty.gradient(-self._model.jumps.mean, np.arange(self._model.slots))

    def summation(self, nodes: int | None) -> Summation:
        """Only the product-limit form and infinite coefficients need a look at each jump."""
        model, jumps = self._model, self._model.jumps
        if jumps.hazard is jumps.breslow and not model.solution.escapes.size:
            times = self._at_risk.risk.times
            baseline = JumpGradients(times, jumps.hazard, self._baseline_slopes())
            if (own := self.multiples()) is not None:
                return ProportionalSummation(baseline, own.relative, own.columns, self._ranges)
            if nodes:
                return InterpolatedSummation(
                    baseline, nodes, self._between_kinks, self._ranges, self._jumps
                )
        return OneByOne(model.slots, self.increments)

    def smooth_pieces(self, stays: Sojourns) -> tuple[Ints, Floats, Floats]:
        """Those between the jumps."""
        first, stop, _ = self._ranges(stays)
        stay, time_index = expand_ranges(first, stop + 1)
        jump = (
            self._at_risk.risk.times.take(time_index, mode="clip")
            - stays.starts[self.scales[0]][stay]
        )
        end = np.minimum(np.where(time_index < stop[stay], jump, np.inf), stays.duration[stay])
        begin = np.where(starts_of_runs(stay), 0.0, np.roll(end, 1))
        return stay, begin, end - begin

    def waits(self, stays: Sojourns, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """The jump in which each target is passed."""
        first, stop, _ = self._ranges(stays)
        if self._relative is not None:
            target = target / self._relative[stays.profile[stay]]
            time_index, depth = _passing(self._running, first[stay], target)
        else:
            time_index, depth = self._passing_one_by_one(stays, first, stop, stay, target)
        at = (
            self._at_risk.risk.times.take(time_index, mode="clip")
            - stays.starts[self.scales[0]][stay]
        )
        return np.where(time_index < stop[stay], at, np.inf), depth

    def increments_on(self, steps: int) -> int:
        """At most the jumps of one stratum, and one for each stay past them."""
        return steps + int(np.bincount(self._at_risk.risk.strata).max())

    def terms_on(self, steps: int) -> int:
        """A proportional rate has one for each stay."""
        return self.increments_on(steps) if self._relative is None else steps

    def summed_gradient(self, stays: Sojourns, multipliers: Floats) -> Floats:
        """Proportional rates share their jumps, so the multipliers of each are added up first."""
        jumps = self._model.jumps
        if self._relative is None or self._group is not None or jumps.hazard is not jumps.breslow:
            return super().summed_gradient(stays, multipliers)
        assert self._fixed is not None
        (first, stop, _), n_times = self._ranges(stays), len(jumps.hazard)
        multipliers = multipliers * self._relative[stays.profile]
        changes = sum_by(first, multipliers, n_times + 1) - sum_by(stop, multipliers, n_times + 1)
        of_jumps = changes.cumsum(axis=1)[:, :-1] * jumps.hazard
        totals = multipliers * (self._running[stop] - self._running[first])
        of_columns = totals @ self._fixed[:, stays.profile].T - of_jumps @ jumps.mean.T
        of_levels = sum_by(self.level_of(np.arange(n_times)), of_jumps, self.levels)
        return np.hstack([of_levels, of_columns])

    def slopes_at_ends(self, stays: Sojourns) -> Slopes:
        """At the jump that ends each stay."""
        return self._jumps(stays, np.arange(len(stays)), self._ranges(stays)[1] - 1)[1]

    def level_of(self, time_index: Ints) -> Ints:
        """As in the model."""
        return self._model.level_of(time_index)

    def jumps(self, most: int) -> tuple[str, Floats, float]:
        """Those of the baseline, in all strata."""
        largest = np.argsort(-self._model.jumps.hazard, kind="stable")[:most]
        return self.scales[0], np.unique(self._at_risk.risk.times[largest]), self._at_risk.tolerance

    def own_times(self, profile: int, start: float) -> Floats:
        """The start, every jump, and the end of follow-up."""
        stratum, risk, tolerance = (
            self._stratum[profile],
            self._at_risk.risk,
            self._at_risk.tolerance,
        )
        times = np.append(0.0, risk.times[risk.span_of(stratum)] - start)
        times = np.append(0.0, times[times > tolerance])
        end = self._followed[stratum][1][-1] - start
        return np.append(times, end) if end > times[-1] + tolerance else times

    def holes(self, stays: Sojourns) -> Iterator[tuple[float, float, str]]:
        """The gaps in each stratum's follow-up that some stay runs through."""
        for stratum, members in members_of(self._stratum[stays.profile]):
            own, (begins, ends) = stays.select(members), self._followed[stratum]
            start, shortest = own.starts[self.scales[0]], self._at_risk.shortest_gap
            for low, high in zip(np.append(-np.inf, ends[:-1]), begins, strict=True):
                since = np.maximum(low, start)
                if (inside := np.minimum(high, start + own.duration) > since + shortest).any():
                    yield since[inside].min(), high, self._at_risk.strata.describe(stratum)

    def _between_kinks(self, stays: Sojourns) -> tuple[Ints, Sojourns]:
        """The pieces on which the formula is smooth, each with its stay."""
        assert self._rows is not None
        breaks = self._model.breaks
        paths = paths_of(
            stays, self.scales, self._rows, self._design.kinks if breaks is None else ()
        )
        pieces = paths.pieces
        if breaks is not None:
            pieces = pieces.split(
                {s: breaks[s] for s in self.scales if s in breaks}, paths.tolerance
            )
        return pieces.record, Sojourns(stays.profile[pieces.record], pieces.starts, pieces.duration)

    def _passing_one_by_one(
        self, stays: Sojourns, first: Ints, stop: Ints, stay: Ints, target: Floats
    ) -> tuple[Ints, Floats]:
        time_index, depth = np.zeros_like(stay), np.zeros(len(stay))
        for part in slices_by_cost(stop - first, _JUMPS_AT_ONCE):
            owner, passed = expand_ranges(first[part], stop[part])
            sizes = np.minimum(self._jumps(stays.select(part), owner, passed)[0], CERTAIN)
            own = np.flatnonzero((stay >= part.start) & (stay < part.stop))
            head = np.searchsorted(owner, stay[own] - part.start)
            place, depth[own] = _passing(np.append(0.0, np.cumsum(sizes)), head, target[own])
            time_index[own] = first[stay[own]] + place - head
        return time_index, depth

    def _ranges(self, stays: Sojourns) -> tuple[Ints, Ints, Ints]:
        """The range of event times within each stay, and 1 if it goes past the follow-up."""
        at_risk, stratum, scale = self._at_risk, self._stratum[stays.profile], self.scales[0]
        start = stays.starts[scale]
        if np.isnan(start).any():
            self._on_gap(Gap("not begun", "", scale))
        end, (first, stop, past) = start + stays.duration, np.zeros((3, len(start)), dtype=np.intp)
        for s, own in members_of(stratum):
            span = at_risk.risk.span_of(s)
            for bound, time in ((first, start), (stop, end)):
                passed = count_up_to(at_risk.risk.times[span], time[own], at_risk.tolerance)
                bound[own] = span.start + passed
            last = self._followed[s][1][-1]
            past[own] = end[own] > last + at_risk.tolerance
            # A curve that has reached 0 needs no more follow-up.
            if past[own].any() and np.isfinite(self._model.jumps.hazard[span]).all():
                self._on_gap(Gap("past", f"{last:.6g}{at_risk.strata.describe(s)}", scale))
        return first, stop, past

    def _jumps(self, stays: Sojourns, stay: Ints, time_index: Ints) -> tuple[Floats, Slopes]:
        size, slopes = self._own_jumps(stays, stay, time_index)
        if self._rivals:
            times = self._at_risk.risk.times[time_index]
            own, *others = (rate.chances(stays, stay, times) for rate in (self, *self._rivals))
            size = shared_jump(own, own + sum(others))
        return size, slopes

    def _own_jumps(self, stays: Sojourns, stay: Ints, time_index: Ints) -> tuple[Floats, Slopes]:
        jumps, solution = self._model.jumps, self._model.solution
        x, frailty = self._columns(stays, stay, time_index), self._model.frailty
        group = None if self._group is None else self._group[stays.profile[stay]]
        # Only the comparison with those at risk tells whether a profile's rate is determined.
        contrast: Floats = x - jumps.mean.take(time_index, axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            relative = np.exp(solution.beta @ x + solution.escape(contrast) + frailty.effect(group))
            if self._rows is not None:
                relative[solution.undetermined(contrast)] = np.nan
            size, contrast = (
                relative * jumps.hazard[time_index],
                frailty.gradient(contrast, time_index, group),
            )
            if jumps.hazard is not jumps.breslow:
                contrast *= (jumps.breslow / jumps.hazard)[time_index]
                size[relative == 0] = 0.0
        for kind, bad in (("open", np.isnan(relative)), ("infinite", np.isinf(relative))):
            if bad.any():
                times = {self.scales[0]: self._at_risk.risk.times[time_index]}
                self._on_gap(Gap(kind, place_of(bad, times)))
        return size, Slopes(time_index, contrast)

    def _columns(self, stays: Sojourns, stay: Ints, time_index: Ints) -> Floats:
        if self._fixed is not None:
            return self._fixed.take(stays.profile[stay], axis=1)
        if not len(stay):
            return np.empty((len(self._design.names), 0))
        assert self._rows is not None
        model, breaks, rows = self._model, self._model.breaks, take_rows(self._rows, stays.profile)
        spent = 0.0 if stays.spent is None else stays.spent
        starts = {scale: stays.starts[scale] - spent for scale in self.scales}
        elapsed = self._at_risk.risk.times[time_index] - starts[self.scales[0]][stay]
        read, at = (
            Readings(rows, model.time_jumps, self._at_risk.tolerance),
            (starts, stay, elapsed),
        )
        times = read.at_events(*at) if breaks is None else read.at_breaks(*at, breaks)
        rows = take_rows(rows, stay) | times
        require_seen_bands(self._design, rows)
        return self._design.matrix(rows, len(stay)) - model.centre[:, None]


def _passing(running: Floats, first: Ints, target: Floats) -> tuple[Ints, Floats]:
    """The jump in which a running sum has risen by `target` since `first`, and how far into it."""
    level = running[first] + target
    place = np.maximum(np.searchsorted(running, level) - 1, first)
    low, high = running[place], running.take(place + 1, mode="clip")
    return place, np.divide(level - low, high - low, out=np.ones(len(low)), where=high > low)
