# %% [markdown]
# # A cohort against its population
#
# Patients die of their disease, and of all that others die of. Death certificates tell the two
# apart poorly, but the population's death rates say how many deaths to expect without the disease.
# Here are 1,384 patients of the Mayo Clinic with a monoclonal gammopathy, and the rates of the
# United States. The data give age and date in whole years, so we take the middle of each.

# %%
import numpy as np

import lexis

data = lexis.datasets.load("mgus2")
data = data.assign(sex=data["sex"].map({"F": "female", "M": "male"}), age_dx=data["age"] + 0.5)
lx = lexis.Lexis(
    data.drop(columns="age"),
    entry={"fot": 0, "age": "age_dx", "year": data["dxyr"] + 0.5},
    exit={"fot": data["futime"] / 12},
    exit_state="death",
    states={0: "Alive", 1: "Dead"},
)
rates = lexis.ReferenceRates(lexis.datasets.load("us_mortality"))
rates

# %% [markdown]
# ## How many more deaths?
#
# The table is matched on `age`, `year` and `sex`. The standardised mortality ratio is highest in
# the first year: the condition is often found in people who are examined for another illness.

# %%
lexis.smr(lx, rates, split={"fot": [0, 1, 5, 10]})

# %% [markdown]
# ## Relative survival
#
# Relative survival is the patients' survival divided by that expected. It is a ratio, not a
# probability: it rises wherever patients die less than others. The estimator weights each patient
# by the inverse of the expected survival, so after some years a few of the very old would decide
# it, and it would warn. We keep those diagnosed before 80.

# %%
younger, times = lx.query("age_dx < 80"), np.arange(121) / 12
relative = lexis.relative_survival(younger, rates, scale="fot", times=times)
ax = lexis.plot.curve(relative, label="Relative")
lexis.plot.curve(lexis.kaplan_meier(younger, scale="fot", times=times), ax=ax, label="Observed")
expected = lexis.expected_survival(rates, younger, times, average=True)
lexis.plot.curve(expected, ax=ax, label="Expected")
ax.set(xlabel="Years since diagnosis", ylabel="Survival", ylim=(0, 1.02))

# %% [markdown]
# To compare groups, give them the same ages at diagnosis, here by the first international standard.

# %%
lexis.relative_survival(lx, rates, scale="fot", by="sex", times=5, standard="icss1")

# %% [markdown]
# ## The excess rate
#
# An excess model takes the death rate to be the population's plus a rate of its own.

# %%
fit = lexis.poisson(lx, "band(fot, [0, 0.5, 2]) + I((age_dx - 70) / 10) + sex", excess=rates)
fit.summary()

# %% [markdown]
# ## What patients die of
#
# In the real world the two rates compete. A multi-state model with both gives the probabilities of
# an excess death and of a death that the population would have had too. "Excess" holds all that
# sets these patients apart, not only the gammopathy.

# %%
model = lexis.MultiState({("Alive", "Excess death"): fit, ("Alive", "Other death"): rates})
man = {"sex": "male", "age": 70, "age_dx": 70, "year": 1985}
risks = model.occupancy(man, np.arange(61) / 4, states=["Excess death", "Other death"])
lexis.plot.curve(risks, by="state").set(xlabel="Years since diagnosis", ylabel="Risk of death")

# %% [markdown]
# ## Years lost
#
# The area between the population's survival curve and the patients' is the life lost, here before
# the age of 90. The young lose more, since they have more to lose.

# %%
ages = np.arange(55, 86, 5)
men = man | {"age": ages, "age_dx": ages, "year": 1970}
lost = lexis.years_lost(model, rates, men, until={"age": 90})
lost[["age_dx", "alive_population", "alive_model", "estimate", "lower", "upper"]]

# %% [markdown]
# The confidence intervals take the population's rates as known. For the youngest, the result also
# rests on the excess rate staying as it is for 35 years, and few patients were followed so long.
