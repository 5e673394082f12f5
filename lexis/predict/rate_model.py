"""The contract between a fit and its predictions.

A `RateModel` gives a `Rate` for some profiles, and the variance of anything whose gradient is
known. Curves, multi-state models, residuals and plots use nothing else of a fit.

A `Rate` gives the cumulative rate over `Sojourns`, as a sum of `Increments` dA: the rate times the
weight at a quadrature node, or a jump of a Cox baseline. Each increment belongs to one *slot* of
the baseline, which is a cell of a Poisson model's bands or an event time of a Cox model, and

    d log dA = d (log level of its slot) + x' d beta.

So the parameters of a gradient are the log *levels* of the baseline, and then the coefficients.
Where slots are very many, neighbours may share a level.

For averages over many persons, a `Summation` gives `Sums`, which keep the increments in
a form in which any weighted sum of them has a cheap gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Bools, Floats, Ints, sum_by, take_fields
from lexis.core.errors import LexisError, count, name_ids
from lexis.core.estimates import Degrees, Estimate, log_limits
from lexis.core.pickling import Holder
from lexis.core.times import time_tolerance
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.penalised.solution import frailty_of
from lexis.fitting.small_sample import Clusters
from lexis.formula.columns import Rows, take_rows
from lexis.formula.kinks import Kink
from lexis.predict.paths import ELAPSED, Paths, invert

_NODES = {"short": (2, 5), "long": (20, 64)}  # for a smooth rate, and for one with a pole
_EARLY_CUTS = 5
LARGEST_RATE = 1e100  # ends any stay at once, and can still be squared

Length = Literal["short", "long"]


@dataclass(frozen=True)
class Sojourns:
    """Stays in one state, or parts of them. `starts` is NaN for a clock that has not begun.

    `spent` is the time in the state before each, where they are parts of longer stays.
    """

    profile: Ints
    starts: Mapping[str, Floats]
    duration: Floats
    spent: Floats | None = None

    def __len__(self) -> int:
        return len(self.profile)

    def select(self, which: Any) -> "Sojourns":
        """The stays that an index, a mask or a slice picks."""
        return take_fields(self, which)


@dataclass(frozen=True)
class Slopes:
    """The gradient of m log rates: 1 in the log level `slot`, and (p, m) in the coefficients."""

    slot: Ints
    columns: Floats


@dataclass(frozen=True)
class Increments:
    """The parts that add up to each stay's cumulative rate, with the gradients of their logs."""

    stay: Ints
    size: Floats
    slopes: Slopes | None = None


@dataclass(frozen=True)
class Running:
    """The cumulative rate along some paths. Every array ends in the axes (paths, steps).

    Attributes
    ----------
    by_shift, gradient
        Its slope in a constant added to the log rate, and (p, ...) in the coefficients.
    variance, cross
        Its variance were the coefficients known, and (p, ...) its covariance then with them.
    by_pool
        (pools, ...) Its gradient in the pools of levels, if degrees of freedom need that.
    """

    value: Floats
    by_shift: Floats
    gradient: Floats
    variance: Floats
    cross: Floats
    by_pool: Floats

    def shifted(self, path: Ints, steps: Ints, shift: Floats, differences: Floats) -> "Running":
        """At some steps, for rows with these log rate ratios and (p, rows) columns to a `path`."""
        value, by_shift, gradient, variance, cross, by_pool = (
            own.take(steps, axis=-1).take(path, axis=-2) for own in vars(self).values()
        )
        gradient[: len(differences)] += differences[..., None] * by_shift
        ratio = np.exp(shift)[:, None]
        for own in (value, by_shift, gradient, cross, by_pool):
            own *= ratio
        return Running(value, by_shift, gradient, variance * ratio**2, cross, by_pool)


# Each stay's first jump, the one after its last, and 1 if it goes past the follow-up.
RangesOfStays = Callable[[Sojourns], tuple[Ints, Ints, Ints]]


@dataclass(frozen=True)
class Multiples:
    """A cumulative rate whose jumps are, for each profile, a fixed multiple of a baseline's.

    Attributes
    ----------
    times, tolerance, hazard, slopes
        The baseline's jumps, by stratum and time, and its (p, times) part of their logs' gradients.
    stratum, relative, columns
        Each profile's stratum and multiple, and its (p, profiles) part of those gradients.
    """

    times: Floats
    tolerance: float
    hazard: Floats
    slopes: Floats
    stratum: Ints
    relative: Floats
    columns: Floats
    ranges: RangesOfStays


