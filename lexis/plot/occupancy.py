"""State probabilities stacked on one another."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError, listing, unknown
from lexis.plot.canvas import COLOURS, axes_or_new, literal, require_drawable
from lexis.plot.labels import label_estimates, label_position
from lexis.plot.legends import add_legend
from lexis.rates.crude import STATES

_ROUNDING = 1e-6
_MOST_STATES = 200


def stacked(
    occupancy: pd.DataFrame,
    x: str = "time",
    ax: Axes | None = None,
    *,
    order: Any = None,
    colors: Any = None,
    steps: bool | None = None,
) -> Axes:
    """Draw the probabilities of the states as stacked areas.

    Parameters
    ----------
    occupancy
        The result of `MultiState.occupancy`, `lexis.occupancy`, `lexis.aalen_johansen` or
        `lexis.crude_probabilities`, for one profile or group. Its rows may be in any order.
    x
        The column along the horizontal axis, such as a time scale.
    ax
        The axes to draw on; by default a new figure.
    order
        The states to draw, from the bottom up. By default all, in the model's order.
    colors
        ``{state: colour}`` for some or all of the states.
    steps
        Whether to draw steps. By default, step functions estimated without `times` are drawn so.

    Examples
    --------
    >>> model = lexis.MultiState({("Well", "Ill"): 0.1, ("Ill", "Dead"): 0.25})
    >>> ax = lexis.plot.stacked(model.occupancy({}, np.linspace(0, 20, 41)))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Dead', 'Ill', 'Well']
    """
    frame = as_frame(occupancy, "occupancy")
    shares = _shares(frame, x)
    states, colors = list(shares.columns), dict(colors or {})
    drawn = states if order is None else as_list(order)
    for state in [*drawn, *colors]:
        if state not in states:
            raise unknown("state", state, states, "to draw")
    steps = bool(frame.attrs.get("steps")) if steps is None else steps
    ax = axes_or_new(ax)
    areas = ax.stackplot(
        shares.index.to_numpy(dtype=float),
        [shares[state].to_numpy(dtype=float) for state in drawn],
        labels=[literal(state) for state in drawn],
        colors=[colors.get(state, _colour(states.index(state))) for state in drawn],
        step="post" if steps else None,
        linewidth=0,
    )
    ax.set_ylim(np.nanmin(shares[drawn].to_numpy(dtype=float), initial=0.0), 1)
    label_position(ax, frame, x)
    label_estimates(ax, frame)
    ax.margins(x=0)
    add_legend(ax, areas[::-1])
    return ax


def _shares(frame: pd.DataFrame, x: str) -> pd.DataFrame:
    """A row for each position, and a column for each state."""
    names = {"x": x, "state": "state", "share": "estimate"}
    rows = pd.DataFrame({key: column(frame, name, "what to draw") for key, name in names.items()})
    if rows["x"].dtype.kind not in "iuf" or rows["share"].dtype.kind not in "iuf":
        raise LexisError(f"The columns {listing([x, 'estimate'])} must hold numbers.")
    rows = rows.drop_duplicates()
    if rows.duplicated(["x", "state"]).any():
        raise LexisError(
            f"A state has several estimates at one value of {listing([x])}. Draw one profile or "
            "group at a time, as in plot.stacked(occupancy.query('profile == 0'))."
        )
    if rows["x"].nunique() < 2:
        raise LexisError("Stacked areas need at least two times. Ask for a grid of them.")
    state = rows["state"]
    require_drawable(state.nunique(), "states", "Select some states first.", _MOST_STATES)
    states = state.sort_values() if isinstance(state.dtype, pd.CategoricalDtype) else state
    shares = rows.pivot(index="x", columns="state", values="share").sort_index()
    # The excess deaths are below 0 until the first death, and wherever fewer die than expected.
    checked = shares.sum(axis=1).to_frame() if set(shares) == set(STATES) else shares
    if (shares.sum(axis=1) > 1 + _ROUNDING).any() or (checked < -_ROUNDING).any(axis=None):
        raise LexisError(
            "These estimates are negative or add up to more than 1, so they are not the "
            "probabilities of separate states. Use plot.curve for them."
        )
    return shares.reindex(columns=list(states.unique()))


def _colour(k: int) -> Any:
    """The palette, paler each time that it repeats."""
    lap, place = divmod(k, len(COLOURS))
    return tuple(1 - (1 - np.array(to_rgb(COLOURS[place]))) * 0.85 / (1 + lap))
