"""What the forest plot and the rate surface draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis


def test_forest_puts_each_model_beside_the_others(lung):
    table = lexis.reproduce_cox(lung, "age + C(sex)")
    ax = lexis.plot.forest(table)
    marks = {line.get_label(): line for line in ax.lines[1:]}
    for model, rows in table.groupby("model"):
        assert_allclose(marks[model].get_xdata(), rows["estimate"])
        assert np.round(marks[model].get_ydata()).tolist() == [0, 1]
    assert "0.60 (0.43–0.83)" in [text.get_text() for text in ax.texts]


def test_forest_keeps_labels_as_text_and_shows_ratios_without_limits(lung):
    ratios = pd.DataFrame(
        {"estimate": [2, 0, np.nan], "lower": [1, np.nan, np.nan], "upper": [4, np.nan, np.nan]},
        index=[r"$\nonsense$", "none", "aliased"],
    )
    ax = lexis.plot.forest(ratios)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == [
        "2.00 (1.00–4.00)",
        "0.00 (no limits)",
        "no estimate",
    ]
    with pytest.raises(lexis.LexisError, match="no ratios"):
        lexis.plot.forest(-ratios)
    with pytest.raises(lexis.LexisError, match="are for a fit"):
        lexis.plot.forest(ratios, labels={"none": "None"})


def test_surface_shows_the_fitted_rate(lung):
    fit = lexis.poisson(lung, "tfe * age + C(sex)")
    mesh = lexis.plot.surface(fit, "tfe", "age", {"sex": 2, "age": (50, 80)}, per=100).collections[
        0
    ]
    tfe, age = mesh.get_coordinates()[10:12, 30:32].mean(axis=(0, 1))
    expected = fit.rate({"tfe": tfe, "age": age, "sex": 2}, per=100)["estimate"].item()
    assert (age, mesh.get_array()[10, 30]) == pytest.approx((52.1, expected))
    assert mesh.get_clip_path() is not None
    assert mesh.colorbar.ax.get_ylabel() == "Rate per 100 units of person-time"
    named = lexis.plot.surface(fit, "tfe", "age", sex=2, label="Deaths a day").collections[0]
    assert named.colorbar.ax.get_ylabel() == "Deaths a day"
    with pytest.raises(lexis.LexisError, match="needs 'sex'"):
        lexis.plot.surface(fit, "tfe", "age")
    with pytest.raises(lexis.LexisError, match="no numeric variable 'period'"):
        lexis.plot.surface(fit, "tfe", "period", sex=1)
