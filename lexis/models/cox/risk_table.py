"""A sample with its covariates, as the blocks that the likelihood is summed over.

Covariates that are constant along a record, or along its pieces between band edges, make one block.
Any other function of time is evaluated for each record at each event time, a run of slots at a
time, so that memory never holds all those pairs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import even_slices, map_chunks
from lexis.core.fields import add_fields
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design
from lexis.formula.factors import NotFinite
from lexis.formula.parse import Formula
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.blocks import CHUNK_ROWS, OneSlotEach, RiskBlock
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.pieces import (
    cut_at_bands,
    has_only_bands,
    pairs_in,
    rows_at_starts,
    slot_runs,
)
from lexis.models.newton import Evaluation, typical_values
from lexis.models.readings import jumps_of

Result = TypeVar("Result")

_MOST_NUMBERS_KEPT = 20_000_000


class RiskTable:
    """The blocks of a model.

    Attributes
    ----------
    centre
        (p,) What is subtracted from the columns.
    size
        The number of rows in all blocks.
    whole
        The one block, or None if there is one for each run of slots.
    """

    def __init__(
        self, at_risk: AtRisk, formula: Formula, design: Design, at: str, ties: str
    ) -> None:
        self.at_risk, self.design, self.ties = at_risk, design, ties
        self.jumps = jumps_of(design)
        self.whole: RiskBlock | None = None
        self._kept: dict[int, RiskBlock] | None = None
        records = at_risk.records
        with records.naming_ids():
            if at == "start" or not design.scales:
                x = self._centred(rows_at_starts(at_risk, self.jumps), None)
                self.whole = RiskBlock.of(x, records.weights, at_risk.risk, ties)
            elif has_only_bands(formula) and (pieces := cut_at_bands(at_risk, design.kinks)):
                record = pieces.record
                x = self._centred(take_rows(records.columns, record) | pieces.readings, record)
                self.whole = RiskBlock.of(x, records.weights[record], pieces.risk, ties, record)
            else:
                self._prepare_pairs()
        self.size = (
            len(self.whole.weights) if self.whole else int(at_risk.risk.ranges.count().sum())
        )

    def map(self, work: Callable[[RiskSums], Result], beta: Floats) -> Iterator[Result]:
        """Apply `work` to the sums of each block, in the order of the slots."""
        if self.whole is not None:
            return map_chunks(lambda block: work(RiskSums(block, beta)), [self.whole])
        return map_chunks(lambda slots: work(RiskSums(self._pair_block(slots), beta)), self._runs)

    def evaluate(self, beta: Floats, emphasis: Floats | None = None) -> Evaluation:
        """The likelihood, score and information. `emphasis` multiplies each slot's part."""

        def of_block(sums: RiskSums) -> Evaluation:
            return sums.evaluation(None if emphasis is None else emphasis[sums.block.slots])

        return reduce(add_fields, self.map(of_block, beta))

    @contextmanager
    def keeping_blocks(self) -> Iterator[None]:
        """Build each block of pairs only once inside this block, if they are few enough."""
        fits = self.size * (len(self.centre) + 3) <= _MOST_NUMBERS_KEPT
        self._kept = {} if fits else None
        try:
            yield
        finally:
            self._kept = None

    def _centred(self, rows: Rows, record: Ints | None) -> Floats:
        """The columns on `rows`, which are the records or pieces of them. Settles the centre."""
        size = len(self.at_risk.records if record is None else record)
        x = np.empty((len(self.design.names), size))
        some = slice(None, None, max(size // 500, 1))

        def fill(run: slice) -> None:
            columns = self.design.matrix(take_rows(rows, run), run.stop - run.start)
            np.subtract(columns, self.centre[:, None], out=x[:, run])

        try:
            sampled = self.design.matrix(take_rows(rows, some), len(range(size)[some]))
            self.centre = typical_values(sampled)
            list(map_chunks(fill, even_slices(size, CHUNK_ROWS)))
        except NotFinite:
            # Again on all rows at once, to learn whose they are.
            records = self.at_risk.records
            everybody = self.design.on(rows if record is None else records.columns, len(records))
            scales = take_rows(rows, slice(None), self.design.scales)
            (everybody if record is None else everybody.along(record, scales)).matrix()
            raise
        return x

    def _prepare_pairs(self) -> None:
        records, rows = self.at_risk.records, self.at_risk.risk.event_rows
        self._runs = slot_runs(self.at_risk.risk)
        self._values = self.design.on(records.columns, len(records))
        middle = pairs_in(self.at_risk, self._runs[len(self._runs) // 2], self.jumps)
        self.centre = typical_values(self._values.along(middle.record, middle.readings).matrix())
        self._event_slot = np.full(len(records), -1)
        self._event_slot[rows] = self.at_risk.risk.event_slots

    def _pair_block(self, slots: slice) -> RiskBlock:
        if self._kept is not None and slots.start in self._kept:
            return self._kept[slots.start]
        records = self.at_risk.records
        pairs = pairs_in(self.at_risk, slots, self.jumps)
        with records.naming_ids():
            x = self._values.along(pairs.record, pairs.readings).matrix()
        x -= self.centre[:, None]
        events = np.flatnonzero(self._event_slot[pairs.record] == pairs.slot)
        slot = pairs.slot - slots.start
        parts = [(slice(None), OneSlotEach(slot, slots.stop - slots.start))]
        weights = records.weights[pairs.record]
        block = RiskBlock(x, weights, parts, events, slot[events], slots, self.ties, pairs.record)
        if self._kept is not None:
            self._kept[slots.start] = block
        return block
