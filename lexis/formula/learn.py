"""From a parsed formula and the data to a design: knots, then levels, then columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.columns import warn_of_lookalikes
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.layout import Layout
from lexis.formula.bases import BandBasis, SplineBasis, require_room
from lexis.formula.coding import (
    code_terms,
    frailty_among,
    penalties_of,
    reference_levels,
    shared_smooths,
    with_main_effects,
)
from lexis.formula.columns import ColumnType, Rows, take_rows
from lexis.formula.design import BaselineCells, Block, Design, Factor, Margin, is_categorical
from lexis.formula.expression import Expression, Step
from lexis.formula.kinks import Kink, kinks_of_step, level_changes
from lexis.formula.parse import Formula, ParsedFactor
from lexis.formula.questions import CohortValues, FittedRows, finite_range, merge_levels, see_levels
from lexis.formula.smooths import SMOOTHS, Smooth, require_room_for
from lexis.formula.terms import BASES

MOST_CELLS = 50_000_000
_PROBE = 1e6  # tolerances: the step that measures a slope
_STANDING_STILL = 1e-9
Term = tuple[str, ...]
Intercept = Literal["baseline", "none", "column"]


def learn_design(
    formula: Formula,
    fitted: FittedRows,
    intercept: Intercept,
    layout: Layout | None,
    events: float,
) -> Design:
    """Learn all that a formula takes from the data.

    `intercept` says what becomes of the constant. With "baseline" it, or the first band term, is
    the design's baseline. With "none" the model has its own, as Cox's does, and factors are coded
    as if it were there. With "column" it is an ordinary column. `layout` is None for a table.
    `events` is their effective number.
    """
    examples = fitted.examples()
    for step in formula.steps:
        _learn_basis(step, formula, fitted, layout, examples)
    factors = {
        name: _inspect(parsed, formula, examples) for name, parsed in formula.factors.items()
    }
    kinks = _time_kinks(formula, factors)
    offsets = [_as_offset(factors[name]) for name in formula.offsets]

    # The baseline, the frailty and the offsets are not coded as ordinary columns.
    absorbed = _baseline_term(formula, factors) if intercept == "baseline" else None
    terms = [term for term in with_main_effects(formula) if not set(term) <= set(absorbed or ())]
    factors, types = _with_levels(formula, factors, terms, fitted, kinks, examples)
    if frailty := frailty_among(terms, factors, formula, events):
        factors[frailty.name] = frailty
    apart = [(name,) for name in (*formula.offsets, *([frailty.name] if frailty else []))]
    terms = [term for term in terms if term not in apart]
    has_constant = formula.has_intercept or absorbed is not None or intercept == "none"
    constant: list[Term] = [()] if has_constant else []
    if intercept == "column":
        terms, constant = constant + terms, []
    contrasts = {
        name: parsed.contrast_of(factors[name]) for name, parsed in formula.factors.items()
    }
    # patsy must know of the terms without columns, to leave out what they already span.
    uncoded = constant + ([absorbed] if absorbed else []) + shared_smooths(formula)
    names, blocks = code_terms(terms, uncoded, factors, contrasts)
    _warn_of_single_levels(terms, factors, {block.term for block in blocks if block.columns})
    for offset in offsets:
        blocks += (Block((offset.name,), (offset,), {}, range(len(names), len(names) + 1)),)
        names += (offset.name,)
    penalties = penalties_of(blocks, names, list(factors))
    # Knots that an earlier fit has asked for are never too many for the events.
    is_adapted = any(factor.smooth and factor.smooth.is_adapted for factor in factors.values())
    require_room_for(penalties, np.inf if is_adapted else events, frailty.name if frailty else None)

    baseline = None
    if intercept == "baseline" and has_constant:
        baseline = BaselineCells(tuple(factors[name] for name in absorbed or ()))
        if baseline.size > MOST_CELLS:
            raise LexisError(
                f"{':'.join(absorbed or ())} has {baseline.size:,} cells; the limit is "
                f"{MOST_CELLS:,}. Use wider bands, or lexis.cox with strata=."
            )
    knots = {
        step.text + (f"[{k}]" if len(step.arguments) > 1 else ""): kink.points
        for step in formula.steps
        if isinstance(step.basis, SplineBasis | Smooth)
        for k, kink in enumerate(kinks_of_step(step))
    }
    bands = tuple(
        (name, step.basis)
        for step in formula.steps
        if isinstance(step.basis, BandBasis) and (name := step.arguments[0].bare_column)
    )
    ranges = {name: finite_range(examples[name]) for name in types if types[name].kind in "if"}
    return Design(
        formula=formula.text,
        names=names,
        blocks=blocks,
        baseline=baseline,
        factors=factors,
        types=types,
        scales=formula.scales,
        kinks=kinks,
        knots=knots,
        bands=bands,
        ranges=ranges,
        middles={name: _middle(examples[name]) for name in ranges if name not in formula.scales},
        layout=layout,
        frailty=frailty,
        offsets=len(formula.offsets),
        penalties=penalties,
        written=tuple(with_main_effects(formula)),
        references=reference_levels(factors, contrasts),
        indicators=frozenset(n for n, f in factors.items() if _is_indicator(f, examples)),
    )


def _learn_basis(
    step: Step, formula: Formula, fitted: FittedRows, layout: Layout | None, examples: Rows
) -> None:
    """Give a step its basis: place the knots or breaks, or let patsy's transform see the data."""
    varies = any(_varies(argument, formula) for argument in step.arguments)
    tolerance, accruing = (layout.tolerance, layout.accruing) if layout else (0.0, {})
    observed = []
    for argument in step.arguments if step.function in SMOOTHS else step.arguments[:1]:
        speeds = [accruing[name].slowest for name in argument.variables if name in accruing]
        own = _carried_over(
            tolerance * min(speeds, default=1.0), argument, formula.scales, examples
        )
        observed.append(CohortValues(fitted, argument, varies, layout, own))
    try:
        if step.function in SMOOTHS:
            step.basis = SMOOTHS[step.function](observed, **step.options)
        elif step.function in BASES:
            step.basis = BASES[step.function](observed[0], **step.options)
        else:
            step.basis = _patsy_basis(step, observed[0])
    except LexisError as error:
        if step.text in str(error):
            raise
        raise LexisError(f"In {step.text}: {error.problem}", error.remedy) from None


