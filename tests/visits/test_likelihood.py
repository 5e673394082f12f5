"""Estimates, standard errors and likelihoods: against msm, survreg, poisson and brute force."""

from itertools import pairwise
from math import exp

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import lexis
from benchmarks.coverage_visits import (
    ILL_DEAD,
    ONSET,
    PAIRS,
    WELL_DEAD,
    follow_up,
    from_dates,
    from_visits,
    persons,
)
from lexis import LexisWarning
from lexis.models.visits import api
from tests.support import r_answers

R = r_answers("visits")
VISITS = {"last_well": "well", "first_ill": "ill"}


def three(*formulas):
    return dict(zip(PAIRS, formulas, strict=True))


def as_in_msm(formula):
    lx = lexis.Lexis(
        pd.DataFrame(R["persons"]),
        entry={"t": "entry"},
        exit={"t": "exit"},
        exit_state="dead",
        states={0: "Well", 1: "Dead"},
    )
    return lexis.interval_censored(lx, dict.fromkeys(PAIRS, formula), **VISITS)


def assert_as_in_r(fit, name, mapping, rtol):
    """`mapping` takes R's coefficients to ours."""
    assert fit.llf == pytest.approx(R[name]["llf"], abs=1e-6)
    assert_allclose(fit.params, mapping @ R[name]["coef"], atol=rtol)
    assert_allclose(fit.cov_params(), mapping @ R[name]["vcov"] @ mapping.T, rtol, rtol / 100)


def test_constant_rates_with_late_entry_are_msms():
    fit = as_in_msm("x")
    assert_as_in_r(fit, "constant", np.eye(6)[[0, 3, 1, 4, 2, 5]], 1e-4)
    assert_allclose(fit.model.occupancy({"x": 1}, 5)["estimate"], R["occupancy"], atol=1e-5)


def test_banded_rates_are_msms():
    mapping = np.hstack([np.kron(np.eye(3), [[1], [1]]), np.kron(np.eye(3), [[0], [1]])])
    assert_as_in_r(as_in_msm("band(t, [0, 5.001, 20])"), "banded", mapping, 1e-4)


def test_a_weibull_rate_with_some_exact_onsets_is_survregs():
    lx = lexis.Lexis(pd.DataFrame(R["onsets"]), entry={"t": 0}, exit={"t": 13}, exit_state=0)
    fit = lexis.interval_censored(lx, {ONSET: "np.log(t) + x"}, **VISITS)
    assert_as_in_r(fit, "weibull", np.eye(3), 1e-6)
    level, power, _ = R["weibull"]["coef"]
    survival = np.exp(-np.exp(level) * 3 ** (power + 1) / (power + 1))
    assert fit[ONSET].survival({"x": 0}, 3)["estimate"].item() == pytest.approx(survival)
    assert fit.model.occupancy({"x": 0}, 3)["estimate"][0] == pytest.approx(survival, abs=1e-4)


def test_occupancy_uses_the_joint_covariance():
    fit = as_in_msm("x")

    def occupancy(beta):
        a, b, c = np.exp(beta.reshape(3, 2).sum(axis=1))
        return expm(5 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))[0]

    beta, joint = fit.params.to_numpy(), fit.cov_params().to_numpy()
    slopes = np.array([occupancy(beta + h) - occupancy(beta - h) for h in 1e-5 * np.eye(6)]) / 2e-5
    se = np.sqrt(np.diag(slopes.T @ joint @ slopes))
    apart = np.sqrt(np.diag(slopes.T @ (joint * np.kron(np.eye(3), np.ones((2, 2)))) @ slopes))
    assert np.abs(apart / se - 1).max() > 0.05
    for model in (fit.model, lexis.MultiState(fit), lexis.MultiState([*fit.values()][::-1])):
        assert_allclose(model.occupancy({"x": 1}, 5)["se"], se, 1e-3)
    simulated = fit.model.occupancy({"x": 1}, 5, method="simulate", n=40_000, seed=1)
    assert_allclose(simulated["se"], se, 0.03)


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (
            ("ns(age, df=3) + C(x)", "band(age, [60, 70, 80, 99, 120]) + x", "age + ns(tfi, df=2)"),
            {},
        ),
        (("s(age, k=6) + offset(x / 2)", "age", "band(tfi, [0, 2, 20]):C(x) + s(age, k=5)"), {}),
        (("age + x", "0 + C(x)", "np.log(tfi) + I(age - tfi)"), {"sampling_weights": "w"}),
    ],
)
def test_exact_onsets_give_three_poisson_fits(formulas, options):
    frame = persons(500, 1)
    tied = frame.index[(frame["status"] == "Dead") & frame["onset"].notna()][:3]
    frame.loc[tied, "onset"] = frame["exit"]
    frame = frame.assign(well=frame["onset"].fillna(frame["exit"]), w=1 + frame.index % 3 / 2)
    lx = follow_up(frame)
    fit, cut = (
        from_visits(lx, three(*formulas), first_ill="onset", **options),
        lx.cut("onset", "Ill", scale="t", new_scale="tfi"),
    )
    new, llf = {"age": 78, "tfi": 1.5, "x": 1}, 0.0
    for pair, formula in three(*formulas).items():
        plain = lexis.poisson(cut, formula, transitions=[pair], **options)
        llf += plain.llf
        pd.testing.assert_series_equal(fit[pair].params, plain.params, rtol=1e-4, atol=1e-5)
        assert_allclose(fit[pair].bse, plain.bse, 1e-4, 1e-3 * ("s(age, k" in formula))
        for method, arguments in (("rate", [new]), ("difference", [new, new | {"x": 0}])):
            ours, theirs = (getattr(own, method)(*arguments) for own in (fit[pair], plain))
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)
        assert fit[pair].table().to_numpy().tolist() == plain.table().to_numpy().tolist()
        for term in plain.drop1().index:
            assert fit[pair].wald(term).pvalue == pytest.approx(plain.wald(term).pvalue, 1e-2)
    assert fit.llf == pytest.approx(llf, abs=1e-4)


