"""Pairs are clusters, not persons; a level for each is refused; three clusters give no limits."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from tests.penalised.test_frailties import recurrences

COUNTS = {"events": "events", "exposure": "person_time"}


def followed(time, end, **columns):
    rows = pd.DataFrame({"time": time.clip(max=end), "d": 1 * (time < end), **columns})
    return lexis.Lexis(rows, exit={"t": "time"}, exit_state="d", states={0: "Alive", 1: "Dead"})


def pairs(n=1000, end=8):
    i = np.arange(n)
    time = np.random.default_rng(1).exponential(5 * 2.0 ** (i % 2))
    return followed(time, end, x=i % 2, pair=i // 2, w=1.0, two=2, centre=i // 4 % 60)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lexis.cox, {"robust": True}),
        (lexis.cox, {"sampling_weights": "w"}),
        (lexis.cox, {"robust": True, "frequency_weights": "two"}),
        (lexis.fine_gray, {"to_state": "Dead"}),
    ],
)
@pytest.mark.parametrize("n", [60, 1000])
def test_pairs_are_the_clusters(model, options, n):
    lx = pairs(n)
    fit = model(lx.split(t=2), "x", strata="pair", **options)
    given = model(lx, "x", strata="pair", cluster="pair", **options)
    assert fit.conf_int().to_numpy() == pytest.approx(given.conf_int().to_numpy())
    assert "small strata of pair" in str(pickle.loads(pickle.dumps(fit)).summary())
    if n == 1000 and "frequency_weights" not in options:
        assert fit.bse["x"] == pytest.approx(lexis.cox(lx, "x", strata="pair").bse["x"], rel=0.01)


def test_few_pairs_of_which_the_last_has_no_event():
    time = np.append(np.random.default_rng(0).exponential(5, 58), [9, 9])
    lx = followed(time, 8, x=np.arange(60) % 2, pair=np.arange(60) // 2)
    fit, plain = (lexis.cox(lx, "x", strata="pair", robust=r) for r in (True, None))
    assert fit.bse["x"] == pytest.approx(plain.bse["x"], rel=0.1)
    assert np.isfinite(fit.conf_int().to_numpy()).all()


def test_logrank_of_weighted_pairs_is_the_sign_test():
    plain = lexis.logrank(pairs(), "x", strata="pair")
    weighted = lexis.logrank(pairs(), "x", strata="pair", sampling_weights="w")
    assert weighted.statistic == pytest.approx(plain.statistic)


def test_check_ph_is_by_pair_too():
    given = lexis.cox(pairs(), "x", strata="pair", cluster="pair").check_ph()
    for robust in (None, True):
        fit = lexis.cox(pairs(), "x", strata="pair", robust=robust)
        assert fit.check_ph(robust=True).to_numpy() == pytest.approx(given.to_numpy())


def test_the_persons_of_a_large_stratum_stay_apart():
    lx = pairs()
    pair = lx.data["pair"]
    lx = lx.assign(set=pair.clip(upper=250), own=pair.where(pair < 250, lx.data["lex_id"]))
    fit, given = (lexis.cox(lx, "x", strata="set", robust=True, cluster=c) for c in (None, "own"))
    assert fit.bse["x"] == pytest.approx(given.bse["x"])


def test_recurrent_events_in_pairs():
    lx = recurrences(300, 0.5)
    lx = lx.assign(pair=lx.data["lex_id"] // 2, z=lx.data["lex_id"] % 2)
    for model in (lexis.cox, lexis.ghosh_lin):
        fit, given = (
            model(lx, "z", strata="pair", to_state="Event", cluster=c) for c in (None, "pair")
        )
        assert fit.bse["z"] == pytest.approx(given.bse["z"])
    for model in (lexis.poisson, lexis.ghosh_lin):
        with pytest.raises(LexisError, match="strata='pair'"):
            model(lx, "z + C(pair)", to_state="Event")


@pytest.mark.parametrize(
    "call",
    [
        lambda: lexis.fine_gray(pairs(), "x + C(pair)", to_state="Dead"),
        lambda: lexis.pseudo_regression(pairs(), "x + C(pair)", 3, state="Dead"),
        lambda: lexis.rate_ratios(pairs(20_000), "x", over="pair"),
        lambda: lexis.rate_ratios(pairs(400, 1000), "x", over="pair", sampling_weights="two"),
        lambda: lexis.poisson(
            lexis.tabulate(pairs(2000, 3), by=["pair", "x"]), "x + C(pair)", **COUNTS
        ),
    ],
)
def test_a_level_for_each_pair_is_refused(call):
    with pytest.raises(LexisError, match=r"cox\(..., strata='pair'\)"):
        call()


def test_robust_false_overrules():
    table = lexis.tabulate(pairs(), by=["pair", "x"])
    assert lexis.rate_ratios(table, "x", over="pair", robust=False)["estimate"][1] < 1


@pytest.mark.parametrize("spread", [0, 1])
def test_the_table_of_a_case_series_is_fitted(spread):
    rng, n = np.random.default_rng(0), 400
    time = np.array([10.0, 1.0]) * rng.lognormal(0, spread, (n, 2))
    exposed = rng.random(n) < 3 * time[:, 1] / (time @ [1, 3])
    table = pd.DataFrame({"id": np.arange(2 * n) // 2, "x": np.arange(2 * n) % 2})
    table = table.assign(events=1 * np.c_[~exposed, exposed].ravel(), person_time=time.ravel())
    assert lexis.poisson(table, "C(id) + x", **COUNTS).params["x"] == pytest.approx(1.1, abs=0.3)
    assert lexis.rate_ratios(table, "x", over="id")["estimate"][1] == pytest.approx(3, rel=0.3)


def test_a_sparse_table_by_age_and_period_is_taken():
    rng, n = np.random.default_rng(0), 200
    rows = pd.DataFrame({"a": rng.uniform(30, 80, n), "p": rng.uniform(1980, 2010, n)})
    rows = rows.assign(x=np.arange(n) % 2, y=rng.exponential(5, n), d=rng.integers(0, 2, n))
    lx = lexis.Lexis(rows, entry={"age": "a", "period": "p"}, duration="y", exit_state="d")
    table = lexis.tabulate(lx, by="x", split={"age": 1, "period": 1})
    for given in (table, table[["x", "age", "period", "events", "person_time"]]):
        ratios = lexis.rate_ratios(given, "x", over=["age", "period"])
        assert ratios["lower"][1] < 1 < ratios["upper"][1]


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_level_in_three_of_many_clusters_has_no_limits(model):
    lx = pairs(3000)
    for few in (2, 3):
        with pytest.warns(LexisWarning, match="no standard error for 'z'"):
            fit = model(lx.assign(z=1 * (lx.data["centre"] < few)), "x + z", cluster="centre")
        assert fit.bse.isna()[["x", "z"]].tolist() == [False, True]
    fit = model(lx.assign(z=1 * (lx.data["centre"] < 8)), "x + z", cluster="centre")
    assert fit.bse.notna().all()
