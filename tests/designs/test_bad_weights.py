"""What inverse_probability_weights and clone_censor_weight refuse, and what they report."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lexis
from benchmarks import trial_simulation as simulation
from benchmarks.coverage_trials import START
from lexis import LexisError, LexisWarning, clone_censor_weight, inverse_probability_weights
from lexis.designs import clones
from tests.support import register

LX = simulation.cohort(400, seed=1)
FIT = lexis.poisson(LX, "severe", **START)


def clone(lx, fit, **options):
    return clone_censor_weight(lx, fit, {"never": None, "early": 1}, **options)


@pytest.fixture(params=[inverse_probability_weights, clone])
def design(request):
    return request.param


@pytest.fixture(params=[lexis.poisson, lexis.cox])
def model(request):
    return request.param


def test_a_fit_of_another_transition(design, model):
    for to_state in (None, "Dead", ["Treated", "Dead"]):
        with pytest.raises(LexisError, match="entering the treated state alone"):
            design(LX, model(LX, "severe", from_state="Untreated", to_state=to_state))
    with pytest.raises(LexisError, match="other follow-up: this one has no 'Well', 'Ill'"):
        design(LX, lexis.poisson(register(), "sex", from_state="Well", to_state="Ill"))


def test_a_fit_to_other_persons(design, model):
    for other in (simulation.cohort(400, seed=2), LX.resample(1), LX.query("old == 1")):
        with pytest.raises(LexisError, match=r"fitted to other persons.*\(ids \d"):
            design(LX, model(other, "severe", **START))
    with pytest.raises(LexisError, match=r"has not seen \d+ moves to 'Treated'"):
        design(LX, lexis.poisson(simulation.cohort(400, seed=2), "1", **START))
    with pytest.raises(LexisError, match=r"fitted within t = \(0, 2\)"):
        design(LX, model(LX.window(t=(0, 2)), "severe", **START))
    some = LX.query("old == 1")
    assert (
        design(some, model(LX, "severe", **START))["person"].nunique() == some["lex_id"].nunique()
    )


def test_what_is_no_model_of_the_rate(design, model):
    with pytest.raises(LexisError, match="must be a fit of lexis.poisson or lexis.cox"):
        design(LX, "severe")
    with pytest.raises(LexisError, match="a pickled fit does not hold"):
        design(LX, pickle.loads(pickle.dumps(model(LX, "severe", **START))))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("severe", {"strata": "old"}, "needs absolute rates"),
        ("t", {"at": "start", "split": {"t": 1}}, "without at="),
        ("severe", {"expected": "rate"}, "no expected= or excess="),
        ("severe + re(pair)", {}, "would depend on the future"),
    ],
)
def test_fits_that_give_no_weights(formula, options, message):
    lx = LX.assign(rate=0.2, pair=LX["lex_id"] // 2)
    with pytest.raises(LexisError, match=message):
        inverse_probability_weights(lx, lexis.poisson(lx, formula, **START, **options))


@pytest.mark.parametrize("where", ["t == 0", "t > 0"])
def test_a_missing_covariate(design, model, where):
    rows = LX.data
    row = rows.query(f"lex_state == 'Untreated' and {where}").index[5]
    lx = LX.assign(severe=rows["severe"].mask(rows.index == row))
    with pytest.warns(LexisWarning):
        fit = model(lx, "severe", **START)
    with pytest.raises(LexisError, match=rf"'severe'.* 1 record \(id {rows['lex_id'][row]}\)"):
        design(lx, fit)


def test_covariates_are_not_needed_after_the_start(design):
    lx = LX.assign(severe=LX["severe"].where(LX["lex_state"] == "Untreated"))
    pd.testing.assert_series_equal(design(lx, FIT)["weight"], design(LX, FIT)["weight"])


def starting_at(times):
    people = pd.DataFrame({"start": times, "exit": 4, "dead": np.arange(len(times)) % 2})
    return lexis.Lexis(people, exit={"t": "exit"}, exit_state="dead").cut("start", "Drug")


@pytest.mark.filterwarnings("ignore:.*no events:lexis.LexisWarning")
def test_a_rate_of_zero(design):
    lx = starting_at([1.5, 2, 3, None, None])
    fit = lexis.poisson(lx, "band(t, [0, 0.5])", to_state="Drug")
    with pytest.raises(LexisError, match=r"is 0 where somebody does \(id 1\)"):
        design(starting_at([0.2, 2, 3, None, None]), fit)
    with pytest.warns(LexisWarning, match="rate of treatment is 0 within the grace period of 2"):
        clone_censor_weight(lx, fit, {"early": 2})
    with pytest.warns(LexisWarning, match="is 0 while that of numerator is not"):
        inverse_probability_weights(lx, fit, numerator=lexis.poisson(lx, "1", to_state="Drug"))


@pytest.mark.parametrize("grace", [0, -1, np.nan, np.inf, 1e-13, "soon", True, [1, 2]])
def test_a_bad_grace_period(grace):
    with pytest.raises(LexisError, match=r"strategies\['early'\]"):
        clone_censor_weight(LX, FIT, {"early": grace})


def test_other_bad_arguments(design):
    for cap in (0, -1, 0.99, "high"):
        with pytest.raises(LexisError, match="cap"):
            design(LX, FIT, cap=cap)
    for strategies in ({}, [None, 1], 1):
        with pytest.raises(LexisError, match="strategies must be"):
            clone_censor_weight(LX, FIT, strategies)
    with pytest.raises(LexisError, match="names={'weight': 'weight_2'}"):
        design(LX.assign(weight=70), FIT)
    assert design(LX.assign(weight=70), FIT, names={"weight": "w"}).sampling_weights == "w"


def test_those_treated_at_entry():
    lx = starting_at([0, 0.5, 2, 3, None])
    fit = lexis.poisson(lx, "1", to_state="Drug")
    with pytest.raises(LexisError, match=r"at or before entry.*\(id 1\)") as refusal:
        clone(lx, fit)
    remedy = {"Treated": "lex_state == 'Drug'"}
    assert f"lx.exclude({remedy})" in str(refusal.value)
    assert clone(lx.exclude(remedy), fit)["person"].unique().tolist() == [2, 3, 4, 5]
    with pytest.warns(LexisWarning, match=r"before follow-up, or in a gap \(id 1\)"):
        inverse_probability_weights(lx, fit, numerator=fit)
    assert inverse_probability_weights(lx, fit)["person"].unique().tolist() == [2, 3, 4, 5]


def test_a_few_heavy_persons_are_named_and_not_capped(design):
    """Nearly all who are frail start at once, but person 1 never does."""
    rng = np.random.default_rng(0)
    frail = np.arange(300) < 100
    starts = rng.exponential(np.where(frail, 0.6, 2))
    starts[0] = np.nan
    lx = starting_at(starts)
    lx = lx.assign(frail=frail[lx["lex_id"] - 1])
    fit = lexis.poisson(lx, "frail", to_state="Drug")
    with pytest.warns(LexisWarning, match=r"a few persons decide the answer \(ids? 1\b"):
        weighted = design(lx, fit)
    highest = 4 * fit.rate({"frail": True})["estimate"].item()
    assert np.log(weighted["weight"].max()) == pytest.approx(highest, abs=0.026)
    assert design(lx, fit, cap=8)["weight"].max() == 8


def test_too_many_copies_are_refused_before_any_work(monkeypatch, free_gigabytes):
    free_gigabytes(1)
    monkeypatch.setattr(clones, "running_steps", None)
    strategies = {f"within {k}": 1 + k / 1000 for k in range(1000)}
    with pytest.raises(LexisError, match=r"1000 strategies would make about [\d,]+ records"):
        clone_censor_weight(LX, FIT, strategies)
