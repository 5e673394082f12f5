"""Estimates as lines or steps, with shaded limits and the numbers at risk."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from lexis.core.arrays import Ints
from lexis.core.columns import as_frame, as_list, column, is_table
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.labels import label_of
from lexis.plot.at_risk import numbers_at_risk, table_times
from lexis.plot.canvas import axes_or_new, floats, literal, plain_log_labels, require_drawable
from lexis.plot.curve_groups import (
    Looks,
    along_starts,
    completed,
    curve_name,
    curve_numbers,
    in_calendar_years,
    joined,
    looks_of,
    separating_columns,
)
from lexis.plot.labels import label_estimates, label_position
from lexis.plot.legends import add_legend, stand_for
from lexis.rates.bands import end_column, has_ends
from lexis.rates.counts import IS_TOTAL, TOTAL

_SHADE, _ALL_SHADES, _FAINTEST = 0.18, 0.6, 0.03  # the opacity of one band, and of all together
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
    """Draw any frame of estimates as lines or steps, with shaded limits.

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
        if by is None and not apart:
            keys = separating_columns(frame, x, steps)
        else:
            given = {name: column(frame, name, "by") for name in [*apart, *as_list(by)]}
            keys = completed(pd.DataFrame(given, index=frame.index), frame, x, steps, bool(apart))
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
            values = {name: self.groups[name].iloc[k] for name in self.groups}
            name, look = joined(label, curve_name(values)), looks.each[k]
            rows = rows.sort_values(self.x, kind="stable")
            named = look | {"label": literal(name)} if name else look
            lines.append(_draw(ax, rows, self.x, self.steps, shade if limits else None, named))
            group = curve_name({key: value for key, value in values.items() if key != "state"})
            tabled.append((joined(label, group), look["color"], rows))
        if looks.key is not None:
            stand_for(looks.key, lines)
        if looks.is_ramp:
            _FIRST_OF_RAMPS.add(lines[0])
        label_position(ax, part, self.x)
        label_estimates(ax, part)
        if self.at_risk is not None:
            numbers_at_risk(ax, tabled, self.x, table_times(ax, part, self.x, self.at_risk))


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
        # A cell with no event and little time has an upper limit that would flatten all the rest.
        if (is_empty := (estimate == 0) & (lower == 0) & (upper > 0)).any() and estimate.any():
            ax.dataLim.set(before)
            ends = np.append(lower[~is_empty], upper[~is_empty])
            ax.update_datalim(np.column_stack([ends, ends]), updatex=False)
    return line
