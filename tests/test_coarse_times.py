"""Times in whole years: the default fits and curves are those of the continuous times."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers

pytestmark = pytest.mark.filterwarnings("ignore:Nobody was at risk")
COLUMNS = ["estimate", "se"]


def yearly(n, rival=0.0, seed=0):
    """Rates of 0.3 and 0.6, beside a `rival` cause, followed for five years."""
    rng, x = np.random.default_rng(seed), np.arange(n) % 2
    rate = 0.3 * (1 + x)
    time = np.ceil(rng.exponential(1 / (rate + rival)))
    cause = np.where(rng.random(n) < rate / (rate + rival), "Ill", "Dead")
    frame = pd.DataFrame({"x": x, "t": time.clip(max=5), "z": rng.normal(size=n)})
    return frame.assign(end=np.where(time > 5, "Well", cause), w=rng.integers(1, 4, n))


def follow(frame):
    return lexis.Lexis(frame, exit={"years": "t"}, exit_state="end", entry_state="Well")


def causes(lx, formula, **options):
    return [lexis.cox(lx, formula, to_state=to, **options) for to in ("Ill", "Dead")]


def beside_aalen_johansen(model, lx, **options):
    found = model.occupancy({}, [1, 2, 5])
    both = found.merge(lexis.aalen_johansen(lx, times=[1, 2, 5], **options), on=["time", "state"])
    assert len(both) == len(found)
    return (both[[name + side for name in COLUMNS]].to_numpy() for side in ("_x", "_y"))


@pytest.fixture(scope="module")
def large():
    return follow(yearly(40_000))


def test_cox(large):
    fit = lexis.cox(large, "x")
    assert "Efron ties" in fit.summary()
    assert fit.ratios()["estimate"].item() == pytest.approx(2, abs=0.06)
    assert fit.survival({"x": 1}, 2)["estimate"].item() == pytest.approx(0.301, abs=0.008)
    breslow = lexis.cox(large, "x", ties="breslow")
    assert breslow.ratios()["estimate"].item() == pytest.approx(1.72, abs=0.03)


def test_fine_gray(large):
    fit = lexis.fine_gray(large, "x", to_state="Ill")
    assert "Efron" in fit.summary()
    assert fit.ratios()["estimate"].item() == pytest.approx(2, abs=0.06)
    risk = fit.cumulative_incidence({"x": 1}, 2)["estimate"].item()
    assert 1 - risk == pytest.approx(0.301, abs=0.008)
    with pytest.raises(lexis.LexisError, match="ties"):
        lexis.fine_gray(large, "x", to_state="Ill", ties="exact")


def test_a_cox_fit_in_a_multistate_model(large):
    def well(formula, start, **options):
        model = lexis.MultiState(lexis.cox(large, formula, ties="breslow"), **options)
        return model.occupancy(start, 2, states="Well")["estimate"].item()

    assert well("1", {}) == pytest.approx(0.426, abs=0.005)
    assert well("1", {}, jumps="exponential") == pytest.approx(0.499, abs=0.005)
    model = lexis.MultiState(lexis.cox(large, "x"))
    found = model.occupancy({"x": [0, 1]}, 2, states="Well")["estimate"]
    assert_allclose(found, np.exp([-0.6, -1.2]), atol=0.008)


@pytest.mark.parametrize("method", ["solve", "simulate"])
def test_causes_that_tie_give_each_profile_its_own_risks(method):
    model = lexis.MultiState(causes(follow(yearly(60_000, rival=0.3)), "x"))
    found = model.occupancy({"x": [0, 1]}, 2, method=method, n=50_000, seed=1)
    for x, rate in enumerate([0.3, 0.6]):
        gone = -np.expm1(-2 * (rate + 0.3)) / (rate + 0.3)
        truth = {"Well": np.exp(-2 * (rate + 0.3)), "Ill": rate * gone, "Dead": 0.3 * gone}
        own = found[found["x"] == x]
        assert_allclose(own["estimate"], [truth[state] for state in own["state"]], atol=0.008)


@pytest.mark.parametrize("name", ["all", "uncensored"])
def test_fine_gray_is_finegray_with_coxph(name):
    frame, theirs = lexis.datasets.load("mgus2"), r_answers("efron")[name]
    frame["end"] = np.where(frame["pstat"] == 1, 1, 2 * frame["death"])
    frame = frame if name == "all" else frame.query("end != 0")
    lx = lexis.Lexis(
        frame, exit={"t": np.ceil(frame["ptime"] / 12)}, exit_state="end", entry_state=0
    )
    fit = lexis.fine_gray(lx, "age + sex", to_state=1, censoring=[])
    order = ["age", "sex[T.M]"]
    assert_allclose(fit.params[order], theirs["coef"], rtol=1e-8)
    if name == "uncensored":  # R takes the censoring weights as known
        assert_allclose(fit.bse[order], theirs["se"], rtol=1e-8)
    risks = fit.cumulative_incidence({"age": 70, "sex": "F"}, [2, 10])["estimate"]
    assert_allclose(risks, theirs["risk"], rtol=1e-8)


@pytest.mark.parametrize("strata", [None, "x"])
def test_fine_gray_without_a_rival_is_cox_with_its_sandwich(strata):
    lx, new = follow(yearly(300)), {"x": 1, "z": 0.5}
    fit = lexis.fine_gray(lx, "z", to_state="Ill", strata=strata)
    cox = lexis.cox(lx, "z", strata=strata, cluster="lex_id")
    assert_allclose(fit.ratios(), cox.ratios(), rtol=1e-8)
    risk, survival = fit.cumulative_incidence(new, [1, 3]), cox.survival(new, [1, 3])
    assert_allclose(1 - risk["estimate"], survival["estimate"], rtol=1e-8)
    assert_allclose(risk["se"], survival["se"], rtol=1e-8)


def test_fine_gray_takes_tied_copies_one_by_one():
    frame = yearly(200, rival=0.2)
    copies = follow(frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True))
    fit = lexis.fine_gray(follow(frame), "x + z", to_state="Ill", frequency_weights="w")
    assert_allclose(fit.ratios(), lexis.fine_gray(copies, "x + z", to_state="Ill").ratios())
    with pytest.raises(lexis.LexisError, match="Use ties='breslow'"):
        lexis.fine_gray(follow(frame), "x", to_state="Ill", frequency_weights=frame["w"] * 10**7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("stacked", [False, True])
def test_empty_fits_give_aalen_johansen_with_its_errors(ties, stacked):
    lx = follow(yearly(500, rival=0.3))
    fits = (
        [lexis.cox(lx, "1", strata="lex_to", ties=ties)] if stacked else causes(lx, "1", ties=ties)
    )
    found, expected = beside_aalen_johansen(lexis.MultiState(fits), lx)
    assert_allclose(found[:, 0], expected[:, 0], atol=1e-12)
    assert_allclose(found[:, 1], expected[:, 1], rtol=0.02)  # the shares are all but uncorrelated
    assert_allclose(found[::3, 1], expected[::3, 1], rtol=1e-9)  # Greenwood's, for the first state


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_their_sandwich_errors_with_sampling_weights(ties):
    lx, options = follow(yearly(2000, rival=0.3)), {"sampling_weights": "w"}
    model = lexis.MultiState(causes(lx, "1", ties=ties, **options))
    found, expected = beside_aalen_johansen(model, lx, **options)
    assert_allclose(found[:, 0], expected[:, 0], atol=1e-12)
    assert_allclose(found[:, 1], expected[:, 1], rtol=0.05)


def test_everybody_leaves_in_the_end():
    frame = yearly(300, rival=0.3)
    lx = follow(frame.assign(end=frame["end"].replace("Well", "Dead")))
    found, expected = beside_aalen_johansen(lexis.MultiState(causes(lx, "1")), lx)
    assert_allclose(found[:, 0], expected[:, 0], atol=1e-12)
    assert_allclose(found[-2:, 1], expected[-2:, 1], rtol=0.02)


def test_the_jumps_follow_the_coefficients():
    """The error of a curve beyond that at known coefficients, against offsets moved by hand."""
    lx, start = follow(yearly(400, rival=0.3)), {"z": 2.0}
    fit = lexis.cox(lx, "z", to_state="Ill")

    def ill(own):
        return (
            lexis.MultiState({("Well", "Ill"): own, ("Well", "Dead"): 0.3})
            .occupancy(start, 3, states="Ill")
            .iloc[0]
        )

    low, known, high = (
        ill(lexis.cox(lx, f"offset({fit.params['z'] + step} * z)", to_state="Ill"))
        for step in (-1e-5, 0, 1e-5)
    )
    slope = (high["estimate"] - low["estimate"]) / 2e-5
    assert ill(fit)["se"] == pytest.approx(np.hypot(known["se"], slope * fit.bse["z"]), rel=1e-6)


@pytest.mark.parametrize("formula", ["x + z", "z + x:log(years)"])
def test_one_exit_gives_the_product_limit_curve(formula):
    fit, start = lexis.cox(follow(yearly(300)), formula), {"x": 1, "z": 0.5}
    found = lexis.MultiState(fit).occupancy(start, [1, 4], states="Well")["estimate"]
    expected = fit.survival(start, [1, 4], method="kalbfleisch-prentice")["estimate"]
    assert_allclose(found, expected)


def test_simulated_pickled_and_standardised_alike():
    lx = follow(yearly(1000, rival=0.3))
    fits = causes(lx, "1", strata="x")
    model, start = lexis.MultiState(fits), {"x": [0, 1]}
    solved = model.occupancy(start, 2)
    simulated = model.occupancy(start, 2, method="simulate", n=40_000, seed=1)
    assert_allclose(simulated["estimate"], solved["estimate"], atol=0.008)
    assert_allclose(simulated["se"], solved["se"], rtol=0.1)
    stored = lexis.MultiState(pickle.loads(pickle.dumps(fits))), pickle.loads(pickle.dumps(model))
    for other in stored:
        pd.testing.assert_frame_equal(other.occupancy(start, 2), solved)
    risks = lexis.g_formula(model, lx, {"x": [0, 1]}, times=2, states="Ill")
    expected = lexis.aalen_johansen(lx, by="x", times=2).query("state == 'Ill'")
    assert_allclose(risks["estimate"][:2], expected["estimate"], rtol=1e-9)
    assert_allclose(risks["se"][:2], expected["se"], rtol=0.03)  # 60% leave at one time
