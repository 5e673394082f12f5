"""Maximising the likelihood of an additive or a linear rate, within its boundary."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.fitting.constrained import BoundedSolution, maximize_within
from lexis.fitting.newton import PRECISE, SUFFICIENT, NoConvergence, Solution, idle_at
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.formula.parts import baseline_as_columns
from lexis.models.poisson.forms.boundary import Boundary
from lexis.models.poisson.forms.form import FormModel, RateForm
from lexis.models.poisson.forms.likelihood import AdditiveLikelihood, LinearLikelihood
from lexis.models.poisson.likelihood import Likelihood
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.pilot import (
    INTEGRATION_ERROR,
    NODES,
    difference_between,
    sample_of,
    warn_of_integration,
)
from lexis.models.poisson.rules import Exact, Rule

MOST_ADDITIVE = 500  # columns: each step takes their cube, and each event holds them all
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT = 16, 2000, 50_000
_WORTH_A_PILOT = 300_000  # moments
_ROUGH = 1e-4  # a decrement
_SURE = 3.0  # standard errors

Fitted = tuple[FormModel, Solution]


def with_bands_as_columns(data: ModelData, design: Design, rule: Rule) -> Design:
    """The design of an additive model, whose baseline cannot be maximised out."""
    factors = design.baseline.factors if design.baseline else ()
    seen = data.batches(partial(_codes_in_use, design, rule)) if factors else []
    in_use = {f.name: np.unique(np.concatenate([own[f.name] for own in seen])) for f in factors}
    design = baseline_as_columns(design, in_use, MOST_ADDITIVE)
    if len(design.names) > MOST_ADDITIVE:
        raise LexisError(
            f"The formula makes {len(design.names):,} columns; the limit with link='identity' is "
            f"{MOST_ADDITIVE}. Use fewer levels, wider bands or a spline."
        )
    return design


def _codes_in_use(design: Design, rule: Rule, records: Records) -> dict[str, Ints]:
    assert design.baseline is not None
    rows = list(rule.rows_along(records, design.kinks if rule.tolerance else ()))
    return {
        factor.name: np.concatenate([np.flatnonzero(np.bincount(factor.codes(r))) for r in rows])
        for factor in design.baseline.factors
    }


def additive_likelihood(
    data: ModelData, design: Design, rule: Rule, excess: str | None
) -> AdditiveLikelihood:
    """Its integrals are the sums of a log-linear model at 0, and take that one's fast paths."""
    plain = Likelihood(PoissonModel.of(design, rule, data.examples, None, None), data)
    if isinstance(rule, Exact) and not design.is_stepwise:
        plain = plain.with_nodes(_nodes_for_integrals(plain.model, data.examples))
    integrals = plain.sums_once(np.zeros(len(design.names)), np.array([0.0, -np.inf]))
    model = FormModel.with_form(replace(plain.model, excess=excess), RateForm.additive(design))
    return AdditiveLikelihood(model, data, integrals)


def _nodes_for_integrals(model: PoissonModel, records: Records) -> int:
    def integrals(nodes: int) -> tuple[Floats, Floats]:
        moments = replace(model.rule, nodes=nodes).moments(records)
        with records.naming_ids():
            values = model.design.on(records.columns, len(records))
            parts = values.along(moments.record, moments.times).matrix() * moments.exposure
        return parts.sum(axis=1), np.abs(parts).sum(axis=1) + np.finfo(float).tiny

    for nodes, more in pairwise(NODES):
        (coarse, _), (fine, size) = integrals(nodes), integrals(more)
        if (error := float((np.abs(coarse - fine) / size).max())) < INTEGRATION_ERROR / 10:
            return nodes
    warn_of_integration(error)
    return NODES[-1]


def additive_boundary(likelihood: AdditiveLikelihood, along: ModelData) -> tuple[Boundary, Floats]:
    """The boundary `along` the follow-up, and a start: the nearest that there is to one rate."""
    expected, model = likelihood.expected_information, likelihood.model
    free, start = ~idle_at(expected, likelihood.n_events, 0)[0], np.zeros(len(expected.score))
    size = np.sqrt(expected.spread[free])
    scaled = expected.information[np.ix_(free, free)] / np.outer(size, size)
    start[free] = np.linalg.solve(scaled, expected.score[free] / size) / size
    boundary = Boundary(model, along, likelihood.unit, lambda _: start)
    with np.errstate(all="ignore"):
        if boundary(start)[0].min() < -1e-9 or not np.isfinite(likelihood(start).loglik):
            start *= 0.0  # the population's rate may serve
            if not np.isfinite(likelihood(start).loglik):
                raise LexisError(
                    "With link='identity' the formula is the rate, and this one has no constant "
                    "to keep it above 0. Give it an intercept, or bands."
                )
    return boundary, start


