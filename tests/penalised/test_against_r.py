"""Penalised fits beside mgcv's REML, and gamma frailties beside coxph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.formula import coding
from tests.support import r_answers, reference_data

R = r_answers("smoothing")
AGE = "knots=[20, 45, 55, 62, 68, 74, 80, 86, 92, 100]"
TESTIS = "s(A, knots=A_KNOTS) + s(P, knots=P_KNOTS)"
A_KNOTS, P_KNOTS = [0, 3, 8, 14, 18, 24, 32, 45, 65, 89], np.linspace(1943, 1996, 6)
TEAM = "re(team, method='penalised')"
CURVE = "s(age, knots=[0, 8, 16, 24, 32, 42, 55, 75]) + all"


def assert_same_rates(rates, log_rates, errors):
    assert_allclose(np.log(rates["estimate"]), log_rates, atol=1e-3)
    assert_allclose(rates["se"] / rates["estimate"], errors, rtol=1e-2)


def assert_same_fit(fit, theirs, **renamed):
    new = pd.DataFrame(theirs["new"]).rename(columns=renamed)
    assert_same_rates(fit.rate(new), theirs["log_rate"], theirs["se"])
    assert_allclose(sorted(fit.smooths()["edf"]), sorted(theirs["edf"]), atol=0.02)


@pytest.fixture(scope="module")
def diabetes():
    people = reference_data("DMlate").query("dox > dodm")
    entry = {"per": "dodm", "age": "dodm - dobth", "dur": 0}
    return lexis.Lexis(people, entry=entry, exit={"per": "dox"}, exit_state=people.dodth.notna())


@pytest.fixture(scope="module")
def bmt():
    return lexis.Lexis(reference_data("bmt"), exit={"t": "timedeath"}, exit_state="death")


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        (
            "three",
            f"s(age, {AGE}) + s(per, knots=np.arange(1995, 2011, 2.5))"
            " + s(dur, knots=[0, 1, 2, 3, 5, 7, 10, 14])",
        ),
        ("surface", "te(age, dur, knots=([20, 55, 70, 82, 100], [0, 1, 3, 7, 14]))"),
        ("by_sex", f"s(age, {AGE}, by=sex)"),
    ],
)
def test_diabetes(diabetes, name, terms):
    fit = lexis.poisson(diabetes, f"sex + {terms}", split={"dur": 1}, at="start")
    assert_same_fit(fit, R[name])


@pytest.mark.parametrize(
    ("name", "formula"),
    [("additive", TESTIS), ("with_ti", f"{TESTIS} + ti(A, P, knots=(A_KNOTS, P_KNOTS))")],
)
def test_testis_cancer(name, formula):
    fit = lexis.poisson(reference_data("testisDK"), formula, events="D", exposure="Y")
    assert_same_fit(fit, R[name])
    assert_allclose(
        fit.smooths()["smoothing"][:2].astype(float), R[name]["smoothing"][:2], rtol=0.01
    )


def assert_same_ratios(fit, theirs):
    new = {"age": [2, 12, 45, 60, 30], "all": [0, 0, 0, 0, 1]}
    assert_same_rates(fit.ratio(new, {"age": 30, "all": 0}), theirs["log_ratio"], theirs["se"])
    assert_allclose(sorted(fit.smooths()["edf"]), sorted(theirs["edf"]), atol=0.05)


def assert_same_effects(fit, theirs):
    assert fit.smooths()["variance"].max() == pytest.approx(theirs["variance"], rel=2e-3)
    assert_same_rates(fit.random_effects()[:12], theirs["effects"], theirs["effect_se"])


def test_a_curve_in_coxs_model(bmt):
    assert_same_ratios(lexis.cox(bmt, f"{CURVE} + bmonly"), R["curve"])


@pytest.fixture(params=["as a block", "as columns"])
def either_way(request, monkeypatch):
    if request.param == "as columns":
        monkeypatch.setattr(coding, "MOST_GROUPS_AS_COLUMNS", 1000)


def test_normal_effects_in_coxs_model(bmt, either_way):
    fit = lexis.cox(bmt, f"{CURVE} + bmonly + {TEAM}", ties="breslow")
    assert_same_ratios(fit, R["teams"])
    assert_same_effects(fit, R["teams"])


def test_normal_effects_in_a_poisson_model(bmt, either_way):
    fit, theirs = lexis.poisson(bmt, f"{CURVE} + {TEAM}"), R["rates"]
    new = pd.DataFrame(theirs["new"]).assign(team=lambda rows: rows["centre"].astype(int))
    assert_same_rates(fit.rate(new), theirs["log_rate"], theirs["se"])
    assert_same_rates(
        fit.rate(new.assign(team="none (effect 0)")), theirs["typical"], theirs["typical_se"]
    )
    assert_same_effects(fit, theirs)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("study", ["affective", "bmt"])
def test_gamma_frailties(bmt, study, ties):
    lx, formula, theirs = (
        bmt,
        "age + all + bmonly + re(team, 'gamma', 'penalised')",
        R["gamma"][ties][study],
    )
    if study == "affective":
        rows = reference_data("affective").query("state == 0 and stop > start")
        times = {"entry": {"t": "start"}, "exit": {"t": "stop"}}
        lx = lexis.Lexis(rows, **times, exit_state=rows["status"] == 1)
        formula = "bip + re(id, dist='gamma', method='penalised')"
    fit = lexis.cox(lx, formula, ties=ties)
    assert_allclose(fit.params, theirs["coef"], rtol=1e-4)
    assert_allclose(fit.bse, theirs["se"], rtol=1e-3)
    marginal = fit.summary().split("marginal log-likelihood is ")[1].split()[0].replace(",", "")
    assert float(marginal) == pytest.approx(theirs["marginal"], abs=1e-3)
    assert_same_effects(fit, theirs)
