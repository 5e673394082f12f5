"""Predictions averaged over many profiles, with the gradients of the averages.

Each path (see `alike.py`) is cut at points q, where its cumulative rate is L[q]. A case with the
rate ratio r then has the cumulative rate r L, the survival exp(-r L) or its mean over a frailty
(`mixture.py`), and a time free of the event
that is a weighted sum of survivals: exact for a rate that jumps, and by Gauss's rule for others.

The gradient of an average is a weighted sum of those of the rate between the points. So no person
ever has a gradient or a variance of their own, and the work is linear in persons and in events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices
from lexis.core.errors import count
from lexis.core.memory import require_memory
from lexis.core.progress import report_progress
from lexis.models.data.batches import clock_readings
from lexis.models.predict.alike import Alike, alike
from lexis.models.predict.curves import grid_for, refuse_holes, steps_of, warning_of_gaps
from lexis.models.predict.mixture import Mixture, require_start_at_entry
from lexis.models.predict.paths import gauss_legendre
from lexis.models.predict.profiles import Profiles
from lexis.models.predict.rate import Rate, RateModel, Stays, Summation
from lexis.models.predict.standardised import degrees_of_pairs

Measure = Literal["cumulative", "survival", "area"]

_NUMBERS_AT_ONCE = 2_000_000
_MANY_TIMES = 16
_FEW_PATHS, _PATHS_CHECKED = 100, 24
_NODES, _ACCURATE = (1, 3, 5, 8, 12), 1e-8
_AREA_NODES = 8
_EARLY = 0.5 ** np.arange(1, 9)  # cuts, as shares of the horizon, for a survival that falls fast


@dataclass(frozen=True)
class Averages:
    """The weighted means of a prediction, in several scenarios.

    Attributes
    ----------
    means, covariance
        (scenarios, times) and (times, scenarios, scenarios), from the fit's parameters alone.
    rows, values
        All scenarios' rows as cases, and the (cases, times) predictions for these.
    df
        As in `Standardised`.
    """

    means: Floats
    covariance: Floats
    rows: Alike
    values: Floats
    df: Floats

    def persons(self) -> Floats:
        """(scenarios, times, persons) Each person's prediction."""
        each: Floats = (self.rows.mixture @ self.values).clip(min=0.0)
        return each.reshape(len(self.means), -1, self.means.shape[1]).swapaxes(1, 2)


@dataclass(frozen=True)
class _Points:
    """Stays that follow one another along some paths, each at a `place` on its `path`.

    Each is in a `step` of the grid, and its end has a `width` in an area. `last` (paths, steps) is
    the place at which each step ends.
    """

    stays: Stays
    path: Ints
    place: Ints
    step: Ints
    width: Floats
    last: Ints

    def table(self, values: Floats) -> Floats:
        """A value for each stay, as (paths, places), padded with zeros."""
        table = np.zeros((len(self.last), self.last.max() + 1))
        table[self.path, self.place] = values
        return table


def averages(
    model: RateModel,
    scenarios: Sequence[Profiles],
    weights: Floats,
    times: Floats,
    measure: Measure,
) -> Averages:
    """The means over the rows of each scenario, which all have these `weights`."""
    for scenario in scenarios if measure != "cumulative" else ():
        require_start_at_entry(model, scenario)
    frames = [scenario.frame[model.variables] for scenario in scenarios]
    starts = {s: np.concatenate([own.starts[s] for own in scenarios]) for s in model.scales}
    stacked = Profiles(pd.concat(frames, ignore_index=True), starts)
    rows = alike(model, stacked, interpolate=measure == "area" or len(times) > _MANY_TIMES)
    require_memory(
        8 * len(times) * (2 * len(rows.path) + 12 * len(scenarios) * model.slots),
        f"Averaging {count(len(weights), 'curve')} at {count(len(times), 'time')}",
        "Ask for fewer times with times=.",
    )
    mixture = Mixture.along(model, rows.paths.frame)
    with warning_of_gaps() as on_gap, np.errstate(over="ignore", invalid="ignore"):
        rate = model.rate(rows.paths.frame, on_gap)
        values, gradient = _follow(model, rate, rows, mixture, weights, times, measure)
        refuse_holes(rate, rows.paths, times.max())
        means = np.array([own[0] @ values[case] for case, own in _shares(rows, weights[None])])
    model.setting.warn_of_extrapolation(
        *(clock_readings(rows.paths.starts, time) for time in (0.0, times.max()))
    )
    known = np.isfinite(means)
    if model.solution.escapes.size:  # a rate of 0 from an infinite coefficient has no error
        known &= gradient.any(axis=2) | (times == 0)
    gradient[~known] = 0.0
    covariance = _covariance(model, mixture, gradient)
    covariance[~(known.T[:, :, None] & known.T[:, None, :])] = np.nan
    fitted = gradient[..., : model.slots + model.width - model.levels]
    df = degrees_of_pairs(model.degrees, fitted)
    # As in `df`, the diagonal is for the means, and the rest for their differences.
    apart, own = 1 - np.eye(len(means)), np.einsum("taa->ta", covariance)
    slopes = np.vstack(
        [gradient[..., : model.slots].sum(axis=2).T[None], gradient[..., fitted.shape[2] :].T]
    )
    variances = own[:, :, None] + apart * (own[:, None] - 2 * covariance)
    slopes = slopes[..., None] - apart * slopes[..., None, :]
    df = mixture.degrees(df, variances, slopes[0], slopes[1:], mixture.loadings.mean(axis=1))
    return Averages(means, covariance, rows, values, df)


