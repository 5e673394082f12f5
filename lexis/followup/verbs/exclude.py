"""Dropping whole persons, reason by reason, by conditions that are read at entry.

To pandas, `bmi > 30` is false where `bmi` is missing, which would let those persons in unseen. So a
condition is given columns whose comparisons are missing where a value is. pandas' `&`, `|` and `~`
then follow three-valued logic, and what is still missing at the end cannot be decided.

A condition can escape those columns, through bare arrays, `apply` or `sum(axis=1)`. So it is also
tried with values in the gaps, of each column whose missing values it has not dealt with itself.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.followup.build.rows import with_excluded
from lexis.followup.follow_up import FollowUp
from lexis.followup.verbs.selection import query_variables

_OF_THE_FUTURE = ["lex_dur", "lex_next"]
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_HUGE = 1e30
_DONORS = 3  # of values, among the persons with each answer
_FOR_MISSING = ("isna", "isnull", "notna", "notnull", "fillna", "dropna", "combine_first")
_FOR_MISSING_IN_ARRAYS = {*_FOR_MISSING, "isnan", "isnat", "isfinite", "nan_to_num", "isinstance"}
# The names of the columns whose missing values the running condition has dealt with.
_SETTLED: ContextVar[set[Any]] = ContextVar("settled")


def _settle(*names: Any) -> None:
    _SETTLED.get(set()).update(names)


class _Column(pd.Series):
    """A column whose comparisons are missing where either side is."""

    @property
    def _constructor(self) -> Any:
        return _Column

    @property
    def dt(self) -> Any:  # type: ignore[override]
        return _Accessor(pd.Series(self), "dt")

    @property
    def str(self) -> Any:  # type: ignore[override]
        return _Accessor(pd.Series(self), "str")


class _Accessor:
    """pandas' `.dt` or `.str`, giving such columns. A test is missing unless `na=` settles it."""

    def __init__(self, values: "pd.Series[Any]", name: str) -> None:
        self._missing, self._members = values.isna(), getattr(values, name)

    def __getattr__(self, name: str) -> Any:
        if not callable(member := getattr(self._members, name)):
            return self._column(member)
        return lambda *given, **options: self._column(member(*given, **options), "na" in options)

    def __getitem__(self, key: Any) -> Any:
        return self._column(self._members[key])

    def _column(self, made: Any, is_settled: bool = False) -> Any:
        if is_settled:
            _settle(self._missing.name)
        if not isinstance(made, pd.Series):
            return made
        if pd.api.types.infer_dtype(made) == "boolean":
            made = made.astype("boolean").mask(self._missing & (not is_settled))
        return _Column(made)


def _three_valued(method: str) -> Callable[..., Any]:
    def compare(self: Any, *others: Any, **options: Any) -> Any:
        answer = getattr(pd.Series, method)(self, *others, **options).astype("boolean")
        other = others[0] if others else options.get("other", options.get("values", ()))
        unknown, is_settled = pd.isna(self), options.get("fill_value") is not None
        if method == "isin":
            is_settled = bool(pd.Series(list(other), dtype=object).isna().any())
        elif isinstance(other, pd.Series | np.ndarray):
            unknown |= pd.isna(other)
        if is_settled:
            _settle(self.name, getattr(other, "name", self.name))
            return answer
        # On a plain Series, since `mask` may call `fillna`, which would count as the user's.
        return _Column(pd.Series(answer).mask(np.asarray(unknown)))

    return compare


for _method in (*_COMPARISONS, *(f"__{name}__" for name in _COMPARISONS), "isin"):
    setattr(_Column, _method, _three_valued(_method))


class _Entries(pd.DataFrame):
    """A row for each person, with such columns."""

    _constructor_sliced = _Column

    @property
    def _constructor(self) -> Any:
        return _Entries


def _settling(base: type, method: str) -> Callable[..., Any]:
    def settle(self: Any, *given: Any, **options: Any) -> Any:
        _settle(*(self.columns if self.ndim == 2 else [self.name]))
        _settle(*(other.name for other in given if isinstance(other, _Column)))
        return getattr(base, method)(self, *given, **options)

    return settle


