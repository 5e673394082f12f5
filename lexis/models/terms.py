"""The terms of a fitted model: their coefficients, what is left without each, and their tests.

A position counts along `params`: the baseline's cells, if the model has any, and then the columns.
"""

import keyword
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_frame, as_list
from lexis.core.errors import LexisError, listing, unknown
from lexis.core.estimates import ApproximateTest, TestResult, frame_of_tests
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.design import BaselineCells, Block, Design
from lexis.formula.effects import Outline, Term
from lexis.formula.parse import term_factors
from lexis.models.parameters import (
    Parameters,
    require_clusters,
    wald_test_at,
    wald_test_of,
    wald_test_of_related,
)

LIKELIHOOD_RATIO, WALD, VARIANCE = "likelihood ratio", "wald", "variance"
NamedTest = tuple[str, TestResult]
NO_TEST: NamedTest = ("none", TestResult(np.nan, np.nan, np.nan))


def quoted(name: str) -> str:
    """A column's name as a formula has to write it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def shown_names(design: Design, parameters: Parameters) -> list[str]:
    """The names in `params`. The offsets, which come last, are not among them."""
    return parameters.names()[: parameters.baseline_size + len(design.coefficient_names)]


def coefficient_frame(design: Design, parameters: Parameters) -> pd.DataFrame:
    """The ``estimate``, ``se`` and ``df`` of each of `params`."""
    names = shown_names(design, parameters)
    estimate, se, df = (values[: len(names)] for values in parameters.estimates())
    return pd.DataFrame({"estimate": estimate, "se": se, "df": df}, index=names)


def coefficients_at(
    design: Design, parameters: Parameters, positions: list[int], working: bool = False
) -> pd.DataFrame:
    """Some rows of that frame, without the cost of the baseline's unless they are asked for.

    The `working` ones, of the model without aliased columns, serve to test smooths.
    """
    columns = np.array(positions, dtype=int) - parameters.baseline_size
    if (columns < 0).any():
        return coefficient_frame(design, parameters).iloc[positions]
    solution = parameters.solution
    own = solution.estimates() if working else solution.identified_estimates()
    estimates = np.array(parameters.of_columns(*own)).T[columns]
    return pd.DataFrame(estimates, [design.names[j] for j in columns], ["estimate", "se", "df"])


def positions_of(design: Design, parameters: Parameters, name: Any, widely: bool) -> list[int]:
    """The coefficients that a name picks. `widely` reads it as a variable before a term."""
    start = parameters.baseline_size
    terms = {term: [start + j for j in at] for term, at in design.terms.items()}
    if design.baseline is not None:
        terms[next(iter(terms))] = list(range(start))
    using = [k for term, at in terms.items() if name in design.variables_of(term) for k in at]
    if widely and using:
        return using
    spelled = term_factors(name) if isinstance(name, str) else None
    smooths = {factor.name for factor in design.factors.values() if factor.smooth}
    # A smooth with by= is only ever in a term together with that factor.
    with_by = [k for term, at in terms.items() if frozenset(term) & smooths == spelled for k in at]
    exact = [k for term, at in terms.items() if frozenset(term) == spelled for k in at]
    if found := exact or using or with_by:
        return found
    if name in (names := shown_names(design, parameters)):
        return [names.index(name)]
    offsets = design.names[len(design.coefficient_names) :]
    if name in (*offsets, *design.variables_of(offsets)):
        raise LexisError(f"{name!r} enters the model as an offset, which has no coefficient.")
    known = dict.fromkeys([*design.types, *(":".join(term) for term in terms if term)])
    raise unknown("variable or term with coefficients named", name, known, "in the model")


def contrast_weights(matrix: Any, names: "pd.Index[Any]") -> pd.DataFrame:
    """A row of weights for each combination, and a column for each coefficient."""
    if isinstance(matrix, Mapping | pd.Series):
        given = dict(matrix.items())
        several = any(pd.api.types.is_list_like(value) for value in given.values())
        matrix = as_frame(given, "The contrast") if several else pd.DataFrame([given])
    if isinstance(matrix, pd.DataFrame):
        for name in matrix.columns.difference(names):
            raise unknown("coefficient", name, names, "in the model")
    try:
        if isinstance(matrix, pd.DataFrame):
            weights = matrix.astype(float).reindex(columns=names).fillna(0.0)
        else:
            weights = pd.DataFrame(np.atleast_2d(np.asarray(matrix, dtype=float)))
    except (TypeError, ValueError):
        raise LexisError("A contrast must be numbers, in rows of one length.") from None
    if weights.shape[1] != len(names) or not np.isfinite(weights.to_numpy()).all():
        raise LexisError(
            f"A contrast needs a finite weight for each of the {len(names)} coefficients in "
            f".params, and has {weights.shape[1]} columns. A dict by name is easier."
        )
    return weights


def shrunken_columns(design: Design) -> Ints:
    """Those that a penalty acts on: all of a smooth's but its straight line."""
    columns = [j for p in design.penalties for j in p.columns[p.roughness.any(axis=0)]]
    return np.array(columns, dtype=np.intp)


