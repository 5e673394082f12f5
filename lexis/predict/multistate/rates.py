"""What a transition's rate can come from: a fit's rate model, a table, a number or a function.

`source_of` checks what the user gave, and `rate_of` makes it a `Rate` for some profiles. All but a
fit's count as known: they have no parameters, and add nothing to a standard error.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing
from lexis.core.options import Unit
from lexis.core.rubin import refuse_pooled
from lexis.core.times import time_tolerance
from lexis.followup.layout import Layout
from lexis.followup.units import OLDEST, is_named_as_time, year_in
from lexis.formula.columns import Rows
from lexis.formula.kinks import Kink
from lexis.predict.multistate.scheme import Pair
from lexis.predict.profiles import Profiles
from lexis.predict.rate_model import (
    LARGEST_RATE,
    Continuous,
    Gap,
    Increments,
    Length,
    Rate,
    RateModel,
    Sojourns,
    place_of,
    rate_model_of,
)
from lexis.rates.bands import end_column
from lexis.rates.reference import RateTarget, ReferenceRates
from lexis.rates.reference_axes import Reference
from lexis.rates.reference_checks import bands_of_time, check_sizes
from lexis.rates.reference_lookup import cells_at, match_reference, report_uncovered

RateSource: TypeAlias = RateModel | float | Callable[[pd.DataFrame], Any]

LABELS = ("lex_state", "lex_to")
_NO_ESTIMATE = (
    "is missing{place}. It rests on an aliased or infinite coefficient. Simplify the fit."
)
_REFUSALS = {
    "unseen": "is missing{place}. Its fit has no follow-up in that band. Ask for earlier times, or "
    "widen the band.",
    "past": "is missing beyond {scale} = {place}, where the follow-up of its Cox model ends. Ask "
    "for earlier times, or use a Poisson model, which can extrapolate.",
    "not begun": "has its baseline on {scale!r}, which has not begun for some people in that "
    "state. Give it in start, or use another scale.",
    "negative": "is a negative excess{place}, which cannot move anybody. Use the fit's own "
    "survival(), or an excess that is log-linear.",
    "open": _NO_ESTIMATE,
    "infinite": _NO_ESTIMATE,
}
_PROBES = (np.nan, 0.0, 1.0, 10.0, 100.0, 1e4)  # times after the start, in whatever unit


def source_of(given: Any, where: str) -> RateSource:
    """Check what a user gave as a rate; `where` names it in an error."""
    refuse_pooled(given, "MultiState")
    if (model := rate_model_of(given)) is not None:
        model.check_for_paths()
        return model
    if isinstance(given, ReferenceRates):
        return TableSource(given)
    if callable(given):
        function: RateSource = given
        return function
    if isinstance(given, bool) or not isinstance(given, int | float | np.integer | np.floating):
        raise LexisError(
            f"{where} must be a Poisson fit, a Cox fit, a number, a ReferenceRates, or a function "
            f"from a frame to rates, not {type(given).__name__}."
        )
    if not 0 <= given < np.inf:
        raise LexisError(f"{where} is negative, missing or infinite ({given}). Give one from 0 up.")
    return float(given)


def fits_among(sources: Iterable[RateSource | None]) -> list[RateModel]:
    """The distinct fits, in order."""
    return list(dict.fromkeys(s for s in sources if isinstance(s, RateModel)))


def unit_of(fits: Iterable[RateModel]) -> Unit | None:
    """The unit of time, if some fit knows it."""
    return next((fit.setting.unit for fit in fits if fit.setting.unit), None)


def layout_of(fits: Iterable[RateModel]) -> Layout | None:
    """That of the follow-up, if some fit was made to any."""
    return next((fit.setting.layout for fit in fits if fit.setting.layout), None)


def describe(source: RateSource, pair: Pair) -> str:
    """The source of a transition in a few words, which say if it was fitted to another."""
    if isinstance(source, float):
        return f"{source:g}"
    if isinstance(source, TableSource):
        return repr(source.rates)
    if not isinstance(source, RateModel):
        return "a function"
    own = source.setting.transitions
    return f"{source} (fitted to {own})" if own and not own.includes(*pair) else str(source)


def rate_of(source: RateSource, pair: Pair, profiles: Profiles) -> Rate:
    """The rate of one transition."""
    if isinstance(source, float | int):
        return _ConstantRate(source)
    name, codes = f"{pair[0]} -> {pair[1]}", np.zeros(len(profiles), dtype=np.int8)
    labels = (pd.Index([state]).take(codes) for state in pair)
    frame = profiles.frame.assign(**dict(zip(LABELS, labels, strict=True)))
    if isinstance(source, RateModel):
        return source.rate(frame, partial(_refuse, name))
    if isinstance(source, TableSource):
        return source(frame.assign(**profiles.starts))
    return _FunctionRate(name, source, Profiles(frame, profiles.starts))


def _refuse(name: str, gap: Gap) -> None:
    raise LexisError(f"The rate of {name} {_REFUSALS[gap.kind].format(**gap._asdict())}")


class _ConstantRate(Rate):
    """A known rate that never changes."""

    def __init__(self, value: float) -> None:
        self._value = value

    def increments(self, stays: Sojourns, length: Length = "short") -> Increments:
        """The rate times each duration."""
        return Increments(np.arange(len(stays)), self._value * stays.duration)

    def waits(self, stays: Sojourns, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """Each target over the rate."""
        wait = target / self._value if self._value else np.full(len(stay), np.inf)
        return np.where(wait <= stays.duration[stay], wait, np.inf), np.zeros(len(stay))


@dataclass(frozen=True)
class _Clock:
    """A scale as the argument of a kink."""

    bare_column: str

    @property
    def variables(self) -> tuple[str]:
        return (self.bare_column,)

    def __call__(self, rows: Rows) -> Any:
        return rows[self.bare_column]


class _FunctionRate(Continuous):
    """A user's function from a frame to rates. It may be infinite where a clock is 0."""

    is_opaque = True

    def __init__(
        self, name: str, function: Callable[[pd.DataFrame], Any], profiles: Profiles
    ) -> None:
        self.name, self._function, self.columns, starts = name, function, {}, profiles.starts
        self._frame = profiles.frame.drop(columns=list(starts), errors="ignore")
        self.scales = tuple(scale for scale in starts if self._reads(scale, starts))
        clocks: list[Any] = [_Clock(scale) for scale in self.scales]
        self.kinks = [Kink(clock, np.zeros(1), steep=True) for clock in clocks]

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, None]:
        """Calls the function, and checks its answer."""
        frame = self._moments(profile, times)
        given = listing(frame.columns, 20)
        try:
            answer = self._function(frame)
        except (KeyError, AttributeError, LexisError) as error:
            raise LexisError(
                f"The function for {self.name} failed on a frame with the columns {given}: "
                f"{error!r}. Add any missing covariate to start; name a time scale in scales= too."
            ) from error
        except (TypeError, ValueError) as error:
            raise LexisError(
                f"The function for {self.name} failed: {error!r}. It gets a frame of many rows, so "
                "it must work on whole columns, as np.exp and np.where do, and math.exp and if "
                "do not."
            ) from error
        rate = self._numbers(answer, len(frame))
        for fault, bad in (("missing", np.isnan(rate)), ("negative", rate < 0)):
            if bad.any():
                why = "Its function must give a rate from 0 up, for all of the time asked for."
                raise LexisError(f"The rate of {self.name} is {fault}{place_of(bad, times)}. {why}")
        return np.minimum(rate, LARGEST_RATE), None

    def _moments(self, profile: Ints, times: Mapping[str, Floats]) -> pd.DataFrame:
        return self._frame.take(profile).reset_index(drop=True).assign(**times)

    def _numbers(self, answer: Any, size: int) -> Floats:
        if _is_reordered(answer, size):
            answer = answer.sort_index()
        try:
            return np.broadcast_to(np.asarray(answer, dtype=float), size)
        except (TypeError, ValueError):
            raise LexisError(
                f"The function for {self.name} must return one number for each row of its frame. "
                f"For {count(size, 'row')} it gave {type(answer).__name__} of shape "
                f"{getattr(answer, 'shape', 'unknown')}."
            ) from None

    def _reads(self, scale: str, starts: Mapping[str, Floats]) -> bool:
        """Whether the function fails, or answers otherwise, without a scale."""
        rows = np.arange(len(self._frame))
        times = {name: np.nan_to_num(start) + 0.1 for name, start in starts.items()}
        others = {name: values for name, values in times.items() if name != scale}
        without = self._moments(rows, others)
        try:
            with np.errstate(all="ignore"):
                answer = self._function(without.copy())
                # One with a default for the column gives itself away at some other value.
                return not all(
                    np.array_equal(answer, self._function(without.assign(**{scale: value})))
                    for value in (times[scale] + later for later in _PROBES)
                )
        except Exception:  # a fault that is not about this scale comes back at the first real call
            return True


