"""Likelihood-ratio tests between fits."""

from typing import Any, overload

import numpy as np
import pandas as pd

from lexis.core.arrays import Ints
from lexis.core.errors import LexisError
from lexis.core.estimates import ApproximateTest, TestResult, chi_squared_test
from lexis.fitting.penalised.solution import PenalisedSolution, approximate_test
from lexis.models.fit import Fit
from lexis.models.nesting import Comparable, Nesting, check_same_data, check_same_reading
from lexis.models.parameters import Parameters, require_clusters, wald_test_of
from lexis.models.terms import (
    LIKELIHOOD_RATIO,
    WALD,
    NamedTest,
    frame_of_named_tests,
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
    nested only if they share knots. If the larger fit has sandwich errors, as with clusters,
    recurrent events or sampling weights, the test is Wald's, with those errors.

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
    if isinstance(fit, Fit) and (found := fit._comparable()):  # noqa: SLF001
        return found
    raise LexisError(f"compare needs fits with a likelihood, not {type(fit).__name__}.")


def _sequence(fits: list[Comparable]) -> pd.DataFrame:
    names = [fit.setting.design.formula for fit in fits]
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
    check_same_data(first, second)
    check_same_reading(first.reading, second.reading)
    _check_same_errors(first, second)
    if _random_terms(first) or _random_terms(second):
        return _with_random_effects(first, second)
    statistic, df = 2 * (second.solution.loglik - first.solution.loglik), second.df - first.df
    nesting = Nesting.of(first, second)
    nesting.require_nested()
    if _adds_a_smooth(first, second):
        return _wald_of_added(first, second)
    if adapted := _adapted_apart(first, second):
        if _terms(first) < _terms(second):
            return _wald_of_added(first, second)
        raise LexisError(
            f"{adapted} has other knots in each fit, so the likelihoods differ by more than the "
            "terms do. Give it knots= in both, as from fit.knots."
        )
    is_penalised = first.setting.design.is_penalised or second.setting.design.is_penalised
    if df <= 0 and not is_penalised:
        raise LexisError(
            f"The second fit must have more coefficients than the first, but has {second.df} "
            f"against {first.df}. Give the smaller first; compare others by .aic."
        )
    if second.setting.cluster:
        if is_penalised and _terms(first) < _terms(second):
            return _wald_of_added(first, second)
        if is_penalised:
            return WALD, _wald_of_curvature(first, second)
        return WALD, _wald_beyond(nesting, second.parameters, second)
    if is_penalised:
        if df < -1 and statistic < 0:
            raise LexisError(
                "The second fit is the simpler, and fits worse. Give the smaller first."
            )
        # Smoothing may leave the added term next to no freedom, or take some from other terms.
        df += _df_for_bias(second) - _df_for_bias(first)
        return LIKELIHOOD_RATIO, approximate_test(max(statistic, 0.0), max(df, 1.0))
    if statistic < -1e-6 - 1e-9 * abs(first.solution.loglik):
        raise LexisError(
            "The larger model fits worse than the smaller, so it does not contain it. Give "
            "splines the same knots and use the same split, or compare the fits by .aic."
        )
    return LIKELIHOOD_RATIO, chi_squared_test(max(statistic, 0.0), int(df))


def _check_same_errors(first: Comparable, second: Comparable) -> None:
    if first.setting.cluster and not (second.setting.cluster or _random_terms(second)):
        raise LexisError(
            f"Only the first fit has sandwich errors, by {first.setting.cluster!r}. Give both the "
            "same cluster= and robust=."
        )


def _wald_of_curvature(first: Comparable, second: Comparable) -> TestResult:
    """That the second's own smooths are the straight lines that the first has in their place."""

    def rough(fit: Comparable, terms: set[frozenset[str]]) -> Ints:
        design = fit.setting.design
        own = [j for term, at in design.terms.items() if frozenset(term) in terms for j in at]
        bent = [j for p in design.penalties for j in p.columns[p.roughness.any(axis=0)]]
        return np.intersect1d(own, bent).astype(np.intp)

    def size(fit: Comparable) -> int:
        return round(fit.df - fit.solution.df) + fit.solution.rank - len(rough(fit, _terms(fit)))

    added, solution = rough(second, _terms(second) - _terms(first)), second.solution
    if (
        size(first) != size(second)
        or not len(added)
        or len(rough(first, _terms(first) - _terms(second)))
    ):
        raise LexisError(
            "With sandwich errors and smooths, the second fit must only add terms to the first, or "
            "only put smooths in place of its straight lines. Or use ns() for the curves."
        )
    assert isinstance(solution, PenalisedSolution)
    return require_clusters(solution.test(added))


def _wald_beyond(nesting: Nesting, parameters: Parameters, larger: Comparable) -> TestResult:
    """That the larger fit's coefficients are among those that the smaller allows."""
    solution, start = larger.solution, parameters.baseline_size
    estimated = solution.estimated[: len(larger.setting.design.coefficient_names)]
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
            "With sandwich errors the test is Wald's, which needs finite estimates of what the "
            "second fit adds. Merge the levels or bands that have no events."
        )
    estimate = np.where(np.isfinite(estimate), estimate - point, 0.0)
    return require_clusters(wald_test_of(parameters, chosen, estimate, hypothesis))


