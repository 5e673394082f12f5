"""The synthetic register as follow-up for mortality, and the models that benchmarks fit to it."""

import lexis

COVARIATES = "sex + smoking + treated + bmi + sbp"
SMOOTH = (
    "ns(age, knots=[45, 60, 70, 80, 90]) + ns(period, knots=[1995, 2002, 2008, 2013])"
    f" + ns(followup, knots=[1, 6, 12, 20]) + {COVARIATES}"
)
TEN_KNOTS = f"ns(age, df=9) + ns(period, df=9) + ns(followup, df=9) + {COVARIATES}"


def follow_until_death(people):
    return lexis.Lexis.from_dates(
        people,
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        entry_state="Well",
        id="id",
    )


def register_follow_up(n, seed=1):
    return follow_until_death(lexis.datasets.register(n, seed=seed))


def in_decimal_years(n, seed=1):
    """The same, with calendar time as Epi has it."""
    people = lexis.datasets.register(n, seed=seed)
    dates = ("birth", "entry", "exit", "death")
    return follow_until_death(people.assign(**{c: lexis.to_years(people[c]) for c in dates}))


def with_illness(lx):
    return lx.cut("illness", "Ill", scale="period", new_scale="tfi")
