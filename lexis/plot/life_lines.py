"""The Lexis diagram."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, warn
from lexis.followup.breaks import band_breaks, resolve_breaks
from lexis.followup.lexis import follow_up_of
from lexis.followup.records import FollowUp
from lexis.plot.canvas import COLOURS, axes_or_new, line_style, literal
from lexis.plot.time_axis import label_time_axis

_MARKERS = "os^Dv<>PX*"
_MOST_VECTOR_RECORDS = 20_000
_MOST_ELONGATED = 4


def diagram(
    lx: Any,
    x: str,
    y: str,
    *,
    breaks: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the Lexis diagram: a life line for each person, with a mark at each event.

    Lines have the colour of the state, and marks that of the state or event that they lead to.
    Life lines run at 45 degrees, unless one scale spans over four times as much as the other.
    Beyond a few hundred persons they merge, so draw a subset.

    Parameters
    ----------
    lx
        A Lexis object.
    x, y
        Two of its time scales. Follow-up before a time-since-state scale has begun has no place in
        the picture, and is left out with a warning.
    breaks
        The grid, as ``{scale: breaks}`` in any form that `Lexis.split` takes. By default it shows
        the breaks that the follow-up is split at.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> people = lexis.datasets.register(30, seed=1)
    >>> cohort = lexis.Lexis.from_dates(
    ...     people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}
    ... )
    >>> ax = lexis.plot.diagram(cohort.split(age=10, period=10), "period", "age")
    """
    follow_up = follow_up_of(lx)
    layout = follow_up.layout
    if layout.scale(x) == layout.scale(y):
        raise LexisError(
            f"A Lexis diagram needs two different time scales; there are {listing(layout.scales)}."
        )
    grid = {**band_breaks(layout), **resolve_breaks(follow_up, breaks)}
    follow_up = _drawable(follow_up, x, y)
    starts = np.column_stack([follow_up.start(x), follow_up.start(y)])
    ends = starts + follow_up.duration[:, np.newaxis]
    low, high = starts.min(axis=0), ends.max(axis=0)
    shape = (high - low)[1] / (high - low)[0]
    square = 1 / _MOST_ELONGATED <= shape <= _MOST_ELONGATED

    size = (min(5.4 / shape, 5.4) + 2, min(5.4 * shape, 5.4) + 0.8) if square else (6.4, 4.2)
    ax = axes_or_new(ax, size)
    key = _draw_records(ax, follow_up, starts, ends)
    margin = 0.03 * (np.full(2, (high - low).min()) if square else high - low)
    (left, bottom), (right, top) = low - margin, high + margin
    style: dict[str, Any] = {"colors": "#CCCCCC", "linewidths": 0.6, "zorder": 0, "gid": "breaks"}
    ax.vlines(grid.get(x, []), bottom, top, **style)
    ax.hlines(grid.get(y, []), left, right, **style)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_aspect("equal" if square else "auto")
    ax.locator_params(nbins="auto", steps=[1, 2, 5, 10])
    ax.ticklabel_format(useOffset=False)
    label_time_axis(ax.xaxis, x, layout)
    label_time_axis(ax.yaxis, y, layout)
    ax.legend(handles=key, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def _drawable(follow_up: FollowUp, x: str, y: str) -> FollowUp:
    waiting = np.isnan(follow_up.start(x) + follow_up.start(y))
    if waiting.all():
        raise LexisError(f"There is no follow-up during which both {x!r} and {y!r} run.")
    if not waiting.any():
        return follow_up
    clocks = [scale for scale in (x, y) if scale in follow_up.layout.since]
    warn(
        f"The diagram leaves out follow-up before {listing(clocks)} has begun: "
        f"{follow_up.describe(waiting)}."
    )
    return follow_up.subset(~waiting)


def _draw_records(ax: Axes, follow_up: FollowUp, starts: Floats, ends: Floats) -> list[Line2D]:
    """Draw the lines and the marks, finer the more there are, and return their legend."""
    fineness = float(np.clip((60 / follow_up.first_of_person.sum()) ** 0.35, 0.15, 1))
    rasterized = len(follow_up) > _MOST_VECTOR_RECORDS
    key = []
    for code, state in enumerate(follow_up.layout.states):
        inside = follow_up.state == code
        arrive = (follow_up.next_state == code) & ~inside
        if inside.any():
            segments: Any = np.stack([starts[inside], ends[inside]], axis=1)
            lines = LineCollection(segments, linewidths=1.2 * fineness, **line_style(code))
            lines.set(rasterized=rasterized, alpha=min(0.3 + fineness, 1), gid="life lines")
            ax.add_collection(lines)
        mark: dict[str, Any] = {"color": COLOURS[code % len(COLOURS)], "linestyle": "none"}
        if arrive.any():
            mark |= {"marker": _MARKERS[code % len(_MARKERS)], "markeredgewidth": 0}
            ax.plot(*ends[arrive].T, markersize=5 * fineness, rasterized=rasterized, **mark)
        if inside.any() or arrive.any():
            line = line_style(code) if inside.any() else {}
            key.append(Line2D([], [], label=literal(state), **(mark | line)))
    return key
