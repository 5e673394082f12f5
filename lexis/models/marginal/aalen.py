"""Aalen's additive model for a rate, x'b(t): least squares in every risk set.

At an event time, with X the columns of those at risk, an event with the columns x adds
inverse(X'X) x to the cumulative effects B (Aalen 1989). The matrices X'X of all event times are
sums over risk sets, and are inverted side by side. With weights w, X'X is weighted, and an event
adds w times as much.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs, sum_by
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.estimates import estimate_frame, frame_of_tests, plain_limits
from lexis.core.memory import require_curves, require_peak
from lexis.core.pickling import MOST_STEPS, RECORDS, Pickled
from lexis.core.ranges import Ranges
from lexis.core.risksets import RiskSets, followed_stretches, sweep
from lexis.core.times import count_up_to, distinct_times
from lexis.core.weights import Weights, by_person
from lexis.fitting.model_info import ModelInfo, substitutes
from lexis.fitting.newton import typical_values
from lexis.fitting.records import Needs, formula_for
from lexis.fitting.set_up import set_up
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.models.marginal.persons import Support, columns_of, refuse_running_terms
from lexis.models.parameters import wald_test
from lexis.models.summary import Summary, summary_of, table_of_tests
from lexis.nonparametric.report import past_the_end, thinned_times
from lexis.nonparametric.study import ScaleReader

_SINGULAR = 1e-10


def aalen_additive(
    lx: Lexis,
    formula: str,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    robust: bool | None = None,
    progress: bool = True,
) -> "AalenFit":
    """Fit a rate as a sum of effects that change freely with time (Aalen 1989).

    The effects run from the first event time at which the columns of those at risk have full rank,
    and stop when they lose it. The summary counts the later events, which are left out.

    Parameters
    ----------
    lx
        The follow-up. Late entry, gaps, changing covariates and split records are all fine.
    formula
        A patsy right-hand side, without time scales or offsets.
    scale, from_state, to_state, transitions, progress
        As for `cox`.
    frequency_weights
        A column or array of whole numbers, which count copies and may change from record to record.
    sampling_weights
        Inverse-probability or survey weights, which may change too. Their unit changes nothing.
    robust
        Whether standard errors are by person. By default they are if anybody has the event more
        than once; with sampling weights they always are.

    See Also
    --------
    cox : Effects as ratios, not as differences.

    References
    ----------
    Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics in
    Medicine 8, 907-925.

    Examples
    --------
    >>> lexis.aalen_additive(lx, "C(sex)").tests().round(3)
                 statistic  df  pvalue
    C(sex)[T.2]     11.155   1   0.001
    global          11.155   1   0.001
    """
    follow_up = follow_up_of(lx)
    layout = follow_up.layout
    scale = layout.scale(scale)
    chosen = choose_transitions(follow_up, from_state, to_state, transitions)
    parsed = formula_for(formula, follow_up.columns, layout)
    refuse_running_terms(parsed, layout.scales, "Every effect here changes with time already.")
    if not parsed.has_intercept:
        raise LexisError("The model needs its baseline. Remove '0 +' or '- 1' from the formula.")
    for offset in parsed.offsets:
        raise LexisError(
            f"{offset} multiplies a rate, and this model adds effects to one. Make it a covariate; "
            "or use lexis.cox or lexis.poisson."
        )
    weights = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    cluster = carried_by(lx).cluster_or(None, robust)
    needs = Needs.of(parsed, scale=scale, weights=weights, cluster=cluster)
    data = set_up(follow_up, chosen, needs)
    records = data.selection.records()
    person = records.cluster_numbers()
    entry, event = records.starts[scale], records.events > 0
    are_copies, repeated = data.account.are_copies, not starts_of_runs(person[event]).all()
    cluster = (cluster or "lex_id") if by_person(robust, repeated, not are_copies) else None
    mass = records.weights if are_copies else records.weights / records.weights.mean()
    with progress_bar("Additive model", progress):
        setting, x = columns_of(data, parsed, records, "column")
        design, centre = setting.design, np.append(0.0, typical_values(x[1:]))
        x -= centre[:, None]
        risk = sweep(entry, entry + records.duration, event, tolerance=layout.tolerance)
        inverse, explained = _invert_risk_sets(x, mass, risk)
    used = _full_rank(risk, explained, design.names, scale)
    model = Additive(x, centre, inverse[..., used], risk, used, person, mass, are_copies)
    Support(x, design.names, 1).require_events([model.events[0]], "a level has none")
    stretches = followed_stretches(entry, entry + records.duration, layout.tolerance)
    return AalenFit(
        replace(setting, cluster=cluster), model, ScaleReader.of(follow_up, scale), stretches
    )


def _full_rank(risk: RiskSets, explained: Bools, names: tuple[str, ...], scale: str) -> slice:
    """The first run of event times with full rank. It warns of the events left out."""
    full, labels = explained.sum(axis=0) == 0, np.array(names, dtype=object)
    if not full.any():
        culprits = labels[explained[:, explained.sum(axis=0).argmin()]]
        raise LexisError(
            f"{listing(culprits, 8)} is aliased: in no risk set can it be told from the earlier "
            "terms. Leave it out, or merge levels."
        )
    first = int(full.argmax())
    stop = first + int(np.append(full[first:], False).argmin())
    events = risk.event_counts()
    if first:
        warn(
            f"The effects start after {scale} = {risk.times[first - 1]:g}, and leave out "
            f"{count(int(events[:first].sum()), 'event')} until then, when those at risk say "
            f"nothing of {listing(labels[explained[:, first - 1]])}."
        )
    if full[stop:].any():
        warn(
            f"The effects stop at {scale} = {risk.times[stop - 1]:g}, and leave out "
            f"{count(int(events[stop:].sum()), 'later event')}: the design loses rank, as those at "
            f"risk say nothing of {listing(labels[explained[:, stop]])}. The rank returns later: "
            "for the effects from then on, start there, with lx.window."
        )
    return slice(first, stop)


class AalenFit(Pickled):
    """A fitted additive model, as `lexis.aalen_additive` returns it.

    Its effects are functions of time, so it has no `params`, no ratios and no `table`.
    """

    _RECORDS, _SUMS = ("_model",), ("_running", "_running_variance", "_weighted_sums")

    def __init__(
        self,
        setting: ModelInfo,
        model: "Additive",
        axis: ScaleReader,
        followed: tuple[Floats, Floats],
    ) -> None:
        self._setting, self._model, self._axis = setting, model, axis
        self._scale, self._tolerance = axis.scale, axis.layout.tolerance
        self._names, self._times = setting.design.names, model.times
        self._events = len(model.events[0])
        self._start, self._end = setting.account.ranges[axis.scale]
        self._loses_rank = model.used.stop < model.risk.size
        if model.used.start:
            self._start = float(model.risk.times[model.used.start - 1])
        if self._loses_rank:
            self._end = float(model.times[-1])
        opens, closes = followed[1][:-1], followed[0][1:]
        holes = np.flatnonzero((closes > self._start) & (closes < self._end))
        self._hole = (float(opens[holes[0]]), float(closes[holes[0]])) if len(holes) else None
        self._later_events = int(model.risk.event_counts()[model.used.stop :].sum())

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._setting.design.formula

    def cumulative_effects(
        self, times: Any = None, *, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """The cumulative regression functions. The slope of each is a rate difference.

        That of ``Intercept`` is the rate where all columns are 0.

        Parameters
        ----------
        times
            Positions on the scale. By default: the start, each event time and the end; with
            standard errors by person, at most 500 of these. Past the end the estimate is missing,
            with a warning.
        level
            The level of the confidence interval, which is symmetric.
        progress
            Whether long work shows a progress bar.

        Returns
        -------
        The columns ``time``, ``term``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> lexis.aalen_additive(lx, "C(sex)").cumulative_effects([365]).round(2)
            time         term  estimate    se  lower  upper
        0  365.0    Intercept      1.08  0.13   0.83   1.33
        1  365.0  C(sex)[T.2]     -0.45  0.17  -0.78  -0.11
        """
        names = self._names
        at = self._all_times() if times is None else self._axis.asked(times)
        self._refuse_hole(float(at.max()))
        require_curves(len(names), len(at))
        reason = (
            "The design has full rank for the last time" if self._loses_rank else "Follow-up ends"
        )
        position, each = np.unique(
            count_up_to(self._times, at, self._tolerance), return_inverse=True
        )
        with progress_bar("Cumulative effects", progress):
            estimate = self._running[:, position]
            variance = self._variance(position)
        estimate, variance = estimate[:, each], variance[:, each]
        past = past_the_end(at, self._end, self._tolerance, reason)
        estimate[:, past] = variance[:, past] = np.nan
        term = pd.Categorical.from_codes(np.arange(len(names)).repeat(len(at)), pd.Index(names))
        limits = plain_limits(estimate.ravel(), np.sqrt(variance).ravel(), level)
        # Before the first event nothing bounds an effect, but at the start it is 0.
        unseen = np.tile((position[each] == 0) & (at > self._start + self._tolerance), len(names))
        limits |= {end: np.where(unseen, np.nan, limits[end]) for end in ("lower", "upper")}
        frame = estimate_frame({"time": np.tile(at, len(names)), "term": term}, limits)
        if times is None:
            frame.attrs["steps"] = True
        return self._axis.described(frame, "cumulative effect on the rate")

    def tests(self) -> pd.DataFrame:
        """Test that a covariate has no effect at any time, with Aalen's weights.

        An effect that changes sign may cancel; look at `cumulative_effects` too.

        Returns
        -------
        A row for each column but the intercept, one for each term of several columns, then
        ``global``; with the columns ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> lexis.aalen_additive(lx, "age + C(sex)").tests()["df"].to_dict()
        {'C(sex)[T.2]': 1, 'age': 1, 'global': 2}
        """
        statistic, covariance = self._weighted_sums
        groups = {name: [j] for j, name in enumerate(self._names) if j}
        terms = self._setting.design.terms.items()
        groups |= {":".join(term): columns for term, columns in terms if len(columns) > 1}
        groups["global"] = list(range(1, len(self._names)))
        return frame_of_tests(
            {name: wald_test(statistic[j], covariance[np.ix_(j, j)]) for name, j in groups.items()}
        )

    def summary(self) -> Summary:
        """The model, what it was fitted to, anything left out, and the tests, as text."""
        setting, tests = self._setting, self.tests()
        signs = np.where(self._weighted_sums[0] > 0, "higher", "lower")
        direction = pd.Series(signs, index=list(self._names)).reindex(tests.index, fill_value="")
        facts = {
            "Formula": self.formula,
            "Transitions": setting.transitions.describe() if setting.transitions else "",
            "Fitted to": setting.account.used.describe("person"),
            "Left out": setting.account.omission,
            "Scale": f"{self._scale}, from {self._start:g} to {self._end:g}, with "
            f"{count(self._events, 'event')} where the design has full rank"
            + (f", and {self._later_events:,} later ones left out" if self._later_events else ""),
            "Weights": setting.account.kind_of_weights,
            "Errors": f"sandwich, by {setting.cluster}" if setting.cluster else "model-based",
            "Meaning": "the slope of a cumulative effect is a rate difference, not a ratio.",
        }
        design, order = setting.design, []
        for term in design.terms_as_written[1:]:
            order += [*(design.names[j] for j in design.terms[term]), ":".join(term)]
        order = [name for name in dict.fromkeys([*order, "global"]) if name in tests.index]
        table = tests.assign(**{"rate, on the whole": direction}).loc[order]
        return summary_of("Aalen's additive model", facts, table_of_tests(table))

    def __repr__(self) -> str:
        used = self._setting.account.used.describe("person")
        return f"<Aalen's additive model: {self.formula}; {used}. See .summary()>"

    def _refuse_hole(self, until: float) -> None:
        """The effects cannot be added up across a stretch without anybody."""
        if self._hole is not None and until > self._hole[0] + self._tolerance:
            opens, closes = self._hole
            raise LexisError(
                f"Nobody is at risk from {self._scale} = {opens:g} to {closes:g}, so the "
                f"cumulative effects are unknown from then on. Give times until {opens:g}, or fit "
                f"the model to lx.window({self._scale}=({closes:g}, None))."
            )

    def _all_times(self) -> Floats:
        at = distinct_times(np.append(self._times, [self._start, self._end]), self._tolerance)
        return thinned_times(at) if self._setting.cluster else at

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        return substitutes(self._setting)

    @cached_property
    def _running(self) -> Floats:
        """(p, m + 1) The effects before the first event time, and after each."""
        return self._model.running(self._model.jumps * self._model.event_weights)

    @cached_property
    def _running_variance(self) -> Floats:
        """Their variances. By person, these are worth finding all at once only for a pickle."""
        model = self._model
        if not self._setting.cluster:
            return model.running(model.jumps**2 * model.event_weights)
        if model.x.size * len(self._times) > MOST_STEPS:
            RECORDS.refuse()
        return self._variance(np.arange(len(self._times) + 1))

    def _variance(self, position: Ints) -> Floats:
        if not (self._setting.cluster and self.has_records):
            return self._running_variance[:, position]
        model, variance = self._model, np.empty((len(self._names), len(position)))
        for k in range(len(variance)):
            variance[k] = [each @ each for each in model.influences(k, 1.0, position)]
            report_progress(k + 1, len(variance))
        return variance

    @cached_property
    def _weighted_sums(self) -> tuple[Floats, Floats]:
        """Each effect's weighted sum of increments, and their covariance."""
        model, weights = self._model, self._model.precision()
        parts = model.jumps * weights[:, model.events[1]]
        statistic, end = parts @ model.event_weights, np.array([len(model.times)])
        parts *= np.sqrt(model.event_weights)
        if self._setting.cluster:
            parts = np.array([next(model.influences(k, w, end)) for k, w in enumerate(weights)])
        return statistic, parts @ parts.T


