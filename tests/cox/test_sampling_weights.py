"""With sandwich errors, weights have no unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis


@pytest.mark.parametrize("weight", [1, 10, 0.3, 1e9])
@pytest.mark.parametrize("cluster", ["lex_id", "home"])
def test_efron_is_that_of_coxph(weight, cluster):
    people = pd.DataFrame({"end": range(1, 7), "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]})
    lx = lexis.Lexis(people.assign(home=range(6)), exit={"t": "end"}, exit_state="dead")
    fit = lexis.cox(
        lx, "x", ties="efron", sampling_weights=weight, cluster=cluster, small_sample=False
    )
    assert_allclose([fit.params["x"], fit.bse["x"]], [1.0730678, 1.0516938], rtol=1e-7)


@pytest.fixture(scope="module")
def lx():
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"end": rng.integers(1, 20, 150), "x": rng.normal(size=150)})
    people = people.assign(dead=rng.integers(0, 2, 150), w=rng.choice([1, 5], 150))
    return lexis.Lexis(people, exit={"t": "end"}, exit_state="dead").split(t=5)


@pytest.mark.parametrize("model", [lexis.poisson, lexis.cox])
def test_whole_sampling_weights_give_the_errors_of_any_others(lx, model):
    whole = model(lx, "x", sampling_weights="w")
    other = model(lx, "x", sampling_weights=lx.data["w"].to_numpy() * 1.00002)
    assert_allclose(whole.bse, other.bse, rtol=1e-9)
    assert_allclose(*(f.survival({"x": 1}, [5, 12])["se"] for f in (whole, other)), rtol=1e-9)
    assert "sampling weights" in whole.summary()
    assert "frequencies" in model(lx, "x", frequency_weights="w").summary()
    test = lexis.compare(model(lx, "1", sampling_weights="w"), whole)
    assert_allclose(test.pvalue, whole.pvalues["x"])
    with pytest.raises(lexis.LexisError, match=r"whole numbers.*1\.001.*sampling_weights"):
        model(lx, "x", frequency_weights=np.where(lx["lex_id"] == 3, 1.001, 1))
    with pytest.raises(lexis.LexisError, match="not both"):
        model(lx, "x", frequency_weights="w", sampling_weights="w")
    with pytest.raises(lexis.LexisError, match="sampling_weights column 'x'"):
        model(lx, "x", sampling_weights="x")


def test_the_rows_of_a_table_are_the_sampled_units():
    table = pd.DataFrame({"d": [3, 0, 4, 9], "y": [10.0, 5, 20, 12], "w": [5, 1, 2, 5]})
    fit = lexis.poisson(
        table, "1", events="d", exposure="y", sampling_weights="w", small_sample=False
    )
    events = table.w @ table.d
    scores = table.w * (table.d - table.y * events / (table.w @ table.y))
    assert_allclose(fit.bse, np.sqrt(scores @ scores) / events)
