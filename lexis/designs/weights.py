"""Inverse-probability weights, from a fitted rate of starting treatment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, count, listing, name_ids, positive_number, warn
from lexis.designs.copies import Names, carrying, new_names, require_records
from lexis.designs.running import running_steps
from lexis.designs.spread import report_uneven
from lexis.designs.treatment import TreatmentRate, treatment_rate
from lexis.followup.columns import value_changes
from lexis.followup.cutter import Pieces, frame_of_pieces
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of, wrap
from lexis.followup.person_times import count_earlier
from lexis.followup.verbs.clocks import entries
from lexis.followup.verbs.window import censor

_MOST_BARRED = 0.01  # of all persons' chance to start


def inverse_probability_weights(
    lx: Lexis,
    fit: Any,
    *,
    numerator: Any = None,
    cap: float | None = None,
    names: Mapping[str, str] | None = None,
    progress: bool = True,
) -> Lexis:
    """Weight follow-up by the inverse probability of each person's treatment so far.

    The weight is ``exp(∫ (λ - λ*) dt)`` over the time at risk of treatment, times ``λ*/λ`` on
    starting it, where λ is the rate of `fit` and λ* that of `numerator`. Records are cut wherever
    it has moved by 5%. It depends only on the past.

    Parameters
    ----------
    lx
        Follow-up in which treatment is a state, made with `Lexis.cut`. Weights that it already
        carries, for another state, are multiplied in.
    fit
        A Poisson or Cox fit to `lx` of the rate of entering that state, with the confounders. For
        weights against loss to follow-up, the state is that loss.
    numerator
        A fit of the same rate without the confounders, for the stabilised weights of a marginal
        structural model. Any covariate that it has must be fixed at entry, and be in the model of
        the outcome too. Without it, λ* is 0: follow-up is censored at the state, and stands for a
        world in which nobody enters it.
    cap
        The largest weight that this step may give, such as 20. It trades variance for bias.
    names
        Other names for the new columns, as in ``{"weight": "ipw"}``.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    Follow-up that carries the weights in ``weight``, and the clusters in ``person``. Standard
    errors from it take the weights as known. A warning names any few persons who outweigh the rest.

    See Also
    --------
    clone_censor_weight : To compare strategies with a grace period.
    weight_summary : The weights' mean, spread and effective number over time.

    References
    ----------
    .. [1] Røysland, K. (2011). A martingale approach to continuous-time marginal structural models.
       Bernoulli 17(3).

    Examples
    --------
    >>> treated = lx.assign(day=lx["age"].where(lx["sex"] == 2) * 4).cut("day", "Treated")
    >>> fit = lexis.poisson(treated, "age", to_state="Treated")
    >>> never = lexis.inverse_probability_weights(treated, fit)
    >>> never.sampling_weights, never.cluster, never.states
    ('weight', 'person', ('Alive', 'Dead'))
    """
    follow_up, cap = follow_up_of(lx), read_cap(cap)
    chosen, rate = new_names(follow_up, [], names), treatment_rate(follow_up, fit)
    with progress_bar("Weights", progress):
        if numerator is None:
            weighted = until_treated(follow_up, rate, chosen, cap)
        else:
            weighted = _stabilised(follow_up, rate, numerator, chosen, cap)
    report_uneven(weighted, weighted.state)
    return wrap(weighted)


def read_cap(cap: Any) -> float:
    """The largest weight; infinite unless the user has asked for one."""
    if cap is None:
        return np.inf
    if positive_number("cap", cap) < 1:
        raise LexisError(f"cap is the largest weight, such as 20, and no quantile; not {cap!r}.")
    return float(cap)


def before_treatment(follow_up: FollowUp, rate: TreatmentRate) -> Bools:
    """Marks the records up to each person's first start."""
    inside = follow_up.layout.among((rate.state,))[follow_up.state]
    has_started: Bools = count_earlier(follow_up.person, inside | rate.starts(follow_up)) > 0
    return ~(inside | has_started)


def until_treated(follow_up: FollowUp, rate: TreatmentRate, names: Names, cap: float) -> FollowUp:
    """Censor at treatment, whose state goes, and weight from each person's entry to make up."""
    at_risk = rate.at_risk(follow_up) & before_treatment(follow_up, rate)
    steps = running_steps(follow_up, rate, None, follow_up.duration * at_risk)
    pieces = steps.pieces(Pieces.of(follow_up))
    weighted = _in_steps(follow_up, pieces, np.minimum(np.exp(steps.log_weight), cap), names)
    return censor(weighted, None, [rate.state], None, False)


