"""Estimates as lines or steps, with their confidence intervals and the numbers at risk."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_frame, as_list, column, is_table
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.labels import label_of
from lexis.core.times import count_before, read_times, time_tolerance
from lexis.plot.canvas import (
    axes_or_new,
    floats,
    literal,
    plain_log_labels,
    require_drawable,
    room_of,
    wrapped,
)
from lexis.plot.curve_keys import (
    along_starts,
    curve_keys,
    curve_name,
    curve_numbers,
    in_calendar_years,
)
from lexis.plot.labels import label_estimates, label_position
from lexis.plot.legends import Looks, add_legend, looks_of, stand_for
from lexis.rates.bands import end_column, has_ends
from lexis.rates.counts import IS_TOTAL, TOTAL

_SHADE, _ALL_SHADES, _FAINTEST = 0.18, 0.6, 0.03  # the opacity of one band, and of all together
_TABLE_TOP, _ROW_HEIGHT = 40, 13  # points below the axis, which leaves room for its label
_MOST_TABLE_COLUMNS = 8
_NAME_WIDTH = 0.3  # of the axes' place
_TABLE_MARK = "numbers-at-risk-"
_FIRST_OF_RAMPS: WeakSet[Line2D] = WeakSet()


def curve(
    estimates: pd.DataFrame,
    x: str = "time",
    by: Any = None,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    limits: bool = True,
    steps: bool | None = None,
    log: bool = False,
    at_risk: Any = False,
    **style: Any,
) -> Axes:
    """Draw any frame of estimates as lines or steps, with shaded confidence intervals.

    The axes are named after what the frame estimates, unless its numbers have been changed. Three
    or more ordered groups get a ramp of colours. Where two columns separate many curves, one is
    shown by colour and the other by dashes.

    Parameters
    ----------
    estimates
        A frame with the column ``estimate``, and ``lower`` and ``upper`` for the shading. Its rows
        may be in any order.
    x
        The column along the horizontal axis. Predictions for one time a profile, such as five-year
        survival, are drawn along a time scale by its value at the start.
    by
        The column or columns that separate the curves. By default, those that differ between
        curves (state, profile, transition, groups) and do not merely run along with `x`. These
        are also added where `by` alone would run several curves into one.
    ax
        The axes to draw on; by default a new figure. Further calls take further colours, and add
        to the legend and to the numbers at risk.
    label
        The name in the legend; with several curves, the start of each one's name.
    limits
        Whether to shade between ``lower`` and ``upper``. The more curves, the fainter the shade.
    steps
        Whether to draw steps. By default, step functions estimated without `times` are drawn so.
        A table's last band runs to its end or, if it is open, is as wide as the one before.
    log
        Whether the vertical axis is logarithmic.
    at_risk
        True, or a list of times, prints the column ``at_risk`` under the axis.
    **style
        Passed to matplotlib for each line, such as ``color`` or ``linewidth``.

    See Also
    --------
    panels : One small plot for each group.

    Examples
    --------
    >>> ax = lexis.plot.curve(lexis.kaplan_meier(lx, by="sex"), at_risk=True)
    >>> [line.get_label() for line in ax.lines]
    ['sex = 1', 'sex = 2']
    >>> ax.get_ylabel()
    'Survival probability'
    """
    curves = Curves.of(*along_starts(drawable(estimates, x), x, by), by, steps, at_risk)
    ax = axes_or_new(ax)
    ramps = sum(line in _FIRST_OF_RAMPS for line in ax.lines)
    looks = looks_of(curves.groups, label, normalize_kwargs(style, Line2D), len(ax.lines), ramps)
    curves.draw(ax, curves.frame, looks, label, limits, log)
    add_legend(ax)
    return ax


@dataclass(frozen=True, eq=False)
class Curves:
    """A frame taken apart: each row's curve in `numbers`, and a row for each curve in `groups`."""

    frame: pd.DataFrame
    x: str
    numbers: Ints
    groups: pd.DataFrame
    steps: bool
    at_risk: Any

    @classmethod
    def of(
        cls, frame: pd.DataFrame, x: str, by: Any, steps: bool | None, at_risk: Any, apart: Any = ()
    ) -> "Curves":
        """The curves of a drawable frame. The columns `apart` separate panels, not looks."""
        steps = bool(frame.attrs.get("steps")) if steps is None else steps
        keys = curve_keys(frame, x, [*apart, *as_list(by)], is_complete=by is not None)
        keys = keys.drop(columns=list(apart))
        at_risk = None if at_risk is False else at_risk
        if at_risk is not None and not ("at_risk" in frame and frame[x].dtype.kind in "iuf"):
            raise LexisError(
                "Numbers at risk need a numeric x and the column 'at_risk', which kaplan_meier, "
                "nelson_aalen, aalen_johansen and mean_count give."
            )
        numbers = curve_numbers(keys)
        first = np.unique(numbers, return_index=True)[1]
        require_drawable(len(first), "curves", "Select some groups or profiles first.")
        groups = in_calendar_years(keys.iloc[first].reset_index(drop=True), frame)
        return cls(frame, x, numbers, groups, steps, at_risk)

    def draw(
        self, ax: Axes, part: pd.DataFrame, looks: Looks, label: str | None, limits: bool, log: bool
    ) -> None:
        """Draw some rows of the frame, and name the axes."""
        if log:
            ax.set_yscale("log", nonpositive="clip")
            plain_log_labels(ax.yaxis)
        numbers = self.numbers[part.index]
        present = np.unique(numbers).tolist()
        shade = float(np.clip(_ALL_SHADES / len(present), _FAINTEST, _SHADE))
        lines, tabled = [], []
        for k, (_, rows) in zip(present, part.groupby(numbers), strict=True):
            name, look = looks.names[k], looks.each[k]
            rows = rows.sort_values(self.x, kind="stable")
            named = look | {"label": literal(name)} if name else look
            lines.append(_draw(ax, rows, self.x, self.steps, shade if limits else None, named))
            group = {key: self.groups[key].iloc[k] for key in self.groups if key != "state"}
            tabled.append((curve_name(group, label), look["color"], rows))
        if looks.key is not None:
            stand_for(looks.key, lines)
        if looks.is_ramp:
            _FIRST_OF_RAMPS.add(lines[0])
        label_position(ax, part, self.x)
        label_estimates(ax, part)
        if self.at_risk is not None:
            _numbers_at_risk(ax, tabled, self.x, _table_times(ax, part, self.x, self.at_risk))


