"""Refusing reference rates that would stay at a person's age or year of entry.

A table's column that is matched with a fixed column of the follow-up, such as an age group, gives a
person one rate for good. That is right for sex or year of birth, and wrong for age.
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
from lexis.followup.records import Cohort, FollowUp
from lexis.followup.units import are_calendar_years, year_in
from lexis.rates.bands import Bands
from lexis.rates.cells import level_codes
from lexis.rates.reference.axes import MOST_YEARS
from lexis.rates.reference.table import ReferenceRates, read_values

_NAMES_OF_TIME = ("age", "agegroup", "age_group", "year", "period")
_AGE_GROUP = re.compile(r"age_?(gr|cat|band).*", re.IGNORECASE)
# Smaller numbers are the usual codes, of sex or stage.
_LEAST_AGE = 15
# The share of persons who enter within their band, if a column was made from a scale.
_NEARLY_ALL = 0.9
_SLACK_IN_DAYS = 2


def is_named_as_time(name: Any) -> bool:
    """Whether a column's name says that it is age or calendar time."""
    return str(name).casefold() in _NAMES_OF_TIME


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
