"""The residuals of rate models, against R's glm and against algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.support import follow, r_answers, random_cohort, register

KINDS = ["martingale", "pearson", "deviance"]


def us_rates():
    table = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    return lexis.ReferenceRates(table)


def by_person(fit, lx):
    return fit.residuals().groupby(lx["lex_id"]).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_against_glm(kind):
    lung, theirs = lexis.datasets.load("lung")[:40], r_answers("residuals")
    lx = lexis.Lexis(lung, exit={"t": "time"}, exit_state=lung["status"] == 2).split(t=300)
    fit = lexis.poisson(lx, "t + age + C(sex)", at="start")
    np.testing.assert_allclose(fit.residuals(kind), theirs["records"][kind], atol=1e-7)
    table = pd.DataFrame(theirs["cells"]).set_axis(list("abcdef"))
    fit = lexis.poisson(table, "dose + C(sex)", events="events", exposure="years")
    expected = pd.Series(theirs["table"][kind], table.index, name=kind)
    pd.testing.assert_series_equal(fit.residuals(kind), expected, atol=1e-7)
    assert (fit.residuals("deviance") ** 2).sum() == pytest.approx(fit.deviance)


def test_an_exact_fit_integrates_its_rate_and_a_split_changes_no_sum():
    rows = random_cohort(1)
    lx = follow(rows)
    fit = lexis.poisson(lx, "t + x")
    a, b, c = fit.params[["Intercept", "t", "x"]]
    expected = np.exp(a + c * rows["x"]) * (np.exp(b * rows["t1"]) - np.exp(b * rows["t0"])) / b
    np.testing.assert_allclose(fit.residuals(), rows["event"] - expected, atol=1e-7)
    split = lx.split(t=0.7)
    for formula in ("ns(t, df=3) * z + re(g)", "band(t, [0, 1, 2]) + offset(x)"):
        whole, pieces = (by_person(lexis.poisson(own, formula), own) for own in (lx, split))
        np.testing.assert_allclose(whole, pieces, atol=1e-5)


def test_the_model_with_a_band_for_each_event_time_has_those_of_cox():
    lx = follow(random_cohort(2).assign(w=np.arange(150) % 3))
    options = {"sampling_weights": "w"}
    poisson = lexis.poisson(lx, "band(t) + x", split={"t": "all"}, **options).residuals()
    cox = lexis.cox(lx, "x", ties="breslow", **options).residuals()
    assert poisson.isna().sum() == 50
    pd.testing.assert_series_equal(poisson, cox, atol=1e-7)


def test_strata_destinations_and_records_outside_the_fit():
    lx = register(600)
    options = {"to_state": "Dead", "from_state": "Well"}
    within = lexis.poisson(lx, "age", strata="sex", **options).residuals()
    pd.testing.assert_series_equal(
        within, lexis.poisson(lx, "age + sex", **options).residuals(), atol=1e-7
    )
    assert within.isna().tolist() == (lx["lex_state"] == "Ill").tolist()
    options = {"from_state": "Well"}
    stacked = lexis.poisson(lx, "lex_to * age", to_state=["Ill", "Dead"], **options).residuals()
    each = [lexis.poisson(lx, "age", to_state=to, **options).residuals() for to in ("Ill", "Dead")]
    pd.testing.assert_series_equal(stacked, sum(each), atol=1e-7)


@pytest.mark.parametrize("role", ["expected", "excess"])
def test_a_population_counts_among_the_expected_events(role):
    lx, options = register(1500), {"to_state": "Dead", "from_state": "Ill"}
    rated = lx.add_rates(us_rates())
    rows, fit = rated.data, lexis.poisson(rated, "sex", **options, **{role: "expected_rate"})
    own, population = fit.rate(rows[["sex"]])["estimate"], rows["expected_rate"]
    rate = own * population if role == "expected" else own + population
    values = (rows["lex_next"] == "Dead") - rate * rows["lex_dur"]
    np.testing.assert_allclose(fit.residuals(), values.where(rows["lex_state"] == "Ill"), atol=1e-9)
    unsplit = lexis.poisson(lx, "sex", **options, **{role: us_rates()})
    assert len(unsplit.residuals()) == len(lx.data)
    np.testing.assert_allclose(by_person(unsplit, lx), by_person(fit, rated), atol=1e-6)
    with pytest.raises(lexis.LexisError, match="pickled fit does not hold"):
        pickle.loads(pickle.dumps(unsplit)).residuals()


def test_a_rate_of_zero_expects_no_events():
    table = pd.DataFrame({"g": list("aabb"), "d": [3, 7, 0, 0], "y": 10, "p": [0.1, 0.2, 0.1, 0.3]})
    options = {"events": "d", "exposure": "y"}
    with pytest.warns(lexis.LexisWarning):
        plain, excess = (lexis.poisson(table, "g", **options, excess=own) for own in (None, "p"))
    np.testing.assert_allclose(plain.residuals("pearson"), np.array([-2, 2, 0, 0]) / 5**0.5)
    np.testing.assert_allclose(excess.residuals()[2:], [-1, -3])
    with pytest.raises(lexis.LexisError, match="kind"):
        plain.residuals("schoenfeld")