def _carried_over(
    tolerance: float, argument: Expression, scales: Sequence[str], examples: Rows
) -> float:
    """The tolerance of time in the unit of an argument that runs more slowly, such as t / 12."""
    if argument.bare_column or not tolerance or set(scales).isdisjoint(argument.variables):
        return tolerance
    step = _PROBE * tolerance
    now = argument(examples)
    later = argument({**examples, **{scale: examples[scale] + step for scale in scales}})
    if getattr(now, "dtype", None) != np.dtype(float):
        return tolerance
    with np.errstate(invalid="ignore"):
        slopes = np.abs(later - now) / step
    return tolerance * float(slopes.min(initial=1.0, where=slopes > _STANDING_STILL))


def _patsy_basis(step: Step, observed: CohortValues) -> Any:
    transform, evaluate = step.function(), partial(_evaluate_all, step.arguments)
    try:
        for values in observed.fitted.in_spells(evaluate, observed.varies):
            if len(values[0]):
                require_room(_columns_asked(values, step.options), len(values[0]))
                transform.memorize_chunk(*values, **step.options)
        transform.memorize_finish()
    except (TypeError, ValueError) as error:
        raise LexisError(str(error)) from None
    return _PatsyState(type(transform), vars(transform), step.options)


def _columns_asked(values: Sequence[Any], options: Mapping[str, Any]) -> int:
    """About how wide a spline of patsy's will be. Its df may come second, without a name."""
    df = options.get("df", values[1] if len(values) > 1 else None)
    return (
        int(df)
        if isinstance(df, int | float | np.number)
        else int(np.size(options.get("knots", 0)))
    )


