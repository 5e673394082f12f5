"""What all plots share: the axes and their layout, the colours, and keeping users' text as text."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)))
NEUTRAL = "#333333"
POINTS_PER_INCH = 72
MOST_VECTOR_POINTS = 5000  # more are drawn as an image, to keep a PDF small
_LETTER_WIDTH = 0.56  # of the type size
_SHORTEST_LINE = 12  # letters
SIZE = (6.4, 4.2)  # inches
_MOST_CURVES = 1000  # more are slow, and cannot be told apart
_WILD, _SHOWN_OF_WILD = 3, 0.5  # in sizes of the estimates


def axes_or_new(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The user's axes, or those of a new figure of `size` inches."""
    return new_axes(1, 1, size)[0] if ax is None else ax


def make_room(ax: Axes) -> None:
    """Have matplotlib lay the figure out, so that it holds the texts that stand outside the axes.

    A figure with a layout engine keeps it, and axes that were placed by hand stay where they are.
    """
    figure: Any = ax.figure.figure  # the whole one, if the axes are in a subfigure
    if figure.get_layout_engine() is None and ax.get_subplotspec() is not None:
        # Constrained layout fails on a colour bar that was made without it.
        has_colour_bar = any(other.get_label() == "<colorbar>" for other in figure.axes)
        figure.set_layout_engine("tight" if has_colour_bar else "constrained")


@contextmanager
def scaled_once(ax: Axes) -> Iterator[None]:
    """Set the axes' ranges at the end: matplotlib would go through all curves for each new one."""
    across, up = ax.get_autoscalex_on(), ax.get_autoscaley_on()
    ax.set_autoscale_on(False)
    try:
        yield
    finally:
        ax.set_autoscalex_on(across)
        ax.set_autoscaley_on(up)
    ax.autoscale_view()


def new_axes(number: int, across: int, size: tuple[float, float], **grid: Any) -> list[Axes]:
    """So many axes, in rows of `across`, in a new figure of `size` inches."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(-(-number // across), across, **grid)
    axes = [figure.add_subplot(cells[k]) for k in range(number)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def given_axes(given: Any, number: int, wanted: str) -> list[Axes]:
    """The user's several axes. `wanted` says in a refusal how many they must be."""
    axes = list(np.ravel(given))
    if len(axes) != number or not all(isinstance(ax, Axes) for ax in axes):
        raise LexisError(f"ax must {wanted}, as from plt.subplots(1, {number}).")
    return axes


def room_of(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes' place, in points, before a layout engine adjusts it."""
    cell: Any = ax.get_subplotspec()
    figure = ax.figure
    box = ax.bbox if cell is None else cell.get_position(figure).transformed(figure.transSubfigure)
    return box.width * POINTS_PER_INCH / figure.dpi, box.height * POINTS_PER_INCH / figure.dpi


def wrapped(label: str, width: float, size: float) -> str:
    """A label for matplotlib, on as many lines as type of this `size` needs in `width` points."""
    if re.search(r"(?<!\\)\$", label):  # the user's own mathematics
        return label
    letters = max(int(width / (_LETTER_WIDTH * size)), _SHORTEST_LINE)
    if len(label) <= letters:
        return label
    return literal(textwrap.fill(label.replace(r"\$", "$"), letters))


def require_drawable(number: int, things: str, remedy: str, most: int = _MOST_CURVES) -> None:
    """Refuse more curves or labels than a picture can hold."""
    if number > most:
        raise LexisError(f"This would draw {number:,} {things}; the limit is {most:,}. {remedy}")


def legible_range(values: Floats, is_log: bool) -> Floats:
    """The ends of an axis for (3, n) estimates, lower limits and upper limits; or none.

    It holds the estimates and the nearest quarter of the limits. It holds the others on a side
    too, unless one of them is so far out that it would flatten the rest.
    """
    kept = [row[np.isfinite(row) & ((row > 0) | (not is_log))] for row in values]
    estimates, lower, upper = (np.sort(np.log(row) if is_log else row) for row in kept)
    near = [row[: len(row) // 4 + 1] for row in (lower[::-1], upper)]
    core = np.concatenate([estimates, *near])
    if not len(core):
        return core
    low, high, every = core.min(), core.max(), np.concatenate([core, lower, upper])
    size = max(high - low, np.log(4) if is_log else np.abs(core).max()) or np.inf
    beyond = np.array([low - every.min(), every.max() - high])
    beyond[beyond > _WILD * size] = _SHOWN_OF_WILD * size
    ends = np.array([low - beyond[0], high + beyond[1]])
    return np.exp(ends) if is_log else ends


def floats(rows: pd.DataFrame, name: str) -> Floats:
    """A column of numbers, with NaN for those that are missing."""
    return rows[name].to_numpy(dtype=float, na_value=np.nan)


def line_style(k: int) -> dict[str, Any]:
    """The colour of the k-th line, and a dash pattern once the colours repeat."""
    lap, colour = divmod(k, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": DASHES[lap % len(DASHES)]}


def literal(label: Any) -> str:
    """A label that matplotlib shows as written: not as mathematics, nor hidden from a legend."""
    text = str(label).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def round_log_values(low: float, high: float, most: int) -> Floats:
    """At most about `most` round numbers between two positive ones, evenly spread on a log axis."""
    if high / low < 2.5:
        values = np.asarray(MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high))
        return values[(values >= low) & (values <= high)]
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for multiples in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        values = np.outer(decades, multiples).ravel()
        values = values[(values >= low) & (values <= high)]
        if len(values) <= most:
            break
    return values[:: len(values) // (most + 1) + 1]


class _RoundLogLocator(Locator):
    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return list(round_log_values(low, high, most=8)) if 0 < low < high else []


def _plain(tick: float, _place: int) -> str:
    if 1e-7 <= tick < 1e8:
        return np.format_float_positional(tick, precision=6, fractional=False, trim="-")
    return f"{tick:g}"


def plain_log_labels(axis: Axis) -> None:
    """Label a log axis 0.5, 1, 2, as readers of rates expect, not with powers of ten."""
    axis.set_major_locator(_RoundLogLocator())
    axis.set_major_formatter(FuncFormatter(_plain))
    axis.set_minor_locator(NullLocator())