def drawable(estimates: Any, x: str) -> pd.DataFrame:
    """The rows of a frame of estimates that have a place along `x`, numbered from 0."""
    if isinstance(estimates, dict) or not is_table(estimates):
        raise LexisError(
            f"This draws a frame of estimates, not {type(estimates).__name__}. Pass the "
            "result of, say, lexis.kaplan_meier(lx) or fit.rate(new)."
        )
    frame = as_frame(estimates, "estimates")
    if column(frame, "estimate", "what to draw").dtype.kind not in "iuf":
        raise LexisError("The column 'estimate' must hold numbers.")
    if x == "time" and x not in frame.columns:
        leading = frame.columns[: list(frame.columns).index("estimate")]
        raise LexisError(
            "There is no column 'time'. Name the column of the horizontal axis with x=, from "
            f"{listing(leading if len(leading) else frame.columns)}."
        )
    position = column(frame, x, "x")
    if IS_TOTAL in frame.columns and position.isin([TOTAL]).any():
        raise LexisError(f"Totals have no place along {x!r}. Tabulate without margins=True.")
    placed = (position.notna() & ~position.isin([np.inf, -np.inf])).to_numpy()
    if not placed.any():
        raise LexisError(f"There is nothing to draw: no row has a finite {listing([x])}.")
    if not placed.all():
        warn(f"{count(int((~placed).sum()), 'row')} with no finite {listing([x])} cannot be drawn.")
    return frame.loc[placed].reset_index(drop=True)


