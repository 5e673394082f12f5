"""A Poisson fit with linear terms: the rate is exp(formula) (1 + linear terms exp(modifiers))."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, collected_warnings, listing
from lexis.core.estimates import Estimate, estimate_frame, exp_limits
from lexis.core.labels import ROW_NOTES, described
from lexis.core.options import IntervalMethod
from lexis.core.text import Labels
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.columns import Rows
from lexis.formula.effects import Effect, Outline, Term
from lexis.models.nesting import Comparable, DesignAtPoints
from lexis.models.parameters import Estimates
from lexis.models.poisson.estimate import estimate
from lexis.models.poisson.forms.estimate import (
    estimate_linear,
    linear_boundary,
    linear_likelihood,
)
from lexis.models.poisson.forms.fit import FormFit
from lexis.models.poisson.forms.profile import LinearProfiles
from lexis.models.poisson.stratified_fit import StratifiedPoissonFit
from lexis.models.profile_limits import Combination, Limits, Profiles
from lexis.models.summary import Profiled, coefficient_table, coefficient_tables
from lexis.models.table import Report, RowMaker, Words
from lexis.models.terms import NO_TEST, NamedTest, coefficients_at, without


class LinearFit(FormFit):
    """What `poisson` returns with `linear`. Its methods are those of `PoissonFit`.

    A linear coefficient is an excess relative risk, where any modifiers are 0. `ratios` and `table`
    show it as 1 plus that: the rate ratio at one unit against none. Its confidence limits are those
    of the profile likelihood, unless the standard errors are sandwich ones.
    """

    _argument = "linear="

    def _finish(self, data: ModelData) -> None:
        self._title = self._rate_model.title = f"{self._title} with a linear term"
        self._profiled_columns = self._model.form.linear.tolist()
        super()._finish(data)

    def ratios(
        self, terms: Any = None, *, level: float = 0.95, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """As `PoissonFit.ratios`. A linear term has 1 + slope, as the frame's heading says."""
        frame, form = super().ratios(terms, level=level, method=method), self._model.form
        if linear := [name for j in form.linear if (name := self._design.names[j]) in frame.index]:
            where = "; modifiers at 0" * bool(len(form.modifiers))
            frame.columns.name = f"(1 + slope for {listing(linear, 2)}{where})"
            frame.attrs[ROW_NOTES] = dict.fromkeys(linear, f"1 + slope{where}")
        return frame

    def ratio(self, new: Any, reference: Any, *, level: float = 0.95) -> pd.DataFrame:
        """As `PoissonFit.ratio`. The variables of `linear` and `modifiers` cancel only together.

        Without modifiers, a ratio that rests on one linear coefficient has its profile limits.
        """
        shown, rows, others, cancelled = self._reader.pair(new, reference, cancel=True)
        self._check_pair(shown, as_frame(reference, "reference"))
        self._setting.warn_of_extrapolation(rows, others)
        form, size = self._model.form, len(shown)
        one, other = (self._design.on(side, size) for side in (rows, others))
        columns, base = one.matrix(), other.matrix()
        if self._cancels_excess(rows, others, cancelled):
            columns[form.own] = base[form.own] = 0.0
        plain = np.setdiff1d(np.arange(len(base)), form.own)
        columns[plain] = self._column_differences(rows, others, size, cancelled)[plain]
        base[plain] = 0.0
        method: IntervalMethod | None = "wald" if len(form.modifiers) else None
        _, limits = self._ratios(columns, base, (one.cells(), other.cells()), level, method)
        return described(estimate_frame(shown, limits), self._ratio_name, self._setting.scale_names)

    def _cancels_excess(self, rows: Rows, reference: Rows, cancelled: set[str]) -> bool:
        variables = self._model.unshared_variables
        if not (absent := sorted(variables & cancelled)):
            return False
        if differing := [
            v for v in sorted(variables - cancelled) if np.any(rows[v] != reference[v])
        ]:
            raise LexisError(
                f"{listing(absent)} does not cancel, because the linear term ties it to "
                f"{listing(differing)}. Give it in both new and reference; or, to effect, as a "
                "keyword."
            )
        return True

    def _ratios(
        self,
        columns: Floats,
        base: Floats,
        cells: tuple[Ints, Ints],
        level: float,
        method: IntervalMethod | None,
    ) -> tuple[Estimates, Estimate]:
        """The log ratios between two sides, and the ratios with their confidence limits."""
        model, beta, linear = self._model, self._parameters.solution.beta, self._model.form.linear
        z, z0, moved = columns[linear], base[linear], (columns != 0) | (base != 0)
        is_same = (columns == base)[model.form.own].all(axis=0)
        with np.errstate(invalid="ignore"):
            rest = model.linearise(beta, columns, {}) - model.linearise(beta, base, {})
        rest[is_same] = 0.0
        value, se, df = self._parameters.log_ratios(*cells, columns - base, None, None)
        with np.errstate(invalid="ignore"):
            value, se = value + rest, np.where(np.isfinite(rest), se, np.nan)
        limits = exp_limits(value, se, level, df)

        # A ratio that moves with one coefficient alone takes over the limits of that one.
        alone = (moved.sum(axis=0) == 1) & (z != z0).any(axis=0) & (cells[0] == cells[1])
        alone &= ~np.isnan(value)
        for k in np.flatnonzero(moved[linear][:, alone].any(axis=1)):
            position, rows = self._parameters.baseline_size + linear[k], alone & moved[linear[k]]
            own = coefficients_at(self._design, self._parameters, [position])["estimate"].to_numpy()
            which = partial(self._coefficient, [position])
            for ends in self._profile_limits(own, which, level, method).values():
                at_ends = [_linear_ratio(end, z[k, rows], z0[k, rows]) for end in ends]
                limits["lower"][rows], limits["upper"][rows] = np.sort(at_ends, axis=0)
        return (value, se, df), limits

    def _intervals_at(
        self,
        table: pd.DataFrame,
        positions: Sequence[int],
        level: float,
        method: IntervalMethod | None,
        is_ratio: bool,
    ) -> Estimate:
        found = super()._intervals_at(table, positions, level, method, is_ratio)
        is_linear = np.isin(positions, self._parameters.baseline_size + self._model.form.linear)
        if not (is_ratio and is_linear.any()):
            return found
        plain = super()._intervals_at(table, positions, level, method, False)
        # If one unit is more than the data have, the ratio there may be negative, and so none.
        ratio = np.where(plain["estimate"] < -1 - 1e-9, np.nan, 0.0)
        own = {name: np.maximum(1 + values, ratio) for name, values in plain.items()}
        own["se"] = plain["se"] + ratio
        return {name: np.where(is_linear, own[name], values) for name, values in found.items()}

    def _tables(self, level: float, pooled: pd.DataFrame | None, profiled: Profiled) -> list[str]:
        form, start, parameters = self._model.form, self._parameters.baseline_size, self._parameters
        rest, names = form.parts(self._design)[0], (self._ratio_name, self._rate_name)
        own = None if pooled is None else pooled.iloc[: start + len(rest.coefficient_names)]
        tables = []
        for columns, is_linear in ((form.linear, True), (form.modifiers, False)):
            if not (positions := (start + columns).tolist()):
                continue
            table = coefficients_at(self._design, parameters, positions)
            table = table if pooled is None else pooled.iloc[positions]
            found = profiled(table["estimate"].to_numpy(), positions)
            limits = {table.index[k]: ends for k, ends in found.items()}
            title, name = "Modifiers of the excess", "ratio"
            if is_linear:
                title, name = "Linear terms, per unit", "excess relative risk"
                title += ", where the modifiers are 0" * bool(len(form.modifiers))
                title += ", with profile-likelihood limits" if limits else ", with Wald's limits"
            # Wald's test of a linear term would contradict its profile limits.
            has_tests = not (is_linear and limits)
            text = coefficient_table(table, level, name, not is_linear, has_tests, limits)
            if (
                is_linear
                and len(form.modifiers)
                and len(table) == 1
                and _is_left_open(table, limits)
            ):
                text += (
                    "\nThe interval holds 0, where modifiers mean nothing, and is left open beyond."
                )
            tables.append(f"{title}:\n{text}")
        return tables + coefficient_tables(rest, parameters, names, True, level, own, profiled)

    def _outline(self) -> Outline:
        return Outline(self._model.form.parts(self._design)[0], self._conditioned_on)

    def _difference(self, columns: Floats, cells: Ints, reference: Ints) -> Estimates:
        """From the columns of the log-linear part, in which the offsets follow at once."""
        whole = np.zeros((len(self._design.names), columns.shape[1]))
        whole[np.setdiff1d(np.arange(len(whole)), self._model.form.own)] = columns
        return super()._difference(whole, cells, reference)

    def _report(
        self, labels: Labels | None, level: float, method: IntervalMethod | None = None
    ) -> Report:
        report, form = super()._report(labels, level, method), self._model.form
        with collected_warnings():  # they have been given
            words = Words(self._design, labels, self._setting.limits)
        rows, adjusted = list(report.rows), list(report.adjusted)
        _, linear, modifiers = form.parts(self._design)
        for part, columns in ((linear, form.linear), (modifiers, form.modifiers)):
            results = partial(self._results, columns, level, method)
            unused: Any = None
            maker = _Rows(Outline(part), words, self._counts, unused, unused, True, False, results)
            own, rest = maker.rows_and_rest()
            if part is linear:
                kind = "linear; modifiers at 0" if len(form.modifiers) else "linear"
                own = [replace(r, level=r.level.replace("per unit", "1 against 0")) for r in own]
            else:
                kind = "ratio of the excess"
            rows += [replace(row, variable=f"{row.variable} ({kind})") for row in own]
            adjusted += [f"{term} ({'linear' if part is linear else 'modifier'})" for term in rest]
        return replace(report, rows=rows, adjusted=adjusted)

    def _results(
        self, columns: Ints, level: float, method: IntervalMethod | None, one: Floats, other: Floats
    ) -> tuple[Estimates, Estimate]:
        """For a table: the ratios between two sets of the linear `columns`, or of the modifiers."""
        sides, form = np.zeros((2, len(self._design.names), one.shape[1])), self._model.form
        sides[:, columns], cells = (one, other), np.zeros(one.shape[1], dtype=np.intp)
        if columns is not form.linear:
            change = sides[0] - sides[1]
            found = super()._difference(change, cells, cells)
            return found, self._intervals(
                found, lambda k: Combination.of_difference(change[:, k], 0, 0), level, method, True
            )
        beta = self._parameters.solution.beta
        is_negative = np.any([form.factor(beta, side[form.own]) < 0 for side in sides], axis=0)
        sides[:, :, is_negative] = 0.0
        found, limits = self._ratios(sides[0], sides[1], (cells, cells), level, method)
        for values in (*found[:2], *limits.values()):
            values[is_negative] = np.nan
        return found, limits

    def _without(self, term: Term) -> tuple[float, float] | None:
        model, data, design = self._model, self._data, without(self._design, term)
        if data is None or design is None:
            return None
        design, terms = self._as_fitted(design, data), model.form.terms
        if terms.isdisjoint(design.terms):
            smaller, solution = estimate(data, design, model.rule, model.expected, None)
        else:
            smaller, solution = estimate_linear(data, design, model.rule, model.expected, terms)
        cells = 0 if design.baseline is None else len(smaller.observed.cells)
        return solution.loglik, cells + solution.df

    def _test_of_term(self, term: Term) -> NamedTest:
        """Without any excess the modifiers mean nothing, so that test has no known distribution."""
        form = self._model.form
        is_last = form.terms == {term} and len(form.modifiers)
        return NO_TEST if is_last else super()._test_of_term(term)

    def _profiles(self) -> Profiles:
        model, data = self._model, self._records()
        design = self._as_fitted(self._design, data)
        likelihood = linear_likelihood(data, design, model.rule, model.expected, model.form.terms)
        likelihood = likelihood.with_nodes(model.rule.nodes)
        boundary = linear_boundary(likelihood).around(self._parameters.solution.beta)
        return nullcontext(LinearProfiles(likelihood, self._parameters.solution, boundary))

    def _comparable(self) -> Comparable:
        has_modifiers = bool(len(self._model.form.modifiers))
        return replace(super()._comparable(), has_linear=True, has_modifiers=has_modifiers)

    def _seen(self, records: Records, elapsed: Floats) -> DesignAtPoints:
        """Each part's columns times marks of its own, so that it is nested only in the same part.

        The linear terms take up any constant in the modifiers.
        """
        seen, form = super()._seen(records, elapsed), self._model.form
        z, w = seen.columns[form.linear], seen.columns[form.modifiers]
        marks = np.random.default_rng(1).normal(size=(2, len(records)))
        seen.columns[form.linear] = z * marks[0]
        seen.columns[form.modifiers] = (w - w.mean(axis=1, keepdims=True)) * marks[1]
        return seen

    def _facts(self) -> dict[str, str]:
        form = self._model.form
        terms = [":".join(term) for term in self._design.written if term in form.terms]
        excess = " + ".join(f"slope * {term}" for term in terms)
        if len(form.modifiers):
            excess = (f"({excess})" if len(terms) > 1 else excess) + " * exp(modifiers)"
        return super()._facts() | {"Link": f"exp(formula) * (1 + {excess})"}


