"""Standard errors beside algebra, numerical derivatives, the fits' own curves and each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.multistate.studies import WOMAN, assert_routes_agree, illness_death
from tests.support import register

ILLNESS = {"from_state": "Well", "to_state": "Ill"}
COLUMNS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def fits():
    """One fit for the illness, and one for both rates of death."""
    return [
        lexis.poisson(register(), "I(age - 60) + treated", **ILLNESS),
        lexis.poisson(register(), "lex_state + I(age - 60) + tfi + treated"),
    ]


def with_coefficients(a, b):
    def death(f):
        ill = f["lex_state"] == "Ill"
        log_rate = b["Intercept"] + b["lex_state[T.Ill]"] * ill + b["tfi"] * f["tfi"]
        return np.exp(log_rate + b["I(age - 60)"] * (f["age"] - 60) + b["treated"] * f["treated"])

    def illness(f):
        return np.exp(
            a["Intercept"] + a["I(age - 60)"] * (f["age"] - 60) + a["treated"] * f["treated"]
        )

    return illness_death(illness, death, death, scales="age", since={"tfi": "Ill"})


ROWS = pd.DataFrame({"age": [50, 65, 65], "treated": 1})
QUESTIONS = {
    "occupancy": lambda m, **o: m.occupancy(ROWS[:2], [4, 11], **o),
    "years gained": lambda m, **o: m.contrast(
        ROWS, ROWS.assign(treated=0), 12, measure="length_of_stay", average=True, **o
    ),
    "ratio": lambda m, **o: m.contrast(ROWS[:2], {"age": 60, "treated": 0}, 9, kind="ratio", **o),
}


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=list(QUESTIONS))
def test_errors_against_numerical_derivatives(fits, question):
    def answer(which, change):
        params = [fit.params + change if k == which else fit.params for k, fit in enumerate(fits)]
        return question(with_coefficients(*params), step=1.0)["estimate"].to_numpy()

    variance, centre = 0.0, answer(None, 0)
    for which, fit in enumerate(fits):
        for direction in np.linalg.cholesky(fit.cov_params()).T:
            variance += ((answer(which, 1e-4 * direction) - centre) / 1e-4) ** 2
    found = question(lexis.MultiState(fits))
    assert_allclose(found["estimate"], centre, atol=1e-4)
    assert_allclose(found["se"], np.sqrt(variance), rtol=2e-3)


def test_one_rate_for_two_transitions_counts_once():
    fit = lexis.poisson(register(), "1")
    rate, events = np.exp(fit.params.iloc[0]), (register()["lex_next"] == "Dead").sum()
    found = illness_death(0.2, fit, fit).occupancy({}, 10, states="Dead").iloc[0]
    assert found["estimate"] == pytest.approx(1 - np.exp(-10 * rate), abs=1e-6)
    assert found["se"] == pytest.approx(10 * rate * np.exp(-10 * rate) / np.sqrt(events), rel=1e-3)
    assert found["left_out"] == "uncertainty of Well -> Ill"


def test_lex_to_gives_what_separate_fits_give():
    lx = register()
    both = lexis.poisson(lx, "lex_to * age", from_state="Well", to_state=["Ill", "Dead"])
    apart = [lexis.poisson(lx, "age", from_state="Well", to_state=to) for to in ("Ill", "Dead")]
    last = lexis.poisson(lx, "age", from_state="Ill")
    a, b = (lexis.MultiState([*first, last]).occupancy(WOMAN, 10) for first in ([both], apart))
    assert_allclose(a[COLUMNS], b[COLUMNS], rtol=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda lx: lexis.poisson(lx, "ns(tfe, df=3) + age + C(sex)"),
        lambda lx: lexis.poisson(lx, "log(tfe) + C(sex)"),
        lambda lx: lexis.poisson(lx, "band(tfe) + age", split={"tfe": 100}),
        lambda lx: lexis.poisson(lx, "band(tfe) + age", split={"tfe": 100}, cluster="lex_id"),
        lambda lx: lexis.cox(lx, "age + C(sex)"),
        lambda lx: lexis.cox(lx, "age", strata="sex", ties="efron"),
        lambda lx: lexis.cox(lx, "age + sex + sex:log(tfe)"),
        lambda lx: lexis.cox(lx, "age + C(sex)", cluster="lex_id"),
    ],
)
def test_two_states_give_the_fits_own_survival(lung, fit):
    fit, start, times = fit(lung), {"age": [60, 75], "sex": [2, 1], "tfe": [0, 53]}, [310, 130.5]
    model = pickle.loads(pickle.dumps(lexis.MultiState([fit], jumps="exponential")))
    found = assert_routes_agree(model.occupancy, start, times, states="Alive", n=16_000)
    assert_allclose(found[COLUMNS], fit.survival(start, times)[COLUMNS], atol=2e-5)


def test_the_restricted_mean_of_a_cox_model(lung):
    fit = lexis.cox(lung, "C(sex)")
    curve = fit.survival({"sex": 1})
    area = np.diff(np.minimum(curve["time"], 500)) @ curve["estimate"][:-1]
    found = lexis.MultiState([fit], jumps="exponential").length_of_stay({"sex": 1}, 500)
    assert found["estimate"][0] == pytest.approx(area, rel=1e-7)


def test_tied_jumps_of_cox_models_move_a_person_once():
    rng = np.random.default_rng(1)
    ill, dead = rng.integers(1, 9, 400), rng.integers(1, 9, 400)
    people = pd.DataFrame({"ill": np.where(ill < dead, ill, np.nan), "t": dead, "to": "Dead"})
    lx = lexis.Lexis(people, exit={"t": "t"}, exit_state="to", entry_state="Well")
    lx = lx.cut("ill", "Ill", scale="t").assign(x=lambda f: f["lex_id"] % 2)
    pairs = [("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")]
    fits = [lexis.cox(lx, "x", from_state=a, to_state=b) for a, b in pairs]
    shares = np.array([1.0, 0, 0])
    for t in range(1, 6):
        a, b = (fit.cumulative({"x": 0, "t": t - 1}, 1)["estimate"][0] for fit in fits[:2])
        c = fits[2].cumulative({"x": 0, "t": t - 1}, 1)["estimate"][0] if t > 1 else 0.0
        moved, died = shares[0] * -np.expm1(-a - b) / (a + b), shares[1] * -np.expm1(-c)
        shares += [-moved * (a + b), moved * a - died, moved * b + died]
    found = assert_routes_agree(lexis.MultiState(fits, jumps="exponential").occupancy, {"x": 0}, 5)
    assert_allclose(found["estimate"], shares, atol=1e-10)


@pytest.mark.parametrize("last", ["cox", "bands"])
def test_the_routes_agree_on_rates_that_jump_with_the_time_in_the_state(last):
    lx = register()
    dying = lexis.cox(lx, "treated", scale="tfi", from_state="Ill")
    if last == "bands":
        dying = lexis.poisson(lx, "band(tfi, [0, 0.7, 3]) + band(age, [0, 63.3])", from_state="Ill")
    illness = lexis.cox(lx, "treated", scale="age", **ILLNESS)
    model = lexis.MultiState([illness, lexis.poisson(lx, "age", from_state="Well"), dying])
    assert_routes_agree(model.occupancy, WOMAN, 12, n=60_000)
    assert_routes_agree(model.length_of_stay, WOMAN, 12, n=60_000)


def test_the_routes_agree_on_averages_and_contrasts(fits):
    model = lexis.MultiState(fits)
    rows = ROWS.assign(lex_state=["Well", "Ill", "Well"], tfi=[np.nan, 2, np.nan])
    average = assert_routes_agree(model.occupancy, rows, [3, 10], average=True)
    each = model.occupancy(rows, [3, 10])["estimate"].to_numpy().reshape(3, -1)
    assert_allclose(average["estimate"], each.mean(axis=0), atol=1e-12)
    assert set(average["left_out"]) == {"sampling of the rows averaged"}
    assert_routes_agree(QUESTIONS["years gained"], model, n=60_000)


def test_a_scenario_differs_from_itself_by_exactly_nothing(fits):
    found = lexis.MultiState(fits).contrast(WOMAN, WOMAN, [5, 10])
    assert_allclose(found[COLUMNS], 0, atol=1e-14)


def test_limits_keep_within_bounds():
    lx = register(150)
    model = lexis.MultiState(
        [lexis.poisson(lx, "age", **ILLNESS), lexis.poisson(lx, "lex_state + age")]
    )
    found = model.occupancy({"age": [35, 70]}, [0, 0.01, 20], level=0.999)
    assert (np.diff(found.assign(a=0, b=1)[["a", "lower", "estimate", "upper", "b"]]) >= 0).all()
    stay = model.length_of_stay({"age": 70}, 20, states={"All": model.states, "Ill": "Ill"})
    assert stay[COLUMNS].iloc[0].tolist() == [20, 0, 20, 20]
    assert 0 < stay["lower"][1] < stay["upper"][1] < 20


def test_the_expected_lifetime_and_its_extrapolated_part(lung):
    fit = lexis.poisson(lung, "tfe")
    days = np.arange(0, 8000, 2.0)
    survival = np.exp(
        -np.exp(fit.params.iloc[0]) * np.expm1(fit.params["tfe"] * days) / fit.params["tfe"]
    )
    areas = np.append(0, np.cumsum(survival[1:] + survival[:-1]))
    found = lexis.MultiState([fit]).length_of_stay({}, np.inf)
    assert f"{1 - areas[511] / areas[-1]:.1%} of the lifetime" in found["left_out"].item()
    assert found["estimate"].tolist() == pytest.approx([areas[-1]], rel=1e-4)
    constant = lexis.MultiState([lexis.poisson(lung, "1")])
    found = assert_routes_agree(constant.length_of_stay, {}, np.inf)
    assert found["left_out"].item() == "extrapolation of the rates beyond the follow-up"
    assert_allclose(found[["estimate", "se"]], [[69593 / 165, 69593 / 165**1.5]], rtol=1e-3)
