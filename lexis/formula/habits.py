"""Habits from R and from arithmetic that a formula's text shows, and our spelling for each."""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from lexis.core.errors import LexisError

Term = tuple[str, ...]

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
    "cluster": "cluster= in the call, for robust errors",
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
_NEGATIONS = [(ast.Eq, 0), (ast.NotEq, 1), (ast.Lt, 1), (ast.LtE, 0)]
_ARITHMETIC = "Arithmetic goes inside I(), as in I(2 * x) or I((age - 60)**2)."
CONDITIONS = (
    "and, or, not, if, in, min, max and a < x < b do not work on columns. Write "
    "I((a < x) & (x < b)) with | for 'or' and ~ for 'not', or x.isin([1, 2]), np.where, "
    "np.minimum or np.maximum."
)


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


def bracketed(node: ast.Compare, is_constant: Callable[[ast.AST], bool], text: str) -> ast.expr:
    """A comparison beside `&` or `|`, which bind first in Python and last in R.

    Where only R's reading makes sense, as in `age > 50 & smoker`, it is taken. Where both do, as in
    `a & b == 0`, it is refused.
    """
    left, (right, *chained) = node.left, node.comparators
    before = _join(left) if getattr(left, "col_offset", None) == node.col_offset else None
    after = _join(right) if getattr(right, "end_col_offset", None) == node.end_col_offset else None
    joins = filter(None, map(_join, ast.walk(left)))
    has_mask = any(is_constant(join.left) or is_constant(join.right) for join in joins)
    # `flags & 4 > 0` is meant as Python reads it. A chain fails, with advice of its own.
    if has_mask or chained or not (before or after):
        return node
    if after and not before:
        first = after
        while (inner := _join(first.left)) and inner.col_offset == first.col_offset:
            first = inner
        if is_constant(first.left):
            first.left = ast.Compare(left, node.ops, [first.left])
            return after
    negates = (type(node.ops[0]), getattr(right, "value", None)) in _NEGATIONS
    if before and isinstance(right, ast.Constant) and not negates:
        last = before
        while (inner := _join(last.right)) and inner.end_col_offset == last.end_col_offset:
            last = inner
        last.right = ast.Compare(last.right, node.ops, [right])
        return before
    raise LexisError(
        f"In {text}, & and | are computed before the comparison, unlike in R. Put brackets round "
        "each comparison, as in I((age > 50) & smoker)."
    )


def _join(node: ast.AST) -> ast.BinOp | None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return node
    return None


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