class Gap(NamedTuple):
    """A `place` where a fit has no rate, on some `scale` or for some number of `values`.

    It is in an "unseen" band, "past" the follow-up, on a scale that has "not begun", left "open" by
    an aliased coefficient, or "infinite". Curves warn and give NaN; multi-state models refuse.
    They also refuse a "negative" excess rate, which curves take as it is.
    """

    kind: str
    place: str
    scale: str = ""
    values: int = 0


OnGap = Callable[[Gap], None]


@dataclass(frozen=True)
class Sums:
    """The cumulative rate over m stays.

    Attributes
    ----------
    total
        (m,) Its value. The gradients leave out whatever makes it infinite or NaN.
    of_parts
        Sparse (parts, m): its gradient in the parts that its `Summation` makes of the baseline.
    of_coefficients
        (p, m) Its gradient in the coefficients, with those parts held.
    """

    total: Floats
    of_parts: Any
    of_coefficients: Floats

    @classmethod
    def of(
        cls, stay: Ints, part: Ints, size: Floats, columns: Floats, shape: tuple[int, int]
    ) -> "Sums":
        """From increments and the gradients of their logs. `shape` is (parts, stays)."""
        total = sum_by(stay, size, shape[1])
        if not np.isfinite(total).all():
            total[stay[size == np.inf]] = np.inf  # whatever is unknown after a certain event
            size = np.where(np.isfinite(size), size, 0.0)
        of_parts = scipy.sparse.coo_array((size, (part, stay)), shape=shape)
        return cls(total, of_parts, sum_by(stay, columns * size, shape[1]))

    def gradient(self, weights: Floats) -> Floats:
        """(k, parts + p) That of k sums of the totals, with these (k, m) weights."""
        return np.hstack([(self.of_parts @ weights.T).T, weights @ self.of_coefficients.T])


class Summation(ABC):
    """A way to sum a fitted rate over many stays, with its baseline in so many `parts`."""

    parts: int

    @abstractmethod
    def sums(self, stays: Sojourns) -> Sums:
        """The cumulative rate over each stay."""

    def by_slot(self, gradient: Floats) -> Floats:
        """(k, parts + p) gradients, as (k, slots + p) ones."""
        return gradient


class OneByOne(Summation):
    """Takes every increment by itself. Its parts are the slots."""

    def __init__(self, slots: int, increments: Callable[[Sojourns], Increments]) -> None:
        self.parts, self._increments = slots, increments

    def sums(self, stays: Sojourns) -> Sums:
        """The cumulative rate over each stay."""
        each, shape = self._increments(stays), (self.parts, len(stays))
        assert each.slopes is not None
        return Sums.of(each.stay, each.slopes.slot, each.size, each.slopes.columns, shape)


