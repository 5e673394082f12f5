"""Three pictures that check proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lexis.core.arrays import Floats
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.core.options import Ties, TimeTransform
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.followup.units import year_in
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.model import cox
from lexis.models.cox.proportionality import effect_in_time
from lexis.models.cox.rate import CoxRateModel
from lexis.nonparametric.report import product_limit_words
from lexis.nonparametric.study import read_study
from lexis.nonparametric.survival import kaplan_meier_frame
from lexis.plot.canvas import COLOURS, axes_or_new, literal, plain_log_labels
from lexis.plot.curve_groups import NEUTRAL, group_looks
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
from lexis.plot.legends import Key, add_legend, stand_for
from lexis.predict.curves import survival_values
from lexis.predict.rate_model import rate_model_of

_MOST_VECTOR_POINTS = 5000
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
        Whether to shade the 95% limits.
    ax
        The axes to draw on; by default a new figure.

    Examples
    --------
    >>> [line.get_label() for line in lexis.plot.log_log(lx, "sex").lines]
    ['sex = 1', 'sex = 2']
    """
    groups, follow_up = _groups(by), follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    study = read_study(follow_up, scale, groups, origin, keep=chosen.at_risk(follow_up))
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
    window = lx if origin is None else lx.window(**{scale: (origin, None)})
    fit = cox(window, f"C(Q({name!r}))", ties=ties, **states)
    ax = axes_or_new(ax)
    label_position(ax, observed, "time")
    label_estimates(ax, observed)
    looks, first = group_looks(observed[name].drop_duplicates()), len(ax.lines)
    key: Key = []
    for k, (group, own) in enumerate(observed.groupby(name, observed=True, sort=False)):
        label, begins = f"{name} = {group}", own["time"].min()
        colour = {"color": looks.each[k]["color"]}
        ax.step(own["time"], own["estimate"], where="post", label=literal(label), **colour)
        predicted = _predicted(fit, {name: [group], scale: begins}, begins, own["time"].max())
        dashed: dict[str, Any] = {
            "where": "post",
            "linestyle": "--",
            "label": literal(f"{label}, predicted"),
        }
        ax.step(predicted["time"], predicted["estimate"], **dashed, **colour)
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
        The level of its shaded limits.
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
    ax, many = axes_or_new(ax), len(effect.times) > _MOST_VECTOR_POINTS
    size = 2 if many else 10
    ax.scatter(effect.positions, effect.residuals, size, COLOURS[-1], linewidths=0, rasterized=many)
    lower, upper = effect.smooth["lower"], effect.smooth["upper"]
    ax.fill_between(effect.grid, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(effect.grid, effect.smooth["estimate"], color=COLOURS[0])
    ax.axhline(fit.params[effect.name], color="black", linestyle="--", linewidth=1)
    model = rate_model_of(fit)
    assert model is not None
    scale_names = model.setting.scale_names
    name, year = scale_names.name(effect.scale), year_in(scale_names.unit)
    extent = float(effect.times.min()), float(effect.times.max())
    if transform == "identity":
        label_time(ax.xaxis, name, scale_names, extent)
    elif scale_names.unit and shows_calendar(name, scale_names, extent):
        _label_with_times(ax, effect.positions, effect.times / year)
        ax.set_xlabel(CALENDAR)
    else:
        _label_with_times(ax, effect.positions, effect.times)
        ax.set_xlabel(with_unit(name, scale_names.unit))
    label_height(ax, f"Log hazard ratio for {effect.name}")
    return ax


def _observed(
    lx: Lexis, by: str, origin: Any, scale: Any, from_state: Any, to_state: Any
) -> pd.DataFrame:
    """The product limit of the rate that the model is for: a fair check even if no probability."""
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    study = read_study(follow_up, scale, by, origin, keep=chosen.at_risk(follow_up))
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
