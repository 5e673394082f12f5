# %% [markdown]
# # From register dates to rates
#
# A register gives one row per person and a handful of dates. We turn that into follow-up through
# the states Well, Ill and Dead, and ask how much the illness raises mortality. The register is
# synthetic, so the answer is known: at the same age, the rate is 2.7 times as high just after the
# illness, and the ratio falls by 5% a year.

# %%
import numpy as np

import lexis

people = lexis.datasets.register(50_000, seed=1)
people[["id", "birth", "entry", "illness", "death", "exit", "sex"]].head()

# %% [markdown]
# `from_dates` follows everybody on three time scales at once: `age`, calendar time (`period`), and
# time since entry (`followup`). `cut` moves people to the state Ill on the day they fall ill, and
# starts a fourth clock, time from illness (`tfi`).

# %%
alive = lexis.Lexis.from_dates(
    people,
    birth="birth",
    entry="entry",
    exit="exit",
    events={"Dead": "death"},
    entry_state="Well",
    id="id",
)
lx = alive.cut("illness", "Ill", scale="period", new_scale="tfi")
lx.summary()

# %% [markdown]
# The boxes show the person-years in each state, and the arrows the events and their rates. In the
# Lexis diagram each person is a line, on which age and calendar time pass together.

# %%
lexis.plot.boxes(lx, per=1000)

# %%
lexis.plot.diagram(lx.query("lex_id <= 30"), "period", "age", breaks={"age": 10, "period": 5})

# %% [markdown]
# ## Person-years
#
# A table of rates adds up the events and the time in each square of that grid.

# %%
lexis.tabulate(lx, by="lex_state", split={"age": [30, 60, 70, 80]}, per=1000)

# %% [markdown]
# ## Immortal time: first wrong, then right
#
# It is tempting to label each person as "ever ill" or not, and compare the two groups from entry.

# %%
labelled = alive.assign(ever_ill=alive["illness"].notna())
adjusted = "ns(age, df=3) + period + sex + smoking + treated + bmi + sbp"
lexis.poisson(labelled, adjusted + " + ever_ill").ratios("ever_ill")

# %% [markdown]
# The illness now seems to protect, with a narrow confidence interval. The fault is that the label
# uses the future. To be "ever ill", you must live until you fall ill, so the years before the
# illness are years in which nobody in that group could die. They dilute the rate of the ill, and
# are missing from the time of the well, where they belong:

# %%
wrong = lexis.tabulate(labelled, by="ever_ill", per=1000)
right = lexis.tabulate(lx, by="lex_state", per=1000)
print(wrong.iloc[:, :4], right.iloc[:, :4], sep="\n\n")

# %% [markdown]
# The deaths are the same, and only the time has moved. `lex_state` is what was known at each
# moment, so it is safe as a covariate:

# %%
fit = lexis.poisson(lx, adjusted + " + lex_state + tfi")
fit.ratios(["lex_state", "tfi"])

# %% [markdown]
# The confidence intervals cover the true 2.7 and 0.95.
#
# ## Standardised mortality ratios
#
# An SMR compares the deaths with those expected at a population's rates. The table is matched by
# its column names, here on age, period and sex, and the expected rate changes as people grow older.

# %%
us = lexis.datasets.load("us_mortality").rename(columns={"year": "period"})
lexis.smr(lx, us, by="lex_state")

# %% [markdown]
# With the reference rates as a column, the SMR can be modelled like any rate. Here it is by time
# since the illness, in bands and as a smooth curve:

# %%
ill = lx.query("lex_state == 'Ill'")
bands = lexis.smr(ill, us, split={"tfi": [0, 2, 4, 6, 9, 12, 16]})
model = lexis.poisson(ill.add_rates(us), "ns(tfi, df=2)", expected="expected_rate")

ax = lexis.plot.curve(bands, x="tfi", steps=True, limits=False, color="black", label="Bands")
lexis.plot.curve(model.rate({"tfi": np.linspace(0, 16, 80)}), x="tfi", label="Spline", ax=ax)
ax.axhline(1, color="grey", linewidth=0.8)
