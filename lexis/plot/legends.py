"""The colour and the dashes of each curve, and the legend that explains them.

The legend stands on the right of the axes, so that no later limit or curve can bring it onto the
data. The figure's constrained layout makes room for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from lexis.plot.canvas import (
    COLOURS,
    DASHES,
    NEUTRAL,
    line_style,
    literal,
    make_room,
    room_of,
    wrapped,
)
from lexis.plot.curve_keys import curve_name, curve_numbers, unnamed_keys

# The entries of a legend: each one's label, and matplotlib's options for its line.
Key: TypeAlias = list[tuple[str, dict[str, Any]]]

MOST_ENTRIES = 24
_RAMPS = ("viridis", "magma", "cividis")
_PALEST = 0.78  # beyond it, a line is lost on white paper
_MISSING = "#999999"
_CLEAR_DASHES = 4
_RAMP_ENTRIES = 8
_MOST_WIDTH = 0.55  # of the axes' place
_ARRANGEMENTS = ((0.75, 1), (1, 1), (1, 2))  # the share of that width, and the columns
_HANDLE_WIDTH, _LINE_HEIGHT, _ENTRY_GAP = 3, 1.2, 0.45  # in type sizes
_KEYS: WeakKeyDictionary[Artist, Key] = WeakKeyDictionary()
_TITLES: WeakKeyDictionary[Artist, tuple[str, ...]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Looks:
    """How some curves are told apart.

    Attributes
    ----------
    names, each
        Each curve's name, which may be empty, and matplotlib's options for its line.
    key
        Entries that explain a ramp, or colours and dashes apart, in place of one for each curve.
    columns
        Those whose values stand bare in the names, and which the legend's title must name.
    """

    names: list[str]
    each: list[dict[str, Any]]
    key: Key | None = None
    is_ramp: bool = False
    columns: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """That of the legend of these curves alone."""
        return ", ".join(self.columns)

    def explain(self, lines: Sequence[Artist]) -> None:
        """Tell the legend of their axes the title and the key of lines that have these looks."""
        _TITLES.update(dict.fromkeys(lines, self.columns))
        if self.key is not None:
            stand_for(self.key, lines)

    @property
    def entries(self) -> Key:
        """The legend of these curves alone."""
        own = zip(self.names, self.each, strict=True)
        return self.key or [(literal(name), look) for name, look in own if name]


def looks_of(
    curves: pd.DataFrame, label: str | None, style: dict[str, Any], lines: int = 0, ramps: int = 0
) -> Looks:
    """The looks of curves, from a row of keys for each, and the user's `label` and `style`.

    The axes already hold so many `lines` and `ramps`, from which the new ones must differ.
    """
    return replace(_looks(curves, label, style, lines, ramps), columns=unnamed_keys(curves))


def _looks(
    curves: pd.DataFrame, label: str | None, style: dict[str, Any], lines: int, ramps: int
) -> Looks:
    names = _names(curves, label)
    if "color" in style:  # curves that share a given colour differ by their dashes
        return Looks(names, [line_style(k * len(COLOURS)) | style for k in range(len(curves))])

    if "linestyle" not in style and (dashed := _column_for_dashes(curves)) is not None:
        others, own = curves.drop(columns=[dashed]), curves[[dashed]]
        groups, kinds = _distinct(others), _distinct(own)
        order = _order_of(groups)
        palette = [COLOURS[(lines + k) % len(COLOURS)] for k in range(len(groups))]
        colours = [
            {"color": c} | style for c in (palette if order is None else _ramp(order, ramps))
        ]
        dashes = [{"linestyle": pattern} for pattern in DASHES[: len(kinds)]]
        pairs = zip(curve_numbers(others), curve_numbers(own), strict=True)
        key = _key(_names(groups, label), colours, order)
        key += _key(_names(kinds, None), [{"color": NEUTRAL} | look for look in dashes], None)
        return Looks(names, [colours[a] | dashes[b] for a, b in pairs], key, order is not None)

    if (order := _order_of(curves)) is None:
        return Looks(names, [line_style(lines + k) | style for k in range(len(curves))])
    pattern = DASHES[ramps % len(DASHES)]
    each = [{"color": colour, "linestyle": pattern} | style for colour in _ramp(order)]
    return Looks(names, each, _key(names, each, order), is_ramp=True)


def group_looks(values: "pd.Series[Any]") -> Looks:
    """The looks of the distinct values of one column."""
    return looks_of(values.to_frame(), None, {})


def _names(groups: pd.DataFrame, label: str | None) -> list[str]:
    rows = ({name: groups[name].iloc[k] for name in groups} for k in range(len(groups)))
    return [curve_name(values, label) for values in rows]


def _order_of(groups: pd.DataFrame) -> "pd.Series[Any] | None":
    """A column that tells all these groups apart, and has an order that is worth showing.

    Two groups have no such order, nor have states or profiles.
    """
    for name, values in groups.items():
        kind, is_ordered = values.dtype, False
        if isinstance(values.dtype, pd.CategoricalDtype):
            kind, is_ordered = values.cat.categories.dtype, bool(values.cat.ordered)
        is_ordered = is_ordered or kind.kind in "iufmM" or isinstance(kind, pd.IntervalDtype)
        if (
            is_ordered
            and name not in ("profile", "state")
            and values.nunique() > 2
            and values.is_unique
        ):
            return values
    return None


def _ramp(values: "pd.Series[Any]", which: int = 0) -> list[str]:
    """A colour for each value, from dark to light by its rank. A missing one is grey."""
    ranks, levels = pd.factorize(values, sort=True)
    shades = colormaps[_RAMPS[which % len(_RAMPS)]](np.linspace(0, _PALEST, len(levels)))
    return [_MISSING if rank < 0 else to_hex(shades[rank]) for rank in ranks]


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


def _key(names: list[str], looks: list[dict[str, Any]], order: "pd.Series[Any] | None") -> Key:
    """An entry for each group, in order if they have one. A long ramp shows some of its steps."""
    shown = np.arange(len(names))
    if order is not None:
        shown = order.reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
        if len(shown) > MOST_ENTRIES - len(DASHES):
            shown = shown[np.linspace(0, len(shown) - 1, _RAMP_ENTRIES).round().astype(int)]
    return [(literal(names[k]), looks[k]) for k in shown]


def stand_for(key: Key, lines: Sequence[Artist]) -> None:
    """Let a key take the place of these lines' own entries."""
    for line in lines:
        _KEYS[line] = key


