"""Relative survival: the survival of patients over that expected in their population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import progress_bar
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list, non_negative
from lexis.core.contrasts import contrast_words, read_reference_groups
from lexis.core.errors import LexisError, check_choice, listing, name_ids, unknown
from lexis.core.estimates import tail_probability
from lexis.core.labels import described
from lexis.core.options import AgeStandard, NetMethod
from lexis.core.requests import require_groups, require_times
from lexis.core.times import elapsed_times
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.followup.units import is_named_as_time
from lexis.rates.bands import read_labels
from lexis.rates.cells import group_rows, key_columns, refuse_outcomes
from lexis.rates.net_report import NetReport
from lexis.rates.net_survival import LifeLines
from lexis.rates.reference import as_rates
from lexis.rates.reference_checks import check_sizes
from lexis.rates.reference_lookup import read_reference

_ICSS_AGES = (15, 45, 55, 65, 75)
# The International Cancer Survival Standards, per cent; Corazziari, Quinn and Capocaccia 2004.
ICSS = {
    "icss1": dict(zip(_ICSS_AGES, (7, 12, 23, 29, 29), strict=True)),
    "icss2": dict(zip(_ICSS_AGES, (28, 17, 21, 20, 14), strict=True)),
    "icss3": dict(zip(_ICSS_AGES, (60, 10, 10, 10, 10), strict=True)),
}


def relative_survival(
    lx: Lexis,
    rates: Any,
    *,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    times: Any = None,
    method: NetMethod = "pohar-perme",
    standard: AgeStandard | Mapping[Any, float] | None = None,
    age: str | None = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate relative (net) survival from deaths of all causes, by Pohar Perme or Ederer II.

    It is a ratio, not a probability: it may rise and may pass 1, and is never clipped. For the
    probability of dying of the disease, use `crude_probabilities`.

    Parameters
    ----------
    lx
        The follow-up, split or not. Late entry is fine, so `Lexis.window` on calendar time gives a
        period analysis. The weights count from the origin, so the table must reach back to it.
    rates
        The population's death rates: a `ReferenceRates`, or a table for one.
    scale
        The time since the origin, such as the diagnosis; it may be left out if it is the only one.
    by
        A column or several, fixed for each person, for a curve per group.
    times
        Positions on the scale. By default: every entry and exit; or 200 of them with `cluster` or
        `sampling_weights`. From where nobody is at risk the estimate is missing, with a warning,
        unless it has reached 0.
    method
        ``"pohar-perme"`` estimates the mean over patients of their survival over that expected.
        ``"ederer2"`` varies less, but gives more weight to those whom the population's rates spare.
    standard
        Average the curves of groups of the age at the origin. ``"icss1"``, ``"icss2"`` or
        ``"icss3"``, the International Cancer Survival Standards, in the groups from 15, 45, 55, 65
        and 75; or ``{age: weight}``, with left edges in years, or labels such as ``"75+"``.
    age
        The scale of age, for `standard`: by default the follow-up's own, or else ``"age"``.
    to_state
        The states that are deaths, if there are several kinds of exit. Any other is censoring.
    reference, frequency_weights, sampling_weights, cluster, small_sample, progress
        As for `kaplan_meier`.
    level
        The confidence level. The interval is symmetric on the log scale, and takes `rates` as
        known.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.
    `reference` adds ``contrast``.

    See Also
    --------
    expected_survival : The population's survival.
    poisson : With `excess`, a model for the excess rate.

    References
    ----------
    Pohar Perme, M., Stare, J. and Estève, J. (2012). On estimation in relative survival.
    Biometrics 68, 113-120.

    Examples
    --------
    >>> yearly = pd.DataFrame({"sex": [1, 2], "rate": [0.03, 0.02]})
    >>> rates = lexis.ReferenceRates(yearly, per=365.25)
    >>> lexis.relative_survival(lx, rates, by="sex", times=365)["estimate"].round(2).tolist()
    [0.35, 0.54]
    """
    follow_up = follow_up_of(lx)
    check_choice("method", method, NetMethod)
    tail_probability(level)
    weights, weighted = (
        Weights.of(frequency_weights, sampling_weights, carried_by(lx)),
        method == "pohar-perme",
    )
    clusters = Clustering.of(cluster, carried_by(lx), small_sample)
    scale, asked, lines, group, labels = read_patients(
        follow_up, rates, scale, by, times, to_state, weights, weighted
    )
    references = read_reference_groups(labels, reference)
    stratum, shares = np.zeros_like(group), {None: 1.0}
    if standard is not None:
        stratum, shares = _age_groups(standard, lines, age)
    units = lines.person if weights is not None and weights.is_sampling else None
    if clusters is not None:
        used = np.bincount(lines.rows, minlength=len(follow_up)) > 0
        units = clusters.read(follow_up.frame, follow_up.ids, used)[lines.rows]

    report = NetReport(
        lines, scale, weighted, group, labels, stratum, shares, units, clusters, level
    )
    with progress_bar("Relative survival", progress):
        frame = report.frame(asked, references)
    frame.attrs["curve"] = "net"
    if clusters is not None:
        frame.attrs["clustered"] = True
    if follow_up.carried.cluster is not None:
        frame.attrs["copies"] = True
    quantity = "relative survival" if standard is None else "age-standardised relative survival"
    names = follow_up.layout.scale_names
    if references:
        return described(frame, contrast_words(quantity), names, names.name(scale), "contrast")
    return described(frame, quantity, names, names.name(scale))


