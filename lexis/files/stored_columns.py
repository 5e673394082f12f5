"""Columns as plain Parquet values, with a description from which pandas' types come back whole.

pandas' own Parquet metadata loses unused and numeric categories, the unit of dates and mixed
labels, and changes between its versions. These descriptions are part of the saved format.
"""

import base64
import json
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.files.access import Content, Limits, need, reading
from lexis.files.cells import EXACT_INTEGERS
from lexis.files.date_spellings import DATE_TYPE
from lexis.files.overrides import Overrides

# MERGED Parquet files, opened within the size limit and with their checksums verified.


def open_parquet(data: bytes, name: str, limits: Limits) -> Any:
    """The file, if its footer shows that the table is within the limit."""
    arrow = need("pyarrow", "Reading a Parquet file")
    parquet = need("pyarrow.parquet", "Reading a Parquet file")
    file = parquet.ParquetFile(
        arrow.BufferReader(data),
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # Spark's times; in nanoseconds the year 9999 overflows
    )
    footer = file.metadata
    encoded = sum(footer.row_group(k).total_byte_size for k in range(footer.num_row_groups))
    limits.check(name, max(encoded, 8 * footer.num_rows * footer.num_columns))
    return file


def read_parquet(content: Content, overrides: Overrides) -> pd.DataFrame:
    """The table, with dates as datetimes, decimals as numbers and a named index as columns."""
    arrow = need("pyarrow", "Reading a Parquet file")
    with reading(content.name, "a Parquet file"):
        table = open_parquet(content.data, content.name, overrides.limits).read()
        frame: pd.DataFrame = table.to_pandas(date_as_object=False)
        named = [name for name in frame.index.names if name and name not in frame.columns]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
        for name in set(table.column_names) & set(frame.columns):
            stored = table[name].type
            if arrow.types.is_date(stored):
                frame[name] = frame[name].astype(DATE_TYPE)
            elif arrow.types.is_decimal(stored) and stored.scale > 0:
                frame[name] = frame[name].astype(float)
            elif arrow.types.is_decimal(stored) or (
                arrow.types.is_integer(stored) and frame[name].dtype == float
            ):
                frame[name] = _whole_numbers(table[name], frame[name].astype(float))
    return frame


def _whole_numbers(stored: Any, floats: "pd.Series[Any]") -> Any:
    largest = floats.abs().max()
    if largest >= 2**63:
        return stored.cast("string").to_pandas()
    if not floats.hasnans:
        return stored.cast("int64").to_numpy()
    if largest >= EXACT_INTEGERS:
        return stored.cast("int64").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return floats


Description: TypeAlias = dict[str, Any]

_PURPOSE = "Saving or loading follow-up"
_NATIVE_OBJECTS = ("string", "empty", "boolean", "date", "time", "decimal", "bytes", "datetime")
_MISSING = {"none": None, "nan": np.nan, "na": pd.NA, "nat": pd.NaT}


def as_json(label: Any) -> Any:
    """A state, a name or a cell as a value of JSON; TypeError if that would change it."""
    if isinstance(label, np.bool_ | np.number | np.str_):
        label = label.item()
    if isinstance(label, list):
        return [as_json(item) for item in label]
    if label is None or isinstance(label, str | int | float):
        return label
    raise TypeError(f"{label!r} is a {type(label).__name__}")


def pack(frame: pd.DataFrame) -> tuple[Any, list[Description]]:
    """An Arrow table of a frame's columns, and their descriptions."""
    arrow = need("pyarrow", _PURPOSE)
    arrays, descriptions = [], []
    for name, column in frame.items():
        try:
            array, description = _pack_column(column)
            descriptions.append({"name": as_json(name), **description})
        except (TypeError, ValueError, OverflowError, arrow.ArrowException) as error:
            raise LexisError(
                f"The column {name!r} cannot be saved ({error}). Give it a plain name, and make "
                "it numbers, text or dates; or drop it."
            ) from None
        arrays.append(array)
    return arrow.table(arrays, names=[str(name) for name in frame.columns]), descriptions


def unpack(table: Any, descriptions: list[Description], limits: Limits) -> pd.DataFrame:
    """The frame that `pack` was given."""
    if table.column_names != [str(description["name"]) for description in descriptions]:
        raise ValueError("its columns are not those that were saved")
    columns = zip(descriptions, table.columns, strict=True)
    return pd.DataFrame({d["name"]: _unpack_column(a, d, limits) for d, a in columns}, copy=False)


def embed(frame: pd.DataFrame) -> Description:
    """A small frame as a value of JSON: a Parquet file in base64, with its descriptions."""
    table, descriptions = pack(frame)
    sink = need("pyarrow", _PURPOSE).BufferOutputStream()
    need("pyarrow.parquet", _PURPOSE).write_table(table, sink, compression="zstd")
    return {"columns": descriptions, "parquet": base64.b64encode(sink.getvalue()).decode()}


