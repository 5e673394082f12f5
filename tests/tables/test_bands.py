"""The one reader of a table's bands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lexis import LexisError
from lexis.rates.bands import Bands

INF, NAN = np.inf, np.nan


def read(left, ends=None):
    table = pd.DataFrame({"age": left} | ({} if ends is None else {"age_end": ends}))
    return Bands.read(table, "age")


@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]", "arrow"])
@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["0-", "5-", "10-"], [0, 5, 10, INF]),
        (["Y_LT5", "Y5-9", "Y_GE10"], [0, 5, 10, INF]),
        (["Y_LT1", "Y1", "Y2", "Y_GE3"], [0, 1, 2, 3, INF]),
        (["Aged under 5", "Aged 5 to 9", "Aged 10 and over"], [0, 5, 10, INF]),
        (["Aged 4 years and under", "Age 5-9"], [0, 5, 10]),
        (["0-4", "5-14", ">14"], [0, 5, 15, INF]),
        (["<=14", ">14"], [0, 15, INF]),
        (["<14", ">14"], [0, 14, INF]),
        (["0-5", "5-15", ">15"], [0, 5, 15, INF]),
        (["75", "80", "85+"], [75, 80, 85, INF]),
        (["75-79", "80-84", "85"], [75, 80, 85, NAN]),
    ],
)
def test_labels_give_both_edges(labels, edges, dtype):
    if dtype == "arrow":
        dtype = pd.ArrowDtype(pytest.importorskip("pyarrow").string())
    bands = read(pd.Series(labels[::-1], dtype=dtype))
    assert_allclose([bands.left[::-1], bands.right[::-1]], [edges[:-1], edges[1:]])


def test_left_edges_end_at_the_next_and_the_last_is_unknown():
    bands = read([60, 40, NAN, 50, 40])
    assert_allclose(bands.right, [NAN, 50, NAN, 60, 50])
    assert bands.lacks_end.tolist() == [True, False, False, False, False]
    assert bands.with_last_end(INF).edges.tolist() == [40, 50, 60, INF]
    bands.refuse_cuts(np.array([50.0, 60]), "split=", "Choose others")
    with pytest.raises(LexisError, match=r"last band of 'age', from 60.*'age_end'"):
        bands.refuse_cuts(np.array([50.0, 90]), "split=", "Choose others")


def test_labels_must_hold_the_ends_of_the_rows_that_they_were_made_of():
    left = np.array([45, 50, 55])
    assert read(pd.cut(left, [40, 50, 60], right=False), left + 5).right.tolist() == [50, 60, 60]
    with pytest.raises(LexisError, match=r"beyond the labels in 'age' \(row 1\)"):
        read(pd.cut(left, [40, 50, 60]), left + 5)


def test_dates_are_edges():
    days = pd.to_datetime(["2001-01-01", "2002-01-01", "2002-07-01"])
    bands = read(days[:2], days[1:])
    assert bands.dated
    assert_allclose(bands.edges, [2001, 2002, 1970 + 11_869.125 / 365.25], rtol=1e-14)


@pytest.mark.parametrize(
    ("left", "ends", "right"),
    [
        ([-INF, 40, 60], [40, 45, INF], [40, 45, INF]),
        ([40, 60], [45, 65], [45, 65]),
        ([80, 85, 85], [85, 90, 95], [85, 95, 95]),
        ([40, 45, 50], np.array([45, 50, 60]) * 365.25, [45, 50, 60]),
    ],
)
def test_ends_come_from_their_column(left, ends, right):
    assert_allclose(read(left, ends).right, right)


@pytest.mark.parametrize(
    "left", [[42.5, 47.5, 52.5], [-20, -15, -10], [4, 4.5, 5], [400, 450, 500], [41, 46, 51]]
)
def test_ends_that_were_left_behind_are_refused(left):
    with pytest.raises(LexisError, match="'age_end' do not fit"):
        read(left, [45, 50, 55])
