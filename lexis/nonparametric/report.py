"""From the curves of a call's groups to its frame, with one warning for each kind of doubt.

Every estimator takes the same way. It reads its arguments into a `Study`, makes a `Curve` of each
group's spells, and hands these to `CurveReport.frame`. That checks each curve, reads it off at the
times, gives it a confidence interval, and contrasts it with that of any reference group. So
whatever works on all curves belongs there.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.contrasts import (
    CONTRASTS,
    contrast_column,
    contrasts,
    counts_column,
    different_starts,
    read_reference_groups,
)
from lexis.core.errors import LexisError, listing, warn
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
from lexis.core.requests import require_groups, require_rows
from lexis.core.times import count_up_to, distinct_times
from lexis.followup.transitions import Transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import covariances, influences, variances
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
        return variances(self.integral, times, self.damping())

    def damping(self) -> Floats | None:
        """(m, k) What scales the influence of each event time, if anything does."""
        return None

    @property
    def is_robust(self) -> bool:
        """Whether its variance is from the influences. If not, stays count as independent."""
        return True

    def covariance(self, other: "Curve", times: Floats) -> Floats:
        """(times, c) That of each estimate with the same one of another group."""
        if not (self.is_robust or other.is_robust):
            return np.zeros((len(times), len(self.integral.start)))[:, self.components]
        pair, dampings = (self.integral, other.integral), (self.damping(), other.damping())
        return covariances(pair, times, dampings)[:, self.components]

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


@dataclass(frozen=True, eq=False)
class _Reading:
    """A curve's (times, c) estimates and standard errors, missing where they are unknown."""

    curve: Curve
    times: Floats
    values: Floats
    errors: Floats
    df: float

    @property
    def spells(self) -> Spells:
        return self.curve.integral.spells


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
        reference: Any = None,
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
        self._lone: dict[str, None] = {}
        present = np.bincount(study.spells.group, minlength=len(study.labels)) > 0
        self._references = read_reference_groups(study.labels, reference, present)
        self._check_size(int(present.sum()), curves)

    def _check_size(self, groups: int, curves: float) -> None:
        spells, pairs = self._study.spells, self._references
        require_groups(self._study.labels.columns, groups, int(spells.is_first.sum()))
        if self.asked is not None:
            require_rows(round((groups + 2 * len(pairs)) * curves), len(self.asked))
        elif pairs:  # each contrast has the times of its reference group too
            ends = pd.DataFrame({"group": spells.group, "exit": spells.exit}).drop_duplicates()
            sizes = np.bincount(ends["group"])
            times = round(sizes[[*pairs, *pairs.values()]].sum() / len(pairs))
            require_rows(round(2 * len(pairs) * curves), times)

    def frame(
        self,
        curves: Iterable[Curve],
        *,
        at_risk: bool = True,
        complement: bool = False,
        **names: list[Any],
    ) -> pd.DataFrame:
        """The rows of all the curves, or of 1 minus them, and then of any contrasts.

        `names` may give a column with the labels of the curves' codes.
        """
        parts: list[list[dict[str, Any]]] = [[] for _ in CONTRASTS]

        def add(kind: int, reading: _Reading, estimates: Iterable[Estimate]) -> None:
            spells, times = reading.spells, reading.times
            same = {"group": spells.group[0]} | ({"contrast": kind} if self._references else {})
            shared = {"time": times} | {c: np.full(len(times), v) for c, v in same.items()}
            if at_risk:
                shared["at_risk"] = np.full(len(times), -1) if kind else spells.count_at(times)
            for code, limits in zip(reading.curve.codes, estimates, strict=True):
                parts[kind].append(shared | limits | {c: np.full(len(times), code) for c in names})

        kept: dict[tuple[int, tuple[int, ...]], _Reading] = {}
        behind: list[list[int]] = []
        for curve in curves:
            reading = self._read(curve)
            add(0, reading, self._limits(reading, complement))
            behind += self._persons_behind(reading) if at_risk else []
            if self._references:
                kept[int(reading.spells.group[0]), tuple(curve.codes)] = reading
        for (group, codes), reading in kept.items():
            if base := kept.get((self._references.get(group, -1), codes)):
                own, found = self._contrasts(reading, base, complement)
                for kind in (1, 2):
                    add(kind, own, (each[CONTRASTS[kind]] for each in found))
        kept.clear()

        rows = [part for of_kind in parts for part in of_kind]
        columns = {name: np.concatenate([part.pop(name) for part in rows]) for name in [*rows[0]]}
        labels = self._study.labels.take(columns.pop("group")).reset_index(drop=True)
        refuse_clashes(labels, columns)
        if self._references:
            labels["contrast"] = contrast_column(columns.pop("contrast"))
        coded = {c: pd.Categorical.from_codes(columns[c], pd.Index(n)) for c, n in names.items()}
        identifiers = pd.concat([pd.DataFrame({"time": columns["time"], **coded}), labels], axis=1)
        frame = estimate_frame(identifiers, {name: columns[name] for name in ESTIMATE_COLUMNS})
        if at_risk:
            frame["at_risk"] = counts_column(columns["at_risk"])
        marks = {"steps": self.asked is None, "clustered": self._study.clusters is not None}
        frame.attrs |= {name: True for name, applies in marks.items() if applies}
        frame.attrs["curve"] = "plain"
        if behind:
            frame.attrs["persons"] = np.unique(behind, axis=0).tolist()
        self.warn()
        return frame

    @cached_property
    def _originals(self) -> Ints | None:
        """The person whom each record copies, if a design has made copies."""
        follow_up = self._study.follow_up
        name = follow_up.carried.cluster
        return None if name is None else pd.factorize(follow_up.frame[name])[0]

    def _persons_behind(self, reading: _Reading) -> list[list[int]]:
        """Each number at risk that counts somebody twice, with its persons, for `min_count`."""
        if self.asked is None or self._originals is None:
            return []
        spells, times = reading.spells, reading.times
        persons = spells.count_at(times, self._originals[spells.row])
        pairs = np.column_stack([spells.count_at(times), persons])
        return list(pairs[pairs[:, 0] > persons].tolist())

    def _read(self, curve: Curve) -> _Reading:
        spells = curve.integral.spells
        times = self.times(spells)
        unknown = curve.check(self, times)
        values, errors = (np.where(unknown[:, None], np.nan, v) for v in curve.estimate(times))
        return _Reading(curve, times, values, errors, self.df(spells))

    def df(self, spells: Spells) -> float:
        """The degrees of freedom of one group's standard errors; NaN if it is one cluster."""
        if np.isnan(df := spells.df()):
            self._lone[self._study.group_name(int(spells.group[0])) or "a curve"] = None
        return df

    def _contrasts(
        self, own: _Reading, base: _Reading, complement: bool
    ) -> tuple[_Reading, list[dict[str, Estimate]]]:
        """The first curve at the times of its contrasts with the second; and those, by code."""
        self._require_one_start(own, base)
        self._require_one_start(base, own)
        if self.asked is None:
            tolerance = own.spells.tolerance
            first, last = max(own.times[0], base.times[0]), min(own.times[-1], base.times[-1])
            times = distinct_times(np.append(own.times, base.times), tolerance)
            times = times[(first - tolerance <= times) & (times <= last + tolerance)]
            own, base = self._stepped(own, times), self._stepped(base, times)
        covariance = own.curve.covariance(base.curve, own.times)
        df = np.inf if own.df == base.df == np.inf else own.spells.followed_by(base.spells).df()
        most = own.curve.bound(own.times)
        each = self._limits(own, complement), self._limits(base, complement), covariance.T
        return own, [
            contrasts(a, b, c, self._level, df, most) for a, b, c in zip(*each, strict=True)
        ]

    def _stepped(self, reading: _Reading, times: Floats) -> _Reading:
        """A whole step curve, at other times within it."""
        spells = reading.spells
        rows = count_up_to(reading.times, times, spells.tolerance) - 1
        unseen = times[:, None] > self.seen_until(spells) + spells.tolerance
        values, errors = (
            np.where(unseen, np.nan, v[rows]) for v in (reading.values, reading.errors)
        )
        return _Reading(reading.curve, times, values, errors, reading.df)

    @cached_property
    def _first_entries(self) -> Floats:
        spells = self._study.spells
        first = np.full(len(self._study.labels), np.inf)
        np.minimum.at(first, spells.group, spells.entry)
        return first

    def _require_one_start(self, early: _Reading, late: _Reading) -> None:
        """Curves from different first entries compare only if neither has moved by the later."""
        groups = [int(reading.spells.group[0]) for reading in (early, late)]
        earlier, start = self._first_entries[groups]
        if start > earlier + self._study.slack and (early.curve.integral.risk.times <= start).any():
            first, second = map(self._study.group_name, groups)
            remedy = "Give an origin= at which both groups have enough people at risk."
            raise different_starts(self._study.scale, second, start, first, remedy)

    def _limits(self, reading: _Reading, complement: bool) -> Iterator[Estimate]:
        """Each of the curve's estimates, with a confidence interval.

        That is symmetric in log(-log) of the estimate over its bound, or in the log if it has no
        bound. A curve that has not moved since the origin gets the exact limit of no event among
        the fewest who were at risk so far: binomial, or for a cumulative rate Poisson.
        """
        curve, times, values, errors = reading.curve, reading.times, reading.values, reading.errors
        spells, level, most = reading.spells, self._level, curve.bound(times)
        is_later = times > curve.integral.origin + spells.tolerance
        is_bounded, unit = np.isfinite(most).all(), np.where(most > 0, most, 1)
        unmoved = curve.is_unmoved(values)
        for value, se, is_unmoved in zip(values.T, errors.T, unmoved.T, strict=True):
            if is_bounded:
                shares = probability_limits(value / unit, se / unit, level, reading.df)
                limits = {name: unit * share for name, share in shares.items()}
            else:
                limits = log_limits(value, se, level, reading.df)
            flat = is_later & (limits["lower"] == limits["upper"])
            risk = np.full(len(times), np.nan)
            if (exact := flat & is_unmoved).any():
                risk[exact] = none_in(spells.fewest_at_risk(times[exact]), level)
            limits = with_width(limits, flat, most, most * risk if is_bounded else -np.log1p(-risk))
            if complement:
                mirror = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
                limits |= {name: 1 - limits[other] for name, other in mirror.items()}
            yield limits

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
        if self._study.clusters is not None:
            self._study.clusters.warn_of_lone(list(self._lone))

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
