"""A time since a state is never taken for 0 where that would pool the time before with after."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.support import register, small


@pytest.fixture(scope="module")
def reg():
    return register(20_000)


@pytest.fixture(scope="module")
def recovering():
    """Half of the ill are well again after a year, with the clock still running."""
    lx = register(2000)
    onset = lx.data.query("lex_state == 'Ill' and lex_id % 2 == 0").drop_duplicates("lex_id")
    back = pd.DataFrame({"id": onset["lex_id"], "at": onset["followup"] + 1})
    return lx.cut_events(back, state="Well", id="id", time="at", scale="followup")


def cox(lx, formula, **options):
    return lexis.cox(lx, formula, scale="followup", **options)


@pytest.mark.parametrize("model", [lexis.poisson, cox])
@pytest.mark.parametrize(
    "term",
    ["tfi", "ns(tfi, df=2)", "band(tfi, [0, 1, 5])", "I(tfi > 2)", "tfi:lex_state", "s(tfi)"],
)
def test_without_the_state_it_is_refused(model, term):
    with pytest.raises(LexisError, match="'tfi' is 0 until 'Ill'.*Add lex_state.*from_state="):
        model(register(1000), f"age + {term}")


def test_each_remedy_gives_the_true_trend(reg):
    marked = reg.assign(ill=1 * (reg["lex_state"] == "Ill"))
    fits = [
        lexis.poisson(reg, "age + tfi + lex_state"),
        lexis.poisson(reg, "age + tfi + I(tfi > 0)"),
        lexis.poisson(marked, "age + tfi + ill"),
        lexis.poisson(reg, "age + tfi", from_state="Ill"),
        cox(reg, "age + tfi", strata="lex_state"),
    ]
    assert_allclose([np.exp(fit.params["tfi"]) for fit in fits], 0.95, atol=0.02)
    after = lexis.poisson(reg, "band(tfi)", split={"tfi": [0, 1, 5]}, from_state="Ill")
    assert after.rate({"tfi": 0}, per=1000)["estimate"].item() == pytest.approx(60.1, abs=0.05)


def test_zero_can_be_declared(reg):
    fit = lexis.poisson(reg, "age + np.nan_to_num(tfi)")
    rates = fit.rate({"age": 70, "lex_state": ["Well", "Ill", "Ill"], "tfi": [np.nan, 0, 1]})
    well, fallen_ill, later = rates["estimate"]
    assert well == fallen_ill and later > 1.03 * well  # the jump at illness passes for a trend


def test_a_state_that_holds_both_kinds_does_not_tell(recovering):
    with pytest.raises(LexisError, match=r"pools.*Add I\(tfi > 0\)"):
        lexis.poisson(recovering, "lex_state + tfi")
    assert np.isfinite(lexis.poisson(recovering, "lex_state + tfi + I(tfi > 0)").bse).all()


def test_the_destination_may_tell():
    lx, chain = register(1000), [("Well", "Ill"), ("Ill", "Dead")]
    fit = cox(lx, "tfi", strata="lex_to", transitions=chain)
    assert_allclose(fit.params, cox(lx, "tfi", from_state="Ill").params)
    with pytest.raises(LexisError, match="pools"):
        cox(lx, "tfi", strata="lex_to", transitions=[*chain, ("Well", "Dead")])


def test_dummies_may_tell_together():
    lx = register(1000)
    ill, male = lx["lex_state"] == "Ill", lx["sex"] == "male"
    lx = lx.assign(he=1 * (ill & male), she=1 * (ill & ~male))
    assert np.isfinite(lexis.poisson(lx, "he + she + tfi").bse).all()
    with pytest.raises(LexisError, match="pools"):
        lexis.poisson(lx, "he + tfi")


def test_a_prediction_needs_the_clock_where_it_may_run(recovering):
    fit = lexis.poisson(recovering, "tfi + I(tfi > 0)")
    with pytest.raises(LexisError, match="neither 'tfi' nor lex_state.*NaN for never"):
        fit.cumulative({}, 2)
    never = fit.cumulative({"tfi": np.nan}, 2)["estimate"].item()
    assert never == pytest.approx(2 * np.exp(fit.params["Intercept"]))


@pytest.mark.parametrize("value", [np.nan, -1])
def test_a_prediction_for_the_ill_needs_their_time_since(value):
    fit, new = lexis.poisson(register(1000), "lex_state + tfi"), {"lex_state": "Ill", "tfi": value}
    for ask in (fit.rate, lambda start: fit.cumulative(start, 1)):
        with pytest.raises(LexisError, match="missing or negative.*time since 'Ill'"):
            ask(new)
    assert fit.rate(new | {"lex_state": "Well"})["estimate"].item() > 0


def test_check_ph_sees_past_a_risk_set_that_dies_out():
    rng = np.random.default_rng(0)
    x = np.arange(400) % 2
    time = np.where(x, rng.weibull(3, 400), rng.exponential(size=400))
    rows = [(1, 1 + t, 1) for t in time]
    expected = lexis.cox(small(rows, x=x), "x").check_ph()
    found = lexis.cox(small([*rows, (0, 0.5, 1)], x=[*x, 0]), "x").check_ph()
    assert_allclose(found, expected, rtol=1e-8)
    assert found["pvalue"].max() < 1e-6
