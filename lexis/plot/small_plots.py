"""One small plot for each group."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, positive_number
from lexis.core.groups import number_groups
from lexis.plot.canvas import POINTS_PER_INCH, literal
from lexis.plot.curve_groups import Looks, along_starts, curve_name, in_calendar_years, looks_of
from lexis.plot.curves import Curves, drawable
from lexis.plot.labels import capitalised, label_height, quantities
from lexis.plot.legends import MOST_ENTRIES, add_legend, handles_of, names_of

_MOST_PANELS = 36
_WIDTH, _HEIGHT, _TABLE_ROW = 2.6, 2.3, 0.18  # inches
_TITLE_LENGTH = 28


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
    looks = looks_of(curves.groups, None, normalize_kwargs(style, Line2D))
    parts = [frame[panel == k] for k in range(len(first))]
    shown = [quantities(part) for part in parts]
    groups = frame[names].iloc[first]
    # Panels share the vertical axis of the first with their quantity. A term has its own unit.
    terms = groups["term"] if "term" in names else [None] * len(parts)
    kinds = list(zip(shown, terms, strict=True))
    if ax is not None and columns is not None:
        raise LexisError("columns= arranges a new figure. Leave it out when you give ax=.")
    across = _columns(groups, columns)
    table = 0 if curves.at_risk is None else len(curves.groups) + 3
    axes = _new_axes(len(parts), across, table) if ax is None else _given_axes(ax, len(parts))

    found, titles = {}, in_calendar_years(groups, frame).to_dict("records")
    for k, (own, part, group) in enumerate(
        zip(axes, parts, groups.to_dict("records"), strict=True)
    ):
        _share(own, axes[0], axes[kinds.index(kinds[k])])
        # The title names the state, so that one label serves all the panels.
        if not own.get_ylabel():
            label_height(own, capitalised("; ".join(shown[k])))
        curves.draw(own, part, looks, None, limits, log)
        title = textwrap.fill(curve_name(titles[k]), _TITLE_LENGTH)
        own.set_title(literal(title), fontsize="medium")
        found[tuple(group.values()) if len(names) > 1 else group[names[0]]] = own

    handles = _handles(curves.groups, looks)
    if ax is not None:
        for own in axes[:-1]:
            add_legend(own, [])
        add_legend(axes[-1], handles)
        return found
    for k, own in enumerate(axes):
        if k % across and shown[k] == shown[k - 1]:
            own.set_ylabel("")
            own.tick_params(labelleft=kinds[k] != kinds[k - 1])
        if k + across < len(axes) and not table:
            own.set_xlabel("")
            own.tick_params(labelbottom=False)
    _add_figure_legend(axes[0], handles)
    return found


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


def _new_axes(size: int, across: int, table_rows: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    down = -(-size // across)
    width, height = (
        (_WIDTH + 0.9, _HEIGHT + _TABLE_ROW * table_rows) if table_rows else (_WIDTH, _HEIGHT)
    )
    figure = plt.figure(figsize=(0.7 + across * width, 0.7 + down * height), layout="constrained")
    grid = figure.add_gridspec(down, across)
    axes = [figure.add_subplot(grid[k]) for k in range(size)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def _given_axes(given: Any, size: int) -> list[Axes]:
    axes = list(np.ravel(given))
    if len(axes) != size or not all(isinstance(ax, Axes) for ax in axes):
        raise LexisError(
            f"ax must hold one Axes for each of {count(size, 'group')}, as from "
            f"plt.subplots(1, {size})."
        )
    return axes


def _share(ax: Axes, along: Axes, up: Axes) -> None:
    """Share the axes, except those that the user's figure shares already."""
    if ax is not along and len(ax.get_shared_x_axes().get_siblings(ax)) == 1:
        ax.sharex(along)
    if ax is not up and len(ax.get_shared_y_axes().get_siblings(ax)) == 1:
        ax.sharey(up)


def _handles(groups: pd.DataFrame, looks: Looks) -> list[Artist]:
    if looks.key is not None:
        return handles_of(looks.key)
    if groups.shape[1] == 0 or len(groups) > MOST_ENTRIES:
        return []
    names = (literal(curve_name(group)) for group in groups.to_dict("records"))
    return handles_of(list(zip(names, looks.each, strict=True)))


def _add_figure_legend(ax: Axes, handles: list[Artist]) -> None:
    """On the right of a new figure, which grows to hold it."""
    if not handles:
        return
    figure: Any = ax.figure
    width, height = figure.get_size_inches()
    names = names_of(handles)
    lines = sum(name.count("\n") + 1.5 for name in names)
    columns = int(np.ceil(lines * 9 / (height * POINTS_PER_INCH - 20)))
    legend = figure.legend(
        handles, names, loc="outside right upper", frameon=False, fontsize="small", ncols=columns
    )
    figure.set_size_inches(width + legend.get_window_extent().width / figure.dpi, height)
