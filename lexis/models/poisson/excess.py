"""The likelihood of an excess rate e = exp(a + x'b), which adds to the population's rate p.

    sum over events of log(p + e)  -  sum over person-time of e

leaves out the population's expected events, which are constant. So p is needed at the events only,
and the sums over person-time are those of a plain model. Each event counts as its *share*
s = e / (p + e), and takes s (1 - s) x x' from the information.

Given b, the likelihood is concave in each cell's exp(a), whose best value is found from the events
alone. It is 0 where the population accounts for all of them. In b it need not be concave.

The model is that of Dickman, Sloggett, Hills and Hakulinen (2004).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, Ints, cross_products, sum_by
from lexis.core.errors import LexisError, count, listing, warn
from lexis.fitting.maxima import scattered
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.design import Design
from lexis.formula.parse import Formula
from lexis.models.poisson.likelihood import BestBaseline, Likelihood, ProfileEvaluation, baseline_of
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.rules import AtEvents
from lexis.models.poisson.sums import ExpectedSums

_MOST_STEPS = 100
_SETTLED = 1e-9  # the next step would be about its square
_NEXT_TO_NONE = 1e-30
_MISJUDGED = 0.02  # the part of the excess events that a pass may put in the wrong cells
_LEAST_CURVED = 1e-6  # of the information that there would be if the causes were known
_ROUNDING = 1e-11
_VANISHED = 1e-6  # of a cell's excess events
_STEADYING = 0.1  # events
_MOST_EVENT_STARTS, _SCATTERED_STARTS = 12, 24
_FEW_STARTS = 4  # of each kind, where a pass is costly
_START_SIZES = (3.0, 12.0)  # log ratios, for the columns' typical sizes
_TOO_FEW = "no more events than the population's rates lead one to expect"


class ExcessLikelihood(Likelihood):
    """Where it is not concave, its information is changed so that Newton's step still climbs.

    Where no cell has an excess it is flat. So, `for_a_start`, a fraction of an event that is surely
    in excess is added to each cell, which gives a slope there.
    """

    def __init__(self, model: PoissonModel, data: ModelData) -> None:
        super().__init__(model, data)
        parts = zip(*data.batches(partial(_events, self.model)), strict=True)
        self.at_events = [np.concatenate(part, axis=-1) for part in parts]
        self._columns, self._cell, self._weights, self._log_population = self.at_events
        self._trace = _STEADYING * float(self._weights.min())

    def _begin(self, start: Floats, for_a_start: bool) -> None:
        self._added = self._trace if for_a_start else 0.0
        super()._begin(start, for_a_start)

    def __call__(self, beta: Floats) -> ProfileEvaluation:
        guess = self._guess(beta)
        sums = self.sums_at(beta, guess)
        if self.model.design.baseline is None:
            return self._without_baseline(beta, sums)
        cell, n_cells = self._cell, len(self.model.event_cells)
        log_time, means = np.log(sums.expected) - guess[:-1], sums.first / sums.expected
        log_relative = beta @ self._columns - log_time.take(cell)
        # In these units an event's share is m / (m + rival), for m excess events in its cell.
        rival = np.exp(self._log_population - log_relative)
        excess = self._best_excess(rival)
        log_rates, own = np.log(excess) - log_time, excess.take(cell)
        loglik = float(
            self._weights @ np.logaddexp(self._log_population, np.log(own) + log_relative)
            - excess.sum()
            + (self._added and self._added * np.log(excess).sum())
        )

        # What the unknown causes take from the information, once the baseline is maximised out.
        shares, has_excess = own / (own + rival), excess > 0
        counted = self._weights * shares
        centred = self._columns - means.take(cell, axis=1)
        doubtful = centred * (counted * (1 - shares))
        of_levels = sum_by(cell, counted * shares, n_cells) + self._added
        mixed = sum_by(cell, doubtful, n_cells)
        shift = mixed / np.where(has_excess, of_levels, 1.0)
        lost = cross_products(doubtful, centred) + shift @ mixed.T

        # The information weighs the cells by the guess, so a poor guess needs a second pass.
        misplaced = np.abs(sums.expected / sums.expected.sum() - excess / excess.sum()).sum()
        if has_excess.any() and (misplaced > _MISJUDGED or not has_excess.all()):
            sums = self.sums_at(beta, np.append(log_rates, -np.inf))
        rescale = counted.sum() / sums.expected.sum()
        complete = rescale * (sums.second - sums.first @ means.T)
        spread = rescale * np.diag(sums.second)
        if np.isfinite(loglik + means.sum()):
            # The next pass must see every cell, even one that has next to no excess here.
            seen = np.where(has_excess, log_rates, np.log(self._trace) - log_time)
            slopes = means - shift * (of_levels > self._trace)
            self._remember(loglik, BestBaseline(beta, seen, slopes), spread)
        # What is left of a group whose rate heads for 0 must not carry a faint level with it.
        shift[np.abs(mixed) < _VANISHED * np.outer(np.ptp(self._columns, axis=1), excess)] = 0.0
        best = BestBaseline(beta, log_rates, means - shift, of_levels)
        information = self._information(complete, lost, spread)
        return ProfileEvaluation(loglik, centred @ counted, information, spread, baseline=best)

    def _without_baseline(self, beta: Floats, sums: ExpectedSums) -> ProfileEvaluation:
        spread = np.diag(sums.second)
        log_excess = beta @ self._columns
        log_total = np.logaddexp(self._log_population, log_excess)
        shares = np.exp(log_excess - log_total)
        counted = self._weights * shares
        lost = cross_products(self._columns * (counted * (1 - shares)), self._columns)
        return ProfileEvaluation(
            float(self._weights @ log_total - sums.expected[0]),
            self._columns @ counted - sums.first[:, 0],
            self._information(sums.second, lost, spread),
            spread,
            baseline=self._known[0][1],
        )

    def _information(self, complete: Floats, lost: Floats, spread: Floats) -> Floats:
        """The observed information, turned over in any direction in which it is negative."""
        observed = complete - lost
        free = np.flatnonzero(spread[: len(spread) - self.model.design.offsets] > 0)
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

    def _best_excess(self, rival: Floats) -> Floats:
        """Each cell's excess events m, at which the sum of weight / (m + rival) is 1; or else 0.

        The inverse of that sum is concave in m, so Newton's method rises to the root from below.
        """
        cell, events, added = self._cell, self.model.n_events, self._added
        least = _NEXT_TO_NONE * events
        excess = least.copy()
        for _ in range(_MOST_STEPS):
            inverse = 1 / (excess.take(cell) + rival)
            terms = self._weights * inverse
            total = sum_by(cell, terms, len(events)) + added / excess
            slope = sum_by(cell, terms * inverse, len(events)) + added / excess**2
            step = np.where(total <= 1, 0.0, total * (total - 1) / slope)
            excess += step
            if not (step > _SETTLED * excess).any():
                break
        return np.where(excess == least, 0.0, excess)

    @property
    def without_excess(self) -> float:
        """The log-likelihood of the population's rates alone."""
        return float(self._weights @ self._log_population)

    def starts(self, solution: Solution, is_large: bool) -> Floats:
        """Coefficients to climb from. Each maximum takes other events for the excess.

        So some lead towards each of the events that stand out most, and others in all directions.
        """
        free, scale = solution.estimated, solution.scale
        columns = np.unique(self._columns[free] / scale[free, None], axis=1)
        columns = (columns - columns.mean(axis=1, keepdims=True)).T
        lengths = np.linalg.norm(columns, axis=1)
        chosen = np.argsort(-lengths)[: min(_MOST_EVENT_STARTS, np.count_nonzero(lengths))]
        around = scattered(int(free.sum()), _SCATTERED_STARTS)
        towards, most = columns[chosen] / lengths[chosen, None], _FEW_STARTS if is_large else None
        directions = np.unique(np.vstack([towards[:most], around[:most]]), axis=0)
        steps = np.vstack([size * directions for size in _START_SIZES])
        starts = np.tile(self.model.design.null_coefficients(), (len(steps), 1))
        starts[:, free] = steps / scale[free]
        return starts

    def is_in_a_corner(self, solution: Solution) -> bool:
        """Whether several estimates are all infinite, and not just those of levels.

        Nearly every event then has a maximum of its own, far out where no search is sure.
        """
        free = solution.estimated
        if solution.rank < 2 or np.isfinite(solution.estimates()[0][free]).any():
            return False
        return any(len(np.unique(column)) > 2 for column in self._columns[free])

    def fitted(self, model: PoissonModel, solution: Solution) -> tuple[PoissonModel, Solution]:
        """The fit, in which a cell that has no excess is one without events, whose rate is 0."""
        best = baseline_of(solution)
        require_excess(best)
        if not (kept := np.isfinite(best.log_rates)).all():
            assert best.information is not None and isinstance(solution.last, ProfileEvaluation)
            parts = best.log_rates[kept], best.means[:, kept], best.information[kept]
            last = replace(solution.last, baseline=BestBaseline(best.beta, *parts))
            solution = replace(solution, last=last)
        population = f"{self._weights @ np.exp(self._log_population):.9e}"
        model = replace(model, event_cells=model.event_cells[kept], population=population)
        return model, solution


