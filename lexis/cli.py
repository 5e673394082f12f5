"""The command `lexis`: a thin shell around `read_table`, `Lexis` and `reproduce_cox`."""

import argparse
import csv
import io
import keyword
import re
import shlex
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

import numpy as np
import pandas as pd

from lexis import __version__, datasets
from lexis.core.columns import sorted_labels
from lexis.core.errors import (
    LexisError,
    LexisWarning,
    command_wording,
    count,
    listing,
    unknown,
    warn,
)
from lexis.core.options import SplineReading
from lexis.core.times import read_times
from lexis.files.access import atomic_write
from lexis.files.cells import cell_text
from lexis.files.table import read_table
from lexis.followup.breaks import scale_range
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.models.reproduce import ThreeFits, fit_three

_LUNG = {"exit": "time", "status": "status", "event": ["2"], "formula": "age + C(sex)"}
_AT = "integrate the spline exactly (the default), or read it at each record's start, as R would"
_MIN_DURATION = (
    "given to follow-up of length zero (default: half a day, or half the shortest); 0 drops it"
)
_AS_PUBLISHED = {"knots": [0, 25, 100, 500, 1000], "at": "start"}
_SPREADSHEET_DAYS = (25_569, 54_789)  # the years 1970 to 2050
_FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
# A quoted column, other text in quotes, or a name that is neither called nor an argument's.
_IN_FORMULA = re.compile(
    r"""Q\((['"])(?P<quoted>.*?)\1\)|'[^']*'|"[^"]*"|"""
    r"(?<![\w.])(?P<name>[^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=(?!=))"
)

