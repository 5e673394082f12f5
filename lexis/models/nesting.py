"""Whether one fit's model lies within another's, and where.

Both designs are read at the same points of the follow-up. The smaller is nested if its columns, its
baseline and the difference of the offsets are combinations of the larger's columns and baseline:
if least squares, within the larger's cells or risk sets, leaves nothing of them. Names play no
part. Fits without records are read at made-up rows, in which the variables are unrelated.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, sum_by
from lexis.core.errors import LexisError, listing
from lexis.core.groups import number_groups
from lexis.core.risksets import RiskSets
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records
from lexis.formula.design import Design
from lexis.models.parameters import Parameters
from lexis.models.terms import shrunken_columns
from lexis.predict.profiles import levels_of

_SAMPLED = 10_000
_MADE_UP_SETS, _MOST_LEVELS = 500, 1000
_LEFT_OVER = 1e-6  # of a column's size


class DesignAtPoints(NamedTuple):
    """A design at m points: its (p, m) columns, its baseline's cells, and any other offset."""

    columns: Floats
    cells: Ints | None = None
    offset: Floats | float = 0.0


class Points(NamedTuple):
    """Points, each `elapsed` into a `record`, and the `sets` that a fit is conditional on."""

    record: Ints
    elapsed: Floats
    sets: Ints | None = None


class TimeReading(NamedTuple):
    """How a fit read time. At records' starts or ends, `pieces` tells splits apart."""

    at: str
    pieces: float = 0.0


@dataclass(frozen=True)
class Comparable:
    """What tells whether a fit's likelihood compares with another's, and its model lies within it.

    Attributes
    ----------
    shared
        What must be equal in both, each under the plural that a refusal names it by.
    records
        What it was fitted to; None if it does not hold that.
    sample, read
        Picks points of the records; and gives the design at a time elapsed into each of some.
    conditioned_on
        The variables of a baseline that is conditioned away.
    reading
        None for a step function of time, which every reading can give.
    breaks
        Those of the split at which it reads time, if it does.
    """

    setting: ModelInfo
    parameters: Parameters
    shared: Mapping[str, Any]
    records: Records | None
    sample: Callable[[Records], Points]
    read: Callable[[Records, Floats], DesignAtPoints]
    conditioned_on: tuple[str, ...] = ()
    reading: TimeReading | None = None
    breaks: Mapping[str, Floats] | None = None
    has_linear: bool = False
    has_modifiers: bool = False

    @property
    def design(self) -> Design:
        """Its columns."""
        return self.setting.design

    @property
    def terms(self) -> set[frozenset[str]]:
        """Its terms, any frailty among them, whatever the order of their factors."""
        frailty = [(self.design.frailty.name,)] if self.design.frailty else []
        return {frozenset(term) for term in [*self.design.terms, *frailty] if term}

    @property
    def solution(self) -> Solution:
        """The maximum."""
        return self.parameters.solution


def _varied_records(records: Records) -> Ints:
    """Some records from all over, some with events, and some with each level or extreme value."""
    rng = np.random.default_rng(0)
    picked = [
        rows if len(rows) <= _SAMPLED else rng.choice(rows, _SAMPLED)
        for rows in (np.arange(len(records)), np.flatnonzero(records.events))
    ]
    for values in records.columns.values():
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        picked.append(np.array([numbers.argmin(), numbers.argmax()]))
        if len(pd.unique(numbers[picked[0]])) <= _MOST_LEVELS:
            picked.append(np.flatnonzero(~pd.Series(numbers).duplicated().to_numpy())[:_SAMPLED])
    return np.unique(np.concatenate(picked))


