"""Bands as published tables label them: "<1", "5-9", "85+", "1990-94"."""

import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing

_NUMBER = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}(?:-|to){_NUMBER}")
_INTERVAL = re.compile(rf"[\[(]{_NUMBER},(\d+(?:\.\d+)?|inf)[\])]|{_NUMBER}(?:-|to)<{_NUMBER}")
_FROM = re.compile(rf"{_NUMBER}(?:\+|-|plus|(?:and|or|&)(?:over|older|above|more))|>={_NUMBER}")
_BELOW = re.compile(rf"(?:<|under|lessthan){_NUMBER}")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_SPELLINGS = str.maketrans({"\u2013": "-", "\u2014": "-", "\u2212": "-", "\u2265": ">="})


class _Band(NamedTuple):
    """What a label says. In a "range" the end may be the last whole unit, as in "5-9"."""

    left: float
    end: float
    kind: str


def read_labels(values: "pd.Series[Any]", what: str) -> tuple[Floats, Floats] | None:
    """Each row's left and right edge; None if the column holds no labels. Missing ones are NaN."""
    if values.dtype.kind != "O":
        return None
    codes, levels = pd.factorize(values)
    labels = [str(level) for level in levels]
    parsed = [_parse(label) for label in labels]
    if all(band is None or band.kind == "single" for band in parsed):
        return None
    bands = [band for band in parsed if band is not None]
    if all(_MONTH.fullmatch(label) for label in labels) and not _are_periods(bands):
        return None
    if len(bands) < len(labels):
        strange = [label for label, band in zip(labels, parsed, strict=True) if band is None]
        raise LexisError(
            f"{what} include {listing(strange)}, which cannot be read as bands. Write them like "
            "'<1', '5-9' or '85+', and drop any rows of totals or of unknown values."
        )
    edges = np.array([[band.left for band in bands], _right_edges(bands)])
    _refuse_overlaps(edges, labels, what)
    left, right = np.column_stack([edges, [np.nan, np.nan]])[:, codes]
    return left, right


def band_named(label: Any, breaks: Floats) -> int | None:
    """The band that a label such as "50-59" names, from 0 below the breaks; None for no label."""
    band = _parse(label) if isinstance(label, str) else None
    if band is None or band.kind == "single":
        return None
    left, right = np.append(-np.inf, breaks), np.append(breaks, np.inf)
    starts = np.isclose(left, band.left) | ((left == -np.inf) & (band.left == 0))
    ends = np.isclose(right, band.end) | ((band.kind == "range") & np.isclose(right, band.end + 1))
    if not (starts & ends).any():
        raise LexisError(
            f"No band is {label!r}: the breaks are {listing(breaks.tolist(), 15)}. Name one of "
            "their bands, or give a value in it."
        )
    return int((starts & ends).argmax())


def _parse(label: str) -> _Band | None:
    text = re.sub(r"\s|years?|yrs?", "", label.casefold().translate(_SPELLINGS))
    if re.fullmatch(_NUMBER, text):
        return _Band(float(text), float(text) + 1, "single")
    if found := _RANGE.fullmatch(text):
        first, last = found.groups()
        end = float(last)
        if len(first) == 4 and len(last) == 2:  # "1990-94", "1998-02"
            end = float(first) + (end - float(first)) % 100
        return _Band(float(first), end, "range")
    for pattern in (_INTERVAL, _FROM, _BELOW):
        if found := pattern.fullmatch(text):
            numbers = [float(number) for number in found.groups() if number is not None]
            left, end = ([0.0, *numbers] if pattern is _BELOW else [*numbers, np.inf])[:2]
            return _Band(left, end, "exact")
    return None


def _are_periods(bands: list[_Band]) -> bool:
    """Whether "2000-04" and "2005-09" are runs of years, and not April and September."""
    return all(a.end <= b.left for a, b in pairwise(sorted(bands))) and all(
        band.end - band.left < 20 for band in bands
    )


def _right_edges(bands: list[_Band]) -> list[float]:
    """Ranges include their last unit, unless each ends where another band begins: "5-10"."""
    lefts = {band.left for band in bands}
    ranges = [band for band in bands if band.kind == "range"]
    inner = [band for band in ranges if band.left < max(lefts)]
    touch = [band.end in lefts and band.end > band.left for band in inner]
    share_ends = sum(touch) > sum(band.end + 1 in lefts for band in inner) or any(
        band.end % 1 for band in ranges
    )
    return [band.end + (band.kind == "range" and not share_ends) for band in bands]


def _refuse_overlaps(edges: Floats, labels: list[str], what: str) -> None:
    left, right = edges
    if (empty := np.flatnonzero(right <= left)).size:
        raise LexisError(f"{what} include {labels[empty[0]]!r}, which ends before it begins.")
    for a, b in pairwise(np.lexsort((right, left))):
        if left[b] < right[a] and (left[a], right[a]) != (left[b], right[b]):
            raise LexisError(
                f"{what} overlap: {labels[a]!r} and {labels[b]!r}. Keep one set of bands, and drop "
                "any rows of totals."
            )
