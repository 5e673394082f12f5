"""Before the first event, and where a curve has reached 0, limits have a width or are missing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import small

# Twenty persons, who die at 2, 3, ..., 21.
LX = small([(0, t, 1) for t in range(2, 22)], x=[0, 1] * 10, w=1.5)
LOWEST = 0.025 ** (1 / 20)  # the exact binomial limit, 0.83


def limits(frame):
    return frame[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"sampling_weights": "w"}])
def test_kaplan_meier(options):
    curve = lexis.kaplan_meier(LX.split(t=0.4), times=[0, 1, 21], **options)
    assert_allclose(limits(curve), [[1, 1], [LOWEST, 1], [0, np.nan]])
    risk = lexis.kaplan_meier(LX, times=[0, 1, 21], failure=True, **options)
    assert_allclose(limits(risk), [[0, 0], [0, 1 - LOWEST], [np.nan, 1]])
    table = lexis.life_table(LX, [1, 21], **options)
    assert_allclose(limits(table), [[LOWEST, 1], [0, np.nan]])


def test_the_fewest_at_risk_so_far_set_the_limit():
    lx = small([(0, 1, 0)] * 5 + [(0, 9, 1)] * 3 + [(2, 9, 0)] * 10)
    curve = lexis.kaplan_meier(lx, times=[0.5, 1.5, 5])
    assert_allclose(curve["lower"], 0.025 ** (1 / np.array([8, 3, 3])))
    copies = lexis.kaplan_meier(lx, times=0.5, frequency_weights=np.full(18, 2))
    assert_allclose(copies["lower"], 0.025 ** (1 / 16))


def test_other_curves():
    rate = lexis.nelson_aalen(LX, times=[0, 1])
    assert_allclose(limits(rate), [[0, 0], [0, -np.log(0.025) / 20]])
    shares = lexis.aalen_johansen(LX, times=[0, 1, 21])
    expected = [[1, 1], [LOWEST, 1], [0, np.nan], [0, 0], [0, 1 - LOWEST], [np.nan, 1]]
    assert_allclose(limits(shares), expected)
    stays = lexis.length_of_stay(LX, 1.5)
    assert_allclose(limits(stays), 1.5 * np.array([[LOWEST, 1], [0, 1 - LOWEST]]))
    assert_allclose(limits(lexis.mean_count(LX, to_state=1, times=[0, 1])), [[0, 0], [0, np.nan]])
    assert_allclose(limits(lexis.occupancy(LX, 1)), [[LOWEST, 1], [0, 1 - LOWEST]])


@pytest.mark.parametrize("average", [False, True])
def test_the_curves_of_fits(average):
    fit, row = lexis.cox(LX, "x"), {"x": 1}
    assert_allclose(limits(fit.survival(row, [0, 1], average=average)), [[1, 1], [np.nan, 1]])
    assert_allclose(limits(fit.cumulative(row, [0, 1], average=average)), [[0, 0], [0, np.nan]])
    risk = lexis.fine_gray(LX, "x", to_state=1).cumulative_incidence(row, [0, 1], average=average)
    assert_allclose(limits(risk), [[0, 0], [0, np.nan]])


def test_what_is_made_from_a_cox_fit():
    fit, row = lexis.cox(LX, "x"), {"x": 1}
    assert_allclose(limits(fit.baseline([0, 1])), [[0, 0], [0, np.nan]])
    assert_allclose(limits(fit.survival(row, 21, method="kalbfleisch-prentice")), [[0, np.nan]])
    states = lexis.MultiState({(0, 1): fit}).occupancy(row, [0, 1])
    assert_allclose(limits(states), [[1, 1], [0, 0], [np.nan, 1], [0, np.nan]])
    assert lexis.g_formula(fit, LX, {"x": [0, 1]}, 1)["upper"].isna().all()
    assert_allclose(limits(lexis.MultiState({(0, 1): 0.0}).occupancy({}, 1)), [[1, 1], [0, 0]])


def test_relative_survival():
    people = pd.DataFrame({"end": np.arange(2, 22) / 4, "dead": 1, "zero": 0.0, "age0": 70.0})
    lx = lexis.Lexis(
        people, entry={"t": "zero", "age": "age0"}, exit={"t": "end"}, exit_state="dead"
    )
    rates = pd.DataFrame({"age": [60, 70, 80], "rate": 0.05})
    curve = lexis.relative_survival(lx, rates, scale="t", times=[0, 0.25])
    assert_allclose(curve["estimate"], np.exp([0, 0.0125]))
    assert_allclose(limits(curve), [[1, 1], [np.nan, np.nan]])
