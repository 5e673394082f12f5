"""Formulas that would not mean what their writer thinks, through habits from R or arithmetic.

Three kinds are caught, in the order in which this file has them:

1. R's names and syntax, which are refused with our spelling.
2. Operators between terms that do nothing, such as `age*age`.
3. Python's operators inside a term, which `compiled` replaces by functions that see the values.
   Where only one reading makes sense it is computed: powers do not overflow, and `~` of 0 and 1 is
   "not". Where there are two, and the values tell them apart, `Ambiguous` is raised.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache, partial
from types import CodeType
from typing import Any, TypeGuard

import numpy as np

from lexis.core.errors import LexisError

Term = tuple[str, ...]
Tolerances = tuple[tuple[str, float], ...]

OUTCOME = "Times and states go to lexis.Lexis, and to_state= chooses the event"
R_CONSTANTS = ("TRUE", "FALSE", "T", "F", "NA")
_R_NAMES = {
    "factor as.factor ordered as.ordered as.character": "C(x)",
    "relevel Relevel": "C(x, Treatment('level'))",
    "contr.treatment": "C(x, Treatment('level'))",
    "contr.sum contr.poly contr.helmert": "C(x, Sum), C(x, Poly) or C(x, Helmert)",
    "as.numeric as.integer as.double": "I(1 * x)",
    "as.logical": "I(x != 0)",
    "is.na NA": "a column made with lx.assign, since records with a missing value are left out",
    "poly": "x + I(x**2), or ns(x, df=3) for a spline",
    "rcs Ns nsk": "ns(x, df=3)",
    "lspline": "bs(x, knots=[50], degree=1)",
    "pspline": "s(x)",
    "t2": "te(x, y)",
    "frailty": "re(group), or re(group, dist='gamma')",
    "frailty.gamma": "re(group, dist='gamma')",
    "frailty.gaussian": "re(group)",
    "quantile": "numbers computed before the fit, or ns(x, df=3), which places its own knots",
    "floor log1p expm1 sign sin cos": "NumPy's function of that name, as in np.floor(x)",
    "ceiling": "np.ceil(x)",
    "mean median sd": "a number computed before the fit, or center(x) or standardize(x)",
    "cut findInterval timeBand": "band(x, [40, 60])",
    "c": "a list, such as [40, 60]",
    "seq": "np.arange(start, stop, step), which leaves out stop",
    "ifelse": "np.where(condition, a, b)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "interaction": "C(a):C(b)",
    "weights": "frequency_weights= or sampling_weights= in the call",
    "Surv Hist Event cbind": "a right-hand side only. " + OUTCOME,
    "lex.Cst": "lex_state",
    "lex.Xst lex.Tr": "lex_to for the destination, or to_state= in the call",
    "lex.id": "lex_id",
    "lex.dur": "no offset for the person-time: the model allows for it",
    "TRUE T": "True",
    "FALSE F": "False",
}
_SPELLINGS = {name: ours for names, ours in _R_NAMES.items() for name in names.split()}
_STRATA = "strata= in lexis.cox or lexis.fine_gray, or write band(t):C(x) in lexis.poisson"
_KEYWORDS = {
    "strata": _STRATA,
    "strat": _STRATA,
    "cluster": "cluster= in the call, for robust standard errors",
}
_R_SYNTAX = {
    r"%\s*in\s*%": "For R's %in% write x.isin([1, 2]), or a/b for nested factors.",
    r"%\s*/?\s*%": "For R's %% and %/% write % and //, inside I().",
    r"!(?!=)": "For R's ! write I(~x), or I(x == 0).",
    r"&\s*&|\|\s*\|": "For R's && and || write & and |, as in I((a > 0) & (b > 0)).",
    r"Boundary\.knots": "For R's Boundary.knots, give them as the outer two of knots=[...] in ns.",
    r"\^": "For R's ^ write **: (a + b)**2 for interactions, and I(x**2) for a power.",
    r"\w::\w": "Leave out R's package::, as in ns(x, df=3).",
    r"\w\$\w": "For R's data$x write the column's name alone.",
    r"`": "For R's backticks write Q('a name').",
    r"(^|[~+])\s*\.\s*($|[-+])": "R's . for all columns has no counterpart: list the terms.",
    r"=\s*\d+\s*:\s*\d": "For R's 1:5 write range(1, 6), or a list.",
}
_ARITHMETIC = "Arithmetic goes inside I(), as in I(2 * x) or I((age - 60)**2)."
CONDITIONS = (
    "and, or, not, if, in, min, max and a < x < b do not work on columns. Write "
    "I((a < x) & (x < b)) with | for 'or' and ~ for 'not', or x.isin([1, 2]), np.where, "
    "np.minimum or np.maximum."
)
_LARGEST_WHOLE = 2.0**62
_COMPARISONS = {
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
}


class Nested(tuple[str, ...]):
    """A term that `/` made. Between numbers, the user may have meant to divide."""


def refuse_r_name(name: str, scales: Collection[str] = ()) -> None:
    """Give our spelling for a name that is not defined here, if it is one of R's."""
    if name == "offset":
        raise LexisError("offset() must be a term by itself. Compute inside it: offset(2 * x).")
    fault = f"{name} in the formula is R's, and is not defined here."
    if name == "tt":
        products = " or ".join(f"x:log({scale})" for scale in scales or ["t"])
        raise LexisError(fault, f"Use a product with a time scale, such as {products}.")
    if name in _KEYWORDS:
        raise LexisError(f"{fault} Give the column as {_KEYWORDS[name]}.")
    if name in _SPELLINGS:
        raise LexisError(f"{fault} Use {_SPELLINGS[name]}.")


