"""Terms with a pole of each person's own, by levels of panels and by listing every pair."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.models.cox import levels, panels, risk_table, solve


@cache
def cohort(n=500, seed=0):
    rng = np.random.default_rng(seed)
    death = rng.exponential(6, n)
    people = pd.DataFrame({"id": np.arange(n), "age": rng.uniform(50, 60, n), "dead": death < 8})
    people["years"] = np.ceil(np.minimum(death, 8) * 150) / 150  # some ties
    people = people.assign(sex=rng.choice(["F", "M"], n), z=rng.normal(size=n))
    people = people.assign(family=people["id"] // 7, w=rng.uniform(1, 3, n))
    lx = lexis.Lexis(
        people, entry={"t": 0, "age": "age"}, duration="years", exit_state="dead", id="id"
    )
    who = rng.integers(0, n, 2 * n)
    bought = pd.DataFrame({"id": who, "day": rng.uniform(0, 6, len(who)), "dose": 365.0})
    bought["amount"] = rng.choice([100.0, 700.0], len(who))
    return lx.add_exposure(
        bought, "drug", id="id", start="day", scale="t", amount="amount", dose="dose"
    )


@pytest.fixture
def both_ways(monkeypatch):
    monkeypatch.setattr(risk_table, "_WORTH_A_PANEL", 0.2)
    monkeypatch.setattr(risk_table, "_KEPT_TO_JUDGED", 30)
    monkeypatch.setattr(levels, "_LEVEL_COST", 0.0)

    def fit(formula, **options):
        monkeypatch.setattr(panels, "MANY_PAIRS", np.inf)
        exact = lexis.cox(cohort(), formula, **options)
        monkeypatch.setattr(panels, "MANY_PAIRS", 0)
        monkeypatch.setattr(panels, "_MOST_PIECES_A_RECORD", 5)
        found = lexis.cox(cohort(), formula, **options)
        assert_allclose((found.params - exact.params) / exact.bse, 0, atol=1e-6)
        assert_allclose(found.bse, exact.bse, rtol=1e-6)
        assert found.llf == pytest.approx(exact.llf, abs=1e-5)
        return found, exact

    return fit


def depth(fit):
    return max(len(plan.verdicts.by_level) for plan in fit._table.plans if plan.is_panel)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("np.log1p(drug_total) + z", {"scale": "t", "robust": True}),
        ("ns(drug_total, df=3) + sex", {"scale": "t", "ties": "breslow"}),
        ("sqrt(drug_time) + z:log(t)", {"scale": "t", "sampling_weights": "w"}),
        ("fp(drug_total, [0, 0.5], shift=1)", {"scale": "age", "strata": "sex"}),
        ("ns(np.log1p(drug_total), df=2)", {"scale": "t"}),
        ("sex:log(t) + z:sqrt(t) + I(age**2):z", {"scale": "age", "cluster": "family"}),
        ("I((t > 1) * (t < 1.3) * log(t + 2)) + z:log(t)", {"scale": "age"}),
        ("z:log(t) + re(family, dist='gamma')", {"scale": "age"}),
    ],
)
def test_levels_give_the_exact_fit(formula, options, both_ways):
    assert depth(both_ways(formula, **options)[0]) > 2


@pytest.mark.parametrize("cluster", ["lex_id", "family"])
def test_all_that_a_fit_with_levels_gives(cluster, both_ways):
    fit, exact = both_ways("z + sex:log(t)", scale="age", cluster=cluster)
    start = {"z": 1, "sex": "M", "t": 0.5, "age": 53}
    assert depth(fit) > 2
    for ask in (
        lambda f: f.residuals("dfbeta"),
        lambda f: f.residuals("martingale"),
        lambda f: f.check_ph(),
        lambda f: f.baseline([52, 57, 63])[["estimate", "se"]],
        lambda f: f.cumulative(start, [1, 7])[["estimate", "se"]],
        lambda f: pickle.loads(pickle.dumps(f)).cumulative(start, [1, 7])["se"],
    ):
        assert_allclose(ask(fit), ask(exact), rtol=1e-5, atol=1e-7)


def test_a_pole_costs_rows_by_the_logarithm_of_the_event_times():
    def rows_a_person(n):
        fit = lexis.cox(cohort(n), "z:log(t)", scale="age")
        return sum(len(sums.block.weights) for sums in fit._table.sums(np.zeros(1))) / n

    assert rows_a_person(8000) < 1.6 * rows_a_person(2000)


def test_a_climb_that_leaves_its_panels_behind_gets_new_ones(both_ways, monkeypatch):
    found, evaluate = [], risk_table.RiskTable.evaluate

    def noting(table, beta):
        reached = evaluate(table, beta)
        found.append((table.has_panels, np.isfinite(reached.loglik)))
        return reached

    monkeypatch.setattr(risk_table.RiskTable, "evaluate", noting)
    monkeypatch.setattr(solve, "_pilot", lambda table, _: (np.zeros(3), np.zeros(3)))
    assert both_ways("ns(drug_total, knots=[0, 50, 100, 200])", scale="t")[0]._table.has_panels
    assert (True, False) in found and len(found) < 80
