"""`cut`, `cut_many` and `cut_events`."""

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning
from tests.followup.cohorts import assert_same, left_out, one, records, register, spells
from tests.support import reference_data

W, ILL, D = "Well", "Ill", "Dead"


def events(lx, rows, **options):
    table = pd.DataFrame(rows, columns=["id", "at", "to"])
    return lx.cut_events(table, id="id", time="at", state="to", **options)


def test_time_since_illness_can_be_split():
    lx = spells([("A", 0, 4, W, W), ("B", 0, 3, W, W)], ill=[1.5, None])
    split = lx.cut("ill", ILL, new_scale="tfi").split(tfi=[1, 2])
    assert split["lex_dur"].tolist() == [1.5, 1, 1, 0.5, 3]
    assert split["tfi"].fillna(-1).tolist() == [-1, 0, 1, 2, -1]
    assert (split.since, split.states) == ({"tfi": ILL}, (W, ILL, D))


def test_cuts_at_entry_and_exit():
    lx = spells([("A", 0, 4, W, D), ("B", 0, 4, W, W), ("C", 0, 4, W, W)], ill=[4, 4, 0])
    assert records(lx.cut("ill", ILL))[:2] == [(0, 3.6, W, ILL), (3.6, 4, ILL, D)]
    cut = lx.cut("ill", ILL, tie_shift=0)
    assert left_out(cut)["'Ill' at the time of another transition"] == 1
    assert records(cut) == [(0, 4, W, D), (0, 4, W, ILL), (0, 4, ILL, ILL)]
    shifted = lx.cut("ill", ILL, tie_shift=0.5, split_states=True, new_scale="u")
    assert records(shifted, "u")[:3] == [
        (0, 3.5, W, ILL, None),
        (3.5, 4, ILL, "Dead(Ill)", 0),
        (0, 4, W, ILL, None),
    ]
    assert shifted.absorbing == (D, "Dead(Ill)")


def test_near_ties_are_ties():
    lx = one(exit=1).split(t=[0.3])
    assert records(lx.cut(0.1 + 0.2, ILL, new_scale="u"), "u") == [
        (0, 0.3, W, ILL, None),
        (0.3, 1, ILL, ILL, 0),
    ]


def test_before_entry_in_a_gap_and_after_exit():
    lx = spells([(1, 2, 4, W, W), (1, 6, 8, W, D)])
    assert records(lx.cut(1, ILL, new_scale="u"), "u") == [(2, 4, ILL, ILL, 1), (6, 8, ILL, D, 5)]
    cut = lx.cut(5, ILL, new_scale="u")
    assert records(cut, "u") == [(2, 4, W, W, None), (6, 8, ILL, D, 1)]
    assert records(lx.assign(ill=9).cut("ill", ILL)) == records(lx)
    assert left_out(lx.assign(ill=9).cut("ill", ILL)) == {"'Ill' after the exit": 1}
    assert records(lx.cut(9, "Old")) == records(lx)
    assert len(lx.assign(ill=3).cut_many({ILL: "ill", "Old": 9})) == 3


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series([3, 1, 2]),
        pd.Series(["10", "010", "9"]),
        pd.Series([2**53 + 1, 2**53 - 1, 2**53]),
        pd.Series([2**53 + 1, 2**53 - 1, 2**53], dtype="Int64"),
        pd.Series([2**63 + 3, 2**63 + 1, 2**63 + 2], dtype="uint64"),
        pd.Series(pd.Categorical(["c", "a", "b"], ["b", "c", "a", "unused"])),
    ],
)
def test_ids_of_any_type(ids):
    lx = spells([(0, 0, 10, W, W)] * 3, id=ids)
    table = pd.DataFrame({"who": ids[[2, 0]], "at": [7, 1]})
    cut = lx.cut_events(table, id="who", time="at", state=ILL).data
    ill = cut[cut["lex_state"] == ILL]
    assert [ill.loc[ill["lex_id"] == who, "lex_dur"].sum() for who in ids] == [9, 0, 3]
    assert (cut["lex_id"].nunique(), cut["lex_id"].dtype) == (3, ids.dtype)


def test_ids_that_cannot_match():
    cut = events(one(), [(1, 2, ILL), (5, 2, ILL), (None, 2, ILL)])
    assert (len(cut), cut.left_out["rows"].tolist()) == (2, [2])
    with pytest.warns(LexisWarning, match="matches nobody.*1 row .id 5"):
        events(one(), [(5, 2, ILL)])
    for spelling in ("7", "007 "):
        with pytest.raises(LexisError, match="spells otherwise, as in '007'"):
            events(one(id="007"), [(spelling, 2, ILL)])
    with pytest.warns(LexisWarning, match="time is missing.*id 1"):
        events(one(), [(1, None, ILL)])
    with pytest.raises(LexisError, match="leading zeros"):
        events(one(), [("1", 2, ILL)])
    with pytest.raises(LexisError, match="stored as floats"):
        events(one(), [(2.0**53, 2, ILL)])


