# %% [markdown]
# # Several time scales
#
# People with monoclonal gammopathy (MGUS) may progress to a plasma cell malignancy (PCM), and may
# die with or without it. Their mortality could depend on their age, on the time since diagnosis,
# and on the time since progression. Cox's model makes you pick one of these as *the* time scale. In
# a Poisson model each is a covariate, and the data say which matter.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lexis

mgus = lexis.datasets.load("mgus2")
mgus["progression"] = mgus["ptime"].where(mgus["pstat"] == 1) / 12
lx = lexis.Lexis(
    mgus,
    entry={"t": 0, "age": "age"},
    duration=mgus["futime"] / 12,
    exit_state="death",
    states={0: "MGUS", 1: "Dead"},
    id="id",
    unit="years",
)
lx = lx.cut("progression", "PCM", scale="t", new_scale="r", tie_shift=0.5 / 12)
lx.summary()

# %% [markdown]
# Now `t` is years since diagnosis, `age` is current age, and `r` is years since progression. Times
# are recorded in months, and nine people progressed in the month that they died. `tie_shift` puts
# those progressions half a month before the death.
#
# ## Which scales matter?
#
# Each scale gets a penalised spline, `s`, whose smoothness the data choose. Nothing is split, and
# we pick no knots. Before progression, `r` counts as 0.

# %%
scales = {"age": "s(age)", "t": "s(t)", "r": "s(r)"}


def fit(*terms):
    return lexis.poisson(lx, " + ".join(["sex", "lex_state", *terms]))


full = fit(*scales.values())
full.smooths()[["edf", "statistic", "pvalue"]].round({"edf": 1, "statistic": 1})

# %% [markdown]
# `edf`, the effective degrees of freedom, is 1 for a straight line. All three scales matter, so any
# analysis on one scale alone leaves something out.
#
# ## The Markov test
#
# A process is Markov if the future depends on where you are, and not on when you got there. Here
# that would mean that mortality in PCM depends neither on the time since progression, `r`, nor on
# when it happened, `t - r`. The last row above already tests the first. For the second, add the
# time of progression, for those who have progressed:

# %%
lx = lx.assign(pcm=(lx["lex_state"] == "PCM").astype(int))
markov = fit(scales["age"], scales["t"])
history = fit(*scales.values(), "pcm:ns(t - r, knots=[1, 6, 14])")
print("Time of progression:", lexis.compare(full, history))
print("Both (Markov):      ", lexis.compare(markov, history))

# %% [markdown]
# The process is not Markov, and that is due to the time since progression. The time of progression
# adds little.
#
# ## Interactions with time
#
# Is the effect of age the same in both states, and that of sex the same at all times since
# diagnosis? Each is one more term. The second is what is elsewhere called a test of proportional
# hazards. And does age act alike at all times? That is a smooth surface, `ti`, on top of its
# margins.

# %%
by_state = fit(*scales.values(), "pcm:age")
by_time = fit(*scales.values(), "I(1 * (sex == 'M')):t")
joint = fit(*scales.values(), "ti(t, age)")
print("Age by state:", lexis.compare(full, by_state))
print("Sex by time: ", lexis.compare(full, by_time))
print("Age by time: ", lexis.compare(full, joint))

# %% [markdown]
# The first two are not needed, but the surface is, so we go on with that model.
#
# ## Report the scales jointly
#
# "The effect of time since diagnosis at a fixed age" describes nobody, because nobody stays the
# same age. Show the rate as people live it, with all clocks running: here for women diagnosed at 60
# and at 75, who either stay in MGUS or progress after five years.

# %%
t = np.linspace(0, 12, 241)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, diagnosed in zip(axes, (60, 75), strict=True):
    path = pd.DataFrame({"t": t, "age": diagnosed + t, "sex": "F"})
    stays = path.assign(lex_state="MGUS", r=0)
    progresses = path.assign(lex_state="PCM", r=t - 5).query("r >= 0")
    for life, label in ((stays, "MGUS"), (progresses, "PCM after 5 years")):
        lexis.plot.curve(joint.rate(life, per=100), x="t", label=label, log=True, ax=ax)
    ax.set(title=f"Diagnosed at {diagnosed}", xlabel="Years since diagnosis")

# %% [markdown]
# No death is recorded before month 1, which is why the curves first rise. The high rate just after
# diagnosis is probably selection: MGUS is often found by chance, in people who are being examined
# for something else. It stands out most in the young, whose usual rate is low; that is the
# interaction. The surface shows the rate in MGUS on both scales at once. A person moves through it
# diagonally, one year up for each year to the right.

# %%
in_mgus = {"sex": "F", "lex_state": "MGUS", "r": 0}
ax = lexis.plot.surface(joint, "t", "age", in_mgus, t=(0, 15), age=(50, 95), per=100)
ax.set(xlabel="Years since diagnosis")
