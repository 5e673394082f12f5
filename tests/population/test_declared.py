"""Reference tables are read as declared, or refused, by every function that takes one."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, ReferenceRates

AGES = np.arange(0, 110)
DAY = dt.timedelta(days=1)
YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1, None: 1}


def set_p(unit="years", age="age", **options):
    """100 persons aged 70, of whom 40 die at 2 years and 60 are followed to 6."""
    year = YEAR[unit]
    frame = pd.DataFrame({"t": [2 * year] * 40 + [6 * year] * 60, "d": [1] * 40 + [0] * 60})
    entry = {"t": 0, age: 70 * year}
    return lexis.Lexis(frame, entry=entry, exit={"t": "t"}, exit_state="d", unit=unit, **options)


def as_rates(table):
    return table if isinstance(table, ReferenceRates) else ReferenceRates(table)


def by_smr(lx, rates, year=1):
    return lexis.smr(lx, rates)["expected"].item() / 440


def by_add_rates(lx, rates, year=1):
    return lx.add_rates(rates).data.eval("expected_rate * lex_dur").sum() / 440


def by_expected(lx, rates, year=1):
    return 40 / 440 / np.exp(lexis.poisson(lx, "1", expected=as_rates(rates)).params.item())


def by_excess(lx, rates, year=1):
    return 40 / 440 - year * np.exp(lexis.poisson(lx, "1", excess=as_rates(rates)).params.item())


def by_relative_survival(lx, rates, year=1):
    net = lexis.relative_survival(lx, rates, scale="t", times=5 * year)["estimate"].item()
    return np.log(net / 0.6) / 5


def by_expected_survival(lx, rates, year=1):
    return -np.log(lexis.expected_survival(rates, lx, 5 * year, average=True)["estimate"][0]) / 5


def by_multistate(lx, rates, year=1):
    model = lexis.MultiState({(0, 1): lexis.poisson(lx, "1"), (0, "Other"): as_rates(rates)})
    alive = model.occupancy(lx.data[list(lx.scales)][:1], 5 * year)["estimate"][0]
    return -np.log(alive) / 5 - 40 / 440


def by_years_lost(lx, rates, year=1):
    start = lx.data[list(lx.scales)][:1]
    lost = lexis.years_lost(lexis.poisson(lx, "1"), rates, start, until={"t": 5 * year})
    return 0.05 * lost["alive_population"].item() / year / (-np.expm1(-0.25) / 0.05)


@pytest.fixture(
    params=[
        by_smr,
        by_add_rates,
        by_expected,
        by_excess,
        by_relative_survival,
        by_expected_survival,
        by_multistate,
        by_years_lost,
    ]
)
def rate(request):
    """The population's yearly rate of 0.05, worked back from each function's result on set P."""
    return request.param


@pytest.mark.parametrize(("unit", "age"), [("days", "age"), ("days", "alder"), ("months", "alder")])
def test_a_table_is_in_years_whatever_the_unit_and_names(rate, unit, age):
    table = pd.DataFrame({age: AGES, "rate": np.where(AGES < 60, 0.003, 0.05)})
    assert rate(set_p(unit, age), table, YEAR[unit]) == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("unit", [None, "years", "days"])
def test_rates_per_day(rate, unit):
    lx, table = set_p(unit), pd.DataFrame({"age": AGES, "rate": 0.05 / 365.25})
    with pytest.raises(LexisError, match="Rates per day need per="):
        rate(lx, table, YEAR[unit])
    daily = ReferenceRates(table, per=DAY if unit else 1 / 365.25)
    assert rate(lx, daily, YEAR[unit]) == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("unit", ["years", "days"])
def test_a_table_like_those_of_r(rate, unit):
    table = pd.DataFrame({"age": AGES * 365.25, "rate": 0.05 / 365.25})
    with pytest.raises(LexisError, match="unit='days'"):
        rate(set_p(unit), ReferenceRates(table, per=DAY), YEAR[unit])
    with pytest.raises(LexisError, match="per day"):
        rate(set_p(unit), ReferenceRates(table, unit="days"), YEAR[unit])
    declared = ReferenceRates(table, unit="days", per=DAY)
    assert rate(set_p(unit), declared, YEAR[unit]) == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "width", "measure"),
    [("prob", 1, "survival"), ("x", 1, "survival"), ("qx", 5, "risk"), ("qx", 1, "risk")],
)
def test_probabilities(rate, name, width, measure):
    alive = np.exp(-0.05 * width)
    table = pd.DataFrame({"age": AGES[::width], name: 1 - alive if measure == "risk" else alive})
    with pytest.raises(LexisError, match=f"survival='{name}'.*risk='{name}'"):
        rate(set_p(), ReferenceRates(table, rate=name))
    found = rate(set_p("months"), ReferenceRates(table, **{measure: name}), 12)
    assert found == pytest.approx(0.05, rel=1e-3)


def test_edges_as_time_differences_bring_their_own_unit():
    ages = pd.Series([dt.timedelta(days=365.25 * age) for age in (60, 72, 84)], dtype=object)
    for edges in (ages, pd.to_timedelta(ages)):
        found = by_smr(set_p("months"), pd.DataFrame({"age": edges, "rate": [0.05, 0.1, 0.2]}))
        assert found * 440 == pytest.approx(200 * 0.05 + 240 * 0.1)


def test_five_year_risks_are_refused_under_any_name():
    us = lexis.datasets.load("us_mortality").query("year == 2000 and age % 5 == 0")
    risks = us.query("sex == 'male'").assign(rate=lambda t: -np.expm1(-5 * t["rate"]))
    for use in (by_smr, by_expected_survival):
        with pytest.raises(LexisError, match="risk="):
            use(set_p(), risks)
    table = pd.DataFrame({"age": AGES[::5], "rate": -np.expm1(-0.25)})
    with pytest.raises(LexisError, match="risk="):
        by_relative_survival(set_p(), table)
    assert by_smr(set_p(), ReferenceRates(table, per=1)) == pytest.approx(table["rate"][0])


@pytest.mark.parametrize(("ages", "last"), [([70, 71, 75], 1.0), (["70", "71-74", "75+"], 0.4)])
def test_the_last_band_of_a_life_table(ages, last):
    table = pd.DataFrame({"age": ages, "q": [0.1, 0.3, last]})
    rates, start = ReferenceRates(table, risk="q"), {"age": 70}
    assert_allclose(lexis.expected_survival(rates, start, [1, 5])["estimate"], [0.9, 0.63])
    with pytest.raises(LexisError, match="no end, or no survivors.*nearest"):
        lexis.expected_survival(rates, start, 9)
    extended = ReferenceRates(table, risk="q", outside="nearest")
    assert_allclose(lexis.expected_survival(extended, start, 9)["estimate"], 0.63 * 0.7)


def test_which_scale_the_probabilities_are_over():
    def follow(**options):
        entry = {"a": 70, "p": 2000}
        return lexis.Lexis(
            {"y": [5], "d": [1]}, entry=entry, duration="y", exit_state="d", **options
        )

    def table(width):
        cells = [range(70, 80, width), range(2000, 2010)]
        return pd.MultiIndex.from_product(cells, names=["a", "p"]).to_frame().assign(s=0.9)

    def expected(lx, width, **options):
        return lexis.smr(lx, ReferenceRates(table(width), survival="s", **options))["expected"][0]

    assert expected(follow(), 1) == pytest.approx(-5 * np.log(0.9))
    with pytest.raises(LexisError, match="which of 'a', 'p' is age"):
        expected(follow(), 5)
    assert expected(follow(), 5, age="a") == pytest.approx(-np.log(0.9))
    assert expected(follow(kinds={"a": "age"}), 5) == pytest.approx(-np.log(0.9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": "q", "survival": "q"}, "one of"),
        ({"risk": "q", "per": 1000}, "Leave per out"),
        ({"survival": "age"}, "above 1 in row"),
        ({"rate": "q", "unit": "year"}, "unit"),
        ({"rate": "q", "fixed": "born"}, "born"),
        ({"rate": "q", "age": "age"}, "age= is for"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(LexisError, match=message):
        ReferenceRates({"age": [0, 5], "q": 0.1}, **options)


def test_a_power_of_ten_beside_another_unit_is_ambiguous(rate):
    table = pd.DataFrame({"age": AGES, "rate": 5000})
    with pytest.raises(LexisError, match=r"person-months.*per=100_000 \* 12"):
        rate(set_p("months"), ReferenceRates(table, per=100_000), 12)
    for per in (100_000 * 12, dt.timedelta(days=36_525_000)):
        found = rate(set_p("months"), ReferenceRates(table, per=per), 12)
        assert found == pytest.approx(0.05, rel=1e-3)
    with pytest.raises(LexisError, match="per=100_000"):
        rate(set_p(), table)


@pytest.mark.parametrize(
    ("unit", "edges"),
    [("days", [0, 365, 730]), ("days", ["0-29", "30+"]), ("months", [0, 12, 24, 48])],
)
def test_edges_that_could_be_in_the_unit_of_the_follow_up(unit, edges):
    lx, year = set_p(unit).window(t=(0, 2.5 * YEAR[unit])), YEAR[unit]
    table = pd.DataFrame({"t": edges, "rate": [0.1] + [0.05] * (len(edges) - 1)})
    with pytest.raises(LexisError, match=f"unit='{unit}'"):
        lexis.smr(lx, table, reference_per=year)
    first = (30 if edges[1] == "30+" else edges[1]) / year
    found = lexis.smr(lx, ReferenceRates(table, per=year, unit=unit))["expected"][0]
    assert found == pytest.approx(0.05 * (230 + 100 * first))


def test_monthly_rates_beside_follow_up_in_months():
    table = lexis.datasets.load("us_mortality").query("year == 2000 and sex == 'female'")
    monthly = table.assign(rate=table["rate"] / 12)
    with pytest.raises(LexisError, match=r"timedelta\(days=30.4375\)"):
        lexis.smr(set_p("months"), monthly)
    assert by_smr(set_p("months"), ReferenceRates(monthly, per=1)) == pytest.approx(
        by_smr(set_p(), table)
    )


@pytest.mark.parametrize("unit", ["years", "months", "days"])
def test_true_large_ratios_need_no_declaration(unit):
    people = pd.DataFrame(
        {"born": "1995-01-01", "in": "2000-01-01", "out": "2003-01-01"}, range(90)
    )
    people["dead"] = ["2001-01-01"] * 60 + [None] * 30
    children = lexis.Lexis.from_dates(
        people, birth="born", entry="in", exit="out", events={"Dead": "dead"}, unit=unit
    )
    us = lexis.datasets.load("us_mortality").query("year == 2000 and sex == 'female'")
    for table in (us, us.query("age < 15"), {"rate": [0.00015]}):
        assert lexis.smr(children, table)["estimate"].item() > 2000
        net = lexis.relative_survival(children, table, scale="followup", times=2 * YEAR[unit])
        assert net["estimate"].item() == pytest.approx(1 / 3, abs=1e-3)


def test_a_rare_disease_may_have_any_ratio():
    rare = pd.DataFrame({"age": AGES, "rate": 2e-6})
    assert by_smr(set_p(), rare) == pytest.approx(2e-6)


def lost():
    frame = pd.DataFrame({"t": [1, 2, 3, 6, 6], "end": ["Dead", "Lost", "Lost", "Alive", "Alive"]})
    return lexis.Lexis(frame, exit={"t": "t"}, exit_state="end", entry_state="Alive")


def test_several_kinds_of_exit():
    rates = ReferenceRates({"rate": [0.02]})
    for use, right in [
        (lambda lx, **to: lexis.smr(lx, rates, **to)["estimate"][0], 1 / 0.36),
        (
            lambda lx, **to: lexis.relative_survival(lx, rates, times=5, **to)["estimate"][0],
            0.88414,
        ),
        (
            lambda lx, **to: (
                lexis.poisson(lx, "1", expected=rates, **to).ratios()["estimate"].item()
            ),
            1 / 0.36,
        ),
        (
            lambda lx, **to: np.exp(lexis.poisson(lx, "1", excess=rates, **to).params.item()),
            1 / 18 - 0.02,
        ),
        (
            lambda lx, **to: np.exp(
                lexis.poisson(lx.add_rates(rates), "1", excess="expected_rate", **to).params.item()
            ),
            1 / 18 - 0.02,
        ),
        (
            lambda lx, **to: lexis.years_lost(
                lexis.poisson(lx, "1", **to), rates, {"t": 0}, until={"t": 5}, **to
            )["alive_model"][0],
            -18 * np.expm1(-5 / 18),
        ),
    ]:
        with pytest.raises(LexisError, match=r"'Dead', 'Lost'.*to_state=.*lx.censor\(state="):
            use(lost())
        assert use(lost(), to_state="Dead") == pytest.approx(right, rel=1e-4)
        assert use(lost().censor(state="Lost")) == pytest.approx(right, rel=1e-4)


def test_years_lost_asks_which_states_of_a_model_are_deaths():
    model = lexis.MultiState([lexis.poisson(lost(), "1", to_state=to) for to in ("Dead", "Lost")])
    asked = {"rates": {"rate": [0.02]}, "start": {"t": 0}, "until": {"t": 5}}
    with pytest.raises(LexisError, match="unclear"):
        lexis.years_lost(model, **asked)
    with pytest.raises(LexisError, match="no other exit"):
        lexis.years_lost(model, to_state="Dead", **asked)
    found = lexis.years_lost(model, to_state=["Dead", "Lost"], **asked)["alive_model"][0]
    assert found == pytest.approx(-6 * np.expm1(-5 / 6), rel=1e-4)


def test_deaths_that_a_cut_told_apart_are_one_kind():
    lx = set_p().assign(ill=[1.0, np.nan] * 50).cut("ill", "Ill", scale="t", split_states=True)
    assert lexis.smr(lx, {"rate": [0.05]})["observed"].item() == 40


def sixty(scales=("t", "age"), **columns):
    entry = {scale: {"t": 0, "age": 60}[scale] for scale in scales}
    frame = pd.DataFrame({"y": [10], "d": [1], **columns})
    return lexis.Lexis(frame, entry=entry, duration="y", exit_state="d")


@pytest.mark.parametrize("scales", [("t",), ("t", "age")])
@pytest.mark.parametrize("name", ["agecat", "x"])
@pytest.mark.parametrize("bands", [["60-64", "65-69"], [60, 65]])
def test_a_fixed_age_group(scales, name, bands):
    lx, table = sixty(scales, **{name: bands[0]}), {name: bands, "rate": [0.02, 0.04]}
    for use in (by_smr, by_add_rates, by_expected, by_relative_survival):
        with pytest.raises(LexisError, match=f"'{name}'.*fixed column.*id 1.*fixed='{name}'"):
            use(lx, table)
    with pytest.raises(LexisError, match=f"fixed='{name}'"):
        by_expected_survival(lx, table)
    assert by_smr(lx, ReferenceRates(table, fixed=name)) * 440 == pytest.approx(0.2)


def test_an_age_group_that_advances_and_other_bands_need_no_declaration():
    table = {"agecat": ["60-64", "65-69"], "rate": [0.02, 0.04]}
    lx = sixty().split(age=5).assign(agecat=table["agecat"])
    assert by_smr(lx, table) * 440 == pytest.approx(0.3)
    people = lexis.datasets.register(200, seed=1)
    people["born"] = people["birth"].dt.year // 10 * 10
    people["bmi"] = np.where(people["treated"] == 1, "20-24", "25-29")
    lx = lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}
    )
    for by in ("born", "bmi"):
        own = lexis.tabulate(lx, by=by, split={"age": 10})
        assert lexis.smr(lx, own, rate="estimate")["estimate"].item() == pytest.approx(1)


@pytest.mark.parametrize("first", [57.5, 57])
def test_midpoints(first):
    table = pd.DataFrame({"age": first + 5 * np.arange(4), "rate": [0.01, 0.02, 0.04, 0.08]})
    with pytest.raises(LexisError, match="midpoints.*'age_end'"):
        by_smr(sixty(), table)
    assert by_smr(sixty(), table.assign(age=[55, 60, 65, 70])) * 440 == pytest.approx(0.3)
    edges = by_smr(sixty(), table.eval("age_end = age + 5")) * 440
    assert edges == pytest.approx(0.01 * (first - 55) + 0.1 + 0.04 * (65 - first - 5))


def test_ends_from_a_column():
    table = pd.DataFrame({"age": [60, 62], "age_end": [62, np.inf], "rate": [0.1, 0.2]})
    assert by_smr(sixty(age_end=70), table) * 440 == pytest.approx(1.8)
    assert lexis.expected_survival(table, {"age": 60}, 10)["estimate"][0] == pytest.approx(
        np.exp(-1.8)
    )
    with pytest.raises(LexisError, match="no rate for 7 of person-time"):
        by_smr(sixty(), table.assign(age_end=[62, 63]))


def test_expected_deaths_are_not_taken_for_rates():
    table = pd.DataFrame({"d": [1] * 20 + [0] * 80, "y": [0.5] * 20 + [1.0] * 80})
    counts = {"events": "d", "exposure": "y"}
    rng = np.random.default_rng(1)
    for rates in (0.1, rng.uniform(0.08, 0.12, 100)):
        table["e"] = rates * table["y"]
        lx = lexis.Lexis(table, exit={"t": "y"}, exit_state="d")
        for argument in ("excess", "expected"):
            for data, options in ((table, counts), (lx, {})):
                with pytest.raises(LexisError, match="'e' rises with each row's person-time"):
                    lexis.poisson(data, "1", **options, **{argument: "e"})
    fit = lexis.poisson(table.assign(r=0.1), "1", excess="r", **counts)
    assert np.exp(fit.params.item()) == pytest.approx(20 / 90 - 0.1)
