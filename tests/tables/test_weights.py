import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from lexis.rates import plan
from tests.support import follow, r_answers, random_cohort, register

US = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
TABLES = {
    "rates": lambda lx, **options: lexis.tabulate(lx, **options),
    "smr": lambda lx, **options: lexis.smr(lx, US, **options),
}


def changing_weights():
    lx = register(800).split(followup=3)
    return lx.assign(w=np.random.default_rng(1).uniform(0.2, 3, len(lx)))


def test_frequency_weights_are_copies():
    people = random_cohort(1).assign(w=lambda frame: frame.index % 4)
    copies = people.loc[people.index.repeat(people["w"])].reset_index(drop=True)
    options = {"by": "g", "split": {"t": 1}}
    assert_frame_equal(
        lexis.tabulate(follow(people), frequency_weights="w", **options),
        lexis.tabulate(follow(copies), **options),
    )


def test_sampling_weights_agree_with_the_survey_package(lung):
    table = lexis.tabulate(lung, by="sex", sampling_weights=1 + lung["age"] % 7 / 2)
    theirs = r_answers("ratios")
    assert_allclose(table["estimate"], theirs["rate"], rtol=1e-10)
    assert_allclose(table["se"] * np.sqrt(228 / 227), theirs["se"], rtol=1e-10)


def test_bands_covary_as_in_the_survey_package(lung):
    early = (lung["lex_next"] == "Dead") & (lung["lex_dur"] < 400)
    bands = {"over": "tfe", "split": {"tfe": [0, 300]}, "sampling_weights": 1 + 4 * early}
    rates = lexis.standardize(lung, {0: 1, 300: 2}, by="sex", **bands)
    ours = pd.concat([rates, lexis.rate_ratios(lung, "sex", **bands).tail(1)])
    theirs = r_answers("ratios")
    assert_allclose(ours["estimate"], theirs["banded"], rtol=1e-10)
    assert_allclose(ours["se"] * np.sqrt(228 / 227), theirs["banded_se"], rtol=1e-10)


@pytest.mark.parametrize("kind", TABLES)
def test_errors_are_sums_over_persons(kind, monkeypatch):
    monkeypatch.setattr(plan, "_CHUNK_RECORDS", 97)
    lx, breaks = changing_weights(), {"age": [0, 65]}
    table = TABLES[kind](lx, by="sex", split=breaks, sampling_weights="w")
    rows = lx.add_rates(US).split(**breaks).data
    rows["d"] = rows["w"] * (rows["lex_next"] == "Dead")
    rows["y"] = rows["w"] * rows["lex_dur"] * (rows["expected_rate"] if kind == "smr" else 1)
    keys = ["sex", rows["age"] > 65 - 1e-9, "lex_id"]
    persons = rows.groupby(keys, observed=True)[["d", "y"]].sum()
    cells = persons.groupby(level=[0, 1], observed=True)
    ratio = cells["d"].transform("sum") / cells["y"].transform("sum")
    squares = (
        ((persons["d"] - ratio * persons["y"]) ** 2).groupby(level=[0, 1], observed=True).sum()
    )
    assert_allclose(table["estimate"], cells["d"].sum() / cells["y"].sum(), rtol=1e-9)
    assert_allclose(table["se"], np.sqrt(squares) / cells["y"].sum(), rtol=1e-9)


@pytest.mark.parametrize("kind", TABLES)
def test_neither_the_unit_of_sampling_weights_nor_a_split_matters(kind):
    lx, columns = changing_weights(), ["estimate", "se", "lower", "upper"]
    table = TABLES[kind](lx, by="sex", sampling_weights="w")
    other = lx.assign(w=1000 * lx["w"]).split(age=2)
    assert_allclose(TABLES[kind](other, by="sex", sampling_weights="w")[columns], table[columns])


def test_what_is_made_of_a_weighted_table_has_its_errors():
    lx = changing_weights()
    found = []
    for unit in (1, 500):
        table = lexis.tabulate(
            lx, by="sex", split={"age": [0, 65]}, sampling_weights=unit * lx["w"]
        )
        rates = lexis.standardize(table, {0: 3, 65: 1}, over="age", by="sex")
        found.append(pd.concat([rates, lexis.rate_ratios(table, "sex", over="age")]).iloc[:, -4:])
    assert_allclose(*found)
    assert_allclose(rates["se"] ** 2, table["se"].to_numpy().reshape(2, 2) ** 2 @ [9, 1] / 16)


