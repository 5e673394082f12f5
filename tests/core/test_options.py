"""The Literal types of options, against the tables that serve them."""

from typing import get_args

import pytest

from lexis.core import options
from lexis.core.times import DAYS_PER_UNIT
from lexis.datasets.synthetic import _TRUTH
from lexis.models.cox.proportionality import _TRANSFORMS
from lexis.models.marginal.gee import LINKS
from lexis.rates.relative_survival import ICSS
from lexis.rates.standardize import STANDARDS


@pytest.mark.parametrize(
    ("option", "table"),
    [
        (options.Unit, DAYS_PER_UNIT),
        (options.RegisterRate, _TRUTH),
        (options.LinkName, LINKS),
        (get_args(options.TimeTransform)[0], _TRANSFORMS),
        (options.Standard, STANDARDS),
        (options.AgeStandard, ICSS),
    ],
)
def test_a_type_names_what_is_offered(option, table):
    assert set(get_args(option)) == set(table)
