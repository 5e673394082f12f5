import numpy as np
import pytest

from lexis.core.risksets import sweep


def members(risk):
    slots = np.arange(risk.size)[:, None]
    return (risk.ranges.first <= slots) & (slots < risk.ranges.stop)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("n_strata", [None, 1, 4, 300])
@pytest.mark.parametrize("grain", [5, 2000])
def test_risk_sets_follow_the_definition(late, n_strata, grain):
    rng = np.random.default_rng(grain)
    n = 900
    entry = rng.integers(0, grain, n) * late - 3
    exit = entry + rng.integers(1, grain, n)
    event = rng.random(n) < 0.6
    codes = 2 * rng.integers(0, n_strata or 1, n).astype(np.int16)
    # Tenths, added up, make the ties inexact.
    start = entry / 10
    end = start + (exit - entry) / 10
    risk = sweep(start, end, event, codes if n_strata else None, tolerance=1e-9)

    strata, times = np.unique(np.c_[codes, exit][event], axis=0).T
    np.testing.assert_array_equal(risk.strata, strata)
    np.testing.assert_allclose(risk.times, times / 10, atol=1e-12)
    same = codes == strata[:, None]
    np.testing.assert_array_equal(
        members(risk), same & (entry < times[:, None]) & (times[:, None] <= exit)
    )
    ending = same & (exit == times[:, None]) & event
    np.testing.assert_array_equal(risk.event_time_index, ending.argmax(axis=0)[event])
    np.testing.assert_array_equal(risk.event_counts(), ending.sum(axis=1))
    values = rng.random((2, n))
    np.testing.assert_allclose(risk.sum_events(values), values @ ending.T)
    np.testing.assert_array_equal(risk.times[risk.span_of(2)], risk.times[strata == 2])


@pytest.mark.parametrize("n", [0, 3])
def test_no_events_make_no_slots(n):
    risk = sweep(np.zeros(n), np.ones(n), np.zeros(n, bool), np.arange(n), tolerance=0.0)
    assert risk.size == 0
    assert risk.ranges.sum_covering(np.ones(n)).shape == (0,)
    assert risk.ranges.sum_within(np.ones(0)).tolist() == [0] * n


def test_an_event_is_in_its_own_risk_set_despite_a_chain_of_ties():
    entry, exit = np.array([0, 0, 1.0]), np.array([1, 1.09, 1.18])
    risk = sweep(entry, exit, np.ones(3, bool), tolerance=0.1)
    assert members(risk).tolist() == [[True, True, True]]


@pytest.mark.parametrize("groups", [1, 3])
def test_many_records_to_an_event_time(groups):
    """These are placed by a table of cells, in which times may crowd, or lie on an edge."""
    rng = np.random.default_rng(0)
    entry = np.append(rng.integers(0, 80, 1500) / 8, rng.exponential(1e-3, 500))
    exit, strata = entry + rng.integers(1, 40, 2000) / 8, rng.integers(0, groups, 2000)
    risk = sweep(entry, exit, rng.random(2000) < 0.03, strata, tolerance=0.0)
    inside = (entry[:, None] < risk.times) & (risk.times <= exit[:, None])
    expected = (inside & (strata[:, None] == risk.strata)).sum(axis=0)
    np.testing.assert_array_equal(risk.ranges.count(), expected)
