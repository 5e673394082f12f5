"""The arguments link=, linear= and modifiers=: their formulas, and the design that they make."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, listing
from lexis.core.options import PoissonLink
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.set_up import ModelData, RowsAlong
from lexis.formula.effects import Term
from lexis.formula.learn import Intercept
from lexis.formula.parse import Formula
from lexis.formula.parts import MODIFIER, FormulaInParts, joined


def check_form(
    link: str, linear: Any, modifiers: Any, strata: Any, expected: Any, excess: Any
) -> None:
    """Refuse the arguments that do not combine."""
    check_choice("link", link, PoissonLink)
    if modifiers is not None and linear is None:
        raise LexisError(
            "modifiers= multiply the excess that linear= gives, and there is none. Add one, as in "
            "linear='dose'; or write an interaction in the formula."
        )
    if linear is not None and excess is not None:
        raise LexisError(
            "linear= takes no excess=. For a linear term in the SMR, give the population's rates "
            "as expected=; for one in the excess rate, use link='identity'."
        )
    if link != "identity":
        return
    if linear is not None:
        raise LexisError(
            "With link='identity' the whole rate is linear, so it takes no linear=. Put the term "
            "in the formula; or, for an excess relative risk, leave out link=."
        )
    if as_list(strata):
        raise LexisError(
            "link='identity' takes no strata=: rates that add do not cancel within a stratum. Put "
            "the groups in the formula, as in band(age):C(group)."
        )
    if expected is not None:
        raise LexisError(
            "link='identity' takes no expected=. To add to the population's rates, give them as "
            "excess=; for an SMR that is linear in a dose, use linear= without link=."
        )


def read_formulas(
    parse: Callable[[str], Formula], formula: str, link: str, linear: Any, modifiers: Any
) -> Formula:
    """The formula, joined with any linear terms and modifiers."""
    first = parse(formula)
    if link == "identity":
        _refuse_unsupported(first, "link='identity'")
    if linear is None:
        return first
    _refuse_unsupported(replace(first, offsets=()), "linear=")
    parts = [first]
    for name, text in (("linear", linear), ("modifiers", modifiers)):
        if text is None:
            continue
        if not isinstance(text, str):
            raise LexisError(f"{name} must be a formula, such as 'x + I(x**2)', not {text!r}.")
        parts.append(part := parse(text))
        _refuse_unsupported(part, f"{name}=")
        if not part.terms:
            raise LexisError(f"{name}={text!r} has no terms, and takes no constant. Leave it out.")
    if repeated := {*map(frozenset, first.terms)} & {*map(frozenset, parts[1].terms)}:
        name = ":".join(next(term for term in parts[1].terms if frozenset(term) in repeated))
        raise LexisError(
            f"{name} is both in the formula and in linear=, so two coefficients would have one "
            "name. Leave it out of the formula. If you mean both, write one as in I(dose)."
        )
    whole = FormulaInParts.of(parts)
    if modifiers is not None and MODIFIER in whole.factors:
        raise LexisError(f"With modifiers=, no term can be named {MODIFIER!r}. Rename the column.")
    return whole


def _refuse_unsupported(formula: Formula, argument: str) -> None:
    if formula.penalised:
        raise LexisError(
            f"{listing(formula.penalised)} is a penalised term, which does not combine with "
            f"{argument}. Use ns() for a curve, and C() or cluster= for groups."
        )
    if formula.offsets:
        raise LexisError(
            f"{formula.offsets[0]} is an offset of a log rate, which does not combine with "
            f"{argument}. Leave it out. A known rate to add is given as excess=."
        )


def setting_of(
    data: ModelData, formula: Formula, intercept: Intercept, along: RowsAlong, **options: Any
) -> ModelInfo:
    """As `ModelData.setting`, for a formula that may be in parts."""
    if not isinstance(formula, FormulaInParts):
        return data.setting(formula, intercept, along, **options)
    # Whether clocks that have not begun are told apart depends on all the parts together.
    account, (first, *others) = data.account, formula.parts
    course = replace(account.course, partly_begun=frozenset())
    unchecked = replace(data, account=replace(account, course=course))
    parts = [unchecked.setting(first, intercept, along, **options)]
    options["free"] = ()  # no baseline holds a part of these
    parts += [unchecked.setting(own, "none", along, **options) for own in others]
    if not parts[1].design.names:
        raise LexisError(f"linear={others[0].text!r} is the same for all, and has no estimate.")
    design = joined(formula.text, [part.design for part in parts])
    sample = {name: values for part in parts for name, values in part.sample.items()}
    setting = replace(parts[0], design=design, account=account, sample=sample)
    # The time off an exposure modifies no excess in those who have had none of it.
    accruing = setting.layout.accruing if setting.layout else {}
    doses = {accruing[name].dose for name in others[0].columns if name in accruing}
    harmless = {n for n in accruing if accruing[n].dose in doses} - {*first.columns}
    harmless -= {*others[0].columns}
    course = replace(account.course, partly_begun=account.course.partly_begun - harmless)
    replace(setting, account=replace(account, course=course)).refuse_pooled_clocks()
    return setting


def linear_terms(formula: Formula) -> tuple[Term, ...]:
    """Those of linear=, if there are any."""
    return formula.parts[1].terms if isinstance(formula, FormulaInParts) else ()
