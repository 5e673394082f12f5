"""The keys of curves: the columns that say which rows of a frame belong to one curve.

A column is a key if it identifies rows and is constant along a curve. One that runs along with
``x``, as a second time scale does, would leave most curves a single point. Its key is the constant
by which it leads ``x``, such as the date of birth. In a prediction from a start, the frame's label
names the scales that run, and their keys are the starts.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.groups import number_groups
from lexis.core.labels import AT_START, ScaleNames, described, label_of
from lexis.core.weights import VARIANCES
from lexis.followup.units import year_in
from lexis.plot.labels import quantity_of, shows_calendar
from lexis.rates.bands import end_column, has_ends
from lexis.rates.counts import CORRELATED, IS_TOTAL
from lexis.rates.table_columns import PERSON_YEARS, year_column

# Columns of results, which identify nothing although they may stand before the estimate.
_RESULTS = (
    *ESTIMATE_COLUMNS,
    *("events", "person_time", "observed", "expected", "at_risk", PERSON_YEARS, "reason"),
    *("alive_population", "alive_model", IS_TOTAL, CORRELATED, *VARIANCES),
)
_LIFE_TABLE = ("start", "entering", "censored", "effective", "conditional", "hazard", "hazard_se")
# Our own columns of text, whose values need no heading.
_PLAIN = ("state", "lex_state", "transition", "contrast", "effect", "term", "model")
_LEAD = " - "


def curve_numbers(keys: pd.DataFrame) -> Ints:
    """Each row's combination of values, numbered in order of appearance."""
    return number_groups((keys[name] for name in keys), len(keys), sort=False)[0]


def curve_name(keys: dict[Any, Any], label: str | None = None) -> str:
    """The user's label, then the keys. Text stands bare; a number has its column's name."""
    parts = [] if label is None else [str(label)]
    for name, value in keys.items():
        shown = f"{value:g}" if isinstance(value, float) else value
        parts.append(value if isinstance(value, str) else f"{name} = {shown}")
    return ", ".join(filter(None, parts))


def unnamed_keys(keys: pd.DataFrame) -> tuple[str, ...]:
    """The user's columns of text, such as "stage", whose values `curve_name` shows bare."""
    return tuple(
        str(name)
        for name, values in keys.items()
        if name not in _PLAIN
        and _LEAD not in str(name)
        and any(isinstance(value, str) for value in values)
    )


def along_starts(frame: pd.DataFrame, x: str, by: Any) -> tuple[pd.DataFrame, str]:
    """The frame and its `x`, with scales set back to the start if each profile has one time.

    Five-year survival by age is by the age at the start, though the column holds that at the end.
    """
    starts = _starts(frame)
    if x not in starts or starts[x].nunique() < 2 or not _has_one_a_profile(frame, x):
        return frame, x
    if any(name in ("profile", "time", *starts) for name in as_list(by)):
        return frame, x
    renamed = {name: name + AT_START for name in starts}
    names = replace(label_of(frame).names, scales=tuple(renamed.values()))
    idle = ["time", *_start_columns(frame, starts)]
    set_back = frame.assign(**starts).drop(columns=idle).rename(columns=renamed)
    return described(set_back, quantity_of(frame), names), renamed[x]


def curve_keys(frame: pd.DataFrame, x: Any, by: list[Any], is_complete: bool) -> pd.DataFrame:
    """Each row's keys: the columns `by`, and those that tell curves apart within their groups.

    If `by` `is_complete`, others are added only where one of its curves has several rows at one x.
    """
    keys = pd.DataFrame({name: column(frame, name, "by") for name in by}, index=frame.index)
    if is_complete and not _repeats(keys, frame[x], curve_numbers(frame)):
        return keys
    columns, groups = _identifying(frame, x), curve_numbers(keys)
    leads = {} if "profile" in columns else _leads(columns, frame, x)
    candidates = columns | leads

    # Profiles are curves, unless each is one point along a covariate.
    is_along_profiles = x != "time" and frame[x].nunique() > 1 and _has_one_a_profile(frame, x)
    if "profile" in columns and not is_along_profiles:
        keys["profile"] = columns["profile"]
    # The coarsest columns come first, so that a finer one is judged within their curves.
    for name in sorted(candidates, key=lambda c: (c == "profile", candidates[c].nunique())):
        if name in keys:
            continue
        values = candidates[name].rename(name)
        if _count(keys.join(values)) > _count(keys):
            is_key = not _runs_along(values, frame[x], keys, is_lead=name in leads)
        else:  # it splits nothing further, but may add to a name
            is_key = name not in leads and values.groupby(groups).nunique(dropna=False).max() > 1
        keys = keys.join(values) if is_key else keys

    if _repeats(keys, frame[x], frame["estimate"]):
        raise LexisError(
            f"There are several estimates at one value of {listing([x])}, and no column tells "
            "their curves apart. Add a column that does, and name it with by=."
        )
    # A profile's number says less than its values, and "Ill at age 60" names the state already.
    for name in ("profile", "lex_state") if leads.keys() & set(keys) else ("profile",):
        if name in keys and name not in by and _count(keys.drop(columns=name)) == _count(keys):
            keys = keys.drop(columns=name)
    return keys[[name for name in dict.fromkeys([*by, *candidates]) if name in keys]]


