"""The package's error and warning, and the phrases that their messages share.

A message is written once, where the fault is found, and is never edited afterwards. Advice that
differs between Python and the command line is put together with `worded` or `keyword`.
"""

import difflib
import inspect
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, get_args

import numpy as np
import pandas as pd

_SHOWN = 5


class LexisError(ValueError):
    """Bad input. The message names what is wrong, where, and the remedy."""

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(f"{problem} {remedy}".rstrip())
        self.problem, self.remedy = problem, remedy


class LexisWarning(UserWarning):
    """Something was left out, or a result needs care. Points at the caller's line."""


_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list instead of giving them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "lexis":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LexisWarning, stacklevel=level)


_in_command: ContextVar[bool] = ContextVar("in_command", default=False)
_NEGATED_FLAGS = {"dayfirst": "--monthfirst", "labels": "--no-labels"}


@contextmanager
def command_wording() -> Iterator[None]:
    """Word this thread's messages for someone who has only the command."""
    token = _in_command.set(True)
    try:
        yield
    finally:
        _in_command.reset(token)


def worded(in_python: str, in_command: str = "") -> str:
    """The part of a message that fits its reader."""
    return in_command if _in_command.get() else in_python


def keyword(name: str, value: Any) -> str:
    """An argument as the reader would type it: `missing={'age': [999]}`, or `--missing age=999`."""
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        return worded(f"{name}={value}", flag if value else _NEGATED_FLAGS[name])
    items = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        items = [f"{key}={v[0] if isinstance(v, list) else v}" for key, v in value.items()]
    text = ",".join(map(str, items))
    typed = repr(text) if text in (".", ",") else shlex.quote(text)
    return worded(f"{name}={value!r}", f"{flag} {typed}")


def count(n: float, noun: str) -> str:
    """Phrase a count: "1 record", "1,200 records"."""
    number = f"{n:,.0f}" if n == round(n) else f"{n:,.6g}"
    return f"{number} {noun}" if n == 1 else f"{number} {noun}s"


def listing(values: Iterable[Any], most: int = _SHOWN) -> str:
    """The first few values, with text in quotes: "'a', 'b', ..."."""
    first = list(islice(values, most + 1))
    shown = [repr(str(v)) if isinstance(v, str) else str(v) for v in first[:most]]
    return ", ".join(shown + ["..."] * (len(first) > most))


def name_ids(ids: Any, noun: str = "id") -> str:
    """The first few distinct ids: "id 17", "ids 17, 204, 991"."""
    distinct = pd.Series(ids.to_flat_index() if isinstance(ids, pd.MultiIndex) else ids).unique()
    return f"{noun}{'' if len(distinct) == 1 else 's'} {listing(distinct)}"


def unknown(kind: str, name: Any, known: Iterable[Any], where: str = "") -> LexisError:
    """The error for a column, scale or state that does not exist, with the nearest name."""
    known = list(known)
    choices = f" Choose from {listing(known, 15)}." if known else ""
    return LexisError(
        f"There is no {kind} {listing([name])}{where and ' ' + where}.",
        f"{did_you_mean(name, known)}{choices}".lstrip(),
    )


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """The question that offers the nearest of the `known` names; empty if none is near."""
    spelled = {str(option).casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), spelled, n=1)
    return f"Did you mean {listing([spelled[near[0]]])}?" if near else ""


def check_choice(argument: str, value: Any, choices: Any) -> None:
    """Refuse a value of `argument` that is not one of `choices`: a list, or a Literal type."""
    choices = get_args(choices) or choices
    if not isinstance(value, str) or value not in choices:
        raise LexisError(f"{argument} must be one of {listing(choices, 15)}, not {value!r}.")


def positive_number(argument: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or not 0 < value < np.inf:
        raise LexisError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def generator_of(seed: Any) -> np.random.Generator:
    """From a user's seed: nothing, a whole number, or a NumPy generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise LexisError(f"seed must be a whole number from 0, not {seed!r}.") from None
