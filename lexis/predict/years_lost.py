"""The population's expected survival, and the years of life lost against it.

Along a life line the population's rate is constant within the cells of its table. So a piece of
length d and rate r, which is reached with the survival S, adds S (1 - exp(-r d)) / r to the time
alive. The years lost are that time, less the time alive under a model.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lexis.core.arrays import Floats, Ints, starts_of_runs, sum_by, sums_before
from lexis.core.chunks import progress_bar, report_progress
from lexis.core.columns import as_list, require_one_row_each
from lexis.core.errors import LexisError, listing, unknown
from lexis.core.estimates import estimate_frame
from lexis.core.labels import ScaleNames, described_from_start, label_of
from lexis.core.memory import require_curves
from lexis.core.options import Unit
from lexis.core.rubin import refuse_pooled
from lexis.core.times import elapsed_times
from lexis.followup.cutter import Pieces
from lexis.followup.layout import Layout, State
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.units import read_in_unit
from lexis.formula.columns import take_rows
from lexis.predict.curves import competing_exits
from lexis.predict.multistate.model import MultiState, scheme_and_sources
from lexis.predict.multistate.rates import (
    TableRate,
    TableSource,
    evident_scales,
    fits_among,
    layout_of,
    unit_of,
)
from lexis.predict.paths import ELAPSED
from lexis.predict.profiles import Profiles, Reader
from lexis.predict.rate_model import is_excess, rate_model_of
from lexis.rates.net_survival import Runs, chunks_of_lines, sum_exponentials
from lexis.rates.reference import ReferenceRates, as_rates
from lexis.rates.reference_lookup import are_several_kinds, require_one_kind, several_kinds

_MOST_SERIES = 10**9  # they are added in chunks, so this bounds the time, not the memory


@dataclass(frozen=True, eq=False)
class _Members:
    """Members of the population, and their rate."""

    profiles: Profiles
    rate: TableRate

    @classmethod
    def of(
        cls,
        rates: ReferenceRates,
        start: Any,
        scales: Collection[str],
        unit: Unit | None,
        layout: Layout | None,
    ) -> "_Members":
        """Those like the rows of `start`."""
        reader = Reader([])
        frame = reader.frame(start, "start", ())
        named = dict.fromkeys([*scales, *evident_scales(rates)])
        clocks = [scale for scale in named if scale in frame.columns]
        place = layout.times if layout else partial(read_in_unit, unit=unit)
        positions = {s: place(frame[s], f"The values of {s!r}").values for s in clocks}
        profiles = reader.start(frame.assign(**positions), "start", clocks)
        return cls(profiles, TableSource(rates, clocks, unit, layout)(profiles.frame))

    def survival(self, times: Floats) -> Iterator[Floats]:
        """(rows, times) The survival to some sorted times, for one run of rows after another."""
        duration = np.full(len(self.profiles), times[-1])
        done = 0
        for size, pieces, rate in self._pieces(duration, {ELAPSED: times}):
            report_progress(done := done + size, len(duration))
            middle = pieces.starts[ELAPSED] + pieces.duration / 2
            step = np.searchsorted(times, middle).clip(max=len(times) - 1)
            sums = sum_by(
                pieces.record * len(times) + step, rate * pieces.duration, size * len(times)
            )
            yield np.exp(-sums.reshape(size, -1).cumsum(axis=1))

    def mean_survival(self, times: Floats, weights: Floats) -> Floats:
        """Their weighted mean. Each piece adds a power series to a run of the times."""
        size, done, total = len(self.profiles), 0, np.zeros(len(times))
        # A series holds for as long as the highest rate takes to add up to 1.
        highest = np.nanmax(self.rate.reference.rates)
        series = int(starts_of_runs(np.floor(times * highest)).sum())
        if size * series > _MOST_SERIES:
            raise LexisError(
                f"Averaging {size:,} curves up to {times[-1]:.6g}, at rates as high as "
                f"{highest:.3g}, would take too long. Check the unit of the times, or ask for "
                f"at most {_MOST_SERIES // size:,} of them."
            )
        for rows, pieces, rate in self._pieces(np.full(size, times[-1]), {}, series):
            own = weights[done : (done := done + rows)]
            report_progress(done, size)
            new, start = starts_of_runs(pieces.record), pieces.starts[ELAPSED]
            first = np.where(new, 0, np.searchsorted(times, start))
            stop = np.where(np.roll(new, -1), len(times), np.roll(first, -1))
            at_zero = rate * start - sums_before(rate * pieces.duration, new)
            each = pieces.record, first, stop, at_zero, -rate, own[pieces.record]
            held: list[Any] = [values[stop > first] for values in each]
            total += sum_exponentials(times, Runs(*held))
        # Rounding must not make a curve that is all but 0 rise, or turn negative.
        mean = np.minimum.accumulate(total / weights.sum()).clip(0.0, 1.0)
        return np.where(times == 0, 1.0, mean)

    def time_alive(self, duration: Floats) -> Floats:
        """The expected time alive within each row's `duration`, which may be infinite."""
        if (is_endless := np.isinf(duration)).any():
            settled, beyond = self._after_the_last_band()
            return self.time_alive(np.where(is_endless, settled, duration)) + is_endless * beyond
        parts = []
        for size, pieces, rate in self._pieces(duration, {}):
            steps = rate * pieces.duration
            alive = np.exp(-sums_before(steps, starts_of_runs(pieces.record)))
            spent = alive * pieces.duration * scipy.special.exprel(-steps)
            parts.append(sum_by(pieces.record, spent, size))
        return np.concatenate(parts)

    def _after_the_last_band(self) -> tuple[Floats, Floats]:
        """The time from which each row's rate r is constant, and the time alive after it: S / r."""
        starts, rows = self.profiles.starts, np.arange(len(self.profiles))
        settled: Floats = np.zeros(len(rows))
        for scale, edges in self.rate.reference.breaks.items():
            settled = np.maximum(
                settled, edges[np.isfinite(edges)].max(initial=-np.inf) - starts[scale]
            )
        last = self.rate.at(rows, {s: starts[s] + settled for s in self.rate.scales})[0]
        if not last.all():
            raise LexisError(
                "The population's rate is 0 in its last band, so its lifetime has no finite mean. "
                "Give a finite position in until."
            )
        passed = [
            sum_by(pieces.record, rate * pieces.duration, size)
            for size, pieces, rate in self._pieces(settled, {})
        ]
        return settled, np.exp(-np.concatenate(passed)) / last

    def _pieces(
        self, duration: Floats, further: Mapping[str, Floats], more: int = 0
    ) -> Iterator[tuple[int, Pieces, Floats]]:
        breaks = {**self.rate.reference.breaks, **further}
        starts = {scale: self.profiles.starts[scale] for scale in self.rate.scales}
        starts[ELAPSED] = np.zeros(len(duration))
        for chunk in chunks_of_lines(breaks, starts, duration, more):
            rows: Ints = np.arange(chunk.start, chunk.stop)
            whole = Pieces.whole(take_rows(starts, rows), duration[rows])
            pieces = whole.split(breaks, self.rate.tolerance)
            pieces = pieces.select(pieces.duration > 0)
            yield len(rows), pieces, self.rate.at(rows[pieces.record], pieces.starts)[0]


