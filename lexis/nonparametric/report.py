"""From the curves of a call's groups to its frame, with one warning for each kind of doubt.

Every estimator takes the same way. It reads its arguments into a `Study`, makes a `Curve` of each
group's spells, and hands these to `CurveReport.frame`. That checks each curve, reads it off at the
times, and gives it a confidence interval. So whatever works on all curves belongs there; each
offers its persons' `influence` for it.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    Estimate,
    estimate_frame,
    log_limits,
    none_in,
    probability_limits,
    tail_probability,
    with_width,
)
from lexis.core.memory import require_peak
from lexis.core.times import distinct_times
from lexis.followup.transitions import Transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import influences, variances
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
_MOST_TIMES = 500
# With this many expected in a state, finding nobody there is no longer chance.
_EXPECTED_IN_STATE = 5
_MOST_LONE_GROUPS = 10_000
_BYTES_PER_ROW = 170


@dataclass(frozen=True, eq=False)
class Curve:
    """One group's estimates: the c `components` of a product integral that the user gets.

    As it stands they are probabilities, with standard errors by the infinitesimal jackknife. Each
    estimator overrides what differs.
    """

    integral: Integral
    components: slice

    @property
    def codes(self) -> Iterable[int]:
        """What tells the c estimates from the group's others: their states, or a transition."""
        return range(self.components.stop - self.components.start)

    def estimate(self, times: Floats) -> tuple[Floats, Floats]:
        """(times, c) The estimates, and their standard errors."""
        values, variance = self.integral.at(times), self.variance(times)
        return values[:, self.components], np.sqrt(variance[:, self.components])

    def variance(self, times: Floats) -> Floats:
        """(times, k) That of all the integral's components."""
        return variances(self.integral, times)

    def influence(self, times: Floats, combination: Floats) -> tuple[Floats, Floats]:
        """A (c,) combination of the estimates at the times, and (persons, times) its influences."""
        whole = np.zeros(len(self.integral.start))
        whole[self.components] = combination
        return self.integral.at(times) @ whole, influences(self.integral, times, whole)

    def bound(self, times: Floats) -> Floats:
        """The most that an estimate can be at each time."""
        return np.ones(len(times))

    def is_unmoved(self, values: Floats) -> Bools:
        """Marks the (times, c) estimates whose interval may be the exact one for no event."""
        return np.asarray(values == self.integral.start[self.components])

    def check(self, report: "CurveReport", times: Floats) -> Bools:
        """Refuse a curve that the data do not determine, and mark the times it cannot reach."""
        report.check_pools(self.integral)
        return report.unknown(self.integral.spells, times, self.integral.values[-1, 0] == 0)