def _invert_risk_sets(x: Floats, weights: Floats, risk: RiskSets) -> tuple[Floats, Bools]:
    """(p, p, m) inverses of X'X; and (p, m) whether earlier columns explain each column.

    The first of the (p, n) columns is the constant, and the others are centred.
    """
    size = len(x)
    _require_matrices(size, risk.size, copies=1)
    gram = np.empty((size, size, risk.size))
    for j in range(size):
        sums = risk.ranges.sum_covering(np.vstack([weights, x[j] * weights * x[j:]]))
        gram[j, j:] = gram[j:, j] = sums[1:]
        report_progress(j + 1, size)
    # Rounding is relative to all that has been added and taken away, not only to what is left.
    floor = np.maximum(np.diagonal(gram).T, np.average(x * x, 1, weights)[:, None] * gram[0, 0])
    explained = np.zeros((size, risk.size), dtype=bool)
    # Gauss-Jordan elimination in place, which passes over a column that the earlier ones explain.
    for j in range(size):
        explained[j] = gram[j, j] <= _SINGULAR * floor[j]
        pivot = np.where(explained[j], np.inf, gram[j, j])
        gram[j, j] = 1.0
        gram[j] /= pivot
        for k in (k for k in range(size) if k != j):
            factor = gram[k, j].copy()
            gram[k, j] = 0.0
            gram[k] -= factor * gram[j]
    return gram, explained