def droppable(design: Design, conditioned: Collection[str]) -> list[Term]:
    """The terms that are in no other, as for R's drop1. A model's intercepts are not among them."""
    outline, terms = Outline(design, conditioned), [t for t in design.terms_as_written if t]
    return [
        term
        for term in terms
        if not any(set(term) < set(other) for other in terms)
        and not (term == constant_term(design) and all(map(outline.is_conditioned, term)))
    ]


def constant_term(design: Design) -> Term | None:
    """The term that has a coefficient for each of its cells, in place of an intercept."""
    if design.baseline is not None:
        return tuple(factor.name for factor in design.baseline.factors)
    return next((block.term for block in design.blocks if block.spans_constant), None)


def margin_left(design: Design, term: Term) -> Term | None:
    """What the other terms need of the constant term; None if that is not one term."""
    others = [
        frozenset(other) & frozenset(term)
        for other in design.written
        if set(other) != set(term)
        and all(design.factors[name].levels is not None for name in other)
        and not any(design.factors[name].random for name in other)
    ]
    widest = max(others, key=len, default=frozenset())
    if not all(other <= widest for other in others):
        return None
    return tuple(name for name in term if name in widest)


def lent_margins(
    design: Design, term: Term, conditioned: Collection[str] = ()
) -> list[tuple[Block, Floats]]:
    """The parts of a term's columns that other terms need, and that stay when it is dropped.

    In "a:x + b:x" the first term holds the slope of x too, without which the second would depend
    on b's reference level. Each part is a block without a position, and the (p, m) combinations
    of the design's columns that give its own. Margins that a baseline absorbs are left out.
    """
    outline, factors = Outline(design, conditioned), design.factors
    numbers = {name for name in term if factors[name].levels is None}
    others = [
        set(other)
        for other in design.written
        if set(other) != set(term)
        and {name for name in other if factors[name].levels is None} == numbers
        and not any(factors[name].random for name in other)
    ]
    margins = []
    for block in (block for block in design.blocks if block.term == term):
        full = [name for name, m in block.contrasts.items() if len(m) == m.shape[1] - 1]
        for pooled in (some for k in range(len(full) + 1) for some in combinations(full, k)):
            margin = {factor.name for factor in block.factors} - set(pooled)
            is_needed = any(margin <= other for other in others)
            if is_needed and not all(map(outline.is_conditioned, margin)):
                margins.append(_margin_of(block, full, pooled, len(design.names)))
    return margins


def _margin_of(block: Block, full: list[str], pooled: Term, size: int) -> tuple[Block, Floats]:
    """The block with the levels of `pooled` as one, and the rest of `full` against their first."""
    contrasts = dict(block.contrasts)
    maps: list[Floats] = []
    for factor in block.factors:
        coding = contrasts.get(factor.name)
        if coding is None or factor.name not in full:
            maps.append(np.eye(factor.width if coding is None else len(coding)))
            continue
        levels = np.eye(len(coding))
        wanted = levels.sum(axis=1, keepdims=True) if factor.name in pooled else levels[:, 1:]
        maps.append(np.linalg.solve(coding[:, :-1].T, wanted))
        contrasts[factor.name] = np.vstack([wanted, np.full(wanted.shape[1], np.nan)]).T
    own = reduce(np.kron, reversed(maps))
    combined = np.zeros((size, own.shape[1]))
    combined[block.columns] = own
    return replace(block, contrasts=contrasts, columns=range(own.shape[1])), combined


def without(design: Design, term: Term) -> Design | None:
    """The design of a Poisson model less one term, with the same knots, levels and coding."""
    baseline, margins = design.baseline, []
    if term == constant_term(design):
        if (margin := margin_left(design, term)) is None:
            return None
        baseline = BaselineCells(tuple(design.factors[name] for name in margin))
    else:
        margins = [block for block, _ in lent_margins(design, term)]
    smaller = replace(design.without([term], margins), baseline=baseline)
    used = {name for block in smaller.blocks for name in block.term}
    used |= {factor.name for factor in (baseline.factors if baseline else ())}
    variables = design.variables_of(used)
    smaller = replace(
        smaller,
        factors={name: factor for name, factor in design.factors.items() if name in used},
        scales=tuple(scale for scale in design.scales if scale in variables),
    )
    kinks = [kink for kink in design.kinks if variables.issuperset(kink.argument.variables)]
    if smaller.is_stepwise:
        kinks = [kink for kink in kinks if not kink.steep]
    return replace(smaller, kinks=tuple(kinks))