def _df_for_bias(fit: Comparable) -> float:
    """What a test counts beyond the effective degrees of freedom, for the bias of smoothing."""
    solution = fit.solution
    if not isinstance(solution, PenalisedSolution):
        return 0.0
    return float((solution.for_tests - solution.effective).sum())


def _terms(fit: Comparable) -> set[frozenset[str]]:
    design = fit.setting.design
    frailty = [(design.frailty.name,)] if design.frailty else []
    return {frozenset(term) for term in [*design.terms, *frailty] if term}


def _random_terms(fit: Comparable) -> set[frozenset[str]]:
    factors = fit.setting.design.factors
    return {term for term in _terms(fit) if any(factors[name].random for name in term)}


def _adds_a_smooth(first: Comparable, second: Comparable) -> bool:
    """The likelihood ratio rejects too often then: a smooth is chosen to fit the noise."""
    factors, added = second.setting.design.factors, _terms(second) - _terms(first)
    has_smooth = any(factors[name].smooth for term in added for name in term)
    return has_smooth and _terms(first) <= _terms(second)


def _adapted_apart(first: Comparable, second: Comparable) -> str | None:
    """A smooth of both fits that has adapted differently, and so has gained likelihood in one."""
    others = second.setting.design.factors
    for name, factor in first.setting.design.factors.items():
        own, other = factor.smooth, others.get(name, factor)
        if own and other.smooth and (own.shift, factor.width) != (other.smooth.shift, other.width):
            return name
    return None


def _wald_of_added(first: Comparable, second: Comparable) -> NamedTest:
    added = [":".join(term) for term in _terms(second) - _terms(first)]
    test = wald_test_of_named(second.setting.design, second.parameters, added)
    return WALD, ApproximateTest(**vars(test))


def _with_random_effects(first: Comparable, second: Comparable) -> NamedTest:
    added, random = _terms(second) - _terms(first), _random_terms(second) - _random_terms(first)
    if added and _terms(first) <= _terms(second):
        if not random:
            return _wald_of_added(first, second)
        if len(added) == 1:
            if second.setting.cluster:
                raise LexisError(
                    f"The test of a variance takes the clusters of {second.setting.cluster!r} as "
                    "alike, and the fit's sandwich errors do not. Leave out cluster=; with "
                    "recurrent events, put re(lex_id) in both fits."
                )
            assert isinstance(second.solution, PenalisedSolution)
            return variance_test(second.solution.table(), added.pop())
    raise LexisError(
        "With random effects, the second fit must have all the terms of the first, and either one "
        "more random effect or only other terms. Use fit.smooths() and fit.wald(term)."
    )
