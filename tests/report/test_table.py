"""Each row of a fit's table is what it says: checked against predictions and plain sums."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import follow, random_cohort, register

PEOPLE = random_cohort(4, 400).assign(
    flag=lambda d: d.x > 0.3, w=lambda d: 1 + d.index % 3, unit=lambda d: d.index % 8
)
LX = follow(PEOPLE)
REFERENCE = "1.00 (reference)"


def estimates(fit, **options):
    return fit.table(**options).iloc[:, -1].to_dict()


def text(frame):
    return lexis.format_estimates(frame)["estimate"].tolist()


def numbers(column):
    return column[column != ""].str.replace(",", "").astype(float).to_numpy()


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
@pytest.mark.parametrize("term", ["g", "0 + C(g)", "C(g, Sum)", "C(g, Poly)", "C(g, Helmert)"])
def test_the_coding_changes_no_row(model, term):
    b, c, x = text(model(LX, "g + x").ratios(["g", "x"]))
    assert estimates(model(LX, f"{term} + x")) == {
        ("g", "a"): REFERENCE,
        ("g", "b"): b,
        ("g", "c"): c,
        ("x", "per unit"): x,
    }


@pytest.mark.parametrize("start", ["", "0 + "])
def test_a_chosen_reference_keeps_its_place(start):
    fit = lexis.poisson(LX, start + "C(g, Treatment('b'))")
    a, c = text(fit.ratio({"g": ["a", "c"]}, {"g": "b"}))
    assert list(estimates(fit).values()) == [a, REFERENCE, c]


@pytest.mark.parametrize("formula", ["g * x", "g + g:x", "g / x"])
def test_an_interaction_gives_effects_at_stated_values(formula):
    fit, levels = lexis.cox(LX, formula), ["a", "b", "c"]
    shown = estimates(fit)
    slopes = text(fit.ratio({"g": levels, "x": 1}, {"g": levels, "x": 0}))
    assert [shown[f"x (g: {level})", "per unit"] for level in levels] == slopes
    assert [shown["g (at x = 0)", "c"]] == text(fit.ratio({"g": "c", "x": 0}, {"g": "a", "x": 0}))


def test_cells_without_main_effects_share_a_reference():
    fit = lexis.poisson(LX, "0 + g:flag")
    cells = lexis.grid(g=["a", "b", "c"], flag=[False, True])
    table = fit.table().loc["g and flag"]
    assert table.index[:3].tolist() == ["a, no", "a, yes", "b, no"]
    assert table.iloc[:, -1].tolist() == [REFERENCE, *text(fit.ratio(cells, cells[:1]))[1:]]
    assert_allclose(numbers(table["Events"]), PEOPLE.groupby(["g", "flag"])["event"].sum())


def test_nested_levels_have_a_reference_in_each_group():
    lx = LX.assign(region=np.where(PEOPLE.unit < 4, "north", "south"))
    with pytest.warns(lexis.LexisWarning, match="aliased"):
        shown = estimates(lexis.poisson(lx, "region / C(unit)"))
    assert shown["unit (region: south)", "4"] == REFERENCE
    plain = lexis.poisson(lx, "C(unit)").ratio({"unit": 6}, {"unit": 4})
    assert [shown["unit (region: south)", "6"]] == text(plain)
    assert ("Adjusted for", "region") in shown and len(shown) == 9


def test_an_effect_that_changes_with_time_says_so():
    fit = lexis.cox(LX, "z + z:log(t)")
    main, product = text(fit.ratios())
    assert estimates(fit) == {
        ("z (at log(t) = 0)", "0"): REFERENCE,
        ("z (at log(t) = 0)", "1"): main,
        ("z × log(t) (ratio of ratios)", "per unit"): product,
    }
    assert estimates(lexis.poisson(LX, "g * ns(t, df=2)"))["g", "b"] == "varies with t"
    assert ("z (z * t held fixed)", "1") in estimates(lexis.cox(LX, "z + I(z * t)"))


def test_a_state_is_compared_where_its_clock_starts():
    fit = lexis.poisson(register(), "ns(age, df=2) + lex_state + ns(tfi, df=2)")
    assert [estimates(fit)["State (at tfi = 0)", "Ill"]] == text(fit.ratios("lex_state"))


def test_terms_without_rows_are_listed():
    formula = "band(t, [0, 1]) + x + I(x**2) + z + re(unit) + s(t0, k=4) + offset(0.1 * w)"
    table = lexis.poisson(LX, formula).table()
    assert table.index.get_level_values(0).unique().tolist() == ["z", "Adjusted for"]
    assert table.loc["Adjusted for"].index.tolist() == [
        "t (bands)",
        "x (curve)",
        "unit (random effect)",
        "t0 (curve)",
        "offset(0.1 * w)",
    ]
    assert ("Adjusted for", "g (strata)") in lexis.cox(LX, "x", strata="g").table().index
    assert lexis.poisson(LX, "1").table().empty


def test_bands_of_a_covariate_have_ratios_though_they_are_the_baseline():
    poisson = lexis.poisson(LX, "band(x, [-0.5, 0.5]) + z")
    middle, high = text(poisson.ratio({"x": [0, 1]}, {"x": -1}))
    assert poisson.table().loc["x"].iloc[:, -1].to_dict() == {
        "under –0.5": REFERENCE,
        "–0.5 to 0.5": middle,
        "0.5+": high,
    }


def test_aliased_and_infinite_estimates_are_no_numbers():
    lx = LX.assign(big=PEOPLE.x * 1e9, safe=(PEOPLE.event == 0) & (PEOPLE.index % 9 == 0))
    with pytest.warns(lexis.LexisWarning):
        shown = estimates(lexis.poisson(lx, "big + x + safe + z"))
    assert shown["big", "per unit"] == shown["x", "per unit"] == "no estimate"
    assert shown["safe", "yes"].startswith("0.00 (0.00\N{EN DASH}0.")
    assert "–" in shown["z", "1"]


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_counts_are_of_the_records_in_use_and_weighted(model):
    lx = LX.assign(x=PEOPLE.x.where(PEOPLE.index % 7 > 0))
    with pytest.warns(lexis.LexisWarning, match="Left out"):
        table = model(lx.split(t=0.7), "g + x", frequency_weights="w").table()
    used = PEOPLE[PEOPLE.index % 7 > 0]
    events, time = (used.event * used.w), (used.t1 - used.t0) * used.w
    assert_allclose(numbers(table["Events"]), [*events.groupby(used.g).sum(), events.sum()])
    shown = numbers(table["Person-time"])
    assert_allclose(shown, [*time.groupby(used.g).sum(), time.sum()], atol=0.5, rtol=0)
    assert "Events (weighted)" in model(LX, "g", sampling_weights="w").table()


@pytest.mark.parametrize(
    "fit",
    [
        lambda lx, term: lexis.poisson(lx, f"band(age, [60]) + ns(age, df=2) + {term}"),
        lambda lx, term: lexis.poisson(lx, f"band(age) + {term}", split={"age": 40, "period": 5}),
        lambda lx, term: lexis.cox(lx, term, scale="age"),
    ],
)
def test_time_is_counted_in_the_bands_that_it_falls_in(fit):
    table = fit(register(), "band(period, [2005, 2010])").table().loc["period"]
    sums = lexis.tabulate(register(), split={"period": [2005, 2010]})
    assert table.index.tolist() == ["under 2005", "2005–2010", "2010+"]
    assert_allclose(numbers(table["Events"]), sums["events"])
    assert_allclose(numbers(table["Person-years"]), sums["person_time"], atol=0.5, rtol=0)


def test_stacked_time_counts_once():
    lx = register()
    options = {"from_state": "Well", "to_state": ["Ill", "Dead"]}
    table = lexis.poisson(lx, "lex_to + lex_to:bmi + sex", **options).table()
    sums = lexis.tabulate(lx, by="sex", **options)
    assert_allclose(numbers(table.loc["sex"]["Events"]), sums["events"])
    assert_allclose(numbers(table.loc["sex"]["Person-years"]), sums["person_time"], atol=0.5)
    ill = table.loc["bmi (Destination: Ill)"]
    assert_allclose(numbers(ill["Events"]), lx.summary().loc["Well", "Ill"])
    assert_allclose(numbers(ill["Person-years"]), sums["person_time"].sum(), atol=0.5)


def test_partitions_give_the_same_table_and_wald_tests():
    pytest.importorskip("dask")
    import dask.dataframe as dd

    people = PEOPLE.assign(id=PEOPLE.index, event=PEOPLE.event * (1 + PEOPLE.index % 2))

    def build(rows):
        return follow(rows, id="id", entry_state=0)

    cohort = lexis.Partitioned(dd.from_pandas(people, npartitions=2), build)
    formula = "lex_to + g + z:I(t > 1)"
    fit = pickle.loads(pickle.dumps(lexis.poisson(cohort, formula)))
    pd.testing.assert_frame_equal(fit.table(), lexis.poisson(build(people), formula).table())
    assert set(fit.drop1()["test"]) == {"wald"}


@pytest.mark.parametrize(
    ("fit", "columns"),
    [
        (lambda: lexis.poisson(LX, "g"), "Events, Person-time, Rate ratio"),
        (
            lambda: lexis.poisson(LX.assign(r=0.1), "g", expected="r"),
            "Events, Person-time, Expected, SMR ratio",
        ),
        (
            lambda: lexis.poisson(PEOPLE, "g", events="event", expected="t1"),
            "Events, Expected, SMR ratio",
        ),
        (
            lambda: lexis.poisson(LX.assign(r=0.1), "g", excess="r"),
            "Events, Person-time, Expected, Excess rate ratio",
        ),
        (lambda: lexis.cox(LX, "g"), "Events, Person-time, Hazard ratio"),
        (
            lambda: lexis.case_cohort(LX, "g", subcohort="z", cohort_size=400),
            "Events (weighted), Person-time (weighted), Hazard ratio",
        ),
        (
            lambda: lexis.clogit(PEOPLE, "g", case="event", strata="unit"),
            "Cases, Controls, Odds ratio",
        ),
        (
            lambda: lexis.fine_gray(LX, "g", to_state=1),
            "Events, Person-time, Subdistribution hazard ratio",
        ),
    ],
)
def test_each_model_names_its_measure(fit, columns):
    fit = fit()
    table = fit.table(level=0.9).loc["g"]
    assert ", ".join(table.columns) == f"{columns} (90% CI)"
    assert table.iloc[1:, -1].tolist() == text(fit.ratios("g", level=0.9))
    assert_allclose(numbers(table.iloc[:, 0]), PEOPLE.groupby("g")["event"].sum())
    if "Expected" in table:
        per_person = (PEOPLE.t1 - PEOPLE.t0) / 10 if "Person-time" in table else PEOPLE.t1
        assert_allclose(numbers(table["Expected"]), per_person.groupby(PEOPLE.g).sum(), rtol=5e-3)
    if "Controls" in table:
        assert_allclose(numbers(table["Controls"]), (1 - PEOPLE.event).groupby(PEOPLE.g).sum())
    assert fit.drop1().index.tolist() == ["g"] and fit.iterations > 1


def test_marginal_models_of_persons(lung):
    fit = lexis.pseudo_regression(lung, "C(sex)", [180, 365], state="Dead")
    assert fit.table().loc["sex"].to_dict("list") == {
        "Persons": ["138", "90"],
        "Risk difference (95% CI)": ["0.00 (reference)", *text(fit.contrast({"C(sex)[T.2]": 1}))],
    }
    assert fit.table().iloc[1, -1].startswith("–0.")
    odds = lexis.pseudo_regression(lung, "C(sex)", 365, state="Dead", link="logit")
    assert [odds.table()["Odds ratio (95% CI)"].iloc[1]] == text(odds.ratios())
    counts = lexis.ghosh_lin(lung, "C(sex)", to_state="Dead")
    assert counts.table().iloc[1].tolist() == ["53", "30,507", *text(counts.ratios())]


def test_an_age_period_cohort_table_has_the_drift():
    us = lexis.datasets.load("us_mortality").query("sex == 'male' and 60 <= age < 70")
    table = us.assign(events=(us["rate"] * 1e4).round(), person_time=1e4)
    fit = lexis.age_period_cohort(table, period="year", df=2, at="start")
    assert [estimates(fit)["Drift", "per year"]] == text(fit.drift())
    deviance = fit.models()["deviance"]
    without_cohort = deviance["age-period"] - deviance.iloc[-1]
    assert_allclose(fit.drop1()["statistic"].iloc[-1], without_cohort, rtol=1e-8)


def test_labels():
    fit = lexis.cox(LX, "g + z + exp(x) + flag")
    labels = {
        "g": ("Group", {"a": "First"}),
        "z": {0: "No", 1: "Yes"},
        "x": "Dose",
        "exp(x)": {"per unit": "per mg"},
        "in another model": "Unused",
    }
    assert fit.table(labels).index.tolist() == [
        *(("Group", level) for level in ("First", "b", "c")),
        *(("z", "No"), ("z", "Yes"), ("exp(Dose)", "per mg"), ("flag", "no"), ("flag", "yes")),
    ]
    with pytest.warns(lexis.LexisWarning, match="Did you mean 'flag'"):
        fit.table({"Flag": "Marked"})
    for wrong in (["Group"], {"g": ["a", "b", "c"]}, {"g": 3}):
        with pytest.raises(lexis.LexisError, match="as in {'age'"):
            fit.table(wrong)


def test_the_forest_plot_draws_the_table(lung):
    fit = lexis.poisson(lung, "ns(tfe, df=2) + C(sex) + age")
    labels = {"sex": ("$ex", {1: "Men", 2: "Women"})}
    ax = lexis.plot.forest(fit, labels=labels)
    ax.figure.canvas.draw()
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == [r"\$ex", "Men", "Women", "age, per unit"]
    *beside, note = (label.get_text() for label in ax.texts)
    assert beside == fit.table().iloc[:3, -1].tolist() and note == "Adjusted for tfe (curve)"
    assert_allclose(ax.lines[1].get_xdata(), [np.nan, *fit.ratios(["sex", "age"])["estimate"]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Rate ratio (95% CI)", "log")
    ax = lexis.plot.forest(lexis.pseudo_regression(lung, "C(sex)", 365, state="Dead"))
    assert ax.get_xscale() == "linear" and ax.lines[1].get_xdata()[1] < 0
    with pytest.raises(lexis.LexisError, match="plot.effect"):
        lexis.plot.forest(lexis.cox(lung, "ns(age, df=2)"))


def test_a_rare_third_value_of_an_indicator_is_counted_apart():
    dose = PEOPLE.z.astype(float).mask(PEOPLE.index == 101, 0.5)
    table = lexis.cox(LX.assign(dose=dose), "dose").table().loc["dose"]
    assert table.index.tolist() == ["0", "1", "other"] and table.iloc[2, -1] == "no estimate"
    assert numbers(table["Events"]).sum() == PEOPLE.event.sum()


def test_an_effect_within_the_cells_of_two_factors():
    fit = lexis.poisson(LX, "g:flag + g:flag:C(z)")
    cell = {"g": "b", "flag": True}
    expected = text(fit.ratio(cell | {"z": 1}, cell | {"z": 0}))
    assert [estimates(fit)["z (g: b; flag: yes)", "1"]] == expected


def test_rates_of_indicators_are_no_ratios():
    lx = LX.assign(other=1 - PEOPLE.z)
    fit = lexis.poisson(lx, "0 + z + other")
    assert set(estimates(fit).values()) == {"no ratio without an intercept"}
    assert "ratio" not in fit.summary() and " rate " in fit.summary().split("Baseline")[1]
    for fit in (
        lexis.cox(lx, "0 + z"),
        lexis.poisson(lx, "0 + g + z"),
        lexis.poisson(lx, "0 + bs(x, df=4, include_intercept=True) + z"),
    ):
        assert [estimates(fit)["z", "1"]] == text(fit.ratios("z"))


def test_compound_terms_in_words():
    formula = (
        "band(period - age, [1950]) + C(bmi > 25, Treatment(True)) + np.log(age)"
        " + ns(period - bmi, df=2) + offset(np.log(bmi))"
    )
    table = lexis.cox(register(), formula, scale="period").table({"bmi": "BMI"})
    names = ["period - age", "BMI > 25", "log(age)", "Adjusted for"]
    assert [name.split(" (")[0] for name in table.index.unique("Variable")] == names
    assert table.loc["Adjusted for"].index.tolist() == ["period - BMI (curve)", "offset(log(BMI))"]
    assert ("Adjusted for", "offset(x)") in lexis.cox(LX, "z + offset(x)").table().index


def test_labels_that_mislead_draw_a_warning():
    fit = lexis.cox(LX, "g + z")
    with pytest.warns(lexis.LexisWarning, match="words for 2 in z, whose levels are 0"):
        fit.table({"z": {1: "Men", 2: "Women"}})
    with pytest.warns(lexis.LexisWarning, match="2 rows are called 'g', 'Low'"):
        fit.table({"g": {"a": "Low", "b": "Low"}})
    # The labels of a whole cohort serve a part that lacks a level.
    assert ("z", "Yes") in fit.table({"z": {0: "No", 1: "Yes", 9: "Unknown"}}).index


@pytest.mark.parametrize("levels", [["+", "-"], ["+/+", "-ve"], ["+ve tumör", "-/-"]])
def test_signs_and_words_are_levels_as_they_are(levels):
    table = lexis.cox(LX.assign(receptor=np.where(PEOPLE.flag, *levels)), "receptor").table()
    assert table.loc["receptor"].index.tolist() == levels
    assert "'" not in str(table)
    pytest.importorskip("jinja2")
    assert all(f"& {level} &" in table.to_latex() for level in levels)


def test_a_later_change_to_the_users_table_changes_no_report():
    rows = PEOPLE[["z", "x", "event", "t1"]].astype(float)
    fit = lexis.poisson(rows, "z + x", events="event", exposure="t1")
    table, tests = fit.table(), fit.drop1()
    rows.loc[:99, ["z", "x", "t1"]] = 1.0
    pd.testing.assert_frame_equal(fit.table(), table)
    pd.testing.assert_frame_equal(fit.drop1(), tests)
