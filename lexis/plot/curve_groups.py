"""Which rows of an estimate frame belong to one curve, and what each curve is called."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.core.groups import number_groups
from lexis.core.labels import AT_START, ScaleNames, described, label_of
from lexis.core.weights import VARIANCES
from lexis.followup.units import year_in
from lexis.plot.canvas import COLOURS, DASHES, line_style, literal
from lexis.plot.labels import shows_calendar
from lexis.plot.legends import MOST_ENTRIES, Key
from lexis.rates.bands import end_column, has_ends
from lexis.rates.counts import CORRELATED, IS_TOTAL
from lexis.rates.table_columns import PERSON_YEARS, year_column

_ALWAYS_SEPARATE = ("state", "profile", "transition", "term", "stratum", "model")
_COUNTS = ("se", "lower", "upper", "events", "person_time", "observed", "expected", "at_risk")
_YEARS_ALIVE = ("alive_population", "alive_model")
_LIFE_TABLE = ("start", "entering", "censored", "effective", "conditional", "hazard", "hazard_se")


def curve_numbers(keys: pd.DataFrame) -> Ints:
    """Each row's combination of values, numbered in order of appearance."""
    return number_groups((keys[name] for name in keys), len(keys), sort=False)[0]


def along_starts(frame: pd.DataFrame, x: str, by: Any) -> tuple[pd.DataFrame, str]:
    """The frame and its `x`, with clocks set back to the start if each profile has one time.

    Five-year survival by age is by the age at the start, though the column holds that at the end.
    """
    label = label_of(frame)
    if x not in label.running or not _has_one_a_profile(frame, x):
        return frame, x
    running = [name for name in label.running if label.is_unchanged(frame, name)]
    is_asked_for = any(name in ("profile", "time", *running) for name in as_list(by))
    if is_asked_for or x not in running or not label.is_unchanged(frame, "time"):
        return frame, x
    starts = frame.assign(**{name: (frame[name] - frame["time"]).round(8) for name in running})
    if starts[x].nunique() < 2:
        return frame, x
    names = {name: name + AT_START for name in running}
    starts = starts.drop(columns="time").rename(columns=names)
    scale_names = replace(label.names, scales=tuple(names.values()))
    return described(starts, "; ".join(label.quantities(frame)) or "estimate", scale_names), names[
        x
    ]


def separating_columns(frame: pd.DataFrame, x: Any, steps: bool) -> pd.DataFrame:
    """The columns that are constant along each curve and tell the curves apart."""
    if x not in ("time", "profile") and _has_one_a_profile(frame, x) and frame[x].nunique() > 1:
        with suppress(LexisError):  # unless only their numbers tell the profiles apart
            return separating_columns(frame.drop(columns="profile"), x, steps)
    candidates = _candidates(frame, x)
    keys = _choose(frame, candidates, x, steps, [])
    # Curves that merely follow one another along x pass for one, which a running column then
    # shreds. Taking them apart first gives fewer curves.
    for name in sorted(candidates, key=lambda c: c not in frame.columns):
        if (
            1 < candidates[name].nunique(dropna=False) <= (most := curve_numbers(keys).max())
            and name not in keys
        ):
            other = _choose(frame, candidates, x, steps, [name])
            keys = other if curve_numbers(other).max() < most else keys
    points = pd.DataFrame({"curve": curve_numbers(keys), "x": frame[x], "y": frame["estimate"]})
    if points.drop_duplicates().duplicated(["curve", "x"]).any():
        raise LexisError(
            f"There are several estimates at one value of {listing([x])}, and no column tells "
            "their curves apart. Add a column that does, and name it with by=."
        )
    telling = keys.drop(columns="profile", errors="ignore")
    if curve_numbers(telling).max() == points["curve"].max():
        keys = telling
    return _with_leads_in_words(keys, frame, x)


def _has_one_a_profile(frame: pd.DataFrame, x: Any) -> bool:
    return "profile" in frame.columns and frame.groupby("profile")[x].nunique().max() == 1


