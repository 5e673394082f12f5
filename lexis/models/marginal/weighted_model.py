"""What a fit with censoring weights predicts from: exp(beta x) times a baseline, with errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.chunks import report_progress
from lexis.core.errors import LexisError
from lexis.core.pickling import MOST_STEPS, RECORDS, Holder
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets, followed_stretches
from lexis.core.times import distinct_times
from lexis.fitting.model_info import ModelInfo
from lexis.models.cox.at_risk import Strata
from lexis.models.cox.likelihood import RiskSums
from lexis.models.marginal.influence import BaselineInfluence, baseline_variances, has_closed_form
from lexis.models.marginal.persons import Sampling
from lexis.models.marginal.reporting import past_the_end, thinned_times
from lexis.models.marginal.weights import WeightedRisk
from lexis.models.parameters import Parameters
from lexis.nonparametric.product_limit import slots_up_to
from lexis.nonparametric.spells import members
from lexis.nonparametric.study import ScaleReader
from lexis.predict.delta_method import of_pairs
from lexis.predict.profiles import Reader


@dataclass(frozen=True, eq=False)
class People:
    """Rows to predict for: as given, their (p, rows) centred columns, exp(beta x), and strata."""

    frame: pd.DataFrame
    x: Floats
    relative: Floats
    stratum: Ints


@dataclass(frozen=True, eq=False)
class Baseline:
    """The (m,) steps in the `slots`, with their (p, m) slopes, and the facts of the follow-up."""

    slots: RiskSets
    hazard: Floats
    slope: Floats
    origin: float
    tolerance: float
    has_late_entry: bool
    deaths: int
    has_closed_form: bool

    @classmethod
    def of(cls, risk: WeightedRisk, sums: RiskSums, sample: Sampling) -> "Baseline":
        """That of a fit."""
        own, is_closed = risk.persons, has_closed_form(risk, sample)
        facts = float(own.entry.min()), own.tolerance, own.has_late_entry, len(risk.dead)
        return cls(risk.events, sums.hazard, sums.hazard_slope, *facts, is_closed)


@dataclass(frozen=True, eq=False)
class WeightedModel(Holder):
    """A fitted model of a risk, or else of a mean count.

    Attributes
    ----------
    centre
        (p,) Where the baseline is taken.
    dfbeta
        (p, draws) The independent parts of the coefficients' error.
    baseline
        All that its curves need of `risk` and `sums`, but for their errors.
    """

    setting: ModelInfo
    parameters: Parameters
    axis: ScaleReader
    strata: Strata
    sample: Sampling
    risk: WeightedRisk
    sums: RiskSums
    centre: Floats
    dfbeta: Floats
    is_risk: bool
    baseline: Baseline

    _RECORDS = ("sample", "risk", "sums", "dfbeta")
    _SUMS = ("_at_all_times", "_stretches", "_means", "_ends")

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        return list(dict.fromkeys([*self.setting.design.types, *self.strata.names]))

    def read(self, new: Any, argument: str) -> People:
        """Check the rows to predict for."""
        reader, solution = Reader.of(self.setting), self.parameters.solution
        frame, rows = reader.new(reader.frame(new, argument, self.variables), argument)
        if solution.escapes.size:
            raise LexisError(
                "A coefficient is infinite, so the fit predicts nothing. Merge the levels that "
                "have no event with others, or leave their persons out."
            )
        x = self.setting.design.matrix(rows, len(frame)) - self.centre[:, None]
        stratum = self.strata.find(frame)
        # What the fit determines is the comparison with those in the same stratum.
        usual = self._means[:, stratum]
        predictor = self.parameters.linear_predictor(x - usual) + solution.beta @ usual
        if (predictor > np.log(np.finfo(float).max) / 2).any():
            raise LexisError(
                f"The covariates in {argument} are far beyond the data. Check their units."
            )
        return People(frame, x, np.exp(predictor), stratum)

    def refuse_later_starts(self, frame: pd.DataFrame, argument: str) -> None:
        """To a rate model's curves, a position on the scale is where they start. Not to these."""
        scale, baseline = self.axis.scale, self.baseline
        if scale not in frame.columns:
            return
        starts = self.axis.read(frame[scale], f"{argument}[{scale!r}]")
        if (later := np.abs(starts - baseline.origin) > baseline.tolerance).any():
            raise LexisError(
                f"{argument} has {scale} = {starts[later][0]:g}, but every curve of this model "
                f"starts at {baseline.origin:g}. Leave that column out, and give times=. For a "
                "later start, fit the model to lx.window from there."
            )

    def times(self, times: Any) -> Floats:
        """Check a user's positions on the scale."""
        at, baseline = self.axis.asked(times), self.baseline
        if at.min() < baseline.origin - baseline.tolerance:
            raise LexisError(
                f"times has {at.min():g}, which is before follow-up starts, at "
                f"{baseline.origin:g}. Give positions on the scale {self.axis.scale!r}."
            )
        return at

    def own_times(self, strata: Ints, average: bool) -> Floats:
        """The start, the strata's event times and the end, as far as all of them are followed."""
        slots, baseline = self.baseline.slots, self.baseline
        ends = self._ends[np.unique(strata)]
        times = np.concatenate(
            [slots.times[np.isin(slots.strata, strata)], [baseline.origin], ends]
        )
        times = distinct_times(times, baseline.tolerance)
        if average:
            times = times[times <= ends.min() + baseline.tolerance]
        if average or not self.baseline.has_closed_form:
            return thinned_times(times)
        return times

    def unknown(self, strata: Ints, times: Floats, is_asked: bool = True) -> Bools:
        """(rows, times) Marks what is past the end of each stratum's follow-up, and warns."""
        distinct, each = np.unique(strata, return_inverse=True)
        tolerance, ends = self.baseline.tolerance, self._ends[distinct]
        if is_asked:
            where = self.strata.describe(int(distinct[ends.argmin()]))
            reason = f"Follow-up on {self.axis.scale!r}{where} ends"
            past_the_end(times, float(ends.min()), tolerance, reason)
        self._refuse_holes(distinct, float(times.max()))
        past: Bools = times > ends[each, None] + tolerance
        return past

    def steps(self, strata: Ints, times: Floats) -> Ranges:
        """The slots of each stratum up to its time."""
        slots, tolerance = self.baseline.slots, self.baseline.tolerance
        first = np.searchsorted(slots.strata, strata)
        return Ranges(first, slots_up_to(slots, strata, times + tolerance), slots.size)

    def cumulative(self, people: People, times: Floats) -> tuple[Floats, Floats, Floats]:
        """(rows, times) exp(beta x) times the baseline, its standard error, and that one's df."""
        solution, baseline = self.parameters.solution, self.baseline
        values, errors, df = np.empty((3, len(people.stratum), len(times)))
        for stratum in np.unique(people.stratum):
            rows, steps = people.stratum == stratum, self.steps(np.full(len(times), stratum), times)
            stops, each = np.unique(steps.stop, return_inverse=True)
            steps = Ranges(steps.first[: len(stops)], stops, steps.size)
            totals = steps.sum_within(np.vstack([baseline.hazard, baseline.slope]))
            x, value, slope = people.x[:, rows], totals[0], totals[1:]
            known, shared = self._baseline_variances(steps)
            variance = (
                known
                + solution.variance(slope)
                - 2 * (slope * shared).sum(axis=0)
                + 2 * value * (x.T @ (shared - solution.covariance @ slope))
                + value**2 * solution.variance(x)[:, None]
            )
            relative = people.relative[rows, None]
            values[rows] = relative * value[each]
            errors[rows] = (relative * np.sqrt(np.maximum(variance, 0.0)) * (value > 0))[:, each]
            df[rows] = self._running_degrees(steps, x, value, slope)[:, each]
        return values, errors, df

    def _running_degrees(self, steps: Ranges, x: Floats, value: Floats, slope: Floats) -> Floats:
        """(rows, times) From the rows' columns, and the baseline's sums over the `steps`."""
        clusters = self.parameters.solution.clusters
        if clusters is None or clusters.are_plain:
            return np.full((x.shape[1], len(value)), np.inf)
        pools = clusters.pools.take(np.arange(steps.size), mode="clip")
        levels = steps.sum_within(
            (pools == np.arange(clusters.size)[:, None]) * self.baseline.hazard
        )
        return np.array([clusters.df(np.outer(own, value) - slope, levels) for own in x.T])

    def degrees(self, derivatives: Sequence[tuple[Floats, Floats]]) -> Floats:
        """Those of each thing in `covariance`, and of each two's difference."""
        solution, baseline = self.parameters.solution, self.baseline
        gradients = [
            [np.append(own - baseline.slope @ by_step, by_step * baseline.hazard)]
            for by_step, own in derivatives
        ]
        p = len(self.centre)
        found = of_pairs(lambda g: solution.degrees(g[:, :p].T, g[:, p:]), np.array(gradients))
        return np.asarray(found[0])

    def covariance(self, derivatives: Sequence[tuple[Floats, Floats]]) -> Floats:
        """That of k things, each with its (m,) derivatives by step and (p,) by coefficient."""
        gradients = np.array([own - self.baseline.slope @ by_step for by_step, own in derivatives])
        if self.has_records:
            parts = np.array([self.sample.parts(self._influence(own)) for own, _ in derivatives])
            parts += gradients @ self.dfbeta
            return np.asarray(parts @ parts.T)
        runs = np.array([self.baseline.slots.leading_run(by_step) for by_step, _ in derivatives])
        first, stop, sizes = runs[:, 0].astype(np.intp), runs[:, 1].astype(np.intp), runs[:, 2]
        if np.ptp(stop):
            RECORDS.refuse()
        known, shared = self._baseline_variances(Ranges(first, stop, self.baseline.slots.size))
        mixed = sizes[:, None] * (gradients @ shared[:, 0])
        own = gradients @ self.parameters.solution.covariance @ gradients.T
        return np.asarray(known[0] * np.outer(sizes, sizes) + mixed + mixed.T + own)

    def _baseline_variances(self, steps: Ranges) -> tuple[Floats, Floats]:
        """The variance of each sum of steps were beta known, and its covariance with beta."""
        if self.has_records:
            few = 2 * len(steps.stop) <= self.risk.persons.group.max()  # for so many groups
            if few or not self.baseline.has_closed_form:
                return self._one_by_one(steps)
        variance, covariance = self._at_all_times
        stop = np.where(steps.stop > steps.first, steps.stop, 0)
        return variance[stop], covariance[:, stop]

    def _one_by_one(self, steps: Ranges) -> tuple[Floats, Floats]:
        found, slot = np.empty((1 + len(self.centre), len(steps.stop))), np.arange(steps.size)
        for k, (first, stop) in enumerate(zip(steps.first, steps.stop, strict=True)):
            parts = self.sample.parts(self._influence(1.0 * ((slot >= first) & (slot < stop))))
            found[0, k], found[1:, k] = parts @ parts, self.dfbeta @ parts
            report_progress(k + 1, len(steps.stop))
        return found[0], found[1:]

    def _refuse_holes(self, strata: Ints, until: float) -> None:
        origin = self.baseline.origin
        for stratum in strata.tolist() if self.baseline.has_late_entry else ():
            starts, ends = self._stretches[stratum]
            if starts[0] >= self.baseline.slots.times.min():  # others have events before it begins
                starts, ends = np.append(origin, starts), np.append(origin, ends)
            if len(ends) > 1 and ends[0] < until - self.baseline.tolerance:
                scale = self.axis.scale
                raise LexisError(
                    f"Nobody is followed{self.strata.describe(stratum)} from {scale} = {ends[0]:g} "
                    f"to {starts[1]:g}, so the risk from {origin:g} is unknown after {ends[0]:g}. "
                    f"Fit the model to lx.window({scale}=({starts[-1]:g}, None)), or from a later "
                    "start at which many are followed."
                )

    def _in_pickle(self) -> dict[str, Any]:
        if self.strata.identify(len(self.sample.weights)):
            hidden = replace(self.baseline, slots=RECORDS, hazard=RECORDS, slope=RECORDS)
            absent = dict.fromkeys([*self._RECORDS, *self._SUMS], RECORDS)
            return absent | {"strata": self.strata.hidden(), "baseline": hidden}
        return super()._in_pickle()

    @cached_property
    def _at_all_times(self) -> tuple[Floats, Floats]:
        """Those before the first slot and after each. Only a pickle needs them one by one."""
        if self.baseline.has_closed_form:
            return baseline_variances(self.risk, self.sums, self.sample, self.dfbeta)
        slots = self.baseline.slots
        if slots.size * len(self.sample.weights) > MOST_STEPS:
            RECORDS.refuse()
        first = np.append(0, np.searchsorted(slots.strata, slots.strata))
        return self._one_by_one(Ranges(first, np.arange(slots.size + 1), slots.size))

    @cached_property
    def _stretches(self) -> list[tuple[Floats, Floats]]:
        """Those in which somebody of each stratum is followed."""
        own = self.risk.persons
        strata = members(own.stratum)
        return [followed_stretches(own.entry[m], own.exit[m], own.tolerance) for m in strata]

    @cached_property
    def _influence(self) -> BaselineInfluence:
        return BaselineInfluence(self.risk, self.sums)

    @cached_property
    def _means(self) -> Floats:
        """(p, strata) The mean columns."""
        stratum = self.risk.persons.stratum
        return sum_by(stratum, self.sums.block.x, self.strata.size) / np.bincount(stratum)

    @cached_property
    def _ends(self) -> Floats:
        """The last exit in each stratum."""
        ends = np.full(len(self.strata.labels), -np.inf)
        np.maximum.at(ends, self.risk.persons.stratum, self.risk.persons.exit)
        return ends
