"""The records at risk with their columns, as the blocks that the likelihood is summed over.

Columns that are constant along a record, or along its pieces between band edges, make one block.
Otherwise each span of event times has its own: a panel (see `panels.py`) where that pays, and else
a row for each record at each event time, which serves any function of time.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, add_fields
from lexis.core.chunks import even_slices, map_chunks, progress_bar, report_progress
from lexis.core.memory import memory_limit
from lexis.core.risksets import RiskSets
from lexis.fitting.newton import Evaluation, typical_values
from lexis.fitting.readings import jumps_of
from lexis.fitting.records import Records, clock_readings
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, NotFinite
from lexis.formula.parse import Formula
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.levels import Levels, Verdicts
from lexis.models.cox.likelihood import CHUNK_ROWS, OneTimeEach, RiskBlock, RiskSums
from lexis.models.cox.many_levels import ManyLevels, require_columns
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


@contextmanager
def _naming_whose(
    design: Design, records: Records, rows: Rows, record: Ints | None
) -> Iterator[None]:
    """If some of `rows` are not finite, go over all at once, to learn whose they are."""
    try:
        yield
    except NotFinite:
        with records.naming_ids():
            everybody = design.on(rows if record is None else records.columns, len(records))
            scales = take_rows(rows, slice(None), design.scales)
            values = everybody if record is None else everybody.along(record, scales)
            for block in design.blocks:
                for factor in block.factors:
                    values.of(factor)
        raise


def _one_block(
    design: Design,
    centre: Floats,
    records: Records,
    rows: Rows,
    record: Ints | None,
    risk: RiskSets,
    ties: str,
) -> RiskBlock:
    weights = records.weights if record is None else records.weights[record]
    require_columns(len(centre), len(weights))
    x = np.empty((len(centre), len(weights)))

    def fill(run: slice) -> None:
        columns = design.matrix(take_rows(rows, run), run.stop - run.start)
        np.subtract(columns, centre[:, None], out=x[:, run])

    with _naming_whose(design, records, rows, record):
        list(map_chunks(fill, even_slices(len(weights), CHUNK_ROWS)))
    return RiskBlock.of(x, weights, risk, ties, record)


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
    factor, rest
        Any factor of many levels, and the table without it. The likelihood comes from these.
    panels
        What makes them, if there are many pairs. Until `with_panels`, no block is a panel.
    """

    def __init__(
        self,
        at_risk: AtRisk,
        formula: Formula,
        design: Design,
        at: str,
        ties: str,
        may_part: bool = True,
    ) -> None:
        self.at_risk, self.formula, self.design, self.ties = at_risk, formula, design, ties
        self.jumps, self._at_starts = jumps_of(design), at == "start"
        self._whole: Callable[[], RiskBlock] | None = None
        self.panels: Panels | None = None
        self.plans: list[BlockPlan] = []
        self.offset: Floats | None = None
        self._cache = _BlockCache()
        records = at_risk.records
        with records.naming_ids():
            if self._at_starts or not design.scales:
                self._in_one_block(at_risk.variables(records, self.jumps, None), None, at_risk.risk)
            else:
                self._follow_time()
        self.factor = ManyLevels.of(design, records.columns) if may_part else None
        self.rest = self.factor and RiskTable(at_risk, formula, self.factor.rest, at, ties, False)
        if (whole := None if self.factor else self.whole) is not None:
            self._whole = lambda: whole  # which lets go of its rows

    @property
    def whole(self) -> RiskBlock | None:
        """The one block, or None if there is one for each of `plans`."""
        return self._whole() if self._whole else None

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

        if (factor := self.factor) and self.rest and emphasis is None:
            rest = self.rest.with_offset(factor.offset(beta))
            parts = rest.map(lambda sums: factor.evaluation(sums, beta), beta[factor.others])
            return reduce(add_fields, parts)

        def of_block(sums: RiskSums) -> Evaluation:
            return sums.evaluation(None if emphasis is None else emphasis[sums.block.span])

        return reduce(add_fields, self.map(of_block, beta))

    @contextmanager
    def keeping_blocks(self) -> Iterator[None]:
        """Build each block only once inside this `with`, for as many as fit."""
        was_open, self._cache.is_open = self._cache.is_open, True
        try:
            with self.rest.keeping_blocks() if self.rest else nullcontext():
                yield
        finally:
            self._cache.is_open = was_open
            if not was_open:
                self._cache.clear()

    def with_offset(self, offset: Floats | None) -> "RiskTable":
        """The table with each record's log frailty."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def with_panels(self, beta: Floats) -> "RiskTable":
        """The table with panels that are accurate at `beta`."""
        if self.factor and self.rest:
            return self._following(self.rest.with_panels(beta[self.factor.others]))
        assert self.panels is not None
        first = [BlockPlan(int(s.start), int(s.stop)) for s in self.panels.first_spans()]
        return self._planned(_map_plans(lambda plan: self._divided(plan.span, beta), first))

    def refined(self, beta: Floats) -> "RiskTable":
        """The table with every panel accurate at `beta`; this one, if they are."""
        if self.factor and self.rest:
            return self._following(self.rest.refined(beta[self.factor.others]))

        def checked(plan: BlockPlan) -> list[BlockPlan]:
            assert self.panels is not None
            with np.errstate(all="ignore"):
                if not plan.is_panel or self.panels.is_accurate(self._block(plan), beta):
                    return [plan]
            self._cache.pop(plan, None)
            return self._divided(plan.span, beta)

        return self._planned(_map_plans(checked, self.plans)) if self.has_panels else self

    def _following(self, rest: "RiskTable") -> "RiskTable":
        """The table with the panels of this `rest`."""
        if rest is self.rest:
            return self
        other = copy.copy(self._planned([rest.plans]))
        other.rest = rest
        return other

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
                report_progress(stop, self.at_risk.risk.size)
                return [plan]
        return self._divided(slice(start, middle), beta) + self._divided(slice(middle, stop), beta)

    def _levels(self, span: slice) -> Levels:
        assert self.panels is not None
        return Levels(self.panels, span, self.ties, _WORTH_A_PANEL * NODES)

    def _pairs(self, plan: BlockPlan) -> list[BlockPlan]:
        spans = spans_of_pairs(self._n_at_risk, plan.span, len(self.design.names))
        return [BlockPlan(span.start, span.stop) for span in spans]

    def _follow_time(self) -> None:
        """Prepare for columns that change along a record."""
        at_risk, records, risk = self.at_risk, self.at_risk.records, self.at_risk.risk
        is_large, only_bands = has_many_pairs(at_risk), has_only_bands(self.formula)
        cut = cut_at_kinks(at_risk, self.design.kinks) if is_large or only_bands else None
        if cut and only_bands:  # constant on each piece, so read in its middle
            pieces, piece_risk = cut
            record, middles = pieces.record, clock_readings(pieces.starts, pieces.duration / 2)
            self._in_one_block(take_rows(records.columns, record) | middles, record, piece_risk)
            return
        self._values = self.design.on(records.columns, len(records))
        self._n_at_risk = risk.ranges.count()
        self.size, self.plans = int(self._n_at_risk.sum()), self._pairs(BlockPlan(0, risk.size))
        some = slice(None, None, len(risk.event_rows) // 500 + 1)
        self.centre = typical_values(columns_at_events(at_risk, self._values, some))
        self._own_event = np.full(len(records), -1)
        self._own_event[risk.event_rows] = risk.event_time_index
        if cut:
            self.panels, ranges = Panels.of(at_risk, *cut, self._values, self.centre), cut[1].ranges
            # The number of pieces that have entered, and left, before each event time.
            self._entered = np.cumsum(np.bincount(ranges.first + 1, minlength=risk.size + 1))
            self._left = np.cumsum(np.bincount(ranges.stop, minlength=risk.size + 1))

    def _in_one_block(self, rows: Rows, record: Ints | None, risk: RiskSets) -> None:
        """Settle the centre of `rows`, which are the records or pieces of them."""
        records, design = self.at_risk.records, self.design
        self.size = len(records if record is None else record)
        some = slice(None, None, max(self.size // 500, 1))
        with _naming_whose(design, records, rows, record):
            sampled = design.matrix(take_rows(rows, some), len(range(self.size)[some]))
        self.centre = typical_values(sampled)
        self._whole = cache(
            partial(_one_block, design, self.centre, records, rows, record, risk, self.ties)
        )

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