class Rate(ABC):
    """A rate for some profiles.

    Attributes
    ----------
    scales
        The clocks that it depends on.
    levels, coefficients
        The numbers of its parameters of each kind.
    is_stepwise
        Whether its increments are exact, however long the stays.
    has_bands
        Whether it leaps from one band of time to the next.
    """

    scales: tuple[str, ...] = ()
    levels = coefficients = 0
    is_stepwise, has_bands = True, False

    @abstractmethod
    def increments(self, stays: Sojourns, length: Length = "short") -> Increments:
        """The cumulative rate over stays: "short" ones, on which it changes little, or "long"."""

    @abstractmethod
    def waits(self, stays: Sojourns, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """When the cumulative rate along `stay[i]` reaches `target[i]`; infinite if it does not.

        Also how far into a jump of the cumulative rate that is, from 0 to 1, which settles ties.
        """

    def totals(self, stays: Sojourns) -> Floats:
        """The cumulative rate over each stay."""
        parts = self.increments(stays, "long")
        return sum_by(parts.stay, parts.size, len(stays))

    def summation(self, nodes: int | None) -> Summation:
        """A fit's sums: in full, or by a cheaper rule with so many nodes on a smooth piece."""
        return OneByOne(self.levels, lambda stays: self.increments(stays, "long"))

    def multiples(self) -> Multiples | None:
        """The rate in that form, if it has it."""
        return None

    def smooth_pieces(self, stays: Sojourns) -> tuple[Ints, Floats, Floats]:
        """The stay, offset and length of each stretch on which the cumulative rate is smooth."""
        return np.arange(len(stays)), np.zeros(len(stays)), stays.duration

    def summed_gradient(self, stays: Sojourns, weights: Floats) -> Floats:
        """(m, parameters) The gradient of m sums of short stays' totals, by (m, stays) weights."""
        parts = self.increments(stays)
        assert parts.slopes is not None
        sizes = weights[:, parts.stay] * np.minimum(parts.size, LARGEST_RATE)
        of_levels = sum_by(self.level_of(parts.slopes.slot), sizes, self.levels)
        return np.hstack([of_levels, sizes @ parts.slopes.columns.T])

    def increments_on(self, steps: int) -> int:
        """About how many increments there are on one path of so many long stays."""
        return steps

    def terms_on(self, steps: int) -> int:
        """How many of these `RateModel.running` has to add up."""
        return self.increments_on(steps)

    def slopes_at_ends(self, stays: Sojourns) -> Slopes:
        """The gradient of the log rate where each stay ends. A known rate has no columns."""
        return Slopes(np.zeros(len(stays), dtype=int), np.empty((0, len(stays))))

    def among(self, rivals: "Callable[[], Sequence[Rate]]") -> "Rate":
        """The rate beside the other ways out of its state, which only tied jumps depend on."""
        return self

    def level_of(self, slot: Ints) -> Ints:
        """The place of each slot among the `levels`, which may be fewer."""
        return slot

    def jumps(self, most: int) -> tuple[str, Floats, float] | None:
        """The scale, positions and time tolerance of the largest jumps of the cumulative rate."""
        return None

    def own_times(self, profile: int, start: float) -> Floats:
        """The elapsed times at which a curve that jumps is shown, from `start` on `scales[0]`."""
        raise LexisError("A smooth curve has no times of its own. Give times=.")

    def holes(self, stays: Sojourns) -> Iterator[tuple[float, float, str]]:
        """The stretches of `scales[0]` in these stays where nobody was at risk, and for whom."""
        return iter(())


class Continuous(Rate):
    """A rate that can be read at any moment, and so is integrated by quadrature.

    `kinks` are the places where it is not smooth. If it `is_opaque`, there may be others.
    """

    columns: Rows
    kinks: Sequence[Kink] = ()
    is_opaque = is_stepwise = False

    @abstractmethod
    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes | None]:
        """The rate at some moments."""

    def increments(self, stays: Sojourns, length: Length = "short") -> Increments:
        """The rate times the weight, at each quadrature node."""
        return self._at_nodes(stays, length)

    def summation(self, nodes: int | None) -> Summation:
        """By quadrature."""
        return OneByOne(self.levels, lambda stays: self._at_nodes(stays, "long", nodes))

    def smooth_pieces(self, stays: Sojourns) -> tuple[Ints, Floats, Floats]:
        """Those between the kinks."""
        pieces = self._paths(stays, self.kinks).pieces
        return pieces.record, pieces.starts[ELAPSED], pieces.duration

    def _at_nodes(self, stays: Sojourns, length: Length, nodes: int | None = None) -> Increments:
        paths = self._paths(stays, self.kinks)
        moments = paths.nodes(nodes or self._nodes(paths.kinks, length))
        rate, slopes = self.at(stays.profile[moments.record], moments.times)
        return Increments(moments.record, rate * moments.exposure, slopes)

    def waits(self, stays: Sojourns, stay: Ints, target: Floats) -> tuple[Floats, Floats]:
        """Inverts the cumulative rate."""
        if not len(stay):
            return np.empty(0), np.empty(0)
        paths = self._paths(stays, [kink for kink in self.kinks if not kink.steep])
        if self.is_opaque and self.scales:  # so that a short spell of high risk is not passed over
            longest = np.ceil(np.log2(stays.duration.max()) / 2)
            paths = paths.also_cut(4.0 ** np.arange(longest - _EARLY_CUTS, longest))
        smooth = not (self.is_opaque or any(kink.steep for kink in self.kinks))
        wait = invert(paths, lambda on, at: self.at(stays.profile[on], at)[0], stay, target, smooth)
        return wait, np.zeros(len(stay))

    def increments_on(self, steps: int) -> int:
        """The nodes on each piece."""
        pieces = steps + sum(len(kink.points) for kink in self.kinks)
        return pieces * self._nodes(self.kinks, "long")

    def _nodes(self, kinks: Sequence[Kink], length: Length) -> int:
        return 1 if self.is_stepwise else _NODES[length][any(kink.steep for kink in kinks)]

    def _paths(self, stays: Sojourns, kinks: Sequence[Kink]) -> Paths:
        return paths_of(stays, self.scales, self.columns, kinks)


