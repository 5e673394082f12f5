"""A fit's own predictions and those of a multi-state model follow the same rules."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning, MultiState
from tests.support import follow, random_cohort, register

COLUMNS = ["estimate", "se"]
ILL = {"lex_state": "Ill", "age": 60}
FITS = {
    "poisson": lambda lx: lexis.poisson(lx, "age + tfi", from_state="Ill"),
    "cox": lambda lx: lexis.cox(lx, "tfi", scale="age", from_state="Ill"),
    "cox on the clock": lambda lx: lexis.cox(lx, "age", scale="tfi", from_state="Ill"),
}


def exits_from_well(lx, formula="age"):
    return [lexis.poisson(lx, formula, from_state="Well", to_state=to) for to in ("Ill", "Dead")]


@pytest.mark.parametrize("clock", [np.nan, -2.0])
@pytest.mark.parametrize("fit", FITS.values(), ids=list(FITS))
def test_a_clock_that_must_run_is_needed(fit, clock):
    fit = fit(register())
    for predict in (fit.survival, MultiState([fit]).occupancy):
        with pytest.raises(lexis.LexisError, match="'tfi' is missing or negative in row 0 of"):
            predict(ILL | {"tfi": clock}, 5)


def test_a_clock_is_0_in_a_state_before_it():
    fit = lexis.poisson(register(), "lex_state + age + tfi")
    ill, well = {"lex_state": "Ill", "tfi": 5}, {"lex_state": "Well", "tfi": 5}
    expected = np.exp(fit.params["lex_state[T.Ill]"] + 5 * fit.params["tfi"])
    with pytest.warns(LexisWarning, match="before it begins in row 0 of reference"):
        assert fit.ratio(ill, well)["estimate"].item() == pytest.approx(expected)
    rates = fit.rate({"lex_state": ["Ill", "Well"], "tfi": 5, "age": 60})["estimate"]
    assert rates[0] / rates[1] == pytest.approx(expected)


def with_age_at_illness(kind):
    lx = register()
    at_illness = (lx["age"] - lx["tfi"]).rename(None)
    everywhere = at_illness.groupby(lx["lex_id"]).transform("max")
    values = {
        "missing before": at_illness,
        "0 before": at_illness.fillna(0),
        "on all of a person's records": everywhere,
        "whole years, and 0 for others": np.floor(everywhere).fillna(0),
    }
    return lx.assign(onset=values[kind])


@pytest.mark.parametrize(
    "kind",
    ["missing before", "0 before", "on all of a person's records", "whole years, and 0 for others"],
)
@pytest.mark.parametrize("model", [lexis.poisson, partial(lexis.cox, scale="tfi")])
def test_a_covariate_that_is_set_at_a_transition_is_refused(kind, model):
    lx = with_age_at_illness(kind)
    dying = model(lx, "onset", from_state="Ill")
    with pytest.raises(LexisError, match="'onset' (gets its value when|changes during)"):
        MultiState([*exits_from_well(lx), dying]).occupancy({"age": 60, "onset": 60}, 5)
    held = MultiState([*exits_from_well(lx), dying], fixed="onset")
    assert held.occupancy({"age": 60, "onset": 60}, 5)["estimate"].sum() == pytest.approx(1)


def test_such_a_covariate_is_fine_from_that_state_on_and_so_is_one_fixed_at_entry():
    lx = with_age_at_illness("missing before")
    lx = lx.assign(born=lx["period"] - lx["age"], first=lx["age"] - lx["followup"])
    for formula, start in (("onset", ILL), ("born + first + treated", {"age": 60})):
        model = MultiState(
            [*exits_from_well(lx), lexis.cox(lx, formula, scale="tfi", from_state="Ill")]
        )
        found = model.occupancy(start | {"onset": 60, "born": 1940, "first": 60, "treated": 0}, 5)
        assert found["estimate"].sum() == pytest.approx(1)


def patients(scale):
    ill = register().data.query("lex_state == 'Ill' and tfi == 0")
    rows = {"time": ill["lex_dur"], "to": ill["lex_next"].astype(str)}
    return lexis.Lexis(pd.DataFrame(rows), exit={scale: "time"}, exit_state="to", entry_state="Ill")


@pytest.mark.parametrize(
    "fit", [lambda lx, t: lexis.poisson(lx, t), lambda lx, _: lexis.cox(lx, "1")]
)
def test_a_patient_cohorts_follow_up_is_not_the_time_since_the_start(fit):
    well = exits_from_well(register())
    model = MultiState([*well, fit(patients("followup"), "followup")])
    with pytest.raises(LexisError, match="'followup' starts at 0 for everybody.*since="):
        model.occupancy({"age": 60}, 5)
    model = MultiState([*well, fit(patients("ill"), "ill")], since={"ill": "Ill"})
    same = MultiState([*well, fit(patients("tfi"), "tfi")], since={"tfi": "Ill"})
    assert_allclose(*(m.occupancy({"age": 60}, 5)[COLUMNS] for m in (model, same)))


def test_cox_fits_from_time_0_are_quiet_until_somebody_could_be_there():
    people = lexis.datasets.load("mgus2").query("ptime < futime or pstat == 0")
    people["progression"] = people["ptime"].where(people["pstat"] == 1)
    lx = lexis.Lexis(
        people, exit={"t": "futime"}, exit_state="death", states={0: "Well", 1: "Dead"}
    )
    lx = lx.cut("progression", "Ill", scale="t")
    pairs = [("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")]
    model = MultiState([lexis.cox(lx, "age", from_state=a, to_state=b) for a, b in pairs])
    assert model.occupancy({"age": 70}, 120)["estimate"].sum() == pytest.approx(1)
    with pytest.raises(LexisError, match="Nobody was at risk of Ill -> Dead from t = 0"):
        model.occupancy({"age": 70, "lex_state": "Ill"}, 120)


def test_a_cohort_with_prevalent_cases_needs_no_rate_before_the_youngest_of_them():
    lx = register()
    pairs = [("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")]
    fits = [lexis.cox(lx, "sex", scale="age", from_state=a, to_state=b) for a, b in pairs]
    rows = lx.data.drop_duplicates("lex_id").query("age < 70")
    rows.loc[rows["age"].idxmax(), ["lex_state", "tfi"]] = "Ill", 0
    assert rows["age"].min() < lx.data.query("lex_state == 'Ill'")["age"].min()
    assert MultiState(fits).occupancy(rows, 5, average=True)["estimate"].sum() == pytest.approx(1)


def test_a_hole_in_the_follow_up_where_the_model_has_people_is_refused():
    lx = register()
    late = lexis.cox(lx.window(followup=(5, 30)), "1", scale="followup", from_state="Ill")
    with pytest.raises(
        LexisError, match="Nobody was at risk of Ill -> Dead from followup = 0 to 5"
    ):
        MultiState([*exits_from_well(lx), late]).occupancy({"age": 60, "followup": 0}, 10)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_level_for_each_cluster_has_no_error_in_every_model(lung, model):
    with pytest.warns(LexisWarning, match="no standard error for 'sex'"):
        fit = model(lung, "age + sex", cluster="sex")
    assert_allclose(fit.params, model(lung, "age + sex").params)


def test_too_few_persons_are_refused_in_a_marginal_model():
    lx = follow(random_cohort(1, n=3).assign(t0=0, event=1))
    with pytest.raises(lexis.LexisError, match="has no standard error"):
        lexis.pseudo_regression(lx, "x + I(x**2)", lx["lex_dur"].median(), state=1)


@pytest.mark.parametrize("cluster", [None, "lex_id"])
@pytest.mark.parametrize("strata", [None, "z"])
def test_jumps_that_share_a_level_keep_their_variance(cluster, strata):
    """Beyond 2,000 event times the solver pools neighbours. A fit's own curve never does."""
    people = random_cohort(4, n=9000)
    lx = follow(people.assign(t1=people["t1"] + np.random.default_rng(0).random(9000) / 10))
    fit, start = lexis.cox(lx, "x", strata=strata, cluster=cluster), {"x": 0, "z": [0, 1], "t": 0}
    assert len(fit.baseline()) > 5000
    found = MultiState([fit]).occupancy(start, [0.5, 2, 4], states=0)
    assert_allclose(found["se"], fit.survival(start, [0.5, 2, 4])["se"], rtol=5e-3)


