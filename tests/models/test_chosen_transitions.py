"""`transitions=[(a, b), ...]`."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.support import r_answers, register

CHAIN = [("Well", "Ill"), ("Ill", "Dead")]


@pytest.mark.parametrize(
    ("name", "formula"),
    [("paired", "sex + age"), ("stacked", "lex_to + sex + age"), ("cox", "sex + age")],
)
def test_equals_epi(name, formula):
    people = lexis.datasets.load("mgus2").query("pstat == 0 or ptime < futime")
    people = people.assign(pcm=people["ptime"].where(people["pstat"] == 1))
    lx = lexis.Lexis(
        people, exit={"t": "futime"}, exit_state="death", states={0: "MGUS", 1: "Dead"}
    ).cut("pcm", "PCM")
    arrows = [("MGUS", "PCM"), ("PCM", "Dead")]
    if name == "cox":
        fit = lexis.cox(lx, formula, strata="lex_to", transitions=arrows, ties="breslow")
    else:
        fit = lexis.poisson(lx, formula, transitions=arrows, robust=False)
    order = [*range(len(fit.params) - 2), -1, -2]
    expected = r_answers("table_tools")[name]
    assert_allclose(fit.params.iloc[order], expected["estimate"], rtol=1e-7)
    assert_allclose(fit.bse.iloc[order], expected["se"], rtol=1e-6)


def test_each_arrow_has_its_own_states_time():
    lx, summary = register(600), register(600).summary()
    rates = [summary.loc[a, b] / summary.loc[a, "person_time"] for a, b in CHAIN]
    for formula, new in (("lex_to", ["Ill", "Dead"]), ("lex_state", ["Well", "Ill"])):
        fit = lexis.poisson(lx, formula, transitions=CHAIN)
        assert_allclose(fit.rate({formula: new})["estimate"], rates)
    assert_allclose(lexis.tabulate(lx, by="lex_state", transitions=CHAIN)["estimate"], rates)
    reference = pd.DataFrame({"rate": [0.02]})
    assert_allclose(
        lexis.smr(lx, reference, by="lex_state", transitions=CHAIN)["estimate"] / 50, rates
    )


def test_a_whole_product_is_from_state_and_to_state():
    lx, arrows = register(600), [("Ill", "Dead"), ("Well", "Dead")]
    assert_allclose(
        lexis.aalen_additive(lx, "sex", scale="followup", transitions=arrows).tests(),
        lexis.aalen_additive(lx, "sex", scale="followup").tests(),
    )
    smaller = lexis.poisson(lx, "1")
    assert lexis.compare(smaller, lexis.poisson(lx, "sex", transitions=arrows)).df == 1
    with pytest.raises(lexis.LexisError, match="different follow-up"):
        lexis.compare(smaller, lexis.poisson(lx, "sex", transitions=CHAIN))


def test_reproduce_cox():
    lx = register(200)
    table = lexis.reproduce_cox(lx, "sex", scale="followup", transitions=CHAIN)
    expected = (
        lexis.cox(lx, "sex", scale="followup", transitions=CHAIN, ties="breslow")
        .ratios()["estimate"]
        .item()
    )
    assert_allclose(table["estimate"][:2], expected, rtol=1e-7)


@pytest.mark.parametrize("term", ["lex_state", "lex_to"])
def test_a_multistate_model_takes_only_these_arrows(term):
    lx = register(600)
    fit = lexis.poisson(lx, f"{term} * age", transitions=CHAIN)
    alone = [lexis.poisson(lx, "age", transitions=[pair]) for pair in [("Well", "Dead"), *CHAIN]]
    found, expected = (
        lexis.MultiState(fits).occupancy({"age": 60}, [10])[["estimate", "se"]]
        for fits in ([fit, alone[0]], alone)
    )
    assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(lexis.LexisError, match="also have Well -> Dead"):
        lexis.MultiState([fit])
    assert "(fitted to" in repr(lexis.MultiState(dict.fromkeys([("Well", "Dead"), *CHAIN], fit)))


def test_an_exit_that_is_not_chosen_competes():
    fit = lexis.poisson(register(600), "lex_state", transitions=CHAIN)
    with pytest.raises(lexis.LexisError, match="also leave for 'Dead'"):
        fit.survival({"lex_state": "Well"}, [5])
    assert 0 < fit.survival({"lex_state": "Ill"}, [5])["estimate"].item() < 1


def test_pooled_destinations_serve_no_multistate_model():
    fit = lexis.poisson(register(600), "1", transitions=[("Well", "Dead"), *CHAIN])
    with pytest.raises(lexis.LexisError, match="pools the destinations"):
        lexis.MultiState([fit])


def test_an_arrow_without_events_is_told_and_keeps_its_time():
    lx = register(600)
    arrows = [("Well", "Ill"), ("Ill", "Well")]
    assert "(nobody makes Ill -> Well)" in str(lexis.poisson(lx, "1", transitions=arrows).summary())
    table = lexis.tabulate(lx, transitions=arrows)
    assert_allclose(table["person_time"], lx["lex_dur"].sum())


def build(rows):
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    lx = lexis.Lexis.from_dates(rows, **dates, entry_state="Well", id="id")
    return lx.cut("illness", "Ill", scale="period").reorder(["Ill"])


def test_partitions():
    frames = pytest.importorskip("dask.dataframe")
    people = lexis.datasets.register(300, seed=1)
    parts = lexis.Partitioned(frames.from_pandas(people, npartitions=2), build)
    found, expected = (
        lexis.poisson(data, "lex_to + band(age, [60, 70], ref=60)", transitions=CHAIN)
        for data in (parts, build(people))
    )
    assert_allclose(found.params, expected.params, rtol=1e-8)
    options = {"by": "lex_state", "transitions": CHAIN, "sampling_weights": "bmi", "margins": True}
    pd.testing.assert_frame_equal(*(lexis.tabulate(d, **options) for d in (parts, build(people))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": CHAIN, "to_state": "Dead"}, "not both"),
        ({"transitions": ["Well", "Ill"]}, r"list of \(from, to\) pairs"),
        ({"transitions": []}, r"list of \(from, to\) pairs"),
        ({"transitions": [("Well", "ill")]}, "Did you mean 'Ill'"),
        ({"transitions": [("Dead", "Ill")]}, "nobody can make"),
        ({"transitions": [("Ill", "Ill")]}, "nobody can make"),
        ({"transitions": [("Ill", "Well")]}, "no events"),
    ],
)
def test_bad_arrows(options, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.poisson(register(600), "1", **options)


def test_one_pair_needs_no_list():
    lx = register(600)
    expected = lexis.tabulate(lx, from_state="Well", to_state="Ill")
    for given in (("Well", "Ill"), (("Well", "Ill"),)):
        pd.testing.assert_frame_equal(lexis.tabulate(lx, transitions=given), expected)
