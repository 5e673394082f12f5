"""Table 1: the persons at entry, by group, with standardised differences.

The standardised difference is (m1 - m0) / sqrt((v0 + v1) / 2). The means m are weighted. The
variances v never are, so weighting moves only the numerator; a level's is p (1 - p).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.columns import as_list, column, sorted_labels, warn_of_lookalikes
from lexis.core.disclosure import HIDDEN, Relation, hidden_counts, is_small, read_min_count
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.groups import number_groups
from lexis.core.text import (
    DASH,
    Labels,
    inert_frame,
    level_in_words,
    read_digits,
    read_labels,
    warn_of_other_levels,
)
from lexis.core.weights import Weights
from lexis.followup.columns import weights_of
from lexis.followup.lexis import carried_by, follow_up_of

ALL, MISSING, SMD = "All", "Missing", "smd"
_MOST_LEVELS, _MOST_GROUPS = 500, 100
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64")
_TOLD_BY_MOMENTS = 3  # the counts of so many values follow from their total, mean and variance
_COST_OF_A_TOTAL, _COST_OF_PERSONS = 3.0, 1000.0
Line = tuple[str, str, list[str], float]


def describe(
    lx: Any,
    columns: Any,
    *,
    by: Any = None,
    sampling_weights: Any = None,
    frequency_weights: Any = None,
    labels: Labels | None = None,
    median: Any = None,
    digits: int = 1,
    min_count: int | None = None,
) -> pd.DataFrame:
    """Table 1: the persons' characteristics at entry, with standardised differences.

    Parameters
    ----------
    lx
        A Lexis object. Each person counts once, with the values and weight of their first record.
    columns
        Covariates, time scales or ``"lex_state"``. A number gets its mean and standard deviation.
        Text, a category, a boolean, a 0/1 column, and one whose levels have `labels` get the count
        of each level, and its percentage of those with a value. Missing values get a row.
    by
        A column or several, at entry. Persons for whom it is missing form a group, which has no
        part in ``smd``.
    sampling_weights, frequency_weights
        A column, or a value for each record. Sampling weights, as for treatment, apply to
        every count and mean, but not the denominator of ``smd``. Frequency weights count copies.
    labels
        Words for variables and levels, as in `PoissonFit.table`.
    median
        Those of `columns` that get the median and quartiles instead. These are the least values
        that reach their share of the weight; one that meets it exactly is averaged with the next.
    digits
        The number of decimals. A small standard deviation gets more, to show two figures.
    min_count
        Write "hidden" for each count of persons from 1 to under this, and for the numbers from
        which it could be worked out. ``smd`` is then missing in their rows.

    Returns
    -------
    A frame indexed by ``Variable`` and ``Level``, with a column of text for ``All`` and for each
    group. With `by`, the number ``smd`` is the second group's mean less the first's, over the root
    of their mean unweighted variance, as MatchIt has it for the estimand "ATE". With more groups it
    is the highest mean less the lowest, over the root of the mean variance of all.

    See Also
    --------
    PoissonFit.table : The effects, in the same form.

    Examples
    --------
    >>> labels = {"sex": {1: "Men", 2: "Women"}, "age": "Age"}
    >>> lexis.describe(lx, "age", by="sex", labels=labels).round(2)
                               All         Men       Women   smd
    Variable Level
    Persons                    228         138          90   NaN
    Age      mean (SD)  62.4 (9.1)  63.3 (9.1)  61.1 (8.8) -0.25
    """
    follow_up, (words, level_words) = follow_up_of(lx), read_labels(labels)
    names, medians, digits = as_list(columns), as_list(median), read_digits(digits)
    weights = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    first = follow_up.first_of_person
    weight = weights_of(follow_up, weights)[first] if weights else np.ones(first.sum())
    if not weight.any():
        raise LexisError("There is nobody to describe: no persons, or none with a weight above 0.")
    if others := [name for name in medians if name not in names]:
        raise LexisError(f"median has {listing(others)}, which is not among the columns.")

    def at_entry(name: Any, argument: str) -> "pd.Series[Any]":
        if name in ("lex_dur", "lex_next"):
            raise LexisError(f"{name!r} is not known at entry. For follow-up, use lexis.tabulate.")
        values = column(follow_up.frame, name, argument)
        return values[first].set_axis(follow_up.person_ids)

    groups = [at_entry(name, "by") for name in as_list(by)]
    persons = _Persons.of(groups, words, level_words, weight, bool(weights and weights.is_sampling))
    if (cluster := carried_by(lx).cluster) is not None and min_count is not None:
        original = pd.factorize(follow_up.frame[cluster][first])[0]
        persons = replace(persons, part=1 / np.bincount(original)[original])
    variables = [
        _Variable.of(at_entry(name, "columns"), words, level_words, name in medians)
        for name in names
    ]
    hidden = _hidden(persons, variables, 1 if min_count is None else read_min_count(min_count))
    lines = list(persons.lines(hidden[0][0], digits))
    for variable, own in zip(variables, hidden[1:], strict=True):
        lines += variable.lines(persons, own, digits, min_count or 1)
    index = pd.MultiIndex.from_tuples([line[:2] for line in lines], names=["Variable", "Level"])
    if index.has_duplicates:
        raise LexisError(
            f"Two rows would be called {listing(index[index.duplicated()][0])}. Name each column "
            "once, and give each level a label of its own: labels merge nothing."
        )
    table = pd.DataFrame([line[2] for line in lines], index, persons.headings, dtype=str)
    if groups:
        table[SMD] = [line[3] for line in lines]
    return inert_frame(table)


@dataclass(frozen=True)
class _Persons:
    """Each person's group, weight and number of copies. `compared` are the groups with no gap."""

    group: Ints
    headings: list[str]
    compared: list[int]
    weight: Floats
    copies: Floats
    is_sampled: bool
    part: Floats | float = 1.0  # of a real person, where a design has copied them

    @classmethod
    def of(
        cls,
        by: "list[pd.Series[Any]]",
        words: Mapping[str, str],
        level_words: Mapping[str, Mapping[Any, str]],
        weight: Floats,
        is_sampled: bool,
    ) -> "_Persons":
        coded = [_coded(values) for values in by]
        group, first = number_groups((codes for codes, _ in coded), len(weight))
        if len(first) > _MOST_GROUPS:
            raise LexisError(
                f"by makes {len(first):,} groups, too many for a column each. Band a continuous "
                "variable with pd.cut."
            )
        parts, is_whole = [], np.ones(len(first), dtype=bool)
        for values, (codes, levels) in zip(by, coded, strict=True):
            name = str(values.name)
            given, title = level_words.get(name, {}), words.get(name, name)
            warn_of_other_levels(name, given, levels)
            own = [
                level_in_words(level, given)
                if isinstance(level, str) or {level, str(level)} & given.keys()
                else f"{title}: {level_in_words(level, {})}"
                for level in levels
            ]
            parts.append(np.array([*own, f"{title}: missing"])[codes[first]].tolist())
            is_whole &= codes[first] < len(levels)
        headings = [ALL, *map(", ".join, zip(*parts, strict=True))]
        if len({*headings, SMD}) <= len(headings):
            raise LexisError(
                f"The groups of by need headings that differ, and are not {ALL!r} or {SMD!r}, but "
                f"have {listing(headings[1:])}. Rename them with labels=."
            )
        copies = np.ones(len(weight)) if is_sampled else weight
        return cls(group, headings, np.flatnonzero(is_whole).tolist(), weight, copies, is_sampled)

    @property
    def counted(self) -> Floats:
        """How many persons each stands for in the table, unweighted."""
        return self.copies * (self.weight > 0)

    def sums(self, codes: Ints, size: int, amounts: Floats) -> Floats:
        """(size, columns) The sums for each code: of all, and in each group."""
        groups = len(self.headings) - 1 or 1
        cells = np.bincount(codes * groups + self.group, amounts, size * groups).reshape(size, -1)
        return np.column_stack([cells.sum(axis=1), cells])[:, : len(self.headings)]

    def members(self) -> Iterator[Bools]:
        """Marks the persons of each column."""
        yield np.ones(len(self.group), dtype=bool)
        yield from (self.group == k for k in range(len(self.headings) - 1))

    def number(self, value: float, digits: int) -> str:
        """A count as text."""
        return f"{value:,.{digits * self.is_sampled}f}"

    def lines(self, hidden: Bools, digits: int) -> Iterator[Line]:
        """The size of each group."""
        sizes = self.sums(0 * self.group, 1, self.counted)[0]
        yield "Persons", "", _unless(hidden, [self.number(n, 0) for n in sizes]), np.nan
        if self.is_sampled:
            sizes = self.sums(0 * self.group, 1, self.weight)[0]
            texts = [self.number(n, digits) for n in sizes]
            yield "Persons", "weighted", _unless(hidden, texts), np.nan

    def difference(self, means: Floats, variances: Floats) -> float:
        """The standardised difference, from each column's weighted mean and plain variance."""
        if len(self.compared) < 2:
            return np.nan
        means, variances = means[1:][self.compared], variances[1:][self.compared]
        gap = means[1] - means[0] if len(means) == 2 else np.ptp(means)
        if abs(gap) <= 1e-13 * np.abs(means).max():
            return 0.0
        with np.errstate(divide="ignore"):
            return float(gap / np.sqrt(variances.mean()))


