"""`read_table`: telling what kind of file it is, and handing it to that kind's reader.

Parquet, which needs little beyond pyarrow, is read here.
"""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from lexis.core.errors import LexisError
from lexis.files.access import FileContent, PathName, SizeLimits, need, read_content, reading
from lexis.files.cells import EXACT_INTEGERS
from lexis.files.column_types import apply_overrides
from lexis.files.date_spellings import DATE_TYPE
from lexis.files.delimited import read_delimited
from lexis.files.excel import read_excel
from lexis.files.overrides import Overrides, read_overrides
from lexis.files.r_files import read_r
from lexis.files.statistical import read_statistical

_SIGNATURES = {
    "parquet": rb"PAR1[\x15\x19]",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
}
# A file with such an ending and no signature is damaged, not text. An .xls often is text.
_ENDINGS = {
    ".parquet": "parquet",
    ".xlsx": "excel",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".rds": "r",
    ".rda": "r",
    ".rdata": "r",
}


def read_table(path: PathName, **overrides: Any) -> pd.DataFrame:
    """Read a CSV or TSV, Excel, Parquet, Stata, SAS, SPSS or R file as a pandas frame.

    The file may be compressed (gzip, bzip2, xz or zip). All but text need the ``files`` extra.
    Dates become datetimes, and codes with value labels Categoricals. Ids keep their leading zeros
    and all their digits. A column with stray text among its numbers or dates stays text, so that
    its use reports the rows. What can be read in two ways is never guessed silently: a message
    names the column and the override.

    Parameters
    ----------
    path
        A local file. Its content tells its kind.
    sep, encoding
        The separator and the encoding of a text file, where they are not found by themselves.
    header_row
        The row with the columns' names, counted from 1. By default, the first full row.
    names
        The columns' names, for a file without a header; with `header_row`, in place of it.
    row_names
        Whether each row of a text file starts with a name that has no field in the header, as R's
        ``write.table`` has it. Needed only where a message says so.
    fill
        Whether rows with too few fields lack their last values. By default they are an error.
    keep_notes
        Whether to keep rows of units, totals and notes, which are left out with a warning.
    decimal
        ``"."`` or ``","``. The other, a space or an apostrophe may then mark thousands.
    dayfirst
        Whether 01/02/2024 is in February: one value, or ``{column: value}``.
    last_year
        The latest year that two digits can mean: one value, or ``{column: value}``.
    missing
        Marks for missing values, beside the empty cell, ``NA``, ``.``, ``N/A``, ``NaN``, ``NULL``
        and their like: a list, or ``{column: list}``.
    text, numbers
        Columns to keep as written, and columns that must be numbers.
    dates
        Columns that must be dates, or ``{column: format}``. A format is a pattern such as
        ``"%d%m%Y"``, or ``"excel"``, ``"sas"``, ``"stata"`` or ``"r"`` for their counts of days.
    labels, catalog
        ``labels=False`` keeps the codes of labelled values. `catalog` is SAS's ``.sas7bcat`` file.
    sheet, member
        The sheet of a workbook, and the file in a zip archive or data frame in an R file, by
        name. They are needed only where there are several.
    max_gb, max_expansion
        A file is refused if it holds more than `max_gb` (8) gigabytes, or if it unpacks to more
        than `max_expansion` (200) times its size and more than 50 MB.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "cohort.csv")
    ...     _ = file.write_text("id;born;bmi\\n007;24.12.1950;22,5\\n012;01.02.1961;.\\n")
    ...     lexis.read_table(file)
        id       born   bmi
    0  007 1950-12-24  22.5
    1  012 1961-02-01   NaN
    """
    given = read_overrides(overrides)
    content = read_content(path, given.limits, given.member)
    kind = _kind(content)
    if not content.from_archive and kind != "r":
        given.refuse(["member"], content.name, "no zip archive or R file")
    if kind not in ("sas7bdat", "xport"):
        given.refuse(["catalog"], content.name, "no SAS file")
    if kind != "excel":
        given.refuse(["sheet"], content.name, "no workbook")
    if kind != "text":
        given.refuse(["row_names"], content.name, "no text file")
    if kind in ("text", "excel"):
        frame = (read_delimited if kind == "text" else read_excel)(content, given)
    else:
        given.refuse(["sep", "header_row", "names"], content.name, "neither text nor a workbook")
        if kind in ("parquet", "r"):
            frame = (_read_parquet if kind == "parquet" else read_r)(content, given)
        else:
            frame = read_statistical(content, given, kind)
        frame = apply_overrides(frame, given)
    if frame.columns.empty:
        raise LexisError(f"{content.name!r} holds no table. Copy or export it again.")
    return frame


def _kind(content: FileContent) -> str:
    if content.data[257:263] in (b"ustar\0", b"ustar "):
        raise LexisError(f"{content.name!r} is a tar archive. Unpack it, and read the file in it.")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, content.data):
            return kind
    return _ENDINGS.get(Path(content.name).suffix.lower(), "text")


def _read_parquet(content: FileContent, overrides: Overrides) -> pd.DataFrame:
    """The table, with dates as datetimes, decimals as numbers and a named index as columns."""
    arrow = need("pyarrow", "Reading a Parquet file")
    with reading(content.name, "a Parquet file"):
        table = open_parquet(content.data, content.name, overrides.limits).read()
        frame: pd.DataFrame = table.to_pandas(date_as_object=False)
        named = [name for name in frame.index.names if name and name not in frame.columns]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
        for name in set(table.column_names) & set(frame.columns):
            stored = table[name].type
            if arrow.types.is_date(stored):
                frame[name] = frame[name].astype(DATE_TYPE)
            elif arrow.types.is_decimal(stored) and stored.scale > 0:
                frame[name] = frame[name].astype(float)
            elif arrow.types.is_decimal(stored) or (
                arrow.types.is_integer(stored) and frame[name].dtype == float
            ):
                frame[name] = _whole_numbers(table[name], frame[name].astype(float))
    return frame


def open_parquet(data: bytes, name: str, limits: SizeLimits) -> Any:
    """The file, if its footer shows that the table is within the limit."""
    arrow = need("pyarrow", "Reading a Parquet file")
    parquet = need("pyarrow.parquet", "Reading a Parquet file")
    file = parquet.ParquetFile(
        arrow.BufferReader(data),
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # Spark's times; in nanoseconds the year 9999 overflows
    )
    footer = file.metadata
    encoded = sum(footer.row_group(k).total_byte_size for k in range(footer.num_row_groups))
    limits.check(name, max(encoded, 8 * footer.num_rows * footer.num_columns))
    return file


def _whole_numbers(stored: Any, floats: "pd.Series[Any]") -> Any:
    largest = floats.abs().max()
    if largest >= 2**63:
        return stored.cast("string").to_pandas()
    if not floats.hasnans:
        return stored.cast("int64").to_numpy()
    if largest >= EXACT_INTEGERS:
        return stored.cast("int64").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return floats
