"""The boundary of an additive or linear model: the rate may be negative nowhere in the follow-up.

That is a constraint for every moment. A few hundred from all over are known at first. A search
reads each smooth piece of each record at its ends and within, looks more closely along the lowest
pieces, and adds the moments at which the rate is most negative. So a split moves no boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.memory import memory_limit
from lexis.fitting.records import Records, clock_readings
from lexis.fitting.set_up import ModelData
from lexis.formula.columns import Rows, take_rows
from lexis.models.poisson.forms.form import FormModel, RateForm
from lexis.models.poisson.rules import Exact, Rule
from lexis.predict.paths import ELAPSED, Paths

_PLACES = np.array([0.0, 0.3, 0.7, 1.0])
_CLOSE_PLACES, _CLOSER_LOOKS, _LOWEST_PIECES = np.linspace(0, 1, 33), 4, 20
_FIRST_KNOWN = 1000
_NUMBERS_IN_A_BATCH, _MOST_BYTES_KEPT = 1_500_000, 400e6
_BROKEN = 1e-9
_AT_A_POLE = 1e-30


class Boundary:
    """The known constraints, as `Constraints`: R at some moments, in a `unit` of the rate.

    `centre` gives, for any coefficients, others that keep R positive and are linear on the way.
    """

    def __init__(
        self, model: FormModel, data: ModelData, unit: float, centre: Callable[[Floats], Floats]
    ) -> None:
        self.form, self._data, self._unit, self._centre = model.form, data, unit, centre
        self._reader = _Reader.of(model)
        points = self._reader.read(data.examples).points
        self._batch = max(int(_NUMBERS_IN_A_BATCH * len(data.examples) / points.size), 1)
        self._bytes = points.nbytes * data.account.size / len(data.examples)
        self._kept: list[_Readings] | None = None
        some = np.arange(0, points.shape[1], points.shape[1] // _FIRST_KNOWN + 1)
        ends = np.append(points.argmin(axis=1), points.argmax(axis=1))
        self._known = np.unique(points[:, np.append(some, ends)], axis=1)

    @property
    def columns(self) -> Floats:
        """The form's (q, m) columns at the known moments."""
        return self._known[:-1]

    def __call__(self, beta: Floats) -> tuple[Floats, Floats]:
        """The known constraints' values and gradients. `beta` may go on with other parameters."""
        gradients = np.zeros((self._known.shape[1], len(beta)))
        gradients[:, self.form.own] = self.form.gradient(beta, self.columns).T / self._unit
        return _factors(self.form, beta, self._known) / self._unit, gradients

    def curvature(self, beta: Floats, weights: Floats) -> Floats:
        """The weighted sum of their second derivatives."""
        found, binds = np.zeros((len(beta), len(beta))), weights > 0
        own = self.form.curvature(beta, self.columns[:, binds], weights[binds] / self._unit)
        found[np.ix_(self.form.own, self.form.own)] = own
        return found

    def extend(self, beta: Floats) -> bool:
        """Search all the follow-up for moments at which the rate is negative."""
        found = self._lowest(beta, 0.0)
        # What rounding leaves of a known constraint is no news.
        least = min(_factors(self.form, beta, self._known).min(), 0.0) - _BROKEN * self._unit
        found = found[:, (factors := _factors(self.form, beta, found)) < least]
        found = found[:, _lowest_of_each(found, factors[factors < least])]
        self._known = np.hstack([self._known, found])
        return bool(found.size)

    def inside(self, beta: Floats) -> Floats:
        """The first coefficients on the way to the centre that break no known constraint."""
        there = _factors(self.form, beta, self._known)
        if not (broken := there < -1e-3 * _BROKEN * self._unit).any():
            return beta
        centre = self._centre(beta)
        here = _factors(self.form, centre, self._known[:, broken]).clip(min=0.0)
        return np.asarray(centre + (here / (here - there[broken])).min() * (beta - centre))

    def around(self, beta: Floats) -> "Boundary":
        """Itself, knowing the constraints nearest to a maximum, and ready for many searches."""
        has_room = self._bytes < min(_MOST_BYTES_KEPT, memory_limit() / 4)
        if self._data.held is not None and has_room:
            self._kept = self._data.batches(self._reader.read, self._batch)
        self._known = np.unique(np.hstack([self._known, self._lowest(beta, np.inf)]), axis=1)
        return self

    def _lowest(self, beta: Floats, below: float) -> Floats:
        lowest = partial(self._reader.lowest, self.form, beta, below)
        if self._kept is not None:
            return np.hstack([lowest(readings) for readings in self._kept])
        return np.hstack(
            self._data.batches(partial(_on_readings, self._reader, lowest), self._batch)
        )


