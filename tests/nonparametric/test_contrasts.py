"""Contrasts and clustered standard errors: against survfit, derivatives, and algebra."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import lexis
from lexis import LexisError, LexisWarning
from lexis.nonparametric import jackknife
from tests.nonparametric.studies import follow, recurrent_events, study
from tests.population import registers
from tests.support import r_answers, register

TIMES = [1.5, 2.55, 4.05]
PLAIN = {"cluster": "centre", "small_sample": False}


@cache
def centres(name="plain"):
    d = study(name)[0].eval("centre = id % 12").eval("fixed = 0.3 + (id % 7) / 3")
    return follow(name, d.assign(w=d["fixed"] + np.floor(d["t0"]) % 3 / 2))


@cache
def patients():
    lx = registers.follow(registers.patients(300, seed=1)).window(period=(1995, None))
    lx = lx.assign(centre=lambda d: d["lex_id"] % 5, g=lambda d: d["lex_id"] % 2).split(fot=[2])
    return lx.assign(w=lambda d: 1 + d["lex_id"] % 3 + (d["fot"] >= 2))


@cache
def recurrences():
    lx = recurrent_events(np.random.default_rng(1), 80, late=True)
    return lx.assign(centre=lambda d: d["lex_id"] % 5, w=lambda d: 1 + d["lex_id"] % 3 + d["t"])


def net(lx, **options):
    return lexis.relative_survival(lx, registers.us_rates(), scale="fot", **options)


def standardised(lx, **options):
    return lexis.standardize(lx, {0: 3, 2: 1}, over="t", split={"t": [0, 2]}, **options)


@pytest.mark.parametrize("name", ["plain", "late"])
def test_agrees_with_survfits_influence_values(name):
    lx, theirs = centres(name), r_answers("contrasts")[name]
    first, second = sorted(lx["g"].unique())[:2]
    options = {"by": "g", "reference": first, **PLAIN}
    changing, fixed = options | {"sampling_weights": "w"}, options | {"sampling_weights": "fixed"}
    found = {
        "survival": lexis.kaplan_meier(lx, times=TIMES, **changing),
        "rate": lexis.nelson_aalen(lx, times=TIMES, pool=True, **changing),
        "ill": lexis.aalen_johansen(lx, times=TIMES, **fixed).query("state == 'Ill'"),
        "time_ill": lexis.length_of_stay(lx, TIMES, **fixed).query("state == 'Ill'"),
    }
    for kind, frame in found.items():
        frame = frame[frame["g"].isin([first, second])]
        assert frame["contrast"].tolist()[::3] == ["none", "none", "difference", "ratio"]
        for column in ("estimate", "se"):
            assert_allclose(frame[column], theirs[kind][column], rtol=1e-9, err_msg=kind)
    assert_allclose(found["survival"].query("contrast == 'none'")["se"], theirs["survfit_se"])
    test = lexis.logrank(lx, "g", sampling_weights="w", **PLAIN)
    assert_allclose(test.statistic, theirs["logrank"])


def mixed():
    return centres("late_and_mixed").assign(centre=lambda d: d["lex_id"] % 5)


ESTIMATORS = {
    "risk": (mixed, partial(lexis.kaplan_meier, failure=True)),
    "states": (mixed, lexis.aalen_johansen),
    "stays": (mixed, partial(lexis.length_of_stay, horizon=TIMES)),
    "count": (recurrences, partial(lexis.mean_count, to_state="Recurrence", variance="jackknife")),
    "pohar-perme": (patients, partial(net, times=[5, 1, 2, 3.3])),
    "ederer2": (patients, partial(net, times=[1, 5], method="ederer2", standard={0: 1, 65: 2})),
    "rates": (recurrences, partial(standardised, to_state="Recurrence")),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_standard_errors_are_those_of_the_derivatives_by_each_clusters_weight(name):
    data, estimator = ESTIMATORS[name]
    lx = data()
    estimate = partial(estimator, lx, by="g", reference=lx["g"].min())
    found, w = estimate(sampling_weights="w", **PLAIN), lx["w"].to_numpy()
    slopes = []
    for centre in range(5):
        step = 1e-7 * (lx["centre"].to_numpy() == centre)
        slopes.append(
            (estimate(sampling_weights=w * (1 + step))["estimate"] - found["estimate"]) / 1e-7
        )
    expected = np.linalg.norm(slopes, axis=0)
    seen = found["se"] > 0
    assert seen.mean() > 0.7
    assert_allclose(found["se"][seen], expected[seen], rtol=1e-5, atol=1e-7)
    assert set(found["contrast"]) == {"none", "difference", "ratio"}


def twice(name):
    d = study(name)[0].eval("person = id")
    return follow(name, pd.concat([d.assign(g=0), d.assign(g=1, id=d["id"] + 10_000)]))


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("mixed", lexis.aalen_johansen),
        ("bladder1", ESTIMATORS["count"][1]),
    ],
)
def test_copies_in_both_arms_differ_by_nothing_and_count_once(name, estimator):
    lx, one = twice(name), estimator(follow(name))
    found = estimator(lx, by="g", reference=0, cluster="person", small_sample=False)
    assert_allclose(found.query("contrast == 'difference'")[["estimate", "se"]], 0, atol=1e-7)
    assert_allclose(
        estimator(lx, cluster="person", small_sample=False)["se"], one["se"], atol=1e-12
    )


def test_a_person_in_both_groups_needs_no_cluster():
    d = study("bladder1")[0].assign(
        g=lambda d: d.groupby("id").cumcount() % 2, centre=lambda d: d["id"]
    )
    lx = follow("bladder1", d, gap=True)
    for estimator in (lexis.aalen_johansen, partial(lexis.nelson_aalen, to_state="Recurrence")):
        estimate = partial(estimator, lx, scale="gap", by="g", reference=0, times=[6])
        found = estimate()
        assert_allclose(found["se"], estimate(**PLAIN)["se"])
    assert not np.isclose(found["se"][2], np.hypot(*found["se"][:2]), rtol=0.02)
    test = partial(lexis.gray_test, lx, "g", to_state="Recurrence", scale="gap")
    assert_allclose(test().statistic, test(**PLAIN).statistic)
    rates = partial(standardised, lx, by="g", reference=0, to_state="Recurrence")
    apart, together = rates()["se"] ** 2, rates(**PLAIN)["se"] ** 2
    assert_allclose(apart[:2].sum() - apart[2], together[:2].sum() - together[2])


@pytest.mark.parametrize("estimator", [lexis.kaplan_meier, net], ids=["km", "net"])
def test_a_whole_curves_contrasts_are_those_at_its_times(estimator):
    options = {"scale": "fot"} if estimator is lexis.kaplan_meier else {}
    estimate = partial(estimator, patients(), by="g", reference=0, **options)
    for more in ({}, {"cluster": "centre", "sampling_weights": "w"}):
        whole = estimate(**more).query("contrast != 'none' and time < 8").reset_index(drop=True)
        asked = estimate(times=whole["time"].unique(), **more).query("contrast != 'none'")
        assert_frame_equal(whole, asked.reset_index(drop=True), rtol=1e-7)
        assert whole["at_risk"].isna().all()


def uncensored(events, **columns):
    """Everybody is followed to time 2, unless they have the event at time 1."""
    d = pd.DataFrame({"event": events, **columns})
    return lexis.Lexis(d.eval("t = 2 - event"), exit={"time": "t"}, exit_state="event")


def test_few_equal_clusters_give_the_t_test_of_their_means():
    rng = np.random.default_rng(3)
    centre = np.repeat(np.arange(6), 30)
    events = (rng.random(180) < 0.2 + 0.08 * centre).astype(int)
    means = events.reshape(6, 30).mean(axis=1)
    lx = uncensored(events, centre=centre, g=centre % 2)
    estimate = partial(
        lexis.kaplan_meier, by="g", reference=0, times=1, failure=True, cluster="centre"
    )
    found, test = estimate(lx), stats.ttest_ind(means[1::2], means[::2])
    assert_allclose(found.loc[2, ["lower", "upper"]].tolist(), test.confidence_interval())
    assert_allclose(found["se"][:2], [stats.sem(means[::2]), stats.sem(means[1::2])])
    # With each centre in both groups, it is the paired test's standard error.
    halves = events.reshape(6, 15, 2).mean(axis=1)
    paired = estimate(lx.assign(g=np.arange(180) % 2))
    test = stats.ttest_rel(halves[:, 1], halves[:, 0])
    assert_allclose(paired.loc[2, ["lower", "upper"]].tolist(), test.confidence_interval())
    for test in (partial(lexis.logrank), partial(lexis.gray_test, to_state=1)):
        result = test(lx, "g", cluster="centre")
        assert_allclose(result.pvalue, stats.f.sf(result.statistic, 1, 4))


def test_few_unequal_clusters_have_the_correction_of_the_poisson_model():
    rng = np.random.default_rng(4)
    centre = np.repeat(np.arange(7), [10, 60, 25, 30, 15, 40, 20])
    lx = uncensored(rng.integers(2, size=200), centre=centre, g=centre % 2, band="all")
    found = lexis.standardize(lx, {"all": 1}, over="band", by="g", reference=0, cluster="centre")
    theirs = lexis.poisson(lx, "g", cluster="centre").ratios().iloc[-1]
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(found.loc[3, columns].tolist(), theirs[columns].tolist(), rtol=1e-6)


def test_quantiles_and_life_tables_take_clusters():
    lx, one = twice("plain"), follow("plain")
    for estimator in (lexis.quantiles, partial(lexis.life_table, breaks=[1, 2, 3])):
        found = estimator(lx, cluster="person", small_sample=False)
        columns = ["estimate", "se", "lower", "upper"]
        assert_allclose(found[columns], estimator(one, robust=True)[columns])
    lx, one = twice("bladder1").assign(g=lambda d: d["person"] % 2), follow("bladder1")
    test = partial(lexis.ghosh_lin_test, by="g", to_state="Recurrence")
    expected = test(one.assign(g=lambda d: d["lex_id"] % 2)).statistic
    assert_allclose(test(lx, cluster="person").statistic, expected)


@pytest.mark.parametrize("options", [{}, {"cluster": "centre"}, {"method": "ederer2"}])
def test_frequency_weights_in_relative_survival_are_repeated_rows(options):
    d = registers.patients(100, seed=2).reset_index(drop=True)
    d = d.assign(n=d.index % 3, centre=d.index % 4, g=d.index % 5 < 2)
    estimate = partial(net, by="g", reference=False, times=[1, 3], **options)
    repeated = registers.follow(d.loc[d.index.repeat(d["n"])].reset_index(drop=True))
    assert_frame_equal(estimate(registers.follow(d), frequency_weights="n"), estimate(repeated))


def test_several_columns():
    lx = centres().assign(
        g=lambda d: d["lex_id"] % 2, h=lambda d: np.where(d["centre"] < 6, "a", "b")
    )
    estimate = partial(lexis.kaplan_meier, times=2, cluster="centre")
    within = estimate(lx, by=["g", "h"], reference={"g": 0}).query("contrast != 'none'")
    for h in "ab":
        own = estimate(lx[lx["h"] == h], by="g", reference=0)[2:]
        assert_allclose(within.query("h == @h")[["estimate", "lower"]], own[["estimate", "lower"]])
    found = estimate(lx, by=["g", "h"], reference=(1, "b"))
    assert_allclose(found["estimate"][4:7], found["estimate"][:3] - found["estimate"][3])
    with pytest.raises(LexisError, match="a value for each of 'g'.*'h'"):
        estimate(lx, by=["g", "h"], reference=0)
    with pytest.raises(LexisError, match="no reference group with g = 0, h = 'b'"):
        estimate(lx.query("g == 1 or h == 'a'"), by=["g", "h"], reference={"g": 0})


def test_no_event_in_one_group_is_not_certainty():
    lx = uncensored([0] * 20 + [1] * 10 + [0] * 990, g=[1] * 20 + [0] * 1000)
    found = lexis.kaplan_meier(lx, by="g", reference=0, times=1, failure=True)
    assert_allclose(
        found["upper"][2], -0.01 + np.hypot(1 - 0.025 ** (1 / 20), 1.96 * found["se"][0]), 1e-4
    )
    assert found.loc[3, ["estimate", "lower"]].tolist() == [0, 0] and np.isnan(found["upper"][3])
    to_nothing = lexis.kaplan_meier(lx, by="g", reference=1, times=1, failure=True)
    assert to_nothing.loc[3, ["estimate", "se", "lower", "upper"]].isna().all()


def test_curves_from_different_starts_do_not_compare():
    d = pd.DataFrame({"a": [0, 0, 0, 2, 2], "b": [1, 4, 5, 3, 5], "dead": [1, 1, 0, 1, 0]})
    lx = lexis.Lexis(d.eval("g = a > 0"), entry={"t": "a"}, exit={"t": "b"}, exit_state="dead")
    with pytest.raises(LexisError, match="start from different points.*origin="):
        lexis.kaplan_meier(lx, by="g", reference=False)
    found = lexis.kaplan_meier(lx, by="g", reference=False, origin=2, times=3)
    assert found["estimate"].tolist() == [1, 0.5, -0.5, 0.5]


@pytest.mark.parametrize("name", ["risk", "pohar-perme", "rates"])
def test_bad_groups_and_clusters(name):
    data, estimator = ESTIMATORS[name]
    lx = data().assign(g=lambda d: d["lex_id"] % 2, one=1)
    lx = lx.assign(gaps=lambda d: d["centre"].where(d["centre"] > 0))
    for options, message in [
        ({"by": "g", "reference": 7}, "no group 7 of 'g'.*Choose from 0"),
        ({"reference": 0}, "give by="),
        ({"by": "one", "reference": 1}, "another group"),
        ({"cluster": "one"}, "two clusters"),
        ({"cluster": "gaps"}, "'gaps' is missing.*ids"),
        ({"cluster": "center"}, "Did you mean 'centre'"),
    ]:
        with pytest.raises(LexisError, match=message):
            estimator(lx, **options)
    lx = lx.assign(g=lambda d: d["centre"] == 0)
    with pytest.warns(LexisWarning, match="True.*rests on one cluster"):
        found = estimator(lx, by="g", reference=False, cluster="centre")
    assert (found["se"].isna() == found["g"]).all()


def test_too_many_rows_are_refused(free_gigabytes):
    free_gigabytes(4)
    lx = patients().assign(g=lambda d: d["lex_id"] % 50)
    for estimator in (net, partial(lexis.kaplan_meier, scale="fot")):
        with pytest.raises(LexisError, match="148 curves at 200,000 times"):
            estimator(lx, by="g", reference=0, times=np.linspace(0, 1, 200_000))
        with pytest.raises(LexisError, match="Reading 10,000,000,000 times"):
            estimator(lx, times=range(10**10))


def test_resample_draws_whole_clusters_and_numbers_them_anew():
    lx = centres().assign(label=lambda d: d["centre"], person=lambda d: d["lex_id"])
    drawn = lx.resample(3, cluster="centre").data
    assert drawn["centre"].unique().tolist() == list(range(1, 13))
    assert drawn["label"].nunique() < 12
    assert drawn["lex_id"].nunique() == len(drawn.drop_duplicates(["centre", "person"]))
    for _, own in drawn.groupby("centre"):
        original = lx.data[lx["centre"] == own["label"].iloc[0]]
        assert_allclose(own[["person", "t", "lex_dur"]], original[["person", "t", "lex_dur"]])
    assert_frame_equal(lx.resample(3, cluster="lex_id").data, lx.resample(3).data)
    with pytest.raises(LexisError, match="'w' changes during follow-up"):
        lx.resample(cluster="w")
    with pytest.raises(LexisError, match="cannot be 'lex_state'"):
        lx.resample(cluster="lex_state")


def test_the_numbers_at_risk_under_relative_survival_are_those_followed():
    lx = patients()
    ax = lexis.plot.curve(net(lx), at_risk=[0, 1, 5, 30])
    shown = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    start, end = lx["fot"], lx["fot"] + lx["lex_dur"]
    assert shown == [(start == 0).sum(), *(((start < t) & (t <= end)).sum() for t in (1, 5)), 0]


def test_plots_keep_contrasts_off_the_curves_axis_and_name_them():
    lx = centres().assign(g=lambda d: d["lex_id"] % 2)
    risks = lexis.kaplan_meier(lx, by="g", reference=0, failure=True)
    ax = lexis.plot.curve(risks, at_risk=True)
    assert [line.get_label() for line in ax.lines] == ["g = 0", "g = 1"]
    assert lexis.plot.curve(risks.query("contrast == 'ratio'")).get_ylabel() == "Risk ratio"
    first = lexis.aalen_johansen(
        lx.query("lex_state == 'Well'"), by="g", reference=0, times=[0.5, 1]
    )
    ax = lexis.plot.curve(first.query("state == 'Ill' and contrast == 'difference'"))
    assert ax.get_ylabel().replace("\n", " ") == "Difference in cumulative incidence of state Ill"


def test_splits_and_row_order_change_no_contrast():
    d = registers.patients(150, seed=3).assign(id=np.arange(150))
    d = d.assign(centre=d["id"] % 7, g=d["id"] % 2, w=d["id"] % 4)
    options = {"by": "g", "reference": 1, "cluster": "centre", "sampling_weights": "w"}
    whole, pieces = registers.follow(d), registers.follow(d[::-1]).split(age=5, fot=1)
    for estimate in (
        partial(lexis.aalen_johansen, scale="fot", times=[0, 1, 5]),
        partial(net, times=[0, 1, 5]),
        partial(lexis.standardize, weights={0: 1, 2: 1}, over="fot", split={"fot": [0, 2]}),
    ):
        assert_frame_equal(estimate(pieces, **options), estimate(whole, **options), rtol=1e-8)


def test_relative_survival_and_life_tables_show_progress(monkeypatch, capsys):
    monkeypatch.setattr("lexis.core.chunks.DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    net(patients(), times=1)
    lexis.life_table(centres(), [1, 2])
    shown = capsys.readouterr().err
    assert "Relative survival" in shown and "Life table" in shown


@pytest.mark.parametrize("cluster", ["twin", "centre"])
@pytest.mark.parametrize("name", ["nelson_aalen", "aalen_johansen", "length_of_stay"])
def test_one_time_gives_what_many_do(name, cluster, monkeypatch):
    """Standard errors at a few times are found backwards, and the others forwards."""
    monkeypatch.setattr(jackknife, "_MANY_SPELLS", 0)
    monkeypatch.setattr(jackknife, "_FEW_ESTIMATES", 6)
    lx, argument = register(600), "horizon" if name == "length_of_stay" else "times"
    lx = lx.assign(twin=lx["lex_id"] // 2, centre=lx["lex_id"] % 7, w=1 + lx["age"] / 50)
    options = {"scale": "followup", "by": "sex", "reference": "male", "sampling_weights": "w"}
    one, many = (
        getattr(lexis, name)(lx, **{argument: times}, cluster=cluster, **options)
        for times in ([9], range(1, 10))
    )
    assert_frame_equal(one, many.query("time == 9").reset_index(drop=True), rtol=1e-9)
