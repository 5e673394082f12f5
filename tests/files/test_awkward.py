"""Files as registers, spreadsheets and other programs leave them: read rightly, or told."""

import datetime as dt
import struct
import tarfile
import tomllib
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import lexis
from lexis import LexisError, LexisWarning
from lexis.files.lost_cells import lost_in_xls
from tests.files.cohort import DATA
from tests.support import ROOT, sample_file


@pytest.fixture
def read(tmp_path):
    def read(text, /, **overrides):
        (tmp_path / "table.txt").write_text(text)
        return lexis.read_table(tmp_path / "table.txt", **overrides)

    return read


@pytest.fixture
def sheet(tmp_path):
    """Read a workbook with these cells in the column `x`, after `edits` to its XML."""

    def sheet(*cells, name="x", edits=None, epoch=CALENDAR_WINDOWS_1900, **overrides):
        book = openpyxl.Workbook()
        book.epoch = epoch
        for row in [("id", name), *enumerate(cells)]:
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "a.xlsx") as saved,
            zipfile.ZipFile(tmp_path / "b.xlsx", "w") as edited,
        ):
            for part in saved.namelist():
                xml = saved.read(part).decode().replace("<v></v>", "<v/>").replace(" />", "/>")
                for old, new in (edits or {}).items():
                    xml = xml.replace(old, new)
                edited.writestr(part, xml)
        return lexis.read_table(tmp_path / "b.xlsx", **overrides)[name].tolist()

    return sheet


