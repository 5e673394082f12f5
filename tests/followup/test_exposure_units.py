"""The unit of an exposure's numbers, and a last day that is included."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError
from lexis.files import epi
from lexis.followup.lexis import follow_up_of
from tests.exposure_histories import FIRST_DAY, assert_right, day_by_day, follow, histories

PEOPLE, ROWS = histories()
PER_YEAR = {"years": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}


def date(days):
    return FIRST_DAY + pd.to_timedelta(days, unit="D")


def two_persons(unit="years", **options):
    people = pd.DataFrame(
        {"id": ["a", "b"], "born": date(-20_000), "in": date(-9), "mi": date([800, 50])}
    )
    return lexis.Lexis.from_dates(
        people, birth="born", entry="in", events={"MI": "mi"}, id="id", unit=unit, **options
    )


def add(lx, days, **given):
    rows = pd.DataFrame({"id": "a", "day": date(days), "five": 5})
    return lx.add_exposure(rows, "x", id="id", start="day", scale="period", **given)


def days_exposed(lx, unit="years"):
    return lx.data.query("x")["lex_dur"].sum() * 365.25 / PER_YEAR[unit]


@pytest.mark.parametrize("unit", ["years", "months", "weeks"])
@pytest.mark.parametrize(
    ("given", "doubt"),
    [
        ({"duration": 5}, "unit of the duration 5"),
        ({"duration": "five"}, "unit of the duration 'five'"),
        ({"duration": dt.timedelta(100), "dose": 20}, "dose 20 is for a day"),
        ({"amount": 100, "dose": "five"}, "dose 'five' is for a day"),
        ({"amount": "five"}, "amount 'five' lasts"),
        ({"duration": dt.timedelta(5), "grace": 1}, "grace=1"),
        ({"duration": dt.timedelta(5), "lag": np.float32(0.5)}, "lag=0.5"),
    ],
)
def test_numbers_beside_dates_need_the_unit(unit, given, doubt):
    with pytest.raises(LexisError, match=f"{doubt}.*unit='days'"):
        add(two_persons(unit), [0, 100, 200], **given)


def test_dates_in_the_table_alone_need_it_too():
    lx = lexis.Lexis(PEOPLE[:1], entry={"per": 2000}, duration=9, exit_state="dead", unit="years")
    rows = pd.DataFrame({"id": 1, "day": ["2001-01-01", "2001-02-01"]})
    with pytest.raises(LexisError, match="unit='days'"):
        lx.add_exposure(rows, "x", id="id", start="day", duration=5)


@pytest.mark.parametrize("unit", PER_YEAR)
def test_days_of_supply_and_a_daily_dose(unit):
    lx = two_persons(unit)
    assert days_exposed(add(lx, [0, 100, 200], duration=5, unit="days"), unit) == pytest.approx(15)
    dosed = add(lx, [0], duration=100, dose=20, unit="days")
    assert dosed["x_total"].max() == 2000
    assert set(dosed["x_dose"]) == {0, 20}
    assert dosed["x_time"].max() == pytest.approx(100 / 365.25 * PER_YEAR[unit])
    assert days_exposed(add(lx, [0], amount=30, unit="days"), unit) == pytest.approx(30)
    assert set(add(lx, [0], amount=60, duration=30, unit="days")["x_dose"]) == {0, 2}


def test_time_differences_zeros_and_follow_up_in_days_need_no_unit():
    plain = add(two_persons(), [0, 100], duration=dt.timedelta(5), grace=0, lag=0.0)
    assert days_exposed(plain) == pytest.approx(10)
    np.testing.assert_allclose(plain["x_total"], plain["x_time"])
    assert add(two_persons(), [0], duration=dt.timedelta(5), amount=70)["x_total"].max() == 70
    assert add(two_persons("days"), [0], duration=100, dose=20)["x_total"].max() == 2000


def in_years(rows, **given):
    people = PEOPLE.assign(entry=date(PEOPLE["entry"]), exit=date(PEOPLE["exit"]))
    lx = lexis.Lexis(people, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead", id="id")
    rows = rows.assign(start=date(rows["start"]), last=date(rows["stop"] - 1))
    return lx.add_exposure(rows, "x", id="id", start="start", unit="days", **given)


def as_days(lx):
    records = lx.data
    records[["t", "x_time", "x_since", "x_off"]] *= 365.25
    records["t"] += PEOPLE["entry"][0] - records["t"][0]
    return records.assign(t=records["t"].round(7))


@pytest.mark.parametrize(
    "given",
    [
        {"duration": "days", "dose": "dose"},
        {"duration": "days", "amount": "amount"},
        {"amount": "amount", "dose": "dose"},
        {"last_day": "last", "dose": "dose"},
        {"last_day": "last", "amount": "amount"},
    ],
)
def test_numbers_in_days_agree_with_the_expansion(given):
    rules = {"grace": 5, "lag": 11, "overlap": "stockpile"}
    lx = in_years(ROWS, **given, **rules).split(x_total=3.3, t=0.02)
    np.testing.assert_allclose(*expanded(lx, **rules), atol=1e-6)


def expanded(lx, **rules):
    """Each record's total and dose, and the same from the days of the expansion."""
    records, days = as_days(lx), day_by_day(PEOPLE, ROWS, **rules).set_index(["lex_id", "t"])
    day = np.floor(records["t"]).astype(int)
    found = days.loc[list(zip(records["lex_id"], day, strict=True))].reset_index()
    found["x_total"] += found["x_dose"] * (records["t"] - day)
    found["x_time"] += (found["x_dose"] > 0) * (records["t"] - day)
    columns = ["x", "x_dose", "x_time", "x_total"]
    return records[columns].to_numpy(float), found[columns].to_numpy(float)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_daily_dose_has_one_effect_in_years_and_in_days(model):
    given = {"duration": "days", "dose": "dose"}
    days = follow(PEOPLE).add_exposure(ROWS, "x", id="id", start="start", **given)
    ours, theirs = (model(lx, "x_dose + x_total") for lx in (in_years(ROWS, **given), days))
    np.testing.assert_allclose(ours.params[-2:], theirs.params[-2:], rtol=1e-6)


