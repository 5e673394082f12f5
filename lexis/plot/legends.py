"""The legend: outside the axes, so that no later limit or curve can bring it onto the data.

It stands on the right, or below where that would leave the axes too narrow.
"""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, ScaledTranslation

from lexis.plot.at_risk import TABLE_TOP, depth_below, row_names
from lexis.plot.canvas import POINTS_PER_INCH, in_points, literal, room_of

# MERGED Room for a legend and for the numbers at risk, in a figure that has no layout engine.
#
# The axes give up a part of their own place. They do so each time that they are drawn, so the room
# outlasts `tight_layout`, `subplots_adjust` and a new size of the figure.

_USUAL_MARGIN = 36.0  # points under the axes that any figure leaves for their label


@dataclass(frozen=True, eq=False)
class _Margins:
    """matplotlib's locator of `ax`: their labels reach so far `left`, and the legend's size."""

    ax: Axes
    left: float
    legend: Legend | None
    right: float
    below: float

    def get_subplotspec(self) -> Any:
        """What `tight_layout` asks of a locator."""
        return self.ax.get_subplotspec()

    def __call__(self, _ax: Any, _renderer: Any) -> Bbox:
        ax = self.ax
        whole, (width, height) = ax.get_position(original=True), in_points(ax, ax.figure.bbox)
        edge = 0.0
        for other in ax.figure.axes:
            place = other.get_position(original=True)
            if place.x1 <= whole.x0 and place.y0 < whole.y1 and whole.y0 < place.y1:
                edge = max(edge, place.x1)
            elif place.bounds == whole.bounds and other.get_axes_locator() is None:
                other.set_axes_locator(self)  # a twin must stay on top of these axes
        right, below = (self.right, self.below) if ax.get_legend() is self.legend else (0.0, 0.0)
        below += depth_below(ax)
        lift = below + 2 - min(_USUAL_MARGIN, whole.y0 * height) if below > TABLE_TOP else 0.0
        return Bbox.from_extents(
            min(max(whole.x0, edge + self.left / width), whole.x0 + 0.3 * whole.width),
            whole.y0 + min(lift / height, 0.8 * whole.height),
            whole.x1 - min(right / width, 0.6 * whole.width),
            whole.y1,
        )


def give_back_room(ax: Axes) -> None:
    """Undo `make_room`."""
    if isinstance(margins := ax.get_axes_locator(), _Margins):
        for other in ax.figure.axes:
            if other.get_axes_locator() is margins:
                other.set_axes_locator(None)  # type: ignore[arg-type]
        ax.apply_aspect()


def make_room(ax: Axes, right: float = 0.0, below: float = 0.0) -> None:
    """Keep the axes' labels clear, and so many points beside or under them for their legend."""
    engine = ax.figure.get_layout_engine()
    is_arranged = isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine)
    if (is_arranged and ax.get_subplotspec() is not None) or ax.get_axes_locator() is not None:
        return
    texts = [ax.yaxis.get_tightbbox(), *(text.get_window_extent() for text in row_names(ax))]
    reach = ax.bbox.x0 - min((box.x0 for box in texts if box is not None), default=ax.bbox.x0)
    left = reach * POINTS_PER_INCH / ax.figure.dpi + 2 if reach > 0 else 0.0
    margins = _Margins(ax, left, ax.get_legend(), right, below)
    ax.set_axes_locator(margins)
    ax.apply_aspect(margins(ax, None))


# Entries that explain colours and dashes apart: each one's label, and the look of its line.
Key: TypeAlias = list[tuple[str, dict[str, Any]]]

MOST_ENTRIES = 24
_LINE_LENGTH = 40
_MOST_WIDTH, _MOST_HEIGHT = 0.42, 0.4  # of the axes' place, on the right and below
_GAP = 6.0  # points
_LOOK: dict[str, Any] = {"frameon": False, "borderaxespad": 0, "columnspacing": 1.2}
_KEYS: WeakKeyDictionary[Artist, Key] = WeakKeyDictionary()


def stand_for(key: Key, lines: Sequence[Artist]) -> None:
    """Let a key take the place of these lines' own entries."""
    for line in lines:
        _KEYS[line] = key


def handles_of(key: Key) -> list[Artist]:
    """A line for each entry."""
    return [Line2D([], [], label=label, **look) for label, look in key]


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


def names_of(handles: Sequence[Artist]) -> list[str]:
    """Their labels, the long ones on several lines."""
    names = []
    for handle in handles:
        name = str(handle.get_label())
        is_mathematics = re.search(r"(?<!\\)\$", name)
        if len(name) > _LINE_LENGTH and not is_mathematics:
            name = literal(textwrap.fill(name.replace(r"\$", "$"), _LINE_LENGTH))
        names.append(name)
    return names


def add_legend(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Give the axes a legend of `handles`, or else of all that has a label, unless too much has."""
    give_back_room(ax)
    if handles is None and len(handles := _labelled(ax)) > MOST_ENTRIES:
        handles = []
        if (incomplete := ax.get_legend()) is not None:
            incomplete.remove()
    if not handles:
        make_room(ax)
        return
    (width, height), depth, names = room_of(ax), depth_below(ax), names_of(handles)
    for is_beside, options in _arrangements(ax, len(handles), depth):
        legend = ax.legend(handles, names, **options, **_LOOK)
        across, down = in_points(ax, legend.get_window_extent())
        if is_beside and across <= _MOST_WIDTH * width and down <= height:
            break
        if not is_beside and across <= 0.9 * width and down <= _MOST_HEIGHT * height:
            break
    if is_beside:
        make_room(ax, right=across + _GAP)
    else:
        make_room(ax, below=down)


def _arrangements(ax: Axes, entries: int, depth: float) -> Iterator[tuple[bool, dict[str, Any]]]:
    """From the best to the last resort: whether it is on the right, and matplotlib's options."""

    def shifted(right: float, up: float) -> Any:
        inches = right / POINTS_PER_INCH, up / POINTS_PER_INCH
        return ax.transAxes + ScaledTranslation(*inches, ax.figure.dpi_scale_trans)

    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "bbox_transform": shifted(_GAP, 0)}
    below = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": shifted(0, -depth),
    }
    for size in ("small", "x-small", "xx-small"):
        for columns in range(1, min(entries, 2) + 1):
            yield True, beside | {"fontsize": size, "ncols": columns}
        for columns in range(min(entries, 4), 0, -1):
            yield False, below | {"fontsize": size, "ncols": columns}
    yield True, beside | {"fontsize": "xx-small", "ncols": 1}
