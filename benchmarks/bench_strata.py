"""A factor with many levels beside glum, and the self-controlled case series beside gnm."""

import importlib.util
import sys

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn, measure_r

KNOTS = [45, 55, 62, 69, 80]
SPLINE = f"ns(age, knots={KNOTS}) + x"
AGES = list(range(425, 690, 30))
DAYS = {"before": (-14, -1), "risk": (0, 28)}
# Every case is cut at its ends, its windows and the bands of age, with no loop over the cases.
GNM = f"""
library(gnm)
ages <- c({", ".join(map(str, AGES))})
analyse <- function(...) {{
  cases <- events[!duplicated(events$case), ]
  cuts <- with(cases, cbind(entry, end, dose - 15, dose - 1, dose + 28))
  cuts <- cbind(cuts, matrix(ages, nrow(cases), length(ages), byrow = TRUE))
  key <- sort(unique(as.vector(cases$case * 1000 + pmin(pmax(cuts, cases$entry), cases$end))))
  rows <- data.frame(case = key %/% 1000, from = key %% 1000, days = c(diff(key), 0))
  rows$n <- tabulate(findInterval(events$case * 1000 + events$day - 0.5, key), length(key))
  rows <- rows[c(diff(rows$case) == 0, FALSE), ]
  since <- rows$from + 1 - cases$dose[match(rows$case, cases$case)]
  rows$window <- factor(findInterval(since, c(-14, 0, 29)) %% 3)
  rows$age <- factor(findInterval(rows$from, ages))
  fit <- gnm(
    n ~ window + age, offset = log(days), eliminate = factor(case), family = poisson, data = rows,
    ...
  )
  unname(c(coef(fit), sqrt(diag(vcov(fit)))))
}}
# It is timed at its default tolerance, and checked at a tight one.
report(timed(analyse, repeats = 2), analyse(tolerance = 1e-10))
"""


def run(report):
    _many_levels(report)
    _beside_gnm(report)
    _many_cases(report)


def _many_levels(report):
    n, levels = report.size(100_000), 40 if report.quick else 1000
    rng = np.random.default_rng(0)
    g, age, x = rng.integers(0, levels, n), rng.uniform(40, 70, n), rng.normal(size=n)
    rate = 0.04 * np.exp(0.3 * x + rng.normal(0, 0.3, levels)[g])
    death, limit = np.log1p(0.05 * rng.exponential(np.exp((55 - age) / 20) / rate)) / 0.05, 10
    people = pd.DataFrame({"g": g, "x": x, "entry": age, "exit": age + np.minimum(death, limit)})
    lx = lexis.Lexis(people, entry={"age": "entry"}, exit={"age": "exit"}, exit_state=death < limit)

    def fit(formula, **options):
        fitted = lexis.poisson(lx, formula, **options)
        return fitted.params, fitted.bse

    work = f"Poisson with a spline and a factor of {levels:,} levels, {n:,} persons"
    ours, plain = measure_in_turn(lambda: fit(f"{SPLINE} + C(g)"), lambda: fit(SPLINE))
    report.at_most(work, ours, "without the factor", plain, target=10)
    if not importlib.util.find_spec("glum"):
        print("glum is left out; add it with: pip install glum", file=sys.stderr)
        return
    split = lx.split(age=1)
    columns = pd.DataFrame(lexis.ns(split["age"], knots=KNOTS)).add_prefix("ns")
    columns.insert(0, "g", pd.Categorical(split["g"]))
    columns["x"] = split["x"].to_numpy()
    # glum is timed at its default tolerance, and checked at a tight one against its own model.
    glum = measure(lambda: _glum(columns, split), repeats=2)
    same = fit(f"{SPLINE} + C(g)", split={"age": 1}, at="start")[0]
    difference = report.agree(same, _glum(columns, split, gradient_tol=1e-9), 1e-5)
    report.faster(
        work, ours, "glum on split rows, fit alone", glum, target=1, difference=difference
    )


def _glum(columns, split, **options):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, **options)
    model.fit(
        columns, split["lex_next"].to_numpy(float), offset=np.log(split["lex_dur"].to_numpy())
    )
    return np.append(model.intercept_, model.coef_)


def case_series(n, seed=0):
    """A row for each event of n cases, in days of age, with a rate ratio of 3 after the dose."""
    rng = np.random.default_rng(seed)
    cases = pd.DataFrame({"case": range(n), "entry": rng.integers(365, 400, n)})
    cases = cases.assign(end=rng.integers(650, 731, n), dose=rng.integers(380, 640, n))
    events = cases.loc[cases.index.repeat(1 + (rng.random(n) < 0.1))].reset_index(drop=True)
    day, waiting = np.zeros(len(events), dtype=int), events
    while len(waiting):
        tried = rng.integers(waiting["entry"], waiting["end"]) + 1
        in_window = (tried - waiting["dose"]).between(0, 28).to_numpy()
        day[waiting.index] = tried
        waiting = waiting[
            rng.random(len(tried)) > np.exp((365 - tried) / 300) * 3.0 ** (in_window - 1)
        ]
    return events.assign(day=day)


def analyse(events, age):
    """From the table of events to the coefficients and their standard errors."""
    cases = events.drop_duplicates("case")
    lx = lexis.Lexis(
        cases, entry={"age": "entry"}, exit={"age": "end"}, exit_state=0, id="case", unit="days"
    )
    lx = lx.cut_events(events, id="case", time="day", state="Event", recurrent=True)
    lx = lx.add_windows(cases, "window", id="case", time="dose", days=DAYS)
    fit = lexis.poisson(lx, f"window + {age}", strata="lex_id")
    return np.array([fit.params, fit.bse])


def _beside_gnm(report):
    events = case_series(n := report.size(10_000))
    ours = measure(lambda: analyse(events, f"band(age, {AGES})"))
    gnm = measure_r(GNM, events=events)
    # Two events on one day are a moment apart here, which moves no estimate.
    difference = report.agree(ours.answer.ravel(), gnm.answer, 1e-7)
    work = f"A case series of {n:,} cases, from its table, in bands of age"
    report.faster(work, ours, "splitting, and gnm", gnm, target=3, difference=difference)


def _many_cases(report):
    n = report.size(300_000)
    few, many = case_series(n // 10), case_series(n)
    small, large = measure_in_turn(
        lambda: analyse(few, "ns(age, df=5)"), lambda: analyse(many, "ns(age, df=5)"), repeats=1
    )
    estimate, se = large.answer[:, 1]
    report.agree(estimate, np.log(3), 4 * se)
    work = f"A case series of {n:,} cases, from its table, with a spline of age"
    report.memory_below(work, large, megabytes=1000)
    for of in ("seconds", "megabytes"):
        report.at_most(work, large, "a tenth of the cases", small, target=12, of=of)
