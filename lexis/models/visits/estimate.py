"""Maximising the likelihood of visits, and each transition's share of the maximum.

1. Pilot fits to a sample start from constant rates, with steps as cautious as EM's. The likelihood
   can have several maxima, since a death between visits may be one of the well or follow a brief
   illness. So each start favours another account, and all that end apart and high are followed up.
2. A large cohort's pilot is improved on a share of it. Quadrature nodes are added until more would
   not move it.
3. Newton's method, or the search for smoothness, ends on all the data. If the nodes prove too few
   at its estimate, it goes on with more.
4. A direction in which the visits retain next to none of the information is refused by name.
5. The highest maximum is kept; with smooths, that of the highest restricted likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing, warn
from lexis.fitting.newton import (
    PRECISE,
    SUFFICIENT,
    Evaluation,
    NoConvergence,
    Solution,
    maximize,
)
from lexis.fitting.penalised.smoother import PROBE, Smoother, for_a_pilot
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.design import Design
from lexis.formula.smooths import Penalty
from lexis.models.visits.histories import Nodes
from lexis.models.visits.likelihood import Likelihood, MixtureEvaluation, Model, Sums
from lexis.models.visits.persons import Persons

_NODES = (3, 4, 5, 6, 8, 12, 16, 24, 32, 48)
_FIRST_NODES, _AFTER_A_FAILURE = Nodes(4, 3, 3), Nodes(16, 6, 3)
_INTEGRATION_ERROR, _TOLERABLE_ERROR, _ROUGH_ERROR = 2e-9, 1e-5, 3e-4  # in the log rate
_MOST_REFINEMENTS = 3
_COSTLY = 10_000  # bytes a person, beyond which a tolerable error will do
_MOST_COSTLY = 1_000_000
_SAMPLED = 300  # of those seen ill, of the others who died, and of the rest
_MANY, _SHARE = 20_000, 1 / 8  # persons, beyond which a share of them is fitted first
_BYTES_CHECKED, _FEWEST_CHECKED = 3e6, 50
_NEAR = 4.0  # squared standard errors
_FAR_LOWER, _RIVAL = 20.0, 1.92  # in the log-likelihood: of a sample, and of all the data
_CAUTIOUS = 0.05  # the least fraction of the information in a pilot's step
_UNIDENTIFIED, _HARDLY_IDENTIFIED = 1e-4, 1e-2  # fractions of the information
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Pilot:
    """A rough maximum in a sample, with the height of its penalised log-likelihood."""

    beta: Floats
    covariance: Floats
    height: float


@dataclass(frozen=True)
class Maximum:
    """A maximum in all the data, and the `error` of its quadrature in the log rate."""

    pilot: Pilot
    likelihood: Likelihood
    solution: Solution
    height: float
    error: float


def estimate(
    model: Model, persons: Persons, starts: Sequence[Floats], unit: float, names: Sequence[str]
) -> tuple[Likelihood, Solution]:
    """The highest maximum. `unit` is that of sampling weights; `names` are the coefficients'."""
    rough = Likelihood(model, _sample(persons, _SAMPLED), _FIRST_NODES)
    quadrature = _Quadrature(rough)
    pilots, maxima, failures = _pilots(rough, quadrature, starts, unit), [], []
    for pilot in pilots:
        if pilot.height < pilots[0].height - _FAR_LOWER * len(persons) / len(rough.persons):
            break
        try:
            maxima.append(_from_pilot(pilot, persons, quadrature, unit, names))
        except LexisError as failure:
            failures.append((pilot.height, failure))
            continue
        if len(pilots) > 1:
            maxima[-1].likelihood.forget()
    maxima.sort(key=lambda own: -own.height)
    for height, failure_there in failures:  # a lower maximum must not stand in for it
        if not maxima or height > maxima[0].pilot.height:
            raise failure_there
    _warn_of_faults(maxima[0], names)
    _warn_of_rival(maxima, unit, names)
    return maxima[0].likelihood, maxima[0].solution


