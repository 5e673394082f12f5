"""g_formula from competing Cox fits, and from the marginal models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.adjusted.studies import BOTH, STUDIES, causes, study
from tests.support import r_answers


@pytest.mark.parametrize("name", STUDIES)
def test_competing_cox_fits_give_the_risks_of_ate(name):
    lx, answers = causes(study(name)), r_answers("adjusted")[name]
    fits = [lexis.cox(lx, "a + x + z", to_state=k, ties="breslow") for k in (1, 2)]
    model = lexis.MultiState(fits, jumps="product")
    found = lexis.g_formula(model, lx, BOTH, answers["times"], states=1)
    assert_allclose(found["estimate"], answers["causes"]["estimate"], rtol=1e-6)


def test_fine_gray_adds_the_spread_of_its_own_predictions():
    lx = causes(study("random"))
    fit = lexis.fine_gray(lx, "a + x", to_state=1)
    full, fixed = (lexis.g_formula(fit, lx, BOTH, 2, variance=v) for v in ("full", "model"))
    each = [fit.cumulative_incidence(lx.data[["x"]].assign(a=a), 2)["estimate"] for a in (0, 1)]
    each = np.array([*each, each[1] - each[0]])
    assert_allclose(full["estimate"][:3], each.mean(axis=1))
    assert_allclose((full["se"] ** 2 - fixed["se"] ** 2)[:3], each.var(axis=1) / 200)


def test_ghosh_lin_gives_its_own_ratio():
    frame = study("random")
    lx = lexis.Lexis(frame, exit={"t": "time"}, exit_state="cause", recurrent=1)
    fit = lexis.ghosh_lin(lx, "a + x", to_state=1)
    found = lexis.g_formula(fit, lx, BOTH, 2)
    assert_allclose(found.iloc[-1, -4:].astype(float), fit.ratios("a").iloc[0])


def test_pseudo_values_give_their_own_difference():
    lx = causes(study("random"))
    fit = lexis.pseudo_regression(lx, "a + z", times=2, state=1, link="identity")
    found = lexis.g_formula(fit, lx, BOTH, 2)
    assert_allclose(found.loc[2, ["estimate", "se"]].tolist(), [fit.params["a"], fit.bse["a"]])
