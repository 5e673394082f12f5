"""The likelihood of an excess rate e = exp(a + x'b), which adds to the population's rate p.

    sum over events of log(p + e)  -  sum over person-time of e

leaves out the population's expected events, which are constant. So p is needed at the events only,
and the sums over person-time are those of a plain model. Each event counts as its *share*
s = e / (p + e), and takes s (1 - s) x x' from the information.

Given b, the likelihood is concave in each slot's exp(a), whose best value is found from the events
alone. It is 0 where the population accounts for all of them. In b it need not be concave.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, Ints, cross_products, sum_by
from lexis.core.errors import LexisError, count, name_ids
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.models.poisson.likelihood import BestBaseline, Likelihood, Profiled
from lexis.models.poisson.model import EventSums, PoissonModel
from lexis.models.poisson.rules import AtEvents
from lexis.models.poisson.sums import Sums

_MOST_STEPS = 100
_SETTLED = 1e-9  # the next step would be about its square
_NEXT_TO_NONE = 1e-30
_MISJUDGED = 0.02  # the part of the excess events that a pass may put in the wrong slots
_LEAST_CURVED = 1e-6  # of the information that there would be if the causes were known
_ROUNDING = 1e-11
_VANISHED = 1e-6  # of a slot's excess events
_STEADYING = 0.1  # events


@dataclass(frozen=True)
class Deaths:
    """D events: their (p, D) centred columns, slots, weights, and the population's log rates."""

    columns: Floats
    slot: Ints
    weights: Floats
    log_population: Floats

    @classmethod
    def of(cls, model: PoissonModel, data: ModelData) -> "Deaths":
        """All the events of some data."""
        parts = zip(*data.batches(partial(_deaths, model)), strict=True)
        return cls(*(np.concatenate(part, axis=-1) for part in parts))

    @property
    def signature(self) -> str:
        """Tells apart the rates of different populations."""
        return f"{self.weights @ np.exp(self.log_population):.9e}"


def _deaths(model: PoissonModel, records: Records) -> tuple[Floats, Ints, Floats, Floats]:
    which = np.flatnonzero(records.events)
    cases, log_population = records.select(which), _log_population(model, records)[which]
    at = model.at_events(cases)
    return at.columns, model.slots(at.cells), cases.events * cases.weights, log_population


def _log_population(model: PoissonModel, records: Records) -> Floats:
    assert model.excess is not None
    rates = np.asarray(records.columns[model.excess], dtype=float)
    if (bad := ~np.isfinite(rates) | (rates < 0)).any():
        raise LexisError(
            f"The population's rate {model.excess!r} is negative or infinite in at least "
            f"{count(int(bad.sum()), 'record')} ({name_ids(records.ids[records.row[bad]])}). "
            "Correct it."
        )
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(rates)
    return logs


def shares_of(
    model: PoissonModel, cases: Records, at: AtEvents, beta: Floats, log_rates: Floats
) -> Floats | float:
    """The part of each event that the fitted rate accounts for: all, unless it is an excess."""
    if model.excess is None:
        return 1.0
    log_excess = log_rates[model.slots(at.cells)] + beta @ at.columns
    shares: Floats = np.exp(log_excess - np.logaddexp(log_excess, _log_population(model, cases)))
    return shares


