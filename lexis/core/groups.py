"""The groups that columns make: their numbers, and whether they are small sets.

In matched pairs and other small sets, persons cannot be taken one by one, and a rate for each set
would bias the other estimates.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.errors import LexisError

_MOST_IN_A_STRATUM, _FEWEST_STRATA = 25, 10
# The bias of a rate for each level, in standard errors, goes with the root of levels / size.
_MOST_IN_A_LEVEL, _LEVELS_A_MEMBER, _FEWEST_LEVELS = 10, 10, 20
_MORE_THAN_AGES, _FEW_ROWS = 150, 5
_SLOPE, _Z = -0.25, -3.0
_SWEEPS, _MOST_VALUES = 20, 100


def number_groups(columns: Iterable[Any], size: int, sort: bool = True) -> tuple[Ints, Ints]:
    """The group of each of `size` rows, and the first row of each group.

    Groups are the combinations that occur: in sorted order, or else in order of appearance. Missing
    is a value of its own, and sorts last. Without columns there is one group.
    """
    group = np.zeros(size, dtype=np.intp)
    for number, values in enumerate(columns):
        codes, levels = pd.factorize(pd.Series(values, copy=False), sort=sort)
        if number or codes.min(initial=0) < 0:
            codes = pd.factorize(group * (len(levels) + 1) + codes % (len(levels) + 1), sort)[0]
        group = codes
    first = np.empty(group.max(initial=-1) + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(size)[::-1]
    return group, first


def small_strata(person: Ints, stratum: Ints, copies: Floats | None = None) -> Ints | None:
    """Each person's cluster, if many strata are small: their stratum, or else themselves.

    A stratum's residuals add up to 0, so a sandwich by person misses 1 / m of the variance in
    strata of m. Strata that share a person count as one. The records come person by person, and
    may stand for several `copies`.
    """
    if (size := int(stratum.max()) + 1) < _FEWEST_STRATA:
        return None
    opens = starts_of_runs(person)
    moves = np.flatnonzero(starts_of_runs(stratum) & ~opens)
    links = np.ones(len(moves)), (stratum[moves - 1], stratum[moves])
    graph = scipy.sparse.coo_array(links, shape=(size, size))
    joined = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][stratum[opens]]
    members = np.bincount(joined, None if copies is None else copies[opens])
    is_small = (members <= _MOST_IN_A_STRATUM) & (np.bincount(joined) > 1)
    if is_small.sum() < _FEWEST_STRATA:
        return None
    return pd.factorize(np.where(is_small[joined], joined, size + np.arange(len(joined))))[0]


def copies_in_sets(sets: Ints, copies: Floats) -> Floats:
    """The independent copies of each of `small_strata`: only a person who stays alone has any."""
    return np.where(np.bincount(sets) > 1, 1.0, np.bincount(sets, copies))


def are_small_sets(levels: int, members: float) -> bool:
    """Whether a rate for each level, of these persons or events in all, would bias the others."""
    each = members / levels
    return each <= _MOST_IN_A_LEVEL and levels >= max(_FEWEST_LEVELS, _LEVELS_A_MEMBER * each)


def refuse_sets_in_table(
    columns: Mapping[Any, Any], suspects: Collection[Any], events: Floats, time: Floats
) -> None:
    """Refuse a rate for each value of a suspect column, if these are small sets of persons.

    A table does not count persons. But where a row has a few, each event cuts its time short, so
    the events do not rise in proportion to the time, as they do in a case series.
    """
    used = time > 0
    for name in suspects:
        levels = pd.Series(columns[name][used]).nunique(dropna=False)
        may_be_ages = levels <= _MORE_THAN_AGES and used.sum() > _FEW_ROWS * levels
        if not levels or may_be_ages or not are_small_sets(levels, events.sum()):
            continue
        factors = [_coded(values[used], other == name) for other, values in columns.items()]
        score, information = _score_of_time(factors, events[used], time[used])
        if score < min(_SLOPE * information, _Z * np.sqrt(information), _Z):
            raise LexisError(
                f"{name!r} has {levels:,} levels that seem to hold a few persons each, whose "
                "events end their follow-up. A rate for each level then biases the ratios. Use "
                f"lexis.cox(..., strata={name!r}) on the follow-up. If the events do not shorten "
                "the person-time, give robust=False to take them as Poisson counts."
            )


def _coded(values: Any, in_full: bool) -> Ints:
    """A column as a factor; a measurement in twenty classes."""
    codes, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    if in_full or len(distinct) <= _MOST_VALUES or values.dtype.kind != "f":
        return np.asarray(codes)
    ranks: Ints = np.argsort(np.argsort(np.asarray(distinct)))
    return ranks[codes] * 20 // len(distinct)


def _score_of_time(factors: list[Ints], events: Floats, time: Floats) -> tuple[float, float]:
    """The score for log(time) beside its offset and the factors, and its information."""

    def ratio(codes: Ints, top: Floats, bottom: Floats) -> Floats:
        return (np.bincount(codes, top) / np.maximum(np.bincount(codes, bottom), 1e-300))[codes]

    expected, residual = time, np.log(time)
    for codes in factors * _SWEEPS:
        expected = expected * ratio(codes, events, expected)
    for codes in factors * _SWEEPS:
        residual = residual - ratio(codes, expected * residual, expected)
    return float((events - expected) @ residual), float(expected @ residual**2)
