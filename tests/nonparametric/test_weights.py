"""Weighted curves and tests against R, against copied data, and against derivatives."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.core.chunks import single_threaded_blas
from tests.nonparametric.studies import RANDOM, follow, records, study
from tests.nonparametric.test_jackknife import plain_estimate
from tests.support import r_answers, register, small

TIMES = [1.5, 2.55, 4.05]
ANALYSES = {
    "kaplan_meier": partial(lexis.kaplan_meier, by="g", times=TIMES),
    "robust kaplan_meier": partial(lexis.kaplan_meier, times=TIMES, robust=True),
    "nelson_aalen": partial(lexis.nelson_aalen, times=TIMES),
    "aalen_johansen": partial(lexis.aalen_johansen, times=TIMES),
    "length_of_stay": partial(lexis.length_of_stay, horizon=TIMES, origin=0.5),
    "mean_count": partial(lexis.mean_count, to_state="Ill", times=TIMES),
    "quantiles": partial(lexis.quantiles, q=[0.1, 0.25]),
    "follow-up": partial(lexis.quantiles, reverse=True),
    "logrank": partial(lexis.logrank, by="g"),
    "robust logrank": partial(lexis.logrank, by="g", robust=True),
    "gray_test": partial(lexis.gray_test, by="g", to_state="Dead"),
    "ghosh_lin_test": partial(lexis.ghosh_lin_test, by="g", to_state="Ill"),
}
each_analysis = pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)


def weighed(name="late_and_mixed"):
    frame = study(name)[0]
    return frame.assign(w=0.3 + frame["id"] % 7 / 3 + np.floor(frame["t0"]) % 3 / 2)


def assert_same(result, expected):
    if isinstance(result, pd.DataFrame):
        pd.testing.assert_frame_equal(result, expected, rtol=1e-10, atol=1e-12)
    else:
        assert result.df == expected.df
        assert_allclose(result.statistic, expected.statistic, rtol=1e-10)


def complex_steps(frame):
    """(persons, records) weights, whose imaginary parts give derivatives by person."""
    own = np.equal.outer(np.unique(frame["id"]), frame["id"].to_numpy())
    return frame["w"].to_numpy() * (1 + 1e-30j * own)


@pytest.mark.parametrize("name", [*RANDOM, "pbc3"])
def test_against_survfit_and_the_robust_score_test(name):
    r = r_answers("weighted_curves")["curves"][name]
    frame = weighed(name)
    lx = follow(name, frame.assign(half=frame["id"] % 2))
    for key, curve in [
        ("survival", lexis.kaplan_meier),
        ("rate", partial(lexis.nelson_aalen, pool=True)),
        ("occupancy", lexis.aalen_johansen),
    ]:
        found = curve(lx, times=r["times"], sampling_weights="w")
        assert_allclose(found["estimate"], r[key], atol=1e-11, rtol=0, err_msg=key)
        assert_allclose(found["se"], r[f"{key}_se"], atol=1e-11, rtol=0, err_msg=key)
    if "mixed" not in name:  # see weighted_curves.R
        fixed = lexis.aalen_johansen(
            lx, times=r["times"], sampling_weights=0.3 + lx["lex_id"] % 7 / 3
        )
        assert_allclose(fixed["se"], r["fixed_se"], atol=1e-11, rtol=0)
    for key, strata in [("logrank", None), ("stratified", "half")]:
        test = lexis.logrank(lx, "g", strata=strata, sampling_weights="w")
        assert_allclose(test.statistic, r[key], rtol=1e-10)


@pytest.mark.parametrize("measure", ["occupancy", "length_of_stay", "mean_count"])
def test_errors_are_derivatives_by_each_persons_weight(measure):
    frame, states = weighed(), study("late_and_mixed")[1]
    lx, options = follow("late_and_mixed", frame), {"sampling_weights": "w"}
    with single_threaded_blas:
        weights = complex_steps(frame)
        plain = np.array([plain_estimate(frame, states, weights, measure, t) for t in TIMES]).T
    if measure == "mean_count":
        curve = lexis.mean_count(lx, to_state="Ill", times=TIMES, variance="jackknife", **options)
    elif measure == "occupancy":
        curve = lexis.aalen_johansen(lx, times=TIMES, **options).query("state == 'Ill'")
    else:
        curve = lexis.length_of_stay(lx, TIMES, **options).query("state == 'Ill'")
    assert_allclose(curve["estimate"], plain[0].real, rtol=1e-12)
    assert_allclose(curve["se"], np.linalg.norm(plain.imag * 1e30, axis=0), rtol=1e-12)


def plain_tallies(frame, *kinds):
    """For each event time, (persons, groups) sums: those at risk, and the events of each kind."""
    weights, member = complex_steps(frame), np.equal.outer(frame["g"].to_numpy(), range(3))
    t0, t1, to = (frame[name].to_numpy() for name in ("t0", "t1", "to"))
    for t in np.unique(t1[to != "none"]):
        marks = [(t0 < t) & (t <= t1), *((t1 == t) & np.isin(to, kind) for kind in kinds)]
        yield [weights[:, mark] @ member[mark] for mark in marks]


def chi_squared(scores):
    score, influence = scores[0, 1:].real, scores[:, 1:].imag * 1e30
    return score @ np.linalg.solve(influence.T @ influence, score)


def test_grays_variance_is_that_of_the_derivatives_of_its_score():
    frame = weighed()
    alive, risk, scores = 1, 0, 0
    for size, events, others in plain_tallies(frame, ["Dead"], ["Gone"]):
        exposed = size * (1 - risk) / np.where(size == 0, 1, alive)
        scores += events - exposed * (events.sum(axis=1) / exposed.sum(axis=1))[:, None]
        size = np.where(size == 0, 1, size)
        alive, risk = alive * (1 - (events + others) / size), risk + alive * events / size
    test = lexis.gray_test(
        follow("late_and_mixed", frame), "g", to_state="Dead", sampling_weights="w"
    )
    assert_allclose(test.statistic, chi_squared(scores), rtol=1e-10)


def test_ghosh_and_lins_variance_is_that_of_the_derivatives_of_the_mean_counts():
    frame = weighed()
    alive, scores = 1, 0
    for size, events, deaths in plain_tallies(frame, ["Ill"], ["Dead", "Gone"]):
        fixed, size = size.real, np.where(size == 0, 1, size)
        step = alive * events / size
        scores += fixed * (step - ((fixed * step).sum(axis=1) / fixed.sum(axis=1))[:, None])
        alive = alive * (1 - deaths / size)
    test = lexis.ghosh_lin_test(
        follow("late_and_mixed", frame), "g", to_state="Ill", sampling_weights="w"
    )
    assert_allclose(test.statistic, chi_squared(scores), rtol=1e-10)


def test_the_martingale_error_of_a_weighted_mean_count_by_algebra():
    """One of weight 1 dies at 1; of those of weights 2 and 3, the first has an event at 2."""
    frame = records(
        [1, 2, 2, 3], [0, 0, 2, 0], [1, 2, 3, 3], "Well", ["Dead", "Recurrence", "none", "none"], 0
    )
    lx, w = follow("bladder1", frame), np.array([1, 2, 3])
    curve = lexis.mean_count(lx, to_state="Recurrence", times=3, sampling_weights=[1, 2, 2, 3])
    mean = 5 / 6 * 2 / 5
    of_event = 5 / 6 * np.array([0, 1 - 2 / 5, -2 / 5]) / 5
    of_death = -mean * (np.array([1, 0, 0]) - 1 / 6) / 6
    assert_allclose(curve["estimate"], mean)
    assert_allclose(curve["se"], np.linalg.norm(w * (of_event + of_death)))


@pytest.mark.filterwarnings("ignore:.*after a gap")
@pytest.mark.parametrize("changing", [False, True])
@each_analysis
def test_frequency_weights_count_copies(analysis, changing):
    frame = study("late_and_mixed")[0]
    copies = (frame["id"] + changing * np.floor(frame["t0"]).astype(int)) % 4
    copied = frame.loc[frame.index.repeat(copies)]
    copied = copied.assign(id=10 * copied["id"] + copied.groupby(level=0).cumcount())
    result = analysis(follow("late_and_mixed", frame.assign(w=copies)), frequency_weights="w")
    assert_same(result, analysis(follow("late_and_mixed", copied.reset_index(drop=True))))


@each_analysis
def test_neither_the_unit_of_the_weights_nor_a_split_matters(analysis):
    lx = follow("late_and_mixed", weighed())
    expected = analysis(lx, sampling_weights="w")
    for unit in (1e-200, 1e200):
        assert_same(analysis(lx, sampling_weights=lx["w"].to_numpy() * unit), expected)
    assert_same(analysis(lx.split(t=[0.7, 2, 3.1]), sampling_weights="w"), expected)


@pytest.mark.parametrize(
    "name", ["robust kaplan_meier", "aalen_johansen", "mean_count", "robust logrank"]
)
def test_equal_sampling_weights_are_no_copies(name):
    lx = follow("late_and_mixed").assign(w=5)
    assert_same(ANALYSES[name](lx, sampling_weights="w"), ANALYSES[name](lx))


def test_weights_that_change_at_a_split_are_kept():
    lx = small([(0, 1, 1), (0, 3, 1), (0, 4, 0)]).split(t=[2])
    curve = lexis.kaplan_meier(lx, times=[1, 3], sampling_weights=[1, 1, 3, 2, 1])
    assert_allclose(curve["estimate"], [3 / 4, 3 / 4 * 1 / 4])
    assert curve["at_risk"].tolist() == [3, 2]


def test_a_weighted_curve_reaches_exactly_zero():
    rng = np.random.default_rng(1)
    lx = small([(0, 1, 1), (0.5, 1, 0), (1.5, 3, 0)] * 9 + [(0, 2, 0), (0, 5, 1)] * 20)
    for _ in range(5):
        curve = lexis.kaplan_meier(lx, times=[9], sampling_weights=rng.lognormal(0, 3, len(lx)))
        assert curve[["estimate", "se", "lower"]].to_numpy().tolist() == [[0, 0, 0]]


def test_a_register_from_dates_after_a_cut_a_split_and_a_window():
    lx = register().window(age=(60, 85))
    lx = lx.assign(w=1 + pd.factorize(lx["lex_id"])[0] % 3 / 2)
    options = {"scale": "age", "times": [70, 80], "sampling_weights": "w"}
    split = lx.split(age=[65, 75])
    assert_same(lexis.aalen_johansen(split, **options), lexis.aalen_johansen(lx, **options))


@each_analysis
def test_bad_weights_are_refused(analysis):
    lx = follow("plain").assign(w=1.5, zero=0)
    for bad in (-1, np.nan, np.inf):
        with pytest.raises(lexis.LexisError, match=r"'bad'.*id 3"):
            analysis(lx.assign(bad=np.where(lx["lex_id"] == 3, bad, 1)), sampling_weights="bad")
    with pytest.raises(lexis.LexisError, match="not both"):
        analysis(lx, frequency_weights="w", sampling_weights="w")
    with pytest.raises(lexis.LexisError, match="weights is 0 in every record"):
        analysis(lx, frequency_weights="zero")


@pytest.mark.parametrize("name", ["kaplan_meier", "nelson_aalen", "quantiles", "logrank"])
def test_a_weighted_sample_has_no_model_based_errors(name):
    with pytest.raises(lexis.LexisError, match="robust=False takes weights as counts"):
        ANALYSES[name](follow("plain").assign(w=2), sampling_weights="w", robust=False)


def test_too_many_copies_are_refused():
    with pytest.raises(lexis.LexisError, match="too many to count"):
        lexis.kaplan_meier(follow("plain").assign(w=1e30), frequency_weights="w")