# The overrides of `read_table`, as flags.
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
_OVERRIDES = (*_ONE_VALUE, *_REPEATED, "names", *dict.fromkeys(s[0] for s in _SWITCHES.values()))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lexis: error: {message}. See: {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught, command_wording():
        warnings.simplefilter("always", LexisWarning)
        failure = _run(options)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _tell("warning", message)
    if failure:
        _tell("error", failure)
    return 1 if failure else 0


def _run(options: argparse.Namespace) -> str | None:
    try:
        _reproduce_cox(options)
    except (LexisError, OSError) as error:
        return str(error)
    except MemoryError:
        return "The data do not fit in memory. Keep only the rows and columns that are needed."
    except KeyboardInterrupt:
        return "Interrupted."
    except Exception as error:
        return f"Unexpected {type(error).__name__}: {error}. Please report this as a fault."
    return None


def _tell(kind: str, message: str) -> None:
    print(f"lexis: {kind}: {_printable(' '.join(message.splitlines()))}", file=sys.stderr)


def _printable(text: str) -> str:
    """A label must not be able to steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lexis", description="Cohort follow-up on several time scales.")
    parser.add_argument("--version", action="version", version=f"lexis {__version__}")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "reproduce-cox",
        help="compare Cox's model with the Poisson models that reproduce and smooth it",
        usage="%(prog)s [FILE --exit COL --status COL --event VALUE --formula TEXT] [options]",
        description="Fit Cox's model, and Poisson models with a factor and with a spline for "
        "time. Without FILE, run the lung cancer example.",
        prog="lexis reproduce-cox",
    )
    add = command.add_argument
    add("file", nargs="?", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R")
    add("--exit", metavar="COL", help="the time or date at which follow-up ends")
    add("--status", metavar="COL", help="how follow-up ends")
    add("--event", action="append", metavar="VALUE", help="the event; other codes are censorings")
    add("--formula", metavar="TEXT", help="the covariates, such as 'age + C(sex)'; it runs as code")
    add("--entry", metavar="COL", help="the time or date at which follow-up starts (default: 0)")
    add("--origin", metavar="COL", help="count time from here (for dates, by default the entry)")
    add("--knots", type=_knots, metavar="A,B,...", help="the spline's knots (default: five)")
    add("--at", choices=get_args(SplineReading), help=_AT)
    add("--min-duration", type=float, metavar="LENGTH", help=_MIN_DURATION)
    add("--plot", metavar="FILE.png", help="draw the smooth rate and the survival curves")
    add("--csv", metavar="FILE.csv", help="write the table of rate ratios")
    _add_override_flags(command)
    return parser


def _knots(text: str) -> list[float]:
    try:
        knots = [float(knot) for knot in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give numbers such as 0,1.5,5, not {text!r}") from None
    if len(set(knots)) < max(len(knots), 2) or not np.isfinite(knots).all():
        raise argparse.ArgumentTypeError(
            f"give two or more different times, such as 0,1.5,5, not {text!r}; or leave out "
            "--knots for five at quantiles of the event times"
        )
    return knots


def _add_override_flags(parser: argparse.ArgumentParser) -> None:
    """Give the parser a flag for each override."""
    group = parser.add_argument_group("reading the file (needed only where a message says so)")
    for option, (kind, metavar, meaning) in _ONE_VALUE.items():
        group.add_argument(_flag(option), type=kind, metavar=metavar, help=meaning)
    group.add_argument("--names", metavar="A,B,...", help="the columns of a file with no header")
    for option, (metavar, meaning) in _REPEATED.items():
        group.add_argument(_flag(option), action="append", metavar=metavar, help=meaning)
    for flag, (option, value, meaning) in _SWITCHES.items():
        group.add_argument(flag, dest=option, action="store_const", const=value, help=meaning)


def _overrides(flags: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_table` that the flags stand for."""
    given = {o: getattr(flags, o) for o in _OVERRIDES if getattr(flags, o) is not None}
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


def _reproduce_cox(options: argparse.Namespace) -> None:
    _check_outputs(options)
    frame = _read(options)
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # so that rows and ids agree in messages
    for option in ("exit", "status", "entry", "origin"):
        if (name := getattr(options, option)) is not None:
            setattr(options, option, _column(frame, name, f"--{option}"))
    formula = _respelled(options.formula.lstrip(" ~"), frame, (options.exit, options.status))
    is_event, coding, censorings = _events(frame[options.status], options.event)
    lx, time = _follow(frame, is_event, options)
    _warn_of_idle_knots(lx, options.knots or [], time)
    fits = fit_three(lx, formula, knots=options.knots, at=options.at or "exact")
    table = fits.table()

    knots = ", ".join(f"{knot:.7g}" for knot in next(iter(fits.spline.knots.values())))
    heading = [f"Follow-up in {options.file or 'the lung cancer example'}", f"Time: {time}", coding]
    heading += [
        f"Left out: {reason} ({count(rows, 'row')}, {count(events, 'event')})"
        for reason, rows, events in follow_up_of(lx).left_out
    ]
    summary = lx.summary().rename_axis(None).to_string(float_format="{:.7g}".format)
    model = f"Rate ratios with 95% confidence limits for {formula}; the spline has knots at {knots}"
    reading = "fitted exactly" if fits.spline.at == "exact" else "read at each record's start"
    methods = (
        f"Cox's model has Breslow's ties, which the factor model equals; the spline is {reading}"
    )
    lines = [*heading, "", *summary.splitlines(), "", model, methods, "", *_table_lines(table)]
    print("\n".join(map(_printable, lines)))
    if options.csv:
        _write_csv(table, options.csv)
    if options.plot:
        person = _draw(fits, lx, time, options.plot)
        print(f"\nDrew {options.plot} for {_printable(person)}")
        if censorings > 1:
            print("Its survival curves are probabilities if no censoring is a competing event.")


def _check_outputs(options: argparse.Namespace) -> None:
    used = [Path(name).expanduser() for name in (options.file, options.catalog) if name]
    for name in filter(None, (options.csv, options.plot)):
        path = Path(name).expanduser()
        for other in used:
            both_exist = path.exists() and other.exists()
            if path.samefile(other) if both_exist else path.resolve() == other.resolve():
                raise LexisError(f"Writing {name!r} would overwrite {str(other)!r}. Rename it.")
        if not path.resolve().parent.is_dir():
            raise LexisError(f"Cannot write {name!r}: there is no such folder.")
        used.append(path)
    if options.plot and Path(options.plot).suffix.lower() not in _FIGURE_ENDINGS:
        raise LexisError(f"--plot must end in one of {listing(_FIGURE_ENDINGS, 8)}.")


def _read(options: argparse.Namespace) -> pd.DataFrame:
    overrides = _overrides(options)
    if options.file is None:
        if overrides or options.exit or options.status or options.entry or options.origin:
            raise LexisError("These options describe a file. Give its name too.")
        for option, value in {**_LUNG, **_AS_PUBLISHED}.items():
            setattr(options, option, getattr(options, option) or value)
        return datasets.load("lung")
    frame = read_table(options.file, **overrides)
    if lacking := [f"--{option}" for option in _LUNG if getattr(options, option) is None]:
        raise LexisError(
            f"A file needs {', '.join(lacking)} too. Its columns are {listing(frame.columns, 15)}."
        )
    if frame.empty:
        raise LexisError(f"{options.file!r} has a header but no rows.")
    return frame


def _alike(frame: pd.DataFrame, name: str) -> Any:
    """The column of this name, or the only one that differs from it in case; otherwise None."""
    if name in frame.columns:
        return name
    alike = [c for c in frame.columns if str(c).casefold() == name.strip().casefold()]
    if len(alike) > 1:
        raise LexisError(f"{name!r} may mean any of the columns {listing(alike)}. Spell it as one.")
    return alike[0] if alike else None


def _column(frame: pd.DataFrame, name: str, flag: str) -> Any:
    if (found := _alike(frame, name)) is None:
        raise unknown("column", name, frame.columns, f"(given as {flag})")
    return found


def _respelled(formula: str, frame: pd.DataFrame, outcome: tuple[Any, Any]) -> str:
    """The formula with each column's name in the file's letter case."""

    def respell(found: re.Match[str]) -> str:
        name = found["quoted"] or found["name"]
        column = None if not name or keyword.iskeyword(name) else _alike(frame, name)
        if column in outcome:
            raise LexisError(
                f"The formula uses {column!r}, which is known only when follow-up ends. Give the "
                "covariates alone, as in --formula 'age + C(sex)'."
            )
        if column is None:
            return found[0]
        return f"Q({column!r})" if found["quoted"] else str(column)

    return _IN_FORMULA.sub(respell, formula)


def _code(value: Any) -> Any:
    """A status in the form in which it is compared: 1, 1.0, "1" and TRUE are the same.

    So are "Dead" and "dead.": taken for a censoring, the one would lose its events.
    """
    text = unicodedata.normalize("NFKC", str(value)).casefold().strip().removesuffix(".")
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text


def _events(status: "pd.Series[Any]", asked: list[str]) -> tuple[Any, str, int]:
    """Whether each row ends in the event; how each code was taken; and how many are censorings."""
    if status.hasnans:
        raise LexisError(
            f"The column {status.name!r} is missing in {status.isna().sum():,} of the rows "
            f"({listing(status.index[status.isna()])}). Fill in the status, or drop these rows."
        )
    found = sorted_labels(status.unique().tolist())
    for value in asked:
        if _code(value) not in map(_code, found):
            error = unknown(
                "status", value, map(cell_text, found), f"in the column {status.name!r}"
            )
            labelled = isinstance(status.dtype, pd.CategoricalDtype)
            raise LexisError(str(error), "To give a code, pass --no-labels." * labelled)
    events = [value for value in found if _code(value) in map(_code, asked)]
    others = [value for value in found if value not in events]
    censored = listing(others, 15) or "none"
    coding = f"Event: {status.name} {listing(events, 15)}; censored: {censored}"
    return status.isin(events), coding, len(set(map(_code, others)))


def _follow(frame: pd.DataFrame, is_event: Any, options: argparse.Namespace) -> tuple[Lexis, str]:
    """The follow-up on one scale, and what that scale measures."""
    names = [name for name in (options.exit, options.entry, options.origin) if name is not None]
    dated = [read_times(frame[n], f"The column {n!r}").days is not None for n in names]
    if any(dated) and not all(dated):
        raise LexisError(
            f"The column {names[dated.index(True)]!r} holds dates, but "
            f"{names[dated.index(False)]!r} does not. --dates reads numbers as dates."
        )
    if dated[0] and len(names) == 1:
        raise LexisError(f"The column {names[0]!r} holds dates. Give the first day with --entry.")
    declared = options.entry in (options.numbers or ())
    if options.entry and not (options.origin or dated[0] or declared):
        _refuse_day_counts(frame, options.entry, options.exit)
    origin = options.origin or (options.entry if dated[0] else None)
    since = f" - {origin}" if origin else ""
    scale = "t"
    while scale in frame.columns:
        scale += "_"
    lung_deaths = options.file is None and set(map(_code, options.event)) == {2}
    lx = Lexis(
        frame.rename(columns=lambda name: re.sub("^lex_", "lex.", str(name))),
        entry={scale: f"{options.entry}{since}" if options.entry else 0},
        exit={scale: f"{options.exit}{since}"},
        exit_state=is_event,
        states={False: "Alive", True: "Dead"} if lung_deaths else {False: "At risk", True: "Event"},
        min_duration=options.min_duration,
    )
    if dated[0]:
        return lx, f"years since {origin}"
    return lx, f"{options.exit}{since}" if options.file else "days since entry"


def _refuse_day_counts(frame: pd.DataFrame, entry: str, exit: str) -> None:
    """Dates that have lost their format would make calendar time the scale."""
    days = read_times(frame[entry], f"The column {entry!r}").values
    if ((days > _SPREADSHEET_DAYS[0]) & (days < _SPREADSHEET_DAYS[1])).all():
        raise LexisError(
            f"The numbers in {entry!r} look like a spreadsheet's dates. For years since entry, "
            f"pass --dates {shlex.quote(f'{entry}=excel')} --dates {shlex.quote(f'{exit}=excel')}. "
            f"If they are the time scale, with late entry, pass --numbers {shlex.quote(entry)}."
        )


def _warn_of_idle_knots(lx: Lexis, knots: list[float], time: str) -> None:
    """The outer knots may lie outside the follow-up; more than that suggests another unit."""
    first, last = scale_range(follow_up_of(lx), lx.scales[0])
    if idle := [f"{knot:g}" for knot in sorted(knots)[1:-1] if not first < knot < last]:
        warn(
            f"Follow-up runs from {first:.4g} to {last:.4g} ({time}), so the knots at "
            f"{', '.join(idle)} lie outside it. Give --knots in that unit."
        )


def _table_lines(table: pd.DataFrame) -> list[str]:
    columns = []
    for name, values in table.items():
        is_text = name in ("model", "term")
        cells = [str(name), *(values if is_text else map("{:#.7g}".format, values))]
        width = max(map(len, cells))
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return ["  ".join(row) for row in zip(*columns, strict=True)]


def _write_csv(table: pd.DataFrame, path: str) -> None:
    """Excel takes a file for UTF-8 only if it starts with a byte-order mark."""
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    with atomic_write(path) as file:
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _draw(fits: ThreeFits, lx: Lexis, time: str, path: str) -> str:
    """Draw the figure, and describe the person that it is for."""
    from matplotlib.figure import Figure

    from lexis.plot.canvas import COLOURS, literal
    from lexis.plot.curves import curve

    scale, spline, follow_up = fits.scale, fits.spline, follow_up_of(lx)
    profile = {name: value for name, value in fits.typical_profile().items() if name != scale}
    first, last = scale_range(follow_up, scale)
    times = np.linspace(first, last, 201)
    start = {**profile, scale: first}
    rate = spline.rate({**profile, scale: times})
    smooth, steps = spline.survival(start, times - first), fits.cox.survival(start)

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    curve(rate, scale, ax=left, log=True)
    curve(steps, scale, ax=right, label="Cox", limits=False, color="black", linewidth=1)
    curve(smooth, scale, ax=right, label="Poisson-spline", color=COLOURS[0])
    unit = {"years": "person-year", "days": "person-day"}.get(time.split()[0], "unit of time")
    left.set(xlabel=literal(time), ylabel=f"Rate per {unit}")
    right.set(xlabel=literal(time), ylabel=f"Survival from {first:.4g}" if first else "Survival")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    shown = (f"{n} = {f'{v:.7g}' if isinstance(v, float) else v}" for n, v in profile.items())
    described = ", ".join(shown) or "everybody"
    figure.suptitle(literal(f"Rate and survival for {described}"), wrap=True)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
    return described
