"""Estimates, p-values and labels as text for a reader."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, column
from lexis.core.disclosure import HIDDEN, read_min_count
from lexis.core.errors import LexisError, listing, warn
from lexis.core.estimates import ESTIMATE_COLUMNS
from lexis.core.hidden_rows import hidden_rows
from lexis.core.weights import VARIANCES

Labels: TypeAlias = Mapping[str, str | Mapping[Any, str] | tuple[str, Mapping[Any, str]]]

# Also the minus sign: a spreadsheet runs text that starts with a hyphen, and pdflatex lacks U+2212.
DASH = "\N{EN DASH}"
NO_ESTIMATE = "no estimate"
_FORM = "as in {'age': 'Age', 'sex': ('Sex', {1: 'Men', 2: 'Women'})}"
_WHOLE_FROM = 100  # a column of sums that are all this large needs no decimals
_MOST_DIGITS = 12
_TINY, _HUGE = 1e-6, 1e7  # beyond these a number has an exponent
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
# Where a spreadsheet's formula would start. Signs and words alone, as in "+/+" and "-ve", can
# neither call a function nor name a cell.
_RUNS = re.compile(r"^(?=\s*[=+\-@])(?!(?:[+\-/ ]|[^\W\d_])+$)")


def format_estimates(
    frame: Any, digits: int = 2, *, min_count: int | None = None, counts: Any = None
) -> pd.DataFrame:
    """Write each estimate with its confidence interval, as text for a paper.

    Parameters
    ----------
    frame
        Any frame with ``estimate``, and usually ``lower`` and ``upper``: ratios, rates or curves.
    digits
        The least number of decimals. A row gets more where its values are small or its confidence
        interval is narrow, and an exponent where they are extreme. Only 0 is written as ``0.00``.
    min_count
        Write "hidden" for each count from 1 to under this, and for every number in the frame from
        which it could be worked out. The frame must be a whole table with ``events`` or
        ``observed``, a life table, or a curve at chosen times. Its numbers all become text.
        Differences between this table and another are not protected.
    counts
        With `min_count`: any further columns that hold counts.

    Returns
    -------
    The frame with one column of text, ``estimate``, in place of the four. Text in its other
    columns, index and headers gets an apostrophe in front if a spreadsheet would run it, as it
    would ``=1+1``. Signs and words alone, such as ``+/+`` and ``-ve``, stay as they are.

    See Also
    --------
    PoissonFit.table : A fit's effects in words, with reference rows.

    Examples
    --------
    >>> lexis.format_estimates(lexis.tabulate(lx, by="sex"))
       sex  events  person_time                estimate
    0    1     112      39086.0  0.0029 (0.0024–0.0034)
    1    2      53      30507.0  0.0017 (0.0013–0.0023)
    >>> table = lexis.tabulate(lx, by="sex", split={"tfe": [0, 730, 1100]}, per=1000)
    >>> lexis.format_estimates(table, min_count=5)["events"].tolist()
    ['109', 'hidden', '50', 'hidden']
    """
    if hasattr(frame, "cov_params"):
        raise LexisError("format_estimates takes a frame of estimates. For a fit, use fit.table().")
    frame = as_frame(frame, "frame")
    names = ["estimate", "lower", "upper"] if {"lower", "upper"} & {*frame} else ["estimate"]
    for name in names:
        if column(frame, name, "frame").dtype.kind not in "iuf":
            raise LexisError(f"The column {name!r} must hold numbers. Is it formatted already?")
    values = frame[names].to_numpy(dtype=float, na_value=np.nan).T
    shown = frame.drop(columns=[name for name in ESTIMATE_COLUMNS[1:] if name in frame])
    if min_count is None:
        if counts is not None:
            raise LexisError("counts= names columns for min_count to check. Give min_count too.")
        return inert_frame(shown.assign(estimate=estimates_as_text(values, digits)))
    masks, digits = hidden_rows(frame, read_min_count(min_count), counts), read_digits(digits)
    shown = shown.drop(columns=[name for name in VARIANCES if name in shown])
    for name in (name for name in shown.columns if name in masks):
        # Hidden numbers must have no say in the decimals of the others.
        kept, texts = ~masks[name], np.full(len(frame), HIDDEN, dtype=object)
        if name == "estimate":
            texts[kept] = estimates_as_text(values[:, kept], digits)
        else:
            numbers = frame[name].to_numpy(dtype=float, na_value=np.nan)
            texts[kept] = sums_as_text(numbers[kept], "", max(digits, 1))
        shown[name] = texts
    shown.attrs = {}  # the label for plots has a copy of the numbers
    return inert_frame(shown)


def estimates_as_text(values: Floats, digits: int) -> list[str]:
    """The text of (3, n) estimates and confidence limits; or of (1, n) estimates alone."""
    digits, between = read_digits(digits), " to " if (values < 0).any() else DASH
    return [_estimate(row, digits, between) for row in values.T]


def read_digits(digits: Any) -> int:
    """A number of decimals."""
    if not isinstance(digits, int | np.integer) or not 0 <= digits <= _MOST_DIGITS:
        raise LexisError(f"digits must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}.")
    return int(digits)


def _estimate(values: Floats, digits: int, between: str) -> str:
    if np.isnan(values[0]):
        return NO_ESTIMATE
    decimals = _decimals(values, digits)
    estimate, *limits = (_number(value, decimals).replace("-", DASH) for value in values.tolist())
    if not limits:
        return estimate
    if np.isnan(values[1:]).all():
        return f"{estimate} (no limits)"
    is_plain = all(re.fullmatch(r"[\d.]+", limit) for limit in limits)
    return f"{estimate} ({(between if is_plain else ' to ').join(limits)})"


def _decimals(values: Floats, digits: int) -> int:
    """Enough for `digits` figures of the largest value, and to show the interval's width."""
    size = float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
    if size < _TINY:
        return digits
    decimals = max(digits, _first_place(size) + digits - 1)
    if len(values) > 1 and np.isfinite(values).all():
        margin = float(values[2] - values[1]) / 2
        if margin > _TINY * min(size, 1.0):
            decimals = max(decimals, _first_place(margin))
    return decimals