def _require_matrices(columns: int, times: int, copies: int) -> None:
    require_peak(
        8 * copies * columns**2 * times,
        f"An additive model with {columns:,} columns at {times:,} event times",
        "Use fewer terms, or merge levels; or round the times, so that more events are tied.",
    )


@dataclass(frozen=True, eq=False)
class Additive:
    """The fit in the m event times `used`, which all have full rank.

    Attributes
    ----------
    x, centre
        (p, n) The records' columns, less their (p,) centre.
    inverse
        (p, p, m) The inverses of X'X.
    person
        (n,) Each record's person, or its carried cluster, numbered from 0.
    weights, are_copies
        (n,) Each record's weight, and whether it counts copies.
    """

    x: Floats
    centre: Floats
    inverse: Floats
    risk: RiskSets
    used: slice
    person: Ints
    weights: Floats
    are_copies: bool

    @property
    def times(self) -> Floats:
        """(m,) The event times."""
        return self.risk.times[self.used]

    @cached_property
    def events(self) -> tuple[Ints, Ints]:
        """The record of each of the d events used, and its position among the m event times."""
        when = self.risk.event_time_index
        inside = (when >= self.used.start) & (when < self.used.stop)
        return self.risk.event_rows[inside], when[inside] - self.used.start

    @cached_property
    def jumps(self) -> Floats:
        """(p, d) What each event adds, per weight, to the effects of the uncentred columns."""
        rows, when = self.events
        x = self.x[:, rows]
        return np.array([(self._inverse_row(k)[:, when] * x).sum(axis=0) for k in range(len(x))])

    @property
    def event_weights(self) -> Floats:
        """(d,) The weights of the events used."""
        return self.weights[self.events[0]]

    def running(self, values: Floats) -> Floats:
        """(p, m + 1) Sums of (p, d) values: before the first event time, and after each."""
        return np.cumsum(sum_by(self.events[1] + 1, values, len(self.times) + 1), axis=1)

    def precision(self) -> Floats:
        """(p, m) Aalen's weights for a test: 1 over the diagonal of the inverse of X'X."""
        diagonal = np.diagonal(self.inverse).T.copy()
        diagonal[0] = self._intercept() @ self._inverse_row(0)
        return 1 / diagonal

    def influences(self, k: int, weights: Floats | float, positions: Ints) -> Iterator[Floats]:
        """The persons' parts in a weighted sum of effect k's increments, up to each position.

        A record's influence is the sum over event times of (row k of the inverse) x times the
        residual dN - x'dB.
        """
        x, (rows, when), size = self.x, self.events, len(self.times)
        _require_matrices(len(x), size, copies=2)
        increments = sum_by(when, self.jumps * self.event_weights, size)
        increments[0] += self.centre @ increments
        running = np.zeros((len(x), len(x), size + 1))
        np.cumsum(
            (self._inverse_row(k) * weights)[:, None] * increments, axis=2, out=running[..., 1:]
        )
        ranges = self.risk.ranges
        first, stop = (np.clip(at - self.used.start, 0, size) for at in (ranges.first, ranges.stop))
        entered, left = (
            sum(x[j] * (running[j][:, at] * x).sum(axis=0) for j in range(len(x)))
            for at in (first, stop)
        )
        whole = np.asarray(entered - left)
        whole[rows] += self.jumps[k] * np.broadcast_to(weights, size)[when]
        for position in positions:
            so_far = entered - ((running[..., position] @ x) * x).sum(axis=0)
            by_record = np.where(position >= stop, whole, so_far * (position > first))
            yield self._by_person(by_record)

    def _by_person(self, influence: Floats) -> Floats:
        """Independent parts, whose squares add up to the variance, from the records' influences."""
        if self._layers is None:
            shares = np.sqrt(self.weights) if self.are_copies else self.weights
            return sum_by(self.person, influence * shares, self.person.max() + 1)
        order, layers, alike = self._layers
        return layers.sum_within(influence[order]) * np.sqrt(alike)

    @cached_property
    def _layers(self) -> tuple[Ints, Ranges, Floats] | None:
        """Where a person's copies change in number, copy c has the records with at least c.

        With each person's records in falling order of weight, a layer of alike copies has a range.
        """
        opens = starts_of_runs(self.person)
        if not self.are_copies or not (starts_of_runs(self.weights) & ~opens).any():
            return None
        order = np.lexsort((-self.weights, self.person))
        copies, size = self.weights[order], len(order)
        alike = copies - np.roll(np.where(opens, 0, copies), -1)
        return order, Ranges(np.flatnonzero(opens)[self.person], np.arange(size) + 1, size), alike

    def _intercept(self) -> Floats:
        """The intercept, as a combination of the centred columns' effects."""
        combination: Floats = np.eye(len(self.centre))[0] - self.centre
        return combination

    def _inverse_row(self, k: int) -> Floats:
        """(p, m) What turns an event's centred columns into its jump in effect k."""
        row: Floats = self.inverse[k] if k else np.tensordot(self._intercept(), self.inverse, 1)
        return row
