"""Curves for each of many persons, held to those that look at every jump for every person."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.models.cox import range_sandwich
from lexis.models.cox.rate import CoxRate, CoxRateModel
from lexis.predict import curves
from lexis.predict.shared_paths import SharedPaths

N, TIMES = 400, [3, 0, 0.5, 3]
rng = np.random.default_rng(3)
FRAME = pd.DataFrame(
    {
        "x": rng.normal(size=N),
        "z": rng.integers(0, 2, N),
        "s": rng.integers(0, 5, N),
        "few": rng.integers(0, 9, N),
        "family": np.where(rng.random(N) < 0.3, 0, rng.integers(0, N, N)),
        "w": rng.uniform(0.5, 2, N),
        "copies": rng.integers(1, 4, N),
        "age": rng.uniform(60, 64, N).round(1),
        "end": rng.exponential(5, N).round(1) + 0.1,
        "dead": 1 * (rng.random(N) < 0.7),
    }
)
LX = lexis.Lexis(FRAME, entry={"t": 0, "age": "age"}, exit={"t": "end"}, exit_state="dead")
ROWS = FRAME[["x", "z", "s", "age"]][:40].assign(age=lambda d: d["age"] + 1)
OPTIONS = [
    {},
    {"ties": "breslow", "strata": "s", "frequency_weights": "copies"},
    {"sampling_weights": "w", "strata": "s"},
    {"cluster": "few"},
    {"cluster": "family", "ties": "breslow"},
]


def one_by_one(patch):
    patch.setattr(CoxRate, "multiples", lambda _: None)
    patch.setattr(SharedPaths, "of", lambda _, rows: SharedPaths.apart(rows))


def assert_same(found, expected):
    assert found["se"].max() > 0
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("scale", ["t", "age"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_running_sums_of_the_baseline(scale, options, monkeypatch):
    fit = lexis.cox(LX.split(t=[1, 2]), "x + z", scale=scale, **options)

    def both():
        limit = fit.survival(ROWS, TIMES, method="kalbfleisch-prentice")
        return pd.concat([fit.cumulative(ROWS, TIMES), limit])

    with monkeypatch.context() as patch:
        one_by_one(patch)
        expected = both()
    monkeypatch.setattr(CoxRateModel, "running_variance", None)  # no look at each jump
    assert_same(both(), expected)


@pytest.mark.parametrize("cost", [0, 10**6])
def test_clusters_by_pairs_or_written_out(cost, monkeypatch):
    fit = lexis.cox(LX, "x", scale="age", cluster="family", strata="z")
    monkeypatch.setattr(range_sandwich, "_COST_OF_A_PAIR", cost)
    monkeypatch.setattr(range_sandwich, "_NUMBERS_AT_ONCE", 3000)
    found = fit.survival(ROWS, TIMES)
    one_by_one(monkeypatch)
    assert_same(found, fit.survival(ROWS, TIMES))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (lexis.cox, "x + z + z:t", {"scale": "t", "robust": True}),
        (lexis.cox, "x + z + re(few)", {"scale": "t"}),
        (lexis.poisson, "x + z * ns(t, df=2) + offset(x)", {"cluster": "few"}),
        (lexis.poisson, "x + band(age, [60, 63, 66])", {"robust": True}),
    ],
)
def test_proportional_rows_share_a_path(model, formula, options, monkeypatch):
    fit = model(LX, formula, **options)
    with monkeypatch.context() as patch:
        patch.setattr(curves, "_NUMBERS_AT_ONCE", 200)
        found = fit.survival(ROWS, TIMES)
    one_by_one(monkeypatch)
    assert_same(found, fit.survival(ROWS, TIMES))


def test_an_absurd_row_spoils_no_other():
    fit = lexis.cox(LX, "x + z", scale="t")
    found = fit.cumulative({"x": [1e7, -1e7, 0.5], "z": 1}, 2).iloc[2:, 1:].reset_index(drop=True)
    assert_same(found, fit.cumulative({"x": 0.5, "z": 1}, 2).iloc[:, 1:])


def test_a_pickle_serves_many_starts():
    fit = lexis.cox(LX, "x + z", scale="age", sampling_weights="w")
    assert_same(pickle.loads(pickle.dumps(fit)).survival(ROWS, TIMES), fit.survival(ROWS, TIMES))
