"""One factor of a formula as code that can be run on any rows, at any later time.

The user's code is rewritten once. Each column becomes a numbered placeholder. Each part that uses
no column is evaluated and copied, so that later changes to the caller's variables change nothing.
Each call that must remember something about the data, such as `ns(x, df=3)`, becomes a `Step`.
What remains pickles, and can never fall back on a variable when a column is missing.
"""

import ast
import builtins
import copy
import inspect
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, unknown
from lexis.formula.columns import Rows
from lexis.formula.habits import CONDITIONS, R_CONSTANTS, bracketed, refuse_r_name
from lexis.formula.smooths import PENALISED, SMOOTHS
from lexis.formula.terms import SETTLERS

# MERGED Python's operators inside a term, where they would silently give something other than
# meant.
#
# Where only one reading makes sense it is computed: powers do not overflow, and `~` of 0 and 1 is
# "not". Where there are two, and the values at hand tell them apart, `Ambiguous` is raised.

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


@dataclass(frozen=True, eq=False)
class Expression:
    """Code, with what its placeholders stand for. `text` is what the user wrote.

    `margins` say how near an accruing column must be to a value to compare as equal to it.
    """

    text: str
    source: str
    columns: Mapping[str, str]
    values: Mapping[str, Any]
    margins: Margins = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it uses."""
        return tuple(self.columns.values())

    @property
    def bare_column(self) -> str | None:
        """The column, if the expression is nothing more."""
        return self.columns.get(self.source)

    def __call__(self, rows: Rows) -> Any:
        if (name := self.bare_column) is not None:
            return rows[name]
        series = {key: pd.Series(rows[name], copy=False) for key, name in self.columns.items()}
        values = {key: checked(value) for key, value in self.values.items()}
        try:
            with np.errstate(all="ignore"):
                code = compiled(self.source, self.margins)
                result = eval(code, {**OPERATORS, **values, **series})
        except LexisError:
            raise
        except Ambiguous as error:
            raise LexisError(f"{self.text} in the formula {error}") from None
        except Exception as error:
            if "truth value" in str(error):
                raise LexisError(
                    f"{self.text} in the formula cannot be evaluated: {CONDITIONS}"
                ) from error
            raise LexisError(
                f"{self.text} in the formula cannot be evaluated: {type(error).__name__}: {error}. "
                "Check that it uses only columns and single values, and numbers where it computes."
            ) from error
        if isinstance(result, pd.Series):
            return result.to_numpy() if isinstance(result.dtype, np.dtype) else result.array
        return result


@dataclass(eq=False)
class Step:
    """A call that learns from the data once, and then applies `basis` to its `arguments`.

    `function` is one of our terms, or the class of a stateful transform of patsy's.
    """

    text: str
    function: Any
    arguments: tuple[Expression, ...]
    options: dict[str, Any]
    basis: Any = None

    def __call__(self, *values: Any) -> Any:
        if any(getattr(value, "dtype", np.dtype(float)).kind not in "biuf" for value in values):
            raise LexisError(f"{self.text} needs numbers, but is given text or categories.")
        return self.basis(*values)


def _identity(x: Any) -> Any:
    return x


@cache
def formula_functions() -> dict[str, Any]:
    """The names that work in a formula without an import."""
    import patsy.builtins

    names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    names |= {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt")}
    return names | {term.__name__: term for term in SETTLERS} | {"I": _identity, "np": np, "pd": pd}


@dataclass
class Rewriter(ast.NodeTransformer):
    """Rewrites the factors of one formula. `steps` collects them, the innermost first."""

    available: Collection[Any]
    scales: Collection[str]
    caller: Mapping[str, Any]
    margins: Mapping[str, float] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    _bound: set[str] = field(default_factory=set)

    def rewrite(self, node: ast.expr) -> ast.expr:
        """The node with placeholders for its columns, constants and steps."""
        self._bound = {part.arg for part in ast.walk(node) if isinstance(part, ast.arg)}
        self._bound |= {
            part.id
            for part in ast.walk(node)
            if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
        }
        rewritten: ast.expr = self.visit(copy.deepcopy(node))
        return rewritten

    def expression(self, rewritten: ast.expr, text: str) -> Expression:
        """A rewritten node as something to evaluate."""
        used = {part.id for part in ast.walk(rewritten) if isinstance(part, ast.Name)}
        columns = {key: name for key, name in self.columns.items() if key in used}
        return Expression(
            text,
            ast.unparse(rewritten),
            columns,
            {key: value for key, value in self.values.items() if key in used},
            tuple(
                (key, self.margins[name]) for key, name in columns.items() if name in self.margins
            ),
        )

    def is_constant(self, rewritten: ast.AST) -> bool:
        """Whether a rewritten node is the same for all rows."""
        names = {part.id for part in ast.walk(rewritten) if isinstance(part, ast.Name)}
        return names <= self.values.keys()

    def constant(self, rewritten: ast.expr, text: str) -> Any:
        """The value of a rewritten node that must not depend on the rows."""
        if not self.is_constant(rewritten):
            raise LexisError(
                f"Only the first argument of {text} may use a column. Compute the others before "
                "the fit and name them, as in ns(age, knots=kn)."
            )
        return self.expression(rewritten, text)({})

    def function(self, call: ast.Call) -> Any:
        """The function that is called by name; None if it is dotted, as a column's method is."""
        if not isinstance(call.func, ast.Name):
            return None
        # A function of ours wins over a column or variable that happens to be called C or log.
        name, scopes = call.func.id, [formula_functions(), self.caller, vars(builtins)]
        if name in PENALISED and not _is_patsys_te(call):
            scopes = [self.caller, PENALISED]
        for scope in scopes:
            if name in scope and callable(scope[name]):
                return scope[name]
        refuse_r_name(name, self.scales)
        known = sorted({*formula_functions(), *PENALISED})
        raise unknown("function", name, known, "for the formula")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if node.id in self.available:
            return self._column(node.id)
        functions = formula_functions()
        modules = {name: functions[name] for name in ("np", "pd")}
        for scope in (modules, self.caller, functions, vars(builtins)):
            if node.id in scope:
                return self._value(scope[node.id])
        # Beside a column t, T is more likely a slip than R's TRUE.
        if node.id in R_CONSTANTS and node.id.lower() not in self.available:
            refuse_r_name(node.id)
        raise unknown("column", node.id, self.available, "for the formula")

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (dotted := ast.unparse(node)) in self.available:  # such as ph.ecog
            return self._column(dotted)
        refuse_r_name(dotted)
        self.generic_visit(node)
        return self._value(self.constant(node, dotted)) if self.is_constant(node) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        text = ast.unparse(node)
        self.generic_visit(node)
        return bracketed(node, self.is_constant, text)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        text = ast.unparse(node)
        function = self.function(node)
        if function is formula_functions()["Q"] and len(node.args) == 1:
            name = self.constant(self.visit(node.args[0]), text)
            if name not in self.available:
                raise unknown("column", name, self.available, "for the formula")
            return self._column(name)
        node.func = self.visit(node.func) if function is None else self._value(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        function = self.values.get(getattr(node.func, "id", ""))
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise LexisError(
                f"{text} has too many arguments: NumPy would write its result into the last. "
                "Write log2(x) or log10(x) for a base, and nest calls of np.maximum and its like."
            )
        if self.is_constant(node) and not any(function is f for f in PENALISED.values()):
            return self._value(self.constant(node, text))
        if function is _identity and len(node.args) == 1:
            return node.args[0]
        if hasattr(function, "__patsy_stateful_transform__") or any(function is f for f in SMOOTHS):
            return self._step(function, node, text)
        return node

    def _step(self, function: Any, call: ast.Call, text: str) -> ast.expr:
        named = {str(keyword.arg): keyword.value for keyword in call.keywords}
        data = call.args
        if function in SETTLERS or function in SMOOTHS:
            try:
                named = inspect.signature(function).bind(*call.args, **named).arguments
            except TypeError as error:
                raise LexisError(f"{text} has the wrong arguments: {error}.") from None
            if function in SMOOTHS and "k" in named and not self.is_constant(named["k"]):
                raise LexisError(
                    f"{text} has too many variables: s takes one, and a surface two, as te(x, y)."
                )
            data = [named.pop(name) for name in ("x", "y") if name in named]
            named.pop("by", None)  # it has become a factor of the term
        else:
            function = function.__patsy_stateful_transform__
        options = {name: _frozen(self.constant(node, text)) for name, node in named.items()}
        arguments = tuple(self.expression(node, text) for node in data)
        if function in SMOOTHS and not all(argument.variables for argument in arguments):
            raise LexisError(f"{text} needs a column or a time scale, without quotes.")
        return self.call_step(Step(text, function, arguments, options), data)

    def call_step(self, step: Step, arguments: list[ast.expr]) -> ast.expr:
        """A node that applies `step` to rewritten arguments."""
        self.steps.append(step)
        return ast.Call(self._value(step), arguments, [])

    def _column(self, name: str) -> ast.Name:
        known = {column: key for key, column in self.columns.items()}
        key = known.get(name, f"_column{len(known)}")
        self.columns[key] = name
        return ast.Name(key, ast.Load())

    def _value(self, value: Any) -> ast.Name:
        key = f"_value{len(self.values)}"
        self.values[key] = value if isinstance(value, Step) else _frozen(value)
        return ast.Name(key, ast.Load())


def _is_patsys_te(call: ast.Call) -> bool:
    """patsy has a `te` too, which multiplies bases that are given to it."""
    inner = [getattr(a.func, "id", "") for a in call.args[:2] if isinstance(a, ast.Call)]
    has_basis = not {"cr", "cc", "bs", "ns", "fp"}.isdisjoint(inner)
    is_constrained = any(keyword.arg == "constraints" for keyword in call.keywords)
    return getattr(call.func, "id", "") == "te" and (has_basis or is_constrained)


def _frozen(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # a module or one of patsy's contrasts, neither of which is kept
        return value
