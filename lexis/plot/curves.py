"""Estimates as lines or steps, with their confidence intervals and the numbers at risk."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from lexis.core.arrays import Ints
from lexis.core.columns import as_frame, as_list, column, is_table
from lexis.core.contrasts import CONTRASTS
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.labels import label_of
from lexis.followup.units import year_in
from lexis.plot.at_risk import ROW_HEIGHT, add_rows, read_at_risk, table_times
from lexis.plot.canvas import (
    POINTS_PER_INCH,
    SIZE,
    axes_or_new,
    floats,
    legible_range,
    literal,
    plain_log_labels,
    require_drawable,
    scaled_once,
)
from lexis.plot.curve_keys import (
    along_starts,
    curve_keys,
    curve_name,
    curve_numbers,
    in_calendar_years,
)
from lexis.plot.labels import label_estimates, label_position
from lexis.plot.legends import Looks, add_legend, looks_of
from lexis.rates.bands import end_column, has_ends
from lexis.rates.counts import IS_TOTAL, TOTAL
from lexis.rates.table_columns import unit_of, year_column

_SHADE, _ALL_SHADES, _FAINTEST = 0.18, 0.6, 0.03  # the opacity of one band, and of all together
_COUNTS = frozenset({"events", "observed", "person_time"})
_ROWS_THAT_FIT = 4  # of numbers at risk, in a figure of the usual size
_MOST_PLACES = 200  # labels along the horizontal axis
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
        may be in any order. Differences and ratios beside the groups' own curves are left out,
        unless `by` names ``contrast``: select their rows, or use `panels`.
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
        A limit that is so far out that it would flatten the estimates runs off the plot.
    steps
        Whether to draw steps. By default, step functions estimated without `times` are drawn so.
        A table's steps span its bands; otherwise its rates stand at their midpoints. An open band
        is as wide as the one before.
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
    frame = drawable(estimates, x)
    if "contrast" not in [x, *as_list(by)]:
        frame = _without_contrasts(frame)
    curves = Curves.of(*along_starts(frame, x, by), by, steps, at_risk)
    table = max(curves.table_rows - _ROWS_THAT_FIT, 0) * ROW_HEIGHT / POINTS_PER_INCH
    ax = axes_or_new(ax, (SIZE[0], SIZE[1] + table))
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
    table_rows: int

    @classmethod
    def of(
        cls, frame: pd.DataFrame, x: str, by: Any, steps: bool | None, at_risk: Any, apart: Any = ()
    ) -> "Curves":
        """The curves of a drawable frame. The columns `apart` separate panels, not looks."""
        steps = bool(frame.attrs.get("steps")) if steps is None else steps
        keys = curve_keys(frame, x, [*apart, *as_list(by)], is_complete=by is not None)
        keys = keys.drop(columns=list(apart))
        numbers = curve_numbers(keys)
        first = np.unique(numbers, return_index=True)[1]
        require_drawable(len(first), "curves", "Select some groups or profiles first.")
        if frame[x].dtype.kind == "O":
            remedy = f"Give {x!r} as numbers or dates, or select some of its values."
            require_drawable(frame[x].nunique(), "labels along the axis", remedy, _MOST_PLACES)
        groups = in_calendar_years(keys.iloc[first].reset_index(drop=True), frame)
        rows = int(curve_numbers(groups.drop(columns="state", errors="ignore")).max()) + 1
        at_risk = read_at_risk(at_risk, frame, x, rows)
        return cls(frame, x, numbers, groups, steps, at_risk, 0 if at_risk is None else rows)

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
        limits = limits and {"lower", "upper"} <= set(part.columns)
        lines, tabled = [], []
        with scaled_once(ax):
            for k, (_, rows) in zip(present, part.groupby(numbers), strict=True):
                name, look = looks.names[k], looks.each[k]
                rows = rows.sort_values(self.x, kind="stable")
                named = look | {"label": literal(name)} if name else look
                lines.append(_draw(ax, rows, self.x, self.steps, shade if limits else None, named))
                group = {key: self.groups[key].iloc[k] for key in self.groups if key != "state"}
                tabled.append((curve_name(group, label), look["color"], rows))
            if limits:
                _make_room_for_limits(ax, part)
            _mark_no_effect(ax, part)
        looks.explain(lines)
        if looks.is_ramp:
            _FIRST_OF_RAMPS.add(lines[0])
        label_position(ax, part, self.x)
        label_estimates(ax, part)
        if self.at_risk is not None:
            add_rows(ax, tabled, self.x, table_times(ax, part, self.x, self.at_risk))


def _without_contrasts(frame: pd.DataFrame) -> pd.DataFrame:
    """The groups' own curves, if there are any: ratios cannot share an axis with them."""
    if "contrast" not in frame.columns:
        return frame
    is_own = frame["contrast"].isin(CONTRASTS[:1])
    if is_own.any() and frame["contrast"].isin(CONTRASTS).all():
        return frame[is_own].reset_index(drop=True)
    return frame


