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
row for each piece and node. `levels.py` builds it, and deals with the pieces whose polynomials do
not converge.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Real

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, starts_of_runs
from lexis.core.chunks import slices_by_cost
from lexis.core.errors import LexisError
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets
from lexis.core.times import count_up_to
from lexis.fitting.readings import Line, jumps_of, line_of
from lexis.fitting.records import Records, clock_readings
from lexis.followup.accrual import gain, only
from lexis.followup.cutter import Pieces
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design, Factor, Margin, Values
from lexis.formula.expression import Step, formula_functions
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.formula.smooths import SMOOTHS, column_products
from lexis.formula.terms import BASES, band
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.likelihood import Interpolated, RiskBlock
from lexis.predict.paths import Paths

PAIRS_AT_ONCE = 2**17
_COLUMNS_AT_ONCE = 50
MANY_PAIRS = 1_000_000
_MOST_PIECES_A_RECORD = 25


NODES = 10
_NEGLIGIBLE = 1e-6  # the last coefficient of a polynomial, as a share of the least rate
_AT_EVENTS = 1e-5  # the error in an event's own columns, as a share of their spread
_KNOTS_A_PANEL = 2.0  # how many of the gaps between a spline's knots a first panel spans

_CHEBYSHEV_NODES = chebpts2(NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_CHEBYSHEV_NODES, NODES - 1))
# The last coefficient is 0 for an even function, so a tenth of the one before stands by it.
_TO_LAST_COEFFICIENTS = _TO_COEFFICIENTS[-2:] * [[0.1], [1.0]]


