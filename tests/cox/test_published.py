"""Published Cox models, to the digits printed, and the Poisson models that equal them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.cox import cohorts
from tests.support import small

pytestmark = pytest.mark.filterwarnings("ignore:Left out of the fit")
FULL = "tment + alb + log2(bili) + sex + age"


def assert_printed(values, printed):
    for value, text in zip(np.ravel(values), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def assert_poisson_agrees(lx, formula, scale="t", strata=None, **states):
    cox = lexis.cox(lx, formula, scale=scale, strata=strata, ties="breslow", **states)
    bands = f"band({scale})" + (f":C({strata})" if strata else "")
    poisson = lexis.poisson(lx, f"{bands} + {formula}", split={scale: "all"}, **states)
    assert_allclose(poisson.params[cox.params.index], cox.params, rtol=1e-8)
    assert_allclose(poisson.bse[cox.params.index], cox.bse, rtol=1e-8)


def test_lung(lung):
    ratios = lexis.cox(lung, "age + C(sex)", ties="breslow").ratios(["age", "sex"])[
        ["estimate", "lower", "upper"]
    ]
    assert_printed(ratios, "1.017158 0.9989388 1.035710 0.5989574 0.4313720 0.8316487")
    assert_poisson_agrees(lung, "age + C(sex)", "tfe")


@pytest.mark.parametrize(
    ("formula", "strata", "size", "coefficients", "tests"),
    [
        ("tment", None, "349 persons, 90", "-0.05874 0.21092", "0.08 0.08 0.08"),
        (
            "C(stage, Treatment(4))",
            None,
            "291 persons, 77",
            "-2.1477 0.3265 -0.9827 0.2770",
            "56.65 46.94 61.99",
        ),
        ("bili", None, "349 persons, 90", "0.0093362 0.0008913", "70.71 109.7 160.6"),
        ("tment", "unit", "349 persons, 90", "-0.1117 0.2140", "0.27 0.27 0.27"),
    ],
)
def test_pbc3(formula, strata, size, coefficients, tests):
    fit = lexis.cox(cohorts.pbc(), formula, strata=strata, ties="efron")
    assert f"{size} events" in fit.summary()
    assert_printed(np.column_stack([fit.params, fit.bse]), coefficients)
    assert_printed(fit.tests()["statistic"], tests)
    assert_poisson_agrees(cohorts.pbc(), formula, strata=strata)


@pytest.mark.parametrize(
    ("to_state", "coefficients", "errors"),
    [
        (
            None,
            "-0.51005 -0.07132 0.73783 0.58615 0.03073",
            "0.22338 0.02293 0.07768 0.26740 0.01199",
        ),
        ("Dead", "-0.420 -0.070 0.692 0.486 0.073", "0.268 0.029 0.093 0.319 0.016"),
        ("Transplant", "-0.673 -0.094 0.832 0.204 -0.048", "0.413 0.039 0.147 0.563 0.021"),
    ],
)
def test_pbc3_by_cause(to_state, coefficients, errors):
    fit = lexis.cox(cohorts.pbc(), FULL, to_state=to_state, ties="efron")
    assert "343 persons" in fit.summary()
    assert_printed(fit.params, coefficients)
    assert_printed(fit.bse, errors)
    assert_poisson_agrees(cohorts.pbc(), FULL, to_state=to_state)


@pytest.mark.parametrize(
    ("episode", "strata", "printed"),
    [
        (1, None, ("0.355 0.250", "0.399 0.249")),
        (2, None, ("0.189 0.260", "0.217 0.258")),
        (3, None, ("-0.117 0.301", "-0.111 0.287")),
        (4, None, ("1.150 0.354", "0.596 0.318")),
        (None, None, ("0.366 0.094", "0.126 0.094")),
        (None, "episode", ("0.242 0.112", "0.028 0.100")),
    ],
)
def test_affective_disorder(episode, strata, printed):
    lx = cohorts.affective()
    lx = lx[lx["episode"] == episode] if episode else lx
    for scale, figures in zip(("t", "gap"), printed, strict=True):
        fit = lexis.cox(lx, "bip", scale=scale, strata=strata, ties="breslow", robust=False)
        assert_printed([fit.params, fit.bse], figures)
        assert_poisson_agrees(lx, "bip", scale, strata)


@pytest.mark.parametrize("to_state", [None, "Stroke", "Dead"])
@pytest.mark.parametrize("formula", ["esvea", "esvea + sex + age + sbp"])
def test_holter_by_poisson(formula, to_state):
    assert_poisson_agrees(cohorts.holter(), formula, to_state=to_state)


def test_seven_people():
    rows = [(0, 2 * k + 2, event) for k, event in enumerate([1, 0, 1, 1, 0, 1, 1])]
    lx = small(rows, treated=[1, 1, 0, 1, 0, 1, 0])
    fit = lexis.cox(lx, "treated")
    assert_printed([*fit.params, *fit.bse, -2 * fit.llnull, -2 * fit.llf], "1.14 1.16 11.27 10.15")
    assert_printed(fit.ratios()[["estimate", "lower", "upper"]], "3.14 0.32 30.6")
    curves = fit.survival(
        {"treated": [0, 1, 4 / 7]}, [2, 6, 8, 12, 14], method="kalbfleisch-prentice"
    )
    assert_printed(
        curves["estimate"],
        "0.93 0.83 0.71 0.45 0.00 0.80 0.56 0.35 0.08 0.00 0.87 0.70 0.52 0.22 0.00",
    )
    assert_poisson_agrees(lx, "treated")
