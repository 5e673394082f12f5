"""Errors and limits of years lost and real-world probabilities, against plain integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.population.registers import follow, patients, us_rates

MAN, YEARS, STEPS = {"sex": "male", "age": 70, "period": 1990, "fot": 0}, 8, 400
MIDDLES = (np.arange(STEPS) + 0.5) * YEARS / STEPS


@pytest.fixture(scope="module")
def fit():
    return lexis.poisson(follow(patients(1500, seed=1)), "fot + age", excess=us_rates())


def integrated(betas):
    """Years lost, and the risks of death from the disease and from the rest, by coefficients."""
    width, edges = YEARS / STEPS, np.linspace(0, YEARS, STEPS + 1)
    expected = lexis.expected_survival(us_rates(), MAN, edges)["estimate"].to_numpy()
    population = -np.diff(np.log(expected))
    excess = width * np.exp(betas @ [np.ones(STEPS), MIDDLES, MAN["age"] + MIDDLES])
    both = excess + population
    alive = np.exp(both / 2 - both.cumsum(axis=1))
    in_population = np.exp(population / 2 - population.cumsum())
    return np.column_stack(
        [width * (in_population - alive).sum(axis=1), (alive * excess).sum(1), alive @ population]
    )


def test_errors_are_the_delta_methods_and_limits_those_of_drawn_coefficients(fit):
    model = lexis.MultiState({(0, "Disease"): fit, (0, "Other"): us_rates()})
    lost = lexis.years_lost(fit, us_rates(), MAN, until={"age": MAN["age"] + YEARS})
    ours = pd.concat([lost, model.occupancy(MAN, YEARS, states=["Disease", "Other"])])

    beta, root = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params()).T
    slopes = (integrated(beta + 1e-4 * root) - integrated(beta - 1e-4 * root)) / 2e-4
    se = np.sqrt((slopes**2).sum(axis=0))
    assert_allclose(ours["estimate"], integrated(beta[None])[0], rtol=1e-5)
    assert_allclose(ours["se"], se, rtol=1e-4)

    draws = integrated(beta + np.random.default_rng(0).normal(size=(6000, 3)) @ root)
    off = (ours[["lower", "upper"]].to_numpy().T - np.quantile(draws, [0.025, 0.975], axis=0)) / se
    # The limits are symmetric on another scale, and a quantile of the draws is off by 0.035.
    assert np.abs(off).max() < 0.15


def test_relative_survival_has_no_limits_before_the_first_death():
    """Those of relsurv's rs.surv and popEpi's survtab have no width, and look like certainty."""
    old = pd.DataFrame({"t": [3, 4, 5, 6], "died": [1, 1, 0, 1]})
    lx, rates = (
        lexis.Lexis(old, exit={"fot": "t"}, exit_state="died"),
        pd.DataFrame({"rate": [0.1]}),
    )
    early = lexis.relative_survival(lx, rates, times=2)
    assert_allclose(early[["estimate", "lower", "upper"]], [[np.exp(0.2), np.nan, np.nan]])
    assert (lexis.relative_survival(lx, rates, times=[0, 0.01, 4])["se"] > 0).sum() == 1