@pytest.mark.parametrize("odd", [19990700, 19990000, 19999999, 19990799, 19990230, 99999999, 0, -9])
def test_an_impossible_date_does_not_leave_the_others_as_numbers(read, odd):
    text = f"entry,exit,dead\n19990115,20000115,1\n{odd},20010601,0\n20001231,20010101,1"
    with pytest.warns(LexisWarning) as caught:
        frame = read(text)
    assert f"'{odd}' in 1 row (row 1) cannot be dates" in str(caught[0].message)
    with pytest.raises(LexisError, match=r"'entry'.*\(row 1\)"):
        lexis.Lexis(frame, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead")
    with pytest.warns(LexisWarning, match="was read as dates"):
        mended = read(text, missing={"entry": [str(odd)]})
    assert mended["entry"].dropna().tolist() == [
        dt.datetime(1999, 1, 15),
        dt.datetime(2000, 12, 31),
    ]
    assert read(text, numbers=["entry", "exit"])["entry"][1] == odd


def test_dates_that_end_in_the_year(read):
    with pytest.warns(LexisWarning, match="'exit'.*'%d%m%Y'"):
        read("id,exit\n1,15012000\n2,1062001")


@pytest.mark.parametrize("first", [20240001, 19000001, 1011990, 10_000_000])
def test_running_ids_are_no_dates(read, first):
    ids = list(range(first, first + 300))
    assert read("\n".join(map(str, ["id", *ids])))["id"].tolist() == ids


def test_far_times_from_spark(tmp_path):
    times = [dt.datetime(9999, 12, 31), dt.datetime(1600, 1, 1, 12)]
    path = tmp_path / "a.parquet"
    pq.write_table(
        pa.table({"exit": times}), path, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert lexis.read_table(path)["exit"].tolist() == times


def test_an_error_in_an_old_workbook():
    with pytest.warns(LexisWarning, match=r"1 cell \(column 'death'; its row 3\).*#VALUE!"):
        assert lexis.read_table(sample_file("err.xls"))["death"][1] == "#VALUE!"
    frame = lexis.read_table(sample_file("err.xls"), missing=["#VALUE!"])
    assert frame["death"].dropna().tolist() == [dt.datetime(2005, 1, 1)]


def test_errors_in_the_second_sheet_of_a_very_small_old_workbook():
    def record(kind, fields=b""):
        return struct.pack("<HH", kind, len(fields)) + fields

    def part(*records):
        return record(0x809) + b"".join(records) + record(10)

    truth, error = (record(0x205, struct.pack("<3H2B", 1, 2, 0, 7 * k + 1 - k, k)) for k in (0, 1))
    formula = record(6, struct.pack("<3H", 3, 4, 0) + b"\x02\0\x17\0\0\0\xff\xff")
    book = part(*(record(0x85, struct.pack("<I", start)) for start in (24, 44)))
    stream = book + part(error) + part(truth, part(), formula)

    def entry(name, start, size):
        return name.encode("utf-16-le").ljust(116, b"\0") + struct.pack("<IQ", start, size)

    def successors(*sectors):
        return struct.pack(f"<{len(sectors)}i", *sectors).ljust(512, b"\xff")

    header = (bytes(30) + b"\x09").ljust(48, b"\0") + struct.pack("<8i", 1, 0, 0, 2, 1, -2, 0, 0)
    directory = entry("Root Entry", 3, 128) + entry("Workbook", 1, len(stream))
    data = header.ljust(512, b"\xff") + successors(-3, -2, -2, -2) + directory.ljust(512, b"\0")
    data += successors(-2, 0) + stream[64:].ljust(64, b"\0") + stream[:64]
    assert list(lost_in_xls(data, 0)) == [(1, 2, "#DIV/0!")]
    assert list(lost_in_xls(data, 1)) == [(3, 4, "#REF!")]


@pytest.mark.parametrize("value", ["<v/>", "", "<v>0</v>"])
def test_a_formula_that_was_never_calculated(sheet, value):
    with pytest.warns(LexisWarning, match=r"never calculated, in 1 cell \(column 'x'; its row 3"):
        assert sheet(6, "=A3+1", edits={"<v/>": value}) == ["6", "#UNCALCULATED"]
    assert pd.isna(sheet(6, "=A3+1", edits={"<v/>": value}, missing="#UNCALCULATED")[1])


def test_calculated_formulas_draw_no_warning(sheet):
    assert sheet(6, "=A3+1", edits={"<v/>": "<v>2</v>"}) == [6, 2]
    assert sheet(6, "=A3-1", edits={"<v/>": "<v>0</v>", 'fullCalcOnLoad="1"': ""}) == [6, 0]
    assert pd.isna(sheet(6, '=""', edits={'<c r="B3"': '<c r="B3" t="str"'})[1])


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_dates_before_1900_in_a_workbook(sheet, epoch):
    dates = [dt.datetime(2001, 1, 1), dt.datetime(1895, 3, 15), dt.datetime(1880, 2, 29, 18)]
    assert sheet(*dates, epoch=epoch) == dates
    assert sheet(-5, 3, epoch=epoch) == [-5, 3]
    with pytest.warns(LexisWarning, match="'x' is text.*'00:00:00'"):
        sheet(dates[0], dt.time(), epoch=epoch)


def test_dates_that_a_spreadsheet_has_half_swapped(sheet):
    cells = [dt.date(2001, 3, 4), "13/04/2001", dt.date(2001, 1, 12), "25/12/2001"]
    with pytest.warns(LexisWarning, match="'x'.*'13/04/2001'.*swapped day and month"):
        sheet(*cells)
    assert sheet(*cells, dates=["x"])[0] == dt.datetime(2001, 3, 4)
    assert sheet(*cells, dt.date(2001, 1, 13))[0] == dt.datetime(2001, 3, 4)
    assert sheet(*cells, "02/03/2001")[-1] == dt.datetime(2001, 3, 2)


def test_a_style_in_the_far_corner_takes_no_room(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "x"), (1, 2), (2, 3)]:
        book.active.append(row)
    book.active["AMJ1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert lexis.read_table(tmp_path / "a.xlsx").to_dict("list") == {"id": [1, 2], "x": [2, 3]}


def test_numbers_that_r_has_made_text():
    frame = lexis.read_table(DATA / "as_character.rds")
    for name in ("whole", "real"):
        pd.testing.assert_series_equal(frame[name], frame[f"{name}_written"], check_names=False)
    assert frame["whole"][:3].tolist() == ["99999", "100000", "2000000"]


def test_codes_that_differ_in_their_last_zeros(read, sheet):
    codes = ["250.00", "250.0", "250", "410.10", "410.1"]

    def text(name, quote):
        return f"id,{name}\n" + "".join(f"{k},{quote}{c}{quote}\n" for k, c in enumerate(codes))

    assert read(text("icd", '"'))["icd"].tolist() == codes
    assert read(text("main_ICD9", ""))["main_ICD9"].tolist() == codes
    assert sheet(*codes, name="icd") == codes
    with pytest.warns(LexisWarning, match=r"'250.00' and '250.0' .* text=\['x'\]"):
        read(text("x", '"'))
    with pytest.warns(LexisWarning, match=r"'250.00' and '250.0' .* text=\['x'\]"):
        sheet(*codes)
    numbers = list(map(float, codes))
    assert read(text("x", '"'), numbers="x")["x"].tolist() == numbers
    assert read(text("age_at_diagnosis", ""))["age_at_diagnosis"].tolist() == numbers
    assert read('"a","b"\n"1.50","20"\n"2.25","2"').to_dict("list") == {
        "a": [1.5, 2.25],
        "b": [20, 2],
    }


@pytest.mark.parametrize("short", ["1.95001E+11", "1,95E+11"])
def test_ids_that_a_spreadsheet_has_shortened(read, short):
    text = f"id;x\n{short};1\n{short};0\n12;1"
    with pytest.warns(LexisWarning, match="'id'.*without their last digits"):
        read(text)
    assert read(text, numbers="id")["id"][0] == float(short.replace(",", "."))
    assert read("id;x\n195001011234;1\n2e+11;0")["id"].tolist() == [195001011234, 2e11]


@pytest.mark.parametrize("kind", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
@pytest.mark.parametrize("packing", ["", "gz"])
def test_a_tar_archive(tmp_path, kind, packing):
    with tarfile.open(tmp_path / "a", f"w:{packing}", format=kind) as archive:
        archive.add(DATA / "cohort.csv", "cohort.csv")
    with pytest.raises(LexisError, match="tar archive. Unpack"):
        lexis.read_table(tmp_path / "a")


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "id   death       emigr\n22               2001-06-30\n3    2005-01-01  2003-01-01\n",
        "id   death       emigr\n22               2001-06-30  \n3    2005-01-01  2003-01-01\n",
        "id death emigr\n22  2001-06-30\n3 2005-01-01 2003-01-01\n",
        "  id   bmi   sbp\n      21,5   140\n   2  22,5   120\n   3  25,5   130\n",
    ],
)
def test_a_blank_between_spaces_never_moves_a_value(read, text, fill):
    with pytest.raises(LexisError, match=r"blank in 1 row \(line 2\)") as error:
        read(text, fill=fill)
    assert "fill" not in str(error.value)


def test_fixed_widths(read):
    text = "id   bmi   sbp\n1    21,5  140\n2    22,5  120\n"
    assert read(text).to_dict("list") == {"id": [1, 2], "bmi": [21.5, 22.5], "sbp": [140, 120]}
    assert read(f"{text}3    25,5\n", fill=True)["bmi"].tolist() == [21.5, 22.5, 25.5]


def test_row_names_without_quotes(read):
    expected = {"column_1": [1, 2], "a": [3, 5], "b": [4, 6]}
    assert read("a b\n1 3 4\n2 5 6\n").to_dict("list") == expected
    with pytest.warns(LexisWarning, match="R's row name"):
        assert read("a\tb\n1\t3\t4\n2\t5\t6\n").to_dict("list") == expected
    with pytest.warns(LexisWarning, match="R's row name"):
        read("id name\n1 Ann Lee\n2 Bo Ek\n")
    with pytest.raises(LexisError, match="more in 2 rows"):
        read("id seen\n1 2001-01-01 10:00\n2 2001-01-02 11:00\n")


@pytest.mark.parametrize("ages", [3, 111])
def test_the_layout_of_the_human_mortality_database(read, ages):
    labels = [*map(str, range(ages - 1)), f"{ages - 1}+"]
    title = "Nowhere, Death rates (period 1x1), \tLast modified: 02 Feb 2020;  Protocol: v6\n\n"
    rows = "".join(f"  1990   {age:>4}  0.012500  0.025000\n" for age in labels)
    frame = read(f"{title}  Year    Age    Female    Male\n{rows}")
    expected = {"Year": 1990, "Age": labels, "Female": 0.0125, "Male": 0.025}
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))


@pytest.mark.parametrize("lines", [1, 40])
def test_notes_below_a_rule(read, lines):
    table = '"Notes"\t"Age"\tDeaths\n\t"1-4"\t12\n\t"5-9"\t15\n"Total"\t\t27\n'
    notes = '"---"\n' + '"Source: made up, for a test"\nCaveats:\n2017\n' * lines
    with pytest.warns(LexisWarning, match=f"Left out {2 + 3 * lines} rows of totals or notes"):
        frame = read(table + notes)
    assert frame[["Age", "Deaths"]].to_dict("list") == {"Age": ["1-4", "5-9"], "Deaths": [12, 15]}
    with pytest.raises(LexisError, match="fewer in"):
        read(f'{table}{notes}\t"10-14"\t3\n')


def test_pyreadstat_is_new_enough_to_leave_out_deleted_sas_rows():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    oldest = dict(requirement.split(">=") for requirement in extras["files"])["pyreadstat"]
    assert tuple(map(int, oldest.split("."))) >= (1, 3, 8)
