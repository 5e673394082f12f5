"""The actuarial life table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lexis
from tests.support import follow, r_answers, random_cohort, register, small

ESTIMATES = ["conditional", "hazard", "hazard_se", "estimate", "se", "lower", "upper"]


def cohort(seed=1, n=80):
    return random_cohort(seed, n).assign(t1=lambda f: f["t1"] - f["t0"], t0=0.0)


def test_equals_popepi():
    lung = lexis.datasets.load("lung")
    lx = lexis.Lexis(lung, exit={"t": "time"}, exit_state=lung["status"] == 2)
    table = lexis.life_table(lx, [100.5, 250.5, 400.5, 700.5], by="sex")
    for name, expected in r_answers("table_tools")["life"].items():
        assert_allclose(table[name], expected, rtol=1e-11)


def test_equals_the_published_table_of_unistat():
    """The women of https://www.unistat.com/941/, in its first five intervals of 4."""
    times = [2, 2, 6, 10, 10, 14, 14, 18, 30]
    lx = small(
        [(0, t, e) for t, e in zip(times, [1, 0, 1, 1, 0, 1, 0, 1, 0], strict=True)],
        n=[3, 1, 3, 4, 1, 2, 1, 3, 11],
    )
    table = lexis.life_table(lx, range(0, 21, 4), frequency_weights="n")
    assert table["entering"].tolist() == [29, 25, 22, 17, 14]
    assert table["effective"].tolist() == [28.5, 25, 21.5, 16.5, 14]
    assert table["estimate"].round(4).tolist() == [0.8947, 0.7874, 0.6409, 0.5632, 0.4425]
    assert table["se"].round(4).tolist() == [0.0575, 0.0771, 0.0911, 0.0952, 0.0970]
    assert table["lower"].round(4).tolist() == [0.7082, 0.5866, 0.4350, 0.3597, 0.2513]


def test_algebra_with_exits_and_an_entry_on_a_break():
    rows = [(0, 1, 0), (0, 2, 1), (0, 2, 0), (0, 1.5, 1), (0, 3, 1), (2, 4, 0), (0, 9, 1)]
    table = lexis.life_table(small(rows), [2, 5])
    counts = ["start", "time", "entering", "censored", "events", "effective"]
    assert table[counts].to_numpy().tolist() == [[0, 2, 6, 2, 2, 5.5], [2, 5, 3, 1, 1, 2.5]]
    d, n, width = np.array([2, 1]), np.array([5.5, 2.5]), np.array([2, 3])
    survival, hazard = np.cumprod(1 - d / n), d / (n - d / 2) / width
    assert_allclose(table["estimate"], survival)
    assert_allclose(table["se"], survival * np.sqrt(np.cumsum(d / n / (n - d))))
    assert_allclose(table["hazard"], hazard)
    assert_allclose(table["hazard_se"], hazard * np.sqrt((1 - (hazard * width / 2) ** 2) / d))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"sampling_weights": "w"}])
def test_with_a_break_at_every_time_it_is_kaplan_meier(options):
    frame = random_cohort(3)
    lx = follow(frame.assign(w=np.exp(frame["x"])))
    table = lexis.life_table(lx, "all", **options)
    curve = lexis.kaplan_meier(lx, times=table["time"], **options)
    assert_allclose(table[ESTIMATES[3:]], curve[ESTIMATES[3:]], rtol=1e-10)


def test_splits_cuts_and_windows_change_nothing():
    lx = follow(cohort())
    table = lexis.life_table(lx, [0.5, 1, 2], by="g")
    for other in (lx.split(t=0.3), lx.cut(0.75, 2, scale="t"), lx.window(t=(0, 2))):
        found = lexis.life_table(other, [0.5, 1, 2], by="g")
        assert_frame_equal(found.drop(columns="censored"), table.drop(columns="censored"))
    later = lexis.life_table(lx, [0.5, 1, 2], by="g", origin=0.5)
    assert_allclose(later["conditional"], table.query("start > 0")["conditional"])


