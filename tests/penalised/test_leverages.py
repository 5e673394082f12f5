"""The one-pass gradient of trace(V H), against differences of the information itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.fitting.penalised.smoother import Smoother
from lexis.models.cox import panels, solve
from lexis.models.poisson import regions
from tests.support import follow, random_cohort


class Checked(Exception):
    pass


@pytest.fixture
def check(monkeypatch):
    """Runs a fit as far as its first use of the formula, and checks it there."""

    def slope(self, evaluate, beta, point, probe):
        found, free = original(self, evaluate, beta, point, probe), np.ix_(self._free, self._free)
        assert callable(probe)
        root = np.linalg.cholesky(point.covariance)
        for direction in np.random.default_rng(1).normal(size=(2, len(found))) @ root.T:
            traces = []
            for at in beta + np.outer([-1e-3, 1e-3], self._full(direction)):
                for nudge in (1 + 1e-15, 1):  # the second pass starts from the best baseline
                    information = evaluate(at * nudge).information[free]
                traces.append((point.covariance * information).sum())
            assert found @ direction == pytest.approx(np.diff(traces)[0] / 2e-3, rel=2e-5)
        raise Checked

    def run(model, *arguments, **options):
        with pytest.raises(Checked):
            model(*arguments, **options)

    original = Smoother._log_det_slope
    monkeypatch.setattr(Smoother, "_log_det_slope", slope)
    return run


def cohort(n, levels=3):
    people, place = random_cohort(1, n), np.arange(n)
    return follow(people.assign(unit=pd.Categorical(place % levels), w=1 + place % 4))


@pytest.mark.parametrize(
    ("n", "levels", "formula", "options"),
    [
        (200, 3, "s(t, k=4) + s(x, k=4) + z", {"sampling_weights": "w"}),
        (200, 3, "0 + g + s(x, k=4) + offset(0.1 * z)", {}),
        (1200, 3, "s(t, by=unit, k=4) + s(x, k=4) + z", {"frequency_weights": "w"}),
        (1200, 3, "band(t, [0, 1, 2]):g + te(t, x, k=3)", {}),
        (1500, 35, "s(t, by=unit, k=3) + x", {}),
        (900, 35, "s(x, k=4) + unit + band(t, [0, 1])", {}),
    ],
)
def test_poisson(check, n, levels, formula, options):
    check(lexis.poisson, cohort(n, levels), formula, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("s(x, by=g, k=4) + z", {"ties": "breslow", "sampling_weights": "w"}),
        ("s(x, by=g, k=4) + z", {}),
        ("s(x, k=4) + re(unit)", {"frequency_weights": "w", "strata": "g"}),
        ("s(t, by=x, k=4) + z", {}),
    ],
)
def test_cox(check, formula, options):
    check(lexis.cox, cohort(200), formula, **options)


def test_cox_with_panels(check, monkeypatch):
    monkeypatch.setattr(panels, "MANY_PAIRS", 0)
    people = random_cohort(1, 900)
    people["t1"] += np.random.default_rng(1).integers(0, 20, 900) / 200
    tables, formula = [], solve.trace_gradient
    monkeypatch.setattr(solve, "trace_gradient", lambda *a: tables.append(a[0]) or formula(*a))
    check(lexis.cox, follow(people), "s(t, by=x, k=4) + s(x, k=4)")
    assert tables[0].has_panels


def test_sparse_regions_give_the_same_fit(monkeypatch):
    lx, fits = cohort(1500, 14), []
    for columns in (0, np.inf):
        monkeypatch.setattr(regions, "_MANY_COLUMNS", columns)
        fits.append(lexis.poisson(lx, "s(t, by=unit, k=4, smoothing=1) + x"))
    assert_allclose(fits[0].params, fits[1].params, atol=1e-9)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-9)
