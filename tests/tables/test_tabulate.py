"""Tables of events and person-time."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import lexis
from lexis import LexisError, LexisWarning
from tests.support import r_answers, register, small
from tests.tables.cohorts import InParts, sire


@pytest.fixture(scope="module")
def cohort():
    return register(2000)


def rows(table, *names):
    return table[list(names)].to_numpy().tolist()


def assert_equals_the_split(lx, by, split, event):
    pieces = lx.split(split)
    records = pieces.data
    for scale in split:
        edges = np.append(-np.inf, pieces.breaks[scale])
        band = edges[np.searchsorted(edges, records[scale].fillna(0) + 1e-9) - 1]
        records[scale] = np.where(records[scale].isna(), np.nan, band)
    records["events"] = records["lex_next"] == event
    groups = records.groupby([*by, *split], observed=True, dropna=False)
    expected = groups[["events", "lex_dur"]].sum().reset_index()
    table = lexis.tabulate(lx, by=by, split=split)
    pd.testing.assert_frame_equal(table[[*by, *split, "events"]], expected.drop(columns="lex_dur"))
    assert_allclose(table["person_time"], expected["lex_dur"], rtol=1e-11, atol=1e-11)


def test_agrees_with_pyears():
    split = {"age": [0, 50, 60, 70, 80], "period": [1990, 2000], "fot": [0, 1, 4]}
    table, theirs = lexis.tabulate(sire(), split=split), r_answers("tables")["pyears"]
    assert table["events"].tolist() == theirs["events"]
    assert_allclose(table["person_time"], theirs["person_time"], rtol=1e-9)


@pytest.mark.parametrize(
    ("by", "split"),
    [
        (["sex", "lex_state"], {"age": 5, "period": 1, "tfi": [0, 1, 5]}),
        (["treated"], {"period": ["2000-01-01", "2001-01-01"], "age": [60]}),
        (["lex_id"], {"age": 1, "period": 1}),  # too many cells to hold them all
        ([], {"followup": "events"}),
    ],
)
def test_equals_the_sums_of_the_split_records(cohort, by, split):
    assert_equals_the_split(cohort, by, split, "Dead")


tenths = st.integers(0, 30).map(lambda k: k / 10)


@given(
    st.lists(st.tuples(tenths, tenths, tenths, st.booleans()), min_size=1, max_size=8),
    st.lists(tenths, min_size=1, max_size=6),
    st.lists(tenths, min_size=1, max_size=6),
)
def test_ties_with_breaks_and_corners_fall_as_in_a_split(records, on_a, on_b):
    frame = pd.DataFrame([*records, (0.1, 0.2, 0.1, True)], columns=["a", "b", "length", "dead"])
    lx = lexis.Lexis(
        frame, entry={"a": "a", "b": "b"}, duration=frame["length"] + 0.1, exit_state="dead"
    )
    assert_equals_the_split(lx, [], {"a": on_a, "b": on_b}, True)


def test_a_gap_counts_for_nothing():
    frame = pd.DataFrame({"id": 1, "a": [58, 63], "b": [61, 66], "dead": [0, 1]})
    lx = lexis.Lexis(frame, entry={"age": "a"}, exit={"age": "b"}, exit_state="dead", id="id")
    table = lexis.tabulate(lx, split={"age": [55, 60, 65, 70]})
    assert rows(table, "age", "events", "person_time") == [[55, 0, 2], [60, 0, 3], [65, 1, 1]]


def test_time_outside_the_breaks_is_kept_and_an_event_on_a_break_stays_below():
    table = lexis.tabulate(small([(0, 5, 1), (4, 9, 1)]), split={"t": [2, 5]})
    assert rows(table, "t", "events", "person_time") == [[-np.inf, 0, 2], [2, 1, 4], [5, 1, 4]]


def test_time_before_a_clock_starts_has_its_own_row():
    lx = small([(0, 4, 1), (0, 3, 0)], ill=[1.5, np.nan]).cut("ill", 2, scale="t", new_scale="tfi")
    table = lexis.tabulate(lx, split={"tfi": [0, 1, 2]})
    assert_allclose(rows(table, "tfi", "person_time"), [[0, 1], [1, 1], [2, 0.5], [np.nan, 4.5]])


def test_limits_are_exact(lung):
    row = lexis.tabulate(lung, per=1000, level=0.9).iloc[0]
    assert_allclose([row["estimate"], row["se"]], np.array([165, 165**0.5]) / 69.593)
    assert_allclose(stats.poisson.sf(164, row["lower"] * 69.593), 0.05)
    assert_allclose(stats.poisson.cdf(165, row["upper"] * 69.593), 0.05)


def test_states_choose_the_time_and_the_events(cohort):
    summary = cohort.summary()
    illness = lexis.tabulate(cohort, to_state="Ill")
    assert_allclose(
        rows(illness, "events", "person_time"), [summary.loc["Well", ["Ill", "person_time"]]]
    )
    deaths = lexis.tabulate(cohort, by="lex_state")
    assert_allclose(rows(deaths, "events", "person_time"), summary[["Dead", "person_time"]])


@pytest.mark.parametrize(
    "values",
    [
        pd.array([2, None, 1, 2], dtype="Int64"),
        pd.array([True, None, False, True], dtype="boolean"),
        pd.array(["b", None, "a", "b"], dtype="string"),
        pd.Categorical(["a", None, "z", "a"], categories=["unused", "z", "a"]),
        np.array(["b", None, 1, "b"], dtype=object),
        [2.5, np.nan, 1.5, 2.5],
    ],
)
def test_missing_values_form_the_last_group(values):
    lx = small([(0, 1, 1), (0, 2, 1), (0, 4, 0), (0, 8, 1)], g=values)
    table = lexis.tabulate(lx, by="g")
    assert table["person_time"].tolist() == [4, 9, 2]
    assert table["g"].isna().tolist() == [False, False, True]
    assert table["g"].dtype == lx["g"].dtype


def test_by_a_scale_uses_its_bands(cohort):
    expected = lexis.tabulate(cohort, by=["age", "sex"], split={"age": 10})
    assert list(expected.columns[:3]) == ["age", "age_end", "sex"]
    split = cohort.split(age=10, period=3)
    pd.testing.assert_frame_equal(lexis.tabulate(split, by=["age", "sex"]), expected, rtol=1e-12)


def test_no_follow_up_gives_an_empty_table(cohort):
    table = lexis.tabulate(cohort.query("age < 0"), by="sex", split={"age": 5})
    assert table.shape == (0, 9)


def test_parts_with_their_own_levels_give_the_same_table(cohort, monkeypatch):
    lx = cohort.assign(region=cohort["region"].where(cohort["bmi"] < 30))
    options = {"by": ["region", "lex_state"], "split": {"age": 10, "tfi": 5}}
    whole = lexis.tabulate(lx, **options)
    monkeypatch.setattr("lexis.rates.tabulate.cohort_of", lambda lx: InParts.of(lx, "region"))
    monkeypatch.setattr("lexis.rates.plan._CHUNK_RECORDS", 200)
    pd.testing.assert_frame_equal(lexis.tabulate(lx, **options), whole, rtol=1e-12)


def test_a_grid_too_large_to_hold_is_merged_as_it_goes(cohort, monkeypatch):
    dense = lexis.tabulate(cohort, split={"age": 1, "period": 1})
    monkeypatch.setattr("lexis.rates.walk._MOST_DENSE_CELLS", 100)
    sparse = lexis.tabulate(cohort, split={"age": 1, "period": 1})
    pd.testing.assert_frame_equal(sparse, dense, rtol=1e-12)


def test_memory_does_not_follow_the_intervals(cohort):
    tracemalloc.start()
    lexis.tabulate(cohort, split={"age": 0.01})  # 2.7 million intervals
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


def test_labels_that_look_alike_are_pointed_out():
    with pytest.warns(LexisWarning, match="differ only in case"):
        lexis.tabulate(small([(0, 1, 1), (0, 2, 1)], g=["male", "Male "]), by="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "age"}, "is a time scale.*split="),
        ({"by": "Sex"}, "Did you mean 'sex'"),
        ({"by": "lex_next"}, "conditions on the future"),
        ({"by": "events"}, "clashes"),
        ({"by": np.arange(3)}, "name of a column"),
        ({"split": {"bmi": 5}}, "no time scale 'bmi'"),
        ({"per": 0}, "positive number"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments(cohort, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.tabulate(cohort, **options)