def _with_end_of_band(rows: pd.DataFrame, x: str) -> pd.DataFrame:
    """A table's rows, and the last again where its band ends."""
    if not has_ends(rows, x) or rows[x].dtype.kind not in "iuf":
        return rows
    left, ends = rows[x].to_numpy(), rows[end_column(x)].to_numpy()
    end, are_current = ends[-1], np.isclose(ends[:-1], left[1:]).any()
    # An open band is drawn as wide as the one before, and so is one whose end is out of date.
    if len(left) > 1 and not (are_current and end < np.inf):
        end = 2 * left[-1] - left[-2]
    if not left[-1] < end < np.inf:
        return rows
    return pd.concat([rows, rows.iloc[-1:].assign(**{x: end})])


def _from_origin(rows: pd.DataFrame, x: str) -> pd.DataFrame:
    """A life table's rows, after one for where its first interval starts with everybody."""
    if x != "time" or not {"start", "conditional"} <= set(rows.columns):
        return rows
    first = rows.iloc[:1]
    is_first = np.allclose(first["estimate"], 1 - first["conditional"], rtol=0, atol=1e-12)
    if not is_first or not label_of(rows).is_unchanged(rows, x):
        return rows
    ones = {name: 1.0 for name in ("estimate", "lower", "upper") if name in rows.columns}
    return pd.concat([first.assign(time=first["start"], **ones), rows])


def _draw(
    ax: Axes, rows: pd.DataFrame, x: str, steps: bool, shade: float | None, look: dict[str, Any]
) -> Line2D:
    rows = _with_end_of_band(rows, x) if steps else _from_origin(rows, x)
    along: Any = floats(rows, x) if rows[x].dtype.kind in "iuf" else rows[x].to_numpy()
    if along.dtype.kind in "Ob":
        along = [literal(value) for value in along]
    estimate = floats(rows, "estimate")
    look = {"drawstyle": "steps-post" if steps else None, "marker": "o" * (len(rows) == 1)} | look
    (line,) = ax.plot(along, estimate, **look)
    if shade is not None and {"lower", "upper"} <= set(rows.columns):
        lower, upper, before = floats(rows, "lower"), floats(rows, "upper"), ax.dataLim.frozen()
        ax.fill_between(
            along,
            lower,
            upper,
            step="post" if steps else None,
            color=look["color"],
            alpha=shade,
            linewidth=0,
        )
        # A cell with no event and little time has a confidence limit that would flatten the rest.
        if (is_empty := (estimate == 0) & (lower == 0) & (upper > 0)).any() and estimate.any():
            ax.dataLim.set(before)
            ends = np.append(lower[~is_empty], upper[~is_empty])
            ax.update_datalim(np.column_stack([ends, ends]), updatex=False)
    return line


def _table_times(ax: Axes, frame: pd.DataFrame, x: str, asked: Any) -> Floats:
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
    if earlier := _in_table(ax, "count"):
        return np.unique([text.xy[0] for text in earlier])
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


def _numbers_at_risk(
    ax: Axes, drawn: list[tuple[str, Any, pd.DataFrame]], x: str, times: Floats
) -> None:
    """Add a row to the table under the axis for each name, colour and curve in `drawn`."""
    size = FontProperties(size="small").get_size_in_points()

    def write(text: str, line: int, time: float | None, **look: Any) -> None:
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            (-14 if time is None else 0, -_TABLE_TOP - _ROW_HEIGHT * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            fontsize=size,
            annotation_clip=False,
            gid=f"{_TABLE_MARK}{'name' if time is None else 'count'}-{len(ax.texts)}",
            **look,
        )

    cells = len({name for name, _, _ in drawn}) * len(times)
    require_drawable(cells, "numbers at risk", "Give at_risk= a few times, or draw fewer curves.")
    if not _in_table(ax, "name"):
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


def _in_table(ax: Axes, kind: str) -> list[Any]:
    """The texts that the table has so far: those of the kind "name", or "count"."""
    return [text for text in ax.texts if str(text.get_gid()).startswith(_TABLE_MARK + kind)]
