"""The Lexis object: the public face of follow-up. Each verb's work is in its own module."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, caller_variables, column
from lexis.core.errors import LexisError
from lexis.core.options import HistoryNames, Join, Later, Outside, Overlap, ScaleKind, Take, Unit
from lexis.core.weights import Carried
from lexis.followup import summary
from lexis.followup.build.from_dates import from_dates
from lexis.followup.build.rows import assemble, read_ids, user_columns
from lexis.followup.build.states import read_moves
from lexis.followup.build.times import read_timing
from lexis.followup.follow_up import FollowUp, LeftOut
from lexis.followup.layout import State
from lexis.followup.units import check_unit
from lexis.followup.verbs import clocks, selection
from lexis.followup.verbs.changes import Rules
from lexis.followup.verbs.covariates import add_covariates
from lexis.followup.verbs.cut import cut, cut_events, cut_many
from lexis.followup.verbs.exclude import exclude
from lexis.followup.verbs.exposure import add_exposure
from lexis.followup.verbs.history import add_history
from lexis.followup.verbs.risk_windows import USUAL_DAYS, add_windows
from lexis.followup.verbs.selection import resample
from lexis.followup.verbs.split import coarsen, split
from lexis.followup.verbs.states import relabel, reorder
from lexis.followup.verbs.window import censor, window


class Lexis:
    """Follow-up of persons through states, on any number of time scales at once.

    A record covers ``(entry, exit]``, and its event belongs to its end. The object never changes:
    every method returns a new one.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame with a row for each record.
    entry, exit
        ``{scale: value}``. A value is a column name, a difference ``"a - b"``, a number, an array,
        or a Series (matched by label). One scale must be in both, unless `duration` is given. With
        `exit` alone, on one scale, entry is 0. A scale may replace a column that it is built from.
    duration
        The length of each record, as a value like those of `entry`.
    exit_state
        The state at the end of each record: a column or an array.
    entry_state
        The state during each record: a column, an array, or one state for everybody. It defaults
        to False for booleans; to 0 for numbers that include 0 or are all 1; and otherwise to the
        lowest numeric code in `states`, or its first name.
    states
        A list that orders the states, or ``{code: name}`` that also names them.
    censored
        Exit codes that mean "no transition".
    recurrent
        Destinations that are events, not states: the person stays in the state, and at risk.
    id
        The person: a column or an array. By default each row is one, numbered from 1. A person's
        records must not overlap on at least one scale; others may reset. Gaps are allowed.
    min_duration
        The length given to records of length zero, so that an event at entry counts. By default
        half a day, or with no unit half the shortest time. With 0 they go to `excluded`.
    unit
        ``"days"``, ``"weeks"``, ``"months"`` or ``"years"``: what all scales are in. Dates and time
        differences, here and in every later step, are converted to it; numbers never are.
        Follow-up built from dates is in years by default, with calendar time in decimal years.
        Follow-up from bare numbers has no unit, and takes no dates or time differences.
    kinds
        ``{scale: "calendar", "age" or "duration"}``, for scales that are given as numbers. Calendar
        time is then in decimal years. It also overrules a refusal of implausible times.

    See Also
    --------
    Lexis.from_dates : From dates of birth, entry, exit and events.
    Partitioned : For a cohort larger than memory.

    References
    ----------
    .. [1] Plummer, M. and Carstensen, B. (2011). Lexis: an R class for epidemiological studies with
       long-term follow-up. Journal of Statistical Software 38(5), 1-12.
    .. [2] Carstensen, B. and Plummer, M. (2011). Using Lexis objects for multi-state models in R.
       Journal of Statistical Software 38(6), 1-18.

    Examples
    --------
    >>> lung = lexis.datasets.load("lung")
    >>> lx = lexis.Lexis(
    ...     lung, exit={"tfe": "time"}, exit_state="status", states={1: "Alive", 2: "Dead"}
    ... )
    >>> lx.summary()
               Alive  Dead  records  events  person_time  persons
    lex_state
    Alive         63   165      228     165      69593.0      228
    """

    __slots__ = ("_follow_up",)
    __iter__ = None  # iterating would otherwise try lx[0], lx[1], ...

    def __init__(
        self,
        data: Any,
        *,
        entry: Mapping[str, Any] | None = None,
        exit: Mapping[str, Any] | None = None,
        duration: Any = None,
        exit_state: Any,
        entry_state: Any = None,
        states: Iterable[State] | Mapping[Any, State] | None = None,
        censored: Any = None,
        recurrent: Any = (),
        id: Any = None,
        min_duration: Any = None,
        unit: Unit | None = None,
        kinds: Mapping[str, ScaleKind] | None = None,
    ) -> None:
        check_unit(unit)
        frame = as_frame(data)
        ids = read_ids(frame, id)
        timing, replaced = read_timing(frame, ids, entry, exit, duration, unit, kinds)
        moves = read_moves(frame, ids, exit_state, entry_state, states, censored, recurrent)
        sources = {"lex_id": id, "lex_state": entry_state, "lex_next": exit_state}
        reused = [own for own, given in sources.items() if isinstance(given, str) and given == own]
        columns = user_columns(frame, [*replaced, *reused])
        self._follow_up = assemble(frame, columns, ids, timing, moves, min_duration)

    @classmethod
    def from_dates(
        cls,
        data: Any,
        *,
        birth: Any,
        entry: Any,
        exit: Any = None,
        events: Mapping[State, Any],
        entry_state: State = "Alive",
        start: Any = None,
        end: Any = None,
        id: Any = None,
        scales: Iterable[str] = ("age", "period", "followup"),
        priority: Iterable[State] | None = None,
        max_age: Any = None,
        min_duration: Any = None,
        unit: Unit | None = None,
    ) -> Lexis:
        """Make follow-up on age, calendar time and time since entry from a row of dates a person.

        Follow-up runs from the later of `entry` and `start` to the earliest of `exit`, `end` and
        the events. Each of these is a column, an array or one value, of dates, ISO strings or
        decimal years. People left with no follow-up go to `excluded`, and count in `left_out`.

        Parameters
        ----------
        data
            A pandas, Polars or Arrow frame.
        birth, entry
            Neither may be missing.
        exit
            The last day on which the person was followed. Missing, or a placeholder such as
            9999-12-31, means still followed. An event after it is not counted.
        events
            ``{state: date}`` for the events that end follow-up; missing or a placeholder means
            never. An event on the day of exit counts. For events after which people are still
            followed, use `cut`.
        entry_state
            The state in which everybody starts.
        start, end
            The first and last days of the study. Events on both count.
        id
            The person; by default each row is one, numbered from 1.
        scales
            The names of age, calendar time and time since the person's first `entry`.
        priority
            The events, from the one that counts when two fall on one day. Such a tie is otherwise
            an error.
        max_age
            The age, in the unit, at which follow-up ends. Without it an age over 125 is an error.
        min_duration
            The length, in the unit or as a time difference, given to those who leave on the day of
            entry: by default half a day. With 0 they are left out, as in R's Epi.
        unit
            ``"days"``, ``"weeks"`` or ``"months"``, for scales that are not in years. Calendar time
            is then the decimal year times the units in a year, so give times on it as dates.

        Examples
        --------
        >>> people = pd.DataFrame(
        ...     {"born": ["1950-01-01", "1940-07-01"], "died": ["2004-01-01", None]}
        ... )
        >>> cohort = lexis.Lexis.from_dates(
        ...     people, birth="born", entry="2000-01-01", events={"Dead": "died"}, end="2008-01-01"
        ... )
        >>> cohort.data[["age", "lex_dur", "lex_next"]].round(1)
            age  lex_dur lex_next
        0  50.0      4.0     Dead
        1  59.5      8.0    Alive
        """
        check_unit(unit)
        limits = {"birth": birth, "entry": entry, "start": start, "exit": exit, "end": end}
        options = (id, scales, priority, max_age, min_duration, unit or "years")
        return wrap(from_dates(as_frame(data), limits, events, entry_state, *options))

    @property
    def data(self) -> pd.DataFrame:
        """The records, as a plain frame: persons in the order of their first rows, then by time.

        Its columns are ``lex_id``, each scale at the record's start, ``lex_dur``, ``lex_state``
        (occupied during the record), ``lex_next`` (at its end), and then the user's columns.
        Changing it does not change the Lexis object.
        """
        return _detached(self._follow_up.frame)

    @property
    def scales(self) -> tuple[str, ...]:
        """The names of the time scales."""
        return self._follow_up.layout.scales

    @property
    def unit(self) -> Unit | None:
        """The unit of all time scales; None if they were given as numbers, with no ``unit=``."""
        return self._follow_up.layout.unit

    @property
    def states(self) -> tuple[State, ...]:
        """All states and recurrent events, in order."""
        return self._follow_up.layout.states

    @property
    def absorbing(self) -> tuple[State, ...]:
        """The states that end follow-up. They are settled when states are made."""
        return self._follow_up.layout.absorbing

    @property
    def transient(self) -> tuple[State, ...]:
        """The states in which people are followed."""
        return self._follow_up.layout.transient

    @property
    def recurrent(self) -> tuple[State, ...]:
        """The destinations that are events, after which a person stays in the same state."""
        return self._follow_up.layout.recurrent

    @property
    def since(self) -> dict[str, State]:
        """``{scale: state}`` for the scales that measure time since entry to a state.

        After `cut_many` a value may be a tuple: the states whose history includes the event.
        """
        return dict(self._follow_up.layout.since)

    @property
    def breaks(self) -> dict[str, Floats]:
        """``{scale: breaks}`` for the scales that the follow-up is split on."""
        return {scale: grid.copy() for scale, grid in self._follow_up.layout.breaks.items()}

    @property
    def sampling_weights(self) -> str | None:
        """The column of weights that a design, such as `clone_censor_weight`, made; or None.

        Every analysis uses it, unless given other ``sampling_weights``, such as 1 for none. It
        stays through later steps and saving. `assign` may give it other values.
        """
        return self._follow_up.layout.sampling_weights

    @property
    def cluster(self) -> str | None:
        """The column in which a design has the real person behind each copy; or None.

        Standard errors and `resample` are by this column, unless given another ``cluster``.
        """
        return self._follow_up.layout.cluster

    @property
    def excluded(self) -> pd.DataFrame:
        """The user's rows that were left out, with a ``reason`` column."""
        return _detached(self._follow_up.excluded)

    @property
    def left_out(self) -> pd.DataFrame:
        """What each step left out: a row for each ``reason``, with its ``rows`` and ``events``."""
        return pd.DataFrame(list(self._follow_up.left_out), columns=list(LeftOut._fields))

    def __len__(self) -> int:
        return len(self._follow_up)

    def __repr__(self) -> str:
        return summary.as_text(self._follow_up)

    def _repr_html_(self) -> str:
        return summary.as_html(self._follow_up)

    @overload
    def __getitem__(self, key: str) -> pd.Series[Any]: ...
    @overload
    def __getitem__(self, key: Iterable[Any]) -> Lexis: ...
    def __getitem__(self, key: Any) -> pd.Series[Any] | Lexis:
        """``lx["col"]`` is a column; ``lx[mask]`` and ``lx[["a", "b"]]`` are Lexis objects."""
        if isinstance(key, str):
            return column(self._follow_up.frame, key, "lx[...]").copy()
        return wrap(selection.select(self._follow_up, key))

    def __setitem__(self, key: Hashable, value: Any) -> None:
        raise LexisError(f"A Lexis object never changes. Use lx = lx.assign({key}=...).")

    if not TYPE_CHECKING:  # type checkers would accept any attribute

        def __getattr__(self, name):
            hint = ""
            if not name.startswith("_") and hasattr(pd.DataFrame, name):
                hint = f". The records are a plain frame: use lx.data.{name}"
            elif not name.startswith("_") and name in self._follow_up.frame.columns:
                hint = f". For the column, use lx[{name!r}]"
            raise AttributeError(f"'Lexis' object has no attribute {name!r}{hint}")

    def query(self, expr: str) -> Lexis:
        """Keep the records for which a pandas expression is true.

        A condition on a time scale tests the record's start; `window` cuts at the limit instead.

        Examples
        --------
        >>> len(lx.query("sex == 2 and age >= 70"))
        18
        """
        return wrap(selection.query(self._follow_up, expr, caller_variables()))

    def exclude(self, conditions: Mapping[str, str | Callable[[pd.DataFrame], Any]]) -> Lexis:
        """Drop whole persons by ``{reason: condition}``, in that order. `flow` counts them.

        A condition is true for those to drop: a `query` text, or a function of a frame with the
        first record of each person who remains. One that a missing value leaves open is an error.

        Examples
        --------
        >>> len(lx.exclude({"Weight unknown": "`wt.loss`.isna()", "Gained": "`wt.loss` < 0"}))
        187
        """
        return wrap(exclude(self._follow_up, conditions, caller_variables()))

    def flow(self, *, min_count: int | None = None) -> pd.DataFrame:
        """Count the persons at the start, and after `exclude` or any other step that lost some.

        Parameters
        ----------
        min_count
            Hides the counts from 1 to under this, and those from which they could be worked out.
            The counts are then text.

        Returns
        -------
        A row for the start and one for each ``reason``, with the number ``excluded`` and the
        ``persons`` who remain. `plot.flow` draws it.

        Examples
        --------
        >>> lx.exclude({"Over 75": "age > 75"}).flow()
            reason  excluded  persons
        0    start         0      228
        1  Over 75        11      217
        """
        if min_count is not None:
            remedy = "Take the flow from the follow-up before the design."
            self._follow_up.carried.refuse_clusters("min_count", remedy)
        return self._follow_up.flow.table(self._follow_up.n_persons, min_count)

    def assign(self, **columns: Any) -> Lexis:
        """Add or replace columns, as pandas does. Scales and ``lex_`` columns are protected.

        Examples
        --------
        >>> int(lx.assign(old=lambda records: records["age"] >= 70)["old"].sum())
        56
        """
        return wrap(selection.assign(self._follow_up, columns))

    def merge(
        self,
        right: Any,
        how: Join = "left",
        on: Any = None,
        *,
        left_on: Any = None,
        right_on: Any = None,
    ) -> Lexis:
        """Attach the columns of a table with at most one row for each key.

        Parameters
        ----------
        right
            The table.
        how
            ``"left"`` keeps the records that match nothing, and ``"inner"`` drops them. Either way
            a warning counts them.
        on, left_on, right_on
            The columns to match, as in pandas; by default those that both have.

        Examples
        --------
        >>> names = pd.DataFrame({"sex": [1, 2], "label": ["man", "woman"]})
        >>> lx.merge(names, on="sex")["label"].iloc[0]
        'man'
        """
        return wrap(selection.merge(self._follow_up, right, how, on, left_on, right_on))

    def summary(self, by: Any = None) -> pd.DataFrame:
        """Count records, events, person-time and persons in each occupied state.

        Parameters
        ----------
        by
            A column or several, for a row per group and state. Missing values form a group.

        Returns
        -------
        The records that end in each state, then ``records``, ``events``, ``person_time`` and
        ``persons``. These are plain counts, in which each copy of a person is one. Follow-up that
        carries weights has ``weighted_events`` and ``weighted_person_time`` too.

        Examples
        --------
        >>> lx.summary(by="sex")["events"].tolist()
        [112, 53]
        """
        return summary.summarize(self._follow_up, by)

    def split(
        self,
        breaks: Mapping[str, Any] | None = None,
        /,
        *,
        max_gb: float | None = None,
        **scales: Any,
    ) -> Lexis:
        """Cut the records at breaks on one or several time scales.

        Time outside the breaks is kept, and an event at a break stays in the band below it. An
        accruing column of `add_exposure` may stand for a scale: it is cut where it passes a break.

        Parameters
        ----------
        breaks, **scales
            For each scale: a list of numbers or dates; a width, for breaks at its multiples;
            ``"events"``, for each distinct event time; or ``"all"``, for each distinct entry and
            exit time, which makes the Poisson model with a factor for time equal to Cox's.
        max_gb
            A split that would take more memory than this is refused before it is made. The
            default is half of the machine's memory (4 GB where that is unknown).

        Examples
        --------
        >>> len(lx.split(tfe="all")), len(lx.split(tfe=[100, 365]))
        (20022, 489)
        """
        if breaks is not None and not isinstance(breaks, Mapping):
            raise LexisError(f"Name the scale to split, as in lx.split({self.scales[0]}=...).")
        return wrap(split(self._follow_up, {**(breaks or {}), **scales}, max_gb))

    def window(self, limits: Mapping[str, Any] | None = None, /, **scales: Any) -> Lexis:
        """Keep only the follow-up inside limits on one or several time scales.

        People enter late at the lower limit and are censored at the upper one. An event at the
        upper limit counts, and one at the lower limit does not. A date is a whole day, whose events
        count at either limit; only 1 January is the turn of the year, also as the upper limit.

        Parameters
        ----------
        limits, **scales
            For each scale ``(low, high)``, as numbers or dates; None leaves a side open. Time
            before a time-since-state scale has started is below every limit.

        Examples
        --------
        >>> lx.window(tfe=(None, 365)).summary()["events"].tolist()
        [121]
        """
        if limits is not None and not isinstance(limits, Mapping):
            raise LexisError(f"Name the scale, as in lx.window({self.scales[0]}=(low, high)).")
        return wrap(window(self._follow_up, {**(limits or {}), **scales}))

    def censor(
        self,
        when: Any = None,
        *,
        state: Any = None,
        scale: str | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """End follow-up with no event: at a time for each person, or on entry to a state.

        Parameters
        ----------
        when
            Each person's time on `scale`, as in `cut`. An event at that time still counts.
        state
            A state or several, such as emigration. Moves there become censorings, and all later
            time is dropped.
        scale, before_entry
            As in `cut`.

        Examples
        --------
        >>> lx.censor(365).summary()["events"].tolist()
        [121]
        >>> lx.cut(365, "Moved").censor(state="Moved").states
        ('Alive', 'Dead')
        """
        return wrap(censor(self._follow_up, when, state, scale, before_entry))

    def cut(
        self,
        when: Any,
        state: State,
        *,
        scale: str | None = None,
        new_scale: str | None = None,
        split_states: bool = False,
        tie_shift: Any = None,
        absorbing: bool = False,
        min_duration: Any = None,
        later: Later | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """Move people to a state at the time of an intermediate event.

        Someone whose time is at or before entry starts in the state. At a censored exit the
        transition counts; after the exit it does not, and is noted in `left_out`. Absorbing exits
        and recurrent events stand.

        Parameters
        ----------
        when
            Each person's time on `scale`, as a number or date: a column, a difference
            ``"a - b"``, one value for all, or an array in the order of `data`. Missing means never.
        state
            The state, new or existing. A move to an absorbing state ends the follow-up.
        scale
            The time scale of `when`. It must not start again within a person.
        new_scale
            The name of a new scale for the time since the cut, which is missing before it.
        split_states
            Whether absorbing exits from `state` get names of their own, such as ``Dead(Ill)``.
        tie_shift
            An event at the time of another transition is put this much earlier: by default a tenth
            of a day, or with no unit a tenth of the finest step between times. With 0 it is left
            out, as in R's Epi.
        absorbing
            Whether a new `state` ends the follow-up.
        min_duration
            How long after entry an absorbing or recurrent event at entry is put, as in `Lexis`.
            With 0 it is left out.
        later
            What becomes of later moves between other states, which are otherwise an error:
            ``"keep"`` them, or ``"drop"`` them, so that people stay in `state`.
        before_entry
            True confirms times that are so early that they look like codes, or like durations.

        Examples
        --------
        >>> mgus = lexis.datasets.load("mgus2")
        >>> mgus["progressed"] = mgus["ptime"].where(mgus["pstat"] == 1)
        >>> alive = lexis.Lexis(
        ...     mgus, exit={"t": "futime"}, exit_state="death", states={0: "MGUS", 1: "Dead"}
        ... )
        >>> ill = alive.cut("progressed", "PCM", new_scale="since_pcm")
        >>> ill.summary()[["PCM", "Dead"]]
                   PCM  Dead
        lex_state
        MGUS       115   860
        PCM         12   103
        """
        rules = Rules(tie_shift, min_duration, later, before_entry)
        options = (new_scale, split_states, absorbing, rules)
        return wrap(cut(self._follow_up, when, state, scale, *options))

    def cut_many(
        self,
        events: Mapping[State, Any],
        *,
        scale: str | None = None,
        history: HistoryNames = "order",
        new_scales: Mapping[State, str] | Iterable[str] | None = None,
        tie_shift: Any = None,
        min_duration: Any = None,
        later: Later | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """Move people at several events, each at most once a person, by the rules of `cut`.

        Parameters
        ----------
        events
            ``{state: when}``. Events at the same time happen in this order, as one transition
            unless `tie_shift` sets them apart.
        scale
            The time scale of the times.
        history
            ``"order"`` makes the states ``A-B`` and ``B-A``, ``"set"`` makes ``A+B`` of both, and
            ``"last"`` keeps only the latest event.
        new_scales
            ``{state: name}``, or a name for each state: new scales for the time since each event.
        tie_shift
            An event is moved this much earlier for each transition that it ties with and precedes.
        min_duration, later, before_entry
            As in `cut`.

        Examples
        --------
        >>> lx.cut_many({"A": 100, "B": 300}).states
        ('Alive', 'A', 'B', 'A-B', 'Dead')
        """
        rules = Rules(tie_shift, min_duration, later, before_entry)
        return wrap(cut_many(self._follow_up, events, scale, history, new_scales, rules))

    def cut_events(
        self,
        events: Any,
        *,
        id: Any,
        time: Any,
        state: Any,
        scale: str | None = None,
        recurrent: Any = False,
        absorbing: Any = (),
        tie_shift: Any = None,
        min_duration: Any = None,
        later: Later | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """Move people at any number of events, from a long table, by the rules of `cut`.

        `left_out` counts the rows that match nobody, have no time, or fall after the follow-up.
        Different events of one person at the same time are an error, unless one is absorbing,
        or one ends a stay just as the other begins the next: the person then goes straight on.

        Parameters
        ----------
        events
            A table with a row for each event.
        id, time
            Its columns for the person, as in ``lex_id``, and the number or date on `scale`.
        state
            Its column of states, or one state for all rows.
        scale
            The time scale of the times.
        recurrent
            True if these are events after which people stay in their state, and at risk; or a list
            of those that are.
        absorbing
            The new states that end the follow-up.
        tie_shift, min_duration, later, before_entry
            As in `cut`. Recurrent events at the same time all count, or once with ``tie_shift=0``.

        Examples
        --------
        >>> stays = pd.DataFrame({"id": [1, 1, 2], "day": [30, 90, 45]})
        >>> admitted = lx.cut_events(stays, id="id", time="day", state="Admitted", recurrent=True)
        >>> admitted.summary()["Admitted"].tolist()
        [3]
        """
        rules = Rules(tie_shift, min_duration, later, before_entry)
        options = (scale, recurrent, absorbing, rules)
        return wrap(cut_events(self._follow_up, events, id, time, state, *options))

    def add_covariates(
        self,
        table: Any,
        *,
        id: Any,
        time: Any,
        scale: str | None = None,
        columns: Any = None,
        lag: Any = 0,
        skip_missing: bool = False,
        before_entry: bool = False,
    ) -> Lexis:
        """Add covariates that change over time, from a long table of measurements.

        A value holds from its time until the person's next row. Before the first it is missing,
        or keeps its baseline value if the follow-up has the column already.
        One measured at the time of an event never bears on that event. For a value that is fixed
        at entry, use `add_history`.

        Parameters
        ----------
        table
            A row for each measurement. Different values at the same time are an error.
        id, time
            Its columns for the person, as in ``lex_id``, and the number or date on `scale`.
        scale
            The time scale of the times.
        columns
            The columns to add; by default all others.
        lag
            How long after its time a value starts to hold: a number or a time difference.
        skip_missing
            Whether a missing value means "not measured", so that the one before still holds.
        before_entry
            As in `cut`.

        Examples
        --------
        >>> doses = pd.DataFrame({"id": [1, 1], "day": [0, 100], "dose": [10.0, 20.0]})
        >>> lx.add_covariates(doses, id="id", time="day").data[["tfe", "lex_dur", "dose"]].head(2)
             tfe  lex_dur  dose
        0    0.0    100.0  10.0
        1  100.0    206.0  20.0
        """
        options = (scale, columns, lag, skip_missing, before_entry)
        return wrap(add_covariates(self._follow_up, table, id, time, *options))

    def add_history(
        self,
        table: Any,
        name: str,
        *,
        id: Any,
        time: Any,
        within: Any = None,
        value: Any = None,
        take: Take = "any",
        scale: str | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """Add a column that is fixed at each person's entry, from the rows dated up to that day.

        Parameters
        ----------
        table, name
            A long table, such as diagnoses or laboratory values, and the new column.
        id, time
            Its columns for the person, as in ``lex_id``, and the number or date on `scale`.
        within
            How long before entry a row may be, at most: a number or a time difference.
        value
            Its column of values. Rows in which it is missing do not count.
        take
            Whether there is ``"any"`` row, or their ``"count"``; or the ``"last"``, ``"mean"``,
            ``"min"`` or ``"max"`` of `value`, which is missing for a person with no row.
        scale, before_entry
            As in `cut`. Only times before birth, or that look like codes, need confirming.

        Examples
        --------
        >>> labs = pd.DataFrame({"id": 1, "day": [-30, 0, 10], "crp": [4.0, 7.0, 90.0]})
        >>> known = lx.add_history(labs, "crp", id="id", time="day", value="crp", take="last")
        >>> known["crp"][:2].tolist()
        [7.0, nan]
        """
        options = (within, value, take, scale, before_entry)
        return wrap(add_history(self._follow_up, table, name, id, time, *options))

    def add_exposure(
        self,
        table: Any,
        name: str,
        *,
        id: Any,
        start: Any,
        stop: Any = None,
        last_day: Any = None,
        duration: Any = None,
        amount: Any = None,
        dose: Any = None,
        unit: Unit | None = None,
        scale: str | None = None,
        grace: Any = 0,
        lag: Any = 0,
        overlap: Overlap = "merge",
        before_entry: bool = False,
    ) -> Lexis:
        """Add an exposure history, with cumulative dose, from purchases, jobs or stays.

        Parameters
        ----------
        table
            A row for each spell of exposure, in any order. Those before entry count.
        name
            The column for "exposed now". ``name_ever`` and ``name_dose`` come with it, and four
            that run along the records: the time exposed ``name_time``, the cumulative dose
            ``name_total``, and the times since the first start and the latest stop, ``name_since``
            and ``name_off``.
        id, start, stop, last_day
            Its columns for the person, as in ``lex_id``, and for numbers or dates on `scale`. A row
            ends as its `stop` begins; a `last_day`, such as OMOP's end date, is included.
        duration, amount, dose
            Each a column or one value. A row lasts until `stop`, through `last_day`, for
            `duration`, or for ``amount / dose``. `dose` is the amount in one `unit` of time: by
            default 1, or `amount` over the length.
        unit
            That of numbers in `duration`, `dose`, `grace` and `lag`, and so of ``name_dose``. By
            default it is the follow-up's, as that of the three times always is. Beside dates the
            numbers need it, unless the follow-up is in days.
        scale
            The time scale of the times.
        grace, lag
            How long `name` alone stays true after every stop, and how much later everything takes
            effect: numbers or time differences.
        overlap
            ``"merge"`` counts overlapping time once and adds the doses. With ``"stockpile"`` a row
            begins when the one before runs out.
        before_entry
            As in `cut`.

        Examples
        --------
        >>> bought = pd.DataFrame({"id": [1, 1], "day": [10, 40], "pills": [100, 100]})
        >>> on = lx.add_exposure(bought, "drug", id="id", start="day", amount="pills", dose=2)
        >>> on["drug_total"][:5].tolist()
        [0.0, 0.0, 60.0, 140.0, 200.0]
        """
        rows = {"id": id, "start": start, "amount": amount, "dose": dose}
        ends = {"stop": stop, "last_day": last_day, "duration": duration}
        rows["before_entry"] = before_entry
        rules = {"scale": scale, "unit": unit, "grace": grace, "lag": lag, "overlap": overlap}
        return wrap(add_exposure(self._follow_up, table, name, **rows, **ends, **rules))

    def add_windows(
        self,
        table: Any,
        name: str,
        *,
        id: Any,
        time: Any,
        days: Mapping[str, tuple[float | None, float | None]] = USUAL_DAYS,
        scale: str | None = None,
        before_entry: bool = False,
    ) -> Lexis:
        """Add a factor for risk windows around dates, such as those of vaccine doses.

        Parameters
        ----------
        table
            A row for each date, in any order. One outside the follow-up counts; a missing one is
            no dose.
        name
            The new column. Its reference level, ``"none"``, is the time outside all windows.
        id, time
            Its columns for the person, as in ``lex_id``, and the number or date on `scale`.
        days
            ``{level: (first day, last day)}``, where the date is day 0 and None leaves a side open.
            Both days are inside the window. Where windows overlap, the first listed wins. The
            follow-up must have a unit.
        scale, before_entry
            As in `cut`.

        Examples
        --------
        >>> child = lexis.Lexis({"day": [365]}, exit={"age": "day"}, exit_state=0, unit="days")
        >>> doses = pd.DataFrame({"id": [1], "day": [100]})
        >>> days = {"before": (-14, -1), "risk": (0, 28)}
        >>> child.add_windows(doses, "mmr", id="id", time="day", days=days)["lex_dur"].tolist()
        [85.0, 14.0, 29.0, 237.0]
        """
        return wrap(add_windows(self._follow_up, table, name, id, time, days, scale, before_entry))

    def add_clock(self, name: str, *, since: State, from_entry: bool = False) -> Lexis:
        """Add a time scale for the time since the latest entry to a state, or recurrent event.

        It is missing before the first entry, and runs on through gaps and later states. For
        someone first seen in the state it is unknown, which is an error unless everybody starts
        there; with ``from_entry=True`` it counts from then. Add it before a `window` or a subset
        removes earlier follow-up.

        Examples
        --------
        >>> clocked = lx.cut(100, "Late").add_clock("late", since="Late")
        >>> clocked.split(tfe=[250])["late"][:3].tolist()
        [nan, 0.0, 150.0]
        """
        return wrap(clocks.add_clock(self._follow_up, name, since, from_entry))

    def add_count(self, name: str, *, of: Any) -> Lexis:
        """Add a column with the number of entries to a state, or several, before each record.

        It counts recurrent events too. The entry that began the current stay counts, even if it
        came before the follow-up; the event that ends the record does not. Later cuts keep the
        count true.

        Examples
        --------
        >>> lx.cut(100, "Late").add_count("n", of="Late")["n"][:2].tolist()
        [0, 1]
        """
        return wrap(clocks.add_count(self._follow_up, name, of))

    def add_rates(
        self,
        reference: Any,
        *,
        rate: str = "rate",
        reference_per: Any = None,
        outside: Outside = "error",
        name: str = "expected_rate",
    ) -> Lexis:
        """Split at the bands of a table of reference rates, and attach the rates as a column.

        Parameters
        ----------
        reference
            A `ReferenceRates`, or a table for one: the rates, and a column for each time scale or
            covariate that they are matched on.
        rate
            Its column of rates.
        reference_per
            The person-time that they are given per, as `per` of `ReferenceRates`. The new column is
            per one unit of the follow-up's time.
        outside
            What becomes of follow-up outside the table: ``"error"``, ``"drop"`` or ``"nearest"``.
        name
            The name of the new column.

        Examples
        --------
        >>> reference = pd.DataFrame({"tfe": [0, 600], "rate": [0.001, 0.002]})
        >>> lx.add_rates(reference)["expected_rate"].unique().tolist()
        [0.001, 0.002]
        """
        from lexis.rates.smr import add_rates

        return wrap(add_rates(self._follow_up, reference, rate, reference_per, outside, name))

    def relabel(self, names: Mapping[State, State]) -> Lexis:
        """Rename states by ``{old: new}``. States with the same new name become one.

        Moves between merged states are no longer transitions. A time-since-state scale follows
        its state; if a merge makes it false, it is dropped with a warning.

        Examples
        --------
        >>> lx.relabel({"Alive": "Ill"}).states
        ('Ill', 'Dead')
        """
        return wrap(relabel(self._follow_up, names))

    def reorder(self, states: Iterable[State]) -> Lexis:
        """Put the states in this order, for tables and plots; any that are not listed follow.

        The first is the reference level of ``lex_state`` in a formula. No rate or probability
        changes, nor does the state in which a prediction starts by default.

        Examples
        --------
        >>> lx.reorder(["Dead", "Alive"]).states
        ('Dead', 'Alive')
        """
        return wrap(reorder(self._follow_up, states))

    def coarsen(self) -> Lexis:
        """Rejoin adjacent records that differ in nothing but time, which undoes a split.

        Examples
        --------
        >>> len(lx.split(tfe=30).coarsen())
        228
        """
        return wrap(coarsen(self._follow_up))

    def stack(self) -> pd.DataFrame:
        """A frame with a row for each record and each transition that it could have ended in.

        The possible transitions are those seen in the data; a state that nobody leaves has no rows,
        and a warning counts its records and person-time.

        Returns
        -------
        The columns of `data`, with the destination ``lex_to``, and ``lex_event``, which is 1 if the
        record ended there and 0 otherwise.

        Examples
        --------
        >>> lx.cut(100, "Late").stack().groupby("lex_to", observed=True)["lex_event"].sum().tolist()
        [196, 165]
        """
        return summary.stack(self._follow_up)

    def resample(self, seed: Any = None, *, cluster: str | None = None) -> Lexis:
        """A bootstrap sample: as many persons, drawn with replacement, with all their records.

        Each draw gets a new ``lex_id`` from 1, so that someone drawn twice is two persons.

        Parameters
        ----------
        seed
            A number or a NumPy generator, to make the sample repeatable.
        cluster
            A column, to draw whole clusters with all their persons. It is numbered anew too, so
            that a cluster drawn twice is two. Copy it first if its labels are needed. By default
            it is the one that the follow-up carries, if any.

        Examples
        --------
        >>> lx.resample(seed=1)["lex_id"].nunique()
        228
        """
        return wrap(resample(self._follow_up, seed, cluster))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the follow-up as a Parquet file that `lexis.load`, and any other tool, can read.

        It holds the rows and columns of `data`, with the categories in use, and of `excluded` only
        the counts. An interrupted save leaves an existing file whole. Needs the ``files`` extra.
        """
        from lexis.files.store import save

        save(self._follow_up, path)

    def to_epi(self, path: str | PathLike[str]) -> None:
        """Write the follow-up as an ``.rds`` file holding a Lexis object of R's Epi package.

        It holds what `save` would, and `lexis.read_epi` reads it back. Needs the ``files`` extra.
        To Epi, carried weights and clusters are plain columns: name them in each model there.
        """
        from lexis.files.epi import write_epi

        write_epi(self._follow_up, path)


def wrap(follow_up: FollowUp) -> Lexis:
    """The Lexis object around checked follow-up."""
    lx = Lexis.__new__(Lexis)
    lx._follow_up = follow_up  # noqa: SLF001
    return lx


def carried_by(data: Any) -> Carried:
    """What a Lexis object carries. Tables and partitions carry nothing."""
    return follow_up_of(data).carried if isinstance(data, Lexis) else Carried()


def follow_up_of(lx: Any) -> FollowUp:
    """What a Lexis object holds; an error for anything else."""
    if type(lx).__name__ == "Partitioned":
        raise LexisError(
            "This needs follow-up in memory. A Partitioned cohort works with poisson, tabulate "
            "and smr, and with age_period_cohort; poisson with band() and a split at 'all' times "
            "gives Cox's estimates."
        )
    if not isinstance(lx, Lexis):
        raise LexisError(
            f"This needs a Lexis object, not {type(lx).__name__}. Make one with lexis.Lexis(data, "
            "...) or lexis.Lexis.from_dates(data, ...)."
        )
    return lx._follow_up  # noqa: SLF001


def _detached(frame: pd.DataFrame) -> pd.DataFrame:
    # From version 3, pandas copies on write, so a shallow copy is already safe.
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)
