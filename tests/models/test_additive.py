"""Additive and linear rates: against R, against likelihoods written out, and by identities."""

import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

import lexis
from lexis import LexisError, LexisWarning
from lexis.models.poisson import population
from lexis.models.poisson.forms import estimate
from tests.exposure_histories import day_by_day, exposed, histories, later
from tests.support import r_answers, register, small
from tests.tables.cohorts import us_rates

CUTOFF = 3.841458820694124
FORMS = {
    "additive": ("{} + dose", {"link": "identity"}),
    "linear": ("{}", {"linear": "dose"}),
    "modified": ("{}", {"linear": "dose", "modifiers": "by"}),
}
TABLE = {"events": "d", "exposure": "time"}
ESTIMATE = ["estimate", "se", "lower", "upper"]


def fit_of(form, data, baseline, **options):
    formula, own = FORMS[form]
    return lexis.poisson(data, formula.format(baseline), **own, **options)


@cache
def workers(n=1500):
    """A frame with a rate of exp(0.03 (age - 50)) (1 + 0.5 dose) / 40, followed for 10 years."""
    rng = np.random.default_rng(3)
    dose, age = rng.exponential(2, n) * (rng.random(n) < 0.6), rng.uniform(40, 60, n)
    at_entry = np.exp(0.03 * (age - 50)) * (1 + 0.5 * dose) / 40
    death = np.log1p(0.03 * rng.exponential(size=n) / at_entry) / 0.03
    people = pd.DataFrame({"dose": dose, "a": age, "time": np.minimum(death, 10), "d": death < 10})
    by, site, sex = rng.normal(size=n), rng.integers(0, 12, n), rng.integers(0, 2, n)
    return people.assign(by=by, site=site, sex=sex, id=range(n))


def follow(people):
    times = {"entry": {"t": 0, "age": "a"}, "exit": {"t": "time"}}
    return lexis.Lexis(people, **times, exit_state="d", id="id", unit="years")


LX = follow(workers())


def differenced(function, at, steps):
    """The derivatives of a function in each coefficient, as rows."""
    return np.array([function(at + h) - function(at - h) for h in np.diag(steps)]).T / (2 * steps)


def assert_is_maximum(fit, loglik):
    """The fit has the value, no slope, and the curvature of a log-likelihood written out."""
    beta, se = fit.params.to_numpy(), fit.bse.to_numpy()
    found = minimize(lambda u: -loglik(beta + se * u), np.full(len(beta), 0.1), method="BFGS")
    assert_allclose(found.x, 0, atol=1e-3)
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    hessian = differenced(lambda b: differenced(loglik, b, se / 500), beta, se / 500)
    assert_allclose(
        fit.cov_params() / np.outer(se, se), np.linalg.inv(-hessian * np.outer(se, se)), atol=5e-4
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["nickel", "mgus2"])
def test_real_data_give_the_answers_of_poisreg_and_gnm(name, form):
    answers = r_answers("additive")
    if name == "nickel":
        fit = fit_of(form, pd.DataFrame(answers["cells"]), "0 + C(band)", **TABLE)
    else:
        rows = lexis.datasets.load("mgus2").dropna(subset="hgb")
        rows = rows.assign(dose=(14 - rows["hgb"]).clip(lower=0), by=rows["dxyr"] - 1985)
        rows = rows.assign(a=rows["age"], time=rows["futime"] / 12, d=rows["death"])
        fit = fit_of(form, follow(rows.drop(columns="age")), "band(age, [0, 65, 75, 85, 120])")
    expected = answers[name][form]
    assert_allclose(fit.params, expected["coef"], rtol=1e-6)
    assert_allclose(fit.bse, expected["se"], rtol=1e-4)
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-7)
    limits = fit.conf_int(method="profile" if form == "additive" else None).loc["dose"]
    assert_allclose(limits, expected["limits"], rtol=1e-5)
    if form == "linear":
        assert_allclose(limits, answers[name]["confint"], rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_running_dose_has_the_likelihood_that_is_written_out(form):
    people, purchases = histories(300, 4)
    days, lx = day_by_day(people, purchases), exposed(people, purchases)
    places, weights = np.polynomial.legendre.leggauss(4)
    total, time = (
        np.array([later(days, part)[name] for part in (*(places + 1) / 2, 1.0)])
        for name in ("x_total", "t")
    )
    rates = {
        "additive": lambda b: b[0] + b[1] * np.sqrt(1 + total) + b[2] * time * total,
        "linear": lambda b: np.exp(b[0] + b[1] * time) * (1 + b[2] * total),
        "modified": lambda b: np.exp(b[0] + b[1] * time) * (1 + b[2] * total * np.exp(b[3] * time)),
    }

    def loglik(beta):
        rate = rates[form](beta)
        return np.log(rate[-1, days["event"]]).sum() - (weights / 2 @ rate[:-1]).sum()

    options = {"additive": {"link": "identity"}, "linear": {"linear": "x_total"}}
    options["modified"] = {"linear": "x_total", "modifiers": "t"}
    fit = lexis.poisson(
        lx, "sqrt(1 + x_total) + t:x_total" if form == "additive" else "t", **options[form]
    )
    assert_is_maximum(fit, loglik)


@pytest.mark.parametrize("form", FORMS)
def test_splits_shuffles_partitions_and_a_pilot_change_nothing(form, monkeypatch):
    formula = "band(t, [0, 4]) + ns(age, knots=[45, 55, 65])"
    fit = fit_of(form, LX, formula)
    shuffled = follow(workers().sample(frac=1, random_state=1)).split(age=3)
    parts = lexis.Partitioned(dd.from_pandas(workers(), npartitions=3), follow)
    others = [fit_of(form, shuffled, formula), fit_of(form, parts, formula)]
    monkeypatch.setattr(estimate, "_WORTH_A_PILOT", 0)
    for other in [*others, fit_of(form, LX, formula)]:
        assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-5)
        assert_allclose(other.conf_int(), fit.conf_int(), rtol=1e-5)
        assert other.table().equals(fit.table())


