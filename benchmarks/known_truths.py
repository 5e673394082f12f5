"""Studies with known truth, each in a setting where a careless default goes wrong.

A setting draws one study and gives `{estimator: (call, truth)}`. A call's only options state the
question, and it gives a frame whose last row is the estimate. A test has the truth None.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import quad

import lexis

STATES = {0: "Well", 1: "Ill", 2: "Dead"}
X1, ILL = {"x": 1, "t": 0}, {"to_state": "Ill"}
COVARIATES = {"x": [0, 1]}


def follow(frame, **options):
    times = {"entry": {"t": "start"}, "exit": {"t": "stop"}, "id": "id"}
    return lexis.Lexis(frame, **times, exit_state="status", states=STATES, **options)


def first_event(rng, x, ill, dead, censoring, entry=0.0, **columns):
    """Illness and death compete at constant rates. Whoever leaves before `entry` is unseen."""
    times = np.array([censoring + 0 * x, *(rng.exponential(size=len(x)) / r for r in (ill, dead))])
    rows = {"id": np.arange(len(x)), "x": x, "start": entry, "stop": times.min(0), **columns}
    return pd.DataFrame(rows | {"status": times.argmin(0)}).query("stop > start")


def episodes(rng, x, ill, dead, censoring, **columns):
    """Illness recurs at a constant rate, until death or censoring."""
    last = first_event(rng, x, 1e-300, dead, censoring, **columns)
    rows = last.loc[last.index.repeat(rng.poisson(ill * last["stop"]))]
    rows = rows.assign(stop=rows["stop"] * rng.random(len(rows)), status=1)
    rows = pd.concat([rows, last]).sort_values(["id", "stop"], ignore_index=True)
    return follow(
        rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0)), recurrent="Ill"
    )


def risk(ill, dead, t):
    return ill / (ill + dead) * (1 - np.exp(-(ill + dead) * t))


def exposed(frame):
    return frame[frame["x"] == 1]


def in_state(frame, state="Ill"):
    return frame[frame["state"] == state]


def adjusted(model, lx, t, **options):
    """The standardised risk if everybody is exposed."""
    risks = lexis.g_formula(model, lx, COVARIATES, t, **options)
    return exposed(risks[risks["contrast"] == "none"])


def both_causes(model, lx, **options):
    fits = {("Well", to): model(lx, "x", to_state=to, **options) for to in ("Ill", "Dead")}
    return lexis.MultiState(fits)


def recurrent_events(rng, n=400):
    """Rates of 0.5 and 1, times a gamma frailty of variance 1; followed for 1 to 5 years."""
    x = np.arange(n) % 2
    rate = 0.5 * 2.0**x * rng.gamma(1, 1, n)
    lx = episodes(rng, x, rate, 1e-300, rng.uniform(1, 5, n), z=rng.integers(2, size=n))
    lx = lx.censor(state="Dead")
    table = partial(lexis.tabulate, lx, by="x")
    population = pd.DataFrame({"x": [0, 1], "rate": 0.25})
    men = lx.query("x == 1")
    return {
        "poisson": (lambda: lexis.poisson(lx, "x").ratios("x"), 2),
        "poisson, a curve": (lambda: lexis.poisson(lx, "x + t").cumulative(X1, [2]), 2),
        "cox": (lambda: lexis.cox(lx, "x").ratios(), 2),
        "cox, a curve": (lambda: lexis.cox(lx, "x").cumulative(X1, [2]), 2),
        "tabulate": (table, 1),
        "smr": (lambda: lexis.smr(men, population), 4),
        "rate_ratios": (lambda: lexis.rate_ratios(table(), "x", reference=0), 2),
        "standardize": (
            lambda: lexis.standardize(lexis.tabulate(men, by="z"), {0: 1, 1: 3}, over="z"),
            1,
        ),
        "kaplan_meier": (lambda: lexis.kaplan_meier(men, times=[1]), 0.5),
        "nelson_aalen": (lambda: lexis.nelson_aalen(men, times=[2]), 2),
        "mean_count": (lambda: lexis.mean_count(men, times=[2], **ILL), 2),
        "ghosh_lin": (lambda: lexis.ghosh_lin(lx, "x", **ILL).ratios(), 2),
        "pseudo_regression": (
            lambda: lexis.pseudo_regression(
                lx, "x", 2, state="Ill", measure="mean_count", link="log"
            ).ratios("x"),
            2,
        ),
        "aalen_additive": (lambda: lexis.aalen_additive(lx, "x").cumulative_effects([2]), 1),
        "logrank": (lambda: lexis.logrank(lx, "z"), None),
        "check_ph": (lambda: lexis.cox(lx, "z").check_ph(), None),
        "compare": (lambda: lexis.compare(*(lexis.poisson(lx, f) for f in ("x", "x + z"))), None),
    }


def coarse_times(rng, n=400):
    """Rates of 0.3 and 0.6, with each time rounded up to a whole year; followed for 5 years."""
    x = np.arange(n) % 2
    frame = first_event(rng, x, 0.3 * 2.0**x, 1e-300, 5.0, z=rng.integers(2, size=n))
    lx = follow(frame.assign(stop=np.ceil(frame["stop"]))).censor(state="Dead")
    men, free = lx.query("x == 1"), np.exp(-1.2)
    cox = cache(lambda: lexis.cox(lx, "x"))
    model = cache(lambda: lexis.MultiState({("Well", "Ill"): cox()}))
    return {
        "cox": (lambda: cox().ratios(), 2),
        "cox, a curve": (lambda: cox().survival(X1, [2]), free),
        "kaplan_meier": (lambda: lexis.kaplan_meier(men, times=[2]), free),
        "aalen_johansen": (lambda: in_state(lexis.aalen_johansen(men, times=[2])), 1 - free),
        "MultiState": (lambda: in_state(model().occupancy(X1, [2])), 1 - free),
        "g_formula": (lambda: adjusted(cox(), lx, 2), 1 - free),
        "fine_gray": (lambda: lexis.fine_gray(lx, "x", **ILL).ratios(), 2),
        "pseudo_regression": (
            lambda: lexis.pseudo_regression(lx, "x", 2, state="Ill", link="cloglog").ratios("x"),
            2,
        ),
        # These two add up the risks at the times as given, which here are those of whole years.
        "nelson_aalen": (lambda: lexis.nelson_aalen(men, times=[2]), 2 * risk(0.6, 0, 1)),
        "aalen_additive": (
            lambda: lexis.aalen_additive(lx, "x").cumulative_effects([2])[:1],
            2 * risk(0.3, 0, 1),
        ),
        "logrank": (lambda: lexis.logrank(lx, "z"), None),
        "gray_test": (lambda: lexis.gray_test(lx, "z", **ILL), None),
    }


def _competing(rng, lx):
    """The estimators of competing risks, where the rates are 0.2 and 0.1 whatever `x` is."""
    men, two_years = lx.query("x == 1"), risk(0.2, 0.1, 2)
    only_ill = men.censor(state="Dead")
    population = pd.DataFrame({"x": [0, 1], "rate": 0.1})
    ended = lx.relabel({"Ill": "Dead"})
    drawn = lx.assign(drawn=rng.random(len(lx)) < 0.4)
    return {
        "poisson": (lambda: lexis.poisson(lx, "x", **ILL).ratios("x"), 1),
        "poisson, a curve": (lambda: lexis.poisson(lx, "x + t", **ILL).cumulative(X1, [2]), 0.4),
        "poisson, an excess": (
            lambda: lexis.poisson(ended, "x", excess=lexis.ReferenceRates(population)).rate(
                {"x": 1}
            ),
            0.2,
        ),
        "cox": (lambda: lexis.cox(lx, "x", **ILL).ratios(), 1),
        "cox, a curve": (lambda: lexis.cox(lx, "x", **ILL).cumulative(X1, [2]), 0.4),
        "clogit": (
            lambda: lexis.clogit(
                lexis.risk_sets(lx, controls=3, seed=rng, **ILL), "x", case="case", strata="set"
            ).ratios(),
            1,
        ),
        "case_cohort": (
            lambda: lexis.case_cohort(
                drawn.query("drawn or lex_next == 'Ill'"),
                "x",
                subcohort="drawn",
                cohort_size=len(lx),
                **ILL,
            ).ratios(),
            1,
        ),
        "tabulate": (lambda: lexis.tabulate(men, **ILL), 0.2),
        "smr": (lambda: lexis.smr(men, population, **ILL), 2),
        "kaplan_meier": (lambda: lexis.kaplan_meier(only_ill, times=[2]), np.exp(-0.4)),
        "quantiles": (lambda: lexis.quantiles(only_ill, [0.25]), np.log(4 / 3) / 0.2),
        "life_table": (lambda: lexis.life_table(only_ill, [0.5, 1, 1.5, 2]), np.exp(-0.4)),
        "nelson_aalen": (lambda: lexis.nelson_aalen(men, times=[2], **ILL), 0.4),
        "aalen_johansen": (lambda: in_state(lexis.aalen_johansen(men, times=[2])), two_years),
        "length_of_stay": (
            lambda: in_state(lexis.length_of_stay(men, 2), "Well"),
            (1 - np.exp(-0.6)) / 0.3,
        ),
        "relative_survival": (
            lambda: lexis.relative_survival(ended.query("x == 1"), population, times=[2]),
            np.exp(-0.4),
        ),
        "MultiState": (lambda: in_state(both_causes(lexis.cox, lx).occupancy(X1, [2])), two_years),
        "g_formula": (
            lambda: adjusted(both_causes(lexis.poisson, lx), lx, 2, states="Ill"),
            two_years,
        ),
        "fine_gray": (lambda: lexis.fine_gray(lx, "x", **ILL).ratios(), 1),
        "fine_gray, a curve": (
            lambda: lexis.fine_gray(lx, "x", **ILL).cumulative_incidence(X1, [2]),
            two_years,
        ),
        "pseudo_regression": (
            lambda: lexis.pseudo_regression(lx, "x", 3, state="Ill", link="log").ratios("x"),
            1,
        ),
        "aalen_additive": (
            lambda: lexis.aalen_additive(lx.window(t=(0, 3)), "x", **ILL).cumulative_effects([2])[
                :1
            ],
            0.4,
        ),
        "logrank": (lambda: lexis.logrank(lx, "x", **ILL), None),
        "gray_test": (lambda: lexis.gray_test(lx, "x", **ILL), None),
    }


def late_entry(rng, n=1000):
    """No effect. Of the exposed 70%, and of the others 20%, enter at a time up to 4 years."""
    x = np.arange(n) % 2
    entry = rng.uniform(0, 4, n) * (rng.random(n) < 0.2 + 0.5 * x)
    return _competing(rng, follow(first_event(rng, x, 0.2, 0.1, rng.uniform(4, 10, n), entry)))


def censoring_by_exposure(rng, n=800):
    """No effect. The exposed are censored within 4 years, and the others within 20."""
    x = np.arange(n) % 2
    censoring = rng.uniform(0, 20 - 16 * x)
    counts = episodes(rng, x, 0.5, 0.3, censoring)
    return _competing(rng, follow(first_event(rng, x, 0.2, 0.1, censoring))) | {
        "mean_count": (
            lambda: exposed(lexis.mean_count(counts, by="x", times=[2], **ILL)),
            risk(0.3, 0, 2) * 0.5 / 0.3,
        ),
        "ghosh_lin": (lambda: lexis.ghosh_lin(counts, "x", **ILL).ratios(), 1),
        "ghosh_lin_test": (lambda: lexis.ghosh_lin_test(counts, "x", **ILL), None),
    }


def clusters(rng, size):
    """No effect. Clusters of 20 to 60 share their exposure, and a frailty of variance 0.2."""
    cluster = np.repeat(np.arange(size), rng.integers(20, 61, size))
    x, frailty = cluster % 2, rng.gamma(5, 0.2, size)[cluster]
    columns = {"censoring": rng.uniform(2, 8, len(x)), "centre": cluster}
    lx = follow(first_event(rng, x, 0.2 * frailty, 0.1, **columns))
    counts, by = episodes(rng, x, 0.5 * frailty, 0.1, **columns), {"cluster": "centre"} | ILL
    only_ill = lx.censor(state="Dead")
    fit = cache(lambda: lexis.cox(only_ill, "x", **by))
    free = (1 + 0.2 * 0.4) ** -5
    return {
        "poisson": (lambda: lexis.poisson(lx, "x", **by).ratios("x"), 1),
        "poisson, a curve": (lambda: lexis.poisson(counts, "x", **by).cumulative(X1, [2]), 1),
        "cox": (lambda: fit().ratios(), 1),
        "cox, a curve": (lambda: fit().survival(X1, [2]), free),
        "g_formula": (lambda: adjusted(fit(), only_ill, 2), 1 - free),
        "fine_gray": (lambda: lexis.fine_gray(lx, "x", **by).ratios(), 1),
        "ghosh_lin": (lambda: lexis.ghosh_lin(counts, "x", **by).ratios(), 1),
        "check_ph": (lambda: fit().check_ph(), None),
        "compare": (lambda: lexis.compare(*(lexis.poisson(lx, f, **by) for f in "1x")), None),
    }


def frailty_pairs(rng, distribution, pairs=400):
    """Rates of 0.2 and 0.4 within a pair, times a frailty of variance 1; followed for 5 years."""
    pair, x = np.divmod(np.arange(2 * pairs), 2)
    if distribution == "gamma":
        frailty, free, term = rng.gamma(1, 1, pairs), 1 / 3, "x + re(pair, dist='gamma')"
    else:
        frailty, term = np.exp(rng.normal(size=pairs)), "x + re(pair)"
        free = quad(lambda b: np.exp(-2 * np.exp(b) - b * b / 2), -9, 9)[0] / np.sqrt(2 * np.pi)
    frame = first_event(rng, x, 0.2 * 2.0**x * frailty[pair], 1e-300, 5.0, pair=pair)
    lx = follow(frame).censor(state="Dead")
    poisson, cox = (cache(partial(model, lx, term)) for model in (lexis.poisson, lexis.cox))
    return {
        "poisson": (lambda: poisson().ratios("x"), 2),
        "poisson, a curve": (lambda: poisson().survival(X1, [5]), free),
        "cox": (lambda: cox().ratios("x"), 2),
        "cox, a curve": (lambda: cox().survival(X1, [5]), free),
        "g_formula": (lambda: adjusted(poisson(), lx, 5), 1 - free),
    }


SETTINGS = {
    "Recurrent events": recurrent_events,
    "Whole years": coarse_times,
    "Late entry": late_entry,
    "Censoring by exposure": censoring_by_exposure,
    "6 clusters": partial(clusters, size=6),
    "20 clusters": partial(clusters, size=20),
    "Gamma pairs": partial(frailty_pairs, distribution="gamma"),
    "Normal pairs": partial(frailty_pairs, distribution="normal"),
}