def test_the_noise_of_a_simulation_is_taken_out_of_the_errors(lung):
    """With 100 persons and 139 levels, the noise in the gradient would double the variance."""
    model = MultiState([lexis.cox(lung, "1")])
    solved = model.occupancy({}, 500, states="Dead")["se"].item()
    errors = [
        model.occupancy({}, 500, states="Dead", method="simulate", n=100, seed=seed)["se"].item()
        for seed in range(60)
    ]
    assert np.mean(np.square(errors)) == pytest.approx(solved**2, rel=0.2)


def test_a_cox_curve_read_at_starts_does_not_depend_on_the_other_times():
    fit = lexis.cox(register().split(age=10), "age", scale="followup", at="start")
    alone, among = (fit.cumulative({"age": 63}, times) for times in ([12], [1, 5, 8, 12]))
    assert_allclose(alone[COLUMNS], among[COLUMNS][-1:])


def in_unit(unit):
    people = lexis.datasets.register(2000, seed=1)
    dates = {name: name for name in ("birth", "entry", "exit")}
    return lexis.Lexis.from_dates(people, **dates, events={"Dead": "death"}, unit=unit)


def test_dates_and_time_differences_are_put_in_the_unit_of_the_fits():
    start = {"period": pd.Timestamp("2000-01-01"), "age": pd.Timedelta(days=22_000)}
    horizon, found = pd.Timedelta(days=2000), []
    for unit in ("years", "days"):
        model = MultiState([lexis.poisson(in_unit(unit), "age + period")])
        found.append(model.occupancy(start, horizon)[COLUMNS])
        cohort = model.simulate(start, n=100, horizon=horizon, seed=1)
        assert cohort.unit == unit
        assert lexis.occupancy(cohort, horizon)["time"][0] == pytest.approx(cohort["lex_dur"].max())
    assert_allclose(*found, atol=1e-6)


def test_fits_in_different_units_are_refused():
    years, days = (lexis.poisson(in_unit(unit), "1") for unit in ("years", "days"))
    with pytest.raises(LexisError, match="different units of time, 'days', 'years'"):
        MultiState({("Alive", "Ill"): years, ("Ill", "Gone"): days})
