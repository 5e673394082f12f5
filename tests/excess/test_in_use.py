"""An excess rate in the hands of other models."""

import numpy as np
import pytest

import lexis
from lexis import LexisError
from tests.excess.cohorts import patients, rates


@pytest.fixture(scope="module")
def fit():
    return lexis.poisson(patients(), "sex", excess=rates())


def test_beside_other_deaths_it_gives_real_world_probabilities(fit):
    model = lexis.MultiState({("Alive", "Dead"): fit, ("Alive", "Other"): 0.03})
    found = model.occupancy({"sex": 0}, [4]).set_index("state")["estimate"]
    excess = np.exp(fit.params["Intercept"])
    total = excess + 0.03
    assert found["Dead"] == pytest.approx(excess / total * -np.expm1(-4 * total))


def test_alone_it_gives_no_probability_or_risk(fit):
    with pytest.raises(LexisError, match="leaves out the population's deaths"):
        lexis.MultiState([fit])
    with pytest.raises(LexisError, match="gives no risk"):
        lexis.g_formula(fit, patients(), {"sex": [0, 1]}, [2])
    with pytest.raises(LexisError, match="net survival"):
        lexis.pseudo_residuals(fit, patients(), [2])
