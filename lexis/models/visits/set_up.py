"""From the arguments of `interval_censored` to the persons, and a design for each transition.

A formula learns its knots and levels from the longest stays that the visits allow: in the first
state until the first ill visit, and in the second from the last well one. With exact onsets that
is the follow-up that `poisson` would be given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, starts_of_runs
from lexis.core.columns import column
from lexis.core.errors import LexisError, collected_warnings, count, listing, name_ids, warn
from lexis.core.weights import Weights
from lexis.fitting.clusters import NEARLY_ALL
from lexis.fitting.data_summary import DataSummary, summarise
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.records import Needs, Records, Selection, formula_for, select_follow_up
from lexis.fitting.set_up import ModelData, both_ends
from lexis.followup.columns import weights_of
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import State
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.followup.verbs.changes import Rules
from lexis.followup.verbs.clocks import check_new_scale
from lexis.followup.verbs.cut import cut
from lexis.followup.verbs.states import relabel, state_label
from lexis.formula.columns import Rows, take_rows
from lexis.formula.design import Design
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.formula.parts import baseline_as_columns
from lexis.models.visits.fit import Pair
from lexis.models.visits.persons import TIME, Persons, read_visits
from lexis.predict.paths import Paths

_ONSET, _WEIGHT = "lex_onset", "lex_weight"
_MOST_BANDS = 200
_FINE = 1 / 40  # of the longest time since onset


@dataclass(frozen=True, eq=False)
class Study:
    """The persons; and for each transition, onset first, its formula and its longest stays."""

    persons: Persons
    pairs: list[Pair]
    formulas: list[Formula]
    data: list[ModelData]
    clock: str

    def settings(self) -> list[ModelInfo]:
        """Have each formula learn from its stays."""
        found = []
        for formula, data in zip(self.formulas, self.data, strict=True):
            setting = data.setting(
                formula, "baseline", self._rows_along, can_penalise=True, can_offset=True
            )
            design = self._with_baseline_as_columns(setting.design, data.selection.records())
            if not design.coefficient_names:
                raise LexisError("A formula has no terms. For one constant rate, write '1'.")
            found.append(replace(setting, design=design))
        return found

    def _rows_along(self, records: Records, kinks: Sequence[Kink]) -> list[Rows]:
        if not kinks:
            return both_ends(records, kinks)
        tolerance = self.persons.tolerance
        paths = Paths.smooth(records.columns, records.starts, records.duration, kinks, tolerance)
        middles = paths.nodes(1)
        return [{**take_rows(records.columns, middles.record), **middles.times}]

    def _with_baseline_as_columns(self, design: Design, records: Records) -> Design:
        """The likelihood has no closed form for the bands' rates, so each needs a column."""
        factors = design.baseline.factors if design.baseline else ()
        rows = self._rows_along(records, design.kinks) if factors else []
        in_use = {
            f.name: np.unique(np.concatenate([f.codes(own) for own in rows])) for f in factors
        }
        return baseline_as_columns(design, in_use, _MOST_BANDS)


