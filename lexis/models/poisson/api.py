"""The function `poisson`: reads its arguments, and puts the fit together."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.chunks import progress_bar
from lexis.core.columns import as_frame, as_list, caller_variables, column, is_table
from lexis.core.errors import LexisError, check_choice
from lexis.core.options import PoissonReading, Unit
from lexis.core.weights import EVENT_VARIANCE, ROBUST_VARIANCE, Weights
from lexis.fitting.clusters import (
    refuse_small_sets_in_rows,
    warn_of_lone_clusters,
    with_errors_chosen,
)
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.readings import is_constant_between
from lexis.fitting.records import Needs, formula_for, select_table
from lexis.fitting.set_up import ModelData, refuse_used_twice, set_up, set_up_table
from lexis.followup.breaks import further_split, resolve_breaks, splits_at
from lexis.followup.layout import Layout
from lexis.followup.partitions.partitioned import cohort_of
from lexis.followup.transitions import Arrows, choose_transitions
from lexis.formula.parse import Formula, parse_formula
from lexis.models.adaptation import adapted
from lexis.models.poisson.estimate import Maximum, estimate
from lexis.models.poisson.fit import PoissonFit
from lexis.models.poisson.parameters import PoissonParameters
from lexis.models.poisson.population import (
    check_arguments,
    check_column_of_rates,
    check_for_table,
    estimate_excess,
    for_excess,
    with_population,
    with_weights_named,
)
from lexis.models.poisson.rate import PoissonRateModel
from lexis.models.poisson.rules import AtEdge, Exact, Rule, refuse_uncut_bands
from lexis.models.poisson.sandwich import Sandwich
from lexis.models.poisson.table import at_midpoints, refuse_uncut_rows
from lexis.rates.bands import Bands, has_ends
from lexis.rates.counts import read_events_and_time, refuse_arguments, refuse_totals
from lexis.rates.table_columns import unit_of

_FEW_SLOTS = 100


def poisson(
    data: Any,
    formula: str,
    *,
    from_state: Any = None,
    to_state: Any = None,
    transitions: Arrows | None = None,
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
    """Fit a log-linear model for a rate, on any number of time scales, by maximum likelihood.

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
        ``offset(x)`` adds x to the log rate; the
        person-time needs none.
    from_state, to_state
        A state or a list. By default the events are the moves to absorbing states, and the time
        at risk is that in every other state. Other exits are censorings.
    transitions
        In their place, a list of ``(from, to)`` pairs: only these moves are events. Time counts
        once, or with ``lex_to`` once for each pair that starts in its state.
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
        standard errors are sandwich errors by person, or by `cluster`.
    cluster
        A column, such as the centre or the family, for sandwich errors.
    robust
        Whether the standard errors are sandwich errors by person. By default they are if anybody
        has the same event twice, unless each person has their own effect, as with ``re(lex_id)``.
        False also takes a table's events as Poisson counts where its rows look like matched sets.
    small_sample
        With under 50 clusters or persons, whether the sandwich is bias-reduced and has t limits
        (Bell and McCaffrey 2002). False gives the plain sandwich and normal limits, as in R.
    expected
        A `ReferenceRates`, or a column of reference rates, which makes this a model for the SMR.
        In a table without `exposure`, a column of expected counts.
    excess
        The population's rates, as a `ReferenceRates` or a column. The rate is then theirs plus
        ``exp(formula)``, and all estimates and predictions are of that excess rate.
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

    Examples
    --------
    >>> fit = lexis.poisson(lx, "band(tfe) + age + C(sex)", split={"tfe": "all"})
    >>> fit.ratios(["age", "sex"])["estimate"].round(6).to_dict()
    {'age': 1.017158, 'C(sex)[T.2]': 0.598957}
    """
    check_choice("at", at, PoissonReading)
    check_arguments(expected, excess)
    asked: dict[str, Any] = {
        "weights": Weights.of(frequency_weights, sampling_weights),
        "cluster": cluster,
    }
    errors = partial(
        with_errors_chosen, robust=robust, small_sample=small_sample, is_given=cluster is not None
    )
    with progress_bar("Poisson model", progress):
        if events is None and not is_table(data):
            refuse_arguments("follow-up", exposure=exposure, scales=scales, unit=unit)
            cohort = cohort_of(data)
            parsed = for_excess(formula_for(formula, cohort.columns, cohort.layout), excess)
            chosen = choose_transitions(cohort, from_state, to_state, transitions)
            chosen.require_events()
            breaks = resolve_breaks(cohort, split)
            cohort, asked["weights"] = with_weights_named(
                cohort, asked["weights"], expected, excess
            )
            cohort, expected, excess = with_population(cohort, chosen, expected, excess)
            refuse_used_twice(parsed, expected=expected)
            needs = Needs.of(parsed, *as_list(expected), *as_list(excess), *breaks, **asked)
            layout = further_split(cohort.layout, splits_at(breaks, split))
            rows = set_up(cohort, chosen, needs)
            fit = partial(
                _fit_follow_up, rows, parsed, layout, breaks, at, expected, excess, errors
            )
            return adapted(parsed, rows.weight_unit, fit)
        refuse_arguments(
            "a table",
            from_state=from_state,
            to_state=to_state,
            transitions=transitions,
            split=split,
        )
        if at == "end":
            raise LexisError("A table's rows are read at their midpoints, or with at='start'.")
        check_for_table(data, expected, excess, exposure)
        table, counts, time = _read_table(data, events, exposure, expected)
        if ROBUST_VARIANCE in table.columns and cluster is None and robust is not False:
            raise LexisError(
                "The table's events recur within persons, whom it does not tell apart. Fit the "
                "follow-up itself, as in poisson(lx, 'band(age) + ...', split={'age': 5}); or "
                "give robust=False to take the events as independent."
            )
        if exposure is not None:
            check_column_of_rates(table, expected, excess, counts, time)
        for scale in as_list(scales):
            column(table, scale, "scales")
        parsed = parse_formula(formula, table.columns, as_list(scales), caller_variables())
        parsed = for_excess(parsed, excess)
        refuse_used_twice(parsed, exposure=exposure, expected=expected)
        needs = Needs.of(parsed, *as_list(expected), *as_list(excess), **asked)
        told = {"table_unit": unit_of(table, [exposure, *as_list(scales)], unit)}
        bands: dict[str, Bands] = {}
        if at != "start":
            is_ours = events in ("events", "observed") and bool(counts.max(initial=0) > 1)
            table, bands = at_midpoints(table, parsed, time > 0, as_list(scales), is_ours)
        # The fit reads its rows again for table() and drop1(), when the user's may have changed.
        selection = deepcopy(select_table(table, counts, time, as_list(scales), needs))
        rows = set_up_table(selection, cluster)
        rows.account.report()
        suspects = [n for n in parsed.columns if robust is not False and not has_ends(table, n)]
        fit = partial(
            _fit_table,
            rows,
            parsed,
            told,
            bands,
            at,
            expected,
            excess,
            scales is not None,
            errors,
            suspects,
        )
        return adapted(parsed, rows.weight_unit, fit)


def _read_table(
    data: Any, events: str | None, exposure: str | None, expected: str | None
) -> tuple[pd.DataFrame, Floats, Floats]:
    """The table, its counts and its person-time."""
    if not is_table(data):
        raise LexisError("events= is for a table. In follow-up, choose the events with to_state=.")
    table = as_frame(data)
    if events is None or (exposure is None and expected is None):
        raise LexisError(
            "For a table, name its columns, as in events='events', exposure='person_time'. "
            "For one row a person, make a Lexis object first."
        )
    counts, time = read_events_and_time(table, events, exposure)
    if EVENT_VARIANCE in table.columns:
        raise LexisError(
            "The table's events are sums of sampling weights, not Poisson counts, so its errors "
            "would be wrong. Fit the follow-up itself, with the same sampling_weights= and split=."
        )
    if exposure is None and expected in table.columns and table[expected].dtype.kind in "if":
        refuse_totals(table, counts, table[expected].to_numpy(dtype=float, na_value=np.nan))
    else:
        refuse_totals(table, counts, time)
    return table, counts, time


def _fit_follow_up(
    data: ModelData,
    formula: Formula,
    layout: Layout,
    breaks: Mapping[str, Floats],
    at: str,
    expected: str | None,
    excess: str | None,
    errors: Callable[[ModelInfo], ModelInfo],
) -> PoissonFit:
    """`layout` holds the `breaks` of split= too."""
    tolerance = layout.tolerance
    rule: Rule = Exact(breaks, tolerance)
    if at != "exact":
        rule = AtEdge(breaks, tolerance, at_end=at == "end")
    setting = data.setting(
        formula,
        "baseline",
        rule.rows_along,
        layout=layout,
        can_penalise=True,
        can_offset=True,
        spells="all" if at == "exact" else "none",
    )
    setting = errors(setting)
    if at == "exact":
        chosen = {s: own.chosen for s, own in layout.splits.items() if own.chosen is not None}
        if is_constant_between(setting.design, chosen, tolerance):
            rule = AtEdge(breaks, tolerance)  # the same fit, without looking for kinks
    elif at == "start" or not any(own.at_times for own in layout.splits.values()):
        refuse_uncut_bands(data, setting.design, layout, at)
    maximum, parameters = _estimates(data, setting, rule, expected, excess)
    return PoissonFit(PoissonRateModel(setting, parameters, data.held, True), maximum, at)


def _fit_table(
    data: ModelData,
    formula: Formula,
    units: Mapping[str, Any],
    bands: dict[str, Bands],
    at: str,
    expected: str | None,
    excess: str | None,
    knows_scales: bool,
    errors: Callable[[ModelInfo], ModelInfo],
    suspects: list[str],
) -> PoissonFit:
    """The columns of `suspects` may be those of matched sets."""
    rule = AtEdge({}, 0.0)
    setting = data.setting(formula, "baseline", rule.rows_along, can_penalise=True, can_offset=True)
    setting = errors(replace(setting, **units))
    refuse_uncut_rows(formula, setting.design, bands)
    refuse_small_sets_in_rows(setting.design, data.selection, suspects, expected)
    maximum, parameters = _estimates(data, setting, rule, expected, excess)
    return PoissonFit(PoissonRateModel(setting, parameters, data.held, knows_scales), maximum, at)


def _estimates(
    data: ModelData, setting: ModelInfo, rule: Rule, expected: str | None, excess: str | None
) -> tuple[Maximum, PoissonParameters]:
    design, rates = setting.design, data.examples.columns.get(expected or "")
    if expected is not None and (rates is None or rates.dtype.kind not in "if"):
        raise LexisError(f"The reference rates {expected!r} must be numbers, and no time scale.")
    if design.baseline is None and not design.names and not design.frailty:
        raise LexisError("The formula has no terms. For one constant rate, write '1'.")
    if excess is None:
        maximum = estimate(data, design, rule, expected)
        maximum.solution.warn_of_faults(design.names)
    else:
        maximum = estimate_excess(data, design, rule, excess)
    if setting.cluster is None:
        return maximum, PoissonParameters(maximum)
    sandwich = Sandwich(data, setting, maximum)
    few_slots = len(maximum.baseline.log_rates) <= _FEW_SLOTS
    meat, clusters = sandwich.of(jointly=few_slots)
    later = None if few_slots else sandwich.joint_meat
    parameters = PoissonParameters(maximum, meat, later, clusters)
    warn_of_lone_clusters(setting, parameters.solution)
    return maximum, parameters
