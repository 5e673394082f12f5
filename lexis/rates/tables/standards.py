"""Standard populations, and fitting their bands to those of a table.

The rate is for the ages that the table says it covers, so a standard's bands beyond them have no
part. A band of the standard that the table merely lacks is refused.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.columns import non_negative
from lexis.core.errors import LexisError, listing, name_ids, unknown
from lexis.core.options import Unit
from lexis.followup.units import year_in
from lexis.rates.bands import Bands, in_table_unit

# fmt: off
# {left edge of the age band: weight}. The last band is open.
STANDARDS: dict[str, dict[int, float]] = {
    # WHO world standard 2000-2025, per cent as published (they add to 100.035); Ahmad et al. 2001.
    "who": dict(zip(
        range(0, 101, 5),
        (8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37,
         4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04, 0.005),
        strict=True,
    )),
    # European standard population 2013, per 100,000; Eurostat 2013.
    "europe2013": dict(zip(
        (0, 1, *range(5, 96, 5)),
        (1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000,
         7000, 6500, 6000, 5500, 5000, 4000, 2500, 1500, 800, 200),
        strict=True,
    )),
}
# fmt: on
_OLDEST = 150
# The bands 0, 60 and 120 cut none of a standard's, but are five years each if they are months.
_FIVE_YEARS_IN_MONTHS = 60
DECIMALS = 8
_LEAVE_OUT = "Give them a weight of 0, and add theirs to any wider band that holds them"
_GIVE_BREAKS = "Give the breaks that made the bands with breaks=; the band from the last is open."


@dataclass(frozen=True, eq=False)
class Weighting:
    """Each row's band, each band's weight, and the two ends of the bands used if they are known."""

    band: Any
    weights: Mapping[Any, float]
    span: tuple[float, float] | None = None


def named_weights(name: str, bands: Bands, has_time: Bools, unit: Unit | None) -> Weighting:
    """A named standard, in the finest bands that it shares with the table."""
    if name.casefold() not in STANDARDS:
        raise unknown("standard population", name, STANDARDS)
    standard, year = STANDARDS[name.casefold()], year_in(unit)
    edges = np.array(list(standard), dtype=float)
    left, right = ((ages / year).round(DECIMALS) for ages in (bands.left, bands.right))
    _require_ages(bands.name, left, right, unit)
    if (left[bands.lacks_end] < edges[-1]).any():
        raise bands.unknown_end("so its weight in the standard is unknown", _GIVE_BREAKS)
    if (unbounded := (left == -np.inf) & (right > edges[1])).any():
        raise LexisError(
            f"The first band of {bands.name!r}, up to {right[unbounded][0]:g} years, has no start "
            f"({name_ids(bands.rows[unbounded], 'row')}), so its weight in the standard is "
            "unknown. Tabulate with a break at or below the youngest age, or add one in breaks=."
        )
    left, right = np.maximum(left, 0), np.where(bands.lacks_end, np.inf, right)
    # Follow-up may stop inside one of the standard's bands, which then counts whole.
    top = np.append(edges, np.inf)[np.searchsorted(edges, right.max())]
    right = np.where(right == right.max(), top, right)

    straddles = np.searchsorted(edges, right) > np.searchsorted(edges, left, side="right")
    is_union = np.isin(left, edges) & (np.isin(right, edges) | (right > edges[-1]))
    if (bad := straddles & ~is_union).any():
        spans = dict.fromkeys(f"{a:g} to {b:g}" for a, b in zip(left[bad], right[bad], strict=True))
        raise LexisError(
            f"The bands {listing(spans)} of {bands.name!r} cut through those of the standard "
            f"{name!r}. Split at multiples of 5 years, or give the weights as {{band: weight}}."
        )
    # Each of the standard's bands joins the table's band that spans its left edge, if one does.
    joined = np.array([left[(left < edge) & (edge < right)].min(initial=edge) for edge in edges])
    weights = pd.Series(list(standard.values()), dtype=float).groupby(joined).sum()
    band, starts = joined[np.searchsorted(edges, left, side="right") - 1], weights.index.to_numpy()
    low, high = band[has_time].min(), band[has_time].max()
    if holes := [edge for edge in starts if low < edge < high and edge not in band[has_time]]:
        raise _lacking(bands.name, holes, "Use wider bands")
    end = starts[starts > high].min(initial=np.inf)
    return Weighting(band, dict(weights.items()), (low * year, end * year))


def _require_ages(name: Any, left: Floats, right: Floats, unit: Unit | None) -> None:
    strange = (right <= 0) | (left > _OLDEST)
    if unit is None:
        strange |= (left == _FIVE_YEARS_IN_MONTHS) & (right == 2 * _FIVE_YEARS_IN_MONTHS)
    if strange.any():
        raise LexisError(
            f"A named standard needs ages in years, but {name!r} has bands from "
            f"{listing(np.unique(left[strange]))}. Check over=, or give the table's unit=."
        )


def read_weights(given: Any) -> dict[Any, float]:
    """The user's own weights."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise LexisError("weights must be {band: weight}, or 'who' or 'europe2013'.")
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given))
    return _by_band(series.index.tolist(), non_negative(series, "weights").tolist())


