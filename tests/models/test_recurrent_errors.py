"""Standard errors are by person if anybody has the same event twice: in fits, tables and tests."""

import io
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError
from tests.support import follow_recurrent, recurrent, register

FALL = {"to_state": "Fall"}
AGES = {"split": {"age": [50, 55, 60, 65]}, **FALL}
STANDARD = {50: 4, 55: 3, 60: 2, 65: 1}
LIMITS = ["estimate", "se", "lower", "upper"]


def cox(lx, formula, **options):
    return lexis.cox(lx, formula, scale="t", **FALL, **options)


def poisson(lx, formula, **options):
    return lexis.poisson(lx, formula, **FALL, **options)


@cache
def falls():
    return follow_recurrent(recurrent(1))


ANALYSES = {
    "poisson": lambda lx, **o: poisson(lx, "band(t, [0, 2]) + x", **o).ratios(),
    "cox": lambda lx, **o: cox(lx, "x + z", **o).ratios(),
    "curve": lambda lx, **o: cox(lx, "x", **o).cumulative({"x": 1}, [1, 3]),
    "check_ph": lambda lx, **o: cox(lx, "x + z", **o).check_ph(),
    "tabulate": lambda lx, **o: lexis.tabulate(lx, by="x", **AGES, **o),
    "smr": lambda lx, **o: lexis.smr(
        lx, pd.DataFrame({"age": [0, 60], "rate": [0.4, 0.6]}), outside="nearest", **FALL, **o
    ),
    "standardize": lambda lx, **o: lexis.standardize(lx, STANDARD, over="age", by="x", **AGES, **o),
    "rate_ratios": lambda lx, **o: lexis.rate_ratios(lx, "x", over="age", **AGES, **o),
}


def test_the_default_errors_are_the_true_ones_under_a_frailty():
    """A count has the variance m + m^2, with the mean m. Poisson errors are about half as large."""
    frame = recurrent(0, 6000)
    lx, mean = follow_recurrent(frame), 0.5 * frame.groupby("id")["t1"].max()
    of_log_rate = np.sqrt((mean + mean**2).sum()) / mean.sum()
    table = lexis.tabulate(lx, by="x", **FALL)
    own = lexis.tabulate(lx, **AGES).set_index("age")["person_time"]
    rates = [lexis.tabulate(lx, **FALL), lexis.standardize(lx, own, over="age", **AGES)]
    ratios = [poisson(lx, "x").ratios("x"), cox(lx, "x").ratios()]
    ratios += [lexis.rate_ratios(table, "x"), ANALYSES["rate_ratios"](lx)]
    found = [(f["se"] / f["estimate"]).iloc[-1] for f in (*rates, *ratios)]
    assert_allclose(found, of_log_rate * np.array([1, 1, 2, 2, 2, 2]), rtol=0.05)
    test, plain = (lexis.logrank(lx, "x", scale="t", robust=r, **FALL) for r in (None, False))
    assert_allclose(plain.statistic / test.statistic, of_log_rate**2 * mean.sum(), rtol=0.1)


@pytest.mark.parametrize("model", [cox, poisson])
def test_fits_are_those_clustered_by_person(model):
    fit, plain = model(falls(), "x + z"), model(falls(), "x + z", robust=False)
    assert_allclose(fit.bse, model(falls(), "x + z", cluster="lex_id").bse)
    assert fit.bse["x"] > 1.4 * plain.bse["x"]
    assert "sandwich, by lex_id (300 clusters)" in fit.summary()
    assert "model-based" in plain.summary()
    assert "model-based" in model(falls(), "x + re(lex_id, dist='gamma')").summary()
    assert_allclose(lexis.compare(model(falls(), "z"), fit).pvalue, fit.pvalues["x"])
    with pytest.raises(LexisError, match="Give one"):
        model(falls(), "x", cluster="lex_id", robust=False)
    with pytest.raises(LexisError, match="robust must be"):
        model(falls(), "x", robust="yes")


@pytest.mark.parametrize("model", [cox, poisson])
def test_tests_of_penalised_terms(model):
    centres = falls().assign(centre=falls()["lex_id"] % 10)
    assert model(centres, "x + re(centre)").smooths()["pvalue"].isna().all()
    with pytest.raises(LexisError, match=r"re\(lex_id\) in both"):
        lexis.compare(model(centres, "x"), model(centres, "x + re(centre)"))
    assert lexis.compare(model(falls(), "z"), model(falls(), "s(z)")).pvalue > 0.05
    counts = falls().data.groupby("lex_id")["z"].transform("size")
    bent = falls().assign(z=np.sign(falls()["z"]) * np.log(counts) + falls()["z"] / 4)
    assert lexis.compare(model(bent, "z"), model(bent, "s(z, k=6)")).pvalue < 1e-6


def test_persons_who_are_their_own_controls_have_model_based_errors():
    frame = recurrent(2, 40, rate=3, variance=0.2)
    lx = follow_recurrent(frame.assign(who=frame["id"] + 7))
    assert "model-based" in poisson(lx, "C(who) + I(t > 2)").summary()
    gaps = lexis.Lexis(
        frame.assign(x=frame.index % 2, zero=0.0),
        entry={"t": "t0", "gap": "zero"},
        exit={"t": "t1"},
        exit_state="event",
        states={0: "Well", 1: "Fall"},
        recurrent="Fall",
        id="id",
    )
    options = {"scale": "gap", "strata": "lex_id", **FALL}
    assert "model-based" in lexis.cox(gaps, "x", **options).summary()
    assert lexis.logrank(gaps, "x", **options) == lexis.logrank(gaps, "x", robust=False, **options)


