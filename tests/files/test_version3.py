"""A file saved in format version 3, which every release must open. Never write it again.

It holds `stored.cohort(unit="days")`, from rows among which one had died before entry.
"""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import DATA
from tests.files.stored import PEOPLE

NEW_YEAR = 1970 * 365.25 + 10_957 + 0.625  # 1 January 2000


@pytest.mark.parametrize("through", [None, "save", "to_epi"])
def test_version_3_opens_whole(through, tmp_path):
    lx = lexis.load(DATA / "version3.parquet")
    if through:
        getattr(lx, through)(tmp_path / "again")
        lx = (lexis.load if through == "save" else lexis.read_epi)(tmp_path / "again")
    layout = follow_up_of(lx).layout
    kinds = {"age": "age", "period": "calendar", "followup": "duration", "tfi": "duration"}
    assert (layout.kinds, layout.date_shift, lx.unit) == (kinds, 0.625, "days")
    assert (lx.states, lx.absorbing, lx.since) == (
        ("Alive", "Ill", "Dead"),
        ("Dead",),
        {"tfi": "Ill"},
    )
    assert layout.limits == {"period": (-np.inf, pytest.approx(NEW_YEAR + 100, abs=1e-6))}
    np.testing.assert_equal(lx.breaks, {"followup": [30, 60], "period": [NEW_YEAR + 19.5]})
    assert lx.left_out.to_numpy().tolist() == [["no follow-up: event before entry", 1, 1]]
    assert lx.excluded.empty

    person, since_entry = [0, 0, 0, 1, 1, 1, 1], np.array([0, 19.5, 30, 0, 9.5, 30, 60])
    people = PEOPLE.iloc[person].reset_index(drop=True)
    expected = {
        "lex_id": people["id"],
        "age": np.take([18_203, 21_364], person) + since_entry,
        "period": NEW_YEAR + np.take([0, 10], person) + since_entry,
        "followup": since_entry,
        "tfi": [np.nan, np.nan, 0] + [np.nan] * 4,
        "lex_dur": [19.5, 10.5, 30, 9.5, 20.5, 30, 30],
        "lex_state": pd.Categorical(["Alive", "Alive", "Ill"] + ["Alive"] * 4, lx.states),
        "lex_next": pd.Categorical(["Alive", "Ill", "Dead"] + ["Alive"] * 4, lx.states),
        **people,
        "spells": [0, 0, 1, 0, 0, 0, 0],
    }
    pd.testing.assert_frame_equal(
        lx.data, pd.DataFrame(expected), check_exact=True, check_dtype=through != "to_epi"
    )
