"""Aalen's additive model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import records
from tests.nonparametric import studies
from tests.support import follow, random_cohort, small


def test_late_entry_and_a_changing_covariate_give_least_squares_in_each_risk_set():
    lx = follow(random_cohort(1)).split(t=0.5).window(t=(None, 3))
    lx = lx.assign(x=2000 + lx["x"] * (1 + lx["t"]))
    d = lx.data.assign(end=(lx["t"] + lx["lex_dur"]).round(9), one=1.0)
    times, jumps = np.unique(d["end"][d["lex_next"] == 1]), []
    for time in times:
        present = d[(d["t"].round(9) < time) & (d["end"] >= time)]
        event = (present["end"] == time) & (present["lex_next"] == 1)
        jumps.append(np.linalg.pinv(present[["one", "x", "z"]])[:, event])
    effects = lexis.aalen_additive(lx, "x + z").cumulative_effects(times)
    estimate, variance = (np.cumsum([(j**k).sum(axis=1) for j in jumps], axis=0) for k in (1, 2))
    assert_allclose(effects["estimate"], estimate.T.ravel(), rtol=1e-8)
    assert_allclose(effects["se"] ** 2, variance.T.ravel(), rtol=1e-8)


@pytest.mark.parametrize("scale", ["t", "gap"])
def test_without_covariates_it_is_nelson_aalen_by_person(scale):
    lx, asked = studies.follow("bladder1", gap=True), {"scale": scale, "to_state": "Recurrence"}
    fit = lexis.aalen_additive(lx, "1", **asked)
    plain = lexis.nelson_aalen(lx, times=[30, 5], **asked)[["estimate", "se"]]
    assert_allclose(fit.cumulative_effects([30, 5])[["estimate", "se"]], plain)
    assert "sandwich" in fit.summary()


def test_splits_and_shuffles_change_nothing():
    frame = records("bladder1").query("t1 < 40")
    odd = frame.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d["id"].astype(str))
    one, other = (
        lexis.aalen_additive(lx.window(t=(0, 25)), "g + b", to_state="Recurrence")
        for lx in (studies.follow("bladder1", frame), studies.follow("bladder1", odd).split(t=2.5))
    )
    other = pickle.loads(pickle.dumps(other))
    assert_frame_equal(one.cumulative_effects(), other.cumulative_effects())
    assert_frame_equal(one.tests(), other.tests())
    assert one.tests()["df"].tolist() == [1, 1, 1, 2, 3]


def test_the_effects_run_only_where_the_design_has_full_rank():
    rows = [(0, 1, 1), (0, 3, 1), (0, 5, 1), (0, 6, 1), (2, 4, 1)]
    with pytest.warns(LexisWarning) as caught:
        fit = lexis.aalen_additive(small(rows, x=[0.1, 0.1, 0.1, 0.1, 1.1]), "x")
    assert "start after t = 1, and leave out 1 event" in str(caught[0].message)
    assert len(caught) == 1
    assert "and 2 later ones left out" in " ".join(fit.summary().split())
    with pytest.warns(LexisWarning, match="full rank for the last time at 4"):
        effects = fit.cumulative_effects([3, 4, 5]).query("term == 'x'")
    assert_allclose(effects["estimate"], [-1 / 3, 2 / 3, np.nan])
    assert fit.cumulative_effects()["time"].unique().tolist() == [1, 3, 4]


def test_an_aliased_column_is_named():
    with pytest.raises(LexisError, match=r"'I\(2 \* x\)' is aliased"):
        lexis.aalen_additive(follow(random_cohort(1)), "x + I(2 * x)")
