"""Each person's influence on a curve at a few times, for pseudo-values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_list
from lexis.core.errors import LexisError, check_choice, unknown
from lexis.core.options import PseudoMeasure
from lexis.core.weights import Weights
from lexis.followup.follow_up import FollowUp
from lexis.nonparametric.counts import mean_count_curve, read_counts
from lexis.nonparametric.integral import Integral
from lexis.nonparametric.jackknife import influences
from lexis.nonparametric.occupancy import read_states, stay_span
from lexis.nonparametric.report import CurveReport
from lexis.nonparametric.spells import Spells, count_integral, state_integral, with_stays


@dataclass(frozen=True, eq=False)
class Influence:
    """An estimate, and its derivative with respect to each person's weight.

    `times` and `estimate` are (times,). `values` is (persons, times), in the order of
    `FollowUp.person`; each column sums to 0, and its squares to the variance. With n persons, the
    pseudo-values are `estimate + n * values`. All is NaN past the end of follow-up.
    """

    times: Floats
    estimate: Floats
    values: Floats


def person_influence(
    follow_up: FollowUp,
    times: Any,
    *,
    state: Any,
    measure: str = "occupancy",
    scale: str | None = None,
    weights: Weights | None = None,
    groups: list[Ints] | None = None,
) -> Influence:
    """The infinitesimal jackknife of a `PseudoMeasure`, summed over `state` if that is a list.

    It checks its input, and warns, as `aalen_johansen`, `length_of_stay` and `mean_count` do. With
    sampling weights, each derivative is multiplied by its person's weight.

    With `groups` of persons, each has a curve of its own, and a row of the estimate. Whether they
    are followed for long enough is for the caller to check.
    """
    check_choice("measure", measure, PseudoMeasure)
    if not as_list(state) or times is None:
        raise LexisError("Give both the state and the times.")
    if measure == "mean_count":
        study, counted = read_counts(follow_up, state, scale, weights=weights)
        report = CurveReport(study, times, 0.95)
        at = report.times(study.spells)
        integral, missing = mean_count_curve(study, study.spells, counted, report)
        readout, absorbing = np.array([0.0, 1.0]), study.codes(follow_up.layout.absorbing)

        def curve_of(own: Spells) -> Integral:
            fatal = own.ending_in(absorbing)
            return count_integral(own, own.ending_in(counted), fatal, integral.origin)

    else:
        model = read_states(follow_up, scale, weights=weights)
        study = model.study
        if strangers := [name for name in as_list(state) if name not in model.states]:
            raise unknown("state", strangers[0], model.states, "(given as state)")
        report = CurveReport(study, times, 0.95)
        at, start = report.times(study.spells), report.origin(study.spells)
        integral, missing = model.curve(study.spells, report, at, start)
        readout = np.array([name in as_list(state) for name in model.states], dtype=float)
        if measure == "length_of_stay":
            stay_span(study, at, start)
            integral, readout = with_stays(integral), np.append(0 * readout, readout)

        def curve_of(own: Spells) -> Integral:
            states = state_integral(own, len(model.states), start, None)
            return with_stays(states) if measure == "length_of_stay" else states

    report.warn()
    values = np.zeros((int(follow_up.first_of_person.sum()), len(at)))

    def estimate(own: Spells, curve: Integral) -> Floats:
        values[np.unique(own.person)] = influences(curve, at, readout[:, None])[..., 0].T
        return np.asarray(curve.at(at) @ readout)

    if groups is None:
        return Influence(at, estimate(study.spells, integral) + missing, values + missing)
    parts = (study.spells.take(np.isin(study.spells.person, persons)) for persons in groups)
    return Influence(at, np.array([estimate(own, curve_of(own)) for own in parts]), values)
