"""Clone, censor and weight: a copy of each person for each strategy of starting treatment.

To start at a uniformly random time within g of entry is to start at the rate r* = 1 / (g - t). The
weight exp(integral of (r - r*)) then has the factor 1 - t / g, and a start at T multiplies it by
r* / r. With R the cumulative rate, the weight is

    exp(R(t)) (1 - t / g)  before the start,    exp(R(T)) / (g r(T))  after it.

The falling factor is taken at the middle of each of 10 equal parts of the grace period. It stands
still, as R does, while a person is not at risk of starting. Whoever is in such a state when the
period ends cannot be asked to start, and is left to usual care with the weight that they then have.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, run_heads, starts_of_runs
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.designs.copies import (
    carrying,
    copy_persons,
    merge_treated,
    new_names,
    require_records,
    with_columns,
)
from lexis.designs.running import Steps, earlier_sums, running_steps
from lexis.designs.spread import report_uneven
from lexis.designs.treatment import TreatmentRate, treatment_rate
from lexis.designs.weights import before_treatment, read_cap, report_barred
from lexis.followup.build.plausibility import refuse_days_as_years
from lexis.followup.cutter import Pieces, count_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.followup.person_times import count_earlier
from lexis.followup.verbs.clocks import entries
from lexis.followup.verbs.states import state_label

_PARTS = 10
_SINCE_ENTRY = "lex_id"  # a name that no scale can have
_LONGEST_GRACE = 14  # years, beside dates; more is taken for a number of days
_REMEDY = "Compare fewer strategies at a time, or shorten the follow-up with window."


def clone_censor_weight(
    lx: Lexis,
    fit: Any,
    strategies: Mapping[Any, Any],
    *,
    cap: float | None = None,
    names: Mapping[str, str] | None = None,
    progress: bool = True,
) -> Lexis:
    """Emulate a trial of when to start treatment, with a copy of each person in each arm.

    A copy is censored when the person departs from its strategy, and inverse-probability weights
    make up for that. An event before any departure counts in every arm, so no time is immortal.

    Parameters
    ----------
    lx
        Follow-up from the time of eligibility, in which treatment is a state that nobody is in at
        entry. Weights that it already carries are multiplied in.
    fit
        A Poisson or Cox fit to `lx` of the rate of entering that state, with the confounders.
    strategies
        ``{name: grace period}``. None is never to start. A number or a time difference is to start
        at a uniformly random time within that long of entry.
    cap
        The largest weight that this step may give, such as 20. It trades variance for bias.
    names
        Other names for the new columns, as in ``{"treated": "on_drug"}``.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    The copies, each with a new ``lex_id``, and the strategy in ``arm``. The treated state is merged
    with the one before it, and ``treated`` tells them apart; a time since it is dropped. The result
    carries the weights in ``weight``, and the persons' own ids as the clusters, in ``person``.
    Standard errors from it take the weights as known.

    See Also
    --------
    inverse_probability_weights : For a marginal structural model, or loss to follow-up.
    weight_summary : The weights' mean, spread and effective number over time.

    Examples
    --------
    >>> treated = lx.assign(day=lx["age"].where(lx["sex"] == 2) * 4).cut("day", "Treated")
    >>> fit = lexis.poisson(treated, "age", to_state="Treated")
    >>> clones = lexis.clone_censor_weight(treated, fit, {"never": None, "early": 300})
    >>> clones.summary(by="arm")["persons"].tolist()
    [228, 228]
    """
    follow_up, largest = follow_up_of(lx), read_cap(cap)
    graces, rate = _read_strategies(follow_up, strategies), treatment_rate(follow_up, fit)
    chosen = new_names(follow_up, ["arm", "treated"], names)
    cohort = _Cohort(follow_up, rate)
    request = f"Cloning for {len(graces)} strategies"
    require_records(follow_up, cohort.records(graces, cohort.whole), request, _REMEDY)
    with progress_bar("Weights", progress):
        steps = running_steps(follow_up, rate, None, cohort.exposure(max(graces.values())))
    pieces = steps.pieces(cohort.whole)
    require_records(follow_up, cohort.records(graces, pieces), request, _REMEDY)

    arms = [cohort.following(grace, steps, pieces) for grace in graces.values()]
    arm = np.repeat(np.arange(len(arms)), [len(own) for own, _ in arms])
    pieces, weights = _joined([own for own, _ in arms]), np.concatenate([w for _, w in arms])
    del arms, steps
    merged = merge_treated(follow_up, rate.state, chosen["treated"])
    copy = np.cumsum(starts_of_runs(arm * len(follow_up) + follow_up.person[pieces.record])) - 1
    copies = carrying(
        copy_persons(merged, pieces, copy, chosen), chosen, np.minimum(weights, largest)
    )
    labels = pd.Categorical.from_codes(arm, pd.Index(list(graces)))
    report_uneven(copies, arm)
    return wrap(with_columns(copies, {chosen["arm"]: labels}))


def _read_strategies(follow_up: FollowUp, strategies: Any) -> dict[Any, float]:
    """Each one's grace period, which is infinite for never."""
    if not isinstance(strategies, Mapping) or not strategies:
        raise LexisError(
            "strategies must be {name: grace period}, as in {'never': None, 'early': 0.5}; not "
            f"{strategies!r}."
        )
    graces = {}
    for name, given in strategies.items():
        what = f"The grace period strategies[{name!r}]"
        if isinstance(given, float) and given == np.inf:
            raise LexisError(f"{what} is infinite. For never starting, give None.")
        refuse_days_as_years(follow_up.layout, given, what, _LONGEST_GRACE)
        grace = np.inf if given is None else follow_up.layout.span(given, what)
        if grace <= 100 * _PARTS * follow_up.layout.tolerance:
            raise LexisError(f"{what} is {given!r}, in which nobody can start. Give a longer one.")
        graces[state_label(name, "A key of strategies")] = grace
    return graces


