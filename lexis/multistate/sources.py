"""What a rate can come from. The only module here that looks inside a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.errors import LexisError
from lexis.followup.constancy import value_changes
from lexis.followup.records import State
from lexis.formula.columns import Rows, take_rows
from lexis.models.cox import CoxFit
from lexis.models.poisson import PoissonFit
from lexis.models.records import Records
from lexis.models.selection import Selection
from lexis.multistate.cox_rate import CoxRate, cox_variance, level_of_slots
from lexis.multistate.rates import LARGEST_RATE, Constant, Continuous, Function, Rate, Slopes, Stays
from lexis.multistate.scheme import Pair

_LABELS = ("lex_state", "lex_to")


class Source(ABC):
    """Gives the rates of one or more transitions. `width` counts its parameters."""

    width = 0

    @abstractmethod
    def rate(self, pair: Pair, frame: pd.DataFrame, starts: Mapping[str, Floats]) -> Rate:
        """The rate of one transition, for the profiles in `frame`."""


class Known(Source):
    """A constant or a function, which has no uncertainty that is known."""

    def __init__(self, given: float | Callable[[pd.DataFrame], Any]) -> None:
        self.given = given

    def rate(self, pair: Pair, frame: pd.DataFrame, starts: Mapping[str, Floats]) -> Rate:
        """The same for every transition."""
        if callable(self.given):
            return Function(*pair, self.given, _in_transition(frame, pair), starts)
        return Constant(*pair, self.given)

    def __str__(self) -> str:
        return "a function" if callable(self.given) else f"{self.given:g}"


class Fitted(Source):
    """A fit. Its parameters are the log levels of its baseline, and then its coefficients.

    Attributes
    ----------
    scales, variables
        The clocks that it uses, and the other columns.
    restarting
        Those of its ordinary scales that were seen to go back between a person's records.
    changing
        Those of its covariates that were seen to change between a person's records.
    """

    restarting: frozenset[str] = frozenset()
    changing: tuple[str, ...] = ()

    def __init__(
        self, fit: PoissonFit | CoxFit, scales: tuple[str, ...], strata: list[str]
    ) -> None:
        self.fit, self.setting, self._solution = fit, fit._setting, fit._parameters.solution
        self.scales = tuple(dict.fromkeys([*scales, *fit._design.scales]))
        self.variables = [v for v in [*fit._design.types, *strata] if v not in self.scales]

    @property
    def has_infinite_estimates(self) -> bool:
        """Whether some rates are 0 only because nobody had the event."""
        return bool(self._solution.escapes.size)

    @abstractmethod
    def variance(self, gradient: Floats) -> Floats:
        """The variance of m quantities with these (m, width) gradients."""

    def warn_of_extrapolation(self, *readings: Mapping[str, Floats]) -> None:
        """Warn where the formula's scales are read far outside the follow-up."""
        scales = self.setting.design.scales
        self.setting.warn_of_extrapolation(
            *({s: at[s] for s in scales if s in at} for at in readings)
        )

    def _read(self, pair: Pair, frame: pd.DataFrame) -> tuple[pd.DataFrame, Rows]:
        if not set(self.variables).isdisjoint(_LABELS):
            frame = _in_transition(frame, pair)
        return frame, self.setting.design.read(frame, leave_out=self.scales)

    def _note_changes(self, records: Records | Selection, row: Ints) -> None:
        """Look for gap times and changing covariates in records at `row` among their `ids`."""
        if self.setting.transitions is None:
            return
        tolerance = self.setting.transitions.layout.tolerance
        later = ~starts_of_runs(pd.factorize(pd.Series(records.ids))[0])[row]
        follows = later[1:] & (np.diff(row) == 1)
        starts, duration = records.starts, records.duration
        for scale in set(starts) - set(self.setting.since):
            start, from_zero = starts[scale], scale not in self.setting.account.late_scales
            goes_back = follows & (start[1:] < (start + duration)[:-1] - 2 * tolerance)
            if goes_back.any() or (from_zero and (later & (np.abs(start) <= tolerance)).any()):
                self.restarting |= {scale}
        for name in self.variables:
            if name in records.columns and name not in _LABELS:
                known = ~pd.isna(records.columns[name])
                compared = np.append(False, follows & known[1:] & known[:-1])
                if value_changes(records.columns[name], compared).any():
                    self.changing += (name,)

    def __str__(self) -> str:
        return f"{self.fit._title}: {self.fit.formula}"


