"""Harrell's concordance, against survival::concordance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.cox.cohorts import designed, pbc
from tests.support import follow, r_answers, reference_data, small


def values(fit):
    return fit.concordance().loc[0, ["estimate", "se"]].to_numpy()


def assert_as_in_r(fit, name):
    assert_allclose(values(fit), r_answers("designs")["concordance"][name], rtol=1e-10)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("late", "x + z", {}),
        ("strata", "x + z", {"strata": "g"}),
        ("offset", "x + z + offset(o)", {}),
        ("weights", "x + z", {"sampling_weights": "w"}),
        ("copies", "x + z", {"frequency_weights": "w"}),
        ("clusters", "x + z", {"strata": "g", "frequency_weights": "w", "cluster": "home"}),
        ("bands", "z + x:band(t, [0, 8])", {}),
    ],
)
def test_ties_and_late_entry(name, formula, options, split):
    lx = follow(designed())
    assert_as_in_r(
        lexis.cox(lx.split(t=2.5) if split else lx, formula, ties="breslow", **options), name
    )


def test_trials():
    assert_as_in_r(lexis.cox(pbc(), "tment + log2(bili)", ties="breslow"), "pbc")
    assert_as_in_r(
        lexis.cox(pbc(), "tment + log2(bili)", strata="unit", ties="breslow"), "pbc_strata"
    )
    bmt = lexis.Lexis(reference_data("bmt"), exit={"t": "timedeath"}, exit_state="death")
    assert_as_in_r(lexis.cox(bmt, "bmonly + all + age", ties="breslow"), "bmt")
    assert_as_in_r(lexis.cox(bmt, "bmonly + all", cluster="team", ties="breslow"), "bmt_teams")


def test_frequencies_that_fall_along_follow_up_are_copies_who_leave():
    people = designed().query("t0 < 8")
    lx = follow(people).split(t=[8])
    weighted = lexis.cox(lx, "x + z", frequency_weights=np.where(lx.data["t"] < 8, 2, 1))
    leavers = people.assign(t1=people.t1.clip(upper=8), event=people.event * (people.t1 <= 8))
    copies = follow(pd.concat([people, leavers], ignore_index=True))
    assert_allclose(values(weighted), values(lexis.cox(copies, "x + z")))


def test_the_extremes():
    lx = small([(0, 1, 1), (0, 2, 1), (0, 3, 0)], x=[3, 2, 1])
    for formula, expected in {"1": 0.5, "offset(x)": 1.0, "offset(-x)": 0.0}.items():
        assert_allclose(lexis.cox(lx, formula).concordance(), [[expected, 0, expected, expected]])
    with pytest.raises(lexis.LexisError, match="no concordance"):
        lexis.cox(lx, "1", strata="x").concordance()


def test_three_clusters_give_wide_limits():
    few, plain = (
        lexis.cox(follow(designed()), "x", cluster="g", small_sample=own).concordance()
        for own in (True, False)
    )
    widths = [(frame["upper"] - frame["lower"]).item() for frame in (few, plain)]
    assert_allclose(widths[0] / widths[1], np.sqrt(3 / 2) * 4.303 / 1.96, rtol=0.1)


def test_what_has_none_says_so():
    lx = follow(designed())
    with pytest.raises(lexis.LexisError, match=r"does not take 'log\(t\)'"):
        lexis.cox(lx, "x + x:log(t)").concordance()
    for fit in (lexis.poisson(lx, "x"), lexis.clogit(designed(), "x", case="event", strata="g")):
        assert not hasattr(fit, "concordance")
