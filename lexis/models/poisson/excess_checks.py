"""What a model against a population refuses, and what it warns of."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, listing, warn
from lexis.formula.design import Design
from lexis.models.data.set_up import ModelData
from lexis.models.poisson.estimate import Maximum, estimate
from lexis.models.poisson.rules import Rule
from lexis.rates.reference.table import ReferenceRates

_TOO_FEW = "no more events than the population's rates lead one to expect"


def check_arguments(expected: Any, excess: Any) -> None:
    """At most one is given, as reference rates or as a column's name."""
    if expected is not None and excess is not None:
        raise LexisError(
            "expected= multiplies the population's rates and excess= adds to them. Give one."
        )
    for name, given in (("expected", expected), ("excess", excess)):
        if pd.api.types.is_list_like(given) or isinstance(given, bool | float):
            raise LexisError(
                f"{name} must be the name of a column, not {type(given).__name__}. For a table of "
                f"rates, give {name}=lexis.ReferenceRates(table)."
            )


def check_for_table(table: Any, expected: Any, excess: Any, exposure: str | None) -> None:
    """A table brings its own column of rates, and an excess rate needs its person-time."""
    for name, given in (("expected", expected), ("excess", excess)):
        if isinstance(given, ReferenceRates):
            raise LexisError(
                f"{name}=ReferenceRates is for follow-up, not a table. Make the table with "
                "lexis.smr, and name a column of its expected / person_time."
            )
    if excess is None:
        return
    if exposure is None:
        raise LexisError("excess= needs the table's person-time. Name it with exposure=.")
    if excess == "expected" and {"observed", "person_time"} <= set(getattr(table, "columns", ())):
        raise LexisError(
            "excess= takes rates, and 'expected' holds counts. Name a column of expected / "
            "person_time."
        )


def estimate_excess(data: ModelData, design: Design, rule: Rule, excess: str) -> Maximum:
    """Fit an excess rate, and name the groups that have none."""
    rates = data.examples.columns.get(excess)
    if rates is None or rates.dtype.kind not in "if":
        raise LexisError(f"The population's rates {excess!r} must be numbers, and no time scale.")
    if design.frailty is not None:
        raise LexisError(
            f"{design.frailty.name} is a gamma frailty, or a random effect with very many groups, "
            "which excess= does not support. Use a normal one with fewer groups, or cluster=."
        )
    if "lex_to" in design.types:
        raise LexisError(
            "With lex_to, excess= would add the population's rate to that of every destination. "
            "Fit one destination at a time, with to_state=."
        )
    maximum = estimate(data, design, rule, None, excess)
    if maximum.without_excess:
        assert design.baseline is not None
        names = design.baseline.names(np.array(maximum.without_excess))
        warn(
            f"In {listing(names, 8)} there are {_TOO_FEW}, so the excess rate is 0, and its log "
            "has no finite estimate or limits. The other estimates hold. Use wider bands."
        )
    maximum.solution.warn_of_faults(design.names, _TOO_FEW)
    return maximum
