"""g_formula from rate fits: against riskRegression's ate, its invariances, and its refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning, g_formula
from tests.adjusted.studies import BOTH, STUDIES, UNTIED, any_event, causes, study
from tests.support import r_answers, register

NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def lx():
    return any_event(study("random"))


@pytest.fixture(scope="module")
def fit(lx):
    return lexis.cox(lx, "a + x + z")


@pytest.mark.parametrize("name", dict.fromkeys(STUDIES + UNTIED))
@pytest.mark.parametrize("kind", ["cox", "strata"])
def test_risks_and_errors_are_those_of_ate(name, kind):
    lx, answers = any_event(study(name)), r_answers("adjusted")[name]
    terms = {"formula": "a + x + z"} if kind == "cox" else {"formula": "x + z", "strata": "a"}
    # ate's influence function gives the sandwich.
    fit, ate = lexis.cox(lx, cluster="lex_id", ties="breslow", **terms), answers[kind]
    full = g_formula(fit, lx, BOTH, answers["times"])
    fixed = g_formula(fit, lx, BOTH, answers["times"], variance="model")
    assert_allclose(full["estimate"], ate["estimate"], rtol=1e-6)
    if name in UNTIED:
        assert_allclose(fixed["se"], ate["model"], rtol=1e-6)
        assert_allclose(full["se"], ate["added"], rtol=1e-6)


def test_with_ties_the_sandwich_is_the_infinitesimal_jackknife():
    frame = study("random").head(30).assign(time=lambda d: np.ceil(d["time"]))
    lx, step = any_event(frame), 1e-6

    def estimate(weights):
        fit = lexis.cox(lx, "a + x", sampling_weights=weights)
        risks = [fit.survival(frame.assign(a=a), 2)["estimate"].mean() for a in (0, 1)]
        return np.array([*risks, risks[1] - risks[0]])

    slopes = (np.array([estimate(1 + step * own) for own in np.eye(30)]) - estimate(None)) / step
    fit = lexis.cox(lx, "a + x", cluster="lex_id", small_sample=False)
    found = g_formula(fit, lx, BOTH, 2, variance="model")
    assert_allclose(found["se"][:3], np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_the_frame_has_each_value_and_then_the_contrasts(lx):
    fit = lexis.poisson(lx.assign(g=np.resize(["p", "q", "r"], 200)), "g + x")
    found = g_formula(fit, lx, {"g": ["q", "p", "r"]}, [2, 0])
    assert list(found) == ["time", "g", "contrast", *NUMBERS]
    assert "".join(found["g"][::2]) == "qprprpr"
    assert found["contrast"][::2].tolist() == ["none"] * 3 + ["difference"] * 2 + ["ratio"] * 2
    q, p, r, *contrasts = found["estimate"][::2]
    assert_allclose(contrasts, [p - q, r - q, p / q, r / q])
    assert (found[NUMBERS][1:10:2] == 0).all(axis=None)
    assert found[NUMBERS][11::2].isna().all(axis=None)
    assert len(lexis.plot.curve(found).lines) == 3


def test_splitting_and_the_form_of_the_cohort_change_nothing(lx, fit):
    split = lx.split(t=0.7)
    expected = g_formula(fit, lx, BOTH, [1, 4])[NUMBERS]
    for cohort in (split, study("random")[["x", "z"]].iloc[::-1]):
        found = g_formula(lexis.cox(split, "a + x + z"), cohort, BOTH, [1, 4])
        assert_allclose(found[NUMBERS], expected, rtol=1e-8)


def test_a_register_from_dates_with_time_differences():
    lx = register().window(age=(30, 90))
    fit = lexis.poisson(lx, "ns(age, df=3) + period + sex + treated")
    years = g_formula(fit, lx.query("age < 80 and period < 2010"), {"treated": [0, 1]}, 4)
    days = g_formula(
        fit, lx.query("age < 80 and period < 2010"), {"treated": [0, 1]}, pd.Timedelta(days=1461)
    )
    assert_allclose(years[NUMBERS], days[NUMBERS])
    first = lx.query("age < 80 and period < 2010").data.drop_duplicates("lex_id").assign(treated=1)
    assert_allclose(years["estimate"][1], 1 - fit.survival(first, 4)["estimate"].mean())


def test_frequency_weights_are_copies():
    frame = study("random").assign(w=np.resize([0, 1, 3], 200))
    lx, copies = (
        any_event(frame),
        any_event(frame.loc[frame.index.repeat(frame["w"])].reset_index()),
    )
    weighted = g_formula(
        lexis.cox(lx, "a + x", frequency_weights="w"), lx, BOTH, 2, frequency_weights="w"
    )
    expected = g_formula(lexis.cox(copies, "a + x"), copies, BOTH, 2)
    assert_allclose(weighted[NUMBERS], expected[NUMBERS], rtol=1e-8)


@pytest.mark.parametrize("kind", ["frequency_weights", "sampling_weights"])
def test_an_array_of_weights_is_refused_beside_records_that_were_sorted(kind):
    persons = study("random")[["a", "x"]].assign(w=np.resize([1, 2, 7], 200), person=range(200))
    later = persons.assign(begin=1, end=2 + np.arange(200) % 5, dead=np.arange(200) % 2)
    frame = pd.concat([persons.assign(begin=0, end=1, dead=0), later], ignore_index=True)
    lx = lexis.Lexis(frame, entry={"t": "begin"}, exit={"t": "end"}, exit_state="dead", id="person")
    fit = lexis.cox(lx, "a + x")
    with pytest.raises(LexisError, match="sorted and renumbered"):
        g_formula(fit, lx, BOTH, 2, **{kind: frame["w"].to_numpy()})
    risk = 1 - fit.survival(persons[["x"]].assign(a=0), 2)["estimate"]
    for weights in ("w", lx.data["w"]):
        found = g_formula(fit, lx, BOTH, 2, **{kind: weights})
        assert_allclose(found["estimate"][0], np.average(risk, weights=persons["w"]))


def test_sampling_weights_and_clusters_set_the_variance_of_the_covariates():
    lx = any_event(study("random").assign(w=np.resize([2, 5], 200), site=np.arange(200) // 4))
    for cluster, units in ((None, "lex_id"), ("site", "site")):
        fit, rows = lexis.cox(lx, "a + x", cluster=cluster), lx.data.assign(a=1)
        full, fixed = (
            g_formula(fit, lx, {"a": 1}, 2, sampling_weights="w", variance=kind)
            for kind in ("full", "model")
        )
        risk, share = 1 - fit.survival(rows, 2)["estimate"], rows["w"] / rows["w"].sum()
        influence = (share * (risk - share @ risk)).groupby(rows[units]).sum()
        assert_allclose(full["estimate"], share @ risk)
        assert_allclose(full["se"] ** 2 - fixed["se"] ** 2, influence @ influence)


def test_a_weighted_fit_needs_to_be_told_the_cohorts_weights(lx):
    fit = lexis.cox(lx.assign(w=np.resize([0.5, 2], 200)), "a + x", sampling_weights="w")
    with pytest.raises(LexisError, match="fitted with weights"):
        g_formula(fit, lx, BOTH, 2)
    plain = 1 - fit.survival(lx.data.assign(a=0), 2, average=True)["estimate"]
    assert_allclose(g_formula(fit, lx, BOTH, 2, sampling_weights=1)["estimate"][0], plain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": {"b": [0, 1]}}, "no variable 'b' in the model"),
        ({"exposure": "a"}, "must name a column"),
        ({"exposure": {"t": [0, 1]}}, "is a time scale"),
        ({"exposure": {"a": [0, 2]}}, "never 2 .* is 0 or 1"),
        ({"exposure": {"a": [0, 0.5]}}, "never 0.5"),
        ({"exposure": {"x": [0, 9]}}, "never 9 .* runs from"),
        ({"exposure": {"a": [0, None]}}, "none may be missing"),
        ({"exposure": {"a": []}}, "needs values"),
        ({"exposure": {"a": [1, 1]}}, "same value twice"),
        ({"cohort": {"x": [1, np.nan], "z": 0, "lex_id": [7, 8]}}, r"'x' is missing .*\(id 8\)"),
        ({"cohort": {"x": [1, 2]}}, "needs 'z', which cohort lacks"),
        ({"cohort": {"x": [1, 2], "z": 0, "lex_id": 7}}, "several rows"),
        ({"cohort": {"x": [], "z": []}}, "nobody"),
        ({"frequency_weights": -1}, "negative"),
        ({"frequency_weights": 1, "sampling_weights": 1}, "not both"),
        ({"times": -1}, "cannot be negative"),
        ({"times": None}, "times"),
        ({"measure": "risk"}, "measure must be"),
        ({"variance": "robust"}, "variance must be"),
        ({"states": [0]}, "is for a MultiState"),
        ({"model": "cox"}, "needs a fit"),
    ],
)
def test_bad_input(lx, fit, change, message):
    with pytest.raises(LexisError, match=message):
        g_formula(**{"model": fit, "cohort": lx, "exposure": BOTH, "times": 2} | change)


def test_a_level_that_was_never_seen(lx):
    with pytest.raises(LexisError, match="not in the fitted data"):
        g_formula(
            lexis.cox(lx.assign(g=np.resize(["p", "q"], 200)), "g + x"), lx, {"g": ["p", "r"]}, 2
        )


@pytest.mark.parametrize("measure", [None, "length_of_stay"])
def test_times_past_follow_up_are_missing_and_spoil_no_others(lx, fit, measure):
    with pytest.warns(LexisWarning, match="Follow-up ends"):
        found = g_formula(fit, lx, BOTH, [2, 50], measure=measure)[NUMBERS]
    assert found[1::2].isna().all(axis=None)
    assert_allclose(found[::2], g_formula(fit, lx, BOTH, 2, measure=measure)[NUMBERS])


def test_a_level_without_events_has_no_error():
    frame = study("random")
    lx = any_event(frame.assign(cause=frame["cause"] * (1 - frame["a"])))
    with pytest.warns(LexisWarning, match="infinite"):
        fit = lexis.cox(lx, "a + x")
    found = g_formula(fit, lx, BOTH, 2)
    assert_allclose(found["estimate"][1], 0, atol=1e-15)
    assert found["se"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("model", [lexis.cox, lexis.poisson])
def test_one_of_several_causes_gives_no_risk(model):
    lx = causes(study("random"))
    fit = model(lx, "a + x", to_state=1)
    with pytest.raises(LexisError, match=r"also leave for 2.*MultiState"):
        g_formula(fit, lx, BOTH, 2)
    with pytest.raises(LexisError, match="no probability"):
        fit.survival(lx.data, 2, average=True)


@pytest.mark.parametrize("model", [lexis.cox, lexis.poisson])
def test_recurrent_events_give_no_risk(model):
    frame = study("random").assign(id=np.arange(200) // 2, a=lambda d: d["id"] % 2)
    frame["end"] = frame.groupby("id")["time"].cumsum()
    lx = lexis.Lexis(
        frame.assign(begin=frame["end"] - frame["time"], cause=frame["cause"].clip(upper=1)),
        entry={"t": "begin"},
        exit={"t": "end"},
        exit_state="cause",
        id="id",
        recurrent=1,
    )
    with pytest.raises(LexisError, match="at risk again"):
        g_formula(model(lx, "a"), lx, BOTH, 2)


def test_the_cohort_must_start_at_risk():
    lx = register()
    fit = lexis.poisson(lx, "age + treated", from_state="Ill")
    with pytest.raises(LexisError, match="start in 'Well'"):
        g_formula(fit, lx, {"treated": [0, 1]}, 2)
    assert len(g_formula(fit, lx.query("lex_state == 'Ill'"), {"treated": [0, 1]}, 2)) == 4


def test_a_covariate_that_changes_is_refused_but_an_exposure_is_held(lx):
    split = lx.split(t=[1])
    split = split.assign(late=(split.data["t"] >= 1) * split.data["z"])
    fit = lexis.cox(split, "a + late")
    with pytest.raises(LexisError, match="'late' changes during follow-up"):
        g_formula(fit, split, BOTH, 2)
    held = 1 - fit.survival(lx.data.assign(late=1), 2)["estimate"].mean()
    assert_allclose(g_formula(fit, split, {"late": [0, 1]}, 2)["estimate"][1], held)


def test_a_multi_state_model_holds_the_exposure_without_a_warning(lx):
    split = lx.split(t=[1])
    split = split.assign(late=(split.data["t"] >= 1) * split.data["z"])
    fit = lexis.poisson(split, "a + late")
    model, held = lexis.MultiState([fit]), {"late": [0, 1]}
    found = g_formula(model, split, held, 2, states=model.states[-1])
    assert_allclose(found["estimate"], g_formula(fit, split, held, 2)["estimate"], rtol=1e-5)
    with pytest.raises(LexisError, match="'late' changes during follow-up"):
        g_formula(model, split, BOTH, 2)
    with pytest.raises(LexisError, match="'late' changes during follow-up"):
        model.simulate({"a": 1, "late": 0}, n=10, horizon=1)
    always = lexis.MultiState([fit], fixed="late").occupancy({"a": 1, "late": 1}, 2)
    assert_allclose(always["estimate"][0], fit.survival({"a": 1, "late": 1}, 2)["estimate"], 1e-5)
    with pytest.raises(LexisError, match="no covariate 'lat'.*Did you mean 'late'"):
        lexis.MultiState([fit], fixed="lat")


def test_a_frailty_needs_no_persons_group(lx):
    sites = lx.assign(site=np.digitize(lx["x"], [-1, -0.5, 0, 0.5, 1]))
    fit = lexis.cox(sites, "a + re(site)")
    assert fit.smooths()["variance"].item() > 0
    found = [g_formula(fit, cohort, BOTH, 2)["estimate"][:2] for cohort in (lx, sites)]
    assert_allclose(found, [1 - fit.survival(BOTH, 2)["estimate"]] * 2)


@pytest.mark.parametrize("digits", [1, 0])
def test_a_rounded_quotient_does_not_stay_behind(digits):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"h": rng.normal(1.7, 0.1, 500), "w": rng.normal(75, 10, 500), "d": 1})
    rows = rows.assign(bmi=(rows["w"] / rows["h"] ** 2).round(digits), s=rng.exponential(size=500))
    rows["again"] = rows["h"] + rng.normal(0, 0.002, 500)
    lx = lexis.Lexis(rows, exit={"t": "s"}, exit_state="d")
    with pytest.raises(lexis.LexisError, match="'bmi' is made from 'w', 'h'"):
        lexis.g_formula(lexis.cox(lx, "w + h + bmi"), lx, {"w": [60, 90]}, 1)
    assert len(lexis.g_formula(lexis.cox(lx, "w + h + again"), lx, {"w": [60, 90]}, 1)) == 4
