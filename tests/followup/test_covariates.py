import datetime as dt
import sys

import pandas as pd
import pytest

from lexis import LexisError, LexisWarning
from lexis.core import chunks
from tests.followup.cohorts import days, one, records, register, spells
from tests.scale.test_threads_and_progress import Terminal


def dosed(lx, rows, **options):
    table = pd.DataFrame(rows, columns=["id", "at", "dose"])
    return lx.add_covariates(table, id="id", time="at", **options)


def doses(lx):
    return [(record[0], record[-1]) for record in records(lx, "dose")]


def test_a_value_never_bears_on_an_event_at_its_own_time():
    lx = dosed(one(5, "Dead"), [(1, 8, 4), (1, 0, 1), (1, 5, 3), (1, 2, 2)])
    assert records(lx, "dose") == [(0, 2, "Well", "Well", 1), (2, 5, "Well", "Dead", 2)]


def test_before_the_first_value_and_in_gaps():
    lx = spells([(1, 0, 4, "Well", "Well"), (1, 6, 9, "Well", "Well"), (2, 0, 1, "Well", "Well")])
    added = dosed(lx, [(1, 2, 2**53 + 1), (1, 5, 7), (1, 20, 8)])
    assert doses(added) == [(0, None), (2, 2**53 + 1), (6, 7), (0, None)]
    assert added["dose"].dtype == "Int64"


def test_lag():
    assert doses(dosed(one(), [(1, -1, "a"), (1, 5, "b")], lag=2)) == [
        (0, None),
        (1, "a"),
        (7, "b"),
    ]
    lx = register(1)
    table = lx.data[["id", "entry"]].assign(dose=True)
    lagged = lx.add_covariates(table, id="id", time="entry", scale="period", lag=dt.timedelta(30))
    assert (days(lagged)[0], lagged["dose"].dtype) == (30, "boolean")


def test_missing_and_repeated_measurements():
    rows = [(1, 0, 1), (1, 0, 1), (1, 0, None), (1, 3, None)]
    assert doses(dosed(one(), rows)) == [(0, 1), (3, None)]
    assert doses(dosed(one(), rows, skip_missing=True)) == [(0, 1), (3, 1)]
    with pytest.raises(LexisError, match="'dose' has different values.*id 1"):
        dosed(one(), [(1, 0.3, 1), (1, 0.1 + 0.2, 2)])


def test_bad_input_is_named():
    with pytest.warns(LexisWarning, match="matches nobody.*id 2"):
        assert doses(dosed(one(), [(2, 0, 1)])) == [(0, None)]
    with pytest.raises(LexisError, match="already has the column 'dose'"):
        dosed(dosed(one(), [(1, 1, 1)]), [(1, 0, 1)])
    with pytest.raises(LexisError, match="lag.*positive"):
        dosed(one(), [(1, 0, 1)], lag=-1)
    with pytest.raises(LexisError, match="no column 'dos'"):
        dosed(one(), [(1, 0, 1)], columns="dos")


def test_progress_is_shown(monkeypatch):
    monkeypatch.setattr(chunks, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    one().add_covariates(pd.DataFrame({"id": [1], "at": [3], "x": [1]}), id="id", time="at")
    assert "Adding covariates: 100%" in sys.stderr.getvalue()
