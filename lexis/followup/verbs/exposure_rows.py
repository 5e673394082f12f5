"""Reading a table of purchases, jobs or stays: who is exposed from when, how long and how much.

Dates do not say whether `duration=5` is days or years, so beside them a number needs `unit=`,
unless the follow-up was declared to be in days, as dates are. Beside numbers it is in their unit.
"""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, take_fields
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.options import Unit
from lexis.core.times import DAYS_PER_UNIT, is_time_difference
from lexis.followup.accrual import tidied
from lexis.followup.breaks import scale_range
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout
from lexis.followup.person_times import (
    PersonTimes,
    person_time_keys,
    positions_on_scale,
    times_in_column,
    times_in_table,
)
from lexis.followup.units import check_unit, require_unit

# Without `unit=`, no purchase or grace lasts longer than so many years.
_LONGEST_SUPPLY = 5.0
# Without `unit=`, the usual row lasts half a day or more, and fewer years than a pack has days.
_SHORTEST_SUPPLY, _DAYS_IN_A_PACK, _MANY_AT_ONCE = 0.5, 28, 10
# A gap of one day is the rule if it is so many times as common as its neighbours, by so many SDs.
_SPIKE_RATIO, _SPIKE_SDS = 3, 4
_ROUNDING = 1e-9
# A dose is absurd if it is so many times the median, and so many robust SDs of the logs from it.
_ABSURD_RATIO, _ABSURD_SDS, _SDS_PER_MAD = 999.0, 7.0, 1.4826
_LONGEST_LIFE = 120  # years


@dataclass(frozen=True)
class TimeUnit:
    """`declared` is the user's `unit=`, which numbers must have if it `is_needed`."""

    layout: Layout
    declared: Unit | None
    is_needed: bool

    @classmethod
    def of(cls, layout: Layout, scale: str, unit: Unit | None, has_dates: bool) -> "TimeUnit":
        """For a table whose times are on `scale`, and are dates if it `has_dates`."""
        check_unit(unit)
        if unit is not None:
            require_unit(layout.unit, f"unit={unit!r}")
        known = layout.scale_of(scale)
        from_dates = has_dates or layout.timed or known.dated or known.kind == "calendar"
        return cls(layout, unit, from_dates and layout.unit not in (None, "days"))

    @property
    def length(self) -> float:
        """The length of one such unit on the scales."""
        if self.declared is None or self.layout.unit is None:
            return 1.0
        return DAYS_PER_UNIT[self.declared] / DAYS_PER_UNIT[self.layout.unit]

    @property
    def is_assumed(self) -> bool:
        """Whether numbers take the follow-up's unit, so that their size may refute it."""
        return self.declared is None and self.layout.unit is not None

    def require(self, doubt: str) -> None:
        """Refuse a number that needs the unit and lacks it. `doubt` says what is unknown."""
        if self.is_needed and self.declared is None:
            raise self.refusal(f"The times come from dates, which do not say {doubt}.")

    def refusal(self, fault: str) -> LexisError:
        """The error for a fault that `unit=` settles."""
        other = "years" if self.layout.unit == "days" else self.layout.unit
        return LexisError(
            f"{fault} Give add_exposure the unit of the numbers in duration, dose, grace and lag, "
            f"as in unit='days' or unit={other!r}."
        )

    def delay(self, given: Any, argument: str) -> float:
        """A number or a time difference, which may be 0, as a length on the scales."""
        length = self.layout.delay(given, argument)
        if not length or is_time_difference(given):
            return length
        self.require(f"the unit of {argument}={given:g}")
        return length * self.length

    def grace(self, given: Any) -> float:
        """The same for a grace, which is seldom years long."""
        grace = self.delay(given, "grace")
        is_long = grace > _LONGEST_SUPPLY * self.layout.year
        if is_long and self.is_assumed and not is_time_difference(given):
            raise self.refusal(f"grace={given:g} would be {self.layout.unit}, as the follow-up is.")
        return grace


@dataclass(frozen=True)
class Episodes:
    """`person[j]` is exposed at `dose[j]` from `start[j]`, for `length[j]`."""

    person: Ints
    start: Floats
    length: Floats
    dose: Floats

    def select(self, which: Any) -> "Episodes":
        """The episodes that a mask or an index picks."""
        return take_fields(self, which)