def advice_on_syntax(text: str, reason: str = "") -> str:
    """Sentences, each after a space, for text that could not be parsed for this `reason`."""
    code = re.sub(r"'[^']*'|\"[^\"]*\"", "''", text)
    advice = [ours for pattern, ours in _R_SYNTAX.items() if re.search(pattern, code)]
    for name in dict.fromkeys(re.findall(r"\b[ai]s\.\w+", code)):
        if name in _SPELLINGS:
            advice.append(f"For R's {name} use {_SPELLINGS[name]}.")
    if re.search("number|unary|intercept|integer", reason, re.IGNORECASE):
        advice.append(_ARITHMETIC)
    return "".join(f" {sentence}" for sentence in advice)


def refuse_random_effect(name: str) -> None:
    """Refuse a factor in the manner of lme4's `(1 | g)`."""
    if re.match(r"1\s*\|", name):
        raise LexisError(
            f"({name}) is a random effect, which is written re({name.split('|', 1)[1].strip()})."
        )


def refuse_joined_groups(group: ast.expr, name: str) -> None:
    """Refuse `re(a/b)` and its kin, which Python would compute from the two columns' codes."""
    if not isinstance(group, ast.BinOp):
        return
    operands = [n for n in ast.walk(group) if isinstance(n, ast.BinOp)]
    sides = [side for node in operands for side in (node.left, node.right)]
    if not any(isinstance(side, ast.Constant) for side in sides):
        raise LexisError(
            f"{name} would compute one number from the groups' codes. For nested groups write "
            "re(outer) + re(inner), where no two inner groups share a label: make that column "
            "with lx.assign. Crossed groups are re(a) + re(b)."
        )


def require_brackets(node: ast.Compare, is_constant: Callable[[ast.AST], bool], text: str) -> None:
    """Refuse a comparison beside `&` or `|`, which bind first in Python and last in R."""
    left, (right, *chained) = node.left, node.comparators
    # A side in brackets starts after the comparison does, or ends before it.
    is_bare = (_is_logical(left) and left.col_offset == node.col_offset) or (
        _is_logical(right) and right.end_col_offset == node.end_col_offset
    )
    joins = filter(_is_logical, ast.walk(left))
    has_mask = any(is_constant(join.left) or is_constant(join.right) for join in joins)
    # `flags & 4 > 0` is meant as Python reads it. A chain fails, with advice of its own.
    if is_bare and not has_mask and not chained:
        raise LexisError(
            f"In {text}, & and | are computed before the comparison, unlike in R.",
            "Put brackets round each comparison, as in I((age > 50) & smoker) or "
            "I((a > 0) & (b > 0)).",
        )


