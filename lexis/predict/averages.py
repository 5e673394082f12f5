"""A rate model's predictions averaged over many profiles, with the gradients of the averages.

A path with a shift (`shared_paths.py`) is a *case*. A prediction is smooth in the shift, so where
the shifts are many they are replaced by an even grid, from which each row is interpolated.

Each path is cut at points q, where its cumulative rate is L[q]. A case with the rate ratio r then
has the cumulative rate r L, the survival exp(-r L) or its mean over a frailty (`mixture.py`), and a
time free of the event that is a weighted sum of survivals: exact for a rate that jumps, and by
Gauss's rule for others.

The gradient of an average is a weighted sum of those of the rate between the points. So no person
ever has a gradient or a variance of their own, and the work is linear in persons and in events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.chunks import even_slices, progress_bar, report_progress
from lexis.core.columns import require_one_row_each
from lexis.core.errors import LexisError, count, listing
from lexis.core.estimates import probability_limits, survival_limits
from lexis.core.groups import number_groups
from lexis.core.memory import require_memory
from lexis.core.times import distinct_times, time_tolerance
from lexis.fitting.records import clock_readings
from lexis.formula.columns import take_rows
from lexis.predict.age_standard import standard_weights
from lexis.predict.curves import (
    Measure,
    finished_curves,
    grid_for,
    read_start,
    refuse_holes,
    require_survival,
    steps_of,
    warning_of_gaps,
)
from lexis.predict.delta_method import Linearised, covariance_of, standard_error
from lexis.predict.mixture import (
    Mixture,
    over_all_groups,
    require_known_effects,
    require_start_at_entry,
)
from lexis.predict.paths import gauss_legendre
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.rate_model import Rate, RateModel, Sojourns, Summation, Sums
from lexis.predict.shared_paths import SharedPaths
from lexis.predict.standardised import Standardised, Standardiser, require_room

# Six points this far apart give exp(-exp(shift)) to about 1e-10.
_SPACING, _NEIGHBOURS = 0.03, np.arange(-2, 4)
_NUMBERS_AT_ONCE = 2_000_000
_MANY_TIMES, _FEW_PARTS = 16, 50
_FEW_PATHS, _PATHS_CHECKED = 100, 24
_NODES, _ACCURATE = (1, 3, 5, 8, 12), 1e-8
_AREA_NODES = 8
_EARLY = 0.5 ** np.arange(1, 9)  # cuts, as shares of the horizon, for a survival that falls fast


@dataclass(frozen=True)
class _Cases:
    """The cases that stand for some rows.

    Attributes
    ----------
    paths
        One row for each path.
    path, shift
        (cases,) In the order of the paths.
    to_rows
        Sparse (rows, cases): each row's prediction as a weighted sum of the cases'.
    differences
        (p, rows) Each row's columns, less those of its path's own row.
    """

    paths: Profiles
    path: Ints
    shift: Floats
    to_rows: Any
    differences: Floats


@dataclass(frozen=True)
class _Averages:
    """The weighted means of a prediction, in several scenarios.

    Attributes
    ----------
    means, covariance
        (scenarios, times) and (times, scenarios, scenarios), from the fit's parameters alone.
    cases, values
        All scenarios' rows as cases, and the (cases, times) predictions for these.
    df
        As in `Standardised`.
    """

    means: Floats
    covariance: Floats
    cases: _Cases
    values: Floats
    df: Floats

    def persons(self) -> Floats:
        """(scenarios, times, persons) Each person's prediction."""
        each: Floats = (self.cases.to_rows @ self.values).clip(min=0.0)
        return each.reshape(len(self.means), -1, self.means.shape[1]).swapaxes(1, 2)


@dataclass(frozen=True)
class _Points:
    """Sojourns that follow one another along some paths, each at a `place` on its `path`.

    Each is in a `step` of the grid, and its end has a `width` in an area. `last` (paths, steps) is
    the place at which each step ends.
    """

    stays: Sojourns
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


