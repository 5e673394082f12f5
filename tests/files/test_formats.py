"""Excel, Parquet, Stata, SPSS, SAS and R files; compression and limits."""

import datetime as dt
import decimal
import gzip
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import lexis
from lexis import LexisError, LexisWarning
from tests.files.cohort import DATA, clean_cohort
from tests.support import ROOT


def values(series):
    return [None if pd.isna(value) else value for value in series]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_cells_of_a_sheet(tmp_path):
    rows = [
        ["id", "dose", "end", "mixed", "ratio", "ok"],
        ["007", 1.234, dt.date(9999, 12, 31), 1.234, 1.5, True],
        [12, "NA", "31.01.2024", "2.5", "#DIV/0!", False],
    ]
    frame = lexis.read_table(workbook(tmp_path / "a.xlsx", data=rows))
    assert {name: values(column) for name, column in frame.items()} == {
        "id": ["007", "12"],
        "dose": [1.234, None],
        "end": [dt.datetime(9999, 12, 31), dt.datetime(2024, 1, 31)],
        "mixed": [1.234, 2.5],
        "ratio": ["1.5", "#DIV/0!"],
        "ok": [True, False],
    }


def test_ids_that_excel_has_rounded(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["id"], [1234567890123456]])
    with pytest.raises(LexisError, match="'id'.*without their last digits.*numbers="):
        lexis.read_table(path)
    assert lexis.read_table(path, numbers="id")["id"].tolist() == [1234567890123456]


def test_several_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=[["a"], [1]])
    one = workbook(tmp_path / "b.xlsx", notes=[["Read"], ["me"]], data=[["a", "b"], [1, 2]])
    assert lexis.read_table(one).to_dict("list") == {"a": [1], "b": [2]}
    with pytest.raises(LexisError, match="several sheets: 'data', 'notes'.*sheet='data'"):
        lexis.read_table(path)
    with pytest.raises(LexisError, match="Did you mean 'data'"):
        lexis.read_table(path, sheet="Data")
    assert lexis.read_table(path, sheet="data").to_dict("list") == {"a": [1]}
    with pytest.raises(LexisError, match="sheet does not apply"):
        lexis.read_table(DATA / "cohort.csv", sheet="data")


def test_parquet_from_another_tool(tmp_path):
    columns = {
        "id": [2**53 + 1, None],
        "end": [dt.date(9999, 12, 31), None],
        "dose": [decimal.Decimal("1.25"), None],
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    frame = lexis.read_table(tmp_path / "a.parquet")
    assert frame.iloc[0].tolist() == [2**53 + 1, dt.datetime(9999, 12, 31), 1.25]
    assert frame.iloc[1].isna().all()


def test_an_index_in_parquet_is_a_column(tmp_path):
    clean_cohort().set_index("id").to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(lexis.read_table(tmp_path / "a.parquet"), clean_cohort())


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    frame = pd.DataFrame({"status": [2, 1, np.nan], "age": [50, 999, 60], "arm": [1, 2, 3]})
    labels = {
        "status": {1: "Well", 2: "Dead", 3: "Lost"},
        "age": {999: "Unknown"},
        "arm": {1: "A", 2: "B", 3: "B"},
    }
    getattr(pyreadstat, f"write_{kind}")(frame, str(path), variable_value_labels=labels)
    with pytest.warns(LexisWarning, match=r"'age' keeps its codes.*999 = Unknown.*missing="):
        read = lexis.read_table(path)
    assert values(read["status"]) == ["Dead", "Well", None]
    assert list(read["status"].cat.categories) == ["Well", "Dead", "Lost"]
    assert values(read["arm"]) == ["A", "B (2)", "B (3)"]
    assert values(lexis.read_table(path, missing={"age": [999]})["age"]) == [50, None, 60]
    pd.testing.assert_frame_equal(lexis.read_table(path, labels=False), frame)


@pytest.mark.parametrize("unit", ["td", "tc", "tm", "tq", "th", "tw"])
def test_stata_dates(tmp_path, unit):
    dates = pd.to_datetime(["1950-01-01", None, "2001-07-02" if unit == "tw" else "2001-07-01"])
    pd.DataFrame({"d": dates}).to_stata(tmp_path / "a.dta", convert_dates={"d": unit})
    assert values(lexis.read_table(tmp_path / "a.dta")["d"]) == values(dates)


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_far_dates(tmp_path, kind):
    frame = pd.DataFrame({"d": [dt.date(9999, 12, 31), dt.date(1890, 2, 3)]})
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "a"))
    assert [d.date() for d in lexis.read_table(tmp_path / "a")["d"]] == frame["d"].tolist()


@pytest.mark.parametrize("ids", [[123456789], [1, 2, 3, 2**24, 2**24 + 1]])
def test_ids_that_stata_has_rounded(tmp_path, ids):
    pd.DataFrame({"id": np.float32(ids)}).to_stata(tmp_path / "a.dta")
    with pytest.raises(LexisError, match="'id'.*without their last digits.*numbers="):
        lexis.read_table(tmp_path / "a.dta")
    assert lexis.read_table(tmp_path / "a.dta", numbers="id")["id"].tolist() == [*np.float32(ids)]


