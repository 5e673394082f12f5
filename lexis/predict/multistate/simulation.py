"""Life histories, a chunk of persons at a time; their means; and the histories as follow-up.

Each way out of a state gets an exponential draw, and happens when its cumulative rate reaches it;
the first wins. The draws depend only on the seed and on the number of persons, so a longer
horizon continues the same histories.

The gradient of the mean of an outcome Y is its covariance with the histories' scores U,

    d E(Y) = E (Y - E Y) U,   U = the sum over transitions of the integral of d log(rate) (dN - dA),

for the events N and the cumulative rate A. This is the likelihood-ratio method, by which one
simulation gives the delta method all that it needs. The two halves of the persons give two
independent gradients, whose difference tells how much of a variance is simulation noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, expand_ranges, sum_by, take_fields
from lexis.core.chunks import even_slices, map_chunks
from lexis.core.errors import LexisError, generator_of
from lexis.core.memory import require_memory
from lexis.core.times import time_tolerance
from lexis.followup.build.rows import with_reason
from lexis.followup.cutter import take_columns
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS, Layout
from lexis.formula.columns import take_rows
from lexis.predict.delta_method import (
    Linearised,
)
from lexis.predict.multistate.rates import unit_of
from lexis.predict.multistate.solver import LONGEST_LIFE, never_ends
from lexis.predict.multistate.starts import Population, Start
from lexis.predict.rate_model import Rate, Slopes, Sojourns

_CHUNK_PERSONS = 8192
_TRIAL_PERSONS, _WORTH_A_TRIAL = 2000, 1_000_000
_SPACING = 0.5  # of the points that stand in for a cumulative rate


@dataclass(frozen=True)
class Histories:
    """Records in order of person and time. `move` is the transition that ends each, or -1."""

    person: Ints
    elapsed: Floats
    duration: Floats
    state: Ints
    move: Ints
    starts: Mapping[str, Floats]
    tracked: Mapping[str, Floats]

    @classmethod
    def joined(cls, parts: list["Histories"]) -> "Histories":
        """Several sets of records, one after the other."""
        names = ("person", "elapsed", "duration", "state", "move")
        person, elapsed, duration, state, move = (
            np.concatenate([getattr(part, name) for part in parts]) for name in names
        )
        starts = {s: np.concatenate([part.starts[s] for part in parts]) for s in parts[0].starts}
        tracked = {c: np.concatenate([part.tracked[c] for part in parts]) for c in parts[0].tracked}
        return cls(person, elapsed, duration, state, move, starts, tracked)


@dataclass(frozen=True)
class ScoreTerms:
    """Terms of persons' scores for one transition: `weight` times the log rate's gradient.

    An event has the weight 1. The integral of the rate times that gradient, which a score takes
    away, is stood in for without bias by evenly spaced points on the cumulative rate.
    """

    transition: int
    person: Ints
    elapsed: Floats
    weight: Floats
    slopes: Slopes


@dataclass
class Simulation:
    """The persons of one chunk as they move. If `scores` is a list, it gathers them."""

    people: Population
    profile: Ints
    seed: np.random.SeedSequence
    max_transitions: int
    scores: list[ScoreTerms] | None = None
    _records: list[Histories] = field(default_factory=list)

    def follow(self, horizon: float | Floats) -> Histories:
        """Everybody's records, until absorption or the horizon, which may be each one's own."""
        if np.isfinite(horizon).all():
            return self._until(np.broadcast_to(horizon, len(self.profile)))
        reach = 1.0
        while True:
            histories = self._until(np.full(len(self.profile), reach))
            censored = histories.state[histories.move < 0]
            if not (len(censored) or self.people.scheme.is_transient[self._state].any()):
                return histories
            if reach > LONGEST_LIFE:
                raise never_ends(self.people.scheme.states[censored[0]])
            reach *= 2

    def _until(self, horizon: Floats) -> Histories:
        scheme, rng = self.people.scheme, np.random.default_rng(self.seed)
        self._state, self._elapsed = self.people.state[self.profile], np.zeros(len(self.profile))
        self._clocks = take_rows(self.people.starts, self.profile)
        self._shortest = 4 * time_tolerance(horizon, *self._clocks.values())
        self._tracked = take_rows(self.people.tracked, self.profile)
        self._records, self.scores = [], None if self.scores is None else []
        shape = (max(map(scheme.origins.count, scheme.origins)), len(self.profile))
        moving = np.arange(len(self.profile))
        for done in range(self.max_transitions + 1):
            draws = rng.standard_exponential(shape)
            phases = draws if self.scores is None else rng.random(shape)
            state = self._state[moving]
            for s in np.flatnonzero(np.bincount(state)):
                who = moving[state == s]
                self._stay(
                    int(s), who, horizon[who], draws[:, who], phases[:, who], shared=not done
                )
            time_left = self._elapsed[moving] < horizon[moving] - self._shortest
            moving = moving[time_left & scheme.is_transient[self._state[moving]]]
            if not len(moving):
                records = Histories.joined(self._records)
                return take_fields(records, np.argsort(records.person, kind="stable"))
        raise LexisError(
            f"Somebody has made more than {self.max_transitions:,} transitions by the time "
            f"{self._elapsed[moving].min():.4g}, so the model may cycle without end. Check the "
            "rates and their unit of time, shorten the horizon, or raise max_transitions=."
        )

    def _stay(
        self, state: int, who: Ints, horizon: Floats, draws: Floats, phases: Floats, shared: bool
    ) -> None:
        """End the present stay of some persons. At the start, those of a profile share a path."""
        scheme, elapsed = self.people.scheme, self._elapsed[who]
        stays = Sojourns(self.profile[who], take_rows(self._clocks, who), horizon - elapsed)
        exits = [k for k, origin in enumerate(scheme.origins) if origin == state]
        tracked = take_rows(self._tracked, who)
        rates = {k: self.people.rates[k] for k in exits}
        if not shared and any(self.people.reads[k] for k in exits):
            rates = {k: self.people.rate_after(k, stays.profile, tracked) for k in exits}
            stays = replace(stays, profile=np.arange(len(who)))
        paths, path = stays, np.arange(len(who))
        if shared:
            _, first, path = np.unique(stays.profile, return_index=True, return_inverse=True)
            paths = stays.select(first)
        wait, depth, move = np.full(len(who), np.inf), np.zeros(len(who)), np.full(len(who), -1)
        for k, target in zip(exits, draws, strict=False):
            own, own_depth = rates[k].waits(paths, path, target)
            wins = _earlier(own, own_depth, wait, depth) & np.isfinite(own)
            wait, depth = np.where(wins, own, wait), np.where(wins, own_depth, depth)
            move[wins] = k
        # The score: -dA at evenly spaced points until the stay ends, and +1 at the event.
        for k, target, phase in zip(exits, draws, phases, strict=False):
            if self.scores is not None and rates[k].levels:
                points = np.ceil(target / _SPACING - phase).astype(np.intp)
                stay, number = expand_ranges(np.zeros_like(points), points)
                level = (number + phase[stay]) * _SPACING
                at, at_depth = rates[k].waits(paths, path[stay], level)
                seen = _earlier(at, at_depth, wait[stay], depth[stay]) & np.isfinite(at)
                self._add_score(k, rates[k], who, stays, stay[seen], at[seen], -_SPACING)
                self._add_score(
                    k, rates[k], who, stays, np.flatnonzero(move == k), wait[move == k], 1.0
                )
        duration = np.minimum(np.maximum(wait, self._shortest), stays.duration)
        self._records.append(
            Histories(who, elapsed, duration, self._state[who], move, stays.starts, tracked)
        )
        # Move on: the time, the state, the clocks and the tracked covariates.
        self._elapsed[who] = np.where(move < 0, horizon, elapsed + duration)
        self._state[who] = np.array([*scheme.arrivals, state])[move]
        ends = {scale: start + duration for scale, start in stays.starts.items()}
        for scale, end in ends.items():
            restarts = np.array([scheme.restarts(scale, k) for k in range(len(scheme.pairs))])
            self._clocks[scale][who] = np.where(restarts[move], 0.0, end)
        for name, values in tracked.items():
            changes = np.array([scheme.tracked.changes(name, to) for _, to in scheme.pairs])
            self._tracked[name][who] = scheme.tracked.after(name, values, changes[move], ends)

    def _add_score(
        self, k: int, rate: Rate, who: Ints, stays: Sojourns, stay: Ints, at: Floats, weight: float
    ) -> None:
        if len(stay) and self.scores is not None:
            some, person = stays.select(stay), who[stay]
            slopes = rate.slopes_at_ends(Sojourns(some.profile, some.starts, at))
            elapsed = self._elapsed[person] + at
            self.scores.append(ScoreTerms(k, person, elapsed, np.full(len(at), weight), slopes))


def _earlier(wait: Floats, depth: Floats, other: Floats, other_depth: Floats) -> np.ndarray:
    """Whether one moment comes before another; within one jump, whether it is less far into it."""
    with np.errstate(invalid="ignore"):
        tied = (depth > 0) & (other_depth > 0) & (np.abs(wait - other) <= 1e-9 * wait)
    return np.where(tied, depth < other_depth, wait < other)


def _person_chunks(n: int) -> list[slice]:
    """Chunks of about one size, which is even."""
    chunks = -(-n // _CHUNK_PERSONS)
    return even_slices(n, 2 * -(-n // (2 * chunks)))


def chunk_seed(seed: np.random.SeedSequence, *place: int) -> np.random.SeedSequence:
    """An independent stream for each place, the same however often it is asked for."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *place))