for _method in _FOR_MISSING:
    setattr(_Entries, _method, _settling(pd.DataFrame, _method))
# A summary of a column is of those with a value, and decides nothing for the others.
for _method in (*_FOR_MISSING, "replace", "mean", "median", "quantile", "std", "min", "max"):
    setattr(_Column, _method, _settling(pd.Series, _method))


def exclude(follow_up: FollowUp, conditions: Any, variables: Mapping[str, Any]) -> FollowUp:
    """Drop the persons for whom a condition is true. Each is put only to those who remain."""
    if not isinstance(conditions, Mapping) or not conditions:
        raise LexisError("Give each reason its condition, as in {'Under 18': 'age < 18'}.")
    rows, person = np.flatnonzero(follow_up.first_of_person), follow_up.person
    entries = follow_up.frame.take(rows).drop(columns=_OF_THE_FUTURE)
    for name, values in list(entries.items()):
        if values.dtype == object and pd.api.types.infer_dtype(values) == "boolean":
            entries[name] = values.astype("boolean")
    remains, noted = np.ones(len(rows), dtype=bool), follow_up
    reasons = np.full(len(rows), None)
    for reason, condition in conditions.items():
        if not isinstance(reason, str) or not reason.strip():
            raise LexisError(f"A reason must be text, as the flow chart shows it, not {reason!r}.")
        known = query_variables(follow_up, condition, variables, rows[remains])
        gone = np.zeros(len(rows), dtype=bool)
        gone[remains] = _decide(entries.loc[remains], reason, condition, known)
        before = int(remains.sum())
        remains &= ~gone
        reasons[gone], records = reason, gone[person]
        noted = noted.noting(reason, records.sum(), (records & follow_up.is_event).sum())
        noted = replace(noted, flow=noted.flow.then(reason, before, int(remains.sum())))
    kept = with_excluded(noted, follow_up.frame.take(rows[~remains]), reasons[~remains])
    return kept.subset(remains[person]).noting_removed(follow_up, remains[person], None)


def _decide(entries: pd.DataFrame, reason: str, condition: Any, known: Mapping[str, Any]) -> Bools:
    """Whether the condition holds for each person."""
    what = f"The condition for {reason!r}"
    if not isinstance(condition, str) and not callable(condition):
        raise LexisError(
            f"{what} must be a query text, such as 'age < 18', or a function of the records at "
            f"entry, not {type(condition).__name__}. Make an array a column first, with lx.assign."
        )
    settled: set[Any] = set()
    token = _SETTLED.set(settled)
    try:
        answer = _evaluate(entries, condition, known)
    except (NameError, SyntaxError, TypeError, ValueError, AttributeError, KeyError) as error:
        raise _failure(entries, what, condition, error) from error
    finally:
        _SETTLED.reset(token)
    if isinstance(answer, np.ndarray | list) and np.shape(answer) == (len(entries),):
        answer = pd.Series(answer, entries.index)
    is_own = isinstance(answer, pd.Series) and answer.index.equals(entries.index)
    if not is_own or pd.api.types.infer_dtype(answer.dropna()) not in ("boolean", "empty"):
        raise LexisError(
            f"{what} must be true or false for each person, as 'age < 18' is. A function must "
            "compute it from the frame that it is given."
        )
    undecided = answer.isna().to_numpy()
    if not undecided.any():
        given = np.asarray(answer, dtype=bool)
        undecided = _hangs_on_missing(entries, condition, known, given, settled)
    if undecided.any():
        raise _undecided(entries.loc[undecided], what, condition)
    return np.asarray(answer, dtype=bool)


def _evaluate(entries: pd.DataFrame, condition: Any, known: Mapping[str, Any]) -> Any:
    if callable(condition):
        return condition(_Entries(entries.copy()))
    columns = {name: _Column(values) for name, values in entries.items()}

    def plain_name(quoted: re.Match[str]) -> str:
        if quoted[1]:
            return quoted[1]
        columns[name := f"_quoted_{quoted.start()}"] = columns[quoted[2]]
        return name

    text = _QUOTED.sub(plain_name, condition)
    return entries.eval(
        text, engine="python", resolvers=[columns], local_dict=known, global_dict={}
    )


