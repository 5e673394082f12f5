"""A multi-state prediction as a tidy frame, or as what `g_formula` needs.

The scenarios' estimates are compared or averaged with their gradients. Only then do the fits give
variances, so one that serves several transitions or scenarios counts once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats, Ints
from lexis.core.chunks import even_slices, map_chunks
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, listing, unknown, warn
from lexis.core.estimates import (
    ESTIMATE_COLUMNS,
    estimate_frame,
    with_width,
)
from lexis.core.groups import number_groups
from lexis.core.labels import ScaleNames, described_from_start
from lexis.core.memory import require_curves
from lexis.formula.design import NO_GROUP
from lexis.predict.delta_method import (
    ROUNDING,
    Linearised,
    contrast_limits,
    covariance_of,
)
from lexis.predict.multistate.rates import TableSource
from lexis.predict.multistate.scenario import Scenario
from lexis.predict.multistate.scheme import Scheme
from lexis.predict.multistate.starts import Start
from lexis.predict.profiles import Profiles, paired_size
from lexis.predict.rate_model import RateModel
from lexis.predict.standardised import Standardised, require_room

_OWN_COLUMNS = ("state", "mc_se", "method", "left_out")
_USELESS = 0.02  # an error of the solver at which a warning is not enough


def read_groups(states: Any, scheme: Scheme) -> tuple[list[Any], Floats]:
    """The names of the rows to report, and the (states, names) matrix that adds them up."""
    if not isinstance(states, Mapping):
        states = {state: state for state in (scheme.states if states is None else as_list(states))}
    groups = np.zeros((len(scheme.states), len(states)))
    for column, members in zip(groups.T, states.values(), strict=True):
        for state in as_list(members):
            if state not in scheme.states:
                raise unknown("state", state, scheme.states, "(given in states)")
            column[scheme.states.index(state)] = 1.0
    if not groups.size or not groups.any(axis=0).all():
        raise LexisError("states must name some, as in ['Well'] or {'Alive': ['Well', 'Ill']}.")
    return list(states), groups


@dataclass(frozen=True, eq=False)
class Prediction:
    """One scenario, or two that are compared by `kind`, at the `times` as they were asked."""

    scenarios: Sequence[Scenario]
    kind: str | None
    blocks: Mapping[RateModel, slice]
    names: list[Any]
    times: Floats
    average: bool

    def frame(self, level: float) -> pd.DataFrame:
        """A row for each profile, time and state."""
        request = self.scenarios[0].request
        self._require_room()
        numbers, simulated = self._averaged() if self.average else self._row_by_row()
        numbers = numbers[:, np.searchsorted(request.times, self.times)]
        value, se, mc_se, df = numbers.reshape(-1, 4).T
        rows = self._identify(len(numbers))
        rows = rows.take(np.repeat(np.arange(len(rows)), len(self.names))).reset_index(drop=True)
        group = np.arange(len(rows)) % len(self.names)
        rows.insert(list(rows.columns).index("time") + 1, "state", self._labels(group))
        elapsed = [
            np.broadcast_to(self._elapsed(s), (len(numbers), len(self.times)))
            for s in self.scenarios
        ]
        time = np.repeat(np.max(elapsed, axis=0).ravel(), len(self.names))
        span = time if request.area else np.ones(len(time))
        if self.kind is None:  # a value that is everything is so whatever the parameters
            whole = np.isfinite(span) & (value >= span * (1 - ROUNDING))
            value, se = np.where(whole, span, value), np.where(whole, 0.0, se)
        limits = contrast_limits(self.kind, value, se, span, level, df)
        if self.kind is None:
            is_open = np.repeat(self._may_vary(), len(self.times), axis=0).ravel()
            limits = with_width(limits, is_open & (time > 0) & np.isfinite(time), span)
        method = np.repeat(np.where(simulated, "simulate", "solve"), len(rows) // len(simulated))
        frame = estimate_frame(rows, limits).assign(
            mc_se=mc_se, method=method, left_out=self._left_out()
        )
        return self._described(frame.loc[self._is_finite(time, group)].reset_index(drop=True))

    def standardised(self, weights: Floats) -> Standardised:
        """Each row's prediction in each scenario, and the covariance of their weighted means.

        A simulation uses the same random numbers in every scenario.
        """
        request, seed = self.scenarios[0].request, self.scenarios[0].seed
        self._require_room()
        require_room(len(self.scenarios), len(weights), len(self.times) * len(self.names))
        found = (replace(scenario, seed=seed).mean(weights) for scenario in self.scenarios)
        means, persons = zip(*found, strict=True)
        _report_solver_error(max(mean.solver_error for mean in means))
        asked, group = np.indices((len(self.times), len(self.names))).reshape(2, -1)
        shown = self._is_finite(self.times[asked], group)
        time, group = self.times[asked[shown]], group[shown]
        place = np.searchsorted(request.times, time)
        covariance, df = covariance_of(means, self._variance_and_df)
        return Standardised(
            pd.DataFrame({"time": time, "state": self._labels(group)}),
            np.stack([own[:, place, group].T for own in persons]),
            covariance[0, place, group],
            df[0, place, group],
            is_probability=not request.area,
            quantity=" or ".join(dict.fromkeys(self._quantities().values())),
        )

    def _may_vary(self) -> Bools:
        """(rows, groups) Marks the groups that fitted rates alone could lead into or out of."""
        start, groups = self.scenarios[0].start, self.scenarios[0].request.groups
        scheme = start.people.scheme
        is_fitted = all(s is None or isinstance(s, RateModel) for s in start.sources)
        by_state = [np.ptp(groups[list(scheme.reach([k]))], axis=0) > 0 for k in range(len(groups))]
        varies: Bools = np.array(by_state)[start.people.state[start.profile]] & is_fitted
        return np.asarray(varies.any(axis=0))[None] if self.average else varies

    def _described(self, frame: pd.DataFrame) -> pd.DataFrame:
        scale_names = ScaleNames.union(fit.setting.scale_names for fit in self.blocks)
        running = self.scenarios[0].start.steady_clocks
        prefix = {None: "", "ratio": "ratio of "}.get(self.kind, "difference in ")
        words = {name: prefix + text for name, text in self._quantities().items()}
        if len(distinct := set(words.values())) == 1:
            return described_from_start(frame, distinct.pop(), scale_names, running)
        return described_from_start(frame, words, scale_names, running, by="state")

    def _quantities(self) -> dict[Any, str]:
        """What is predicted for each state, or group of states, in words."""
        start, request = self.scenarios[0].start, self.scenarios[0].request
        scale_names, scheme = (
            ScaleNames.union(fit.setting.scale_names for fit in self.blocks),
            start.people.scheme,
        )
        prefix, is_excess = "", any(fit.is_excess for fit in start.fits)
        if is_excess and not any(isinstance(source, TableSource) for source in start.sources):
            prefix = "net "  # as if nobody died of the population's causes
        is_alive = scheme.is_transient @ request.groups > 0
        is_exit = ~is_alive & self._ends_early()
        return {
            name: prefix + scale_names.of_state(request.area, is_exit=left)
            for name, left in zip(self.names, is_exit, strict=True)
        }

    def _ends_early(self) -> bool:
        """Whether the model ends a history in a state that people in its data can leave."""
        start = self.scenarios[0].start
        layouts = [fit.setting.layout for fit in start.fits if fit.setting.layout is not None]
        transient = {s for own in layouts for s in own.states if s not in own.absorbing}
        return not transient.isdisjoint(start.people.scheme.absorbing)

    def _elapsed(self, scenario: Scenario) -> Floats:
        """(rows, times) The time from the start until each that is asked; for an average, means."""
        request = scenario.request
        if request.until is None:
            return self.times[None]
        own = scenario.times[scenario.start.profile][:, np.searchsorted(request.times, self.times)]
        return own.mean(axis=0, keepdims=True) if self.average else own

    def _labels(self, group: Ints) -> "pd.Series[Any]":
        """The names of some groups of states."""
        names = pd.Index(self.names, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(group, names))

    def _is_finite(self, time: Floats, group: Ints) -> Bools:
        """Marks all but the endless time in an absorbing state."""
        request, scheme = self.scenarios[0].request, self.scenarios[0].start.people.scheme
        finite: Bools = ~(np.isinf(time) & (~scheme.is_transient @ request.groups > 0)[group])
        return finite

    def _require_room(self) -> None:
        """Refuse a frame, or one profile's gradients, too large for memory."""
        start, request = self.scenarios[0].start, self.scenarios[0].request
        curves = 1 if self.average else max(len(scenario.start) for scenario in self.scenarios)
        gradients = len(request.times) * len(start.people.scheme.states) * (start.people.width + 4)
        columns = len(self.names) * (6 + (0 if self.average else start.frame.shape[1])) - 5
        require_curves(curves, len(self.times), columns, 3 * gradients)

    def _variance_and_df(self, curves: Linearised) -> tuple[Floats, Floats]:
        """The sum of the fits' variances and covariances, and its degrees of freedom.

        These are the weighted harmonic mean of the fits' own, since they may share their clusters.
        """
        size, shape = curves.value.size, curves.value.shape
        is_normal = all(fit.solution.has_normal_limits for fit in self.blocks)
        variance, total, inverse = np.zeros((3, size))
        for fit, block in self.blocks.items():
            gradient = curves.gradient[..., block].reshape(size, -1)
            variance += (own := fit.variance(gradient))
            if curves.noise is not None:  # a noisy gradient is too long, by as much as pure noise
                variance -= fit.variance(curves.noise[..., block].reshape(size, -1))
            if not is_normal:
                own = np.nan_to_num(own).clip(min=0.0)
                total, inverse = total + own, inverse + own / fit.degrees(gradient)
        for (a, of_a), (b, of_b) in combinations(self.blocks.items(), 2):
            for twice, whole in ((2, curves.gradient), (-2, curves.noise)):
                if whole is not None:
                    parts = (whole[..., block].reshape(size, -1) for block in (of_a, of_b))
                    variance += twice * a.covariance_with(b, *parts)
        df = np.divide(total, inverse, out=np.full(size, np.inf), where=inverse != 0)
        return np.maximum(variance, 0.0).reshape(shape), df.reshape(shape)

    def _summarise(self, curves: list[Linearised]) -> tuple[Floats, float]:
        """(..., 4) The value, standard error, Monte Carlo error and df; and the solver's error."""
        joint = curves[0]
        if self.kind is not None:
            joint = joint - curves[1] if self.kind == "difference" else joint / curves[1]
        variance, df = self._variance_and_df(joint)
        spread = np.sqrt(np.broadcast_arrays(variance, joint.mc_variance))
        spread = np.where(np.isfinite(joint.value), spread, np.nan)
        return np.stack([joint.value, *spread, df], axis=-1), joint.solver_error

    def _averaged(self) -> tuple[Floats, Bools]:
        numbers, solver_error = self._summarise([own.mean()[0] for own in self.scenarios])
        _report_solver_error(solver_error)
        return numbers, np.array([any(scenario.simulated.any() for scenario in self.scenarios)])

    def _row_by_row(self) -> tuple[Floats, Bools]:
        sizes = [len(scenario.start) for scenario in self.scenarios]
        size = paired_size(sizes[0], sizes[-1], "start")
        profiles = np.array([np.broadcast_to(s.start.profile, size) for s in self.scenarios])
        back, first = number_groups(profiles, size)
        distinct = profiles[:, first]
        sides = list(zip(self.scenarios, distinct, strict=True))
        simulated = np.any([scenario.simulated[own] for scenario, own in sides], axis=0)

        def of_part(part: slice) -> tuple[Floats, float]:
            return self._summarise([scenario.each(own[part]) for scenario, own in sides])

        batch = 1 if simulated.all() else self.scenarios[0].batch
        parts = list(map_chunks(of_part, even_slices(distinct.shape[1], batch)))
        _report_solver_error(max(solver_error for _, solver_error in parts))
        return np.concatenate([numbers for numbers, _ in parts])[back], simulated[back]

    def _identify(self, size: int) -> pd.DataFrame:
        start = self.scenarios[0].start
        rows, clocks = np.arange(size) % len(start), start.steady_clocks
        if self.average:
            clocks = {scale: at for scale, at in clocks.items() if (at == at[0]).all()}
        given = start.frame.iloc[rows, : 0 if self.average else None]
        clocks = {scale: at[rows] for scale, at in clocks.items()}
        until, elapsed = self.scenarios[0].request.until, self._elapsed(self.scenarios[0])
        if until is None:
            frame = Profiles(given, clocks).identify(self.times)
        else:
            frame = Profiles(given, clocks).identify(list(elapsed[rows]))
            name = f"{until}_position" if until in ("time", "profile", *ESTIMATE_COLUMNS) else until
            frame[name] = np.tile(self.times, size)
        frame = frame.rename(columns={name: f"{name}_start" for name in _OWN_COLUMNS})
        return frame.drop(columns="profile") if self.average else frame

    def _left_out(self) -> str:
        """The sources of uncertainty that the confidence limits leave out."""
        is_joint = self.average or self.kind is not None
        notes = [note for own in self.scenarios for note in _left_out(own.start, is_joint)]
        for own in self.scenarios:
            notes += own.start.empty_stretches(own.times)
            if own.start.fits and np.isinf(self.times).any():
                notes.append(own.extrapolation())
        if self.average and any(len(scenario.start) > 1 for scenario in self.scenarios):
            notes.append("sampling of the rows averaged")
        return "; ".join(dict.fromkeys(notes))


