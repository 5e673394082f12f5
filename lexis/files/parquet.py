"""Parquet files, opened within the size limit and with their checksums verified."""

from typing import Any

import pandas as pd

from lexis.files.access import Content, Limits, need, reading
from lexis.files.date_spellings import DATE_TYPE
from lexis.files.numerals import EXACT_INTEGERS
from lexis.files.overrides import Overrides


def open_parquet(data: bytes, name: str, limits: Limits) -> Any:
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


def read_parquet(content: Content, overrides: Overrides) -> pd.DataFrame:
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


def _whole_numbers(stored: Any, floats: "pd.Series[Any]") -> Any:
    largest = floats.abs().max()
    if largest >= 2**63:
        return stored.cast("string").to_pandas()
    if not floats.hasnans:
        return stored.cast("int64").to_numpy()
    if largest >= EXACT_INTEGERS:
        return stored.cast("int64").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return floats
