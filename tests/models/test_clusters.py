"""Sandwich errors that rest on one cluster are missing, and sound ones are not."""

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.support import follow, random_cohort

MODELS = [lexis.cox, lexis.poisson]


def cohort(lone_level):
    people = random_cohort(3, n=400)
    lone = people.query("event == 1 and t0 == 0 and 1 < t1 < 2").index[0]
    return follow(people.assign(g=people["g"].mask(people.index == lone, lone_level)))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("level, named", [("d", r"'g\[T.d\]':"), ("Z", r"'g\[T.a\]', 'g")])
def test_a_level_with_one_person(model, level, named):
    with pytest.warns(lexis.LexisWarning, match=f"no standard error for {named}"):
        fit = model(cohort(level), "x + g", cluster="lex_id")
    assert fit.ratios("g").iloc[-1, 1:].isna().all() and fit.ratios("x").notna().all(axis=None)


@pytest.mark.parametrize("model", MODELS)
def test_the_unit_of_sampling_weights_decides_nothing(model):
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    fits = [model(cohort("a"), "x + g", sampling_weights=unit * weights) for unit in (1, 1e-4)]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-6)
    with pytest.warns(lexis.LexisWarning, match="three clusters or fewer"):
        model(cohort("d"), "x + g", sampling_weights=1e-4 * weights)


def landmarks(people):
    sets = [people.query("t1 > @s").assign(t0=s, s=s) for s in (0.0, 0.01, 0.02)]
    return follow(pd.concat(sets).rename_axis("person").reset_index())


def test_persons_who_are_their_own_controls_are_not_few_clusters():
    people = random_cohort(3, n=400)
    fit = lexis.cox(landmarks(people), "x:C(s)", strata="s", cluster="person")
    alone = lexis.cox(follow(people.assign(t0=0.0)), "x", cluster="lex_id")
    np.testing.assert_allclose(fit.bse.iloc[0], alone.bse["x"])
    lone = people.index == people.query("event == 1 and 1 < t1 < 2").index[0]
    with pytest.warns(lexis.LexisWarning, match=r"error for 'lone\[T.True\]':"):
        lexis.cox(
            landmarks(people.assign(lone=lone)), "x:C(s) + lone", strata="s", cluster="person"
        )
