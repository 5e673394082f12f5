"""Poisson fits beside statsmodels' GLM and algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning, ns  # noqa: F401 - statsmodels' formulas read ns
from lexis.fitting import newton
from lexis.models.poisson import estimate, likelihood
from tests.support import follow, random_cohort, small

G = pd.DataFrame({"g": ["a", "b"], "d": [2, 12], "y": [100.0, 200.0]})


def table_fit(table, formula, **options):
    return lexis.poisson(table, formula, events="d", exposure="y", **options)


def glm(lx, formula, **options):
    rows = lx.data.assign(d=(lx["lex_state"] != lx["lex_next"]).astype(int))
    model = smf.glm(f"d ~ {formula}", rows, family=sm.families.Poisson(), exposure=rows.lex_dur)
    return model.fit(method="newton", tol=1e-12, **options)


@pytest.fixture(scope="module")
def cohort():
    return follow(random_cohort(3, n=400))


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "x + g",
        "0 + g + t",
        "0 + x",
        "ns(t, knots=[0, 1, 2, 4]) + x * g",
        "ns(t, knots=[0, 1, 4]) * C(z) + g:x",
        "bs(t, knots=[1, 2], degree=2) + C(g, Treatment('b')) + I(t >= 1):x",
        "center(x) + standardize(t) + C(g, Sum) + C(z, levels=[1, 0]) + np.exp(-t):g",
    ],
)
@pytest.mark.parametrize("hold_the_split", [True, False])
def test_equals_statsmodels(cohort, formula, hold_the_split):
    split = cohort.split(t=0.5)
    theirs = glm(split, formula)
    fit = (
        lexis.poisson(split, formula, at="start")
        if hold_the_split
        else lexis.poisson(cohort, formula, split={"t": 0.5}, at="start")
    )
    pd.testing.assert_series_equal(fit.params, theirs.params, rtol=1e-8, atol=1e-10)
    pd.testing.assert_frame_equal(fit.cov_params(), theirs.cov_params(), rtol=1e-7, atol=1e-11)
    assert_allclose(fit.pvalues, theirs.pvalues, rtol=1e-6, atol=1e-12)
    assert_allclose(fit.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
    assert fit.deviance == pytest.approx(theirs.deviance)
    log_exposure = np.log(split["lex_dur"])[split["lex_state"] != split["lex_next"]].sum()
    assert fit.llf == pytest.approx(theirs.llf - log_exposure)
    assert fit.aic == pytest.approx(theirs.aic + 2 * log_exposure)


@pytest.mark.parametrize("cluster", [None, "lex_id", "family"])
@pytest.mark.parametrize("cells", ["band(t)", "band(t):C(z)"])
def test_baseline_cells_equal_dummy_columns(cohort, cluster, cells):
    split = cohort.assign(family=cohort["lex_id"] // 3).split(t=[0, 0.5, 1, 2])
    split = split.assign(b=np.digitize(split["t"], [0.5, 1, 2]))
    groups = {"groups": split[cluster or "lex_id"], "use_correction": False}
    errors = {"cov_type": "cluster", "cov_kwds": groups} if cluster else {}
    theirs = glm(split, f"0 + {cells.replace('band(t)', 'C(b)')} + x", **errors)
    fit = lexis.poisson(split, f"{cells} + x", cluster=cluster)
    assert_allclose(fit.params, theirs.params, rtol=1e-8)
    assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-7, atol=1e-12)
    assert_allclose(fit.bse, theirs.bse, rtol=1e-8)

    weights = np.random.default_rng(0).normal(size=(3, len(fit.params)))
    assert_allclose(fit.contrast(weights)["se"], theirs.t_test(weights).sd, rtol=1e-8)
    handed = fit.to_statsmodels()
    pd.testing.assert_series_equal(handed.params, fit.params, rtol=1e-7)
    assert_allclose(handed.bse, fit.bse, rtol=1e-6)

    # Predictions are functions of the coefficients, so the delta method can be redone by hand.
    profile, covariance = {"x": 0.7, "z": 0}, theirs.cov_params().to_numpy()
    rows = np.zeros((4, len(covariance)))
    rows[:, :4], rows[:, -1] = np.eye(4), 0.7
    rates = np.exp(rows @ theirs.params.to_numpy())
    for ours, value, gradient in [
        (fit.rate(profile | {"t": 1}), rates[2], rates[2] * rows[2]),
        (
            fit.cumulative(profile | {"t": 0.25}, 2),
            (time := np.array([0.25, 0.5, 1, 0.25])) @ rates,
            (time * rates) @ rows,
        ),
        (
            fit.difference(profile | {"t": 3}, profile | {"t": 0}),
            rates[3] - rates[0],
            rates[3] * rows[3] - rates[0] * rows[0],
        ),
        (
            fit.ratio({"t": 3, "z": 0}, {"t": 0, "z": 0}),
            rates[3] / rates[0],
            rates[3] / rates[0] * (rows[3] - rows[0]),
        ),
    ]:
        se = np.sqrt(gradient @ covariance @ gradient)
        assert_allclose(ours[["estimate", "se"]], [[value, se]], rtol=1e-7)


def test_sandwich_between_many_bands_is_made_on_demand(lung, monkeypatch):
    def curve():
        fit = lexis.poisson(lung, "band(tfe) + age", split={"tfe": "all"}, cluster="lex_id")
        return pickle.loads(pickle.dumps(fit)).survival({"age": 60}, [100, 500])

    later = curve()
    monkeypatch.setattr("lexis.models.poisson.rate._FEW_CELLS", 1000)
    pd.testing.assert_frame_equal(later, curve(), rtol=1e-10)


def test_large_data_take_another_route_to_the_same_fit(monkeypatch):
    people = lexis.datasets.register(3000, seed=1)
    lx = lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}
    )
    formula = "ns(age, df=3) + band(period, [2000, 2005]) + sex + bmi + I(2 * bmi)"

    def fits():
        with pytest.warns(LexisWarning, match="I.2 . bmi.* is aliased"):
            return [
                lexis.poisson(lx, formula, **how)
                for how in ({}, {"split": {"age": 1, "period": 5}})
            ]

    plain = fits()
    monkeypatch.setattr(estimate, "_WORTH_A_PILOT", 0)
    monkeypatch.setattr(likelihood, "_MOST_BYTES_KEPT", 0)
    monkeypatch.setattr(likelihood, "_MOMENTS_IN_A_BATCH", 5000)
    by_threads = []
    for threads in (1, 3):
        monkeypatch.setenv("LEXIS_THREADS", str(threads))
        by_threads.append(fits())
    for expected, one, three in zip(plain, *by_threads, strict=True):
        assert_allclose(one.params, expected.params, atol=1e-8)
        assert_allclose(one.bse, expected.bse, rtol=1e-6)
        pd.testing.assert_frame_equal(one.cov_params(), three.cov_params(), check_exact=True)
        pd.testing.assert_series_equal(one.params, three.params, check_exact=True)


def test_rates_carry_no_exposure():
    rates = table_fit(G, "g").rate({"g": ["b", "a"]})
    assert_allclose(rates[["estimate", "se"]], [[0.06, 12**0.5 / 200], [0.02, 2**0.5 / 100]])
    assert rates["g"].tolist() == ["b", "a"]


def test_spline_predictions_do_not_depend_on_each_other():
    table = pd.DataFrame({"age": [40, 50, 60, 70], "d": [1, 2, 4, 8], "y": 100})
    fit = table_fit(table, "ns(age, df=2)")
    together = fit.rate({"age": [55, 80]})["estimate"]
    assert_allclose(together, [0.02 * 2**0.5, 0.16])
    assert_allclose([fit.rate({"age": age})["estimate"].item() for age in (55, 80)], together)


def test_unused_category_is_not_the_reference_and_cannot_be_predicted():
    fit = table_fit(G.assign(g=pd.Categorical(G.g, ["unused", "a", "b"])), "g")
    assert fit.ratios("g")["estimate"].to_dict() == {"g[T.b]": pytest.approx(3)}
    with pytest.raises(LexisError, match="level 'unused'.*Choose from 'a', 'b'"):
        fit.rate({"g": "unused"})


def test_a_level_without_events():
    table = pd.concat([G, pd.DataFrame({"g": ["c"], "d": 0, "y": 50.0})])
    with pytest.warns(LexisWarning, match=r"g\[T.c\]' is infinite"):
        fit = table_fit(table, "g")
    ratios = fit.ratios("g")
    assert_allclose(ratios.loc["g[T.b]", ["estimate", "se"]], [3, 3 * (1 / 2 + 1 / 12) ** 0.5])
    # With 2 events in the reference, the likelihood is (1 + ratio x 50 / its time) ** -2.
    upper = np.expm1(3.841458820694124 / 4) * G.y[G.g == "a"].sum() / 50
    assert_allclose(ratios.loc["g[T.c]"], [0, np.nan, 0, upper])
    assert_allclose(fit.rate({"g": list("abc")})["estimate"], [0.02, 0.06, 0], rtol=1e-7)
    assert_allclose(fit.cumulative({"g": "c"}, 2)[["estimate", "upper"]], [[0, np.nan]])
    with pytest.raises(LexisError, match="no Wald test"):
        fit.wald("g")
    test = lexis.compare(table_fit(table, "1"), fit)
    assert test.statistic == pytest.approx(2 * (2 * np.log(0.02 / 0.04) + 12 * np.log(0.06 / 0.04)))


def test_a_reference_level_without_events_leaves_other_contrasts_finite():
    table = pd.concat([pd.DataFrame({"g": ["0", "z"], "d": 0, "y": 50.0}), G])
    with pytest.warns(LexisWarning, match="infinite"):
        fit = table_fit(table, "C(g)")
    assert fit.params.iloc[:3].tolist() == [-np.inf, np.inf, np.inf]
    ratio = fit.ratio({"g": "b"}, {"g": "a"})
    assert_allclose(ratio[["estimate", "se"]], [[3, 3 * (1 / 2 + 1 / 12) ** 0.5]], rtol=1e-6)
    assert_allclose(fit.rate({"g": ["0", "a", "z"]})["estimate"], [0, 0.02, 0], rtol=1e-6)


def test_a_huge_finite_ratio_is_not_taken_for_infinite():
    fit = table_fit(pd.DataFrame({"x": [0, 1], "d": [1, 1e6], "y": [1e6, 1e-3]}), "x")
    assert fit.params["x"] == pytest.approx(np.log(1e15))


def test_age_period_and_cohort():
    age, period = (v.ravel() for v in np.meshgrid([40, 50, 60], [1990, 2000, 2010]))
    table = pd.DataFrame({"age": age, "period": period, "cohort": period - age, "y": 1000})
    table["d"] = [3, 7, 12, 2, 8, 15, 4, 9, 21]
    with pytest.warns(LexisWarning, match="'cohort' is aliased"):
        fit = table_fit(table, "age + period + cohort")
    without = table_fit(table, "age + period")
    assert np.isnan(fit.params["cohort"]) and "cohort" in fit.summary().split("Aliased:")[1]
    assert_allclose(fit.params.dropna(), without.params[["Intercept"]])
    assert fit.aic == pytest.approx(without.aic)
    pd.testing.assert_frame_equal(fit.rate(table), without.rate(table))
    with pytest.warns(LexisWarning, match="does not determine 1 value"):
        assert np.isnan(fit.rate({"age": 50, "period": 2000, "cohort": 1900})["estimate"].item())


def test_frequency_weights_are_repeated_rows():
    people = random_cohort(5).assign(w=lambda rows: np.arange(len(rows)) % 4)
    weighted = lexis.poisson(follow(people), "ns(t, df=3) + x", frequency_weights="w")
    repeated = lexis.poisson(follow(people.loc[people.index.repeat(people.w)]), "ns(t, df=3) + x")
    assert_allclose(weighted.knots["ns(t, df=3)"], repeated.knots["ns(t, df=3)"])
    assert_allclose(weighted.params, repeated.params, rtol=1e-7)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-7)
    assert weighted.llf == pytest.approx(repeated.llf)


def test_other_weights_get_sandwich_errors():
    people = random_cohort(6).assign(w=lambda rows: 0.5 + rows.z)
    fit = lexis.poisson(follow(people).split(t=0.3), "1", sampling_weights="w")
    time = people.t1 - people.t0
    events = (people.w * people.event).sum()
    scores = people.w * (people.event - time * events / (people.w * time).sum())
    assert fit.bse.item() == pytest.approx(np.sqrt((scores**2).sum()) / events)
    assert "sandwich, by lex_id" in fit.summary()
    larger = lexis.poisson(follow(people), "x", sampling_weights="w")
    assert lexis.compare(fit, larger).pvalue == pytest.approx(larger.pvalues["x"])


def test_smr_regression(cohort):
    lx = cohort.split(t=1)
    lx = lx.assign(reference=0.2 + 0.1 * np.floor(lx["t"]))
    rows = lx.data.assign(e=lambda rows: rows.reference * rows.lex_dur, d=lx["lex_next"] == 1)
    sums = rows.groupby("z")[["d", "e"]].sum()
    for fit in (
        lexis.poisson(lx, "C(z)", expected="reference"),
        lexis.poisson(sums.reset_index(), "C(z)", events="d", expected="e"),
    ):
        smr = fit.rate({"z": [0, 1]})[["estimate", "se"]]
        assert_allclose(smr, np.column_stack([sums.d / sums.e, sums.d**0.5 / sums.e]))
        with pytest.raises(LexisError, match="SMR"):
            fit.survival({"z": 0}, 1)
    fit = lexis.poisson(lx, "C(z)", expected="reference")
    assert fit.deviance == pytest.approx(fit.to_statsmodels().deviance)


def test_a_table_gives_the_fit_of_its_records(cohort):
    table = lexis.tabulate(cohort, by="g", split={"t": 1})
    options = {"events": "events", "exposure": "person_time"}
    fit = lexis.poisson(table, "band(t) + g", scales=["t"], **options)
    direct = lexis.poisson(cohort, "band(t) + g", split={"t": 1})
    pd.testing.assert_series_equal(fit.params, direct.params)
    assert fit.llf == pytest.approx(direct.llf)
    start = {"t": 0, "g": "b"}
    pd.testing.assert_frame_equal(fit.survival(start, [2.5]), direct.survival(start, [2.5]))
    with pytest.raises(LexisError, match="scales="):
        lexis.poisson(table, "band(t) + g", **options).survival(start, [2.5])


def test_stacked_destinations_share_or_separate_effects():
    people = random_cohort(7, n=400)
    people["event"] *= 1 + (np.arange(400) % 3 == 0)
    lx = follow(people)
    stacked = lexis.poisson(lx, "lex_to + lex_to:t + lex_to:x")
    separate = [lexis.poisson(lx, "t + x", to_state=cause) for cause in (1, 2)]
    assert stacked.llf == pytest.approx(sum(fit.llf for fit in separate))
    for cause, fit in enumerate(separate, start=1):
        new = {"t": [0.5, 2], "x": 1, "lex_to": cause}
        pd.testing.assert_frame_equal(stacked.rate(new), fit.rate(new), rtol=1e-7)
    assert lexis.compare(lexis.poisson(lx, "lex_to + lex_to:t + x"), stacked).df == 1
    assert "400 persons" in stacked.summary()
    with pytest.raises(LexisError, match="lex_to"):
        lexis.compare(lexis.poisson(lx, "t + x"), stacked)
    for fit in (separate[0], stacked):
        with pytest.raises(LexisError, match="also leave for 2.*no probability.*MultiState"):
            fit.survival({"t": 0, "x": 0, "lex_to": 1}, 1)


def test_wald_tests(cohort):
    split = cohort.split(t=0.5)
    formula = "ns(t, knots=[0, 1, 4]) * g"
    fit, theirs = lexis.poisson(split, formula, at="start"), glm(split, formula)
    picks = np.eye(len(fit.params))
    for term, marker in [("g:ns(t,knots=[0,1,4])", ":"), ("t", "ns"), ("g[T.c]", "^g.T.c")]:
        expected = theirs.wald_test(picks[fit.params.index.str.contains(marker)], scalar=True)
        test = fit.wald(term)
        assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    bands = table_fit(G.assign(age=[50, 60]), "band(age)").wald("band(age)")
    assert (bands.statistic, bands.df) == pytest.approx((np.log(3) ** 2 / (1 / 2 + 1 / 12), 1))


def test_row_order_ids_and_units_change_nothing():
    people = random_cohort(8).assign(id=lambda rows: [f"p{k}" for k in rows.index])
    fit = lexis.poisson(follow(people), "ns(t, df=3) + x + g")
    other = people.sample(frac=1, random_state=0).set_axis([0] * len(people))
    other = other.assign(t0=2000 + other.t0 / 365, t1=2000 + other.t1 / 365, x=other.x * 1e-6 + 1)
    again = lexis.poisson(follow(other, id="id"), "ns(t, df=3) + x + g")
    assert_allclose(again.ratios(["t", "g"]), fit.ratios(["t", "g"]), rtol=1e-6)
    assert again.params["x"] == pytest.approx(fit.params["x"] * 1e6, rel=1e-6)


def test_missing_covariates_are_counted(lung):
    with pytest.warns(
        LexisWarning, match="1 person, 1 event, person-time 71.*'ph.ecog'.*id 14"
    ) as caught:
        fit = lexis.poisson(lung, "I(ph.ecog > 1)")
    assert caught[0].filename == __file__
    assert "227 persons, 164 events, person-time 69,522" in fit.summary()
    with pytest.raises(LexisError, match="different follow-up"):
        lexis.compare(lexis.poisson(lung, "1"), fit)


def test_compare_sees_other_persons_behind_equal_totals():
    lx = small([(0, 1, 1), (0, 2, 1), (0, 3, 1)] * 2, x=[0, 1, 0] * 2)
    with pytest.raises(LexisError, match="different follow-up"):
        lexis.compare(
            lexis.poisson(lx.query("lex_id < 4"), "1"), lexis.poisson(lx.query("lex_id > 3"), "x")
        )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("agee", {}, "no column 'agee'.*Did you mean 'age'"),
        ("status ~ age", {}, "right-hand side only"),
        ("age +", {}, "cannot be read"),
        ("log(lex_dur)", {}, "conditions on the future"),
        ("band(tfe)", {}, r"lx.split\(tfe=5\)"),
        ("log(tfe)", {"split": {"tfe": 100}, "at": "start"}, r"log\(tfe\).*ids .*leave out at="),
        ("log(age - 39)", {}, r"2 records \(ids 182, 225\)"),
        ("age", {"to_state": "dead"}, "no state 'dead'"),
        ("age", {"split": {"time": 5}}, "no time scale 'time'"),
        ("age", {"at": "middle"}, "at must be one of"),
        ("age", {"frequency_weights": "wt.loss"}, "missing, negative or infinite"),
        ("age", {"cluster": "inst"}, "cluster column 'inst' is missing.*id 156"),
        ("age", {"exposure": "time"}, "does not apply"),
        ("0", {}, "no terms"),
    ],
)
def test_bad_input(lung, formula, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.poisson(lung, formula, **options)


def test_no_events_and_no_convergence(lung, monkeypatch):
    with pytest.raises(LexisError, match="no events"):
        lexis.poisson(lung.query("status == 1"), "age")
    with pytest.raises(LexisError, match="events but no person-time.*row 0"):
        table_fit(G.assign(y=[0, 1]), "g")
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 2)
    with pytest.raises(LexisError, match="did not converge"):
        lexis.poisson(lung, "age + C(sex)")


def test_bands_that_the_split_does_not_cut_at(lung):
    for at in ("start", "end"):
        with pytest.raises(LexisError, match="run across the edges.*Leave out at="):
            lexis.poisson(lung, "band(tfe, [150])", split={"tfe": 100}, at=at)
    cut = lexis.poisson(lung.split(tfe=[150]).coarsen(), "band(tfe, [150])")
    for at in ("start", "end"):
        fit = lexis.poisson(lung, "band(tfe, [150, 5000])", split={"tfe": 50}, at=at)
        np.testing.assert_allclose(fit.params, cut.params)


@pytest.mark.parametrize("unit", [1e-25, 1e12])
def test_the_unit_of_the_weights_changes_nothing(unit):
    people = random_cohort(6).assign(w=lambda rows: np.pi + rows.z)
    fits = [
        lexis.poisson(
            follow(people.assign(w=people.w * u)),
            "ns(t, df=2) + x",
            sampling_weights="w",
            cluster="lex_id",
        )
        for u in (1, unit)
    ]
    assert_allclose(fits[1].ratios(), fits[0].ratios(), rtol=1e-6)


def test_weights_in_the_order_of_the_users_frame_reach_their_persons():
    people = random_cohort(1).assign(id=np.arange(150)[::-1], w=lambda rows: 1 + rows.z)
    lx = follow(people, id="id")
    for given in (people["w"], lx["w"]):
        assert (
            lexis.poisson(lx, "x", frequency_weights=given).llf
            == lexis.poisson(lx, "x", frequency_weights="w").llf
        )


@pytest.mark.parametrize("expected", ["tfe", np.ones(228)])
def test_reference_rates_that_are_no_column(lung, expected):
    with pytest.raises(LexisError, match="no time scale|name of a column"):
        lexis.poisson(lung, "age", expected=expected)


def test_a_cubic_in_the_calendar_year():
    people = lexis.datasets.load("mgus2")
    lx = lexis.Lexis(people, exit={"t": "futime"}, exit_state="death")
    raw, centred = (
        lexis.poisson(lx, f"dxyr + I({year} ** 2) + I({year} ** 3)").rate({"dxyr": [1970, 1990]})
        for year in ("dxyr", "(dxyr - 1980)")
    )
    assert_allclose(raw, centred, rtol=1e-4)
