"""What the fits of partial and conditional likelihoods share: the null model and its tests."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import TestResult, chi_squared_test, frame_of_tests
from lexis.core.ranges import Ranges
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.newton import SUFFICIENT, Evaluation, maximize
from lexis.fitting.penalised.solution import PenalisedSolution, approximate_test
from lexis.fitting.readings import Readings, jumps_of, require_seen_bands
from lexis.fitting.records import Records
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.likelihood import RiskBlock
from lexis.models.cox.proportionality import score_test
from lexis.models.cox.risk_table import RiskTable
from lexis.models.deletions import lent_margins
from lexis.models.fit import Fit
from lexis.models.parameters import Estimates
from lexis.models.rate_fit import LikelihoodFit
from lexis.predict.paths import Paths

# MERGED Harrell's concordance of a Cox fit, with the infinitesimal jackknife's standard error.
#
# A pair is an event and a row of its risk set that has no event then. It has the product of their
# weights, and scores 1 if the event has the higher linear predictor, or 1/2 if they are equal. With
# the score A and the weight N of all pairs, C = A / N. With a and n the same for the pairs of one
# row, per unit of its own weight, the row's influence is (a - C n) / N.
#
# So each row needs the weight of the events in its slots that rank below it, equal and above, and
# each event that of the rows in its slot. `_ranked_sums` gives both in time n log n.

_ROUNDING = 1e-12


def concordance(table: RiskTable, beta: Floats, are_copies: bool) -> tuple[float, float]:
    """The estimate and its standard error. With `are_copies`, weights count persons."""
    block, at_risk = table.whole, table.at_risk
    if block is None:
        terms = [name for name, factor in table.design.factors.items() if factor.varies]
        raise LexisError(
            f"concordance() does not take {listing(terms)}, which is read anew at every "
            "event time. For a scale's value at entry, such as age, fit unsplit follow-up with "
            "at='start'. For an effect that changes with time, use band()."
        )
    record = block.records_of(np.arange(len(block.weights)))
    predictor = beta @ block.x + (0.0 if table.offset is None else table.offset[record])
    score, pairs = _pairs_by_row(block, _ranks(predictor))
    total = float(block.weights @ pairs) / 2
    if not total > _ROUNDING * block.event_weights.sum() * block.weights.max():
        raise LexisError(
            "There is no concordance: nobody is at risk beside an event without having one then. "
            "Use fewer strata."
        )
    estimate = float(block.weights @ score) / 2 / total
    weights, clusters = at_risk.records.weights, at_risk.clusters
    influence = sum_by(record, (score - estimate * pairs) / total, len(weights))
    if are_copies:
        return estimate, float(np.sqrt(_variance_of_copies(influence, weights, clusters)))
    size = int(clusters.max()) + 1
    return estimate, float(np.linalg.norm(sum_by(clusters, weights * influence, size)))


def _ranks(predictor: Floats) -> Ints:
    """From 0, and equal where only rounding tells values apart."""
    order = np.argsort(predictor)
    rises = np.diff(predictor[order]) > _ROUNDING * max(1.0, np.abs(predictor).max())
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.append(0, np.cumsum(rises))
    return ranks


def _pairs_by_row(block: RiskBlock, rank: Ints) -> tuple[Floats, Floats]:
    """(n,) The score and the weight of each row's pairs, per unit of its own weight."""
    parts = [part for _, part in block.parts if isinstance(part, Ranges)]
    first = np.concatenate([part.first for part in parts])
    stop = np.concatenate([part.stop for part in parts])
    cases, slot, weights = block.event_rows, block.event_slots, block.weights
    stop[cases] -= 1  # events at one time are no pair
    lower, pairs = _ranked_sums(slot, rank[cases], weights[cases], first, stop, rank)
    score = pairs - lower
    # A row adds its weight to the risk set at its first slot, and takes it away at its stop.
    changes = np.append(first, stop), np.tile(rank, 2), np.append(weights, -weights)
    lower, at_risk = _ranked_sums(*changes, 0 * slot, slot + 1, rank[cases])
    score[cases] += lower
    pairs[cases] += at_risk
    return score, pairs


