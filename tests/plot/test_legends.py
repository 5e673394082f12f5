"""Legends keep off the data and within the figure, and colours follow the groups."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import lexis
from lexis import LexisError
from lexis.plot import curve, panels
from lexis.plot.canvas import COLOURS
from tests.plot.test_curves import estimates, grid, names
from tests.support import register

STATES = ["Well", "Ill", "Dead"]
STAGED = estimates(grid(state=STATES, stage=[3, 1, 2, 5, 4], time=range(4)))
LONG = "A group with a name that goes on, and on, for much longer than any legend has room"


def assert_clear(figure):
    """After a plain savefig, each legend is whole, and on no axes, label or other legend."""
    figure.savefig(io.BytesIO(), format="raw")
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    assert legends
    for legend in legends:
        box = legend.get_window_extent()
        assert figure.bbox.padded(0.5).count_contains(box.corners()) == 4
        others = [other.get_window_extent() for other in legends if other is not legend]
        for ax in figure.axes:
            others += [ax.bbox, ax.xaxis.get_tightbbox(), ax.yaxis.get_tightbbox()]
            others += [text.get_window_extent() for text in ax.texts]
        assert not any(box.overlaps(other) for other in others if other is not None)


def lightness(line):
    return np.dot(to_rgb(line.get_color()), [0.2126, 0.7152, 0.0722])


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_in_the_users_subplots_after_several_calls(layout, lung):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout=layout)
    curve(lexis.kaplan_meier(lung, by="sex"), ax=left, at_risk=True)
    curve(lexis.kaplan_meier(lung), ax=left, label=LONG)
    curve(STAGED, ax=right)
    right.set(xlim=(1, 2), ylim=(1.2, 1.4), title="Later limits")
    assert_clear(figure)
    assert min(ax.bbox.width for ax in figure.axes) > 0.2 * figure.bbox.width


def test_the_room_for_a_legend_outlasts_a_new_size_and_a_twin():
    figure, ax = plt.subplots()
    curve(estimates({"time": [0, 1]}), ax=ax, label="a")
    assert_clear(figure)
    figure.set_size_inches(3, 2)
    assert_clear(figure)
    twin = ax.twinx()
    figure.canvas.draw()
    assert twin.bbox.bounds == ax.bbox.bounds


def test_axes_that_were_placed_by_hand_stay_and_hold_their_legend():
    ax = plt.figure().add_axes((0.1, 0.1, 0.85, 0.85))
    curve(estimates({"time": [0, 1]}), ax=ax, label="a").figure.canvas.draw()
    assert ax.get_position().bounds == pytest.approx((0.1, 0.1, 0.85, 0.85))
    assert ax.bbox.count_contains(ax.get_legend().get_window_extent().corners()) == 4


def test_many_entries_in_small_axes():
    figure, ax = plt.subplots(figsize=(4, 3))
    curve(estimates(grid(g=[f"group {k}" for k in range(24)], time=[0, 1])), ax=ax)
    assert len(names(ax)) == 24
    assert_clear(figure)


@pytest.mark.parametrize(
    "draw",
    [
        lambda lx, ax: lexis.plot.stacked(lexis.aalen_johansen(lx), ax=ax),
        lambda lx, ax: lexis.plot.observed_predicted(lx, "sex", ax=ax),
        lambda lx, ax: lexis.plot.diagram(register(30), "period", "age", "sex", ax=ax),
    ],
)
def test_other_pictures(draw, lung):
    for ax in (None, plt.subplots()[1]):
        assert_clear(draw(lung, ax).figure)


@pytest.mark.parametrize(
    "groups",
    [
        [30, 10, 20],
        pd.Categorical(["high", "low", "middle"], ["low", "middle", "high"], ordered=True),
        pd.cut([25, 5, 15], [0, 10, 20, 30]),
    ],
)
def test_ordered_groups_get_a_ramp(groups):
    ax = curve(estimates(grid(g=groups, time=[0, 1])))
    last, first, middle = ax.lines
    assert lightness(first) < lightness(middle) < lightness(last)
    assert names(ax) == [line.get_label() for line in (first, middle, last)]


@pytest.mark.parametrize("groups", [["a", "b", "c"], pd.Categorical(["a", "b", "c"]), [0, 1]])
def test_other_groups_get_distinct_colours(groups):
    ax = curve(estimates(grid(g=groups, time=[0, 1])))
    assert [line.get_color() for line in ax.lines] == list(COLOURS[: len(groups)])


def test_a_second_ramp_is_dashed_and_a_long_one_has_a_short_legend():
    frame = estimates(grid(g=range(40), time=[0, 1]))
    ax = curve(frame, label="Seen")
    assert (len(names(ax)), names(ax)[0], names(ax)[-1]) == (8, "Seen, g = 0", "Seen, g = 39")
    curve(frame, label="Fitted", ax=ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 80


def test_states_by_stages_have_colours_and_dashes_that_the_legend_explains():
    ax = curve(STAGED)
    assert names(ax) == [*(f"stage = {k}" for k in range(1, 6)), *STATES]
    key = dict(zip(names(ax), ax.get_legend().legend_handles, strict=True))
    for line in ax.lines:
        state, stage = line.get_label().split(", ")
        rows = STAGED.query(f"state == @state and {stage.replace('=', '==')}")
        assert line.get_ydata().tolist() == rows["estimate"].tolist()
        assert line.get_color() == key[stage].get_color()
        assert line.get_linestyle() == key[state].get_linestyle()
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 15
    assert sum(band.get_alpha() for band in ax.collections) < 1
    curve(estimates({"time": [0, 1]}), ax=ax, label="_$all$")
    assert (len(names(ax)), names(ax)[-1][1:]) == (9, r"_\$all\$")


def test_panels_share_axes_looks_and_one_legend():
    frame = STAGED.query("not (state == 'Well' and stage < 3)")
    axes = panels(frame, "state")
    assert list(axes) == [ax.get_title() for ax in axes.values()] == STATES
    figure = axes["Ill"].figure
    (legend,) = figure.legends
    key = {t.get_text(): h for t, h in zip(legend.get_texts(), legend.legend_handles, strict=True)}
    for state, ax in axes.items():
        rows = frame[frame["state"] == state]
        drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
        assert drawn == {
            f"stage = {k}": own["estimate"].tolist() for k, own in rows.groupby("stage")
        }
        assert all(line.get_color() == key[line.get_label()].get_color() for line in ax.lines)
        assert ax.get_legend() is None
    assert_clear(figure)
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes.values()}) == 1
    assert axes["Well"].get_ylim()[1] >= frame["upper"].max()


def test_panels_of_two_columns_and_in_the_users_axes(lung):
    shares = lexis.aalen_johansen(lung, by="sex")
    axes = panels(shares, ["sex", "state"])
    assert list(axes) == [(sex, state) for sex in (1, 2) for state in ("Alive", "Dead")]
    assert axes[2, "Alive"].get_subplotspec().get_geometry() == (2, 2, 2, 2)
    figure, own = plt.subplots(1, 2, figsize=(9, 4), sharey=True)
    assert list(panels(shares, "sex", ax=own).values()) == list(own)
    assert (own[0].get_legend(), names(own[1])) == (None, ["Alive", "Dead"])
    assert_clear(figure)


def test_panels_of_different_quantities_keep_their_own_height(lung):
    found = lexis.g_formula(lexis.cox(lung, "C(sex)"), lung, {"sex": [1, 2]}, [100, 200])
    axes = panels(found, "contrast")
    expected = ["Standardised risk", "Risk difference", "Risk ratio"]
    assert [ax.get_ylabel() for ax in axes.values()] == expected
    assert len({ax.get_ylim() for ax in axes.values()}) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": None}, "by must name"),
        ({"by": "sex"}, "no column 'sex'"),
        ({"by": "estimate"}, "60 panels"),
        ({"by": "state", "columns": 1.5}, "whole number"),
        ({"by": "state", "ax": [1, 2, 3]}, "one Axes for each of 3 groups"),
    ],
)
def test_bad_panels(options, message):
    with pytest.raises(LexisError, match=message):
        panels(STAGED, **options)
