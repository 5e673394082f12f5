"""Reading and writing data frames in R's files.

rdata turns bytes into R's tree of objects and back. The columns are converted here, since its own
conversion drops their classes and attributes.
"""

import gzip
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, keyword, listing, warn
from lexis.files.access import FileContent, PathName, atomic_write, choose, need, reading
from lexis.files.cells import EXACT_INTEGERS, cell_text, refuse_rounded, simplest_numbers
from lexis.files.column_types import labelled, plain_text, without_codes
from lexis.files.date_spellings import counted_dates
from lexis.files.grid import column_names
from lexis.files.overrides import Overrides

_LATIN1, _UTF8 = 1 << 2, 1 << 3
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PURPOSE = "Writing an R file"
_NA_INTEGER = -(2**31)
_NA_REAL = np.array([0x7FF00000000007A2], dtype="uint64").view(float)[0]


@dataclass(frozen=True)
class RValue:
    """A node of a parsed file. `encoding` is that of text which declares none."""

    node: Any
    encoding: str

    @property
    def type(self) -> str:
        """R's name for the way it is stored, such as "REAL" or "VEC"."""
        return str(self.node.info.type.name)

    @property
    def attributes(self) -> dict[str, "RValue"]:
        """The attributes, by name."""
        return self._pairs(self.node.attributes)

    @property
    def classes(self) -> list[str]:
        """The S3 classes."""
        return self.attribute("class")

    def attribute(self, name: str) -> list[Any]:
        """The values of a text attribute; none if it is absent."""
        found = self.attributes.get(name)
        return found.texts() if found and found.type == "STR" else []

    def items(self) -> list[tuple[str, "RValue"]]:
        """The named elements of a list, a data frame or a saved workspace."""
        if self.type != "VEC":
            return list(self._pairs(self.node).items())
        names = self.attribute("names") or [str(k + 1) for k in range(len(self.node.value))]
        return [(n or "", self._at(v)) for n, v in zip(names, self.node.value, strict=True)]

    def texts(self) -> list[Any]:
        """A character vector, with None for NA."""
        return [self._text(char) for char in self.node.value]

    def numbers(self) -> Any:
        """A logical, integer or double vector as floats, with NaN for NA."""
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            values = np.ma.filled(np.ma.asarray(self.node.value).astype(float), np.nan)
            return np.where(np.isnan(values), np.nan, values)

    def _text(self, char: Any) -> str | None:
        if char.value is None:
            return None
        declared = "cp1252" if char.info.gp & _LATIN1 else "utf-8" if char.info.gp & _UTF8 else ""
        try:
            return str(char.value.decode(declared or self.encoding))
        except UnicodeError:
            raise LexisError(
                f"The text {char.value[:30]!r} in the R file is not {declared or self.encoding}. "
                f"Name its encoding, such as {keyword('encoding', 'cp1252')}."
            ) from None

    def _at(self, node: Any) -> "RValue":
        return RValue(node.referenced_object or node, self.encoding)

    def _pairs(self, node: Any) -> dict[str, "RValue"]:
        pairs = {}
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                pairs[self._text(self._at(node.tag).node.value) or ""] = self._at(node.value[0])
            node = node.value[1]
        return pairs


def read_r(content: FileContent, overrides: Overrides) -> pd.DataFrame:
    """The data frame in an .rds or .RData file."""
    frame = as_table(find_object(content, overrides, "data.frame"), overrides)
    for _, column in frame.items():
        refuse_rounded(column, overrides)
    return frame


def find_object(content: FileContent, overrides: Overrides, r_class: str) -> RValue:
    """The object of a class that the file is, or that it holds under a name."""
    parser = need("rdata.parser", "Reading an R file")
    with reading(content.name, "an R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of file endings, which decide nothing here
        expanders = dict(parser.DEFAULT_ALTREP_MAP)
        expanders[b"deferred_string"] = partial(_deferred_texts, expanders[b"deferred_string"])
        parsed = parser.parse_data(content.data, altrep_constructor_dict=expanders)
    native = parsed.extra.encoding
    if native in (None, "ANSI_X3.4-1968", "US-ASCII"):
        native = "utf-8"
    whole = RValue(parsed.object, overrides.encoding or native)
    if r_class in whole.classes:
        return whole
    held = {name: value for name, value in whole.items() if r_class in value.classes}
    kind = "data frame" if r_class == "data.frame" else f"{r_class} object"
    if not held:
        raise LexisError(
            f"{content.name!r} holds no {kind}. Save one in R with saveRDS; a plain data frame "
            "is read by lexis.read_table."
        )
    return held[choose(kind, "member", overrides.member, list(held), content.name)]


def _deferred_texts(expand: Any, state: Any) -> tuple[Any, list[Any]]:
    """R saves as.character(x) as the numbers x, which rdata spells otherwise than R does."""
    numbers, penalty = state.value
    info, (blank,) = expand(replace(state, value=(replace(numbers, value=[0.0]), penalty)))
    if numbers.info.type.name == "INT":
        texts = [None if n is None else str(n) for n in np.ma.asarray(numbers.value).tolist()]
    else:
        texts = [_double_as_text(n, int(penalty.value[0])) for n in np.ma.getdata(numbers.value)]
    return info, [replace(blank, value=text and text.encode()) for text in texts]


def _double_as_text(number: Any, penalty: int) -> str | None:
    """Fifteen digits, with an exponent if that saves more than `penalty` characters."""
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).replace("inf", "Inf")
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(number if abs(number) >= 1e15 else rounded, trim="-")
    short = np.format_float_scientific(rounded, trim="-")
    return short if len(fixed) > len(short) + penalty else fixed


