"""The expected events of a Poisson model by group, for a frailty."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from lexis.core.arrays import Floats, sum_by
from lexis.models.data.batches import RecordBatch
from lexis.models.penalised.groups import GroupSums
from lexis.models.poisson.likelihood import Likelihood, Passes
from lexis.models.poisson.model import PoissonModel
from lexis.models.poisson.regions import RegionBatch


def group_events(model: PoissonModel, size: int, records: RecordBatch) -> Floats:
    """The weighted events in each of `size` groups."""
    group = model.design.on(records.columns, len(records)).groups()
    assert group is not None
    return sum_by(group, records.events * records.weights, size)


def group_sums(
    likelihood: Likelihood, passes: Passes, pools: int, beta: Floats, effects: Floats
) -> GroupSums:
    """One pass for the likelihood and its baseline, and one for the groups at that baseline."""
    model = replace(passes.model, effects=effects)
    likelihood.sums = passes = replace(passes, model=model)
    evaluation, has_levels = likelihood(beta), model.design.baseline is not None
    baseline = evaluation.baseline
    means = np.pad(baseline.means[model.order], ((0, 0), (0, 1)))
    sums = passes.total(
        partial(_by_group, beta[model.order], baseline.at(beta), means, pools, len(effects))
    )
    return GroupSums(evaluation, sums[:pools], sums[pools:][np.argsort(model.order)], has_levels)


def _by_group(
    beta: Floats, log_rates: Floats, means: Floats, pools: int, size: int, batch: Any
) -> Floats:
    """(pools + p, groups) The expected events by pool, and times the centred columns."""
    record, slot, mu, varying = batch.by_record(beta, log_rates)
    group, slots = batch.group[record], len(log_rates) - 1
    fixed = batch.fixed.T if isinstance(batch, RegionBatch) else batch.fixed
    columns = np.vstack([fixed * sum_by(record, mu, len(batch.group)), varying])
    pool = np.minimum(slot * pools // slots, pools - 1)
    expected = sum_by(pool * size + group, mu, pools * size).reshape(pools, size)
    if pools == slots:
        centres = means[:, :-1] @ expected
    else:
        centres = means @ scipy.sparse.coo_array((mu, (slot, group)), shape=(slots + 1, size))
    return np.vstack([expected, sum_by(batch.group, columns, size) - centres])
