"""Quantiles, the failure curve and pooled rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests import support
from tests.nonparametric.studies import follow, from_records, records
from tests.support import r_answers, reference_data, small

R = r_answers("weighted_curves")


def cohort(name):
    if name == "pbc3":
        d = reference_data(name)
        columns = {"t1": d["days"], "event": d["status"] > 0, "g": d["tment"]}
    elif name == "bmt":
        d = reference_data(name)
        columns = {"t1": d["timedeath"], "event": d["death"], "g": d["all"]}
    elif name == "lung":
        d = lexis.datasets.load(name)
        columns = {"t1": d["time"], "event": d["status"] == d["status"].max(), "g": d["sex"]}
    else:
        columns = R["records"][name]
    frame = pd.DataFrame({"t0": 0} | columns).astype({"event": int})
    weight = 0.3 + (frame.index + 1) % 7 / 3 + frame["t0"] % 3 / 2
    return support.follow(frame.assign(w=weight), entry_state=0)


@pytest.mark.parametrize("kind", ["plain", "reverse", "weighted"])
@pytest.mark.parametrize("name", R["quantiles"])
def test_against_r(name, kind):
    options = {"plain": {}, "reverse": {"reverse": True}, "weighted": {"sampling_weights": "w"}}
    found = lexis.quantiles(cohort(name), R["shares"], by="g", **options[kind])
    for ours, theirs in [("estimate", "quantile"), ("lower", "lower"), ("upper", "upper")]:
        expected = np.array(R["quantiles"][name][kind][theirs], dtype=float)
        assert_allclose(found[ours], expected, rtol=1e-12, err_msg=ours)
    complete = found[["estimate", "se", "lower", "upper"]].notna().all(axis=1)
    assert (complete == (found["reason"] == "")).all()


def test_without_censoring_they_are_the_sample_quantiles():
    times, shares = np.arange(1, 21) ** 2, [0.05, 0.33, 0.5, 0.75]
    found = lexis.quantiles(small([(0, t, 1) for t in times]), shares)
    assert_allclose(found["estimate"], np.quantile(times, shares, method="averaged_inverted_cdf"))


def test_a_flat_end_and_a_quantile_that_is_not_reached():
    found = lexis.quantiles(small([(0, 1, 1), (0, 2, 1), (0, 3, 0), (0, 8, 0)]), [0.5, 0.6])
    assert list(found) == ["q", "estimate", "se", "lower", "upper", "reason"]
    assert_allclose(found["estimate"], [5, np.nan])
    assert found["reason"].tolist() == [
        "no upper limit: that of the curve stays above 0.5",
        "not reached: the curve ends at 0.5, at 8",
    ]


def test_a_limit_that_rises_again_counts_where_it_first_falls():
    """Late entry lifts the curve's lower limit from 0.20 at time 1 to 0.25 at time 4."""
    lx = small([(0, 1, 1), (0, 4, 1), (0, 4, 1)] + [(0, 9, 0)] * 2 + [(2, 9, 0)] * 9)
    found = lexis.quantiles(lx, [0.1, 0.78])
    assert found["lower"].tolist() == [1, 1]


def test_an_origin_gives_positions_on_the_scale():
    lx = small([(0, t, 1) for t in (1, 2, 5, 6, 9)])
    assert lexis.quantiles(lx, origin=2)["estimate"].item() == 6


def test_an_empty_risk_set_matters_only_before_the_upper_limit():
    lx = small([(0, t, t < 30) for t in range(1, 41)] + [(50, 60, False)])
    assert lexis.quantiles(lx, 0.25)["estimate"].item() == 10.5
    assert lexis.quantiles(lx, 0.9)["reason"].item().endswith("ends at 0.275, at 40")
    with pytest.raises(lexis.LexisError, match="risk set is empty"):
        lexis.quantiles(small([(0, 1, 0)] + [(2, t, 1) for t in range(3, 30)]))


def test_follow_up_does_not_end_at_a_transition_a_gap_or_a_competing_exit():
    frame = records(
        [1, 1, 2, 2, 3, 4],
        [0, 1, 0, 3, 0, 0],
        [1, 4, 2, 6, 1, 9],
        ["Well", "Ill", "Well", "Well", "Well", "Well"],
        ["Ill", "none", "none", "none", "Gone", "none"],
        0,
    )
    lx = from_records(frame)
    found = lexis.quantiles(lx, [0.3, 0.5, 0.9], reverse=True, to_state="Dead")
    assert found["estimate"].tolist() == [4, 6, 9]


def test_competing_exits_make_no_distribution():
    lx = follow("plain")
    with pytest.raises(lexis.LexisError, match="also leave for 'Gone'"):
        lexis.quantiles(lx, to_state="Dead")


@pytest.mark.parametrize("q", [0, 1, 50, np.nan, "median", [], None, True, [0.5, 2]])
def test_a_bad_share_is_refused(q):
    with pytest.raises(lexis.LexisError, match="q must lie between 0 and 1"):
        lexis.quantiles(follow("plain"), q)


def test_other_bad_input():
    with pytest.raises(lexis.LexisError, match="'q' in by= clashes"):
        lexis.quantiles(follow("plain").assign(q=1), by="q")
    with pytest.raises(lexis.LexisError, match="length of follow-up has no meaning"):
        lexis.quantiles(follow("bladder1", gap=True), scale="gap", reverse=True)
    with pytest.raises(lexis.LexisError, match="reverse must be True or False"):
        lexis.quantiles(follow("plain"), reverse="no")


def test_failure_mirrors_survival_and_is_drawn_in_steps():
    lx = cohort("lung")
    survival, failure = (lexis.kaplan_meier(lx, by="g", failure=f) for f in (False, True))
    assert_allclose(
        failure[["estimate", "lower", "upper"]], 1 - survival[["estimate", "upper", "lower"]]
    )
    assert failure[["time", "se", "at_risk"]].equals(survival[["time", "se", "at_risk"]])
    drawn = [(line.get_label(), line.get_drawstyle()) for line in lexis.plot.curve(failure).lines]
    assert drawn == [("g = 1", "steps-post"), ("g = 2", "steps-post")]


def test_pooled_causes_add_up_and_pooled_states_share_a_risk_set():
    lx = follow("late")
    options = {"times": [3], "from_state": "Well", "to_state": ["Dead", "Gone"]}
    each, pooled = (lexis.nelson_aalen(lx, pool=pool, **options) for pool in (False, True))
    assert pooled["transition"].tolist() == ["Well -> Dead + Gone"]
    assert_allclose(pooled["estimate"], each["estimate"].sum())
    assert_allclose(pooled["se"], np.linalg.norm(each["se"]))
    frame = records(
        [1, 1, 2], [0, 1, 0], [1, 3, 2], ["Well", "Ill", "Well"], ["Ill", "none", "Dead"], 0
    )
    pooled = lexis.nelson_aalen(from_records(frame, ["Well", "Ill", "Dead"]), pool=True, times=3)
    assert pooled[["transition", "estimate"]].to_numpy().tolist() == [["Well + Ill -> Dead", 0.5]]


def test_a_reason_starts_no_curve():
    found = lexis.quantiles(cohort("lung"), np.arange(1, 20) / 20, by="g")
    assert found["reason"].nunique() > 1
    assert [line.get_label() for line in lexis.plot.curve(found, "q").lines] == ["g = 1", "g = 2"]


def test_the_legend_of_long_curves_keeps_clear_of_them():
    times = np.arange(60_000)
    for estimate in (times, -times):
        ax = lexis.plot.curve(pd.DataFrame({"time": times, "estimate": estimate}), label="all")
        assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
