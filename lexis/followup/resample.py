"""A bootstrap sample of persons."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import expand_ranges
from lexis.core.errors import generator_of
from lexis.followup.cutter import take_columns
from lexis.followup.records import FollowUp, Source


def resample(follow_up: FollowUp, seed: Any) -> FollowUp:
    """Draw as many persons as there are, with replacement. Each draw is a new person."""
    rng, labels, follow_up = generator_of(seed), follow_up.frame.index, follow_up.in_order_of_ids()
    bounds = np.append(np.flatnonzero(follow_up.first_of_person), len(follow_up))
    drawn = np.sort(rng.integers(len(bounds) - 1, size=len(bounds) - 1))
    draw, record = expand_ranges(bounds[drawn], bounds[drawn + 1])
    columns = take_columns(follow_up.frame, follow_up.frame.columns[1:], record)
    frame = pd.DataFrame({"lex_id": draw + 1, **columns}, copy=False)
    # A Series of the records drawn from is now as foreign as one of the user's rows.
    source = Source(labels, in_order=False)
    return replace(follow_up, frame=frame, source=source, removed=None)
