"""With sandwich errors, weights have no unit."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis


@pytest.mark.parametrize("weight", [1, 10, 0.3, 1e9])
@pytest.mark.parametrize("cluster", ["lex_id", "home"])
def test_efron_is_that_of_coxph(weight, cluster):
    people = pd.DataFrame({"end": range(1, 7), "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]})
    lx = lexis.Lexis(people.assign(home=range(6)), exit={"t": "end"}, exit_state="dead")
    fit = lexis.cox(lx, "x", ties="efron", weights=weight, cluster=cluster)
    assert_allclose([fit.params["x"], fit.bse["x"]], [1.0730678, 1.0516938], rtol=1e-7)