def test_saturated_models_are_the_log_linear_one():
    lx, groups = LX.assign(high=workers()["dose"] > 1), {"high": [False, True]}
    for options in ({}, {"cluster": "site"}, {"sampling_weights": "a"}):
        plain = lexis.poisson(lx, "high", **options)
        additive = lexis.poisson(lx, "high", link="identity", **options)
        linear = lexis.poisson(lx, "1", linear="high", **options)
        for fit in (additive, linear):
            assert fit.llf == pytest.approx(plain.llf)
            for ask in (
                lambda f: f.rate(groups, per=1000),
                lambda f: f.ratio({"high": True}, {"high": False}),
                lambda f: f.difference({"high": True}, {"high": False}),
                lambda f: f.survival(groups, [2, 5]),
                lambda f: f.cumulative(groups, 5, average=True),
            ):
                assert_allclose(ask(fit)[ESTIMATE[:2]], ask(plain)[ESTIMATE[:2]], rtol=1e-7)
            assert_allclose(fit.residuals(), plain.residuals(), atol=1e-9)
    plain, linear = lexis.poisson(lx, "high"), lexis.poisson(lx, "1", linear="high")
    assert_allclose(linear.ratios(method="profile"), plain.ratios(method="profile"), rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_sandwich_is_that_of_numerical_scores(form):
    people = workers().assign(w=1 + workers()["sex"])
    options = {"sampling_weights": "w", "cluster": "site", "small_sample": False}
    fit, (dose, by, sex) = (
        fit_of(form, follow(people), "sex", **options),
        people[["dose", "by", "sex"]].to_numpy().T,
    )

    def by_site(b):
        rate = b[0] + b[1] * sex + b[2] * dose
        if form != "additive":
            rate = np.exp(b[0] + b[1] * sex) * (1 + b[2] * dose * np.exp(b[3:].sum() * by))
        each = people["w"] * (people["d"] * np.log(rate) - people["time"] * rate)
        return np.bincount(people["site"], each)

    beta, steps = fit.params.to_numpy(), fit.bse.to_numpy() / 500
    scores = differenced(by_site, beta, steps)
    bread = np.linalg.inv(differenced(lambda b: differenced(by_site, b, steps).sum(0), beta, steps))
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-3)
    assert_allclose(fit.conf_int(), fit.conf_int(method="wald"))


