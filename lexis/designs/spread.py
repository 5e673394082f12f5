"""How uneven carried weights are: their summary over time, and the warning of a heavy few."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints, expand_ranges, sum_by
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids, warn
from lexis.core.memory import require_memory
from lexis.core.ranges import Ranges
from lexis.core.times import count_up_to
from lexis.followup.breaks import scale_range
from lexis.followup.columns import check_grouping
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, follow_up_of
from lexis.followup.positions import read_positions

_COLUMNS = ("time", "persons", "mean", "sd", "min", "max", "total", "effective")
_TIMES_SHOWN, _TIMES_CHECKED = 10, 20
# Somebody is heavy with this share of their group's weight and this multiple of its mean.
_HEAVY_SHARE, _HEAVY_MULTIPLE = 0.05, 10
_DECISIVE = 0.2  # the share of all who are heavy
_LAST_CHECKED = 0.95  # of the person-time; few persons decide the end of any curve


def weight_summary(
    lx: Lexis, *, by: Any = None, scale: str | None = None, times: Any = None
) -> pd.DataFrame:
    """The mean, spread and effective number of the weights that follow-up carries, over time.

    Parameters
    ----------
    lx
        The result of a design, such as `clone_censor_weight`.
    by
        A column or several, such as ``"arm"``.
    scale
        The time scale, if there are several.
    times
        Numbers or dates on it; by default ten, evenly spread over the follow-up.

    Returns
    -------
    A row for each group and ``time`` at which anybody is followed, with those ``persons`` and their
    weights' ``mean``, ``sd``, ``min``, ``max`` and ``total``. ``effective`` is the number of
    equally weighted persons who would be as precise: ``total`` squared over the sum of squares.
    Copies of one person in a group count as one, with the sum of their weights.

    Examples
    --------
    >>> treated = lx.assign(day=lx["age"].where(lx["sex"] == 2) * 4).cut("day", "Treated")
    >>> fit = lexis.poisson(treated, "age", to_state="Treated")
    >>> never = lexis.inverse_probability_weights(treated, fit)
    >>> lexis.weight_summary(never, times=[0, 365])["effective"].round().tolist()
    [228.0, 35.0]
    """
    follow_up = follow_up_of(lx)
    layout, keys = follow_up.layout, list(dict.fromkeys(as_list(by)))
    if layout.sampling_weights is None:
        raise LexisError(
            "This follow-up carries no weights. Make them with lexis.inverse_probability_weights "
            "or lexis.clone_censor_weight."
        )
    for name in keys:
        column(follow_up.frame, name, "by")
        check_grouping(follow_up, name, "by")
    if clashes := [name for name in keys if name in _COLUMNS]:
        raise LexisError(f"by has {listing(clashes)}, a column of the summary. Use another name.")
    scale = layout.scale(scale)
    low, high = scale_range(follow_up, scale)
    if times is None:
        at = low + (high - low) * np.arange(_TIMES_SHOWN if low < high else 0) / _TIMES_SHOWN
    else:
        at = np.unique(read_positions(times, "times", scale, layout, lambda: (low, high)))
        if not np.isfinite(at).all():
            raise LexisError("times has a missing or infinite value. Leave it out.")
    start = follow_up.start(scale)
    # Nobody's record ends at the very first time, so it shows those who enter then.
    row, time = _followed(
        follow_up,
        np.where(start <= low + layout.tolerance, -np.inf, start),
        at,
        follow_up.end(scale),
    )
    row, time = (values[at[time] >= low - layout.tolerance] for values in (row, time))
    groups = [follow_up.frame[name].iloc[row].reset_index(drop=True) for name in keys]
    groups.append(pd.Series(at[time], name="time"))
    person = follow_up.frame[layout.cluster or "lex_id"].iloc[row].reset_index(drop=True)
    options: Any = {"observed": True, "dropna": False}
    weights = pd.Series(follow_up.carried_weights[row]).groupby([*groups, person], **options).sum()
    levels = list(range(len(groups)))
    table = weights.groupby(level=levels, **options).agg(
        persons="size", mean="mean", sd="std", min="min", max="max", total="sum"
    )
    squares = (weights**2).groupby(level=levels, **options).sum()
    return pd.DataFrame(table).assign(effective=table["total"] ** 2 / squares).reset_index()


def _followed(follow_up: FollowUp, start: Floats, times: Floats, end: Floats) -> tuple[Ints, Ints]:
    """Each record with each of the sorted times that lies in its (start, end]."""
    first, stop = (count_up_to(times, edge, follow_up.layout.tolerance) for edge in (start, end))
    stop = np.where(np.isnan(end), first, stop)
    size = int(np.maximum(stop - first, 0).sum())
    require_memory(100 * size, f"Summing weights at {count(len(times), 'time')}", "Give fewer.")
    return expand_ranges(first, stop)


def report_uneven(follow_up: FollowUp, group: Ints) -> None:
    """Warn if, at some time since entry, a few persons hold much of the weight of their `group`."""
    weights = follow_up.carried_weights
    if not len(weights) or weights.max() < _HEAVY_MULTIPLE * weights.min():
        return
    position, is_first = follow_up.start(follow_up.layout.ordering_scale), follow_up.first_of_person
    since = position - position[is_first][np.cumsum(is_first) - 1]
    end = since + follow_up.duration
    longest = end.max()
    time = np.bincount((end * (1000 / longest)).astype(np.intp), follow_up.duration).cumsum()
    last = min(np.searchsorted(time, _LAST_CHECKED * time[-1]) + 1, 1000) * longest / 1000
    times = last * np.arange(1, _TIMES_CHECKED + 1) / _TIMES_CHECKED

    # A record is followed in the cells first:stop, which go by group and then by time.
    offset, size = group.astype(np.intp) * len(times), (int(group.max()) + 1) * len(times)
    first, stop = (
        ((edge + follow_up.layout.tolerance) / times[0]).astype(np.intp).clip(max=len(times))
        + offset
        for edge in (since, end)
    )
    ranges = Ranges(first, stop, size)
    total, persons = ranges.sum_covering(weights), ranges.count()
    least = total * np.maximum(_HEAVY_SHARE, _HEAVY_MULTIPLE / np.maximum(persons, 1))
    rows = np.flatnonzero(weights >= least.min(where=persons > 0, initial=np.inf))
    row, cell = expand_ranges(first[rows], stop[rows])
    row = rows[row]
    share, heavy = weights[row] / total[cell], weights[row] >= least[cell]
    held = sum_by(cell, share * heavy, size)
    if held.max() < _DECISIVE:
        return
    worst = int(held.argmax())
    rows = row[heavy & (held[cell] >= _DECISIVE)]
    rows = rows[np.argsort(-weights[rows], kind="stable")]
    ids = follow_up.frame[follow_up.layout.cluster or "lex_id"].array[rows]
    members = "copies" if follow_up.carried.cluster else "persons"
    warn(
        f"The weights are so uneven that a few persons decide the answer ({name_ids(ids)}, with "
        f"weights up to {weights[rows[0]]:.3g}). At {times[worst % len(times)]:.3g} after entry, "
        f"{int((heavy & (cell == worst)).sum())} of {int(persons[worst]):,} {members} in one "
        f"group hold {held[worst]:.0%} of its weight. See lexis.weight_summary. Check their data "
        "and the model of treatment, keep to those who could follow each strategy, or set cap=."
    )
