"""Cox fits on gap time with recovery and tied times: the stated accuracy, or a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.predict.multistate import solver
from tests.nonparametric.studies import THREE, from_records, study

MOVES = [("Well", "Ill"), ("Ill", "Well"), ("Well", "Dead"), ("Ill", "Dead")]


def bipolar(month):
    frame = study("affective")[0].query("g == 1")
    lx = from_records(frame.assign(t0=frame["t0"] * month, t1=frame["t1"] * month), THREE, gap=True)
    fits = [
        lexis.cox(lx, "1", scale="gap", from_state=a, to_state=b, ties="breslow") for a, b in MOVES
    ]
    return lexis.MultiState(fits, gap="gap", jumps="exponential")


def exact(months):
    """Every stay lasts whole quarters of a month, so the model is a chain on those."""
    frame, ticks = study("affective")[0].query("g == 1"), np.arange(1, 4 * months + 2)[:, None]
    length, jumps = 4 * (frame["t1"] - frame["t0"]).to_numpy(), {}
    for a, b in MOVES:
        inside, ends = (frame["from"] == a).to_numpy(), (frame["to"] == b).to_numpy()
        at_risk = (inside & (length >= ticks)).sum(axis=1)
        jumps[a, b] = (inside & ends & (length == ticks)).sum(axis=1) / at_risk.clip(1)
    mass = {"Well": 1.0 * (ticks[:, 0] == 1), "Ill": np.zeros(len(ticks))}
    for _ in range(4 * months):
        arriving, staying = {}, {}
        for a, b in MOVES[:2]:
            total = (jumps[a, b] + jumps[a, "Dead"]).clip(1e-99)
            arriving[b] = mass[a] @ (jumps[a, b] * -np.expm1(-total) / total)
            staying[a] = mass[a] * np.exp(-total)
        mass = {a: np.append(arriving[a], staying[a][:-1]) for a in mass}
    return [mass["Well"].sum(), mass["Ill"].sum()]


@pytest.mark.parametrize("month", [1, 1 / 12])
def test_grids_that_share_their_jumps_do_not_agree_too_soon(month):
    found = bipolar(month).occupancy({}, 29 * month, states=["Well", "Ill"])
    assert_allclose(found["estimate"], exact(29), atol=3e-4)


def test_a_miss_is_reported_with_its_size(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_STEPS", (2**15, 2**6))
    with pytest.warns(lexis.LexisWarning, match="finest grid") as caught:
        found = bipolar(1 / 12).occupancy({}, 29 / 12, states=["Well", "Ill"])
    reported = float(str(caught[-1].message).split("about ")[1].split()[0])
    assert 1 / 5 < np.abs(found["estimate"] - exact(29)).max() / reported < 5
