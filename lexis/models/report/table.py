"""A fit's rows as a frame of text."""

import numpy as np
import pandas as pd

from lexis.core.text import estimates_as_text, even_decimals, inert_frame
from lexis.models.data.setting import Setting
from lexis.models.report.rows import ADJUSTED, REFERENCE, Report

_WHOLE_FROM = 100  # a column of sums that are all this large needs no decimals


def count_headings(setting: Setting, **others: str) -> dict[str, str]:
    """The headings of the events and the person-time, or of the `others` in their place."""
    time = f"Person-{setting.unit or setting.worded_unit or 'time'}"
    headings = others or {"events": "Events", "person_time": time}
    if setting.account.are_copies:
        return headings
    return {name: f"{heading} (weighted)" for name, heading in headings.items()}


def table_of(report: Report, digits: int) -> pd.DataFrame:
    """The rows, then a line for each term that has none."""
    rows, blank = report.rows, [""] * len(report.adjusted)
    columns = {
        heading: _sums([row.sums[name] for row in rows]) + blank
        for name, heading in report.counts.items()
    }
    columns[report.heading] = estimate_texts(report, digits) + blank
    names = [(row.variable, row.level) for row in rows] + [(ADJUSTED, t) for t in report.adjusted]
    index = pd.MultiIndex.from_tuples(names, names=["Variable", "Level"])
    return inert_frame(pd.DataFrame(columns, index=index, dtype=str))


def estimate_texts(report: Report, digits: int) -> list[str]:
    """Each row's estimate with its limits, or what stands in its place."""
    limits = np.array([row.limits or (np.nan,) * 3 for row in report.rows]).reshape(-1, 3)
    texts = estimates_as_text(limits.T, digits)
    reference = f"{report.is_ratio:.{digits}f} ({REFERENCE})"
    return [
        reference if row.remark == REFERENCE else row.remark or text
        for row, text in zip(report.rows, texts, strict=True)
    ]


def _sums(values: list[float]) -> list[str]:
    if all(value == round(value) or value >= _WHOLE_FROM for value in values):
        return [f"{value:,.0f}" for value in values]
    decimals = max(len(text.partition(".")[2]) for text in even_decimals(values, 1, 1))
    return [f"{value:,.{decimals}f}" for value in values]
