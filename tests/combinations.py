"""One small study with every feature, and the ways to write it down that must change nothing."""

import datetime as dt
import functools
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.test_invariance import days

FIRST, LAST = pd.Timestamp("1998-01-01"), pd.Timestamp("2006-12-31")


def tables(n=240):
    """People, and their spells on a drug."""
    rng = np.random.default_rng(0)
    entry = pd.Series(pd.Timestamp("1995-01-01") + days(rng.uniform(0, 2500, n)))
    age, centre = rng.uniform(50, 75, n), rng.integers(0, 12, n)
    frailty = np.exp((age - 66) / 12 + rng.normal(0, 0.6, 12)[centre])
    died = entry + days(3000 * np.log1p(rng.exponential(size=n) / frailty))
    ill = entry + days(rng.exponential(3000, n).clip(max=9000))
    people = pd.DataFrame(
        {
            "id": np.arange(n),
            "birth": entry - days(age * 365.25),
            "entry": entry,
            "died": died,
            "ill": ill.where((ill < died) & (ill < LAST)),
            "sex": pd.Categorical(rng.choice(["F", "M"], n)),
            "x": rng.normal(size=n),
            "centre": centre,
            "family": np.arange(n) // 3,
            "copies": rng.integers(1, 4, n),
            "share": rng.uniform(0.5, 3, n),
            "drawn": rng.random(n) < 0.5,
        }
    )
    who = rng.integers(0, n, 2 * n)
    start = entry.to_numpy()[who] + days(rng.uniform(-300, 2000, 2 * n))
    spells = pd.DataFrame({"id": who, "start": start, "dose": rng.choice([0.5, 1, 2], 2 * n)})
    spells["stop"] = start + days(rng.uniform(60, 700, 2 * n))
    return people, spells[start < died.to_numpy()[who]]


@dataclass(frozen=True)
class Study:
    """The study, from dates, with an exposure, a cut and a window, after one `change`."""

    change: str = "none"

    @property
    def year(self):
        return 365.25 if self.change == "days" else 1

    def span(self, years):
        return np.multiply(years, self.year).tolist()

    @property
    def rates(self):
        cells = [range(45, 110, 5), range(1990, 2030, 5), ["F", "M"]]
        table = pd.MultiIndex.from_product(cells, names=["age", "period", "sex"]).to_frame(False)
        log_rate = 0.05 * table["age"] - 0.01 * table["period"] + 12
        table["rate"] = np.exp(log_rate + 0.3 * (table["sex"] == "M"))
        return lexis.ReferenceRates(table[:: -1 if self.change == "shuffled" else 1])

    def man(self, **other):
        """Values for every variable; times are given in years."""
        values = {"age": 65, "period": 2000, "followup": 2, "tfi": 1, "drug_off": 0, "x": 0.3}
        values |= {"sex": "M", "lex_state": "Ill", "drug": True, "drug_total": 0.7} | other
        times = ("age", "period", "followup", "tfi", "drug_off")
        return values | {name: self.span(values[name]) for name in times}

    def kept(self, result):
        """A fit or a model, as it would be used."""
        return pickle.loads(pickle.dumps(result)) if "saved" in self.change else result

    @property
    def lx(self):
        return _cohort(self)

    def build(self, spells, people):
        by_hand = self.change == "truncated"
        lx = lexis.Lexis.from_dates(
            people,
            birth="birth",
            entry="entry",
            events={"Dead": "died"},
            end=LAST if by_hand else pd.Timestamp("2009-12-31"),
            entry_state="Well",
            id="id",
            unit="days" if self.change == "days" else "years",
        )
        lx = lx.cut("ill", "Ill", scale="period", new_scale="tfi")
        if by_hand:
            lx = lx.split(period=[FIRST]).query("period > 1997.999")
        # By hand, the history before the window is added afterwards.
        spells = spells[spells["id"].isin(lx["lex_id"])]
        lx = lx.add_exposure(
            spells,
            "drug",
            **{name: name for name in ("id", "start", "stop", "dose")},
            scale="period",
            unit="years",
            lag=dt.timedelta(days=90),
            grace=dt.timedelta(days=30),
        )
        return lx if by_hand else lx.window(period=(FIRST, LAST))


@functools.cache
def _cohort(study):
    (people, spells), change = tables(), study.change
    if change == "shuffled":
        people, spells = (
            table.assign(id="p" + (table["id"] * 7919 % 1009).astype(str)).sample(
                frac=1, random_state=1
            )
            for table in (people, spells)
        )
        people["sex"] = people["sex"].cat.reorder_categories(["M", "F"])
        people["centre"] = "c" + (people["centre"] * 5 % 12).astype(str)
    if change == "repeated":
        people = people.loc[people.index.repeat(people["copies"])].reset_index(drop=True)
        people = people.assign(original=people["id"], id=people.index, copies=1)
        spells = spells.rename(columns={"id": "original"}).merge(people[["original", "id"]])
    if change == "partitioned":
        frame = pytest.importorskip("dask.dataframe").from_pandas(people, npartitions=2)
        built = {}  # every pass asks for each partition again

        def build(part):
            if (key := tuple(part["id"])) not in built:
                built[key] = study.build(spells, part)
            return built[key]

        return lexis.Partitioned(frame, build)
    lx = study.build(spells, people)
    if change == "split and saved":
        lx = lx.split(age=2, drug_total=[0, 0.3, 1]).coarsen().add_rates(study.rates)
        lx = lx.split(period=pd.to_datetime(["2000-01-01", "2003-07-01"]))
        with tempfile.TemporaryDirectory() as folder:
            lx.save(Path(folder) / "study.lexis")
            return lexis.load(Path(folder) / "study.lexis")
    return lx
