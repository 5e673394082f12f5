"""Estimates, curves, residuals and tests beside R's survival."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.cox import cohorts
from tests.support import follow, r_answers, reference_data

PROFILE = ({"x": 0.5, "z": 1, "g": 2}, [5, 12, 25])
# For each of R's models: the follow-up, formula and options; and a profile with its times.
MODELS = {
    "lung": (
        None,
        "age + sex + Q('wt.loss')",
        {},
        ({"age": 60, "sex": 2, "wt.loss": 5}, [100, 365, 800]),
    ),
    "mgus": (
        cohorts.mgus,
        "sex + hgb + mspike",
        {},
        ({"sex": "M", "hgb": 12, "mspike": 1, "age": 60.01}, [10, 20, 30]),
    ),
    "pbc": (
        cohorts.pbc,
        "tment + alb + log2(bili)",
        {"strata": "sex"},
        ({"tment": 1, "alb": 38, "bili": 45, "sex": 0}, [500, 1500]),
    ),
    "affective": (
        cohorts.affective,
        "bip + age",
        {"scale": "t", "robust": False},
        ({"bip": 1, "age": 50, "t": 1}, [11, 119]),
    ),
    "bladder": (
        cohorts.bladder,
        "treatment + number + size",
        {"cluster": "lex_id"},
        ({"treatment": "thiotepa", "number": 2, "size": 1}, [10, 30]),
    ),
    "late": ("drawn", "x + z", {}, PROFILE),
    "stratified": ("drawn", "x + z", {"strata": "g"}, PROFILE),
    "weighted": ("drawn", "x + z", {"strata": "g", "sampling_weights": "w"}, PROFILE),
    "clustered": ("drawn", "x + z", {"cluster": "family"}, PROFILE),
}
SANDWICH = ("bladder", "weighted", "clustered")


@cache
def fitted(name, ties, lung):
    build, formula, options, _ = MODELS[name]
    lx = lung if build is None else follow(cohorts.drawn()) if build == "drawn" else build()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out of the fit")
        return lexis.cox(lx, formula, ties=ties, small_sample=False, **options)


@pytest.fixture(params=[(name, ties) for name in MODELS for ties in cohorts.TIES], ids="-".join)
def model(request, lung):
    name, ties = request.param
    return name, fitted(name, ties, lung), r_answers("cox")[ties][name]


def assert_estimates(fit, expected):
    assert_allclose(fit.params, expected["coef"], rtol=1e-7)
    assert_allclose(fit.bse, expected["se"], rtol=1e-7)
    assert_allclose([fit.llnull, fit.llf], expected["loglik"], rtol=1e-10)


def test_estimates(model):
    assert_estimates(*model[1:])


def test_tests(model):
    name, fit, expected = model
    theirs = [np.nan if name in SANDWICH else expected["tests"][0], *expected["tests"][1:]]
    assert_allclose(fit.tests()["statistic"], theirs, rtol=1e-7)


def test_residuals(model):
    _, fit, expected = model
    for kind, theirs in expected["residuals"].items():
        ours = np.nan_to_num(fit.residuals(kind).to_numpy())
        digest = np.sin(np.outer([1, 2], np.arange(1, len(ours) + 1))) @ ours
        assert_allclose(digest.ravel("F"), theirs, rtol=1e-6, err_msg=kind)


def test_curves(model):
    name, fit, expected = model
    start, times = MODELS[name][3]
    start = {"t": 0} | start
    if name in ("affective", "bladder"):  # events recur, so R's curve is only exp(-cumulative)
        curve = fit.cumulative(start, times)
        survival = np.exp(-curve["estimate"])
        assert_allclose(survival, expected["survival"], rtol=1e-6)
        if name not in SANDWICH:
            assert_allclose(survival * curve["se"], expected["survival_se"], rtol=1e-6)
        return
    for method, key in [("breslow", "survival"), ("kalbfleisch-prentice", "product_limit")]:
        curve = fit.survival(start, times, method=method)
        assert_allclose(curve["estimate"], expected[key], rtol=1e-6, err_msg=method)
        if method == "breslow" and name not in SANDWICH:
            assert_allclose(curve["se"], expected[f"{key}_se"], rtol=1e-6, err_msg=method)


def test_proportional_hazards(model):
    name, fit, expected = model
    for transform, theirs in expected["zph"].items():
        if name == "weighted" and transform in ("km", "rank"):
            continue  # R's two ignore the weights
        ours = fit.check_ph(transform, robust=False)["statistic"]
        assert_allclose(ours, theirs, rtol=1e-6, err_msg=transform)


@pytest.mark.parametrize("ties", cohorts.TIES)
@pytest.mark.parametrize(
    ("name", "formula", "strata"),
    [
        ("log_time", "x + z + x:log(t)", None),
        ("band", "z + x + x:band(t, [10])", "g"),
        ("band", "z + x + x:I(t > 10)", "g"),
        ("band", "z + x + I(x * (t >= 10))", "g"),
        ("band", "z + x + x:band(t / 365.25, [10 / 365.25])", "g"),
        ("second_scale", "x + log(age)", None),
    ],
)
def test_terms_in_time(name, formula, strata, ties):
    fit = lexis.cox(cohorts.with_age(cohorts.drawn()), formula, scale="t", strata=strata, ties=ties)
    assert_estimates(fit, r_answers("cox")[ties][name])


@pytest.mark.filterwarnings("ignore:Left out of the fit")
@pytest.mark.parametrize("ties", cohorts.TIES)
@pytest.mark.parametrize(
    ("outcome", "to"), [("either", None), ("stroke", "Stroke"), ("death", "Dead")]
)
def test_holter(outcome, to, ties):
    for name, formula in [("crude", "esvea"), ("adjusted", "esvea + sex + age + sbp")]:
        fit = lexis.cox(cohorts.holter(), formula, to_state=to, ties=ties)
        assert_estimates(fit, r_answers("cox")["holter"][outcome][ties][name])


@pytest.mark.filterwarnings("ignore:Left out of the fit")
@pytest.mark.parametrize(
    ("name", "data", "formula", "strata"),
    [
        ("families", cohorts.drawn, "x + z", "family"),
        ("large", cohorts.drawn, "x + z", "g"),
        (
            "lung",
            lambda: lexis.datasets.load("lung").eval("event = status == 2"),
            "age + sex",
            "inst",
        ),
        (
            "pbc",
            lambda: reference_data("pbc3").eval("event = status > 0"),
            "tment + log2(bili)",
            "unit",
        ),
    ],
)
def test_conditional_logistic(name, data, formula, strata):
    fit, expected = (
        lexis.clogit(data(), formula, case="event", strata=strata),
        r_answers("cox")["clogit"][name],
    )
    assert_estimates(fit, expected)
    assert_allclose(fit.tests()["statistic"], expected["tests"], rtol=1e-7)
