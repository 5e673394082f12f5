"""A pickled fit holds nobody's id or record, and gives the same numbers or says that it cannot."""

import copy
import pickle
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError
from lexis.models.cox import influence
from lexis.models.marginal import aalen, weighted_model

pytestmark = pytest.mark.filterwarnings("ignore::lexis.LexisWarning")
FIRST_ID = 7_301_000_000_000
NEEDS_RECORDS = "which a pickled fit does not hold"


@cache
def people(n=420, text=True):
    """The first 420 persons' exits repeat, so that more persons bring no more event times."""
    rng = np.random.default_rng(3)
    number, pair = FIRST_ID + 1009 * np.arange(n), np.arange(n) // 2
    x = rng.normal(size=420)
    wait = rng.exponential(12 / np.exp(0.4 * x) / rng.gamma(2, 0.5, 210).repeat(2))
    exit = np.ceil(np.minimum(wait, rng.uniform(3, 12, 420)))
    to = np.where(wait > exit, "Well", np.where(rng.random(420) < 0.7, "Dead", "Other"))
    x, exit, to = (np.resize(values, n) for values in (x, exit, to))
    ids = pd.Series(number).map("P{}".format) if text else pd.Series(number)
    frame = pd.DataFrame(
        {
            "id": ids,
            "own": ids.astype("category") if text else ids,
            "pair": ids[2 * pair].to_numpy(),
            "x": x + rng.normal(0, 0.1, n),
            "gappy": np.where(np.arange(n) % 60 == 7, np.nan, rng.normal(size=n)),
            "sex": np.array(["F", "M"])[np.arange(n) % 2],
            "centre": pair % 6,
            "born": 1930.0 + rng.integers(0, 30, n),
            "age": 60.0 + rng.integers(0, 10, n),
            "w": rng.uniform(0.5, 2, n),
            "pop": rng.uniform(0.005, 0.01, n),
            "exit": exit,
            "to": to,
            "drawn": np.arange(n) % 3 == 0,
        }
    )
    return frame.assign(dead=frame["to"] == "Dead").set_index(ids.rename(None))


def follow(frame):
    entry = {"t": 0, "age": "age", "period": frame["born"] + frame["age"]}
    return lexis.Lexis(
        frame, entry=entry, exit={"t": "exit"}, entry_state="Well", exit_state="to", id="id"
    )


def recurring(lx):
    visits = lx.data[["lex_id", "lex_dur"]].merge(pd.DataFrame({"t": [1.5, 2.5, 4.5]}), "cross")
    visits = visits.query("t < lex_dur").iloc[::2]
    return lx.cut_events(visits, id="lex_id", time="t", state="Visit", recurrent=True, scale="t")


def cox(lx, formula="x + sex", **options):
    return lexis.cox(lx, formula, **{"scale": "t", "to_state": "Dead"} | options)


def poisson(lx, formula="x + sex", **options):
    return lexis.poisson(lx, formula, **{"to_state": "Dead"} | options)


def fine_gray(lx, **options):
    return lexis.fine_gray(lx, "x + sex + gappy", scale="t", to_state="Dead", **options)


def with_a_list(lx):
    exposed = lx["own"].tolist()[:-150]  # noqa: F841  (the formula reads it)
    return lexis.poisson(lx, "x + sex + I(own.isin(exposed))", to_state="Dead")


def in_partitions(frame):
    dask = pytest.importorskip("dask.dataframe")
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        parts = dask.from_pandas(frame.drop(columns="own").reset_index(drop=True), npartitions=2)
        return poisson(lexis.Partitioned(parts, follow), "band(t, [0, 5, 10]) + x + sex + gappy")


