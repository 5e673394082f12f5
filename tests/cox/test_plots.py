"""The pictures that check proportional hazards."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.cox import cohorts
from tests.support import follow, r_answers, random_cohort


def test_log_log_draws_the_kaplan_meier_curves(lung):
    ax = lexis.plot.log_log(lung, "sex")
    times, drawn = ax.lines[1].get_data()
    women = lexis.kaplan_meier(lung[lung["sex"] == 2], times=times)
    assert_allclose(np.exp(-np.exp(drawn)), women["estimate"])
    assert ax.get_xscale() == "log"


def test_log_log_of_one_cause_is_a_rate_and_needs_no_warning():
    lx = cohorts.holter()
    times, drawn = lexis.plot.log_log(lx, "esvea", to_state="Stroke").lines[0].get_data()
    one_cause = lx[lx["esvea"] == 0].censor(state="Dead")
    curve = lexis.kaplan_meier(one_cause, to_state="Stroke", times=times)
    assert_allclose(np.exp(-np.exp(drawn)), curve["estimate"])


def test_observed_and_predicted_curves_from_an_origin():
    lx = follow(random_cohort(0).rename(columns={"g": "$a group$"}))
    ax = lexis.plot.observed_predicted(lx, "$a group$", origin=0.5)
    ax.figure.canvas.draw()
    observed, predicted = ax.lines[2:4]
    fit = lexis.cox(lx.window(t=(0.5, None)), "Q('$a group$')")
    times = predicted.get_xdata() - 0.5
    expected = fit.survival({"$a group$": "b", "t": 0.5}, times, method="kalbfleisch-prentice")
    assert_allclose(predicted.get_ydata(), expected["estimate"])
    assert (predicted.get_color(), predicted.get_linestyle()) == (observed.get_color(), "--")
    assert predicted.get_label() == r"\$a group\$ = b, predicted"


def test_scaled_residuals_are_rs(lung):
    ax = lexis.plot.schoenfeld(lexis.cox(lung, "age + sex", ties="efron"), "sex")
    points = ax.collections[0].get_offsets().data
    digest = np.sin(np.outer([1, 2], np.arange(1, len(points) + 1))) @ points
    assert_allclose(digest.ravel("F"), r_answers("cox")["scaled_schoenfeld"], rtol=1e-6)


def test_a_straight_smooth_is_the_least_squares_line(lung):
    ax = lexis.plot.schoenfeld(lexis.cox(lung, "sex"), transform="log", df=2)
    line = np.polyfit(*ax.collections[0].get_offsets().data.T, 1)
    assert_allclose(ax.lines[0].get_ydata(), np.polyval(line, ax.lines[0].get_xdata()))
    assert_allclose(
        np.log([float(t.get_text()) for t in ax.get_xticklabels()]), ax.get_xticks(), atol=0.05
    )


def test_refusals(lung):
    fit = lexis.cox(lung, "age + sex")
    for draw, message in [
        (lambda: lexis.plot.schoenfeld(fit), "Name one coefficient"),
        (lambda: lexis.plot.schoenfeld(fit, "age", df=1), "df must be"),
        (lambda: lexis.plot.schoenfeld(lung), "needs a fit from lexis.cox"),
        (lambda: lexis.plot.log_log(lung, None), "by must name"),
        (lambda: lexis.plot.observed_predicted(lung, ["sex", "age"]), "one column"),
    ]:
        with pytest.raises(LexisError, match=message):
            draw()
