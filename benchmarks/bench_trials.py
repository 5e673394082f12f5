"""An emulated trial with a grace period, beside monthly person-periods in statsmodels.

Both go from the table of histories to the difference in risk, and its standard error by person.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.tools.sm_exceptions import SpecificationWarning

import lexis
from benchmarks import trial_simulation as simulation
from benchmarks.harness import measure, measure_in_turn

GRACE, TIME = 1, 4  # years


def emulate(histories):
    """The risks if never treated and treated in time, their difference and its standard error."""
    lx = simulation.follow_up(histories)
    fit = lexis.poisson(lx, simulation.TREATMENT_MODEL, to_state="Treated")
    clones = lexis.clone_censor_weight(lx, fit, {"never": None, "early": GRACE})
    risks = lexis.kaplan_meier(clones, by="arm", reference="never", times=TIME, failure=True)
    return np.append(risks["estimate"][:3], risks["se"][2])


def person_months(histories):
    """A row for each month, with its first covariates. One that censoring cuts short is dropped."""
    first, stop = (np.ceil(12 * histories[end]).astype(int) for end in ("start", "stop"))
    rows = histories.loc[histories.index.repeat(stop - first), ["id", "state", "severe", "old"]]
    rows = rows.reset_index(drop=True)
    rows["month"] = rows.groupby("id").cumcount()

    def happens(moves):
        month = (stop - 1)[moves].set_axis(histories["id"][moves])
        return rows["month"] == rows["id"].map(month)

    rows["starts"] = happens((histories["state"] == 0) & (histories["next"] == 1))
    rows["dies"] = happens(histories["next"] == 2)
    censored = ~histories["id"].duplicated(keep="last") & (histories["next"] != 2)
    return rows[~happens(censored & (histories["stop"] < simulation.END))]


def pooled_logistic(histories):
    """The same four numbers, with a model of the outcome that is quadratic in each arm."""
    rows, months = person_months(histories), 12 * GRACE
    waiting = rows["state"] == 0
    x = sm.add_constant(rows.loc[waiting, ["severe", "old"]])
    chance = sm.Logit(rows["starts"][waiting], x).fit(disp=False).predict(x).reindex(rows.index)
    arms = []
    for arm, wanted in enumerate([0, 1 / (months - rows["month"]).clip(lower=1)]):
        ratio = (wanted / chance).where(rows["starts"], (1 - wanted) / (1 - chance))
        weight = ratio.where(waiting, 1).groupby(rows["id"]).cumprod()
        arms.append(rows[["id", "month", "dies"]].assign(arm=arm, weight=weight)[weight > 0])
    clones = pd.concat(arms)
    basis = np.kron(np.eye(2), np.vander(np.arange(12 * TIME) / 12, 3)).reshape(2, -1, 6)
    model = sm.GLM(
        clones["dies"].to_numpy(float),
        basis[clones["arm"], clones["month"]],
        family=sm.families.Binomial(),
        var_weights=clones["weight"].to_numpy(),
    )
    with warnings.catch_warnings():  # of clusters beside weights; `run` checks the result
        warnings.simplefilter("ignore", SpecificationWarning)
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": clones["id"].to_numpy()})
    hazard = expit(basis @ fit.params)
    alive = np.prod(1 - hazard, axis=1)
    slope = np.einsum("a,am,amj->j", alive * [-1, 1], hazard, basis)
    return np.array([*(1 - alive), alive[0] - alive[1], np.sqrt(slope @ fit.cov_params() @ slope)])


def run(report):
    n = report.size(100_000)
    few, many = simulation.histories(n // 10, seed=1), simulation.histories(n, seed=1)
    small, ours = measure_in_turn(lambda: emulate(few), lambda: emulate(many))
    *risks, se = ours.answer
    never, early = simulation.true_risk(TIME), simulation.true_risk(TIME, GRACE)
    report.agree(risks, [never, early, early - never], 3 * se)
    # Months blur the order of a change and a start, which leaves the peer a little confounding.
    peer = measure(lambda: pooled_logistic(many), repeats=1)
    difference = report.agree(risks, peer.answer[:3], 0.005 + se)
    report.agree(peer.answer[3] / se, 1, 0.15)
    work = f"Clone, censor and weight, {n:,} persons, from their histories to a risk difference"
    name = "monthly person-periods, pooled logistic models in statsmodels"
    report.faster(work, ours, name, peer, target=10, difference=difference)
    report.memory_below(work, ours, megabytes=2000)
    for of in ("seconds", "megabytes"):
        report.at_most(work, ours, "a tenth of the persons", small, target=12, of=of)