class StratifiedLinearFit(LinearFit, StratifiedPoissonFit):
    """What `poisson` returns with `linear` and `strata`."""


def _is_left_open(table: pd.DataFrame, limits: Mapping[str, Limits]) -> bool:
    return any(-np.sign(table["estimate"][name]) * np.inf in ends for name, ends in limits.items())


def _linear_ratio(slope: float, z: Floats, reference: Floats) -> Floats:
    """(1 + slope z) / (1 + slope reference), also where the slope is infinite or either is 0."""
    sides = [1 + (np.clip(slope, -1e150, 1e150) * own) for own in (z, reference)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio: Floats = np.maximum(sides[0], 0.0) / np.maximum(sides[1], 0.0)
    ratio[np.isnan(ratio)] = np.where(sides[0] < sides[1], 0.0, np.inf)[np.isnan(ratio)]
    return np.select([ratio > 1e100, ratio < 1e-100], [np.inf, 0.0], ratio)


@dataclass(frozen=True, eq=False)
class _Rows(RowMaker):
    """Rows whose `ratios` need the columns of both sides, and not just their difference."""

    ratios: Callable[[Floats, Floats], tuple[Estimates, Estimate]]

    def _results(
        self, effect: Effect, group: tuple[int, ...], present: list[tuple[int, ...]]
    ) -> list[dict[str, Any]]:
        one = self._values(effect, [(*group, *at) for at in present]).matrix()
        limits: Estimate = {}

        def difference(columns: Floats, *_: Ints) -> Estimates:
            estimates, own = self.ratios(one, one - columns)
            limits.update(own)
            return estimates

        maker = replace(self, difference=difference, intervals=lambda *_: limits)
        return RowMaker._results(maker, effect, group, present)  # noqa: SLF001
