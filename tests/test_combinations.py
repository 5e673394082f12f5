"""Features in pairs: each gives the right number, or is refused by name."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError, LexisWarning
from lexis.models.poisson import population
from tests.combinations import Study, tables

DEATH = {"to_state": "Dead"}
TIME = {"scale": "followup"}
USUAL = Study()
# A smoothness or a variance is found to a few digits; one misplaced event would move 1e-2.
SEARCHED = 1e-4


def poisson(study, formula, lx=None, **options):
    options = {name: study.rates if v is ... else v for name, v in options.items()}
    return study.kept(lexis.poisson(study.lx if lx is None else lx, formula, **DEATH | options))


def cox(study, formula, lx=None, **options):
    return study.kept(lexis.cox(study.lx if lx is None else lx, formula, **DEATH | TIME | options))


def ratio(study, fit):
    other = study.man(age=70, sex="F", x=-0.5, tfi=3, drug=False, drug_total=0.2, drug_off=1)
    return fit.ratio(study.man(), other)


def fitted(model, formula, **options):
    """The ratio between two profiles. `...` stands for the study's reference rates."""
    return lambda s: ratio(s, model(s, formula, **options))


def numbers(frame):
    if "sex" in frame:
        frame = frame.sort_values("sex", key=lambda sex: sex.astype(str), kind="stable")
    return frame[["estimate", "se"]].to_numpy()


def in_years(s, frame):
    return frame.assign(estimate=frame["estimate"] / s.year, se=frame["se"] / s.year)


def doses(s, **options):
    split = {"drug_total": [0, 0.5, 1]}
    return lexis.tabulate(s.lx, by="sex", split=split, per=s.year, **DEATH, **options)


def adjusted(s, model, **options):
    few = s.lx.query("family < 6")
    return lexis.g_formula(model, few, {"sex": ["F", "M"]}, s.span(2), **options)


def real_world(s):
    excess, ill = poisson(s, "s(age, k=4) + sex", excess=...), poisson(s, "x", to_state="Ill")
    deaths = {"Dead": excess, "Other": s.rates}
    rates = {(state, to): rate for state in ("Well", "Ill") for to, rate in deaths.items()}
    return adjusted(s, s.kept(lexis.MultiState(rates | {("Well", "Ill"): ill})), states="Dead")


def lost(s, fit, **start):
    man = {name: v for name, v in s.man(**start).items() if name != "tfi"}
    return in_years(s, lexis.years_lost(fit, s.rates, man, until={"age": s.span(68)}))


COPIES, SAMPLED = {"frequency_weights": "copies"}, {"sampling_weights": "share"}
GAMMA = "re(centre, dist='gamma')"
ON_PARTITIONS = {
    "smooth dose, excess, copies": fitted(
        poisson, "s(drug_total, k=4) + age + drug", excess=..., **COPIES
    ),
    "surface, SMR, sampled": fitted(
        poisson, "te(age, tfi, k=3) + lex_state + sex", expected=..., **SAMPLED
    ),
    "curves by sex, excess, clusters": fitted(
        poisson, "s(age, k=4, by=sex) + np.nan_to_num(drug_off)", excess=..., cluster="family"
    ),
    "frailty, offset, dose bands, copies": fitted(
        poisson, f"band(drug_total, [0, 0.5]) + offset(x / 5) + {GAMMA}", **COPIES
    ),
    "table of doses, sampled": lambda s: doses(s, **SAMPLED),
    "rate ratios, copies": lambda s: lexis.rate_ratios(
        doses(s, **COPIES), "sex", reference="F", over="drug_total"
    ),
    "smr by dose, copies": lambda s: lexis.smr(
        s.lx, s.rates, split={"drug_total": [0, 1]}, **DEATH, **COPIES
    ),
    "drift": lambda s: s.kept(lexis.age_period_cohort(s.lx, df=2)).drift(),
    "years lost, excess, copies": lambda s: lost(s, poisson(s, "age", excess=..., **COPIES)),
}
IN_MEMORY = {
    "cox, smooth dose, copies": fitted(cox, "s(drug_total, k=4) + sex", ties="efron", **COPIES),
    "cox, random effect, copies": fitted(
        cox, "np.nan_to_num(drug_off) + age + re(centre)", **COPIES
    ),
    "concordance, copies": lambda s: lexis.cox(
        s.lx, "drug + offset(x)", **DEATH, **TIME, **COPIES
    ).concordance(),
    "g_formula, frailty, copies": lambda s: adjusted(
        s, cox(s, f"sex + {GAMMA}", **COPIES), **COPIES
    ),
    "g_formula, real world": real_world,
    "relative survival": lambda s: lexis.relative_survival(
        s.lx, s.rates, by="sex", times=s.span(5), **TIME
    ),
    "expected survival": lambda s: lexis.expected_survival(s.rates, s.lx, s.span(5), average=True),
    "case-cohort, dose": lambda s: lexis.case_cohort(
        s.lx, "drug_total + offset(x)", subcohort="drawn", cohort_size=500, **TIME
    ).ratios(),
    "quantiles, copies": lambda s: in_years(s, lexis.quantiles(s.lx, by="sex", **TIME, **COPIES)),
}
ANALYSES = ON_PARTITIONS | IN_MEMORY
CASES = [
    *((name, c) for name in ANALYSES for c in ("days", "shuffled", "split and saved", "truncated")),
    *((name, "repeated") for name in ANALYSES if name.endswith("copies")),
    *((name, "partitioned") for name in ON_PARTITIONS),
]


