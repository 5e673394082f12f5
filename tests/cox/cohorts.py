"""The follow-up that the Cox tests share."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers, reference_data, small

TIES = ("breslow", "efron")


def set_c():
    return small([(0, 2, 1), (0, 3, 1), (0, 4, 0), (0, 1, 0)], x=[1, 0, 1, 0])


def drawn():
    """The random cohort that R drew: whole-number times with ties, and late entry."""
    return pd.DataFrame(r_answers("cox")["random"])


def with_age(frame):
    """Follow-up of `drawn` on the scales t and age."""
    entry = {"t": "t0", "age": frame["born"] + frame["t0"]}
    return lexis.Lexis(frame, entry=entry, exit={"t": "t1"}, exit_state="event")


def pbc():
    states = {0: "Alive", 1: "Transplant", 2: "Dead"}
    return lexis.Lexis(
        reference_data("pbc3"), exit={"t": "days"}, exit_state="status", states=states
    )


def affective():
    """The spells between episodes, on time since diagnosis and on gap time."""
    well = reference_data("affective").query("state == 0 and stop > start")
    return lexis.Lexis(
        well.assign(relapse=well["status"] == 1),
        entry={"t": "start", "gap": 0},
        exit={"t": "stop"},
        exit_state="relapse",
        recurrent=[True],
        id="id",
    )


def holter():
    people = reference_data("cphholter")
    stroke = people["stroke"] == 1
    return lexis.Lexis(
        people,
        exit={"t": people["timestroke"].where(stroke, people["timedeath"])},
        exit_state=np.select([stroke, people["death"] == 1], ["Stroke", "Dead"], "Well"),
        entry_state="Well",
    )


def mgus():
    people = lexis.datasets.load("mgus2")
    return lexis.Lexis(
        people, entry={"age": "age"}, duration=people["futime"] / 12, exit_state="death"
    )


def bladder():
    spells = lexis.datasets.load("bladder1").query("stop > start")
    return lexis.Lexis(
        spells.assign(again=spells["status"] == 1),
        entry={"t": "start"},
        exit={"t": "stop"},
        exit_state="again",
        recurrent=[True],
        id="id",
    )


def assert_same_fit(one, other, rtol=1e-9):
    assert_allclose(one.params, other.params, rtol=rtol)
    assert_allclose(one.cov_params(), other.cov_params(), rtol=rtol, atol=1e-14)
    assert_allclose(one.llf, other.llf, rtol=rtol)


def designed():
    """The cohort that R drew for offsets, concordance and case-cohort samples."""
    return pd.DataFrame(r_answers("designs")["random"])
