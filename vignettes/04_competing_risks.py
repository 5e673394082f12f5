# %% [markdown]
# # Competing risks
#
# What is the risk that monoclonal gammopathy (MGUS) progresses to a malignancy (PCM)? The patients
# are old, and most die of something else first. Death is not a censoring: a censored patient may
# still progress, and a dead one cannot.

# %%
import numpy as np

import lexis

mgus = lexis.datasets.load("mgus2")
mgus["outcome"] = np.select([mgus["pstat"] == 1, mgus["death"] == 1], ["PCM", "Dead"], "MGUS")
mgus["decades"] = mgus["age"] / 10
lx = lexis.Lexis(
    mgus,
    exit={"years": mgus["ptime"] / 12},
    exit_state="outcome",
    states=["MGUS", "PCM", "Dead"],
    id="id",
    unit="years",
)
lx.summary()

# %% [markdown]
# ## Cause-specific rates
#
# Each cause has a rate, among those who are still in MGUS. For a rate it is right to censor at the
# other event, so each is an ordinary Cox or Poisson model.

# %%
lexis.cox(lx, "sex + decades", to_state="PCM").ratios()

# %%
lexis.cox(lx, "sex + decades", to_state="Dead").ratios()

# %% [markdown]
# ## A risk needs both rates
#
# One minus Kaplan-Meier, with deaths censored, is often reported as the risk. It is not, and
# `kaplan_meier` refuses it; to draw it here we must declare the deaths to be censorings. The
# Aalen-Johansen estimator lets the dead stay dead.

# %%
curves = lexis.aalen_johansen(lx)
biased = lexis.kaplan_meier(lx.censor(state="Dead"), failure=True)

ax = lexis.plot.curve(curves.query("state == 'PCM'"), label="Aalen-Johansen")
lexis.plot.curve(biased, label="1 - Kaplan-Meier (not a risk)", limits=False, ax=ax)
ax.set(xlabel="Years since diagnosis", ylabel="Progressed", xlim=(0, 25), ylim=(0, 0.3))

# %% [markdown]
# At 25 years the false curve is over twice as high as the true one. The three states' probabilities
# add up to 1:

# %%
ax = lexis.plot.stacked(curves)
ax.set(xlim=(0, 25))

# %% [markdown]
# ## Years lost
#
# The area of each band is a time. Of the first 20 years, this many are spent in MGUS, and lost to
# each cause:

# %%
lexis.length_of_stay(lx, 20, by="sex")

# %% [markdown]
# ## Regression for the risk itself
#
# A covariate can change the risk of progression without touching its rate, by changing who survives
# to progress. The Fine-Gray model describes the risk directly.

# %%
lexis.fine_gray(lx, "sex + decades", to_state="PCM").ratios()

# %% [markdown]
# Older patients progress at a slightly higher *rate*, as we saw above, and yet have a lower *risk*,
# because they die first. Both are true. A subdistribution hazard ratio gives the direction of the
# effect on the risk, but its size has no simple meaning, and it is not a rate ratio.
#
# Pseudo-values give numbers that are easier to tell a patient. Each person gets a stand-in for
# "progressed by 15 years", which is defined even for the censored, and goes into an ordinary
# regression. With the identity link the coefficients are differences in risk:

# %%
lexis.pseudo_regression(lx, "sex + decades", times=15, state="PCM").summary()