def test_different_events_of_one_person_are_not_the_same_event():
    moves = [("Well", "Ill"), ("Ill", "Dead")]
    assert "model-based" in lexis.poisson(register(), "lex_state", transitions=moves).summary()
    assert "sandwich" in lexis.poisson(register(), "1", transitions=moves).summary()
    assert "robust_variance" not in lexis.tabulate(register(), by="lex_state", transitions=moves)


def residuals():
    """(persons, bands) Events less those expected at the rate of each band of age."""
    rows = falls().split(age=[50, 55, 60, 65]).data
    rows = rows.assign(band=np.minimum((rows["age"] + 1e-9) // 5, 13), d=rows["lex_next"] == "Fall")
    d, y = (
        rows.pivot_table(n, "lex_id", "band", "sum", 0).to_numpy(float) for n in ("d", "lex_dur")
    )
    return d - y * d.sum(axis=0) / y.sum(axis=0), y.sum(axis=0)


def test_tables_by_brute_force():
    own, time = residuals()
    table = lexis.tabulate(falls(), **AGES)
    assert_allclose(table["robust_variance"], (own**2).sum(axis=0))
    assert_allclose(table["se"], np.linalg.norm(own, axis=0) / time)
    rate = lexis.standardize(falls(), STANDARD, over="age", **AGES)
    assert_allclose(rate["se"], np.linalg.norm(own @ (np.array([4, 3, 2, 1]) / 10 / time)))
    plain = lexis.tabulate(falls(), robust=False, **AGES)
    assert_allclose(plain["se"], np.sqrt(plain["events"]) / time)
    assert_frame_equal(
        lexis.standardize(table, STANDARD, over="age", robust=False),
        lexis.standardize(plain, STANDARD, over="age"),
    )


def test_a_crude_ratio_is_that_of_a_poisson_model():
    table = pd.read_csv(io.StringIO(lexis.tabulate(falls(), by="x", **FALL).to_csv(index=False)))
    assert_allclose(lexis.rate_ratios(table, "x")[LIMITS][1:], poisson(falls(), "x").ratios("x"))
    lx = falls().split(t=3).assign(late=lambda rows: rows["t"] > 2.9)
    assert_allclose(
        lexis.rate_ratios(lx, "late", **FALL)[LIMITS][1:], poisson(lx, "late").ratios("late")
    )


def test_rows_that_share_persons_are_not_combined():
    table = lexis.tabulate(falls(), by="x", **AGES)
    assert table["correlated"].all()
    for remedy, call in {
        r"standardize\(lx": lambda: lexis.standardize(table, STANDARD, over="age", by="x"),
        r"rate_ratios\(lx": lambda: lexis.rate_ratios(table, "x", over="age"),
        "Tabulate the follow-up": lambda: lexis.tabulate(table, by="x"),
        r"poisson\(lx": lambda: lexis.poisson(table, "x", events="events", exposure="person_time"),
        "has no persons": lambda: lexis.tabulate(table[["events", "person_time"]], robust=True),
    }.items():
        with pytest.raises(LexisError, match=remedy):
            call()
    margins = lexis.tabulate(falls(), by="x", margins=True, **AGES)
    assert_allclose(margins[LIMITS].iloc[[-1]], lexis.tabulate(falls(), **FALL)[LIMITS])


def numbers(frame):
    return frame.select_dtypes("number")


@pytest.mark.parametrize("size", [12, 200])
@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_copies_are_persons_and_a_split_changes_nothing(analysis, size):
    frame = recurrent(3, size, rate=2, variance=0.5).assign(w=lambda rows: 1 + rows["id"] % 3)
    frame["born"] = 50 + frame["id"] // 2 % 3 * 5.5
    copies = [frame[frame["w"] > k].assign(id=lambda f, k=k: f["id"] + 1000 * k) for k in range(3)]
    expected = numbers(analysis(follow_recurrent(pd.concat(copies, ignore_index=True))))
    lx = follow_recurrent(frame.astype({"id": str})).split(t=0.9)
    assert_allclose(numbers(analysis(lx, frequency_weights="w")), expected, rtol=1e-7)
    with pytest.raises(LexisError, match="which copies are the same person"):
        analysis(lx, frequency_weights=np.where(lx["t"] < 1, 2, 1))


@pytest.mark.parametrize("name", ["poisson", "tabulate", "smr", "standardize", "rate_ratios"])
def test_partitions_of_which_one_has_no_recurrence(name):
    frame = recurrent(4)
    frame = frame[(frame["id"] >= 100) | (frame["t0"] == 0)]
    parts = dd.from_map(lambda k: frame[frame["id"] // 100 == k], range(3))
    found = ANALYSES[name](lexis.Partitioned(parts, follow_recurrent))
    assert_allclose(numbers(found), numbers(ANALYSES[name](follow_recurrent(frame))), rtol=1e-8)


def test_age_period_cohort():
    frame = recurrent(5, 600)
    year = np.random.default_rng(0).uniform(1990, 2010, 600)[frame["id"]]
    lx = lexis.Lexis(
        frame.assign(
            age0=frame["born"] + frame["t0"], year=year + frame["t0"], dur=frame["t1"] - frame["t0"]
        ),
        entry={"age": "age0", "period": "year"},
        duration="dur",
        exit_state="event",
        states={0: "Well", 1: "Fall"},
        recurrent="Fall",
        id="id",
    )
    fit, plain = (lexis.age_period_cohort(lx, df=2, robust=r, **FALL) for r in (None, False))
    assert fit.drift()["se"].item() > 1.4 * plain.drift()["se"].item()
    cohort = next(name for name in fit.formula.split(" + ") if "period - age" in name)
    assert_allclose(fit.models().loc["age-period", "pvalue"], fit.wald(cohort).pvalue, rtol=1e-6)
    assert fit.models()["pvalue"][:4].notna().all()