def _ranked_sums(
    slot: Ints, rank: Ints, weight: Floats, first: Ints, stop: Ints, asked: Ints
) -> tuple[Floats, Floats]:
    """Of the points in the slots `first:stop`: the weight below each `asked` rank, and of all.

    Points of that very rank count half. This is a wavelet matrix: for each bit of the ranks, from
    the highest, the points are parted stably by that bit, and each range follows the points that
    still agree with its rank. Those that it leaves for having a 0 where it has a 1 are lower.
    """
    order = np.argsort(slot, kind="stable")
    ends = np.searchsorted(slot[order], np.stack([first, stop]))
    rank, weight = rank[order], weight[order]

    def within(values: Floats, ends: Ints) -> Floats:
        running = np.append(0.0, np.cumsum(values))
        return np.asarray(running[ends[1]] - running[ends[0]])

    total, lower = within(weight, ends), np.zeros(len(asked))
    for bit in reversed(range(int(max(rank.max(), asked.max())).bit_length())):
        is_zero, asks_one = (rank >> bit) & 1 == 0, (asked >> bit) & 1 == 1
        lower += within(weight * is_zero, ends) * asks_one
        zeros = np.append(0, np.cumsum(is_zero))
        before = zeros[ends]
        ends = np.where(asks_one, zeros[-1] + ends - before, before)
        order = np.append(np.flatnonzero(is_zero), np.flatnonzero(~is_zero))
        rank, weight = rank[order], weight[order]
    return lower + within(weight, ends) / 2, total


def _variance_of_copies(influence: Floats, weights: Floats, person: Ints) -> float:
    """The sum of squares over persons, whose k-th copy has the records of weight k or more."""
    order = np.lexsort((-weights, person))
    influence, weights, starts = influence[order], weights[order], starts_of_runs(person[order])
    running = np.cumsum(influence)
    running -= (running - influence)[starts][np.cumsum(starts) - 1]
    following = np.append(np.where(starts[1:], 0.0, weights[1:]), 0.0)
    return float((weights - following) @ running**2)


# MERGED The events and person-time by level, as a Cox fit reads time.


def counts_of(design: Design, at_risk: AtRisk, at_start: bool = False) -> LevelCounts:
    """The counts in the records of a fit."""

    def cut(records: Records) -> tuple[Ints, Rows, Floats]:
        columns, starts, tolerance = records.columns, records.starts, at_risk.tolerance
        if at_start:
            each, readings = np.arange(len(records)), Readings(columns, jumps_of(design), tolerance)
            return each, readings.at_starts(starts, each), records.duration
        kinks = [kink for kink in design.kinks if not kink.steep]
        middles = Paths.smooth(columns, starts, records.duration, kinks, tolerance).nodes(1)
        return middles.record, middles.times, middles.exposure

    return count_levels(design, at_risk.records, (at_risk.scale, *at_risk.strata.names), cut)


_BLUR = 1e-6  # the trace of information that interpolation may leave in an aliased column


class RelativeFit(Fit):
    """A fit whose baseline is conditioned away, and so has ratios only within one baseline."""

    def _check_pair(self, *pair: pd.DataFrame) -> None:
        for name in self._conditioned_on:
            if all(name in frame.columns for frame in pair) and _differ(*(f[name] for f in pair)):
                raise LexisError(
                    f"new and reference differ in {name!r}, whose effect is part of the baseline, "
                    "so this model has no ratio for it. Give both the same value, or fit a model "
                    "that estimates its effect, such as lexis.poisson."
                )

    def _log_ratio(self, rows: Rows, reference: Rows, size: int, cancelled: set[str]) -> Estimates:
        for given in (rows, reference):
            require_seen_bands(self._design, given, cancelled)
        return super()._log_ratio(rows, reference, size, cancelled)


