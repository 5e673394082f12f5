"""Slips in a register that would otherwise give plausible numbers."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import Lexis, LexisError, LexisWarning

PEOPLE = pd.DataFrame(
    {
        "pnr": [3, 1, 2],
        "birth": ["1950-01-01", "1940-05-05", "1960-02-29"],
        "entry": "2000-01-01",
        "exit": ["2010-01-01", "9999-12-31", "2005-01-01"],
        "death": ["2010-01-01", None, None],
        "dead": [1, 0, 0],
        "days": [3653, 4383, 1827],
    }
)
VISITS = pd.DataFrame({"pnr": [1, 3], "day": ["2002-01-01", "2004-01-01"], "dose": [10, 30]})


def follow(people=PEOPLE, **changes):
    given = {"exit": "exit", "events": {"Dead": "death"}, "end": "2012-01-01", "id": "pnr"}
    return Lexis.from_dates(people, birth="birth", entry="entry", **given | changes)


@pytest.mark.parametrize(
    "times",
    [
        {"exit": {"t": "exit - entry"}},
        {"entry": {"age": "entry - birth"}, "duration": "exit - entry"},
        {"entry": {"a": "entry - birth", "p": "entry"}, "exit": {"a": "exit - birth", "p": "exit"}},
    ],
)
def test_a_placeholder_is_found_inside_a_difference(times):
    with pytest.raises(LexisError, match=r"9999-12-31 in 1 row \(id 1\): in column.* 'exit'"):
        Lexis(PEOPLE, **times, exit_state="dead", id="pnr")


def test_days_beside_dates():
    with pytest.raises(LexisError, match="'days' would be in years.*unit='days'"):
        Lexis(PEOPLE, entry={"period": "entry"}, duration="days", exit_state="dead")


@pytest.mark.parametrize("end", [{"exit": {"t": "exit"}}, {"duration": "exit"}])
def test_a_date_is_no_length_of_time(end):
    with pytest.raises(LexisError, match="difference"):
        Lexis(PEOPLE, entry={"t": 0}, **end, exit_state="dead")


def test_a_month_is_no_subtraction():
    with pytest.raises(LexisError, match="'2009-01', which is neither a column nor a whole date"):
        follow(end="2009-01")


def test_an_event_counts_at_any_hour_of_the_last_day():
    lx = follow(PEOPLE.assign(death=["2010-01-01 14:30", "2012-01-01 23:59", None]))
    assert lx["lex_next"].tolist() == ["Dead", "Dead", "Alive"]
    np.testing.assert_allclose(lx["lex_dur"] * 365.25, [3653, 4383, 1827])


@pytest.mark.parametrize(
    ("exit", "death"), [("2010-01-01", "2010-01-02"), ("2010-01-01 10:00", "2010-01-01 14:30")]
)
def test_an_event_after_the_last_day_or_hour_does_not(exit, death):
    assert follow(PEOPLE.assign(exit=exit, death=[death, None, None])).summary().events.sum() == 0


@pytest.mark.parametrize("code", [{"exit": "2099-12-31"}, {"birth": "0001-01-01"}])
def test_codes_that_show_as_impossible_ages(code):
    with pytest.raises(LexisError, match="beyond the age of 125.*max_age=110"):
        follow(PEOPLE.assign(**code), end="2100-01-01" if "exit" in code else "2012-01-01")


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ([2003.5, 0, np.nan], r"back to 0 .*\(id 1\)"),
        (["2003-06-01", "1900-01-01", None], r"back to 1900 .*\(id 1\)"),
        ([np.nan, 20030601, np.nan], r"\(id 1\), which is no decimal year"),
        ([np.nan, 15857, np.nan], "no decimal year"),
    ],
)
def test_codes_among_the_times_of_a_cut(when, message):
    with pytest.raises(LexisError, match=message):
        follow().assign(ill=when).cut("ill", "Ill", scale="period")


def test_a_placeholder_means_never_on_any_scale():
    lx = follow().assign(ill=["2003-01-01", "9999-12-31", None])
    on_age = lx.cut("ill - birth", "Ill", scale="age")
    pd.testing.assert_frame_equal(on_age.data, lx.cut("ill", "Ill", scale="period").data)


@pytest.mark.parametrize("renumber", [lambda: follow(id=None), lambda: follow().resample(seed=1)])
def test_a_table_never_reaches_renumbered_persons(renumber):
    with pytest.raises(LexisError, match="wrong people.*id='pnr'"):
        renumber().add_covariates(VISITS, id="pnr", time="day", scale="period")
    with pytest.raises(LexisError, match="wrong people"):
        renumber().cut_events(VISITS, id="pnr", time="day", state="Ill", scale="period")


def test_row_numbers_that_equal_the_ids_serve():
    lx = follow(PEOPLE.sort_values("pnr").astype({"pnr": "Int32"}), id=None)
    dosed = lx.add_covariates(VISITS, id="pnr", time="day", scale="period").data.dropna(
        subset="dose"
    )
    assert dosed[["pnr", "dose"]].to_numpy().tolist() == [[1, 10], [3, 30]]


def test_measurements_on_another_scale():
    with pytest.warns(LexisWarning, match="'dose' is missing throughout"):
        follow().add_covariates(VISITS.assign(day=[2002, 2004]), id="pnr", time="day", scale="age")


def test_a_merge_keeps_every_digit():
    with pytest.warns(LexisWarning, match="no row"):
        lx = follow().merge(pd.DataFrame({"pnr": [1, 2], "mother": [2**53 + 1, 2**53 + 3]}))
    assert lx["mother"].dropna().tolist() == [2**53 + 1, 2**53 + 3]


@pytest.mark.parametrize("code", ["Censored", "alive", "0"])
def test_a_censoring_that_would_count_as_an_event(code):
    given = {"exit": {"t": "days"}, "exit_state": ["Dead", code, code], "entry_state": "Well"}
    with pytest.raises(LexisError, match=f"censored='{code}'"):
        Lexis(PEOPLE, **given)
    assert Lexis(PEOPLE, **given, censored=code).summary().events.sum() == 1


def test_nobody_starts_in_the_only_event():
    with pytest.raises(LexisError, match="start in 'Dead'"):
        Lexis(PEOPLE, exit={"t": "days"}, exit_state=[1, 9, 9], states={1: "Dead"}, censored=9)


def test_reference_rates_with_their_cells_in_the_index():
    rates = pd.DataFrame({"age": [0, 100], "rate": [0.01, 0.5]}).set_index("age")
    expected = lexis.smr(follow(), rates)["expected"].item()
    assert expected == pytest.approx(0.01 * PEOPLE["days"].sum() / 365.25)


def test_weights_inside_the_open_band_are_added_to_its_own():
    table = lexis.tabulate(follow(), split={"age": [0, 50]})
    found = lexis.standardize(table, {0: 1, 50: 1, 60: 1}, over="age")
    assert found["estimate"].item() == pytest.approx(table["estimate"] @ [1 / 3, 2 / 3])