def average_frame(
    model: RateModel,
    start: Any,
    times: Any,
    measure: Measure,
    level: float,
    progress: bool,
    standard: Any = None,
    age: str | None = None,
) -> pd.DataFrame:
    """The mean of the curves from the rows of `start`, which count as fixed."""
    profiles = read_start(model, start)
    require_one_row_each(profiles.frame, "start")
    require_known_effects(model, profiles.frame, "Leave out {} to average over the frailty.")
    model.setting.refuse_left_behind(profiles.frame, "start")
    if measure == "survival":
        require_survival(model, profiles)
    weights: Floats = np.full(len(profiles), 1 / len(profiles))
    if standard is not None:
        weights = standard_weights(model, profiles, standard, age)
        kept = weights > 0  # the others' curves may be unknown
        profiles = Profiles(profiles.frame[kept], take_rows(profiles.starts, kept))
        weights = weights[kept]
    shared = {s: at[:1] for s, at in profiles.starts.items() if (at == at[0]).all()}
    if times is None:
        elapsed = _own_times(model, profiles, shared)
    else:
        elapsed = Reader.of(model.setting).elapsed(times)
    with progress_bar("Curves", progress):
        found = _averages(model, [profiles], weights, elapsed, measure)
    value, se = found.means[0], standard_error(found.covariance[:, 0, 0])
    rows = Profiles(pd.DataFrame(index=[0]), shared).identify(elapsed).drop(columns="profile")
    if measure == "survival" and model.is_additive:
        limits = survival_limits(model.limits(-np.log(value), se / value, level, found.df[:, 0, 0]))
    elif measure == "survival":
        limits = probability_limits(value.clip(0, 1), se, level, found.df[:, 0, 0])
    else:
        limits = model.limits(value, se, level, found.df[:, 0, 0])
    prefix = "" if standard is None else "age-standardised "
    return finished_curves(model, rows, limits, measure, times is None, prefix)


def _own_times(model: RateModel, profiles: Profiles, shared: dict[str, Floats]) -> Floats:
    """The jumps of all strata, until the first of them runs out of follow-up."""
    _, first = number_groups((profiles.frame[name] for name in model.strata), len(profiles))
    with warning_of_gaps() as on_gap:
        rate = model.rate(profiles.frame.take(first), on_gap)
    if not rate.jumps(1) or rate.scales[0] not in shared:
        raise LexisError(
            "An average has no times of its own, unless the rows start from one position on a Cox "
            "model's scale. Give times=."
        )
    origin = shared[rate.scales[0]]
    each = [rate.own_times(k, origin[0]) for k in range(len(first))]
    times = np.concatenate(each)
    return distinct_times(
        times[times <= min(own[-1] for own in each)], time_tolerance(times, origin)
    )


def rate_standardiser(model: RateModel) -> Standardiser:
    """What a Poisson or Cox fit offers `g_formula`."""
    if model.is_excess:
        raise LexisError(
            "An excess rate leaves out the population's deaths, so it gives no risk. Put it in "
            "a MultiState with the ReferenceRates; or, for standardised net survival, use "
            "fit.survival(rows, times, average=True)."
        )
    frozen = model.setting.account.course.changing
    return Standardiser(partial(_standardise, model), set(model.variables), [model.setting], frozen)


def _standardise(
    model: RateModel,
    scenarios: list[pd.DataFrame],
    weights: Floats,
    times: Any,
    measure: str | None,
    states: Any,
) -> Standardised:
    """Each person's risk of the event, or time free of it, in each scenario."""
    if states is not None:
        raise LexisError("states= is for a MultiState. A single fit has only its own event.")
    scenarios = [over_all_groups(model, scenario) for scenario in scenarios]
    profiles = [read_start(model, scenario, "cohort") for scenario in scenarios]
    _require_a_risk(model, profiles)
    elapsed = Reader.of(model.setting).elapsed(times)
    require_room(len(scenarios), len(weights), len(elapsed))
    found = _averages(model, profiles, weights, elapsed, "area" if measure else "survival")
    persons = found.persons() if measure else (1 - found.persons()).clip(min=0.0)
    outputs = pd.DataFrame({"time": elapsed})
    return Standardised(outputs, persons, found.covariance, found.df, is_probability=not measure)


def _require_a_risk(model: RateModel, scenarios: Sequence[Profiles]) -> None:
    """Refuse a fit whose exp(-cumulative rate) is no probability for these persons."""
    transitions = model.setting.transitions
    for profiles in scenarios:
        frame = profiles.frame
        if transitions is not None and "lex_state" in frame.columns:
            outside = ~frame["lex_state"].isin(list(transitions.from_states))
            if outside.any():
                raise LexisError(
                    f"The fit is for those in {listing(transitions.from_states)}, but some of the "
                    f"cohort start in {listing(frame['lex_state'][outside].unique())}. Keep the "
                    f'records at risk, as in lx.query("lex_state == '
                    f'{listing(transitions.from_states[:1])}"), or use a lexis.MultiState.'
                )
        require_survival(model, profiles)


