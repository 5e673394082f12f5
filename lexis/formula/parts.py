"""A model written as several formulas, as one design; and a baseline as ordinary columns.

A linear term is known by its factors. A modifier's term has the further factor `MODIFIER`, which is
in none of its columns: so it may repeat another term, and its name is "modifier:x".
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lexis.core.arrays import Ints
from lexis.core.errors import LexisError
from lexis.formula.design import Block, Design, Factor
from lexis.formula.effects import Term
from lexis.formula.expression import Expression
from lexis.formula.parse import Formula

MODIFIER = "modifier"


@dataclass(frozen=True, eq=False)
class FormulaInParts(Formula):
    """All that its `parts` use: the log-linear formula, the linear terms, and any modifiers."""

    parts: tuple[Formula, ...] = field(kw_only=True)

    @classmethod
    def of(cls, parts: Sequence[Formula]) -> "FormulaInParts":
        """Join them. No part has a penalised term, and only the first has offsets."""
        first, texts = parts[0], zip(("linear", "modifiers"), parts[1:], strict=False)
        numbers = {name for part in parts for name in {*part.columns} - part.label_columns}
        columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
        return cls(
            ", ".join([first.text, *(f"{name}={part.text!r}" for name, part in texts)]),
            tuple(term for part in parts for term in part.terms),
            first.has_intercept,
            {name: factor for part in parts for name, factor in part.factors.items()},
            tuple(step for part in parts for step in part.steps),
            columns,
            frozenset(columns) - numbers,
            tuple(dict.fromkeys(scale for part in parts for scale in part.scales)),
            {},
            first.offsets,
            parts=tuple(parts),
        )


def joined(text: str, parts: Sequence[Design]) -> Design:
    """One design with the columns of the parts of a `FormulaInParts` in turn, and offsets last."""
    first, parts = parts[0], [*parts[:2], *map(_as_modifiers, parts[2:])]
    # A band that is only in the baseline has kept levels that another part's coding leaves out.
    factors = _merged(parts, "factors")
    own = len(first.blocks) - first.offsets
    ordered = [(first, block) for block in first.blocks[:own]]
    ordered += [(part, block) for part in parts[1:] for block in part.blocks]
    ordered += [(first, block) for block in first.blocks[own:]]
    names: list[str] = []
    blocks = []
    for part, block in ordered:
        columns = range(len(names), len(names) + len(block.columns))
        shared = tuple(factors[factor.name] for factor in block.factors)
        blocks.append(replace(block, factors=shared, columns=columns))
        names += [part.names[j] for j in block.columns]
    if (baseline := first.baseline) is not None:
        baseline = replace(baseline, factors=tuple(factors[f.name] for f in baseline.factors))
    types = _merged(parts, "types")
    return replace(
        first,
        formula=text,
        names=tuple(names),
        blocks=tuple(blocks),
        baseline=baseline,
        factors=factors,
        types=types,
        scales=tuple(dict.fromkeys(scale for part in parts for scale in part.scales)),
        kinks=tuple(kink for part in parts for kink in part.kinks),
        knots=_merged(parts, "knots"),
        bands=tuple(band for part in parts for band in part.bands),
        ranges=_merged(parts, "ranges"),
        middles=_merged(parts, "middles"),
        written=tuple(term for part in parts for term in part.written),
        references=_merged(parts, "references"),
        indicators=frozenset().union(*(part.indicators for part in parts)),
    )


def _merged(parts: Sequence[Design], name: str) -> dict[str, Any]:
    return {key: value for part in parts for key, value in getattr(part, name).items()}


def _as_modifiers(design: Design) -> Design:
    mark = Factor(MODIFIER, Expression(MODIFIER, "1", {}, {}), varies=False)
    return replace(
        design,
        names=tuple(f"{MODIFIER}:{name}" for name in design.names),
        blocks=tuple(replace(block, term=(MODIFIER, *block.term)) for block in design.blocks),
        factors={**design.factors, MODIFIER: mark},
        written=tuple((MODIFIER, *term) for term in design.written),
    )


def is_modifier(design: Design, term: Term) -> bool:
    """Whether the term has that mark, and not a column of the same name."""
    return term[:1] == (MODIFIER,) and not design.factors[MODIFIER].expression.variables


def part_of(design: Design, terms: Collection[Term]) -> Design:
    """Some linear terms or modifiers, as if they were a model without a constant."""

    def plain(term: Term) -> Term:
        return term[1:] if is_modifier(design, term) else term

    part = design.without({block.term for block in design.blocks} - set(terms))
    return replace(
        part,
        baseline=None,
        offsets=0,
        blocks=tuple(replace(block, term=plain(block.term)) for block in part.blocks),
        written=tuple(plain(term) for term in design.written if term in terms),
    )


def baseline_as_columns(design: Design, in_use: Mapping[str, Ints], most: int) -> Design:
    """The design with a column for each of at `most` cells, whose factors have the codes `in_use`.

    That is for a likelihood in which the cells' rates have no closed form.
    """
    if (baseline := design.baseline) is None:
        return design
    factors = []
    for factor in baseline.factors:
        assert factor.levels is not None
        is_coded = any(factor in block.factors for block in design.blocks)
        levels = factor.levels[in_use[factor.name]]
        factors.append(factor if is_coded else replace(factor, levels=levels))
    baseline = replace(baseline, factors=tuple(factors))
    term = tuple(factor.name for factor in factors)
    if baseline.size > most:
        raise LexisError(
            f"{':'.join(term)} has {baseline.size:,} rates; the limit here is {most}. Use wider "
            "bands, or a spline."
        )
    contrasts = {
        name: np.hstack([np.eye(size), np.full((size, 1), np.nan)])
        for name, size in zip(term, baseline.shape, strict=True)
    }
    design = design.without((), [Block(term, tuple(factors), contrasts, range(baseline.size))])
    return replace(
        design,
        baseline=None,
        baseline_columns=baseline.size,
        names=(*baseline.names(np.arange(baseline.size)), *design.names[baseline.size :]),
        factors={**design.factors, **dict(zip(term, factors, strict=True))},
    )
