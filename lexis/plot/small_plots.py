"""One small plot for each group."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from lexis.core.arrays import Ints
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, positive_number
from lexis.core.groups import number_groups
from lexis.plot.canvas import POINTS_PER_INCH, given_axes, literal, new_axes, require_drawable
from lexis.plot.curve_keys import along_starts, curve_name, in_calendar_years, unnamed_keys
from lexis.plot.curves import Curves, drawable
from lexis.plot.labels import capitalised, label_height, quantity_of
from lexis.plot.legends import MOST_ENTRIES, add_legend, handles_of, legend_options, looks_of

_MOST_PANELS, _MOST_TABLE_ROWS = 36, 108
_WIDTH, _HEIGHT, _TABLE_ROW, _LEGEND_WIDTH = 2.6, 2.3, 0.18, 3.6  # inches
_TITLE_LENGTH = 28
_CONTRAST_TITLES = {"none": "Each group", "difference": "Difference", "ratio": "Ratio"}


def panels(
    estimates: pd.DataFrame,
    by: Any,
    x: str = "time",
    *,
    columns: int | None = None,
    ax: Any = None,
    limits: bool = True,
    steps: bool | None = None,
    log: bool = False,
    at_risk: Any = False,
    **style: Any,
) -> dict[Any, Axes]:
    """Draw one small plot for each group of estimates, with shared axes and one legend.

    Within a panel, the other columns separate the curves as in `curve`. A curve has the same look
    in every panel. Panels of different quantities, such as a difference and a ratio or the terms of
    a model, do not share the vertical axis.

    Parameters
    ----------
    estimates, x, limits, steps, log, at_risk, **style
        As for `curve`.
    by
        The column or columns whose groups get a panel each: numbers and categories in their order,
        and text as it appears.
    columns
        The panels in a row. By default up to four, or the values of the last of two `by` columns.
    ax
        One Axes for each group, as from ``plt.subplots``; by default a new figure.

    Returns
    -------
    A dict from each group to its Axes. With several `by` columns, a group is a tuple.

    Examples
    --------
    >>> axes = lexis.plot.panels(lexis.aalen_johansen(lx, by="sex"), "state")
    >>> list(axes), [line.get_label() for line in axes["Dead"].lines]
    (['Alive', 'Dead'], ['sex = 1', 'sex = 2'])
    """
    frame, names = drawable(estimates, x), list(dict.fromkeys(as_list(by)))
    if not names or x in names:
        raise LexisError(f"by must name the columns of the panels' groups, other than x={x!r}.")
    frame, x = along_starts(frame, x, names)
    keys = [_in_order(column(frame, name, "by")) for name in names]
    panel, first = number_groups(keys, len(frame))
    if len(first) > _MOST_PANELS:
        raise LexisError(
            f"{listing(names)} makes {len(first):,} panels; the limit is {_MOST_PANELS}. Select "
            "some groups first."
        )
    curves = Curves.of(frame, x, None, steps, at_risk, apart=names)
    _refuse_too_many(curves, panel)
    looks = looks_of(curves.groups, None, normalize_kwargs(style, Line2D))
    parts = [frame[panel == k] for k in range(len(first))]
    shown = [quantity_of(part) for part in parts]
    groups = frame[names].iloc[first]
    # Panels share the vertical axis of the first with their quantity. A term has its own unit.
    terms = groups["term"] if "term" in names else [None] * len(parts)
    kinds = list(zip(shown, terms, strict=True))
    if ax is not None and columns is not None:
        raise LexisError("columns= arranges a new figure. Leave it out when you give ax=.")
    across = _columns(groups, columns)
    table = curves.table_rows and curves.table_rows + 3
    if ax is None:
        axes = new_axes(len(parts), across, _figure_size(len(parts), across, table))
    else:
        axes = given_axes(ax, len(parts), f"hold one Axes for each of {count(len(parts), 'group')}")

    found, titles = {}, in_calendar_years(groups, frame).to_dict("records")
    bare = unnamed_keys(groups)
    for k, (own, part, group) in enumerate(
        zip(axes, parts, groups.to_dict("records"), strict=True)
    ):
        _share(own, axes[0], axes[kinds.index(kinds[k])])
        # The title names the state, so that one label serves all the panels.
        if "state" in names and not own.get_ylabel():
            label_height(own, capitalised(shown[k]))
        curves.draw(own, part, looks, None, limits, log)
        own.set_title(_title(titles[k], bare), fontsize="medium")
        found[tuple(group.values()) if len(names) > 1 else group[names[0]]] = own

    handles = handles_of(looks.entries) if len(looks.entries) <= MOST_ENTRIES else []
    if ax is not None:
        add_legend(axes[-1], handles, looks.title)
        return found
    for k, own in enumerate(axes):
        if k % across and shown[k] == shown[k - 1]:
            own.set_ylabel("")
            own.tick_params(labelleft=kinds[k] != kinds[k - 1])
        if k + across < len(axes) and not table:
            own.set_xlabel("")
            own.tick_params(labelbottom=False)
    if handles:
        _add_figure_legend(axes[0].figure, handles, looks.title)
    return found


def _title(group: dict[Any, Any], bare: tuple[str, ...]) -> str:
    """A panel's title, in which the `bare` columns of text are named too."""
    named = {n: f"{n} = {v}" if str(n) in bare else v for n, v in group.items()}
    if group.get("contrast") in _CONTRAST_TITLES:
        named["contrast"] = _CONTRAST_TITLES[group["contrast"]]
    return literal(textwrap.fill(curve_name(named), _TITLE_LENGTH))


