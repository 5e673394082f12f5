"""Each person's influence on a fit with censoring weights, the weights' own error included.

With r = exp(beta x), S the weighted total of r in a slot and dA = events / S, a person's influence
on the baseline up to t, were the coefficients known, is

    sum of (dN - w r dA) / S over slots up to t  +  sum of c(u) (L(t) - L(u-)) dM(u) over u up to t.

Here M is the person's censoring martingale, L the running sum of G dA / S, and c(u) the sum of
r / G over earlier deaths, per person exposed to censoring. While the person is followed this is
E(t) - r K(t) - C(t), where only the events E are personal; afterwards it is a + b L(t). So sums of
squares over persons follow from cumulative sums, with no persons x slots array.
"""

from dataclasses import dataclass

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs, sum_by
from lexis.core.ranges import Ranges
from lexis.marginal.weights import WeightedRisk, running_sums
from lexis.models.cox.likelihood import RiskSums


@dataclass(frozen=True, eq=False)
class MarginalBaseline:
    """The cumulative baseline at the centre, before the first of m slots and after each.

    Attributes
    ----------
    value, slope
        (m + 1,) The baseline, and (p, m + 1) minus its derivative by the coefficients.
    variance, covariance
        Its variance were the coefficients known, and (p, m + 1) that part's covariance with them.
    """

    value: Floats
    slope: Floats
    variance: Floats
    covariance: Floats


def person_scores(risk: WeightedRisk, sums: RiskSums) -> Floats:
    """(p, n) Each person's part of the score, directly and through the censoring curve."""
    x, relative = sums.block.x, sums.relative
    steps = np.vstack([sums.hazard, sums.hazard_slope])
    collected = risk.sum_within(steps)
    scores = sum_by(risk.outcomes.event_person, sums.schoenfeld(), len(relative))
    scores += (collected[1:] - x * collected[0]) * relative
    dead = risk.dead_per_exposed(np.vstack([relative, x * relative]))
    later = risk.onward(steps)[:, risk.slots_before_censoring]
    return scores + risk.censoring_residuals(dead[1:] * later[0] - dead[0] * later[1:])


def baseline_of(risk: WeightedRisk, sums: RiskSums, dfbeta: Floats) -> MarginalBaseline:
    """The baseline with its errors. `dfbeta` (p, n) is each person's influence on beta."""
    relative, stop, positions = sums.relative, risk.followed.stop, risk.size + 1
    own = running_sums(sums.hazard_variance)
    weighted = running_sums(risk.uncensored * sums.hazard_variance)
    lever = risk.dead_per_exposed(relative)
    levers = np.vstack([lever, lever * weighted[risk.slots_before_censoring]])
    expected = sum_by(risk.slots_before_censoring, risk.expected_censoring(levers), positions)
    expected = np.cumsum(expected, axis=1)
    shared = expected[0] * weighted - expected[1]
    variance, covariance = _while_followed(risk, sums, dfbeta, own, shared)

    events = sum_by(risk.outcomes.event_person, 1 / sums.total[risk.event_slots], len(stop))
    residuals, staying = risk.censoring_residuals(levers), relative * risk.stay
    a = events - relative * own[stop] + staying * weighted[stop] - residuals[1]
    b = residuals[0] - staying

    def over_those_gone(values: Floats) -> Floats:
        return np.cumsum(sum_by(stop, values, positions), axis=-1)

    aa, ab, bb = over_those_gone(np.array([a * a, a * b, b * b]))
    variance += aa + 2 * weighted * ab + weighted**2 * bb
    covariance += over_those_gone(dfbeta * a) + weighted * over_those_gone(dfbeta * b)
    return MarginalBaseline(
        running_sums(sums.hazard), running_sums(sums.hazard_slope), variance, covariance
    )


def _while_followed(
    risk: WeightedRisk, sums: RiskSums, dfbeta: Floats, own: Floats, shared: Floats
) -> tuple[Floats, Floats]:
    """Sums of (E - r `own` - `shared`) squared, and times `dfbeta`, over those still followed."""
    person, relative, stop = risk.outcomes.event_person, sums.relative, risk.followed.stop
    followed = Ranges(risk.followed.first, stop, risk.size + 1)
    counted = Ranges(risk.event_slots + 1, stop[person], risk.size + 1)
    jump = 1 / sums.total[risk.event_slots]
    before, opens = np.cumsum(jump) - jump, starts_of_runs(person)
    before -= before[opens][np.cumsum(opens) - 1]

    partners = np.vstack([np.ones(len(stop)), relative, dfbeta])
    products = (
        counted.sum_covering(partners[:, person] * jump)
        - own * followed.sum_covering(partners * relative)
        - shared * followed.sum_covering(partners)
    )
    squares, plain, by_rate = counted.sum_covering(
        jump * np.array([2 * before + jump, *partners[:2, person]])
    )
    variance = squares - own * (by_rate + products[1]) - shared * (plain + products[0])
    return variance, products[2:]
