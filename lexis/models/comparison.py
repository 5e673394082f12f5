"""Tests between nested fits: by the likelihood ratio where that is valid, and otherwise Wald's."""

from math import isclose
from typing import Any, overload

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.errors import LexisError
from lexis.core.estimates import ApproximateTest, TestResult, chi_squared_test
from lexis.fitting.penalised.solution import PenalisedSolution, approximate_test
from lexis.models.nesting import Comparable, Nesting, TimeReading
from lexis.models.parameters import require_clusters, wald_test_of
from lexis.models.terms import (
    LIKELIHOOD_RATIO,
    WALD,
    NamedTest,
    frame_of_named_tests,
    shrunken_columns,
    variance_test,
    wald_test_of_named,
)

_NEGLIGIBLE = 1e-7


@overload
def compare(smaller: Any, larger: Any) -> TestResult: ...
@overload
def compare(smaller: Any, larger: Any, third: Any, /, *more: Any) -> pd.DataFrame: ...
def compare(smaller: Any, larger: Any, *more: Any) -> TestResult | pd.DataFrame:
    """The likelihood-ratio test of a model against a larger one that contains it.

    Both must be Poisson fits, or both Cox fits, to the same follow-up and transitions, and read
    time alike. Fits that are not nested are refused: compare those by their ``aic``. Splines are
    nested only if they share knots. If the larger fit has sandwich standard errors, as with
    clusters, recurrent events or sampling weights, the test is Wald's, and uses them.

    With smooths the test is approximate, on the difference in effective degrees of freedom, or on 1
    if that is less. A smooth that is added whole gets the Wald test, which holds its level better.
    A likelihood given random effects has no such test: an added random effect gets the test of its
    variance, and terms added beside one the Wald test.

    Returns
    -------
    For two fits, a `TestResult`. For more, a frame indexed by their formulas, in which each is
    tested against the one before, as in R's ``anova``: ``llf``, ``aic``, ``statistic``, ``df``,
    ``pvalue`` and the kind of ``test``.

    See Also
    --------
    PoissonFit.drop1 : A test of each term of one fit.

    Examples
    --------
    >>> test = lexis.compare(lexis.poisson(lx, "age"), lexis.poisson(lx, "age + C(sex)"))
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 4)
    (8.7, 1, 0.0032)
    >>> fits = [lexis.cox(lx, formula) for formula in ("1", "age", "age + C(sex)")]
    >>> lexis.compare(*fits)["pvalue"].round(4).to_dict()
    {'1': nan, 'age': 0.0395, 'age + C(sex)': 0.0017}
    """
    fits = [_comparable(fit) for fit in (smaller, larger, *more)]
    return _sequence(fits) if more else _test(*fits)[1]


def _comparable(fit: Any) -> Comparable:
    found: Comparable | None = getattr(type(fit), "_comparable", lambda _: None)(fit)
    if found:
        return found
    raise LexisError(f"compare needs fits with a likelihood, not {type(fit).__name__}.")


def _sequence(fits: list[Comparable]) -> pd.DataFrame:
    names = [fit.design.formula for fit in fits]
    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    tests = {names[0]: ("", TestResult(np.nan, np.nan, np.nan))}
    for k in range(1, len(fits)):
        try:
            tests[names[k]] = _test(fits[k - 1], fits[k])
        except LexisError as error:
            raise LexisError(f"Comparing {names[k - 1]!r} with {names[k]!r}: {error}") from None
    frame = frame_of_named_tests(tests, "model")
    frame.insert(0, "llf", [fit.solution.loglik for fit in fits])
    frame.insert(1, "aic", [fit.parameters.aic for fit in fits])
    return frame


