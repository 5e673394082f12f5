"""Smooth terms: their algebra, their boundaries, and everything that they must work with."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.fitting.penalised import smoother
from tests.support import follow, random_cohort, register

TABLE = {"events": "events", "exposure": "person_time"}
MAN = {"age": 60, "period": 2000, "followup": 0, "sex": "male", "treated": 0, "bmi": 26}
MODELS = {"poisson": lexis.poisson, "cox": lambda *a, **o: lexis.cox(*a, scale="followup", **o)}
both = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))


def wavy(n=40, size=200, waves=1.0, seed=0):
    x = np.linspace(0, 1, n)
    events = np.random.default_rng(seed).poisson(size * np.exp(np.sin(2 * np.pi * waves * x) / 2))
    return pd.DataFrame({"x": x, "events": events, "person_time": size})


def log_ratios(fit, variable="age", **held):
    ratios = fit.effect(variable, [45, 60, 85], 70, **held)
    return np.column_stack([np.log(ratios["estimate"]), ratios["se"] / ratios["estimate"]])


def test_the_penalty_is_the_integrated_squared_second_derivative():
    table, smoothing = wavy(), 0.05
    fit = lexis.poisson(table, f"s(x, smoothing={smoothing})", **TABLE)
    grid = np.linspace(0, 1, 4001)
    curve = np.log(fit.rate({"x": grid})["estimate"])
    roughness = np.sum((np.diff(curve, 2) * 4000**2) ** 2) / 4000
    fitted = np.log(fit.rate(table)["estimate"])
    # Stretching the whole curve cannot raise the penalised likelihood.
    residuals = table["events"] - table["person_time"] * np.exp(fitted)
    assert residuals @ fitted == pytest.approx(smoothing * roughness, rel=1e-4)


@both
def test_no_smoothing_gives_the_natural_spline_and_much_gives_the_line(model):
    lx, knots = register(), "knots=[40, 60, 75, 90]"
    for smoothing, plain in ((0, f"ns(age, {knots})"), (1e13, "age")):
        fit, expected = model(lx, f"s(age, {knots}, smoothing={smoothing})"), model(lx, plain)
        assert_allclose(log_ratios(fit), log_ratios(expected), atol=1e-6)
        assert fit.aic == pytest.approx(expected.aic, abs=1e-4)
        assert fit.wald("age").statistic == pytest.approx(expected.wald("age").statistic, rel=1e-4)


def test_a_truly_linear_effect_ends_quietly_at_the_line():
    table = wavy().assign(events=lambda rows: 200 * np.exp(rows["x"]))
    fit = lexis.poisson(table, "s(x)", **TABLE)
    assert fit.smooths().loc["s(x)", ["edf", "smoothing"]].tolist() == pytest.approx([1, np.inf])
    test = lexis.compare(lexis.poisson(table, "x", **TABLE), fit)
    assert test.pvalue > 0.99 and "approximate" in repr(test)


def test_few_distinct_values_lower_k():
    fit = lexis.poisson(wavy(n=5, size=1e5), "s(x)", **TABLE)
    assert_allclose(fit.knots["s(x)"], np.linspace(0, 1, 5))


@pytest.mark.parametrize(
    ("model", "unit", "n"),
    [(lexis.poisson, 1, 10_000), (lexis.poisson, 365.25, 10_000), (lexis.cox, 1, 2000)],
)
def test_an_early_peak_is_followed(model, unit, n):
    rng, grid = np.random.default_rng(0), np.append(np.linspace(0, 0.5, 5000), 5)
    cumulative, x = 0.05 * grid + 0.09 * -np.expm1(-grid / 0.03), np.arange(n) % 2
    draws = rng.exponential(size=n)
    death = np.where(x, np.interp(draws, cumulative, grid, right=9), draws / 0.3)
    rows = pd.DataFrame({"end": unit * death.clip(0, 5), "dead": 1 * (death < 5), "x": x})
    lx = lexis.Lexis(rows, exit={"t": "end"}, exit_state="dead")
    t = np.array([0.01, 0.03, 0.06, 0.1, 0.15, 0.3, 0.5, 1, 3])

    def errors(options):
        truth = 0.05 + 3 * np.exp(-t / 0.03)
        if model is lexis.poisson:
            fit = model(lx.query("x == 1"), f"s(t{options})")
            found = fit.rate({"t": unit * t}, per=unit)
        else:
            fit = model(lx, f"s(t, by=x{options})")
            found = fit.ratio({"t": unit * t, "x": 1}, {"t": unit * t, "x": 0})
            truth = truth / 0.3
        assert ("Adapted" in fit.summary()) == (not options)
        return np.abs(np.log(found["estimate"] / truth) * found["estimate"] / found["se"])

    assert errors("").max() < min(2.6, errors(", adapt=False").max())


def test_a_smooth_that_uses_all_its_freedom_gets_more_knots():
    table = wavy(200, 1e4, waves=3)
    assert len(lexis.poisson(table, "s(x, adapt=False)", **TABLE).knots["s(x, adapt=False)"]) == 10
    fit = lexis.poisson(table, "s(x)", **TABLE)
    assert_allclose(
        np.log(fit.rate(table)["estimate"]), np.sin(6 * np.pi * table["x"]) / 2, atol=0.03
    )


def test_a_corner_without_follow_up_is_finite_with_wide_limits():
    fit = lexis.poisson(register(), "te(age, followup, k=7)")
    rates = fit.rate({"age": [70, 32], "followup": [10, 24]})
    relative = rates["se"] / rates["estimate"]
    assert np.isfinite(fit.params).all() and 3 * relative[0] < relative[1] < np.inf


def test_a_search_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_ROUNDS", 1)
    with pytest.raises(LexisError, match="search for the smoothness did not converge"):
        lexis.poisson(wavy(), "s(x)", **TABLE)


@both
def test_a_split_a_unit_and_the_order_of_terms_change_nothing(model):
    lx = register()
    expected = model(lx, "sex + s(age) + s(bmi, k=5)")
    for data, formula in (
        (lx.split(period=3), "s(bmi, k=5) + s(age) + sex"),
        (lx, "sex + s(365 * age) + s(bmi / 1e4, k=5)"),
    ):
        assert_allclose(log_ratios(model(data, formula)), log_ratios(expected), atol=2e-4)


def test_the_baseline_is_right_after_a_warm_start():
    """A warm start has a higher unpenalised likelihood than the end, but not the right rates."""
    lx = register(20_000)
    fit = lexis.poisson(
        lx, "band(period, [2000, 2008]) + s(age, smoothing=1e9) + s(followup, smoothing=1e9)"
    )
    line = lexis.poisson(lx, "band(period, [2000, 2008]) + age + followup")
    assert_allclose(*(f.rate(MAN)[["estimate", "se"]] for f in (fit, line)), rtol=1e-3)


@both
def test_frequency_weights_equal_repeated_rows_and_sampling_weights_have_no_unit(model):
    people = random_cohort(3, 400).assign(
        w=lambda rows: 1 + rows["z"], age=lambda rows: 65 + 10 * rows["x"]
    )
    people["event"] *= (people["x"].abs() > 0.4) | (people.index % 3 == 0)

    def fitted(rows, **options):
        lx = lexis.Lexis(rows, exit={"followup": "t1"}, exit_state="event")
        return log_ratios(model(lx, "s(age, knots=[40, 55, 65, 75, 90], by=None) + g", **options))

    assert_allclose(
        fitted(people, frequency_weights="w"),
        fitted(people.loc[people.index.repeat(people["w"])]),
        atol=1e-5,
    )
    assert_allclose(
        *(
            fitted(people.assign(w=people["w"] * unit), sampling_weights="w")
            for unit in (0.013, 77.7)
        ),
        atol=1e-5,
    )
    assert_allclose(fitted(people, cluster="lex_id"), fitted(people), rtol=0.2)


@both
def test_by_a_factor_gives_what_separate_fits_give(model):
    lx, term = register(), "s(age, knots=[30, 50, 65, 80, 95]"
    options = {"strata": "sex"} if model is not lexis.poisson else {}
    together = model(lx, f"{term}, by=sex)", **options)
    assert len(together.smooths()) == 2
    for sex in ("female", "male"):
        alone = model(lx.query("sex == @sex"), f"{term})")
        assert_allclose(log_ratios(together, sex=sex), log_ratios(alone), atol=2e-4)


def test_by_beside_a_common_curve_gives_differences():
    fit = lexis.poisson(register(), "s(age) + s(age, by=sex, k=5)")
    assert fit.smooths().index.tolist() == ["s(age)", "s(age, by=sex, k=5):sex[T.male]"]
    assert np.isfinite(fit.params).all()


@both
def test_by_a_number_is_an_effect_that_varies(model):
    rng = np.random.default_rng(1)
    x, early = rng.integers(0, 2, 6000), rng.exponential(size=6000)
    # The ratio is 3 until time 0.5, and 1 from then on.
    time = np.where((x == 1) & (early < 1.5), early / 3, early - x)
    rows = pd.DataFrame({"x": x, "time": np.minimum(time, 2), "dead": time < 2})
    lx = lexis.Lexis(rows, exit={"followup": "time"}, exit_state="dead")
    fit = model(lx, "s(followup, by=x, k=20)")
    ratios = fit.effect("x", 1, 0, followup=[0.15, 1.3])
    assert_allclose(ratios["estimate"], [3, 1], rtol=0.15)
    assert (
        len(lexis.plot.effect(fit, "x", 1, followup=np.linspace(0, 2)).lines[0].get_xdata()) == 50
    )


def test_expressions_and_destinations():
    lx, exits = register(), {"from_state": "Well", "to_state": ["Ill", "Dead"]}
    term = "s(period - age, knots=[1910, 1930, 1945, 1960, 1980]"
    stacked = lexis.poisson(lx, f"{term}, by=lex_to)", **exits)
    alone = lexis.poisson(
        lx.assign(born=lx["period"] - lx["age"]),
        f"{term})".replace("period - age", "born"),
        from_state="Well",
        to_state="Ill",
    )
    rates = stacked.rate(MAN | {"lex_to": "Ill"}), alone.rate({"born": 1940})
    assert_allclose(*(rate[["estimate", "se"]] for rate in rates), rtol=1e-4)


@both
def test_a_pickled_fit_predicts_alone_and_in_a_multi_state_model(model):
    fit = pickle.loads(pickle.dumps(model(register(1000), "sex + s(age) + ti(age, bmi, k=3)")))
    own = fit.survival(MAN, [5, 12])
    solved = lexis.MultiState({("Alive", "Gone"): fit}).occupancy(MAN, [5, 12], states="Alive")
    assert_allclose(solved[["estimate", "se"]], own[["estimate", "se"]], rtol=2e-3)


def test_the_summary_has_a_line_for_each_smooth_and_none_of_its_coefficients():
    fit = lexis.cox(register(), "sex + s(age)", scale="followup")
    assert re.search(r"\ns\(age\) +\d", fit.summary()) and "s(age)[" not in fit.summary()
    assert "approximate" in fit.summary() and "approximate" in repr(fit.wald("age"))
    assert fit.ratios().index.tolist() == ["sex[T.male]"]
    assert fit.check_ph().index.tolist()[-1] == "global" and fit.check_ph()["df"].iloc[
        -1
    ] == 1 + len(fit.smooths())
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (1 + fit.smooths()["edf"].item()))
    assert fit.tests()["df"].item() == pytest.approx(1 + fit.smooths()["edf"].item())


def test_the_users_own_names_keep_their_meaning():
    lx = follow(random_cohort(1).assign(re=lambda rows: rows["x"], ti=lambda rows: rows["z"]))

    def s(values):
        return values**2

    expected = lexis.cox(lx, "x + z + I(x**2)").params
    assert_allclose(lexis.cox(lx, "re + ti + s(x)").params, expected)
    with pytest.raises(lexis.LexisError, match="plain variables"):
        lexis.cox(lx, "te(cr(x, df=3), cr(t0, df=3))")
    from patsy import te  # noqa: F401

    patsys = lexis.cox(lx, "te(cr(x, df=3), cr(t0, df=3), constraints='center')")
    assert len(patsys.params) == 8 and patsys.smooths().empty


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(z)", "too few distinct values"),
        ("s(g)", "needs numbers"),
        ("s('x')", "without quotes"),
        ("s(x, by='g')", "by=g"),
        ("s(x, k=2)", "whole number from 3"),
        ("s(x, knots=[0, 1])", "three or more distinct knots"),
        ("s(x, smoothing=-1)", "cannot be negative"),
        ("s(x, bs='cr')", "wrong arguments"),
        ("te(x, t, knots=[0, 1, 2])", "pair of lists"),
        ("te(x)", "wrong arguments"),
        ("I(2 * s(x))", "must stand alone"),
        ("s(x):s(t)", r"Use te\(\)"),
        ("re(t)", "no time scale"),
        ("re(g, dist='t')", "'normal', 'gamma'"),
        ("re(g, 'gamma') + re(z, 'gamma')", "one gamma frailty"),
        ("re(g):C(z)", "only by a number"),
        ("(1 | g)", r"re\(g\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(LexisError, match=message):
        lexis.poisson(follow(random_cohort(1)), formula)


def test_other_models_refuse_penalised_terms(lung):
    with pytest.raises(LexisError, match="only lexis.poisson and lexis.cox"):
        lexis.fine_gray(lung, "s(age)", to_state="Dead")
    with pytest.raises(LexisError, match="A GLM has no penalties"):
        lexis.poisson(lung, "s(age)").to_statsmodels()


def test_effect_works_for_any_term():
    fit = lexis.poisson(register(), "age * treated + smoking + band(period, [2005])")
    assert_allclose(fit.effect("smoking")["estimate"][1:], fit.ratios("smoking")["estimate"])
    along = fit.effect("age", treated=[0, 1])
    slopes = fit.params["age"] + along["treated"] * fit.params["age:treated"]
    assert_allclose(np.log(along["estimate"]), slopes * (along["age"] - along.attrs["reference"]))
    assert fit.effect("period", [2000, 2010], 2000)["estimate"][1] == pytest.approx(
        np.exp(np.diff(fit.params[:2])[0])
    )
    with pytest.raises(LexisError, match="'treated' does not cancel"):
        fit.effect("age")
    assert lexis.plot.effect(fit, "smoking").get_xlabel().endswith(" against smoking = never")
