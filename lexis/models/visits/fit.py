"""A fit to visits, and the fit of each of its rates."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing, positive_number
from lexis.core.estimates import Estimate, estimate_frame, exp_limits, plain_limits
from lexis.core.labels import described
from lexis.core.pickling import Pickled
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import clock_readings
from lexis.followup.layout import State
from lexis.formula.columns import Rows, take_rows
from lexis.models.parameters import Parameters, with_errors
from lexis.models.rate_fit import RateFit
from lexis.models.summary import Summary, coefficient_tables, summary_of
from lexis.models.table import count_headings
from lexis.predict.curves import warning_of_gaps
from lexis.predict.multistate.model import MultiState
from lexis.predict.rate_model import (
    LARGEST_RATE,
    Continuous,
    Gap,
    Increments,
    OnGap,
    RateModel,
    Slopes,
    Sojourns,
    place_of,
)

Pair = tuple[State, State]


@dataclass(frozen=True, eq=False)
class Joint:
    """What the rates of one fit share. `seen` says in words what the visits showed."""

    covariance: Floats
    llf: float
    df: float
    seen: str


class VisitRateModel(RateModel):
    """One rate, whose coefficients are `at` these places among the `joint` ones.

    Its bands are columns like any other, so its one level is a known 0.
    """

    title = "Rate model for onset seen at visits"
    levels = 1

    def __init__(self, setting: ModelInfo, solution: Solution, joint: Joint, at: Ints) -> None:
        super().__init__(setting, solution, (), ())
        self.joint, self.at = joint, at

    def log_rates(self, columns: Floats, on_gap: OnGap, times: Rows) -> Floats:
        """At (p, m) columns, which become 0 in a band without follow-up. `times` name any gap."""
        solution, unseen = self.solution, np.isnan(columns).any(axis=0)
        columns[:, unseen] = 0.0
        value = solution.beta @ columns + solution.escape(columns)
        value[solution.undetermined(columns) | unseen] = np.nan
        gaps = {"unseen": unseen, "open": np.isnan(value) & ~unseen, "infinite": value == np.inf}
        for kind in (kind for kind in gaps if gaps[kind].any()):
            on_gap(Gap(kind, place_of(gaps[kind], times), values=int(gaps[kind].sum())))
        return value

    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> "_Rate":
        """The rate for the profiles in `frame`."""
        return _Rate(self, frame, on_gap)

    def variance(self, gradient: Floats) -> Floats:
        """The variance of m quantities with these (m, width) gradients."""
        return self.solution.variance(gradient[:, 1:].T)

    def covariance_with(self, other: RateModel, own: Floats, others: Floats) -> Floats | float:
        """Rates of one fit are known by their covariance, since a pickle may have parted them."""
        among = self.joint.covariance
        if not (
            isinstance(other, VisitRateModel) and np.array_equal(other.joint.covariance, among)
        ):
            return 0.0
        cross = own[:, 1:] @ among[np.ix_(self.at, other.at)]
        return np.asarray((cross * others[:, 1:]).sum(axis=1))

    def running_variance(self, parts: Increments, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """All of the variance is the coefficients'."""
        return np.zeros(shape), np.zeros((len(self.at), *shape))


class _Rate(Continuous):
    def __init__(self, model: VisitRateModel, frame: pd.DataFrame, on_gap: OnGap) -> None:
        design = model.setting.design
        self.columns = design.read(frame, leave_out=model.scales)
        self._model, self._on_gap, self._values = model, on_gap, design.on(self.columns, len(frame))
        self.scales, self.kinks, self.is_stepwise = design.scales, design.kinks, design.is_stepwise
        self.has_bands = any(f.varies and f.levels is not None for f in design.factors.values())
        self.levels, self.coefficients = 1, len(design.names)

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes]:
        columns = self._values.along(profile, times).matrix()
        value = self._model.log_rates(columns, self._on_gap, times)
        rate = np.where(value == np.inf, np.inf, np.exp(np.minimum(value, np.log(LARGEST_RATE))))
        return rate, Slopes(np.zeros(len(profile), dtype=np.intp), columns)

    def slopes_at_ends(self, stays: Sojourns) -> Slopes:
        starts = take_rows(stays.starts, slice(None), self.scales)
        return self.at(stays.profile, clock_readings(starts, stays.duration))[1]


