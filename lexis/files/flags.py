"""The overrides of `read_table` as flags of the command, and its messages in their terms."""

import argparse
import ast
import re
import shlex
from typing import Any

from lexis.core.errors import LexisError

_ONE_VALUE: dict[str, tuple[Any, str, str]] = {
    "sep": (str, "MARK", "the separator of a text file; 'tab' for a tab"),
    "encoding": (str, "NAME", "the encoding, such as cp1252"),
    "decimal": (str, "MARK", "the decimal mark: . or ,"),
    "header_row": (int, "N", "the row with the columns' names, counted from 1"),
    "sheet": (str, "NAME", "the sheet of a workbook"),
    "member": (str, "NAME", "the file in a zip archive, or the data frame in an R file"),
    "catalog": (str, "FILE", "SAS's file of value labels"),
    "max_gb": (float, "GB", "the largest size to read"),
    "max_expansion": (float, "TIMES", "how far a compressed file may expand"),
}
_REPEATED = {
    "text": ("COL", "a column to keep as written"),
    "numbers": ("COL", "a column that must be numbers"),
    "dates": ("COL[=FORMAT]", "a column of dates: excel, sas, stata, r, or such as %%d%%m%%Y"),
    "missing": ("[COL=]MARK", "a further mark for missing values"),
    "last_year": ("[COL=]YEAR", "the latest year that two digits can mean"),
}
_SWITCHES = {
    "--dayfirst": ("dayfirst", True, "01/02/2024 is 1 February"),
    "--monthfirst": ("dayfirst", False, "01/02/2024 is 2 January"),
    "--row-names": ("row_names", True, "rows start with a name that has no field in the header"),
    "--fill": ("fill", True, "rows with too few fields lack their last values"),
    "--keep-notes": ("keep_notes", True, "keep rows of units, totals and notes"),
    "--no-labels": ("labels", False, "keep the codes of labelled values"),
}
OPTIONS = (*_ONE_VALUE, *_REPEATED, "names", *dict.fromkeys(s[0] for s in _SWITCHES.values()))
_ADVICE = re.compile(
    rf"\b({'|'.join(OPTIONS)}|min_duration)="
    r"""(\{.*?\}|\[.*?\]|'[^']*'|"[^"]*"|True|False|\d+(?:\.\d+)?)?"""
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Give the parser a flag for each override."""
    group = parser.add_argument_group("reading the file (needed only where a message says so)")
    for option, (kind, metavar, meaning) in _ONE_VALUE.items():
        group.add_argument(_flag(option), type=kind, metavar=metavar, help=meaning)
    group.add_argument("--names", metavar="A,B,...", help="the columns of a file with no header")
    for option, (metavar, meaning) in _REPEATED.items():
        group.add_argument(_flag(option), action="append", metavar=metavar, help=meaning)
    for flag, (option, value, meaning) in _SWITCHES.items():
        group.add_argument(flag, dest=option, action="store_const", const=value, help=meaning)


def flagged_overrides(flags: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_table` that the flags stand for."""
    given = {o: getattr(flags, o) for o in OPTIONS if getattr(flags, o) is not None}
    if given.get("sep") in ("tab", r"\t"):
        given["sep"] = "\t"
    if "names" in given:
        given["names"] = [name.strip() for name in given["names"].split(",")]
    if "dates" in given:
        given["dates"] = {d.partition("=")[0]: d.partition("=")[2] or None for d in given["dates"]}
    if "missing" in given:
        given["missing"] = _by_column("missing", given["missing"])
    if "last_year" in given:
        years = _by_column("last_year", given["last_year"])
        by_column = isinstance(years, dict)
        given["last_year"] = {c: _year(y) for c, y in years.items()} if by_column else _year(years)
    return given


def in_flags(message: str) -> str:
    """A message in which advice such as `dayfirst=True` names the flag instead."""
    return _ADVICE.sub(_as_flag, message)


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _year(given: list[str]) -> Any:
    return int(given[-1]) if given[-1].isdecimal() else given[-1]


def _by_column(option: str, values: list[str]) -> Any:
    """`{column: values}` if each is written COL=VALUE, and the values themselves if none is."""
    named = [value.partition("=") for value in values if value.find("=") > 0]
    if named and len(named) < len(values):
        raise LexisError(f"Give {_flag(option)} always with a column, or always without.")
    return {name: [v for n, _, v in named if n == name] for name, *_ in named} or values


def _as_flag(advice: re.Match[str]) -> str:
    option = advice[1]
    try:
        value = ast.literal_eval(advice[2] or "None")
    except (ValueError, SyntaxError):
        return advice[0]
    for flag, (switched, setting, _) in _SWITCHES.items():
        if switched == option and value is setting:
            return flag
    if isinstance(value, dict):
        value = [f"{name}={v[0] if isinstance(v, list) else v}" for name, v in value.items()]
    if isinstance(value, list):
        value = ",".join(map(str, value))
    if value is None:
        return _flag(option)
    shown = repr(value) if value in (".", ",") else shlex.quote(str(value))
    return f"{_flag(option)} {shown}"
