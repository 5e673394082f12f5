"""Random effects: a block of their own beside plain columns, algebra, and a known truth."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.fitting.penalised import groups
from lexis.formula import coding

COLUMNS = ["estimate", "se"]


def recurrences(persons, variance, seed=0, dist="gamma"):
    """Events at the rate 0.5 exp(0.4 x) times a frailty, for three years."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, persons)
    frailty = np.exp(rng.normal(0, np.sqrt(variance), persons))
    if dist == "gamma" and variance:
        frailty = rng.gamma(1 / variance, variance, persons)
    counts = rng.poisson(1.5 * np.exp(0.4 * x) * frailty)
    person = np.repeat(np.arange(persons), counts + 1)
    is_event = np.append(person[1:] == person[:-1], False)
    times = np.where(is_event, rng.uniform(0, 3, len(person)), 3.0)
    rows = pd.DataFrame({"id": person, "stop": times[np.lexsort((times, person))], "x": x[person]})
    rows["start"] = rows.groupby("id")["stop"].shift(fill_value=0)
    return lexis.Lexis(
        rows.assign(
            end=np.where(is_event, "Event", "Alive"),
            site=person % 7,
            z=rng.normal(size=persons)[person],
        ),
        entry={"t": "start"},
        exit={"t": "stop"},
        exit_state="end",
        entry_state="Alive",
        recurrent="Event",
        id="id",
    )


def test_a_gamma_frailty_on_counts_is_the_negative_binomial_model():
    lx = recurrences(500, 0.6)
    counts = (lx["lex_next"] == "Event").groupby(lx["lex_id"]).sum().to_numpy()
    x = lx.data.groupby("lex_id")["x"].first().to_numpy()

    def loss(p):
        mean, size = 3 * np.exp(p[0] + p[1] * x), np.exp(-p[2])
        return -scipy.stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    best = scipy.optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", tol=1e-10).x
    fit, variance = lexis.poisson(lx, "x + re(lex_id, 'gamma', 'penalised')"), np.exp(best[2])
    assert_allclose(
        [*fit.params, fit.smooths()["variance"].item()], [*best[:2], variance], rtol=2e-4
    )
    mean = 3 * np.exp(best[0] + best[1] * x)
    design = np.column_stack([1 + 0 * x, x])
    information = design.T * (mean * (1 + variance * counts) / (1 + variance * mean) ** 2) @ design
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-3)
    posterior = (1 + variance * counts) / (1 + variance * mean)
    assert_allclose(fit.random_effects()["estimate"], posterior, rtol=1e-3)


FITS = {
    "poisson": lambda lx, group="lex_id", **o: lexis.poisson(
        lx, f"band(t, [1, 2]) + x + s(z, k=4) + re({group}, method='penalised')", **o
    ),
    "cox": lambda lx, group="lex_id", **o: lexis.cox(
        lx, f"x + z:t + re({group}, method='penalised')", **o
    ),
}


@pytest.mark.parametrize("few", [1000, 0], ids=["few groups", "many groups"])
@pytest.mark.parametrize("fit", FITS.values(), ids=list(FITS))
def test_a_block_gives_what_columns_give(fit, few, monkeypatch):
    lx = recurrences(80, 0.5, dist="normal")
    monkeypatch.setattr(groups, "_FEW_GROUPS", few)
    block = fit(lx)
    monkeypatch.setattr(coding, "MOST_GROUPS_AS_COLUMNS", 1000)
    columns = fit(lx)
    assert len(columns.params) == len(block.params) + 80
    assert_allclose(block.params, columns.params[block.params.index], atol=1e-4)
    assert_allclose(
        block.cov_params(),
        columns.cov_params().loc[block.params.index, block.params.index],
        rtol=1e-3,
        atol=1e-6,
    )
    assert block.aic == pytest.approx(columns.aic, abs=0.02)
    new = {"x": 1, "z": 0.3, "t": 0.5}
    own, other = new | {"lex_id": [3, 8, 8]}, new | {"lex_id": 3, "x": 0}
    for ask in (
        lambda f: f.random_effects(),
        lambda f: f.cumulative(new, [0.3, 2]),
        lambda f: f.cumulative(own, [0.3, 2]),
        lambda f: f.ratio(own, other),
        lambda f: f.ratio(own, new),
        lambda f: getattr(f, "difference", f.ratio)(own, other),
        lambda f: lexis.MultiState({("A", "B"): f}).occupancy(own, 1),
    ):
        # Among many groups, the correlation of about -1 / groups between two is left out.
        assert_allclose(ask(block)[COLUMNS], ask(columns)[COLUMNS], rtol=2e-3 if few else 1 / 80)