@pytest.mark.parametrize("form", FORMS)
def test_frequency_weights_are_repeated_rows(form):
    people = workers()[:500].assign(w=lambda f: 1 + f["sex"])
    repeated = people.loc[people.index.repeat(people["w"])].assign(id=lambda f: range(len(f)))
    one = fit_of(form, follow(people), "age", frequency_weights="w")
    other = fit_of(form, follow(repeated), "age")
    assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-6)
    assert_allclose(one.conf_int(), other.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_predictions_are_integrals_with_the_delta_method(form):
    fit, start = fit_of(form, LX, "age + sex"), pd.DataFrame({"dose": [0, 3], "sex": [0, 1]})
    start, beta = start.assign(age=50.0, by=0.5), fit.params.to_numpy()

    def rate(b, t, dose, sex):
        if form == "additive":
            return b[0] + b[1] * (50 + t) + b[2] * sex + b[3] * dose
        return np.exp(b[0] + b[1] * (50 + t) + b[2] * sex) * (
            1 + b[3] * dose * np.exp(b[4:].sum() / 2)
        )

    def survival(b):
        return np.exp([-quad(lambda t, k=k: rate(b, t, 3 * k, k), 0, 8)[0] for k in (0, 1)])

    def assert_right(found, function):
        slopes = np.atleast_2d(differenced(function, beta, fit.bse.to_numpy() / 1e4))
        se = np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
        assert_allclose(found["estimate"], function(beta), rtol=1e-6)
        assert_allclose(found["se"], se, rtol=1e-4)

    assert_right(fit.rate(start), lambda b: rate(b, 0, np.array([0, 3]), np.array([0, 1])))
    assert_right(fit.ratio(start[1:], start[:1]), lambda b: rate(b, 0, 3, 1) / rate(b, 0, 0, 0))
    assert_right(
        fit.difference(start[1:], start[:1]), lambda b: rate(b, 0, 3, 1) - rate(b, 0, 0, 0)
    )
    assert_right(fit.survival(start, 8), survival)
    assert_right(fit.survival(start, 8, average=True), lambda b: survival(b).mean())
    alive = lexis.MultiState({(False, True): fit}).occupancy(start, 8)
    assert_right(alive[~alive["state"].astype(bool)], survival)
    risks = lexis.g_formula(fit, start, {"sex": [0, 1]}, 8, variance="model")
    expected = [
        1 - fit.survival(start.assign(sex=k), 8, average=True)["estimate"][0] for k in (0, 1)
    ]
    assert_allclose(risks["estimate"][:2], expected)


def test_strata_are_a_factor_and_expected_rates_are_an_offset():
    own = {"linear": "dose", "modifiers": "sex"}
    factor = lexis.poisson(LX, "C(site) * C(sex) + age", **own)
    strata = lexis.poisson(LX, "age", strata=["site", "sex"], **own)
    names = strata.params.index
    assert_allclose(
        [strata.params, strata.bse], [factor.params[names], factor.bse[names]], rtol=1e-6
    )
    assert_allclose(strata.conf_int(), factor.conf_int().loc[names], rtol=1e-4)
    assert strata.aic == pytest.approx(factor.aic)
    pair = {"dose": 2, "sex": 1}, {"dose": 0, "sex": 1}
    assert_allclose(strata.ratio(*pair), factor.ratio(*pair), rtol=1e-6)
    with pytest.raises(LexisError, match="needs absolute rates"):
        strata.rate({"age": 50, "dose": 1, "sex": 1})

    lx = LX.assign(usual=np.exp(0.03 * (workers()["a"] - 50)) / 40)
    smr = lexis.poisson(lx, "0", linear="dose", expected="usual")
    offset = lexis.poisson(lx, "0 + offset(log(usual))", linear="dose")
    assert_allclose(smr.conf_int(), offset.conf_int(), rtol=1e-6)
    d, dose, mu = lx["lex_next"].to_numpy(float), lx["dose"], lx["usual"] * lx["lex_dur"]
    assert_is_maximum(smr, lambda b: d @ np.log(lx["usual"] * (1 + b * dose)) - mu @ (1 + b * dose))
    assert smr.rate({"dose": 2})["estimate"][0] == pytest.approx(1 + 2 * smr.params["dose"])


def test_an_additive_excess_may_be_negative():
    table = pd.DataFrame({"g": ["a", "b"], "d": [10, 40], "time": 1000.0, "usual": 0.02})
    fit = lexis.poisson(table, "g", **TABLE, excess="usual", link="identity", scales=[])
    assert_allclose(
        fit.rate(table[["g"]])[ESTIMATE[:2]], [[-0.01, 10**0.5 / 1e3], [0.02, 40**0.5 / 1e3]]
    )
    assert fit.deviance == pytest.approx(0, abs=1e-9)
    for average in (False, True):
        net = fit.survival({"g": "a"}, 5, average=average).iloc[0]
        limits = np.exp(0.05 + np.array([0, -1, 1]) * CUTOFF**0.5 * 5 * 10**0.5 / 1e3)
        assert_allclose(net[["estimate", "lower", "upper"]].to_numpy(float), limits)
    with pytest.raises(LexisError, match="negative"):
        fit.ratio({"g": "a"}, {"g": "b"})


def test_an_additive_excess_over_a_life_table_needs_no_split():
    lx, rates = register(1200), us_rates()
    options = {"link": "identity", "to_state": "Dead"}
    fit = lexis.poisson(lx, "lex_state", excess=lexis.ReferenceRates(rates), **options)
    split = lexis.poisson(lx.add_rates(rates), "lex_state", excess="expected_rate", **options)
    assert_allclose([fit.params, fit.bse], [split.params, split.bse], rtol=1e-6)
    assert_allclose(fit.conf_int(method="profile"), split.conf_int(method="profile"), rtol=1e-5)


def test_tests_between_fits():
    plain, linear = lexis.poisson(LX, "age"), fit_of("linear", LX, "age")
    modified, additive = fit_of("modified", LX, "age"), fit_of("additive", LX, "age")
    dropped = linear.drop1()["statistic"]
    assert dropped["dose"] == pytest.approx(2 * (linear.llf - plain.llf))
    assert dropped["age"] == pytest.approx(2 * (linear.llf - fit_of("linear", LX, "1").llf))
    assert lexis.compare(plain, linear).statistic == pytest.approx(dropped["dose"])
    test, dropped = lexis.compare(linear, modified), modified.drop1()
    assert (test.df, dropped["test"]["dose"]) == (1, "none")
    assert dropped["statistic"]["modifier:by"] == pytest.approx(test.statistic)
    assert modified.wald("modifier:by").pvalue == pytest.approx(modified.pvalues["modifier:by"])
    smaller = lexis.poisson(LX, "age", link="identity")
    assert lexis.compare(smaller, additive).statistic == pytest.approx(
        additive.drop1()["statistic"]["dose"]
    )
    banded = fit_of("additive", LX, "band(age, [40, 50, 60])")
    assert banded.drop1()["statistic"].iloc[0] == pytest.approx(
        2 * (banded.llf - fit_of("additive", LX, "1").llf)
    )
    squared = lexis.poisson(LX, "age + by", linear="dose + I(dose**2)")
    for first, second, words in [
        (plain, additive, "different links"),
        (plain, modified, "modifiers mean nothing"),
        (lexis.poisson(LX, "age + dose"), squared, "not nested"),
        (modified, squared, "not nested"),
    ]:
        with pytest.raises(LexisError, match=words):
            lexis.compare(first, second)
    robust = [fit_of(form, LX, "age", robust=True) for form in ("linear", "modified")]
    assert lexis.compare(*robust).statistic == pytest.approx(
        robust[1].wald("modifier:by").statistic
    )


def test_reports_show_one_plus_a_linear_coefficient_with_its_profile_limits():
    fit = fit_of("linear", LX, "age + C(sex)")
    slope = np.array([fit.params["dose"], *fit.conf_int().loc["dose"]])
    shown = ["estimate", "lower", "upper"]
    assert not np.allclose(slope[1:], fit.conf_int(method="wald").loc["dose"], rtol=1e-2)
    assert_allclose(fit.ratios("dose")[shown].iloc[0], 1 + slope)
    assert_allclose(fit.effect("dose", [3], 1)[shown].iloc[0], (1 + 3 * slope) / (1 + slope))
    row = fit.table().loc["dose (linear)", "1 against 0"].iloc[-1]
    assert row == "{:.2f} ({:.2f}\N{EN DASH}{:.2f})".format(*(1 + slope))
    assert f"{slope[1]:.4f}" in fit.summary()
    again = pickle.loads(pickle.dumps(fit))
    assert (again.summary(), again.table().equals(fit.table())) == (fit.summary(), True)

    lx = LX.assign(high=workers()["dose"] > 1)
    cells = lexis.poisson(lx, "1", linear="high * C(sex)").table(method="wald").iloc[:, -1]
    assert cells.tolist() == lexis.poisson(lx, "high * C(sex)").table().iloc[:, -1].tolist()


def test_a_modifier_far_from_zero_only_rescales_the_slope():
    near = lexis.poisson(LX, "age", linear="dose", modifiers="I(age - 55)")
    far = lexis.poisson(LX, "age", linear="dose", modifiers="I(age + 200)")
    assert_allclose(
        [far.params.iloc[-1], far.bse.iloc[-1]],
        [near.params.iloc[-1], near.bse.iloc[-1]],
        rtol=1e-5,
    )
    pair = {"dose": 2, "age": 50}, {"dose": 0, "age": 50}
    assert_allclose(far.ratio(*pair), near.ratio(*pair), rtol=1e-5)
    with pytest.raises(LexisError, match="'age' does not cancel"):
        far.effect("dose")


@pytest.mark.parametrize("form", ["additive", "modified"])
def test_pooling_copies_of_one_fit_gives_its_wald_answers(form):
    fit = fit_of(form, LX, "age")
    pooled = lexis.PooledFit([fit, pickle.loads(pickle.dumps(fit))])
    method = "differences" if form == "additive" else "ratios"
    assert_allclose(getattr(pooled, method)(), getattr(fit, method)(method="wald"))
    start = {"age": 50, "dose": 1, "by": 0}
    assert_allclose(pooled.survival(start, 5), fit.survival(start, 5))
    held = {"by": 0} if form == "modified" else {}
    assert_allclose(pooled.effect("dose", [2], 0, **held), fit.effect("dose", [2], 0, **held))
    assert pooled.table().iloc[:, -1].tolist() == fit.table(method="wald").iloc[:, -1].tolist()
    assert ("excess relative risk" in pooled.summary()) == (form == "modified")


def test_a_band_without_events_is_on_the_boundary_and_keeps_its_upper_limit():
    table = pd.DataFrame({"g": [0, 1, 2], "d": [0, 5, 0], "time": [100.0, 50.0, 20.0]})
    with pytest.warns(LexisWarning, match=r"on the boundary.*C\(g\)\[0\].*C\(g\)\[2\]"):
        fit = lexis.poisson(table, "0 + C(g)", **TABLE, link="identity")
    assert_allclose([fit.params, fit.bse], [[0, 0.1, 0], [np.nan, 5**0.5 / 50, np.nan]])
    assert_allclose(fit.conf_int().iloc[[0, 2]], [[0, CUTOFF / 200], [0, CUTOFF / 40]], rtol=1e-5)
    assert "Boundary:" in fit.summary()
    assert np.isnan(fit.difference({"g": 1}, {"g": 0})["se"][0])
    with pytest.raises(LexisError, match="on the boundary, so there is no Wald test"):
        fit.wald("g")


def test_a_boundary_between_the_ends_of_records_is_found():
    times = [0.4, 0.7, 1.1, 1.6, 8.3, 9.0, 9.5, 9.9]
    lx = small([*((0, t, 1) for t in times), *[(0, 10, 0)] * 20])
    with pytest.warns(LexisWarning, match="on the boundary"):
        fit, split = (
            lexis.poisson(own, "t + I(t**2)", link="identity") for own in (lx, lx.split(t=3))
        )
    # The rate touches 0, and so is c (t - m)^2, in which c has a closed form.
    ends = np.array([*times, *[10] * 20])

    def loss(m):
        return 8 * np.log(((ends - m) ** 3 + m**3).sum() / 3) - 2 * np.log(abs(ends[:8] - m)).sum()

    m = minimize(loss, 5.0, tol=1e-12).x[0]
    expected = 8 / (((ends - m) ** 3 + m**3).sum() / 3) * np.array([m * m, -2 * m, 1])
    assert_allclose([fit.params, split.params], [expected] * 2, rtol=2e-4)
    assert fit.rate({"t": np.linspace(0, 10, 1001)})["estimate"].min() >= 0


def test_the_limits_keep_to_a_boundary_that_few_records_make():
    # The one row of group 2 has no event, so its rate stays at 0 whatever the effect of sex.
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"g": rng.integers(0, 2, n), "sex": rng.integers(0, 2, n), "time": 1.0})
    table["d"] = rng.poisson(0.02 + 0.02 * table["sex"])
    table.loc[1234] = {"g": 2, "sex": 1, "time": 1.0, "d": 0}
    rest = lexis.poisson(table.drop(1234), "0 + C(g) + sex", **TABLE, link="identity")
    with pytest.warns(LexisWarning, match="on the boundary"):
        fit = lexis.poisson(table, "0 + C(g) + sex", **TABLE, link="identity")
    expected, found = rest.conf_int(method="profile").loc["sex"], fit.conf_int()
    assert_allclose(found.loc["sex"], expected, rtol=1e-5)
    assert found["lower"]["C(g)[2]"] == pytest.approx(-expected["upper"], rel=1e-5)