def _mark_no_effect(ax: Axes, rows: pd.DataFrame) -> None:
    """A line at 0 behind differences, or at 1 behind ratios."""
    kinds = rows["contrast"].unique() if "contrast" in rows.columns else []
    if len(kinds) == 1 and kinds[0] in CONTRASTS[1:]:
        null, across = float(kinds[0] == "ratio"), ax.get_yaxis_transform()
        look: dict[str, Any] = {"colors": "0.6", "linewidths": 0.8, "zorder": 0, "gid": "no-effect"}
        line = LineCollection([[(0, null), (1, null)]], transform=across, **look)
        ax.add_collection(line, autolim=False)
        ax.update_datalim([(1, null)], updatex=False)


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


def _along_bands(rows: pd.DataFrame, x: str, steps: bool) -> pd.DataFrame:
    """A table's rows at their bands' midpoints; or, for steps, with the last again at its end."""
    banded: Any = next(
        (name for name in rows if x == year_column(name) and has_ends(rows, name)), x
    )
    if not has_ends(rows, banded) or not all(rows[n].dtype.kind in "iuf" for n in (x, banded)):
        return rows
    left, ends = floats(rows, x), floats(rows, end_column(banded))
    if banded != x:
        ends = ends / year_in(unit_of(rows, [banded]))
    # Ends are out of date if the user has rescaled the edges alone.
    are_current = np.isclose(ends[:-1], left[1:]).any() or label_of(rows).is_unchanged(rows, banded)
    if len(left) > 1 and not are_current:
        ends = np.append(left[1:], np.inf)
    # An open band is drawn as wide as the one before.
    if len(left) > 1 and not ends[-1] < np.inf:
        ends = np.append(ends[:-1], left[-1] + ends[-2] - left[-2])
    if not ((left < ends) & (ends < np.inf)).all():
        return rows
    if steps:
        return pd.concat([rows, rows.iloc[-1:].assign(**{x: ends[-1]})])
    # A prediction that has been given a table's columns is for the values in them.
    return rows.assign(**{x: (left + ends) / 2}) if _COUNTS.intersection(rows) else rows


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
    rows = _along_bands(rows, x, steps)
    rows = rows if steps else _from_origin(rows, x)
    along: Any = floats(rows, x) if rows[x].dtype.kind in "iuf" else rows[x].to_numpy()
    if along.dtype.kind in "Ob":
        along = [literal(value) for value in along]
    look = {"drawstyle": "steps-post" if steps else None, "marker": "o" * (len(rows) == 1)} | look
    (line,) = ax.plot(along, floats(rows, "estimate"), **look)
    if shade is not None:
        before = ax.dataLim.frozen()
        ax.fill_between(
            along,
            floats(rows, "lower"),
            floats(rows, "upper"),
            step="post" if steps else None,
            color=look["color"],
            alpha=shade,
            linewidth=0,
        )
        ax.dataLim.set(before)  # `_make_room_for_limits` sees all the curves together
    return line


def _make_room_for_limits(ax: Axes, rows: pd.DataFrame) -> None:
    """Extend the vertical axis to the confidence limits, as far as the estimates stay legible."""
    values = np.array([floats(rows, name) for name in ("estimate", "lower", "upper")])
    # A cell with no event and little time says nothing of the size of the rates.
    if (is_empty := (values[0] == 0) & (values[1] == 0)).any() and (values[0] > 0).any():
        values[2, is_empty] = np.nan
    ends = legible_range(values, ax.get_yscale() == "log")
    ax.update_datalim(np.column_stack([np.ones(len(ends)), ends]), updatex=False)
