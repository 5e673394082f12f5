"""An excess rate model beside the plain one, and how its memory grows."""

from functools import partial

import lexis
from benchmarks.coverage_excess import RATES, patients
from benchmarks.harness import measure_in_turn

FORMULAS = [
    "band(t, [0, 1, 2, 3, 5]) + x + sex",
    "ns(t, df=4) + ns(age, df=3) + x + sex",
    "s(t) + s(age) + x + sex",
]


def effect(lx, formula, **options):
    return lexis.poisson(lx, formula, progress=False, **options).params["x"]


def run(report):
    n = report.size(100_000)
    lx = patients(n, seed=1)
    for formula in FORMULAS:
        plain, excess = partial(effect, lx, formula), partial(effect, lx, formula, excess=RATES)
        theirs, ours = measure_in_turn(plain, excess)
        work = f"excess=, {formula}, {n:,} persons"
        report.at_most(work, ours, "the plain model", theirs, target=3)
        report.at_most(work, ours, "the plain model", theirs, target=3, of="megabytes")

    def held():
        return effect(lx.add_rates(RATES), FORMULAS[0], expected="expected_rate")

    theirs, ours = measure_in_turn(held, partial(effect, lx, FORMULAS[0], expected=RATES))
    difference, work = report.agree(ours.answer, theirs.answer, 1e-7), f"expected=, {n:,} persons"
    report.faster(work, ours, "add_rates first", theirs, difference=difference)
