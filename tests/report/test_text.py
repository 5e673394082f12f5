"""Numbers and labels as text, in summaries and in the files that pandas writes; and `grid`."""

import csv
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lexis
from tests.support import follow, random_cohort

NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((0.7, 0.531, 0.929), "0.70 (0.53–0.93)"),
        ((0.0123, 0.0101, 0.0149), "0.012 (0.010–0.015)"),
        ((1.0004, 1.0001, 1.0007), "1.0004 (1.0001–1.0007)"),
        ((0.5, 0.00003, 8000), "0.50 (0.00003–8000.00)"),
        ((2e-9, 1e-9, 4e-9), "2.0e–09 (1.0e–09 to 4.0e–09)"),
        ((3, 0.1, 4e12), "3.00 (0.10 to 4.0e+12)"),
        ((-0.12, -0.2, -0.001), "–0.12 (–0.20 to –0.001)"),
        ((0, -0.0, 3.69), "0.00 (0.00–3.69)"),
        ((2, 0.5, INF), "2.00 (0.50 to infinity)"),
        ((2, NAN, 3), "2.00 (unknown to 3.00)"),
        ((0.5, NAN, NAN), "0.50 (no limits)"),
        ((INF, NAN, NAN), "infinity (no limits)"),
        ((NAN, NAN, NAN), "no estimate"),
    ],
)
def test_an_estimate_as_text(values, text):
    frame = pd.DataFrame([values], columns=["estimate", "lower", "upper"])
    assert lexis.format_estimates(frame)["estimate"].tolist() == [text]


def test_other_columns_stay(lung):
    curve = lexis.aalen_johansen(lung, by="sex", times=[0, 365])
    shown = lexis.format_estimates(curve, digits=3)
    kept = [name for name in curve if name not in ("estimate", "se", "lower", "upper")]
    pd.testing.assert_frame_equal(shown.drop(columns="estimate"), curve[kept])
    assert shown["estimate"].str.fullmatch(r"\d\.\d{3} \(\d\.\d{3}–\d\.\d{3}\)").all()
    assert lexis.format_estimates({"estimate": [0.25]})["estimate"].item() == "0.25"
    for wrong, digits, message in [
        (shown, 2, "formatted already"),
        (curve, -1, "digits"),
        (curve.drop(columns="estimate"), 2, "no column 'estimate'"),
        (lexis.cox(lung, "age"), 2, r"fit\.table"),
    ]:
        with pytest.raises(lexis.LexisError, match=message):
            lexis.format_estimates(wrong, digits)


AWKWARD = ["=1+1", "+a1", "-b()", "-c|d!e", "@c", "\t=d", "\r=e\x01", " =f"]


def awkward_frames(lung):
    lx = lung.assign(g=np.resize(AWKWARD, len(lung.data)))
    fit = lexis.pseudo_regression(lx, "g + age", 365, state="Dead")
    rates = lexis.tabulate(lx.assign(g=lx["g"].astype("category")), by="g")
    rates = rates.rename(columns={"g": "=g"})
    indexed = rates.set_index(["=g", "events"])
    frames = [rates, indexed, indexed.droplevel(1)]
    return [fit.table({"age": "=Age"}), *map(lexis.format_estimates, frames)]


def test_a_spreadsheet_runs_nothing(lung):
    for frame in awkward_frames(lung):
        frame.to_excel(book := io.BytesIO())
        cells = [cell for row in openpyxl.load_workbook(book).active.rows for cell in row]
        assert "'=1+1" in [cell.value for cell in cells]
        assert {cell.data_type for cell in cells} <= {"s", "n"}
        fields = [field for row in csv.reader(io.StringIO(frame.to_csv())) for field in row]
        assert not any(re.match(r"\s*[=+\-@]|[\t\r]", field) for field in fields)


def test_html_and_latex(lung):
    pytest.importorskip("jinja2")
    table = lexis.cox(lung, "C(sex)").table({"sex": ("a_b & c", {1: "<b>", 2: "5%"})})
    assert "&lt;b&gt;" in table.to_html() and "<b>" not in table.to_html()
    latex = table.to_latex(escape=True)
    assert all(part in latex for part in (r"a\_b \& c", r"& 5\% &", r"(95\% CI) \\"))


