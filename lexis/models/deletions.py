"""Which terms may be dropped from a model, and what is left without each."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.estimates import ApproximateTest, TestResult, frame_of_tests
from lexis.formula.design import BaselineCells, Block, Design
from lexis.formula.effects import Outline, Term
from lexis.formula.parse import term_factors

LIKELIHOOD_RATIO, WALD, VARIANCE = "likelihood ratio", "wald", "variance"
NamedTest = tuple[str, TestResult]
NO_TEST: NamedTest = ("none", TestResult(np.nan, np.nan, np.nan))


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
