"""From a formula's text to its terms, and the columns that they use."""

import ast
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from lexis.core.errors import LexisError, check_choice, listing, unknown
from lexis.core.options import Distribution, FrailtyMethod
from lexis.formula.bases import BandBasis
from lexis.formula.design import Factor
from lexis.formula.expression import Expression, Rewriter, Step, bound_arguments, formula_functions
from lexis.formula.habits import (
    OUTCOME,
    advice_on_syntax,
    checked_terms,
    refuse_joined_groups,
    refuse_random_effect,
)
from lexis.formula.kinks import Kink, find_kinks
from lexis.formula.smooths import PENALISED, SMOOTHS, re
from lexis.formula.terms import band

_OUTCOME_COLUMNS = ("lex_dur", "lex_next")


@dataclass(frozen=True, eq=False)
class ParsedFactor:
    """One factor. `categorical`, `contrast` and `levels` come from an enclosing `C()`.

    `random` and `method` are the distribution of an enclosing `re()`, and how it is fitted.
    """

    name: str
    expression: Expression
    kinks: tuple[Kink | Step, ...]
    step: Step | None
    categorical: bool = False
    contrast: Any = None
    levels: Any = None
    random: str | None = None
    method: str | None = None
    is_offset: bool = False

    @property
    def reference_band(self) -> float | None:
        """The left edge of the band that `ref=` chose, once the step has seen the data."""
        basis = self.step.basis if self.step else None
        return basis.reference if isinstance(basis, BandBasis) else None

    def contrast_of(self, factor: Factor) -> Any:
        """patsy's coding for the factor, now that its levels are known."""
        if (edge := self.reference_band) is None:
            return self.contrast
        if self.contrast is not None or self.random:
            raise LexisError(f"{self.name} is coded by C() or re(), so ref= has no use. Drop one.")
        assert factor.levels is not None
        if edge not in factor.levels:
            raise LexisError(
                f"The reference band of {self.name}, from {edge:.10g}, has no follow-up. Give ref= "
                f"a value in one of the bands from {listing(factor.labels(), 15)}."
            )
        label = factor.labels()[factor.levels.tolist().index(edge)]
        return formula_functions()["Treatment"](label)


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula, which has not yet seen the data.

    Attributes
    ----------
    terms
        The factors' names, for each term but the intercept.
    columns
        Every column that it uses; those in `label_columns` only as labels, never as numbers.
    scales
        The columns among those that are time scales.
    by
        For each smooth that has one, the factor given as `by=`. It is in the smooth's term.
    offsets
        The factors written as `offset(x)`. Each is a term by itself.
    """

    text: str
    terms: tuple[tuple[str, ...], ...]
    has_intercept: bool
    factors: Mapping[str, ParsedFactor]
    steps: tuple[Step, ...]
    columns: tuple[str, ...]
    label_columns: frozenset[str]
    scales: tuple[str, ...]
    by: Mapping[str, str]
    offsets: tuple[str, ...] = ()

    @property
    def penalised(self) -> list[str]:
        """The smooths and random effects."""
        factors = self.factors.items()
        return [n for n, f in factors if f.random or (f.step and f.step.function in SMOOTHS)]


def parse_formula(
    text: str,
    available: Collection[Any],
    scales: Collection[str],
    caller: Mapping[str, Any],
    tolerances: Mapping[str, float] | None = None,
) -> Formula:
    """Parse a right-hand side against the `available` columns; freeze the caller's variables.

    `tolerances` has the tolerance of each accruing column, for comparisons.
    """
    terms, has_intercept = _parse_terms(text)
    terms = checked_terms(text, terms)
    rewriter = Rewriter(available, scales, caller, tolerances or {})
    by = {name: own for term in terms for name in term if (own := _by_of(name, rewriter))}
    terms = tuple(
        (*term, *(by[name] for name in term if name in by)) if by.keys() & set(term) else term
        for term in terms
    )
    factors, as_numbers = {}, set()
    for name in dict.fromkeys(name for term in terms for name in term):
        factors[name], used = _parse_factor(name, rewriter)
        as_numbers |= used
    columns = tuple(rewriter.columns.values())
    offsets = tuple(name for name, factor in factors.items() if factor.is_offset)
    for term in terms:
        if len(term) > 1 and set(term) & set(offsets):
            raise LexisError(
                f"An offset has no coefficient, and so no interactions such as {':'.join(term)}. "
                "Make it a term by itself, with any product inside it: offset(a * b)."
            )
    for name in offsets:
        if "lex_dur" in factors[name].expression.variables:
            raise counted_twice(name)
    if outcome := [name for name in columns if name in _OUTCOME_COLUMNS]:
        raise LexisError(
            f"{outcome[0]} is known only when a record ends, so using it in a formula conditions "
            "on the future. Use a time scale, lex_state or lex_to instead."
        )
    return Formula(
        text=text,
        terms=terms,
        has_intercept=has_intercept,
        factors=factors,
        steps=tuple(rewriter.steps),
        columns=columns,
        label_columns=frozenset(columns) - as_numbers,
        scales=tuple(scale for scale in scales if scale in columns),
        by=by,
        offsets=offsets,
    )


def counted_twice(offset: str) -> LexisError:
    """The error for an offset that holds the person-time, as one for R's glm would."""
    return LexisError(
        f"{offset} holds the person-time, which the model already allows for, so it would count "
        "twice. Leave it out. For reference rates, use expected= in lexis.poisson."
    )