def _is_reordered(answer: Any, size: int) -> bool:
    """Whether an answer is labelled with the rows of its frame, in another order."""
    return (
        isinstance(answer, pd.Series)
        and answer.index.dtype.kind == "i"
        and not answer.index.is_monotonic_increasing
        and np.array_equal(np.sort(answer.index), np.arange(size))
    )


@dataclass(frozen=True, eq=False)
class TableSource:
    """Reference rates in a model whose clocks are `scales`, in `unit`.

    `layout` is that of any follow-up behind the model. `are_deaths` says that the rates end life.
    """

    rates: ReferenceRates
    scales: Collection[str] = ()
    unit: Unit | None = None
    layout: Layout | None = None
    are_deaths: bool = True

    def __call__(self, frame: pd.DataFrame) -> "TableRate":
        """The rate for some profiles. Like a user's function, it may read any of their columns."""
        table = self.rates.table
        if absent := [name for name in _varying(self.rates) if name not in frame.columns]:
            raise LexisError(
                f"The reference rates differ by {listing(absent)}, which start lacks. Add a value "
                "for each, or give the table's columns the names of the scales and covariates."
            )
        columns = [name for name in table.columns if name in frame and name != self.rates.rate]
        starts = {name: frame[name].to_numpy() for name in columns if name in self.scales}
        for name in (name for name in columns if name not in (*starts, *self.rates.fixed)):
            is_named = is_named_as_time(name) and table[name].nunique() > 1
            if is_named or bands_of_time(table, name) is not None:
                raise LexisError(
                    f"The column {name!r} of the reference table looks like time, but is no time "
                    "scale here, so the rates would not advance with it. Name it in scales=; or, "
                    f"if it is rightly fixed, say so with ReferenceRates(table, fixed={name!r})."
                )
        extents = {
            scale: (np.fmin.reduce(at, initial=np.inf), np.fmax.reduce(at, initial=-np.inf))
            for scale, at in starts.items()
        }
        tolerance = time_tolerance(np.array([OLDEST * year_in(self.unit)]), *starts.values())
        target = RateTarget(columns, extents, self.unit, tolerance, self.layout, are_starts=True)
        reference = match_reference(self.rates, target)
        check_sizes(reference, all_causes=self.are_deaths)
        return TableRate(reference, frame[list(reference.levels)])


