"""The numbers at risk, under the axis."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.text import Text

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.core.times import count_before, read_times, time_tolerance
from lexis.plot.canvas import floats, literal, require_drawable

TABLE_TOP, _ROW_HEIGHT = 40, 13  # points below the axis, which leaves room for its label
_ROW_MARK = "numbers-at-risk-"
_MOST_TABLE_COLUMNS = 8


def depth_below(ax: Axes) -> float:
    """The points under the axes that their label and the table take."""
    return TABLE_TOP + _ROW_HEIGHT * len(row_names(ax))


def row_names(ax: Axes) -> list[Text]:
    """The table's heading, and the name of each row."""
    return [text for text in ax.texts if str(text.get_gid()).startswith(_ROW_MARK + "name")]


def table_times(ax: Axes, frame: pd.DataFrame, x: str, asked: Any) -> Floats:
    """The times of the table's columns: those asked for, or those of the ticks."""
    if asked is not True:
        # A frame of estimates has no unit, so dates and time differences cannot be placed.
        with suppress(LexisError):
            given = read_times(asked, "at_risk")
            if given.days is None and given.elapsed is None:
                return given.values
        raise LexisError(
            f"at_risk must be True or a list of times, as numbers on {x!r}, not {asked!r}."
        )
    earlier = [text for text in ax.texts if str(text.get_gid()).startswith(_ROW_MARK + "count")]
    if earlier:
        places = {text.xy[0] for text in earlier}  # type: ignore[attr-defined]
        return np.array(sorted(places))
    times: Floats = np.unique(floats(frame, x))
    marks = np.asarray(ax.get_xticks())
    ticks: Floats = marks[(times[0] <= marks) & (marks <= times[-1])]
    if frame.attrs.get("steps") or (len(ticks) > 1 and np.isin(ticks, times).all()):
        return ticks
    return times[:: -(-len(times) // _MOST_TABLE_COLUMNS)]


def _counts_at(rows: pd.DataFrame, x: str, times: Floats) -> tuple[str, ...]:
    """A step frame has a row wherever the number changes; any other knows only its own times."""
    known = floats(rows, x)
    tolerance = time_tolerance(known)
    following = count_before(known, times, tolerance)
    counts = np.append(floats(rows, "at_risk"), np.nan)[following]
    exact = np.append(known, np.inf)[following] <= times + tolerance
    # The user may have cut the frame short, so nothing is known outside it.
    inside = (known[0] < times) & (times < known[-1])
    shown = exact | (inside & bool(rows.attrs.get("steps")))
    return tuple(f"{n:,.0f}" if show else "" for n, show in zip(counts, shown, strict=True))


def numbers_at_risk(
    ax: Axes, drawn: list[tuple[str, Any, pd.DataFrame]], x: str, times: Floats
) -> None:
    """Add a row for each name, colour and curve in `drawn`."""

    def write(text: str, row: int, time: float | None, **look: Any) -> None:
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            (-14 if time is None else 0, -TABLE_TOP - _ROW_HEIGHT * row),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize="small",
            annotation_clip=False,
            gid=f"{_ROW_MARK}{'name' if time is None else 'count'}-{len(ax.texts)}",
            **look,
        )

    groups = len({name for name, _, _ in drawn})
    require_drawable(
        groups * len(times), "numbers at risk", "Give at_risk= a few times, or draw fewer curves."
    )
    used = len(row_names(ax))
    if not used:
        write("At risk", 0, None, fontweight="bold")
    # The states of one group share their numbers, which are printed once.
    table: dict[tuple[str, tuple[str, ...]], Any] = {}
    for name, colour, rows in drawn:
        line = name, _counts_at(rows, x, times)
        table[line] = colour if np.array_equal(table.get(line, colour), colour) else "black"
    for row, ((name, counts), colour) in enumerate(table.items(), start=max(used, 1)):
        write(literal(name), row, None, color=colour)
        for time, text in zip(times, counts, strict=True):
            write(text, row, float(time), color=colour)
