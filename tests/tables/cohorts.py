"""Cohorts that the tests of tables share."""

import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import lexis
from lexis.followup.lexis import follow_up_of
from tests.support import reference_data


def sire():
    people = reference_data("sire").query("ex_date > dg_date")
    # popEpi's calendar years are those of decimal years, not of the calendar's days.
    dates = ["bi_date", "dg_date", "ex_date"]
    people = people.assign(**{name: lexis.to_years(people[name]) for name in dates})
    return lexis.Lexis(
        people.assign(dead=people["status"] > 0),
        entry={"age": "dg_date - bi_date", "period": "dg_date", "fot": 0},
        exit={"period": "ex_date"},
        exit_state="dead",
        unit="years",
    )


def us_rates():
    return lexis.datasets.load("us_mortality").rename(columns={"year": "period"})


@dataclass
class InParts:
    """A cohort whose parts know only their own categories, and get their work by pickle."""

    layout: object
    columns: list
    transition_counts: object
    parts: list

    @classmethod
    def of(cls, lx, column):
        whole = follow_up_of(lx)
        codes = pd.factorize(whole.frame[column], use_na_sentinel=False)[0]
        parts = [whole.subset(codes == code) for code in (-1, *np.unique(codes))]
        parts = [
            part.with_frame(
                part.frame.assign(**{column: part.frame[column].cat.remove_unused_categories()})
            )
            for part in parts
        ]
        return cls(whole.layout, whole.columns, whole.transition_counts, parts)

    def map_parts(self, work):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return [pickle.loads(pickle.dumps(work))(part) for part in self.parts]
