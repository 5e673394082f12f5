"""The words on the axes: what is shown, and in which unit, as far as that is known."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lexis.core.labels import THE_STATE, ScaleNames, label_of
from lexis.followup.positions import is_calendar
from lexis.followup.units import year_in
from lexis.plot.canvas import literal, room_of, wrapped

CALENDAR = "Calendar year"
# The text that each label was given here, and the (quantity, state) of all that was drawn under it.
_WRITTEN: WeakKeyDictionary[Text, tuple[str, list[tuple[str, Any]]]] = WeakKeyDictionary()


class _RoundYears(MaxNLocator):
    """Ticks at round years, on an axis whose unit makes a year so long."""

    def __init__(self, year: float) -> None:
        super().__init__(nbins="auto", steps=[1, 2, 5, 10], integer=True)
        self._year = year

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        years = super().tick_values(vmin / self._year, vmax / self._year)
        return [tick * self._year for tick in years]


def _in_years(year: float, tick: float, _place: int) -> str:
    return f"{tick / year:.8g}"


def capitalised(words: str) -> str:
    """Our own words at the start of a label. A function's name stays as it is."""
    return words if words.startswith(("exp(", "log(")) else words[:1].upper() + words[1:]


def with_unit(name: str, unit: str | None) -> str:
    """The label of a length of time."""
    return literal(f"{name} ({unit})" if unit else name)


def shows_calendar(name: str, names: ScaleNames, extent: tuple[float, float]) -> bool:
    """Whether a scale is calendar time: by its kind, or by its range if nobody has declared one."""
    kind = names.kind(name)
    return kind == "calendar" if kind else is_calendar(extent, year_in(names.unit))


def label_time(axis: Axis, name: str, names: ScaleNames, extent: tuple[float, float]) -> None:
    """Name an axis of time, with its unit if that is known. Calendar time is marked in years."""
    year = year_in(names.unit)
    if not (names.unit or names.kind(name)) or not shows_calendar(name, names, extent):
        axis.set_label_text(with_unit(name, names.unit))
        return
    axis.set_major_locator(_RoundYears(year))
    axis.set_major_formatter(FuncFormatter(partial(_in_years, year)))
    axis.set_label_text(CALENDAR)


def label_variable(axis: Axis, name: str, names: ScaleNames) -> None:
    """Name the axis of a time scale or a covariate, once its limits are set."""
    if name in names.scales:
        low, high = axis.get_view_interval()
        label_time(axis, names.name(name), names, (low, high))
    else:
        axis.set_label_text(literal(name))


def label_position(ax: Axes, frame: pd.DataFrame, x: str) -> None:
    """Name the horizontal axis after a column of estimates, unless it has a name."""
    if ax.get_xlabel():
        return
    label = label_of(frame)
    if x in ("time", *label.names.scales, *label.running) and label.is_unchanged(frame, x):
        name = label.time if x == "time" and label.time else label.names.name(x)
        label_time(ax.xaxis, name, label.names, (frame[x].min(), frame[x].max()))
    else:
        ax.set_xlabel(literal(x))


def quantity_of(frame: pd.DataFrame) -> str:
    """What the rows of a frame estimate, as within a sentence."""
    return "; ".join(label_of(frame).quantities(frame))


def quantity_in_words(frame: pd.DataFrame) -> str:
    """The same, with the name of the state if the rows have only one."""
    states = frame["state"].unique() if "state" in frame.columns else []
    words = quantity_of(frame)
    return words.replace(THE_STATE, f"state {states[0]}") if len(states) == 1 else words


def label_estimates(ax: Axes, frame: pd.DataFrame) -> None:
    """Name the vertical axis after all that has been drawn on it, unless the user has named it."""
    title = ax.yaxis.label
    text, drawn = _WRITTEN.get(title, ("", [])) if title.get_text() else ("", [])
    if title.get_text() != text:
        return
    states = frame["state"].unique()[:2] if "state" in frame.columns else [None]
    drawn = [*drawn, *product(label_of(frame).quantities(frame), states)]
    names = dict.fromkeys(name for name, _ in drawn)
    words = capitalised("estimate" if "estimate" in names else "; ".join(names))
    (state, *others) = {state for name, state in drawn if THE_STATE in name} or {None}
    if state is not None and not others:
        words = words.replace(THE_STATE, f"state {state}")
    label_height(ax, words)
    _WRITTEN[title] = title.get_text(), drawn


def label_height(ax: Axes, words: str) -> None:
    """Name the vertical axis, on as many lines as its height needs."""
    ax.set_ylabel(wrapped(literal(words), room_of(ax)[1], float(ax.yaxis.label.get_fontsize())))
