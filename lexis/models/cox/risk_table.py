"""The records at risk with their columns, as the blocks that the likelihood is summed over.

Columns that are constant along a record, or along its pieces between band edges, make one block.
Otherwise each run of event times has its own: a panel (see `panels.py`) where that pays, and else a
row for each record at each event time, which serves any function of time.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, add_fields
from lexis.core.chunks import even_slices, map_chunks
from lexis.core.memory import memory_limit
from lexis.fitting.newton import Evaluation, typical_values
from lexis.fitting.readings import jumps_of
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, NotFinite
from lexis.formula.parse import Formula
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.likelihood import CHUNK_ROWS, OneTimeEach, RiskBlock, RiskSums
from lexis.models.cox.panels import (
    NODES,
    Panels,
    columns_at_events,
    cut_at_kinks,
    has_many_pairs,
    has_only_bands,
    pairs_in,
    rows_at_starts,
    spans_of_pairs,
)

Result = TypeVar("Result")

_MOST_BYTES_KEPT = 600e6
_JUDGED_BY = 400  # pieces
_WORTH_A_PANEL = 1.5  # pairs, to a row of the panel


class Run(NamedTuple):
    """The event times `start:stop`, as a panel or as pairs."""

    start: int
    stop: int
    is_panel: bool = False


class _Kept(dict[Run, RiskBlock]):
    """Blocks that have been built, which a table shares with its refinements."""

    is_open = False


class RiskTable:
    """The blocks of a model.

    Attributes
    ----------
    centre
        (p,) What is subtracted from the columns.
    size
        The number of rows in all blocks, were there no panels.
    whole
        The one block, or None if there is one for each of `runs`.
    panels
        What makes them, if there are many pairs. Until `refined`, no run is a panel.
    """

    def __init__(
        self, at_risk: AtRisk, formula: Formula, design: Design, at: str, ties: str
    ) -> None:
        self.at_risk, self.formula, self.design, self.ties = at_risk, formula, design, ties
        self.jumps = jumps_of(design)
        self.whole: RiskBlock | None = None
        self.panels: Panels | None = None
        self.runs: list[Run] = []
        self.offset: Floats | None = None
        self._kept = _Kept()
        records = at_risk.records
        with records.naming_ids():
            if at == "start" or not design.scales:
                x = self._centred(rows_at_starts(at_risk, self.jumps), None)
                self.whole = RiskBlock.of(x, records.weights, at_risk.risk, ties)
            else:
                self._follow_time()
        self.size = len(self.whole.weights) if self.whole else int(self._counts.sum())

    @property
    def has_panels(self) -> bool:
        """Whether some sums are interpolated."""
        return any(run.is_panel for run in self.runs)

    def map(self, work: Callable[[RiskSums], Result], beta: Floats) -> Iterator[Result]:
        """Apply `work` to the sums of each block, in the order of the event times."""
        if self.whole is not None:
            return map_chunks(lambda block: work(RiskSums(block, beta, self.offset)), [self.whole])
        return map_chunks(
            lambda run: work(RiskSums(self._block(run), beta, self.offset)), self.runs
        )

    def evaluate(self, beta: Floats, emphasis: Floats | None = None) -> Evaluation:
        """The likelihood, score and information. `emphasis` multiplies each event time's part."""

        def of_block(sums: RiskSums) -> Evaluation:
            return sums.evaluation(None if emphasis is None else emphasis[sums.block.span])

        return reduce(add_fields, self.map(of_block, beta))

    @contextmanager
    def keeping_blocks(self) -> Iterator[None]:
        """Build each block only once inside this block, for as many as fit."""
        self._kept.is_open = True
        try:
            yield
        finally:
            self._kept.is_open = False
            self._kept.clear()

    def with_offset(self, offset: Floats | None) -> "RiskTable":
        """The table with each record's log frailty."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def with_panels(self, beta: Floats) -> "RiskTable":
        """The table with the panels that some of their pieces show to be accurate at `beta`."""
        assert self.panels is not None
        first = [Run(int(s.start), int(s.stop), True) for s in self.panels.first_runs()]
        return self._dividing(first, beta, thorough=False)

    def refined(self, beta: Floats) -> "RiskTable":
        """The table with every panel accurate at `beta`; this one, if they are."""
        return self._dividing(self.runs, beta, thorough=True) if self.has_panels else self

    def _dividing(self, runs: list[Run], beta: Floats, thorough: bool) -> "RiskTable":
        found: list[Run] = []
        for part in map_chunks(lambda run: self._divided(run, beta, thorough), runs):
            for run in part:
                joins = found and not (run.is_panel or found[-1].is_panel)
                found.append(Run(found.pop().start, run.stop) if joins else run)
        other = copy.copy(self)
        other.runs = [
            part for run in found for part in ([run] if run.is_panel else self._pairs(run))
        ]
        return self if other.runs == self.runs else other

    def _divided(self, run: Run, beta: Floats, thorough: bool) -> list[Run]:
        """A run, as panels that are accurate and runs of pairs."""
        panels, span = self.panels, slice(run.start, run.stop)
        assert panels is not None
        pieces = int(self._entered[run.stop] - self._left[run.start])
        if not run.is_panel or self._counts[span].sum() < _WORTH_A_PANEL * NODES * pieces:
            return [Run(run.start, run.stop)]
        with suppress(NotFinite), np.errstate(all="ignore"):
            few = panels.block(span, self.ties, pieces // _JUDGED_BY + 1) if not thorough else None
            if few is None or (panels.is_settled(few, beta) and panels.holds_at_events(few)):
                block = self._block(run)  # some term may not be finite where a piece is continued
                if not thorough or panels.is_settled(block, beta):
                    return [run]
        self._kept.pop(run, None)
        halves = [Run(half.start, half.stop, True) for half in panels.halves(span)]
        return [part for half in halves for part in self._divided(half, beta, thorough=False)]

    def _pairs(self, run: Run) -> list[Run]:
        return [
            Run(s.start, s.stop) for s in spans_of_pairs(self._counts, slice(run.start, run.stop))
        ]

    def _follow_time(self) -> None:
        at_risk, records, risk = self.at_risk, self.at_risk.records, self.at_risk.risk
        is_large, pieces = has_many_pairs(at_risk), None
        if is_large or has_only_bands(self.formula):
            pieces = cut_at_kinks(at_risk, self.design.kinks)
        if pieces and has_only_bands(self.formula):
            record = pieces.pieces.record
            x = self._centred(pieces.rows(records.columns), record)
            self.whole = RiskBlock.of(x, records.weights[record], pieces.risk, self.ties, record)
            return
        self._values, self._counts = (
            self.design.on(records.columns, len(records)),
            risk.ranges.count(),
        )
        self.runs = self._pairs(Run(0, risk.size))
        some = slice(None, None, len(risk.event_rows) // 500 + 1)
        self.centre = typical_values(columns_at_events(at_risk, self._values, some))
        self._event_time = np.full(len(records), -1)
        self._event_time[risk.event_rows] = risk.event_time_index
        if pieces and is_large:
            self.panels, ranges = (
                Panels.of(at_risk, pieces, self._values, self.centre),
                pieces.risk.ranges,
            )
            self._entered = np.cumsum(np.bincount(ranges.first + 1, minlength=risk.size + 1))
            self._left = np.cumsum(np.bincount(ranges.stop, minlength=risk.size + 1))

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

    def _block(self, run: Run) -> RiskBlock:
        kept, span = self._kept, slice(run.start, run.stop)
        if run in kept:
            return kept[run]
        if run.is_panel and self.panels:
            block = self.panels.block(span, self.ties)
        else:
            block = self._pair_block(span)
        if kept.is_open:
            rows = sum(len(other.weights) for other in (block, *list(kept.values())))
            if 8 * rows * (len(self.centre) + 1.5) < min(_MOST_BYTES_KEPT, memory_limit() / 2):
                kept[run] = block
        return block

    def _pair_block(self, span: slice) -> RiskBlock:
        records = self.at_risk.records
        pairs = pairs_in(self.at_risk, span, self.jumps)
        with records.naming_ids():
            x = self._values.along(pairs.record, pairs.readings).matrix()
        x -= self.centre[:, None]
        events = np.flatnonzero(self._event_time[pairs.record] == pairs.time_index)
        time_index = pairs.time_index - span.start
        parts = [(slice(None), OneTimeEach(time_index, span.stop - span.start))]
        weights = records.weights[pairs.record]
        return RiskBlock(
            x, weights, parts, events, time_index[events], span, self.ties, pairs.record
        )
