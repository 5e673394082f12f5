"""A saved or exported subset holds nothing of anybody who is not in it."""

import base64
import gzip
import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lexis
from lexis.followup.lexis import follow_up_of
from tests.files.cohort import clean_cohort

WAYS = {"save": lexis.load, "to_epi": lexis.read_epi}


@pytest.fixture(params=WAYS)
def through(request, tmp_path):
    def through(lx):
        getattr(lx, request.param)(tmp_path / "shared")
        return WAYS[request.param](tmp_path / "shared")

    return through


def unpacked(data):
    """The bytes, with all that is compressed or in base64 unpacked too."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    file = pq.ParquetFile(io.BytesIO(data))
    texts = [field.name for field in file.schema_arrow if "string" in str(field.type)]
    table = pq.read_table(io.BytesIO(data), read_dictionary=texts)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    inner = re.findall(rb'"parquet": "([^"]*)"', data)
    return b"".join([data, sink.getvalue(), *(unpacked(base64.b64decode(each)) for each in inner)])


def cohort(**options):
    people = clean_cohort().sample(frac=1, random_state=1)
    people["id"] = pd.Categorical("Person" + people["id"])
    people["name"] = "Name" + people["id"].astype(str)
    people["alias"] = pd.Categorical("Alias" + people["name"], ordered=True)
    people["town"] = pd.Categorical(people["town"], ["Skagen", "Ribe", "Århus", "Køge"])
    people.attrs["everybody"] = people["name"].tolist()
    people.loc[people.index[:3], "exit"] = people["entry"][:3]
    dates = {"birth": "birth", "entry": "entry", "exit": "exit", "events": {"Dead": "death"}}
    return lexis.Lexis.from_dates(people.set_index("name", drop=False), **dates, id="id", **options)


@pytest.mark.parametrize("columns", [["sex"], ["sex", "name", "alias", "coded"]])
def test_no_id_or_name_of_anybody_else(through, tmp_path, columns):
    whole = cohort(min_duration=0)
    coded = pd.arrays.ArrowExtensionArray(pa.array(whole["name"].tolist()).dictionary_encode())
    women = whole.assign(coded=lambda _: coded).query("sex == 'F'")[columns]
    back = through(women)
    found = re.findall(rb"Person\d{5}", unpacked((tmp_path / "shared").read_bytes()))
    assert {each.decode() for each in found} == set(women["lex_id"])
    assert (len(women.excluded), len(back.excluded)) == (3, 0)
    assert back.left_out["rows"].sum() == 3
    pd.testing.assert_frame_equal(back.left_out, women.left_out)
    assert list(back.data) == list(women.data)


def test_the_order_of_categories_and_the_reference_level_stay(through):
    subset = cohort().query("town != 'Ribe'")
    back = through(subset)
    assert list(back["town"].cat.categories) == ["Århus", "Køge"]
    ours, theirs = (lexis.poisson(lx, "town").ratios() for lx in (back, subset))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("times", ["all", "events"])
def test_no_break_at_a_time_that_the_rows_do_not_show(through, times):
    subset = cohort().split(age=times).query("50 < age < 55 or 60 < age < 65")
    back = through(subset)
    shown = np.append(back["age"], back["age"] + back["lex_dur"])
    distance = np.abs(back.breaks["age"][:, None] - shown).min(axis=1)
    assert distance.max() < 1e-9
    assert len(back.breaks["age"]) < len(subset.breaks["age"])
    ours, theirs = (lexis.tabulate(lx, by="age") for lx in (back, subset))
    for name in ("events", "person_time"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-12)


def test_breaks_of_a_width_span_only_the_subset_and_listed_ones_stay(through):
    subset = cohort().split(age=1, period=[1900, 2000, 2100]).window(age=(50.5, 52.5))
    np.testing.assert_equal(
        through(subset).breaks, {"age": [50, 51, 52, 53], "period": subset.breaks["period"]}
    )


def test_no_limit_tolerance_or_dose_of_anybody_else(through):
    people = pd.DataFrame({"id": [1, 2], "end": pd.to_datetime(["2005-03-04", "2017-08-09"])})
    lx = lexis.Lexis.from_dates(
        people.assign(died=pd.NaT),
        birth="1950-01-01",
        entry="2000-01-01",
        events={"Dead": "died"},
        end="end",
        id="id",
    )
    doses = pd.DataFrame({"id": [1, 2], "from": "2001-01-01", "to": "2002-01-01", "mg": [5, 0.37]})
    given = {"start": "from", "stop": "to", "dose": "mg", "unit": "years"}
    lx = lx.add_exposure(doses, "x", id="id", scale="period", **given)
    layout = follow_up_of(through(lx.query("lex_id == 1"))).layout
    assert (layout.limits, layout.accruing["x_total"].slowest) == ({}, 5)
    assert follow_up_of(through(lx)).layout.limits == follow_up_of(lx).layout.limits


def test_the_tolerance_does_not_give_away_the_longest_time(tmp_path):
    lx = lexis.Lexis({"time": [5, 1234], "dead": [1, 0]}, exit={"t": "time"}, exit_state="dead")
    lx.query("time < 10").save(tmp_path / "a")
    assert follow_up_of(lexis.load(tmp_path / "a")).layout.tolerance == 1e-8
