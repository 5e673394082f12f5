"""The baseline's variance at all times at once, without strata, late entry or clusters.

With r, S and dA as in `influence.py`, a person's influence on the baseline up to t is

    sum of (dN - w r dA) / S over slots up to t  +  sum of c(u) (L(t) - L(u-)) dM(u) over u up to t.

Here M is the person's censoring martingale, L the running sum of G dA / S, and c(u) the sum of
r / G over earlier deaths, per person exposed to censoring. While the person is followed this is
E(t) - r K(t) - C(t), where only the events E are personal; afterwards it is a + b L(t). So sums of
squares over persons follow from cumulative sums, with no persons x slots array. Each censoring
group has its own L and c, and adds its own part.
"""

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.ranges import Ranges
from lexis.core.tolerance import count_before, count_up_to
from lexis.marginal.censoring import running_sums
from lexis.marginal.sampling import Sample
from lexis.marginal.weights import WeightedRisk
from lexis.models.cox.likelihood import RiskSums


def has_closed_form(risk: WeightedRisk, sample: Sample) -> bool:
    """Whether `baseline_errors` holds."""
    outcomes = risk.outcomes
    return not (outcomes.stratum.any() or outcomes.has_late_entry) and sample.clusters is None


def baseline_errors(
    risk: WeightedRisk, sums: RiskSums, sample: Sample, dfbeta: Floats
) -> tuple[Floats, Floats]:
    """The baseline's errors were the coefficients known, before the first slot and after each.

    They are its (m + 1,) variance, and its (p, m + 1) covariance with the coefficients, of which
    `dfbeta` (p, n) holds the persons' parts.
    """
    relative, stop, positions = sums.relative, risk.followed.stop, risk.size + 1
    censoring, squares, dfbeta = risk.censoring, sample.shares**2, dfbeta * sample.shares
    group, person, jump = risk.outcomes.group, risk.outcomes.event_person, sums.event_influence()
    own, events = running_sums(sums.hazard_variance), sum_by(person, jump, len(stop))
    staying = relative * sum_by(risk.dead, risk.stay, len(stop))
    count = count_up_to if risk.events_first else count_before
    variance, covariance = np.zeros(positions), np.zeros((len(dfbeta), positions))
    for code in range(group.max() + 1):
        rows, slots = np.flatnonzero(group == code), censoring.risk.slots_of(code)
        uncensored = risk.uncensored(code)
        weighted = running_sums(uncensored * sums.hazard_variance)
        left = censoring.risk.ranges.stop[rows] - slots.start
        died = sum_by(left, (staying * sample.weights)[rows], slots.stop - slots.start + 1)
        lever = np.cumsum(died[:-1]) / censoring.divisor[slots]
        passed = count(risk.slots.times, censoring.risk.times[slots], risk.outcomes.tolerance)
        levers = np.vstack([lever, lever * weighted[passed]])
        steps = levers * censoring.rate[slots]
        expected = np.cumsum(sum_by(passed, steps, positions), axis=1)
        shared = expected[0] * weighted - expected[1]
        partners = np.vstack([squares[rows], (squares * relative)[rows], dfbeta[:, rows]])
        followed = _while_followed(risk, rows, partners, relative[rows], jump, own, shared)

        residuals, censored = -running_sums(steps)[:, left], risk.outcomes.censored[rows]
        residuals[:, censored] += levers[:, left[censored] - 1]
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
    outcomes, stop = risk.outcomes, risk.followed.stop[rows]
    inside = outcomes.group[outcomes.event_person] == outcomes.group[rows[0]]
    person, jump = np.searchsorted(rows, outcomes.event_person[inside]), jump[inside]
    followed = Ranges(risk.followed.first[rows], stop, risk.size + 1)
    counted = Ranges(risk.slots.event_slots[inside] + 1, stop[person], risk.size + 1)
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
