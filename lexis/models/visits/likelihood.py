"""The likelihood of rates whose onsets are known only to lie between visits.

Take somebody who is well at L, is first seen ill at R, and leaves at T, dead if d = 1. With the
rates a of onset, b of death when well and c of death when ill, and S(u) = exp(-integral of a + b
from entry to u), the likelihood is

    integral from L to R of  S(u) a(u) exp(-integral of c(t, u) from u to T) c(T, u)^d  du.

For somebody never seen ill R is T, and S(T) b(T)^d is added. So it is a sum over histories, each
with a Poisson likelihood. Given the data, each history has a chance in proportion to its term. The
score is the mean of the histories' scores. The observed information is the mean of theirs, which
is the complete information, less the variance of their scores (Louis 1982).

That need not be positive definite far from the maximum. In axes where the complete information is
the identity, its eigenvalues are the fractions of the information that the visits retain; the
solver is given their sizes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, add_fields
from lexis.core.chunks import even_slices, sum_chunks
from lexis.core.memory import memory_limit, require_memory
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.newton import Evaluation
from lexis.fitting.records import Records
from lexis.formula.design import Design
from lexis.formula.effects import Outline
from lexis.models.visits.histories import Histories, Nodes, as_records, histories_of, summed
from lexis.models.visits.persons import Persons

Answer = TypeVar("Answer")

_BYTES_IN_A_BATCH = 8e6
_MOST_BYTES_KEPT = 350e6
_PERSONS_MEASURED = 50
_LEAST_FRACTION = 1e-7
_ALIASED = 1e-13


@dataclass(frozen=True, eq=False)
class Model:
    """The designs of the transitions, whose coefficients are laid end to end, the offsets last."""

    designs: Sequence[Design]
    clock: str

    @cached_property
    def places(self) -> list[Ints]:
        """Where each design's columns are."""
        is_offset = np.concatenate([design.null_coefficients() for design in self.designs])
        place = np.argsort(np.argsort(is_offset, kind="stable"))
        return np.split(place, np.cumsum([len(design.names) for design in self.designs])[:-1])

    @property
    def offsets(self) -> int:
        """Their number."""
        return sum(design.offsets for design in self.designs)

    @property
    def node_kinds(self) -> list[str]:
        """Those of `Nodes` that make a difference."""
        last = self.designs[-1]
        certain = not all(design.is_stepwise for design in self.designs)
        nested = self.clock in last.scales and not last.is_stepwise
        return list(compress(Nodes._fields, (certain, True, nested)))

    def joined(self, parts: Sequence[Any]) -> Any:
        """Values for each design's columns, as one array."""
        return np.concatenate(parts)[np.argsort(np.concatenate(self.places))]


