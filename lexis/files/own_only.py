"""Follow-up as it may leave the machine: with nothing of anybody who is not in its records.

A subset keeps the categories and the layout of the whole, and several of these were made from
persons' values. The states stay: they are the study's design, and name nobody.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats
from lexis.core.times import count_before, count_up_to, distinct_times
from lexis.files.access import need
from lexis.followup.accrual import Accrual
from lexis.followup.breaks import scale_range
from lexis.followup.follow_up import FollowUp, Source
from lexis.followup.layout import Split


def own_only(follow_up: FollowUp) -> FollowUp:
    """The same records, which give the same estimates; of `excluded`, only the counts remain."""
    layout, frame = follow_up.layout, follow_up.frame.copy(deep=False)
    for name, column in follow_up.frame.items():
        if name not in ("lex_state", "lex_next") and (used := _used_labels(column)) is not None:
            frame[name] = used
    limits = {scale: _own_limits(follow_up, scale) for scale in layout.limits}
    own = replace(
        layout,
        splits={name: _own_split(follow_up, name) for name in layout.splits},
        limits={scale: pair for scale, pair in limits.items() if np.isfinite(pair).any()},
        accruing={name: _own_accrual(follow_up, name) for name in layout.accruing},
        # It is a fixed share of the latest time of anybody, which all its digits would give away.
        tolerance=float(f"{layout.tolerance:.0e}"),
    )
    source = Source(frame.index, False, reordered=True) if _reordered(follow_up) else None
    return FollowUp(frame, own, no_rows(), source, left_out=follow_up.left_out, flow=follow_up.flow)


def no_rows() -> pd.DataFrame:
    """`excluded`, where only its counts are kept."""
    return pd.DataFrame({"reason": pd.Series([], dtype=object)})


def _reordered(follow_up: FollowUp) -> bool:
    """Whether values made for the user's rows could fit the records, but match the wrong people."""
    source = follow_up.source
    if source is None or not (source.reordered or len(source.labels) == len(follow_up)):
        return False
    return not (source.in_order and source.labels.equals(follow_up.frame.index))


def _used_labels(column: "pd.Series[Any]") -> "pd.Series[Any] | None":
    """Categories in use, in their order. A formula's reference level is the first of these."""
    if isinstance(column.dtype, pd.ArrowDtype):
        arrow = need("pyarrow", "Saving follow-up")
        if arrow.types.is_dictionary(column.dtype.pyarrow_dtype):
            column = arrow.array(column).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return None


def _own_limits(follow_up: FollowUp, scale: str) -> tuple[float, float]:
    """`start=` and `end=` may be columns, so a limit that no record reaches may be one person's."""
    layout, (low, high) = follow_up.layout, follow_up.layout.limits[scale]
    if layout.scale_of(scale).kind != "calendar":
        return low, high
    first, last = scale_range(follow_up, scale)
    return (
        low if first < low + layout.day else -np.inf,
        high if last > high - layout.day else np.inf,
    )


def _own_accrual(follow_up: FollowUp, name: str) -> Accrual:
    speed = follow_up.speed(name)
    slowest = float(speed[speed > 0].min()) if (speed > 0).any() else 1.0
    return follow_up.layout.accruing[name]._replace(slowest=slowest)


def _own_split(follow_up: FollowUp, name: str) -> Split:
    """Breaks that the user listed, and a reference table's, stay. Those from the data may not."""
    split, tolerance = follow_up.layout.splits[name], follow_up.layout.tolerance
    if split.chosen is None or not (split.at_times or split.by_width):
        return split
    start, end = follow_up.start(name), follow_up.end(name)
    shown = distinct_times(np.concatenate([start, end]), tolerance)
    if not len(shown):
        chosen = shown
    elif split.at_times:
        chosen = _moved_to(shown, split.chosen, tolerance)
    else:  # a width made breaks from the lowest time of anybody to the highest
        first = int(count_up_to(split.chosen, shown[:1], tolerance)[0]) - 1
        last = int(count_before(split.chosen, shown[-1:], tolerance)[0])
        chosen = split.chosen[max(first, 0) : last + 1]
    of_tables = split.breaks[~among(split.chosen, split.breaks, tolerance)]
    breaks = distinct_times(np.concatenate([chosen, of_tables]), tolerance)
    return split._replace(breaks=breaks, chosen=chosen)


def _moved_to(shown: Floats, breaks: Floats, tolerance: float) -> Floats:
    """A break at which no record starts or ends moves up to the next time at which one does.

    Nobody is followed between the two, so each record shares its band with the same others.
    """
    following = shown[np.minimum(count_before(shown, breaks, tolerance), len(shown) - 1)]
    return distinct_times(np.where(among(shown, breaks, tolerance), breaks, following), tolerance)


def among(grid: Floats, times: Floats, tolerance: float) -> Any:
    """Marks the times that are on the sorted `grid`."""
    return count_up_to(grid, times, tolerance) > count_before(grid, times, tolerance)
