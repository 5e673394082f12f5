"""Which standard errors a fit has, and what a sandwich cannot give: those of a lone cluster."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lexis.core.arrays import Floats, Ints, starts_of_runs
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.weights import by_person, changing_copies
from lexis.models.data.batches import RecordBatch
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution
from lexis.models.small_sample import FEW_CLUSTERS, Clusters

_SHRUNKEN = 0.2**2  # of the model-based variance
_NEGLIGIBLE = 1e-10
_LARGE_SHARE = 0.15  # of a contrast's information, for one cluster to hold

# The (p, d) columns at the events, less their expected values and times the root of the weights,
# and each event's cluster, numbered from 0.
Cases = tuple[Floats, Ints]


def with_errors_chosen(
    setting: Setting, robust: Any, small_sample: Any, has_own_strata: bool = False
) -> Setting:
    """The setting of a fit with these options. Persons may each have their own strata."""
    if not isinstance(small_sample, bool | np.bool_):
        raise LexisError(f"small_sample must be True or False, not {small_sample!r}.")
    account, setting = setting.account, replace(setting, small_sample=bool(small_sample))
    # A single person's own rate is the intercept.
    is_modelled = has_own_strata or account.used.persons == 1 or _has_effects_by_person(setting)
    recurs = account.recurs and not is_modelled
    is_robust = by_person(robust, recurs, not account.are_copies)
    if setting.cluster is None:
        own = "lex_id" if account.unit == "person" else "row"
        return replace(setting, cluster=own, copies_apart=True) if is_robust else setting
    if robust is not None and not robust:
        raise LexisError("cluster= asks for sandwich errors, and robust=False for none. Give one.")
    return setting


def _has_effects_by_person(setting: Setting) -> bool:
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


def copies_in(records: RecordBatch, setting: Setting) -> Floats:
    """For each record, the number of independent copies that its cluster stands for."""
    if not (setting.copies_apart and setting.account.is_weighted):
        return np.ones(len(records))
    if (changes := starts_of_runs(records.weights) & ~starts_of_runs(records.person)).any():
        raise changing_copies(name_ids(records.ids[records.row[changes]]))
    return records.weights


def are_few(setting: Setting, clusters: float) -> bool:
    """Whether the sandwich is to be bias-reduced. There is none for a single cluster."""
    if clusters < 2:
        raise LexisError(
            f"Sandwich errors need at least two clusters, but {setting.cluster!r} makes one. For "
            "the model's own errors, leave out cluster= and give robust=False."
        )
    return setting.small_sample and clusters < FEW_CLUSTERS


def describe_errors(setting: Setting, solution: Solution) -> str:
    """For a summary."""
    if setting.cluster is None:
        return "model-based"
    if solution.clusters is None:
        return f"sandwich, by {setting.cluster}"
    by = f"by {setting.cluster} ({count(solution.clusters.count, 'cluster')})"
    if solution.clusters.are_few:
        return f"bias-reduced sandwich, {by}, with t limits"
    return f"sandwich, {by}"


def warn_of_lone_clusters(setting: Setting, solution: Solution) -> None:
    """Name the coefficients that are left without a standard error."""
    if solution.clusters is None or not solution.clusters.alone.size:
        return
    lacking = np.isnan(solution.degrees(np.eye(len(solution.beta))))
    lacking &= np.isfinite(solution.estimates()[0]) & solution.estimated
    if lacking.any():
        warn(
            f"There is no standard error for {listing(np.array(setting.design.names)[lacking], 8)}"
            f": it rests on one or two clusters of {setting.cluster!r}, as when a level has no "
            "others. The other estimates keep theirs. Merge levels, or use more clusters."
        )


def many_clusters(
    setting: Setting,
    size: int,
    model_based: Solution,
    meat: Floats,
    events: float,
    cases: Callable[[], Cases],
) -> Clusters:
    """Those of a plain sandwich. The model-based variance of the baseline's level is 1 / `events`.

    A contrast whose sandwich error is a fraction of the model's is right where each cluster is its
    own control, as in landmark sets. It has none if it also rests on few clusters.
    """
    free = ~np.isin(np.arange(len(model_based.beta)), setting.design.penalised_columns)
    covariance = model_based.covariance * free * free[:, None]
    kept = np.diag(covariance) > 0
    se = np.sqrt(np.diag(covariance)[kept])
    spread, axes = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(se, se))
    axes, sizes = axes[:, spread > _NEGLIGIBLE], np.sqrt(spread[spread > _NEGLIGIBLE])
    root = np.zeros((1 + len(sizes), 1 + len(kept)))
    root[0, 0], root[1:, 1:][:, kept] = 1 / np.sqrt(events), (axes * sizes).T * se
    alone = np.empty((0, len(sizes)))
    if setting.small_sample and len(sizes):
        back = (axes / sizes).T / se
        sandwich = model_based.with_meat(meat).covariance[np.ix_(kept, kept)]
        ratios, contrasts = np.linalg.eigh(back @ sandwich @ back.T)
        # Sampling weights come in any unit, and the model-based variance changes with it.
        usual = 1.0 if setting.account.are_copies else min(1.0, ratios.max())
        if (shrunken := contrasts[:, ratios < _SHRUNKEN * usual]).size:
            columns, clusters = cases()
            found = shrunken @ _resting_on_few(shrunken.T @ root[1:, 1:] @ columns, clusters)
            if found.size:
                axes, sizes, _ = np.linalg.svd(found / np.linalg.norm(found, axis=0), False)
                alone = axes.T[sizes > np.sqrt(_NEGLIGIBLE)]
    return Clusters(size, np.zeros(1, dtype=np.intp), root, np.pad(alone, ((0, 0), (1, 0))))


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
