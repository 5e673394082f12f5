"""Weights and clones against algebra, exact integrals and a simulation with known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import lexis
from benchmarks import coverage_trials
from benchmarks import trial_simulation as simulation
from benchmarks.coverage_trials import START
from tests.support import register

STRATEGIES = {"never": None, "early": 1.0}
HALF_A_STEP = 0.02501


@cache
def cohort(persons=1500):
    return simulation.cohort(persons, seed=3)


def designs(lx, fit, numerator, grace=1.0):
    clones = lexis.clone_censor_weight(lx, fit, {"never": None, "early": grace})
    return {
        "censored": lexis.inverse_probability_weights(lx, fit),
        "stabilised": lexis.inverse_probability_weights(lx, fit, numerator=numerator),
        "never": clones.query("arm == 'never'"),
        "early": clones.query("arm == 'early'"),
    }


def weights_at(lx, time, scale="t"):
    """By person."""
    rows = lx.data
    rows = rows[(rows[scale] < time) & (time <= rows[scale] + rows["lex_dur"])]
    return rows.set_index("person")["weight"].sort_index()


def exact_sums(lx, rate, other):
    """The weighted deaths and time of each record, where treatment has constant rates along it."""
    rows = lx.data
    at_risk = rows["lex_state"] == "Untreated"
    slope, starts = (rate - other) * at_risk, at_risk & (rows["lex_next"] == "Treated")
    rise = slope * rows["lex_dur"]
    change = rise + np.log(np.maximum(other, 1e-300) / rate) * starts
    first = np.exp(change.groupby(rows["lex_id"]).cumsum() - change)
    time = first * np.where(at_risk, np.expm1(rise) / slope.where(at_risk), rows["lex_dur"])
    return first * np.exp(rise) * (rows["lex_next"] == "Dead"), time


def log_rate(lx):
    return lexis.poisson(lx, "1", to_state="Dead").params.item()


def test_rates_are_those_of_exactly_integrated_weights():
    lx, grace = cohort(5000), 1.0
    rows, fit = lx.data, lexis.poisson(lx, "severe + old", **START)
    numerator = lexis.poisson(lx, "1", **START)
    rate, other = fit.rate(rows[["severe", "old"]])["estimate"], np.exp(numerator.params.item())
    found, treated = designs(lx, fit, numerator), rows["lex_state"] == "Treated"

    deaths, time = exact_sums(lx, rate, other)
    ratio = np.diff(np.log(deaths.groupby(treated).sum() / time.groupby(treated).sum())).item()
    stabilised = lexis.poisson(found["stabilised"], "lex_state", to_state="Dead")
    assert stabilised.params.iloc[1] == pytest.approx(ratio, abs=0.005)

    deaths, time = exact_sums(lx, rate, 0.0)
    never = np.log(deaths.sum() / time.sum())
    assert log_rate(found["censored"]) == pytest.approx(never, abs=0.005)

    # Before a start the weight is exp(R) (1 - t / g), which ten Gauss-Legendre nodes integrate.
    t, rise = rows["t"], rate * rows["lex_dur"] * ~treated
    before, end = rise.groupby(rows["lex_id"]).cumsum() - rise, t + rows["lex_dur"]
    place, share = np.polynomial.legendre.leggauss(10)
    span = ((end.clip(upper=grace) - t).clip(lower=0) * ~treated).to_numpy()
    u = span * (1 + place[:, None]) / 2
    waiting = share @ (np.exp(before.values + rate.values * u) * (1 - (t.values + u) / grace))
    in_time = ~treated & (rows["lex_next"] == "Treated") & (end <= grace)
    after = (np.exp(before + rise) / (grace * rate) * in_time).groupby(rows["lex_id"])
    after = after.transform("sum") * treated
    at_end = np.exp(before + rise) * (1 - end / grace).clip(lower=0) * ~treated + after
    time = waiting @ span / 2 + after @ rows["lex_dur"]
    early = np.log(at_end @ (rows["lex_next"] == "Dead") / time)
    assert log_rate(found["early"]) - log_rate(found["never"]) == pytest.approx(
        early - never, abs=0.005
    )


@pytest.mark.parametrize("formula", ["ns(t, df=3) + old", "band(t, [0, 1, 2.5]) + old:t"])
def test_weights_follow_a_rate_that_changes_along_the_records(formula):
    lx = cohort()
    fit, numerator = (lexis.poisson(lx, own, **START) for own in (formula, "t"))
    found, time = designs(lx, fit, numerator), 3.3
    rows = lx.data.query("lex_state == 'Untreated'").groupby("lex_id").last()
    rows = rows.assign(t=rows["t"] + rows["lex_dur"])
    until = rows["t"].clip(upper=time)

    def cumulative(own, **start):
        grid = np.linspace(0, time, 2000)
        return np.interp(until, grid, own.cumulative({"t": 0, **start}, grid)["estimate"])

    own = np.where(rows["old"], cumulative(fit, old=1), cumulative(fit, old=0))
    rate = fit.rate(rows[["t", "old"]])["estimate"].to_numpy()
    jump = np.log(numerator.rate(rows[["t"]])["estimate"].to_numpy() / rate) * (rows["t"] < time)
    expected = {
        "censored": (own, HALF_A_STEP),
        "stabilised": (own - cumulative(numerator) + jump, HALF_A_STEP),
        "early": (own - np.log(rate), 1e-4),  # where the weight stands still it is exact
    }
    for name, (logs, within) in expected.items():
        weights = weights_at(found[name], time)
        logs = pd.Series(logs, rows.index)[weights.index]
        assert len(weights) > 100
        np.testing.assert_allclose(np.log(weights), logs, rtol=0, atol=within)


@pytest.mark.parametrize(
    "model",
    [{"formula": "severe", "link": "identity"}, {"formula": "1", "linear": "severe"}],
    ids=["additive", "linear"],
)
def test_other_forms_of_the_same_rate_give_the_same_weights_and_residuals(model):
    lx = cohort()
    fits = lexis.poisson(lx, "severe", **START), lexis.poisson(lx, **model, **START)
    weights = (lexis.clone_censor_weight(lx, fit, STRATEGIES)["weight"] for fit in fits)
    np.testing.assert_allclose(*weights, rtol=1e-6)
    np.testing.assert_allclose(*(fit.residuals() for fit in fits), atol=1e-6)


def test_a_cox_fit_gives_its_own_cumulative_rate():
    lx = cohort()
    fit = lexis.cox(lx, "old", **START)
    weights = weights_at(lexis.inverse_probability_weights(lx, fit), 2.0)
    old = lx.data.groupby("lex_id")["old"].first()[weights.index]
    expected = fit.cumulative({"old": [0, 1]}, 2.0)["estimate"].to_numpy()[old]
    # Within a block the baseline is a straight line, which adds to the steps' rounding.
    np.testing.assert_allclose(np.log(weights), expected, rtol=0, atol=HALF_A_STEP + 0.01)


def test_clones_by_hand():
    """Six starts in 12 years at risk are a rate of 1/2. The grace period is 2."""
    people = pd.DataFrame(
        {
            "start": [1, 2, 3, None, 0.5, 2.5, 2],
            "exit": [4, 4, 4, 1, 4, 4, 4],
            "dead": [1, 0, 1, 1, 0, 0, 1],
        }
    )
    lx = lexis.Lexis(people, exit={"t": "exit"}, exit_state="dead").cut("start", "Drug")
    fit = lexis.poisson(lx, "1", to_state="Drug")
    clones = lexis.clone_censor_weight(lx, fit, {"never": None, "early": 2})
    copies = clones.data.groupby(["arm", "person"], observed=True)
    last, followed = copies.last(), copies["lex_dur"].sum()
    np.testing.assert_allclose(followed["never"], [1, 2, 3, 1, 0.5, 2.5, 2])
    np.testing.assert_allclose(followed["early"], [4, 4, 2, 1, 4, 2, 4])
    # The death before any start counts in both arms, and a start at 2 is in time.
    assert last["lex_next"].astype(int).tolist() == [0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0, 0, 1]
    assert last.loc["early", "treated"].tolist() == [True, True, False, False, True, False, True]
    np.testing.assert_allclose(last.loc["early", "weight"][[1, 2, 5]], np.exp([0.5, 1, 0.25]))
    assert weights_at(clones.query("arm == 'early'"), 1.5)[3] == pytest.approx(
        np.exp(1.5 / 2) * (1 - 1.5 / 2), rel=0.026
    )
    assert clones.states == (0, 1) and clones.data["lex_id"].nunique() == 14


def test_whoever_cannot_start_when_the_period_ends_is_left_to_usual_care():
    """Person 1 is in hospital from 1 to 3, and starts at 5. Person 2 has a gap there instead."""
    rows = [(1, 0, 1, "Home", "In"), (1, 1, 3, "In", "Home"), (1, 3, 5, "Home", "Drug")]
    rows += [(1, 5, 6, "Drug", "Dead"), (2, 0, 1, "Home", "Home"), (2, 3, 6, "Home", "Dead")]
    rows += [(3, 0, 1, "Home", "Drug"), (3, 1, 6, "Drug", "Drug")]
    rows = pd.DataFrame(rows, columns=["id", "a", "b", "state", "next"])
    times = {"entry": {"t": "a"}, "exit": {"t": "b"}}
    lx = lexis.Lexis(rows, **times, entry_state="state", exit_state="next", id="id")
    fit = lexis.poisson(lx, "1", from_state="Home", to_state="Drug")
    early = lexis.clone_censor_weight(lx, fit, {"never": None, "early": 2}).query("arm == 'early'")
    for time in (2, 4, 5.5):
        weights = weights_at(early, time)
        assert weights.index.tolist() == [1, 3]
        assert weights[1] == pytest.approx(np.exp(2 / 8) * (1 - 1 / 2))


@pytest.mark.parametrize(
    ("model", "formula"), [(lexis.poisson, "ns(t, df=2) + severe"), (lexis.cox, "severe + old")]
)
def test_nothing_depends_on_the_future_or_on_a_split(model, formula):
    lx = cohort()
    fit, numerator = model(lx, formula, **START), lexis.poisson(lx, "t", **START)
    whole = designs(lx, fit, numerator)
    for now in (0.63, 2.1):
        changed = lx.split(t=[now])
        changed = changed.assign(severe=changed["severe"].where(changed["t"] < now, 1))
        for other in (lx.window(t=(0, now)), changed, lx.split(t=0.37)):
            for name, found in designs(other, fit, numerator).items():
                for time in (now / 2.1, now - 1e-4):
                    pd.testing.assert_series_equal(
                        weights_at(found, time), weights_at(whole[name], time), rtol=1e-6
                    )


def test_days_and_shuffled_rows_give_the_same_weights():
    rows = simulation.histories(500, seed=3)
    in_days = rows.assign(start=rows["start"] * 365, stop=rows["stop"] * 365)
    found = []
    for own, grace in [(rows, 1), (in_days.sample(frac=1, random_state=0), 365)]:
        lx = simulation.follow_up(own)
        fits = (lexis.poisson(lx, formula, **START) for formula in ("severe + t", "1"))
        found.append([weights_at(x, 0.77 * grace) for x in designs(lx, *fits, grace).values()])
    for years, days in zip(*found, strict=True):
        pd.testing.assert_series_equal(years, days, rtol=1e-6)


def test_from_dates_with_several_scales():
    lx = register().exclude({"Ill at entry": "lex_state == 'Ill'"})
    fit = lexis.poisson(lx, "ns(age, df=3) + period + sex", to_state="Ill")
    never = lexis.inverse_probability_weights(lx, fit)
    assert never.scales == ("age", "period", "followup")
    weights = weights_at(never, 5.0, "followup")[:50]
    starts = lx.data.groupby("lex_id").first().loc[weights.index, ["age", "period", "sex"]]
    expected = fit.cumulative(starts, 5.0)["estimate"]
    np.testing.assert_allclose(np.log(weights), expected, rtol=0, atol=HALF_A_STEP)
    a, b = (
        lexis.clone_censor_weight(lx, fit, {"soon": grace}, names={"treated": "ill"}).data
        for grace in (pd.Timedelta(days=1461), 4)
    )
    pd.testing.assert_frame_equal(a, b)


def test_carried_weights_are_multiplied_in_and_cap_is_of_this_step():
    lx = cohort()
    lost = np.random.default_rng(0).exponential(5, lx.data["lex_id"].max() + 1)[lx["lex_id"]]
    lx = lx.cut(lost, "Lost", absorbing=True)
    of_loss, of_start = lexis.poisson(lx, "old", to_state="Lost"), lexis.poisson(lx, "1", **START)
    stayed = lexis.inverse_probability_weights(lx, of_loss)
    rate = np.exp(of_start.params.item())
    for cap, factor in [(None, np.exp(3 * rate)), (1.5, 1.5)]:
        both = lexis.clone_censor_weight(stayed, of_start, {"never": None}, cap=cap)
        ratio = (weights_at(both, 3) / weights_at(stayed, 3)).dropna()
        np.testing.assert_allclose(np.log(ratio), np.log(factor), rtol=0, atol=HALF_A_STEP)
    assert weights_at(both, 3).min() > 1.5 * 1.5


def test_stopping_is_weighted_for_as_starting_is():
    """Each move has the rate 1/2 for the frail and 1/4 for the others, and so 1/3 overall."""
    rows = [(1, 0, 2, "Off", "On"), (1, 2, 4, "On", "Off"), (1, 4, 6, "Off", "On")]
    rows += [(1, 6, 8, "On", "Off"), (2, 0, 4, "Off", "On"), (2, 4, 8, "On", "Off")]
    rows += [(2, 8, 12, "Off", "On"), (2, 12, 16, "On", "Off")]
    rows = pd.DataFrame(rows, columns=["id", "a", "b", "state", "next"]).eval("frail = id == 1")
    times = {"entry": {"t": "a"}, "exit": {"t": "b"}}
    weighted = lx = lexis.Lexis(rows, **times, entry_state="state", exit_state="next", id="id")
    for state in ("On", "Off"):
        fit, numerator = (lexis.poisson(lx, own, to_state=state) for own in ("frail", "1"))
        weighted = lexis.inverse_probability_weights(weighted, fit, numerator=numerator)
    expected = [5 * (1 / 2 - 1 / 3) + 2 * np.log(2 / 3), 5 * (1 / 4 - 1 / 3) + np.log(4 / 3)]
    np.testing.assert_allclose(np.log(weights_at(weighted, 5)), expected, rtol=0, atol=HALF_A_STEP)


def test_the_truth_is_recovered_where_the_unweighted_analysis_misses_it():
    for name, found in coverage_trials.analyses(simulation.cohort(12_000, seed=0)).items():
        estimate, lower, upper = found[1:].reshape(2, 3).T
        weighted, unweighted = np.abs(estimate - found[0]) / ((upper - lower) / 2 / 1.96)
        assert weighted < 3 < unweighted, name  # in standard errors


def test_the_summary_of_weights():
    lx = cohort()
    clones = lexis.clone_censor_weight(lx, lexis.poisson(lx, "severe", **START), STRATEGIES)
    table = lexis.weight_summary(clones, by="arm", times=[3, 0, 0.5, 9]).set_index(["arm", "time"])
    assert table.index.tolist() == [(arm, time) for arm in STRATEGIES for time in (0, 0.5, 3)]
    assert table.loc[("never", 0)].tolist() == [1500, 1, 0, 1, 1, 1500, 1500]
    w = weights_at(clones.query("arm == 'early'"), 3)
    expected = [len(w), w.mean(), w.std(), w.min(), w.max(), w.sum(), w.sum() ** 2 / (w @ w)]
    np.testing.assert_allclose(table.loc[("early", 3)], expected)
    pooled = lexis.weight_summary(clones)
    assert len(pooled) == 10 and pooled["persons"][0] == 1500
    with pytest.raises(lexis.LexisError, match="carries no weights"):
        lexis.weight_summary(lx)