def read_seed(seed: object) -> np.random.SeedSequence:
    """A user's seed, as the root of all streams."""
    return np.random.SeedSequence(generator_of(seed).integers(2**63, size=2).tolist())


@dataclass(frozen=True)
class Sampler:
    """Simulates means over profiles. `groups` (states, groups) adds up states."""

    people: Population
    area: bool
    groups: Floats
    seed: np.random.SeedSequence
    max_transitions: int

    def curves(
        self, profiles: Ints, each: int, times: Floats, weights: Floats | None = None
    ) -> tuple[Linearised, Floats]:
        """The mean over `each` persons, an even number, of every profile, at its row of `times`.

        With `weights`, which sum to 1, also each profile's own (profiles, times, groups) means.
        """
        n = len(profiles) * each

        def of_chunk(part: slice) -> tuple[Ints, Floats, Floats]:
            row = np.arange(part.start, part.stop) // each
            seed = chunk_seed(self.seed, part.start)
            scores: list[ScoreTerms] | None = [] if self.people.width else None
            chunk = Simulation(self.people, profiles[row], seed, self.max_transitions, scores)
            weight = np.ones(len(row)) if weights is None else weights[row] * len(profiles)
            return row, *self._sums(chunk, times[row].T, row - row[0], weight)

        shape = (times.shape[1], self.groups.shape[1])
        means = np.zeros((1, *shape, 2 + 2 * self.people.width))
        own = np.zeros((0 if weights is None else len(profiles), *shape))
        for row, sums, by_row in map_chunks(of_chunk, _person_chunks(n)):
            means += sums
            if weights is not None:
                own[row[0] : row[-1] + 1] += by_row
        means /= n
        value, (even, odd) = means[..., 0], np.split(means[..., 2:], 2, axis=-1)
        spread = np.maximum(means[..., 1] - value**2, 0.0) / (n - 1)
        return Linearised(value, even + odd, even - odd, spread), own / each

    def _sums(
        self, chunk: Simulation, times: Floats, source: Ints, weight: Floats
    ) -> tuple[Floats, Floats]:
        """For each time and group: the weighted sum, its sum of squares, and each half's gradient.

        `times` is (times, persons). Also the plain sums over the persons of each `source`.
        """
        histories = chunk.follow(np.where(times.max(axis=0) > 0, times.max(axis=0), 1e-6))
        width, size = self.people.width, len(chunk.profile)
        sums = np.zeros((len(times), self.groups.shape[1], 2 + 2 * width))
        tolerance = time_tolerance(times.ravel(), *self.people.starts.values())
        by_source = np.empty((len(times), self.groups.shape[1], source[-1] + 1))
        for time, row, own in zip(times, sums, by_source, strict=True):
            outcome = self._outcome(histories, size, time, tolerance) @ self.groups
            own[:] = sum_by(source, outcome.T, own.shape[1])
            row[:, 0], row[:, 1] = weight @ outcome, weight**2 @ outcome**2
            outcome = (outcome - outcome.mean(axis=0)) * weight[:, None]
            for terms in chunk.scores or ():
                self._add_gradients(row[:, 2:], terms, outcome, time + tolerance)
        return sums, by_source.transpose(2, 0, 1)

    def _outcome(self, histories: Histories, size: int, time: Floats, tolerance: float) -> Floats:
        """(persons, states) Where each person is at a time, or has spent the time until then."""
        scheme, moved = self.people.scheme, histories.move >= 0
        n_states, end = len(scheme.states), histories.elapsed + histories.duration
        here = histories.person * n_states + histories.state
        there = histories.person * n_states + np.array(scheme.arrivals)[histories.move]
        time = np.where(np.isinf(time), end.max(), time)[histories.person]
        if self.area:
            first, passed = time, np.maximum(time - end, 0.0) * moved
        else:
            first, passed = np.ones(len(time)), ((end <= time + tolerance) & moved).astype(float)
        change = first * (histories.elapsed == 0) - passed
        totals = sum_by(here, change, size * n_states) + sum_by(there, passed, size * n_states)
        return np.maximum(totals, 0.0).reshape(size, n_states)

    def _add_gradients(
        self, halves: Floats, terms: ScoreTerms, outcome: Floats, time: Floats
    ) -> None:
        rate, offset = self.people.rates[terms.transition], self.people.offsets[terms.transition]
        for half, gradient in enumerate(np.split(halves, 2, axis=1)):
            own = np.flatnonzero((terms.elapsed <= time[terms.person]) & (terms.person % 2 == half))
            weights = outcome[terms.person[own]].T * terms.weight[own]
            block = gradient[:, offset : offset + rate.levels + rate.coefficients]
            block[:, : rate.levels] += sum_by(
                rate.level_of(terms.slopes.slot[own]), weights, rate.levels
            )
            block[:, rate.levels :] += weights @ terms.slopes.columns[:, own].T


