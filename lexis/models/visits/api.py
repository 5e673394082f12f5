"""The function `interval_censored`: puts the fit together, with its standard errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, sum_by
from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.clusters import FEW_CLUSTERS
from lexis.core.errors import LexisError, count
from lexis.core.weights import Weights
from lexis.fitting.clusters import are_few, many_clusters, warn_of_lone_clusters
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.set_up import ModelData
from lexis.followup.lexis import carried_by, follow_up_of
from lexis.formula.design import Design
from lexis.models.adaptation import adapted
from lexis.models.visits.estimate import estimate, share_of
from lexis.models.visits.fit import IntervalCensoredFit, Joint, Pair, VisitRateFit, VisitRateModel
from lexis.models.visits.likelihood import Expected, Model
from lexis.models.visits.persons import Persons
from lexis.models.visits.set_up import Study, study_of

# Shifts of the three log rates, by which most who died unseen had been ill; or hardly any.
_ACCOUNTS = [(1, -3, 3), (0, 1, -2)]


def interval_censored(
    lx: Any,
    formulas: Mapping[Pair, str],
    *,
    last_well: Any,
    first_ill: Any,
    scale: str | None = None,
    new_scale: str | None = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    small_sample: bool = True,
    progress: bool = True,
) -> IntervalCensoredFit:
    """Fit rates to an onset that is seen only at visits, alone or in an illness-death model.

    The likelihood is integrated over the times at which each person can have fallen ill. Whoever
    dies or leaves without being seen ill may have done so since the last well visit. Everybody is
    taken to be well at entry, and the times of visits must not depend on the unseen state.

    Parameters
    ----------
    lx
        Follow-up to death or censoring, in one state and without gaps. The illness is not in it.
    formulas
        A formula as for `poisson`, without random effects, for each of ``(well, ill)``,
        ``(well, dead)`` and ``(ill, dead)``. Without deaths, give the first alone. ``dead`` is a
        state of `lx`; the other two names are yours.
    last_well, first_ill
        Columns with the last visit at which each person was well, and the first at which they
        were ill. A missing `last_well` is entry, and a missing `first_ill` means never seen ill.
        For an exact onset give both the same time; for somebody known to be well at death, give
        that as `last_well`.
    scale
        The time scale of these columns; for dates, a calendar scale.
    new_scale
        A name for the time since onset, which the formula for ``(ill, dead)`` may use.
    frequency_weights, sampling_weights
        As for `poisson`, with one value for each person.
    cluster
        A column, with one value for each person, for sandwich standard errors.
    small_sample
        A sandwich on under 50 clusters is refused, since it is too small and has no correction
        here. False gives it all the same.
    progress
        Show a progress bar if the work is long.

    Returns
    -------
    A fit with the joint ``llf``, in which ``fit[from, to]`` is the fit of one rate, and
    ``fit.model`` is a `MultiState`.

    See Also
    --------
    poisson : The same models for exact onsets.

    References
    ----------
    .. [1] Joly, P., Commenges, D., Helmer, C. and Letenneur, L. (2002). A penalized likelihood
       approach for an illness-death model with interval-censored data. Biostatistics 3, 433-443.
    .. [2] Louis, T. A. (1982). Finding the observed information matrix when using the EM
       algorithm. Journal of the Royal Statistical Society B 44, 226-233.

    Examples
    --------
    >>> visits = pd.DataFrame({"well": [2, 4, None, 2], "ill": [4, None, 2, None], "exit": 4})
    >>> cohort = lexis.Lexis(visits, entry={"t": 0}, exit={"t": "exit"}, exit_state=0)
    >>> fit = lexis.interval_censored(
    ...     cohort, {("Well", "Ill"): "1"}, last_well="well", first_ill="ill"
    ... )
    >>> fit["Well", "Ill"].rate()["estimate"].round(3).tolist()
    [0.203]
    """
    weights = Weights.of(frequency_weights, sampling_weights, carried_by(lx))
    cluster = carried_by(lx).cluster_or(cluster)
    if not isinstance(small_sample, bool | np.bool_):
        raise LexisError(f"small_sample must be True or False, not {small_sample!r}.")
    visits = last_well, first_ill
    study = study_of(follow_up_of(lx), formulas, visits, scale, new_scale, weights, cluster)
    fits: list[IntervalCensoredFit] = []

    def adapting(k: int) -> VisitRateFit:
        """Fit, until the smooths of the formulas before the k-th ask for no more knots."""
        if k:
            adapted(study.formulas[k - 1], study.data[0].weight_unit, lambda: adapting(k - 1))
        else:
            fits[:] = [_fit(study, bool(small_sample))]
        return fits[0][study.pairs[k % len(study.pairs)]]

    with progress_bar("Onset seen at visits", progress), single_threaded_blas:
        adapting(len(study.pairs))
    return fits[0]


def _fit(study: Study, small_sample: bool) -> IntervalCensoredFit:
    settings = [replace(setting, small_sample=small_sample) for setting in study.settings()]
    persons, unit = study.persons, study.data[0].weight_unit
    model = Model([setting.design for setting in settings], study.clock)
    cluster = _clusters(persons, settings[0])
    names = [
        [f"{name} of {origin} -> {to}" for name in design.names]
        for design, (origin, to) in zip(model.designs, study.pairs, strict=True)
    ]
    starts = _starts(model, study)
    likelihood, solution = estimate(model, persons, starts, unit, model.joined(names).tolist())

    covariance = solution.covariance
    if cluster is not None:
        scores = likelihood.scores(solution.beta)
        covariance = solution.with_sandwich(_products(scores, cluster)).covariance
    joint, fits = Joint(covariance, solution.loglik, solution.df, _seen(study)), {}
    for k, expected in enumerate(likelihood.expected(solution.beta)):
        setting, at = _with_counts(settings[k], expected), model.places[k]
        own, efficient = share_of(solution, setting.design, at, unit)
        if cluster is not None:
            own = _with_clusters(setting, own, efficient @ scores, cluster)
            own = replace(own, covariance=covariance[np.ix_(at, at)])
            warn_of_lone_clusters(setting, own)
        fits[study.pairs[k]] = VisitRateFit(VisitRateModel(setting, own, joint, at))
    return IntervalCensoredFit(fits, joint)


def _with_counts(setting: ModelInfo, expected: Expected) -> ModelInfo:
    used = replace(setting.account.used, events=expected.events, person_time=expected.person_time)
    return replace(setting, account=replace(setting.account, used=used), counts=expected.by_level)


def _products(scores: Floats, cluster: Ints) -> Floats:
    sums = sum_by(cluster, scores, int(cluster.max()) + 1)
    return sums @ sums.T


def _with_clusters(setting: ModelInfo, own: Solution, scores: Floats, cluster: Ints) -> Solution:
    """The solution, knowing which of its contrasts rest on too few clusters."""
    size, events = int(cluster.max()) + 1, setting.account.used.events
    products = _products(scores, cluster)
    found = many_clusters(setting, size, own, products, events, lambda: (scores, cluster))
    return replace(own, clusters=found)


def _starts(model: Model, study: Study) -> list[Floats]:
    """The crude rates; and, if somebody may have died ill unseen, those of `_ACCOUNTS`."""
    persons, pairs = study.persons, [*zip(model.designs, study.data, strict=True)]
    is_open = (persons.died & ~persons.seen_ill & (persons.well < 0)).any()
    return [
        model.joined([_constant(*own, shift) for own, shift in zip(pairs, shifts, strict=False)])
        for shifts in [(0, 0, 0), *(_ACCOUNTS if is_open else ())]
    ]


def _constant(design: Design, data: ModelData, shift: float) -> Floats:
    """The coefficients that come nearest to the crude log rate, plus `shift`."""
    examples, used, size = data.examples, data.account.used, len(design.coefficient_names)
    columns = np.nan_to_num(design.matrix(examples.at(examples.duration / 2), len(examples)))
    level = np.log(used.events / used.person_time) + shift - columns[size:].sum(axis=0).mean()
    beta = design.null_coefficients()
    constant = next((block.columns for block in design.blocks if block.spans_constant), None)
    if constant is not None:
        beta[constant] = level
    else:
        beta[:size] = np.linalg.lstsq(columns[:size].T, np.full(len(examples), level), None)[0]
    return beta


def _clusters(persons: Persons, setting: ModelInfo) -> Ints | None:
    """Each person's cluster, if the standard errors are a sandwich."""
    if setting.cluster is None:
        return None
    cluster = persons.records.cluster_numbers()[persons.first]
    if are_few(setting, size := int(cluster.max()) + 1):
        raise LexisError(
            f"{setting.cluster!r} makes {count(size, 'cluster')}. With under {FEW_CLUSTERS} a "
            "sandwich is too small, and interval_censored has no correction for that. Put the "
            "groups in the formulas with C(), or give small_sample=False for the plain sandwich."
        )
    return cluster


def _seen(study: Study) -> str:
    """What the visits showed, in persons, whatever their weights."""
    persons = study.persons
    seen, died, exact = persons.seen_ill, persons.died, int((persons.well == persons.ill).sum())
    text = f"{count(len(persons), 'person')}, {seen.sum():,} seen ill"
    text += f" ({exact:,} with an exact onset)" if exact else ""
    if len(study.pairs) == 1:
        return text
    return (
        f"{text}; deaths: {(died & seen).sum():,} of these, {(died & ~seen).sum():,} of the others"
    )
