"""Maximising the likelihood of visits, and each transition's share of the maximum.

1. A pilot fit to a sample starts from constant rates, with steps as cautious as EM's.
2. Quadrature nodes are added until more would not move that fit.
3. Newton's method, or the search for smoothness, ends on all the data. If the nodes prove too few
   at its estimate, it goes on with more.
4. A direction in which the visits retain next to none of the information is refused by name.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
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
_INTEGRATION_ERROR, _TOLERABLE_ERROR = 2e-9, 1e-5  # in the log rate
_COSTLY = 10_000  # bytes a person, beyond which a tolerable error will do
_MOST_COSTLY = 1_000_000
_SAMPLED = 700  # of those seen ill, of the others who died, and of the rest
_CAUTIOUS = 0.05  # the least fraction of the information in a pilot's step
_UNIDENTIFIED, _HARDLY_IDENTIFIED = 1e-4, 1e-2  # fractions of the information
_NEGLIGIBLE = 1e-5


def estimate(
    model: Model, persons: Persons, start: Floats, unit: float, names: Sequence[str]
) -> tuple[Likelihood, Solution]:
    """The maximum. `unit` is that of sampling weights, and `names` are the coefficients'."""
    sample, penalties = _sample(persons), _penalties(model)
    rough = Likelihood(model, sample, Nodes(_NODES[1], _NODES[0]))
    events = rough.events / unit

    def cautious(beta: Floats) -> Evaluation:
        return rough(beta, _CAUTIOUS).over(unit)

    pilot = maximize(for_a_pilot(cautious, penalties, events), start, events, 0.1, 0, model.offsets)
    beta, covariance = pilot.beta, pilot.covariance / unit
    rough, error = _enough_nodes(rough, beta, covariance)
    while True:
        likelihood = rough if sample is persons else Likelihood(model, persons, rough.nodes)
        try:
            solution = _maximum(likelihood, beta, penalties, unit)
        except NoConvergence:
            if likelihood.best is not None and not penalties:
                _refuse_unidentified(likelihood.best, 0.0, names, _HARDLY_IDENTIFIED)
            raise
        assert isinstance(solution.last, MixtureEvaluation)
        penalty = getattr(solution, "penalty", 0.0)
        _refuse_unidentified(solution.last.sums, penalty, names, _UNIDENTIFIED)
        beta = solution.last_beta
        rough, error = _enough_nodes(rough, beta, covariance)
        if rough.nodes == likelihood.nodes:
            break
    if not error < _TOLERABLE_ERROR:
        warn(
            f"The rates could be integrated only to about {error:.0e} on the log scale. Some term "
            "jumps in time, or is very steep, in a way that the formula does not show. Write "
            "jumps with band() or a comparison."
        )
    blank = solution.last.spread == 0
    if blank.any():
        warn(
            f"The visits say nothing of {listing(np.array(names)[blank], 8)}, so it has no "
            "estimate: nobody is examined during or after such follow-up. Merge bands or levels."
        )
    known = replace(solution, aliased=solution.aliased & ~blank)
    known.warn_of_faults(names, "no event that is sure to be its own")
    return likelihood, solution


def _penalties(model: Model) -> list[Penalty]:
    pairs = zip(model.designs, model.places, strict=True)
    return [replace(own, columns=at[own.columns]) for d, at in pairs for own in d.penalties]


def _sample(persons: Persons) -> Persons:
    """Some of each kind, weighted to stand for all."""
    if len(persons) <= 3 * _SAMPLED:
        return persons
    kind, factor = np.where(persons.seen_ill, 2, persons.died), np.zeros(len(persons))
    for rows in (np.flatnonzero(kind == k) for k in np.unique(kind)):
        some = np.random.default_rng(0).permutation(rows)[:_SAMPLED]
        factor[some] = len(rows) / len(some)
    return persons.select(np.flatnonzero(factor), factor[factor > 0])


def _maximum(
    likelihood: Likelihood, start: Floats, penalties: list[Penalty], unit: float
) -> Solution:
    persons, offsets = likelihood.persons, likelihood.model.offsets
    if not penalties:
        tolerance = PRECISE if len(persons) <= 30 * _SAMPLED else SUFFICIENT
        return maximize(likelihood, start, likelihood.events, tolerance, offsets=offsets)
    # An observed information that may have been clipped has no slope to measure.
    is_mixture = bool((persons.well < np.nan_to_num(persons.ill)).any())
    smoother = Smoother(penalties, likelihood.events / unit, unit, is_mixture, offsets=offsets)
    evaluate = partial(likelihood, clip=True)
    best = smoother.search(evaluate, start, None if is_mixture else PROBE)
    return smoother.solution(evaluate, best)


def _enough_nodes(coarse: Likelihood, beta: Floats, covariance: Floats) -> tuple[Likelihood, float]:
    """The likelihood with so many nodes that more would not move the log rates; and the error."""
    errors = []
    for kind in Nodes._fields:
        error = 0.0
        for nodes in (n for n in _NODES if n > getattr(coarse.nodes, kind)):
            fine = Likelihood(coarse.model, coarse.persons, coarse.nodes._replace(**{kind: nodes}))
            here, there = coarse.sums(beta), fine.sums(beta)
            score = here.score - there.score
            shape = np.sqrt(abs(score @ covariance @ score) / coarse.events)
            error = float(np.maximum(abs(here.loglik - there.loglik) / coarse.events, shape))
            is_costly = kind == "unseen" and fine.bytes_each > _COSTLY
            is_enough = error < (_TOLERABLE_ERROR if is_costly else _INTEGRATION_ERROR)
            if is_enough or nodes == _NODES[-1] or fine.bytes_each > _MOST_COSTLY:
                break
            coarse = fine
        errors.append(error)
    return coarse, float(np.max(errors))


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