class TableRate(Continuous):
    """A known rate that is constant within the cells of a table."""

    is_stepwise = True

    def __init__(self, reference: Reference, covariates: pd.DataFrame) -> None:
        self.reference, self._covariates = reference, covariates
        self.tolerance = reference.target.tolerance
        self._stratum, self.columns = reference.strata(covariates), {}
        self.scales = tuple(reference.breaks)
        clocks: dict[str, Any] = {scale: _Clock(scale) for scale in self.scales}
        self.kinks = [Kink(clocks[scale], grid) for scale, grid in reference.breaks.items()]

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, None]:
        """The rate just after each moment. One without a rate is refused."""
        rate = self.reference.at(self._stratum[profile], times)
        if len(lacking := np.flatnonzero(np.isnan(rate))[:1]):
            moment = {scale: times[scale][lacking] for scale in self.scales}
            cells = cells_at(self.reference, self._covariates.take(profile[lacking]), moment)
            report_uncovered(
                self.reference, cells, "some of the time", "A prediction cannot drop time."
            )
        return rate, None


def evident_scales(rates: ReferenceRates) -> list[str]:
    """The columns that need not be named in `scales=`: both their names and values say time.

    Where only one of the two does, `TableSource` refuses. So renaming a column changes no number.
    """
    named = [name for name in _varying(rates) if is_named_as_time(name) and name not in rates.fixed]
    return [name for name in named if bands_of_time(rates.table, name) is not None]


def _varying(rates: ReferenceRates) -> list[Any]:
    """The columns that tell cells apart, and that others do not fix."""
    cells = rates.table.drop(columns=rates.rate)
    cells = cells.drop(columns=[end_column(name) for name in cells.columns], errors="ignore")
    # Columns such as the deaths behind the rates have the most values, and so go first.
    for name in sorted(cells.columns, key=lambda name: -cells[name].nunique()):
        others = cells.drop(columns=name)
        if len(cells) == 1 or (others.shape[1] and not others.duplicated().any()):
            cells = cells if is_named_as_time(name) and cells[name].nunique() > 1 else others
    return list(cells.columns)
