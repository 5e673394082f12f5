"""Refusing reference rates that are not what they are read as. Nothing here changes a number.

`check_sizes` looks for a slip of unit. The events alone cannot tell one from a true ratio: SMRs of
12, 52 and 365 all occur. So the table itself is also held against the range of human death rates.
A declaration of `per` waives it all.

`refuse_frozen` looks for rates that would stay at a person's age or year of entry. A table's column
that is matched with a fixed column of the follow-up, such as an age group, gives a person one rate
for good. That is right for sex or year of birth, and wrong for age.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, sum_by
from lexis.core.errors import LexisError, listing, name_ids
from lexis.core.times import DAYS_PER_YEAR, is_time_difference
from lexis.core.weights import Carried
from lexis.followup.follow_up import Cohort, FollowUp
from lexis.followup.units import OLDEST, are_calendar_years, is_named_as_time, year_in
from lexis.rates.bands import Bands
from lexis.rates.cells import level_codes
from lexis.rates.reference import ReferenceRates, read_values
from lexis.rates.reference_axes import MOST_YEARS, RateAxis, Reference

# A slip of unit one way is a factor of at least 100, as from per cent.
_TOO_MANY_EXPECTED = 30
_LARGEST_YEARLY_RATE = 50
# The lowest true SMR at which a slip the other way is still seen.
_LOWEST_RATIO = 0.4
# Life tables lie within these multiples of `_usual_death_rate`, over the ages in `_ADULT`.
_HUMAN, _ADULT = (0.2, 10), (40, 90)
# Where the ages are unknown, a life table's highest yearly rate lies within these.
_ANY_AGE = (0.005, 2)
_AGE_GROUP = re.compile(r"age_?(gr|cat|band).*", re.IGNORECASE)
# Smaller numbers are the usual codes, of sex or stage.
_LEAST_AGE = 15
# The share of persons who enter within their band, if a column was made from a scale.
_NEARLY_ALL = 0.9
_SLACK_IN_DAYS = 2
_PROBABILITY = re.compile(r"[n\d]*_?[qp]_?\(?[x\d]?\)?|(.*[_ .])?(prob|surv).*|risk", re.IGNORECASE)


def check_sizes(
    reference: Reference,
    observed: float | None = None,
    expected: float | None = None,
    *,
    fewest: float | None = None,
    all_causes: bool = False,
) -> None:
    """Refuse rates that seem to be probabilities, or to be per another amount of person-time.

    Parameters
    ----------
    observed, expected
        The events, where there is follow-up.
    fewest
        Where the event of interest is not known: the count of the rarest kind.
    all_causes
        Whether the rates stand for all deaths, so that they must be like a life table's.
    """
    given, year = reference.given, reference.target.year
    if given.measure != "rate" and given.unit is None:
        _refuse_swapped(reference)
    if is_time_difference(given.per) or given.per in (1, year):
        return
    if given.unit and (given.per is not None or given.measure != "rate"):
        return
    # As many times as the events allow; 3 keeps a handful from deciding.
    surplus = None if observed is None or expected is None else expected / (observed + 3)
    events = ""
    if surplus is not None:
        events = f"lead one to expect {expected:,.4g} events, where there are {observed:,.0f}"
    if given.measure == "rate" and given.per is None:
        _refuse_probabilities(reference, surplus, all_causes)

    largest = np.nanmax(reference.values) * year
    if largest > _LARGEST_YEARLY_RATE if surplus is None else surplus > _TOO_MANY_EXPECTED:
        per = f"per=100_000{f' * {year:.10g}' * (year != 1)}"
        remedy = f"Say how many person-years the table's rates are per, as in {per} for 100,000"
        if given.measure != "rate":
            remedy = "Check that the follow-up and the table's edges are in the same unit"
        elif reference.target.unit is None:
            remedy += ", and yearly rates beside follow-up in days that has no unit, per=365.25"
        raise _refusal(reference, events or f"reach {largest:,.4g} a year", remedy)
    count = observed if fewest is None else fewest
    shortfall = None if count is None or not expected else (count - 3) / expected
    if given.measure == "rate" and (factor := _slip_of_unit(reference, shortfall, all_causes)):
        days = DAYS_PER_YEAR / factor
        span = f"datetime.timedelta(days={days:g})" if reference.target.unit else "1 / 365.25"
        remedy = f"Rates per {'day' if days == 1 else f'{days:g} days'} need per={span}"
        if given.per is not None:
            remedy = f"per={given.per:g} is for follow-up in days; in years, divide it by 365.25"
        raise _refusal(reference, events or "are far below any population's death rates", remedy)


def _refusal(reference: Reference, symptom: str, remedy: str) -> LexisError:
    given = reference.given
    is_open = given.per is None and given.measure == "rate"
    declared = f"per={reference.target.year:.10g}" if is_open else "the unit= of the edges"
    return LexisError(
        f"The reference rates from {given.rate!r} {symptom}. {remedy}. If they are right as they "
        f"are, say so with {declared}. These are arguments of lexis.ReferenceRates."
    )


def _refuse_swapped(reference: Reference) -> None:
    given = reference.given
    values = read_values(given.table, given.rate, given.measure)
    risks = values if given.measure == "risk" else 1 - values
    if np.nanmin(risks) > 0.5 or np.nanmedian(risks) > 0.75:
        remedy = "risk= takes the probability of dying, and survival= that of surviving"
        raise _refusal(reference, "have most people die in most bands", remedy)


def _refuse_probabilities(reference: Reference, surplus: float | None, all_causes: bool) -> None:
    given, axis = reference.given, _likely_age_axis(reference)
    values = read_values(given.table, given.rate, "rate")
    if np.nanmax(values) > 1:
        return
    are_too_many = surplus is not None and surplus > 1.5
    near_one = np.nanmedian(values) > 0.75 and np.nanmin(values) < 1
    signs: list[Any] = [_PROBABILITY.fullmatch(str(given.rate))]
    signs.append(near_one and (all_causes or are_too_many))
    if axis is not None:
        # Nobody survives a life table's last band, and five years' risk is five times the rate.
        last = values[axis.places == axis.places.max()]
        signs.append(np.nanmedian(values) < 1 and (last == 1).all())
        is_wide = np.median(np.diff(axis.breaks)) > 4 * reference.target.year
        # Any two of these: they must be death rates, they near 1 in old age, too few people die.
        hints = sum([all_causes, bool(np.nanmax(values) > 0.45), are_too_many])
        signs.append(is_wide and hints >= 2 and (_times_usual(reference) or 0) > 4)
    if any(signs):
        remedy = (
            f"Give survival={given.rate!r} for the probability of surviving each band of age, or "
            f"risk={given.rate!r} for that of dying in it"
        )
        raise _refusal(reference, "look like a life table's probabilities", remedy)


def _slip_of_unit(reference: Reference, shortfall: float | None, all_causes: bool) -> float | None:
    """The factor by which the rates seem too low: the days, weeks or months in a year."""
    given, year = reference.given, reference.target.year
    if given.per is not None and (year != 1 or float(given.per) % DAYS_PER_YEAR):
        return None
    level, (low, high) = _times_usual(reference), _HUMAN
    is_sure = all_causes and level is not None
    if level is None:
        level, (low, high) = float(np.nanmax(reference.values)) * year, _ANY_AGE
    if level > low:
        return None
    for factor in sorted({DAYS_PER_YEAR, year, year_in(given.unit)} - {1}, reverse=True):
        is_life_table = low < level * factor < high
        # Any table may be per day or week if the follow-up or its own edges are.
        is_at_hand = factor == year_in(given.unit) or factor == year > year_in("months")
        are_too_few = shortfall is not None and shortfall > _LOWEST_RATIO * factor
        if (is_life_table and is_sure) or (are_too_few and (is_life_table or is_at_hand)):
            return factor
    return None


def _times_usual(reference: Reference) -> float | None:
    """The rates as a multiple of human death rates at the same ages; None if those are unknown."""
    target, rates = reference.target, reference.values * reference.target.year
    if (axis := _likely_age_axis(reference)) is not None:
        ages = axis.bands.left * axis.factor / target.year
        is_adult = (ages >= _ADULT[0]) & (ages <= _ADULT[1])
        rates = np.where(is_adult, rates, np.nan) if is_adult.any() else rates
    else:
        spans = {scale: np.divide(span, target.year) for scale, span in target.extents.items()}
        possible = [
            span.mean()
            for scale, span in spans.items()
            if target.kind(scale) == "age"
            or (target.kind(scale) is None and 1 <= span[0] <= span[1] <= OLDEST)
        ]
        if not possible:
            return None
        ages = np.full(len(rates), max(possible))
    ratios = rates / _usual_death_rate(ages.clip(min=0))
    return float(np.median(ratios[ratios > 0])) if (ratios > 0).any() else None


def _likely_age_axis(reference: Reference) -> RateAxis | None:
    """The scale that is age, or that by its range may be."""
    target = reference.target
    for scale, axis in reference.axes.items():
        years, kind = axis.breaks / target.year, target.kind(scale)
        if len(years) > 1 and (kind == "age" or (kind is None and 50 <= years[-1] < MOST_YEARS)):
            return axis
    return None


def _usual_death_rate(age: Floats) -> Floats:
    """A Gompertz-Makeham curve for a rich country around the year 2000, per year."""
    rate: Floats = 0.0003 + 0.02 * np.exp(0.1 * (age - 70))
    return rate


def bands_of_time(table: pd.DataFrame, name: Any) -> Bands | None:
    """A column's bands, if it holds labels, dates, or numbers that could be ages or years."""
    with suppress(LexisError):
        bands = Bands.read(table, name)
        if len(left := bands.distinct[0]) > 1:
            is_a_run = len(left) > _LEAST_AGE and len(np.unique(np.diff(left))) <= 3
            are_ages = _LEAST_AGE <= left[-1] < MOST_YEARS
            if bands.stated or is_a_run or are_ages or are_calendar_years(left):
                return bands.with_last_end(2 * left[-1] - left[-2])
    return None


