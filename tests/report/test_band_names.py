"""A band in a fit's table is named for the time that it holds."""

import pytest

import lexis
from tests.support import register


def levels(fit):
    return [level.replace("\N{EN DASH}", "-") for level in fit.table().index.get_level_values(1)]


@pytest.mark.parametrize(
    ("window", "breaks", "names"),
    [
        ((0, 5), 1, ["0-1", "1-2", "2-3", "3-4", "4-5"]),
        ((1, 5), [0, 2, 4, 6], ["1-2", "2-4", "4-5"]),
        ((1, None), [2, 4], ["1-2", "2-4", "4+"]),
    ],
)
def test_a_window_ends_the_outer_bands(window, breaks, names):
    lx = register().window(followup=window).split(followup=breaks)
    table = lexis.poisson(lx, "band(followup) * sex", to_state="Dead").table()
    variables = table.index.unique("Variable")[:-1].str.replace("\N{EN DASH}", "-")
    assert list(variables) == [f"sex (followup: {name})" for name in names]


def test_a_window_of_dates_is_rounded_in_a_cox_fit_too():
    lx = register().window(period=("2001-07-01", "2010-01-01")).split(period=[2005])
    fit = lexis.cox(lx, "band(period)", scale="age", to_state="Dead")
    assert levels(fit) == ["2001.5-2005", "2005-2010"]
