"""Marginal models cannot follow a column that accrues."""

import pytest

import lexis
from tests.exposure_histories import exposed, histories


def test_an_accruing_column_is_refused_by_name():
    people, rows = histories()
    lx = exposed(people.assign(entry=0), rows)
    for work in (
        lambda: lexis.aalen_additive(lx, "x_total"),
        lambda: lexis.fine_gray(lx, "x_total", to_state=True),
        lambda: lexis.pseudo_regression(lx, "x_total", state=True, times=[50]),
        lambda: lexis.pseudo_residuals(lexis.cox(lx, "x_total"), lx, [50]),
    ):
        with pytest.raises(lexis.LexisError, match="accru.*'x_total'|'x_total'.*accru"):
            work()
