"""The baseline of a fit, and the jumps of the cumulative rate along a profile's path."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.tolerance import count_up_to
from lexis.formula.columns import take_rows
from lexis.models.cox.influence import baseline_sandwich, cluster_scores
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable
from lexis.models.newton import Solution
from lexis.models.readings import at_event_times, at_record_starts, require_seen_bands
from lexis.models.setting import Profiles

_MOST_ROOT_STEPS = 500


@dataclass(frozen=True, eq=False)
class Steps:
    """The baseline at the centre of the columns, in every slot.

    Attributes
    ----------
    hazard, variance
        The increments, and their variances were the coefficients known. They are uncorrelated
        with each other and with the coefficients, unless the fit has sandwich errors.
    slope
        (p, slots) Minus the derivative of `hazard` by the coefficients.
    """

    hazard: Floats
    variance: Floats
    slope: Floats


@dataclass(frozen=True, eq=False)
class Jumps:
    """The m jumps of one profile's cumulative rate.

    Attributes
    ----------
    slots, times
        Their slots in `Steps`, and their positions on the baseline's scale.
    relative
        The profile's rate relative to the centre's: 0 or infinite with an infinite coefficient,
        and NaN where aliasing leaves it open.
    sizes, gradient
        `relative` times the baseline's increments, and (p, m) their derivatives by the
        coefficients.
    """

    slots: slice
    times: Floats
    relative: Floats
    sizes: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Baseline:
    """Computes each part of the baseline when it is first needed.

    `bread` is the inverse information if errors are by cluster. `breaks` is None if the formula
    sees the scales at event times, and otherwise holds where the records were split.
    """

    table: RiskTable
    solution: Solution
    bread: Floats | None
    breaks: Mapping[str, Floats] | None

    @cached_property
    def steps(self) -> Steps:
        """The increments at the centre."""
        parts = self.table.map(
            lambda sums: (sums.hazard, sums.hazard_variance, sums.hazard_slope), self.solution.beta
        )
        return Steps(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))

    @cached_property
    def product_limit(self) -> Steps:
        """Minus the log of Kalbfleisch and Prentice's chance of surviving each slot."""
        hazard, variance = np.hstack(list(self.table.map(_product_limit, self.solution.beta)))
        return Steps(hazard, variance, self.steps.slope)

    def jumps(self, profiles: Profiles, row: int, stratum: int, horizon: float) -> Jumps:
        """The jumps for one of `profiles`, from its start until `horizon` later."""
        sample = self.table.sample
        start, own = profiles.starts[sample.scale][row], sample.risk.slots_of(stratum)
        ends = np.array([start, start + horizon])
        first, stop = own.start + count_up_to(sample.risk.times[own], ends, sample.tolerance)
        slots = slice(int(first), int(stop))
        return self.jumps_at(self._columns(profiles, row, sample.risk.times[slots] - start), slots)

    def jumps_at(self, x: Floats, slots: slice, strict: bool = True) -> Jumps:
        """The jumps for the columns x, (p, m) or (p, 1). Unless `strict`, aliased ones count 0."""
        steps, solution = self.steps, self.solution
        hazard, slope = steps.hazard[slots], steps.slope[:, slots]
        x = x - self.table.centre[:, None]
        # Only the comparison with those at risk tells whether a profile's rate is determined.
        contrast = x - slope / hazard
        with np.errstate(over="ignore", invalid="ignore"):
            relative = np.exp(solution.beta @ x + solution.escape(contrast))
            if strict:
                relative[solution.undetermined(contrast)] = np.nan
            sizes = relative * hazard
            times = self.table.sample.risk.times[slots]
            return Jumps(slots, times, relative, sizes, contrast * sizes)

    def variance(self, jumps: Jumps, steps: Steps) -> Floats:
        """The variance of the cumulative rate after each jump; NaN if it is not finite."""
        finite = np.isfinite(jumps.sizes)
        relative = np.where(finite, jumps.relative, 0.0)
        gradient = np.cumsum(np.where(finite, jumps.gradient, 0.0), axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = self.solution.variance(gradient)
            if self.bread is None:
                variance += np.cumsum(relative**2 * steps.variance[jumps.slots])
            else:
                lever = np.zeros(len(self.steps.hazard))
                lever[jumps.slots] = relative
                own, shared = baseline_sandwich(self.table, self.solution.beta, lever, self._dfbeta)
                variance += own[jumps.slots] + 2 * (gradient * shared[:, jumps.slots]).sum(axis=0)
        known = np.logical_and.accumulate(finite) & (np.cumsum(relative) > 0)
        return np.where(known, np.maximum(variance, 0.0), np.nan)

    @cached_property
    def _dfbeta(self) -> Floats:
        assert self.bread is not None
        return self.bread @ cluster_scores(self.table, self.solution.beta)

    def _columns(self, profiles: Profiles, row: int, elapsed: Floats) -> Floats:
        table, design = self.table, self.table.design
        if not len(elapsed):
            return np.empty((len(design.names), 0))
        record = np.full(len(elapsed) if design.scales else 1, row)
        rows, tolerance = take_rows(profiles.columns, record), table.sample.tolerance
        if design.scales and self.breaks is None:
            columns, starts = profiles.columns, profiles.starts
            rows |= at_event_times(columns, starts, record, elapsed, table.jumps, tolerance)
        elif design.scales and self.breaks is not None:
            rows |= at_record_starts(
                profiles.columns,
                profiles.starts,
                record,
                elapsed,
                table.jumps,
                tolerance,
                self.breaks,
            )
        require_seen_bands(design, rows)
        return design.matrix(rows, len(record))


def _product_limit(sums: RiskSums) -> Floats:
    """Solve: the sum over a slot's events of w r / (1 - exp(-h r)) is its total, for h.

    The left side is convex and falls in h, so Newton's method rises to the root from Breslow's h.
    Returns h and its variance, which is Greenwood's where all rates are equal.
    """
    block = sums.block
    at_risk = sum(
        part.sum_covering(np.ones(len(block.weights[rows]))) for rows, part in block.parts
    )
    survivors = at_risk > np.bincount(block.event_slots, minlength=block.size)
    share = sums.relative[block.event_rows] / sums.total[block.event_slots]
    weighted = block.event_weights * share
    left = 1 - block.sum_events(weighted)
    survivors &= left > 0
    h = block.events.copy()  # in units of 1 / total
    for _ in range(_MOST_ROOT_STEPS):
        dying = -np.expm1(-h[block.event_slots] * share)
        excess = block.sum_events(weighted / dying) - 1
        slope = block.sum_events(weighted * share * (1 - dying) / dying**2)
        step = np.divide(excess, slope, out=np.zeros(block.size), where=survivors & (slope > 0))
        h += step
        if (step <= 1e-13 * h).all():
            break
    variance = block.events / sums.total / sums.total / np.where(survivors, left, 1.0)
    return np.array([np.where(survivors, h / sums.total, np.inf), variance])
