"""Saved follow-up comes back whole, or not at all."""

import datetime as dt
import decimal
import json
import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lexis
from lexis import LexisError
from lexis.files import store
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import DATA, assert_same_follow_up, illness_and_death

COLUMNS = {
    "small": np.int8([1, 2, 3]),
    "single": np.float32([1.5, np.nan, np.inf]),
    "truth": [True, False, True],
    "huge": pd.array([2**53 + 1, None, 3], dtype="Int64"),
    "unsigned": np.uint64([2**63 + 1, 1, 2]),
    "maybe": pd.array([True, None, False], dtype="boolean"),
    "fraction": pd.array([0.5, None, 1], dtype="Float64"),
    "text": ["=1+1", np.nan, "ø"],
    "nullable text": pd.array(["a", None, ""], dtype="string"),
    "objects": pd.Series(["a", None, "c"], dtype=object),
    "nothing": pd.Series([None] * 3, dtype=object),
    "mixed": pd.Series([1, "1", 2.5], dtype=object),
    "days": [dt.date(9999, 12, 31), None, dt.date(2000, 1, 1)],
    "money": [decimal.Decimal("1.10"), None, decimal.Decimal("2.25")],
    "seconds": np.array(["9999-12-31", "NaT", "2000-01-01"], dtype="M8[s]"),
    "nanoseconds": np.array([1, 2, 3], dtype="M8[ns]"),
    "zoned": pd.date_range("2020-01-01", periods=3, tz="Europe/Copenhagen", unit="s"),
    "stay": np.array([1, "NaT", 3], dtype="m8[s]"),
    "month": pd.PeriodIndex(["2020-01", None, "2020-03"], freq="M"),
    "stage": pd.Categorical(["II", None, "I"], ["III", "II", "I"], ordered=True),
    "codes": pd.Categorical([3, 1, 3], [3, 2, 1]),
    "dated": pd.Categorical(np.array([1, 2, 1], dtype="M8[s]")),
    "no categories": pd.Categorical([None] * 3),
    "bands": pd.cut([1, 5, 50], [0, 2.5, 10, 20]),
    "ranges": pd.interval_range(0, 3),
    "arrow": pd.array([1, None, 3], dtype=pd.ArrowDtype(pa.int16())),
    1990: [1.0, 2.0, 3.0],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.parquet"


def reloaded(lx, path):
    lx.save(path)
    return lexis.load(path)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "a", "b"], name="row"),
        pd.MultiIndex.from_tuples([(1, "a"), (2, "b"), (3, "c")], names=["k", None]),
    ],
)
def test_types_and_excluded_rows(path, index):
    frame = pd.DataFrame(COLUMNS).assign(time=[1, 2, 0], dead=[0, 1, 1]).set_axis(index)
    lx = lexis.Lexis(frame, exit={"t": "time"}, exit_state="dead", id="unsigned", min_duration=0)
    assert lx.left_out[["rows", "events"]].to_numpy().tolist() == [[1, 1]]
    assert_same_follow_up(reloaded(lx, path), lx)


@pytest.mark.parametrize("states", [[False, True], [2, 1], [0.5, 1], ["1", 1], ["b", "a"]])
def test_states_keep_their_types(path, states):
    frame = pd.DataFrame({"time": [1, 2], "end": pd.Series(states, dtype=object)})
    lx = lexis.Lexis(
        frame, exit={"t": "time"}, exit_state="end", entry_state=states[0], states=states
    )
    back = reloaded(lx, path)
    assert_same_follow_up(back, lx)
    assert repr(back.states) == repr(tuple(states))


def test_clocks_breaks_subsets_and_long_metadata(path, monkeypatch):
    monkeypatch.setattr(store, "_PART_LENGTH", 500)
    lx = illness_and_death().split(age=range(0, 100, 10), tfi=[0.1, 1 / 3])
    for part in (lx, lx.query("lex_state == 'Alive'"), lx.query("age < 0")):
        assert_same_follow_up(reloaded(part, path), part)


def test_a_series_of_reordered_rows_is_still_refused(path):
    rows = pd.DataFrame({"id": [2, 1, 2], "start": [0, 0, 1], "time": [1, 3, 2], "dead": [0, 1, 0]})
    lx = lexis.Lexis(rows, entry={"t": "start"}, exit={"t": "time"}, exit_state="dead", id="id")
    lx = reloaded(lx, path)
    for made_for_rows in (rows["time"] > 2, (rows["time"] > 2).to_numpy()):
        with pytest.raises(LexisError, match="wrong people"):
            lx.assign(late=made_for_rows)
    assert lx.assign(late=lx["time"] > 2)["late"].tolist() == [False, False, True]


def test_a_unit_is_declared_on_loading(path, lung):
    lung.save(path)
    month = dt.timedelta(days=30)
    with pytest.raises(LexisError, match="no unit"):
        lexis.load(path).split(tfe=month)
    lx = lexis.load(path, unit="days", kinds={"tfe": "duration"})
    assert lx.split(tfe=month).data.equals(lung.split(tfe=30).data)
    assert follow_up_of(lx).layout.kinds == {"tfe": "duration"}
    lx.save(path)
    with pytest.raises(LexisError, match="is in days.*converts no numbers"):
        lexis.load(path, unit="years")
    with pytest.raises(LexisError, match="no time scale 'age'"):
        lexis.load(path, kinds={"age": "age"})


def test_other_tools_read_the_records(path):
    lx = illness_and_death()
    lx.save(path)
    assert pl.read_parquet(path)["lex_next"].to_list() == lx["lex_next"].tolist()
    assert pd.read_parquet(path)["lex_dur"].equals(lx["lex_dur"])
    header = json.loads(pq.read_schema(path).metadata[b"lexis"])
    assert (header["format_version"], header["since"]) == (3, {"tfi": ["Ill"]})


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_old_file(path, lung, monkeypatch, failure):
    def fail(_):
        raise failure

    lung.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    for write in (lung.split(tfe=100).save, lung.to_epi):
        with pytest.raises((KeyboardInterrupt, LexisError)):
            write(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_private_file_stays_private(path, lung):
    path.touch(0o600)
    lung.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_cannot_be_saved(path, lung):
    with pytest.raises(LexisError, match="column 'odd' cannot be saved"):
        lung.assign(odd=[object()] * len(lung)).save(path)
    with pytest.raises(LexisError, match="no such folder"):
        lung.save(path / "deeper.parquet")


def test_a_newer_version_is_refused(path, lung, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
        lung.save(path)
    with pytest.raises(LexisError, match="format version 4.*--upgrade lexis-epi"):
        lexis.load(path)


def test_other_files_are_refused(path, lung):
    lung.data.to_parquet(path)
    for other in (path, DATA / "cohort.csv"):
        with pytest.raises(LexisError, match="not follow-up.*read_table"):
            lexis.load(other)
    lung.save(path)
    pq.write_table(pq.read_table(path).slice(1), path)
    with pytest.raises(LexisError, match="rewritten"):
        lexis.load(path)


def test_damage_is_refused_or_harmless(path):
    lx = illness_and_death()
    lx.save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    with pytest.raises(LexisError, match="damaged"):
        lexis.load(path)
    refused = 0
    for position in range(0, len(whole), len(whole) // 150):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            assert_same_follow_up(lexis.load(path), lx)
        except LexisError:
            refused += 1
    assert refused > 75
