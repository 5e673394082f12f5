"""Simulations and predictions that cannot be served are refused before any work."""

import numpy as np
import pytest

import lexis
from lexis.core import memory
from tests.support import follow, random_cohort

MODEL = lexis.MultiState({("Well", "Ill"): 0.1, ("Well", "Dead"): 0.02, ("Ill", "Dead"): 0.3})
CYCLE = lexis.MultiState({("Well", "Ill"): 1.0, ("Ill", "Well"): 1.0})
LX = follow(random_cohort(3, n=2000))
COX = lexis.cox(LX, "x")
ONE, MANY = {"x": 0, "t": 0}, {"x": np.linspace(0, 1, 20_000), "t": 0}
TIMES = np.linspace(0, 1, 2_000_000)

REQUESTS = {
    "100,000,000 persons.* GB.*smaller n": lambda: MODEL.simulate({}, n=10**8, horizon=5),
    "200,000,000 persons": lambda: MODEL.simulate(MANY, n=10_000, horizon=5),
    "1,000,000 persons": lambda: CYCLE.simulate({}, n=10**6, horizon=50),
    "10,000,000,000 persons.*smaller n": lambda: MODEL.occupancy(
        {}, 5, method="simulate", n=10**10
    ),
    "1 curve at 2,000,000 times .*fewer times": lambda: MODEL.occupancy({}, TIMES),
    "20,000 curves at 1,000 times": lambda: MODEL.length_of_stay(MANY, TIMES[:1000]),
    "1 curve at 200,000 times": lambda: lexis.MultiState([COX]).occupancy(ONE, TIMES[::10]),
    "2,000,000 times.*fewer times": lambda: COX.survival(ONE, TIMES),
    "1 curve at 2,000,000": lambda: COX.baseline(TIMES),
    "20,000 curves at .* times.*times=": lambda: COX.cumulative(MANY),
    "members of risk sets.*controls=": lambda: lexis.risk_sets(follow(random_cohort(3, n=50_000))),
}


@pytest.mark.parametrize("message", REQUESTS)
def test_it_is_refused_with_its_size_and_the_remedy(message, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e7)
    monkeypatch.setattr(memory, "memory_left", lambda: 1e7)
    with pytest.raises(lexis.LexisError, match=message):
        REQUESTS[message]()


def test_n_is_no_obstacle_to_a_model_that_is_solved():
    found = MODEL.occupancy({}, 5, states="Well", n=10**10)["estimate"]
    np.testing.assert_allclose(found, np.exp(-0.6))
