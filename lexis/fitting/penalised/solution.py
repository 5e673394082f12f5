"""A penalised maximum, and what it says of each penalised term."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import warn
from lexis.core.estimates import ApproximateTest, chi_squared_test, upper_tail
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.frailty import NO_FRAILTY, Frailty, NoFrailty
from lexis.fitting.small_sample import Clusters
from lexis.formula.smooths import Penalty

_AS_NORMAL = 1e4  # degrees of freedom
COLUMNS = ["edf", "smoothing", "variance", "statistic", "df", "pvalue"]


@dataclass(frozen=True)
class PenalisedTerm:
    """A term's smoothing; and, for a random effect, the criterion's gain over a variance of 0.

    A term `is_absorbed` if the baseline or the strata take up all that it could say.
    """

    term: Penalty
    smoothing: tuple[float, ...]
    gain: float
    is_absorbed: bool


@dataclass(frozen=True, eq=False)
class BetweenGroups:
    """Satterthwaite's degrees of freedom beside a random effect with few groups.

    A variance V = x' C x has the part B = x' C P C x from the effect, whose penalty is P. B is also
    the derivative of V by the log of the effect's variance, which has the information tr(F F) / 2
    with F = I - C P over its groups. So V has V^2 tr(F F) / B^2 degrees of freedom: G - 2 for an
    exposure that is shared within G like groups, and very many for one that varies within them.

    `covariance` is the (p, p) C P C, and `squares` is tr(F F).
    """

    covariance: Floats
    squares: float

    @classmethod
    def of(cls, among: Floats, cross: Floats, penalty: Floats) -> "BetweenGroups":
        """From the (G, G) covariance of the effects, and their (p, G) with the coefficients."""
        kept = np.eye(len(penalty)) - among * penalty
        return cls((cross * penalty) @ cross.T, max(float((kept * kept.T).sum()), 1e-12))

    def inverse_degrees(self, x: Floats, variance: Floats) -> Floats:
        """For m quantities with these variances, whose gradients begin with the (p, m) in beta."""
        x = x[: len(self.covariance)]
        with np.errstate(all="ignore"):
            share = np.einsum("jm,jm->m", self.covariance @ x, x) / variance
        return np.asarray(np.nan_to_num(share).clip(0, 1) ** 2 / self.squares)


@dataclass(frozen=True)
class PenalisedSolution(Solution):
    """Its `covariance` is the Bayesian one, the inverse of H + P. Its `loglik` has no penalty.

    Attributes
    ----------
    penalty, information
        The diagonal of P, and H.
    prior
        (p, p) What the penalty adds to the scores' outer products, in a sandwich.
    effective, for_tests
        (p,) Each column's degrees of freedom: the diagonals of F = inverse(H + P) H, and 2F - FF.
    criterion
        The restricted log-likelihood, but for a constant.
    between
        For each random effect whose few groups leave its variance uncertain.
    log_smoothing
        Where the search for the smoothness ended.
    """

    penalty: Floats = field(kw_only=True)
    prior: Floats = field(kw_only=True)
    information: Floats = field(kw_only=True)
    effective: Floats = field(kw_only=True)
    for_tests: Floats = field(kw_only=True)
    criterion: float = field(kw_only=True)
    terms: tuple[PenalisedTerm, ...] = field(kw_only=True)
    frailty: Frailty | None = None
    between: tuple[BetweenGroups, ...] = ()
    log_smoothing: Floats | None = None

    @property
    def has_normal_limits(self) -> bool:
        """Not beside few groups."""
        return super().has_normal_limits and not self.between

    def degrees_of_groups(self, x: Floats, variance: Floats | None) -> Floats:
        """Satterthwaite's."""
        if not self.between:
            return super().degrees_of_groups(x, variance)
        inverse = self._inverse_degrees(x, self.variance(x) if variance is None else variance)
        return _reciprocal(inverse)

    def joint_degrees(self, x: Floats, levels: Any = None) -> float:
        """For the groups, the harmonic mean over m uncorrelated combinations, plus m - 1.

        Hotelling's test takes these off again, but all directions share one estimated variance.
        """
        df = super().joint_degrees(x, levels)
        if not self.between or any(x[t.columns].any() for t, _, _ in self.variances()):
            return df
        x = x / np.sqrt(np.maximum(self.variance(x), 1e-300))
        sizes, axes = np.linalg.eigh(x.T @ self.covariance @ x)
        if not (kept := sizes > 1e-10).any():
            return df
        inverse = self._inverse_degrees(x @ axes[:, kept], sizes[kept])
        return float(np.minimum(df, _reciprocal(inverse.mean()) + x.shape[1] - 1))

    def _inverse_degrees(self, x: Floats, variance: Floats) -> Floats:
        return np.asarray(np.sum([own.inverse_degrees(x, variance) for own in self.between], 0))

    @property
    def df(self) -> float:
        """The effective degrees of freedom."""
        return float(self.effective.sum()) + (self.frailty.df if self.frailty else 0.0)

    @property
    def _wrongly_aliased(self) -> Bools:
        """Smooths that overlap, as s(age) and te(age, t) do, rightly share a straight line."""
        aliased = self.missing
        for own in self.terms:
            aliased[own.term.columns] = False
        return aliased

    def with_sandwich(self, products: Floats, clusters: Clusters | None = None) -> "Solution":
        """The sandwich, which allows for the bias of smoothing as the Bayesian covariance does."""
        return super().with_sandwich(products + self.prior, clusters)

    def test(self, columns: Any) -> ApproximateTest:
        """That some columns have no effect, on the directions that smoothing has left them.

        These are the leading eigenvectors of the covariance of the fitted values (Wood 2013). A
        fraction of a degree of freedom counts the next one in proportion.
        """
        block = np.ix_(columns, columns)
        size = np.sqrt(np.maximum(np.diag(self.information)[columns], 1e-300))
        spread, axes = np.linalg.eigh(self.information[block] / np.outer(size, size))
        root = (axes * np.sqrt(np.maximum(spread, 0.0))).T * size
        variances, directions = np.linalg.eigh(root @ self.covariance[block] @ root.T)
        known = variances[::-1] > 1e-13 * variances.max()
        df = float(np.clip(self.for_tests[columns].sum(), 1, max(known.sum(), 1)))
        along = (directions.T @ root @ self.beta[columns])[::-1][known]
        counted = np.clip(df - np.arange(len(along)), 0, 1)
        tested = np.zeros((len(self.beta), int(np.ceil(df))))
        tested[columns] = (root.T @ directions)[:, ::-1][:, : tested.shape[1]]
        statistic = float(counted @ (along**2 / variances[::-1][known]))
        return approximate_test(statistic, df, self.joint_degrees(tested))

    def table(self) -> pd.DataFrame:
        """A row for each penalised term."""
        rows: dict[str, list[Any]] = {}
        for own in self.terms:
            columns = own.term.columns[~self.aliased[own.term.columns]]
            edf, smoothing = max(0.0, float(self.effective[columns].sum())), own.smoothing
            if own.is_absorbed:
                rows[own.term.name] = [0.0, *[np.nan] * 5]
            elif own.term.is_random:
                rows[own.term.name] = _random_row(edf, 1 / smoothing[0], own.gain)
            else:
                is_known = len(columns) and np.isfinite(self.estimates()[0][columns]).all()
                test = vars(self.test(columns)).values() if is_known else [np.nan] * 3
                rows[own.term.name] = [edf, smoothing[0], np.nan, *test]
        if frailty := self.frailty:
            rows[frailty.name] = _random_row(frailty.df, frailty.variance, frailty.gain)
        table = pd.DataFrame(rows.values(), index=pd.Index(rows, name="term"), columns=COLUMNS)
        for own in (own for own in self.terms if not own.is_absorbed):
            for k, value in enumerate(own.smoothing[1:], start=2):
                table.loc[own.term.name, f"smoothing_{k}"] = value
        if self.clusters is not None:  # the test of a variance rests on the likelihood
            table.loc[table["variance"].notna(), ["statistic", "df", "pvalue"]] = np.nan
        return table

    def variances(self) -> list[tuple[Penalty, float, float]]:
        """Each random effect with columns: its variance, and the standard error of that.

        The information for its log is trace(F F) / 2, over its columns.
        """
        found = []
        for own in (own for own in self.terms if own.term.is_random and not own.is_absorbed):
            squares = (2 * self.effective - self.for_tests)[own.term.columns].sum()
            variance = 1 / own.smoothing[0]
            found.append((own.term, variance, variance * np.sqrt(2 / max(squares, 1e-300))))
        return found

    def warn_of_faults(self, names: Any, too_few: str = "no event") -> None:
        """Also of a term that the baseline absorbs."""
        super().warn_of_faults(names, too_few)
        for own in self.terms:
            if own.is_absorbed:
                warn_of_absorbed(own.term.name)


