"""Excess rates, against a direct maximisation and popEpi."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from lexis.models.poisson import estimate, population
from tests.excess.cohorts import TABLE, follow, maximised, patients, persons, rates, sire
from tests.support import r_answers

BREAKS = np.array([0, 0.5, 1, 2, 3, 5])


def same(one, other, within=1e-7):
    assert_allclose(one.params, other.params, rtol=within, atol=within)
    assert_allclose(one.bse, other.bse, rtol=within)


def sire_at_exit():
    _, _, frame, table = sire()
    last = frame["end"] - 1e-7
    cells = [
        frame["sex"],
        (frame["year0"] + last) // 1,
        np.minimum((frame["age0"] + last) // 1, 100),
    ]
    by_cell = table.set_index(["sex", "year", "age"])["haz"]
    return by_cell.loc[list(zip(*cells, strict=True))].to_numpy()


def by_band(end, dead, population_rate, x, breaks=BREAKS):
    """Each person's log-likelihood, with a rate for each band and then the columns of x."""
    time = np.clip(end[:, None] - breaks[:-1], 0, np.diff(breaks))
    band, k = np.searchsorted(breaks, end) - 1, len(breaks) - 1

    def loglik(beta):
        levels, ratio = np.exp(beta[:k]), np.exp(x @ beta[k:])
        return dead * np.log(population_rate + levels[band] * ratio) - time @ levels * ratio

    return loglik


def synthetic(names, breaks, frame=None):
    frame = persons() if frame is None else frame
    rate = 0.01 * 1.08 ** ((frame["age0"] + frame["end"]) // 1 - 60) * (1 + frame["sex"])
    arrays = frame["end"], frame["dead"] == "Dead", rate, frame[names]
    return by_band(*(values.to_numpy() for values in arrays), np.array(breaks))


def test_bands_in_sire_agree_with_a_direct_maximisation_and_relpois():
    lx, reference, frame, _ = sire()
    fit = lexis.poisson(lx, "band(t, [0, 0.5, 1, 2, 3]) + old", excess=reference)
    end, dead, old = (frame[name].to_numpy() for name in ("end", "dead", ["old"]))
    loglik = by_band(end, dead, sire_at_exit(), old)
    beta, covariance, _ = maximised(loglik, np.full(6, -1.0))
    assert_allclose(fit.params, beta, atol=1e-9)
    assert_allclose(fit.cov_params(), covariance, atol=1e-10)
    assert_allclose(fit.llf, loglik(beta).sum(), rtol=1e-12)
    assert_allclose(fit.params, r_answers("excess")["estimate"], atol=1e-6)

    time = np.clip(2.5 - BREAKS[:-1], 0, np.diff(BREAKS)) * np.exp(beta[:5] + beta[5])
    gradient = np.append(time, time.sum())
    found = fit.cumulative({"old": 1}, 2.5).iloc[0]
    assert_allclose(found["estimate"], time.sum(), rtol=1e-8)
    assert_allclose(found["se"], np.sqrt(gradient @ covariance @ gradient), rtol=1e-7)


def test_relpois_has_the_errors_of_the_expected_information():
    lx, reference, *_ = sire()
    fit = lexis.poisson(lx, "band(t, [0, 0.5, 1, 2, 3]) + old", excess=reference)
    rows = lx.split(t=BREAKS).add_rates(reference).data
    x = np.column_stack([rows["t"].to_numpy()[:, None] >= BREAKS[:-1], rows["old"]]).astype(float)
    x[:, :4] -= x[:, 1:5].copy()
    excess = np.exp(x @ fit.params.to_numpy())
    weights = (rows["lex_dur"] * excess**2 / (excess + rows["expected_rate"])).to_numpy()
    se = np.sqrt(np.diag(np.linalg.inv(x.T * weights @ x)))
    assert_allclose(se, r_answers("excess")["se"], rtol=1e-6)
    assert_allclose(fit.bse, se, rtol=0.02)


def test_an_exact_fit_on_two_scales_agrees_with_the_closed_integral():
    lx, reference, frame, _ = sire()
    fit = lexis.poisson(lx, "t + I(age / 10 - 7)", excess=reference)
    end, dead, age = (frame[name].to_numpy() for name in ("end", "dead", "age0"))
    at_exit = sire_at_exit()

    def loglik(beta):
        first, slope = np.exp(beta[0] + beta[2] * (age / 10 - 7)), beta[1] + beta[2] / 10
        last = first * np.exp(slope * end)
        return dead * np.log(at_exit + last) - (last - first) / slope

    beta, covariance, _ = maximised(loglik, np.array([-1.5, -0.3, 0.1]))
    assert_allclose(fit.params, beta, atol=1e-7)
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.parametrize("by", ["id", "centre"])
def test_sandwich_errors_with_sampling_weights(by):
    cluster = None if by == "id" else by
    options = {
        "excess": rates(),
        "sampling_weights": "w",
        "cluster": cluster,
        "small_sample": False,
    }
    fit = lexis.poisson(patients(), "band(t, [0, 2]) + x + sex", **options)
    each, weights = synthetic(["x", "sex"], [0, 2, 8]), persons()["w"].to_numpy()
    beta, bread, scores = maximised(lambda b: weights * each(b), np.full(4, -1.0))
    scores = pd.DataFrame(scores.T).groupby(persons()[by]).sum().to_numpy()
    assert_allclose(fit.params, beta, atol=1e-8)
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-9)


