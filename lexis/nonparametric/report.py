"""Gathering the curves of all groups into one frame, with one warning for each kind of doubt."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    Estimate,
    estimate_frame,
    none_in,
    tail_probability,
    with_width,
)
from lexis.core.labels import described
from lexis.core.memory import require_peak
from lexis.core.times import distinct_times
from lexis.followup.transitions import Transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study

_DOUBTS = {
    "past": "Follow-up ends before some of the times asked for ({}). Nothing is known beyond its "
    "end, so those estimates are missing. Ask for earlier times.",
    "unseen": "The last few persons come after a stretch with nobody at risk ({}). Events there "
    "would go unseen, so later estimates are missing.",
}
_EMPTY = "The risk set is empty before others enter"
_TAIL = 0.1  # the share of the spells that a whole curve may do without
_PLACES_SHOWN = 5
# With this many expected in a state, finding nobody there is no longer chance.
_EXPECTED_IN_STATE = 5
_MOST_LONE_GROUPS = 10_000
_BYTES_PER_ROW = 170


class CurveReport:
    """The curves of one call, at the asked times or else wherever they or the risk sets change."""

    def __init__(
        self,
        study: Study,
        times: Any,
        level: float,
        argument: str = "times",
        *,
        curves: float = 1,
        advice: str = "",
    ) -> None:
        """`curves` is the mean number of curves for a group. `advice` ends each warning."""
        tail_probability(level)
        self._sample, self._advice, self._level = study, advice, level
        self._seen_until: dict[int, float] = {}
        self._parts: list[dict[str, Any]] = []
        self._doubts: dict[str, dict[str, None]] = {kind: {} for kind in _DOUBTS}
        self.asked: Floats | None = None
        self._until = np.inf
        if times is not None:
            self.asked = study.axis.asked(times, argument)
            self._until = float(self.asked.max())
            origin = study.origin
            if origin is not None and self.asked.min() < origin - study.spells.tolerance:
                raise LexisError(
                    f"{argument} has {self.asked.min():g}, which is before origin={origin:g}. "
                    f"Give positions on the scale {study.scale!r}, not time since the origin."
                )
        self._check_size(curves)

    def _check_size(self, curves: float) -> None:
        spells = self._sample.spells
        groups = np.count_nonzero(np.bincount(spells.group))
        if groups > _MOST_LONE_GROUPS and 2 * groups > (persons := spells.person_numbers()[-1] + 1):
            raise LexisError(
                f"{listing(self._sample.labels.columns)} makes {groups:,} groups of {persons:,} "
                "persons, too many for a curve each. Leave an id out of by=, and band a "
                "continuous variable with pd.cut."
            )
        if self.asked is not None:
            total = round(groups * curves)
            require_peak(
                total * len(self.asked) * _BYTES_PER_ROW,
                f"{count(total, 'curve')} at {count(len(self.asked), 'time')}",
                "Ask for fewer times, or fewer groups in by=.",
            )

    def origin(self, spells: Spells) -> float:
        """Where the curve of these spells starts."""
        return float(spells.entry.min()) if self._sample.origin is None else self._sample.origin

    def times(self, spells: Spells) -> Floats:
        """The times of the rows of these spells' curve."""
        if self.asked is not None:
            return self.asked
        changes = np.concatenate([[self.origin(spells)], spells.entry, spells.exit])
        return distinct_times(changes, spells.tolerance)

    def check_coverage(self, spells: Spells, origin: float, until: float | None = None) -> None:
        """Stop a curve where nobody is at risk after `origin`, though others enter later."""
        slack = self._sample.slack
        late = spells.entry.min() > origin + slack
        self._stop(spells, origin if late else spells.first_hole(slack), _EMPTY, until)

    def check_pools(self, spells: Spells, integral: Integral, until: float | None = None) -> None:
        """Also stop it where a probability dies out with people yet to be at risk in its state."""
        self.check_coverage(spells, integral.origin, until)
        spent = integral.values[:, integral.sources] == 0
        followed_until = [spells.exit[integral.pool == p].max() for p in range(spent.shape[1])]
        for pool in np.flatnonzero(spent[-1] & ~spent.all(axis=0)):
            time = integral.knots[np.flatnonzero(~spent[:, pool])[-1] + 1]
            if time < followed_until[pool] - spells.tolerance:
                self._stop(spells, time, _EMPTY, until)

    def check_stranded(self, spells: Spells, integral: Integral, names: dict[int, Any]) -> None:
        """Stop it where probability is stuck in a state because nobody is followed there."""
        followed = list(names)
        at_risk = np.zeros((integral.risk.size, len(integral.start)))
        at_risk[:, integral.sources] = integral.records if spells.sampled else integral.at_risk
        at_risk, share = at_risk[:, followed], integral.values[:-1, followed]
        expected = share * at_risk.sum(axis=1, keepdims=True)
        stuck = (at_risk == 0) & (share > 0)
        stuck &= expected >= _EXPECTED_IN_STATE * share.sum(axis=1, keepdims=True)
        for slot, state in np.argwhere(stuck)[:1]:
            name = listing([names[followed[state]]])
            cause = f"Nobody is followed in {name}, which the curve says is well occupied"
            self._stop(spells, integral.knots[slot], cause)

    def _stop(self, spells: Spells, time: float, cause: str, until: float | None = None) -> None:
        """Nothing is known after `time`. A whole curve that loses only its tail ends there."""
        until, group = self._until if until is None else until, int(spells.group[0])
        if time >= min(until, self.seen_until(spells)) - spells.tolerance:
            return
        if np.isinf(until) and np.mean(spells.exit > time + spells.tolerance) <= _TAIL:
            self._seen_until[group] = time
            return
        name = self._sample.group_name(group)
        begins, _ = spells.longest_stretch(self._sample.slack)
        later = f" ({begins:g} or more)" if begins > time else ""
        raise LexisError(
            f"{cause}, from {time:g} on {self._sample.scale!r}{name and ' for ' + name}, so events "
            "there go unseen, and the data do not determine the curve beyond. Give a later "
            f"origin={later} where enough people are at risk, or ask for earlier times."
        )

    def seen_until(self, spells: Spells) -> float:
        """Where the checks have stopped these spells' curve; infinite if they have not."""
        return self._seen_until.get(int(spells.group[0]), np.inf)

    def unknown(self, spells: Spells, times: Floats, finished: bool, name: str = "") -> Floats:
        """NaN at the times past the end of follow-up or of what was seen, and 0 at the others.

        A `finished` curve has nobody left to move, so it is known for ever.
        """
        end, seen = spells.exit.max(), self.seen_until(spells)
        past = (times > end + spells.tolerance) & (not finished)
        if past.any():
            self._note("past", spells, f"{name} at {end:g}".lstrip())
        if (unseen := times > seen + spells.tolerance).any():
            self._note("unseen", spells, f"from {seen:g}")
        return np.where(past | unseen, np.nan, 0.0)

    def widened(
        self,
        spells: Spells,
        times: Floats,
        limits: Estimate,
        most: Floats | float,
        is_unmoved: Any = True,
        origin: float | None = None,
    ) -> Estimate:
        """Limits that have a width after the origin, for a curve between 0 and `most`.

        One that `is_unmoved` since the origin gets the exact limit of no event among the fewest who
        were at risk so far: binomial, or for a cumulative rate Poisson.
        """
        is_later = times > (self.origin(spells) if origin is None else origin) + spells.tolerance
        flat = is_later & (limits["lower"] == limits["upper"])
        reach = np.full(len(times), np.nan)
        if (bounded := flat & is_unmoved).any():
            reach[bounded] = none_in(spells.fewest_at_risk(times[bounded]), self._level)
        return with_width(
            limits, flat, most, np.where(np.isinf(most), -np.log1p(-reach), most * reach)
        )

    def add(self, spells: Spells, times: Floats, limits: Estimate, **columns: Any) -> None:
        """Add one curve. `columns` hold one value, or one for each time."""
        part = {"time": times, **columns, **limits, "group": spells.group[0]}
        self._parts.append({name: np.broadcast_to(v, times.shape) for name, v in part.items()})

    def frame(self, **names: list[Any]) -> pd.DataFrame:
        """All the curves. `names` gives the labels of the columns that were added as codes."""
        columns = {c: np.concatenate([part[c] for part in self._parts]) for c in self._parts[0]}
        labels = self._sample.labels.take(columns.pop("group")).reset_index(drop=True)
        refuse_clashes(labels, columns)
        coded = {c: pd.Categorical.from_codes(columns[c], pd.Index(n)) for c, n in names.items()}
        identifiers = pd.concat([pd.DataFrame({"time": columns["time"], **coded}), labels], axis=1)
        frame = estimate_frame(identifiers, {name: columns[name] for name in ESTIMATE_COLUMNS})
        if "at_risk" in columns:
            frame["at_risk"] = columns["at_risk"]
        if self.asked is None:
            frame.attrs["steps"] = True
        self.warn()
        return frame

    def described(self, frame: pd.DataFrame, quantity: str | Mapping[Any, str]) -> pd.DataFrame:
        """The frame, with the words for its axes: one quantity, or one for each state."""
        scale_names = self._sample.follow_up.layout.scale_names
        by = None if isinstance(quantity, str) else "state"
        return described(frame, quantity, scale_names, scale_names.name(self._sample.scale), by)

    def warn(self) -> None:
        """Give the warnings that have been noted."""
        for kind, noted in self._doubts.items():
            if places := list(noted):
                shown = places[:_PLACES_SHOWN] + ["..."] * (len(places) > _PLACES_SHOWN)
                where = f"on {self._sample.scale!r}: {'; '.join(shown)}"
                warn(_DOUBTS[kind].format(where) + self._advice)

    def _note(self, kind: str, spells: Spells, place: str) -> None:
        group = self._sample.group_name(int(spells.group[0]))
        self._doubts[kind][f"{place} for {group}" if group else place] = None


