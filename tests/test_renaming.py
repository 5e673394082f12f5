"""A name may ground a refusal, never a reading: other names give the same numbers."""

import numpy as np
import pandas as pd
import pytest

import lexis

SCALES, COLUMNS = (
    ("age", "period", "followup"),
    ("birth", "entry", "exit", "death", "illness", "sex"),
)
STATES = ("Alive", "Ill", "Dead")
# Each role may get the name of another, or one that means nothing.
POOLS = {
    SCALES: ["age", "period", "year", "days", "alder", "x1", "followup"],
    COLUMNS: ["birth", "exit", "entry", "cnsr", "group", "prob", "v1", "v2", "months"],
    STATES: ["Dead", "Alive", "Censored", "Lost", "Total", "Emigrated"],
}
PER_YEAR = {"years": 1, "months": 12, "days": 365.25}


def estimates(name, unit, tmp_path):
    """Tables, fits and curves of one register, with `name[role]` for each role."""
    age, period, followup = (name[scale] for scale in SCALES)
    well, ill, dead = (name[state] for state in STATES)
    people = lexis.datasets.register(500, seed=4)[list(COLUMNS)].rename(columns=name)
    rates = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
    rates, sex, year = rates.rename(columns=name), name["sex"], PER_YEAR[unit]
    lx = lexis.Lexis.from_dates(
        people,
        **{role: name[role] for role in ("birth", "entry", "exit")},
        events={dead: name["death"]},
        entry_state=well,
        scales=(age, period, followup),
        start="1998-01-01",
        unit=unit,
    ).cut(name["illness"], ill, scale=period)
    table = lexis.tabulate(lx, by=sex, split={age: 10 * year, period: 5 * year}, per=year)
    table.to_csv(tmp_path / "table.csv", index=False)
    counts = {"events": "events", "exposure": "person_time"}
    results = [
        table,
        lexis.smr(lx, rates, by=sex),
        lexis.poisson(lx, f"ns({age}, df=2) + {period} + {sex}").ratios(sex),
        lexis.cox(lx, sex, scale=age).ratios(),
        lexis.kaplan_meier(lx, scale=followup, times=[5 * year]),
        lexis.relative_survival(lx, rates, scale=followup, times=[5 * year]),
    ]
    for rows in (table, pd.read_csv(tmp_path / "table.csv")):
        results.append(lexis.standardize(rows, "europe2013", over=age, per=year))
        results.append(lexis.poisson(rows, f"{age} + {sex}", **counts).ratios(sex))
    return np.concatenate([result[["estimate", "se"]].to_numpy() for result in results])


@pytest.mark.parametrize("seed", range(9))
def test_no_name_changes_a_number(seed, tmp_path):
    rng, unit = np.random.default_rng(seed), list(PER_YEAR)[seed % 3]
    own = {role: role for roles in POOLS for role in roles}
    other = {
        role: str(new)
        for roles, pool in POOLS.items()
        for role, new in zip(roles, rng.permutation(pool), strict=False)
    }
    expected = estimates(own, unit, tmp_path)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(expected[-4:-2], expected[-2:], rtol=1e-9)  # through a CSV file
    np.testing.assert_allclose(estimates(other, unit, tmp_path), expected, rtol=1e-9)