def _events(model: PoissonModel, records: Records) -> tuple[Floats, Ints, Floats, Floats]:
    """D events: their (p, D) centred columns, cells, weights, and the population's log rates."""
    cases, log_population = records.cases(), _log_population(model, records)[records.events > 0]
    at = model.at_events(cases)
    return at.columns, model.index_of(at.cells), cases.events * cases.weights, log_population


def population_rates(model: PoissonModel, records: Records) -> Floats:
    """The rate that the model adds to, in each record."""
    assert model.excess is not None
    rates = np.asarray(records.columns[model.excess], dtype=float)
    if (bad := ~np.isfinite(rates) | (rates < 0)).any():
        raise LexisError(
            f"The population's rate {model.excess!r} is negative or infinite in at least "
            f"{count(int(bad.sum()), 'record')} ({records.name_ids(bad)}). "
            "Correct it."
        )
    return rates


def _log_population(model: PoissonModel, records: Records) -> Floats:
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(population_rates(model, records))
    return logs


def shares_of(
    model: PoissonModel, cases: Records, at: AtEvents, beta: Floats, log_rates: Floats
) -> Floats | float:
    """The part of each event that the fitted rate accounts for: all, unless it is an excess."""
    if model.excess is None or not model.is_log_linear:  # another form's slopes have the share
        return 1.0
    log_excess = log_rates[model.index_of(at.cells)] + beta @ at.columns
    shares: Floats = np.exp(log_excess - np.logaddexp(log_excess, _log_population(model, cases)))
    return shares


