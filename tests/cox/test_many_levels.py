"""A factor of many levels without its columns, beside the same fit with them."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.models.cox import many_levels, panels, rate, risk_table

pytestmark = pytest.mark.filterwarnings("ignore::lexis.LexisWarning")


@cache
def cohort(n=600, levels=12):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(50, 60, n), "g": rng.integers(0, levels, n)})
    death = rng.exponential(4 + people["g"] % 5)
    people = people.assign(years=np.ceil(np.minimum(death, 8) * 30) / 30, dead=death < 8)
    people = people.assign(z=rng.normal(size=n), sex=rng.choice(["F", "M"], n))
    people = people.assign(w=rng.integers(1, 4, n))
    people["none"] = people["g"].where(people["dead"] | (people["z"] < 1), levels)
    return lexis.Lexis(people, entry={"t": 0, "age": "age"}, duration="years", exit_state="dead")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("C(g)", {}),
        ("sex + C(g) + z + offset(z / 9)", {"ties": "breslow", "strata": "w"}),
        ("C(g, Treatment(4)) + z:band(t, [2])", {"frequency_weights": "w"}),
        ("C(g) + ns(age, df=3)", {"sampling_weights": "w"}),
        ("C(g) + z:log(t)", {"scale": "age"}),
        ("C(none) + z", {}),
        ("C(g) + I(g % 2)", {}),
        ("C(g) + s(z)", {}),
    ],
)
def test_the_fit_is_that_with_columns(formula, options, monkeypatch):
    options = {"scale": "t"} | options
    expected = lexis.cox(cohort(), formula, **options)
    monkeypatch.setattr(many_levels, "MANY", 10)
    monkeypatch.setattr(panels, "MANY_PAIRS", 0)
    monkeypatch.setattr(risk_table, "_WORTH_A_PANEL", 0.3)
    fit = lexis.cox(cohort(), formula, **options)
    assert fit._table.factor and not expected._table.factor
    start = {"g": 3, "none": 3, "z": 1, "sex": "F", "w": 1, "age": 53, "t": 0.5}
    for ask in (
        lambda f: f.params,
        lambda f: f.bse,
        lambda f: [f.llf, f.llnull],
        lambda f: f.residuals("martingale"),
        lambda f: f.check_ph(),
        lambda f: pickle.loads(pickle.dumps(f)).params,
        lambda f: f.cumulative(start, [2, 5])[["estimate", "se"]],
    ):
        assert_allclose(ask(fit), ask(expected), rtol=2e-6, atol=2e-7)


def test_too_many_columns_are_refused_before_they_are_made(free_gigabytes):
    free_gigabytes(0.5)
    with pytest.raises(lexis.LexisError, match=r"500 columns.*strata="):
        lexis.cox(cohort(50_000, 500), "z:C(g)", scale="t")


def test_robust_baselines_of_many_strata_are_those_of_one_at_a_time(monkeypatch):
    fit = lexis.cox(cohort(600, 35), "z", scale="age", strata="g", sampling_weights="w")
    start = {"g": [0, 20, 34], "z": 1, "age": 56}

    def ask():
        product_limit = fit.survival(start, [1, 2], method="kalbfleisch-prentice")
        return np.append(fit.baseline([58, 60])["se"], product_limit["se"])

    found = ask()
    monkeypatch.setattr(rate, "_FEW_STRATA", 100)
    assert np.isfinite(found).sum() > 40
    assert_allclose(found, ask(), rtol=1e-9)
