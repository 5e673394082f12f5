"""Life histories, a chunk of persons at a time.

Each way out of a state gets an exponential draw, and happens when its cumulative rate reaches it;
the first wins. The draws depend only on the seed and on the number of persons, so a longer
horizon continues the same histories.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.chunks import even_slices
from lexis.core.errors import LexisError, generator_of
from lexis.core.fields import take_fields
from lexis.core.tolerance import time_tolerance
from lexis.formula.columns import take_rows
from lexis.models.predict.rate import Rate, Slopes, Stays
from lexis.multistate.population import Population
from lexis.multistate.solver import LONGEST_LIFE, never_ends

_CHUNK_PERSONS = 8192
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
class Marks:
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
class Chunk:
    """The persons of one chunk as they move. With `marks`, their scores are gathered there."""

    people: Population
    profile: Ints
    seed: np.random.SeedSequence
    max_transitions: int
    marks: list[Marks] | None = None
    _records: list[Histories] = field(default_factory=list)

    def follow(self, horizon: float | Floats) -> Histories:
        """Everybody's records, until absorption or the horizon, which may be each one's own."""
        if np.isfinite(horizon).all():
            return self._until(np.broadcast_to(horizon, len(self.profile)))
        reach = 1.0
        while True:
            histories = self._until(np.full(len(self.profile), reach))
            censored = histories.state[histories.move < 0]
            if not (len(censored) or self._is_transient[self._state].any()):
                return histories
            if reach > LONGEST_LIFE:
                raise never_ends(self.people.scheme.states[censored[0]])
            reach *= 2

    def _until(self, horizon: Floats) -> Histories:
        scheme, rng = self.people.scheme, np.random.default_rng(self.seed)
        self._is_transient = np.array([state in scheme.transient for state in scheme.states])
        self._state, self._elapsed = self.people.state[self.profile], np.zeros(len(self.profile))
        self._clocks = take_rows(self.people.starts, self.profile)
        self._shortest = 4 * time_tolerance(horizon, *self._clocks.values())
        self._tracked = take_rows(self.people.tracked, self.profile)
        self._records, self.marks = [], None if self.marks is None else []
        shape = (max(map(scheme.origins.count, scheme.origins)), len(self.profile))
        moving = np.arange(len(self.profile))
        for done in range(self.max_transitions + 1):
            draws = rng.standard_exponential(shape)
            phases = draws if self.marks is None else rng.random(shape)
            state = self._state[moving]
            for s in np.flatnonzero(np.bincount(state)):
                who = moving[state == s]
                self._stay(
                    int(s), who, horizon[who], draws[:, who], phases[:, who], shared=not done
                )
            time_left = self._elapsed[moving] < horizon[moving] - self._shortest
            moving = moving[time_left & self._is_transient[self._state[moving]]]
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
        stays = Stays(self.profile[who], take_rows(self._clocks, who), horizon - elapsed)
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
        for k, target, phase in zip(exits, draws, phases, strict=False):
            if self.marks is not None and rates[k].levels:
                points = np.ceil(target / _SPACING - phase).astype(np.intp)
                stay, number = expand_ranges(np.zeros_like(points), points)
                level = (number + phase[stay]) * _SPACING
                at, at_depth = rates[k].waits(paths, path[stay], level)
                seen = _earlier(at, at_depth, wait[stay], depth[stay]) & np.isfinite(at)
                self._mark(k, rates[k], who, stays, stay[seen], at[seen], -_SPACING)
                self._mark(k, rates[k], who, stays, np.flatnonzero(move == k), wait[move == k], 1.0)
        duration = np.minimum(np.maximum(wait, self._shortest), stays.duration)
        self._records.append(
            Histories(who, elapsed, duration, self._state[who], move, stays.starts, tracked)
        )
        self._elapsed[who] = np.where(move < 0, horizon, elapsed + duration)
        self._state[who] = np.array([*scheme.arrivals, state])[move]
        for scale, start in stays.starts.items():
            restarts = np.array([scheme.restarts(scale, k) for k in range(len(scheme.pairs))])
            self._clocks[scale][who] = np.where(restarts[move], 0.0, start + duration)
        for name, values in tracked.items():
            changes = np.array([scheme.tracked.changes(name, to) for _, to in scheme.pairs])
            ends = {scale: start + duration for scale, start in stays.starts.items()}
            self._tracked[name][who] = scheme.tracked.after(name, values, changes[move], ends)

    def _mark(
        self, k: int, rate: Rate, who: Ints, stays: Stays, stay: Ints, at: Floats, weight: float
    ) -> None:
        if len(stay) and self.marks is not None:
            some, person = stays.select(stay), who[stay]
            slopes = rate.slopes_at_ends(Stays(some.profile, some.starts, at))
            elapsed = self._elapsed[person] + at
            self.marks.append(Marks(k, person, elapsed, np.full(len(at), weight), slopes))


def _earlier(wait: Floats, depth: Floats, other: Floats, other_depth: Floats) -> np.ndarray:
    """Whether one moment comes before another; within one jump, whether it is less far into it."""
    with np.errstate(invalid="ignore"):
        tied = (depth > 0) & (other_depth > 0) & (np.abs(wait - other) <= 1e-9 * wait)
    return np.where(tied, depth < other_depth, wait < other)


def person_chunks(n: int) -> list[slice]:
    """Chunks of about one size, which is even."""
    chunks = -(-n // _CHUNK_PERSONS)
    return even_slices(n, 2 * -(-n // (2 * chunks)))


def chunk_seed(seed: np.random.SeedSequence, *place: int) -> np.random.SeedSequence:
    """An independent stream for each place, the same however often it is asked for."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *place))


def read_seed(seed: object) -> np.random.SeedSequence:
    """A user's seed, as the root of all streams."""
    return np.random.SeedSequence(generator_of(seed).integers(2**63, size=2).tolist())