def _left_out(start: Start, is_joint: bool) -> list[str]:
    served = {
        f"{a} -> {b}": s for (a, b), s in zip(start.people.scheme.pairs, start.sources, strict=True)
    }
    notes = []
    if known := [name for name, s in served.items() if isinstance(s, float) or callable(s)]:
        notes.append(f"uncertainty of {', '.join(known)}")
    if zeros := [
        n for n, s in served.items() if isinstance(s, RateModel) and s.has_infinite_estimates
    ]:
        notes.append(f"uncertainty of rates estimated as 0 in {', '.join(zeros)}")
    for fit in start.fits:
        groups = start.frame[sorted(fit.setting.design.group_variables)]
        if groups.isin([NO_GROUP]).any(axis=None):
            notes.append(
                f"variation between groups: this is for an effect of 0 of {listing(groups.columns)}"
            )
        elif getattr(fit.frailty, "shares_noise", False) and is_joint:
            notes.append("independence of the groups' own errors, which count as one")
    if len(start.fits) > 1 and any(fit.setting.cluster for fit in start.fits):
        notes.append("correlation between fits")
    return notes


def _report_solver_error(error: float) -> None:
    """Say what error the solver was left with, if it missed its aim."""
    message = (
        f"The solver reached its finest grid, and its error may still be about {error:.1g} (as a "
        "share of the time alive, for a length of stay): some rate is very high or changes "
        "abruptly, or a few people stay very long. Give a shorter step= or an earlier horizon, or "
        "use method='simulate'."
    )
    if error > _USELESS:
        raise LexisError(message)
    if error:
        warn(message)
