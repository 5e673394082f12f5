"""Each person's influence on a fit with censoring weights, the weights' own variance included.

An influence is a derivative by the person's weight. With r = exp(beta x), S the weighted total of r
at an event time and dA = events / S, the influence on a sum of c dA, were the coefficients known,
is

    sum of c (dN - w r dA) / S over the event times,

where w is the person's censoring weight, plus what the person does to the weights of the dead (Fine
and Gray 1999). `RiskSums` has the same terms under Efron's ties.
"""

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.ranges import Ranges
from lexis.core.times import count_before, count_up_to
from lexis.models.cox.likelihood import RiskSums
from lexis.models.marginal.persons import Sampling
from lexis.models.marginal.weights import WeightedRisk
from lexis.nonparametric.product_limit import running_sums


def person_scores(risk: WeightedRisk, sums: RiskSums) -> Floats:
    """(p, n) Each person's part of the score, directly and through the censoring weights."""
    x, relative, dead = sums.block.x, sums.relative, risk.dead
    steps = np.vstack([sums.hazard, sums.hazard_slope])
    collected = risk.sum_within(steps)
    scores = sum_by(risk.cases, sums.event_scores(), len(relative))
    scores += (collected[1:] - x * collected[0]) * relative

    rates, x = (relative * sums.block.weights)[dead], x[:, dead]
    later, staying = risk.after_death(steps), risk.dead_in_pairs(np.vstack([rates, x * rates]))
    steps = risk.pairs.sum_within(steps)
    return scores + risk.through_weights(
        (later[1:] - x * later[0]) * rates, staying[0] * steps[1:] - staying[1:] * steps[0]
    )


class BaselineInfluence:
    """The influence on sums of the baseline's steps, were the coefficients known."""

    def __init__(self, risk: WeightedRisk, sums: RiskSums) -> None:
        self._risk, self._sums = risk, sums
        self._rates = (sums.relative * sums.block.weights)[risk.dead]
        self._staying = risk.dead_in_pairs(self._rates)

    def __call__(self, emphasis: Floats) -> Floats:
        """(n,) That on the sum of the steps times their (m,) `emphasis`, which is not negative."""
        risk, sums = self._risk, self._sums
        jumps = emphasis[risk.events.event_time_index] * sums.event_influence()
        steps = emphasis * sums.hazard_variance
        influence = sum_by(risk.cases, jumps, len(sums.relative))
        influence -= sums.relative * risk.sum_within(steps)
        by_dead = self._rates * risk.after_death(steps)
        by_pair = self._staying * risk.pairs.sum_within(steps)
        influence -= risk.through_weights(by_dead[None], by_pair[None])[0]
        return influence


def has_closed_form(risk: WeightedRisk, sample: Sampling) -> bool:
    """Whether `baseline_variances` holds: without strata, late entry or clusters."""
    persons = risk.persons
    return not (persons.stratum.any() or persons.has_late_entry) and sample.clusters is None


