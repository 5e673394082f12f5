"""1 January and birthdays lie some hours from the whole numbers, which makes no bands."""

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.support import small

DAY = 1 / 365.25
GIVEN_AS = pytest.mark.parametrize("given", ["dates", "years", "numbers"])


def follow(people, given="dates"):
    """Follow-up from dates, from their decimal years, or from scales worked out by the user."""
    dates = people[["birth", "entry", "exit"]].apply(pd.to_datetime)
    frame = dates if given == "dates" else dates.apply(lexis.to_years)
    frame = frame.assign(death=frame["exit"].where(people["dead"]), dead=people["dead"])
    if given != "numbers":
        return lexis.Lexis.from_dates(
            frame, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}
        )
    return lexis.Lexis(
        frame,
        entry={"period": "entry", "age": frame["entry"] - frame["birth"]},
        exit={"period": "exit"},
        exit_state="dead",
        states={False: "Alive", True: "Dead"},
        kinds={"period": "calendar", "age": "age"},
    )


def study(first="2000-01-01", last="2009-12-31"):
    """Two deaths before 2005, and three after, one of them on the last day."""
    exits = ["2001-03-01", "2003-07-01", "2006-02-01", "2007-09-01", last, last, last]
    births = [f"19{30 + 3 * k}-05-17" for k in range(7)]
    return pd.DataFrame({"birth": births, "entry": first, "exit": exits, "dead": np.arange(7) < 5})


def time_by_period(people, given="dates"):
    """Before and from 2005. A date lies 5/8 of a day after its decimal year."""
    shift = 0.625 * DAY * (given == "dates")
    entry, exit = (lexis.to_years(people[name]) + shift for name in ("entry", "exit"))
    return np.array([(exit.clip(upper=2005) - entry).sum(), (exit - 2005).clip(lower=0).sum()])


@GIVEN_AS
@pytest.mark.parametrize("breaks", [5, [2000, 2005, 2009]])
@pytest.mark.parametrize("at", ["start", "exact"])
def test_study_from_new_year_to_new_year_has_only_its_own_bands(given, breaks, at):
    people = study(last="2009-01-01")  # some hours into 2009
    if given == "dates":  # a death on that day would be in 2009
        people.loc[4, "exit"] = "2008-12-31"
    lx, time, split = follow(people, given), time_by_period(people, given), {"period": breaks}
    for data, how in ((lx, split), (lx.split(split), None)):
        table = lexis.tabulate(data, by="period", split=how)
        assert table["period"].tolist() == [2000, 2005]
        assert table["events"].tolist() == [2, 3]
        np.testing.assert_allclose(table["person_time"], time)
        fit = lexis.poisson(data, "band(period)", split=how, at=at)
        np.testing.assert_allclose(fit.ratios()["estimate"], [2, 3] / time)


def test_first_band_of_a_study_is_the_reference():
    people = study()
    fit = lexis.poisson(follow(people), "band(age, [0]) + band(period)", split={"period": 5})
    early, late = [2, 3] / time_by_period(people)
    np.testing.assert_allclose(fit.ratios()["estimate"], [early, late / early])