def require_excess(baseline: BestBaseline) -> None:
    """Refuse a fit in which the excess rate is 0 everywhere."""
    if not np.isfinite(baseline.log_rates).any():
        raise LexisError(
            "There are no more events than the population's rates lead one to expect, so the "
            "excess rate is 0 and has no logarithm to model. Check the unit of the rates; or model "
            "the ratio to them, which may be below 1, with expected= in place of excess=."
        )


def with_penalised_effects(formula: Formula) -> Formula:
    """An excess rate's random effects have columns, since its likelihood does not integrate."""
    factors = {n: replace(f, method=f.method or "penalised") for n, f in formula.factors.items()}
    return replace(formula, factors=factors)


def refuse_unsupported(design: Design) -> None:
    """Refuse the terms that an excess rate cannot have."""
    if design.frailty is not None:
        raise LexisError(
            f"{design.frailty.name} is a gamma frailty, or a random effect with very many groups, "
            "or one to integrate out, which excess= does not support. Use a normal one with fewer "
            "groups, or cluster=."
        )
    if "lex_to" in design.types:
        raise LexisError(
            "With lex_to, excess= would add the population's rate to that of every destination. "
            "Fit one destination at a time, with to_state=."
        )


def warn_of_no_excess(model: PoissonModel, solution: Solution) -> None:
    """Name the cells and the groups whose events the population accounts for."""
    design, observed = model.design, model.observed
    if len(cells := np.setdiff1d(observed.cells[observed.events > 0], model.event_cells)):
        assert design.baseline is not None
        names = design.baseline.names(cells)
        warn(
            f"In {listing(names, 8)} there are {_TOO_FEW}, so the excess rate is 0, and its log "
            "has no finite estimate or confidence limits. The other estimates hold, but no curve "
            "can pass through there. Use wider bands."
        )
    solution.warn_of_faults(design.names, _TOO_FEW)
