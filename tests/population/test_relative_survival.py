"""Relative survival against R, brute force and a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from lexis.rates.net_survival import LifeLines
from lexis.rates.relative_survival import ICSS
from tests.population.registers import YEAR, finnish_rates, follow, patients, sire, us_rates
from tests.support import r_answers

METHODS = ["pohar-perme", "ederer2"]


def estimate(lx, rates=None, **options):
    return lexis.relative_survival(lx, rates or us_rates(), scale="fot", **options)


@cache
def cohort():
    return follow(patients(300, seed=1))


@pytest.mark.parametrize("method", METHODS)
def test_agrees_with_rs_surv(method):
    answers = r_answers("population")
    # For Ederer II relsurv answers only at exits, and there is none on the last of these days.
    theirs = pd.DataFrame(answers["rs_surv"][method], index=answers["days"]).dropna()
    ours = estimate(sire(), finnish_rates(), times=theirs.index / YEAR, method=method)
    # relsurv steps by days, and its variance lacks Greenwood's correction for ties.
    assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-4)
    assert_allclose(ours["se"] / ours["estimate"], theirs["log_se"], rtol=5e-3)


@pytest.mark.parametrize("case", ["pp", "e2", "late", "icss1"])
def test_agrees_with_survtab(case, monkeypatch):
    lx, theirs = sire(), r_answers("population")["survtab"][case]
    options = {"e2": {"method": "ederer2"}, "icss1": {"standard": "ICSS1"}}.get(case, {})
    if case == "late":
        lx, of = lx.window(period=(2008, None)), LifeLines.of
        # popEpi starts the weights at a late entry, and lexis at the origin. Do as popEpi does.
        monkeypatch.setattr(LifeLines, "of", lambda *given: of(*given[:4], weighted=False))
    if case == "icss1":
        lx = lx[lx["age"] >= 15]
    ours = estimate(lx, finnish_rates(), times=[1, 5], **options)
    # popEpi holds the rates and weights constant within weeks.
    assert_allclose(ours["estimate"], theirs["estimate"], atol=2e-4)
    assert_allclose(ours["se"], theirs["se"], rtol=2e-3)


def test_the_standards_are_those_of_popepi():
    for name, weights in r_answers("population")["icss"].items():
        assert [1000 * w for w in ICSS[name.lower()].values()] == weights


@pytest.mark.parametrize("method", METHODS)
def test_equals_brute_force_with_ties_late_entry_and_gaps(method):
    frame = patients(60, seed=2)
    frame["time"] = np.ceil(frame["time"] * 4) / 4
    lx = follow(frame).split(fot=[0.5, 1.0, 1.5])
    row, start = lx["lex_id"].to_numpy(), lx["fot"].to_numpy()
    lx = lx[~(((row % 3 == 0) & (start < 0.5)) | ((row % 4 == 0) & (start == 1)))]
    grid = np.arange(21) / 4
    expected = lexis.expected_survival(us_rates(), frame[["sex", "age", "period"]], grid)
    person = pd.Index(follow(frame)["lex_id"]).get_indexer(lx["lex_id"])
    cumulative = -np.log(expected["estimate"].to_numpy().reshape(60, -1))[person]
    entry, leave = lx["fot"].to_numpy(), (lx["fot"] + lx["lex_dur"]).to_numpy()
    value, variance = 1.0, 0.0
    for k in range(1, len(grid)):
        risk = (entry < grid[k] - 1e-9) & (leave > grid[k] - 1e-9)
        died = ((leave < grid[k] + 1e-9) & (lx["lex_next"] == 1).to_numpy())[risk]
        before, now = cumulative[risk, k - 1], cumulative[risk, k]
        if method == "ederer2":
            weight, growth = np.ones(risk.sum()), np.exp((now - before).mean())
        else:
            weight, growth = np.exp(now), np.exp(now).sum() / np.exp(before).sum()
        value *= growth * weight[~died].sum() / weight.sum()
        variance += (weight[died] ** 2).sum() / weight.sum() / weight[~died].sum()
    ours = estimate(lx, times=5, method=method)
    assert_allclose(ours[["estimate", "se"]].iloc[0], [value, value * variance**0.5], rtol=1e-10)


def test_without_censoring_it_is_the_mean_of_survivors_weights():
    frame = patients(20_000, seed=3, censor=False)
    expected = lexis.expected_survival(us_rates(), frame[["sex", "age", "period"]], 8)["estimate"]
    ours = estimate(follow(frame), times=8)["estimate"].item()
    assert ours == pytest.approx(((frame["time"] > 8) / expected).mean(), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_with_no_population_rate_it_is_kaplan_meier(lung, method):
    none = pd.DataFrame({"rate": [0.0]})
    ours = lexis.relative_survival(lung, none, by="sex", times=[300, 0, 100], method=method)
    theirs = lexis.kaplan_meier(lung, by="sex", times=[300, 0, 100])
    assert_allclose(ours[["time", "estimate", "se"]], theirs[["time", "estimate", "se"]])
    assert len(lexis.relative_survival(lung, none)) == lung["lex_dur"].nunique() + 1


def test_limits_cover_a_known_net_survival():
    frame = patients(200 * 250, seed=4).assign(run=np.arange(200 * 250) % 200)
    ages = np.linspace(40, 80, 4001)
    truth = np.exp(-5 * 0.1 * np.exp(0.03 * (ages - 60))).mean()
    found = estimate(follow(frame), by="run", times=5)
    assert 0.915 <= ((found["lower"] < truth) & (truth < found["upper"])).mean() <= 0.985
    assert abs(found["estimate"].mean() - truth) < 3 * found["estimate"].std() / 200**0.5


def test_splits_cuts_and_added_rates_change_nothing():
    lx, options = cohort(), {"times": [1, 4], "standard": {"<60": 1, "60+": 2}, "by": "sex"}
    cut = lx.cut(lx["period"] + lx["lex_dur"] / 2, 2, scale="period")
    for other in (lx.split(age=2.5, fot=0.3), cut, lx.add_rates(us_rates())):
        pd.testing.assert_frame_equal(estimate(other, **options), estimate(lx, **options))


def test_from_dates_in_days_and_in_a_period():
    found = []
    for unit, year in (("years", 1), ("days", 365.25)):
        lx = lexis.Lexis.from_dates(
            lexis.datasets.register(1500, seed=1),
            birth="birth",
            entry="entry",
            exit="exit",
            events={"Dead": "death"},
            unit=unit,
        ).window(period=("2000-01-01", None))
        rates = lexis.ReferenceRates(us_rates().table, per=year)
        options = {"scale": "followup", "times": 8 * year, "standard": {15: 1, 60: 1}}
        found.append(lexis.relative_survival(lx, rates, **options))
    assert_allclose(found[0].iloc[:, 1:], found[1].iloc[:, 1:], rtol=1e-9)


def test_it_is_not_clipped():
    lx = follow(patients(50, seed=1).assign(dead=0, time=5.0))
    assert estimate(lx, times=5)["estimate"].item() > 1


def test_warnings():
    frame = patients(100, seed=1)
    frame.loc[0, ["age", "time", "dead"]] = [95, 12, 0]
    with pytest.warns(LexisWarning, match="A few old persons"):
        estimate(follow(frame), times=10)
    with pytest.warns(LexisWarning, match="later estimates are missing"):
        assert estimate(cohort(), times=[1, 50])["estimate"].isna().tolist() == [False, True]
    with pytest.warns(LexisWarning, match="Nobody is at risk before 1 "):
        estimate(cohort().window(fot=(1, None)), times=2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"method": "hakulinen"}, "method must be"),
        (None, {"standard": "who"}, "no standard 'who'"),
        (None, {"standard": {50: 1}}, "no group for ids"),
        (None, {"standard": {15: 1, 90: 1}}, "age group 90"),
        (None, {"by": "age"}, "runs with time"),
        (None, {"by": "lex_next"}, "future"),
        (None, {"times": -1}, "negative"),
        (lambda t: t[t["age"] != 70], {}, "jump from 69 to 71"),
        (lambda t: t[t["age"] < 70], {}, "no rate for ids"),
        (lambda t: t.assign(rate=t["rate"] * 1e5), {}, "per=100_000"),
    ],
)
def test_bad_input(change, options, message):
    rates = lexis.ReferenceRates(change(us_rates().table)) if change else None
    with pytest.raises(LexisError, match=message):
        estimate(cohort(), rates, **{"times": 3} | options)
