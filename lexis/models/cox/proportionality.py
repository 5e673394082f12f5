"""The score test that effects are constant in time (Grambsch and Therneau 1994)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.errors import LexisError, check_choice
from lexis.core.estimates import TestResult, frame_of_tests
from lexis.core.groups import copies_in_sets
from lexis.core.risksets import sweep
from lexis.core.times import count_before, count_up_to
from lexis.fitting.newton import Solution
from lexis.fitting.small_sample import FEW_CLUSTERS
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.influence import by_record, cluster_scores
from lexis.models.cox.likelihood import RiskSums
from lexis.models.cox.risk_table import RiskTable
from lexis.models.parameters import wald_test

_EXPLAINED = 1e-9


def check_ph(
    table: RiskTable,
    solution: Solution,
    transform: Any,
    copies: Floats | None,
    small_sample: bool,
    sets: Ints | None,
) -> pd.DataFrame:
    """Test each term, then all, for a product with a function of time.

    `solution` has the model-based covariance. With the `copies` in each cluster, the variance is
    a sandwich, by `sets` of them if there are any.
    """
    finite = np.isfinite(solution.estimates()[0]) & solution.estimated
    shrunken = [j for p in table.design.penalties for j in p.columns[p.roughness.any(axis=0)]]
    finite[shrunken] = False  # which leaves each smooth its straight line
    if not finite.any():
        raise LexisError(
            "The model has no finite, unpenalised coefficient whose constancy could be tested."
        )
    g = transformed_times(table.at_risk, transform)
    if not np.ptp(g) > 0:
        raise LexisError(
            "The transformed time is the same at all events, so no change in time can be seen. "
            "If the events are at several times, try transform='rank'."
        )
    g = (g - g.min()) / np.ptp(g)
    once, twice = table.evaluate(solution.beta, g), table.evaluate(solution.beta, g * g)
    covariance = solution.covariance
    if table.offset is not None:  # the test is conditional on the frailties
        plain = table.evaluate(solution.beta).information + np.diag(getattr(solution, "penalty", 0))
        free = np.arange(len(plain)) < len(table.design.coefficient_names)
        covariance = np.linalg.pinv(plain * np.outer(free, free), hermitian=True)
    explained = once.information @ covariance
    variance = twice.information - explained @ once.information
    # A product that is already in the model, as x:log(t) is for x, leaves nothing to test.
    testable = finite & (np.diag(variance) > _EXPLAINED * twice.spread)
    if copies is not None:
        parts = cluster_scores(table, solution.beta, g)
        parts -= explained @ cluster_scores(table, solution.beta)
        if sets is not None:
            copies = copies_in_sets(sets, copies)
            parts = sum_by(sets, parts, len(copies))
        variance = (parts / copies) @ parts.T
    penalised = set(shrunken)
    terms = {
        ":".join(t): at for t, at in table.design.terms.items() if not penalised.issuperset(at)
    }
    terms["global"] = list(range(len(finite)))
    tests = {name: score_test(once.score, variance, testable, at) for name, at in terms.items()}
    if copies is not None and small_sample and copies.sum() < FEW_CLUSTERS:
        tests = {name: _of_few_clusters(test, copies.sum()) for name, test in tests.items()}
    return frame_of_tests(tests)


def _of_few_clusters(test: TestResult, clusters: float) -> TestResult:
    """The statistic over the number of clusters is like an R squared, with a beta distribution."""
    left, pvalue = clusters - 1 - test.df, np.nan
    if test.df and left > 0:
        unexplained = max(1 - test.statistic / clusters, 0)
        pvalue = float(scipy.special.betainc(left / 2, test.df / 2, unexplained))
    return TestResult(test.statistic, test.df, pvalue)


def score_test(
    score: Floats, variance: Floats, usable: Bools, columns: list[int], of_variance: float = np.inf
) -> TestResult:
    """The test that the usable scores among `columns` have mean zero."""
    chosen = [j for j in columns if usable[j]]
    if not chosen:
        return TestResult(np.nan, 0, np.nan)
    return wald_test(score[chosen], variance[np.ix_(chosen, chosen)], of_variance)


def transformed_times(at_risk: AtRisk, transform: Any) -> Floats:
    """The function of time, at each event time."""
    times = at_risk.risk.times
    if not callable(transform):
        check_choice("transform", transform, list(_TRANSFORMS))
    with np.errstate(all="ignore"):
        g = transform(times.copy()) if callable(transform) else _TRANSFORMS[transform](at_risk)
    g = np.asarray(g)
    if g.shape != times.shape or g.dtype.kind not in "biuf" or not np.isfinite(g).all():
        raise LexisError(
            "transform must give a finite number at each event time; these run from "
            f"{times.min():g} to {times.max():g} on {at_risk.scale!r}. Try 'km' or 'rank'."
        )
    return np.asarray(g, dtype=float)


def _kaplan_meier(at_risk: AtRisk) -> Floats:
    """One minus the pooled product-limit estimate, just before each event time."""
    records = at_risk.records
    pooled = sweep(at_risk.entry, at_risk.exit, records.events > 0, tolerance=at_risk.tolerance)
    surviving = 1 - pooled.sum_events(records.weights) / pooled.ranges.sum_covering(records.weights)
    # A risk set that dies out before others enter would hide every later change of the curve.
    surviving[pooled.ranges.count() == pooled.event_counts()] = np.exp(-1)
    before: Floats = np.cumprod(np.append(1.0, surviving))
    return 1 - before[count_up_to(pooled.times, at_risk.risk.times, at_risk.tolerance) - 1]


def _rank(at_risk: AtRisk) -> Floats:
    """The mid-rank among all events and censorings; the end of a split record is neither."""
    records, tolerance, exit = at_risk.records, at_risk.tolerance, at_risk.exit
    is_first = starts_of_runs(records.row)
    once = np.flatnonzero(is_first)
    goes_on = records.person[once[1:]] == records.person[once[:-1]]
    goes_on &= np.abs(at_risk.entry[once[1:]] - exit[once[:-1]]) <= tolerance
    ends = ~np.append(goes_on, False)[np.cumsum(is_first) - 1] | (records.events > 0)
    order = np.argsort(exit[ends])
    exits, passed = exit[ends][order], np.append(0.0, np.cumsum(records.weights[ends][order]))
    below: Floats = passed[count_before(exits, at_risk.risk.times, tolerance)]
    through: Floats = passed[count_up_to(exits, at_risk.risk.times, tolerance)]
    return (below + through + 1) / 2


_TRANSFORMS: dict[str, Callable[[AtRisk], Floats]] = {
    "km": _kaplan_meier,
    "rank": _rank,
    "identity": lambda at_risk: at_risk.risk.times,
    "log": lambda at_risk: np.log(at_risk.risk.times),
}


# MERGED The residuals of a Cox fit, as users see them.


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


def schoenfeld(table: RiskTable, beta: Floats) -> tuple[Ints, Ints, Floats]:
    """The record, event time and (p, d) residuals of the events, by stratum, time and record."""

    def of_block(sums: RiskSums) -> tuple[Ints, Ints, Floats]:
        block = sums.block
        time_index = block.event_time_index + block.span.start
        return block.records_of(block.event_rows), time_index, sums.schoenfeld()

    parts = zip(*table.map(of_block, beta), strict=True)
    record, time_index, values = (np.concatenate(part, axis=-1) for part in parts)
    order = np.lexsort((record, time_index))
    return record[order], time_index[order], values[:, order]


def _by_source_row(at_risk: AtRisk, values: Floats) -> Floats:
    """Add up each record's stacked copies; NaN for the records that were not used."""
    row, size = at_risk.records.row, at_risk.source_size
    return np.where(np.bincount(row, minlength=size) > 0, sum_by(row, values, size), np.nan)
