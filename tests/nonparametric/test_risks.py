"""Survival under competing and recurrent events, and transition probabilities from a landmark."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from tests.nonparametric.studies import (
    THREE,
    follow,
    from_records,
    illness_death,
    records,
    recurrent_events,
    study,
)

COLUMNS = ["estimate", "se", "lower", "upper"]


def mgus():
    d = lexis.datasets.load("mgus2")
    d["end"] = np.select([d["pstat"] == 1, d["death"] == 1], ["PCM", "Dead"], "MGUS")
    return lexis.Lexis(d, exit={"t": "ptime"}, exit_state="end", states=["MGUS", "PCM", "Dead"])


CURVES = {
    "kaplan_meier": lambda lx, to: lexis.kaplan_meier(lx, to_state=to, times=360, failure=True),
    "life_table": lambda lx, to: lexis.life_table(lx, [360], to_state=to),
    "quantiles": lambda lx, to: lexis.quantiles(lx, 0.1, to_state=to),
    "cox": lambda lx, to: lexis.cox(lx, "1", to_state=to).survival({}, 360),
    "poisson": lambda lx, to: lexis.poisson(lx, "1", to_state=to).survival({}, 360),
    "average": lambda lx, to: lexis.cox(lx, "age", to_state=to).survival(
        lx.data, 360, average=True
    ),
}


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_progression_with_death_competing_is_refused_with_the_calls_that_answer(curve):
    lx = mgus()
    with pytest.raises(LexisError, match=r"aalen_johansen.*MultiState.*censor\(state='Dead'\)"):
        curve(lx, "PCM")
    assert curve(lx.censor(state="Dead"), "PCM")["estimate"].item() > 0
    assert curve(lx, ["PCM", "Dead"])["estimate"].item() > 0


def test_the_risk_of_progression_and_the_number_that_is_no_risk():
    risk = lexis.aalen_johansen(mgus(), times=360).set_index("state")["estimate"]
    assert round(risk["PCM"], 3) == 0.134
    assert round(CURVES["kaplan_meier"](mgus().censor(state="Dead"), "PCM").iloc[0, 1], 3) == 0.425


def test_overall_survival_across_living_states_is_ordinary():
    lx = follow("mgus2")
    d = lexis.datasets.load("mgus2")
    plain = lexis.Lexis(d, exit={"t": "futime"}, exit_state="death")
    for curve in (
        lexis.kaplan_meier,
        lexis.quantiles,
        lambda x: lexis.cox(x, "1").survival({}, 99),
    ):
        found, expected = (curve(x).drop_duplicates("estimate")[COLUMNS] for x in (lx, plain))
        assert_allclose(found, expected)
    with pytest.raises(LexisError, match="also leave for 'Ill'.*overall survival"):
        lexis.kaplan_meier(lx, from_state="Well")


def test_a_check_of_proportional_rates_is_drawn_under_competing_exits():
    ax = lexis.plot.observed_predicted(mgus(), "sex", to_state="PCM")
    assert "not a probability" in ax.get_ylabel()


def test_net_survival_is_free_of_other_exits():
    lx = mgus().assign(background=1e-4)
    found, expected = (
        lexis.poisson(x, "1", to_state="Dead", excess="background").survival({}, 60)
        for x in (lx, lx.censor(state="PCM"))
    )
    assert_allclose(found[COLUMNS], expected[COLUMNS])


def until_first(lx):
    return lx.add_count("n", of=["Recurrence"]).query("n == 0")


def test_a_recurrent_event_gives_the_probability_of_being_free_of_a_first():
    """With a gamma frailty of variance 1/2 and the rate 1, that is (1 + t / 2)^-2."""
    lx = recurrent_events(np.random.default_rng(1), 4000, mortality=1e-12)
    options = {"to_state": "Recurrence", "times": 2 * (np.sqrt(2) - 1)}
    found = lexis.kaplan_meier(lx, **options)
    assert found["estimate"].item() == pytest.approx(0.5, abs=0.02)
    for same in (until_first(lx), lx.split(t=0.3)):
        pd.testing.assert_frame_equal(lexis.kaplan_meier(same, **options), found)
    later = options | {"origin": 0.5}
    pd.testing.assert_frame_equal(
        lexis.kaplan_meier(lx, **later), lexis.kaplan_meier(until_first(lx), **later)
    )
    median = lexis.quantiles(lx, to_state="Recurrence")
    assert median.equals(lexis.quantiles(until_first(lx), to_state="Recurrence"))
    for model in (lexis.cox, lexis.poisson):
        with pytest.raises(LexisError, match=r"at risk again.*add_count\('n', of=\['Recurrence'"):
            model(lx, "1", to_state="Recurrence").survival({}, 1)
    first = lexis.cox(until_first(lx), "1", to_state="Recurrence").survival({}, options["times"])
    assert_allclose(first["estimate"], found["estimate"], rtol=1e-3)


def test_a_first_event_before_a_late_entry_may_be_unseen():
    lx = recurrent_events(np.random.default_rng(1), 200, mortality=1e-12, late=True)
    with pytest.raises(LexisError, match="first event may be unseen.*add_count"):
        lexis.kaplan_meier(lx, to_state="Recurrence")
    assert lexis.kaplan_meier(until_first(lx), to_state="Recurrence", times=1).iloc[0, 1] < 1


def test_the_risk_of_a_first_recurrence_when_people_also_die():
    lx, frame = follow("bladder1"), study("bladder1")[0]
    with pytest.raises(LexisError, match="also leave for 'Dead'.*aalen_johansen of lx.add_count"):
        lexis.kaplan_meier(lx, to_state="Recurrence")
    with pytest.raises(LexisError, match="also leave for 'Recurrence'"):
        lexis.kaplan_meier(until_first(lx), to_state="Dead")
    first = from_records(frame.drop_duplicates("id"), ["Well", "Recurrence", "Dead"])
    found, expected = (lexis.aalen_johansen(x, times=[12, 24]) for x in (until_first(lx), first))
    assert_allclose(found[COLUMNS], expected[COLUMNS])


def falling_mortality(n, seed=0):
    """Illness comes at the rate 0.3. The cumulative rate of death is then sqrt(time ill)."""
    rng = np.random.default_rng(seed)
    ill = pd.Series(rng.exponential(1 / 0.3, n))
    death, limit = ill + rng.exponential(size=n) ** 2, rng.uniform(4, 12, n)
    end, id = np.minimum(death, limit), np.arange(n)
    return illness_death(id, ill.where(ill < end), end, 1 * (death < limit), id % 2, 0)


def test_those_ill_at_a_landmark_have_the_prognosis_of_their_own_durations():
    onset = np.linspace(0, 3, 30_001)
    alive = [(np.exp(-0.3 * onset - np.sqrt(t - onset))).sum() for t in (3, 6)]
    lx, options = from_records(falling_mortality(100_000), THREE), {"start_state": "Ill"}
    landmark, markov = (
        lexis.aalen_johansen(lx, origin=3, times=6, markov=m, **options).iloc[1]
        for m in (False, True)
    )
    assert landmark["estimate"] == pytest.approx(alive[1] / alive[0], abs=2.5 * landmark["se"])
    assert markov["estimate"] < landmark["estimate"] - 10 * landmark["se"]


@pytest.mark.parametrize("name", ["plain", "late_and_mixed"])
@pytest.mark.parametrize("state", ["Well", "Ill"])
@pytest.mark.parametrize("weights", [None, "frequency_weights", "sampling_weights"])
def test_a_landmark_is_the_analysis_of_those_then_in_the_state(name, state, weights):
    frame = study(name)[0].assign(w=lambda d: 1 + d["id"] % 3)
    then = frame[(frame["t0"] <= 1.05) & (frame["t1"] > 1.05) & (frame["from"] == state)]
    own = follow(name, frame[frame["id"].isin(then["id"])])
    lx = follow(name, frame.sample(frac=1, random_state=0)).split(t=0.35)
    options = {"origin": 1.05, "by": "g"} | ({weights: "w"} if weights else {})
    for curve in (
        lambda x, **more: lexis.aalen_johansen(x, times=[1.4, 1.7], **options, **more),
        lambda x, **more: lexis.length_of_stay(x, 1.7, **options, **more),
    ):
        assert_allclose(curve(lx, start_state=state)[COLUMNS], curve(own)[COLUMNS], atol=1e-12)


def test_late_entrants_count_where_their_state_at_the_origin_is_certain():
    frame = records([1, 2, 3, 4], [0, 0, 2, 2], [3, 6, 4, 6], "Well", ["Dead", "none"] * 2, 0)
    lx, options = from_records(frame, ["Well", "Dead"]), {"origin": 1, "times": 5}
    assert lexis.aalen_johansen(lx, start_state="Well", **options).equals(
        lexis.aalen_johansen(lx, **options)
    )
    lx = follow("late")
    assert lexis.aalen_johansen(lx, start_state="Well", times=2).equals(
        lexis.aalen_johansen(lx, start_state="Well", times=2, markov=True)
    )


def test_a_landmark_needs_people_in_the_state():
    with pytest.raises(LexisError, match="Nobody is in 'Ill' at 0.*markov=True"):
        lexis.aalen_johansen(follow("plain"), start_state="Ill")
    with pytest.raises(LexisError, match="say with origin="):
        lexis.length_of_stay(follow("late_and_mixed"), 3, start_state="Ill")
    with pytest.raises(LexisError, match="markov must be True or False"):
        lexis.aalen_johansen(follow("plain"), markov="yes")
    lx = from_records(records([1, 2], 0, 4, ["Ill", "Well"], "none", ["a", "b"]))
    with pytest.warns(LexisWarning, match="no estimate for g = 'b': nobody there is in 'Ill' at 1"):
        assert set(lexis.aalen_johansen(lx, by="g", origin=1, start_state="Ill")["g"]) == {"a"}


def test_those_who_enter_on_the_day_of_the_origin_are_there():
    people = lexis.datasets.register(300, seed=1).query("entry < '2005' and exit > '2006'")
    lx = lexis.Lexis.from_dates(
        people.assign(entry=pd.Timestamp("2005-01-01")),
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
    ).cut("illness", "Ill", scale="period")
    options = {"scale": "period", "times": 2005.5, "start_state": lx.states[0]}
    found, expected = (lexis.aalen_johansen(lx, origin=o, **options) for o in (2005, None))
    assert_allclose(found[COLUMNS], expected[COLUMNS])
