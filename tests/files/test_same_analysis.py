"""However the cohort was saved, it gives the table and the fit of the clean file."""

import csv

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import lexis
from tests.files.cohort import DATA, DATES, clean_cohort, follow_cohort

DANISH = {"sep": ";", "decimal": ",", "date_format": "%d-%m-%Y"}


def text(above="", below="", encoding="utf-8", **options):
    def write(frame, path):
        path.write_bytes((above + frame.to_csv(index=False, **options) + below).encode(encoding))

    return write


def spaced(frame, path):
    rows = frame.to_csv(index=False).replace(",", " , ").splitlines()
    path.write_text("\n\n".join(rows), encoding="utf-8")


def with_thousands(frame, path):
    swap = str.maketrans(",.", ".,")
    income = frame["income"].map(lambda x: f"{x:,.2f}".translate(swap), na_action="ignore")
    text(**DANISH)(frame.assign(income=income), path)


def titled_sheet(frame, path):
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, index=False, startrow=3, startcol=1)
        book.sheets["Sheet1"]["A1"] = "The cohort"


def readstat(writer, **options):
    def write(frame, path):
        frame = frame.assign(**{name: frame[name].dt.date for name in DATES[:3]})
        if writer in (pyreadstat.write_sav, pyreadstat.write_dta):
            frame["sex"] = frame["sex"].map({"F": 1, "M": 2})
            options["variable_value_labels"] = {"sex": {1: "F", 2: "M"}}
        writer(frame, str(path), **options)

    return write


def pandas_csv(frame, path):
    frame.to_csv(path, index=False)


WAYS = {
    "clean.csv": text(),
    "bom.csv": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16.txt": text(encoding="utf-16", sep="\t"),
    "danish.csv": text(encoding="cp1252", **DANISH),
    "thousands.csv": with_thousands,
    "american.csv": text(date_format="%m/%d/%Y", quoting=csv.QUOTE_ALL, na_rep="NA"),
    "compact.csv": text(date_format="%Y%m%d"),
    "from_sas.csv": text(date_format="%d%b%Y", na_rep="."),
    "titled.csv": text(above="The cohort\nExported,2024-01-31\n\n", below=",,,,,,,,,\n\n"),
    "spaced.csv": spaced,
    **{f"packed.csv.{ending}": pandas_csv for ending in ("gz", "bz2", "xz", "zip")},
    "plain.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "titled.xlsx": titled_sheet,
    "pandas.parquet": lambda frame, path: frame.to_parquet(path),
    "polars.parquet": lambda frame, path: (
        pl.from_pandas(frame).with_columns(pl.col(DATES).cast(pl.Date)).write_parquet(path)
    ),
    "old.dta": lambda frame, path: frame.to_stata(
        path, version=114, write_index=False, convert_dates=dict.fromkeys(DATES, "td")
    ),
    "new.dta": readstat(pyreadstat.write_dta),
    "spss.sav": readstat(pyreadstat.write_sav),
    "spss.zsav": readstat(pyreadstat.write_sav, compress=True),
    "sas.xpt": readstat(pyreadstat.write_xport),
}
FILES = {
    "cohort.rds": {},
    "cohort_r.txt": {},
    "several.RData": {"member": "cohort"},
    "cohort.sas7bdat": {"catalog": DATA / "formats.sas7bcat"},
}


def analysis(lx):
    table = lexis.tabulate(lx, by="sex", split={"age": 10, "period": 5})
    fit = lexis.poisson(lx, "age + sex + town + bmi + log(income + 1)")
    return table.astype({"sex": object}), fit.ratios()


def assert_same_analysis(lx, expected):
    with pytest.warns(lexis.LexisWarning, match="income"):
        table, ratios = analysis(lx)
    pd.testing.assert_frame_equal(table, expected[0], rtol=1e-12, atol=0)
    pd.testing.assert_frame_equal(ratios, expected[1], rtol=1e-10, atol=0)
    assert lx["lex_id"].tolist() == clean_cohort()["id"].tolist()


@pytest.fixture(scope="module")
def expected():
    frame = clean_cohort()
    with pytest.warns(lexis.LexisWarning, match="income"):
        table, ratios = analysis(follow_cohort(frame))
    assert table["events"].sum() == frame["death"].count()
    days = (frame["exit"] - frame["entry"]).dt.days.sum()
    np.testing.assert_allclose(table["person_time"].sum(), days / 365.25, rtol=1e-12)
    return table, ratios


@pytest.mark.parametrize("name", WAYS)
def test_ways_of_saving(tmp_path, expected, name):
    WAYS[name](clean_cohort(), tmp_path / name)
    frame = lexis.read_table(tmp_path / name)
    assert_same_analysis(follow_cohort(frame), expected)


@pytest.mark.parametrize("name", FILES)
def test_files_of_r_and_sas(expected, name):
    assert_same_analysis(follow_cohort(lexis.read_table(DATA / name, **FILES[name])), expected)


def test_saved_and_exchanged_follow_up(tmp_path, expected):
    lx = follow_cohort(clean_cohort())
    lx.save(tmp_path / "a.parquet")
    lx.to_epi(tmp_path / "a.rds")
    assert_same_analysis(lexis.load(tmp_path / "a.parquet"), expected)
    assert_same_analysis(lexis.read_epi(tmp_path / "a.rds"), expected)
