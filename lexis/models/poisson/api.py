"""The function `poisson`: reads its arguments, and puts the fit together."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar, single_threaded_blas
from lexis.core.columns import as_list, caller_variables, column, is_table
from lexis.core.errors import LexisError, check_choice
from lexis.core.options import PoissonLink, PoissonReading, Unit
from lexis.core.weights import ROBUST_VARIANCE, Weights
from lexis.fitting.clusters import (
    factor_of_small_sets,
    refuse_small_sets_in_rows,
    warn_of_lone_clusters,
    with_errors_chosen,
)
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.readings import is_constant_between
from lexis.fitting.records import Needs, formula_for, select_table
from lexis.fitting.set_up import ModelData, refuse_used_twice, set_up, set_up_table
from lexis.followup.breaks import further_split, resolve_breaks, splits_at
from lexis.followup.columns import refuse_copies_in_small_strata
from lexis.followup.layout import Layout
from lexis.followup.lexis import Lexis, carried_by, follow_up_of
from lexis.followup.partitions import cohort_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.formula.design import Design
from lexis.formula.effects import Term
from lexis.formula.parse import Formula, parse_formula
from lexis.models.adaptation import adapted
from lexis.models.poisson.estimate import Fitted, estimate
from lexis.models.poisson.excess import (
    refuse_unsupported,
    warn_of_no_excess,
    with_penalised_effects,
)
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.forms import additive
from lexis.models.poisson.forms.estimate import estimate_linear
from lexis.models.poisson.forms.fit import finished
from lexis.models.poisson.forms.linear import LinearFit, StratifiedLinearFit
from lexis.models.poisson.forms.set_up import check_form, linear_terms, read_formulas, setting_of
from lexis.models.poisson.late_events import warn_of_late_events
from lexis.models.poisson.population import (
    check_arguments,
    with_population,
    with_weights_named,
)
from lexis.models.poisson.population_events import PopulationEvents, Unsplit
from lexis.models.poisson.rate import PoissonParameters, PoissonRateModel
from lexis.models.poisson.rules import AtEdge, Exact, Rule, refuse_uncut_bands
from lexis.models.poisson.strata import Strata, read_strata
from lexis.models.poisson.stratified_fit import (
    StratifiedParameters,
    StratifiedPoissonFit,
    StratifiedRateModel,
)
from lexis.models.poisson.table import at_midpoints, read_table, refuse_uncut_rows
from lexis.rates.bands import Bands, has_ends
from lexis.rates.counts import refuse_arguments
from lexis.rates.reference import ReferenceRates
from lexis.rates.table_columns import unit_of


def poisson(
    data: Any,
    formula: str,
    *,
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
    strata: Any = None,
    link: PoissonLink = "log",
    linear: str | None = None,
    modifiers: str | None = None,
    split: Any = None,
    at: PoissonReading = "exact",
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    cluster: str | None = None,
    robust: bool | None = None,
    small_sample: bool = True,
    expected: Any = None,
    excess: Any = None,
    events: str | None = None,
    exposure: str | None = None,
    scales: Any = None,
    unit: Unit | None = None,
    progress: bool = True,
) -> PoissonFit:
    """Fit a Poisson model for a rate, on any number of time scales, by maximum likelihood.

    The rate is log-linear, unless `link` makes it additive or `linear` adds a linear dose-response.

    Parameters
    ----------
    data
        A `Lexis`, a `Partitioned` cohort, or a table of counts and person-time.
    formula
        A patsy right-hand side, such as ``"s(age) + band(period) + C(sex)"``. It may use
        ``lex_state``, and ``lex_to`` for the destination, which stacks competing transitions. A
        time-since-state scale is 0 until the state is entered. A formula is Python code: never
        take one from a source that you do not trust. In it,
        ``s(x, k=10, knots=, by=, smoothing=, adapt=True)`` is a spline whose smoothness the data
        choose, ``te(x, y)`` and ``ti(x, y)`` are surfaces, and
        ``re(group, dist="normal", method=)`` is a random effect, or with ``"gamma"`` a frailty.
        ``offset(x)`` adds x to the log rate; the person-time needs none.
    from_state, to_state
        A state or a list. By default the events are the moves to absorbing states, and the time
        at risk is that in every other state. Other exits are censorings.
    transitions
        In their place, a list of ``(from, to)`` pairs: only these moves are events. Time counts
        once, or with ``lex_to`` once for each pair that starts in its state.
    strata
        A column or several, whose every combination has a rate of its own; there may be any number.
        The fit then gives ratios within strata, and no rates. ``"lex_id"`` makes a self-controlled
        case series, and a table's year, month and weekday a case-crossover analysis. Strata of a
        few persons whose events end their follow-up are refused: use `cox` for those.
    link
        With ``"identity"`` the rate is the formula itself, so that coefficients are rate
        differences. See `PoissonFit.differences`. It takes no `strata` and no `expected`.
    linear, modifiers
        Formulas without a constant, for an excess relative risk: the rate is
        ``exp(formula) * (1 + linear * exp(modifiers))``. A linear coefficient has profile limits,
        and `ratios` gives 1 plus it. A modifier's name has the prefix ``modifier:``. They take no
        `excess`. Neither they nor the identity link combine with penalised terms.
    split
        As for `Lexis.split`, such as ``{"age": 1}``: the fit of the split follow-up, which is
        never held in memory.
    at
        ``"exact"`` integrates the rate along each record, so that a split changes nothing.
        ``"start"`` reads each scale at the record's start, as R's ``glm`` would, which shifts a
        smooth rate by half a record. ``"end"`` reads it at the record's end, which after a split
        at ``"all"`` is how Cox's model reads a term in time. In a table, a smooth or linear term
        in a column that has its ends in ``<column>_end`` is read at the midpoints, and with
        ``"start"`` at the left edges.
    frequency_weights
        A column or array of whole numbers, which count copies of a record.
    sampling_weights
        A column of inverse-probability or survey weights, whose unit changes nothing. The
        standard errors are then those of a sandwich by person, or by `cluster`.
    cluster
        A column, such as the centre or the family, for sandwich standard errors.
    robust
        Whether to use sandwich standard errors by person. By default they are used if anybody
        has the same event twice, unless each person has their own stratum or random effect.
        Where many strata are small, they are the clusters.
        False also takes a table's events as Poisson counts where its rows look like matched sets.
    small_sample
        With under 50 clusters or persons, whether the sandwich is bias-reduced, with confidence
        intervals from the t distribution (Bell and McCaffrey 2002). False gives the plain sandwich
        and the normal distribution, as in R.
    expected
        A `ReferenceRates`, or a column of reference rates, which makes this a model for the SMR.
        In a table without `exposure`, a column of expected counts.
    excess
        The population's rates, as a `ReferenceRates` or a column. The rate is then theirs plus
        ``exp(formula)``, and all estimates and predictions are of that excess rate. With
        ``link="identity"`` it is theirs plus the formula, which may be negative.
    events, exposure
        For a table: its columns of counts and of person-time.
    scales
        For a table: the columns that run with time, which `cumulative` and `survival` need.
    unit
        For a table that does not tell it: the unit of its times, if that is not years.
    progress
        Show a progress bar if the work is long.

    See Also
    --------
    cox : The same rate ratios, with no model for the baseline.
    tabulate : Crude rates.
    MultiState : From rates to probabilities.

    References
    ----------
    .. [1] Holford, T. R. (1980). The analysis of rates and of survivorship using log-linear models.
       Biometrics 36, 299-305.
    .. [2] Whitehead, J. (1980). Fitting Cox's regression model to survival data using GLIM. Applied
       Statistics 29, 268-275.
    .. [3] Wood, S. N. (2011). Fast stable restricted maximum likelihood and marginal likelihood
       estimation of semiparametric generalized linear models. Journal of the Royal Statistical
       Society B 73, 3-36.
    .. [4] Dickman, P. W., Sloggett, A., Hills, M. and Hakulinen, T. (2004). Regression models for
       relative survival. Statistics in Medicine 23, 51-64.
    .. [5] Farrington, C. P. (1995). Relative incidence estimation from case series for vaccine
       safety evaluation. Biometrics 51, 228-235.

    Examples
    --------
    >>> fit = lexis.poisson(lx, "band(tfe) + age + C(sex)", split={"tfe": "all"})
    >>> fit.ratios(["age", "sex"])["estimate"].round(6).to_dict()
    {'age': 1.017158, 'C(sex)[T.2]': 0.598957}
    >>> lexis.poisson(lx, "C(sex)", linear="I(age / 10 - 4)").conf_int().round(2).iloc[-1].tolist()
    [-0.02, 0.95]
    """
    check_choice("at", at, PoissonReading)
    check_arguments(expected, excess)
    check_form(link, linear, modifiers, strata, expected, excess)
    if excess is not None and as_list(strata):
        raise LexisError(
            "excess= takes no strata=: their rates do not cancel from a rate that adds to the "
            "population's. Put the groups in the formula, as in band(t):C(group)."
        )
    weights = Weights.of(frequency_weights, sampling_weights, carried_by(data))
    if isinstance(data, Lexis):
        refuse_copies_in_small_strata(follow_up_of(data), strata, cluster)
    cluster, is_excess = carried_by(data).cluster_or(cluster, robust), excess is not None
    rates, unsplit = excess if is_excess else expected, None
    carried_by(data).refuse_frozen(rates, "excess" if is_excess else "expected")
    with progress_bar("Poisson model", progress), single_threaded_blas:
        if events is None and not is_table(data):
            refuse_arguments("follow-up", exposure=exposure, scales=scales, unit=unit)
            cohort = cohort_of(data)
            parse = partial(formula_for, columns=cohort.columns, layout=cohort.layout)
            parsed = read_formulas(parse, formula, link, linear, modifiers)
            parsed = with_penalised_effects(parsed) if is_excess else parsed
            chosen = choose_transitions(cohort, from_state, to_state, transitions)
            chosen.require_events()
            breaks = resolve_breaks(cohort, split)
            cohort, weights = with_weights_named(cohort, weights, rates)
            given, reference = cohort, rates
            cohort, rates = with_population(cohort, chosen, rates, is_excess)
            refuse_used_twice(parsed, expected=None if is_excess else rates)
            names = read_strata(strata, cohort.columns, cohort.layout)
            needs = _needs(parsed, names, [*as_list(rates), *breaks], weights, cluster)
            layout = further_split(cohort.layout, splits_at(breaks, split))
            rows = set_up(cohort, chosen, needs)
            if isinstance(reference, ReferenceRates):
                unsplit = Unsplit(given, chosen, reference, needs)
            learn = partial(_learn_from_follow_up, rows, parsed, layout, breaks, at)
        else:
            moves = {"from_state": from_state, "to_state": to_state, "transitions": transitions}
            refuse_arguments("a table", **moves, split=split)
            if at == "end":
                raise LexisError("A table's rows are read at their midpoints, or with at='start'.")
            table, counts, time = read_table(data, events, exposure, expected, excess)
            names = read_strata(strata, table.columns, None)
            has_persons = cluster is not None or "lex_id" in names
            if ROBUST_VARIANCE in table.columns and not has_persons and robust is not False:
                raise LexisError(
                    "The table's events recur within persons, whom it does not tell apart. Fit "
                    "the follow-up itself, as in poisson(lx, 'band(age) + ...', split={'age': 5}); "
                    "or give robust=False to take the events as independent."
                )
            running = [scale for scale in as_list(scales) if scale not in names]
            for scale in running:
                column(table, scale, "scales")
            caller = caller_variables()
            parse = partial(parse_formula, available=table.columns, scales=running, caller=caller)
            parsed = read_formulas(parse, formula, link, linear, modifiers)
            parsed = with_penalised_effects(parsed) if is_excess else parsed
            refuse_used_twice(parsed, exposure=exposure, expected=expected)
            needs = _needs(parsed, names, as_list(rates), weights, cluster)
            unit = unit_of(table, [exposure, *running], unit)
            bands: dict[str, Bands] = {}
            if at != "start":
                is_ours = events in ("events", "observed") and bool(counts.max(initial=0) > 1)
                table, bands = at_midpoints(table, parsed, time > 0, running, is_ours)
            # table() and drop1() read the rows again, when the user's may have changed.
            selection = deepcopy(select_table(table, counts, time, running, needs))
            rows = set_up_table(selection, cluster)
            rows.account.report()
            suspects = [*parsed.columns, *names] if robust is not False else []
            suspects = [name for name in suspects if not has_ends(table, name)]
            learn = partial(_learn_from_table, rows, parsed, unit, bands, suspects, expected)

        groups = Strata.of(rows, names) if names else None

        def fit() -> PoissonFit:
            setting, rule = learn(groups)
            by_person = groups is not None and groups.are_persons
            setting = with_errors_chosen(
                setting, robust, small_sample, cluster is not None, by_person
            )
            _require_numbers(rows, rates, is_excess)
            terms = linear_terms(parsed)
            knows_scales = setting.transitions is not None or scales is not None
            if link == "identity":
                return additive.fit(rows, setting, rule, rates, unsplit, at, knows_scales)
            if groups is not None:
                model = _stratified(rows, setting, rule, rates, terms, groups, cluster is not None)
                stratified = StratifiedLinearFit if terms else StratifiedPoissonFit
                return finished(stratified(model, at, unsplit), rows)
            parameters = _parameters(rows, setting, rule, rates, terms, is_excess)
            population = PopulationEvents(parameters.model, rows, unsplit) if is_excess else None
            rate_model = PoissonRateModel(setting, parameters, rows.held, knows_scales)
            kind = LinearFit if terms else PoissonFit
            return finished(kind(rate_model, at, unsplit, population), rows)

        return adapted(parsed, rows.weight_unit, fit)


def _needs(
    formula: Formula,
    strata: tuple[str, ...],
    more: list[str],
    weights: Weights | None,
    cluster: str | None,
) -> Needs:
    keys = set(strata) - set(formula.columns)
    return Needs.of(formula, *more, groups=strata, keys=keys, weights=weights, cluster=cluster)


def _learn_from_follow_up(
    data: ModelData,
    formula: Formula,
    layout: Layout,
    breaks: Mapping[str, Floats],
    at: str,
    strata: Strata | None,
) -> tuple[ModelInfo, Rule]:
    """The design, and its reading of time. `layout` holds the `breaks` of split= too."""
    tolerance = layout.tolerance
    rule: Rule = Exact(breaks, tolerance)
    if at != "exact":
        rule = AtEdge(breaks, tolerance, at_end=at == "end")
    if strata is not None:
        strata.refuse_ending_events()
    setting = setting_of(
        data,
        formula,
        "none" if strata else "baseline",
        rule.rows_along,
        layout=layout,
        can_penalise=True,
        can_offset=True,
        spells="all" if at == "exact" else "none",
        free=strata.constant if strata else (),
    )
    if at == "exact":
        chosen = {s: own.chosen for s, own in layout.splits.items() if own.chosen is not None}
        if is_constant_between(setting.design, chosen, tolerance):
            rule = AtEdge(breaks, tolerance)  # the same fit, without looking for kinks
    elif at == "start" or not any(own.at_times for own in layout.splits.values()):
        refuse_uncut_bands(data, setting.design, layout, at)
    return setting, rule


def _learn_from_table(
    data: ModelData,
    formula: Formula,
    unit: Unit | None,
    bands: dict[str, Bands],
    suspects: list[str],
    expected: str | None,
    strata: Strata | None,
) -> tuple[ModelInfo, Rule]:
    """The same for a table. The columns of `suspects` may be those of matched sets."""
    rule = AtEdge({}, 0.0)
    setting = setting_of(
        data,
        formula,
        "none" if strata else "baseline",
        rule.rows_along,
        can_penalise=True,
        can_offset=True,
        free=strata.constant if strata else (),
    )
    refuse_uncut_rows(formula, setting.design, bands)
    refuse_small_sets_in_rows(setting.design, data.selection, suspects, expected)
    if strata is not None and not set(strata.names).isdisjoint(suspects):
        strata.refuse_sets_in_rows(data, setting.design, expected)
    limits = {
        name: (float(np.nanmin(own.left)), float(np.nanmax(own.right)))
        for name, own in bands.items()
        if own.stated and not own.lacks_end.any()
    }
    return replace(setting, table_unit=unit, table_limits=limits), rule


def _require_numbers(data: ModelData, rates: str | None, is_excess: bool) -> None:
    values = data.examples.columns.get(rates or "")
    if rates is not None and (values is None or values.dtype.kind not in "if"):
        whose = "population's" if is_excess else "reference"
        raise LexisError(f"The {whose} rates {rates!r} must be numbers, and no time scale.")


def _stratified(
    data: ModelData,
    setting: ModelInfo,
    rule: Rule,
    expected: str | None,
    linear: tuple[Term, ...],
    strata: Strata,
    has_clusters: bool,
) -> StratifiedRateModel:
    """Fit the design within strata. It `has_clusters` if the user named them."""
    clustered = data
    if setting.cluster is not None and not has_clusters:
        clustered, setting = strata.as_clusters(data, setting)
    model, solution = _estimate(data, strata.added_to(setting.design), rule, expected, linear)
    strata.warn_of_faults(setting.design, solution, model.unshared_terms)
    parameters = StratifiedParameters(setting, clustered, model, solution, strata)
    warn_of_lone_clusters(setting, parameters.solution)
    return StratifiedRateModel(setting, parameters, data.held)


def _estimate(
    data: ModelData, design: Design, rule: Rule, expected: str | None, linear: tuple[Term, ...]
) -> Fitted:
    if linear:
        return estimate_linear(data, design, rule, expected, linear)
    return estimate(data, design, rule, expected, None)


def _parameters(
    data: ModelData,
    setting: ModelInfo,
    rule: Rule,
    rates: str | None,
    linear: tuple[Term, ...],
    is_excess: bool,
) -> PoissonParameters:
    """Fit the design, against the population's column of `rates` if there is one."""
    design = setting.design
    if design.baseline is None and not design.names and not design.frailty:
        raise LexisError("The formula has no terms. For one constant rate, write '1'.")
    if is_excess:
        refuse_unsupported(design)
        model, solution = estimate(data, design, rule, None, rates)
        warn_of_no_excess(model, solution)
    else:
        model, solution = _estimate(data, design, rule, rates, linear)
        solution.warn_of_faults(design.names)
        if data.transitions and factor_of_small_sets(design, data.account.used.persons):
            warn_of_late_events(data, model, solution)
    parameters = PoissonParameters(setting, data, model, solution)
    warn_of_lone_clusters(setting, parameters.solution)
    return parameters