def study_of(
    follow_up: FollowUp,
    given: Any,
    visits: tuple[Any, Any],
    scale: str | None,
    new_scale: str | None,
    weights: Weights | None,
    cluster: str | None,
) -> Study:
    """Read and check everything. `visits` are `last_well` and `first_ill`."""
    pairs = _read_pairs(given)
    scale = follow_up.layout.scale(scale)
    if weights is not None:
        frame = follow_up.frame.assign(**{_WEIGHT: weights_of(follow_up, weights)})
        follow_up, weights = follow_up.with_frame(frame), replace(weights, given=_WEIGHT)
    # This comes first, since no repair of the states or visits would lift it.
    _require_one_value_each(follow_up, weights, cluster)
    well, ill, exit = read_visits(follow_up, *visits, scale)
    follow_up, layout = _with_states_checked(follow_up, pairs), follow_up.layout
    if new_scale is not None:
        if len(pairs) == 1:
            raise LexisError("With one transition nothing follows the onset. Leave out new_scale.")
        check_new_scale(follow_up, new_scale)
        layout = replace(layout, scales=(*layout.scales, new_scale))
    clock = new_scale or _ONSET
    columns = list(dict.fromkeys([*follow_up.columns, *layout.scales]))
    formulas = [formula_for(given[pair], columns, layout) for pair in pairs]
    _check_formulas(formulas, pairs, clock, visits)

    used = dict.fromkeys(name for formula in formulas for name in formula.columns)
    numbers = {name for own in formulas for name in own.columns if name not in own.label_columns}
    needs = Needs(tuple(n for n in used if n != clock), used.keys() - numbers, weights, cluster)
    own = follow_up.layout
    deaths = Transitions(own, follow_up.transition_counts, pairs[0][:1], own.absorbing)
    selection = select_follow_up(follow_up, deaths, needs)
    whole, kept = summarise(selection, follow_up), _whole_persons(follow_up, selection, ill)
    if whole.losses:
        warn(f"Left out of the fit: {whole.losses}.")
    records, follow_up = selection.records(), follow_up.subset(kept[follow_up.person])
    well, ill, exit = well[kept], ill[kept], exit[kept]
    _require_events(pairs, ~np.isnan(ill), records.events[np.roll(follow_up.first_of_person, -1)])

    def with_onsets(times: Floats) -> FollowUp:
        marked = follow_up.with_frame(follow_up.frame.assign(**{_ONSET: times[follow_up.person]}))
        rules, ends = Rules(None, None, None, before_entry=True), len(pairs) == 1
        with collected_warnings():
            return cut(marked, _ONSET, pairs[0][1], scale, new_scale, False, ends, rules)

    latest = with_onsets(ill)
    # An exact onset at the time of death has been put just before it.
    onsets = latest.is_event & (latest.next_state == latest.layout.states.index(pairs[0][1]))
    seen = np.flatnonzero(~np.isnan(ill))
    tied = (well == exit)[seen]
    well[seen[tied]] = ill[seen[tied]] = latest.end(scale)[onsets][tied]
    data = []
    for pair, formula in zip(pairs, formulas, strict=True):
        stays = latest
        if pair[0] != pairs[0][0]:
            stays = with_onsets(np.where(well < exit, well, ill))
        chosen = choose_transitions(latest, transitions=[pair])
        held = select_follow_up(stays, chosen, replace(needs, columns=tuple(formula.columns)))
        account = _account(summarise(held, stays), whole, pairs[0][0])
        data.append(ModelData(account, chosen, cluster or _by_person(account), held))
    time = follow_up.start(scale) - exit[follow_up.person]
    records = replace(records, starts={**records.starts, TIME: time})
    persons = Persons.of(records, well - exit, ill - exit, layout.tolerance)
    _fix_unresolved_smooths(formulas[-1], persons, clock)
    return Study(persons, pairs, formulas, data, clock)


def _fix_unresolved_smooths(formula: Formula, persons: Persons, clock: str) -> None:
    """A smooth of the time since onset must not chase detail that is finer than the visits."""
    well, ill = persons.well[persons.seen_ill], persons.ill[persons.seen_ill]
    if np.median(ill - well) > _FINE * -well.min():
        for factor in (formula.factors[name] for name in formula.penalised):
            if factor.step and clock in factor.expression.variables:
                factor.step.options.setdefault("adapt", False)


def _by_person(account: DataSummary) -> str | None:
    return None if account.are_copies else "lex_id"


def _account(own: DataSummary, whole: DataSummary, first: State) -> DataSummary:
    """That of one transition's stays, with what was left out of all."""
    course = replace(own.course, first_states=frozenset([first]))
    return replace(own, left_out=whole.left_out, lacking=whole.lacking, course=course)


def _read_pairs(given: Any) -> list[Pair]:
    """The onset; and then, if any, death when well and when ill."""
    keys = list(given) if isinstance(given, Mapping) else []
    if keys and all(isinstance(k, tuple) and len(k) == 2 and k[0] != k[1] for k in keys):
        for well, ill in keys:
            state_label(well, "A state"), state_label(ill, "A state")
            if len(keys) == 1:
                return [(well, ill)]
            for dead in (to for origin, to in keys if origin == ill and to != well):
                if set(keys) == {(well, ill), (well, dead), (ill, dead)}:
                    return [(well, ill), (well, dead), (ill, dead)]
    raise LexisError(
        "interval_censored fits one transition, or illness and death. Give the formulas as "
        "{('Well', 'Ill'): ...}, or with ('Well', 'Dead') and ('Ill', 'Dead') too."
    )


