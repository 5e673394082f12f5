"""The code of docs/recipes.md, as it stands on the page, gives R's numbers."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import ROOT, python_blocks, r_answers

PAGE = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
R = r_answers("recipes")
OPENINGS = {
    "cdisc": "## CDISC",
    "landmark": "## Landmark",
    "wlw": "## Wei-Lin-Weissfeld",
    "case_cohort": "## Case-cohort",
    "treatment": "**For treatment",
    "censoring": "**For censoring",
    "bootstrap": "## The bootstrap",
    "imputation": "## Multiple imputation",
    "washout": "## A washout",
    "as_treated": "## As-treated",
    "outcomes": "## Many outcomes",
}


def run(recipe):
    """The variables that a recipe leaves when it is run alone."""
    parts = re.split(r"^(?=## |\*\*For )", PAGE, flags=re.M)
    (text,) = [part for part in parts if part.startswith(OPENINGS[recipe])]
    variables = {}
    for code, _ in python_blocks(text):
        exec(code, variables)
    return variables


@pytest.mark.parametrize("recipe", [name for name in OPENINGS if name in R and name != "bootstrap"])
def test_estimates_and_errors(recipe):
    made, theirs = run(recipe), R[recipe]
    assert {"fit", "survival"} & set(made) == set(theirs)
    if "fit" in theirs:
        ratios = made["fit"].ratios()
        assert_allclose(ratios["estimate"], theirs["fit"]["estimate"], rtol=1e-7)
        assert_allclose(ratios["se"] / ratios["estimate"], theirs["fit"]["se_of_log"], rtol=1e-7)
    for column, values in theirs.get("survival", {}).items():
        assert_allclose(made["survival"][column], values, rtol=1e-7)


def test_imputation_recovers_what_complete_cases_miss():
    made = run("imputation")
    ratios, truth = made["fit"].ratios(), [0.7, 1.8]
    assert ((ratios["lower"] < truth) & (truth < ratios["upper"])).all()
    complete = made["lexis"].cox(made["follow"](made["people"].dropna()), "treated + marker")
    found = complete.ratios().loc["treated", ["estimate", "lower", "upper"]]
    assert found.round(2).tolist() == [1.04, 0.85, 1.28]


def test_the_washout_keeps_the_new_users():
    assert run("washout")["new_users"]["lex_id"].tolist() == [1, 3]


def test_as_treated_follow_up_ends_with_the_grace_and_recovers_the_truth():
    made = run("as_treated")
    ends = np.minimum(made["people"]["t"], 90 * made["packs"] + 30)
    assert_allclose(made["as_treated"]["lex_dur"], ends)
    started, treated = (fit.ratios().iloc[0] for fit in made["fits"].values())
    assert treated["lower"] < 0.5 < treated["upper"] < started["lower"]


def test_each_outcome_has_its_true_ratio():
    made = run("outcomes")
    table, truth = made["table"], list(made["truth"].values())
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()


def test_the_bootstrap():
    made, theirs = run("bootstrap"), R["bootstrap"]
    assert_allclose(np.log(made["hazard_ratio"](made["lx"])), theirs["log_ratio"], rtol=1e-7)
    # R's draws are others, so the two agree to within two Monte Carlo errors of the fewer draws.
    draws = np.log(made["draws"])
    error = theirs["sd"] / np.sqrt(len(draws))
    assert draws.mean() == pytest.approx(theirs["mean"], abs=2 * error)
    assert draws.std(ddof=1) == pytest.approx(theirs["sd"], abs=2 * error / np.sqrt(2))
