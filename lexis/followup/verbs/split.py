"""Splitting follow-up at breaks, once it is known to fit in memory, and joining it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.chunks import map_chunks, slices_by_cost
from lexis.core.errors import LexisError, positive_number
from lexis.core.memory import GB, memory_limit, require_memory
from lexis.followup.breaks import further_split, resolve_breaks, splits_at
from lexis.followup.columns import value_codes
from lexis.followup.cutter import Pieces, count_pieces, frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import Split

_PIECES_PER_CHUNK = 60_000
_WORKING_BYTES_PER_RECORD = 40


def split(follow_up: FollowUp, request: Mapping[str, Any], max_gb: float | None = None) -> FollowUp:
    """Split at the user's `{scale: breaks, width or keyword}`."""
    breaks = resolve_breaks(follow_up, request)
    if not breaks:
        raise LexisError(
            f"Say where to split, such as lx.split({follow_up.layout.scales[0]}=5) for bands of "
            "width 5. A list of breaks, 'events' and 'all' work too."
        )
    return apply_splits(follow_up, splits_at(breaks, request), max_gb)


def apply_splits(
    follow_up: FollowUp, splits: Mapping[str, Split], max_gb: float | None = None
) -> FollowUp:
    """Split at breaks that are already sorted, distinct and in the unit."""
    breaks = {scale: each.breaks for scale, each in splits.items()}
    pieces = Pieces.of(follow_up)
    _check_size(follow_up, pieces, breaks, max_gb)
    divide = _split_in_chunks if len(breaks) > 1 else Pieces.split
    frame = frame_of_pieces(follow_up, divide(pieces, breaks, follow_up.layout.tolerance))
    layout = further_split(follow_up.layout, splits)
    return follow_up.with_frame(frame, splits=layout.splits)


def _split_in_chunks(whole: Pieces, breaks: Mapping[str, Floats], tolerance: float) -> Pieces:
    """Each further scale copies all pieces again; a few at a time, that takes half the memory."""
    counts = count_pieces(whole.starts, whole.duration, breaks, tolerance)
    chunks = slices_by_cost(counts, _PIECES_PER_CHUNK)
    if len(chunks) == 1:
        return whole.split(breaks, tolerance)
    arrays = _arrays(whole)
    # Where breaks coincide, the end of each array goes unused.
    joined, used = [np.empty(counts.sum(), dtype=values.dtype) for values in arrays], 0
    for part in map_chunks(lambda rows: whole.select(rows).split(breaks, tolerance), chunks):
        for target, values in zip(joined, _arrays(part), strict=True):
            target[used : used + len(part)] = values
        used += len(part)
    record, duration, last, *starts = (values[:used] for values in joined)
    return Pieces(record, dict(zip(whole.starts, starts, strict=True)), duration, last)


def _arrays(pieces: Pieces) -> list[Any]:
    return [pieces.record, pieces.duration, pieces.last, *pieces.starts.values()]


def _check_size(
    follow_up: FollowUp, whole: Pieces, breaks: Mapping[str, Floats], max_gb: float | None
) -> None:
    limit = None if max_gb is None else positive_number("max_gb", max_gb) * GB
    record_bytes = follow_up.frame.memory_usage(index=False).sum() / max(len(follow_up), 1)
    record_bytes += _WORKING_BYTES_PER_RECORD
    at_most = len(follow_up) * (1 + sum(map(len, breaks.values())))
    if at_most * record_bytes <= (limit or memory_limit()):
        return
    tolerance = follow_up.layout.tolerance
    records = int(count_pieces(whole.starts, whole.duration, breaks, tolerance).sum())
    require_memory(
        records * record_bytes,
        f"This split would make {records:,} records, which",
        "Pass split= to lexis.poisson or lexis.tabulate, which never hold the split records; "
        "or use wider bands; or raise the limit with max_gb=.",
        limit,
    )


def coarsen(follow_up: FollowUp) -> FollowUp:
    """Join each record to the one before, where no event, gap, reset or change lies between."""
    frame, layout = follow_up.frame, follow_up.layout
    joins = follow_up.continues & ~np.roll(follow_up.is_event, 1)
    joins &= follow_up.state == np.roll(follow_up.state, 1)
    for scale in layout.scales:
        start, end = follow_up.start(scale), np.roll(follow_up.end(scale), 1)
        joins &= np.isclose(start, end, rtol=0, atol=layout.tolerance, equal_nan=True)
    for name in layout.accruing:
        joins &= follow_up.accrues_on(name)
    for name in frame.columns.drop([*layout.own_columns, *layout.accruing]):
        joins &= ~starts_of_runs(value_codes(frame[name]))

    joined = frame.loc[~joins].reset_index(drop=True)
    joined["lex_dur"] = np.add.reduceat(follow_up.duration, np.flatnonzero(~joins))
    joined["lex_next"] = layout.labelled(follow_up.next_state[np.roll(~joins, -1)])
    return follow_up.with_frame(joined, splits={})
