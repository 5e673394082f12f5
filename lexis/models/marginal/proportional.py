"""Fine and Gray's model for a risk, and Ghosh and Lin's for a mean count: one weighted fit.

With the baseline A(t), the risk is 1 - exp(-exp(beta x) A(t)), and the mean count exp(beta x) A(t).
Both solve Cox's score equation, sum over events of (x - mean x in the risk set) = 0, on the risk
sets of `weights.py`, in which the dead stay on.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.errors import check_choice
from lexis.core.groups import small_strata
from lexis.core.options import Ties
from lexis.core.weights import Weights
from lexis.fitting.clusters import warn_of_lone_clusters, with_errors_chosen
from lexis.fitting.level_counts import count_levels
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import typical_values
from lexis.fitting.records import Needs, formula_for
from lexis.followup.columns import refuse_copies_in_small_strata
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.models.cox.at_risk import Strata, read_grouping
from lexis.models.cox.influence import ClusteredRecords, cluster_sandwich
from lexis.models.cox.likelihood import RiskBlock, RiskSums
from lexis.models.cox.solve import maximize_or_explain
from lexis.models.marginal.censoring import Covariates, read_censoring
from lexis.models.marginal.influence import has_closed_form, person_scores
from lexis.models.marginal.persons import (
    Sampling,
    Support,
    columns_of,
    common_origin,
    read_persons,
    refuse_destination,
    refuse_running_terms,
    require_unbroken,
    weigh_persons,
)
from lexis.models.marginal.proportional_fit import FineGrayFit, GhoshLinFit, WeightedFit
from lexis.models.marginal.weighted_model import WeightedModel
from lexis.models.marginal.weights import (
    CENSORED,
    DEAD,
    HAD_EVENT,
    WeightedRisk,
    weighted_risk_sets,
)
from lexis.models.parameters import Parameters
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_competing, read_counts

Fitted = TypeVar("Fitted", bound=WeightedFit)


def fine_gray(
    lx: Lexis,
    formula: str,
    *,
    to_state: Any,
    scale: str | None = None,
    strata: Any = None,
    censoring: Any = None,
    ties: Ties = "efron",
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    progress: bool = True,
) -> FineGrayFit:
    """Model the cumulative incidence of one event, given competing ones (Fine and Gray 1999).

    The ratios are subdistribution hazard ratios: above 1 means a higher risk, but they are not
    rate ratios. The sandwich standard errors allow for estimating the weights for censoring and
    late entry.

    Parameters
    ----------
    lx
        Follow-up without gaps. Late entry gets the weights of Geskus (2011).
    formula
        A patsy right-hand side, of covariates that are fixed until the event.
    to_state
        The event is the first entry to this state, or to any of a list. Entry to a state from
        which nobody gets there is a competing event; other states are passed through.
    scale
        The time scale; it may be left out when there is only one.
    strata
        Columns whose combinations each get a baseline of their own.
    censoring
        By default, where censoring or late entry depends on the covariates or strata, groups that
        are alike in this get curves of their own; the summary says so. Or name the columns whose
        combinations do. ``[]`` gives one curve, as R does.
    ties
        "efron", as R's ``finegray`` with ``coxph``; or "breslow", as ``crr``, Stata and SAS.
    frequency_weights
        A column or array of whole numbers, fixed for each person, which count copies of the
        person.
    sampling_weights
        Inverse-probability or survey weights, fixed for each person. Their unit changes nothing.
    cluster
        A column, such as the family or the centre, to sum the sandwich standard errors by. By
        default they are by person, or by stratum where many strata are small, as pairs are.
    small_sample
        With under 50 clusters or persons, whether the sandwich is bias-reduced and has confidence
        intervals from the t distribution.
    progress
        Whether long work shows a progress bar.

    See Also
    --------
    aalen_johansen, gray_test : The cumulative incidence without a model, and its test.
    cox : Cause-specific hazard ratios.

    References
    ----------
    .. [1] Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution
       of a competing risk. Journal of the American Statistical Association 94, 496-509.
    .. [2] Geskus, R. B. (2011). Cause-specific cumulative incidence estimation and the Fine and
       Gray model under both left truncation and right censoring. Biometrics 67, 39-49.

    Examples
    --------
    >>> mgus = lexis.datasets.load("mgus2")
    >>> mgus["end"] = np.where(mgus["pstat"] == 1, 1, 2 * mgus["death"])
    >>> states = {0: "MGUS", 1: "PCM", 2: "Dead"}
    >>> first = lexis.Lexis(mgus, exit={"months": "ptime"}, exit_state="end", states=states)
    >>> lexis.fine_gray(first, "age + sex", to_state="PCM").ratios().round(3)
              estimate     se  lower  upper
    sex[T.M]     0.771  0.143  0.536  1.110
    age          0.983  0.006  0.972  0.994
    """
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    refuse_copies_in_small_strata(follow_up_of(lx), strata, cluster)
    cluster = carried_by(lx).cluster_or(cluster)
    follow_up, weighting = weigh_persons(follow_up_of(lx), weighting, "the Fine-Gray model")
    check_choice("ties", ties, Ties)
    study, causes, rivals = read_competing(follow_up, to_state, scale)
    require_unbroken(study, "the Fine-Gray model")
    options = strata, censoring, weighting, cluster, small_sample, ties
    with progress_bar("Fine-Gray model", progress):
        return _fit(FineGrayFit, study, formula, causes, rivals, *options)


def ghosh_lin(
    lx: Lexis,
    formula: str,
    *,
    to_state: Any,
    scale: str | None = None,
    strata: Any = None,
    censoring: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    progress: bool = True,
) -> GhoshLinFit:
    """Model the mean number of events per person, given that people die (Ghosh and Lin 2002).

    The ratios compare mean counts, which an early death lowers too. Everybody who is alive and
    followed is at risk, in whatever state, and every absorbing state ends the counting. The
    standard errors are by person, and allow for estimating the censoring weights. Nobody leaves the
    risk set at an event, so tied events need no correction.

    Parameters
    ----------
    lx
        Follow-up in which everybody starts at one position on the scale, and has no gaps.
    formula
        A patsy right-hand side, of covariates that are fixed for each person.
    to_state
        The recurrent event, or the state whose entries are counted; or a list of them.
    scale, strata, censoring, frequency_weights, sampling_weights, cluster, small_sample, progress
        As for `fine_gray`.

    See Also
    --------
    mean_count : The same without a model.
    cox : The rate of recurrence among the living.

    References
    ----------
    Ghosh, D. and Lin, D. Y. (2002). Marginal regression models for recurrent and terminal events.
    Statistica Sinica 12, 663-688.

    Examples
    --------
    >>> bladder = lexis.Lexis(
    ...     lexis.datasets.load("bladder1").query("stop > start"),
    ...     entry={"t": "start"}, exit={"t": "stop"}, exit_state="status", id="id",
    ...     states={0: "Alive", 1: "Recurrence", 2: "Dead", 3: "Dead"}, recurrent="Recurrence",
    ... )
    >>> lexis.ghosh_lin(bladder, "number", to_state="Recurrence").ratios().round(2)
            estimate    se  lower  upper
    number      1.18  0.06   1.07    1.3
    """
    weighting = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    refuse_copies_in_small_strata(follow_up_of(lx), strata, cluster)
    cluster = carried_by(lx).cluster_or(cluster)
    follow_up, weighting = weigh_persons(follow_up_of(lx), weighting, "the Ghosh-Lin model")
    study, counted = read_counts(follow_up, to_state, scale)
    common_origin(study, "the Ghosh-Lin model")
    fatal = study.codes(follow_up.layout.absorbing)
    options = strata, censoring, weighting, cluster, small_sample
    with progress_bar("Ghosh-Lin model", progress):
        return _fit(GhoshLinFit, study, formula, counted, fatal, *options)


def _fit(
    kind: type[Fitted],
    study: Study,
    formula: str,
    counted: list[int],
    fatal: list[int],
    stratify: Any,
    censoring: Any,
    weighting: Weights | None,
    cluster: str | None,
    small_sample: bool,
    ties: Ties = "breslow",
) -> Fitted:
    """The model of entries to the states `counted`, where those to `fatal` are deaths."""
    follow_up, layout, is_risk = study.follow_up, study.follow_up.layout, kind is FineGrayFit
    parsed = formula_for(formula, follow_up.columns, layout)
    refuse_running_terms(
        parsed,
        layout.scales,
        "For an effect that changes with time, use lexis.pseudo_regression at several times.",
    )
    by, apart = read_grouping(follow_up, stratify, "strata"), read_censoring(follow_up, censoring)
    refuse_destination(by)
    needs = Needs.of(parsed, groups=(*by, *(apart or ())), weights=weighting, cluster=cluster)
    data, records, complete = read_persons(study, [layout.states[k] for k in counted], needs)
    strata, are_copies = Strata.of(records.columns, by), weighting is None or weighting.are_copies
    # Persons are independent as they are, and so are their copies unless cluster= says otherwise.
    clusters = None if records.clusters is None else records.cluster_numbers()
    sample = Sampling.of(records.weights, are_copies and cluster is None, clusters)
    spells = study.spells.take(complete[study.spells.person_numbers()])
    persons, events = _outcomes(spells, counted, fatal, is_risk)
    stratum = persons.stratum if strata.codes is None else strata.codes
    persons = replace(persons, stratum=stratum, weight=records.weights, sampled=not are_copies)
    with single_threaded_blas:
        setting, x = columns_of(data, parsed, records, "none")
        centre = typical_values(x)
        x -= centre[:, None]
        candidates = Covariates.of_design(setting.design, x, strata)
        # Efron's method spreads tied events over the time before a tied censoring.
        risk, groups = weighted_risk_sets(
            persons, events, apart, candidates, records.columns, events_first=ties == "efron"
        )
        risk.refuse_breaks(groups, study.scale)
        risk.refuse_late_starts(groups, study.scale)
        copies = float(records.weights.mean()) if are_copies else None
        setting = with_errors_chosen(setting, None, small_sample, cluster is not None)
        sets = None
        if cluster is None:
            sets = small_strata(np.arange(len(persons)), stratum, sample.copies)
        setting = replace(setting, small_strata=() if sets is None else by)
        parameters, sums, dfbeta, sample = _estimate(setting, x, risk, sample, ties, copies, sets)
    setting = replace(setting, counts=count_levels(setting.design, data.selection.records(), by))
    model = WeightedModel(
        setting,
        parameters,
        study.axis,
        strata,
        sample,
        risk,
        sums,
        centre,
        dfbeta,
        is_risk,
        events=risk.events,
        hazard=sums.hazard,
        slope=sums.hazard_slope,
        origin=study.origin_of(persons),
        has_late_entry=persons.has_late_entry,
        deaths=len(risk.dead),
        has_closed_form=has_closed_form(risk, sample),
    )
    return kind(model, groups.words, study.names(spells.next_state[spells.ending_in(fatal)]), ties)


def _outcomes(
    spells: Spells, counted: list[int], fatal: list[int], once: bool
) -> tuple[Spells, Spells]:
    """The persons and the events, as `WeightedRisk` takes them."""
    event = spells.ending_in(counted)
    end = np.select([spells.ending_in(fatal), event & once], [DEAD, HAD_EVENT], CENSORED)
    spells = replace(
        spells, state=np.full_like(end, CENSORED), next_state=end, person=spells.person_numbers()
    )
    return spells.per_person(), spells.take(event)


def _estimate(
    setting: ModelInfo,
    x: Floats,
    risk: WeightedRisk,
    sample: Sampling,
    ties: str,
    copies: float | None,
    sets: Ints | None,
) -> tuple[Parameters, RiskSums, Floats, Sampling]:
    """The coefficients of centred columns, the sums there, and the parts of their sandwich.

    The sample comes back with any reduction of the sandwich's bias.
    """
    design, names, cases = setting.design, setting.design.names, risk.cases
    everybody, times = [(slice(None), risk)], slice(0, risk.size)
    block = RiskBlock(
        x,
        sample.weights,
        everybody,
        cases,
        risk.events.event_time_index,
        times,
        ties,
        copies=copies,
    )
    unit = float(block.event_weights.mean())
    solution = maximize_or_explain(
        lambda beta: RiskSums(block, beta).evaluation().over(unit),
        design.null_coefficients(),
        len(cases),
        names,
        offsets=design.offsets,
    )
    sums = RiskSums(block, solution.beta)
    cluster = np.arange(x.shape[1]) if sample.clusters is None else sample.clusters
    scores = sum_by(cluster, person_scores(risk, sums) * sample.weights / unit, cluster.max() + 1)
    draws = sample.copies if sample.clusters is None else np.ones(scores.shape[1])
    strata = risk.persons.stratum
    records = ClusteredRecords(
        lambda: [sums], cluster, strata, draws, risk.events.strata, len(cases), unit, sets
    )
    found = cluster_sandwich(setting, solution, scores, records)
    sample = replace(sample, inflation=(found.factors * np.sqrt(draws))[cluster])
    solution.warn_of_faults(names)
    finite = np.flatnonzero(np.isfinite(solution.estimates()[0]) & solution.estimated)
    columns = np.vstack([np.ones(x.shape[1]), x[finite]])
    Support(columns, ["Intercept", *(names[j] for j in finite)], 1).refuse_lone_persons()
    warn_of_lone_clusters(setting, found.solution)
    return Parameters(names, found.solution), sums, found.dfbeta, sample
