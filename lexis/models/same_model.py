"""Whether some fits are of one model, so that their coefficients mean the same and can be pooled.

Names do not settle it: `ns(x, df=3)` has the same names, and other knots, in each imputed data set.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, listing
from lexis.formula.design import Design
from lexis.formula.expression import Expression, Step
from lexis.models.fit import Fit

# The lines of a summary that say which model it is, whatever the data.
_DEFINING = (
    *("Transitions", "Weights", "Time", "Time terms", "Ties", "Scale", "Competing"),
    *("Outcome", "Link", "Reference", "Excess over"),
)
# What a basis holds beside the functions themselves.
_NOT_OF_THE_FUNCTIONS = {"tolerance", "roughness", "smoothing", "adapts", "can_grow", "shift"}


def require_same_model(fits: Sequence[Fit]) -> dict[str, str]:
    """Refuse fits that differ in more than their data. Returns the facts that they share."""
    first, facts = fits[0], [fit._facts() for fit in fits]
    definition = _definition(first, facts[0])
    for k, (fit, own) in enumerate(zip(fits[1:], facts[1:], strict=True), start=2):
        for name, value in _definition(fit, own).items():
            if value != definition[name]:
                raise LexisError(
                    f"Fits 1 and {k} differ in their {name}: {definition[name]!r} and {value!r}. "
                    "Fit the same model to every imputed data set."
                )
        _require_same_bases(first._design, fit._design, k)
        one, other = first.params.index, fit.params.index
        if not one.equals(other):
            odd = one.symmetric_difference(other)
            raise LexisError(
                f"Fits 1 and {k} have different coefficients"
                + (f": only one has {listing(odd)}. " if len(odd) else ", in their order. ")
                + "Give each factor the same levels and reference in every imputation, and merge "
                "any level that some lack."
            )
    shared = {n: fact for n, fact in facts[0].items() if all(own.get(n) == fact for own in facts)}
    for name in ("Fitted to", "Left out"):
        if name not in shared:
            k = next(k for k, own in enumerate(facts) if own[name])
            shared[name] = f"{facts[k][name]} (in imputation {k + 1}; others differ)"
    return {name: shared[name] for name in facts[0] if name in shared and name != "Log-likelihood"}


def _definition(fit: Fit, facts: Mapping[str, str]) -> dict[str, Any]:
    design = fit._design
    return {
        "kind": f"{fit._title} ({fit._ratio_name})",
        "terms": sorted(
            ":".join(term)
            for term in (*design.terms, design.names[len(design.coefficient_names) :])
            if term
        ),
        "baseline scale or strata": fit._conditioned_on,
        "method for ties": getattr(fit, "_method", None),
        "unit of time": fit._setting.unit,
    } | {name.lower(): facts.get(name) for name in _DEFINING}


def _require_same_bases(one: Design, other: Design, k: int) -> None:
    for name, factor in one.factors.items():
        if _alike(factor.expression, other.factors[name].expression):
            continue
        remedy = "Give its breaks, centre or other constants as numbers, the same for all."
        if factor.smooth:
            remedy = "A smooth adapts to its data. Use ns() with knots=, or pool each fit's frames."
        elif knots := [own for text, own in one.knots.items() if text in name]:
            remedy = f"Give all the same, such as knots={[float(f'{x:.4g}') for x in knots[0]]}."
        raise LexisError(
            f"{name} has other knots or another basis in fit {k} than in fit 1, so its "
            f"coefficients mean different things. {remedy}"
        )


def _alike(one: Any, other: Any) -> bool:
    """Whether two parts of a formula, with all that they learned from the data, are equal."""
    if type(one) is not type(other):
        return False
    if isinstance(one, Expression):
        return _alike(one.values, other.values)
    if isinstance(one, Step):
        return _alike([one.basis, *one.arguments], [other.basis, *other.arguments])
    if isinstance(one, Mapping):
        names = one.keys() - _NOT_OF_THE_FUNCTIONS
        return one.keys() == other.keys() and all(_alike(one[n], other[n]) for n in names)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    if isinstance(one, np.ndarray | pd.Series | pd.Index | float | np.floating):
        a, b = np.asarray(one), np.asarray(other)
        if a.shape != b.shape or not a.dtype.kind == b.dtype.kind == "f":
            return np.array_equal(a, b)
        size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return np.allclose(a, b, rtol=0, atol=1e-10 * float(size), equal_nan=True)
    if one is other or hasattr(one, "__qualname__"):  # a function may be made anew for each fit
        return getattr(one, "__qualname__", "") == getattr(other, "__qualname__", "")
    return _alike(vars(one), vars(other)) if hasattr(one, "__dict__") else bool(one == other)
