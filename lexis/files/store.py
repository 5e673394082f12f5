"""The saved form of follow-up, which every later release must open. See docs/saved-format.md.

Columns are plain Parquet values, each with a description from which its pandas type comes back
whole. pandas' own Parquet metadata loses unused and numeric categories, the unit of dates and mixed
labels, and changes between its versions. The descriptions are part of the saved format.
"""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.core.options import ScaleKind, Unit
from lexis.files.access import (
    MAX_GB,
    PathName,
    SizeLimits,
    atomic_write,
    need,
    read_content,
    reading,
)
from lexis.files.own_only import no_rows, own_only
from lexis.files.stored_layout import (
    as_json,
    declared,
    describe_layout,
    read_layout,
    with_inferred_kinds,
    with_inferred_layout,
)
from lexis.files.table import open_parquet
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, LeftOut, Source
from lexis.followup.lexis import Lexis, wrap

FORMAT_VERSION = 3
# Parquet readers refuse a single value of metadata that is very long.
_PART_LENGTH = 1 << 24
_PURPOSE = "Saving or loading follow-up"
_NATIVE_OBJECTS = ("string", "empty", "boolean", "date", "time", "decimal", "bytes", "datetime")
_MISSING = {"none": None, "nan": np.nan, "na": pd.NA, "nat": pd.NaT}

Description: TypeAlias = dict[str, Any]


def save(follow_up: FollowUp, path: PathName) -> None:
    """Write the records as Parquet, and all else in its metadata."""
    parquet = need("pyarrow.parquet", _PURPOSE)
    follow_up = own_only(follow_up)
    table, columns = _pack(follow_up.frame)
    header = json.dumps({"format_version": FORMAT_VERSION, **describe_layout(follow_up.layout)})
    left_out = [entry._asdict() for entry in follow_up.left_out]
    details = json.dumps(
        {
            "columns": columns,
            "left_out": left_out,
            "flow": follow_up.flow.described(),
            "reordered": follow_up.source is not None,
        }
    )
    checksum = _checksum(header.encode(), details.encode(), follow_up)
    table = table.replace_schema_metadata({"lexis": header})
    starts = range(0, len(details), _PART_LENGTH)
    parts = {f"lexis.details.{k}": details[at : at + _PART_LENGTH] for k, at in enumerate(starts)}
    with (
        atomic_write(path) as file,
        parquet.ParquetWriter(file, table.schema, write_page_checksum=True) as writer,
    ):
        writer.write_table(table)
        writer.add_key_value_metadata({**parts, "lexis.sha256": checksum})


def load(
    path: PathName,
    *,
    unit: Unit | None = None,
    kinds: Mapping[str, ScaleKind] | None = None,
    max_gb: float = MAX_GB,
) -> Lexis:
    """Open follow-up that `Lexis.save` wrote, in this or any earlier release.

    The records come back as they were, with their scales, unit, states, breaks, `left_out` and
    `flow`. No code in the file is run. A damaged file, or one from a newer format, is refused.
    Needs the ``files`` extra.

    Parameters
    ----------
    path
        The Parquet file.
    unit, kinds
        As for `Lexis`, where the file does not say. No number is converted.
    max_gb
        A file whose table would take more gigabytes than this is refused.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lx.split(tfe=[100, 365]).save(f"{folder}/lung.parquet")
    ...     lexis.load(f"{folder}/lung.parquet").breaks
    {'tfe': array([100., 365.])}
    """
    limits = SizeLimits(max_gb)
    content = read_content(path, limits)
    if b"PAR1" not in (content.data[:4], content.data[-4:]):
        raise _not_saved(content.name)
    with reading(content.name, "saved follow-up"):
        file = open_parquet(content.data, content.name, limits)
        metadata = file.metadata.metadata or {}
        header = _read_header(metadata, content.name)
        parts = sum(key.startswith(b"lexis.details.") for key in metadata)
        if not parts:
            raise ValueError("another program has rewritten it; lexis.read_table reads its rows")
        text = b"".join(metadata[b"lexis.details.%d" % k] for k in range(parts))
        details = json.loads(text)
        frame = _unpack(file.read(), details["columns"], limits)
        if (version := header["format_version"]) < 3:
            excluded = _extract_excluded(details["excluded"], limits)
            left_out = _counts_of(excluded)
        else:
            excluded, left_out = no_rows(), tuple(LeftOut(**each) for each in details["left_out"])
        source = Source(frame.index, False, reordered=True) if details["reordered"] else None
        flow = Flow.read(details.get("flow", ()))
        follow_up = FollowUp(frame, read_layout(header), excluded, source, None, left_out, flow)
        if _checksum(metadata[b"lexis"], text, follow_up).encode() != metadata[b"lexis.sha256"]:
            raise ValueError("it has changed since it was saved")
    follow_up = declared(follow_up, unit, kinds)
    if version == 1:
        follow_up = with_inferred_layout(follow_up)
    return wrap(with_inferred_kinds(follow_up) if version < 3 else follow_up)


