"""Regions and panels beside the general paths, which evaluate the formula at every moment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.fitting.set_up import ModelData
from lexis.models.cox import panels, risk_table
from lexis.models.poisson import estimate, likelihood, model, regions
from tests.support import register

pytestmark = pytest.mark.filterwarnings("ignore::lexis.LexisWarning")

POLYNOMIAL = [
    "ns(age, df=4)",
    "ns(period, df=2):sex",
    "bs(followup, df=4)",
    "bs(age, df=3, degree=1):treated",
    "ns(tfi, knots=[0, 1, 4]) + lex_state",
    "ns(age, df=2):ns(followup, df=2)",
    "ns(period - age / 2, df=3)",
    "I(age - 60):bmi",
    "np.maximum(age - 70, 0)",
    "band(period, [2000, 2008])",
    "I(followup > 5):ns(age, df=2)",
    "ns(bmi, df=2):followup",
]
CURVED = [
    "log(age)",
    "treated:log(followup + 0.1)",
    "bmi:sqrt(followup)",
    "ns(log(age), df=3)",
    "I((period - 2000) ** 2)",
    "np.sin(age / 3)",
    "treated:brief(followup)",
    "C(stage(age))",
]
YEARLY = {"age": 1, "period": [2000, 2008], "followup": [5]}
START = {"age": 61.5, "period": 1996, "followup": 0, "tfi": 0, "lex_state": "Well"}
START |= {"sex": "male", "treated": 1, "bmi": 27, "smoking": "never"}


def brief(time):
    return 1.0 * ((time > 3.1) & (time < 3.6))


def stage(age):
    return np.where(age < 66.6, "early", "late")


def cohort():
    lx = register(1500, seed=2)
    return lx.assign(w=1 + lx["lex_id"] % 3 / 2, family=lx["lex_id"] // 4)


def random_formula(rng, terms):
    return " + ".join(["sex", "treated", *rng.choice(terms, rng.integers(1, 4), replace=False)])


def assert_same_fit(fit, expected):
    # The errors come from the last pass, which is within 3e-5 standard errors of the maximum.
    assert_allclose((fit.params - expected.params).dropna() / expected.bse.dropna(), 0, atol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_regions_on_random_formulas(seed, monkeypatch):
    rng, lx, made = np.random.default_rng(seed), cohort(), []
    formula = random_formula(rng, POLYNOMIAL[:9]) + " + " + rng.choice([*POLYNOMIAL[9:], "1"])
    options = [
        {},
        {"sampling_weights": "w"},
        {"cluster": "family"},
        {"split": YEARLY, "at": "start"},
    ]
    monkeypatch.setattr(estimate, "_WORTH_A_PILOT", [0, np.inf][seed // 4 % 2])
    monkeypatch.setattr(
        model, "region_batch", lambda *a: made.append(regions.region_batch(*a)) or made[-1]
    )
    fit = lexis.poisson(lx, formula, **options[seed % 4])
    assert made and all(made)
    monkeypatch.setattr(model, "_WORTH_REGIONS", np.inf)
    assert_same_fit(fit, lexis.poisson(lx, formula, **options[seed % 4]))


@pytest.mark.parametrize("term", ["log(age)", "I(age**2)", "fp(age, [0.5, 2])"])
def test_a_curved_term_takes_the_general_path(term, monkeypatch):
    monkeypatch.setattr(model, "region_batch", None)
    assert np.isfinite(lexis.poisson(cohort(), f"ns(period, df=2) + {term}").params).all()


def both_ways(monkeypatch, *arguments, **options):
    fits = []
    monkeypatch.setattr(risk_table, "_WORTH_A_PANEL", 0.3)
    for many in (0, np.inf):
        monkeypatch.setattr(panels, "MANY_PAIRS", many)
        fits.append(lexis.cox(*arguments, **options))
    return fits


@pytest.mark.parametrize("seed", range(20))
def test_panels_on_random_formulas(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    formula = (
        f"{random_formula(rng, POLYNOMIAL + CURVED)} + {(POLYNOMIAL + CURVED)[seed]} + bmi:age"
    )
    options = [
        {},
        {"sampling_weights": "w"},
        {"cluster": "family", "strata": "treated"},
        {"ties": "efron"},
    ]
    options = options[seed % 4] | {"scale": rng.choice(["followup", "age"])}
    fit, expected = both_ways(monkeypatch, cohort(), formula, **options)
    assert_same_fit(fit, expected)
    assert fit.llnull == pytest.approx(expected.llnull, abs=1e-6)
    assert fit._table.has_panels or "brief" in formula


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("formula", ["sex + ns(age, df=3)", "bmi + bmi:log(followup)"])
def test_all_that_a_fit_with_panels_gives(formula, ties, monkeypatch):
    lx = cohort()
    people = lx.data.groupby("lex_id").agg(
        {"age": "first", "lex_dur": "sum", "lex_next": "last", "sex": "first", "bmi": "first"}
    )
    lx = lexis.Lexis(
        people.rename(columns={"lex_dur": "years", "lex_next": "end"}).reset_index(drop=True),
        entry={"followup": 0, "age": "age"},
        duration=np.ceil(people["lex_dur"].to_numpy() * 12) / 12,
        exit_state=(people["lex_next"] == "Dead").to_numpy(),
    )
    options = {"scale": "followup", "ties": ties, "cluster": "lex_id"}
    fit, expected = both_ways(monkeypatch, lx.split(age=10), formula, **options)
    assert fit._table.has_panels
    for ask in (
        *(lambda f, k=k: f.residuals(k) for k in ("martingale", "dfbeta", "schoenfeld")),
        lambda f: f.check_ph("rank"),
        lambda f: f.cumulative(START, [1, 7, 20]).iloc[:, -4:],
        lambda f: f.survival(START, [1, 7, 20], method="kalbfleisch-prentice").iloc[:, -4:],
        lambda f: lexis.MultiState([f]).occupancy(pd.Series(START).drop("lex_state").to_dict(), 9)[
            "se"
        ],
        lambda f: f.loglik(4 * expected.params),
    ):
        assert_allclose(ask(fit), ask(expected), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("formula", ["bmi * log(followup)", "ns(age, df=3) + period + cohort"])
def test_panels_find_the_same_aliased_columns(formula, monkeypatch):
    lx = cohort().assign(cohort=lambda rows: rows["period"] - rows["age"])
    fit, expected = both_ways(monkeypatch, lx, formula, scale="followup")
    assert fit._table.has_panels and expected._parameters.solution.aliased.sum() == 1
    assert_allclose(fit._parameters.solution.beta, expected._parameters.solution.beta, atol=1e-6)
    assert_same_fit(fit, expected)


def test_panels_with_an_infinite_estimate(monkeypatch):
    lx = cohort()
    lx = lx.assign(
        safe=~(lx["lex_next"] == "Dead").groupby(lx["lex_id"]).transform("any") & (lx["bmi"] > 30)
    )
    fit, expected = both_ways(monkeypatch, lx, "ns(age, df=3) + safe", scale="followup")
    assert fit.params["safe[T.True]"] == -np.inf
    assert_allclose(fit.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    "fit", [lexis.poisson, lambda lx, formula: lexis.cox(lx, formula, scale="followup")]
)
def test_neither_threads_nor_a_split_change_a_fast_fit(fit):
    lx, formula, found = register(20_000), "sex + ns(age, df=4) + bmi:period", []
    try:
        for threads in (1, 3):
            lexis.set_threads(threads)
            found.append(fit(lx, formula))
    finally:
        lexis.set_threads(None)
    assert found[0].cov_params().equals(found[1].cov_params())
    assert found[0].params.equals(found[1].params)
    assert_same_fit(fit(lx.split(tfi=2), formula), found[0])


def test_the_events_are_counted_in_batches_of_bounded_size(monkeypatch):
    sizes, event_sums = [], model.PoissonModel.event_sums

    def counted(self, records, by_level):
        sizes.append(len(records) * len(self.centre))
        return event_sums(self, records, by_level)

    monkeypatch.setattr(model.PoissonModel, "event_sums", counted)
    monkeypatch.setattr(likelihood, "_NUMBERS_IN_A_BATCH", 5000)
    lexis.poisson(register(3000), "ns(age, df=9) + ns(period, df=9)")
    assert 2500 < max(sizes) <= 5000


def test_a_start_from_a_kept_sample_changes_no_result(monkeypatch):
    lx, formula = register(20_000), "ns(age, df=4) + ns(period, df=3) + sex + smoking"
    whole, sizes, thinned = lexis.poisson(lx, formula), [], ModelData.thinned
    monkeypatch.setattr(ModelData, "thinned", lambda d, n: sizes.append(n) or thinned(d, n))
    monkeypatch.setattr(estimate, "_KEPT_SAMPLE", 10_000)
    sampled = lexis.poisson(lx, formula)
    assert len(sizes) == 2
    assert_allclose(sampled.params, whole.params, rtol=1e-9)
    assert_allclose(sampled.bse, whole.bse, rtol=1e-6)
