"""A factor with many levels, whose columns are never written out.

For the passes over the records it joins the baseline, which then has a cell for each of the model's
own cells c and each level g, with the log rate a[c] + (C'b)[g]. Here C is the factor's (columns,
levels) contrast matrix and b its coefficients. With E[c, g] the expected events, the factor's part
of the three sums of sums.py is

    C E'    and    C diag(sum of E over c) C',

and its products with the other columns are C times their sums by level. So a pass costs what it
would without the factor, and the fit has the coefficients that the formula asks for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.fitting.records import Records
from lexis.formula.design import BaselineCells, Block, Design
from lexis.models.poisson.likelihood import Likelihood, ProfileEvaluation
from lexis.models.poisson.sums import ExpectedSums

_MANY_COLUMNS = 30
_MOST_CELLS = 5_000_000
_SWEEPS = 20
_NEXT_TO_NONE = 1e-5  # the expected events with which all levels without any start
_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class WideFactor:
    """The `block` of a design that is a main effect of many levels."""

    design: Design
    block: Block

    @classmethod
    def of(cls, design: Design) -> "WideFactor | None":
        """The widest such factor, if there is one."""
        cells = design.baseline.size if design.baseline else 1
        blocks = [
            block
            for block in design.blocks
            if len(block.term) == len(block.contrasts) == 1
            and not (block.varies or block.factors[0].random)
            and _MANY_COLUMNS <= len(block.columns) <= _MOST_CELLS / cells
        ]
        if not blocks or design.frailty is not None:
            return None
        return cls(design, max(blocks, key=lambda block: len(block.columns)))

    @cached_property
    def rest(self) -> Design:
        """The design without the factor."""
        return self.design.without([self.block.term])

    @cached_property
    def absorbed(self) -> Design:
        """The design with the factor in its baseline, where it varies slowest."""
        own = self.design.baseline.factors if self.design.baseline else ()
        baseline = BaselineCells((*own, *self.block.factors), is_hidden=True)
        return replace(self.rest, baseline=baseline)

    @cached_property
    def contrast(self) -> Any:
        """C, as a sparse matrix."""
        return scipy.sparse.csr_array(self.block.contrasts[self.block.term[0]][:, :-1])

    @cached_property
    def own(self) -> slice:
        """The positions of its columns."""
        return slice(self.block.columns.start, self.block.columns.stop)

    @cached_property
    def others(self) -> Ints:
        """The positions of the other columns."""
        return np.delete(np.arange(len(self.design.names)), self.own)

    def levels(self, records: Records) -> Ints:
        """Each record's level."""
        return self.block.factors[0].codes(records.columns)

    def joined(self, own: Floats, others: Floats) -> Floats:
        """Rows for all columns, in the design's order."""
        return np.concatenate([others[: self.own.start], own, others[self.own.start :]])