def by_quadrature(frame, onset, when_well, when_ill, jumps):
    """Each person's log-likelihood, from rates with known integrals: (rate, integral) pairs."""
    found = []
    for p in frame.itertuples():
        dead = p.status == "Dead"

        def stay_well(u, p=p):
            return np.exp(-onset[1](p, u) - when_well[1](p, u))

        def through(u, p=p, dead=dead):
            later = np.exp(-when_ill[1](p, u)) * when_ill[0](p, u) ** dead
            return stay_well(u) * onset[0](p, u) * later

        end = p.exit if np.isnan(p.ill) else p.ill
        points = [u for u in jumps(p) if p.well < u < end] or None
        total = 0.0
        if end > p.well:
            total = quad(through, p.well, end, points=points, epsabs=0, epsrel=1e-9)[0]
        if np.isnan(p.ill):
            total += stay_well(p.exit) * when_well[0](p, p.exit) ** dead
        found.append(np.log(total))
    return np.array(found)


def test_bands_of_time_since_onset_and_a_covariate_that_changes():
    frame = persons(100, 2).assign(change=lambda f: 1 + 0.05 * f.index, site=lambda f: f.index // 2)
    changes = pd.DataFrame({"id": frame.index + 1, "t": frame["change"], "z": 1})
    changes = pd.concat([changes.assign(t=0.0, z=0), changes])
    lx = follow_up(frame).add_covariates(changes, id="id", time="t", scale="t")
    formulas = three("z", "t", "band(tfi, [0, 2, 20]) + z")
    with pytest.warns(LexisWarning, match="second maximum, only 0.8 lower, .*'t of Well -> Dead'"):
        fit = from_visits(lx, formulas)
        clustered = from_visits(lx, formulas, cluster="site")

    def logliks(beta):
        b = beta.tolist()

        def onset(p, u):
            return np.exp(b[0]) * (min(u, p.change) + np.exp(b[1]) * max(u - p.change, 0))

        def log_ill(p, u, t):
            return b[4 + int(t - u > 2)] + b[6] * (t > p.change)

        def ill(p, u):
            edges = sorted(min(max(t, u), p.exit) for t in (u, u + 2, p.change, p.exit))
            return sum((t - s) * exp(log_ill(p, u, (s + t) / 2)) for s, t in pairwise(edges))

        return by_quadrature(
            frame,
            (lambda p, u: np.exp(b[0] + b[1] * (u > p.change)), onset),
            (
                lambda p, u: np.exp(b[2] + b[3] * u),
                lambda p, u: np.exp(b[2]) * np.expm1(b[3] * u) / b[3],
            ),
            (lambda p, u: np.exp(log_ill(p, u, p.exit)), ill),
            lambda p: [p.change, p.change - 2, p.exit - 2],
        )

    beta, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    assert logliks(beta).sum() == pytest.approx(fit.llf, abs=1e-6)
    # A step of one standard error along any axis of the covariance has a curvature of 1.
    root, h = np.linalg.cholesky(covariance), 0.01
    up, down = (np.array([logliks(beta + s * h * axis) for axis in root.T]) for s in (1, -1))
    assert_allclose((up + down - 2 * logliks(beta)).sum(axis=1) / h**2, -1, 1e-3)
    scores = (up - down) / (2 * h)
    assert_allclose(scores.sum(axis=1), 0, atol=1e-4)
    influence = root @ scores.reshape(len(beta), -1, 2).sum(axis=2)
    assert_allclose(clustered.cov_params(), influence @ influence.T, 1e-3, 1e-5)


def test_mortality_that_is_infinite_at_the_onset():
    frame = persons(200, 3)
    soon = (frame.index % 3 == 0) & frame["ill"].notna()
    frame.loc[soon, "well"] = frame["ill"] - 0.5
    dead = frame["ill"].isna() & (frame["status"] == "Dead") & (frame.index % 3 == 0)
    frame.loc[dead, "well"] = frame["exit"]
    frame = frame.assign(exit=frame["exit"].mask(soon, frame["ill"]))
    frame.loc[soon, "status"] = "Dead"
    fit = from_visits(follow_up(frame), three("1", "1", "np.log(tfi)"))
    (a, b, c), power = np.exp(fit.params.to_numpy()[:3]), fit.params.iloc[3]
    logliks = by_quadrature(
        frame,
        (lambda p, u: a, lambda p, u: a * u),
        (lambda p, u: b, lambda p, u: b * u),
        (
            lambda p, u: c * (p.exit - u) ** power,
            lambda p, u: c * (p.exit - u) ** (power + 1) / (power + 1),
        ),
        lambda p: [],
    )
    assert power < -0.1
    assert logliks.sum() == pytest.approx(fit.llf, abs=3e-3)


def test_the_higher_of_two_maxima_is_found(monkeypatch):
    # As after an operation, many die before their first visit.
    frame = persons(200, 7)
    early = frame.index % 12 == 0
    frame.loc[early, "exit"] = np.random.default_rng(0).exponential(0.1, early.sum())
    frame.loc[early, ["well", "ill", "status"]] = 0.0, np.nan, "Dead"
    formulas = three("1", "t", "1")
    fit = from_visits(follow_up(frame), formulas)
    (a, b, _, c), slope = np.exp(fit.params.to_numpy()), fit.params.iloc[2]
    logliks = by_quadrature(
        frame,
        (lambda p, u: a, lambda p, u: a * u),
        (lambda p, u: b * np.exp(slope * u), lambda p, u: b * np.expm1(slope * u) / slope),
        (lambda p, u: c, lambda p, u: c * (p.exit - u)),
        lambda p: [],
    )
    assert logliks.sum() == pytest.approx(fit.llf, abs=1e-5)
    monkeypatch.setattr(api, "_ACCOUNTS", [])
    assert from_visits(follow_up(frame), formulas).llf < fit.llf - 4


def test_a_dose_that_accrues_with_exact_onsets_gives_three_poisson_fits():
    frame = persons(300, 3).assign(well=lambda f: f.onset.fillna(f.exit))
    jobs = pd.DataFrame({"id": frame.index[::2] + 1, "start": 1.0}).eval("stop = 2 + id / 60")
    lx = follow_up(frame).add_exposure(jobs, "job", id="id", start="start", stop="stop", scale="t")
    formulas = three("job_total + age", "job", "tfi + job_total")
    fit = from_visits(lx, formulas, first_ill="onset")
    for pair, plain in from_dates(lx, formulas, "onset").items():
        assert_allclose(fit[pair].params, plain.params, atol=1e-6)
        assert_allclose(fit[pair].bse, plain.bse, 1e-5)


def test_estimated_counts_give_back_the_rates():
    frame = persons(400, 4)
    fit = from_visits(follow_up(frame), three("C(x)", "C(x)", "C(x)"))
    totals = {}
    for pair, own in fit.items():
        events, time = own._counts.sums["C(x)",][1:3]
        assert_allclose(events / time, own.rate({"x": [0, 1]})["estimate"], 1e-7)
        assert list(own.table())[:2] == ["Estimated events", "Estimated person-time"]
        totals[pair] = events.sum(), time.sum()
    assert totals[ONSET][0] > frame["ill"].notna().sum()
    assert totals[WELL_DEAD][0] + totals[ILL_DEAD][0] == pytest.approx(
        sum(frame["status"] == "Dead")
    )
    assert totals[ONSET][1] + totals[ILL_DEAD][1] == pytest.approx(frame["exit"].sum())


def test_a_large_cohort_starts_from_a_sample_and_finds_the_truth():
    frame = persons(4000, 5)
    formulas = three("age + I((age - 75) ** 2) + x", "age + x", "age + np.exp(-tfi / 4) + x")
    lx, new = follow_up(frame), {"age": 75, "x": 0}
    rate = from_visits(lx, formulas)[ONSET].rate(new)
    assert rate["lower"].item() < 0.05 < rate["upper"].item()
    assert from_dates(lx, formulas, "ill")[ONSET].rate(new)["upper"].item() < 0.04
