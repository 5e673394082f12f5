"""The unit, dates for years, a split and reference rates change no curve, test or marginal fit."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lexis

DAYS = {"years": 365.25, "months": 365.25 / 12, "days": 1.0}
SPANS = pd.to_timedelta([400, 1500], unit="D")
LANDMARK = pd.Timedelta(days=200)
DATES = ["2005-01-01", "2008-07-01"]
FOLLOWUP = {"scale": "followup"}


def register(unit="years", dates=True):
    frame = lexis.datasets.register(800, seed=1)
    if not dates:
        names = ["birth", "entry", "exit", "death", "illness"]
        frame = frame.assign(**{name: lexis.to_years(frame[name]) for name in names})
    lx = lexis.Lexis.from_dates(
        frame.assign(x=np.sin(np.arange(len(frame)))),
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        entry_state="Well",
        id="id",
        unit=unit,
    )
    return lx.cut("illness", "Ill", scale="period")


@pytest.fixture(scope="module")
def years():
    return register()


@pytest.fixture(scope="module", params=["days", "months", "decimal", "split", "rates"])
def other(request, years):
    if request.param == "split":
        return years.split(age=5, followup=[0.5, 400 / 365.25, 3])
    if request.param == "rates":
        table = pd.DataFrame({"age": range(0, 125, 5), "rate": np.linspace(0.001, 0.3, 25)})
        return years.add_rates(table)
    return register(dates=False) if request.param == "decimal" else register(request.param)


def in_years(lx, frame, *lengths):
    """The numbers of a result, with its time and any other `lengths` in years."""
    frame = frame.select_dtypes("number").astype(float)
    frame[["time", *lengths]] *= DAYS[lx.unit] / 365.25
    return frame


def fine_gray(lx):
    return lexis.fine_gray(lx, "sex + x", to_state="Ill", **FOLLOWUP)


def stays(lx, spans):
    return lexis.length_of_stay(lx, spans, origin=LANDMARK, **FOLLOWUP)


CURVES = {
    "kaplan_meier": lambda lx, t: lexis.kaplan_meier(
        lx, by="sex", times=t, origin=LANDMARK, **FOLLOWUP
    ),
    "every step": lambda lx, t: lexis.kaplan_meier(lx, robust=True, **FOLLOWUP),
    "by date": lambda lx, t: lexis.kaplan_meier(
        lx, scale="period", times=DATES, origin="2003-01-01"
    ),
    "nelson_aalen": lambda lx, t: lexis.nelson_aalen(lx, times=t, **FOLLOWUP),
    "aalen_johansen": lambda lx, t: lexis.aalen_johansen(lx, times=t, **FOLLOWUP),
    "mean_count": lambda lx, t: lexis.mean_count(lx, to_state="Ill", times=t, **FOLLOWUP),
    "pseudo_values": lambda lx, t: lexis.pseudo_values(lx, t, state="Ill", **FOLLOWUP),
    "pseudo_regression": lambda lx, t: lexis.pseudo_regression(
        lx, "x", t, state="Dead", **FOLLOWUP
    ).predict({"x": 1}),
    "pseudo_residuals": lambda lx, t: lexis.pseudo_residuals(lexis.cox(lx, "x", **FOLLOWUP), lx, t)[
        ["time", "pseudo", "predicted"]
    ],
    "fine_gray": lambda lx, t: pickle.loads(pickle.dumps(fine_gray(lx))).cumulative_incidence(
        {"sex": lx["sex"].iloc[0], "x": 1}, t
    ),
    "ghosh_lin": lambda lx, t: lexis.ghosh_lin(lx, "x", to_state="Ill", **FOLLOWUP).mean_count(
        {"x": 1}, t
    ),
    "aalen_additive": lambda lx, t: lexis.aalen_additive(
        lx.window(followup=(None, SPANS[-1] * 2)), "x", **FOLLOWUP
    ).cumulative_effects(t),
}


@pytest.mark.parametrize("name", CURVES)
def test_curves(years, other, name):
    expected = in_years(years, CURVES[name](years, SPANS.days / 365.25))
    assert expected.notna().all(axis=None)
    found = in_years(other, CURVES[name](other, SPANS))
    if name == "by date":  # among decimal years, a date lies 5/8 of a day earlier
        assert (lexis.to_dates(found.pop("time")) == lexis.to_dates(expected.pop("time"))).all()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-10)


def test_lengths_of_stay_come_in_the_unit(years, other):
    lengths = ("estimate", "se", "lower", "upper")
    expected = in_years(years, stays(years, SPANS.days / 365.25), *lengths)
    pd.testing.assert_frame_equal(
        in_years(other, stays(other, SPANS), *lengths), expected, rtol=1e-7
    )


@pytest.mark.parametrize(
    "statistic",
    [
        lambda lx: lexis.logrank(lx, "sex", scale="age").statistic,
        lambda lx: lexis.logrank(lx, "sex", scale="period", robust=True).statistic,
        lambda lx: lexis.gray_test(lx, "sex", to_state="Ill", **FOLLOWUP).statistic,
        lambda lx: lexis.ghosh_lin_test(lx, "sex", to_state="Ill", **FOLLOWUP).statistic,
        lambda lx: lexis.pseudo_regression(
            lx, "x", SPANS[1], state="Well", measure="length_of_stay", link="log", **FOLLOWUP
        ).ratios(),
    ],
)
def test_tests_and_ratios(years, other, statistic):
    np.testing.assert_allclose(statistic(other), statistic(years), rtol=1e-7)


@pytest.mark.parametrize("unit", ["years", "days"])
def test_dates_and_lengths_on_the_wrong_scale(unit):
    lx = register(unit).window(age=(pd.Timedelta(days=15_000), None))
    with pytest.raises(lexis.LexisError, match=r"dates, but 'age' .* not calendar time"):
        lexis.kaplan_meier(lx, scale="age", times=DATES)
    with pytest.raises(lexis.LexisError, match="lengths of time, but 'period' is calendar time"):
        lexis.kaplan_meier(lx, scale="period", times=SPANS)
    fit = lexis.ghosh_lin(register(unit), "x", to_state="Ill", **FOLLOWUP)
    with pytest.raises(lexis.LexisError, match="dates, but 'followup'"):
        fit.mean_count({"x": 0}, DATES)


def test_a_time_difference_without_a_unit_is_refused():
    frame = pd.DataFrame({"t": [100, 200, 300, 400], "dead": 1})
    lx = lexis.Lexis(frame, exit={"t": "t"}, exit_state="dead", entry_state=0)
    with pytest.raises(lexis.LexisError, match="unit='days'"):
        lexis.pseudo_values(lx, pd.Timedelta(days=150), state=1, measure="mean_count")


def test_times_in_single_precision():
    frame = pd.DataFrame({"t": np.float32([0.7, 0.7, 1.1]), "dead": [1, 1, 0]})
    lx = lexis.Lexis(frame, exit={"t": "t"}, exit_state="dead", entry_state=0)
    for time in (0.7, frame["t"].iloc[0]):
        assert lexis.kaplan_meier(lx, times=[time])["estimate"].item() == pytest.approx(1 / 3)


def test_numbers_at_risk_take_no_time_differences(years):
    with pytest.raises(lexis.LexisError, match="as numbers"):
        lexis.plot.curve(lexis.kaplan_meier(years, **FOLLOWUP), at_risk=SPANS.to_numpy())
