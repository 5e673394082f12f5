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
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, unknown
from lexis.formula.columns import Rows
from lexis.formula.habits import (
    CONDITIONS,
    OPERATORS,
    R_CONSTANTS,
    Ambiguous,
    Tolerances,
    compiled,
    refuse_r_name,
    require_brackets,
    without_overflow,
)
from lexis.formula.smooths import PENALISED, SMOOTHS
from lexis.formula.terms import BASES


@dataclass(frozen=True, eq=False)
class Expression:
    """Code, with what its placeholders stand for. `text` is what the user wrote.

    `tolerances` say how near an accruing column must be to a value to compare as equal to it.
    """

    text: str
    source: str
    columns: Mapping[str, str]
    values: Mapping[str, Any]
    tolerances: Tolerances = ()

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
        values = {key: without_overflow(value) for key, value in self.values.items()}
        try:
            with np.errstate(all="ignore"):
                code = compiled(self.source, self.tolerances)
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
    del names["te"]  # here it is the penalised surface
    names |= {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt")}
    return names | {term.__name__: term for term in BASES} | {"I": _identity, "np": np, "pd": pd}


@dataclass
class Rewriter(ast.NodeTransformer):
    """Rewrites the factors of one formula. `steps` collects them, the innermost first."""

    available: Collection[Any]
    scales: Collection[str]
    caller: Mapping[str, Any]
    tolerances: Mapping[str, float] = field(default_factory=dict)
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
                (key, self.tolerances[name])
                for key, name in columns.items()
                if name in self.tolerances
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

    def called(self, rewritten: ast.AST) -> Any:
        """The function or step that a rewritten node calls; None for a method, or for no call."""
        if isinstance(rewritten, ast.Call) and isinstance(rewritten.func, ast.Name):
            return self.values.get(rewritten.func.id)
        return None

    def function(self, call: ast.Call) -> Any:
        """The function that is called by name; None if it is dotted, as a column's method is."""
        if not isinstance(call.func, ast.Name):
            return None
        # A function of ours wins over a column or variable that happens to be called C or log.
        name, scopes = call.func.id, [formula_functions(), self.caller, vars(builtins)]
        if name in PENALISED:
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
        require_brackets(node, self.is_constant, text)
        return node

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
        function = self.called(node)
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
        if function in BASES or function in SMOOTHS:
            named = bound_arguments(call, function, text)
            if function in SMOOTHS and "k" in named and not self.is_constant(named["k"]):
                raise LexisError(
                    f"{text} has too many variables: s takes one, and a surface two, as te(x, y)."
                )
            data = [named.pop(name) for name in ("x", "y") if name in named]
            named.pop("by", None)  # it has become a factor of the term
        else:
            data, named = call.args, {str(each.arg): each.value for each in call.keywords}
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


def bound_arguments(node: ast.Call, function: Any, name: str) -> dict[str, Any]:
    """The nodes of a call's arguments, by the names of the function's parameters."""
    named = {str(keyword.arg): keyword.value for keyword in node.keywords}
    try:
        return inspect.signature(function).bind(*node.args, **named).arguments
    except TypeError as error:
        advice = " Smooths are cubic splines, and a random effect is re(g)." * ("bs" in named)
        raise LexisError(f"{name} has the wrong arguments: {error}.{advice}") from None


def _frozen(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # a module or one of patsy's contrasts, neither of which is kept
        return value
