"""Whole weights are repeated persons, and sampling weights are one person each, in any unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.marginal.cohorts import competing, designed, follow, records, untied, with_design
from tests.nonparametric import studies
from tests.support import r_answers

COHORT = designed(competing(np.random.default_rng(31), 80, digits=1))
BLADDER = designed(records("bladder1"))
NEW = {"a": [0, 1], "b": 1}


def numbers(*frames):
    return np.concatenate([np.ravel(frame.select_dtypes("number")) for frame in frames])


def fine_gray(frame, **options):
    fit = lexis.fine_gray(follow(frame).split(t=1), "a + b", to_state="Ill", **options)
    return numbers(fit.ratios(), fit.cumulative_incidence(NEW))


def ghosh_lin(frame, **options):
    lx = studies.follow("bladder1", frame)
    fit = lexis.ghosh_lin(lx, "a + b", to_state="Recurrence", **options)
    return numbers(fit.ratios(), fit.mean_count(NEW))


def pseudo_risk(frame, **options):
    lx = follow(frame)
    fit = lexis.pseudo_regression(lx, "a + b", [0.5, 1], state="Ill", link="logit", **options)
    assert_allclose(fit.to_statsmodels().bse, fit.bse, rtol=1e-8)
    return numbers(fit.ratios(), fit.predict(NEW))


def pseudo_count(frame, **options):
    lx = studies.follow("bladder1", frame)
    fit = lexis.pseudo_regression(
        lx, "a + b", 24, state="Recurrence", measure="mean_count", **options
    )
    return numbers(fit.conf_int(), fit.predict(NEW))


def additive(frame, **options):
    fit = lexis.aalen_additive(follow(frame).window(t=(0, 1.5)), "a + b", to_state="Ill", **options)
    return numbers(fit.cumulative_effects(), fit.tests())


def additive_by_person(frame, **options):
    lx = studies.follow("bladder1", frame).window(t=(0, 40))
    fit = lexis.aalen_additive(lx, "a + b", to_state="Recurrence", **options)
    return numbers(fit.cumulative_effects(), fit.tests())


MODELS = {
    fine_gray: COHORT,
    ghosh_lin: BLADDER,
    pseudo_risk: COHORT,
    pseudo_count: BLADDER,
    additive: COHORT,
    additive_by_person: BLADDER,
}
every_model = pytest.mark.parametrize("model", MODELS)


def repeated(frame):
    copies = [
        frame[frame["copies"] > k].assign(id=lambda d, k=k: d["id"] + 1000 * k) for k in range(3)
    ]
    return pd.concat(copies)


@every_model
def test_frequency_weights_are_repeated_persons(model):
    frame = MODELS[model]
    frame = frame.assign(copies=frame["copies"] * (frame["id"] % 10 > 0))
    assert_allclose(model(frame, frequency_weights="copies"), model(repeated(frame)), rtol=1e-8)


@every_model
def test_sampling_weights_have_no_unit(model):
    frame = MODELS[model]
    sampled = model(frame, sampling_weights="copies")
    for options in ({"sampling_weights": "large"}, {"sampling_weights": "small"}):
        scaled = frame.assign(large=frame["copies"] * 1e9, small=frame["copies"] * 1e-9)
        assert_allclose(model(scaled, **options), sampled, rtol=1e-8)


def test_copies_in_a_cluster_stay_in_it():
    options = {"strata": "s", "censoring": "k", "cluster": "family"}

    def ratios(frame, **weights):
        return lexis.fine_gray(
            follow(frame), "a + b", to_state="Ill", **options, **weights
        ).ratios()

    assert_allclose(ratios(COHORT, frequency_weights="copies"), ratios(repeated(COHORT)), rtol=1e-9)


def test_changing_weights_in_the_additive_model():
    frame = BLADDER.assign(copies=1 + np.arange(len(BLADDER)) * 5 % 7 % 3)
    expected = additive_by_person(repeated(frame))
    assert_allclose(additive_by_person(frame, frequency_weights="copies"), expected, rtol=1e-8)
    lx, options = studies.follow("bladder1", frame), {"to_state": "Recurrence"}
    plain = lexis.nelson_aalen(
        lx.query("a == 0"), times=[10, 30], sampling_weights="copies", **options
    )
    fit = lexis.aalen_additive(lx.window(t=(0, 40)), "a", sampling_weights="copies", **options)
    columns = ["estimate", "se"]
    assert_allclose(fit.cumulative_effects([10, 30])[columns][:2], plain[columns], rtol=1e-9)


def test_the_weighted_additive_model_is_aareg():
    lx, r = follow(untied(with_design("random"), 1e-7)), r_answers("marginal_designs")["aareg"]
    fit = lexis.aalen_additive(lx.window(t=(0, 1.5)), "a + b", to_state="Ill", sampling_weights="w")
    assert_allclose(
        fit.cumulative_effects(1.5)[["estimate", "se"]].T, [r["estimate"], r["se"]], rtol=1e-10
    )


def test_sampled_pseudo_values_are_derivatives_by_the_weights():
    end, to, w = COHORT[["t1"]].to_numpy(), COHORT["to"].to_numpy(), COHORT["w"].to_numpy()
    at = np.unique(end[end <= 1])

    def risk(weights):
        ill, ended = (weights * who @ (end == at) for who in (to == "Ill", to != "none"))
        at_risk = weights @ (end >= at)
        return np.append(1, np.cumprod(1 - ended / at_risk))[:-1] @ (ill / at_risk)

    slopes = np.array([risk(w + 1e-30j * one).imag * 1e30 for one in np.eye(len(w))])
    values = lexis.pseudo_values(follow(COHORT), 1, state="Ill", sampling_weights="w")
    assert_allclose(values["value"], risk(w) + w.sum() * slopes, atol=1e-12)
    assert set(values["method"]) == {"infinitesimal jackknife"}

    fit = lexis.pseudo_regression(follow(COHORT), "b", 1, state="Ill", sampling_weights="w")
    x, y = np.array([np.ones(len(w)), COHORT["b"]]), values["value"].to_numpy()
    lever = np.linalg.solve((x * w) @ x.T, x * w)
    parts = lever * (y - lever @ y @ x)
    assert_allclose(fit.params, lever @ y, rtol=1e-9)
    assert_allclose(fit.cov_params(), parts @ parts.T, rtol=1e-9)


@pytest.mark.parametrize("model", [ghosh_lin, pseudo_count])
def test_a_person_has_one_weight(model):
    with pytest.raises(
        LexisError, match=r"sampling_weights change during follow-up \(ids.*at entry"
    ):
        model(BLADDER.assign(w=1 + BLADDER["t0"]), sampling_weights="w")


@pytest.mark.parametrize("model", [fine_gray, pseudo_risk, additive])
def test_bad_weights(model):
    for bad in (-1, np.nan):
        with pytest.raises(LexisError, match=r"'w'.*id 3"):
            model(COHORT.assign(w=COHORT["w"].mask(COHORT["id"] == 3, bad)), frequency_weights="w")
    with pytest.raises(LexisError, match="not both"):
        model(COHORT, frequency_weights="w", sampling_weights="w")
    with pytest.raises(LexisError, match=r"nobody is left|no events"):
        model(COHORT.assign(w=0), frequency_weights="w")


def test_sampling_weights_need_errors_by_person():
    with pytest.raises(LexisError, match="robust=False"):
        additive(COHORT, sampling_weights="w", robust=False)