def read_episodes(
    follow_up: FollowUp,
    table: pd.DataFrame,
    scale: str,
    unit: TimeUnit,
    *,
    id: Any,
    start: Any,
    amount: Any,
    dose: Any,
    before_entry: bool,
    **ends: Any,
) -> tuple[FollowUp, Episodes]:
    """The follow-up, which notes what was left out, and the rows that bear on it.

    They are sorted by person and start, and none runs far past the exit. `ends` are `stop`,
    `last_day` and `duration`.
    """
    layout, end = follow_up.layout, _end_given(ends, amount, dose)
    follow_up, found = times_in_table(
        follow_up, table, id, start, scale, before_entry, keep_late=True
    )
    person, begin, reader = found.person, found.time, _Rows(follow_up, table, found, unit)
    amounts = None if amount is None else reader.numbers(amount, "amount")
    doses = np.ones(len(found)) if dose is None else reader.numbers(dose, "dose")
    if dose is not None:
        unit.require(f"whether the dose {listing([dose])} is for a day or for a year")
    if end is None:
        assert amounts is not None
        unit.require(f"how long one of the amount {listing([amount])} lasts")
        length = reader.supply(amounts, doses)
    elif end == "duration":
        length = reader.durations(ends[end])
    else:
        length = reader.until(ends[end], end, may_be_open=amounts is None)

    instant = length <= 2 * layout.tolerance
    remedy = "If the stop is the last day of exposure, give it as last_day=."
    remedy = remedy if end == "stop" else "Give them a length, such as a day."
    if end is not None and amounts is not None:
        reader.refuse(instant & (amounts > 0), "An amount is taken in no time", remedy)
        doses = _doses(amounts, np.where(instant, 1.0, length), unit)
    elif end == "stop" and instant.all():
        reader.refuse(instant, f"The stop {ends[end]!r} is at its start", remedy)
    if end is not None:
        reader.warn_of_absurd(np.where(instant, 0.0, doses), "dose")

    last, life = np.roll(follow_up.first_of_person, -1), _LONGEST_LIFE * layout.year
    exit = follow_up.end(scale)[last]
    left = exit[person] - begin
    real, too_late = ~instant & (doses > 0), left <= 0
    too_early = begin + length < follow_up.start(scale).min(initial=np.inf) - life
    has_ended = layout.among(layout.absorbing)[follow_up.next_state[last]]
    after_event = has_ended[person] & too_late & (left > -life)
    if (too_late | too_early)[real].all() and not after_event[real].all():
        low, high = scale_range(follow_up, scale)
        reader.warn(
            real,
            f"No follow-up is exposed: {start!r} lies outside the person's follow-up",
            f"It runs from {begin[real].min():.6g} to {begin[real].max():.6g}, and {scale!r} from "
            f"{low:.6g} to {high:.6g}. Check scale= and the unit.",
        )
    episodes = _in_order(Episodes(person, begin, length, doses).select(real & ~too_late))
    if end == "stop" and layout.unit:
        _refuse_last_days(follow_up, episodes, ends[end])
    beyond = exit[episodes.person] - episodes.start + layout.day
    noted = follow_up.noting("exposure that covers no time", (instant & (doses > 0)).sum())
    noted = noted.noting("exposure that starts after the exit", (real & too_late).sum())
    return noted, replace(episodes, length=np.minimum(episodes.length, beyond))


def _doses(amounts: Floats, length: Floats, unit: TimeUnit) -> Floats:
    """Amount over length, without the rounding that a difference of two dates in years has."""
    day = unit.layout.day
    days = np.rint(length / day)
    is_whole = (days > 0) & (np.abs(length - days * day) <= _ROUNDING * length)
    daily = amounts / np.maximum(days, 1)
    return tidied(np.where(is_whole, daily / (day / unit.length), amounts / length * unit.length))


def _end_given(ends: dict[str, Any], amount: Any, dose: Any) -> str | None:
    """The argument that says when a row ends; None if the amount does."""
    given = [argument for argument, value in ends.items() if value is not None]
    if len(given) > 1:
        raise LexisError(f"Give {given[0]} or {given[1]}, not both.")
    if not given and amount is None:
        raise LexisError(
            "Say how long a row lasts: give stop, last_day or duration, or amount and dose."
        )
    if amount is not None and dose is not None and given:
        raise LexisError(
            f"amount and dose say how long a row lasts, and so does {given[0]}. Leave out one of "
            "the three."
        )
    return given[0] if given else None


