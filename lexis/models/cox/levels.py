"""The block of a panel, in which each piece is interpolated on as small a part as it needs.

No one panel suits every piece: log(t) is steep for whoever has just entered, and smooth for all
the others. So a panel has *levels*. Level 0 is the panel itself, and each level halves the parts of
the one before. A piece whose polynomials converge on a part has its nodes there. Any other goes on
to the two halves, until it meets so few event times that its pairs are listed. Towards a pole only
a part or two fail at each level, so such a piece costs nodes x log(event times).

That holds for terms whose code shows where they are not smooth. Any other, such as a user's
function, may hide a brief jump between a piece's nodes. If it is rough on one piece it is trusted
on none, and the panel is halved as a whole.

A piece on which no column changes, such as a dose between prescriptions, has a single row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, expand_ranges, take_fields
from lexis.core.chunks import even_slices
from lexis.core.ranges import Ranges
from lexis.models.cox.likelihood import (
    CHUNK_ROWS,
    Coverage,
    Interpolated,
    OneTimeEach,
    RiskBlock,
)
from lexis.models.cox.many_levels import require_columns
from lexis.models.cox.panels import NODES, Panels, Parts

_JUDGED_BY = 400  # pieces
_AT_ONCE = 2**12  # pieces whose nodes stay in the cache
_MOST_PARTS_A_PIECE = 4  # at one level; more are the sign of a term that is rough everywhere
_LEVEL_COST = 1 / 3  # of an event time, in pieces


@dataclass(frozen=True, eq=False)
class Stretches:
    """Each `piece` on one `part` of a level, where it is at risk at the times `first:stop`."""

    piece: Ints
    part: Ints
    first: Ints
    stop: Ints

    def __len__(self) -> int:
        return len(self.piece)

    def __getitem__(self, which: Bools | Ints | slice) -> "Stretches":
        if not isinstance(which, slice) and which.dtype == bool:
            which = np.flatnonzero(which)  # once, for all fields
        return take_fields(self, which)

    def halved(self, halves: Parts) -> "Stretches":
        """The same on the next level, in which part k has become 2 k and 2 k + 1."""
        middle = halves.edges[2 * self.part + 1]
        both = Stretches(
            np.tile(self.piece, 2),
            np.append(2 * self.part, 2 * self.part + 1),
            np.append(self.first, np.maximum(self.first, middle)),
            np.append(np.minimum(self.stop, middle), self.stop),
        )
        return both[both.first < both.stop]


@dataclass(frozen=True, eq=False)
class Verdicts:
    """At each level, which stretches had converged. The block can be built again from these."""

    by_level: list[Bools] = field(default_factory=list)


class _Unsuitable(Exception):
    """The panel is better halved as a whole."""


# Of some stretches on a level: which have converged, and the (varying, J, those) columns.
_Judge = Callable[[Parts, Stretches, int], tuple[Bools, Floats]]
# Rows of a block: their pieces, their (varying, J, pieces) columns, and their coverage.
_Rows = tuple[Ints, Floats, Coverage]


@dataclass(frozen=True, eq=False)
class Levels:
    """Builds the block of the event times in `span`. Nodes are worth `worth` pairs of a piece."""

    panels: Panels
    span: slice
    ties: str
    worth: float

    def share_failing(self, beta: Floats) -> float:
        """The share of the changing pieces that the whole panel does not suit, from a sample."""
        stretches = self._changing(self._present())
        stretches = stretches[stretches.stop - stretches.first > self.worth]
        if not len(few := stretches[:: len(stretches) // _JUDGED_BY + 1]):
            return 0.0
        x = self.panels.at_nodes(few.piece, self._whole().nodes(few.part))
        return 1.0 if self.panels.hide_jumps(x) else 1 - self.panels.have_converged(x, beta).mean()

    def judged(self, beta: Floats) -> tuple[RiskBlock, Verdicts] | None:
        """The block that is accurate at `beta`; None if levels cannot make it so at little cost."""
        verdicts, panels = Verdicts(), self.panels

        def judge(parts: Parts, stretches: Stretches, _: int) -> tuple[Bools, Floats]:
            marks, columns = [], []
            for some in (stretches[run] for run in even_slices(len(stretches), _AT_ONCE)):
                x = panels.at_nodes(some.piece, parts.nodes(some.part))
                good = panels.have_converged(x, beta)
                if panels.hide_jumps(x):
                    raise _Unsuitable
                if panels.may_leave_branch:
                    good &= panels.hold_at(some.piece, (some.first + some.stop - 1) // 2, x, parts)
                marks.append(good)
                columns.append(x if good.all() else x.compress(good, axis=2))
            verdicts.by_level.append(good := np.concatenate(marks))
            x, kept = np.concatenate(columns, axis=2), stretches[good]
            case = np.flatnonzero(panels.event_time[kept.piece] == parts.start + kept.stop - 1)
            if not panels.hold_at(kept.piece[case], kept.stop[case] - 1, x[..., case], parts).all():
                raise _Unsuitable
            return good, x

        try:
            return self._block(judge), verdicts
        except _Unsuitable:
            return None

    def block(self, verdicts: Verdicts) -> RiskBlock:
        """The block that was `judged`."""

        def recall(parts: Parts, stretches: Stretches, level: int) -> tuple[Bools, Floats]:
            kept = stretches[good := verdicts.by_level[level]]
            runs = (kept[run] for run in even_slices(len(kept), _AT_ONCE))
            columns = [self.panels.at_nodes(some.piece, parts.nodes(some.part)) for some in runs]
            return good, np.concatenate(columns, axis=2)

        return self._block(recall)

    @property
    def _size(self) -> int:
        return int(self.span.stop - self.span.start)

    def _whole(self) -> Parts:
        return self.panels.whole(self.span)

    def _present(self) -> Stretches:
        ranges, span = self.panels.piece_risk.ranges, self.span
        piece = np.flatnonzero((ranges.first < span.stop) & (ranges.stop > span.start))
        ends = (np.clip(e[piece] - span.start, 0, self._size) for e in (ranges.first, ranges.stop))
        return Stretches(piece, np.zeros_like(piece), *ends)

    def _changing(self, stretches: Stretches) -> Stretches:
        return stretches[self.panels.changes[stretches.piece]]

    def _runs(self, length: int, nodes: int) -> list[slice]:
        # Each part of a block pays for a pass over the event times, so it needs more rows.
        return even_slices(length, max(CHUNK_ROWS // nodes, 2 * self._size)) if length else []

    def _rows(self, judge: _Judge) -> Iterator[_Rows]:
        panels, size, present = self.panels, self._size, self._present()
        still = present[~panels.changes[present.piece]]
        for some in (still[run] for run in self._runs(len(still), 1)):
            middle = self.span.start + (some.first + some.stop - 1) // 2
            x = panels.at_times(panels.pieces.record[some.piece], middle)
            yield some.piece, x[:, None], Ranges(some.first, some.stop, size)

        parts, stretches, listed = self._whole(), self._changing(present), []
        most = max(_MOST_PARTS_A_PIECE * len(stretches), CHUNK_ROWS // NODES)
        for level in range(size):
            is_short = stretches.stop - stretches.first <= self.worth
            is_short |= self._is_cheaper_listed(stretches[~is_short])
            listed.append(stretches[is_short])
            if not len(stretches := stretches[~is_short]):
                break
            if len(stretches) > most:
                raise _Unsuitable
            # Those who are there throughout a part cost least, and next those who only leave.
            edges, part = parts.edges, stretches.part
            is_partial = (stretches.first > edges[part]) | (stretches.stop < edges[part + 1])
            kind = np.where(is_partial, len(edges) + (stretches.first > 0), part)
            order = np.argsort(kind.astype(np.min_scalar_type(len(edges) + 1)), kind="stable")
            stretches, kind = stretches[order], kind[order]
            good, x = judge(parts, stretches, level)
            kept, ends = stretches[good], np.searchsorted(kind[good], len(edges) + np.arange(3))
            for begin, end, are_whole in zip([0, *ends], ends, (True, False, False), strict=False):
                alike = kept[begin:end]
                if not are_whole and self._is_cheaper_listed(alike):
                    listed.append(alike)
                    continue
                for run in self._runs(len(alike), NODES):
                    ranges = Ranges(alike.first[run], alike.stop[run], size)
                    coverage = Interpolated(ranges, parts.basis, are_whole)
                    yield alike.piece[run], x[..., begin:end][..., run], coverage
            stretches = stretches[~good].halved(parts := parts.halved())

        owners, times = zip(*(expand_ranges(s.first, s.stop) for s in listed), strict=True)
        piece = np.concatenate([s.piece[owner] for s, owner in zip(listed, owners, strict=True)])
        time_index = np.concatenate(times)
        for run in self._runs(len(piece), 1):
            x = panels.at_times(panels.pieces.record[piece[run]], time_index[run] + self.span.start)
            yield piece[run], x[:, None], OneTimeEach(time_index[run], size)

    def _is_cheaper_listed(self, stretches: Stretches) -> bool:
        """Whether they are too few to pay for a pass over the event times at each node."""
        pairs = (stretches.stop - stretches.first).sum()
        return bool(pairs <= self.worth * (len(stretches) + _LEVEL_COST * self._size))

    def _block(self, judge: _Judge) -> RiskBlock:
        panels, span, risk = self.panels, self.span, self.panels.at_risk.risk
        found = [(panels.pieces.record[piece], x, own) for piece, x, own in self._rows(judge)]
        # The events have rows of their own, which are exact, and at risk through their pieces.
        time_index = risk.event_time_index
        own = np.flatnonzero((time_index >= span.start) & (time_index < span.stop))
        cases, time_index, nowhere = risk.event_rows[own], time_index[own], np.zeros_like(own)
        at_events = panels.at_times(cases, time_index)[:, None]
        found.append((cases, at_events, Ranges(nowhere, nowhere, self._size)))

        design = panels.values.design
        record = np.concatenate([np.tile(r.astype(np.int32), x.shape[1]) for r, x, _ in found])
        require_columns(len(panels.centre), len(record))
        x, done = np.empty((len(panels.centre), len(record))), 0
        parts: list[tuple[slice, Coverage]] = []
        for own, varying, coverage in found:
            rows = slice(done, done := done + len(own) * varying.shape[1])
            parts.append((rows, coverage))
            fixed = panels.fixed(own)[:, None]
            for columns, values in (
                (design.varying_columns, varying),
                (design.fixed_columns, fixed),
            ):
                for j, column in zip(columns, values, strict=True):
                    x[j, rows].reshape(-1, len(own))[:] = column
        weights, events = panels.at_risk.records.weights[record], np.arange(done - len(cases), done)
        return RiskBlock(
            x, weights, parts, events, time_index - span.start, span, self.ties, record
        )
