"""Profile-likelihood limits of fits: against R, algebra, and likelihoods that are written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lexis
from lexis import LexisError
from tests.support import (
    follow,
    follow_recurrent,
    r_answers,
    random_cohort,
    recurrent,
    reference_data,
)

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of .* is infinite")

FALL = stats.chi2.ppf(0.95, 1) / 2
PEOPLE = random_cohort(3, n=60)
LX = follow(PEOPLE)


def table_fit(table, formula, **options):
    return lexis.poisson(table, formula, events="events", exposure="time", **options)


def profiled(fit):
    return fit.conf_int(method="profile")


def falls(fit, refit, term):
    """How far the log-likelihood falls in refits with the term as an offset, at its limits."""
    limits = profiled(fit).loc[term]
    return [fit.llf - refit(f"offset({b!r} * {term})").llf for b in limits.tolist()]


def test_the_nickel_refiners_have_the_limits_of_confint():
    answers = r_answers("profile")
    fit = table_fit(pd.DataFrame(answers["cells"]), "0 + C(band) + C(years)")
    assert_allclose(profiled(fit), answers["nasal"], atol=2e-5)
    ratios = fit.ratios("years", method="profile")
    assert_allclose(np.log(ratios[["lower", "upper"]]), answers["nasal"][-3:], atol=2e-5)
    assert ratios[["estimate", "se"]].equals(fit.ratios("years")[["estimate", "se"]])
    rows = fit.table(digits=3, method="profile").iloc[:, -1]
    assert rows.iloc[-1] == "{:.3f} ({:.3f}\N{EN DASH}{:.3f})".format(*ratios.iloc[-1, [0, 2, 3]])


@pytest.mark.parametrize("split", [None, {"age": 3}])
def test_follow_up_has_the_limits_of_confint(split):
    rows = reference_data("DMlate").head(150).query("dox > dodm")
    lx = lexis.Lexis(
        rows.assign(a0=rows.dodm - rows.dobth, a1=rows.dox - rows.dobth, dead=rows.dodth.notna()),
        entry={"age": "a0"},
        exit={"age": "a1"},
        exit_state="dead",
    )
    fit = lexis.poisson(lx, "band(age, [0, 70, 80, 120]) + sex", split=split)
    assert_allclose(profiled(fit), r_answers("profile")["banded"], atol=2e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_has_the_limits_of_coxph_with_a_held_coefficient(ties):
    rows = lexis.datasets.load("lung").rename(columns={"ph.ecog": "ph_ecog"})
    rows = rows.dropna(subset="ph_ecog").head(60)
    lx = follow(rows.assign(t0=0, t1=np.ceil(rows.time / 30), event=rows.status - 1))
    fit = lexis.cox(lx, "age + ph_ecog", strata="sex", ties=ties)
    assert_allclose(profiled(fit), r_answers("profile")["cox"][ties], atol=1e-7)


@pytest.mark.parametrize(
    ("model", "rest", "options"),
    [
        (lexis.poisson, "ns(t, knots=[0, 1, 3]) + z", {}),
        (lexis.poisson, "t", {"strata": "g"}),
        (lexis.poisson, "band(t)", {"split": {"t": 1}, "at": "start"}),
        (lexis.poisson, "g", {"expected": "rate"}),
        (lexis.poisson, "band(t, [0, 1, 9])", {"excess": "rate"}),
        (lexis.cox, "z:t + g", {}),
        (lexis.cox, "z", {"frequency_weights": "copies"}),
    ],
)
def test_a_refit_at_each_limit_falls_by_the_quantile(model, rest, options):
    lx = LX.assign(rate=0.05 + 0.1 * PEOPLE.z, copies=1 + PEOPLE.index % 3)

    def fit(term):
        return model(lx, f"{rest} + {term}", **options)

    assert_allclose(falls(fit("x"), fit, "x"), FALL, atol=1e-6)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_a_factor_of_many_levels(model):
    people = random_cohort(1, n=600)
    lx = follow(people.assign(centre=people.index % 45))
    fit = model(lx, "C(centre) + x")
    limits = np.log(fit.ratios("C(centre)[T.7]", method="profile")[["lower", "upper"]].iloc[0])
    merged = lx.assign(
        held=people.index % 45 == 7, centre=np.where(people.index % 45 == 7, 0, people.index % 45)
    )
    for limit in limits.tolist():
        refit = model(merged, f"C(centre) + x + offset({limit!r} * held)")
        assert fit.llf - refit.llf == pytest.approx(FALL, abs=1e-6)


def test_frequency_weights_are_repeated_rows():
    copies = 1 + PEOPLE.index % 3
    weighted = lexis.poisson(LX.assign(n=copies), "t + x", frequency_weights="n")
    repeated = lexis.poisson(follow(PEOPLE.loc[PEOPLE.index.repeat(copies)].reset_index()), "t + x")
    assert_allclose(profiled(weighted), profiled(repeated), atol=1e-7)


def written_out(table, columns, x, value, population=0.0):
    """The highest log-likelihood of a table's counts with x @ beta = value; with None, of all."""

    def minus(beta):
        mu = (np.exp(columns @ beta) + population) * table.time
        return -stats.poisson.logpmf(table.events, mu).sum()

    held = [] if value is None else [{"type": "eq", "fun": lambda beta: x @ beta - value}]
    start = np.zeros(columns.shape[1])
    options = {"ftol": 1e-13, "maxiter": 500}
    return -optimize.minimize(minus, start, method="SLSQP", constraints=held, options=options).fun


