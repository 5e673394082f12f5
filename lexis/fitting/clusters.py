"""Which standard errors a fit has, and what a sandwich cannot give: those of a lone cluster.

Also the refusal of a factor with a level for each of many *small sets* of persons. With m persons a
level whose events end their follow-up, the other estimates have a bias of order 1 / m, however many
levels there are (Neyman and Scott 1948). Counts over a fixed time, as in a case series, have none:
there the levels' rates cancel exactly, as they do beside a band for each event time.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Bools, Floats, Ints, starts_of_runs
from lexis.core.clusters import FEW_CLUSTERS
from lexis.core.errors import LexisError, count, listing, warn
from lexis.core.groups import are_small_sets, refuse_sets_in_table
from lexis.core.weights import by_person, changing_copies
from lexis.fitting.model_info import ModelInfo
from lexis.fitting.newton import Solution
from lexis.fitting.records import Records, Selection
from lexis.fitting.small_sample import Clusters
from lexis.formula.design import Design, Factor

_FINE_BANDS = 50
NEARLY_ALL = 0.9  # of the events
_SUSPECTLY_SMALL = 0.2**2  # of the model-based variance
_NEGLIGIBLE = 1e-10
_LARGE_SHARE = 0.15  # of a contrast's information, for one cluster to hold
_FEWEST_CLUSTERS, _SEVERAL_EVENTS = 3.5, 2.5  # effective numbers
_NEW_DIRECTION = 0.5  # the same contrast, found from several clusters, differs by less

# The (p, d) columns at the events, less their expected values and times the root of the weights,
# and each event's cluster, numbered from 0.
Cases = tuple[Floats, Ints]


def with_errors_chosen(
    setting: ModelInfo, robust: Any, small_sample: Any, is_given: bool, has_own_strata: bool = False
) -> ModelInfo:
    """The setting of a fit with these options, in which cluster= `is_given` or not."""
    if not isinstance(small_sample, bool | np.bool_):
        raise LexisError(f"small_sample must be True or False, not {small_sample!r}.")
    account, setting = setting.account, replace(setting, small_sample=bool(small_sample))
    # A single person's own rate is the intercept.
    is_modelled = has_own_strata or account.used.persons == 1 or _has_effects_by_person(setting)
    recurs = account.recurs and not is_modelled
    is_robust = by_person(robust, recurs, not account.are_copies)
    if is_robust and account.unit == "person" and not is_given:
        _refuse_levels_of_few_persons(setting)
    if setting.cluster is None:
        own = "lex_id" if account.unit == "person" else "row"
        return replace(setting, cluster=own, copies_apart=True) if is_robust else setting
    if robust is not None and not robust:
        raise LexisError(
            "cluster= asks for sandwich standard errors, and robust=False for none. Give one."
        )
    return setting


def _refuse_levels_of_few_persons(setting: ModelInfo) -> None:
    """A level's residuals add up to 0, so a sandwich by person misses much of the variance."""
    persons = setting.account.used.persons
    factor = factor_of_small_sets(setting.design, persons, even_with_bands=True)
    if factor is None or len(factor.labels()) >= persons:
        return
    if (column := factor.expression.variables[0]) not in setting.account.course.changing:
        raise LexisError(
            f"{factor.name} has levels of a few persons each, so standard errors by person would "
            f"be too small. Use lexis.cox(..., strata={column!r}), or give cluster={column!r}."
        )


def _has_effects_by_person(setting: ModelInfo) -> bool:
    """Whether some factor, random or fixed, has a level for each person."""
    design, account = setting.design, setting.account
    return any(
        len(factor.labels()) >= account.used.persons > 1
        for factor in design.factors.values()
        if factor.levels is not None
        and not factor.varies
        and {*account.course.changing, "lex_state", "lex_to"}.isdisjoint(
            factor.expression.variables
        )
    )


def copies_in(records: Records, setting: ModelInfo) -> Floats:
    """For each record, the number of independent copies that its cluster stands for."""
    if not (setting.copies_apart and setting.account.is_weighted):
        return np.ones(len(records))
    if (changes := starts_of_runs(records.weights) & ~starts_of_runs(records.person)).any():
        raise changing_copies(records.name_ids(changes))
    return records.weights


def are_few(setting: ModelInfo, clusters: float) -> bool:
    """Whether the sandwich is to be bias-reduced. There is none for a single cluster."""
    if clusters < 2:
        raise LexisError(
            f"Sandwich standard errors need at least two clusters, but {setting.cluster!r} makes "
            "one. For the model's own, leave out cluster= and give robust=False."
        )
    return setting.small_sample and clusters < FEW_CLUSTERS