class RateModel(Holder, ABC):
    """What a fit says of the rate.

    Attributes
    ----------
    scales, variables, strata
        The clocks that it uses, the other columns, and those of them that have own baselines.
    levels
        The number of log levels in a gradient.
    unshared
        The variables that do not enter as exp(x'b), as in a linear term.
    covariance
        The solution for gradients in the coefficients, to which a `frailty` adds rows.
    """

    title: str
    is_excess = is_additive = False
    unshared: Collection[str] = ()
    levels: int

    def __init__(
        self, setting: ModelInfo, solution: Solution, scales: Sequence[str], strata: Sequence[str]
    ) -> None:
        self.setting, self.solution, self.frailty = setting, solution, frailty_of(solution)
        self.covariance = self.frailty.widened(solution)
        self.scales = tuple(dict.fromkeys([*scales, *setting.design.scales]))
        named = dict.fromkeys([*setting.design.types, *strata])
        self.variables = [name for name in named if name not in self.scales]
        self.strata = tuple(strata)

    def __str__(self) -> str:
        return f"{self.title}: {self.setting.design.formula}"

    @property
    def width(self) -> int:
        """The number of parameters in a gradient: the levels, and then the coefficients."""
        return self.levels + len(self.covariance.covariance)

    @property
    def slots(self) -> int:
        """The number of the baseline's slots, of which several may share a level."""
        return self.levels

    @property
    def has_infinite_estimates(self) -> bool:
        """Whether some rates are 0 only because nobody had the event."""
        return bool(self.solution.escapes.size)

    def limits(self, estimate: Floats, se: Floats, level: float, df: Degrees) -> Estimate:
        """The confidence limits of cumulative rates."""
        return log_limits(estimate, se, level, df)

    def in_competition(self) -> "RateModel":
        """The model as one of the ways out of a state, which share the jumps of a baseline."""
        return self

    def check_for_paths(self) -> None:
        """Refuse to run the clocks if the fit gives no rate along them."""
        self.setting.refuse_accruing()

    @cached_property
    def at_risk_again(self) -> str:
        """Names those who go on after an event as if they had had none; nothing if none do."""
        return name_ids(ids) if len(ids := self._ids_at_risk_again()) else self._number_again()

    def _number_again(self) -> str:
        persons = len(set(self._ids_at_risk_again())) or self.setting.account.course.again
        return count(persons, "person") if persons else ""

    def _ids_at_risk_again(self) -> Any:
        return ()

    def _in_pickle(self) -> dict[str, Any]:
        return super()._in_pickle() | {"at_risk_again": self._number_again()}

    def variance_by_slot(self, gradient: Floats) -> Floats:
        """As `variance`, for gradients with a column for each slot in place of each level."""
        return self.variance(gradient)

    def covariance_with(self, other: "RateModel", own: Floats, others: Floats) -> Floats | float:
        """That of m pairs of quantities with these gradients: 0, unless both were fitted as one."""
        return 0.0

    def degrees(self, gradient: Floats) -> Floats:
        """The degrees of freedom of `variance`, or of `variance_by_slot`."""
        of_levels, of_columns = np.split(
            gradient, [gradient.shape[1] - len(self.covariance.covariance)], axis=1
        )
        variance = None
        if getattr(self.solution, "between", ()):
            is_by_level = gradient.shape[1] == self.width
            variance = (self.variance if is_by_level else self.variance_by_slot)(gradient)
        return self.solution.degrees(of_columns.T, of_levels, variance)

    def running(self, rate: Rate, stays: Sojourns, shape: tuple[int, int]) -> Running:
        """The sums of its `rate` over each path's stays, which are numbered path by path."""
        parts, size = rate.increments(stays, "long"), len(stays)
        assert parts.slopes is not None
        value = running_sums(parts.stay, parts.size, shape)
        # Whoever has had the event for certain stays so, whatever is unknown later.
        value[running_sums(parts.stay, 1.0 * np.isinf(parts.size), shape) > 0] = np.inf
        gradient = running_sums(parts.stay, parts.slopes.columns * parts.size, shape)
        by_pool: Floats = np.empty((0, *shape))
        if (clusters := self.pooling) is not None:
            pool = clusters.pools.take(parts.slopes.slot, mode="clip")
            by_pool = sum_by(pool * size + parts.stay, parts.size, clusters.size * size)
            by_pool = by_pool.reshape(-1, *shape).cumsum(axis=-1)
        by_shift = running_sums(parts.stay, self._by_shift(parts), shape)
        return Running(value, by_shift, gradient, *self.running_variance(parts, shape), by_pool)

    def _by_shift(self, parts: Increments) -> Floats:
        return parts.size

    @property
    def pooling(self) -> Clusters | None:
        """The clusters of a sandwich, if their pools of levels bear on degrees of freedom."""
        clusters = self.solution.clusters
        return None if clusters is None or clusters.are_plain else clusters

    def variance_and_df(self, running: Running) -> tuple[Floats, Floats]:
        """(paths, steps) The whole variance of running sums, and its degrees of freedom."""
        shape, size = running.value.shape, running.value.size
        x = running.gradient.reshape(len(running.gradient), size)
        variance = self.covariance.variance(x).reshape(shape) + running.variance
        variance += 2 * np.einsum("j...,j...->...", running.gradient, running.cross)
        df = self.solution.degrees_of_groups(x, variance.ravel())
        if (clusters := self.pooling) is not None:
            df = np.minimum(df, clusters.df(x, running.by_pool.reshape(-1, size)))
        return variance, df.reshape(shape)

    @abstractmethod
    def rate(self, frame: pd.DataFrame, on_gap: OnGap) -> Rate:
        """The rate for the profiles in `frame`."""

    @abstractmethod
    def variance(self, gradient: Floats) -> Floats:
        """The variance of m quantities with these (m, width) gradients."""

    @abstractmethod
    def running_variance(self, parts: Increments, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """The `variance` and `cross` of `Running`, for increments on (paths, steps) stays."""


def rate_model_of(fit: Any) -> RateModel | None:
    """The `_rate_model` that a fit offers; None for anything but a model of a rate."""
    model = getattr(fit, "_rate_model", None)
    return model if isinstance(model, RateModel) else None


def running_sums(stay: Ints, values: Floats, shape: Sequence[int]) -> Floats:
    """(..., m) values of increments, as running sums (..., paths, steps) over stays."""
    by_stay = sum_by(stay, values, shape[-2] * shape[-1])
    return by_stay.reshape(*values.shape[:-1], *shape[-2:]).cumsum(axis=-1)


def is_excess(source: object) -> bool:
    """Whether it is the model of a rate that adds to the population's."""
    return isinstance(source, RateModel) and source.is_excess


def place_of(marked: Bools, times: Mapping[str, Floats]) -> str:
    """The first marked moment, as in " at age = 70"."""
    where = ", ".join(f"{scale} = {at[np.argmax(marked)]:.6g}" for scale, at in times.items())
    return where and f" at {where}"


def paths_of(stays: Sojourns, scales: Sequence[str], columns: Rows, kinks: Sequence[Kink]) -> Paths:
    """The stays of profiles with these `columns`, cut at the kinks."""
    starts = {scale: stays.starts[scale] for scale in scales}
    running = {scale for scale, start in starts.items() if not np.isnan(start).all()}
    kinks = [kink for kink in kinks if running.intersection(kink.argument.variables)]
    needed = {name for kink in kinks for name in kink.argument.variables} - set(starts)
    tolerance = time_tolerance(stays.duration, *starts.values())
    own = take_rows(columns, stays.profile, needed)
    return Paths.smooth(own, starts, stays.duration, kinks, tolerance)
