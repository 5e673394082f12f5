# %% [markdown]
# # A dose-response curve from prescriptions
#
# Does a drug raise mortality, and by how much after a given amount? A register has purchases, not
# exposure, and the cumulative dose grows every day that a person takes the drug.
#
# We simulate a cohort, so that the truth is known. Most people begin the drug at some time, and buy
# 100 daily doses now and then until they give up. The death rate doubles over the first 1,000 doses
# and then levels off. A dose does its harm a year after it is taken.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lexis

rng = np.random.default_rng(1)
n, years, lag, daily = 8000, 12, 1.0, 365.25


def true_ratio(total):
    return 2 ** (1.25 * (1 - 5 ** (-total / 1000)))


first = rng.exponential(6, n)
times = first[:, None] + np.cumsum(rng.uniform(0.28, 0.5, (n, 24)), axis=1) - 0.28
is_bought = np.arange(24) < rng.integers(1, 25, n)[:, None]

death, hazard_left, step = np.full(n, np.inf), rng.exponential(size=n), 1 / 24
for t in np.arange(0, years, step):
    taken = (np.clip((t + step / 2 - lag - times) * daily, 0, 100) * is_bought).sum(axis=1)
    rate = 0.04 * np.exp(0.05 * t) * true_ratio(taken)
    dies = np.isinf(death) & (hazard_left < rate * step)
    death[dies] = t + hazard_left[dies] / rate[dies]
    hazard_left -= rate * step

people = pd.DataFrame({"id": range(n), "exit": np.minimum(death, years), "dead": death < years})
who, which = np.nonzero(is_bought & (times < people[["exit"]].to_numpy()))
purchases = pd.DataFrame({"id": who, "time": times[who, which], "doses": 100})
purchases.head()

# %% [markdown]
# ## From purchases to exposure
#
# Follow-up is in years, so one dose a day is 365.25 a year. `drug_total` is the cumulative dose a
# year ago. The frame shows it at each record's start, and it runs on from there at `drug_dose`.

# %%
lx = lexis.Lexis(people, exit={"t": "exit"}, exit_state="dead", id="id", unit="years")
history = {"id": "id", "start": "time", "amount": "doses", "dose": daily}
lagged = lx.add_exposure(purchases, "drug", **history, lag=lag)
lagged.data[["lex_id", "t", "lex_dur", "drug", "drug_dose", "drug_total", "drug_off"]].head(6)

# %% [markdown]
# A table moves each person to the next band at the moment when the total passes its edge.

# %%
lexis.tabulate(lagged, split={"drug_total": [0, 1, 500, 1000, 1500]}, per=1000).round(1)

# %% [markdown]
# ## The curve, and the mistake
#
# These crude rates overstate the harm, since high totals come late, when all rates are higher. A
# model takes time into account, and follows the total along each record.
#
# The mistake is to give each person, from entry, all that they will ever buy. Nobody buys 2,000
# doses without living for years first, and that *immortal time* is then credited to the drug.

# %%
spline = "knots=[0, 400, 1000, 2000]"
right = lexis.poisson(lagged, f"t + ns(drug_total, {spline})")

ever_bought = purchases.groupby("id")["doses"].sum().reindex(people["id"], fill_value=0)
wrong = lexis.poisson(lx.assign(bought=ever_bought.to_numpy()), f"t + ns(bought, {spline})")

totals = np.linspace(0, 2000, 81)
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(totals, true_ratio(totals), "k--", label="Truth")
lexis.plot.effect(right, "drug_total", totals, 0, label="Dose taken up to a year ago", ax=ax)
lexis.plot.effect(wrong, "bought", totals, 0, label="All that is ever bought (wrong)", ax=ax)
ax.set(xlabel="Cumulative daily doses", ylabel="Rate ratio")

# %% [markdown]
# The mistake makes a harmful drug look protective. Cox's model, which reads the total at each
# death, agrees with the Poisson model. Leaving out the lag counts doses that have done nothing yet,
# and so understates the harm of the first ones.

# %%
fits = {
    "Poisson": right,
    "Cox": lexis.cox(lagged, f"ns(drug_total, {spline})"),
    "No lag": lexis.poisson(
        lx.add_exposure(purchases, "drug", **history), f"t + ns(drug_total, {spline})"
    ),
}
at = np.array([250, 500, 1000, 2000])
ratios = {
    name: fit.effect("drug_total", at, 0)["estimate"].to_numpy() for name, fit in fits.items()
}
ratios["Immortal time"] = wrong.effect("bought", at, 0)["estimate"].to_numpy()
pd.DataFrame({"Truth": true_ratio(at), **ratios}, index=pd.Index(at, name="doses")).round(2)

# %% [markdown]
# ## A linear dose-response
#
# Radiation and occupational studies report the *excess relative risk*: the rate is multiplied by 1
# plus a slope times the dose. The slope's confidence limits come from the profile likelihood.

# %%
thousands = "I(drug_total / 1000)"
linear = lexis.poisson(lagged, "t", linear=thousands)
print(linear.summary())

# %% [markdown]
# A modifier multiplies the excess. It is often the age at exposure or the time since then. Here
# it is the dose itself, which lets the line level off, and the test shows that it does.

# %%
bent = lexis.poisson(lagged, "t", linear=thousands, modifiers=thousands)
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(totals, true_ratio(totals), "k--", label="Truth")
lexis.plot.effect(linear, "drug_total", totals, 0, label="Linear", ax=ax)
lexis.plot.effect(bent, "drug_total", totals, 0, label="Linear, modified by the dose", ax=ax)
ax.set(xlabel="Cumulative daily doses", ylabel="Rate ratio", yscale="linear")
lexis.compare(linear, bent)

# %% [markdown]
# ## Extra deaths
#
# With the identity link the terms add to the rate. So the coefficients are rate differences: here
# the extra deaths in 1,000 person-years, adjusted for time.

# %%
additive = lexis.poisson(lagged, "t + band(drug_total, [0, 1, 500, 1000], ref=0)", link="identity")
additive.table({"drug_total": "Doses"}, digits=1, per=1000)
