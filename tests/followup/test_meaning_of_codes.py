"""Status columns in which 0 is the event, and columns that hold no states at all."""

import numpy as np
import pytest

import lexis
from lexis import Lexis, LexisError


def cdisc(**options):
    lung = lexis.datasets.load("lung")
    lung["CNSR"] = 2 - lung["status"]
    return Lexis(lung, exit={"t": "time"}, exit_state="CNSR", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"states": {0: "Dead", 1: "Censored"}, "entry_state": "Censored"},
        {"states": {0: "Event", 1: "No event"}, "entry_state": 1},
        {"states": {0: "Dead"}, "censored": 1, "entry_state": "Alive"},
        {"entry_state": 1},
    ],
)
def test_nobody_starts_dead(options):
    ratio = lexis.cox(cdisc(**options), "C(sex)").ratios()["estimate"]
    assert ratio.tolist() == pytest.approx([0.588], abs=5e-4)


@pytest.mark.parametrize(
    "options",
    [{"censored": 1}, {"states": {0: "Dead"}, "censored": 1}, {"states": {0: "Death", 1: "Lost"}}],
)
def test_no_state_to_start_in_is_refused(options):
    with pytest.raises(LexisError, match="entry_state='Alive'"):
        cdisc(**options)


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        (None, "column's name"),
        ({0: "Progression", 1: "Censored"}, "'Censored' that means no"),
        ({0: "Dead", 1: "Censored"}, "sounds like the end.*entry_state='Censored', or"),
    ],
)
def test_a_doubtful_entry_state_is_refused(states, cause):
    with pytest.raises(LexisError, match=f"column 'CNSR'.*{cause}.*entry_state="):
        cdisc(states=states)
    assert cdisc(states=states, entry_state=0).summary()["events"].sum() == 63


@pytest.mark.parametrize(
    "options",
    [{"states": {0: "Well", 1: "Dead", 2: "Censored"}, "censored": 2}, {"censored": [0, 2]}],
)
def test_a_second_code_for_censoring_draws_no_warning(options):
    lx = Lexis({"t": [1, 2, 3], "end": [0, 1, 2]}, exit={"t": "t"}, exit_state="end", **options)
    assert lx.summary()["events"].sum() == 1


def test_an_id_as_the_state_is_refused():
    rows = {"t": np.ones(10**6), "id": np.arange(10**6)}
    told = r"'id'\)? has 1,000,000 different values.*GB.*not an id"
    with pytest.raises(LexisError, match=told):
        Lexis(rows, exit={"t": "t"}, exit_state="id")
    lx = Lexis({"t": [2]}, exit={"t": "t"}, exit_state=[1])
    with pytest.raises(LexisError, match=told):
        lx.cut_events(rows | {"who": rows["t"]}, id="who", time="t", state="id")
