"""Directly standardised rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.rates.standardize import STANDARDS
from tests.support import r_answers, small
from tests.tables.cohorts import sire

TABLE = pd.DataFrame({"age": [40, 60], "events": [10, 20], "person_time": [1000, 500]})


def lifetime(breaks, died=104):
    """The table of one person, followed from birth."""
    return lexis.tabulate(small([(0, died, 1)]), split={"t": breaks})


def span(found, over="t"):
    return found[[over, f"{over}_end"]].iloc[0].tolist()


def test_a_weight_beyond_the_table_needs_its_last_end():
    weights = {40: 60, 60: 20, 80: 20}
    with pytest.raises(LexisError, match="last band of 'age', from 60.*breaks="):
        lexis.standardize(TABLE, weights, over="age")
    is_open = lexis.standardize(TABLE.assign(age_end=[60, np.inf]), weights, over="age")
    assert_allclose(is_open["estimate"], 0.6 * 0.01 + 0.4 * 0.04)
    found = lexis.standardize(TABLE.assign(age_end=[60, 80]), weights, over="age")
    assert span(found, "age") == [40, 80]
    row = found.iloc[0]
    assert row["estimate"] == pytest.approx(0.0175)
    assert row["se"] == pytest.approx(0.0032596, abs=5e-8)


def test_agrees_with_popepi():
    table = lexis.tabulate(sire(), split={"age": [0, 50, 60, 70, 80], "fot": 1})
    row = lexis.standardize(table, "europe2013", over="age").iloc[0]
    for name, theirs in r_answers("tables")["rate"].items():
        assert_allclose(row[name], theirs, rtol=1e-9)


@pytest.mark.parametrize("events", [[10, 20], [0, 0]])
def test_weights_like_the_person_time_give_the_exact_crude_rate(events):
    row = lexis.standardize(TABLE.assign(events=events), {40: 2, 60: 1}, over="age", level=0.9)
    n = sum(events)
    crude = small([(0, 1, 1)] * n + [(0, 1500 - n, 0)])
    pd.testing.assert_frame_equal(row, lexis.tabulate(crude, level=0.9), rtol=1e-12)


def test_limits_cover_the_truth():
    time, rates, weights = np.array([4000, 900, 60]), np.array([0.002, 0.01, 0.08]), [5, 3, 2]
    events = np.random.default_rng(1).poisson(time * rates, (4000, 3))
    draw, age = np.indices(events.shape).reshape(2, -1)
    table = {"draw": draw, "age": age, "events": events.ravel(), "person_time": time[age]}
    found = lexis.standardize(table, dict(enumerate(weights)), over="age", by="draw")
    truth = np.average(rates, weights=weights)
    assert 0.95 <= ((found["lower"] < truth) & (truth < found["upper"])).mean() < 0.985
    assert_allclose((found["se"] ** 2).mean(), found["estimate"].var(), rtol=0.07)


def test_the_standards_have_their_published_totals():
    assert sum(STANDARDS["europe2013"].values()) == 100_000
    assert sum(STANDARDS["who"].values()) == pytest.approx(100.035)


@pytest.mark.parametrize(
    ("name", "breaks", "share", "years"),
    [
        (
            "who",
            [0, 15, 65],
            (2.96 + 2.21 + 1.52 + 0.91 + 0.44 + 0.15 + 0.04 + 0.005) / 100.035,
            39,
        ),
        ("who", [0, 85], 0.635 / 100.035, 19),
        ("WHO", 1, 0.005 / 100.035, 4),
        ("europe2013", 1, 0.002, 9),
        ("europe2013", 5, 0.002, 9),
        ("europe2013", 10, 0.01, 14),
        ("europe2013", [0, 1, 5, 80], 0.05, 24),
    ],
)
def test_named_standards_fit_the_bands(name, breaks, share, years):
    found = lexis.standardize(lifetime(breaks), name, over="t")
    assert_allclose(found[["person_time", "estimate"]], [[104, share / years]])


def test_a_closed_last_band_gets_only_its_own_weight():
    table = lifetime(10, died=65).query("t >= 50")
    found = lexis.standardize(table, "europe2013", over="t")
    assert span(found) == [50, 70]
    assert_allclose(found["estimate"], 11500 / (13500 + 11500) / 5)


@pytest.mark.parametrize(("unit", "year"), [("years", 1), ("days", 365.25), ("weeks", 365.25 / 7)])
@pytest.mark.parametrize("named", [True, False])
def test_a_range_that_the_user_chose_is_quiet_and_recorded(unit, year, named):
    frame = pd.DataFrame({"exit": np.array([79, 104]) * year, "dead": 1})
    lx = lexis.Lexis(frame, exit={"t": "exit"}, exit_state="dead", entry_state=0, unit=unit)
    low, high, breaks = 40 * year, 80 * year, np.arange(40, 85, 5) * year
    own = {age * year: weight for age, weight in STANDARDS["europe2013"].items()}
    for table in (
        lexis.tabulate(lx.window(t=(low, high)), split={"t": 5 * year}),
        lexis.tabulate(lx, split={"t": breaks}).iloc[1:-1],
        lexis.tabulate(lx.split(t=breaks), by="t").iloc[1:-1],
    ):
        found = lexis.standardize(table, "europe2013" if named else own, over="t", per=year)
        assert_allclose(found["estimate"], 4000 / 48000 / 9)
        assert_allclose(span(found), [low, high])


def test_a_range_that_the_data_chose_is_recorded(tmp_path):
    lx = small([(30, 73, 1)])
    lx.split(t=5).save(tmp_path / "split.parquet")
    for table in (
        lexis.tabulate(lx, split={"t": 5}),
        lexis.tabulate(lexis.load(tmp_path / "split.parquet"), by="t"),
        lexis.tabulate(lx, split={"t": range(30, 75, 5)}),
        lexis.tabulate(lx.window(t=(30, 80)), split={"t": 5}),
    ):
        found = lexis.standardize(table, "europe2013", over="t")
        assert span(found) == [30, 75]
        assert_allclose(found["estimate"], 5000 / 57500 / 3)


def test_a_table_from_elsewhere_takes_its_breaks():
    found = lexis.standardize(TABLE, "europe2013", over="age", breaks=[40, 60, 70])
    assert span(found, "age") == [40, 70]
    assert_allclose(found["estimate"], np.average([0.01, 0.04], weights=[27500, 11500]))
    with pytest.raises(LexisError, match="last band of 'age', from 60.*breaks="):
        lexis.standardize(TABLE.assign(age=[0, 60]), "europe2013", over="age")
    for ages, breaks in (([0, 60], [0, 60]), (["Y_LT60", "Y_GE60"], None), (["0-", "60-"], None)):
        found = lexis.standardize(TABLE.assign(age=ages), "europe2013", over="age", breaks=breaks)
        assert_allclose(found["estimate"], np.average([0.01, 0.04], weights=[74500, 25500]))


def test_groups_labels_and_row_order():
    table = pd.concat([TABLE.assign(g="b"), TABLE.assign(g=None, events=[20, 40])] * 2)[::-1]
    table["age"] = pd.Categorical(table["age"].map({40: "young", 60: "old"}))
    found = lexis.standardize(table, pd.Series({"old": 1, "young": 3}), over="age", by="g", per=100)
    assert_allclose(found[["events", "estimate"]], [[60, 1.75], [120, 3.5]])


def test_groups_that_differ_in_their_bands_are_refused():
    table = pd.concat([TABLE.assign(g="a"), TABLE[:1].assign(g="b")])
    with pytest.raises(LexisError, match=r"\(g 'b'\).*no person-time in 60"):
        lexis.standardize(table, {40: 1, 60: 1}, over="age", by="g")
    assert_allclose(lexis.standardize(table, {40: 1, 60: 0}, over="age", by="g")["estimate"], 0.01)


@pytest.mark.parametrize(
    ("table", "weights", "message"),
    [
        (lifetime([0, 18, 65]), "who", "'0 to 18', '18 to 65'.*cut through"),
        (lifetime(3650, died=30000), "who", "ages in years"),
        (lifetime(5).drop(index=3), "who", "no person-time in the bands 15"),
        (lifetime(30).drop(index=1), dict.fromkeys([0, 30, 60, 90], 1), "bands 30.*weight of 0"),
        (lifetime([0, 50]).assign(t=["a", "b"]), {"a": 1, "b": 1, "c": 1}, "bands 'c'"),
        (lifetime(60, died=119), "who", "ages in years.*unit="),
        (lifetime(5), "world", "Choose from 'who', 'europe2013'"),
        (lifetime([0, 50]), {0: 1}, "no weight for 50"),
        (lifetime([0, 50]), {0: 1, 25: 1, 50: 1}, "inside bands of the table"),
        (lifetime([0, 50]), {0: 1, 50: -1}, "negative"),
        (lifetime([0, 50]), {0: 0, 50: 0}, "weight above 0"),
        (lifetime([0, 50]), [1, 2], "must be {band: weight}"),
        (lifetime([0, 50]).assign(t=[0, np.nan]), {0: 1}, "no band of 't' in row 1"),
        (lifetime([0, 50]).assign(person_time=0), {0: 1, 50: 1}, "events but no person-time"),
    ],
)
def test_bad_input(table, weights, message):
    with pytest.raises(LexisError, match=message):
        lexis.standardize(table, weights, over="t")
