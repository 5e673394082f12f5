"""From the life lines of a call's groups to its frame of relative survival, and its warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import report_progress
from lexis.core.clusters import Clustering, Leverages
from lexis.core.contrasts import (
    CONTRASTS,
    contrast_column,
    contrasts,
    counts_column,
    different_starts,
)
from lexis.core.errors import LexisError, name_ids, warn
from lexis.core.estimates import ESTIMATE_COLUMNS, Estimate, estimate_frame, log_limits, with_width
from lexis.core.memory import require_peak
from lexis.core.requests import require_rows
from lexis.core.times import distinct_times
from lexis.rates.cells import name_cells
from lexis.rates.net_influence import add_influences
from lexis.rates.net_survival import LifeLines, NetCurve, net_curve
from lexis.rates.reference_checks import check_sizes

_MOST_TIMES = 200  # of a whole curve whose variance takes a pass over the persons at each
_WORKING_ROWS = 2  # what a curve holds for each time while it is made, in rows of the result
# A person is heavy who holds this share of an estimate, and so many times the others' mean.
_HEAVY_SHARE, _HEAVY_RATIO = 0.05, 10
# The warnings, each of which is given once for all curves.
LATE = (
    "Nobody is at risk before {}. The estimate is for those who are alive then, and not from the "
    "origin."
)
ENDED = (
    "Nobody is at risk just after {}, so later estimates are missing. Ask for earlier times, or "
    "use wider groups."
)
_HEAVY = (
    "A few old persons decide the Pohar Perme estimate, and its confidence interval is not to be "
    "trusted. One person's share of the weight is {}. Ask for earlier times, leave out the oldest "
    "at diagnosis, or use method='ederer2' with a standard."
)


@dataclass(frozen=True, eq=False)
class _Reading:
    """A group's curve at some times; with the (units, times) `influence` of any `units`."""

    times: Floats
    limits: Estimate
    at_risk: Ints
    units: Ints
    influence: Floats


