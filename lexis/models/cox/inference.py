"""What the fits of partial and conditional likelihoods share: their value, tests and counts."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, listing
from lexis.core.estimates import TestResult, chi_squared_test, frame_of_tests
from lexis.fitting.level_counts import LevelCounts, count_levels
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import SUFFICIENT, Evaluation, Solution, maximize
from lexis.fitting.penalised.solution import PenalisedSolution, approximate_test
from lexis.fitting.readings import Readings, jumps_of
from lexis.fitting.records import Records
from lexis.formula.columns import Rows
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.models.cox.at_risk import AtRisk
from lexis.models.cox.proportionality import score_test
from lexis.models.terms import lent_margins
from lexis.predict.paths import Paths

# The log-likelihood, score and information at some coefficients.
Likelihood = Callable[[Floats], Evaluation]

_BLUR = 1e-6  # the trace of information that interpolation may leave in an aliased column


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


def refit_without(
    likelihood: Likelihood,
    setting: ModelInfo,
    solution: Solution,
    term: Term,
    conditioned_on: Collection[str],
) -> tuple[float, float]:
    """The maximum over the combinations of columns that a term leaves, and their number."""
    design, null = setting.design, setting.design.null_coefficients()
    margins = [own for _, own in lent_margins(design, term, conditioned_on)]
    kept = np.hstack([*margins, np.delete(np.eye(len(null)), design.terms[term], axis=1)])

    def evaluate(some: Floats) -> Evaluation:
        full = likelihood(kept @ some)
        information = kept.T @ full.information @ kept
        return Evaluation(full.loglik, full.score @ kept, information, full.spread @ kept**2)

    events = setting.account.used.events
    blur = _BLUR * (solution.aliased @ (kept != 0))
    smaller = maximize(evaluate, null @ kept, events, SUFFICIENT, blur, design.offsets)
    return smaller.loglik, smaller.df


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
