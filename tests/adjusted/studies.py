"""The studies of tests/reference/adjusted.R."""

from functools import cache

import numpy as np
import pandas as pd

import lexis
from tests.support import r_answers, reference_data

STUDIES = ["pbc3", "bmt", "random"]
UNTIED = ["pbc3 untied", "bmt untied", "random"]
BOTH = {"a": [0, 1]}


@cache
def study(name):
    """The columns time, cause, a, x and z."""
    if name == "random":
        return pd.DataFrame(r_answers("adjusted")["random"]["data"])
    if name.endswith(" untied"):
        d, step = study(name.split()[0]), {"pbc3 untied": 2e-4, "bmt untied": 4e-6}[name]
        return d.assign(time=d["time"] + step * np.arange(1, len(d) + 1))
    d = reference_data(name)
    if name == "pbc3":
        d = d.dropna(subset="alb")
        columns = d["days"], d["status"], d["tment"], np.log2(d["bili"]), d["alb"]
    else:
        time, cause = np.where(
            d["rel"] == 1, [d["timerel"], d["rel"]], [d["timedeath"], 2 * d["death"]]
        )
        columns = time, cause.astype(int), d["bmonly"], d["age"], d["all"]
    return pd.DataFrame(dict(zip(["time", "cause", "a", "x", "z"], columns, strict=True)))


def causes(frame):
    return lexis.Lexis(frame, exit={"t": "time"}, exit_state="cause")


def any_event(frame):
    return causes(frame.assign(cause=frame["cause"].clip(upper=1)))