def test_a_misspelt_column_of_states_is_refused():
    with pytest.raises(LexisError, match="Did you mean the column 'state'"):
        one().cut_events({"id": [1], "at": [2], "state": [ILL]}, id="id", time="at", state="stat")


def test_when_on_split_records_is_one_time_a_person():
    lx = spells([(1, 0, 4, W, W), (2, 0, 4, W, W)], ill=[2.5, None])
    split = lx.split(t=1)
    expected = split.cut("ill", ILL)
    for when in (split["ill"], split["ill"].to_numpy(), split["ill"].where(split["t"] == 3)):
        assert_same(split.cut(when, ILL), expected)
    for when in (lx["ill"], [2.5, None]):
        with pytest.raises(LexisError, match="2 values for 8"):
            split.cut(when, ILL)
    with pytest.raises(LexisError, match="different times.*cut_events"):
        split.cut(split["t"] + 0.5, ILL)


def test_any_scale_gives_the_same_cut():
    lx = register()
    by_date = lx.cut("illness", ILL, scale="period", new_scale="tfi")
    assert_same(lx.cut("illness - birth", ILL, scale="age", new_scale="tfi"), by_date)
    with pytest.raises(LexisError, match="not calendar time"):
        lx.cut("illness", ILL, scale="age")
    with pytest.raises(LexisError, match="all fall before entry"):
        lx.cut("illness - birth", ILL, scale="period")
    with pytest.raises(LexisError, match="all fall before entry"):
        lx.cut(65, ILL, scale="period")
    with pytest.raises(LexisError, match="none is primary"):
        lx.cut("illness", ILL)


def test_a_cut_on_a_clock_waits_for_it_and_refuses_one_that_resets():
    lx = spells([(1, 0, 9, W, D), (2, 0, 9, W, W)], ill=[3, None]).cut("ill", ILL, new_scale="u")
    assert records(lx.cut(2, "Chronic", scale="u"), "u") == [
        (0, 3, W, ILL, None),
        (3, 5, ILL, "Chronic", 0),
        (5, 9, "Chronic", D, 2),
        (0, 9, W, W, None),
    ]
    again = events(lx, [(1, 4, W), (1, 6, ILL)], scale="t")
    with pytest.raises(LexisError, match="'u' starts again.*id 1.*such as 't'"):
        again.cut(2, "Chronic", scale="u")


def test_a_cut_to_an_absorbing_state_ends_follow_up():
    lx = spells([(1, 0, 4, W, D), (2, 2, 4, W, W), (3, 0, 4, W, W)], left=[1, 1, 4]).split(t=1)
    cut = lx.cut("left", "Gone", absorbing=True)
    assert left_out(cut)["follow-up after an absorbing state"] == 1
    assert records(cut.coarsen()) == [(0, 1, W, "Gone"), (0, 4, W, "Gone")]
    assert (cut.absorbing, cut.excluded["id"].tolist()) == ((D, "Gone"), [2])
    assert records(one(to=D).cut(10, D)) == [(0, 10, W, D)]


def test_later_moves_need_a_word_and_recurrent_events_stand():
    first = one(to=D).cut(6, "B")
    with pytest.raises(LexisError, match="1 transition to 'B'.*id 1.*later='keep'.*cut_many"):
        first.cut(2, "A")
    kept = first.split(t=1).cut(2, "A", later="keep").coarsen()
    assert records(kept) == [(0, 2, W, "A"), (2, 6, "A", "B"), (6, 10, "B", D)]
    cut = first.cut(2, "A", later="drop")
    assert records(cut) == [(0, 2, W, "A"), (2, 6, "A", "A"), (6, 10, "A", D)]
    falls = events(one(), [(1, 6, "Fall")], recurrent=True).cut(2, "A")
    assert records(falls) == [(0, 2, W, "A"), (2, 6, "A", "Fall"), (6, 10, "A", "A")]


@pytest.mark.parametrize(
    ("history", "both"), [("order", ["B-A", "A-B"]), ("set", ["B+A"] * 2), ("last", ["A", "B"])]
)
def test_histories(history, both):
    lx = spells([(1, 0, 9, W, D), (2, 0, 9, W, W)], a=[5, 1], b=[2, 3])
    cut = lx.cut_many({"B": "b", "A": "a"}, history=history, new_scales={"A": "u"})
    assert cut["lex_state"].tolist() == [W, "B", both[0], W, "A", both[1]]
    assert cut["u"].fillna(-1).tolist() == [-1, -1, 0, -1, 0, 2]
    starts = {"order": {"A", "A-B", "B-A"}, "set": {"A", "B+A"}, "last": {"A"}}
    assert set(np.atleast_1d(cut.since["u"])) == starts[history]


