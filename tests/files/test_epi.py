"""Lexis objects from R's Epi, and for it."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from lexis.files import epi
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import DATA, clean_cohort, illness_and_death
from tests.support import r_answers

IN_R = """
if (!require(Epi, quietly = TRUE) || !require(jsonlite, quietly = TRUE)) quit(status = 77)
ours <- readRDS("ours.rds")
split <- splitLexis(splitLexis(ours, seq(1990, 2030, 5), "period"), c(1, 2), "tfi")
saveRDS(split, "theirs.rds")
write_json(digits = NA, path = "seen.json", list(
  summary = unclass(summary(ours)$Transitions), states = levels(ours), since = timeSince(ours),
  breaks = breaks(ours, "age"), classes = sapply(ours, function(x) class(x)[1])[-(1:8)],
  missing = unname(colSums(is.na(ours))), birth = format(ours$birth[1]), towns = unique(ours$town)
))
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ours.rds"


def assert_same_records(ours, theirs):
    own = ["lex_id", *theirs.scales, "lex_dur", "lex_state", "lex_next"]
    pd.testing.assert_frame_equal(ours.data[own], theirs.data[own], rtol=0, atol=1e-11)
    assert (ours.states, ours.since) == (theirs.states, theirs.since)
    assert (ours.absorbing, ours.recurrent) == (theirs.absorbing, theirs.recurrent)


def meaning(lx):
    layout = follow_up_of(lx).layout
    return layout.unit, layout.date_shift, layout.dated, layout.kinds


def test_an_object_made_by_epi():
    lx, r = lexis.read_epi(DATA / "epi.RData", member="follow"), r_answers("files")
    assert (lx.scales, lx.since) == (("period", "age", "tfi"), {"tfi": "Ill"})
    assert (list(lx.states), lx.absorbing, len(lx)) == (r["states"], ("Dead",), r["records"])
    np.testing.assert_equal(lx.breaks, {"age": [0, 50, 60, 70]})
    np.testing.assert_array_equal(lx.summary()[r["states"]], r["transitions"][:2])
    np.testing.assert_allclose(lx.summary()["person_time"], r["person_time"], rtol=1e-11)
    assert lx["tfi"].sum() == pytest.approx(r["tfi"], rel=1e-11)
    ours = illness_and_death().relabel({"Alive": "Well"}).split(age=[50, 60, 70])
    np.testing.assert_allclose(lx["lex_dur"], ours["lex_dur"], rtol=0, atol=1e-11)
    on_break = ours["age"].isin([50, 60, 70])
    assert lx["age"][on_break].equals(ours["age"][on_break])


def test_numbered_states_and_stale_breaks():
    numbered = lexis.read_epi(DATA / "epi.RData", member="numbered")
    assert (numbered.states, numbered["lex_next"].tolist()) == ((0, 1, 2), [0, 2, 1])
    with pytest.warns(LexisWarning, match="run across the breaks.*'period'"):
        assert list(lexis.read_epi(DATA / "epi.RData", member="stale").breaks) == ["age"]


def test_a_clock_that_several_states_start(path):
    lx = lexis.read_epi(DATA / "epi.RData", member="both")
    assert lx.since == {"ta": ("A", "B-A"), "tb": ("A-B", "B")}
    lx.to_epi(path)
    assert_same_records(lexis.read_epi(path), lx)
    lx.save(path)
    assert lexis.load(path).since == lx.since


def test_what_is_no_single_lexis_object():
    with pytest.raises(LexisError, match="several Lexis objects"):
        lexis.read_epi(DATA / "epi.RData")
    with pytest.raises(LexisError, match="no Lexis object.*read_table"):
        lexis.read_epi(DATA / "cohort.rds")
    with pytest.raises(LexisError, match="cannot be read as an R file"):
        lexis.read_epi(DATA / "cohort.csv")


