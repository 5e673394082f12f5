"""A fitted Poisson model, and its predictions."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, check_choice, positive_number
from lexis.core.estimates import Estimate, estimate_frame, exp_limits, plain_limits
from lexis.core.labels import ScaleNames, described
from lexis.core.options import AgeStandard, IntervalMethod, PoissonResidual
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.newton import Solution
from lexis.fitting.readings import is_constant_between
from lexis.fitting.records import Records, Selection
from lexis.fitting.set_up import ModelData
from lexis.followup.breaks import further_split, splits_at
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.models.nesting import Comparable, DesignAtPoints, TimeReading, along_records
from lexis.models.parameters import Estimates, with_errors
from lexis.models.poisson.estimate import estimate, likelihood_of
from lexis.models.poisson.likelihood import baseline_of
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.population_events import PopulationEvents, Unsplit
from lexis.models.poisson.profile import CellProfiles
from lexis.models.poisson.rate import LogRates, PoissonParameters, PoissonRateModel
from lexis.models.poisson.residuals import residuals
from lexis.models.poisson.rules import Exact
from lexis.models.profile_limits import Profiles
from lexis.models.rate_fit import RateFit
from lexis.models.table import count_headings
from lexis.models.terms import without
from lexis.predict.curves import warning_of_gaps
from lexis.predict.mixture import Mixture

_BATCH = 200_000
_MOST_NUMBERS = 500_000_000  # in a matrix for statsmodels
_INSTANT = 1e-9


class PoissonFit(RateFit):
    """A fitted rate model, as `poisson` returns it.

    It keeps the columns that it was fitted to. A pickle of it holds none of them.
    """

    _parameters: PoissonParameters
    _rate_model: PoissonRateModel
    _can_profile = True
    _RECORDS = ("_unsplit",)

    def __init__(
        self,
        rate_model: PoissonRateModel,
        at: str,
        unsplit: Unsplit | None = None,
        population: PopulationEvents | None = None,
    ) -> None:
        super().__init__(rate_model, rate_model.parameters)
        self._unsplit, self._population = unsplit, population
        self._model, self._at, self._rate_name = rate_model.parameters.model, at, "rate"
        if self._model.expected is not None:
            self._rate_name = "SMR"
        elif rate_model.is_excess:
            self._rate_name = "excess rate"
        self._ratio_name = f"{self._rate_name} ratio"

    @property
    def at(self) -> str:
        """How the formula saw time along a record: the argument `at` of `poisson`."""
        return self._at

    @property
    def deviance(self) -> float:
        """The deviance over the split records or the table's rows.

        It is -2 `llf` plus a constant of the records, under any reading of time. With `excess`,
        the population's rates must be a column, so that each record or row has one.
        """
        expected = 0.0 if self._population is None else self._population.total
        if expected is None:
            raise LexisError(
                "A model with excess=ReferenceRates has no deviance, since the population's rate "
                "changes along its records. Fit a table, or the column of lx.add_rates; or use "
                "lexis.compare, .llf or .aic."
            )
        observed = self._model.observed
        return 2 * (observed.saturated - float(observed.events.sum()) - self.llf + expected)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of a table's `deviance`: its rows, less the model's parameters."""
        setting = self._setting
        if setting.layout is not None or setting.account.is_weighted:
            raise LexisError(
                "Only the deviance of an unweighted table tests the fit. Fit the result of "
                "lexis.tabulate, or use lexis.compare."
            )
        return setting.account.used.records - self._parameters.df

    def rate(self, new: Any = None, per: float = 1, *, level: float = 0.95) -> pd.DataFrame:
        """The rate at each row of `new`; with `expected` the SMR, with `excess` the excess rate.

        Parameters
        ----------
        new
            A frame, or a dict whose single values broadcast, with every variable of the formula.
            A band holds its left edge. Without a random effect's group, the rate is the mean over
            groups; the group ``"none (effect 0)"`` has an effect of 0.
        per
            The amount of person-time that the rate is given for.
        level
            The confidence level.

        Returns
        -------
        The columns of `new`, then ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")
        >>> fit.rate({"tfe": [100, 500], "sex": 2}, per=365.25)["estimate"].round(2).tolist()
        [0.48, 0.87]
        """
        shown, rows = self._reader.new(new)
        (rates,) = self._log_rates(len(shown), rows)
        mixture = Mixture.of(self._rate_model, rows, len(shown))
        (value, se, df), (shift, slopes) = self._parameters.with_errors(rates), mixture.log_mean()
        se = np.sqrt(np.maximum(se**2 + mixture.added_variance(rates.gradient, slopes), 0.0))
        df = mixture.degrees(df, se**2, 1.0, slopes)
        limits = exp_limits(value + shift + np.log(positive_number("per", per)), se, level, df)
        return self._rate_frame(shown, limits, per)

    def difference(
        self, new: Any, reference: Any, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The rate at each row of `new`, less that at the same row of `reference`.

        The arguments and the result are as for `ratio` and `rate`, but no variable cancels.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "C(sex)")
        >>> fit.difference({"sex": 1}, {"sex": 2}, per=365.25)["estimate"].round(3).tolist()
        [0.412]
        """
        shown, rows, reference_rows, _ = self._reader.pair(new, reference, cancel=False)
        a, b = self._log_rates(len(shown), rows, reference_rows)
        mixtures = [Mixture.of(self._rate_model, own, len(shown)) for own in (rows, reference_rows)]
        (shift_a, by_a), (shift_b, by_b) = (mixture.log_mean() for mixture in mixtures)
        with np.errstate(invalid="ignore", over="ignore"):
            of_a, of_b = positive_number("per", per) * np.exp(
                [a.value + shift_a, b.value + shift_b]
            )
            variance, df = self._parameters.variance_of_difference(a, b, of_a, of_b)
            variance += mixtures[0].added_variance(
                of_a * a.gradient - of_b * b.gradient, of_a * by_a - of_b * by_b
            )
            df = mixtures[0].degrees(df, variance, of_a - of_b, of_a * by_a - of_b * by_b)
            # A rate of 0 has no standard error, so neither has a difference from it.
            variance[np.isinf(a.value) | np.isinf(b.value)] = np.nan
            value, se, _ = with_errors(of_a - of_b, variance, df)
            limits = plain_limits(value, se, level, df)
        return self._rate_frame(shown, limits, per, " difference")

    def differences(
        self,
        terms: Any = None,
        per: float = 1,
        *,
        level: float = 0.95,
        method: IntervalMethod | None = None,
    ) -> pd.DataFrame:
        """With ``link="identity"``: the adjusted rate differences, which are `params`, with limits.

        They take the place of `ratios`. `effect` and `table` then give differences too, and `table`
        takes `per`. For a log-linear fit, see `difference`.

        Parameters
        ----------
        terms
            One name or several, as in `ratios`. An intercept and bands are rates.
        per
            The amount of person-time that they are given for.
        level
            The confidence level.
        method
            ``"wald"`` or ``"profile"``, as in `conf_int`.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "age + C(sex)", link="identity")
        >>> fit.differences("sex", per=365.25).round(3)
                     estimate     se  lower  upper
        C(sex)[T.2]    -0.385  0.132 -0.644 -0.126
        """
        raise LexisError(
            "In this model a rate difference depends on all the covariates. Use difference(new, "
            "reference); or, for one adjusted difference, fit with link='identity'."
        )

    def survival(
        self,
        start: Any,
        times: Any,
        *,
        average: bool = False,
        standard: AgeStandard | Mapping[Any, float] | None = None,
        age: str | None = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """``exp(-cumulative)``, with the same arguments and columns.

        It is refused unless the model covers every way out, and the event happens only once. With
        ``average=True`` it is the mean of the rows' survival curves. With `excess` it is net
        (relative) survival, which leaves out the population's deaths: no real-world probability.

        Parameters
        ----------
        standard
            Standardise the `average` by age: the mean curves of groups of the age at the origin
            get these weights. As in `relative_survival`, it is ``"icss1"``, ``"icss2"``,
            ``"icss3"`` or ``{age: weight}``, with left edges in years, or labels such as ``"75+"``.
        age
            The column of `start` for `standard`: by default the follow-up's scale of age, or else
            ``"age"``. One that is no time scale holds years, or labels of bands.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")
        >>> fit.survival({"sex": [1, 2]}, times=365)["estimate"].round(2).tolist()
        [0.35, 0.54]
        >>> fit, weights = lexis.poisson(lx, "age"), {"<65": 1, "65+": 1}
        >>> fit.survival(lx.data, 365, average=True, standard=weights)["estimate"].round(2).item()
        0.42
        """
        return self._survival(
            self._rate_model, start, times, average, standard, age, level, progress
        )

    def residuals(
        self, kind: PoissonResidual = "martingale", *, progress: bool = True
    ) -> "pd.Series[float]":
        """Residuals by record, in the order of `lx.data`; or by a table's row, with its index.

        Records that were not in the fit get NaN. With `lex_to`, a record's events and expected
        events are summed over its destinations. With `excess`, the population's events are among
        those expected. No residual is multiplied by the weights.

        Parameters
        ----------
        kind
            "martingale" is the events less the expected events, which R calls the response
            residual. "pearson" divides that by the square root of the expected events. "deviance"
            is the signed square root of the record's deviance.
        progress
            Whether long work shows a progress bar.

        Examples
        --------
        >>> lexis.poisson(lx, "age + C(sex)").residuals().head(3).round(3).tolist()
        [-0.04, -0.407, -2.59]
        """
        check_choice("kind", kind, PoissonResidual)
        source = self._data if self._unsplit is None else self._unsplit
        with progress_bar("Poisson residuals", progress):
            return residuals(self._rate_model, source, self._strata, kind)

    def to_statsmodels(self) -> Any:
        """The same model as a fitted statsmodels GLM, with a row for each split record.

        Aliased columns, and bands without events, are left out of it. Its own `predict` drops the
        person-time. A smooth exact fit has a row for each quadrature node and each event instead:
        the coefficients and standard errors hold, the deviance differs by a constant, and residuals
        mean nothing. Its sandwich is the plain one, as with ``small_sample=False``.

        Examples
        --------
        >>> fit = lexis.poisson(lx, "band(tfe) + age", split={"tfe": 365})
        >>> bool(np.isclose(fit.to_statsmodels().deviance, fit.deviance))
        True
        """
        if self._setting.copies_apart and self._setting.account.is_weighted:
            raise LexisError(
                "statsmodels cannot take each copy of a person as a cluster. Hand over a fit with "
                "robust=False, or one to the repeated rows."
            )
        robust = self._setting.cluster is not None
        return _to_glm(self._rate_model.held, self._model, self._parameters.solution, robust)

    def _rate_frame(
        self, rows: pd.DataFrame, limits: Estimate, per: float, kind: str = ""
    ) -> pd.DataFrame:
        """Rates, SMRs or excess rates, or their differences, with the words for what they are."""
        scale_names, name = self._setting.scale_names, f"{self._rate_name}{kind}"
        if self._model.expected is None:
            # A table's person-time is any column, and need not be in the unit of its scales.
            name += f" {(scale_names if self._setting.layout else ScaleNames()).per(per)}"
        elif per != 1:
            name += f" \N{MULTIPLICATION SIGN} {per:,.10g}"
        return described(estimate_frame(rows, limits), name, scale_names)

    def _log_rates(self, size: int, *sides: Mapping[str, Any]) -> list[LogRates]:
        self._setting.warn_of_extrapolation(*sides)
        with warning_of_gaps() as on_gap:
            values = [self._design.on(rows, size) for rows in sides]
            return [
                self._parameters.log_rates_at(v, on_gap, {}, values[0].groups()) for v in values
            ]

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        a, b = (self._design.on(side, size) for side in (rows, reference))
        differences = self._column_differences(rows, reference, size, cancelled)
        return self._parameters.log_ratios(
            a.cells(), b.cells(), differences, a.groups(), b.groups()
        )

    def _difference(self, columns: Floats, cells: Ints, reference: Ints) -> Estimates:
        if np.array_equal(cells, reference):
            return super()._difference(columns, cells, reference)
        return self._parameters.log_ratios(cells, reference, columns, None, None)

    @property
    def _data(self) -> ModelData | None:
        """What it was fitted to, if that is in memory."""
        setting, held = self._setting, self._rate_model.held
        if held is None:
            return None
        return ModelData(setting.account, setting.transitions, setting.cluster, held)

    def _level_counts(self) -> LevelCounts:
        if self._population is not None:
            return self._population.by_level
        if (data := self._data) is not None:
            return data.total(self._model.level_counts, _BATCH, whole_persons=True)
        return self._model.observed.by_level

    def _count_headings(self) -> Mapping[str, str]:
        headings, held = count_headings(self._setting), self._rate_model.held
        if self._population is not None:
            return headings | count_headings(self._setting, expected="Expected")
        if self._model.expected is None:
            return headings
        if self._setting.layout is None and held is not None and (held.source.duration == 1).all():
            del headings["person_time"]  # a table of expected counts has none
        return headings | count_headings(self._setting, expected="Expected")

    def _without(self, term: Term) -> tuple[float, float] | None:
        model, data, design = self._model, self._data, without(self._design, term)
        if data is None or design is None:
            return None
        design = self._as_fitted(design, data)
        smaller, solution = estimate(data, design, model.rule, model.expected, model.excess)
        cells = 0 if design.baseline is None else len(smaller.observed.cells)
        return solution.loglik, cells + solution.df

    def _why_no_profile(self) -> str | None:
        if self._rate_model.held is None:
            return "A fit to partitions keeps no records. Fit a Lexis, or a table from tabulate."
        return super()._why_no_profile()

    def _profiles(self) -> Profiles:
        data = self._data
        assert data is not None
        likelihood = likelihood_of(self._model, self._as_fitted(self._design, data), data)
        return nullcontext(CellProfiles(likelihood, self._parameters.solution))

    def _as_fitted(self, design: Design, data: ModelData) -> Design:
        """A design with whatever this fit has beside its formula."""
        return design

    def _comparable(self) -> Comparable:
        held, layout, breaks = self._rate_model.held, self._setting.layout, None
        records = held.records() if isinstance(held, Selection) else None
        if layout is not None and self.at != "exact":
            breaks = further_split(layout, splits_at(self._model.rule.breaks)).breaks
        shared = {
            "kinds of model": "Poisson",
            "strata": None,
            "links": "identity" if self._rate_model.is_additive else "log",
            "uses of lex_to (one pools the destinations)": "lex_to" in self._design.types,
            "population rates (excess=) at their events": self._model.population,
        }
        return Comparable(
            self._setting,
            self._parameters,
            shared,
            records,
            along_records,
            self._seen,
            reading=self._reading,
            breaks=breaks,
        )

    def _seen(self, records: Records, elapsed: Floats) -> DesignAtPoints:
        model, offset = self._model, np.zeros(len(records))
        if self.at == "end":  # as far as the end of the moment's piece
            until = records.duration
            for scale, breaks in model.rule.breaks.items():
                if (start := records.starts.get(scale)) is not None:
                    ahead = np.searchsorted(breaks, start + elapsed - model.rule.tolerance)
                    until = np.fmin(until, np.append(breaks, np.inf)[ahead] - start)
            elapsed = until
        if model.expected is not None:
            # Without records, rates of one name are the same, and vary as nothing else does.
            made_up = np.random.default_rng(list(model.expected.encode())).random(len(records))
            offset = np.log(np.maximum(records.columns.get(model.expected, made_up), 1e-300))
        at = model.at_events(replace(records, duration=elapsed))
        cells = None if self._design.baseline is None else at.cells
        return DesignAtPoints(at.columns + model.centre[:, None], cells, offset)

    @property
    def _reading(self) -> TimeReading | None:
        design, layout = self._design, self._setting.layout
        if layout is None or (self.at == "exact" and design.is_stepwise):
            return None
        if self.at == "exact":
            return TimeReading("exact")
        split = further_split(layout, splits_at(self._model.rule.breaks))
        if is_constant_between(design, split.breaks, layout.tolerance):
            return None
        return TimeReading(self.at, self._model.observed.saturated)

    def _facts(self) -> dict[str, str]:
        model, facts = self._model, super()._facts()
        if self._setting.transitions is not None:
            how = "the rate is integrated along each record"
            if self.at != "exact":
                how = f"each scale is read at the {self.at} of each record"
            facts["Time"] = f'at="{self.at}": {how}'
        if model.expected is not None:
            facts["Reference"] = f"{model.expected}; rates are SMRs, and ratios are ratios of SMRs"
        if model.excess is not None:
            facts["Excess over"] = f"{model.excess}; rates and ratios are of the excess rate"
            facts["Survival"] = "net (relative), which is no real-world probability"
            facts["Log-likelihood"] += "; compares only with fits against the same rates"
        return facts


def _to_glm(held: Selection | None, model: PoissonModel, solution: Solution, robust: bool) -> Any:
    """Fit the GLM, starting from our estimates. It has no aliased columns or empty bands."""
    import statsmodels.api as sm

    design = model.design
    if design.is_penalised:
        raise LexisError("A GLM has no penalties. Fit with ns() and C() to hand the model over.")
    if model.excess is not None:
        raise LexisError("to_statsmodels has no link for an excess rate. Fit it without excess=.")
    if held is None:
        raise LexisError("to_statsmodels needs the records in memory, and so a Lexis or a table.")
    names = design.baseline.names(model.event_cells) if design.baseline else []
    kept = np.flatnonzero(solution.estimated)
    if (size := len(held) * model.cost * (len(names) + len(kept))) > _MOST_NUMBERS:
        raise LexisError(
            f"statsmodels would need a matrix of about {size:,.0f} numbers; the limit is "
            f"{_MOST_NUMBERS:,}. Hand over a fit to fewer bands, or to a table from lexis.tabulate."
        )
    rows = _glm_rows(model, held.records())
    rows = {
        name: values[..., rows["cell"] < len(model.event_cells)] for name, values in rows.items()
    }
    cells = rows["cell"] == np.arange(len(names))[:, None]
    columns = np.vstack([cells, rows["columns"][kept]]).T
    exog = pd.DataFrame(columns, columns=names + [design.names[j] for j in kept])
    log_rates = baseline_of(solution).at(solution.beta)[: len(names)] - model.centre @ solution.beta

    weights = {"var_weights" if robust else "freq_weights": rows["weights"]}
    glm = sm.GLM(
        pd.Series(rows["events"], name="events"),
        exog,
        family=sm.families.Poisson(),
        exposure=rows["exposure"],
        offset=rows["columns"][-design.offsets :].sum(axis=0) if design.offsets else None,
        **({} if held.weighting is None else weights),
    )
    errors: dict[str, Any] = {}
    if robust:
        groups = {"groups": rows["cluster"], "use_correction": False}
        errors = {"cov_type": "cluster", "cov_kwds": groups}
    with warnings.catch_warnings():
        # Its doubt does not apply here: this is the sandwich of our own fit.
        warnings.filterwarnings("ignore", "cov_type not fully supported with var_weights")
        return glm.fit(start_params=np.concatenate([log_rates, solution.beta[kept]]), **errors)


def _glm_rows(model: PoissonModel, records: Records) -> dict[str, Any]:
    """A row for each moment; one without person-time is put in no cell."""
    moments = model.rule.moments(records)
    record, exposure = moments.record, moments.exposure
    values = model.design.on(records.columns, len(records)).along(record, moments.times)
    columns, cells = values.matrix(), values.cells()
    events = records.events[record] * np.append(record[1:] != record[:-1], True)
    if isinstance(model.rule, Exact) and not model.design.is_stepwise:
        # No node is at an event, so each gets a row of its own, with next to no person-time.
        cases = np.flatnonzero(records.events)
        at = model.at_events(records.select(cases))
        record, cells = np.append(record, cases), np.append(cells, at.cells)
        columns = np.hstack([columns, at.columns + model.centre[:, None]])
        events = np.append(0 * events, records.events[cases])
        exposure = np.append(exposure, _INSTANT * at.exposure)
    if model.expected is not None:
        exposure = exposure * records.columns[model.expected][record]
    return {
        "columns": columns,
        "cell": np.where(exposure > 0, model.index_of(cells), np.iinfo(np.intp).max),
        "events": events,
        "exposure": exposure,
        "weights": records.weights[record],
        "cluster": records.cluster_numbers()[record],
    }