def _with_states_checked(follow_up: FollowUp, pairs: list[Pair]) -> FollowUp:
    """The follow-up, whose one living state takes the name of the first state of the model."""
    layout, counts, (well, ill) = follow_up.layout, follow_up.transition_counts, pairs[0]
    living = [s for s, n in zip(layout.states, counts.sum(axis=1), strict=True) if n]
    exits = [s for s, n in zip(layout.states, counts.sum(axis=0), strict=True) if n]
    if ill in (*living, *exits):
        raise LexisError(
            f"The follow-up already has the state {listing([ill])}, whose onset is to come from "
            "the visits. Give follow-up to death or censoring, in which it does not appear."
        )
    if len(living) > 1:
        raise LexisError(
            f"People are followed in {listing(living)}, but interval_censored needs one state. "
            "Copy lex_state to a covariate with lx.assign, and merge the states with lx.relabel."
        )
    dead = [to for _, to in pairs[1:2]]
    for state in dead:
        if layout.state(state, "the state of death") not in layout.absorbing:
            raise LexisError(f"{listing([state])} must be an absorbing state of the follow-up.")
    if others := [state for state in exits if state not in (*living, *dead)]:
        remedy = "Merge all causes of death with lx.relabel."
        if not dead:
            remedy = "If that is death, give all three formulas: the dead may have been ill unseen."
        raise LexisError(
            f"People also leave for {listing(others)}, for which the model has no rate. {remedy} "
            f"For a loss to follow-up, use lx.censor(state={others[0]!r})."
        )
    if living[0] != well and well in layout.states:
        raise LexisError(f"People are followed in {listing(living)}, not in {listing([well])}.")
    return follow_up if living[0] == well else relabel(follow_up, {living[0]: well})


def _check_formulas(
    formulas: list[Formula], pairs: list[Pair], clock: str, visits: tuple[Any, Any]
) -> None:
    future = [name for name in visits if isinstance(name, str)]
    for (origin, to), formula in zip(pairs, formulas, strict=True):
        where = f"The formula for {origin} -> {to} has"
        if clock in formula.columns and origin == pairs[0][0]:
            raise LexisError(f"{where} {clock!r}, which begins only at the onset. Leave it out.")
        if named := [name for name in formula.columns if name in ("lex_state", "lex_to")]:
            raise LexisError(f"{where} {named[0]}, but serves one transition. Leave it out.")
        if named := [name for name in formula.columns if name in future]:
            raise LexisError(
                f"{where} {named[0]!r}, a visit that tells of the future. For the time of onset, "
                "give new_scale='tfi' and write a difference of scales, as in I(age - tfi)."
            )
        if named := [name for name, factor in formula.factors.items() if factor.random]:
            raise LexisError(
                f"{where} {named[0]}, but interval_censored takes no random effects. Use C() for "
                "a few groups, or cluster= for many."
            )


def _require_one_value_each(
    follow_up: FollowUp, weights: Weights | None, cluster: str | None
) -> None:
    constants = {}
    if weights:
        constants[weights.argument] = follow_up.frame[_WEIGHT].to_numpy()
    if cluster:
        constants["cluster"] = column(follow_up.frame, cluster, "cluster").factorize()[0]
    for argument, values in constants.items():
        if (changes := ~follow_up.first_of_person & starts_of_runs(values)).any():
            carried = follow_up.layout.sampling_weights
            raise LexisError(
                f"{argument} changes during follow-up ({name_ids(follow_up.ids[changes])}), but "
                "interval_censored needs one value for each person, whose likelihood is one term.",
                f"This follow-up carries the weights {carried!r}. Leave out the weighting, and put "
                "the treatment and its confounders in the formulas."
                if carried and argument != "cluster"
                else "Give each person's value at entry.",
            )


def _whole_persons(follow_up: FollowUp, selection: Selection, ill: Floats) -> Any:
    """Marks the persons in use. A history cannot lack a part."""
    later = ~follow_up.first_of_person
    kept = selection.source.weights[~later] > 0
    for name, missing in selection.missing.items():
        if (changes := later & starts_of_runs(missing)).any():
            raise LexisError(
                f"{name!r} is missing in part of the follow-up ({name_ids(follow_up.ids[changes])}"
                "). Fill it in, or end these persons' follow-up and visits where it is missing."
            )
        lacks, never = missing[~later], np.isnan(ill)
        if (
            lacks[never].sum() > NEARLY_ALL * never.sum()
            and 2 * lacks[~never].sum() < (~never).sum()
        ):
            raise LexisError(
                f"{name!r} is missing for {count(int(lacks[never].sum()), 'person')} of the "
                f"{never.sum():,} never seen ill, so the fit would keep mainly those who were. Use "
                "covariates that everybody has."
            )
        kept &= ~lacks
    if not kept.any():
        raise LexisError("Nobody has all the covariates, and a weight above 0. Check the data.")
    return kept


def _require_events(pairs: list[Pair], seen: Any, deaths: Floats) -> None:
    reasons = [
        (seen, "nobody is seen ill"),
        (deaths[~seen], "nobody dies without having been seen ill"),
        (deaths[seen], "nobody dies after being seen ill"),
    ]
    for (origin, to), (events, reason) in zip(pairs, reasons, strict=False):
        if not events.any():
            raise LexisError(
                f"The visits cannot identify the rate of {origin} -> {to}: {reason}.",
                "Check first_ill."
                if events is seen
                else "Check that deaths are recorded for everybody. If there are just very few, "
                f"give the first formula alone, on lx.censor(state={to!r}).",
            )