def test_a_summary_keeps_rates_ratios_and_curves_apart(lung):
    fit = lexis.poisson(lung, "ns(tfe, df=2) + age * C(sex)")
    _, ratios, products, curves, rates = fit.summary().split("\n\n")
    assert [line.split()[0] for line in ratios.splitlines()] == ["coef", "age", "C(sex)[T.2]"]
    assert "rate ratio" in ratios and "ratio of ratios" in products
    assert "ns(tfe, df=2)[1]" in curves and "lower" not in curves
    assert "Intercept" in rates and "ratio" not in rates
    cells = [line.split()[1:] for line in ratios.splitlines()[1:]]
    assert len({tuple(len(cell.partition(".")[2]) for cell in line) for line in cells}) == 1
    assert float(cells[0][2]) == pytest.approx(fit.ratios("age")["estimate"].iloc[0], abs=5e-4)
    assert "ratio" not in lexis.poisson(lung, "0 + C(sex)").summary()
    assert "ratio" not in lexis.cox(lung, "C(sex, Sum)").summary()


def test_no_limit_of_a_tiny_rate_is_zero():
    fit = lexis.poisson({"events": [9], "time": [1e7]}, "1", events="events", exposure="time")
    shown = [float(cell) for cell in fit.summary().split()[-3:]]
    expected = fit.rate()[["estimate", "lower", "upper"]].iloc[0].tolist()
    assert shown == pytest.approx(expected, rel=5e-3)


def test_no_pvalue_is_zero():
    table = {"events": [10**4, 10**5], "time": 1, "x": [0, 1]}
    null, fit = (lexis.poisson(table, f, events="events", exposure="time") for f in ("1", "x"))
    assert "pvalue<1e-300" in repr(lexis.compare(null, fit))
    assert fit.drop1()["pvalue"].item() == fit.pvalues["x"] == 1e-300
    assert "<0.0001" in fit.summary()


def test_grid():
    stage = pd.Categorical(["high", "low", "high"], ["low", "middle", "high"], ordered=True)
    frame = lexis.grid(stage=stage, name="ab", age=range(50, 52), day=pd.Timestamp("2001-02-03"))
    assert frame["stage"].dtype == stage.dtype and frame["day"].dtype.kind == "M"
    assert frame.iloc[:, :3].to_numpy().tolist() == [
        [level, "ab", age] for level in ("low", "high") for age in (50, 51)
    ]
    assert lexis.grid(x={2, 1}, y=np.float64(3), z=iter([True])).to_dict("list") == {
        "x": [1, 2],
        "y": [3, 3],
        "z": [True, True],
    }
    for wrong in ({}, {"x": []}, {"x": {"a": 1}}, {"x": [[1, 2]]}, {"x": np.eye(2)}):
        with pytest.raises(lexis.LexisError):
            lexis.grid(**wrong)
    with pytest.raises(lexis.LexisError, match="fewer values"):
        lexis.grid(**dict.fromkeys("abcde", range(1000)))


def test_every_model_predicts_for_a_grid():
    lx = follow(random_cohort(1).assign(t0=0.0))
    new = lexis.grid(g=lx.data["g"].astype("category"), x=[0, 1])
    poisson, cox = lexis.poisson(lx, "g + x"), lexis.cox(lx, "g + x")
    predictions = [
        poisson.rate(new),
        cox.survival(new, 1),
        lexis.fine_gray(lx, "g + x", to_state=1).cumulative_incidence(new, 1),
        lexis.ghosh_lin(lx, "g + x", to_state=1).mean_count(new, 1),
        lexis.pseudo_regression(lx, "g + x", 1, state=1, link="logit").predict(new),
        lexis.MultiState({(0, 1): poisson}).occupancy(new, 1).query("state == 1"),
    ]
    for frame in predictions:
        assert frame[["g", "x"]].to_numpy().tolist() == new.to_numpy().tolist()
        assert frame["estimate"].nunique() == 6
