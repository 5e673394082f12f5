"""No split, on any scale, changes a default result of any estimator, robust errors included."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest

import lexis

# An exact fit integrates on nodes that move with the records, to 2e-9 in the log rate. A smoothing
# parameter is found less closely. One misplaced event would move an estimate by about 1e-2.
FITTED, SMOOTHED = 1e-6, 1e-4
TIMES, BOTH, MAN = [2, 5], {"x": [0, 1]}, {"age": 65, "period": 2001, "x": 1, "z": 0.5}
T, DEAD = {"scale": "t"}, {"to_state": "Dead"}
RATES = pd.MultiIndex.from_product(
    [range(40, 100, 10), range(1995, 2025, 5)], names=["age", "period"]
).to_frame(index=False)
RATES["rate"] = 0.01 * np.exp((RATES["age"] - 60) / 20 + (2000 - RATES["period"]) / 50)


@functools.cache
def cohorts(seed, n=240):
    """One study with tied times: its deaths alone, with illness, and with recurrent attacks."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": rng.permutation(n), "x": rng.integers(0, 2, n)})
    people = people.assign(z=rng.normal(size=n), centre=rng.integers(0, 12, n))
    people = people.assign(old=rng.uniform(50, 75, n), year=rng.uniform(1998, 2006, n))
    death = np.ceil(10 * rng.exponential(9 * np.exp(-0.4 * people["x"]))) / 10
    end = np.minimum(death, np.ceil(rng.uniform(30, 100, n)) / 10)
    people = people.assign(end=end, dead=end == death, onset=rng.exponential(8, n))
    people["onset"] = people["onset"].where(people["onset"] < end)
    lx = lexis.Lexis(
        people,
        entry={"t": 0, "age": "old", "period": "year"},
        exit={"t": "end"},
        exit_state="dead",
        states={False: "Well", True: "Dead"},
        id="id",
    )
    attacks = people.loc[people.index.repeat(rng.poisson(rng.gamma(1, end / 3))), ["id", "end"]]
    attacks["at"] = attacks.pop("end") * rng.uniform(0.01, 0.99, len(attacks))
    return {
        "deaths": lx,
        "illness": lx.cut("onset", "Ill", new_scale="tfi", **T),
        "attacks": lx.cut_events(attacks, state="Attack", recurrent=True, id="id", time="at", **T),
    }


def fit(model, formula, *predictions, **options):
    def results(lx):
        found = model(lx, formula, **options)
        return [found.params, found.bse, *(predict(found) for predict in predictions)]

    return results


def curve(fitted):
    return fitted.cumulative(MAN, TIMES)


def illness_death(lx):
    onset = lexis.cox(lx, "x", from_state="Well", to_state="Ill", **T)
    return lexis.MultiState([onset, lexis.poisson(lx, "x + age + lex_state + tfi", **DEAD)])