def test_a_daily_dose_accrues_after_saving_and_after_r(tmp_path, monkeypatch):
    lx = in_years(ROWS, duration="days", dose="dose")
    lx.save(tmp_path / "x.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(epi, "_OWN_ATTRIBUTE", "dropped")
        epi.write_epi(follow_up_of(lx), tmp_path / "x.rds")
    for back in (lexis.load(tmp_path / "x.parquet"), lexis.read_epi(tmp_path / "x.rds")):
        np.testing.assert_allclose(*expanded(back.split(t=0.02)), atol=1e-6)


def refills(starts, lx=None, length=29, **ends):
    rows = pd.DataFrame({"id": "a", "day": date(starts), "end": date(np.add(starts, length))})
    return (lx or two_persons()).add_exposure(
        rows[::-1], "x", id="id", start="day", scale="period", **ends
    )


@pytest.mark.parametrize("unit", ["years", "days"])
def test_refills_that_end_the_day_before_the_next(unit):
    starts, lx = np.arange(12) * 30, two_persons(unit)
    with pytest.raises(LexisError, match=r"in 11 rows.*id 'a'.*last_day='end'"):
        refills(starts, lx, stop="end")
    whole = refills(starts, lx, last_day="end")
    assert days_exposed(whole, unit) == pytest.approx(360)
    assert whole["x"].tolist() == [False, True, False, False]


def test_last_days_are_seen_among_irregular_refills_and_true_stops_are_not_refused():
    rng = np.random.default_rng(1)
    late = np.where(rng.random((300, 6)) < 0.1, 0, rng.integers(-10, 40, (300, 6)))
    rows = pd.DataFrame({"id": np.arange(1800) // 6, "t": np.cumsum(30 + late, axis=1).ravel()})
    lx = follow(pd.DataFrame({"id": range(300), "entry": 0, "exit": 500, "dead": False}))

    def with_stops(days):
        return lx.add_exposure(
            rows.assign(end=rows["t"] + days), "x", id="id", start="t", stop="end"
        )

    with pytest.raises(LexisError, match="last_day="):
        with_stops(29)
    assert with_stops(30)["x_ever"].any()
    monthly = (pd.date_range(FIRST_DAY, periods=12, freq="MS") - FIRST_DAY).days.to_numpy()
    assert days_exposed(refills(monthly, length=30, stop="end")) == pytest.approx(360)


def test_a_last_day_is_whole_whatever_its_hour_and_may_be_the_first():
    assert days_exposed(refills([0, 7], length=0, last_day="end")) == pytest.approx(2)
    assert days_exposed(refills([0], length=2.5, last_day="end")) == pytest.approx(3)
    lx = follow(PEOPLE).add_exposure(
        ROWS.eval("last = stop - 1"), "x", id="id", start="start", last_day="last", dose="dose"
    )
    assert_right(lx.data, day_by_day(PEOPLE, ROWS))


def test_prescriptions_after_a_non_fatal_outcome_are_counted_without_a_warning():
    rows = pd.DataFrame({"id": ["a", "b", "b", "b"], "day": date([0, 30, 60, 90])})
    lx = two_persons().add_exposure(
        rows, "x", id="id", start="day", scale="period", duration=30, unit="days"
    )
    assert days_exposed(lx) == pytest.approx(30 + 20)
    assert lx.left_out.to_numpy().tolist() == [["exposure that starts after the exit", 2, 0]]


def test_a_start_before_birth_is_refused_whatever_the_scales_are_called():
    with pytest.raises(LexisError, match="before birth.*id 'a'.*before_entry=True"):
        add(two_persons(scales=("alder", "period", "t")), [-20_010, 0], duration=dt.timedelta(5))


def from_numbers(scale_unit, starts=(1.0, 1.1, 1.2), **given):
    year = PER_YEAR.get(scale_unit, 1)
    people = pd.DataFrame({"end": [40.0 * year], "dead": False})
    lx = lexis.Lexis(people, exit={"t": "end"}, exit_state="dead", unit=scale_unit)
    rows = pd.DataFrame({"id": 1, "t": np.multiply(starts, year)})
    return lx.add_exposure(rows, "x", id="id", start="t", **given)


@pytest.mark.parametrize(
    ("unit", "given", "message"),
    [
        ("years", {"duration": 7}, "would be 7 years.*id 1"),
        ("years", {"duration": 30, "starts": [1]}, "would be 30 years.*id 1"),
        ("years", {"amount": 30, "dose": 1}, "would be 30 years.*id 1"),
        ("years", {"duration": 0.1, "grace": 30}, "grace=30 would be years"),
        ("days", {"amount": 30, "dose": 365.25}, "would be 0.0821 days"),
        ("days", {"amount": 30, "dose": 1 / 365.25}, "would be 1.1e.04 days"),
    ],
)
def test_numbers_beside_numbers_are_refused_where_absurd_until_declared(unit, given, message):
    with pytest.raises(LexisError, match=f"{message}.*unit='days'"):
        from_numbers(unit, **given)
    declared, bare = from_numbers(unit, **given, unit=unit), from_numbers(None, **given)
    assert declared["x_ever"].any()
    if unit == "years":
        pd.testing.assert_frame_equal(declared.data, bare.data)


def test_jobs_of_years_need_no_declaration():
    assert from_numbers("years", [0, 10, 20], duration=8, dose=3)["x_total"].max() == 72


@pytest.mark.parametrize("given", [{"duration": 5, "unit": "days"}, {"last_day": "t"}])
def test_days_have_no_length_on_scales_without_a_unit(given):
    with pytest.raises(LexisError, match=r"lexis.Lexis\(..., unit='days'\)"):
        from_numbers(None, **given)
