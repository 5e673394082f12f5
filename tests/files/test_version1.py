"""Files saved in format version 1, which every release must open. Never write them again."""

import datetime as dt

import numpy as np
import pandas as pd

import lexis
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import DATA, assert_same_follow_up
from tests.files.stored import cohort


def test_version_1_opens_whole():
    lx = lexis.load(DATA / "version1.parquet")
    assert (lx.scales, lx.since) == (("age", "tfi"), {"tfi": "Ill"})
    assert (lx.states, lx.absorbing) == (("Well", "Fall", "Ill", "Dead"), ("Dead",))
    assert lx.recurrent == ("Fall",)
    np.testing.assert_equal(lx.breaks, {"age": [60.0]})
    layout = follow_up_of(lx).layout
    assert (layout.ordering_scale, layout.tolerance) == ("age", 70 * 1e-11)

    rows = [0, 0, 0, 1, 2]
    expected = {
        "lex_id": ["007"] * 4 + ["012"],
        "age": [58.0, 59, 60, 61, 40],
        "tfi": [np.nan, 0, 1, 2, np.nan],
        "lex_dur": [1, 1, 1, 2, 5.5],
        "lex_state": pd.Categorical(["Well", "Ill", "Ill", "Ill", "Well"], lx.states),
        "lex_next": pd.Categorical(["Ill", "Ill", "Fall", "Dead", "Well"], lx.states),
        "town": ["Køge"] * 4 + [np.nan],
        "code": pd.array([2**53 + 1, 5, None], dtype="Int64")[rows],
        "dose": np.float32([0.5, 1, np.nan])[rows],
        "seen": np.array(["2000-01-31", "9999-12-31", "NaT"], dtype="M8[s]")[rows],
        "day": pd.Series([dt.date(2000, 1, 31)] * 4 + [None]),
        "mixed": pd.Series([1, 1, 1, "1", 2.5], dtype=object),
        "stage": pd.Categorical(["II"] * 4 + ["I"], ["III", "II", "I"], ordered=True),
        "band": pd.cut([1, 1, 1, 1, 7], [0, 5, 10]),
    }
    pd.testing.assert_frame_equal(lx.data[list(expected)], pd.DataFrame(expected), check_exact=True)
    assert (lx.excluded.index.name, lx.excluded.index.tolist()) == ("row", ["d"])
    assert lx.excluded.loc["d", "id"] == "099"
    assert lx.excluded.loc["d", "reason"] == "no follow-up: exit equals entry"
    assert lx.left_out["rows"].tolist() == [1]


def test_saving_again_drops_the_excluded_rows(tmp_path):
    old = lexis.load(DATA / "version1.parquet")
    old.save(tmp_path / "again.parquet")
    assert_same_follow_up(lexis.load(tmp_path / "again.parquet"), old)


def test_numbers_get_no_unit():
    lx = lexis.load(DATA / "version1.parquet")
    layout = follow_up_of(lx).layout
    assert (lx.unit, layout.dated, layout.kinds) == (None, set(), {"tfi": "duration"})
    assert (layout.splits["age"].chosen.tolist(), layout.splits["age"].at_times) == ([60], False)


def test_what_version_1_lacks_is_inferred(tmp_path):
    lx, new = lexis.load(DATA / "version1_dates.parquet"), cohort()
    # Its dates lie at Epi's decimal years, so its break on 21 January is a whole day from entry.
    np.testing.assert_allclose(lx["followup"] * 365.25, [0, 20, 30, 0, 10, 30, 60], atol=1e-8)
    np.testing.assert_allclose(
        lx["period"], lexis.to_years(lx["entry"]) + lx["followup"], rtol=1e-14
    )
    others = lx.data.columns.drop(["age", "period", "followup", "lex_dur"])
    pd.testing.assert_frame_equal(lx.data[others], new.data[others], rtol=0, atol=1e-11)
    pd.testing.assert_frame_equal(lx.summary(), new.summary(), rtol=1e-10)
    lx.save(tmp_path / "again.parquet")
    for each in (lx, lexis.load(tmp_path / "again.parquet")):
        layout = follow_up_of(each).layout
        assert (layout.unit, layout.dated) == ("years", set(new.scales))
        assert (layout.kinds, layout.date_shift) == (follow_up_of(new).layout.kinds, 0)
        assert (layout.timed, layout.limits, layout.counts) == (False, {}, {})
        assert [scale for scale, split in layout.splits.items() if split.at_times] == ["followup"]
        np.testing.assert_equal({s: split.chosen for s, split in layout.splits.items()}, lx.breaks)
