"""With few clusters the sandwich is bias-reduced, and every limit and test allows for its error."""

import pickle
from functools import cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.support import r_answers

MODELS = {
    "poisson": lexis.poisson,
    "cox": lexis.cox,
    "fine_gray": partial(lexis.fine_gray, to_state=1),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def centres(size, seed=0, each=40):
    """Centres that differ by a gamma frailty, with every other one exposed, to no effect."""
    rng = np.random.default_rng(seed)
    centre = np.repeat(np.arange(size), each)
    death = rng.exponential(5 / rng.gamma(5, 1 / 5, size)[centre])
    people = pd.DataFrame({"centre": centre, "a": centre % 2, "x": rng.normal(size=len(centre))})
    return people.assign(id=people.index, end=np.minimum(death, 4), dead=1 * (death < 4))


def follow(people):
    return lexis.Lexis(people, exit={"t": "end"}, exit_state="dead", id="id")


@cache
def six():
    return follow(centres(6))


def degrees(frame, scale=np.log):
    """The degrees of freedom that the limits of rates or ratios imply."""
    quantiles = (scale(frame["upper"]) - scale(frame["estimate"])) * frame["estimate"] / frame["se"]
    return np.array(
        [
            scipy.optimize.brentq(lambda df, q=q: scipy.stats.t.ppf(0.975, df) - q, 0.9, 1e9)
            for q in quantiles
        ]
    )


def test_against_clubsandwich(lung):
    r, lx = r_answers("few_clusters"), lung.query("inst > 0")
    formula = "band(tfe, [0, 300]) + age + sex + I(1 * (inst < 7))"
    fit = lexis.poisson(lx, formula, cluster="inst")
    assert_allclose(fit.bse, r["se"], rtol=1e-7)
    assert_allclose(fit.pvalues, r["pvalue"], rtol=1e-6)
    assert_allclose(fit.conf_int().T, [r["lower"], r["upper"]], rtol=1e-6)
    assert_allclose(
        degrees(fit.rate({"tfe": [0, 300], "age": 0, "sex": 0, "inst": 9})), r["df"][:2]
    )
    # Both match a moment of the covariance to Wishart's, but not the same one.
    assert_allclose(fit.wald(["age", "sex", "inst"]).pvalue, r["joint"], rtol=0.2)
    plain = lexis.poisson(lx, formula, cluster="inst", small_sample=False)
    assert_allclose(plain.bse, r["plain"], rtol=1e-7)
    assert_allclose(plain.conf_int()["upper"], plain.params + 1.959964 * plain.bse, rtol=1e-6)
    assert "bias-reduced sandwich, by inst (18 clusters), with t limits" in fit.summary()
    assert "sandwich, by inst (18 clusters)\n" in plain.summary()
    assert "model-based" in lexis.poisson(lx, formula).summary()


def test_equal_clusters_give_the_t_test_of_their_rates():
    table = pd.DataFrame({"d": [20, 31, 12, 40, 25, 33], "y": 100.0, "a": [0, 0, 0, 1, 1, 1]})
    fit = lexis.poisson(table, "a", events="d", exposure="y", robust=True)
    rates = fit.rate({"a": [0, 1]}, per=100)
    assert_allclose(rates["se"], table.groupby("a")["d"].sem())
    assert_allclose(degrees(rates), 2)
    assert_allclose(degrees(fit.ratios("a")), 1 / ((63**2 + 98**2) / 161**2 / 2))


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_every_prediction_has_the_degrees_of_its_own_clusters(model):
    fit, row = model(six(), "a", cluster="centre"), {"a": 1}
    curve = fit.cumulative(row, [2, 4])
    assert_allclose(degrees(curve)[1], 2, rtol=0.05)  # three centres are exposed
    assert_allclose(fit.cumulative(row, [2, 4], average=True)["upper"], curve["upper"], rtol=1e-6)
    ratio = fit.ratios("a")
    assert_allclose(degrees(ratio), 4, rtol=0.1)
    for other in (fit.ratio(row, {"a": 0}), fit.contrast({"a": 1}, exp=True)):
        assert_allclose(other["upper"], ratio["upper"])
    assert f"{ratio['upper'].item():.2f})" in fit.table().iloc[-1, -1]
    assert_allclose(fit.wald("a").pvalue, fit.pvalues["a"])
    assert_allclose(fit.drop1()["pvalue"], fit.pvalues["a"])
    assert_allclose(lexis.compare(model(six(), "1"), fit).pvalue, fit.pvalues["a"])

    survival = fit.survival(row, 2)[["lower", "upper"]]
    states = lexis.MultiState({(0, 1): fit}).occupancy(row, 2, states=[0])
    assert_allclose(states[["lower", "upper"]], survival, rtol=0.01)
    for source in (fit, lexis.MultiState({(0, 1): fit})):
        found = lexis.g_formula(source, six(), {"a": [0, 1]}, 2).query("contrast == 'ratio'")
        assert (degrees(found) > 3).all() and (degrees(found) < 4.2).all()


def test_fine_gray_without_competing_events_has_the_errors_of_cox():
    cox, other = (MODELS[name](six(), "a + x", cluster="centre") for name in ("cox", "fine_gray"))
    assert_allclose(other.ratios(), cox.ratios(), rtol=1e-7)
    row = {"a": 1, "x": 0.5}
    for average in (False, True):
        risk = other.cumulative_incidence(row, [1, 3], average=average)
        assert_allclose(1 - risk["upper"], cox.survival(row, [1, 3])["lower"], rtol=1e-6)


@each_model
def test_limits_cover_with_an_exposure_by_cluster(model):
    """The plain limits miss 30% of the time with four clusters."""
    fits = [model(follow(centres(4, k, 20)), "a", cluster="centre") for k in range(50)]
    assert np.mean([fit.pvalues["a"] > 0.05 for fit in fits]) >= 0.9


@pytest.mark.parametrize("formula", ["a + x", "a + x + x:log(t + 1)", "a + x:band(t, [0, 2])"])
@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_split_and_the_order_of_rows_change_nothing(model, formula):
    other = follow(centres(6).sample(frac=1, random_state=1).astype({"centre": str, "id": str}))
    fits = [model(lx, formula, cluster="centre") for lx in (six(), other.split(t=0.7))]
    assert_allclose(*(fit.ratios() for fit in fits), rtol=1e-6)
    assert_allclose(*(f.cumulative({"a": 0, "x": 1}, 3)["upper"] for f in fits), rtol=1e-6)


@pytest.mark.parametrize("cluster, people", [("centre", centres(6)), ("lex_id", centres(2, 1, 15))])
def test_partitions(cluster, people):
    parts = lexis.Partitioned(dd.from_pandas(people, npartitions=4), follow)
    fits = [
        lexis.poisson(d, "band(t, [0, 2]) + x", cluster=cluster) for d in (parts, follow(people))
    ]
    assert_allclose(*(fit.conf_int() for fit in fits), rtol=1e-8)


def test_the_factor_model_has_the_errors_of_cox():
    lx = follow(centres(6, each=60))
    factor = lexis.poisson(lx, "band(t) + a + x", split={"t": "all"}, cluster="centre")
    cox = lexis.cox(lx, "a + x", cluster="centre")
    # They pool the baseline differently for the leverages.
    assert_allclose(factor.bse[["a", "x"]], cox.bse, rtol=0.01)
    assert_allclose(factor.conf_int().loc[["a", "x"]], cox.conf_int(), atol=0.01)


@each_model
def test_an_exposure_in_one_cluster_has_no_standard_error(model):
    lx = six().assign(lone=six()["centre"] == 2)
    with pytest.warns(lexis.LexisWarning, match=r"no standard error for 'lone\[T.True\]':"):
        fit = model(lx, "lone + x", cluster="centre")
    ratios = fit.ratios(["lone", "x"])
    assert ratios.iloc[0].isna().tolist() == [False, True, True, True]
    assert ratios.iloc[1].notna().all()
    assert fit.drop1()["test"].tolist() == ["none", "wald"]
    with pytest.raises(LexisError, match="too few"):
        fit.wald("lone")


def test_strata_that_are_the_clusters():
    fit = lexis.cox(six(), "x", strata="centre", cluster="centre")
    assert 4 < degrees(fit.ratios())[0] <= 5
    assert fit.survival({"x": 0, "centre": 1}, 2)[["se", "lower"]].isna().all(axis=None)
    pairs = six().assign(pair=six()["lex_id"] // 2)
    assert 3 < degrees(lexis.cox(pairs, "x", strata="pair", cluster="centre").ratios())[0] <= 5


@each_model
def test_a_pickle_has_the_same_limits_and_no_cluster(model):
    lx = follow(centres(2, each=15))
    fit = model(lx, "a + x", cluster="lex_id")
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(
        loaded.ratio({"a": 1, "x": 2}, {"a": 0, "x": 0}),
        fit.ratio({"a": 1, "x": 2}, {"a": 0, "x": 0}),
    )
    assert_allclose(loaded.wald(["a", "x"]).pvalue, fit.wald(["a", "x"]).pvalue)
    assert loaded._parameters.solution.clusters.leverages == ()


def test_tests_of_a_cox_fit_use_its_clusters():
    fit = lexis.cox(six(), "a + x", cluster="centre")
    tests = fit.tests()
    assert tests.loc["likelihood ratio", ["statistic", "pvalue"]].isna().all()
    assert_allclose(tests.loc["wald", "pvalue"], fit.wald(["a", "x"]).pvalue)
    assert_allclose(fit.check_ph(), fit.check_ph(robust=True))
    statistic, _, pvalue = fit.check_ph().loc["global"]
    assert_allclose(pvalue, scipy.stats.f.sf(statistic / (6 - statistic) * 3 / 2, 2, 3))
    assert_allclose(fit.check_ph(robust=False), lexis.cox(six(), "a + x").check_ph())
    plain = lexis.cox(six(), "a + x", cluster="centre", small_sample=False)
    assert_allclose(fit.concordance()["se"], plain.concordance()["se"] * np.sqrt(6 / 5), rtol=0.05)


@each_model
def test_bad_input(model):
    with pytest.raises(LexisError, match="at least two clusters"):
        model(six().assign(one=1), "x", cluster="one")
    with pytest.raises(LexisError, match="small_sample must be"):
        model(six(), "x", small_sample="no")
    with pytest.raises(LexisError, match="too few for its 7 degrees"):
        model(six(), "ns(x, df=7)", cluster="centre").wald("x")
