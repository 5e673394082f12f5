"""Reading `start`: each row's state, clocks and covariates.

`Start` holds the user's rows. Those that no rate can tell apart are one profile of its
`Population`, which has a rate for each transition. The solver and the simulation follow these.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.errors import LexisError, count, listing, name_ids, unknown, warn
from lexis.core.groups import number_groups
from lexis.core.memory import require_memory
from lexis.core.times import time_tolerance
from lexis.formula.columns import take_rows
from lexis.formula.design import ALL_GROUPS
from lexis.predict.mixture import advice_on_groups, has_variance
from lexis.predict.multistate.rates import LABELS, RateSource, fits_among, rate_of
from lexis.predict.multistate.scheme import Scheme, SolvingPlan, plan_from
from lexis.predict.profiles import Profiles, Reader, Since
from lexis.predict.rate_model import Rate, RateModel, Sojourns

# Rows of follow-up bring these along, but they tell of the future.
_OUTCOMES = ["lex_dur", "lex_next", "lex_to"]
_FEW = 0.05  # of the entries to a state


@dataclass(frozen=True, eq=False)
class Population:
    """Profiles, ready to be followed.

    Attributes
    ----------
    state, starts
        Where each starts, and its clocks; NaN for one that has not begun.
    rates, offsets
        For each transition, its rate and where its fit's parameters begin among all `width`.
    tracked, reads
        The starting values of the covariates that follow the history, and those of each rate.
    rate_after
        A transition's rate for some profiles, taken as new ones, with other values of these.
    """

    scheme: Scheme
    state: Ints
    starts: Mapping[str, Floats]
    rates: Sequence[Rate]
    offsets: Sequence[int]
    width: int
    tracked: Mapping[str, Floats]
    reads: Sequence[Collection[str]]
    rate_after: Callable[[int, Ints, Mapping[str, Floats]], Rate]

    def plan(self, first: int) -> SolvingPlan:
        """How to solve from a starting state."""
        uses = [(*rate.scales, *own) for rate, own in zip(self.rates, self.reads, strict=True)]
        return plan_from(self.scheme, first, uses)


@dataclass(frozen=True, eq=False)
class Start:
    """The user's rows. Those that the rates cannot tell apart share a `profile` of `people`."""

    frame: pd.DataFrame
    profile: Ints
    people: Population
    sources: Sequence[RateSource | None]

    def __len__(self) -> int:
        return len(self.profile)

    @property
    def fits(self) -> list[RateModel]:
        """The fits whose transitions can be reached."""
        return fits_among(self.sources)

    @property
    def steady_clocks(self) -> dict[str, Floats]:
        """Each row's position on the scales that never restart."""
        steady = [scale for scale in self.people.scheme.steady if scale in self.people.starts]
        return take_rows(self.people.starts, self.profile, steady)

    def time_within_data(self) -> Floats:
        """For each profile, the time until it passes the end of some fit's follow-up."""
        scheme, within = self.people.scheme, np.full(len(self.people.state), np.inf)
        for fit in self.fits:
            for scale, (_, high) in fit.setting.account.ranges.items():
                if not scheme.can_restart(scale):
                    within = np.fmin(within, high - self.people.starts[scale])
        return within.clip(min=0.0)

    def time_until(self, scale: str, positions: Floats, argument: str) -> Floats:
        """(profiles, positions) The time until a scale reaches each position."""
        start = self.people.starts[scale]
        require_memory(
            32 * len(start) * len(positions),
            f"Following {count(len(start), 'row')} to {count(len(positions), 'position')}",
            "Give until fewer positions.",
        )
        times: Floats = positions - start[:, None]
        tolerance = time_tolerance(start, positions)
        if (late := times.min(axis=1)[self.profile] < -tolerance).any():
            raise LexisError(
                f"{scale!r} is already past {positions.min():.6g} in "
                f"{name_ids(np.flatnonzero(late), 'row')} of {argument}. Drop these rows, or give "
                "a later position in until."
            )
        return np.where(times > tolerance, times, 0.0)

    def check_reach(self, horizon: float | Floats) -> None:
        """Warn where the clocks run far outside the data; refuse where a Cox model saw nobody.

        A state that is empty for a while, as others are followed, is no such place. Nobody leaves
        it then in the Aalen-Johansen estimate either.
        """
        people = self.people
        horizons = np.broadcast_to(horizon, len(people.state))
        ends = {scale: people.starts[scale] + horizons for scale in self.steady_clocks}
        for fit in self.fits:
            fit.setting.warn_of_extrapolation(people.starts, ends)
        for k, low, high, is_unseen in self._holes(horizons):
            if is_unseen:
                (origin, to), scale = people.scheme.pairs[k], people.rates[k].scales[0]
                raise LexisError(
                    f"Nobody was at risk of {origin} -> {to} from {scale} = {low:.6g} to "
                    f"{high:.6g}, so its Cox model has no rate there. Start at {scale} = "
                    f"{high:.6g} or later, or use a Poisson model, which can bridge the gap."
                )

    def empty_stretches(self, times: Floats) -> list[str]:
        """Names the transitions whose state was empty for a while, before (profiles, times)."""
        reach = np.where(np.isfinite(times), times, 0.0).max(axis=1)
        pairs = dict.fromkeys(self.people.scheme.pairs[k] for k, *_ in self._holes(reach))
        return [f"the rate of {a} -> {b} while nobody was at risk of it" for a, b in pairs]

    def _holes(self, horizons: Floats) -> Iterator[tuple[int, float, float, bool]]:
        """Each transition and stretch without a rate that matters, and whether that is no chance.

        It is none if the stretch comes before all of the fit's data, or no Cox fit saw anybody.
        """
        people, steady = self.people, self.steady_clocks.keys()
        stays = Sojourns(np.arange(len(people.state)), people.starts, horizons)
        holes = {
            k: [hole[:2] for hole in rate.holes(stays)]
            for k, rate in enumerate(people.rates)
            if steady & rate.scales[:1] and rate.jumps(1) is not None
        }
        for k, own in holes.items():
            scale, source = people.rates[k].scales[0], self.sources[k]
            assert isinstance(source, RateModel)
            alike = [holes[j] for j in holes if people.rates[j].scales[0] == scale]
            for low, high in own:
                if self._is_occupied(people.scheme.origins[k], stays, scale, high):
                    middle = (low + high) / 2
                    is_unseen = middle < source.setting.account.ranges[scale][0] or all(
                        any(a < middle < b for a, b in other) for other in alike
                    )
                    yield k, low, high, is_unseen

    def _is_occupied(self, state: int, stays: Sojourns, scale: str, position: float) -> bool:
        """Whether some start in a state before a position, or over a few come there by then."""
        people, steady = self.people, self.steady_clocks.keys()
        inward = [
            r for r, s in zip(people.rates, people.scheme.arrivals, strict=True) if s == state
        ]
        there = (people.state == state) & (stays.starts[scale] < position)
        if there.any() or not all(steady >= set(rate.scales) for rate in inward):
            return True
        before = np.clip((position - stays.starts[scale]) * (1 - 1e-6), 0, stays.duration)
        early = replace(stays, duration=before).select(before > 0)
        sums = [sum(rate.totals(some).sum() for rate in inward) for some in (early, stays)]
        return bool(sums[0] > _FEW * sums[1])


