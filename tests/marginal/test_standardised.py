"""Means over a cohort. Their errors after censoring weights are in test_influence.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import LexisError
from lexis.predict.standardised import standardiser_of
from tests.marginal.cohorts import competing, designed, entering_late, follow
from tests.nonparametric import studies

COHORT = designed(competing(np.random.default_rng(41), 150))
LX = follow(COHORT)
SHARES = COHORT["w"].to_numpy() / COHORT["w"].sum()
SCENARIOS = [LX.data.assign(a=a) for a in (0, 1)]
FINE_GRAY = lexis.fine_gray(LX, "a + b", to_state="Ill", censoring="k")
PSEUDO = lexis.pseudo_regression(LX, "a * C(t) + b", [0.5, 1], state="Ill", link="logit")


def of(fit, times=1, measure=None, states=None, scenarios=SCENARIOS):
    return standardiser_of(fit).standardise(scenarios, SHARES, times, measure, states)


def test_the_variables_are_those_that_predictions_use():
    assert standardiser_of(FINE_GRAY).variables == standardiser_of(PSEUDO).variables == {"a", "b"}
    assert standardiser_of(lexis.fine_gray(LX, "a", to_state="Ill", strata="s")).variables == {
        "a",
        "s",
    }


def test_a_pseudo_value_fit_by_the_delta_method():
    def risks(beta, a, late):
        c = dict(zip(PSEUDO.params.index, beta, strict=True))
        eta = c[f"C(t)[{0.5 + late / 2}]"] + a * c["a"] + c["b"] * COHORT["b"].to_numpy()
        return 1 / (1 + np.exp(-eta - late * a * c["a:C(t)[T.1.0]"]))

    found, beta = of(PSEUDO, [1, 0.5]), PSEUDO.params.to_numpy()
    assert found.is_probability
    assert found.outputs["time"].tolist() == [1, 0.5]
    for k, late in enumerate([1, 0]):
        moved = beta + 1e-30j * np.eye(len(beta))
        slopes = 1e30 * np.imag([[risks(b, a, late) @ SHARES for b in moved] for a in (0, 1)])
        assert_allclose(found.persons[:, k], [risks(beta, a, late) for a in (0, 1)])
        assert_allclose(found.covariance[k], slopes @ PSEUDO.cov_params() @ slopes.T)
    even = standardiser_of(PSEUDO).standardise(
        SCENARIOS[:1], np.full(150, 1 / 150), [0.5, 1], None, None
    )
    mean = PSEUDO.predict(SCENARIOS[0], average=True)
    assert_allclose(mean["estimate"], even.persons[0].mean(axis=1))
    assert_allclose(mean["se"] ** 2, even.covariance.ravel())


@pytest.mark.parametrize("curve", [FINE_GRAY.cumulative_incidence, PSEUDO.predict])
def test_the_average_of_one_row_is_its_prediction(curve):
    one, mean = (curve({"a": 1, "b": 0.3}, average=average) for average in (False, True))
    assert list(mean) == ["time", "estimate", "se", "lower", "upper"]
    assert_allclose(mean, one[list(mean)], rtol=1e-9)
    with pytest.raises(LexisError, match="several rows"):
        curve(LX.split(t=1).data.drop(columns="t"), average=True)
    with pytest.raises(LexisError, match="average must be True or False"):
        curve(COHORT, average="s")


def test_without_competing_events_the_time_free_is_the_area_under_survival():
    fit = lexis.fine_gray(LX, "a + b", to_state=["Ill", "Dead"])
    curve = fit.cumulative_incidence(SCENARIOS[1][:1]).query("time < 1")
    area = np.diff(curve["time"], append=1) @ (1 - curve["estimate"])
    found = of(fit, [0, 1], "length_of_stay")
    assert_allclose(found.persons[1, :, 0], [0, area], rtol=1e-10)


def test_with_late_entry_everybody_starts_at_the_origin():
    lx = follow(entering_late(np.random.default_rng(42), COHORT))
    fit, size = lexis.fine_gray(lx, "a + b", to_state="Ill"), len(lx.data)
    found = standardiser_of(fit).standardise([lx.data], np.full(size, 1 / size), 1, None, None)
    assert_allclose(
        found.persons[0, 0], fit.cumulative_incidence(lx.data[["a", "b"]], 1)["estimate"]
    )


REFUSED = {
    "when competing events happen": lambda: of(FINE_GRAY, measure="length_of_stay"),
    "measure must be": lambda: of(FINE_GRAY, measure="rmst"),
    "is of 'Ill' alone": lambda: of(FINE_GRAY, states="Dead"),
    "says nothing of states": lambda: of(PSEUDO, states="Dead"),
    "says nothing of 0.7": lambda: of(PSEUDO, 0.7),
    "gives no measure": lambda: of(PSEUDO, measure="length_of_stay"),
    "cohort has t = 0.5": lambda: of(FINE_GRAY, scenarios=[LX.data.assign(t=0.5)]),
    "gives a mean count": lambda: of(
        lexis.ghosh_lin(studies.follow("bladder1"), "1", to_state="Recurrence"), 1, "length_of_stay"
    ),
    "People go on from 'Ill'": lambda: of(
        lexis.fine_gray(studies.follow("mgus2"), "1", to_state="Ill"), 1, "length_of_stay", "Ill"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(LexisError, match=message):
        REFUSED[message]()
