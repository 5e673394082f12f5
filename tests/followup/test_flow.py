"""Exclusions, and the count of persons through every step."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import Lexis, LexisError, LexisWarning
from tests.files.cohort import DATA
from tests.followup.cohorts import register


def people():
    frame = pd.DataFrame(
        {
            "bmi": [20, 35, np.nan, 25],
            "sex": ["F", "M", "F", "M"],
            "code": ["I21", "C50", None, "I50"],
            "group": pd.Categorical(["a", "b", None, "a"]),
            "seen": pd.to_datetime(["2001-01-01", "2009-01-01", None, "2001-01-01"]),
            "flag": [False, True, None, False],
            "wt.loss": [0, 9, np.nan, 0],
        }
    )
    return Lexis(frame, exit={"t": [1, 2, 3, 4]}, exit_state=1).split(t=1)


def kept(conditions):
    return people().exclude(conditions)["lex_id"].unique().tolist()


def test_each_reason_is_put_to_those_who_remain_at_their_entry():
    lx = people().exclude({"No BMI": "bmi.isna()", "Late": "t > 0", "Obese": lambda d: d.bmi > 30})
    rows = [["start", 0, 4], ["No BMI", 1, 3], ["Late", 0, 3], ["Obese", 1, 2]]
    assert lx.flow().to_numpy().tolist() == rows
    assert lx["lex_id"].tolist() == [1, 4, 4, 4, 4]
    assert lx.excluded[["lex_id", "reason"]].to_numpy().tolist() == [[2, "Obese"], [3, "No BMI"]]
    assert lx.left_out.to_numpy().tolist() == [["No BMI", 3, 1], ["Obese", 2, 1]]
    assert lx.data.dtypes.equals(people().data.dtypes)


NAN = np.nan  # pandas 2.2 misreads "@np.nan" as an argument
OF_PERSON_2 = [
    "bmi > 30",
    "not bmi <= 30",
    "30 < bmi < 40",
    "bmi * 2 > 60 or t > 0",
    "abs(bmi) > 30",
    "bmi.between(30, 40)",
    "`wt.loss` > 5",
    "code == 'C50'",
    "code in ['C50', '`x`']",
    "code not in ['I21', 'I50']",
    "code.str.startswith('C')",
    "group != 'a'",
    "group.str.startswith('b')",
    "seen > '2005-01-01'",
    "seen.dt.year > 2005",
    "flag",
    lambda d: d["bmi"] > 30,
    lambda d: ~d.bmi.le(30),
    lambda d: (d.bmi > 30).astype(bool),
    lambda d: np.log(d.bmi) > np.log(30),
    lambda d: d["bmi"].to_numpy() > 30,
    lambda d: d["bmi"].apply(lambda bmi: bmi > 30),
    lambda d: np.where(d["bmi"] > 30, True, False),
    lambda d: (d[["bmi", "wt.loss"]] > 30).any(axis=1),
    lambda d: d["code"].isin({"C50"}),
    lambda d: d["code"].isin(values=["C50"]),
    lambda d: d["code"].str[0] == "C",
    lambda d: d["seen"] > pd.Timestamp("2005-01-01"),
    lambda d: d["t"] + 30 < d["bmi"],
    "bmi.values > 30",
    lambda d: d["code"].to_numpy() == "C50",
    lambda d: d["code"].astype(object).map(lambda code: code == "C50"),
    lambda d: d["seen"].to_numpy() > np.datetime64("2005-01-01"),
    lambda d: (d["bmi"].to_numpy() > 30) & (d["bmi"].to_numpy() < 99),
    lambda d: (d["t"] >= 0) & (d["bmi"].to_numpy() > 30),
    lambda d: d["t"].isna() | (d["bmi"].to_numpy() > 30),
    lambda d: d[["bmi", "t"]].sum(axis=1) > 30,
    lambda d: d.apply(lambda row: row["code"] == "C50", axis=1),
]


@pytest.mark.parametrize("condition", OF_PERSON_2)
def test_a_missing_value_never_decides(condition):
    with pytest.raises(LexisError, match=r"'Out' cannot be decided for 1 person \(id 3\).*isna"):
        kept({"Out": condition})
    assert kept({"Unknown": "bmi.isna()", "Out": condition}) == [1, 4]


@pytest.mark.parametrize(
    ("condition", "ids"),
    [
        ("sex == 'M' and bmi > 30", [1, 3, 4]),
        ("sex == 'F' or bmi > 30", [4]),
        ("not bmi.isna() and bmi > 30", [1, 3, 4]),
        ("bmi.isna() | bmi > 30", [1, 4]),
        ("bmi.fillna(0) > 30", [1, 3, 4]),
        ("code.str.startswith('C', na=False)", [1, 3, 4]),
        (lambda d: (d.bmi > 30).fillna(False), [1, 3, 4]),
        (lambda d: d.bmi.isna(), [1, 2, 4]),
        (lambda d: d.bmi.notna() & (d.bmi.to_numpy() > 30), [1, 3, 4]),
        (lambda d: (d.bmi > d.t * 0 + 30).fillna(False), [1, 3, 4]),
        ("bmi.fillna(`wt.loss`).fillna(0) > 30", [1, 3, 4]),
        ("bmi.replace(@NAN, 0) > 30", [1, 3, 4]),
        (lambda d: d.bmi.replace(np.nan, 0) > 30, [1, 3, 4]),
        ("lex_id * 10 > bmi.mean()", [1, 2]),
        (lambda d: d.fillna({"bmi": 0}).bmi > 30, [1, 3, 4]),
        (lambda d: d.bmi.map(lambda bmi: pd.notna(bmi) and bmi > 30), [1, 3, 4]),
        (lambda d: d.code.str.startswith("C5", na=True), [1, 4]),
        (lambda d: d.code.isin(["C50", None]), [1, 4]),
        ("t == 0", []),
    ],
)
def test_what_can_be_decided_is(condition, ids):
    assert kept({"Out": condition}) == ids


def test_a_random_condition_does_not_hang_on_missing_values():
    lx, rng = register(200).assign(bmi=[np.nan, 20.0] * 100), np.random.default_rng(0)
    assert 70 < len(lx.exclude({"Not sampled": lambda d: rng.random(len(d)) < 0.5})) < 130


def test_the_callers_variables():
    lx, men, limit = people(), ["M"], 3  # noqa: F841
    number = lx["lex_id"]  # noqa: F841
    left = lx.exclude({"Men": "sex in @men", "Last": "@number >= @limit"})
    assert left["lex_id"].tolist() == [1]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ("bmi > 30", "Give each reason"),
        ({1: "t > 0"}, "must be text"),
        ({"a": "weight > 3"}, "'weight' is not defined"),
        ({"a": "t"}, "true or false"),
        ({"a": lambda _: True}, "true or false"),
        ({"a": np.ones(4, dtype=bool)}, "query text"),
        ({"a": "lex_dur < 1"}, "on the future"),
        ({"a": lambda d: d["lex_next"] == 1}, "on the future"),
    ],
)
def test_bad_conditions(conditions, message):
    with pytest.raises(LexisError, match=message):
        kept(conditions)


def test_building_counts_persons_and_not_rows():
    rows = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3, 4],
            "entry": [1990, 2001, 1990, 1995, 2020, 2002],
            "exit": [1992, 2003, 1992, 1996, 2021, 2002],
        }
    )
    dates = {"birth": 1950, "entry": "entry", "exit": "exit", "start": 2000, "end": 2010}
    flow = Lexis.from_dates(rows, **dates, events={}, id="id", min_duration=0).flow()
    assert flow[["excluded", "persons"]].to_numpy().tolist() == [[0, 4], [1, 3], [1, 2], [1, 1]]
    times = {"entry": {"t": "entry"}, "exit": {"t": "exit"}}
    flow = Lexis(rows, **times, exit_state=0, id="id", min_duration=0).flow()
    assert flow["persons"].tolist() == [4, 3]


def test_the_flow_follows_every_verb_and_is_saved(tmp_path):
    def inner(lx):
        with pytest.warns(LexisWarning, match="no row"):
            return lx.merge(pd.DataFrame({"id": range(20, 1000)}), "inner")

    def rated(lx):
        rates = pd.DataFrame({"third": [0, 1], "rate": 0.02})
        with pytest.warns(LexisWarning):
            return lx.assign(third=lx["id"] % 3).add_rates(rates, outside="drop")

    def early(lx, remainder):
        return lx["age"].groupby(lx["lex_id"]).transform("min").where(lx["id"] % 11 == remainder)

    verbs = [
        lambda lx: lx.split(age=5).exclude({"Costs $5": "id % 13 == 0"}),
        lambda lx: lx.query("id != 177"),
        lambda lx: lx.window(age=(None, 65)),
        inner,
        lambda lx: lx.censor(early(lx, 1), scale="age"),
        lambda lx: lx.cut(early(lx, 2), "Away", scale="age").censor(state="Away"),
        lambda lx: lx.cut(early(lx, 3) - 0.01, "Gone", scale="age", absorbing=True),
        rated,
        lambda lx: lx.coarsen().exclude({"Even": "id % 2 == 0"}),
    ]
    lx, counts = register(300), [300]
    for verb in verbs:
        lx = verb(lx)
        counts.append(lx["lex_id"].nunique())
    flow = lx.flow()
    assert flow["persons"].tolist() == counts
    assert flow["excluded"].tolist() == [0, *-np.diff(counts)]
    assert not flow["reason"].str.contains("177").any()
    for write, read in ((lx.save, lexis.load), (lx.to_epi, lexis.read_epi)):
        write(tmp_path / "file")
        back = read(tmp_path / "file")
        pd.testing.assert_frame_equal(back.flow(), flow)
        assert back.excluded.empty
    assert lx.resample(1).flow()["persons"].tolist() == counts[-1:]


def test_a_file_without_a_flow_starts_at_its_own_persons():
    lx = lexis.load(DATA / "version3.parquet")
    assert lx.flow().to_numpy().tolist() == [["start", 0, 2]]
    assert lx.exclude({"Late": "age > 20000"}).flow()["persons"].tolist() == [2, 1]


def with_parts(parts):
    """Follow-up that loses so many persons for each reason, and keeps the last number."""
    part = np.repeat(np.arange(len(parts)), parts)
    lx = Lexis({"part": part}, exit={"t": 1}, exit_state=0)
    return lx.exclude({f"r{k}": f"part == {k}" for k in range(len(parts) - 1)})


def test_what_is_hidden():
    flow = with_parts([50, 2, 0, 30, 20, 100]).flow(min_count=5)
    assert flow["excluded"].tolist() == ["0", "hidden", "hidden", "0", "30", "20"]
    assert flow["persons"].tolist() == ["202", "hidden", "150", "150", "120", "100"]
    assert with_parts([2, 100]).flow(min_count=5)["persons"].tolist() == ["hidden", "100"]
    assert with_parts([5, 100]).flow(min_count=5)["persons"].tolist() == ["105", "100"]
    with pytest.raises(LexisError, match="min_count must be"):
        people().flow(min_count=0.5)


def test_no_small_count_can_be_worked_out():
    """Among all the flows that would show the same, each small count is also not small."""

    def counts(parts):
        return np.hstack([parts[:, :-1], np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]])

    candidates = counts(np.array(list(itertools.product(range(11), repeat=4))))
    for parts in np.random.default_rng(1).choice([0, 1, 1, 2, 3, 5], (25, 4)):
        flow, true = with_parts(parts).flow(min_count=3), counts(parts[None])[0]
        shown = np.append(flow["excluded"][1:], flow["persons"])
        hidden = shown == "hidden"
        assert shown[~hidden].astype(int).tolist() == true[~hidden].tolist()
        assert hidden[-1] == (0 < true[-1] < 3)
        fits = np.where(hidden, candidates > 0, candidates == true).all(axis=1)
        assert (candidates[fits].max(axis=0)[(true > 0) & (true < 3)] >= 3).all()