def _by_band(keys: list[Any], values: Any) -> dict[Any, float]:
    weights = dict(zip(keys, values, strict=True))
    if len(weights) < len(keys):
        raise LexisError("weights names a band more than once. Give one weight for each band.")
    return weights


def weights_of_labels(
    weights: Mapping[Any, float], labels: "pd.Series[Any]", has_time: Bools
) -> Weighting:
    """The user's weights for bands that are matched by name."""
    _require_weights(weights, labels.unique().tolist(), labels.name)
    present = set(labels[has_time].tolist())
    if unused := [band for band, weight in weights.items() if weight and band not in present]:
        raise _lacking(labels.name, unused, _LEAVE_OUT)
    return Weighting(labels.array, weights)


def weights_of_edges(
    given: Mapping[Any, float], bands: Bands, has_time: Bools, unit: Unit | None
) -> Weighting:
    """The user's weights by left edge. Those inside the table's last band add up to its weight."""
    keys = in_table_unit(unit)(list(given), "The bands of weights").round(DECIMALS)
    weights = _by_band(keys.tolist(), given.values())
    left, right = bands.left.round(DECIMALS), bands.right.round(DECIMALS)
    _require_weights(weights, np.unique(left).tolist(), bands.name)
    used = has_time & np.array([weights[edge] > 0 for edge in left.tolist()])
    if not used.any():
        return Weighting(left, weights)
    start, last = left[used].min(), left[used].max()
    end = right[left == last][0]
    others = [edge for edge, weight in weights.items() if weight and edge not in left[used]]
    if np.isnan(end) and any(edge > last for edge in others):
        raise bands.unknown_end("so the weights of later bands may be its own", _GIVE_BREAKS)

    inner = used & (left < last)
    finer = [edge for edge in keys if ((left[inner] < edge) & (edge < right[inner])).any()]
    if bands.stated and finer:
        raise LexisError(
            f"weights has bands from {listing(finer)}, which lie inside bands of the table. Add "
            "up the weights within each of the table's bands, or tabulate with finer ones."
        )
    if lacking := [edge for edge in others if start < edge < last or not bands.stated]:
        raise _lacking(bands.name, lacking, _LEAVE_OUT)
    weights[last] += sum(weights[edge] for edge in others if last < edge < end)
    return Weighting(left, weights, (start, end) if bands.stated else None)


def are_edges(weights: Mapping[Any, float], values: "pd.Series[Any]") -> bool:
    """Whether the bands of a table and its weights are to be matched as positions."""
    if values.dtype.kind in "iuf":
        return values.dtype.kind == "f" or all(isinstance(key, Real) for key in weights)
    # Edges that stood beside "Total" are categories, and text once they have been in a file.
    are_numbers = pd.to_numeric(values.astype(object), errors="coerce").notna().all()
    return bool(are_numbers) and all(isinstance(key, Real) for key in weights)


def _require_weights(weights: Mapping[Any, float], present: list[Any], name: Any) -> None:
    if lacking := [band for band in present if band not in weights]:
        raise LexisError(
            f"weights has no weight for {listing(lacking)} of {name!r}; it has "
            f"{listing(weights)}. Add these bands, with a weight of 0 to leave them out."
        )


def _lacking(name: Any, bands: list[Any], remedy: str) -> LexisError:
    return LexisError(
        f"The table has no person-time in the bands {listing(bands, 12)} of {name!r}, which have "
        f"weight in the standard, so the standardised rate is unknown. {remedy}."
    )