class _Poisson(Fitted):
    def __init__(self, fit: PoissonFit) -> None:
        super().__init__(fit, (), [])
        fit._require_rate_in_time()
        fit._coarseness.warn_of_shift()
        self.parameters, self.model = fit._parameters, fit._maximum.model
        self.means, self.followed_cells = self.parameters._means, self.parameters._cells
        self.width = len(self.parameters.level) + len(self.means)
        if (held := fit._source.held) is not None:
            self._note_changes(held, np.arange(len(held.ids)))

    @property
    def has_infinite_estimates(self) -> bool:
        """Bands without events count too."""
        eventless = len(self.followed_cells) >= len(self.parameters.level)
        return eventless or super().has_infinite_estimates

    def rate(self, pair: Pair, frame: pd.DataFrame, starts: Mapping[str, Floats]) -> Rate:
        return _PoissonRate(*pair, self, self._read(pair, frame)[1], len(frame))

    def variance(self, gradient: Floats) -> Floats:
        of_levels, of_columns = np.split(gradient, [len(self.parameters.level)], axis=1)
        return self.parameters.variance(of_levels, of_columns.T - self.means @ of_levels.T)


class _PoissonRate(Continuous):
    """Its gradients are in the columns as they are; `_Poisson.variance` centres their sums."""

    def __init__(self, origin: State, to: State, source: _Poisson, rows: Rows, size: int) -> None:
        super().__init__(origin, to)
        design, self._solution = source.setting.design, source.parameters.solution
        self._source, self._values, self.columns = source, design.on(rows, size), rows
        self.scales, self.kinks = design.scales, design.kinks
        self.coefficients, self.levels = source.means.shape
        self._intercepts = source.parameters.level - self._solution.beta @ source.means
        self._intercepts[-1] = -np.inf

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes]:
        values, solution = self._values.along(profile, times), self._solution
        cells, x = values.cells(), values.matrix()
        slot = self._source.model.slots(cells)
        log_rate = self._intercepts[slot] + solution.beta @ x
        unseen, eventless = np.isnan(log_rate), slot == self.levels - 1
        unseen[eventless] |= ~np.isin(cells[eventless], self._source.followed_cells)
        if unseen.any():
            why = "Its fit has no follow-up in that band. Ask for earlier times, or widen the band."
            raise self.refusal("missing", unseen, times, why)
        if solution.escapes.size or solution.idle.size:
            centred = (x - self._source.means[:, slot]) * ~eventless
            log_rate += solution.escape(centred)
            if (bad := ~(log_rate < np.inf) | solution.undetermined(centred)).any():
                why = "The profile rests on an aliased or infinite coefficient. Simplify the model."
                raise self.refusal("missing", bad, times, why)
        return np.exp(np.minimum(log_rate, np.log(LARGEST_RATE))), Slopes(slot, x)

    def slopes_at_ends(self, stays: Stays) -> Slopes:
        starts = take_rows(stays.starts, slice(None), self.scales)
        ends = {scale: np.nan_to_num(start + stays.duration) for scale, start in starts.items()}
        return self.at(stays.profile, ends)[1]


class _Cox(Fitted):
    def __init__(self, fit: CoxFit) -> None:
        sample, self._baseline = fit._sample, fit._baseline
        super().__init__(fit, (sample.scale,), sample.strata.names)
        self._levels = int(level_of_slots(self._baseline)[-1]) + 1
        self.width = self._levels + len(fit._design.names)
        self._note_changes(sample.records, sample.records.row)

    def rate(self, pair: Pair, frame: pd.DataFrame, starts: Mapping[str, Floats]) -> Rate:
        return CoxRate(*pair, self._baseline, *self._read(pair, frame))

    def variance(self, gradient: Floats) -> Floats:
        return cox_variance(self._baseline, *np.split(gradient, [self._levels], axis=1))


def source_of(given: Any, where: str) -> Source:
    """Check what a user gave as a rate; `where` names it in an error."""
    if isinstance(given, PoissonFit):
        return _Poisson(given)
    if isinstance(given, CoxFit):
        return _Cox(given)
    if callable(given):
        return Known(given)
    if isinstance(given, bool) or not isinstance(given, int | float | np.integer | np.floating):
        raise LexisError(
            f"{where} must be a Poisson fit, a Cox fit, a number, or a function from a frame to "
            f"rates, not {type(given).__name__}."
        )
    if not 0 <= given < np.inf:
        raise LexisError(f"{where} is negative, missing or infinite ({given}). Give one from 0 up.")
    return Known(float(given))


def _in_transition(frame: pd.DataFrame, pair: Pair) -> pd.DataFrame:
    codes = np.zeros(len(frame), dtype=np.int8)
    labels = (pd.Index([state]).take(codes) for state in pair)
    return frame.assign(**dict(zip(_LABELS, labels, strict=True)))
