"""Table 1 against MatchIt and pandas."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers

R = r_answers("paper")
LABELS = {"sex": ("Sex", {1: "Men", 2: "Women"}), "age": "Age"}


def follow(frame):
    states = {1: "Alive", 2: "Dead"}
    return lexis.Lexis(frame, exit={"t": "time"}, exit_state="status", states=states)


@pytest.fixture(scope="module")
def people():
    lung = lexis.datasets.load("lung").rename(columns={"wt.loss": "loss"})
    return lung.assign(old=1 * (lung["age"] > 65), ecog=lung["ph.ecog"].astype("category"))


@pytest.mark.parametrize(("weights", "name"), [(None, "smd"), ("w", "weighted_smd")])
def test_standardised_differences_agree_with_matchit(people, weights, name):
    lx = follow(people.dropna(subset="ecog").assign(w=R["weights"]))
    table = lexis.describe(lx, ["age", "old", "ecog"], by="sex", sampling_weights=weights)
    assert_allclose(table["smd"].drop(("old", "0")).dropna(), R[name], rtol=1e-9)


def test_counts_and_summaries_agree_with_pandas(people):
    table = lexis.describe(
        follow(people), ["loss", "ecog", "age"], by="sex", labels=LABELS, median="age"
    )
    assert list(table.columns) == ["All", "Men", "Women", "smd"]
    for heading, own in (("All", people), ("Men", people[people["sex"] == 1])):
        fit, loss = own["ph.ecog"].dropna() == 1, own["loss"]
        low, middle, high = np.quantile(
            own["age"], [0.25, 0.5, 0.75], method="averaged_inverted_cdf"
        )
        assert table[heading]["Persons", ""] == f"{len(own)}"
        assert table[heading]["loss"].tolist() == [
            f"{loss.mean():.1f} ({loss.std():.1f})",
            f"{loss.isna().sum()}",
        ]
        assert table[heading]["ecog", "1"] == f"{fit.sum()} ({fit.mean():.1%})"
        assert table[heading]["Age"].item() == f"{middle:.1f} ({low:.1f}\N{EN DASH}{high:.1f})"


def test_with_more_groups_it_is_the_largest_difference(people):
    people = people.assign(g=people["ph.ecog"].clip(upper=2))
    table, ages = lexis.describe(follow(people), "age", by="g"), people.groupby("g")["age"]
    assert table.columns[-2] == "g: missing"
    assert table["smd"].iloc[-1] == pytest.approx(np.ptp(ages.mean()) / ages.var().mean() ** 0.5)


def test_only_entry_counts(people):
    lx, names = follow(people.assign(w=people["age"] / 60)), ["age", "ecog", "t", "lex_state"]
    later = lx.split(t=100)
    later = later.assign(
        age=later.data["age"] + later.data["t"], w=later.data["w"] + later.data["t"]
    )
    shuffled = follow(people.assign(w=people["age"] / 60).sample(frac=1, random_state=1))
    first, *rest = (
        lexis.describe(own, names, by="sex", sampling_weights="w") for own in (lx, later, shuffled)
    )
    for table in rest:
        pd.testing.assert_frame_equal(table, first)


def test_frequency_weights_are_copies(people):
    people, options = people.assign(n=people["age"] % 3), {"by": "sex", "median": "loss"}
    copies = follow(people.loc[people.index.repeat(people["n"])].reset_index(drop=True))
    pd.testing.assert_frame_equal(
        lexis.describe(follow(people), ["age", "loss", "old"], frequency_weights="n", **options),
        lexis.describe(copies, ["age", "loss", "old"], **options),
    )


def test_it_goes_to_files_as_text(people):
    people = people.assign(note=np.where(people["old"], "=1+1", "a_b & c"))
    table = lexis.describe(follow(people), ["age", "note"], by="sex", labels=LABELS)
    assert "'=1+1" in table.to_csv()
    pytest.importorskip("jinja2")
    assert r"a\_b \& c" in table.to_latex(escape=True)
    pytest.importorskip("openpyxl")
    table.to_excel(file := io.BytesIO())
    assert_allclose(pd.read_excel(file)["smd"], table["smd"])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("lex_dur", {}, "not known at entry"),
        ("day", {}, "to_years"),
        (["age", "age"], {}, "Two rows"),
        ("age", {"by": "time"}, "too many"),
        ("age", {"median": "loss"}, "not among"),
        ("ecog", {"median": "ecog"}, "does not hold numbers"),
        ("age", {"sampling_weights": "loss"}, "missing, negative"),
        ("age", {"by": "sex", "labels": {"sex": {1: "All", 2: "Women"}}}, "headings"),
    ],
)
def test_bad_input(people, columns, options, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.describe(follow(people.assign(day=pd.Timestamp(0))), columns, **options)
