"""Where a method does not hold, it says so and names another."""

import numpy as np
import pytest

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import competing, follow
from tests.nonparametric import studies

COHORT = competing(np.random.default_rng(7), 120)
LX = follow(COHORT)
MODELS = {
    "fine_gray": lambda lx, f, **more: lexis.fine_gray(lx, f, to_state="Dead", **more),
    "ghosh_lin": lambda lx, f, **more: lexis.ghosh_lin(lx, f, to_state="Dead", **more),
    "pseudo": lambda lx, f, **more: lexis.pseudo_regression(lx, f, 1, state="Dead", **more),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@every_model
def test_follow_up_that_the_weights_do_not_cover(model):
    late = follow(COHORT.assign(t0=COHORT["t1"] / 2 * (COHORT["id"] == 5)))
    if model is not MODELS["fine_gray"]:
        with pytest.raises(LexisError, match=r"late entry on 't': 1 person \(id 5\).*MultiState"):
            model(late, "a")
    with pytest.raises(LexisError, match="gaps in the follow-up"):
        model(LX.split(t=0.5).query("t != 0.5"), "a")
    with pytest.raises(LexisError, match="'gap' restarts"):
        model(studies.follow("bladder1", gap=True), "g", scale="gap")


@every_model
def test_covariates_that_are_not_known_at_the_start(model):
    split = LX.split(t=0.5)
    for later in (1 + split["b"], np.nan):
        with pytest.raises(LexisError, match="'b' changes during follow-up.*value at entry"):
            model(split.assign(b=split["b"].mask(split["t"] > 0, later)), "b")
    with pytest.raises(LexisError, match="time scale 'gap'.*value at entry"):
        model(follow(COHORT, gap=True), "a + gap", scale="t")
    with pytest.raises(LexisError, match="lex_to has no meaning"):
        model(LX, "a:lex_to")
    with pytest.raises(LexisError, match=r"log\(a\) is missing or infinite.*ids"):
        model(LX, "log(a)")


def residuals(lx, formula="a", times=1, **options):
    return lexis.pseudo_residuals(lexis.cox(lx, formula, **options), lx, times)


BOTH = ["Ill", "Dead"]
BLADDER = studies.follow("bladder1")
REFUSED = {
    "Name the event": lambda: lexis.fine_gray(LX, "a", to_state=None),
    "no state 'ill'": lambda: lexis.fine_gray(LX, "a", to_state="ill"),
    "no events": lambda: lexis.ghosh_lin(LX, "a", to_state="Well"),
    "pseudo_regression at several times": lambda: lexis.fine_gray(LX, "a:t", to_state="Ill"),
    "changes with time already": lambda: lexis.aalen_additive(LX, "a:t"),
    "needs its baseline": lambda: lexis.aalen_additive(LX, "0 + a"),
    "99.0, outside the follow-up": lambda: lexis.pseudo_values(LX, [1, 99], state="Ill"),
    "-1.0, outside the follow-up": lambda: lexis.pseudo_values(LX, -1, state="Ill"),
    "Give times": lambda: lexis.pseudo_values(LX, None, state="Ill"),
    "Give state": lambda: lexis.pseudo_values(LX, 1, state=[]),
    "measure must be": lambda: lexis.pseudo_values(LX, 1, state="Ill", measure="rmst"),
    "is a recurrent event": lambda: lexis.pseudo_values(BLADDER, 1, state="Recurrence"),
    "link must be": lambda: lexis.pseudo_regression(LX, "a", 1, state="Ill", link="probit"),
    "is for probabilities": lambda: lexis.pseudo_regression(
        LX, "a", 1, state="Ill", link="logit", measure="length_of_stay"
    ),
    "same pseudo-value at 0": lambda: lexis.pseudo_regression(LX, "a", [0, 1], state="Ill"),
    "same pseudo-value at 99": lambda: lexis.pseudo_regression(
        follow(COHORT.query("to != 'none'")), "a", 99, state="Well"
    ),
    "needs its intercept": lambda: lexis.pseudo_regression(LX, "0 + c", 1, state="Ill"),
    "also leave for 'Ill'": lambda: residuals(LX, to_state="Dead"),
    "a rate for each destination": lambda: residuals(LX, to_state=BOTH, strata="lex_to"),
    "at risk again": lambda: residuals(BLADDER, "g", to_state=["Recurrence", "Dead"]),
    "a fit with weights": lambda: residuals(LX, to_state=BOTH, frequency_weights=1 + LX["a"]),
    "count each person once": lambda: lexis.pseudo_residuals(
        lexis.poisson(LX, "a", to_state=BOTH, frequency_weights=1 + LX["a"]), LX, 1
    ),
    "'lex_state' changes": lambda: residuals(
        studies.follow("mgus2").add_clock("ill", since="Ill").query("lex_id < 200"),
        "ill + I(ill > 0)",
        scale="t",
    ),
    "must come from": lambda: lexis.pseudo_residuals(MODELS["fine_gray"](LX, "a"), LX, 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(LexisError, match=message):
        REFUSED[message]()


def test_a_time_that_one_person_reaches():
    with pytest.warns(LexisWarning, match="Only one person"):
        lexis.pseudo_values(LX, COHORT["t1"].max(), state="Ill")


def test_a_censoring_curve_for_each_person_is_refused():
    rng = np.random.default_rng(1)
    rows = {"s": rng.exponential(size=200), "d": rng.integers(3, size=200), "x": rng.random(200)}
    lx = lexis.Lexis(rows, exit={"t": "s"}, exit_state="d")
    with pytest.raises(lexis.LexisError, match="200 groups.*a few bands"):
        lexis.fine_gray(lx, "x", to_state=1, censoring="x")
