"""The designs beside the other steps: the order changes nothing, or the pair is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError

SIZE, T, STARTS = 200, {"scale": "t"}, [0.5, 1, 1.5]
RATES = pd.DataFrame({"age": np.arange(0, 111, 5), "rate": np.linspace(0.001, 0.03, 23)})


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(3)
    x = rng.integers(2, size=SIZE)
    start, death, moved, ill = (rng.exponential(mean / 2.0**x) for mean in (4, 8, 15, 5))
    rows = {"x": x, "z": rng.random(SIZE), "at": rng.uniform(50, 70, SIZE), "start": start}
    rows |= {"exit": death.clip(max=4), "dead": np.where(death < 4, "Dead", "Alive")}
    return pd.DataFrame({"id": np.arange(SIZE) + 1, **rows, "moved": moved, "ill": ill})


@pytest.fixture(scope="module")
def lx(people):
    times = {"entry": {"t": 0, "age": "at"}, "exit": {"t": "exit"}, "unit": "years"}
    whole = lexis.Lexis(people, **times, entry_state="Alive", exit_state="dead", id="id")
    return whole.cut("start", "Treated", **T)


@pytest.fixture(scope="module")
def with_illness(lx, people):
    lx = lx.add_covariates(people[["id", "ill"]].assign(sick=1), id="id", time="ill", **T)
    return lx.assign(sick=lambda d: d["sick"].fillna(0))


def starting(lx, formula="x", **options):
    return lexis.poisson(lx, formula, to_state="Treated", **options)


def stabilised(lx, fit, numerator="1"):
    return lexis.inverse_probability_weights(lx, fit, numerator=starting(lx, numerator))


def saved(lx, folder):
    lx.save(folder / "lx.parquet")
    return lexis.load(folder / "lx.parquet")


def through_r(lx, folder):
    lx.to_epi(folder / "lx.rds")
    return lexis.read_epi(folder / "lx.rds")


WEIGHTED = {
    "never": lexis.inverse_probability_weights,
    "stabilised": stabilised,
    "clones": lambda lx, fit: lexis.clone_censor_weight(lx, fit, {"never": None, "early": 1}),
    "trials": lambda lx, fit: lexis.sequential_trials(lx, "Treated", STARTS, fit=fit, **T),
    "matched": lambda lx, fit: lexis.matched_cohort(
        lx.query("id <= 40"), "Treated", controls=40, fit=fit, **T
    ),
}
STEPS = {
    "censor": lambda lx, _: lx.censor(3.5, **T),
    "exclude": lambda lx, _: lx.exclude({"No x": "x == 0"}),
    "add_rates": lambda lx, _: lx.add_rates(RATES),
    "save": saved,
    "to_epi": through_r,
    "pickle": lambda lx, _: pickle.loads(pickle.dumps(lx)),
}
# These change who can be a control, or the numerator that is fitted here.
DIFFER = {(design, step) for design in ("matched", "stabilised") for step in ("censor", "exclude")}


@pytest.mark.parametrize(
    ("design", "step"), [(d, s) for d in WEIGHTED for s in STEPS if (d, s) not in DIFFER]
)
def test_a_step_before_or_after_a_design(lx, design, step, tmp_path):
    fit, design, step = starting(lx), WEIGHTED[design], STEPS[step]
    before, after = (
        lexis.tabulate(made, to_state="Dead")[["events", "person_time", "se"]]
        for made in (design(step(lx, tmp_path), fit), step(design(lx, fit), tmp_path))
    )
    assert_allclose(before, after, rtol=1e-8)


@pytest.mark.parametrize("options", [{"link": "identity"}, {"linear": "z"}])
def test_additive_and_linear_rates_of_starting(lx, options):
    fit = starting(lx, **options)
    rows, b = lexis.inverse_probability_weights(lx, fit).data, fit.params
    rate = b["Intercept"] + b["x"] * rows["x"]
    rate = rate if "link" in options else np.exp(rate) * (1 + b["z"] * rows["z"])
    assert_allclose(np.log(rows["weight"]), rate * (rows["t"] + rows["lex_dur"] / 2), atol=0.0251)


@pytest.mark.parametrize("design", WEIGHTED)
def test_weighting_twice_for_one_state_is_refused(lx, design, tmp_path):
    once = through_r(saved(stabilised(lx, starting(lx)), tmp_path), tmp_path)
    with pytest.raises(LexisError, match="already allow for entering 'Treated'"):
        WEIGHTED[design](once, starting(lx))


def test_a_numerator_may_change_only_with_time_and_treatment(lx, with_illness, people):
    spells = people.assign(stop=people["ill"] + 1)[["id", "ill", "stop"]]
    exposed = lx.add_exposure(spells, "other", id="id", start="ill", stop="stop", **T)
    for own, term in (with_illness, "sick"), (exposed, "other_time"):
        with pytest.raises(LexisError, match=f"numerator has '{term}', which changes"):
            stabilised(own.split(t=1), starting(own, f"x + {term}"), term)
    banded = lx.split(t=[0, 1, 5]).assign(late=lambda d: d["t"] >= 1)
    by_hand, by_formula = (
        stabilised(banded, starting(lx), f"z + {term}") for term in ("late", "band(t)")
    )
    assert_allclose(by_hand["weight"], by_formula["weight"])
    moves = people[["id"]].assign(time=people["start"] + 0.5, state="Alive")
    moves = pd.concat(
        [moves, moves.assign(time=people["start"] + 1 + people["ill"], state="Treated")]
    )
    again = lx.cut_events(moves, id="id", time="time", state="state", **T)
    again = again.add_count("courses", of="Treated")
    assert stabilised(again, starting(again, "x + courses"), "courses")["weight"].std() > 0


def test_frozen_columns_are_refused_where_they_must_run(with_illness):
    table = lexis.ReferenceRates(pd.DataFrame({"sick": [0.0, 1.0], "rate": [0.01, 0.1]}))
    frozen, running = (
        lexis.sequential_trials(with_illness, "Treated", STARTS, running=names, **T)
        for names in (None, "sick")
    )
    for call in (
        lambda lx: lexis.poisson(lx, "arm + offset(sick / 2)"),
        lambda lx: lexis.cox(lx, "arm + offset(sick / 2)", scale="trial_time"),
        lambda lx: lexis.smr(lx, table),
    ):
        call(running)
        call(frozen.assign(sick=frozen["sick"]))
        with pytest.raises(LexisError, match="running='sick'"):
            call(frozen)


def test_a_state_given_at_entry_is_no_start_unless_declared():
    rows = pd.DataFrame({"state": ["Drug", "None", "None"], "began": [None, 0, 0.5], "exit": 3})
    lx = lexis.Lexis(rows, exit={"t": "exit"}, entry_state="state", exit_state="state")
    lx = lx.cut("began", "Drug")
    with pytest.raises(LexisError, match=r"earlier users.*from_entry=True"):
        lexis.sequential_trials(lx, "Drug", [0, 1])
    declared = lx.add_clock("since_start", since="Drug", from_entry=True)
    trials = lexis.sequential_trials(declared, "Drug", [0, 1], **T).query("arm == 1")
    assert trials.data[["person", "trial"]].to_numpy().tolist() == [[1, 0], [2, 0], [3, 1]]


def test_merge_reaches_the_right_persons_or_nobody(lx, people):
    table, clones = people[["id"]].assign(own=people["z"]), WEIGHTED["clones"](lx, starting(lx))
    for made, key in (clones, "person"), (clones.resample(1), "id"):
        merged = made.merge(table, left_on=key, right_on="id")
        assert merged["own"].equals(merged["z"])
    for made, key in (clones, "lex_id"), (lx.resample(1), "lex_id"), (clones.resample(1), "person"):
        with pytest.raises(LexisError, match="would reach the wrong people"):
            made.merge(table, left_on=key, right_on="id")


def test_copies_of_one_person_are_a_small_count(lx, people):
    one = people.query("start > 2 and 2 < exit < 4")["id"].iloc[0]
    rare = lx.assign(rare=lx["id"] == one)
    trials = lexis.sequential_trials(rare, "Treated", np.arange(1, 9) / 4, **T)
    assert lexis.describe(trials, "rare").loc[("rare", "yes"), "All"].startswith("8.0")
    hidden = lexis.describe(trials, ["rare", "x"], min_count=5)["All"] == "hidden"
    assert hidden["rare"].all()
    assert not hidden["x"].any()
    with pytest.raises(LexisError, match="before the design"):
        trials.exclude({"Rare": "rare"}).flow(min_count=5)
    matched, never = (WEIGHTED[name](lx, starting(lx)) for name in ("matched", "never"))
    for fit in (
        lexis.poisson(trials, "arm"),
        lexis.poisson(trials, "arm", link="identity"),
        lexis.cox(matched, "arm", scale="index_time", strata="set"),
    ):
        with pytest.raises(LexisError, match="each copy that a design has made"):
            fit.table(min_count=5)
    weighted = lexis.poisson(never, "x")
    assert weighted.table(min_count=5).equals(weighted.table())


def test_a_curve_of_copies_is_hidden_by_its_persons(lx, people):
    few = people.query("start > 2 and exit == 4")["id"].iloc[:2]
    rare = lx.assign(rare=lx["id"].isin(few))
    trials = lexis.sequential_trials(rare, "Treated", np.arange(1, 9) / 4, **T)
    rows, times = trials.data, [0, 0.5, 1.5, 2.2, 3]
    options = {"scale": "trial_time", "to_state": "Dead", "by": "rare"}
    curves = lexis.kaplan_meier(trials, times=times, **options)
    start, end = rows["trial_time"], rows["trial_time"] + rows["lex_dur"]
    expected = set()
    for t in times:
        inside = rows[start == 0] if t == 0 else rows[(start < t - 1e-9) & (t <= end + 1e-9)]
        expected |= {(len(part), part["person"].nunique()) for _, part in inside.groupby("rare")}
    assert {*map(tuple, curves.attrs["persons"])} == {(n, k) for n, k in expected if n > k}

    assert curves.query("rare")["at_risk"].iloc[0] == 16
    shown = lexis.format_estimates(curves, min_count=5)
    assert (shown.loc[curves["rare"], "at_risk"] == "hidden").all()
    assert (shown.loc[~curves["rare"], "estimate"] != "hidden").all()
    table = lexis.life_table(trials, [1, 2], **options)
    net = lexis.relative_survival(trials, RATES, times=[1], scale="trial_time", to_state="Dead")
    for result in (table, net):
        with pytest.raises(LexisError, match="each copy that a design has made"):
            lexis.format_estimates(result, min_count=5)


def test_an_event_at_entry_gets_no_window_of_the_next_day(tmp_path):
    rows = pd.DataFrame({"id": [1, 2], "day": 365, "dose": 1, "fever": [0, 0], "later": 9})
    lx = lexis.Lexis(rows, exit={"t": "day"}, exit_state=0, unit="days", id="id")
    lx = lx.add_windows(rows, "w", id="id", time="dose")
    for again in saved(lx, tmp_path), through_r(lx, tmp_path), lx.resample(1):
        with pytest.raises(LexisError, match="'w' may change on the next day"):
            again.cut("fever", "Fever", absorbing=True)
        assert again.cut("later", "Fever", absorbing=True)["w"].eq("risk").all()
        assert again[["fever"]].cut("fever", "Fever", absorbing=True)["lex_dur"].eq(0.5).all()
