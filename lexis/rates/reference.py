"""A table of reference rates as the user declares it, and what it is to be matched with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.columns import as_frame, as_list, column, non_negative
from lexis.core.errors import LexisError, check_choice, listing, name_ids, positive_number, unknown
from lexis.core.options import Outside, OutsideRule, ScaleKind, Unit
from lexis.core.times import is_time_difference
from lexis.followup.breaks import scale_range
from lexis.followup.follow_up import Cohort
from lexis.followup.layout import Layout
from lexis.followup.positions import Range
from lexis.followup.units import check_unit, year_in
from lexis.rates.cells import name_cells

_DEFAULTS = {"rate": "rate", "reference_per": None, "outside": "error"}


class ReferenceRates:
    """A population's rates by cell, for whatever compares follow-up or a model with them.

    The table is matched, where it is used, on every column that has the name of a time scale or of
    a covariate. Its rates are constant within a cell, and are taken as known without error.

    Beside follow-up that has a unit, the edges are years and the rates are per year, unless `unit`
    and `per` say otherwise. Beside follow-up without one, the numbers meet as they stand.

    Parameters
    ----------
    table
        A row for each cell. A scale's column holds the bands' left edges, as numbers or dates. A
        column such as ``age_end`` may hold their ends; otherwise each ends at the next edge, and
        the last is as wide as the one before. Or the column holds labels: ``"<1"``, ``"1-4"``,
        ``"85+"``, ``"1990-94"``, ``"[5, 10)"``.
    rate
        The table's column of rates.
    per
        The person-time that the rates are per: a number in the unit of the follow-up, such as
        100_000, or a time difference, such as ``datetime.timedelta(days=1)``.
    unit
        The unit of the table's edges: "days", "weeks", "months" or "years".
    risk, survival
        In place of `rate`, a life table's column of probabilities of dying within each band of age
        (qx), or of surviving it (px). The rate is ``-log(px) / width``. A band that has no end, or
        that nobody survives, has no rate.
    age
        The scale whose bands those probabilities are over. It is needed only where the follow-up
        does not say which scale is age, and the table's scales differ in the widths of their bands.
    fixed
        Columns that hold ages, years or other bands and yet do not advance, such as year of birth.
    outside
        What becomes of time that has no rate: ``"error"``, ``"drop"`` or ``"nearest"``, as in
        `smr`. Or a choice for the time beyond the table on each scale, as in ``{"age":
        "nearest"}``; other scales, holes and unknown levels are then errors.

    See Also
    --------
    smr, relative_survival, expected_survival, Lexis.add_rates : Where such rates are used.

    Examples
    --------
    >>> table = pd.DataFrame({"tfe": ["0-364", "365+"], "deaths": [1.5, 3.0]})
    >>> rates = lexis.ReferenceRates(table, rate="deaths", per=1000)
    >>> lexis.smr(lx, rates)[["observed", "expected"]].round(1)
       observed  expected
    0       165     125.3
    >>> life_table = pd.DataFrame({"age": [70, 75], "qx": [0.1, 0.2]})
    >>> rates = lexis.ReferenceRates(life_table, risk="qx")
    >>> lexis.expected_survival(rates, {"age": 70}, [5, 10])["estimate"].round(2).tolist()
    [0.9, 0.72]
    """

    def __init__(
        self,
        table: Any,
        *,
        rate: Any = "rate",
        per: Any = None,
        unit: Unit | None = None,
        risk: Any = None,
        survival: Any = None,
        age: str | None = None,
        fixed: Any = None,
        outside: Outside = "error",
    ) -> None:
        if isinstance(table, ReferenceRates):
            raise LexisError("The table is a ReferenceRates already. Use it, or give its .table.")
        self._table = with_index_as_columns(as_frame(table, "table")).copy()
        named = {"rate": None if rate == "rate" else rate, "risk": risk, "survival": survival}
        named = {argument: name for argument, name in named.items() if name is not None}
        if len(named) > 1:
            raise LexisError("Give one of rate=, risk= and survival=.")
        self._measure, self._rate = named.popitem() if named else ("rate", rate)
        read_values(self._table, self._rate, self._measure)
        _check_per(per, self._measure)
        check_unit(unit)
        if age is not None and self._measure == "rate":
            raise LexisError("age= is for the probabilities in risk= or survival=. Leave it out.")
        cells = self._table.drop(columns=self._rate)
        for argument, names in (("age", age), ("fixed", fixed)):
            for name in as_list(names):
                column(cells, name, argument)
        check_outside(outside, list(cells.columns))
        if len(cells.columns) and (repeated := cells.duplicated()).any():
            raise LexisError(
                "The reference table has duplicates: several rates for "
                f"{name_cells(cells[repeated].drop_duplicates())}. Keep one row for each cell."
            )
        self._per, self._unit, self._age, self._fixed = per, unit, age, tuple(as_list(fixed))
        self._outside = outside if isinstance(outside, str) else dict(outside)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._table.copy()

    @property
    def rate(self) -> Any:
        """The name of the column of rates, or of probabilities."""
        return self._rate

    @property
    def measure(self) -> str:
        """What that column holds: "rate", "risk" or "survival"."""
        return self._measure

    @property
    def per(self) -> Any:
        """The person-time that the rates are per, if it was given."""
        return self._per

    @property
    def unit(self) -> Unit | None:
        """The unit of the edges, if it was given."""
        return self._unit

    @property
    def age(self) -> str | None:
        """The scale whose bands the probabilities are over, if it was given."""
        return self._age

    @property
    def fixed(self) -> tuple[Any, ...]:
        """The columns that were declared not to advance."""
        return self._fixed

    @property
    def outside(self) -> Outside:
        """What becomes of time that has no rate."""
        return self._outside if isinstance(self._outside, str) else dict(self._outside)

    def __repr__(self) -> str:
        names = listing((name for name in self._table.columns if name != self._rate), 15)
        return f"ReferenceRates({len(self._table):,} cells{names and ' by '}{names})"


def as_rates(
    reference: Any, rate: Any = "rate", reference_per: Any = None, outside: Outside = "error"
) -> ReferenceRates:
    """A `ReferenceRates`, or one made of a plain table and a function's arguments."""
    if not isinstance(reference, ReferenceRates):
        table = as_frame(reference, "reference")
        _check_per(reference_per, "rate", "reference_per")
        return ReferenceRates(table, rate=rate, per=reference_per, outside=outside)
    own = (reference.rate, reference.per, reference.outside)
    given = (rate, reference_per, outside)
    for (name, default), theirs, ours in zip(_DEFAULTS.items(), given, own, strict=True):
        if theirs not in (default, ours):
            raise LexisError(
                f"{name}={theirs!r} conflicts with the ReferenceRates, which has {ours!r}. Leave "
                "it out here, and give it when you make the ReferenceRates."
            )
    return reference


