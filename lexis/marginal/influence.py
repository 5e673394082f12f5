"""Each person's influence on a fit with censoring weights, the weights' own error included.

An influence is a derivative by the person's weight. With r = exp(beta x), S the weighted total of r
in a slot and dA = events / S, the influence on a sum of c dA, were the coefficients known, is

    sum of c (dN - w r dA) / S over the slots,

where w is the person's censoring weight, plus what the person does to the weights of the dead.
`RiskSums` has the same terms under Efron's ties.
"""

import numpy as np

from lexis.core.arrays import Floats, sum_by
from lexis.marginal.weights import WeightedRisk
from lexis.models.cox.likelihood import RiskSums


def person_scores(risk: WeightedRisk, sums: RiskSums) -> Floats:
    """(p, n) Each person's part of the score, directly and through the censoring weights."""
    x, relative, dead = sums.block.x, sums.relative, risk.dead
    steps = np.vstack([sums.hazard, sums.hazard_slope])
    collected = risk.sum_within(steps)
    scores = sum_by(risk.outcomes.event_person, sums.event_scores(), len(relative))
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
        jumps = emphasis[risk.slots.event_slots] * sums.event_influence()
        steps = emphasis * sums.hazard_variance
        influence = sum_by(risk.outcomes.event_person, jumps, len(sums.relative))
        influence -= sums.relative * risk.sum_within(steps)
        by_dead = self._rates * risk.after_death(steps)
        by_pair = self._staying * risk.pairs.sum_within(steps)
        influence -= risk.through_weights(by_dead[None], by_pair[None])[0]
        return influence
