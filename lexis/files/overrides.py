"""What a user may tell `read_table` about a file."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, unknown
from lexis.files.access import MAX_EXPANSION, MAX_GB, SizeLimits

# The last are how Stata exports its extended missing values.
MISSING_MARKS = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "#NULL!"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
)


@dataclass(frozen=True)
class Overrides:
    """The keyword arguments of `read_table`, checked. Its docstring explains them."""

    sep: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    names: Any = None
    row_names: bool = False
    fill: bool = False
    keep_notes: bool = False
    decimal: str | None = None
    dayfirst: Any = None
    last_year: Any = None
    missing: Any = None
    text: Any = None
    numbers: Any = None
    dates: Any = None
    labels: bool = True
    catalog: Any = None
    sheet: str | None = None
    member: str | None = None
    max_gb: float = MAX_GB
    max_expansion: float = MAX_EXPANSION
    limits: SizeLimits = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "limits", SizeLimits(self.max_gb, self.max_expansion))
        one_mark = isinstance(self.sep, str) and len(self.sep.encode()) == 1
        self._require(
            "sep", one_mark and str(self.sep) not in '"\r\n', "one character, such as ';'"
        )
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        is_row = isinstance(self.header_row, int) and self.header_row >= 1
        self._require("header_row", is_row, "a row's number, counted from 1")
        orders, years = _values(self.dayfirst), _values(self.last_year)
        self._require("dayfirst", all(isinstance(v, bool) for v in orders), "True or False")
        self._require("last_year", all(v in range(1000, 10000) for v in years), "a year")
        self._require("encoding", _is_encoding(self.encoding), "a name such as 'cp1250'")

    def _require(self, option: str, met: bool, wanted: str) -> None:
        if getattr(self, option) is not None and not met:
            raise LexisError(f"{option} must be {wanted}, not {getattr(self, option)!r}.")

    @property
    def date_formats(self) -> dict[Any, str | None]:
        """The columns that are said to be dates, each with its format if one is given."""
        if isinstance(self.dates, Mapping):
            return dict(self.dates)
        return dict.fromkeys(as_list(self.dates))

    def kind_of(self, name: Any) -> str | None:
        """The option, of `text`, `numbers` and `dates`, that names a column."""
        named = {"text": self.text, "numbers": self.numbers, "dates": self.dates}
        kinds = [kind for kind, columns in named.items() if name in as_list(columns)]
        if len(kinds) > 1:
            raise LexisError(f"The column {name!r} is in each of {listing(kinds)}. Choose one.")
        return kinds[0] if kinds else None

    def for_column(self, option: str, name: Any) -> Any:
        """An option that is one value for the whole file, or `{column: value}`."""
        value = getattr(self, option)
        return value.get(name) if isinstance(value, Mapping) else value

    def own_marks(self, name: Any) -> list[str]:
        """What the user has declared missing in a column."""
        return [str(mark).strip() for mark in as_list(self.for_column("missing", name))]

    def check_columns(self, columns: Iterable[Any]) -> None:
        """Refuse an override for a column that the file lacks."""
        columns = list(columns)
        for option in ("text", "numbers", "dates", "dayfirst", "last_year", "missing"):
            value = getattr(self, option)
            if option in ("text", "numbers", "dates") or isinstance(value, Mapping):
                for name in as_list(value):
                    if name not in columns:
                        raise unknown("column", name, columns, f"(given in {option})")

    def refuse(self, options: Iterable[str], name: str, kind: str) -> None:
        """Refuse options that would have no effect on this kind of file."""
        defaults = {option.name: option.default for option in fields(self)}
        for option in options:
            if getattr(self, option) is not defaults[option]:
                raise LexisError(f"{name!r} is {kind}, to which {option} does not apply.")


def read_overrides(given: Mapping[str, Any]) -> Overrides:
    """Check the names of the overrides, and suggest the nearest."""
    known = [option.name for option in fields(Overrides) if option.init]
    for name in given:
        if name not in known:
            raise unknown("override", name, known, "for read_table")
    return Overrides(**given)


def _values(option: Any) -> list[Any]:
    return list(option.values()) if isinstance(option, Mapping) else [option]


def _is_encoding(name: Any) -> bool:
    try:
        return isinstance("a".encode(codecs.lookup(name).name), bytes)
    except (LookupError, TypeError):
        return False