def refuse_frozen(
    cohort: Cohort, rates: ReferenceRates, covariates: list[Any], scales: list[str]
) -> None:
    """Refuse any of the `covariates` that people outgrow; the table also runs on `scales`."""
    layout, table = cohort.layout, rates.table
    for name in (name for name in covariates if name not in rates.fixed):
        Carried(frozen=layout.frozen).refuse_frozen(name, "the reference table")
    if any(layout.kinds.get(scale) == "duration" for scale in scales):
        return  # rates by time since entry are rightly by the age at entry
    factor = layout.year / year_in(rates.unit) if layout.unit else 1.0
    for name in (name for name in covariates if name not in rates.fixed):
        bands = bands_of_time(table, name)
        is_named = is_named_as_time(name) or bool(_AGE_GROUP.fullmatch(str(name)))
        if bands is None and not (is_named and table[name].nunique() > 1):
            continue
        # Codes such as 1, 2, 3 have no edges; a year is then long enough to leave one.
        left, right = (0, 1) if bands is None else (bands.left, bands.right)
        edges = table[[name]].assign(lex_left=left * factor, lex_right=right * factor)
        edges = edges.drop_duplicates(name).set_index(name)
        parts = cohort.map_parts(partial(_survey, name, edges))
        seen = pd.concat([counts for counts, _ in parts], axis=1).sum(axis=1)
        tracked = [s for s in layout.scales if seen[s, "enter"] > _NEARLY_ALL * seen["", "persons"]]
        if tracked and bands is not None:
            scale = tracked[0]
            is_frozen = scale not in scales and seen[scale, "leave"] > 0
            remedy = f"Give the table's column the name of the scale, {scale!r}"
        else:
            scale = ""
            is_time = is_named or _is_time_without_scale(bands, rates, cohort, scales)
            is_frozen = is_time and seen["", "leave"] > 0 and not seen["", "change"]
            remedy = (
                "Make it a time scale, or give the table's column the name of one "
                f"({listing(layout.scales, 15)})"
            )
        if is_frozen:
            ids = name_ids([one for _, found in parts for one in found[scale]])
            raise LexisError(
                f"The reference table is matched on {name!r}, which is a fixed column of the "
                f"follow-up, so people would keep the rate of a band that they have left ({ids}). "
                f"{remedy}. If it is rightly fixed, as the year of birth is, say so with "
                f"ReferenceRates(table, fixed={name!r})."
            )


