"""Pseudo-residuals: each person's pseudo-value of survival, against a rate model's prediction."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.errors import LexisError, listing
from lexis.fitting.records import Needs
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RECORD_COLUMNS
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Transitions, choose_transitions
from lexis.models.cox.fit import CoxFit
from lexis.models.marginal.censoring import CensoringGroups, Covariates
from lexis.models.marginal.persons import common_origin, read_persons
from lexis.models.marginal.pseudo import (
    by_person_and_time,
    censoring_before,
    persons_from,
    require_rows,
    times_within,
)
from lexis.models.poisson.fit import PoissonFit
from lexis.nonparametric.jackknife import leave_one_out
from lexis.nonparametric.study import read_study
from lexis.predict.curves import survival_values
from lexis.predict.rate_model import RateModel, is_excess, rate_model_of

_OWN_COLUMNS = ("time", "pseudo", "predicted", "residual", "standardized")
_WORKING_BYTES_PER_ROW = 100


def pseudo_residuals(
    fit: CoxFit | PoissonFit,
    lx: Lexis,
    times: Any,
    *,
    scale: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare a model's survival with each person's pseudo-value (Perme and Andersen 2008).

    Where the model holds, the residuals have mean 0 at each time and each value of any covariate.
    `lexis.plot.pseudo_residuals` draws them. Where censoring depends on the model's covariates, the
    pseudo-values are made within groups, as in `pseudo_regression`.

    Parameters
    ----------
    fit
        A Cox or Poisson fit whose event is the only way out of its states, and whose covariates
        are fixed for each person. It may use any time scales, but no weights. A frailty is
        averaged over, unless its groups are few and large.
    lx
        The follow-up that it was fitted to, or other follow-up to validate it on.
    times
        Positions on the scale, within the follow-up.
    scale
        A scale on which everybody starts together. By default a Cox fit's own, or the only one.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    A row for each person with complete covariates and each time. The columns are ``lex_id``,
    ``time``, ``pseudo``, ``predicted``, ``residual`` (their difference) and ``standardized`` (that
    over the root of predicted * (1 - predicted); missing where this is 0). Then come the scales
    and covariates at entry; one with a name already taken gets the ending ``_at_entry``.

    See Also
    --------
    plot.pseudo_residuals : Draws them.
    CoxFit.check_ph : A test of proportional hazards.

    References
    ----------
    Pohar Perme, M. and Andersen, P. K. (2008). Checking hazard regression models using
    pseudo-observations. Statistics in Medicine 27, 5309-5328.

    Examples
    --------
    >>> residuals = lexis.pseudo_residuals(lexis.cox(lx, "age"), lx, [365])
    >>> residuals.groupby("sex")["residual"].mean().round(2).tolist()
    [-0.07, 0.1]
    """
    if (model := rate_model_of(fit)) is None or model.setting.transitions is None:
        raise LexisError(
            "fit must come from lexis.cox or lexis.poisson, on a Lexis object and not a table."
        )
    model.setting.refuse_accruing()
    if is_excess(model):
        raise LexisError(
            "A fit with excess= predicts net survival, which the observed deaths do not estimate. "
            "Compare it with lexis.relative_survival."
        )
    carried_by(lx).refuse_weights(
        "pseudo_residuals", "Compare the fit's curves with those of lexis.kaplan_meier."
    )
    follow_up, transitions = _time_at_risk(model, follow_up_of(lx))
    if scale is None and isinstance(fit, CoxFit):
        scale = model.scales[0]
    study = read_study(follow_up, scale)
    origin, spells = common_origin(study, "a pseudo-residual"), study.spells
    event = spells.ending_in(study.codes(transitions.to_states))
    if (early := event & ~spells.is_last).any():
        raise LexisError(
            f"People are at risk again after the event ({study.ids(early)}), so the fit gives no "
            "survival to check. Keep the time to the first event, or use fit.residuals() of a Cox "
            "fit."
        )
    persons = persons_from(spells.with_events(event), origin)
    at = times_within(study, times, persons, ~persons.moves)
    record_bytes = follow_up.frame.memory_usage(index=False).sum() / len(follow_up)
    require_rows(study, at, _WORKING_BYTES_PER_ROW + record_bytes)
    covariates = _covariates(model)
    needs = Needs(tuple(covariates), covariates)
    _, records, complete = read_persons(study, transitions.to_states, needs)

    censoring = censoring_before(persons, ~persons.moves, at).take(complete)
    candidates = Covariates.of_columns(records.columns, covariates, len(records))
    groups = CensoringGroups.found(censoring, candidates, records.columns)
    pseudo = np.ones((len(persons), len(at)))
    for part in groups.parts(censoring, complete, at.max(), study.scale):
        own = persons.take(part)
        pseudo[part] -= leave_one_out(own, np.ones(len(own)), at, area=False)

    timed = np.flatnonzero(~np.isnan(follow_up.start(study.scale)))
    rows = timed[np.searchsorted(follow_up.person[timed], persons.person[complete])]
    entries = follow_up.with_frame(follow_up.frame.iloc[rows].reset_index(drop=True))
    start = entries.frame.drop(columns=["lex_id", "lex_dur", "lex_next"])
    with progress_bar("Pseudo-residuals", progress):
        predicted = survival_values(model, start, np.maximum(at - origin, 0), "lx")
    return _frame(entries, at, pseudo[complete].ravel(), predicted.ravel())


