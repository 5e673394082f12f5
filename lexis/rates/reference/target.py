"""What reference rates are looked up for: follow-up, the rows of a table, or profiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from lexis.core.errors import LexisError, listing
from lexis.core.options import ScaleKind, Unit
from lexis.followup.breaks import scale_range
from lexis.followup.records import Cohort, FollowUp, Layout
from lexis.followup.units import year_in

Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Target:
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
    def of(cls, cohort: Cohort) -> "Target":
        """Follow-up."""
        layout = cohort.layout
        extents = {scale: scale_range(cohort, scale) for scale in layout.scales}
        return cls(columns_of(cohort), extents, layout.unit, layout.tolerance, layout)

    @property
    def year(self) -> float:
        """The length of a year on the scales; 1 if they have no unit."""
        return year_in(self.unit)

    def kind(self, scale: str) -> ScaleKind | None:
        """What a scale was declared to be."""
        return self.layout.kinds.get(scale) if self.layout else None


def columns_of(cohort: Cohort) -> list[Any]:
    """The columns that every part of a cohort has."""
    first, *others = cohort.map_parts(_column_names)
    return [name for name in first if all(name in names for names in others)]


def refuse_outcomes(names: list[Any], where: str) -> None:
    """Refuse to sort person-time by what is known only at the end of a record."""
    if future := [name for name in names if name in ("lex_next", "lex_dur")]:
        raise LexisError(
            f"{listing(future)} in {where} would sort person-time by how it ends, which conditions "
            "on the future. Choose the event with to_state=, or group by 'lex_state'."
        )


def _column_names(part: FollowUp) -> list[Any]:
    return list(part.frame.columns)
