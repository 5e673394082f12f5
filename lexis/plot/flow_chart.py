"""The flow chart of a study: persons down the left, and exclusions to the right."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from lexis.core.errors import unknown
from lexis.followup.lexis import follow_up_of
from lexis.plot.canvas import NEUTRAL, POINTS_PER_INCH, axes_or_new, require_drawable
from lexis.plot.state_boxes import draw_arrow, text_size, write

_SIZE = 9.0
_PADDING, _GAP, _SIDE_GAP, _MARGIN = 7.0, 9.0, 18.0, 4.0  # points
_MAIN_LETTERS, _SIDE_LETTERS = 26, 46
_MOST_REASONS = 200
_MOST_STEPS = 6  # more reasons would not fit a page with a box each

# The paragraphs of a box, each with the count that stands to its right, if any.
Lines = list[tuple[str, str]]


def flow(
    lx: Any,
    *,
    start: str = "Persons in the data",
    end: str = "Study population",
    labels: Mapping[str, str] | None = None,
    stepwise: bool | None = None,
    min_count: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the flow chart from the persons in the data to the study population.

    Parameters
    ----------
    lx
        A Lexis object. The chart shows its `Lexis.flow`.
    start, end
        The words in the first and the last box.
    labels
        ``{reason: words}``, for reasons that the chart should word otherwise.
    stepwise
        True gives each reason a box, followed by the number who remain. False lists all reasons
        in one box, which is the default for more than six.
    min_count
        Hides the counts from 1 to under this, and those from which they could be worked out.
    ax
        The axes to draw on; the picture shrinks to fit them. By default a new figure of the
        picture's own size.

    Examples
    --------
    >>> ax = lexis.plot.flow(lx.exclude({"Over 75": "age > 75"}), start="Patients enrolled")
    >>> [text.get_text() for text in ax.texts]
    ['Patients enrolled\\nn = 228', 'Excluded (n = 11):\\nOver 75', 'Study population\\nn = 217']
    """
    follow_up = follow_up_of(lx)
    table = follow_up.flow.table(follow_up.n_persons, min_count)
    require_drawable(len(table), "reasons", "Merge some of them.", _MOST_REASONS)
    reasons, excluded, persons = (table[name].astype(str).tolist() for name in table.columns)
    for reason in labels or {}:
        if reason not in reasons[1:]:
            raise unknown("reason", reason, reasons[1:], "(given in labels)")
    words = [str((labels or {}).get(reason, _capital(reason))) for reason in reasons[1:]]
    lost = list(zip(words, excluded[1:], strict=True))
    if not lost or (len(lost) <= _MOST_STEPS if stepwise is None else stepwise):
        names = [start, *["Remaining"] * (len(lost) - 1), end][-len(table) :]
        sides = [[(f"Excluded ({_n(n)}):\n{_wrapped(why, _SIDE_LETTERS)}", "")] for why, n in lost]
    else:
        names, persons = [start, end], [persons[0], persons[-1]]
        total = str(int(persons[0]) - int(persons[1])) if "".join(persons).isdigit() else None
        listed = [(_wrapped(why, _SIDE_LETTERS, "    "), _number(n)) for why, n in lost]
        sides = [[(f"Excluded ({_n(total)}):" if total else "Excluded:", ""), *listed]]
    pairs = zip(names, persons, strict=True)
    return _draw(ax, [f"{_wrapped(str(name), _MAIN_LETTERS)}\n{_n(n)}" for name, n in pairs], sides)


def _capital(reason: str) -> str:
    """Only a first word in small letters gets one: "eGFR" stays as it is."""
    return reason[:1].upper() + reason[1:] if reason.split()[0].islower() else reason


def _number(count: str) -> str:
    return f"{int(count):,}" if count.isdigit() else count


def _n(count: str) -> str:
    return f"n = {_number(count)}" if count.isdigit() else f"n {count}"


def _wrapped(text: str, letters: int, indent: str = "") -> str:
    lines = text.splitlines()
    return "\n".join(textwrap.fill(line, letters, subsequent_indent=indent) for line in lines)


def _draw(ax: Axes | None, mains: list[str], sides: list[Lines]) -> Axes:
    """Lay the boxes out from the top, in points, with the main column's centre at x = 0."""
    sizes = [text_size(text, _SIZE) for text in mains]
    width = max(size.real for size in sizes) + 4 * _PADDING
    rows = [row for side in sides for row in side]
    words, counts = (max((text_size(r[k], _SIZE).real for r in rows), default=0) for k in (0, 1))
    left, side_width = width / 2 + _SIDE_GAP, words + counts + (4 if counts else 2) * _PADDING
    heights = [[text_size(text, _SIZE).imag + 2 for text, _ in side] for side in sides]
    # A side box stands beside the main column, so it may reach up and down along two boxes.
    overlap = min(size.imag for size in sizes) + 2 * _PADDING - _GAP
    gaps = [max(sum(each) + 2 * _PADDING - overlap, 3 * _GAP) for each in heights]
    height = sum(size.imag + 2 * _PADDING for size in sizes) + sum(gaps) + 2 * _MARGIN
    span = (-width / 2 - _MARGIN, (left + side_width if sides else width / 2) + _MARGIN)
    ax = axes_or_new(ax, (np.ptp(span) / POINTS_PER_INCH + 0.1, height / POINTS_PER_INCH + 0.1))
    ax.set(xlim=span, ylim=(_MARGIN - height, _MARGIN), aspect="equal")
    ax.set_axis_off()

    top = 0.0
    for k, (text, size) in enumerate(zip(mains, sizes, strict=True)):
        bottom = top - size.imag - 2 * _PADDING
        _draw_box(ax, complex(-width / 2, bottom), complex(width, top - bottom))
        write(ax, 0.5j * (top + bottom), text, _SIZE)
        if k < len(sides):
            top, middle = bottom - gaps[k], bottom - gaps[k] / 2
            draw_arrow(ax, np.array([1j * bottom, 1j * top]))
            draw_arrow(ax, np.array([1j * middle, left + 1j * middle]))
            _draw_side(ax, complex(left, middle), side_width, sides[k], heights[k])
    return ax


def _draw_side(ax: Axes, left: complex, width: float, lines: Lines, heights: list[float]) -> None:
    """A box of exclusions, with the middle of its left side at `left`."""
    half = sum(heights) / 2
    _draw_box(ax, left - 1j * (half + _PADDING), complex(width, 2 * (half + _PADDING)))
    at = left + complex(_PADDING, half)
    for (text, count), height in zip(lines, heights, strict=True):
        write(ax, at - 0.5j * height, text, _SIZE, ha="left")
        if count:
            on_first_line, right = count + "\n" * text.count("\n"), width - 2 * _PADDING
            write(ax, at - 0.5j * height + right, on_first_line, _SIZE, ha="right")
        at -= 1j * height


def _draw_box(ax: Axes, corner: complex, size: complex) -> None:
    style: dict[str, Any] = {"facecolor": "white", "edgecolor": NEUTRAL, "linewidth": 0.8}
    ax.add_patch(Rectangle((corner.real, corner.imag), size.real, size.imag, gid="box", **style))
