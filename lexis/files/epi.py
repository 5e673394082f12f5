"""Exchanging follow-up with R's Epi package, as a Lexis object in an .rds file.

What Epi has no place for travels as JSON in an attribute that it ignores. Most of its verbs drop
that attribute, and none advances the columns of `add_exposure` when it cuts a record, so reading
checks the records against what the object claims.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_list, sorted_labels
from lexis.core.errors import LexisError, listing, name_ids, warn
from lexis.core.options import ScaleKind, Unit
from lexis.core.times import DAYS_PER_UNIT, count_before, count_up_to, distinct_times
from lexis.files.access import MAX_EXPANSION, MAX_GB, PathName, read_content, reading
from lexis.files.overrides import Overrides
from lexis.files.own_only import own_only
from lexis.files.r_files import (
    RValue,
    as_table,
    factor_level,
    find_object,
    r_data_frame,
    r_doubles,
    r_object,
    write_rds,
)
from lexis.files.stored_layout import (
    declared,
    describe_layout,
    inferred_split,
    read_layout,
    with_inferred_kinds,
    with_inferred_layout,
)
from lexis.followup.accrual import KINDS, Accrual, accruals_of
from lexis.followup.breaks import splits_at
from lexis.followup.flow import Flow
from lexis.followup.follow_up import FollowUp, LeftOut
from lexis.followup.layout import Layout, State
from lexis.followup.lexis import Lexis, follow_up_of, wrap

_EPI_NAMES = {
    "lex_id": "lex.id",
    "lex_dur": "lex.dur",
    "lex_state": "lex.Cst",
    "lex_next": "lex.Xst",
}
_OWN_ATTRIBUTE = "lexis.states"
# Release 0.1 wrote only its states there.
_UNWRITTEN = {"scales": [], "ordering_scale": "", "tolerance": 0.0, "breaks": {}}
# A dose is per one unit of time, and the follow-up is in that or another.
_PERS = sorted({a / b for a in DAYS_PER_UNIT.values() for b in DAYS_PER_UNIT.values()} - {1.0})


def write_epi(follow_up: FollowUp, path: PathName) -> None:
    """Write the records with the class and the attributes that Epi expects."""
    follow_up = own_only(follow_up)
    layout, left_out = follow_up.layout, [entry._asdict() for entry in follow_up.left_out]
    if clashes := [name for name in follow_up.frame.columns if name in _EPI_NAMES.values()]:
        raise LexisError(f"Epi uses the name {listing(clashes)} itself. Drop that column first.")
    breaks = [
        r_doubles(layout.breaks[scale]) if scale in layout.breaks else r_object("NILVALUE", None)
        for scale in layout.scales
    ]
    counts = {"left_out": left_out, "flow": follow_up.flow.described()}
    attributes = {
        "class": ["Lexis", "data.frame"],
        "time.scales": list(layout.scales),
        "time.since": [_first_level(layout.since.get(scale, "")) for scale in layout.scales],
        "breaks": r_object("VEC", breaks, {"names": list(layout.scales)}),
        _OWN_ATTRIBUTE: [json.dumps({**describe_layout(layout), **counts})],
    }
    frame = follow_up.frame.rename(columns=_EPI_NAMES)
    write_rds(r_data_frame(frame, attributes), path)


def _first_level(since: Any) -> str:
    """Epi names one state for a clock, even if entry to any of several starts it."""
    return factor_level(as_list(since)[0])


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
        flow = Flow.read(written.get("flow", ()))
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
        order = tuple(s for s in same_states.first_order if s in follow_up.layout.states)
        follow_up = follow_up.with_frame(
            follow_up.frame, absorbing=absorbing, counts=counts, first_order=order
        )
    follow_up = _with_breaks(follow_up, epi)
    follow_up = replace(follow_up, left_out=(*left_out, *follow_up.left_out))
    if flow.steps and flow.steps[-1].persons == follow_up.n_persons:  # R may have taken a subset
        follow_up = replace(follow_up, flow=flow)
    follow_up = follow_up.with_frame(follow_up.frame, kinds={})
    if accruing:
        follow_up = _with_accruals(follow_up, own.accruing if own else None)
    if own and own.scales:
        follow_up = declared(_with_own(follow_up, own), unit, kinds)
    else:
        follow_up = with_inferred_layout(declared(follow_up, unit, kinds))
    return wrap(follow_up if "kinds" in written else with_inferred_kinds(follow_up))


def _with_own(follow_up: FollowUp, own: Layout) -> FollowUp:
    """What we wrote of the scales holds, except for those dropped or split again in R."""
    layout = follow_up.layout
    if lost := [name for name in own.carried if name not in follow_up.frame.columns]:
        raise LexisError(
            f"The object carried weights and clusters, but has lost the column {listing(lost)} in "
            "R. Keep that column, or read the rows with lexis.read_table."
        )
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
        sampling_weights=own.sampling_weights,
        cluster=own.cluster,
        incident=tuple(state for state in own.incident if state in layout.states),
        weighted_for=tuple(state for state in own.weighted_for if state in layout.states),
        windows=tuple(name for name in own.windows if name in follow_up.frame.columns),
        rates=tuple(name for name in own.rates if name in follow_up.frame.columns),
        frozen=tuple(name for name in own.frozen if name in follow_up.frame.columns),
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
    written = {factor_level(state): state for state in own.states} if own else {}
    if own and set(written) == set(labels):
        return {label: written[label] for label in labels}, own
    return {label: label for label in labels}, None


def _since(
    epi: RValue, scales: list[str], states: dict[Any, State], own: dict[str, State]
) -> dict[str, State]:
    named = {factor_level(label): state for label, state in states.items()}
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


def _with_accruals(follow_up: FollowUp, written: Mapping[str, Accrual] | None) -> FollowUp:
    """Columns accrue again, if each record starts with the values that the one before ended with.

    `written` is None where R has dropped our attribute, as most of its verbs do.
    """
    numeric = _numeric(follow_up)
    written = _accruals_by_name(follow_up) if written is None else written
    accruing = {name: how for name, how in written.items() if {name, how.dose} <= numeric}
    if orphans := [name for name in written if name in numeric and name not in accruing]:
        raise _cannot_accrue(f"{listing(orphans)} cannot accrue, since the dose was dropped in R.")
    running = _accruing(follow_up, accruing)
    for name, how in accruing.items():
        dose = running.start(how.dose)
        # Only the two clocks may jump, and only where the dose changes.
        may_jump = (dose != np.roll(dose, 1)) & (how.kind in ("since", "off"))
        stale = (running.continues & ~may_jump & ~running.accrues_on(name)) | ~(dose >= 0)
        if stale.any():
            raise _cannot_accrue(
                f"The records were cut in R, or the doses changed, so {name!r} does not hold its "
                f"value at each record's start ({name_ids(running.ids[stale])})."
            )
    return running


def _cannot_accrue(problem: str) -> LexisError:
    return LexisError(
        problem, "Read with accruing=False, drop the exposure's columns, and use add_exposure."
    )


def _accruals_by_name(follow_up: FollowUp) -> dict[str, Accrual]:
    """The columns under the names that we wrote.

    Others may use such names too, so part of a family counts only if it is seen to accrue.
    """
    numeric = _numeric(follow_up) - set(follow_up.layout.own_columns)
    parts = [name.rpartition("_") for name in follow_up.columns if name in numeric]
    found: dict[str, Accrual] = {}
    for stem in dict.fromkeys(stem for stem, _, kind in parts if kind in KINDS):
        total, has_dose = f"{stem}_total", f"{stem}_dose" in numeric
        doses = follow_up.frame[f"{stem}_dose"].to_numpy(float) if has_dose else np.empty(0)
        per = _time_per_dose(follow_up, stem, doses) if has_dose and total in numeric else None
        made = accruals_of(stem, doses, per or 1.0)
        family = {name: how for name, how in made.items() if name in numeric}
        running = _accruing(follow_up, family if has_dose else {})
        if len(family) == len(KINDS) or (has_dose and any(_rises(running, n) for n in family)):
            if per is None and total in family and (doses > 0).any():
                raise _cannot_accrue(f"No two records show how fast {total!r} accrues.")
            found |= family
    return found


def _time_per_dose(follow_up: FollowUp, stem: str, doses: Floats) -> float | None:
    """The time in which the total is seen to rise by the dose."""
    total = f"{stem}_total"
    for per in (1.0, *_PERS):
        if _rises(_accruing(follow_up, {total: accruals_of(stem, doses, per)[total]}), total):
            return per
    return None


def _numeric(follow_up: FollowUp) -> set[str]:
    return {str(name) for name, kind in follow_up.frame.dtypes.items() if kind.kind in "iuf"}


def _accruing(follow_up: FollowUp, accruing: Mapping[str, Accrual]) -> FollowUp:
    """With these columns accruing. Any that held only whole numbers were read as integers."""
    used = {*accruing, *(how.dose for how in accruing.values())}
    frame = follow_up.frame.astype(dict.fromkeys(used, float))
    return follow_up.with_frame(frame, accruing=accruing)


def _rises(running: FollowUp, name: str) -> bool:
    """Whether the column ever rises, from a record to the next, by just what accrues."""
    changes = running.continues & (np.diff(running.start(name), prepend=np.nan) > 0)
    return bool((changes & running.accrues_on(name)).any())