def test_a_penalty_and_an_offset_agree_with_a_direct_maximisation():
    fit = lexis.poisson(patients(), "re(centre) + offset(x / 2) + sex", excess=rates())
    (variance,) = fit.smooths()["variance"]
    frame = persons().assign(x=persons()["x"] / 2)
    plain = lexis.poisson(patients(), "offset(x / 2) + sex", excess=rates())
    each = synthetic(["sex", "x"], [0, 8], frame)
    beta, covariance, _ = maximised(lambda b: each(np.append(b, 1)), np.full(2, -1.0))
    assert_allclose(plain.params, beta, atol=1e-8)
    assert_allclose(plain.cov_params(), covariance, atol=1e-9)

    assert variance > 1e-3
    groups = pd.get_dummies(frame["centre"], dtype=float)
    each = synthetic(["sex", *groups, "x"], [0, 8], frame.join(groups))
    beta, covariance, _ = maximised(
        lambda b: np.append(each(np.append(b, 1)), -(b[2:] ** 2) / variance / 2),
        np.append(beta, np.zeros(30)),
    )
    assert_allclose(fit.params[["Intercept", "sex"]], beta[:2], atol=1e-7)
    assert_allclose(fit.bse[["Intercept", "sex"]], np.sqrt(np.diag(covariance))[:2], rtol=1e-6)


@pytest.mark.parametrize("formula", ["band(t, [0, 2]) + x", "s(t) + s(age) + x", "0 + C(sex)"])
def test_against_rates_of_zero_it_is_the_plain_model(formula):
    lx = patients().assign(none=0.0)
    same(lexis.poisson(lx, formula, excess="none"), lexis.poisson(lx, formula), 1e-5)


def test_no_intercept_and_frequencies():
    fit = lexis.poisson(patients(), "0 + C(sex) + x", excess=rates(), frequency_weights="w")
    copies = persons().loc[persons().index.repeat(persons()["w"])]
    other = lexis.poisson(follow(copies.assign(id=range(len(copies)))), "sex + x", excess=rates())
    assert_allclose(fit.llf, other.llf, rtol=1e-12)
    assert_allclose(fit.bse.iloc[[0, 2]], other.bse.iloc[[0, 2]], rtol=1e-7)


@pytest.mark.parametrize("argument", ["excess", "expected"])
@pytest.mark.parametrize("formula", ["band(t, [0, 2]) + x", "ns(t, knots=[0, 2, 8]) + age + x"])
def test_reference_rates_give_the_fit_of_add_rates(argument, formula, monkeypatch):
    held = lexis.poisson(patients().add_rates(TABLE), formula, **{argument: "expected_rate"})
    # A smooth rate is integrated over other pieces, which shows in the seventh digit of an error.
    same(lexis.poisson(patients(), formula, **{argument: rates()}), held, 1e-6)
    monkeypatch.setattr(population, "_PIECES_AT_ONCE", 6000)
    fit = pickle.loads(pickle.dumps(lexis.poisson(patients(), formula, **{argument: rates()})))
    same(fit, held, 1e-6)
    assert_allclose(fit.llf, held.llf, rtol=1e-8)