def _is_time_without_scale(
    bands: Bands | None, rates: ReferenceRates, cohort: Cohort, scales: list[str]
) -> bool:
    """Whether bands look like years or ages, in follow-up that has no scale to compare them to."""
    if bands is None:
        return False
    kinds = set(cohort.layout.kinds.values())
    if are_calendar_years(bands.distinct[0]):
        return "calendar" not in kinds
    values = read_values(rates.table, rates.rate, rates.measure)
    by_band = pd.Series(values).groupby(bands.left).mean().dropna().to_numpy()
    steps = np.diff(-by_band if rates.measure == "survival" else by_band)
    rises = len(steps) > 0 and bool(np.mean(steps > 0) > 2 / 3)
    return "age" not in kinds and rises and bands.extent[1] >= 2 * _LEAST_AGE


def _survey(
    name: Any, edges: pd.DataFrame, part: FollowUp
) -> "tuple[pd.Series[int], Mapping[str, list[Any]]]":
    """Count those who enter within their band on each scale, and name some who leave it.

    The scale "" stands for the time since entry, against the band's width.
    """
    codes, levels = level_codes(part.frame[name])
    known = dict(zip(edges.index.tolist(), edges.to_numpy(dtype=float).tolist(), strict=True))
    table: Floats = np.array([known.get(level, [np.nan] * 2) for level in [*levels, None]])
    (left, right), first = table[codes].T, part.first_of_person
    slack = _SLACK_IN_DAYS * part.layout.day
    followed = sum_by(part.person, part.duration, int(first.sum()))[part.person]
    leave = {"": followed > right - left + slack}
    counts = {
        ("", "persons"): (first & ~np.isnan(left)).sum(),
        ("", "change"): (~first & (codes != np.roll(codes, 1))).sum(),
    }
    for scale in part.layout.scales:
        start = part.start(scale) + slack
        counts[scale, "enter"] = (first & (start >= left) & (start < right + 2 * slack)).sum()
        leave[scale] = part.end(scale) > right + slack
    counts |= {(scale, "leave"): marked.sum() for scale, marked in leave.items()}
    return pd.Series(counts), {s: part.ids[marked].unique().tolist() for s, marked in leave.items()}