def _check_per(per: Any, measure: str, argument: str = "per") -> None:
    if per is None:
        return
    if measure != "rate":
        raise LexisError(
            f"per= is for rates, and {measure}= takes probabilities from 0 to 1, each over its "
            "band of age. Leave per out, and divide the column if it is per cent or per 1000."
        )
    if not is_time_difference(per):
        positive_number(argument, per)
    elif not per > per * 0:
        raise LexisError(f"{argument} must be a positive length of time, not {per!r}.")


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


def read_values(table: pd.DataFrame, name: Any, measure: str) -> Floats:
    """The rates or probabilities. NaN is a hole, which matters only if follow-up meets it."""
    given = column(table, name, measure)
    if given.isna().all():
        raise LexisError(f"The reference table has no rates in its column {name!r}.")
    known = given.notna().to_numpy()
    values = np.full(len(table), np.nan)
    values[known] = non_negative(given[known], f"The reference {measure} {name!r}")
    if measure != "rate" and (above := values > 1).any():
        raise LexisError(
            f"{measure}= takes probabilities, but {name!r} is above 1 in "
            f"{name_ids(table.index[above], 'row')}. Divide it if it is per cent or per 1000; a "
            "life table's number of survivors, lx, is not one."
        )
    return values


@dataclass(frozen=True, eq=False)
class RateTarget:
    """The columns and time scales that a reference table may be matched on.

    Attributes
    ----------
    extents
        The range that is covered on each scale.
    layout
        That of the follow-up, where there is any. It knows the kinds of scale, and places dates.
    are_starts
        Whether `extents` are only where profiles start, from which they run on.
    """

    columns: list[Any]
    extents: Mapping[str, Range]
    unit: Unit | None
    tolerance: float
    layout: Layout | None = None
    are_starts: bool = False

    @classmethod
    def of(cls, cohort: Cohort) -> "RateTarget":
        """Follow-up."""
        layout = cohort.layout
        extents = {scale: scale_range(cohort, scale) for scale in layout.scales}
        return cls(cohort.columns, extents, layout.unit, layout.tolerance, layout)

    @property
    def year(self) -> float:
        """The length of a year on the scales; 1 if they have no unit."""
        return year_in(self.unit)

    def kind(self, scale: str) -> ScaleKind | None:
        """What a scale was declared to be."""
        return self.layout.kinds.get(scale) if self.layout else None