def _shares(rows: Alike, weights: Floats) -> list[tuple[Ints, Floats]]:
    """For each scenario: its cases, and the (k, persons) weights added into them."""
    found = []
    for own in even_slices(rows.mixture.shape[0], weights.shape[1]):
        mixture = rows.mixture[own]
        used = np.flatnonzero(np.bincount(mixture.indices))
        found.append((used, (weights @ mixture)[:, used]))
    return found


def _follow(
    model: RateModel,
    rate: Rate,
    rows: Alike,
    mixture: Mixture,
    weights: Floats,
    times: Floats,
    measure: Measure,
) -> tuple[Floats, Floats]:
    """The (cases, times) predictions, and the means' gradients (scenarios, times, slots + p + k).

    The last k are in the variances of the mixture.
    """
    paths, scenarios = rows.paths, even_slices(rows.mixture.shape[0], len(weights))
    checked = _some_paths(paths)
    early = _EARLY * times.max() if measure == "area" and not rate.jumps(1) else np.empty(0)
    grid, asked = grid_for(rate, paths, checked, np.append(times, early))
    values = np.full((len(rows.path), len(times)), float(measure == "survival"))
    of_variances = np.zeros((len(scenarios), len(times), len(mixture.variances)))
    if len(grid) == 1:
        size = model.slots + rate.coefficients + len(mixture.variances)
        return values, np.zeros((len(scenarios), len(times), size))
    later = np.flatnonzero(asked[: len(times)] > 0)
    steps = asked[later] - 1
    sample = _points(rate, paths, checked, grid, measure)
    summation, cost = _summation(rate, sample, len(paths) > _FEW_PATHS)
    # (scenarios, 1 + p, cases): the weights, and the weights times the columns behind the shifts.
    shares = np.array(
        [
            (np.vstack([np.ones(len(weights)), rows.differences[:, own]]) * weights)
            @ rows.mixture[own]
            for own in scenarios
        ]
    )
    gradient = np.zeros((len(scenarios), len(times), summation.parts + rate.coefficients))
    shifted = slice(summation.parts, summation.parts + len(rows.differences))
    at_once = int(_NUMBERS_AT_ONCE / (cost * (rate.coefficients + 4))) + 1
    chunks = even_slices(len(paths), at_once)
    for done, chunk in enumerate(chunks, start=1):
        points = _points(rate, paths, np.arange(chunk.start, chunk.stop), grid, measure)
        sums = summation.sums(points.stays)
        level, width = _running(points.table(sums.total)), points.table(points.width)
        pull = np.zeros((len(scenarios), *level.shape))  # the means' derivatives by `level`
        first, stop = np.searchsorted(rows.path, [chunk.start, chunk.stop])
        for some in even_slices(stop - first, _NUMBERS_AT_ONCE // level.shape[1] + 1):
            cases = slice(first + some.start, first + some.stop)
            path = rows.path[cases] - chunk.start
            value, by_level, by_shift, slopes = _predict(
                measure,
                mixture.select(rows.path[cases]),
                np.exp(rows.shift[cases, None]),
                level[path],
                width[path],
            )
            ends = np.arange(len(path))[:, None], points.last[:, steps][path]
            values[cases, later] = value[ends]
            gradient[:, later, shifted] += (shares[:, 1:, cases] @ by_shift[ends]).swapaxes(1, 2)
            for k, slope in enumerate(slopes):
                of_variances[:, later, k] += shares[:, 0, cases] @ slope[ends]
            runs = np.flatnonzero(starts_of_runs(path))
            pull[:, path[runs]] += np.add.reduceat(shares[:, 0, cases, None] * by_level, runs, 1)
        # A stay raises the level at every later point; in an area, all these count.
        before: Floats | float = 0.0
        if measure == "area":
            pull, own = pull.cumsum(axis=2), pull
            before = (pull - own)[:, points.path, points.place]
        for time, step in zip(later, steps, strict=True):
            at_end = pull[:, points.path, points.last[points.path, step]]
            gradient[:, time] += sums.gradient((at_end - before) * (points.step <= step))
        report_progress(done, len(chunks))
    by_slot = summation.by_slot(gradient.reshape(-1, gradient.shape[2]))
    return values, np.dstack([by_slot.reshape(len(scenarios), len(times), -1), of_variances])


def _running(totals: Floats) -> Floats:
    """Whoever has had the event for certain stays so, whatever is unknown later."""
    return np.where(np.isinf(totals).cumsum(axis=1) > 0, np.inf, totals.cumsum(axis=1))


def _predict(
    measure: Measure, mixture: Mixture, ratio: Floats, level: Floats, width: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """At each point: the prediction, and its slopes in the level, the shift and the variances.

    The derivatives are 0 wherever the level is not finite.
    """
    finite = np.isfinite(level)
    value, by_level, slopes = mixture.cumulative(ratio * level, measure != "cumulative")
    by_level = ratio * by_level
    if measure != "cumulative":
        value = np.exp(-value) * (width if measure == "area" else 1.0)
        by_level, slopes = -value * by_level, -value * slopes
    by_level, slopes = np.where(finite, by_level, 0.0), np.where(finite, slopes, 0.0)
    by_shift = by_level * np.where(finite, level, 0.0)
    if measure == "area":
        return value.cumsum(axis=1), by_level, by_shift.cumsum(axis=1), slopes.cumsum(axis=2)
    return value, by_level, by_shift, slopes


def _points(rate: Rate, paths: Profiles, which: Ints, grid: Floats, measure: Measure) -> _Points:
    stays, steps = steps_of(paths, which, grid), len(grid) - 1
    stay = np.arange(len(stays))
    width: Floats = np.zeros(len(stays))
    if measure == "area":
        stay, width, stays = _cut_for_area(rate, stays)
    path, step = np.divmod(stay, steps)
    place = np.arange(len(stay)) - np.flatnonzero(starts_of_runs(path))[path]
    last = place[np.roll(starts_of_runs(stay), -1)].reshape(len(which), steps)
    return _Points(stays, path, place, step, width, last)


def _cut_for_area(rate: Rate, stays: Stays) -> tuple[Ints, Floats, Stays]:
    """Cut the stays at quadrature nodes. Gives each part's stay and weight, and the parts."""
    owner, begin, length = rate.smooth_pieces(stays)
    place, weight = gauss_legendre(1 if rate.jumps(1) else _AREA_NODES)
    stay = np.append(np.repeat(owner, len(place)), np.arange(len(stays)))
    order = np.argsort(stay, kind="stable")
    end = np.append(begin[:, None] + length[:, None] * place, stays.duration)[order]
    stay, width = stay[order], np.append(length[:, None] * weight, np.zeros(len(stays)))[order]
    offset, whole = np.where(starts_of_runs(stay), 0.0, np.roll(end, 1)), stays.select(stay)
    assert whole.spent is not None
    starts = {scale: start + offset for scale, start in whole.starts.items()}
    parts = replace(whole, starts=starts, duration=end - offset, spent=whole.spent + offset)
    return stay, width, parts


def _some_paths(paths: Profiles) -> Ints:
    """A few from all over, with the first and last to start on each scale."""
    ends = [f(np.nan_to_num(at)) for at in paths.starts.values() for f in (np.argmin, np.argmax)]
    spread = np.linspace(0, len(paths) - 1, _PATHS_CHECKED)
    return pd.unique(np.append(ends, spread).astype(int))


def _summation(rate: Rate, sample: _Points, is_costly: bool) -> tuple[Summation, float]:
    """The cheapest that agrees with the full one on a sample of paths, and its terms on one."""
    full = rate.summation(None)
    sums = full.sums(sample.stays)
    exact = _running(sample.table(sums.total))
    for nodes in _NODES if is_costly else ():
        trial = (cheap := rate.summation(nodes)).sums(sample.stays)
        found = _running(sample.table(trial.total))
        if np.allclose(found, exact, rtol=_ACCURATE, atol=0, equal_nan=True):
            full, sums = cheap, trial
            break
    return full, (sums.of_parts.nnz + len(sample.stays)) / len(exact)


def _covariance(model: RateModel, mixture: Mixture, gradient: Floats) -> Floats:
    """From the variance of each scenario's means, and of each two's differences."""

    def variance(rows: Floats) -> Floats:
        fitted, slopes = np.split(rows, [rows.shape[1] - len(mixture.variances)], axis=1)
        added = mixture.added_variance(fitted[:, model.slots :].T, slopes.T)
        return model.variance_by_slot(fitted) + added

    own = np.array([variance(rows) for rows in gradient])
    covariance = own.T[:, :, None] * np.eye(len(own))
    for a, b in combinations(range(len(own)), 2):
        apart = variance(gradient[a] - gradient[b])
        covariance[:, a, b] = covariance[:, b, a] = (own[a] + own[b] - apart) / 2
    return covariance
