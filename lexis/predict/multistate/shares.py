"""Shares of a fully followed cohort, such as a simulated one, in each state."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.core.arrays import Floats, Ints
from lexis.core.columns import as_list, column
from lexis.core.errors import LexisError, count, listing, name_ids
from lexis.core.estimates import estimate_frame, none_in, probability_limits, with_width
from lexis.core.groups import number_groups
from lexis.core.labels import THE_STATE, described
from lexis.core.times import elapsed_times
from lexis.core.weights import Weights
from lexis.followup.columns import check_grouping, weights_of
from lexis.followup.follow_up import FollowUp
from lexis.followup.lexis import Lexis, carried_by, follow_up_of


def occupancy(
    lx: Lexis,
    times: Any,
    *,
    by: Any = None,
    frequency_weights: Any = None,
    sampling_weights: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Count the share of a cohort in each state, at times since each person's entry.

    Everybody must be followed without gaps, until the last of `times` or into an absorbing state,
    as in `MultiState.simulate`. For censored follow-up use `aalen_johansen`.

    Parameters
    ----------
    lx
        The follow-up.
    times
        The time since entry, in any order. A transition at one of these times has happened.
    by
        Columns to group by, such as ``profile``, as they are in each person's first record.
    frequency_weights, sampling_weights
        A column's name, or a value for each record, which is the same in all of a person's.
        Frequency weights count copies of a person. Sampling weights give robust standard errors.
    level
        The level of the confidence limits. They are binomial: for a simulated cohort they show only
        the simulation's error, and not the rates' uncertainty, as `MultiState.occupancy` does.

    Returns
    -------
    The columns ``time``, ``state``, those of `by`, ``estimate``, ``se``, ``lower``, ``upper`` and
    ``persons``, the number in the state, or the sum of their weights.

    See Also
    --------
    MultiState.simulate : Makes such a cohort.
    aalen_johansen : For censored follow-up.

    References
    ----------
    Carstensen, B. and Plummer, M. (2011). Using Lexis objects for multi-state models in R. Journal
    of Statistical Software 38(6), 1-18.

    Examples
    --------
    >>> lexis.occupancy(lx, 90)[["time", "state", "persons"]]
       time  state  persons
    0  90.0  Alive      201
    1  90.0   Dead       27
    """
    follow_up = follow_up_of(lx)
    carried_by(lx).refuse_clusters("occupancy", "Use lexis.aalen_johansen.")
    asked = elapsed_times(follow_up.layout.times(times, "times").values)
    if not len(follow_up):
        raise LexisError("The follow-up has no records, so there is nobody to count.")
    layout, first = follow_up.layout, np.flatnonzero(follow_up.first_of_person)
    start = follow_up.start(layout.ordering_scale)
    begin = start - start[first][follow_up.person]
    _require_whole_histories(follow_up, begin, asked.max())
    group, labels = _groups(follow_up, first, as_list(by))
    grid, place = np.unique(asked, return_inverse=True)
    shown = [k for k, state in enumerate(layout.states) if state not in layout.recurrent]
    weight, are_copies = _person_weights(
        follow_up, Weights.of(frequency_weights, sampling_weights, carried_by(lx)), group
    )

    def tally(weight: Floats | None) -> tuple[Floats, Floats]:
        inside = _count(follow_up, begin, grid, group, weight)[:, place][..., shown]
        return inside, np.bincount(group, weight).astype(float)[:, None, None]

    persons, size = tally(weight)
    share = np.clip(persons / size, 0.0, 1.0)
    inside, total = (persons, size) if weight is None or are_copies else tally(weight**2)
    squares = inside * (1 - share) ** 2 + np.maximum(total - inside, 0) * share**2
    of_group, of_time, of_state = np.indices(persons.shape).reshape(3, -1)
    states = pd.Categorical.from_codes(of_state, pd.Index([layout.states[k] for k in shown]))
    rows = pd.DataFrame({"time": asked[of_time], "state": states})
    rows = rows.join(labels.take(of_group).reset_index(drop=True))
    limits = probability_limits(share.ravel(), (np.sqrt(squares) / size).ravel(), level)
    effective = size if weight is None or are_copies else size**2 / total
    reach = np.broadcast_to(none_in(effective, level), share.shape).ravel()
    limits = with_width(limits, asked[of_time] > 0, 1.0, reach)
    frame = estimate_frame(rows, limits).assign(persons=persons.ravel())
    return described(
        frame, f"share of persons in {THE_STATE}", layout.scale_names, "Time since entry"
    )


