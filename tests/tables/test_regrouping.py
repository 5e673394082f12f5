"""`tabulate` and `smr` of data that are a table already."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from tests.support import r_answers, reference_data, register
from tests.tables.cohorts import sire, us_rates

COUNTS = {"events": "D", "exposure": "Y"}


def published(ages):
    return pd.DataFrame({"age": ages, "D": [1, 2, 4, 8], "Y": [100.0, 200, 300, 400]})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "sex", "per": 1000},
        {"by": "tfi"},
        {"by": "sex", "split": {"age": 10, "period": [2000, 2010]}},
        {"split": {"age": [50, 70], "tfi": [0, 5]}, "margins": True},
    ],
)
def test_regrouping_equals_tabulating_the_follow_up(options):
    lx = register(600).split(tfi=[0, 1, 5])
    fine = lexis.tabulate(lx, by=["sex", "tfi"], split={"age": 5, "period": 5})
    assert_frame_equal(lexis.tabulate(fine, **options), lexis.tabulate(lx, **options), rtol=1e-10)


def test_a_regrouped_table_standardises_as_the_direct_one():
    lx = register(600).window(age=(40, 80))
    fine = lexis.tabulate(lx, split={"age": 1})
    for split in ({"age": 10}, {"age": [40, 60]}):
        found, direct = (
            lexis.standardize(lexis.tabulate(data, split=split), "who", over="age")
            for data in (fine, lx)
        )
        assert_frame_equal(found, direct, rtol=1e-10)


def test_smr_of_a_table_equals_that_of_the_follow_up():
    lx = sire()
    rates = reference_data("popmort").rename(columns={"year": "period", "agegroup": "age"})
    fine = lexis.tabulate(lx, by="sex", split={"age": 1, "period": 1, "fot": [0, 1, 4]})
    options = {"rate": "haz", "split": {"fot": [0, 4]}, "outside": "nearest", "margins": True}
    found, direct = (lexis.smr(data, rates, **options) for data in (fine, lx))
    assert_frame_equal(found, direct, rtol=1e-10)


def test_smr_of_a_table_equals_popepi():
    testis = reference_data("testisDK")
    early = lexis.tabulate(testis.query("P < 1960"), by="A", **COUNTS)
    found = lexis.smr(
        testis.query("P >= 1960"), early, rate="estimate", split={"P": [1960, 1980]}, **COUNTS
    )
    for name, expected in r_answers("table_tools")["sir"].items():
        assert_allclose(found[name], expected, rtol=0, atol=5e-5)  # sir rounds to four decimals


@pytest.mark.parametrize(
    "ages",
    [
        [50, 55, 60, 65],
        ["50-54", "55-59", "60-64", "65+"],
        pd.cut([51, 56, 61, 66], range(50, 75, 5), right=False),
        pd.Categorical([50, 55, 60, 65]),
    ],
)
def test_bands_are_edges_or_labels_and_are_never_cut(ages):
    found = lexis.tabulate(published(ages), split={"age": 10}, **COUNTS)
    assert found[["age", "events"]].to_numpy().tolist() == [[50, 3], [60, 12]]
    for breaks in ([52], [67], 2):
        with pytest.raises(lexis.LexisError, match="lie inside the bands|at 67 may lie inside"):
            lexis.tabulate(published(ages), split={"age": breaks}, **COUNTS)


def test_open_bands_and_the_users_own_wider_ones_are_never_cut():
    table = lexis.tabulate(register(600), split={"age": [50, 55, 60, 65]})
    widened = table.assign(age=table["age"].replace({55: 50, 65: 60})).iloc[1:]
    for data, breaks in ((table, [40]), (table, [80]), (widened, [55])):
        with pytest.raises(lexis.LexisError, match="lie inside the bands"):
            lexis.tabulate(data, split={"age": breaks})
    assert lexis.tabulate(table, split={"age": 10})["age"].tolist() == [-np.inf, 50, 60]


def test_a_band_never_takes_the_rate_of_its_first_year():
    table = published([50, 55, 60, 65])
    yearly = pd.DataFrame({"age": range(50, 70), "rate": np.linspace(0.01, 0.02, 20)})
    with pytest.raises(lexis.LexisError, match="breaks of the reference table"):
        lexis.smr(table, yearly, **COUNTS)
    table, yearly = (frame.rename(columns={"age": "A"}) for frame in (table, yearly))
    with pytest.raises(lexis.LexisError, match="codes or the edges of bands"):
        lexis.smr(table, yearly, **COUNTS)
    as_codes = lexis.smr(table, yearly, scales=[], **COUNTS)
    assert_allclose(as_codes["expected"], table["Y"] @ yearly["rate"][::5].to_numpy())
    wide = pd.DataFrame({"A": [50, 60], "rate": [0.01, 0.02]})
    assert_allclose(lexis.smr(table, wide, scales="A", **COUNTS)["expected"], 17)


def test_rows_outside_the_reference_table():
    table = published([50, 55, 60, 65])
    rates = pd.DataFrame({"age": [50, 55, 60], "rate": [0.01, 0.02, 0.03]})
    with pytest.raises(lexis.LexisError, match="no rate for 400 of person-time with 8 events"):
        lexis.smr(table, rates, **COUNTS)
    with pytest.warns(lexis.LexisWarning, match="left out"):
        dropped = lexis.smr(table, rates, outside="drop", **COUNTS)
    assert_allclose(dropped[["observed", "expected"]], [[7, 14]])
    nearest = lexis.ReferenceRates(rates, outside="nearest")
    open_ended = published(["50-54", "55-59", "60-64", "65+"])
    assert_allclose(lexis.smr(open_ended, nearest, **COUNTS)["expected"], 26)


def test_weighted_and_fractional_events_stay_so():
    lx = register(600)
    table = lexis.tabulate(lx.assign(w=lx["bmi"] / 20), by="sex", sampling_weights="w")
    assert_frame_equal(lexis.tabulate(table, by="sex"), table)
    assert_allclose(lexis.tabulate(table)["event_variance"], table["event_variance"].sum())
    assert lexis.tabulate({"D": [0.5, 1.25], "Y": [1, 2]}, **COUNTS)["events"].item() == 1.75


def test_a_table_in_days_shows_its_years_and_takes_dates():
    people = lexis.datasets.register(300, seed=2)
    lx = lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, unit="days"
    )
    table = lexis.tabulate(lx, by="sex", split={"age": 365.25, "period": 365.25})
    assert list(table.columns[4:8]) == ["period", "period_end", "period_year", "events"]
    assert_allclose(table["person_years"] * 365.25, table["person_time"])
    assert_allclose(table["period_year"] * 365.25, table["period"])
    found, direct = (lexis.smr(data, us_rates(), reference_per=365.25) for data in (table, lx))
    assert_frame_equal(found, direct, rtol=1e-5)
    wide = lexis.tabulate(table, split={"age": 7305, "period": 3652.5})
    for x, other in (("period", "age"), ("period_year", "age"), ("age", "period")):
        assert len(lexis.plot.curve(wide, x=x).lines) == wide[other].nunique()
    with pytest.raises(lexis.LexisError, match="look like years"):
        lexis.tabulate(table, split={"period": [2000]})
    dates = ["1995-01-01", "2000-01-01", "2005-01-01"]
    dated = lexis.tabulate(lx, split={"period": dates})
    found, direct = (
        lexis.tabulate(data, split={"period": dates[1:2]}, margins=True) for data in (dated, lx)
    )
    assert_frame_equal(found, direct)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name its columns"),
        ({"to_state": "Dead", **COUNTS}, "does not apply to a table"),
        ({"frequency_weights": "Y", **COUNTS}, "does not apply to a table"),
        ({"by": "sex", **COUNTS}, "no column 'sex'"),
        ({"split": {"year": 5}, **COUNTS}, "no column 'year'"),
        ({"split": {"age": "all"}, **COUNTS}, "a list or a width"),
        ({"split": {"age": ["2000-01-01"]}, **COUNTS}, "not calendar time"),
        ({"split": [5], **COUNTS}, "split maps columns"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.tabulate(published([50, 55, 60, 65]), **options)


def test_follow_up_takes_no_columns_of_counts():
    with pytest.raises(lexis.LexisError, match="does not apply to follow-up"):
        lexis.tabulate(register(600), **COUNTS)


def test_the_keys_may_be_in_the_index():
    table = published([40, 50, 60, 70])
    rates = pd.DataFrame({"age": [40, 60], "rate": [0.01, 0.02]})
    grouped = table.groupby("age").sum()
    for read in (
        lambda t: lexis.tabulate(t, by="age", **COUNTS),
        lambda t: lexis.tabulate(t, split={"age": [60]}, **COUNTS),
        lambda t: lexis.smr(t, rates, **COUNTS),
    ):
        assert_frame_equal(read(grouped), read(table))
    assert list(grouped.columns) == ["D", "Y"]


YEARLY = pd.DataFrame({"age": range(120), "rate": np.geomspace(1e-3, 0.3, 120)})


def test_plain_numbers_among_labels_are_left_edges():
    table = published(["70", "75", "80", "85+"])
    with pytest.raises(lexis.LexisError, match="from 70 to 75"):
        lexis.smr(table, YEARLY.query("age <= 85"), outside="nearest", **COUNTS)
    with pytest.raises(lexis.LexisError, match="from 75 to 80"):
        lexis.tabulate(table, split={"age": [78]}, **COUNTS)
    assert lexis.tabulate(table, split={"age": [80]}, **COUNTS)["events"].tolist() == [3, 12]


def test_an_open_last_band_is_not_taken_for_a_narrow_one():
    table, rates = published([40, 50, 60, 70]), YEARLY.iloc[::10]
    for ages in (table["age"], ["40-49", "50-59", "60-69", "70"]):
        with pytest.raises(lexis.LexisError, match="last band of 'age', from 70.*'age_end'"):
            lexis.smr(table.assign(age=ages), rates, **COUNTS)
    with pytest.raises(lexis.LexisError, match="at 80 may lie inside"):
        lexis.tabulate(table, split={"age": [60, 80]}, **COUNTS)
    expected = table["Y"] @ rates["rate"].to_numpy()[4:8]
    for told in ({"age": [40, 50, 60, "70-<80"]}, {"age_end": [50, 60, 70, 80]}):
        assert_allclose(lexis.smr(table.assign(**told), rates, **COUNTS)["expected"], expected)
    assert_allclose(lexis.smr(table, rates.query("age <= 70"), **COUNTS)["expected"], expected)
    assert_allclose(lexis.tabulate(table, split={"age": 20}, **COUNTS)["age_end"], [60, np.nan])
    assert len(lexis.tabulate(table, split={"age": [50, 70]}, **COUNTS)) == 3
    with pytest.raises(lexis.LexisError, match="last band of 'age', from 70"):
        lexis.tabulate(published([-np.inf, 50, 60, 70]), split={"age": [80]}, **COUNTS)


def test_a_row_for_each_person_is_no_table_of_cells():
    people = pd.DataFrame({"age": np.arange(200) % 20 + 50, "D": np.arange(200) % 2, "Y": 20.0})
    renamed = [frame.rename(columns={"age": "alder"}) for frame in (people, YEARLY)]
    for given in (
        (people, YEARLY),
        (people[:8], YEARLY),
        (people.eval("D = 3 * D"), YEARLY),
        renamed,
    ):
        with pytest.raises(lexis.LexisError, match="seem to be persons.*scales="):
            lexis.smr(*given, **COUNTS)
    cells, expected = people.eval("age_end = age + 1"), YEARLY["rate"][people["age"]].sum()
    assert_allclose(lexis.smr(cells, YEARLY, **COUNTS)["expected"], 20 * expected)
    years = people.assign(Y=1.0)
    assert_allclose(lexis.smr(years, YEARLY.query("age < 70"), **COUNTS)["expected"], expected)


@pytest.mark.parametrize(("unit", "year"), [("years", 1), ("days", 365.25)])
def test_1_january_is_on_the_whole_year(unit, year):
    people = lexis.datasets.register(600, seed=1)
    lx = lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, unit=unit
    )
    dates = [f"{y}-01-01" for y in range(1990, 2016)]
    table = lexis.tabulate(lx, by="sex", split={"age": year, "period": dates})
    found, exact = (lexis.smr(d, us_rates(), reference_per=year) for d in (table, lx))
    assert_allclose(found["expected"], exact["expected"], rtol=1e-4)  # hours change their year
    coarse = lexis.tabulate(table, split={"period": [2000 * year]})
    direct = lexis.tabulate(lx, split={"period": ["2000-01-01"]})
    assert_allclose(coarse[["events", "person_time"]], direct[["events", "person_time"]])
    with pytest.raises(lexis.LexisError, match="cannot be divided"):
        lexis.tabulate(table, split={"period": ["2000-01-02"]})