@dataclass(frozen=True)
class _Rows:
    """The rows of the table that have a person and a start, which `starts` holds."""

    follow_up: FollowUp
    table: pd.DataFrame
    starts: PersonTimes
    unit: TimeUnit

    def numbers(self, given: Any, argument: str) -> Floats:
        """A column or one value, which is finite and not negative."""
        values, what = self._values(given, argument)
        values = values.infer_objects()
        if len(values) and values.dtype.kind not in "iuf":
            raise LexisError(f"{what} must hold numbers. Convert it, as with pd.to_numeric.")
        return self._checked(values.to_numpy(dtype=float, na_value=np.nan), what)

    def durations(self, given: Any) -> Floats:
        """The same for numbers or time differences, as lengths on the scales."""
        values, what = self._values(given, "duration")
        layout = self.follow_up.layout
        times = layout.times(values, what)
        if times.days is not None:
            raise LexisError(f"{what} holds dates, not lengths of time. Give it as stop.")
        is_number = np.True_ if times.elapsed is None else np.isnan(times.elapsed)
        length = self._checked(times.values * np.where(is_number, self.unit.length, 1.0), what)
        if not len(length) or not (is_number & (times.values > 0)).any():
            return length
        self.unit.require(f"the unit of the duration {listing([given])}")
        if self.unit.is_assumed and (usual := np.median(length)) > _LONGEST_SUPPLY * layout.year:
            # Jobs do last for years, but hardly ten at once.
            piles_up = usual > _MANY_AT_ONCE * _usual_gap(self.starts)
            if piles_up or (layout.unit == "years" and usual >= _DAYS_IN_A_PACK):
                self._refuse_unit(length >= usual, f"{what} would be {usual:.3g}")
        return length

    def until(self, name: Any, argument: str, may_be_open: bool) -> Floats:
        """The time from each start to its stop, or through its last day; infinite if never."""
        follow_up, layout, what = self.follow_up, self.follow_up.layout, f"The {argument} {name!r}"
        scale, person, begin = self.starts.scale, self.starts.person, self.starts.time
        given = times_in_column(
            layout, column(self.table, name, argument).iloc[self.starts.row], scale
        )
        ids = follow_up.person_ids[person]
        end = positions_on_scale(follow_up, scale, given, ids, person, before_entry=True)
        is_before = end < begin - layout.tolerance
        if argument == "last_day":
            require_unit(layout.unit, "last_day=")
            end = end + (1 - np.nan_to_num(given.part_of_day)) * layout.day
            is_before = end <= begin + layout.tolerance
        self.refuse(is_before, f"{what} is before its start", "Correct or drop these rows.")
        if not may_be_open:
            fault = f"{what} is missing or a placeholder, so the amount gives no dose,"
            self.refuse(np.isnan(end), fault, "Fill it in, or give dose in place of amount.")
        self.refuse(
            np.isnan(given.times.values),
            f"{what} is missing",
            f"If these are still going on, fill in the end of the study, as with "
            f"table.fillna({{{name!r}: end}}). If their end is unknown, estimate it or drop them.",
        )
        return np.where(np.isnan(end), np.inf, end - begin)

    def supply(self, amounts: Floats, doses: Floats) -> Floats:
        """How long each amount lasts at its dose."""
        fault = "The dose is 0, so the amount would last for ever,"
        self.refuse((doses == 0) & (amounts > 0), fault, "Correct or drop these rows.")
        layout, bought = self.follow_up.layout, amounts > 0
        length = amounts / np.where(doses > 0, doses, 1.0) * self.unit.length
        if self.unit.is_assumed and bought.any():
            usual = np.median(length[bought])
            fault = f"amount / dose would be {usual:.3g}"
            if usual > _LONGEST_SUPPLY * layout.year:
                self._refuse_unit(length >= usual, fault)
            if usual < _SHORTEST_SUPPLY * layout.day and not layout.timed:
                longest = np.bincount(self.follow_up.person, self.follow_up.duration).max()
                self._refuse_unit(bought & (length <= usual) & (longest > layout.year), fault)
        self.warn_of_absurd(length, "supply, amount / dose,")
        return length

    def warn_of_absurd(self, values: Floats, what: str) -> None:
        """Warn of values that are far from the others, even for a skewed distribution."""
        if not (taken := values > 0).any():
            return
        median = np.quantile(values[taken], 0.5, method="lower")
        distance = np.abs(np.log(np.where(taken, values, median) / median))
        spread = _SDS_PER_MAD * float(np.quantile(distance[taken], 0.5, method="lower"))
        self.warn(
            distance > max(np.log(_ABSURD_RATIO), _ABSURD_SDS * spread),
            f"The {what} is 1,000 times or more above or below the median, {median:.6g},",
            "These are used as they are. Check for another unit, or a code for 'unknown'.",
        )

    def refuse(self, marked: Bools, fault: str, remedy: str) -> None:
        if marked.any():
            raise LexisError(self._message(marked, fault, remedy))

    def warn(self, marked: Bools, fault: str, remedy: str) -> None:
        if marked.any():
            warn(self._message(marked, fault, remedy))

    def _message(self, marked: Bools, fault: str, remedy: str) -> str:
        ids = self.follow_up.person_ids[self.starts.person[marked]]
        return f"{fault} in {count(len(ids), 'row')} of the table ({name_ids(ids)}). {remedy}"

    def _refuse_unit(self, marked: Bools, fault: str) -> None:
        if marked.any():
            fault = f"{fault} {self.follow_up.layout.unit} or so"
            raise self.unit.refusal(self._message(marked, fault, "").rstrip())

    def _values(self, given: Any, argument: str) -> "tuple[pd.Series[Any], str]":
        """A column or one value, and the words for it."""
        is_value = given not in self.table.columns if np.ndim(given) == 0 else False
        if is_value and isinstance(given, int | float | np.number | dt.timedelta):
            return pd.Series([given]), argument
        return column(self.table, given, argument), f"The {argument} {given!r}"

    def _checked(self, numbers: Floats, what: str) -> Floats:
        numbers = np.broadcast_to(numbers, len(self.table))[self.starts.row]
        remedy = "Correct or drop these rows."
        self.refuse(~np.isfinite(numbers), f"{what} is missing or infinite", remedy)
        self.refuse(numbers < 0, f"{what} is negative", f"{remedy} Net a return off its purchase.")
        return numbers


