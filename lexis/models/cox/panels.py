"""Risk sets for terms in time, at a cost of records x nodes and not records x events.

A formula in a time scale has other columns at each event time. The plain way lists the *pairs* of
record and event time. Bands need only each record's pieces between their edges. For smooth terms:

1. Each record is cut at its own knots, so that on a piece its columns x(t) are smooth. They are
   continued beyond the piece: a spline as its polynomial, any other term as itself.
2. A *panel* is a span of one stratum's event times. On it, any smooth f(t) is close to the
   polynomial through J Chebyshev nodes: f(t) = sum of L_j(t) f(t_j).
3. So the sum of f over the risk set at t is the sum over j of L_j(t) times the sum of f(t_j) over
   the pieces at risk. Each of those is an ordinary sum over ranges of event times.

With r = exp(beta x) and f = r, r x and r x x', that is the whole likelihood: a panel's block has a
row for each piece and node. Its events have rows of their own, which are exact. A panel whose
polynomials do not converge is halved, until listing its pairs is cheaper.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from lexis.core.arrays import Floats, Ints, expand_ranges
from lexis.core.chunks import even_slices, slices_by_cost
from lexis.core.errors import LexisError
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.core.times import count_up_to
from lexis.fitting.readings import Line, jumps_of, line_of
from lexis.fitting.records import Records, clock_readings
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, Factor, Margin, Values
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.formula.smooths import SMOOTHS, column_products
from lexis.formula.terms import BASES, band
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.likelihood import CHUNK_ROWS, Coverage, Interpolated, RiskBlock
from lexis.predict.paths import Paths

PAIRS_AT_ONCE = 2**17
MANY_PAIRS = 1_000_000
_MOST_PIECES_A_RECORD = 25


NODES = 10
_NEGLIGIBLE = 1e-6  # the last coefficient of a polynomial, as a share of the risk set's total
_AT_EVENTS = 1e-5  # the error in an event's own columns, as a share of their spread
_KNOTS_A_PANEL = 2.0  # how many of the gaps between a spline's knots a first panel spans

_CHEBYSHEV_NODES = chebpts2(NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_CHEBYSHEV_NODES, NODES - 1))
# The last coefficient is 0 for an even function, so a tenth of the one before stands by it.
_TO_LAST_COEFFICIENTS = _TO_COEFFICIENTS[-2:] * [[0.1], [1.0]]


def spans_of_pairs(at_risk: Ints, span: slice) -> list[slice]:
    """The parts of a span whose pairs fit in a chunk, given the number at risk at every time."""
    runs = slices_by_cost(at_risk[span], PAIRS_AT_ONCE)
    return [slice(span.start + run.start, span.start + run.stop) for run in runs]


def has_many_pairs(at_risk: AtRisk) -> bool:
    """Whether listing each record at each event time costs more than going by pieces."""
    pairs = int((at_risk.risk.ranges.stop - at_risk.risk.ranges.first).sum())
    return pairs > max(MANY_PAIRS, _MOST_PIECES_A_RECORD * len(at_risk.records))


def pairs_in(risk: RiskSets, span: slice) -> tuple[Ints, Ints]:
    """Each record, with the index of each event time in `span` at which it is at risk."""
    first, stop = risk.ranges.first, risk.ranges.stop
    present = np.flatnonzero((first < span.stop) & (stop > span.start))
    owner, time_index = expand_ranges(
        np.maximum(first[present], span.start), np.minimum(stop[present], span.stop)
    )
    return present[owner], time_index


def has_only_bands(formula: Formula) -> bool:
    """Whether time enters through bands of the scales themselves, and in no other way."""
    return all(
        factor.step is not None
        and factor.step.function is band
        and factor.step.arguments[0].bare_column is not None
        for factor in formula.factors.values()
        if set(factor.expression.variables) & set(formula.scales)
    )


def cut_at_kinks(at_risk: AtRisk, kinks: Sequence[Kink]) -> tuple[Pieces, RiskSets] | None:
    """The pieces on which a formula is smooth, and their risk sets; None if they are too many.

    Pieces that meet no event time are left out.
    """
    records, tolerance = at_risk.records, at_risk.tolerance

    def cut(some: Records) -> Pieces:
        plain = [kink for kink in kinks if not kink.steep]
        return Paths.smooth(some.columns, some.starts, some.duration, plain, tolerance).pieces

    try:
        few = records.select(slice(None, None, len(records) // 500 + 1))
        if len(cut(few)) > 2 * _MOST_PIECES_A_RECORD * len(few):
            return None
        pieces = cut(records)
    except LexisError:  # a factor changes too often
        return None
    event, entry = (records.events[pieces.record] > 0) & pieces.last, pieces.starts[at_risk.scale]
    risk = at_risk.sweep(entry, entry + pieces.duration, event, pieces.record)
    kept = np.flatnonzero(risk.ranges.first < risk.ranges.stop)
    ranges = Ranges(risk.ranges.first[kept], risk.ranges.stop[kept], risk.size)
    risk = replace(risk, event_rows=np.flatnonzero(event[kept]), ranges=ranges)
    pieces = replace(pieces, starts=take_rows(pieces.starts, slice(None), records.starts))
    return pieces.select(kept), risk


def rows_met(at_risk: AtRisk, formula: Formula, kinks: Sequence[Kink]) -> Iterator[Rows]:
    """The rows that the formula will be evaluated on; of many, enough to show levels and ends."""
    records, jumps = at_risk.records, [kink for kink in kinks if not (kink.steep or kink.hidden)]
    # patsy's own transforms take means and quantiles of all the rows.
    needs_all = not kinks and any(
        step.function not in {*BASES, *SMOOTHS}
        and {*step.arguments[0].variables} & {*formula.scales}
        for step in formula.steps
    )
    by_pieces = (kinks and has_only_bands(formula)) or (has_many_pairs(at_risk) and not needs_all)
    pairs: Iterable[tuple[Ints, Ints]]
    if by_pieces and (cut := cut_at_kinks(at_risk, kinks)):
        record, ranges = cut[0].record, cut[1].ranges
        pairs = [(record, ranges.first), (record, ranges.stop - 1)]
    else:
        spans = spans_of_pairs(at_risk.risk.ranges.count(), slice(0, at_risk.risk.size))
        pairs = (pairs_in(at_risk.risk, span) for span in spans)
    for record, time_index in pairs:
        yield take_rows(records.columns, record) | at_risk.scales_at(jumps, record, time_index)


@dataclass(frozen=True, eq=False)
class Panels:
    """Makes and judges the blocks of panels.

    Attributes
    ----------
    pieces, piece_risk
        As from `cut_at_kinks`.
    lines
        Each argument that is straight on every piece.
    pole
        Where a term is infinitely steep on the baseline's scale. Nodes are then placed in log time.
    """

    at_risk: AtRisk
    pieces: Pieces
    piece_risk: RiskSets
    values: Values
    lines: Mapping[str, Line]
    centre: Floats
    pole: float | None

    @classmethod
    def of(
        cls, at_risk: AtRisk, pieces: Pieces, piece_risk: RiskSets, values: Values, centre: Floats
    ) -> "Panels":
        """`values` is the design on the records."""
        design, columns = values.design, at_risk.records.columns
        margins = [m for f in design.factors.values() if f.varies for m in f.margins]
        found = {m.name: line_of(m.argument, columns, pieces) for m in margins}
        poles = [
            kink.points[0]
            for kink in design.kinks
            if kink.steep and kink.argument.bare_column == at_risk.scale
        ]
        pole = max(poles) if poles and max(poles) < at_risk.risk.times.min() else None
        lines = {name: line for name, line in found.items() if line is not None}
        return cls(at_risk, pieces, piece_risk, values, lines, centre, pole)

    def first_spans(self) -> list[slice]:
        """Each stratum's event times, divided at the scale's knots and by other scales'."""
        design, risk, scale = self.values.design, self.at_risk.risk, self.at_risk.scale
        own = [k.points for k in design.kinks if k.argument.bare_column == scale and not k.steep]
        edges, width = np.concatenate([[], *own]), _shortest_bend(design, scale)
        low, high = risk.times.min(), risk.times.max()
        edges = np.append(
            edges, np.linspace(low, high, int(min((high - low) / width, 1e3)) + 2)[1:-1]
        )
        passed = count_up_to(np.sort(edges), risk.times, -2 * self.at_risk.tolerance)
        starts = np.flatnonzero(np.diff(passed, prepend=-1) | np.diff(risk.strata, prepend=-1))
        return [slice(a, b) for a, b in zip(starts, [*starts[1:], risk.size], strict=True)]

    def halves(self, span: slice) -> list[slice]:
        """A panel's two halves, by time."""
        place = self._places(span)
        middle = span.start + int(np.clip(np.searchsorted(place, 0.0), 1, len(place) - 1))
        return [slice(span.start, middle), slice(middle, span.stop)]

    def block(self, span: slice, ties: str, every: int = 1) -> RiskBlock:
        """The block of a panel; or, to judge it by, that of `every` so-manyth piece."""
        ranges, risk, records = self.piece_risk.ranges, self.at_risk.risk, self.at_risk.records
        present = np.flatnonzero((ranges.first < span.stop) & (ranges.stop > span.start))[::every]
        size, basis = span.stop - span.start, _lagrange(self._places(span))
        first, stop = (
            np.clip(end[present] - span.start, 0, size) for end in (ranges.first, ranges.stop)
        )
        # Those who are there throughout come first, then those who only leave: theirs cost least.
        kind = (first > 0).astype(np.int8) + ((first > 0) | (stop < size))
        own = _events_in(risk, span)
        x = np.empty((len(self.centre), NODES * len(present) + len(own)))
        record = np.empty(x.shape[1], dtype=np.int32)
        parts: list[tuple[slice, Coverage]] = []
        done = 0
        for alike in filter(len, (np.flatnonzero(kind == k) for k in range(3))):
            for part in (alike[run] for run in even_slices(len(alike), CHUNK_ROWS // NODES)):
                rows = slice(done, done := done + NODES * len(part))
                np.subtract(
                    self._at_nodes(present[part], span), self.centre[:, None], out=x[:, rows]
                )
                record[rows] = np.tile(self.pieces.record[present[part]], NODES)
                parts.append((rows, Interpolated(Ranges(first[part], stop[part], size), basis)))
        events, nowhere = slice(done, x.shape[1]), np.zeros(len(own), dtype=np.intp)
        record[events] = risk.event_rows[own]
        x[:, events] = columns_at_events(self.at_risk, self.values, own) - self.centre[:, None]
        parts.append((events, Ranges(nowhere, nowhere, size)))
        event_rows = np.arange(done, x.shape[1])
        time_index = risk.event_time_index[own] - span.start
        weights = records.weights[record]
        return RiskBlock(x, weights, parts, event_rows, time_index, span, ties, record)

    def has_converged(self, block: RiskBlock, beta: Floats) -> bool:
        """Whether the polynomials of r and r x end in negligible coefficients, at every time."""
        varying, sums = self.values.design.varying_columns, np.zeros((2, block.size))
        spread = block.x[varying, :: block.x.shape[1] // 1000 + 1].std(axis=1, keepdims=True)
        for rows, coverage in block.parts[:-1]:
            assert isinstance(coverage, Interpolated)
            x = block.x[:, rows]
            rate = np.exp(beta @ x) * block.weights[rows]
            values = np.vstack([rate, x[varying] * rate / np.where(spread > 0, spread, 1.0)])
            last = np.abs(_TO_LAST_COEFFICIENTS @ values.reshape(len(values), NODES, -1))
            least = rate.reshape(NODES, -1).min(axis=0)
            sums += coverage.ranges.sum_covering(np.stack([least, last.max(axis=(0, 1))]))
        return bool((sums[1] <= _NEGLIGIBLE * sums[0]).all())

    def holds_at_events(self, block: RiskBlock) -> bool:
        """Whether the polynomials give the events' own columns. A brief jump could escape nodes."""
        risk, span = self.piece_risk, block.span
        own = risk.event_rows[_events_in(risk, span)]
        at_nodes = self._at_nodes(own, span).reshape(len(self.centre), NODES, len(own))
        basis = _lagrange(self._places(span))[:, block.event_time_index]
        miss = np.abs((at_nodes * basis).sum(axis=1) - self.centre[:, None] - block.event_x)
        return bool((miss <= _AT_EVENTS * np.abs(block.x).max(axis=1, keepdims=True)).all())

    def _stretched(self, times: Floats) -> Floats:
        return times if self.pole is None else np.log(times - self.pole)

    def _places(self, span: slice) -> Floats:
        """Each event time's place in its panel, from -1 to 1."""
        times = self._stretched(self.at_risk.risk.times[span])
        places: Floats = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
        return places

    def _at_nodes(self, piece: Ints, span: slice) -> Floats:
        """(p, J n) The columns of some pieces, node by node."""
        own, scale = self.pieces.select(piece), self.at_risk.scale
        low, high = self._stretched(self.at_risk.risk.times[[span.start, span.stop - 1]])
        times = low + (high - low) * (1 + _CHEBYSHEV_NODES) / 2
        times = times if self.pole is None else self.pole + np.exp(times)
        elapsed = times[:, None] - own.starts[scale]
        middles = self.values.along(own.record, clock_readings(own.starts, own.duration / 2))

        def continued(margin: Margin) -> Floats:
            line = Line(**take_rows(vars(self.lines[margin.name]), piece))
            offset = (elapsed / own.duration - 0.5) * line.rise
            powers = margin.expansion(line.middle).transpose(2, 1, 0)[::-1, :, None]
            columns: Floats = reduce(lambda value, power: value * offset + power, powers.copy())
            return columns.reshape(len(columns), -1)

        def known(factor: Factor) -> Floats | Ints:
            if factor.levels is not None:
                return np.tile(middles.of(factor), NODES)
            columns = map(continued, factor.margins)
            return reduce(column_products, columns)[factor.dropped :]

        given = {
            name: known(factor)
            for name, factor in self.values.design.factors.items()
            if factor.varies and (factor.levels is not None or self._is_polynomial(factor))
        }
        readings = {s: at.ravel() for s, at in clock_readings(own.starts, elapsed).items()}
        return self.values.along(np.tile(own.record, NODES), readings, given).matrix()

    def _is_polynomial(self, factor: Factor) -> bool:
        return bool(factor.margins) and all(margin.name in self.lines for margin in factor.margins)


def columns_at_events(at_risk: AtRisk, values: Values, which: Ints | slice) -> Floats:
    """The exact columns at some of the events."""
    record, time_index = at_risk.risk.event_rows[which], at_risk.risk.event_time_index[which]
    scales = at_risk.scales_at(jumps_of(values.design), record, time_index)
    return values.along(record, scales).matrix()


def _events_in(risk: RiskSets, span: slice) -> Ints:
    time_index = risk.event_time_index
    return np.flatnonzero((time_index >= span.start) & (time_index < span.stop))


def _shortest_bend(design: Design, scale: str) -> float:
    """How far the splines in other scales can be continued before they run wild."""
    gaps = [
        np.median(np.diff(margin.basis.knots))
        for factor in design.factors.values()
        for margin in factor.margins
        if margin.basis and margin.argument.bare_column in set(design.scales) - {scale}
    ]
    return _KNOTS_A_PANEL * float(min(gaps, default=np.inf))


def _lagrange(places: Floats) -> Floats:
    """(J, places) The polynomials that are 1 at one node and 0 at the others."""
    basis: Floats = _TO_COEFFICIENTS.T @ chebvander(places, NODES - 1).T
    return basis
