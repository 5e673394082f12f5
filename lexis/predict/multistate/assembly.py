"""From the arguments of `MultiState` to a scheme, with a source for each transition's rate.

`assemble` reads the transitions, the states and the clocks in turn, and then checks that the fits
agree with each other and with the scheme.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, listing, unknown, warn
from lexis.core.options import Jumps
from lexis.followup.build.times import check_scale_name
from lexis.followup.layout import Layout, State
from lexis.predict.multistate.rates import (
    RateSource,
    TableSource,
    evident_scales,
    fits_among,
    layout_of,
    source_of,
    unit_of,
)
from lexis.predict.multistate.scheme import Pair, Scheme, read_tracked
from lexis.predict.rate_model import RateModel, is_excess


def assemble(
    rates: Any,
    scales: Any,
    since: Any,
    gap: Any,
    recurrent: Any,
    absorbing: Any,
    counts: Any,
    at_entry: Any,
    fixed: Any,
    jumps: str,
) -> tuple[Scheme, list[RateSource]]:
    """The scheme, and the source of each of its pairs. A fit given twice is one source."""
    served = _from_mapping(rates) if isinstance(rates, Mapping) else _from_fits(as_list(rates))
    if not served:
        raise LexisError("A model needs at least one transition, and rates has none.")
    check_choice("jumps", jumps, Jumps)
    if jumps == "kalbfleisch-prentice":
        shared = {id(fit): fit.in_competition() for fit in fits_among(served.values())}
        served = {pair: shared.get(id(source), source) for pair, source in served.items()}
    layouts = [
        f.setting.transitions.layout for f in fits_among(served.values()) if f.setting.transitions
    ]
    states, events = _states(list(served), layouts, as_list(recurrent))
    labels, ends = [*states, *events], as_list(absorbing)
    as_made = _as_made(states, layouts)
    served = _ending_in(ends, served, as_made)
    named, fits = {state for pair in served for state in pair}, fits_among(served.values())
    states, events = (tuple(s for s in own if s in named) for own in (states, events))
    since = _read_since(since, fits, labels)
    gap = tuple(as_list(gap))
    used = [scale for fit in fits for scale in fit.scales]
    names = [
        *as_list(scales),
        *(s for layout in layouts for s in layout.scales),
        *used,
        *gap,
        *since,
        *(
            s
            for t in served.values()
            if isinstance(t, TableSource)
            for s in evident_scales(t.rates)
        ),
    ]
    for name in names:
        check_scale_name(name)
    if both := [scale for scale in gap if scale in since]:
        raise LexisError(
            f"The clocks disagree: {listing(both)} is a time since a state, and in gap=."
        )
    order = [*states, *events]
    pairs = sorted(served, key=lambda pair: (order.index(pair[0]), order.index(pair[1])))
    clocks = tuple(dict.fromkeys(names))
    for pair, source in served.items():
        if isinstance(source, TableSource):
            is_final = pair[1] not in (*events, *(origin for origin, _ in served))
            served[pair] = TableSource(
                source.rates, clocks, unit_of(fits), layout_of(fits), is_final
            )
    tracked = read_tracked(counts, at_entry, fixed, labels, clocks, layouts)
    is_product = jumps == "product"
    scheme = Scheme(states, events, tuple(pairs), clocks, since, gap, tracked, is_product, as_made)
    _check_model(scheme, served, layouts, ends)
    return scheme, [served[pair] for pair in pairs]


def _ending_in(
    ends: list[State], served: dict[Pair, RateSource], states: tuple[State, ...]
) -> dict[Pair, RateSource]:
    """Without the transitions out of `ends`, and out of the states that only these lead to."""
    for state in ends:
        if state not in states:
            raise unknown("state", state, states, "(given as absorbing)")

    def reach(first: set[State], pairs: list[Pair]) -> set[State]:
        for _ in states:
            first = first | {to for origin, to in pairs if origin in first}
        return first

    kept = [pair for pair in served if pair[0] not in ends]
    if not kept:
        raise LexisError(f"With absorbing={ends!r} no transition is left. Name fewer states.")
    first = next(state for state in states if any(origin == state for origin, _ in kept))
    reached = reach({first} | (set(states) - reach(set(ends), list(served))), kept)
    return {pair: served[pair] for pair in kept if pair[0] in reached}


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
                    "from_state= or transitions=, or choose, as in MultiState({(from, to): fit})."
                )
    return served


def _fitted_pairs(fit: RateModel) -> list[Pair]:
    """Those listed; or those seen, and those from states whose time at risk the fit counted."""
    transitions = fit.setting.transitions
    assert transitions is not None
    pairs = list(transitions.arrows or fit.setting.account.stacked or transitions.pairs)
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
        pooled = [b for a, b in transitions.arrows or transitions.pairs if a == state]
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


def _as_made(states: tuple[State, ...], layouts: list[Layout]) -> tuple[State, ...]:
    """The states in their order before any `reorder`, which must not change where people start."""
    for layout in layouts:
        if all(state in layout.states for state in states):
            return tuple(state for state in layout.states_as_made if state in states)
    return states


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


def _check_model(
    scheme: Scheme, served: Mapping[Pair, RateSource], layouts: list[Layout], ends: list[State]
) -> None:
    """Refuse what contradicts the data, and warn of what departs from it. `ends` are on purpose."""
    fits = fits_among(served.values())
    _check_exits(scheme, layouts, ends)
    for (origin, _), source in served.items():
        if isinstance(source, RateModel):
            _check_clocks(scheme, source, origin)
    _require_all_exits(served)
    _refuse_excess_alone(scheme, served)
    # A table says when it is not in years.
    units = {fit.setting.unit or (None if fit.setting.layout else "years") for fit in fits} - {None}
    if len(units) > 1:
        raise LexisError(
            f"The fits are in different units of time, {listing(sorted(map(str, units)))}. Give "
            "their follow-up, or the fit of a table, the same unit=."
        )
    covariates = sorted({name for fit in fits for name in fit.variables} - {*scheme.tracked.names})
    for name in scheme.tracked.fixed:
        if name not in covariates:
            raise unknown("covariate", name, covariates, "to keep at its start (given in fixed)")
    _warn_of_unused(scheme, served, ends)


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


def _check_exits(scheme: Scheme, layouts: list[Layout], ends: list[State]) -> None:
    for state in scheme.absorbing:
        if state not in ends and any(state in layout.transient for layout in layouts):
            raise LexisError(
                f"There is no way out of {listing([state])}, which was not absorbing in the data. "
                f"Add a fit with from_state={listing([state])}. To end there on purpose, give "
                f"absorbing={listing([state])}."
            )


def _require_all_exits(served: Mapping[Pair, RateSource]) -> None:
    """Each way out of a state in the fits' data needs a rate, under its own name or a new one."""
    seen: dict[Pair, None] = {}
    covered = set(served)
    for (origin, to), source in served.items():
        transitions = source.setting.transitions if isinstance(source, RateModel) else None
        if not transitions or origin not in transitions.from_states:
            continue
        exits = [s for s in transitions.exits(origin) if s not in transitions.layout.recurrent]
        if to in transitions.layout.states:
            seen |= dict.fromkeys((origin, s) for s in exits)
        else:
            covered |= {(origin, s) for s in exits if transitions.includes(origin, s)}
    if ignored := [pair for pair in seen if pair not in covered]:
        raise LexisError(
            f"The data also have {', '.join(f'{a} -> {b}' for a, b in ignored)}, for which the "
            "model has no rate, so it would give no probabilities of that population. Add a fit "
            f"for each. For a loss to follow-up, fit to lx.censor(state={ignored[0][1]!r}); for a "
            f"world without that move, give MultiState a mapping with {{{ignored[0]!r}: 0}}."
        )


