"""Cumulative rates from profiles, with delta-method errors."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import even_slices
from lexis.core.errors import collected_warnings, count, warn
from lexis.core.memory import require_peak
from lexis.core.progress import report_progress
from lexis.core.tolerance import distinct_times
from lexis.formula.columns import take_rows
from lexis.formula.design import Design
from lexis.models.poisson.parameters import PoissonParameters
from lexis.models.quadrature import ELAPSED, Paths
from lexis.models.setting import Profiles

_NODES = 20
_NODES_NEAR_A_POLE = 64
_NUMBERS_AT_ONCE = 4_000_000
_PROFILES_CHECKED = 4
_PARTS = (7, 53, 401, 3001)
_ACCURATE, _TOLERABLE = 1e-7, 1e-3


def cumulative_rates(
    design: Design,
    parameters: PoissonParameters,
    profiles: Profiles,
    times: Floats,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """The cumulative rate and its standard error, for each profile and each time within it."""
    nodes = 1 if design.is_stepwise else _NODES
    if any(kink.steep for kink in design.kinks):
        nodes = _NODES_NEAR_A_POLE
    require_peak(
        8
        * len(times)
        * max(nodes * (4 * len(design.names) + 16), len(profiles) * (16 + profiles.frame.shape[1])),
        f"Predicting {count(len(profiles), 'curve')} at {count(len(times), 'time')}",
        "Ask for fewer times, or for fewer rows of start at once.",
    )
    grid = distinct_times(np.append(times, 0.0), tolerance)
    if not design.is_stepwise and len(grid) > 1:
        few = slice(0, min(len(profiles), _PROFILES_CHECKED))
        grid = _fine_enough(
            lambda cuts: _integrate(design, parameters, profiles, cuts, nodes, tolerance, few)[0],
            grid,
            tolerance,
        )
    asked = np.searchsorted(grid, times, side="right") - 1
    pieces = len(grid) + sum(len(kink.points) for kink in design.kinks)
    numbers = pieces * nodes * (len(design.names) + 4)
    parts = even_slices(len(profiles), max(_NUMBERS_AT_ONCE // numbers, 1))
    integrate = partial(_integrate, design, parameters, profiles, grid, nodes, tolerance)
    results = []
    for part in parts:
        results.append(np.stack(integrate(part))[..., asked])
        report_progress(len(results), len(parts))
    value, variance = np.concatenate(results, axis=1).reshape(2, -1)
    return value, np.sqrt(np.maximum(variance, 0.0))


def _fine_enough(integrate: Callable[[Floats], Floats], grid: Floats, tolerance: float) -> Floats:
    """The grid, with as many more cuts as a term needs whose jumps or waves its code hides."""

    def total(parts: int) -> tuple[Floats, Floats]:
        cuts = np.linspace(0, grid[-1], parts + 1)
        with collected_warnings():
            return cuts, integrate(cuts)[:, -1]

    cuts, coarse = total(1)
    for parts in _PARTS:
        finer_cuts, fine = total(parts)
        with np.errstate(all="ignore"):
            error = np.fmax.reduce(np.abs(fine / coarse - 1), initial=0.0)
        if error < _ACCURATE:
            break
        cuts, coarse = finer_cuts, fine
    if error > _TOLERABLE:
        warn(
            f"The cumulative rate could be integrated only to a relative error of about "
            f"{error:.0e}. Write jumps in time with band() or a comparison."
        )
    return distinct_times(np.append(grid, cuts), tolerance)


def _integrate(
    design: Design,
    parameters: PoissonParameters,
    profiles: Profiles,
    grid: Floats,
    nodes: int,
    tolerance: float,
    part: slice,
) -> tuple[Floats, Floats]:
    """(profiles, grid) cumulative rates and variances."""
    shape = (part.stop - part.start, len(grid))
    if len(grid) == 1:
        return np.zeros(shape), np.zeros(shape)
    columns, starts = take_rows(profiles.columns, part), take_rows(profiles.starts, part)
    paths = Paths.smooth(columns, starts, np.full(shape[0], grid[-1]), design.kinks, tolerance)
    paths = paths.also_cut(grid)
    moments = paths.nodes(nodes)
    rates = parameters.log_rates(design.on(columns, shape[0]).along(moments.record, moments.times))
    middle = paths.pieces.starts[ELAPSED] + paths.pieces.duration / 2
    step = np.minimum(np.searchsorted(grid, middle), len(grid) - 1)
    row = moments.record * len(grid) + np.repeat(step, nodes)

    def accumulate(values: Floats) -> Floats:
        by_step = sum_by(row, values, shape[0] * shape[1])
        return by_step.reshape(*values.shape[:-1], *shape).cumsum(axis=-1).reshape(by_step.shape)

    with np.errstate(over="ignore", invalid="ignore"):
        events = np.exp(rates.value) * moments.exposure
        variance = parameters.variance_beyond_levels(
            accumulate(parameters.cross[rates.slot].T * events).T,
            accumulate(rates.gradient * events),
        ).reshape(shape)
        variance += _level_variance(parameters.level_covariance, row, rates.slot, events, shape)
    # A band without events adds a sure 0; a rate of 0 from an infinite coefficient has no error.
    escaped = np.isinf(rates.value) & (rates.slot < len(parameters.level) - 1)
    variance[accumulate(escaped.astype(float)).reshape(shape) > 0] = np.nan
    return accumulate(events).reshape(shape), variance


def _level_variance(
    covariance: Floats, row: Ints, slot: Ints, events: Floats, shape: tuple[int, int]
) -> Floats:
    """The variance that the slots' levels give each cumulative rate."""
    size = shape[0] * shape[1]
    steps = scipy.sparse.coo_array((events, (row, slot)), shape=(size, len(covariance))).tocsc()
    touched = np.flatnonzero(np.diff(steps.indptr))
    variance = np.zeros(shape)
    if covariance.ndim == 1:
        for some in even_slices(len(touched), max(_NUMBERS_AT_ONCE // size, 1)):
            so_far = steps[:, touched[some]].toarray().reshape(*shape, -1).cumsum(axis=1)
            variance += so_far**2 @ covariance[touched[some]]
        return variance
    steps_by_row, among = steps[:, touched].tocsr(), covariance[np.ix_(touched, touched)]
    for profile in range(shape[0]):
        so_far = (
            steps_by_row[profile * shape[1] : (profile + 1) * shape[1]].toarray().cumsum(axis=0)
        )
        variance[profile] = ((so_far @ among) * so_far).sum(axis=1)
    return variance