def test_cox_model_has_no_band_of_slivers():
    people = lexis.datasets.register(400, seed=2)[["birth"]].assign(entry="2000-01-01")
    days = np.random.default_rng(1).integers(1, 4000, 400).clip(max=3288)  # to 1 January 2009
    people["exit"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D")
    lx = follow(people.assign(dead=(np.arange(400) % 3 > 0) & (days < 3288)))
    banded = lexis.cox(lx, "band(period, [2000, 2005, 2009])", scale="age").ratios()
    plain = lexis.cox(lx, "I(period > 2005)", scale="age").ratios()
    np.testing.assert_allclose(banded, plain)


@GIVEN_AS
@pytest.mark.parametrize(("last", "end"), [("2009-12-31", 2010), ("2009-01-01", 2009)])
def test_rates_for_the_years_of_the_study_cover_it(given, last, end):
    people = study(last=last)
    lx, years = follow(people, given), np.arange(2000, end)
    rates = pd.DataFrame({"period": years, "rate": np.where(years < 2005, 0.02, 0.05)})
    expected = time_by_period(people, given) * [0.02, 0.05]
    result = lexis.smr(lx, rates, split={"period": 5})
    assert result["period"].tolist() == [2000, 2005]
    np.testing.assert_allclose(result["expected"], expected)
    fit = lexis.poisson(lx.add_rates(rates), "band(period, [2005])", expected="expected_rate")
    np.testing.assert_allclose(fit.ratios()["estimate"], [2, 3] / expected)


def test_sliver_keeps_a_rate_of_its_own():
    people = study()
    rates = pd.DataFrame({"period": [1990, 2000], "rate": [1.0, 0.05]})
    sliver = 7 * DAY / 2
    expected = sliver + 0.05 * (time_by_period(people).sum() - sliver)
    np.testing.assert_allclose(lexis.smr(follow(people, "years"), rates)["expected"], expected)


def test_more_than_a_day_is_no_sliver():
    people = study()
    people.loc[0, "entry"] = "1999-12-30"
    table = lexis.tabulate(follow(people), split={"period": 5})
    assert table["period"].tolist() == [1995, 2000, 2005]
    assert table["person_time"][0] == pytest.approx(1.875 * DAY)
    with pytest.raises(lexis.LexisError, match="no rate"):
        lexis.smr(follow(people), pd.DataFrame({"period": [2000, 2005], "rate": 0.05}))


@GIVEN_AS
def test_entry_on_a_birthday(given):
    people = pd.DataFrame(
        {
            "birth": ["1950-06-01", "1951-06-01", "1952-06-01"],
            "entry": ["2000-06-01", "2001-06-01", "2002-06-01"],
            "exit": ["2004-06-01", "2005-06-01", "2004-06-01"],
            "dead": [False, False, True],
        }
    )
    table = lexis.tabulate(follow(people, given), split={"age": 5})
    assert table["age"].tolist() == [50]
    result = lexis.standardize(table, {50: 1}, over="age", per=1000)
    assert result["estimate"][0] == pytest.approx(1000 / ((2 * 1461 + 731) * DAY))


def test_slivers_at_both_ends_of_a_gap_go_each_to_their_own_side():
    people = study().iloc[:2].copy()
    people[["entry", "exit"]] = [["2000-06-01", "2001-01-01"], ["2004-01-01", "2004-06-01"]]
    table = lexis.tabulate(follow(people, "years"), split={"period": [2000, 2001, 2004]})
    assert table["period"].tolist() == [2000, 2004]
    np.testing.assert_allclose(table["person_time"], np.array([214, 152]) * DAY)


def test_a_year_and_its_first_of_january_are_one_edge():
    lx = follow(study()).split(period=[2005]).split(period=["2005-01-01"])
    assert lexis.tabulate(lx, by="period")["events"].tolist() == [2, 3]
    assert len(lexis.poisson(lx, "band(period)").ratios()) == 2
    rates = pd.DataFrame({"period": [2000, 2005], "rate": 0.05})
    assert lexis.smr(lx, rates, by="period")["observed"].tolist() == [2, 3]


def test_times_that_are_no_dates_keep_their_slivers():
    lx = small([(0.9995, 2.0, 1), (1.5, 3.0004, 1)])
    assert lexis.tabulate(lx, split={"t": 1})["t"].tolist() == [0, 1, 2, 3]
    fit = lexis.poisson(lx, "band(t, [2.5])")
    assert fit.rate({"t": [2.4995, 2.0]})["estimate"].nunique() == 1


def test_slivers_are_judged_over_all_partitions():
    dd = pytest.importorskip("dask.dataframe")
    for first, bands in (("2000-01-01", [2000, 2005]), ("1998-01-01", [1995, 2000, 2005])):
        people = study()
        people.loc[0, "entry"] = first
        parts = lexis.Partitioned(dd.from_pandas(people, npartitions=2), follow)
        table = lexis.tabulate(parts, split={"period": 5})
        assert table["period"].tolist() == bands
        fit = lexis.poisson(parts, "band(period)", split={"period": 5})
        np.testing.assert_allclose(fit.ratios()["estimate"], table["estimate"])


@GIVEN_AS
@pytest.mark.parametrize("year", [2002, 2003, 2004, 2005])
@pytest.mark.parametrize("as_dates", [False, True])
def test_prediction_at_new_year_is_for_the_band_that_starts_then(given, year, as_dates):
    lx = follow(study(), given)
    split = {"period": ["2000-01-01", f"{year}-01-01"] if as_dates else [2000, year]}
    table = lexis.tabulate(lx, split=split)
    before, after = table["estimate"]
    for fit in (
        lexis.poisson(lx, "band(period)", split=split),
        lexis.poisson(table, "band(period)", events="events", exposure="person_time"),
    ):
        dates = ["2000-01-01", f"{year - 1}-12-31", f"{year}-01-01"]
        for at in (dates, lexis.to_years(dates), [2000, year - 0.01, year]):
            np.testing.assert_allclose(
                fit.rate({"period": at})["estimate"], [before, before, after]
            )
