"""A simulated cohort as follow-up."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import map_chunks
from lexis.core.memory import require_memory
from lexis.core.tolerance import time_tolerance
from lexis.followup.build import with_reason
from lexis.followup.cutter import take_columns
from lexis.followup.records import RESERVED_COLUMNS, FollowUp, Layout
from lexis.multistate.simulation import Chunk, Histories, chunk_seed, person_chunks
from lexis.multistate.starts import Start

_TRIAL_PERSONS, _WORTH_A_TRIAL = 2000, 1_000_000


def simulate_cohort(
    start: Start, n: int, horizon: Floats, seed: np.random.SeedSequence, max_transitions: int
) -> FollowUp:
    """n persons for each row of `start`, numbered from 1 in order; `horizon` is by profile."""

    def of_chunk(part: slice) -> Histories:
        profile = start.profile[np.arange(part.start, part.stop) // n]
        chunk = Chunk(start.people, profile, chunk_seed(seed, part.start), max_transitions)
        histories = chunk.follow(horizon[profile])
        return replace(histories, person=histories.person + part.start)

    _require_room(start, n, horizon, seed, max_transitions)
    chunks = person_chunks(n * len(start))
    return _as_follow_up(start, Histories.joined(list(map_chunks(of_chunk, chunks))), n)


def _require_room(
    start: Start, n: int, horizon: Floats, seed: np.random.SeedSequence, max_transitions: int
) -> None:
    """Refuse a cohort that is too large, learning from a few persons how many stays each has."""
    persons, stays = n * len(start), 1.0
    if persons >= _WORTH_A_TRIAL:
        profile = start.profile[np.arange(_TRIAL_PERSONS) * len(start) // _TRIAL_PERSONS]
        trial = Chunk(start.people, profile, seed, max_transitions).follow(horizon[profile])
        stays = len(trial.person) / _TRIAL_PERSONS
    covariates = start.frame.drop(columns=list(start.people.starts), errors="ignore")
    record = 64 + 8 * len(start.people.starts) + covariates.memory_usage(False).sum() / len(start)
    require_memory(
        persons * stays * float(record),
        f"Simulating {persons:,} persons",
        "Give a smaller n, which is for each row of start; or use occupancy(), which keeps no "
        "records.",
    )


def _as_follow_up(start: Start, histories: Histories, n: int) -> FollowUp:
    scheme, scales = start.people.scheme, dict(histories.starts)
    steady = list(start.steady_clocks)
    if not steady:  # follow-up needs a scale that puts each person's records in order
        steady = [_unused("time", [*scales, *start.frame.columns])]
        scales = {steady[0]: histories.elapsed, **scales}
    labels = (*scheme.states, *scheme.recurrent)
    tolerance = time_tolerance(histories.duration, *scales.values())
    layout = Layout(
        scales=tuple(scales),
        ordering_scale=steady[0],
        states=labels,
        absorbing=scheme.absorbing,
        tolerance=min(tolerance, float(histories.duration.min()) / 4),
        recurrent=scheme.recurrent,
        unit=next((fit.setting.unit for fit in start.fits if fit.setting.unit), None),
        since={scale: state for scale, state in scheme.since.items() if _is_in(state, labels)},
        counts={name: own for name, own in scheme.tracked.counts.items() if _is_in(own, labels)},
    )
    destination = np.array([labels.index(to) for _, to in scheme.pairs])[histories.move]
    row = histories.person // n
    covariates = [name for name in start.frame if name not in (*scales, *RESERVED_COLUMNS)]
    columns = {
        "lex_id": histories.person + 1,
        **scales,
        "lex_dur": histories.duration,
        "lex_state": layout.labelled(histories.state),
        "lex_next": layout.labelled(np.where(histories.move < 0, histories.state, destination)),
        _unused("profile", [*scales, *covariates]): row,
        **take_columns(start.frame, covariates, row),
        **{
            name: own.astype(str(start.frame[name].dtype))
            for name, own in histories.tracked.items()
        },
    }
    frame = pd.DataFrame(columns, copy=False)
    # A clock whose state the model lacks is an ordinary scale if it runs, and else is left out.
    idle = [s for s in scales if s not in layout.since and np.isnan(scales[s]).any()]
    layout = replace(layout, scales=tuple(scale for scale in scales if scale not in idle))
    return FollowUp(
        frame.drop(columns=idle) if idle else frame, layout, with_reason(start.frame[:0], "")
    )


def _is_in(since: Any, labels: tuple[Any, ...]) -> bool:
    return all(state in labels for state in (since if isinstance(since, tuple) else [since]))


def _unused(name: str, taken: list[Any]) -> str:
    while name in taken:
        name += "_"
    return name
