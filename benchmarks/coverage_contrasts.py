"""How often the 95% confidence intervals of curves' differences and ratios cover the truth.

People die of a disease at their arm's rate times a frailty, and of other causes at one rate for
all. Events recur at a multiple of the disease's rate. The truths are integrals over the frailty.

Run as `python -m benchmarks.coverage_contrasts [STUDIES]`.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import lexis

PERSONS, TIME = 600, 3.0
RATES, OTHER, RECURRENCE = np.array([0.15, 0.1]), 0.05, 3.0
FRAILTY = stats.gamma(4, scale=1 / 4)
POPULATION = lexis.ReferenceRates(pd.DataFrame({"arm": [0, 1], "rate": OTHER}))
STANDARD = {0: 0.3, 1: 0.7}  # of the bands of time from 0 and from 1


def truths():
    """Each arm's true value, by estimator."""
    rate = RATES[:, None] * FRAILTY.ppf((np.arange(20_000) + 0.5) / 20_000)
    total = rate + OTHER

    def time_alive(start, stop):
        return (np.exp(-total * start) - np.exp(-total * stop)) / total

    alive, bands = time_alive(0, TIME), [time_alive(0, 1), time_alive(1, 2)]
    in_bands = [RECURRENCE * (rate * band).mean(axis=1) / band.mean(axis=1) for band in bands]
    return {
        "kaplan_meier": (total * alive).mean(axis=1),
        "aalen_johansen": (rate * alive).mean(axis=1),
        "length_of_stay": alive.mean(axis=1),
        "mean_count": RECURRENCE * (rate * alive).mean(axis=1),
        "relative_survival": np.exp(-rate * TIME).mean(axis=1),
        "standardize": np.dot(list(STANDARD.values()), in_bands),
    }


def follow(rng, persons, deaths):
    """With a record between recurrences. `deaths` has each one's two unit exponentials."""
    rate = persons["frailty"].to_numpy() * RATES[persons["arm"]]
    disease, other = deaths[0] / rate, deaths[1] / OTHER
    end = np.minimum(np.minimum(disease, other), persons["limit"].to_numpy())
    last = np.select([end == disease, end == other], ["Disease", "Other"], "Alive")
    who = np.repeat(np.arange(len(end)), rng.poisson(RECURRENCE * rate * end))
    rows = pd.DataFrame(
        {
            "id": np.append(who, np.arange(len(end))),
            "stop": np.append(rng.uniform(0, end[who]), end),
            "to": np.append(np.full(len(who), "Event"), last),
        }
    ).sort_values(["id", "stop"])
    rows = rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0.0)).join(
        persons, on="id"
    )
    return lexis.Lexis(
        rows,
        entry={"followup": "start"},
        exit={"followup": "stop"},
        entry_state="Alive",
        exit_state="to",
        recurrent="Event",
        id="id",
    )


def cohort(rng, **columns):
    persons = pd.DataFrame({"limit": rng.uniform(2, 6, PERSONS), **columns})
    return follow(rng, persons, rng.exponential(size=(2, PERSONS)))


def weighted(rng):
    """The frail are treated more often, and inverse probability weights undo that."""
    frailty = FRAILTY.rvs(PERSONS, random_state=rng)
    chance = np.where(frailty > 1, 0.7, 0.3)
    arm = (rng.random(PERSONS) < chance).astype(int)
    weight = 1 / np.where(arm, chance, 1 - chance)
    return cohort(rng, frailty=frailty, arm=arm, weight=weight), {"sampling_weights": "weight"}