def _test(first: Comparable, second: Comparable) -> NamedTest:
    _require_same_data(first, second)
    _require_same_reading(first.reading, second.reading)
    if first.setting.cluster and not (second.setting.cluster or _random_terms(second)):
        raise LexisError(
            f"Only the first fit has sandwich standard errors, by {first.setting.cluster!r}. Give "
            "both the same cluster= and robust=."
        )
    if second.has_modifiers and not first.has_linear:
        raise LexisError(
            "Without a linear term its modifiers mean nothing, so this likelihood ratio has no "
            "known distribution. Test the linear term without modifiers, and then add those."
        )
    if _random_terms(first) or _random_terms(second):
        return _with_random_effects(first, second)
    nesting = Nesting(first, second)
    nesting.require_nested()
    if first.design.is_penalised or second.design.is_penalised:
        return _with_smooths(first, second)
    if (df := second.parameters.df - first.parameters.df) <= 0:
        raise LexisError(
            "The second fit must have more coefficients than the first, but has "
            f"{second.parameters.df} against {first.parameters.df}. Give the smaller first; "
            "compare others by .aic."
        )
    if second.setting.cluster:
        return WALD, _wald_beyond(nesting, second)
    statistic = 2 * (second.solution.loglik - first.solution.loglik)
    if statistic < -1e-6 - 1e-9 * abs(first.solution.loglik):
        raise LexisError(
            "The larger model fits worse than the smaller, so it does not contain it. Give "
            "splines the same knots and use the same split, or compare the fits by .aic."
        )
    return LIKELIHOOD_RATIO, chi_squared_test(max(statistic, 0.0), int(df))


def _require_same_reading(smaller: TimeReading | None, larger: TimeReading | None) -> None:
    """A step function lies within any reading, and a trend over the bands within the bands."""
    if smaller is None or (larger is None and smaller.at in ("start", "end")):
        return
    if larger is None:
        raise LexisError(
            "The first fit is smooth in time and the second is in steps, so the second does not "
            "contain it. Add the smooth terms to the second, or compare the fits by .aic."
        )
    if smaller.at != larger.at:
        raise LexisError(
            f"The fits read time differently, at={smaller.at!r} and at={larger.at!r}, so the "
            "second does not contain the first. Give both the same at=."
        )
    if not isclose(smaller.pieces, larger.pieces, abs_tol=1e-6):
        raise LexisError(
            "The fits read time on differently split records, so the second does "
            "not contain the first. Give both the same split, or do not split."
        )


def _require_same_data(smaller: Comparable, larger: Comparable) -> None:
    stacked = "transitions at risk (lex_state keeps only those seen)"
    own, others = ({**f.shared, stacked: f.setting.account.stacked} for f in (smaller, larger))
    for name, value in own.items():
        if others.get(name) != value:
            raise LexisError(
                f"The fits have different {name}, so their likelihoods do not compare."
            )
    a, b = smaller.setting, larger.setting
    if a.account.are_copies != b.account.are_copies:
        raise LexisError("Only one of the fits has sampling weights. Give both the same.")
    pairs = [set(s.transitions.pairs) if s.transitions else None for s in (a, b)]
    one, other = a.account.used, b.account.used
    if (
        pairs[0] != pairs[1]
        or (one.persons, one.signature) != (other.persons, other.signature)
        or not isclose(one.events, other.events)
        or not isclose(one.person_time, other.person_time)
    ):
        described = [
            f"{s.account.used.describe(s.account.unit)} ({s.transitions or 'a table'})"
            for s in (a, b)
        ]
        raise LexisError(
            f"The fits are to different follow-up: {described[0]}, against {described[1]}. Fit "
            "both to the same persons and transitions, leaving out missing covariates first."
        )


def _with_smooths(first: Comparable, second: Comparable) -> NamedTest:
    added, adapted = second.terms - first.terms, _adapted_apart(first, second)
    # For an added smooth the likelihood ratio rejects too often: it is chosen to fit the noise.
    adds_smooth = any(second.design.factors[name].smooth for term in added for name in term)
    if first.terms < second.terms and (adds_smooth or adapted or second.setting.cluster):
        return _wald_of_added(first, second)
    if adapted:
        raise LexisError(
            f"{adapted} has other knots in each fit, so the likelihoods differ by more than the "
            "terms do. Give it knots= in both, as from fit.knots."
        )
    if second.setting.cluster:
        return WALD, _wald_of_curvature(first, second)
    statistic = 2 * (second.solution.loglik - first.solution.loglik)
    if (df := second.parameters.df - first.parameters.df) < -1 and statistic < 0:
        raise LexisError("The second fit is the simpler, and fits worse. Give the smaller first.")
    # Smoothing may leave the added term next to no freedom, or take some from other terms.
    df += _df_for_bias(second) - _df_for_bias(first)
    return LIKELIHOOD_RATIO, approximate_test(max(statistic, 0.0), max(df, 1.0))