class ExcessLikelihood(Likelihood):
    """Where it is not concave, its information is changed so that Newton's step still climbs.

    Where no slot has an excess it is flat. If `steadied`, a fraction of an event that is surely in
    excess is added to each slot, which gives a slope there. That serves to find a start.
    """

    def __init__(
        self,
        model: PoissonModel,
        census: EventSums,
        sums: Callable[[Floats, Floats], Sums],
        start: Floats,
        deaths: Deaths,
        steadied: bool = False,
    ) -> None:
        self._deaths, self._trace = deaths, _STEADYING * float(deaths.weights.min())
        self._added = self._trace if steadied else 0.0
        super().__init__(model, census, sums, start)

    def __call__(self, beta: Floats) -> Profiled:
        guess = self._guess(beta)
        sums = self._sums_at(beta, guess)
        if self._model.design.baseline is None:
            return self._without_baseline(beta, sums)
        deaths, slots = self._deaths, len(self._events)
        log_time, means = np.log(sums.expected) - guess[:-1], sums.first / sums.expected
        log_relative = beta @ deaths.columns - log_time.take(deaths.slot)
        rival = np.exp(deaths.log_population - log_relative)
        excess = _best_excess(rival, deaths, self._events, self._added)
        log_rates, own = np.log(excess) - log_time, excess.take(deaths.slot)
        loglik = float(
            deaths.weights @ np.logaddexp(deaths.log_population, np.log(own) + log_relative)
            - excess.sum()
            + (self._added and self._added * np.log(excess).sum())
        )

        shares, has_excess = own / (own + rival), excess > 0
        counted = deaths.weights * shares
        centred = deaths.columns - means.take(deaths.slot, axis=1)
        doubtful = centred * (counted * (1 - shares))
        of_levels = sum_by(deaths.slot, counted * shares, slots) + self._added
        mixed = sum_by(deaths.slot, doubtful, slots)
        shift = mixed / np.where(has_excess, of_levels, 1.0)
        lost = cross_products(doubtful, centred) + shift @ mixed.T

        misplaced = np.abs(sums.expected / sums.expected.sum() - excess / excess.sum()).sum()
        if has_excess.any() and (misplaced > _MISJUDGED or not has_excess.all()):
            sums = self._sums_at(beta, np.append(log_rates, -np.inf))
        rescale = counted.sum() / sums.expected.sum()
        complete = rescale * (sums.second - sums.first @ means.T)
        spread = rescale * np.diag(sums.second)
        if np.isfinite(loglik + means.sum()):
            # The next pass must see every slot, even one that has next to no excess here.
            seen = np.where(has_excess, log_rates, np.log(self._trace) - log_time)
            slopes = means - shift * (of_levels > self._trace)
            self._remember(loglik, BestBaseline(beta, seen, slopes), spread)
        # What is left of a group whose rate heads for 0 must not carry a faint level with it.
        shift[np.abs(mixed) < _VANISHED * np.outer(np.ptp(deaths.columns, axis=1), excess)] = 0.0
        best = BestBaseline(beta, log_rates, means - shift, of_levels)
        information = self._information(complete, lost, spread)
        return Profiled(loglik, centred @ counted, information, spread, baseline=best)

    def _without_baseline(self, beta: Floats, sums: Sums) -> Profiled:
        deaths, spread = self._deaths, np.diag(sums.second)
        log_excess = beta @ deaths.columns
        log_total = np.logaddexp(deaths.log_population, log_excess)
        shares = np.exp(log_excess - log_total)
        counted = deaths.weights * shares
        lost = cross_products(deaths.columns * (counted * (1 - shares)), deaths.columns)
        return Profiled(
            float(deaths.weights @ log_total - sums.expected[0]),
            deaths.columns @ counted - sums.first[:, 0],
            self._information(sums.second, lost, spread),
            spread,
            baseline=self._known[0][1],
        )

    def _information(self, complete: Floats, lost: Floats, spread: Floats) -> Floats:
        """The observed information, turned over in any direction in which it is negative."""
        observed = complete - lost
        free = np.flatnonzero(spread[: len(spread) - self._model.design.offsets] > 0)
        if not len(free) or not np.isfinite(observed.sum()):
            return observed
        block, size = np.ix_(free, free), np.sqrt(spread[free])
        units = np.outer(size, size)
        sizes, axes = np.linalg.eigh(complete[block] / units)
        axes, root = axes[:, sizes > _ROUNDING], np.sqrt(sizes[sizes > _ROUNDING])
        kept, turns = np.linalg.eigh((axes / root).T @ (observed[block] / units) @ (axes / root))
        directions, added = (axes * root) @ turns, np.maximum(np.abs(kept), _LEAST_CURVED) - kept
        observed[block] += (directions * added) @ directions.T * units
        return observed


def _best_excess(rival: Floats, deaths: Deaths, events: Floats, added: float) -> Floats:
    """Each slot's excess events m, at which the sum of weight / (m + rival) is 1; or else 0.

    The inverse of that sum is concave in m, so Newton's method rises to the root from below.
    """
    least = _NEXT_TO_NONE * events
    excess = least.copy()
    for _ in range(_MOST_STEPS):
        inverse = 1 / (excess.take(deaths.slot) + rival)
        terms = deaths.weights * inverse
        total = sum_by(deaths.slot, terms, len(events)) + added / excess
        slope = sum_by(deaths.slot, terms * inverse, len(events)) + added / excess**2
        step = np.where(total <= 1, 0.0, total * (total - 1) / slope)
        excess += step
        if not (step > _SETTLED * excess).any():
            break
    return np.where(excess == least, 0.0, excess)


def where_in_excess(
    model: PoissonModel, census: EventSums, baseline: BestBaseline
) -> tuple[PoissonModel, EventSums, BestBaseline]:
    """The fit, with each slot that has no excess made a cell without events, whose rate is 0."""
    require_excess(baseline)
    if (kept := np.isfinite(baseline.log_rates)).all():
        return model, census, baseline
    assert baseline.information is not None
    events = census.events.copy()
    events[events > 0] *= kept
    census = replace(census, events=events)
    parts = baseline.log_rates[kept], baseline.means[:, kept], baseline.information[kept]
    return model.after(census), census, BestBaseline(baseline.beta, *parts)


def require_excess(baseline: BestBaseline) -> None:
    """Refuse a fit in which the excess rate is 0 everywhere."""
    if not np.isfinite(baseline.log_rates).any():
        raise LexisError(
            "There are no more events than the population's rates lead one to expect, so the "
            "excess rate is 0 and has no logarithm to model. Check the unit of the rates; or model "
            "the ratio to them, which may be below 1, with expected= in place of excess=."
        )
