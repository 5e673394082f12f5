"""The order of the states reaches every display, and changes no estimate."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import register

ORDER = ["Dead", "Ill", "Well"]


def model_of(lx):
    return lexis.MultiState(
        [
            lexis.poisson(lx, "age", to_state="Ill"),
            lexis.poisson(lx, "age + lex_state + tfi", to_state="Dead"),
        ]
    )


def by_state(frame):
    return frame.set_index(frame["state"].astype(str))[["estimate", "se"]].sort_index()


def test_the_order_is_shown_and_kept(tmp_path):
    lx = register(600).reorder(ORDER)
    assert (lx.states, lx.transient) == (tuple(ORDER), ("Ill", "Well"))
    assert lx["lex_state"].tolist() == register(600)["lex_state"].tolist()
    assert list(lx.summary().columns[:3]) == ORDER
    assert list(lx.summary().index) == lexis.tabulate(lx, by="lex_state")["lex_state"].tolist()
    assert list(lx.summary().index) == ["Ill", "Well"]
    assert lexis.occupancy(lx, [0])["state"].tolist() == ORDER
    lx.save(tmp_path / "lx.parquet")
    lx.to_epi(tmp_path / "lx.rds")
    start, expected = {"age": 60}, model_of(register(600)).occupancy({"age": 60}, [10])
    for later in (
        lx,
        lexis.load(tmp_path / "lx.parquet"),
        lexis.read_epi(tmp_path / "lx.rds"),
        lx.split(age=20).coarsen(),
        lx.relabel({"Well": "Fit"}).relabel({"Fit": "Well"}).reorder(["Well"]).reorder(ORDER),
    ):
        found = model_of(later).occupancy(start, [10])
        assert found["state"].tolist() == ORDER
        assert_allclose(by_state(found), by_state(expected), rtol=1e-6)
    assert lx.cut(95, "Old", scale="age").states == (*ORDER, "Old")


def test_curves_and_plots():
    lx = register(600).reorder(ORDER)
    found, expected = (
        lexis.aalen_johansen(x, scale="followup", times=[10]) for x in (lx, register(600))
    )
    assert found["state"].tolist() == ORDER
    assert_allclose(by_state(found), by_state(expected), rtol=1e-12)
    ax = lexis.plot.stacked(lexis.aalen_johansen(lx, scale="followup", times=[0, 5, 10]))
    assert [area.get_label() for area in ax.collections] == ORDER
    texts = " ".join(text.get_text() for text in lexis.plot.boxes(lx).texts)
    assert all(state in texts for state in ORDER)
    plt.close("all")


def test_the_first_state_is_the_reference():
    before, after = (
        lexis.cox(lx, "lex_state", scale="age").params
        for lx in (register(600), register(600).reorder(["Ill"]))
    )
    assert list(after.index) == ["lex_state[T.Well]"]
    assert_allclose(after, -before)


def test_with_recovery_the_default_start_stays():
    frame = pd.DataFrame({"id": 1, "t0": [0, 1, 3], "t1": [1, 3, 7], "a": [*"ABA"], "b": [*"BAB"]})
    lx = lexis.Lexis(
        frame, entry={"t": "t0"}, exit={"t": "t1"}, entry_state="a", exit_state="b", id="id"
    )
    fit = lexis.poisson(lx.reorder(["B"]), "lex_state", transitions=[("A", "B"), ("B", "A")])
    found = lexis.MultiState([fit]).occupancy({}, [1])
    assert_allclose(found["estimate"].iloc[0], 0.4 / 0.9 * (1 - np.exp(-0.9)), rtol=1e-5)


@pytest.mark.parametrize("states", [[], ["Ill", "Ill"], ["ill"], {"Ill": "Sick"}, {"Ill", "Well"}])
def test_bad_orders(states):
    with pytest.raises(lexis.LexisError, match=r"reorder takes a list|Did you mean 'Ill'"):
        register(600).reorder(states)
