"""The studies of tests/reference/marginal.R, with the covariates a, b and c; and simulated ones."""

from functools import cache

import numpy as np
import pandas as pd

import lexis
from tests.nonparametric import studies
from tests.support import r_answers, reference_data

STUDIES = ["pbc3", "holter", "mgus2", "bladder1", "affective"]
FORMULA = "a + b + c"
_COVARIATES = {
    "pbc3": lambda d: (d["tment"], d["alb"], np.log2(d["bili"])),
    "holter": lambda d: (d["esvea"], d["age"], d["sbp"]),
    "mgus2": lambda d: (1 * (d["sex"] == "M"), d["age"], d["hgb"]),
    "bladder1": lambda d: (1 * (d["treatment"] == "thiotepa"), d["number"], d["size"]),
    "affective": lambda d: (d["bip"], d["sex"], d["year"]),
}


@cache
def records(name):
    bundled = name in ("mgus2", "bladder1")
    read = lexis.datasets.load if bundled else reference_data
    persons = read({"holter": "cphholter"}.get(name, name)).drop_duplicates("id").set_index("id")
    covariates = pd.concat(_COVARIATES[name](persons), axis=1, keys=list("abc"))
    frame = studies.study(name)[0].query("t1 > t0").join(covariates, on="id")
    return frame.sort_values(["id", "t0"])


def first_stay(frame):
    """Each person's first stay in Well, timed from its start."""
    first = frame[frame["from"] == "Well"].drop_duplicates("id")
    return first.assign(t0=0.0, t1=first["t1"] - first["t0"])


def untied(frame, hair):
    """No ties, not even between a person's last event and the censoring that goes with it."""
    stretch = 1 + frame["id"] * hair * np.sqrt(2)
    frame = frame.assign(t0=frame["t0"] * stretch, t1=frame["t1"] * stretch)
    last = frame.drop_duplicates("id", keep="last").query("to == 'Recurrence'")
    return pd.concat([frame, last.assign(t0=last["t1"], t1=last["t1"] * (1 + 1e-8), to="none")])


def competing(rng, n, digits=None):
    """Fine and Gray's design: the risk of Ill is 1 - (1 - 0.5 (1 - exp(-t))) ** exp(0.5 a)."""
    a, draw = rng.integers(0, 2, n), rng.random(n)
    share = (1 - (1 - draw) ** np.exp(-0.5 * a)) / 0.5
    ill = share < 1
    time = np.where(ill, -np.log1p(-np.where(ill, share, 0)), rng.exponential(0.3 + a, n))
    limit = rng.uniform(0, 3, n)
    end = np.minimum(time, limit)
    if digits is not None:
        end = np.ceil(end * 10**digits) / 10**digits
    to = np.where(time > limit, "none", np.where(ill, "Ill", "Dead"))
    frame = studies.records(np.arange(n), 0.0, end, "Well", to, 0)
    return frame.assign(a=a, b=rng.normal(size=n), c=rng.choice(["u", "v", "w"], n))


def designed(frame):
    """With strata `s`, censoring groups `k`, a `family`, weights `w` and whole `copies`."""
    person = pd.factorize(frame["id"])[0]
    return frame.assign(
        s=np.array(["x", "y"])[person % 2],
        k=person % 3,
        family=person % 19,
        w=0.5 + (person * 7 % 11) / 4,
        copies=1 + person * 5 % 13 % 3,
    )


def entering_late(rng, frame, digits=None):
    """Those still followed when they would enter; 3 in 10 would at the start."""
    entry = rng.uniform(0, 0.8, len(frame)) * (rng.random(len(frame)) > 0.3)
    return frame.assign(t0=entry if digits is None else entry.round(digits)).query("t1 > t0")


def follow(frame, **options):
    return studies.from_records(frame, studies.THREE, **options)


@cache
def with_design(name):
    """A study of tests/reference/marginal_designs.R."""
    if name == "random":
        d = pd.DataFrame(r_answers("marginal_designs")["records"])
    elif name == "pbc3":
        d = reference_data(name).eval(
            "a = tment\ns = sex\nk = unit % 3\nfamily = unit * 10 + id % 5"
        )
        d = d.assign(t1=d["days"], cause=d["status"].map({0: 0, 1: 2, 2: 1}), b=np.log2(d["bili"]))
    else:
        d = reference_data(name).eval("a = bmonly\nb = age / 10\nk = sex\nfamily = team")
        d = d.assign(s=d["all"], t1=d["timerel"].where(d["rel"] == 1, d["timedeath"]))
        d["cause"] = d["rel"].where(d["rel"] == 1, 2 * d["death"])
    d = d.assign(t0=0.0, to=np.array(["none", "Ill", "Dead"])[d["cause"]], **{"from": "Well"})
    return d.assign(w=0.5 + d["id"] * 7 % 11 / 4)
