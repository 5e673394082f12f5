"""Whether the fits of a multi-state model agree with each other and with its scheme."""

from collections.abc import Iterable, Mapping

from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, unknown, warn
from lexis.followup.records import Layout, State
from lexis.models.predict.rate import RateModel, is_excess
from lexis.multistate.scheme import Pair, Scheme
from lexis.multistate.sources import RateSource, fits_among


def check_model(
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
