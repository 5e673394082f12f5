"""Each profile's cumulative rate and survival, for any rate model.

On a grid of times, the cumulative rate A(t) is the running sum of the rate's increments dA, and its
gradient that of dA times the gradient of log dA. The rate model turns these into the delta-method
variance at every time. Rows whose rates are proportional share these sums (`shared_paths.py`).
Survival is exp(-A), or its mean over a frailty (`mixture.py`), and takes over the confidence limits
of A, which are symmetric on the log scale unless the rate is additive.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.chunks import even_slices, progress_bar, report_progress
from lexis.core.columns import as_frame
from lexis.core.errors import LexisError, count, unknown, warn
from lexis.core.estimates import Estimate, estimate_frame, survival_limits, with_width
from lexis.core.labels import described_from_start
from lexis.core.memory import require_curves
from lexis.core.times import distinct_times, time_tolerance
from lexis.fitting.records import clock_readings
from lexis.followup.transitions import competing_exits_error
from lexis.formula.columns import take_rows
from lexis.predict.delta_method import standard_error
from lexis.predict.mixture import Mixture, over_uncertain_groups, require_start_at_entry
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.rate_model import Gap, OnGap, Rate, RateModel, Running, Sojourns
from lexis.predict.shared_paths import SharedPaths

Measure = Literal["cumulative", "survival", "area"]
# The random effects to average over, and whether it is survival that is averaged.
Mixed = tuple[Mixture, bool] | None

_NUMBERS_AT_ONCE = 4_000_000
_PROFILES_CHECKED = 4
_PARTS = (7, 53, 401, 3001)
_ACCURATE, _TOLERABLE = 1e-7, 1e-3
_LATER_START = "Start the curve later, by the position on the scale in start."
_WARNINGS = {
    "unseen": "Some predictions reach a band without follow-up{places}, where the fit has no rate, "
    "and are NaN. The bands that it has are in .params.",
    "past": "Follow-up ends before some of the times asked for (on {scale!r}: at {places}). "
    "Nothing is known beyond its end, so those estimates are missing. Ask for earlier times.",
    "empty": "Nobody is at risk on part of the way (on {scale!r}: {places}). Events there would go "
    "unseen, so later estimates are missing. " + _LATER_START,
    "open": "The fit does not determine {values}{places}, given as NaN: the covariates break the "
    "relation that made a term aliased, or rest on an infinite coefficient.",
}


@contextmanager
def warning_of_gaps() -> Iterator[OnGap]:
    """Gather the places where a fit has no rate, and give one warning for each kind."""
    gaps: dict[str, dict[str, Gap]] = {}

    def note(gap: Gap) -> None:
        if gap.kind == "not begun":
            raise LexisError(
                f"The baseline's scale {gap.scale!r} does not run in every row of start. Give a "
                "lex_state in which it runs."
            )
        gaps.setdefault(gap.kind, {})[gap.place] = gap

    yield note
    for kind in (kind for kind in _WARNINGS if kind in gaps):
        first, places = next(iter(gaps[kind].values())), list(gaps[kind])
        values = "some estimates" if first.place else count(first.values, "value")
        shown = "; ".join([*places[:5], "..."] if places[5:] else places)
        warn(_WARNINGS[kind].format(places=shown, scale=first.scale, values=values))


def read_start(model: RateModel, start: Any, argument: str = "start") -> Profiles:
    """The profiles that one model's curves start from."""
    model.check_for_paths()
    reader = Reader.of(model.setting)
    frame = reader.frame(start, argument, model.variables)
    if "lex_state" in frame.columns and reader.since.keys() & set(model.scales):
        for state in set(frame["lex_state"]) - set(reader.states):
            raise unknown("state", state, reader.states, "that the model was fitted to")
    return reader.start(frame, argument, model.scales)


