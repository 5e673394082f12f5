import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning
from lexis.plot.curves import curve


def estimates(frame):
    frame = pd.DataFrame(frame)
    value = np.random.default_rng(0).uniform(1, 2, len(frame))
    return frame.assign(estimate=value, se=0.1, lower=value - 0.2, upper=value + 0.2)


def grid(**columns):
    return pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)


def names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_shuffled_rows_are_drawn_in_order_between_their_limits():
    frame = estimates({"time": np.arange(9.0)})
    ax = curve(frame.sample(frac=1, random_state=1).set_axis([0] * 9))
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_xydata(), frame[["time", "estimate"]])
    shaded = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(shaded) == {*frame["lower"], *frame["upper"]}
    assert line.get_drawstyle() == "default"
    assert ax.get_legend() is None


AGES = np.arange(50.0, 80)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (grid(sex=[1, 2], age=AGES).eval("period = age + 1930"), ["sex = 1", "sex = 2"]),
        (grid(sex=["F", "M"], age=AGES).eval("tfi = (age - 60) * (age > 60)"), ["F", "M"]),
        (grid(age=AGES, period=[1990.0, 2000.0]), ["period = 1990", "period = 2000"]),
        (grid(onset=[40, 45], age=AGES).eval("tfi = age - onset"), ["onset = 40", "onset = 45"]),
        (
            grid(b=[1900, 1905, 1910], age=AGES).eval("period = age + b").drop(columns="b"),
            [f"born in {b}" for b in (1900, 1905, 1910)],
        ),
        (
            grid(profile=[0, 1], state=["Well", "Ill"], age=AGES).eval("t = age + 3 * profile"),
            [f"profile = {p}, {s}" for p in (0, 1) for s in ("Well", "Ill")],
        ),
        (grid(profile=[0, 1], age=AGES).eval("sex = profile + 1"), ["sex = 1", "sex = 2"]),
        (grid(g=[0, 1], age=AGES).eval("age = age + g / 2"), ["g = 0", "g = 1"]),
        (grid(g=["a", "b"], age=AGES).assign(events=np.arange(60) % 3), ["a", "b"]),
        (grid(g=[1, np.nan], age=AGES), ["g = 1", "g = nan"]),
    ],
)
def test_curves_are_separated_by_what_does_not_run_along_x(frame, expected):
    ax = curve(estimates(frame), x="age")
    assert names(ax) == expected
    assert [len(line.get_xdata()) for line in ax.lines] == [len(AGES)] * len(expected)


def test_several_calls_share_colours_and_legend():
    frame = estimates(grid(g=["_a", "$b$"], time=[1, 2, 3]))
    ax = curve(frame, label="Cox", log=True)
    curve(frame.query("g == '_a'"), ax=ax, label="Poisson", limits=False, lw=3)
    assert names(ax) == ["Cox, _a", r"Cox, \$b\$", "Poisson"]
    assert len({line.get_color() for line in ax.lines}) == 3
    assert (len(ax.collections), ax.get_yscale()) == (2, "log")
    one_colour = curve(frame, by="g", c="red")
    assert [line.get_color() for line in one_colour.lines] == ["red", "red"]
    assert len({line.get_linestyle() for line in one_colour.lines}) == 2
    assert len(names(one_colour)) == 2


def test_bad_input_is_named():
    frame = estimates({"time": [1.0, 2, 2]})
    with pytest.raises(LexisError, match="no column tells their curves apart"):
        curve(frame)
    with pytest.raises(LexisError, match="no column 'age'"):
        curve(frame, x="age")
    with pytest.raises(LexisError, match="no column 'sex'"):
        curve(frame, by="sex")
    with pytest.raises(LexisError, match="nothing to draw"):
        curve(frame[:0])
    with pytest.raises(LexisError, match="frame of estimates"):
        curve([1, 2])
    with pytest.raises(LexisError, match="column 'at_risk'"):
        curve(frame[:2], at_risk=True)
    with pytest.warns(LexisWarning, match="1 row with no finite 'time'"):
        lexis.plot.curve(estimates({"time": [-np.inf, 1, 2]}))


