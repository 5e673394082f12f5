"""Means over a cohort: what `g_formula` is given, and the backward pass behind `average=True`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.predict.multistate import model as module
from lexis.predict.multistate.scenario import Scenario
from lexis.predict.standardised import standardiser_of
from tests.support import register


def three_fits(fit, formula, ill="", **options):
    lx = register(600)
    fits = [fit(lx, formula, from_state="Well", to_state=to, **options) for to in ("Ill", "Dead")]
    return [*fits, fit(lx, formula + ill, from_state="Ill", **options)]


def entrants(n):
    return register(600).data.query("followup == 0 and 50 < age < 70").head(n)


@pytest.mark.parametrize("measure", [None, "length_of_stay"])
def test_weights_count_as_copies_and_the_covariance_gives_the_contrast(measure):
    model = lexis.MultiState(three_fits(lexis.poisson, "age + treated"))
    assert standardiser_of(model).variables == {"age", "treated", "lex_state"}
    copies, times = np.array([1, 3, 0, 2]), [8, 2]
    scenarios = [entrants(4).assign(treated=value) for value in (0, 1)]
    found = standardiser_of(model).standardise(scenarios, copies / 6, times, measure, None)
    predict = getattr(model, measure or "occupancy")
    repeated = [
        frame.iloc[np.repeat(range(4), copies)].drop(columns="lex_id") for frame in scenarios
    ]
    mean = predict(repeated[1], times, average=True)
    assert found.outputs.equals(mean[["time", "state"]])
    assert_allclose(found.persons[1].T.ravel(), predict(scenarios[1], times)["estimate"])
    assert_allclose(found.persons[1] @ copies / 6, mean["estimate"])
    assert_allclose(found.covariance[:, 1, 1], mean["se"] ** 2)
    gain = model.contrast(*repeated, times, measure=measure or "occupancy", average=True)
    assert_allclose(found.covariance @ [1, -1] @ [1, -1], gain["se"] ** 2)


def test_the_simulation_agrees_with_the_solver(monkeypatch):
    monkeypatch.setattr(module, "_FEWEST_SIMULATED", 40_000)
    fits = three_fits(lexis.poisson, "age + treated")
    rates = dict(zip([("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")], fits, strict=True))
    solved = lexis.MultiState(rates | {("Dead", "Buried"): 1.0})
    # A clock from an earlier state forces a simulation.
    simulated = lexis.MultiState(
        rates | {("Dead", "Buried"): lambda f: np.isfinite(f["tfi"]) * 0 + 1}
    )
    scenarios = [entrants(4).assign(treated=value) for value in (0, 1)]
    asked = (scenarios, np.array([0.1, 0.6, 0.0, 0.3]), 10, None, ["Well", "Ill"])
    exact, found = (
        standardiser_of(solved).standardise(*asked),
        standardiser_of(simulated).standardise(*asked),
    )
    assert 1e-4 < np.abs(found.persons - exact.persons).max() < 4 * np.sqrt(0.25 / 10_000)
    assert_allclose(found.covariance, exact.covariance, rtol=0.2, atol=2e-5)


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("kind", ["age", "duration", "clustered strata", "splines"])
def test_the_backward_pass_gives_the_gradient_of_the_forward_one(kind, area, monkeypatch):
    if kind == "splines":
        fits = three_fits(lexis.poisson, "ns(age, df=3) + bmi", " + tfi")
    elif kind == "clustered strata":
        fits = three_fits(lexis.cox, "bmi", scale="followup", strata="sex", cluster="lex_id")
    else:
        fits = three_fits(lexis.cox, "bmi + sex", scale="age")
    if kind == "duration":
        fits[2] = lexis.cox(register(600), "bmi", scale="tfi", from_state="Ill")
    model, rows = (
        lexis.MultiState(fits),
        entrants(3).assign(lex_state=["Well", "Ill", "Well"], tfi=0),
    )
    rows["followup"] = 0.1  # by when somebody is ill
    predict = model.length_of_stay if area else model.occupancy
    backward = predict(rows, [0, 3, 3.1, 8], average=True)
    monkeypatch.setattr(Scenario, "_goes_backward", False)
    forward = predict(rows, [0, 3, 3.1, 8], average=True)
    assert_allclose(backward[["estimate", "se"]], forward[["estimate", "se"]], rtol=1e-9)


def test_weights_in_shares():
    model = lexis.MultiState({("Well", "Ill"): 0.3, ("Ill", "Dead"): 0.5})
    lx = model.simulate({"w": [1, 3, 0]}, n=30, horizon=4, seed=1)
    state = lx.data.drop_duplicates("lex_id", keep="last")
    w, ill = state["w"].to_numpy(), (state["lex_next"] == "Ill").to_numpy()
    copies, share = np.repeat(ill, w), np.average(ill, weights=w)
    found = lexis.occupancy(lx, 4, frequency_weights="w").iloc[1]
    assert_allclose([found["estimate"], found["se"]], [share, copies.std() / np.sqrt(w.sum())])
    found = lexis.occupancy(lx, 4, sampling_weights="w").iloc[1]
    assert found["se"] == pytest.approx(np.linalg.norm(w * (ill - share)) / w.sum())
    with pytest.raises(lexis.LexisError, match="one weight for each person"):
        lexis.occupancy(lx, 4, sampling_weights="lex_dur")
    with pytest.raises(lexis.LexisError, match="0 for everybody"):
        lexis.occupancy(lx, 4, frequency_weights="w", by="profile")
