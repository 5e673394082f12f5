"""The picture of a multi-state model: states as boxes, transitions as arrows."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.errors import LexisError, listing, positive_number, unknown, warn
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Layout, State
from lexis.followup.lexis import follow_up_of
from lexis.plot.box_layout import Drawing, Points, arrange, draw_up
from lexis.plot.canvas import (
    COLOURS,
    NEUTRAL,
    POINTS_PER_INCH,
    axes_or_new,
    literal,
    require_drawable,
)
from lexis.predict.multistate.model import MultiState, scheme_and_sources

_MOST_BOXES, _MOST_ARROWS = 50, 150
_NAME_SIZE, _NUMBER_SIZE, _CAPTION_SIZE = 10.0, 9.0, 8.0
_LINE_HEIGHT = 1.25
_PADDING = 16 + 12j


@dataclass(frozen=True)
class _Diagram:
    """What the boxes and arrows say.

    Of all the `states`, those `shown` have a box each, with its `numbers`, and grey if `final`.
    `arrows` has the text for each pair of places in `shown`.
    """

    states: tuple[State, ...]
    shown: list[State]
    numbers: list[str]
    final: list[bool]
    arrows: dict[tuple[int, int], str]
    caption: str = ""


def boxes(
    lx: Any,
    *,
    positions: Mapping[Any, tuple[float, float]] | None = None,
    per: float | None = None,
    persons: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the states as boxes with their person-time, and the transitions as arrows.

    An arrow shows its events and, in brackets, its rate: those events over the person-time in the
    state that it leaves. Recurrent events are loops. Absorbing states are grey, and states that
    nobody reaches are left out.

    Parameters
    ----------
    lx
        A Lexis object; or a `MultiState` model, whose states and arrows have no numbers.
    positions
        ``{state: (x, y)}`` for every state, in any unit, with y upward. By default the boxes are
        arranged so that arrows are short and seldom cross.
    per
        Rates are per this much person-time. By default it is a power of ten that suits them. The
        caption states it.
    persons
        Whether each box also shows how many persons begin their follow-up in it, and how many end
        it there, by an event or by censoring.
    ax
        The axes to draw on; the picture shrinks to fit them. By default a new figure of the
        picture's own size.

    Examples
    --------
    >>> ax = lexis.plot.boxes(lx, positions={"Alive": (0, 1), "Dead": (0, 0)}, per=1000)
    >>> [text.get_text() for text in lexis.plot.boxes(lx, persons=True).texts][1:5]
    ['Alive', '69,593\\n228 begin, 63 end', 'Dead', '165 end']
    """
    if not isinstance(persons, bool | np.bool_):
        raise LexisError(f"persons must be True or False, not {persons!r}.")
    if isinstance(lx, MultiState):
        if persons or per is not None:
            raise LexisError(
                "A model has no persons and no person-time, so persons= and per= do not apply. "
                "Leave them out, or draw the follow-up of model.simulate(...)."
            )
        diagram = _of_model(lx)
    else:
        diagram = _of_follow_up(follow_up_of(lx), per, persons)
    remedy = "Merge states with relabel."
    require_drawable(len(diagram.shown), "boxes", remedy, _MOST_BOXES)
    require_drawable(len(diagram.arrows), "arrows", remedy, _MOST_ARROWS)
    labels, names = diagram.arrows, [_wrapped(state) for state in diagram.shown]
    sizes = np.array([_box_size(*texts) for texts in zip(names, diagram.numbers, strict=True)])
    label_sizes = np.array(
        [text_size(text, _NUMBER_SIZE) for text in labels.values()], dtype=complex
    )
    arrows = list(labels)
    grid = arrange(len(names), arrows) if positions is None else _given(diagram, positions)
    drawing = draw_up(grid, sizes, arrows, label_sizes)
    if drawing.collisions:
        warn(
            "Some labels or arrows of the diagram overlap. Move the boxes with positions=, or "
            "merge states with relabel."
        )

    ax = _framed(ax, drawing, sizes, label_sizes, diagram.caption)
    for box in zip(drawing.boxes, sizes, names, diagram.numbers, diagram.final, strict=True):
        _draw_box(ax, *box)
    for path, place, text in zip(drawing.paths, drawing.labels, labels.values(), strict=True):
        draw_arrow(ax, path)
        backing = {"facecolor": "white", "edgecolor": "none", "boxstyle": "square,pad=0.05"}
        if text:
            write(ax, place, text, _NUMBER_SIZE, bbox=backing, gid="transition")
    return ax