def spans_of_pairs(at_risk: Ints, span: slice, columns: int = 1) -> list[slice]:
    """The parts of a span whose pairs fit in a chunk, given the number at risk at every time."""
    runs = slices_by_cost(at_risk[span], PAIRS_AT_ONCE // (1 + columns // _COLUMNS_AT_ONCE))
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
    event, risk = (records.events[pieces.record] > 0) & pieces.last, at_risk.risk
    first, stop = risk.ranges.first[pieces.record], risk.ranges.stop[pieces.record]
    # An uncut record keeps its event times. The events are swept too, since they make those times.
    own = np.flatnonzero(event | ~(pieces.last & starts_of_runs(pieces.record)))
    entry = pieces.starts[at_risk.scale][own]
    risk = at_risk.sweep(entry, entry + pieces.duration[own], event[own], pieces.record[own])
    first[own], stop[own] = risk.ranges.first, risk.ranges.stop
    kept = np.flatnonzero(first < stop)
    ranges = Ranges(first[kept], stop[kept], risk.size)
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
class Parts:
    """A panel's event `times`, in parts between the indices `edges`. Some may be empty.

    With a `pole`, the nodes are placed in the log of the time since then.
    """

    start: int
    times: Floats
    edges: Ints
    pole: float | None

    @cached_property
    def _places(self) -> Floats:
        return self.times if self.pole is None else np.log(self.times - self.pole)

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        low = self._places.take(self.edges[:-1], mode="clip")
        return low, np.maximum(self._places.take(self.edges[1:] - 1, mode="clip"), low)

    def halved(self) -> "Parts":
        """Each part's two halves, by time."""
        (low, high), first, stop = self._ends, self.edges[:-1], self.edges[1:]
        middle = np.searchsorted(self._places, (low + high) / 2)
        middle = np.minimum(np.maximum(middle, first + 1), np.maximum(stop - 1, first))
        return replace(self, edges=np.append(np.stack([first, middle], axis=1), stop[-1]))

    def nodes(self, part: Ints) -> Floats:
        """(J, n) The times of the nodes of each `part`."""
        low, high = (end[part] for end in self._ends)
        places = low + (high - low) * (1 + _CHEBYSHEV_NODES[:, None]) / 2
        return places if self.pole is None else self.pole + np.exp(places)

    @cached_property
    def basis(self) -> Floats:
        """(J, times) The polynomials that are 1 at one node of a part, and 0 at its others."""
        low, high = (np.repeat(end, np.diff(self.edges)) for end in self._ends)
        places = 2 * (self._places - low) / np.where(high > low, high - low, 1.0) - 1
        return np.asarray(_TO_COEFFICIENTS.T @ chebvander(places, NODES - 1).T)


@dataclass(frozen=True, eq=False)
class Panels:
    """Gives the centred columns that vary, along pieces, and judges their polynomials.

    Attributes
    ----------
    pieces, piece_risk
        As from `cut_at_kinks`.
    lines
        Each argument that is straight on every piece.
    changes
        Marks the pieces along which some column changes.
    spread, extent
        (varying,) Those columns' standard deviation and largest size, in a sample.
    pole
        Where a term is infinitely steep on the baseline's scale. Nodes are then placed in log time.
    """

    at_risk: AtRisk
    pieces: Pieces
    piece_risk: RiskSets
    values: Values
    lines: Mapping[str, Line]
    centre: Floats
    changes: Bools
    spread: Floats
    extent: Floats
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
        few = np.arange(0, len(pieces), len(pieces) // 1000 + 1)
        events = piece_risk.event_rows[:: len(piece_risk.event_rows) // 500 + 1]
        few, last = np.append(few, events), piece_risk.ranges.stop - 1
        scales = at_risk.scales_at(jumps_of(design), pieces.record[few], last[few])
        x = values.along(pieces.record[few], scales).varying()
        spread = np.where(np.ptp(x, axis=1) > 0, x.std(axis=1), 1.0)
        extent = np.maximum(np.abs(x).max(axis=1), spread)
        changes = _changing(pieces, values)
        pieces = replace(pieces, starts=only(pieces.starts, {at_risk.scale, *design.scales}))
        return cls(
            at_risk, pieces, piece_risk, values, lines, centre, changes, spread, extent, pole
        )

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

    def whole(self, span: slice) -> Parts:
        """A panel, as one part."""
        times = self.at_risk.risk.times[span]
        return Parts(span.start, times, np.array([0, len(times)]), self.pole)

    def have_converged(self, x: Floats, beta: Floats) -> Bools:
        """Marks the pieces, with these (varying, J, n) columns, whose polynomials will do."""
        with np.errstate(all="ignore"):
            log_rate = np.tensordot(beta[self.values.design.varying_columns], x, 1)
            rate = np.exp(log_rate - log_rate.min(axis=0))
            return self._last_coefficients(x, rate) <= _NEGLIGIBLE

    def is_accurate(self, block: RiskBlock, beta: Floats) -> bool:
        """Whether they will do in sum, at every event time of a block."""
        varying, sums = self.values.design.varying_columns, np.zeros((2, block.size))
        for rows, coverage in block.parts:
            if isinstance(coverage, Interpolated):
                x = block.x[:, rows]
                rate = (np.exp(beta @ x) * block.weights[rows]).reshape(NODES, -1)
                last = self._last_coefficients(x[varying].reshape(-1, *rate.shape), rate)
                sums += coverage.ranges.sum_covering(np.stack([rate.min(axis=0), last]))
        return bool((sums[1] <= _NEGLIGIBLE * sums[0]).all())

    def _last_coefficients(self, x: Floats, rate: Floats) -> Floats:
        """(n,) The largest of those of r and r x."""
        last: Floats = np.abs(_TO_LAST_COEFFICIENTS @ rate).max(axis=0)
        for column, spread in zip(x, self.spread, strict=True):
            own = np.abs(_TO_LAST_COEFFICIENTS @ (column * rate)).max(axis=0)
            last = np.maximum(last, own / spread)
        return last

    def hide_jumps(self, x: Floats) -> bool:
        """Whether a term whose code does not show its kinks is rough on any of these pieces."""
        with np.errstate(all="ignore"):
            last = np.abs(_TO_LAST_COEFFICIENTS @ x[self._opaque])
        return not (last <= _NEGLIGIBLE * self.spread[self._opaque, None, None]).all()

    @cached_property
    def _opaque(self) -> Bools:
        """(varying,) Marks the columns of those terms."""
        design = self.values.design
        names = {f.name for f in self._continued_as_is if not _shows_its_kinks(f, design.kinks)}
        blocks = [block for block in design.blocks if block.varies]
        marks = [any(factor.name in names for factor in block.factors) for block in blocks]
        return np.repeat(marks, [len(block.columns) for block in blocks])

    @cached_property
    def _continued_as_is(self) -> list[Factor]:
        numbers = (f for f in self.values.design.factors.values() if f.varies and f.levels is None)
        return [factor for factor in numbers if not self._is_polynomial(factor)]

    @cached_property
    def may_leave_branch(self) -> bool:
        """Whether all nodes of a piece could lie beyond a jump that ends it."""
        sources = [kink.argument.source for kink in jumps_of(self.values.design)]
        return any(s in f.expression.source for f in self._continued_as_is for s in sources)

    def hold_at(self, piece: Ints, time_index: Ints, x: Floats, parts: Parts) -> Bools:
        """Marks the pieces whose polynomials give their exact columns at a time of the panel."""
        exact = self.at_times(self.pieces.record[piece], parts.start + time_index)
        with np.errstate(all="ignore"):
            miss = np.abs((x * parts.basis[:, time_index]).sum(axis=1) - exact)
        holds: Bools = (miss <= _AT_EVENTS * self.extent[:, None]).all(axis=0)
        return holds

    @cached_property
    def event_time(self) -> Ints:
        """The index of each piece's own event time, or -1."""
        risk, time_index = self.piece_risk, np.full(len(self.pieces), -1)
        time_index[risk.event_rows] = risk.ranges.stop[risk.event_rows] - 1
        return time_index

    def at_times(self, record: Ints, time_index: Ints) -> Floats:
        """(varying, n) The exact columns of some records, each at an event time."""
        scales = self.at_risk.scales_at(jumps_of(self.values.design), record, time_index)
        with self.at_risk.records.naming_ids():
            return self._centred(self.values.along(record, scales))

    def fixed(self, record: Ints) -> Floats:
        """(fixed, n) The other columns, of some records."""
        design = self.values.design
        x = Values(design, {}, len(record), (self.values, record)).fixed()
        x -= self.centre[design.fixed_columns, None]
        return x

    def _centred(self, values: Values) -> Floats:
        x = values.varying()
        x -= self.centre[values.design.varying_columns, None]
        return x

    def at_nodes(self, piece: Ints, times: Floats) -> Floats:
        """(varying, J, n) The columns of pieces continued to (J, n) times; maybe not finite."""
        design, own = self.values.design, self.pieces.select(piece)
        if not len(piece):
            return np.empty((len(design.varying_columns), NODES, 0))
        elapsed, record = times - own.starts[self.at_risk.scale], np.tile(own.record, NODES)
        middles = self.values.along(own.record, clock_readings(own.starts, own.duration / 2))
        running = clock_readings(only(own.starts, design.scales), elapsed)
        readings = {scale: at.ravel() for scale, at in running.items()}

        def continued(margin: Margin) -> Floats:
            line = Line(**take_rows(vars(self.lines[margin.name]), piece))
            offset = (elapsed / own.duration - 0.5) * line.rise
            powers = margin.expansion(line.middle).transpose(2, 1, 0)[::-1, :, None].copy()
            columns: Floats = np.repeat(powers[0], NODES, axis=1)
            for power in powers[1:]:
                columns *= offset
                columns += power
            return columns.reshape(len(columns), -1)

        def known(factor: Factor) -> Floats | Ints:
            if factor.levels is not None:
                return np.tile(middles.of(factor), NODES)
            if self._is_polynomial(factor):
                return reduce(column_products, map(continued, factor.margins))[factor.dropped :]
            fixed = set(factor.expression.variables) - set(readings)
            rows = take_rows(self.at_risk.records.columns, record, fixed) | readings
            return np.atleast_2d(np.asarray(factor.expression(rows), dtype=float).T)

        with np.errstate(all="ignore"):
            given = {name: known(f) for name, f in design.factors.items() if f.varies}
            x = self._centred(self.values.along(record, readings, given))
        return x.reshape(len(x), NODES, -1)

    def _is_polynomial(self, factor: Factor) -> bool:
        return bool(factor.margins) and all(margin.name in self.lines for margin in factor.margins)


def columns_at_events(at_risk: AtRisk, values: Values, which: Ints | slice) -> Floats:
    """The exact columns at some of the events."""
    record, time_index = at_risk.risk.event_rows[which], at_risk.risk.event_time_index[which]
    scales = at_risk.scales_at(jumps_of(values.design), record, time_index)
    return values.along(record, scales).matrix()


def _shows_its_kinks(factor: Factor, kinks: Sequence[Kink]) -> bool:
    """Whether it has a basis, a pole or a bend, and no function but ours and NumPy's."""
    expression, known = factor.expression, [abs, *formula_functions().values()]
    values = expression.values.values()
    return all(
        isinstance(value, Step | np.ufunc | Real | str | list | tuple | np.ndarray)
        or any(value is own for own in known)
        for value in values
    ) and (
        any(isinstance(value, Step) for value in values)
        or any(kink.argument.text == expression.text and not kink.hidden for kink in kinks)
    )


def _changing(pieces: Pieces, values: Values) -> Bools:
    """Marks the pieces on which a term has a running number, and no factor that stays at 0."""
    runs = {
        scale: (gain(pieces.starts, scale, 1.0) != 0) & ~np.isnan(pieces.starts[scale])
        for scale in values.design.scales
    }
    changes = np.zeros(len(pieces), dtype=bool)
    for block in (block for block in values.design.blocks if block.varies):
        numbers = [f.name for f in block.factors if f.varies and f.levels is None]
        own = np.zeros(len(pieces), dtype=bool)
        for scale in values.design.variables_of(numbers) & runs.keys():
            own |= runs[scale]
        for factor in (factor for factor in block.factors if not factor.varies):
            if factor.levels is None:
                own &= values.of(factor).any(axis=0).take(pieces.record)
            else:
                is_coded = np.count_nonzero(block.contrasts[factor.name], axis=0) > 0
                own &= is_coded[values.of(factor)[pieces.record]]
        changes |= own
    return changes


def _shortest_bend(design: Design, scale: str) -> float:
    """How far the splines in other scales can be continued before they run wild."""
    gaps = [
        np.median(np.diff(margin.basis.knots))
        for factor in design.factors.values()
        for margin in factor.margins
        if margin.basis and margin.argument.bare_column in set(design.scales) - {scale}
    ]
    return _KNOTS_A_PANEL * float(min(gaps, default=np.inf))
