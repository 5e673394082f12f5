"""Estimates and errors, those of predictions too, against R on five studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.marginal.cohorts import FORMULA, STUDIES, first_stay, records, untied
from tests.nonparametric.studies import follow
from tests.support import r_answers

pytestmark = pytest.mark.filterwarnings("ignore:Left out of the fit:lexis.LexisWarning")
every_study = pytest.mark.parametrize("name", STUDIES)


def answers(name):
    r = r_answers("marginal")[name]
    return r, r["event"], r["times"], r["new"]


def first_events(name, hair=None):
    """Competing risks; a first recurrence is a state here."""
    frame = first_stay(records(name)).replace({"to": {"Recurrence": "Ill"}})
    frame = frame if hair is None else untied(frame, hair)
    return follow("pbc3" if name == "pbc3" else "mgus2", frame), "Gone" if name == "pbc3" else "Ill"


def digest(frame, column):
    values = frame.pivot(index="lex_id", columns="time", values=column)
    turned = values.mul(np.cos(values.index), axis=0)
    return np.concatenate([values.mean(), (values**2).mean(), turned.mean()])


def check_gee(fit, theirs, new):
    assert_allclose(fit.params, theirs["coef"], rtol=1e-8)
    assert_allclose(fit.bse, theirs["se"], rtol=1e-8)
    predicted = fit.predict(new)
    assert_allclose(predicted["estimate"], theirs["predicted"], rtol=1e-8)
    assert_allclose(predicted["se"], theirs["predicted_se"], rtol=1e-8)


@every_study
def test_fine_gray_is_crr_with_ties(name):
    r, _, times, new = answers(name)
    lx, event = first_events(name)
    fit = lexis.fine_gray(lx, FORMULA, to_state=event, ties="breslow")
    # crr stops short of the root by up to 1e-7.
    assert_allclose(fit.params, r["crr"]["coef"], rtol=1e-6)
    assert_allclose(np.ravel(fit.cov_params()), r["crr"]["cov"], rtol=1e-6)
    assert_allclose(fit.cumulative_incidence(new, times)["estimate"], r["crr"]["risk"], rtol=1e-6)


@every_study
def test_predicted_risks_have_the_errors_of_mets(name):
    r, _, times, new = answers(name)
    lx, event = first_events(name, r["hair"])
    fit, theirs = lexis.fine_gray(lx, FORMULA, to_state=event, ties="breslow"), r["cifreg"]
    risk, free = fit.cumulative_incidence(new, times), np.exp(-np.array(theirs["curve"]))
    assert_allclose(np.ravel(fit.cov_params()), theirs["cov"], rtol=1e-9)
    assert_allclose(risk["estimate"], 1 - free, rtol=1e-9)
    assert_allclose(risk["se"], free * theirs["se"], rtol=1e-9)


@every_study
def test_ghosh_lin_is_recreg_without_ties(name):
    r, event, times, new = answers(name)
    lx = follow(name, untied(records(name), r["hair"]))
    fit = lexis.ghosh_lin(lx, FORMULA, to_state=event, censoring=[])
    counts, theirs = fit.mean_count(new, times), r["recreg"]
    assert_allclose(fit.params, theirs["coef"], rtol=1e-9)
    assert_allclose(np.ravel(fit.cov_params()), theirs["cov"], rtol=1e-9)
    assert_allclose(counts["estimate"], theirs["curve"], rtol=1e-9)
    assert_allclose(counts["se"], theirs["se"], rtol=1e-9)


@every_study
def test_ghosh_lin_is_near_recreg_which_breaks_ties_by_id(name):
    r, event, _, _ = answers(name)
    fit = lexis.ghosh_lin(follow(name, records(name)), FORMULA, to_state=event, censoring=[])
    assert (abs(fit.params - r["recreg_tied"]["coef"]) < 0.13 * fit.bse).all()
    assert_allclose(fit.bse, r["recreg_tied"]["se"], rtol=0.025)


@every_study
@pytest.mark.parametrize("robust", [False, True])
def test_additive_model_is_aareg(name, robust):
    r, event, times, _ = answers(name)
    lx, kind = follow(name, records(name)).window(t=(None, max(times))), "robust_" * robust
    fit = lexis.aalen_additive(lx, FORMULA, from_state="Well", to_state=event, robust=robust)
    effects = fit.cumulative_effects(times)
    assert_allclose(effects["estimate"], r["aareg"]["estimate"], rtol=1e-9)
    assert_allclose(effects["se"], r["aareg"][f"{kind}se"], rtol=1e-9)
    assert_allclose(fit.tests()["statistic"], r["aareg"][f"{kind}tests"], rtol=1e-9)


@every_study
def test_pseudo_values_are_those_of_refitting(name):
    r, _, times, _ = answers(name)
    lx, event = first_events(name)
    for part, state, measure in [
        ("risk", event, "occupancy"),
        ("survival", "Well", "occupancy"),
        ("lost", event, "length_of_stay"),
        ("lived", "Well", "length_of_stay"),
    ]:
        values = lexis.pseudo_values(lx, times, state=state, measure=measure)
        assert set(values["method"]) == {"jackknife"}
        assert_allclose(digest(values, "value"), r["pseudo"]["digests"][part], rtol=1e-8)


@every_study
@pytest.mark.parametrize("link", ["identity", "log", "logit", "cloglog"])
@pytest.mark.filterwarnings("ignore:The identity link gives:lexis.LexisWarning")
def test_regression_of_a_risk_is_geepack(name, link):
    r, _, times, new = answers(name)
    lx, event = first_events(name)
    for kind, at in [("one", times[1]), ("several", times)]:
        fit = lexis.pseudo_regression(lx, FORMULA, at, state=event, link=link)
        check_gee(fit, r["pseudo"][kind][link], new)


@every_study
def test_regression_of_mean_times_and_counts_is_geepack(name):
    r, event, times, new = answers(name)
    first, lx = first_events(name)[0], follow(name, records(name))
    fit = lexis.pseudo_regression(first, FORMULA, times[2], state="Well", measure="length_of_stay")
    check_gee(fit, r["pseudo"]["lived"], new)
    fit = lexis.pseudo_regression(lx, FORMULA, times, state=event, measure="mean_count", link="log")
    check_gee(fit, r["counts"], new)


@pytest.mark.parametrize("name", ["holter", "mgus2", "affective"])
@pytest.mark.filterwarnings("ignore:The identity link gives:lexis.LexisWarning")
def test_regression_of_an_intermediate_state_is_geepack_on_survfit_influences(name):
    r, _, times, new = answers(name)
    lx = follow(name, records(name))
    fit = lexis.pseudo_regression(lx, FORMULA, times, state="Ill")
    check_gee(fit, r["states"]["occupancy"], new)
    fit = lexis.pseudo_regression(lx, FORMULA, times[2], state="Ill", measure="length_of_stay")
    check_gee(fit, r["states"]["stay"], new)
    assert "infinitesimal jackknife" in fit.summary()


@every_study
def test_pseudo_residuals_are_refitted_values_less_coxph_curves(name):
    r, _, times, _ = answers(name)
    lx, event = first_events(name)
    fit = lexis.cox(lx, FORMULA, to_state=[event, "Dead"], ties="breslow")
    residuals = lexis.pseudo_residuals(fit, lx, times)
    assert_allclose(digest(residuals, "residual"), r["pseudo"]["residuals"], atol=1e-8)
