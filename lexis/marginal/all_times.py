"""The baseline's variance at all times at once, for one curve of censoring and no clusters.

With r, S and dA as in `influence.py`, a person's influence on the baseline up to t is

    sum of (dN - w r dA) / S over slots up to t  +  sum of c(u) (L(t) - L(u-)) dM(u) over u up to t.

Here M is the person's censoring martingale, L the running sum of G dA / S, and c(u) the sum of
r / G over earlier deaths, per person exposed to censoring. While the person is followed this is
E(t) - r K(t) - C(t), where only the events E are personal; afterwards it is a + b L(t). So sums of
squares over persons follow from cumulative sums, with no persons x slots array.
"""

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs, sum_by
from lexis.core.ranges import Ranges
from lexis.core.tolerance import count_before
from lexis.marginal.censoring import running_sums
from lexis.marginal.sampling import Sample
from lexis.marginal.weights import WeightedRisk
from lexis.models.cox.likelihood import RiskSums


def has_closed_form(risk: WeightedRisk, sample: Sample) -> bool:
    """Whether `baseline_errors` holds."""
    outcomes = risk.outcomes
    is_divided = outcomes.stratum.any() or outcomes.group.any()
    return not (is_divided or outcomes.has_late_entry) and sample.clusters is None


def baseline_errors(
    risk: WeightedRisk, sums: RiskSums, sample: Sample, dfbeta: Floats
) -> tuple[Floats, Floats]:
    """The baseline's errors were the coefficients known, before the first slot and after each.

    They are its (m + 1,) variance, and its (p, m + 1) covariance with the coefficients, of which
    `dfbeta` (p, n) holds the persons' parts.
    """
    relative, stop, positions = sums.relative, risk.followed.stop, risk.size + 1
    censoring, squares, dfbeta = risk.censoring, sample.shares**2, dfbeta * sample.shares
    own = running_sums(sums.hazard_variance)
    uncensored = sum_by(risk.pair_slots, risk.observed, risk.size)
    weighted = running_sums(uncensored * sums.hazard_variance)
    staying = relative * sum_by(risk.dead, risk.stay, len(stop))
    died = sum_by(censoring.risk.ranges.stop, staying * sample.weights, censoring.risk.size + 1)
    lever = np.cumsum(died[:-1]) / censoring.exposed
    passed = count_before(risk.slots.times, censoring.risk.times, risk.outcomes.tolerance)
    levers = np.vstack([lever, lever * weighted[passed]])
    expected = np.cumsum(sum_by(passed, levers * censoring.rate, positions), axis=1)
    shared = expected[0] * weighted - expected[1]
    variance, covariance = _while_followed(risk, sums, squares, dfbeta, own, shared)

    events = sum_by(risk.outcomes.event_person, sums.event_influence(), len(stop))
    residuals = censoring.residuals(levers)
    a = events - relative * own[stop] + staying * weighted[stop] - residuals[1]
    b = residuals[0] - staying

    def over_those_gone(values: Floats) -> Floats:
        return np.cumsum(sum_by(stop, values, positions), axis=-1)

    aa, ab, bb = over_those_gone(np.array([a * a, a * b, b * b]) * squares)
    variance += aa + 2 * weighted * ab + weighted**2 * bb
    covariance += over_those_gone(dfbeta * a) + weighted * over_those_gone(dfbeta * b)
    return variance, covariance


def _while_followed(
    risk: WeightedRisk, sums: RiskSums, counts: Floats, dfbeta: Floats, own: Floats, shared: Floats
) -> tuple[Floats, Floats]:
    """Sums over the followed of (E - r `own` - `shared`): squared by `counts`, and by `dfbeta`."""
    person, relative, stop = risk.outcomes.event_person, sums.relative, risk.followed.stop
    followed = Ranges(risk.followed.first, stop, risk.size + 1)
    counted = Ranges(risk.slots.event_slots + 1, stop[person], risk.size + 1)
    jump = sums.event_influence()
    before, opens = np.cumsum(jump) - jump, starts_of_runs(person)
    before -= before[opens][np.cumsum(opens) - 1]

    partners = np.vstack([counts, counts * relative, dfbeta])
    products = (
        counted.sum_covering(partners[:, person] * jump)
        - own * followed.sum_covering(partners * relative)
        - shared * followed.sum_covering(partners)
    )
    squares, plain, by_rate = counted.sum_covering(
        jump * np.array([(2 * before + jump) * counts[person], *partners[:2, person]])
    )
    variance = squares - own * (by_rate + products[1]) - shared * (plain + products[0])
    return variance, products[2:]
