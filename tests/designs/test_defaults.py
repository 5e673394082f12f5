"""No public function ignores the weights and clusters that follow-up carries.

The follow-up here has three identical copies of each weighted person. Copies add no information,
so every estimate and standard error must be that of the persons themselves with their weights.
"""

import inspect

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.designs.copies import carrying, copy_persons, new_names
from lexis.followup.cutter import Pieces
from lexis.followup.lexis import follow_up_of, wrap

SIZE, COPIES = 300, 3
RATES = pd.DataFrame({"age": np.arange(0, 111, 10), "rate": np.linspace(0.01, 0.2, 12)})


@pytest.fixture(scope="module")
def persons():
    rng = np.random.default_rng(4)
    x, w = rng.integers(2, size=SIZE), rng.uniform(0.2, 3, SIZE)
    death, loss = rng.exponential(6 / w * np.exp(-x / 2)), rng.uniform(2, 8, SIZE)
    rows = pd.DataFrame({"x": x, "w": w, "exit": np.minimum(death, loss), "dead": death < loss})
    rows = rows.assign(at=rng.uniform(40, 70, SIZE) + 3 * w, year=rng.uniform(1990, 2010, SIZE))
    rows = rows.assign(seen=rows["exit"] / 4, ill=(rows["exit"] / 2).where(np.arange(SIZE) % 3 < 1))
    entry = {"t": 0, "age": "at", "period": "year"}
    states = {False: "Alive", True: "Dead"}
    return lexis.Lexis(rows, entry=entry, exit={"t": "exit"}, exit_state="dead", states=states)


def carried(lx, copies):
    own = follow_up_of(lx)
    names = new_names(own, [], None)
    pieces = Pieces.of(own).select(np.tile(np.arange(len(own)), copies))
    number = np.concatenate([own.person + k * own.n_persons for k in range(copies)])
    made = copy_persons(own, pieces, number, names)
    return wrap(carrying(made, names, made.frame["w"].to_numpy()))


def g_formula(lx, **how):
    return lexis.g_formula(lexis.poisson(lx, "x + at", **how), lx, {"x": [0, 1]}, 2, **how)


def interval_censored(lx, **how):
    formulas = {("Alive", "Ill"): "x", ("Alive", "Dead"): "1", ("Ill", "Dead"): "1"}
    fit = lexis.interval_censored(lx, formulas, last_well="seen", first_ill="ill", scale="t", **how)
    return fit["Alive", "Ill"].ratios()


def statistic(test):
    return lambda lx, **how: pd.DataFrame({"statistic": [test(lx, **how).statistic]})


T = {"scale": "t"}
CURVE = {"by": "x", "times": [1, 3], **T}
DEAD = {"to_state": "Dead", **T}
USE_BOTH = {
    "aalen_additive": lambda lx, **k: lexis.aalen_additive(lx, "x", **T, **k).cumulative_effects(
        [1, 3]
    ),
    "aalen_johansen": lambda lx, **k: lexis.aalen_johansen(lx, reference=0, **CURVE, **k),
    "cox": lambda lx, **k: lexis.cox(lx, "x", ties="breslow", **T, **k).ratios(),
    "fine_gray": lambda lx, **k: lexis.fine_gray(lx, "x", ties="breslow", **DEAD, **k).ratios(),
    "g_formula": g_formula,
    "ghosh_lin": lambda lx, **k: lexis.ghosh_lin(lx, "x", **DEAD, **k).ratios(),
    "ghosh_lin_test": statistic(lambda lx, **k: lexis.ghosh_lin_test(lx, "x", **DEAD, **k)),
    "gray_test": statistic(lambda lx, **k: lexis.gray_test(lx, "x", **DEAD, **k)),
    "interval_censored": interval_censored,
    "kaplan_meier": lambda lx, **k: lexis.kaplan_meier(lx, reference=0, **CURVE, **k),
    "length_of_stay": lambda lx, **k: lexis.length_of_stay(lx, 3, by="x", **T, **k),
    "life_table": lambda lx, **k: lexis.life_table(lx, [0, 1, 2, 3], **T, **k),
    "logrank": statistic(lambda lx, **k: lexis.logrank(lx, "x", **T, **k)),
    "mean_count": lambda lx, **k: lexis.mean_count(
        lx, to_state="Dead", variance="jackknife", **CURVE, **k
    ),
    "nelson_aalen": lambda lx, **k: lexis.nelson_aalen(lx, **CURVE, **k),
    "poisson": lambda lx, **k: lexis.poisson(lx, "x + t", **k).ratios(),
    "quantiles": lambda lx, **k: lexis.quantiles(lx, [0.25, 0.5], **T, **k),
    "rate_ratios": lambda lx, **k: lexis.rate_ratios(lx, "x", over="t", split={"t": 2}, **k),
    "relative_survival": lambda lx, **k: lexis.relative_survival(lx, RATES, **CURVE, **k),
    "smr": lambda lx, **k: lexis.smr(lx, RATES, by="x", split={"t": [0, 2]}, margins=True, **k),
    "standardize": lambda lx, **k: lexis.standardize(
        lx, {0: 1, 2: 2}, over="t", split={"t": [0, 2]}, by="x", reference=0, **k
    ),
    "tabulate": lambda lx, **k: lexis.tabulate(lx, by="x", split={"t": 2}, margins=True, **k),
}
REFUSE_COPIES = {
    "crude_probabilities": lambda lx, **k: lexis.crude_probabilities(lx, RATES, **CURVE, **k),
    "occupancy": lambda lx, **k: lexis.occupancy(lx, [1], **k),
    "pseudo_regression": lambda lx, **k: lexis.pseudo_regression(
        lx, "x", [2], state="Dead", **T, **k
    ).predict({"x": [0, 1], "t": 2}),
}
REFUSE_BOTH = {
    "case_cohort": lambda lx: lexis.case_cohort(lx, "x", subcohort="x", cohort_size=9000, **T),
    "pseudo_residuals": lambda lx: lexis.pseudo_residuals(lexis.cox(lx, "x", **T), lx, [1]),
    "risk_sets": lambda lx: lexis.risk_sets(lx, **T),
}
# These have tests of their own, below or beside the designs.
OTHERS = {"describe", "pseudo_values", "expected_survival", "age_period_cohort", "reproduce_cox"}
OTHERS |= {"plot.boxes", "plot.log_log", "plot.observed_predicted", "clogit", "years_lost"}
OTHERS |= {"inverse_probability_weights", "clone_censor_weight", "weight_summary"}
OTHERS |= {"sequential_trials", "matched_cohort"}
ESTIMATE_NOTHING = {"plot.diagram", "plot.flow"}