def curves_frame(
    model: RateModel, start: Any, times: Any, measure: Measure, level: float, progress: bool
) -> pd.DataFrame:
    """A curve for each row of `start`, at `times` or else at all its jumps."""
    profiles, is_survival = read_start(model, start), measure == "survival"
    if is_survival:
        require_survival(model, profiles)
        require_start_at_entry(model, profiles)
    mixed = Mixture.along(model, profiles.frame), is_survival
    with warning_of_gaps() as on_gap, progress_bar("Curves", progress):
        elapsed: Any = None if times is None else Reader.of(model.setting).elapsed(times)
        shared = SharedPaths.apart(profiles) if times is None else SharedPaths.of(model, profiles)
        rate = model.rate(shared.paths.frame, on_gap)
        steps = rate.increments_on(0) if times is None else len(elapsed)
        working = rate.increments_on(steps) * (4 * rate.coefficients + 16)
        require_curves(len(profiles), steps, profiles.frame.shape[1], working)
        if times is None:
            elapsed = [rate.own_times(*own) for own in enumerate(profiles.starts[rate.scales[0]])]
            value, se, df = cumulative_rates(model, rate, profiles, elapsed, on_gap, mixed)
        else:
            refuse_holes(rate, shared.paths, elapsed.max())
            paths = np.arange(len(shared.paths))
            value, se, df = _running_estimates(model, rate, shared, paths, elapsed, mixed)
    rows = profiles.identify(elapsed)
    ends = clock_readings(take_rows(profiles.starts, rows["profile"]), rows["time"].to_numpy())
    model.setting.warn_of_extrapolation(clock_readings(profiles.starts, 0.0), ends)
    if is_survival:
        with np.errstate(invalid="ignore"):
            found = survival_limits(model.limits(value, se, level, df)).items()
        # A curve that has reached 0 has no spread left, as in Kaplan-Meier's.
        limits = {name: np.where(np.isinf(value), 0.0, values) for name, values in found}
    else:
        limits = model.limits(value, se, level, df)
    return finished_curves(model, rows, limits, measure, are_steps=times is None)


def finished_curves(
    model: RateModel,
    rows: pd.DataFrame,
    limits: Estimate,
    measure: Measure,
    are_steps: bool,
    prefix: str = "",
) -> pd.DataFrame:
    """The frame of curves from a start, with the words for their axes."""
    most = 1.0 if measure == "survival" else np.inf
    frame = estimate_frame(rows, with_width(limits, rows["time"].to_numpy() > 0, most))
    if are_steps:
        frame.attrs["steps"] = True
    quantity = prefix + _quantity(model, measure)
    return described_from_start(frame, quantity, model.setting.scale_names, model.scales)


def _quantity(model: RateModel, measure: Measure) -> str:
    if measure == "cumulative":
        return "cumulative excess hazard" if model.is_excess else "cumulative hazard"
    if model.is_excess:
        return "net survival"
    transitions = model.setting.transitions
    if transitions is None or set(transitions.to_states) <= set(transitions.layout.absorbing):
        return "survival probability"
    return "event-free probability"


def cumulative_rates(
    model: RateModel,
    rate: Rate,
    profiles: Profiles,
    times: list[Floats],
    on_gap: OnGap,
    mixed: Mixed = None,
) -> Floats:
    """The values, standard errors and degrees of freedom, at each profile's own times."""
    everybody, found = np.arange(len(profiles)), []
    apart = SharedPaths.apart(profiles)
    for k, own in enumerate(times):
        with progress_bar("", False):
            found.append(_running_estimates(model, rate, apart, everybody[[k]], own, mixed))
        report_progress(k + 1, len(times))
    stays = Sojourns(everybody, profiles.starts, np.array([own.max() for own in times]))
    # A whole curve keeps what comes before its first hole.
    for k in range(len(times)) if any(rate.holes(stays)) else ():
        for low, high, whom in islice(rate.holes(stays.select([k])), 1):
            on_gap(Gap("empty", f"from {low:g} to {high:g}{whom}", rate.scales[0]))
            start = profiles.starts[rate.scales[0]][k]
            found[k][:, start + times[k] > low + time_tolerance(times[k], start)] = np.nan
    return np.concatenate(found, axis=1)


