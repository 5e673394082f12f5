"""Follow-up in days, weeks or months gives the bands, tables and ratios that it gives in years."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.tables.test_slivers import study, time_by_period

YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
UNITS = pytest.mark.parametrize("unit", ["days", "weeks", "months"])
DATES = ["1990-01-01", "2001-01-01", "2008-01-01"]
AGES = [dt.timedelta(days=365.25 * age) for age in (30, 60, 75)]


def follow(people, unit):
    return lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, unit=unit
    )


@cache
def cohort(unit):
    return follow(lexis.datasets.register(400, seed=3), unit)


@pytest.fixture(scope="module")
def us():
    return lexis.datasets.load("us_mortality").rename(columns={"year": "period"})


@UNITS
@pytest.mark.parametrize("age", [AGES, pd.Timedelta(days=3652.5)])
def test_breaks_as_dates_and_time_differences(unit, age):
    split = {"age": age, "period": DATES}
    wanted = lexis.tabulate(cohort("years"), split=split)
    for table in (
        lexis.tabulate(cohort(unit), split=split),
        lexis.tabulate(cohort(unit).split(split), by=["age", "period"]),
    ):
        times = ["age", "period", "person_time"]
        np.testing.assert_allclose(table[times] / YEAR[unit], wanted[times])
        assert table["events"].tolist() == wanted["events"].tolist()


@UNITS
@pytest.mark.parametrize(
    "formula",
    [
        "band(period, DATES) + band(age, AGES)",
        "ns(period, knots=DATES, ref='2000-01-01') + bs(age, knots=AGES[1:], degree=1)",
        "ns(period - age, knots=['1920-01-01', '1935-01-01', '1950-01-01'])",
    ],
)
def test_knots_and_predictions_as_dates_and_time_differences(unit, formula):
    new = {"period": ["2000-12-31", "2001-01-01", "2008-01-01"], "age": AGES[::-1][:2] + AGES[1:2]}
    rates = [lexis.poisson(cohort(u), formula).rate(new, per=YEAR[u]) for u in (unit, "years")]
    np.testing.assert_allclose(*(rate[["estimate", "se"]] for rate in rates), rtol=1e-6)


@UNITS
def test_slivers_in_any_unit(unit):
    people, year = study(), YEAR[unit]
    lx = follow(people.assign(death=people["exit"].where(people["dead"])), unit)
    time = time_by_period(people)
    fit = lexis.poisson(lx, "band(period)", split={"period": 5 * year})
    np.testing.assert_allclose(fit.ratios()["estimate"] * year, [2, 3] / time)
    rates = pd.DataFrame({"period": range(2000, 2010), "rate": 0.05})
    for table in (rates, rates.assign(period=[f"{y}-01-01" for y in rates["period"]])):
        expected = lexis.smr(lx, table, reference_per=year)["expected"][0]
        assert expected == pytest.approx(0.05 * time.sum())
    # 31 December 2003 is 1.5 days before 2004, and its 1 January half a day.
    fit = lexis.poisson(lx, "band(period)", split={"period": np.array([2000, 2004]) * year})
    found = fit.rate({"period": ["2003-12-31", "2004-01-01"]})["estimate"]
    np.testing.assert_allclose(found, fit.ratios()["estimate"])


@UNITS
def test_published_rates_in_years(unit, us):
    wanted = lexis.smr(cohort("years"), us, by="sex")["expected"]
    for per in (None, YEAR[unit], pd.Timedelta(days=365.25)):
        found = lexis.smr(cohort(unit), us, by="sex", reference_per=per)
        np.testing.assert_allclose(found["expected"], wanted)
    lx = cohort(unit).add_rates(us)
    assert (lx["expected_rate"] * lx["lex_dur"]).sum() == pytest.approx(wanted.sum())


def test_yearly_rates_are_read_however_high_the_true_ratio():
    people = pd.DataFrame(
        {"birth": "1950-01-01", "entry": "2000-01-01", "exit": "2001-01-01"}, range(1000)
    )
    lx = follow(people.assign(sex="M", death=["2000-07-01"] * 200 + [None] * 800), "days")
    rates = pd.DataFrame({"sex": ["M"], "rate": [0.004]})
    assert lx.add_rates(rates)["expected_rate"][0] == pytest.approx(0.004 / 365.25)
    assert lx.add_rates(rates, reference_per=dt.timedelta(days=1))["expected_rate"][0] == 0.004
    found = lexis.smr(lx, rates)["estimate"][0]
    assert found == pytest.approx(200 / (0.004 * (200 * 182 + 800 * 366) / 365.25))


@pytest.mark.parametrize(
    ("unit", "per"), [("days", np.timedelta64(1, "D")), ("months", dt.timedelta(days=30.4375))]
)
def test_rates_in_the_unit_of_the_follow_up(unit, per, us):
    own = us.assign(
        age=us["age"] * YEAR[unit], period=us["period"] * YEAR[unit], rate=us["rate"] / YEAR[unit]
    )
    with pytest.raises(lexis.LexisError, match=f"unit='{unit}'"):
        lexis.smr(cohort(unit), own, reference_per=per)
    found = lexis.smr(cohort(unit), lexis.ReferenceRates(own, per=per, unit=unit))
    np.testing.assert_allclose(found["expected"], lexis.smr(cohort("years"), us)["expected"])


def test_yearly_rates_of_a_rare_event():
    frame = pd.DataFrame({"t": 120, "end": ["Cancer"] + ["Dead"] * 199, "g": 1})
    lx = lexis.Lexis(frame, exit={"t": "t"}, exit_state="end", entry_state="Well", unit="months")
    rated = lx.add_rates(pd.DataFrame({"g": [1], "rate": [0.0005]}))
    np.testing.assert_allclose(rated["expected_rate"], 0.0005 / 12)


def test_ages_that_could_be_years_or_months():
    frame = pd.DataFrame({"months": [24, 36, 60], "dead": [1, 1, 0]})
    rates = pd.DataFrame({"age": range(100), "rate": 0.1})
    for unit in ("months", "weeks"):
        lx = lexis.Lexis(frame, exit={"age": "months"}, exit_state="dead", entry_state=0, unit=unit)
        with pytest.raises(lexis.LexisError, match=f"in years or in {unit}"):
            lexis.smr(lx, rates)
        # Rates that rise into old age are a life table's.
        life_table = rates.assign(rate=np.where(rates["age"] < 10, 0.001, 0.1))
        assert lexis.smr(lx, life_table)["expected"][0] == pytest.approx(0.12 / YEAR[unit])
        found = lexis.smr(lx, lexis.ReferenceRates(rates, unit="years"))
        assert found["expected"][0] == pytest.approx(12 / YEAR[unit])


@UNITS
def test_standardised_rates(unit):
    def rates(unit):
        year, lx = YEAR[unit], cohort(unit)
        table = lexis.tabulate(lx, split={"age": np.arange(30, 90, 10) * year})
        named = lexis.standardize(table, "who", over="age", per=year)
        table = lexis.tabulate(lx, split={"age": AGES})
        own = lexis.standardize(
            table, dict(zip(AGES, [5, 2, 1], strict=True)), over="age", per=year
        )
        return pd.concat([named, own])[["estimate", "se", "lower", "upper"]]

    np.testing.assert_allclose(rates(unit), rates("years"))


def test_ages_that_the_user_put_in_years_are_not_converted_again():
    def rate(unit):
        table = lexis.tabulate(cohort(unit), split={"age": np.array([0, 60, 85]) * YEAR[unit]})
        table[["age", "age_end"]] /= YEAR[unit]
        return lexis.standardize(table, "who", over="age", per=YEAR[unit])["estimate"][0]

    assert rate("days") == pytest.approx(rate("years"))


@UNITS
@pytest.mark.parametrize("split", [{"age": [50, 60, 70]}, {"period": [2000, 2005]}])
def test_breaks_in_years_are_refused(unit, split):
    ((scale, breaks),) = split.items()
    for use in (
        lambda lx: lx.split(split),
        lambda lx: lexis.tabulate(lx, split=split),
        lambda lx: lexis.poisson(lx, f"band({scale}, {breaks})"),
    ):
        with pytest.raises(lexis.LexisError, match=f"is in {unit}.*multiply"):
            use(cohort(unit))


def test_dates_and_time_differences_that_cannot_be_placed_are_refused():
    lx = cohort("days")
    table = lexis.tabulate(lx, split={"period": 365.25})
    fit = lexis.poisson(table, "ns(period, df=2)", events="events", exposure="person_time")
    for use, told in (
        (lambda: lx.split(age=DATES), "not calendar time"),
        (lambda: lexis.poisson(lx, f"band(age, {DATES})"), "not calendar time"),
        (lambda: lexis.poisson(lx, "age").rate({"age": DATES}), "not calendar time"),
        (lambda: fit.rate({"period": DATES}), "not calendar time in years"),
        (lambda: lexis.poisson(lx, "band(2 * age, AGES)"), "no time scale"),
    ):
        with pytest.raises(lexis.LexisError, match=told):
            use()


def test_time_difference_with_no_unit_is_refused():
    lx = lexis.Lexis(
        pd.DataFrame({"t": [100, 200], "d": 1}), exit={"t": "t"}, exit_state="d", entry_state=0
    )
    month = pd.Timedelta(days=30)
    for use in (
        lambda: lx.split(t=[month]),
        lambda: lexis.tabulate(lx, split={"t": month * 100}),
        lambda: lexis.poisson(lx, "band(t, [pd.Timedelta(days=30)])"),
    ):
        with pytest.raises(lexis.LexisError, match="has no unit"):
            use()


def test_pictures_mark_calendar_time_in_years():
    lx = cohort("days")
    fit = lexis.poisson(lx, "age + period")
    diagram = lexis.plot.diagram(lx, "period", "age", breaks={"period": DATES})
    surface = lexis.plot.surface(fit, "period", "age", period=(DATES[0], DATES[-1]))
    lines = next(each for each in diagram.collections if each.get_gid() == "breaks")
    at = np.array([1990, 2001, 2008]) * 365.25
    np.testing.assert_allclose([line[0, 0] for line in lines.get_segments()], at)
    np.testing.assert_allclose(surface.get_xlim(), at[[0, -1]])
    for ax in (diagram, surface):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("Calendar year", "Age (days)")
        marks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
        assert marks["2000"] == 2000 * 365.25
