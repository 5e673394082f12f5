"""Regression on pseudo-values: link(E y) = an intercept for each time + beta x.

`pseudo.py` makes the values y, and `gee.py` solves the estimating equations.
"""

import keyword
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_frame, caller_variables, require_one_row_each
from lexis.core.errors import LexisError, check_choice, collected_warnings, count, listing, warn
from lexis.core.estimates import Estimate, estimate_frame, plain_limits
from lexis.core.memory import require_curves
from lexis.core.options import IntervalMethod, LinkName, PseudoMeasure
from lexis.core.times import distinct_times
from lexis.core.weights import Weights
from lexis.fitting.level_counts import count_levels
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution, typical_values
from lexis.fitting.records import Needs
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.formula.columns import Rows, take_rows
from lexis.formula.parse import Formula, parse_formula
from lexis.models.fit import Fit
from lexis.models.marginal.censoring import CensoringGroups, Covariates, read_censoring
from lexis.models.marginal.gee import LINKS, Equations
from lexis.models.marginal.persons import (
    Sampling,
    Support,
    columns_of,
    read_persons,
    refuse_running_terms,
)
from lexis.models.marginal.pseudo import Estimand, read_estimand, require_rows
from lexis.models.marginal.standardised import check_request
from lexis.models.parameters import Estimates, Parameters
from lexis.models.table import count_headings
from lexis.predict.profiles import Profiles
from lexis.predict.standardised import Standardised, Standardiser, wants_average

_ROUNDING = 1e-11
_BEYOND_ROUNDING = 1e-9  # a prediction so far past a bound is really past it
_DESIGN_COPIES = 5


def pseudo_regression(
    lx: Lexis,
    formula: str,
    times: Any,
    *,
    state: Any,
    measure: PseudoMeasure = "occupancy",
    link: LinkName = "identity",
    scale: str | None = None,
    censoring: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    progress: bool = True,
) -> "PseudoFit":
    """Relate a risk, a mean time or a mean count to covariates (Andersen et al. 2003).

    The outcome is the `pseudo_values`. It is fitted by statsmodels' GEE, with constant variance,
    independence as the working correlation, and sandwich standard errors by person.

    Parameters
    ----------
    lx, state, measure, scale, frequency_weights, sampling_weights, progress
        As for `pseudo_values`. Weights count in the pseudo-values and in the regression.
    formula
        A patsy right-hand side, of covariates that are fixed for each person. The name of the
        scale stands for the time of the pseudo-value, so ``C(t):x`` gives an effect at each time.
        ``offset(x)`` adds x on the scale of the link.
    times
        One position on the scale, or several. Each has its own intercept, and they share the
        effects.
    link
        "identity" gives differences, and "log" ratios. For an occupancy, "logit" gives odds ratios
        and "cloglog" ratios of -log(1 - p), as in `fine_gray`.
    censoring
        By default, where censoring depends on the covariates, the pseudo-values are made within
        groups that are censored alike; the summary says so. Or name the columns of such groups.
        ``[]`` makes them from everybody, as R does, persons with missing covariates included.

    See Also
    --------
    pseudo_values : The outcomes that it fits.
    fine_gray, ghosh_lin : Models for all times at once.

    References
    ----------
    Andersen, P. K., Klein, J. P. and Rosthøj, S. (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. Biometrika 90, 15-27.

    Examples
    --------
    >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Alive", measure="length_of_stay")
    >>> fit.conf_int().round(1)
                 lower  upper
    Intercept    220.8  261.7
    C(sex)[T.2]   26.5   85.0
    """
    check_choice("link", link, LinkName)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    carried_by(lx).refuse_clusters(
        "pseudo_regression", "Use lexis.aalen_johansen with reference=, or lexis.g_formula."
    )
    estimand = read_estimand(follow_up_of(lx), times, state, measure, scale, weighting)
    if link in ("logit", "cloglog") and measure != "occupancy":
        raise LexisError(
            f"link={link!r} is for probabilities, and measure={measure!r} is not one. Use "
            "'identity' or 'log'."
        )
    study, layout = estimand.study, estimand.study.follow_up.layout
    estimand = replace(estimand, times=distinct_times(estimand.times, layout.tolerance))
    require_rows(study, estimand.times, 8 * _DESIGN_COPIES * len(estimand.times))  # the intercepts
    parsed = _with_intercepts(formula, estimand)
    covariates = [name for name in parsed.columns if name != study.scale]
    moves = estimand.states if measure == "mean_count" else layout.states
    apart = read_censoring(study.follow_up, censoring)
    needs = Needs.of(parsed, groups=apart or (), weights=estimand.weighting)
    needs = replace(needs, columns=tuple(dict.fromkeys([*covariates, *(apart or ())])))
    data, records, complete = read_persons(study, moves, needs)
    sample = Sampling.of(records.weights, not estimand.persons.sampled)
    size, each, rows = len(records), len(estimand.times), records.columns
    records = records.select(np.repeat(np.arange(size), each))
    columns = {**records.columns, study.scale: np.tile(estimand.times, size)}
    records = replace(records, columns=columns)
    setting, x = columns_of(data, parsed, records, "column", _DESIGN_COPIES)
    design = setting.design
    with progress_bar("Pseudo-values", progress):
        if apart is None:
            own = x[:, each - 1 :: each]  # at the last time, every term has a column that is not 0
            candidates = Covariates.of_design(design, own - typical_values(own)[:, None])
            groups = CensoringGroups.found(estimand.censoring(complete), candidates, rows)
        else:
            groups = CensoringGroups.given(rows, apart, size)
        y = estimand.values(groups, complete)
    _require_variation(y, estimand)

    equations = Equations(x, y, LINKS[link], sample, design.offsets)
    solution = equations.solve()
    solution.warn_of_faults(design.names)
    free = np.flatnonzero(solution.estimated)
    support = Support(x[free], [design.names[j] for j in free], y.shape[1])
    support.require_events(
        [seen[complete].ravel() for seen in estimand.seen()],
        "in some level nobody, or everybody, is seen to have the outcome",
    )
    support.refuse_lone_persons(y.shape[1])
    if sample.size <= solution.rank + 1:
        raise LexisError(
            f"{sample.size} persons are too few for the standard errors of {solution.rank} "
            "coefficients. Use fewer terms, or fewer times."
        )
    counts = count_levels(design, records, [study.scale], repeated_for=study.scale)
    return PseudoFit(replace(setting, counts=counts), solution, estimand, equations, groups.words)