def as_table(table: RValue, overrides: Overrides) -> pd.DataFrame:
    """A data frame's columns. Row names that are text become the column `row_names`."""
    items = table.items()
    if table.attribute("row.names") and not all(map(str.isdigit, table.attribute("row.names"))):
        items.insert(0, ("row_names", table.attributes["row.names"]))
    names = column_names([name for name, _ in items], len(items), overrides)
    columns, nested = {}, []
    for k, (_, value) in enumerate(items):
        name = names[k] or f"column_{k + 1}"
        shape = value.attributes.get("dim")
        if value.type in ("LGL", "INT", "REAL", "STR") and not (
            shape and shape.numbers()[1:].prod() > 1
        ):
            columns[name] = _column(name, value, overrides)
        else:
            nested.append(name)
    if nested:
        warn(
            f"Left out the columns {listing(nested)}, which are lists or matrices in R. To keep "
            "them, make plain columns of them there."
        )
    return pd.DataFrame(columns, copy=False)


def _column(name: str, value: RValue, overrides: Overrides) -> "pd.Series[Any]":
    if value.type == "STR":
        column = plain_text(pd.Series(value.texts(), name=name, dtype=object))
    else:
        column = pd.Series(_classed_values(name, value), name=name)
        if column.dtype.kind in "if":
            column = simplest_numbers(column)
    labels = value.attributes.get("labels")
    if labels and "haven_labelled" in value.classes:
        declared = value.attributes.get("na_values")
        column = column.mask(column.isin(_atoms(declared))) if declared else column
        if bounds := value.attributes.get("na_range"):
            column = column.mask(column.between(*bounds.numbers()))
        if overrides.labels and not overrides.kind_of(name):
            pairs = zip(_atoms(labels), labels.attribute("names"), strict=True)
            known = {code: text for code, text in pairs if not pd.isna(code)}
            return labelled(without_codes(column, overrides), known)
    return column


def _atoms(value: RValue) -> list[Any]:
    return value.texts() if value.type == "STR" else list(value.numbers())


def _classed_values(name: str, value: RValue) -> Any:
    classes = value.classes
    if "integer64" in classes:  # the bits of a 64-bit integer, kept in a double
        integers = np.ma.getdata(value.node.value).view("int64")
        return pd.arrays.IntegerArray(integers, integers == np.iinfo("int64").min)
    numbers = value.numbers()
    if "factor" in classes:
        return _factor(numbers, value.attribute("levels"), "ordered" in classes)
    if "Date" in classes:
        return counted_dates(numbers, "1970-01-01")
    if "POSIXct" in classes:
        return _local_times(name, numbers, "".join(value.attribute("tzone")[:1]))
    if "difftime" in classes:
        unit = _SECONDS[value.attribute("units")[0]]
        return counted_dates(numbers, "1970-01-01", unit) - np.datetime64("1970-01-01")
    if value.type == "LGL":
        absent = np.isnan(numbers)
        return pd.arrays.BooleanArray(numbers == 1, absent) if absent.any() else numbers == 1
    return numbers


def _factor(numbers: Any, levels: list[Any], ordered: bool) -> Any:
    positions, categories = pd.factorize(np.array([None, *levels], dtype=object))
    codes = positions[np.nan_to_num(numbers).astype(int)]
    return pd.Categorical.from_codes(codes, pd.Index(list(categories)), ordered)


def _local_times(name: str, seconds: Any, zone: str) -> Any:
    """The time on the clock in the column's zone, so that the local date counts."""
    times = pd.DatetimeIndex(counted_dates(seconds, "1970-01-01", 1))
    if zone in ("UTC", "GMT"):
        return times
    try:
        return times.tz_localize("UTC").tz_convert(zone or "no zone").tz_localize(None)
    except (KeyError, ValueError, OverflowError):
        if np.nan_to_num(seconds % 86_400).any():
            warn(
                f"The times in the column {name!r} have no time zone that can be applied, and are "
                "given in UTC, where the date may differ by a day. In R, convert them with "
                "as.Date, or set their tzone."
            )
        return times


def write_rds(node: Any, path: PathName) -> None:
    """Write one object as R's saveRDS does."""
    whole = need("rdata.conversion", _PURPOSE).convert_python_to_r_data(None)
    whole.object = node
    with atomic_write(path) as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        need("rdata.unparser", _PURPOSE).unparse_fileobj(packed, whole)


