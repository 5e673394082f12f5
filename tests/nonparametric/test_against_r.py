"""Estimates, errors and tests against survival, cmprsk and mets, and the published figures."""

import numpy as np
import pytest

import lexis
from tests.nonparametric.studies import RANDOM, follow, study
from tests.support import r_answers, reference_data

R = r_answers("nonparametric")
every_study = pytest.mark.parametrize(
    "name", ["pbc3", "holter", "affective", "mgus2", "bladder1", *RANDOM]
)


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def agree_on(frame, answers, **columns):
    for ours, theirs in (columns or {"estimate": "estimate", "se": "se"}).items():
        agree(frame[ours], answers[theirs])


@every_study
def test_state_probabilities_and_lengths_of_stay(name):
    lx, times = follow(name), R[name]["times"]
    shares = lexis.aalen_johansen(lx, by="g", times=times)
    stays = lexis.length_of_stay(lx, times[-1], by="g")
    for (_, share), (_, stay), answers in zip(
        shares.groupby("g"), stays.groupby("g"), R[name]["groups"].values(), strict=True
    ):
        agree_on(share, answers)
        agree_on(stay, answers, estimate="stay", se="stay_se")


@pytest.mark.parametrize("name", RANDOM)
@pytest.mark.parametrize(("key", "start"), [("from_origin", None), ("from_ill", "Ill")])
def test_later_origin_and_transition_probabilities(name, key, start):
    options = {"origin": 1.05, "start_state": start, "markov": True}
    agree_on(lexis.aalen_johansen(follow(name), times=[2.55, 4.05], **options), R[name][key])
    stay = lexis.length_of_stay(follow(name), 4.05, **options)
    agree_on(stay, R[name][key], estimate="stay", se="stay_se")


@every_study
def test_kaplan_meier(name):
    curve = lexis.kaplan_meier(follow(name), times=R[name]["times"])
    agree_on(curve, R[name]["survival"], **{column: column for column in curve.columns[1:]})
    curve = lexis.kaplan_meier(follow(name), times=R[name]["times"], robust=True)
    agree_on(curve, R[name]["survival_by_person"])


@every_study
def test_nelson_aalen(name):
    options = {"times": R[name]["times"], "from_state": "Well", "to_state": study(name)[2]}
    curve = lexis.nelson_aalen(follow(name), robust=False, **options)
    agree_on(curve, R[name]["transition"], estimate="rate", se="rate_se", at_risk="at_risk")
    by_person = lexis.nelson_aalen(follow(name), robust=True, **options)
    agree_on(by_person, R[name]["transition_by_person"], estimate="rate", se="rate_se")
    default = curve if name in ("pbc3", "holter", "mgus2") else by_person
    agree(lexis.nelson_aalen(follow(name), **options)["se"], default["se"])


@every_study
def test_mean_count(name):
    frame, _, counted = study(name)
    options = {"to_state": counted, "times": R[name]["times"]}
    agree_on(lexis.mean_count(follow(name), variance="jackknife", **options), R[name]["count"])
    stretch = 1 + frame["id"] * 1e-6 * np.sqrt(2)
    untied = follow(name, frame.assign(t0=frame["t0"] * stretch, t1=frame["t1"] * stretch))
    agree_on(lexis.mean_count(untied, **options), R[name]["count_by_mets"])


@every_study
def test_logrank(name):
    agree(lexis.logrank(follow(name), "g").statistic, R[name]["logrank"])
    test = lexis.logrank(follow(name), "g", from_state="Well", to_state=study(name)[2], robust=True)
    agree(test.statistic, R[name]["logrank_by_person"])


@pytest.mark.parametrize("name", ["pbc3", "holter", "mgus2", "bladder1", "plain"])
def test_gray(name):
    agree(lexis.gray_test(follow(name), "g", to_state=study(name)[2]).statistic, R[name]["gray"])


def test_strata_and_many_groups():
    lx = follow("pbc3")
    tests = [
        lexis.logrank(lx, "g", strata="unit"),
        lexis.logrank(lx, "unit", strata=["sex", "g"], to_state="Dead"),
        lexis.logrank(lx, ["g", "sex"]),
    ]
    agree([test.statistic for test in tests], R["pbc3_logrank"])
    assert [test.df for test in tests] == [1, 5, 3]
    gray = [lexis.gray_test(lx, "unit", to_state=state).statistic for state in ("Gone", "Dead")]
    agree(gray, R["pbc3_gray"])


def test_gap_time_has_errors_by_person():
    lx = follow("affective", gap=True)
    options = {"scale": "gap", "times": [6, 24, 60]}
    curve = lexis.kaplan_meier(lx, from_state="Well", to_state=["Ill", "Dead"], **options)
    agree_on(curve, R["gap_time"], estimate="estimate", se="se", at_risk="at_risk")
    stays = lexis.aalen_johansen(lx.query("lex_state == 'Well'"), **options)
    agree_on(stays.query("state == 'Well'"), R["gap_time"])
    assert lexis.aalen_johansen(lx, start_state="Well", **options).equals(stays)


def test_time_since_a_state():
    lx = follow("mgus2").add_clock("since", since="Ill")
    options = {"scale": "since", "times": [6.5, 24.5, 60.5]}
    agree_on(lexis.kaplan_meier(lx, from_state="Ill", **options), R["since_progression"])
    shares = lexis.aalen_johansen(lx, start_state="Ill", **options)
    agree_on(shares.query("state == 'Ill'"), R["since_progression"])
    rates = lexis.nelson_aalen(lx, **options)
    agree_on(rates, R["since_progression"], estimate="rate", se="rate_se")


def test_published_years_in_each_state_in_pbc3():
    stay = lexis.length_of_stay(follow("pbc3"), 3 * 365.25, by="g")
    years = (stay["estimate"] / 365.25).round(3).tolist()
    assert years == [2.606, 0.143, 0.251, 2.678, 0.086, 0.236]


def test_holter_exercises():
    d, answers = reference_data("cphholter"), R["holter_exercises"]
    lx = lexis.Lexis(
        d,
        exit={"years": d[["timestroke", "timedeath"]].min(axis=1) / 365.25},
        exit_state=np.where(d["stroke"] == 1, 1, 2 * d["death"]),
        states={0: "Well", 1: "Stroke", 2: "Dead"},
    )
    survival = lexis.kaplan_meier(lx, by="esvea", times=10)
    agree_on(survival, answers["survival"], estimate="surv", se="std.err")
    either = lx.relabel({"Stroke": "Either", "Dead": "Either"})
    rate = lexis.nelson_aalen(either, by="esvea", times=10)
    agree_on(rate, answers["survival"], estimate="cumhaz", se="std.chaz")
    stay = lexis.length_of_stay(lx, 10, by="esvea").sort_values(["state", "esvea"])
    agree(stay[["estimate", "se"]][:2], answers["restricted_mean"])
    agree(stay["estimate"], answers["years"])
    risks = lexis.aalen_johansen(lx, by="esvea", times=10).sort_values(["state", "esvea"])
    agree(risks["estimate"][2:], answers["incidence"])
    agree(lexis.logrank(lx, "esvea").statistic, answers["logrank"])
    gray = [lexis.gray_test(lx, "esvea", to_state=s).statistic for s in ("Stroke", "Dead")]
    agree(gray, answers["gray"])
