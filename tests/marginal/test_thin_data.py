"""Numbers that the data cannot bear are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.marginal.cohorts import competing, follow
from tests.nonparametric import studies

COHORT = competing(np.random.default_rng(8), 300)
LX = follow(COHORT)
BOTH = ["Ill", "Dead"]


@pytest.mark.parametrize("measure", ["occupancy", "length_of_stay", "mean_count"])
def test_a_last_exit_by_death_does_not_extend_the_follow_up(measure):
    end = COHORT["t1"].max()
    lx = follow(COHORT.assign(to=COHORT["to"].mask(COHORT["t1"] == end, "Dead")))
    with pytest.raises(LexisError, match="99.0, outside the follow-up"):
        lexis.pseudo_values(lx, 99, state="Dead", measure=measure)
    with pytest.raises(LexisError, match="99.0, outside the follow-up"):
        lexis.pseudo_residuals(lexis.poisson(lx, "a", to_state=BOTH), lx, 99)
    with pytest.warns(LexisWarning, match="Only one person"):
        lexis.pseudo_values(lx, end, state="Dead")


@pytest.mark.parametrize(
    ("state", "measure", "link"),
    [
        (BOTH, "occupancy", "log"),
        (BOTH, "occupancy", "identity"),
        ("Well", "occupancy", "logit"),
        ("Well", "length_of_stay", "identity"),
        (BOTH, "length_of_stay", "log"),
        (BOTH, "mean_count", "log"),
    ],
)
@pytest.mark.parametrize("term", ["spared", "I(~spared)"])
def test_the_censored_give_a_group_without_events_a_finite_effect(state, measure, link, term):
    lx = follow(COHORT.assign(spared=(COHORT["to"] == "none") & (COHORT["t1"] < 0.5)))
    with pytest.raises(LexisError, match=r"Too few events bear on '[^']*spared[^']*', as when"):
        lexis.pseudo_regression(
            lx, f"{term} + b", [1, 1.5], state=state, measure=measure, link=link, censoring=[]
        )


def test_events_after_the_time_do_not_count():
    lx = follow(COHORT.assign(late=COHORT["t1"] > 1))
    with pytest.raises(LexisError, match="Too few events bear on 'late"):
        lexis.pseudo_regression(lx, "late", 1, state="Ill", censoring=[])
    lexis.pseudo_regression(lx, "late", 2, state="Ill", censoring=[])


def test_an_additive_effect_without_events():
    lx = follow(COHORT.assign(spared=COHORT["to"] == "none")).window(t=(0, 1))
    with pytest.raises(LexisError, match=r"Too few events bear on 'spared\[T.True\]', as when"):
        lexis.aalen_additive(lx, "spared + b", to_state=BOTH)


def test_an_additive_fit_across_an_empty_stretch():
    lx = LX.window(t=(0, 1.5)).split(t=0.5).query("t != 0.5")
    fit, whole = (lexis.aalen_additive(each, "a", to_state=BOTH) for each in (lx, LX))
    for times in (None, 0.6):
        with pytest.raises(LexisError, match="Nobody is at risk from t = 0.5 to 1"):
            fit.cumulative_effects(times)
    assert_allclose(fit.cumulative_effects(0.5)["se"], whole.cumulative_effects(0.5)["se"])


@pytest.mark.parametrize(
    "model",
    [
        lambda lx, f: lexis.fine_gray(lx, f, to_state="Dead"),
        lambda lx, f: lexis.ghosh_lin(lx, f, to_state="Dead"),
        lambda lx, f: lexis.pseudo_regression(lx, f, [0.05, 1], state="Dead"),
    ],
)
def test_a_level_with_one_person(model):
    dead = COHORT.query("to == 'Dead' and 0.3 < t1 < 1")["id"]
    with pytest.raises(LexisError, match=r"One person decides 'rare\[T.True\]', as when"):
        model(follow(COHORT.assign(rare=COHORT["id"].isin(dead[:1]))), "rare + b")
    model(follow(COHORT.assign(rare=COHORT["id"].isin(dead[:8]))), "rare + b")


def test_a_formula_cannot_take_the_intercepts_away():
    def fitted(formula):
        return lexis.pseudo_regression(LX, formula, [0.5, 1], state="Ill").params

    with pytest.raises(LexisError, match="does nothing"):
        fitted("c + b - C(t)")
    assert fitted("").equals(fitted("1"))


def test_a_curve_does_not_pass_for_one_from_a_later_start():
    fit = lexis.fine_gray(LX, "a", to_state="Ill")
    with pytest.raises(
        LexisError, match="new has t = 1, but every curve of this model starts at 0"
    ):
        fit.cumulative_incidence({"a": 1, "t": 1}, 2)
    assert len(fit.cumulative_incidence(LX.data[:3], 2)) == 3


def test_the_summary_names_states_whose_records_were_left_out():
    whole = studies.follow("mgus2").query("lex_id < 200")
    for lx, said in [(whole, False), (whole.query("lex_state == 'Well'"), True)]:
        summary = lexis.pseudo_regression(lx, "1", 60, state="Dead").summary()
        assert ("before any entry to 'Ill'" in summary) == said


def test_the_plot_counts_a_repeated_time_once_and_has_short_labels():
    lx = LX.assign(third=LX["a"] / 3)
    fit = lexis.cox(lx, "b", to_state=BOTH)
    plain, odd = (
        lexis.plot.pseudo_residuals(lexis.pseudo_residuals(fit, lx, times), "third")
        for times in ([0.5, 1], [1, 0.5, 1])
    )
    assert odd.get_legend_handles_labels()[1] == ["time = 0.5", "time = 1"]
    assert [label.get_text() for label in odd.get_xticklabels()] == ["0", "0.33333"]
    assert_allclose(odd.collections[2].get_segments(), plain.collections[2].get_segments())