@pytest.mark.parametrize("fit", FITS.values(), ids=list(FITS))
def test_a_block_gives_the_sandwich_that_columns_give(fit, monkeypatch):
    lx = recurrences(140, 0.5, dist="normal")
    lx = lx.assign(w=1.5 + lx["lex_id"] % 2, pair=lx["lex_id"] // 2, four=lx["lex_id"] // 4)
    # Groups large enough for these weights would only make the algebra slower to check.
    monkeypatch.setattr("lexis.fitting.set_up.refuse_weighted_effects", lambda *_: None)
    block = fit(lx, "pair", sampling_weights="w", cluster="four", small_sample=False)
    monkeypatch.setattr(coding, "MOST_GROUPS_AS_COLUMNS", 1000)
    columns = fit(lx, "pair", sampling_weights="w", cluster="four", small_sample=False)
    assert len(columns.params) >= len(block.params) + 70
    assert_allclose(block.ratios("x"), columns.ratios("x"), rtol=1e-4)


def test_pooling_the_event_times_hardly_moves_the_errors(monkeypatch):
    lx, found = recurrences(300, 0.8), []
    for pools in (32, 1000):
        monkeypatch.setattr(groups, "_POOLS", (pools, pools))
        found.append(lexis.cox(lx.query("t > 0.3 or lex_id % 2 == 0"), "x + re(lex_id, 'gamma')"))
    assert_allclose(*(fit.ratios() for fit in found), rtol=1e-4)
    assert_allclose(
        *(fit.cumulative({"x": 0, "t": 0}, [0.5, 3])[COLUMNS] for fit in found), rtol=2e-3
    )


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_the_truth_is_found_among_many_persons(model):
    fit = model(recurrences(8000, 0.5), "x + re(lex_id, dist='gamma')")
    assert fit.smooths()["variance"].item() == pytest.approx(0.5, abs=0.05)
    assert abs(fit.params["x"] - 0.4) < 3 * fit.bse["x"]
    assert "conditional on re(lex_id, dist='gamma')" in fit.summary()


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
@pytest.mark.parametrize(
    "term", ["re(site)", "re(site, 'gamma')", "re(lex_id)", "re(lex_id, 'gamma')"]
)
def test_a_variance_of_zero_is_reached_quietly(model, term):
    rows = pd.DataFrame({"t": np.tile([1, 2, 2.5], 70), "dead": np.tile([1, 1, 0], 70)})
    rows = rows.assign(site=np.arange(210) // 30, x=np.arange(210) % 2)
    lx = lexis.Lexis(rows, exit={"t": "t"}, exit_state="dead")
    term = term.replace("lex_id", "(lex_id - 1) // 3")
    fit, plain = model(lx, f"x + {term}"), model(lx, "x")
    assert fit.smooths().iloc[0][["variance", "pvalue"]].tolist() == [0, 1]
    assert_allclose(fit.ratios(), plain.ratios(), rtol=1e-5)
    assert fit.aic == pytest.approx(plain.aic, abs=1e-3)


@pytest.mark.parametrize("term", ["re(site)", "re(site, 'gamma')"])
def test_a_prediction_for_an_effect_of_zero_says_so(term):
    fit = lexis.poisson(recurrences(200, 0.5), f"x + {term}")
    assert fit.rate({"x": 0})["site"].item() == "all (averaged)"
    rate = fit.rate(typical := {"x": 0, "site": "none (effect 0)"})
    assert rate["estimate"].item() == pytest.approx(np.exp(fit.params["Intercept"]))
    assert rate["se"].item() == pytest.approx(rate["estimate"].item() * fit.bse["Intercept"])
    assert fit.contrast({"Intercept": 1})["se"].item() == pytest.approx(fit.bse["Intercept"])
    assert (
        "an effect of 0 of 'site'"
        in lexis.MultiState({("A", "B"): fit}).occupancy(typical, 1)["left_out"][0]
    )
    with pytest.raises(LexisError, match="level 99"):
        fit.rate({"x": 0, "site": 99})
    with pytest.raises(LexisError, match="smooths"):
        fit.wald("site")


def test_two_levels_of_groups_and_a_random_slope():
    lx = recurrences(4000, 0.3, dist="normal")
    fit = lexis.poisson(lx, "x + z + re(site) + re(lex_id) + re(site):z")
    assert fit.smooths().index.tolist() == ["re(site)", "re(site):z", "re(lex_id)"]
    assert fit.smooths()["variance"].tolist() == pytest.approx([0, 0, 0.3], abs=0.05)
    assert fit.random_effects()["term"].value_counts().to_dict() == {
        "re(lex_id)": 4000,
        "re(site)": 7,
        "re(site):z": 7,
    }
