"""How every regression fit shows itself: a summary, a table for a paper, and tests by term."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, unknown
from lexis.core.estimates import tail_probability
from lexis.core.pickling import RECORDS, Pickled
from lexis.fitting.anonymous import has_personal_terms, substitutes
from lexis.fitting.clusters import describe_errors
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.penalised.solution import PenalisedSolution
from lexis.formula.design import Design
from lexis.formula.effects import Outline, Term
from lexis.formula.parse import term_factors
from lexis.models.deletions import (
    NO_TEST,
    WALD,
    NamedTest,
    constant_term,
    droppable,
    frame_of_named_tests,
    lent_margins,
    margin_left,
    variance_test,
)
from lexis.models.parameters import (
    Estimates,
    Parameters,
    wald_test_at,
    wald_test_beyond,
    wald_test_of_related,
)
from lexis.models.summary import Summary, coefficient_tables, summary_of, table_of_smooths
from lexis.models.table import Labels, Report, RowMaker, Words, count_headings, table_of

# MERGED Which of a fit's coefficients a user means, by a name or by a contrast.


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


_MOST_SHOWN = 40


class Reported(Pickled):
    """The part of a fit that reports it.

    Subclasses name an effect in `_ratio_name`, and the exponential of an intercept in `_rate_name`.
    """

    _title = "Regression"
    _ratio_name = "ratio"
    _rate_name: str | None = None
    _has_ratios = True
    _SUMS: ClassVar[tuple[str, ...]] = ("_counts", "_headings")

    def __init__(self, setting: ModelInfo, parameters: Parameters) -> None:
        self._setting, self._design, self._parameters = setting, setting.design, parameters

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._design.formula

    def table(
        self, labels: Labels | None = None, digits: int = 2, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The effects with confidence intervals, as a frame of text for a paper.

        Each row compares a level with its reference, whatever the coding, or gives the effect of
        one unit. In an interaction it does so within each level of the other factor, or where the
        other number is 0, and says so. Curves, baselines and random effects have no such rows,
        and are listed under "Adjusted for". Write LaTeX with ``to_latex(escape=True)``.

        Parameters
        ----------
        labels
            For a variable, or a factor as the formula has it: its name in words, a dict of words
            for its levels, or the pair of both. A band's level is its left edge, and a number's is
            ``"per unit"``. Entries for other variables are unused, so one dict serves many fits.
        digits
            The least number of decimals, as in `format_estimates`.
        level
            The confidence level.

        Returns
        -------
        A frame indexed by ``Variable`` and ``Level``. It has the events and person-time in the
        records that were fitted, weighted as they were, and a column named after the measure.
        Text that a spreadsheet would run gets an apostrophe in front.

        See Also
        --------
        plot.forest : The same rows as a picture.

        Examples
        --------
        >>> labels = {"sex": ("Sex", {1: "Men", 2: "Women"}), "age": "Age"}
        >>> lexis.cox(lx, "C(sex) + ns(age, df=3)").table(labels)
                                 Events Person-time Hazard ratio (95% CI)
        Variable     Level
        Sex          Men            112      39,086      1.00 (reference)
                     Women           53      30,507      0.60 (0.43–0.84)
        Adjusted for Age (curve)
        """
        return table_of(self._report(labels, level), digits)

    def drop1(self) -> pd.DataFrame:
        """Test each term that is in no interaction of the model, against the model without it.

        A Poisson, Cox or conditional logistic model is refitted, with the same records, knots and
        reading of time, for a likelihood-ratio test. The test is Wald's with sandwich errors or
        penalised terms, for partitions, and in models without a likelihood. Dropping the baseline's
        bands, or the first factor of a formula without intercept, leaves an intercept;
        dropping either term of ``C(a):x + C(b):x`` leaves the slope of ``x``.

        Returns
        -------
        A row for each term, with ``statistic``, ``df``, ``pvalue`` and the kind of ``test``. That
        is "variance" for a random effect, and "none" where a Wald test is impossible, as for an
        infinite estimate.

        See Also
        --------
        compare : Tests between models of your choice.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").drop1().round(3)
                statistic  df  pvalue              test
        term
        age         3.490   1   0.062  likelihood ratio
        C(sex)      9.882   1   0.002  likelihood ratio
        """
        terms = droppable(self._design, self._conditioned_on)
        return frame_of_named_tests({":".join(t): self._test_of_term(t) for t in terms}, "term")

    def summary(self, *, level: float = 0.95) -> Summary:
        """The model, what it was fitted to, anything left out, and the coefficients, as text."""
        tail_probability(level)
        design, start = self._design, self._parameters.baseline_size
        columns = self._coefficients_at([start + j for j in range(len(design.coefficient_names))])
        baseline = self._coefficients_at(list(range(start if start <= _MOST_SHOWN else 0)))
        names = self._ratio_name, self._rate_name
        tables = coefficient_tables(design, baseline, columns, names, self._has_ratios, level)
        if start > _MOST_SHOWN:
            tables.append(f"The {start:,} log rates of the baseline are in .params.")
        if isinstance(solution := self._parameters.solution, PenalisedSolution):
            tables.append(table_of_smooths(solution.table()))
        return summary_of(self._title, self._facts(), *tables)

    def __repr__(self) -> str:
        used = self._setting.account.used.describe(self._setting.account.unit)
        return f"<{self._title}: {self.formula}; {used}. See .summary()>"

    def _facts(self) -> dict[str, str]:
        """The lines above the coefficients in the summary."""
        setting, solution = self._setting, self._parameters.solution
        return {
            "Formula": self.formula,
            "Transitions": setting.transitions.describe() if setting.transitions else "",
            "Fitted to": setting.account.used.describe(setting.account.unit),
            "Left out": setting.account.omission,
            "Aliased": ", ".join(np.array(self._design.names, dtype=object)[solution.missing]),
            "Weights": setting.account.kind_of_weights,
            "Errors": describe_errors(setting, solution),
        }

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        yield from substitutes(self._setting, self._parameters.solution)
        if self.has_records and has_personal_terms(self._setting):
            yield self._counts, RECORDS

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        """The columns on which a baseline without coefficients depends."""
        return ()

    @property
    def _strata(self) -> tuple[str, ...]:
        """Those among them that are not time."""
        return ()

    @cached_property
    def _counts(self) -> LevelCounts:
        return self._level_counts()

    @cached_property
    def _headings(self) -> Mapping[str, str]:
        return self._count_headings()

    def _level_counts(self) -> LevelCounts:
        assert self._setting.counts is not None
        return self._setting.counts

    def _count_headings(self) -> Mapping[str, str]:
        return count_headings(self._setting)

    def _difference(self, columns: Floats, cells: Ints, reference: Ints) -> Estimates:
        """Differences of the linear predictor, from those of the columns and two baseline cells."""
        # At a size of 1, a column's unit cannot hide that it is aliased or escapes.
        size = (1 / self._parameters.solution.scale) @ np.abs(columns)
        size[size == 0] = 1.0
        estimate, se, df = self._parameters.predict(columns / size)
        return estimate * size, se * size, df

    def _report(self, labels: Labels | None, level: float) -> Report:
        tail_probability(level)
        outline, words = Outline(self._design, self._conditioned_on), Words(self._design, labels)
        counts, is_ratio = self._counts, self._has_ratios
        has_rates = self._rate_name is not None
        maker = RowMaker(outline, words, counts, self._difference, is_ratio, level, has_rates)
        rows, adjusted = maker.rows_and_rest()
        adjusted += [f"{words.variable(name)} (strata)" for name in self._strata]
        return Report(self._ratio_name, is_ratio, level, self._headings, rows, adjusted)

    def _test_of_term(self, term: Term) -> NamedTest:
        design, parameters = self._design, self._parameters
        solution, start = parameters.solution, parameters.baseline_size
        if isinstance(solution, PenalisedSolution) and any(design.factors[n].random for n in term):
            return NO_TEST if self._setting.cluster else variance_test(solution.table(), term)
        is_constant = term == constant_term(design)
        if not is_constant and (test := wald_test_of_related(solution, design.terms[term])):
            return (WALD, test) if test.df else NO_TEST
        chosen = [start + j for j in design.terms[term] if not solution.aliased[j]]
        if is_constant and design.baseline is not None:
            chosen = list(range(start))
        estimate = self._coefficients_at(chosen, working=True)["estimate"].to_numpy()
        if len(chosen) <= is_constant or not np.isfinite(estimate).all():
            return NO_TEST
        if not is_constant and (margins := lent_margins(design, term, self._conditioned_on)):
            columns = design.terms[term]
            if len(chosen) < len(columns) or not set(columns).isdisjoint(design.penalised_columns):
                return NO_TEST
            kept = np.hstack([own[columns] for _, own in margins])
            return WALD, wald_test_beyond(parameters, chosen, estimate, kept)
        is_plain = all(block.has_dummy_coding for block in design.blocks if block.term == term)
        if is_constant and (margin_left(design, term) != () or not is_plain):
            return NO_TEST
        return WALD, wald_test_at(parameters, chosen, estimate, len(chosen) if is_constant else 0)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        names = shown_names(self._design, self._parameters)
        estimate, se, df = (values[: len(names)] for values in self._parameters.estimates())
        return pd.DataFrame({"estimate": estimate, "se": se, "df": df}, index=names)

    def _coefficients_at(self, positions: list[int], working: bool = False) -> pd.DataFrame:
        """Some coefficients, without the cost of the baseline's unless they are asked for.

        The `working` ones, of the model without aliased columns, serve to test smooths.
        """
        columns = np.array(positions, dtype=int) - self._parameters.baseline_size
        if (columns < 0).any():
            return self._coefficients.iloc[positions]
        solution = self._parameters.solution
        own = solution.estimates() if working else solution.identified_estimates()
        estimates = self._parameters.of_columns(*own)
        names = [self._design.names[j] for j in columns]
        return pd.DataFrame(np.array(estimates).T[columns], names, ["estimate", "se", "df"])


def report_of(fit: Any, labels: Labels | None, level: float) -> Report | None:
    """The rows of a fit's table; None for anything that has none."""
    return fit._report(labels, level) if isinstance(fit, Reported) else None  # noqa: SLF001
