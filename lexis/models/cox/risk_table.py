"""The records at risk with their columns, as the blocks that the likelihood is summed over.

Columns that are constant along a record, or along its pieces between band edges, make one block.
Otherwise each span of event times has its own: a panel (see `panels.py`) where that pays, and else
a row for each record at each event time, which serves any function of time.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, add_fields
from lexis.core.chunks import even_slices, map_chunks, progress_bar
from lexis.core.memory import memory_limit
from lexis.fitting.newton import Evaluation, typical_values
from lexis.fitting.readings import jumps_of
from lexis.fitting.records import clock_readings
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, NotFinite
from lexis.formula.parse import Formula
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.levels import Levels, Verdicts
from lexis.models.cox.likelihood import CHUNK_ROWS, OneTimeEach, RiskBlock, RiskSums
from lexis.models.cox.panels import (
    NODES,
    Panels,
    columns_at_events,
    cut_at_kinks,
    has_many_pairs,
    has_only_bands,
    pairs_in,
    spans_of_pairs,
)

Result = TypeVar("Result")

_MOST_BYTES_KEPT = 600e6
_WORTH_A_PANEL = 1.5  # pairs, to a row of the panel
_KEPT_TO_JUDGED = 3.0  # the cost of a piece's nodes through a fit, to that of trying them once
_FEW_SHARED = 0.15


class BlockPlan(NamedTuple):
    """The block of the event times `start:stop`, from pairs; or with `verdicts`, as a panel."""

    start: int
    stop: int
    verdicts: Verdicts | None = None

    @property
    def is_panel(self) -> bool:
        """Whether its sums are interpolated."""
        return self.verdicts is not None

    @property
    def span(self) -> slice:
        """Those event times."""
        return slice(self.start, self.stop)


class _BlockCache(dict[BlockPlan, RiskBlock]):
    """Blocks that have been built, which a table shares with its refinements."""

    is_open = False


def _map_plans(work: Callable[[BlockPlan], Result], plans: list[BlockPlan]) -> Iterator[Result]:
    """The progress bar counts the blocks; or, if there is only one, its parts."""

    def quietly(plan: BlockPlan) -> Result:
        with progress_bar("", wanted=False):
            return work(plan)

    return map_chunks(quietly if plans[1:] else work, plans)


class RiskTable:
    """The blocks of a model.

    Attributes
    ----------
    centre
        (p,) What is subtracted from the columns.
    size
        The number of rows in all blocks, were there no panels.
    whole
        The one block, or None if there is one for each of `plans`.
    panels
        What makes them, if there are many pairs. Until `with_panels`, no block is a panel.
    """

    def __init__(
        self, at_risk: AtRisk, formula: Formula, design: Design, at: str, ties: str
    ) -> None:
        self.at_risk, self.formula, self.design, self.ties = at_risk, formula, design, ties
        self.jumps, self._at_starts = jumps_of(design), at == "start"
        self.whole: RiskBlock | None = None
        self.panels: Panels | None = None
        self.plans: list[BlockPlan] = []
        self.offset: Floats | None = None
        self._cache = _BlockCache()
        records = at_risk.records
        with records.naming_ids():
            if self._at_starts or not design.scales:
                x = self._centred(at_risk.variables(records, self.jumps, None), None)
                self.whole = RiskBlock.of(x, records.weights, at_risk.risk, ties)
            else:
                self._follow_time()
        self.size = len(self.whole.weights) if self.whole else int(self._n_at_risk.sum())

    @property
    def has_panels(self) -> bool:
        """Whether some sums are interpolated."""
        return any(plan.is_panel for plan in self.plans)

    @property
    def frailty_groups(self) -> Ints:
        """Each record's group in the frailty."""
        assert self.design.frailty is not None
        return self.design.frailty.codes(self.at_risk.records.columns).astype(np.intp)

    def columns_at(self, record: Ints, time_index: Ints) -> Floats:
        """(p, m) The centred columns of some records, as the fit sees each at an event time."""
        at_risk, some = self.at_risk, self.at_risk.records.select(record)
        elapsed = at_risk.risk.times[time_index] - at_risk.entry[record]
        rows = at_risk.variables(some, self.jumps, None if self._at_starts else elapsed)
        return self.design.matrix(rows, len(some)) - self.centre[:, None]

    def map(self, work: Callable[[RiskSums], Result], beta: Floats) -> Iterator[Result]:
        """Apply `work` to the sums of each block, in the order of the event times."""
        if self.whole is not None:
            return map_chunks(lambda block: work(RiskSums(block, beta, self.offset)), [self.whole])
        return _map_plans(
            lambda plan: work(RiskSums(self._block(plan), beta, self.offset)), self.plans
        )

    def sums(self, beta: Floats) -> Iterator[RiskSums]:
        """Those sums themselves."""
        return self.map(lambda sums: sums, beta)

    def evaluate(self, beta: Floats, emphasis: Floats | None = None) -> Evaluation:
        """The likelihood, score and information. `emphasis` multiplies each event time's part."""

        def of_block(sums: RiskSums) -> Evaluation:
            return sums.evaluation(None if emphasis is None else emphasis[sums.block.span])

        return reduce(add_fields, self.map(of_block, beta))

    @contextmanager
    def keeping_blocks(self) -> Iterator[None]:
        """Build each block only once inside this `with`, for as many as fit."""
        self._cache.is_open = True
        try:
            yield
        finally:
            self._cache.is_open = False
            self._cache.clear()

    def with_offset(self, offset: Floats | None) -> "RiskTable":
        """The table with each record's log frailty."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def with_panels(self, beta: Floats) -> "RiskTable":
        """The table with panels that are accurate at `beta`."""
        assert self.panels is not None
        first = [BlockPlan(int(s.start), int(s.stop)) for s in self.panels.first_spans()]
        return self._planned(_map_plans(lambda plan: self._divided(plan.span, beta), first))

    def refined(self, beta: Floats) -> "RiskTable":
        """The table with every panel accurate at `beta`; this one, if they are."""

        def checked(plan: BlockPlan) -> list[BlockPlan]:
            assert self.panels is not None
            with np.errstate(all="ignore"):
                if not plan.is_panel or self.panels.is_accurate(self._block(plan), beta):
                    return [plan]
            self._cache.pop(plan, None)
            return self._divided(plan.span, beta)

        return self._planned(_map_plans(checked, self.plans)) if self.has_panels else self

    def _planned(self, parts: Iterable[list[BlockPlan]]) -> "RiskTable":
        found: list[BlockPlan] = []
        for part in parts:
            for plan in part:
                joins = found and not (plan.is_panel or found[-1].is_panel)
                found.append(BlockPlan(found.pop().start, plan.stop) if joins else plan)
        other = copy.copy(self)
        other.plans = [
            part for plan in found for part in ([plan] if plan.is_panel else self._pairs(plan))
        ]
        return self if other.plans == self.plans else other

    def _divided(self, span: slice, beta: Floats) -> list[BlockPlan]:
        """A panel, halved for as long as that is cheaper than its levels; or else pairs."""
        assert self.panels is not None
        start, stop = span.start, span.stop
        pieces = int(self._entered[stop] - self._left[start])
        if stop - start < 2 or self._n_at_risk[span].sum() < _WORTH_A_PANEL * NODES * pieces:
            return [BlockPlan(start, stop)]
        levels, middle = self._levels(span), start + int(self.panels.whole(span).halved().edges[1])
        # Halving gives the pieces in both halves twice the rows, and spares the others a failure.
        shared = (self._entered[middle] - self._left[middle]) / pieces
        if pieces < CHUNK_ROWS or shared > _FEW_SHARED:
            failing = levels.share_failing(beta)
            pays = failing < 1 and failing <= _KEPT_TO_JUDGED * shared * (1 - failing)
            if pays and (found := levels.judged(beta)):
                self._keep(plan := BlockPlan(start, stop, found[1]), found[0])
                return [plan]
        return self._divided(slice(start, middle), beta) + self._divided(slice(middle, stop), beta)

    def _levels(self, span: slice) -> Levels:
        assert self.panels is not None
        return Levels(self.panels, span, self.ties, _WORTH_A_PANEL * NODES)

    def _pairs(self, plan: BlockPlan) -> list[BlockPlan]:
        return [BlockPlan(s.start, s.stop) for s in spans_of_pairs(self._n_at_risk, plan.span)]

    def _follow_time(self) -> None:
        """Prepare for columns that change along a record."""
        at_risk, records, risk = self.at_risk, self.at_risk.records, self.at_risk.risk
        is_large, only_bands = has_many_pairs(at_risk), has_only_bands(self.formula)
        cut = cut_at_kinks(at_risk, self.design.kinks) if is_large or only_bands else None
        if cut and only_bands:  # constant on each piece, so read in its middle
            pieces, piece_risk = cut
            record, middles = pieces.record, clock_readings(pieces.starts, pieces.duration / 2)
            x = self._centred(take_rows(records.columns, record) | middles, record)
            self.whole = RiskBlock.of(x, records.weights[record], piece_risk, self.ties, record)
            return
        self._values = self.design.on(records.columns, len(records))
        self._n_at_risk = risk.ranges.count()
        self.plans = self._pairs(BlockPlan(0, risk.size))
        some = slice(None, None, len(risk.event_rows) // 500 + 1)
        self.centre = typical_values(columns_at_events(at_risk, self._values, some))
        self._own_event = np.full(len(records), -1)
        self._own_event[risk.event_rows] = risk.event_time_index
        if cut:
            self.panels, ranges = Panels.of(at_risk, *cut, self._values, self.centre), cut[1].ranges
            # The number of pieces that have entered, and left, before each event time.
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

    def _block(self, plan: BlockPlan) -> RiskBlock:
        if (block := self._cache.get(plan)) is None:
            span, verdicts = plan.span, plan.verdicts
            block = self._levels(span).block(verdicts) if verdicts else self._pair_block(span)
            self._keep(plan, block)
        return block

    def _keep(self, plan: BlockPlan, block: RiskBlock) -> None:
        if (kept := self._cache).is_open:
            rows = sum(len(other.weights) for other in (block, *list(kept.values())))
            if 8 * rows * (len(self.centre) + 1.5) < min(_MOST_BYTES_KEPT, memory_limit() / 2):
                kept[plan] = block

    def _pair_block(self, span: slice) -> RiskBlock:
        records = self.at_risk.records
        record, time_index = pairs_in(self.at_risk.risk, span)
        scales = self.at_risk.scales_at(self.jumps, record, time_index)
        with records.naming_ids():
            x = self._values.along(record, scales).matrix()
        x -= self.centre[:, None]
        events = np.flatnonzero(self._own_event[record] == time_index)
        time_index -= span.start
        parts = [(slice(None), OneTimeEach(time_index, span.stop - span.start))]
        weights = records.weights[record]
        return RiskBlock(x, weights, parts, events, time_index[events], span, self.ties, record)