@dataclass(frozen=True)
class _Variable:
    """Each person's level, or one past the last where it is missing. A number has one level."""

    name: str
    levels: list[str]
    codes: Ints
    numbers: Floats | None = None
    has_median: bool = False

    @classmethod
    def of(
        cls,
        values: "pd.Series[Any]",
        words: Mapping[str, str],
        level_words: Mapping[str, Mapping[Any, str]],
        has_median: bool,
    ) -> "_Variable":
        name, kind = str(values.name), pd.api.types.infer_dtype(values)
        given = {k: v for k, v in level_words.get(name, {}).items() if k != "per unit"}
        if kind in _DATES:
            raise LexisError(f"{name!r} holds dates or times. Convert it with lexis.to_years.")
        if kind in _NUMBERS:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            if (infinite := np.isinf(numbers)).any():
                raise LexisError(
                    f"{name!r} is infinite for {name_ids(values.index[infinite])}. Correct these "
                    "values, or make them missing."
                )
            missing = np.isnan(numbers)
            if has_median or not (given or np.isin(numbers[~missing], (0, 1)).all()):
                level = "median (quartiles)" if has_median else "mean (SD)"
                codes = missing.astype(np.intp)
                return cls(words.get(name, name), [level], codes, numbers, has_median)
        if has_median:
            raise LexisError(f"median has {name!r}, which does not hold numbers.")
        codes, levels = _coded(values)
        if len(levels) > _MOST_LEVELS:
            raise LexisError(
                f"{name!r} has {count(len(levels), 'level')}, too many for a row each. Merge "
                "levels; or, if they are numbers, convert the column with pd.to_numeric."
            )
        warn_of_other_levels(name, given, levels)
        return cls(words.get(name, name), [level_in_words(v, given) for v in levels], codes)

    def sums(self, persons: _Persons, amounts: Floats) -> Floats:
        """(levels + 2, columns) Those of each level, of the missing, and of all with a value."""
        sums = persons.sums(self.codes, len(self.levels) + 1, amounts)
        return np.vstack([sums, sums[:-1].sum(axis=0)])

    def lines(self, persons: _Persons, hidden: Bools, digits: int, least: int) -> Iterator[Line]:
        """Its rows. `hidden` is shaped as the `sums`."""
        sums, plain = self.sums(persons, persons.weight), self.sums(persons, persons.copies)
        if self.numbers is not None:
            yield self._summary(persons, self.numbers, hidden[-1], digits, least)
        for k, level in enumerate(self.levels if self.numbers is None else ()):
            with np.errstate(invalid="ignore"):
                shares, p = sums[k] / sums[-1], plain[k] / plain[-1]
            texts = [
                persons.number(n, digits) + (f" ({100 * share:.{digits}f}%)" if has_share else "")
                for n, share, has_share in zip(
                    sums[k], shares, ~hidden[-1] & (sums[-1] > 0), strict=True
                )
            ]
            smd = np.nan if hidden[[k, -1]].any() else persons.difference(shares, p * (1 - p))
            yield self.name, level, _unless(hidden[k], texts), smd
        if sums[-2].any():
            texts = [persons.number(n, digits) for n in sums[-2]]
            name = MISSING if MISSING not in self.levels else "No value"
            yield self.name, name, _unless(hidden[-2], texts), np.nan

    def _summary(
        self, persons: _Persons, numbers: Floats, unsized: Bools, digits: int, least: int
    ) -> Line:
        """A number's row. `unsized` marks the columns where the count of its values is hidden."""
        texts, moments, too_few = [], [], []
        for member in persons.members():
            own = member & (self.codes == 0)
            x, weight, copies = numbers[own], persons.weight[own], persons.copies[own]
            mean, variance = _moments(x, weight, persons.is_sampled)
            moments.append((mean, _moments(x, copies, False)[1]))
            too_few.append(
                least > 1 and _tells_a_count(x, (persons.counted * persons.part)[own], least)
            )
            if not weight.any():
                texts.append("no values")
            else:
                quartiles = _quartiles(x, weight) if self.has_median else None
                texts.append(_as_text(mean, np.sqrt(variance), quartiles, digits))
        hidden = np.array(too_few)
        # The mean of all is that of the groups' means, and so tells their sizes, or the last mean.
        hidden[0] |= hidden.any() or (unsized[1:].any() and not self.has_median)
        smd = np.nan if any(too_few) else persons.difference(*np.array(moments).T)
        return self.name, self.levels[0], _unless(hidden, texts), smd