def _stabilised(
    follow_up: FollowUp, rate: TreatmentRate, fit: Any, names: Names, cap: float
) -> FollowUp:
    numerator, state = treatment_rate(follow_up, fit, "numerator"), listing([rate.state])
    if (numerator.state, set(numerator.origins)) != (rate.state, set(rate.origins)):
        raise LexisError(
            f"numerator is a model of {numerator.model.setting.transitions}, and fit one of "
            f"{rate.model.setting.transitions}. Give both the same from_state and to_state."
        )
    _refuse_changing(follow_up, numerator)
    unseen = entries(follow_up, rate.state)[1]
    if unseen.any() and not np.array_equal(unseen, follow_up.first_of_person):
        warn(
            f"{count(len(follow_up.ids[unseen].unique()), 'person')} entered {state} before "
            f"follow-up, or in a gap ({name_ids(follow_up.ids[unseen])}). No weight removes the "
            "confounding of that start. Leave them out with lx.exclude, unless the model of the "
            "outcome allows for it."
        )
    steps = running_steps(follow_up, rate, numerator, follow_up.duration * rate.at_risk(follow_up))
    report_barred(follow_up, steps.barred, "while that of numerator is not")
    pieces = steps.pieces(Pieces.of(follow_up))
    made = _in_steps(follow_up, pieces, np.minimum(np.exp(steps.log_weight), cap), names)
    return made.with_frame(made.frame, weighted_for=(*made.layout.weighted_for, rate.state))


def _refuse_changing(follow_up: FollowUp, numerator: TreatmentRate) -> None:
    """The weights leave the confounding by whatever the numerator has.

    Time and the treatment's own history may change. But that history stands still in a person's
    first spell at risk, and a band of time changes only where the follow-up is split.
    """
    layout, model, at_risk = follow_up.layout, numerator.model, numerator.at_risk(follow_up)
    ends = at_risk & (numerator.starts(follow_up) | ~np.roll(at_risk, -1))
    waiting = at_risk & (count_earlier(follow_up.person, ends) == 0)
    later = waiting & np.roll(waiting, 1) & ~follow_up.first_of_person
    for name in dict.fromkeys((*model.variables, *model.scales)):
        values = follow_up.frame[layout.accruing[name].dose if name in layout.accruing else name]
        changes = value_changes(values.isna() if name in layout.scales else values, later)
        if changes.any() and not _is_of_time(follow_up, name, waiting):
            raise LexisError(
                f"numerator has {name!r}, which changes before treatment starts "
                f"({name_ids(follow_up.ids[changes])}), so the weights would leave its confounding "
                "in place. Leave it out of numerator, or use its value at entry. For bands of "
                "time, write band() in the formula."
            )


def _is_of_time(follow_up: FollowUp, name: str, rows: Bools) -> bool:
    """Whether a column has one value in each band of a scale on which the follow-up is split."""
    layout, values = follow_up.layout, follow_up.frame[name][rows]
    return any(
        values.groupby(np.searchsorted(breaks, follow_up.start(scale)[rows] + layout.tolerance))
        .nunique(dropna=False)
        .max()
        == 1
        for scale, breaks in layout.breaks.items()
        if scale in layout.scales and scale not in layout.since
    )


def report_barred(follow_up: FollowUp, chance: Floats, when: str) -> None:
    """Warn where a design wants a start, with this `chance` in each record, that nobody makes."""
    if chance.sum() > _MOST_BARRED * follow_up.n_persons:
        ids = follow_up.ids[chance > 0]
        warn(
            f"The fitted rate of treatment is 0 {when}, for {count(len(ids.unique()), 'person')} "
            f"({name_ids(ids)}). Nobody like them starts then, so no weight can stand in for them, "
            "and the estimates are biased. Leave out those who cannot be treated, or use wider "
            "bands or a shorter period."
        )


def _in_steps(follow_up: FollowUp, pieces: Pieces, weights: Floats, names: Names) -> FollowUp:
    require_records(follow_up, len(pieces), "Weighting", "Shorten the follow-up with window.")
    return carrying(follow_up.with_frame(frame_of_pieces(follow_up, pieces)), names, weights)
