"""Censoring and late entry that depend on the covariates, where nothing has an effect."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError
from lexis.core.ranges import Ranges
from lexis.models.marginal.proportional_fit import weighted_model_of
from tests.marginal.cohorts import designed, follow
from tests.marginal.test_influence import check
from tests.nonparametric import studies

CENSORING = {
    "none": lambda rng, d: rng.uniform(0, 10, len(d)),
    "exposure": lambda rng, d: rng.uniform(0, np.where(d["a"], 4, 20)),
    "continuous": lambda rng, d: rng.exponential(6 * np.exp(-0.8 * d["b"])),
    "several": lambda rng, d: rng.exponential(9 * np.exp(-0.9 * d["a"] - 0.6 * (d["b"] - d["c"]))),
    "crossing": lambda rng, d: np.where(d["a"], 3.2, 0) + rng.exponential(np.where(d["a"], 0.3, 5)),
}
MODELS = {
    "fine_gray": partial(lexis.fine_gray, to_state="Ill"),
    "ghosh_lin": partial(lexis.ghosh_lin, to_state="Ill"),
    "pseudo": partial(lexis.pseudo_regression, times=[1, 2], state="Ill"),
}
RISK_AT_3 = 0.4 * (1 - np.exp(-1))


def cohort(kind, n=8000, whole_years=False):
    rng = np.random.default_rng(31)
    d = pd.DataFrame({"a": rng.integers(0, 2, n), "b": rng.normal(size=n), "c": rng.normal(size=n)})
    ill = rng.random(n) < 0.4
    time, limit = rng.exponential(np.where(ill, 3, 2)), CENSORING[kind](rng, d)
    if whole_years:
        time, limit = np.ceil(time), np.ceil(limit)
    to = np.where(time > limit, "none", np.where(ill, "Ill", "Dead"))
    return studies.records(np.arange(n), 0.0, np.minimum(time, limit), "Well", to, 0).join(d)


def follow_to_the_end(frame):
    """Ill is absorbing, so that a mean count of it is its risk."""
    return lexis.Lexis(
        frame.assign(end=frame["to"].map({"none": 0, "Ill": 1, "Dead": 2})).drop(columns="to"),
        entry={"t": "t0"},
        exit={"t": "t1"},
        exit_state="end",
        states={0: "Well", 1: "Ill", 2: "Dead"},
        id="id",
    )


def largest_z(fit):
    return (fit.params / fit.bse).filter(items=list("abc")).abs().max()


def said(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("kind", ["exposure", "continuous", "several"])
@pytest.mark.parametrize("model", ["fine_gray", "ghosh_lin"])
def test_no_false_effect(model, kind):
    lx = follow_to_the_end(cohort(kind, 20_000))
    fit = MODELS[model](lx, "a + b + c")
    assert largest_z(fit) < 2.5
    assert largest_z(MODELS[model](lx, "a + b + c", censoring=[])) > 4
    named = {"exposure": "'a'", "continuous": "'b'", "several": "'a', 'b'"}[kind]
    assert f"as censoring depends on {named}" in said(fit)


@pytest.mark.parametrize("model", MODELS)
def test_independent_censoring_keeps_one_curve(model):
    lx = follow_to_the_end(cohort("none", 2000))
    fit = MODELS[model](lx, "a + b + c")
    assert_frame_equal(fit.conf_int(), MODELS[model](lx, "a + b + c", censoring=[]).conf_int())
    assert "one curve, as no dependence" in said(fit)


@pytest.mark.parametrize("kind", ["exposure", "crossing"])
@pytest.mark.parametrize("model", MODELS)
def test_the_levels_of_an_exposure_are_found(model, kind):
    lx = follow_to_the_end(cohort(kind, 2000))
    found, named = (MODELS[model](lx, "a + b", censoring=given) for given in (None, "a"))
    assert_allclose(found.params, named.params, rtol=1e-9)
    assert_allclose(found.bse, named.bse, rtol=1e-9)


def test_without_ties_the_default_errors_are_fine_and_grays():
    lx = follow(cohort("none", 300))
    fit, plain = (
        MODELS["fine_gray"](lx, "a", **o) for o in ({}, {"ties": "breslow", "censoring": []})
    )
    assert_frame_equal(fit.ratios(), plain.ratios(), rtol=1e-10)


def test_strata_are_candidates():
    lx = follow(cohort("exposure", 2000))
    found, named = (MODELS["fine_gray"](lx, "b", strata="a", censoring=c) for c in (None, "a"))
    assert_allclose(found.params, named.params, rtol=1e-9)


def test_the_model_carries_a_risk_past_one_groups_follow_up():
    fit = MODELS["fine_gray"](follow(cohort("exposure")), "a")
    risk = fit.cumulative_incidence({"a": [0, 1]}, 9)
    assert (abs(risk["estimate"] - 0.4 * (1 - np.exp(-3))) < 2.5 * risk["se"]).all()


@pytest.mark.parametrize("whole_years", [False, True])
def test_errors_at_all_times_are_those_of_each_persons_influence(whole_years):
    frame = cohort("several", 1500, whole_years)
    lx, new = follow(frame), {"a": 1, "b": 0.5}
    fit = MODELS["fine_gray"](lx, "a + b")
    at_once = fit.cumulative_incidence(new, [1, 2, 5])
    by_person = fit.cumulative_incidence(new, [1, 2, 5], average=True)
    assert_allclose(at_once["se"], by_person["se"], rtol=1e-9)
    kept = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(kept.cumulative_incidence(new, [1, 2, 5]), at_once)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("strata", [None, "s"])
def test_many_small_groups_have_the_errors_of_brute_force(late, strata, monkeypatch):
    # Groups this small are refused, but show a slip in the algebra best.
    monkeypatch.setattr("lexis.models.marginal.censoring._SMALL_GROUP", 0)
    frame = designed(cohort("none", 200)).assign(k=lambda d: d["id"] % 40)
    if late:
        frame = frame.assign(t0=np.where(frame["id"] < 160, 0, frame["t1"] / 9))
    options = {"censoring": "k", "strata": strata}
    fit = MODELS["fine_gray"](follow(frame), "a + b", **options)
    assert isinstance(
        weighted_model_of(fit).risk.pairs, Ranges
    )  # pairs that span several event times
    check(fit, fit.cumulative_incidence, frame, "Ill", True, options, [1, 3])


def test_late_entry_that_depends_on_the_exposure():
    frame = cohort("none", 20_000)
    entry = np.random.default_rng(32).uniform(0, np.where(frame["a"], 3, 0.5))
    lx = follow(frame.assign(t0=entry).query("t1 > t0"))
    fit = MODELS["fine_gray"](lx, "a + b")
    assert largest_z(fit) < 2.5 < 4 < largest_z(MODELS["fine_gray"](lx, "a + b", censoring=[]))
    assert "as entry depends on 'a'" in said(fit)


@pytest.mark.parametrize("censoring", [None, "a"])
def test_a_group_that_enters_after_others_have_died(censoring):
    frame = cohort("none")
    lx = follow(frame.assign(t0=1.0 * frame["a"]).query("t1 > t0"))
    with pytest.raises(LexisError, match=r"Nobody is followed for a = 1 until t = 1.*lx\.window"):
        MODELS["fine_gray"](lx, "a", censoring=censoring)
    assert largest_z(MODELS["fine_gray"](lx.window(t=(1, None)), "a", censoring=censoring)) < 2.5


def test_a_straggler_who_enters_after_a_group_has_left():
    frame = cohort("exposure", 2000)
    lone = frame.query("a == 1 and to == 'none'")[:1].assign(id=-1, t0=6.0, t1=7.0)
    fit, without = (MODELS["fine_gray"](follow(d), "a") for d in (pd.concat([frame, lone]), frame))
    assert (abs(fit.params - without.params) < 0.05 * fit.bse).all()


def test_sampling_weights():
    frame = cohort("exposure", 30_000)
    chance = np.where(frame["to"] == "Ill", 1, np.where(frame["b"] > 0, 0.6, 0.2))
    drawn = np.random.default_rng(33).random(len(frame)) < chance
    lx = follow(frame.assign(w=1 / chance)[drawn])
    fit, scaled = (
        MODELS["fine_gray"](lx.assign(w=unit * lx["w"]), "a + b", sampling_weights="w")
        for unit in (1, 500)
    )
    assert largest_z(fit) < 2.5
    assert "2 groups, as censoring depends on 'a'" in said(fit)
    assert_frame_equal(fit.ratios(), scaled.ratios(), rtol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_the_groups_depend_on_the_persons_alone(model):
    frame = cohort("several", 1000).assign(copies=lambda d: 1 + d["id"] % 3)
    fit = MODELS[model](follow_to_the_end(frame), "a + b + c", frequency_weights="copies")
    repeated = frame.loc[frame.index.repeat(frame["copies"])].sample(frac=1, random_state=0)
    repeated["id"] = [f"p{k}" for k in range(len(repeated))]
    other = MODELS[model](follow_to_the_end(repeated).split(t=0.7), "c + I(3 - 100 * b) + a")
    assert "groups, as censoring" in said(fit)
    assert_allclose(fit.conf_int().loc[["a", "c"]], other.conf_int().loc[["a", "c"]], rtol=1e-7)


@pytest.mark.parametrize("kind", ["none", "exposure"])
def test_a_mean_count_in_whole_years(kind):
    lx = follow_to_the_end(cohort(kind, whole_years=True))
    plain = lexis.mean_count(lx, to_state="Ill", by="a", times=4)["estimate"]
    if kind == "none":
        plain = lexis.mean_count(lx, to_state="Ill", times=4)["estimate"]
    fit = MODELS["ghosh_lin"](lx, "1", strata=None if kind == "none" else "a")
    assert_allclose(fit.mean_count({"a": range(len(plain))}, 4)["estimate"], plain, rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"measure": "length_of_stay"}, {"measure": "mean_count"}, {"sampling_weights": "w"}],
)
def test_pseudo_values_within_groups_are_those_of_each_group(options):
    frame = cohort("exposure", 400).assign(w=lambda d: 1 + d["id"] % 4 / 3)
    made = partial(lexis.pseudo_values, times=[1, 2], state="Ill", **options)
    apart = pd.concat([made(follow_to_the_end(own)) for _, own in frame.groupby("a")])
    together = made(follow_to_the_end(frame), censoring="a")
    assert_allclose(together["value"], apart.sort_values(["lex_id", "time"])["value"], atol=1e-10)


def test_pseudo_values_of_groups_that_differ_in_risk_and_in_follow_up():
    frame = cohort("exposure", 20_000)
    spared = (frame["a"] == 0) & (frame["to"] == "Ill") & (frame["id"] % 4 > 0)
    lx = follow(frame.assign(to=frame["to"].mask(spared, "Dead")))
    found, pooled = (
        lexis.pseudo_regression(lx, "a", 3, state="Ill", censoring=given).predict({"a": [0, 1]})
        for given in (None, [])
    )
    truth = np.array([0.25, 1]) * RISK_AT_3
    assert (abs(found["estimate"] - truth) < 2.5 * found["se"]).all()
    assert (abs(pooled["estimate"] - truth) > 4 * pooled["se"]).any()


def test_pseudo_values_past_one_groups_follow_up():
    lx = follow(cohort("exposure", 2000))
    for call in (
        lambda: lexis.pseudo_regression(lx, "a + b", [2, 6], state="Ill"),
        lambda: lexis.pseudo_values(lx, 6, state="Ill", censoring="a"),
        lambda: lexis.pseudo_residuals(lexis.cox(lx, "a", to_state=["Ill", "Dead"]), lx, 6),
    ):
        with pytest.raises(LexisError, match=r"follow-up for a = 1 runs out at t = 3\.9"):
            call()


def test_a_group_that_has_died_out_is_known_for_ever():
    frame = cohort("exposure", 2000)
    lx = follow(
        frame.assign(t1=frame["t1"] / np.where(frame["a"], 1, 10)).query("a == 1 or to != 'none'")
    )
    fit = lexis.pseudo_regression(lx, "a", 3, state="Ill")
    seen = frame.query("a == 0 and to != 'none'")["to"].eq("Ill").mean()
    assert "2 groups" in said(fit)
    assert_allclose(fit.params["Intercept"], seen)


def test_pseudo_residuals_are_made_within_the_groups():
    lx, both = follow(cohort("exposure", 1000)), ["Ill", "Dead"]
    residuals = lexis.pseudo_residuals(lexis.cox(lx, "a + b", to_state=both), lx, 2)
    values = lexis.pseudo_values(lx, 2, state="Well", censoring="a")
    assert_allclose(residuals["pseudo"], values["value"], atol=1e-10)


def test_bad_censoring_columns_for_pseudo_values():
    lx = follow(cohort("none", 200))
    with pytest.raises(LexisError, match="'k' has missing values"):
        lexis.pseudo_values(lx.assign(k=lx["a"].mask(lx["b"] > 1)), 1, state="Ill", censoring="k")
    changing = lx.split(t=0.5).assign(k=lambda d: d["t"] > 0)
    with pytest.raises(LexisError, match="'k' changes during follow-up"):
        lexis.pseudo_values(changing, 1, state="Ill", censoring="k")
