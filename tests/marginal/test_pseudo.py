"""Pseudo-values, their regression and their residuals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import FORMULA, competing, follow, records
from tests.nonparametric import studies

COHORT = competing(np.random.default_rng(4), 300, digits=1)


def plain_estimate(end, to, states, time, area):
    shares, reached, total = {"Well": 1.0, "Ill": 0.0, "Dead": 0.0}, 0.0, 0.0
    for moment in np.unique(end[end <= time]):
        total += (moment - reached) * sum(shares[s] for s in states)
        reached, each = moment, shares["Well"] / (end >= moment).sum()
        for state in to[(end == moment) & (to != "none")]:
            shares[state] += each
            shares["Well"] -= each
    share = sum(shares[s] for s in states)
    return total + (time - reached) * share if area else share


@pytest.mark.parametrize("tail", [["Ill", "Dead"], ["none", "Ill"], ["none", "none"], ["Dead"]])
@pytest.mark.parametrize("measure", ["occupancy", "length_of_stay"])
@pytest.mark.filterwarnings("ignore:Only one person:lexis.LexisWarning")
def test_each_value_is_that_of_refitting(tail, measure):
    end = np.array([1, 1, 1, 2, 2, 3, 4, 4, 5] + [6] * len(tail), dtype=float)
    to = np.array(["Ill", "Dead", "none", "Ill", "Ill", "none", "Dead", "none", "Ill", *tail])
    n, times, area = len(end), [6, 0, 1, 2.5, 5, 1], measure == "length_of_stay"
    lx = follow(studies.records(np.arange(n), 0, end, "Well", to, 0))
    for states in (["Well"], ["Ill"], ["Well", "Dead"]):
        expected = [
            n * plain_estimate(end, to, states, t, area)
            - (n - 1) * plain_estimate(np.delete(end, i), np.delete(to, i), states, t, area)
            for i in range(n)
            for t in times
        ]
        values = lexis.pseudo_values(lx, times, state=states, measure=measure)
        assert_allclose(values["value"], expected, atol=1e-12)


def test_without_censoring_a_value_is_the_outcome_even_in_a_large_cohort():
    end = np.random.default_rng(5).exponential(size=100_000)
    lx = lexis.Lexis(pd.DataFrame({"end": end, "dead": 1}), exit={"t": "end"}, exit_state="dead")
    values = lexis.pseudo_values(lx, [1, 99], state=0, measure="length_of_stay")["value"]
    assert_allclose(values, np.minimum(end[:, None], [1, 99]).ravel(), atol=1e-7)


def test_the_approximate_jackknife_is_labelled_and_near_the_exact_one():
    lx = studies.follow("bladder1").query("lex_id <= 40")
    values = lexis.pseudo_values(lx, 20, state="Recurrence", measure="mean_count")
    assert set(values["method"]) == {"infinitesimal jackknife"}

    def count(part):
        return lexis.mean_count(part, to_state="Recurrence", times=20)["estimate"][0]

    n, whole = len(values), count(lx)
    exact = [n * whole - (n - 1) * count(lx[lx["lex_id"] != i]) for i in values["lex_id"]]
    assert_allclose(values["value"].mean(), whole)
    assert 0 < np.abs(values["value"] - exact).max() < 0.03 * np.std(exact)


@pytest.mark.parametrize(
    ("name", "state", "measure"),
    [
        ("bladder1", "Dead", "length_of_stay"),
        ("bladder1", "Recurrence", "mean_count"),
        ("mgus2", "Ill", "occupancy"),
    ],
)
def test_splits_shuffles_and_ids_change_nothing(name, state, measure):
    frame = records(name).query("id < 400")
    odd = frame.sample(frac=1, random_state=0).set_axis([0] * len(frame))
    odd = odd.assign(id=odd["id"].map("p{:04}".format), a=odd["a"].astype("Int64"))
    both = [studies.follow(name, frame), studies.follow(name, odd).split(t=7)]
    asked = {"times": [120 if name == "mgus2" else 40, 24], "state": state, "measure": measure}
    values = [lexis.pseudo_values(lx, **asked).sort_values(["lex_id", "time"]) for lx in both]
    assert_allclose(values[0]["value"], values[1]["value"], atol=1e-10)
    fits = [lexis.pseudo_regression(lx, "C(a) + b", **asked) for lx in both]
    assert_frame_equal(fits[0].conf_int(), pickle.loads(pickle.dumps(fits[1])).conf_int())


def test_an_effect_at_each_time_is_that_of_separate_fits():
    lx, options = follow(COHORT), {"state": "Ill", "link": "cloglog"}
    joint = lexis.pseudo_regression(lx, "C(t):a", [2, 1], **options)
    apart = [lexis.pseudo_regression(lx, "a", time, **options) for time in (1, 2)]
    assert_allclose(joint.ratios(), pd.concat([fit.ratios() for fit in apart]), rtol=1e-8)
    assert_allclose(joint.predict({"a": 1})[1:], apart[1].predict({"a": 1}), rtol=1e-8)
    shared = lexis.pseudo_regression(lx, "a", [1, 2], **options)
    assert list(shared.params.index) == ["C(t)[1.0]", "C(t)[2.0]", "a"]
    assert_allclose(shared.ratio({"a": 1}, {"a": 0}).iloc[:, 1:], shared.ratios())


def test_statsmodels_finds_the_same_root_from_its_own_start():
    fit = lexis.pseudo_regression(follow(COHORT), FORMULA, [1, 2], state="Ill", link="logit")
    handed = fit.to_statsmodels()
    again = handed.model.fit(start_params=np.zeros(len(fit.params)), ctol=1e-10)
    for theirs in (handed, again):
        assert_allclose([theirs.params, theirs.bse], [fit.params, fit.bse], rtol=1e-7)


def test_units_and_aliased_columns_change_nothing():
    lx = follow(COHORT.assign(year=2000 + COHORT["b"] / 100, twice=2 * COHORT["b"] + 1))
    plain = lexis.pseudo_regression(lx, "b", 1, state="Ill", link="log")
    with pytest.warns(LexisWarning, match="'twice' is aliased"):
        fit = lexis.pseudo_regression(lx, "year + twice", 1, state="Ill", link="log")
    assert fit.params.isna().all()
    rescaled = lexis.pseudo_regression(lx, "year", 1, state="Ill", link="log")
    assert_allclose(rescaled.bse["year"], 100 * plain.bse["b"], rtol=1e-7)
    predicted = fit.predict({"year": 2000.01, "twice": 3})
    assert_allclose(predicted.iloc[:, -4:], plain.predict({"b": 1}).iloc[:, -4:], rtol=1e-5)


@pytest.mark.parametrize("link", ["log", "logit", "cloglog"])
@pytest.mark.parametrize("censored", [True, False])
def test_a_group_without_events_has_no_ratio(link, censored):
    frame = COHORT if censored else COHORT.replace({"to": {"none": "Dead"}})
    lx = follow(frame.assign(safe=(frame["to"] == "Dead") & (frame["a"] == 1)))
    for formula in ("safe", "I(~safe) + b"):
        with pytest.raises(LexisError, match="no finite estimate"):
            lexis.pseudo_regression(lx, formula, 1, state="Ill", link=link)


@pytest.mark.parametrize(
    ("state", "measure", "link", "name"),
    [
        ("Dead", "occupancy", "identity", "risk difference"),
        ("Ill", "occupancy", "log", "risk ratio"),
        ("Dead", "occupancy", "logit", "odds ratio"),
        ("Well", "occupancy", "cloglog", "ratio of -log(1 - probability)"),
        ("Well", "length_of_stay", "identity", "mean time difference"),
        ("Dead", "mean_count", "log", "mean count ratio"),
    ],
)
def test_the_summary_names_the_effect(state, measure, link, name):
    fit = lexis.pseudo_regression(follow(COHORT), "a", 1, state=state, measure=measure, link=link)
    assert fit.summary().count(name) == 2


def test_differences_are_never_shown_as_ratios_nor_impossible_values_as_risks():
    fit = lexis.pseudo_regression(follow(COHORT), "a", 1, state="Dead")
    for ask in (fit.ratios, lambda: fit.ratio({"a": 1}, {"a": 0})):
        with pytest.raises(LexisError, match="risk difference"):
            ask()
    with pytest.warns(LexisWarning, match="cannot have"):
        assert fit.predict({"a": 9})[["lower", "upper"]].stack().between(0, 1).all()


@pytest.mark.parametrize(
    "model",
    [
        lambda lx: lexis.cox(lx, "age", strata="sex"),
        lambda lx: lexis.cox(lx, "C(sex) + age:log(tfe)"),
        lambda lx: lexis.poisson(lx, "ns(tfe, df=3) + age + C(sex)"),
    ],
)
def test_residuals_compare_each_person_with_the_fit(lung, model):
    lx, times = lung.query("lex_id <= 60"), [400, 200]
    fit = model(lx)
    residuals = lexis.pseudo_residuals(fit, lx.split(tfe=150), times)
    survival = fit.survival(lx.data[["age", "sex"]], times)["estimate"]
    difference = lexis.pseudo_values(lx, times, state="Alive")["value"] - survival
    assert_allclose(residuals["residual"], difference, atol=1e-10)
    assert_allclose(residuals["standardized"], difference / np.sqrt(survival * (1 - survival)))
    assert residuals["age"].tolist() == lx["age"].repeat(2).tolist()


def test_residuals_of_a_model_on_age_are_on_time_since_entry():
    mgus = lexis.datasets.load("mgus2").query("age > 60")
    lx = lexis.Lexis(
        mgus, entry={"age": "age", "years": 0}, duration=mgus["futime"] / 12, exit_state="death"
    )
    fit = lexis.cox(lx, "sex", scale="age")
    with pytest.raises(LexisError, match="late entry on 'age'"):
        lexis.pseudo_residuals(fit, lx, 70)
    residuals = lexis.pseudo_residuals(fit, lx, 2, scale="years")
    expected = fit.survival(lx.data[["age", "sex"]][:30], 2)["estimate"]
    assert_allclose(residuals["predicted"][:30], expected)


def test_the_plot_shows_a_missed_curvature():
    rng = np.random.default_rng(6)
    x = rng.uniform(-2, 2, 3000)
    frame = pd.DataFrame({"$x$": x, "x": x, "end": rng.exponential(np.exp(-(x**2) / 2)), "dead": 1})
    lx = lexis.Lexis(frame.assign(side=x > 0), exit={"t": "end"}, exit_state="dead")
    wrong, right = (lexis.pseudo_residuals(lexis.cox(lx, f), lx, 0.5) for f in ("x", "I(x**2)"))
    ax = lexis.plot.pseudo_residuals(wrong, "$x$")
    assert ax.get_xlabel() == r"\$x\$"
    smooth = ax.lines[0].get_ydata()
    assert smooth[50] > 0.15 > -0.15 > max(smooth[0], smooth[-1])
    assert abs(lexis.plot.pseudo_residuals(right, "x").lines[0].get_ydata()).max() < 0.06
    means = lexis.plot.pseudo_residuals(wrong, "side", standardized=True).lines[0].get_ydata()
    assert_allclose(means, wrong.groupby("side")["standardized"].mean())
    with pytest.raises(LexisError, match="no column 'y'"):
        lexis.plot.pseudo_residuals(wrong, "y")