def wald_test_of_named(design: Design, parameters: Parameters, term: Any) -> TestResult:
    """That the coefficients picked by one name or several are 0; for bands, that they are equal."""
    factors = [f for f in design.factors.values() if f.random]
    if random := [f.name for f in factors if {f.name, *f.expression.variables} & {*as_list(term)}]:
        raise LexisError(f"{random[0]} has no Wald test. smooths() tests its variance.")
    solution, start = parameters.solution, parameters.baseline_size
    chosen = sorted(
        {k for name in as_list(term) for k in positions_of(design, parameters, name, widely=False)}
    )
    columns = [k - start for k in chosen if k >= start]
    related = wald_test_of_related(solution, columns) if len(columns) == len(chosen) else None
    if related and related.df:
        return require_clusters(related)
    chosen = [k for k in chosen if k < start or not solution.aliased[k - start]]
    if related or not chosen:
        raise LexisError(f"{term!r} is aliased, and has no estimate to test.")
    estimate = coefficients_at(design, parameters, chosen, working=True)["estimate"]
    if (infinite := ~np.isfinite(estimate)).any():
        raise LexisError(
            f"{listing(estimate.index[infinite])} is infinite or aliased, so there is no Wald "
            "test. Merge levels; or use lexis.compare on Poisson or Cox fits with and without."
        )
    bands = sum(k < start + design.baseline_columns for k in chosen)
    return require_clusters(wald_test_at(parameters, chosen, estimate.to_numpy(), bands))


def wald_test_of_dropping(
    setting: ModelInfo, parameters: Parameters, term: Term, conditioned_on: Collection[str]
) -> NamedTest:
    """A model against itself without one term, as far as that can be told with no refit."""
    design = setting.design
    solution, start = parameters.solution, parameters.baseline_size
    if isinstance(solution, PenalisedSolution) and any(design.factors[n].random for n in term):
        return NO_TEST if setting.cluster else variance_test(solution.table(), term)
    is_constant = term == constant_term(design)
    if not is_constant and (test := wald_test_of_related(solution, design.terms[term])):
        return (WALD, test) if test.df else NO_TEST
    chosen = [start + j for j in design.terms[term] if not solution.aliased[j]]
    if is_constant and design.baseline is not None:
        chosen = list(range(start))
    estimate = coefficients_at(design, parameters, chosen, working=True)["estimate"].to_numpy()
    if len(chosen) <= is_constant or not np.isfinite(estimate).all():
        return NO_TEST
    if not is_constant and (margins := lent_margins(design, term, conditioned_on)):
        columns = design.terms[term]
        if len(chosen) < len(columns) or not set(columns).isdisjoint(design.penalised_columns):
            return NO_TEST
        kept = np.hstack([own[columns] for _, own in margins])
        # The hypothesis is that the coefficients are a combination of the margins that stay.
        hypothesis = np.linalg.svd(kept.T)[2][kept.shape[1] :]
        return WALD, wald_test_of(parameters, chosen, estimate, hypothesis)
    is_plain = all(block.has_dummy_coding for block in design.blocks if block.term == term)
    if is_constant and (margin_left(design, term) != () or not is_plain):
        return NO_TEST
    return WALD, wald_test_at(parameters, chosen, estimate, len(chosen) if is_constant else 0)


def variance_test(smooths: pd.DataFrame, term: Collection[str]) -> NamedTest:
    """The test of a random effect, from a fit's table of penalised terms."""
    (name,) = (name for name in smooths.index if term_factors(name) == frozenset(term))
    found = smooths[["statistic", "df", "pvalue"]].loc[name]
    return VARIANCE, ApproximateTest(*map(float, found))


def frame_of_named_tests(tests: Mapping[str, NamedTest], index: str) -> pd.DataFrame:
    """A row for each test, with its kind in the column `test`."""
    frame = frame_of_tests({name: test for name, (_, test) in tests.items()})
    kinds = [
        "none"
        if kind == WALD and np.isnan(test.pvalue)
        else f"{kind}, approximate"
        if isinstance(test, ApproximateTest)
        else kind
        for kind, test in tests.values()
    ]
    return frame.assign(test=kinds).rename_axis(index)
