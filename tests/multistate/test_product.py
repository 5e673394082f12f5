"""`jumps="product"` beside Aalen-Johansen, and mstate (tests/reference/probtrans.R)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from tests.nonparametric.studies import THREE, from_records, records, study
from tests.support import r_answers, reference_data

NAMES = dict(enumerate(["none", *THREE]))


def follow_up(name):
    if name == "pbc3":
        d = reference_data("pbc3")
        to = d["status"].map({0: "none", 1: "Ill", 2: "Dead"})
        frame = records(d["id"], 0, d["days"], "Well", to, 0).join(d[["tment", "age"]])
    elif name == "bmt":
        d = reference_data("bmt")
        ill, last = (d["rel"] == 1) & (d["timerel"] < d["timedeath"]), (3 * d["death"]).map(NAMES)
        end = d["timerel"].where(ill, d["timedeath"])
        well = records(d["id"], 0, end, "Well", last.mask(ill, "Ill"), 0)
        after = records(d["id"], end, d["timedeath"], "Ill", last, 0)[ill]
        frame = pd.concat([well, after]).join(d[["bmonly", "age"]]).reset_index(drop=True)
    else:
        columns = r_answers("probtrans")["records"].items()
        frame = pd.DataFrame({name: np.array(text.split(), float) for name, text in columns})
        frame = frame.assign(**{end: frame[end].map(NAMES) for end in ("from", "to")})
    return from_records(frame, THREE, gap=True)


def cox_fits(lx, formula, scale="t", ties="breslow"):
    moves = lx.data.query("lex_state != lex_next")[["lex_state", "lex_next"]].drop_duplicates()
    return [
        lexis.cox(lx, formula, scale=scale, from_state=a, to_state=b, ties=ties)
        for a, b in moves.values
    ]


@pytest.mark.parametrize("name", ["pbc3", "bmt", "random", "later"])
def test_as_probtrans(name):
    theirs = r_answers("probtrans")[name]
    fits = cox_fits(follow_up(name), " + ".join(theirs["profile"]))
    model, start = (
        lexis.MultiState(fits, jumps="product"),
        theirs["profile"] | {"t": theirs["from"]},
    )
    for average in (False, True):
        found = model.occupancy(start, until={"t": theirs["times"]}, average=average)
        assert_allclose(found["estimate"], np.ravel(theirs["estimate"]), atol=1e-8)


def test_errors_are_those_of_the_delta_method():
    """Breslow's increments and their product are written out here, and differenced."""
    lx, times = follow_up("random"), np.arange(1, 15)
    rows, moves = lx.data, [(0, 1), (0, 2), (1, 0), (1, 2)]
    fits = [
        lexis.cox(
            lx, "x", scale="t", from_state=THREE[a], to_state=THREE[b], ties="breslow", robust=False
        )
        for a, b in moves
    ]
    begin, x = rows["t"].to_numpy(), rows["x"].to_numpy()
    end = begin + rows["lex_dur"].to_numpy()
    inside = (begin < times[:, None]) & (times[:, None] <= end)
    at_risk = np.array([inside & (rows["lex_state"] == THREE[a]).to_numpy() for a, _ in moves])
    ends = np.array([(rows["lex_next"] == THREE[b]).to_numpy() for _, b in moves])
    events = (at_risk & ends[:, None] & (end == times[:, None])).sum(axis=2)

    def occupancy(parameters):
        beta, counts = parameters[:4, None, None], parameters[4:].reshape(4, -1)
        share = np.array([1.0, 0.0, 0.0])
        for jumps in (counts / (at_risk * np.exp(beta * (x - 0.5))).sum(axis=2).clip(1e-9)).T:
            flows = [
                share[a] * jump * (np.eye(3)[b] - np.eye(3)[a])
                for (a, b), jump in zip(moves, jumps, strict=True)
            ]
            share = share + sum(flows)
        return share

    fitted = np.append([fit.params["x"] for fit in fits], events)
    errors = np.append([fit.bse["x"] for fit in fits], np.sqrt(events))
    slopes = [occupancy(fitted + d) - occupancy(fitted - d) for d in 1e-5 * np.diag(errors)]
    model = lexis.MultiState(fits, jumps="product")
    for average in (False, True):
        found = model.occupancy({"x": 0.5}, 14, average=average)
        assert_allclose(found["se"], np.linalg.norm(slopes, axis=0) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"jumps": "product"}])
def test_null_fits_give_aalen_johansen(options):
    lx, times = follow_up("random"), [1, 6.5, 14]
    found = lexis.MultiState(cox_fits(lx, "1"), **options).occupancy({}, times)
    expected = lexis.aalen_johansen(lx, scale="t", times=times)
    both = found.merge(expected, on=["time", "state"], validate="1:1")
    assert len(both) == 9
    assert_allclose(both["estimate_x"], both["estimate_y"], atol=1e-12)


def test_bipolar_patients_time_in_hospital():
    """Nobody is censored within 15 years, so the product gives the mean that was observed."""
    frame = study("affective")[0].query("g == 1")
    ill = frame[frame["from"] == "Ill"]
    observed = (ill["t1"].clip(upper=180) - ill["t0"].clip(upper=180)).sum() / 21
    fits = cox_fits(from_records(frame, THREE), "1")
    product, exponential = (
        lexis.MultiState(fits, jumps=jumps)
        .length_of_stay({"lex_state": "Ill"}, 180, states="Ill")["estimate"]
        .item()
        for jumps in ("product", "exponential")
    )
    assert observed == pytest.approx(23.45, abs=0.005)
    assert product == pytest.approx(observed, abs=1e-9)
    model = lexis.MultiState(cox_fits(from_records(frame, THREE), "1", ties="efron"))
    by_default = model.length_of_stay({"lex_state": "Ill"}, 180, states="Ill")["estimate"].item()
    assert by_default == pytest.approx(observed, abs=1e-9)
    assert exponential == pytest.approx(27.5, abs=0.05)


def test_jumps_beyond_one_take_everybody_and_smooth_rates_stay_exponential():
    fit = lexis.cox(follow_up("random"), "x", scale="t", from_state="Well", to_state="Ill")
    rates = {("Well", "Ill"): fit, ("Well", "Dead"): 0.1}
    alone = lexis.MultiState(rates | {("Well", "Dead"): 0}, absorbing="Ill", jumps="product")
    both = lexis.MultiState(rates, absorbing="Ill", jumps="product")
    well = [m.occupancy({"x": 0}, 7.5, states="Well")["estimate"].item() for m in (alone, both)]
    assert well[1] == pytest.approx(well[0] * np.exp(-0.75), rel=1e-6)
    assert alone.occupancy({"x": 10 / fit.params["x"]}, 3)["estimate"].tolist() == [0, 1, 0]


def test_what_the_product_does_not_cover_is_refused():
    lx = follow_up("random")
    model = lexis.MultiState(cox_fits(lx, "1"), jumps="product")
    restarting = lexis.MultiState(cox_fits(lx, "1", "gap"), gap="gap", jumps="product")
    for ask in (
        lambda: model.simulate({}, n=10, horizon=5),
        lambda: model.occupancy({}, 5, method="simulate"),
        lambda: restarting.occupancy({}, 5),
    ):
        with pytest.raises(lexis.LexisError, match="jumps='product' is for"):
            ask()
