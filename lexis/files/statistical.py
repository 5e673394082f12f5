"""Stata, SPSS and SAS files, with their dates and value labels."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.errors import LexisError, keyword, listing, warn
from lexis.files.access import FileContent, need, read_content, reading
from lexis.files.cells import EXACT_INTEGERS, refuse_rounded, simplest_numbers
from lexis.files.column_types import labelled, plain_text, without_codes
from lexis.files.date_spellings import DATE_TYPE, counted_dates
from lexis.files.overrides import Overrides

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
# A display format is all that marks a number as a date: (formats, origin, unit in seconds).
_DATE_FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d.*", "1960-01-01", 86_400), (r"%-?t[cC].*", "1960-01-01", 0.001)],
    "SPSS": [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", "1582-10-14", 1)],
    "SAS": [
        (
            r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DT(DATE|MONYY|YEAR|WKDATX|YYQC)|"
            r"([BE]|IS)8601D[NTXZ]|[A-Z]{3}DFDT)[\d.]*",
            "1960-01-01",
            1,
        ),
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|MONYY|YYMON|"
            r"WEEKDAT[EX]|WORDDAT[EX]|JULIAN|NLDATE\w*|YEAR|[A-Z]{3}DF(DD|DE|MY|WDX|WKX))[\d.]*",
            "1960-01-01",
            86_400,
        ),
    ],
}
_MONTHS_IN_STATA_PERIOD = {"m": 1, "q": 3, "h": 6}
_EXACT_IN_STATA_FLOAT = 2**24


def read_statistical(content: FileContent, overrides: Overrides, kind: str) -> pd.DataFrame:
    """The table in a file of one of the kinds that ReadStat reads."""
    program = _PROGRAMS[kind]
    readstat = need("pyreadstat", f"Reading a {program} file")
    read = getattr(readstat, f"read_{kind}")
    options = {"encoding": overrides.encoding} if overrides.encoding and kind != "por" else {}
    with reading(content.name, f"a {program} file"), _decoding(content):
        _, about = read(BytesIO(content.data), metadataonly=True, **options)
        overrides.limits.check(content.name, 8 * (about.number_rows or 0) * about.number_columns)
        frame, about = read(BytesIO(content.data), disable_datetime_conversion=True, **options)
    if kind == "xport" and len(content.data) % 80:
        raise LexisError(f"{content.name!r} is cut short. Copy or export it again.")
    formats = {name: about.original_variable_types.get(name) or "" for name in frame.columns}
    labels = dict(about.variable_value_labels)
    if program == "SAS" and overrides.labels:
        labels = _catalog_labels(readstat, formats, overrides)

    columns = {}
    for name, column in frame.items():
        stored = about.readstat_variable_types[name]
        if stored == "string":
            column = plain_text(column)
        elif (dates := _dates(column.to_numpy(dtype=float), program, formats[name])) is not None:
            column = pd.Series(dates, name=name)
        else:
            exact = _EXACT_IN_STATA_FLOAT if stored == "float" else EXACT_INTEGERS
            refuse_rounded(without_codes(column.astype(float), overrides), overrides, exact)
            column = simplest_numbers(column.astype(float), exact)
        if name in labels and overrides.labels and not overrides.kind_of(name):
            column = labelled(without_codes(column, overrides), labels[name])
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


@contextmanager
def _decoding(content: FileContent) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise LexisError(
            f"The text in {content.name!r} is not in the encoding that the file declares. Name "
            f"the right one, such as {keyword('encoding', 'cp1252')}."
        ) from None


def _dates(numbers: Any, program: str, display: str) -> Any:
    for pattern, origin, unit in _DATE_FORMATS[program]:
        if re.fullmatch(pattern, display if program == "Stata" else display.upper()):
            return counted_dates(numbers, origin, unit)
    period = re.match(r"%-?t([mqhw])", display)
    if program != "Stata" or not period:
        return None
    periods = np.nan_to_num(numbers).astype("int64")
    if period[1] == "w":  # Stata's year has 52 weeks, and the first starts on 1 January
        years = np.datetime64("1960") + (periods // 52).astype("m8[Y]")
        starts = years.astype("M8[D]") + (7 * (periods % 52)).astype("m8[D]")
    else:
        months = periods * _MONTHS_IN_STATA_PERIOD[period[1]]
        starts = np.datetime64("1960-01") + months.astype("m8[M]")
    return np.where(np.isnan(numbers), np.datetime64("NaT", "us"), starts.astype(DATE_TYPE))


def _format_name(display: str) -> str:
    return display.upper().rstrip("0123456789.")


def _catalog_labels(readstat: Any, formats: dict[str, str], overrides: Overrides) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own, under the names of formats."""
    if overrides.catalog is None:
        return {}
    catalog = read_content(overrides.catalog, overrides.limits)
    with reading(catalog.name, "a SAS format catalog"):
        _, about = readstat.read_sas7bcat(BytesIO(catalog.data), encoding=overrides.encoding)
    sets = {_format_name(name): labels for name, labels in about.value_labels.items()}
    wanted = {name: _format_name(display) for name, display in formats.items()}
    found = {name: sets[display] for name, display in wanted.items() if display in sets}
    if not found:
        warn(f"No column uses a format of {catalog.name!r}, which has {listing(sets)}.")
    return found