class CurveReport:
    """The curves of one call, at the asked times or else wherever they or the risk sets change."""

    def __init__(
        self,
        study: Study,
        times: Any,
        level: float = 0.95,
        argument: str = "times",
        *,
        curves: float = 1,
        advice: str = "",
    ) -> None:
        """`curves` is the mean number of curves for a group. `advice` ends each warning."""
        tail_probability(level)
        self._study, self._advice, self._level = study, advice, level
        self._seen_until: dict[int, float] = {}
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
        spells = self._study.spells
        groups = np.count_nonzero(np.bincount(spells.group))
        if groups > _MOST_LONE_GROUPS and 2 * groups > (persons := spells.person_numbers()[-1] + 1):
            raise LexisError(
                f"{listing(self._study.labels.columns)} makes {groups:,} groups of {persons:,} "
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

    def frame(
        self, curves: Iterable[Curve], *, at_risk: bool = True, **names: list[Any]
    ) -> pd.DataFrame:
        """The rows of all the curves. `names` may give a column with the labels of their codes."""
        parts: list[dict[str, Any]] = []
        for curve in curves:
            spells = curve.integral.spells
            times = self.times(spells)
            shared = {"time": times, "group": np.full(len(times), spells.group[0])}
            if at_risk:
                shared["at_risk"] = spells.count_at(times)
            for code, limits in zip(curve.codes, self._limits(curve, times), strict=True):
                parts.append(shared | limits | {name: np.full(len(times), code) for name in names})
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        labels = self._study.labels.take(columns.pop("group")).reset_index(drop=True)
        refuse_clashes(labels, columns)
        coded = {c: pd.Categorical.from_codes(columns[c], pd.Index(n)) for c, n in names.items()}
        identifiers = pd.concat([pd.DataFrame({"time": columns["time"], **coded}), labels], axis=1)
        frame = estimate_frame(identifiers, {name: columns[name] for name in ESTIMATE_COLUMNS})
        if at_risk:
            frame["at_risk"] = columns["at_risk"]
        if self.asked is None:
            frame.attrs["steps"] = True
        self.warn()
        return frame

    def _limits(self, curve: Curve, times: Floats) -> Iterator[Estimate]:
        """Each of the curve's estimates, with a confidence interval.

        That is symmetric in log(-log) of the estimate over its bound, or in the log if it has no
        bound. A curve that has not moved since the origin gets the exact limit of no event among
        the fewest who were at risk so far: binomial, or for a cumulative rate Poisson.
        """
        spells, level, most = curve.integral.spells, self._level, curve.bound(times)
        unknown = curve.check(self, times)
        values, errors = (np.where(unknown[:, None], np.nan, v) for v in curve.estimate(times))
        is_later = times > curve.integral.origin + spells.tolerance
        is_bounded, unit = np.isfinite(most).all(), np.where(most > 0, most, 1)
        unmoved = curve.is_unmoved(values)
        for value, se, is_unmoved in zip(values.T, errors.T, unmoved.T, strict=True):
            if is_bounded:
                shares = probability_limits(value / unit, se / unit, level)
                limits = {name: unit * share for name, share in shares.items()}
            else:
                limits = log_limits(value, se, level)
            flat = is_later & (limits["lower"] == limits["upper"])
            risk = np.full(len(times), np.nan)
            if (exact := flat & is_unmoved).any():
                risk[exact] = none_in(spells.fewest_at_risk(times[exact]), level)
            yield with_width(limits, flat, most, most * risk if is_bounded else -np.log1p(-risk))

    def times(self, spells: Spells) -> Floats:
        """The times of the rows of these spells' curve."""
        if self.asked is not None:
            return self.asked
        changes = np.concatenate([[self._study.origin_of(spells)], spells.entry, spells.exit])
        return distinct_times(changes, spells.tolerance)

    def check_coverage(self, spells: Spells, origin: float, until: float | None = None) -> None:
        """Stop a curve where nobody is at risk after `origin`, though others enter later."""
        slack = self._study.slack
        late = spells.entry.min() > origin + slack
        self._stop(spells, origin if late else spells.first_hole(slack), _EMPTY, until)

    def check_pools(self, integral: Integral, until: float | None = None) -> None:
        """Also stop it where a probability dies out with people yet to be at risk in its state."""
        spells = integral.spells
        self.check_coverage(spells, integral.origin, until)
        spent = integral.values[:, integral.sources] == 0
        followed_until = [spells.exit[integral.pool == p].max() for p in range(spent.shape[1])]
        for pool in np.flatnonzero(spent[-1] & ~spent.all(axis=0)):
            time = integral.knots[np.flatnonzero(~spent[:, pool])[-1] + 1]
            if time < followed_until[pool] - spells.tolerance:
                self._stop(spells, time, _EMPTY, until)

    def check_stranded(self, integral: Integral, names: dict[int, Any]) -> None:
        """Stop it where probability is stuck in a state because nobody is followed there."""
        spells, followed = integral.spells, list(names)
        at_risk = np.zeros((integral.risk.size, len(integral.start)))
        at_risk[:, integral.sources] = integral.n_at_risk if spells.sampled else integral.at_risk
        at_risk, share = at_risk[:, followed], integral.values[:-1, followed]
        expected = share * at_risk.sum(axis=1, keepdims=True)
        stuck = (at_risk == 0) & (share > 0)
        stuck &= expected >= _EXPECTED_IN_STATE * share.sum(axis=1, keepdims=True)
        for position, state in np.argwhere(stuck)[:1]:
            name = listing([names[followed[state]]])
            cause = f"Nobody is followed in {name}, which the curve says is well occupied"
            self._stop(spells, integral.knots[position], cause)

    def _stop(self, spells: Spells, time: float, cause: str, until: float | None = None) -> None:
        """Nothing is known after `time`. A whole curve that loses only its tail ends there."""
        until, group = self._until if until is None else until, int(spells.group[0])
        if time >= min(until, self.seen_until(spells)) - spells.tolerance:
            return
        if np.isinf(until) and np.mean(spells.exit > time + spells.tolerance) <= _TAIL:
            self._seen_until[group] = time
            return
        name = self._study.group_name(group)
        begins, _ = spells.longest_stretch(self._study.slack)
        later = f" ({begins:g} or more)" if begins > time else ""
        raise LexisError(
            f"{cause}, from {time:g} on {self._study.scale!r}{name and ' for ' + name}, so events "
            "there go unseen, and the data do not determine the curve beyond. Give a later "
            f"origin={later} where enough people are at risk, or ask for earlier times."
        )

    def seen_until(self, spells: Spells) -> float:
        """Where the checks have stopped these spells' curve; infinite if they have not."""
        return self._seen_until.get(int(spells.group[0]), np.inf)

    def unknown(self, spells: Spells, times: Floats, finished: bool, name: str = "") -> Bools:
        """Marks the times past the end of follow-up, or of what was seen.

        A `finished` curve has nobody left to move, so it is known for ever.
        """
        end, seen = spells.exit.max(), self.seen_until(spells)
        past = (times > end + spells.tolerance) & (not finished)
        if past.any():
            self._note("past", spells, f"{name} at {end:g}".lstrip())
        if (unseen := times > seen + spells.tolerance).any():
            self._note("unseen", spells, f"from {seen:g}")
        return np.asarray(past | unseen)

    def warn(self) -> None:
        """Give the warnings that have been noted."""
        for kind, noted in self._doubts.items():
            if places := list(noted):
                shown = places[:_PLACES_SHOWN] + ["..."] * (len(places) > _PLACES_SHOWN)
                where = f"on {self._study.scale!r}: {'; '.join(shown)}"
                warn(_DOUBTS[kind].format(where) + self._advice)

    def _note(self, kind: str, spells: Spells, place: str) -> None:
        group = self._study.group_name(int(spells.group[0]))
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


def read_flag(name: str, value: Any) -> bool:
    """An argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise LexisError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def past_the_end(times: Floats, end: float, tolerance: float, reason: str) -> Bools:
    """Marks the times after `end`, and warns of them. `reason` says what happens there."""
    past: Bools = np.asarray(times > end + tolerance)
    if past.any():
        warn(
            f"{reason} at {end:g}, before some of the times asked for. Nothing is known beyond, "
            "so those estimates are missing. Ask for earlier times."
        )
    return past


def thinned_times(times: Floats) -> Floats:
    """At most 500 of these, for a curve whose variance takes a pass over the persons at each."""
    if len(times) <= _MOST_TIMES:
        return times
    kept: Floats = times[np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)]
    return kept
