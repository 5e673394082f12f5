"""Rows of totals, and what becomes of them when the table is handed on."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers, reference_data, register
from tests.tables.cohorts import us_rates

SPLIT = {"age": [50, 60, 70]}


def numbers(table):
    return table.drop(columns=["sex", "age", "age_end", "is_total"], errors="ignore").to_numpy(
        dtype=float
    )


@pytest.mark.parametrize(
    "weighting", [{}, {"frequency_weights": "copies"}, {"sampling_weights": "w"}]
)
@pytest.mark.parametrize("is_smr", [False, True])
def test_each_total_is_the_table_without_that_column(weighting, is_smr):
    lx = register(600)
    lx = lx.assign(copies=1 + lx["treated"], w=lx["bmi"] / 20)

    def table(**options):
        if is_smr:
            return lexis.smr(lx, us_rates(), **options, **weighting)
        return lexis.tabulate(lx, **options, **weighting)

    found = table(by="sex", split=SPLIT, margins=True)
    parts = [table(by="sex", split=SPLIT), table(by="sex"), table(split=SPLIT), table()]
    assert_allclose(numbers(found), np.vstack([numbers(part) for part in parts]), rtol=1e-10)
    assert found["sex"].tolist()[8:] == ["female", "male", *["Total"] * 5]
    assert found["age"].tolist()[8:] == ["Total", "Total", "-inf", "50.0", "60.0", "70.0", "Total"]
    assert_allclose(found["age_end"][8:], [np.nan, np.nan, 50, 60, 70, np.inf, np.nan])
    assert found["is_total"].tolist() == [False] * 8 + [True] * 7


def test_totals_equal_epis_stat_table_and_come_last_in_a_pivot():
    table = lexis.tabulate(
        reference_data("testisDK").eval("A_end = A + 1").eval("P_end = P + 1"),
        split={"A": [0, 15, 30, 50, 90], "P": [1943, 1960, 1980, 1997]},
        events="D",
        exposure="Y",
        margins=True,
    )
    for name, expected in r_answers("table_tools")["totals"].items():
        wide = table.pivot(index="A", columns="P", values=name)
        assert_allclose(wide.sort_index().sort_index(axis=1), expected, rtol=1e-12)


def test_time_counts_once_with_several_destinations_and_missing_groups():
    lx = register(600)
    lx = lx.assign(g=lx["sex"].where(lx["treated"] == 1))
    table = lexis.tabulate(
        lx,
        by=["g", "lex_state"],
        from_state=["Well", "Ill"],
        to_state=["Ill", "Dead"],
        margins=True,
    )
    assert_allclose(table["person_time"].iloc[-1], lx["lex_dur"].sum())
    assert table["events"].iloc[-1] == lx.summary()["events"].sum()
    assert table["g"].isna().sum() == 3


def test_a_stack_has_no_total_over_destinations():
    lx, columns = register(600), {"events": "lex_event", "exposure": "lex_dur"}
    table = lexis.tabulate(lx.stack(), by=["lex_to", "sex"], margins=True, **columns)
    assert table["lex_to"].tolist() == ["Ill", "Ill", "Dead", "Dead", "Ill", "Dead"]
    assert_allclose(table["person_time"].iloc[-1], lx["lex_dur"].sum())
    with pytest.raises(lexis.LexisError, match="for each destination"):
        lexis.tabulate(lx.stack(), by="sex", **columns)


READERS = {
    "standardize": lambda t: lexis.standardize(t, "who", over="age"),
    "rate_ratios": lambda t: lexis.rate_ratios(t, "sex"),
    "tabulate": lexis.tabulate,
    "smr": lambda t: lexis.smr(t, pd.DataFrame({"rate": [0.02]})),
    "poisson": lambda t: lexis.poisson(t, "1", events="events", exposure="person_time"),
    "age_period_cohort": lexis.age_period_cohort,
}


@pytest.mark.parametrize("reader", READERS)
def test_totals_are_refused_also_from_a_file_or_a_subset(reader):
    table = lexis.tabulate(register(600), by="sex", split={"age": 10, "period": 10}, margins=True)
    from_file = pd.read_csv(io.StringIO(table.round(1).to_csv()))
    in_arrow = pd.read_csv(io.StringIO(table.to_csv()), dtype_backend="pyarrow")
    unmarked = [t.drop(columns="is_total") for t in (from_file.query("person_time > 0"), in_arrow)]
    for given in (table, table.iloc[3:], in_arrow.iloc[3:], *unmarked):
        with pytest.raises(lexis.LexisError, match="would count twice"):
            READERS[reader](given)


def test_totals_are_no_point_of_a_curve():
    table = lexis.tabulate(register(600), split=SPLIT, margins=True)
    with pytest.raises(lexis.LexisError, match="Totals have no place"):
        lexis.plot.curve(table, x="age")


def test_totals_alone_and_a_real_group_called_total_are_data():
    table = lexis.tabulate(register(600), by=["sex", "smoking"], margins=True)
    by_sex = table.query("smoking == 'Total' and sex != 'Total'")
    assert lexis.tabulate(by_sex)["events"].item() == table["events"].iloc[-1]
    surgery = pd.DataFrame({"op": ["Partial", "Total"], "events": [5, 9], "person_time": [50, 60]})
    assert_allclose(lexis.rate_ratios(surgery, "op")["estimate"], [1, 1.5])
    with pytest.raises(lexis.LexisError, match="a group called 'Total'"):
        lexis.tabulate(surgery, by="op", margins=True)


@pytest.mark.parametrize("reader", ["tabulate", "smr", "poisson"])
def test_totals_in_the_index_are_refused(reader):
    table = lexis.tabulate(register(600), by=["sex", "smoking"], margins=True)
    indexed = table.set_index(["sex", "smoking"])
    by_hand = pd.DataFrame({"events": [1, 2], "person_time": [10.0, 30.0]}, index=["a", "b"])
    by_hand.loc["Total"] = by_hand.sum()
    for given in (indexed, by_hand):
        with pytest.raises(lexis.LexisError, match="would count twice"):
            READERS[reader](given)


@pytest.mark.parametrize("label", ["Both sexes", "All ages", "Sum", "Total"])
def test_totals_are_known_by_their_usual_names_beside_a_real_group_called_both(label):
    table = pd.DataFrame(
        {"side": ["Left", "Both", label], "events": [5, 2, 7], "person_time": [50, 60, 110]}
    )
    assert lexis.tabulate(table.iloc[:2])["events"].item() == 7
    with pytest.raises(lexis.LexisError, match=r"totals over 'side' \(row 2\)"):
        lexis.tabulate(table)


def test_totals_go_to_parquet_with_their_keys_as_text(tmp_path):
    pytest.importorskip("pyarrow")
    table = lexis.tabulate(register(600), by="sex", split=SPLIT, margins=True)
    table.to_parquet(tmp_path / "totals.parquet")
    back = pd.read_parquet(tmp_path / "totals.parquet")
    assert back["age"].tolist()[-3:] == ["60.0", "70.0", "Total"]
    assert_allclose(numbers(back), numbers(table))
    with pytest.raises(lexis.LexisError, match="would count twice"):
        lexis.tabulate(back)