def parameter_blocks(sources: Sequence[RateSource]) -> dict[RateModel, slice]:
    """Where each fit's parameters are. A fit that serves several transitions has one place."""
    blocks, width = {}, 0
    for fit in fits_among(sources):
        blocks[fit], width = slice(width, width + fit.width), width + fit.width
    return blocks


def read_start(
    given: Any,
    argument: str,
    scheme: Scheme,
    sources: Sequence[RateSource],
    declared: Collection[str],
) -> Start:
    """Check the rows, merge those that are alike, and give each transition its rate."""
    settings = [fit.setting for fit in fits_among(sources)]
    frame = Reader(settings).frame(given, argument, ()).drop(columns=_OUTCOMES, errors="ignore")
    state = _read_states(frame, argument, scheme)
    reached = scheme.reach(np.unique(state).tolist())
    needed = [s if o in reached else None for s, o in zip(sources, scheme.origins, strict=True)]
    fits = fits_among(needed)
    used = dict.fromkeys(name for fit in fits for name in fit.variables if name not in LABELS)
    since = {scale: _since(scale, scheme, sources) for scale in scheme.since}
    reader = Reader([fit.setting for fit in fits], [scheme.states[state[0]]], since, scheme.gap)
    # The data's other scales are left out.
    wanted = {*declared, *frame.columns, *since, *scheme.gap, *(s for f in fits for s in f.scales)}
    tracked = scheme.tracked
    scales = [s for s in scheme.scales if s in wanted or s in tracked.at_entry.values()]
    frame = reader.frame(frame, argument, [name for name in used if name not in tracked.names])
    starts = reader.start(frame, argument, scales).starts
    for fit in fits:
        _require_groups(fit, frame, argument)
    reads = [_tracked_by(source, tracked.names) for source in needed]
    if tracked.names:
        labels = [scheme.states[s] for s in state]
        frame = tracked.at_start(frame, argument, labels, starts, _unknowable(scheme, state, reads))
    # Rows that are alike in all that a rate can read become one profile.
    telling = frame.columns if any(map(callable, needed)) else [*used, *tracked.names]
    columns = [state, *starts.values(), *(frame[name] for name in telling)]
    profile, first = number_groups(columns, len(frame), sort=False)
    distinct = Profiles(frame.take(first).reset_index(drop=True), take_rows(starts, first))

    def rate_for(k: int, profiles: Profiles) -> Rate:
        def rivals() -> list[Rate]:
            others = (j for j, origin in enumerate(scheme.origins) if origin == scheme.origins[k])
            return [
                rate_of(source, scheme.pairs[j], profiles)
                for j in others
                if j != k and isinstance(source := needed[j], RateModel)
            ]

        return rate_of(needed[k] or 0.0, scheme.pairs[k], profiles).among(rivals)

    rates = [rate_for(k, distinct) for k in range(len(needed))]
    for fit in fits:
        _check_later_arrivals(fit, scheme, needed, set(state.tolist()))
    blocks = parameter_blocks(sources)
    offsets = [blocks[s].start if isinstance(s, RateModel) else 0 for s in sources]
    width = sum(fit.width for fit in blocks)

    def rate_after(k: int, profile: Ints, values: Mapping[str, Floats]) -> Rate:
        columns = {name: own.astype(str(frame[name].dtype)) for name, own in values.items()}
        rows = distinct.frame if callable(needed[k]) else distinct.frame[list(used)]
        rows = rows.take(profile).reset_index(drop=True).assign(**columns)
        return rate_for(k, Profiles(rows, take_rows(distinct.starts, profile)))

    values = {name: distinct.frame[name].to_numpy(float) for name in tracked.names}
    people = Population(
        scheme, state[first], distinct.starts, rates, offsets, width, values, reads, rate_after
    )
    return Start(frame, profile, people, needed)


