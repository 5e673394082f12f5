# %% [markdown]
# # A register too large to split
#
# Splitting multiplies the data: by year of age, 14 times in this register, and at every distinct
# time, thousands of times. That is what keeps people from these methods. But a table or a Poisson
# model needs only sums over the split records, and sums can be taken a few persons at a time.
#
# We use 100,000 persons so that the page runs quickly. The code is the same for ten million.

# %%
import tempfile
from pathlib import Path

import dask.dataframe as dd
import pandas as pd

import lexis


def follow(people):
    return lexis.Lexis.from_dates(
        people, birth="birth", entry="entry", exit="exit", events={"Dead": "death"}, id="id"
    )


people = lexis.datasets.register(100_000, seed=1)
lx = follow(people)

# %% [markdown]
# A split is counted before it is made, and refused if it would not fit.

# %%
try:
    lx.split(followup="all", max_gb=8)
except lexis.LexisError as error:
    print(str(error).replace(". ", ".\n"))

# %% [markdown]
# ## Split without holding the records
#
# `split=` gives the result for the split follow-up, without storing the records. Here is the model
# for those hundreds of millions of records, which is Cox's:

# %%
factor = lexis.poisson(lx, "band(followup) + sex + smoking", split={"followup": "all"})
cox = lexis.cox(lx, "sex + smoking", scale="followup", ties="breslow")
pd.DataFrame(
    {"Poisson": factor.ratios(["sex", "smoking"])["estimate"], "Cox": cox.ratios()["estimate"]}
)

# %% [markdown]
# ## Or do not split at all
#
# With smooth terms, a split is only a way to approximate an integral. R's `glm` gives each piece
# the rate at its start (`at="start"`), so a rate that rises with age is shifted by half a piece.
# The default does the integral exactly, split or not. We know the true rate of death without the
# illness, and can compare:

# %%
well = lx.cut("illness", "Ill", scale="period")
formula = "ns(age, df=3) + period + sex + smoking + treated + bmi + sbp"
man = {"age": 70, "period": 2005, "sex": "male", "smoking": "never"}
man |= {"treated": 0, "bmi": 25, "sbp": 130}
options = {"5-year bands": {"split": {"age": 5}, "at": "start"}, "exact": {}}
rates = {
    name: lexis.poisson(well, formula, from_state="Alive", **option).rate(man, per=1000)
    for name, option in options.items()
}
print(pd.concat(rates).droplevel(1)[["estimate", "lower", "upper"]])
print("True rate:", (1000 * lexis.datasets.register_rates(man, "death_well")).round(1).item())

# %% [markdown]
# ## Larger than memory
#
# If even one row per person does not fit, keep the register as Parquet files, with all of a
# person's rows in one file.

# %%
folder = tempfile.TemporaryDirectory()
for k, part in people.groupby(people["id"] // 25_001):
    part.to_parquet(Path(folder.name, f"part.{k}.parquet"), index=False)

cohort = lexis.Partitioned(dd.read_parquet(folder.name), follow)
cohort

# %% [markdown]
# `Partitioned` applies `follow` to one file at a time, whenever it is needed. Knots, breaks and
# factor levels are settled over the whole cohort, so the results are those of the cohort in memory.

# %%
lexis.tabulate(cohort, by="sex", split={"period": [1990, 2000, 2010]}, per=1000)

# %%
formula = "ns(age, df=4) + period + sex + smoking"
from_files, in_memory = (lexis.poisson(data, formula) for data in (cohort, lx))
folder.cleanup()
pd.DataFrame({"from files": from_files.params, "in memory": in_memory.params})

# %% [markdown]
# This ran on the cores of one machine. To use a cluster, start a `distributed.Client` before making
# the `Partitioned` object; nothing else changes. [Large cohorts](../docs/large-cohorts.md) has the
# details, and [Performance](../docs/performance.md) the times.