def estimate_additive(
    data: ModelData, design: Design, rule: Rule, excess: str | None, along: ModelData
) -> Fitted:
    """Fit a design without a baseline. `along` has any population's rate all along the records."""
    likelihood = additive_likelihood(data, design, rule, excess)
    model, events, own = likelihood.model, likelihood.n_events, likelihood.events
    aliased, idle = idle_at(likelihood.expected_information, events, 0)
    boundary, start = additive_boundary(likelihood, along)
    try:
        solution = maximize_within(likelihood, boundary, start, ~aliased, events, PRECISE)
    except NoConvergence as error:
        raise NoConvergence(
            f"The fit did not converge: {error}. Look for covariates with extreme values; then "
            "use fewer terms or knots."
        ) from None
    if excess is not None:
        model = replace(model, population=f"{own.weights @ own.constants:.9e}")
    return model, replace(solution, aliased=aliased, idle=idle)


def linear_likelihood(
    data: ModelData, design: Design, rule: Rule, expected: str | None, terms: Collection[Term]
) -> LinearLikelihood:
    """That of a design in which these terms are linear."""
    plain = PoissonModel.of(design, rule, data.examples, expected, None)
    return LinearLikelihood(FormModel.with_form(plain, RateForm.of(design, terms)), data)


def linear_boundary(likelihood: LinearLikelihood) -> Boundary:
    """Its centre has no excess."""
    model = likelihood.model
    others = ~np.isin(np.arange(len(model.centre)), model.form.linear)
    return Boundary(model, likelihood.data, 1.0, lambda beta: beta * others)