@dataclass(frozen=True)
class _PatsyState:
    """What a transform like patsy's `center` has learned; the transform itself will not pickle."""

    kind: Any
    state: Mapping[str, Any]
    options: Mapping[str, Any]

    def __call__(self, *values: Any) -> Any:
        transform = self.kind()
        vars(transform).update(self.state)
        result = transform.transform(*values, **self.options)
        return result.to_numpy() if isinstance(result, pd.DataFrame) else result


def _evaluate_all(arguments: Sequence[Expression], rows: Rows) -> list[Any]:
    return [argument(rows) for argument in arguments]


def _time_kinks(formula: Formula, factors: Mapping[str, Factor]) -> tuple[Kink, ...]:
    kinks, hidden = [], []
    for name, parsed in formula.factors.items():
        shown = [
            kink
            for found in parsed.kinks
            for kink in (kinks_of_step(found) if isinstance(found, Step) else [found])
            if _varies(kink.argument, formula)
        ]
        kinks += shown
        is_plain = shown and all(kink.argument.bare_column for kink in shown)
        if factors[name].varies and factors[name].levels is not None and not is_plain:
            hidden.append(level_changes(parsed.expression))
    return (*kinks, *hidden)


def _inspect(parsed: ParsedFactor, formula: Formula, examples: Rows) -> Factor:
    """The factor's kind and width. A categorical one gets its levels later."""
    expression, step = parsed.expression, parsed.step
    values = expression(examples)
    if not expression.bare_column and not (step and all(a.bare_column for a in step.arguments)):
        _check_row_by_row(expression, examples, values)
    has_t_limits = bool(parsed.random) and parsed.method != "penalised"
    factor = Factor(
        parsed.name, expression, _varies(expression, formula), has_t_limits=has_t_limits
    )
    if step is not None and isinstance(step.basis, BandBasis):
        return replace(
            factor, levels=step.basis.edges, is_band=not parsed.random, random=parsed.random
        )
    if parsed.categorical and np.ndim(values) != 1:
        raise LexisError(f"{parsed.name} has several columns, and so cannot be a factor.")
    if parsed.categorical or is_categorical(values):
        return replace(factor, levels=pd.Index([]), random=parsed.random)
    if np.ndim(values) == 1:
        return replace(factor, margins=(Margin(expression),))
    if step is not None and isinstance(step.basis, SplineBasis):
        factor = replace(factor, margins=(Margin(step.arguments[0], step.basis),))
    if step is not None and isinstance(step.basis, Smooth):
        margins = tuple(map(Margin, step.arguments, step.basis.margins))
        factor = replace(factor, margins=margins, dropped=step.basis.dropped, smooth=step.basis)
    return replace(factor, width=values.shape[1])


