"""The median and other quantiles of a Kaplan-Meier curve, and of the length of follow-up."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, starts_of_runs
from lexis.core.columns import as_list
from lexis.core.errors import LexisError
from lexis.core.limits import ESTIMATE_COLUMNS, Estimate, normal_quantile, probability_limits
from lexis.core.progress import progress_bar
from lexis.core.weights import Weights, by_person
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.nonparametric.report import (
    CurveReport,
    read_flag,
    refuse_clashes,
)
from lexis.nonparametric.spells import Spells, pooled_integral
from lexis.nonparametric.study import Study, read_study
from lexis.nonparametric.survival import survival_at, until_event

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
