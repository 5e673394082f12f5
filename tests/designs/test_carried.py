"""Follow-up that carries its weights and clusters, and what the designs share."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.designs.copies import carrying, copy_persons, merge_treated, new_names, require_records
from lexis.followup.cutter import Pieces
from lexis.followup.lexis import follow_up_of, wrap

ROWS = pd.DataFrame(
    {"id": list("abc"), "exit": [4.0, 3, 2], "dead": [1, 0, 1], "start": [1, np.nan, 0.5], "x": 1}
)


def cohort(rows=ROWS):
    states = {0: "Well", 1: "Dead"}
    lx = lexis.Lexis(rows, exit={"t": "exit"}, exit_state="dead", states=states, id="id")
    return lx.cut("start", "Drug", new_scale="since")


@pytest.fixture
def copies():
    own = follow_up_of(cohort())
    names = new_names(own, ["treated"], None)
    own = merge_treated(own, "Drug", "treated")
    twice = Pieces.of(own).select(np.tile(np.arange(5), 2))
    both = copy_persons(own, twice, np.append(own.person, own.person + 3), names)
    return wrap(carrying(both, names, np.arange(1.0, 11)))


def test_plain_follow_up_carries_nothing():
    assert (cohort().sampling_weights, cohort().cluster) == (None, None)
    assert "weighted_events" not in cohort().summary()


def test_copies_are_new_persons_in_merged_states(copies):
    assert copies["lex_id"].tolist() == [1, 1, 2, 3, 3, 4, 4, 5, 6, 6]
    assert "".join(copies["person"]) == "aabccaabcc"
    assert copies["treated"].tolist() == [False, True, False, False, True] * 2
    assert (copies.states, copies.scales) == (("Well", "Dead"), ("t",))
    assert copies.flow()["persons"].tolist() == [6]


def test_the_display_and_summary_show_them(copies):
    assert "Sampling weights: weight, from 1 to 10" in repr(copies)
    assert "Clusters: person (3 clusters)" in repr(copies)
    row = copies.summary().iloc[0]
    assert (row["events"], row["weighted_events"]) == (4, 2 + 5 + 7 + 10)
    assert row["weighted_person_time"] == copies["weight"] @ copies["lex_dur"]


def test_they_survive_verbs_and_files(copies, tmp_path):
    copies.save(tmp_path / "a.parquet")
    copies.to_epi(tmp_path / "a.rds")
    total = copies["weight"] @ copies["lex_dur"]
    for later in (
        copies.split(t=0.3),
        copies.split(t=0.3).coarsen(),
        copies.cut(1.7, "Late"),
        copies.window(t=(0, 9)),
        copies[["x"]],
        copies.assign(y=2).relabel({"Well": "Alive"}),
        lexis.load(tmp_path / "a.parquet"),
        lexis.read_epi(tmp_path / "a.rds"),
    ):
        assert (later.sampling_weights, later.cluster) == ("weight", "person")
        assert later["weight"] @ later["lex_dur"] == pytest.approx(total)
        assert later["person"].nunique() == 3


def test_new_values_must_be_weights_and_clusters(copies):
    assert copies.assign(weight=1.0, person="all").sampling_weights == "weight"
    with pytest.raises(lexis.LexisError, match="carried weights, is missing, negative"):
        copies.assign(weight=copies["weight"] - 2)
    with pytest.raises(lexis.LexisError, match=r"part them \(ids 4, 5, 6\)"):
        copies.assign(person=copies["lex_id"])


def test_a_table_reaches_neither_the_wrong_copies_nor_the_weights(copies):
    table = pd.DataFrame({"pnr": [1], "lex_id": [1], "day": [1.0], "weight": [80.0]})
    with pytest.raises(lexis.LexisError, match="copies with new ids"):
        copies.add_covariates(table, id="pnr", time="day")
    with pytest.raises(lexis.LexisError, match="already has the column 'weight'"):
        copies.assign(weight=1.0).add_covariates(table.drop(columns="pnr"), id="lex_id", time="day")


def test_partitions_cannot_carry(copies):
    frame = pytest.importorskip("dask.dataframe").from_pandas(ROWS, npartitions=1)
    with pytest.raises(lexis.LexisError, match="needs the whole cohort"):
        lexis.Partitioned(frame, lambda _: copies)


def test_a_users_column_is_never_overwritten():
    own = follow_up_of(cohort(ROWS.assign(weight=80.0, arm="left", person=ROWS["id"])))
    with pytest.raises(lexis.LexisError, match=r"column 'weight', 'arm', which .* names="):
        new_names(own, ["arm"], None)
    names = new_names(own, ["arm"], {"weight": "w", "arm": "strategy"})
    assert names == {"weight": "w", "person": "person", "arm": "strategy"}
    assert wrap(carrying(own, names))["weight"].eq(80).all()
    for bad in ({"wait": "w"}, {"weight": "t", "arm": "s"}, {"weight": "w", "arm": "w"}, "w"):
        with pytest.raises(lexis.LexisError):
            new_names(own, ["arm"], bad)


def test_treatment_is_merged_with_the_state_that_each_came_from():
    rows = pd.DataFrame(
        [
            (1, 0, 1, "Well", "Drug"),
            (1, 1, 2, "Drug", "Frail"),
            (1, 2, 3, "Frail", "Dead"),
            (2, 0, 1, "Well", "Ill"),
            (2, 1, 2, "Ill", "Drug"),
            (2, 2, 3, "Drug", "Drug"),
        ],
        columns=["id", "a", "b", "now", "then"],
    )
    lx = lexis.Lexis(
        rows, entry={"t": "a"}, exit={"t": "b"}, entry_state="now", exit_state="then", id="id"
    )
    merged = wrap(merge_treated(follow_up_of(lx), "Drug", "on"))
    assert merged["lex_state"].tolist() == ["Well", "Well", "Frail", "Well", "Ill", "Ill"]
    assert merged["lex_next"].tolist() == ["Well", "Frail", "Dead", "Ill", "Ill", "Ill"]
    assert merged["on"].tolist() == [False, True, True, False, False, True]


def test_too_many_records_are_refused():
    with pytest.raises(lexis.LexisError, match="Copying would make about 1,000,000,000,000 rec"):
        require_records(follow_up_of(cohort()), 1e12, "Copying", "Ask for fewer.")
