"""The summary, the displays and the pandas-like members."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lexis import Lexis, LexisError, LexisWarning
from tests.followup.cohorts import assert_same, one, spells
from tests.support import follow, random_cohort


def test_summary_counts_persons_once_and_keeps_missing_groups(lung):
    assert lung.summary().iloc[0].tolist() == [63, 165, 228, 165, 69593, 228]
    grouped = lung.split(tfe=100).summary(by="ph.ecog")
    assert grouped[["events", "person_time", "persons"]].sum().tolist() == [165, 69593, 228]
    assert len(grouped) == 5


def test_habits_from_pandas_are_shown_the_way(lung):
    for name, advice in [("head", "use lx.data.head"), ("sex", r"use lx\['sex'\]"), ("z", "'z'$")]:
        with pytest.raises(AttributeError, match=advice):
            getattr(lung, name)


def test_display(lung):
    text = repr(lung.split(tfe=[100]))
    assert "228 persons" in text
    assert "Alive -> Dead 165" in text
    assert "split at 1 break" in text
    assert "0 persons" in repr(lung.query("age < 0"))


def test_html_escapes_users_text():
    lx = one(**{"<i>": "<script>"}).relabel({"Well": "<b>"}).cut(1, "<u>", new_scale="<s>")
    page = lx._repr_html_()
    for tag in ("i", "script", "b", "u", "s"):
        assert f"<{tag}>" not in page
        assert f"&lt;{tag}&gt;" in page


def test_subsets_keep_the_layout(lung):
    oldest = 70
    assert_same(lung.query("age > @oldest"), lung[lung["age"] > oldest])
    assert lung.query("lex_next == 'Alive'").absorbing == ("Dead",)
    assert list(lung[["sex"]].data)[-2:] == ["lex_next", "sex"]
    assert_same(pickle.loads(pickle.dumps(lung)), lung)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda lx: lx["agee"], "Did you mean 'age'"),
        (lambda lx: lx[0], "True or False for each"),
        (lambda lx: lx[[True]], "1 value for 228"),
        (lambda lx: lx[lx["meal.cal"].astype("Float64") > 0], "mask is missing"),
        (lambda lx: lx.query("nothing > 1"), "query 'nothing > 1' failed"),
        (lambda lx: lx.query("age"), "true or false"),
        (lambda lx: lx.assign(tfe=1), "cannot be overwritten"),
        (lambda lx: lx.assign(lex_dur=1), "cannot be overwritten"),
        (lambda lx: lx.__setitem__("x", 1), "never changes"),
        (lambda lx: lx.split(tfe=100).assign(x=lx["age"]), "228 values for"),
        (lambda lx: lx.resample(1).assign(x=lx["age"]), "wrong people"),
        (lambda lx: lx.summary(by="nothing"), "no column 'nothing'"),
        (lambda lx: lx.merge({"sex": [1, 1, 2], "x": [1, 2, 3]}), "would multiply 138 records"),
        (lambda lx: lx.merge({"sex": ["1", "2"], "x": [1, 2]}), "different types"),
        (lambda lx: lx.merge({"sex": [1, 2], "age": [1, 2]}, on="sex"), "both have.*'age'"),
        (lambda lx: lx.merge({"lex_id": [2.0**53], "x": [1]}), "stored as floats"),
    ],
)
def test_what_would_corrupt_follow_up_is_refused(lung, use, message):
    with pytest.raises(LexisError, match=message):
        use(lung)


def test_merge_counts_what_it_cannot_match(lung):
    men = pd.DataFrame({"sex": [1], "label": ["man"]})
    with pytest.warns(LexisWarning, match="90 persons.*53 events.*missing"):
        assert lung.merge(men)["label"].isna().sum() == 90
    with pytest.warns(LexisWarning, match="left out"):
        assert len(lung.merge(men, how="inner")) == 138


def test_a_series_of_the_users_rows_cannot_reach_the_wrong_person():
    frame = pd.DataFrame({"id": [3, 1, 3], "in": [0.0, 0.0, 3.0], "time": [3.0, 1.0, 5.0]})
    lx = Lexis(frame, entry={"t": "in"}, exit={"t": "time"}, exit_state=[0, 1, 1], id="id")
    for use in (lambda s: lx.assign(x=s), lambda s: lx[s > 2], lambda s: lx.cut(s, "Ill")):
        with pytest.raises(LexisError, match="wrong people"):
            use(frame["time"] / 2)
    assert lx.assign(x=lx["time"] * 2, y=lx.data["id"])["x"].tolist() == [6, 10, 2]
    assert lx.assign(x=lambda d: pd.Series(np.arange(3)))["x"].tolist() == [0, 1, 2]


def test_a_series_of_shuffled_rows_follows_its_labels():
    frame = random_cohort(1).sample(frac=1, random_state=1)
    lx = follow(frame).assign(again=frame["x"])
    assert lx["again"].tolist() == lx["x"].tolist()


def test_stack():
    rows = [(1, 0, 1, "Well", "Ill"), (1, 1, 3, "Ill", "Dead"), (2, 0, 4, "Well", "Dead")]
    stacked = spells(rows, ["Well", "Ill", "Dead"]).stack()
    assert stacked[["lex_id", "lex_dur", "lex_to", "lex_event"]].to_numpy().tolist() == [
        [1, 1, "Ill", 1],
        [1, 1, "Dead", 0],
        [1, 2, "Dead", 1],
        [2, 4, "Ill", 0],
        [2, 4, "Dead", 1],
    ]


def test_resample_draws_whole_persons(lung):
    sample = lung.split(tfe=100).resample(seed=3)
    assert_same(sample.coarsen(), lung.resample(seed=3))
    by_person = sample.data.groupby("lex_id")
    assert by_person["lex_dur"].sum().tolist() == by_person["time"].first().tolist()
    assert by_person.ngroups == 228
    with pytest.raises(LexisError, match="seed must be"):
        lung.resample(seed="a")


def test_resampled_deaths_are_binomial(lung):
    rng, lx = np.random.default_rng(1), lung[["sex"]]
    deaths = [(lx.resample(rng)["lex_next"] == "Dead").sum() for _ in range(300)]
    sd = np.sqrt(165 * 63 / 228)
    assert np.mean(deaths) == pytest.approx(165, abs=3 * sd / np.sqrt(300))
    assert np.std(deaths) == pytest.approx(sd, abs=3 * sd / np.sqrt(600))
