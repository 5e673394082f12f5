"""A fit as the rate of starting treatment: its checks, and its value along follow-up.

A Cox baseline has jumps and no rate, but a starter's weight divides by the rate. So each stratum's
jumps are taken in about 2 d^(1/3) blocks, for d event times, and spread evenly over their block.
The cumulative rate is the fit's own at the end of every block.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints, members_of, starts_of_runs
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.groups import are_small_sets, number_groups
from lexis.followup.cutter import Pieces, breaks_inside
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.transitions import Transitions
from lexis.formula.columns import take_rows
from lexis.models.cox.rate import CoxRateModel
from lexis.models.poisson.rate import PoissonRateModel
from lexis.models.poisson.stratified_fit import StratifiedRateModel
from lexis.predict.paths import ELAPSED, Paths
from lexis.predict.rate_model import Continuous, RateModel, Slopes, rate_model_of


@dataclass(frozen=True, eq=False)
class TreatmentRate:
    """The fitted rate of entering `state` from `origins`. `argument` names the fit in messages."""

    model: RateModel
    state: State
    origins: tuple[State, ...]
    argument: str

    def at_risk(self, follow_up: FollowUp) -> Bools:
        """Marks the records in which treatment can start."""
        return follow_up.layout.among(self.origins)[follow_up.state]

    def starts(self, follow_up: FollowUp) -> Bools:
        """Marks the records at whose end it does."""
        return follow_up.is_event & follow_up.layout.among((self.state,))[follow_up.next_state]

    def on(self, frame: pd.DataFrame) -> Continuous:
        """The rate for these records. It is NaN wherever the fit has none."""
        if isinstance(self.model, CoxRateModel):
            return _SpreadRate(self.model, self._blocks, frame)
        rate = self.model.rate(frame, lambda _: None)
        assert isinstance(rate, Continuous)
        return rate

    @cached_property
    def _blocks(self) -> list["_Blocks"]:
        assert isinstance(self.model, CoxRateModel)
        return [_Blocks.of(self.model, s) for s in range(self.model.at_risk.strata.size)]

    def check_reach(self, follow_up: FollowUp, used: Bools, duration: Floats) -> None:
        """Refuse records, `used` for so long, that lack a covariate or lie outside the fit's."""
        clocks = self.model.scales[:1] if isinstance(self.model, CoxRateModel) else ()
        for name in (*self.model.variables, *clocks):
            if (absent := used & follow_up.frame[name].isna().to_numpy()).any():
                raise LexisError(
                    f"{name!r}, which {self.argument} uses, is missing in "
                    f"{count(int(absent.sum()), 'record')} ({name_ids(follow_up.ids[absent])}), so "
                    "their weights are unknown. Carry the last value forward, give missing values "
                    "a level of their own, or leave these persons out with lx.exclude."
                )
        for scale, (low, high) in self.model.setting.limits.items():
            if (outside := used & _outside(follow_up, scale, low, high, duration)).any():
                raise LexisError(
                    f"{self.argument} was fitted within {scale} = ({low:g}, {high:g}), but weights "
                    f"are needed outside it ({name_ids(follow_up.ids[outside])}). Use the same "
                    "window for both."
                )


def _outside(follow_up: FollowUp, scale: str, low: float, high: float, duration: Floats) -> Bools:
    """Marks the records that reach beyond a window, within their first `duration`."""
    layout = follow_up.layout
    if scale not in layout.scales or layout.limits.get(scale) == (low, high):
        return np.zeros(len(follow_up), dtype=bool)
    start, slack = follow_up.start(scale), layout.tolerance + layout.day * (scale in layout.dated)
    return (start < low - slack) | (start + duration > high + slack)


def treatment_rate(follow_up: FollowUp, fit: Any, argument: str = "fit") -> TreatmentRate:
    """Check that `fit` is a model of the rate of entering one state, for these very persons."""
    model, chosen = _rate_model(fit, argument)
    layout, state = follow_up.layout, _destination(chosen, argument)
    needed = (*chosen.from_states, state)
    lacking = [s for s in needed if s not in layout.states]
    lacking += [n for n in model.variables if n not in follow_up.columns]
    lacking += [n for n in model.scales if n not in layout.running]
    if lacking or layout.unit != chosen.layout.unit:
        fault = f"has no {listing(lacking)}" if lacking else "has another unit of time"
        raise LexisError(
            f"{argument} was made from other follow-up: this one {fault}. Fit it to the follow-up "
            "that is to be weighted."
        )
    if state in layout.weighted_for:
        raise LexisError(
            f"The weights {layout.sampling_weights!r} already allow for entering "
            f"{listing([state])}, and would be multiplied by a second set for the same move. Give "
            "the follow-up as it was before that weighting."
        )
    rate = TreatmentRate(model, state, chosen.from_states, argument)
    at_risk = rate.at_risk(follow_up)
    if (others := rate.starts(follow_up) & ~at_risk).any():
        origins = [layout.states[k] for k in np.unique(follow_up.state[others])]
        raise LexisError(
            f"People also enter {listing([state])} from {listing(origins)} "
            f"({name_ids(follow_up.ids[others])}), which {argument} does not cover. Fit it with "
            f"from_state={[*rate.origins, *origins]!r}."
        )
    _check_persons(follow_up, rate, at_risk)
    return rate


