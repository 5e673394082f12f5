"""Life lines: on two scales, which is the Lexis diagram, or on one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import column
from lexis.core.errors import LexisError, listing, warn
from lexis.core.groups import number_groups
from lexis.followup.breaks import band_breaks, resolve_breaks
from lexis.followup.columns import check_grouping
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import follow_up_of
from lexis.plot.canvas import COLOURS, NEUTRAL, axes_or_new, line_style, literal, require_drawable
from lexis.plot.labels import label_variable
from lexis.plot.legends import MOST_ENTRIES, Looks, add_legend, group_looks, handles_of

_MARKERS = "os^Dv<>PX*"
_MOST_VECTOR_RECORDS = 20_000
_MOST_GRID_LINES = 2000
_MOST_ELONGATED = 4
_MOST_NAMED_PERSONS = 40
_GRID: dict[str, Any] = {"colors": "#CCCCCC", "linewidths": 0.6, "zorder": 0, "gid": "breaks"}


def diagram(
    lx: Any,
    x: str,
    y: str | None = None,
    by: str | None = None,
    *,
    breaks: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the Lexis diagram: a life line for each person, with a mark at each event.

    Lines have the colour of the state, and marks that of the state or event that they lead to.
    On two scales, life lines run at 45 degrees, unless one spans over four times as much as the
    other. Beyond a few hundred persons they merge, so draw a subset.

    Parameters
    ----------
    lx
        A Lexis object.
    x, y
        Two of its time scales. Without `y`, each person has a level line, from the top in order of
        entry and then of exit. Follow-up before a time-since-state scale has begun has no place in
        the picture, and is left out with a warning.
    by
        A column whose groups give the colours in place of the states; the shape of a mark still
        shows the event. Without `y`, those who enter in one group stand together.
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
    >>> lexis.plot.diagram(cohort, "age", by="sex").get_xlabel()
    'Age (years)'
    """
    follow_up = follow_up_of(lx)
    layout = follow_up.layout
    scales = [layout.scale(scale) for scale in ([x] if y is None else [x, y])]
    if len(set(scales)) < len(scales):
        raise LexisError(
            f"A Lexis diagram needs two different time scales; there are {listing(layout.scales)}. "
            "For life lines on one, leave out y."
        )
    grid = _grid(follow_up, scales, breaks)
    follow_up = _drawable(follow_up, scales)
    group, looks = _groups(follow_up, by)
    if y is None:
        ax, starts, ends = _on_one_scale(ax, follow_up, scales[0], group)
    else:
        ax, starts, ends = _on_two_scales(ax, follow_up, scales)
    key = _draw_records(ax, follow_up, starts, ends, group, looks)
    ax.vlines(grid.get(scales[0], []), *ax.get_ylim(), **_GRID)
    label_variable(ax.xaxis, scales[0], layout.scale_names)
    if y is not None:
        ax.hlines(grid.get(y, []), *ax.get_xlim(), **_GRID)
        label_variable(ax.yaxis, y, layout.scale_names)
    add_legend(ax, key, looks.title if looks else "")
    return ax


def _grid(follow_up: FollowUp, scales: list[str], breaks: Any) -> dict[str, Floats]:
    """The grid's lines. Those of a split so fine that they would merge are left out."""
    own, given = band_breaks(follow_up.layout), resolve_breaks(follow_up, breaks)
    for scale in given.keys() & scales:
        remedy = f"Give wider breaks on {scale!r}."
        require_drawable(len(given[scale]), "grid lines", remedy, _MOST_GRID_LINES)
    return {scale: at for scale, at in own.items() if len(at) <= _MOST_GRID_LINES} | dict(given)


def _groups(follow_up: FollowUp, by: Any) -> tuple[Ints, Looks | None]:
    """Each record's group, and the groups' looks. Without `by` there is one group, with no look."""
    if by is None:
        return np.zeros(len(follow_up), dtype=np.intp), None
    if isinstance(by, list | tuple):
        raise LexisError(f"by takes one column here. Combine {listing(by)} with lx.assign.")
    values = column(follow_up.frame, by, "by")
    check_grouping(follow_up, by, "by")
    group, first = number_groups([values], len(values))
    looks = group_looks(values.take(first))
    if len(looks.entries) > MOST_ENTRIES:
        raise LexisError(
            f"{by!r} has {len(first):,} labels, too many to tell apart by colour. Group them "
            "with lx.assign."
        )
    return group, looks


def _drawable(follow_up: FollowUp, scales: list[str]) -> FollowUp:
    waiting = np.isnan(follow_up.start(scales[0]) + follow_up.start(scales[-1]))
    if waiting.all():
        running = "both {!r} and {!r} run" if len(scales) > 1 else "{!r} runs"
        raise LexisError(f"There is no follow-up during which {running.format(*scales)}.")
    if not waiting.any():
        return follow_up
    clocks = [scale for scale in scales if scale in follow_up.layout.since]
    warn(
        f"The diagram leaves out follow-up before {listing(clocks)} has begun: "
        f"{follow_up.describe(waiting)}."
    )
    return follow_up.subset(~waiting)


