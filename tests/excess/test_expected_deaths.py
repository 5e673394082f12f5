"""The population's deaths in an excess fit's table and deviance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import lexis
from tests.population.registers import follow, localised_colon_cancer, patients, us_rates
from tests.support import reference_data

COLUMNS = {"events": "deaths", "exposure": "years", "excess": "population"}


def expected(fit):
    return fit.table()["Expected"].str.replace(",", "").replace("", None).dropna().astype(float)


def dickmans_table():
    """As Stata's strs makes it: a year's rate is that at the age and year in which it begins."""
    data, rows = localised_colon_cancer(), []
    life_table = reference_data("finland_popmort").set_index(["sex", "year", "age"])["prob"]
    for fot in range(5):
        own = data[data["months"] / 12 > fot]
        time, year = own["months"] / 12 - fot, own["dx"].dt.year
        cells = pd.MultiIndex.from_arrays([own["sex"], year + fot, (own["age"] + fot).clip(0, 99)])
        years = time.clip(upper=1)
        rows.append(
            own[["sex"]].assign(
                fot=fot,
                late=year >= 1985,
                group=np.searchsorted([45, 60, 75], own["age"], side="right"),
                deaths=own["dead"] * (time <= 1),
                years=years,
                others=-np.log(life_table[cells].to_numpy()) * years,
            )
        )
    table = pd.concat(rows).groupby(["fot", "sex", "late", "group"], as_index=False).sum()
    return table.assign(population=table["others"] / table["years"], fot_end=table["fot"] + 1)


def test_the_deviance_of_finnish_colon_cancer_is_as_published():
    """P. Dickman, "Modelling excess mortality using Poisson regression" (2019)."""
    table = dickmans_table()
    fit = lexis.poisson(table, "band(fot) + C(sex) + late + C(group)", **COLUMNS)
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert own.deviance == pytest.approx(131.4342128, abs=5e-5)
        assert own.df_resid == 70
    assert_allclose(fit.ratios("group")["estimate"], [0.8642841, 1.071568, 1.436319], atol=2e-6)
    assert_allclose(expected(fit)["sex"], table.groupby("sex")["others"].sum(), atol=0.5)
    within = lexis.poisson(table, "band(fot) * C(sex)", **COLUMNS).table()
    assert within.index.unique("Variable")[4] == "sex (fot: 4\N{EN DASH}5)"


def test_the_deviance_of_weighted_records_is_the_sum_over_them():
    lx = follow(patients(200, 1).assign(n=lambda d: 1 + d.index % 2)).add_rates(
        us_rates(), name="p"
    )
    fit = lexis.poisson(lx, "sex", excess="p", frequency_weights="n")
    data = lx.data
    deaths = (data["lex_next"] != data["lex_state"]).astype(float)
    mean = data["lex_dur"] * (data["p"] + fit.rate(data[["sex"]])["estimate"].to_numpy())
    assert fit.deviance == pytest.approx(
        2 * data["n"] @ (xlogy(deaths, deaths / mean) - deaths + mean)
    )
    with pytest.raises(lexis.LexisError, match="unweighted table"):
        _ = fit.df_resid


def test_a_table_has_the_expected_deaths_of_smr():
    frame = patients(600, 2).assign(n=lambda d: 1 + d.index % 2)
    lx = follow(frame).window(fot=(0, 5))
    options = {"split": {"fot": 2}, "frequency_weights": "n"}
    truth = lexis.smr(lx, us_rates(), by="sex", **options).sort_values(["fot", "sex"])["expected"]
    fit = lexis.poisson(lx, "band(fot) * sex", excess=us_rates(), **options)
    rated = lexis.poisson(
        lx.add_rates(us_rates(), name="p"), "band(fot) * sex", excess="p", **options
    )
    for own in (pickle.loads(pickle.dumps(fit)), fit, rated):
        assert_allclose(expected(own), truth, atol=0.05)
    assert len(pickle.dumps(fit)) < frame.memory_usage().sum()


def test_partitions_have_them_too():
    dd = pytest.importorskip("dask.dataframe")
    frame = patients(300, 3).rename_axis("id").reset_index()
    parts = lexis.Partitioned(dd.from_pandas(frame, npartitions=2), with_ids)
    tables = (lexis.poisson(lx, "sex", excess=us_rates()).table() for lx in (parts, follow(frame)))
    pd.testing.assert_frame_equal(*tables)


def with_ids(frame):
    entry = {"fot": 0, "age": "age", "period": "period"}
    exits = {"exit": {"fot": "time"}, "exit_state": "dead"}
    return lexis.Lexis(frame, entry=entry, entry_state=0, id="id", **exits)


def test_rows_without_person_time_add_no_degrees_of_freedom():
    table = {"deaths": [5, 9, 7, 0], "years": [10, 12, 20, 0], "population": 0.1}
    assert lexis.poisson(pd.DataFrame(table), "1", **COLUMNS).df_resid == 2