def _refuse_excess_alone(scheme: Scheme, served: Mapping[Pair, RateSource]) -> None:
    deaths = {pair: rate for pair, rate in served.items() if pair[1] in scheme.absorbing}
    with_others = {origin for (origin, _), rate in deaths.items() if not is_excess(rate)}
    if alone := [f"{origin} -> {to}" for origin, to in deaths if origin not in with_others]:
        origin = next(origin for origin, _ in deaths if origin not in with_others)
        raise LexisError(
            f"The rate of {', '.join(alone)} is an excess rate, so the model leaves out the "
            "population's deaths, and would give no real-world probabilities. Give MultiState a "
            f"mapping with {{({origin!r}, 'Other causes'): rates}}, for the ReferenceRates; or "
            "with the rate 0 there, for net probabilities."
        )


def _warn_of_unused(scheme: Scheme, served: Mapping[Pair, RateSource], ends: list[State]) -> None:
    fits, tracked = fits_among(served.values()), set(scheme.tracked.names)
    unused = tracked - {name for fit in fits for name in fit.variables}
    if unused and not ends and not any(map(callable, served.values())):
        warn(f"No rate uses {listing(sorted(unused))}, given in counts or at_entry. Is that meant?")


def frozen_covariates(scheme: Scheme, sources: Iterable[RateSource]) -> frozenset[str]:
    """Those that changed during follow-up, but that the model holds fixed without being told to."""
    changing = (
        fit.setting.account.course.changing & {*fit.variables} for fit in fits_among(sources)
    )
    return frozenset().union(*changing).difference(scheme.tracked.names, scheme.tracked.fixed)