@dataclass(frozen=True)
class Sums:
    """The log-likelihood, its score, and the complete and the missing information."""

    loglik: float
    score: Floats
    complete: Floats
    missing: Floats

    __add__ = add_fields

    def fractions(self, penalty: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The fractions of the information that are retained, rising, and their (p, k) axes."""
        whole = self.complete + np.eye(len(self.score)) * penalty
        size = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), np.inf))
        spread, axes = np.linalg.eigh(whole / np.outer(size, size))
        root = axes[:, spread > _ALIASED] / np.sqrt(spread[spread > _ALIASED]) / size[:, None]
        lost, axes = np.linalg.eigh(-root.T @ self.missing @ root)
        return 1 + lost, root @ axes


@dataclass(frozen=True)
class MixtureEvaluation(Evaluation):
    """An evaluation with the sums that it was made from."""

    sums: Sums = field(kw_only=True)


@dataclass(frozen=True)
class Expected:
    """The events and person-time of one transition, given the data: in all, and by level."""

    events: float
    person_time: float
    by_level: LevelCounts

    __add__ = add_fields


class Likelihood:
    """That of some persons. It keeps as many batches as fit in memory, and remakes the others."""

    def __init__(
        self, model: Model, persons: Persons, nodes: Nodes, most_bytes: float = np.inf
    ) -> None:
        """`most_bytes` is a bound for each person, if one is known."""
        self.model, self.persons, self.nodes = model, persons, nodes
        self.events = float(persons.weights @ (1.0 * persons.seen_ill + persons.died))
        self.best: Sums | None = None
        self._kept: dict[int, Histories] = {}
        self._last: tuple[Floats, Sums] | None = None
        size = len(persons)
        if most_bytes * size < _BYTES_IN_A_BATCH:
            self._kept[0] = self._histories(np.arange(size))
            self.bytes_each, self._parts = self._kept[0].size / size, [slice(0, size)]
            return
        some = np.arange(0, size, size // _PERSONS_MEASURED + 1)
        require_memory(
            4 * _PERSONS_MEASURED * self._histories(some[:3]).size / 3,
            "Integrating over the possible onsets",
            "Use fewer bands or knots, or covariates that change less often.",
        )
        self.bytes_each = max(self._histories(some).size / len(some), 100.0)
        self._parts = even_slices(size, int(_BYTES_IN_A_BATCH / self.bytes_each) + 1)

    def sums(self, beta: Floats) -> Sums:
        """One pass, unless the last was here."""
        if self._last is None or not np.array_equal(beta, self._last[0]):
            with np.errstate(all="ignore"):
                self._last = beta.copy(), self._total(partial(self._sums, beta))
        return self._last[1]

    def __call__(
        self, beta: Floats, least: float = _LEAST_FRACTION, clip: bool = False
    ) -> MixtureEvaluation:
        """No fraction is under `least`. With `clip`, a penalty makes up for a negative one."""
        sums = self.sums(beta)
        information = sums.complete - sums.missing
        if np.isfinite(sums.loglik + information.sum()):
            if self.best is None or sums.loglik > self.best.loglik:
                self.best = sums
            fractions, axes = sums.fractions()
            added = np.maximum(fractions if clip else np.abs(fractions), least) - fractions
            back = sums.complete @ axes
            information += (back * added) @ back.T
        spread = np.diag(sums.complete)
        return MixtureEvaluation(sums.loglik, sums.score, information, spread, sums=sums)

    def forget(self) -> None:
        """Free the batches that were kept."""
        self._kept.clear()

    def scores(self, beta: Floats) -> Floats:
        """(p, persons) Each person's weighted score."""

        def of_batch(batch: Histories) -> list[Floats]:
            return [self._given_data(beta, batch)[2].T * batch.persons.weights]

        return np.hstack(self._total(of_batch))

    def expected(self, beta: Floats) -> list[Expected]:
        """Each transition's events and person-time, with each history counted by its chance."""

        def of_batch(batch: Histories) -> Any:
            chance, found = self._given_data(beta, batch)[1], np.empty(len(batch.transitions), "O")
            for k, (design, own) in enumerate(
                zip(self.model.designs, batch.transitions, strict=True)
            ):
                parts = [(t.points, t.expected_time(chance), 0 * t.exposure) for t in own.time]
                parts += [(points, 0.0 * points.slot, chance[points.slot]) for points in own.events]
                counted = [_counted(design, as_records(batch.persons, *part)) for part in parts]
                found[k] = sum(counted[1:], counted[0])
            return found

        return list(self._total(of_batch))

    def _given_data(self, beta: Floats, batch: Histories) -> tuple[Floats, Floats, Floats, Floats]:
        """The persons' log-likelihoods, the slots' chances, and the scores.

        These are (persons, p), and for the histories (histories, p) about their person's mean.
        """
        value, score = np.zeros(batch.slots), np.empty((batch.slots, len(beta)))
        for at, own in zip(self.model.places, batch.transitions, strict=True):
            residual = own.observed(batch.slots)
            value += residual @ beta[at]
            for time in own.time:
                cumulative, gradient = time.integrals(np.exp(time.points.columns @ beta[at]))
                value -= cumulative
                residual -= gradient
            score[:, at] = residual
        person, size, histories = batch.person, len(batch.persons), len(batch.person)
        terms, top = value[:histories] + batch.log_weight, np.full(size, -np.inf)
        np.maximum.at(top, person, terms)
        chance = np.exp(terms - top[person])
        total, is_certain = np.bincount(person, chance, size), np.bincount(person, None, size) == 0
        chance /= total[person]
        loglik = value[histories:] + np.where(is_certain, 0.0, top + np.log(total + is_certain))
        mean = summed(person, chance, score[:histories], size)
        deviations = score[:histories] - mean[person]
        return loglik, np.append(chance, np.ones(size)), score[histories:] + mean, deviations

    def _sums(self, beta: Floats, batch: Histories) -> Sums:
        loglik, chance, scores, deviations = self._given_data(beta, batch)
        weights = batch.persons.weights
        chance *= np.append(weights[batch.person], weights)
        complete = np.zeros((len(beta), len(beta)))
        for at, own in zip(self.model.places, batch.transitions, strict=True):
            for time in own.time:
                columns = time.points.columns
                expected = time.expected_time(chance) * np.exp(columns @ beta[at])
                complete[np.ix_(at, at)] += (columns.T * expected) @ columns
        missing = (deviations.T * chance[: len(deviations)]) @ deviations
        return Sums(float(weights @ loglik), weights @ scores, complete, missing)

    def _histories(self, which: Ints) -> Histories:
        persons = self.persons.select(which)
        return histories_of(persons, self.model.designs, self.model.clock, self.nodes)

    def _total(self, work: Callable[[Histories], Answer]) -> Answer:
        room = min(_MOST_BYTES_KEPT, memory_limit() / 2)

        def of_part(part: slice) -> Answer:
            if (batch := self._kept.get(part.start)) is None:
                batch = self._histories(np.arange(part.start, part.stop))
                if sum(kept.size for kept in list(self._kept.values())) < room:
                    self._kept[part.start] = batch
            return work(batch)

        return sum_chunks(of_part, self._parts)


def _counted(design: Design, records: Records) -> Expected:
    """The sums over records that are single moments."""

    def whole(some: Records) -> tuple[Ints, Any, Floats]:
        return np.arange(len(some)), some.starts, np.ones(len(some))

    outline = Outline(design)
    if len(records):
        by_level = count_levels(design, records, cut=whole)
    else:
        by_level = LevelCounts({effect.grouping: np.zeros(1) for effect in outline.effects})
    events, time = (float(records.weights @ v) for v in (records.events, records.duration))
    return Expected(events, time, by_level)
