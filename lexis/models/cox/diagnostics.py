"""What is asked of a fitted partial likelihood: its value, global tests, residuals and C."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by, sums_before
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import TestResult, chi_squared_test, frame_of_tests, plain_limits
from lexis.core.ranges import Ranges
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Evaluation, Solution
from lexis.fitting.penalised.solution import PenalisedSolution, approximate_test
from lexis.formula.design import Design
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.influence import by_record, schoenfeld
from lexis.models.cox.likelihood import Likelihood, RiskBlock, RiskSums
from lexis.models.cox.risk_table import RiskTable
from lexis.models.parameters import score_test

_ROUNDING = 1e-12


def loglik_at(likelihood: Likelihood, design: Design, solution: Solution, beta: Any) -> float:
    """The log-likelihood at coefficients that a user gives, in order or by name."""
    with np.errstate(all="ignore"):
        loglik = likelihood(_read_coefficients(design, solution, beta)).loglik
    if not np.isfinite(loglik):
        raise LexisError("The rate ratios overflow at these coefficients. Try smaller ones.")
    return loglik


def _read_coefficients(design: Design, solution: Solution, beta: Any) -> Floats:
    names = list(design.coefficient_names)
    if isinstance(beta, Mapping | pd.Series):
        given = dict(beta.items())
        beta = [given[name] for name in names] if set(given) == set(names) else None
    values = np.ravel(beta)
    if values.dtype.kind in "iuf" and len(values) == len(names):
        values = np.append(values, np.ones(design.offsets))
        values = np.where(solution.missing & np.isnan(values), solution.beta, values)
        if np.isfinite(values).all():
            return values
    raise LexisError(f"beta needs one finite number for each of: {listing(names, 15)}.")


def global_tests(
    setting: ModelInfo,
    solution: Solution,
    at_null: Evaluation,
    score_variance: Callable[[], Floats],
) -> pd.DataFrame:
    """That all coefficients are 0. `score_variance` gives the variance of the score there."""
    free, columns = solution.estimated, list(range(len(solution.beta)))
    ratio = chi_squared_test(max(2 * (solution.loglik - at_null.loglik), 0.0), solution.rank)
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
    score = score_test(at_null.score, score_variance(), free, columns)
    return frame_of_tests({"likelihood ratio": ratio, "wald": wald, "score": score})


def residuals(table: RiskTable, solution: Solution, kind: str) -> "pd.Series[float] | pd.DataFrame":
    """One kind of residual. `solution` has the model-based covariance."""
    at_risk, names = table.at_risk, list(table.design.coefficient_names)
    known = np.where(np.isfinite(solution.estimates()[0]), 1.0, np.nan)
    shown = slice(len(names))
    if kind == "schoenfeld":
        _, time_index, values = schoenfeld(table, solution.beta)
        times = pd.Index(at_risk.risk.times[time_index], name="time")
        return pd.DataFrame((values.T * known)[:, shown], index=times, columns=names)
    if kind in ("score", "dfbeta"):
        values = by_record(table, solution.beta, RiskSums.scores)
        if kind == "dfbeta":
            values = solution.covariance @ values * at_risk.records.weights
        return pd.DataFrame((_by_source_row(at_risk, values).T * known)[:, shown], columns=names)
    events = _by_source_row(at_risk, at_risk.records.events)
    expected = _by_source_row(at_risk, by_record(table, solution.beta, RiskSums.expected))
    values = events - expected
    if kind == "deviance":
        half_deviance = -values - scipy.special.xlogy(events, expected)
        values = np.sign(values) * np.sqrt(2 * np.maximum(half_deviance, 0.0))
    return pd.Series(values, name=kind)


def _by_source_row(at_risk: AtRisk, values: Floats) -> Floats:
    """Add up each record's stacked copies; NaN for the records that were not used."""
    row, size = at_risk.records.row, len(at_risk.records.ids)
    return np.where(np.bincount(row, minlength=size) > 0, sum_by(row, values, size), np.nan)


def concordance(
    setting: ModelInfo, table: RiskTable, solution: Solution, level: float
) -> pd.DataFrame:
    """Harrell's C as one row, with a confidence interval that is symmetric on the logit scale."""
    found, error = _harrells_c(table, solution.beta, setting.copies_apart or not setting.cluster)
    df = np.inf
    if (clusters := solution.clusters) is not None and clusters.are_few:
        # C is a mean over pairs, whose leverage is that of the overall level.
        overall = np.zeros((len(solution.beta), 1)), np.ones((1, clusters.pools.size))
        df = float(solution.degrees(*overall)[0])
        df = df if df >= 1 else clusters.count - 1
    estimate, se = np.clip([found], 0.0, 1.0), np.array([error * np.sqrt(1 + 1 / df)])
    slope = np.maximum(estimate * (1 - estimate), 1e-10)
    logits = plain_limits(np.asarray(scipy.special.logit(estimate)), se / slope, level, df)
    limits = {side: scipy.special.expit(logits[side]) for side in ("lower", "upper")}
    return pd.DataFrame({"estimate": estimate, "se": se, **limits})


def _harrells_c(table: RiskTable, beta: Floats, are_copies: bool) -> tuple[float, float]:
    """Harrell's C, and the infinitesimal jackknife's standard error.

    A pair is an event and a row of its risk set that has no event then. It has the product of their
    weights, and scores 1 if the event has the higher linear predictor, or 1/2 if they are equal.
    With the score A and the weight N of all pairs, C = A / N. With a and n the same for the pairs
    of one row, per unit of its own weight, the row's influence is (a - C n) / N.

    So each row needs the weight of the events in its range of times that rank below it, equal and
    above, and each event that of its risk set. `_ranked_sums` gives both in time n log n. With
    `are_copies`, weights count persons.
    """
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
    cases, time_index, weights = block.event_rows, block.event_time_index, block.weights
    stop[cases] -= 1  # events at one time are no pair
    lower, pairs = _ranked_sums(time_index, rank[cases], weights[cases], first, stop, rank)
    score = pairs - lower
    # A row adds its weight to the risk set at its first event time, and takes it away at its stop.
    changes = np.append(first, stop), np.tile(rank, 2), np.append(weights, -weights)
    lower, at_risk = _ranked_sums(*changes, 0 * time_index, time_index + 1, rank[cases])
    score[cases] += lower
    pairs[cases] += at_risk
    return score, pairs


def _ranked_sums(
    time_index: Ints, rank: Ints, weight: Floats, first: Ints, stop: Ints, asked: Ints
) -> tuple[Floats, Floats]:
    """Of the points at the times `first:stop`: the weight below each `asked` rank, and of all.

    Points of that very rank count half. This is a wavelet matrix: for each bit of the ranks, from
    the highest, the points are parted stably by that bit, and each range follows the points that
    still agree with its rank. Those that it leaves for having a 0 where it has a 1 are lower.
    """
    order = np.argsort(time_index, kind="stable")
    ends = np.searchsorted(time_index[order], np.stack([first, stop]))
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
    running = sums_before(influence, starts) + influence
    following = np.append(np.where(starts[1:], 0.0, weights[1:]), 0.0)
    return float((weights - following) @ running**2)
