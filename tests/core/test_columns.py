"""Tables that cannot be used as they are get the call that makes them usable."""

import pickle
import re

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pytest

import lexis
from lexis import LexisError

ROWS = pd.DataFrame({"age": [1.0, 2.0]})
Relation = type("DuckDBPyRelation", (), {"__module__": "_duckdb"})


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (dd.from_pandas(ROWS, 1), ".compute()"),
        (pl.from_pandas(ROWS).lazy(), ".collect()"),
        (Relation(), ".df()"),
    ],
    ids=["dask", "polars", "duckdb"],
)
def test_a_lazy_table_is_refused_with_the_call_that_computes_it(lung, table, remedy):
    fit = lexis.poisson(lung, "age")
    for call in (
        lambda: lexis.Lexis(table, exit={"t": "age"}, exit_state="age"),
        lambda: lexis.poisson(table, "age"),
        lambda: lexis.tabulate(table),
        lambda: lexis.smr(lung, table),
        lambda: lexis.age_period_cohort(table),
        lambda: lexis.ReferenceRates(table),
        lambda: lexis.g_formula(fit, lung, table, [100]),
        lambda: lung.add_covariates(table, id="age", time="age"),
        lambda: fit.rate(table),
        lambda: lexis.plot.curve(table, "age"),
    ):
        with pytest.raises(LexisError, match=re.escape(remedy)):
            call()
    with pytest.raises(LexisError, match="expected=lexis.ReferenceRates"):
        lexis.poisson(lung, "age", expected=table)


def test_polars_without_pyarrow(monkeypatch):
    def to_pandas(self):
        raise ModuleNotFoundError("No module named 'pyarrow'")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", to_pandas)
    with pytest.raises(LexisError, match="pip install pyarrow"):
        lexis.Lexis(pl.DataFrame({"a": [1.0]}), exit={"t": "a"}, exit_state="a")


def test_an_error_keeps_its_problem_and_remedy_in_a_pickle():
    error = pickle.loads(pickle.dumps(LexisError("It is wrong.", "Mend it.")))
    assert (error.problem, error.remedy) == ("It is wrong.", "Mend it.")
    assert str(error) == "It is wrong. Mend it."
