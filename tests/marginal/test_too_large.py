"""Curves, tests, marginal models and pictures that are too large are refused before the work."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.core import memory
from tests.support import small


def cohort(n):
    rng = np.random.default_rng(1)
    rows = np.column_stack([np.zeros(n), rng.uniform(0, 10, n), rng.random(n) < 0.7])
    return small(rows, x=rng.normal(size=n), g=np.arange(n) % 200, h=np.arange(n) % 1500)


@pytest.fixture(scope="module")
def lx():
    return cohort(12_000)


def times(n):
    return np.linspace(1, 8, n)


def profiles(n):
    return {"x": np.zeros(n)}


@pytest.mark.parametrize(
    "ask",
    [
        lambda lx: lexis.kaplan_meier(lx, by="g", times=times(10**4)),
        lambda lx: lexis.nelson_aalen(lx, by="g", times=times(10**4)),
        lambda lx: lexis.mean_count(lx, to_state=1, by="g", times=times(10**4)),
        lambda lx: lexis.aalen_johansen(lx, times=times(10**5)),
        lambda lx: lexis.length_of_stay(lx, np.linspace(1, 2, 50_000)),
        lambda lx: lexis.aalen_johansen(small([(0, 1 + i, i % 60) for i in range(2000)])),
        lambda lx: lexis.logrank(lx, "g"),
        lambda lx: lexis.logrank(lx.window(t=(0, 1)), "g", robust=True),
        lambda lx: lexis.gray_test(lx, "g", to_state=1),
        lambda lx: lexis.ghosh_lin_test(lx, "g", to_state=1),
        lambda lx: lexis.pseudo_values(lx, times(10**5), state=1),
        lambda lx: lexis.pseudo_regression(lx, "x", times(20), state=1),
        lambda lx: lexis.pseudo_residuals(lexis.cox(lx, "x"), lx, times(10**5)),
        lambda lx: lexis.fine_gray(lx, "C(g)", to_state=1),
        lambda lx: lexis.fine_gray(lx, "x", to_state=1).cumulative_incidence(profiles(1000)),
        lambda lx: lexis.aalen_additive(lx, "C(g % 30)"),
        lambda lx: lexis.aalen_additive(lx.window(t=(0, 9)), "x").cumulative_effects(times(10**6)),
        lambda lx: lexis.pseudo_regression(cohort(50), "x", 5, state=1).predict(profiles(10**6)),
        lambda lx: lexis.plot.pseudo_residuals(
            lexis.pseudo_residuals(lexis.cox(lx, "x"), lx, 5), "x", df=1000
        ),
    ],
)
def test_refused_with_the_size_and_a_remedy(lx, ask, monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: 2e7)
    with pytest.raises(lexis.LexisError, match=r"take about [\d.]+ GB; the limit is 0.02 .*\. \w+"):
        ask(lx)


def test_what_fits_is_served(lx, monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: 2e7)
    assert len(lexis.pseudo_values(lx, times(30), state=1)) == 30 * 12_000
    assert len(lexis.kaplan_meier(cohort(50), by="lex_id")) == 2 * 50


def test_times_between_two_events_share_their_work():
    lx, many = cohort(200), times(200_000)
    fit = lexis.fine_gray(lx, "C(g % 50)", to_state=1)
    tracemalloc.start()
    curve = fit.cumulative_incidence({"g": 0}, many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(many)
    few = fit.cumulative_incidence({"g": 0}, many[::-50_000])
    np.testing.assert_allclose(curve[::-50_000], few, rtol=1e-12)


def test_times_too_many_to_read(lx):
    with pytest.raises(lexis.LexisError, match=r"1,000,000,000,000 times.*GB.*fewer times"):
        lexis.kaplan_meier(lx, times=range(10**12))


@pytest.mark.parametrize(
    "curves", [lexis.kaplan_meier, lexis.nelson_aalen, lexis.aalen_johansen, lexis.plot.log_log]
)
def test_curves_by_an_id(lx, curves):
    with pytest.raises(lexis.LexisError, match=r"12,000 groups of 12,000 persons.*Leave an id out"):
        curves(lx, by="lex_id")


@pytest.mark.parametrize("test", [lexis.gray_test, lexis.ghosh_lin_test])
def test_a_test_that_would_take_hours(lx, test):
    with pytest.raises(lexis.LexisError, match=r"1,500 groups, too many.*pd.cut"):
        test(lx, "h", to_state=1)


def test_too_many_curves_to_draw():
    frame = pd.DataFrame({"time": 1.0, "profile": np.arange(20_000), "estimate": 0.5})
    with pytest.raises(lexis.LexisError, match=r"20,000 curves.*Select"):
        lexis.plot.curve(frame, by="profile")
