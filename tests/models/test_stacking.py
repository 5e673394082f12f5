"""With `lex_to`, time at risk counts for a destination that nobody happened to reach from there."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis

AT_RISK = {"from_state": ["Well", "Ill", "Op"]}
CAUSES = {
    ("Well", "CVD"): 50,
    ("Well", "Cancer"): 4,
    ("Well", "Well"): 946,
    ("Ill", "CVD"): 10,
    ("Ill", "Ill"): 190,
    ("Op", "Op"): 300,
}


def people_of(moves):
    rows = [move for move, n in moves.items() for _ in range(n)]
    people = pd.DataFrame(rows, columns=["first", "last"]).assign(t1=1.0)
    people["x"] = np.arange(len(people)) % 3
    return people


def follow(people, **options):
    return lexis.Lexis(people, exit={"t": "t1"}, entry_state="first", exit_state="last", **options)


def one_year_each(moves):
    return follow(people_of(moves))


def rates(fit, destinations):
    return fit.rate({"lex_to": destinations})["estimate"]


@pytest.mark.parametrize("chosen", [AT_RISK, {}])
def test_every_state_at_risk_counts_for_every_cause(chosen):
    lx = one_year_each(CAUSES)
    for data in (lx, lx.split(t=[0.3])):
        fit = lexis.poisson(data, "lex_to", **chosen)
        assert_allclose(rates(fit, ["CVD", "Cancer"]), [60 / 1500, 4 / 1500])


def test_a_stacked_cox_model_is_the_separate_ones():
    lx = one_year_each(CAUSES)
    both = lexis.cox(lx, "x:C(lex_to)", strata="lex_to", **AT_RISK)
    each = [lexis.cox(lx, "x", to_state=to, **AT_RISK) for to in ("CVD", "Cancer")]
    assert_allclose(both.llf, sum(fit.llf for fit in each))
    assert_allclose(sorted(both.params), sorted(fit.params["x"] for fit in each))


def test_a_multi_state_model_takes_the_pooled_rates():
    model = lexis.MultiState([lexis.poisson(one_year_each(CAUSES), "lex_to", **AT_RISK)])
    found = model.occupancy({"lex_state": "Op"}, 10, states="Cancer")["estimate"]
    assert_allclose(found, 4 / 64 * (1 - np.exp(-640 / 1500)), rtol=1e-5)


def test_a_state_without_destinations_is_accounted_for():
    lx, told = one_year_each(CAUSES), "300 persons, 0 events, person-time 300, in 'Op'"
    with pytest.warns(lexis.LexisWarning, match=told):
        fit = lexis.poisson(lx, "lex_state + lex_to", **AT_RISK)
    assert_allclose(fit.rate({"lex_state": "Well", "lex_to": "Cancer"})["estimate"], 0.004)
    with pytest.warns(lexis.LexisWarning, match=told):
        lexis.cox(lx, "x", strata=["lex_state", "lex_to"], **AT_RISK)
    with pytest.warns(lexis.LexisWarning, match="'Op'.* 300 records there, with person-time 300"):
        assert len(lx.stack()) == 2 * 1000 + 200


@pytest.mark.parametrize("death, expected", [("Dead", 25 / 150), ("Dead ill", 20 / 50)])
def test_illness_and_death_gain_no_impossible_transition(death, expected):
    moves = {("Well", "Ill"): 10, ("Well", "Dead"): 5, ("Well", "Well"): 85}
    lx = one_year_each(moves | {("Ill", death): 20, ("Ill", "Ill"): 30})
    to = list({"Ill", "Dead", death})
    fit = lexis.poisson(lx, "lex_to", from_state=["Well", "Ill"], to_state=to)
    assert_allclose(rates(fit, ["Ill", death]), [10 / 100, expected])
    assert len(lexis.MultiState([fit]).transitions) == 3


def test_partitions_stack_as_the_whole_does():
    dd = pytest.importorskip("dask.dataframe")
    people = people_of(CAUSES).rename_axis("id").reset_index()
    parts = lexis.Partitioned(dd.from_pandas(people, npartitions=5), partial(follow, id="id"))
    fit = lexis.poisson(parts, "lex_to", **AT_RISK)
    assert_allclose(rates(fit, ["CVD", "Cancer"]), [60 / 1500, 4 / 1500])
    with pytest.warns(lexis.LexisWarning, match="300 persons, 0 events, person-time 300, in 'Op'"):
        lexis.poisson(parts, "lex_state + lex_to", **AT_RISK)
