"""Attaching reference rates to follow-up."""

from typing import Any

import numpy as np

from lexis.core.errors import LexisError, name_ids
from lexis.core.options import Outside
from lexis.followup.breaks import splits_at
from lexis.followup.follow_up import FollowUp
from lexis.followup.layout import RESERVED_COLUMNS
from lexis.followup.verbs.split import apply_splits
from lexis.rates.reference import as_rates
from lexis.rates.reference_checks import check_sizes
from lexis.rates.reference_lookup import cells_at, describe_loss, read_reference, report_uncovered


def add_rates(
    follow_up: FollowUp,
    reference: Any,
    rate: Any = "rate",
    reference_per: Any = None,
    outside: Outside = "error",
    name: str = "expected_rate",
) -> FollowUp:
    """Split at the bands of a reference table, and attach its rates, per unit of time."""
    if not isinstance(name, str) or name in (*follow_up.frame.columns, *RESERVED_COLUMNS):
        raise LexisError(f"The rates need a new column, which {name!r} is not. Choose with name=.")
    table = read_reference(follow_up, as_rates(reference, rate, reference_per, outside))
    if breaks := {scale: grid for scale, grid in table.breaks.items() if len(grid)}:
        follow_up = apply_splits(follow_up, splits_at(breaks, chosen=False))
    starts = follow_up.starts(table.breaks)
    rates = table.at(table.strata(follow_up.frame), starts)
    follow_up = follow_up.with_frame(follow_up.frame.assign(**{name: rates}))

    ended = follow_up.is_event
    if (lacking := np.isnan(rates)).any():
        amount = describe_loss(follow_up.duration[lacking].sum(), ended[lacking].sum())
        amount += f" ({name_ids(follow_up.ids[lacking])})"
        cells = cells_at(table, follow_up.frame, starts).loc[lacking]
        report_uncovered(table, cells, amount, "" if lacking.all() else None)
        follow_up = follow_up.subset(~lacking).noting(
            "no reference rate", lacking.sum(), ended[lacking].sum()
        )
    # The event of interest is not known here: it is at most all events, and at least the rarest.
    events = np.bincount(follow_up.next_state[ended[~lacking]])
    expected = float(rates[~lacking] @ follow_up.duration)
    observed = events.sum() or follow_up.n_persons / 30
    check_sizes(table, observed, expected, fewest=min(events[events > 0], default=0))
    return follow_up
