"""Ordinary input that must give the right number with no option, or one error that settles it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lexis
from lexis import Lexis, LexisError
from tests.followup.cohorts import assert_same, days, left_out, one, records, spells

DAY = pd.Timedelta(days=1)
PEOPLE = lexis.datasets.register(400, seed=3)
UNITS = ["years", "days", "months"]


def dated(columns, **options):
    frame = pd.DataFrame({"born": "1950-03-01", **columns})
    usual = {"birth": "born", "entry": "in", "events": {"Dead": "died"}}
    return Lexis.from_dates(frame, **usual | options)


def register(people=PEOPLE, **options):
    usual = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    return Lexis.from_dates(people, id="id", **usual | options)


def events(lx):
    return int(lx.summary()["events"].sum())


# Arrays


@pytest.fixture(scope="module")
def shuffled():
    people = PEOPLE.assign(id="p" + PEOPLE["id"].astype(str), w=np.arange(len(PEOPLE)) % 3 + 1)
    return people.sample(frac=1, random_state=1)


def test_an_array_over_unsorted_rows_reaches_its_persons(shuffled):
    lx, men = register(shuffled), np.where(shuffled["sex"] == "male", 1, 0)
    for given in (men, list(men), shuffled["sex"] == "male", np.where(lx["sex"] == "male", 1, 0)):
        assert (lx.assign(man=given)["man"] == (lx["sex"] == "male")).all()
    for subset in (
        lx[men == 1],
        lx.query("@men == 1"),
        lx.query("age > 0 and @shuffled.sex == 'male'"),
    ):
        assert set(subset["sex"]) == {"male"}
    ill = shuffled["illness"]
    for when in (ill, ill.to_numpy()):
        assert_same(lx.cut(when, "Ill", scale="period"), lx.cut("illness", "Ill", scale="period"))
    renumbered = shuffled.reset_index(drop=True).sort_values("birth")
    is_man = renumbered["sex"] == "male"  # noqa: F841
    assert set(register(renumbered).query("@is_man")["sex"]) == {"male"}


WEIGHTED = {
    "cox": lambda lx, w: lexis.cox(lx, "x", frequency_weights=w).params.to_numpy(),
    "poisson": lambda lx, w: lexis.poisson(lx, "x", frequency_weights=w).params.to_numpy(),
    "tabulate": lambda lx, w: lexis.tabulate(lx, by="x", frequency_weights=w)["events"].to_numpy(),
    "kaplan_meier": lambda lx, w: lexis.kaplan_meier(lx, frequency_weights=w)[
        "estimate"
    ].to_numpy(),
}


@pytest.mark.parametrize("use", WEIGHTED)
def test_weights_over_unsorted_rows_reach_their_persons_or_are_refused(shuffled, use):
    frame = shuffled.assign(x=shuffled["sex"] == "male", t=np.arange(len(shuffled)) + 2.0, t0=0.0)
    frame["dead"] = frame["death"].notna()
    options = {"entry": {"s": "t0"}, "exit": {"s": "t"}, "exit_state": "dead", "id": "id"}
    lx = Lexis(frame, **options)
    for given in (frame["w"].to_numpy(), frame["w"] * 1, lx["w"] * 1):
        np.testing.assert_allclose(WEIGHTED[use](lx, given), WEIGHTED[use](lx, "w"))
    long = pd.concat([frame.assign(t0=1.0), frame.assign(t=1.0, dead=False)], ignore_index=True)
    lx = Lexis(long, **options)
    for given in (long["w"].to_numpy(), long["w"] * 1):
        with pytest.raises(LexisError, match="wrong people"):
            WEIGHTED[use](lx, given)
    np.testing.assert_allclose(WEIGHTED[use](lx, lx["w"] * 1), WEIGHTED[use](lx, "w"))


def test_an_array_is_refused_where_records_were_sorted_even_in_a_subset():
    rows = [(1, 2, 4, "Well", "Dead"), (2, 0, 3, "Well", "Well"), (1, 0, 2, "Well", "Well")]
    lx = spells([*rows, (3, 0, 1, "Well", "Well")])
    for some in (lx, lx.query("lex_id < 3")):
        for use in (
            lambda x, a: x.assign(x=a),
            lambda x, a: x[a > 0],
            lambda x, a: x.query("@a>0"),
        ):
            with pytest.raises(LexisError, match="an array.*wrong people"):
                use(some, np.arange(len(some)))
    split = lx.split(t=1)
    assert split.assign(x=np.arange(len(split)))["x"].tolist() == list(range(8))


def test_seeded_draws_do_not_hang_on_the_order_of_rows(shuffled):
    ours, theirs = register(shuffled), register(shuffled.sort_values("id"))
    assert_same(ours.resample(seed=1), theirs.resample(seed=1))
    sets = [lexis.risk_sets(lx, scale="age", controls=1, seed=1) for lx in (ours, theirs)]
    pd.testing.assert_frame_equal(*sets)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: pl.DataFrame(f.to_dict("list")).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda f: pa.table({**f.to_dict("list"), "g": pa.array(list(f["g"])).dictionary_encode()}),
        lambda f: f.assign(
            g=pd.arrays.ArrowExtensionArray(pa.array(list(f["g"])).dictionary_encode())
        ),
    ],
)
def test_the_order_of_rows_picks_no_reference_level(convert):
    frame = pd.DataFrame({"t": np.arange(1.0, 9), "d": 1, "g": list("abbaabab")})
    fits = [
        lexis.cox(Lexis(convert(rows), exit={"s": "t"}, exit_state="d"), "g").params
        for rows in (frame, frame[::-1].reset_index(drop=True))
    ]
    assert list(fits[0].index) == list(fits[1].index) == ["g[T.b]"]


# Events at entry, and tied events


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("way", ["from_dates", "constructor", "cut"])
def test_deaths_on_the_day_of_entry_count(way, unit):
    died = ["2005-06-01"] * 10 + ["2005-06-16"] * 10 + [None] * 80
    columns = {"in": "2005-06-01", "died": died, "out": [d or "2006-01-01" for d in died]}
    if way == "from_dates":
        lx = dated(columns, exit="out", unit=unit)
    elif way == "constructor":
        dead = [day is not None for day in died]
        lx = Lexis(columns, exit={"followup": "out - in"}, exit_state=dead, unit=unit)
    else:
        lx = dated(columns, events={}, end="2006-01-01", unit=unit)
        lx = lx.cut("died", "Dead", scale="period", absorbing=True)
    risk = lexis.kaplan_meier(lx, scale="followup", times=[30 * DAY], failure=True)
    assert risk["estimate"][0] == pytest.approx(0.2)
    day = {"years": 1 / 365.25, "days": 1, "months": 12 / 365.25}[unit]
    assert lx["lex_dur"].sum() / day == pytest.approx(10 * 0.5 + 10 * 15 + 80 * 214)


def test_those_censored_at_entry_were_at_risk_then():
    lx = Lexis({"t": [0, 0, 4, 6], "d": [1, 0, 1, 0]}, exit={"s": "t"}, exit_state="d")
    assert lx["lex_dur"].tolist() == [2, 2, 4, 6]
    assert lexis.kaplan_meier(lx, times=[3, 5])["estimate"].tolist() == [3 / 4, 3 / 8]  # as survfit


def test_an_empty_record_after_another_moves_no_death():
    rows = [(1, 5, 5, "Ill", "Dead"), (1, 0, 5, "Well", "Ill"), (2, 0, 4, "Well", "Well")]
    lx = spells([*rows, (2, 4, 4, "Well", "Well")], ["Well", "Ill", "Dead"])
    assert records(lx) == [(0, 4.9, "Well", "Ill"), (4.9, 5, "Ill", "Dead"), (0, 4, "Well", "Well")]
    assert lx.left_out[["rows", "events"]].to_numpy().tolist() == [[1, 0]]


def test_an_event_that_began_everybodys_follow_up_is_not_counted_unasked():
    stays = pd.concat([PEOPLE.assign(day=PEOPLE["entry"]), PEOPLE.assign(day=PEOPLE["illness"])])
    given = {"id": "id", "time": "day", "state": "Stay", "scale": "period", "recurrent": True}
    stays, ill = stays.dropna(subset="day"), PEOPLE["illness"].notna().sum()
    with pytest.raises(LexisError, match="400 of the 400 persons.*min_duration=0"):
        register().cut_events(stays, **given)
    for length, n in ((0, ill), (DAY / 2, ill + 400)):
        assert (
            register().cut_events(stays, **given, min_duration=length).summary()["Stay"].sum() == n
        )


def test_progressions_in_the_month_of_death_count():
    mgus = lexis.datasets.load("mgus2")
    mgus["at"] = mgus["ptime"].where(mgus["pstat"] == 1)
    lx = Lexis(mgus, exit={"t": "futime"}, exit_state="death", states={0: "MGUS", 1: "Dead"})
    for some in (lx, lx.split(t=0.5)):
        moves = some.cut("at", "PCM").summary()
        assert (moves.loc["MGUS", "PCM"], moves["Dead"].sum()) == (115, 963)
    assert lx.cut("at", "PCM", tie_shift=0).summary().loc["MGUS", "PCM"] == 106


def test_a_death_at_a_common_limit_belongs_to_the_time_before():
    assert records(one(to="Dead").cut(10, "Late")) == [(0, 10, "Well", "Dead")]
    falls = one().cut_events({"i": [1], "at": [4]}, id="i", time="at", state="F", recurrent=True)
    assert [row[2:] for row in records(falls.cut(4, "Late"))] == [
        ("Well", "F"),
        ("Well", "Late"),
        ("Late", "Late"),
    ]


@pytest.mark.parametrize("order", [("Dead", "MI"), ("MI", "Dead")])
def test_two_exits_on_one_day_need_a_priority(order):
    columns = {"in": "2000-01-01", "Dead": ["2003-02-01"] * 10}
    columns["MI"] = ["2003-02-01"] * 4 + ["2002-02-01"] * 6
    given = {"events": {state: state for state in order}}
    with pytest.raises(LexisError, match=r"same date in 4 rows \(ids 1, 2, 3, 4\).*priority="):
        dated(columns, **given)
    for priority, n in ((["MI", "Dead"], 10), (["Dead"], 6)):
        assert dated(columns, **given, priority=priority).summary()["MI"].sum() == n
    assert dated(columns, **given, end="2002-12-31").summary()["MI"].sum() == 6


# Calendar days

NEW_YEARS = [f"{year}-01-01" for year in range(2001, 2009)]
YEARS_ENDS = [f"{year}-12-31" for year in range(2001, 2009)]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("hour", ["", " 00:30", " 23:30"])
@pytest.mark.parametrize("deaths", [NEW_YEARS, YEARS_ENDS])
def test_an_event_is_in_the_year_of_its_date(deaths, hour, unit):
    lx = dated({"in": "2000-06-01", "died": [day + hour for day in deaths]}, unit=unit)
    year = {"years": 1, "days": 365.25, "months": 12}[unit]
    for breaks in (year, NEW_YEARS, list(np.arange(2001, 2009) * year)):
        for table in (
            lexis.tabulate(lx, split={"period": breaks}),
            lexis.tabulate(lx.split(period=breaks).assign(y=lambda r: r["period"] // year), by="y"),
        ):
            named = table["y"] if "y" in table else np.floor(table["period"] / year + 1e-9)
            assert named[table["events"] > 0].tolist() == list(range(2001, 2009))
    for k in range(2001, 2009):
        assert events(lx.window(period=(f"{k}-01-01", f"{k + 1}-01-01"))) == 1


def test_years_before_1901_begin_on_1_january_too():
    lx = dated({"born": "1800-01-01", "in": "1850-06-01", "died": ["1851-12-31", "1852-01-01"]})
    table = lexis.tabulate(lx, split={"period": 1})
    assert table[["period", "events"]].to_numpy().tolist() == [[1850, 0], [1851, 1], [1852, 1]]


@pytest.mark.parametrize("deaths", [NEW_YEARS, YEARS_ENDS])
def test_events_that_are_moved_keep_their_year(deaths):
    tied = dated({"in": "2000-06-01", "died": deaths}).cut("died", "Ill", scale="period")
    for lx, to in ((tied, "Ill"), (dated({"in": deaths, "died": deaths}), "Dead")):
        table = lexis.tabulate(lx, split={"period": 1}, to_state=to, from_state="Alive")
        assert table.query("events > 0")["period"].tolist() == list(range(2001, 2009))


def test_a_model_has_each_event_in_its_year():
    lx = dated({"in": "2001-06-01", "died": [*NEW_YEARS[1:], "2001-07-01"]})
    table = lexis.tabulate(lx, split={"period": 1})
    rates = lexis.poisson(lx.split(period=1), "band(period)").rate({"period": table["period"]})
    np.testing.assert_allclose(rates["estimate"], 1 / table["person_time"])


@pytest.mark.parametrize("start", [*NEW_YEARS[:4], "2003-07-15"])
def test_a_death_on_the_first_day_of_the_study_counts(start):
    first = pd.Timestamp(start)
    lx = dated({"in": "1999-01-01", "died": [first - DAY, first, first + 10 * DAY]}, start=start)
    assert (lx["lex_id"].tolist(), events(lx)) == ([2, 3], 2)
    assert 0 < days(lx)[0] == days(lx)[1] - 10 < 1
    assert lexis.tabulate(lx, split={"period": 1})["period"].tolist() == [first.year]


def test_person_time_is_epis_and_dates_come_back():
    lx = register(end="2009-12-31")
    last = PEOPLE["exit"].clip(upper=pd.Timestamp("2009-12-31"))
    assert days(lx) == (last - PEOPLE["entry"]).dt.days.tolist()
    assert (lexis.to_dates(lx["period"]) == PEOPLE["entry"]).all()
    as_years = lx.assign(at=lexis.to_years(lx["illness"])).cut("at", "Ill", scale="period")
    assert days(as_years) == days(lx.cut("illness", "Ill", scale="period"))


def test_a_study_that_ends_on_1_january_has_no_band_for_that_year():
    table = lexis.tabulate(register(end="2008-01-01"), split={"period": 1})
    assert table["period"].max() == 2007


@pytest.mark.parametrize("hour", ["", " 09:00"])
def test_a_window_from_a_date_has_that_days_events(hour):
    days_in = ["2003-05-17", "2003-01-01", "2003-01-01", "2003-01-01" + hour]
    lx = dated({"in": days_in, "died": ["2003-05-17", "2003-05-17", "2003-05-16", "2004-01-01"]})
    for some in (lx, lx.split(followup=135.8 / 365.25)):
        before, after = (
            some.window(period=w) for w in ((None, "2003-05-16"), ("2003-05-17", None))
        )
        assert (events(before), events(after)) == (1, 3)
        assert after["period"].min() > before["period"].max()


def test_days_beside_dates_are_not_taken_for_years():
    columns = {"born": "1950-03-21", "dx": "2010-01-01", "time": [20, 45, 30], "dead": 1}
    for length in ({"duration": "time"}, {"exit": {"t": "time"}}):
        with pytest.raises(LexisError, match="'time' would be in years.*unit='days'"):
            Lexis(columns, entry={"t": 0, "age": "dx - born"}, exit_state="dead", **length)
    visits, rows = {"id": [1], "day": ["2005-01-01"], "x": 1}, {"id": "id", "time": "day"}
    for use in (
        lambda: register(min_duration=0.5),
        lambda: register().cut("illness", "Ill", scale="period", tie_shift=1),
        lambda: register().add_covariates(visits, **rows, scale="period", lag=30),
    ):
        with pytest.raises(LexisError, match="would be in years.*timedelta"):
            use()


def test_a_window_keeps_every_event_of_its_last_day():
    lx = dated({"in": "2003-01-01", "died": ["2003-05-17 18:00"], "ill": "2003-05-17 09:00"})
    lx = lx.cut("ill", "Ill", scale="period")
    assert lx.window(period=(None, "2003-05-17"))["lex_next"].tolist()[-2:] == ["Ill", "Dead"]
    assert events(lx.censor("2003-05-17", scale="period")) == 2


# Codes and units


@pytest.mark.parametrize("born", ["1950-01-01", "1999-01-01"])
@pytest.mark.parametrize("code", ["2099-12-31", "9999-12-31"])
def test_a_far_exit_needs_the_end_of_the_study(code, born):
    columns = {"born": born, "in": "2000-01-01", "died": ["2005-01-01", None], "out": code}
    with pytest.raises(LexisError, match=f"until {code}.*id 2.*'out'.*end="):
        dated(columns, exit="out")
    assert days(dated(columns, exit="out", end="2010-01-01")) == [1827, 3653]
    with pytest.raises(LexisError, match=f"until {code}"):
        Lexis(columns | {"in": ["2000-01-01"] * 2}, exit={"t": "out - in"}, exit_state=[0, 0])


def test_follow_up_may_end_at_an_age():
    columns = {"born": ["1880-01-01", "1950-01-01"], "in": "1980-01-01", "died": None}
    with pytest.raises(LexisError, match="id 1.*max_age=110"):
        dated(columns, end="2020-01-01")
    assert_same(
        dated(columns, end="2020-01-01", max_age=110),
        dated(columns, end="2020-01-01", max_age=np.inf).window(age=(None, 110)),
    )


@pytest.mark.parametrize("code", ["1900-01-01", "1901-01-01", "1753-01-01"])
def test_a_date_before_birth_is_no_illness(code):
    people = PEOPLE.assign(illness=PEOPLE["illness"].fillna(pd.Timestamp(code)))
    lx, rows = register(people), {"id": "id", "time": "illness", "scale": "period"}
    for use in (
        lambda: lx.cut("illness", "Ill", scale="period"),
        lambda: lx.cut("illness - birth", "Ill", scale="age"),
        lambda: lx.cut_events(people, state="Ill", **rows),
        lambda: lx.add_covariates(people[["id", "illness"]].assign(x=1), **rows),
        lambda: lx.censor("illness", scale="period"),
        lambda: register(people, events={"Ill": "illness"}),
    ):
        with pytest.raises(LexisError, match="'illness'.*before birth.*ids.*make it missing"):
            use()
    assert len(lx.cut("illness", "Ill", scale="period", before_entry=True)) > len(lx)


@pytest.mark.parametrize("status", [[0, 0, 1], [False, False, True], [1, 1, 2]])
def test_codes_beside_a_named_state_need_a_word(status):
    given = {"exit": {"t": [1, 2, 3]}, "exit_state": "s", "entry_state": "Well"}
    with pytest.raises(LexisError, match=f"column 's'.*ids 1, 2.*censored={status[0]}"):
        Lexis({"s": status}, **given)
    assert events(Lexis({"s": status}, **given, censored=status[0])) == 1
    assert events(Lexis({"s": status}, **given, censored=[])) == 3


@pytest.mark.parametrize("unit", [None, "years", "months"])
def test_months_do_not_run_on_an_age_in_years(unit):
    mgus = lexis.datasets.load("mgus2")
    given = {"duration": "futime", "exit_state": "death", "unit": unit}
    with pytest.raises(LexisError, match="'age'.*unit.*kinds="):
        Lexis(mgus, entry={"t": 0, "age": "age"}, **given)
    assert len(Lexis(mgus, entry={"age": "age"}, kinds={"age": "duration"}, **given)) == 1384


@pytest.mark.parametrize("scale", ["age", "x"])
def test_a_birth_a_century_late_is_refused(scale):
    columns = {"dob": ["1950-01-01", "1940-01-01", "2038-10-01"], "doe": "2000-01-01"}
    with pytest.raises(LexisError, match=r"before birth, at '\w+' = -38.75.*id 3.*'doe', 'dob'"):
        Lexis(columns, entry={scale: "doe - dob"}, duration=365 * DAY, exit_state=[1, 0, 1])


def test_ages_in_days_and_times_before_an_origin_are_ordinary():
    children = {"a": [366, 400], "t": [200, 300], "d": 1}
    assert len(Lexis(children, entry={"age": "a", "s": 0}, duration="t", exit_state="d")) == 2
    columns = {"in": ["2000-01-01", "2003-01-01"], "law": "2002-01-01", "d": 1}
    assert Lexis(columns, entry={"s": "in - law"}, duration=DAY, exit_state="d")["s"][0] < 0


def test_a_scale_that_only_looks_like_calendar_years_has_no_slivers():
    frame = {"a": [1899.999, 1950.0], "b": [2000.001, 1990.0], "d": 1}
    for unit in (None, "days"):
        lx = Lexis(frame, entry={"days": "a"}, exit={"days": "b"}, exit_state="d", unit=unit)
        table = lexis.tabulate(lx, split={"days": [1800, 1900, 2000]})
        assert table["events"].tolist() == [0, 1, 1]


# Censoring


def test_an_exit_that_is_no_event():
    people = PEOPLE.assign(left=PEOPLE["illness"])
    expected = register(people.assign(exit=people["left"].fillna(people["exit"])))
    expected = expected.data[["lex_id", "age", "lex_dur"]], events(expected)
    moved = register(people).split(age=5).cut("left", "Gone", scale="period", new_scale="u")
    for lx in (
        register(people, events={"Dead": "death", "Gone": "left"}, priority="Dead").censor(
            state="Gone"
        ),
        moved.censor(state="Gone").coarsen(),
        register(people).censor("left", scale="period"),
        register(people).split(age=5).censor("left - birth", scale="age").coarsen(),
    ):
        pd.testing.assert_frame_equal(lx.data[["lex_id", "age", "lex_dur"]], expected[0])
        assert (lx.states, len(lx.scales), events(lx)) == (("Alive", "Dead"), 3, expected[1])
    assert left_out(moved.censor(state="Gone"))["'Gone' as a censoring"] == people["left"].count()


def test_an_event_at_a_censoring_time_counts():
    lx = spells([(k, 2, 6, "Well", "Dead") for k in range(4)], at=[6, 4, 2, None])
    kept = lx.censor("at")
    assert records(kept) == [(2, 6, "Well", "Dead"), (2, 4, "Well", "Well"), (2, 6, "Well", "Dead")]
    assert left_out(kept) == {"follow-up after a censoring time": 2}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "Give either"),
        ({"when": 1, "state": "Dead"}, "Give either"),
        ({"when": "Dead"}, r"censor\(state='Dead'\)"),
        ({"state": "Well"}, "leave a state"),
        ({"state": "Gone"}, "no state 'Gone'"),
    ],
)
def test_a_bad_censoring_is_named(given, message):
    with pytest.raises(LexisError, match=message):
        one().censor(**given)


def test_a_whole_register_beside_a_subcohort_draws_no_warning():
    emigrated = PEOPLE["entry"] + 2000 * DAY
    lx = register(
        PEOPLE.assign(exit=PEOPLE["exit"].clip(upper=emigrated))[:100], start="1998-01-01"
    )
    table = PEOPLE.dropna(subset="illness")
    ill = lx.cut_events(table, id="id", time="illness", state="Ill", scale="period")
    notes = ill.left_out.set_index("reason")
    own = table[table["id"] <= 100]
    assert notes["rows"].filter(like="not in the follow-up").sum() == len(table) - len(own)
    deaths = lx.summary()["Dead"].sum() + lx.left_out["events"].sum()
    assert deaths == PEOPLE["death"][:100].count()
