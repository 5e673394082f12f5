"""The columns in which a table says where its bands end, and what unit it is in.

They are columns so that they survive a file. The unit is told by the same times in years: the
ratio of the two stays true if the user converts the table by hand, as a name would not. A model
reads each row at its band's midpoint, and refuses left edges that have lost their ends.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, listing, name_ids
from lexis.core.options import Unit
from lexis.core.times import distinct_times, time_tolerance
from lexis.followup.breaks import Edges
from lexis.followup.layout import Layout
from lexis.followup.units import check_unit, year_in
from lexis.rates.bands import Bands, end_column, has_ends

PERSON_YEARS = "person_years"
# The very old count in the last band of a standard population, as is the custom.
_USUALLY_OPEN_FROM = 85
_UNIT_ROUNDING = 0.01  # a year of 365 days, or a table rounded for print
_FEW_BANDS = 3
_AS_THEY_STAND = "or give at='start' to read the values as they stand"


class BandEnds(NamedTuple):
    """The rising left edges of a column's bands, their ends, and their unit if they are times."""

    left: Floats
    right: Floats
    unit: Unit | None


def year_column(name: Any) -> str:
    """The column that holds the left edges in `name` in years."""
    return f"{name}_year"


def ends_in_follow_up(scale: str, edges: Edges, layout: Layout) -> BandEnds:
    """The ends of the bands that follow-up was tabulated in."""
    last = edges.names.max(initial=-np.inf)
    if _may_be_age(scale, layout):
        end = end_of_open_ages(last, edges.extent[1], layout.year)
    else:
        limit = layout.limits.get(scale, (-np.inf, np.inf))[1]
        end = limit if limit > last + layout.tolerance else np.inf
    # Two breaks at one position are one edge, which has the later name.
    names = np.unique(edges.named(edges.positions))
    unit = None if scale in layout.accruing else layout.unit
    return BandEnds(np.append(-np.inf, names), np.append(names, end), unit)


def _may_be_age(scale: str, layout: Layout) -> bool:
    if "age" in layout.kinds.values():
        return layout.kinds.get(scale) == "age"
    return layout.kinds.get(scale) != "calendar" and scale not in (*layout.since, *layout.accruing)


def end_of_open_ages(start: float, oldest: float, year: float) -> float:
    """The whole age that nobody passes, lest a standard weigh the band for ages that it lacks."""
    whole = np.ceil(oldest / year - 1 / 365.25)
    return float(whole * year) if 1 <= start / year < whole <= _USUALLY_OPEN_FROM else np.inf


def with_band_columns(
    table: pd.DataFrame, ends: Mapping[Any, BandEnds], unit: Unit | None
) -> pd.DataFrame:
    """Add each band's end and, unless the unit is years, the edges and person-time in years."""
    added: dict[Any, dict[str, Floats]] = {}
    for name, bands in ends.items():
        left = _numbers(table[name])
        place = np.searchsorted(bands.left, left, side="right") - 1
        added[name] = {end_column(name): np.where(np.isnan(left), np.nan, bands.right[place])}
        if year_in(bands.unit) != 1:
            added[name][year_column(name)] = left / year_in(bands.unit)
    if year_in(unit) != 1:
        added["person_time"] = {PERSON_YEARS: table["person_time"].to_numpy() / year_in(unit)}
    for name, columns in added.items():
        for new, values in reversed(columns.items()):
            if new in table.columns:
                raise LexisError(f"{new!r} clashes with a column of the result. Rename it.")
            table.insert(list(table.columns).index(name) + 1, new, values)
    return table


def without_band_columns(names: list[Any], banded: list[Any]) -> list[Any]:
    """Without the columns that only go with the left edges in `banded`."""
    beside = [own(name) for name in banded for own in (end_column, year_column)]
    return [name for name in names if name not in beside]


def add_ends(groups: pd.DataFrame, table: pd.DataFrame) -> None:
    """Groups that are bands of the table, as of calendar time, keep their ends."""
    for name in list(groups.columns):
        if has_ends(table, name) and (end := end_column(name)) not in groups.columns:
            ends = table[end].groupby(table[name].to_numpy(), sort=False).max()
            place = list(groups.columns).index(name) + 1
            groups.insert(place, end, ends.reindex(groups[name].to_numpy()).to_numpy())