def _averages(
    model: RateModel,
    scenarios: Sequence[Profiles],
    weights: Floats,
    times: Floats,
    measure: Measure,
) -> _Averages:
    """The means over the rows of each scenario, which all have these `weights`."""
    for scenario in scenarios if measure != "cumulative" else ():
        require_start_at_entry(model, scenario)
    frames = [scenario.frame[model.variables] for scenario in scenarios]
    starts = {s: np.concatenate([own.starts[s] for own in scenarios]) for s in model.scales}
    stacked = Profiles(pd.concat(frames, ignore_index=True), starts)
    cases = _as_cases(model, stacked, interpolate=measure == "area" or len(times) > _MANY_TIMES)
    require_memory(
        8 * len(times) * (2 * len(cases.path) + 12 * len(scenarios) * model.slots),
        f"Averaging {count(len(weights), 'curve')} at {count(len(times), 'time')}",
        "Ask for fewer times with times=.",
    )
    mixture = Mixture.along(model, cases.paths.frame)
    with warning_of_gaps() as on_gap, np.errstate(over="ignore", invalid="ignore"):
        rate = model.rate(cases.paths.frame, on_gap)
        values, gradient = _values_and_gradients(
            model, rate, cases, mixture, weights, times, measure
        )
        refuse_holes(rate, cases.paths, times.max())
        # Sparse, so that a missing value reaches only the scenarios that have that case.
        each = [scipy.sparse.coo_array(weights[None])] * len(scenarios)
        means = scipy.sparse.block_diag(each) @ cases.to_rows @ values
    model.setting.warn_of_extrapolation(
        *(clock_readings(cases.paths.starts, time) for time in (0.0, times.max()))
    )
    known = np.isfinite(means)
    if model.solution.escapes.size:  # a rate of 0 from an infinite coefficient has no variance
        known &= gradient.any(axis=2) | (times == 0)
    gradient[~known] = 0.0
    estimates = [Linearised(*own) for own in zip(means, gradient, strict=True)]
    covariance, df = covariance_of(estimates, partial(_variance_and_df, model, mixture))
    covariance[~(known.T[:, :, None] & known.T[:, None, :])] = np.nan
    return _Averages(means, covariance, cases, values, df)


