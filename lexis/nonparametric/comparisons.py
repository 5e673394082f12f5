"""Tests that compare groups: their rates, their cumulative incidences, or their mean counts.

Each test has a score U for each group, which sum to 0, and their covariance V if the groups do not
differ. The statistic is U' V^- U, on as many degrees of freedom as V has rank. With few clusters V
is bias-reduced, and the statistic is referred to Hotelling's distribution.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, sum_by
from lexis.core.clusters import Clustering
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.estimates import TestResult, chi_squared_test
from lexis.core.groups import small_strata
from lexis.core.memory import require_peak
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.core.weights import Weights, by_person
from lexis.followup.columns import has_copies_in_small_strata
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.nonparametric.product_limit import product_limit, running_sums
from lexis.nonparametric.spells import Spells, members
from lexis.nonparametric.study import Study, read_competing, read_counts, read_study

_FEWER_GROUPS = "Band a continuous variable with pd.cut, or use lexis.cox."
_NEGLIGIBLE_VARIANCE = 1e-10
_MOST_CELLS = 50_000_000
_MOST_PAIR_STEPS = 5e9  # several minutes


def logrank(
    lx: Lexis,
    by: Any,
    *,
    scale: str | None = None,
    strata: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    robust: bool | None = None,
) -> TestResult:
    """Test whether groups have the same rate (Mantel 1966).

    Parameters
    ----------
    lx, scale
        The follow-up, and the time scale if there are several.
    by
        A column or several, for any number of groups. They may change during follow-up. Records
        with a missing value are left out, with a warning.
    strata
        A column or several, to compare the groups only within strata.
    from_state, to_state
        The states at risk, and those whose entry is the event. Other exits count as censoring:
        this compares cause-specific rates, and `gray_test` compares risks.
    frequency_weights, sampling_weights
        As for `kaplan_meier`. With sampling weights this is the robust score test of a weighted
        Cox model.
    cluster, small_sample
        As for `kaplan_meier`. With few clusters the p-value is from an F distribution.
    robust
        Whether the variance is by person, which allows for people who are prone to repeated
        events. By default it is if anybody has several, unless the strata are the persons. Where
        many strata are small, as pairs are, it is by stratum.

    Returns
    -------
    The chi-squared ``statistic``, its ``df`` and the ``pvalue``.

    See Also
    --------
    kaplan_meier, nelson_aalen : The curves that it compares.
    gray_test : Compares risks under competing causes.

    References
    ----------
    Mantel, N. (1966). Evaluation of survival data and two new rank order statistics arising in its
    consideration. Cancer Chemotherapy Reports 50, 163-170.

    Examples
    --------
    >>> test = lexis.logrank(lx, "sex")
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 4)
    (10.33, 1, 0.0013)
    """
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    chosen.require_events()
    keep = chosen.at_risk(follow_up)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    are_matched = has_copies_in_small_strata(follow_up, strata, cluster)
    clusters = Clustering.of(cluster, carried_by(lx), small_sample, robust)
    study = read_study(
        follow_up,
        scale,
        by,
        keep=keep,
        strata=strata,
        complete=True,
        weights=weighting,
        clusters=clusters,
    )
    event = study.spells.ending_in(study.codes(chosen.to_states))
    spells = _compared(study, event)
    person, stratum = spells.person, spells.stratum
    member = np.zeros(int(stratum.max()) + 1, dtype=person.dtype)
    member[stratum] = person
    recurs = spells.recurs(event) and bool((member[stratum] != person).any())
    robust = by_person(robust, recurs or clusters is not None, spells.sampled)
    return _test(study, *_logrank_scores(spells, event, robust, are_matched))


def gray_test(
    lx: Lexis,
    by: Any,
    *,
    to_state: Any,
    scale: str | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    robust: bool | None = None,
) -> TestResult:
    """Test whether groups have the same cumulative incidence (Gray 1988).

    Parameters
    ----------
    lx, scale
        The follow-up, and the time scale if there are several. Late entry is allowed.
    by
        A column or several, for any number of groups, fixed for each person.
    to_state
        The event is the first entry to this state, or to any of a list. Entry to a state from
        which nobody gets there is a competing event.
    frequency_weights, sampling_weights, cluster, small_sample
        As for `kaplan_meier`.
    robust
        Whether the variance of Gray's score is by person (the infinitesimal jackknife). By default
        it is with sampling weights, and if anybody has several stays on a scale that restarts.

    Returns
    -------
    The chi-squared ``statistic``, its ``df`` and the ``pvalue``.

    See Also
    --------
    aalen_johansen : The curves that it compares.
    logrank : Compares cause-specific hazards.

    References
    ----------
    Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a
    competing risk. Annals of Statistics 16, 1141-1154.

    Examples
    --------
    >>> round(lexis.gray_test(lx, "sex", to_state="Dead").pvalue, 3)
    0.002
    """
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    follow_up, clusters = (
        follow_up_of(lx),
        Clustering.of(cluster, carried_by(lx), small_sample, robust),
    )
    study, causes, rivals = read_competing(follow_up, to_state, scale, by, weighting, clusters)
    spells = study.spells
    cause, competing = spells.ending_in(causes), spells.ending_in(rivals)
    study.with_spells(spells.take(~(cause | competing))).require_running_clock("a risk")
    robust = study.is_robust(robust, cause | competing)
    compared = _compared(study, cause, by_pairs=True)
    _require_cohorts(study, causes + rivals)
    return _test(study, *_gray_scores(compared, cause, competing, robust))


def ghosh_lin_test(
    lx: Lexis,
    by: Any,
    *,
    to_state: Any,
    scale: str | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
) -> TestResult:
    """Test whether groups have the same mean number of events (Ghosh and Lin 2000).

    It compares the curves of `mean_count`, with log-rank weights and a variance by person. A group
    can have fewer events because more of it dies, so compare the death rates too.

    Parameters
    ----------
    lx, scale
        The follow-up, and the time scale if there are several. Late entry is allowed.
    by
        A column or several, for any number of groups, fixed for each person.
    to_state
        The recurrent event, or the state whose entries are counted; or a list of them.
    frequency_weights, sampling_weights, cluster, small_sample
        As for `kaplan_meier`.

    Returns
    -------
    The chi-squared ``statistic``, its ``df`` and the ``pvalue``.

    See Also
    --------
    mean_count : The curves that it compares.
    ghosh_lin : With covariates.

    References
    ----------
    Ghosh, D. and Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
    Biometrics 56, 554-562.

    Examples
    --------
    >>> bladder = lexis.Lexis(
    ...     lexis.datasets.load("bladder1").query("stop > start"),
    ...     entry={"t": "start"}, exit={"t": "stop"}, exit_state="status", id="id",
    ...     states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"}, recurrent="Recurrence",
    ... )
    >>> lexis.ghosh_lin_test(bladder, "treatment", to_state="Recurrence").df
    2
    """
    follow_up = follow_up_of(lx)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    clusters = Clustering.of(cluster, carried_by(lx), small_sample)
    study, codes = read_counts(
        follow_up, to_state, scale, by, complete=True, weights=weighting, clusters=clusters
    )
    deaths = study.codes(follow_up.layout.absorbing)
    counted = study.spells.ending_in(codes)
    spells = _compared(study, counted, by_pairs=True)
    _require_cohorts(study, deaths)
    if len(idle := np.setdiff1d(study.spells.group, study.spells.group[counted])):
        raise LexisError(
            f"There are no events for {study.group_name(idle[0])}, and in this test each group's "
            "variance comes from its own events. Merge small groups, or compare the rates with "
            "lexis.logrank."
        )
    return _test(study, *_ghosh_lin_scores(spells, counted, spells.ending_in(deaths)))


def _compared(study: Study, event: Bools, by_pairs: bool = False) -> Spells:
    """The spells, with the groups that are present numbered from 0.

    A test that works `by_pairs` follows every pair of groups through every event time.
    """
    present = np.bincount(study.spells.group) > 0
    groups = int(present.sum())
    named = listing(study.labels.columns) or "by="
    if groups < 2:
        raise LexisError(f"A test needs at least two groups, but {named} makes only one.")
    if not event.any():
        raise LexisError("There are no events to compare. Check lx.summary(), and to_state.")
    steps = groups**2 * len(pd.unique(study.spells.exit[event])) if by_pairs else 0
    cells = groups * max(groups, int(event.sum()))
    if groups > 100 and (cells > _MOST_CELLS or steps > _MOST_PAIR_STEPS):
        raise LexisError(f"{named} makes {groups:,} groups, too many to compare. {_FEWER_GROUPS}")
    return replace(study.spells, group=(np.cumsum(present) - 1)[study.spells.group])


def _require_cohorts(study: Study, endings: list[int]) -> None:
    """Risks and mean counts need groups that keep their members, and curves that do not die out."""
    study.require_fixed_groups()
    remedy = f"Start later, with lx.window({study.scale}=(start, None))."
    for spells in study.groups():
        name = study.group_name(int(spells.group[0]))
        risk = spells.risk_sets(spells.ending_in(endings))
        gone = risk.times[risk.event_counts() == risk.ranges.count()].min(initial=np.inf)
        if gone < spells.exit.max() - spells.tolerance:
            raise LexisError(
                f"For {name}, everybody at risk at {gone:g} leaves before others enter, so its "
                f"curve ends there. {remedy}"
            )
        if np.isfinite(hole := spells.first_hole(study.slack)):
            begins, ends = spells.longest_stretch(study.slack)
            raise LexisError(
                f"For {name}, the risk set is empty from {hole:g} until others enter, so events "
                "there go unseen. Keep a stretch in which every group is followed; for this one, "
                f"lx.window({study.scale}=({begins:g}, {ends:g}))."
            )


def _test(study: Study, score: Floats, covariance: Floats) -> TestResult:
    of_variance = _df_of_variance(study)
    spread, axes = np.linalg.eigh(covariance)
    informative = spread > _NEGLIGIBLE_VARIANCE * max(spread.max(), 1)
    df, expected = int(informative.sum()), len(spread) - 1
    named = listing(study.labels.columns)
    if not df:
        raise LexisError(
            f"The groups of {named} cannot be compared: they are never at risk together (in one "
            "stratum) at an event time, or have too few events. Check by= and the scale."
        )
    if df < expected:
        warn(
            f"The {expected + 1} groups of {named} give only {count(df, 'degree')} of freedom: "
            "some are never at risk with the others at an event time, or have too few events."
        )
    statistic = ((score @ axes)[informative] ** 2 / spread[informative]).sum()
    return chi_squared_test(statistic, df, of_variance)


def _df_of_variance(study: Study) -> float:
    """The harmonic mean over the pairs of groups; infinite unless some group has few clusters."""
    if study.clusters is None:
        return np.inf
    each, name = study.spells.leverages().df(), study.clusters.name
    if (is_lone := np.isnan(np.diag(each))).any():
        lone = study.group_name(pd.unique(study.spells.group)[is_lone.argmax()])
        raise LexisError(
            f"{lone} is one cluster of {name!r}, so its variance is unknown. Merge groups, or use "
            "more clusters."
        )
    mean = float(np.mean(1 / each[np.triu_indices(len(each), 1)]))
    df = 1 / mean if mean else np.inf
    if min(df + 2, len(pd.unique(study.spells.units)) + 1) <= len(each):
        raise LexisError(
            f"The clusters of {name!r} are too few to compare {len(each)} groups at once. Merge "
            "groups, or compare two at a time."
        )
    return df


class _GroupCounts:
    """Weighted counts, as (groups, event times) arrays. A test holds `copies` of that size."""

    def __init__(self, spells: Spells, risk: RiskSets, copies: int) -> None:
        self.spells, self.risk = spells, risk
        self.groups = int(spells.group.max()) + 1
        self.require_rows(copies * risk.size + 3 * self.groups)
        self._apart = np.zeros((self.groups, self.groups))
        # A cluster may be in several groups, and so may a person whose clock restarts.
        self._may_share = spells.cluster is not None or bool(spells.restarts.any())
        self._shared: Floats | None = None
        if spells.sampled:
            # Entries less exits would leave rounding where nobody is at risk.
            each = map(self._members, range(self.groups))
            self.at_risk = np.array([r.sum_covering(spells.mass[rows]) for rows, r in each])
        else:
            change = self._cells(risk.ranges.first) - self._cells(risk.ranges.stop)
            self.at_risk = np.cumsum(change, axis=1)[:, :-1]

    def require_rows(self, length: int) -> None:
        """Refuse a test that cannot hold this many numbers for each group."""
        require_peak(8 * self.groups * length, f"Comparing {self.groups:,} groups", _FEWER_GROUPS)

    def events(self, marked: Bools) -> Floats:
        return self._cells(self.risk.ranges.stop, marked)[:, 1:]

    @property
    def covariance(self) -> Floats:
        """That of the scores, from the residuals that have been added."""
        return self._apart if self._shared is None else self._shared @ self._shared.T

    def add_group(self, group: int, expected: Floats, *effects: tuple[Bools, Floats]) -> None:
        """Add the residuals of one group's spells.

        Being at risk takes `expected` from the scores, and each kind of marked event adds its
        effect. All are (groups, event times).
        """
        rows, ranges = self._members(group)
        residuals = -ranges.sum_within(np.vstack([np.abs(expected).sum(axis=0), expected]))[1:]
        for marked, effect in effects:
            residuals[:, marked[rows]] += effect[:, ranges.stop[marked[rows]] - 1]
        self.add_residuals(rows, residuals)

    def add_residuals(self, rows: Ints, residuals: Floats) -> None:
        """Add up one group's (groups, spells) residuals by person or cluster.

        In few clusters they are centred first, as the bias reduction takes them to be.
        """
        spells, (factor, portion, inflation) = self.spells, self._scaling
        residuals = residuals * factor[rows]
        if spells.cluster is not None:
            residuals -= residuals.sum(axis=1, keepdims=True) * portion[rows]
            residuals *= inflation[rows]
        member, units = pd.factorize(spells.units[rows])
        sums = sum_by(member, residuals, len(units))
        if not self._may_share:
            self._apart += sums @ sums.T
            return
        if self._shared is None:
            self.require_rows(size := int(spells.units.max()) + 1)
            self._shared = np.zeros((self.groups, size))
        self._shared[:, units] += sums

    @cached_property
    def _scaling(self) -> tuple[Floats, Floats, Floats]:
        spells = self.spells
        if spells.cluster is None:
            return spells.influence_factor, np.empty(0), np.empty(0)
        leverages = spells.leverages()
        return spells.mass, leverages.portion, leverages.inflation

    def _members(self, group: int) -> tuple[Ints, Ranges]:
        rows, ranges = np.flatnonzero(self.spells.group == group), self.risk.ranges
        return rows, Ranges(ranges.first[rows], ranges.stop[rows], ranges.size)

    def _cells(self, position: Ints, rows: Bools | slice = slice(None)) -> Floats:
        width = self.risk.size + 1
        cells = self.spells.group[rows] * width + position[rows]
        return sum_by(cells, self.spells.mass[rows], self.groups * width).reshape(-1, width)


def _logrank_scores(
    spells: Spells, event: Bools, robust: bool, events_alone: bool = False
) -> tuple[Floats, Floats]:
    """Observed less expected events: U = sum of (d_g - d p_g) over the event times of all strata.

    Here d of Y at risk have the event, and group g is the share p_g of them. V is hypergeometric,
    the sum of d (Y - d) / (Y - 1) (diag(p) - p p'); or else the persons' score residuals give it,
    which may be the terms of their `events_alone`.
    """
    risk = spells.risk_sets(event, spells.stratum)
    counts = _GroupCounts(spells, risk, copies=3)
    at_risk, events = counts.at_risk.sum(axis=0), risk.sum_events(spells.mass)
    share = counts.at_risk / at_risk
    score = counts.events(event).sum(axis=1) - share @ events
    if not robust:
        spread = events * (at_risk - events) / np.maximum(at_risk - 1, 1)
        return score, np.diag((share * spread).sum(axis=1)) - (share * spread) @ share.T
    counts.require_rows(3 * len(spells) + 2 * risk.size)
    member = spells.group == np.arange(counts.groups)[:, None]
    rate = events / at_risk
    expected = risk.ranges.sum_within(np.vstack([rate, share * rate]))
    residuals = (expected[1:] - member * expected[0]) * (not events_alone)
    residuals[:, event] += member[:, event] - share[:, risk.event_time_index]
    if spells.cluster is not None:
        for rows in members(spells.group):
            counts.add_residuals(rows, residuals[:, rows])
        return score, counts.covariance
    residuals *= spells.influence_factor
    cluster = spells.person
    sets = small_strata(cluster, spells.stratum, None if spells.sampled else spells.weight)
    if sets is not None:
        cluster = sets[spells.person_numbers()]
        if not spells.sampled:  # the copies in a set are not independent
            residuals *= np.where(np.bincount(sets)[cluster] > 1, np.sqrt(spells.mass), 1.0)
    by_person = sum_by(cluster, residuals, int(cluster.max()) + 1)
    return score, by_person @ by_person.T


def _gray_scores(
    spells: Spells, cause: Bools, competing: Bools, robust: bool
) -> tuple[Floats, Floats]:
    """Observed less expected events under one subdistribution hazard (Gray 1988, rho = 0).

    U = sum of (d_g - d R_g / R), where R_g = Y_g (1 - F_g(t-)) / S_g(t-) is the group's adjusted
    risk set, from its cumulative incidence F and its survival S from all causes.
    """
    counts = _GroupCounts(spells, spells.risk_sets(cause | competing), copies=10)
    at_risk, events, others = counts.at_risk, counts.events(cause), counts.events(competing)
    curve = product_limit(_ratio(events + others, at_risk))
    alive, survival = curve[:, :-1], curve[:, 1:]
    risks = running_sums(alive * _ratio(events, at_risk))
    incidence = risks[:, 1:]
    # The numbers that would be followed if nobody had had an event; then, no event of this cause.
    uncensored = _ratio(at_risk, alive)
    exposed = uncensored * (1 - risks[:, :-1])
    total, pooled = uncensored.sum(axis=0), events.sum(axis=0)
    score = (events - pooled * _ratio(exposed, exposed.sum(axis=0))).sum(axis=1)
    if robust:
        # The derivatives of the scores. An event counts itself, and moves the later `exposed`
        # through the odds of a competing event against none. The last term of `expected` is the
        # share of the pooled events that one more person at risk takes on.
        share, pooled_rate = (_ratio(v, exposed.sum(axis=0)) for v in (exposed, pooled))
        for r, unit in enumerate(np.eye(counts.groups)):
            direct = unit[:, None] - share
            later = _ratio(_sum_after(direct * pooled_rate * uncensored[r]), uncensored[r])
            per_rival = -later * _ratio(1 - incidence[r], survival[r])
            per_event = per_rival + later
            expected = per_event * events[r] + per_rival * others[r]
            expected = _ratio(expected + direct * pooled_rate * exposed[r], at_risk[r])
            effects = (cause, direct + per_event), (competing, per_rival)
            counts.add_group(r, expected, *effects)
        return score, counts.covariance

    covariance = np.zeros((counts.groups, counts.groups))
    step = _ratio(pooled, total)
    free = 1 - np.cumsum(step)
    hazard = _ratio(step, free + step)
    for r, unit in enumerate(np.eye(counts.groups)):
        direct = uncensored * (unit[:, None] - _ratio(uncensored[r], total))
        later = _sum_after(direct * hazard)
        odds = _ratio(free, survival[r])
        own, rival = direct + (1 - odds) * later, odds * later
        own_spread = _ratio(step, uncensored[r]) * _tie_factor(pooled, total * alive[r])
        rival_spread = _ratio(others[r], uncensored[r] ** 2) * _tie_factor(others[r], at_risk[r])
        covariance += (own * own_spread) @ own.T + (rival * rival_spread) @ rival.T
    return score, covariance


def _ghosh_lin_scores(spells: Spells, counted: Bools, fatal: Bools) -> tuple[Floats, Floats]:
    """The steps of each group's mean count less those of all, weighted as in the log-rank test.

    With dm_r = S_r(t-) d_r / Y_r the step of group r, U_g = sum of Y_g (dm_g - sum_r dm_r Y_r / Y).
    V is from the persons' influences (Ghosh and Lin 2000).
    """
    risk = spells.risk_sets(counted | fatal)
    counts = _GroupCounts(spells, risk, copies=10)
    at_risk = counts.at_risk
    rate, mortality = (_ratio(counts.events(marked), at_risk) for marked in (counted, fatal))
    alive = product_limit(mortality)[:, :-1]
    score = np.zeros(counts.groups)
    for r, unit in enumerate(np.eye(counts.groups)):
        weight = at_risk * (unit[:, None] - at_risk[r] / at_risk.sum(axis=0)) * alive[r]
        score += weight @ rate[r]
        # What one more event, or one more death, at each time would do to the scores.
        per_event = _ratio(weight, at_risk[r])
        per_death = -_ratio(_sum_after(weight * rate[r]), at_risk[r] * (1 - mortality[r]))
        expected = per_event * rate[r] + per_death * mortality[r]
        counts.add_group(r, expected, (counted, per_event), (fatal, per_death))
    return score, counts.covariance


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where there is nobody to divide by."""
    result = np.zeros(np.broadcast_shapes(top.shape, bottom.shape))
    np.divide(top, bottom, out=result, where=bottom != 0)
    return result


def _sum_after(values: Floats) -> Floats:
    return running_sums(values[:, ::-1])[:, -2::-1]


def _tie_factor(events: Floats, at_risk: Floats) -> Floats:
    return 1 - _ratio(np.maximum(events - 1, 0), at_risk - 1)