class PartialFit(RelativeFit, LikelihoodFit, ABC):
    """Such a fit with a likelihood, which subclasses give."""

    _SUMS = ("_counts", "_headings", "_at_null", "_null_variance")

    @property
    def llnull(self) -> float:
        """The log-likelihood where all coefficients are 0. Any offset stays."""
        return self._at_null.loglik

    def loglik(self, beta: Any) -> float:
        """The log-likelihood at any coefficients.

        Parameters
        ----------
        beta
            A value for each of `params`, in their order; or by name, as a dict or a Series.

        Examples
        --------
        >>> fit = lexis.cox(lx, "age + C(sex)")
        >>> round(fit.loglik({"age": 0.02, "C(sex)[T.2]": -0.5}), 3), round(fit.llf, 3)
        (-742.901, -742.848)
        """
        with np.errstate(all="ignore"):
            loglik = self._evaluate(self._read_coefficients(beta)).loglik
        if not np.isfinite(loglik):
            raise LexisError("The rate ratios overflow at these coefficients. Try smaller ones.")
        return loglik

    def tests(self) -> pd.DataFrame:
        """Test that all coefficients are 0.

        With sandwich errors, the Wald and score tests use them, and the likelihood-ratio test,
        which cannot, is missing. The Wald test is missing if a coefficient is infinite. With
        penalised terms there is one approximate test: the first, or with sandwich errors Wald's.

        Returns
        -------
        The rows ``likelihood ratio``, ``wald`` and ``score``, with the columns ``statistic``,
        ``df`` and ``pvalue``.

        Examples
        --------
        >>> lexis.cox(lx, "age + C(sex)").tests().round(3)
                          statistic  df  pvalue
        likelihood ratio     14.123   2   0.001
        wald                 13.473   2   0.001
        score                13.722   2   0.001
        """
        solution, setting = self._parameters.solution, self._setting
        free, columns = solution.estimated, list(range(len(solution.beta)))
        ratio = chi_squared_test(max(2 * (self.llf - self.llnull), 0.0), solution.rank)
        wald = missing = TestResult(np.nan, solution.rank, np.nan)
        if setting.design.is_penalised:
            ratio = approximate_test(ratio.statistic, max(solution.df, 1.0))
            if setting.cluster and isinstance(solution, PenalisedSolution):
                return frame_of_tests({"wald": solution.test(np.flatnonzero(free))})
            return frame_of_tests({"likelihood ratio": ratio})
        if setting.cluster:
            ratio = missing
        if not solution.escapes.size:
            of_variance = solution.joint_degrees(np.eye(len(free))[:, free]) if free.any() else 0
            wald = score_test(solution.beta, solution.covariance, free, columns, of_variance)
        score = score_test(self._at_null.score, self._null_variance, free, columns)
        return frame_of_tests({"likelihood ratio": ratio, "wald": wald, "score": score})

    @abstractmethod
    def _evaluate(self, beta: Floats) -> Evaluation:
        """The likelihood, score and information at `beta`."""

    @cached_property
    def _at_null(self) -> Evaluation:
        return self._evaluate(self._design.null_coefficients())

    def _without(self, term: Term) -> tuple[float, float]:
        """The same likelihood, maximised over the combinations of columns that are left."""
        design, null = self._design, self._design.null_coefficients()
        margins = [own for _, own in lent_margins(design, term, self._conditioned_on)]
        kept = np.hstack([*margins, np.delete(np.eye(len(null)), design.terms[term], axis=1)])

        def evaluate(some: Floats) -> Evaluation:
            full = self._evaluate(kept @ some)
            information = kept.T @ full.information @ kept
            return Evaluation(full.loglik, full.score @ kept, information, full.spread @ kept**2)

        events = self._setting.account.used.events
        blur = _BLUR * (self._parameters.solution.aliased @ (kept != 0))
        smaller = maximize(evaluate, null @ kept, events, SUFFICIENT, blur, design.offsets)
        return smaller.loglik, smaller.df

    @cached_property
    def _null_variance(self) -> Floats:
        """The variance of the score where all coefficients are 0."""
        return self._at_null.information

    def _concordance(self) -> tuple[float, float, float]:
        if (table := getattr(self, "_table", None)) is None:  # matched sets have no follow-up
            return super()._concordance()
        solution, setting = self._parameters.solution, self._setting
        estimate, se = concordance(
            table, solution.beta, setting.copies_apart or not setting.cluster
        )
        if (clusters := solution.clusters) is None or not clusters.are_few:
            return estimate, se, np.inf
        # C is a mean over pairs, whose leverage is that of the overall level.
        df = float(
            solution.degrees(np.zeros((len(solution.beta), 1)), np.ones((1, clusters.pools.size)))[
                0
            ]
        )
        df = df if df >= 1 else clusters.count - 1
        return estimate, se * np.sqrt(1 + 1 / df), df

    def _read_coefficients(self, beta: Any) -> Floats:
        names = list(self._design.coefficient_names)
        if isinstance(beta, Mapping | pd.Series):
            given = dict(beta.items())
            beta = [given[name] for name in names] if set(given) == set(names) else None
        values = np.ravel(beta)
        if values.dtype.kind in "iuf" and len(values) == len(names):
            values = np.append(values, np.ones(self._design.offsets))
            solution = self._parameters.solution
            values = np.where(solution.missing & np.isnan(values), solution.beta, values)
            if np.isfinite(values).all():
                return values
        raise LexisError(f"beta needs one finite number for each of: {listing(names, 15)}.")


def _differ(new: "pd.Series[Any]", reference: "pd.Series[Any]") -> bool:
    """Whether any row differs; a single row serves all."""
    a, b = (values.to_numpy(dtype=object, na_value="") for values in (new, reference))
    return bool((a != b).any())
