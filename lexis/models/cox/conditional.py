"""Conditional logistic regression, for matched and nested case-control studies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.caller import caller_variables
from lexis.core.chunks import sum_chunks
from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.pickling import Holder
from lexis.core.progress import progress_bar
from lexis.formula.parse import parse_formula
from lexis.models.cox.blocks import OneSlotEach, RiskBlock
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.partial_fit import PartialFit
from lexis.models.cox.solve import climb
from lexis.models.cox.strata import Strata
from lexis.models.cox.subsets import batches
from lexis.models.data.batches import RecordBatch
from lexis.models.data.level_counts import count_levels
from lexis.models.data.selection import Needs, select_table
from lexis.models.data.set_up import set_up_table
from lexis.models.data.setting import Setting
from lexis.models.nesting import Sample, Seen, View
from lexis.models.newton import Evaluation
from lexis.models.parameters import Parameters


@dataclass(frozen=True, eq=False)
class _Likelihood(Holder):
    """The sum over batches of sets. `used` and `omitted` describe them, and name nobody."""

    parts: list[Callable[[Floats], Evaluation]]
    strata: tuple[str, ...]
    used: str
    omitted: str

    _RECORDS = ("parts",)

    def __call__(self, beta: Floats) -> Evaluation:
        return sum_chunks(lambda part: part(beta), self.parts)


class ConditionalFit(PartialFit):
    """A conditional logistic regression, as `lexis.clogit` returns it."""

    _title = "Conditional logistic regression"
    _ratio_name = "odds ratio"
    _RECORDS = ("_members",)

    def __init__(
        self,
        setting: Setting,
        parameters: Parameters,
        likelihood: _Likelihood,
        members: tuple[RecordBatch, Ints],
    ) -> None:
        super().__init__(setting, parameters)
        self._likelihood, self._members = likelihood, members

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}; {self._likelihood.used}. See .summary()>"

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return self._likelihood.strata

    @property
    def _strata(self) -> tuple[str, ...]:
        return self._likelihood.strata

    def _count_headings(self) -> Mapping[str, str]:
        return {"events": "Cases", "controls": "Controls"}

    def _evaluate(self, beta: Floats) -> Evaluation:
        return self._likelihood(beta)

    def _facts(self) -> dict[str, str]:
        own = {"Fitted to": self._likelihood.used, "Left out": self._likelihood.omitted}
        return super()._facts() | own

    def _view(self) -> View:
        return View(
            self._setting,
            self._members[0] if self.has_records else None,
            lambda rows: Sample(np.arange(len(rows)), rows.duration, self._members[1]),
            lambda rows, _: Seen(self._design.matrix(rows.columns, len(rows))),
            self._conditioned_on,
        )

    def _likelihood_terms(self) -> dict[str, Any]:
        return {"strata": frozenset(self._likelihood.strata)}


def clogit(
    data: Any, formula: str, *, case: str, strata: Any, progress: bool = True
) -> ConditionalFit:
    """Fit a logistic model with a free intercept in each set, by the exact conditional likelihood.

    For sets from `risk_sets` with one case each, the odds ratios estimate Cox's rate ratios.

    Parameters
    ----------
    data
        A frame with a row for each member of each set.
    formula
        A patsy right-hand side. ``offset(x)`` adds x to the log odds, as counter-matching needs.
    case
        The column that is 1 or True for cases, and 0 or False for controls.
    strata
        The column or columns that name the sets. A set may have any number of cases. One that
        lacks cases or controls says nothing, and is left out with a warning.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    A fit with the coefficients, ratios and tests of a `CoxFit`, but no curves or residuals.

    See Also
    --------
    risk_sets : Draws the sets of a nested case-control study.

    References
    ----------
    Gail, M. H., Lubin, J. H. and Rubinstein, L. V. (1981). Likelihood calculations for matched
    case-control studies and survival studies with tied death times. Biometrika 68, 703-707.

    Examples
    --------
    >>> pairs = {"pair": [1, 1, 2, 2, 3, 3], "ill": [1, 0] * 3, "exposed": [1, 0, 1, 0, 0, 1]}
    >>> lexis.clogit(pairs, "exposed", case="ill", strata="pair").ratios().round(3)
             estimate     se  lower   upper
    exposed       2.0  2.449  0.181  22.056
    """
    table = as_frame(data)
    for name in as_list(strata):
        column(table, name, "strata")
    if not (names := tuple(dict.fromkeys(as_list(strata)))):
        raise LexisError("strata must name the column that tells the sets apart.")
    parsed = parse_formula(formula, table.columns, (), caller_variables())
    is_case = _read_cases(table, case)
    if case in (*parsed.columns, *names):
        raise LexisError(f"{case!r} is the outcome, so it cannot be in the formula or in strata.")
    needs = Needs.of(parsed, groups=names)
    rows_in_use = set_up_table(select_table(table, is_case, np.ones(len(table)), (), needs))
    records, sets, omitted = _informative(rows_in_use.selection.records(), names)
    account = rows_in_use.account
    if lost := account.left_out.records:
        rows = name_ids(list(account.left_out.some_ids), "row")
        described = f"{count(lost, 'row')} with {count(account.left_out.events, 'case')}"
        omitted = {f"{described}, for missing {listing(account.lacking)}": rows} | omitted
    if omitted:
        named = "; ".join(f"{what} ({rows})" for what, rows in omitted.items())
        warn(f"Left out of the fit: {named}.")

    with progress_bar("Conditional logistic regression", progress), records.naming_ids():
        setting = rows_in_use.setting(parsed, "none", records=records, can_offset=True)
        design = setting.design
        cases = float(records.events.sum())
        used = f"{count(sets[-1] + 1, 'set')}, {count(cases, 'case')}, "
        used += count(len(records) - cases, "control")
        parts = _parts(design.matrix(records.columns, len(records)), records.events > 0, sets)
        likelihood = _Likelihood(parts, names, used, "; ".join(omitted))
        solution = climb(
            likelihood, design.null_coefficients(), cases, design.names, offsets=design.offsets
        )
    solution.warn_of_faults(design.names)
    counts = count_levels(design, records, names)
    setting = replace(setting, counts=counts, account=replace(account, unit="person"))
    return ConditionalFit(setting, Parameters(design.names, solution), likelihood, (records, sets))


def _read_cases(table: pd.DataFrame, name: str) -> Floats:
    values = column(table, name, "case").astype(object)
    if (other := ~values.isin([0, 1, True, False]).to_numpy()).any():
        raise LexisError(
            f"The column {name!r} must be 1 for cases and 0 for controls, but has "
            f"{listing(values[other].unique())} ({name_ids(table.index[other], 'row')}). "
            "Recode it, or drop these rows."
        )
    return values.to_numpy(dtype=float)


def _informative(
    records: RecordBatch, names: tuple[str, ...]
) -> tuple[RecordBatch, Ints, dict[str, str]]:
    """The rows of sets with both cases and controls, sorted; their sets; the rest, and its rows."""
    codes = Strata.of(records.columns, names).codes if len(records) else np.zeros(0, dtype=np.intp)
    assert codes is not None
    sizes = np.bincount(codes)
    cases = sum_by(codes, records.events, len(sizes))
    useful = (cases > 0) & (cases < sizes)
    if not useful.any():
        raise LexisError(
            f"No set of {listing(names)} has both a case and a control with complete covariates. "
            "Check case= and strata=, and the missing values."
        )
    omitted = {}
    if not useful.all():
        rows = name_ids(records.ids[records.row[~useful[codes]]], "row")
        what = (
            f"{count(int((~useful).sum()), 'set')} without a case or without a control, with "
            f"{count(int(sizes[~useful].sum()), 'row')} and {count(cases[~useful].sum(), 'case')}"
        )
        omitted[what] = rows
    order = np.argsort(codes, kind="stable")
    order = order[useful[codes[order]]]
    return records.select(order), (np.cumsum(useful) - 1)[codes[order]], omitted


def _parts(x: Floats, case: Bools, sets: Ints) -> list[Callable[[Floats], Evaluation]]:
    """The likelihoods of batches of sets. A set with one case is a risk set of Cox's model."""
    sizes, cases = np.bincount(sets), np.bincount(sets[case])
    first = np.cumsum(sizes) - sizes
    x = x - x[:, first[sets]]
    several = cases > 1
    parts: list[Callable[[Floats], Evaluation]] = [
        batch.evaluate for batch in batches(x, case, first[several], sizes[several], cases[several])
    ]
    if size := int((~several).sum()):
        rows = np.flatnonzero(~several[sets])
        slot, events = (np.cumsum(~several) - 1)[sets[rows]], np.flatnonzero(case[rows])
        cover = [(slice(None), OneSlotEach(slot, size))]
        block = RiskBlock(
            x[:, rows], np.ones(len(rows)), cover, events, slot[events], slice(0, size)
        )
        parts.append(partial(_single_cases, block))
    return parts


def _single_cases(block: RiskBlock, beta: Floats) -> Evaluation:
    return RiskSums(block, beta).evaluation()
