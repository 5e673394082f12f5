# %% [markdown]
# # A self-controlled case series
#
# Does a vaccine cause seizures in the weeks after a dose? A case series answers from the children
# who had a seizure, and nobody else. It compares each child's time after the dose with the rest of
# that child's time, so all that is constant in a child cancels, whether it was measured or not.
#
# We simulate the second year of life, so that the truth is known. The rate triples on days 0 to 14
# after the dose, and is 1.5 times as high on days 15 to 28. It also peaks at 15 months, which is
# when most doses are given. Frail children have more seizures, and are less often vaccinated.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lexis

rng = np.random.default_rng(4)
n, age = 20_000, np.arange(366, 731)


def by_age(days):
    return np.exp(np.exp(-(((days - 450) / 90) ** 2)))


frailty = rng.gamma(1, 1, n)
dose = np.where(rng.random(n) < 0.95 - 0.15 * frailty, 380 + rng.gamma(3, 22, n).round(), np.nan)
since = age - dose[:, None]
ratio = np.select([since < 0, since <= 14, since <= 28], [1, 3, 1.5], 1)
child, day = np.nonzero(rng.random(since.shape) < frailty[:, None] * by_age(age) * ratio / 5000)

birth = pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 1000, n), "D")
seizures = pd.DataFrame(
    {
        "child": child,
        "birth": birth[child],
        "vaccinated": birth[child] + pd.to_timedelta(dose[child], "D"),
        "seizure": birth[child] + pd.to_timedelta(age[day], "D"),
    }
)
seizures.head()

# %% [markdown]
# ## From dates to the table
#
# The table has a row for each seizure. Each child is followed from day 365 to day 730 of life,
# whenever the seizures came. They are recurrent events, so they do not end the follow-up.

# %%
cases = seizures.drop_duplicates("child")
lx = lexis.Lexis.from_dates(
    cases,
    birth="birth",
    entry=cases["birth"] + pd.Timedelta(days=365),
    exit=cases["birth"] + pd.Timedelta(days=730),
    events={},
    id="child",
)
dated = {"id": "child", "scale": "period"}
lx = lx.cut_events(seizures, **dated, time="seizure", state="Seizure", recurrent=True)

days = {"14 days before": (-14, -1), "Days 0-14": (0, 14), "Days 15-28": (15, 28)}
lx = lx.add_windows(cases, "vaccine", **dated, time="vaccinated", days=days)

fit = lexis.poisson(lx, "vaccine + s(age)", strata="lex_id")
fit.table({"vaccine": ("Vaccine", {"none": "Other times"}), "age": "Age"})

# %% [markdown]
# The confidence intervals hold the true 1, 3 and 1.5. Unvaccinated cases stay in, because they help
# to estimate the effect of age.
#
# ## Age does not cancel
#
# Whatever changes within a child must be in the model. Without age, its peak is blamed on the
# vaccine, even before the dose. Wide bands remove only part of that.

# %%
formulas = {"No age": "vaccine", "Two bands": "vaccine + band(age, [1.5])", "Smooth": fit.formula}
ratios = {
    name: lexis.poisson(lx, formula, strata="lex_id").ratios("vaccine")["estimate"]
    for name, formula in formulas.items()
}
pd.DataFrame(ratios).assign(Truth=[1, 3, 1.5]).round(2)

# %%
years = np.linspace(1, 2, 101)
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(years, by_age(365.25 * years) / by_age(365.25 * 1.75), "k--", label="Truth")
lexis.plot.effect(fit, "age", years, 1.75, label="Estimate", ax=ax)
ax.set(xlabel="Age (years)", ylabel="Rate ratio against 1.75 years")

# %% [markdown]
# ## What the design assumes
#
# - **An event does not change the chance of a later dose.** A ratio below 1 in a window before the
#   dose suggests that doses were put off. That window mends a short delay, but not a dose that is
#   never given.
# - **An event does not end or shorten the observation.** `poisson` refuses if nearly all events end
#   it, and warns if too many fall near its end. Refit without the cases who died, and compare.
# - **Events recur independently, or the event is rare.** If one event makes the next more likely,
#   keep each person's first event, and still follow them to the end.
# - **All that changes with time, and goes with both dose and event, is in the model.** Think of the
#   season, and of other exposures.
# - **The effect is over when the windows end.** Add a later window, and see whether its ratio is 1.
#
# The design gives ratios only. Cases alone say nothing of how common the event is, so `fit.rate` is
# refused. What is constant in a child has no estimate, but may modify the effect, as in
# `vaccine * sex`.
