"""A Cox fit as a transition's rate: a cumulative rate that jumps at the event times."""

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.chunks import slices_by_cost
from lexis.core.errors import LexisError
from lexis.core.tolerance import count_up_to
from lexis.followup.records import State
from lexis.formula.columns import Rows, take_rows
from lexis.models.cox.baseline import Baseline
from lexis.models.cox.influence import baseline_sandwich, cluster_scores
from lexis.models.readings import at_event_times, at_record_starts, require_seen_bands
from lexis.multistate.rates import Increments, Rate, Slopes, Stays

_MOST_LEVELS = 2000
_JUMPS_AT_ONCE = 200_000
_CERTAIN = 1e3  # a jump that nobody gets past


def level_of_slots(baseline: Baseline) -> Ints:
    """Each jump's log level: its own, or if jumps are very many, one shared with neighbours."""
    slots = len(baseline.steps.hazard)
    return np.arange(slots) * min(slots, _MOST_LEVELS) // slots


def cox_variance(baseline: Baseline, of_levels: Floats, of_coefficients: Floats) -> Floats:
    """The variance of m quantities, from their gradients (m, levels) and (m, p)."""
    steps, level, solution = baseline.steps, level_of_slots(baseline), baseline.solution
    levers = of_levels / np.bincount(level, steps.hazard)
    variance = solution.variance(of_coefficients.T)
    if baseline.bread is None:
        variance += levers**2 @ np.bincount(level, steps.variance)
        return variance
    dfbeta = baseline.bread @ cluster_scores(baseline.table, solution.beta)
    for k in np.flatnonzero(levers.any(axis=1)):
        own, shared = baseline_sandwich(baseline.table, solution.beta, levers[k, level], dfbeta)
        variance[k] += own[-1] + 2 * of_coefficients[k] @ shared[:, -1]
    return variance


