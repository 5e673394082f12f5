"""The probabilities of death from the disease and from other causes."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning, crude_probabilities
from tests.plot.test_curves import table
from tests.population.registers import (
    YEAR,
    finnish_life_table,
    follow,
    localised_colon_cancer,
    patients,
    us_rates,
)
from tests.support import r_answers

ON = {"scale": "fot"}
NUMBERS = ["estimate", "se", "lower", "upper", "at_risk"]
EDGES, RATES = np.array([0, 61.3, 62.05, 64, 200]), np.array([0.01, 0.04, 0.09, 0.2])
TABLE = pd.DataFrame({"age": EDGES[:-1], "age_end": EDGES[1:], "rate": RATES})


def test_finnish_colon_cancer_is_as_in_relsurv():
    answers = r_answers("crude")
    lx, times = follow(localised_colon_cancer()), np.array(answers["days"]) / YEAR
    found = crude_probabilities(lx, finnish_life_table(), by="sex", times=times, robust=False, **ON)
    for (sex, state), own in found.groupby(["sex", "state"], observed=True):
        theirs = answers["by_sex"][str(sex)][state]
        assert_allclose(own["estimate"], theirs["estimate"], atol=1e-11)
        assert_allclose(own["se"], theirs["se"], rtol=1e-9)


def test_the_states_add_up_to_one_minus_kaplan_meier():
    lx = follow(patients(400, 1))
    found = crude_probabilities(lx, us_rates(), by="sex", **ON)
    assert list(found) == ["time", "state", "sex", *NUMBERS]
    survival = lexis.kaplan_meier(lx, by="sex", **ON)
    total = found.groupby(["sex", "time"]).agg({"estimate": "sum", "at_risk": "first"})
    assert_allclose(total["estimate"], 1 - survival["estimate"], atol=1e-14)
    assert total["at_risk"].tolist() == survival["at_risk"].tolist()


def test_one_rate_by_algebra():
    """Of 100 persons, 40 die at 2 years and the others are followed to 6."""
    frame = pd.DataFrame({"time": np.repeat([2, 6], [40, 60]), "dead": np.repeat([1, 0], [40, 60])})
    lx = follow(frame.assign(age=70, period=2000))
    crude = partial(crude_probabilities, lx, {"age": ["0+"], "rate": [0.05]}, times=[5, 0, 1], **ON)
    found = crude()
    other = 0.05 * (2 + 0.6 * 3)
    assert_allclose(found["estimate"], [0.4 - other, 0, -0.05, other, 0, 0.05], atol=1e-14)
    # Both are linear in the share that dies, which is binomial.
    assert_allclose(found["se"][[0, 3]], np.array([1.15, 0.15]) * np.sqrt(0.4 * 0.6 / 100))
    as_in_r = crude(robust=False)["se"][[0, 3]]
    assert_allclose(as_in_r, np.array([0.6 + 0.09, 0.09]) * np.sqrt(40) / 100)
    assert found["lower"].isna().tolist() == [False, False, True] * 2


def awkward(seed):
    """Tied times, late entry, a gap in some persons' follow-up, and weights that change."""
    rng = np.random.default_rng(seed)
    n, born = 30, rng.uniform(58, 64, 30)
    entry = rng.integers(0, 6, n) * (rng.random(n) < 0.4) / 4
    first = pd.DataFrame({"id": range(n), "t0": entry, "t1": entry + rng.integers(1, 12, n) / 4})
    first["dead"] = (rng.random(n) < 0.5).astype(int)
    later = first[first["dead"] == 0].assign(t0=lambda d: d["t1"] + 0.25 * (d["id"] % 2), t1=4.6)
    later["dead"] = later["id"] % 3 == 0
    frame = pd.concat([first, later], ignore_index=True).astype({"dead": int})
    return frame.assign(age=born[frame["id"]] + frame["t0"], w=rng.uniform(1, 3, len(frame)))


def by_loop(frame, weights, times):
    t0, t1, age, dead = (frame[name].to_numpy() for name in ("t0", "t1", "age", "dead"))
    grid, alive, other, found = np.unique([*t0, *t1, *times]), 1.0, 0.0, []
    for a, b in pairwise(grid):
        w = weights * ((t0 < b) & (b <= t1))
        young, old = (np.clip((age - t0 + t)[:, None], EDGES[:-1], EDGES[1:]) for t in (a, b))
        other += alive * (w @ (old - young) @ RATES) / w.sum()
        alive *= 1 - w @ (dead * (t1 == b)) / w.sum()
        found += [[1 - alive - other, other]] * (b in times)
    return np.array(found).T.ravel()


