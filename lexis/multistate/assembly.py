"""From the arguments of `MultiState` to a checked scheme, with a source for each transition."""

from collections.abc import Mapping
from typing import Any

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, unknown, warn
from lexis.followup.records import Layout, State
from lexis.followup.timescales import check_scale_name
from lexis.models.predict.rate import RateModel
from lexis.multistate.scheme import Pair, Scheme
from lexis.multistate.sources import RateSource, source_of


def assemble(
    rates: Any, scales: Any, since: Any, gap: Any, recurrent: Any
) -> tuple[Scheme, list[RateSource]]:
    """The scheme, and the source of each of its pairs. A fit given twice is one source."""
    served = _from_mapping(rates) if isinstance(rates, Mapping) else _from_fits(as_list(rates))
    if not served:
        raise LexisError("A model needs at least one transition, and rates has none.")
    fits = list(dict.fromkeys(s for s in served.values() if isinstance(s, RateModel)))
    layouts = [fit.setting.transitions.layout for fit in fits if fit.setting.transitions]
    states, events = _states(list(served), layouts, as_list(recurrent))
    since = _read_since(since, fits, [*states, *events])
    gap = tuple(as_list(gap))
    used = [scale for fit in fits for scale in fit.scales]
    names = [
        *as_list(scales),
        *(s for layout in layouts for s in layout.scales),
        *used,
        *gap,
        *since,
    ]
    for name in names:
        check_scale_name(name)
    if both := [scale for scale in gap if scale in since]:
        raise LexisError(
            f"The clocks disagree: {listing(both)} is a time since a state, and in gap=."
        )
    order = [*states, *events]
    pairs = sorted(served, key=lambda pair: (order.index(pair[0]), order.index(pair[1])))
    scheme = Scheme(states, events, tuple(pairs), tuple(dict.fromkeys(names)), since, gap)
    _check_exits(scheme, layouts)
    for (origin, _), source in served.items():
        if isinstance(source, RateModel):
            _check_clocks(scheme, source, origin)
    _warn_of_ignored_exits(served)
    if len(units := {fit.setting.unit for fit in fits} - {None}) > 1:
        raise LexisError(
            f"The fits are in different units of time, {listing(sorted(map(str, units)))}. Give "
            "their follow-up the same unit=."
        )
    courses = [(fit.setting.account.course, fit.variables) for fit in fits]
    if changing := sorted({name for seen, own in courses for name in seen.changing & set(own)}):
        warn(
            f"{listing(changing)} changes during follow-up, but keeps its starting value in this "
            "model, so the results describe no real population. Use its value at entry, or make "
            "its levels states."
        )
    return scheme, [served[pair] for pair in pairs]


def _from_fits(fits: list[Any]) -> dict[Pair, RateSource]:
    served: dict[Pair, RateSource] = {}
    for number, given in enumerate({id(fit): fit for fit in fits}.values(), start=1):
        source = source_of(given, f"Rate number {number}")
        if not isinstance(source, RateModel) or source.setting.transitions is None:
            raise LexisError(
                f"Rate number {number} was not fitted to a Lexis object, so its transition is "
                "unknown. Name each, as in MultiState({('Well', 'Dead'): rate, ...})."
            )
        for pair in _fitted_pairs(source):
            _check_use(source, pair)
            if served.setdefault(pair, source) is not source:
                raise LexisError(
                    f"Two fits give the rate of {pair[0]} -> {pair[1]}. Narrow one with "
                    "from_state=, or choose, as in MultiState({(from, to): fit, ...})."
                )
    return served


def _fitted_pairs(fit: RateModel) -> list[Pair]:
    """Those seen in the data, and those from states whose time at risk the fit counted."""
    transitions = fit.setting.transitions
    assert transitions is not None
    pairs = list(fit.setting.account.stacked or transitions.pairs)
    idle = [s for s in transitions.from_states if all(s != origin for origin, _ in pairs)]
    reached = list(dict.fromkeys(to for _, to in pairs))
    if not idle or "lex_to" in fit.variables:
        return pairs
    if len(reached) == 1:
        return pairs + [(state, reached[0]) for state in idle if state != reached[0]]
    warn(
        f"The fit of {transitions} counts time in {listing(idle)}, but nobody leaves from there, "
        "so it serves no transition from there. To add one, give MultiState a mapping."
    )
    return pairs


def _from_mapping(rates: Mapping[Any, Any]) -> dict[Pair, RateSource]:
    sources: dict[int, RateSource] = {}
    served: dict[Pair, RateSource] = {}
    for pair, given in rates.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise LexisError(
                f"Each key of rates must be two different states, (from, to), not {pair!r}. For "
                "an event that leaves people where they are, give it a name, also in recurrent=."
            )
        if id(given) not in sources:
            sources[id(given)] = source_of(given, f"The rate of {pair[0]} -> {pair[1]}")
        served[pair] = source = sources[id(given)]
        if isinstance(source, RateModel):
            _check_use(source, pair)
    return served