def _with_intercepts(text: str, estimand: Estimand) -> Formula:
    """The formula, led by an intercept for each time. To it the scale is a plain column."""
    follow_up, scale = estimand.study.follow_up, estimand.study.scale
    columns, variables = [*follow_up.columns, "lex_to"], caller_variables()
    parsed = parse_formula(text, columns, (), variables)
    refuse_running_terms(
        parsed,
        set(follow_up.layout.scales) - {scale},
        f"Only {scale!r} may be used as it is: it stands for the time of the pseudo-value.",
    )
    if not parsed.has_intercept:
        raise LexisError("Each time needs its intercept. Remove '0 +' or '- 1' from the formula.")
    if len(estimand.times) == 1:
        return parsed
    name = scale if scale.isidentifier() and not keyword.iskeyword(scale) else f"Q({scale!r})"
    # In brackets, a minus sign cannot take the intercepts away.
    terms = text.strip().removeprefix("~").strip() or "1"
    with collected_warnings():  # they were given above
        led = parse_formula(f"C({name}) + ({terms})", columns, (), variables)
    return replace(led, text=text, has_intercept=False)


def _require_variation(y: Floats, estimand: Estimand) -> None:
    times = estimand.times
    unit = times - estimand.origin if estimand.measure == "length_of_stay" else 1.0
    # A pseudo-value has the rounding of the estimate, times the number of persons.
    size = max(len(estimand.study.spells), estimand.persons.copies.sum())
    if (flat := np.ptp(y, axis=0) <= _ROUNDING * size * unit).any():
        raise LexisError(
            f"Everybody has the same pseudo-value at {listing(times[flat].tolist())}, as before "
            "the first event or after the last, so there is nothing to explain. Choose other "
            "times, or check state."
        )


