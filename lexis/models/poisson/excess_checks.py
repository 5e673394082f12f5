"""What a model against a population refuses, and what it warns of."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, warn
from lexis.formula.design import Design
from lexis.formula.parse import Formula
from lexis.models.data.set_up import ModelData
from lexis.models.poisson.estimate import Maximum, estimate
from lexis.models.poisson.rules import Rule
from lexis.rates.reference.table import ReferenceRates

_TOO_FEW = "no more events than the population's rates lead one to expect"
_TOO_MANY_EXPECTED = 10
_FEWEST_ROWS = 10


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
    if excess is not None and exposure is None:
        raise LexisError("excess= needs the table's person-time. Name it with exposure=.")


def check_column_of_rates(
    table: pd.DataFrame, expected: Any, excess: Any, events: Floats, time: Floats
) -> None:
    """Beside person-time, a table's column must hold rates, and `smr` gives counts."""
    name = excess if expected is None else expected
    if name not in table.columns or table[name].dtype.kind not in "if":
        return
    remedy = "If it holds expected counts, name a column of those over the person-time."
    if expected is not None:
        remedy = (
            "If it holds expected counts, leave out exposure=. If it does hold rates, multiply it "
            "by the person-time, and then leave out exposure=."
        )
    if name == "expected" and {"observed", "person_time"} <= set(table.columns):
        raise LexisError(f"With exposure=, 'expected' would be taken for rates. {remedy}")
    rates = table[name].to_numpy(dtype=float, na_value=np.nan)
    if (total := np.nansum(rates * time)) > _TOO_MANY_EXPECTED * (events.sum() + 3):
        raise LexisError(
            f"With exposure=, {name!r} is taken for rates per unit of it, which lead one to "
            f"expect {total:,.4g} events; the table has {events.sum():,.0f}. {remedy}"
        )
    refuse_counts_as_rates(name, rates, events, time, remedy)


def refuse_counts_as_rates(
    name: Any, values: Floats, events: Floats, time: Floats, remedy: str
) -> None:
    """Refuse a column that goes with each row's person-time, as expected events do."""
    used = (values > 0) & (time > 0)
    # Expected events add up to something like those observed, as the rates of large cells do not.
    if used.sum() < 3 or values[used].sum() < events.sum() / 50:
        return
    x, y = (np.log(both[used]) - np.log(both[used]).mean() for both in (time, values))
    # A rate recurs in rows of different lengths.
    if np.ptp(x) < 1e-6 or len(np.unique((x + 1j * y).round(9))) > 1.2 * len(np.unique(y.round(9))):
        return
    slope = (x @ y) / (x @ x)
    se = np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
    if np.allclose(x, y) or (len(x) >= _FEWEST_ROWS and slope > max(0.6, 0.3 + 4 * se)):
        raise LexisError(
            f"{name!r} rises with each row's person-time, so it seems to hold expected events, and "
            f"not the population's rates. {remedy}"
        )


def for_excess(formula: Formula, excess: Any) -> Formula:
    """An excess rate's random effects have columns, since its likelihood does not integrate."""
    if excess is None:
        return formula
    factors = {n: replace(f, method=f.method or "penalised") for n, f in formula.factors.items()}
    return replace(formula, factors=factors)


def estimate_excess(data: ModelData, design: Design, rule: Rule, excess: str) -> Maximum:
    """Fit an excess rate, and name the groups that have none."""
    rates = data.examples.columns.get(excess)
    if rates is None or rates.dtype.kind not in "if":
        raise LexisError(f"The population's rates {excess!r} must be numbers, and no time scale.")
    if design.frailty is not None:
        raise LexisError(
            f"{design.frailty.name} is a gamma frailty, or a random effect with very many groups, "
            "or one to integrate out, which excess= does not support. Use a normal one with fewer "
            "groups, or cluster=."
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
            "has no finite estimate or limits. The other estimates hold, but no curve can pass "
            "through there. Use wider bands."
        )
    maximum.solution.warn_of_faults(design.names, _TOO_FEW)
    return maximum
