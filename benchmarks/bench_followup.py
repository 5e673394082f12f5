"""Splitting and cutting 100,000 persons, beside survival, Epi and popEpi."""

import numpy as np
import pandas as pd

import lexis
from benchmarks.cohorts import in_decimal_years, with_illness
from benchmarks.harness import measure, measure_r

# Not every peer has a tolerance, so rounding could decide the band of a death that falls on a
# break. Ending every record a moment early keeps it below the break, as here.
MOMENT = 1e-10

PRELUDE = """
suppressMessages({library(survival); library(Epi); library(popEpi)})
for (name in c("sex", "smoking", "region")) people[[name]] <- factor(people[[name]])
as_lexis <- function() Lexis(
  entry = list(age = age_in, period = entry, followup = 0), duration = years, id = id,
  exit.status = factor(dead, 0:1, c("Alive", "Dead")), data = people, notes = FALSE
)
totals <- function(group, years, event) {
  real <- years > 1e-8
  sums <- rowsum(cbind(1, years, event)[real, ], group[real])
  list(records = unname(sums[, 1]), years = unname(sums[, 2]), events = unname(sums[, 3]))
}
band <- function(x) floor(x + 1e-8)
"""
SURVSPLIT = """
people$age_out <- people$age_in + people$years
run <- timed(function() survSplit(Surv(age_in, age_out, dead) ~ ., people, cut = 0:120), 3)
report(run, with(run$value, totals(band(age_in), age_out - age_in, dead)))
"""
SPLITLEXIS = """
Lx <- as_lexis()
run <- timed(function() splitLexis(Lx, 0:120, "age"))
report(run, with(run$value, totals(band(age), lex.dur, lex.Xst == "Dead")))
"""
SPLITMULTI = """
Lx <- as_lexis()
run <- timed(function() splitMulti(Lx, age = 0:120, period = 1980:2020, followup = 0:30))
report(run, with(run$value, totals(
  1e6 * band(age) + 100 * band(period) + band(followup), lex.dur, lex.Xst == "Dead"
)))
"""
CUTLEXIS = """
Lx <- as_lexis()
# cutLexis does not count an illness on the day of a censored exit.
when <- Lx$illness - 1e-9
run <- timed(function() cutLexis(Lx, when, "period", "Ill", new.scale = "tfi"))
report(run, with(run$value, totals(
  ifelse(lex.Cst == "Ill", band(age - tfi + 1e-8), -1), lex.dur, lex.Cst != lex.Xst
)))
"""


def band(values):
    return np.floor(values + 1e-8)


def totals(lx, group):
    """Records, person-time and events in each group."""
    data = lx.data
    moved = data["lex_state"] != data["lex_next"]
    parts = pd.DataFrame({"records": 1, "years": data["lex_dur"], "events": moved})
    return parts.groupby(group(data)).sum()


def run(report):
    n = report.size(100_000)
    lx = in_decimal_years(n)
    data = lx.data
    people = data.loc[:, "id":].assign(
        **{name: lexis.to_years(data[name]) for name in data.select_dtypes("datetime")},
        age_in=data["age"],
        years=data["lex_dur"] - MOMENT,
        dead=(data["lex_next"] == "Dead").astype(int),
    )

    def compare(work, ours, group, peer, script, target):
        theirs, sums = measure_r(PRELUDE + script, people=people), totals(ours.answer, group)
        difference = max(report.agree(sums[c], theirs.answer[c], within=1e-7) for c in sums)
        work = f"{work}: {n:,} persons, {len(ours.answer):,} records"
        report.faster(work, ours, peer, theirs, target=target, difference=difference)

    by_age = measure(lambda: lx.split(age=1))
    for peer, script, target in [("survSplit", SURVSPLIT, 10), ("splitLexis", SPLITLEXIS, 50)]:
        compare("Split by year of age", by_age, lambda d: band(d["age"]), peer, script, target)
    compare(
        "Split by year on three scales",
        measure(lambda: lx.split(age=1, period=1, followup=1)),
        lambda d: [band(d[scale]) for scale in ("age", "period", "followup")],
        "splitMulti",
        SPLITMULTI,
        15,
    )
    compare(
        "Cut at illness, with a new scale",
        measure(lambda: with_illness(lx)),
        lambda d: band(d["age"] - d["tfi"]).fillna(-1),
        "cutLexis",
        CUTLEXIS,
        20,
    )
