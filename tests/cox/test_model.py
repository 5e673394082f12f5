"""What Cox's model must equal: by algebra, and by other routes to the same likelihood."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lexis
from lexis.models.cox import likelihood, panels, solve
from tests.cox import cohorts
from tests.cox.cohorts import TIES, assert_same_fit
from tests.support import follow, random_cohort, small

IN_TIME = [
    "x + z",
    "x + z + x:log(t)",
    "z + x:band(t, [5, 10])",
    "x + ns(age, df=3)",
    "x + band(age, [55, 65]) + z:band(t, [10])",
]


def test_four_people_by_algebra():
    fit = lexis.cox(cohorts.set_c(), "x")
    assert_allclose(fit.params, -np.log(2) / 2, rtol=1e-12)
    for beta in (0.0, 0.7):
        r = np.exp(beta)
        assert_allclose(fit.loglik([beta]), np.log(r / (2 * r + 1) / (r + 1)))
    r = 2**-0.5
    assert_allclose(fit.baseline([2, 3])["estimate"], np.cumsum([1 / (2 * r + 1), 1 / (r + 1)]))


def test_split_records_keep_the_robust_error():
    fit = lexis.cox(cohorts.set_c().split(t=0.25), "x", cluster="lex_id", small_sample=False)
    assert_allclose([*fit.params, *fit.bse], [-0.346574, 0.973768], atol=5e-7)


@pytest.mark.parametrize(("ties", "expected"), [("breslow", 0.693147), ("efron", 0.852968)])
def test_tied_deaths(ties, expected):
    lx = small([(0, 1, 1)] * 3 + [(0, 2, 0)] * 3, x=[1, 1, 0, 1, 0, 0])
    assert_allclose(lexis.cox(lx, "x", ties=ties).params, expected, atol=5e-7)


@pytest.mark.parametrize("seed", range(3))
def test_equals_the_poisson_factor_model(seed):
    lx = follow(random_cohort(seed))
    cox = lexis.cox(lx, "x + z + g", cluster="lex_id", ties="breslow")
    poisson = lexis.poisson(lx.split(t="all"), "band(t) + x + z + g", cluster="lex_id")
    assert_allclose(poisson.params[cox.params.index], cox.params, rtol=1e-8)
    assert_allclose(poisson.bse[cox.params.index], cox.bse, rtol=1e-8)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("formula", IN_TIME)
def test_splitting_and_chunking_change_nothing(formula, ties, monkeypatch):
    lx, start = cohorts.with_age(cohorts.drawn()), {"x": 1, "z": 1, "g": 2, "t": 2, "age": 50}
    options = {
        "scale": "t",
        "strata": "g",
        "ties": ties,
        "sampling_weights": "w",
        "cluster": "family",
    }
    whole = lexis.cox(lx, formula, **options)
    monkeypatch.setattr(panels, "PAIRS_AT_ONCE", 300)
    monkeypatch.setattr(likelihood, "CHUNK_ROWS", 50)
    cut = lx.split(t=2.5, age=4)
    split = lexis.cox(cut, formula, **options)
    assert_same_fit(split, whole)
    pd.testing.assert_frame_equal(split.survival(start), whole.survival(start), rtol=1e-8)
    pd.testing.assert_frame_equal(split.check_ph("rank"), whole.check_ph("rank"), rtol=1e-7)
    for kind in ("martingale", "dfbeta"):
        by_person = split.residuals(kind).groupby(cut["lex_id"]).sum()
        assert_allclose(by_person, whole.residuals(kind), atol=1e-10)


def test_bands_equal_the_same_steps_at_each_event_time():
    lx = cohorts.with_age(cohorts.drawn())
    banded = lexis.cox(lx, "band(age, [60]) + x:band(t, [10])", scale="t", ties="efron")
    compared = lexis.cox(lx, "I(age > 60) + x:I(t > 10)", scale="t", ties="efron")
    assert banded._table.size < compared._table.size / 5
    assert_same_fit(banded, compared)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("formula", ["x + z", "x + x:log(t)"])
def test_frequency_weights_equal_repeated_rows(formula, ties):
    frame = random_cohort(1).assign(w=np.arange(150) % 4)
    weighted = lexis.cox(follow(frame), formula, frequency_weights="w", ties=ties)
    repeated = lexis.cox(follow(frame.loc[frame.index.repeat(frame["w"])]), formula, ties=ties)
    assert_same_fit(weighted, repeated)
    for method in ("breslow", "kalbfleisch-prentice"):
        curves = (f.survival({"x": 0, "z": 1, "t": 0}, method=method) for f in (weighted, repeated))
        pd.testing.assert_frame_equal(*curves, rtol=1e-9)
    for transform in ("km", "rank"):
        assert_allclose(weighted.check_ph(transform), repeated.check_ph(transform), rtol=1e-8)


def test_order_ids_types_and_units_change_nothing():
    frame = random_cohort(2)
    other = frame.sample(frac=1, random_state=1).convert_dtypes().set_axis([7] * len(frame))
    other = other.assign(
        who=[f"p{k}" for k in range(len(frame))],
        g=pd.Categorical(other["g"], ["c", "unused", "a", "b"]),
        t0=other["t0"] * 365.25 + 1990,
        t1=other["t1"] * 365.25 + 1990,
        x=other["x"] + 1e6,
    )
    options = {"strata": ["g", "z"], "ties": "efron", "cluster": "lex_id"}
    assert_same_fit(
        lexis.cox(follow(other, id="who"), "x", **options),
        lexis.cox(follow(frame), "x", **options),
        1e-8,
    )


def test_at_start_takes_each_records_start():
    split = cohorts.with_age(cohorts.drawn()).split(age=5)
    fit = lexis.cox(split, "x + log(age)", scale="t", at="start")
    plain = lexis.cox(split.assign(frozen=split["age"]), "x + log(frozen)", scale="t")
    assert_same_fit(fit, plain)
    legs = plain.cumulative({"x": 1, "frozen": [52, 55], "t": [0, 3]}, [3, 5])["estimate"]
    assert_allclose(fit.cumulative({"x": 1, "age": 52, "t": 0}, [8])["estimate"], legs[0] + legs[3])


def test_causes_with_separate_and_shared_effects():
    frame = random_cohort(3, 300)
    lx = follow(frame.assign(event=frame["event"] * (1 + frame.index % 2)))
    apart = [lexis.cox(lx, "x", to_state=cause, ties="breslow") for cause in (1, 2)]
    together = lexis.cox(lx, "x:C(lex_to)", strata="lex_to", ties="breslow")
    assert_allclose(together.params, [fit.params["x"] for fit in apart])
    assert_allclose(together.residuals(), apart[0].residuals() + apart[1].residuals(), atol=1e-12)
    start = {"x": 1, "t": 0, "lex_to": 2}
    pd.testing.assert_frame_equal(together.cumulative(start), apart[1].cumulative(start))
    shared = lexis.cox(lx, "x", strata="lex_to", ties="breslow")
    assert_allclose(shared.params, lexis.cox(lx, "x", ties="breslow").params)
    assert lexis.compare(shared, together).df == 1
    with pytest.raises(lexis.LexisError, match="also leave for 1"):
        together.survival(start, [1])


def test_states_as_strata_and_time_since_a_state():
    frame = random_cohort(4, 300)
    lx = follow(
        frame.assign(ill=frame["t0"] + np.where(frame["z"], 0.05, np.nan)),
        states={0: "Well", 1: "Dead"},
    )
    lx = lx.cut("ill", "Ill", scale="t", new_scale="tfi")
    both = lexis.cox(lx, "x:C(lex_state)", scale="t", strata="lex_state")
    alone = lexis.cox(lx, "x", scale="t", from_state="Ill")
    assert_allclose(both.params["x:C(lex_state)[Ill]"], alone.params["x"])
    assert_array_equal(alone.residuals().isna(), lx["lex_state"] != "Ill")

    since = lexis.cox(lx, "x", scale="tfi", from_state="Ill")
    ill = lx.data.query("lex_state == 'Ill'")
    direct = small(
        list(zip(0 * ill["tfi"], ill["lex_dur"], 1 * (ill["lex_next"] == "Dead"), strict=True)),
        x=ill["x"].to_numpy(),
    )
    assert_same_fit(since, lexis.cox(direct, "x"))
    assert_allclose(
        since.survival({"x": 1}, [1])["estimate"],
        lexis.cox(direct, "x").survival({"x": 1}, [1])["estimate"],
    )
    assert_same_fit(lexis.cox(lx, "x", scale="tfi"), since)


def test_sandwich_score_test_of_proportional_hazards():
    """It is the score test of x:t in the larger model, with that model's clustered scores."""
    lx = follow(cohorts.drawn())
    fit = lexis.cox(lx, "x", cluster="family")
    larger, beta = lexis.cox(lx, "x + x:t"), np.array([fit.params["x"], 0.0])
    steps, scores = 1e-5 * np.eye(2), []
    for family in np.unique(lx["family"]):
        moved = (
            lexis.cox(lx, "x + x:t", sampling_weights=1 + h * (lx["family"] == family))
            for h in (1e-4, -1e-4)
        )
        up, down = (other._evaluate(beta).score for other in moved)
        scores.append((up - down) / 2e-4)
    score = np.array([larger.loglik(beta + h) - larger.loglik(beta - h) for h in steps]) / 2e-5
    information = larger._evaluate(beta).information
    efficient = np.array(scores) @ [-information[0, 1] / information[0, 0], 1]
    robust = fit.check_ph("identity", robust=True)["statistic"]
    assert_allclose(robust, score[1] ** 2 / (efficient @ efficient), rtol=1e-5)
    sampled = lexis.cox(lx, "x", cluster="family", sampling_weights=100)
    assert_allclose(sampled.check_ph("identity")["statistic"], robust)