class PseudoFit(Fit):
    """A fitted regression on pseudo-values, as `lexis.pseudo_regression` returns it."""

    _title = "Pseudo-value regression"
    _RECORDS = ("_equations",)

    def __init__(
        self,
        setting: ModelInfo,
        solution: Solution,
        estimand: Estimand,
        equations: Equations,
        censoring: str,
    ) -> None:
        super().__init__(setting, Parameters(setting.design.names, solution))
        self._equations, self._link = equations, equations.link
        self._axis, self._scale = estimand.study.axis, estimand.study.scale
        self._times, self._most, self._states = estimand.times, estimand.bound, estimand.states
        self._measure, self._method = estimand.measure, estimand.method
        self._outcome, self._is_incidence = estimand.describe(), estimand.is_incidence
        self._censoring = censoring
        self._ratio_name = _effect_name(estimand, self._link.name)
        self._has_ratios = self._link.name != "identity"

    def ratios(
        self, terms: Any = None, *, level: float = 0.95, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """``exp(params)`` with confidence intervals; `summary` names the ratio.

        The identity link has no ratios.

        Parameters
        ----------
        terms
            One name or several, each of a variable, a term or a coefficient. By default all but
            the intercepts.
        level
            The confidence level.
        method
            Only ``"wald"``: estimating equations have no likelihood to profile.

        Examples
        --------
        >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Dead", link="log")
        >>> fit.ratios().round(2)
                     estimate    se  lower  upper
        C(sex)[T.2]      0.72  0.1   0.55   0.94
        """
        self._require_ratios()
        intercepts = list(self._design.names[: len(self._times)])
        return super().ratios(terms, level=level, method=method).drop(intercepts, errors="ignore")

    def predict(
        self, new: Any = None, *, average: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """The fitted probability, mean time or mean count, at each of the fit's times.

        The identity and log links can pass the bounds of the outcome, which is warned of.

        Parameters
        ----------
        new
            The covariates: a frame, or a dict whose single values broadcast.
        average
            Standardise: give the mean over the rows of `new`. Its standard error takes those rows
            as fixed; `lexis.g_formula` allows for their sampling too.
        level
            The level of the confidence interval, which is symmetric on the scale of the link, and
            cut off at the bounds of the outcome.

        Returns
        -------
        The columns ``profile`` (the row of `new`), ``time``, those of `new`, ``estimate``, ``se``,
        ``lower`` and ``upper``. An average has no ``profile`` or covariates.

        Examples
        --------
        >>> fit = lexis.pseudo_regression(lx, "C(sex)", 365, state="Dead", link="logit")
        >>> fit.predict({"sex": [1, 2]})["estimate"].round(2).tolist()
        [0.67, 0.48]
        """
        if wants_average(average):
            return self._mean(new, level)
        frame, columns = self._read(new, "new")
        require_curves(len(frame), len(self._times), frame.shape[1] + len(self._design.names))
        identifiers = Profiles(frame).identify(self._times)
        rows = take_rows(columns, identifiers["profile"].to_numpy())
        rows[self._scale] = identifiers["time"].to_numpy()
        predictor, se, _ = self._parameters.predict(self._design.matrix(rows, len(identifiers)))
        which = np.tile(np.arange(len(self._times)), len(frame))
        with np.errstate(over="ignore", invalid="ignore"):
            mean, slope, _ = self._link.inverse(predictor)
            limits = self._limits(predictor, se, which, level)
            limits |= {"estimate": mean, "se": slope * se}
        self._check_bounds(mean, which)
        return self._described(estimate_frame(identifiers, limits))

    def to_statsmodels(self) -> Any:
        """The ``GEEResults`` of this model, without any aliased columns.

        Persons are repeated as often as `frequency_weights` say.

        Examples
        --------
        >>> lexis.pseudo_regression(lx, "age", 365, state="Dead").to_statsmodels().cov_type
        'robust'
        """
        solution = self._parameters.solution
        kept, names = ~solution.aliased, np.array(self._design.names)[solution.estimated].tolist()
        equations = replace(self._equations, x=self._equations.x[kept]).with_copies()
        return equations.by_gee(solution.beta[kept], names)

    def _standardiser(self) -> Standardiser:
        variables = set(self._design.types) - {self._scale}
        return Standardiser(self._standardise, variables, [self._setting])

    def _read(self, new: Any, argument: str) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The rows to predict for, as given and as the formula sees them, without the time."""
        given = as_frame({} if new is None else new, argument)
        given = given.drop(columns=self._scale, errors="ignore")
        return self._reader.new(given, argument, leave_out=[self._scale])

    def _find(self, times: Any) -> Ints:
        """Which of the fit's times these are."""
        at = self._axis.asked(times)
        which: Ints = np.abs(at[:, None] - self._times).argmin(axis=1)
        if (other := np.abs(at - self._times[which]) > self._axis.layout.tolerance).any():
            raise LexisError(
                f"The fit is of the {self._outcome}, and says nothing of "
                f"{listing(at[other].tolist())}. Ask for its times, or fit it at these."
            )
        return which

    def _averaged(
        self, rows: dict[str, Any], weights: Floats, which: Ints
    ) -> tuple[Floats, Floats]:
        """The (times, rows) fitted values, and the (p, times) gradient of their weighted mean."""
        size, design = len(weights), self._design
        values, gradient = np.empty((len(which), size)), np.empty((len(design.names), len(which)))
        for k, time in enumerate(self._times[which]):
            x = design.matrix(rows | {self._scale: np.full(size, time)}, size)
            with np.errstate(over="ignore", invalid="ignore"):
                values[k], slope, _ = self._link.inverse(self._parameters.linear_predictor(x))
            gradient[:, k] = x @ (weights * slope + 0 * values[k])  # missing where a value is
        return values, gradient

    def _standardise(
        self,
        scenarios: list[pd.DataFrame],
        weights: Floats,
        times: Any,
        measure: str | None,
        states: Any,
    ) -> Standardised:
        """Each person's prediction in each scenario, and the covariance of their weighted means."""
        check_request(scenarios, times, states, self._states)
        if measure not in (None, self._measure):
            raise LexisError(
                f"The fit is of the {self._outcome}, and so gives no measure={measure!r}. Leave "
                "measure out, or give it to lexis.pseudo_regression."
            )
        which = self._find(times)
        found = [
            self._averaged(self._read(each, "cohort")[1], weights, which) for each in scenarios
        ]
        values, gradients = map(np.array, zip(*found, strict=True))
        covariance = np.einsum(
            "apt,pq,bqt->tab", gradients, self._parameters.solution.covariance, gradients
        )
        is_within = self._check_bounds((values @ weights).ravel(), np.tile(which, len(scenarios)))
        is_probability = is_within and self._measure == "occupancy"
        return Standardised(
            pd.DataFrame({"time": self._times[which]}),
            values,
            covariance,
            is_probability=is_probability,
            quantity=self._quantity(is_probability),
            scale=self._scale,
        )

    def _quantity(self, is_within_bounds: bool) -> str:
        """The outcome in words for an axis. Some links can predict more than 1, or less than 0."""
        states = " or ".join(map(str, self._states))
        if self._is_incidence and is_within_bounds:
            return f"cumulative incidence of {states}"
        if self._measure == "occupancy":
            kind = "probability" if is_within_bounds else "mean pseudo-value"
            return f"{kind} of being in {states}"
        if self._measure == "mean_count":
            return "mean number of events"
        return self._setting.scale_names.amount(f"in {states}")

    def _described(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Predictions, with the words for their axes."""
        quantity = self._quantity(bool(frame["estimate"].dropna().between(0, 1).all()))
        return self._axis.described(frame, quantity)

    def _check_bounds(self, mean: Floats, which: Ints) -> bool:
        """Whether the outcome can have these values, each at one of the times. If not, it warns."""
        if (
            beyond := (mean < -_BEYOND_ROUNDING) | (mean > self._most[which] + _BEYOND_ROUNDING)
        ).any():
            warn(
                f"The {self._link.name} link gives {count(int(beyond.sum()), 'value')}, such as "
                f"{mean[beyond][0]:.3g}, that a {self._outcome} cannot have. The model does not "
                "hold for these covariates; try another link."
            )
        return not beyond.any()

    def _mean(self, new: Any, level: float) -> pd.DataFrame:
        which = np.arange(len(self._times))
        frame, rows = self._read(new, "new")
        require_one_row_each(frame, "new")
        self._setting.refuse_left_behind(frame, "new")
        values, gradient = self._averaged(rows, np.full(len(frame), 1 / len(frame)), which)
        mean, se = values.mean(axis=1), np.sqrt(self._parameters.solution.variance(gradient))
        self._check_bounds(mean, which)
        with np.errstate(all="ignore"):
            predictor = self._link.forward(mean)
            limits = self._limits(predictor, se / self._link.inverse(predictor)[1], which, level)
        limits |= {"estimate": mean, "se": se}
        return self._described(estimate_frame({"time": self._times}, limits))

    def _limits(self, predictor: Floats, se: Floats, which: Ints, level: float) -> Estimate:
        linear, most = plain_limits(predictor, se, level), self._most[which]
        return {k: np.clip(self._link.inverse(linear[k])[0], 0, most) for k in ("lower", "upper")}

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        return (self._scale,)

    def _count_headings(self) -> Mapping[str, str]:
        """A pseudo-value uses everybody's events, so those of a level are not behind its row."""
        return count_headings(self._setting, rows="Persons")

    def _facts(self) -> dict[str, str]:
        kind = "each coefficient" if self._link.name == "identity" else "each exp(coef)"
        article = "an" if self._ratio_name.startswith("o") else "a"
        meaning = f"{kind} of a covariate is {article} {self._ratio_name}, not a rate ratio."
        if self._link.name == "cloglog" and "probability" in self._ratio_name:
            meaning += " For a hazard ratio, model the risk of leaving."
        return super()._facts() | {
            "Outcome": self._outcome,
            "Pseudo-values": self._method,
            "Censoring": self._censoring,
            "Link": self._link.name,
            "Meaning": meaning,
        }

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        self._require_ratios()
        return super()._log_ratio(rows, reference, size, cancelled)

    def _require_ratios(self) -> None:
        if not self._has_ratios:
            raise LexisError(
                f"With the identity link a coefficient is a {self._ratio_name}, and its "
                "exponential means nothing. Use params, conf_int() or contrast(), or link='log'."
            )


def _effect_name(estimand: Estimand, link: str) -> str:
    """What a coefficient, or its exponential, is."""
    noun = {"length_of_stay": "mean time", "mean_count": "mean count"}.get(
        estimand.measure, "risk" if estimand.is_risk else "probability"
    )
    return {
        "identity": f"{noun} difference",
        "log": f"{noun} ratio",
        "logit": "odds ratio",
        "cloglog": f"ratio of -log(1 - {noun})",
    }[link]
