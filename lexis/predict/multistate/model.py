"""The multi-state model that users see."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_list, require_one_row_each
from lexis.core.errors import LexisError, check_choice, listing, positive_number, unknown
from lexis.core.estimates import tail_probability
from lexis.core.options import Contrast, Jumps, Route, StateMeasure
from lexis.core.pickling import Pickled
from lexis.fitting.model_info import substitutes
from lexis.followup.layout import State
from lexis.followup.lexis import Lexis, wrap
from lexis.predict.multistate.assembly import assemble, frozen_covariates
from lexis.predict.multistate.prediction import Prediction, read_groups
from lexis.predict.multistate.rates import RateSource, describe, fits_among
from lexis.predict.multistate.scenario import Request, Scenario, no_product
from lexis.predict.multistate.scheme import Scheme
from lexis.predict.multistate.simulation import chunk_seed, read_seed, simulate_cohort
from lexis.predict.multistate.starts import Start, parameter_blocks, read_start
from lexis.predict.profiles import Reader
from lexis.predict.rate_model import RateModel
from lexis.predict.standardised import Standardised, Standardiser, wants_average

_FEWEST_PERSONS = 100
_FEWEST_SIMULATED, _SIMULATED_FOR_EACH = 100_000, 50  # in the g-formula


class _Options(NamedTuple):
    """The keywords of `MultiState.occupancy`, which its kin share."""

    until: Any = None
    average: bool = False
    method: Route = "auto"
    states: Any = None
    step: float | None = None
    n: int = 100_000
    seed: Any = None
    level: float = 0.95
    progress: bool = True


class MultiState(Pickled):
    """A model with a rate for each transition, which gives probabilities and expected times.

    Covariates keep the values that they start with, but for those in `counts` and `at_entry`. So
    write an effect of the state with ``lex_state``, not with a column made from it.

    Parameters
    ----------
    rates
        A list of Poisson or Cox fits, each serving the transitions that it was fitted to; or
        ``{(from, to): rate}``, where a rate is such a fit, a `ReferenceRates`, a number, or a
        function from a frame to an array of rates.
        The frame has the columns of `start`, the scales, ``lex_state`` and
        ``lex_to``. A fit that serves several transitions counts once in the uncertainty.
    scales
        The time scales that no fit declares.
    since
        ``{scale: state}`` for the time-since-state scales that no fit declares. Such a scale is 0
        until the state is entered, runs on after it is left, and restarts on each new entry.
    gap
        The scales that restart at every transition and recurrent event.
    recurrent
        The destinations that are events, not states, and that no fit declares.
    absorbing
        States in which histories end, whatever rates lead out of them. Their occupancy is then the
        probability of having reached them.
    counts
        ``{column: state}``: the column rises by 1 with each entry to the state, to any of several,
        or at each recurrent event, as one from `Lexis.add_count` does.
    at_entry
        ``{column: scale}``: at each transition and recurrent event the column takes the value that
        the scale has reached, before any restart.
    fixed
        Covariates that changed during follow-up, or got their value at a transition, and that are
        to keep their starting values on purpose, as in "always treated". Others such are refused.
    jumps
        How people leave at the event times of Cox fits. "kalbfleisch-prentice" suits tied times,
        and without covariates gives the Aalen-Johansen estimator. A jump H of the fit's own
        cumulative rate is passed with probability exp(-H) if "exponential", as in R's
        ``survfit``, or 1 - H if "product", as in mstate.
    max_transitions
        A simulation stops with an error when somebody makes more transitions than this.

    See Also
    --------
    aalen_johansen : The same probabilities without a model.
    g_formula : Standardised over a cohort.

    References
    ----------
    .. [1] Iacobelli, S. and Carstensen, B. (2013). Multiple time scales in multi-state models.
       Statistics in Medicine 32, 5315-5327.
    .. [2] Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
       Markov chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> rates = {("Well", "Ill"): 0.1, ("Well", "Dead"): 0.02, ("Ill", "Dead"): 0.3}
    >>> model = lexis.MultiState(rates)
    >>> model.occupancy({}, 5)["estimate"].round(3).tolist()
    [0.549, 0.181, 0.27]
    """

    def __init__(
        self,
        rates: Any,
        *,
        scales: Any = None,
        since: Any = None,
        gap: Any = None,
        recurrent: Any = None,
        absorbing: Any = None,
        counts: Any = None,
        at_entry: Any = None,
        fixed: Any = None,
        jumps: Jumps = "kalbfleisch-prentice",
        max_transitions: int = 1000,
    ) -> None:
        self._scheme, self._sources = assemble(
            rates, scales, since, gap, recurrent, absorbing, counts, at_entry, fixed, jumps
        )
        self._reader = Reader([s.setting for s in self._sources if isinstance(s, RateModel)])
        self._declared = tuple(as_list(scales))
        self._max_transitions = _whole_number("max_transitions", max_transitions, 1)

    @property
    def states(self) -> tuple[State, ...]:
        """The states that people can be in."""
        return self._scheme.states

    @property
    def transitions(self) -> tuple[tuple[State, State], ...]:
        """Each transition's origin, and its destination or recurrent event."""
        return self._scheme.pairs

    def __repr__(self) -> str:
        served = zip(self.transitions, self._sources, strict=True)
        lines = [f"  {a} -> {b}: {describe(rate, (a, b))}" for (a, b), rate in served]
        return "\n".join(["Multi-state model", *lines])

    def simulate(
        self,
        start: Any,
        *,
        n: int,
        horizon: float | None = None,
        until: Any = None,
        seed: Any = None,
        progress: bool = True,
    ) -> Lexis:
        """Simulate a cohort from the estimated rates. Event times lie on no grid.

        Parameters
        ----------
        start
            As for `occupancy`.
        n
            The number of persons for each row of `start`.
        horizon
            The time from the start at which people are censored; ``np.inf`` for never.
        until
            In place of `horizon`, the position on a scale at which they are, as in ``{"age": 90}``.
        seed
            The same seed gives the same cohort, on any number of threads.
        progress
            Show a progress bar if the work is long.

        Returns
        -------
        A Lexis object with a record for each stay, the column ``profile`` (the position of the row
        in `start`) and the covariates. If the model has no scale that runs throughout, it gets
        ``time``, the time since the start.

        Examples
        --------
        >>> model = lexis.MultiState([lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")])
        >>> cohort = model.simulate({"sex": [1, 2]}, n=500, horizon=730, seed=1)
        >>> len(cohort), cohort.scales
        (1000, ('tfe',))
        """
        n, random = _whole_number("n", n, 1), read_seed(seed)
        if self._scheme.is_product:
            raise no_product("it cannot be simulated")
        scale, asked = self._read_until(until, horizon, "horizon")
        endless = isinstance(horizon, float) and horizon == np.inf
        if scale is None:
            asked = np.array([np.inf if endless else self._span("horizon", horizon)])
        endless = bool(np.isinf(asked).any())
        rows, times = self._read(start, "start", asked, scale)
        self._refuse_frozen_covariates()
        if times.shape[1] > 1 or not times.all():
            raise LexisError("To simulate, give until one position, later than every row's start.")
        with progress_bar("Simulating", progress):
            follow_up = simulate_cohort(rows, n, times[:, 0], random, self._max_transitions)
        if endless:
            rows.check_reach(float(np.bincount(follow_up.person, follow_up.duration).max()))
        return wrap(follow_up)

    def occupancy(
        self,
        start: Any,
        times: Any = None,
        *,
        until: Any = None,
        average: bool = False,
        method: Route = "auto",
        states: Any = None,
        step: float | None = None,
        n: int = 100_000,
        seed: Any = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The probability of being in each state, with delta-method confidence intervals.

        Parameters
        ----------
        start
            A frame, or a dict whose single values broadcast: the covariates, the position on each
            scale, and ``lex_state`` (by default the first state). A scale on which everybody
            enters at 0 is 0 if left out, and so is the time since a state that has been entered.
        times
            The time elapsed since the start, in any order.
        until
            In place of `times`, one position or several on a scale that never restarts, as in
            ``{"age": 90}``. Each row then has its own ``time``; that of an average is the mean.
        average
            Standardise: give the mean over the rows of `start`.
        method
            "solve", "simulate", or "auto", which simulates only if a rate depends on a clock that
            an earlier state started.
        states
            The states to report, or sums of them, as in ``{"Alive": ["Well", "Ill"]}``.
        step
            The solver's step. By default it is halved until the error is below 1e-4.
        n, seed
            The number of persons simulated for each row, or in all for an average, and the seed.
        level
            The level of the confidence limits, which are symmetric on the log(-log) scale.
        progress
            Show a progress bar if the work is long.

        Returns
        -------
        ``profile``, ``time``, ``state``, the position on each scale that never restarts, the other
        columns of `start`, ``estimate``, ``se``, ``lower``, ``upper``; then ``mc_se`` (the
        simulation's standard error, which is not in ``se`` or the confidence limits), ``method``
        (the one used) and ``left_out`` (in words, the uncertainty that the confidence limits lack,
        such as that of constants and functions). An average has no ``profile`` or covariates.

        Examples
        --------
        >>> model = lexis.MultiState([lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")])
        >>> model.occupancy({"sex": 2}, 365)[["state", "estimate", "method"]].round(2)
           state  estimate method
        0  Alive      0.54  solve
        1   Dead      0.46  solve
        """
        options = _Options(until, average, method, states, step, n, seed, level, progress)
        return self._predict({"start": start}, times, "occupancy", None, options)

    def length_of_stay(
        self,
        start: Any,
        horizon: Any = None,
        *,
        until: Any = None,
        average: bool = False,
        method: Route = "auto",
        states: Any = None,
        step: float | None = None,
        n: int = 100_000,
        seed: Any = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The expected time in each state, from the start until `horizon` later.

        The other arguments and the columns are those of `occupancy`; ``time`` is the horizon.

        Parameters
        ----------
        horizon
            One length of time, or several. ``np.inf`` gives the expected remaining lifetime by
            state, with no rows for absorbing states, and ``left_out`` says how much is
            extrapolated. So does ``until={"age": np.inf}``.

        Examples
        --------
        >>> model = lexis.MultiState({("Well", "Ill"): 0.1, ("Ill", "Dead"): 0.25})
        >>> model.length_of_stay({}, np.inf)["estimate"].round(2).tolist()
        [10.0, 4.0]
        """
        options = _Options(until, average, method, states, step, n, seed, level, progress)
        return self._predict({"start": start}, horizon, "length_of_stay", None, options)

    def contrast(
        self,
        start: Any,
        reference: Any,
        times: Any = None,
        *,
        until: Any = None,
        measure: StateMeasure = "occupancy",
        kind: Contrast = "difference",
        average: bool = False,
        method: Route = "auto",
        states: Any = None,
        step: float | None = None,
        n: int = 100_000,
        seed: Any = None,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Compare two scenarios, with confidence limits that allow for their shared parameters.

        The other arguments and the columns are those of `occupancy`.

        Parameters
        ----------
        start, reference
            They are compared row by row, and one row serves all. With `average`, their means are.
        measure
            "occupancy", or "length_of_stay", for which `times` are horizons.
        kind
            "difference" (`start` less `reference`) or "ratio", whose confidence limits are
            symmetric on the log scale. A ratio of 0 to 0 is NaN.

        Examples
        --------
        >>> model = lexis.MultiState([lexis.poisson(lx, "ns(tfe, df=3) + C(sex)")])
        >>> gain = model.contrast({"sex": 2}, {"sex": 1}, 730, measure="length_of_stay")
        >>> gain["estimate"].round(-1).tolist()
        [100.0, -100.0]
        """
        check_choice("measure", measure, StateMeasure)
        check_choice("kind", kind, Contrast)
        options = _Options(until, average, method, states, step, n, seed, level, progress)
        starts = {"start": start, "reference": reference}
        return self._predict(starts, times, measure, kind, options)

    def _standardiser(self) -> Standardiser:
        scheme, fits = self._scheme, fits_among(self._sources)
        used = {name for fit in fits for name in (*fit.variables, *fit.scales)}
        used |= {*self._declared, *scheme.tracked.at_entry.values(), "lex_state"}
        return Standardiser(
            self._standardise,
            used - {"lex_to"},
            self._reader.settings,
            frozen=frozen_covariates(scheme, self._sources),
            reads_any_column=any(map(callable, self._sources)),
            tracked=scheme.tracked.names,
        )

    def _standardise(
        self,
        scenarios: list[pd.DataFrame],
        weights: Floats,
        times: Any,
        measure: str | None,
        states: Any,
    ) -> Standardised:
        """A model that cannot be solved is simulated from a fixed seed.

        Each person's prediction is then a mean of at least 50 histories, so the spread between
        persons holds the simulation's error too.
        """
        n = max(_FEWEST_SIMULATED, _SIMULATED_FOR_EACH * len(weights))
        starts = [("cohort", frame) for frame in scenarios]
        options = _Options(average=True, states=states, n=n, seed=0)
        prediction = self._prepare(starts, times, measure or "occupancy", None, options)
        return prediction.standardised(weights)

    def _span(self, argument: str, value: Any) -> float:
        if isinstance(value, timedelta | np.timedelta64):
            value = self._reader.times(value, argument)[0]
        return positive_number(argument, value)

    def _read_until(self, until: Any, times: Any, argument: str) -> tuple[str | None, Floats]:
        """The scale and the positions in `until`, if it is given in place of the times."""
        if (until is None) == (times is None):
            raise LexisError(f"Give either {argument} or until, as in until={{'age': 90}}.")
        if until is None:
            return None, np.empty(0)
        if not isinstance(until, Mapping) or len(until) != 1:
            raise LexisError("until maps one scale to its positions, as in until={'age': 90}.")
        [(scale, given)], steady = until.items(), self._scheme.steady
        if scale not in steady:
            raise unknown("time scale", scale, steady, "that never restarts (given in until)")
        frame = self._reader.frame({scale: given}, "until", ())
        is_finite = ~frame[scale].isin([np.inf] if argument == "horizon" else []).to_numpy()
        positions, finite = np.full(len(frame), np.inf), frame[is_finite].infer_objects()
        if len(finite):
            positions[is_finite] = self._reader.start(finite, "until", [scale]).starts[scale]
        return scale, positions

    def _substitutes(self) -> Iterable[tuple[Any, Any]]:
        for fit in fits_among(self._sources):
            yield from substitutes(fit.setting, fit.solution)

    def _refuse_frozen_covariates(self) -> None:
        """At a prediction and not before, since `g_formula` may hold such a column on purpose."""
        if frozen := sorted(frozen_covariates(self._scheme, self._sources)):
            raise LexisError(
                f"{listing(frozen)} changes during follow-up, but would keep its starting value in "
                "this model, which describes no real population. Use its value at entry, make its "
                "levels states, or declare it in counts= or at_entry=. To hold it on purpose, give "
                f"MultiState fixed={frozen!r}."
            )

    def _read(
        self, given: Any, argument: str, asked: Floats, until: str | None
    ) -> tuple[Start, Floats]:
        """The rows, and the (profiles, times) time from the start until each of those asked."""
        declared = self._declared if until is None else (*self._declared, until)
        start = read_start(given, argument, self._scheme, self._sources, declared)
        if until is None:
            times = np.broadcast_to(asked, (len(start.people.state), len(asked)))
        else:
            times = start.time_until(until, asked, argument)
        if np.isinf(asked).any():
            self._scheme.require_an_end(np.unique(start.people.state).tolist())
        if len(finite := np.flatnonzero(np.isfinite(asked))):
            start.check_reach(times[:, finite[asked[finite].argmax()]])
        return start, times

    def _predict(
        self, starts: dict[str, Any], times: Any, measure: str, kind: str | None, options: _Options
    ) -> pd.DataFrame:
        average = wants_average(options.average)
        tail_probability(options.level)
        prediction = self._prepare(starts.items(), times, measure, kind, options)
        self._refuse_frozen_covariates()
        for argument, scenario in zip(starts, prediction.scenarios, strict=True):
            for fit in scenario.start.fits if average else ():
                fit.setting.refuse_left_behind(scenario.start.frame, argument)
        with progress_bar("Multi-state model", options.progress):
            return prediction.frame(options.level)

    def _prepare(
        self,
        starts: Iterable[tuple[str, Any]],
        times: Any,
        measure: str,
        kind: str | None,
        options: _Options,
    ) -> Prediction:
        """Check what is asked of each named start."""
        check_choice("method", options.method, Route)
        area = measure == "length_of_stay"
        scale, asked = self._read_until(options.until, times, "horizon" if area else "times")
        if scale is None and area:
            asked = _horizons(self._reader.times(times, "horizon"))
        elif scale is None:
            asked = self._reader.elapsed(times)
        names, groups = read_groups(options.states, self._scheme)
        step = None if options.step is None else self._span("step", options.step)
        n, random = _whole_number("n", options.n, _FEWEST_PERSONS), read_seed(options.seed)
        most, average = self._max_transitions, bool(options.average)
        request = Request(np.unique(asked), area, groups, options.method, step, n, most, scale)
        scenarios = []
        for side, (argument, given) in enumerate(starts):
            start, elapsed = self._read(given, argument, request.times, scale)
            if average:
                require_one_row_each(start.frame, argument)
            scenarios.append(Scenario(start, request, elapsed, chunk_seed(random, side)))
        return Prediction(scenarios, kind, parameter_blocks(self._sources), names, asked, average)


def scheme_and_sources(model: MultiState) -> tuple[Scheme, Sequence[RateSource]]:
    """All that other modules may see of a model: its transitions, and the source of each rate."""
    return model._scheme, model._sources  # noqa: SLF001


def _horizons(horizons: Floats) -> Floats:
    if not len(horizons) or not (horizons >= 0).all():
        raise LexisError(
            "horizon counts from the start: give one or more, none negative or missing."
        )
    return horizons


def _whole_number(argument: str, value: Any, least: int) -> int:
    if positive_number(argument, value) % 1 or value < least:
        raise LexisError(f"{argument} must be a whole number from {least}, not {value!r}.")
    return int(value)
