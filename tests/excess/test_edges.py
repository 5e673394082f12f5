import numpy as np
import pandas as pd
import pytest

import lexis
from tests.support import reference_data

US = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})


def test_a_faint_excess_stays_finite_beside_a_group_without_any():
    people = reference_data("steno2", parse_dates=["doBth", "doBase", "doEnd", "doDth"])
    people["sex"] = people["sex"].map({"F": "female", "M": "male"})
    people["doDth"] = people["doDth"].where(people["doDth"] <= people["doEnd"])
    lx = lexis.Lexis.from_dates(
        people, birth="doBth", entry="doBase", exit="doEnd", events={"Dead": "doDth"}
    ).split(followup=[0, 1, 2, 3, 5, 10, 30])
    coarse = US.assign(age=np.minimum(US["age"] // 5 * 5, 85), period=US["period"] // 5 * 5)
    rates = lexis.ReferenceRates(
        coarse.groupby(["sex", "age", "period"])[["rate"]].mean(), outside="nearest"
    )
    with pytest.warns(lexis.LexisWarning):
        fit = lexis.poisson(lx, "C(followup) + allo", excess=rates)
    excess = fit.rate({"followup": 5, "allo": "Conv"})["estimate"].item()
    cell = lx.query("allo == 'Conv'").window(followup=(5, 10)).add_rates(rates).data
    population = cell.loc[cell["lex_next"] == "Dead", "expected_rate"]
    assert 0 < excess < 1e-3
    assert (1 / (population + excess)).sum() == pytest.approx(cell["lex_dur"].sum(), rel=1e-6)


def test_a_table_for_days_is_refused_where_time_runs_in_years():
    dates = pd.to_datetime(US["period"].astype(str) + "-01-01")
    rates = lexis.ReferenceRates(US.assign(age=US["age"] * 365.25, period=dates), per=365.25)
    woman = {"sex": "female", "age": 70 * 365.25, "period": pd.Timestamp("1980-01-01")}
    with pytest.raises(lexis.LexisError, match="is for time in days"):
        lexis.expected_survival(rates, woman, 3652.5)


def test_there_is_no_relative_survival_before_anybody_is_at_risk():
    people = pd.DataFrame({"t0": 2, "t1": [3, 4, 5], "dead": [1, 0, 0]})
    lx = lexis.Lexis(people, entry={"t": "t0"}, exit={"t": "t1"}, exit_state="dead")
    with pytest.warns(lexis.LexisWarning, match="Nobody is at risk before 2"):
        found = lexis.relative_survival(lx, pd.DataFrame({"rate": [0.1]}), times=[1, 2, 4])
    assert found["estimate"].tolist() == pytest.approx(
        [np.nan, 1, np.exp(0.2) * 2 / 3], nan_ok=True
    )
