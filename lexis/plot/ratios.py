"""Ratios with their limits, one to a line."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lexis.core.columns import as_frame, as_list, column
from lexis.core.errors import LexisError
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.labels import described, label_of
from lexis.models.fit import report_of
from lexis.models.table import ADJUSTED, REFERENCE, Labels, Report, estimate_texts
from lexis.plot.canvas import axes_or_new, line_style, literal, plain_log_labels
from lexis.plot.curves import curve
from lexis.plot.labels import capitalised, quantities

_MARKERS = "osD^v"
_MOST_LINES = 100
_NOTE_WIDTH = 70  # characters


def forest(
    ratios: Any,
    by: str | None = None,
    ax: Axes | None = None,
    *,
    labels: Labels | None = None,
    digits: int | None = None,
    level: float | None = None,
) -> Axes:
    """Draw a forest plot: ratios and their confidence intervals, with the numbers beside them.

    Parameters
    ----------
    ratios
        A fit, for the rows of its `table`; differences get a linear axis. Or a frame with
        ``estimate``, ``lower`` and ``upper``, as from `ratios`, `ratio` or `reproduce_cox`, whose
        lines are named by its other columns, or else by its index. A ratio of 0 or infinity has
        its text and no mark.
    by
        For a frame: a column whose values get a colour each, side by side; by default ``model``,
        if it exists.
    ax
        The axes to draw on; by default a new figure.
    labels, digits, level
        For a fit: as in its `table`.

    Examples
    --------
    >>> ax = lexis.plot.forest(lexis.cox(lx, "age + C(sex)").ratios())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['C(sex)[T.2]', 'age']
    >>> lexis.plot.forest(lexis.cox(lx, "age + C(sex)"), labels={"sex": "Sex"}).get_xlabel()
    'Hazard ratio (95% CI)'
    """
    if (report := report_of(ratios, labels, 0.95 if level is None else level)) is not None:
        if by is not None:
            raise LexisError("by= is for a frame of ratios from several fits. Leave it out.")
        return _forest_of_fit(report, 2 if digits is None else digits, ax)
    if hasattr(ratios, "cumulative_effects"):
        raise LexisError("An additive model has curves. Draw plot.curve(fit.cumulative_effects()).")
    if not (labels is None and digits is None and level is None):
        raise LexisError("labels=, digits= and level= are for a fit. Pass the fit itself.")
    return _forest_of_frame(as_frame(ratios, "ratios"), by, ax)


def _forest_of_fit(report: Report, digits: int, ax: Axes | None) -> Axes:
    if not 0 < len(report.rows) <= _MOST_LINES:
        raise LexisError(
            f"A forest plot holds 1 to {_MOST_LINES} rows, and the fit's table has "
            f"{len(report.rows)}. Draw a curve with plot.effect, or some of fit.ratios(terms)."
        )
    names, headings, heights = _lines(report)
    note = f"{ADJUSTED} {', '.join(report.adjusted)}" if report.adjusted else ""
    notes = textwrap.wrap(note, _NOTE_WIDTH)
    width = 5.5 + 0.085 * max(map(len, names))
    ax = axes_or_new(ax, (width, 1.0 + 0.27 * (len(names) + len(notes))))
    null, colour = float(report.is_ratio), line_style(0)["color"]
    ax.axvline(null, color="0.6", linewidth=0.8)
    values = np.array([row.limits or (np.nan,) * 3 for row in report.rows]).T
    is_drawable = np.isfinite(values) & ((values > 0) | (not report.is_ratio))
    estimate, lower, upper = np.where(is_drawable, values, np.nan)
    ax.hlines(heights, lower, upper, color=colour)
    ax.plot(estimate, heights, "o", color=colour, markersize=5)
    references = [y for y, row in zip(heights, report.rows, strict=True) if row.remark == REFERENCE]
    ax.plot([null] * len(references), references, "o", color=colour, markersize=5, mfc="white")
    for y, text in zip(heights, estimate_texts(report, digits), strict=True):
        _write_beside(ax, y, literal(text))
    ax.set_xlabel(report.heading)
    _finish(ax, [literal(name) for name in names], 0, report.is_ratio)
    for y in headings:
        ax.get_yticklabels()[y].set_fontweight("bold")
    if notes:
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        text = literal("\n".join(notes))
        ax.annotate(text, (0.5, 0), (0, -6), ha="center", va="top", fontsize="small", **place)
    return ax


def _lines(report: Report) -> tuple[list[str], list[int], list[int]]:
    """The name of each line; the lines that name a variable; and the line of each row."""
    sizes = Counter(row.variable for row in report.rows)
    names: list[str] = []
    headings, heights, last = [], [], None
    for row in report.rows:
        if row.variable != last:
            headings.append(len(names))
            names.append(row.variable)
        if sizes[row.variable] == 1:
            names[-1] += f", {row.level}"
        else:
            names.append(row.level)
        heights.append(len(names) - 1)
        last = row.variable
    return names, headings, heights


def _write_beside(ax: Axes, y: float, text: str) -> None:
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    ax.annotate(text, (1, y), (8, 0), va="center", fontsize="small", **place)


def _forest_of_frame(frame: pd.DataFrame, by: str | None, ax: Axes | None) -> Axes:
    values = np.array(
        [column(frame, n, "ratios").astype(float) for n in ("estimate", "lower", "upper")]
    )
    if not 0 < len(frame) <= _MOST_LINES:
        raise LexisError(
            f"A forest plot holds 1 to {_MOST_LINES} ratios, not {len(frame)}. Choose them with "
            "fit.ratios(terms)."
        )
    if (values[0] < 0).any():
        raise LexisError("Some estimates are negative, so these are no ratios. Use fit.ratios().")
    by = "model" if by is None and "model" in frame.columns else by
    group, groups = pd.factorize(
        pd.Series(np.zeros(len(frame))) if by is None else column(frame, by, "by"),
        use_na_sentinel=False,
    )
    line, names = pd.factorize(pd.Series(_names(frame, by)))
    height = line + (group - (len(groups) - 1) / 2) * 0.8 / len(groups)

    ax = axes_or_new(ax, (7, 1.2 + len(names) * (0.1 + 0.22 * len(groups))))
    ax.axvline(1, color="0.6", linewidth=0.8)
    drawable = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    for k, name in enumerate(groups):
        (estimate, lower, upper), y = drawable[:, group == k], height[group == k]
        colour, label = line_style(k)["color"], None if by is None else literal(name)
        ax.hlines(y, lower, upper, color=colour)
        ax.plot(estimate, y, _MARKERS[k % len(_MARKERS)], color=colour, markersize=5, label=label)
    for y, row in zip(height, values.T, strict=True):
        _write_beside(ax, y, _as_text(*row))
    _finish(ax, [literal(name) for name in names], legend_columns=0 if by is None else len(groups))
    return ax


def _names(frame: pd.DataFrame, by: str | None) -> list[str]:
    others = [name for name in frame.columns if name not in (*ESTIMATE_COLUMNS, by)]
    if "term" in others:
        return [str(term) for term in frame["term"]]
    if not others or frame.index.dtype.kind not in "iu":
        return [", ".join(map(str, as_list(label))) for label in frame.index]
    shown = [name for name in others if frame[name].nunique(dropna=False) > 1] or others
    return [
        ", ".join(f"{k} = {v}" for k, v in row.items()) for row in frame[shown].to_dict("records")
    ]


def _as_text(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "no estimate"
    if not np.isfinite(upper - lower) or upper == lower:
        return f"{estimate:.3g}"
    decimals = int(np.clip(1 - np.floor(np.log10(upper - lower)), 2, 6))
    return f"{estimate:.{decimals}f} ({lower:.{decimals}f}, {upper:.{decimals}f})"


def _finish(ax: Axes, names: list[str], legend_columns: int, is_ratio: bool = True) -> None:
    if is_ratio:
        ax.set_xscale("log")
        plain_log_labels(ax.xaxis)
    ax.set_xlabel(ax.get_xlabel() or "Ratio")
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if legend_columns:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(legend_columns, 4), frameon=False
        )


# MERGED The rate ratio along one variable.


def effect(
    fit: Any,
    variable: str,
    values: Any = None,
    reference: Any = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
    **held: Any,
) -> Axes:
    """Draw a fit's `effect`: a curve with shaded limits, or a forest plot for a factor.

    Parameters
    ----------
    fit, variable, values, reference, level, **held
        As for `PoissonFit.effect`.
    label
        The curve's name in the legend.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> lexis.plot.effect(lexis.cox(lx, "s(age) + C(sex)"), "age", reference=60).get_yscale()
    'log'
    """
    if not hasattr(fit, "effect"):
        raise LexisError(f"plot.effect draws a fit with ratios, not {type(fit).__name__}.")
    ratios = fit.effect(variable, values, reference, level=level, **held)
    against = ratios.attrs["reference"]
    against = f"{against:.6g}" if isinstance(against, float) else against
    title = f"{quantities(ratios)[0]} against {variable} = {against}"
    running = [name for name in held if ratios[name].nunique() > 1]
    if ratios.attrs["is_factor"] and not running:
        ax = forest(ratios.drop(columns=list(held)), ax=ax)
        ax.set_xlabel(literal(capitalised(title)))
        return ax
    x, by = variable, running
    if running and (ratios.attrs["is_factor"] or ratios[variable].nunique() == 1):
        x, by = (
            running[0],
            [variable, *running[1:]] if ratios[variable].nunique() > 1 else running[1:],
        )
    ax = curve(described(ratios, title, label_of(ratios).names), x, by, ax, label=label, log=True)
    ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    return ax
