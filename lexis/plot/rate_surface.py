"""A fitted rate on two scales jointly."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Polygon

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, unknown
from lexis.formula.design import Design
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.rate import PoissonRateModel
from lexis.plot.canvas import axes_or_new, literal, plain_log_labels, round_log_values
from lexis.plot.labels import capitalised, label_variable, quantity_of
from lexis.predict.rate_model import rate_model_of

_LABEL_ROOM = 0.07  # as a share of the axes
_GRID_POINTS = 150
_MOST_RECORDS = 200_000


def surface(
    fit: PoissonFit,
    x: str,
    y: str,
    new: Mapping[str, Any] | None = None,
    *,
    per: float = 1,
    extrapolate: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
    **values: Any,
) -> Axes:
    """Draw a Poisson fit's rate over two scales, in colour with contours.

    Parameters
    ----------
    fit
        A fit from `lexis.poisson`, to follow-up or to a table, or from `lexis.age_period_cohort`.
    x, y
        Two time scales, or numeric covariates, of its formula.
    new, **values
        One value for each other variable; or a function of the grid, as a frame, for one that
        follows from `x` and `y`. A pair ``(low, high)`` for `x` or `y` limits that axis.
    per
        The amount of person-time that the rate is given for.
    extrapolate
        Draw the whole rectangle, and not only the convex region that holds follow-up. A fit to a
        `Partitioned` cohort keeps no records, and always shows the rectangle.
    label
        The title of the colour bar, such as ``"Deaths per 1,000 person-years"``. By default it
        names the rate, with its unit if the follow-up has one.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> fit = lexis.poisson(lx, "ns(tfe, df=2) * age + C(sex)")
    >>> lexis.plot.surface(fit, "tfe", "age", sex=2, per=365.25).get_ylabel()
    'age'
    """
    if not isinstance(model := rate_model_of(fit), PoissonRateModel):
        raise LexisError(f"plot.surface draws a fit from lexis.poisson, not {type(fit).__name__}.")
    numeric = [name for name, fitted in model.setting.design.types.items() if fitted.kind in "if"]
    for name in (x, y):
        if name not in numeric:
            raise unknown("numeric variable", name, numeric, "in the model")
    if x == y:
        raise LexisError("x and y must be two different variables.")
    values = {**(new or {}), **values}
    points = _followed_points(model, x, y)
    across, up = (
        _centres(model, name, values.pop(name, None), points[k]) for k, name in enumerate((x, y))
    )
    grid = pd.DataFrame({x: np.tile(across, len(up)), y: np.repeat(up, len(across))})
    if several := [name for name, value in values.items() if pd.api.types.is_list_like(value)]:
        raise LexisError(f"A surface is for one value of {several[0]!r}. Draw one for each.")
    estimates = fit.rate(grid.assign(**values), per)
    rates = estimates["estimate"].to_numpy()
    rates = np.where(np.isfinite(rates) & (rates > 0), rates, np.nan).reshape(len(up), len(across))

    outline = None if extrapolate else _outline(points)
    inside = rates
    if outline is not None:
        is_inside = Polygon(outline).get_path().contains_points(grid.to_numpy())
        inside = np.where(is_inside.reshape(rates.shape), rates, np.nan)
    if np.isnan(inside).all():
        raise LexisError(
            "There is no positive rate to draw within the follow-up. Check the limits."
        )

    ax = axes_or_new(ax, (6.4, 4.8))
    low, high = np.nanmin(inside), np.nanmax(inside)
    norm = LogNorm(0.999 * low, 1.001 * high)
    mesh = ax.pcolormesh(across, up, rates, norm=norm, cmap="YlGnBu", rasterized=True)
    label = capitalised(quantity_of(estimates)) if label is None else label
    plain_log_labels(ax.figure.colorbar(mesh, ax=ax, label=literal(label)).ax.yaxis)
    if outline is not None:
        mesh.set_clip_path(Polygon(outline, transform=ax.transData))
    if high > 1.01 * low and _is_smooth(model.setting.design, x, y):
        _draw_contours(ax, across, up, inside, 0.999 * low, 1.001 * high)
    label_variable(ax.xaxis, x, model.setting.scale_names)
    label_variable(ax.yaxis, y, model.setting.scale_names)
    return ax


def _is_smooth(design: Design, x: str, y: str) -> bool:
    """Whether the rate has contours: in bands alone, they would all lie on the bands' edges."""
    return any(
        factor.levels is None and {x, y} & set(factor.expression.variables)
        for factor in design.factors.values()
    )


def _followed_points(model: PoissonRateModel, x: str, y: str) -> Floats:
    """(2, n) places where life lines begin and end."""
    held = model.held
    if held is None:
        return np.empty((2, 0))
    records = held.scattered(np.arange(0, len(held), len(held) // _MOST_RECORDS + 1))
    ends = [records.at(0.0)]
    if model.setting.transitions is not None:
        ends.append(records.at(records.duration))
    return np.hstack([np.array([rows[x], rows[y]], dtype=float) for rows in ends])


def _centres(model: PoissonRateModel, name: str, limits: Any, seen: Floats) -> Floats:
    """The middles of the grid's cells along one axis."""
    if limits is None and not len(seen):
        limits = model.setting.account.ranges.get(name, ())
    ends = seen if limits is None else model.setting.design.positions(name, limits)
    if len(ends) < 2 or not -np.inf < ends.min() < ends.max() < np.inf:
        raise LexisError(f"Give the range to draw {name!r} over, as {{{name!r}: (low, high)}}.")
    edges = np.linspace(ends.min(), ends.max(), _GRID_POINTS + 1)
    return np.asarray((edges[:-1] + edges[1:]) / 2)


def _outline(points: Floats) -> Floats | None:
    """The corners of the points' convex hull, if it has an area."""
    if points.shape[1] < 3:
        return None
    try:
        corners: Floats = points.T[scipy.spatial.ConvexHull(points.T).vertices]
    except scipy.spatial.QhullError:  # everybody is on one line
        return None
    return corners


def _draw_contours(
    ax: Axes, across: Floats, up: Floats, rates: Floats, low: float, high: float
) -> None:
    """Labelled contours at round rates, in white where the colours are dark."""
    levels = round_log_values(low, high, most=12)
    shades = ["white" if level > low**0.4 * high**0.6 else "black" for level in levels]
    lines = ax.contour(across, up, rates, levels, colors=shades, linewidths=0.7)
    middles = _label_places(lines.allsegs, np.array([across[[0, -1]], up[[0, -1]]]).T)
    ax.clabel(lines, fmt="%g", fontsize="small", manual=middles)


def _label_places(contours: list[list[Floats]], corners: Floats) -> list[tuple[float, float]]:
    """The middle of each contour that is long enough, if that is clear of edges and labels."""
    size = corners[1] - corners[0]
    places: list[Floats] = []
    for line in (line for lines in contours for line in lines if len(line) > 1):
        along = np.append(0, np.cumsum(np.hypot(*(np.diff(line, axis=0) / size).T)))
        middle = line[np.searchsorted(along, along[-1] / 2)]
        free = all(np.hypot(*((middle - other) / size)) > _LABEL_ROOM for other in places)
        inside = (np.abs(middle - corners) / size).min() > _LABEL_ROOM / 2
        if free and inside and along[-1] > 2 * _LABEL_ROOM:
            places.append(middle)
    return [(float(x), float(y)) for x, y in places]
