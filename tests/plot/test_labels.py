"""The axes say what they show, and claim nothing that is not known."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.plot import curve
from tests.support import register, small

TIMES = [1, 2, 3]
MAN = {"age": 60, "sex": "male"}
DEATHS = {"to_state": "Dead"}
IN_STATE = "Probability of being in the state"
START, FOLLOWUP = "Time since start (years)", "Follow-up (years)"


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel().replace("\n", " ")


@pytest.fixture(scope="module")
def lx():
    return register(600)


@pytest.fixture(scope="module")
def fit(lx):
    return lexis.poisson(lx, "age + sex", **DEATHS)


@pytest.fixture(scope="module")
def model(lx, fit):
    return lexis.MultiState([fit, lexis.poisson(lx, "age", from_state="Well", to_state="Ill")])


@pytest.fixture(scope="module")
def us():
    return lexis.ReferenceRates(
        lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    )


@pytest.mark.parametrize(
    ("estimator", "options", "expected"),
    [
        (lexis.kaplan_meier, DEATHS, "Survival probability"),
        (lexis.kaplan_meier, {**DEATHS, "failure": True}, "Cumulative risk"),
        (lexis.nelson_aalen, {}, "Cumulative hazard"),
        (lexis.aalen_johansen, {}, IN_STATE),
        (lexis.length_of_stay, {"horizon": TIMES}, "Years in the state"),
        (lexis.mean_count, {"to_state": "Ill"}, "Mean number of events"),
    ],
)
def test_step_curves(lx, estimator, options, expected):
    assert labels(curve(estimator(lx, scale="followup", **options))) == (FOLLOWUP, expected)


def test_predictions(fit, model):
    ages, woman = {"age": [50, 60], "sex": "male"}, MAN | {"sex": "female"}
    rates = curve(fit.rate(ages, per=1000), "age")
    assert labels(rates) == ("Age (years)", "Rate per 1,000 person-years")
    assert (
        curve(fit.difference(ages, woman), "age").get_ylabel() == "Rate difference per person-year"
    )
    for frame, expected in [
        (fit.survival(MAN, TIMES), "Survival probability"),
        (fit.cumulative(ages, TIMES, average=True), "Cumulative hazard"),
        (model.occupancy(MAN, TIMES).query("state == 'Ill'"), "Probability of being in state Ill"),
        (
            model.contrast(MAN, woman, TIMES, measure="length_of_stay"),
            "Difference in years in the state",
        ),
    ]:
        assert labels(curve(frame)) == (START, expected)
    stacked = lexis.plot.stacked(model.occupancy(MAN, TIMES), "age")
    assert labels(stacked) == ("Age (years)", IN_STATE)
    short = lexis.plot.stacked(model.length_of_stay(MAN, [0.1, 0.5]))
    assert short.get_ylabel() == "Years in the state"


def test_marginal_and_adjusted(lx, fit):
    fine_gray = lexis.fine_gray(lx, "sex", to_state="Ill", scale="followup")
    risks = fine_gray.cumulative_incidence({"sex": "male"}, TIMES)
    assert labels(curve(risks)) == (FOLLOWUP, "Cumulative incidence")
    found = lexis.g_formula(fit, lx, {"sex": ["female", "male"]}, TIMES)
    shown = {kind: curve(rows).get_ylabel() for kind, rows in found.groupby("contrast")}
    expected = {"none": "Standardised risk", "difference": "Risk difference", "ratio": "Risk ratio"}
    assert shown == expected
    free = lexis.g_formula(fit, lx, {"sex": ["female", "male"]}, TIMES, measure="length_of_stay")
    gained = curve(free.query("contrast == 'difference'"))
    assert labels(gained) == (START, "Difference in years free of the event")


def test_tables_and_populations(lx, model, us):
    table = lexis.tabulate(lx, split={"period": 5, "age": 20}, per=100, **DEATHS)
    assert labels(curve(table, "period")) == ("Calendar year", "Rate per 100 person-years")
    smr = lexis.smr(lx, us, split={"followup": 5}, **DEATHS)
    assert labels(curve(smr, "followup")) == (FOLLOWUP, "SMR")
    relative = lexis.relative_survival(lx, us, scale="followup", times=TIMES)
    assert labels(curve(relative)) == (FOLLOWUP, "Relative survival")
    lost = lexis.years_lost(model, us, MAN | {"period": 2000}, until={"age": [70, 75]})
    assert labels(curve(lost, "age")) == ("Age (years)", "Years of life lost")


def test_a_table_whose_person_time_was_rescaled_has_no_unit(lx):
    table = lexis.tabulate(lx, by="sex", split={"age": [0, 60]}, **DEATHS)

    def label(rows):
        rates = lexis.standardize(rows, {0: 1, 60: 1}, over="age", by="sex", per=1000)
        return labels(curve(rates, "sex"))[1]

    assert label(table) == "Standardised rate per 1,000 person-years"
    weeks = table.assign(person_time=table["person_time"] * 52)
    assert label(weeks) == "Standardised rate per 1,000 units of person-time"


@pytest.mark.parametrize(
    ("unit", "per", "expected"),
    [
        (None, 1000, ("tfe", "Rate per 1,000 units of person-time")),
        ("days", 1000, ("tfe (days)", "Rate per 1,000 person-days")),
        ("days", 365_250, ("tfe (days)", "Rate per 1,000 person-years")),
        ("months", 12, ("tfe (months)", "Rate per person-year")),
    ],
)
def test_only_a_known_unit_is_stated(unit, per, expected):
    data = lexis.datasets.load("lung")
    lx = lexis.Lexis(data, exit={"tfe": "time"}, exit_state=data["status"] == 2, unit=unit)
    assert labels(curve(lexis.poisson(lx, "tfe").rate({"tfe": [0, 9]}, per), "tfe")) == expected


def test_labels_survive_selection_but_not_arithmetic(lx, fit):
    km = lexis.kaplan_meier(lx, scale="followup", by="sex", **DEATHS)
    some = km.query("time > 2").sample(frac=0.5, random_state=1).reset_index(drop=True)
    assert labels(curve(some[["time", "sex", "estimate"]])) == (FOLLOWUP, "Survival probability")
    assert labels(curve(km.assign(time=km["time"] * 12))) == ("time", "Survival probability")
    km["estimate"] = 1 - km["estimate"]
    assert labels(curve(km)) == (FOLLOWUP, "Estimate")
    rates = fit.rate({"age": [50, 60], "sex": "male"})
    rates.loc[:, ["estimate", "se", "lower", "upper"]] *= 1000
    assert curve(rates, "age").get_ylabel() == "Estimate"


def test_one_minus_a_curve_without_censoring_is_told_from_the_curve():
    km = lexis.kaplan_meier(small([(0, t, 1) for t in (1, 2, 3, 4)]))
    assert set(1 - km["estimate"]) == set(km["estimate"])
    assert curve(km.assign(estimate=1 - km["estimate"])).get_ylabel() == "Estimate"


def test_frames_still_concatenate_and_save(lung):
    survival, risk = lexis.kaplan_meier(lung), lexis.kaplan_meier(lung, failure=True)
    both = pd.concat([survival.assign(kind="S"), risk.assign(kind="F")])
    assert both.attrs["steps"]
    assert curve(both).get_ylabel() == "Estimate"
    assert json.loads(json.dumps(survival.attrs))["steps"]  # as to_parquet does
    assert b"lexis" not in pickle.dumps(survival)


def test_several_calls_name_all_that_is_drawn_and_leave_the_users_label(lung):
    ax = curve(lexis.kaplan_meier(lung))
    assert curve(lexis.kaplan_meier(lung, by="sex"), ax=ax).get_ylabel() == "Survival probability"
    curve(lexis.nelson_aalen(lung), ax=ax)
    assert labels(ax)[1] == "Survival probability; cumulative hazard"
    curve(pd.DataFrame({"time": [0, 1], "estimate": [1, 2]}), ax=ax)
    assert ax.get_ylabel() == "Estimate"
    ax.set(xlabel="Mine", ylabel="Mine too")
    assert labels(curve(lexis.kaplan_meier(lung), ax=ax)) == ("Mine", "Mine too")


def test_users_names_stay_text():
    data = pd.DataFrame({"t": [1, 2, 3], "to": [r"$\x$", r"$\x$", "_a"]})
    lx = lexis.Lexis(data, exit={r"$\y$": "t"}, exit_state="to", entry_state="_a", unit="days")
    ax = curve(lexis.aalen_johansen(lx).query("state != '_a'"))
    ax.figure.canvas.draw()
    assert labels(ax) == (r"\$\y\$ (days)", r"Probability of being in state \$\x\$")


def test_curves_along_several_scales_are_named_by_where_the_other_began(lx):
    fit = lexis.poisson(lx, "age + tfi + lex_state", **DEATHS)
    since = np.arange(0, 12, 0.5)
    lives = [pd.DataFrame({"age": a + since, "tfi": since, "lex_state": "Ill"}) for a in (50, 60)]
    well = pd.DataFrame({"age": np.arange(50, 72, 0.5), "tfi": 0, "lex_state": "Well"})
    rates = fit.rate(pd.concat([well, *lives]))
    drawn = {line.get_label(): len(line.get_xdata()) for line in curve(rates, "age").lines}
    assert drawn == {"before Ill": 44, "Ill at age 50": 24, "Ill at age 60": 24}
    plain = pd.concat(lives).assign(estimate=1.0)
    for x in ("age", "tfi"):
        names = [line.get_label() for line in curve(plain, x).lines]
        assert names == ["age 50 at tfi 0", "age 60 at tfi 0"]
    cumulative = fit.cumulative({"age": [50, 60], "lex_state": "Well"}, TIMES)
    names = [line.get_label() for line in curve(cumulative, "age").lines]
    assert names == ["age at start = 50", "age at start = 60"]


def test_whole_months_made_into_whole_years_are_not_called_months():
    data = pd.DataFrame({"t": np.arange(1, 200), "dead": 1})
    km = lexis.kaplan_meier(lexis.Lexis(data, exit={"t": "t"}, exit_state="dead", unit="months"))
    yearly = km[km["time"] % 12 == 0]
    assert curve(yearly).get_xlabel() == "Time (months)"
    for time in (yearly["time"] / 12, yearly["time"] + 1):
        assert labels(curve(yearly.assign(time=time))) == ("time", "Survival probability")
        assert curve(yearly.assign(time=time, estimate=0.5)).get_xlabel() == "time"


def test_a_label_speaks_only_for_the_rows_of_its_own_result(lx, fit):
    def arm(sex):
        own = lx[lx["sex"] == sex]
        return lexis.kaplan_meier(own, scale="followup", **DEATHS).assign(arm=sex)

    men, women = arm("male"), arm("female")
    both = pd.concat([men, women])
    for frame in (both.query("arm == 'male'"), pd.concat([men.iloc[9:], men.iloc[:9]])):
        assert labels(curve(frame)) == (FOLLOWUP, "Survival probability")
    assert labels(curve(both)) == ("time", "Estimate")
    assert men.attrs == women.attrs == both.attrs
    flipped = women.assign(estimate=1 - women["estimate"])
    assert curve(pd.concat([men, flipped])).get_ylabel() == "Estimate"
    assert curve(pd.concat([men, women.assign(time=women["time"] * 12)])).get_xlabel() == "time"
    rates = [fit.rate({"age": [50, 60], "sex": s}, per) for s, per in [("male", 1), ("female", 9)]]
    assert curve(pd.concat(rates), "age").get_ylabel() == "Estimate"


def test_the_same_curve_in_two_units_has_no_unit():
    data = pd.DataFrame({"t": [1, 2, 3], "dead": 1})
    each = [
        lexis.kaplan_meier(
            lexis.Lexis(data * [size, 1], exit={"t": "t"}, exit_state="dead", unit=unit)
        ).assign(unit=unit)
        for unit, size in [("years", 1), ("months", 12)]
    ]
    assert labels(curve(pd.concat(each))) == ("time", "Survival probability")


def test_a_state_that_nobody_is_followed_in_is_an_exit(lx):
    """Those who fell ill and died are still under the curve of illness."""
    well = lx.query("lex_state == 'Well'")
    shares = lexis.aalen_johansen(well, scale="followup")
    states = shares.groupby("state", observed=True)
    assert {state: curve(rows).get_ylabel() for state, rows in states} == {
        "Well": "Probability of being in state Well",
        "Ill": "Cumulative incidence of state Ill",
        "Dead": "Cumulative incidence of state Dead",
    }
    stays = lexis.length_of_stay(well, TIMES, scale="followup").query("state == 'Ill'")
    assert curve(stays).get_ylabel() == "Years after exit to state Ill"
    pseudo = lexis.pseudo_regression(well, "1", [5, 10], state="Ill", scale="followup")
    assert curve(pseudo.predict({})).get_ylabel() == "Cumulative incidence of Ill"


def test_a_scale_that_restarts_shows_how_a_stay_ends():
    data = pd.DataFrame({"start": [0, 1, 3], "stop": [1, 3, 6], "a": [*"ABA"], "b": [*"BAB"]})
    lx = lexis.Lexis(
        data.assign(id=1),
        entry={"t": "start", "gap": 0},
        exit={"t": "stop"},
        entry_state="a",
        exit_state="b",
        id="id",
    )
    shares = lexis.aalen_johansen(lx, scale="gap", start_state="A")
    assert curve(shares.query("state == 'B'")).get_ylabel() == "Cumulative incidence of state B"


def test_one_time_a_profile_is_drawn_along_the_start(fit, model, us):
    profiles = lexis.grid(age=[50, 55, 60], period=1990, sex=["female", "male"])
    until = {"until": {"age": 70}}
    for frame, quantity in [
        (fit.survival(profiles, 5), "Survival probability"),
        (model.length_of_stay(profiles, states="Ill", **until), "Years in state Ill"),
        (lexis.years_lost(model, us, profiles, **until), "Years of life lost"),
    ]:
        ax = curve(frame, "age")
        assert labels(ax) == ("Age at start (years)", quantity)
        assert [line.get_label() for line in ax.lines] == ["female", "male"]
        for line, (_, rows) in zip(ax.lines, frame.groupby("sex"), strict=True):
            assert line.get_xdata().tolist() == [50, 55, 60]
            assert line.get_ydata().tolist() == rows["estimate"].tolist()
    assert curve(fit.survival(profiles, 5), "age", "profile").lines[0].get_xdata().tolist() == [55]
    axes = lexis.plot.panels(lexis.expected_survival(us, profiles, 5), "sex", "age")
    assert axes["male"].lines[0].get_xdata().tolist() == [50, 55, 60]


def test_profiles_along_a_covariate_make_a_curve_for_each_time(lung):
    found = lexis.cox(lung, "age").survival({"age": [50, 60, 70]}, [180, 365])
    drawn = {line.get_label(): line.get_xdata().tolist() for line in curve(found, "age").lines}
    assert drawn == {"time = 180": [50, 60, 70], "time = 365": [50, 60, 70]}


def test_calendar_time_in_days_names_a_curve_by_its_year():
    people = lexis.datasets.register(300, seed=1)
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    fit = lexis.poisson(lexis.Lexis.from_dates(people, **dates, unit="days"), "age + period")
    profiles = lexis.grid(age=[20_000, 21_000], period=[1995 * 365.25, 2005 * 365.25])
    names = [line.get_label() for line in curve(fit.rate(profiles), "age").lines]
    assert names == ["period = 1995", "period = 2005"]
    names = [line.get_label() for line in curve(fit.survival(profiles[:2], TIMES)).lines]
    assert names == ["period at start = 1995", "period at start = 2005"]
    axes = lexis.plot.panels(fit.rate(profiles), "period", "age")
    assert [ax.get_title() for ax in axes.values()] == ["period = 1995", "period = 2005"]


def test_follow_up_begins_at_entry():
    lives = [pd.DataFrame({"age": a + np.arange(9), "followup": range(9)}) for a in (50, 55)]
    ax = curve(pd.concat(lives).assign(estimate=1.0), "age")
    assert [line.get_label() for line in ax.lines] == ["entry at age 50", "entry at age 55"]


def test_a_state_that_a_model_makes_absorbing_is_an_exit(lx, fit):
    illness = lexis.poisson(lx, "age", from_state="Well", to_state="Ill")
    model, woman = lexis.MultiState([fit, illness], absorbing="Ill"), MAN | {"sex": "female"}
    for frame, expected in [
        (model.occupancy(MAN, TIMES, states="Well"), "Probability of being in state Well"),
        (model.occupancy(MAN, TIMES, states="Ill"), "Cumulative incidence of state Ill"),
        (model.length_of_stay(MAN, TIMES, states="Ill"), "Years after exit to state Ill"),
        (
            model.contrast(MAN, woman, TIMES, states="Dead"),
            "Difference in cumulative incidence of state Dead",
        ),
    ]:
        assert labels(curve(frame))[1] == expected


def test_standardised_exits_are_not_called_probabilities(lx, fit):
    illness = lexis.poisson(lx, "age + sex", from_state="Well", to_state="Ill")
    model = lexis.MultiState([fit, illness], absorbing="Ill")
    cohort, sexes = lx.data.query("lex_state == 'Well'").head(20), {"sex": ["male", "female"]}
    risks = lexis.g_formula(model, cohort, sexes, [1, 2], states="Ill").query("contrast == 'none'")
    assert labels(curve(risks))[1] == "Standardised cumulative incidence of state Ill"