def along_records(records: Records) -> Points:
    """Points within records, and at their events."""
    some = _varied_records(records)
    record = np.repeat(some, max(_SAMPLED // len(some), 1))
    share = np.random.default_rng(0).uniform(0.01, 0.99, len(record))
    cases = some[records.events[some] > 0]
    record, share = np.append(record, cases), np.append(share, np.ones(len(cases)))
    return Points(record, share * records.duration[record])


def within_risk_sets(risk: RiskSets, scale: str, records: Records) -> Points:
    """Members of some risk sets on `scale`: all if the sets are small, and few if large."""
    first, stop = risk.ranges.first, risk.ranges.stop
    is_small = (stop - first).sum() <= 20 * len(records)
    some = np.arange(len(records)) if is_small else _varied_records(records)
    some = some[stop[some] > first[some]]
    chosen = np.arange(0, risk.size, max(int((stop - first)[some].sum()) // (10 * _SAMPLED), 1))
    member, place = expand_ranges(*(np.searchsorted(chosen, end[some]) for end in (first, stop)))
    record, time_index = some[member], chosen[place]
    return Points(record, risk.times[time_index] - records.starts[scale][record], time_index)


class Nesting:
    """The designs of two fits to the same follow-up, at the same points."""

    def __init__(self, smaller: Comparable, larger: Comparable) -> None:
        self.designs = smaller.design, larger.design
        self.has_records = smaller.records is not None and larger.records is not None
        if smaller.records is None or larger.records is None:
            records, sets = _made_up(smaller, larger)
            self.smaller = smaller.read(records, records.duration)
            self.larger = larger.read(records, records.duration)
            self.sets = sets if larger.conditioned_on else None
        else:
            points = larger.sample(larger.records)
            record, elapsed = _same_points(larger.records, points, smaller.records)
            self.smaller = smaller.read(smaller.records.select(record), elapsed)
            self.larger = larger.read(larger.records.select(points.record), points.elapsed)
            self.sets = points.sets

    def require_nested(self) -> None:
        """Refuse unless the larger holds all of the smaller."""
        design, other = self.designs
        names, columns = list(design.coefficient_names), self._own(0)
        # A smooth has no fixed span, and lies within any smooth or surface of its variables.
        smoothed = other.variables_of(n for n, f in other.factors.items() if f.smooth or f.random)
        kept, shrunken = np.ones(len(names), dtype=bool), shrunken_columns(design)
        for term, at in design.terms.items():
            if design.variables_of(term) <= smoothed:
                kept[np.intersect1d(shrunken, at).astype(np.intp)] = False
        names, columns = [n for n, k in zip(names, kept, strict=True) if k], columns[kept]
        if (cells := self.smaller.cells) is not None:
            # One random function of the cells stands for all: it is spanned only if they are.
            levels = np.random.default_rng(0).normal(size=int(cells.max()) + 2)
            names, columns = [*names, "baseline"], np.vstack([columns, levels[cells]])
        wanted = np.vstack([columns, self._offset()])
        lacking = self._regressed(wanted, self._own(1))[1]
        if not lacking.any():
            return
        parts = [name for name, lacks in zip(names, lacking, strict=False) if lacks]
        what = listing(parts) if parts else "offset or reference rates (expected=)"
        unseen = (
            " Without their records, columns of different names count as unrelated; if one was "
            "made from another, write that in the formula."
        )
        raise LexisError(
            f"The fits are not nested: the second does not contain the first's {what}. Add these "
            "to the second, with the same knots or bands; give the smaller fit first; or compare "
            f"the fits by .aic.{'' if self.has_records else unseen}"
        )

    def place(self, estimated: Bools, cells: Ints) -> tuple[Floats, Floats, bool]:
        """The smaller model, as a point and (k, m) directions among the larger's coefficients.

        These are its baseline's `cells` and the `estimated` columns; but the cells are left out if
        the baselines are the same, which the last value says.
        """
        own, others = self._own(1)[estimated], self._own(0)
        mine, theirs = self.larger.cells, self.smaller.cells
        is_shared = mine is None or (theirs is not None and _same_groups(mine, theirs))
        if theirs is not None and not (is_shared and mine is not None):
            others = np.vstack([others, theirs == np.unique(theirs)[:, None]])
        wanted = np.vstack([self._offset(), others])
        found, lacking, rank = self._regressed(wanted, own)
        unseen = not is_shared and mine is not None and not np.isin(cells, mine).all()
        if lacking.any() or rank < len(own) or unseen:
            raise LexisError(
                "With sandwich standard errors the test is Wald's, and the coefficients that the "
                "first fit lacks could not be told. Name them, in larger.wald(term)."
            )
        if not is_shared:
            assert mine is not None
            place = pd.Index(cells).get_indexer(pd.Index(mine))
            rest = (wanted - found.T @ own)[:, place >= 0]
            means = sum_by(place[place >= 0], rest, len(cells)) / np.bincount(place[place >= 0])
            found = np.vstack([means.T, found])
        return found[:, 0], found[:, 1:], is_shared

    def _own(self, which: int) -> Floats:
        seen = (self.smaller, self.larger)[which]
        return seen.columns[: len(self.designs[which].coefficient_names)]

    def _offset(self) -> Floats:
        """The smaller's, less the larger's."""
        first, second = (
            seen.columns[len(design.coefficient_names) :].sum(axis=0) + seen.offset
            for design, seen in zip(self.designs, (self.smaller, self.larger), strict=True)
        )
        return np.where(np.abs(first - second) > 1e-10, first - second, 0.0)

    def _regressed(self, wanted: Floats, on: Floats) -> tuple[Floats, Bools, int]:
        """The (p, k) coefficients within the larger's cells; which leave something; the rank."""
        groups = self.larger.cells if self.sets is None else self.sets
        (wanted, size), (on, unit) = (_centred(columns, groups) for columns in (wanted, on))
        found, _, rank, _ = np.linalg.lstsq(on.T, wanted.T, rcond=1e-11)
        found[np.abs(found) < 1e-9] = 0.0
        lacking = np.linalg.norm(wanted - found.T @ on, axis=1) > _LEFT_OVER
        return found * size / unit[:, None], lacking, int(rank)


def _centred(columns: Floats, groups: Ints | None) -> tuple[Floats, Floats]:
    """Within groups, and in units of their former spread, which come with them."""
    whole = np.linalg.norm(columns, axis=1)
    if groups is None:
        size = np.where(whole > 0, whole, 1.0)
        return columns / size[:, None], size
    columns = columns - columns.mean(axis=1, keepdims=True)
    size = np.maximum(np.linalg.norm(columns, axis=1), 1e-5 * whole + 1e-300)
    group = np.unique(groups, return_inverse=True)[1]
    centred = columns - (sum_by(group, columns, group.max() + 1) / np.bincount(group))[:, group]
    centred[np.linalg.norm(centred, axis=1) < 1e-10 * size] = 0.0
    return centred / size[:, None], size


def _same_groups(one: Ints, other: Ints) -> bool:
    n_pairs = len(number_groups([one, other], len(one))[1])
    return len(np.unique(one)) == len(np.unique(other)) == n_pairs


def _same_points(records: Records, sample: Points, others: Records) -> tuple[Ints, Floats]:
    """Those in other records of the same persons, which may be cut or ordered otherwise."""
    ids = [pd.Index(own.ids[own.row]) for own in (records, others)]
    if ids[0].equals(ids[1]) and np.array_equal(records.duration, others.duration):
        return sample.record, sample.elapsed
    keys = [pd.factorize(ids[0].append(ids[1]))[0]]
    if "lex_to" in records.columns and "lex_to" in others.columns:
        keys.append(np.append(records.columns["lex_to"].codes, others.columns["lex_to"].codes))
    life, other_life = np.split(number_groups(keys, len(keys[0]))[0], [len(records)])
    ends, other_ends = (
        pd.Series(own.duration).groupby(key).cumsum().to_numpy()
        for own, key in ((records, life), (others, other_life))
    )
    time = (ends - records.duration)[sample.record] + sample.elapsed
    order = np.argsort(other_life, kind="stable")
    # Complex numbers sort by person, and then by time.
    wanted = life[sample.record] + 1j * time * (1 - 1e-12)
    record = order.take(np.searchsorted((other_life + 1j * other_ends)[order], wanted), mode="clip")
    duration = others.duration[record]
    return record, np.clip(time - other_ends[record] + duration, 1e-9 * duration, duration)


def _made_up(smaller: Comparable, larger: Comparable) -> tuple[Records, Ints]:
    """Records with every variable drawn by itself; and sets that share what is conditioned on."""
    rng, settings = np.random.default_rng(0), (smaller.setting, larger.setting)
    sets, layout = rng.integers(0, _MADE_UP_SETS, _SAMPLED), larger.setting.layout
    columns, starts = {}, {}
    for name in dict.fromkeys(name for setting in settings for name in setting.design.types):
        users = [setting for setting in settings if name in setting.design.types]
        design, values = users[-1].design, _drawn(rng, name, users)
        values = values[sets] if name in larger.conditioned_on else values
        if name not in design.scales:
            columns[name] = values
        elif len(breaks := (smaller.breaks or {}).get(name, ())):
            starts[name] = np.append(values.min(), breaks)[np.searchsorted(breaks, values)]
        else:
            starts[name] = values.astype(float)
    each, ones = np.arange(_SAMPLED), np.ones(_SAMPLED)
    duration = ones * (10 * layout.tolerance if layout else 1.0)
    return Records(columns, starts, duration, 0 * ones, ones, each, each, each), sets


def _drawn(rng: np.random.Generator, name: str, users: list[ModelInfo]) -> Any:
    design = users[-1].design
    kind, levels = design.types[name], next(filter(None, (levels_of(s, name) for s in users)), None)
    if levels is not None:
        drawn = pd.Series(levels).to_numpy()[rng.integers(0, len(levels), _SAMPLED)]
        return drawn if kind.labels is None else pd.Categorical(drawn, dtype=kind.labels)
    low, high = users[-1].account.ranges.get(name) or design.ranges[name]
    drawn = rng.uniform(low, high, _SAMPLED)
    return drawn.round().astype(int) if kind.kind == "i" and name not in design.scales else drawn