def _check_use(fit: RateModel, pair: Pair) -> None:
    transitions, (origin, to) = fit.setting.transitions, pair
    if transitions is None:
        return
    origins = [origin] if origin in transitions.from_states else transitions.from_states
    for state in origins if "lex_to" not in fit.variables else ():
        pooled = [b for a, b in transitions.pairs if a == state]
        if len(pooled) > 1 and (to in pooled or to in transitions.layout.states):
            raise LexisError(
                f"The fit of {transitions} pools the destinations {listing(pooled)} from "
                f"{listing([state])}, so it gives only the sum of their rates. Put lex_to in its "
                "formula, or fit each destination with to_state=."
            )
    for name, state, known in (
        ("lex_state", origin, transitions.from_states),
        ("lex_to", to, transitions.to_states),
    ):
        if name in fit.variables and state not in known:
            raise unknown(
                "state", state, known, f"for {name} in the fit given for {origin} -> {to}"
            )
    same_data = origin in transitions.layout.states and to in transitions.layout.states
    if same_data and not (origin in transitions.from_states and to in transitions.to_states):
        warn(f"The rate of {origin} -> {to} comes from a fit of {transitions}. Is that meant?")


def _states(
    pairs: list[Pair], layouts: list[Layout], recurrent: list[State]
) -> tuple[tuple[State, ...], tuple[State, ...]]:
    """The states and the recurrent events: in the data's order, or else as they are named."""
    origins = [origin for origin, _ in pairs]
    named = list(dict.fromkeys([*origins, *(to for _, to in pairs)]))
    for event in recurrent:
        if event not in named:
            raise unknown("destination", event, named, "(given as recurrent)")
    for layout in layouts:
        if all(state in layout.states for state in named):
            named = [state for state in layout.states if state in named]
            break
    events = [*recurrent, *(event for layout in layouts for event in layout.recurrent)]
    if left := [state for state in origins if state in events]:
        raise LexisError(
            f"{listing(left[:1])} is a recurrent event, so no transition starts there."
        )
    return tuple(s for s in named if s not in events), tuple(s for s in named if s in events)


def _read_since(given: Any, fits: list[RateModel], labels: list[State]) -> dict[str, State]:
    if given is not None and not isinstance(given, Mapping):
        raise LexisError("since maps each scale to its state, as in since={'tfi': 'Ill'}.")
    since = {
        s: tuple(state) if isinstance(state, list) else state for s, state in (given or {}).items()
    }
    for state in (state for states in since.values() for state in as_list(states)):
        if state not in labels:
            raise unknown("state", state, labels, "(given in since)")
    declared = set(since)
    for fit in fits:
        for scale, state in fit.setting.since.items():
            if set(as_list(since.setdefault(scale, state))) != set(as_list(state)):
                raise LexisError(
                    f"The clocks disagree: {scale!r} is the time since {listing([since[scale]])} "
                    f"in one place and since {listing([state])} in another. Rename one of them."
                )
    for fit in fits:
        for scale in set(fit.scales) & (set(since) - declared) - set(fit.setting.since):
            raise LexisError(
                f"The clocks disagree: {scale!r} is the time since {listing([since[scale]])} in "
                f"one fit, and an ordinary scale in another ({fit}). Rename one, or if they are "
                f"the same clock, say so with since={{{scale!r}: {listing([since[scale]])}}}."
            )
    return since


def _check_clocks(scheme: Scheme, fit: RateModel, origin: State) -> None:
    if covariates := [name for name in fit.variables if name in scheme.scales]:
        raise LexisError(
            f"The clocks disagree: {listing(covariates)} runs with time in this model, but was a "
            f"fixed covariate in a fit ({fit}). Rename one of them."
        )
    for scale in fit.scales:
        restarts = scale in fit.setting.account.course.restarting
        if restarts and scale not in (*scheme.gap, *scheme.since):
            raise LexisError(
                f"The scale {scale!r} restarts between a person's records, and the fit does not "
                f"say when. Give gap={scale!r} if it restarts at every transition, or "
                f"since={{{scale!r}: state}} if on entry to one state."
            )
        borrowed = scale in scheme.since and scale not in fit.setting.since
        state = scheme.states.index(origin)
        if borrowed and not scheme.is_sure_to_run(scale, state, scheme.entrances[:1]):
            raise LexisError(
                f"The clocks disagree: {scale!r} always runs in a fit ({fit}), but in this model "
                f"it may not have begun in {listing([origin])}. Check since=, or use gap=."
            )
        transitions = fit.setting.transitions
        for event in as_list(scheme.since.get(scale)):
            if (
                transitions
                and event in transitions.layout.recurrent
                and event not in scheme.recurrent
            ):
                raise LexisError(
                    f"A rate depends on {scale!r}, the time since {listing([event])}, but the "
                    f"model has no rate for that event. Add a fit with to_state={listing([event])}."
                )


def _check_exits(scheme: Scheme, layouts: list[Layout]) -> None:
    for state in scheme.absorbing:
        if any(state in layout.transient for layout in layouts):
            raise LexisError(
                f"There is no way out of {listing([state])}, which was not absorbing in the data. "
                f"Add a fit with from_state={listing([state])}. To end there on purpose, give "
                "MultiState a mapping, with a rate of 0 out of it."
            )


def _warn_of_ignored_exits(served: Mapping[Pair, RateSource]) -> None:
    ignored: dict[str, None] = {}
    for (origin, to), source in served.items():
        transitions = source.setting.transitions if isinstance(source, RateModel) else None
        if transitions and origin in transitions.from_states and to in transitions.layout.states:
            exits = [s for s in transitions.exits(origin) if s not in transitions.layout.recurrent]
            ignored |= {f"{origin} -> {s}": None for s in exits if (origin, s) not in served}
    if ignored:
        warn(
            f"The data also have {', '.join(ignored)}, for which the model has no rate, so its "
            "results are not the probabilities of that population. Add a fit for each, or a rate "
            "of 0 if it is left out on purpose."
        )