def numbers(frame):
    columns = ["estimate", "se", "lower", "upper", "statistic"]
    return frame[[name for name in columns if name in frame]].to_numpy(float)


def test_every_function_that_takes_follow_up_is_listed():
    names = {"lx", "data", "cohort", "start", "sampling_weights", "cluster"}
    found = {
        prefix + name
        for module, prefix in ((lexis, ""), (lexis.plot, "plot."))
        for name in module.__all__
        if inspect.isfunction(function := getattr(module, name))
        and any(
            own.name in names or "Lexis" in str(own.annotation)
            for own in inspect.signature(function).parameters.values()
        )
    }
    listed = {*USE_BOTH, *REFUSE_COPIES, *REFUSE_BOTH, *OTHERS, *ESTIMATE_NOTHING}
    assert len(found) > 30
    assert found - listed == set()


@pytest.mark.parametrize("name", USE_BOTH)
def test_copies_add_nothing_and_weights_count(persons, name):
    call, copies = USE_BOTH[name], carried(persons, COPIES)
    weighted, plain = (numbers(call(persons, sampling_weights=w)) for w in ("w", 1))
    assert not np.allclose(weighted, plain, rtol=1e-3, equal_nan=True)
    np.testing.assert_allclose(numbers(call(copies)), weighted, rtol=1e-6)
    np.testing.assert_allclose(numbers(call(copies, sampling_weights=1)), plain, rtol=1e-6)
    np.testing.assert_allclose(numbers(call(carried(persons, 1))), weighted, rtol=1e-9)


@pytest.mark.parametrize("name", REFUSE_COPIES)
def test_those_without_clusters_take_weights_and_refuse_copies(persons, name):
    call = REFUSE_COPIES[name]
    weighted = numbers(call(persons, sampling_weights="w"))
    np.testing.assert_allclose(numbers(call(carried(persons, 1))), weighted, rtol=1e-9)
    with pytest.raises(lexis.LexisError, match=f"{name} takes the ids as independent"):
        call(carried(persons, COPIES))


@pytest.mark.parametrize("name", REFUSE_BOTH)
def test_those_without_weights_refuse(persons, name):
    with pytest.raises(lexis.LexisError, match=f"{name} cannot use the weights 'weight'"):
        REFUSE_BOTH[name](carried(persons, 1))


def test_what_takes_a_frame_takes_no_follow_up(persons):
    copies, fit = carried(persons, 2), lexis.poisson(persons, "x")
    for call in (
        lambda: lexis.clogit(copies, "x", case="dead", strata="person"),
        lambda: lexis.years_lost(fit, RATES, copies, until={"age": 90}, average=True),
        lambda: fit.survival(copies, [1], average=True),
    ):
        with pytest.raises(lexis.LexisError, match="must be a data frame"):
            call()


def test_summaries_without_standard_errors_are_weighted(persons):
    once, w = carried(persons, 1), persons["w"].to_numpy()
    for call in (
        lambda lx, **k: lexis.describe(lx, ["at"], by="x", **k),
        lambda lx, **k: lexis.pseudo_values(lx, [2], state="Dead", **T, **k)[["value"]],
    ):
        pd.testing.assert_frame_equal(call(once), call(persons, sampling_weights="w"))
    each = lexis.expected_survival(RATES, persons, [5])["estimate"]
    mean = lexis.expected_survival(RATES, once, [5], average=True)["estimate"]
    assert mean.item() == pytest.approx(np.average(each, weights=w))