@pytest.mark.parametrize("formula", IN_TIME)
def test_fits_pickle(formula):
    fit = lexis.cox(cohorts.with_age(cohorts.drawn()), formula, scale="t")
    again, start = pickle.loads(pickle.dumps(fit)), {"x": 1, "z": 0, "t": 0, "age": 60}
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.survival(start, [3, 9]), fit.survival(start, [3, 9]))


def test_threads_change_nothing(monkeypatch):
    lx = follow(random_cohort(5, 20_000))
    cold = lexis.cox(lx, "x + z", strata="g", ties="efron")
    monkeypatch.setattr(solve, "_LARGE", 1000)
    monkeypatch.setattr(likelihood, "CHUNK_ROWS", 3000)
    fits = []
    try:
        for threads in (1, 3):
            lexis.set_threads(threads)
            fits.append(lexis.cox(lx, "x + z", strata="g", ties="efron"))
    finally:
        lexis.set_threads(None)
    assert_array_equal(fits[0].params, fits[1].params)
    assert_array_equal(fits[0].cov_params(), fits[1].cov_params())
    assert_same_fit(fits[0], cold, rtol=1e-6)


def test_terms_in_time_never_hold_all_pairs(monkeypatch):
    frame = random_cohort(6, 1500)
    monkeypatch.setattr(panels, "PAIRS_AT_ONCE", 4000)
    monkeypatch.setenv("LEXIS_THREADS", "1")
    fit = lexis.cox(follow(frame.assign(t1=frame["t1"] + frame.index / 1e5)), "x + x:log(t)")
    tracemalloc.start()
    loglik = fit.loglik(fit.params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(loglik, fit.llf)
    assert peak < 8 * fit._table.size / 2


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("C(z) + C(z):log(t)", "z + z:log(t)"),
        ("C(z):band(t, [10])", "z:band(t, [10])"),
        ("C(z):C(g)", "z:C(g)"),
        ("C(z) + C(z):ns(t, df=2)", "z + z:ns(t, df=2)"),
    ],
)
def test_factors_keep_their_reference_beside_the_baselines_own_terms(formula, by_hand):
    lx = follow(cohorts.drawn())
    fit, expected = (lexis.cox(lx, text, strata="g") for text in (formula, by_hand))
    assert_same_fit(fit, expected)
    assert fit.params.index.str.startswith("C(z)[T.1]").all()
    assert_allclose(fit.check_ph(), expected.check_ph())


@pytest.mark.parametrize("unit", [1e-12, 1e6 + 0.1])
def test_the_unit_of_sampling_weights_changes_nothing(unit):
    lx, start = follow(cohorts.drawn()), {"x": 1, "z": 0, "t": 0}
    fit, scaled = (
        lexis.cox(lx, "x + z", sampling_weights=lx["w"] * k, ties="efron") for k in (1, unit)
    )
    assert_allclose(scaled.ratios(), fit.ratios(), rtol=1e-9)
    assert_allclose(scaled.survival(start), fit.survival(start), rtol=1e-9)
    assert_allclose(scaled.tests(), fit.tests(), rtol=1e-9)
    assert_allclose(scaled.check_ph(), fit.check_ph(), rtol=1e-8)
