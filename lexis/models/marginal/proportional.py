"""Fine and Gray's model for a risk, and Ghosh and Lin's for a mean count: one weighted fit."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.errors import LexisError, check_choice
from lexis.core.groups import small_strata
from lexis.core.options import Ties
from lexis.core.weights import Weights
from lexis.fitting.clusters import warn_of_lone_clusters, with_errors_chosen
from lexis.fitting.level_counts import count_levels
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import typical_values
from lexis.fitting.records import Needs, formula_for
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.transitions import choose_transitions
from lexis.models.cox.at_risk import Strata, read_grouping
from lexis.models.cox.influence import ClusteredRecords, cluster_sandwich
from lexis.models.cox.likelihood import RiskBlock, RiskSums
from lexis.models.cox.solve import maximize_or_explain
from lexis.models.marginal.dependence import covariates_of, read_censoring
from lexis.models.marginal.persons import (
    Persons,
    Sample,
    Support,
    columns_of,
    common_origin,
    last_spells,
    read_persons,
    refuse_running_terms,
    require_unbroken,
    weigh_persons,
)
from lexis.models.marginal.proportional_fit import FineGrayFit, GhoshLinFit, WeightedFit
from lexis.models.marginal.weighted_model import Baseline, WeightedModel
from lexis.models.marginal.weights import Outcomes, WeightedRisk, person_scores, weigh
from lexis.models.parameters import Parameters
from lexis.nonparametric.comparisons import dead_ends, until_first
from lexis.nonparametric.counts import read_counts
from lexis.nonparametric.spells import Spells
from lexis.nonparametric.study import Study, read_study

Fitted = TypeVar("Fitted", bound=WeightedFit)


@dataclass(frozen=True, eq=False)
class _Request:
    """The arguments that both models share, as given."""

    formula: str
    strata: Any
    censoring: Any
    weighting: Weights | None
    cluster: str | None
    small_sample: bool
    ties: Ties = "breslow"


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
    rate ratios. The sandwich errors allow for estimating the weights for censoring and late entry.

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
        A column, such as the family or the centre, to sum the sandwich errors by. By default they
        are by person, or by stratum where many strata are small, as pairs are.
    small_sample
        With under 50 clusters or persons, whether the sandwich is bias-reduced and has t limits.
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
    weighting = Weights.of(frequency_weights, sampling_weights)
    follow_up, weighting = weigh_persons(follow_up_of(lx), weighting, "the Fine-Gray model")
    check_choice("ties", ties, Ties)
    if to_state is None:
        raise LexisError("Name the event with to_state=.")
    chosen = choose_transitions(follow_up, follow_up.layout.transient, to_state)
    chosen.require_events()
    study = read_study(follow_up, scale)
    causes = study.codes(chosen.to_states)
    rivals = dead_ends(study, causes)
    study = until_first(study, causes + rivals)
    require_unbroken(study, "the Fine-Gray model")
    request = _Request(formula, strata, censoring, weighting, cluster, small_sample, ties)
    with progress_bar("Fine-Gray model", progress):
        return _fit(FineGrayFit, study, request, causes, rivals)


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
    followed is at risk, in whatever state, and every absorbing state ends the counting. The errors
    are by person, and allow for estimating the censoring weights. Nobody leaves the risk set at an
    event, so tied events need no correction.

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
    weighting = Weights.of(frequency_weights, sampling_weights)
    follow_up, weighting = weigh_persons(follow_up_of(lx), weighting, "the Ghosh-Lin model")
    study, counted = read_counts(follow_up, to_state, scale)
    common_origin(study, "the Ghosh-Lin model")
    fatal = study.codes(follow_up.layout.absorbing)
    request = _Request(formula, strata, censoring, weighting, cluster, small_sample)
    with progress_bar("Ghosh-Lin model", progress):
        return _fit(GhoshLinFit, study, request, counted, fatal)


def _fit(
    kind: type[Fitted], study: Study, request: _Request, counted: list[int], fatal: list[int]
) -> Fitted:
    follow_up, layout, is_risk = study.follow_up, study.follow_up.layout, kind is FineGrayFit
    parsed = formula_for(request.formula, follow_up.columns, layout)
    refuse_running_terms(
        parsed,
        layout.scales,
        "For an effect that changes with time, use lexis.pseudo_regression at several times.",
    )
    by = read_grouping(follow_up, request.strata, "strata")
    apart = read_censoring(follow_up, request.censoring)
    if "lex_to" in by:
        raise LexisError("lex_to has no meaning in this model. Fit one model for each state.")
    needs = Needs.of(
        parsed, groups=(*by, *(apart or ())), weights=request.weighting, cluster=request.cluster
    )
    persons = read_persons(study, [layout.states[code] for code in counted], needs)
    strata = Strata.of(persons.records.columns, by)
    sample = _sample(persons, request.cluster)
    spells = study.spells.take(persons.complete[study.spells.person_numbers()])
    with single_threaded_blas:
        setting, x = columns_of(persons.data, parsed, persons.records, "none")
        centre = typical_values(x)
        x -= centre[:, None]
        outcomes = _outcomes(spells, counted, fatal, is_risk, sample.weights, strata)
        candidates = covariates_of(setting.design, x, strata)
        # Efron's method spreads tied events over the time before a tied censoring.
        risk, groups = weigh(
            persons, outcomes, apart, candidates, study.scale, request.ties == "efron"
        )
        copies = float(persons.records.weights.mean()) if setting.account.are_copies else None
        setting = with_errors_chosen(
            setting, None, request.small_sample, request.cluster is not None
        )
        sets = None
        if request.cluster is None:
            sets = small_strata(np.arange(x.shape[1]), outcomes.stratum, sample.copies)
        setting = replace(setting, small_strata=() if sets is None else by)
        parameters, sums, dfbeta, sample = _estimate(
            setting, x, risk, sample, request.ties, copies, sets
        )
    counts = count_levels(setting.design, persons.data.selection.records(), by)
    setting = replace(setting, counts=counts)
    baseline = Baseline.of(risk, sums, sample)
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
        baseline,
    )
    ends = study.names(spells.next_state[spells.ending_in(fatal)])
    return kind(model, groups.words, ends, request.ties)


def _sample(persons: Persons, cluster: str | None) -> Sample:
    records = persons.records
    # Persons are independent as they are, and so are their copies unless cluster= says otherwise.
    are_copies = persons.data.account.are_copies and cluster is None
    clusters = None if records.clusters is None else records.cluster_numbers()
    return Sample.of(records.weights, are_copies, clusters)


def _outcomes(
    spells: Spells,
    counted: list[int],
    fatal: list[int],
    once: bool,
    weights: Floats,
    strata: Strata,
) -> Outcomes:
    event, dead, last = spells.ending_in(counted), spells.ending_in(fatal), last_spells(spells)
    ended = dead | event if once else dead
    together = np.zeros(len(weights), dtype=np.intp)
    return Outcomes(
        entry=spells.entry[np.roll(last, 1)],
        exit=spells.exit[last],
        dead=dead[last],
        censored=~ended[last],
        weights=weights,
        stratum=together if strata.codes is None else strata.codes,
        group=together,
        event_person=spells.person_numbers()[event],
        event_time=spells.exit[event],
        tolerance=spells.tolerance,
    )


def _estimate(
    setting: ModelInfo,
    x: Floats,
    risk: WeightedRisk,
    sample: Sample,
    ties: str,
    copies: float | None,
    sets: Ints | None,
) -> tuple[Parameters, RiskSums, Floats, Sample]:
    """The coefficients of centred columns, the sums there, and the parts of their error.

    The sample comes back with any reduction of the sandwich's bias.
    """
    design, names, cases = setting.design, setting.design.names, risk.outcomes.event_person
    everybody, slots = [(slice(None), risk)], slice(0, risk.size)
    block = RiskBlock(
        x, sample.weights, everybody, cases, risk.slots.event_time_index, slots, ties, copies=copies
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
    strata = risk.outcomes.stratum
    records = ClusteredRecords(
        lambda: [sums], cluster, strata, draws, risk.slots.strata, len(cases), unit, sets
    )
    found = cluster_sandwich(setting, solution, scores, records)
    sample = replace(sample, inflation=(found.factors * np.sqrt(draws))[cluster])
    solution.warn_of_faults(names)
    finite = np.flatnonzero(np.isfinite(solution.estimates()[0]) & solution.estimated)
    columns = np.vstack([np.ones(x.shape[1]), x[finite]])
    Support(columns, ["Intercept", *(names[j] for j in finite)], 1).refuse_lone_persons()
    warn_of_lone_clusters(setting, found.solution)
    return Parameters(names, found.solution), sums, found.dfbeta, sample
