"""Which bands a table or a model has, what they weigh, and what is too large."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.core import memory
from tests.support import register, small

AGES = {"age": [30, 60, 80]}


@pytest.fixture(scope="module")
def us():
    return lexis.datasets.load("us_mortality").rename(columns={"year": "period"})


@pytest.mark.parametrize("at", ["start", "exact"])
def test_band_takes_the_users_breaks_and_not_the_reference_tables(us, at):
    lx = register(500)
    wanted = lexis.smr(lx, us, split=AGES)["estimate"]
    for data, split in ((lx.add_rates(us), AGES), (lx.split(AGES).add_rates(us), None)):
        fit = lexis.poisson(data, "band(age)", split=split, expected="expected_rate", at=at)
        np.testing.assert_allclose(fit.ratios()["estimate"], wanted)


def test_tables_and_diagrams_take_the_users_breaks(us):
    lx = register(500).add_rates(us).split(AGES)
    assert lexis.tabulate(lx, by="age")["age"].tolist() == AGES["age"]
    assert lexis.smr(lx, us, by="age")["age"].tolist() == AGES["age"]
    assert lexis.tabulate(lx, by="period")["period"].tolist() == list(range(1990, 2015))
    ax = lexis.plot.diagram(lx.query("lex_id < 5"), "period", "age")
    across = [lines for lines in ax.collections if lines.get_gid() == "breaks"][1]
    assert [line[0, 1] for line in across.get_segments()] == AGES["age"]


def test_open_band_takes_no_weight_for_ages_that_nobody_has():
    lx = small([(0, 75, 1), (0, 72, 1), (0, 12, 1)])
    table = lexis.tabulate(lx, split={"t": range(0, 75, 5)})
    result = lexis.standardize(table, "europe2013", over="t")
    assert table["t_end"].iloc[-1] == result["t_end"].item() == 75
    assert result["estimate"][0] == pytest.approx((5500 / 12 + 5000 * 2 / 7) / 91_000)


def test_band_below_the_first_break_needs_a_start():
    table = lexis.tabulate(small([(41, 90, 1), (42, 47, 1)]), split={"t": [50]})
    with pytest.raises(lexis.LexisError, match="up to 50 years, has no start.*breaks="):
        lexis.standardize(table, "europe2013", over="t")
    result = lexis.standardize(table, "europe2013", over="t", breaks=[40, 50])
    assert result["estimate"][0] == pytest.approx((14_000 / 14 + 39_000 / 40) / 53_000)


def test_last_band_keeps_the_weight_of_the_very_old():
    table = lexis.tabulate(small([(0, 88, 1)]), split={"t": [0, 85]})
    result = lexis.standardize(table, "europe2013", over="t")
    assert result["estimate"][0] == pytest.approx(0.025 / 3)


@pytest.mark.parametrize(
    "request_",
    [
        lambda lx, us: lexis.tabulate(lx, split={"age": 1 / 365.25, "period": 1 / 365.25}),
        lambda lx, us: lexis.tabulate(lx, by="lex_id", split={"age": 1 / 365.25}),
        lambda lx, us: lexis.smr(lx, us, by="lex_id", split={"age": 1 / 365.25}),
        lambda lx, us: lexis.poisson(lx, "ns(age, df=100000)"),
        lambda lx, us: lexis.poisson(lx, "bs(age, df=10**10)"),
        lambda lx, us: lexis.poisson(lx, "cr(age, df=100000)"),
        lambda lx, us: lexis.poisson(lx, "cc(age, 100000)"),
        lambda lx, us: lexis.poisson(lx, "cr(age, knots=np.linspace(40, 70, 100000))"),
        lambda lx, us: lexis.cox(lx, "ns(bmi, knots=np.linspace(20, 30, 100000))", scale="age"),
        lambda lx, us: lexis.bs([0, 2], knots=np.linspace(0.5, 1, 100_000)),
    ],
)
def test_too_large_a_table_or_spline_is_refused(us, monkeypatch, request_):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    with pytest.raises(lexis.LexisError, match="would take about .* GB"):
        request_(register().query("bmi == bmi"), us)


@pytest.mark.parametrize("term", ["cr({}, df=3, constraints='center')", "cr({}, df=3) - 1"])
def test_patsys_splines_take_expressions(term):
    lx = register(500).query("bmi == bmi")
    lx = lx.assign(log_bmi=np.log(lx["bmi"]))
    inside, before = (lexis.poisson(lx, term.format(x)) for x in ("log(bmi)", "log_bmi"))
    np.testing.assert_allclose(inside.ratios(), before.ratios())


def test_patsys_spline_in_a_function_of_time_is_a_natural_spline():
    terms = (
        "cr(log(age), knots=[4.1], lower_bound=3.5, upper_bound=4.5) - 1",
        "ns(log(age), knots=[3.5, 4.1, 4.5])",
    )
    rates = [lexis.poisson(register(500), term).rate({"age": [50, 65, 80]}) for term in terms]
    np.testing.assert_allclose(*rates, rtol=1e-6)


def test_joined_tables_remember_their_breaks():
    split = {"t": range(0, 80, 5)}
    tables = [lexis.tabulate(small([(0, end, 1)]), split=split) for end in (72, 74)]
    result = lexis.standardize(pd.concat(tables), "europe2013", over="t")
    assert result[["t", "t_end"]].to_numpy().tolist() == [[0, 75]]
    assert result["estimate"][0] == pytest.approx(5000 * 2 / 6 / 91_000)
