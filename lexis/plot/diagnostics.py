"""Pictures that check a model: three for proportional hazards, and pseudo-residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lexis.core.arrays import Floats
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, positive_number, warn
from lexis.core.estimates import Estimate, plain_limits
from lexis.core.memory import require_peak
from lexis.core.options import Ties, TimeTransform
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.followup.units import year_in
from lexis.formula.terms import ns
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.model import cox
from lexis.models.cox.proportionality import effect_in_time
from lexis.models.cox.rate import CoxRateModel
from lexis.nonparametric.report import product_limit_words
from lexis.nonparametric.study import Study, read_study
from lexis.nonparametric.survival import kaplan_meier_frame
from lexis.plot.canvas import (
    COLOURS,
    MOST_VECTOR_POINTS,
    NEUTRAL,
    axes_or_new,
    literal,
    plain_log_labels,
    require_drawable,
)
from lexis.plot.curves import curve
from lexis.plot.labels import (
    CALENDAR,
    label_estimates,
    label_height,
    label_position,
    label_time,
    shows_calendar,
    with_unit,
)
from lexis.plot.legends import Key, add_legend, group_looks, stand_for
from lexis.predict.curves import survival_values
from lexis.predict.rate_model import rate_model_of

_BASIS_COPIES = 4
_GRID_POINTS = 100
_MOST_GROUPS = 40
_FEW_VALUES = 6
_TICKS = 6


def log_log(
    lx: Lexis,
    by: Any,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    origin: Any = None,
    log_time: bool = True,
    limits: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw log(-log S) of each group's Kaplan-Meier curve; proportional rates make them parallel.

    This is the log of a cumulative rate, so it holds with competing exits, repeated events and
    groups that change, where S itself is no probability.

    Parameters
    ----------
    lx, by, scale, from_state, to_state, origin
        As for `kaplan_meier`.
    log_time
        Whether the time axis is logarithmic, on which Weibull rates give straight lines. It is
        plain if an event time is not positive.
    limits
        Whether to shade the 95% confidence intervals.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> [line.get_label() for line in lexis.plot.log_log(lx, "sex").lines]
    ['sex = 1', 'sex = 2']
    """
    groups, follow_up = _groups(by), follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    study = _study(follow_up, scale, groups, origin, chosen)
    survival = kaplan_meier_frame(study, chosen)
    inside = survival[(survival["estimate"] > 0) & (survival["estimate"] < 1)]
    if inside.empty:
        raise LexisError("No curve is ever between 0 and 1, so there is nothing to draw.")
    with np.errstate(divide="ignore"):
        logs = np.log(-np.log(inside[["estimate", "upper", "lower"]].to_numpy())).T
    inside = inside[["time", *groups]].assign(estimate=logs[0], lower=logs[1], upper=logs[2])
    inside = study.axis.described(inside, "log cumulative hazard, log(\N{MINUS SIGN}log S)")
    ax = curve(inside, by=groups, ax=ax, steps=True, limits=limits)
    if log_time and inside["time"].min() > 0:
        ax.set_xscale("log")
        ax.autoscale(axis="x")
        plain_log_labels(ax.xaxis)
        if ax.get_xlabel() == CALENDAR:  # the new scale has dropped its marks in years
            ax.set_xlabel("")
            label_position(ax, inside, "time")
    return ax


def observed_predicted(
    lx: Lexis,
    by: str,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    origin: Any = None,
    ties: Ties = "efron",
    ax: Axes | None = None,
) -> Axes:
    """Draw each group's Kaplan-Meier curve, and dashed, what Cox's model of the groups predicts.

    The model has `by` as its one factor, and its curves are Kalbfleisch and Prentice's. With
    proportional rates, each pair of curves stays close.

    Parameters
    ----------
    lx, scale, from_state, to_state, origin
        As for `kaplan_meier`.
    by
        The column of groups.
    ties
        As for `cox`.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> len(lexis.plot.observed_predicted(lx, "sex").lines)
    4
    """
    (name, *others), scale = _groups(by), follow_up_of(lx).layout.scale(scale)
    if others:
        raise LexisError(f"by takes one column here. Combine {listing(by)} with lx.assign.")
    states = {"scale": scale, "from_state": from_state, "to_state": to_state}
    observed = _observed(lx, name, origin, **states).dropna(subset=[name])
    remedy = f"Merge the values of {name!r} into a few groups."
    require_drawable(observed[name].nunique(), "pairs of curves", remedy, _MOST_GROUPS)
    window = lx if origin is None else lx.window(**{scale: (origin, None)})
    fit = cox(window, f"C(Q({name!r}))", ties=ties, **states)
    ax = axes_or_new(ax)
    label_position(ax, observed, "time")
    label_estimates(ax, observed)
    looks, first = group_looks(observed[name].drop_duplicates()), len(ax.lines)
    key: Key = []
    for k, (group, own) in enumerate(observed.groupby(name, observed=True, sort=False)):
        label, begins = f"{name} = {group}", own["time"].min()
        colour: dict[str, Any] = {"color": looks.each[k]["color"]}
        ax.step(own["time"], own["estimate"], where="post", label=literal(label), **colour)
        predicted = _predicted(fit, {name: [group], scale: begins}, begins, own["time"].max())
        dashed: dict[str, Any] = {"linestyle": "--", "label": literal(f"{label}, predicted")}
        ax.step(predicted["time"], predicted["estimate"], where="post", **colour, **dashed)
        key.append((literal(label), colour))
    key += [("Kaplan-Meier", {"color": NEUTRAL}), ("Cox model", {"color": NEUTRAL, "ls": "--"})]
    stand_for(key, ax.lines[first:])
    add_legend(ax)
    return ax