@functools.cache
def usual(name):
    return numbers(ANALYSES[name](USUAL))


@pytest.mark.parametrize(("name", "change"), CASES)
def test_how_the_study_is_written_changes_nothing(name, change):
    assert np.isfinite(usual(name)).all()
    assert_allclose(numbers(ANALYSES[name](Study(change))), usual(name), rtol=SEARCHED)


SMOOTH = "s(drug_total, k=4) + age + x"
EQUALS = {
    "an excess over nothing": (
        lambda s: poisson(s, SMOOTH, s.lx.assign(none=0.0), excess="none", **SAMPLED),
        lambda s: poisson(s, SMOOTH, **SAMPLED),
    ),
    "rates as a column": (
        lambda s: poisson(s, SMOOTH, excess=...),
        lambda s: poisson(s, SMOOTH, s.lx.add_rates(s.rates), excess="expected_rate"),
    ),
    "an offset that a coefficient takes back": (
        lambda s: cox(s, f"x + offset(x / 2) + drug_total + {GAMMA}"),
        lambda s: cox(s, f"x + drug_total + {GAMMA}"),
    ),
    "the unit of sampling weights": (
        lambda s: poisson(s, "s(x)", sampling_weights=100 * s.lx["share"].to_numpy()),
        lambda s: poisson(s, "s(x)", **SAMPLED),
    ),
    "split=": (
        lambda s: poisson(s, SMOOTH, split={"drug_total": 0.5}, at="start", expected=...),
        lambda s: poisson(s, SMOOTH, s.lx.split(drug_total=0.5), at="start", expected=...),
    ),
}


@pytest.mark.parametrize("name", EQUALS)
def test_two_routes_give_one_fit(name):
    one, other = (numbers(ratio(USUAL, route(USUAL))) for route in EQUALS[name])
    assert_allclose(one, other, rtol=SEARCHED)


@pytest.mark.parametrize("term", ["s({}, knots=[0, 0.5, 1, 4])", "{}:x + " + GAMMA])
def test_cox_reads_a_dose_as_a_split_at_the_events_would(term):
    split = USUAL.lx.split(followup="events")
    split = split.assign(so_far=split["drug_total"] + split["drug_dose"] * split["lex_dur"])
    weights = COPIES | {"robust": True} if GAMMA in term else SAMPLED
    accruing = cox(USUAL, term.format("drug_total"), **weights)
    fixed = cox(USUAL, term.format("so_far"), split, **weights)
    assert_allclose(numbers(accruing.ratios()), numbers(fixed.ratios()), rtol=SEARCHED)


def test_stacked_smooths_are_the_separate_fits():
    well, knots = USUAL.lx.query("lex_state == 'Well'"), "knots=[50, 60, 70, 82]"
    formula = f"s(age, {knots}, by=lex_to) + lex_to:drug_total"
    both = poisson(USUAL, formula, well, to_state=["Ill", "Dead"], expected=..., **COPIES)
    one = poisson(USUAL, f"s(age, {knots}) + drug_total", well, expected=..., **COPIES)
    man = USUAL.man(lex_to="Dead")
    assert_allclose(numbers(both.rate(man)), numbers(one.rate(man)), rtol=SEARCHED)


@pytest.mark.parametrize("pieces", [500, 10**6], ids=["in chunks", "at once"])
def test_weights_as_values_follow_the_split_at_reference_rates(pieces, monkeypatch):
    monkeypatch.setattr(population, "_PIECES_AT_ONCE", pieces)
    given = poisson(USUAL, "x", expected=..., sampling_weights=USUAL.lx["share"].to_numpy())
    named = poisson(USUAL, "x", expected=..., **SAMPLED)
    assert_allclose(given.ratios(), named.ratios(), rtol=1e-9)


def test_statsmodels_takes_sampling_weights_without_a_warning():
    fit = poisson(USUAL, "drug + offset(x)", expected=..., **SAMPLED)
    assert_allclose(fit.to_statsmodels().bse, fit.bse, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"excess": ...}], ids=["all causes", "excess"])