def _of_model(model: MultiState) -> _Diagram:
    """The states and arrows alone. A box's recurrent events share one loop."""
    scheme, _ = scheme_and_sources(model)
    arrows: dict[tuple[int, int], str] = {}
    for a, b, (_, to) in zip(scheme.origins, scheme.arrivals, scheme.pairs, strict=True):
        name = _wrapped(to) if to in scheme.recurrent else ""
        arrows[a, b] = f"{arrows.get((a, b), '')}\n{name}".strip("\n")
    final = [state in scheme.absorbing for state in scheme.states]
    return _Diagram(scheme.states, list(scheme.states), [""] * len(final), final, arrows)


def _of_follow_up(follow_up: FollowUp, per: float | None, persons: bool) -> _Diagram:
    """The states that somebody reaches, with their person-time; the events, with their rates."""
    layout, counts = follow_up.layout, follow_up.transition_counts
    if not len(follow_up):
        raise LexisError("There is no follow-up to draw. Check the selection that made it.")
    weights, size = follow_up.carried_weights, len(layout.states)
    time = sum_by(follow_up.state, follow_up.duration * weights, size)
    moves = follow_up.state.astype(np.intp) * size + follow_up.next_state
    events = sum_by(moves, weights, size**2).reshape(size, size)
    per = _suitable_unit(events, time) if per is None else positive_number("per", per)
    seen = np.flatnonzero(counts.any(axis=0) | counts.any(axis=1)).tolist()
    codes = [code for code in seen if layout.states[code] not in layout.recurrent]
    shown = [layout.states[code] for code in codes]
    final = [state in layout.absorbing for state in shown]
    numbers = ["" if end else _number(time[k], 4) for k, end in zip(codes, final, strict=True)]

    amount = f"person-{layout.unit or 'time'}"
    rates = f"Arrows: events (rate {layout.scale_names.per(per)})."
    caption = f"Boxes: {amount}. {rates}"
    if persons:
        begin, end = _ends_of_follow_up(follow_up)
        for place, k in enumerate(codes):
            ends = f"{end[k]:,} end" if final[place] else f"{begin[k]:,} begin, {end[k]:,} end"
            numbers[place] = f"{numbers[place]}\n{ends}".lstrip()
        caption = f"Boxes: {amount}; persons who begin and end there.\n{rates}"
    if layout.sampling_weights is not None:
        caption += f"\nTime, events and rates are weighted by {layout.sampling_weights}."
    arrows = _arrow_labels(layout, events, time / per, codes)
    return _Diagram(layout.states, shown, numbers, final, arrows, caption)


def _ends_of_follow_up(follow_up: FollowUp) -> tuple[Ints, Ints]:
    """The persons in each state as their first record begins, and as their last one ends."""
    first, size = follow_up.first_of_person, len(follow_up.layout.states)
    last = np.roll(first, -1)
    return (
        np.bincount(follow_up.state[first], minlength=size),
        np.bincount(follow_up.state_after[last], minlength=size),
    )


def _suitable_unit(counts: Floats, time: Floats) -> float:
    """The power of ten that brings the median rate to at least 1."""
    origin, destination = np.nonzero(counts - np.diag(np.diag(counts)))
    if not len(origin):
        return 1.0
    typical = np.median(counts[origin, destination] / time[origin])
    return float(10 ** max(np.ceil(-np.log10(typical)), 0))


def _arrow_labels(
    layout: Layout, counts: Floats, time: Floats, shown: list[int]
) -> dict[tuple[int, int], str]:
    """The text of the arrow between each two boxes. A box's recurrent events share one loop."""
    labels: dict[tuple[int, int], str] = {}
    for a, b in np.argwhere(counts - np.diag(np.diag(counts))).tolist():
        events = f"{counts[a, b]:,.0f}" if counts[a, b] >= 1 else _number(counts[a, b], 1)
        rate, box = _number(counts[a, b] / time[a], 3), shown.index(a)
        if b in shown:
            labels[box, shown.index(b)] = f"{events}\n({rate})"
        else:
            loop = f"{labels.get((box, box), '')}\n{_wrapped(layout.states[b])}\n{events} ({rate})"
            labels[box, box] = loop.lstrip("\n")
    return labels


def _number(value: float, digits: int) -> str:
    """At least `digits` significant digits, without an exponent."""
    size = int(np.floor(np.log10(value))) + 1 if value > 0 else digits
    return f"{value:,.{max(digits - size, 0)}f}"


def _wrapped(state: Any) -> str:
    """A state's name, on as many lines as it needs."""
    return textwrap.fill(str(state), 16, break_long_words=False)