def extract(embedded: Description, limits: Limits) -> pd.DataFrame:
    """The frame that `embed` was given."""
    table = open_parquet(base64.b64decode(embedded["parquet"]), "The saved file", limits).read()
    return unpack(table, embedded["columns"], limits)


def _pack_column(column: "pd.Series[Any]") -> tuple[Any, Description]:
    arrow, dtype = need("pyarrow", _PURPOSE), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _pack_categorical(column)
    if isinstance(dtype, pd.IntervalDtype):
        return arrow.array(column).storage, {"kind": "interval", "closed": dtype.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return arrow.array(column).storage, {"kind": "period", "type": str(dtype)}
    if isinstance(dtype, pd.ArrowDtype):
        return arrow.array(column), {"kind": "arrow"}
    if isinstance(dtype, pd.StringDtype):
        kind = "nullable text" if dtype.na_value is pd.NA else "text"
        return arrow.array(column).cast(arrow.large_string()), {"kind": kind}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return arrow.array(column), {"kind": "zoned", "unit": dtype.unit}
    if column.dtype == object:
        return _pack_objects(column)
    kind = "plain" if isinstance(dtype, np.dtype) else "nullable"
    return arrow.array(column), {"kind": kind, "type": str(dtype)}


def _pack_objects(column: "pd.Series[Any]") -> tuple[Any, Description]:
    arrow, absent = need("pyarrow", _PURPOSE), column.isna().to_numpy()
    first = column.iloc[int(np.argmax(absent))] if absent.any() else None
    missing = next((name for name, mark in _MISSING.items() if first is mark), "nan")
    if pd.api.types.infer_dtype(column[~absent]) in _NATIVE_OBJECTS:
        array = arrow.array(np.where(absent, np.array(None), column.to_numpy()))
        return array, {"kind": "objects", "missing": missing}
    cells = zip(column, absent, strict=True)
    texts = [None if gone else json.dumps(as_json(v), ensure_ascii=False) for v, gone in cells]
    return arrow.array(texts, arrow.string()), {"kind": "json", "missing": missing}


def _pack_categorical(column: "pd.Series[Any]") -> tuple[Any, Description]:
    """Other tools see the labels. The categories list each label beside the value it stands for."""
    arrow, values = need("pyarrow", _PURPOSE), pd.Series(column.cat.categories)
    values = values.astype(column.cat.categories.dtype)
    is_range = isinstance(values.dtype, pd.IntervalDtype | pd.PeriodDtype)
    labels = arrow.array([str(v) for v in values]) if is_range else _pack_column(values)[0]
    if not len(labels):
        labels = arrow.array([], arrow.string())
    categories = pd.DataFrame({"label": pd.arrays.ArrowExtensionArray(labels), "value": values})
    codes = column.cat.codes.to_numpy()
    description = {"kind": "category", "ordered": bool(column.cat.ordered)}
    rows = labels.take(arrow.array(codes, mask=codes < 0))
    return rows, {**description, "categories": embed(categories)}


def _unpack_column(array: Any, description: Description, limits: Limits) -> "pd.Series[Any]":
    values: Any
    match description["kind"]:
        case "plain":
            values = array.to_numpy().astype(np.dtype(description["type"]))
        case "nullable":
            nullable = pd.api.types.pandas_dtype(description["type"])
            values = array.to_pandas(types_mapper=lambda _: nullable)
        case "text":  # no checksum covers the footer, which says whether bytes are text
            values = array.cast("large_string").to_pandas()
        case "nullable text":
            values = array.to_pandas().astype("string")
        case "zoned":
            values = array.to_pandas().dt.as_unit(description["unit"])
        case "arrow":
            values = pd.arrays.ArrowExtensionArray(array)
        case "period":
            ordinals = array.fill_null(np.iinfo("int64").min).to_numpy()
            values = pd.arrays.PeriodArray(ordinals, dtype=description["type"])
        case "interval":
            left, right = (side.to_pandas() for side in array.flatten())
            values = pd.arrays.IntervalArray.from_arrays(left, right, description["closed"])
        case "category":
            values = _unpack_categorical(array, description, limits)
        case _:
            return _unpack_objects(array, description)
    return pd.Series(values, copy=False)


def _unpack_objects(array: Any, description: Description) -> "pd.Series[Any]":
    read: Any = {"objects": lambda cell: cell, "json": json.loads}[description["kind"]]
    missing: Any = _MISSING[description["missing"]]
    return pd.Series([missing if c is None else read(c) for c in array.to_pylist()], dtype=object)


def _unpack_categorical(array: Any, description: Description, limits: Limits) -> Any:
    categories = extract(description["categories"], limits)
    labels = need("pyarrow", _PURPOSE).array(categories["label"])
    codes = need("pyarrow.compute", _PURPOSE).index_in(array, value_set=labels)
    if codes.null_count != array.null_count:
        raise ValueError(f"the column {description['name']!r} has labels that were not saved")
    values = pd.Index(categories["value"], dtype=categories["value"].dtype).rename(None)
    return pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), values, description["ordered"])