def _hangs_on_missing(
    entries: pd.DataFrame,
    condition: Any,
    known: Mapping[str, Any],
    answer: Bools,
    settled: set[Any],
) -> Bools:
    """The persons for whom a condition answers differently with different values in the gaps."""
    # What it settled may have no column's name, or be a bare array: then any may be meant.
    is_trusted = settled - {*entries} if settled else _FOR_MISSING_IN_ARRAYS & {*_words(condition)}
    used = entries.columns if callable(condition) else _mentioned(entries.columns, condition)
    lacking = [name for name in used if name not in settled and entries[name].hasnans]
    if is_trusted or not lacking:
        return np.zeros(len(entries), dtype=bool)
    answers = []
    for values in _stand_ins(entries[lacking], answer):
        # Whatever the function makes of values that it was never meant for is no fault of its own.
        with suppress(Exception), np.errstate(all="ignore"):
            filled = _evaluate(entries.fillna(values), condition, known)
            answers.append(np.asarray(filled, dtype=bool))
    hangs = np.any(answers, axis=0) & ~np.all(answers, axis=0)
    hangs = hangs & entries[lacking].isna().any(axis=1).to_numpy()
    is_random = hangs.any() and not np.array_equal(_evaluate(entries, condition, known), answer)
    return np.asarray(hangs & (not is_random))


def _stand_ins(lacking: pd.DataFrame, answer: Bools) -> Iterator[dict[Any, Any]]:
    """Values for the gaps: extreme numbers, and those of a few persons with each answer."""
    numbers = [name for name, values in lacking.items() if values.dtype.kind == "f"]
    yield from (dict.fromkeys(numbers, far) for far in (-_HUGE, _HUGE) if numbers)
    for side in (answer, ~answer):
        known = {name: values[side].dropna() for name, values in lacking.items()}
        for k in range(_DONORS):
            if found := {n: v.iloc[len(v) * k // _DONORS] for n, v in known.items() if len(v)}:
                yield found


def _words(condition: Any) -> list[str]:
    """The names and texts in a function's code, and in the functions written inside it."""
    code = getattr(condition, "__code__", condition)
    if not hasattr(code, "co_names"):
        return [str(code)]
    return [*code.co_names, *(word for constant in code.co_consts for word in _words(constant))]


def _mentioned(names: Any, condition: Any) -> list[Any]:
    """Those of the columns that a condition spells out, for a message."""
    text = " ".join(_words(condition))
    return [name for name in names if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]


def _failure(entries: pd.DataFrame, what: str, condition: Any, error: Exception) -> LexisError:
    if future := _mentioned(_OF_THE_FUTURE, condition):
        return LexisError(
            f"{what} uses {listing(future)}, which is not known at entry, so it conditions on the "
            "future. To start follow-up later, use lx.window."
        )
    lacking = entries[_mentioned(entries.columns, condition)].isna().any(axis=1)
    if lacking.any() and re.search(r"\bNA\b|NaN|missing values", str(error)):
        return _undecided(entries.loc[lacking], what, condition)
    return LexisError(
        f"{what} failed: {type(error).__name__}: {error}. The columns are "
        f"{listing(entries.columns, 15)}."
    )


def _undecided(entries: pd.DataFrame, what: str, condition: Any) -> LexisError:
    lacking = list(entries.columns[entries.isna().any()])
    lacking = _mentioned(lacking, condition) or lacking
    name = str(lacking[0]) if lacking else "x"
    test = f"{name if name.isidentifier() else f'`{name}`'}.isna()"
    return LexisError(
        f"{what} cannot be decided for {count(len(entries), 'person')} "
        f"({name_ids(entries['lex_id'])}): {listing(lacking) or 'a value'} is missing at entry.",
        f"Exclude them first, under a reason of their own, as in {{'No {name}': {test!r}, ...}}; "
        f"or keep them, as in 'not {test} and ...'.",
    )