@pytest.mark.filterwarnings("ignore:In .* no more events")
@pytest.mark.parametrize("population", [0.0, 0.6])
def test_the_rates_of_a_baseline(population):
    # The second band has no events, and the last has fewer than the population's rate explains.
    table = pd.DataFrame(
        {
            "age": np.repeat([0, 1, 2, 3], 2),
            "year": [2000, 2001] * 4,
            "events": [5, 9, 0, 0, 7, 16, 1, 0],
            "time": [2.0, 1.5, 1, 2, 3, 2, 2, 1],
            "rate": population,
        }
    )
    options = {"excess": "rate"} if population else {}
    fit = table_fit(table, "band(age, [0, 1, 2, 3, 4]) + I(year - 2000)", **options)
    columns = np.column_stack([np.repeat(np.eye(4), 2, axis=0), table.year - 2000])
    top, limits = written_out(table, columns, None, None, population), profiled(fit).to_numpy()
    assert np.isinf(limits).sum() == (2 if population else 1)
    assert_allclose(fit.conf_int().iloc[1], limits[1])
    for x, pair in zip(np.eye(5), limits, strict=True):
        for limit in pair[np.isfinite(pair)]:
            fall = top - written_out(table, columns, x, limit, population)
            assert fall == pytest.approx(FALL, abs=1e-5)


def test_ratios_between_bands_of_the_baseline_are_those_of_a_factor():
    people = PEOPLE.assign(event=PEOPLE.event * (PEOPLE.x < 1))
    lx = follow(people.assign(level=np.digitize(people.x, [0, 1])))
    banded, factor = (
        lexis.poisson(lx, f"{term} + t").table(digits=5, method="profile").iloc[:, -1].tolist()
        for term in ("band(x, [-9, 0, 1, 9])", "C(level)")
    )
    assert banded == factor
    assert banded[2].startswith("0.00000 (0.00000")


def test_an_excess_that_may_be_nothing_has_an_open_limit():
    table = pd.DataFrame({"x": [0, 1], "events": [40, 12], "time": 10.0, "rate": 1.0})
    lower, upper = profiled(table_fit(table, "x", excess="rate")).loc["x"]
    columns = np.array([[1.0, 0], [1, 1]])
    top, held = (
        written_out(table, columns, columns[1] - columns[0], b, 1.0) for b in (None, upper)
    )
    assert (lower, top - held) == (-np.inf, pytest.approx(FALL, abs=1e-6))


EMPTY = pd.DataFrame({"g": ["a", "b", "c"], "events": [0, 6, 0], "time": [30.0, 10, 7]})


@pytest.mark.parametrize("size", [1e-6, 1, 1e7])
def test_a_reference_without_events(size):
    # Given the 6 events, the likelihood is (1 + 3 / ratio) ** -6. That of 'c' to 'a' is flat.
    fit = table_fit(EMPTY.assign(time=EMPTY.time * size), "g")
    expected = [[0, FALL / 30 / size], [3 / np.expm1(FALL / 6), np.inf], [np.nan, np.nan]]
    assert_allclose(fit.ratios()[["lower", "upper"]], expected, rtol=1e-6)
    assert fit.ratios(method="wald")[["lower", "upper"]].isna().all(axis=None)
    assert "from the profile likelihood: 'g[T.b]', 'Intercept'" in fit.summary()