def _not_saved(name: str) -> LexisError:
    return LexisError(
        f"{name!r} is not follow-up that Lexis.save wrote. Read a plain table with "
        "lexis.read_table, and an object of R's Epi with lexis.read_epi."
    )


def _read_header(metadata: Mapping[bytes, bytes], name: str) -> dict[str, Any]:
    if b"lexis" not in metadata:
        raise _not_saved(name)
    header: dict[str, Any] = json.loads(metadata[b"lexis"])
    if header["format_version"] > FORMAT_VERSION:
        raise LexisError(
            f"{name!r} has format version {header['format_version']}, and this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade with: pip install --upgrade lexis-epi"
        )
    return header


def _checksum(header: bytes, details: bytes, follow_up: FollowUp) -> str:
    """Covers all that makes the records valid follow-up, so that loading need not check them."""
    digest = hashlib.sha256(header + details)
    for name in (*follow_up.layout.scales, "lex_dur"):
        times = follow_up.frame[name].to_numpy(dtype=float)
        digest.update(np.where(np.isnan(times), np.inf, times).astype("<f8").data)
    for codes in (follow_up.state, follow_up.next_state, follow_up.first_of_person):
        digest.update(codes.astype("<i4").data)
    return digest.hexdigest()


def _counts_of(excluded: pd.DataFrame) -> tuple[LeftOut, ...]:
    """The rows that versions 1 and 2 hold do not tell which of their columns were events."""
    counts = Counter(excluded["reason"] if len(excluded) else ())
    return tuple(LeftOut(f"{reason}; any events are uncounted", n) for reason, n in counts.items())


def _extract_excluded(embedded: Mapping[str, Any], limits: SizeLimits) -> pd.DataFrame:
    labels = _extract(embedded["index"], limits)
    levels = [pd.Index(level, dtype=level.dtype) for _, level in labels.items()]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    rows = _extract(embedded["rows"], limits)
    return rows.set_axis(index.set_names(embedded["index_names"]))


def _pack(frame: pd.DataFrame) -> tuple[Any, list[Description]]:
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


def _unpack(table: Any, descriptions: list[Description], limits: SizeLimits) -> pd.DataFrame:
    """The frame that `_pack` was given."""
    if table.column_names != [str(description["name"]) for description in descriptions]:
        raise ValueError("its columns are not those that were saved")
    columns = zip(descriptions, table.columns, strict=True)
    return pd.DataFrame({d["name"]: _unpack_column(a, d, limits) for d, a in columns}, copy=False)


def _embed(frame: pd.DataFrame) -> Description:
    """A small frame as a value of JSON: a Parquet file in base64, with its descriptions."""
    table, descriptions = _pack(frame)
    sink = need("pyarrow", _PURPOSE).BufferOutputStream()
    need("pyarrow.parquet", _PURPOSE).write_table(table, sink, compression="zstd")
    return {"columns": descriptions, "parquet": base64.b64encode(sink.getvalue()).decode()}


def _extract(embedded: Description, limits: SizeLimits) -> pd.DataFrame:
    """The frame that `_embed` was given."""
    table = open_parquet(base64.b64decode(embedded["parquet"]), "The saved file", limits).read()
    return _unpack(table, embedded["columns"], limits)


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
    return rows, {**description, "categories": _embed(categories)}


def _unpack_column(array: Any, description: Description, limits: SizeLimits) -> "pd.Series[Any]":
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


def _unpack_categorical(array: Any, description: Description, limits: SizeLimits) -> Any:
    categories = _extract(description["categories"], limits)
    labels = need("pyarrow", _PURPOSE).array(categories["label"])
    codes = need("pyarrow.compute", _PURPOSE).index_in(array, value_set=labels)
    if codes.null_count != array.null_count:
        raise ValueError(f"the column {description['name']!r} has labels that were not saved")
    values = pd.Index(categories["value"], dtype=categories["value"].dtype).rename(None)
    return pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), values, description["ordered"])