def _person_weights(
    follow_up: FollowUp, weights: Weights | None, group: Ints
) -> tuple[Floats | None, bool]:
    """Each person's weight, and whether the weights count copies."""
    if weights is None:
        return None, True
    of_records = weights_of(follow_up, weights)
    weight = of_records[follow_up.first_of_person]
    if (changing := of_records != weight[follow_up.person]).any():
        raise LexisError(
            f"{weights.argument} changes in the follow-up of {name_ids(follow_up.ids[changing])}"
            ", but shares need one weight for each person. Use lexis.aalen_johansen."
        )
    if not np.bincount(group, weight).all():
        raise LexisError(
            f"{weights.argument} is 0 for everybody in a group, which then has no shares. Drop it."
        )
    return weight, weights.are_copies


def _require_whole_histories(follow_up: FollowUp, begin: Floats, last_time: float) -> None:
    layout, end = follow_up.layout, begin + follow_up.duration
    breaks_off = ~np.append(follow_up.continues[1:], False)
    lost = breaks_off & ~layout.among(layout.absorbing)[follow_up.next_state]
    lost &= end < last_time - 8 * layout.tolerance
    if lost.any():
        ids = follow_up.ids[lost]
        raise LexisError(
            f"The follow-up of {count(len(ids.unique()), 'person')} ({name_ids(ids)}) is censored "
            f"before the time {last_time:g}, first at {end[lost].min():g}, so plain shares would "
            "be biased. Use lexis.aalen_johansen, or simulate with a longer horizon."
        )


def _groups(follow_up: FollowUp, first: Ints, names: list[Any]) -> tuple[Ints, pd.DataFrame]:
    """Each person's group, and a row of labels for each group."""
    if clashes := [name for name in names if name in ("time", "state", "persons")]:
        raise LexisError(
            f"The column {listing(clashes)} clashes with one of the result. Rename it."
        )
    for name in set(names) - set(follow_up.layout.scales):
        check_grouping(follow_up, name, "by")
    keys = {name: column(follow_up.frame, name, "by").take(first) for name in names}
    group, member = number_groups(keys.values(), len(first))
    return group, pd.DataFrame(keys, index=first).take(member)


def _count(
    follow_up: FollowUp, begin: Floats, grid: Floats, group: Ints, weight: Floats | None
) -> Floats:
    """(groups, times, states) Persons, from their first states and the moves up to each time."""
    layout, own = follow_up.layout, group[follow_up.person]
    shape = (int(group.max()) + 1, len(grid) + 1, len(layout.states))
    when = np.searchsorted(grid, begin + follow_up.duration - layout.tolerance)

    def tally(weight: Floats | None, *index: Any) -> Any:
        return np.bincount(np.ravel_multi_index(index, shape), weight, minlength=np.prod(shape))

    def running(weight: Floats | None) -> Any:
        each = None if weight is None else weight[follow_up.person]
        changes = tally(weight, group, 0, follow_up.state[follow_up.first_of_person])
        changes += tally(each, own, when, follow_up.state_after)
        changes -= tally(each, own, when, follow_up.state)
        return changes.reshape(shape).cumsum(axis=1)[:, :-1]

    if weight is None:
        persons: Floats = running(None)
        return persons
    # An empty state holds exactly 0, whatever the rounding in the weights that came and went.
    return np.where(running(np.sign(weight)) > 0, np.maximum(running(weight), 0.0), 0.0)
