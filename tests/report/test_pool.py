"""Rubin's rules against mitools and mice, and what cannot be pooled."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lexis
from tests.support import r_answers

R, FORMULA = r_answers("paper"), "C(sex) + age + meal + loss"
WOMAN = {"sex": 2, "age": 60, "meal": 500, "loss": 20}


@pytest.fixture(scope="module")
def sets():
    found = []
    for k in range(5):
        lung = lexis.datasets.load("lung").rename(columns={"meal.cal": "meal", "wt.loss": "loss"})
        for name, values in R["imputed"].items():
            lung.loc[lung[name].isna(), name] = values[k]
        lung = lung.assign(eats=lung["meal"] > 900, centre=lung["inst"].fillna(0) % 9)
        states = {1: "Alive", 2: "Dead"}
        found.append(lexis.Lexis(lung, exit={"t": "time"}, exit_state="status", states=states))
    return found


@pytest.fixture(scope="module")
def fits(sets):
    return {name: [getattr(lexis, name)(lx, FORMULA) for lx in sets] for name in ("cox", "poisson")}


@pytest.mark.parametrize("model", ["cox", "poisson"])
def test_coefficients_agree_with_mitools_and_mice(fits, model):
    fit, r = lexis.pool(fits[model]), R[model]
    assert_allclose(fit.params, r["coef"], rtol=1e-6)
    assert_allclose(fit.cov_params(), r["vcov"], rtol=1e-6)
    assert_allclose(fit.bse**2, np.diag(r["vcov"]), rtol=1e-6)
    assert_allclose(fit.df, r["df"], rtol=1e-6)
    assert_allclose(fit.missing_information, r["missing"], rtol=1e-6)
    small = lexis.pool(fits[model], df_complete=40)
    assert_allclose(small.df, r["mice"]["df"], rtol=1e-6)
    assert_allclose(small.pvalues, r["mice"]["p"], rtol=1e-5)
    assert_allclose(small.conf_int()["lower"], r["mice"]["lower"], rtol=1e-6)
    assert_allclose(np.log(small.ratios()["lower"]), r["mice"]["lower"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "m", "complete"), [("large", 5, None), ("three", 3, None), ("small", 5, 40)]
)
def test_wald_is_d1(fits, name, m, complete):
    test = lexis.pool(fits["poisson"][:m], df_complete=complete).wald(["meal", "loss"])
    found = test.statistic, test.df, test.df_denominator, test.pvalue
    assert_allclose(found, R["d1"][name], rtol=1e-6)


def test_survival_agrees_with_mitools(fits):
    of_fit = lexis.pool(fits["cox"]).survival(WOMAN, [0, 365])
    assert_allclose(of_fit[["estimate", "lower", "upper"]], [[1, 1, 1], R["survival"]], rtol=1e-6)
    frames = [fit.survival(WOMAN, [0, 365]) for fit in fits["cox"]]
    pd.testing.assert_frame_equal(lexis.pool(frames, link="loglog"), of_fit)
    risks = [frame.assign(estimate=1 - frame["estimate"]) for frame in frames]
    assert_allclose(1 - lexis.pool(risks, link="cloglog")["upper"][1], R["survival"][1], rtol=1e-6)
    assert "urvival" in lexis.plot.curve(of_fit).get_ylabel()


MODELS = {
    "bands": lambda lx: lexis.poisson(lx, "band(t, [0, 200, 500]) + eats + loss"),
    "few clusters": lambda lx: lexis.cox(lx, "eats + loss", cluster="centre"),
    "clustered rates": lambda lx: lexis.poisson(lx, "eats + loss", cluster="centre"),
    "fine_gray": lambda lx: lexis.fine_gray(lx, "eats + loss", to_state="Dead", censoring=[]),
    "pseudo": lambda lx: lexis.pseudo_regression(
        lx, "eats + loss", [200, 365], state="Dead", link="logit", censoring=[]
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_way_to_a_ratio_gives_the_same(sets, model):
    fit = lexis.pool([MODELS[model](lx) for lx in sets[:3]])
    ratio, columns = fit.ratios("eats"), ["estimate", "se", "lower", "upper"]
    same = (
        fit.ratio({"eats": True}, {"eats": False}),
        fit.effect("eats")[1:],
        fit.contrast({"eats[T.True]": 1}, exp=True),
        pickle.loads(pickle.dumps(fit)).ratios("eats"),
    )
    for frame in same:
        assert_allclose(frame[columns], ratio, rtol=1e-6)
    text = lexis.format_estimates(ratio, 5)["estimate"].item()
    assert fit.table(digits=5).loc["eats", "yes"].iloc[-1] == text
    line = next(line for line in fit.summary().splitlines() if line.startswith("eats[T.True]"))
    assert float(line.split()[5]) == pytest.approx(ratio["upper"].item(), abs=5e-4)
    assert "likelihood" not in fit.summary()
    assert fit.wald("eats").statistic == pytest.approx((fit.params / fit.bse)["eats[T.True]"] ** 2)
    assert fit.drop1().loc["eats", "pvalue"] == fit.wald("eats").pvalue
    assert len(fit.effect("loss")) == 101


@pytest.mark.parametrize(
    ("model", "method", "arguments"),
    [
        ("bands", "rate", [WOMAN | {"eats": True, "t": 300}]),
        ("bands", "survival", [WOMAN | {"eats": True}, [100, 400]]),
        ("bands", "cumulative", [WOMAN | {"eats": True}, [100, 400]]),
        ("fine_gray", "cumulative_incidence", [WOMAN | {"eats": True}, [100, 400]]),
        ("pseudo", "predict", [WOMAN | {"eats": True}]),
    ],
)
def test_with_nothing_missing_a_prediction_is_the_fits_own(sets, model, method, arguments):
    one = MODELS[model](sets[0])
    pooled = lexis.PooledFit([one, one])
    found, own = (getattr(fit, method)(*arguments, level=0.9) for fit in (pooled, one))
    pd.testing.assert_frame_equal(found, own)
    assert_allclose(pooled.drop1()["pvalue"], [one.wald(t).pvalue for t in pooled.drop1().index])


def test_the_table_has_mean_counts_and_hides_small_ones(sets):
    fits = [lexis.cox(lx, "eats + I(loss > 40)") for lx in sets]
    events = np.mean([lx.data.query("eats and status == 2").shape[0] for lx in sets])
    assert lexis.pool(fits).table().loc["eats", "yes"]["Events"] == f"{events:.1f}"
    assert (lexis.pool(fits).table(min_count=10)["Events"] == "hidden").sum() == 2
    assert lexis.plot.forest(lexis.pool(fits)).get_xlabel() == "Hazard ratio (95% CI)"


def test_frames_are_pooled_on_their_scale(sets):
    frames = [lexis.tabulate(lx, by="eats") for lx in sets]
    pooled, logs = lexis.pool(frames, link="log"), np.log([f["estimate"] for f in frames])
    events = np.array([f["events"] for f in frames])
    added = 1.2 * logs.var(axis=0, ddof=1)
    total = (1 / events).mean(axis=0) + added
    margin = stats.t.ppf(0.975, 4 * (total / added) ** 2) * np.sqrt(total)
    assert_allclose(np.log(pooled["upper"]), logs.mean(axis=0) + margin)
    assert_allclose(pooled["events"], events.mean(axis=0))


def test_contrasts_keep_their_own_scales(fits, sets):
    pairs = zip(fits["cox"], sets, strict=True)
    frames = [lexis.g_formula(fit, lx, {"sex": [1, 2]}, [365]) for fit, lx in pairs]
    pooled = lexis.pool(frames, link="logit")
    for kind, link in (("none", "logit"), ("difference", "identity"), ("ratio", "log")):
        rows = [frame[frame["contrast"] == kind].drop(columns="contrast") for frame in frames]
        own = pooled[pooled["contrast"] == kind].drop(columns="contrast")
        pd.testing.assert_frame_equal(own, lexis.pool(rows, link=link))


def test_what_needs_each_data_set_says_how_to_pool_it(fits, sets):
    pooled = lexis.pool(fits["cox"])
    with pytest.raises(lexis.LexisError, match=r"each of its \.fits"):
        lexis.g_formula(pooled, sets[0], {"sex": [1, 2]}, [365])
    with pytest.raises(lexis.LexisError, match=r"each of its \.fits"):
        lexis.MultiState([pooled])


def test_a_risk_of_zero_in_some_imputations_has_no_log():
    frames = [pd.DataFrame({"estimate": [0, q], "se": [0, q / 2]}) for q in (0.0, 0.1)]
    with pytest.warns(lexis.LexisWarning, match="1 estimate .* cannot be pooled"):
        assert_allclose(lexis.pool(frames, link="log")["estimate"], [0, np.nan])


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("ns(meal, df=3)", r"knots=\["),
        ("bs(meal, df=4)", r"knots=\["),
        ("center(meal)", "as numbers"),
        ("I(meal - middle)", "as numbers"),
        ("s(meal)", r"Use ns\(\)"),
    ],
)
def test_other_bases_are_refused(sets, term, remedy):
    fits = []
    for lx in sets[:2]:
        middle = lx.data["meal"].mean()  # noqa: F841
        fits.append(lexis.cox(lx, term))
    with pytest.raises(lexis.LexisError, match=f"other knots or another basis.*{remedy}"):
        lexis.pool(fits)


def test_shared_bases_are_pooled(sets):
    formula = "ns(t, df=3) + ns(meal, knots=[300, 900, 1500]) + center(age) + np.log(age)"
    fit = lexis.pool([lexis.poisson(lx, formula) for lx in sets[:2]])
    assert fit.wald("meal").df == 2


def test_other_models_and_rows_are_refused(sets, fits):
    one, lx = fits["cox"][0], sets[1]
    curve = lexis.kaplan_meier(lx, times=[100, 200])
    refused = [
        ("at least 2", [one]),
        ("at least 2", one),
        ("at least 2", curve),
        ("their kind", [one, fits["poisson"][1]]),
        ("their terms", [one, lexis.cox(lx, "age")]),
        ("strata", [one, lexis.cox(lx, FORMULA, strata="eats")]),
        ("ties", [one, lexis.cox(lx, FORMULA, ties="breslow")]),
        ("only one has", [one, lexis.cox(lx.assign(sex=lx.data["sex"] + 1), FORMULA)]),
        ("regression fits, or frames", [one, curve]),
        ("differ in 'time'", [curve, lexis.kaplan_meier(lx, times=[100, 300])]),
        ("2 and 1 row", [curve, curve[:1]]),
        ("indexes differ", [one.ratios(), one.ratios()[::-1]]),
        ("no column 'se'", [curve.drop(columns="se")] * 2),
    ]
    for message, results in refused:
        with pytest.raises(lexis.LexisError, match=message):
            lexis.pool(results)
    for same in (one, curve):
        with pytest.raises(lexis.LexisError, match="All 3 results are the same"):
            lexis.pool([same] * 3)
    with pytest.raises(lexis.LexisError, match="from 0 to 1"):
        lexis.pool([one.ratios()] * 2, link="logit")
    with pytest.raises(lexis.LexisError, match="are for frames"):
        lexis.pool(fits["cox"], link="log")
    with pytest.raises(lexis.LexisError, match="no rate"):
        lexis.pool(fits["cox"]).rate(WOMAN)