def _reciprocal(inverse: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(inverse > 1 / _AS_NORMAL, np.maximum(1 / inverse, 1.0), np.inf)


def warn_of_absorbed(term: str) -> None:
    """Warn of a penalised term on which the likelihood does not depend."""
    warn(
        f"{term} is aliased: the baseline or the strata already hold any such effect. It has no "
        "estimate, and the others are those of the model without it. Leave it out; or, to "
        "estimate it, use lexis.poisson with the term in their place."
    )


def frailty_of(solution: Solution) -> Frailty | NoFrailty:
    """The random effect that is no part of the coefficients, or one that changes nothing."""
    return getattr(solution, "frailty", None) or NO_FRAILTY


def approximate_test(statistic: float, df: float, of_variance: float = np.inf) -> ApproximateTest:
    """Refer `statistic` to the chi-squared distribution on effective degrees of freedom."""
    return ApproximateTest(statistic, df, upper_tail(statistic, df, of_variance))


def _random_row(edf: float, variance: float, gain: float) -> list[float]:
    """A variance of 0 is on the boundary, so half of all statistics are 0."""
    pvalue = chi_squared_test(2 * gain, 1).pvalue / 2 if variance else 1.0
    return [max(edf, 0.0), 1 / variance if variance else np.inf, variance, 2 * gain, 1.0, pvalue]