def _check_row_by_row(expression: Expression, examples: Rows, values: Any) -> None:
    """Refuse code like `x - x.mean()`, which would mean something else for each batch of rows."""
    size = len(examples[expression.variables[0]])
    same = hasattr(values, "dtype") and np.shape(values)[:1] == (size,)
    if same:
        whole = np.asarray(values)
        order = np.argsort(pd.factorize(whole.reshape(size, -1)[:, 0], sort=True)[0])
        for part in (order[:1], order[-1:], order[: size // 2 + 1], order[::-1]):
            try:
                again = np.asarray(expression(take_rows(examples, part, expression.variables)))
            except LexisError:
                again = np.empty(0)
            same = same and _alike(again, whole[part])
    if not same:
        raise LexisError(
            f"{expression.text} must give one value for each row, from that row alone; otherwise "
            "it would change with the split and with what is predicted. Make it a column with "
            "lx.assign, compute constants such as a mean before the fit, or use center()."
        )


def _alike(a: Any, b: Any) -> bool:
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())


def _baseline_term(formula: Formula, factors: Mapping[str, Factor]) -> Term | None:
    for term in formula.terms:
        if any(formula.factors[name].reference_band is not None for name in term):
            continue  # it is to give ratios, not rates
        members = [factors[name] for name in term]
        if any(f.is_band for f in members) and all(f.levels is not None for f in members):
            return term
    return None


def _with_levels(
    formula: Formula,
    factors: Mapping[str, Factor],
    coded_terms: Sequence[Term],
    fitted: FittedRows,
    kinks: Sequence[Kink],
    examples: Rows,
) -> tuple[dict[str, Factor], dict[str, ColumnType]]:
    """Find the levels in use of categorical factors and columns.

    A band that is only in the baseline keeps all its levels: the fit finds those in use far faster.
    """
    coded = {name for term in coded_terms for name in term}
    asked = [
        f for f in factors.values() if f.levels is not None and (f.name in coded or not f.is_band)
    ]
    labelled = [name for name in formula.columns if isinstance(examples[name], pd.Categorical)]
    columns = [Expression(name, "column", {"column": name}, {}) for name in labelled]
    levels: dict[Expression, pd.Index[Any]] = {}
    if fixed := [f.expression for f in asked if not f.varies] + columns:
        answers = fitted.in_records(partial(see_levels, fixed))
        levels |= {e: merge_levels(seen) for e, *seen in zip(fixed, *answers, strict=True)}
    if varying := [f.expression for f in asked if f.varies]:
        answers = fitted.along_records(partial(see_levels, varying), kinks)
        levels |= {e: merge_levels(seen) for e, *seen in zip(varying, *answers, strict=True)}

    types = {name: ColumnType(examples[name].dtype.kind) for name in formula.columns}
    for name, column in zip(labelled, columns, strict=True):
        warn_of_lookalikes(levels[column], f"The column {name!r}")
        types[name] = ColumnType("O", pd.CategoricalDtype(levels[column], examples[name].ordered))
    with_levels = {
        f.name: replace(f, levels=_as_ordered(formula.factors[f.name], levels[f.expression]))
        for f in asked
    }
    return {**factors, **with_levels}, types


def _as_ordered(parsed: ParsedFactor, used: "pd.Index[Any]") -> "pd.Index[Any]":
    if parsed.levels is None:
        return used if parsed.reference_band is None else used.sort_values()
    given = pd.Index(list(parsed.levels)).unique()
    if not used.isin(given).all():
        raise LexisError(
            f"{parsed.name} does not list {listing(used[~used.isin(given)])}, which the data "
            "have. Add it to levels=, or leave those records out."
        )
    in_use: pd.Index[Any] = given[given.isin(used)]
    return in_use


def _warn_of_single_levels(
    terms: Sequence[Term], factors: Mapping[str, Factor], with_columns: set[Term]
) -> None:
    for name in dict.fromkeys(name for term in terms if term not in with_columns for name in term):
        if (levels := factors[name].levels) is not None and len(levels) == 1:
            warn(f"{name} has only the level {listing(levels)} here, and so has no estimate.")


def _is_indicator(factor: Factor, examples: Rows) -> bool:
    if factor.levels is not None or factor.varies or factor.width != 1 or factor.smooth:
        return False
    return np.array_equal(np.unique(factor.expression(examples)), [0, 1])


def _as_offset(factor: Factor) -> Factor:
    if factor.levels is not None or factor.width != 1:
        raise LexisError(
            f"{factor.name} must be one number for each row, not a factor or several columns. For "
            "a known log ratio between groups, write it as in offset(0.7 * (sex == 'M'))."
        )
    return factor


def _middle(values: Any) -> float:
    return float(np.median(finite)) if len(finite := values[np.isfinite(values)]) else np.nan


def _varies(expression: Expression, formula: Formula) -> bool:
    return any(name in formula.scales for name in expression.variables)
