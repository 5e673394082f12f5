"""Which of a fit's coefficients a user means, by a name or by a contrast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, unknown
from lexis.formula.design import Design
from lexis.formula.parse import term_factors
from lexis.models.parameters import Parameters


def shown_names(design: Design, parameters: Parameters) -> list[str]:
    """The names in `params`. The offsets, which come last, are not among them."""
    return parameters.names()[: parameters.baseline_size + len(design.coefficient_names)]


def positions_of(design: Design, parameters: Parameters, name: Any, widely: bool) -> list[int]:
    """The coefficients that a name picks. `widely` reads it as a variable before a term."""
    start = parameters.baseline_size
    terms = {term: [start + j for j in at] for term, at in design.terms.items()}
    if design.baseline is not None:
        terms[next(iter(terms))] = list(range(start))
    using = [k for term, at in terms.items() if name in design.variables_of(term) for k in at]
    if widely and using:
        return using
    spelled = term_factors(name) if isinstance(name, str) else None
    smooths = {factor.name for factor in design.factors.values() if factor.smooth}
    # A smooth with by= is only ever in a term together with that factor.
    with_by = [k for term, at in terms.items() if frozenset(term) & smooths == spelled for k in at]
    exact = [k for term, at in terms.items() if frozenset(term) == spelled for k in at]
    if found := exact or using or with_by:
        return found
    if name in (names := shown_names(design, parameters)):
        return [names.index(name)]
    offsets = design.names[len(design.coefficient_names) :]
    if name in (*offsets, *design.variables_of(offsets)):
        raise LexisError(f"{name!r} enters the model as an offset, which has no coefficient.")
    known = dict.fromkeys([*design.types, *(":".join(term) for term in terms if term)])
    raise unknown("variable or term with coefficients named", name, known, "in the model")


def contrast_weights(matrix: Any, names: "pd.Index[Any]") -> pd.DataFrame:
    """A row of weights for each combination, and a column for each coefficient."""
    if isinstance(matrix, Mapping | pd.Series):
        given = dict(matrix.items())
        several = any(pd.api.types.is_list_like(value) for value in given.values())
        matrix = as_frame(given, "The contrast") if several else pd.DataFrame([given])
    if isinstance(matrix, pd.DataFrame):
        for name in matrix.columns.difference(names):
            raise unknown("coefficient", name, names, "in the model")
    try:
        if isinstance(matrix, pd.DataFrame):
            weights = matrix.astype(float).reindex(columns=names).fillna(0.0)
        else:
            weights = pd.DataFrame(np.atleast_2d(np.asarray(matrix, dtype=float)))
    except (TypeError, ValueError):
        raise LexisError("A contrast must be numbers, in rows of one length.") from None
    if weights.shape[1] != len(names) or not np.isfinite(weights.to_numpy()).all():
        raise LexisError(
            f"A contrast needs a finite weight for each of the {len(names)} coefficients in "
            f".params, and has {weights.shape[1]} columns. A dict by name is easier."
        )
    return weights
