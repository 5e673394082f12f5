"""The Poisson likelihood with a few baseline cells' log rates as coefficients, to profile them.

The other cells stay maximised out. An event with the fitted rate e, beside a population's rate p
that is 0 unless e is an excess, counts as its share s = e / (p + e). With z its columns and the
mark of its cell, and mu the expected events along the follow-up,

    score = sum of s z - sum of mu z,    information = sum of mu z z' - sum of s (1 - s) z z'.
"""

from functools import cached_property

import numpy as np

from lexis.core.arrays import Floats, Ints, cross_products, sum_by
from lexis.fitting.maxima import scattered
from lexis.fitting.newton import Evaluation, Solution
from lexis.fitting.profile import Profile
from lexis.models.poisson.excess import ExcessLikelihood
from lexis.models.poisson.likelihood import Likelihood

_NEXT_TO_NONE = 1e-9  # the expected events that stand for a rate of 0
_RESTARTS, _RESTART_SIZE = 16, 4.0  # in the columns' typical sizes


class CellProfiles:
    """Gives the profile likelihood about a `solution`, with the log rates of any cells."""

    def __init__(self, likelihood: Likelihood, solution: Solution) -> None:
        self._likelihood, self._solution = likelihood, solution

    def __call__(self, cells: tuple[int, ...]) -> Profile:
        with np.errstate(all="ignore"):
            return self._profile(cells)

    def _profile(self, cells: tuple[int, ...]) -> Profile:
        beta, free = self._solution.beta, self._solution.estimated
        maximised = self._likelihood.starting_at(beta)
        if not cells:
            return Profile(maximised, beta, free, starts=self._starts())
        model = self._whole.model
        held, best = model.index_of(np.array(cells)), self._best_rates(maximised, beta)
        if (is_zero := np.isinf(best[held])).any():
            expected = self._whole.sums_at(beta, np.append(np.zeros(len(best) - 1), -np.inf))
            best[held[is_zero]] = np.log(_NEXT_TO_NONE / expected.expected[held[is_zero]])

        def evaluate(theta: Floats) -> Evaluation:
            own, rates = np.split(theta, [len(beta)])
            log_rates = self._best_rates(maximised, own)
            log_rates[held] = rates + model.centre @ own
            return self._evaluation(own, log_rates, held)

        start = np.append(beta, best[held] - model.centre @ beta)
        rates = start[len(beta) :]
        starts = tuple(
            np.append(own, rates + model.centre @ (beta - own)) for own in self._starts()
        )
        free = np.append(free, np.ones(len(held), dtype=bool))
        return Profile(evaluate, start, free, starts=starts)

    def _starts(self) -> tuple[Floats, ...]:
        """Where there may be several maxima: the lesser ones, and points all around no effect."""
        solution = self._solution
        if solution.rivals is None:
            return ()
        steps = _RESTART_SIZE * scattered(len(solution.beta), _RESTARTS) / solution.scale
        return (*solution.rivals, *np.where(solution.estimated, steps, solution.beta))

    @cached_property
    def _whole(self) -> Likelihood:
        return self._likelihood.with_all_cells()

    @cached_property
    def _with_events(self) -> Ints:
        """The places among all cells of those with events."""
        return self._whole.model.index_of(self._likelihood.model.event_cells)

    def _best_rates(self, maximised: Likelihood, beta: Floats) -> Floats:
        """The best log rate of every cell with follow-up, and -inf for the rest."""
        log_rates = np.full(len(self._whole.model.event_cells) + 1, -np.inf)
        log_rates[self._with_events] = maximised(beta).baseline.log_rates
        return log_rates

    def _evaluation(self, beta: Floats, log_rates: Floats, held: Ints) -> Evaluation:
        sums, centre = self._whole.sums_at(beta, log_rates), self._whole.model.centre
        at_events, counted, lost = self._of_events(beta, log_rates[:-1])
        of_cells, cross = sums.expected - lost[0], sums.first - lost[1]
        others = np.setdiff1d(np.flatnonzero(of_cells > 0), held)
        among = sums.second - lost[2] - (cross[:, others] / of_cells[others]) @ cross[:, others].T
        information = np.block([[among, cross[:, held]], [cross.T[held], np.diag(of_cells[held])]])
        score = np.append(counted[1] - sums.first.sum(axis=1), (counted[0] - sums.expected)[held])
        # A coefficient is a log rate where the columns are 0, and not at their centre.
        moved = np.eye(len(score))
        moved[len(beta) :, : len(beta)] = centre
        return Evaluation(
            at_events - float(sums.expected.sum()),
            score @ moved,
            moved.T @ information @ moved,
            np.append(np.diag(sums.second), sums.expected[held]),
        )

    def _of_events(
        self, beta: Floats, log_rates: Floats
    ) -> tuple[float, tuple[Floats, Floats], tuple[Floats | float, ...]]:
        """Their log-likelihood; s by cell and s x; s (1 - s) by cell, times x, and times x x'."""
        likelihood, model, size = self._likelihood, self._whole.model, len(log_rates)
        if not isinstance(likelihood, ExcessLikelihood):
            own, columns = self._with_events, model.observed.columns
            loglik = float(columns @ beta + model.n_events[own] @ log_rates[own])
            return loglik, (model.n_events, columns), (0.0, 0.0, 0.0)
        columns, cell, weights, log_population = likelihood.at_events
        cell = self._with_events[cell]
        log_excess = log_rates[cell] + beta @ columns
        log_total = np.logaddexp(log_excess, log_population)
        counted = weights * np.exp(log_excess - log_total)
        doubt = counted * np.exp(log_population - log_total)
        lost = sum_by(cell, doubt, size), sum_by(cell, columns * doubt, size)
        return (
            float(weights @ log_total),
            (sum_by(cell, counted, size), columns @ counted),
            (*lost, cross_products(columns * doubt, columns)),
        )
