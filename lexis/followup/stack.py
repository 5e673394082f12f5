"""A row for each record and each transition that it could have ended in."""

import numpy as np
import pandas as pd

from lexis.core.arrays import expand_ranges
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.followup.cutter import take_columns
from lexis.followup.records import FollowUp


def stack(follow_up: FollowUp) -> pd.DataFrame:
    """Repeat each record for every destination that its state is seen to lead to."""
    frame, layout = follow_up.frame, follow_up.layout
    if "lex_event" in frame.columns:
        raise LexisError("stack makes the column 'lex_event'. Rename or drop your own.")
    counts = follow_up.transition_counts
    origin, destination = np.nonzero(counts - np.diag(counts.diagonal()))
    first, stop = (np.searchsorted(origin, follow_up.state, side) for side in ("left", "right"))
    if (lost := first == stop).any():
        states = [layout.states[k] for k in np.unique(follow_up.state[lost])]
        warn(
            f"Nobody leaves {listing(states)}, so the stack has no rows for "
            f"{count(int(lost.sum()), 'record')} there, with person-time "
            f"{follow_up.duration[lost].sum():,.10g} ({name_ids(follow_up.ids[lost])}). If that is "
            "time at risk, model lex_to in lexis.poisson or lexis.cox, which count it."
        )
    record, transition = expand_ranges(first, stop)
    to = destination[transition]
    stacked = pd.DataFrame(take_columns(frame, frame.columns, record), copy=False)
    place = len(layout.own_columns)
    stacked.insert(place, "lex_to", pd.Series(layout.labelled(to).remove_unused_categories()))
    stacked.insert(place + 1, "lex_event", (follow_up.next_state[record] == to).astype(int))
    return stacked
