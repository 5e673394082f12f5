"""The Kaplan-Meier estimator, and its median and other quantiles."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import progress_bar
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list
from lexis.core.errors import LexisError
from lexis.core.estimates import ESTIMATE_COLUMNS, Estimate, probability_limits, t_quantile
from lexis.core.weights import Weights
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.product_limit import running_sums
from lexis.nonparametric.report import (
    Curve,
    CurveReport,
    product_limit_words,
    read_flag,
    refuse_clashes,
)
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_first_event, read_study

# A product such as 19/20 * 18/19 * ... * 10/11 misses 1/2 by rounding.
_SAME_HEIGHT = 1.5e-8


@dataclass(frozen=True, eq=False)
class SurvivalCurve(Curve):
    """S(t), the product of 1 - d / Y over the times with d events among Y at risk.

    Unless `robust`, its variance is Greenwood's: S(t)^2 times the sum of d / (Y (Y - d)).
    """

    robust: bool

    @classmethod
    def of(cls, spells: Spells, event: Bools, origin: float, robust: bool) -> "SurvivalCurve":
        """The curve of the marked events."""
        return cls(
            Integral.of_one_state(spells, -1.0 * event[:, None], origin), slice(0, 1), robust
        )

    @property
    def is_robust(self) -> bool:
        """Not with Greenwood's formula."""
        return self.robust

    def variance(self, times: Floats) -> Floats:
        """It is 0 where the curve is."""
        integral, survival = self.integral, self.integral.at(times)
        if self.robust:
            return super().variance(times) * (survival > 0)
        at_risk, events = integral.at_risk[:, 0], integral.risk.sum_events(integral.spells.mass)
        sums = running_sums(events / at_risk / np.maximum(at_risk - events, 1))
        return survival**2 * sums[integral.locate(times)[0], None]


