"""Curves that count events: the cumulative rate, and the mean number in the face of death."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import progress_bar
from lexis.core.clusters import Clustering
from lexis.core.errors import check_choice
from lexis.core.options import CountVariance
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.product_limit import running_sums
from lexis.nonparametric.report import Curve, CurveReport, read_flag
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_counts, read_study


@dataclass(frozen=True, eq=False)
class MeanCountCurve(Curve):
    """The sum of S(t-) d / Y, with d counted events among Y alive and followed, and survival S.

    The integral's components are S and the count. If `is_martingale`, the variance is that of
    Ghosh and Lin (2000).
    """

    is_martingale: bool

    @classmethod
    def of(
        cls, study: Study, spells: Spells, counted: list[int], is_martingale: bool = False
    ) -> "MeanCountCurve":
        """That of some of the study's spells, where entries to `counted` are the events."""
        fatal = spells.ending_in(study.codes(study.follow_up.layout.absorbing))
        jumps = np.column_stack([-1.0 * fatal, spells.ending_in(counted)])
        integral = Integral.of_one_state(spells, jumps, study.origin_of(spells))
        return cls(integral, slice(1, 2), is_martingale)

    def damping(self) -> Floats | None:
        """The martingale form scales a death's effect by survival after it, not before.

        Tied deaths count singly here: all of them at once would bias the variance in a sample of
        any size. In a weighted sample, a single death has the mean weight of those tied.
        """
        if not self.is_martingale:
            return None
        integral, one_death = self.integral, np.ones_like(self.integral.at_risk)
        if integral.spells.sampled:
            fatal = -integral.jumps[:, 0]
            weight = integral.sum_events(fatal * integral.spells.mass[integral.risk.event_rows])
            one_death = weight / np.maximum(integral.sum_events(fatal), 1)
        return np.asarray(1 - np.array([1, 0]) * one_death / integral.at_risk)

    def bound(self, times: Floats) -> Floats:
        """There is none."""
        return np.full(len(times), np.inf)

    def is_unmoved(self, values: Floats) -> Bools:
        """None: no event says nothing of how many those who have one would have."""
        return np.zeros(values.shape, dtype=bool)


@dataclass(frozen=True, eq=False)
class CumulativeRateCurve(Curve):
    """The sum of d / Y for one transition. Unless `robust`, its variance is the sum of d / Y^2."""

    code: int
    name: str
    robust: bool

    @property
    def codes(self) -> Iterable[int]:
        """That of the transition."""
        return [self.code]

    @property
    def is_robust(self) -> bool:
        """Not with the sum of d / Y^2."""
        return self.robust

    def estimate(self, times: Floats) -> tuple[Floats, Floats]:
        """Nobody dies in this integral, so it is a plain sum."""
        integral, position = self.integral, self.integral.locate(times)[0]
        steps = integral.increments[:, 0, 1]
        rate, variance = running_sums(np.array([steps, steps / integral.at_risk[:, 0]]))[
            :, position
        ]
        return rate[:, None], np.sqrt(self.variance(times)[:, 1] if self.robust else variance)[
            :, None
        ]

    def bound(self, times: Floats) -> Floats:
        """There is none."""
        return np.full(len(times), np.inf)

    def check(self, report: CurveReport, times: Floats) -> Bools:
        """A rate is known across times when its own state is empty, but never past the end."""
        return report.unknown(self.integral.spells, times, finished=False, name=self.name)


