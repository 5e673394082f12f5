"""What is known of a time scale: its kind and its unit."""

from dataclasses import dataclass

from lexis.core.options import ScaleKind, Unit
from lexis.followup.units import year_in


@dataclass(frozen=True)
class Scale:
    """A time scale, as its input declared it. Nothing here comes from a name or a size.

    Attributes
    ----------
    kind
        "calendar", "age", or "duration" for time since anything else; None for bare numbers.
    unit
        The unit that all scales share; None if nobody has said.
    dated
        Whether its positions came from dates, and so mean nothing finer than a day.
    """

    name: str
    kind: ScaleKind | None = None
    unit: Unit | None = None
    dated: bool = False

    @property
    def year(self) -> float:
        """The length of a year on the scale; 1 if it has no unit."""
        return year_in(self.unit)