class WideLikelihood(Likelihood):
    """That of the whole design, from the sums of the likelihood in which the factor is absorbed."""

    def __init__(self, wide: WideFactor, absorbed: Likelihood) -> None:
        self._wide, self._absorbed = wide, absorbed.with_all_cells()
        self.data, self.n_events, self._kept = absorbed.data, absorbed.n_events, {}
        inner, baseline, (columns, levels) = (
            absorbed.model,
            wide.design.baseline,
            wide.contrast.shape,
        )
        self._level, cell = np.divmod(inner.observed.cells, baseline.size if baseline else 1)
        cells, index = np.unique(cell, return_inverse=True)
        self._level_events = sum_by(self._level, inner.observed.events, levels)
        events = sum_by(index, inner.observed.events, len(cells))
        sums = wide.joined(wide.contrast @ self._level_events, inner.observed.columns)
        self.model = replace(
            inner,
            design=wide.design,
            centre=wide.joined(np.zeros(columns), inner.centre),
            grid=None,
            observed=replace(inner.observed, cells=cells, events=events, columns=sums),
            event_cells=cells[events > 0],
        )
        self._cell, self._cell_index = cell, self.model.index_of(cell)
        if self.data.held is None and not (baseline and baseline.is_hidden):
            counts = self.data.total(self.model.level_counts, _BATCH, whole_persons=True)
            self.model = replace(self.model, observed=replace(self.model.observed, by_level=counts))

    def with_nodes(self, nodes: int, precision: Any = np.float64) -> Self:
        """The same, integrated with another number of nodes."""
        other = super().with_nodes(nodes, precision)
        other._absorbed = self._absorbed.with_nodes(nodes, precision)  # noqa: SLF001
        return other

    def with_all_cells(self) -> Self:
        """A copy whose `sums_at` are for every cell with follow-up, even one without events."""
        other = super().with_all_cells()
        other._cell_index = other.model.index_of(self._cell)  # noqa: SLF001
        return other

    def start_from(self, others: Floats) -> Floats:
        """All coefficients, with the factor's best for these of the other columns."""
        contrast, level, cell = self._wide.contrast, self._level, self._cell_index
        is_empty, of_cells = self._level_events == 0, np.append(self.model.n_events, 0.0)
        wanted = np.where(is_empty, _NEXT_TO_NONE / max(is_empty.sum(), 1), self._level_events)
        ratios = np.ones(len(wanted))
        with np.errstate(all="ignore"):
            expected = self._absorbed.sums_at(others, np.append(0.0 * level, -np.inf)).expected
            for _ in range(_SWEEPS):  # iterative proportional fitting
                totals = sum_by(cell, expected * ratios[level], len(of_cells))
                rates = np.divide(of_cells, totals, out=0 * totals, where=of_cells > 0)
                ratios = wanted / sum_by(level, expected * rates[cell], len(wanted))
            logs = np.nan_to_num(np.log(ratios), posinf=0.0, neginf=0.0)
        if self.model.design.baseline is None:
            logs, coding = logs + np.log(rates[0]), contrast.T
        else:
            coding = scipy.sparse.hstack(
                [contrast.T, scipy.sparse.csr_array(np.ones((len(logs), 1)))]
            )
        own = scipy.sparse.linalg.lsqr(coding, logs, atol=1e-13, btol=1e-13)[0]
        return self._wide.joined(own[: contrast.shape[0]], others)

    def __call__(self, beta: Floats) -> ProfileEvaluation:
        evaluation = super().__call__(beta)
        # The solver takes a column's size from its spread, which vanishes in an empty level.
        usual = self._wide.contrast**2 @ (self._level_events == 0) * self.model.n_events.min()
        usual = np.minimum(usual, self.data.weight_unit)
        spread = evaluation.spread + self._wide.joined(usual, np.zeros(len(self._wide.others)))
        return replace(evaluation, spread=spread)

    def sums_at(self, beta: Floats, log_rates: Floats) -> ExpectedSums:
        """One pass, at these log rates of the cells with events and then of all others."""
        wide, level, cell = self._wide, self._level, self._cell_index
        contrast, shape = wide.contrast, (wide.contrast.shape[1], len(log_rates))
        both = log_rates[cell] + (beta[wide.own] @ contrast)[level]
        sums = self._absorbed.sums_at(beta[wide.others], np.append(both, -np.inf))
        expected = scipy.sparse.csr_array((sums.expected, (level, cell)), shape=shape)
        first = wide.joined((contrast @ expected).toarray(), sum_by(cell, sums.first, shape[1]))
        second = np.empty((len(beta), len(beta)))
        second[wide.own, wide.own] = ((contrast * expected.sum(axis=1)) @ contrast.T).toarray()
        second[wide.own, wide.others] = contrast @ sum_by(level, sums.first, shape[0]).T
        second[wide.others, wide.own] = second[wide.own, wide.others].T
        second[np.ix_(wide.others, wide.others)] = sums.second
        return ExpectedSums(expected.sum(axis=0)[:-1], first[:, :-1], second)

    @property
    def has_third_moments(self) -> bool:
        """Unless the means by cell and level are too many."""
        is_small = len(self._level) * len(self.model.centre) <= _MOST_CELLS
        return is_small and self._absorbed.has_third_moments

    def third_moments(
        self, beta: Floats, log_rates: Floats, means: Floats, covariance: Floats
    ) -> Floats:
        """The factor's columns are constant within a level, and so only move its means."""
        wide, level, cell = self._wide, self._level, self._cell_index
        order = np.append(wide.others, np.arange(len(beta))[wide.own])
        both = np.append(log_rates[cell] + (beta[wide.own] @ wide.contrast)[level], -np.inf)
        means = means[:, cell]
        means[wide.own] -= wide.contrast[:, level].toarray()
        given = np.pad(means[order], ((0, 0), (0, 1))), covariance[np.ix_(order, order)]
        return self._absorbed.third_moments(beta[wide.others], both, *given)[np.argsort(order)]
