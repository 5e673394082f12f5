"""The Kaplan-Meier estimator."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, starts_of_runs
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import ESTIMATE_COLUMNS, Estimate, normal_quantile, probability_limits
from lexis.core.weights import Weights, by_person
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions, competing_exits_error
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import variances
from lexis.nonparametric.report import (
    CurveReport,
    product_limit_words,
    read_flag,
    refuse_clashes,
)
from lexis.nonparametric.spells import Spells, pooled_integral
from lexis.nonparametric.study import Study, from_origin, read_study


def kaplan_meier(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    times: Any = None,
    origin: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    failure: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the probability of not yet having had the event (Kaplan and Meier 1958).

    Parameters
    ----------
    lx
        The follow-up. Late entry, gaps and split records are all fine.
    scale
        The time scale; it may be left out when there is only one.
    by
        A column or several, for a curve per group. Missing values form a group. People must stay
        in their group.
    times
        Positions on the scale. By default: the start, and every entry and exit. Past the last
        follow-up the estimate is missing, with a warning, unless it has reached 0.
    origin
        Start the curve here, among those who are free of the event just after this position. By
        default each curve starts at its first entry.
    from_state, to_state
        The states at risk, and those whose entry is the event; by default every transient state
        and every absorbing one. Any other exit competes with the event, and is refused. Of an event
        that recurs, only each person's first counts.
    failure
        Give 1 minus the curve: the risk of having had the event.
    frequency_weights
        A column, or a value for each record. These whole numbers count copies of a record, in the
        errors and in ``at_risk`` too.
    sampling_weights
        Survey or inverse-probability weights, which may change from record to record. Errors are
        by person, with the weights taken as known; ``at_risk`` counts people, not their weights.
    robust
        Whether errors are by person (the infinitesimal jackknife) or by Greenwood's formula. By
        default they are by person if anybody has several events, as on a gap-time scale.
    level
        The level of the limits, which are symmetric on the log(-log) scale.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.

    See Also
    --------
    aalen_johansen : Probabilities under competing risks.
    quantiles, logrank : The median, and the test between groups.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
    Journal of the American Statistical Association 53, 457-481.

    Examples
    --------
    >>> lexis.kaplan_meier(lx, by="sex", times=[365]).round(3)
        time  sex  estimate     se  lower  upper  at_risk
    0  365.0    1     0.336  0.043  0.253  0.421       35
    1  365.0    2     0.526  0.060  0.404  0.635       30
    """
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    failure = read_flag("failure", failure)
    weighting = Weights.of(frequency_weights, sampling_weights)
    study = until_event(follow_up, chosen, scale, by, origin, weighting)
    report = CurveReport(study, times, level)
    curves = product_limit(study, chosen, report, robust, level, progress)
    if failure:
        mirrored = 1 - curves[["estimate", "upper", "lower"]].to_numpy()
        curves[["estimate", "lower", "upper"]] = mirrored
    return report.described(curves, product_limit_words(chosen, failure))