class VisitRateFit(RateFit):
    """One rate of an `IntervalCensoredFit`, with the methods of a Poisson fit.

    Its events and person-time are estimates: the means over the onsets that the visits allow,
    under the fitted rates. Its `llf` and `aic` are those of all the rates together.
    """

    _rate_model: VisitRateModel
    _rate_name, _ratio_name = "rate", "rate ratio"

    def __init__(self, model: VisitRateModel) -> None:
        super().__init__(model, Parameters(model.setting.design.names, model.solution))

    @property
    def aic(self) -> float:
        """Akaike's criterion for all the rates together."""
        return 2 * (self._rate_model.joint.df - self.llf)

    def rate(self, new: Any = None, per: float = 1, *, level: float = 0.95) -> pd.DataFrame:
        """The rate at each row of `new`, for so much person-time, as in `PoissonFit.rate`."""
        shown, rows = self._reader.new(new)
        value, x = self._log_rates(rows, len(shown), per)
        solution = self._parameters.solution
        value, se, df = with_errors(value, solution.variance(x), solution.degrees(x))
        return self._rate_frame(shown, exp_limits(value, se, level, df), "rate", per)

    def difference(
        self, new: Any, reference: Any, per: float = 1, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The rate at each row of `new` less that of `reference`, as in `PoissonFit.difference`."""
        shown, rows, others, _ = self._reader.pair(new, reference, cancel=False)
        (a, of_a), (b, of_b) = (self._log_rates(own, len(shown), per) for own in (rows, others))
        with np.errstate(invalid="ignore", over="ignore"):
            x, solution = np.exp(a) * of_a - np.exp(b) * of_b, self._parameters.solution
            variance = np.where(np.isfinite(a + b), solution.variance(x), np.nan)
            value, se, df = with_errors(np.exp(a) - np.exp(b), variance, solution.degrees(x))
        return self._rate_frame(shown, plain_limits(value, se, level, df), "rate difference", per)

    def survival(
        self,
        start: Any,
        times: Any,
        *,
        average: bool = False,
        standard: Any = None,
        age: str | None = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """As `PoissonFit.survival`: refused unless this is the only way out of its state."""
        model = self._rate_model
        return self._survival(model, start, times, average, standard, age, level, progress)

    def __repr__(self) -> str:
        return f"<{self._title}, {self._setting.transitions}: {self.formula}. See .summary()>"

    def _log_rates(self, rows: Rows, size: int, per: float) -> tuple[Floats, Floats]:
        self._setting.warn_of_extrapolation(rows)
        columns = self._design.matrix(rows, size)
        with warning_of_gaps() as on_gap:
            value = self._rate_model.log_rates(columns, on_gap, {})
        return value + np.log(positive_number("per", per)), columns

    def _rate_frame(
        self, rows: pd.DataFrame, limits: Estimate, name: str, per: float
    ) -> pd.DataFrame:
        names = self._setting.scale_names
        return described(estimate_frame(rows, limits), f"{name} {names.per(per)}", names)

    def _count_headings(self) -> Mapping[str, str]:
        time = f"Estimated person-{self._setting.unit or 'time'}"
        return count_headings(self._setting, events="Estimated events", person_time=time)

    def _comparable(self) -> None:
        raise LexisError(_NOT_COMPARED)

    def _facts(self) -> dict[str, str]:
        used, joint = self._setting.account.used, self._rate_model.joint
        facts = super()._facts() | {
            "Fitted to": joint.seen,
            "Log-likelihood": f"{self.llf:,.4f} (AIC {self.aic:,.2f}), of all rates together",
            "Estimated": f"{used.events:,.1f} events in person-time {used.person_time:,.1f}",
        }
        return facts | {"Transitions": str(self._setting.transitions)}


class IntervalCensoredFit(Pickled, Mapping[Pair, VisitRateFit]):
    """Rates fitted together to onsets seen at visits, as `interval_censored` returns them.

    It maps each ``(from, to)`` to the fit of that rate, so that ``MultiState(fit, ...)`` is its
    `model` with other options. It holds no records.
    """

    def __init__(self, fits: Mapping[Pair, VisitRateFit], joint: Joint) -> None:
        self._fits, self._joint = dict(fits), joint

    def __getitem__(self, pair: Pair) -> VisitRateFit:
        if pair not in self._fits:
            raise _NoSuchRate(f"There is no rate {pair!r}. Choose from {listing(self._fits)}.")
        return self._fits[pair]

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def llf(self) -> float:
        """The joint log-likelihood at the estimate."""
        return self._joint.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion; with penalised terms, on the effective degrees of freedom."""
        return 2 * (self._joint.df - self.llf)

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients of all rates, indexed by ``from``, ``to`` and ``coefficient``."""
        return self._stacked("params")

    @property
    def bse(self) -> "pd.Series[float]":
        """Their standard errors."""
        return self._stacked("bse")

    def cov_params(self) -> pd.DataFrame:
        """Their joint covariance; NaN for those without a standard error."""
        known = np.where(np.isfinite(bse := self.bse), 1.0, np.nan)
        covariance = self._joint.covariance[: len(known), : len(known)] * known * known[:, None]
        return pd.DataFrame(covariance, index=bse.index, columns=bse.index)

    @cached_property
    def model(self) -> MultiState:
        """The multi-state model, whose confidence intervals use the joint covariance."""
        return MultiState(self._fits)

    def summary(self, *, level: float = 0.95) -> Summary:
        """What the visits showed, and each rate's coefficients, as text."""
        sections, facts = [], {}
        for (origin, to), fit in self._fits.items():
            facts, parameters = fit._facts(), fit._parameters  # noqa: SLF001
            own = {name: facts.get(name) for name in ("Formula", "Estimated", "Aliased", "Adapted")}
            tables = coefficient_tables(fit._design, parameters, _NAMES, True, level)  # noqa: SLF001
            sections.append(summary_of(f"{origin} -> {to}", own, *tables))
        shared = ("Fitted to", "Left out", "Weights", "Errors", "Log-likelihood")
        return summary_of("Onset seen at visits", {name: facts[name] for name in shared}, *sections)

    def __repr__(self) -> str:
        rates = count(len(self), "rate")
        return f"<Onset seen at visits, {rates}: {self._joint.seen}. See .summary()>"

    def _comparable(self) -> None:
        raise LexisError(_NOT_COMPARED)

    def _report(self, *_: Any) -> None:
        raise LexisError(f"This needs one of the fit's rates, such as fit{list(next(iter(self)))}.")

    def _stacked(self, name: str) -> "pd.Series[float]":
        parts: list[pd.Series[float]] = [getattr(fit, name) for fit in self._fits.values()]
        return pd.concat(parts, keys=list(self._fits), names=["from", "to", "coefficient"])

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        for fit in self._fits.values():
            yield from fit._substitutes()  # noqa: SLF001


_NAMES = ("rate ratio", "rate")
_NOT_COMPARED = (
    "compare does not take the rates of interval_censored, which share one likelihood. Test a "
    "rate's terms with its .wald() or .drop1(), or compare whole fits by .llf and .aic."
)


class _NoSuchRate(LexisError, KeyError):
    """A `KeyError` too, as a mapping must raise."""

    __str__ = LexisError.__str__