def test_one_large_income_is_no_rounded_id(tmp_path):
    pd.DataFrame({"income": np.float32([3e5, 4e5, 2e7])}).to_stata(tmp_path / "a.dta")
    assert lexis.read_table(tmp_path / "a.dta")["income"].tolist() == [3e5, 4e5, 2e7]


def test_types_of_r():
    with pytest.raises(LexisError, match="several data frames: 'cohort', 'types'.*member="):
        lexis.read_table(DATA / "several.RData")
    with pytest.warns(LexisWarning, match="Left out the columns 'nested'"):
        frame = lexis.read_table(DATA / "several.RData", member="types")
    assert {name: values(column) for name, column in frame.items()} == {
        "row_names": ["x", "y", "z"],
        "stage": ["II", None, "I"],
        "count": [1, None, 3],
        "flag": [True, None, False],
        "word": ["a", None, "ø"],
        "far": [dt.datetime(9999, 12, 31), None, dt.datetime(1890, 2, 3)],
        "seen": [dt.datetime(2020, 7, 1, 0, 30), None, dt.datetime(2020, 1, 1)],
        "stay": [dt.timedelta(7), None, dt.timedelta(14)],
        "status": ["Dead", None, "Alive"],
        "big": [2**53 + 1, None, 7],
    }
    assert frame["stage"].dtype == pd.CategoricalDtype(["II", "I", "III"], ordered=True)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "sav", "rds", "sas7bdat", "csv.gz"])
def test_a_file_that_is_cut_short(tmp_path, kind):
    path, frame = tmp_path / f"cohort.{kind}", clean_cohort()
    writers = {"xlsx": frame.to_excel, "parquet": frame.to_parquet, "csv.gz": frame.to_csv}
    writers["dta"] = lambda path: frame.to_stata(path, version=118)
    writers["sav"] = lambda path: pyreadstat.write_sav(frame, str(path))
    writers.get(kind, lambda path: path.write_bytes((DATA / path.name).read_bytes()))(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(LexisError, match="damaged"):
        lexis.read_table(path)


def test_members_of_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "Read me")
        archive.write(DATA / "cohort.sas7bdat", "data/cohort.sas7bdat")
    with pytest.raises(LexisError, match="several files.*member="):
        lexis.read_table(tmp_path / "a.zip")
    assert len(lexis.read_table(tmp_path / "a.zip", member="data/cohort.sas7bdat")) == 40


def test_limits(tmp_path):
    with pytest.raises(LexisError, match="limit is 1e-06 GB.*max_gb="):
        lexis.read_table(DATA / "cohort.csv", max_gb=1e-6)
    # Ten gigabytes, which are never unpacked.
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1\n" * 5_000_000) * 1000)
    with pytest.raises(LexisError, match="more than 200 times.*max_expansion="):
        lexis.read_table(tmp_path / "a.csv.gz")
    with pytest.raises(LexisError, match="max_gb="):
        lexis.read_table(tmp_path / "a.csv.gz", max_gb=0.02)
    pq.write_table(pa.table({"x": np.zeros(10**6)}), tmp_path / "a.parquet")
    with pytest.raises(LexisError, match="max_gb="):
        lexis.read_table(tmp_path / "a.parquet", max_gb=0.001)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(LexisError, match="max_gb="):
        lexis.read_table(tmp_path / "a.xlsx")


def test_the_expansion_limit_can_be_raised(tmp_path, monkeypatch):
    monkeypatch.setattr("lexis.files.access._ALWAYS_ALLOWED", 0)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "x\n" + "1\n" * 100_000)
    with pytest.raises(LexisError, match="more than 200 times"):
        lexis.read_table(tmp_path / "a.zip")
    assert len(lexis.read_table(tmp_path / "a.zip", max_expansion=2000)) == 100_000


def test_paths():
    with pytest.raises(LexisError, match="no file.*Did you mean 'cohort.csv'"):
        lexis.read_table(DATA / "Cohort2.csv")
    with pytest.raises(LexisError, match="folder"):
        lexis.read_table(DATA)
    with pytest.raises(LexisError, match="name of a file"):
        lexis.read_table(clean_cohort())


def test_text_needs_no_extra_and_the_rest_say_how_to_get_it():
    script = """
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "openpyxl", "pyreadstat", "rdata"]))
import lexis
print(len(lexis.read_table("tests/files/data/cohort.csv")))
for name in ("cohort.rds", "cohort.sas7bdat"):
    try:
        lexis.read_table(f"tests/files/data/{name}")
    except lexis.LexisError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.startswith("40\n"), done.stderr
    assert done.stdout.count('pip install "lexis-epi[files]"') == 2
