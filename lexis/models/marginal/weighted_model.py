"""What a fit with censoring weights predicts from: r A(t), with r = exp(beta x) and the baseline A.

Its variance has three parts: that of A were beta known, from `influence.py`; that of beta, through
the gradient r (x A - slope of A); and their covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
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
from lexis.models.marginal.influence import BaselineInfluence, baseline_variances
from lexis.models.marginal.persons import Sampling
from lexis.models.marginal.weights import WeightedRisk
from lexis.models.parameters import Parameters
from lexis.nonparametric.product_limit import position_at
from lexis.nonparametric.report import past_the_end, thinned_times
from lexis.nonparametric.spells import members
from lexis.nonparametric.study import ScaleReader
from lexis.predict.delta_method import of_pairs
from lexis.predict.profiles import Reader


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict for: as given, their (p, rows) centred columns, exp(beta x), and strata."""

    frame: pd.DataFrame
    x: Floats
    relative: Floats
    stratum: Ints


@dataclass(frozen=True, eq=False)
class WeightedModel(Holder):
    """A fitted model of a risk, or else of a mean count.

    Attributes
    ----------
    centre
        (p,) Where the baseline is taken.
    dfbeta
        (p, draws) The independent parts of the coefficients' sandwich.
    events, hazard, slope
        The m event times, the baseline's (m,) steps at them, and minus their (p, m) derivatives.
    origin, has_late_entry, deaths, has_closed_form
        What else its curves need of `risk`, which a pickle does not hold.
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
    events: RiskSets
    hazard: Floats
    slope: Floats
    origin: float
    has_late_entry: bool
    deaths: int
    has_closed_form: bool

    _RECORDS = ("sample", "risk", "sums", "dfbeta")
    _SUMS = ("_at_all_times", "_stretches", "_means", "_ends")

    @property
    def tolerance(self) -> float:
        """Times that are closer than this are tied."""
        return self.axis.layout.tolerance

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        return list(dict.fromkeys([*self.setting.design.types, *self.strata.names]))

    def read(self, new: Any, argument: str) -> NewRows:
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
        return NewRows(frame, x, np.exp(predictor), stratum)

    def refuse_later_starts(self, frame: pd.DataFrame, argument: str) -> None:
        """To a rate model's curves, a position on the scale is where they start. Not to these."""
        scale = self.axis.scale
        if scale not in frame.columns:
            return
        starts = self.axis.read(frame[scale], f"{argument}[{scale!r}]")
        if (later := np.abs(starts - self.origin) > self.tolerance).any():
            raise LexisError(
                f"{argument} has {scale} = {starts[later][0]:g}, but every curve of this model "
                f"starts at {self.origin:g}. Leave that column out, and give times=. For a "
                "later start, fit the model to lx.window from there."
            )

    def times(self, times: Any) -> Floats:
        """Check a user's positions on the scale."""
        at = self.axis.asked(times)
        if at.min() < self.origin - self.tolerance:
            raise LexisError(
                f"times has {at.min():g}, which is before follow-up starts, at "
                f"{self.origin:g}. Give positions on the scale {self.axis.scale!r}."
            )
        return at

    def own_times(self, strata: Ints, average: bool) -> Floats:
        """The start, the strata's event times and the end, as far as all of them are followed."""
        events = self.events
        ends = self._ends[np.unique(strata)]
        times = np.concatenate([events.times[np.isin(events.strata, strata)], [self.origin], ends])
        times = distinct_times(times, self.tolerance)
        if average:
            times = times[times <= ends.min() + self.tolerance]
        if average or not self.has_closed_form:
            return thinned_times(times)
        return times

    def unknown(self, strata: Ints, times: Floats, is_asked: bool = True) -> Bools:
        """(rows, times) Marks what is past the end of each stratum's follow-up, and warns."""
        distinct, each = np.unique(strata, return_inverse=True)
        tolerance, ends = self.tolerance, self._ends[distinct]
        if is_asked:
            where = self.strata.describe(int(distinct[ends.argmin()]))
            reason = f"Follow-up on {self.axis.scale!r}{where} ends"
            past_the_end(times, float(ends.min()), tolerance, reason)
        self._refuse_holes(distinct, float(times.max()))
        past: Bools = times > ends[each, None] + tolerance
        return past

    def steps(self, strata: Ints, times: Floats) -> Ranges:
        """The event times of each stratum up to its time."""
        events, tolerance = self.events, self.tolerance
        first = np.searchsorted(events.strata, strata)
        return Ranges(first, position_at(events, strata, times + tolerance), events.size)

    def cumulative(self, people: NewRows, times: Floats) -> tuple[Floats, Floats, Floats]:
        """(rows, times) exp(beta x) times the baseline, its standard error, and that one's df."""
        solution = self.parameters.solution
        values, se, df = np.empty((3, len(people.stratum), len(times)))
        for stratum in np.unique(people.stratum):
            rows, steps = people.stratum == stratum, self.steps(np.full(len(times), stratum), times)
            stops, each = np.unique(steps.stop, return_inverse=True)
            steps = Ranges(steps.first[: len(stops)], stops, steps.size)
            totals = steps.sum_within(np.vstack([self.hazard, self.slope]))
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
            se[rows] = (relative * np.sqrt(np.maximum(variance, 0.0)) * (value > 0))[:, each]
            df[rows] = self._running_degrees(steps, x, value, slope)[:, each]
        return values, se, df

    def _running_degrees(self, steps: Ranges, x: Floats, value: Floats, slope: Floats) -> Floats:
        """(rows, times) From the rows' columns, and the baseline's sums over the `steps`."""
        clusters = self.parameters.solution.clusters
        if clusters is None or clusters.are_plain:
            return np.full((x.shape[1], len(value)), np.inf)
        pools = clusters.pools.take(np.arange(steps.size), mode="clip")
        levels = steps.sum_within((pools == np.arange(clusters.size)[:, None]) * self.hazard)
        return np.array([clusters.df(np.outer(own, value) - slope, levels) for own in x.T])

    def degrees(self, derivatives: Sequence[tuple[Floats, Floats]]) -> Floats:
        """Those of each thing in `covariance`, and of each two's difference."""
        solution = self.parameters.solution
        gradients = [
            [np.append(own - self.slope @ by_step, by_step * self.hazard)]
            for by_step, own in derivatives
        ]
        p = len(self.centre)
        found = of_pairs(lambda g: solution.degrees(g[:, :p].T, g[:, p:]), np.array(gradients))
        return np.asarray(found[0])

    def covariance(self, derivatives: Sequence[tuple[Floats, Floats]]) -> Floats:
        """That of k things, each with its (m,) derivatives by step and (p,) by coefficient."""
        gradients = np.array([own - self.slope @ by_step for by_step, own in derivatives])
        if self.has_records:
            parts = np.array([self.sample.parts(self._influence(own)) for own, _ in derivatives])
            parts += gradients @ self.dfbeta
            return np.asarray(parts @ parts.T)
        runs = np.array([self.events.leading_run(by_step) for by_step, _ in derivatives])
        first, stop, sizes = runs[:, 0].astype(np.intp), runs[:, 1].astype(np.intp), runs[:, 2]
        if np.ptp(stop):
            RECORDS.refuse()
        known, shared = self._baseline_variances(Ranges(first, stop, self.events.size))
        mixed = sizes[:, None] * (gradients @ shared[:, 0])
        own = gradients @ self.parameters.solution.covariance @ gradients.T
        return np.asarray(known[0] * np.outer(sizes, sizes) + mixed + mixed.T + own)

    def _baseline_variances(self, steps: Ranges) -> tuple[Floats, Floats]:
        """The variance of each sum of steps were beta known, and its covariance with beta."""
        if self.has_records:
            few = 2 * len(steps.stop) <= self.risk.persons.group.max()  # for so many groups
            if few or not self.has_closed_form:
                return self._one_by_one(steps)
        variance, covariance = self._at_all_times
        stop = np.where(steps.stop > steps.first, steps.stop, 0)
        return variance[stop], covariance[:, stop]

    def _one_by_one(self, steps: Ranges) -> tuple[Floats, Floats]:
        found, step = np.empty((1 + len(self.centre), len(steps.stop))), np.arange(steps.size)
        for k, (first, stop) in enumerate(zip(steps.first, steps.stop, strict=True)):
            parts = self.sample.parts(self._influence(1.0 * ((step >= first) & (step < stop))))
            found[0, k], found[1:, k] = parts @ parts, self.dfbeta @ parts
            report_progress(k + 1, len(steps.stop))
        return found[0], found[1:]

    def _refuse_holes(self, strata: Ints, until: float) -> None:
        origin = self.origin
        for stratum in strata.tolist() if self.has_late_entry else ():
            starts, ends = self._stretches[stratum]
            if starts[0] >= self.events.times.min():  # others have events before it begins
                starts, ends = np.append(origin, starts), np.append(origin, ends)
            if len(ends) > 1 and ends[0] < until - self.tolerance:
                scale = self.axis.scale
                raise LexisError(
                    f"Nobody is followed{self.strata.describe(stratum)} from {scale} = {ends[0]:g} "
                    f"to {starts[1]:g}, so the risk from {origin:g} is unknown after {ends[0]:g}. "
                    f"Fit the model to lx.window({scale}=({starts[-1]:g}, None)), or from a later "
                    "start at which many are followed."
                )

    def _in_pickle(self) -> dict[str, Any]:
        if self.strata.identify(len(self.sample.weights)):
            absent = [*self._RECORDS, *self._SUMS, "events", "hazard", "slope"]
            return dict.fromkeys(absent, RECORDS) | {"strata": self.strata.hidden()}
        return super()._in_pickle()

    @cached_property
    def _at_all_times(self) -> tuple[Floats, Floats]:
        """Those before the first event time and after each. Only a pickle needs them one by one."""
        if self.has_closed_form:
            return baseline_variances(self.risk, self.sums, self.sample, self.dfbeta)
        events = self.events
        if events.size * len(self.sample.weights) > MOST_STEPS:
            RECORDS.refuse()
        first = np.append(0, np.searchsorted(events.strata, events.strata))
        return self._one_by_one(Ranges(first, np.arange(events.size + 1), events.size))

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
