"""Strata, clusters, censoring groups, offsets and late entry: against R, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import (
    competing,
    designed,
    entering_late,
    follow,
    records,
    untied,
    with_design,
)
from tests.nonparametric import studies
from tests.support import r_answers, register, small

COHORT = designed(competing(np.random.default_rng(21), 150))
LX = follow(COHORT)
NESTED = {"strata": "s", "censoring": "s"}
every_study = pytest.mark.parametrize("name", ["random", "pbc3", "bmt"])


def fine_gray(lx, formula="a + b", **options):
    return lexis.fine_gray(
        lx, formula, to_state="Ill", ties="breslow", small_sample=False, **options
    )


def check(fit, theirs, times=None, errors=True):
    assert_allclose(fit.params, theirs["coef"], rtol=1e-10)
    if errors:
        assert_allclose(np.ravel(fit.cov_params()), theirs["cov"], rtol=1e-10)
    if "curve" in theirs:
        new = {"a": 1, "b": 0, "s": range(len(theirs["curve"]) // 2)}
        risk = fit.cumulative_incidence(new, times)["estimate"]
        assert_allclose(-np.log1p(-risk), theirs["curve"], rtol=1e-10)


@every_study
def test_censoring_groups_give_the_estimates_of_crr(name):
    # In crr's variance, a group's censoring curve bears only on that group's own events.
    fit = fine_gray(follow(with_design(name)), censoring="k")
    check(fit, r_answers("marginal_designs")[name]["crr"], errors=False)


@every_study
def test_fine_gray_is_cifreg(name):
    r, lx = r_answers("marginal_designs")[name], follow(untied(with_design(name), 1e-7))
    check(fine_gray(lx, censoring="k"), r["censoring"])
    check(fine_gray(lx, **NESTED), r["nested"])
    check(fine_gray(lx, censoring=[], cluster="family"), r["cluster"])
    check(fine_gray(lx, "a + b + offset(w)", censoring=[]), r["offset"])
    # Where strata share a censoring curve, mets' error is not the derivative; see test_influence.
    check(fine_gray(lx, censoring=[], strata="s"), r["strata"], r["times"], errors=False)


@every_study
def test_late_entry_gives_the_estimates_of_finegray(name):
    r, frame = r_answers("marginal_designs")[name], with_design(name)
    lx = follow(frame.assign(t0=r["step"] * (frame["id"] * 5 % 17) * (frame["id"] % 3 > 0)))
    # coxph takes the weights as known.
    check(fine_gray(lx, censoring=[]), r["late"], r["times"], errors=False)
    check(fine_gray(lx, **NESTED), r["late_nested"], r["times"], errors=False)


def test_ghosh_lin_is_recreg():
    frame, r = untied(records("bladder1"), 1e-7), r_answers("marginal_designs")["bladder"]
    lx = studies.follow("bladder1", frame.assign(s=frame["c"] > 1, k=frame["id"] % 2))
    for kind, options in [
        ("censoring", {"censoring": "k"}),
        ("nested", NESTED),
        ("strata", {"strata": "s"}),
    ]:
        fit = lexis.ghosh_lin(lx, "a + b", to_state="Recurrence", **options)
        check(fit, r[kind], errors=kind != "strata")


def test_with_late_entry_the_steps_are_those_of_aalen_and_johansen():
    rng = np.random.default_rng(22)
    lx = follow(entering_late(rng, competing(rng, 200, digits=1), digits=1))
    risk = fine_gray(lx, "1").cumulative_incidence()
    steps = np.diff(-np.log1p(-risk["estimate"]))
    plain = lexis.aalen_johansen(lx, times=risk["time"][1:]).query("state == 'Ill'")
    assert_allclose(1 - np.cumprod(1 - steps), plain["estimate"], rtol=1e-10)


def test_without_competing_events_late_entry_and_strata_are_coxs():
    lx = register().window(age=(60, 85))
    options = {"to_state": "Dead", "scale": "age", "strata": "sex"}
    lx = lx.assign(odd=lx["lex_id"] % 2, home=lx["lex_id"] // 3)
    fit = lexis.fine_gray(lx.split(period=5), "odd", cluster="home", **options)
    assert_frame_equal(fit.ratios(), lexis.cox(lx, "odd", cluster="home", **options).ratios())


def test_splits_shuffles_and_pickles_change_nothing():
    frame = designed(entering_late(np.random.default_rng(23), COHORT))
    options, results = {"censoring": "k", "cluster": "family", "sampling_weights": "w"}, []
    shuffled = frame.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d["id"].astype(str))
    for lx in (follow(frame), follow(shuffled).split(t=0.3)):
        fit = pickle.loads(pickle.dumps(fine_gray(lx, strata="s", **options)))
        results.append(fit.cumulative_incidence({"a": 1, "b": 0, "s": ["y", "x"]}, [1, 0.5]))
    assert_frame_equal(*results, rtol=1e-9)
    for fact in ("2 levels of 's'", "each of 3 levels of 'k'", "by family", "late entry"):
        assert fact in fit.summary()


def test_a_stratum_ends_with_its_own_follow_up():
    frame = COHORT.query("s == 'x' or t1 < 1")
    fit, new = fine_gray(follow(frame), "a", strata="s"), {"a": 1, "s": ["x", "y"]}
    ends = frame.groupby("s")["t1"].max()
    assert_allclose(fit.cumulative_incidence(new).groupby("s")["time"].max(), ends)
    assert fit.cumulative_incidence(new, average=True)["time"].max() == ends["y"]
    with pytest.warns(LexisWarning, match="for s = 'y' ends"):
        assert fit.cumulative_incidence(new, 1.5)["se"].isna().tolist() == [False, True]
    with pytest.warns(LexisWarning, match="for s = 'y' ends"):
        assert fit.cumulative_incidence(new, 1.5, average=True)["estimate"].isna().all()


def test_a_stretch_without_anybody():
    later = [(3, 5, 1), (3, 6, 2), (4, 7, 1), (3, 8, 0)]
    with pytest.raises(LexisError, match=r"others enter at t = 3.*lx\.window"):
        lexis.fine_gray(small([(0, 1, 2), (0, 2, 0), *later]), "1", to_state=1)
    fit = lexis.fine_gray(small([(0, 1, 0), (0, 2, 0), *later]), "1", to_state=1)
    with pytest.raises(LexisError, match=r"Nobody is followed from t = 2 to 3.*t=\(3, None"):
        fit.cumulative_incidence(times=7)
    assert fit.cumulative_incidence(times=2)["estimate"].item() == 0
    lx = small([(0, 1, 0), (0, 2, 0), *later]).window(t=(3, None))
    risk = lexis.fine_gray(lx, "1", to_state=1).cumulative_incidence(times=7)
    assert_allclose(risk["estimate"], 1 - np.exp(-1 / 4 - 1 / 3))


def test_a_stratum_that_begins_after_the_first_event():
    lx = follow(COHORT.assign(t0=0.5 * (COHORT["s"] == "y")))
    with pytest.raises(LexisError, match="Nobody is followed for s = 'y' from t = 0 to 0.5"):
        fine_gray(lx, "1", strata="s").cumulative_incidence({"s": ["x", "y"]}, 1)


def test_persons_without_a_group_are_left_out():
    holed = COHORT.assign(k=COHORT["k"].mask(COHORT["id"] < 5))
    with pytest.warns(LexisWarning, match="5 persons.*missing 'k'"):
        fit = fine_gray(follow(holed), censoring="k")
    assert_frame_equal(fit.ratios(), fine_gray(follow(holed.dropna()), censoring="k").ratios())


def test_two_clusters_give_one_degree_of_freedom():
    fit = lexis.fine_gray(LX, "a + b", to_state="Ill", cluster="s")
    assert_allclose(fit.conf_int()["upper"], fit.params + 12.7062 * fit.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (lexis.fine_gray, {"to_state": "Ill"}, "cumulative_incidence"),
        (lexis.ghosh_lin, {"to_state": "Ill"}, "mean_count"),
        (lexis.pseudo_regression, {"state": "Ill", "times": [0.5, 1]}, "predict"),
        (lexis.pseudo_regression, {"state": "Ill", "times": 1, "link": "logit"}, "predict"),
    ],
)
def test_an_offset_of_a_covariate_moves_only_its_coefficient(model, options, method):
    plain, moved = (model(LX, f, **options) for f in ("a + b", "a + b + offset(0.2 * b)"))
    assert_allclose(moved.params, plain.params - 0.2 * (plain.params.index == "b"), rtol=1e-8)
    assert_allclose(moved.cov_params(), plain.cov_params(), rtol=1e-7)
    assert "offset(0.2 * b)" in moved.summary()
    for average in (False, True):
        curves = (getattr(fit, method)(COHORT[:3], average=average) for fit in (plain, moved))
        assert_frame_equal(*curves, rtol=1e-7)
    if method == "predict":
        assert_allclose(moved.to_statsmodels().params, moved.params, rtol=1e-8)


SPLIT = LX.split(t=0.5).assign(late=lambda d: d["t"] > 0)
REFUSED = {
    "'late' changes during follow-up": lambda: fine_gray(SPLIT, strata="late"),
    "'late' changes during": lambda: fine_gray(SPLIT, censoring="late"),
    "A person is in one cluster": lambda: fine_gray(SPLIT, cluster="late"),
    "censoring has the time scale": lambda: fine_gray(LX, censoring="t"),
    "conditions on the future": lambda: fine_gray(LX, censoring="lex_next"),
    "lex_to has no meaning": lambda: fine_gray(LX, strata="lex_to"),
    "needs 's'": lambda: fine_gray(LX, "1", strata="s").cumulative_incidence(),
    "s = 'z' was not in": lambda: fine_gray(LX, "1", strata="s").cumulative_incidence({"s": "z"}),
    "differ in 's'": lambda: fine_gray(LX, "a", strata="s").ratio(
        pd.DataFrame({"a": [1], "s": "x"}), pd.DataFrame({"a": [0], "s": "y"})
    ),
    r"offset\(b\) multiplies a rate": lambda: lexis.aalen_additive(LX, "a + offset(b)"),
    "holds the person-time": lambda: fine_gray(LX.assign(fu=LX["lex_dur"]), "a + offset(log(fu))"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(LexisError, match=message):
        REFUSED[message]()