@dataclass(frozen=True)
class _Readings:
    """The form's columns, and then k, at some moments of the `records`.

    If they change smoothly there are several for each piece, with its record, offset and length.
    """

    points: Floats
    records: Records
    pieces: tuple[Ints, Floats, Floats] | None = None


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads R along records, with a `rule` that cuts only where R needs it."""

    model: FormModel
    rule: Rule
    varies: bool
    is_smooth: bool
    poles: frozenset[str]

    @classmethod
    def of(cls, model: FormModel) -> "_Reader":
        design, rule = model.design, model.rule
        names = {name for term in model.form.own_terms(design) for name in term}
        varying = [design.factors[name] for name in names if design.factors[name].varies]
        is_smooth = isinstance(rule, Exact) and any(f.levels is None for f in varying)
        if isinstance(rule, Exact):
            used = model.unshared_variables
            kinks = [k for k in rule.kinks if used >= {*k.argument.variables} and not k.steep]
            rule = replace(rule, kinks=kinks, nodes=1)
        steep = {k.argument.bare_column for k in design.kinks if k.steep and k.points[0] == 0}
        poles = frozenset(model.unshared_variables & steep & {*design.scales})
        return cls(model, rule, bool(varying), is_smooth, poles)

    def read(self, records: Records) -> _Readings:
        if not self.varies:
            return _Readings(self._at(records, np.arange(len(records)), {}), records)
        if not (self.is_smooth and isinstance(self.rule, Exact)):
            moments = self.rule.moments(records)
            return _Readings(self._at(records, moments.record, moments.times), records)
        given = records.columns, records.starts, records.duration
        pieces = Paths.smooth(*given, self.rule.kinks, self.rule.tolerance).pieces
        margin = np.minimum(3 * self.rule.tolerance, pieces.duration / 3)  # a term may jump there
        own = pieces.record, pieces.starts[ELAPSED] + margin, pieces.duration - 2 * margin
        return _Readings(self._along(records, *own, _PLACES), records, own)

    def lowest(self, form: RateForm, beta: Floats, below: float, readings: _Readings) -> Floats:
        """The points at which R may be lowest, of those where it may be `below` a level."""
        points = readings.points
        factors = _factors(form, beta, points)
        found = points[:, _lowest_of_each(points, factors) if (factors < below).any() else []]
        if readings.pieces is None:
            return found
        by_piece = factors.reshape(-1, len(_PLACES)).T
        low, high = np.minimum.reduce([*by_piece]), np.maximum.reduce([*by_piece])
        if not len(near := np.flatnonzero(low < (high - low) / 2)):  # none could dip below 0
            return found
        near = near[np.argsort(low[near])[:_LOWEST_PIECES]]
        record, offset, length = readings.pieces
        record, offset, length = record[near], offset[near], length[near]
        each, size = np.arange(len(near)), len(_CLOSE_PLACES)
        for _ in range(_CLOSER_LOOKS):
            points = self._along(readings.records, record, offset, length, _CLOSE_PLACES)
            best = _factors(form, beta, points).reshape(-1, size).argmin(axis=1)
            offset = offset + length * _CLOSE_PLACES[(best - 1).clip(0, size - 3)]
            length = length * _CLOSE_PLACES[2]
        return np.hstack([found, points[:, each * size + best]])

    def _along(
        self, records: Records, record: Ints, offset: Floats, length: Floats, places: Floats
    ) -> Floats:
        record, elapsed = np.repeat(record, len(places)), offset[:, None] + length[:, None] * places
        times = clock_readings(take_rows(records.starts, record), elapsed.ravel())
        for scale in self.poles:  # the rate must stay positive however near to 0 a node is
            times[scale][times[scale] < 4 * self.rule.tolerance] = _AT_A_POLE
        return self._at(records, record, times)

    def _at(self, records: Records, record: Ints, times: Rows) -> Floats:
        design = self.model.design
        terms, values = self.model.form.own_terms(design), design.on(records.columns, len(records))
        with records.naming_ids():
            values = values.along(record, times) if times else values
            columns = values.stack([block for block in design.blocks if block.term in terms])
        return np.vstack([columns, self.model.constants(records)[record]])


def _on_readings(reader: _Reader, work: Callable[[_Readings], Floats], records: Records) -> Floats:
    with np.errstate(all="ignore"):
        return work(reader.read(records))


def _factors(form: RateForm, beta: Floats, points: Floats) -> Floats:
    return np.asarray(points[-1] + form.excess(beta, points[:-1]))


def _lowest_of_each(points: Floats, factors: Floats) -> Ints:
    """For each column, the lowest point at which it is not 0: so each band gets one at once."""
    if not len(factors):
        return np.zeros(0, dtype=np.intp)
    return np.unique([np.where(column != 0, factors, np.inf).argmin() for column in points])