def unit_of(table: pd.DataFrame, names: Iterable[Any], given: Unit | None = None) -> Unit | None:
    """The one unit of some columns of times, as the table tells it or the user does; or None."""
    check_unit(given)
    told = {repr(name): _unit_of_column(table, name) for name in names} | {"unit=": given}
    known = {name: unit for name, unit in told.items() if unit is not None}
    if len(set(known.values())) > 1:
        units = ", ".join(f"{name} is in {unit}" for name, unit in known.items())
        raise LexisError(
            f"The units of the table disagree: {units}, to judge by its columns in years "
            f"({listing(_in_years(table))}). Convert them all alike, or drop those columns."
        )
    return next(iter(known.values()), None)


def _in_years(table: pd.DataFrame) -> list[Any]:
    return [name for name in table.columns if str(name).endswith("_year") or name == PERSON_YEARS]


def _unit_of_column(table: pd.DataFrame, name: Any) -> Unit | None:
    """Any column in years may be its twin, if exactly so, since either may have been renamed."""
    if name == PERSON_YEARS:
        return "years"
    own = PERSON_YEARS if name == "person_time" else year_column(name)
    for other in sorted(_in_years(table), key=lambda n: n != own) if name in table.columns else ():
        slack = _UNIT_ROUNDING if other == own else 1e-9
        times, years = _numbers(table[name]), _numbers(table[other])
        known = np.isfinite(times) & np.isfinite(years)
        if other == name or not times[known].any():
            continue
        for unit in get_args(Unit):
            miss = np.abs(times[known] / year_in(unit) - years[known])
            if miss.max() < slack * np.abs(years[known]).max():
                found: Unit = unit
                return found
    return None


def _numbers(values: "pd.Series[Any]") -> Floats:
    """NaN for "Total" and other text."""
    if values.dtype.kind not in "iuf":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan)


def mean_column(name: Any) -> str:
    """The column that holds the mean position within each band, as `population_time` gives it."""
    return f"mean_{name}"


def midpoints(table: pd.DataFrame, bands: Bands) -> Floats:
    """Each row's mean position if the table has it, and else the middle of its band."""
    name, mean = bands.name, mean_column(bands.name)
    if mean in table.columns:
        means = pd.to_numeric(table[mean], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        slack = bands.tolerance
        outside = (means < bands.left - slack) | (means > bands.right + slack)
        if bands.stated and outside.any():
            raise LexisError(
                f"{mean!r} lies outside the band of {name!r} in "
                f"{name_ids(bands.rows[outside], 'row')}. Change both columns alike, or drop it."
            )
        return means
    if bands.lacks_end.any():
        raise bands.unknown_end("so it has no midpoint")
    if (is_open := np.isinf(bands.right - bands.left)).any():
        row = is_open.argmax()
        raise LexisError(
            f"The band of {name!r} from {bands.left[row]:.8g} to {bands.right[row]:.8g} is open "
            f"({name_ids(bands.rows[is_open], 'row')}), so it has no midpoint. Tabulate with a "
            "width or with breaks that cover all the follow-up, drop these rows, or give each "
            f"row's mean in a column {mean!r}."
        )
    return (bands.left + bands.right) / 2


def look_like_left_edges(values: Floats) -> bool:
    """Whether a column has only round numbers, or multiples of a step, as midpoints do not."""
    edges = distinct_times(values[np.isfinite(values)], time_tolerance(values))
    if len(edges) < 3:
        return False
    steps = (1.0, 365.25, 365.25 / 7, np.diff(edges).min())
    return any(np.allclose(edges / s, np.round(edges / s), rtol=0, atol=1e-6) for s in steps)


def lost_ends(name: Any, values: Floats) -> LexisError:
    """The error for a column that seems to hold left edges, and has no ends."""
    return LexisError(
        f"{name!r} has no column of ends, but its values ({listing(np.unique(values), 4)}) look "
        "like the left edges of bands, which would shift the rates by half a band. Give the ends "
        f"in a column {end_column(name)!r}, {_AS_THEY_STAND}."
    )


def refuse_renamed_ends(table: pd.DataFrame, name: Any) -> None:
    """Refuse a column of left edges whose ends are there, but under a name that is not its own."""
    bands = Bands.of(table[name])
    inner = np.isfinite(bands.right)
    # With few bands, any column may hold the next edges by chance.
    are_many = len(bands.distinct[0]) > _FEW_BANDS
    for other in table.columns if inner.any() else ():
        if table[other].dtype.kind not in "iuf" or not (are_many or "_end" in str(other)):
            continue
        ends = table[other].to_numpy(dtype=float, na_value=np.nan)
        if np.allclose(ends[inner], bands.right[inner], rtol=1e-9, atol=0) and other != name:
            raise LexisError(
                f"The ends of the bands of {name!r} seem to be in {other!r}. Rename that column "
                f"{end_column(name)!r}, {_AS_THEY_STAND}."
            )
