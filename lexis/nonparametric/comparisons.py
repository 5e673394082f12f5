"""Tests that compare groups: their rates, their cumulative incidences, or their mean counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, starts_of_runs
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.limits import TestResult, chi_squared_test
from lexis.core.weights import Weights, by_person
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.nonparametric.counts import read_counts
from lexis.nonparametric.scores import (
    FEWER_GROUPS,
    Scores,
    ghosh_lin_scores,
    gray_scores,
    logrank_scores,
)
from lexis.nonparametric.spells import Spells, pooled_integral
from lexis.nonparametric.study import Study, read_study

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
    weighting = Weights.of(frequency_weights, sampling_weights)
    study = read_study(
        follow_up, scale, by, keep=keep, strata=strata, complete=True, weights=weighting
    )
    event = study.spells.ending_in(study.codes(chosen.to_states))
    spells = _compared(study, event)
    person, stratum = spells.person, spells.stratum
    member = np.zeros(int(stratum.max()) + 1, dtype=person.dtype)
    member[stratum] = person
    recurs = bool(spells.repeats(event).any() and (member[stratum] != person).any())
    return _test(study, logrank_scores(spells, event, by_person(robust, recurs, spells.sampled)))


def gray_test(
    lx: Lexis,
    by: Any,
    *,
    to_state: Any,
    scale: str | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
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
    frequency_weights, sampling_weights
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
    follow_up = follow_up_of(lx)
    if to_state is None:
        raise LexisError("Name the event with to_state=.")
    chosen = choose_transitions(follow_up, follow_up.layout.transient, to_state)
    chosen.require_events()
    weighting = Weights.of(frequency_weights, sampling_weights)
    study = read_study(follow_up, scale, by, complete=True, weights=weighting)
    causes = study.codes(chosen.to_states)
    rivals = dead_ends(study, causes)
    study = until_first(study, causes + rivals)
    spells = study.spells
    cause, competing = spells.ending_in(causes), spells.ending_in(rivals)
    study.with_spells(spells.take(~(cause | competing))).require_running_clock("a risk")
    robust = by_person(robust, bool(spells.repeats(cause | competing).any()), spells.sampled)
    compared = _compared(study, cause, by_pairs=True)
    _require_cohorts(study, causes + rivals)
    return _test(study, gray_scores(compared, cause, competing, robust))


def ghosh_lin_test(
    lx: Lexis,
    by: Any,
    *,
    to_state: Any,
    scale: str | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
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
    frequency_weights, sampling_weights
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
    weighting = Weights.of(frequency_weights, sampling_weights)
    study, codes = read_counts(follow_up, to_state, scale, by, complete=True, weights=weighting)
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
    return _test(study, ghosh_lin_scores(spells, counted, spells.ending_in(deaths)))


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
        raise LexisError(f"{named} makes {groups:,} groups, too many to compare. {FEWER_GROUPS}")
    return replace(study.spells, group=(np.cumsum(present) - 1)[study.spells.group])


def _require_cohorts(study: Study, endings: list[int]) -> None:
    """Risks and mean counts need groups that keep their members, and curves that do not die out."""
    study.require_fixed_groups()
    remedy = f"Start later, with lx.window({study.scale}=(start, None))."
    for spells in study.groups():
        name = study.group_name(int(spells.group[0]))
        integral = pooled_integral(spells, -1.0 * spells.ending_in(endings)[:, None], 0.0)
        gone = integral.knots[integral.values[:, 0] == 0].min(initial=np.inf)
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


def dead_ends(study: Study, causes: list[int]) -> list[int]:
    """The states from which nobody is seen to get to one of `causes`, by any path."""
    counts = study.follow_up.transition_counts
    leads = np.isin(np.arange(len(counts)), causes)
    for _ in counts:
        leads |= (counts[:, leads] > 0).any(axis=1)
    spells = study.spells
    passing = np.setdiff1d(
        study.codes(study.follow_up.layout.recurrent), spells.next_state[spells.restarts]
    )
    return [int(code) for code in np.setdiff1d(np.flatnonzero(~leads), passing)]


def until_first(study: Study, endings: list[int]) -> Study:
    """The time at risk before each person's first entry to one of `endings`."""
    spells = study.spells
    begun_there = np.isin(spells.state, endings)
    keep = ~spells.after_any(begun_there | spells.ending_in(endings)) & ~begun_there
    opens = starts_of_runs(spells.run)
    if (lost := ~np.isin(spells.person, spells.person[keep])).any():
        warn(
            f"Left out {count(len(np.unique(spells.person[lost])), 'person')} ({study.ids(lost)}) "
            f"never at risk, having started in {study.names(spells.state[lost & opens])}."
        )
    if not keep.any():
        raise LexisError("Nobody is at risk of a first event. Check lx.summary(), and to_state.")
    return study.with_spells(spells.take(keep))


def _test(study: Study, scores: Scores) -> TestResult:
    spread, axes = np.linalg.eigh(scores.covariance)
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
    return chi_squared_test(
        ((scores.score @ axes)[informative] ** 2 / spread[informative]).sum(), df
    )
