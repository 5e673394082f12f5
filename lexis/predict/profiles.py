"""What users predict for: `new`, which is a moment, and `start`, from which the clocks run on.

`Reader` checks such rows against one fit or several. `grid` makes them for users, and `rows_along`
for the effect of one variable.
"""

import math
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import as_frame, as_list, sorted_labels
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, warn
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.memory import require_memory, require_peak, require_values
from lexis.core.times import elapsed_times
from lexis.fitting.derived import numbers_of
from lexis.fitting.model_info import ModelInfo
from lexis.followup.layout import State
from lexis.followup.positions import read_positions
from lexis.followup.units import read_in_unit
from lexis.formula.columns import take_rows
from lexis.formula.design import ALL_GROUPS, NO_GROUP, Design

_POINTS = 101  # along a numerical variable


@dataclass(frozen=True, eq=False)
class Profiles:
    """Where predictions start from. `starts` is NaN for a clock that does not run."""

    frame: pd.DataFrame
    starts: Mapping[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def identify(self, times: Floats | list[Floats]) -> pd.DataFrame:
        """The leading columns of a result, for the times of all profiles or a list for each."""
        if isinstance(times, list):
            sizes, time = [len(own) for own in times], np.concatenate(times)
        else:
            sizes, time = [len(times)], np.tile(times, len(self))
        profile = np.repeat(np.arange(len(self)), sizes)
        columns: dict[Any, Any] = {"profile": profile, "time": time}
        for scale, start in self.starts.items():
            taken = scale in (*columns, *ESTIMATE_COLUMNS)
            columns[f"{scale}_position" if taken else scale] = start[profile] + columns["time"]
        given = [name for name in self.frame.columns if name not in (*columns, *ESTIMATE_COLUMNS)]
        covariates = self.frame[given].iloc[profile].reset_index(drop=True)
        return pd.concat([pd.DataFrame(columns), covariates], axis=1)


@dataclass(frozen=True)
class Since:
    """A time since `starters`, and the states in which it `must` have begun, and `may` have.

    In the `doubtful` ones it matters whether it has, and only the user knows.
    """

    starters: Sequence[State]
    must: Collection[State]
    may: Collection[State]
    doubtful: Collection[State]


@dataclass(frozen=True)
class Reader:
    """Reads for one fit or several. A row without `lex_state` is in any of `states`."""

    settings: Sequence[ModelInfo]
    states: Sequence[State] = ()
    since: Mapping[str, Since] = field(default_factory=dict)
    gap: Collection[str] = ()

    @classmethod
    def of(cls, setting: ModelInfo) -> "Reader":
        """The reader for one fit, whose clocks run as they were seen to."""
        if setting.transitions is None:
            return cls([setting])
        course, since = setting.account.course, {}
        states = setting.transitions.layout.states_as_made
        for scale, starters in setting.since.items():
            may = {s for s in states if (scale, s) in course.running or s in as_list(starters)}
            must = {s for s in may if (scale, s) not in course.waiting}
            since[scale] = Since(as_list(starters), must, may, may - must - {states[0]})
        return cls([setting], setting.transitions.from_states, since)

    def times(self, values: Any, what: str) -> Floats:
        """A user's numbers, dates or time differences, in the unit of the data."""
        setting = max(self.settings, key=lambda setting: bool(setting.unit), default=None)
        if setting is None or setting.layout is None:
            return read_in_unit(values, what, setting.unit if setting else None).values
        return setting.layout.times(values, what).values

    def elapsed(self, times: Any) -> Floats:
        """The times of a prediction from a start."""
        return elapsed_times(self.times(times, "times"))

    def frame(self, given: Any, argument: str, variables: Collection[str]) -> pd.DataFrame:
        """The rows, which must have a value for each of `variables`."""
        frame = as_frame({} if given is None else given, argument).reset_index(drop=True)
        if not len(frame):
            raise LexisError(f"{argument} has no rows to predict for.")
        columns = max((len(setting.design.names) for setting in self.settings), default=0)
        require_peak(
            8 * len(frame) * (4 * columns + frame.shape[1] + 16),
            f"Predicting for {count(len(frame), 'row')}",
            f"Give {argument} fewer rows at once.",
        )
        designs = [setting.design for setting in self.settings]
        needed = {name for design in designs for name in set(design.types) - design.group_variables}
        groups = {name for design in designs for name in design.group_variables} - needed
        frame = frame.assign(**{n: ALL_GROUPS for n in variables if n in groups and n not in frame})
        absent = [name for name in variables if name not in frame.columns]
        for scale in (name for name in absent if name in self.since):
            raise LexisError(
                f"The model needs {scale!r}, the time since {listing(self.since[scale].starters)}. "
                f"Add it to {argument}, as 0 for those who have not been there."
            )
        if absent:
            raise LexisError(
                f"The model needs {listing(absent, 15)}, which {argument} lacks; it has "
                f"{listing(frame.columns, 15) or 'no columns'}. Add a value for each."
            )
        for name in (name for name in variables if name not in self.since):
            if (missing := frame[name].isna().to_numpy()).any():
                raise LexisError(
                    f"The column {name!r} is missing in {_rows(missing, argument)}. Fill it in, or "
                    "drop these rows."
                )
        return frame

    def start(self, frame: pd.DataFrame, argument: str, scales: Collection[str]) -> Profiles:
        """The rows with their position on each of `scales`."""
        return Profiles(frame, {scale: self._clock(frame, argument, scale) for scale in scales})

    def new(
        self, given: Any, argument: str = "new", leave_out: Collection[str] = ()
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The rows of one fit, as given and as its formula sees them."""
        design = self.settings[0].design
        frame = self.frame(given, argument, [v for v in design.types if v not in leave_out])
        clocks = {
            scale: np.nan_to_num(self._since(frame, argument, scale))
            if scale in self.since
            else self.positions(frame, scale)
            for scale in design.scales
            if scale not in leave_out
        }
        return frame, design.read(frame, [*leave_out, *clocks]) | clocks

    def pair(
        self, new: Any, reference: Any, cancel: bool
    ) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any], set[str]]:
        """`new` as given, both as rows of one length, and the variables left out of both."""
        new, reference = as_frame(new, "new"), as_frame(reference, "reference")
        design, example = self.settings[0].design, self.settings[0].example
        absent = set(design.types) - {*new.columns, *reference.columns} if cancel else set()
        if cancel:  # a ratio compares with an effect of 0, as those of the groups do
            groups = sorted(design.group_variables - absent)
            new, reference = (
                side.assign(**{name: NO_GROUP for name in groups if name not in side})
                for side in (new, reference)
            )
        shown, rows = self.new(new, "new", absent)
        reference, reference_rows = self.new(reference, "reference", absent)
        size = paired_size(len(shown), len(reference), "new")
        stand_ins = take_rows(example, np.zeros(size, dtype=int), absent)
        rows = take_rows(rows, np.arange(size) % len(shown)) | stand_ins
        reference_rows = take_rows(reference_rows, np.arange(size) % len(reference)) | stand_ins
        for term in design.terms:
            variables = design.variables_of(term)
            given = (variables - absent) & rows.keys()
            differing = [v for v in given if np.any(rows[v] != reference_rows[v])]
            if variables & absent and differing:
                raise LexisError(
                    f"{listing(sorted(variables & absent))} does not cancel, because "
                    f"{':'.join(term)} ties it to {listing(differing)}. Give it in both new and "
                    "reference; or, to effect, as a keyword."
                )
        for name in sorted(design.types.keys() - absent) if absent else ():
            a, b = (numbers_of(own, [name]).get(name) for own in (rows, reference_rows))
            if a is None or b is None or (a == b).all():
                continue
            for tie in self.settings[0].derived_from(name):
                if tie.column in absent and tie.changes_between(a, b):
                    raise tie.refusal("Or give both columns, in new and reference, to ratio.")
        return shown.iloc[np.arange(size) % len(shown)], rows, reference_rows, absent

    def _users(self, scale: str) -> list[ModelInfo]:
        return [setting for setting in self.settings if scale in setting.account.ranges]

    def positions(self, frame: pd.DataFrame, scale: str) -> Floats:
        """A column of positions on a scale, as numbers."""
        what, users = f"The values of {scale!r}", self._users(scale)
        if users and users[0].layout:
            extent = users[0].account.ranges[scale]
            positions = read_positions(frame[scale], what, scale, users[0].layout, lambda: extent)
        else:
            positions = self.times(frame[scale], what)
        for setting in users:
            positions = setting.design.on_edges(scale, positions)
        return positions

    def _clock(self, frame: pd.DataFrame, argument: str, scale: str) -> Floats:
        if scale in self.since:
            return self._since(frame, argument, scale)
        users = self._users(scale)
        if scale in frame.columns:
            start = self.positions(frame, scale)
            if (bad := ~np.isfinite(start) | ((start < 0) & (scale in self.gap))).any():
                raise LexisError(
                    f"The time scale {scale!r} is {'negative, ' * (scale in self.gap)}missing or "
                    f"infinite in {_rows(bad, argument)}. Give a position on it in every row."
                )
            return start
        if scale in self.gap or (users and all(user.starts_at_zero(scale) for user in users)):
            return np.zeros(len(frame))
        raise LexisError(
            f"{argument} needs a position on the time scale {scale!r}. Add it, as in "
            f"{{{scale!r}: {users[0].account.ranges[scale][0] if users else 0:.4g}, ...}}."
        )

    def _has_begun(self, frame: pd.DataFrame, since: Since) -> list[Bools]:
        """Marks the rows in which it must have, may have, and is doubtful."""
        if "lex_state" in frame.columns:
            kinds = (since.must, since.may, since.doubtful)
            return [frame["lex_state"].isin(list(kind)).to_numpy() for kind in kinds]
        must, may = set(self.states) <= set(since.must), set(self.states) & set(since.may)
        doubtful = not must and may & {*since.must, *since.doubtful}
        return [np.full(len(frame), bool(answer)) for answer in (must, may, doubtful)]

    def _since(self, frame: pd.DataFrame, argument: str, scale: str) -> Floats:
        """Where the state and the clock disagree, the state decides."""
        starters = listing(self.since[scale].starters)
        must, may, doubtful = self._has_begun(frame, self.since[scale])
        if scale not in frame.columns:
            if doubtful.any():
                lacks = f"neither {scale!r} nor lex_state, so it does not say whether people"
                if "lex_state" in frame.columns:
                    states = listing(frame["lex_state"][doubtful].unique())
                    lacks = f"no {scale!r}, so it does not say whether those in {states}"
                raise LexisError(
                    f"{argument} has {lacks} have been in {starters}. Give the time since then, "
                    "or NaN for never."
                )
            return np.where(must, 0.0, np.nan)
        start = self.positions(frame, scale)
        if np.isinf(start).any():
            raise LexisError(f"{scale!r} is infinite in {_rows(np.isinf(start), argument)}.")
        if (unknown := (must & np.isnan(start)) | (may & (start < 0))).any():
            raise LexisError(
                f"The time scale {scale!r} is missing or negative in {_rows(unknown, argument)}. "
                f"Give the time since {starters}, which is 0 on entry; or, for those who have not "
                "been there, NaN and an earlier lex_state."
            )
        # One value for rows in several states is meant for those in which the clock runs.
        if (early := ~may & (start > 0) & ~np.isin(start, start[may])).any():
            message = (
                f"The time scale {scale!r} has a value before it begins in {_rows(early, argument)}"
                f". It is the time since {starters}, so give a lex_state in which it has begun."
            )
            if "lex_state" not in frame.columns:
                raise LexisError(message)
            warn(f"{message} It is taken to be 0.")
        return np.where(may, start, np.nan)


def paired_size(rows: int, reference_rows: int, argument: str) -> int:
    """The number of comparisons between rows and their references."""
    if {rows, reference_rows} - {1, max(rows, reference_rows)}:
        raise LexisError(
            f"{argument} has {count(rows, 'row')} and reference {reference_rows}. They are "
            "compared row by row, so give as many of each, or one reference row."
        )
    return max(rows, reference_rows)


def _rows(marked: Bools, argument: str) -> str:
    return f"{name_ids(np.flatnonzero(marked), 'row')} of {argument}"


def grid(**values: Any) -> pd.DataFrame:
    """Every combination of some values, as a frame to predict for. R calls it ``expand.grid``.

    Parameters
    ----------
    **values
        For each column: one value, or a list, range, array or Series. A value that repeats is
        taken once. A categorical keeps its type, and gives the categories in use in their order.

    Returns
    -------
    A row for each combination, in which the last column changes fastest.

    Examples
    --------
    >>> lexis.grid(sex=[1, 2], age=range(50, 70, 10), state="Alive")
       sex  age  state
    0    1   50  Alive
    1    1   60  Alive
    2    2   50  Alive
    3    2   60  Alive
    """
    if not values:
        raise LexisError("grid needs values, as in grid(age=[50, 60], sex=['F', 'M']).")
    columns = {name: _distinct(name, given) for name, given in values.items()}
    shape = [len(column) for column in columns.values()]
    _require_room_for_grid(shape)
    positions = np.unravel_index(np.arange(math.prod(shape)), shape)
    return pd.DataFrame(
        {
            name: column.iloc[at].reset_index(drop=True)
            for (name, column), at in zip(columns.items(), positions, strict=True)
        }
    )


def _require_room_for_grid(shape: Sequence[int]) -> None:
    size = math.prod(shape)
    require_memory(24 * size * len(shape), f"A grid of {size:,} rows", "Give fewer values.")


def _distinct(name: str, given: Any) -> "pd.Series[Any]":
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given[()]
    if isinstance(given, Set):
        given = sorted_labels(given)
    elif not pd.api.types.is_list_like(given):
        given = [given]
    elif not hasattr(given, "dtype") and not isinstance(given, Mapping | pd.DataFrame):
        require_values(given, repr(name))
        given = list(given)
    is_nested = isinstance(given, list) and any(map(pd.api.types.is_list_like, given))
    if is_nested or isinstance(given, Mapping) or getattr(given, "ndim", 1) != 1:
        raise LexisError(f"{name} must be one value or a flat list of values, for one column.")
    if not len(given):
        raise LexisError(f"{name} has no values, so the grid would have no rows. Give it some.")
    column: pd.Series[Any] = pd.Series(given).drop_duplicates()
    return column.sort_values() if isinstance(column.dtype, pd.CategoricalDtype) else column


def rows_along(
    setting: ModelInfo, variable: str, values: Any, reference: Any, held: Mapping[str, Any]
) -> tuple[pd.DataFrame, Any, bool]:
    """Every combination of values with what is held; the reference; and if it is a factor."""
    design = setting.design
    for name in (variable, *held):
        if name not in design.types:
            raise unknown("variable", name, design.types, "in the model")
    if np.ndim(reference):
        raise LexisError(f"reference must be one value of {variable}, not {reference!r}.")
    if reference is None:
        chosen = (b.reference for n, b in design.bands if n == variable and b.reference is not None)
        reference = next((edge for edge in chosen if np.isfinite(edge)), None)
    levels = levels_of(setting, variable)
    if levels is not None:
        values = levels if values is None else values
        reference = levels[0] if reference is None else reference
    else:
        low, high = setting.account.ranges.get(variable) or design.ranges[variable]
        if values is None:
            values = np.linspace(low, high, _POINTS)
            if any(k.steep and variable in k.argument.variables for k in design.kinks):
                values = values[values != 0]  # where log(t) has no value
        if reference is None:
            reference = _round_middle(design, variable, low, high)
    given = {**{name: as_list(value) for name, value in held.items()}, variable: as_list(values)}
    _require_room_for_grid([len(own) for own in given.values()])
    rows = pd.MultiIndex.from_product(list(given.values()), names=list(given)).to_frame(index=False)
    return rows[[variable, *held]], reference, levels is not None


def _round_middle(design: Design, variable: str, low: float, high: float) -> float:
    """A round number near the median, or else the middle knot, or else the middle of the range."""
    knots = [
        margin.basis.knots
        for factor in design.factors.values()
        for margin in factor.margins
        if margin.basis and margin.argument.bare_column == variable
    ]
    middle = design.middles.get(variable, np.median(knots[0]) if knots else (low + high) / 2)
    reach = float(2 * min(middle - low, high - middle) or high - low or 1)
    return float(np.round(middle, 1 - int(np.floor(np.log10(abs(reach))))))


def levels_of(setting: ModelInfo, variable: str) -> list[Any] | None:
    """The levels of a variable that is a factor, or has two values."""
    design = setting.design
    for factor in design.factors.values():
        if factor.levels is not None and factor.expression.bare_column == variable:
            return list(factor.levels)
    kind = design.types[variable]
    if kind.labels is not None:
        return list(kind.labels.categories)
    if kind.kind == "b":
        return [False, True]
    return [0, 1] if kind.kind == "i" and design.ranges[variable] == (0, 1) else None