SMOOTH, ILL, ATTACK = "ns(age, df=3) + period + log(t + 1) + x", "Ill", {"to_state": "Attack"}
ESTIMATORS = {
    "deaths": {
        "poisson": fit(lexis.poisson, SMOOTH, curve, lambda f: f.drop1(), lambda f: f.llf),
        "poisson in bands": fit(lexis.poisson, "band(age, [60, 70]) + I(t > 3) + x", curve),
        "poisson by centre": fit(lexis.poisson, SMOOTH, curve, cluster="centre"),
        "poisson, centred": fit(lexis.poisson, "center(z) + standardize(age) + bs(t, df=4)"),
        "cox, centred": fit(lexis.cox, "standardize(z) + x * center(age)", **T),
        "smoothed poisson": lambda lx: curve(lexis.poisson(lx, "s(age) + x")),
        "smoothed frailty": fit(lexis.poisson, "age + x + re(centre)"),
        "smr model": fit(lexis.poisson, "t + x", expected=lexis.ReferenceRates(RATES)),
        "excess": fit(lexis.poisson, "t + x", excess=lexis.ReferenceRates(RATES)),
        "cox": fit(lexis.cox, "x + z", curve, lambda f: f.check_ph(), lambda f: f.tests(), **T),
        "concordance": lambda lx: lexis.cox(lx, "x + z", scale="age").concordance(),
        "cox in time": fit(lexis.cox, "x + x:log(t) + ns(age, df=2)", curve, cluster="centre", **T),
        "smoothed cox": lambda lx: curve(lexis.cox(lx, "s(age) + x", **T)),
        "reproduce_cox": lambda lx: lexis.reproduce_cox(lx, "x + age", **T),
        "age_period_cohort": lambda lx: lexis.age_period_cohort(lx, df=2).effects(),
        "tabulate": lambda lx: lexis.tabulate(lx, by="x", split={"age": [60, 70]}),
        "smr": lambda lx: lexis.smr(lx, RATES, by="x"),
        "kaplan_meier": lambda lx: lexis.kaplan_meier(lx, by="x", times=TIMES, **T),
        "life_table": lambda lx: lexis.life_table(lx, [0, 2, 4, 6], **T),
        "logrank": lambda lx: lexis.logrank(lx, by="x", **T),
        "quantiles": lambda lx: lexis.quantiles(lx, by="x", **T),
        "relative_survival": lambda lx: lexis.relative_survival(lx, RATES, times=TIMES, **T),
        "aalen": lambda lx: lexis.aalen_additive(lx, "x + z", **T).cumulative_effects(TIMES),
        "g_formula": lambda lx: lexis.g_formula(lexis.poisson(lx, SMOOTH), lx, BOTH, TIMES),
    },
    "illness": {
        "poisson since": fit(lexis.poisson, "age + lex_state + ns(tfi, df=2)"),
        "cox since": fit(lexis.cox, "x + age", from_state=ILL, scale="tfi"),
        "aalen_johansen": lambda lx: lexis.aalen_johansen(lx, times=TIMES, **T),
        "length_of_stay": lambda lx: lexis.length_of_stay(lx, 5, **T),
        "gray_test": lambda lx: lexis.gray_test(lx, by="x", to_state=ILL, **T),
        "fine_gray": fit(lexis.fine_gray, "x + z", to_state=ILL, **T),
        "pseudo": lambda lx: lexis.pseudo_regression(lx, "x", TIMES, state=ILL, **T).bse,
        "pseudo_values": lambda lx: lexis.pseudo_values(lx, TIMES, state=ILL, **T).iloc[:, :3],
        "MultiState": lambda lx: illness_death(lx).occupancy(MAN, TIMES),
    },
    "attacks": {
        "recurrent poisson": fit(lexis.poisson, "x + ns(t, df=2)", curve, **ATTACK),
        "recurrent cox": fit(lexis.cox, "x", curve, lambda f: f.check_ph(), **ATTACK, **T),
        "nelson_aalen": lambda lx: lexis.nelson_aalen(lx, times=TIMES, **ATTACK, **T),
        "recurrent logrank": lambda lx: lexis.logrank(lx, by="x", **ATTACK, **T),
        "recurrent table": lambda lx: lexis.tabulate(lx, by="x", **ATTACK),
        "rate_ratios": lambda lx: lexis.rate_ratios(lexis.tabulate(lx, by="x", **ATTACK), "x"),
        "mean_count": lambda lx: lexis.mean_count(lx, times=TIMES, **ATTACK, **T),
        "ghosh_lin_test": lambda lx: lexis.ghosh_lin_test(lx, by="x", **ATTACK, **T),
        "ghosh_lin": fit(lexis.ghosh_lin, "x + z", **ATTACK, **T),
    },
}


def split_at_random(lx, rng):
    """Every scale in turn, by a width, at chosen breaks or at the times of the events."""
    for k, scale in enumerate(rng.permutation(lx.scales).tolist()):
        breaks = np.nanquantile(lx[scale], rng.random(3)) + rng.choice([0, 0.5, 2], 3)
        kinds = [float(rng.choice([1, 2.5, 5])), breaks.tolist(), "events"]
        lx = lx.split({scale: kinds[rng.integers(2 if k else 3)]})
    return lx


def numbers(result):
    """All the numbers in a result."""
    if dataclasses.is_dataclass(result):
        result = [result.statistic, result.df, result.pvalue]
    if isinstance(result, list | tuple):
        return np.concatenate([numbers(part) for part in result])
    if isinstance(result, pd.DataFrame):
        result = result.select_dtypes("number")
    return np.ravel(np.asarray(result, dtype=float))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, own in ESTIMATORS.items() for name in own]
)
def test_no_split_changes_a_result(kind, name, seed):
    lx, estimate = cohorts(seed)[kind], ESTIMATORS[kind][name]
    split = split_at_random(lx, np.random.default_rng([seed, *name.encode()]))
    expected = numbers(estimate(lx))
    assert len(split) > len(lx) and np.isfinite(expected).mean() > 0.5
    tolerance = SMOOTHED if name.startswith("smoothed") else FITTED
    np.testing.assert_allclose(numbers(estimate(split)), expected, rtol=tolerance, atol=1e-7)