def _values_and_gradients(
    model: RateModel,
    rate: Rate,
    cases: _Cases,
    mixture: Mixture,
    weights: Floats,
    times: Floats,
    measure: Measure,
) -> tuple[Floats, Floats]:
    """The (cases, times) predictions, and the means' gradients (scenarios, times, slots + p + k).

    The last k are in the variances of the mixture.
    """
    paths, scenarios = cases.paths, even_slices(cases.to_rows.shape[0], len(weights))
    checked = _some_paths(paths)
    early = _EARLY * times.max() if measure == "area" and not rate.jumps(1) else np.empty(0)
    grid, asked = grid_for(rate, paths, checked, np.append(times, early))
    values = np.full((len(cases.path), len(times)), float(measure == "survival"))
    of_variances = np.zeros((len(scenarios), len(times), len(mixture.variances)))
    if len(grid) == 1:
        size = model.slots + rate.coefficients + len(mixture.variances)
        return values, np.zeros((len(scenarios), len(times), size))
    later = np.flatnonzero(asked[: len(times)] > 0)
    steps = asked[later] - 1
    # A sample of the paths chooses the rule for the sums, and tells how many fit in a chunk.
    sample = _points(rate, paths, checked, grid, measure)
    summation, cost = _summation(rate, sample, len(paths) > _FEW_PATHS)
    # (scenarios, 1 + p, cases): the weights, and the weights times the columns behind the shifts.
    shares = np.array(
        [
            (np.vstack([np.ones(len(weights)), cases.differences[:, own]]) * weights)
            @ cases.to_rows[own]
            for own in scenarios
        ]
    )
    gradient = np.zeros((len(scenarios), len(times), summation.parts + rate.coefficients))
    shifted = slice(summation.parts, summation.parts + len(cases.differences))
    at_once = int(_NUMBERS_AT_ONCE / (cost * (rate.coefficients + 4))) + 1
    chunks = even_slices(len(paths), at_once)
    for done, chunk in enumerate(chunks, start=1):
        points = _points(rate, paths, np.arange(chunk.start, chunk.stop), grid, measure)
        sums = summation.sums(points.stays)
        level, width = _running(points.table(sums.total)), points.table(points.width)
        by_levels = np.zeros((len(scenarios), *level.shape))  # the means' derivatives by `level`
        # Predict for the cases on these paths, and add their derivatives up by path.
        first, stop = np.searchsorted(cases.path, [chunk.start, chunk.stop])
        for some in even_slices(stop - first, _NUMBERS_AT_ONCE // level.shape[1] + 1):
            run = slice(first + some.start, first + some.stop)
            path = cases.path[run] - chunk.start
            value, by_level, by_shift, slopes = _predict(
                measure,
                mixture.select(cases.path[run]),
                np.exp(cases.shift[run, None]),
                level[path],
                width[path],
            )
            ends = np.arange(len(path))[:, None], points.last[:, steps][path]
            values[run, later] = value[ends]
            gradient[:, later, shifted] += (shares[:, 1:, run] @ by_shift[ends]).swapaxes(1, 2)
            for k, slope in enumerate(slopes):
                of_variances[:, later, k] += shares[:, 0, run] @ slope[ends]
            runs = np.flatnonzero(starts_of_runs(path))
            by_levels[:, path[runs]] += np.add.reduceat(shares[:, 0, run, None] * by_level, runs, 1)
        gradient[:, later] += _through_levels(sums, points, by_levels, steps, measure == "area")
        report_progress(done, len(chunks))
    by_slot = summation.by_slot(gradient.reshape(-1, gradient.shape[2]))
    return values, np.dstack([by_slot.reshape(len(scenarios), len(times), -1), of_variances])


def _through_levels(
    sums: Sums, points: _Points, by_levels: Floats, steps: Ints, is_area: bool
) -> Floats:
    """(scenarios, steps, parts + p) The means' gradients, from their derivatives by the levels.

    A stay raises the level at every later point; in an area, all these count.
    """
    if sums.of_parts.shape[0] <= min(len(steps), _FEW_PARTS):  # then each level has its gradient
        each = np.vstack([sums.of_parts.toarray(), sums.of_coefficients])
        ends, found = (np.arange(len(points.last))[:, None], points.last[:, steps]), []
        for own in each:
            terms = by_levels * points.table(own).cumsum(axis=1)
            found.append((terms.cumsum(axis=2) if is_area else terms)[:, *ends].sum(axis=1))
        return np.stack(found, axis=2)
    before: Floats | float = 0.0
    if is_area:
        by_levels, own = by_levels.cumsum(axis=2), by_levels
        before = (by_levels - own)[:, points.path, points.place]
    found = []
    for step in steps:
        at_end = by_levels[:, points.path, points.last[points.path, step]]
        found.append(sums.gradient((at_end - before) * (points.step <= step)))
    return np.stack(found, axis=1)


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


def _cut_for_area(rate: Rate, stays: Sojourns) -> tuple[Ints, Floats, Sojourns]:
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


def _variance_and_df(model: RateModel, mixture: Mixture, mean: Linearised) -> tuple[Floats, Floats]:
    """From the fit's parameters, and the variances of the random effects that are averaged over."""
    fitted, slopes = np.split(
        mean.gradient, [len(mean.gradient.T) - len(mixture.variances)], axis=1
    )
    by_slot, by_coefficient = np.split(fitted, [model.slots], axis=1)
    variance = model.variance_by_slot(fitted) + mixture.added_variance(by_coefficient.T, slopes.T)
    loadings = mixture.loadings.mean(axis=1)
    df = mixture.degrees(model.degrees(fitted), variance, by_slot.sum(axis=1), slopes.T, loadings)
    return variance, df


def _as_cases(model: RateModel, rows: Profiles, interpolate: bool) -> _Cases:
    """The rows as few paths and cases; with `interpolate`, as a grid where that has fewer."""
    shared = SharedPaths.of(model, rows)
    cases = cases_of(shared.path, shared.shift, interpolate)
    return _Cases(shared.paths, *cases, shared.differences)


def cases_of(path: Ints, shift: Floats, interpolate: bool) -> tuple[Ints, Floats, Any]:
    """Each case's path and shift, and the sparse (rows, cases) matrix that gives the rows' values.

    The cases are the distinct rows; or, with `interpolate`, a grid of shifts if that has fewer.
    """
    cases = [_distinct_cases(path, shift, np.arange(len(path)), np.ones(len(path)))]
    if interpolate and len(cases[0][0]) > len(_NEIGHBOURS) * (path.max() + 1):
        cases.append(_on_grid(path, shift))
    return min(cases, key=lambda found: len(found[0]))


def _distinct_cases(
    path: Ints, shift: Floats, row: Ints, share: Floats
) -> tuple[Ints, Floats, Any]:
    case, first = number_groups([path, shift], len(path), sort=False)
    order = np.argsort(path[first], kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    to_rows = scipy.sparse.csr_array((share, (row, place[case])))
    return path[first[order]], shift[first[order]], to_rows


def _on_grid(path: Ints, shift: Floats) -> tuple[Ints, Floats, Any]:
    """Lagrange's interpolation."""
    below, beyond = np.divmod(shift / _SPACING, 1)
    shares = np.ones((len(_NEIGHBOURS), len(shift)))
    for share, own in zip(shares, _NEIGHBOURS, strict=True):
        for other in _NEIGHBOURS[own != _NEIGHBOURS]:
            share *= (beyond - other) / (own - other)
    row = np.tile(np.arange(len(shift)), len(_NEIGHBOURS))
    return _distinct_cases(
        path[row], _SPACING * (below + _NEIGHBOURS[:, None]).ravel(), row, shares.ravel()
    )
