"""A small synthetic cohort with dates, read without `read_table`."""

from pathlib import Path

import numpy as np
import pandas as pd

import lexis
from lexis.followup.lexis import follow_up_of

DATA = Path(__file__).parent / "data"
DATES = ["birth", "entry", "exit", "ill", "death"]


def clean_cohort():
    frame = pd.read_csv(DATA / "cohort.csv", dtype={"id": str}, parse_dates=DATES)
    return frame.astype(dict.fromkeys(DATES, "datetime64[us]"))


def follow_cohort(frame):
    return lexis.Lexis.from_dates(
        frame, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, id="id"
    )


def illness_and_death():
    return follow_cohort(clean_cohort()).cut("ill", "Ill", scale="period", new_scale="tfi")


def assert_same_follow_up(back, saved):
    """All comes back but the excluded rows, unused categories and the tolerance's last digits."""
    data = saved.data
    for name in data.select_dtypes("category").columns.drop(["lex_state", "lex_next"]):
        data[name] = data[name].cat.remove_unused_categories()
    pd.testing.assert_frame_equal(back.data, data, check_exact=True)
    pd.testing.assert_frame_equal(back.left_out, saved.left_out)
    assert back.excluded.empty
    ours, theirs = (dict(vars(follow_up_of(lx).layout)) for lx in (back, saved))
    assert 0.6 < ours.pop("tolerance") / theirs.pop("tolerance") < 1.4
    np.testing.assert_equal(ours, theirs)