@pytest.mark.parametrize("weights", [None, "w"])
def test_standard_errors_by_person_are_the_derivatives_of_a_loop(weights):
    frame, times = awkward(1), [1.0, 2.1, 4.0, 4.6]
    entry = {"fot": "t0", "age": "age"}
    lx = lexis.Lexis(
        frame, entry=entry, exit={"fot": "t1"}, exit_state="dead", entry_state=0, id="id"
    )
    found = crude_probabilities(lx, TABLE, times=times, sampling_weights=weights, **ON)
    w = frame["w"].to_numpy() if weights else np.ones(len(frame))
    assert_allclose(found["estimate"], by_loop(frame, w, times), atol=1e-13)
    moved = (w * (1 + 1e-20j * (frame["id"] == k).to_numpy()) for k in range(30))
    influences = [by_loop(frame, own, times).imag * 1e20 for own in moved]
    assert_allclose(found["se"], np.linalg.norm(influences, axis=0), rtol=1e-9)


@pytest.mark.parametrize("robust", [False, True])
def test_splits_order_chunks_and_copies_change_nothing(robust, monkeypatch):
    frame = patients(150, 2).assign(n=lambda d: 1 + d.index % 3)

    def crude(lx, **more):
        found = crude_probabilities(lx, us_rates(), times=[1, 8], robust=robust, **ON, **more)
        return found[NUMBERS]

    copies = crude(follow(frame.loc[frame.index.repeat(frame["n"])].reset_index(drop=True)))
    monkeypatch.setattr("lexis.rates.net_survival._PIECES_AT_ONCE", 500)
    split = follow(frame.sample(frac=1, random_state=1)).split(age=3, fot=2)
    assert_allclose(crude(split, frequency_weights="n"), copies, rtol=1e-9)


def test_days_give_the_same_as_years():
    people = lexis.datasets.register(300, seed=1)
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    years, days = (
        crude_probabilities(
            lexis.Lexis.from_dates(people, unit=unit, **dates),
            us_rates(),
            scale="followup",
            times=pd.Timedelta(days=3000),
        )
        for unit in ("years", "days")
    )
    assert_allclose(years[NUMBERS], days[NUMBERS], rtol=1e-8)


def test_it_is_missing_where_nobody_is_followed_unless_all_have_died():
    frame = pd.DataFrame({"time": [1, 2, 1, 2], "dead": [1, 0, 1, 1], "g": list("aabb")})
    lx = follow(frame.assign(age=60, period=2000))
    with pytest.warns(LexisWarning, match=r"just after 2 in \(g 'a'\), so"):
        found = crude_probabilities(lx, TABLE, by="g", times=3, **ON)
    assert found["estimate"].isna().tolist() == [True, True, False, False]
    assert found["estimate"][2:].sum() == pytest.approx(1)
    with pytest.warns(LexisWarning, match="before 0.5 in the cohort"):
        late = crude_probabilities(lx.window(fot=(0.5, None)), TABLE, times=[0.2, 1], **ON)
    assert late["estimate"].isna().tolist() == [True, False] * 2


def test_bad_input():
    lx = follow(patients(50, 3).assign(state="a"))
    with pytest.raises(LexisError, match="time since an origin"):
        crude_probabilities(lx, us_rates(), scale="age")
    with pytest.raises(LexisError, match="'state' in by= clashes"):
        crude_probabilities(lx, us_rates(), by="state", **ON)
    with pytest.raises(LexisError, match="per="):
        crude_probabilities(lx, TABLE.assign(rate=RATES * 1e5), **ON)


def test_it_is_drawn_as_curves_and_stacked():
    lx = follow(patients(200, 4).query("time > 0.5"))
    found = crude_probabilities(lx, us_rates(), times=np.arange(0, 10, 0.25), **ON)
    assert lexis.plot.stacked(found).get_ylim()[0] == found["estimate"].min() < 0  # no death yet
    found = crude_probabilities(lx, us_rates(), **ON)
    ax = lexis.plot.curve(found, at_risk=[0, 5, 20])
    assert [line.get_label() for line in ax.lines] == ["Excess", "Expected"]
    assert table(ax) == [["", str(len(lx.data)), str((lx["lex_dur"] >= 5).sum()), "0"]]
    ax = lexis.plot.stacked(found)
    assert ax.get_ylabel() == "Crude probability of death"
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1 - lexis.kaplan_meier(lx, **ON)["estimate"].min())


def test_numbers_at_risk_under_relative_survival():
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    lx = lexis.Lexis.from_dates(lexis.datasets.register(500, seed=1), **dates)
    times = [0, 5, 10, 30]
    for own in (lx, lx.window(period=(2000, None))):
        found = lexis.relative_survival(own, us_rates(), scale="followup", method="ederer2")
        counts = lexis.kaplan_meier(own, scale="followup", times=times[:3])["at_risk"]
        assert table(lexis.plot.curve(found, at_risk=times)) == [["", *map(str, counts), "0"]]
    found = lexis.relative_survival(lx, us_rates(), scale="followup", method="ederer2")
    assert table(lexis.plot.curve(found, at_risk=times)) == [["", "500", "453", "349", "0"]]
