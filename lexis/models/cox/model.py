"""Fitting Cox's model to follow-up."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.errors import check_choice
from lexis.core.options import CoxReading, Ties
from lexis.core.weights import Weights
from lexis.fitting.clusters import warn_of_lone_clusters, with_errors_chosen
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.records import Needs, Records, formula_for
from lexis.fitting.set_up import ModelData, set_up
from lexis.followup.columns import has_copies_in_small_strata
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.formula.columns import Rows
from lexis.formula.kinks import Kink
from lexis.formula.parse import Formula
from lexis.models.adaptation import adapted
from lexis.models.cox.at_risk import AtRisk, read_grouping
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.panels import rows_met
from lexis.models.cox.rate import CoxRateModel
from lexis.models.cox.risk_table import RiskTable
from lexis.models.cox.solve import solve


def cox(
    lx: Lexis,
    formula: str,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
    strata: Any = None,
    ties: Ties = "efron",
    at: CoxReading = "event",
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    robust: bool | None = None,
    small_sample: bool = True,
    progress: bool = True,
) -> CoxFit:
    """Fit a proportional hazards model by partial likelihood (Cox 1972).

    Parameters
    ----------
    lx
        The follow-up. Late entry, gaps, changing covariates and split records are all fine.
    formula
        A patsy right-hand side; "1" is the model without covariates. A time scale in it runs, so
        ``x:log(t)`` is a time-dependent effect. ``lex_state`` is the state at risk, and
        ``lex_to`` the destination. ``s``, ``te``, ``ti``, ``re`` and ``offset`` are as in
        `poisson`.
    scale
        The time scale of the baseline; it may be left out when there is only one.
    from_state, to_state
        The states at risk, and those whose entry is the event; by default every transient state
        and every absorbing one. Other exits are censorings.
    transitions
        In their place, a list of ``(from, to)`` pairs, as in `poisson`.
    strata
        A column or several, for a baseline per group. ``lex_state`` and ``lex_to`` give each
        transition its own.
    ties
        "efron", as in R, or "breslow", as in Stata and SAS. Breslow's draws ratios towards 1 when
        times are coarse. It is the one that a Poisson model with time as a factor equals.
    at
        "event" evaluates the formula's time scales at each event time, so that splitting changes
        nothing. "start" takes them at each record's start.
    frequency_weights
        A column or array of whole numbers, which count copies of a record.
    sampling_weights
        A column of inverse-probability or survey weights, whose unit changes nothing. The
        standard errors are sandwich ones, by person, or by `cluster`.
    cluster
        A column, such as the centre or the family, for sandwich standard errors.
    robust
        Whether the standard errors are sandwich ones, by person. By default they are if anybody
        has the same event twice, unless each person has their own stratum or frailty. Where many
        strata are small, as pairs are, they are the clusters; ``cluster="lex_id"`` keeps persons.
    small_sample
        With under 50 clusters or persons, whether the sandwich is bias-reduced and has t intervals
        (Bell and McCaffrey 2002). False gives the plain sandwich and normal intervals, as in R.
    progress
        Whether long work shows a progress bar.

    See Also
    --------
    poisson : The same hazard ratios, with a smooth baseline rate.
    fine_gray : Effects on the risk of one of several causes.

    References
    ----------
    .. [1] Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical
       Society B 34, 187-220.
    .. [2] Breslow, N. (1974). Covariance analysis of censored survival data. Biometrics 30, 89-99.
    .. [3] Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal
       of the American Statistical Association 72, 557-565.
    .. [4] Andersen, P. K. and Gill, R. D. (1982). Cox's regression model for counting processes: a
       large sample study. Annals of Statistics 10, 1100-1120.

    Examples
    --------
    >>> lexis.cox(lx, "age + C(sex)").ratios().round(3)
                 estimate     se  lower  upper
    C(sex)[T.2]     0.599  0.100  0.431  0.831
    age             1.017  0.009  0.999  1.036
    """
    follow_up = follow_up_of(lx)
    layout = follow_up.layout
    check_choice("ties", ties, Ties)
    check_choice("at", at, CoxReading)
    scale = layout.scale(scale)
    chosen = choose_transitions(follow_up, from_state, to_state, transitions)
    parsed = formula_for(formula, follow_up.frame.columns, layout)
    groups = read_grouping(follow_up, strata, "strata")
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    are_matched = has_copies_in_small_strata(follow_up, strata, cluster)
    cluster = carried_by(lx).cluster_or(cluster, robust)
    needs = Needs.of(parsed, groups=groups, weights=weighting, cluster=cluster, scale=scale)
    data = set_up(follow_up, chosen, needs)

    def fit() -> CoxFit:
        setting = cox_setting(data, parsed, at_risk, at)
        setting = with_errors_chosen(
            setting,
            robust,
            small_sample,
            cluster is not None,
            at_risk.strata.separate(at_risk.records.person),
        )
        if cluster is None and at_risk.sets(data.account.are_copies) is not None:
            setting = replace(setting, small_strata=groups)
        table = RiskTable(at_risk, parsed, setting.design, at, _method(ties, data))
        breaks = layout.breaks if at == "start" else None
        moves = follow_up.state != follow_up.next_state
        with table.keeping_blocks():  # for a sandwich too
            table, solution = solve(table, data)
            solution.warn_of_faults(setting.design.names)
            model = CoxRateModel(setting, table, solution, breaks, moves)
        warn_of_lone_clusters(setting, model.solution)
        return CoxFit(model)

    with progress_bar("Cox model", progress), single_threaded_blas:
        at_risk = replace(AtRisk.of(data, scale, groups), scores_at_events=are_matched)
        return adapted(parsed, data.weight_unit, fit)


def _method(ties: str, data: ModelData) -> str:
    """The name that a `RiskBlock` knows the method by."""
    account = data.account
    if ties == "breslow" or not account.are_copies or not account.is_weighted:
        return ties
    return "efron-frequencies"


def cox_setting(data: ModelData, formula: Formula, at_risk: AtRisk, at: str) -> ModelInfo:
    """The columns of a Cox model.

    The baseline holds every function of its scale and strata. So in `C(sex):log(t)`, sex is coded
    as if `log(t)` were in the model: against its reference level, with no aliased column.
    """

    def moments(records: Records, kinks: Sequence[Kink]) -> Iterable[Rows]:
        if at == "event":
            return rows_met(at_risk, formula, kinks)
        return [
            at_risk.variables(
                at_risk.records, [k for k in kinks if not (k.steep or k.hidden)], None
            )
        ]

    free = {*at_risk.strata.names, *([at_risk.scale] if at == "event" else [])}
    with at_risk.records.naming_ids():
        return data.setting(
            formula,
            "none",
            moments,
            records=at_risk.records,
            can_penalise=True,
            can_offset=True,
            spells="fixed" if at == "event" else "none",
            free=free,
        )