def test_functions_that_fit_for_themselves(persons):
    copies = carried(persons, COPIES)
    cox = USE_BOTH["cox"](persons, sampling_weights="w")
    three = lexis.reproduce_cox(copies, "x", **T)
    np.testing.assert_allclose(numbers(three)[:2], numbers(cox)[[0, 0]], rtol=1e-6)
    knots = {"age": [50, 60, 70], "period": [1995, 2000, 2005], "cohort": [1930, 1940, 1950]}
    one, many = (
        lexis.age_period_cohort(lx, knots=knots, reference_cohort=1940)
        for lx in (carried(persons, 1), copies)
    )
    np.testing.assert_allclose(numbers(many.drift()), numbers(one.drift()), rtol=1e-6)
    np.testing.assert_allclose(many.models()["pvalue"], one.models()["pvalue"], rtol=1e-5)
    unweighted = lexis.age_period_cohort(persons, knots=knots, reference_cohort=1940)
    assert not np.allclose(numbers(unweighted.drift()), numbers(one.drift()), rtol=1e-3)


def test_plots_that_estimate(persons):
    plt = pytest.importorskip("matplotlib.pyplot")
    copies = carried(persons, COPIES)
    curve = lexis.kaplan_meier(persons.query("x == 0"), sampling_weights="w", **T)["estimate"]
    curve = curve[curve.between(0, 1, "neither")].unique()
    drawn = lexis.plot.log_log(copies, "x", **T).lines[0].get_ydata()
    np.testing.assert_allclose(pd.unique(drawn), np.log(-np.log(curve)))
    drawn = lexis.plot.observed_predicted(copies, "x", ax=plt.figure().gca(), **T).lines[0]
    assert np.isin(curve.round(9), drawn.get_ydata().round(9)).all()
    texts = [
        text.get_text() for text in lexis.plot.boxes(copies, per=1, ax=plt.figure().gca()).texts
    ]
    total = lexis.tabulate(persons, sampling_weights="w").iloc[0]
    assert f"{COPIES * total['events']:,.0f}\n({total['estimate']:.3f})" in texts
    plt.close("all")


def test_a_table_of_copies_is_not_taken_for_independent_counts(persons):
    table = lexis.tabulate(carried(persons, COPIES), by="x", split={"t": 2})
    with pytest.raises(lexis.LexisError, match="a design has copied"):
        lexis.rate_ratios(table, "x", over="t")
    with pytest.raises(lexis.LexisError, match="follow-up"):
        lexis.poisson(table, "x", events="events", exposure="person_time")


def test_a_ratio_of_copies_has_the_sandwich_by_person(persons):
    rows = persons.split(t=2).data.assign(band=lambda d: d["t"] // 2)
    d, y = rows["w"] * (rows["lex_next"] == "Dead"), rows["w"] * rows["lex_dur"]
    cell, band = [rows["band"], rows["x"]], rows["band"]
    time = y.groupby(cell).transform("sum")
    other = 1 - time / y.groupby(band).transform("sum")
    loading = other / (d * other).groupby(rows["x"]).transform("sum") * (2 * rows["x"] - 1)
    parts = (loading * (d - y * d.groupby(cell).transform("sum") / time)).groupby(rows["lex_id"])
    ratio = USE_BOTH["rate_ratios"](carried(persons, COPIES)).iloc[1]
    assert ratio["se"] / ratio["estimate"] == pytest.approx(np.linalg.norm(parts.sum()))


def test_told_otherwise(persons):
    copies = carried(persons, COPIES)
    by_person = lexis.poisson(copies, "x").ratios()["se"]
    by_id = lexis.poisson(copies, "x", cluster="lex_id").ratios()["se"]
    np.testing.assert_allclose(by_id * np.sqrt(COPIES), by_person)
    for call in USE_BOTH["cox"], USE_BOTH["kaplan_meier"], USE_BOTH["tabulate"]:
        with pytest.raises(lexis.LexisError, match="frequency_weights would set aside"):
            call(copies, frequency_weights=2)
        with pytest.raises(lexis.LexisError, match="Leave robust out"):
            call(copies, robust=False)


@pytest.mark.parametrize("name", ["poisson", "fine_gray", "ghosh_lin"])
def test_small_strata_that_share_persons_are_refused(persons, name):
    sets = carried(persons, COPIES).assign(set=lambda d: d["lex_id"] // 4)
    with pytest.raises(lexis.LexisError, match="strata of 'set' are small"):
        USE_BOTH[name](sets, strata="set")


def test_a_bootstrap_draws_persons_with_all_their_copies(persons):
    for copies in (1, COPIES):
        drawn = carried(persons, copies).resample(seed=1).data.groupby("person")
        assert drawn.ngroups == SIZE
        assert drawn["lex_id"].nunique().eq(copies).all()
        assert drawn["w"].nunique().eq(1).all()
    centres = carried(persons, COPIES).assign(centre=lambda d: d["person"] % 10)
    assert centres.resample(seed=1, cluster="centre")["person"].nunique() == SIZE


def test_false_is_no_way_to_set_weights_aside(lung):
    with pytest.raises(lexis.LexisError, match="give sampling_weights=1"):
        lexis.poisson(lung, "age", sampling_weights=False)