class CoxRate(Rate):
    """The jumps of Breslow's estimate, for each profile's stratum and covariates."""

    def __init__(
        self, origin: State, destination: State, baseline: Baseline, frame: pd.DataFrame, rows: Rows
    ) -> None:
        super().__init__(origin, destination)
        self._baseline, self._rows, self._design = baseline, rows, baseline.table.design
        self._sample = sample = baseline.table.sample
        self._stratum, self._level = sample.strata.find(frame), level_of_slots(baseline)
        self._followed = {int(s): sample.followed(s) for s in np.unique(self._stratum)}
        self.scales = tuple(dict.fromkeys([sample.scale, *self._design.scales]))
        self.levels, self.coefficients = int(self._level[-1]) + 1, len(self._design.names)
        self._running = np.append(0.0, np.cumsum(baseline.steps.hazard))
        self._fixed = None
        if not self._design.scales:
            require_seen_bands(self._design, rows)
            self._fixed = self._design.matrix(rows, len(frame)) - baseline.table.centre[:, None]

    def increments(self, stays: Stays) -> Increments:
        """Each jump within each stay."""
        stay, slot = expand_ranges(*self._slots(stays))
        return Increments(stay, *self._jumps(stays, stay, slot))

    def waits(self, stays: Stays, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """The jump in which each target is passed."""
        first, stop = self._slots(stays)
        solution = self._baseline.solution
        if self._fixed is not None and not (solution.escapes.size or solution.idle.size):
            relative = np.exp(solution.beta @ self._fixed)[stays.profile[stay]]
            slot, depth = _passing(self._running, first[stay], target / relative)
        else:
            slot, depth = self._passing_one_by_one(stays, first, stop, stay, target)
        at = (
            self._sample.risk.times.take(slot, mode="clip") - stays.starts[self._sample.scale][stay]
        )
        return np.where(slot < stop[stay], at, np.inf), depth

    def slopes_at_ends(self, stays: Stays) -> Slopes:
        """At the jump that ends each stay."""
        return self._jumps(stays, np.arange(len(stays)), self._slots(stays)[1] - 1)[1]

    def jumps(self, most: int) -> tuple[str, Floats, float]:
        """Those of the baseline, in all strata."""
        largest = np.argsort(-self._baseline.steps.hazard, kind="stable")[:most]
        return (
            self._sample.scale,
            np.unique(self._sample.risk.times[largest]),
            self._sample.tolerance,
        )

    def _passing_one_by_one(
        self, stays: Stays, first: Ints, stop: Ints, stay: Ints, target: Floats
    ) -> tuple[Ints, Floats]:
        slot, depth = np.zeros_like(stay), np.zeros(len(stay))
        for part in slices_by_cost(stop - first, _JUMPS_AT_ONCE):
            owner, passed = expand_ranges(first[part], stop[part])
            sizes = self._jumps(stays.select(part), owner, passed)[0]
            own = np.flatnonzero((stay >= part.start) & (stay < part.stop))
            head = np.searchsorted(owner, stay[own] - part.start)
            place, depth[own] = _passing(np.append(0.0, np.cumsum(sizes)), head, target[own])
            slot[own] = first[stay[own]] + place - head
        return slot, depth

    def _slots(self, stays: Stays) -> tuple[Ints, Ints]:
        """The range of slots within each stay."""
        sample, stratum = self._sample, self._stratum[stays.profile]
        start = stays.starts[sample.scale]
        end, first, stop = start + stays.duration, np.zeros_like(stratum), np.zeros_like(stratum)
        for s, (_, ends) in self._followed.items():
            own, slots = np.flatnonzero(stratum == s), sample.risk.slots_of(s)
            if (unknown := ~(end[own] <= ends[-1] + sample.tolerance)).any():
                raise self._beyond(s, end[own][unknown].max(), ends[-1])
            for bound, time in ((first, start), (stop, end)):
                passed = count_up_to(sample.risk.times[slots], time[own], sample.tolerance)
                bound[own] = slots.start + passed
        return first, stop

    def _beyond(self, stratum: int, reach: float, end: float) -> LexisError:
        scale = self._sample.scale
        if np.isnan(reach):
            return LexisError(
                f"The Cox model for {self.name} has its baseline on {scale!r}, which has not begun "
                f"for some people in that state. Give {scale!r} in start, or use another scale."
            )
        return LexisError(
            f"The rate of {self.name} is missing beyond {scale} = {end:.6g}, where the follow-up "
            f"of its Cox model ends{self._sample.strata.describe(stratum)}; the prediction reaches "
            f"{reach:.6g}. Ask for earlier times, or use a Poisson model, which can extrapolate."
        )

    def _jumps(self, stays: Stays, stay: Ints, slot: Ints) -> tuple[Floats, Slopes]:
        steps, solution = self._baseline.steps, self._baseline.solution
        x, hazard = self._columns(stays, stay, slot), steps.hazard[slot]
        contrast = x - steps.slope[:, slot] / hazard
        with np.errstate(over="ignore"):
            size = hazard * np.exp(solution.beta @ x + solution.escape(contrast))
        if (bad := ~np.isfinite(size) | solution.undetermined(contrast)).any():
            why = "The covariates rest on an aliased or infinite coefficient. Simplify the model."
            times = {self._sample.scale: self._sample.risk.times[slot]}
            raise self.refusal("missing", bad, times, why)
        return np.minimum(size, _CERTAIN), Slopes(self._level[slot], contrast)

    def _columns(self, stays: Stays, stay: Ints, slot: Ints) -> Floats:
        baseline, sample = self._baseline, self._sample
        if self._fixed is not None:
            return self._fixed.take(stays.profile[stay], axis=1)
        if not len(stay):
            return np.empty((self.coefficients, 0))
        rows = take_rows(self._rows, stays.profile[stay])
        starts = take_rows(stays.starts, stay, self.scales)
        elapsed, each = sample.risk.times[slot] - starts[sample.scale], np.arange(len(stay))
        if baseline.breaks is None:
            rows |= at_event_times(
                rows, starts, each, elapsed, baseline.table.jumps, sample.tolerance
            )
        else:
            rows |= at_record_starts(
                rows, starts, each, elapsed, baseline.table.jumps, sample.tolerance, baseline.breaks
            )
        require_seen_bands(self._design, rows)
        return self._design.matrix(rows, len(stay)) - baseline.table.centre[:, None]

    def unfollowed(self, starts: Floats, horizon: float) -> tuple[float, float] | None:
        """A stretch within the horizon, from each profile's start, in which nobody was at risk."""
        for s, (begins, ends) in self._followed.items():
            own = starts[self._stratum == s]
            low = np.maximum(np.append(-np.inf, ends[:-1]), own.min())
            high = np.minimum(begins, own.max() + horizon)
            for gap in np.flatnonzero(high > low + self._sample.shortest_gap):
                return float(low[gap]), float(begins[gap])
        return None


def _passing(running: Floats, first: Ints, target: Floats) -> tuple[Ints, Floats]:
    """The jump in which a running sum has risen by `target` since `first`, and how far into it."""
    level = running[first] + target
    place = np.maximum(np.searchsorted(running, level) - 1, first)
    low, high = running[place], running.take(place + 1, mode="clip")
    return place, np.divide(level - low, high - low, out=np.ones(len(low)), where=high > low)
