"""The expected events of each person, summed along the walk or in the reference's cells."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.rates.plan import PartWalk
from tests.penalised.test_frailties import recurrences


@pytest.mark.parametrize("options", [{}, {"split": {"t": 0.7}}, {"sampling_weights": "w"}])
def test_both_ways_agree(options, monkeypatch):
    lx = recurrences(300, 0.5)
    lx = lx.assign(g=lx.data["lex_id"] % 3, w=1 + lx.data["lex_id"] % 2)
    rates = pd.DataFrame({"t": np.arange(80) / 4, "rate": 0.5 + np.arange(80) % 3 / 4})
    quick = lexis.smr(lx, rates, by="g", to_state="Event", **options)
    monkeypatch.setattr(PartWalk, "rate_lookup", lambda *_: None)
    pd.testing.assert_frame_equal(quick, lexis.smr(lx, rates, by="g", to_state="Event", **options))
