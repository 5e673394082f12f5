"""Mean cumulative incidences from competing Cox fits, in work linear in persons and in events.

It gives the solver's answers where everybody leaves one state for good, by causes whose rates are
proportional. Let person i have the rate ratio r_ik for cause k, whose baseline jumps by h_kj at the
event time j. The causes compete throughout a jump, so with H_j the baselines' sums before it,

    F_ik = r_ik sum over j of h_kj (integral over 0 < u < 1 of exp(-r_i'(H_j + u h_j - H_start))).

Gauss's rule makes this a sum over points q, with the weights g_q, of the exponentials M_iq that
`exponential_sums.py` adds up. The time since the event is the same sum, each term times the time
from j to the end. With U_k(q) the sum over persons of w_i r_ik M_iq, and U_kl(q) that of
w_i r_ik r_il M_iq, the derivative of the mean of F_k by h_lj has these parts:

1. The jump's own events: the sum of g U_k over its points, if l is k.
2. Those whom it takes from later points: minus the sum of g h_k U_kl, times u within the jump.
3. Less what 2 counts for those who start after it: plus their sum of w_i r_il F_ik.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, members_of, sum_by, take_fields
from lexis.core.chunks import report_progress
from lexis.core.groups import number_groups
from lexis.core.times import count_up_to, distinct_times
from lexis.predict.delta_method import Linearised
from lexis.predict.multistate.exponential_sums import ExponentialSums
from lexis.predict.multistate.scheme import SolvingPlan
from lexis.predict.multistate.starts import Population
from lexis.predict.paths import gauss_legendre
from lexis.predict.rate_model import LARGEST_RATE, Multiples, Sojourns

_MOST_CAUSES, _NUMBERS_AT_ONCE = 8, 10_000_000
_ALL_GONE = 40.0  # a cumulative rate that nobody survives
# A large jump is cut into pieces that grow, since ever fewer are left. Errors are about 1e-9.
_FIRST_PIECE, _GROWTH = 0.25, 1.125
_TWO_NODES = 0.02  # the largest jump that needs no third


@dataclass(frozen=True)
class _Jumps:
    """The event times of all causes in one stratum, and the (causes, times) jumps at them."""

    times: Floats
    hazard: Floats

    @property
    def before(self) -> Floats:
        """(causes, times + 1) The sums of the earlier jumps."""
        return np.pad(self.hazard.cumsum(axis=1), ((0, 0), (1, 0)))


@dataclass(frozen=True)
class _Persons:
    """Their (causes, persons) rate ratios, and ranges of event times.

    The ranges run to (persons, ends) `ends` on the scale, which are `lengths` after the start.
    """

    ratios: Floats
    weights: Floats
    first: Ints
    stops: Ints
    ends: Floats
    lengths: Floats

    def select(self, which: Ints) -> "_Persons":
        """Some of them."""
        return replace(take_fields(self, which, "ratios"), ratios=self.ratios[:, which])


@dataclass(frozen=True)
class CompetingRisks:
    """For profiles in `state`, which is left by the transitions `exits`, with these `rates`."""

    people: Population
    state: int
    exits: Sequence[int]
    rates: Sequence[Multiples]

    @classmethod
    def of(cls, people: Population, state: int, plan: SolvingPlan) -> "CompetingRisks | None":
        """None unless the model has that form, on one time scale."""
        scheme, exits = people.scheme, plan.exits.get(state, ())
        if scheme.is_product or len(plan.exits) > 1 or not 0 < len(exits) <= _MOST_CAUSES:
            return None
        rates = [own for k in exits if (own := people.rates[k].multiples()) is not None]
        is_served = (
            len(rates) == len(exits)
            and len({people.rates[k].scales[0] for k in exits}) == 1
            and all(scheme.arrivals[k] != state for k in exits)
            and all((own.relative < LARGEST_RATE).all() for own in rates)
        )
        return cls(people, state, exits, rates) if is_served else None

    def times_at_once(self, profiles: int) -> int:
        """As many as `summed` has room for."""
        size = profiles + sum(len(own.times) for own in self.rates)
        return _NUMBERS_AT_ONCE // (size * (len(self.rates) + 1) ** 2) + 1

    def summed(
        self, profiles: Ints, times: Floats, area: bool, weights: Floats, groups: Floats
    ) -> tuple[Linearised, Floats]:
        """As `Solver.summed`."""
        people, rates, shape = self.people, self.rates, (times.shape[1], len(self.exits) + 1)
        scale = people.rates[self.exits[0]].scales[0]
        start = people.starts[scale][profiles]
        ranges = [own.ranges(Sojourns(profiles, {scale: start}, times.max(1))) for own in rates]
        tolerance = max(own.tolerance for own in rates)
        ratios = np.array([own.relative[profiles] for own in rates])
        whole, value = times if area else np.ones(times.shape), np.zeros((len(profiles), *shape))
        value[..., -1] = whole  # the last outcome is to stay
        # By cause: the means' gradients in its log jumps, and in its coefficients with those held.
        of_jumps = [np.zeros((*shape, len(own.times))) for own in rates]
        of_columns = [np.zeros((*shape, len(own.columns))) for own in rates]
        strata = number_groups([own.stratum[profiles] for own in rates], len(profiles))[0]
        done = 0
        for _, rows in members_of(strata):
            spans = [slice(first[rows].min(), stop[rows].max()) for first, stop, _ in ranges]
            origin, ends = start[rows].min(), start[rows, None] + times[rows]
            merged, hazard, places = _merged(rates, spans, tolerance)
            first, stops = (count_up_to(merged, at, tolerance) for at in (start[rows], ends))
            jumps = _Jumps(merged - origin, hazard)
            persons = _Persons(
                ratios[:, rows], weights[rows], first, stops, ends - origin, times[rows]
            )
            for some in _of_like_risk(jumps, persons):
                own = rows[some]
                value[own], by_ratio, by_jump = _outcomes(jumps, persons.select(some), area)
                for k, (rate, span, place) in enumerate(zip(rates, spans, places, strict=True)):
                    of_jumps[k][..., span] += by_jump[:, :, k, place] * rate.hazard[span]
                    columns = rate.columns[:, profiles[own]] * weights[own]
                    of_columns[k] += np.tensordot(by_ratio[..., k], columns.T, (0, 0))
                report_progress(done := done + len(own), len(profiles))

        value = value.clip(min=0.0)
        total = value.sum(axis=2)  # everything, but for the error of the sums
        value *= np.divide(whole, total, out=np.zeros(total.shape), where=total > 0)[..., None]
        members = groups[[*(people.scheme.arrivals[k] for k in self.exits), self.state]]
        value, gradient = value @ members, members.T @ self._gradient(of_jumps, of_columns)
        return Linearised(np.tensordot(weights, value, 1)[None], gradient[None]), value

    def _gradient(self, of_jumps: Sequence[Floats], of_columns: Sequence[Floats]) -> Floats:
        """(ends, outcomes, parameters) A fit may serve several causes."""
        people, shape = self.people, of_jumps[0].shape[:2]
        gradient = np.zeros((*shape, people.width))
        for k, own, jumps, columns in zip(
            self.exits, self.rates, of_jumps, of_columns, strict=True
        ):
            rate, each = people.rates[k], jumps.reshape(-1, len(own.times))
            levels = sum_by(rate.level_of(np.arange(len(own.times))), each, rate.levels)
            found = np.dstack([levels.reshape(*shape, -1), columns + jumps @ own.slopes.T])
            gradient[..., people.offsets[k] : people.offsets[k] + found.shape[2]] += found
        return gradient


def _merged(
    rates: Sequence[Multiples], spans: Sequence[slice], tolerance: float
) -> tuple[Floats, Floats, list[Ints]]:
    """The times of some of each cause's jumps, their sizes at all of them, and each one's place."""
    each = [(own.times[span], own.hazard[span]) for own, span in zip(rates, spans, strict=True)]
    times = distinct_times(np.concatenate([at for at, _ in each]), tolerance)
    places = [count_up_to(times, at, 0.0) - 1 for at, _ in each]
    sizes = [sum_by(place, h, len(times)) for place, (_, h) in zip(places, each, strict=True)]
    return times, np.array(sizes), places


def _of_like_risk(jumps: _Jumps, persons: _Persons) -> Iterator[Ints]:
    """Classes of those who meet a jump, so that the few at high risk cost the rest nothing."""
    met = np.flatnonzero(persons.stops.max(axis=1) > persons.first)
    risk = np.maximum(jumps.hazard.sum(axis=1) @ persons.ratios[:, met], 1.0)
    return (met[own] for _, own in members_of((np.log2(risk) // 2).astype(int)))


def _outcomes(jumps: _Jumps, persons: _Persons, area: bool) -> tuple[Floats, Floats, Floats]:
    """As `_incidences`, with staying as one more outcome after the k causes."""
    left, by_ratio, by_jump = _incidences(jumps, persons, area)
    if area:
        staying = persons.lengths - left.sum(axis=2)
        of_ratios, of_jumps = -by_ratio.sum(axis=2), -by_jump.sum(axis=1)
    else:  # not by subtraction, which would cost a small survival its digits
        before, size = jumps.before.T, len(jumps.times) + 1
        passed = (before[persons.stops] - before[persons.first, None]) * persons.ratios.T[:, None]
        staying = np.exp(-passed.sum(axis=2))
        of_ratios, of_jumps = -staying[..., None] * passed, np.empty_like(by_jump[:, 0])
        for own, stop, survival in zip(of_jumps, persons.stops.T, staying.T, strict=True):
            slopes = -persons.weights * survival * persons.ratios
            own[:] = _after(sum_by(stop, slopes, size) - sum_by(persons.first, slopes, size))[
                :, :-1
            ]
    return (
        np.dstack([left, staying]),
        np.concatenate([by_ratio, of_ratios[:, :, None]], axis=2),
        np.concatenate([by_jump, of_jumps[:, None]], axis=1),
    )


def _after(values: Floats) -> Floats:
    """The sums of the later values in each row."""
    return np.pad(values[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))


def _incidences(jumps: _Jumps, persons: _Persons, area: bool) -> tuple[Floats, Floats, Floats]:
    """(persons, ends, k) Each cause's cumulative incidence, or the `area` under it.

    Also its (persons, ends, k, l) derivatives by the log rate ratios, and the (ends, k, l, times)
    derivatives of its weighted sum by the jumps.
    """
    before, ratios, first = jumps.before, persons.ratios, persons.first
    causes, size = jumps.hazard.shape
    low, high = int(first.min()), _last_needed(before, persons)
    stops, most = np.minimum(persons.stops, high), np.maximum(ratios.max(axis=1), 1e-300)[:, None]
    jump, u, weight = _points((most * jumps.hazard[:, low:high]).sum(axis=0))
    jump += low
    x, origins = before[:, jump] + u * jumps.hazard[:, jump], before[:, first]
    mass, time = weight * jumps.hazard[:, jump], jumps.times[jump]
    point = np.searchsorted(jump, np.arange(size + 1))  # the first of each jump
    sums = ExponentialSums(x * most, ratios / most, origins * most, point[first], point[stops])

    # Each cause's sum, and beside it the sums times each coordinate of x.
    values = (mass[:, None] * np.insert(x, 0, 1.0, axis=0)).reshape(-1, len(jump)).T
    found = sums.over_points(np.hstack([values, values * time[:, None]]) if area else values)
    if area:
        plain, timed = np.split(found, 2, axis=2)
        found = persons.ends[..., None] * plain - timed
    found = found.reshape(*stops.shape, causes, 1 + causes) * ratios.T[:, None, :, None]
    left = found[..., 0]
    passed = found[..., 1:] - left[..., None] * origins.T[:, None, None]
    by_ratio = left[..., None] * np.eye(causes) - passed * ratios.T[:, None, None]

    by_jump = np.empty((stops.shape[1], causes, causes, size))
    each = (persons.weights * ratios)[:, None] * np.insert(ratios, 0, 1.0, axis=0)
    at_points = _at_points(sums, each.reshape(-1, len(first)).T, point[stops], persons, time, area)
    for end, flat in enumerate(at_points):
        own = flat.T.reshape(causes, 1 + causes, -1)
        taken = (mass[:, None] * own[:, 1:]).reshape(causes**2, -1)
        starting = (persons.weights * left[:, end].T)[:, None] * ratios
        later = sum_by(first, starting.reshape(causes**2, -1), size) - sum_by(jump, taken, size)
        by_jump[end] = (_after(later) - sum_by(jump, u * taken, size)).reshape(causes, causes, size)
        by_jump[end, range(causes), range(causes)] += sum_by(jump, weight * own[:, 0], size)
    by_jump[..., :low] = 0.0  # where 2 and 3 cancel but for rounding
    return left, by_ratio, by_jump


def _at_points(
    sums: ExponentialSums, weights: Floats, stops: Ints, persons: _Persons, time: Floats, area: bool
) -> Iterator[Floats]:
    """For each end, the sums over persons at each point; for an area, times the time to the end."""
    if (persons.ends == persons.ends[0]).all():  # one sum serves all ends
        shared = sums.over_persons(weights, stops.max(axis=1))
        for stop, end in zip(stops[0], persons.ends[0], strict=True):
            yield shared * ((np.arange(len(time)) < stop) * (end - time if area else 1))[:, None]
        return
    for stop, ends in zip(stops.T, persons.ends.T, strict=True):
        plain = sums.over_persons(weights, stop)
        if area:
            plain = sums.over_persons(weights * ends[:, None], stop) - time[:, None] * plain
        yield plain


def _last_needed(before: Floats, persons: _Persons) -> int:
    """The number of event times after which each person has ended, or is gone for certain."""
    low, high = persons.first, persons.stops.max(axis=1)
    at_start = (persons.ratios * before[:, low]).sum(axis=0)

    def is_gone(at: Ints) -> Bools:
        return np.asarray((persons.ratios * before[:, at]).sum(axis=0) - at_start > _ALL_GONE)

    if is_gone(high).any():
        while (high - low > 1).any():
            gone = is_gone(middle := (low + high + 1) // 2)
            low, high = np.where(gone, low, middle), np.where(gone, middle, high)
    return int(high.max())


def _points(sizes: Floats) -> tuple[Ints, Floats, Floats]:
    """The jump, u and weight of Gauss's nodes, in jumps that are at most these sizes."""
    pieces = np.log1p(sizes * (_GROWTH - 1) / _FIRST_PIECE) // np.log(_GROWTH) + 1
    jump, piece = expand_ranges(np.zeros(len(sizes), dtype=int), pieces.astype(int))
    whole, grown = (_GROWTH**pieces - 1)[jump, None], _GROWTH ** piece[:, None]
    begin, length = (grown - 1) / whole, grown * (_GROWTH - 1) / whole
    place, weight = gauss_legendre(2 if sizes.max() <= _TWO_NODES else 3)
    return np.repeat(jump, len(place)), (begin + length * place).ravel(), (length * weight).ravel()