def _first_place(value: float) -> int:
    """The decimal place of a number's first figure: 2 for 0.03, and -1 for 30."""
    return -int(np.floor(np.log10(abs(value))))


def _number(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "infinity" if value > 0 else "-infinity"
    if value and not _TINY <= abs(value) < _HUGE:
        return f"{value:.1e}"
    if value and not round(value, decimals):
        decimals = _first_place(value)
    return f"{value + 0.0:.{decimals}f}"


def even_decimals(values: Any, figures: int, least: int, by: Any = None) -> list[str]:
    """A column of numbers whose decimals give the smallest of `by`, or of them, its `figures`."""
    numbers = np.asarray(values, dtype=float)
    sizes = np.abs(np.asarray(numbers if by is None else by, dtype=float))
    smallest = sizes[sizes >= _TINY].min(initial=1.0)
    decimals = max(least, _first_place(smallest) + figures - 1)
    # Tiny rows have no say in the decimals, which may then leave them too few figures.
    shown_from = 10.0 ** (figures - 1 - decimals)
    return [
        f"{value:.2e}"
        if abs(value) >= _HUGE or (size < _TINY and 0 < abs(value) < shown_from)
        else f"{value:z.{decimals}f}"
        for value, size in zip(numbers.tolist(), sizes.tolist(), strict=True)
    ]


def sums_as_text(values: Any, missing: str = HIDDEN, figures: int = 1) -> list[str]:
    """A column of counts or person-time, with decimals if some are small and not whole."""
    numbers = np.asarray(values, dtype=float)
    known, decimals = numbers[np.isfinite(numbers)], 0
    if not ((known == known.round()) | (known >= _WHOLE_FROM)).all():
        decimals = max(len(text.partition(".")[2]) for text in even_decimals(known, figures, 1))
    return [missing if np.isnan(value) else f"{value:,.{decimals}f}" for value in numbers]


def read_labels(labels: Labels | None) -> tuple[dict[str, str], dict[str, Mapping[Any, str]]]:
    """The user's words for variables, and for their levels."""
    if not isinstance(labels, Mapping | None):
        raise LexisError(f"labels must be a dict by variable, {_FORM}.")
    names: dict[str, str] = {}
    levels: dict[str, Mapping[Any, str]] = {}
    for key, given in (labels or {}).items():
        parts: Any = given if isinstance(given, tuple | list) else [given]
        kinds = tuple(str if isinstance(p, str) else isinstance(p, Mapping) and dict for p in parts)
        if kinds not in ((str,), (dict,), (str, dict)):
            raise LexisError(
                f"The label of {key!r} must be words, a dict of words for its levels, or both, "
                f"{_FORM}; not {given!r}."
            )
        for part in parts:
            if isinstance(part, str):
                names[key] = part
            else:
                levels[key] = part
    return names, levels


def level_in_words(value: Any, given: Mapping[Any, str]) -> str:
    """A level by its label, or else plainly."""
    for key in (value, str(value)):
        if key in given:
            return str(given[key])
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) or (isinstance(value, int) and value < 0):
        return f"{value:.10g}".replace("-", DASH)
    return str(value)


def warn_of_other_levels(name: str, given: Mapping[Any, str], levels: list[Any]) -> None:
    """Labels for 1 and 2 would misname a level of a column of 0 and 1."""
    keys = {key for level in levels for key in (level, str(level))}
    unused = [key for key in given if key not in keys and key != "per unit"]
    if unused and any(level not in given and str(level) not in given for level in levels):
        warn(
            f"labels has words for {listing(unused)} in {name}, whose levels are "
            f"{listing(levels)}. Check that each label is for the level that you mean."
        )


def pvalues_as_text(pvalues: Any) -> list[str]:
    """A column of p-values, none of which is 0."""
    return ["" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in pvalues]


def inert(label: Any) -> Any:
    """Text that a spreadsheet can hold, and will not run. Anything else stays as it is."""
    return _RUNS.sub("'", _CONTROL.sub(" ", label)) if isinstance(label, str) else label


def inert_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with all its text `inert`: cells, index and headers."""
    frame = frame.copy()
    for name in [name for name, kind in frame.dtypes.items() if kind.kind == "O"]:
        frame[name] = frame[name].map(inert, na_action="ignore")
    frame.index, frame.columns = _inert_index(frame.index), _inert_index(frame.columns)
    return frame


def _inert_index(index: "pd.Index[Any]") -> "pd.Index[Any]":
    if isinstance(index, pd.MultiIndex):
        levels = [_inert_index(index.get_level_values(k)) for k in range(index.nlevels)]
        return pd.MultiIndex.from_arrays(levels)
    labels: pd.Index[Any] = index.map(inert) if index.dtype.kind == "O" else index
    return labels.rename(inert(index.name))
