"""Splitting, windows, and rejoining."""

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning
from tests.followup.cohorts import assert_same, one, records, register, spells
from tests.support import small


def test_lung_as_published(lung):
    split = lung.split(tfe="all").data
    assert len(split) == 20022
    assert split["lex_dur"].sum() == 69593
    deaths = (split["lex_next"] == "Dead").groupby(split["tfe"]).sum()
    assert (len(deaths), (deaths == 0).sum(), deaths.sum()) == (186, 47, 165)
    assert split.query("lex_id == 96")["tfe"].tolist() == [0, 5, 11, 12, 13, 15, 26]
    assert len(lung.split(tfe="events")) == 16081


def test_breaks_that_coincide_on_two_scales():
    lx = Lexis({"d": [1]}, entry={"age": 49.7, "year": 2000.7}, duration=0.6, exit_state="d")
    for split in (
        lx.split(age=[50]).split(year=[2001]),
        lx.split(year=[2001]).split(age=[50]),
        lx.split(age=[50], year=[2001]),
    ):
        assert split["lex_dur"].tolist() == pytest.approx([0.3, 0.3])
        assert split["lex_next"].tolist() == [0, 1]
        assert (split["age"][1], split["year"][1]) == (50, 2001)


def test_a_death_on_a_break_stays_below_it():
    lx = Lexis({"d": [1]}, entry={"t": 0.1}, duration=0.2, exit_state="d")
    assert records(lx.split(t=[0.3])) == [(0.1, 0.3, 0, 1)]
    assert records(small([(48, 50, 1)]).split(t=[45, 50, 55])) == [(48, 50, 0, 1)]


def test_unsorted_and_repeated_breaks():
    split = small([(0, 3, 1)]).split(t=[2, 1, 1, 3])
    assert records(split) == [(0, 1, 0, 0), (1, 2, 0, 0), (2, 3, 0, 1)]
    assert split.breaks["t"].tolist() == [1, 2, 3]


def test_a_width_gives_the_numbers_as_written():
    assert one(exit=0.5).split(t=0.1)["t"].tolist() == [0, 0.1, 0.2, 0.3, 0.4]


def test_a_gap_counts_for_nothing():
    lx = spells([(1, 58, 61, "Well", "Well"), (1, 63, 66, "Well", "Dead")])
    split = lx.split(t=[55, 60, 65, 70]).data
    assert split.groupby(split["t"] // 5)["lex_dur"].sum().tolist() == [2, 3, 1]
    assert len(lx[[True, True]].assign(t0=0, t1=0, to=0).coarsen()) == 2


def test_a_large_split_on_several_scales_equals_one_scale_at_a_time():
    lx = register(4000)[["sex"]].add_clock("same", since="Alive")
    together = lx.split(age=1, followup=1, same=2)
    assert len(together) > 100_000
    assert_same(together, lx.split(age=1).split(followup=1).split(same=2))


def test_a_split_too_large_is_counted_and_refused(lung):
    many = small(np.tile([0, 100, 1], (100_000, 1)))
    with pytest.raises(LexisError, match="100,000,000,000 records.*GB.*split=.*max_gb="):
        many.split(t=1e-4)
    with pytest.raises(LexisError, match="20,022 records.*limit is 0.001 GB"):
        lung.split(tfe="all", max_gb=0.001)
    assert len(lung.split(tfe="all", max_gb=0.01)) == 20022


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda lx: lx.split(), "Say where"),
        (lambda lx: lx.split([1, 2]), "Name the scale"),
        (lambda lx: lx.split(age=5), "no time scale 'age'"),
        (lambda lx: lx.split(t=0), "positive number"),
        (lambda lx: lx.split(t=1e-9), "the limit is"),
        (lambda lx: lx.split(t="every"), "'events' or 'all'"),
        (lambda lx: lx.split(t=[1, np.nan]), "missing value"),
        (lambda lx: lx.split(t=["2001-01-01"]), "no unit"),
        (lambda lx: lx.window(), "Give the limits"),
        (lambda lx: lx.window(t=5), "must be .low, high"),
        (lambda lx: lx.window(t=([1, 2], 3)), "must be .low, high"),
        (lambda lx: lx.window(t=(5, 2)), "must rise"),
        (lambda lx: lx.window(t=(np.nan, 2)), "must rise"),
        (lambda lx: lx.window(t=(None, "2001-01-01")), "no unit"),
    ],
)
def test_bad_breaks_and_limits(use, message):
    with pytest.raises(LexisError, match=message):
        use(one())


def test_a_window_counts_the_event_at_its_upper_limit_only():
    lx = small([(0, 2, 1), (0, 5, 1), (0, 6, 1), (5, 7, 1)])
    assert records(lx.window(t=(2, 5))) == [(2, 5, 0, 1), (2, 5, 0, 0)]
    assert lx.window(t=(None, 1)).absorbing == (1,)
    with pytest.warns(LexisWarning, match="No follow-up lies inside"):
        empty = lx.window(t=(50, None))
    assert len(empty.split(t=1).cut(1, "Ill", new_scale="u").coarsen().resample(1).stack()) == 0


def test_windows_share_out_the_follow_up():
    lx, day = register(), pd.Timestamp("2003-05-17")
    parts = [
        lx.window(period=period, age=age).summary()[["events", "person_time"]]
        for period in ((None, day), ("2003-05-17", None))
        for age in ((None, 65), (65, None))
    ]
    assert sum(parts).to_numpy() == pytest.approx(lx.summary()[["events", "person_time"]])
    assert_same(lx.split(age=1).window(age=(50, 70)), lx.window(age=(50, 70)).split(age=1))


def test_a_window_on_a_clock_that_has_not_started():
    lx = one().cut(4, "Ill", new_scale="u")
    assert records(lx.window(u=(0, 2))) == [(4, 6, "Ill", "Ill")]
    assert records(lx.window(u=(None, 2))) == [(0, 4, "Well", "Ill"), (4, 6, "Ill", "Ill")]


def test_coarsen_stops_at_a_changed_column():
    split = one(to="Dead", tags=[["a"]], blank=np.nan).split(t=1)
    joined = split.assign(late=split["t"] >= 7).coarsen()
    assert records(joined) == [(0, 7, "Well", "Well"), (7, 10, "Well", "Dead")]
    assert joined.breaks == {}
