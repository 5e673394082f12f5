"""A table says all that is needed of it in columns: no file, name or unit changes a number."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError

YEAR = {"years": 1, "days": 365.25, "months": 12, "weeks": 365.25 / 7}
NAMES = {"age": "age", "period": "period", "sex": "sex"}
COUNTS = {"events": "events", "exposure": "person_time"}
LIMITS = ["estimate", "se", "lower", "upper"]
BAND_COLUMNS = ["age", "age_end", "period", "period_end"]


@cache
def follow_up(unit="years", seed=0, n=1500):
    people = lexis.datasets.register(n, seed=seed)
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    return lexis.Lexis.from_dates(people, **dates, unit=unit)


def tabulated(unit="years", seed=0):
    width = 5 * YEAR[unit]
    return lexis.tabulate(follow_up(unit, seed), by="sex", split={"age": width, "period": width})


def reference(names):
    cells = [range(0, 125, 5), range(1980, 2030, 5), ["female", "male"]]
    table = pd.MultiIndex.from_product(cells, names=list(names.values())).to_frame(False)
    age, period, sex = (table[name] for name in names.values())
    log_rate = -4.5 + 0.07 * (age.clip(upper=100) - 60) - 0.01 * (period - 2000)
    return table.assign(rate=np.exp(log_rate + 0.4 * (sex == "male")))


def analyses(year, names=NAMES):
    """Each function that takes a table, with results that are in years."""
    age, period, sex = names.values()
    who = {"over": age, "by": sex, "per": year}
    own = {edge * year: 1 + edge % 15 for edge in range(0, 125, 5)}

    def rates(formula):
        new = {age: np.array([52, 71]) * year, period: 2004 * year, sex: "male"}
        return lambda t: lexis.poisson(t, formula, **COUNTS).rate(new, per=year)

    def trends(table):
        fit = lexis.age_period_cohort(table, age=age, period=period, df=2)
        return pd.concat([fit.drift(), fit.effects({"age": 60 * year}, per=year)])

    return {
        "smooth": rates(f"ns({age}, df=3) + {period} + {sex}"),
        "drift": rates(f"band({age}, [0, {60 * year}]) + I({period} - {age})"),
        "named standard": lambda t: lexis.standardize(t[t[age] < 84 * year], "who", **who),
        "own standard": lambda t: lexis.standardize(t[t[age] < 84 * year], own, **who),
        "smr": lambda t: lexis.smr(t, reference(names), by=sex),
        "rate_ratios": lambda t: lexis.rate_ratios(t, sex, over=age),
        "tabulate": lambda t: lexis.tabulate(t, split={age: 10 * year}, per=year),
        "age_period_cohort": trends,
    }


@cache
def wanted(name, seed):
    return analyses(1)[name](tabulated(seed=seed))[LIMITS]


def through_a_file(table, reader, folder):
    table.to_csv(folder / "table.csv", index=False)
    if reader == "lexis":
        return lexis.read_table(folder / "table.csv")
    return pd.read_csv(folder / "table.csv", **({"dtype_backend": reader} if reader else {}))


@pytest.mark.parametrize(("seed", "unit"), list(enumerate(YEAR)))
@pytest.mark.parametrize("reader", [None, "pyarrow", "lexis"])
def test_a_file_new_names_and_the_unit_change_no_number(seed, unit, reader, tmp_path):
    rng = np.random.default_rng([seed, len(reader or "")])
    # Among the new names are the old ones, and others that look like times, in other roles.
    pool = ["alder", "P", "year", "agegroup", "x", "period", "age", "sex"]
    names = dict(zip(NAMES, rng.permutation(pool).tolist(), strict=False))
    columns = {
        old + suffix: new + suffix for old, new in names.items() for suffix in ("", "_end", "_year")
    }
    table = tabulated(unit, seed).rename(columns=columns).sample(frac=1, random_state=rng)
    table = through_a_file(table, reader, tmp_path)
    for name, analysis in analyses(YEAR[unit], names).items():
        assert_allclose(analysis(table)[LIMITS], wanted(name, seed), rtol=1e-7, err_msg=name)


def by_pandas(keys):
    return lambda t: t.groupby(keys, observed=True)[["events", "person_time"]].sum().reset_index()


LABELS = pd.DataFrame({"sex": ["female", "male"], "label": ["Women", "Men"]})
# What users do to a table, and the analyses that must then go on working.
EVERYTHING = set(analyses(1))
HANDLINGS = {
    "merged": (lambda t: t.merge(LABELS), EVERYTHING),
    "regrouped with its ends": (by_pandas(["sex", *BAND_COLUMNS]), EVERYTHING),
    "regrouped": (by_pandas(["sex", "age", "period"]), {"rate_ratios", "tabulate"}),
    "merged with itself": (
        lambda t: t.merge(t[["sex", *BAND_COLUMNS]], on=["sex", "age", "period"]),
        {"rate_ratios", "tabulate"},
    ),
    "ends renamed": (lambda t: t.rename(columns={"age_end": "upto"}), {"rate_ratios", "tabulate"}),
    "summed whole": (
        lambda t: (
            pd.concat([t, t.assign(events=0, person_time=0)])
            .groupby(["sex", "age", "period"], observed=True)
            .sum()
            .reset_index()
        ),
        set(),
    ),
}


@pytest.mark.parametrize("handling", HANDLINGS)
def test_a_handled_table_gives_the_same_numbers_or_is_refused(handling):
    handle, required = HANDLINGS[handling]
    table = handle(tabulated())
    for name, analysis in analyses(1).items():
        try:
            found = analysis(table)
        except LexisError as error:
            assert name not in required, error
            assert "_end" in str(error) or "breaks=" in str(error)
        else:
            assert_allclose(found[LIMITS], wanted(name, 0), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("unit", ["days", "months"])
@pytest.mark.parametrize("converted", [BAND_COLUMNS, ["age", "period"]])
def test_a_table_converted_to_years_by_hand_is_in_years(unit, converted):
    table = tabulated(unit)
    table[[*converted, "person_time"]] /= YEAR[unit]
    for name, analysis in analyses(1).items():
        assert_allclose(analysis(table)[LIMITS], wanted(name, 0), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("unit", ["days", "months"])
def test_a_table_that_has_lost_its_unit_needs_it(unit):
    year, whole = YEAR[unit], tabulated(unit)
    table = by_pandas(BAND_COLUMNS)(whole)
    for use in (
        lambda t, **o: lexis.standardize(t, "who", over="age", per=year, **o),
        lambda t, **o: lexis.age_period_cohort(t, df=2, **o).drift(),
    ):
        with pytest.raises(LexisError, match="unit="):
            use(table)
        assert_allclose(use(table, unit=unit)[LIMITS], use(whole)[LIMITS], rtol=1e-7)
        with pytest.raises(LexisError, match="units of the table disagree"):
            use(whole, unit="years")
    with pytest.raises(LexisError, match="units of the table disagree"):
        lexis.age_period_cohort(whole.assign(person_time=whole["person_years"]))
    with pytest.raises(LexisError, match="units of the table disagree"):
        lexis.age_period_cohort(whole, exposure="person_years")


def test_a_table_in_years_is_not_joined_with_a_fit_in_days():
    in_days = lexis.poisson(follow_up("days"), "1")
    in_years = lexis.poisson(tabulated(), "1", **COUNTS)
    origin = follow_up().data["lex_state"].iloc[0]
    with pytest.raises(LexisError, match="different units"):
        lexis.MultiState({(origin, "Dead"): in_days, (origin, "Other"): in_years})


def test_smooth_rates_from_five_year_bands_are_those_of_the_follow_up():
    lx, new = follow_up(n=20_000), {"age": [50, 60, 70, 80]}
    table, formula = lexis.tabulate(lx, split={"age": 5}), "ns(age, knots=[45, 65, 85])"
    exact = lexis.poisson(lx, formula).rate(new)["estimate"]
    assert_allclose(lexis.poisson(table, formula, **COUNTS).rate(new)["estimate"], exact, rtol=0.03)
    assert (
        lexis.poisson(table, formula, **COUNTS, at="start").rate(new).estimate > 1.15 * exact
    ).all()


@pytest.mark.parametrize("term", ["band(age)", "C(age)", "I(age >= 60)"])
def test_factors_keep_their_left_edges(term):
    table = tabulated().query("50 <= age < 85")
    fits = [lexis.poisson(table, term, **COUNTS, at=at) for at in ("exact", "start")]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def test_bands_beside_a_drift_keep_their_edges():
    table = tabulated().query("45 <= age < 85")
    fit = lexis.poisson(table, "band(age) + I(period - age - 1940)", **COUNTS)
    # Both scales move by 2.5, so the cohort does not.
    by_edges = lexis.poisson(table, "band(age) + I(period - age - 1940)", **COUNTS, at="start")
    pd.testing.assert_series_equal(fit.params, by_edges.params, rtol=1e-8)


def test_midpoints_that_the_formula_makes_are_not_moved_again():
    table = tabulated()
    own, fit = (lexis.poisson(table, f, **COUNTS) for f in ("I((age + age_end) / 2)", "age"))
    assert_allclose(own.params, fit.params)
    with pytest.raises(LexisError, match="adds half a band.*at='start'"):
        lexis.poisson(table, "I(age + 2.5)", **COUNTS)
    assert_allclose(lexis.poisson(table, "I(age + 2.5)", **COUNTS, at="start").params, fit.params)


def test_a_score_is_no_band():
    table = pd.DataFrame({"dose": range(4), "events": [10, 20, 40, 80], "person_time": 100})
    assert_allclose(np.exp(lexis.poisson(table, "dose", **COUNTS).params), [0.1, 2])


@pytest.mark.parametrize("decimals", [1, 15])
def test_standardised_rates_are_not_taken_for_crude_ones(decimals):
    time = np.array([9000.0, 1000, 1000, 9000])
    table = pd.DataFrame({"g": list("aabb"), "age": [40, 70] * 2, "person_time": time})
    table["events"] = time * np.tile([0.001, 0.02], 2)
    rates = lexis.standardize(table, {40: 1, 70: 1}, over="age", by="g", per=1000)
    assert_allclose(rates["estimate"], 10.5)
    with pytest.raises(LexisError, match="result of standardize.*over="):
        lexis.rate_ratios(pd.read_csv(io.StringIO(rates.round(decimals).to_csv())), "g")
    cells = lexis.tabulate(table, by=["g", "age"], per=1000).round(decimals)
    assert_allclose(lexis.rate_ratios(cells, "g", over="age")["estimate"], 1)


def test_a_column_that_follows_left_edges_is_read_at_midpoints_or_refused():
    people, counts = lexis.datasets.register(600, seed=1), {"events": "events"}
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    years, months = (lexis.Lexis.from_dates(people, **dates, unit=u) for u in ("years", "months"))
    table, monthly = (
        lexis.tabulate(years, split={"age": 5}),
        lexis.tabulate(months, split={"age": 60}),
    )

    def rate(rows, name, at, exposure="person_time"):
        return lexis.poisson(rows, name, **counts, exposure=exposure).rate({name: at})["estimate"][
            0
        ]

    wanted = rate(table, "age", 70)
    assert rate(monthly, "age_year", 70, "person_years") == pytest.approx(wanted)
    assert rate(table.assign(mid=table["age"] + 2.5), "mid", 70) == pytest.approx(wanted)
    for values in (table["age"] - 70, table["age"] / 10, np.log(table["age"])):
        with pytest.raises(lexis.LexisError, match="computed from the left edges of 'age'"):
            rate(table.assign(a=values), "a", 0)
    with pytest.raises(lexis.LexisError, match="'age_end'"):
        rate(table.drop(columns="age_end"), "age", 70)
    for name, values in (("dose", [0, 10, 20, 30]), ("year", [2000, 2001, 2002, 2003])):
        own = pd.DataFrame({name: values, "events": [5, 10, 20, 40], "person_time": 1000})
        assert rate(own, name, values[1]) == pytest.approx(0.01)


def test_swapped_probabilities_are_refused_without_follow_up_too():
    table = pd.DataFrame({"age": range(120), "q": 0.05, "p": 0.95})
    for swapped in ({"survival": "q"}, {"risk": "p"}):
        rates = lexis.ReferenceRates(table[["age", *swapped.values()]], **swapped)
        with pytest.raises(lexis.LexisError, match="risk= takes the probability of dying"):
            lexis.expected_survival(rates, {"age": 70}, 5)