def describe_errors(setting: ModelInfo, solution: Solution) -> str:
    """The kind of standard errors, for a summary."""
    if setting.cluster is None:
        return "model-based"
    by = f"by {setting.cluster}"
    if setting.small_strata:
        by = f"by the small strata of {', '.join(setting.small_strata)}"
    if solution.clusters is None:
        return f"sandwich, {by}"
    by += f" ({count(solution.clusters.count, 'cluster')})"
    if solution.clusters.are_few:
        return f"bias-reduced sandwich, {by}, with t limits"
    return f"sandwich, {by}"


def warn_of_lone_clusters(setting: ModelInfo, solution: Solution) -> None:
    """Name the coefficients that are left without a standard error."""
    if solution.clusters is None or not solution.clusters.alone.size:
        return
    lacking = np.isnan(solution.degrees(np.eye(len(solution.beta))))
    lacking &= np.isfinite(solution.estimates()[0]) & solution.estimated
    if lacking.any():
        warn(
            f"There is no standard error for {listing(np.array(setting.design.names)[lacking], 8)}"
            f": it rests on three clusters or fewer of {setting.cluster!r}, as when a level has no "
            "others. The other estimates keep theirs. Merge levels, or use more clusters."
        )


def many_clusters(
    setting: ModelInfo,
    size: int,
    model_based: Solution,
    products: Floats,
    events: float,
    cases: Callable[[], Cases],
) -> Clusters:
    """Those of a plain sandwich. The model-based variance of the baseline's level is 1 / `events`.

    A contrast whose sandwich variance is a fraction of the model's is right where each cluster is
    its own control, as in landmark sets. It has no standard error if it also rests on few clusters.
    Nor has one that rests on three of the clusters of cluster=, whatever its variance.
    """
    free = ~np.isin(np.arange(len(model_based.beta)), setting.design.penalised_columns)
    covariance = model_based.covariance * free * free[:, None]
    kept = np.diag(covariance) > 0
    se = np.sqrt(np.diag(covariance)[kept])
    spread, axes = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(se, se))
    axes, sizes = axes[:, spread > _NEGLIGIBLE], np.sqrt(spread[spread > _NEGLIGIBLE])
    # In the units of `root`, the level and the contrasts have the identity as their covariance.
    root = np.zeros((1 + len(sizes), 1 + len(kept)))
    root[0, 0], root[1:, 1:][:, kept] = 1 / np.sqrt(events), (axes * sizes).T * se
    alone: Floats = np.empty((0, len(sizes)))
    if setting.small_sample and len(sizes):
        back = (axes / sizes).T / se
        sandwich = model_based.with_sandwich(products).covariance[np.ix_(kept, kept)]
        ratios, contrasts = np.linalg.eigh(back @ sandwich @ back.T)
        # Sampling weights come in any unit, and the model-based variance changes with it.
        usual = 1.0 if setting.account.are_copies else min(1.0, ratios.max())
        suspects = contrasts[:, ratios < _SUSPECTLY_SMALL * usual]
        if suspects.size or setting.cluster not in ("lex_id", "row"):
            columns, clusters = cases()
            parts = root[1:, 1:] @ columns
            if suspects.size:
                found = suspects @ _resting_on_few(suspects.T @ parts, clusters)
                alone = _spanned(found, alone, np.sqrt(_NEGLIGIBLE))
            alone = _spanned(_resting_on_three(parts, clusters), alone, _NEW_DIRECTION)
    return Clusters(size, np.zeros(1, dtype=np.intp), root, np.pad(alone, ((0, 0), (1, 0))))


def _spanned(found: Floats, known: Floats, least: float) -> Floats:
    """The orthonormal rows `known`, and what the (k, m) directions `found` add to them."""
    if not found.size:
        return known
    found = found / np.linalg.norm(found, axis=0)
    axes, sizes, _ = np.linalg.svd(found - known.T @ known @ found, full_matrices=False)
    return np.vstack([known, axes.T[sizes > least]])


def _resting_on_three(parts: Floats, clusters: Ints) -> Floats:
    """(k, m) The combinations whose information, as below, lies in three clusters or fewer.

    Three single events may stand for many clusters without any, so one must have several.
    """
    spread, axes = np.linalg.eigh(parts @ parts.T)
    seen = spread > _NEGLIGIBLE * spread.max()
    axes = axes[:, seen] / np.sqrt(spread[seen])
    shares, found = axes.T @ parts, [np.empty((len(parts), 0))]
    held = np.bincount(clusters, (shares**2).sum(axis=0))
    for cluster in np.flatnonzero(held > 1 / _FEWEST_CLUSTERS):
        own = clusters == cluster
        directions, root, _ = np.linalg.svd(shares[:, own], full_matrices=False)
        for direction in directions.T[root**2 > 1 / _FEWEST_CLUSTERS]:
            each = (direction @ shares) ** 2
            by_cluster = np.bincount(clusters, each)
            is_few = by_cluster @ by_cluster > 1 / _FEWEST_CLUSTERS
            if is_few and each[own].sum() ** 2 > _SEVERAL_EVENTS * (each[own] ** 2).sum():
                # Together they show the contrast without one cluster's chance imbalances.
                theirs = shares[:, np.isin(clusters, np.argsort(by_cluster)[-3:])]
                found.append(axes @ theirs @ (theirs.T @ direction[:, None]))
    return np.hstack(found)