def expected_survival(
    rates: Any,
    start: Any,
    times: Any,
    *,
    average: bool = False,
    scales: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The probability of being alive for members of the population, as they age and time passes.

    Parameters
    ----------
    rates
        The population's death rates: a `ReferenceRates`, or a table for one.
    start
        A frame, or a dict whose single values broadcast, with a value for each of the table's
        scales and covariates. Or a Lexis object, for each person at entry and in its unit.
    times
        The time elapsed since the start, in any order.
    average
        Give one curve, the mean of those of the rows: Ederer's first method. It uses any
        weights that `start` carries, as they are at entry.
    scales
        The table's columns that advance with time, beyond those of a Lexis object. Ages and years
        in columns called ``age``, ``agegroup``, ``period`` or ``year`` need not be named. Any
        other column of bands is refused, unless it is here or in the `fixed` of the rates.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    ``profile``, ``time``, the position on each scale, the other columns of `start`, and
    ``estimate``. The rates count as known, so ``se`` is 0, and ``lower`` and ``upper`` are the
    estimate. An average has only ``time`` and the last four.

    See Also
    --------
    relative_survival : A cohort's survival against this.
    years_lost : The difference in expected years.

    References
    ----------
    Ederer, F., Axtell, L. M. and Cutler, S. J. (1961). The relative survival rate: a statistical
    methodology. National Cancer Institute Monograph 6, 101-121.

    Examples
    --------
    >>> rates = lexis.ReferenceRates(lexis.datasets.load("us_mortality"))
    >>> woman = {"sex": "female", "age": 70, "year": 1990}
    >>> lexis.expected_survival(rates, woman, [5, 10])["estimate"].round(2).tolist()
    [0.88, 0.72]
    """
    rates, unit, clocks = as_rates(rates), None, as_list(scales)
    layout = follow_up_of(start).layout if isinstance(start, Lexis) else None
    for scale in clocks:
        if scale not in rates.table.columns:
            raise unknown("column", scale, rates.table.columns, "in the table (given in scales)")
    weights = None
    if isinstance(start, Lexis):
        follow_up = follow_up_of(start)
        weights = follow_up.carried_weights[follow_up.first_of_person]
        unit, clocks = follow_up.layout.unit, [*clocks, *follow_up.layout.scales]
        start = follow_up.frame[follow_up.first_of_person].drop(columns=["lex_dur", "lex_next"])
        start = start.drop(columns=[s for s in clocks if s not in rates.table.columns])
    members = _Members.of(rates, start, clocks, unit, layout)
    asked = elapsed_times(read_in_unit(times, "times", unit).values)
    grid, back = np.unique(asked, return_inverse=True)
    size = len(members.profiles)
    with progress_bar("Expected survival", progress):
        if average:
            require_one_row_each(members.profiles.frame, "start")
            rows = pd.DataFrame({"time": asked})
            weights = np.ones(size) if weights is None else weights
            survival = members.mean_survival(grid, weights)[back]
        else:
            require_curves(size, len(asked), members.profiles.frame.shape[1], 0)
            rows = members.profiles.identify(asked)
            survival = np.concatenate(list(members.survival(grid)))[:, back].ravel()
    known = {"estimate": survival, "se": 0 * survival, "lower": survival, "upper": survival}
    words = layout.scale_names if layout else ScaleNames()
    return described_from_start(
        estimate_frame(rows, known), "expected survival", words, members.profiles.starts
    )


def years_lost(
    model: Any,
    rates: Any,
    start: Any,
    *,
    until: Any,
    to_state: Any = None,
    average: bool = False,
    step: float | None = None,
    seed: Any = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """The life expected in the population up to some age, less that expected under a model.

    It compares people of the same age, sex and date, and is no effect of the disease: patients
    differ from others in more than that. It is negative where they live longer.

    Parameters
    ----------
    model
        A Poisson or Cox fit of death from all causes, or a `MultiState` whose absorbing states
        are all deaths. The rate of a fit with ``excess=`` is added to `rates`.
    rates
        The population's death rates: a `ReferenceRates`, or a table for one.
    start
        As for `MultiState.occupancy`, with the table's scales and covariates too.
    until
        Where to stop counting: one position or several on a scale, as in ``{"age": 90}``.
        ``np.inf`` counts whole lifetimes, and ``left_out`` says how much is extrapolated. The
        `rates` then need open last bands, or ``outside="nearest"``.
    to_state
        The states that are deaths, where the follow-up behind `model` has several kinds of exit.
        The model must have a rate for each of them, and for no other absorbing state.
    average
        Standardise: give the mean over the rows of `start`.
    step, seed
        As for `MultiState.occupancy`. The solver aims at an error of 1e-4 of the time alive.
    level
        The level of the confidence limits, which take the population's rates as known.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    The rows and columns of `MultiState.length_of_stay`, without ``state``. Each scale also has its
    starting position, as in ``age_start``; an average has it if all rows share it.
    ``alive_population`` and ``alive_model`` are the expected times alive, and ``estimate`` is their
    difference, all in the unit of the follow-up.

    See Also
    --------
    expected_survival : The population's curve.
    MultiState.length_of_stay : The model's expected years.

    References
    ----------
    Andersen, P. K. (2017). Life years lost among patients with a given disease. Statistics in
    Medicine 36, 3573-3582.

    Examples
    --------
    >>> import numpy as np
    >>> model = lexis.MultiState({("Ill", "Dead"): 0.1}, scales="age")
    >>> rates = pd.DataFrame({"age": ["<70", "70+"], "rate": [0.01, 0.05]})
    >>> lost = lexis.years_lost(model, rates, {"age": [60, 70]}, until={"age": [90, np.inf]})
    >>> lost[["age_start", "age", "estimate"]].round(1)
       age_start   age  estimate
    0       60.0  90.0      11.5
    1       60.0   inf      17.6
    2       70.0  90.0       4.0
    3       70.0   inf      10.0
    """
    rates = as_rates(rates)
    given_model, model = model, _as_model(model, rates, to_state)
    if not isinstance(until, Mapping) or len(until) != 1:
        raise LexisError("until maps one scale to its positions, as in until={'age': 90}.")
    scheme, sources = scheme_and_sources(model)
    unit, layout = unit_of(fits_among(sources)), layout_of(fits_among(sources))
    exits = list(zip(scheme.pairs, sources, strict=True))
    whole = {a for (a, to), s in exits if to in scheme.absorbing and not is_excess(s) and s != 0}
    for (origin, to), source in exits:
        if is_excess(source) and to in scheme.absorbing and origin not in whole:
            raise LexisError(
                f"In this model people in {origin!r} die only at an excess rate. Add the "
                f"population's, as in MultiState({{..., ({origin!r}, 'Other causes'): rates}})."
            )
    if not scheme.absorbing:
        raise LexisError(
            "Nobody dies in this model: it has no absorbing state. Add a rate of death."
        )
    if model is given_model:
        _check_deaths(list(scheme.absorbing), to_state, layout)
    members = _Members.of(rates, start, scheme.scales, unit, layout)
    _refuse_ignored_exits(given_model, members.profiles, to_state)
    if restarting := [scale for scale in members.rate.scales if scheme.can_restart(scale)]:
        raise LexisError(
            f"The reference rates depend on {restarting[0]!r}, which starts with an event that the "
            "population does not have. Give rates by age and calendar time."
        )
    frame: pd.DataFrame = model.length_of_stay(
        start,
        until=until,
        average=average,
        states={"alive": list(scheme.transient)},
        step=step,
        seed=seed,
        level=level,
        progress=progress,
    ).drop(columns="state")

    [(scale, given)] = until.items()
    begin = members.profiles.starts.get(scale, np.zeros(len(members.profiles)))
    ends = (layout.times(given, "until") if layout else read_in_unit(given, "until", unit)).values
    alive = np.column_stack([members.time_alive((end - begin).clip(min=0)) for end in ends])
    expected = alive.mean(axis=0) if average else alive.ravel()
    place = list(frame.columns).index("estimate")
    frame.insert(place, "alive_model", frame["estimate"])
    frame.insert(place, "alive_population", expected)
    frame = frame.assign(
        estimate=expected - frame["estimate"],
        lower=expected - frame["upper"],
        upper=expected - frame["lower"],
    )
    label = label_of(frame)
    for name in label.running:
        at = members.profiles.starts.get(name, np.zeros(len(members.profiles)))
        is_shown = name in frame.columns and (not average or (at == at[0]).all())
        if is_shown and f"{name}_start" not in frame.columns:  # else the user has such a column
            values = at[0] if average else at[frame["profile"]]
            frame.insert(list(frame.columns).index(name), f"{name}_start", values)
    return described_from_start(
        frame, label.names.amount("of life lost"), label.names, label.running
    )


def _as_model(model: Any, rates: ReferenceRates, to_state: Any) -> MultiState:
    if isinstance(model, MultiState):
        return model
    refuse_pooled(model, "years_lost")
    if (fit := rate_model_of(model)) is None:
        raise LexisError(
            f"model must be a Poisson fit, a Cox fit or a MultiState, not {type(model).__name__}."
        )
    origins: tuple[Any, ...] = ("Alive",)
    if transitions := fit.setting.transitions:
        if living := [s for s in transitions.to_states if s not in transitions.layout.absorbing]:
            raise LexisError(
                f"The fit is of entry to {living[0]!r}, in which people live on. Give a fit of "
                "death, or a MultiState with all the rates."
            )
        origins = transitions.from_states
        if to_state is None:
            require_one_kind(transitions)
        else:
            _check_deaths([to for _, to in transitions.pairs], to_state, transitions.layout)
    if "lex_to" in fit.variables:
        return MultiState([model])
    # The fit may pool causes of death, and the states that people die from.
    deaths = {"all deaths": model}
    if is_excess(fit):
        deaths = {"excess deaths": model, "other deaths": rates}
    return MultiState({(origin, to): rate for origin in origins for to, rate in deaths.items()})


def _check_deaths(exits: list[State], to_state: Any, layout: Layout | None) -> None:
    """All the `exits` of a model count as deaths, which those seen in follow-up need not be."""
    if layout is None:
        return
    exits, deaths = [s for s in dict.fromkeys(exits) if s in layout.states], as_list(to_state)
    if to_state is None and are_several_kinds(exits, layout):
        raise several_kinds(exits)
    if to_state is not None and set(exits) != set(deaths).intersection(layout.states):
        raise LexisError(
            f"The model ends in {listing(exits, 15)}, but the deaths in to_state are "
            f"{listing(deaths, 15)}. Fit the model to those deaths, and to no other exit."
        )


def _refuse_ignored_exits(given: Any, profiles: Profiles, to_state: Any) -> None:
    """Of a single fit; a `MultiState`, and so a fit with `lex_to`, checks for itself."""
    fit = rate_model_of(given)
    if fit is None or fit.setting.transitions is None or "lex_to" in fit.variables:
        return
    starts = {s: profiles.starts.get(s, np.full(len(profiles), np.nan)) for s in fit.scales}
    ignored = competing_exits(fit, Profiles(profiles.frame, starts))
    chosen = fit.setting.transitions
    if to_state is not None:  # then the other absorbing states are losses to follow-up
        ignored = [state for state in ignored if state not in chosen.layout.absorbing]
    if not ignored:
        return
    remedy = "Give a MultiState with a rate for each transition."
    if all(state in chosen.layout.absorbing for state in ignored):
        remedy += (
            " If these are only losses to follow-up, name the deaths here too, as in "
            f"to_state={list(chosen.to_states)!r}."
        )
    raise LexisError(f"People also leave for {listing(ignored)}, which this fit ignores. {remedy}")