def _require_groups(fit: RateModel, frame: pd.DataFrame, argument: str) -> None:
    """No fit says how one transition's frailty goes with another's, so none is averaged over."""
    groups = frame[sorted(fit.setting.design.group_variables.intersection(frame.columns))]
    if groups.isin([ALL_GROUPS]).any(axis=None) and has_variance(fit):
        raise LexisError(
            f"{argument} lacks {listing(groups.columns)}, and a MultiState cannot average over a "
            f"frailty. {advice_on_groups(fit)} For the population, fit with cluster= in its place."
        )


def _tracked_by(source: RateSource | None, names: list[str]) -> list[str]:
    """Those of the columns that a rate uses. A function may use any."""
    if isinstance(source, RateModel):
        return [name for name in names if name in source.variables]
    return names if callable(source) else []


def _unknowable(scheme: Scheme, state: Ints, reads: list[list[str]]) -> dict[str, Bools]:
    """For each tracked column, the rows in which it depends on what happened before the start."""
    found, later = {}, state != scheme.states.index(scheme.first_state)
    for name, counted in scheme.tracked.counts.items():
        pairs = zip(scheme.arrivals, scheme.pairs, strict=True)
        entered = {arrival for arrival, (_, to) in pairs if to in counted}
        moves = [k for k, origin in enumerate(scheme.origins) if origin in scheme.reach(entered)]
        # A counted state that nothing counted leads to has been entered just once.
        again = {scheme.arrivals[k] for k in moves}
        found[name] = later & np.isin(state, list(again))
    for name in scheme.tracked.at_entry:
        using = [origin for origin, own in zip(scheme.origins, reads, strict=True) if name in own]
        found[name] = later & np.isin(state, using)
    return found


