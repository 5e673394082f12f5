# %% [markdown]
# # From rates to probabilities
#
# A rate ratio does not tell a patient how likely he is to be alive and well in ten years, or how
# many years a treatment will give him. Those answers need every transition's rate at once. We use a
# synthetic register, in which people may fall ill before they die, and some are treated.

# %%
import numpy as np

import lexis

lx = lexis.Lexis.from_dates(
    lexis.datasets.register(20_000, seed=1),
    birth="birth",
    entry="entry",
    exit="exit",
    events={"Dead": "death"},
    entry_state="Well",
    id="id",
).cut("illness", "Ill", scale="period", new_scale="tfi")
lx.summary()

# %% [markdown]
# ## A rate for each transition
#
# One fit gives the rate of illness. Another gives both rates of death, with the effects of the
# covariates shared, and with a term in the time since the illness began, `tfi`.

# %%
terms = "ns(age, df=3) + sex + smoking + treated"
illness = lexis.poisson(lx, terms, from_state="Well", to_state="Ill")
death = lexis.poisson(lx, f"lex_state + ns(tfi, df=2) + {terms}")
model = lexis.MultiState([illness, death])
model

# %% [markdown]
# ## Simulate, and count
#
# The plainest way to a probability is to let many copies of one man live by these rates. His age
# runs from the start, and `tfi` from the day he falls ill. The result is ordinary follow-up.

# %%
man = {"age": 60, "sex": "male", "smoking": "former", "treated": 0}
cohort = model.simulate(man, n=10_000, horizon=20, seed=1)
lexis.occupancy(cohort, 10)

# %% [markdown]
# These confidence intervals show only Monte Carlo error. They would shrink to nothing with more
# copies, however little data the rates came from, so they do not belong in a paper.
#
# ## Solve, with confidence intervals
#
# The solver finds the same probabilities without random numbers. Its confidence intervals carry the
# uncertainty of the fitted rates, and these are the ones to report.

# %%
shown = ["state", "estimate", "lower", "upper"]
model.occupancy(man, 10)[[*shown, "method"]]

# %%
shares = model.occupancy(man, np.linspace(0, 20, 81))
lexis.plot.stacked(shares, x="age")

# %% [markdown]
# ## Years in each state
#
# The area of a band is the time that he can expect to spend there, out of the next 20 years.

# %%
states = {"Well": "Well", "Ill": "Ill", "Alive": ["Well", "Ill"]}
model.length_of_stay(man, 20, states=states)[shown]

# %% [markdown]
# ## Years gained
#
# What would treatment give the people we actually have? Take those who entered well and in their
# sixties, and predict for each twice, treated and untreated. The difference of the two averages
# keeps the other covariates as they are in the cohort.

# %%
entrants = lx.data.drop_duplicates("lex_id").query("lex_state == 'Well' and 60 <= age < 70")
entrants = entrants.assign(age=entrants["age"].round())  # few distinct profiles are quick to solve
gained = model.contrast(
    entrants.assign(treated=1),
    entrants.assign(treated=0),
    np.arange(21),
    measure="length_of_stay",
    states=states,
    average=True,
)
gained.query("time == 20")[shown]

# %%
ax = lexis.plot.curve(gained, by="state")
ax.axhline(0, color="grey", linewidth=0.8)

# %% [markdown]
# The treated live longer, and they also spend less of that longer life ill. Both scenarios use the
# same coefficients, and the confidence intervals allow for that. The gain is an effect of treatment
# only if the models include every confounder, which no software can check. The result does name
# what its confidence intervals leave out:

# %%
gained["left_out"].iloc[0]