def kaplan_meier(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    times: Any = None,
    origin: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    failure: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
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
        in their group, unless the scale restarts.
    reference
        One of the groups, against which the others get differences and ratios. For several columns
        in `by`, a value for each; or a dict, such as ``{"arm": 0}``, to compare within the groups
        of the columns that it leaves out.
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
        standard errors and in ``at_risk`` too.
    sampling_weights
        Survey or inverse-probability weights, which may change from record to record. Standard
        errors are by person, with the weights taken as known; ``at_risk`` counts people, not their
        weights.
    cluster
        A column, such as the centre, or the person of whom several ids are copies. Standard errors
        and contrasts are then by cluster. A cluster may be in several groups.
    small_sample
        Whether a group of under 50 clusters in `cluster` gets bias-reduced standard errors, and
        confidence intervals from the t distribution.
    robust
        Whether standard errors are by person (the infinitesimal jackknife) or by Greenwood's
        formula. By default they are by person if anybody has several events, as on a gap-time
        scale.
    level
        The level of the confidence interval, which is symmetric on the log(-log) scale.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.
    With `reference` there is also ``contrast``: "none" for the curves, and then "difference" and
    "ratio" for each other group. A ratio to 0 is missing.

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
    >>> risks = lexis.kaplan_meier(lx, by="sex", reference=1, times=[365], failure=True)
    >>> risks[["sex", "contrast", "estimate", "lower", "upper"]].round(2)
       sex    contrast  estimate  lower  upper
    0    1        none      0.66   0.58   0.75
    1    2        none      0.47   0.36   0.60
    2    2  difference     -0.19  -0.34  -0.05
    3    2       ratio      0.71   0.54   0.94
    """
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    failure = read_flag("failure", failure)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    clusters = Clustering.of(cluster, carried_by(lx), small_sample, robust)
    study = read_first_event(follow_up, chosen, scale, by, origin, weighting, clusters)
    with progress_bar("Kaplan-Meier", progress):
        curves = kaplan_meier_frame(study, chosen, times, robust, level, reference, failure)
    return study.axis.described(curves, product_limit_words(chosen, failure), reference is not None)


def kaplan_meier_frame(
    study: Study,
    chosen: Transitions,
    times: Any = None,
    robust: bool | None = None,
    level: float = 0.95,
    reference: Any = None,
    failure: bool = False,
) -> pd.DataFrame:
    """The frame of `kaplan_meier`, with no claim that its estimate is a probability."""
    report = CurveReport(study, times, level, reference=reference)
    ends = study.codes(chosen.to_states)
    robust = study.is_robust(robust, study.spells.ending_in(ends))
    curves = (
        SurvivalCurve.of(spells, spells.ending_in(ends), study.origin_of(spells), robust)
        for spells in study.groups()
    )
    return report.frame(curves, complement=failure)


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
    cluster: str | None = None,
    small_sample: bool = True,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the median survival time or other quantiles, or the median follow-up.

    A quantile is the position on the scale at which the `kaplan_meier` curve falls to 1 - q; where
    the curve is flat at that height, the middle of the flat stretch. The confidence limits are the
    positions at which the curve's confidence limits first fall to it (Brookmeyer and Crowley 1982).

    Parameters
    ----------
    lx, scale, by, origin, from_state, to_state, robust, level, progress
        As for `kaplan_meier`. Competing exits are refused, unless `reverse`.
    frequency_weights, sampling_weights, cluster, small_sample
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
    width of the interval over twice the normal quantile, or that of t with few clusters.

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
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    clusters = Clustering.of(cluster, carried_by(lx), small_sample, robust)
    if reverse:
        keep = chosen.at_risk(follow_up)
        study = read_study(
            follow_up, scale, by, origin, keep=keep, weights=weighting, clusters=clusters
        )
        study.require_running_clock("the length of follow-up")
        study.require_fixed_groups()
        event = _ends_of_follow_up(study, chosen)
    else:
        study = read_first_event(follow_up, chosen, scale, by, origin, weighting, clusters)
        event = study.spells.ending_in(study.codes(chosen.to_states))
    refuse_clashes(study.labels, ("q", *ESTIMATE_COLUMNS, "reason"))
    report, everyone = CurveReport(study, None, level), study.spells.with_events(event)
    robust = study.is_robust(robust, event)
    rows: list[dict[str, Any]] = []
    with progress_bar("Quantiles", progress):
        for spells in study.with_spells(everyone).groups():
            rows += _group_quantiles(spells, study.origin_of(spells), shares, report, robust, level)
    report.warn()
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
    staying = np.isin(spells.next_state, study.codes(chosen.from_states + chosen.layout.recurrent))
    return spells.is_last & staying & ~spells.ending_in(study.codes(chosen.to_states))


def _group_quantiles(
    spells: Spells,
    origin: float,
    shares: list[float],
    report: CurveReport,
    robust: bool,
    level: float,
) -> list[dict[str, Any]]:
    survival = SurvivalCurve.of(spells, spells.moves, origin, robust)
    times, end = survival.integral.risk.times, float(spells.exit.max())
    values, errors = survival.estimate(times)
    df = report.df(spells)
    curve = probability_limits(values[:, 0], errors[:, 0], level, df)
    # A curve at 0 has a standard error of 0 only because nobody is left: it bounds no quantile.
    for side in ("lower", "upper"):
        curve[side] = np.where(curve["estimate"] > 0, curve[side], np.nan)
    rows: list[dict[str, Any]] = []
    for share in shares:
        found = {
            name: _crossing(times, curve[name], 1 - share, end)
            for name in ("estimate", "lower", "upper")
        }
        se = (found["upper"] - found["lower"]) / (2 * float(t_quantile(level, df)))
        reason = _reason(found, curve, 1 - share, end)
        rows.append({"q": share, "group": spells.group[0], **found, "se": se, "reason": reason})
    needed = np.nan_to_num([row["upper"] for row in rows], nan=np.inf).max()
    report.check_pools(survival.integral, until=float(needed))
    if (seen := report.seen_until(spells)) < end:  # the tail after an empty risk set is no use
        inside = spells.exit <= seen + spells.tolerance
        return _group_quantiles(spells.take(inside), origin, shares, report, robust, level)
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
    if np.isnan(curve["se"]).all():
        return "no limits: the group is one cluster"
    if np.isnan(found["lower"]):
        return "no limits: the curve drops to 0, where it has none"
    if np.isnan(found["upper"]):
        return f"no upper limit: that of the curve stays above {height:g}"
    return ""
