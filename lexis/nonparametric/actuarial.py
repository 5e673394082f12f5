"""The actuarial life table."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.clusters import Clustering
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, count
from lexis.core.estimates import (
    estimate_frame,
    known_errors,
    none_in,
    probability_limits,
    with_width,
)
from lexis.core.memory import require_peak
from lexis.core.times import count_before, count_up_to
from lexis.core.weights import Weights
from lexis.followup.breaks import NARROWEST_DAYS, resolve_breaks
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.nonparametric.product_limit import product_limit
from lexis.nonparametric.report import CurveReport, product_limit_words, refuse_clashes
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_first_event

_BYTES_PER_ROW = 400


def life_table(
    lx: Lexis,
    breaks: Any,
    *,
    scale: str | None = None,
    by: Any = None,
    origin: Any = None,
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
    """Estimate survival by the actuarial (life-table) method.

    Intervals are ``(start, time]``, so an event on a break counts in the interval that it ends.
    Whoever is censored inside an interval counts as half a person at risk there; whoever is
    followed to its end counts in full.

    Parameters
    ----------
    lx
        The follow-up, split or not. People may enter late, or come back, only at a break.
    breaks
        The ends of the intervals, or their width. The table runs from the first entry, or from
        `origin`, to the last break, or to the end of a `window` on the scale. A last break of
        ``inf`` stands for the last exit.
    scale, by, origin, from_state, to_state, cluster, small_sample, robust, level, progress
        As for `kaplan_meier`.
    frequency_weights, sampling_weights
        As for `kaplan_meier`. Under sampling weights the estimates are weighted, and the four
        counts are of people.

    Returns
    -------
    A row for each group and interval that anybody enters: ``start`` and ``time``; the `by`
    columns; the counts ``entering``, ``censored``, ``events`` and ``effective`` (at risk);
    ``conditional``, the events' share of that; the actuarial ``hazard`` and ``hazard_se``; and
    survival to ``time`` as ``estimate``, ``se``, ``lower`` and ``upper``, by Greenwood's formula.

    See Also
    --------
    kaplan_meier : Survival from the exact times, with any late entry.
    tabulate : Rates from the exact person-time.

    References
    ----------
    Cutler, S. J. and Ederer, F. (1958). Maximum utilization of the life table method in analyzing
    survival. Journal of Chronic Diseases 8, 699-712.

    Examples
    --------
    >>> lexis.life_table(lx, [365, 730])[["time", "entering", "effective", "estimate"]].round(3)
        time  entering  effective  estimate
    0  365.0       228      207.0     0.415
    1  730.0        65       58.0     0.143
    """
    follow_up = follow_up_of(lx)
    chosen = choose_transitions(follow_up, from_state, to_state)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    clusters = Clustering.of(cluster, carried_by(lx), small_sample, robust)
    study = read_first_event(follow_up, chosen, scale, by, origin, weighting, clusters)
    edges, slack = _edges(study, breaks)
    report, ends = CurveReport(study, None, level), study.codes(chosen.to_states)
    robust = study.is_robust(robust, study.spells.ending_in(ends))
    stays = study.with_spells(_joined(study.spells, ends))
    _refuse_entry_inside(stays, edges, slack)

    tables, groups = [], stays.groups()
    with progress_bar("Life table", progress):
        for done, spells in enumerate(groups, start=1):
            report.check_coverage(spells, study.origin_of(spells), until=edges[-1])
            table = _Intervals(spells, ends, edges, slack).table(robust, level, report.df(spells))
            labels = study.labels.take(np.full(len(table), spells.group[0])).reset_index(drop=True)
            refuse_clashes(labels, table.columns)
            tables.append(pd.concat([table.iloc[:, :2], labels, table.iloc[:, 2:]], axis=1))
            report_progress(done, len(groups))
    report.warn()
    frame = pd.concat([table for table in tables if len(table)], ignore_index=True)
    if follow_up.carried.cluster is not None:
        frame.attrs["copies"] = True
    return study.axis.described(frame, product_limit_words(chosen))


def _edges(study: Study, breaks: Any) -> tuple[Floats, float]:
    """The start and the breaks after it; and how near an entry or a censoring is on one."""
    layout = study.follow_up.layout
    grid = resolve_breaks(study.follow_up, {study.scale: breaks})[study.scale]
    start = study.origin_of(study.spells)
    slack = layout.tolerance
    # An anniversary lies some hours from the whole year, and a year of 365 days is a year.
    if (
        study.scale in layout.dated
        and np.diff(grid).min(initial=np.inf) >= NARROWEST_DAYS * layout.day
    ):
        slack = layout.day - layout.tolerance
    later = grid[grid > start + slack]
    # Follow-up that a window ends is complete, and not censored halfway to the next break.
    limit = layout.limits.get(study.scale, (-np.inf, np.inf))[1]
    if (later > limit + slack).any():
        later = later[later <= limit + slack]
        if (later < limit - slack).all():
            later = np.append(later, limit)
    last_exit = float(study.spells.exit.max())
    if np.inf in as_list(breaks) and (later < last_exit - slack).all():
        later = np.append(later, last_exit)
    if not len(later):
        raise LexisError(
            f"No break lies after {start:g}, where follow-up on {study.scale!r} starts. Give the "
            "ends of the intervals as positions on that scale, or give their width."
        )
    rows = len(later) * len(study.labels)
    require_peak(rows * _BYTES_PER_ROW, f"A table of {count(rows, 'row')}", "Use wider intervals.")
    near = grid[np.abs(grid - start) <= slack]
    return np.append(near[-1] if len(near) else start, later), slack


def _joined(spells: Spells, ends: list[int]) -> Spells:
    """One spell for each stay at risk, whatever moves between the states at risk it holds."""
    opens = starts_of_runs(spells.run) | starts_of_runs(spells.group) | starts_of_runs(spells.mass)
    opens |= starts_of_runs(spells.units)
    opens[1:] |= spells.ending_in(ends)[:-1]
    opens[1:] |= np.abs(spells.entry[1:] - spells.exit[:-1]) > spells.tolerance
    return spells.joined(opens)


def _refuse_entry_inside(study: Study, edges: Floats, slack: float) -> None:
    """The method has no fair count for those who come during an interval."""
    entry = study.spells.entry
    on_a_break = count_up_to(edges, entry, slack) > count_before(edges, entry, slack)
    if (inside := ~on_a_break & (entry < edges[-1])).any():
        raise LexisError(
            "A life table takes entries only at its breaks, but time at risk begins inside an "
            f"interval of {study.scale!r} ({study.ids(inside)}): by late entry, after a gap, or "
            "with a new weight or cluster. Use kaplan_meier with times=, or tabulate for the rates."
        )


class _Intervals:
    """One group's spells, each at risk from its `first` interval to its `last`.

    It counts for 1 - `short` in the last, where `short` is 1/2 if it is censored inside.
    One that outlasts the table ends in a further interval, which is not reported.
    """

    def __init__(self, spells: Spells, ends: list[int], edges: Floats, slack: float) -> None:
        self.spells, self.edges, self.size = spells, edges, len(edges) - 1
        self.first = count_up_to(edges, spells.entry, slack) - 1
        self.last = np.maximum(count_before(edges, spells.exit, spells.tolerance) - 1, self.first)
        self.event = spells.ending_in(ends)
        reaches_end = count_up_to(edges, spells.exit, slack) - 1 > self.last
        self.short = np.where(self.event | reaches_end, 0.0, 0.5)

    def _sum(self, interval: Ints, values: Floats) -> Floats:
        return np.bincount(interval, values, self.size + 1)[: self.size].astype(float)

    def _counts(self, weight: Floats) -> dict[str, Floats]:
        leaving = self._sum(self.last, weight)
        entering = np.cumsum(self._sum(self.first, weight) - leaving) + leaving
        return {
            "entering": entering,
            "censored": self._sum(self.last, weight * ~self.event),
            "events": self._sum(self.last, weight * self.event),
            "effective": entering - self._sum(self.last, weight * self.short),
        }

    def table(self, robust: bool, level: float, df: float) -> pd.DataFrame:
        """The rows of the intervals that anybody enters.

        With q = events / effective number, survival is the product of 1 - q, and the hazard is
        2 q / ((2 - q) width). Unless `robust`, the q are independent binomial shares.
        """
        weighted = shown = self._counts(self.spells.mass)
        if self.spells.sampled:
            shown = self._counts(np.ones(len(self.spells)))
        used = np.flatnonzero(shown["entering"])
        at_risk = weighted["effective"][used]
        everybody = shown["events"][used] == shown["entering"][used]  # weights leave rounding
        q = np.where(everybody, 1.0, weighted["events"][used] / at_risk)
        survival, to_log = product_limit(q)[1:], 1 / np.where(everybody, np.inf, 1 - q)
        if robust:
            of_q, of_log_survival = self._variances_by_person(used, q, at_risk, to_log)
        else:
            of_q = q * (1 - q) / at_risk
            of_log_survival = np.cumsum(of_q * to_log**2)
        width = np.diff(self.edges)[used]
        columns = {
            "start": self.edges[used],
            "time": self.edges[used + 1],
            **{n: shown[n][used].astype("int64") for n in ("entering", "censored", "events")},
            "effective": shown["effective"][used],
            "conditional": q,
            "hazard": 2 * q / (2 - q) / width,
            "hazard_se": known_errors(4 * np.sqrt(of_q) / (2 - q) ** 2 / width, df),
        }
        se = survival * np.sqrt(of_log_survival)
        persons = np.minimum.accumulate(shown["effective"][used]) * self.spells.effective_share
        reach = np.where(survival > 0, none_in(persons, level), np.nan)
        return estimate_frame(
            columns, with_width(probability_limits(survival, se, level, df), True, 1.0, reach)
        )

    def _variances_by_person(
        self, used: Ints, q: Floats, at_risk: Floats, to_log: Floats
    ) -> Floats:
        """The infinitesimal jackknife, for each q and for the log of survival.

        A person's influence on q is (events - q * share at risk) / the effective number. That on
        -log(survival) is the running sum of these, each times 1 / (1 - q).
        """
        person, factor = pd.factorize(self.spells.units)[0], self.spells.influence_factor
        variances, running = np.zeros((2, len(used))), np.zeros(person.max() + 1)
        eventful = np.flatnonzero(q)  # nobody has any influence in the other intervals
        for done, (k, interval) in enumerate(zip(eventful, used[eventful], strict=True), start=1):
            present = (self.first <= interval) & (interval <= self.last)
            ends = self.last == interval
            residual = ends * self.event - q[k] * (present - ends * self.short)
            influence = np.bincount(person, factor * residual) / at_risk[k]
            running += influence * to_log[k]
            variances[:, k] = influence @ influence, running @ running
            report_progress(done, len(eventful))
        variances[1] = variances[1, np.maximum.accumulate(np.arange(len(q)) * (q != 0))]
        return variances