def test_an_infinite_interaction_beside_other_empty_cells():
    # Only the contrast of four cells matters: two with an event, and two without, which bind it.
    cells = {"a": np.repeat([0, 1, 2], 3), "g": list("abc") * 3, "time": 1.0}
    table = pd.DataFrame(cells | {"events": [0, 2, 0, 0, 0, 0, 1, 0, 0]})
    name, fit = "C(a)[T.2]:g[T.b]", table_fit(table, "C(a) * g")
    lower, upper = fit.conf_int().loc[name]
    four, columns = table.iloc[[0, 1, 6, 7]], np.eye(4)
    top, held = (written_out(four, columns, np.array([1, -1, -1, 1]), b) for b in (None, upper))
    assert (lower, top - held) == (-np.inf, pytest.approx(FALL, abs=1e-5))


def test_a_forest_plot_draws_an_open_interval():
    axes = lexis.plot.forest(table_fit(EMPTY.assign(events=[3, 6, 0]), "g"))
    (lines,) = (c for c in axes.collections if hasattr(c, "get_segments"))
    start, stop = lines.get_segments()[-1][:, 0]
    assert start < 1 < stop == pytest.approx(np.expm1(FALL / 3) * 30 / 7)


def test_an_infinite_hazard_ratio():
    # The one event is of the only exposed person among 5: the likelihood is r / (r + 4).
    rows = pd.DataFrame({"t0": 0, "t1": [1, 2, 2, 2, 2], "event": [1, 0, 0, 0, 0]})
    fit = lexis.cox(follow(rows.assign(x=rows.event)), "x")
    assert_allclose(fit.ratios().iloc[0, 2:], [4 / np.expm1(FALL), np.inf], rtol=1e-6)
    assert fit.table().iloc[-1, -1] == "infinity (0.69 to infinity)"


def test_matched_pairs_have_the_limits_of_a_binomial():
    exposed = np.array([[1, 0]] * 7 + [[0, 1]] * 2).ravel()
    pairs = pd.DataFrame({"pair": np.arange(18) // 2, "case": [1, 0] * 9, "x": exposed})
    odds = lexis.clogit(pairs, "x", case="case", strata="pair").ratios(method="profile")
    shares = (odds / (1 + odds)).iloc[0, 2:]
    assert_allclose(stats.binom.logpmf(7, 9, 7 / 9) - stats.binom.logpmf(7, 9, shares), FALL)


@pytest.mark.filterwarnings("ignore:.* is aliased")
def test_aliased_columns_have_no_limits_and_change_no_other():
    found = profiled(lexis.poisson(LX, "x + z + I(2 * z)"))
    assert found.iloc[2:].isna().all(axis=None)
    assert_allclose(found.loc["x"], profiled(lexis.poisson(LX, "x + z")).loc["x"], atol=1e-7)


def test_a_pickle_keeps_its_default_limits_and_refuses_others():
    fit = table_fit(EMPTY, "g")
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.ratios().equals(fit.ratios())
    assert copy.summary() == fit.summary()
    assert copy.table().equals(fit.table())
    assert copy.ratios(level=0.9)["upper"].isna().all()
    for own in (copy, pickle.loads(pickle.dumps(lexis.cox(LX, "x")))):
        with pytest.raises(LexisError, match="profile-likelihood limits, which a pickled fit"):
            own.conf_int(level=0.9, method="profile")


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_what_has_no_likelihood_is_refused(model):
    on = {"scale": "t"} if model is lexis.cox else {}
    fits = {
        "sandwich": model(follow_recurrent(recurrent(1, n=60)), "x", to_state="Fall", **on),
        "sampling_weights=": model(LX.assign(w=1 + PEOPLE.z / 2), "x", sampling_weights="w"),
        "Penalised": model(LX, "s(x) + z"),
        "Poisson, Cox and conditional": lexis.pseudo_regression(
            follow(PEOPLE.assign(t0=0)), "x", 1, state=1, link="log"
        ),
    }
    for reason, fit in fits.items():
        for ask in (fit.conf_int, fit.ratios, fit.table):
            with pytest.raises(LexisError, match=f"no profile-likelihood limits.*{reason}"):
                ask(method="profile")
    with pytest.raises(LexisError, match="'wald'.*'profile'"):
        model(LX, "x").ratios(method="likelihood")