def table(ax):
    rows = {}
    for text in ax.texts[1:]:
        rows.setdefault(text.xyann[1], []).append(text.get_text())
    return list(rows.values())


def test_steps_with_the_numbers_at_risk(lung):
    ax = curve(lexis.kaplan_meier(lung, by="sex"), at_risk=True)
    curve(lexis.aalen_johansen(lung), ax=ax, label="All", at_risk=True)
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}
    time, sex = lung["lex_dur"], lung["sex"]
    groups = {"sex = 1": sex == 1, "sex = 2": sex == 2, "All": sex > 0}
    assert table(ax) == [
        [name, *(str((time[rows] >= t).sum()) for t in range(0, 1001, 200))]
        for name, rows in groups.items()
    ]
    ax.figure.canvas.draw()
    assert min(text.get_window_extent().y0 for text in ax.texts) > 0


def test_a_frame_cut_short_does_not_say_that_nobody_is_at_risk(lung):
    ax = curve(lexis.kaplan_meier(lung).query("100 < time < 500"), at_risk=[0, 200, 600])
    assert table(ax) == [["", "", "144", ""]]


def test_numbers_at_risk_are_not_guessed_between_asked_times(lung):
    ax = curve(lexis.kaplan_meier(lung, times=[0, 365]), at_risk=[0, 100, 365])
    assert table(ax) == [["", "228", "", "65"]]


def test_life_lines_that_follow_one_another_are_separate_curves():
    onset, duration = np.repeat([50, 60, 70], 20), np.tile(np.arange(20) / 2, 3)
    rates = pd.DataFrame(
        {"age": onset + duration, "dur": duration, "onset": onset, "estimate": 1.0}
    )
    labels = [line.get_label() for line in lexis.plot.curve(rates, x="age").lines]
    assert labels == ["onset = 50", "onset = 60", "onset = 70"]


def test_bands_with_a_single_cell_are_curves_too():
    cells = {"age": [40.0, *[50.0] * 6, 60.0], "period": [1990, *range(1990, 2020, 5), 2015]}
    assert names(curve(estimates(cells), "period")) == ["age = 40", "age = 50", "age = 60"]


def test_profiles_are_named_by_where_they_start(lung):
    curves = lexis.poisson(lung, "tfe").survival({"tfe": [0, 200]}, range(0, 300, 10))
    labels = [line.get_label() for line in lexis.plot.curve(curves).lines]
    assert labels == ["tfe at start = 0", "tfe at start = 200"]


def test_by_never_runs_several_curves_into_one(lung):
    shares = lexis.aalen_johansen(lung, by="sex")
    ax = lexis.plot.curve(shares, by="sex")
    labels = [f"sex = {sex}, {state}" for sex in (1, 2) for state in ("Alive", "Dead")]
    assert [line.get_label() for line in ax.lines] == labels
    assert (np.diff(ax.lines[0].get_ydata()) <= 0).all()


@pytest.mark.parametrize(("breaks", "end"), [([0, 2, 10], 10), ([0, 2], 5)])
def test_the_last_band_of_a_table_has_a_width(breaks, end):
    frame = pd.DataFrame({"time": [1, 5], "dead": 1, "g": 1})
    lx = lexis.Lexis(frame, exit={"t": "time"}, exit_state="dead", entry_state=0)
    rates = pd.DataFrame({"g": [1], "rate": [1.0]})
    for table in (
        lexis.tabulate(lx, split={"t": breaks}),
        lexis.smr(lx, rates, split={"t": breaks}),
    ):
        ax = lexis.plot.curve(table, x="t", steps=True)
        np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 1 / 3], [2, 1 / 3], [end, 1 / 3]])
        assert ax.collections[0].get_paths()[0].vertices[:, 0].max() == end
