"""The likelihood-ratio test between two fits."""

from math import isclose
from typing import Any

from lexis.core.errors import LexisError, warn
from lexis.core.limits import ApproximateTest, TestResult, chi_squared_test
from lexis.formula.parse import term_factors
from lexis.models.fit import Comparable, LikelihoodFit, TimeReading
from lexis.models.penalised.solution import PenalisedSolution, approximate_test


def compare(smaller: Any, larger: Any) -> TestResult:
    """The likelihood-ratio test of a model against a larger one that contains it.

    Both must be Poisson fits, or both Cox fits, to the same follow-up and transitions, and read
    time alike. That the larger contains the smaller is for you to see to; splines do so only if
    they share knots. With smooths the test is approximate, on the difference in effective degrees
    of freedom, or on 1 if that is less. A likelihood given random effects has no such test: an
    added random effect gets the test of its variance, and terms added beside one the Wald test.

    Examples
    --------
    >>> test = lexis.compare(lexis.poisson(lx, "age"), lexis.poisson(lx, "age + C(sex)"))
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 4)
    (8.7, 1, 0.0032)
    """
    for fit in (smaller, larger):
        if not isinstance(fit, LikelihoodFit):
            raise LexisError(f"compare needs fits with a likelihood, not {type(fit).__name__}.")
    first, second = (fit._comparable() for fit in (smaller, larger))  # noqa: SLF001
    _check_same_data(first, second)
    _check_same_reading(first.reading, second.reading)
    if _random_terms(first) or _random_terms(second):
        return _with_random_effects(first, second, larger)
    statistic, df = 2 * (larger.llf - smaller.llf), second.df - first.df
    if first.setting.design.is_penalised or second.setting.design.is_penalised:
        _warn_of_clusters(first, second)
        if df < -1 and statistic < 0:
            raise LexisError(
                "The second fit is the simpler, and fits worse. Give the smaller first."
            )
        # Smoothing may leave the added term next to no freedom, or take some from other terms.
        df += _df_for_bias(second) - _df_for_bias(first)
        return approximate_test(max(statistic, 0.0), max(df, 1.0))
    if df <= 0:
        raise LexisError(
            f"The second fit must have more coefficients than the first, but has {second.df} "
            f"against {first.df}. Give the smaller first; compare others by .aic."
        )
    if statistic < -1e-6 - 1e-9 * abs(smaller.llf):
        raise LexisError(
            "The larger model fits worse than the smaller, so it does not contain it. Give "
            "splines the same knots and use the same split, or compare the fits by .aic."
        )
    _warn_of_clusters(first, second)
    return chi_squared_test(max(statistic, 0.0), int(df))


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


def _with_random_effects(first: Comparable, second: Comparable, larger: Any) -> TestResult:
    added, random = _terms(second) - _terms(first), _random_terms(second) - _random_terms(first)
    if added and _terms(first) <= _terms(second):
        if not random:
            test: TestResult = larger.wald([":".join(term) for term in added])
            return ApproximateTest(**vars(test))
        if len(added) == 1:
            _warn_of_clusters(first, second)
            (term,) = added
            rows = larger.smooths()
            (name,) = (name for name in rows.index if term_factors(name) == term)
            return ApproximateTest(*map(float, rows.loc[name, ["statistic", "df", "pvalue"]]))
    raise LexisError(
        "With random effects, the second fit must have all the terms of the first, and either one "
        "more random effect or only other terms. Use fit.smooths() and fit.wald(term)."
    )


def _warn_of_clusters(*fits: Comparable) -> None:
    if any(fit.setting.cluster for fit in fits):
        warn("The likelihood-ratio test ignores the clusters. fit.wald(term) allows for them.")


def _check_same_reading(smaller: TimeReading | None, larger: TimeReading | None) -> None:
    """A step function lies within any reading, and a trend over the bands within the bands."""
    if smaller is None or (larger is None and smaller.at == "start"):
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
            "The fits read time at the starts of differently split records, so the second does "
            "not contain the first. Give both the same split, or do not split."
        )


def _check_same_data(smaller: Comparable, larger: Comparable) -> None:
    for name, value in smaller.terms.items():
        if larger.terms.get(name) != value:
            raise LexisError(
                f"The fits have different {name}, so their likelihoods do not compare."
            )
    a, b = smaller.setting, larger.setting
    if not a.account.whole_weights or not b.account.whole_weights:
        raise LexisError(
            "With sampling weights, or weights that are not whole numbers, there is no "
            "likelihood-ratio test. Use fit.wald(term)."
        )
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
