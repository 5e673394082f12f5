"""Fitting Cox's model to follow-up."""

from typing import Any

from lexis.core.chunks import single_threaded_blas
from lexis.core.errors import LexisError, check_choice, count
from lexis.core.progress import progress_bar
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.formula.columns import take_rows
from lexis.models.account import Account, account_for
from lexis.models.cox.fit import CoxFit
from lexis.models.cox.risk_table import RiskTable
from lexis.models.cox.sample import Sample
from lexis.models.cox.solve import solve
from lexis.models.cox.strata import Strata, read_grouping
from lexis.models.cox.terms import design_for
from lexis.models.selection import Needs, formula_for, select_follow_up
from lexis.models.setting import Setting

_MOST_EFRON_STEPS = 50_000_000


def cox(
    lx: Lexis,
    formula: str,
    *,
    scale: str | None = None,
    from_state: Any = None,
    to_state: Any = None,
    strata: Any = None,
    ties: str = "breslow",
    at: str = "event",
    weights: Any = None,
    cluster: str | None = None,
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
        ``lex_to`` the destination.
    scale
        The time scale of the baseline; it may be left out when there is only one.
    from_state, to_state
        The states at risk, and those whose entry is the event; by default every transient state
        and every absorbing one. Other exits are censorings.
    strata
        A column or several, for a baseline per group. ``lex_state`` and ``lex_to`` give each
        transition its own.
    ties
        "breslow" or "efron".
    at
        "event" evaluates the formula's time scales at each event time, so that splitting changes
        nothing. "start" takes them at each record's start.
    weights
        A column or array of frequencies. Weights that are not whole numbers get sandwich errors by
        person. With sandwich errors they are sampling weights, whose unit changes no estimate.
    cluster
        A column, such as "lex_id", for sandwich errors with no small-sample factor.
    progress
        Whether long work shows a progress bar.

    Examples
    --------
    >>> lexis.cox(lx, "age + C(sex)").ratios().round(3)
                 estimate     se  lower  upper
    C(sex)[T.2]     0.599  0.100  0.431  0.832
    age             1.017  0.009  0.999  1.036
    """
    follow_up = follow_up_of(lx)
    layout = follow_up.layout
    check_choice("ties", ties, ("breslow", "efron"))
    check_choice("at", at, ("event", "start"))
    scale = layout.scale(scale)
    transitions = choose_transitions(follow_up, from_state, to_state)
    transitions.require_events()
    parsed = formula_for(formula, follow_up.frame.columns, layout)
    groups = read_grouping(follow_up, strata, "strata")
    needs = Needs(
        columns=tuple(dict.fromkeys([*parsed.columns, *groups, scale])),
        labels=parsed.label_columns | (set(groups) - set(parsed.columns)),
        weights=weights,
        cluster=cluster,
        running=(scale,) if scale in layout.since else (),
    )
    selection = select_follow_up(follow_up, transitions, needs)
    account = account_for(selection, follow_up)
    account.report()
    with progress_bar("Cox model", progress), single_threaded_blas:
        records = selection.records()
        sample = Sample(records, scale, Strata.of(records.columns, groups), layout, len(follow_up))
        design = design_for(parsed, sample, selection.examples(), at, layout)
        has_frequencies = account.whole_weights and cluster is None and (records.weights != 1).any()
        table = RiskTable(sample, parsed, design, at, _method(ties, account, has_frequencies))
        solution = solve(table)
        solution.warn_of_faults(design.names)
        if cluster is None and not account.whole_weights:
            cluster = "lex_id"
        if cluster is not None:
            _check_clusters(cluster, int(sample.clusters.max()) + 1, solution.rank)
        case = records.select(sample.risk.event_rows[:1])
        example = take_rows(case.at(case.duration / 2), slice(None), design.types)
        setting = Setting(design, account, transitions, example, cluster)
        setting.warn_of_pooled_clocks()
        return CoxFit(setting, table, solution, layout.breaks if at == "start" else None)


def _method(ties: str, account: Account, has_frequencies: bool) -> str:
    """The name that a `Block` knows the method by."""
    if ties == "breslow" or not has_frequencies:
        return ties
    if account.used.events > _MOST_EFRON_STEPS:
        raise LexisError(
            f"Efron's method takes a step for each of the {account.used.events:,.0f} events that "
            f"the weights stand for; the limit is {_MOST_EFRON_STEPS:,}. Use ties='breslow'."
        )
    return "efron-frequencies"


def _check_clusters(name: str, clusters: int, rank: int) -> None:
    if clusters <= max(rank, 1):
        raise LexisError(
            f"{name!r} makes {count(clusters, 'cluster')}, too few for sandwich errors of "
            f"{count(rank, 'coefficient')}. Use smaller clusters, or strata= instead."
        )
