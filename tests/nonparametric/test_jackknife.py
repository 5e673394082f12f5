"""The fast jackknife against the derivative of a plainly written weighted estimator."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.core.chunks import single_threaded_blas
from lexis.followup.lexis import follow_up_of
from lexis.models.marginal.pseudo import read_measure
from lexis.nonparametric import integral
from lexis.nonparametric.integral import Products
from tests.nonparametric.studies import follow, recurrent_events, study

TIMES = [4.05, 0.0, 1.5, 2.55, 1.5]


def person_influence(lx, times, states, measure="occupancy"):
    """The estimate, and (persons, times) its derivatives."""
    chosen, curve_of, combination = read_measure(follow_up_of(lx), states, measure)
    return curve_of(chosen.spells).influence(np.asarray(times, dtype=float), combination)


def plain_estimate(frame, states, weights, measure, time):
    """Of the state "Ill", for each row of `weights` (by record), one event time after another."""
    t0, t1, origin, to = (frame[name].to_numpy() for name in ("t0", "t1", "from", "to"))
    grid = np.unique(t1[to != "none"])
    if measure == "mean_count":
        alive, total = 1.0, np.zeros(len(weights))
        for t in grid[grid <= time]:
            size = weights @ ((t0 < t) & (t <= t1))
            total = total + alive * (weights @ ((t1 == t) & (to == "Ill"))) / size
            alive = alive * (1 - weights @ ((t1 == t) & np.isin(to, ["Dead", "Gone"])) / size)
        return total
    was, becomes = (np.equal.outer(column, states) * 1.0 for column in (origin, to))
    shares = weights @ (was * ((t0 < grid[0]) & (grid[0] <= t1))[:, None])
    shares, area, now = shares / shares.sum(axis=1, keepdims=True), 0.0, 0.0
    for t in grid[grid <= time]:
        area, now = area + (t - now) * shares, t
        size = weights @ (was * ((t0 < t) & (t <= t1))[:, None])
        moved = weights * ((shares / np.where(size == 0, 1, size)) @ was.T)
        shares = shares + (moved * ((t1 == t) & (to != "none"))) @ (becomes - was)
    return (shares if measure == "occupancy" else area + (time - now) * shares)[:, 1]


@pytest.mark.parametrize("chunk", [3, 4096])
@pytest.mark.parametrize("measure", ["occupancy", "length_of_stay", "mean_count"])
def test_influences_are_derivatives_by_each_persons_weight(measure, chunk, monkeypatch):
    monkeypatch.setattr(integral, "_SMALLEST_CHUNK", chunk)
    frame, states, _ = study("late_and_mixed")
    frame = frame[np.arange(len(frame)) % 7 != 3]  # which leaves gaps
    with pytest.warns(lexis.LexisWarning, match="after a gap"):
        lx = follow("late_and_mixed", frame)
    # A complex step gives the derivative to full precision.
    weights = 1 + 1e-30j * np.equal.outer(np.unique(frame["id"]), frame["id"].to_numpy())
    with single_threaded_blas:
        plain = np.array([plain_estimate(frame, states, weights, measure, t) for t in TIMES]).T
    estimate, values = person_influence(lx, TIMES, ["Ill"], measure)
    np.testing.assert_allclose(estimate, plain[0].real, atol=1e-13)
    np.testing.assert_allclose(values, plain.imag * 1e30, atol=1e-13)
    if measure == "mean_count":
        curve = lexis.mean_count(lx, to_state="Ill", times=TIMES, variance="jackknife")
    elif measure == "occupancy":
        curve = lexis.aalen_johansen(lx, times=TIMES).query("state == 'Ill'")
    else:
        curve = lexis.length_of_stay(lx, TIMES).query("state == 'Ill'")
    np.testing.assert_allclose(curve["se"], np.linalg.norm(plain.imag * 1e30, axis=0), atol=1e-12)


def test_influence_on_several_states_adds_up():
    lx = follow("plain")
    alive, on_alive = person_influence(lx, [2, 4], ["Well", "Ill"])
    gone, on_gone = person_influence(lx, [2, 4], ["Dead", "Gone"])
    np.testing.assert_allclose(alive + gone, 1)
    np.testing.assert_allclose(on_alive, -on_gone, atol=1e-15)
    with pytest.raises(lexis.LexisError, match="no state 'Sick'"):
        lexis.pseudo_values(lx, [2], state="Sick")


@pytest.mark.parametrize("length", [1, 2, 7, 16, 21])
def test_every_run_of_singular_matrices(length):
    rng = np.random.default_rng(length)
    steps = rng.normal(size=(length, 3, 3)) * (rng.random((length, 3, 1)) < 0.8)
    start, stop = np.triu_indices(length + 1)
    vectors = rng.normal(size=(len(start), 3))
    expected = vectors.copy()
    for j, step in enumerate(steps):
        expected[(start <= j) & (j < stop)] @= step
    np.testing.assert_allclose(Products(steps).carry(vectors, start, stop), expected, atol=1e-9)


def test_a_large_cohort_keeps_its_digits_in_little_memory():
    lx = recurrent_events(np.random.default_rng(1), 20_000, late=True)
    tracemalloc.start()
    curve = lexis.mean_count(lx, to_state="Recurrence", variance="jackknife")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(lx)
    rows = curve.iloc[[10, 1000, len(curve) // 2, -1]]
    _, direct = person_influence(lx, rows["time"], ["Recurrence"], "mean_count")
    np.testing.assert_allclose(rows["se"], np.linalg.norm(direct, axis=0), rtol=1e-9)


@pytest.mark.parametrize(("variance", "rtol"), [("jackknife", 1e-10), ("ghosh-lin", 2e-3)])
def test_a_mean_count_with_many_tied_deaths_has_the_error_of_a_mean(variance, rtol):
    """An event ends every year survived, and 30% die each year. Nobody is censored early."""
    years = np.random.default_rng(4).geometric(0.3, 2000)
    person, year = np.nonzero(np.arange(4) < years[:, None])
    end = np.where(year + 1 == years[person], "Dead", "Event")
    lx = lexis.Lexis(
        pd.DataFrame({"id": person, "year": year, "end": end}),
        entry={"t": "year"},
        duration=1,
        entry_state="Alive",
        exit_state="end",
        recurrent="Event",
        id="id",
    )
    curve = lexis.mean_count(lx, to_state="Event", times=4, variance=variance)
    counts = np.minimum(years - 1, 4)
    np.testing.assert_allclose(curve["estimate"], counts.mean(), rtol=1e-12)
    np.testing.assert_allclose(curve["se"], counts.std() / np.sqrt(len(counts)), rtol=rtol)
