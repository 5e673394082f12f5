"""Sequential trials and matched cohorts: beside plain loops and R, and blind to the future."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import lexis
from benchmarks import coverage_designs
from benchmarks import trial_simulation as simulation
from lexis.fitting import newton
from tests.support import r_answers, reference_data

STARTS = [0, 0.5, 1, 1.5, 2]
ROWS = simulation.histories(150, seed=3)
EVERYBODY = 1000
DESIGNS = {
    "trials": lambda lx, **k: lexis.sequential_trials(lx, "Treated", STARTS, **k),
    "matched": lambda lx, **k: lexis.matched_cohort(lx, "Treated", controls=EVERYBODY, **k),
}
both = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


@cache
def cohort():
    return simulation.follow_up(ROWS)


def treatment_fit(lx, formula="severe + old"):
    return lexis.poisson(lx, formula, from_state="Untreated", to_state="Treated")


def by_copy(made):
    """A row for each copy, by time zero and person. It needs no more than the records."""
    clock, data = made.scales[-1], made.data
    data = data.assign(zero=(data["t"] - data[clock]).round(9), dead=data["lex_next"] == "Dead")
    data["weighted"] = data["lex_dur"] * data["weight"]
    firsts = {name: (name, "first") for name in ("zero", "person", "arm", "severe")}
    sums = {name: (name, "sum") for name in ("lex_dur", "dead", "weighted")}
    rows = data.groupby("lex_id").agg(**firsts, **sums)
    return rows.sort_values(["zero", "person"], ignore_index=True).astype(float)


def looped(times, is_new, censors):
    """The same from a plain loop over persons and times."""
    found = []
    for person, own in ROWS.groupby("id"):
        own = list(own.itertuples())
        first = next((row for row in own if row.state == 1), None)
        began, end, died = first.start if first else np.inf, own[-1].stop, own[-1].next == 2
        for time in (time for time in times if time < end):
            if began > time:
                now = next(row for row in own if row.stop > time)
                stop = min(end, began) if censors else end
                found.append((time, person, 0, now.severe, stop - time, died and stop == end))
            elif is_new(began, time):
                found.append((time, person, 1, first.severe, end - time, died))
    return np.array(sorted(found), dtype=float)


@pytest.mark.parametrize("weighted", [False, True])
def test_trials_are_those_of_a_plain_loop(weighted):
    trials = DESIGNS["trials"](cohort(), fit=treatment_fit(cohort()) if weighted else None)
    expected = looped(STARTS, lambda began, time: began > time - 0.5, censors=weighted)
    np.testing.assert_allclose(by_copy(trials).iloc[:, :6], expected, atol=1e-8)
    assert trials.data.groupby("lex_id")["severe"].nunique().eq(1).all()
    np.testing.assert_allclose(trials["t"] - trials["trial_time"], trials["trial"], atol=1e-12)
    assert (trials.states, trials.scales) == (("Untreated", "Dead"), ("t", "trial_time"))


def test_matching_everybody_is_a_plain_loop():
    times = ROWS.query("state == 0 and next == 1")["stop"]
    expected = looped(times, lambda began, time: began == time, censors=True)
    matched = DESIGNS["matched"](cohort())
    np.testing.assert_allclose(by_copy(matched).iloc[:, :6], expected, atol=1e-8)
    totals = matched.query("index_time == 0").data.groupby(["arm", "set"])["weight"].sum()
    np.testing.assert_allclose(totals, np.repeat([EVERYBODY, 1], len(times)))


def test_controls_are_drawn_evenly_and_are_matched():
    rows = pd.DataFrame({"exit": [1.1, 2, 3, 9, 9, 9], "began": [None, 1.5, None, 1, None, 0.5]})
    lx = lexis.Lexis(rows, exit={"t": "exit"}, exit_state=0).cut("began", "Drug")
    drawn = pd.concat(
        lexis.matched_cohort(lx, "Drug", controls=1, seed=seed).data for seed in range(80)
    )
    # Neither an early exit nor a later treatment may change the chance of 1 in 4.
    counts = drawn.query("set == 2 and arm == 0")["person"].value_counts()
    assert sorted(counts.index) == [1, 2, 3, 5]
    assert counts.between(10, 30).all()
    options = {"controls": 3, "match": ["severe", "old"], "seed": 1}
    matched = lexis.matched_cohort(cohort(), "Treated", **options)
    sets = matched.query("index_time == 0").data.groupby("set")
    assert sets[["severe", "old", "t"]].agg(np.ptp).max().max() < 1e-12
    assert sets["person"].nunique().equals(sets.size())
    assert sets.size().max() == 4
    shuffled = simulation.follow_up(ROWS.sample(frac=1, random_state=0))
    again = lexis.matched_cohort(shuffled, "Treated", **options)
    pd.testing.assert_frame_equal(again.data, matched.data)


def test_strata_of_sets_have_a_sandwich_of_the_events_by_person():
    matched = lexis.matched_cohort(cohort(), "Treated", controls=2, seed=1)
    copies = matched.data.groupby("lex_id").agg(
        {"set": "first", "person": "first", "arm": "first", "lex_dur": "sum", "lex_next": "last"}
    )

    def parts(beta):
        scores, information = dict.fromkeys(copies["person"], 0.0), 0.0
        for case in copies.query("lex_next == 'Dead'").itertuples():
            arm = copies["arm"][(copies["set"] == case.set) & (copies["lex_dur"] >= case.lex_dur)]
            mean = np.average(arm, weights=np.exp(beta * arm))
            scores[case.person] += case.arm - mean
            information += mean * (1 - mean)
        return np.array([*scores.values()]), information

    options = {"scale": "index_time", "strata": "set"}
    fit = lexis.cox(matched, "arm", **options)
    scores, information = parts(fit.params.item())
    assert fit.bse.item() == pytest.approx(np.linalg.norm(scores) / information)
    scores = parts(0.0)[0]
    test = lexis.logrank(matched, "arm", small_sample=False, **options)
    assert test.statistic == pytest.approx(scores.sum() ** 2 / (scores @ scores))


@both
def test_weights_run_from_time_zero(design):
    fit = treatment_fit(cohort(), "old")
    plain, made = design(cohort()), design(cohort(), fit=fit).data
    rate = np.exp(fit.params.iloc[0] + fit.params.iloc[1] * made["old"]) * (1 - made["arm"])
    at_zero = made["lex_id"].map(plain.data.groupby("lex_id")["weight"].first())
    exact = rate * (made[plain.scales[-1]] + made["lex_dur"] / 2)
    assert exact.max() > 0.5
    np.testing.assert_allclose(np.log(made["weight"] / at_zero), exact, atol=0.0251)
    capped = design(cohort(), fit=fit, cap=1.2)["weight"] / at_zero
    assert capped.max() == pytest.approx(1.2)


@both
@pytest.mark.parametrize("weighted", [False, True])
def test_nothing_depends_on_the_future(design, weighted):
    options = {"fit": treatment_fit(cohort())} if weighted else {}
    for end in (0.7, 1.9):
        past = design(cohort().window(t=(None, end)), **options)
        whole = design(cohort(), **options).window(t=(None, end))
        pd.testing.assert_frame_equal(by_copy(past), by_copy(whole))


@both
def test_splits_and_the_order_of_rows_change_nothing(design):
    fit = treatment_fit(cohort())
    expected = by_copy(design(cohort(), fit=fit))
    shuffled = simulation.follow_up(ROWS.sample(frac=1, random_state=0))
    for lx in (cohort().split(t=0.25), shuffled):
        pd.testing.assert_frame_equal(by_copy(design(lx, fit=fit)), expected)


@both
def test_the_flow_of_persons_is_not_passed_off_as_that_of_copies(design):
    made = design(cohort().exclude({"Old": "old == 1"}))
    assert made.flow()["persons"].tolist() == [made["lex_id"].nunique()]


def test_dates_give_the_trials_of_days():
    rng, day = np.random.default_rng(0), pd.Timestamp("2010-01-01")
    days = pd.DataFrame({"entry": rng.integers(0, 60, 300), "began": rng.integers(0, 300, 300)})
    days = days.assign(exit=days["entry"] + rng.integers(1, 200, 300), dead=rng.integers(0, 2, 300))
    days["began"] = days["began"].where(days["began"].between(days["entry"], days["exit"]))
    dates = days.assign(**{n: day + pd.to_timedelta(days[n], "D") for n in days.columns[:3]})
    dates = dates.assign(birth=pd.Timestamp("1950-03-04"), death=dates["exit"][days["dead"] == 1])
    dated = lexis.Lexis.from_dates(
        dates, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}
    ).cut("began", "Drug", scale="period", new_scale="since")
    starts = np.arange(0, 200, 7)
    trials = lexis.sequential_trials(
        dated, "Drug", day + pd.to_timedelta(starts, "D"), scale="period"
    )
    expected = [
        (row.Index + 1, row.began <= start, row.exit - start)
        for start in starts
        for row in days.itertuples()
        if row.entry <= start < row.exit and not row.began <= start - 7
    ]
    found = trials.data.groupby("lex_id").agg({"person": "first", "arm": "first", "lex_dur": "sum"})
    found["lex_dur"] *= 365.25
    np.testing.assert_allclose(found, expected, atol=0.51)
    matched = lexis.matched_cohort(dated, "Drug", controls=EVERYBODY, scale="period")
    sizes = matched.data.groupby("set")["lex_id"].nunique()
    at_risk = [
        1 + ((days["entry"] <= began) & (days["exit"] > began) & ~(days["began"] <= began)).sum()
        for began in sorted(days.query("began < exit")["began"])
    ]
    assert sizes.tolist() == at_risk


def test_those_treated_before_they_are_seen_join_no_trial():
    window = cohort().window(t=(1, None))
    trials = lexis.sequential_trials(window, "Treated", [1, 1.5])
    assert trials.data.groupby("trial")["arm"].max().tolist() == [0, 1]
    matched = lexis.matched_cohort(window, "Treated", seed=1)
    assert matched["set"].max() == len(ROWS.query("state == 0 and next == 1 and stop > 1"))
    assert "treatment with no index time" in repr(matched)


def test_earlier_users_are_not_taken_for_new_ones(tmp_path):
    rows = pd.DataFrame({"entry": 5.0, "exit": 9.0, "began": [3, 5, 5.5, None]})
    lx = lexis.Lexis(rows, entry={"t": "entry"}, exit={"t": "exit"}, exit_state=0)

    def starters(lx, starts=(5, 6)):
        trials = lexis.sequential_trials(lx, "Drug", starts, scale="t")
        return trials.query("arm == 1")["person"].unique().tolist()

    lx.cut("began", "On").relabel({"On": "Drug"}).save(tmp_path / "cut.parquet")
    with pytest.raises(lexis.LexisError, match=r"ids 1, 2\).*earlier users.*new_scale"):
        starters(lexis.load(tmp_path / "cut.parquet"))
    assert starters(lx.cut("began", "Drug", new_scale="since")) == [2, 3]
    assert starters(lx.query("began != 3").cut("began", "Drug")) == [2, 3]
    assert starters(lx.cut("began", "Drug"), [5.2, 6]) == [3]


def test_starts_in_days_are_refused_in_years():
    rows = pd.DataFrame({"exit": 4.0, "began": [0, 0.05, None]})
    lx = lexis.Lexis(rows, exit={"t": "exit"}, exit_state=0, unit="years").cut("began", "Drug")
    with pytest.raises(lexis.LexisError, match="would be in years"):
        lexis.sequential_trials(lx, "Drug", [0, 30, 60])
    trials = lexis.sequential_trials(lx, "Drug", pd.to_timedelta([0, 30, 60], "D"))
    assert trials["trial"].nunique() == 3


def test_those_who_stop_and_start_again():
    rows = pd.DataFrame({"id": [1, 1, 1, 1, 2, 3, 3, 3], "a": [0, 1, 2, 3.5, 0, 0, 1.2, 1.4]})
    rows = rows.assign(b=[1, 2, 3.5, 6, 6, 1.2, 1.4, 6], now=[*"WDWDWWDW"], then=[*"DWDXWDWW"])
    lx = lexis.Lexis(
        rows, entry={"t": "a"}, exit={"t": "b"}, entry_state="now", exit_state="then", id="id"
    )

    def copies(made, person):
        first = made.data.groupby("lex_id").first().query(f"person == {person}")
        return dict(zip(first["t"], first["arm"], strict=True))

    trials = lexis.sequential_trials(lx, "D", range(5))
    assert copies(trials, 1) == {0: 0, 1: 1, 3: 0, 4: 1}
    assert copies(trials, 3) == dict.fromkeys(range(5), 0)
    matched = lexis.matched_cohort(lx, "D")
    assert (copies(matched, 1), copies(matched, 3)) == ({1: 1, 3.5: 1}, {1: 0, 1.2: 1})


def test_an_arm_may_be_empty():
    fit = treatment_fit(cohort())
    assert set(lexis.sequential_trials(cohort(), "Treated", [0], fit=fit)["arm"]) == {0}
    early = ROWS.query("state == 0 and next == 1 and stop < 1")["id"]
    treated = cohort()[cohort()["lex_id"].isin(early)]
    assert set(lexis.sequential_trials(treated, "Treated", [1], fit=fit)["arm"]) == {1}


def test_reference_rates_run_on_in_trials(tmp_path):
    rates = pd.DataFrame({"t": [0, 1, 2, 3], "rate": [0.05, 0.1, 0.2, 0.3]})
    cohort().add_rates(rates).split(t=0.5).save(tmp_path / "cohort.parquet")
    trials = DESIGNS["trials"](lexis.load(tmp_path / "cohort.parquet"))
    smr = lexis.smr(DESIGNS["trials"](cohort()), rates).iloc[0]
    assert trials["expected_rate"] @ trials["lex_dur"] == pytest.approx(smr["expected"])
    fit = lexis.poisson(trials, "1", expected="expected_rate")
    assert np.exp(fit.params.iloc[0]) == pytest.approx(smr["estimate"])


@pytest.mark.parametrize("argument", ["expected", "excess", "sampling_weights"])
def test_frozen_rates_and_weights_are_refused_until_they_run(argument, tmp_path):
    own = {"own": lambda d: 0.01 + 0.01 * (d["t"] > 1 - 1e-9)}
    lx = cohort().split(t=[1]).assign(**own)
    DESIGNS["trials"](lx).save(tmp_path / "trials.parquet")
    frozen = lexis.load(tmp_path / "trials.parquet")
    with pytest.raises(lexis.LexisError, match="froze that column.*running='own'"):
        lexis.poisson(frozen, "arm", **{argument: "own"})
    running, after = DESIGNS["trials"](lx, running="own"), frozen.assign(**own)
    fits = [lexis.poisson(each, "arm", **{argument: "own"}) for each in (running, after)]
    np.testing.assert_allclose(fits[0].params, fits[1].params)


def test_matched_controls_stand_for_as_many_as_the_treated():
    """Starters who are old stand for 4 persons, so their controls must too."""
    fit = treatment_fit(cohort(), "old")
    lx = lexis.inverse_probability_weights(cohort(), fit, numerator=fit)
    lx = lx.assign(weight=lambda d: 1.0 + 3 * d["old"] * (d["lex_state"] == "Treated"))
    first = DESIGNS["matched"](lx, match="old").data.groupby("lex_id").first()
    totals = first.groupby(["set", "arm"])["weight"].sum().unstack()
    assert set(totals[1]) == {1, 4}
    np.testing.assert_allclose(totals[0], EVERYBODY * totals[1])


def test_a_curve_for_one_event_is_refused_with_the_cause(monkeypatch):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"exit": rng.uniform(0.5, 3, 100), "arm": np.arange(100) < 10})
    lx = lexis.Lexis(rows.assign(died=rows.index >= 9), exit={"t": "exit"}, exit_state="died")
    steps, take_step = [], newton._take_step
    monkeypatch.setattr(newton, "_take_step", lambda *a: steps.append(1) or take_step(*a))
    with pytest.raises(lexis.LexisError, match="arm.*only one or two events"):
        lexis.poisson(lx, "arm * ns(t, df=3)")
    assert len(steps) < newton.MOST_ITERATIONS / 2


def test_a_dose_is_frozen_in_trials():
    rows = pd.DataFrame({"id": [1, 2], "exit": 4.0, "began": [1.5, None], "from": 0.0, "dose": 2.0})
    lx = lexis.Lexis(rows[["id", "exit", "began"]], exit={"t": "exit"}, exit_state=0, id="id")
    lx = lx.add_exposure(rows, "smoke", id="id", start="from", stop="exit", dose="dose")
    trials = lexis.sequential_trials(lx.cut("began", "Drug"), "Drug", [1, 2]).split(t=1)
    assert trials.data.groupby("lex_id")["smoke_total"].agg(set).tolist() == [{2}, {2}, {3}, {4}]
    lx = lx.cut("began", "Drug")
    running = lexis.sequential_trials(lx, "Drug", [1, 2], running="smoke_total").split(t=1)
    np.testing.assert_allclose(running["smoke_total"], 2 * running["t"])


@cache
def haart():
    """Time is in periods of 100 days, each with its own count."""
    rows = reference_data("haart")
    counts = rows.assign(cd4=rows["cd4"].str.split()).explode("cd4")[["id", "cd4"]].astype(int)
    counts["period"] = counts.groupby("id").cumcount()
    rows = rows.drop(columns="cd4").assign(end=counts.groupby("id").size().to_numpy())
    lx = lexis.Lexis(
        rows, exit={"t": "end"}, exit_state="event", states={0: "Untreated", 1: "Dead"}, id="id"
    )
    return lx.add_covariates(counts, id="id", time="period").cut("haart", "Treated")


def test_haart_is_as_in_r():
    answers, lx = r_answers("sequential_trials"), haart()

    def check(name, trials, atol=1e-7, **options):
        formula = "arm + np.sqrt(cd4) + age"
        fit = lexis.cox(trials, formula, scale="trial_time", strata="trial", **options)
        np.testing.assert_allclose(fit.params, answers[name]["coef"], atol=atol)
        np.testing.assert_allclose(fit.bse, answers[name]["se"], atol=atol)

    trials = lexis.sequential_trials(lx, "Treated", range(20))
    assert trials.data.groupby("arm")["lex_id"].nunique().tolist() == answers["copies"]
    check("assigned", trials)
    curves = lexis.kaplan_meier(trials, scale="trial_time", by="arm", times=[5, 20])
    np.testing.assert_allclose(curves["estimate"], answers["survival"], rtol=1e-9)
    np.testing.assert_allclose(curves["se"], answers["survival_se"], rtol=1e-7)
    trials = lexis.sequential_trials(
        lx, "Treated", range(20), fit=treatment_fit(lx, "np.sqrt(cd4)")
    )
    check("censored", trials, sampling_weights=1)
    check("weighted", trials, atol=0.005)  # R's weights are exact, and ours run in steps


def test_the_designs_find_the_truth_where_naive_analyses_do_not():
    for truth, estimate, lower, upper, *naive in coverage_designs.analyses(
        simulation.cohort(12_000, seed=1), starts=np.arange(3) / 10
    ).values():
        assert abs(estimate - truth) < 0.75 * (upper - lower)
        assert not naive[1] < truth < naive[2]


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "age"}, "no time scale 'age'"),
        ({"cap": 5}, "Give both, or neither"),
        ({"fit": "severe"}, "must be a fit of lexis.poisson"),
        ({"names": {"arm": "severe"}}, "already has"),
    ],
)
def test_bad_options(design, options, message):
    with pytest.raises(lexis.LexisError, match=message):
        design(cohort(), **options)


@both
def test_bad_fits_and_scales(design):
    lx = cohort()
    with pytest.raises(lexis.LexisError, match="entering the treated state alone"):
        design(lx, fit=lexis.poisson(lx, "old", to_state="Dead"))
    with pytest.raises(lexis.LexisError, match="other persons"):
        design(lx, fit=treatment_fit(simulation.cohort(100, seed=9)))
    late = ROWS.query("state == 0 and start > 1").iloc[-1]
    holed = lx.assign(severe=lx["severe"].mask((lx["lex_id"] == late["id"]) & (lx["t"] > 1)))
    with pytest.raises(lexis.LexisError, match=rf"is missing in .* \(id {late['id']:.0f}\)"):
        design(holed, fit=treatment_fit(lx))
    with pytest.raises(lexis.LexisError, match="which the untreated do not have"):
        design(lx.add_clock("since", since="Treated"), scale="since")


@pytest.mark.parametrize(
    ("state", "starts", "message"),
    [
        ("Drug", [1], "no state 'Drug'"),
        ("Dead", [1], "cannot be the treatment"),
        ("Untreated", [1], "state before it is unknown"),
        ("Treated", [], "starts is empty"),
        ("Treated", [1, np.nan], "missing or infinite"),
        ("Treated", [9], "Nobody can enter a trial"),
        ("Treated", pd.to_datetime(["2001-01-01"]), "date"),
    ],
)
def test_bad_trials(state, starts, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.sequential_trials(cohort(), state, starts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": 0}, "controls"),
        ({"controls": 1.5}, "whole number"),
        ({"match": "sex"}, "no column 'sex'"),
        ({"match": "t"}, "'t'"),
        ({"match": "lex_next"}, "lex_next"),
        ({"match": "lex_dur"}, "lex_dur"),
        ({"match": "lex_id"}, "other persons"),
        ({"match": "own"}, "None of those who start treatment has a control"),
        ({"match": "holed"}, "'holed' is missing"),
        ({"seed": "x"}, "seed"),
    ],
)
def test_bad_matching(options, message):
    lx = cohort().assign(own=lambda d: d["lex_id"], holed=lambda d: d["old"].where(d["old"] > 0))
    with pytest.raises(lexis.LexisError, match=message):
        lexis.matched_cohort(lx, "Treated", **options)


def test_starters_without_a_control_are_named():
    alone = int(ROWS.query("state == 1")["id"].iloc[0])
    lx = cohort().assign(group=lambda d: d["lex_id"] == alone)
    with pytest.warns(lexis.LexisWarning, match=rf"no control for 1 of .* \(id {alone}\)"):
        assert alone not in set(lexis.matched_cohort(lx, "Treated", match="group")["person"])


def test_too_many_copies_are_refused_before_they_are_made(monkeypatch):
    lx, fit = cohort(), treatment_fit(cohort())
    monkeypatch.setattr("lexis.designs.time_zero.copy_persons", None)
    monkeypatch.setattr("lexis.core.memory.memory_limit", lambda: 1e6)
    with pytest.raises(lexis.LexisError, match="Stacking 100,000 trials would make about"):
        lexis.sequential_trials(lx, "Treated", np.linspace(0, 3, 100_000))
    with pytest.raises(lexis.LexisError, match=r"Matching \d+ sets would make about"):
        DESIGNS["matched"](lx)
    with pytest.raises(lexis.LexisError, match="controls would make about"):
        lexis.sequential_trials(lx, "Treated", np.arange(8) / 4, fit=fit)
