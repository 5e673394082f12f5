"""Python's operators inside a term, where they would silently give something other than meant.

Where only one reading makes sense it is computed: powers do not overflow, and `~` of 0 and 1 is
"not". Where there are two, and the values at hand tell them apart, `Ambiguous` is raised.
"""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np

_LARGEST_WHOLE = 2.0**62
_COMPARISONS = {
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
}
Margins = tuple[tuple[str, float], ...]


class Ambiguous(Exception):
    """An operator may not mean what the user thinks. The text goes on from the term's name."""


def _kind(value: Any) -> str:
    if isinstance(value, bool | int | float):
        return np.dtype(type(value)).kind
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _is_quantity(value: Any) -> bool:
    """Whether these are numbers that cannot stand for true and false."""
    kind = _kind(value)
    return kind == "f" or (kind in "iu" and bool(np.any((value != 0) & (value != 1))))


def _count(value: Any) -> Any:
    return value * 1 if _kind(value) == "b" else value


def _add(a: Any, b: Any) -> Any:
    total = a + b
    if _kind(total) == "b" and np.any(a & b):
        raise Ambiguous(
            "adds booleans, which gives True where a count would be 2. Write 1 * a + 1 * b to "
            "count, or a | b for either."
        )
    return total


def _negative(a: Any) -> Any:
    if _kind(a) == "b" and np.ndim(a):
        raise Ambiguous("has a minus before booleans. Write -1 * x for numbers, or ~x for 'not'.")
    return -a


def _invert(a: Any) -> Any:
    if _kind(a) not in "iuf" or not np.ndim(a):
        return ~a
    if _is_quantity(a):
        raise Ambiguous("uses ~ on numbers, whose bits it flips. Write x == 0 for 'not'.")
    return 1 - a


def _xor(a: Any, b: Any) -> Any:
    if _is_quantity(a) or _is_quantity(b):
        raise Ambiguous(
            "uses ^, which in Python is 'exclusive or'. Write a power with ** inside I(), as in "
            "I(age**2)."
        )
    return a ^ b


def _logical(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if _is_quantity(a) or _is_quantity(b):
        raise Ambiguous(
            "uses & or | on numbers, whose bits it combines. Put a comparison in brackets on each "
            "side, as in I((a > 0) & (b > 0))."
        )
    return operation(a, b)


def _multiply(a: Any, b: Any) -> Any:
    if _kind(a) == _kind(b) == "i" and _overflows(product := a * 1.0 * b):
        return product
    return a * b


def _power(a: Any, b: Any) -> Any:
    if _kind(a) == _kind(b) == "i" and np.ndim(a) + np.ndim(b):
        power = (a * 1.0) ** b
        if np.any(b < 0) or _overflows(power):
            return power
    return a**b


def _numpy_power(a: Any, b: Any, **options: Any) -> Any:
    whole = _kind(a) == _kind(b) == "i"
    return _power(a, b) if whole and not options else np.power(a, b, **options)


def _overflows(values: Any) -> bool:
    return bool(np.any(abs(values) > _LARGEST_WHOLE))


def checked(value: Any) -> Any:
    """A value for a placeholder: NumPy's power becomes one that does not overflow."""
    return _numpy_power if value is np.power else value


def _compare(
    how: str, sides: Callable[..., tuple[Any, Any]], columns: Any, margins: tuple[float, ...]
) -> Any:
    """A comparison whose sides are equal if they meet within the `margins` of these columns."""
    left, right = sides(*columns)
    result = _COMPARISONS[how](left, right)
    if "f" not in (_kind(left), _kind(right)) or not np.ndim(result):
        return result
    gap, equal = left - right, False
    for k, margin in enumerate(margins):
        below, above = (
            operator.sub(*sides(*columns[:k], columns[k] + step, *columns[k + 1 :]))
            for step in (-margin, margin)
        )
        is_smooth = abs(above + below - 2 * gap) < abs(above - below) / 2  # unlike floor(x)
        equal = equal | ((below * above <= 0) & is_smooth)
    return result | equal if _COMPARISONS[how](0, 0) else result & ~equal


OPERATORS: dict[str, Callable[..., Any]] = {
    "_Add": _add,
    "_Sub": lambda a, b: _count(a) - _count(b),
    "_Mult": _multiply,
    "_Pow": _power,
    "_BitXor": _xor,
    "_BitAnd": partial(_logical, operator.and_),
    "_BitOr": partial(_logical, operator.or_),
    "_USub": _negative,
    "_Invert": _invert,
    "_Compare": _compare,
    "_Count": lambda a, b: _count(a) + _count(b),
}


@lru_cache(maxsize=1024)
def compiled(source: str, margins: Margins = ()) -> CodeType:
    """A rewritten factor as code that calls `OPERATORS`. `margins` are by placeholder."""
    tree = _Calls(margins).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _picks_bits(node: ast.AST) -> bool:
    """Whether the code works on bits on purpose, with a shift or a mask as in `flags & 4`."""
    if not isinstance(node, ast.BinOp):
        return False
    sides = (node.left, node.right)
    if isinstance(node.op, ast.BitAnd) and not all("_column" in ast.unparse(s) for s in sides):
        return True
    if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        return any(map(_picks_bits, sides))
    return isinstance(node.op, ast.LShift | ast.RShift)


def _call(name: str, *operands: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(operands), [])


def _in_arithmetic(node: ast.expr) -> ast.expr:
    """To pandas a minus before booleans is "not", which is harmless until it is computed with."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _call("_USub", node.operand)
    return node


class _Calls(ast.NodeTransformer):
    def __init__(self, margins: Margins) -> None:
        self._margins = margins

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if _picks_bits(node):
            return node
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = _in_arithmetic(node.left), _in_arithmetic(node.right)
        name = f"_{type(node.op).__name__}"
        return _call(name, node.left, node.right) if name in OPERATORS else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call("_Invert", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        node.left, *node.comparators = map(self._counted, [node.left, *node.comparators])
        used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        margins = {key: margin for key, margin in self._margins if key in used}
        how = type(node.ops[0]).__name__
        if not margins or len(node.ops) > 1 or how not in _COMPARISONS:
            return node
        keys, sides = (
            ", ".join(margins),
            ", ".join(map(ast.unparse, [node.left, *node.comparators])),
        )
        code = f"_Compare({how!r}, lambda {keys}: ({sides}), [{keys}], {tuple(margins.values())})"
        return ast.parse(code, mode="eval").body

    def _counted(self, node: ast.expr) -> Any:
        """A sum that is compared with something is a count, as in `a + b >= 2`."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return _call("_Count", self._counted(node.left), self._counted(node.right))
        return self.visit(node)