def _is_logical(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def checked_terms(text: str, terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """Refuse operators between terms that do nothing, and mark the terms that `/` made."""
    from patsy.parse_formula import parse_formula

    nested = set()
    for node in _operations(parse_formula(text)):
        left, right = node.args
        if node.type == "**":
            _check_power(node)
        elif node.type in ("*", ":") and len(_terms(left)) == 1 and _terms(left) == _terms(right):
            name = _written(left)
            raise LexisError(
                f"Outside I(), {name}{node.type}{name} is just {name}. Write I({name}**2) for "
                "its square."
            )
        elif node.type == "-" and _terms(right) and _terms(right).isdisjoint(_terms(left)):
            raise LexisError(
                f"'- {_written(right)}' in the formula does nothing: a minus removes a term, and "
                "there is no such term before it. Write I(a - b) for a difference."
            )
        elif node.type == "/":
            nested |= _terms(node) - _terms(left)
    return tuple(Nested(term) if frozenset(term) in nested else term for term in terms)


def _check_power(node: Any) -> None:
    base, exponent = node.args
    if len(_terms(base)) != 1 or _written(exponent) == "1":
        return
    name, power = _written(base), _written(exponent)
    term = ":".join(sorted(*_terms(base)))
    raise LexisError(
        f"Outside I(), ** crosses terms, so {name}**{power} is just {term}. Write "
        f"I({term}**{power}) for a power."
    )


def _operations(node: Any) -> Iterator[Any]:
    """The operations with two sides in patsy's tree."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if len(node.args) == 2:
            yield node


def _terms(node: Any) -> set[frozenset[str]]:
    from patsy.desc import Evaluator

    if node.type == "NUMBER":
        return set()
    terms = Evaluator().eval(node).terms
    return {frozenset(factor.name() for factor in term.factors) for term in terms}


def _written(node: Any) -> str:
    return str(node.origin.relevant_code())


class Ambiguous(Exception):
    """An operator may not mean what the user thinks. The text goes on from the term's name."""


@lru_cache(maxsize=1024)
def compiled(source: str, tolerances: Tolerances = ()) -> CodeType:
    """A rewritten factor as code that calls `OPERATORS`. `tolerances` are by placeholder."""
    tree = _Calls(tolerances).visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Calls(ast.NodeTransformer):
    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances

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
        tolerances = {key: tolerance for key, tolerance in self._tolerances if key in used}
        how = type(node.ops[0]).__name__
        if not tolerances or len(node.ops) > 1 or how not in _COMPARISONS:
            return node
        keys = ", ".join(tolerances)
        sides = ", ".join(map(ast.unparse, [node.left, *node.comparators]))
        code = (
            f"_Compare({how!r}, lambda {keys}: ({sides}), [{keys}], {tuple(tolerances.values())})"
        )
        return ast.parse(code, mode="eval").body

    def _counted(self, node: ast.expr) -> Any:
        """A sum that is compared with something is a count, as in `a + b >= 2`."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return _call("_Count", self._counted(node.left), self._counted(node.right))
        return self.visit(node)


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


def without_overflow(value: Any) -> Any:
    """A value for a placeholder: NumPy's power becomes one that does not overflow."""
    return _numpy_power if value is np.power else value


def _compare(
    how: str, sides: Callable[..., tuple[Any, Any]], columns: Any, tolerances: tuple[float, ...]
) -> Any:
    """A comparison whose sides are equal if they meet within the `tolerances` of these columns.

    They meet if their difference changes sign as one column moves from x - tolerance to
    x + tolerance, and does so smoothly, not by a jump.
    """
    left, right = sides(*columns)
    result = _COMPARISONS[how](left, right)
    if "f" not in (_kind(left), _kind(right)) or not np.ndim(result):
        return result
    gap, equal = left - right, False
    for k, tolerance in enumerate(tolerances):
        below, above = (
            operator.sub(*sides(*columns[:k], columns[k] + step, *columns[k + 1 :]))
            for step in (-tolerance, tolerance)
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
