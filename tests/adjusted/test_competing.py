"""The fast route for means under competing Cox fits, held to the general solver."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.predict.multistate.competing import CompetingRisks
from lexis.predict.multistate.exponential_sums import ExponentialSums
from lexis.predict.multistate.solver import Solver

N, BOTH = 300, {"a": [0, 1]}


def cohort(causes=2, effect=0.7, digits=9, last=None):
    rng = np.random.default_rng(causes)
    x, z = rng.normal(size=(2, N))
    time = rng.exponential(4 * np.exp(-effect * x)).round(digits) + 10.0**-digits
    cause = np.where(z > 0.8, 1, rng.integers(0, causes + 1, N)) * (time < (last or 8))
    columns = {"a": rng.integers(0, 2, N), "s": rng.integers(0, 3, N), "w": rng.uniform(1, 3, N)}
    columns |= {"age": rng.uniform(20, 23, N).round(2), "time": np.minimum(time, last or 8)}
    frame = pd.DataFrame({"x": x, "z": z, "cause": cause, **columns})
    return lexis.Lexis(frame, entry={"t": 0, "age": "age"}, exit={"t": "time"}, exit_state="cause")


def fits(lx, causes=2, scale="t", **options):
    formulas = ["a + x + z", "a * x", "x", "a + z"]
    return [
        lexis.cox(lx, formulas[k], to_state=k + 1, scale=scale, **options) for k in range(causes)
    ]


def assert_as_solver(work, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "_values", None)
        found = work()
    with monkeypatch.context() as patch:
        patch.setattr(CompetingRisks, "of", lambda *_: None)
        expected = work()
    assert expected["se"].max() > 0
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-9)


CASES = {
    "plain": lambda: (lx := cohort(), lexis.MultiState(fits(lx))),
    "four causes": lambda: (lx := cohort(4), lexis.MultiState(fits(lx, 4))),
    "strong effects": lambda: (lx := cohort(effect=3), lexis.MultiState(fits(lx))),
    "own ages": lambda: (lx := cohort(), lexis.MultiState(fits(lx, scale="age"))),
    "ties": lambda: (lx := cohort(digits=0), lexis.MultiState(fits(lx), jumps="exponential")),
    "strata and weights": lambda: (
        lx := cohort(),
        lexis.MultiState([fits(lx, strata="s")[0], fits(lx, sampling_weights="w")[1]]),
    ),
    "one fit": lambda: (
        lx := cohort(),
        lexis.MultiState([lexis.cox(lx, "a + x:C(lex_to)", strata="lex_to", scale="t")]),
    ),
}


@pytest.mark.parametrize("measure", [None, "length_of_stay"])
@pytest.mark.parametrize("case", CASES)
def test_g_formula_is_the_solvers(case, measure, monkeypatch):
    lx, model = CASES[case]()
    rows, options = lx.data[:30], {"measure": measure, "sampling_weights": "w"}
    assert_as_solver(lambda: lexis.g_formula(model, rows, BOTH, [4, 0, 1], **options), monkeypatch)


def test_until_an_age_and_groups_of_states(monkeypatch):
    lx, model = CASES["own ages"]()
    options = {"until": {"age": [24, 26]}, "average": True, "states": {"not 1": [0, 2], "1": 1}}
    assert_as_solver(lambda: model.length_of_stay(lx.data[:40], **options), monkeypatch)


def test_a_last_jump_that_nobody_survives(monkeypatch):
    lx = cohort(last=1e9)
    end = lx.data.nlargest(1, "lex_dur")
    assert end["lex_next"].item() != 0
    model, times = lexis.MultiState(fits(lx)), [5, end["lex_dur"].item()]
    options = {"average": True}
    assert_as_solver(lambda: model.occupancy(lx.data[:40], times, **options), monkeypatch)


def test_times_past_the_follow_up_are_refused():
    lx, model = CASES["plain"]()
    with pytest.raises(lexis.LexisError, match="follow-up of its Cox model ends"):
        lexis.g_formula(model, lx, BOTH, 9)


@pytest.mark.parametrize("causes", [1, 3, 8])
def test_exponential_sums_by_brute_force(causes):
    rng = np.random.default_rng(causes)
    x = rng.exponential(0.02, (causes, 200)).cumsum(axis=1)
    rates, first = rng.random((causes, 30)), rng.integers(0, 200, 30)
    stops = np.minimum(first[:, None] + rng.integers(0, 150, (30, 2)), 200)
    sums = ExponentialSums(x, rates, x[:, first], first, stops)
    terms = np.exp((rates * x[:, first]).sum(axis=0)[:, None] - rates.T @ x)
    inside = (np.arange(200) >= first[:, None, None]) & (np.arange(200) < stops[..., None])
    terms, values, weights = terms[:, None] * inside, rng.random((200, 2)), rng.random((30, 2))
    np.testing.assert_allclose(sums.over_points(values), terms @ values, rtol=1e-9)
    found = sums.over_persons(weights, stops[:, 1])
    np.testing.assert_allclose(found, terms[:, 1].T @ weights, rtol=1e-9, atol=1e-12)