def _pilots(
    rough: Likelihood, quadrature: "_Quadrature", starts: Sequence[Floats], unit: float
) -> list[Pilot]:
    """The distinct places to which the starts lead, highest first."""
    events, current = rough.events / unit, rough
    evaluate = for_a_pilot(
        lambda beta: current(beta, _CAUTIOUS).over(unit), _penalties(rough.model), events
    )
    pilots: list[Pilot] = []
    for start in starts:
        current, beta = rough, start
        # With too few nodes a rate can peak between them, so climb again with enough.
        while True:
            try:
                found = maximize(evaluate, beta, events, 0.1, 0, rough.model.offsets)
            except NoConvergence:
                if current is rough:
                    current = quadrature.likelihood(rough.persons, _AFTER_A_FAILURE)
                    continue
                if start is starts[-1] and not pilots:
                    raise
                break
            beta, covariance = found.last_beta, found.covariance / unit
            caution = current(beta, _CAUTIOUS).information - current(beta).information
            information = found.last.information - caution / unit
            steps = [found.beta - pilot.beta for pilot in pilots]
            if any(step @ information @ step < _NEAR for step in steps):
                break
            nodes = quadrature.enough(current.nodes, beta, covariance, _ROUGH_ERROR)[0]
            if nodes == current.nodes:
                pilots.append(Pilot(found.beta, covariance, found.loglik))
                break
            current = quadrature.likelihood(rough.persons, nodes)
    return sorted(pilots, key=lambda pilot: -pilot.height)


def _from_pilot(
    pilot: Pilot, persons: Persons, quadrature: "_Quadrature", unit: float, names: Sequence[str]
) -> Maximum:
    beta, penalties = pilot.beta, _penalties(quadrature.model)
    if len(persons) > _MANY:
        beta = _nearer(pilot, persons, quadrature, unit)
    nodes = quadrature.enough(_FIRST_NODES, beta, pilot.covariance)[0]
    for _ in range(_MOST_REFINEMENTS):
        likelihood = quadrature.likelihood(persons, nodes)
        try:
            solution = _maximum(likelihood, beta, penalties, unit)
        except NoConvergence:
            if likelihood.best is not None and not penalties:
                _refuse_unidentified(likelihood.best, 0.0, names, _HARDLY_IDENTIFIED)
            raise
        assert isinstance(solution.last, MixtureEvaluation)
        penalty = getattr(solution, "penalty", 0.0)
        _refuse_unidentified(solution.last.sums, penalty, names, _UNIDENTIFIED)
        moved, beta = np.abs((solution.last_beta - beta) * solution.scale), solution.last_beta
        nodes, error = quadrature.enough(nodes, beta, pilot.covariance)
        if not error < _ROUGH_ERROR:
            break
        if nodes == likelihood.nodes:
            height = getattr(solution, "criterion", solution.loglik / unit)
            return Maximum(pilot, likelihood, solution, height, error)
    # A rate that narrows to a spike gains without end, by as much as the nodes allow.
    raise NoConvergence(
        f"The fit did not converge: a rate is too steep to be integrated. Most unsettled is "
        f"{listing(np.array(names)[moved >= 0.2 * moved.max()], 8)}. With few events, give that "
        "rate a simpler formula. Write any jump in time with band() or a comparison."
    )


def _nearer(pilot: Pilot, persons: Persons, quadrature: "_Quadrature", unit: float) -> Floats:
    """The maximum in a fixed share of the persons, from which few passes over all are needed."""
    nodes = quadrature.enough(_FIRST_NODES, pilot.beta, pilot.covariance, _ROUGH_ERROR)[0]
    some = Likelihood(quadrature.model, _sample(persons, int(_SHARE * len(persons) / 3)), nodes)
    events, model = some.events / unit, some.model
    evaluate = for_a_pilot(lambda beta: some(beta).over(unit), _penalties(model), events)
    try:
        return maximize(evaluate, pilot.beta, events, 1.0, 0, model.offsets).beta
    except NoConvergence:
        return pilot.beta