def refuse_holes(rate: Rate, profiles: Profiles, reach: float) -> None:
    """Refuse to pass where nobody was at risk, within `reach` of each profile's start."""
    stays = Sojourns(np.arange(len(profiles)), profiles.starts, np.full(len(profiles), reach))
    for low, high, whom in rate.holes(stays):
        raise LexisError(
            f"Nobody is at risk from {rate.scales[0]} = {low:g} to {high:g}{whom}, so a Cox model "
            f"has no rate there. {_LATER_START} Or ask for earlier times, or use a Poisson model."
        )


def steps_of(profiles: Profiles, which: Ints, grid: Floats) -> Sojourns:
    """The stays between the points of a grid, for each of some profiles in turn."""
    starts = {s: (start[which, None] + grid[:-1]).ravel() for s, start in profiles.starts.items()}
    duration, spent = (np.tile(times, len(which)) for times in (np.diff(grid), grid[:-1]))
    return Sojourns(np.repeat(which, len(grid) - 1), starts, duration, spent)


def survival_values(model: RateModel, start: Any, times: Floats, argument: str = "start") -> Floats:
    """(rows, times) The survival to expect of a cohort's persons, without costly standard errors.

    A small group's own effect has been fitted to the very events that this is compared with.
    """
    profiles = read_start(model, over_uncertain_groups(model, as_frame(start, argument)), argument)
    require_start_at_entry(model, profiles)
    with warning_of_gaps() as on_gap:
        rate, which = model.rate(profiles.frame, on_gap), np.arange(len(profiles))
        grid, asked = grid_for(rate, profiles, which, times)
        parts = _in_parts(len(which), rate.terms_on(len(grid)), rate)
        sizes = [
            rate.totals(steps_of(profiles, which[part], grid)) for part in parts if grid[1:].size
        ]
    steps = np.concatenate([np.empty(0), *sizes]).reshape(len(profiles), len(grid) - 1)
    level = np.insert(steps.cumsum(axis=1), 0, 0.0, axis=1)[:, asked]
    return np.exp(-Mixture.along(model, profiles.frame).cumulative(level, is_survival=True)[0])


def grid_for(rate: Rate, profiles: Profiles, which: Ints, times: Floats) -> tuple[Floats, Ints]:
    """A grid from 0 that is fine enough for these profiles, and the place of each time on it."""
    tolerance = time_tolerance(times, *(start[which] for start in profiles.starts.values()))
    grid = distinct_times(np.append(times, 0.0), tolerance)
    if not rate.is_stepwise and len(grid) > 1:
        cuts = _enough_cuts(rate, profiles, which[:_PROFILES_CHECKED], grid[-1])
        grid = distinct_times(np.append(grid, cuts), tolerance)
    return grid, np.searchsorted(grid, times, side="right") - 1


