"""Exposure histories after R, in years, and with slips of unit or scale."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from lexis.files import epi
from lexis.followup.lexis import follow_up_of
from tests.exposure_histories import (
    assert_right,
    day_by_day,
    exposed,
    exposed_from_dates,
    histories,
)

PEOPLE, ROWS = histories(200, 4)
LX, YEARS = exposed(PEOPLE, ROWS), exposed_from_dates(PEOPLE, ROWS)


def through_r(follow_up, folder, monkeypatch):
    """Written and read without our attribute, which R's subset drops."""
    with monkeypatch.context() as patch:
        patch.setattr(epi, "_OWN_ATTRIBUTE", "dropped")
        epi.write_epi(follow_up, folder / "x.rds")
    return lexis.read_epi(folder / "x.rds")


@pytest.mark.parametrize("columns", [list(LX.data.filter(regex="^x")), ["x_total"]])
def test_columns_are_known_by_name(columns, tmp_path, monkeypatch):
    back = through_r(follow_up_of(LX[columns]), tmp_path, monkeypatch)
    assert_right(back.split(t=4.7).data, day_by_day(PEOPLE, ROWS), columns)
    cut = follow_up_of(LX.assign(copied=LX["x_total"])[[*columns, "copied"]].split(t=10))
    with pytest.raises(LexisError, match="cut in R.*accruing=False"):
        through_r(cut.with_frame(cut.frame.eval("x_total = copied")), tmp_path, monkeypatch)


def test_covariates_with_such_names_stay_fixed(tmp_path, monkeypatch):
    lx = LX[["z"]].assign(y_dose=2.0, y_total=60.0)
    assert not follow_up_of(through_r(follow_up_of(lx), tmp_path, monkeypatch)).layout.accruing


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
@pytest.mark.parametrize("sign", [">=", ">", "<", "<=", "==", "!="])
def test_comparisons_in_years_are_those_in_days(model, sign):
    def effect(lx, formula):
        return model(lx, formula).params.iloc[-1]

    days = effect(LX, f"I(x_time {sign} 30)")
    assert effect(YEARS, f"I(x_time {sign} 30 / 365.25)") == pytest.approx(days, abs=1e-7)
    assert effect(YEARS, f"I(x_time * 365.25 {sign} 30)") == pytest.approx(days, abs=1e-7)


def test_equal_doses_are_equal():
    assert set(YEARS["x_dose"]) == set(LX["x_dose"] * 365.25)


def add(rows, **given):
    people = pd.DataFrame({"id": [1, 2, 3], "age": 50.0, "end": 10.0, "dead": False})
    lx = lexis.Lexis(
        people,
        entry={"t": 0, "age": "age"},
        exit={"t": "end"},
        exit_state="dead",
        id="id",
        unit="years",
    )
    table = pd.DataFrame({"id": [1, 2, 3], "start": 1.0, "long": 1.0, "dose": 1.0} | rows)
    return lx.add_exposure(
        table, "x", id="id", start="start", scale="t", duration="long", dose="dose", **given
    )


def test_overlapping_doses_add_to_a_given_one():
    assert set(add({"id": [1, 1, 2], "dose": [0.1, 0.2, 0.3]})["x_dose"]) == {0, 0.3}


@pytest.mark.parametrize(
    ("rows", "given", "message"),
    [
        ({"dose": [1, 1, 1e9]}, {}, "above or below the median.*3"),
        ({}, {"lag": 180}, "nobody is ever exposed"),
        ({"start": 1995}, {}, "No follow-up is exposed"),
    ],
)
def test_slips_are_told(rows, given, message):
    with pytest.warns(LexisWarning, match=message):
        add(rows, **given)


def test_summary_refuses_an_accruing_column():
    with pytest.raises(LexisError, match="accrues during a record"):
        LX.summary(by="x_total")


def test_a_total_above_zero_tells_the_never_exposed_apart():
    ours, ever = (
        lexis.poisson(LX, f"{term} + I(x_off > 10)").params for term in ("I(x_total > 0)", "x_ever")
    )
    np.testing.assert_allclose(ours, ever, atol=1e-8)
