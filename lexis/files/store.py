"""The saved form of follow-up, which every later release must open. See docs/saved-format.md."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.files import stored_columns
from lexis.files.access import MAX_GB, Limits, PathName, atomic_write, need, read_content, reading
from lexis.files.parquet import open_parquet
from lexis.files.stored_layout import describe_layout, read_layout
from lexis.followup.inferred import with_inferred_layout
from lexis.followup.lexis import Lexis, wrap
from lexis.followup.records import FollowUp, Source

FORMAT_VERSION = 2
# Parquet readers refuse a single value of metadata that is very long.
_PART_LENGTH = 1 << 24


def save(follow_up: FollowUp, path: PathName) -> None:
    """Write the records as Parquet, and all else in its metadata."""
    parquet = need("pyarrow.parquet", "Saving follow-up")
    table, columns = stored_columns.pack(follow_up.frame)
    header = json.dumps({"format_version": FORMAT_VERSION, **describe_layout(follow_up.layout)})
    # The ids in `removed` stay out: a subset may be saved in order to share it without them.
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

    Scales, unit, states, breaks, excluded rows and the columns' types come back as they were. No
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
            read_layout(header),
            _extract_excluded(details["excluded"], limits),
            Source(frame.index, in_order=False) if details["reordered"] else None,
        )
        if _checksum(metadata[b"lexis"], text, follow_up).encode() != metadata[b"lexis.sha256"]:
            raise ValueError("it has changed since it was saved")
    return wrap(with_inferred_layout(follow_up) if header["format_version"] == 1 else follow_up)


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