def _in_parts(size: int, terms: int, rate: Rate, pools: int = 0) -> list[slice]:
    """The rows to take at once, if each has so many terms."""
    return even_slices(size, max(_NUMBERS_AT_ONCE // (terms * (rate.coefficients + pools + 4)), 1))


def _running_estimates(
    model: RateModel, rate: Rate, shared: SharedPaths, paths: Ints, times: Floats, mixed: Mixed
) -> Floats:
    """(3, rows x times) The cumulative rates, their standard errors, and these ones' df.

    The rows are those on some neighbouring `paths` of the `rate`.
    """
    rows = np.flatnonzero((shared.path >= paths[0]) & (shared.path <= paths[-1]))
    grid, asked = grid_for(rate, shared.paths, paths, times)
    found = np.zeros((3, len(rows), len(times)))
    found[2] = np.inf
    if not len(later := np.flatnonzero(asked)):
        return found.reshape(3, -1)
    order, pools = np.argsort(shared.path[rows]), model.pooling.size if model.pooling else 0
    parts = _in_parts(len(paths), rate.terms_on(len(grid)), rate, pools)
    bounds = np.searchsorted(shared.path[rows[order]], [paths[part.start] for part in parts])
    chunks = [
        [members[some] for some in _in_parts(len(members), len(later), rate, pools)]
        for members in np.split(order, bounds[1:])
    ]
    done, total = 0, sum(map(len, chunks))
    with np.errstate(over="ignore", invalid="ignore"):
        for part, of_part in zip(parts, chunks, strict=True):
            own = paths[part]
            stays = steps_of(shared.paths, own, grid)
            on_paths = model.running(rate, stays, (len(own), len(grid) - 1))
            for place in of_part:
                row = rows[place]
                shifts = shared.shift[row], shared.differences.take(row, axis=1)
                running = on_paths.shifted(shared.path[row] - own[0], asked[later] - 1, *shifts)
                found[:, place[:, None], later] = _estimates(model, running, mixed, row)
                report_progress(done := done + 1, total)
    return found.reshape(3, -1)


def _estimates(model: RateModel, running: Running, mixed: Mixed, rows: Ints) -> list[Floats]:
    """The same of some rows' running sums, averaged over any random effects."""
    value, (variance, df) = running.value, model.variance_and_df(running)
    if mixed and mixed[0].loadings.any():
        mixture = mixed[0].select(rows)
        level, (value, by_level, slopes) = value, mixture.cumulative(value, mixed[1])
        added = mixture.added_variance(by_level * running.gradient, slopes)
        variance, by_log_rate = by_level**2 * variance + added, by_level * level
        df = mixture.degrees(df.T, variance.T, by_log_rate.T, slopes.swapaxes(1, 2)).T
    return [value, np.where(np.isfinite(value), standard_error(variance), np.nan), df]


def _enough_cuts(rate: Rate, profiles: Profiles, which: Ints, horizon: float) -> Floats:
    """As many cuts as a term needs whose jumps or waves its code hides."""

    def total(parts: int) -> tuple[Floats, Floats]:
        cuts = np.linspace(0, horizon, parts + 1)
        return cuts, rate.totals(steps_of(profiles, which, cuts)).reshape(-1, parts).sum(axis=1)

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
    return cuts


def competing_exits(model: RateModel, profiles: Profiles) -> list[Any]:
    """The states that these profiles may leave for, which the model ignores."""
    transitions, frame, reader = model.setting.transitions, profiles.frame, Reader.of(model.setting)
    if transitions is None:
        return []
    clocks = reader.since.keys() & profiles.starts.keys()
    states: list[Any] = [None]
    if clocks or {"lex_state", "lex_to"} & set(model.variables):
        running = [reader.since[s].may for s in clocks if not np.isnan(profiles.starts[s]).any()]
        possible = [state for state in reader.states if all(state in may for may in running)]
        if clocks or "lex_state" in model.variables:
            states = list(frame["lex_state"].unique() if "lex_state" in frame else possible)
    ignored = [s for state in dict.fromkeys(states) for s in transitions.competing(state)]
    if "lex_to" in model.variables:
        origins = reader.states if states == [None] else states
        rivals = [to for origin, to in transitions.pairs if origin in origins]
        ignored += [to for to in rivals if (frame["lex_to"] != to).any()]
    return list(dict.fromkeys(ignored))


def require_survival(model: RateModel, profiles: Profiles) -> None:
    """Refuse exp(-cumulative rate) where it is no probability.

    Net survival is by definition that of a world without the other ends of follow-up.
    """
    if (transitions := model.setting.transitions) is None:
        return
    ignored = competing_exits(model, profiles)
    if model.is_excess:
        ignored = [state for state in ignored if state not in transitions.layout.absorbing]
    if ignored:
        raise competing_exits_error(transitions, ignored)
    if again := model.at_risk_again:
        raise LexisError(
            f"People are at risk again after the event ({again}), so this fit gives no probability "
            f"of being free of a first one. Fit the model to {transitions.until_first}; or use "
            "cumulative() for the cumulative rate, or ghosh_lin for mean counts."
        )
