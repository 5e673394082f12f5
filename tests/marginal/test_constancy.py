"""Rounding in a derived column is no change between a person's records."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.followup.columns import value_changes
from tests.support import register


@pytest.mark.parametrize(
    ("values", "changed"),
    [
        ([1950.3, 1950.3 + 3e-13, 1950.3 + 1 / 365], [2]),
        ([0.0, 2e-13, 12.5, 20.5], [2, 3]),
        ([1e-15, 2e-15, 2e-15], [1]),
        ([0.5, 0.501, 0.5, 1e15], [1, 2, 3]),
        ([1e14, 1e14 + 1], [1]),
        ([np.nan, np.nan, 1.0, np.inf, np.inf, np.nan], [2, 3, 5]),
        (pd.array([0.3, 0.1 + 0.2, None, None], dtype="Float64"), [2]),
        (["a", "a", None, None, "b"], [2, 4]),
        (pd.Categorical([1, 1, 2]), [2]),
        (np.empty(0), []),
    ],
)
def test_what_counts_as_a_change(values, changed):
    assert np.flatnonzero(value_changes(values)).tolist() == changed


@pytest.fixture(scope="module")
def lx():
    lx = register(600).split(age=10)
    born = lx["period"] - lx["age"] - 1950 + (lx["age"] - lx["followup"]) / 10
    exact = born.groupby(lx["lex_id"]).transform("first")
    assert (born != exact).any()
    whole = (exact > 0) + 1.0
    return lx.assign(born=born, exact=exact, whole=whole, group=whole + (born - exact))


@pytest.mark.parametrize(
    "fit",
    [
        lambda lx, x: lexis.fine_gray(lx, x, to_state="Ill", scale="followup"),
        lambda lx, x: lexis.ghosh_lin(lx, x, to_state="Ill", scale="followup"),
        lambda lx, x: lexis.pseudo_regression(lx, x, 5, state="Dead", scale="followup"),
    ],
)
def test_a_difference_of_scales_is_fixed(lx, fit):
    np.testing.assert_allclose(fit(lx, "born").params, fit(lx, "exact").params, rtol=1e-12)
    with pytest.raises(lexis.LexisError, match="'drifting' changes during follow-up"):
        fit(lx.assign(drifting=lx["born"] + 1e-6 * lx["age"]), "drifting")


def test_rounding_makes_no_groups(lx):
    curves = [lexis.kaplan_meier(lx, scale="followup", by=by) for by in ("group", "whole")]
    np.testing.assert_array_equal(curves[0].to_numpy(), curves[1].to_numpy())
    tests = [lexis.gray_test(lx, by, to_state="Ill", scale="followup") for by in ("group", "whole")]
    assert tests[0] == tests[1]
