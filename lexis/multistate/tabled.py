"""Reference rates for profiles, which have a start but no follow-up."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.core.options import Unit
from lexis.core.tolerance import time_tolerance
from lexis.followup.records import Layout
from lexis.followup.units import OLDEST, year_in
from lexis.formula.kinks import Kink
from lexis.models.predict.rate import Continuous, Rate
from lexis.multistate.known import Clock
from lexis.rates.bands import end_column
from lexis.rates.reference.coverage import cells_at, report_uncovered
from lexis.rates.reference.fixed import bands_of_time, is_named_as_time
from lexis.rates.reference.lookup import Reference, match_reference
from lexis.rates.reference.sizes import check_sizes
from lexis.rates.reference.table import ReferenceRates
from lexis.rates.reference.target import Target


@dataclass(frozen=True, eq=False)
class Tabled:
    """Reference rates in a model whose clocks are `scales`, in `unit`.

    `layout` is that of any follow-up behind the model. `are_deaths` says that the rates end life.
    """

    rates: ReferenceRates
    scales: Collection[str] = ()
    unit: Unit | None = None
    layout: Layout | None = None
    are_deaths: bool = True

    def __call__(self, frame: pd.DataFrame) -> "TableRate":
        """The rate for some profiles. Like a user's function, it may read any of their columns."""
        table = self.rates.table
        if absent := [name for name in _varying(self.rates) if name not in frame.columns]:
            raise LexisError(
                f"The reference rates differ by {listing(absent)}, which start lacks. Add a value "
                "for each, or give the table's columns the names of the scales and covariates."
            )
        columns = [name for name in table.columns if name in frame and name != self.rates.rate]
        starts = {name: frame[name].to_numpy() for name in columns if name in self.scales}
        for name in (name for name in columns if name not in (*starts, *self.rates.fixed)):
            is_named = is_named_as_time(name) and table[name].nunique() > 1
            if is_named or bands_of_time(table, name) is not None:
                raise LexisError(
                    f"The column {name!r} of the reference table looks like time, but is no time "
                    "scale here, so the rates would not advance with it. Name it in scales=; or, "
                    f"if it is rightly fixed, say so with ReferenceRates(table, fixed={name!r})."
                )
        extents = {
            scale: (np.fmin.reduce(at, initial=np.inf), np.fmax.reduce(at, initial=-np.inf))
            for scale, at in starts.items()
        }
        tolerance = time_tolerance(np.array([OLDEST * year_in(self.unit)]), *starts.values())
        target = Target(columns, extents, self.unit, tolerance, self.layout, are_starts=True)
        reference = match_reference(self.rates, target)
        check_sizes(reference, all_causes=self.are_deaths)
        return TableRate(reference, frame[list(reference.levels)])


class TableRate(Continuous):
    """A known rate that is constant within the cells of a table."""

    is_stepwise = True

    def __init__(self, reference: Reference, covariates: pd.DataFrame) -> None:
        self.reference, self._covariates = reference, covariates
        self.tolerance = reference.target.tolerance
        self._stratum, self.columns = reference.strata(covariates), {}
        self.scales = tuple(reference.breaks)
        clocks: dict[str, Any] = {scale: Clock(scale) for scale in self.scales}
        self.kinks = [Kink(clocks[scale], grid) for scale, grid in reference.breaks.items()]

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, None]:
        """The rate just after each moment. One without a rate is refused."""
        rate = self.reference.at(self._stratum[profile], times)
        if len(lacking := np.flatnonzero(np.isnan(rate))[:1]):
            moment = {scale: times[scale][lacking] for scale in self.scales}
            cells = cells_at(self.reference, self._covariates.take(profile[lacking]), moment)
            report_uncovered(
                self.reference, cells, "some of the time", "A prediction cannot drop time."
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
    """The columns that need not be named in `scales=`: both their names and values say time.

    Where only one of the two does, `Tabled` refuses. So renaming a column changes no number.
    """
    named = [name for name in _varying(rates) if is_named_as_time(name) and name not in rates.fixed]
    return [name for name in named if bands_of_time(rates.table, name) is not None]


def _varying(rates: ReferenceRates) -> list[Any]:
    """The columns that tell cells apart, and that others do not fix."""
    cells = rates.table.drop(columns=rates.rate)
    cells = cells.drop(columns=[end_column(name) for name in cells.columns], errors="ignore")
    # Columns such as the deaths behind the rates have the most values, and so go first.
    for name in sorted(cells.columns, key=lambda name: -cells[name].nunique()):
        others = cells.drop(columns=name)
        if len(cells) == 1 or (others.shape[1] and not others.duplicated().any()):
            cells = cells if is_named_as_time(name) and cells[name].nunique() > 1 else others
    return list(cells.columns)
