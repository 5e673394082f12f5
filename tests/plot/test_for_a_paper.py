"""What a reviewer looks for: legible axes, named groups, and rates where they belong."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, plot
from tests.plot.test_curves import estimates, grid, table
from tests.support import register

STAGES = estimates(grid(stage=["I", "II", "III"], time=[0.0, 1, 2]))


def title(ax):
    return ax.get_legend().get_title().get_text()


@pytest.mark.parametrize("log", [False, True])
def test_a_wild_limit_runs_off_the_plot_and_a_wide_one_does_not(log):
    rates = pd.DataFrame({"time": np.arange(9.0), "estimate": np.linspace(20, 2, 9)})
    rates = rates.assign(lower=rates["estimate"] / 2, upper=rates["estimate"] * 2.5)
    low, high = plot.curve(rates, log=log).get_ylim()
    assert low < 1 and 50 < high < 65
    rates.loc[8, ["lower", "upper"]] = 1e-9, 210_747
    for ax in (plot.curve(rates, log=log), plot.panels(rates.assign(g=1), "g", log=log)[1]):
        low, high, least, most = (np.log if log else np.array)([*ax.get_ylim(), 2, 20])
        assert low < least and most < high and most - least > (high - low) / 3


def test_wide_limits_around_a_small_difference_are_shown():
    flat = pd.DataFrame({"time": [0, 1, 2], "estimate": 1e-4, "lower": -0.1, "upper": 0.1})
    low, high = plot.curve(flat).get_ylim()
    assert low < -0.1 and high > 0.1


def test_a_range_that_the_user_has_set_stays():
    ax = plot.curve(STAGES)
    ax.set_ylim(0, 9)
    assert plot.curve(STAGES, ax=ax).get_ylim() == (0, 9)


def test_a_forest_plot_cuts_a_wild_interval_and_prints_it_in_full():
    ratios = pd.DataFrame({"estimate": [1.2, 2, 3], "lower": [1, 1, 1e-8], "upper": [1.5, 4, 9e8]})
    ax = plot.forest(ratios)
    low, high = ax.get_xlim()
    assert 0.3 < low < 1 and 4 < high < 12
    assert "9.0e+08" in ax.texts[2].get_text()
    assert [len(heads.get_offsets()) for heads in ax.collections[:2]] == [1, 1]


def test_numbers_at_risk_stay_under_the_ticks_when_the_axes_shrink(lung):
    ax = plot.curve(lexis.kaplan_meier(lung), at_risk=True)
    ax.figure.set_size_inches(2.5, 3)
    ax.figure.canvas.draw()
    columns = {text.xy[0] for text in ax.texts if "count" in text.get_gid()}
    assert len(columns) > 3 and columns <= set(ax.get_xticks())


def lines_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_contrasts_are_drawn_against_no_effect(lung):
    risks = lexis.aalen_johansen(lung, by="sex", reference=2, times=[180, 365])
    risks = risks.query("state == 'Dead'")
    for rows, scale, null in ((risks, "log", 1), (risks.query("contrast != 'ratio'"), "linear", 0)):
        ax, drawn = plot.forest(rows), rows.query("contrast == @rows.contrast.iloc[-1]")
        assert (ax.get_xscale(), ax.lines[0].get_xdata()[0]) == (scale, null)
        assert ax.lines[1].get_xdata().tolist() == drawn["estimate"].tolist()
        assert lines_of(ax) == ["time = 180", "time = 365"]
    assert ax.get_xlabel() == "Difference in probability of being in state Dead"
    axes = plot.panels(risks, "contrast")
    assert [ax.get_title() for ax in axes.values()] == ["Each group", "Difference", "Ratio"]
    for ax, nulls in zip(axes.values(), ([], [0], [1]), strict=True):
        marks = [line for line in ax.collections if line.get_gid() == "no-effect"]
        assert [line.get_segments()[0][0, 1] for line in marks] == nulls
        assert all(ax.get_ylim()[0] < null for null in nulls) and "Dead" in ax.get_ylabel()


def test_a_forest_plot_of_several_results_names_what_differs(lung):
    one = lexis.cox(lung, "age").ratios()
    both = pd.concat({"Stroke": one, "Death": one})
    assert lines_of(plot.forest(both)) == ["Stroke", "Death"]
    assert lines_of(plot.forest(pd.concat([one, one]))) == ["age", "age"]
    ax = plot.forest(pd.concat({"Crude": both, "Adjusted": both}, names=["fit"]), by="fit")
    assert lines_of(ax) == ["Stroke", "Death"] and title(ax) == "fit"
    risks = lexis.kaplan_meier(lung, by="sex", reference=2, times=[180, 365])
    assert lines_of(plot.forest(pd.concat({"a": risks, "b": risks})))[1:3] == [
        "a, time = 365",
        "b, time = 180",
    ]


def test_legends_name_the_columns_whose_values_stand_bare():
    assert title(plot.curve(STAGES)) == "stage"
    assert title(plot.curve(STAGES.rename(columns={"stage": "state"}))) == ""
    assert title(plot.curve(STAGES.assign(stage=np.repeat([1, 2, 3], 3)))) == ""
    assert title(plot.diagram(register(40), "age", by="sex")) == "sex"
    assert title(plot.forest(STAGES, by="stage")) == "stage"
    both = estimates(grid(site=["Colon", "Rectum"], stage=["I", "II"], time=[0.0, 1]))
    assert title(plot.curve(both)) == "site, stage"
    axes = plot.panels(both, "site")
    assert axes["Colon"].get_title() == "site = Colon"
    assert axes["Colon"].figure.legends[0].get_title().get_text() == "stage"


def test_tabulated_rates_stand_at_the_midpoints(lung):
    rates = lexis.tabulate(register(), split={"age": [40, 50, 70, 80]}, to_state="Dead")
    rates = rates[rates["age"] >= 40]
    assert plot.curve(rates, "age").lines[0].get_xdata().tolist() == [45, 60, 75, 85]
    assert plot.curve(rates.iloc[[0, 2]], "age").lines[0].get_xdata().tolist() == [45, 75]
    steps = plot.curve(rates, "age", steps=True).lines[0]
    assert steps.get_xdata().tolist() == [40, 50, 70, 80, 90]
    rescaled = rates.assign(age=rates["age"] / 10)
    assert plot.curve(rescaled, "age").lines[0].get_xdata().tolist() == [4.5, 6, 7.5, 8.5]


def test_a_table_in_days_has_its_midpoints_in_years_too():
    frame = pd.DataFrame({"days": [100, 500, 700], "dead": 1})
    lx = lexis.Lexis(frame, exit={"t": "days"}, exit_state="dead", entry_state=0, unit="days")
    rates = lexis.tabulate(lx, split={"t": 365.25})
    assert plot.curve(rates, "t_year").lines[0].get_xdata().tolist() == [0.5, 1.5]


def test_nobody_is_at_risk_after_the_last_exit_of_a_whole_curve(lung):
    survival = lexis.kaplan_meier(lung, by="sex")
    ax = plot.curve(
        survival.sample(frac=1, random_state=1).sort_values("sex"), at_risk=[1000, 1200]
    )
    assert table(ax) == [["sex = 1", "2", "0"], ["sex = 2", "0", "0"]]
    assert ax.get_xlim()[1] > 1200
    assert table(plot.curve(survival.query("time < 970"), at_risk=[1000])) == [
        ["sex = 1", ""],
        ["sex = 2", "0"],
    ]


def many(name, size):
    return estimates(grid(**{name: range(size)}, time=[0.0, 1])).assign(at_risk=1)


def chain(states, ahead):
    pairs = [(a, b) for a in range(states) for b in range(a + 1, min(states, a + ahead + 1))]
    return lexis.MultiState(dict.fromkeys(pairs, 0.1))


TOO_LARGE = {
    "31 rows of numbers": lambda: plot.curve(many("g", 31), at_risk=True),
    "500 columns of numbers": lambda: plot.curve(many("g", 2), at_risk=range(500)),
    "120 rows of numbers": lambda: plot.panels(
        many("g", 120).eval("h = g // 20").eval("g = g % 20"), "h", at_risk=True
    ),
    "2,000 curves": lambda: plot.curve(many("g", 2000)),
    "300 labels": lambda: plot.curve(estimates({"id": [f"p{k}" for k in range(300)]}), "id"),
    "grid lines": lambda: plot.diagram(register(40), "period", "age", breaks={"age": 1e-3}),
    "300 states": lambda: plot.stacked(many("state", 300)),
    "60 boxes": lambda: plot.boxes(chain(60, 1)),
    "190 arrows": lambda: plot.boxes(chain(20, 20)),
    "pairs of curves": lambda: plot.observed_predicted(
        register(100).assign(g=lambda d: d["lex_id"] // 2), "g", scale="followup"
    ),
}


@pytest.mark.parametrize("words", TOO_LARGE)
def test_more_than_a_picture_can_hold_is_refused(words):
    with pytest.raises(LexisError, match=f"would draw .*{words}.*; the limit is"):
        TOO_LARGE[words]()
