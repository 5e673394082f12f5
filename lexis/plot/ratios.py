"""A fit's effects: as a forest plot, along one variable, or by age, period and cohort."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, column
from lexis.core.contrasts import CONTRASTS
from lexis.core.errors import LexisError, positive_number
from lexis.core.estimates import COUNT_COLUMNS, ESTIMATE_COLUMNS
from lexis.core.labels import ROW_NOTES, described, label_of
from lexis.core.text import Labels, estimates_as_text
from lexis.followup.units import year_in
from lexis.models.fit import report_of
from lexis.models.table import ADJUSTED, REFERENCE, Report, estimate_texts
from lexis.models.trends.fit import AgePeriodCohortFit
from lexis.plot.canvas import (
    COLOURS,
    axes_or_new,
    given_axes,
    legible_range,
    line_style,
    literal,
    make_room,
    new_axes,
    plain_log_labels,
)
from lexis.plot.curve_keys import curve_name
from lexis.plot.curves import curve
from lexis.plot.labels import capitalised, quantity_in_words, quantity_of

_MARKERS = "osD^v"
_MOST_LINES = 100
_NOTE_WIDTH = 70  # characters
_RARE = 1e-3  # events a year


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
        lines are named by what differs in its index or its other columns. A ratio of 0 or infinity
        has its text and no mark. Of a frame with ``contrast``, the ratios are drawn, or else the
        differences.
    by
        For a frame: a column or a level of the index whose values get a colour each, side by side;
        by default ``model``, if it exists.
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
    _draw_lines(ax, names, heights, estimate_texts(report, digits), report.is_ratio)
    values = np.array([row.limits or (np.nan,) * 3 for row in report.rows]).T
    _draw_intervals(ax, values, heights, legible_range(values, report.is_ratio), report.is_ratio)
    references = [y for y, row in zip(heights, report.rows, strict=True) if row.remark == REFERENCE]
    null = [float(report.is_ratio)] * len(references)
    ax.plot(null, references, "o", color=COLOURS[0], markersize=5, mfc="white")
    ax.set_xlabel(report.heading)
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


def _forest_of_frame(frame: pd.DataFrame, by: str | None, ax: Axes | None) -> Axes:
    kinds = set(frame.get("contrast", ()))
    kind = next((k for k in CONTRASTS[:0:-1] if k in kinds and kinds <= {*CONTRASTS}), None)
    is_ratio = kind != "difference" and (kind is not None or not _are_differences(frame))
    frame = frame[frame["contrast"] == kind] if kind else frame
    if by is not None and by in frame.index.names and by not in frame.columns:
        frame = frame.reset_index(by)
    values = np.array(
        [column(frame, n, "ratios").astype(float) for n in ("estimate", "lower", "upper")]
    )
    if not 0 < len(frame) <= _MOST_LINES:
        raise LexisError(
            f"A forest plot holds 1 to {_MOST_LINES} ratios, not {len(frame)}. Choose them with "
            "fit.ratios(terms)."
        )
    if is_ratio and (values[0] < 0).any():
        raise LexisError("Some estimates are negative, so these are no ratios. Use fit.ratios().")
    by = "model" if by is None and "model" in frame.columns else by
    group, groups = pd.factorize(
        pd.Series(np.zeros(len(frame))) if by is None else column(frame, by, "by"),
        use_na_sentinel=False,
    )
    named = pd.Series(_names(frame, by, group))
    repeat = named.groupby([named, group]).cumcount()  # rows of one name never share a place
    line, pairs = pd.MultiIndex.from_arrays([named, repeat]).factorize()
    names = [name for name, _ in pairs]
    height = line + (group - (len(groups) - 1) / 2) * 0.8 / len(groups)

    ax = axes_or_new(ax, (7, 1.2 + len(names) * (0.1 + 0.22 * len(groups))))
    _draw_lines(ax, names, height, estimates_as_text(values, 2), is_ratio)
    ends = legible_range(values, is_ratio)
    for k, name in enumerate(groups):
        label = None if by is None else literal(name)
        _draw_intervals(ax, values[:, group == k], height[group == k], ends, is_ratio, k, label)
    words = quantity_in_words(frame) if quantity_of(frame) != "estimate" else kind or "ratio"
    ax.set_xlabel(ax.get_xlabel() or literal(capitalised(words)))
    if by is not None:  # above the axes, since the numbers stand on their right
        columns = min(len(groups), 4)
        title = None if by == "model" else literal(by)
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, title=title
        )
    return ax


def _are_differences(frame: pd.DataFrame) -> bool:
    return "rate difference" in quantity_of(frame)


def _names(frame: pd.DataFrame, by: str | None, group: Any) -> list[str]:
    """Each row's name: what differs in the index, and in the columns if that is not enough."""
    others = [name for name in frame.columns if name not in (*ESTIMATE_COLUMNS, *COUNT_COLUMNS, by)]
    if notes := frame.attrs.get(ROW_NOTES):
        frame = frame.rename(index={name: f"{name} ({note})" for name, note in notes.items()})
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    # Whole numbers without a name only count the rows.
    keys = [own for own in levels if own.name is not None or own.dtype.kind not in "iu"]
    if "term" in others:
        keys.append(pd.Index(frame["term"]))
    elif not keys or pd.MultiIndex.from_arrays([*keys, group]).has_duplicates:
        keys += [pd.Index(frame[name]) for name in others]
    shown = [own for own in keys if own.nunique(dropna=False) > 1] or keys or levels
    texts = (
        map(str, own) if own.name is None else [curve_name({own.name: value}) for value in own]
        for own in shown
    )
    return [", ".join(parts) for parts in zip(*texts, strict=True)]


