"""Bands as published tables label them: "<1", "5-9", "85+", "1990-94", "Y_GE85"."""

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
_FROM = re.compile(
    rf"{_NUMBER}(?:\+|plus|(?:and|or|&)(?:over|older|above|more))|(?:>=|ge){_NUMBER}"
)
_BELOW = re.compile(rf"(?:<|lt|under|lessthan){_NUMBER}")
_UP_TO = re.compile(rf"(?:<=|le){_NUMBER}|{_NUMBER}(?:and|or|&)(?:under|younger|below|less)")
_ABOVE = re.compile(rf"(?:>|gt|over){_NUMBER}")
_ONWARD = re.compile(rf"{_NUMBER}-")
# Spaces, and words that say only what the numbers are; Eurostat writes "Y5-9" and "Y_GE85".
_FILLERS = re.compile(r"\s|years?|yrs?|^age[ds]?|^y_?(?=\d|[lg][te])")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_SPELLINGS = str.maketrans(
    {"\u2013": "-", "\u2014": "-", "\u2212": "-", "\u2264": "<=", "\u2265": ">="}
)


class _Band(NamedTuple):
    """What a label says, before its neighbours are known.

    The kinds are "exact"; "range", whose end may be its last whole unit, as in "5-9"; "above",
    whose start may be the unit before its first, as in ">14"; "onward", as in "5-", which runs up
    to the next band; and "single", a bare left edge.
    """

    left: float
    end: float
    kind: str


def read_labels(values: "pd.Series[Any]", what: str) -> tuple[Floats, Floats] | None:
    """Each row's left and right edge; None if the column holds no labels.

    A missing label has NaN for both, and a bare number that comes last has NaN for its end.
    """
    if values.dtype.kind not in "OUS":
        return None
    codes, levels = pd.factorize(values)
    labels = [str(level) for level in levels]
    parsed = [_parse(label) for label in labels]
    if all(b is None or re.fullmatch(_NUMBER, t) for b, t in zip(parsed, labels, strict=True)):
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
    edges = _edges(bands)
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
    starts |= (band.kind == "above") & np.isclose(left, band.left + 1)
    ends = np.isclose(right, band.end) | ((band.kind == "range") & np.isclose(right, band.end + 1))
    ends |= band.kind == "onward"
    if not (starts & ends).any():
        raise LexisError(
            f"No band is {label!r}: the breaks are {listing(breaks.tolist(), 15)}. Name one of "
            "their bands, or give a value in it."
        )
    return int((starts & ends).argmax())


def _parse(label: str) -> _Band | None:
    text = _FILLERS.sub("", label.strip().casefold().translate(_SPELLINGS))
    if re.fullmatch(_NUMBER, text):
        return _Band(float(text), np.nan, "single")
    if found := _RANGE.fullmatch(text):
        first, last = found.groups()
        end = float(last)
        if len(first) == 4 and len(last) == 2:  # "1990-94", "1998-02"
            end = float(first) + (end - float(first)) % 100
        return _Band(float(first), end, "range")
    kinds = {_UP_TO: "range", _ABOVE: "above", _ONWARD: "onward"}
    for pattern in (_INTERVAL, _FROM, _BELOW, *kinds):
        if found := pattern.fullmatch(text):
            numbers = [float(number) for number in found.groups() if number is not None]
            left, end = ([0.0, *numbers] if pattern in (_BELOW, _UP_TO) else [*numbers, np.inf])[:2]
            return _Band(left, end, kinds.get(pattern, "exact"))
    return None


def _are_periods(bands: list[_Band]) -> bool:
    """Whether "2000-04" and "2005-09" are runs of years, and not April and September."""
    return all(a.end <= b.left for a, b in pairwise(sorted(bands))) and all(
        band.end - band.left < 20 for band in bands
    )


def _edges(bands: list[_Band]) -> Floats:
    """Ranges include their last unit, unless each ends where another band begins: "5-10"."""
    lefts = {band.left for band in bands if band.kind != "above"}
    ranges = [band for band in bands if band.kind == "range"]
    inner = [band for band in ranges if band.left < max(lefts)]
    touch = [band.end in lefts and band.end > band.left for band in inner]
    share_ends = sum(touch) > sum(band.end + 1 in lefts for band in inner) or any(
        band.end % 1 for band in ranges
    )
    right = np.array([band.end + (band.kind == "range" and not share_ends) for band in bands])
    # ">14" follows "10-14" at 15, and "<14" at 14.
    left = np.array(
        [b.left + (b.kind == "above" and b.left % 1 == 0 and b.left not in right) for b in bands]
    )
    for place, band in enumerate(bands):
        if band.kind in ("single", "onward") and (later := left[left > band.left]).size:
            right[place] = later.min()
    return np.array([left, right])


def _refuse_overlaps(edges: Floats, labels: list[str], what: str) -> None:
    left, right = edges
    if (empty := np.flatnonzero(right <= left)).size:
        raise LexisError(f"{what} include {labels[empty[0]]!r}, which ends before it begins.")
    for a, b in pairwise(np.lexsort((right, left))):
        are_same = np.array_equal(edges[:, a], edges[:, b], equal_nan=True)
        if left[b] < right[a] and not are_same:
            raise LexisError(
                f"{what} overlap: {labels[a]!r} and {labels[b]!r}. Keep one set of bands, and drop "
                "any rows of totals."
            )
