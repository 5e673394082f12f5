"""The saved form of follow-up, which every later release must open. See docs/saved-format.md."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError
from lexis.core.options import ScaleKind, Unit
from lexis.files import stored_columns
from lexis.files.access import MAX_GB, Limits, PathName, atomic_write, need, read_content, reading
from lexis.files.own_only import no_rows, own_only
from lexis.files.stored_columns import open_parquet
from lexis.files.stored_layout import (
    declared,
    describe_layout,
    read_layout,
    with_inferred_kinds,
    with_inferred_layout,
)
from lexis.followup.follow_up import FollowUp, LeftOut, Source
from lexis.followup.lexis import Lexis, wrap

FORMAT_VERSION = 3
# Parquet readers refuse a single value of metadata that is very long.
_PART_LENGTH = 1 << 24


def save(follow_up: FollowUp, path: PathName) -> None:
    """Write the records as Parquet, and all else in its metadata."""
    parquet = need("pyarrow.parquet", "Saving follow-up")
    follow_up = own_only(follow_up)
    table, columns = stored_columns.pack(follow_up.frame)
    header = json.dumps({"format_version": FORMAT_VERSION, **describe_layout(follow_up.layout)})
    left_out = [entry._asdict() for entry in follow_up.left_out]
    details = json.dumps(
        {"columns": columns, "left_out": left_out, "reordered": follow_up.source is not None}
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

    The records come back as they were, with their scales, unit, states, breaks and `left_out`. No
    code in the file is run. A damaged file, or one from a newer format, is refused. Needs the
    ``files`` extra.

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
        if (version := header["format_version"]) < 3:
            excluded = _extract_excluded(details["excluded"], limits)
            left_out = _counts_of(excluded)
        else:
            excluded, left_out = no_rows(), tuple(LeftOut(**each) for each in details["left_out"])
        source = Source(frame.index, False, reordered=True) if details["reordered"] else None
        follow_up = FollowUp(frame, read_layout(header), excluded, source, left_out=left_out)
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


def _extract_excluded(embedded: Mapping[str, Any], limits: Limits) -> pd.DataFrame:
    labels = stored_columns.extract(embedded["index"], limits)
    levels = [pd.Index(level, dtype=level.dtype) for _, level in labels.items()]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    rows = stored_columns.extract(embedded["rows"], limits)
    return rows.set_axis(index.set_names(embedded["index_names"]))