def _given(diagram: _Diagram, positions: Any) -> Points:
    """The user's positions, scaled so that the nearest two are one step apart."""
    try:
        points = {state: complex(float(x), float(y)) for state, (x, y) in positions.items()}
    except (AttributeError, TypeError, ValueError):
        raise LexisError("positions must be {state: (x, y)}, with two numbers a state.") from None
    for state in points:
        if state not in diagram.states:
            raise unknown("state", state, diagram.states, "(given in positions)")
    shown = diagram.shown
    if lacking := [state for state in shown if not np.isfinite(points.get(state, np.nan))]:
        raise LexisError(f"positions has no place for {listing(lacking)}. Give one for each state.")
    grid: Points = np.array([points[state] for state in shown])
    a, b = np.triu_indices(len(grid), 1)
    apart = np.maximum(np.abs((grid[a] - grid[b]).real), np.abs((grid[a] - grid[b]).imag))
    if not len(apart):
        return grid
    if apart.min() <= apart.max() / 25:
        pair = [shown[ends[apart.argmin()]] for ends in (a, b)]
        raise LexisError(f"positions puts {listing(pair)} on top of each other. Move them apart.")
    return grid / float(apart.min())


def text_size(text: str, size: float, weight: str = "normal") -> complex:
    """The width and height of some text, in points."""
    font, lines = FontProperties(size=size, weight=weight), text.splitlines()
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return complex(1.04 * max(widths, default=0), len(lines) * size * _LINE_HEIGHT)


def _box_size(name: str, amount: str) -> complex:
    above, below = text_size(name, _NAME_SIZE, "bold"), text_size(amount, _NUMBER_SIZE)
    return complex(max(above.real, below.real, 36), max(above.imag + below.imag, 18)) + _PADDING


def _framed(ax: Axes | None, drawing: Drawing, sizes: Points, labels: Points, caption: str) -> Axes:
    """Bare axes around the drawing, with the caption below it."""
    centres, halves = np.append(drawing.boxes, drawing.labels), np.append(sizes, labels) / 2
    points = np.concatenate([centres - halves, centres + halves, *drawing.paths])
    middle = (points.real.min() + points.real.max()) / 2
    below = text_size(caption, _CAPTION_SIZE)
    width = max(np.ptp(points.real), below.real) + 12
    bottom, top = points.imag.min() - (below.imag + 16 if caption else 6), points.imag.max() + 6
    ax = axes_or_new(ax, (width / POINTS_PER_INCH + 0.1, (top - bottom) / POINTS_PER_INCH + 0.1))
    ax.set(xlim=(middle - width / 2, middle + width / 2), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    if caption:
        at = complex(middle, bottom + 3 + below.imag / 2)
        write(ax, at, caption, _CAPTION_SIZE, color="#555555")
    return ax


def _draw_box(
    ax: Axes, centre: complex, size: complex, name: str, amount: str, is_final: bool
) -> None:
    corner = centre - size / 2
    ax.add_patch(
        FancyBboxPatch(
            (corner.real, corner.imag),
            size.real,
            size.imag,
            boxstyle="round,pad=0,rounding_size=4",
            facecolor="#EEEEEE" if is_final else "#E5F1F8",
            edgecolor="#777777" if is_final else COLOURS[0],
            gid="state",
        )
    )
    above, below = text_size(name, _NAME_SIZE).imag, text_size(amount, _NUMBER_SIZE).imag
    write(ax, centre + 0.5j * below, name, _NAME_SIZE, weight="bold")
    if amount:
        write(ax, centre - 0.5j * above, amount, _NUMBER_SIZE)


def draw_arrow(ax: Axes, path: Points) -> None:
    """An arrow along a path, in points, with its tip at the end."""
    tip = path[-1]
    shaft = path[: np.flatnonzero(np.abs(path - tip) >= 5).max(initial=0) + 1]
    heading = (tip - shaft[-1]) / abs(tip - shaft[-1])
    line = Path(_pairs(np.append(shaft, tip - 3 * heading)))
    ax.add_patch(PathPatch(line, fill=False, edgecolor=NEUTRAL, linewidth=0.9, gid="arrow"))
    head = tip + heading * np.array([0, -7 + 2.6j, -7 - 2.6j])
    ax.add_patch(Polygon(_pairs(head), facecolor=NEUTRAL, linewidth=0))


def _pairs(points: Points) -> Floats:
    return np.column_stack([points.real, points.imag])


def write(ax: Axes, at: complex, text: str, size: float, **style: Any) -> None:
    """Users' text, centred by default, which shrinks with the picture."""
    style = {"ha": "center", "va": "center", "color": "black", "clip_on": False, **style}
    label = _FittedText(at.real, at.imag, literal(text), **style)
    label.full_size = size
    label.set_fontsize(size)
    label.set_in_layout(False)
    ax.add_artist(label)


class _FittedText(Text):
    """Text that keeps its size relative to the boxes, however large the axes turn out."""

    full_size = _NUMBER_SIZE

    def draw(self, renderer: Any) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        self.set_fontsize(max(self.full_size * (right - left) / renderer.points_to_pixels(1), 1))
        super().draw(renderer)
