"""Where a formula is not smooth in time, read from its code, so that integration can stop there."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.formula.bases import BandBasis, FractionalPolynomial, SplineBasis
from lexis.formula.columns import Rows
from lexis.formula.expression import Expression, Rewriter, Step
from lexis.formula.smooths import Smooth

_BENDS_BETWEEN_ARGUMENTS = ("maximum", "minimum", "fmax", "fmin", "clip", "between")
_BENDS_AT_LISTED_POINTS = ("cut", "digitize", "interp")
_BENDS_AT_ZERO = ("abs", "absolute", "fabs", "sign", "heaviside")
_JUMPS_EVERY = {"floor": 1.0, "ceil": 1.0, "trunc": 1.0, "astype": 1.0, "round": 0.5, "rint": 0.5}
_TURNS_EVERY = {"sin": np.pi / 2, "cos": np.pi / 2}  # smooth, but a record may hold many waves
_STEEP_AT = {"log": 0.0, "log2": 0.0, "log10": 0.0, "sqrt": 0.0, "cbrt": 0.0, "log1p": -1.0}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(frozen=True, eq=False)
class Kink:
    """The formula jumps or bends where `argument` passes one of `points`, or a multiple of `every`.

    If `steep`, there is one point, at which the formula or its slope is infinite. If `hidden`,
    the code does not show the places: they are wherever the argument changes, and are searched for.
    """

    argument: Expression
    points: Floats = field(default_factory=lambda: np.empty(0))
    every: float | None = None
    steep: bool = False
    hidden: bool = False


class _LevelNumber(Expression):
    """A number that stands for the level of a categorical expression."""

    def __call__(self, rows: Rows) -> Floats:
        codes, levels = pd.factorize(super().__call__(rows), use_na_sentinel=False)
        numbers = pd.util.hash_array(np.array([str(level) for level in levels], dtype=object))
        return np.asarray(numbers[codes], dtype=float)


def level_changes(factor: Expression) -> Kink:
    """The jumps of a categorical factor, whatever function computes it."""
    return Kink(_LevelNumber(**vars(factor)), hidden=True)


def find_kinks(rewritten: ast.AST, rewriter: Rewriter, text: str) -> list[Kink | Step]:
    """The kinks of a factor, the innermost first. A step's own are known once it has learned."""
    found = []
    for child in ast.iter_child_nodes(rewritten):
        found += find_kinks(child, rewriter, text)
    return found + list(_Finder(rewriter, text).in_node(rewritten))


def kinks_of_step(step: Step) -> list[Kink]:
    """The knots, band edges or pole of a step that has learned."""
    basis, argument = step.basis, step.arguments[0]
    if isinstance(basis, SplineBasis):
        return [Kink(argument, basis.knots)]
    if isinstance(basis, Smooth):
        return [Kink(x, own.knots) for x, own in zip(step.arguments, basis.margins, strict=True)]
    if isinstance(basis, BandBasis):
        return [Kink(argument, basis.breaks)]
    if isinstance(basis, FractionalPolynomial):
        return [Kink(argument, np.array([-basis.shift]), steep=True)]
    return []


@dataclass(frozen=True)
class _Finder:
    rewriter: Rewriter
    text: str

    def in_node(self, node: ast.AST) -> Iterator[Kink | Step]:
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            # An accruing column may rest on a value, or only pass it, so == jumps there too.
            accrues = bool(self.rewriter.expression(node, self.text).tolerances)
            for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
                if isinstance(operator, _ORDERINGS) or (
                    accrues and isinstance(operator, ast.Eq | ast.NotEq)
                ):
                    yield from self._where_equal(left, right)
        elif isinstance(node, ast.BinOp):
            yield from self._in_arithmetic(node)
        elif isinstance(node, ast.Call):
            yield from self._in_call(node)

    def _in_arithmetic(self, node: ast.BinOp) -> Iterator[Kink]:
        right = self._numbers(node.right)
        if isinstance(node.op, ast.FloorDiv | ast.Mod) and len(right) == 1 and right[0]:
            yield self._kink(node.left, every=abs(float(right[0])))
        elif isinstance(node.op, ast.Pow) and len(right) == 1 and (right[0] < 0 or right[0] % 1):
            yield self._kink(node.left, points=np.zeros(1), steep=True)
        elif isinstance(node.op, ast.Div):
            yield self._kink(node.right, points=np.zeros(1), steep=True)

    def _in_call(self, node: ast.Call) -> Iterator[Kink | Step]:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(node.func, ast.Attribute):
            name, arguments = node.func.attr, [node.func.value, *arguments]
        else:
            function = self.rewriter.called(node)
            if isinstance(function, Step):
                yield function
            name = getattr(function, "__name__", "")
        if name in _BENDS_BETWEEN_ARGUMENTS:
            for other in arguments[1:]:
                yield from self._where_equal(arguments[0], other)
        elif name in _BENDS_AT_LISTED_POINTS and len(arguments) > 1:
            yield self._kink(arguments[0], points=self._numbers(arguments[1]))
        elif name in _BENDS_AT_ZERO:
            yield self._kink(arguments[0], points=np.zeros(1))
        elif every := (_JUMPS_EVERY | _TURNS_EVERY).get(name):
            yield self._kink(arguments[0], every=every)
        elif name in _STEEP_AT:
            yield self._kink(arguments[0], points=np.array([_STEEP_AT[name]]), steep=True)

    def _where_equal(self, left: ast.expr, right: ast.expr) -> Iterator[Kink]:
        if self.rewriter.is_constant(left):
            left, right = right, left
        if not self.rewriter.is_constant(right):
            yield self._kink(ast.BinOp(left, ast.Sub(), right), points=np.zeros(1))
        elif len(points := self._numbers(right)):
            yield self._kink(left, points=points)

    def _numbers(self, node: ast.expr) -> Floats:
        """The finite numbers of a constant; none for anything else."""
        if not self.rewriter.is_constant(node):
            return np.empty(0)
        values = np.ravel(self.rewriter.constant(node, self.text))
        if values.dtype.kind not in "iuf":
            return np.empty(0)
        return np.unique(values[np.isfinite(values)].astype(float))

    def _kink(self, argument: ast.expr, **where: Any) -> Kink:
        return Kink(self.rewriter.expression(argument, self.text), **where)
