"""What must not change a fit to visits, what it keeps, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from benchmarks.coverage_visits import (
    ILL_DEAD,
    ONSET,
    PAIRS,
    SPLINES,
    WELL_DEAD,
    follow_up,
    from_visits,
    persons,
)
from lexis import LexisError, LexisWarning
from lexis.models.visits import estimate, likelihood

FRAME = persons(300, 6)
FORMULAS = dict(zip(PAIRS, ["age + x", "age", "age + tfi"], strict=True))
LX = follow_up(FRAME)
SEEN, NEVER = (
    FRAME.index[own & (FRAME["well"] > 0)][0] for own in (FRAME.ill > 0, FRAME.ill.isna())
)


@pytest.fixture(scope="module")
def fit():
    return from_visits(LX, FORMULAS)


def assert_same(one, other):
    assert one.llf == pytest.approx(other.llf, abs=1e-6)
    assert_allclose(one.params, other.params, atol=1e-6)
    assert_allclose(one.cov_params(), other.cov_params(), 1e-5, 1e-9)


def changed(person, **values):
    frame = FRAME.copy()
    frame.loc[person, list(values)] = list(values.values())
    return follow_up(frame)


def one_transition(formula, well, ill, exit=10, **columns):
    frame = pd.DataFrame({"well": well, "ill": ill, **columns}, dtype=float)
    lx = lexis.Lexis(frame, entry={"t": 0}, exit={"t": exit}, exit_state=0)
    return lexis.interval_censored(lx, {ONSET: formula}, last_well="well", first_ill="ill")


def test_splits_order_scales_and_batches_change_nothing(fit, monkeypatch):
    assert_same(from_visits(LX.split(age=1, t=0.7), FORMULAS), fit)
    assert_same(from_visits(follow_up(FRAME[::-1]), dict(reversed(FORMULAS.items()))), fit)
    ages = FRAME.assign(
        well=(FRAME.age0 + FRAME.well).where(FRAME.well > 0), ill=FRAME.age0 + FRAME.ill
    )
    assert_same(from_visits(follow_up(ages), FORMULAS, scale="age"), fit)
    monkeypatch.setattr(likelihood, "_BYTES_IN_A_BATCH", 3e5)
    monkeypatch.setattr(likelihood, "_MOST_BYTES_KEPT", 3e5)
    monkeypatch.setattr(estimate, "_SAMPLED", 40)
    assert_same(from_visits(LX, FORMULAS), fit)


@pytest.mark.parametrize("onset", ["age + x", "s(age, k=5) + x"])
def test_a_start_from_a_share_saves_passes_and_changes_nothing(onset, monkeypatch):
    lx, passes, total = follow_up(persons(2000, 1)), [], likelihood.Likelihood._total

    def counted(self, work):
        passes[-1] += len(self.persons) == 2000
        return total(self, work)

    monkeypatch.setattr(likelihood.Likelihood, "_total", counted)
    monkeypatch.setattr(estimate, "_SAMPLED", 30)
    monkeypatch.setattr(estimate, "_MANY", 1000)
    monkeypatch.setattr(estimate, "_SHARE", 1 / 2)
    passes.append(0)
    fit = from_visits(lx, FORMULAS | {ONSET: onset})
    monkeypatch.setattr(estimate, "_nearer", lambda pilot, *_: pilot.beta)
    passes.append(0)
    direct = from_visits(lx, FORMULAS | {ONSET: onset})
    assert passes[0] < passes[1]
    assert (abs(fit.params - direct.params) < 0.01 * direct.bse).all()
    assert_allclose(fit.bse, direct.bse, 0.01)


def test_dates_in_years_and_in_days():
    days = (FRAME[["well", "ill", "exit"]] * 365.25).apply(np.ceil)
    entry = pd.Timestamp("2000-01-01") + pd.to_timedelta(FRAME.index * 7, "D")
    dates = pd.DataFrame({n: entry + pd.to_timedelta(days[n].to_numpy(), "D") for n in days})
    dates = dates.assign(
        birth=pd.Timestamp("1930-01-01"),
        entry=entry,
        death=dates["exit"].where(FRAME["status"] == "Dead"),
    )
    formulas = dict(zip(PAIRS, ["1", "1", "tfi"], strict=True))
    plain = from_visits(follow_up(FRAME.assign(**days / 365.25)), formulas)
    for unit, year in (("years", 1), ("days", 365.25)):
        lx = lexis.Lexis.from_dates(
            dates, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, unit=unit
        )
        fit = from_visits(lx, formulas, scale="period")
        ours, theirs = fit.model.occupancy({}, 5 * year), plain.model.occupancy({}, 5)
        assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], 1e-4)


def test_frequency_weights_are_copies_and_sampling_weights_have_no_unit():
    frame = FRAME.assign(w=FRAME.index % 3)
    copies = frame.loc[frame.index.repeat(frame["w"])].rename_axis("who").reset_index()
    weighted = from_visits(follow_up(frame), FORMULAS, frequency_weights=frame["w"].to_numpy())
    assert_same(weighted, from_visits(follow_up(copies), FORMULAS))
    clustered = from_visits(follow_up(copies), FORMULAS, cluster="who")
    sampled = from_visits(follow_up(frame.assign(w=frame.w / 1e3)), FORMULAS, sampling_weights="w")
    assert_allclose(sampled.cov_params(), clustered.cov_params(), 1e-5)
    assert "sandwich, by who (200 clusters)" in clustered.summary()


def test_a_pickle_predicts_and_holds_no_ids():
    frame = FRAME.assign(id=[f"secret{k}" for k in FRAME.index], x=FRAME.x.where(FRAME.index > 2))
    lx = lexis.Lexis(
        frame,
        entry={"t": 0, "age": "age0"},
        exit={"t": "exit"},
        entry_state="Well",
        exit_state="status",
        id="id",
    )
    with pytest.warns(LexisWarning, match="Left out of the fit: 3 persons.*secret0"):
        fit = from_visits(lx, FORMULAS, cluster="lex_id")
    start = {"age": 70, "x": 1}
    occupancy = fit.model.occupancy(start, 5)
    for part in (fit, fit.model, fit[ONSET]):
        stored = pickle.dumps(part)
        assert b"secret" not in stored
        assert not any(age.tobytes() in stored for age in np.sort(FRAME["age0"])[20:-20:5])
    again = pickle.loads(pickle.dumps(fit))
    assert again[ONSET].table().equals(fit[ONSET].table())
    assert "3 persons" in again.summary()
    apart = lexis.MultiState([pickle.loads(pickle.dumps(own)) for own in fit.values()])
    for model in (again.model, apart):
        pd.testing.assert_frame_equal(model.occupancy(start, 5), occupancy)


def test_a_rate_has_the_methods_of_a_fit(fit):
    onset, se = fit[ONSET], fit.bse["Well", "Ill", "x"]
    assert_allclose(onset.ratio({"x": 1}, {"x": 0})["se"], onset.ratios("x")["estimate"] * se)
    assert onset.drop1().loc["x", "statistic"] == pytest.approx((onset.params["x"] / se) ** 2)
    assert onset.aic == fit.aic == pytest.approx(16 - 2 * fit.llf)
    assert f"300 persons, {FRAME['ill'].count()} seen ill" in fit.summary()
    assert ("Ill", "Well") not in fit
    risks = lexis.g_formula(fit.model, LX, {"x": [0, 1]}, times=5, states="Ill")
    assert risks["estimate"][1] > risks["estimate"][0]
    for call, message in [
        (lambda: fit["Ill", "Well"], "no rate"),
        (lambda: onset.survival({"age": 70, "x": 0}, 5), "competes"),
        (lambda: lexis.compare(onset, onset), "share one likelihood"),
    ]:
        with pytest.raises(LexisError, match=message):
            call()


@pytest.mark.parametrize(
    ("person", "values", "message"),
    [
        (SEEN, {"ill": 0.5}, "first_ill is before last_well"),
        (SEEN, {"ill": 50}, "first_ill is after the exit"),
        (SEEN, {"ill": -1}, "first_ill is before entry"),
        (SEEN, {"well": np.nan, "ill": 0}, "first_ill is at entry"),
        (NEVER, {"well": 50}, "last_well is after the exit"),
        (NEVER, {"well": -1}, "last_well is before entry"),
    ],
)
def test_bad_visits_are_named(person, values, message):
    with pytest.raises(LexisError, match=rf"{message} for 1 person \(id {person + 1}\)"):
        from_visits(changed(person, **values), FORMULAS)


@pytest.mark.parametrize(
    ("lx", "formulas", "options", "message"),
    [
        (LX.window(t=(0, 6)), FORMULAS, {}, "last_well is after the exit"),
        (LX.split(t=1).query("t != 1"), FORMULAS, {}, "has a gap"),
        (LX.cut("ill", "Ill", scale="t"), FORMULAS, {}, "already has the state 'Ill'"),
        (LX.cut(3, "Old", scale="t"), FORMULAS, {}, "needs one state"),
        (changed(NEVER, status="Gone"), FORMULAS, {}, r"censor\(state='Gone'\)"),
        (LX, {ONSET: "1"}, {"new_scale": None}, "give all three formulas"),
        (LX, {ONSET: "1", WELL_DEAD: "1"}, {}, "one transition, or illness and death"),
        (LX, FORMULAS | {ONSET: "tfi"}, {}, "begins only at the onset"),
        (LX, FORMULAS | {ILL_DEAD: "ill"}, {}, "tells of the future"),
        (LX.assign(z=lambda f: f.ill), FORMULAS | {ILL_DEAD: "z"}, {}, "missing for .* never seen"),
        (LX, FORMULAS | {ONSET: "re(x)"}, {}, "no random effects"),
        (LX, FORMULAS, {"cluster": "x"}, "'x' makes 2 clusters"),
        (LX.split(t=5), FORMULAS, {"cluster": "t"}, "cluster changes"),
        (LX.split(t=5), FORMULAS, {"sampling_weights": "age"}, "sampling_weights changes"),
        (LX.query("status == 'Well' or ill != ill"), FORMULAS, {}, "Ill -> Dead.*censor"),
        (LX.query("status == 'Well' or ill == ill"), FORMULAS, {}, "Well -> Dead.*censor"),
        (LX.query("ill != ill"), FORMULAS, {}, "rate of Well -> Ill"),
        (LX.assign(well=lambda f: f.well.where(f.ill > 0)), FORMULAS, {}, "from the cases alone"),
        (LX, FORMULAS, {"last_well": "onset", "first_ill": "onset"}, "from the cases alone"),
    ],
)
def test_refusals(lx, formulas, options, message):
    with pytest.raises(LexisError, match=message):
        from_visits(lx, formulas, **options)


COMMON = {"well": np.repeat([0, 4, 8], [20, 30, 50]), "ill": np.repeat([4, 8, None], [20, 30, 50])}


def test_common_visits_identify_the_rates_between_them():
    fit = one_transition("band(t, [0, 4, 8])", **COMMON, exit=8)
    assert_allclose(np.exp(-4 * np.exp(fit.params)), [80 / 100, 50 / 80])
    with pytest.warns(LexisWarning, match=r"say nothing of .*\[8.0\] of Well -> Ill"):
        longer = one_transition("band(t, [0, 4, 8, 10])", **COMMON)
    assert_allclose(longer.params, [*fit.params, np.nan])
    with pytest.raises(LexisError, match=r"cannot identify .*\[0.0\] of Well -> Ill.*\[1.0\]"):
        one_transition("band(t, [0, 1, 4, 10])", **COMMON)
    with pytest.raises(LexisError, match="cannot identify .*'t of Well -> Ill'"):
        one_transition("t", [0] * 9 + [4] * 30, [4] * 9 + [None] * 30)


def test_infinite_rates_are_named():
    with pytest.warns(LexisWarning, match="'x of Well -> Ill' is infinite"):
        fit = one_transition("x", **COMMON, x=np.arange(100) >= 90)
    assert fit.params.iloc[1] == -np.inf
    with pytest.raises(LexisError, match="cannot identify 'x of Well -> Ill'"):
        one_transition("x", **COMMON, x=np.arange(100) < 10)


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("lexis.fitting.newton.MOST_ITERATIONS", 1)
    with pytest.raises(LexisError, match="did not converge"):
        from_visits(LX, FORMULAS)


def test_mortality_that_narrows_to_a_spike_is_an_error(monkeypatch):
    monkeypatch.setattr(estimate, "_MOST_REFINEMENTS", 1)  # more end alike, but take seconds
    with pytest.raises(LexisError, match=r"too steep .*'ns\(tfi, df=3\)\[1\] of Ill -> Dead'"):
        from_visits(follow_up(persons(200, 8)), SPLINES)


def test_carried_weights_that_change_are_refused_by_name():
    treated = follow_up(FRAME.assign(start=FRAME.index % 13 + 0.5)).cut("start", "On", scale="t")
    rate, mean = (lexis.poisson(treated, formula, to_state="On") for formula in ("age", "1"))
    # Each also has visits after the exit, or two states, whose repair would not help.
    for weighted in (
        lexis.inverse_probability_weights(treated, rate, numerator=mean),
        lexis.inverse_probability_weights(treated, rate),
        lexis.clone_censor_weight(treated, rate, {"never": None, "early": 2}),
    ):
        with pytest.raises(LexisError, match="changes during .* carries the weights 'weight'"):
            from_visits(weighted, FORMULAS)


def test_a_whole_fit_is_told_from_its_rates(fit):
    with pytest.raises(LexisError, match="compare whole fits by .llf"):
        lexis.compare(fit, fit)
    with pytest.raises(LexisError, match=r"one of the fit's rates, such as fit\['Well', 'Ill'\]"):
        lexis.plot.forest(fit)
    with pytest.raises(LexisError, match="for interval_censored, each rate"):
        lexis.pool([fit, fit])
    assert_allclose(lexis.PooledFit([fit[ONSET]] * 2).bse, fit[ONSET].bse)


@pytest.mark.parametrize(
    ("exact", "term", "adapts"),
    [(False, "s(tfi, k=4)", False), (True, "s(tfi, k=4)", True), (False, "s(age, k=4)", True)],
)
def test_a_smooth_of_duration_adapts_only_if_the_visits_are_fine(exact, term, adapts):
    frame = FRAME.assign(well=FRAME.onset.fillna(FRAME.exit), ill=FRAME.onset) if exact else FRAME
    fit = from_visits(follow_up(frame), dict(zip(PAIRS, ["1", "1", term], strict=True)))
    assert fit[ILL_DEAD]._design.factors[term].smooth.adapts == adapts
