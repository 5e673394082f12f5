"""A Poisson fit with the identity link: the rate is the formula, and effects are differences."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, positive_number
from lexis.core.estimates import Degrees, Estimate, estimate_frame, exp_limits, plain_limits
from lexis.core.labels import ScaleNames, described
from lexis.core.options import IntervalMethod
from lexis.core.text import Labels
from lexis.fitting.clusters import warn_of_lone_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Selection
from lexis.fitting.set_up import ModelData
from lexis.formula.columns import Rows
from lexis.formula.effects import Term
from lexis.models.parameters import Estimates, with_errors
from lexis.models.poisson.excess import refuse_unsupported
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.forms.estimate import (
    additive_boundary,
    additive_likelihood,
    estimate_additive,
    with_bands_as_columns,
)
from lexis.models.poisson.forms.fit import FormFit, finished
from lexis.models.poisson.forms.form import FormModel, refuse_negative
from lexis.models.poisson.forms.profile import BoundedProfile
from lexis.models.poisson.population_events import PopulationEvents, Unsplit
from lexis.models.poisson.rate import PoissonParameters, PoissonRate, PoissonRateModel
from lexis.models.poisson.rules import Rule
from lexis.models.profile_limits import Profiles
from lexis.models.small_counts import without_small_counts
from lexis.models.table import Report, table_of
from lexis.models.terms import positions_of, without
from lexis.predict.curves import warning_of_gaps
from lexis.predict.rate_model import Gap, OnGap, Slopes, place_of

_NEXT_TO_NONE = 1e-100  # stands for a rate of 0, whose logarithm has no gradient


class AdditiveRateModel(PoissonRateModel):
    """No variable multiplies its rate. An excess rate, and its integral, may be negative."""

    is_additive = True

    def __init__(
        self,
        setting: ModelInfo,
        parameters: PoissonParameters,
        held: Selection | None,
        knows_scales: bool,
    ) -> None:
        super().__init__(setting, parameters, held, knows_scales)
        self.title = f"Additive Poisson {'excess ' * self.is_excess}rate model"

    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> PoissonRate:
        """The rate for the profiles in `frame`."""
        return _AdditiveRate(self, frame, on_gap)

    def limits(self, estimate: Floats, se: Floats, level: float, df: Degrees) -> Estimate:
        """Symmetric ones, as the estimate is linear in the coefficients; for a rate, from 0 up."""
        estimate = np.where(np.abs(estimate) < np.sqrt(_NEXT_TO_NONE), 0.0, estimate)
        found = plain_limits(estimate, se, level, df)
        return found if self.is_excess else found | {"lower": np.maximum(found["lower"], 0.0)}

    def rates(self, columns: Floats, on_gap: OnGap, times: Rows) -> Floats:
        """The rates at these columns, which become 0 where there is none."""
        model, solution = self.parameters.model, self.solution
        assert isinstance(model, FormModel)
        rates = model.form.factor(solution.beta, columns)
        gaps = {"unseen": np.isnan(rates)}
        if solution.idle.size or solution.escapes.size:
            scaled = columns / np.maximum((1 / solution.scale) @ np.abs(columns), _NEXT_TO_NONE)
            gaps["open"] = solution.undetermined(scaled) | (solution.escape(scaled) != 0)
        for kind in (kind for kind in gaps if gaps[kind].any()):
            on_gap(Gap(kind, place_of(gaps[kind], times), values=int(gaps[kind].sum())))
            rates[gaps[kind]], columns[:, gaps[kind]] = np.nan, 0.0
        if not self.is_excess:
            refuse_negative(rates < 0, times)
        elif (rates < 0).any():
            on_gap(Gap("negative", place_of(rates < 0, times)))
        return rates


class _AdditiveRate(PoissonRate):
    def __init__(self, model: AdditiveRateModel, frame: pd.DataFrame, on_gap: OnGap) -> None:
        super().__init__(model, frame, on_gap)
        self._model = model

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes]:
        columns = self._values.along(profile, times).matrix()
        rates = self._model.rates(columns, self._on_gap, times)
        rates[rates == 0] = _NEXT_TO_NONE
        columns /= np.nan_to_num(rates, nan=1.0)
        return rates, Slopes(np.zeros(len(rates), dtype=np.intp), columns)


class AdditiveFit(FormFit):
    """What `poisson` returns with ``link="identity"``. It has `differences` in place of `ratios`.

    All else is as in `PoissonFit`, but that the confidence intervals of `rate` and `cumulative` are
    symmetric, down to 0, and that `effect` and `table` give differences.
    """

    _rate_model: AdditiveRateModel
    _argument, _has_ratios = "link='identity'", False

    def _finish(self, data: ModelData) -> None:
        self._ratio_name, self._profiled_columns = f"{self._rate_name} difference", self._bounded
        super()._finish(data)

    def differences(
        self,
        terms: Any = None,
        per: float = 1,
        *,
        level: float = 0.95,
        method: IntervalMethod | None = None,
    ) -> pd.DataFrame:
        """See `PoissonFit.differences`."""
        model, chosen = (self._design, self._parameters), list(range(len(self._coefficients)))
        if terms is not None:
            named = (k for name in as_list(terms) for k in positions_of(*model, name, widely=True))
            chosen = list(dict.fromkeys(named))
        table = self._coefficients.iloc[chosen]
        limits = self._intervals_at(table, chosen, level, method, False)
        return self._per(pd.DataFrame(limits, index=table.index), per)

    def ratios(self, *_: Any, **__: Any) -> NoReturn:
        """Refused: see `differences`, and `ratio` for that of two rates."""
        raise LexisError(
            "With link='identity' the coefficients are differences, and their exponentials mean "
            "nothing. Use differences(); or ratio(new, reference), for that of two given rates."
        )

    def rate(self, new: Any = None, per: float = 1, *, level: float = 0.95) -> pd.DataFrame:
        """As `PoissonFit.rate`. A negative rate is refused, but an excess rate may be negative."""
        shown, rows = self._reader.new(new)
        rates, columns = self._rates(len(shown), rows)[0]
        rates, se, df = self._with_errors(positive_number("per", per) * rates, per * columns)
        return self._rate_frame(shown, self._rate_model.limits(rates, se, level, df), per)

    def difference(
        self, new: Any, reference: Any, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """As `PoissonFit.difference`. A variable may be left out of both where it cancels."""
        shown, rows, others, cancelled = self._reader.pair(new, reference, cancel=True)
        if cancelled:
            self._setting.warn_of_extrapolation(rows, others)
        else:
            (one, _), (other, _) = self._rates(len(shown), rows, others)
        columns = self._column_differences(rows, others, len(shown), cancelled)
        if (unseen := np.isnan(columns).any(axis=0)).any() and cancelled:
            with warning_of_gaps() as on_gap:
                on_gap(Gap("unseen", ""))
        cells, columns = np.zeros(len(shown), dtype=np.intp), np.nan_to_num(columns)
        value, se, df = self._difference(positive_number("per", per) * columns, cells, cells)
        value[unseen] = se[unseen] = np.nan
        if not cancelled:  # a rate of 0 has no standard error, so neither has a difference from it
            se[((one == 0) | (other == 0)) & columns.any(axis=0)] = np.nan
        return self._rate_frame(shown, plain_limits(value, se, level, df), per, " difference")

    def ratio(self, new: Any, reference: Any, *, level: float = 0.95) -> pd.DataFrame:
        """As `PoissonFit.ratio`, but no variable cancels, and both rates must be above 0."""
        shown, rows, others, _ = self._reader.pair(new, reference, cancel=False)
        (one, columns), (other, reference_columns) = self._rates(len(shown), rows, others)
        if ((one < 0) | (other < 0)).any():
            raise LexisError("An excess rate is negative here, and has no ratio. Use difference().")
        with np.errstate(divide="ignore", invalid="ignore"):
            gradient = np.nan_to_num(columns / one - reference_columns / other, posinf=0, neginf=0)
            log_ratio, se, df = self._with_errors(np.log(one / other), gradient)
        frame = estimate_frame(shown, exp_limits(log_ratio, se, level, df))
        return described(frame, f"{self._rate_name} ratio", self._setting.scale_names)

    def table(
        self,
        labels: Labels | None = None,
        digits: int = 2,
        *,
        per: float = 1,
        level: float = 0.95,
        min_count: int | None = None,
        method: IntervalMethod | None = None,
    ) -> pd.DataFrame:
        """As `PoissonFit.table`, with the rate differences for the person-time `per`."""
        report = self._report_per(self._report(labels, level, method), per)
        if min_count is not None:
            report = without_small_counts(report, min_count, not self._setting.account.are_copies)
        return table_of(report, digits)

    def _effects(self, rows: pd.DataFrame, reference: pd.DataFrame, level: float) -> pd.DataFrame:
        return self.difference(rows, reference, level=level)

    def _words_for(self, per: float) -> str:
        names = self._setting.scale_names if self._setting.layout else ScaleNames()
        return f"{self._ratio_name} {names.per(positive_number('per', per))}"

    def _per(self, differences: pd.DataFrame, per: float) -> pd.DataFrame:
        words = self._words_for(per)
        return described(per * differences, words, self._setting.scale_names)

    def _report_per(self, report: Report, per: float) -> Report:
        words = self._words_for(per)
        rows = [replace(row, limits=tuple(per * x for x in row.limits)) for row in report.rows]
        return replace(report, measure=words, rows=rows)

    def _rates(self, size: int, *sides: Rows) -> list[tuple[Floats, Floats]]:
        """The rates in some sets of rows, each with its columns."""
        self._setting.warn_of_extrapolation(*sides)
        with warning_of_gaps() as on_gap:
            matrices = [self._design.matrix(rows, size) for rows in sides]
            return [(self._rate_model.rates(own, on_gap, {}), own) for own in matrices]

    def _with_errors(self, values: Floats, gradient: Floats) -> Estimates:
        solution = self._parameters.solution
        return with_errors(values, solution.variance(gradient), solution.degrees(gradient))

    def _along(self, data: ModelData) -> ModelData:
        return along_population(data, self._unsplit)

    def _without(self, term: Term) -> tuple[float, float] | None:
        model, data, design = self._model, self._data, without(self._design, term)
        if data is None or design is None:
            return None
        design = with_bands_as_columns(data, design, model.rule)
        _, solution = estimate_additive(data, design, model.rule, model.excess, self._along(data))
        return solution.loglik, solution.df

    def _profiles(self) -> Profiles:
        model, data, solution = self._model, self._records(), self._parameters.solution
        likelihood = additive_likelihood(data, self._design, model.rule, model.excess)
        boundary, _ = additive_boundary(likelihood, self._along(data))
        profile = BoundedProfile(
            likelihood.steadied, solution.beta, solution.estimated, boundary.around(solution.beta)
        )
        return nullcontext(lambda _: profile)

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        empty = {self._design.names[j] for j in _without_follow_up(self._parameters.solution)}
        aliased = np.array(self._design.names)[self._parameters.solution.missing]
        facts["Aliased"] = ", ".join(name for name in aliased if name not in empty)
        if self._model.excess is not None:
            facts["Excess over"] = f"{self._model.excess}; the excess rate may be negative"
        return facts | {"Link": f"identity: the {self._rate_name} is the formula"}


def along_population(data: ModelData, unsplit: Unsplit | None) -> ModelData:
    """The records, each with one rate of any population."""
    return data if unsplit is None else unsplit.split()


def _without_follow_up(solution: Solution) -> Ints:
    """The columns that are 0 throughout, such as those of ages that a period never saw."""
    return np.flatnonzero(solution.last.spread == 0)


def fit(
    data: ModelData,
    setting: ModelInfo,
    rule: Rule,
    excess: str | None,
    unsplit: Unsplit | None,
    at: str,
    knows_scales: bool,
) -> PoissonFit:
    """Fit the setting's design with the identity link."""
    design = with_bands_as_columns(data, setting.design, rule)
    if not design.names:
        raise LexisError("The formula has no terms. For one constant rate, write '1'.")
    if excess is not None:
        refuse_unsupported(design)
    setting, along = replace(setting, design=design), along_population(data, unsplit)
    model, solution = estimate_additive(data, design, rule, excess, along)
    aliased, empty = solution.aliased.copy(), _without_follow_up(solution)
    aliased[empty[empty < design.baseline_columns]] = False
    replace(solution, aliased=aliased).warn_of_faults(design.names)
    parameters = PoissonParameters(setting, data, model, solution)
    warn_of_lone_clusters(setting, parameters.solution)
    population = None if excess is None else PopulationEvents(model, data, unsplit)
    rate_model = AdditiveRateModel(setting, parameters, data.held, knows_scales)
    return finished(AdditiveFit(rate_model, at, unsplit, population), data)
