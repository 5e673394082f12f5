"""Which columns a formula's terms make, their names, and the penalties that fall on them.

patsy chooses the contrasts and the names, from one stand-in row: it never sees the data. A smooth
with `by=` brings a term with it, and one random effect may be a frailty, which has no columns.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.errors import LexisError, listing
from lexis.formula.design import Block, Factor
from lexis.formula.habits import Nested, Term
from lexis.formula.parse import Formula
from lexis.formula.smooths import Penalty

MOST_COLUMNS = 3000
MOST_GROUPS_AS_COLUMNS = 60
_FEW_GROUPS, _FEW_EVENTS_A_GROUP = 20, 5


class _StandIn:
    """A factor in patsy's protocol that has the right levels or width, and no data."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any, is_coded: bool) -> None:
        self.factor, self._contrast, self._is_coded = factor, contrast, is_coded

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, *_: Any) -> int:
        return 0

    def eval(self, *_: Any) -> Any:
        import patsy.builtins

        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        if not self._is_coded:  # patsy would build a square matrix of the baseline's levels
            return patsy.builtins.C([0], levels=[0, 1])
        labels = self.factor.labels()
        if self.factor.random:  # every group has a column
            self._contrast = patsy.ContrastMatrix(np.eye(len(labels)), [f"[{g}]" for g in labels])
        return patsy.builtins.C(labels[:1], self._contrast, levels=labels)


def code_terms(
    terms: Sequence[Term],
    uncoded: Sequence[Term],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
) -> tuple[tuple[str, ...], tuple[Block, ...]]:
    """The names and blocks of `terms`, in a model that also has the terms `uncoded`."""
    import patsy

    _check_width(terms, factors)
    _refuse_quotients(terms, factors)
    coded = {name for term in terms for name in term}
    stand_ins = {name: _StandIn(f, contrasts[name], name in coded) for name, f in factors.items()}
    as_patsy = {term: patsy.Term([stand_ins[name] for name in term]) for term in (*uncoded, *terms)}
    if not terms:
        return (), ()
    try:
        (info,) = patsy.design_matrix_builders([list(as_patsy.values())], lambda: iter([{}]), 0)
    except patsy.PatsyError as error:
        raise LexisError(f"The formula's factors cannot be coded: {error.message}.") from None

    names: list[str] = []
    blocks = []
    for patsy_term, subterms in info.term_codings.items():
        term = tuple(stand_in.name() for stand_in in patsy_term.factors)
        if term in uncoded:
            continue
        done = len(names)
        names += info.column_names[info.term_slices[patsy_term]]
        for subterm in subterms:
            columns = range(done, done + subterm.num_columns)
            done = columns.stop
            matrices = {
                f.name(): _padded(m.matrix, f.factor) for f, m in subterm.contrast_matrices.items()
            }
            blocks.append(Block(term, tuple(f.factor for f in subterm.factors), matrices, columns))
    return tuple(names), tuple(blocks)


def reference_levels(factors: Mapping[str, Factor], contrasts: Mapping[str, Any]) -> dict[str, int]:
    """The position of the level that a factor's own contrast gives no column, if there is one."""
    import patsy.contrasts

    references = {}
    for name, factor in factors.items():
        if contrasts[name] is not None and factor.levels is not None and not factor.random:
            with suppress(patsy.PatsyError):  # in the baseline, a contrast is never checked
                coding = patsy.contrasts.code_contrast_matrix(
                    False, factor.labels(), contrasts[name]
                )
                if len(blank := np.flatnonzero(~coding.matrix.any(axis=1))) == 1:
                    references[name] = int(blank[0])
    return references


def _padded(contrast: Any, factor: Factor) -> Any:
    """(columns, levels + 1): the extra level, at -1, is a band without follow-up, or no group."""
    return np.hstack([contrast.T, np.full((contrast.shape[1], 1), 0 if factor.random else np.nan)])


def _refuse_quotients(terms: Sequence[Term], factors: Mapping[str, Factor]) -> None:
    for term in (term for term in terms if isinstance(term, Nested)):
        if all(factors[name].levels is None and factors[name].width == 1 for name in term):
            outer, inner = ":".join(term[:-1]), term[-1]
            raise LexisError(
                f"Outside I(), {outer}/{inner} does not divide: it means {outer} + "
                f"{outer}:{inner}. Write I({outer} / {inner}) for the quotient, or those two terms "
                "if you mean them. For nested groups write C(a)/C(b)."
            )