def test_years_lost_needs_no_rate_between_the_states_that_a_fit_pools(options):
    uncut = lexis.Lexis(
        USUAL.lx.data[["lex_id", "age", "period", "lex_dur", "lex_next", "sex"]]
        .rename(columns=lambda name: name.removeprefix("lex_"))
        .eval("died = next == 'Dead'"),
        entry={"age": "age", "period": "period"},
        duration="dur",
        exit_state="died",
        id="id",
    )
    plain = poisson(USUAL, "age", uncut, to_state=None, **options)
    man = {"age": 65, "period": 2000, "sex": "M"}
    expected = lexis.years_lost(plain, USUAL.rates, man, until={"age": 68})
    for state in ("Well", "Ill"):
        found = lost(USUAL, poisson(USUAL, "age", **options), lex_state=state)
        assert_allclose(numbers(found), numbers(expected), rtol=1e-6)


def test_years_lost_takes_a_fit_that_pools_the_causes_of_death():
    lung = lexis.datasets.load("lung").eval("one = status - 1").eval("two = one * sex")
    rates, found = lexis.ReferenceRates(pd.DataFrame({"rate": [1e-4]})), []
    for causes, deaths in (("one", None), ("two", [1, 2])):
        lx = lexis.Lexis(lung, exit={"t": "time"}, exit_state=causes)
        fit = lexis.poisson(lx, "t", to_state=deaths)
        found.append(numbers(lexis.years_lost(fit, rates, {"t": 0}, until={"t": 500})))
    assert_allclose(*found, rtol=1e-9)


WARNED = {
    r"s\(followup\) is aliased": lambda s: cox(s, "s(followup) + x"),
    r"re\(centre\) is aliased": lambda s: cox(s, "x + re(centre)", strata="centre"),
    r"re\(family\) is aliased": lambda s: cox(s, "x + re(family)", strata="family"),
}


@pytest.mark.parametrize("message", WARNED)
def test_what_a_fit_cannot_say_is_told(message):
    with pytest.warns(LexisWarning, match=message):
        WARNED[message](USUAL)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("lex_state", {}), ("tfi + I(tfi > 0)", {}), ("age", {"excess": ..., "from_state": "Well"})],
)
def test_years_lost_refuses_a_fit_that_ignores_a_move(formula, options):
    with pytest.raises(LexisError, match="leave for 'Ill', which this fit"):
        lost(USUAL, poisson(USUAL, formula, **options), lex_state="Well")


def test_a_whole_table_of_spells_for_each_partition_loses_nothing():
    people, spells = tables()

    def build(part):
        lx = lexis.Lexis.from_dates(
            part, birth="birth", entry="entry", events={"Dead": "died"}, id="id"
        )
        return lx.add_exposure(spells, "drug", id="id", start="start", stop="stop", scale="period")

    frame = pytest.importorskip("dask.dataframe").from_pandas(people, npartitions=2)
    pd.testing.assert_frame_equal(
        lexis.Partitioned(frame, build).summary(by="drug"), build(people).summary(by="drug")
    )


PARTITIONED = Study("partitioned")
REFUSED = {
    r"re\(lex_id\).*weights=.*cluster=": lambda s: poisson(s, "re(lex_id)", **COPIES),
    "gamma.*each person.*sampling_weights=": lambda s: cox(s, "re(lex_id, 'gamma')", **SAMPLED),
    "gamma frailty.*excess=.*cluster=": lambda s: poisson(s, GAMMA, excess=...),
    "lex_to, excess=.*to_state=": lambda s: poisson(
        s, "lex_to", excess=..., to_state=["Ill", "Dead"]
    ),
    "multiplies.*adds.*Give one": lambda s: poisson(s, "x", excess=..., expected=...),
    "SMR.*without expected=": lambda s: lost(s, poisson(s, "x", expected=...)),
    "excess rate.*no risk.*MultiState": lambda s: adjusted(s, poisson(s, "sex", excess=...)),
    "Only one of the fits has sampling weights": lambda s: lexis.compare(
        cox(s, "x"), cox(s, "x + sex", **SAMPLED)
    ),
    "sampling weights.*follow-up itself": lambda s: lexis.age_period_cohort(
        lexis.tabulate(s.lx, split={"age": 5, "period": 1}, **SAMPLED)
    ),
    "'drug_total', which accrues.*ratio": lambda s: lexis.MultiState([cox(s, "drug_total")]),
    "'drug_total' accrues.*no time scale.*query": lambda s: s.lx.window(drug_total=(0, 1)),
    "'drug_since' accrues.*no time scale": lambda s: cox(s, "x", scale="drug_since"),
    "accruing column 'drug_total'.*at entry": lambda s: lexis.aalen_additive(
        s.lx, "drug_total", **TIME
    ),
    "penalised term, which case_cohort.*ns": lambda s: lexis.case_cohort(
        s.lx, "s(x)", subcohort="drawn", cohort_size=500, **TIME
    ),
    "in memory.*Partitioned": lambda s: lexis.relative_survival(PARTITIONED.lx, s.rates, **TIME),
    "partitions, frequency_weights must be the name": lambda s: poisson(
        PARTITIONED, "x", frequency_weights=s.lx["copies"].to_numpy()
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_pair_that_is_not_offered_is_refused_by_name(message):
    with pytest.raises(LexisError, match=message):
        REFUSED[message](USUAL)