def r_data_frame(frame: pd.DataFrame, attributes: Mapping[str, Any]) -> Any:
    """A data frame. `attributes` give at least its class."""
    rows = r_object("INT", np.array([_NA_INTEGER, -len(frame)], dtype="int32"))
    own = {"names": [str(name) for name in frame.columns], "row.names": rows}
    return r_object("VEC", [_vector(column) for _, column in frame.items()], own | dict(attributes))


def r_object(r_type: str, value: Any, attributes: Mapping[str, Any] | None = None) -> Any:
    """A node of R's tree. An attribute is a node, or a list of texts."""
    build = need("rdata.conversion.to_r", _PURPOSE)
    types = need("rdata.parser", _PURPOSE).RObjectType
    pairs = [
        (
            build.build_r_object(types.SYM, value=build.build_r_char(name, encoding="utf-8")),
            r_texts(held) if isinstance(held, list) else held,
        )
        for name, held in (attributes or {}).items()
    ]
    return build.build_r_object(
        types[r_type],
        value=value,
        is_object="class" in (attributes or {}),
        attributes=build.build_r_list(pairs) if pairs else None,
    )


def r_texts(texts: Sequence[str | None]) -> Any:
    """A character vector, with NA for None."""
    build = need("rdata.conversion.to_r", _PURPOSE)
    chars = {text: build.build_r_char(text, encoding="utf-8") for text in set(texts)}
    return r_object("STR", [chars[text] for text in texts])


def r_doubles(values: Any, attributes: Mapping[str, Any] | None = None) -> Any:
    """A numeric vector, with NA for NaN."""
    return r_object("REAL", np.where(np.isnan(values), _NA_REAL, values), attributes)


def _vector(column: "pd.Series[Any]") -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _r_factor(column)
    if column.dtype == object or isinstance(column.dtype, pd.ArrowDtype):
        column = _from_objects(column)
    kind = column.dtype.kind
    if kind in "mM":
        return _times(column)
    if kind not in "biuf":
        return _as_texts(column)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    largest = np.max(np.abs(values), initial=0, where=~np.isnan(values))
    if kind in "biu" and largest < 2**31:
        integers = np.nan_to_num(values, nan=_NA_INTEGER).astype("int32")
        return r_object("LGL" if kind == "b" else "INT", integers)
    if kind in "iu" and largest >= EXACT_INTEGERS:
        warn(f"The column {column.name!r} is text in R, whose numbers cannot hold all its digits.")
        return _as_texts(column)
    return r_doubles(values)


def _as_texts(column: "pd.Series[Any]") -> Any:
    return r_texts([None if pd.isna(value) else str(value) for value in column.astype(object)])


def _from_objects(column: "pd.Series[Any]") -> "pd.Series[Any]":
    objects = column.astype(object).where(column.notna(), None)
    held = pd.api.types.infer_dtype(objects)
    types = {"boolean": "boolean", "integer": "Int64", "timedelta": "timedelta64[us]"}
    types |= dict.fromkeys(("floating", "mixed-integer-float", "decimal"), "float64")
    if held in ("date", "datetime"):
        local = [v.replace(tzinfo=None) if hasattr(v, "tzinfo") else v for v in objects]
        return pd.Series(np.array(local, dtype="datetime64[us]"), name=column.name)
    try:
        return pd.Series(objects, dtype=types.get(held, "object"))
    except (OverflowError, TypeError):
        return objects


def _r_factor(column: "pd.Series[Any]") -> Any:
    levels = [factor_level(level) for level in column.cat.categories]
    if len(set(levels)) < len(levels):
        raise LexisError(
            f"The column {column.name!r} has labels that are the same as text, such as 1 and '1', "
            "which R cannot tell apart. Rename one."
        )
    codes = column.cat.codes.to_numpy().astype("int32")
    classes = ["ordered", "factor"] if column.cat.ordered else ["factor"]
    numbered = np.where(codes < 0, _NA_INTEGER, codes + 1).astype("int32")
    return r_object("INT", numbered, {"levels": levels, "class": classes})


def factor_level(label: Any) -> str:
    """A label as the level of a factor."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    return f"{label:.15g}" if isinstance(label, float) else cell_text(label)


def _times(column: "pd.Series[Any]") -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    times = column.to_numpy()
    ticks = times.astype("M8[us]" if times.dtype.kind == "M" else "m8[us]").view("int64")
    seconds = np.where(np.isnat(times), np.nan, ticks / 1e6)
    if times.dtype.kind == "m":
        return r_doubles(seconds / 86_400, {"class": ["difftime"], "units": ["days"]})
    if np.nan_to_num(seconds % 86_400).any():
        return r_doubles(seconds, {"class": ["POSIXct", "POSIXt"], "tzone": ["UTC"]})
    return r_doubles(seconds / 86_400, {"class": ["Date"]})