def _refuse_too_many(curves: Curves, panel: Ints) -> None:
    """The curves and the numbers at risk of all the panels count together."""
    drawn = len(np.unique(panel * len(curves.groups) + curves.numbers))
    require_drawable(drawn, "curves", "Select some groups or profiles first.")
    rows = min(drawn, (int(panel.max()) + 1) * curves.table_rows)
    remedy = "Draw fewer panels or curves, or leave out at_risk=."
    require_drawable(rows, "rows of numbers at risk", remedy, _MOST_TABLE_ROWS)


def _in_order(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """Numbers and categories have an order. Plain text takes that in which it appears."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind != "O":
        return values
    return pd.Series(pd.factorize(values, use_na_sentinel=False)[0])


def _columns(groups: pd.DataFrame, asked: int | None) -> int:
    size = len(groups)
    if asked is not None:
        if positive_number("columns", asked) % 1:
            raise LexisError(f"columns must be a whole number, not {asked!r}.")
        return min(int(asked), size)
    levels = groups.nunique(dropna=False)
    if len(levels) == 2 and levels.prod() == size and 1 < levels.iloc[1] <= 6:
        return int(levels.iloc[1])
    if size <= 4:
        return size
    return 3 if size <= 6 or size == 9 else max(4, int(np.ceil(np.sqrt(size))))


def _figure_size(size: int, across: int, table_rows: int) -> tuple[float, float]:
    """In inches. A table of numbers at risk needs room for its rows, and for their names."""
    width, height = _WIDTH + 0.9 * bool(table_rows), _HEIGHT + _TABLE_ROW * table_rows
    return 0.7 + across * width, 0.7 + -(-size // across) * height


def _share(ax: Axes, along: Axes, up: Axes) -> None:
    """Share the axes, except those that the user's figure shares already."""
    if ax is not along and len(ax.get_shared_x_axes().get_siblings(ax)) == 1:
        ax.sharex(along)
    if ax is not up and len(ax.get_shared_y_axes().get_siblings(ax)) == 1:
        ax.sharey(up)


def _add_figure_legend(figure: Any, handles: list[Artist], title: str) -> None:
    """On the right of a new figure, which grows to hold it."""
    width, height = figure.get_size_inches()
    options = legend_options(
        handles, _LEGEND_WIDTH * POINTS_PER_INCH, height * POINTS_PER_INCH - 20, title
    )
    legend = figure.legend(loc="outside right upper", **options)
    figure.set_size_inches(width + legend.get_window_extent().width / figure.dpi, height)
