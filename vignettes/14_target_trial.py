# %% [markdown]
# # A target trial
#
# Does a drug lower the risk of death, if it is started soon after the diagnosis? First write down
# the trial that would answer that, and then emulate it in the register.
#
# | The trial | Its emulation |
# | --- | --- |
# | Enrols the newly diagnosed who are not yet treated | Follow-up begins at the diagnosis |
# | Assigns "start within six months" or "never start" | A copy of each patient is in each arm |
# | Patients keep to their arm | A copy is censored when it departs, and the rest are weighted |
# | Compares the risks of death in three years | Weighted Kaplan-Meier curves |
#
# We simulate the register, so that the truth is known. The disease may progress, which raises the
# rates of death and of treatment. The drug slows the progression, and lowers the rate of death a
# little besides. So progression is both a confounder and a step in the drug's effect.

# %%
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lexis

rng = np.random.default_rng(1)


def course(age, start=None):
    """The years until progression, treatment and death. A trial would dictate the `start`."""

    def wait(rate):
        return rng.exponential(size=len(age)) / rate

    worse, death = wait(0.5), np.inf
    if start is None:
        start, sooner = wait(0.4 * 0.98 ** (age - 65)), wait(1.2 * 0.98 ** (age - 65))
        start = np.where(start < worse, start, worse + sooner)
    worse = np.where(worse < start, worse, start + wait(0.35))
    for begin, end in pairwise([0, np.minimum(worse, start), np.maximum(worse, start), np.inf]):
        time = begin + wait(
            0.1 * 4 ** (worse <= begin) * 0.9 ** (start <= begin) * 1.04 ** (age - 65)
        )
        death = np.minimum(death, np.where(time < end, time, np.inf))
    return pd.DataFrame({"progressed": worse, "started": start, "died": death})


n = 20_000
age = rng.uniform(50, 80, n)
years = course(age)
diagnosed = pd.Timestamp("2012-01-01") + pd.to_timedelta(rng.integers(0, 2900, n), "D")
days = np.ceil(365.25 * years.where(years.le(years["died"].clip(upper=10), axis=0)))
patients = days.apply(lambda column: diagnosed + pd.to_timedelta(column, "D"))
patients = patients.where(patients <= "2021-12-31")
patients.insert(0, "diagnosed", diagnosed)
patients.insert(0, "born", diagnosed - pd.to_timedelta(np.round(365.25 * age), "D"))
patients = patients.rename_axis("id").reset_index()
patients.head()

# %% [markdown]
# ## From dates to follow-up
#
# Progression is a covariate that changes, and treatment is a state.

# %%
cohort = lexis.Lexis.from_dates(
    patients, birth="born", entry="diagnosed", events={"Dead": "died"}, end="2021-12-31", id="id"
).window(followup=(0, 3))
changes = patients[["id", "progressed"]].dropna().assign(worse=1)
lx = cohort.assign(worse=0).add_covariates(changes, id="id", time="progressed", scale="period")
lx = lx.cut("started", "Treated", scale="period")
lx.summary()

# %% [markdown]
# ## The mistake: immortal time
#
# It is tempting to compare those who were ever treated with those who never were, from the
# diagnosis. But a patient must survive until the prescription to count as treated, and every
# earlier death is given to the untreated.

# %%
risk = {"scale": "followup", "failure": True}
groups = pd.Categorical.from_codes(1 * cohort["started"].notna(), ["Never treated", "Ever treated"])
ever = cohort.assign(group=groups)
wrong = lexis.kaplan_meier(ever, by="group", reference="Never treated", times=3, **risk)
lexis.format_estimates(wrong)

# %% [markdown]
# Letting the state change at the prescription removes the immortal time, but the treated are then
# the sicker, and the drug looks harmful. Adjusting for progression gives only the part of the
# effect that does not go through progression.

# %%
for formula in ("lex_state + age", "lex_state + age + worse"):
    ratio = lexis.poisson(lx, formula).ratios("lex_state")
    print(f"{formula:25}", lexis.format_estimates(ratio)["estimate"].item())

# %% [markdown]
# ## Clone, censor and weight
#
# The weights come from a model of the rate of starting treatment. It needs every confounder, as it
# stands at each moment.

# %%
starting = lexis.poisson(lx, "worse + age + ns(followup, df=3)", to_state="Treated")
clones = lexis.clone_censor_weight(lx, starting, {"Never": None, "Within 6 months": 0.5})
lexis.weight_summary(clones, by="arm", scale="followup", times=[1, 2, 3]).round(1)

# %% [markdown]
# In each arm, `total` estimates how many would still be followed if all 20,000 had kept to it, and
# `effective` is the number of equally weighted patients who would be as informative. Few patients
# stay untreated for long after progression, so the weights of "Never" grow uneven.
#
# The copies carry their weights, and their patients as clusters, so the plain call is right.

# %%
right = lexis.kaplan_meier(clones, by="arm", reference="Never", times=3, **risk)
lexis.format_estimates(right)

# %% [markdown]
# Because the register is simulated, we can run the trial itself, on 400,000 patients an arm.

# %%
ages = np.tile(age, 20)
arms = {"Never": np.inf, "Within 6 months": rng.uniform(0, 0.5, len(ages))}
deaths = pd.DataFrame({arm: course(ages, start)["died"] for arm, start in arms.items()})
(deaths <= 3).mean().round(2)

# %%
times = np.linspace(0, 3, 61)
truth = [(deaths <= time).mean() for time in times]
figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
panels = [(ever, "group", "With immortal time"), (clones, "arm", "The emulated trial")]
for ax, (data, by, title) in zip(axes, panels, strict=True):
    ax.plot(times, truth, "k--", linewidth=1, label=["The real trial", "_"])
    lexis.plot.curve(lexis.kaplan_meier(data, by=by, **risk), ax=ax)
    ax.set(title=title, xlabel="Years since the diagnosis")

# %% [markdown]
# The emulation finds the trial's risks because
# [its assumptions](../docs/trials.md#what-you-must-assume) hold here: progression and age are the
# only confounders, anybody may start or not, and the model of starting is right. In a real
# register, the first of these is the hard one.