TIMES, NEW = [2, 5, 9], pd.DataFrame({"x": [0.5, -1], "sex": ["F", "M"], "gappy": 0.1, "centre": 2})
START = NEW.assign(t=0, age=62, period=2000)
TYPICAL = START.assign(pair="none (effect 0)")
# Each takes the follow-up and the frame. The words name what it has lost with its records.
FITS = {
    "poisson": (lambda lx, _: poisson(lx, "ns(t, df=2) + x + sex + gappy"), "drop1 glm"),
    "poisson, robust": (
        lambda lx, _: poisson(lx, "band(t, [0, 4, 8]) + x + sex", cluster="pair"),
        "glm",
    ),
    "poisson, many robust levels": (
        lambda lx, _: poisson(lx, "band(t) + x + sex", split={"t": 0.125}, sampling_weights="w"),
        "glm",
    ),
    "poisson, smooth": (
        lambda lx, _: poisson(lx, "s(t, k=4, adapt=False) + x + sex + re(centre)"),
        "",
    ),
    "poisson, frailty": (lambda lx, _: poisson(lx, "x + sex + re(pair, 'gamma')"), "effects"),
    "poisson, own frailty": (
        lambda lx, _: poisson(recurring(lx), "x + sex + re(lex_id)", to_state="Visit"),
        "effects",
    ),
    "poisson, the caller's list": (
        lambda lx, _: with_a_list(lx),
        "drop1 glm table",
    ),
    "table": (
        lambda _, f: lexis.poisson(f, "x + sex + gappy", events="dead", exposure="exit", scales=[]),
        "drop1 glm",
    ),
    "partitions": (lambda _, f: in_partitions(f), ""),
    "excess": (lambda lx, _: poisson(lx, "t + x + sex", excess="pop"), "drop1"),
    "smr": (lambda lx, _: poisson(lx, expected="pop"), "drop1 glm"),
    "age, period, cohort": (
        lambda lx, _: lexis.age_period_cohort(lx, df=2),
        "drop1 glm",
    ),
    "cox": (lambda lx, _: cox(lx, "x + sex + gappy", strata="centre"), "drop1 cox"),
    "cox, time": (lambda lx, _: cox(lx, "x + sex + x:log(t)", ties="efron"), "drop1 cox"),
    "cox, recurrent": (
        lambda lx, _: cox(recurring(lx), to_state="Visit", robust=False),
        "drop1 cox",
    ),
    "cox, robust": (lambda lx, _: cox(lx, strata="centre", cluster="pair"), "cox"),
    "cox, robust, time": (
        lambda lx, _: cox(lx, "x + sex + x:log(t)", sampling_weights="w", ties="efron"),
        "cox",
    ),
    "cox, frailty": (
        lambda lx, _: cox(lx, "s(x, k=4, adapt=False) + sex + re(pair)"),
        "cox effects",
    ),
    "cox, own frailty": (lambda lx, _: cox(lx, "x + sex + re(own, 'gamma')"), "cox effects"),
    "cox, matched": (lambda lx, _: cox(lx, strata="pair"), "drop1 cox baseline"),
    "case-cohort": (
        lambda lx, f: lexis.case_cohort(
            lx, "x + sex", subcohort="drawn", cohort_size=len(f), scale="t", to_state="Dead"
        ),
        "",
    ),
    "clogit": (
        lambda _, f: lexis.clogit(f, "x + sex + gappy", case="dead", strata="pair"),
        "drop1 loglik",
    ),
    "fine_gray": (lambda lx, _: fine_gray(lx), "lost"),
    "fine_gray, strata": (
        lambda lx, _: fine_gray(lx, strata="centre", cluster="pair", censoring="sex"),
        "lost",
    ),
    "fine_gray, matched": (lambda lx, _: fine_gray(lx, strata="pair"), ""),
    "ghosh_lin": (
        lambda lx, _: lexis.ghosh_lin(recurring(lx), "x + sex", scale="t", to_state="Visit"),
        "",
    ),
    "pseudo": (
        lambda lx, _: lexis.pseudo_regression(
            lx, "x + sex", TIMES, state="Dead", scale="t", link="logit"
        ),
        "glm",
    ),
    "aalen": (lambda lx, _: lexis.aalen_additive(lx, "x + sex + gappy", scale="t"), ""),
    "aalen, robust": (
        lambda lx, _: lexis.aalen_additive(lx, "x + sex", scale="t", robust=True),
        "",
    ),
    "multistate": (
        lambda lx, _: lexis.MultiState([cox(lx), poisson(lx, "x + re(pair)", to_state="Other")]),
        "",
    ),
}


def in_states(fit):
    model = lexis.MultiState({("Well", "Dead"): fit, ("Well", "Other"): 0.02})
    return model.occupancy(TYPICAL, TIMES)