def _warn_of_faults(maximum: Maximum, names: Sequence[str]) -> None:
    solution = maximum.solution
    if not maximum.error < _TOLERABLE_ERROR:
        warn(
            f"The rates could be integrated only to about {maximum.error:.0e} on the log scale. "
            "Some term jumps in time, or is very steep, in a way that the formula does not show. "
            "Write jumps with band() or a comparison."
        )
    blank = solution.last.spread == 0
    if blank.any():
        warn(
            f"The visits say nothing of {listing(np.array(names)[blank], 8)}, so it has no "
            "estimate: nobody is examined during or after such follow-up. Merge bands or levels."
        )
    known = replace(solution, aliased=solution.aliased & ~blank)
    known.warn_of_faults(names, "no event that is sure to be its own")


def _warn_of_rival(maxima: list[Maximum], unit: float, names: Sequence[str]) -> None:
    """Of a maximum that a likelihood interval would hold, though Wald's does not."""
    best, se = maxima[0].solution.estimates()
    for rival in maxima[1:]:
        outside = np.abs(rival.solution.beta - best) > 1.96 * se * np.sqrt(unit)
        if (lower := maxima[0].height - rival.height) < _RIVAL and outside.any():
            warn(
                f"The log-likelihood has a second maximum, only {lower:.1f} lower, where "
                f"{listing(np.array(names)[outside], 8)} is outside its confidence interval. The "
                "visits hardly tell whether those who died had fallen ill unseen, so the "
                "confidence intervals are too narrow. Give mortality simpler formulas."
            )
            return


def _penalties(model: Model) -> list[Penalty]:
    pairs = zip(model.designs, model.places, strict=True)
    return [replace(own, columns=at[own.columns]) for d, at in pairs for own in d.penalties]


def _sample(persons: Persons, each: int) -> Persons:
    """So many of each kind, weighted to stand for all."""
    if len(persons) <= 3 * each:
        return persons
    kind, factor = np.where(persons.seen_ill, 2, persons.died), np.zeros(len(persons))
    for rows in (np.flatnonzero(kind == k) for k in np.unique(kind)):
        some = np.random.default_rng(0).permutation(rows)[:each]
        factor[some] = len(rows) / len(some)
    return persons.select(np.flatnonzero(factor), factor[factor > 0])


def _maximum(
    likelihood: Likelihood, start: Floats, penalties: list[Penalty], unit: float
) -> Solution:
    persons, offsets = likelihood.persons, likelihood.model.offsets
    if not penalties:
        tolerance = PRECISE if len(persons) <= _MANY else SUFFICIENT
        return maximize(likelihood, start, likelihood.events, tolerance, offsets=offsets)
    # An observed information that may have been clipped has no slope to measure.
    is_mixture = bool((persons.well < np.nan_to_num(persons.ill)).any())
    smoother = Smoother(penalties, likelihood.events / unit, unit, is_mixture, offsets=offsets)
    evaluate = partial(likelihood, clip=True)
    best = smoother.search(evaluate, start, None if is_mixture else PROBE)
    return smoother.solution(evaluate, best)


class _Quadrature:
    """Chooses the number of nodes, by their effect in a sample that is small if they are costly."""

    def __init__(self, rough: Likelihood) -> None:
        self.model, self._small = rough.model, {(rough.persons, rough.nodes): rough}
        self._bytes_each = rough.bytes_each
        most = int(_BYTES_CHECKED / rough.bytes_each / 3)
        self._persons = _sample(rough.persons, max(most, _FEWEST_CHECKED))

    def likelihood(self, persons: Persons, nodes: Nodes) -> Likelihood:
        """One that is small is made only once."""
        if (found := self._small.get((persons, nodes))) is None:
            most = self._bytes_each * np.prod(np.divide(nodes, _FIRST_NODES))
            found = Likelihood(self.model, persons, nodes, most)
        if found.bytes_each * len(persons) < 5 * _BYTES_CHECKED:
            self._small[persons, nodes] = found
        return found

    def enough(
        self, nodes: Nodes, beta: Floats, covariance: Floats, allowed: float = _INTEGRATION_ERROR
    ) -> tuple[Nodes, float]:
        """So many nodes that more would not move the log rates; and the error that is left."""
        coarse, errors = self.likelihood(self._persons, nodes), []
        for kind in self.model.node_kinds:
            error = 0.0
            for more in (n for n in _NODES if n > getattr(coarse.nodes, kind)):
                fine = self.likelihood(self._persons, coarse.nodes._replace(**{kind: more}))
                here, there = coarse.sums(beta), fine.sums(beta)
                score = here.score - there.score
                shape = np.sqrt(abs(score @ covariance @ score) / coarse.events)
                error = float(np.maximum(abs(here.loglik - there.loglik) / coarse.events, shape))
                is_costly = kind != "certain" and fine.bytes_each > _COSTLY
                is_enough = error < max(allowed, _TOLERABLE_ERROR * is_costly)
                if is_enough or more == _NODES[-1] or fine.bytes_each > _MOST_COSTLY:
                    break
                coarse = fine
            errors.append(error)
        return coarse.nodes, float(np.max(errors))