def test_a_crude_ratio_under_weights_is_that_of_a_poisson_model():
    lx = changing_weights()
    ratio = lexis.rate_ratios(lexis.tabulate(lx, by="sex", sampling_weights="w"), "sex")
    assert_allclose(
        ratio.iloc[1:, -4:], lexis.poisson(lx, "sex", sampling_weights="w").ratios("sex"), 1e-6
    )


def test_sampling_weights_on_partitions():
    people = random_cohort(2).assign(w=lambda frame: np.where(frame.index < 140, 2, 1.5))
    parts = lexis.Partitioned(dd.from_pandas(people.reset_index(), npartitions=3), by_index)
    assert_frame_equal(
        lexis.tabulate(parts, by="z", sampling_weights="w"),
        lexis.tabulate(follow(people), by="z", sampling_weights="w"),
    )
    with pytest.raises(lexis.LexisError, match="name of a column"):
        lexis.tabulate(parts, sampling_weights=people["w"].to_numpy())


def by_index(frame):
    return follow(frame, id="index")


def test_thin_cells_claim_no_certainty():
    people = pd.DataFrame({"t0": 0, "t1": [2, 3, 4], "event": [1, 0, 0], "g": list("abb")})
    table = lexis.tabulate(follow(people), by="g", sampling_weights=7)
    assert table["se"][0] == pytest.approx(0.5)
    assert np.isnan(table["upper"][1])


@pytest.mark.parametrize("bad", [-1, np.nan])
def test_bad_weights_are_named(bad):
    lx = follow(random_cohort(1).assign(w=lambda frame: np.where(frame.index == 3, bad, 1)))
    with pytest.raises(lexis.LexisError, match="sampling_weights column 'w'"):
        lexis.tabulate(lx, sampling_weights="w")
    with pytest.raises(lexis.LexisError, match="not both"):
        lexis.tabulate(lx, frequency_weights=1, sampling_weights=1)


def test_a_table_of_sampling_weights_is_not_fitted_as_counts():
    table = lexis.tabulate(changing_weights(), by="sex", sampling_weights=100)
    with pytest.raises(lexis.LexisError, match="not Poisson counts"):
        lexis.poisson(table, "sex", events="events", exposure="person_time")


def test_sums_over_rows_that_share_recurrent_events_are_refused():
    spells = (
        lexis.datasets.load("bladder1").query("stop > start").assign(again=lambda f: f.status == 1)
    )
    lx = lexis.Lexis(
        spells,
        entry={"t": "start"},
        exit={"t": "stop"},
        exit_state="again",
        recurrent=[True],
        id="id",
    )
    options = {"by": "treatment", "sampling_weights": 2}
    lexis.rate_ratios(lexis.tabulate(lx, **options), "treatment")
    table = lexis.tabulate(lx, split={"t": [0, 12]}, **options)
    from_file = pd.read_csv(io.StringIO(table.to_csv()))
    summed = table.groupby("treatment", observed=True).sum(numeric_only=True).reset_index()
    for use in (
        lambda: lexis.rate_ratios(table, "treatment", over="t"),
        lambda: lexis.standardize(from_file, {0: 1, 12: 1}, over="t", by="treatment"),
        lambda: lexis.tabulate(lexis.tabulate(from_file, by=["t", "treatment"]), by="treatment"),
        lambda: lexis.tabulate(summed, by="treatment"),
    ):
        with pytest.raises(lexis.LexisError, match="these are correlated"):
            use()


def test_a_column_of_weights_in_another_order_is_refused():
    rows = pd.DataFrame({"t": [3.0, 1.0, 2.0], "dead": [True, False, True], "w": [1, 2, 3]})
    lx = lexis.Lexis(rows, exit={"time": "t"}, exit_state="dead")
    with pytest.raises(lexis.LexisError, match="'w' in another order"):
        lexis.tabulate(lx, frequency_weights=rows.sort_values("t", ignore_index=True)["w"])
