"""The saved form of follow-up, which every later release must open. docs/files.md specifies it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.columns import as_list
from lexis.core.errors import LexisError
from lexis.files import stored_columns
from lexis.files.access import MAX_GB, Limits, PathName, atomic_write, need, read_content, reading
from lexis.files.parquet import open_parquet
from lexis.files.stored_columns import as_json
from lexis.followup.breaks import splits_at
from lexis.followup.lexis import Lexis, wrap
from lexis.followup.records import FollowUp, Layout, Source, State

FORMAT_VERSION = 1
# Parquet readers refuse a single value of metadata that is very long.
_PART_LENGTH = 1 << 24


def save(follow_up: FollowUp, path: PathName) -> None:
    """Write the records as Parquet, and all else in its metadata."""
    parquet = need("pyarrow.parquet", "Saving follow-up")
    table, columns = stored_columns.pack(follow_up.frame)
    header = json.dumps({"format_version": FORMAT_VERSION, **describe_layout(follow_up.layout)})
    excluded = _embed_excluded(follow_up.excluded)
    details = json.dumps(
        {"columns": columns, "excluded": excluded, "reordered": _reordered(follow_up)}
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


def load(path: PathName, *, max_gb: float = MAX_GB) -> Lexis:
    """Open follow-up that `Lexis.save` wrote, in this or any earlier release.

    Scales, states, breaks, the excluded rows and the columns' types come back as they were. No
    code in the file is run. A damaged file, or one from a newer format, is refused. Needs the
    ``files`` extra.

    Parameters
    ----------
    path
        The Parquet file.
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
    limits = Limits(max_gb)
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
        frame = stored_columns.unpack(file.read(), details["columns"], limits)
        follow_up = FollowUp(
            frame,
            _layout(header),
            _extract_excluded(details["excluded"], limits),
            Source(frame.index, in_order=False) if details["reordered"] else None,
        )
        if _checksum(metadata[b"lexis"], text, follow_up).encode() != metadata[b"lexis.sha256"]:
            raise ValueError("it has changed since it was saved")
    return wrap(follow_up)


def describe_layout(layout: Layout) -> dict[str, Any]:
    """The layout as values of JSON, which keep 1, 1.5, "1" and True apart."""
    try:
        states = as_json(list(layout.states))
        since = {scale: as_json(as_list(state)) for scale, state in layout.since.items()}
    except TypeError as error:
        raise LexisError(
            f"Only states that are text, numbers or booleans can be saved, and {error}. Rename "
            "the states with relabel."
        ) from None
    return {
        "scales": list(layout.scales),
        "ordering_scale": layout.ordering_scale,
        "states": states,
        "absorbing": as_json(list(layout.absorbing)),
        "recurrent": as_json(list(layout.recurrent)),
        "since": since,
        "breaks": {scale: grid.tolist() for scale, grid in layout.breaks.items()},
        "tolerance": float(layout.tolerance),
    }


def read_since(described: Mapping[str, list[State]]) -> dict[str, State]:
    """A clock starts at entry to one state, or to any of several."""
    return {scale: s[0] if len(s) == 1 else tuple(s) for scale, s in described.items()}


def _layout(header: Mapping[str, Any]) -> Layout:
    return Layout(
        scales=tuple(header["scales"]),
        ordering_scale=header["ordering_scale"],
        states=tuple(header["states"]),
        absorbing=tuple(header["absorbing"]),
        tolerance=header["tolerance"],
        recurrent=tuple(header["recurrent"]),
        since=read_since(header["since"]),
        splits=splits_at({s: np.array(grid, dtype=float) for s, grid in header["breaks"].items()}),
    )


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


def _reordered(follow_up: FollowUp) -> bool:
    """Whether a Series of the user's rows would fit the records, but match the wrong people."""
    source = follow_up.source
    if source is None or len(source.labels) != len(follow_up):
        return False
    return not (source.in_order and source.labels.equals(follow_up.frame.index))


def _embed_excluded(excluded: pd.DataFrame) -> dict[str, Any]:
    index = excluded.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    labels = pd.DataFrame(
        {k: pd.Series(level, dtype=level.dtype) for k, level in enumerate(levels)}
    )
    return {
        "rows": stored_columns.embed(excluded),
        "index": stored_columns.embed(labels),
        "index_names": [
            name if isinstance(name, int | None) else str(name) for name in index.names
        ],
    }


def _extract_excluded(embedded: Mapping[str, Any], limits: Limits) -> pd.DataFrame:
    labels = stored_columns.extract(embedded["index"], limits)
    levels = [pd.Index(level, dtype=level.dtype) for _, level in labels.items()]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    rows = stored_columns.extract(embedded["rows"], limits)
    return rows.set_axis(index.set_names(embedded["index_names"]))
