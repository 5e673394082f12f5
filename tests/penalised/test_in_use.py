"""What users type, beyond the plain cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.fitting.penalised import groups
from tests.support import follow, random_cohort, register

MODELS = pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])


@MODELS
def test_compare_tests_a_variance_as_smooths_does(model):
    lx = follow(random_cohort(1, 300).assign(unit=lambda frame: frame.index % 25))
    plain, random, larger = (model(lx, f) for f in ("x", "x + re(unit)", "x + z + re(unit)"))
    assert lexis.compare(plain, random).pvalue == random.smooths()["pvalue"].item()
    assert lexis.compare(random, larger).pvalue == pytest.approx(larger.pvalues["z"])
    with pytest.raises(lexis.LexisError, match="one more random effect"):
        lexis.compare(plain, larger)


@MODELS
@pytest.mark.parametrize("group", ["band(x, [-9, -1, 0, 1])", "C(g)"])
def test_a_random_effect_of_a_coded_factor(model, group):
    people = random_cohort(1)
    people["own"] = people["g"] if group == "C(g)" else np.digitize(people["x"], [-1, 0, 1])
    found, expected = (model(follow(people), f"z + re({name})") for name in (group, "own"))
    assert_allclose(found.random_effects()["estimate"], expected.random_effects()["estimate"])


def test_smooths_may_share_a_line():
    fit = lexis.poisson(register(1000), "s(age, k=5) + s(period, k=5) + s(period - age, k=5)")
    assert np.isfinite(fit.rate({"age": 70, "period": 2005})["se"]).all()


def test_a_level_without_events_has_no_test():
    people = random_cohort(1, 300)
    people.loc[people["g"] == "c", "event"] = 0
    with pytest.warns(lexis.LexisWarning, match="infinite"):
        fit = lexis.poisson(follow(people), "s(x, by=g)")
    assert fit.smooths()["pvalue"].isna().tolist() == [False, False, True]


def test_wald_takes_a_smooth_as_it_was_typed():
    fit = lexis.poisson(follow(random_cohort(1, 300)), "s(x, by=g)")
    assert fit.wald("s(x, by=g)") == fit.wald("x")


def test_the_defaults_of_effect():
    people = random_cohort(1).assign(dose=lambda frame: np.exp(2 * frame["x"]), t0=0)
    fit = lexis.poisson(follow(people), "log(t) + log(dose)")
    assert fit.effect("dose").attrs["reference"] == pytest.approx(people["dose"].median(), rel=0.1)
    assert np.isfinite(fit.effect("t")["estimate"]).all()
    with pytest.raises(lexis.LexisError, match="'ref'"):
        fit.effect("dose", ref=1)
    with pytest.raises(lexis.LexisError, match="one value"):
        fit.effect("dose", reference=[1, 2])


@pytest.mark.parametrize(
    ("formula", "message"),
    [("s(C(g))", "needs numbers"), ("s(x, z)", "te"), ("s(g, bs='re')", r"re\(g\)")],
)
def test_mgcvs_habits(formula, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.poisson(follow(random_cohort(1)), formula)


def tiny_study_fit(seed):
    rng = np.random.default_rng(seed)
    unit, x = rng.integers(0, 80, 40), rng.lognormal(size=40)
    time = rng.exponential(np.exp(3 + 1.5 * rng.normal(size=80)[unit]))
    people = pd.DataFrame({"t0": 0, "t1": time.clip(0, 8), "event": 1 * (time < 8), "x": x})
    return lexis.cox(follow(people.assign(unit=unit)), "s(x) + re(unit, dist='gamma')")


@pytest.mark.parametrize("seed", [0, 1, 2, 46, 50, 209])
def test_a_smooth_beside_a_frailty_in_a_tiny_study(seed):
    assert np.isfinite(tiny_study_fit(seed).smooths()["edf"]).all()


@pytest.mark.parametrize("seed", [12, 184, 270])
def test_the_variance_in_a_tiny_study_does_not_depend_on_the_start(seed, monkeypatch):
    usual = tiny_study_fit(seed).smooths()
    monkeypatch.setattr(groups, "_first_sd", lambda profile: 2.0)
    assert_allclose(tiny_study_fit(seed).smooths()["edf"], usual["edf"], atol=0.01)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_compare_tests_an_added_smooth_as_smooths_does(model):
    lx, scale = register(1000), {"scale": "followup"} if model is lexis.cox else {}
    plain, smooth = (model(lx, formula, **scale) for formula in ("sex", "sex + s(bmi)"))
    assert lexis.compare(plain, smooth).pvalue == pytest.approx(smooth.smooths()["pvalue"].item())


def test_compare_does_not_credit_a_term_with_what_a_smooth_gained_by_adapting():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    table = pd.DataFrame({"x": x, "wave": np.sin(6 * np.pi * x), "y": 1e3})
    table["d"] = rng.poisson(1e3 * np.exp(table["wave"] / 2))
    smaller, larger = (
        lexis.poisson(table, terms, events="d", exposure="y") for terms in ("s(x)", "s(x) + wave")
    )
    assert len(smaller.knots["s(x)"]) > len(larger.knots["s(x)"])
    assert lexis.compare(smaller, larger).statistic == larger.wald("wave").statistic
