"""Reading a table of purchases, jobs or stays: who is exposed from when, how long and how much."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, name_ids, warn
from lexis.core.fields import take_fields
from lexis.followup.accrual import tidied
from lexis.followup.breaks import scale_range
from lexis.followup.given_times import GivenTimes
from lexis.followup.records import FollowUp, Layout
from lexis.followup.timeline import person_ids, positions_on_scale, times_in_table

# No purchase lasts longer than so many years, or less than so many days.
_LONGEST_SUPPLY, _SHORTEST_SUPPLY = 5.0, 0.5
# Where the unit is unknown, the same as multiples of the longest follow-up.
_LONGEST_SHARE, _SHORTEST_SHARE = 10.0, 1e-5
_MANY_AT_ONCE = 10
_ROUNDING = 1e-9
# A dose is absurd if it is so many times the median, and so many robust SDs of the logs from it.
_ABSURD_RATIO, _ABSURD_SDS, _SDS_PER_MAD = 999.0, 7.0, 1.4826
_DAYS_IN_A_PACK = 28
_LONGEST_LIFE = 120  # years


@dataclass(frozen=True)
class Spells:
    """`person[j]` is exposed at `dose[j]` from `start[j]`, for `length[j]`."""

    person: Ints
    start: Floats
    length: Floats
    dose: Floats

    def select(self, which: Any) -> "Spells":
        """The spells that a mask or an index picks."""
        return take_fields(self, which)


def person_time_keys(person: Ints, time: Floats) -> Any:
    """Complex numbers sort, and are searched, by person and then by time, with nothing rounded."""
    keys = np.empty(len(person), dtype=complex)
    keys.real, keys.imag = person, time
    return keys


def knows_unit(layout: Layout) -> bool:
    """Whether a length on the scales can be told in days and years."""
    return bool(layout.unit or layout.plainly_years)


def read_spells(
    follow_up: FollowUp,
    table: pd.DataFrame,
    scale: str,
    *,
    id: Any,
    start: Any,
    stop: Any,
    duration: Any,
    amount: Any,
    dose: Any,
) -> Spells:
    """The rows that bear on follow-up, sorted by person and start. None runs far past the exit."""
    _check_arguments(stop, duration, amount, dose)
    column(table, start, "start")
    rows, person, begin, _ = times_in_table(follow_up, table, id, start, scale, keep_late=True)
    reader = _Rows(follow_up, table, rows, person)
    amounts = None if amount is None else reader.numbers(amount, "amount")
    doses = np.ones(len(rows)) if dose is None else reader.numbers(dose, "dose")
    if stop is not None:
        length = reader.until(stop, begin, scale, may_be_open=amounts is None)
    elif duration is not None:
        length = reader.numbers(duration, "duration")
    else:
        assert amounts is not None
        length = reader.supply(amounts, doses)

    instant = length <= 2 * follow_up.layout.tolerance
    if amounts is None:
        reader.warn(instant, "The stop is at the start", "These cover no time, and are left out.")
    elif stop is not None or duration is not None:
        remedy = "Give them a length, such as a day."
        reader.refuse(instant & (amounts > 0), "An amount is taken in no time", remedy)
        doses = _doses(amounts, np.where(instant, 1.0, length), follow_up.layout)

    if stop is not None or duration is not None:
        reader.warn_of_absurd(np.where(instant, 0.0, doses))
    reader.warn_of_unborn(begin, scale, start)

    last = np.roll(follow_up.first_of_person, -1)
    left = follow_up.end(scale)[last][person] - begin
    has_ended = follow_up.layout.among(follow_up.layout.absorbing)[follow_up.next_state[last]]
    reader.warn(
        has_ended[person] & (left < -follow_up.layout.tolerance),
        f"{start!r} is after death, or another absorbing event,",
        "These are left out. Check the dates and the ids.",
    )
    real = ~instant & (doses > 0)
    too_late = left <= 0
    too_early = (
        begin + length
        < follow_up.start(scale).min(initial=np.inf) - _LONGEST_LIFE * follow_up.layout.year
    )
    is_told = has_ended[person] & too_late
    if (too_late | too_early)[real].all() and not is_told[real].all():
        low, high = scale_range(follow_up, scale)
        reader.warn(
            real,
            f"No follow-up is exposed: {start!r} lies outside the person's follow-up",
            f"It runs from {begin[real].min():.6g} to {begin[real].max():.6g}, and {scale!r} from "
            f"{low:.6g} to {high:.6g}. Check scale= and the unit.",
        )
    spells = Spells(person, begin, length, doses).select(real & ~too_late)
    spells = _in_order(spells)
    if duration is not None:
        _warn_of_long_durations(follow_up, spells)
    beyond = follow_up.end(scale)[last][spells.person] - spells.start + follow_up.layout.day
    return Spells(spells.person, spells.start, np.minimum(spells.length, beyond), spells.dose)


def _doses(amounts: Floats, length: Floats, layout: Layout) -> Floats:
    """Amount over length, without the rounding that a difference of two dates in years has."""
    days = np.rint(length / layout.day)
    is_whole = (days > 0) & (np.abs(length - days * layout.day) <= _ROUNDING * length)
    return tidied(np.where(is_whole, amounts / np.maximum(days, 1) / layout.day, amounts / length))


def _check_arguments(stop: Any, duration: Any, amount: Any, dose: Any) -> None:
    if stop is not None and duration is not None:
        raise LexisError("Give stop or duration, not both.")
    if stop is None and duration is None and amount is None:
        raise LexisError("Say how long a row lasts: give stop, or duration, or amount and dose.")
    if amount is not None and dose is not None and (stop is not None or duration is not None):
        raise LexisError(
            "amount and dose say how long a row lasts, and so does "
            f"{'duration' if stop is None else 'stop'}. Leave out one of the three."
        )


@dataclass(frozen=True)
class _Rows:
    """The `rows` of the table that have a person and a start."""

    follow_up: FollowUp
    table: pd.DataFrame
    rows: Ints
    person: Ints

    def numbers(self, given: Any, argument: str) -> Floats:
        """A column or one value, which is finite and not negative. A duration is in the unit."""
        is_value = given not in self.table.columns if np.ndim(given) == 0 else False
        if is_value and isinstance(given, int | float | np.number | dt.timedelta):
            values, what = pd.Series([given]), argument
        else:
            values, what = column(self.table, given, argument), f"The {argument} {given!r}"
        numbers = self._lengths(values, what) if argument == "duration" else _plain(values, what)
        numbers = np.broadcast_to(numbers, len(self.table))[self.rows]
        remedy = "Correct or drop these rows."
        self.refuse(~np.isfinite(numbers), f"{what} is missing or infinite", remedy)
        self.refuse(numbers < 0, f"{what} is negative", f"{remedy} Net a return off its purchase.")
        return numbers

    def until(self, stop: Any, begin: Floats, scale: str, may_be_open: bool) -> Floats:
        """The time from each start to its stop; infinite if it has none."""
        layout, ids = self.follow_up.layout, person_ids(self.follow_up, self.person)
        values = column(self.table, stop, "stop").iloc[self.rows]
        given = GivenTimes(layout.times(values, f"The column {stop!r}"), (stop,), "stop")
        source = f"the table's column {stop!r}"
        end = positions_on_scale(self.follow_up, scale, given, source, ids, self.person)
        remedy = "Correct or drop these rows."
        self.refuse(
            end < begin - layout.tolerance, f"The stop {stop!r} is before its start", remedy
        )
        if not may_be_open:
            fault = f"The stop {stop!r} is missing or a placeholder, so the amount gives no dose,"
            self.refuse(np.isnan(end), fault, "Fill it in, or give dose in place of amount.")
        self.warn(
            np.isnan(given.times.values),
            f"The stop {stop!r} is missing",
            "These are taken never to stop. If that is meant, fill in the end of the study.",
        )
        return np.where(np.isnan(end), np.inf, end - begin)

    def supply(self, amounts: Floats, doses: Floats) -> Floats:
        """How long each amount lasts at its dose."""
        fault = "The dose is 0, so the amount would last for ever,"
        self.refuse((doses == 0) & (amounts > 0), fault, "Correct or drop these rows.")
        length, layout = amounts / np.where(doses > 0, doses, 1.0), self.follow_up.layout
        longest = np.bincount(self.follow_up.person, self.follow_up.duration).max(initial=0.0)
        low, high = _SHORTEST_SHARE * longest, _LONGEST_SHARE * longest
        if knows_unit(layout):
            high = _LONGEST_SUPPLY * layout.year
            if longest > layout.year and not layout.timed:
                low = _SHORTEST_SUPPLY * layout.day
        unit = layout.unit or ("years" if layout.plainly_years else "units of time")
        remedy = f"dose is the amount a unit of time, and the follow-up is in {unit}."
        if knows_unit(layout) and layout.day != 1:
            remedy += f" Multiply a daily dose by {1 / layout.day:.10g}."
        for odd, size in ((length > high, "small"), ((length < low) & (amounts > 0), "large")):
            if odd.any():
                lasts = f"amount / dose is about {np.median(length[odd]):.3g} {unit}"
                self.warn(odd, f"The dose is so {size} that {lasts}", f"Check its unit: {remedy}")
        return length

    def warn_of_absurd(self, doses: Floats) -> None:
        """Warn of doses that are far from the others, even for a skewed distribution."""
        if not (taken := doses > 0).any():
            return
        median = np.quantile(doses[taken], 0.5, method="lower")
        distance = np.abs(np.log(np.where(taken, doses, median) / median))
        spread = _SDS_PER_MAD * float(np.quantile(distance[taken], 0.5, method="lower"))
        self.warn(
            distance > max(np.log(_ABSURD_RATIO), _ABSURD_SDS * spread),
            f"The dose is 1,000 times or more above or below the median, {median:.6g},",
            "These are used as they are. Check for another unit, or a code for 'unknown'.",
        )

    def warn_of_unborn(self, begin: Floats, scale: str, start: Any) -> None:
        """Warn of rows that start at a negative value of the scale named age."""
        follow_up, layout = self.follow_up, self.follow_up.layout
        if "age" in layout.scales and "age" not in layout.since:
            birth = (follow_up.start(scale) - follow_up.start("age"))[follow_up.first_of_person]
            self.warn(
                begin < birth[self.person] - 2 * layout.tolerance,
                f"{start!r} is before birth",
                "These count as exposure. Check the dates, the ids and scale=.",
            )

    def refuse(self, marked: Bools, fault: str, remedy: str) -> None:
        if marked.any():
            raise LexisError(self._message(marked, fault, remedy))

    def warn(self, marked: Bools, fault: str, remedy: str) -> None:
        if marked.any():
            warn(self._message(marked, fault, remedy))

    def _message(self, marked: Bools, fault: str, remedy: str) -> str:
        ids = person_ids(self.follow_up, self.person[marked])
        return f"{fault} in {count(len(ids), 'row')} of the table ({name_ids(ids)}). {remedy}"

    def _lengths(self, values: "pd.Series[Any]", what: str) -> Floats:
        times = self.follow_up.layout.times(values, what)
        if times.days is not None:
            raise LexisError(f"{what} holds dates, not lengths of time. Give it as stop.")
        return times.values


def _plain(values: "pd.Series[Any]", what: str) -> Floats:
    values = values.infer_objects()
    if len(values) and values.dtype.kind not in "iuf":
        raise LexisError(f"{what} must hold numbers. Convert it, as with pd.to_numeric.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def _in_order(spells: Spells) -> Spells:
    """Of those that start together the highest dose is first, so the rows' order cannot matter."""
    keys = person_time_keys(spells.person, spells.start)
    order = np.argsort(keys)
    keys = keys[order]
    repeats = np.append(False, keys[1:] == keys[:-1])[: len(keys)]
    tied = np.flatnonzero(repeats | np.roll(repeats, -1))
    rows = order[tied]
    moment = np.cumsum(~repeats[tied])
    order[tied] = rows[np.lexsort((spells.length[rows], -spells.dose[rows], moment))]
    return spells.select(order)


def _warn_of_long_durations(follow_up: FollowUp, spells: Spells) -> None:
    """Days of supply, taken as years, would last for decades, or pile each row on the last."""
    layout, again = follow_up.layout, np.flatnonzero(np.diff(spells.person) == 0)
    gaps = np.diff(spells.start)[again]
    if not knows_unit(layout) or not len(spells.length):
        return
    length = float(np.median(spells.length))
    usual_gap = float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf
    if length > max(_LONGEST_SUPPLY * layout.year, _MANY_AT_ONCE * usual_gap):
        fault, person = "far longer than the time between a person's rows", spells.person[again]
    elif layout.year == 1 and length >= _DAYS_IN_A_PACK:
        fault, person = "which few exposures last", spells.person[spells.length >= length]
    else:
        return
    warn(
        f"The durations are about {length:.3g} {layout.unit or 'years'}, {fault} "
        f"({name_ids(person_ids(follow_up, person))}). If they are days, convert them with "
        "pd.to_timedelta(..., unit='D'). If they are right, give stop instead."
    )
