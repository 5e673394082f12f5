"""The flow chart says what the flow does, and its texts stay in their boxes."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lexis

LONG = "Income under $10,000 or over $500,000 in any of the five years before the first purchase"


def study(parts):
    part = np.repeat(np.arange(len(parts)), parts)
    lx = lexis.Lexis({"part": part}, exit={"t": 1}, exit_state=0)
    reasons = {f"{LONG if k % 3 == 0 else 'Reason'} {k}": f"part == {k}" for k in range(len(parts))}
    return lx.exclude(dict(list(reasons.items())[:-1])) if len(parts) > 1 else lx


def texts(ax):
    return [" ".join(text.get_text().replace(r"\$", "$").split()) for text in ax.texts]


def test_the_words_and_counts():
    lx = study([20, 30, 1200])
    assert texts(lexis.plot.flow(lx, end="Analysed", labels={"Reason 1": "Moved"})) == [
        "Persons in the data n = 1,250",
        f"Excluded (n = 20): {LONG} 0",
        "Remaining n = 1,230",
        "Excluded (n = 30): Moved",
        "Analysed n = 1,200",
    ]
    listed = ["Excluded (n = 50):", f"{LONG} 0", "20", "Reason 1", "30"]
    assert texts(lexis.plot.flow(lx, stepwise=False))[1:-1] == listed
    assert texts(lexis.plot.flow(study([7]))) == ["Study population n = 7"]
    with pytest.raises(lexis.LexisError, match="Did you mean 'Reason 1'"):
        lexis.plot.flow(lx, labels={"reason 1": "Moved"})


@pytest.mark.parametrize("stepwise", [False, True])
def test_no_total_gives_a_hidden_count_back(stepwise):
    shown = " ".join(texts(lexis.plot.flow(study([3, 100]), min_count=5, stepwise=stepwise)))
    assert "3" not in shown
    assert shown.count("hidden") == 2


@pytest.mark.parametrize(("reasons", "own_axes"), [(4, False), (20, False), (4, True)])
def test_texts_lie_inside_boxes_that_do_not_overlap(reasons, own_axes):
    ax = lexis.plot.flow(study([10] * (reasons + 1)), ax=plt.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    boxes = [patch.get_window_extent() for patch in ax.patches if patch.get_gid() == "box"]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)
    for text in ax.texts:
        corners = text.get_window_extent().corners()
        assert any(box.count_contains(corners) == 4 for box in boxes)
