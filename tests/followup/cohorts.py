"""Small follow-up written out record by record, and ways to compare it."""

import warnings

import numpy as np
import pandas as pd

import lexis


def spells(rows, states=("Well", "Dead"), **options):
    """Follow-up on the scale `t` from (id, entry, exit, state, next state) and named columns."""
    settings = {name: options.pop(name) for name in ("recurrent",) if name in options}
    frame = pd.DataFrame(rows, columns=["id", "t0", "t1", "from", "to"]).assign(**options)
    return lexis.Lexis(
        frame,
        entry={"t": "t0"},
        exit={"t": "t1"},
        entry_state="from",
        exit_state="to",
        states=states,
        id="id",
        **settings,
    )


def one(exit=10, to="Well", **columns):
    """Person 1, well from 0."""
    return spells([(1, 0, exit, "Well", to)], **columns)


def records(lx, *columns):
    """(entry, exit, state, next state, ...) for each record, with None for what is missing."""
    data = lx.data
    parts = [data["t"].round(9), (data["t"] + data["lex_dur"]).round(9)]
    parts += [data[name] for name in ("lex_state", "lex_next", *columns)]
    return [tuple(None if pd.isna(v) else v for v in row) for row in zip(*parts, strict=True)]


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.data, right.data, rtol=0, atol=1e-9)
    assert (left.states, left.absorbing, left.since) == (right.states, right.absorbing, right.since)


def noting_warnings(work):
    """The result of `work()`, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lexis.LexisWarning)
        return work(), [str(warning.message) for warning in caught]


def left_out(lx):
    """`{reason: events}`."""
    return lx.left_out.groupby("reason")["events"].sum().to_dict()


def register(n=200, seed=1):
    return lexis.Lexis.from_dates(
        lexis.datasets.register(n, seed=seed),
        birth="birth",
        entry="entry",
        exit="exit",
        events={"Dead": "death"},
        id="id",
    )


def days(lx):
    return np.round(lx["lex_dur"] * 365.25, 6).tolist()