def simulate_cohort(
    start: Start, n: int, horizon: Floats, seed: np.random.SeedSequence, max_transitions: int
) -> FollowUp:
    """n persons for each row of `start`, numbered from 1 in order; `horizon` is by profile."""

    def of_chunk(part: slice) -> Histories:
        profile = start.profile[np.arange(part.start, part.stop) // n]
        chunk = Simulation(start.people, profile, chunk_seed(seed, part.start), max_transitions)
        histories = chunk.follow(horizon[profile])
        return replace(histories, person=histories.person + part.start)

    _require_room(start, n, horizon, seed, max_transitions)
    chunks = _person_chunks(n * len(start))
    return _as_follow_up(start, Histories.joined(list(map_chunks(of_chunk, chunks))), n)


def _require_room(
    start: Start, n: int, horizon: Floats, seed: np.random.SeedSequence, max_transitions: int
) -> None:
    """Refuse a cohort that is too large, learning from a few persons how many stays each has."""
    persons, stays = n * len(start), 1.0
    if persons >= _WORTH_A_TRIAL:
        profile = start.profile[np.arange(_TRIAL_PERSONS) * len(start) // _TRIAL_PERSONS]
        trial = Simulation(start.people, profile, seed, max_transitions).follow(horizon[profile])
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
        unit=unit_of(start.fits),
        since={s: state for s, state in scheme.since.items() if {*scheme.starters(s)} <= {*labels}},
        counts={name: own for name, own in scheme.tracked.counts.items() if {*own} <= {*labels}},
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


def _unused(name: str, taken: list[Any]) -> str:
    while name in taken:
        name += "_"
    return name