def _check_width(terms: Sequence[Term], factors: Mapping[str, Factor]) -> None:
    for term in terms:
        sizes = [
            factors[name].width if (v := factors[name].levels) is None else len(v) for name in term
        ]
        if (width := np.prod(sizes, dtype=float)) > MOST_COLUMNS:
            raise LexisError(
                f"{':'.join(term)} would make {width:,.0f} columns; the limit is {MOST_COLUMNS:,}. "
                "Use fewer levels or a spline. To adjust for any number of groups, give them as "
                "strata= to lexis.poisson or lexis.cox."
            )


def with_main_effects(formula: Formula) -> list[Term]:
    """The terms, with each `by=` as one if it is not there: a smooth itself has the mean 0."""
    terms = list(formula.terms)

    def variables(term: Term) -> set[str]:
        return {v for name in term for v in formula.factors[name].expression.variables}

    for by in formula.by.values():
        if not any(len(term) == 1 and variables(term) == variables((by,)) for term in terms):
            terms.append((by,))
    return terms


def free_margins(formula: Formula, free: Collection[str]) -> list[Term]:
    """The parts of interactions that use only `free` variables, unless they are terms already.

    A baseline holds these, so the interactions are to be coded as if they were in the model.
    """
    seen, margins = {frozenset(term) for term in formula.terms}, []
    for term in formula.terms:
        part = tuple(f for f in term if {*formula.factors[f].expression.variables} <= {*free})
        if part and frozenset(part) not in seen:
            seen.add(frozenset(part))
            margins.append(part)
    return margins


def shared_smooths(formula: Formula) -> list[Term]:
    """The smooths with `by=` that are differences from a smooth of the same arguments for all."""

    def arguments(name: str) -> list[str]:
        step = formula.factors[name].step
        return [argument.source for argument in step.arguments] if step else []

    for_all = [arguments(name) for name in formula.penalised if (name,) in formula.terms]
    return [(n,) for n in formula.by if arguments(n) in for_all and (n,) not in formula.terms]


def frailty_among(
    terms: Sequence[Term], factors: Mapping[str, Factor], formula: Formula, events: float
) -> Factor | None:
    """The random effect that gets a block of its own: one to be integrated out, or a large one."""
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
    alone.sort(key=lambda f: -len(f.labels()))
    method = {f.name: formula.factors[f.name].method for f in factors.values() if f.random}
    asked = [f for f in alone if f.random == "gamma" or method[f.name] == "marginal"]
    if len(asked) > 1:
        raise LexisError(
            "A model can have one gamma frailty, or one effect with method='marginal', not "
            f"{listing(f.name for f in asked)}. Make the others normal, with no method."
        )
    for name in (n for n in method if method[n] == "marginal" and (n,) not in terms):
        raise LexisError(f"A random slope cannot be integrated out. Leave method out of {name}.")
    small = [f for f in alone if not method[f.name] and _has_small_groups(f, events)]
    large = [f for f in alone if len(f.labels()) > MOST_GROUPS_AS_COLUMNS]
    if (frailty := next(iter(asked + small + large), None)) is None:
        return None
    for other in (f for f in large if f is not frailty and not method[f.name]):
        if events < _FEW_EVENTS_A_GROUP * len(other.labels()):
            raise LexisError(
                f"{frailty.name} and {other.name} both need integrating out, and only one can be. "
                "With so few events a group, Laplace's approximation biases rates and variances. "
                "Keep one, with cluster= for the outer groups; or accept the approximation with "
                "method='penalised' in re()."
            )
    is_marginal = frailty in asked + small and method[frailty.name] != "penalised"
    is_restricted = not method[frailty.name] and len(frailty.labels()) <= _FEW_GROUPS
    return replace(frailty, is_marginal=is_marginal, is_restricted=is_restricted)


def _has_small_groups(factor: Factor, events: float) -> bool:
    """Whether Laplace's bias, about 1 / 2d with d events a group, counts beside 1 / root(groups).

    With few groups it matters more that the restricted likelihood allows for the coefficients.
    """
    groups = len(factor.labels())
    return groups > _FEW_GROUPS and events / groups < 3 * groups**0.5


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
                    penalty = Penalty(name, columns, smooth.roughness, smooth.smoothing)
                else:
                    ones = np.ones((1, len(columns)))
                    penalty = Penalty(name, columns, ones, None, True, factor.has_t_limits)
                penalties.append(penalty)
    return tuple(penalties)