def test_smr_regression_in_sire():
    lx, reference, *_ = sire()
    held = lexis.poisson(lx.add_rates(reference), "old + t", expected="expected_rate")
    same(lexis.poisson(lx, "old + t", expected=reference), held)


def test_a_pilot_changes_nothing(monkeypatch):
    formula = "ns(t, df=3) + ns(age, df=2) + x"
    direct = lexis.poisson(patients(), formula, excess=rates())
    monkeypatch.setattr(estimate, "_WORTH_A_PILOT", 10)
    same(lexis.poisson(patients(), formula, excess=rates()), direct, 1e-4)


def test_a_split_and_its_table():
    split = patients().add_rates(TABLE).split(t=1)
    rows = split.data.assign(d=lambda d: 1 * (d["lex_next"] == "Dead"), t=lambda d: d["t"] // 1)
    table = rows.groupby(["t", "sex", "expected_rate"], as_index=False)[["d", "lex_dur"]].sum()
    options = {"events": "d", "exposure": "lex_dur", "excess": "expected_rate"}
    fit = lexis.poisson(table, "t + sex", **options)
    same(lexis.poisson(patients(), "t + sex", split={"t": 1}, at="start", excess=rates()), fit)


def test_a_group_without_an_excess_is_named_and_the_rest_kept():
    with pytest.warns(LexisWarning, match="'spared' is infinite.*no more events than the pop"):
        fit = lexis.poisson(patients(), "x + spared", excess=rates())
    rest = lexis.poisson(patients().query("spared == 0"), "x", excess=rates())
    assert fit.params["spared"] == -np.inf
    assert_allclose(fit.params[:2], rest.params, atol=1e-6)
    assert_allclose(fit.bse[:2], rest.bse, rtol=1e-5)
    with pytest.warns(LexisWarning, match="is infinite"):
        turned = lexis.poisson(patients(), "x + I(1 - spared)", excess=rates())
    assert_allclose(turned.ratios("x"), rest.ratios("x"), rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, "lex_id"])
def test_a_band_without_an_excess_is_named_and_the_rest_kept(cluster):
    options = {"excess": rates(), "cluster": cluster}
    with pytest.warns(LexisWarning, match=r"band\(spared.*\[1.* there are no more events than"):
        fit = lexis.poisson(patients(), "band(spared, [0, 1]) + x", **options)
    rest = lexis.poisson(patients().query("spared == 0"), "x", **options)
    assert fit.params.iloc[1] == -np.inf
    assert_allclose(fit.params.iloc[[0, 2]], rest.params, atol=1e-8)
    assert_allclose(fit.bse.iloc[[0, 2]], rest.bse, rtol=1e-7)


def test_an_excess_in_a_small_group_is_found_where_the_whole_has_none():
    frame = persons()[(persons()["spared"] == 1) | (persons()["id"] < 12)]
    with pytest.raises(LexisError, match="excess rate is 0"):
        lexis.poisson(follow(frame), "1", excess=rates())
    with pytest.warns(LexisWarning, match="'spared' is infinite"):
        fit = lexis.poisson(follow(frame), "spared", excess=rates())
    rest = lexis.poisson(follow(frame).query("spared == 0"), "1", excess=rates())
    assert_allclose(fit.params.iloc[0], rest.params.item(), atol=1e-6)


def test_compare_needs_the_same_rates():
    smaller, larger = (lexis.poisson(patients(), f, excess=rates()) for f in ("1", "x"))
    assert lexis.compare(smaller, larger).statistic == pytest.approx(2 * (larger.llf - smaller.llf))
    assert "of the excess rate" in str(larger.summary())
    for other in (None, rates(per=2)):
        with pytest.raises(LexisError, match="different population rates"):
            lexis.compare(lexis.poisson(patients(), "1", excess=other), larger)


