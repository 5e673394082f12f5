"""What the searches for a maximum share: a sample of the records, and the choice of nodes."""

from functools import partial

import numpy as np

from lexis.core.arrays import Floats, Ints
from lexis.core.errors import warn
from lexis.fitting.newton import Evaluation
from lexis.fitting.records import Records
from lexis.fitting.set_up import ModelData
from lexis.formula.design import Design

NODES = (3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
INTEGRATION_ERROR, TOLERABLE_ERROR = 2e-9, 1e-5  # in the log rate


def sample_of(data: ModelData, design: Design, size: int) -> ModelData:
    """About `size` records. A part of a small stratum would say little, and say it with a bias."""
    if design.baseline is not None and design.baseline.has_many_strata:
        return data.some_groups(size, partial(_strata, design))
    return data.thinned(size)


def _strata(design: Design, records: Records) -> Ints:
    with records.naming_ids():
        return design.on(records.columns, len(records)).cells(varies=False)


def difference_between(
    one: Evaluation, other: Evaluation, covariance: Floats, events: float
) -> float:
    """About how far the fitted log rate would move between two evaluations of one point."""
    with np.errstate(all="ignore"):
        score = one.score - other.score
        shape = np.sqrt(abs(score @ covariance @ score) / events)
        return float(np.maximum(abs(one.loglik - other.loglik) / events, shape))


def warn_of_integration(error: float) -> None:
    """Tell of an error that the most nodes leave, unless it is tolerable."""
    if not error < TOLERABLE_ERROR:
        warn(
            f"The rate could be integrated only to about {error:.0e} on the log scale. Some term "
            "jumps in time, or is very steep, in a way that the formula does not show. Write "
            "jumps with band() or a comparison, or split the follow-up at them."
        )