def term_factors(text: str) -> frozenset[str] | None:
    """The factors of one term as patsy spells them, or None if `text` is not one term."""
    try:
        terms, _ = _parse_terms(text)
    except LexisError:
        return None
    return frozenset(terms[0]) if len(terms) == 1 else None


def _parse_terms(text: str) -> tuple[tuple[tuple[str, ...], ...], bool]:
    import patsy

    if not isinstance(text, str):
        raise LexisError(f"The formula must be text, such as 'age + C(sex)', not {text!r}.")
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError) as error:
        reason = getattr(error, "message", error)
        advice = advice_on_syntax(text, str(reason))
        raise LexisError(f"The formula {text!r} cannot be read: {reason}.{advice}") from None
    if description.lhs_termlist:
        raise LexisError(
            "The formula takes a right-hand side only, since the follow-up holds the outcome. "
            f"Write {text.split('~', 1)[1].strip()!r}. {OUTCOME}."
        )
    terms = [tuple(factor.name() for factor in term.factors) for term in description.rhs_termlist]
    return tuple(term for term in terms if term), () in terms


def _parse_factor(name: str, rewriter: Rewriter) -> tuple[ParsedFactor, set[str]]:
    """The factor, and the columns that it uses as numbers."""
    try:
        node = ast.parse(name, mode="eval").body
    except SyntaxError:
        advice = advice_on_syntax(name) or (
            f" Join terms with +, and write a column with spaces in its name as Q({name!r})."
        )
        raise LexisError(f"{name} in the formula is not Python code.{advice}") from None
    refuse_random_effect(name)
    inside = _inside_offset(node, rewriter, name)
    rewritten = rewriter.rewrite(inside or node)
    if rewriter.is_constant(rewritten):
        raise unknown("column", name, rewriter.available, "for the formula")
    rewritten, coding = _without_c(rewritten, rewriter, name)
    if not coding:
        rewritten, coding = _without_re(rewritten, rewriter, name)
    if coding and (column := rewriter.expression(rewritten, name).bare_column) in rewriter.scales:
        as_band = Step(name, band, (rewriter.expression(rewritten, str(column)),), {})
        rewritten = rewriter.call_step(as_band, [rewritten])
    step = rewriter.called(rewritten)
    factor = ParsedFactor(
        name=name,
        expression=rewriter.expression(rewritten, name),
        kinks=tuple(find_kinks(rewritten, rewriter, name)),
        step=step if isinstance(step, Step) else None,
        is_offset=inside is not None,
        **coding,
    )
    inner = [v for v in factor.expression.values.values() if inside or v is not factor.step]
    if any(getattr(v, "function", v) is f for v in inner for f in PENALISED.values()):
        raise LexisError(f"s, te, ti and re must stand alone as factors, not inside {name}.")
    if coding and factor.expression.bare_column:
        return factor, set()
    return factor, _used_as_numbers(rewritten, rewriter)