def in_calendar_years(keys: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Calendar time in days or months names a curve by its year."""
    label = label_of(frame)
    if (year := year_in(label.names.unit)) == 1:
        return keys
    keys = keys.copy()
    for name in keys:
        scale = str(name).removesuffix(AT_START) if name not in frame.columns else str(name)
        is_scale = scale in label.names.scales and label.is_unchanged(frame, scale)
        if is_scale and shows_calendar(scale, label.names, (keys[name].min(), keys[name].max())):
            keys[name] = keys[name] / year
    return keys


def completed(
    keys: pd.DataFrame, frame: pd.DataFrame, x: Any, steps: bool, within: bool = False
) -> pd.DataFrame:
    """The user's `keys`, and further columns if one of their curves has several rows at one x.

    `within` asks for all the columns, and only those, that separate curves with equal `keys`.
    """
    points = pd.DataFrame({"curve": curve_numbers(keys), "x": frame[x]})
    if not within and not points[~frame.duplicated()].duplicated().any():
        return keys
    found = separating_columns(frame.assign(_by=points["curve"].astype(str)), x, steps)
    found = found.drop(columns=[*keys.columns, "_by"], errors="ignore")
    if within:
        whole = curve_numbers(keys.join(found)).max()
        for name in sorted(found, key=lambda c: -found[c].nunique(dropna=False)):
            if curve_numbers(keys.join(found.drop(columns=name))).max() == whole:
                found = found.drop(columns=name)
    return keys.join(found)


def _choose(
    frame: pd.DataFrame, candidates: pd.DataFrame, x: Any, steps: bool, chosen: list[Any]
) -> pd.DataFrame:
    distinct = candidates.nunique(dropna=False).to_dict()
    others = [name for name in candidates if name not in chosen]
    for name in sorted(others, key=lambda c: (c not in _ALWAYS_SEPARATE, distinct[c])):
        before, after = (
            curve_numbers(candidates[chosen]),
            curve_numbers(candidates[[*chosen, name]]),
        )
        if after.max() == before.max():  # it splits nothing further, but may make a better label
            wanted = name in frame.columns or str(name).endswith(AT_START)
        else:
            wanted = name in _ALWAYS_SEPARATE or not _runs_along(
                candidates[name], frame[x], before, after, steps
            )
        if wanted and distinct[name] > 1:
            chosen = [*chosen, name]
    return candidates[[name for name in candidates if name in chosen]]


def curve_name(values: dict[Any, Any]) -> str:
    """Text speaks for itself; a number is shown with its column."""
    parts = []
    for name, value in values.items():
        shown = f"{value:g}" if isinstance(value, float) else value
        parts.append(value if isinstance(value, str) else f"{name} = {shown}")
    return ", ".join(parts)


def joined(label: str | None, name: str) -> str:
    """The user's label, then a curve's name."""
    return ", ".join(str(part) for part in (label, name) if part not in (None, ""))


def _with_leads_in_words(keys: pd.DataFrame, frame: pd.DataFrame, x: Any) -> pd.DataFrame:
    """Turn the lead of one clock over another into where the older stood when the other began."""
    label = label_of(frame)
    for name in frame.columns:
        if (column := f"{name} - {x}") not in keys or column in frame.columns:
            continue
        scale_names = ScaleNames()
        if label.is_unchanged(frame, name):
            scale_names = label.names
        lead = keys[column]
        older, newer, start = (name, x, lead) if lead.median() > 0 else (x, name, 0 - lead)
        codes, levels = pd.factorize(start, sort=True)
        waiting = (
            f"before {scale_names.since[name]}"
            if name in scale_names.since
            else f"{name} not running"
        )
        words = [waiting, *_starts_in_words(np.asarray(levels), older, newer, scale_names)]
        keys = keys.assign(**{column: pd.Categorical.from_codes(codes + 1, pd.Index(words), True)})
        rest = keys.drop(columns="lex_state", errors="ignore")
        if name in scale_names.since and curve_numbers(rest).max() == curve_numbers(keys).max():
            keys = rest  # the words name the state
    return keys


def _starts_in_words(starts: Floats, older: Any, newer: Any, scale_names: ScaleNames) -> list[str]:
    """Such as "Ill at age 40", "born in 1930" or "age 40 at duration 0"."""
    year = year_in(scale_names.unit)
    is_date = len(starts) > 0 and shows_calendar(older, scale_names, (starts[0], starts[-1]))
    before, after = f"{older} ", f" at {newer} 0"
    if newer == "followup":
        before, after = "entry in " if is_date else f"entry at {older} ", ""
    if newer in scale_names.since:
        before, after = f"{scale_names.since[newer]} at {older} ", ""
    if is_date and (
        (scale_names.kind(newer) or newer) == "age"
        or (newer in scale_names.since and scale_names.unit)
    ):
        before, after = f"{scale_names.since.get(newer, 'born')} in ", ""
    if is_date:
        starts = starts / year
    for digits in range(6, 18):
        if len(set(numbers := [f"{start:.{digits}g}" for start in starts])) == len(starts):
            break
    return [f"{before}{number}{after}" for number in numbers]


def _is_stopped(frame: pd.DataFrame, clock: Any, x: Any, labels: list[Any]) -> "pd.Series[bool]":
    """Marks the groups in which a clock stays at 0 all along x, as before it has begun."""
    groups = curve_numbers(frame[labels])
    at_zero = (frame[clock].fillna(0) == 0).groupby(groups).transform("all")
    stopped: pd.Series[bool] = at_zero & (frame[x].groupby(groups).transform("nunique") > 1)
    return stopped


def _candidates(frame: pd.DataFrame, x: Any) -> pd.DataFrame:
    identifying = frame.columns[: list(frame.columns).index("estimate")]
    columns = {}
    results = ["estimate", *_COUNTS, *_YEARS_ALIVE, *_idle(frame, x)]
    for name in frame.columns.drop([x, *results], errors="ignore"):
        values = frame[name]
        if "time" in frame.columns and "time" not in (x, name) and values.equals(frame["time"]):
            continue  # a scale that starts at 0 says no more than the time
        # The reason why an estimate is missing belongs to its row, and starts no other curve.
        if name in identifying or (values.dtype.kind != "f" and name != "reason"):
            columns[name] = values
        if name in identifying and _is_number(values) and _is_number(frame[x]):
            # Two scales that run together differ by a constant, such as the date of birth.
            lead = (values.astype(float) - frame[x].astype(float)).round(8)
            if "time" in (x, name) and "profile" in frame.columns:
                if _runs_from_start(values, lead, frame["profile"]):
                    clock, start = (name, lead) if x == "time" else (x, 0 - lead)
                    columns[f"{clock}{AT_START}"] = start
                continue
            if (values == 0).any():
                labels = [other for other in identifying if not _is_number(frame[other])]
                lead = lead.mask(_is_stopped(frame, name, x, labels))
            if lead.nunique() < values.nunique():
                columns[f"{name} - {x}"] = lead
    return pd.DataFrame(columns, index=frame.index)


def _runs_from_start(
    values: "pd.Series[Any]", lead: "pd.Series[Any]", profile: "pd.Series[Any]"
) -> bool:
    """Whether a column keeps its lead within each profile, as a clock does."""
    return bool(lead.groupby(profile).nunique().sum() < values.groupby(profile).nunique().sum())


def _is_number(values: "pd.Series[Any]") -> bool:
    return values.dtype.kind in "iuf"


def _idle(frame: pd.DataFrame, x: Any) -> list[Any]:
    """A life table's own columns, and those that only describe another column of a table."""
    if set(_LIFE_TABLE) <= set(frame.columns):
        return [*_LIFE_TABLE, "time"]
    idle = [PERSON_YEARS, IS_TOTAL, CORRELATED, *VARIANCES]
    idle += [end_column(name) for name in frame.columns if has_ends(frame, name)]
    for scale in (name for name in frame.columns if year_column(name) in frame.columns):
        if end_column(scale) in frame.columns:
            idle.append(scale if x == year_column(scale) else year_column(scale))
    return idle


def _runs_along(
    values: "pd.Series[Any]", x: "pd.Series[Any]", before: Ints, after: Ints, steps: bool
) -> bool:
    """Whether a column changes along the curves `before`, rather than splitting them `after`."""
    points = pd.DataFrame({"curve": before, "x": x, "part": after}).drop_duplicates()
    repeats_x = points.duplicated(["curve", "x"]).any()
    if len(points) < 2 * (after.max() + 1):
        return not repeats_x or values.dtype.kind == "f"
    if repeats_x or steps or not _is_number(values):
        return False
    # Parts that follow one another along x, and never interleave, are stretches of one curve.
    along = points.sort_values(["curve", "x"])["part"].to_numpy()
    return bool(np.count_nonzero(np.diff(along)) == after.max())


# MERGED The colour and the dashes of each curve, and the legend that explains them.

_RAMPS = ("viridis", "magma", "cividis")
_PALEST = 0.78  # beyond it, a line is lost on white paper
_MISSING, NEUTRAL = "#999999", "#333333"
_CLEAR_DASHES = 4
_RAMP_ENTRIES = 8


@dataclass(frozen=True)
class Looks:
    """matplotlib's options for each curve, and a key if that is shorter than a list of them."""

    each: list[dict[str, Any]]
    key: Key | None = None
    is_ramp: bool = False


def is_ordered(values: "pd.Series[Any]") -> bool:
    """Whether groups have an order worth showing. Two have none, nor have states or profiles."""
    if values.name in ("profile", "state") or values.nunique() < 3:
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return bool(values.dtype.ordered) or _has_order(values.dtype.categories)
    return _has_order(values)


def _has_order(values: "pd.Series[Any] | pd.Index[Any]") -> bool:
    return values.dtype.kind in "iufmM" or isinstance(values.dtype, pd.IntervalDtype)


def ramp(values: "pd.Series[Any]", which: int = 0) -> list[str]:
    """A colour for each value, from dark to light by its rank. A missing one is grey."""
    ranks, levels = pd.factorize(values, sort=True)
    shades = colormaps[_RAMPS[which % len(_RAMPS)]](np.linspace(0, _PALEST, len(levels)))
    return [_MISSING if rank < 0 else to_hex(shades[rank]) for rank in ranks]


def group_looks(values: "pd.Series[Any]") -> Looks:
    """The looks of the distinct values of one column."""
    return looks_of(values.to_frame().reset_index(drop=True), None, {})


def looks_of(
    curves: pd.DataFrame, label: str | None, style: dict[str, Any], lines: int = 0, ramps: int = 0
) -> Looks:
    """`curves` has a row for each. The axes already hold so many `lines` and `ramps`."""
    size = len(curves)
    if "color" in style:  # curves that share a given colour differ by their dashes
        return Looks([line_style(k * len(COLOURS)) | style for k in range(size)])
    if "linestyle" not in style and (dashed := _column_for_dashes(curves)) is not None:
        return _crossed(curves, dashed, label, style, lines, ramps)
    if (order := _order_of(curves)) is None:
        return Looks([line_style(lines + k) | style for k in range(size)])
    dashes = DASHES[ramps % len(DASHES)]
    each = [{"color": colour, "linestyle": dashes} | style for colour in ramp(order)]
    return Looks(each, _key(curves, each, label, order), is_ramp=True)


def _order_of(groups: pd.DataFrame) -> "pd.Series[Any] | None":
    """An ordered column that tells all these groups apart."""
    for name in groups:
        if is_ordered(groups[name]) and groups[name].nunique(dropna=False) == len(groups):
            return groups[name]
    return None


def _distinct(curves: pd.DataFrame) -> pd.DataFrame:
    return curves.iloc[np.unique(curve_numbers(curves), return_index=True)[1]]


def _column_for_dashes(curves: pd.DataFrame) -> Any:
    """The column to show by dashes, if a key of colours and dashes is shorter than a list."""
    ranked = []
    for name in curves:
        levels, others = curves[name].nunique(dropna=False), _distinct(curves.drop(columns=name))
        if 1 < levels <= len(DASHES) and levels + len(others) < len(curves):
            has_ramp = _order_of(others) is not None
            if has_ramp or len(others) <= len(COLOURS):
                rank = (levels > _CLEAR_DASHES, not has_ramp, levels, name == "state")
                ranked.append((rank, name))
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _crossed(
    curves: pd.DataFrame,
    dashed: Any,
    label: str | None,
    style: dict[str, Any],
    lines: int,
    ramps: int,
) -> Looks:
    """Dashes for one column, and colours for the others."""
    others, own = curves.drop(columns=[dashed]), curves[[dashed]]
    groups, kinds = _distinct(others), _distinct(own)
    order = _order_of(groups)
    palette = [COLOURS[(lines + k) % len(COLOURS)] for k in range(len(groups))]
    colours = [{"color": c} | style for c in (palette if order is None else ramp(order, ramps))]
    dashes = [{"linestyle": pattern} for pattern in DASHES[: len(kinds)]]
    pairs = zip(curve_numbers(others), curve_numbers(own), strict=True)
    key = _key(groups, colours, label, order)
    key += _key(kinds, [{"color": NEUTRAL} | look for look in dashes], None, None)
    return Looks([colours[a] | dashes[b] for a, b in pairs], key, order is not None)


def _key(
    groups: pd.DataFrame,
    looks: list[dict[str, Any]],
    label: str | None,
    order: "pd.Series[Any] | None",
) -> Key:
    """An entry for each group, in order if they have one. A long ramp shows some of its steps."""
    shown = np.arange(len(groups))
    if order is not None:
        shown = order.reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
        if len(shown) > MOST_ENTRIES - len(DASHES):
            shown = shown[np.linspace(0, len(shown) - 1, _RAMP_ENTRIES).round().astype(int)]
    names = (curve_name({name: groups[name].iloc[k] for name in groups}) for k in shown)
    return [(literal(joined(label, name)), looks[k]) for k, name in zip(shown, names, strict=True)]