class _Cohort:
    """The persons before they are copied, with the time since each one's entry."""

    def __init__(self, follow_up: FollowUp, rate: TreatmentRate) -> None:
        layout, state = follow_up.layout, listing([rate.state])
        if rate.state not in layout.transient:
            raise LexisError(
                f"fit is a model of entering {state}, which ends the follow-up. Fit the rate of "
                "entering the treated state, made with lx.cut, and name it with to_state=."
            )
        self._follow_up, self._untreated = follow_up, before_treatment(follow_up, rate)
        self._at_risk = self._untreated & rate.at_risk(follow_up)
        self._starts = self._untreated & rate.starts(follow_up)
        started = count_earlier(follow_up.person, self._starts) > 0
        if (unseen := entries(follow_up, rate.state)[1] & ~started).any():
            raise LexisError(
                f"{count(len(follow_up.ids[unseen].unique()), 'person')} entered {state} at or "
                f"before entry, or in a gap ({name_ids(follow_up.ids[unseen])}), but a trial "
                f"assigns those not yet treated. Leave them out with lx.exclude({{'Treated': "
                f'"lex_state == {rate.state!r}"}}). If a start on the day of entry came after it, '
                "put it half a day later."
            )
        position, whole = follow_up.start(layout.ordering_scale), Pieces.of(follow_up)
        self._since = position - position[run_heads(follow_up.first_of_person)]
        self.whole = replace(whole, starts={**whole.starts, _SINCE_ENTRY: self._since})

    def exposure(self, horizon: float) -> Floats:
        """Each record's time at risk of a first start, within `horizon` of entry."""
        left, duration = horizon - self._since, self._follow_up.duration
        inside = self._at_risk & (left > self._follow_up.layout.tolerance)
        return np.where(inside, np.minimum(left, duration), 0.0)

    def records(self, graces: Mapping[Any, float], pieces: Pieces) -> int:
        """About how many records the copies of these pieces will have."""
        total, tolerance = 0, self._follow_up.layout.tolerance
        for grace in graces.values():
            kept = self._kept(grace, pieces)
            total += int(kept.sum())
            if grace < np.inf:
                own = pieces.select(kept & self._due(grace)[pieces.record])
                parts = {_SINCE_ENTRY: np.linspace(0, grace, _PARTS + 1)[:-1]}
                total += int((count_pieces(own.starts, own.duration, parts, tolerance) - 1).sum())
        return total

    def following(self, grace: float, steps: Steps, pieces: Pieces) -> tuple[Pieces, Floats]:
        """The pieces in which people follow a strategy, and their weights."""
        follow_up, step = self._follow_up, np.flatnonzero(self._kept(grace, pieces))
        if grace == np.inf:
            return pieces.select(step), np.exp(steps.log_weight[step])
        barred = np.clip(grace - self._since - steps.barred_from, 0, steps.barred)
        report_barred(follow_up, barred / grace, f"within the grace period of {grace:g}")

        # Each step's weight, less the factor g - t that is still falling.
        pieces, log_weight = pieces.select(step), steps.log_weight[step]
        record, is_due, first = pieces.record, self._due(grace), follow_up.first_of_person
        runs, logs = is_due[record], earlier_sums(self._log_factors(grace, steps), first)
        log_weight = np.where(runs, log_weight, earlier_sums(steps.rise * is_due, first)[record])
        weight = (
            np.exp(log_weight + logs[record]) / np.where(is_due, grace - self._since, 1)[record]
        )

        # Only the time at risk is cut into the parts, which a missing position spares the rest.
        edges = np.linspace(0, grace, _PARTS + 1)
        starts = {
            **pieces.starts,
            _SINCE_ENTRY: np.where(runs, pieces.starts[_SINCE_ENTRY], np.nan),
        }
        cut = replace(pieces, record=np.arange(len(step)), starts=starts)
        cut = cut.split({_SINCE_ENTRY: edges}, follow_up.layout.tolerance)
        cut = cut.select(np.flatnonzero(~(cut.starts[_SINCE_ENTRY] >= grace)))
        part = np.searchsorted(edges, cut.starts[_SINCE_ENTRY], side="right") - 1
        left = np.append(grace - edges[:-1] - edges[1] / 2, 1.0)  # a missing position comes last
        return replace(cut, record=record[cut.record]), weight[cut.record] * left[part]

    def _due(self, grace: float) -> Bools:
        """Marks the records at risk of a first start that begin within the grace period."""
        return self._at_risk & (self._since < grace - self._follow_up.layout.tolerance)

    def _kept(self, grace: float, pieces: Pieces) -> Bools:
        """Marks the pieces that begin before their person departs from the strategy."""
        if grace == np.inf:
            return self._untreated[pieces.record]
        follow_up, tolerance = self._follow_up, self._follow_up.layout.tolerance
        is_due, over = self._due(grace), self._since + follow_up.duration - grace
        is_late = is_due & (over > np.where(self._starts, tolerance, -tolerance))
        # To come back untreated from a gap, after the period, is to have departed unseen.
        is_back = self._untreated & ~follow_up.continues & (self._since >= grace - tolerance)
        in_time = ~is_back & (count_earlier(follow_up.person, is_late | is_back) == 0)
        is_past = is_due[pieces.record] & (pieces.starts[_SINCE_ENTRY] >= grace - tolerance)
        kept: Bools = in_time[pieces.record] & ~is_past
        return kept

    def _log_factors(self, grace: float, steps: Steps) -> Floats:
        """The strategy's chance of no start in each record; or its density of the start, over r."""
        left = grace - self._since
        after = np.where(self._starts, np.exp(steps.log_ratio), left - self._follow_up.duration)
        runs = self._due(grace) & (after > 0)
        logs: Floats = np.log(np.divide(after, left, out=np.ones(len(left)), where=runs))
        return logs


def _joined(arms: list[Pieces]) -> Pieces:
    names = [name for name in arms[0].starts if name != _SINCE_ENTRY]
    record: Ints = np.concatenate([arm.record for arm in arms])
    return Pieces(
        record,
        {name: np.concatenate([arm.starts[name] for arm in arms]) for name in names},
        np.concatenate([arm.duration for arm in arms]),
        np.concatenate([arm.last for arm in arms]),
    )
