"""Fine-Gray and Ghosh-Lin: against plain sums, known truth, and follow-up of every shape."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import FORMULA, competing, first_stay, follow, records
from tests.nonparametric import studies

COHORT = competing(np.random.default_rng(1), 200, digits=1)


def plain_sums(frame, event, once, beta, profile):
    """The score, covariance, curve and its errors, from whole persons x times matrices."""
    persons, cases = frame.drop_duplicates("id", keep="last"), frame[frame["to"] == event]
    end, x = persons["t1"].to_numpy()[:, None], persons[["a", "b"]].to_numpy(dtype=float)
    dead = (persons["to"] == "Dead").to_numpy()[:, None]
    censored = ~dead & ~(once & (persons["to"] == event).to_numpy()[:, None])
    s, u = np.unique(cases["t1"]), np.unique(end[censored])
    exposed, lost = end >= u, censored & (end == u)
    rate = lost.sum(axis=0) / exposed.sum(axis=0)
    martingale = (lost - exposed * rate) / exposed.sum(axis=0)

    def uncensored(t):
        return np.prod(1 - rate * (u < t[..., None]), axis=-1)

    weight = np.where(end >= s, 1, dead * uncensored(s) / uncensored(end))
    weight *= np.exp(x @ beta)[:, None]
    counts = pd.crosstab(cases["id"], cases["t1"]).reindex(persons["id"], fill_value=0).to_numpy()
    total = weight.sum(axis=0)
    step, mean = counts.sum(axis=0) / total, weight.T @ x / total[:, None]
    away, residual = x[:, None] - mean, counts - weight * step
    # Each residual after a death moves with the censorings since.
    moved = np.einsum("is,iu,us->isu", weight * step, dead & (end < u), u[:, None] <= s)
    scores = np.einsum("is,isp->ip", residual, away)
    scores += martingale @ np.einsum("isu,isp->up", moved, away)
    dfbeta = scores @ np.linalg.inv(np.einsum("is,isp,isq->pq", weight * step, away, away))
    influence = (residual + martingale @ moved.sum(axis=0).T) / total
    influence += dfbeta @ (profile - mean).T * step
    relative = np.exp(profile @ beta)
    se = relative * np.linalg.norm(influence.cumsum(axis=1), axis=0)
    return scores.sum(axis=0), dfbeta.T @ dfbeta, s, relative * step.cumsum(), se


def test_fine_gray_with_ties_has_the_plain_sums():
    fit = lexis.fine_gray(follow(COHORT), "a + b", to_state="Ill", ties="breslow")
    score, cov, times, value, se = plain_sums(COHORT, "Ill", True, fit.params, np.array([1, 0.5]))
    risk = fit.cumulative_incidence({"a": 1, "b": 0.5}, times)
    assert_allclose(score, 0, atol=1e-9)
    assert_allclose(fit.cov_params(), cov, rtol=1e-10)
    assert_allclose(risk["estimate"], 1 - np.exp(-value), rtol=1e-10)
    assert_allclose(risk["se"], np.exp(-value) * se, rtol=1e-10)
    assert ((risk["lower"] < risk["estimate"]) & (risk["estimate"] < risk["upper"])).all()


@pytest.mark.parametrize(("name", "event"), [("bladder1", "Recurrence"), ("affective", "Ill")])
def test_ghosh_lin_with_ties_has_the_plain_sums(name, event):
    frame = records(name)
    fit = lexis.ghosh_lin(studies.follow(name, frame), "a + b", to_state=event)
    score, cov, times, value, se = plain_sums(frame, event, False, fit.params, np.array([1, 1]))
    counts = fit.mean_count({"a": 1, "b": 1}, times)
    assert_allclose(score, 0, atol=1e-9)
    assert_allclose(fit.cov_params(), cov, rtol=1e-10)
    assert_allclose(counts[["estimate", "se"]].T, [value, se], rtol=1e-10)


def test_limits_cover_the_true_ratio_and_risk():
    rng, runs = np.random.default_rng(2), 150
    truth = np.array([np.exp(0.5), 1 - (1 - 0.5 * (1 - np.exp(-1.5))) ** np.exp(0.5)])
    z = []
    for _ in range(runs):
        fit = lexis.fine_gray(follow(competing(rng, 400)), "a", to_state="Ill")
        both = pd.concat([fit.ratios(), fit.cumulative_incidence({"a": 1}, 1.5)])
        z.append((both["estimate"].to_numpy() - truth) / both["se"].to_numpy())
    assert (abs(np.mean(z, axis=0)) < 3 / np.sqrt(runs)).all()
    assert (abs(np.std(z, axis=0) - 1) < 3 / np.sqrt(2 * runs)).all()


def test_without_covariates_or_ties_the_mean_count_is_cook_and_lawless():
    lx = studies.recurrent_events(np.random.default_rng(3), 300)
    fitted = lexis.ghosh_lin(lx, "1", to_state="Recurrence").mean_count(times=[3, 0, 1])
    plain = lexis.mean_count(lx, to_state="Recurrence", times=[3, 0, 1])
    assert_allclose(fitted["estimate"], plain["estimate"], rtol=1e-12)
    assert_allclose(fitted["se"], plain["se"], rtol=2e-3)


def test_without_competing_events_it_is_cox_with_robust_errors(lung):
    fit = lexis.fine_gray(lung, "age + C(sex)", to_state="Dead")
    assert_frame_equal(fit.ratios(), lexis.cox(lung, "age + C(sex)", cluster="lex_id").ratios())


@pytest.mark.parametrize(
    ("model", "curve"), [("fine_gray", "cumulative_incidence"), ("ghosh_lin", "mean_count")]
)
def test_splits_shuffles_ids_and_shifts_change_nothing(model, curve):
    frame = records("bladder1")
    odd = frame.sample(frac=1, random_state=0).set_axis([0] * len(frame))
    odd = odd.assign(id="p" + odd["id"].astype(str), b=odd["b"].astype("Int64"))
    odd = odd.assign(t0=odd["t0"] / 10 + 0.7, t1=odd["t1"] / 10 + 0.7)
    plain = studies.follow("bladder1", frame)
    results = []
    for lx, times in [
        (plain, [12, 30]),
        (plain.split(t=2.5), [12, 30]),
        (studies.follow("bladder1", odd).split(t="all"), [1.9, 3.7]),
    ]:
        fit = getattr(lexis, model)(lx, "C(a) + ns(b, df=2)", to_state="Recurrence")
        predicted = getattr(pickle.loads(pickle.dumps(fit)), curve)({"a": [0, 1], "b": 2}, times)
        results.append(pd.concat([fit.ratios(), predicted])[["estimate", "se", "lower", "upper"]])
    assert_allclose(results[1:], [results[0]] * 2, rtol=1e-9)


def test_the_event_is_the_first_entry_and_other_states_are_passed_through():
    frame = records("mgus2")
    whole = studies.follow("mgus2", frame).assign(later=lambda d: d["lex_state"] == "Ill")
    first = follow(first_stay(frame))
    last = follow(frame.drop_duplicates("id", keep="last").assign(t0=0, **{"from": "Well"}))
    for short, event in [(first, "Ill"), (last, "Dead")]:
        expected = lexis.fine_gray(short, "a + b", to_state=event).ratios()
        assert_frame_equal(lexis.fine_gray(whole, "a + b", to_state=event).ratios(), expected)
    # What a covariate does after the event is of no account.
    changed = whole.assign(b=whole["b"] + whole["later"])
    assert lexis.fine_gray(changed, "b", to_state="Ill").params.notna().all()


def test_a_time_since_state_scale_starts_with_the_state():
    frame = records("mgus2")
    lx = studies.follow("mgus2", frame).add_clock("since", since="Ill")
    fit = lexis.fine_gray(lx, "a + b", to_state="Dead", scale="since")
    cox = lexis.cox(lx, "a + b", from_state="Ill", scale="since", cluster="lex_id")
    assert_frame_equal(fit.ratios(), cox.ratios())


def test_incomplete_persons_leave_the_censoring_curve_too():
    holed = COHORT.assign(b=COHORT["b"].mask(COHORT["id"] % 7 == 0))
    with pytest.warns(LexisWarning, match="29 persons.*missing 'b'"):
        fit = lexis.fine_gray(follow(holed).split(t=1), FORMULA, to_state="Ill")
    complete = lexis.fine_gray(follow(holed.dropna()), FORMULA, to_state="Ill")
    assert_frame_equal(fit.ratios(), complete.ratios())
    assert "29 persons" in fit.summary()


def test_curves_end_with_the_follow_up():
    fit = lexis.fine_gray(follow(COHORT), "a", to_state="Ill")
    whole = fit.cumulative_incidence({"a": [0, 1]})
    assert whole.attrs["steps"]
    assert whole.iloc[0][["time", "estimate", "se", "lower", "upper"]].eq(0).all()
    with pytest.warns(LexisWarning, match="Follow-up on 't' ends"):
        risk = fit.cumulative_incidence({"a": 1}, [99, COHORT["t1"].max()])
    assert_allclose(risk["estimate"], [np.nan, whole["estimate"].iloc[-1]])
    with pytest.raises(LexisError, match="before follow-up starts"):
        fit.cumulative_incidence({"a": 1}, -1)


def test_aliased_and_infinite_coefficients():
    lx = follow(COHORT.assign(twice=2 * COHORT["b"], safe=COHORT["to"] == "Dead"))
    with pytest.warns(LexisWarning, match="'twice' is aliased"):
        fit = lexis.fine_gray(lx, "b + twice", to_state="Ill")
    with pytest.warns(LexisWarning, match="does not determine 1 value"):
        risk = fit.cumulative_incidence({"b": 1, "twice": [2, 3]}, 1)
    plain = lexis.fine_gray(lx, "b", to_state="Ill").cumulative_incidence({"b": 1}, 1)
    assert_allclose(risk["se"], [plain["se"][0], np.nan])
    with pytest.warns(LexisWarning, match="is infinite"):
        fit = lexis.fine_gray(lx, "b + safe", to_state="Ill")
    with pytest.raises(LexisError, match="predicts nothing"):
        fit.cumulative_incidence({"b": 0, "safe": False}, 1)


def test_the_ratios_are_named_and_nothing_passes_for_a_rate():
    for model, name in [("fine_gray", "subdistribution hazard ratio"), ("ghosh_lin", "mean ratio")]:
        fit = getattr(lexis, model)(studies.follow("bladder1"), "g", to_state="Recurrence")
        assert name in fit.summary()
        assert "It is not a rate ratio" in fit.summary()
        assert not {"survival", "rate", "cumulative", "llf", "aic"} & set(dir(fit))