def test_round_trips(path):
    rows = {"id": 7, "a": [0, 1, 3], "b": [1, 3, 4], "end": [1, 1, 2]}
    recurrent = lexis.Lexis(
        rows,
        entry={"t": "a"},
        exit={"t": "b"},
        exit_state="end",
        entry_state=0,
        recurrent=1,
        id="id",
    )
    truths = lexis.Lexis({"time": [1, 2], "d": [True, False]}, exit={"t": "time"}, exit_state="d")
    ill = illness_and_death().split(age=range(0, 100, 10))
    clocked = recurrent.add_clock("gap", since=1)
    for lx in (ill, ill.query("lex_state == 'Alive'"), truths, clocked):
        lx.to_epi(path)
        back = lexis.read_epi(path)
        assert_same_records(back, lx)
        np.testing.assert_equal(back.breaks, lx.breaks)
        pd.testing.assert_frame_equal(back.data, lx.data)
        assert meaning(back) == meaning(lx)


@pytest.mark.parametrize("unit", ["years", "days"])
def test_calendar_days_are_found_again_where_r_drops_our_attribute(path, monkeypatch, unit):
    lx = lexis.Lexis.from_dates(
        clean_cohort(),
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        start="2003-03-03",
        unit=unit,
    )
    with monkeypatch.context() as patch:
        patch.setattr(epi, "_OWN_ATTRIBUTE", "dropped")
        lx.to_epi(path)
    back = lexis.read_epi(path, unit=None if unit == "years" else unit)
    assert meaning(back)[:3] == meaning(lx)[:3]
    assert follow_up_of(back).layout.kinds["period"] == "calendar"
    assert_same_records(*(each.cut("ill", "Ill", scale="period") for each in (back, lx)))


def test_numbers_from_epi_get_a_unit_only_if_it_is_declared():
    assert meaning(lexis.read_epi(DATA / "epi.RData", member="numbered"))[0] is None
    assert lexis.read_epi(DATA / "epi.RData", member="numbered", unit="days").unit == "days"
    made = lexis.read_epi(DATA / "epi.RData", member="follow", kinds={"age": "age"})
    kinds = {"period": "calendar", "age": "age", "tfi": "duration"}
    assert meaning(made) == ("years", 0, set(kinds), kinds)


def test_long_ids_keep_their_digits(path):
    rows = {"id": [2**53 + 1, 2**53 + 2], "time": [1, 2], "dead": [0, 1]}
    with pytest.warns(LexisWarning, match="is text in R"):
        lexis.Lexis(rows, exit={"t": "time"}, exit_state="dead", id="id").to_epi(path)
    assert lexis.read_epi(path)["lex_id"].tolist() == [str(id) for id in rows["id"]]


def test_epi_summarises_and_splits_what_we_write(path):
    lx = illness_and_death().split(age=[50, 60, 70])
    lx = lx.assign(
        band=lambda rows: pd.cut(rows["bmi"], [20, 25, 28]),
        rich=lambda rows: rows["income"].astype("Float64") > 40_000,
        stay=lambda rows: rows["exit"] - rows["entry"],
    )
    lx.to_epi(path)
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    (path.parent / "check.R").write_text(IN_R)
    done = subprocess.run(["Rscript", "check.R"], cwd=path.parent, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs R's Epi and jsonlite")
    assert done.returncode == 0, done.stderr
    seen = json.loads((path.parent / "seen.json").read_text(encoding="utf-8"))
    np.testing.assert_allclose(seen["summary"][:2], lx.summary(), rtol=1e-11)
    assert (seen["states"], seen["since"]) == (list(lx.states), ["", "", "", "Ill"])
    assert seen["breaks"] == [50, 60, 70]
    assert seen["classes"][-6:] == ["Date", "numeric", "numeric", "ordered", "logical", "difftime"]
    assert seen["missing"] == lx.data.isna().sum().tolist()
    assert pd.Timestamp(seen["birth"][0]) == lx["birth"][0]
    assert set(seen["towns"]) == {"Århus", "Køge", "Ribe"}
    theirs = lexis.read_epi(path.parent / "theirs.rds")
    assert_same_records(theirs, lx.split(period=range(1990, 2031, 5), tfi=[1, 2]))
    assert meaning(theirs) == meaning(lx)