def _inside_offset(node: ast.expr, rewriter: Rewriter, name: str) -> ast.expr | None:
    """The argument of an enclosing offset(), unless the caller has a function of that name."""
    if not isinstance(node, ast.Call) or getattr(node.func, "id", "") != "offset":
        return None
    if callable(rewriter.caller.get("offset")):
        return None
    if len(node.args) != 1 or node.keywords:
        raise LexisError(f"{name} has the wrong arguments: offset takes one, as in offset(log(x)).")
    return node.args[0]


def _without_c(node: ast.expr, rewriter: Rewriter, name: str) -> tuple[ast.expr, dict[str, Any]]:
    """Take off an enclosing C(), whose work is done here far faster than patsy does it."""
    if not isinstance(node, ast.Call) or rewriter.called(node) is not formula_functions()["C"]:
        return node, {}
    given = dict(zip(("data", "contrast", "levels"), node.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    strays = given.keys() - {"data", "contrast", "levels"}
    is_level = getattr(given.get("contrast"), "value", None) is not None
    if "data" not in given or strays or is_level:
        raise LexisError(
            f"{name} has the wrong arguments: C takes data, contrast and levels. Choose the "
            "reference as in C(x, Treatment('level'))."
        )
    data = given.pop("data")
    if rewriter.is_constant(data):
        raise unknown("column", name, rewriter.available, "for the formula")
    return data, {"categorical": True, **{k: rewriter.constant(v, name) for k, v in given.items()}}


def _by_of(name: str, rewriter: Rewriter) -> str | None:
    """The factor that a smooth has as `by=`."""
    with suppress(SyntaxError):
        node = ast.parse(name, mode="eval").body
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("s", "te", "ti"):
            function = rewriter.function(node)
            by = bound_arguments(node, function, name).get("by") if function in SMOOTHS else None
            if by is not None and ast.unparse(by) != "None":
                code = f"I({ast.unparse(by)})" if _computes(by) else ast.unparse(by)
                terms, _ = _parse_terms(code)  # for patsy's spelling of the name
                return terms[0][0]
    return None


def _computes(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        raise LexisError(f"by takes the column itself, without quotes: by={node.value!s}.")
    return not isinstance(node, ast.Name | ast.Call | ast.Attribute)


def _without_re(node: ast.expr, rewriter: Rewriter, name: str) -> tuple[ast.expr, dict[str, Any]]:
    """Take off an enclosing re()."""
    if not isinstance(node, ast.Call) or rewriter.called(node) is not re:
        return node, {}
    given = bound_arguments(node, re, name)
    dist = rewriter.constant(given["dist"], name) if "dist" in given else "normal"
    check_choice("dist", dist, Distribution)
    method = rewriter.constant(given["method"], name) if "method" in given else None
    if method is not None:
        check_choice("method", method, FrailtyMethod)
    variables = rewriter.expression(given["group"], name).variables
    if len(variables) > 1:
        written = ast.parse(name, mode="eval").body
        assert isinstance(written, ast.Call)
        refuse_joined_groups(bound_arguments(written, re, name)["group"], name)
    if not variables or set(variables) & set(rewriter.scales):
        raise LexisError(
            f"{name} needs a column of groups, without quotes, and no time scale. For an effect "
            "that changes with time, use s()."
        )
    coding = {"categorical": True, "random": dist, "method": method}
    return _without_c(given["group"], rewriter, name)[0], coding


def _used_as_numbers(node: ast.AST, rewriter: Rewriter) -> set[str]:
    """The columns used other than by comparing for equality, or through a method."""
    if isinstance(node, ast.Name):
        return {rewriter.columns[node.id]} if node.id in rewriter.columns else set()
    children = list(ast.iter_child_nodes(node))
    tests_equality = isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq)
    if isinstance(node, ast.Attribute) or (tests_equality and not _has_number(children)):
        children = [child for child in children if not isinstance(child, ast.Name)]
    return set().union(*(_used_as_numbers(child, rewriter) for child in children))


def _has_number(nodes: list[ast.AST]) -> bool:
    return any(isinstance(node, ast.Constant) and not isinstance(node.value, str) for node in nodes)