def read_patients(
    follow_up: FollowUp,
    rates: Any,
    scale: str | None,
    by: Any,
    times: Any,
    to_state: Any,
    weights: Weights | None,
    weighted: bool,
) -> tuple[str, Floats | None, LifeLines, Ints, pd.DataFrame]:
    """A call's scale, times and life lines; each line's group, and the groups' values."""
    layout = follow_up.layout
    scale = layout.scale(scale)
    kind = layout.kinds.get(scale)
    if kind in ("age", "calendar") or (kind is None and is_named_as_time(scale)):
        raise LexisError(
            f"Relative survival is by the time since an origin, such as the diagnosis, and not by "
            f"{scale!r}. Name that scale with scale=. If this is it, build the follow-up with "
            f"kinds={{{scale!r}: 'duration'}}."
        )
    require_times(times)
    asked = None if times is None else elapsed_times(layout.times(times, "times").values)
    deaths = _deaths(follow_up, to_state)
    population = read_reference(follow_up, as_rates(rates), deaths)
    check_sizes(population, all_causes=True)
    lines = LifeLines.of(follow_up, population, scale, deaths.events(follow_up), weighted, weights)
    group, labels = _groups(lines, as_list(by))
    require_groups(labels.columns, len(labels), int(starts_of_runs(lines.person).sum()))
    return scale, asked, lines, group, labels


def _deaths(follow_up: FollowUp, to_state: Any) -> Transitions:
    layout = follow_up.layout
    chosen = choose_transitions(follow_up, list(layout.transient), to_state)
    if living := [state for state in chosen.to_states if state not in layout.absorbing]:
        raise LexisError(
            f"Relative survival counts deaths, but people live on after {listing(living)}. Give "
            "absorbing states in to_state."
        )
    return chosen


def _groups(lines: LifeLines, by: list[Any]) -> tuple[Ints, pd.DataFrame]:
    """Each record's group, and the groups' values."""
    follow_up = lines.follow_up
    refuse_outcomes(by, "by")
    if not len(lines.rows):
        raise LexisError("Nobody is followed on this scale. Check scale=, and lx.summary().")
    for name in by:
        if name in (*follow_up.layout.running, "time", "at_risk"):
            raise LexisError(
                f"by cannot be {name!r}, which runs with time or names a column of the result. "
                "Make a column of groups that holds from the origin."
            )
    keys = key_columns(follow_up.frame, by, "by").take(lines.rows)
    group, labels = group_rows(keys, by, sort=True)
    if (moves := starts_of_runs(group) & ~starts_of_runs(lines.person)).any():
        raise LexisError(
            f"{listing(by)} changes during follow-up for "
            f"{name_ids(follow_up.ids[lines.rows[moves]])}, so a curve would describe no group "
            "of patients. Use the value at the origin; for a calendar period, use lx.window."
        )
    return group, labels


def _age_groups(standard: Any, lines: LifeLines, age: str | None) -> tuple[Ints, dict[Any, float]]:
    """Each record's group by the age at the origin, and the groups' weights, which add up to 1."""
    weights, left, right = read_standard(standard)
    follow_up = lines.follow_up
    if age is None:
        ages = [scale for scale, kind in follow_up.layout.kinds.items() if kind == "age"]
        age = ages[0] if len(ages) == 1 else "age"
    if age not in follow_up.layout.scales:
        raise unknown("time scale", age, follow_up.layout.scales, "for the standard (given as age)")
    at_origin = follow_up.start(age)[lines.rows] - lines.entry + 4 * lines.tolerance
    years = at_origin / follow_up.layout.year
    group = np.searchsorted(left, years, side="right") - 1
    if (outside := (group < 0) | ~(years < right[group])).any():
        raise LexisError(
            f"The standard has no group for {name_ids(follow_up.ids[lines.rows[outside]])}, "
            f"aged {years[outside].min():.3g} to {years[outside].max():.3g} at the origin; it "
            f"covers {left[0]:g} to {right[-1]:g} years. Leave them out, or give {{age: weight}}."
        )
    return group, weights


def read_standard(standard: Any) -> tuple[dict[Any, float], Floats, Floats]:
    """The weights, and the edges of their groups, youngest first."""
    if isinstance(standard, str):
        if standard.casefold() not in ICSS:
            raise unknown("standard", standard, ICSS)
        standard = ICSS[standard.casefold()]
    if not isinstance(standard, Mapping | pd.Series) or not len(standard):
        raise LexisError("standard must be {age: weight}, or 'icss1', 'icss2' or 'icss3'.")
    given = standard if isinstance(standard, pd.Series) else pd.Series(dict(standard))
    weights, keys = non_negative(given, "standard"), given.index.to_series()
    labelled = read_labels(keys, "The ages of standard")
    left = labelled[0] if labelled else non_negative(keys, "The ages of standard")
    if not weights.any() or len(np.unique(left)) < len(left):
        raise LexisError("standard needs one weight for each age, and some weight above 0.")
    order = np.argsort(left)
    right = labelled[1][order] if labelled else np.append(left[order][1:], np.inf)
    shares = (weights / weights.sum())[order].tolist()
    return dict(zip(keys.iloc[order].tolist(), shares, strict=True)), left[order], right