def test_tied_events_follow_the_order_given():
    lx, tied = one(to=D), {"B": 4, "A": 4}
    assert records(lx.cut_many(tied)) == [(0, 4, W, "B-A"), (4, 10, "B-A", D)]
    own = lx.assign(at=4).cut_many({"B": "at", "A": "at"}, history="last")
    assert records(own) == [(0, 3.6, W, "B"), (3.6, 4, "B", "A"), (4, 10, "A", D)]
    assert records(lx.cut_many(tied, history="last", tie_shift=0))[0] == (0, 4, W, "A")
    at_death = lx.cut_many({"B": 10, "A": 10}, tie_shift=1)
    assert records(at_death) == [(0, 8, W, "B"), (8, 9, "B", "B-A"), (9, 10, "B-A", D)]
    with pytest.raises(LexisError, match="smaller shift"):
        lx.cut_many({"B": 9.5, "A": 10}, tie_shift=1)
    with pytest.raises(LexisError, match="smaller shift"):
        lx.cut(9, "B").cut(10, "A", tie_shift=1)


def test_the_holter_study_keeps_every_tied_event():
    people = reference_data("cphholter").assign(
        af=lambda f: f["timeafib"].where(f["afib"] == 1),
        cva=lambda f: f["timestroke"].where(f["stroke"] == 1),
    )
    lx = Lexis(people, exit={"t": "timedeath"}, exit_state="death", states={0: W, 1: D})
    cut = lx.cut_many({"AF": "af", "Stroke": "cva"}, history="last").data
    moves = cut.loc[cut["lex_state"] != cut["lex_next"], "lex_next"].value_counts()
    assert moves[["AF", "Stroke", D]].tolist() == [77, 73, 261]


def test_cut_many_with_an_absorbing_state():
    lx = spells([(1, 2, 9, W, W), (2, 0, 9, W, W)], a=[1, 3], d=[2, 5])
    assert records(lx.cut_many({"A": "a", D: "d"}))[0][2:] == ("A", D)
    cut = lx.cut_many({"A": "a", D: "d"}, new_scales={"A": "u"}, min_duration=0)
    assert cut.excluded["id"].tolist() == [1]
    assert records(cut, "u") == [(0, 3, W, "A", None), (3, 5, "A", D, 0)]


def test_recurrent_events_from_a_table():
    rows = [(1, 6, "Fall"), (1, 2, "Fall"), (1, 6, "Fall")]
    assert events(one(), rows, recurrent=True)["t"].tolist() == [0, 2, 5.8, 6]
    once = events(one(to=D), rows, recurrent=True, tie_shift=0)
    assert records(once) == [(0, 2, W, "Fall"), (2, 6, W, "Fall"), (6, 10, W, D)]
    assert (once.recurrent, once.transient) == (("Fall",), (W,))
    assert events(one(), rows, recurrent=True, tie_shift=0.5)["t"].tolist() == [0, 2, 5.5, 6]
    assert records(events(one(), [(1, 0, "Fall")], recurrent=True))[0] == (0, 5, W, "Fall")
    declined = events(one(), [(1, 0, "Fall")], recurrent=True, min_duration=0)
    assert (len(declined), left_out(declined)) == (1, {"'Fall' before entry or in a gap": 1})


def test_ties_in_a_table_never_depend_on_the_order_of_rows():
    assert len(events(one(), [(1, 2, ILL)] * 2)) == 2
    with pytest.raises(LexisError, match="different events at the same time.*id 1"):
        events(one(), [(1, 2, "A"), (1, 2, "B")])
    for rows in ([(1, 10, "X"), (1, 10, ILL)], [(1, 10, ILL), (1, 10, "X")]):
        assert records(events(one(), rows, absorbing="X")) == [(0, 9, W, ILL), (9, 10, ILL, "X")]
    assert records(events(one(), [])) == records(one())


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda lx: lx.cut("nothing", ILL), "no column 'nothing'"),
        (lambda lx: lx.cut(None, ILL), "when must"),
        (lambda lx: lx.cut(-np.inf, ILL), "minus infinity"),
        (lambda lx: lx.cut(1, None), "one name or number"),
        (lambda lx: lx.cut(1, ILL, new_scale="t0"), "'t0' is taken"),
        (lambda lx: lx.cut(1, D, new_scale="u"), "absorbing"),
        (lambda lx: lx.cut(1, W, new_scale="u"), "add_clock"),
        (lambda lx: lx.cut(1, W, absorbing=True), "exists and is not absorbing"),
        (lambda lx: lx.cut(1, ILL, tie_shift=-1), "positive"),
        (lambda lx: lx.cut(1, ILL, later="both"), "later must be"),
        (lambda lx: lx.cut_many(["a"]), "Give each state its times"),
        (lambda lx: lx.cut_many({"A": 1}, history="first"), "history must be"),
        (lambda lx: lx.cut_many({"A": 1}, new_scales={"u": "A"}), "no state 'u'"),
        (lambda lx: lx.cut_many({"A": 1, "B": 2, "A-B": 3}), "two different histories"),
        (lambda lx: events(lx, [(1, 2, None)]), "'to' is missing.*id 1"),
        (lambda lx: events(lx, [(1, "soon", ILL)]), "'at'.*'soon'"),
        (lambda lx: events(lx, [(1, 2, W)], recurrent=True), "not recurrent"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(LexisError, match=message):
        use(one())
