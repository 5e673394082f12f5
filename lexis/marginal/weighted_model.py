"""What a fit with censoring weights predicts from: exp(beta x) times a baseline, with errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, warn
from lexis.core.progress import report_progress
from lexis.core.ranges import Ranges
from lexis.core.risksets import followed_stretches
from lexis.core.tolerance import distinct_times
from lexis.marginal.all_times import baseline_errors, has_closed_form
from lexis.marginal.censoring import slots_up_to
from lexis.marginal.influence import BaselineInfluence
from lexis.marginal.reporting import past_the_end, thinned_times
from lexis.marginal.sampling import Sample
from lexis.marginal.weights import WeightedRisk
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.strata import Strata
from lexis.models.data.setting import Setting
from lexis.models.parameters import Parameters
from lexis.models.predict.profiles import Reader
from lexis.nonparametric.positions import Axis


@dataclass(frozen=True, eq=False)
class People:
    """Rows to predict for: as given, their (p, rows) centred columns, exp(beta x), and strata."""

    frame: pd.DataFrame
    x: Floats
    relative: Floats
    stratum: Ints


@dataclass(frozen=True, eq=False)
class WeightedModel:
    """A fitted model of a risk, or else of a mean count.

    Attributes
    ----------
    centre
        (p,) Where the baseline is taken.
    dfbeta
        (p, draws) The independent parts of the coefficients' error.
    """

    setting: Setting
    parameters: Parameters
    axis: Axis
    strata: Strata
    sample: Sample
    risk: WeightedRisk
    sums: RiskSums
    centre: Floats
    dfbeta: Floats
    is_risk: bool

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
        # What the fit determines is the comparison with somebody in the same stratum.
        somebody = self.sums.block.x[:, self._members[stratum]]
        predictor = self.parameters.linear_predictor(x - somebody) + solution.beta @ somebody
        if (predictor > np.log(np.finfo(float).max) / 2).any():
            raise LexisError(
                f"The covariates in {argument} are far beyond the data. Check their units."
            )
        return People(frame, x, np.exp(predictor), stratum)

    def refuse_later_starts(self, frame: pd.DataFrame, argument: str) -> None:
        """To a rate model's curves, a position on the scale is where they start. Not to these."""
        scale, outcomes = self.axis.scale, self.risk.outcomes
        if scale not in frame.columns:
            return
        starts = self.axis.read(frame[scale], f"{argument}[{scale!r}]")
        if (later := np.abs(starts - outcomes.origin) > outcomes.tolerance).any():
            raise LexisError(
                f"{argument} has {scale} = {starts[later][0]:g}, but every curve of this model "
                f"starts at {outcomes.origin:g}. Leave that column out, and give times=. For a "
                "later start, fit the model to lx.window from there."
            )

    def times(self, times: Any) -> Floats:
        """Check a user's positions on the scale."""
        at, outcomes = self.axis.asked(times), self.risk.outcomes
        if at.min() < outcomes.origin - outcomes.tolerance:
            raise LexisError(
                f"times has {at.min():g}, which is before follow-up starts, at "
                f"{outcomes.origin:g}. Give positions on the scale {self.axis.scale!r}."
            )
        return at

    def own_times(self, strata: Ints, average: bool) -> Floats:
        """The start, the strata's event times and the end, as far as all of them are followed."""
        slots, outcomes = self.risk.slots, self.risk.outcomes
        ends = self._ends[np.unique(strata)]
        times = np.concatenate(
            [slots.times[np.isin(slots.strata, strata)], [outcomes.origin], ends]
        )
        times = distinct_times(times, outcomes.tolerance)
        if average:
            times = times[times <= ends.min() + outcomes.tolerance]
        if average or not has_closed_form(self.risk, self.sample):
            return thinned_times(times)
        return times

    def unknown(self, strata: Ints, times: Floats, is_asked: bool = True) -> Bools:
        """(rows, times) Marks what is past the end of each stratum's follow-up, and warns."""
        distinct, each = np.unique(strata, return_inverse=True)
        tolerance, ends = self.risk.outcomes.tolerance, self._ends[distinct]
        if is_asked:
            where = self.strata.describe(int(distinct[ends.argmin()]))
            reason = f"Follow-up on {self.axis.scale!r}{where} ends"
            past_the_end(times, float(ends.min()), tolerance, reason)
        self._warn_of_holes(distinct, float(times.max()))
        past: Bools = times > ends[each, None] + tolerance
        return past

    def steps(self, strata: Ints, times: Floats) -> Ranges:
        """The slots of each stratum up to its time."""
        slots, tolerance = self.risk.slots, self.risk.outcomes.tolerance
        first = np.searchsorted(slots.strata, strata)
        return Ranges(first, slots_up_to(slots, strata, times + tolerance), slots.size)

    def cumulative(self, people: People, times: Floats) -> tuple[Floats, Floats]:
        """(rows, times) exp(beta x) times the baseline, and its standard error."""
        solution, sums = self.parameters.solution, self.sums
        values, errors = np.empty((2, len(people.stratum), len(times)))
        for stratum in np.unique(people.stratum):
            rows, steps = people.stratum == stratum, self.steps(np.full(len(times), stratum), times)
            stops, each = np.unique(steps.stop, return_inverse=True)
            steps = Ranges(steps.first[: len(stops)], stops, steps.size)
            totals = steps.sum_within(np.vstack([sums.hazard, sums.hazard_slope]))
            x, value, slope = people.x[:, rows], totals[0], totals[1:]
            known, shared = self._baseline_errors(steps)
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
        return values, errors

    def parts(self, by_step: Floats, by_coefficient: Floats) -> Floats:
        """The independent parts of the error of something with these (m,) and (p,) derivatives."""
        gradient = by_coefficient - self.sums.hazard_slope @ by_step
        parts: Floats = self.sample.parts(self._influence(by_step)) + gradient @ self.dfbeta
        return parts

    def _baseline_errors(self, steps: Ranges) -> tuple[Floats, Floats]:
        """The variance of each sum of steps were beta known, and its covariance with beta."""
        if has_closed_form(self.risk, self.sample):
            variance, covariance = self._at_all_times
            return variance[steps.stop], covariance[:, steps.stop]
        found, slot = np.empty((1 + len(self.centre), len(steps.stop))), np.arange(steps.size)
        for k, (first, stop) in enumerate(zip(steps.first, steps.stop, strict=True)):
            parts = self.sample.parts(self._influence(1.0 * ((slot >= first) & (slot < stop))))
            found[0, k], found[1:, k] = parts @ parts, self.dfbeta @ parts
            report_progress(k + 1, len(steps.stop))
        return found[0], found[1:]

    def _warn_of_holes(self, strata: Ints, until: float) -> None:
        outcomes = self.risk.outcomes
        for stratum in strata.tolist() if outcomes.has_late_entry else ():
            own = outcomes.stratum == stratum
            starts, ends = followed_stretches(
                outcomes.entry[own], outcomes.exit[own], outcomes.tolerance
            )
            if starts[0] >= self.risk.slots.times.min():  # others have events before it begins
                starts, ends = np.append(outcomes.origin, starts), np.append(outcomes.origin, ends)
            if len(ends) > 1 and ends[0] < until:
                warn(
                    f"Nobody is followed{self.strata.describe(stratum)} from {self.axis.scale} = "
                    f"{ends[0]:g} to {starts[1]:g}. Events in such a stretch go unseen, so the "
                    "risk lacks its part. Start after it, with lx.window."
                )
                return

    @cached_property
    def _at_all_times(self) -> tuple[Floats, Floats]:
        return baseline_errors(self.risk, self.sums, self.sample, self.dfbeta)

    @cached_property
    def _influence(self) -> BaselineInfluence:
        return BaselineInfluence(self.risk, self.sums)

    @cached_property
    def _members(self) -> Ints:
        """One person of each stratum."""
        return np.unique(self.risk.outcomes.stratum, return_index=True)[1]

    @cached_property
    def _ends(self) -> Floats:
        """The last exit in each stratum."""
        ends = np.full(len(self.strata.labels), -np.inf)
        np.maximum.at(ends, self.risk.outcomes.stratum, self.risk.outcomes.exit)
        return ends