def two_doses(events, doses=(0, 2)):
    table = pd.DataFrame({"dose": doses, "d": events, "time": 100.0})
    return lexis.poisson(table, "1", linear="dose", **TABLE)


def test_a_linear_term_at_either_end_has_the_limit_that_exists():
    # Given their number, the events are binomial, with the odds 1 + 2 slope.
    share = np.exp(-CUTOFF / 12)
    with pytest.warns(LexisWarning, match="on the boundary.*'dose'"):
        fit = two_doses([6, 0])
    assert_allclose(
        [fit.params["dose"], *fit.conf_int().loc["dose"]], [-0.5, -0.5, 0.5 / share - 1], rtol=1e-5
    )
    assert fit.ratio({"dose": 2}, {"dose": 0})["upper"][0] == pytest.approx(1 / share - 1, rel=1e-5)
    with pytest.warns(LexisWarning, match="'dose' is infinite"):
        fit = two_doses([0, 6])
    assert fit.params.tolist() == [-np.inf, np.inf]
    assert_allclose(fit.conf_int().loc["dose"], [(share / (1 - share) - 1) / 2, np.inf], rtol=1e-5)
    assert_allclose(fit.rate({"dose": [0, 2]})["estimate"], [0, 0.06], rtol=1e-6)


def test_a_profile_that_levels_off_leaves_its_limit_open():
    fit = two_doses([4, 7], doses=(1, 2))

    def fall(slope):
        share = (1 + slope) / (2 + 3 * slope)
        return 2 * (4 * np.log(4 / 11 / share) + 7 * np.log(7 / 11 / (1 - share))) - CUTOFF

    assert_allclose(fit.conf_int().loc["dose"], [brentq(fall, -0.49, 3), np.inf], rtol=1e-5)