def _rate_model(fit: Any, argument: str) -> tuple[RateModel, Transitions]:
    model = rate_model_of(fit)
    chosen = model.setting.transitions if model else None
    if not isinstance(model, PoissonRateModel | CoxRateModel) or chosen is None:
        raise LexisError(
            f"{argument} must be a fit of lexis.poisson or lexis.cox to the follow-up, such as "
            f"lexis.poisson(lx, formula, to_state='Treated'); not this {type(fit).__name__}."
        )
    design = model.setting.design
    if isinstance(model, StratifiedRateModel):
        model.refuse("A weight")
    groups, persons = design.frailty, model.setting.account.used.persons
    if groups and groups.levels is not None and are_small_sets(len(groups.levels), persons):
        raise LexisError(
            f"{argument} has {groups.name}, for groups of a few persons. Each one's effect is "
            "learnt from their own later treatment, so the weights would depend on the future. "
            "Leave that term out."
        )
    if isinstance(model, PoissonRateModel):
        if model.is_excess or model.parameters.model.expected is not None:
            raise LexisError(
                f"{argument} must model the rate itself, with no expected= or excess=."
            )
        is_exact = fit.at == "exact"
    else:
        is_exact = model.breaks is None
    if not is_exact and design.scales and not design.is_stepwise:
        raise LexisError(
            f"{argument} reads time at one end of each record, but weights run along the records. "
            "Fit it again without at=."
        )
    return model, chosen


def _destination(chosen: Transitions, argument: str) -> State:
    layout, (state, *more) = chosen.layout, chosen.to_states
    outcomes = {*layout.absorbing, *layout.recurrent} - {state}
    is_outcome = state in layout.recurrent or (state in layout.absorbing and not outcomes)
    if more or is_outcome or chosen.by_default:
        raise LexisError(
            f"{argument} is a model of {chosen}, but must be one of entering the treated state "
            "alone. Make that state with lx.cut, and name it in the fit with to_state=."
        )
    if state in chosen.from_states:
        raise LexisError(
            f"{argument} counts the time in {listing([state])} as time at risk of entering it. "
            "Leave that state out of from_state."
        )
    return state


def _check_persons(follow_up: FollowUp, rate: TreatmentRate, at_risk: Bools) -> None:
    """The fit must have each person's first covariates and their start. Ids alone prove little."""
    model, rows = rate.model, np.flatnonzero(at_risk)
    rows = rows[starts_of_runs(follow_up.person[rows])]
    first = np.zeros(len(follow_up), dtype=bool)
    first[rows] = True
    rate.check_reach(follow_up, first, np.zeros(len(follow_up)))
    if isinstance(model, CoxRateModel):
        records = model.at_risk.records
    elif isinstance(model, PoissonRateModel) and model.held is not None:
        records = model.held.records()
    else:
        raise LexisError(f"{rate.argument} must be fitted to the follow-up in memory.")
    pairs = [(records.ids[records.row], follow_up.ids[rows])]
    shared = [name for name in model.variables if name in records.columns]
    pairs += [(records.columns[name], follow_up.frame[name].array[rows]) for name in shared]
    keys = [_joint_codes(*pair) for pair in pairs]
    group = number_groups(keys, len(keys[0]), sort=False)[0]
    if (unseen := _are_new(group, len(records))).any():
        raise LexisError(
            f"{rate.argument} was fitted to other persons: it has not seen "
            f"{count(int(unseen.sum()), 'person')} of this follow-up with their covariates "
            f"({name_ids(follow_up.ids[rows[unseen]])}). Fit it to the follow-up that is to be "
            "weighted; in a bootstrap, to each sample."
        )
    starts = rate.starts(follow_up)
    for scale, (_, high) in model.setting.limits.items():
        if scale in follow_up.layout.scales:
            starts &= follow_up.end(scale) < high - follow_up.layout.tolerance
    rate.check_reach(follow_up, starts, np.zeros(len(follow_up)))
    cases, starters = records.ids[records.row[records.events > 0]], follow_up.ids[starts]
    if (unseen := _are_new(_joint_codes(cases, starters), len(cases))).any():
        raise LexisError(
            f"{rate.argument} was fitted to other persons, or to another transition: it has not "
            f"seen {count(int(unseen.sum()), 'move')} to {listing([rate.state])} "
            f"({name_ids(starters[unseen])}). Fit it to the follow-up that is to be weighted."
        )


