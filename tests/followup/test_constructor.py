import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lexis
from lexis import Lexis, LexisError, LexisWarning
from tests.followup.cohorts import assert_same, records, spells
from tests.support import follow, random_cohort, reference_data

PEOPLE = pd.DataFrame({"id": ["A", "B"], "t0": [0.0, 1.0], "t1": [2.0, 4.0], "event": [1, 0]})
USUAL = {"entry": {"t": "t0"}, "exit": {"t": "t1"}, "exit_state": "event", "id": "id"}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t1": [2, 0.5]}, {}, "exit is before entry on scale 't' in 1 record .id 'B'.*'t0'"),
        ({"t1": [np.nan, 4]}, {}, "missing or infinite in 1 record .id 'A'.*'t1'"),
        ({"t0": [0, np.inf]}, {}, "missing or infinite.*'B'"),
        ({"event": [1, None]}, {}, "exit_state .column 'event'. is missing.*'B'"),
        ({"event": ["Dead", " "]}, {}, "is missing.*'B'"),
        ({"id": ["A", None]}, {}, "id column 'id' is missing in 1 row"),
        ({"id": ["A", "A"], "event": 0}, {}, "overlap on scale 't'.*'A'"),
        ({"t1": ["2", "n/a"]}, {}, "column 't1'.*'n/a' in 1 row .row 1"),
        ({"t1": ["2001-01-01", "2001-02-30"]}, {}, "'2001-02-30' in 1 row"),
        ({"lex_dur": 1}, {}, "'lex_dur', a name that"),
        ({"t": 5}, {}, "would overwrite the column 't'"),
        ({"event": ["Dead", "Alive"]}, {}, "does not say in which state people start"),
        ({}, {"exit": {"t": "t2"}}, "no column 't2'"),
        ({}, {"exit": {"t": "t1 - t2"}}, "no column 't2'"),
        ({}, {"exit_state": "evnt"}, "Did you mean 'event'"),
        ({}, {"exit": "t1"}, "must name its time scale"),
        ({}, {"exit": None}, "Nothing gives both"),
        ({}, {"exit": {"t": [1, 2, 3]}}, "3 values for 2 rows"),
        ({}, {"duration": [2, 2]}, "disagree on the duration of 1 record .id 'B'"),
        ({}, {"entry": {"t": "t0", "u": 0}, "exit": {"t": "t1", "u": 2}}, "disagree.*'B'"),
        ({}, {"states": [0]}, "holds 1 in 1 record .id 'A'., which is not among"),
        ({}, {"recurrent": 7}, "no state 7"),
        ({}, {"min_duration": -1}, "min_duration .unless it is 0. must be a positive number"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(LexisError, match=message):
        Lexis(PEOPLE.assign(**columns), **USUAL | options)


@pytest.mark.parametrize(("data", "message"), [(PEOPLE[:0], "no rows"), ("a.csv", "data frame")])
def test_data_must_be_a_frame_with_rows(data, message):
    with pytest.raises(LexisError, match=message):
        Lexis(data, **USUAL)


def test_same_day_death_is_kept_unless_declined():
    people = PEOPLE.assign(t1=[0.0, 4.0])
    assert records(Lexis(people, **USUAL)) == [(0, 1.5, 0, 1), (1, 4, 0, 0)]
    assert records(Lexis(people, **USUAL, unit="days")) == [(0, 0.5, 0, 1), (1, 4, 0, 0)]
    lx = Lexis(people, **USUAL, min_duration=0)
    assert lx.left_out.to_numpy().tolist() == [["no follow-up: exit equals entry", 1, 1]]
    assert lx.excluded["id"].tolist() == ["A"]
    assert "exit equals entry" in lx.excluded["reason"].iloc[0]
    assert records(Lexis(people, **USUAL, min_duration=0.5)) == [(0, 0.5, 0, 1), (1, 4, 0, 0)]


def test_series_are_matched_by_label():
    frame = pd.DataFrame(index=["a", "b", "c"], data={"x": 0})
    times, events = pd.Series({"c": 3, "a": 1, "b": 2}), pd.Series({"b": 0, "c": 0, "a": 1})
    lx = Lexis(frame, exit={"t": times}, exit_state=events)
    assert records(lx) == [(0, 1, 0, 1), (0, 2, 0, 0), (0, 3, 0, 0)]
    with pytest.raises(LexisError, match="lacks row 'b'"):
        Lexis(frame, exit={"t": times.drop("b")}, exit_state=events)


def test_categorical_states_are_matched_by_name():
    people = PEOPLE.assign(
        first=pd.Categorical(["Well", "Ill"], ["Well", "Ill", "Dead"]),
        event=pd.Categorical(["Dead", "Ill"], ["Dead", "Ill", "Well"]),
    )
    lx = Lexis(people, **USUAL, entry_state="first")
    assert records(lx) == [(0, 2, "Well", "Dead"), (1, 4, "Ill", "Ill")]
    assert lx.absorbing == ("Dead",)


def test_a_jump_between_states_is_refused_and_after_a_gap_reported():
    states = ["Well", "Ill", "Dead"]
    with pytest.raises(LexisError, match="id 7.*ends in 'Well' and goes on in 'Ill'"):
        spells([(7, 0, 1, "Well", "Well"), (7, 1, 2, "Ill", "Dead")], states)
    with pytest.warns(LexisWarning, match="id 7.*after a gap") as caught:
        spells([(7, 0, 1, "Well", "Well"), (7, 2, 3, "Ill", "Dead")], states)
    assert caught[0].filename.endswith("cohorts.py")


def test_lookalike_states_are_reported():
    with pytest.warns(LexisWarning, match="differ only in case or spaces: 'Dead', 'dead '"):
        Lexis(PEOPLE.assign(event=["Dead", "dead "]), **USUAL, entry_state="Alive")


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.sample(frac=1, random_state=1).set_axis([0] * len(frame)),
    ],
)
def test_other_kinds_of_frame_give_the_same_records(convert):
    frame = random_cohort(1).assign(id=lambda f: [f"p{k:03}" for k in f.index])
    frame["ill"] = (frame["t0"] + 0.05).where(frame["z"] == 1)

    def analysed(data):
        lx = follow(data, id="id").split(t=1).cut("ill", "Ill").coarsen()
        return sorted(records(lx, "lex_id", "x", "g"), key=str)

    assert analysed(convert(frame)) == analysed(frame)


