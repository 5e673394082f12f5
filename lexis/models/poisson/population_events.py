"""The events that the population's rates lead one to expect, which an excess fit leaves out.

Its likelihood reads those rates at the events alone. Its table and its deviance need them all along
the follow-up, which takes a split at their bands, and so is put off until either is asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from lexis.core.errors import collected_warnings
from lexis.core.pickling import Holder
from lexis.fitting.level_counts import LevelCounts
from lexis.fitting.records import Needs, Records
from lexis.fitting.set_up import ModelData, set_up
from lexis.followup.follow_up import Cohort
from lexis.followup.transitions import Transitions
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.population import with_population

_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class Unsplit:
    """A cohort as it was given, with the `ReferenceRates` that change along its records."""

    cohort: Cohort
    transitions: Transitions
    rates: Any
    needs: Needs

    def split(self) -> ModelData:
        """The fit's records, each within one cell of the table."""
        with collected_warnings():  # the fit has given them
            cohort, _ = with_population(self.cohort, self.transitions, self.rates, is_excess=False)
            return set_up(cohort, self.transitions, self.needs)


class PopulationEvents(Holder):
    """Those of an excess model's `data`. If the fit keeps no records, they are counted at once."""

    _RECORDS, _SUMS = ("_source",), ("by_level", "total")

    def __init__(self, model: PoissonModel, data: ModelData, unsplit: Unsplit | None) -> None:
        self._model = model
        self._source: Any = unsplit or data
        if data.held is None:
            for name in self._SUMS:
                getattr(self, name)
            self._source = None

    @cached_property
    def by_level(self) -> LevelCounts:
        """The sums behind the fit's table, with the expected events."""
        data = self._source.split() if isinstance(self._source, Unsplit) else self._source
        model = replace(self._model, expected=self._model.excess)
        counts: LevelCounts = data.total(model.level_counts, _BATCH, whole_persons=True)
        return counts

    @cached_property
    def total(self) -> float | None:
        """Their weighted sum; None unless each record has one rate."""
        if isinstance(self._source, Unsplit):
            return None
        return float(self._source.total(partial(_expected, self._model.excess), _BATCH))


def _expected(rates: Any, records: Records) -> float:
    return float(records.weights @ (records.duration * records.columns[rates]))
