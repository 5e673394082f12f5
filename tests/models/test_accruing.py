"""Accruing columns in tables and both likelihoods, against a day-by-day expansion."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError
from lexis.models.cox import panels, risk_table
from tests.exposure_histories import day_by_day, exposed, exposed_from_dates, histories, later

PEOPLE, ROWS = histories(200, 4)
DAYS, LX = day_by_day(PEOPLE, ROWS), exposed(PEOPLE, ROWS)
BREAKS = {"x_total": [0, 10, 22.5, 40], "x_time": [5, 20], "x_off": [3, 10.5], "x_since": [15]}
KNOTS = [0, 10, 22.5, 70]


def cut_days(breaks):
    """Each day's parts between crossings: the day's row, and where each begins and ends."""
    end, parts = later(DAYS, 1.0), [np.zeros(len(DAYS)), np.ones(len(DAYS))]
    for name, points in breaks.items():
        parts += [
            ((p - DAYS[name]) / (end[name] - DAYS[name])).fillna(0).clip(0, 1) for p in points
        ]
    parts = np.sort(np.column_stack(parts), axis=1)
    day, k = np.nonzero(np.diff(parts) > 1e-12)
    return DAYS.iloc[day].reset_index(drop=True), parts[day, k], parts[day, k + 1]


def left_edge(values, points):
    edges = np.append(-np.inf, points)[np.searchsorted(points, values, side="right")]
    return np.where(values.isna(), np.nan, edges)


@pytest.mark.parametrize("names", [["x_total"], ["x_off", "t"], list(BREAKS)])
def test_tables_cut_at_the_moment_of_crossing(names):
    breaks = {name: BREAKS.get(name, [30.5, 60]) for name in names}
    days, begin, end = cut_days(breaks)
    middle = later(days, (begin + end) / 2)
    cells = pd.DataFrame({name: left_edge(middle[name], at) for name, at in breaks.items()})
    cells = cells.assign(events=days["event"] & (end > 1 - 1e-9), person_time=end - begin)
    expected = cells.groupby(names, dropna=False).sum().reset_index()
    for table in (
        lexis.tabulate(LX, split=breaks),
        lexis.tabulate(LX.split(breaks), by=names),
        lexis.tabulate(LX.split(t=3.3), split=breaks),
    ):
        np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-11)
    rates = pd.DataFrame({"t": [0, 45, 200], "rate": 0.01})
    smr = lexis.smr(LX, lexis.ReferenceRates(rates, per=dt.timedelta(1), unit="days"), split=breaks)
    np.testing.assert_allclose(smr["expected"], expected["person_time"] * 0.01, rtol=1e-11)


def columns_of(rows):
    rows = rows.fillna(0.0)
    total = rows["x_total"].to_numpy()
    return {
        "np.log1p(x_total) + z:x_time": [np.log1p(total), rows["z"] * rows["x_time"]],
        f"ns(x_total, knots={KNOTS}) + np.nan_to_num(x_since)": [
            *np.asarray(lexis.ns(total, knots=KNOTS)).T,
            rows["x_since"],
        ],
        "I(x_total >= 10) + np.nan_to_num(x_off) + I(x_total / 10):t": [
            total >= 10,
            rows["x_off"],
            total / 10 * rows["t"],
        ],
        "band(x_total, [10, 22.5])": [(total >= 10) & (total < 22.5), total >= 22.5],
    }


def maximum(evaluate, size):
    """Newton's method. Gives the estimates and their errors."""
    beta = np.zeros(size)
    for _ in range(12):
        score, information = evaluate(beta)
        beta = beta + np.linalg.solve(information, score)
    return beta, np.sqrt(np.diag(np.linalg.inv(information)))


def design(formula, rows):
    return np.column_stack(columns_of(rows)[formula]).astype(float)


def coefficients(fit):
    return pd.DataFrame({"estimate": fit.params, "se": fit.bse})


def assert_same(fit, beta, se, rtol):
    ours = coefficients(fit).iloc[-len(beta) :]
    np.testing.assert_allclose(np.sort(ours["estimate"]), np.sort(beta), rtol=rtol)
    np.testing.assert_allclose(np.sort(ours["se"]), np.sort(se), rtol=rtol)


FORMULAS = list(columns_of(DAYS))
JUST_BEFORE = 1 - 1e-11


@pytest.mark.parametrize("formula", FORMULAS)
def test_exact_poisson_agrees_with_the_expansion(formula):
    days, begin, end = cut_days({"x_total": KNOTS})
    place, weight = np.polynomial.legendre.leggauss(8)
    nodes = pd.concat([later(days, begin + (end - begin) * (p + 1) / 2) for p in place])
    time = np.concatenate([(end - begin) * w / 2 for w in weight])
    x, events = design(formula, nodes), design(formula, later(DAYS[DAYS["event"]], JUST_BEFORE))

    def profiled(beta):
        mu = time * np.exp(x @ beta)
        mean = mu @ x / mu.sum()
        spread = (x.T * mu) @ x / mu.sum() - np.outer(mean, mean)
        return events.sum(axis=0) - len(events) * mean, len(events) * spread

    beta, se = maximum(profiled, x.shape[1])
    if formula.startswith("band"):
        formula = f"band(t, []) + {formula}"
    for lx in (LX, LX.split(t=7.7, x_total=6)):
        assert_same(lexis.poisson(lx, formula, at="exact"), beta, se, 1e-6)


