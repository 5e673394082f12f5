# %% [markdown]
# # From register tables to the paper
#
# Do new users of drug A have fewer strokes than new users of drug B? We simulate three register
# tables, so that the truth is known. Drug A multiplies the rate of stroke by 0.6, and leaves
# mortality alone. But it goes to those with more strokes: the old, those with diabetes, and those
# with poor kidneys (a low eGFR). The eGFR is measured again later, when the drug has changed it.

# %%
import datetime as dt

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import lexis

rng, n = np.random.default_rng(1), 20_000
first = pd.Timestamp("2009-01-01") + pd.to_timedelta(rng.integers(0, 3650, n), "D")


def date(years):
    dates = pd.Series(first + pd.to_timedelta(np.ceil(365.25 * np.minimum(years, 50)), "D"))
    return dates.where(dates <= "2020-12-31")


def rows(years, chosen=True, **columns):
    table = pd.DataFrame({"id": range(n), "date": date(years), **columns})
    return table[table["date"].notna() & chosen]


age, diabetes = rng.normal(68, 10, n), rng.random(n) < 0.2
egfr = rng.normal(75 - 0.5 * (age - 68), 14).round()
frailty = 0.04 * (age - 68) + 0.6 * diabetes - 0.02 * (egfr - 75)
drug = np.where(rng.logistic(size=n) < frailty - 0.3, "A", "B")
stroke_rate, death_rate = 0.03 * np.exp(frailty), 0.02 * np.exp(0.08 * (age - 68))
death, abroad = rng.exponential(1 / death_rate), rng.exponential(100, n)
stroke = rng.exponential(1 / (stroke_rate * np.where(drug == "A", 0.6, 1)))
seen = np.minimum(death, abroad)

persons = pd.DataFrame({"id": range(n), "sex": rng.choice(["F", "M"], n), "born": date(-age)})
persons = persons.assign(died=date(death).where(death < abroad))
persons = persons.assign(emigrated=date(abroad).where(abroad < death))
purchases = pd.concat([rows(k / 4, k / 4 < seen, drug=drug) for k in range(8)])
hospital = pd.concat(
    [
        rows(-rng.uniform(0, 8, n), diabetes, code="diabetes"),
        rows(-rng.uniform(0, 8, n), rng.random(n) < 0.05, code="stroke"),
        rows(-rng.uniform(0, 1.1, n), code="egfr", value=egfr),
        rows(0.1, seen > 0.1, code="egfr", value=egfr + 10 * (drug == "A")),
        rows(stroke, stroke < seen, code="stroke"),
    ]
)
for table in (persons, purchases, hospital):
    print(table.sort_values("id", kind="stable").head(3).to_string(index=False), end="\n\n")

# %% [markdown]
# ## Entry, and what was known then
#
# A person enters at their first purchase from 2010. `add_history` reads the long tables up to that
# day, and never sees a later row.

# %%
started = purchases.query("date >= '2010-01-01'").groupby("id")["date"].min()
lx = lexis.Lexis.from_dates(
    persons.join(started.rename("started"), on="id", how="inner"),
    birth="born",
    entry="started",
    exit="emigrated",
    end="2020-12-31",
    events={"Dead": "died"},
    entry_state="Well",
    id="id",
)

dated, year = {"id": "id", "time": "date", "scale": "period"}, dt.timedelta(days=365)
strokes, labs = hospital.query("code == 'stroke'"), hospital.query("code == 'egfr'")
lx = (
    lx.add_history(purchases, "drug", **dated, value="drug", take="last")
    .add_history(purchases, "earliest", **dated, value="date", take="min", within=year)
    .add_history(hospital.query("code == 'diabetes'"), "diabetes", **dated)
    .add_history(strokes, "had_stroke", **dated)
    .add_history(labs, "egfr", **dated, value="value", take="last", within=year)
)

# %% [markdown]
# ## The flow chart
#
# Each person counts under the first reason that applies. Without the reason "No eGFR", the last one
# would be refused, since it cannot be decided for those persons. The same table of strokes then
# gives the outcome.

# %%
study = lx.exclude(
    {
        "Bought A or B in the year before": "earliest < started",
        "Under 40 years old": "age < 40",
        "Earlier stroke": "had_stroke",
        "No eGFR in the year before": "egfr.isna()",
        "eGFR under 30": "egfr < 30",
    }
)
study = study.cut_events(strokes, **dated, state="Stroke", absorbing=["Stroke"])
lexis.plot.flow(study, start="Bought A or B from 2010", end="New users", min_count=5)