def _coded(values: "pd.Series[Any]") -> tuple[Ints, list[Any]]:
    """Each person's place among the levels that occur. Blank text is missing, as in a model."""
    codes, distinct = pd.factorize(values, sort=isinstance(values.dtype, pd.CategoricalDtype))
    found = distinct.tolist()
    levels = [level for level in found if not isinstance(level, str) or level.strip()]
    if not isinstance(values.dtype, pd.CategoricalDtype):
        levels = sorted_labels(levels)
    warn_of_lookalikes(levels, f"The column {values.name!r}")
    place = {level: k for k, level in enumerate(levels)}
    return np.array([*(place.get(v, len(levels)) for v in found), len(levels)])[codes], levels


def _moments(x: Floats, weight: Floats, is_sampled: bool) -> tuple[float, float]:
    """The weighted mean, and the unbiased variance: for copies, or else for weights of any unit."""
    if not (total := weight.sum()):
        return np.nan, np.nan
    mean = x[0] + weight @ (x - x[0]) / total
    free = total - (weight @ weight / total if is_sampled else 1.0)
    return mean, weight @ (x - mean) ** 2 / free if free > 1e-9 * total else np.nan


def _quartiles(x: Floats, weight: Floats) -> Floats:
    order = np.argsort(x)
    reached, wanted = np.cumsum(weight[order]) / weight.sum(), np.array([0.25, 0.5, 0.75])
    sides = [x[order][np.searchsorted(reached, wanted + slack)] for slack in (-1e-10, 1e-10)]
    return np.asarray(np.mean(sides, axis=0))