def _on_two_scales(
    ax: Axes | None, follow_up: FollowUp, scales: list[str]
) -> tuple[Axes, Floats, Floats]:
    """Axes with their ranges set, and the (records, 2) places where the lines start and end."""
    starts = np.column_stack([follow_up.start(scale) for scale in scales])
    ends = starts + follow_up.duration[:, np.newaxis]
    low, high = starts.min(axis=0), ends.max(axis=0)
    shape = (high - low)[1] / (high - low)[0]
    square = 1 / _MOST_ELONGATED <= shape <= _MOST_ELONGATED

    size = (min(5.4 / shape, 5.4) + 2.4, min(5.4 * shape, 5.4) + 0.8) if square else (6.4, 4.2)
    ax = axes_or_new(ax, size)
    margin = 0.03 * (np.full(2, (high - low).min()) if square else high - low)
    (left, bottom), (right, top) = low - margin, high + margin
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_aspect("equal" if square else "auto")
    ax.locator_params(nbins="auto", steps=[1, 2, 5, 10])
    ax.ticklabel_format(useOffset=False)
    return ax, starts, ends


def _on_one_scale(
    ax: Axes | None, follow_up: FollowUp, x: str, group: Ints
) -> tuple[Axes, Floats, Floats]:
    """The same, with a row for each person."""
    first = np.flatnonzero(follow_up.first_of_person)
    start, end = follow_up.start(x), follow_up.end(x)
    spans = [np.maximum.reduceat(end, first), np.minimum.reduceat(start, first)]
    order = np.lexsort([*spans, group[first]])
    row = np.argsort(order)[follow_up.person]

    ax = axes_or_new(ax, (6.4, float(np.clip(1 + 0.15 * len(first), 2.4, 7))))
    margin, edge = 0.03 * (end.max() - start.min()), max(0.7, 0.01 * len(first))
    ax.set(xlim=(start.min() - margin, end.max() + margin), ylim=(len(first) - 1 + edge, -edge))
    ax.locator_params(axis="x", nbins="auto", steps=[1, 2, 5, 10])
    ax.ticklabel_format(axis="x", useOffset=False)
    if len(first) <= _MOST_NAMED_PERSONS:
        ids = pd.Index(follow_up.ids).take(first[order])
        ax.set_yticks(range(len(ids)), [literal(name) for name in ids], fontsize="x-small")
        ax.set_ylabel("Person")
    else:
        ax.set(yticks=[], ylabel=f"{len(first):,} persons")
    return ax, np.column_stack([start, row]), np.column_stack([end, row])


def _draw_records(
    ax: Axes, follow_up: FollowUp, starts: Floats, ends: Floats, group: Ints, looks: Looks | None
) -> list[Artist]:
    """Draw the lines and the marks, finer the more there are, and return their legend."""
    fineness = float(np.clip((60 / follow_up.first_of_person.sum()) ** 0.35, 0.15, 1))
    rasterized = len(follow_up) > _MOST_VECTOR_RECORDS

    def draw_lines(chosen: Any, **look: Any) -> None:
        segments: Any = np.stack([starts[chosen], ends[chosen]], axis=1)
        lines = LineCollection(segments, linewidths=1.2 * fineness, **look)
        lines.set(rasterized=rasterized, alpha=min(0.3 + fineness, 1), gid="life lines")
        ax.add_collection(lines, autolim=False)

    key: list[Artist] = []
    if looks is not None:
        key = handles_of(looks.entries)
        if any(look["linestyle"] != "-" for look in looks.each):
            for number, look in enumerate(looks.each):
                draw_lines(group == number, **look)
        else:
            colours = to_rgba_array([look["color"] for look in looks.each])
            draw_lines(slice(None), colors=colours[group])
    for code, state in enumerate(follow_up.layout.states):
        inside = follow_up.state == code
        arrive = (follow_up.next_state == code) & ~inside
        line = line_style(code) if looks is None and inside.any() else {}
        if line:
            draw_lines(inside, **line)
        colour = COLOURS[code % len(COLOURS)] if looks is None else NEUTRAL
        mark: dict[str, Any] = {"color": colour, "linestyle": "none"}
        if arrive.any():
            mark |= {"marker": _MARKERS[code % len(_MARKERS)], "markeredgewidth": 0}
            ax.plot(*ends[arrive].T, markersize=5 * fineness, rasterized=rasterized, **mark)
        if line or arrive.any():
            key.append(Line2D([], [], label=literal(state), **(mark | line)))
    return key