def _wald_of_curvature(first: Comparable, second: Comparable) -> TestResult:
    """That the second's own smooths are the straight lines that the first has in their place."""

    def shrunken(fit: Comparable, terms: set[frozenset[str]]) -> Ints:
        own = [j for term, at in fit.design.terms.items() if frozenset(term) in terms for j in at]
        return np.intersect1d(own, shrunken_columns(fit.design)).astype(np.intp)

    def n_free(fit: Comparable) -> int:
        return fit.parameters.baseline_size + fit.solution.rank - len(shrunken(fit, fit.terms))

    added = shrunken(second, second.terms - first.terms)
    lost = shrunken(first, first.terms - second.terms)
    if n_free(first) != n_free(second) or not len(added) or len(lost):
        raise LexisError(
            "With sandwich standard errors and smooths, the second fit must only add terms to the "
            "first, or only put smooths in place of its straight lines. Or use ns() for the curves."
        )
    assert isinstance(second.solution, PenalisedSolution)
    return require_clusters(second.solution.test(added))


def _wald_beyond(nesting: Nesting, larger: Comparable) -> TestResult:
    """That the larger fit's coefficients are among those that the smaller allows.

    These are a point plus any combination of some directions, so the hypothesis is that the
    coefficients, less the point, have no part orthogonal to the directions.
    """
    parameters = larger.parameters
    solution, start = larger.solution, parameters.baseline_size
    estimated = solution.estimated[: len(larger.design.coefficient_names)]
    point, directions, is_shared = nesting.place(estimated, parameters.cells)
    chosen = [*range(0 if is_shared else start), *(start + np.flatnonzero(estimated)).tolist()]
    unit = np.append(np.ones(start), solution.scale)[chosen]
    directions = directions * unit[:, None]
    directions /= np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    axes, sizes, _ = np.linalg.svd(directions)
    hypothesis = axes.T[(sizes > _NEGLIGIBLE).sum() :]
    hypothesis = np.where(np.abs(hypothesis) > _NEGLIGIBLE, hypothesis, 0.0) * unit
    estimate = parameters.working_estimates()[chosen]
    if not len(hypothesis) or not np.isfinite(estimate[hypothesis.any(axis=0)]).all():
        raise LexisError(
            "With sandwich standard errors the test is Wald's, which needs finite estimates of "
            "what the second fit adds. Merge the levels or bands that have no events."
        )
    estimate = np.where(np.isfinite(estimate), estimate - point, 0.0)
    return require_clusters(wald_test_of(parameters, chosen, estimate, hypothesis))


def _df_for_bias(fit: Comparable) -> float:
    """What a test counts beyond the effective degrees of freedom, for the bias of smoothing."""
    solution = fit.solution
    if not isinstance(solution, PenalisedSolution):
        return 0.0
    return float((solution.for_tests - solution.effective).sum())


def _random_terms(fit: Comparable) -> set[frozenset[str]]:
    factors = fit.design.factors
    return {term for term in fit.terms if any(factors[name].random for name in term)}


def _adapted_apart(first: Comparable, second: Comparable) -> str | None:
    """A smooth of both fits that has adapted differently, and so has gained likelihood in one."""
    others = second.design.factors
    for name, factor in first.design.factors.items():
        own, other = factor.smooth, others.get(name, factor)
        if own and other.smooth and (own.shift, factor.width) != (other.smooth.shift, other.width):
            return name
    return None


def _wald_of_added(first: Comparable, second: Comparable) -> NamedTest:
    added = [":".join(term) for term in second.terms - first.terms]
    test = wald_test_of_named(second.design, second.parameters, added)
    return WALD, ApproximateTest(**vars(test))


def _with_random_effects(first: Comparable, second: Comparable) -> NamedTest:
    added, random = second.terms - first.terms, _random_terms(second) - _random_terms(first)
    if first.terms < second.terms:
        if not random:
            return _wald_of_added(first, second)
        if len(added) == 1:
            if second.setting.cluster:
                raise LexisError(
                    f"The test of a variance takes the clusters of {second.setting.cluster!r} as "
                    "alike, and the fit's sandwich standard errors do not. Leave out cluster=; "
                    "with recurrent events, put re(lex_id) in both fits."
                )
            assert isinstance(second.solution, PenalisedSolution)
            return variance_test(second.solution.table(), added.pop())
    raise LexisError(
        "With random effects, the second fit must have all the terms of the first, and either one "
        "more random effect or only other terms. Use fit.smooths() and fit.wald(term)."
    )