ASKED = {
    "repr": repr,
    "summary": lambda fit: str(fit.summary()),
    "ratios": lambda fit: fit.ratios(),
    "covariance": lambda fit: fit.cov_params(),
    "table": lambda fit: fit.table(),
    "ratio": lambda fit: fit.ratio({"x": 1}, {"x": 0}),
    "effect": lambda fit: fit.effect("sex"),
    "wald": lambda fit: pd.Series(vars(fit.wald("x"))),
    "tests": lambda fit: fit.tests(),
    "smooths": lambda fit: fit.smooths(),
    "effects": lambda fit: fit.random_effects(),
    "rate": lambda fit: fit.rate(START),
    "survival": lambda fit: fit.survival(START, TIMES),
    "own times": lambda fit: fit.survival(START),
    "product limit": lambda fit: fit.survival(START, TIMES, method="kalbfleisch-prentice"),
    "later": lambda fit: fit.cumulative(START.assign(t=3), TIMES),
    "average": lambda fit: fit.survival(START, TIMES, average=True),
    "baseline": lambda fit: fit.baseline(),
    "states": in_states,
    "occupancy": lambda fit: fit.occupancy(TYPICAL, TIMES),
    "simulated": lambda fit: fit.simulate(TYPICAL, n=20, horizon=5, seed=1).data,
    "incidence": lambda fit: fit.cumulative_incidence(NEW),
    "mean incidence": lambda fit: fit.cumulative_incidence(NEW, TIMES, average=True),
    "count": lambda fit: fit.mean_count(NEW, TIMES),
    "g-formula": lambda fit: lexis.g_formula(fit, START, {"x": [0, 1]}, TIMES),
    "lost": lambda fit: lexis.g_formula(
        fit, TYPICAL, {"x": [0, 1]}, 5, measure="length_of_stay", states="Dead"
    ),
    "predict": lambda fit: fit.predict(NEW),
    "additive": lambda fit: fit.cumulative_effects(),
    "drift": lambda fit: pd.concat([fit.drift(), fit.effects(), fit.models()]),
    "drop1": lambda fit: fit.drop1(),
    "glm": lambda fit: fit.to_statsmodels().params,
    "residuals": lambda fit: fit.residuals(),
    "cox": lambda fit: fit.check_ph(),
    "cox ": lambda fit: fit.concordance(),
    "loglik": lambda fit: pd.Series(fit.loglik(fit.params)),
}


@cache
def fitted(name, n=420, text=True):
    frame = people(n, text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return FITS[name][0](follow(frame), frame)


def answers(fit):
    """What the fit gives, of all that some kind of fit does."""
    found = {}
    for name, ask in ASKED.items():
        try:
            found[name] = ask(fit)
        except (AttributeError, TypeError, LexisError):
            continue
    return found


@cache
def answered(name):
    return answers(fitted(name))


def assert_same(found, expected):
    if isinstance(expected, str):
        assert found == re.sub(r" \((ids|rows) 'P.*?\)", "", expected)
    else:
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), rtol=1e-9)


def assert_names_nobody(stored, frame, covariates=("x", "gappy", "w", "pop")):
    assert b"P7301" not in stored
    assert b"7301000" not in stored
    numbers = FIRST_ID + 1009 * np.arange(len(frame))
    assert not count_held(stored, numbers, size=6) + count_held(stored, numbers.astype(float))
    for name in covariates:
        assert count_held(stored, frame[name].dropna().to_numpy()) <= 7  # range, median and knots


def count_held(stored, values, size=8):
    """How many of the values are among the bytes, in either order of their first `size`."""
    runs = {stored[k : k + size] for k in range(len(stored))}
    return sum(not runs.isdisjoint({v.tobytes()[:size], v.tobytes()[::-1]}) for v in values)


@pytest.mark.parametrize("name", FITS)
def test_the_bytes_name_nobody(name):
    answered(name)  # so that anything is cached that can be
    assert_names_nobody(pickle.dumps(fitted(name)), people())
    assert_names_nobody(pickle.dumps(fitted(name, 1680, text=False)), people(1680, False))


@pytest.mark.parametrize("name", FITS)
def test_the_size_does_not_grow_with_the_persons(name):
    small, large = fitted(name), fitted(name, 1680, text=False)
    assert len(pickle.dumps(large)) - len(pickle.dumps(small)) < 420  # a third of a byte each


@pytest.mark.parametrize("name", FITS)
def test_the_numbers_are_the_same_or_refused(name):
    fit, lost = fitted(name), {"residuals", *FITS[name][1].split()}
    lost |= {"loglik"} if "cox" in lost else set()
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    expected = answered(name)
    assert len(expected) >= 4
    for asked, answer in expected.items():
        if asked.strip() in lost:
            with pytest.raises(LexisError, match=NEEDS_RECORDS):
                ASKED[asked](again)
        else:
            assert_same(ASKED[asked](again), answer)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("name", ["poisson", "cox, frailty", "fine_gray", "aalen", "multistate"])
