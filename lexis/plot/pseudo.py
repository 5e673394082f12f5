"""Pseudo-residuals against a covariate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lexis.core.arrays import Floats
from lexis.core.columns import column
from lexis.core.errors import LexisError, count, listing, positive_number, warn
from lexis.core.estimates import Estimate, plain_limits
from lexis.core.memory import require_peak
from lexis.formula.terms import ns
from lexis.plot.canvas import axes_or_new, literal, require_drawable
from lexis.plot.curve_groups import group_looks
from lexis.plot.legends import add_legend

_BASIS_COPIES = 4
_GRID_POINTS = 100
_MOST_VECTOR_POINTS = 5000
_MOST_GROUPS = 40
_FEW_VALUES = 6


def pseudo_residuals(
    residuals: pd.DataFrame,
    x: str,
    *,
    standardized: bool = False,
    df: int = 4,
    points: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw pseudo-residuals against a covariate, with a smooth for each time.

    Where the model holds, the smooths stay near 0. Above it, people survive longer than the model
    says. The shaded limits are a guide: they take the model as known.

    Parameters
    ----------
    residuals
        The result of `lexis.pseudo_residuals`.
    x
        One of its columns, in the model or not. Labels, and numbers with up to six distinct
        values, get a mean for each instead of a smooth.
    standardized
        Whether to draw the standardised residuals. They are very large where the predicted
        survival is near 0 or 1.
    df
        The smooth is a natural spline with this many coefficients, its constant included.
    points
        Whether to draw each residual too.
    level
        The level of the limits.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> residuals = lexis.pseudo_residuals(lexis.cox(lx, "C(sex)"), lx, [180, 365])
    >>> lexis.plot.pseudo_residuals(residuals, "age").get_legend_handles_labels()[1]
    ['time = 180', 'time = 365']
    """
    if positive_number("df", df) % 1 or df < 2:
        raise LexisError(f"df must be a whole number from 2, not {df!r}.")
    frame = _drawable(residuals, x, "standardized" if standardized else "residual")
    position, labels = _positions(frame["x"], x)
    times = np.unique(frame["time"])
    require_drawable(len(times), "curves", "Select a few times first.")
    ax = axes_or_new(ax)
    many = len(frame) > _MOST_VECTOR_POINTS
    looks = group_looks(pd.Series(times, name="time")).each
    for k, time in enumerate(times):
        own, style = (frame["time"] == time).to_numpy(), looks[k]
        at, y, colour = position[own], frame["y"].to_numpy()[own], style["color"]
        label = f"time = {time:g}"
        if labels is None:
            grid, smooth = _smooth(at, y, int(df), level)
            ax.fill_between(grid, smooth["lower"], smooth["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(grid, smooth["estimate"], label=label, **style)
        else:
            at = at + 0.5 * ((k + 0.5) / len(times) - 0.5)
            grid, means = _means(at, y, level)
            ax.vlines(grid, means["lower"], means["upper"], color=colour)
            ax.plot(grid, means["estimate"], "D", color=colour, mec="black", label=label)
        if points:
            ax.scatter(at, y, 2 if many else 8, colour, alpha=0.3, linewidths=0, rasterized=many)
    ax.axhline(0, color="black", linestyle="--", linewidth=1)
    if labels is not None:
        ax.set_xticks(range(len(labels)), labels)
        ax.set_xlim(-0.5, len(labels) - 0.5)
    ax.set_xlabel(literal(x))
    ax.set_ylabel("Standardised pseudo-residual" if standardized else "Pseudo-residual")
    add_legend(ax)
    return ax


def _drawable(residuals: Any, x: str, y: str) -> pd.DataFrame:
    if not isinstance(residuals, pd.DataFrame) or not {"time", y} <= set(residuals.columns):
        raise LexisError("Pass the frame that lexis.pseudo_residuals(fit, lx, times) returns.")
    frame = pd.DataFrame(
        {"time": residuals["time"], "x": column(residuals, x, "x"), "y": residuals[y]}
    )
    if "lex_id" in residuals.columns:  # a time asked for twice must not narrow the limits
        frame = frame.loc[~frame.assign(person=residuals["lex_id"]).duplicated().to_numpy()]
    known = frame.notna().all(axis=1) & ~frame["x"].isin([np.inf, -np.inf])
    if not known.any():
        raise LexisError(f"There is nothing to draw: no row has both {listing([x, y])}.")
    if not known.all():
        warn(f"{count(int((~known).sum()), 'row')} lacking one of {listing([x, y])} are not drawn.")
    return frame.loc[known.to_numpy()]


def _positions(values: "pd.Series[Any]", name: str) -> tuple[Floats, list[str] | None]:
    """Each row's place on the axis, and the labels if the places are groups."""
    if values.dtype.kind in "iuf" and values.nunique() > _FEW_VALUES:
        return values.to_numpy(dtype=float), None
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > _MOST_GROUPS:
        raise LexisError(
            f"{name!r} has {len(levels):,} labels, too many to draw. Group them, or convert dates "
            "with lexis.to_years."
        )
    labels = [literal(level) for level in levels]
    if values.dtype.kind == "f" and len(set(short := [f"{v:.5g}" for v in levels])) == len(levels):
        labels = short
    return codes.astype(float), labels


def _smooth(x: Floats, y: Floats, df: int, level: float) -> tuple[Floats, Estimate]:
    """Least squares on a natural spline, with sandwich errors."""
    require_peak(8 * _BASIS_COPIES * df * len(x), f"A smooth with df={df:,}", "Lower df.")
    grid = np.linspace(x.min(), x.max(), _GRID_POINTS)
    knots = np.quantile(np.unique(x), np.linspace(0.05, 0.95, df))
    basis, along = (np.column_stack([np.ones(len(at)), ns(at, knots)]) for at in (x, grid))
    solver = np.linalg.pinv(basis)
    coefficients = solver @ y
    influence = solver * (y - basis @ coefficients)
    variance = ((along @ (influence @ influence.T)) * along).sum(axis=1)
    return grid, plain_limits(along @ coefficients, np.sqrt(np.maximum(variance, 0)), level)


def _means(x: Floats, y: Floats, level: float) -> tuple[Floats, Estimate]:
    groups = pd.Series(y).groupby(x).agg(["mean", "sem"])
    limits = plain_limits(groups["mean"].to_numpy(), groups["sem"].to_numpy(), level)
    return groups.index.to_numpy(), limits