def _since(scale: str, scheme: Scheme, sources: Sequence[RateSource]) -> Since:
    """Where a time since a state runs, by the scheme and by what the fits have seen."""
    fits, after = fits_among(sources), scheme.after(scale)
    seen = {s for fit in fits for own, s in fit.setting.account.course.running if own == scale}
    # A fit in which the scale always ran shows that nobody begins anywhere else.
    always = any(scale in fit.scales and scale not in fit.setting.since for fit in fits)
    first = scheme.entrances[: 1 if always else None]
    must = {
        k
        for k, state in enumerate(scheme.states)
        if scheme.is_sure_to_run(scale, k, first) or (state in seen and k not in after)
    }
    using = {
        origin
        for origin, source in zip(scheme.origins, sources, strict=True)
        if callable(source) or (isinstance(source, RateModel) and scale in source.scales)
    }
    kinds = (must, must | after, (after & using) - must - {scheme.entrances[0]})
    return Since(scheme.starters(scale), *([scheme.states[k] for k in kind] for kind in kinds))


def _check_later_arrivals(
    fit: RateModel, scheme: Scheme, sources: Sequence[RateSource | None], starting: set[int]
) -> None:
    """Refuse what a fit measures on arrival in its states, if people start before them."""
    served = {origin for origin, s in zip(scheme.origins, sources, strict=True) if s is fit}
    earlier = [s for s in starting - served if scheme.reach([s]) & served]
    if not earlier:
        return
    course, states = fit.setting.account.course, listing(scheme.states[s] for s in sorted(served))
    fixed = set(fit.variables) - course.changing - {*scheme.tracked.names, *scheme.tracked.fixed}
    if names := sorted(course.set_on_arrival & fixed):
        raise LexisError(
            f"{listing(names)} gets its value when people come to {states}, but would keep the one "
            "in start in this model, as if all came with that value. For the time on a scale at "
            "arrival, write a difference of scales in the formula, as in I(age - tfi), or declare "
            f"it in at_entry=. If all are to come with it, give MultiState fixed={names!r}."
        )
    begin_there = course.first_states and not served & set(scheme.entrances)
    if begin_there and course.first_states.isdisjoint(scheme.states[s] for s in earlier):
        for scale in set(fit.scales) - {*scheme.since, *scheme.gap, *course.late}:
            raise LexisError(
                f"{scale!r} starts at 0 for everybody in the fit for {states}, so there it is the "
                f"time since they came there; in this model it runs from the start. Give it a name "
                f"of its own in that fit, and say so with since={{name: {states}}}."
            )


def _read_states(frame: pd.DataFrame, argument: str, scheme: Scheme) -> Ints:
    if "lex_state" not in frame.columns:
        first = scheme.states.index(scheme.first_state)
        reached = {scheme.states[s] for s in scheme.reach([first])}
        if missed := [state for state in scheme.transient if state not in reached]:
            warn(
                f"{argument} has no lex_state, so everybody starts in the first state, "
                f"{listing([scheme.first_state])}, from which {listing(missed)} cannot be "
                "reached. Give lex_state, and check the names of the states."
            )
        return np.full(len(frame), first)
    codes, labels = pd.factorize(frame["lex_state"], use_na_sentinel=False)
    for label in labels:
        if not pd.isna(label) and label in scheme.states and label not in scheme.transient:
            raise LexisError(
                f"Some rows of {argument} are in {label!r}, which nobody leaves in this model. "
                f"Start from a transient state, {listing(scheme.transient)}, or leave them out."
            )
        if pd.isna(label) or label not in scheme.transient:
            where = f"to start from (given as lex_state in {argument})"
            raise unknown("transient state", label, scheme.transient, where)
    return np.array([scheme.states.index(label) for label in labels])[codes]
