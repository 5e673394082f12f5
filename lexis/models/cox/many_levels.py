"""The partial likelihood with a factor of many levels, whose columns are never made.

The factor's coefficients are an offset for the other columns. With E_k the expected events of
level k, and M_k its share of the total S of a risk set, its score is its events less E_k, and

    I_kl = E_k [k = l] - sum over event times of d M_k M_l.

So a pass costs rows + event times x levels^2, and not rows x levels^2.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import even_slices
from lexis.core.errors import count
from lexis.core.memory import require_peak
from lexis.fitting.newton import Evaluation
from lexis.formula.coding import penalties_of
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.models.cox.likelihood import CHUNK_ROWS, RiskSums

MANY = 40  # levels
REMEDY = "Put a factor of many levels in strata= or in re(), or merge its levels."
_TIMES_AT_ONCE = 32
_SURELY_SMALL = 1e7  # numbers


@dataclass(frozen=True, eq=False)
class ManyLevels:
    """The largest factor that is a term by itself.

    Attributes
    ----------
    columns, others
        The positions of its K columns, and of the rest.
    rest
        The design of the rest.
    code
        Each record's column among the K; K for the reference level.
    """

    columns: Ints
    others: Ints
    rest: Design
    code: Ints

    @classmethod
    def of(cls, design: Design, records: Rows) -> "ManyLevels | None":
        """None unless it has many levels, each with its own column or none."""
        alone = [b for b in design.blocks if len(b.term) == len(b.contrasts) == 1 and not b.varies]
        block = max(alone, key=lambda block: len(block.columns), default=None)
        if design.frailty or not block or len(block.columns) < MANY or not block.has_dummy_coding:
            return None
        (factor,), columns = block.factors, np.array(block.columns)
        marks = block.contrasts[factor.name]
        if marks.sum(axis=0).max() > 1:
            return None
        column = np.where(marks.any(axis=0), marks.argmax(axis=0), len(columns))
        rest = design.without([block.term])
        rest = replace(rest, penalties=penalties_of(rest.blocks, rest.names, list(rest.factors)))
        others = np.delete(np.arange(len(design.names)), columns)
        return cls(columns, others, rest, column[factor.codes(records)])

    def offset(self, beta: Floats) -> Floats:
        """What the factor adds to each record's log rate."""
        return np.append(beta[self.columns], 0.0)[self.code]

    def evaluation(self, sums: RiskSums, beta: Floats) -> Evaluation:
        """That of all columns, from the `sums` of the rest with the `offset`."""
        block, rest, size = sums.block, sums.evaluation(), len(self.columns) + 1
        if (cells := size * block.size) > _SURELY_SMALL:
            request = f"A factor of {size:,} levels at {count(block.size, 'event time')}"
            require_peak(32 * cells, request, REMEDY)
        code = self.code if block.record is None else self.code[block.record]
        mu, cases = sums.expected() * block.weights, code[block.event_rows]
        expected, observed = sum_by(code, mu, size), sum_by(cases, block.event_weights, size)
        cross, shares = sum_by(code, block.x * mu, size), self._shares(sums, code)
        among, mean = np.diag(expected), sums.mean
        if (ties := sums.ties) is not None:
            # Efron's uu M M' - fuu (M E' + E M') + ffuu E E' is a square plus a sparse one.
            times, pull = block.event_time_index, ties.fuu / sums.uu
            tied = ties.rates / sums.total[times]
            np.subtract.at(shares, (cases, times), tied * pull[times])
            mean, left = mean - pull * ties.mean, ties.ffuu - pull * ties.fuu
            leaving: Any = scipy.sparse.csr_array((tied, (cases, times)), shape=shares.shape)
            among -= ((leaving * left) @ leaving.T).toarray()
            cross -= (leaving @ (ties.mean * left).T).T
        shares *= np.sqrt(sums.uu)
        among -= shares @ shares.T
        cross -= (mean * np.sqrt(sums.uu)) @ shares.T

        place = np.argsort(np.append(self.others, self.columns))
        information = np.block([[rest.information, cross[:, :-1]], [cross.T[:-1], among[:-1, :-1]]])
        return Evaluation(
            rest.loglik + float(observed[:-1] @ beta[self.columns]),
            np.append(rest.score, (observed - expected)[:-1])[place],
            information[place][:, place],
            np.append(rest.spread, expected[:-1])[place],
        )

    def _shares(self, sums: RiskSums, code: Ints) -> Floats:
        """(K + 1, times) Each level's share of each risk set."""
        block, size = sums.block, len(self.columns) + 1
        shares = np.zeros((size, block.size))
        for rows in block.row_ranges(sums.relative * block.weights):
            # Each entry and exit changes its level's sums at the nodes, from that time on.
            order = np.argsort(time := np.append(rows.first, rows.stop))
            time, level = time[order], np.tile(code[rows.row], 2)[order]
            change, basis = (
                np.hstack([rows.values, -rows.values])[:, order],
                rows.basis / sums.total,
            )
            running, done = np.zeros((len(basis), size)), 0
            for run in even_slices(block.size, _TIMES_AT_ONCE):
                begin, end = np.searchsorted(time, [run.start + 1, run.stop])
                running += sum_by(level[done:begin], change[:, done:begin], size)
                within, done, times = slice(begin, end), begin, np.arange(run.start, run.stop)
                later = (change[:, within].T @ basis[:, run]) * (time[within, None] <= times)
                cells = level[within, None] * len(times) + np.arange(len(times))
                added = sum_by(cells.ravel(), later.ravel(), size * len(times)).reshape(size, -1)
                shares[:, run] += running.T @ basis[:, run] + added
        return shares


def require_columns(columns: int, rows: int) -> None:
    """Refuse to make so many columns on so many rows, with their working copies."""
    if columns >= MANY and columns * rows > _SURELY_SMALL:
        request = f"Cox's model with {columns:,} columns, on {rows:,} rows at once,"
        require_peak(8 * columns * (rows + 5 * min(rows, CHUNK_ROWS)), request, REMEDY)