def baseline_variances(
    risk: WeightedRisk, sums: RiskSums, sample: Sampling, dfbeta: Floats
) -> tuple[Floats, Floats]:
    """The baseline's variance were the coefficients known, before each event time and after all.

    That is (m + 1,). With it comes its (p, m + 1) covariance with the coefficients, of which
    `dfbeta` (p, n) holds the persons' parts. A person's influence on the baseline up to t is

        sum of (dN - w r dA) / S until t  +  sum of c(u) (L(t) - L(u-)) dM(u) over u until t.

    Here M is the person's censoring martingale, L the running sum of G dA / S, and c(u) the sum of
    r / G over earlier deaths, per person at risk of censoring. While the person is followed this is
    E(t) - r K(t) - C(t), where only the events E are personal; afterwards it is a + b L(t). So sums
    of squares over persons follow from cumulative sums, with no array of persons by event times.
    Each censoring group has its own L and c, and adds its own part.
    """
    relative, stop, positions = sums.relative, risk.followed.stop, risk.size + 1
    censoring, squares, dfbeta = risk.censoring, sample.shares**2, dfbeta * sample.shares
    group, person, jump = risk.persons.group, risk.cases, sums.event_influence()
    own, events = running_sums(sums.hazard_variance), sum_by(person, jump, len(stop))
    staying = relative * sum_by(risk.dead, risk.stay, len(stop))
    count = count_up_to if risk.events_first else count_before
    variance, covariance = np.zeros(positions), np.zeros((len(dfbeta), positions))
    for code in range(group.max() + 1):
        rows, own_times = np.flatnonzero(group == code), censoring.risk.span_of(code)
        uncensored = risk.uncensored(code)
        weighted = running_sums(uncensored * sums.hazard_variance)
        left = censoring.risk.ranges.stop[rows] - own_times.start
        died = sum_by(left, (staying * sample.weights)[rows], own_times.stop - own_times.start + 1)
        c = np.cumsum(died[:-1]) / censoring.divisor[own_times]
        passed = count(risk.events.times, censoring.risk.times[own_times], risk.persons.tolerance)
        integrands = np.vstack([c, c * weighted[passed]])
        steps = integrands * censoring.hazard[own_times]
        expected = np.cumsum(sum_by(passed, steps, positions), axis=1)
        shared = expected[0] * weighted - expected[1]
        partners = np.vstack([squares[rows], (squares * relative)[rows], dfbeta[:, rows]])
        followed = _while_followed(risk, rows, partners, relative[rows], jump, own, shared)

        # After their exits, the persons' influences are a + b L.
        residuals, censored = -running_sums(steps)[:, left], ~risk.persons.moves[rows]
        residuals[:, censored] += integrands[:, left[censored] - 1]
        at = stop[rows]
        a = events[rows] - relative[rows] * own[at] + staying[rows] * weighted[at] - residuals[1]
        b = residuals[0] - staying[rows]
        aa, ab, bb = _over_those_gone(at, np.array([a * a, a * b, b * b]) * partners[0], positions)
        variance += followed[0] + aa + 2 * weighted * ab + weighted**2 * bb
        covariance += followed[1] + _over_those_gone(at, partners[2:] * a, positions)
        covariance += weighted * _over_those_gone(at, partners[2:] * b, positions)
    return variance, covariance


def _over_those_gone(stop: Ints, values: Floats, positions: int) -> Floats:
    return np.cumsum(sum_by(stop, values, positions), axis=-1)


def _while_followed(
    risk: WeightedRisk,
    rows: Ints,
    partners: Floats,
    relative: Floats,
    jump: Floats,
    own: Floats,
    shared: Floats,
) -> tuple[Floats, Floats]:
    """Sums of (E - r `own` - `shared`) over the followed among a group's `rows`.

    The `partners` are the rows' counts, those times r, and their dfbeta. The sums are of the
    squares by the counts, and by dfbeta. `jump` is each event's part of E, in all groups.
    """
    persons, stop = risk.persons, risk.followed.stop[rows]
    inside = persons.group[risk.cases] == persons.group[rows[0]]
    person, jump = np.searchsorted(rows, risk.cases[inside]), jump[inside]
    followed = Ranges(risk.followed.first[rows], stop, risk.size + 1)
    counted = Ranges(risk.events.event_time_index[inside] + 1, stop[person], risk.size + 1)
    before, opens = np.cumsum(jump) - jump, starts_of_runs(person)
    before -= before[opens][np.cumsum(opens) - 1]

    products = (
        counted.sum_covering(partners[:, person] * jump)
        - own * followed.sum_covering(partners * relative)
        - shared * followed.sum_covering(partners)
    )
    squares, plain, by_rate = counted.sum_covering(
        jump * np.array([(2 * before + jump) * partners[0, person], *partners[:2, person]])
    )
    variance = squares - own * (by_rate + products[1]) - shared * (plain + products[0])
    return variance, products[2:]
