"""Columns that were made from the exposure by hand, and columns that only look so."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, g_formula


def lung():
    d = lexis.datasets.load("lung").dropna(subset="ph.ecog").rename(columns={"ph.ecog": "ecog"})
    woman, age, ecog = d["sex"] - 1, d["age"], d["ecog"].clip(upper=2)
    return lexis.Lexis(
        d.assign(
            woman=woman,
            ecog=ecog,
            woman_age=woman * age,
            centred=(woman - 0.4) * (age - 62) / 10,
            sex_age=d["sex"] * age,
            woman_log=woman * np.log(age),
            old_woman=woman * (age > 65),
            age2=age**2,
            around=(age - 60) ** 2,
            group=pd.cut(age, [0, 55, 70, 99], labels=["young", "middle", "old"]).astype(str),
            e1=1 * (ecog == 1),
            e2=ecog == 2,
            woman_e1=woman * (ecog == 1),
            size=np.linspace(1, 2, len(d)),
            size_age=np.linspace(1, 2, len(d)) * age,
            ratio=age / np.linspace(1, 2, len(d)) ** 2,
        ),
        exit={"t": "time"},
        exit_state="status",
        states={1: "Alive", 2: "Dead"},
    )


LUNG, WOMAN, AGE = lung(), {"woman": [0, 1]}, {"age": [50, 70]}


@pytest.mark.parametrize(
    ("formula", "exposure"),
    [
        ("woman + age + woman_age", WOMAN),
        ("woman + age + woman_age", AGE),
        ("woman + age + woman_age", WOMAN | {"woman_age": [0, 62]}),
        ("woman + woman_age", WOMAN),
        ("woman + age + centred", WOMAN),
        ("sex + age + sex_age", {"sex": [1, 2]}),
        ("sex + sex_age", {"sex": [1, 2]}),
        ("woman + age + woman_log", WOMAN),
        ("woman + age + old_woman", WOMAN),
        ("woman + C(ecog) + woman_e1", WOMAN),
        ("woman + woman_e1", WOMAN),
        ("age + age2", AGE),
        ("age + around", AGE),
        ("age + group", AGE),
        ("age + size + size_age", AGE),
        ("age + size + ratio", AGE),
        ("ecog + e1", {"ecog": [0, 1]}),
        ("e1 + e2", {"e1": [0, 1]}),
    ],
)
def test_a_column_made_from_the_exposure_is_not_left_behind(formula, exposure):
    fit, made = lexis.cox(LUNG, formula), formula.split()[-1]
    with pytest.raises(LexisError, match=f"'{made}'.*would not follow.*Have the formula make it"):
        g_formula(fit, LUNG, exposure, 365)


def test_the_remedies_agree():
    found = g_formula(lexis.cox(LUNG, "woman * age"), LUNG, WOMAN, 365)
    by_hand = lexis.cox(LUNG, "woman + age + woman_age")
    rows = LUNG.data.assign(woman=1, woman_age=LUNG["age"])
    assert_allclose(1 - by_hand.survival(rows, 365, average=True)["estimate"], found["estimate"][1])
    assert found["estimate"][2] == pytest.approx(-0.18, abs=0.01)
    for made, exposure, formula, own in (
        ("age + age2", AGE | {"age2": [2500, 4900]}, "age + I(age**2)", AGE),
        ("e1 + e2", {"e1": [0, 1], "e2": [False, False]}, "C(ecog)", {"ecog": [0, 1]}),
    ):
        both = g_formula(lexis.cox(LUNG, made), LUNG, exposure, 365)
        expected = g_formula(lexis.cox(LUNG, formula), LUNG, own, 365)
        assert_allclose(both[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)


MODELS = {
    "poisson": lambda lx, f: lexis.poisson(lx.split(t=100), f),
    "pickled": lambda lx, f: pickle.loads(pickle.dumps(lexis.cox(lx, f))),
    "multi-state": lambda lx, f: lexis.MultiState([lexis.poisson(lx, f)]),
    "fine_gray": lambda lx, f: lexis.fine_gray(lx, f, to_state="Dead"),
    "pseudo": lambda lx, f: lexis.pseudo_regression(lx, f, 365, state="Dead"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_knows_it_also_where_the_cohort_hides_it(name):
    model = MODELS[name](LUNG, "woman + age + woman_age")
    with pytest.raises(LexisError, match="'woman_age' is made from.*woman:age"):
        g_formula(model, LUNG.query("woman == 0"), WOMAN, 365)

    def average(rows):
        if name == "pseudo":
            return model.predict(rows, average=True)
        method = {"multi-state": "occupancy", "fine_gray": "cumulative_incidence"}
        return getattr(model, method.get(name, "survival"))(rows, 365, average=True)

    with pytest.raises(LexisError, match="'woman_age' is made from.*make it again"):
        average(LUNG.data.assign(woman=1))
    assert 0 < average(LUNG.data.query("woman == 1"))["estimate"].iloc[0] < 1


def test_a_ratio_does_not_cancel_a_column_that_would_change():
    fit = lexis.cox(LUNG, "woman + age + age2 + group + e1 + e2")
    with pytest.raises(LexisError, match="'age2' is a function of 'age'.*give both"):
        fit.effect("age")
    new, reference = {"age": 68, "age2": 68**2}, {"age": 60, "age2": 60**2}
    expected = np.exp(fit.params[["age", "age2"]] @ [8, 68**2 - 60**2])
    assert_allclose(fit.ratio(new, reference)["estimate"], expected)
    with pytest.raises(LexisError, match="'group' is a function of 'age'"):
        fit.ratio({"age": 75, "age2": 75**2}, reference)
    assert_allclose(fit.effect("e1")["estimate"][1], np.exp(fit.params["e1"]))
    with pytest.raises(LexisError, match="'woman_age' is made from"):
        lexis.poisson(LUNG, "woman + age + woman_age").effect("woman")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("formula", "exposure"),
    [
        ("x + near", {"x": [0, 1]}),
        ("a + nearly_a", {"a": [0, 1]}),
        ("a + parity + pregnant + x", {"a": [0, 1]}),
        ("a + x + x2 + high", {"a": [0, 1]}),
        ("high + x", {"high": [0, 1]}),
        ("pollution + deprivation + urban", {"pollution": [0, 0.1]}),
        ("a + pollution + ward_size", {"a": [0, 1]}),
        ("urban + re(centre)", {"urban": [0, 1]}),
        ("two * x", {"two": [1, 2]}),
    ],
)
def test_confounders_that_are_correlated_or_nested_are_no_such_columns(formula, exposure, seed):
    rng, n = np.random.default_rng(seed), 600
    x, a, centre = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 12, n)
    pollution = rng.normal(size=12)
    parity = a * rng.poisson(1, n)
    frame = pd.DataFrame({"x": x, "a": a, "centre": centre, "parity": parity}).assign(
        time=rng.exponential(size=n),
        dead=1,
        near=x + rng.normal(0, 0.02, n),
        nearly_a=a ^ (rng.random(n) < 0.03),
        pregnant=1 * (parity > 2),
        x2=x**2,
        high=1 * (x > 0.5),
        pollution=pollution[centre],
        deprivation=(pollution + rng.normal(0, 0.3, 12))[centre],
        urban=1 * (pollution + rng.normal(0, 0.5, 12) > 0)[centre],
        ward_size=rng.normal(size=(12, 2))[centre, a],
        two=a + 1,
        two_x=(a + 1) * x,
    )
    lx = lexis.Lexis(frame, exit={"t": "time"}, exit_state="dead", entry_state=0)
    assert np.isfinite(g_formula(lexis.poisson(lx, formula), lx, exposure, 1)["estimate"]).all()