# %% [markdown]
# ## Table 1
#
# Users of A are older and sicker. Each person is weighted by the inverse of the probability of the
# drug that they got. That brings the standardised differences (`smd`) to about 0.

# %%
model = smf.logit("I(1 * (drug == 'A')) ~ age + sex + diabetes + egfr", study.data).fit(disp=False)
p = model.predict()
study = study.assign(weight=1 / np.where(study["drug"] == "A", p, 1 - p))

labels = {
    "age": "Age (years)",
    "sex": ("Sex", {"F": "Women", "M": "Men"}),
    "diabetes": "Diabetes",
    "egfr": "eGFR",
}
options = {"columns": list(labels), "by": "drug", "labels": labels, "min_count": 5}
table_1 = lexis.describe(study, **options)
table_1["weighted smd"] = lexis.describe(study, **options, sampling_weights="weight")["smd"]
print(table_1.to_string(na_rep="", float_format="{:z.2f}".format))

# %% [markdown]
# ## Weighted curves
#
# Death competes with stroke, so the risk comes from `aalen_johansen`. `reference=` adds the
# difference and the ratio. The numbers at risk are persons, without weights. The dashed lines are
# the true risks, had all the new users taken the one drug.


# %%
def true_risk(years, ratio):
    rate, other = ratio * stroke_rate[study["id"]], death_rate[study["id"]]
    return np.mean(rate / (rate + other) * -np.expm1(-np.outer(years, rate + other)), axis=1)


groups = {"scale": "followup", "by": "drug", "reference": "B"}
curves = lexis.aalen_johansen(study, **groups, sampling_weights="weight")
curves = curves.query("state == 'Stroke' and time <= 8")

years, since = np.linspace(0, 8, 33), "Years since the first purchase"
on_a, on_b = true_risk(years, 0.6), true_risk(years, 1)
ax = lexis.plot.curve(curves, at_risk=[0, 2, 4, 6, 8])
ax.plot(years, on_a, "k--", years, on_b, "k--", linewidth=1)
ax.set(xlabel=since, ylabel="Risk of stroke (95% CI)")

# %% [markdown]
# ## The risk difference
#
# Without the weights, most of the benefit is lost. With them, the confidence interval holds the
# truth.

# %%
at_five = {
    name: lexis.aalen_johansen(study, **groups, times=5, sampling_weights=weight)
    for name, weight in {"Crude": None, "Weighted": "weight"}.items()
}
differences = pd.concat(at_five).query("state == 'Stroke' and contrast == 'difference'")
print(lexis.format_estimates(differences)["estimate"].droplevel(1).to_string())
print(f"Truth       {(true_risk(5, 0.6) - true_risk(5, 1)).item():.3f}")

ax = lexis.plot.curve(curves.query("contrast == 'difference'"))
ax.plot(years, on_a - on_b, "k--", linewidth=1)
ax.set(xlabel=since, ylabel="Risk of stroke, A less B (95% CI)")

# %% [markdown]
# Each confidence interval is for one time, so the truth may leave the band by chance, as it does in
# the first year. The intervals take the weights as known, which is
# [usually conservative](../docs/weights.md#inverse-probability-weights).
#
# ## Tables that may leave the server
#
# `min_count=5` hides each count from 1 to 4, and every number in the table that would give it back.
# Format the whole result, and select rows afterwards.

# %%
risks = lexis.aalen_johansen(study, **groups, times=[3, 5], sampling_weights="weight")
lexis.format_estimates(risks, min_count=5).query("state == 'Stroke'")

# %%
bands = {"age": [40, 50, 70, 120]}
rates = lexis.tabulate(study, by="drug", split=bands, to_state="Stroke", per=1000, margins=True)
lexis.format_estimates(rates, digits=1, min_count=5).drop(columns="is_total")

# %% [markdown]
# Few of the youngest users of A had a stroke. The totals would tell how many, so three more rows
# are hidden. Wider bands would lose less. Write a table with `to_csv` or `to_excel`.
#
# The curves are not protected: each of their steps is one person's stroke. Nor are differences
# between tables. [Hiding small counts](../docs/reporting.md#hiding-small-counts) lists the limits,
# and the data owner's rules still apply. The [recipes](../docs/recipes.md) go on to as-treated
# follow-up, many outcomes, and imputing the eGFR.
