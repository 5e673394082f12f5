"""Errors with strata, clusters, censoring groups, weights and late entry, as derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.predict.standardised import standardiser_of
from tests.marginal.brute_force import BruteForce
from tests.marginal.cohorts import competing, designed, entering_late, follow, untied
from tests.nonparametric import studies

COHORT = designed(competing(np.random.default_rng(11), 60))
ALL = {"strata": "s", "censoring": "k", "cluster": "family", "sampling_weights": "w"}
DESIGNS = {
    "plain": {},
    "sampled": {"sampling_weights": "w"},
    "copies": {"frequency_weights": "copies", "strata": "s"},
    "nested": {"strata": "s", "censoring": "s"},
    "all": ALL,
}
NEW = pd.DataFrame({"a": [0, 1, 1], "b": [0.3, -1.0, 0.5], "s": ["x", "y", "x"]})


def check(fit, curve, frame, event, once, options, times):
    persons = frame.drop_duplicates("id")
    name = options.get("frequency_weights", options.get("sampling_weights"))
    w = persons[name].to_numpy(dtype=float) if name else np.ones(len(persons))
    brute = BruteForce(frame, event, once, w, options.get("strata"), options.get("censoring"))
    shares, scenarios = w / w.sum(), [persons.assign(a=a) for a in (0, 1)]

    def predicted(fitted, new):
        cumulative = np.array([brute.cumulative(fitted, new, time) for time in times])
        return 1 - np.exp(-cumulative) if once else cumulative

    def everything(fitted):
        each = predicted(fitted, NEW)
        means = np.array([predicted(fitted, scenario) @ shares for scenario in scenarios])
        return np.concatenate([fitted[0], each.T.ravel(), each.mean(axis=1), means.T.ravel()])

    value, slopes = brute.derivatives(everything, fit.params.to_numpy())
    parts = slopes * (np.sqrt(w) if "frequency_weights" in options else w)
    if "cluster" in options:
        parts = pd.DataFrame(parts.T).groupby(persons["family"].to_numpy()).sum().to_numpy().T
    covariance = parts @ parts.T
    assert_allclose(fit.params, value[:2], rtol=1e-8)
    assert_allclose(fit.cov_params(), covariance[:2, :2], rtol=1e-8)
    curves = pd.concat([curve(NEW, times), curve(NEW, times, average=True)])
    assert_allclose(curves["estimate"], value[2:10], rtol=1e-8)
    assert_allclose(curves["se"] ** 2, np.diag(covariance)[2:10], rtol=1e-8)
    found = standardiser_of(fit).standardise(scenarios, shares, times, None, None)
    assert_allclose((found.persons @ shares).T.ravel(), value[10:], rtol=1e-8)
    assert_allclose(found.covariance, [covariance[10:12, 10:12], covariance[12:, 12:]], rtol=1e-8)
    assert found.is_probability == once


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_fine_gray(options):
    fit = lexis.fine_gray(
        follow(COHORT), "a + b", to_state="Ill", ties="breslow", small_sample=False, **options
    )
    check(fit, fit.cumulative_incidence, COHORT, "Ill", True, options, [0.4, 1.2])


@pytest.mark.parametrize(("digits", "options"), [(None, {}), (1, {}), (None, ALL), (1, ALL)])
def test_fine_gray_with_late_entry(digits, options):
    rng = np.random.default_rng(12)
    frame = designed(entering_late(rng, competing(rng, 90, digits), digits))
    fit = lexis.fine_gray(
        follow(frame), "a + b", to_state="Ill", ties="breslow", small_sample=False, **options
    )
    check(fit, fit.cumulative_incidence, frame, "Ill", True, options, [0.4, 1.2])


@pytest.mark.parametrize("options", [DESIGNS["sampled"], ALL])
def test_ghosh_lin(options):
    bladder = lexis.datasets.load("bladder1").drop_duplicates("id").set_index("id")
    frame = studies.study("bladder1")[0].query("t1 > t0 and id % 2 == 0")
    frame = frame.assign(a=frame["id"] // 4 % 2, b=frame["id"].map(bladder["number"]))
    frame = designed(untied(frame, 1e-6).sort_values(["id", "t0"]))
    lx = studies.follow("bladder1", frame)
    fit = lexis.ghosh_lin(lx, "a + b", to_state="Recurrence", small_sample=False, **options)
    check(fit, fit.mean_count, frame, "Recurrence", False, options, [10, 30])


@pytest.mark.parametrize("options", [{}, {"strata": "s"}])
def test_the_time_lost_to_the_event(options):
    fit = lexis.fine_gray(
        follow(COHORT), "a + b", to_state="Ill", ties="breslow", small_sample=False, **options
    )
    brute = BruteForce(COHORT, "Ill", True, np.ones(len(COHORT)), **options)
    edges = np.append(np.sort(brute.times[brute.times < 1.2]), 1.2)
    # Enough distinct people to be interpolated, and then too few.
    crowd = pd.DataFrame({"a": 1, "b": np.linspace(-30, 30, 400), "s": ["x", "y"] * 200})
    scenarios, shares = [crowd, crowd.assign(b=crowd["b"] // 20)], np.arange(400) / 79800
    steps = (brute.times <= edges[:-1, None]) * (
        brute.stratum[brute.case] == np.array(["x", "y"] if options else [0, 0])[:, None, None]
    )

    def lost(fitted):
        baselines = np.tile(steps @ fitted[1], (200, 1))
        relative = np.exp([each[["a", "b"]].to_numpy() @ fitted[0] for each in scenarios])
        return (1 - np.exp(-relative[..., None] * baselines)) @ np.diff(edges)

    beta = fit.params.to_numpy()
    slopes = brute.derivatives(lambda fitted: lost(fitted) @ shares, beta)[1]
    found = standardiser_of(fit).standardise(scenarios, shares, [1.2], "length_of_stay", "Ill")
    assert_allclose(found.persons[:, 0], lost(brute.fit(brute.weights, beta)).real, atol=1e-10)
    assert_allclose(found.covariance[0], slopes @ slopes.T, rtol=1e-8)
    assert not found.is_probability