def in_calendar_years(keys: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Calendar time in days or months names a curve by its year."""
    label, keys = label_of(frame), keys.copy()
    if (year := year_in(label.names.unit)) == 1:
        return keys
    for name, values in keys.items():
        scale = str(name) if name in frame.columns else str(name).removesuffix(AT_START)
        is_scale = scale in (*label.names.scales, *label.running) and label.is_unchanged(
            frame, scale
        )
        if is_scale and shows_calendar(scale, label.names, (values.min(), values.max())):
            keys[name] = values / year
    return keys


def _runs_along(
    values: "pd.Series[Any]", x: "pd.Series[Any]", keys: pd.DataFrame, is_lead: bool
) -> bool:
    """Whether a column changes along the curves of `keys`, so that it would cut them to points."""
    points = x.groupby(curve_numbers(keys.join(values))).nunique()
    if _repeats(keys, x, values):  # something must tell these rows apart
        return bool((is_lead or values.dtype.kind == "f") and points.mean() < 2)
    return bool((points.median() if is_lead or _is_number(values) else points.max()) == 1)


def _count(keys: pd.DataFrame) -> int:
    return int(curve_numbers(keys).max()) + 1


def _repeats(keys: pd.DataFrame, x: "pd.Series[Any]", values: Any) -> bool:
    """Whether a curve has several different `values` at one x."""
    points = pd.DataFrame({"curve": curve_numbers(keys), "x": x, "value": values})
    return bool(points.drop_duplicates().duplicated(["curve", "x"]).any())


def _has_one_a_profile(frame: pd.DataFrame, x: Any) -> bool:
    return "profile" in frame.columns and frame.groupby("profile")[x].nunique().max() == 1


def _is_number(values: "pd.Series[Any]") -> bool:
    return values.dtype.kind in "iuf"


def _starts(frame: pd.DataFrame) -> dict[str, "pd.Series[Any]"]:
    """Where each running scale stood at the start of a prediction, if the label still tells."""
    label = label_of(frame)
    if not label.running or not label.is_unchanged(frame, "time"):
        return {}
    running = (name for name in label.running if label.is_unchanged(frame, name))
    starts = {name: frame[name] - frame["time"] for name in running}
    # At an infinite time, only a column of its own tells the start.
    return {name: at.fillna(frame.get(f"{name}_start", at)).round(8) for name, at in starts.items()}


def _start_columns(frame: pd.DataFrame, starts: dict[str, "pd.Series[Any]"]) -> list[str]:
    """Those that repeat the starts, as in the result of `years_lost`."""
    named = {f"{name}_start": at for name, at in starts.items() if f"{name}_start" in frame}
    return [n for n, at in named.items() if _is_number(frame[n]) and np.allclose(frame[n], at)]


def _identifying(frame: pd.DataFrame, x: Any) -> dict[Any, "pd.Series[Any]"]:
    """The columns that may be keys: those before the estimate, and labels added after it."""
    starts = _starts(frame)
    idle = [*_RESULTS, *(end_column(name) for name in frame.columns if has_ends(frame, name))]
    idle += _start_columns(frame, starts)
    if x in starts:
        idle.append("time")
    if set(_LIFE_TABLE) <= set(frame.columns):
        idle += [*_LIFE_TABLE, "time"]
    # A table that is not in years has each band's edge twice.
    for scale in frame.columns:
        if {end_column(scale), year_column(scale)} <= set(frame.columns):
            idle.append(scale if x == year_column(scale) else year_column(scale))

    columns: dict[Any, pd.Series[Any]] = {}
    leading = list(frame.columns).index("estimate")
    for place, (name, values) in enumerate(frame.items()):
        if name in starts:
            columns[f"{name}{AT_START}"] = starts[name]
        elif name not in (x, *idle) and (place < leading or values.dtype.kind != "f"):
            columns[name] = values
    return columns


def _leads(
    columns: dict[Any, "pd.Series[Any]"], frame: pd.DataFrame, x: Any
) -> dict[Any, "pd.Series[Any]"]:
    """In words, the lead over `x` of each column whose lead has fewer values than itself."""
    numbers = [name for name in columns if _is_number(columns[name])]
    groups = curve_numbers(pd.DataFrame(columns, index=frame.index).drop(columns=numbers))
    label, leads = label_of(frame), {}
    for name in numbers if _is_number(frame[x]) else ():
        values = columns[name].astype(float)
        # A time since a state stays at 0 until it has begun, and so has no lead.
        is_stopped = (values.fillna(0) == 0).groupby(groups).transform("all")
        lead = (values - frame[x].astype(float)).round(8).mask(is_stopped)
        if lead.nunique() < values.nunique():
            names = label.names if label.is_unchanged(frame, name) else ScaleNames()
            is_ahead = lead.notna().any() and lead.median() > 0
            older, newer, start = (name, x, lead) if is_ahead else (x, name, 0 - lead)
            codes, starts = pd.factorize(start, sort=True)
            stopped = (
                f"before {names.since[name]}" if name in names.since else f"{name} not running"
            )
            words = pd.Index([stopped, *_starts_in_words(np.asarray(starts), older, newer, names)])
            leads[f"{name}{_LEAD}{x}"] = pd.Series(
                pd.Categorical.from_codes(codes + 1, words, True)
            )
    return leads


def _starts_in_words(starts: Floats, older: Any, newer: Any, names: ScaleNames) -> list[str]:
    """Where one scale stood as a newer began: "Ill at age 40", "born in 1930" or "t 4 at u 0"."""
    event = names.since.get(newer, "entry" if newer == "followup" else None)
    words = f"{event} at {older} {{}}" if event else f"{older} {{}} at {newer} 0"
    if len(starts) and shows_calendar(older, names, (starts[0], starts[-1])):
        starts = starts / year_in(names.unit)
        event = "born" if (names.kind(newer) or newer) == "age" else event
        words = f"{event} in {{}}" if event else words
    for digits in range(6, 18):  # as many as tell them apart
        if len(set(numbers := [f"{start:.{digits}g}" for start in starts])) == len(starts):
            break
    return [words.replace("{}", number) for number in numbers]
