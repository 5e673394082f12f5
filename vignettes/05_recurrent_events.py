# %% [markdown]
# # Recurrent events
#
# Bladder tumours come back. In this trial, patients got placebo, pyridoxine or thiotepa after their
# tumours were removed, and were followed through any number of recurrences, until death or the end.
# A recurrence is an event and not a state: afterwards the patient is at risk of the next.

# %%
import pandas as pd

import lexis

bladder = lexis.datasets.load("bladder1")
lx = lexis.Lexis(
    bladder,
    entry={"t": "start", "gap": 0},
    exit={"t": "stop"},
    exit_state="status",
    states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"},
    recurrent="Recurrence",
    id="id",
    unit="months",
)
lx.summary(by="treatment")

# %% [markdown]
# Two patients left at month 0, one by death; they get half a day each. There are two clocks, in
# months: `t` runs from randomisation, and `gap` starts again at each recurrence.
#
# ## The rate of recurrence
#
# The Andersen-Gill model is Cox's model for the rate among those alive, on the scale `t`. It treats
# a patient's recurrences as independent, which they are not: some patients have many. Standard
# errors clustered by person allow for that, and are the default.
#
# The Prentice-Williams-Peterson model compares only patients who have had equally many recurrences,
# here on the gap scale.

# %%
lx = lx.add_count("earlier", of="Recurrence")
lx = lx.assign(episode=lx["earlier"].clip(upper=3))


def cox(**options):
    return lexis.cox(lx, "treatment + number", to_state="Recurrence", **options).ratios("treatment")


models = {
    "Andersen-Gill, naive": cox(scale="t", robust=False),
    "Andersen-Gill": cox(scale="t"),
    "Gap time, by episode": cox(scale="gap", strata="episode"),
}
ratios = pd.concat(models, names=["model", "term"]).reset_index()
ax = lexis.plot.forest(ratios.assign(term=ratios["term"].str.extract(r"T\.(\w+)")[0]))
ax.set_xlabel("Rate ratio against placebo")

# %% [markdown]
# The naive confidence intervals, from model-based standard errors, are too narrow. The gap-time
# ratio for thiotepa is closer to 1, and answers another question. The number of earlier recurrences
# is itself a result of the treatment, so holding it fixed hides part of the effect, and loses the
# protection of randomisation.
#
# A Poisson model with both time scales shows why this matters: earlier recurrences predict the
# next.

# %%
both = lexis.poisson(
    lx,
    "ns(t, df=2) + ns(gap, df=3) + treatment + number + episode",
    to_state="Recurrence",
)
both.ratios(["episode", "treatment"])

# %% [markdown]
# ## How many recurrences does a patient have?
#
# The cumulative rate would answer that only if nobody died. The mean count lets the dead have no
# more recurrences, and so is a number that a patient could be told.

# %%
counts = lexis.mean_count(lx, to_state="Recurrence", scale="t", by="treatment")
lexis.plot.curve(counts, limits=False, at_risk=True)

# %%
lexis.mean_count(lx, to_state="Recurrence", scale="t", by="treatment", times=36)

# %%
lexis.ghosh_lin_test(lx, "treatment", to_state="Recurrence", scale="t")

# %% [markdown]
# The three curves do not differ by more than chance allows. `ghosh_lin` gives ratios of mean
# counts, adjusted for the number of tumours at entry:

# %%
lexis.ghosh_lin(lx, "treatment + number", to_state="Recurrence", scale="t").ratios()

# %% [markdown]
# A treatment can lower the mean count by killing patients, so always look at mortality beside it.

# %%
lexis.cox(lx, "treatment", scale="t").ratios()