def _are_new(codes: Ints, known: int) -> Bools:
    """Marks those of the later codes that are not among the first `known`."""
    return ~np.isin(codes[known:], codes[:known], kind="table")


def _joint_codes(fitted: Any, own: Any) -> Ints:
    sides = [np.asarray(fitted), np.asarray(own)]
    kind = None if all(side.dtype.kind in "biuf" for side in sides) else object
    codes: Ints = pd.factorize(np.concatenate(sides, dtype=kind), use_na_sentinel=False)[0]
    return codes


def smooth_pieces(rate: Continuous, pieces: Pieces, tolerance: float) -> Pieces:
    """Cut pieces of the rate's records, which carry `ELAPSED`, wherever it jumps or bends."""
    if isinstance(rate, _SpreadRate):
        pieces = rate.in_blocks(pieces, tolerance)
    if not rate.kinks:
        return pieces
    starts = {name: values for name, values in pieces.starts.items() if name != ELAPSED}
    columns = take_rows(rate.columns, pieces.record)
    cut = Paths.smooth(columns, starts, pieces.duration, rate.kinks, tolerance).pieces
    elapsed = pieces.starts[ELAPSED][cut.record] + cut.starts[ELAPSED]
    return replace(cut, record=pieces.record[cut.record], starts={**cut.starts, ELAPSED: elapsed})


@dataclass(frozen=True)
class _Blocks:
    """One stratum's baseline: each block's end and last event time, and its rate; then 0."""

    ends: Floats
    slot: Ints
    rate: Floats

    @classmethod
    def of(cls, model: CoxRateModel, stratum: int) -> "_Blocks":
        span = model.at_risk.risk.span_of(stratum)
        times, hazard = model.at_risk.risk.times[span], model.jumps.hazard[span]
        if not len(times):
            return cls(times, np.zeros(1, dtype=np.intp), np.zeros(1))
        # Time counts only while somebody is at risk.
        begins, ends = model.at_risk.followed(stratum)
        stretch = np.maximum(np.searchsorted(begins, times) - 1, 0)
        watched = times - ends[stretch] + np.cumsum(ends - begins)[stretch]
        # Blocks are short where events are dense, and never long.
        share = (np.arange(1, len(times) + 1) / len(times) + watched / watched[-1]) / 2
        block = np.ceil(share * np.ceil(2 * len(times) ** (1 / 3)))
        last = np.flatnonzero(np.roll(starts_of_runs(block), -1))
        rise, length = (np.diff(v[last], prepend=0.0) for v in (np.cumsum(hazard), watched))
        return cls(times[last], span.start + np.append(last, last[-1]), np.append(rise / length, 0))


class _SpreadRate(Continuous):
    """A Cox fit with its baseline constant in blocks."""

    def __init__(self, model: CoxRateModel, blocks: list[_Blocks], frame: pd.DataFrame) -> None:
        design = model.setting.design
        self._model, self._blocks, self._stratum = model, blocks, model.at_risk.strata.find(frame)
        self.columns = design.read(frame, leave_out=model.scales)
        self._values = design.on(self.columns, len(frame))
        self.scales, self.kinks, self.is_stepwise = model.scales, design.kinks, design.is_stepwise

    def in_blocks(self, pieces: Pieces, tolerance: float) -> Pieces:
        """Cut at the ends of the blocks."""
        scale, grids = self.scales[0], [blocks.ends for blocks in self._blocks]
        before = np.cumsum([0, *map(len, grids)])
        ranges = np.empty((2, len(pieces)), dtype=np.intp)
        for s, own in members_of(self._stratum[pieces.record]):
            starts = {scale: pieces.starts[scale][own]}
            ranges[:, own] = breaks_inside(starts, scale, pieces.duration[own], grids[s], tolerance)
            ranges[:, own] += before[s]
        return pieces.cut(scale, np.concatenate(grids), ranges[0], ranges[1])

    def at(self, profile: Ints, times: Mapping[str, Floats]) -> tuple[Floats, Slopes | None]:
        model, solution = self._model, self._model.solution
        baseline, slot = np.empty(len(profile)), np.empty(len(profile), dtype=np.intp)
        for s, own in members_of(self._stratum[profile]):
            block = np.searchsorted(self._blocks[s].ends, times[self.scales[0]][own])
            baseline[own], slot[own] = self._blocks[s].rate[block], self._blocks[s].slot[block]
        values = self._values.along(profile, times)
        x = values.matrix() - model.centre[:, None]
        log_ratio = solution.beta @ x + model.frailty.effect(values.groups())
        if solution.escapes.size or solution.idle.size:
            # Only the comparison with those at risk tells whether a rate is determined.
            contrast = x - model.jumps.mean[:, slot]
            log_ratio += solution.escape(contrast)
            log_ratio[solution.undetermined(contrast)] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(baseline > 0, baseline * np.exp(log_ratio), 0.0), None
