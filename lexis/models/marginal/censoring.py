"""The groups that each have their own curves of censoring and late entry: given, or found.

The search starts with everybody in one group, and divides the groups for as long as score tests of
a Cox model for the censoring times, stratified by the groups so far, find a clear dependence:

1. by the levels of the term with few values that matters most, and then of the next;
2. by halves, or quarters, of the linear predictor that the score of all columns points to.

Each test is made twice: for a constant effect, and for one that changes with the rank of the time.
Censoring comes as one spell for each person, which ends in a move if the person is censored. Entry
is treated as censoring in reversed time.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.errors import LexisError, count, listing
from lexis.core.groups import number_groups
from lexis.followup.follow_up import FollowUp
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.models.cox.at_risk import Strata, read_grouping
from lexis.models.marginal.persons import refuse_destination
from lexis.nonparametric.product_limit import after_other_exits, product_limit, running_sums
from lexis.nonparametric.spells import Spells, members

# A dependence too weak for these p-values moves an estimate by a fraction of its standard error.
_CLEAR = np.array([1e-3, 1e-4])  # for a constant effect, and for a trend
_HARMLESS = 2.0**2  # what is left of the score, as a chi-squared on its variance before the cuts
_STRONG = 8.0**2  # from here on, halves would not do
_FEWEST_PERSONS = 30
_FEW_VALUES = 12
_MOST_CUTS, _MOST_GROUPS = 16, 64  # each group costs a pass over the event times
_ROUNDING = 1e-9
_MANY_GROUPS, _SMALL_GROUP = 10, 10


@dataclass(frozen=True, eq=False)
class Covariates:
    """The (p, n) columns `x`, the rows of each of the named `terms`, and codes of any `strata`."""

    x: Floats
    terms: Mapping[str, list[int]]
    strata: Mapping[str, Ints] = field(default_factory=dict)

    @classmethod
    def of_design(cls, design: Design, x: Floats, strata: Strata | None = None) -> "Covariates":
        """The terms of a design, whose columns are `x`, with its offsets and any strata."""
        terms = {":".join(term): rows for term, rows in design.terms.items() if term and rows}
        terms |= {design.names[j]: [j] for j in range(len(x) - design.offsets, len(x))}
        if strata is None or strata.codes is None:
            return cls(x, terms)
        return cls(x, terms, {":".join(strata.names): strata.codes})

    @classmethod
    def of_columns(cls, rows: Rows, names: Sequence[str], size: int) -> "Covariates":
        """Columns without a formula: numbers as they are, and anything else as levels."""
        values = {name: pd.Series(rows[name]) for name in names}
        numeric = [name for name in names if values[name].dtype.kind in "biuf"]
        x = np.array([values[name].to_numpy(float) for name in numeric]).reshape(-1, size)
        levels = {name: pd.factorize(values[name])[0] for name in names if name not in numeric}
        terms = {name: [j] for j, name in enumerate(numeric)}
        return cls(x - np.median(x, axis=1)[:, None], terms, levels)

    def factors(self) -> dict[str, Ints]:
        """The codes of the strata, and of the terms with few values."""
        found = dict(self.strata)
        for name, rows in self.terms.items():
            most = min(max(_FEW_VALUES, len(rows) + 1), _MOST_GROUPS)
            mixture = np.sqrt(np.pi + np.arange(len(rows)))  # tells the rows' patterns apart
            if rows and len(pd.unique(_combined(mixture, self.x[rows, :1000]))) <= most:
                codes, values = pd.factorize(_combined(mixture, self.x[rows]))
                if len(values) <= most:
                    found[name] = codes
        return found


@dataclass(frozen=True, eq=False)
class CensoringGroups:
    """Each person's group, the columns behind the groups, and the words for a summary."""

    codes: Ints
    columns: Rows
    words: str

    @classmethod
    def given(cls, rows: Rows, names: Sequence[str], size: int) -> "CensoringGroups":
        """The combinations of the named columns."""
        strata = Strata.of(rows, names)
        if strata.codes is None:
            return cls(np.zeros(size, dtype=np.intp), {}, "one curve")
        sizes = np.bincount(strata.codes)
        if len(sizes) > _MANY_GROUPS and sizes[sizes < _SMALL_GROUP].sum() > size / 5:
            raise LexisError(
                f"censoring={listing(names, 15)} makes {len(sizes):,} groups, many of under "
                f"{_SMALL_GROUP} persons, whose own censoring curves would bias the estimates. "
                "Give a column of a few bands; or leave out censoring=, which finds the groups."
            )
        words = f"a curve for each of {count(strata.size, 'level')} of {listing(names, 15)}"
        return cls(strata.codes, {name: rows[name] for name in names}, words)

    @classmethod
    def found(cls, process: Spells, covariates: Covariates, rows: Rows) -> "CensoringGroups":
        """Those within which censoring, and any late entry, show no dependence on covariates."""
        codes = np.zeros(len(process), dtype=np.intp)
        causes: list[str] = []
        terms: list[str] = []
        processes = {"censoring": process}
        if process.has_late_entry:
            processes = {"entry": process.reversed()} | processes
        for name, each in processes.items():
            codes, own = _divide(each, covariates, codes)
            if own:
                causes, terms = [*causes, f"{name} depends on {listing(own, 8)}"], terms + own
        if not codes.any():
            return cls(codes, {}, "one curve, as no dependence on the covariates was found")
        words = f"a curve for each of {count(int(codes.max()) + 1, 'group')}"
        used = [n for n in rows if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", " ".join(terms))]
        columns = {name: rows[name] for name in used}
        return cls(codes, columns, f"{words}, as {' and '.join(causes)}" if causes else words)

    def parts(
        self, censoring: Spells, marked: Bools, time: float, scale: str
    ) -> list[Ints | slice]:
        """The positions of each group's persons, who are those `marked` among all.

        If there is only one group, the other persons count in it too. Otherwise each group must be
        followed until `time`.
        """
        if not self.codes.any():
            return [slice(None)]
        groups, short = members(self.codes), {}
        for group, rows in enumerate(groups):
            if (end := _runs_out(censoring.take(rows), time)) is not None:
                short[group] = end
        if short:
            group = min(short, key=short.__getitem__)
            raise LexisError(
                f"The follow-up{self.describe(group)} runs out at {scale} = {short[group]:g}, "
                f"before the time {time:g}. Censoring differs between groups, so the others cannot "
                "stand in for this one. Ask for times until then, or leave these persons out; or "
                "use a model for all times, such as lexis.fine_gray, lexis.ghosh_lin or lexis.cox."
            )
        positions = np.flatnonzero(marked)
        return [positions[rows] for rows in groups]

    def describe(self, group: int) -> str:
        """A group in a message, such as " for sex = 1, age 80 to 96"; nothing if there is one."""
        parts = []
        for name, values in self.columns.items():
            own = pd.Series(values[self.codes == group]).drop_duplicates()
            if len(own) == 1:
                parts.append(f"{name} = {listing(own.tolist())}")
            elif own.dtype.kind in "iuf":
                parts.append(f"{name} {own.min():.4g} to {own.max():.4g}")
            elif len(own) < pd.Series(values).nunique():
                parts.append(f"{name} in {listing(own.tolist())}")
        return f" for {', '.join(parts)}" if parts else ""


def _runs_out(censoring: Spells, time: float) -> float | None:
    """When the last two of a group leave, if that is before `time` and many have no event by then.

    Many is more than the largest standard error of a share of the group.
    """
    exit, ended, tolerance = censoring.exit, ~censoring.moves, censoring.tolerance
    persons, weights = censoring.copies, censoring.mass
    if persons[exit >= time - tolerance].sum() >= 2 or ended.all():
        return None
    order = np.argsort(-exit)
    last_two = exit[order[np.argmax(np.cumsum(persons[order]) >= min(2, persons.sum()))]]
    last = exit >= last_two - tolerance
    risk = censoring.risk_sets(ended & ~last)
    left = product_limit(risk.sum_events(weights) / risk.ranges.sum_covering(weights))[-1]
    left -= weights[last & ended].sum() / weights.sum()
    return float(last_two) if left > 0.5 / np.sqrt(persons.sum()) else None


def read_censoring(follow_up: FollowUp, censoring: Any) -> tuple[str, ...] | None:
    """Check `censoring=`. None asks for the groups to be found."""
    if censoring is None:
        return None
    refuse_destination(names := read_grouping(follow_up, censoring, "censoring"))
    return names


def _divide(process: Spells, covariates: Covariates, groups: Ints) -> tuple[Ints, list[str]]:
    """Finer groups within which the process does not depend on the covariates; and on which."""
    if not process.moves.any() or not (len(covariates.x) or covariates.strata):
        return groups, []
    scores, factors = _ScoreTests(process, groups), covariates.factors()
    names: list[str] = []
    most = max(_MOST_GROUPS, 4 * (int(groups.max()) + 1))
    while factors:  # step 1
        tried = {name: scores.of_levels(codes) for name, codes in factors.items()}
        name = max(tried, key=lambda name: tried[name][0])
        evidence, cells = tried[name]
        del factors[name]
        if evidence <= 0:
            break
        if name in covariates.strata:  # their groups share out the event times, and cost nothing
            most = max(most, 4 * (int(cells.max()) + 1))
        if 2 * cells.max() < most:
            scores, names = _ScoreTests(process, cells), [*names, name]

    size, first = int(scores.groups.max()) + 1, None
    most = min(size * _MOST_CUTS, most)
    while len(covariates.x) and 2 * size <= most:  # step 2
        tests = list(scores.of_columns(covariates.x))
        first = first or tests
        clear = [
            test
            for test, before in zip(tests, first, strict=True)
            if test.is_clear(covariates.terms) and before.size_of(test.score) > _HARMLESS
        ]
        if not clear:
            break
        test = max(clear, key=lambda test: test.size_of(test.score))
        is_strong = first[tests.index(test)].size_of(test.score) > _STRONG and 4 * size <= most
        cells = scores.cut(_combined(test.direction, covariates.x), 4 if is_strong else 2)
        if cells.max() < size:
            break
        scores, size = _ScoreTests(process, cells), int(cells.max()) + 1
        names += test.leading(covariates.terms)
    return scores.groups, list(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class _ColumnTest:
    """A (p,) score, its covariance, the size of each column in these, and the p-value to beat."""

    score: Floats
    covariance: Floats
    unit: Floats
    clear: float

    @property
    def direction(self) -> Floats:
        """The coefficients of the censoring model, after one step of Newton's method."""
        root = self._inverse_root(slice(None))
        return root.T @ (root @ self.score)

    def size_of(self, score: Floats) -> float:
        """The chi-squared of any score, on this covariance."""
        return float(((self._inverse_root(slice(None)) @ score) ** 2).sum())

    def is_clear(self, terms: Mapping[str, list[int]]) -> bool:
        """Whether all columns together, or those of one term, show a dependence."""
        for rows in (list(range(len(self.score))), *terms.values()):
            parts = self._inverse_root(rows) @ self.score[rows]
            if len(parts) and parts @ parts > scipy.special.chdtri(len(parts), self.clear):
                return True
        return False

    def leading(self, terms: Mapping[str, list[int]]) -> list[str]:
        """The terms that add the most to the chi-squared of the others."""
        whole, added = self.size_of(self.score), {}
        for name, rows in terms.items():
            others = [j for j in range(len(self.score)) if j not in rows]
            parts = self._inverse_root(others) @ self.score[others]
            added[name] = whole - parts @ parts
        least = min(max(added.values(), default=0.0), scipy.special.chdtri(1, self.clear))
        return [name for name in terms if added[name] >= least]

    def _inverse_root(self, rows: slice | list[int]) -> Floats:
        """(rank, rows) Columns that are aliased, or constant within the groups, add no rank."""
        unit = self.unit[rows]
        spread, axes = np.linalg.eigh(self.covariance[rows][:, rows] / np.outer(unit, unit))
        kept = spread > _ROUNDING
        root: Floats = (axes[:, kept] / np.sqrt(spread[kept])).T / unit
        return root


class _ScoreTests:
    """Score tests of no effect on the process, within the groups.

    With the emphasis g on an event time, at which the share h is censored, a score sums
    g (x - mean x) over the censored. Its variance is the mean of two sums of
    g^2 (1 - h) (x - mean x)^2: that over the censored, and its expectation. Either alone would find
    a dependence in rare levels.
    """

    def __init__(self, process: Spells, groups: Ints) -> None:
        self.groups, self._persons, mean = groups, process.copies, process.mass.mean()
        self._weights, self._squares = process.mass / mean, (process.influence_factor / mean) ** 2
        risk = process.risk_sets(process.moves, groups)
        self._risk = risk = after_other_exits(risk, process)
        self._at_risk = risk.ranges.sum_covering(self._weights)
        events = risk.sum_events(self._weights)
        self._hazard = events / self._at_risk
        staying = (1 - self._hazard) * (risk.event_counts() < risk.ranges.count())
        # A time at which everybody leaves, such as the end of a window, says nothing.
        events, size = events * (staying > 0), int(groups.max()) + 1
        totals = sum_by(risk.strata, events, size)
        below = np.cumsum(events) - events / 2 - running_sums(totals)[risk.strata]
        rank = below / np.where(totals > 0, totals, 1.0)[risk.strata]
        self._emphasis = np.array([np.ones(risk.size), rank - 0.5]) * (staying > 0)
        self._spread = self._emphasis**2 * staying
        self._by_person: Floats | None = None

    def of_levels(self, codes: Ints) -> tuple[float, Ints]:
        """How far the evidence against these levels passes the clear; and the groups they make."""
        if _FEWEST_PERSONS * (codes.max() + 1) > 6 * self._persons.sum():  # matched sets
            return 0.0, self.groups
        cells = self._merged(codes)
        statistics, counted = self._by_cell(cells)
        parents = self.groups[_one_of_each(cells)]
        evidence = 0.0
        for statistic, some, clear in zip(statistics, counted, _CLEAR, strict=True):
            if df := int(some.sum()) - len(np.unique(parents[some])):
                evidence = max(evidence, statistic.sum() - scipy.special.chdtri(df, clear))
        return evidence, cells

    def of_columns(self, x: Floats) -> Iterator[_ColumnTest]:
        """The tests of a constant effect of (p, n) centred columns, and of a trend."""
        risk, weights, squares = self._risk, self._weights, self._squares
        rows, when = risk.event_rows, risk.event_time_index
        sums = risk.ranges.sum_covering(np.vstack([weights, x * weights]))
        mean = sums[1:] / self._at_risk
        if np.ptp(ratio := squares / weights) > _ROUNDING * ratio[0]:
            sums = risk.ranges.sum_covering(np.vstack([squares, x * squares]))
        else:
            sums *= ratio[0]
        residuals, size = x[:, rows] - mean[:, when], np.sqrt(x**2 @ weights / len(weights))
        for emphasis, spread, clear in zip(self._emphasis, self._spread, _CLEAR, strict=True):
            steps, at_events = spread * self._hazard, squares[rows] * spread[when]
            cross = (mean * steps) @ sums[1:].T
            expected = (x * (squares * risk.ranges.sum_within(steps))) @ x.T - cross - cross.T
            expected += (mean * (steps * sums[0])) @ mean.T
            covariance = (expected + (residuals * at_events) @ residuals.T) / 2
            unit = size * np.sqrt(at_events.sum())
            score = residuals @ (weights[rows] * emphasis[when])
            yield _ColumnTest(score, covariance, np.where(unit > 0, unit, 1.0), clear)

    def cut(self, predictor: Floats, parts: int) -> Ints:
        """Each group in so many parts of equal size, or fewer if those would be small."""
        order = np.argsort(predictor)
        small = self.groups.astype(np.min_scalar_type(self.groups.max()))  # these sort fastest
        order = order[np.argsort(small[order], kind="stable")]
        opens = starts_of_runs(predictor[order]) | starts_of_runs(self.groups[order])
        tie, group = np.cumsum(opens) - 1, self.groups[order[opens]]
        persons = sum_by(tie, self._persons[order], len(group))
        totals = sum_by(group, persons, int(group[-1]) + 1)
        rank = (np.cumsum(persons) - persons / 2 - running_sums(totals)[group]) / totals[group]
        allowed = np.clip(totals // _FEWEST_PERSONS, 1, parts)
        codes = np.empty(len(order), dtype=np.intp)
        codes[order] = (rank * allowed[group] + _ROUNDING).astype(np.intp)[tie]
        return self._merged(codes)

    def _merged(self, codes: Ints) -> Ints:
        """The codes within each group. Small cells that do not stand out join the largest."""
        if self.groups.any():
            codes = number_groups([self.groups * (codes.max() + 1) + codes], len(codes), False)[0]
        persons = np.bincount(codes, self._persons)
        if not (small := persons < _FEWEST_PERSONS).any():
            return codes
        small &= self._by_cell(codes)[0][0] < scipy.special.chdtri(1, _CLEAR[0])
        parents = self.groups[_one_of_each(codes)]
        # Ties in size are settled by the time at risk, which no order of rows or levels changes.
        order = np.lexsort((np.bincount(codes, self._risk.ranges.stop), persons))
        largest = np.empty(parents.max() + 1, dtype=np.intp)
        largest[parents[order]] = order
        joined = np.where(small, largest[parents], np.arange(len(persons)))
        return number_groups([joined[codes]], len(codes), sort=False)[0]

    def _by_cell(self, cells: Ints) -> tuple[Floats, Bools]:
        """(2, cells) (O - E)^2 / V for both tests, and whether there is any variance."""
        risk = self._risk
        if self._by_person is None:
            steps = np.vstack([self._spread, self._emphasis])
            observed = np.zeros((4, len(cells)))
            observed[:, risk.event_rows] = steps[:, risk.event_time_index]
            expected = risk.ranges.sum_within(steps * self._hazard)
            self._by_person = np.vstack(
                [
                    (observed[2:] - expected[2:]) * self._weights,
                    observed[:2] * self._squares,
                    expected[:2] * self._squares,
                ]
            )
        sums = sum_by(cells, self._by_person, int(cells.max()) + 1)
        score, seen, due = sums.reshape(3, 2, -1)
        variance = np.maximum(due, (seen + due) / 2)
        counted = variance > _ROUNDING * self._squares.mean()
        return score**2 / np.where(counted, variance, np.inf), counted


def _combined(coefficients: Floats, x: Floats) -> Floats:
    """A linear predictor that rounds alike for alike persons, as a matrix product need not."""
    total = np.zeros(x.shape[1])
    for coefficient, row in zip(coefficients, x, strict=True):
        total += coefficient * row
    return total


def _one_of_each(cells: Ints) -> Ints:
    rows = np.zeros(cells.max() + 1, dtype=np.intp)
    rows[cells] = np.arange(len(cells))
    return rows
