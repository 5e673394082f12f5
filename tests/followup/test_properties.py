"""Random histories on a coarse grid, where ties, gaps and late entry are the rule."""

from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lexis
from tests.followup.cohorts import assert_same, noting_warnings

TIMES = st.integers(-1, 13)
BREAKS = st.lists(st.integers(0, 24).map(lambda k: k / 2), min_size=1, max_size=5)


@st.composite
def people(draw):
    """Spells with gaps and recurrent falls, each person's times `a` and `b`, and a long table."""
    rows, table = [], []
    for person in range(draw(st.integers(1, 4))):
        edges = sorted(draw(st.sets(st.integers(0, 12), min_size=2, max_size=5)))
        fixed = {"id": person, "a": draw(st.none() | TIMES), "b": draw(st.none() | TIMES)}
        for entry, exit in pairwise(edges):
            endings = ["Well", "Fall", "Dead" if exit == edges[-1] else None]
            if ending := draw(st.sampled_from(endings)):
                rows.append({**fixed, "t0": entry, "t1": exit, "to": ending})
        for time in draw(st.sets(TIMES, max_size=4)):
            table.append((person, time, draw(st.sampled_from(["A", "B", "Well"]))))
    return pd.DataFrame(rows), pd.DataFrame(table, columns=["id", "at", "value"])


def build(frame, unit=1, shift=0):
    frame = frame.assign(
        **{c: frame[c].astype(float) * unit + shift for c in ("t0", "t1", "a", "b")}
    )
    return lexis.Lexis(
        frame,
        entry={"gap": 0, "t": "t0", "year": frame["t0"].to_numpy() + 2000.1 * unit},
        exit={"t": "t1"},
        exit_state="to",
        states=["Well", "Fall", "Dead"],
        recurrent="Fall",
        id="id",
    )[["a", "b"]]


VERBS = {
    "cut": lambda lx, _: lx.cut("a", "A", scale="t", new_scale="u", split_states=True),
    "shifted": lambda lx, _: lx.cut("a", "A", scale="t", new_scale="u", tie_shift=0.25),
    "twice": lambda lx, _: lx.cut("a", "A", scale="t", new_scale="u").cut(
        "b", "B", scale="t", later="keep"
    ),
    "many": lambda lx, _: lx.cut_many({"A": "a", "B": "b"}, scale="t", new_scales=["u", "v"]),
    "events": lambda lx, table: lx.cut_events(table, id="id", time="at", state="value", scale="t"),
    "recurrent": lambda lx, table: lx.cut_events(
        table, id="id", time="at", state="Fall", scale="t"
    ).add_clock("u", since="Fall"),
    "covariates": lambda lx, table: lx.add_covariates(table, id="id", time="at", scale="t"),
}


def totals(lx):
    data = lx.data
    died = data["lex_next"].astype(str).str.startswith("Dead")
    return data.assign(died=died).groupby("lex_id")[["lex_dur", "died"]].sum().to_numpy(float)


@pytest.mark.parametrize("verb", VERBS)
@settings(max_examples=15)
@given(people(), BREAKS)
def test_verbs_conserve_time_and_deaths_before_or_after_a_split(verb, drawn, breaks):
    frame, table = drawn
    lx = build(frame)
    first, warned = noting_warnings(lambda: VERBS[verb](lx, table).split(t=breaks))
    last, warned_too = noting_warnings(lambda: VERBS[verb](lx.split(t=breaks), table))
    assert first.left_out.equals(last.left_out)
    assert_same(first, last)
    assert warned == warned_too
    assert totals(first) == pytest.approx(totals(lx))


@given(people(), BREAKS, BREAKS)
def test_splits_commute_and_coarsen_undoes_them(drawn, first, second):
    lx = build(drawn[0])
    split = lx.split(t=first).split(gap=second)
    assert_same(split, lx.split(gap=second).split(t=first))
    assert_same(split.coarsen(), lx)


@given(people(), st.sampled_from([0.1, 1 / 365.25, 86400]), st.sampled_from([0, 7.3]))
def test_row_order_id_type_and_units_change_nothing(drawn, unit, shift):
    frame = drawn[0]
    other = build(frame[::-1].assign(id=lambda f: "p" + f["id"].astype(str)), unit, shift)
    ours, theirs = (
        noting_warnings(lambda lx=lx: VERBS["many"](lx, None))[0].data
        for lx in (build(frame), other)
    )
    theirs = theirs.sort_values("lex_id", kind="stable", ignore_index=True)
    assert ours[["lex_state", "lex_next"]].equals(theirs[["lex_state", "lex_next"]])
    times = ["gap", "u", "v", "lex_dur"]
    assert (theirs[times] / unit).to_numpy() == pytest.approx(ours[times].to_numpy(), nan_ok=True)


@given(people())
def test_states_are_those_of_a_walk_through_each_day(drawn):
    frame, table = drawn
    cut = build(frame).cut_events(table, id="id", time="at", state="value", scale="t", tie_shift=0)
    expected = []
    for person, own in frame.groupby("id"):
        stands = {row.t1: row.to for row in own.itertuples() if row.to != "Well"}
        moves = {r.at: r.value for r in table.itertuples() if r.id == person and r.at not in stands}
        state = "Well"
        for day in range(-1, 13):
            state = moves.get(day, state)
            if ((own["t0"] <= day) & (day < own["t1"])).any():
                expected.append(
                    [person, day, state, stands.get(day + 1, moves.get(day + 1, state))]
                )
    daily = cut.split(t=1).data[["lex_id", "t", "lex_state", "lex_next"]]
    assert daily.to_numpy().tolist() == expected


@given(people())
def test_every_event_is_counted_or_reported(drawn):
    frame, table = drawn
    cut = build(frame).cut_events(
        table, id="id", time="at", state="Visit", scale="t", recurrent=True
    )
    own = [frame[frame["id"] == row.id] for row in table.itertuples()]
    followed = [
        ((r["t0"] <= at) & (at <= r["t1"])).any() for r, at in zip(own, table["at"], strict=True)
    ]
    assert (cut["lex_next"] == "Visit").sum() == sum(followed)
    assert cut.left_out["events"].sum() == len(table) - sum(followed)
    assert (cut["lex_next"] == "Fall").sum() == (frame["to"] == "Fall").sum()


@given(people())
def test_two_cuts_keep_each_others_events(drawn):
    lx = build(drawn[0].assign(b=lambda f: f["b"].astype(float) + 0.5))
    both = lx.cut_many({"A": "a", "B": "b"}, scale="t", history="last")
    twice = lx.cut("a", "A", scale="t").cut("b", "B", scale="t", later="keep")
    seen = [(cut["lex_state"] != cut["lex_next"]).sum() for cut in (both, twice)]
    assert seen[0] == seen[1]
