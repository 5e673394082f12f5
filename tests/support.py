"""Data for the tests: R's answers, data that may not be bundled, and small cohorts."""

import json
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lexis
from tools.reference_data import DEFAULT_FOLDER

ROOT = Path(__file__).parents[1]
DATA_FOLDERS = [DEFAULT_FOLDER, ROOT.parent / "shared" / "data"]


def reference_path(name):
    """A file that may not be bundled. Without it a test skips, unless skipping is forbidden."""
    chosen = os.environ.get("LEXIS_REFERENCE_DATA")
    folders = [Path(chosen)] if chosen else DATA_FOLDERS
    paths = (folder / f"{name}.{kind}" for folder in folders for kind in ("csv", "csv.gz"))
    found = [path for path in paths if path.exists()]
    if not found:
        stop = pytest.fail if os.environ.get("LEXIS_REQUIRE_REFERENCE_DATA") else pytest.skip
        stop(f"{name}.csv is not in {folders[0]}. Run `make data`.")
    return found[0]


def sample_file(name):
    """An awkward file with invented contents, as another program would write it."""
    return ROOT / "tests" / "files" / "data" / "samples" / name


def reference_data(name, **options):
    return pd.read_csv(reference_path(name), **options)


@cache
def r_answers(name):
    """What tests/reference/NAME.R wrote to tests/reference/NAME.json."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text("utf-8"))


def python_blocks(text):
    """Each Python block of a page, with the text block that directly follows it, or else ""."""
    return re.findall(r"^```python\n(.*?)^```$(?:\s*^```text\n(.*?)^```$)?", text, re.M | re.S)


@cache
def register(n=3000, seed=1):
    """Illness and death in the synthetic register, with the time since the illness."""
    lx = lexis.Lexis.from_dates(
        lexis.datasets.register(n, seed=seed),
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        entry_state="Well",
        id="id",
    )
    return lx.cut("illness", "Ill", scale="period", new_scale="tfi")


def small(rows, **columns):
    """Follow-up on the scale `t` from (entry, exit, event) triples, one person each."""
    frame = pd.DataFrame(rows, columns=["t0", "t1", "event"]).assign(**columns)
    return lexis.Lexis(
        frame, entry={"t": "t0"}, exit={"t": "t1"}, exit_state="event", entry_state=0
    )


def random_cohort(seed, n=150):
    """A frame with tied times, late entry, and covariates `x`, `z` and `g`."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    entry = rng.integers(0, 12, n) * rng.integers(0, 2, n) / 10
    death = np.ceil(10 * rng.exponential(2 * np.exp(-0.5 * x + 0.4 * z))) / 10
    limit = rng.integers(1, 50, n) / 10
    return pd.DataFrame(
        {
            "t0": entry,
            "t1": entry + np.minimum(death, limit),
            "event": (death <= limit).astype(int),
            "x": x,
            "z": z,
            "g": rng.choice(["a", "b", "c"], n),
        }
    )


def follow(frame, **options):
    """The follow-up of a `random_cohort` frame, on the scale `t`."""
    return lexis.Lexis(frame, entry={"t": "t0"}, exit={"t": "t1"}, exit_state="event", **options)


def recurrent(seed, n=300, rate=0.5, ratio=1.0, variance=1.0):
    """A frame of recurrent events, with a gamma frailty, an exposure `x` and an age at entry."""
    rng = np.random.default_rng(seed)
    x, end = np.arange(n) % 2, rng.uniform(2, 8, n)
    counts = rng.poisson(rate * ratio**x * rng.gamma(1 / variance, variance, n) * end)
    person = np.repeat(np.arange(n), counts + 1)
    is_last = np.append(np.diff(person) > 0, True)
    stop = np.where(is_last, 1.0, rng.random(len(person))) * end[person]
    stop = stop[np.lexsort((stop, person))]
    start = np.where(np.roll(is_last, 1), 0.0, np.roll(stop, 1))
    columns = {"x": x, "z": rng.normal(size=n), "born": rng.uniform(50, 62, n)}
    frame = pd.DataFrame({"id": person, "t0": start, "t1": stop, "event": 1 - is_last})
    return frame.assign(**{name: values[person] for name, values in columns.items()})


def follow_recurrent(frame):
    """The follow-up of a `recurrent` frame, on the scales `t` and `age`. The event is "Fall"."""
    return lexis.Lexis(
        frame.assign(age0=frame["born"] + frame["t0"]),
        entry={"t": "t0", "age": "age0"},
        exit={"t": "t1"},
        exit_state="event",
        states={0: "Well", 1: "Fall"},
        recurrent="Fall",
        id="id",
    )
