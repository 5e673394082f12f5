"""What the population's rates give for people of a given age, sex and date."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by, sums_before
from lexis.core.columns import as_list, require_one_row_each
from lexis.core.dates import elapsed_times
from lexis.core.errors import unknown
from lexis.core.limits import estimate_frame
from lexis.core.meaning import SINCE_START, Clocks, described
from lexis.core.memory import require_curves
from lexis.core.options import Unit
from lexis.followup.cutter import Pieces
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.records import Layout
from lexis.followup.units import read_in_unit
from lexis.followup.wording import clocks_of
from lexis.formula.columns import take_rows
from lexis.models.predict.paths import ELAPSED
from lexis.models.predict.profiles import Profiles, Reader
from lexis.multistate.tabled import Tabled, TableRate, evident_scales
from lexis.rates.reference.table import ReferenceRates, as_rates
from lexis.rates.relative.life_lines import chunks_of_lines


def expected_survival(
    rates: Any, start: Any, times: Any, *, average: bool = False, scales: Any = None
) -> pd.DataFrame:
    """The probability of being alive for members of the population, as they age and time passes.

    Parameters
    ----------
    rates
        The population's death rates: a `ReferenceRates`, or a table for one.
    start
        A frame, or a dict whose single values broadcast, with a value for each of the table's
        scales and covariates. Or a Lexis object, for each person at entry and in its unit.
    times
        The time elapsed since the start, in any order.
    average
        Give one curve, the mean of those of the rows: Ederer's first method.
    scales
        The table's columns that advance with time, beyond those of a Lexis object. Ages and years
        in columns called ``age``, ``agegroup``, ``period`` or ``year`` need not be named. Any
        other column of bands is refused, unless it is here or in the `fixed` of the rates.

    Returns
    -------
    ``profile``, ``time``, the position on each scale, the other columns of `start`, and
    ``estimate``. The rates count as known, so ``se`` is 0, and ``lower`` and ``upper`` are the
    estimate. An average has only ``time`` and the last four.

    See Also
    --------
    relative_survival : A cohort's survival against this.
    years_lost : The difference in expected years.

    References
    ----------
    Ederer, F., Axtell, L. M. and Cutler, S. J. (1961). The relative survival rate: a statistical
    methodology. National Cancer Institute Monograph 6, 101-121.

    Examples
    --------
    >>> rates = lexis.ReferenceRates(lexis.datasets.load("us_mortality"))
    >>> woman = {"sex": "female", "age": 70, "year": 1990}
    >>> lexis.expected_survival(rates, woman, [5, 10])["estimate"].round(2).tolist()
    [0.88, 0.72]
    """
    rates, unit, clocks = as_rates(rates), None, as_list(scales)
    layout = follow_up_of(start).layout if isinstance(start, Lexis) else None
    for scale in clocks:
        if scale not in rates.table.columns:
            raise unknown("column", scale, rates.table.columns, "in the table (given in scales)")
    if isinstance(start, Lexis):
        follow_up = follow_up_of(start)
        unit, clocks = follow_up.layout.unit, [*clocks, *follow_up.layout.scales]
        start = follow_up.frame[follow_up.first_of_person].drop(columns=["lex_dur", "lex_next"])
        start = start.drop(columns=[s for s in clocks if s not in rates.table.columns])
    members = Members.of(rates, start, clocks, unit, layout)
    asked = elapsed_times(read_in_unit(times, "times", unit).values)
    grid, back = np.unique(asked, return_inverse=True)
    if average:
        require_one_row_each(members.profiles.frame, "start")
        rows = pd.DataFrame({"time": asked})
        total = sum((part.sum(axis=0) for part in members.survival(grid)), np.zeros(len(grid)))
        survival = total[back] / len(members.profiles)
    else:
        require_curves(len(members.profiles), len(asked), members.profiles.frame.shape[1], 0)
        rows = members.profiles.identify(asked)
        survival = np.concatenate(list(members.survival(grid)))[:, back].ravel()
    known = {"estimate": survival, "se": 0 * survival, "lower": survival, "upper": survival}
    words = (clocks_of(layout) if layout else Clocks()).run(members.profiles.starts)
    return described(estimate_frame(rows, known), "expected survival", words, SINCE_START)


@dataclass(frozen=True, eq=False)
class Members:
    """Members of the population, and their rate."""

    profiles: Profiles
    rate: TableRate

    @classmethod
    def of(
        cls,
        rates: ReferenceRates,
        start: Any,
        scales: Collection[str],
        unit: Unit | None,
        layout: Layout | None,
    ) -> "Members":
        """Those like the rows of `start`."""
        reader = Reader([])
        frame = reader.frame(start, "start", ())
        named = dict.fromkeys([*scales, *evident_scales(rates)])
        clocks = [scale for scale in named if scale in frame.columns]
        place = layout.times if layout else partial(read_in_unit, unit=unit)
        positions = {s: place(frame[s], f"The values of {s!r}").values for s in clocks}
        profiles = reader.start(frame.assign(**positions), "start", clocks)
        return cls(profiles, Tabled(rates, clocks, unit, layout)(profiles.frame))

    def survival(self, times: Floats) -> Iterator[Floats]:
        """(rows, times) The survival to some sorted times, for one run of rows after another."""
        duration = np.full(len(self.profiles), times[-1])
        for size, pieces, rate in self._pieces(duration, {ELAPSED: times}):
            middle = pieces.starts[ELAPSED] + pieces.duration / 2
            step = np.searchsorted(times, middle).clip(max=len(times) - 1)
            sums = sum_by(
                pieces.record * len(times) + step, rate * pieces.duration, size * len(times)
            )
            yield np.exp(-sums.reshape(size, -1).cumsum(axis=1))

    def time_alive(self, duration: Floats) -> Floats:
        """The expected time alive within each row's `duration`."""
        parts = []
        for size, pieces, rate in self._pieces(duration, {}):
            steps = rate * pieces.duration
            alive = np.exp(-sums_before(steps, starts_of_runs(pieces.record)))
            spent = alive * pieces.duration * scipy.special.exprel(-steps)
            parts.append(sum_by(pieces.record, spent, size))
        return np.concatenate(parts)

    def _pieces(
        self, duration: Floats, further: Mapping[str, Floats]
    ) -> Iterator[tuple[int, Pieces, Floats]]:
        breaks = {**self.rate.reference.breaks, **further}
        starts = {scale: self.profiles.starts[scale] for scale in self.rate.scales}
        starts[ELAPSED] = np.zeros(len(duration))
        for chunk in chunks_of_lines(breaks, starts, duration, np.ones(len(duration), dtype=bool)):
            rows: Ints = np.arange(chunk.start, chunk.stop)
            whole = Pieces.whole(take_rows(starts, rows), duration[rows])
            pieces = whole.split(breaks, self.rate.tolerance)
            pieces = pieces.select(pieces.duration > 0)
            yield len(rows), pieces, self.rate.at(rows[pieces.record], pieces.starts)[0]
