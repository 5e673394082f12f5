"""A factor with many levels is summed by level, and gives the fit that its columns would."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.models.poisson import estimate, many_levels


@cache
def rows(levels=110, n=3000):
    rng = np.random.default_rng(1)
    g, age, x = rng.integers(0, levels, n), rng.uniform(40, 70, n), rng.normal(size=n)
    time = rng.exponential(8 * np.exp(-0.3 * x - rng.normal(0, 0.3, levels)[g] - (age - 55) / 30))
    frame = pd.DataFrame({"g": g, "x": x, "entry": age, "exit": age + np.minimum(time, 10)})
    frame["family"] = np.arange(n) // 4
    return frame.assign(id=range(n), dead=time < 10, w=1 + np.arange(n) % 3, unit=np.arange(n) % 7)


def follow(frame):
    return lexis.Lexis(
        frame, entry={"age": "entry"}, exit={"age": "exit"}, exit_state="dead", id="id"
    )


def both(monkeypatch, data, formula, **options):
    calls, finish = [], estimate._maximum_with_levels
    monkeypatch.setattr(estimate, "_maximum_with_levels", lambda *a: calls.append(1) or finish(*a))
    fast = lexis.poisson(data, formula, **options)
    assert calls
    monkeypatch.setattr(many_levels, "_MANY_COLUMNS", np.inf)
    general = lexis.poisson(data, formula, **options)
    pd.testing.assert_series_equal(fast.params, general.params, rtol=0, atol=1e-7)
    assert_allclose(fast.cov_params(), general.cov_params(), atol=1e-8)
    assert fast.aic == pytest.approx(general.aic, abs=1e-6)
    return fast, general


@pytest.mark.parametrize(
    "formula, options",
    [
        ("ns(age, df=3) + x + C(g)", {}),
        ("0 + C(g) + age", {"frequency_weights": "w"}),
        ("band(age, [50, 60, 70]) + C(g, Sum) + x", {"expected": "w"}),
        ("band(age) + C(g, Treatment(7)) + x", {"split": {"age": 1}}),
        ("s(age) + C(g) + offset(x)", {}),
        ("age + C(g) + x", {"sampling_weights": "w"}),
        ("band(age, [60]) + C(g) + x", {"cluster": "unit"}),
        ("band(age, [60]) + C(g, Sum)", {"cluster": "family"}),
        ("0 + C(g) + x", {"robust": True, "frequency_weights": "w"}),
    ],
)
def test_coefficients_and_predictions_stay(monkeypatch, formula, options):
    fits = both(monkeypatch, follow(rows()), formula, **options)
    rates = [fit.rate({"age": 62, "x": 1, "g": [0, 7, 50]}) for fit in fits]
    pd.testing.assert_frame_equal(*rates, rtol=1e-6)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("s(age) + s(z) + C(g)", {}),
        ("s(z) + re(unit) + C(g)", {"sampling_weights": "w"}),
        ("band(age, [60]) + s(z) + C(g)", {}),
        ("s(z, smoothing=3) + C(g)", {}),
    ],
)
def test_the_smoothness_stays(monkeypatch, formula, options):
    frame = rows(40, 1500).assign(z=lambda frame: np.tanh(frame["x"]))
    frame["unit"] = (frame["unit"] + 2 * frame["dead"]).clip(upper=7)
    fast, general = both(monkeypatch, follow(frame), formula, **options)
    pd.testing.assert_frame_equal(fast.smooths(), general.smooths(), rtol=1e-4)


def test_beside_strata(monkeypatch):
    both(monkeypatch, follow(rows()), "age + C(g)", strata="unit")


@pytest.mark.parametrize("empty", [[0], [3, 40]])
@pytest.mark.parametrize("age", ["ns(age, df=2)", "s(age)"])
def test_levels_without_events_stay_infinite(monkeypatch, age, empty):
    lx = follow(rows().assign(dead=rows()["dead"] & ~rows()["g"].isin(empty)))
    with pytest.warns(lexis.LexisWarning, match="is infinite"):
        fast, _ = both(monkeypatch, lx, f"{age} + x + C(g)")
    assert np.isfinite(fast.bse["x"])


def test_a_covariate_of_the_level_stays_aliased(monkeypatch):
    with pytest.warns(lexis.LexisWarning, match="is aliased"):
        both(monkeypatch, follow(rows()), "age + I(1.0 * (g % 2)) + C(g)")


def test_partitions_keep_their_counts_by_level():
    frame = pytest.importorskip("dask.dataframe").from_pandas(rows(), npartitions=2)
    parts = lexis.Partitioned(frame, follow)
    tables = [lexis.poisson(lx, "age + C(g)").table() for lx in (parts, follow(rows()))]
    pd.testing.assert_frame_equal(*tables)