@pytest.mark.parametrize("formula", FORMULAS)
def test_cox_agrees_with_the_expansion(formula, monkeypatch):
    days = DAYS[DAYS["t"].isin(DAYS["t"][DAYS["event"]])]
    x, event = design(formula, later(days, JUST_BEFORE)), days["event"].to_numpy()
    sets = pd.get_dummies(days["t"]).to_numpy(float).T

    def breslow(beta):
        risk, deaths = np.exp(x @ beta), sets @ event
        mean = (sets * risk) @ x / (sets @ risk)[:, None]
        expected = risk * ((deaths / (sets @ risk)) @ sets)
        information = (x.T * expected) @ x - (mean.T * deaths) @ mean
        return (event - expected) @ x, information

    beta, se = maximum(breslow, x.shape[1])
    for lx in (LX, LX.split(t=7.7, x_total=6)):
        assert_same(lexis.cox(lx, formula, ties="breslow"), beta, se, 1e-6)
    monkeypatch.setattr(panels, "has_many_pairs", lambda _: True)
    monkeypatch.setattr(risk_table, "has_many_pairs", lambda _: True)
    monkeypatch.setattr(risk_table, "_WORTH_A_PANEL", 0.11)
    assert_same(lexis.cox(LX, formula, ties="breslow"), beta, se, 1e-6)


def test_reading_at_starts_agrees_with_a_table_of_the_days():
    formula = "np.log1p(x_total) + x_time"
    table = lexis.poisson(DAYS.assign(n=DAYS["event"] * 1, y=1), formula, events="n", exposure="y")
    fit = lexis.poisson(LX, formula, split={"t": 1}, at="start")
    pd.testing.assert_frame_equal(coefficients(fit), coefficients(table), rtol=1e-8)
    asked, held = (
        lexis.poisson(lx, formula, split=split, at="start")
        for lx, split in ((LX, {"x_total": 4}), (LX.split(x_total=4), None))
    )
    pd.testing.assert_frame_equal(coefficients(asked), coefficients(held), rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_dates_and_the_unit_of_dose_change_nothing(unit):
    dated = exposed_from_dates(PEOPLE, ROWS, unit)
    tables = [
        lexis.tabulate(lx, split={"x_total": [10 * k, 20 * k]})
        for lx, k in ((LX, 1), (dated, unit))
    ]
    assert tables[0]["events"].tolist() == tables[1]["events"].tolist()
    np.testing.assert_allclose(tables[0]["person_time"], tables[1]["person_time"] * 365.25)
    for term in (
        "band(x_total, [10 * {0}, 20 * {0}])",
        "I(x_total > 10 * {0})",
        "I(x_total / {0} >= 10.5)",
        "band(x_total / {0}, [10, 20])",
    ):
        for model, lead in ((lexis.cox, ""), (lexis.poisson, "band(t, []) + ")):
            one, other = (
                coefficients(model(lx, lead + term.format(k)))["estimate"].iloc[-1]
                for lx, k in ((LX, 1), (dated, unit))
            )
            assert one == pytest.approx(other, rel=1e-6), (term, model)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_split_changes_no_penalised_fit_and_effects_take_plain_values(model):
    one, other = (model(lx, "s(x_total) + x") for lx in (LX, LX.split(t=9.9)))
    pd.testing.assert_frame_equal(
        one.effect("x_total", [10, 40], 0), other.effect("x_total", [10, 40], 0), rtol=1e-5
    )
    fit = model(LX, "x_total")
    ratio = fit.ratio({"x_total": 30}, {"x_total": 10})["estimate"].item()
    assert np.log(ratio) == pytest.approx(20 * coefficients(fit)["estimate"]["x_total"])
    with pytest.raises(LexisError, match="'x_total', which accrues"):
        fit.survival({"x_total": 0, "t": 0}, [10])
    with pytest.raises(LexisError, match="'x_total', which accrues"):
        lexis.MultiState({(False, True): fit})
    with pytest.raises(LexisError, match="'x_total', which accrues"):
        lexis.g_formula(model(LX, "z + x_total"), PEOPLE.assign(t=0), {"z": [0, 1]}, [10])


def test_tables_take_weights():
    once, twice = (
        lexis.tabulate(LX.assign(w=w), split={"x_total": 10}, frequency_weights="w") for w in (1, 2)
    )
    sampled = lexis.tabulate(LX.assign(w=2.0), split={"x_total": 10}, sampling_weights="w")
    for table in (twice, sampled):
        np.testing.assert_allclose(table["person_time"], 2 * once["person_time"])
        np.testing.assert_allclose(table["events"], 2 * once["events"])


def test_risk_sets_hold_the_values_at_the_event():
    sets = lexis.risk_sets(LX)
    found = DAYS.set_index(["lex_id", "t"], drop=False).loc[
        list(zip(sets["lex_id"], sets["time"].astype(int) - 1, strict=True))
    ]
    names = list(BREAKS)
    np.testing.assert_allclose(sets[names], later(found, 1.0)[names], atol=1e-9)


def test_partitions_give_the_same():
    dd = pytest.importorskip("dask.dataframe")
    cohort = lexis.Partitioned(
        dd.from_pandas(PEOPLE, npartitions=2),
        lambda rows: exposed(rows, ROWS[ROWS["id"].isin(rows["id"])]),
    )
    for work in (
        lambda lx: lexis.tabulate(lx, split={"x_total": 10}),
        lambda lx: coefficients(lexis.poisson(lx, "x_total")),
    ):
        pd.testing.assert_frame_equal(work(cohort), work(LX), rtol=1e-6)


def test_what_cannot_follow_an_accruing_column_says_so():
    with pytest.raises(LexisError, match="accrues"):
        lexis.tabulate(LX, by="x_total")
    with pytest.raises(LexisError, match="accrues"):
        lexis.cox(LX, "z", strata="x_total")
    with pytest.raises(LexisError, match="Add x_ever"):
        lexis.cox(LX, "band(x_off, [10])")
    lexis.cox(LX, "x_ever + band(x_off, [10])")
