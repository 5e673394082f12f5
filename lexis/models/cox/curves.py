"""Cumulative rates and survival curves from a Cox fit, as frames."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.limits import ESTIMATE_COLUMNS, Estimate, estimate_frame, log_limits
from lexis.core.memory import require_memory
from lexis.core.tolerance import count_up_to
from lexis.models.cox.baseline import Baseline, Jumps
from lexis.models.cox.sample import Sample
from lexis.models.setting import Profiles, Setting

Limits = Callable[[Floats, Floats], Estimate]

_DOUBTS = {
    "past": "Follow-up ends before some of the times asked for ({}). Nothing is known beyond its "
    "end, so those estimates are missing. Ask for earlier times.",
    "empty": "Nobody is at risk on part of the way ({}). Events there go unseen, so the cumulative "
    "rate is too low. Give the curve a later origin, by the position on the scale in start.",
    "open": "The fit does not determine some estimates ({}), given as NaN: the covariates break "
    "the relation that made a term aliased, or rest on an infinite coefficient.",
}
_PLACES_SHOWN = 5


@dataclass
class _Tracer:
    """Reads curves off their jumps, and gathers the doubts about them."""

    baseline: Baseline
    product_limit: bool = False
    doubts: dict[str, dict[str, None]] = field(default_factory=dict)
    _stretches: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def followed(self, stratum: int) -> tuple[Floats, Floats]:
        if stratum not in self._stretches:
            self._stretches[stratum] = self.baseline.table.sample.followed(stratum)
        return self._stretches[stratum]

    def whole_curve(self, jumps: Jumps, stratum: int, start: float) -> Floats:
        """The start, every jump, and the end of follow-up."""
        positions, end = np.append(start, jumps.times), self.followed(stratum)[1][-1]
        goes_on = end > positions[-1] + self.baseline.table.sample.tolerance
        return np.append(positions, end) if goes_on else positions

    def read(self, jumps: Jumps, stratum: int, start: float, at: Floats) -> tuple[Floats, Floats]:
        """The cumulative rate and its standard error, at positions on the scale."""
        tolerance = self.baseline.table.sample.tolerance
        steps = self.baseline.product_limit if self.product_limit else self.baseline.steps
        sizes = jumps.relative * np.where(jumps.relative == 0, 0.0, steps.hazard[jumps.slots])
        passed = count_up_to(jumps.times, at, tolerance)
        cumulative = np.append(0.0, np.cumsum(sizes))[passed]
        se = np.sqrt(np.append(0.0, self.baseline.variance(jumps, steps))[passed])
        if np.isnan(cumulative).any():
            self._note("open", f"from {at[np.isnan(cumulative)].min():g}", stratum)
        begins, ends = self.followed(stratum)
        past = (at > max(ends[-1], start) + tolerance) & ~np.isinf(cumulative)
        if past.any():
            self._note("past", f"at {ends[-1]:g}", stratum)
        low, high = np.maximum(np.append(-np.inf, ends[:-1]), start), np.minimum(begins, at.max())
        for gap in np.flatnonzero(high > low + self.baseline.table.sample.shortest_gap)[:1]:
            self._note("empty", f"from {low[gap]:g} to {begins[gap]:g}", stratum)
        cumulative[past] = np.nan
        return cumulative, np.where(np.isfinite(cumulative), se, np.nan)

    def warn(self) -> None:
        for kind, noted in self.doubts.items():
            places = list(noted)[:_PLACES_SHOWN] + ["..."] * (len(noted) > _PLACES_SHOWN)
            scale = self.baseline.table.sample.scale
            warn(_DOUBTS[kind].format(f"on {scale!r}: {'; '.join(places)}"))

    def _note(self, kind: str, place: str, stratum: int) -> None:
        place += self.baseline.table.sample.strata.describe(stratum)
        self.doubts.setdefault(kind, {})[place] = None


def profile_curves(
    baseline: Baseline,
    setting: Setting,
    profiles: Profiles,
    elapsed: Floats | None,
    limits: Limits,
    product_limit: bool = False,
) -> pd.DataFrame:
    """A curve for each profile, at the `elapsed` times or else at all its jumps."""
    sample, tracer = baseline.table.sample, _Tracer(baseline, product_limit)
    starts = profiles.starts[sample.scale]
    if np.isnan(starts).any():
        raise LexisError(
            f"The baseline's scale {sample.scale!r} does not run in every row of start. Give a "
            f"lex_state in which it runs, such as {listing([setting.since[sample.scale]])}."
        )
    strata = sample.strata.find(profiles.frame)
    rows = _jumps_after(sample, strata, starts) if elapsed is None else len(strata) * len(elapsed)
    _require_room(profiles.identify(np.zeros(1)), rows)
    times, curves = [], []
    for row, stratum in enumerate(strata.tolist()):
        start = float(starts[row])
        jumps = baseline.jumps(profiles, row, stratum, np.inf if elapsed is None else elapsed.max())
        own = tracer.whole_curve(jumps, stratum, start) - start if elapsed is None else elapsed
        times.append(own)
        curves.append(tracer.read(jumps, stratum, start, start + own))
    tracer.warn()
    others = {s: at for s, at in profiles.starts.items() if s != sample.scale}
    reach = np.array([own.max() for own in times])
    setting.warn_of_extrapolation(others, {scale: at + reach for scale, at in others.items()})
    frame = estimate_frame(_identify(profiles, times), limits(*np.concatenate(curves, axis=1)))
    if elapsed is None:
        frame.attrs["steps"] = True
    return frame


def baseline_curves(baseline: Baseline, asked: Floats | None, level: float) -> pd.DataFrame:
    """The cumulative rate of each stratum where all columns are 0, from its first entry."""
    sample, tracer = baseline.table.sample, _Tracer(baseline)
    labels, zeros = sample.strata.labels, np.zeros((len(baseline.table.centre), 1))
    if clashes := [name for name in labels if name in ("time", *ESTIMATE_COLUMNS)]:
        raise LexisError(f"The stratum {listing(clashes)} clashes with a column of the result.")
    if asked is not None:
        _require_room(labels, len(labels) * len(asked))
    positions, curves = [], []
    for stratum in range(len(labels)):
        jumps = baseline.jumps_at(zeros, sample.risk.slots_of(stratum), strict=False)
        start = float(tracer.followed(stratum)[0][0])
        positions.append(tracer.whole_curve(jumps, stratum, start) if asked is None else asked)
        curves.append(tracer.read(jumps, stratum, start, positions[-1]))
    tracer.warn()
    identifiers = labels.iloc[np.repeat(np.arange(len(labels)), [len(at) for at in positions])]
    identifiers = identifiers.reset_index(drop=True)
    identifiers.insert(0, "time", np.concatenate(positions))
    cumulative, se = np.concatenate(curves, axis=1)
    frame = estimate_frame(identifiers, log_limits(cumulative, se, level))
    if asked is None:
        frame.attrs["steps"] = True
    return frame


def _jumps_after(sample: Sample, strata: Ints, starts: Floats) -> int:
    """The number of event times in all profiles' strata after their starts."""
    jumps = 0
    for stratum in np.unique(strata):
        times = sample.risk.times[sample.risk.slots_of(stratum)]
        jumps += int((len(times) - np.searchsorted(times, starts[strata == stratum])).sum())
    return jumps


def _require_room(curves: pd.DataFrame, rows: int) -> None:
    """Refuse a result too large for memory. `curves` has the columns that identify each."""
    require_memory(
        rows * (80 + float(curves.memory_usage(False).sum()) / len(curves)),
        f"Predicting {count(len(curves), 'curve')} at {count(rows, 'time')} in all",
        "Ask for fewer times with times=, or for fewer curves at once.",
    )


def _identify(profiles: Profiles, times: list[Floats]) -> pd.DataFrame:
    """`Profiles.identify`, where each profile has times of its own."""
    at_start = profiles.identify(np.zeros(1))
    frame = at_start.iloc[np.repeat(np.arange(len(profiles)), [len(own) for own in times])]
    running = at_start.columns[1 : 2 + len(profiles.starts)]
    return frame.assign(**{name: frame[name] + np.concatenate(times) for name in running})