def test_copies_and_the_original_keep_everything(name, copied):
    expected, fit = answered(name), FITS[name][0](follow(people()), people())
    pickle.dumps(fit)
    found = answers(copied(fit))
    assert list(found) == list(expected)
    for asked, answer in expected.items():
        assert found[asked] == answer if isinstance(answer, str) else found[asked].equals(answer)


@pytest.mark.parametrize("model", [poisson, cox])
@pytest.mark.parametrize("text", [True, False])
@pytest.mark.parametrize("term", ["re(lex_id)", "re(own):x", "re(pair, 'gamma')", "C(own)"])
def test_the_persons_of_a_small_cohort_become_numbers(model, text, term):
    frame = people(420, text)
    fit = model(
        recurring(follow(frame[:40])),
        f"age + {term}" if model is poisson else f"x + {term}",
        to_state="Visit",
    )
    assert_names_nobody(stored := pickle.dumps(fit), frame)
    again = pickle.loads(stored)
    np.testing.assert_array_equal(again.params, fit.params)
    assert again.params.index.is_unique
    assert "Visit" in str(again.summary())
    variable = "age" if model is poisson else "x"
    if term != "re(own):x" or model is poisson:
        pair = {variable: 61}, {variable: 60}
        assert_same(again.ratio(*pair), fit.ratio(*pair))
    start = {"age": 60, "x": 0.5, "t": 0}
    if term != "C(own)":
        assert_same(again.cumulative(start, 3), fit.cumulative(start, 3))
    named = start | dict.fromkeys(["lex_id", "own", "pair"], frame["id"].iloc[0])
    assert len(fit.cumulative(named, 3)) == 1
    with pytest.raises(LexisError, match=f"the persons' values of .*{NEEDS_RECORDS}"):
        again.cumulative(named, 3)


def test_a_large_robust_cox_fit_keeps_its_curves_from_entry(monkeypatch):
    monkeypatch.setattr(influence, "_MOST_JUMPS", 0)
    fit = cox(follow(people()), strata="centre", cluster="pair", to_state=None)
    again = pickle.loads(pickle.dumps(fit))
    for asked in ("survival", "own times", "product limit", "average", "baseline", "g-formula"):
        assert_same(ASKED[asked](again), ASKED[asked](fit))
    with pytest.raises(LexisError, match=f"sandwich error.*{NEEDS_RECORDS}"):
        ASKED["later"](again)
    with pytest.raises(LexisError, match=f"sandwich error.*{NEEDS_RECORDS}"):
        in_states(pickle.loads(pickle.dumps(fitted("cox, robust"))))


@pytest.mark.parametrize(
    ("name", "asked"), [("fine_gray, strata", "incidence"), ("aalen, robust", "additive")]
)
def test_errors_that_take_too_long_to_store_are_refused(name, asked, monkeypatch):
    for module in (aalen, weighted_model):
        monkeypatch.setattr(module, "MOST_STEPS", 0)
    again = pickle.loads(pickle.dumps(FITS[name][0](follow(people()), people())))
    assert_same(str(again.summary()), str(fitted(name).summary()))
    with pytest.raises(LexisError, match=NEEDS_RECORDS):
        ASKED[asked](again)


def test_pickled_fits_compare_and_still_know_of_recurrence():
    lx = follow(people())
    fits = [cox(lx, "x"), cox(lx, "x + sex")]
    assert lexis.compare(*pickle.loads(pickle.dumps(fits))) == lexis.compare(*fits)
    again = pickle.loads(pickle.dumps(cox(recurring(lx), to_state=["Visit", "Dead", "Other"])))
    with pytest.raises(lexis.LexisError, match=r"at risk again after the event \(\d+ persons\)"):
        again.survival(START, 3)


def test_frames_of_results_name_nobody():
    lx = follow(people())
    results = (
        lexis.reproduce_cox(lx, "x + sex", scale="t", to_state="Dead"),
        lexis.aalen_johansen(lx, scale="t", by="sex"),
        lexis.tabulate(lx, split={"t": 5}, by="sex"),
        lexis.g_formula(fine_gray(lx), lx.query("gappy.notna()"), {"sex": ["F", "M"]}, 5),
    )
    assert_names_nobody(pickle.dumps(results), people())
