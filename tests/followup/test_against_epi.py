"""Record for record against R's Epi: ids, states, every scale and duration to a millionth."""

import hashlib

import numpy as np
import pytest

import lexis
from tests.support import r_answers, reference_data


def digest(lx, numbers=()):
    data = lx.data
    fields = [data[name].astype(str).tolist() for name in ("lex_id", "lex_state", "lex_next")]
    for name in ("age", "period", "followup", "lex_dur", *numbers):
        whole = np.floor(data[name].to_numpy() * 1e6 + 0.4321)
        fields.append([f"{value:.0f}".replace("nan", "NA") for value in whole.tolist()])
    text = "".join(" ".join(row) + "\n" for row in zip(*fields, strict=True))
    return {"records": len(data), "md5": hashlib.md5(text.encode()).hexdigest()}


def epi(name):
    return r_answers("followup")[name]


@pytest.fixture(scope="module")
def dm():
    return lexis.Lexis.from_dates(
        reference_data("DMlate"),
        birth="dobth",
        entry="dodm",
        exit="dox",
        events={"Dead": "dodth"},
        min_duration=0,
    )


@pytest.fixture(scope="module")
def steno():
    people = reference_data("steno2")
    people["doEnd"] = people["doDth"].fillna(people["doEnd"])
    for name in ("doBase", "doEnd", "doDth"):  # decimal years give Epi's calendar time
        people[name] = lexis.to_years(people[name])
    return lexis.Lexis.from_dates(
        people, birth="doBth", entry="doBase", exit="doEnd", events={"Dead": "doDth"}, id="id"
    )


def test_dmlate_has_its_published_totals(dm):
    totals = dm.summary().iloc[0]
    assert (totals["persons"], totals["events"]) == (9996, 2499)
    assert round(totals["person_time"], 2) == 54273.27
    assert digest(dm) == epi("dm")


def test_split(dm, steno):
    assert digest(dm.split(age=5, period=2)) == epi("dm_split")
    assert digest(steno.split(followup=0.5)) == epi("steno_split")


def test_cut_before_and_after_a_split(dm):
    def insulin(lx):
        return lx.cut("doins", "Ins", scale="period", new_scale="tfi", split_states=True)

    assert digest(insulin(dm), ["tfi"]) == epi("dm_cut")
    assert digest(insulin(dm.split(age=5)), ["tfi"]) == epi("dm_split_cut")
    assert digest(insulin(dm).split(age=5), ["tfi"]) == epi("dm_split_cut")


@pytest.mark.parametrize("history", ["order", "set", "last"])
def test_cut_many(dm, history):
    untied = dm.query("not (dooad == doins or dooad == dox or doins == dox)")
    cut = untied.cut_many(
        {"Ins": "doins", "OAD": "dooad"}, scale="period", history=history, new_scales=["tfi", "tfo"]
    )
    assert digest(cut, ["tfi", "tfo"]) == epi(f"dm_{history}")


def test_cut_many_with_three_events(steno):
    untied = steno.query(
        "not (doCVD1 == doDth or doCVD2 == doDth or doCVD3 == doDth "
        "or doCVD1 == doCVD2 or doCVD2 == doCVD3)"
    )
    cut = untied.cut_many({f"CVD{k}": f"doCVD{k}" for k in (1, 2, 3)}, scale="period")
    assert cut.left_out.to_numpy().tolist() == [["'CVD3' after the exit", 1, 1]]
    assert digest(cut) == epi("steno_order")


def test_cut_events(steno):
    table = reference_data("st2alb").sample(frac=1, random_state=1)
    cut = steno.cut_events(table, id="id", time="doTr", state="state", scale="period")
    assert digest(cut) == epi("steno_events")


def test_add_covariates(steno):
    added = steno.add_covariates(reference_data("st2clin"), id="id", time="doV", scale="period")
    assert digest(added, ["a1c", "chol", "crea"]) == epi("steno_covariates")
