"""Which columns a formula's terms make, and their names: patsy decides, on one stand-in row."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lexis.core.errors import LexisError
from lexis.formula.design import Block
from lexis.formula.factors import Factor
from lexis.formula.habits import Nested

MOST_COLUMNS = 3000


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
    terms: Sequence[tuple[str, ...]],
    uncoded: Sequence[tuple[str, ...]],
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


def _refuse_quotients(terms: Sequence[tuple[str, ...]], factors: Mapping[str, Factor]) -> None:
    for term in (term for term in terms if isinstance(term, Nested)):
        if all(factors[name].levels is None and factors[name].width == 1 for name in term):
            outer, inner = ":".join(term[:-1]), term[-1]
            raise LexisError(
                f"Outside I(), {outer}/{inner} does not divide: it means {outer} + "
                f"{outer}:{inner}. Write I({outer} / {inner}) for the quotient, or those two terms "
                "if you mean them. For nested groups write C(a)/C(b)."
            )


def _check_width(terms: Sequence[tuple[str, ...]], factors: Mapping[str, Factor]) -> None:
    for term in terms:
        sizes = [
            factors[name].width if (v := factors[name].levels) is None else len(v) for name in term
        ]
        if (width := np.prod(sizes, dtype=float)) > MOST_COLUMNS:
            raise LexisError(
                f"{':'.join(term)} would make {width:,.0f} columns; the limit is {MOST_COLUMNS:,}. "
                "Use fewer levels or a spline. For pairs or other small sets use lexis.cox with "
                "strata=; larger ones can also be a Poisson model's baseline, as band(t):C(unit)."
            )
