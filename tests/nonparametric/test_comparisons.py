"""The tests of groups: algebra, size and power by simulation, and bad input."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from tests.nonparametric.studies import follow, records, recurrent_events, study
from tests.support import recurrent, small

TESTS = [lexis.logrank, lexis.gray_test, lexis.ghosh_lin_test]


def rejections(test, cohort, runs):
    rng = np.random.default_rng(2)
    return np.mean([test(cohort(rng), "g").pvalue < 0.05 for _ in range(runs)])


def assert_nominal(share, runs):
    assert abs(share - 0.05) < 3 * np.sqrt(0.05 * 0.95 / runs)


ghosh_lin = partial(lexis.ghosh_lin_test, to_state="Recurrence")


def test_ghosh_lin_has_its_size_under_frailty_where_the_usual_logrank_does_not():
    cohort = partial(recurrent_events, n=200, late=True)
    assert_nominal(rejections(ghosh_lin, cohort, 300), 300)
    assert (
        rejections(partial(lexis.logrank, to_state="Recurrence", robust=False), cohort, 100) > 0.1
    )


def test_ghosh_lin_has_power():
    assert rejections(ghosh_lin, partial(recurrent_events, n=200, rates=(1, 1.6)), 100) > 0.8


def test_ghosh_lin_is_the_weighted_difference_of_mean_counts_over_its_jackknife_error():
    frame = study("bladder1")[0].query("t1 > t0 and g != 'pyridoxine'")
    t0, t1, to, g = (frame[name].to_numpy() for name in ("t0", "t1", "to", "g"))
    grid = np.unique(t1)
    at_risk, ends = np.less.outer(t0, grid) & np.greater_equal.outer(t1, grid), t1[:, None] == grid
    sizes = np.array([at_risk[g == name].sum(axis=0) for name in ("placebo", "thiotepa")])
    weights = 1 + 1e-30j * np.equal.outer(np.unique(frame["id"]), frame["id"].to_numpy())

    def steps(name):
        size = (weights * (g == name)) @ at_risk + 1e-200
        rate, mortality = (
            (weights * (g == name) * (to == end)) @ ends / size for end in ("Recurrence", "Dead")
        )
        return rate * np.cumprod(np.c_[np.ones(len(size)), 1 - mortality[:, :-1]], axis=1)

    score = (steps("placebo") - steps("thiotepa")) @ (sizes.prod(axis=0) / sizes.sum(axis=0))
    expected = score[0].real ** 2 / ((score.imag * 1e30) ** 2).sum()
    assert ghosh_lin(follow("bladder1", frame), "g").statistic == pytest.approx(expected, rel=1e-9)


def competing_risks(rng, n=400):
    """The same incidence of illness in both groups; but one dies sooner, and enters later."""
    g, ill = np.arange(n) % 2, rng.random(n) < 0.4
    time = rng.exponential(np.where(ill, 1, 2 - g))
    entry = rng.uniform(0, 0.5 + g / 2) * (rng.random(n) < 0.5)
    limit = entry + rng.uniform(0.5, 4, n)
    to = np.where(time > limit, "none", np.where(ill, "Ill", "Dead"))
    return follow("mgus2", records(np.arange(n), entry, np.minimum(time, limit), "Well", to, g))


def test_gray_has_its_size_under_late_entry():
    assert_nominal(rejections(partial(lexis.gray_test, to_state="Ill"), competing_risks, 200), 200)


def test_gray_takes_a_state_that_cannot_lead_to_the_event_as_competing():
    frame = study("plain")[0].groupby("id").head(1)
    onward = frame.query("to == 'Ill'").assign(**{"from": "Ill", "to": "Dead"})
    longer = pd.concat([frame, onward.assign(t0=onward["t1"], t1=onward["t1"] + 1)])
    tests = [lexis.gray_test(follow("plain", f), "g", to_state="Gone") for f in (frame, longer)]
    assert tests[0] == tests[1]


@pytest.mark.parametrize("test", TESTS)
def test_splitting_and_labels_change_nothing(test):
    lx = follow("mgus2")
    changed = lx.split(t=7).assign(g=lambda d: pd.Categorical(d["g"], ["M", "unused", "F"]))
    expected, result = (test(data, "g", to_state="Ill") for data in (lx, changed))
    assert (result.statistic, result.df) == (pytest.approx(expected.statistic), 1)


@pytest.mark.parametrize("test", TESTS)
def test_bad_groups(lung, test):
    with pytest.raises(LexisError, match="at least two groups"):
        test(lung.query("sex == 1"), "sex", to_state="Dead")
    with pytest.warns(LexisWarning, match="Left out 1 record.*1 event.*'ph.ecog' is missing"):
        assert test(lung.query("lex_id != 28"), "ph.ecog", to_state="Dead").df == 2
    with pytest.raises(LexisError, match="never at risk together"):
        test(small([(0, 1, 1), (0, 2, 0), (3, 4, 1), (3, 5, 0)], g=[0, 0, 1, 1]), "g", to_state=1)


@pytest.mark.parametrize("test", TESTS[1:])
def test_risks_and_counts_need_whole_cohorts(lung, test):
    changing = lung.split(tfe=[100]).assign(late=lambda d: d["tfe"] >= 100)
    with pytest.raises(LexisError, match="changes during follow-up.*value at entry"):
        test(changing, "late", to_state="Dead")
    with pytest.raises(LexisError, match="g = 0, everybody at risk at 1 leaves.*window"):
        test(small([(0, 1, 1), (2, 3, 1), (0, 4, 1)], g=[0, 0, 1]), "g", to_state=1)
    with pytest.raises(LexisError, match=r"g = 0, the risk set is empty.*window\(t=\(2, 5\)"):
        test(small([(0, 1, 0), (2, 5, 1), (0, 4, 1)], g=[0, 0, 1]), "g", to_state=1)
    with pytest.raises(LexisError, match="'gap' restarts"):
        test(follow("plain", gap=True), "g", to_state="Dead", scale="gap")


def test_several_events_or_stays_of_a_person_get_a_variance_by_person():
    lx, options = follow("bladder1"), {"by": "g", "to_state": "Recurrence"}
    assert lexis.logrank(lx, **options) == lexis.logrank(lx, robust=True, **options)
    frame = recurrent(1, 80).assign(zero=0.0)
    gaps = lexis.Lexis(
        frame,
        entry={"t": "t0", "gap": "zero"},
        exit={"t": "t1"},
        exit_state="event",
        recurrent=[1],
        id="id",
    )
    found, weighted, plain = (
        lexis.gray_test(gaps, "x", to_state=1, scale="gap", **own).statistic
        for own in ({}, {"sampling_weights": 3}, {"robust": False})
    )
    assert found == pytest.approx(weighted) and found < 0.7 * plain


def test_doubtful_tests_warn():
    with pytest.warns(LexisWarning, match="never at risk, having started in 'Ill'"):
        lexis.gray_test(follow("mixed"), "g", to_state="Ill")
    lx = small([(0, 2, 1), (0, 3, 1), (0, 4, 0), (0, 1, 0)], g=[0, 1, 1, 2])
    with pytest.warns(LexisWarning, match="only 1 degree of freedom"):
        assert lexis.logrank(lx, "g").statistic == pytest.approx(2)
    with pytest.raises(LexisError, match="no events for g = 0.*logrank"):
        lexis.ghosh_lin_test(small([(0, 2, 1), (0, 3, 0), (0, 4, 0)], g=[1, 1, 0]), "g", to_state=1)


def test_a_split_scale_makes_no_strata():
    """Each late entrant's first record would be a stratum of its own."""
    with pytest.raises(LexisError, match="strata has the time scale 't'"):
        lexis.logrank(follow("late").split(t=1), "g", strata="t")
