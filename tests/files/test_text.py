"""Text files: each spelling gives the right value, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import lexis
from lexis import LexisError, LexisWarning


@pytest.fixture
def read(tmp_path):
    def read(text, /, **overrides):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return lexis.read_table(path, **overrides)

    return read


@pytest.fixture
def column(read):
    def column(*cells, sep=";", **overrides):
        lines = [f"k{sep}x", *(f"{k}{sep}{cell}" for k, cell in enumerate(cells))]
        return values(read("\n".join(lines), **overrides)["x"])

    return column


def values(series):
    return [None if pd.isna(v) else str(v) if series.dtype.kind == "M" else v for v in series]


def days(*dates):
    return [date and f"{date} 00:00:00" for date in dates]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "12", ""], ["007", "12", None]),
        (["042.1", "250.00"], ["042.1", "250.00"]),
        (["9007199254740993", "", "1"], [9007199254740993, None, 1]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["12345678901234567890123", "1"], ["12345678901234567890123", "1"]),
        (["18446744073709551615", "1"], ["18446744073709551615", "1"]),
        (["98-76-54", "22-34-56"], ["98-76-54", "22-34-56"]),
        (["F", "F"], ["F", "F"]),
        (["T", "F"], ["T", "F"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["None", "Some", " NA "], ["None", "Some", None]),
        (["1", ".", "NA", " ", ".a", "2 "], [1, None, None, None, None, 2]),
        (["1,5", "1.234,5", "1\xa0234,25", "\u22122"], [1.5, 1234.5, 1234.25, -2]),
        (["1.5", "1,234.5", "1'000", "1e-3"], [1.5, 1234.5, 1000, 0.001]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["\uff12\uff12\uff0e\uff15", "1"], [22.5, 1]),
        (["1.5", "about 2", "3"], ["1.5", "about 2", "3"]),
        (["A\u030arhus", "=1+1"], ["Århus", "=1+1"]),
    ],
)
def test_cells(column, cells, expected):
    assert column(*cells) == expected


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize("late", ["007", '"007"', "9007199254740993", "unknown"])
def test_what_comes_after_the_first_rows_counts_too(column, late, sep):
    assert str(column(*range(1500), "", late, sep=sep)[-1]) == late.strip('"')


@pytest.mark.parametrize("late", ["now", "today", "2024-02-31", "2024"])
def test_late_words_among_dates_stay_text(column, late):
    assert column(*["2024-01-31"] * 1500, late)[-2:] == ["2024-01-31", late]


def test_few_distinct_cells_in_many_rows(column):
    assert set(column(*["01", "02"] * 50)) == {"01", "02"}
    assert set(column(*["TRUE", "FALSE"] * 50)) == {True, False}
    assert set(column(*["1.50", "2"] * 50, text="x")) == {"1.50", "2"}


def test_a_file_large_enough_to_be_parsed_in_chunks(column):
    assert set(column("X", *["01"] * 600_000, "")) == {"X", "01", None}


def test_a_late_mark_is_not_taken_for_a_decimal_point(column):
    with pytest.raises(LexisError, match="'x'.*'1.000'.*decimal="):
        column(*range(1500), "1.000")


@pytest.mark.parametrize(
    "spelling",
    [
        *["2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.2024", "31. 1. 2024"],
        *["31-01-2024", "31JAN2024", "31-Jan-2024", "January 31, 2024", "31. januar 2024"],
        *["31JAN2024:00:00:00", "1/31/2024 12:00 AM", "2024-01-31T00:00:00+02:00"],
    ],
)
def test_spellings_of_dates(column, spelling):
    assert column(spelling, "") == days("2024-01-31", None)


def test_far_dates(column):
    assert column("9999-12-31", "1600-01-01") == days("9999-12-31", "1600-01-01")
    assert column("31.12.9999", "") == days("9999-12-31", None)
    assert column("9999-12-31", "2000-01-01", missing="9999-12-31") == days(None, "2000-01-01")


def test_day_and_month_are_never_guessed(column, read):
    with pytest.raises(LexisError, match="'x'.*'01/02/2024'.*dayfirst=True"):
        column("01/02/2024", "03/03/2024")
    assert column("01/02/2024", dayfirst=True) == days("2024-02-01")
    assert column("01/02/2024", dayfirst={"x": False}) == days("2024-01-02")
    with pytest.raises(LexisError, match="'13/01/2024' has the day first and '01/13/2024'"):
        column("13/01/2024", "01/13/2024")
    assert values(read("a,b\n01/13/2024,01/02/2024")["b"]) == days("2024-01-02")
    with pytest.raises(LexisError, match="'c'.*told apart"):
        read("a,b,c\n01/13/2024,13/01/2024,01/02/2024")


def test_centuries_are_never_guessed(column):
    with pytest.raises(LexisError, match="'x'.*'31-Jan-50'.*last_year="):
        column("31-Jan-50")
    with pytest.raises(LexisError, match="the day, the month or the year"):
        column("31/01/20", last_year=2024)
    expected = days("1925-01-31", "2024-01-31")
    assert column("31/01/25", "31/01/24", last_year=2024, dayfirst=True) == expected
    assert column("250131", "240131", last_year=2024, dates={"x": "%y%m%d"}) == expected


def test_dates_written_as_numbers(column, read):
    assert column("20240131", "", "99991231") == days("2024-01-31", None, "9999-12-31")
    assert column("20240131", numbers=["x"]) == [20240131]
    assert column("20240131", "20240132") == [20240131, 20240132]
    assert column("1022024", dates={"x": "%d%m%Y"}) == days("2024-02-01")
    assert column("36526", "1", dates={"x": "excel"}) == days("2000-01-01", "1900-01-01")
    assert column("-1", dates={"x": "sas"}) == days("1959-12-31")
    assert values(read("id,days_to_death\n1,12526")["days_to_death"]) == [12526]
    with pytest.raises(LexisError, match="'exit_date'.*'excel'.*numbers="):
        read("id,exit_date\n1,36526")
    with pytest.raises(LexisError, match="'x'.*36526.*'excel'"):
        column("36526", dates="x")


def test_decimal_and_thousands_marks_are_never_guessed(column, read):
    for cell, sep in [("1.234", ";"), ("1,234", ";"), ("1.234", "\t"), ('"1,234"', ",")]:
        with pytest.raises(LexisError, match="'x'.*decimal='.' or decimal=','"):
            column(cell, "12", sep=sep)
    assert column("1.234", decimal=",") == [1234]
    assert column("1.234", decimal=".") == column("1.234", sep=",") == [1.234]
    assert values(read("a;b\n1,5;1,234")["b"]) == [1.234]
    assert values(read("a;b\n1,5;1.234")["b"]) == [1234]
    with pytest.raises(LexisError, match="'b'.*decimal="):
        read('a,b\n"1,5",1.234')


@pytest.mark.parametrize(
    "cells", [["1,5", "ca. 2", "3,5"], ["13.01.2024", "31.02.2024", "14.01.2024"]]
)
def test_only_the_stray_cell_is_reported_on_use(column, cells):
    with pytest.warns(LexisWarning, match=r"\(row 1\)"):
        frame = pd.DataFrame({"x": column(*cells), "dead": 1})
    with pytest.raises(LexisError, match=rf"'x'.*'{cells[1]}' in 1 row \(row 1\)"):
        lexis.Lexis(frame, entry={"t": "x"}, duration=1, exit_state="dead")


def test_overrides_for_columns(column):
    assert column("NA", "1.50", "", text="x") == ["NA", "1.50", None]
    assert column("01", "12", numbers="x") == [1, 12]
    assert column("-9.0", "?", "2", missing={"x": [-9, "?"]}) == [None, None, 2]
    with pytest.raises(LexisError, match=r"'x' should hold numbers, but has 'b' in 1 row"):
        column("1", "b", numbers="x")
    with pytest.raises(LexisError, match="no column 'X'.*Did you mean 'x'"):
        column("1", text="X")
    with pytest.raises(LexisError, match="Did you mean 'dayfirst'"):
        column("1", day_first=True)


@pytest.mark.parametrize(
    "override",
    [{"sep": ";;"}, {"decimal": ";"}, {"header_row": 0}, {"encoding": "x"}, {"dayfirst": "yes"}],
)
def test_bad_overrides(read, override):
    with pytest.raises(LexisError, match=f"{next(iter(override))} must be"):
        read("a,b\n1,2", **override)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\r1,x\r2,y\r",
        "\n\nMy cohort of 2024\n\n a , b \n\n1, x\n  \n2 ,y\n,\n",
        "My cohort;\n;\na;b\n1;x\n;\n2;y",
        "One, two, three, four\na,b\n1,x\n2,y",
        "sep=|\na|b\n1|x\n2|y",
        "a,b,\n1,x,\n2,y,",
        "a,b\n1,x,\n2,y,,",
        "a,b\n1,x\n2,y,,\x1a",
        '"a"\t"b"\n"1"\t"x"\n"2"\t"y"',
        "a  b\n1  x\n2  y",
        "a,b\n1,x\n2,y".encode("utf-16-be"),
    ],
)
def test_layouts(read, text):
    assert read(text).to_dict("list") == {"a": [1, 2], "b": ["x", "y"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,4\nTotal,6", "'Total'"),
        ("a,b\n1,2\n3,4\n\n(2 rows affected)", "2 rows affected"),
        ("a,b\nyears,kg\n1,2\n3,4", "'years', 'kg'"),
        ("a,b\n-,\n1,2\n3,4", "'-'"),
    ],
)
def test_rows_that_are_not_data_are_left_out_with_a_warning(read, text, message):
    with pytest.warns(LexisWarning, match=message):
        assert read(text).to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    assert len(read(text, keep_notes=True, header_row=1)) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,2,3\n4,5\n6,7,8", r"fewer in 1 row \(line 3\).*fill=True"),
        ('a,b,c\n1,"x,y",3\n4,5', r"fewer in 1 row \(line 3\)"),
        ("a,b,c\n1,2,3\n4,5,6,7\n8,9,0", r"more in 1 row \(line 3\)"),
        ("a,b,c\n1,2,3,4\n5,6,7", r"more in 1 row \(line 2\)"),
        ("a,b,c\n1,2,3\n4,5,6,7\n8,9", r"more in 1 row \(line 3\)"),
        ("a,b\n1,2,5\n2,3,5", r"more in 2 rows"),
        ('a,b,c\n1,"x,3\n4,y,6\n7,z",9', "quotation mark"),
        ('a,b,c\n1,2,3\n1,"x,3\n4,y,6', "quotation mark"),
        ('a,b,c\n1,2,3\n1,2,"x\n4,y,6', "quotation mark"),
        ("1,F,2000-01-01\n2,M,2001-01-01", "no header.*names="),
        ("<html><table>", "HTML"),
        ("", "empty"),
        (" \n\n", "no table"),
        (bytes(range(256)), "not text"),
        (bytes(range(128)), "not text"),
    ],
)
def test_broken_files(read, text, message):
    with pytest.raises(LexisError, match=message):
        read(text)


def test_headers(read):
    assert values(read("a,b,c\n1,2,3\n4,5", fill=True)["c"]) == [3, None]
    assert read("1,2\n3,4", names=["a", "b"]).to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    assert list(read(",a,b\n0,1,2")) == ["column_1", "a", "b"]
    assert list(read("age,1990,1995,2000\n50,1,2,3")) == ["age", "1990", "1995", "2000"]
    assert list(read("first name\nAnn Lee\nBo")) == ["first name"]
    assert list(read("Exported by,Ann\na,b,c\n1,2,3\n4,5,6")) == ["a", "b", "c"]
    for rows in ("A,Ann,note\nB,Bo,", "A,NA,note\nB,1,"):
        with pytest.raises(LexisError, match="row 1 or row 2.*header_row="):
            read(f"id,x,\n{rows}")
    assert list(read("id,x,\nA,NA,\nB,1,note")) == ["id", "x", "column_3"]
    assert read("a,b\n").shape == (0, 2)
    with pytest.warns(LexisWarning, match="Several columns are named 'a'"):
        assert list(read("a,b,a\n1,2,3")) == ["a_1", "b", "a_2"]


WESTERN = ["Køge", "Ærø", "Å", "Straße", "„Fuß“", "crème brûlée", "cœur", "Muñoz", "São", "µg/m³"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_encodings_that_need_no_declaration(read, encoding):
    others = [] if encoding == "cp1252" else ["≥85", "Łuck", "Москва", "東京都"]
    for word in (*WESTERN, "O\u2019Brien", "5 €", "°C", *others):
        assert values(read(f"id\tx\r\n0\t{word}\r\n1\t{word}".encode(encoding))["x"]) == [word] * 2


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_byte_order_mark(read, encoding):
    assert values(read("id\tx\r\n0\tKøge\r\n".encode(encoding))["x"]) == ["Køge"]
    assert values(read("id\tx\r\n0\t≥85".encode(encoding), encoding=encoding)["x"]) == ["≥85"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_one_late_letter_in_a_large_file(read, encoding):
    text = "a,b\n" + f"1,{'Ribe' * 50}\n" * 55_000 + "2,Køge"
    assert read(text.encode(encoding))["b"].iloc[-1] == "Køge"


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *[("Łódź", "cp1250"), ("Wrocław", "cp1250"), ("Москва", "cp1251"), ("Αθήνα", "cp1253")],
        *[("東京都", "cp932"), ("Køge", "cp850"), ("Müller", "cp850"), ("Køge", "mac_roman")],
    ],
)
def test_other_code_pages_by_name(read, word, encoding):
    data = f"a,b\n1,x\n2,{word}".encode(encoding)
    assert values(read(data, encoding=encoding)["b"]) == ["x", word]


def test_text_that_is_not_in_the_encoding(read):
    with pytest.raises(LexisError, match="not text in Unicode or the Western.*encoding="):
        read("a,b\n1,Müller".encode("cp850"))
    with pytest.raises(LexisError, match="not text in utf-8.*line 2"):
        read("a,b\n1,Køge".encode("cp1252"), encoding="utf-8")


def test_a_large_clean_file_is_read_as_pandas_reads_it(tmp_path):
    lexis.datasets.load("mgus2").sample(30_000, replace=True, random_state=1).assign(
        noise=np.random.default_rng(1).normal(size=30_000)
    ).to_csv(tmp_path / "large.csv", index=False)
    expected = pd.read_csv(tmp_path / "large.csv")
    pd.testing.assert_frame_equal(lexis.read_table(tmp_path / "large.csv"), expected)