def handles_of(key: Key) -> list[Artist]:
    """A line for each entry."""
    return [Line2D([], [], label=label, **look) for label, look in key]


def add_legend(ax: Axes, handles: Sequence[Artist] | None = None, title: str = "") -> None:
    """Give the axes a legend of `handles`, or else of all that has a label, unless too much has."""
    make_room(ax)
    if handles is None:
        title = ", ".join(dict.fromkeys(n for line in ax.lines for n in _TITLES.get(line, ())))
    if handles is None and len(handles := _labelled(ax)) > MOST_ENTRIES:
        if (incomplete := ax.get_legend()) is not None:
            incomplete.remove()
    elif handles:
        width, height = room_of(ax)
        options = legend_options(handles, _MOST_WIDTH * width, height, title)
        # No layout engine moves axes that were placed by hand, so theirs must stand inside.
        if ax.get_subplotspec() is not None:
            options |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(**options)


def legend_options(
    handles: Sequence[Artist], width: float, height: float, title: str = ""
) -> dict[str, Any]:
    """matplotlib's arguments for a legend within so many points: its type, columns and lines."""
    for size, (share, columns) in product(("small", "x-small", "xx-small"), _ARRANGEMENTS):
        points = FontProperties(size=size).get_size_in_points()
        room = share * width / columns - _HANDLE_WIDTH * points
        labels = [wrapped(str(handle.get_label()), room, points) for handle in handles]
        lines = sum(_LINE_HEIGHT * len(label.splitlines()) + _ENTRY_GAP for label in labels)
        heading = wrapped(literal(title), share * width, points)
        if (
            lines / columns + (_LINE_HEIGHT + _ENTRY_GAP) * len(heading.splitlines())
        ) * points <= height:
            break
    look = {"fontsize": size, "ncols": columns, "columnspacing": 1, "frameon": False}
    look |= {"title": heading, "title_fontsize": size, "alignment": "left"}
    return {"handles": handles, "labels": labels, **look}


def _labelled(ax: Axes) -> list[Artist]:
    """What the legend of these axes shows: all that has a label, or the key that stands for it."""
    handles: list[Artist] = []
    shown: Key = []
    for handle in ax.get_legend_handles_labels()[0]:
        if handle not in _KEYS:
            handles.append(handle)
        elif new := [entry for entry in _KEYS[handle] if entry not in shown]:
            handles += handles_of(new)
            shown += new
    return handles
