"""Tables as people write them, in tables of follow-up and in multi-state models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning, ReferenceRates
from lexis.rates.bands import read_labels
from tests.population.registers import follow, patients, us_rates

INF = np.inf
MAN = {"sex": "male", "age": 60.3, "period": 1990.6}


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["<1", "1-4", "5\u20139", "10+"], [0, 1, 5, 10, INF]),
        (["0", "01-04", "5 to 9 years", "10 and over"], [0, 1, 5, 10, INF]),
        (["0-5", "5-10", "10-15"], [0, 5, 10, 15]),
        (["1990-94", "1995-99", "2000-04"], [1990, 1995, 2000, 2005]),
        (["1998-02", "2003-07"], [1998, 2003, 2008]),
        (["2000-2004", "2005-2006"], [2000, 2005, 2007]),
        (["[0, 5)", "[5, inf)"], [0, 5, INF]),
        (["0-0", "1-1", "2-4"], [0, 1, 2, 5]),
    ],
)
def test_labels(labels, edges):
    assert_allclose(read_labels(pd.Series(labels), "Labels"), [edges[:-1], edges[1:]])


@pytest.mark.parametrize("values", [["2000-01", "2000-02"], ["2000-01-01"], ["5", "10"], [5, 10]])
def test_months_dates_and_numbers_are_no_labels(values):
    assert read_labels(pd.Series(values), "Labels") is None


def test_labels_and_settings_reach_smr_and_add_rates():
    lx = follow(patients(200, seed=1))
    table = pd.DataFrame({"age": ["60-69", "<60", "70+"], "deaths": [20, 10, 50]})
    rates = ReferenceRates(table, rate="deaths", per=1000)
    time = lexis.tabulate(lx, split={"age": [0, 60, 70]})["person_time"]
    split = lx.add_rates(rates)
    for found in (
        lexis.smr(lx, rates)["expected"].item(),
        split["expected_rate"] @ split["lex_dur"],
    ):
        assert found == pytest.approx(time @ [0.01, 0.02, 0.05])
    for conflict in ({"rate": "x"}, {"reference_per": 10}, {"outside": "drop"}):
        with pytest.raises(LexisError, match="conflicts"):
            lexis.smr(lx, rates, **conflict)
    for ages, message in [
        (["60-64", "<60", "70+"], r"no rate.*\(age 65\)"),
        (["60-69", "<60", "70-74"], r"no rate.*\(age 75\)"),
        (["50-69", "<60", "70+"], "overlap"),
        (["60-69", "<60", "Total"], "'Total'"),
        (["60-69", "<60", "<60"], "duplicates"),
    ]:
        with pytest.raises(LexisError, match=message):
            lexis.smr(lx, ReferenceRates(table.assign(age=ages), rate="deaths", per=1000))


def test_outside_by_scale():
    lx, table = follow(patients(200, seed=1)), us_rates().table.query("age < 70 and period < 2000")
    with pytest.raises(LexisError, match="On 'period'"):
        lexis.smr(lx, ReferenceRates(table, outside={"age": "nearest"}))
    with pytest.raises(LexisError, match="no rate"):
        lexis.smr(lx, ReferenceRates(table, outside={"age": "drop"}))
    with pytest.raises(LexisError, match="no time scale 'sex'"):
        lexis.smr(lx, ReferenceRates(table, outside={"sex": "drop"}))
    with pytest.warns(LexisWarning, match="left out"):
        found = lexis.smr(lx, ReferenceRates(table, outside={"age": "nearest", "period": "drop"}))
    assert_allclose(found, lexis.smr(lx.window(period=(None, 2000)), table, outside="nearest"))


def test_expected_survival_is_that_of_added_rates():
    frame = patients(30, seed=1).assign(time=7.5)
    split = follow(frame).add_rates(us_rates())
    truth = np.exp(-(split["expected_rate"] * split["lex_dur"]).groupby(split["lex_id"]).sum())
    each = lexis.expected_survival(us_rates(), frame[list(MAN)], [7.5, 0, 2])["estimate"]
    assert_allclose(each[::3], truth)
    assert (each[1::3] == 1).all()
    mean = lexis.expected_survival(us_rates(), split, 7.5, average=True)
    assert mean["estimate"].item() == pytest.approx(truth.mean())
    assert lexis.expected_survival(us_rates(), MAN, 0)["estimate"].item() == 1


def test_the_average_of_expected_survival_is_that_of_the_curves(monkeypatch):
    monkeypatch.setattr("lexis.rates.net_survival._PIECES_AT_ONCE", 500)
    start, times = patients(40, seed=2)[list(MAN)].assign(period=1950), np.linspace(24, 0, 97)
    each = lexis.expected_survival(us_rates(), start, times).groupby("time")["estimate"].mean()
    mean = lexis.expected_survival(us_rates(), start, times, average=True)
    assert_allclose(mean["estimate"], each[times], rtol=1e-10)
    assert lexis.expected_survival(us_rates(), start, 0, average=True)["estimate"].item() == 1


def test_many_persons_are_averaged_at_many_times():
    times, rates = np.linspace(0, 50, 10**5), {"x": [0, 1], "rate": [0.02, 0.3]}
    mean = lexis.expected_survival(rates, {"x": np.arange(10**5) % 2}, times, average=True)
    assert_allclose(mean["estimate"], (np.exp(-0.02 * times) + np.exp(-0.3 * times)) / 2, rtol=1e-9)


def test_a_table_in_a_model_is_solved_and_simulated():
    model = lexis.MultiState({("Alive", "Other"): us_rates(), ("Alive", "Disease"): 0.05})
    grid = np.linspace(0, 20, 4001)
    alive = lexis.expected_survival(us_rates(), MAN, grid)["estimate"] * np.exp(-0.05 * grid)
    disease = 0.05 * np.mean((alive[1:].to_numpy() + alive[:-1].to_numpy()) / 2) * 20
    truth = [alive.iloc[-1], 1 - alive.iloc[-1] - disease, disease]
    assert_allclose(model.occupancy(MAN, 20)["estimate"], truth, atol=1e-4)
    simulated = model.occupancy(MAN, 20, method="simulate", n=20_000, seed=1)
    assert (abs(simulated["estimate"] - truth) < 4 * simulated["mc_se"] + 1e-9).all()
    lifetime = model.length_of_stay(MAN, np.inf)["estimate"].item()
    assert lifetime == pytest.approx(model.length_of_stay(MAN, 80)["estimate"][0], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "start", "message"),
    [
        (lambda t: t, {"age": 60, "period": 1990}, "differ by 'sex'"),
        (lambda t: t, {"sex": "male", "age": 60}, "differ by 'period'"),
        (lambda t: t, MAN | {"sex": "M"}, "no rate for .*'M'"),
        (lambda t: t, MAN | {"period": 2010}, "outside='nearest'"),
        (lambda t: t.rename(columns={"age": "A"}), MAN | {"A": 60}, "'A'.*looks like time"),
    ],
)
def test_what_a_prediction_refuses(change, start, message):
    rates = ReferenceRates(change(us_rates().table))
    with pytest.raises(LexisError, match=message):
        lexis.expected_survival(rates, start, 10)
    with pytest.raises(LexisError, match=message):
        lexis.MultiState({("Alive", "Dead"): rates}).occupancy(start, 10)


def test_a_prediction_refuses_rates_in_another_unit():
    with pytest.raises(LexisError, match="per=100_000"):
        lexis.expected_survival(us_rates().table.eval("rate = rate * 1e5"), MAN, 1)


def test_a_group_that_lacks_a_band_may_have_no_standardised_rate():
    table = pd.DataFrame({"g": list("aab"), "age": [40, 60, 40], "events": 5, "person_time": 100})
    found = lexis.standardize(table, {40: 1, 60: 1}, over="age", by="g", incomplete="missing")
    assert found["estimate"][0] == pytest.approx(0.05)
    assert found.loc[1, ["estimate", "se", "lower", "upper"]].isna().all()
    with pytest.raises(LexisError, match="incomplete='missing'"):
        lexis.standardize(table, {40: 1, 60: 1}, over="age", by="g")
