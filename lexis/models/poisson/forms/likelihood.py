"""The log-likelihoods of additive and linear rates (see form.py), with observed information.

Additive: the sum over events of log(k + z'g), less g' times the integral of z along all follow-up.
That integral takes one pass, and the climb then needs only the events. It is concave.

Linear: each cell's log rate is maximised out as in ../likelihood.py, with the expected events'
derivatives in place of their moments. The events add log R, and its derivatives. It is not concave:
as g grows it levels off, at the likelihood of a rate that is proportional to z.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, cross_products
from lexis.core.errors import count
from lexis.core.memory import require_memory
from lexis.fitting.newton import Evaluation
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.models.poisson.forms.form import FormModel
from lexis.models.poisson.likelihood import BestBaseline, Likelihood, ProfileEvaluation
from lexis.models.poisson.sums import ExpectedSums

_MISJUDGED = 0.02  # of a cell's expected events
_LEAST_FACTOR = 0.01
_TRACE = 1e-4
_EVENTS_BATCH = 20_000


class Events:
    """The form's (q, D) `columns` at the D events, with their `constants` k and `weights`."""

    def __init__(self, model: FormModel, data: ModelData) -> None:
        cases, size = data.account.cases, len(model.form.own)
        require_memory(
            8 * 4 * cases * size,
            f"Fitting {count(size, 'additive or linear coefficient')} to {count(cases, 'event')}",
            "Use fewer, or fit a table from lexis.tabulate.",
        )
        parts = zip(*data.batches(partial(_events, model), _EVENTS_BATCH), strict=True)
        self.columns, self.constants, self.weights = (np.concatenate(own, -1) for own in parts)

    def sums(self, model: FormModel, beta: Floats) -> Evaluation:
        """The sum of log R in the form's own coefficients. `spread` has its gradient's squares."""
        form = model.form
        factor = self.constants + form.excess(beta, self.columns)
        slopes = form.gradient(beta, self.columns) / factor
        products = cross_products(slopes * self.weights, slopes)
        information = products - form.curvature(beta, self.columns, self.weights / factor)
        loglik = float(self.weights @ np.log(factor))
        return Evaluation(loglik, slopes @ self.weights, information, np.diag(products))


def _events(model: FormModel, records: Records) -> tuple[Floats, Floats, Floats]:
    cases = records.cases()
    columns = model.at_events(cases).columns[model.form.own]
    return columns, model.constants(cases), cases.events * cases.weights


class AdditiveLikelihood:
    """From the `integrals` of 1, z and z z' along the follow-up. `unit` is the crude rate."""

    def __init__(self, model: FormModel, data: ModelData, integrals: ExpectedSums) -> None:
        self.model, self.events, self.total = model, Events(model, data), integrals.first[:, 0]
        self.n_events = float(self.events.weights.sum())
        self.unit = self.n_events / float(integrals.expected[0])
        expected = integrals.second / self.unit
        self.expected_information = Evaluation(0.0, self.total, expected, np.diag(expected))

    def __call__(self, beta: Floats) -> ProfileEvaluation:
        """The likelihood, less the events that a population's rates lead one to expect."""
        own, none = self.events.sums(self.model, beta), np.zeros((len(beta), 1))
        return ProfileEvaluation(
            own.loglik - float(self.total @ beta),
            own.score - self.total,
            own.information,
            self.expected_information.spread,
            baseline=BestBaseline(beta, np.zeros(1), none),
        )

    def steadied(self, beta: Floats) -> Evaluation:
        """The same, with a trace of curvature in the directions that no event bears on."""
        found, expected = self(beta), self.expected_information.information
        return replace(found, information=found.information + _TRACE * expected)


