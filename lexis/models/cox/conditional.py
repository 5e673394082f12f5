"""Conditional logistic regression, for matched and nested case-control studies.

With r = exp(beta x), a set with m cases has the likelihood

    product of r over its cases / sum, over its subsets of size m, of the product of their r.

With one case that is a risk set of Cox's model. Otherwise the denominator is the coefficient of z^m
in the product of (1 + r z) over the members. These polynomials are multiplied in pairs, level by
level. Each coefficient is kept as its logarithm, with the first two moments of the subsets' summed
columns, which give the score and information. So nothing overflows, however large the set.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.chunks import even_slices, progress_bar, sum_chunks
from lexis.core.columns import as_frame, as_list, caller_variables, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.fitting.level_counts import count_levels
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Evaluation
from lexis.fitting.profile import Profile
from lexis.fitting.records import Needs, Records, select_table
from lexis.fitting.set_up import set_up_table
from lexis.formula.effects import Term
from lexis.formula.parse import parse_formula
from lexis.models.cox.at_risk import Strata
from lexis.models.cox.diagnostics import global_tests, loglik_at
from lexis.models.cox.likelihood import Likelihood, OneTimeEach, RiskBlock, RiskSums
from lexis.models.cox.solve import maximize_or_explain, refit_without
from lexis.models.fit import Fit
from lexis.models.nesting import Comparable, DesignAtPoints, Points
from lexis.models.parameters import Parameters
from lexis.models.profile_limits import Profiles
from lexis.models.summary import likelihood_facts

_NO_SUBSET = -1e30  # a logarithm of 0 that can be added and subtracted
_NUMBERS_AT_ONCE = 2**20


class ConditionalFit(Fit):
    """A conditional logistic regression, as `lexis.clogit` returns it."""

    _title = "Conditional logistic regression"
    _ratio_name = "odds ratio"
    _is_conditional = _can_profile = True
    _RECORDS, _SUMS = ("_likelihood", "_members"), ("_counts", "_headings", "_at_null")

    def __init__(
        self,
        setting: ModelInfo,
        parameters: Parameters,
        likelihood: Likelihood,
        members: tuple[Records, Ints],
        strata: tuple[str, ...],
        facts: Mapping[str, str],
    ) -> None:
        super().__init__(setting, parameters)
        self._likelihood, self._members = likelihood, members
        self._set_names, self._own_facts = strata, facts  # these name nobody

    @property
    def llf(self) -> float:
        """The conditional log-likelihood at the estimate."""
        return self._parameters.solution.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: -2 `llf` plus twice the number of coefficients not aliased."""
        return self._parameters.aic

    @property
    def llnull(self) -> float:
        """The log-likelihood where all coefficients are 0. Any offset stays."""
        return self._at_null.loglik

    def loglik(self, beta: Any) -> float:
        """The log-likelihood at any coefficients, given as for `CoxFit.loglik`."""
        return loglik_at(self._likelihood, self._design, self._parameters.solution, beta)

    def tests(self) -> pd.DataFrame:
        """The three tests that all coefficients are 0, as from `CoxFit.tests`."""
        solution, at_null = self._parameters.solution, self._at_null
        return global_tests(self._setting, solution, at_null, lambda: at_null.information)

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}; {self._own_facts['Fitted to']}. See .summary()>"

    @property
    def _strata(self) -> tuple[str, ...]:
        return self._set_names

    def _count_headings(self) -> Mapping[str, str]:
        return {"events": "Cases", "controls": "Controls"}

    @cached_property
    def _at_null(self) -> Evaluation:
        return self._likelihood(self._design.null_coefficients())

    def _without(self, term: Term) -> tuple[float, float]:
        solution = self._parameters.solution
        return refit_without(self._likelihood, self._setting, solution, term, self._conditioned_on)

    def _profiles(self) -> Profiles:
        solution = self._parameters.solution
        return nullcontext(lambda _: Profile(self._likelihood, solution.beta, solution.estimated))

    def _facts(self) -> dict[str, str]:
        of_likelihood = likelihood_facts(self._design, self._parameters)
        return {**super()._facts(), **self._own_facts, **of_likelihood}

    def _comparable(self) -> Comparable:
        return Comparable(
            self._setting,
            self._parameters,
            {"kinds of model": "conditional logistic", "strata": frozenset(self._strata)},
            self._members[0] if self.has_records else None,
            lambda rows: Points(np.arange(len(rows)), rows.duration, self._members[1]),
            lambda rows, _: DesignAtPoints(self._design.matrix(rows.columns, len(rows))),
            self._conditioned_on,
        )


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
        likelihood = partial(_total, parts)
        solution = maximize_or_explain(
            likelihood, design.null_coefficients(), cases, design.names, offsets=design.offsets
        )
    solution.warn_of_faults(design.names)
    counts = count_levels(design, records, names)
    setting = replace(setting, counts=counts, account=replace(account, unit="person"))
    facts = {"Fitted to": used, "Left out": "; ".join(omitted)}
    parameters = Parameters(design.names, solution)
    return ConditionalFit(setting, parameters, likelihood, (records, sets), names, facts)


def _read_cases(table: pd.DataFrame, name: str) -> Floats:
    values = column(table, name, "case").astype(object)
    if (other := ~values.isin([0, 1, True, False]).to_numpy()).any():
        raise LexisError(
            f"The column {name!r} must be 1 for cases and 0 for controls, but has "
            f"{listing(values[other].unique())} ({name_ids(table.index[other], 'row')}). "
            "Recode it, or drop these rows."
        )
    return values.to_numpy(dtype=float)