def refuse_clashes(labels: pd.DataFrame, columns: Container[str]) -> None:
    """The `by` columns must leave the result's own `columns` their names."""
    if clashes := [name for name in labels if name in columns]:
        raise LexisError(
            f"The column {listing(clashes)} in by= clashes with a column of the result. "
            "Copy it to another name with lx.assign(...)."
        )


def product_limit_words(chosen: Transitions, failure: bool = False) -> str:
    """What a Kaplan-Meier curve, or 1 minus it, is called."""
    if failure:
        return "cumulative risk"
    is_final = set(chosen.to_states) <= set(chosen.layout.absorbing)
    return "survival probability" if is_final else "event-free probability"


def state_words(study: Study, states: list[Any], is_time: bool) -> str | dict[Any, str]:
    """What the probability of each state, or the time in it, is called.

    If people enter a state that they can leave, and are not followed there, it is an exit. The
    curve keeps them in it for ever. So neither it nor death holds those who are really there.
    """
    layout, spells = study.follow_up.layout, study.spells
    counts = study.follow_up.transition_counts
    codes = np.flatnonzero(counts.any(axis=1))
    if spells.restarts.any():  # the curve is of single stays in one state
        codes = np.unique(study.follow_up.state[spells.row])
    followed = {layout.states[k] for k in codes}
    entered = {layout.states[k] for k in np.flatnonzero(counts.any(axis=0))}
    if (entered & set(states)) <= followed | set(layout.absorbing):
        return layout.scale_names.of_state(is_time)
    return {state: layout.scale_names.of_state(is_time, state not in followed) for state in states}


def read_flag(name: str, value: Any) -> bool:
    """An argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise LexisError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
