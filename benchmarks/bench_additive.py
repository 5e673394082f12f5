"""An additive rate beside Epi's splitLexis with poisreg; and how both other forms grow."""

import numpy as np
import pandas as pd

import lexis
from benchmarks.harness import measure, measure_in_turn, measure_r

KNOTS = [45, 55, 62, 69, 80]
AGE = f"ns(age, knots={KNOTS})"
POISREG = f"""
library(Epi)
analyse <- function(...) {{
  lx <- Lexis(
    entry = list(age = start), exit = list(age = end), exit.status = dead, data = people,
    notes = FALSE
  )
  rows <- splitLexis(lx, 0:120, "age")
  fit <- glm(
    cbind(lex.Xst, lex.dur) ~ Ns(age, knots = c({", ".join(map(str, KNOTS))})) + sex + dose,
    family = poisreg(link = "identity"), data = rows, start = c(0.03, rep(0, 6)), ...
  )
  1000 * unname(coef(fit))
}}
# It is timed at its default tolerance, and checked at a tight one.
report(timed(analyse), analyse(epsilon = 1e-13))
"""


def cohort(n, seed=0):
    """Ten years of a rate that rises in a line with age, and by 0.004 for each unit of dose."""
    rng = np.random.default_rng(seed)
    start, sex = rng.uniform(40, 70, n), rng.integers(0, 2, n)
    dose = rng.exponential(2, n) * (rng.random(n) < 0.6)
    at_entry, slope = 0.015 + 0.001 * (start - 40) + 0.005 * sex + 0.004 * dose, 0.001
    death = (np.sqrt(at_entry**2 + 2 * slope * rng.exponential(size=n)) - at_entry) / slope
    people = pd.DataFrame({"start": start, "end": start + np.minimum(death, 10), "sex": sex})
    return people.assign(dose=dose, dead=1 * (death < 10))


def follow(people):
    return lexis.Lexis(people, entry={"age": "start"}, exit={"age": "end"}, exit_state="dead")


def additive(people, **options):
    fit = lexis.poisson(follow(people), f"{AGE} + sex + dose", link="identity", **options)
    return fit.differences(per=1000)


def linear(people):
    return lexis.poisson(follow(people), f"{AGE} + sex", linear="dose").conf_int()


def run(report):
    people = cohort(n := report.size(100_000))
    ours, poisreg = measure(lambda: additive(people)), measure_r(POISREG, people=people)
    same = additive(people, split={"age": 1}, at="start")["estimate"]
    difference = report.agree(same, poisreg.answer, 1e-5)
    work = f"An additive rate with a spline of age, {n:,} persons"
    report.faster(work, ours, "splitLexis and poisreg", poisreg, target=5, difference=difference)

    more = cohort(10 * n)
    for what, fit in (("An additive rate", additive), ("A linear term and its limits", linear)):
        small, large = measure_in_turn(
            lambda fit=fit: fit(people), lambda fit=fit: fit(more), repeats=1
        )
        work = f"{what}, with a spline of age, {10 * n:,} persons"
        for of in ("seconds", "megabytes"):
            report.at_most(work, large, "a tenth of the persons", small, target=12, of=of)
