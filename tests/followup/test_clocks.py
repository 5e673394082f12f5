"""Clocks and counts, and what relabelling and later cuts do to them."""

import pytest

from lexis import LexisError, LexisWarning
from tests.followup.cohorts import one, records, spells

W, ILL, D = "Well", "Ill", "Dead"
RELAPSES = [
    (1, 0, 1, W, ILL),
    (1, 1, 3, ILL, W),
    (1, 3, 4, W, ILL),
    (1, 6, 7, ILL, ILL),
    (1, 8, 9, ILL, D),
    (2, 0, 5, W, W),
]


def clock(lx):
    return lx["u"].fillna(-1).tolist()


def test_a_clock_restarts_at_each_entry_and_runs_through_gaps():
    lx = spells(RELAPSES, [W, ILL, D])
    assert clock(lx.add_clock("u", since=ILL)) == [-1, 0, 2, 2, 4, -1]
    assert clock(lx.add_clock("u", since=W)) == [0, 1, 0, 3, 5, 0]
    assert lx.add_count("n", of=ILL)["n"].tolist() == [0, 1, 1, 2, 2, 0]
    assert lx.add_count("n", of=[W, ILL])["n"].tolist() == [1, 2, 3, 4, 4, 1]


def test_an_unseen_entry_is_refused_unless_its_time_is_known():
    lx = spells([(1, 5, 9, W, W), (2, 5, 9, W, W)], ill=[2, 6])
    with pytest.raises(LexisError, match="not seen in 1 record .id 1.*from_entry=True"):
        lx.cut("ill", ILL).add_clock("u", since=ILL)
    assert clock(lx.cut("ill", ILL).add_clock("u", since=ILL, from_entry=True)) == [0, -1, 0]
    with pytest.raises(LexisError, match="before any window"):
        lx.window(t=(7, None)).add_clock("u", since=W)
    assert clock(lx.cut("ill", ILL, new_scale="v").add_clock("u", since=ILL)) == [3, -1, 0]


def test_later_cuts_keep_a_clock_true():
    lx = one().cut(4, ILL, new_scale="u")
    assert clock(lx.cut(6, "B", scale="t")) == [-1, 0, 2]
    assert clock(lx.cut(6, W, scale="t").cut(8, ILL, scale="t")) == [-1, 0, 2, 0]
    assert clock(lx.cut(-1, ILL, scale="t", tie_shift=1)) == [1, 5]
    assert clock(lx.cut(2, "B", scale="t", later="drop")) == [-1, -1, -1]
    assert clock(lx.cut(2, "B", scale="t", later="keep")) == [-1, -1, 0]
    with pytest.warns(LexisWarning, match="no longer split"):
        assert lx.split(u=[3]).cut(6, W, scale="t").cut(8, ILL, scale="t").breaks == {}


def test_relabel_carries_a_clock_or_drops_it():
    lx = one(to=D).cut(4, ILL, new_scale="u").cut(6, "Worse", scale="t")
    merged = lx.relabel({ILL: "Sick", "Worse": "Sick", D: "Gone"})
    assert (merged.since, merged.absorbing) == ({"u": "Sick"}, ("Gone",))
    assert records(merged.coarsen(), "u") == [(0, 4, W, "Sick", None), (4, 10, "Sick", "Gone", 0)]
    assert lx.relabel({W: ILL, ILL: W}).since == {"u": W}
    with pytest.warns(LexisWarning, match="'u' is dropped"):
        assert lx.relabel({ILL: W}).scales == ("t",)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda lx: lx.add_clock("t", since=W), "taken"),
        (lambda lx: lx.add_clock("u", since=D), "absorbing"),
        (lambda lx: lx.add_count("n", of=ILL), "no state 'Ill'"),
        (lambda lx: lx.add_count("lex_to", of=W), "taken"),
        (lambda lx: lx.relabel({"well": "A"}), "Did you mean 'Well'"),
        (lambda lx: lx.relabel({W: D}), "different kinds"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(LexisError, match=message):
        use(one())
