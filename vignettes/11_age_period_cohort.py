# %% [markdown]
# # Age, period and cohort
#
# A register has counts of cases, and the statistics office has counts of the population. Is the
# disease becoming more common, and does the change follow calendar time or generations? We simulate
# both tables, so that we know the answer.
#
# ## Person-time
#
# The population is counted each 1 January, by year of age. `population_time` turns the counts into
# person-years, here in Lexis triangles: by age, year and year of birth.

# %%
import numpy as np
import pandas as pd

import lexis

counts = pd.merge(
    pd.DataFrame({"age": range(30, 85)}), pd.DataFrame({"year": range(1970, 2021)}), how="cross"
)
counts["n"] = (40_000 * np.exp(-((counts["age"] / 85) ** 6))).round()
table = lexis.population_time(counts, age="age", period="year", count="n", triangles=True)
table.head(4).round(2)

# %% [markdown]
# In the simulation, rates rise by 1.5% with each *calendar year*. Those born around 1935 have up to
# 35% more on top of that. With real data, merge the cases on `age`, `year` and `cohort` instead.

# %%
age, year = table["mean_age"], table["mean_year"]
generation = 0.3 * np.exp(-(((year - age - 1935) / 15) ** 2))
rate = 5e-4 * (age / 60) ** 4 * 1.015 ** (year - 2000) * np.exp(generation)
table["events"] = np.random.default_rng(1).poisson(rate * table["person_time"])

# %% [markdown]
# ## Which effects are needed?
#
# Each p-value tests a model against the full one.

# %%
fit = lexis.age_period_cohort(table, period="year", df=6, reference_cohort=1935)
fit.models().round(3)

# %% [markdown]
# Age and cohort are enough, while age and period are not: the data find the bend in the cohort
# effect, and none in the period effect.

# %%
rates, ratios = lexis.plot.age_period_cohort(fit)

# %% [markdown]
# ## What the figure cannot say
#
# The period curve is flat and the cohort curve rises, yet we made the rise by calendar year. The
# fit is not wrong. A steady trend by period and one by cohort give identical rates, and the figure
# hands it to the cohorts by convention. Report the trend as a drift, which belongs to neither:

# %%
fit.drift().round(4)

# %% [markdown]
# It is the 1.5% together with the average slope of the bump. Fitted rates need no convention. At
# age 60, the true ones are 36.3 and 65.3 per 100,000 in these two years:

# %%
fit.rate({"age": 60, "year": [1975, 2005]}, per=100_000).round(1)
