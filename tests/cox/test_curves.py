"""Curves from a Cox fit, beside the non-parametric ones and beside derivatives by the weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.cox import cohorts
from tests.support import follow, random_cohort, small

COLUMNS = ["estimate", "se", "lower", "upper"]


def test_the_empty_model_gives_the_non_parametric_curves():
    lx, times = follow(random_cohort(0)), [2, 0.5, 1]
    fit = lexis.cox(lx, "1", strata="g", ties="breslow")
    assert fit.params.empty and fit.llf == fit.llnull and "Cox model" in fit.summary()
    product_limit = fit.survival(
        {"g": ["a", "b", "c"], "t": 0}, times, method="kalbfleisch-prentice"
    )
    assert_allclose(product_limit[COLUMNS], lexis.kaplan_meier(lx, by="g", times=times)[COLUMNS])
    assert_allclose(
        fit.baseline(times)[COLUMNS], lexis.nelson_aalen(lx, by="g", times=times)[COLUMNS]
    )


def test_a_later_start_conditions_on_it(lung):
    fit = lexis.cox(lung, "age + age:log(tfe)")
    whole = fit.survival({"age": 60}, [163, 400])["estimate"]
    later = fit.survival({"age": 60, "tfe": 163}, [237])
    assert_allclose(later[["tfe", "estimate"]], [[400, whole[1] / whole[0]]])


def test_default_times_are_the_steps(lung):
    fit = lexis.cox(lung, "C(sex)")
    curve = fit.cumulative({"sex": 1})
    assert curve.attrs["steps"] and curve["time"].iloc[[0, 1, -1]].tolist() == [0, 5, 1022]
    assert_allclose(curve[COLUMNS], fit.baseline()[COLUMNS])
    assert_allclose(curve[COLUMNS][::-9], fit.cumulative({"sex": 1}, curve["time"][::-9])[COLUMNS])


def test_a_curve_with_an_effect_in_time_equals_the_poisson_models():
    lx, start = follow(cohorts.drawn()), {"x": 0.7, "z": 1, "t": 0}
    formula, times = "z + x:band(t, [10])", [4, 10, 11, 30]
    poisson = lexis.poisson(lx.split(t=1), f"band(t) + {formula}")
    assert_allclose(
        lexis.cox(lx, formula, ties="breslow").survival(start, times)[COLUMNS],
        poisson.survival(start, times)[COLUMNS],
        rtol=1e-7,
    )


@pytest.mark.parametrize("ties", cohorts.TIES)
@pytest.mark.parametrize("formula", ["x + z", "x + x:log(t)"])
def test_sandwich_errors_are_the_infinitesimal_jackknife(formula, ties):
    frame = cohorts.drawn().assign(family=lambda people: people["family"] % 8)
    lx = follow(frame).split(t=7)

    def curve(weights):
        fit = lexis.cox(
            lx,
            formula,
            strata="g",
            ties=ties,
            sampling_weights=weights,
            cluster="family",
            small_sample=False,
        )
        return fit.cumulative({"x": 0.5, "z": 1, "g": 2, "t": 3}, [4, 12, 20])

    slopes = []
    for family in range(8):
        up, down = (curve(lx["w"] * (1 + h * (lx["family"] == family))) for h in (1e-4, -1e-4))
        slopes.append((up["estimate"] - down["estimate"]) / 2e-4)
    assert_allclose(curve("w")["se"], np.linalg.norm(slopes, axis=0), rtol=1e-6)


def test_no_curve_passes_the_last_follow_up_of_its_stratum(lung):
    fit = lexis.cox(lung, "age", strata="sex")
    with pytest.warns(lexis.LexisWarning, match="ends before.*at 965 for sex = 2"):
        curves = fit.survival({"age": 60, "sex": [1, 2]}, [965, 1000])
    assert curves[COLUMNS].isna().all(axis=1).tolist() == [False, False, False, True]


def test_an_empty_risk_set_on_the_way_is_reported():
    fit = lexis.cox(small([(0, 1, 1), (2, 3, 1), (2, 4, 0)]), "1")
    with pytest.raises(lexis.LexisError, match="Nobody is at risk from t = 1 to 2.*later"):
        fit.survival({"t": 0}, [3])
    with pytest.warns(lexis.LexisWarning, match="Nobody is at risk.*from 1 to 2.*missing"):
        whole = fit.cumulative({"t": 0})
    assert_allclose(whole[["time", "estimate"]], [[0, 0], [1, 1], [3, np.nan], [4, np.nan]])
    later = fit.survival({"t": 2}, [1], method="kalbfleisch-prentice")
    assert_allclose(later["estimate"], 0.5)


def test_a_stratum_without_events_has_no_rate():
    lx = small([(0, 2, 1), (0, 3, 1), (0, 4, 0), (0, 5, 0)], x=[1, 0, 1, 0], g=[1, 1, 1, 2])
    curve = lexis.cox(lx, "x", strata="g").survival({"x": 0, "g": 2})
    assert curve[["time", "estimate"]].to_numpy().tolist() == [[0, 1], [5, 1]]


def test_repeated_events_give_no_survival_unless_the_model_knows_of_them():
    lx = lexis.Lexis(
        lexis.datasets.load("bladder1").query("stop > start").eval("again = status == 1"),
        entry={"t": "start", "gap": 0},
        exit={"t": "stop"},
        exit_state="again",
        recurrent=[True],
        id="id",
    ).split(t=5)
    start = {"treatment": "placebo", "enum": 1}
    with pytest.raises(lexis.LexisError, match=r"at risk again after the event \(ids 6, 9"):
        lexis.cox(lx, "treatment", scale="t").survival(start, [10])
    for fit in [
        lexis.cox(lx, "treatment", scale="t", strata="enum"),
        lexis.cox(lx, "treatment + enum", scale="t"),
        lexis.cox(lx, "treatment", scale="gap"),
    ]:
        assert 0 < fit.survival(start, [10])["estimate"][0] < 1
