"""Exchanging follow-up with R's Epi package, as a Lexis object in an .rds file."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_list, sorted_labels
from lexis.core.errors import LexisError, listing, warn
from lexis.core.options import ScaleKind, Unit
from lexis.core.tolerance import count_before, count_up_to, distinct_times
from lexis.files import r_writer
from lexis.files.access import MAX_EXPANSION, MAX_GB, PathName, read_content, reading
from lexis.files.epi_accruals import with_accruals
from lexis.files.overrides import Overrides
from lexis.files.own_only import own_only
from lexis.files.r_reader import RValue, as_table, find_object
from lexis.files.stored_layout import describe_layout, read_layout
from lexis.followup.breaks import splits_at
from lexis.followup.inferred import (
    declared,
    inferred_split,
    with_inferred_kinds,
    with_inferred_layout,
)
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.followup.records import FollowUp, Layout, LeftOut, State

_EPI_NAMES = {
    "lex_id": "lex.id",
    "lex_dur": "lex.dur",
    "lex_state": "lex.Cst",
    "lex_next": "lex.Xst",
}
# What Epi has no place for travels as JSON in an attribute that it ignores.
_OWN_ATTRIBUTE = "lexis.states"
# Release 0.1 wrote only its states there.
_UNWRITTEN = {"scales": [], "ordering_scale": "", "tolerance": 0.0, "breaks": {}}


def write_epi(follow_up: FollowUp, path: PathName) -> None:
    """Write the records with the class and the attributes that Epi expects."""
    follow_up = own_only(follow_up)
    layout, left_out = follow_up.layout, [entry._asdict() for entry in follow_up.left_out]
    if clashes := [name for name in follow_up.frame.columns if name in _EPI_NAMES.values()]:
        raise LexisError(f"Epi uses the name {listing(clashes)} itself. Drop that column first.")
    breaks = [
        r_writer.r_doubles(layout.breaks[scale])
        if scale in layout.breaks
        else r_writer.r_object("NILVALUE", None)
        for scale in layout.scales
    ]
    attributes = {
        "class": ["Lexis", "data.frame"],
        "time.scales": list(layout.scales),
        "time.since": [_first_level(layout.since.get(scale, "")) for scale in layout.scales],
        "breaks": r_writer.r_object("VEC", breaks, {"names": list(layout.scales)}),
        _OWN_ATTRIBUTE: [json.dumps({**describe_layout(layout), "left_out": left_out})],
    }
    frame = follow_up.frame.rename(columns=_EPI_NAMES)
    r_writer.write_rds(r_writer.r_data_frame(frame, attributes), path)


def _first_level(since: Any) -> str:
    """Epi names one state for a clock, even if entry to any of several starts it."""
    return r_writer.factor_level(as_list(since)[0])


def read_epi(
    path: PathName,
    *,
    member: str | None = None,
    unit: Unit | None = None,
    kinds: Mapping[str, ScaleKind] | None = None,
    accruing: bool = True,
    recurrent: Any = (),
    min_duration: float | None = None,
    encoding: str | None = None,
    max_gb: float = MAX_GB,
    max_expansion: float = MAX_EXPANSION,
) -> Lexis:
    """Read a Lexis object of R's Epi package, with its scales, breaks and order of states.

    The records are checked as `Lexis` checks them. ``lex.id``, ``lex.dur``, ``lex.Cst`` and
    ``lex.Xst`` become ``lex_id``, ``lex_dur``, ``lex_state`` and ``lex_next``. States in which no
    record starts are absorbing. Needs the ``files`` extra.

    Parameters
    ----------
    path
        A file written by R's ``saveRDS`` or ``save``, or by `Lexis.to_epi`.
    member
        The object's name, if the file holds several.
    unit, kinds
        As for `Lexis`, where the object does not say. One that Epi made from dates is in years.
    accruing
        False reads the columns of `Lexis.add_exposure` as plain ones, constant along a record.
    recurrent, min_duration
        As for `Lexis`.
    encoding, max_gb, max_expansion
        As for `read_table`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lx.to_epi(f"{folder}/lung.rds")
    ...     lexis.read_epi(f"{folder}/lung.rds").states
    ('Alive', 'Dead')
    """
    given = Overrides(member=member, encoding=encoding, max_gb=max_gb, max_expansion=max_expansion)
    content = read_content(path, given.limits, member)
    epi = find_object(content, given, "Lexis")
    frame, scales = as_table(epi, given), epi.attribute("time.scales")
    lacking = [name for name in (*_EPI_NAMES.values(), *scales) if name not in frame.columns]
    if lacking or not scales:
        raise LexisError(
            f"The Lexis object in {content.name!r} has lost {listing(lacking) or 'its time scales'}"
            ". Make it again in R, or read its rows with lexis.read_table."
        )
    with reading(content.name, "a Lexis object"):
        written = json.loads((epi.attribute(_OWN_ATTRIBUTE) or ["{}"])[0])
        own = read_layout(_UNWRITTEN | written) if written else None
        left_out = tuple(LeftOut(**entry) for entry in written.get("left_out", ()))
        states, same_states = _states(frame, own)
        since = _since(epi, scales, states, dict(same_states.since) if same_states else {})
    running = _running_scales(frame, scales, since)
    lx = Lexis(
        frame.rename(columns={theirs: ours for ours, theirs in _EPI_NAMES.items()}),
        entry={scale: scale for scale in running},
        duration="lex_dur",
        entry_state="lex_state",
        exit_state="lex_next",
        states=states,
        recurrent=as_list(recurrent) or (same_states.recurrent if same_states else ()),
        id="lex_id",
        min_duration=min_duration,
        unit=(own.unit if own else None) or unit,
        # The records are follow-up already, so no scale's name or size needs a declaration here.
        kinds=dict.fromkeys(running, "duration"),
    )
    follow_up = _with_clocks(
        follow_up_of(lx), [s for s in scales if s in (*running, *since)], since
    )
    if same_states:  # a subset may have nobody in a state that is transient all the same
        absorbing = tuple(s for s in follow_up.layout.absorbing if s in same_states.absorbing)
        counts = {name: of for name, of in same_states.counts.items() if name in frame.columns}
        follow_up = follow_up.with_frame(follow_up.frame, absorbing=absorbing, counts=counts)
        order = tuple(s for s in same_states.first_order if s in follow_up.layout.states)
        follow_up = follow_up.with_frame(follow_up.frame, first_order=order)
    follow_up = _with_breaks(follow_up, epi)
    follow_up = replace(follow_up, left_out=(*left_out, *follow_up.left_out))
    follow_up = follow_up.with_frame(follow_up.frame, kinds={})
    if accruing:
        follow_up = with_accruals(follow_up, own.accruing if own else None)
    if own and own.scales:
        follow_up = declared(_with_own(follow_up, own), unit, kinds)
    else:
        follow_up = with_inferred_layout(declared(follow_up, unit, kinds))
    return wrap(follow_up if "kinds" in written else with_inferred_kinds(follow_up))


def _with_own(follow_up: FollowUp, own: Layout) -> FollowUp:
    """What we wrote of the scales holds, except for those dropped or split again in R."""
    layout = follow_up.layout
    splits = {
        scale: own.splits[scale]
        if np.array_equal(grid, own.breaks.get(scale, []))
        else inferred_split(follow_up, scale, grid)
        for scale, grid in layout.breaks.items()
    }
    splits |= {name: split for name, split in own.splits.items() if name in layout.accruing}
    return follow_up.with_frame(
        follow_up.frame,
        splits=splits,
        dated=own.dated.intersection(layout.scales),
        timed=own.timed,
        kinds={scale: kind for scale, kind in own.kinds.items() if scale in layout.scales},
        date_shift=own.date_shift,
        limits={scale: pair for scale, pair in own.limits.items() if scale in layout.scales},
    )


def _states(frame: pd.DataFrame, own: Layout | None) -> tuple[dict[Any, State], Layout | None]:
    """`{label in the file: state}` in order, and our own layout if its states still apply."""
    columns = [frame["lex.Cst"], frame["lex.Xst"]]
    levels = [v for c in columns if c.dtype == "category" for v in c.cat.categories]
    others = {v for c in columns if c.dtype != "category" for v in c.dropna().unique().tolist()}
    labels = list(dict.fromkeys([*levels, *sorted_labels(others)]))
    written = {r_writer.factor_level(state): state for state in own.states} if own else {}
    if own and set(written) == set(labels):
        return {label: written[label] for label in labels}, own
    return {label: label for label in labels}, None


def _since(
    epi: RValue, scales: list[str], states: dict[Any, State], own: dict[str, State]
) -> dict[str, State]:
    named = {r_writer.factor_level(label): state for label, state in states.items()}
    pairs = zip(scales, epi.attribute("time.since"), strict=False)
    # A clock whose state has since been renamed away in R is no longer tied to one.
    return {scale: own.get(scale, named[label]) for scale, label in pairs if label in named}


def _running_scales(frame: pd.DataFrame, scales: list[str], since: dict[str, State]) -> list[str]:
    """The scales that run throughout. Only time since a state may have missing values."""
    others = [scale for scale in scales if scale not in since]
    partial = [scale for scale in others if frame[scale].hasnans]
    if partial == others:
        raise LexisError(
            f"None of the time scales {listing(scales)} is known in every record. Drop the "
            "incomplete records in R, or read the rows with lexis.read_table."
        )
    if partial:
        warn(
            f"The time scale {listing(partial)} has missing values but is not marked as time "
            "since one of the states, so it is now a plain column. add_clock makes such a scale."
        )
    return [scale for scale in others if scale not in partial]


def _with_clocks(follow_up: FollowUp, scales: list[str], since: dict[str, State]) -> FollowUp:
    since = {scale: _starters(follow_up, scale, state) for scale, state in since.items()}
    layout = replace(follow_up.layout, scales=tuple(scales), since=since)
    users = [name for name in follow_up.frame.columns if name not in layout.own_columns]
    frame = follow_up.frame[[*layout.own_columns, *users]].astype(dict.fromkeys(since, float))
    return replace(follow_up, frame=frame, layout=layout)


def _starters(follow_up: FollowUp, scale: str, named: State) -> State:
    """Epi names only "B" for a clock that entry to "A-B" starts too."""
    layout = follow_up.layout
    starts = np.abs(follow_up.frame[scale].to_numpy(dtype=float)) <= layout.tolerance
    if isinstance(named, tuple) or named in layout.recurrent:
        return named
    found = {named, *(layout.states[code] for code in np.unique(follow_up.state[starts]))}
    return named if len(found) == 1 else tuple(s for s in layout.states if s in found)


def _with_breaks(follow_up: FollowUp, epi: RValue) -> FollowUp:
    """Keep the breaks that the records are split at, and start records exactly on them."""
    tolerance, breaks = follow_up.layout.tolerance, {}
    starts: dict[str, Floats] = {}
    for scale, value in epi.attributes["breaks"].items() if "breaks" in epi.attributes else ():
        if scale not in follow_up.layout.scales or value.type not in ("INT", "REAL"):
            continue
        grid = distinct_times(value.numbers()[np.isfinite(value.numbers())], tolerance)
        if not len(grid):
            continue
        start = follow_up.start(scale)
        passed = count_up_to(grid, start, tolerance)
        if (count_before(grid, follow_up.end(scale), tolerance) > passed).any():
            warn(
                f"Some records run across the breaks that the object lists for {scale!r}, so it "
                "counts as not split on that scale. Split it again."
            )
            continue
        nearest = grid[np.maximum(passed - 1, 0)]
        starts[scale] = np.where(np.abs(start - nearest) <= tolerance, nearest, start)
        breaks[scale] = grid
    return follow_up.with_frame(follow_up.frame.assign(**starts), splits=splits_at(breaks))
