"""An axis for a time scale, whatever the unit of the follow-up."""

from collections.abc import Sequence

from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lexis.followup.positions import is_calendar
from lexis.followup.records import Layout
from lexis.plot.canvas import literal


class _RoundYears(MaxNLocator):
    def __init__(self, year: float) -> None:
        super().__init__(nbins="auto", steps=[1, 2, 5, 10])
        self._year = year

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        years = super().tick_values(vmin / self._year, vmax / self._year)
        return [tick * self._year for tick in years]


def label_time_axis(axis: Axis, name: str, layout: Layout | None) -> None:
    """Name an axis, with its unit if that is not years. Calendar time is marked in years."""
    if layout is not None and layout.year != 1 and name in layout.scales:
        (low, high), year = axis.get_view_interval(), layout.year
        if is_calendar((low, high), year):
            axis.set_major_locator(_RoundYears(year))
            axis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick / year:.8g}"))
        else:
            name = f"{name} ({layout.unit})"
    axis.set_label_text(literal(name))
