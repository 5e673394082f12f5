"""The search for profile limits, on likelihoods whose limits are known by algebra."""

import numpy as np
import pytest
from scipy import optimize, stats

from lexis.fitting.newton import Evaluation
from lexis.fitting.profile import Profile

FALL = stats.chi2.ppf(0.95, 1) / 2


def counts(events, rate, jacobian):
    """A Poisson likelihood with any form of the means, and the expected information."""
    events = np.array(events, dtype=float)

    def evaluate(beta):
        mu, slopes = rate(beta), jacobian(beta)
        loglik = stats.poisson.logpmf(events, mu).sum() if (mu >= 0).all() else -np.inf
        mu = np.maximum(mu, 1e-300)
        information = (slopes.T * (events / mu / mu)) @ slopes
        return Evaluation(loglik, (events / mu - 1) @ slopes, information, np.diag(information))

    return evaluate


def odds_limits(unexposed, exposed):
    """Those of the ratio of two Poisson means, from the binomial likelihood."""
    total = unexposed + exposed
    best = exposed / total

    def gap(p):
        return stats.binom.logpmf(exposed, total, [best, p]) @ [1, -1] - FALL

    shares = np.array([optimize.brentq(gap, *ends) for ends in [(1e-9, best), (best, 1 - 1e-9)]])
    return shares / (1 - shares)


def values(limits):
    return [limit.value for limit in limits]


def test_a_quadratic_has_wald_limits_for_any_combination():
    information, best = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 9]]), np.array([1.0, -2, 5])

    def evaluate(beta):
        score = information @ (best - beta)
        return Evaluation(score @ (beta - best) / 2, score, information, np.diag(information))

    x = np.array([2.0, -1, 0])
    half = np.sqrt(2 * FALL * x[:2] @ np.linalg.solve(information[:2, :2], x[:2]))
    found = Profile(evaluate, best, np.array([True, True, False])).limits(x, 0.95)
    assert values(found) == pytest.approx([4 - half, 4 + half], rel=1e-12)


def test_an_excess_relative_risk_has_the_limits_of_the_ratio_less_one():
    evaluate = counts(
        [4, 9],
        lambda b: np.exp(b[0]) * np.array([1, 1 + b[1]]),
        lambda b: np.exp(b[0]) * np.array([[1, 0], [1 + b[1], 1]]),
    )
    profile = Profile(evaluate, np.array([np.log(4), 1.25]), np.ones(2, dtype=bool))
    assert values(profile.limits(np.array([0.0, 1]), 0.95)) == pytest.approx(
        odds_limits(4, 9) - 1, rel=1e-5
    )


def test_a_profile_that_never_falls_far_enough_is_open():
    # As the slope grows the means tend to the ratio 1 : 2, which fits 5 and 8 nearly as well.
    dose = np.array([1.0, 2.0])
    evaluate = counts(
        [5, 8],
        lambda b: np.exp(b[0]) * (1 + b[1] * dose),
        lambda b: np.exp(b[0]) * np.column_stack([1 + b[1] * dose, dose]),
    )
    profile = Profile(evaluate, np.array([np.log(2), 1.5]), np.ones(2, dtype=bool))
    ratio = odds_limits(5, 8)[0]
    assert values(profile.limits(np.array([0.0, 1]), 0.95)) == pytest.approx(
        [(ratio - 1) / (2 - ratio), np.inf], rel=1e-5
    )


def test_the_other_coefficients_slide_along_a_boundary():
    # Two additive rates, with 6 events and with none: the second stays at 0 until 6 / mean = 2.
    design = np.array([[1.0, 0], [1, 1]])
    evaluate = counts([6, 0], lambda b: design @ b, lambda b: design)
    best, free = np.array([6.0, -6.0]), np.ones(2, dtype=bool)
    profile = Profile(evaluate, best, free, lambda b: (design @ b, design))

    def gap(difference):
        first = max(-difference, 3.0)
        return 6 * np.log(6 / first) - 6 + 2 * first + difference - FALL

    expected = [optimize.brentq(gap, -30, -6), optimize.brentq(gap, -6, 30)]
    assert values(profile.limits(np.array([0.0, 1]), 0.95)) == pytest.approx(expected, rel=1e-5)
    lower, upper = profile.limits(np.array([1.0, 1]), 0.95)
    assert (lower.value, lower.at_edge) == (pytest.approx(0, abs=1e-8), True)
    assert (upper.value, upper.at_edge) == (pytest.approx(FALL, rel=1e-5), False)