def _as_text(mean: float, sd: float, quartiles: Floats | None, digits: int) -> str:
    decimals = max(digits, 1 - int(np.floor(np.log10(sd)))) if 0 < sd < 1 else digits
    numbers = [mean, sd] if quartiles is None else quartiles[[1, 0, 2]]
    first, *rest = (f"{value:z,.{decimals}f}".replace("-", DASH) for value in numbers)
    spread = (" to " if min(numbers) < 0 else DASH).join(rest)
    return first if np.isnan(numbers[1]) else f"{first} ({spread})"


def _unless(hidden: Bools, texts: list[str]) -> list[str]:
    return [HIDDEN if is_hidden else text for is_hidden, text in zip(hidden, texts, strict=True)]


def _tells_a_count(x: Floats, counted: Floats, min_count: int) -> bool:
    """Whether a mean is of few persons, or is a small count in disguise, as of a rare score."""
    counts = np.bincount(pd.factorize(x)[0], counted)
    telling = [counts.sum(), counts.sum() - counts.max(initial=0.0)]
    telling += list(counts) if np.count_nonzero(counts) <= _TOLD_BY_MOMENTS else []
    return bool(is_small(telling, min_count).any())


def _hidden(persons: _Persons, variables: list[_Variable], min_count: int) -> list[Bools]:
    """What to hide of the groups' sizes, and then of each variable's `sums`."""
    counted = persons.counted * persons.part
    blocks = [persons.sums(0 * persons.group, 1, counted)]
    blocks += [variable.sums(persons, counted) for variable in variables]
    counts, ends = np.vstack(blocks), np.cumsum([len(block) for block in blocks])
    if not is_small(counts, min_count).any():
        return np.split(np.zeros(counts.shape, dtype=bool), ends[:-1])
    cell = np.arange(counts.size).reshape(counts.shape)
    rows, cost = np.split(np.arange(len(counts)), ends[:-1])[1:], np.ones(counts.shape)
    cost[0] = _COST_OF_PERSONS
    in_each_column = list(_same_persons(variables, rows, counted > 0))
    for variable, own in zip(variables, rows, strict=True):
        in_each_column += [(own[:-2], own[-1:]), (own[-2:], np.zeros(1, dtype=np.intp))]
        # Percentages tell how many have a value, but nothing does so for a number.
        cost[own[-1]] = 2.0
        if variable.numbers is not None:
            cost[own[[0, -1]]] = 0.0
    cost[:, 0] *= _COST_OF_A_TOTAL
    relations: list[Relation] = [
        (places[a].tolist(), places[b].tolist()) for a, b in in_each_column for places in cell.T
    ]
    relations += [(list(row[1:]), [row[0]]) for row in cell if len(row) > 1]
    hidden = hidden_counts(counts.ravel(), relations, min_count, cost.ravel())
    return np.split(hidden.reshape(counts.shape), ends[:-1])


def _same_persons(
    variables: list[_Variable], rows: list[Ints], present: Bools
) -> Iterator[tuple[Ints, Ints]]:
    """Levels of two variables that hold the same persons, as stages III and IV and "advanced"."""
    for (one, of_one), (other, of_other) in combinations(zip(variables, rows, strict=True), 2):
        places, split = np.append(of_one[:-1], of_other[:-1]), len(of_one) - 1
        pairs = np.bincount((one.codes * len(places) + split + other.codes)[present])
        links = np.divmod(np.flatnonzero(pairs), len(places))
        graph = scipy.sparse.coo_array((np.ones(len(links[0])), links), shape=(len(places),) * 2)
        part = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        for k in np.unique(part[links[0]])[1:]:  # the first follows from the others
            yield places[:split][part[:split] == k], places[split:][part[split:] == k]
