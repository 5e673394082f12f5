"""What Cox's model refuses, and what it warns of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lexis
from lexis import LexisError, LexisWarning
from tests.cox import cohorts
from tests.support import follow, random_cohort


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("age + strata(sex)", {}, "Give the column as strata="),
        ("age + cluster(inst)", {}, "Give the column as cluster="),
        ("age + tt(age)", {}, r"such as x:log\(tfe\)"),
        ("age", {"ties": "exact"}, "ties must be one of"),
        ("age", {"at": "exact"}, "at must be one of"),
        ("age", {"scale": "age"}, "no time scale 'age'"),
        ("age", {"to_state": "dead"}, "Did you mean 'Dead'"),
        ("age", {"strata": "Sex"}, r"given as strata\). Did you mean 'sex'"),
        ("age", {"strata": "tfe"}, "runs during a record"),
        ("age", {"strata": "lex_next"}, "conditions on the future"),
        ("age", {"strata": np.ones(228)}, "names of columns"),
        ("age", {"cluster": "inst"}, r"missing in 1 record \(id 156\)"),
        ("age", {"frequency_weights": -1}, "negative"),
        ("age", {"frequency_weights": 1e6, "ties": "efron"}, "Use ties='breslow'"),
        ("log(age - 39)", {}, "missing or infinite.*ids 182, 225"),
        ("log(age - 39):band(tfe, [99])", {}, "missing or infinite.*ids 182, 225"),
        ("log(age - 39):log(tfe)", {}, "missing or infinite.*ids 182, 225"),
        ("age:log(tfe)", {"at": "start"}, "log.tfe. is missing or infinite"),
        ("age + time", {}, "'time'.*infinit"),
    ],
)
def test_refusals(lung, formula, options, message):
    with pytest.raises(LexisError, match=message):
        lexis.cox(lung, formula, **options)


def test_no_events_no_lexis_and_no_primary_scale(lung):
    with pytest.raises(LexisError, match="no events"):
        lexis.cox(lung[lung["lex_next"] == "Alive"], "age")
    with pytest.raises(LexisError, match="needs a Lexis object"):
        lexis.cox(lung.data, "age")
    with pytest.raises(LexisError, match="Name one with scale="):
        lexis.cox(cohorts.with_age(cohorts.drawn()), "x")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.survival({"age": 60}, [1]), "needs 'sex', which start lacks"),
        (lambda fit: fit.survival({"age": 60, "sex": 3}, [1]), "sex = 3 was not in the fitted"),
        (lambda fit: fit.survival({"sex": 1}, [1]), "needs 'age'"),
        (lambda fit: fit.survival({"age": 60, "sex": 1}, [-1]), "cannot be negative"),
        (lambda fit: fit.survival({"age": 60, "sex": 1}, method="km"), "method must be"),
        (lambda fit: fit.residuals("pearson"), "kind must be"),
        (lambda fit: fit.check_ph("sqrt"), "transform must be"),
        (lambda fit: fit.check_ph(lambda t: np.log(t - 5)), "finite number at each event time"),
        (lambda fit: fit.check_ph(np.ones_like), "same at all events"),
        (lambda fit: fit.loglik([1, 2]), "one finite number for each of: 'age'"),
        (lambda fit: fit.loglik([1e4]), "overflow"),
    ],
)
def test_refusals_of_a_fit(lung, ask, message):
    with pytest.raises(LexisError, match=message):
        ask(lexis.cox(lung, "age", strata="sex"))


def test_likelihoods_that_do_not_compare(lung):
    for options, message in [
        ({"strata": "sex"}, "strata"),
        ({"ties": "breslow"}, "methods for ties"),
    ]:
        with pytest.raises(LexisError, match=f"different {message}"):
            lexis.compare(lexis.cox(lung, "1"), lexis.cox(lung, "age", **options))


def test_records_left_out_are_counted_and_keep_their_place(lung):
    with pytest.warns(LexisWarning, match="Left out of the fit: 1 person, 1 event.*'inst'.*id 156"):
        fit = lexis.cox(lung, "age", strata="inst")
    assert_array_equal(fit.residuals("score")["age"].isna(), lung["inst"].isna())


def test_an_infinite_coefficient_is_named_and_spares_the_others():
    frame = random_cohort(0)
    frame.loc[frame["g"] == "c", "event"] = 0
    with pytest.warns(LexisWarning, match=r"g\[T.c\]' is infinite"):
        fit = lexis.cox(follow(frame), "g + x")
    rest = lexis.cox(follow(frame[frame["g"] != "c"]), "g + x")
    assert fit.params["g[T.c]"] == -np.inf and np.isnan(fit.tests().loc["wald", "statistic"])
    assert_allclose(fit.ratios(["g[T.b]", "x"]), rest.ratios(), rtol=1e-6)
    curves = fit.survival({"g": ["b", "c"], "x": 0, "t": 0}, [1])[["estimate", "se"]]
    expected = rest.survival({"g": "b", "x": 0, "t": 0}, [1])[["estimate", "se"]]
    assert_allclose(curves, [expected.iloc[0], [1, np.nan]], rtol=1e-6)


def test_what_the_baseline_explains_is_aliased(lung):
    with pytest.warns(LexisWarning, match="'sex', 'tfe' is aliased"):
        fit = lexis.cox(lung, "age + sex + tfe", strata="sex")
    plain, start = lexis.cox(lung, "age", strata="sex"), {"age": 60, "sex": 2}
    assert_allclose(fit.ratios("age"), plain.ratios())
    assert_allclose(fit.survival(start), plain.survival(start))
    assert_allclose(fit.tests(), plain.tests())
    assert_allclose(fit.check_ph().loc["global"], plain.check_ph().loc["global"])


def test_a_band_that_no_risk_set_reached(lung):
    fit = lexis.cox(lung, "sex:band(tfe, [200, 1000])")
    with pytest.raises(LexisError, match="No risk set reached the band from 1000"):
        fit.ratio({"sex": 2, "tfe": 1001}, {"sex": 1, "tfe": 1001})


def test_no_ratio_spans_two_baselines(lung):
    fit = lexis.cox(lung, "age + age:log(tfe)", strata="sex")
    here = {"age": 70, "sex": 1, "tfe": 100}
    for name, values in [("sex", [1, 2]), ("tfe", 500)]:
        with pytest.raises(LexisError, match=f"differ in '{name}'.*part of the baseline"):
            fit.ratio(here | {name: values}, here)
    ratio = fit.ratio(here | {"age": [71, 70]}, here | {"tfe": 100.0})["estimate"]
    assert_allclose(ratio, [np.exp(fit.params @ [1, np.log(100)]), 1])
    matched = lexis.clogit(cohorts.drawn(), "x", case="event", strata="g")
    with pytest.raises(LexisError, match="differ in 'g'"):
        matched.ratio({"x": 1, "g": 1}, {"x": 1, "g": 2})