@pytest.mark.parametrize("argument", ["excess", "expected"])
def test_the_checks_of_a_reference_table_hold(argument):
    def fit(table, lx=None, **options):
        given = {argument: lexis.ReferenceRates(table, **options)}
        return lexis.poisson(lx or patients(), "x", **given)

    holed = TABLE[(TABLE["age"] != 70) | (TABLE["sex"] == 0)]
    with pytest.raises(LexisError, match="no rate for") as ours:
        fit(holed)
    with pytest.raises(LexisError) as theirs:
        patients().add_rates(holed)
    assert str(ours.value) == str(theirs.value)
    with pytest.warns(LexisWarning, match="left out"):
        kept, dropped = patients().add_rates(holed, outside="drop"), fit(holed, outside="drop")
    same(dropped, lexis.poisson(kept, "x", **{argument: "expected_rate"}))
    with pytest.raises(LexisError, match="table covers 40 to 80"):
        fit(TABLE[TABLE["age"] < 80])


def test_rates_in_another_unit_are_refused():
    with pytest.raises(LexisError, match="per=100_000"):
        lexis.poisson(patients(), "1", excess=rates(per=1e-3))


def test_follow_up_in_days():
    frame = persons().assign(age0=lambda d: d["age0"] * 365.25, end=lambda d: d["end"] * 365.25)
    options = {"entry_state": "Alive", "exit_state": "dead", "unit": "days"}
    lx = lexis.Lexis(frame, entry={"t": 0, "age": "age0"}, exit={"t": "end"}, **options)
    fit = lexis.poisson(lx, "x", excess=rates(per=365.25))
    in_years = lexis.poisson(patients(), "x", excess=rates())
    assert_allclose(fit.rate({"x": 1}, per=365.25), in_years.rate({"x": 1}), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x", {"excess": "w", "expected": "w"}, "Give one"),
        ("x", {"excess": TABLE}, "ReferenceRates"),
        ("1", {"excess": "x"}, "negative"),
        ("1", {"excess": "age"}, "no time scale"),
        ("re(centre, dist='gamma')", {"excess": rates()}, "gamma frailty"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.poisson(patients(), formula, **options)


def test_what_an_excess_fit_does_not_have():
    fit = lexis.poisson(patients(), "x", excess=rates())
    with pytest.raises(LexisError, match="no deviance"):
        _ = fit.deviance
    with pytest.raises(LexisError, match="no link"):
        fit.to_statsmodels()


@pytest.mark.parametrize("argument", ["excess", "expected"])
def test_partitions_give_the_fit_in_memory(argument):
    dd = pytest.importorskip("dask.dataframe")
    parts = lexis.Partitioned(dd.from_pandas(persons(), npartitions=2), follow)
    options = {argument: rates(), "cluster": "centre"}
    same(*(lexis.poisson(lx, "band(t, [0, 2]) + x", **options) for lx in (parts, patients())))


def test_only_the_time_at_risk_needs_a_rate():
    lx = follow(persons().assign(ill=lambda d: np.where(d["end"] > 0.5, 0.5, np.nan))).cut(
        "ill", "Ill", scale="t"
    )
    by_state = lexis.ReferenceRates(TABLE.assign(lex_state="Ill"))
    same(*(lexis.poisson(lx, "x", from_state="Ill", excess=r) for r in (by_state, rates())))
    with pytest.raises(LexisError, match="every destination"):
        lexis.poisson(lx, "C(lex_to)", to_state=["Ill", "Dead"], excess=rates())


def test_a_coarse_split_changes_nothing():
    lx, reference, *_ = sire()
    fit = lexis.poisson(lx, "t", split={"t": 2}, excess=reference)
    assert_allclose(fit.params, lexis.poisson(lx, "t", excess=reference).params, rtol=1e-7)


def test_a_table_needs_its_own_rates_and_person_time():
    table = lexis.smr(patients(), rates(), by="sex")
    for options, message in [
        ({"excess": rates(), "exposure": "person_time"}, "not a table"),
        ({"excess": "expected", "exposure": "person_time"}, "holds expected counts"),
        ({"excess": "expected"}, "exposure="),
    ]:
        with pytest.raises(LexisError, match=message):
            lexis.poisson(table, "sex", events="observed", **options)
    table = table.assign(p=table["expected"] / table["person_time"])
    fit = lexis.poisson(table, "C(sex)", events="observed", exposure="person_time", excess="p")
    found = fit.rate({"sex": [0, 1]})
    assert_allclose(found["estimate"], table["observed"] / table["person_time"] - table["p"])
    assert_allclose(found["se"], np.sqrt(table["observed"]) / table["person_time"])
