"""Risk sets as tables, samples from them, and the conditional logistic model."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.cox import cohorts
from tests.support import follow, random_cohort, small


def members(sets):
    return set(zip(sets["time"], sets["lex_id"], sets["case"], strict=True))


def test_whole_sets_are_those_at_risk():
    frame = cohorts.drawn()
    sets = lexis.risk_sets(cohorts.with_age(frame).split(age=3), scale="t", match="g")
    expected = {
        (case.t1, other.Index + 1, int(other.event and other.t1 == case.t1))
        for case in frame[frame["event"] == 1].itertuples()
        for other in frame.itertuples()
        if other.t0 < case.t1 <= other.t1 and other.g == case.g
    }
    assert members(sets) == expected and len(sets) == len(expected)
    assert (sets.groupby("set")[["time", "g"]].nunique() == 1).all(axis=None)
    assert sets["set"].is_monotonic_increasing and sets["time"].is_monotonic_increasing
    assert_allclose(sets["age"], sets["born"] + sets["time"])


def test_whole_sets_without_ties_give_coxs_estimates():
    frame = random_cohort(0)
    lx = follow(frame.assign(t1=frame["t1"] + frame.index / 1e4))
    fit = lexis.clogit(lexis.risk_sets(lx), "x + z + x:log(t)", case="case", strata="set")
    cohorts.assert_same_fit(pickle.loads(pickle.dumps(fit)), lexis.cox(lx, "x + z + x:log(t)"))


def test_samples_are_distinct_members_and_repeat_with_the_seed():
    lx = follow(random_cohort(1))
    whole = lexis.risk_sets(lx, match="z")
    one, same, other = (lexis.risk_sets(lx, controls=3, match="z", seed=s) for s in (1, 1, 2))
    assert one.equals(same) and not one.equals(other)
    assert members(one) < members(whole) and len(members(one)) == len(one)
    sets = whole.groupby("set")["case"]
    assert one.groupby("set").size().tolist() == np.minimum(sets.size(), 4 * sets.sum()).tolist()


@pytest.mark.parametrize("controls", [2, 4])
def test_every_choice_of_controls_is_equally_likely(controls):
    towns, rows = 3000, [(0, 1, 1)] + [(k / 10, 2 + k, 0) for k in range(6)]
    lx = small(
        rows * towns, town=np.repeat(np.arange(towns), 7), bit=np.tile(2 ** np.arange(7), towns)
    )
    sets = lexis.risk_sets(lx, controls=controls, match="town", seed=3)
    counts = sets.groupby("set")["bit"].sum().value_counts()
    assert len(counts) == 15
    assert scipy.special.chdtrc(14, ((counts - 200) ** 2 / 200).sum()) > 0.001


def test_a_users_column_named_time_is_kept(lung):
    sets = lexis.risk_sets(lung)
    assert (sets["time_original"] >= sets["time"]).all() and "lex_next" not in sets


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": 0}, "positive"),
        ({"controls": 1.5}, "whole number"),
        ({"match": "tfe"}, "runs during a record"),
        ({"match": "lex_to"}, "cannot hold lex_to"),
        ({"seed": "one"}, "seed must be"),
        ({"max_rows": 100}, "rows; the limit is 100"),
    ],
)
def test_refusals_of_risk_sets(lung, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.risk_sets(lung, **options)


def test_the_conditional_likelihood_sums_over_all_subsets():
    rng = np.random.default_rng(0)
    shapes = [(2, 1), (5, 1), (5, 2), (7, 3), (8, 4), (9, 7), (3, 2)]
    rows = [(k, int(j < cases)) for k, (size, cases) in enumerate(shapes) for j in range(size)]
    data = pd.DataFrame(rows, columns=["set", "case"]).assign(x=rng.normal(size=len(rows)))
    expected = sum(
        0.8 * own["x"] @ own["case"]
        - np.log(sum(np.exp(0.8 * sum(s)) for s in combinations(own["x"], own["case"].sum())))
        for _, own in data.groupby("set")
    )
    fit = lexis.clogit(data.sample(frac=1, random_state=1), "x", case="case", strata="set")
    assert_allclose(fit.loglik([0.8]), expected)
    assert_allclose(
        lexis.compare(lexis.clogit(data, "1", case="case", strata="set"), fit).statistic,
        2 * (fit.llf - fit.llnull),
    )


def test_one_huge_set_gives_the_conditional_odds_ratio():
    from scipy.stats.contingency import odds_ratio

    counts = [500, 400, 450, 650]
    data = {"case": np.repeat([1, 1, 0, 0], counts), "x": np.repeat([1, 0, 1, 0], counts), "set": 1}
    ratio = lexis.clogit(data, "x", case="case", strata="set").ratios()["estimate"]
    assert_allclose(ratio, odds_ratio(np.reshape(counts, (2, 2))).statistic, rtol=1e-8)


def test_what_a_conditional_fit_leaves_out_or_refuses():
    data = pd.DataFrame({"s": list("aabbccdd"), "y": [1, 0] * 4, "x": [1, 0, 1, 0, 0, 1, None, 1]})
    with pytest.warns(LexisWarning, match="1 row with 1 case, for missing 'x'.*1 set without"):
        fit = lexis.clogit(data, "x", case="y", strata="s")
    assert "3 sets, 3 cases, 3 controls" in fit.summary()
    assert_allclose(fit.ratio({"x": 2}, {"x": 0})["estimate"], 4)
    for change, options, message in [
        ({"y": [2, 1] * 4}, {}, r"must be 1 for cases.*has 2 \(rows 0, 2, 4, 6\)"),
        ({"y": pd.array([None, 1] * 4, "Int64")}, {}, "must be 1 for cases"),
        ({"y": 0}, {}, "No set of 's' has both"),
        ({}, {"strata": None}, "strata must name"),
        ({}, {"strata": "y"}, "is the outcome"),
        ({}, {"case": "Y"}, "Did you mean 'y'"),
    ]:
        with pytest.raises(LexisError, match=message):
            lexis.clogit(data.assign(**change), "x", **{"case": "y", "strata": "s"} | options)
