"""Which of a fit's confidence limits come from the profile likelihood, and finding them."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar, report_progress, single_threaded_blas
from lexis.core.errors import LexisError
from lexis.core.estimates import Estimate
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.profile import LesserMaximum, Profile, not_found

# The likelihood in the columns' coefficients, and then the log rates of some baseline cells.
ProfileOf = Callable[[tuple[int, ...]], Profile]
Profiles = AbstractContextManager[ProfileOf]
Limits = tuple[float, float]

MOST_INFINITE = 40  # each takes a few passes over the records, which nobody has asked for


@dataclass(frozen=True)
class Combination:
    """A sum of coefficients, as (column, weight) and (baseline cell, weight) pairs."""

    columns: tuple[tuple[int, float], ...] = ()
    cells: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of_difference(cls, columns: Floats, cell: int, reference: int) -> "Combination":
        """The difference between two linear predictors."""
        weights = tuple((int(j), float(columns[j])) for j in np.flatnonzero(columns))
        return cls(weights, () if cell == reference else ((int(cell), 1.0), (int(reference), -1.0)))

    def has_any(self, columns: Collection[int]) -> bool:
        """Whether it uses one of these columns."""
        return any(j in columns for j, _ in self.columns)


def why_no_profile(setting: ModelInfo) -> str | None:
    """Why a fit's likelihood says nothing of its precision, with any remedy."""
    if not setting.account.are_copies:
        return "With sampling_weights= there is no likelihood to profile."
    if setting.cluster:
        return (
            "The standard errors are sandwich ones, for clusters or for recurrent events, which "
            "the likelihood takes as independent. If they are, fit with robust=False and without "
            "cluster=."
        )
    if setting.design.is_penalised:
        return (
            "Penalised terms and random effects have no plain likelihood to profile. Write ns() "
            "for a curve, and C() or strata= for groups."
        )
    return None


def with_limits(wald: Estimate, profiled: Mapping[int, Limits], is_ratio: bool) -> Estimate:
    """The estimates, with other limits at some positions; a ratio's are given as logarithms."""
    if not profiled:
        return wald
    limits, others = np.array([wald["lower"], wald["upper"]]), np.array([*profiled.values()]).T
    with np.errstate(over="ignore"):
        limits[:, list(profiled)] = np.exp(others) if is_ratio else others
    return wald | {"lower": limits[0], "upper": limits[1]}


def find_limits(
    profiles: Profiles,
    estimates: Mapping[Combination, float],
    level: float,
    has_boundary: bool,
    needed: Collection[Combination],
) -> dict[Combination, Limits]:
    """The limits of each combination. Any that cannot be found and is not `needed` is missing."""
    found = dict.fromkeys(estimates, (np.nan, np.nan))
    with progress_bar("Profile likelihood"), single_threaded_blas, profiles as profile_of:
        profile_of = lru_cache(maxsize=1)(profile_of)
        for done, (combination, estimate) in enumerate(estimates.items(), 1):
            try:
                with progress_bar("", wanted=False):
                    own = _limits(profile_of, combination, estimate, level, has_boundary)
                found[combination] = own
            except LexisError as error:
                if combination in needed or isinstance(error, LesserMaximum):
                    raise
            report_progress(done, len(estimates))
    return found


def _limits(
    profile_of: ProfileOf, wanted: Combination, estimate: float, level: float, has_boundary: bool
) -> Limits:
    profile = profile_of(tuple(cell for cell, _ in wanted.cells))
    x = np.zeros(len(profile.beta))
    x[len(x) - len(wanted.cells) :] = [weight for _, weight in wanted.cells]
    for j, weight in wanted.columns:
        x[j] = weight
    if not x[profile.free].any():
        return estimate, estimate
    lower, upper = profile.limits(x, level, estimate if np.isinf(estimate) else 0.0)
    if (lower.at_edge or upper.at_edge) and not has_boundary:
        raise not_found()
    return lower.value, upper.value
