"""Random chains of verbs: how follow-up is split or spelled changes no default estimate."""

import functools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import lexis

SEEDS = range(6)
PER_YEAR = {"years": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
# Sums and products differ by rounding alone. A time near 2000 is held to 2e-13 years, which is
# 1e-10 of the shortest record, one day.
ROUNDING = 1e-9
# An exact fit integrates on nodes that move with the records, to 2e-9 in the log rate, which the
# solve magnifies. One misplaced event would move an estimate by about 1e-2.
FITTED = 1e-7


@dataclass(frozen=True)
class Spelling:
    """One way to write down the same study."""

    unit: str = "years"
    dates: bool = True
    states: tuple = ("Well", "Ill", "Dead", "Moved")

    def span(self, years):
        return np.multiply(years, PER_YEAR[self.unit]).tolist()

    def day(self, dates):
        return dates if self.dates else lexis.to_years(dates)


def days(counts):
    return pd.to_timedelta(np.ceil(counts), unit="D")


def register(rng, n=300):
    """People and their visits, with entries on 1 January and on birthdays, and same-day events."""
    entry = pd.Series(pd.Timestamp("1995-01-01") + days(rng.uniform(-900, 3000, n).clip(0)))
    age = np.where(rng.random(n) < 0.2, 50, rng.uniform(50, 75, n))
    birth = (entry - days(age * 365.25)).mask(age == 50, entry - pd.DateOffset(years=50))
    life = 3000 * np.log1p(rng.exponential(size=n) * np.exp((70 - age) / 8))  # Gompertz
    ill, moved = (entry + days(rng.exponential(mean, n).clip(max=9000)) for mean in (3000, 12000))
    died = entry + days(life)
    ill = ill.mask(rng.random(n) < 0.05, entry).mask(rng.random(n) < 0.05, died)
    people = pd.DataFrame({"birth": birth, "entry": entry, "ill": ill, "died": died})
    people = people.assign(moved=moved, id=rng.permutation(n), male=rng.integers(0, 2, n))
    visits = people.sample(n, replace=True, random_state=rng)[["id", "entry"]]
    visits["day"] = visits.pop("entry") + days(rng.uniform(0, 4000, n))
    return people, visits.drop_duplicates().assign(dose=lambda v: rng.random(len(v)))


def reference(say):
    """The arguments that give yearly reference rates."""
    cells = pd.MultiIndex.from_product([range(50, 105, 5), range(1995, 2015, 5), [0, 1]])
    table = cells.to_frame(index=False, name=["age", "period", "male"])
    rate = np.exp(0.02 * table["age"] - 0.01 * table["period"] + 0.3 * table["male"] + 16)
    return {"reference": table.assign(rate=rate)}


def irrelevant(lx, say, rng):
    """A verb that changes the records, but not the follow-up."""
    name = f"extra{len(lx.data.columns)}"
    scale = str(rng.choice([scale for scale in lx.scales if scale != "period"]))
    verbs = [
        lambda: lx.split({scale: say.span(rng.uniform(1, 6))}),
        lambda: lx.split({scale: say.span([0, 1, 2, 5])}),
        lambda: lx.split(period=say.day(pd.to_datetime(["2000-01-01", "2003-07-01"]))),
        lambda: lx.add_rates(**reference(say), name=name),
        lx.coarsen,
        lambda: lx.assign(**{name: rng.random(len(lx))}),
    ]
    return verbs[rng.integers(len(verbs))]()


def follow(seed, say, disturb=False):
    """The seed's chain of verbs, with irrelevant ones between them if `disturb`."""
    rng, noise = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    people, visits = register(rng)
    for table in people, visits:
        for column in table.select_dtypes("datetime"):
            table[column] = say.day(table[column])
    well, ill, dead, moved = say.states
    last = say.day(pd.Timestamp("2005-01-01") + days(rng.integers(1500)))
    oldest, lag = say.span(rng.integers(78, 85)), say.span(rng.choice([0, 0.5]))
    shift = say.span(0.001) if rng.random() < 0.5 else None
    rows = {"id": "id", "time": "day", "scale": "period"}
    optional = [
        lambda lx: lx.window(age=(say.span(52), oldest)),
        lambda lx: lx.window(period=(None, last)),
        lambda lx: lx.cut_events(visits, state="Visit", recurrent=True, **rows).add_clock(
            "since_visit", since="Visit"
        ),
        lambda lx: lx.add_covariates(visits, lag=lag, **rows),
        lambda lx: lx.query("lex_id % 7 != 0"),
    ]
    chain = [verb for verb in optional if rng.random() < 0.6]
    chain.append(lambda lx: lx.cut("ill", ill, scale="period", new_scale="tfi", tie_shift=shift))
    lx = lexis.Lexis.from_dates(
        people,
        birth="birth",
        entry="entry",
        events={dead: "died", moved: "moved"},
        end=say.day(pd.Timestamp("2009-12-31")),
        entry_state=well,
        id="id",
        **({} if say.unit == "years" else {"unit": say.unit}),
    )
    for position in rng.permutation(len(chain)):
        lx = chain[position](lx)
        for _ in range(2 * disturb):
            lx = irrelevant(lx, say, noise)
    return lx


def estimates(lx, say):
    """Each default estimate and its standard error, per year and in one order of the states."""
    well, ill, dead, _ = say.states
    span, year, death = say.span, say.span(1), {"to_state": dead}
    bands, times = {"age": span([50, 60, 70])}, span([2, 6])
    periods = {"period": span([1995, 2000])}
    man = {"age": span(65), "male": 1, "lex_state": ill, "tfi": span(1)}
    smooth = lexis.poisson(lx, "ns(age, df=3) + lex_state + male", **death)
    banded = lexis.poisson(
        lx, f"band(age, {bands['age']}) + lex_state + band(tfi, {span([0, 2])}) + male", **death
    )
    plain = lexis.cox(lx, "lex_state + male", scale="age", **death)
    timed = lexis.cox(lx, "lex_state + male + age + tfi", scale="followup", **death)
    states = lexis.aalen_johansen(lx, scale="followup", times=times)
    versus = {"lex_state": ill}, {"lex_state": well}
    results = {
        "table": lexis.tabulate(lx, by="male", split=bands, per=year, **death),
        "table by tfi": lexis.tabulate(lx, from_state=ill, split={"tfi": times}, per=year, **death),
        "periods": lexis.tabulate(lx, split=periods, per=year, **death),
        "smr": lexis.smr(lx, **reference(say), by="male", **death),
        "kaplan_meier": lexis.kaplan_meier(lx, scale="followup", times=times, by="male"),
        "aalen_johansen": pd.concat(states[states["state"] == state] for state in say.states),
        "fit: smooth ratio": smooth.ratio(*versus),
        "fit: smooth rate": smooth.rate(man, per=year),
        "fit: smooth cumulative": smooth.cumulative(man, times=times),
        "fit: band ratio": banded.ratio(*versus),
        "fit: band rate": banded.rate(man, per=year),
        "fit: cox": plain.ratio(*versus),
        "fit: cox cumulative": plain.cumulative(man, times=times),
        "fit: cox in time": timed.ratio(man, man | {"age": span(60), "tfi": 0, "lex_state": well}),
    }
    return {name: frame[["estimate", "se"]].to_numpy() for name, frame in results.items()}


@functools.cache
def study(seed, say, disturb=False):
    """The estimates, and the warnings that came with them."""
    lx = follow(seed, say, disturb)
    with warnings.catch_warnings(record=True, action="always", category=lexis.LexisWarning) as told:
        return estimates(lx, say), [str(warning.message) for warning in told]


CHANGES = {
    "irrelevant verbs": lambda seed: (Spelling(), True),
    "unit": lambda seed: (Spelling(unit=["days", "months", "weeks"][seed % 3]), seed >= 3),
    "decimal years": lambda seed: (Spelling(dates=False), seed >= 3),
    "recoded states": lambda seed: (
        Spelling(states=[(3, 2, 1, 0), ("z", "Dead", "Alive", "a")][seed % 2]),
        seed >= 3,
    ),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_no_estimate_moves(seed, change):
    expected, usual = study(seed, Spelling())
    found, told = study(seed, *CHANGES[change](seed))
    for name, values in expected.items():
        if change == "decimal years" and name in ("periods", "smr"):
            continue  # years begin where Epi has them; tests/tables/test_slivers.py has both ways
        assert (values > 0).all(), f"{name} is missing or 0, so it would show nothing"
        tolerance = FITTED if name.startswith("fit") else ROUNDING
        np.testing.assert_allclose(found[name], values, rtol=tolerance, err_msg=name)
    assert len(told) == len(usual), (told, usual)


def test_yearly_rates_for_follow_up_in_days_give_the_same_smr():
    say = Spelling(unit="days")
    rates = reference(say)["reference"].eval("rate = rate / 60")
    lx = follow(0, say)
    expected = lexis.smr(lx, rates, reference_per=365.25, to_state="Dead")
    found = lexis.smr(lx, rates, to_state="Dead")
    assert np.allclose(found, expected, rtol=ROUNDING)
