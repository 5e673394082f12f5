"""A file saved in format version 2, which every release must open. Never write it again.

It holds `stored.cohort(unit="days")`, with daily rates by age from `add_rates`.
"""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import DATA
from tests.files.stored import PEOPLE

NEW_YEAR = 1970 * 365.25 + 10_957  # 1 January 2000


@pytest.mark.parametrize("through", [None, "save", "to_epi"])
def test_version_2_opens_whole(through, tmp_path):
    lx = lexis.load(DATA / "version2.parquet")
    if through:
        getattr(lx, through)(tmp_path / "again")
        lx = (lexis.load if through == "save" else lexis.read_epi)(tmp_path / "again")
    assert (lx.scales, lx.since) == (("age", "period", "followup", "tfi"), {"tfi": "Ill"})
    assert (lx.states, lx.absorbing, lx.unit) == (("Alive", "Ill", "Dead"), ("Dead",), "days")
    layout = follow_up_of(lx).layout
    assert (layout.dated, layout.timed, layout.date_shift) == (set(lx.scales), False, 0)
    assert [layout.kinds[s] for s in lx.scales] == ["age", "calendar", "duration", "duration"]
    assert layout.limits == {"period": (-np.inf, NEW_YEAR + 100)}
    assert layout.counts == {"spells": ("Ill",)}
    splits = {
        "age": ([0, 18_290, 36_580, 54_870], None, False, False),
        "period": ([NEW_YEAR + 20], [NEW_YEAR + 20], False, False),
        "followup": ([30, 60], [30, 60], True, False),
    }
    np.testing.assert_equal(dict(layout.splits), splits)

    person, since_entry = [0, 0, 0, 1, 1, 1, 1], np.array([0.0, 20, 30, 0, 10, 30, 60])
    people = PEOPLE.iloc[person].reset_index(drop=True)
    expected = {
        "lex_id": people["id"],
        "age": np.take([18_203, 21_364], person) + since_entry,
        "period": NEW_YEAR + np.take([0, 10], person) + since_entry,
        "followup": since_entry,
        "tfi": [np.nan, np.nan, 0] + [np.nan] * 4,
        "lex_dur": [20.0, 10, 30, 10, 20, 30, 30],
        "lex_state": pd.Categorical(["Alive", "Alive", "Ill"] + ["Alive"] * 4, lx.states),
        "lex_next": pd.Categorical(["Alive", "Ill", "Dead"] + ["Alive"] * 4, lx.states),
        **people,
        "spells": [0, 0, 1, 0, 0, 0, 0],
        "expected_rate": np.take([1e-4, 2e-4], person),
    }
    pd.testing.assert_frame_equal(
        lx.data, pd.DataFrame(expected), check_exact=True, check_dtype=through != "to_epi"
    )
