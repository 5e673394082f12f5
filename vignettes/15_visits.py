# %% [markdown]
# # Onset seen only at visits
#
# Dementia is found at examinations, so its onset is known only to lie between two of them. And
# somebody who dies between two may have fallen ill unseen. We simulate such a cohort, so that the
# truth is known. People enter at 65 to 80, and are examined every three years for up to twelve. The
# illness triples mortality.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lexis

rng = np.random.default_rng(1)
n, slope = 4000, 0.1


def rate(at_80, age):
    return at_80 * np.exp(slope * (age - 80))


def age_at_event(at_80, age):
    return age + np.log1p(slope * rng.exponential(size=n) / rate(at_80, age)) / slope


entry = rng.uniform(65, 80, n)
onset, death = age_at_event(0.04, entry), age_at_event(0.05, entry)
death = np.where(onset < death, age_at_event(0.15, onset), death)
visits = pd.DataFrame(entry[:, None] + [3, 6, 9, 12])
visits = visits.where(visits.lt(death, axis=0))
people = pd.DataFrame(
    {
        "entry": entry,
        "exit": np.minimum(death, entry + 12),
        "status": np.where(death < entry + 12, "Dead", "Well"),
        "well": visits.where(visits.lt(onset, axis=0)).max(axis=1),
        "ill": visits.where(visits.ge(onset, axis=0)).min(axis=1),
    }
)
people.head().round(1)

# %% [markdown]
# `well` is the age at the last visit without the illness, and `ill` at the first with it.
#
# ## Fit the three rates together
#
# The follow-up runs to death or censoring, and the illness is not in it. Mortality after the onset
# may depend on the time since then, `tfi`, although that time is known for nobody.

# %%
lx = lexis.Lexis(
    people, entry={"age": "entry"}, exit={"age": "exit"}, entry_state="Well", exit_state="status"
)
formulas = {("Well", "Ill"): "s(age)", ("Well", "Dead"): "age", ("Ill", "Dead"): "age + tfi"}
fit = lexis.interval_censored(lx, formulas, last_well="well", first_ill="ill", new_scale="tfi")
fit

# %%
fit["Ill", "Dead"].table()

# %% [markdown]
# The events in this table are an estimate: they include those who died ill without being seen so.
# The confidence interval for `tfi` holds the true ratio of 1.
#
# ## Against a made-up date
#
# The usual shortcuts put the onset at the visit that found it, or midway between the two visits.
# Both count everybody who died unseen as well.

# %%
ages = np.linspace(68, 88, 41)
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(ages, rate(40, ages), "k--", label="Truth")
estimate = fit["Well", "Ill"].rate({"age": ages}, per=1000)
lexis.plot.curve(estimate, x="age", label="Between the visits", log=True, ax=ax)

middle = (people["well"].fillna(people["entry"]) + people["ill"]) / 2
for name, date in {"At the midpoint": middle, "At the visit": people["ill"]}.items():
    dated = lexis.poisson(lx.cut(date, "Ill"), "s(age)", to_state="Ill")
    lexis.plot.curve(dated.rate({"age": ages}, per=1000), x="age", label=name, log=True, ax=ax)
ax.set(xlabel="Age (years)", ylabel="Onsets per 1,000 person-years")

# %% [markdown]
# ## From rates to probabilities
#
# `fit.model` is a multi-state model. Its confidence intervals allow for the correlation of the
# three rates. Here is where somebody who is well at 70 will be at 85:

# %%
fit.model.occupancy({"age": 70}, 15)[["state", "estimate", "lower", "upper"]]

# %% [markdown]
# The true probabilities are 0.316, 0.113 and 0.571. All this assumes that the illness does not
# bring a visit forward, or keep people from it. [The manual](../docs/visits.md) has the other
# assumptions.