def schoenfeld(
    fit: CoxFit,
    term: str | None = None,
    *,
    transform: TimeTransform = "km",
    df: int = 4,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw scaled Schoenfeld residuals with a smooth, which estimates a coefficient in time.

    The dashed line is the fit's constant coefficient (Grambsch and Therneau 1994).

    Parameters
    ----------
    fit
        A Cox fit.
    term
        A coefficient, or a variable or term that has only one; it may be left out if the model
        has only one.
    transform
        The spacing of the time axis, as for `CoxFit.check_ph`. Its labels are times.
    df
        The smooth is a natural spline with this many coefficients, its constant included.
    level
        The level of its shaded confidence interval.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> lexis.plot.schoenfeld(lexis.cox(lx, "age + C(sex)"), "sex").get_ylabel()
    'Log hazard ratio for C(sex)[T.2]'
    """
    if not isinstance(fit, CoxFit):
        raise LexisError(f"This needs a fit from lexis.cox, not {type(fit).__name__}.")
    effect = effect_in_time(fit, term, transform, df, level)
    ax, many = axes_or_new(ax), len(effect.times) > MOST_VECTOR_POINTS
    size = 2 if many else 10
    ax.scatter(effect.positions, effect.residuals, size, COLOURS[-1], linewidths=0, rasterized=many)
    lower, upper = effect.smooth["lower"], effect.smooth["upper"]
    ax.fill_between(effect.grid, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(effect.grid, effect.smooth["estimate"], color=COLOURS[0])
    ax.axhline(fit.params[effect.name], color="black", linestyle="--", linewidth=1)
    model = rate_model_of(fit)
    assert model is not None
    names = model.setting.scale_names
    name, year = names.name(effect.scale), year_in(names.unit)
    extent = float(effect.times.min()), float(effect.times.max())
    if transform == "identity":
        label_time(ax.xaxis, name, names, extent)
    elif names.unit and shows_calendar(name, names, extent):
        _label_with_times(ax, effect.positions, effect.times / year)
        ax.set_xlabel(CALENDAR)
    else:
        _label_with_times(ax, effect.positions, effect.times)
        ax.set_xlabel(with_unit(name, names.unit))
    label_height(ax, f"Log hazard ratio for {effect.name}")
    return ax


def _study(follow_up: FollowUp, scale: Any, by: Any, origin: Any, chosen: Transitions) -> Study:
    """The time at risk, with any weights and clusters that the follow-up carries."""
    keep, carried = chosen.at_risk(follow_up), follow_up.carried
    weights, clusters = Weights.of(None, None, carried), Clustering.of(None, carried)
    return read_study(follow_up, scale, by, origin, keep=keep, weights=weights, clusters=clusters)


def _observed(
    lx: Lexis, by: str, origin: Any, scale: Any, from_state: Any, to_state: Any
) -> pd.DataFrame:
    """The product limit of the rate that the model is for: a fair check even if no probability."""
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    study = _study(follow_up, scale, by, origin, chosen)
    spells = study.spells
    again = spells.after_any(spells.ending_in(study.codes(chosen.to_states))).any()
    words = product_limit_words(chosen)
    if chosen.competing() or again or study.switches().any():
        words = "Kaplan-Meier estimate, not a probability"
    return study.axis.described(kaplan_meier_frame(study, chosen), words)


def _groups(by: Any) -> list[Any]:
    if not (groups := as_list(by)):
        raise LexisError("by must name the column of the groups to compare.")
    return groups


def _predicted(fit: CoxFit, start: dict[str, Any], begins: float, ends: float) -> pd.DataFrame:
    """The model's curve between two positions on the scale."""
    model = rate_model_of(fit)
    assert isinstance(model, CoxRateModel)
    events = model.at_risk.risk.times
    at = np.concatenate([[begins], events[(events > begins) & (events < ends)], [ends]])
    survival = survival_values(model.as_product_limit, start, at - begins)
    return pd.DataFrame({"time": at, "estimate": survival[0]})


def _label_with_times(ax: Axes, positions: Floats, times: Floats) -> None:
    """Put round times at about even distances along a transformed axis."""
    order = np.argsort(positions)
    even = np.interp(
        np.linspace(positions.min(), positions.max(), _TICKS), positions[order], times[order]
    )
    gaps = np.abs(np.gradient(even))
    units = 10.0 ** np.floor(np.log10(np.where(gaps > 0, gaps, 1.0) / 2))
    ticks = np.unique(np.round(even / units) * units)
    ticks = ticks[(ticks >= times.min()) & (ticks <= times.max())]
    order = np.argsort(times)
    ax.set_xticks(np.interp(ticks, times[order], positions[order]), [f"{t:.10g}" for t in ticks])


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
    says. The shaded confidence intervals are a guide: they take the model as known.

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
        The confidence level.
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
    require_drawable(len(times), "curves", "Select a few times first.", _MOST_GROUPS)
    ax = axes_or_new(ax)
    many = len(frame) > MOST_VECTOR_POINTS
    looks = group_looks(pd.Series(times, name="time"))
    for k, (time, label, style) in enumerate(zip(times, looks.names, looks.each, strict=True)):
        own = (frame["time"] == time).to_numpy()
        at, y, colour = position[own], frame["y"].to_numpy()[own], style["color"]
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
    if "lex_id" in residuals.columns:  # a time asked for twice must not narrow the intervals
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
    """Least squares on a natural spline B: b = B⁺y, with the sandwich B⁺ diag(y - Bb)² B⁺'."""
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