@dataclass(frozen=True, eq=False)
class NetReport:
    """The curves of one call.

    Attributes
    ----------
    group, labels
        Each record's group, and the groups' values.
    stratum, shares
        Each record's age group, and the share of each of those in the standard.
    units
        Each record's cluster or person, if the standard errors are from their influences.
    """

    lines: LifeLines
    scale: str
    weighted: bool
    group: Ints
    labels: pd.DataFrame
    stratum: Ints
    shares: Mapping[Any, float]
    units: Ints | None
    clusters: Clustering | None
    level: float
    # By group and age group: the deaths observed and expected, and the warnings' details.
    _noted: dict[tuple[int, int], tuple[int, float, list[tuple[str, str]]]] = field(
        default_factory=dict
    )

    def frame(self, asked: Floats | None, references: Mapping[int, int]) -> pd.DataFrame:
        """The curves at the `asked` times, or else their own; then any contrasts."""
        groups = range(len(self.labels))
        times = [self._own_times(group) if asked is None else asked for group in groups]
        self._check_size(times, references, asked is None)
        parts: list[list[dict[str, Any]]] = [[] for _ in CONTRASTS]
        kept, steps = {}, len(groups) + len(references)

        def add(kind: int, group: int, reading: _Reading, limits: Estimate) -> None:
            same = {"group": group} | ({"contrast": kind} if references else {})
            keys = {name: np.full(len(reading.times), value) for name, value in same.items()}
            counts = np.full(len(reading.times), -1) if kind else reading.at_risk
            parts[kind].append({"time": reading.times, "at_risk": counts} | keys | limits)

        for group in groups:
            reading = self._read(group, times[group])
            add(0, group, reading, reading.limits)
            if references and asked is not None:
                kept[group] = reading
            report_progress(group + 1, steps)
        self._warn()
        for done, pair in enumerate(references.items(), start=len(groups) + 1):
            self._require_one_start(*pair)
            self._require_one_start(*pair[::-1])
            if asked is None:
                shared = self._shared_times(times[pair[0]], times[pair[1]])
                kept = {group: self._read(group, shared) for group in pair}
            own, base = (kept[group] for group in pair)
            _, here, there = np.intersect1d(own.units, base.units, True, return_indices=True)
            covariance = np.einsum("ut,ut->t", own.influence[here], base.influence[there])
            found = contrasts(own.limits, base.limits, covariance, self.level, self._df(*pair))
            for kind in (1, 2):
                add(kind, pair[0], own, found[CONTRASTS[kind]])
            report_progress(done, steps)

        rows = [part for of_kind in parts for part in of_kind]
        columns = {name: np.concatenate([part.pop(name) for part in rows]) for name in [*rows[0]]}
        keys = self.labels.take(columns.pop("group")).reset_index(drop=True)
        keys.insert(0, "time", columns.pop("time"))
        if references:
            keys["contrast"] = contrast_column(columns.pop("contrast"))
        frame = estimate_frame(keys, {name: columns[name] for name in ESTIMATE_COLUMNS})
        frame["at_risk"] = counts_column(columns["at_risk"])
        if asked is None and self.units is None:
            frame.attrs["steps"] = True
            # A standardised curve ends with its first age group, while others are still followed.
            if len(self.shares) > 1:
                frame.attrs["ends_early"] = True
        return frame

    def _check_size(self, times: list[Floats], references: Mapping[int, int], own: bool) -> None:
        sizes, curves = np.array([len(each) for each in times]), len(times) + 2 * len(references)
        rows = sizes.sum() + 2 * sum(sizes[a] + own * sizes[b] for a, b in references.items())
        require_rows(curves, round(rows / curves), _WORKING_ROWS)
        if self.units is not None:
            each = [len(pd.unique(self.units[rows])) for rows in self._members]
            require_peak(
                8 * int(sizes.max()) * (sum(each) * bool(references) + 6 * max(each)),
                f"The standard errors by person or cluster at {sizes.max():,} times",
                "Ask for fewer times.",
            )

    @cached_property
    def _members(self) -> list[Ints]:
        order = np.argsort(self.group, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.group))[:-1])

    def _name(self, group: int) -> str:
        return name_cells(self.labels.iloc[[group]]) if self.labels.shape[1] else "the cohort"

    def _strata(self, group: int) -> Iterator[tuple[int, Any, float, Ints]]:
        """Each age group with weight: its number, age and share, and its places in the group."""
        for number, (age, share) in enumerate(self.shares.items()):
            if not share:
                continue
            if not len(own := np.flatnonzero(self.stratum[self._members[group]] == number)):
                raise LexisError(
                    f"Nobody in {self._name(group)} is in the standard's age group {age!r}, so "
                    "there is no standardised estimate. Give wider groups, as in "
                    "standard={15: 19, 55: 52, 75: 29}."
                )
            yield number, age, share, own

    def _read(self, group: int, times: Floats) -> _Reading:
        rows, tolerance = self._members[group], self.lines.tolerance
        grid, back = np.unique(times, return_inverse=True)
        estimate, variance, at_risk = np.zeros((3, len(grid)))
        unit, units = pd.factorize(rows[:0] if self.units is None else self.units[rows])
        influence = np.zeros((len(units), len(grid)))
        inflation = (
            np.ones(len(rows)) if self.clusters is None else self._leverages(group).inflation
        )
        for number, age, share, own in self._strata(group):
            part = self.lines.select(rows[own])
            # A little beyond the first entry, so that somebody is at risk.
            end = max(grid[-1], part.entry.min() + 4 * tolerance)
            seen, own = part.until(end), own[part.entry < end - tolerance]
            curve = net_curve(seen, grid, self.weighted)
            estimate += share * curve.estimate
            variance += share**2 * curve.variance
            at_risk += curve.at_risk
            if self.units is not None:
                add_influences(influence, unit[own], share * inflation[own], seen, curve)
            if (group, number) not in self._noted:
                name = self._name(group)
                where = name if age is None else f"the age group {age!r} of {name}"
                doubts = list(_doubts(where, curve, share, seen, grid[-1]))
                self._noted[group, number] = int(seen.died.sum()), curve.expected, doubts
        if self.units is not None:
            # Before the first death, the spread of the population's rates says nothing of doubt.
            influence *= variance > 0
            variance = np.einsum("ut,ut->t", influence, influence)
        limits = log_limits(estimate[back], np.sqrt(variance[back]), self.level, self._df(group))
        limits = with_width(limits, times > tolerance)
        return _Reading(times, limits, at_risk[back].astype(np.int64), units, influence[:, back])

    def _leverages(self, *groups: int) -> Leverages:
        assert self.units is not None and self.clusters is not None
        rows, lines = np.concatenate([self._members[group] for group in groups]), self.lines
        opens = starts_of_runs(lines.person[rows]) | starts_of_runs(self.units[rows])
        sizes = lines.weight[rows] * opens, lines.copies[rows] * opens
        group = pd.factorize(self.group[rows])[0]
        return Leverages(group, self.units[rows], *sizes, self.clusters.small_sample)

    def _df(self, *groups: int) -> float:
        return np.inf if self.clusters is None else float(self._leverages(*groups).df()[0, -1])

    def _own_times(self, group: int) -> Floats:
        """Every entry and exit, for as long as each age group has somebody or has died out."""
        lines, tolerance, ends, each = self.lines, self.lines.tolerance, [np.inf], []
        for *_, own in self._strata(group):
            rows = self._members[group][own]
            entry, leave = lines.entry[rows], lines.exit[rows]
            each += [entry, leave]
            if not lines.died[rows][leave >= leave.max() - tolerance].all():
                ends.append(leave.max())
        times = np.concatenate(each)
        return self._thinned(distinct_times(times[times <= min(ends) + tolerance], tolerance))

    def _shared_times(self, one: Floats, other: Floats) -> Floats:
        """Those of two curves, for as long as both go on."""
        tolerance = self.lines.tolerance
        times = distinct_times(np.append(one, other), tolerance)
        first = max(one[0], other[0])
        last = max(first, min(one[-1], other[-1]))
        return self._thinned(times[(first - tolerance <= times) & (times <= last + tolerance)])

    def _thinned(self, times: Floats) -> Floats:
        if self.units is None or len(times) <= _MOST_TIMES:
            return times
        kept: Floats = times[np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)]
        return kept

    def _require_one_start(self, early: int, late: int) -> None:
        lines, rows = self.lines, self._members[early]
        start = float(lines.entry[self._members[late]].min())
        if (lines.died[rows] & (lines.exit[rows] <= start)).any():
            remedy = f"Start both later, with lx.window({self.scale}=(start, None))."
            raise different_starts(self.scale, self._name(late), start, self._name(early), remedy)

    def _warn(self) -> None:
        observed, expected, doubts = zip(*self._noted.values(), strict=True)
        check_sizes(self.lines.reference, sum(observed), sum(expected), all_causes=True)
        for message in (LATE, ENDED, _HEAVY):
            if places := [place for each in doubts for kind, place in each if kind == message]:
                warn(message.format("; ".join(places[:5])))
        if self.clusters is not None:
            lone = [group for group in range(len(self.labels)) if np.isnan(self._df(group))]
            self.clusters.warn_of_lone([self._name(group) for group in lone])


def _doubts(
    where: str, curve: NetCurve, weight: float, lines: LifeLines, last: float
) -> Iterator[tuple[str, str]]:
    """The warnings that a curve calls for, each with its details."""
    if curve.begins > lines.tolerance:
        yield LATE, f"{curve.begins:.4g} in {where}"
    if np.isnan(curve.estimate[-1]) and last > curve.ends:
        yield ENDED, f"{curve.ends:.4g} in {where}"
    time, share, size = curve.heavy
    outweighs = (size > 1) & (share * (size - 1) > _HEAVY_RATIO * (1 - share))
    if (heavy := outweighs & (weight * share > _HEAVY_SHARE)).any():
        most, ids = share[heavy].max(), name_ids(lines.follow_up.ids[lines.rows[heavy]])
        yield _HEAVY, f"up to {most:.0%} in {where}, by time {time[heavy].min():.4g} ({ids})"