def _in_order(episodes: Episodes) -> Episodes:
    """Of those that start together the highest dose is first, so the rows' order cannot matter."""
    # Two plain sorts, and only the ties on more keys, are far quicker than one sort on all four.
    order, n = np.argsort(episodes.start), len(episodes.start)
    order = order[np.sort(episodes.person[order] * n + np.arange(n)) % max(n, 1)]
    keys = person_time_keys(episodes.person[order], episodes.start[order])
    repeats = np.append(False, keys[1:] == keys[:-1])[: len(keys)]
    tied = np.flatnonzero(repeats | np.roll(repeats, -1))
    rows = order[tied]
    moment = np.cumsum(~repeats[tied])
    order[tied] = rows[np.lexsort((episodes.length[rows], -episodes.dose[rows], moment))]
    return episodes.select(order)


def _usual_gap(starts: PersonTimes) -> float:
    """The median time from one of a person's starts to the next."""
    steps = np.diff(np.sort(person_time_keys(starts.person, starts.time)))
    gaps = steps.imag[(steps.real == 0) & (steps.imag > 0)]
    return float(np.median(gaps)) if len(gaps) else np.inf


def _refuse_last_days(follow_up: FollowUp, episodes: Episodes, stop: Any) -> None:
    """Refills follow a true stop at once, but follow the last day of a supply on the next."""
    layout, end = follow_up.layout, episodes.start + episodes.length
    following = np.searchsorted(
        person_time_keys(episodes.person, episodes.start),
        person_time_keys(episodes.person, end - 2 * layout.tolerance),
    )
    again = np.flatnonzero(np.append(episodes.person, -1)[following] == episodes.person)
    gap = episodes.start[following[again]] - end[again]
    none, one, two = (np.abs(gap - days * layout.day) <= 2 * layout.tolerance for days in range(3))
    seen, by_chance = one.sum(), max(none.sum(), two.sum())
    is_spike = seen - by_chance > _SPIKE_SDS * np.sqrt(seen + by_chance)
    if seen > max(_SPIKE_RATIO * by_chance, 1) and (is_spike or seen > len(gap) / 2):
        raise LexisError(
            f"The stop {stop!r} is the day before the person's next start in "
            f"{count(int(seen), 'row')} of the table "
            f"({name_ids(follow_up.person_ids[episodes.person[again[one]]])}), so it seems to be "
            f"the last day of exposure, which a stop leaves out. Give it as last_day={stop!r}. If "
            "that day is truly unexposed, give duration= instead."
        )