def nelson_aalen(
    lx: Lexis,
    *,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    times: Any = None,
    origin: Any = None,
    from_state: Any = None,
    to_state: Any = None,
    pool: bool = False,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    robust: bool | None = None,
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the cumulative rate of each transition (Aalen 1978).

    Parameters
    ----------
    lx, scale, by, times, origin, frequency_weights, sampling_weights, progress
        As for `kaplan_meier`. The groups of `by` may change during follow-up.
    reference, cluster, small_sample
        As for `kaplan_meier`. A transition has contrasts if both groups are at risk of it.
    from_state, to_state
        Only the transitions from and to these states; by default every one that occurs.
    pool
        Give one curve: the rate of entering any of `to_state` among all in `from_state`, which is
        the rate that `logrank` compares. The two then default as in `kaplan_meier`.
    robust
        Whether standard errors are by person (the infinitesimal jackknife) or from the sum of
        events over squared numbers at risk. By default they are by person for a transition that
        anybody makes more than once, and where times are so coarse that the sum would be too large.
    level
        The level of the confidence interval, which is symmetric on the log scale.

    Returns
    -------
    The columns ``time``, ``transition`` (such as "Alive -> Dead", or pooled "Well + Ill -> Dead"),
    those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.
    `reference` adds ``contrast``.

    See Also
    --------
    kaplan_meier, aalen_johansen : Probabilities, which a cumulative hazard is not.
    logrank : Compares groups.

    References
    ----------
    Aalen, O. (1978). Nonparametric inference for a family of counting processes. Annals of
    Statistics 6, 701-726.

    Examples
    --------
    >>> lexis.nelson_aalen(lx, times=[365]).round(3)
        time     transition  estimate     se  lower  upper  at_risk
    0  365.0  Alive -> Dead     0.888  0.087  0.733  1.076       65
    """
    follow_up = follow_up_of(lx)
    if read_flag("pool", pool):
        chosen = choose_transitions(follow_up, from_state, to_state)
        chosen.require_events()
        moves = [(chosen.from_states, chosen.to_states)]
    else:
        chosen = _each_transition(follow_up, from_state, to_state)
        moves = [((a,), (b,)) for a, b in chosen.pairs]
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    keep, clusters = (
        chosen.at_risk(follow_up),
        Clustering.of(cluster, carried_by(lx), small_sample, robust),
    )
    study = read_study(
        follow_up, scale, by, origin, keep=keep, weights=weighting, clusters=clusters
    )
    everyone = study.spells
    names = [" -> ".join(" + ".join(map(str, states)) for states in move) for move in moves]
    pairs = [(study.codes(a), study.codes(b)) for a, b in moves]
    present = sum(len(pd.unique(everyone.group[np.isin(everyone.state, a)])) for a, _ in pairs)
    each = present / len(pd.unique(everyone.group))
    report = CurveReport(study, times, level, curves=each, reference=reference)
    events = (everyone.ending_in(b) & np.isin(everyone.state, a) for a, b in pairs)
    is_robust = [study.is_robust(robust, event) for event in events]

    def curves() -> Iterator[Curve]:
        for group in study.groups():
            report.check_coverage(group, study.origin_of(group))
            for k, (a, b) in enumerate(pairs):
                if len(spells := group.take(np.isin(group.state, a))):
                    jumps = np.column_stack([np.zeros(len(spells)), spells.ending_in(b)])
                    integral = Integral.of_one_state(spells, jumps, study.origin_of(spells))
                    own = is_robust[k] or (robust is None and _is_coarse(integral))
                    yield CumulativeRateCurve(integral, slice(1, 2), k, names[k], own)

    with progress_bar("Nelson-Aalen", progress):
        frame = report.frame(curves(), transition=names)
    return study.axis.described(frame, "cumulative hazard", reference is not None)


def _is_coarse(integral: Integral) -> bool:
    """Whether most events are among ten or more at one time, and a tenth of those then at risk.

    Such a count is binomial, with the variance d (1 - d / Y), not Poisson.
    """
    events = integral.risk.event_counts()
    heavy = (events >= 10) & (events >= integral.n_at_risk[:, 0] / 10)
    return bool(events[heavy].sum() > events.sum() / 2)


def _each_transition(follow_up: FollowUp, from_state: Any, to_state: Any) -> Transitions:
    layout = follow_up.layout
    chosen = choose_transitions(
        follow_up,
        layout.transient if from_state is None else from_state,
        layout.states if to_state is None else to_state,
    )
    chosen.require_events()
    leading = [origin for origin, _ in chosen.pairs]
    return choose_transitions(follow_up, leading, chosen.to_states)


def mean_count(
    lx: Lexis,
    *,
    to_state: Any,
    scale: str | None = None,
    by: Any = None,
    reference: Any = None,
    times: Any = None,
    origin: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    variance: CountVariance = "ghosh-lin",
    level: float = 0.95,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the mean number of events per person, allowing for death (Cook and Lawless 1997).

    Everybody who is alive and followed is at risk, in whatever state. Every absorbing state ends
    the counting. Standard errors are by person, and assume nothing of how one person's events
    depend on each other.

    Parameters
    ----------
    lx, scale, by, times, origin, frequency_weights, sampling_weights, progress
        As for `kaplan_meier`. The scale must not restart.
    reference, cluster, small_sample
        As for `kaplan_meier`.
    to_state
        The recurrent event, or the state whose entries are counted; or a list of them.
    variance
        ``"ghosh-lin"`` is the formula of Ghosh and Lin (2000), as in R's mets. ``"jackknife"`` is
        the infinitesimal jackknife. They are equal if nobody dies, and otherwise differ little
        until few people are left at risk.
    level
        The level of the confidence interval, which is symmetric on the log scale.

    Returns
    -------
    The columns ``time``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and ``at_risk``.
    `reference` adds ``contrast``.

    See Also
    --------
    ghosh_lin_test, ghosh_lin : The test between groups, and the regression.

    References
    ----------
    .. [1] Cook, R. J. and Lawless, J. F. (1997). Marginal analysis of recurrent events and a
       terminating event. Statistics in Medicine 16, 911-924.
    .. [2] Ghosh, D. and Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
       Biometrics 56, 554-562.

    Examples
    --------
    >>> bladder = lexis.Lexis(
    ...     lexis.datasets.load("bladder1").query("stop > start"),
    ...     entry={"t": "start"}, exit={"t": "stop"}, exit_state="status", id="id",
    ...     states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"}, recurrent="Recurrence",
    ... )
    >>> lexis.mean_count(bladder, to_state="Recurrence", times=[24]).round(2)
       time  estimate    se  lower  upper  at_risk
    0  24.0      1.17  0.15   0.91    1.5       81
    """
    check_choice("variance", variance, CountVariance)
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    follow_up, clusters = follow_up_of(lx), Clustering.of(cluster, carried_by(lx), small_sample)
    study, counted = read_counts(
        follow_up, to_state, scale, by, origin, weights=weighting, clusters=clusters
    )
    report = CurveReport(study, times, level, reference=reference)
    study.require_fixed_groups()
    with progress_bar("Mean count", progress):
        frame = report.frame(
            MeanCountCurve.of(study, spells, counted, variance == "ghosh-lin")
            for spells in study.groups()
        )
    frame.attrs["curve"] = "count"
    return study.axis.described(frame, "mean number of events", reference is not None)