def _draw_lines(ax: Axes, names: Any, heights: Any, texts: list[str], is_ratio: bool) -> None:
    """The frame of a forest plot: names on the left, texts on the right, and no effect between."""
    make_room(ax)
    ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
    if is_ratio:
        ax.set_xscale("log")
        plain_log_labels(ax.xaxis)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    for y, text in zip(heights, texts, strict=True):
        ax.annotate(literal(text), (1, y), (8, 0), va="center", fontsize="small", **place)


def _draw_intervals(
    ax: Axes,
    values: Floats,
    heights: Any,
    ends: Floats,
    is_ratio: bool,
    k: int = 0,
    label: str | None = None,
) -> None:
    """Draw (3, n) estimates with their confidence limits, in the look of the k-th group.

    An interval that is open, or passes the `ends` of the axis, is cut there, with an arrowhead.
    """
    is_drawable = np.isfinite(values) & ((values > 0) | (not is_ratio))
    estimate, lower, upper = np.where(is_drawable, values, np.nan)
    colour, marker = line_style(k)["color"], _MARKERS[k % len(_MARKERS)]
    for limit, end, side, head in zip((lower, upper), ends, (-1, 1), "<>", strict=False):
        is_open = ~is_drawable[1 + (side > 0)] & is_drawable[1 + (side < 0)]
        is_open &= ~np.isnan(values[1 + (side > 0)])
        is_beyond = (side * limit > side * end) & ~np.isclose(limit, end, atol=0)
        if (is_cut := is_open | is_beyond).any():
            limit[is_cut] = end
            # An open side must not seem to stop short of the line of no effect.
            limit[is_open] = side * max(side * end, side * is_ratio * 1.25**side)
            ax.scatter(limit[is_cut], np.asarray(heights)[is_cut], 20, colour, marker=head)
    ax.hlines(heights, lower, upper, color=colour)
    ax.plot(estimate, heights, marker, color=colour, markersize=5, label=label)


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
    """Draw a fit's `effect`: a curve with its confidence interval, or a forest plot for a factor.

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
    title = f"{quantity_of(ratios)} against {variable} = {against}"
    running = [name for name in held if ratios[name].nunique() > 1]
    if ratios.attrs["is_factor"] and not running:
        ax = forest(ratios.drop(columns=list(held)), ax=ax)
        ax.set_xlabel(literal(capitalised(title)))
        return ax
    x, by = variable, running
    if running and ratios[variable].nunique() == 1:
        x, by = running[0], running[1:]
    elif ratios.attrs["is_factor"]:
        x, by = running[0], [variable, *running[1:]]
    is_ratio = not _are_differences(ratios)
    ax = curve(
        described(ratios, title, label_of(ratios).names), x, by, ax, label=label, log=is_ratio
    )
    ax.axhline(float(is_ratio), color="0.6", linewidth=0.8, zorder=0)
    return ax


def age_period_cohort(
    fit: AgePeriodCohortFit, *, per: float | None = None, level: float = 0.95, ax: Any = None
) -> tuple[Axes, Axes]:
    """Draw the rates by age, and beside them the cohort and period ratios.

    Confidence intervals are shaded, and a dot marks the reference cohort. The axes are in years,
    whatever the unit of the data.

    Parameters
    ----------
    fit
        A result of `lexis.age_period_cohort`.
    per
        The person-years that the rates are given for: by default 1,000, or 100,000 if rare.
    level
        The confidence level.
    ax
        A pair of axes to draw on; by default a new figure.

    Returns
    -------
    The axes of the rates, and those of the ratios.

    Examples
    --------
    >>> us = lexis.datasets.load("us_mortality").query("sex == 'male' and 40 <= age < 90")
    >>> table = us.assign(events=(us["rate"] * 1e4).round(), person_time=1e4)
    >>> table = table.assign(age_end=table["age"] + 1, year_end=table["year"] + 1)
    >>> rates, ratios = lexis.plot.age_period_cohort(lexis.age_period_cohort(table, period="year"))
    >>> rates.get_ylabel()
    'Rate per 1,000 person-years'
    """
    if not isinstance(fit, AgePeriodCohortFit):
        raise LexisError(
            "plot.age_period_cohort draws a result of lexis.age_period_cohort, not "
            f"{type(fit).__name__}."
        )
    effects = fit.effects(level=level)
    year = year_in(effects.attrs["unit"])
    reference = effects.attrs["reference_cohort"] / year
    if per is None:
        typical = effects.loc[effects["effect"] == "age", "estimate"].median() * year
        per = 100_000 if typical < _RARE else 1000
    effects = fit.effects(per=positive_number("per", per) * year, level=level)
    effects["at"] /= year
    of = dict(list(effects.groupby("effect")))
    if ax is None:
        rates, ratios = new_axes(2, 2, (9.6, 4.2), width_ratios=[2, 3])
    else:
        rates, ratios = given_axes(ax, 2, "be a pair of axes")

    rates.set(xlabel="Age (years)", ylabel=f"Rate per {per:,.10g} person-years")
    curve(of["age"], "at", [], rates, log=True, color=COLOURS[0])
    rates.set_title(f"Age: rates for those born in {reference:.6g}", fontsize="medium")

    cohort = f"Cohort, against {reference:.6g}, with the drift"
    curve(of["cohort"], "at", [], ratios, log=True, label=cohort, color=COLOURS[2])
    curve(of["period"], "at", [], ratios, log=True, label="Period, without it", color=COLOURS[1])
    ratios.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    ratios.plot(reference, 1, "o", color=COLOURS[2], markersize=5)
    ratios.set(xlabel="Year of birth (cohort), or calendar year (period)", ylabel="Rate ratio")
    drift = 100 * (fit.drift(level=level).iloc[0] - 1)
    title = "Drift: {estimate:+.1f}% a year ({lower:+.1f} to {upper:+.1f})".format(**drift)
    ratios.set_title(title.replace("-", "\N{MINUS SIGN}"), fontsize="medium")
    return rates, ratios
