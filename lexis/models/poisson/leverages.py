"""How the information changes with the coefficients, which the search for a smoothness needs.

With x less its mean in its baseline cell, the information is H = sum of mu x x'. For a fixed V,

    the gradient of trace(V H) = sum of mu (x' V x) x.

So one pass serves any number of smooths, where differences of H would take a pass for each.
"""

import numpy as np

from lexis.core.arrays import Floats, sum_by
from lexis.models.poisson.regions import RegionBatch
from lexis.models.poisson.sums import MomentBatch


def third_moments(
    beta: Floats,
    log_rates: Floats,
    means: Floats,
    covariance: Floats,
    batch: MomentBatch | RegionBatch,
) -> Floats:
    """A batch's part of that sum. `means` may have more rows, for columns that are 0."""
    if isinstance(batch, RegionBatch):
        return _of_regions(beta, log_rates, means, covariance, batch)
    zeros = np.zeros((len(means) - len(beta), len(batch.record)))
    x = np.vstack([batch.fixed.take(batch.record, axis=1), batch.varying, zeros])
    x -= means[:, :1] if batch.cell_index is None else means.take(batch.cell_index, axis=1)
    leverages = np.einsum("jn,jn->n", covariance @ x, x)
    return np.asarray(x @ (batch.expected(beta, log_rates) * leverages))


def _of_regions(
    beta: Floats, log_rates: Floats, means: Floats, covariance: Floats, batch: RegionBatch
) -> Floats:
    """Here x is the record's fixed columns plus A z, with the region's A and the monomials z."""
    (n, f), (regions, _, d) = batch.fixed.shape, batch.columns.shape
    varying, (cells, own) = slice(f, len(beta)), np.unique(batch.cell_index, return_inverse=True)
    carry = np.zeros((regions, d, len(means)))  # A, transposed
    carry[:, :, varying] = batch.columns.swapaxes(1, 2)
    carry[:, 0] -= means.T[batch.cell_index]
    spread = (batch.carry @ covariance[varying]).reshape(carry.shape)
    spread[:, 0] -= (means.T[cells] @ covariance)[own]
    square = (spread @ carry.swapaxes(1, 2)).astype(batch.precision)
    of_record = np.einsum("nj,nj->n", batch.fixed @ covariance[:f, :f], batch.fixed)
    of_piece, of_run = np.empty(batch.record.shape), np.empty((d, len(batch.region)))
    for part, z, weighted in batch.at_nodes(beta, log_rates):
        region, record = batch.region[part], batch.record[part]
        linear = 2 * spread[region, :, :f] @ batch.fixed.take(record, axis=0).swapaxes(1, 2)
        linear[:, 0] += of_record.take(record)
        z = z.swapaxes(0, 1)
        factors = (square[region] @ z.reshape(len(z), d, -1)).reshape(z.shape)
        factors += linear[:, :, None].astype(batch.precision)
        by_piece = np.einsum("drkl,rkl->drl", weighted, np.einsum("rdkl,rdkl->rkl", factors, z))
        of_piece[part], of_run[:, part] = by_piece[0], by_piece.sum(axis=2)
    gradient: Floats = np.tensordot(sum_by(batch.region, of_run, regions).T, carry)
    gradient[:f] += sum_by(batch.record.ravel(), of_piece.ravel(), n) @ batch.fixed
    return gradient
