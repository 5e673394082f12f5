"""Expected events, and the reading of reference rates that `smr` and `add_rates` share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from lexis.followup.lexis import follow_up_of
from lexis.rates.smr import add_rates
from tests.support import r_answers, reference_data, register, small
from tests.tables.cohorts import InParts, sire, us_rates

TWO_BANDS = pd.DataFrame({"t": [40, 45], "rate": [0.01, 0.02]})


def by_smr(lx, reference, **options):
    return lexis.smr(lx, reference, **options)["expected"].sum()


def by_add_rates(lx, reference, **options):
    records = add_rates(follow_up_of(lx), reference, **options).frame
    return records["expected_rate"] @ records["lex_dur"]


@pytest.fixture(params=[by_smr, by_add_rates])
def expected(request):
    return request.param


@pytest.fixture(scope="module")
def cohort():
    return register(1500)


def finnish_rates():
    names = {"agegroup": "age", "year": "period", "haz": "rate"}
    return reference_data("popmort").rename(columns=names)


def test_agrees_with_popepi():
    with pytest.warns(LexisWarning, match="table covers 0 to 101"):
        table = lexis.smr(sire(), finnish_rates(), split={"fot": [0, 1, 4]}, outside="drop")
    for name, theirs in r_answers("tables")["sir"].items():
        assert table[name].round(4).tolist() == theirs
    for name, theirs in r_answers("tables")["exact"].items():
        assert_allclose(table[name], theirs, rtol=1e-9)


def test_follow_up_outside_the_table(expected):
    lx = small([(38, 47, 1)])
    with pytest.raises(LexisError, match="no rate for 2 of person-time with 0 events.*40 to 50"):
        expected(lx, TWO_BANDS)
    with pytest.warns(LexisWarning, match="2 of person-time.*left out"):
        assert_allclose(expected(lx, TWO_BANDS, outside="drop"), 0.09)
    assert_allclose(expected(lx, TWO_BANDS, outside="nearest"), 0.11)


def test_the_last_band_is_as_wide_as_the_one_before(expected):
    assert_allclose(expected(small([(40, 50, 1)]), TWO_BANDS), 0.15)
    assert_allclose(expected(small([(40, 53, 1)]), TWO_BANDS, outside="nearest"), 0.21)
    with pytest.raises(LexisError, match="3 of person-time with 1 event"):
        expected(small([(40, 53, 1)]), TWO_BANDS)


def test_dropped_follow_up_takes_its_events_along():
    with pytest.warns(LexisWarning, match="with 1 event"):
        table = lexis.smr(small([(40, 53, 1), (40, 41, 1)]), TWO_BANDS, outside="drop")
    assert table[["observed", "person_time"]].to_numpy().tolist() == [[1, 11]]


def test_a_last_band_of_dates_covers_its_leap_year(expected):
    frame = pd.DataFrame({"a": ["2003-01-01"], "b": ["2005-01-01"], "dead": [1]})
    lx = lexis.Lexis(frame, entry={"period": "a"}, exit={"period": "b"}, exit_state="dead")
    rates = {"period": ["2003-01-01", "2004-01-01"], "rate": [0.1, 0.2]}
    # On the calendar scale, 1 January 2004 lies 3 hours after the turn of the year.
    assert_allclose(expected(lx, rates), (0.1 * 364.875 + 0.2 * 366.125) / 365.25)


@pytest.mark.parametrize(("level", "upper"), [(0.95, 1.84444), (0.9, 1.49787)])
def test_nothing_observed(level, upper):
    row = lexis.smr(small([(0, 20, 0)]), {"rate": 0.1}, level=level).iloc[0]
    assert_allclose(row[["observed", "expected", "estimate", "lower"]], [0, 2, 0, 0])
    assert row["upper"] == pytest.approx(upper, abs=5e-6)


def test_nothing_expected():
    with pytest.warns(LexisWarning, match="rates are 0"):
        assert lexis.smr(small([(0, 20, 1)]), {"rate": 0})["estimate"].item() == np.inf


def test_bands_of_the_result_need_not_be_those_of_the_table():
    table = lexis.smr(small([(41, 49, 1)]), TWO_BANDS, split={"t": [43, 46]})
    assert_allclose(
        table[["t", "observed", "expected"]], [[-np.inf, 0, 0.02], [43, 0, 0.04], [46, 1, 0.06]]
    )


def test_a_cohort_compared_with_its_own_rates_has_ratio_one(cohort):
    own = lexis.tabulate(cohort, by="lex_state", split={"age": [50, 60, 70, 90]})
    table = lexis.smr(cohort, own, rate="estimate", by="lex_state")
    assert_allclose(table["estimate"], 1, rtol=1e-12)


def test_order_types_units_and_splitting_change_nothing(cohort, expected):
    rates = us_rates()
    other = rates.sample(frac=1, random_state=1).set_axis([0] * len(rates))
    other = other.assign(rate=other["rate"] * 1e5, source="census").convert_dtypes()
    changed = expected(cohort.split(followup=2.5), other, reference_per=100_000)
    assert_allclose(changed, by_smr(cohort, rates), rtol=1e-12)


def test_attached_rates_conserve_time_and_events(cohort):
    before = follow_up_of(cohort)
    after = add_rates(before, us_rates(), name="background")
    assert_allclose(after.duration.sum(), before.duration.sum(), rtol=1e-13)
    assert (after.state != after.next_state).sum() == (before.state != before.next_state).sum()
    assert "background" not in before.frame
    with pytest.raises(LexisError, match="need a new column"):
        add_rates(after, us_rates(), name="background")


def test_parts_with_their_own_levels_give_the_same_table(cohort, monkeypatch):
    rates, options = us_rates().query("age < 80"), {"by": "region", "outside": "drop"}
    with pytest.warns(LexisWarning) as in_one:
        whole = lexis.smr(cohort, rates, **options)
    monkeypatch.setattr("lexis.rates.smr.cohort_of", lambda lx: InParts.of(lx, "sex"))
    monkeypatch.setattr("lexis.rates.plan._CHUNK_RECORDS", 200)
    with pytest.warns(LexisWarning) as in_parts:
        pd.testing.assert_frame_equal(lexis.smr(cohort, rates, **options), whole, rtol=1e-12)
    assert [str(w.message) for w in in_parts] == [str(w.message) for w in in_one]


@pytest.mark.parametrize("outside", ["error", "nearest"])
def test_a_hole_is_named(cohort, expected, outside):
    rates = us_rates()
    hole = rates.eval("sex == 'male' and age == 60 and period == 2000")
    for holed in (rates[~hole], rates.assign(rate=rates["rate"].mask(hole))):
        with pytest.raises(LexisError, match=r"cells \(sex 'male', age 60, period 2000\)\."):
            expected(cohort, holed, outside=outside)


def test_a_whole_missing_band_is_refused(cohort, expected):
    skipping = us_rates().query("period != 2000")
    with pytest.raises(LexisError, match="jump from 1999 to 2001.*'period_end'"):
        expected(cohort, skipping)
    repeated = pd.concat([skipping, skipping.query("period == 1999").assign(period=2000)])
    wide = skipping.eval("period_end = period + 1 + 1 * (period == 1999)")
    assert_allclose(expected(cohort, wide), by_smr(cohort, repeated))
    harmless = us_rates().query("period != 1950")
    assert_allclose(expected(cohort, harmless), by_smr(cohort, us_rates()))


def test_an_abridged_life_table_is_no_hole(expected):
    rates = {"t": [0, 1, 5, 10, 15, 20, 30], "rate": 0.01}
    assert_allclose(expected(small([(0, 40, 1)]), rates), 0.4)


def test_a_clock_that_has_not_begun_has_no_nearest_band(cohort, expected):
    with pytest.raises(LexisError, match="tfi missing"):
        expected(cohort, {"tfi": [0, 10], "rate": 0.03}, outside="nearest")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: pd.concat([r, r[:1]]), r"duplicates.*\(age 0, sex 'male', period 1940\)"),
        (lambda r: r.rename(columns={"period": "year"}), "has no 'year' to match on"),
        (lambda r: r.assign(sex=r["sex"].str[0]), "levels of 'sex' are 'm', 'f'"),
        (lambda r: r.assign(age=r["age"] / 10), "covers 0 to 11, and follow-up runs from 30"),
        (lambda r: r.assign(age=r["age"].astype(str) + "+"), "overlap.*'0\\+'"),
        (lambda r: r.assign(age=r["age"].shift()), "'age'.*no usable value in row 0"),
        (lambda r: r.assign(rate=-r["rate"]), "negative"),
        (lambda r: r.assign(rate=r["rate"].astype(str)), "must hold numbers"),
        (lambda r: r.drop(columns="rate"), "no column 'rate'"),
        (lambda r: r.query("period == 2000"), "only one band of 'period'"),
        (lambda r: r[:0], "has no rates"),
    ],
)
def test_bad_tables(cohort, expected, change, message):
    with pytest.raises(LexisError, match=message):
        expected(cohort, change(us_rates()))


def test_a_missing_covariate_has_no_rate(expected):
    lx = small([(0, 2, 1), (0, 3, 1)], sex=[1, np.nan])
    with pytest.raises(LexisError, match=r"3 of person-time.*\(sex missing\)"):
        expected(lx, {"sex": [1, 2], "rate": 0.1})


def test_rates_in_another_unit(cohort, expected):
    rates = us_rates()
    with pytest.raises(LexisError, match="per=100_000"):
        expected(cohort, rates.assign(rate=rates["rate"] * 1000))


def test_daily_rates_for_follow_up_in_years(cohort):
    with pytest.raises(LexisError, match="for follow-up in days"):
        lexis.smr(cohort, us_rates(), reference_per=365.25)


def test_a_scale_in_another_unit(expected):
    in_days = small([(41 * 365, 42 * 365, 1)])
    with pytest.raises(LexisError, match="hardly in the same unit"):
        expected(in_days, TWO_BANDS, outside="nearest")
    with pytest.raises(LexisError, match="same units"):
        expected(in_days, TWO_BANDS, outside="drop")


@pytest.mark.parametrize("unit", [12, 365.25])
def test_a_table_in_months_or_days_that_covers_follow_up_in_years(cohort, expected, unit):
    rates = us_rates()
    with pytest.raises(LexisError, match="On 'age' the table covers 0 to .*same unit"):
        expected(cohort, rates.assign(age=rates["age"] * unit))


def test_children_are_no_slip_of_unit(expected):
    assert_allclose(expected(small([(0, 2, 0)]), {"t": range(110), "rate": 0.01}), 0.02)


def test_age_at_entry_is_not_taken_for_current_age(expected):
    with pytest.raises(LexisError, match="fixed column"):
        expected(small([(0, 9, 1)], age=[60]), {"age": [60, 61], "rate": 0.1})