def test_modifiers_of_an_excess_that_may_be_none_leave_its_limit_open():
    # With each person's own `by`, the likelihood is highest with all the excess on one of them.
    with pytest.raises(LexisError, match="one extreme of the modifiers"):
        lexis.poisson(LX, "age + dose", linear="sex", modifiers="by")
    fit = lexis.poisson(LX, "age + dose", linear="sex", modifiers="np.cos(site)")
    assert np.isinf(fit.conf_int().loc["sex"]).tolist() == [
        fit.params["sex"] > 0,
        fit.params["sex"] < 0,
    ]
    assert "left open" in fit.summary()


def test_modifiers_cannot_turn_an_excess_round():
    table = pd.DataFrame({"dose": [0, 1, 1], "by": [0, 0, 1], "d": [20, 18, 60], "time": 100.0})
    with pytest.raises(LexisError, match="changes its sign with them"):
        lexis.poisson(table, "1", linear="dose", modifiers="by", **TABLE)
    with pytest.warns(LexisWarning, match="'modifier:by' is infinite"):
        fit = lexis.poisson(table.assign(by=[0, 1, 0]), "1", linear="dose", modifiers="by", **TABLE)
    assert_allclose(fit.params, [np.log(0.19), 60 / 19 - 1, -np.inf], rtol=1e-6)