def _time_at_risk(model: RateModel, follow_up: FollowUp) -> tuple[FollowUp, Transitions]:
    """The records in the fit's states, provided that it predicts a probability for them."""
    fitted = model.setting.transitions
    assert fitted is not None
    if fitted.arrows:
        transitions = choose_transitions(follow_up, transitions=fitted.arrows)
    else:
        transitions = choose_transitions(follow_up, fitted.from_states, fitted.to_states)
    transitions.require_events()
    if model.setting.account.is_weighted:
        raise LexisError(
            "Pseudo-values count each person once, so they cannot check a fit with weights. Fit "
            "the model without them."
        )
    if "lex_to" in model.variables:
        raise LexisError(
            "A fit with lex_to has a rate for each destination, and no one survival curve. Fit "
            "the rate of any event, or model one risk with lexis.pseudo_regression."
        )
    if rivals := transitions.competing():
        raise LexisError(
            f"People also leave for {listing(rivals)}, so the fit's curve is no probability that "
            "pseudo-values could check. Put all exits in to_state, or model one risk with "
            "lexis.pseudo_regression."
        )
    at_risk = transitions.at_risk(follow_up)
    return follow_up if at_risk.all() else follow_up.subset(at_risk), transitions


def _covariates(model: RateModel) -> list[str]:
    """What must be fixed for each person. The clock of a state starts when a person gets there."""
    has_clock = not model.setting.since.keys().isdisjoint(model.setting.design.scales)
    return list(dict.fromkeys([*model.variables, *(["lex_state"] if has_clock else [])]))


def _frame(entries: FollowUp, times: Floats, pseudo: Floats, predicted: Floats) -> pd.DataFrame:
    spread = np.sqrt(predicted * (1 - predicted))
    residuals = by_person_and_time(entries, times).assign(
        pseudo=pseudo,
        predicted=predicted,
        residual=pseudo - predicted,
        standardized=(pseudo - predicted) / np.where(spread > 0, spread, np.nan),
    )
    known = entries.frame.drop(columns=list(RECORD_COLUMNS))
    known = known.rename(columns={name: f"{name}_at_entry" for name in _OWN_COLUMNS})
    repeated = known.iloc[np.repeat(np.arange(len(known)), len(times))]
    return pd.concat([residuals, repeated.reset_index(drop=True)], axis=1)