def product_limit(
    study: Study,
    chosen: Transitions,
    report: CurveReport,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """The frame of `kaplan_meier`, with no claim that its estimate is a probability."""
    ends, everyone = study.codes(chosen.to_states), study.spells
    repeated = bool(everyone.repeats(everyone.ending_in(ends)).any())
    robust = by_person(robust, repeated, everyone.sampled)
    with progress_bar("Kaplan-Meier", progress):
        for spells in study.groups():
            jumps = -1.0 * spells.ending_in(ends)[:, None]
            integral = pooled_integral(spells, jumps, report.origin(spells))
            report.check_pools(spells, integral)
            at = report.times(spells)
            unknown = report.unknown(spells, at, finished=integral.values[-1, 0] == 0)
            survival, se = survival_at(integral, at, robust)
            limits = probability_limits(survival + unknown, se + unknown, level)
            limits = report.widened(spells, at, limits, 1.0, survival > 0)
            report.add(spells, at, limits, at_risk=spells.count_at(at))
    return report.frame()


def survival_at(integral: Integral, times: Floats, robust: bool) -> tuple[Floats, Floats]:
    """The curve of one pool, and its standard error."""
    survival = integral.at(times)[:, 0]
    variance = variances(integral, times)[:, 0] if robust else _greenwood(integral, times)
    return survival, np.sqrt(variance) * (survival > 0)


def _greenwood(integral: Integral, times: Floats) -> Floats:
    risk, weight = integral.risk, integral.weight
    at_risk = integral.at_risk[:, 0]
    events = risk.event_counts() if weight is None else risk.sum_events(weight)
    terms = events / at_risk / np.maximum(at_risk - events, 1)
    variance: Floats = integral.values[:, 0] ** 2 * np.append(0, np.cumsum(terms))
    return variance[integral.locate(times)[0]]


def until_event(
    follow_up: FollowUp,
    chosen: Transitions,
    scale: str | None,
    by: Any,
    origin: Any,
    weights: Weights | None,
) -> Study:
    """The time at risk of a first event, if the product limit is a probability there."""
    study = read_study(follow_up, scale, by, keep=chosen.at_risk(follow_up), weights=weights)
    study = from_origin(_before_first(study, chosen), origin)
    spells = study.spells
    competing = spells.ending_in(study.codes(chosen.competing()) + study.final_events())
    competing |= spells.moves & spells.restarts
    competing &= ~spells.ending_in(study.codes(chosen.to_states))
    if competing.any():
        states = [follow_up.layout.states[k] for k in np.unique(spells.next_state[competing])]
        raise competing_exits_error(chosen, states, f" ({study.ids(competing)})")
    study.require_fixed_groups()
    return study


def _before_first(study: Study, chosen: Transitions) -> Study:
    """Without the time after each person's first event; a clock that restarts counts anew."""
    spells = study.spells
    after = spells.after_any(spells.ending_in(study.codes(chosen.to_states)))
    if not after.any():
        return study
    first = spells.take(~after)
    # Time before a late entry, or in a gap, may hold the true first event. A competing exit
    # leaves a gap too, and has a refusal of its own.
    opens = starts_of_runs(first.run)
    seen_until = np.where(opens, first.entry.min(), np.roll(first.exit, 1))
    was_away = np.roll(first.ending_in(study.codes(chosen.competing())), 1) & ~opens
    if (late := (first.entry > seen_until + study.slack) & ~was_away).any():
        raise LexisError(
            f"People are at risk again after {listing(chosen.to_states)} ({study.ids(after)}), and "
            f"some come to be at risk late ({study.with_spells(first).ids(late)}), so their first "
            "event may be unseen. If the first one seen is meant, keep the time until it, with "
            f"{chosen.until_first}. For the number of events, use mean_count."
        )
    return study.with_spells(first)


# MERGED The median and other quantiles of a Kaplan-Meier curve, and of the length of follow-up.

# A product such as 19/20 * 18/19 * ... * 10/11 misses 1/2 by rounding.
_SAME_HEIGHT = 1.5e-8


def quantiles(
    lx: Lexis,
    q: Any = 0.5,
    *,
    scale: str | None = None,
    by: Any = None,
    origin: Any = None,
    reverse: bool = False,
    from_state: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the median survival time or other quantiles, or the median follow-up.

    A quantile is the position on the scale at which the `kaplan_meier` curve falls to 1 - q; where
    the curve is flat at that height, the middle of the flat stretch. The limits are the positions
    at which the curve's limits first fall to it (Brookmeyer and Crowley 1982).

    Parameters
    ----------
    lx, scale, by, origin, from_state, to_state, robust, level, progress
        As for `kaplan_meier`. Competing exits are refused, unless `reverse`.
    frequency_weights, sampling_weights
        As for `kaplan_meier`.
    q
        The share that has had the event, between 0 and 1; or several.
    reverse
        Give the quantiles of follow-up (Schemper and Smith 1996). The end of a person's follow-up
        is then the event, and the event or a competing exit censors it.

    Returns
    -------
    The columns ``q``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``reason``.
    What is not reached is missing, and ``reason`` says why; otherwise it is empty. ``se`` is the
    width of the interval over twice the normal quantile.

    See Also
    --------
    length_of_stay : The restricted mean, which exists where the median is not reached.

    References
    ----------
    Brookmeyer, R. and Crowley, J. (1982). A confidence interval for the median survival time.
    Biometrics 38, 29-41.

    Examples
    --------
    >>> lexis.quantiles(lx, by="sex")[["q", "sex", "estimate", "lower", "upper"]]
         q  sex  estimate  lower  upper
    0  0.5    1     270.0  210.0  306.0
    1  0.5    2     426.0  345.0  524.0
    """
    follow_up, shares = follow_up_of(lx), _read_shares(q)
    reverse = read_flag("reverse", reverse)
    chosen = choose_transitions(follow_up, from_state, to_state)
    weighting = Weights.of(frequency_weights, sampling_weights)
    if reverse:
        keep = chosen.at_risk(follow_up)
        study = read_study(follow_up, scale, by, origin, keep=keep, weights=weighting)
        study.require_running_clock("the length of follow-up")
        study.require_fixed_groups()
        event = _ends_of_follow_up(study, chosen)
    else:
        study = until_event(follow_up, chosen, scale, by, origin, weighting)
        event = study.spells.ending_in(study.codes(chosen.to_states))
    refuse_clashes(study.labels, ("q", *ESTIMATE_COLUMNS, "reason"))
    report, everyone = CurveReport(study, None, level), study.spells
    robust = by_person(robust, bool(everyone.repeats(event).any()), everyone.sampled)
    rows: list[dict[str, Any]] = []
    with progress_bar("Quantiles", progress):
        for members in study.group_rows():
            spells = everyone.take(members)
            rows += _group_quantiles(spells, event[members], shares, report, robust, level)
    found = pd.DataFrame(rows)
    labels = study.labels.take(found["group"].to_numpy()).reset_index(drop=True)
    return pd.concat([found[["q"]], labels, found[[*ESTIMATE_COLUMNS, "reason"]]], axis=1)


def _read_shares(q: Any) -> list[float]:
    shares = as_list(q)
    if not shares or not all(isinstance(s, Real) and 0 < float(s) < 1 for s in shares):
        raise LexisError(
            f"q must lie between 0 and 1, such as 0.5 for the median or [0.25, 0.75], not {q!r}."
        )
    return [float(share) for share in shares]


def _ends_of_follow_up(study: Study, chosen: Transitions) -> Bools:
    """Marks each person's last spell if it leaves the person at risk. A gap is no end."""
    spells = study.spells
    last = np.roll(starts_of_runs(spells.person), -1)
    staying = np.isin(spells.next_state, study.codes(chosen.from_states + chosen.layout.recurrent))
    return last & staying & ~spells.ending_in(study.codes(chosen.to_states))


def _group_quantiles(
    spells: Spells,
    event: Bools,
    shares: list[float],
    report: CurveReport,
    robust: bool,
    level: float,
) -> list[dict[str, Any]]:
    integral = pooled_integral(spells, -1.0 * event[:, None], report.origin(spells))
    times, end = integral.risk.times, float(spells.exit.max())
    curve = probability_limits(*survival_at(integral, times, robust), level)
    # A curve at 0 has an error of 0 only because nobody is left: it bounds no quantile.
    for side in ("lower", "upper"):
        curve[side] = np.where(curve["estimate"] > 0, curve[side], np.nan)
    rows: list[dict[str, Any]] = []
    for share in shares:
        found = {
            name: _crossing(times, curve[name], 1 - share, end)
            for name in ("estimate", "lower", "upper")
        }
        se = (found["upper"] - found["lower"]) / (2 * normal_quantile(level))
        reason = _reason(found, curve, 1 - share, end)
        rows.append({"q": share, "group": spells.group[0], **found, "se": se, "reason": reason})
    needed = np.nan_to_num([row["upper"] for row in rows], nan=np.inf).max()
    report.check_pools(spells, integral, until=float(needed))
    if (seen := report.seen_until(spells)) < end:  # the tail after an empty risk set is no use
        inside = spells.exit <= seen + spells.tolerance
        return _group_quantiles(spells.take(inside), event[inside], shares, report, robust, level)
    return rows


def _crossing(times: Floats, curve: Floats, height: float, end: float) -> float:
    """Where a step curve, which is known until `end`, first falls to `height`."""
    reached, passed = curve <= height + _SAME_HEIGHT, curve < height - _SAME_HEIGHT
    if not reached.any():
        return np.nan
    leaves = times[passed.argmax()] if passed.any() else end
    return float(times[reached.argmax()] + leaves) / 2


def _reason(found: dict[str, float], curve: Estimate, height: float, end: float) -> str:
    if np.isnan(found["estimate"]):
        return f"not reached: the curve ends at {curve['estimate'].min(initial=1):.3g}, at {end:g}"
    if np.isnan(found["lower"]):
        return "no limits: the curve drops to 0, where it has none"
    if np.isnan(found["upper"]):
        return f"no upper limit: that of the curve stays above {height:g}"
    return ""
