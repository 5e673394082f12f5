"""Files as registers, spreadsheets and other programs leave them: read rightly, or told."""

import contextlib
import datetime as dt
import tarfile
import tomllib
import zipfile

import openpyxl
import pandas as pd
import pytest
from odf import opendocument, table, text
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import lexis
from lexis import LexisError, LexisWarning
from tests.files.cohort import DATA
from tests.support import ROOT, sample_file


@pytest.fixture
def read(tmp_path):
    def read(text, /, **overrides):
        (tmp_path / "table.txt").write_bytes(text.encode())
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


@pytest.mark.parametrize(
    "odd", [19990700, 19990000, 19999999, 19990799, 19990230, 99999999, 199907, 1999, 0, -9]
)
def test_an_impossible_date_does_not_leave_the_others_as_numbers(read, odd):
    text = f"entry,exit,dead\n19990115,20000115,1\n{odd},20010601,0\n20001231,20010101,1"
    with pytest.warns(LexisWarning) as caught:
        frame = read(text)
    assert f"'{odd}' in 1 row (row 1) cannot be dates" in str(caught[0].message)
    with pytest.raises(LexisError, match=r"'entry'.*\(row 1\)"):
        lexis.Lexis(frame, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead")
    mended = read(text, missing={"entry": [str(odd)]})
    assert mended["entry"].dropna().tolist() == [
        dt.datetime(1999, 1, 15),
        dt.datetime(2000, 12, 31),
    ]
    assert read(text, numbers=["entry", "exit"])["entry"][1] == odd


@pytest.mark.parametrize(
    ("first", "second", "spelling"), [(15012000, 1062001, "%d%m%Y"), (200001, 200106, "%Y%m")]
)
def test_other_dates_written_as_numbers(read, first, second, spelling):
    text = f"id,exit\n1,{first}\n2,{second}"
    with pytest.warns(LexisWarning, match=f"'exit': '{spelling}'"):
        read(text)
    assert read(text, dates={"exit": spelling})["exit"][1] == dt.datetime(2001, 6, 1)


@pytest.mark.parametrize(
    ("name", "first", "persons"),
    [
        *(("person", first, 300) for first in (20240001, 19000001, 1011990, 10_000_000, 200101)),
        ("study_id", 20010101, 40),
        ("person", 20010101, 40),
    ],
)
def test_running_ids_are_no_dates(read, name, first, persons):
    ids = list(range(first, first + persons))
    assert read("\n".join(map(str, [name, *ids])))[name].tolist() == ids


def test_ids_that_are_written_like_dates(read):
    text = "id,x\n20010101,1\n20010305,2"
    with pytest.raises(LexisError, match=r"'id'.*written like dates.*numbers=\['id'\]"):
        read(text)
    assert read(text, numbers="id")["id"].tolist() == [20010101, 20010305]


@pytest.mark.filterwarnings("ignore::lexis.LexisWarning")
@pytest.mark.parametrize(
    "cells",
    [
        ["250.0", "250.00", "410.1"],
        ['"250.0"', '"250.00"', '"410.1"'],
        ["20010101", "20010305", "20020100", "20030304"],
        ["20010101", "20010305"],
        ["36526", "36600"],
    ],
)
def test_a_name_may_ground_a_refusal_but_changes_no_value(read, cells):
    def values(name):
        return read("\n".join([f"k,{name}", *(f"a,{cell}" for cell in cells)]))[name].tolist()

    expected = values("x")
    for name in ("icd9", "diagnosis", "cause", "id", "study_id", "exit_date", "death"):
        with contextlib.suppress(LexisError):
            assert values(name) == expected


def test_far_times_from_spark():
    # Stored, because old versions of pyarrow write the year 1600 wrongly in Spark's INT96 type.
    times = lexis.read_table(DATA / "spark_times.parquet")["exit"]
    assert times.tolist() == [dt.datetime(9999, 12, 31), dt.datetime(1600, 1, 1, 12)]


def test_an_error_in_an_old_workbook():
    with pytest.warns(LexisWarning, match=r"1 cell \(column 'death'; its row 3\).*#VALUE!"):
        assert lexis.read_table(sample_file("err.xls"))["death"][1] == "#VALUE!"
    frame = lexis.read_table(sample_file("err.xls"), missing=["#VALUE!"])
    assert frame["death"].dropna().tolist() == [dt.datetime(2005, 1, 1)]


def test_an_error_in_an_open_document(tmp_path):
    def row(*cells, times=1):
        made = table.TableRow(numberrowsrepeated=times)
        for cell in cells:
            stored = {"valuetype": "float", "value": cell}
            if isinstance(cell, str):  # as LibreOffice stores an error
                stored = {"valuetype": "string", "stringvalue": ""}
            made.addElement(table.TableCell(**stored))
            made.lastChild.addElement(text.P(text=str(cell)))
        return made

    book, rows = opendocument.OpenDocumentSpreadsheet(), table.Table(name="s")
    for each in (row("a", "b", "c"), row("007", 1.5, 7, times=2), row("12", 1, "#DIV/0!")):
        rows.addElement(each)
    book.spreadsheet.addElement(rows)
    book.save(tmp_path / "a.ods")
    assert lexis.read_table(tmp_path / "a.ods").to_dict("list") == {
        "a": ["007", "007", "12"],
        "b": [1.5, 1.5, 1],
        "c": ["7", "7", "#DIV/0!"],
    }


def test_a_binary_workbook_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsb", "w") as book:
        book.writestr("xl/workbook.bin", "")
    with pytest.raises(LexisError, match="Save it as .xlsx"):
        lexis.read_table(tmp_path / "a.xlsb")


def test_a_sheet_that_declares_too_few_rows(sheet):
    assert sheet(1, 2, 3, edits={'ref="A1:B4"': 'ref="A1:A2"'}) == [1, 2, 3]


def test_a_formula_of_text_in_a_workbook_that_no_spreadsheet_has_opened(sheet):
    edits = {'<c r="B3"': '<c r="B3" t="str"', "<v/>": "", "<calcPr ": "<ignored "}
    with pytest.warns(LexisWarning, match="never calculated"):
        assert sheet(6, "=A3+1", edits=edits) == ["6", "#UNCALCULATED"]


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
    with pytest.raises(LexisError, match="'x'.*'13/04/2001'.*swapped day and month.*dates="):
        sheet(*cells)
    assert sheet(*cells, dates=["x"])[0] == dt.datetime(2001, 3, 4)
    assert sheet(*cells, dt.date(2001, 1, 13))[0] == dt.datetime(2001, 3, 4)
    assert sheet(*cells, "02/03/2001")[-1] == dt.datetime(2001, 3, 2)


def test_the_workbook_library_does_not_speak_to_the_user(sheet):
    extension = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    assert sheet(1, 2, edits={"</worksheet>": extension}) == [1, 2]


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

    for name in ("icd", "x"):
        assert read(text(name, '"'))[name].tolist() == sheet(*codes, name=name) == codes
    with pytest.raises(LexisError, match=r"'250.00' and '250.0' .* text=\['main_ICD9'\]"):
        read(text("main_ICD9", ""))
    assert read(text("main_ICD9", ""), text="main_ICD9")["main_ICD9"].tolist() == codes
    for status in ("id,cause\n1,1\n2,1.0", 'id,x\n1,"1"\n2,"1.0"'):
        with pytest.raises(LexisError, match="'1' and '1.0' may be two codes or one number"):
            read(status)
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
    with pytest.raises(LexisError, match=r"'id'.*without their last digits.*numbers=\['id'\]"):
        read(text)
    assert read(text, numbers="id")["id"][0] == float(short.replace(",", "."))
    assert read("id;x\n195001011234;1\n2e+11;0")["id"].tolist() == [195001011234, 2e11]
    assert read("id;cells\n1;2.53e+11")["cells"].tolist() == [2.53e11]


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
    assert read("a\tb\n1\t3\t4\n2\t5\t6\n").to_dict("list") == expected
    assert read("a,b\n1,3,4\n2,5,6\n", row_names=True).to_dict("list") == expected
    subset = read("id sex\n11 P3 F\n25 P5 M\n").to_dict("list")
    assert subset == {"column_1": [11, 25], "id": ["P3", "P5"], "sex": ["F", "M"]}
    for rows in ("1 Ann Lee\n2 Bo Ek", "1 Jan 2001\n2 Feb 2001"):
        with pytest.raises(LexisError, match="R's row name.*row_names=True"):
            read(f"id x\n{rows}")
        assert read(f"id x\n{rows}", row_names=True)["column_1"].tolist() == [1, 2]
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


@pytest.mark.parametrize(
    ("name", "shape", "column", "second"),
    [
        ("int96.parquet", (2, 4), "exit", dt.datetime(9999, 12, 31)),
        ("ids_as_character.rds", (3, 2), "id", "100000"),
        ("icd9_quoted.csv", (5, 2), "icd", "250.0"),
        ("textcodes.xlsx", (4, 2), "icd", "250.0"),
        ("born_1895.xlsx", (3, 2), "d", dt.datetime(1895, 3, 15)),
        ("fixed_width_decimal_comma.txt", (3, 3), "bmi", 22.5),
        ("row_names.txt", (2, 3), "a", 5),
        ("mortality_rates.txt", (111, 4), "Male", 0.02),
        ("styled_far.xlsx", (2, 2), "x", 3),
    ],
)
def test_samples_that_are_read(name, shape, column, second):
    frame = lexis.read_table(sample_file(name))
    assert (frame.shape, frame[column][1]) == (shape, second)


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("yyyymmdd_partial.csv", 3, "cannot be dates"),
        ("uncached.xlsx", 2, "never calculated"),
        ("export_with_notes.txt", 2, "Left out 6 rows of totals or notes"),
    ],
)
def test_samples_that_draw_a_warning(name, rows, message):
    with pytest.warns(LexisWarning, match=message):
        assert len(lexis.read_table(sample_file(name))) == rows


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cohort.tar.gz", "tar archive"),
        ("fixed_width_blank.txt", "are blank"),
        ("ids_rounded_by_excel.csv", "without their last digits"),
        ("halfswapped.xlsx", "swapped day and month"),
    ],
)
def test_samples_that_are_refused(name, message, fill):
    with pytest.raises(LexisError, match=message):
        lexis.read_table(sample_file(name), fill=fill)


def test_pyreadstat_is_new_enough_to_leave_out_deleted_sas_rows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    oldest = dict(requirement.split(">=") for requirement in extras["files"])["pyreadstat"]
    assert tuple(map(int, oldest.split("."))) >= (1, 3, 8)