def _resting_on_few(parts: Floats, clusters: Ints) -> Floats:
    """(k, m) The combinations of k contrasts in which one cluster has much of the information.

    The information is the sum of squares of the events' (k, d) `parts`.
    """
    axes, size, shares = np.linalg.svd(parts, full_matrices=False)
    seen = size > _NEGLIGIBLE * size.max()
    # Where no event varies, nothing shows that many clusters contribute.
    found = [axes[:, ~seen]]
    axes, shares = axes[:, seen] / size[seen], shares[seen]
    for cluster in np.flatnonzero(np.bincount(clusters, (shares**2).sum(axis=0)) > _LARGE_SHARE):
        own, root, _ = np.linalg.svd(shares[:, clusters == cluster], full_matrices=False)
        found.append(axes @ own[:, root**2 > _LARGE_SHARE])
    return np.hstack(found)


def factor_of_small_sets(
    design: Design, persons: int, even_with_bands: bool = False
) -> Factor | None:
    """The first factor whose levels are small sets. In the baseline, fine bands excuse it."""
    factors = _fixed_factors(design, even_with_bands or not _has_fine_bands(design))
    return next((f for f in factors if are_small_sets(len(f.labels()), persons)), None)


def _fixed_factors(design: Design, with_baseline: bool) -> list[Factor]:
    """Those with levels that do not run with time, if the model has other effects to estimate."""
    baseline = design.baseline.factors if design.baseline and with_baseline else ()
    in_columns = [factor for block in design.blocks for factor in block.factors]
    return [
        factor
        for factor in (*in_columns, *baseline)
        if factor.levels is not None
        and not (factor.varies or factor.random)
        and any(other is not factor for other in in_columns)
    ]


def refuse_small_sets_in_rows(
    design: Design, table: Selection, suspects: Collection[str], expected: str | None
) -> None:
    """Refuse such a factor in a table, among those of the columns in `suspects`."""
    factors = [f for f in _fixed_factors(design, True) if are_small_sets(len(f.labels()), 0)]
    if names := [n for f in factors for n in f.expression.variables[:1] if n in suspects]:
        rows = table.records()
        columns, time = rows.at(0.0), rows.duration * rows.weights
        if expected in columns and columns[expected].dtype.kind in "if":
            time = time * columns[expected]
        used = {name: columns[name] for name in design.types}
        refuse_sets_in_table(used, names, rows.events * rows.weights, time)


def _has_fine_bands(design: Design) -> bool:
    """Whether the baseline is as free in time as Cox's."""
    splits = design.layout.splits if design.layout else {}
    for factor in design.baseline.factors if design.baseline else ():
        if factor.varies and factor.levels is not None:
            split = splits.get(factor.expression.variables[0])
            if len(factor.levels) >= _FINE_BANDS or (split and split.at_times):
                return True
    return False


def ends_time_at_risk(records: Records) -> Bools:
    """Marks the last of each person's records."""
    person = np.cumsum(starts_of_runs(records.person)) - 1
    ends = np.full(len(records), -1)
    np.maximum.at(ends, person, records.row)
    return np.asarray(records.row == ends[person])


def last_events(records: Records) -> Floats:
    """The events that end a person's time at risk, and all events."""
    return np.array([records.events[ends_time_at_risk(records)].sum(), records.events.sum()])


def refuse_small_sets(factor: Factor, events: Floats) -> None:
    """Refuse the factor, unless follow-up goes on after the `events` of `last_events`."""
    if events[0] > NEARLY_ALL * events[1]:
        assert factor.levels is not None
        column = factor.expression.variables[0]
        raise LexisError(
            f"{factor.name} has {len(factor.levels):,} levels of a few persons each, whose events "
            "end their follow-up. A rate for each level then biases the other ratios away from 1. "
            f"Use lexis.cox(..., strata={column!r}), or re({column}). If the rows are one "
            "person's episodes, give id= to lexis.Lexis."
        )


def refuse_small_sets_of_persons(design: Design, persons: int) -> None:
    """Refuse such a factor in a marginal model, whose sandwich by person it always shrinks."""
    if (factor := factor_of_small_sets(design, persons)) is not None:
        column = factor.expression.variables[0]
        raise LexisError(
            f"{factor.name} has {len(factor.labels()):,} levels of a few persons each. An effect "
            "for each level biases the other estimates or their standard errors. Use "
            f"lexis.cox(..., strata={column!r}), or the same in lexis.fine_gray or lexis.ghosh_lin."
        )
