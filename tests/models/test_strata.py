"""poisson(strata=): case series, case-crossover analyses, and what must be refused."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from tests.support import r_answers, reference_data

R = r_answers("case_series")
ITP_AGES = "band(age, [426, 487, 548, 609, 670])"
RISK = "risk[T.risk]"


def observed(rows, event):
    """One row an event, in days of age; the days `sta` and `end` are both observed."""
    cases = rows.drop_duplicates("case")
    lx = lexis.Lexis(
        cases, entry={"age": "sta - 1"}, exit={"age": "end"}, exit_state=0, id="case", unit="days"
    )
    return lx.cut_events(rows, id="case", time=event, state="Event", recurrent=True)


def windows(lx, rows, time, days):
    return lx.add_windows(rows.drop_duplicates("case"), "risk", id="case", time=time, days=days)


def itp():
    rows = reference_data("itp")
    days = {"0-14": (0, 14), "15-28": (15, 28), "29-42": (29, 42)}
    return windows(observed(rows, "itp"), rows, "mmr", days)


def simulated(n, seed=0):
    """Events with a rate ratio of 3, a rising rate, and doses that come late in the frail."""
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(2, 0.5, n)
    cases = pd.DataFrame({"case": np.arange(n), "sta": rng.integers(1, 60, n)})
    cases = cases.assign(end=rng.integers(300, 366, n), sex=rng.choice(["F", "M"], n))
    cases = cases.assign(dose=rng.integers(60, 200, n) + 80 * (frailty > 1), w=1 + cases.case % 3)
    day, (sta, end, dose) = (
        np.arange(1, 366),
        (cases[[c]].to_numpy() for c in ("sta", "end", "dose")),
    )
    rate = np.exp(day / 300) * 3.0 ** ((day >= dose) & (day <= dose + 28))
    rate = rate * frailty[:, None] * (day >= sta) * (day <= end) / 400
    who, when = np.nonzero(rng.random(rate.shape) < rate)
    return cases.iloc[who].assign(day=day[when], centre=who % 8, family=who // 3)


def follow(rows):
    return windows(observed(rows, "day"), rows, "dose", {"risk": (0, 28)})


@cache
def series(n=150):
    return follow(simulated(n))


def assert_as_in_r(fit, answer):
    assert_allclose(fit.params.dropna(), answer["coef"], atol=1e-8)
    assert_allclose(fit.bse.dropna(), answer["se"], rtol=1e-7)


def assert_same(fit, other, within=1e-7):
    names = fit.params.index
    assert_allclose(fit.params, other.params[names], atol=within)
    assert_allclose(fit.bse, other.bse[names], rtol=within)


def test_meningitis_agrees_with_gnm():
    rows = reference_data("am")
    lx = windows(observed(rows, "am"), rows, "mmr", {"risk": (15, 35)})
    assert_as_in_r(lexis.poisson(lx, "risk + band(age, [547])", strata="lex_id"), R["am"])


def test_purpura_agrees_with_gnm_and_repeated_events_need_no_sandwich():
    lx = itp()
    fit, null = (lexis.poisson(lx, f, strata="lex_id") for f in (f"risk + {ITP_AGES}", ITP_AGES))
    assert_as_in_r(fit, R["itp"])
    statistic = R["itp_without_windows"]["deviance"] - R["itp"]["deviance"]
    assert fit.drop1().loc["risk", ["statistic", "df"]].tolist() == pytest.approx([statistic, 3])
    for pair in ([null, fit], pickle.loads(pickle.dumps([null, fit]))):
        assert lexis.compare(*pair).statistic == pytest.approx(statistic)
    robust = lexis.poisson(lx, fit.formula, strata="lex_id", robust=True, small_sample=False)
    assert_allclose(robust.bse, R["itp_sandwich"], rtol=1e-6)


def test_a_constant_may_modify_an_effect_without_a_warning():
    lx = itp().assign(exposed=lambda rows: 1.0 * (rows["risk"] != "none"))
    fit = lexis.poisson(lx, f"exposed * I(sex == 2) + {ITP_AGES}", strata="lex_id")
    names = ["exposed", "exposed:I(sex == 2)[T.True]"]
    assert_allclose(fit.params[names], R["itp_by_sex"]["coef"][:2], atol=1e-8)
    assert_allclose(fit.bse[names], R["itp_by_sex"]["se"][:2], rtol=1e-7)
    with pytest.raises(LexisError, match="'sex', which is constant within"):
        fit.ratio({"exposed": 1, "sex": 2}, {"exposed": 1, "sex": 1})


def test_hip_fractures_agree_with_gnm():
    rows = reference_data("hip")
    days = {"0-14": (0, 14), "15-42": (15, 42), "43+": (43, None)}
    lx = windows(observed(rows, "frac"), rows, "ad", days)
    lx = lx.add_windows(rows, "drug", id="case", time="endad", days={"stopped": (1, None)})
    lx = lx.assign(risk=lambda own: own["risk"].mask(own["drug"] == "stopped", "none"))
    ages = np.arange(25000, 33001, 1000)  # noqa: F841
    assert_as_in_r(lexis.poisson(lx, "risk + band(age, ages)", strata="lex_id"), R["hip"])


def test_case_crossover_agrees_with_gnm():
    days = reference_data("chicago", parse_dates=["date"])
    date = days["date"].dt
    days = days.assign(month=date.to_period("M"), weekday=date.day_name(), days=1)
    options = {"events": "death", "exposure": "days", "strata": ["month", "weekday"]}
    formula = "I(o3 / 10) + ns(temp, knots=[-10, 0, 15, 25])"
    fit = lexis.poisson(days, formula, **options)
    assert_as_in_r(fit, R["chicago"])
    assert fit.deviance == pytest.approx(R["chicago"]["deviance"])
    # The residuals of a stratum's four days add up to 0, so the strata are the clusters.
    robust = lexis.poisson(days.sample(frac=1, random_state=0), formula, **options, robust=True)
    assert_allclose(robust.bse, R["chicago_sandwich"], rtol=1e-6)
    assert "small strata of month, weekday" in robust.summary()


def test_a_smooth_age_effect_maximises_the_conditional_likelihood():
    rows = simulated(900)  # enough for the sums by region
    fit = lexis.poisson(follow(rows), "risk + age", strata="lex_id")
    sta, end, dose, day = (rows[c].to_numpy() for c in ("sta", "end", "dose", "day"))

    def loglik(b):
        def integral(low, high):
            return (np.exp(b[1] * high) - np.exp(b[1] * low)) / b[1]

        inside = integral(np.clip(dose - 1, sta - 1, end), np.clip(dose + 28, sta - 1, end))
        whole = integral(sta - 1, end) + np.expm1(b[0]) * inside
        return np.sum(b[0] * ((day >= dose) & (day <= dose + 28)) + b[1] * day - np.log(whole))

    best, steps = fit.params.to_numpy(), np.diag(fit.bse) / 100
    score = [(loglik(best + h) - loglik(best - h)) / 2 for h in steps]
    second = [
        [sum(a * b * loglik(best + a * h + b * k) for a in (1, -1) for b in (1, -1)) for h in steps]
        for k in steps
    ]
    assert_allclose(score, 0, atol=1e-7)
    assert_allclose(
        steps @ np.linalg.inv(-np.array(second) / 4) @ steps, fit.cov_params(), rtol=1e-4
    )
    assert abs(fit.params[RISK] - np.log(3)) < 3 * fit.bse[RISK]


@pytest.mark.parametrize(
    "formula, options",
    [
        ("risk + ns(age, df=3)", {}),
        ("risk + s(age)", {}),
        ("risk + band(age, [100, 200], ref=50)", {"frequency_weights": "w"}),
        ("risk + age", {"sampling_weights": "w"}),
        ("risk + age", {"cluster": "centre"}),
        ("risk + age", {"cluster": "centre", "small_sample": False}),
        ("risk + offset(age / 300)", {"expected": "reference"}),
        ("risk + age", {"split": {"age": 50}, "at": "start"}),
    ],
)
def test_strata_equal_a_baseline_for_each_person(formula, options):
    lx = series().split(age=[150]).assign(reference=lambda rows: 1.0 + (rows["age"] >= 150))
    fit = lexis.poisson(lx, formula, strata="lex_id", **options)
    other = lexis.poisson(lx, f"band(age, [0]):C(lex_id) + {formula}", **options)
    assert_same(fit, other, 1e-6)
    assert fit.aic == pytest.approx(other.aic)
    assert_allclose(fit.conf_int(), other.conf_int().loc[fit.params.index], atol=1e-6)


def test_frequency_weights_are_copies_of_cases():
    rows = simulated(150)
    copies = pd.concat([rows.assign(case=rows["case"] + 1000 * k)[rows["w"] > k] for k in range(3)])
    fit = lexis.poisson(series(), "risk + age", strata="lex_id", frequency_weights="w")
    assert_same(fit, lexis.poisson(follow(copies), "risk + age", strata="lex_id"))


def test_dates_give_the_same_and_age_and_period_share_their_slope():
    rows = simulated(900)
    birth = pd.Timestamp("2019-01-01") + pd.to_timedelta(rows["case"], "D")
    dates = {
        n: birth + pd.to_timedelta(rows[n] - (n == "sta"), "D")
        for n in ("sta", "end", "dose", "day")
    }
    dated = rows.assign(birth=birth, **dates)
    cases, on = dated.drop_duplicates("case"), {"id": "case", "scale": "period"}
    lx = lexis.Lexis.from_dates(cases, birth="birth", entry="sta", exit="end", events={}, id="case")
    lx = lx.cut_events(dated, **on, time="day", state="Event", recurrent=True)
    lx = lx.add_windows(cases, "risk", **on, time="dose", days={"risk": (0, 28)})
    with pytest.warns(lexis.LexisWarning, match="'age', 'period' is aliased"):
        fit = lexis.poisson(lx, "risk + age + period", strata="lex_id")
    in_days = lexis.poisson(follow(rows), "risk + age", strata="lex_id")
    assert_allclose(fit.ratios("risk"), in_days.ratios("risk"), rtol=1e-7)


def test_splits_order_text_ids_and_tables_change_nothing():
    formula = "risk + band(age, [0, 100, 200, 400])"
    fit = lexis.poisson(series(), formula, strata="lex_id")
    rows = simulated(150).sample(frac=1, random_state=0)
    lx = follow(rows.assign(case="p" + rows["case"].astype(str))).split(age=17)
    assert_same(fit, lexis.poisson(lx, formula, strata=["sex", "lex_id"]))
    table = lexis.tabulate(series(), by=["lex_id", "risk"], split={"age": [0, 100, 200, 400]})
    options = {"events": "events", "exposure": "person_time"}
    assert_same(fit, lexis.poisson(table, formula, strata="lex_id", **options))


def test_large_strata_of_a_cohort_equal_a_factor_and_persons_stay_the_clusters():
    fit = lexis.poisson(series(), "risk + sex + ns(age, df=2)", strata="w")
    assert_same(fit, lexis.poisson(series(), "risk + sex + ns(age, df=2) + C(w)"))
    assert "sandwich, by lex_id" in fit.summary()


def test_small_strata_with_recurrent_events_are_the_clusters():
    fit = lexis.poisson(series(300), "risk + sex", strata="family")
    assert_same(fit, lexis.poisson(series(300), "risk + sex", strata="family", cluster="family"))


def test_a_frailty_within_strata_equals_one_beside_a_baseline():
    frailty = "risk + re(lex_id, dist='gamma')"
    fit = lexis.poisson(series(), frailty, strata="w")
    assert_same(fit, lexis.poisson(series(), f"band(age, [0]):C(w) + {frailty}"), 1e-6)
    ratio = pickle.loads(pickle.dumps(fit)).ratio({"risk": "risk"}, {"risk": "none"})
    assert ratio["se"].item() == pytest.approx(fit.ratios("risk")["se"].item())


def test_partitions_give_the_same_fit_and_table():
    frames = pytest.importorskip("dask.dataframe")  # it keeps the rows of one label together
    parts = lexis.Partitioned(frames.from_pandas(simulated(150), npartitions=2), follow)
    fits = [lexis.poisson(lx, "risk * sex + age", strata="lex_id") for lx in (parts, series())]
    assert_same(*fits)
    pd.testing.assert_frame_equal(fits[0].table(), fits[1].table())


def test_wald_tests_compare_clustered_fits():
    options = {"strata": "lex_id", "cluster": "family"}
    smaller, larger = (lexis.poisson(series(), f, **options) for f in ("age", "age + risk"))
    assert lexis.compare(smaller, larger).statistic == pytest.approx(larger.wald("risk").statistic)
    with pytest.raises(LexisError, match="different strata"):
        lexis.compare(lexis.poisson(series(), "age", cluster="family"), larger)


def test_the_null_model_has_only_the_strata():
    null, fit = (lexis.poisson(series(), f, strata="lex_id") for f in ("1", "risk"))
    assert null.params.empty
    assert lexis.compare(null, fit).statistic == pytest.approx(fit.drop1()["statistic"].item())


def test_ratios_and_tables_show_no_stratum():
    fit = lexis.poisson(series(), "risk:sex + ns(age, df=2)", strata="lex_id")
    assert fit.params.notna().all() and len(fit.params) == 4
    men = fit.ratio({"risk": "risk", "sex": "M"}, {"risk": "none", "sex": "M"})
    assert np.log(men["estimate"].item()) == pytest.approx(fit.params["risk[T.risk]:sex[M]"])
    assert fit.effect("age", [100, 300], reference=100)["estimate"].iloc[0] == 1
    assert len(fit.table()) < 10 and "Baseline" not in fit.summary()


def test_a_term_that_is_constant_within_strata_is_named():
    with pytest.warns(lexis.LexisWarning, match="'sex' is constant within the strata of 'lex_id'"):
        fit = lexis.poisson(series(), "risk + sex", strata="lex_id")
    assert np.isnan(fit.params["sex[T.M]"])
    assert_same(lexis.poisson(series(), "risk", strata="lex_id"), fit)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.rate({"risk": "none"}),
        lambda fit: fit.difference({"risk": "risk"}, {"risk": "none"}),
        lambda fit: fit.cumulative({"risk": "none"}, 10),
        lambda fit: fit.survival({"risk": "none"}, 10),
        lambda fit: fit.to_statsmodels(),
        lambda fit: lexis.g_formula(fit, series(), {"risk": ["none", "risk"]}, times=10),
        lambda fit: lexis.MultiState({(0, "Event"): fit}),
    ],
)
def test_absolute_rates_are_refused(ask):
    with pytest.raises(LexisError, match="needs absolute rates"):
        ask(lexis.poisson(series(), "risk", strata="lex_id"))


@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_a_pickle_does_not_grow_with_the_cases(options):
    sizes = []
    for n in (200, 900):
        rows = simulated(n)
        lx = follow(rows.assign(case="secret" + rows["case"].astype(str)))
        fit = lexis.poisson(lx, "risk + s(age, adapt=False)", strata="lex_id", **options)
        sizes.append(len(stored := pickle.dumps(fit)))
    assert b"secret" not in stored and sizes[1] - sizes[0] < 200
    pd.testing.assert_frame_equal(pickle.loads(stored).table(), fit.table())
    assert pickle.loads(stored).summary() == fit.summary()


def pairs(n=400):
    rng = np.random.default_rng(0)
    x, pair = np.arange(n) % 2, np.arange(n) // 2
    time = rng.exponential(1 / (rng.gamma(2, 1, n)[pair] * 0.5**x))
    rows = pd.DataFrame({"x": x, "pair": pair, "time": np.minimum(time, 2), "dead": time < 2})
    return lexis.Lexis(rows, exit={"t": "time"}, exit_state="dead")


def test_matched_pairs_are_refused_in_follow_up_and_in_a_table():
    with pytest.raises(LexisError, match=r"lexis.cox\(\.\.\., strata='pair'\)"):
        lexis.poisson(pairs(), "x", strata="pair")
    table = lexis.tabulate(pairs(), by=["pair", "x"])
    with pytest.raises(LexisError, match=r"lexis.cox\(\.\.\., strata='pair'\)"):
        lexis.poisson(table, "x", strata="pair", events="events", exposure="person_time")


def test_pairs_are_not_hidden_by_one_large_stratum():
    lx = pairs(4000).assign(pair=lambda rows: rows["pair"].mask(rows["pair"] > 60, -1))
    assert lexis.poisson(lx, "x", strata="pair").params["x"] < 0  # they hold few of the events
    lx = lx.censor(np.where(np.arange(4000) > 121, 1e-3, 5))
    with pytest.raises(LexisError, match="a few persons each"):
        lexis.poisson(lx, "x", strata="pair")


def ended(share, after):
    """A case series in which a share of the first events end observation so many days later."""
    rows = simulated(900).drop_duplicates("case")
    is_fatal = rows["case"] % 10 < 10 * share
    return follow(rows.assign(end=rows["end"].mask(is_fatal, rows["day"] + after)))


def test_a_case_series_whose_events_end_observation_is_refused():
    for lx in (ended(1, 0), ended(1, 0).query("lex_id < 12")):
        with pytest.raises(LexisError, match="whole period of observation"):
            lexis.poisson(lx, "risk", strata="lex_id")


def test_so_is_its_table():
    table = lexis.tabulate(ended(1, 0), by=["lex_id", "risk"])
    with pytest.raises(LexisError, match="events end their follow-up"):
        lexis.poisson(table, "risk", strata="lex_id", events="events", exposure="person_time")


@pytest.mark.parametrize("share, after", [(0.2, 0), (0.5, 2)])
def test_events_that_sometimes_end_observation_are_reported(share, after):
    with pytest.warns(lexis.LexisWarning, match="at or near the end"):
        fit = lexis.poisson(ended(share, after), "risk + ns(age, df=3)", strata="lex_id")
    assert "Caution" in fit.summary()
    with pytest.warns(lexis.LexisWarning, match="at or near the end"):
        lexis.poisson(ended(share, after).query("lex_id < 300"), "risk + age + C(lex_id)")


def test_events_dated_by_the_quarter_are_not_taken_to_end_observation():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"case": range(2000), "sta": 1, "end": 360})
    rows = rows.assign(day=90 * rng.integers(1, 5, 2000), dose=90 * rng.integers(0, 4, 2000) + 1)
    lx = windows(observed(rows, "day"), rows, "dose", {"risk": (0, 89)})
    share = np.mean(rows["day"] == rows["dose"] + 89)
    fit = lexis.poisson(lx, "risk", strata="lex_id")
    assert fit.params[RISK] == pytest.approx(scipy.special.logit(share) + np.log(3))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"strata": "age"}, "runs during a record"),
        ({"strata": "lex_next"}, "conditions on the future"),
        ({"strata": "cntre"}, "centre"),
        ({"strata": np.arange(5)}, "names of columns"),
        ({"strata": "sex", "excess": "w"}, "excess= takes no strata="),
    ],
)
def test_bad_strata_are_refused(options, message):
    with pytest.raises(LexisError, match=message):
        lexis.poisson(series(), "risk", **options)