class LinearLikelihood(Likelihood):
    """Its `spread` follows the linear coefficients, whose natural unit grows with them."""

    model: FormModel

    def __init__(self, model: FormModel, data: ModelData) -> None:
        super().__init__(model, data)
        self.events, self._units = Events(self.model, data), np.zeros(0)

    def expected_information(self, beta: Floats) -> Evaluation:
        """With one rate for all cells, which is enough to tell what is aliased."""
        flat = np.append(np.zeros(len(self.model.event_cells)), -np.inf)
        sums = super().sums_at(beta, flat)
        second, rescale = sums.second, self.n_events / sums.expected.sum()
        if self.model.design.baseline is not None:
            second = second - sums.first @ (sums.first / sums.expected).T
        return Evaluation(0.0, 0 * beta, rescale * second, rescale * np.diag(sums.second))

    def sums_at(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """One pass, for the expected events and their derivatives."""
        return self._total(partial(self.model.derivatives, beta, log_rates))

    def of_events(self, beta: Floats) -> Evaluation:
        """What the events add, apart from their cells' log rates."""
        observed, own = self.model.observed, self.model.form.own
        found, score = self.events.sums(self.model, beta), observed.columns.copy()
        score[own] = 0.0
        loglik, spread = score @ beta + observed.log_expected + found.loglik, np.zeros(len(beta))
        information = np.zeros((len(beta), len(beta)))
        score[own], spread[own] = found.score, found.spread
        information[np.ix_(own, own)] = found.information
        return Evaluation(float(loglik), score, information, spread)

    def __call__(self, beta: Floats) -> ProfileEvaluation:
        """The likelihood, with the baseline maximised out."""
        at, best = self.of_events(beta), self._known[0][1]
        if not np.isfinite(at.loglik):
            return ProfileEvaluation(-np.inf, at.score, at.information, at.spread, baseline=best)
        events, guess = self.model.n_events, self._guess(beta)
        sums = self.sums_at(beta, guess)
        means, second = sums.first / sums.expected, sums.second
        if self.model.design.baseline is None:
            loglik, score = at.loglik - sums.expected[0], at.score - sums.first[:, 0]
        else:
            log_rates = guess[:-1] + np.log(events / sums.expected)
            loglik, score = at.loglik + events @ (log_rates - 1), at.score - means @ events
            if np.ptp(log_rates - guess[:-1]) > _MISJUDGED:  # the information weighs the cells
                sums = self.sums_at(beta, np.append(log_rates, -np.inf))
            second = self.n_events / sums.expected.sum() * (sums.second - sums.first @ means.T)
            # Far out this block all but cancels the events' part, so its weights must be exact.
            linear = self.model.form.linear
            second[np.ix_(linear, linear)] = -(means[linear] * events) @ means[linear].T
            best = BestBaseline(beta, log_rates, means)
        spread = self._spread_at(sums, at.spread + means**2 @ events)
        if np.isfinite(loglik + means.sum()):
            self._remember(loglik, best, spread)
        return ProfileEvaluation(loglik, score, second + at.information, spread, baseline=best)

    def _spread_at(self, sums: ExpectedSums, of_slopes: Floats) -> Floats:
        form, events = self.model.form, self.events
        if not len(self._units):  # they stay, so that an escape shows as a loss of information
            self._units = np.diag(sums.second) * self.n_events / sums.expected.sum()
            w = events.columns[len(form.linear) :] - np.reshape(form.origin, (-1, 1))
            self._units[form.modifiers] = w**2 @ events.weights
        spread = self._units.copy()
        spread[form.linear] = of_slopes[form.linear]
        return spread

    def _guess(self, beta: Floats) -> Floats:
        """The expected events are linear in g, and not their logarithms."""
        log_rates, own = super()._guess(beta), self.model.form.own
        known = self._known[0][1]
        change = (beta - known.beta)[own] @ known.means[own]
        log_rates[:-1] += change - np.log(np.maximum(1 + change, _LEAST_FACTOR))
        return log_rates

    def measured_from(self, origin: Floats | float) -> "LinearLikelihood":
        """The same, with another origin for the modifiers."""
        other = self.with_nodes(self.model.rule.nodes)
        other.model = replace(self.model, form=replace(self.model.form, origin=origin))
        other._kept = self._kept  # noqa: SLF001
        return other
