"""A table of reference rates, with how it is to be read."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, column, non_negative
from lexis.core.errors import LexisError, check_choice, listing, positive_number, unknown
from lexis.core.options import Outside, OutsideRule
from lexis.rates.cells import name_cells

_DEFAULTS = {"rate": "rate", "reference_per": 1, "outside": "error"}


class ReferenceRates:
    """A population's rates by cell, for whatever compares follow-up or a model with them.

    The table is matched, where it is used, on every column that has the name of a time scale or of
    a covariate. Its rates are constant within a cell, and are taken as known without error.

    Parameters
    ----------
    table
        A row for each cell. A scale's column holds the bands' left edges, as numbers or dates, and
        the last band is then as wide as the one before. Or it holds labels, which say where each
        band ends too: ``"<1"``, ``"1-4"``, ``"5-9"``, ``"85+"``, ``"1990-94"``, ``"[5, 10)"``.
    rate
        The table's column of rates.
    per
        The person-time that the rates are per, in the unit of the follow-up, such as 100_000; or a
        time difference. Yearly rates for follow-up in days are per 365.25.
    outside
        What becomes of time that has no rate: ``"error"``, ``"drop"`` or ``"nearest"``, as in
        `smr`. Or a choice for the time beyond the table on each scale, as in ``{"age":
        "nearest"}``; other scales, holes and unknown levels are then errors.

    Examples
    --------
    >>> table = pd.DataFrame({"tfe": ["0-364", "365+"], "deaths": [1.5, 3.0]})
    >>> rates = lexis.ReferenceRates(table, rate="deaths", per=1000)
    >>> lexis.smr(lx, rates)[["observed", "expected"]].round(1)
       observed  expected
    0       165     125.3
    """

    def __init__(
        self, table: Any, *, rate: Any = "rate", per: Any = 1, outside: Outside = "error"
    ) -> None:
        if isinstance(table, ReferenceRates):
            raise LexisError("The table is a ReferenceRates already. Use it, or give its .table.")
        self._table = with_index_as_columns(as_frame(table, "table")).copy()
        read_rates(self._table, rate)
        if not isinstance(per, dt.timedelta | np.timedelta64):
            positive_number("per", per)
        elif not pd.Timedelta(per) > pd.Timedelta(0):
            raise LexisError(f"per must be a positive length of time, not {per!r}.")
        cells = self._table.drop(columns=rate)
        check_outside(outside, list(cells.columns))
        if len(cells.columns) and (repeated := cells.duplicated()).any():
            raise LexisError(
                "The reference table has duplicates: several rates for "
                f"{name_cells(cells[repeated].drop_duplicates())}. Keep one row for each cell."
            )
        self._rate, self._per = rate, per
        self._outside = outside if isinstance(outside, str) else dict(outside)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._table.copy()

    @property
    def rate(self) -> Any:
        """The name of the column of rates."""
        return self._rate

    @property
    def per(self) -> Any:
        """The person-time that the rates are per."""
        return self._per

    @property
    def outside(self) -> Outside:
        """What becomes of time that has no rate."""
        return self._outside if isinstance(self._outside, str) else dict(self._outside)

    def __repr__(self) -> str:
        names = listing((name for name in self._table.columns if name != self._rate), 15)
        return f"ReferenceRates({len(self._table):,} cells{names and ' by '}{names})"


def unpack(
    reference: Any, rate: Any, reference_per: Any, outside: Outside
) -> tuple[pd.DataFrame, Any, Any, Outside]:
    """The table and its three settings, from a `ReferenceRates` or from a function's arguments."""
    if not isinstance(reference, ReferenceRates):
        return with_index_as_columns(as_frame(reference, "reference")), rate, reference_per, outside
    own = (reference.rate, reference.per, reference.outside)
    given = (rate, reference_per, outside)
    for (name, default), theirs, ours in zip(_DEFAULTS.items(), given, own, strict=True):
        if theirs not in (default, ours):
            raise LexisError(
                f"{name}={theirs!r} conflicts with the ReferenceRates, which has {ours!r}. Leave "
                "it out here, and give it when you make the ReferenceRates."
            )
    return reference.table, *own


def check_outside(outside: Any, scales: list[Any]) -> None:
    """Refuse an `outside` that is no choice, nor a choice for each of some of `scales`."""
    for scale in outside if isinstance(outside, Mapping) else ():
        if scale not in scales:
            raise unknown("time scale", scale, scales, "in the reference table (given in outside)")
    for choice in outside.values() if isinstance(outside, Mapping) else [outside]:
        check_choice("outside", choice, OutsideRule)


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Rates that come from a groupby have their cells in the index."""
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(named) if named else table


def read_rates(table: pd.DataFrame, rate: Any) -> Floats:
    """The rates, NaN where missing: that is a hole, which matters only if follow-up meets it."""
    values = column(table, rate, "rate")
    if values.isna().all():
        raise LexisError(f"The reference table has no rates in its column {rate!r}.")
    known = values.notna().to_numpy()
    rates = np.full(len(table), np.nan)
    rates[known] = non_negative(values[known], f"The reference rate {rate!r}")
    return rates
