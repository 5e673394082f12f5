"""Reference rates for profiles, which have a start but no follow-up."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.core.options import Unit
from lexis.core.tolerance import time_tolerance
from lexis.followup.records import FollowUp, Layout
from lexis.followup.units import OLDEST, year_in
from lexis.formula.kinks import Kink
from lexis.models.predict.rate import Continuous, Rate
from lexis.multistate.known import Clock
from lexis.rates.cells import name_cells
from lexis.rates.reference.attach import warn_of_rate_unit, warn_of_scale_units
from lexis.rates.reference.lookup import Reference, is_named_as_time, read_reference
from lexis.rates.reference.table import ReferenceRates

_MOST_NUMERIC_LEVELS = 20
_LARGEST_YEARLY_RATE = 50
_CALENDAR_YEARS = (1500, 2300)


@dataclass(frozen=True, eq=False)
class Tabled:
    """Reference rates in a model whose clocks are `scales`, in `unit`."""

    rates: ReferenceRates
    scales: Collection[str] = ()
    unit: Unit | None = None

    def __call__(self, frame: pd.DataFrame) -> "TableRate":
        """The rate for some profiles. Like a user's function, it may read any of their columns."""
        varying = _varying(self.rates)
        if absent := [name for name in varying if name not in frame.columns]:
            raise LexisError(
                f"The reference rates differ by {listing(absent)}, which start lacks. Add a value "
                "for each, or give the table's columns the names of the scales and covariates."
            )
        columns = [name for name in self.rates.table.columns if name in frame.columns]
        scales = [name for name in columns if name in self.scales]
        for name in (name for name in varying if name not in scales):
            if varying[name] > _MOST_NUMERIC_LEVELS and _is_a_run(self.rates.table[name]):
                raise LexisError(
                    f"The column {name!r} of the reference table looks like time, but is no time "
                    "scale here, so the rates would not advance with it. Name it in scales=, or "
                    "if it is a fixed code, make it text in the table and in start."
                )
        _refuse_days(self.rates, frame[scales], self.unit)
        lives = _lifetimes(frame[columns], scales, self.unit)
        reference = read_reference(lives, self.rates)
        _warn_of_units(lives, reference)
        return TableRate(reference, frame[list(reference.levels)], lives.layout.tolerance)


class TableRate(Continuous):
    """A known rate that is constant within the cells of a table."""

    is_stepwise = True

    def __init__(self, reference: Reference, covariates: pd.DataFrame, tolerance: float) -> None:
        self.reference, self.tolerance, self._covariates = reference, tolerance, covariates
        self._stratum, self.columns = reference.strata(covariates), {}
        self.scales = tuple(reference.breaks)
        clocks: dict[str, Any] = {scale: Clock(scale) for scale in self.scales}
        self.kinks = [Kink(clocks[scale], grid) for scale, grid in reference.breaks.items()]

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, None]:
        """The rate just after each moment. One without a rate is refused."""
        reference = self.reference
        rate = reference.rates.take(reference.cells(self._stratum[profile], times, self.tolerance))
        if len(lacking := np.flatnonzero(np.isnan(rate))[:1]):
            moment = self._covariates.take(profile[lacking]).assign(
                **{scale: times[scale][lacking].round(2) for scale in self.scales}
            )
            known = [f"{name!r} has {listing(own)}" for name, own in reference.levels.items()]
            known += [
                f"{scale!r} has edges from {grid[0]:.6g} to {grid[-1]:.6g}"
                for scale, grid in reference.breaks.items()
            ]
            raise LexisError(
                f"The reference table has no rate at {name_cells(moment)}. In it, "
                f"{'; '.join(known)}. Check the units and codes, and add the missing rates; or "
                "extend the outer bands with ReferenceRates(..., outside='nearest'). A prediction "
                "cannot drop time."
            )
        return rate, None


def edges_passed(
    rates: Iterable[Rate], starts: Mapping[str, Floats], profile: Ints, time: Floats
) -> Floats:
    """The most edges of bands that some profiles pass in a time, in any table among `rates`."""
    most = np.zeros(len(time))
    for table in (rate.reference for rate in rates if isinstance(rate, TableRate)):
        passed = np.zeros(len(time))
        for scale, grid in table.breaks.items():
            start = starts[scale][profile]
            passed += np.searchsorted(grid, start + time) - np.searchsorted(grid, start)
        most = np.maximum(most, passed)
    return most


def evident_scales(rates: ReferenceRates) -> list[str]:
    """The columns that the rates vary over, and whose names say that they are time."""
    return [name for name in _varying(rates) if is_named_as_time(name)]


def _varying(rates: ReferenceRates) -> dict[Any, int]:
    """The number of values in each column that tells cells apart, and that others do not fix."""
    cells = rates.table.drop(columns=rates.rate)
    # Columns such as the deaths behind the rates have the most values, and so go first.
    for name in sorted(cells.columns, key=lambda name: -cells[name].nunique()):
        others = cells.drop(columns=name)
        if len(cells) == 1 or (others.shape[1] and not others.duplicated().any()):
            cells = cells if is_named_as_time(name) and cells[name].nunique() > 1 else others
    return {name: cells[name].nunique() for name in cells.columns}


def _is_a_run(values: "pd.Series[Any]") -> bool:
    return values.dtype.kind in "iuf" and len(np.unique(np.diff(np.unique(values)))) <= 3


def _lifetimes(frame: pd.DataFrame, scales: list[str], unit: Unit | None) -> FollowUp:
    """The profiles as follow-up that lasts a lifetime, which is what a table is checked against."""
    span = OLDEST * year_in(unit)
    tolerance = time_tolerance(np.array([span]), *(frame[scale].to_numpy() for scale in scales))
    layout = Layout(tuple(scales), "", (), (), tolerance, unit=unit)
    records = frame.assign(lex_dur=span).reset_index(drop=True)
    return FollowUp(records, layout, pd.DataFrame())


def _refuse_days(rates: ReferenceRates, positions: pd.DataFrame, unit: str | None) -> None:
    """Refuse a table that is meant for time in days, where time runs in years."""
    if not isinstance(rates.per, Real) or float(rates.per) % year_in("days"):
        return
    in_calendar_years = any(positions[s].between(*_CALENDAR_YEARS).all() for s in positions.columns)
    has_dates = any(rates.table[scale].dtype.kind == "M" for scale in positions.columns)
    is_dated = has_dates or not {"period", "year"}.isdisjoint(positions.columns)
    if unit == "years" or (unit is None and in_calendar_years and is_dated):
        raise LexisError(
            f"per={rates.per:g} is for time in days, but time runs in years here. Give ages, times "
            "and per in years; or start from a Lexis object or a fit that is in days."
        )


def _warn_of_units(lives: FollowUp, reference: Reference) -> None:
    warn_of_scale_units(lives, reference)
    doubt = None
    if (largest := np.nanmax(reference.rates) * lives.layout.year) > _LARGEST_YEARLY_RATE:
        doubt = (
            f"The reference rates reach {largest:,.4g} a year. Are they in another unit? Rates per "
            "100,000 need ReferenceRates(..., per=100_000)."
        )
    warn_of_rate_unit(lives.layout, reference.per, doubt)
