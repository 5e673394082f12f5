"""The table of numbers at risk under a plot of curves."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import AutoLocator, MultipleLocator

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError
from lexis.core.labels import label_of
from lexis.core.times import count_before, read_times, time_tolerance
from lexis.plot.canvas import floats, literal, require_drawable, room_of, wrapped

ROW_HEIGHT = 13  # points
_TOP = 40  # points below the axis, which leaves room for its label
_USUAL_COLUMNS = 8
_MOST_ROWS, _MOST_COLUMNS = 30, 40
_NAME_WIDTH = 0.3  # of the axes' place
_MARK = "numbers-at-risk-"


def read_at_risk(asked: Any, frame: pd.DataFrame, x: str, rows: int) -> Any:
    """The argument `at_risk` of a table with so many `rows`: None, True, or its times."""
    if asked is False or asked is None:
        return None
    if not ("at_risk" in frame and frame[x].dtype.kind in "iuf"):
        raise LexisError(
            "Numbers at risk need a numeric x and the column 'at_risk', which kaplan_meier, "
            "nelson_aalen, aalen_johansen, mean_count and relative_survival give."
        )
    remedy = "Draw fewer curves, or leave out at_risk=."
    require_drawable(rows, "rows of numbers at risk", remedy, _MOST_ROWS)
    if asked is True:
        return True
    times = None
    with suppress(LexisError):
        times = read_times(asked, "at_risk")
    # A frame of estimates has no unit, so dates and time differences cannot be placed.
    if times is None or times.days is not None or times.elapsed is not None:
        raise LexisError(
            f"at_risk must be True or a list of times, as numbers on {x!r}, not {asked!r}."
        )
    remedy = "Give at_risk= a few times."
    require_drawable(len(times.values), "columns of numbers at risk", remedy, _MOST_COLUMNS)
    return times.values


def table_times(ax: Axes, frame: pd.DataFrame, x: str, asked: Any) -> Floats:
    """The times of the table's columns: those asked for, or those of the ticks."""
    if asked is not True:
        ax.update_datalim(np.column_stack([asked, np.ones(len(asked))]), updatey=False)
        ax.autoscale_view(scaley=False)
        return np.asarray(asked)
    if earlier := _in_table(ax, "count"):
        return np.unique([text.xy[0] for text in earlier])
    times: Floats = np.unique(floats(frame, x))
    marks = np.asarray(ax.get_xticks())
    ticks: Floats = marks[(times[0] <= marks) & (marks <= times[-1])]
    if frame.attrs.get("steps") or (len(ticks) > 1 and np.isin(ticks, times).all()):
        # If the layout then narrows the axes, the ticks must stay over the columns.
        if len(marks) > 1 and type(ax.xaxis.get_major_locator()) is AutoLocator:
            ax.xaxis.set_major_locator(MultipleLocator(marks[1] - marks[0]))
        return ticks
    return times[:: -(-len(times) // _USUAL_COLUMNS)]


def add_rows(ax: Axes, drawn: list[tuple[str, Any, pd.DataFrame]], x: str, times: Floats) -> None:
    """Add a row to the table under the axis for each name, colour and curve in `drawn`."""
    size = FontProperties(size="small").get_size_in_points()

    def write(text: str, line: int, time: float | None, **look: Any) -> None:
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            (-14 if time is None else 0, -_TOP - ROW_HEIGHT * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize=size,
            annotation_clip=False,
            gid=f"{_MARK}{'name' if time is None else 'count'}-{len(ax.texts)}",
            **look,
        )

    drawn = [each for each in drawn if each[2]["at_risk"].notna().any()]  # a contrast has none
    if drawn and not _in_table(ax, "name"):
        write("At risk", 0, None, fontweight="bold")
    line = sum(name.get_text().count("\n") + 1 for name in _in_table(ax, "name"))
    # The states of one group share their numbers, which are printed once.
    table: dict[tuple[str, tuple[str, ...]], Any] = {}
    for name, colour, rows in drawn:
        row = wrapped(literal(name), _NAME_WIDTH * room_of(ax)[0], size), _counts_at(rows, x, times)
        table[row] = colour if np.array_equal(table.get(row, colour), colour) else "black"
    for (name, counts), colour in table.items():
        write(name, line, None, color=colour)
        for time, text in zip(times, counts, strict=True):
            write(text, line, float(time), color=colour)
        line += name.count("\n") + 1


def _counts_at(rows: pd.DataFrame, x: str, times: Floats) -> tuple[str, ...]:
    """A step frame has a row wherever the number changes; any other knows only its own times."""
    known = floats(rows, x)
    tolerance = time_tolerance(known)
    following = count_before(known, times, tolerance)
    counts = np.append(floats(rows, "at_risk"), 0.0)[following]
    shown = np.append(known, np.inf)[following] <= times + tolerance
    if rows.attrs.get("steps"):
        shown |= (known[0] < times) & ((times < known[-1]) | _ends_follow_up(rows, x))
    shown &= ~np.isnan(counts)
    return tuple(f"{n:,.0f}" if show else "" for n, show in zip(counts, shown, strict=True))


def _ends_follow_up(rows: pd.DataFrame, x: str) -> bool:
    """Whether a curve's last row is its last exit, for the user may have cut the frame short."""
    whole = label_of(rows).numbers
    if x != "time" or rows.attrs.get("ends_early") or not {x, "estimate"} <= set(whole):
        return False
    # In the estimator's own order, a curve ends where the time goes back.
    is_last = np.append(np.diff(whole[x]) <= 0, True)
    time, estimate = (floats(rows, name)[-1].astype(np.float32) for name in (x, "estimate"))
    same = (whole[x] == time) & np.isclose(whole["estimate"], estimate, 0, 0, equal_nan=True)
    return bool(same.any() and is_last[same].all())


def _in_table(ax: Axes, kind: str) -> list[Any]:
    """The texts that the table has so far: those of the kind "name", or "count"."""
    return [text for text in ax.texts if str(text.get_gid()).startswith(_MARK + kind)]