def test_an_smr_that_is_split_in_each_pass_has_profile_limits_at_any_level(monkeypatch):
    lx, own = register(1200), {"linear": "lex_state", "expected": lexis.ReferenceRates(us_rates())}
    held = lexis.poisson(lx, "1", **own)
    monkeypatch.setattr(population, "_PIECES_AT_ONCE", 10_000)
    fit = lexis.poisson(lx, "1", **own)
    assert fit._rate_model.held is None
    assert_allclose(fit.conf_int(level=0.9), held.conf_int(level=0.9), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), held.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("form", ["additive", "linear"])
def test_a_negative_rate_is_refused(form):
    fit, new = fit_of(form, LX, "1"), {"dose": [1, -5]}
    for ask in (
        lambda: fit.rate(new),
        lambda: fit.ratio(new, {"dose": 0}),
        lambda: fit.difference(new, {"dose": 0}),
        lambda: fit.survival(new, 1),
        lambda: lexis.MultiState({(False, True): fit}).occupancy(new, 1),
    ):
        with pytest.raises(LexisError, match="rate is negative"):
            ask()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("age", {"modifiers": "sex"}, "modifiers= multiply the excess that linear= gives"),
        ("age", {"link": "sqrt"}, "link"),
        ("age", {"link": "identity", "linear": "dose"}, "takes no linear="),
        ("age", {"link": "identity", "strata": "site"}, "takes no strata="),
        ("age", {"link": "identity", "expected": "a"}, "takes no expected="),
        ("age", {"linear": "dose", "excess": "a"}, "takes no excess="),
        ("s(age)", {"link": "identity"}, "penalised term, which does not combine with link="),
        ("re(site)", {"linear": "dose"}, "penalised term, which does not combine with linear="),
        ("1", {"linear": "dose", "modifiers": "s(age)"}, "does not combine with modifiers="),
        ("offset(by)", {"link": "identity"}, "is an offset of a log rate"),
        ("age", {"linear": "1"}, "has no terms"),
        ("age", {"linear": ["dose"]}, "must be a formula"),
        ("dose", {"linear": "dose"}, "both in the formula and in linear="),
        ("C(sex)", {"linear": "sex"}, "'sex' is aliased"),
        ("age", {"linear": "sex", "strata": "sex"}, "'sex' is aliased"),
        ("age", {"linear": "sex", "modifiers": "sex"}, "'modifier:sex' is aliased"),
        ("0 + dose", {"link": "identity"}, "has no constant"),
        ("band(age, np.arange(0, 99, 0.02))", {"link": "identity"}, "the limit here is 500"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(formula, options, words):
    with pytest.raises(LexisError, match=words):
        lexis.poisson(LX, formula, **options)


def test_what_a_form_does_not_have_is_refused():
    additive, linear = fit_of("additive", LX, "1"), fit_of("linear", LX, "1")
    for ask, words in [
        (additive.ratios, "Use differences"),
        (linear.differences, "link='identity'"),
        (linear.to_statsmodels, "not one with linear="),
        (lambda: linear.contrast({"dose": 1}, exp=True), "is no logarithm"),
    ]:
        with pytest.raises(LexisError, match=words):
            ask()


def test_differences_are_drawn_on_a_linear_axis():
    fit = fit_of("additive", LX, "C(sex)")
    assert lexis.plot.effect(fit, "dose").get_yscale() == "linear"
    for drawn in (fit, fit.differences(["sex", "dose"], per=1000), fit.effect("sex")):
        assert lexis.plot.forest(drawn).get_xscale() == "linear"