@pytest.mark.parametrize("robust", [False, True])
def test_frequency_weights_are_copies(robust):
    frame = cohort().assign(w=lambda f: 1 + 2 * f["z"])
    copies = follow(frame.loc[frame.index.repeat(frame["w"])].reset_index(drop=True))
    assert_frame_equal(
        lexis.life_table(follow(frame), 1, frequency_weights="w", robust=robust),
        lexis.life_table(copies, 1, robust=robust),
    )


def test_sampling_errors_are_the_derivatives_in_the_weights():
    frame = cohort(n=20).assign(w=lambda f: np.exp(f["x"] / 2))

    def table(weights):
        return lexis.life_table(follow(frame), [0.75, 1.55], sampling_weights=weights)

    weights, names = frame["w"].to_numpy(), ["estimate", "hazard"]
    base = table(weights)
    slopes = [(table(weights * (1 + 1e-7 * own))[names] - base[names]) / 1e-7 for own in np.eye(20)]
    assert_allclose(base[["se", "hazard_se"]], np.sqrt(np.square(slopes).sum(axis=0)), rtol=1e-5)
    assert base["entering"].iloc[0] == 20


def test_a_year_of_365_days_is_followed_to_its_end():
    people = pd.DataFrame({"entry": pd.to_datetime(["2001-01-01"] * 4)})
    people["exit"], people["death"] = pd.Timestamp("2002-01-01"), pd.NaT
    people.loc[0, "death"] = pd.Timestamp("2001-06-01")
    lx = lexis.Lexis.from_dates(
        people, birth="entry", entry="entry", exit="exit", events={"Dead": "death"}
    )
    assert lexis.life_table(lx, [1], scale="followup")["estimate"].item() == 0.75


def test_competing_exits_and_empty_stretches_are_refused():
    with pytest.raises(lexis.LexisError, match="no probability"):
        lexis.life_table(register(600), 5, scale="followup", to_state="Ill")
    with pytest.raises(lexis.LexisError, match="risk set is empty"):
        lexis.life_table(small([(0, 1, 1), (0, 1, 0), (2, 3, 1)]), 1)


def test_it_is_drawn_with_a_curve_for_each_group():
    ax = lexis.plot.curve(lexis.life_table(follow(cohort()), [0.2, 0.4, 1, 2, 3], by="z"))
    assert [len(line.get_xdata()) for line in ax.lines] == [6, 6]  # with the start


def test_refusals():
    with pytest.raises(lexis.LexisError, match=r"inside an interval of 't' \(id"):
        lexis.life_table(small([(0, 3, 1), (0.5, 3, 1)]), 1)
    with pytest.raises(lexis.LexisError, match="changes during follow-up"):
        lexis.life_table(register(600), 5, scale="followup", by="lex_state")
    with pytest.raises(lexis.LexisError, match="No break lies after 0"):
        lexis.life_table(follow(cohort()), [0])
    with pytest.raises(lexis.LexisError, match="clashes"):
        lexis.life_table(follow(cohort().assign(start=1)), 1, by="start")


def test_a_window_ends_the_last_interval():
    lx = register(600)
    expected = lexis.life_table(lx, [5, 10, 12], scale="followup")
    for breaks in (5, [5, 10, 15], [5, 10, 12, 15]):
        table = lexis.life_table(lx.window(followup=(0, 12)), breaks, scale="followup")
        assert_frame_equal(table.drop(columns="censored"), expected.drop(columns="censored"))


def test_an_open_last_interval_runs_to_the_last_exit():
    lx = small([(0, 1, 1), (0, 3, 1), (0, 4, 0), (0, 7, 0)])
    assert_frame_equal(lexis.life_table(lx, [2, np.inf]), lexis.life_table(lx, [2, 7]))
    assert_frame_equal(lexis.life_table(lx, [2, 8, np.inf]), lexis.life_table(lx, [2, 8]))