def estimate_linear(
    data: ModelData, design: Design, rule: Rule, expected: str | None, terms: Collection[Term]
) -> Fitted:
    """Fit a design in which these terms are linear.

    Modifiers mean nothing while there is no excess, so they join the climb late. One that is far
    from 0, such as age, is measured from its mean until the last steps.
    """
    whole = linear_likelihood(data, design, rule, expected, terms)
    form, boundary, events = whole.model.form, linear_boundary(whole), whole.n_events
    z, w = np.split(np.hstack([boundary.columns, whole.events.columns]), [len(form.linear)])
    origin = np.where((w.min(axis=1) > 0) | (w.max(axis=1) < 0), w.mean(axis=1), 0.0)
    beta, largest = design.null_coefficients(), np.abs(z).max(axis=1)
    # A small excess, in which no two terms happen to cancel.
    shares = (0.3 + 0.1 * np.cos(np.arange(len(z)))) / len(z)
    beta[form.linear] = shares / np.where(largest > 0, largest, 1.0)

    likelihood = whole.measured_from(origin)
    aliased, idle = idle_at(likelihood.expected_information(beta), events, design.offsets)
    _refuse_aliased(design, form, aliased)
    free = ~aliased & (np.arange(len(beta)) < len(design.coefficient_names))
    sample, size = likelihood, data.account.size
    if is_large := size * whole.model.cost > _WORTH_A_PILOT:
        size = min(max(size // _PILOT_SHARE, _SMALLEST_PILOT), _LARGEST_PILOT)
        sample = LinearLikelihood(likelihood.model, sample_of(data, design, size))
    stages = [free & ~np.isin(np.arange(len(beta)), form.modifiers)] if len(w) else []
    if is_large:
        pilot = linear_boundary(sample)
        with suppress(NoConvergence):  # a sample may have no maximum, where all the data do
            for stage in [*stages, free]:
                beta = _climb(sample, pilot, beta, stage, 1.0).beta
        beta[form.modifiers] *= 0.0 if stages else 1.0
    try:
        for stage in stages:
            unmodified = _climb(likelihood, boundary, beta, stage, _ROUGH)
            beta = _best_sign(likelihood, boundary, unmodified, free)
        tolerance, nodes = SUFFICIENT if is_large else PRECISE, likelihood.model.rule.nodes
        while True:
            solution = _climb(likelihood, boundary, beta, free, tolerance)
            beta, (enough, error) = solution.beta, _enough_nodes(sample, solution, nodes)
            if enough == nodes:
                break
            likelihood, nodes = likelihood.with_nodes(enough), enough
        if origin.any():
            beta, likelihood = _from_zero(design, form, beta, origin), likelihood.measured_from(0.0)
            last = _climb(likelihood, boundary, beta, free, tolerance)
            solution = replace(last, iterations=solution.iterations + last.iterations)
        _require_settled_modifiers(form, solution)
    except NoConvergence as failure:
        raise _no_maximum(failure, form) from None
    warn_of_integration(error)
    if isinstance(solution, BoundedSolution):  # a rate has no error from a held coefficient
        solution = replace(solution, unknown=solution.held)
    return likelihood.model, replace(solution, aliased=aliased, idle=idle, offsets=design.offsets)


def _climb(
    likelihood: LinearLikelihood, boundary: Boundary, start: Floats, free: Bools, tolerance: float
) -> Solution:
    boundary.form = likelihood.model.form
    climbing = likelihood.starting_at(start)
    return maximize_within(climbing, boundary, start, free, likelihood.n_events, tolerance)


def _best_sign(
    likelihood: LinearLikelihood, boundary: Boundary, unmodified: Solution, free: Bools
) -> Floats:
    """A start for the modifiers. If the excess is unsure, each of its signs may have a maximum."""
    linear, beta = likelihood.model.form.linear, unmodified.beta
    se = np.sqrt(np.diag(unmodified.covariance)[linear] * likelihood.data.weight_unit)
    if (np.abs(beta[linear]) > _SURE * se).any():
        return beta
    is_linear, found = np.isin(np.arange(len(beta)), linear), []
    for start in (beta, boundary.inside(np.where(is_linear, -beta, beta))):
        with suppress(NoConvergence):
            start[linear] *= 1.0 if start is beta else 0.5  # well inside the boundary
            held = _climb(likelihood, boundary, start, free & ~is_linear, 1.0).beta
            reached = _climb(likelihood, boundary, held, free, _ROUGH)
            # On the boundary, modifiers can always gain by emptying some corner of the data.
            if start is beta or not isinstance(reached, BoundedSolution):
                found.append(reached)
    return max(found, key=lambda solution: solution.loglik).beta if found else beta


def _enough_nodes(sample: LinearLikelihood, solution: Solution, nodes: int) -> tuple[int, float]:
    """At least these `nodes`, and so many that more would not move the fit; and the error left."""
    model, beta, error = sample.model, solution.beta, 0.0
    if not isinstance(model.rule, Exact) or model.design.is_stepwise:
        return nodes, error
    here = sample.with_nodes(nodes).at(beta)
    for more in (more for more in NODES if more > nodes):
        there = sample.with_nodes(more).at(beta)
        error = difference_between(here, there, solution.covariance, sample.n_events)
        if not error > INTEGRATION_ERROR or more == NODES[-1]:
            break
        here, nodes = there, more
    return nodes, error


def _from_zero(design: Design, form: RateForm, beta: Floats, origin: Floats) -> Floats:
    """The same excess, with the modifiers measured from 0."""
    beta, shifts = beta.copy(), beta[form.modifiers] * origin
    if abs(shifts.sum()) > 100:
        name = design.names[form.modifiers[np.argmax(np.abs(shifts))]]
        raise LexisError(
            f"The linear coefficients are those where the modifiers are 0, which for {name} is too "
            "far from the data to compute. Centre it, as in modifiers='I(period - 2000)'."
        )
    beta[form.linear] *= np.exp(-shifts.sum())
    return beta


def _require_settled_modifiers(form: RateForm, solution: Solution) -> None:
    """Refuse an excess that vanishes as its modifiers grow, to end in one corner of the data."""
    escapes = solution.escape(np.eye(len(solution.beta)), floor=0.0) != 0
    if escapes[form.modifiers].any() and escapes[form.linear].any():
        raise NoConvergence("the linear terms and their modifiers run off together")


def _refuse_aliased(design: Design, form: RateForm, aliased: Bools) -> None:
    """Which combinations such a term leaves known changes with the coefficients."""
    if names := [design.names[j] for j in form.own if aliased[j]]:
        raise LexisError(
            f"{listing(names, 8)} is aliased: it is constant, within any strata or bands, or other "
            "terms already give its effect. Leave it out of linear= or modifiers=, or leave those "
            "terms out."
        )


def _no_maximum(failure: NoConvergence, form: RateForm) -> NoConvergence:
    remedy = "Look for covariates with extreme values; then use fewer terms."
    if len(form.modifiers):
        remedy = (
            "Modifiers have no estimate if the excess is about 0, or changes its sign with them. "
            "Fit the model without them; or give each group a slope, as in linear='dose:C(sex)'."
        )
    return NoConvergence(f"The fit did not converge: {failure}. {remedy}")
