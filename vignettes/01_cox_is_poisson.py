# %% [markdown]
# # The Cox model is a Poisson model
#
# Cox's model says that the death rate is some unknown function of time, multiplied by a rate ratio
# for each covariate. It estimates the ratios and tells you nothing about that function. Here we get
# exactly the same ratios from a Poisson model, and then use it to see the rate itself.
#
# The data are 228 patients with lung cancer, followed in days since entry (`tfe`). Some die on the
# same day. We ask for Breslow's treatment of such ties, since that is the one a Poisson model
# equals; the default is Efron's, which is more accurate when ties are many.

# %%
import matplotlib.pyplot as plt
import numpy as np

import lexis

lung = lexis.datasets.load("lung")
lung["sex"] = lung["sex"].map({1: "man", 2: "woman"})
lx = lexis.Lexis(
    lung, exit={"tfe": "time"}, exit_state="status", states={1: "Alive", 2: "Dead"}, unit="days"
)
lx.summary()

# %%
cox = lexis.cox(lx, "age + sex", ties="breslow")
cox.ratios()

# %% [markdown]
# ## Give every moment its own rate
#
# "Some unknown function of time" can be taken literally. Cut everybody's follow-up at every time
# when anybody enters or leaves, and let each of the small intervals have its own rate. One patient,
# who died on day 30, becomes seven records, of which only the last ends in death:

# %%
split = lx.split(tfe="all")
split.query("lex_id == 96").data[["lex_id", "tfe", "lex_dur", "lex_state", "lex_next"]]

# %% [markdown]
# A constant rate in a record gives the likelihood of a Poisson count, so this is a Poisson
# regression. `band(tfe)` is the factor with one level for each interval.

# %%
factor = lexis.poisson(split, "band(tfe) + age + sex")
factor.ratios(["sex", "age"])

# %% [markdown]
# The estimates and the standard errors are Cox's, to every digit. That is no approximation. Once
# each interval's rate is set to its best value, what is left of the Poisson likelihood is Cox's
# partial likelihood, with Breslow's treatment of ties.
#
# ## Why the split must be at all times
#
# Cox compares whoever dies with those at risk at that instant, and they all count equally. The
# Poisson model counts each by time spent in the interval. The two agree only if everybody who is in
# an interval is there for the whole of it. Split at the deaths alone, and someone censored halfway
# through an interval counts as half a person, where Cox counts nobody:

# %%
lexis.poisson(lx, "band(tfe) + age + sex", split={"tfe": "events"}).ratios(["sex", "age"])

# %% [markdown]
# The ratios are close, but not equal. (`split=` gives the fit to the split records without ever
# making them.)
#
# ## A rate that is smooth
#
# So Cox's model has 186 parameters for time, and believes that the rate is zero in the 47 intervals
# without a death. No clinician believes that. Replace them with a spline, which has five. For a
# smooth rate there is no need to split at all, since `lexis` integrates it along each record.

# %%
smooth = lexis.poisson(lx, "ns(tfe, knots=[0, 25, 100, 500, 1000]) + age + sex")
smooth.ratios(["sex", "age"])

# %% [markdown]
# The ratios hardly move, and now there is a rate to look at. The survival curve that follows from
# it runs through Cox's steps.

# %%
woman = {"age": 60, "sex": "woman"}
days = np.arange(0, 901, 5)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
lexis.plot.curve(smooth.rate(woman | {"tfe": days}, per=365.25), x="tfe", log=True, ax=left)
left.set(xlabel="Days since entry", title="A woman of 60")
lexis.plot.curve(smooth.survival(woman, days), label="Spline", ax=right)
lexis.plot.curve(cox.survival(woman), label="Cox", limits=False, color="black", ax=right)
right.set(xlim=(0, 900), ylim=(0, 1.02))

# %% [markdown]
# Mortality more than doubles over the first year and then levels off, which the steps do not show.
#
# ## Non-proportional hazards are an interaction
#
# Time is now an ordinary covariate. Whether the effect of sex is constant is therefore an ordinary
# question of interaction, and if it is not, the same model says how it changes.

# %%
drifting = lexis.poisson(lx, smooth.formula + " + I(1 * (sex == 'woman')):tfe")
lexis.compare(smooth, drifting)

# %%
drifting.ratio({"sex": "woman", "tfe": [0, 365, 730]}, {"sex": "man", "tfe": [0, 365, 730]})

# %% [markdown]
# Women's advantage seems to fade with time, but the data cannot rule out that it is constant.