def test_nothing_is_changed_in_place():
    people = PEOPLE.copy()
    lx = Lexis(people, **USUAL)
    pd.testing.assert_frame_equal(people, PEOPLE)
    people.loc[0, ["t0", "t1"]] = 9.0
    data = lx.data
    data.loc[0, "lex_dur"] = 9.0
    lx.assign(x=1).cut(1, "Ill", new_scale="u").add_count("n", of="Ill").relabel({0: "Well"})
    assert_same(lx, Lexis(PEOPLE, **USUAL))


def test_recurrent_events_and_censoring_codes():
    bladder = lexis.datasets.load("bladder1")
    lx = Lexis(
        bladder,
        entry={"t": "start", "gap": 0},
        exit={"t": "stop"},
        exit_state="status",
        states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"},
        recurrent="Recurrence",
        id="id",
    )
    assert (lx.transient, lx.recurrent, lx.absorbing) == (("Alive",), ("Recurrence",), ("Dead",))
    assert lx.summary()["Recurrence"].sum() == (bladder["status"] == 1).sum()
    assert lx.summary()["Dead"].sum() == (bladder["status"] > 1).sum()
    counted = lx.add_count("n", of="Recurrence").add_clock("since", since="Recurrence").data
    assert (counted["n"] == counted["enum"] - 1).all()
    assert counted["since"].equals(counted["gap"].where(counted["n"] > 0))


def test_gap_time_beside_total_time():
    episodes = reference_data("affective").query("stop > start")
    lx = Lexis(
        episodes,
        entry={"gap": 0, "t": "start"},
        exit={"t": "stop"},
        entry_state="state",
        exit_state="status",
        censored=3,
        id="id",
    )
    assert lx.absorbing == (2,)
    assert lx.summary()["events"].sum() == (episodes["status"] != 3).sum()
    assert_same(lx.split(gap=12, t=12).coarsen(), lx)