def copies(rng):
    """Everybody is in both arms. At time 1 the frail leave more often, so the weights change."""
    person = np.repeat(np.arange(PERSONS // 2), 2)
    frailty = FRAILTY.rvs(PERSONS // 2, random_state=rng)[person]
    stays = np.where(frailty > 1, 0.6, 0.9)
    limit = np.where(rng.random(PERSONS) < stays, rng.uniform(2, 6, PERSONS), 1.0)
    columns = {"person": person, "frailty": frailty, "stays": stays, "limit": limit}
    persons = pd.DataFrame(columns | {"arm": np.arange(PERSONS) % 2})
    lx = follow(rng, persons, rng.exponential(size=(2, PERSONS // 2))[:, person]).split(
        followup=[1]
    )
    lx = lx.assign(weight=lambda d: np.where(d["followup"] >= 1, 1 / d["stays"], 1.0))
    return lx, {"sampling_weights": "weight", "cluster": "person"}


def centres(rng, count, are_mixed):
    """Centres of unequal size share a frailty, and hold both arms or one."""
    sizes = 1 + np.arange(count) % 3
    centre = rng.choice(count, PERSONS, p=sizes / sizes.sum())
    arm = rng.integers(2, size=PERSONS) if are_mixed else centre % 2
    frailty = FRAILTY.rvs(count, random_state=rng)[centre]
    return cohort(rng, frailty=frailty, arm=arm, centre=centre), {"cluster": "centre"}


DESIGNS = {
    "weights": weighted,
    "copies in both arms": copies,
    "60 mixed centres": lambda rng: centres(rng, 60, True),
    "12 centres, 6 an arm": lambda rng: centres(rng, 12, False),
}


def estimates(lx, options):
    options = {"by": "arm", "reference": 0, **options}
    bands = {"over": "followup", "split": {"followup": [0, 1, 2]}, "to_state": "Event"}
    deaths = ["Disease", "Other"]
    return {
        "kaplan_meier": lexis.kaplan_meier(lx, times=TIME, failure=True, **options),
        "aalen_johansen": lexis.aalen_johansen(lx, times=TIME, **options).query(
            "state == 'Disease'"
        ),
        "length_of_stay": lexis.length_of_stay(lx, TIME, **options).query("state == 'Alive'"),
        "mean_count": lexis.mean_count(lx, to_state="Event", times=TIME, **options),
        "relative_survival": lexis.relative_survival(
            lx, POPULATION, times=TIME, to_state=deaths, **options
        ),
        "standardize": lexis.standardize(lx, STANDARD | {2: 0}, **bands, **options),
    }


def switching(rng):
    """Nobody dies, and everybody changes arm at a random time. No cluster is named."""
    switch, first = rng.uniform(0, TIME, PERSONS // 2), rng.integers(2, size=PERSONS // 2)
    stays = pd.DataFrame(
        {
            "frailty": np.tile(stats.gamma(1).rvs(PERSONS // 2, random_state=rng), 2),
            "arm": np.append(first, 1 - first),
            "limit": np.append(switch, TIME - switch),
            "since": np.append(0 * switch, switch),
        }
    )
    d = follow(rng, stays, np.full((2, PERSONS), np.inf)).data
    d = d.assign(start=d["followup"] + d["since"], id=d["lex_id"] % (PERSONS // 2))
    lx = lexis.Lexis(
        d[["id", "start", "arm"]].assign(length=d["lex_dur"], to=d["lex_next"].astype(str)),
        entry={"followup": "start"},
        duration="length",
        entry_state="Alive",
        exit_state="to",
        recurrent="Event",
        id="id",
    )
    options = {"by": "arm", "reference": 0, "to_state": "Event"}
    bands = {"over": "followup", "split": {"followup": [0, 1]}}
    return {
        "nelson_aalen": lexis.nelson_aalen(lx, times=TIME, **options),
        "standardize": lexis.standardize(lx, STANDARD, **bands, **options),
    }


def covered(seed, truth):
    rng = np.random.default_rng(seed)
    found = {name: (estimates(*design(rng)), truth) for name, design in DESIGNS.items()}
    rates = RECURRENCE * RATES
    found["changing arm"] = switching(rng), {"nelson_aalen": rates * TIME, "standardize": rates}
    hits = {}
    for design, (frames, values) in found.items():
        for name, frame in frames.items():
            b, a = values[name]
            true = np.array([a, a - b, a / b])
            inside = (frame["lower"][1:] <= true) & (true <= frame["upper"][1:])
            hits |= {
                (design, name, c): h for c, h in zip(frame["contrast"][1:], inside, strict=True)
            }
    return hits


def accepted(seed):
    """Whether each test accepts that two halves of 12 centres are alike, as they are."""
    rng = np.random.default_rng(seed)
    lx, options = centres(rng, 12, True)
    options |= {"lx": lx.assign(half=lambda d: d["centre"] % 2), "by": "half"}
    tests = {lexis.logrank: "Disease", lexis.gray_test: "Disease", lexis.ghosh_lin_test: "Event"}
    return {f.__name__: f(to_state=to, **options).pvalue > 0.05 for f, to in tests.items()}


def main(studies=400):
    truth = truths()
    shares = pd.DataFrame([covered(seed, truth) for seed in range(studies)]).mean()
    shares.index = pd.MultiIndex.from_tuples(shares.index)
    error = np.sqrt(0.95 * 0.05 / studies)
    print(f"{studies:,} studies of {PERSONS} persons or copies; simulation error {error:.1%}")
    print(shares.unstack(sort=False).map("{:.1%}".format).to_string())
    tests = pd.DataFrame([accepted(seed) for seed in range(studies)]).mean()
    print(
        f"True null hypotheses accepted, in 12 centres:\n{tests.map('{:.1%}'.format).to_string()}"
    )
    if np.abs(np.append(shares, tests) - 0.95).max() > 3.5 * error:
        sys.exit("Some confidence intervals do not have their nominal coverage.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
