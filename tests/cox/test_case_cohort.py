"""Case-cohort fits, against survival::cch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.cox.cohorts import designed
from tests.support import follow, r_answers


def fit_to(lx, formula="x + z", subcohort="sub", cohort_size=300):
    return lexis.case_cohort(lx, formula, subcohort=subcohort, cohort_size=cohort_size)


def sampled():
    return designed().query("sub == 1 or event == 1")


def assert_as_in_r(fit, name):
    answer = r_answers("designs")["case_cohort"][name]
    assert_allclose(fit.params, answer["coef"], rtol=1e-7)
    assert_allclose(fit.cov_params(), answer["covariance"], rtol=1e-7)


def test_ties_late_entry_and_split_records():
    assert_as_in_r(fit_to(follow(sampled())), "late")
    assert_as_in_r(fit_to(follow(sampled()).split(t=2.5)), "late")
    from_entry = sampled().eval("t1 = t1 - t0").assign(t0=0)
    assert_as_in_r(fit_to(follow(from_entry), cohort_size=5000), "larger")


def test_the_rest_of_the_cohort_needs_no_covariates():
    people = designed()
    people["x"] = people["x"].where(people.eval("sub == 1 or event == 1"))
    fit = fit_to(follow(people))
    assert_as_in_r(fit, "late")
    assert f"subcohort of {people['sub'].sum()}, from a cohort of 300" in fit.summary()
    people.loc[people["sub"].idxmax(), "x"] = np.nan
    with pytest.warns(lexis.LexisWarning, match="Left out of the fit: 1 person"):
        fit_to(follow(people))


def test_a_subcohort_of_everybody_gives_the_cox_fit():
    lx, formula = follow(designed()), "x + z + x:log(t) + offset(o)"
    fit, whole = fit_to(lx, formula, subcohort=True), lexis.cox(lx, formula, ties="efron")
    assert_allclose(fit.ratios(), whole.ratios())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohort_size": 50}, "larger than its cohort of 50"),
        ({"cohort_size": 299}, "more than the cohort"),
        ({"cohort_size": 300.5}, "whole number"),
        ({"cohort_size": None}, "positive number"),
        ({"subcohort": "g"}, "must be 1 for its members"),
        ({"subcohort": "gaps"}, "'gaps' is missing for ids"),
        ({"subcohort": "later"}, r"changes within a person \(ids"),
        ({"subcohort": False}, "too few"),
        ({"subcohort": "drawn"}, "drawn"),
        ({"formula": "s(x)"}, "penalised"),
        ({"formula": "x + sub"}, "cannot be in the formula"),
    ],
)
def test_bad_input(options, message):
    lx = follow(designed()).split(t=5)
    lx = lx.assign(gaps=lx.data["sub"].replace(0, np.nan), later=lx.data["t"] >= 5)
    with pytest.raises(lexis.LexisError, match=message):
        fit_to(lx, **options)


def test_the_size_of_the_sample_is_not_that_of_the_cohort():
    with pytest.warns(lexis.LexisWarning, match="nobody is weighted up"):
        fit_to(follow(sampled()), cohort_size=len(sampled()))


def test_curves_and_likelihoods_are_refused():
    fit = fit_to(follow(sampled()))
    assert not any(hasattr(fit, curve) for curve in ("survival", "cumulative", "baseline"))
    with pytest.raises(lexis.LexisError, match="likelihood"):
        lexis.compare(fit, fit)
    with pytest.raises(lexis.LexisError, match="CaseCohortFit"):
        lexis.MultiState([fit])