def _refuse_unidentified(
    sums: Sums, penalty: Floats | float, names: Sequence[str], least: float
) -> None:
    fractions, axes = sums.fractions(penalty)
    if (fractions < least).any():
        sizes = np.abs(axes[:, fractions < least]) * np.sqrt(np.diag(sums.complete))[:, None]
        involved = (sizes > 0.2 * sizes.max(axis=0)).any(axis=1)
        raise LexisError(
            f"The visits cannot identify {listing(np.array(names)[involved], 8)}: other values "
            "fit them as well. That happens with bands that no visit tells apart, with time after "
            "the last visits, and where everybody at a level is ill by their first visit.",
            "Merge such bands or levels, or give that rate a simpler formula.",
        )


def share_of(joint: Solution, design: Design, at: Ints, unit: float) -> tuple[Solution, Floats]:
    """The solution for one design's coefficients, with the others maximised out.

    Also the (own, all) matrix that gives their efficient scores.
    """
    penalty = getattr(joint, "penalty", np.zeros(len(joint.beta)))
    whole = joint.last.information  # with any penalty
    others = np.setdiff1d(np.flatnonzero(joint.estimated), at)
    size = np.sqrt(np.diag(whole)[others])
    inverse = np.linalg.pinv(whole[np.ix_(others, others)] / np.outer(size, size), hermitian=True)
    efficient = np.eye(len(whole))[at]
    efficient[:, others] = -(whole[np.ix_(at, others)] / size) @ inverse / size
    information = efficient @ whole[:, at] - np.diag(penalty[at] / unit)

    def moving(directions: Floats) -> Floats:
        own = directions[at]
        return own[:, (np.abs(own) * joint.scale[at, None]).max(axis=0) > _NEGLIGIBLE]

    last = joint.last
    parts: dict[str, Any] = {field.name: getattr(joint, field.name) for field in fields(Solution)}
    parts |= {name: parts[name][at] for name in ("beta", "aliased", "drift", "scale", "last_beta")}
    parts |= {
        "covariance": joint.covariance[np.ix_(at, at)],
        "idle": moving(joint.idle),
        "escapes": moving(joint.escapes),
        "last": Evaluation(last.loglik, last.score[at], information, last.spread[at]),
        "offsets": design.offsets,
    }
    if not (design.penalties and isinstance(joint, PenalisedSolution)):
        return Solution(**parts), efficient
    # A smooth is tested on its columns less their means in the baseline, as in a Poisson fit.
    own = slice(design.baseline_columns)
    through = np.linalg.pinv(information[own, own], hermitian=True) @ information[own]
    centred = information - information[:, own] @ through
    centred[own, own] = information[own, own]
    terms = [term for term in joint.terms if term.term.columns[0] in at]
    return PenalisedSolution(
        **parts,
        penalty=penalty[at],
        prior=joint.prior[np.ix_(at, at)],
        information=centred,
        effective=joint.effective[at],
        for_tests=joint.for_tests[at],
        criterion=joint.criterion,
        terms=tuple(replace(t, term=p) for t, p in zip(terms, design.penalties, strict=True)),
    ), efficient