def _informative(records: Records, names: tuple[str, ...]) -> tuple[Records, Ints, dict[str, str]]:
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


def _parts(x: Floats, case: Bools, sets: Ints) -> list[Likelihood]:
    """The likelihoods of batches of sets. A set with one case is a risk set of Cox's model."""
    sizes, cases = np.bincount(sets), np.bincount(sets[case])
    first = np.cumsum(sizes) - sizes
    x = x - x[:, first[sets]]
    several = cases > 1
    parts: list[Likelihood] = [
        batch.evaluate
        for batch in _batches(x, case, first[several], sizes[several], cases[several])
    ]
    if size := int((~several).sum()):
        rows = np.flatnonzero(~several[sets])
        time_index, events = (np.cumsum(~several) - 1)[sets[rows]], np.flatnonzero(case[rows])
        cover = [(slice(None), OneTimeEach(time_index, size))]
        block = RiskBlock(
            x[:, rows], np.ones(len(rows)), cover, events, time_index[events], slice(0, size)
        )
        parts.append(partial(_single_cases, block))
    return parts


def _total(parts: list[Likelihood], beta: Floats) -> Evaluation:
    return sum_chunks(lambda part: part(beta), parts)


def _single_cases(block: RiskBlock, beta: Floats) -> Evaluation:
    return RiskSums(block, beta).evaluation()


@dataclass(frozen=True, eq=False)
class _SetBatch:
    """Sets of `cases` cases each, padded to one width: x is (p, sets, width)."""

    x: Floats
    is_member: Bools
    cases: int
    observed: Floats

    def evaluate(self, beta: Floats) -> Evaluation:
        """The log-likelihood of these sets, with its score and information."""
        x = self.x
        log_sum: Floats = np.zeros((2, *x.shape[1:]))
        log_sum[1] = np.where(self.is_member, np.tensordot(beta, x, axes=1), _NO_SUBSET)
        mean = np.stack([np.zeros_like(x), x], axis=1)
        square = mean[:, None] * mean
        while log_sum.shape[-1] > 1:
            log_sum, mean, square = _multiply_pairs(log_sum, mean, square, self.cases)
        expected, gram = mean[:, -1, :, 0], square[:, :, -1, :, 0].sum(axis=-1)
        return Evaluation(
            float(beta @ self.observed - log_sum[-1].sum()),
            self.observed - expected.sum(axis=-1),
            gram - expected @ expected.T,
            np.diag(gram).copy(),
        )


def _batches(x: Floats, case: Bools, first: Ints, sizes: Ints, cases: Ints) -> list[_SetBatch]:
    """Batch the sets that hold the rows `first:first + sizes` of x (p, n)."""
    # Choosing the cases is choosing the controls, so take whichever are fewer.
    flipped, fewer = 2 * cases > sizes, np.minimum(cases, sizes - cases)
    widths = 2 ** np.ceil(np.log2(sizes)).astype(np.intp)
    found = []
    for m, width in np.unique(np.column_stack([fewer, widths]), axis=0).tolist():
        alike = np.flatnonzero((fewer == m) & (widths == width))
        at_once = max(_NUMBERS_AT_ONCE // (2 * width * (len(x) + 1) ** 2), 1)
        for sets in (alike[run] for run in even_slices(len(alike), at_once)):
            is_member = np.arange(width) < sizes[sets, None]
            rows = first[sets, None] + np.arange(width) * is_member
            own = x[:, rows] * np.where(flipped[sets, None], -1.0, 1.0)
            chosen = (case[rows] != flipped[sets, None]) & is_member
            found.append(_SetBatch(own, is_member, m, own[:, chosen].sum(axis=-1)))
    return found


def _multiply_pairs(
    log_sum: Floats, mean: Floats, square: Floats, degree: int
) -> tuple[Floats, Floats, Floats]:
    """Multiply the first half of the polynomials by the second: (..., powers, sets, width)."""
    powers, half = len(log_sum), log_sum.shape[-1] // 2
    shape = (min(2 * powers - 1, degree + 1), log_sum.shape[1], half)
    (log_a, log_b), (mean_a, mean_b), (square_a, square_b) = (
        (values[..., :half], values[..., half:]) for values in (log_sum, mean, square)
    )
    spans = [(k, min(powers, shape[0] - k)) for k in range(powers)]
    total = np.full(shape, -np.inf)
    for k, n in spans:
        total[k : k + n] = np.logaddexp(total[k : k + n], log_a[k] + log_b[:n])
    new_mean, new_square = np.zeros(mean.shape[:1] + shape), np.zeros(square.shape[:2] + shape)
    for k, n in spans:
        logs = log_a[k] + log_b[:n]
        share = np.exp(logs - total[k : k + n]) * (logs > _NO_SUBSET / 2)
        a, b = mean_a[:, k : k + 1], mean_b[:, :n]
        cross = a[:, None] * b
        squares = square_a[:, :, k : k + 1] + square_b[:, :, :n] + cross + cross.swapaxes(0, 1)
        new_mean[:, k : k + n] += share * (a + b)
        new_square[:, :, k : k + n] += share * squares
    return total, new_mean, new_square
