"""Maximising the likelihood of an additive or a linear rate, within its boundary."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.fitting.constrained import BoundedSolution, maximize_within
from lexis.fitting.maxima import ROUGH, highest, highest_point, scattered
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
_SURE, _SURE_IF_LARGE = 5.0, 3.0  # standard errors
_DIRECTIONS = 8
_STEEPNESS = (1.0, 4.0, 16.0)  # log ratios of the excess, for a standard deviation of the modifiers
_LARGEST_EXCESS, _LARGEST_UNMODIFIED = (2.0, -0.7), (-0.9, 30.0, 3000.0)
_FEW_EVENTS = 100
_UNKNOWN = 100.0  # a standard error, in a coefficient's natural unit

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
        beta = _pilot_start(sample, beta, [*stages, free])
    tolerance, error = SUFFICIENT if is_large else PRECISE, 0.0

    def finish(start: Floats) -> Solution:
        nonlocal likelihood, error
        while True:
            nodes = likelihood.model.rule.nodes
            found = _climb(likelihood, boundary, start, free, tolerance)
            start, (enough, error) = found.beta, _enough_nodes(sample, found, nodes)
            if enough == nodes:
                return found
            likelihood = likelihood.with_nodes(enough)

    try:
        if stages:
            unmodified = _climb(likelihood, boundary, beta, stages[0], ROUGH)
            beta = unmodified.beta
        if stages and not _is_sure(likelihood, unmodified, _SURE_IF_LARGE if is_large else _SURE):
            reached = _points_reached(likelihood, boundary, beta, free)
            solution = highest(None, reached, finish, data.weight_unit)
        else:
            solution = finish(beta)
        if not (stages or is_large) and events < _FEW_EVENTS * data.weight_unit:
            reached = _points_reached(likelihood, boundary, solution.beta, free)
            solution = highest(solution, reached, finish, data.weight_unit)
        if origin.any():
            beta, rivals = _from_zero(design, form, solution.beta, origin), solution.rivals
            likelihood = likelihood.measured_from(0.0)
            last = _climb(likelihood, boundary, beta, free, tolerance)
            rivals = rivals and tuple(_moved(form, own, -origin) for own in rivals)
            solution = replace(
                last, iterations=solution.iterations + last.iterations, rivals=rivals
            )
        _require_settled_modifiers(form, solution, data.weight_unit)
    except NoConvergence as failure:
        raise _no_maximum(failure, form) from None
    warn_of_integration(error)
    if isinstance(solution, BoundedSolution):  # a rate has no error from a held coefficient
        solution = replace(solution, unknown=solution.held)
    return likelihood.model, replace(solution, aliased=aliased, idle=idle, offsets=design.offsets)


def _pilot_start(sample: LinearLikelihood, beta: Floats, stages: list[Bools]) -> Floats:
    boundary = linear_boundary(sample)
    with suppress(NoConvergence):  # a sample may have no maximum, where all the data do
        for stage in stages:
            beta = _climb(sample, boundary, beta, stage, 1.0).beta
    beta[sample.model.form.modifiers] = 0.0
    return beta


def _climb(
    likelihood: LinearLikelihood, boundary: Boundary, start: Floats, free: Bools, tolerance: float
) -> Solution:
    boundary.form = likelihood.model.form
    climbing = likelihood.starting_at(start)
    return maximize_within(climbing, boundary, start, free, likelihood.n_events, tolerance)


def _is_sure(likelihood: LinearLikelihood, unmodified: Solution, errors: float) -> bool:
    """Whether there is an excess, by so many standard errors."""
    linear = likelihood.model.form.linear
    se = np.sqrt(np.diag(unmodified.covariance)[linear] * likelihood.data.weight_unit)
    return bool(((np.abs(unmodified.beta[linear]) > errors * se) & (se > 0)).any())


def _points_reached(
    likelihood: LinearLikelihood, boundary: Boundary, unmodified: Floats, free: Bools
) -> Iterator[tuple[float, Floats]]:
    """The heights and points reached from no modification, and from all sides with either sign.

    Each climb measures the modifiers from where its excess is largest, which straightens its way.
    """
    model, form, events = likelihood.model, likelihood.model.form, likelihood.n_events
    z, w = np.split(np.hstack([boundary.columns, likelihood.events.columns]), [len(form.linear)])
    is_smooth = isinstance(model.rule, Exact) and not model.design.is_stepwise
    # A steep excess can gain by peaking between the nodes.
    fine = likelihood.with_nodes(NODES[-1]) if is_smooth else likelihood
    slopes, w = 1 / np.abs(z).max(axis=1), w[:, z.any(axis=0)]
    z, units = z[:, z.any(axis=0)], np.where(w.std(axis=1) > 0, w.std(axis=1), 1.0)
    shapes = product([np.zeros(0)], [0.0], _LARGEST_UNMODIFIED)
    if len(w):
        directions = np.unique(scattered(len(w), _DIRECTIONS), axis=0) / units
        shapes = product(directions, _STEEPNESS, _LARGEST_EXCESS)
    tolerance, best = ROUGH * likelihood.data.weight_unit, likelihood.at(unmodified).loglik
    starts = [(np.zeros(len(w)) + form.origin, unmodified)]
    for direction, steepness, largest in shapes:
        origin, start = w[:, np.argmax(direction @ w)], unmodified.copy()
        start[form.linear], start[form.modifiers] = slopes, steepness * direction
        excess = replace(form, origin=origin).excess(start, np.vstack([z, w]))
        start[form.linear] *= largest / np.abs(excess).max()
        if not len(w):  # so large a change of the slopes needs other coefficients to suit it
            with suppress(NoConvergence):
                others = free & ~np.isin(np.arange(len(free)), form.linear)
                start = _climb(likelihood, boundary, start, others, tolerance).beta
        starts.append((origin, start))
    for origin, start in starts:
        own = likelihood.measured_from(origin)
        boundary.form = own.model.form
        beta = highest_point(
            own.starting_at(start),
            partial(
                maximize_within,
                constraints=boundary,
                start=start,
                free=free,
                events=events,
                tolerance=tolerance,
            ),
        )
        if beta is None:
            continue
        with np.errstate(all="ignore"):
            boundary.extend(beta)
            height = own.at(beta := boundary.inside(beta)).loglik
            if is_smooth and height > best + tolerance:
                height = fine.measured_from(origin).at(beta).loglik
        best = max(best, height)
        yield height, _moved(form, beta, form.origin - origin)


def _moved(form: RateForm, beta: Floats, shift: Floats) -> Floats:
    """The same excess, with `shift` added to the origin of the modifiers."""
    beta = beta.copy()
    with np.errstate(all="ignore"):
        beta[form.linear] *= np.exp(beta[form.modifiers] @ shift)
    return beta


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
    shifts = beta[form.modifiers] * origin
    if abs(shifts.sum()) > 100:
        name = design.names[form.modifiers[np.argmax(np.abs(shifts))]]
        raise LexisError(
            f"The linear coefficients are those where the modifiers are 0, which for {name} is too "
            "far from the data to compute. Centre it, as in modifiers='I(period - 2000)'."
        )
    return _moved(form, beta, -origin)


def _require_settled_modifiers(form: RateForm, solution: Solution, unit: float) -> None:
    """Refuse an excess that vanishes as its modifiers grow, to end in one corner of the data."""
    escapes = solution.escape(np.eye(len(solution.beta)), floor=0.0) != 0
    # On that curved way a climb may also come to rest, where the likelihood is level.
    se = np.sqrt(np.abs(np.diag(solution.covariance)) * unit)
    modifiers = (escapes | (se * solution.scale > _UNKNOWN))[form.modifiers]
    if modifiers.any() and (escapes | (se > _UNKNOWN * np.abs(solution.beta)))[form.linear].any():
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
            "Modifiers have no estimate if the excess is about 0, or changes its sign with them: "
            "the likelihood is then highest with all the excess at one extreme of the modifiers. "
            "Fit the model without them; or give each group a slope, as in linear='dose:C(sex)'."
        )
    reason = str(failure).removeprefix("The fit did not converge: ").split(". ")[0]
    return NoConvergence(f"The fit did not converge: {reason}. {remedy}")
