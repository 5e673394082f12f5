"""The one check of sandwich errors, which take nothing from a cluster that is fitted exactly."""

from collections.abc import Callable, Sequence

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import count, listing, warn
from lexis.models.data.setting import Setting
from lexis.models.newton import Solution

_SHRUNKEN = 0.2**2  # of the model-based variance
_NEGLIGIBLE = 1e-10
_LARGE_SHARE = 0.15  # of a contrast's information, for one cluster to hold

# The (p, d) columns at the events, less their expected values and times the root of the weights,
# and each event's cluster, numbered from 0.
Cases = tuple[Floats, Ints]


def check_sandwich(
    setting: Setting,
    clusters: int,
    model_based: Solution,
    sandwich: Floats | None = None,
    cases: Callable[[], Cases] | None = None,
) -> None:
    """Warn of too few clusters: for all coefficients, or, given the errors, for some of them."""
    free = ~np.isin(np.arange(len(model_based.beta)), setting.design.penalised_columns)
    if clusters <= (free & model_based.estimated).sum() + 1:
        warn(
            f"Sandwich errors from {count(clusters, 'cluster')} of {setting.cluster!r} are far too "
            "small for this many coefficients. Use more clusters or fewer terms; or make the "
            "clusters a covariate or strata."
        )
    elif sandwich is not None and cases is not None:
        names, are_copies = setting.design.names, setting.account.are_copies
        _warn_of_shrunken_errors(
            model_based.covariance * free * free[:, None], sandwich, names, are_copies, cases
        )


def _warn_of_shrunken_errors(
    model_based: Floats,
    sandwich: Floats,
    names: Sequence[str],
    are_copies: bool,
    cases: Callable[[], Cases],
) -> None:
    """Name the columns of any contrast whose sandwich error is a fraction of the model's.

    Such an error is right where each cluster is its own control, as when a person is in several
    landmark sets. So only contrasts that rest on few clusters are named.
    """
    kept = np.flatnonzero(np.diag(model_based) > 0)
    if not len(kept):
        return
    block, se = np.ix_(kept, kept), np.sqrt(np.diag(model_based)[kept])
    units = np.outer(se, se)
    spread, axes = np.linalg.eigh(model_based[block] / units)
    axes, root = axes[:, spread > _NEGLIGIBLE], np.sqrt(spread[spread > _NEGLIGIBLE])
    ratios, contrasts = np.linalg.eigh((axes / root).T @ (sandwich[block] / units) @ (axes / root))
    # Sampling weights come in any unit, and the model-based variance changes with it.
    usual = 1.0 if are_copies else min(1.0, ratios.max())
    shrunken = (axes * root) @ contrasts[:, ratios < _SHRUNKEN * usual]
    if shrunken.size:
        columns, clusters = cases()
        shrunken = shrunken @ _resting_on_few((shrunken.T * se) @ columns[kept], clusters)
    moves = np.abs(shrunken)
    if moves.size:
        involved = kept[(moves > moves.max(axis=0) / 2).any(axis=1)]
        warn(
            f"The sandwich errors of {listing([names[k] for k in involved], 8)} are far too small "
            "if they rest on one or two clusters, as when a level has no others: in some contrast "
            "they are under a fifth of the model's. Merge levels, or use more clusters."
        )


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
