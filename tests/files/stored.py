"""The follow-up in the stored files data/version1_dates, version2 and version3.parquet."""

import pandas as pd

import lexis

PEOPLE = pd.DataFrame(
    {
        "id": ["007", "012"],
        "born": ["1950-03-01", "1941-07-15"],
        "entry": ["2000-01-01", "2000-01-11"],
        "ill": ["2000-01-31", None],
        "died": ["2000-03-01", None],
    }
)


def cohort(**options):
    lx = lexis.Lexis.from_dates(
        PEOPLE,
        birth="born",
        entry="entry",
        events={"Dead": "died"},
        end="2000-04-10",
        id="id",
        **options,
    )
    lx = lx.cut("ill", "Ill", scale="period", new_scale="tfi").add_count("spells", of="Ill")
    return lx.split(followup="events", period=["2000-01-21"])
