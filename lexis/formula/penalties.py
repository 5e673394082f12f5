"""Which columns each penalty falls on, and the terms that a penalised term brings with it."""

from collections.abc import Mapping, Sequence

import numpy as np

from lexis.core.errors import LexisError, listing
from lexis.formula.design import Block
from lexis.formula.factors import Factor
from lexis.formula.parse import Formula
from lexis.formula.smooths import Penalty

Term = tuple[str, ...]

MOST_GROUPS_AS_COLUMNS = 60


def with_main_effects(formula: Formula) -> list[Term]:
    """The terms, with each `by=` as one if it is not there: a smooth itself has the mean 0."""
    terms = list(formula.terms)

    def variables(term: Term) -> set[str]:
        return {v for name in term for v in formula.factors[name].expression.variables}

    for by in formula.by.values():
        if not any(len(term) == 1 and variables(term) == variables((by,)) for term in terms):
            terms.append((by,))
    return terms


def shared_smooths(formula: Formula) -> list[Term]:
    """The smooths with `by=` that are differences from a smooth of the same arguments for all."""

    def arguments(name: str) -> list[str]:
        step = formula.factors[name].step
        return [argument.source for argument in step.arguments] if step else []

    for_all = [arguments(name) for name in formula.penalised if (name,) in formula.terms]
    return [(n,) for n in formula.by if arguments(n) in for_all and (n,) not in formula.terms]


def frailty_among(terms: Sequence[Term], factors: Mapping[str, Factor]) -> Factor | None:
    """The random effect that gets a block of its own: a gamma, or else the largest, if large."""
    for term in terms:
        own = [factors[name] for name in term if factors[name].random or factors[name].smooth]
        with_levels = [name for name in term if factors[name].levels is not None]
        if len(own) > 1:
            raise LexisError(f"{':'.join(term)} has two penalised factors. Use te(), or s(x, by=).")
        if (
            own
            and own[0].random
            and len(term) > 1
            and (own[0].random == "gamma" or with_levels[1:])
        ):
            raise LexisError(
                f"{':'.join(term)} cannot be fitted: only a normal random effect may be "
                "multiplied, and only by a number. For nested groups, make a column for each."
            )
    alone = [factors[term[0]] for term in terms if len(term) == 1 and factors[term[0]].random]
    gammas = [factor for factor in alone if factor.random == "gamma"]
    if len(gammas) > 1:
        names = listing(factor.name for factor in gammas)
        raise LexisError(
            f"A model can have one gamma frailty, not {names}. Make the others normal."
        )
    large = sorted(
        (f for f in alone if len(f.labels()) > MOST_GROUPS_AS_COLUMNS),
        key=lambda f: -len(f.labels()),
    )
    return next(iter(gammas + large), None)


def penalties_of(
    blocks: Sequence[Block], names: Sequence[str], order: list[str]
) -> tuple[Penalty, ...]:
    """A penalty for each column of the other factors, in each block with a penalised one.

    They come in the `order` of the factors.
    """
    penalties = []
    for block in sorted(blocks, key=lambda b: [order.index(name) for name in b.term]):
        widths = [
            len(block.contrasts[f.name]) if f.levels is not None else f.width for f in block.factors
        ]
        for place, factor in enumerate(block.factors):
            if not (factor.random or factor.smooth):
                continue
            grid = np.reshape(block.columns, widths, order="F")
            for columns in np.moveaxis(grid, place, -1).reshape(-1, widths[place]):
                first = f"{factor.name}[{factor.labels()[0] if factor.random else 0}]"
                name = names[columns[0]].replace(first, factor.name, 1)
                if smooth := factor.smooth:
                    penalty = Penalty(
                        name, columns, smooth.roughness, smooth.smoothing, smooth.can_grow
                    )
                else:
                    penalty = Penalty(name, columns, np.ones((1, len(columns))), is_random=True)
                penalties.append(penalty)
    return tuple(penalties)
