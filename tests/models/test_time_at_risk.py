"""Averages are over persons, and the time before a clock begins is no loss."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError

# Rates of 0.02 and 0.5: those with the lower rate live longer, and so have more records.
PEOPLE = pd.DataFrame({"frail": [0] * 50 + [1] * 50, "age": 60.0, "dead": True})
PEOPLE["exit"] = np.where(PEOPLE["frail"], 2.0, 50.0)
LX = lexis.Lexis(PEOPLE, entry={"t": 0, "age": "age"}, exit={"t": "exit"}, exit_state="dead")
RATES = lexis.ReferenceRates(pd.DataFrame({"age": [0, 100, 200], "rate": 0.01}))
FIT = lexis.poisson(LX, "frail")
AVERAGES = {
    "survival": lambda rows: FIT.survival(rows, 1, average=True),
    "cumulative": lambda rows: FIT.cumulative(rows, 1, average=True),
    "occupancy": lambda rows: lexis.MultiState([FIT]).occupancy(rows, 1, average=True),
    "stay": lambda rows: lexis.MultiState([FIT]).length_of_stay(rows, 1, average=True),
    "expected": lambda rows: lexis.expected_survival(RATES, rows, 1, average=True, scales="age"),
    "g_formula": lambda rows: lexis.g_formula(FIT, rows, {"frail": [0, 1]}, 1),
    "years lost": lambda rows: lexis.years_lost(FIT, RATES, rows, until={"age": 110}, average=True),
}


@pytest.mark.parametrize("average", AVERAGES.values(), ids=list(AVERAGES))
def test_an_average_over_split_records_is_refused(average):
    with pytest.raises(LexisError, match=r"several rows for some persons \(ids 1, 2.*first record"):
        average(LX.split(t=5).data)


def test_the_first_records_give_the_cohorts_average():
    rows = LX.split(t=5).data.drop_duplicates("lex_id")
    found = AVERAGES["survival"](rows)["estimate"].item()
    assert found == pytest.approx(np.exp([-0.02, -0.5]).mean())


def test_cox_on_time_since_illness_counts_the_time_before_in_its_summary():
    people = lexis.datasets.register(400, seed=1)
    lx = lexis.Lexis.from_dates(
        people,
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        entry_state="Well",
    ).cut("illness", "Ill", scale="period", new_scale="tfi")
    lx = lx.assign(onset=lx["age"] - lx["tfi"])
    fit = lexis.cox(lx, "onset", scale="tfi")
    chosen = lexis.cox(lx, "onset", scale="tfi", from_state="Ill")
    pd.testing.assert_frame_equal(fit.ratios(), chosen.ratios())
    well = lx.data.query("lex_state == 'Well'")
    deaths = (well["lex_next"] == "Dead").sum()
    [line] = (line for line in str(fit.summary()).splitlines() if line.startswith("Left out"))
    assert f"{len(well)} persons, {deaths} events" in line
    assert line.endswith("before 'tfi' begins")
    assert "Left out" not in str(chosen.summary())
    assert "before 'tfi' begins" in str(lexis.aalen_additive(lx, "1", scale="tfi").summary())
    assert len(lexis.reproduce_cox(lx, "onset", scale="tfi")) == 3
    with pytest.warns(lexis.LexisWarning, match="for missing 'onset'") as told:
        lexis.cox(lx.assign(onset=lx["onset"].where(lx["lex_id"] > 99)), "onset", scale="tfi")
    assert "tfi" not in str(told[0].message)
