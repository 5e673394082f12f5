"""What a fit knows of its follow-up, and how it reads the rows that users predict for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list
from lexis.core.dates import asked_times
from lexis.core.errors import LexisError, count, listing, unknown, warn
from lexis.core.limits import ESTIMATE_COLUMNS
from lexis.core.memory import require_peak
from lexis.followup.positions import read_positions
from lexis.followup.records import Layout
from lexis.followup.transitions import Transitions
from lexis.followup.units import read_in_unit
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design
from lexis.models.account import Account

# A prediction is far outside a scale's observed range when it passes it by this share of it.
_FAR = 0.1
_AT_ONCE = 1e-3  # of a clock's range


@dataclass(frozen=True, eq=False)
class Profiles:
    """Where predictions start from. `starts` is NaN for a clock that does not run."""

    frame: pd.DataFrame
    columns: Rows
    starts: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.frame)

    def identify(self, times: Floats) -> pd.DataFrame:
        """The leading columns of a result with a row for each profile, and each time within it."""
        profile = np.repeat(np.arange(len(self)), len(times))
        columns: dict[Any, Any] = {"profile": profile, "time": np.tile(times, len(self))}
        for scale, start in self.starts.items():
            taken = scale in (*columns, *ESTIMATE_COLUMNS)
            columns[f"{scale}_position" if taken else scale] = start[profile] + columns["time"]
        given = [name for name in self.frame.columns if name not in (*columns, *ESTIMATE_COLUMNS)]
        covariates = self.frame[given].iloc[profile].reset_index(drop=True)
        return pd.concat([pd.DataFrame(columns), covariates], axis=1)


@dataclass(frozen=True, eq=False)
class Setting:
    """A design with the data behind it.

    Attributes
    ----------
    transitions
        None for a table.
    example
        One row of the data, which stands in for variables that cancel.
    cluster
        What the sandwich errors are by, or None for model-based errors.
    table_unit
        The unit of time of a table, if it says.
    """

    design: Design
    account: Account
    transitions: Transitions | None
    example: Rows
    cluster: str | None = None
    table_unit: str | None = None

    @property
    def layout(self) -> Layout | None:
        """That of the follow-up; None for a table."""
        return self.transitions.layout if self.transitions else None

    def times(self, values: Any, what: str) -> Floats:
        """A user's numbers, dates or time differences, in the unit of the data."""
        if self.layout is None:
            return read_in_unit(values, what, self.table_unit).values
        return self.layout.times(values, what).values

    def positions(self, scale: str, given: Any) -> Floats:
        """A user's numbers, dates or time differences, as positions on a time scale."""
        what = f"The values of {scale!r}"
        if self.layout is None:
            return self.design.on_edges(scale, self.times(given, what))
        values = read_positions(given, what, scale, self.layout, lambda: self.account.ranges[scale])
        return self.design.on_edges(scale, values)

    def elapsed(self, times: Any) -> Floats:
        """Check the times of a prediction from a start."""
        return elapsed_times(self.times(times, "times"))

    @property
    def since(self) -> Mapping[str, Any]:
        """The time-since-state scales, and their states."""
        return self.transitions.layout.since if self.transitions else {}

    def read(
        self, new: Any, argument: str = "new", leave_out: Collection[str] = ()
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The rows to predict for, as given and as the formula sees them."""
        frame = as_frame(new, argument).reset_index(drop=True)
        if not len(frame):
            raise LexisError(f"{argument} has no rows to predict for.")
        require_peak(
            8 * len(frame) * (4 * len(self.design.names) + frame.shape[1] + 16),
            f"Predicting for {count(len(frame), 'row')}",
            f"Give {argument} fewer rows at once.",
        )
        used = [scale for scale in self.since if scale in self.design.scales]
        if absent := [scale for scale in used if scale not in (*frame.columns, *leave_out)]:
            raise LexisError(
                f"The model needs {absent[0]!r}, the time since {self.since[absent[0]]!r}. Add it "
                f"to {argument}, as 0 for those who have not been there."
            )
        clocks = {
            scale: self.positions(scale, frame[scale])
            for scale in self.design.scales
            if scale in frame.columns and scale not in leave_out
        }
        clocks |= {s: np.nan_to_num(at, posinf=np.inf) for s, at in clocks.items() if s in used}
        return frame, self.design.read(frame.assign(**clocks), leave_out)

    def read_pair(
        self, new: Any, reference: Any, cancel: bool
    ) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any], set[str]]:
        """`new` as given, both as rows of one length, and the variables left out of both."""
        new, reference = as_frame(new, "new"), as_frame(reference, "reference")
        absent = (
            set(self.design.types) - set(new.columns) - set(reference.columns) if cancel else set()
        )
        shown, rows = self.read(new, "new", absent)
        reference, reference_rows = self.read(reference, "reference", absent)
        size = max(len(shown), len(reference))
        if {len(shown), len(reference)} - {1, size}:
            raise LexisError(
                f"new has {count(len(shown), 'row')} and reference {len(reference)}. They are "
                "compared row by row, so give as many of each, or one reference row."
            )
        stand_ins = take_rows(self.example, np.zeros(size, dtype=int), absent)
        rows = take_rows(rows, np.arange(size) % len(shown)) | stand_ins
        reference_rows = take_rows(reference_rows, np.arange(size) % len(reference)) | stand_ins
        self._check_cancelling(rows, reference_rows, absent)
        return shown.iloc[np.arange(size) % len(shown)], rows, reference_rows, absent

    def read_start(self, start: Any, other_scales: Collection[str] = ()) -> Profiles:
        """Profiles with a position on the formula's scales, and on `other_scales`."""
        frame = as_frame({} if start is None else start, "start").reset_index(drop=True)
        scales = list(dict.fromkeys([*other_scales, *self.design.scales]))
        frame, columns = self.read(frame, "start", leave_out=scales)
        return Profiles(frame, columns, {scale: self._start_on(scale, frame) for scale in scales})

    def warn_of_extrapolation(self, *rows: Mapping[str, Any]) -> None:
        """Warn where these rows lie far outside the follow-up on a scale."""
        for scale, (low, high) in self.account.ranges.items():
            given = [values[scale] for values in rows if scale in values]
            values = np.concatenate([np.empty(0), *given])
            if scale in self.since:
                values = values[values != 0]
            margin = _FAR * (high - low)
            if (far := (values < low - margin) | (values > high + margin)).any():
                reach = values[far][np.argmax(np.abs(values[far] - (low + high) / 2))]
                warn(
                    f"The prediction reaches {scale} = {reach:.6g}, far outside the follow-up, "
                    f"which runs from {low:.6g} to {high:.6g}. It rests on the model's form alone."
                )

    def warn_of_pooled_clocks(self) -> None:
        """Warn where nothing tells those who were never in a state from those who just came."""
        steps = [name for name, factor in self.design.factors.items() if factor.levels is not None]
        for scale in sorted(self.account.pooled & self.design.variables_of(steps)):
            rows = take_rows(self.example, np.zeros(3, dtype=int))
            rows[scale] = np.arange(3) * _AT_ONCE * self.account.ranges[scale][1]
            values = self.design.on(rows, 3)
            first, second = np.abs(np.diff(np.vstack([values.matrix(), values.cells()]))).T
            if not (first > 100 * second).any():  # as I(tfi > 0) jumps
                warn(
                    f"{scale!r} is 0 until {listing(as_list(self.since[scale]))}, so this model "
                    f"pools the time before that with the time just after. Add lex_state to the "
                    "formula, or keep to the time after with from_state=."
                )

    def warn_of_competing_exits(self, profiles: Profiles, by_state: bool = False) -> None:
        """Warn that exp(-cumulative rate) is no probability where other exits are ignored."""
        transitions, frame = self.transitions, profiles.frame
        if transitions is None:
            return
        states: list[Any] = [None]
        if (
            by_state
            or "lex_state" in self.design.types
            or self.since.keys() & profiles.starts.keys()
        ):
            states = list(frame.get("lex_state", self._possible_states(profiles)))
        ignored = [s for state in dict.fromkeys(states) for s in transitions.competing(state)]
        if "lex_to" in frame.columns and (by_state or "lex_to" in self.design.types):
            origins = transitions.from_states if states == [None] else states
            rivals = [to for origin, to in transitions.pairs if origin in origins]
            ignored += [to for to in rivals if (frame["lex_to"] != to).any()]
        if ignored:
            warn(
                f"People also leave for {listing(dict.fromkeys(ignored))}, which this curve "
                "ignores, so it is no probability of anything. Use lexis.MultiState with a model "
                "for each transition, or cumulative() for the cumulative rate."
            )

    def _possible_states(self, profiles: Profiles) -> list[Any]:
        """The states that profiles without lex_state can be in, to judge by their clocks."""
        assert self.transitions is not None
        states = list(self.transitions.from_states)
        for scale in self.since.keys() & profiles.starts.keys():
            if not np.isnan(profiles.starts[scale]).any():
                states = [state for state in states if state in self.account.running[scale]]
        return states

    def _start_on(self, scale: str, frame: pd.DataFrame) -> Floats:
        given = scale in frame.columns
        start: Floats = np.zeros(len(frame))
        if given:
            start = self.positions(scale, frame[scale])
        if scale in self.since:
            return np.where(self._runs(scale, frame), start, np.nan)
        from_zero = self.transitions is not None and scale not in self.account.late_scales
        if not np.isfinite(start).all() or not (given or from_zero):
            raise LexisError(
                f"start needs a position on the time scale {scale!r} in every row, since not "
                f"everybody enters it at 0. Add it, as in {{{scale!r}: "
                f"{self.account.ranges[scale][0]:.4g}, ...}}."
            )
        return start

    def _runs(self, scale: str, frame: pd.DataFrame) -> Any:
        """Whether a time-since-state scale runs, for each profile."""
        assert self.transitions is not None
        running, states = self.account.running[scale], self.transitions.from_states
        if "lex_state" in frame.columns:
            for state in set(frame["lex_state"]) - set(states):
                raise unknown("state", state, states, "that the model was fitted to")
            return frame["lex_state"].isin(list(running)).to_numpy()
        if scale in frame.columns or running.issuperset(states):
            return True
        if running.intersection(states):
            warn(
                f"start has neither {scale!r} nor lex_state, so {scale!r} stays at 0, as it does "
                f"before {listing(as_list(self.since[scale]))}. Give lex_state, or {scale!r}."
            )
        return False

    def _check_cancelling(self, rows: Rows, reference: Rows, absent: set[str]) -> None:
        design = self.design
        terms = [block.term for block in design.blocks]
        terms += [tuple(f.name for f in design.baseline.factors)] if design.baseline else []
        for term in terms:
            variables = design.variables_of(term)
            differing = [v for v in variables - absent if np.any(rows[v] != reference[v])]
            if variables & absent and differing:
                raise LexisError(
                    f"{listing(sorted(variables & absent))} does not cancel, because "
                    f"{':'.join(term)} ties it to {listing(differing)}. Give it in both new and "
                    "reference."
                )


def elapsed_times(times: Any) -> Floats:
    """Check the times of a prediction from a start."""
    elapsed = asked_times(times)
    if (elapsed < 0).any():
        raise LexisError("times count from the start, and so cannot be negative.")
    return elapsed
