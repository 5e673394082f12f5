"""Many exposure values and times are served in parts, and requests that are too large refused."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.core import chunks, memory
from lexis.predict import averages
from lexis.predict.multistate import competing
from tests.adjusted.test_competing import BOTH, cohort, fits

LX = cohort()
COX, CAUSES = lexis.cox(LX, "a + x", scale="t"), lexis.MultiState(fits(LX))
RATES = pd.DataFrame({"rate": [0.02]})
HUGE, MANY = range(10**10), np.linspace(0, 5, 10**5)

REQUESTS = {
    "5,000 values.*limit is 1,000": lambda: lexis.g_formula(COX, LX, {"x": MANY[:5000]}, 2),
    "10,000,000,000 values of 'b'": lambda: lexis.grid(b=HUGE),
    "values of 'c'": lambda: lexis.grid(c=range(10**30)),
    "values of 'x'": lambda: COX.survival({"x": HUGE, "a": 0}, 1),
    "values of times": lambda: lexis.g_formula(COX, LX, BOTH, HUGE),
    "values of a range": lambda: COX.effect("x", HUGE),
    "grid of 10,000,000,000 rows": lambda: COX.effect("x", MANY, a=MANY),
    "at 100,000 times": lambda: lexis.g_formula(CAUSES, LX, BOTH, MANY),
    "100,000 positions": lambda: CAUSES.occupancy(LX.data, until={"age": 30 + MANY}),
    "would take too long": lambda: lexis.expected_survival(
        RATES, {"x": MANY}, 1e6 * MANY, average=True
    ),
}


@pytest.mark.parametrize("message", REQUESTS)
def test_too_large_a_request_is_refused(message, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e8)
    monkeypatch.setattr(memory, "memory_left", lambda: 1e8)
    with pytest.raises(lexis.LexisError, match=message):
        REQUESTS[message]()


def test_each_value_is_compared_with_the_first_as_if_alone(monkeypatch):
    fit, values, reports = lexis.cox(LX, "a + x", scale="t", cluster="w"), MANY[:14] * 1000, []
    monkeypatch.setattr(chunks.sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(chunks._Bar, "report", lambda _, *done: reports.append(done))
    found = lexis.g_formula(fit, LX, {"x": values}, [1, 3])
    assert reports == [(1, 3), (2, 3), (3, 3)]
    for k in (1, 7, 13):
        rows = found[found["x"].isin(values[[0, k]])].reset_index(drop=True)
        alone = lexis.g_formula(fit, LX, {"x": values[[0, k]]}, [1, 3])
        pd.testing.assert_frame_equal(rows, alone, rtol=1e-7)


def test_competing_risks_in_parts_of_the_times(monkeypatch):
    expected = lexis.g_formula(CAUSES, LX, BOTH, [3, 0, 1])
    monkeypatch.setattr(competing, "_NUMBERS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(lexis.g_formula(CAUSES, LX, BOTH, [3, 0, 1]), expected, rtol=1e-7)


@pytest.mark.parametrize("measure", [None, "length_of_stay"])
def test_both_orders_of_adding_up_a_gradient(measure, monkeypatch):
    fit = lexis.poisson(LX, "a + x + age + band(t, [0, 2, 9])")
    asked = fit, LX.data[:30], BOTH, np.arange(8)
    found = lexis.g_formula(*asked, measure=measure)
    monkeypatch.setattr(averages, "_FEW_PARTS", 0)
    pd.testing.assert_frame_equal(found, lexis.g_formula(*asked, measure=measure), rtol=1e-9)
